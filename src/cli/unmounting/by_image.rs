//! Unmounting where the daemon cannot be asked for the outcome: it is dead, it is of release 1, or
//! it is in another network namespace.
//!
//! A daemon's last write is a checkpoint that is marked as clean. So the outcome can be read from
//! the image, once the daemon has released it.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

use super::{GRACE_PERIOD, Reach, not_known, not_written, still_mounted, unmount_patiently};
use crate::control::commands::volume::ShowDaemon;
use crate::control::table::MountEntry;
use crate::control::{Client, Quiet};
use crate::device::{Access, HostDevice};
use crate::engine::anchor;
use crate::fuse::twins::{self, Twin};
use crate::{Error, Result};

const PAUSE: Duration = Duration::from_millis(2);
/// How long a daemon gets to close its volume.
const LONGEST_WAIT: Duration = Duration::from_secs(600);

/// What is known of a mount's daemon.
struct Server {
    image: PathBuf,
    read_only: bool,
    process: Option<OwnedFd>,
}

/// Takes away a mount whose daemon has ended.
pub fn clear_stale(mount: &MountEntry, reach: Reach) -> Result<()> {
    if reach == Reach::Everywhere {
        let mut twins = twins_of(mount);
        twins.retain(|twin| !twin.is(mount));
        twins::detach_all(&twins);
    }
    mount.unmount(true)?;

    let is_closed =
        || HostDevice::open(&mount.image, Access::Read).and_then(|device| is_clean(&device));
    if mount.read_only || is_closed().unwrap_or(false) {
        return Ok(());
    }
    if is_gone(&mount.image) {
        return Err(Error::refused(
            libc::EIO,
            format!("unmounted, but {}", without_image(mount)),
        ));
    }
    Err(not_known("its daemon had died"))
}

/// The error for a save from a mount whose daemon has ended.
pub fn nothing_to_save(mount: &MountEntry) -> Error {
    let state = if is_gone(&mount.image) {
        without_image(mount)
    } else {
        format!(
            "its daemon has died; all that was synced is in {:?}, unless another file has taken that path",
            mount.image
        )
    };
    let reason = format!(
        "nothing was saved, since {state}; run varvefs umount without --save-to to remove the \
         dead mount"
    );
    Error::refused(libc::ENOTCONN, reason)
}

fn is_gone(image: &Path) -> bool {
    matches!(image.try_exists(), Ok(false))
}

fn without_image(mount: &MountEntry) -> String {
    format!(
        "its daemon has died and its image is gone from {:?}; unless that was only moved, get the \
         volume back with varvefs reconstruct or from a standby",
        mount.image
    )
}

pub fn umount(mount: &MountEntry, reach: Reach) -> Result<()> {
    let server = Server::of(mount);
    unmount_patiently(mount, reach)?;

    let start = Instant::now();
    let mut next_look = GRACE_PERIOD;
    loop {
        if let Some(outcome) = server.outcome() {
            // Readers share the lock, so a read-only daemon that cannot be watched only seems to be
            // gone.
            let is_certain = !server.read_only || server.process.is_some();
            if is_certain || twins_of(mount).is_empty() {
                return outcome;
            }
        }
        if start.elapsed() > LONGEST_WAIT {
            return Err(not_known("its daemon has not finished after ten minutes"));
        }
        if start.elapsed() < next_look {
            continue;
        }

        let twins = twins_of(mount);
        let is_first_look = next_look == GRACE_PERIOD;
        if reach == Reach::Everywhere && is_first_look {
            twins::detach_all(&twins);
            server.terminate();
        } else if !twins.is_empty() && (reach == Reach::Here || server.process.is_none()) {
            return Err(still_mounted(
                &twins,
                "unmount it there too, or end its daemon with SIGTERM",
            ));
        }
        next_look += GRACE_PERIOD;
    }
}

fn twins_of(mount: &MountEntry) -> Vec<Twin> {
    twins::find(|other| other.device == mount.device && other.image == mount.image)
}

fn is_clean(device: &HostDevice) -> Result<bool> {
    let superblock = anchor::read_superblock(device)?;
    Ok(anchor::read_checkpoint(device, &superblock)?.clean)
}

/// The process with this id, if it has the image open. The id may be of another process namespace.
fn process_holding(pid: u32, image: &Path) -> Option<OwnedFd> {
    let process = pidfd_open(Pid::from_raw(pid.try_into().ok()?)?, PidfdFlags::empty()).ok()?;

    let mut descriptors = std::fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten();
    let has_image =
        descriptors.any(|entry| entry.path().read_link().is_ok_and(|target| target == image));
    has_image.then_some(process)
}

impl Server {
    fn of(mount: &MountEntry) -> Self {
        // The daemon knows better than the mount table, whose path has only text and whose flags
        // root can change. But a volume that has stopped may not let its root be opened, and
        // another user's mount keeps even root out.
        let client = Client::connect(&mount.directory);
        let Ok(daemon) = client.and_then(|client| client.call(ShowDaemon, &mut Quiet)) else {
            return Self {
                image: mount.image.clone(),
                read_only: mount.read_only,
                process: None,
            };
        };

        let image = PathBuf::from(daemon.image);
        Self {
            process: process_holding(daemon.pid, &image),
            image,
            read_only: daemon.read_only,
        }
    }

    /// Waits a moment, and returns whether the process is known to have ended.
    fn has_exited(&self) -> bool {
        let Some(process) = &self.process else {
            std::thread::sleep(PAUSE);
            return false;
        };
        poll(
            &mut [PollFd::new(process, PollFlags::IN)],
            Timespec::try_from(PAUSE).ok().as_ref(),
        ) == Ok(1)
    }

    /// Has the daemon close the volume, wherever it is still mounted.
    fn terminate(&self) {
        if let Some(process) = &self.process {
            // It may have exited by now.
            let _ = pidfd_send_signal(process, Signal::TERM);
        }
    }

    /// How the unmount has ended, or `None` while the daemon is at work.
    fn outcome(&self) -> Option<Result<()>> {
        let has_exited = self.has_exited();
        if self.process.is_some() && !has_exited {
            return None;
        }
        if self.read_only {
            return Some(Ok(()));
        }

        let opened = HostDevice::try_open(&self.image, Access::Read);
        match opened.and_then(|device| is_clean(&device)) {
            Ok(true) => Some(Ok(())),
            Ok(false) => Some(Err(not_written("see the log"))),
            Err(Error::InUse) if !has_exited => None,
            Err(error) => Some(Err(not_known(&format!(
                "the image cannot be read ({error})"
            )))),
        }
    }
}
