//! The reloader: loads the missing files in the order in which the dumps have them.
//!
//! It keeps no place of its own. A file's trap is cleared in the same step that completes it, so after a
//! crash the scan starts again and passes by what is done.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::Archive;
use super::dependence::{self, Missing};
use super::steps::Steps;
use super::tables::RELOAD;
use crate::engine::{Reader, Tier};
use crate::format::{Attributes, Family, Inode, InodeNumber, Item, Link, Reload, decode};
use crate::fs::tables::WANTED;
use crate::fs::traps;
use crate::snapshots::Postponement;
use crate::threads::{Background, Running};
use crate::{Error, FileId, Result, Volume};

const PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(60);
/// After this many failures in a row the dumps count as out of reach.
const MAX_FAILURES: usize = 16;

/// What a reload did with the items that it met in the dumps.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReloadReport {
    /// The files that it loaded.
    pub loaded: u64,
    /// Those that it left alone because they were offloaded.
    pub offloaded: u64,
    /// Directories, which the reconstruction has made already.
    pub directories: u64,
    /// Files that have been deleted since they were dumped.
    pub deleted: u64,
    /// Files whose trap is off: they are not missing.
    pub present: u64,
    /// Files of which another version is missing than the one that was met.
    pub outdated: u64,
    /// The snapshots that have missing files, and so still need the dumps.
    #[serde(default)]
    pub snapshots: Vec<String>,
}

/// Whether the reloader passes an item by. If so, the reason is counted in `report`.
fn skips(tx: &Reader<'_>, item: &Item, report: &mut ReloadReport) -> Result<bool> {
    let live = tx.find(FileId::live(item.inode))?;
    let trap = match &live {
        Some(live) => traps::get(tx, live)?,
        None => None,
    };

    if live.is_some_and(|live| live.attributes.has(Attributes::OFFLOADED)) {
        report.offloaded += 1;
    } else if item.attributes.is_directory() {
        report.directories += 1;
    } else if live.is_none() {
        report.deleted += 1;
    } else if let Some(trap) = trap {
        let is_same_version = trap.inode == item.inode
            && trap.modified == item.attributes.modified
            && trap.changes == item.attributes.changes;
        if is_same_version {
            return Ok(false);
        }
        report.outdated += 1;
    } else {
        report.present += 1;
    }
    Ok(true)
}

/// The record that a reconstruction leaves until its reload is complete.
fn unfinished_reload(tx: &Reader<'_>) -> Result<Option<Reload>> {
    RELOAD.get(tx, 0)
}

/// The first inode on the reloader's list from number `from` on.
fn next_wanted(tx: &Reader<'_>, from: u64) -> Result<Option<InodeNumber>> {
    let registry = tx.live(InodeNumber::REGISTRY)?;
    let mut records = tx.records(&registry, Family::WANTED.from(from), 1)?;
    Ok(records.pop().map(|record| InodeNumber(record.key.major)))
}

/// The total size of the files on the reloader's list.
fn wanted_bytes(mut archive: Archive<'_>) -> Result<u64> {
    let registry = FileId::live(InodeNumber::REGISTRY);
    let mut total_bytes = 0u64;
    archive.scan_in_steps(registry, Family::WANTED.all(), |_, record| {
        let size_bytes = decode("size", &record.value).unwrap_or(0);
        total_bytes = total_bytes.saturating_add(size_bytes);
        Ok(())
    })?;
    Ok(total_bytes)
}

/// Whether an error ends the whole pass, and not just the load of one file.
fn ends_pass(error: &Error) -> bool {
    matches!(error, Error::Stopped | Error::ReadOnly | Error::Cancelled)
}

/// One attempt to load all that is missing.
struct Pass<'a> {
    archive: Archive<'a>,
    should_continue: &'a dyn Fn() -> bool,
    report: ReloadReport,
    loaded_bytes: u64,
    total_bytes: u64,
    failures_in_a_row: usize,
    first_failure: Option<Error>,
}

