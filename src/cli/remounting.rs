//! `mount -o remount`: changes the kernel's flags of a mount, and has its daemon change the rest.
//!
//! The kernel never takes a write that the daemon would refuse: it is made read-only before the
//! daemon, and writable after it.

use std::path::Path;

use super::unmounting;
use crate::control::table::MountEntry;
use crate::fuse::MountOptions;
use crate::fuse::closing::Watcher;
use crate::{Error, Result};

/// Who has put the options together.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// The user, who names only what is to change.
    User,
    /// mount(8), which adds what the mount table or /etc/fstab has, and leaves out its defaults.
    MountProgram,
}

/// The defaults of mount(8) that are ours too. `suid` and `dev` are not.
const IMPLIED_BY_MOUNT_PROGRAM: [&str; 3] = ["exec", "async", "diratime"];

/// Refuses an image that is not the one of the mount.
pub fn require_image_of(directory: &Path, image: &Path) -> Result<()> {
    let mount = unmounting::find(directory)?;
    let resolved = image.canonicalize().or_else(|_| std::path::absolute(image));
    if resolved.is_ok_and(|image| image == mount.image) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "the image that is mounted there is {:?}; give that one, or only the directory",
        mount.image
    )))
}

pub fn is_asked_for(words: &[String]) -> bool {
    words.iter().any(|word| word == "remount")
}

/// The options that the remount must change, one to a word.
fn changes(mount: &MountEntry, mut words: Vec<String>, origin: Origin) -> Vec<String> {
    if origin == Origin::MountProgram {
        words.retain(|word| MountOptions::is_flag(word) || !mount.options.contains(word));
        words.splice(..0, IMPLIED_BY_MOUNT_PROGRAM.map(str::to_owned));
    }
    words
}

/// Fails if the daemon would refuse the remount. It changes nothing.
pub fn check(directory: &Path, words: Vec<String>, origin: Origin) -> Result<()> {
    let mount = unmounting::find(directory)?;
    connect(&mount)?.check_remount(&changes(&mount, words, origin))
}

pub fn remount(directory: &Path, words: Vec<String>, origin: Origin) -> Result<()> {
    let mount = unmounting::find(directory)?;
    let words = changes(&mount, words, origin);
    let present = MountOptions::shown_by(&mount);
    let wanted = present.changed_by(&words)?;

    let mut daemon = connect(&mount)?;
    daemon.check_remount(&words)?;

    match mount.set_own_flags(present.mount_flags()) {
        Err(error) if error.errno() == libc::EPERM => {
            return remount_daemon_alone(&mut daemon, &words, &present, &wanted);
        }
        result => result?,
    }

    if wanted.volume.read_only {
        mount.remount(wanted.mount_flags())?;
        let told = daemon.remount(&words);
        if told.is_err()
            && let Err(error) = mount.remount(present.mount_flags())
        {
            log::warn!("the mount stays read-only for the kernel: {error}");
        }
        told
    } else {
        daemon.remount(&words)?;
        mount.remount(wanted.mount_flags())
    }
}

fn connect(mount: &MountEntry) -> Result<Watcher> {
    if mount.is_stale() {
        let reason = "its daemon is gone; mount the volume again";
        return Err(Error::refused(libc::ENOTCONN, reason));
    }
    Watcher::of_mount(mount).ok_or_else(|| {
        Error::refused(
            libc::EPERM,
            "its daemon cannot be asked, since it is another user's, of varvefs 1.0, or in another \
             network namespace; unmount the volume, and mount it again",
        )
    })
}

/// Remounts for a user who may not change the kernel's flags. fusermount3 cannot do that either.
fn remount_daemon_alone(
    daemon: &mut Watcher,
    words: &[String],
    present: &MountOptions,
    wanted: &MountOptions,
) -> Result<()> {
    if let Some(name) = wanted.needs_kernel_since(present) {
        return Err(Error::refused(
            libc::EPERM,
            format!("only root can change {name} on this mount; unmount it, and mount it again"),
        ));
    }
    daemon.remount(words)?;

    if wanted.volume.read_only && !present.volume.read_only {
        log::warn!(
            "the volume is read-only; the mount table, which only root can change, still says rw"
        );
    }
    Ok(())
}
