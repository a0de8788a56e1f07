//! Makes a varvefs volume.

fn main() -> std::process::ExitCode {
    varvefs::cli::mkfs::main()
}
