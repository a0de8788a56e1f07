//! The archive's commands: store and retrieve, dump and backup, reconstruct, reload and offload.
//!
//! They join the volume to the dumps. None of them holds the volume's lock while it waits for a dump.

mod backup;
pub mod browse;
pub(crate) mod checks;
mod clear;
mod content;
mod dependence;
mod destination;
pub(crate) mod donor;
mod dump;
pub mod dumps;
pub(crate) mod forgetting;
mod gathering;
pub mod history;
pub(crate) mod inspection;
mod inventory;
pub(crate) mod loader;
mod loading;
mod moment;
mod offload;
mod places;
mod reach;
mod reconstruct;
mod reliance;
mod reload;
mod retrieve;
pub(crate) mod schedule;
mod search;
mod sources;
mod steps;
pub(crate) mod stored;
mod survey;
pub(crate) mod tables;
pub(crate) mod visits;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

pub use backup::BackupReport;
pub use clear::Clearing;
pub use dependence::OnlyInDumps;
pub use dump::DumpReport;
pub use inventory::{SegmentInfo, Verification};
pub use offload::OffloadReport;
pub use places::Place;
pub use reconstruct::{Reconstruction, reconstruct, reconstruct_device};
pub use reload::{ReloadReport, Reloader};
pub use retrieve::{Retrieval, Retrieved};
pub use schedule::{PlaceFailure, PlaceStatus, ScheduleState, ScheduleStatus};
use serde::{Deserialize, Serialize};

use self::dumps::{Dumps, Source};
pub use self::dumps::{DumpsRepair, MendableSegment, Naming};
pub use self::dumps::{
    Hold, HoldReason, JudgedBackup, KeepReason, KeepRules, PruneOptions, PruneReport,
};
use self::stored::{Entry, marking, packing, parcels};
use self::survey::Survey;
use crate::engine::paths::PathSearch;
use crate::engine::{Progress, Reader};
use crate::format::{Parcel, Superblock};
use crate::{CifId, Error, FileId, Profile, Result, StoredView, Timestamp, Volume};

/// Where a stored CIF is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Storage {
    /// Its directory still exists.
    ShortTerm,
    /// It has been unloaded, and is in the volume's archive.
    Intermediate,
    /// It is in the dump segment with this number.
    LongTerm(u32),
}

/// A CIF in the online directory, or in that of a dump segment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StoredCif {
    /// Its id.
    pub id: CifId,
    /// From the root of the volume: the present one while it has one, or else its last.
    pub path: OsString,
    /// Of its latest store.
    pub time: Timestamp,
    /// Where it is.
    pub storage: Storage,
    /// Its profile.
    pub profile: Profile,
    /// The size of its stored fields.
    pub size_bytes: u64,
    /// Whether one place has it as it is now, with the CIFs in it.
    pub dumped: bool,
    /// Only release 1 has dumped it. That release kept too little to tell where, or whether all of it is current,
    /// so a clear counts it as not dumped.
    #[serde(default)]
    pub unconfirmed: bool,
    /// The names of the places that have it as it is now, with the CIFs in it.
    #[serde(default)]
    pub places: Vec<String>,
    /// Its stored views, by name.
    pub views: Vec<StoredView>,
}

/// The archive of a volume, and its dumps.
#[derive(Clone, Copy)]
pub struct Archive<'a> {
    volume: &'a Volume,
    progress: Progress<'a>,
}

impl Volume {
    /// Store and retrieve, dump, backup, reload and offload.
    pub fn archive(&self) -> Archive<'_> {
        Archive {
            volume: self,
            progress: &|_, _, _| (),
        }
    }
}

/// The total size of a parcel's fields.
fn content_bytes<C>(parcel: &Parcel<C>) -> u64 {
    let sizes = parcel.fields.iter().map(|field| field.size_bytes);
    sizes.fold(0, u64::saturating_add)
}

/// The views of a parcel, sorted by name.
fn views_of<C>(parcel: &Parcel<C>) -> Vec<StoredView> {
    let mut views = Vec::new();
    for view in &parcel.views {
        views.push(StoredView {
            id: view.id,
            name: view.name.to_vec(),
        });
    }
    views.sort_by(|a, b| a.name.cmp(&b.name));
    views
}

