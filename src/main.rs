//! Mounts and manages varvefs volumes.

fn main() -> std::process::ExitCode {
    varvefs::cli::main()
}
