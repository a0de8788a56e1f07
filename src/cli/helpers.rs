//! What `varvefs` does when mount(8) or umount(8) runs it, through a link with the name of their
//! helper.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, Parser};

use super::arguments::Mount;
use super::output::{self, About, Outcome};
use super::remounting::{self, Origin};
use super::{logging, mounting, unmounting};
use crate::fuse::MountOptions;

/// The exit codes of both programs.
const MISUSED: u8 = 1;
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
    /// Mount options, which varvefs mount --help lists
    #[arg(short = 'o', value_name = "OPTIONS")]
    options: Vec<String>,
    /// Check the options, and mount nothing
    #[arg(short = 'f')]
    fake: bool,
    /// Ignore unknown options
    #[arg(short = 's')]
    sloppy: bool,
    #[command(flatten)]
    ignored: Ignored,
}

/// Unmounts a varvefs volume for umount(8), and waits for its last write.
#[derive(Debug, Parser)]
#[command(
    name = "umount.fuse.varvefs",
    version,
    after_help = "Example:\n  umount vault"
)]
struct UmountArguments {
    /// The mount point
    directory: PathBuf,
    /// Detach the mount even if it is busy, and do not wait for its last write
    #[arg(short = 'l')]
    lazy: bool,
    /// Abort the requests to a daemon that hangs, and do not wait for its last write
    #[arg(short = 'f')]
    force: bool,
    #[arg(short = 'r', hide = true)]
    read_only: bool,
    #[command(flatten)]
    ignored: Ignored,
}

fn mount(arguments: MountArguments) -> Outcome {
    let MountArguments {
        image,
        directory,
        mut options,
        fake,
        sloppy,
        ..
    } = arguments;

    if sloppy {
        options = options
            .iter()
            .flat_map(|list| MountOptions::known_in(list))
            .collect();
    }
    let words = MountOptions::words(&options);
    if remounting::is_asked_for(&words) {
        logging::to_terminal();
        if fake {
            return remounting::check(&directory, words, Origin::MountProgram).about(&directory);
        }
        return remounting::remount(&directory, words, Origin::MountProgram).about(&directory);
    }
    if rustix::process::getuid().is_root() {
        // Like any other filesystem that root mounts this way, it is for all users.
        options.insert(0, "allow_other".into());
    }

    if fake {
        MountOptions::parse(options.iter().map(String::as_str))?;
        return Ok(());
    }
    mounting::mount(&Mount {
        create: None,
        foreground: false,
        standby: None,
        options,
        image,
        directory: Some(directory),
    })
}

fn umount(arguments: &UmountArguments) -> Outcome {
    logging::to_terminal();
    let directory = &arguments.directory;
    if !arguments.force && !arguments.lazy {
        return unmounting::umount(
            directory,
            unmounting::Reach::Here,
            &unmounting::Rescue::Refuse,
        )
        .about(directory);
    }

    let mount = unmounting::find(directory).about(directory)?;
    if arguments.force {
        mount.abort(arguments.lazy).about(directory)
    } else {
        mount.unmount(true).about(directory)
    }
}

/// Acts as the helper of mount(8) or umount(8), if the program was called by such a name.
pub fn run_if_called_as_one() -> Option<ExitCode> {
    let program = std::env::args_os().next()?;
    let name = Path::new(&program).file_name()?.to_str()?;
    let outcome = match name {
        "mount.varvefs" | "mount.fuse.varvefs" => MountArguments::try_parse().map(mount),
        "umount.varvefs" | "umount.fuse.varvefs" => {
            UmountArguments::try_parse().map(|arguments| umount(&arguments))
        }
        _ => return None,
    };
    match outcome {
        Ok(outcome) => Some(output::finish(name, outcome, FAILED)),
        Err(error) => Some(output::misused(&error, MISUSED)),
    }
}