/// Describes a stored CIF, as one that has not been dumped.
fn describe(
    archive: Archive<'_>,
    entry: &Entry,
    parcel: &parcels::Local,
    paths: &mut PathSearch,
) -> Result<StoredCif> {
    let record = &entry.record;
    let mut path = OsString::from_vec(record.path.to_vec());
    let mut storage = Storage::Intermediate;
    if !record.unloaded {
        storage = Storage::ShortTerm;
        let directory = entry.described_by().inode;
        if let Some(present) = archive.read_until(|tx| paths.find(tx, directory))? {
            path = present.into();
        }
    }

    Ok(StoredCif {
        id: entry.id,
        path,
        time: record.time,
        storage,
        profile: parcel.directory.attributes.profile,
        size_bytes: content_bytes(parcel),
        dumped: false,
        unconfirmed: false,
        places: Vec::new(),
        views: views_of(parcel),
    })
}

impl<'a> Archive<'a> {
    /// Returns an archive whose long work calls `progress` with its stage, the amount done and the
    /// total.
    pub fn with_progress(self, progress: &'a dyn Fn(&'static str, u64, u64)) -> Self {
        Self { progress, ..self }
    }

    /// Stores one view, durably. Returns the id of its CIF, and its own.
    pub fn store_view(self, cif: FileId, name: &[u8]) -> Result<(CifId, u64)> {
        let stored = self
            .volume
            .transact_beside_job(|tx| marking::store(tx, cif, Some(name), false))?
            .cifs;
        self.volume.sync()?;

        let (id, views) = &stored[0];
        Ok((*id, views[0].id))
    }

    /// Stores every view of a CIF that has a permanent field, durably, and with `nested` the CIFs in it too.
    /// Returns each CIF with its views, the given one first.
    pub fn store(self, cif: FileId, nested: bool) -> Result<Vec<(CifId, Vec<StoredView>)>> {
        Ok(self.store_and_report(cif, nested)?.cifs)
    }

    /// Like [`Self::store`], and also names what it left out.
    pub(crate) fn store_and_report(self, cif: FileId, nested: bool) -> Result<marking::Storing> {
        let storing = self
            .volume
            .transact_in_steps(|tx| marking::store(tx, cif, None, nested))?;
        self.volume.sync()?;
        Ok(storing)
    }

    /// Tells the caller and the job's watchers how far the work has come. Fails if the job is
    /// cancelled.
    fn report_progress(self, stage: &'static str, done: u64, total: u64) -> Result<()> {
        (self.progress)(stage, done, total);
        self.volume.report_progress(stage, done, total);
        self.volume.check_cancelled()
    }

    /// Runs one step that only reads, under the shared lock. Fails if the job is cancelled.
    fn read<R>(self, operation: impl FnOnce(&Reader<'_>) -> Result<R>) -> Result<R> {
        self.volume.check_cancelled()?;
        self.volume.read_with(operation)
    }

    /// Whether a segment can give back every byte of a CIF.
    fn can_retrieve(self, source: &Source, id: CifId) -> Result<bool> {
        match source.check_cif(id, || self.volume.check_cancelled()) {
            Err(Error::Cancelled) => Err(Error::Cancelled),
            outcome => Ok(outcome.is_ok()),
        }
    }

    /// A copy of the volume's superblock, with its key.
    fn superblock(self) -> Result<Superblock> {
        self.read(|tx| Ok(tx.superblock().clone()))
    }

    /// Calls `visit` on each entry of the online directory, in a step of its own.
    fn each_entry(self, mut visit: impl FnMut(&Reader<'_>, Entry) -> Result<()>) -> Result<()> {
        let mut after = None;
        loop {
            after = self.read(|tx| {
                let Some(entry) = stored::next(tx, FileId::ROOT, after)? else {
                    return Ok(None);
                };
                let id = entry.id;
                visit(tx, entry)?;
                Ok(Some(id))
            })?;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    /// The online directory, by id. On a mount it has only the CIFs that the caller owns and is cleared for.
    pub fn stored(self) -> Result<Vec<StoredCif>> {
        let mut survey = Survey::of_all(self)?;
        survey.conclude(self)?;
        Ok(survey
            .cifs
            .into_values()
            .map(|surveyed| surveyed.cif)
            .collect())
    }

    /// How many stored CIFs [`Self::stored`] and [`Self::dump_new`] leave out, because the caller does not own them
    /// or is not cleared for them.
    pub fn withheld(self) -> Result<u64> {
        let mut count = 0;
        self.each_entry(|tx, entry| {
            if !entry.is_open_to_caller(tx)? {
                count += 1;
            }
            Ok(())
        })?;
        Ok(count)
    }

    /// The places that the volume has been dumped or backed up to, by name.
    pub fn places(self) -> Result<Vec<Place>> {
        places::list(self)
    }

    /// Makes a new CIF, `name` in `parent`, that is a writable copy of a stored one, with temporary fields.
    pub fn retrieve(
        self,
        id: CifId,
        parent: FileId,
        name: &[u8],
        how: &Retrieval,
    ) -> Result<Retrieved> {
        retrieve::retrieve(self, id, parent, name, how)
    }

    /// Drops the CIFs in the archive that were last stored before `time`, durably. Returns them.
    /// One that is not `dumped` is lost for good, in whole or in part.
    pub fn clear(self, time: Timestamp) -> Result<Vec<StoredCif>> {
        Ok(self.clear_if_listed(time, None)?.cifs)
    }

    /// What [`Self::clear`] would drop. It changes nothing.
    pub fn plan_clear(self, time: Timestamp) -> Result<Clearing> {
        let (clearing, _) = clear::plan(self, time)?;
        Ok(clearing)
    }

    /// Carries out a plan. It drops nothing if another CIF has become due since, or one has lost its dump.
    pub fn clear_as_planned(self, plan: &Clearing) -> Result<Clearing> {
        self.clear_if_listed(plan.before, Some(plan.digest()))
    }

    /// Like [`Self::clear`]. With the digest of a plan, it drops nothing unless the same is due.
    pub(crate) fn clear_if_listed(self, time: Timestamp, digest: Option<u64>) -> Result<Clearing> {
        clear::clear(self, time, digest)
    }

    /// Packs what waits for it in the archive. A mount does this in the background.
    pub fn pack(self) -> Result<()> {
        packing::run(self.volume, &|| true)
    }

    /// Writes one segment with these CIFs and those that were stored as part of them.
    pub fn dump(self, dumps: &Dumps, ids: &[CifId]) -> Result<DumpReport> {
        dump::dump(self, dumps, ids)
    }

    /// Like [`Self::dump`], for the stored CIFs that this place does not have as they are now. Gives `None` if
    /// there is nothing to write.
    pub fn dump_new(self, dumps: &Dumps) -> Result<Option<DumpReport>> {
        dump::dump_new(self, dumps)
    }

    /// Writes one segment with the whole volume as it is at one moment. Unless `full`, it holds only what
    /// has changed since the last backup there, if it can build on that.
    pub fn backup(self, dumps: &Dumps, full: bool) -> Result<BackupReport> {
        backup::backup(self, dumps, full)
    }

    /// Like [`Dumps::prune`], with the volume's key. If it runs as a job, cancelling that stops it.
    pub fn prune(self, dumps: &Dumps, options: &PruneOptions) -> Result<PruneReport> {
        let volume = self.volume.clone();
        let patience = dumps::Patience::of_job(move || volume.check_cancelled().is_err());
        let dumps = dumps.read_by(&self.superblock()?).with_patience(patience);
        let watch = |stage, done, total| self.report_progress(stage, done, total);
        dumps.prune_if(options, &watch, &|_| Ok(()))
    }

    /// Loads every missing file, and with `offloaded` those that were offloaded too. A snapshot
    /// cannot be loaded into, so the report names those that still need the dumps.
    pub fn reload(self, offloaded: bool) -> Result<ReloadReport> {
        reload::run(self, offloaded, &|| true)
    }

    /// Frees the content of a file, or of all under a directory, where the latest backup has the same bytes.
    pub fn offload(self, file: FileId) -> Result<OffloadReport> {
        offload::offload(self, file, offload::Mode::Free)
    }

    /// What [`Self::offload`] would free. It compares as much, and changes nothing.
    pub fn plan_offload(self, file: FileId) -> Result<OffloadReport> {
        offload::offload(self, file, offload::Mode::DryRun)
    }
}
