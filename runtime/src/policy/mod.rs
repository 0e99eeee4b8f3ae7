//! Policies: finding them, compiling them, and calling them in a sandbox.

mod bindings;
mod describe;
mod folder;
mod hooks;
mod instance;
mod memo;
mod sandbox;
mod suspension;
mod watch;

pub use folder::{Folder, ModuleFile, module_name};
pub use hooks::{Admission, Freshness, Policy};
pub use sandbox::Sandbox;
pub use watch::FolderWatch;
