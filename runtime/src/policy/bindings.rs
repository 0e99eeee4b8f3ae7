//! The host's side of `wit/`.

wasmtime::component::bindgen!({ path: "wit", world: "policy" });

pub use self::exports::larder::policy::rules as wit;
pub use self::extension::exports::larder::decisions::hooks as extended;
pub use self::larder::policy::host;

mod extension {
    wasmtime::component::bindgen!({ path: "wit/decisions", world: "decisions" });
}