impl Pass<'_> {
    /// Loads one file. A failure is kept for later, so that it does not hold up the other files.
    fn load(&mut self, number: InodeNumber, size_bytes: u64) -> Result<()> {
        let volume = self.archive.volume;
        match volume.load(number, self.should_continue) {
            Ok(()) => {
                self.report.loaded += 1;
                self.loaded_bytes = self.loaded_bytes.saturating_add(size_bytes);
                self.failures_in_a_row = 0;
                self.archive.keep_checkpoints_small(self.report.loaded)?;
            }
            Err(error) if ends_pass(&error) || self.failures_in_a_row >= MAX_FAILURES => {
                return Err(error);
            }
            Err(error) => {
                self.failures_in_a_row += 1;
                if self.first_failure.is_none() {
                    let file = self.archive.name_for_log(number)?;
                    log::error!("{file}: cannot load it from the dumps: {error}");
                    self.first_failure = Some(error);
                }
            }
        }

        self.archive
            .report_progress("reload", self.loaded_bytes, self.total_bytes)
    }

    fn load_item(&mut self, item: &Item) -> Result<()> {
        let is_skipped = self.archive.read(|tx| skips(tx, item, &mut self.report))?;
        if !(self.should_continue)() {
            return Err(Error::Stopped);
        }
        if !is_skipped {
            self.load(item.inode, item.attributes.size_bytes)?;
        }
        Ok(())
    }

    /// Loads the items of the last full backup, and then those of each later one.
    fn scan(&mut self, reload: Reload) -> Result<()> {
        let loader = self.archive.volume.loader();
        for id in loader.segment(reload.backup)?.segment().chain() {
            let is_in_segment = |link: Link| link.object.segment == id.number;
            // A prune may have removed the segment.
            let Ok(backup) = loader.segment(id) else {
                continue;
            };
            backup.each_item(&is_in_segment, |item| self.load_item(&item))?;
        }
        Ok(())
    }

    /// Loads what is still on the reloader's list, such as the clones of missing files, which no
    /// item stands for. It takes an inode off the list if that needs no loading.
    fn sweep(&mut self) -> Result<()> {
        let mut from = 0;
        while let Some(number) = self.archive.read(|tx| next_wanted(tx, from))? {
            from = number.0.saturating_add(1);
            let due_bytes = self.archive.volume.step(|tx| {
                if let Some(Inode { attributes, .. }) = tx.find(FileId::live(number))?
                    && attributes.has(Attributes::MISSING)
                    && !attributes.has(Attributes::OFFLOADED)
                {
                    return Ok(Some(attributes.size_bytes));
                }
                let tx = tx.reserve(Tier::Rescue, 0)?;
                WANTED.delete(tx, number.0)?;
                Ok(None)
            })?;
            if let Some(size_bytes) = due_bytes {
                self.load(number, size_bytes)?;
            }
        }
        Ok(())
    }

    /// Loads every inode that is missing. No list has the offloaded ones, so it looks at all.
    fn load_offloaded(&mut self) -> Result<()> {
        let mut from = InodeNumber::ROOT;
        loop {
            let next = self
                .archive
                .read(|tx| tx.next_inode(tx.inode_map(None)?, from))?;
            // Only a damaged map gives a lower number, which would make this loop for ever.
            let Some((number, inode)) = next.filter(|(number, _)| *number >= from) else {
                return Ok(());
            };
            from = InodeNumber(number.0 + 1);
            if inode.attributes.has(Attributes::MISSING) {
                self.load(number, inode.attributes.size_bytes)?;
            }
        }
    }
}

