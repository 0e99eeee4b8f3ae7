//! Asks the host for the time.

#[allow(unsafe_code, reason = "declaring an import is the point")]
#[link(wasm_import_module = "wasi_snapshot_preview1")]
unsafe extern "C" {
    #[cfg(target_arch = "wasm32")]
    safe fn clock_time_get(clock: u32, precision: u64, time: &mut u64) -> u32;
}

#[larder_sdk::policy]
fn policy() -> larder_sdk::Policy {
    #[cfg(target_arch = "wasm32")]
    clock_time_get(0, 0, &mut 0);
    larder_sdk::Policy::new()
}
