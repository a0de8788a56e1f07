//! The volume of a mount with its threads and its options, and the daemon's half of a remount.
//!
//! The kernel does not tell a FUSE daemon of a remount. So the program that changes the kernel's
//! flags also asks the daemon, and the daemon follows the mount table in case none does.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::MountOptions;
use super::bridge::Bridge;
use crate::archive::schedule::Scheduler;
use crate::device::{Access, MountedDevice};
use crate::standby::Link;
use crate::{Error, Reloader, Result, Volume, Workers};

/// The kernel tells of a file's close, and of the end of a deleted one, after the call has returned.
const GRACE_PERIOD: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(5);

pub(super) struct Serving {
    pub volume: Volume,
    pub link: Option<Link>,
    pub image: PathBuf,
    /// The mount point that the mount was started on.
    pub directory: PathBuf,
    /// `None` if the volume is not in an image or a block device of its own.
    pub device: Option<Arc<MountedDevice>>,
    pub bridge: Bridge,
    pub options: MountOptions,
    pub workers: Option<Threads>,
}

type Threads = (Scheduler, Reloader, Workers);

pub(super) fn start_workers(volume: &Volume, image: &Path, directory: &Path) -> Result<Threads> {
    Ok((
        Scheduler::start(volume, image, directory)?,
        Reloader::start(volume)?,
        Workers::start(volume)?,
    ))
}

impl Serving {
    /// The options that a remount with these words would give, if nothing is in its way.
    pub fn plan_remount(&self, words: &[String]) -> Result<MountOptions> {
        let wanted = self.options.changed_by(words)?;
        wanted.require_reachable_from(&self.options)?;
        if wanted.volume.read_only == self.options.volume.read_only {
            return Ok(wanted);
        }

        if self.device.is_none() {
            return Err(Error::refused(
                libc::EROFS,
                "this mount cannot be switched between ro and rw; unmount the volume, and mount it again",
            ));
        }
        if let Some(job) = self.volume.jobs().first() {
            let reason = format!(
                "it is busy with job {} ({}); wait for that, or stop it with varvefs jobs --cancel",
                job.id, job.name
            );
            return Err(Error::refused(libc::EBUSY, reason));
        }
        Ok(wanted)
    }

    /// Changes the options. If it fails, they stay as they were.
    pub fn remount(&mut self, words: &[String]) -> Result<()> {
        let wanted = self.plan_remount(words)?;
        match (self.options.volume.read_only, wanted.volume.read_only) {
            (false, true) => {
                self.await_standby();
                self.await_writers()?;
                self.without_workers(Self::make_read_only)?;
            }
            (true, false) => self.without_workers(Self::make_writable)?,
            (false, false) | (true, true) => {}
        }

        self.options = wanted;
        self.bridge.follow(&self.options);
        self.volume.set_access_times(
            self.options.volume.access_times,
            self.options.volume.directory_access_times,
        )
    }

    /// Notes that a copy of the image has all of the volume, so that an unmount loses nothing.
    pub fn note_saved(&self, path: String) -> Result<()> {
        if !self.options.volume.read_only {
            let reason = "the volume has been made writable again meanwhile";
            return Err(Error::refused(libc::EBUSY, reason));
        }
        log::info!("the volume is saved in {path:?}");
        if let Some(device) = &self.device {
            device.note_saved(path);
        }
        Ok(())
    }

    /// Lets a standby finish catching up. Files may be opened and written meanwhile, so it comes
    /// before the look for writers, and while the workers still commit.
    fn await_standby(&self) {
        if let Some(link) = &self.link
            && !link.await_caught_up(None)
        {
            log::warn!("the standby is not caught up, and lacks the latest changes for now");
        }
    }

    /// Fails if a file stays open for writing. It also gives deleted files the time to be freed.
    fn await_writers(&self) -> Result<()> {
        let handles = self.bridge.handles();
        handles.editors().free_all_removed(&self.volume);

        let deadline = Instant::now() + GRACE_PERIOD;
        let has_orphans = || self.volume.read_with(|tx| Ok(tx.holds().has_orphans()));
        while (handles.has_writers() || has_orphans()?) && Instant::now() < deadline {
            std::thread::sleep(PAUSE);
        }

        if handles.has_writers() {
            return Err(crate::control::table::has_writers());
        }
        Ok(())
    }

    /// The workers also write without the volume's lock, and the reloader ends on a read-only volume.
    fn without_workers(&mut self, change: fn(&Self) -> Result<()>) -> Result<()> {
        self.workers = None;
        let changed = change(self);

        // The change may have been made although a later part of it failed.
        self.options.volume.read_only = self.volume.is_read_only()?;
        self.workers = Some(start_workers(&self.volume, &self.image, &self.directory)?);
        changed
    }

    fn reopen(&self, access: Access) -> Result<()> {
        let device = self.device.as_ref().expect("the plan has checked for it");
        device.reopen(access)
    }

    /// Lets other readers at the image. The volume is safe without that.
    fn share_image(&self) {
        if let Err(error) = self.reopen(Access::Read) {
            log::warn!(
                "the volume is read-only, but other programs still cannot open its image: {error}"
            );
        }
    }

    fn make_read_only(&self) -> Result<()> {
        self.volume.make_read_only()?;
        if let Some(link) = &self.link
            && let Err(error) = link.allow_catching_up()
        {
            log::warn!("a lost standby cannot catch up until the volume is writable: {error}");
        }
        self.share_image();

        log::info!("the volume is now read-only, and its image is clean");
        Ok(())
    }

    fn make_writable(&self) -> Result<()> {
        if let Some(trouble) = self.volume.image_trouble()
            && trouble.mishap.has_destroyed_content()
        {
            return Err(Error::refused(libc::EIO, trouble.to_string()));
        }
        self.reopen(Access::Write).map_err(|error| match error {
            Error::InUse => Error::refused(
                libc::EBUSY,
                "another mount or program is reading the image; unmount or stop that first",
            ),
            error => error,
        })?;

        if let Err(error) = self.volume.make_writable() {
            if self.volume.is_read_only()? {
                self.share_image();
            }
            return Err(error);
        }
        log::info!("the volume is now writable");
        Ok(())
    }
}
