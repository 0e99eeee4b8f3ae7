//! Misbehaves while describing itself.

mod mischief;

#[larder_sdk::policy]
fn policy() -> larder_sdk::Policy {
    std::hint::black_box(mischief::commit("panic"));
    larder_sdk::Policy::new()
}
