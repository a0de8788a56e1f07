//! Reading in bounded steps, between which other operations run and the job can be cancelled.

use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use super::Archive;
use crate::engine::paths::PathSearch;
use crate::engine::{Reader, Transaction};
use crate::format::{InodeNumber, Key, Profile, Record};
use crate::fs::access;
use crate::{FileId, Result};

/// How many records one step reads.
const RECORDS_PER_STEP: usize = 256;
/// How many files are changed between two looks at the size of the next checkpoint.
const CHANGES_PER_LOOK: u64 = 64;

/// A way to take steps. An [`Archive`] takes the shared lock for each, so the live tree may change
/// between two. A tree job's [`Transaction`] keeps what it has fenced as it is.
pub(super) trait Steps {
    /// Runs one step. Fails if the job is cancelled.
    fn read_step<R>(&mut self, operation: impl FnOnce(&Reader<'_>) -> Result<R>) -> Result<R>;

    /// Runs work that does not need the volume, without the volume's lock.
    fn unlocked_step<R>(&mut self, work: impl FnOnce() -> R) -> Result<R>;

    /// Says that the work depends on a live inode staying as the last step has seen it.
    fn rely_on(&mut self, inode: InodeNumber);

    /// Shows `visit` the page of a file's records that follows the key `after`. Returns the page's
    /// last key if there may be more. A file that is gone has no page.
    fn scan_step(
        &mut self,
        file: FileId,
        keys: RangeInclusive<Key>,
        after: Option<Key>,
        visit: impl FnOnce(&Reader<'_>, &[Record]) -> Result<()>,
    ) -> Result<Option<Key>> {
        self.read_step(|tx| {
            let Some(inode) = tx.find(file)? else {
                return Ok(None);
            };
            let from = after.unwrap_or(*keys.start());
            let mut page = tx.records(&inode, from..=*keys.end(), RECORDS_PER_STEP)?;
            let is_full = page.len() == RECORDS_PER_STEP;

            // This also keeps a damaged key from making the scan start over.
            page.retain(|record| Some(record.key) > after);
            visit(tx, &page)?;
            let last = page.last().map(|record| record.key);
            Ok(if is_full { last } else { None })
        })
    }

    /// Calls `visit` on each of a file's records in `keys`, a page to a step.
    fn scan_in_steps(
        &mut self,
        file: FileId,
        keys: RangeInclusive<Key>,
        mut visit: impl FnMut(&Reader<'_>, &Record) -> Result<()>,
    ) -> Result<()> {
        let mut after = None;
        loop {
            after = self.scan_step(file, keys.clone(), after, |tx, page| {
                for record in page {
                    visit(tx, record)?;
                }
                Ok(())
            })?;
            if after.is_none() {
                return Ok(());
            }
        }
    }
}

impl Steps for Archive<'_> {
    fn read_step<R>(&mut self, operation: impl FnOnce(&Reader<'_>) -> Result<R>) -> Result<R> {
        self.read(operation)
    }

    fn unlocked_step<R>(&mut self, work: impl FnOnce() -> R) -> Result<R> {
        Ok(work())
    }

    fn rely_on(&mut self, _: InodeNumber) {}
}

impl Steps for Transaction<'_> {
    fn read_step<R>(&mut self, operation: impl FnOnce(&Reader<'_>) -> Result<R>) -> Result<R> {
        self.pause()?;
        operation(self)
    }

    fn unlocked_step<R>(&mut self, work: impl FnOnce() -> R) -> Result<R> {
        self.pause_for(work)
    }

    fn rely_on(&mut self, inode: InodeNumber) {
        self.fence(inode);
    }
}

impl Archive<'_> {
    /// Keeps checkpoints small in work that has changed `changed_files` so far, one to a step.
    ///
    /// A checkpoint holds the lock for as long as it writes. A tree job's pause writes one before
    /// it can grow large, so this runs an empty tree job now and then.
    pub(super) fn keep_checkpoints_small(self, changed_files: u64) -> Result<()> {
        if changed_files > 0 && changed_files.is_multiple_of(CHANGES_PER_LOOK) {
            self.volume.transact_in_steps(|tx| tx.pause())?;
        }
        Ok(())
    }

    /// Takes steps that only read, until one gives a result.
    pub(super) fn read_until<R>(self, mut step: impl FnMut(&Reader<'_>) -> Option<R>) -> Result<R> {
        loop {
            if let Some(result) = self.read(|tx| Ok(step(tx)))? {
                return Ok(result);
            }
        }
    }

    /// A path for each of these live inodes.
    pub(super) fn paths_of(self, inodes: &[InodeNumber]) -> Result<Vec<OsString>> {
        let mut search = PathSearch::new(None);
        let mut wanted = Vec::new();
        for &inode in inodes {
            wanted.push(self.read(|tx| Ok(search.want(tx, inode)))?);
        }

        let mut paths = Vec::new();
        for inode in wanted {
            paths.push(self.read_until(|tx| search.describe(tx, inode))?.into());
        }
        Ok(paths)
    }

    /// The path of a live inode in quotes, or only its number if the log may not have its name.
    pub(super) fn name_for_log(self, inode: InodeNumber) -> Result<String> {
        if !self.read(|tx| Ok(access::may_log_name(tx, FileId::live(inode))))? {
            return Ok(format!("inode {inode}"));
        }
        Ok(format!("{:?}", self.path_for_messages(inode)?))
    }

    /// The path of a live inode, or only its number if its name is classified.
    pub(super) fn path_for_messages(self, inode: InodeNumber) -> Result<PathBuf> {
        let guard = self.read(|tx| Ok(access::full_guard(tx, FileId::live(inode))))?;
        if guard.is_ok_and(Profile::is_classified) {
            return Ok(format!("/(inode {inode})").into());
        }
        Ok(self.paths_of(&[inode])?.remove(0).into())
    }
}
