//! Policies: finding them, compiling them, and calling them in a sandbox.

mod bindings;
mod decide;
mod describe;
mod folder;
mod hooks;
mod instance;
mod memo;
mod sandbox;
mod suspension;
mod watch;

pub use decide::{Action, Admission, Circumstances, Freshness, Hit};
pub use folder::{Folder, ModuleFile, module_name};
pub use hooks::Policy;
pub use instance::{INSTEAD_OF_A_CLOCK, NO_CLOCK};
pub use sandbox::Sandbox;
pub use watch::FolderWatch;
