//! Checking a volume, repairing it, and scrubbing a mounted one.
//!
//! The engine checks and mends the blocks. This folder adds the names, and calls the checks that
//! each feature has for its own records.

mod by_inode;
mod counts;
mod last_resort;
mod names;
mod namespace;

use std::sync::Arc;

pub use crate::engine::{
    Counts, Draft, Finding, Invariant, Loss, Plan, Progress, Remedy, Report, ScrubReport, Severity,
    StandbyScrub, check_quickly, find_superblock,
};
pub use last_resort::{Salvage, salvage};

use crate::archive::donor::BackupDonor;
use crate::device::Device;
use crate::engine::{self, FileId, Hooks, ImageDonor, Names, Notes, Reader, Trees, Volume};
use crate::format::{Passphrase, Profile};
use crate::fs::access;
use crate::volume::features::Features;
use crate::{Dumps, Error, Result};

/// The names and the records of all features.
struct Namespace;

impl Names for Namespace {
    fn hooks(&self) -> &'static dyn Hooks {
        &Features
    }

    fn check(&self, trees: &Trees, progress: Progress<'_>) -> Result<Vec<Finding>> {
        namespace::check(trees, progress)
    }

    fn mend(
        &self,
        volume: &Volume,
        notes: &mut Notes,
        progress: Progress<'_>,
    ) -> Result<Vec<Loss>> {
        names::mend(volume, notes, progress)
    }

    fn count(&self, volume: &Volume, losses: &[Loss], missing_inodes: u64) -> Result<Counts> {
        counts::count(volume, losses, missing_inodes)
    }
}

/// Checks everything. It never writes.
pub fn check(
    device: Arc<dyn Device>,
    passphrase: Option<&Passphrase>,
    progress: Progress<'_>,
) -> Result<Report> {
    engine::check(device, passphrase, &Namespace, progress)
}

/// Repairs whatever is wrong, and returns what was lost.
pub fn repair(
    device: Arc<dyn Device>,
    passphrase: Option<&Passphrase>,
    progress: Progress<'_>,
) -> Result<Vec<Loss>> {
    let plan = Plan::new(device, passphrase, progress)?;
    let losses = plan.losses().to_vec();
    plan.apply(progress)?;
    Ok(losses)
}

impl Plan {
    /// Works out a repair. It writes nothing to the device.
    pub fn new(
        device: Arc<dyn Device>,
        passphrase: Option<&Passphrase>,
        progress: Progress<'_>,
    ) -> Result<Self> {
        Self::with_names(device, passphrase, &Namespace, progress)
    }
}

/// Verifies every copy of every block of a volume that is in use, and heals what can be.
pub fn scrub(volume: &Volume, progress: Progress<'_>) -> Result<ScrubReport> {
    engine::scrub(volume, None, is_hidden, progress)
}

/// Like [`scrub`], and mends from the backups in `dumps` too.
pub fn scrub_from_dumps(
    volume: &Volume,
    dumps: &Dumps,
    progress: Progress<'_>,
) -> Result<ScrubReport> {
    let donor = BackupDonor::named(volume, dumps).map_err(blame_source)?;
    engine::scrub(volume, Some(Box::new(donor)), is_hidden, progress)
}

/// Like [`scrub`], and mends from another image of the volume too, which it only reads.
pub fn scrub_from_image(
    volume: &Volume,
    image: Arc<dyn Device>,
    progress: Progress<'_>,
) -> Result<ScrubReport> {
    let donor = ImageDonor::open(volume, image).map_err(blame_source)?;
    engine::scrub(volume, Some(Box::new(donor)), is_hidden, progress)
}

/// Says that an error is about the source of a scrub, and not about the volume.
pub(crate) fn blame_source(error: Error) -> Error {
    Error::refused(
        error.errno(),
        format!("cannot mend from that source: {error}"),
    )
}

/// Whether the caller must not learn a file's path.
fn is_hidden(reader: &Reader<'_>, file: FileId) -> bool {
    // A file whose own inode cannot be read may still be named by a classified directory.
    let is_cleared_for_all = reader.clearance().profile == Profile::HIGHEST;
    !is_cleared_for_all && !access::is_visible(reader, file).unwrap_or(false)
}
