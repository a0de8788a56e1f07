//! `varvefs umount`: taking a mount away, and waiting for its daemon's last write.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::device::{Access, HostDevice};
use crate::fuse::commands::{Command, Daemon};
use crate::fuse::control::Client;
use crate::fuse::table::{self, MountEntry};
use crate::segments::anchor;
use crate::{Error, Result};

const PAUSE: Duration = Duration::from_millis(2);
/// How long to wait for a daemon that cannot be watched, for a read-only mount and for a writable one.
const BLIND_WAITS: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(600));

pub fn find(directory: &Path) -> Result<MountEntry> {
    table::mount_at(directory).ok_or_else(|| Error::invalid("no varvefs volume is mounted there"))
}

pub fn umount(directory: &Path) -> Result<()> {
    let mount = find(directory)?;
    if mount.is_stale() {
        log::warn!("its daemon was gone; the next mount recovers the volume");
        return mount.unmount(true);
    }
    // A volume that has stopped may not let its root be opened, and another user's mount keeps even root out.
    let daemon =
        Client::connect(directory).and_then(|client| client.call::<Daemon>(&Command::Daemon, &|_, _, _| ()));
    let process = daemon
        .ok()
        .and_then(|daemon| pidfd_open(Pid::from_raw(daemon.pid as i32)?, PidfdFlags::empty()).ok());
    unmount_patiently(&mount)?;
    if table::mounts().iter().any(|other| other.device == mount.device) {
        log::warn!("the volume is still mounted in another place, so its image is not released");
        return Ok(());
    }
    wait_for_release(&mount, process.as_ref())
}

/// A file that has been closed can stay open for a moment, in a child that was forked and has not run its program yet.
fn unmount_patiently(mount: &MountEntry) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(2);
    loop {
        match mount.unmount(false) {
            Err(error) if error.errno() == libc::EBUSY && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(50));
            }
            result => return result,
        }
    }
}

/// Waits a moment, and returns whether the process has ended.
fn has_exited(process: Option<&OwnedFd>) -> bool {
    let Some(process) = process else {
        std::thread::sleep(PAUSE);
        return false;
    };
    poll(&mut [PollFd::new(process, PollFlags::IN)], Timespec::try_from(PAUSE).ok().as_ref()) == Ok(1)
}

/// Waits until the daemon has let go of the image, and checks that it finished its work.
fn wait_for_release(mount: &MountEntry, process: Option<&OwnedFd>) -> Result<()> {
    let start = Instant::now();
    if mount.read_only {
        // Readers share the lock, so it tells nothing of a read-only daemon.
        while process.is_some() && !has_exited(process) && start.elapsed() < BLIND_WAITS.0 {}
        return Ok(());
    }
    loop {
        let is_gone = has_exited(process);
        match HostDevice::try_open(&mount.image, Access::Read) {
            Ok(device) => return require_clean(&device),
            Err(_) if is_gone => return Ok(()),
            Err(_) if process.is_some() => {}
            Err(Error::InUse) if table::mounts().iter().any(|other| other.image == mount.image) => {
                return Ok(());
            }
            Err(Error::InUse) if start.elapsed() < BLIND_WAITS.1 => {}
            Err(error) => {
                log::warn!("unmounted, but there is no telling whether its daemon has finished: {error}");
                return Ok(());
            }
        }
    }
}

fn require_clean(device: &HostDevice) -> Result<()> {
    if anchor::read_checkpoint(device, &anchor::read_superblock(device)?)?.clean {
        return Ok(());
    }
    Err(Error::refused(libc::EIO, "unmounted, but the last changes could not be written; see the log"))
}
