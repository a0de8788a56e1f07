//! An open volume as a whole: opening it with all features, its state, and closing it.

use std::cell::Cell;
use std::path::Path;
use std::sync::Arc;

use super::features::Features;
use super::status::{self, Capacity, Status};
use super::{health, upkeep};
use crate::archive::stored::packing;
use crate::device::{Access, Device, HostDevice};
use crate::engine::{Options, Volume};
use crate::format::Thresholds;
use crate::fs::thresholds::{self, Alarm, Gauge};
use crate::{Error, Result};

const MAX_MOVING_ROUNDS_AT_CLOSE: usize = 16;

impl Volume {
    /// Opens an image or a block device that is not mounted, and recovers it if it was not closed.
    pub fn open(path: &Path, options: &Options) -> Result<Self> {
        let access = if options.read_only {
            Access::Read
        } else {
            Access::Write
        };
        Self::open_device(Arc::new(HostDevice::open(path, access)?), options)
    }

    #[doc(hidden)]
    pub fn open_device(device: Arc<dyn Device>, options: &Options) -> Result<Self> {
        Self::open_with(device, options, &Features)
    }

    /// The thresholds of a gauge.
    pub fn thresholds(&self, gauge: Gauge) -> Result<Thresholds> {
        self.read_with(|tx| Ok(thresholds::monitor(tx, gauge).thresholds))
    }

    /// Sets the thresholds of a gauge, durably.
    pub fn set_thresholds(&self, gauge: Gauge, thresholds: Thresholds) -> Result<()> {
        self.transact(|tx| thresholds::set(tx, gauge, thresholds))
    }

    /// Returns the crossing of a threshold, if there was one after the alarm numbered `seen`, and the
    /// number to pass next time. For `None`, it returns an alarm that still stands and that nobody has
    /// been given.
    pub fn poll_thresholds(&self, gauge: Gauge, seen: Option<u64>) -> Result<(Option<Alarm>, u64)> {
        if self.thresholds(Gauge::Archive)?.is_on() {
            packing::count_occupancy_in_steps(self)?;
        }
        self.read_with(|tx| {
            thresholds::observe_free(tx);
            packing::observe_archive(tx)?;
            Ok(thresholds::monitor(tx, gauge).poll(seen))
        })
    }

    /// The total and the free space.
    pub fn capacity(&self) -> Result<Capacity> {
        self.read_with(|tx| Ok(status::capacity(tx)))
    }

    /// The state of the volume.
    pub fn status(&self) -> Result<Status> {
        packing::count_occupancy_in_steps(self)?;
        let mut status = self.read_with(status::status)?;
        status.health = health::describe(self)?;
        status.only_in_dumps = self.archive().only_in_dumps()?;
        match self.archive().place_statuses() {
            Err(error) if error.is_unreadable() => status.only_in_dumps.incomplete = true,
            places => status.places = places?,
        }
        status.image_trouble = self.image_trouble().map(|trouble| trouble.to_string());
        Ok(status)
    }

    /// Finishes the purge, makes everything durable and marks the volume clean. Operations on its clones
    /// fail from then on.
    pub fn close(self) -> Result<()> {
        let is_writable = self.transact(|tx| Ok(tx.is_writable())).unwrap_or(false);
        if is_writable && let Err(error) = self.transact(upkeep::free_orphans) {
            log::warn!(
                "files that were deleted while open keep their space until the next mount: {error}"
            );
        }
        let purged = self.wind_down();

        // The volume is closed even if the purge has failed.
        self.close_now()?;
        purged
    }

    /// Leaves the image as [`Self::close`] does, but the volume can still be read. No
    /// [`Workers`](crate::Workers) may be running.
    #[doc(hidden)]
    pub fn make_read_only(&self) -> Result<()> {
        self.wind_down()?;
        self.transact(|tx| tx.stop_writing())
    }

    /// Makes a read-only volume writable. Its device must take writes.
    #[doc(hidden)]
    pub fn make_writable(&self) -> Result<()> {
        self.transact(|tx| {
            tx.start_writing()?;
            if tx.is_writable()
                && let Err(error) = upkeep::free_unheld_orphans(tx)
            {
                log::warn!("some deleted files keep their space until the next mount: {error}");
            }
            Ok(())
        })
    }

    /// Does what is due before a last checkpoint. It fails only if the purge does.
    fn wind_down(&self) -> Result<()> {
        let is_writable = self.transact(|tx| Ok(tx.is_writable())).unwrap_or(false);
        let purged = if is_writable {
            self.security().purge()
        } else {
            Ok(())
        };

        // What is left after this is for the next mount, so that an unmount stays quick.
        let rounds = Cell::new(0);
        let should_continue = || {
            rounds.set(rounds.get() + 1);
            rounds.get() <= MAX_MOVING_ROUNDS_AT_CLOSE
        };
        if is_writable && let Err(error) = self.spread_copies(&should_continue) {
            log::warn!("cannot move the two copies of all metadata apart: {error}");
        }

        rounds.set(0);
        if is_writable && let Err(error) = self.refresh_damaged(&should_continue) {
            log::warn!("cannot move blocks away from damage: {error}");
        }

        match self.record_health() {
            Ok(()) | Err(Error::Stopped) => {}
            Err(error) => log::warn!("cannot record the damage that was found: {error}"),
        }
        purged
    }
}
