//! Mounts and manages varvefs volumes.

#[global_allocator]
static ALLOCATOR: varvefs::WipingAllocator = varvefs::WipingAllocator;

fn main() -> std::process::ExitCode {
    varvefs::cli::main()
}
