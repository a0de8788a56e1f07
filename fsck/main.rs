//! Checks and repairs a varvefs volume.

fn main() -> std::process::ExitCode {
    varvefs::cli::fsck::main()
}
