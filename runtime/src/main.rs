//! The `larder` program.

#[global_allocator]
static ALLOCATOR: larder::cli::Allocator = larder::cli::Allocator;

fn main() -> std::process::ExitCode {
    larder::cli::main()
}
