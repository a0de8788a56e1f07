//! What `varvefs` does when mount(8) or umount(8) runs it, through a link with the name of their helper.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, Parser};

use super::arguments::Mount;
use super::output::{self, About, Outcome};
use super::{logging, mounting, unmounting};

/// The exit code of both programs for a mount that failed.
const FAILED: u8 = 32;

/// The flags that both pass on, and that change nothing here.
#[derive(Debug, Args)]
struct Ignored {
    #[arg(short = 'n', hide = true)]
    no_mtab: bool,
    #[arg(short = 'v', hide = true)]
    verbose: bool,
    #[arg(short = 't', hide = true)]
    kind: Option<String>,
}

/// Mounts a varvefs volume for mount(8).
#[derive(Debug, Parser)]
#[command(
    name = "mount.varvefs",
    version,
    after_help = "Example:\n  mount -t varvefs -o noatime vault.img vault"
)]
struct MountArguments {
    /// An image file or a block device
    image: PathBuf,
    /// The mount point
    directory: PathBuf,
    /// The options of varvefs mount
    #[arg(short = 'o', value_name = "OPTIONS")]
    options: Vec<String>,
    /// Mount nothing
    #[arg(short = 'f')]
    fake: bool,
    #[arg(short = 's', hide = true)]
    sloppy: bool,
    #[command(flatten)]
    ignored: Ignored,
}

/// Unmounts a varvefs volume for umount(8), and waits for its last write.
#[derive(Debug, Parser)]
#[command(name = "umount.fuse.varvefs", version, after_help = "Example:\n  umount vault")]
struct UmountArguments {
    /// The mount point
    directory: PathBuf,
    /// Detach it even if it is busy, and do not wait
    #[arg(short = 'l')]
    lazy: bool,
    /// Abort the requests in flight, as for a daemon that hangs, and do not wait
    #[arg(short = 'f')]
    force: bool,
    #[arg(short = 'r', hide = true)]
    read_only: bool,
    #[command(flatten)]
    ignored: Ignored,
}

fn mount(MountArguments { image, directory, mut options, fake, .. }: MountArguments) -> Outcome {
    if rustix::process::getuid().is_root() {
        // Like any other filesystem that root mounts this way, it is for all users.
        options.insert(0, "allow_other".into());
    }
    let arguments = Mount { create: None, foreground: false, standby: None, options, image, directory };
    if fake { Ok(()) } else { mounting::mount(&arguments) }
}

fn umount(UmountArguments { directory, lazy, force, .. }: &UmountArguments) -> Outcome {
    logging::to_terminal();
    match (force, lazy) {
        (false, false) => unmounting::umount(directory),
        (false, true) => unmounting::find(directory).and_then(|mount| mount.unmount(true)),
        (true, _) => unmounting::find(directory).and_then(|mount| mount.abort(*lazy)),
    }
    .about(directory)
}

pub fn run_if_called_as_one() -> Option<ExitCode> {
    let program = std::env::args_os().next()?;
    let name = Path::new(&program).file_name()?.to_str()?;
    let outcome = match name {
        "mount.varvefs" | "mount.fuse.varvefs" => mount(MountArguments::parse()),
        "umount.varvefs" | "umount.fuse.varvefs" => umount(&UmountArguments::parse()),
        _ => return None,
    };
    Some(output::finish(name, outcome, FAILED))
}
