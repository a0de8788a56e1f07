//! Where the daemon's volume is mounted now, which need not be where it was mounted, and taking it
//! away from there.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::overlays;
use super::twins::{self, Twin};
use crate::control::table::{self, MountEntry};
use crate::threads::spawn;
use crate::{Error, Result};

/// The mounts of one connection to the kernel.
pub(super) struct Presence {
    /// The entry that the mount had at first.
    first: MountEntry,
    fuse: OwnedFd,
}

/// Whether a connection still has a mount. The kernel ends it before the last unmount returns.
pub(super) fn is_connected(fuse: &OwnedFd) -> bool {
    let mut connection = [PollFd::new(fuse, PollFlags::empty())];
    poll(&mut connection, Some(&Timespec::default())) != Ok(1)
}

/// Has a thread call `tell` after each change to the mounts of this namespace.
pub(super) fn watch_table(tell: impl Fn() + Send + 'static) -> Result<()> {
    let table = File::open("/proc/self/mountinfo").map_err(Error::device("watch the mounts"))?;
    spawn("mounts", move || {
        let mut change = [PollFd::new(&table, PollFlags::PRI)];
        while rustix::io::retry_on_intr(|| poll(&mut change, None)).is_ok() {
            tell();
        }
    })?;
    Ok(())
}

/// Counts it as success that a mount has gone already, as when another unmount has spread to it.
fn unless_gone(unmounted: Result<()>) -> Result<()> {
    match unmounted {
        Err(Error::Device { source, .. }) if source.kind() == std::io::ErrorKind::NotFound => {
            Ok(())
        }
        result => result,
    }
}

impl Presence {
    pub fn new(first: MountEntry, fuse: OwnedFd) -> Self {
        Self { first, fuse }
    }

    pub fn device(&self) -> u64 {
        self.first.device
    }

    fn is_own(&self, mount: &MountEntry) -> bool {
        mount.device == self.first.device && mount.image == self.first.image
    }

    /// The mounts in this namespace, newest first.
    pub fn mounts(&self) -> Vec<MountEntry> {
        let mut mounts = table::mounts();
        mounts.retain(|mount| self.is_own(mount));
        mounts.reverse();

        // The kernel gives the device number of a connection that has ended to the next one.
        if !is_connected(&self.fuse) {
            mounts.clear();
        }
        mounts
    }

    /// Unmounts in this namespace. It fails at the first mount that is busy, and whenever an overlay
    /// may still need the volume.
    pub fn unmount_unless_busy(&self) -> Result<()> {
        let everywhere = || twins::find(|mount| self.is_own(mount));
        let mount_points: Vec<PathBuf> = everywhere().into_iter().map(Twin::directory).collect();
        if overlays::has_layer_in(&mount_points) {
            return Err(Error::refused(
                libc::EBUSY,
                "an overlay mount has a layer in the volume; unmount the overlay first",
            ));
        }

        let mounts = self.mounts();
        for mount in &mounts {
            unless_gone(mount.unmount(false))?;
        }

        // What holds the filesystem without a mount in sight is an overlay that was not recognised,
        // or a detached mount. The session ends when that does.
        if is_connected(&self.fuse) && everywhere().is_empty() {
            let reason = "an overlay or a detached mount still uses the volume";
            if !mounts.is_empty() {
                log::warn!("the idle volume is unmounted, but stays open: {reason}");
            }
            return Err(Error::refused(libc::EBUSY, reason));
        }
        Ok(())
    }

    /// Unmounts in this namespace, busy or not. If the mount has left it, it is followed.
    pub fn unmount(&self) -> Result<()> {
        let mounts = self.mounts();
        let mut outcome = Ok(());

        if mounts.is_empty() {
            let twins = twins::find(|mount| self.is_own(mount));
            if is_connected(&self.fuse) {
                twins::detach_all(&twins);
            }
        }
        for mount in mounts {
            // A copy in another namespace would keep the kernel from doing this itself.
            table::write_back_mappings(&mount.directory);
            if unless_gone(mount.unmount(false)).is_err() {
                log::warn!(
                    "unmounted while files are still open; the programs that have them get errors from now on"
                );
                outcome = outcome.and(unless_gone(mount.unmount(true)));
            }
        }
        outcome
    }
}

/// Fails a `statfs` that comes from umount(8).
///
/// Given an absolute path, that program asks `statfs` for the type, gets `fuse`, and so unmounts
/// without our helper and without waiting for the last write. If `statfs` fails, it reads the mount
/// table, which has the whole type.
pub(super) fn refuse_umount_program(process: u32) -> Result<()> {
    let name = std::fs::read(format!("/proc/{process}/comm"));
    if name.is_ok_and(|name| name == b"umount\n") {
        return Err(Error::refused(
            libc::EOPNOTSUPP,
            "the mount table has the type",
        ));
    }
    Ok(())
}
