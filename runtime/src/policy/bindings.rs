//! The host's side of `wit/policy.wit`.

wasmtime::component::bindgen!({ path: "wit", world: "policy" });

pub use self::exports::larder::policy::rules as wit;
pub use self::larder::policy::host;