/// Loads every missing file, and with `offloaded` those that were offloaded too.
pub(super) fn run(
    archive: Archive<'_>,
    offloaded: bool,
    should_continue: &dyn Fn() -> bool,
) -> Result<ReloadReport> {
    let volume = archive.volume;
    let reload = archive.read(unfinished_reload)?;
    let wanted_bytes = wanted_bytes(archive)?;
    let total_bytes = wanted_bytes.max(reload.map_or(0, |reload| reload.total_bytes));
    let mut pass = Pass {
        archive,
        should_continue,
        report: ReloadReport::default(),
        loaded_bytes: total_bytes - wanted_bytes,
        total_bytes,
        failures_in_a_row: 0,
        first_failure: None,
    };

    // The traps say where each file is, so the sweep makes up for a scan that fails.
    if let Some(reload) = reload
        && let Err(error) = pass.scan(reload)
        && ends_pass(&error)
    {
        return Err(error);
    }
    // A load has succeeded since the last failure, so the dumps are in reach and the sweep tries
    // the failed files again.
    if pass.failures_in_a_row == 0 {
        pass.first_failure = None;
    }
    while pass.first_failure.is_none() && archive.read(|tx| next_wanted(tx, 0))?.is_some() {
        pass.sweep()?;
    }
    if offloaded {
        pass.load_offloaded()?;
    }
    if let Some(error) = pass.first_failure {
        return Err(error);
    }

    if reload.is_some() {
        volume.step(|tx| {
            let tx = tx.reserve(Tier::Rescue, 0)?;
            RELOAD.delete(tx, 0)
        })?;
        log::info!("the reload is complete");
    }
    volume.sync()?;
    if reload.is_some() || offloaded {
        super::reliance::release_reconstruction(archive)?;
    }
    resume_snapshots(volume);

    let missing = if offloaded {
        Missing::All
    } else {
        Missing::ApartFromOffloaded
    };
    pass.report.snapshots = dependence::snapshots_with(archive, missing)?;
    Ok(pass.report)
}

/// Lets automatic snapshots be taken again, and takes the one that has been put off.
fn resume_snapshots(volume: &Volume) {
    let postponement = volume.extension::<Postponement>();
    if !postponement.is_on() {
        return;
    }
    postponement.set(false);
    if let Err(error) = volume.snapshots().apply_retention(SystemTime::now().into()) {
        log::warn!("cannot take the automatic snapshot that waited for the reload: {error}");
    }
}

/// The thread that reloads a volume in the background. Dropping this ends it.
pub struct Reloader {
    _thread: Background,
}

impl Reloader {
    /// Starts the thread, which ends by itself once nothing is left to load.
    ///
    /// Automatic snapshots wait until then, or until a pass has failed. One that was taken sooner
    /// would need the dumps for as long as it is kept.
    pub fn start(volume: &Volume) -> Result<Self> {
        let is_due = volume.read_with(is_reload_due).unwrap_or(false);
        volume.extension::<Postponement>().set(is_due);

        let volume = volume.clone();
        let work = move |running: &Running| keep_trying(&volume, running);
        Ok(Self {
            _thread: Background::new().with("reloader", work)?,
        })
    }
}

/// Whether the volume has files to reload, and can take them.
fn is_reload_due(tx: &Reader<'_>) -> Result<bool> {
    if !tx.is_writable() {
        return Ok(false);
    }
    Ok(unfinished_reload(tx)?.is_some() || next_wanted(tx, 0)?.is_some())
}

/// Makes passes until one succeeds, with a pause after each failure that doubles up to a limit.
fn keep_trying(volume: &Volume, running: &Running) {
    let mut pause = PAUSE;
    while volume.read_with(is_reload_due).unwrap_or(false) {
        match run(volume.archive(), false, &|| running.is_on()) {
            Ok(report) => {
                if !report.snapshots.is_empty() {
                    log::warn!(
                        "snapshots that were taken before the reload ended still need the backups; keep the backups, or delete those snapshots"
                    );
                }
                return;
            }
            Err(Error::Stopped) => return,
            Err(error) => log::warn!("the reload has failed, and will be tried again: {error}"),
        }

        // The dumps may stay out of reach for long, and new work needs its snapshots.
        resume_snapshots(volume);
        if !running.sleep(pause) {
            return;
        }
        pause = (2 * pause).min(MAX_PAUSE);
    }
    resume_snapshots(volume);
}
