//! Imports from JavaScript, as chrono does with its default features.

#[allow(unsafe_code, reason = "declaring an import is the point")]
#[link(wasm_import_module = "__wbindgen_placeholder__")]
unsafe extern "C" {
    #[cfg(target_arch = "wasm32")]
    safe fn __wbindgen_describe(value: u32);
}

#[larder_sdk::policy]
fn policy() -> larder_sdk::Policy {
    #[cfg(target_arch = "wasm32")]
    __wbindgen_describe(0);
    larder_sdk::Policy::new()
}
