//! Rewrites the segments whose damage their parity can mend. It needs no key.
//!
//! The new file takes the old one's place in one atomic step, once it is whole and durable. A
//! segment with any damage beyond mending is left as it is, for a rescue tool may get more of it.

use std::io;

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::Dumps;
use super::notes::Files;
use super::parity::SegmentFile;
use super::segment::{read_header, unreadable};
use crate::{Error, Result};

/// A segment that is damaged, but no more than its parity can mend.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MendableSegment {
    /// Its number.
    pub number: u32,
    /// How many of its pages of 4 KiB are bad.
    pub bad_pages: u64,
}

/// What a repair of dumps did, or would do.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DumpsRepair {
    /// The segments in which it found no damage.
    pub whole: Vec<u32>,
    /// The segments that it rewrote.
    pub repaired: Vec<MendableSegment>,
    /// The segments that have no parity, and that cannot be checked without their passphrase.
    pub unchecked: Vec<u32>,
    /// For each segment that stays damaged, or that another builds on and is missing, its number
    /// and a line that names it and says why.
    pub damaged: Vec<(u32, String)>,
    /// The backups of which it could not learn what they build on, as when they are encrypted.
    #[serde(default)]
    pub unchecked_chains: Vec<u32>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Mode {
    Rewrite,
    DryRun,
}

/// Is told how many more bytes have been checked. It fails if the repair is to stop.
type Advance<'a> = &'a mut dyn FnMut(u64) -> Result<()>;

/// Reads every page of a file that has parity. Returns how many are bad.
fn count_bad_pages(file: &SegmentFile, advance: Advance<'_>) -> io::Result<u64> {
    let mut scan = file.scan();
    while let Some(pages) = scan.next_stripe()? {
        advance(pages.len() as u64).map_err(io::Error::other)?;
    }
    scan.finish()
}

impl Dumps {
    /// Rewrites each segment whose damage its parity can mend. It can be cut off anywhere.
    /// `progress` is told how many bytes have been checked, and how many there are.
    pub fn repair(&self, progress: &dyn Fn(u64, u64)) -> Result<DumpsRepair> {
        self.repair_while(&|| true, progress)
    }

    /// Like [`Self::repair`]. Once `should_continue` says no, it removes its unfinished file and
    /// fails with `Cancelled`.
    pub(crate) fn repair_while(
        &self,
        should_continue: &dyn Fn() -> bool,
        progress: &dyn Fn(u64, u64),
    ) -> Result<DumpsRepair> {
        self.repair_all(Mode::Rewrite, should_continue, progress)
    }

    /// What [`Self::repair`] would do. It reads as much, and changes no segment.
    pub fn plan_repair(&self, progress: &dyn Fn(u64, u64)) -> Result<DumpsRepair> {
        self.repair_all(Mode::DryRun, &|| true, progress)
    }

    fn repair_all(
        &self,
        mode: Mode,
        should_continue: &dyn Fn() -> bool,
        progress: &dyn Fn(u64, u64),
    ) -> Result<DumpsRepair> {
        let numbers = self.numbers()?;
        if numbers.is_empty() {
            return Err(Error::refused(
                libc::ENOENT,
                "there is no dump segment there; name the place that varvefs backup or varvefs dump wrote to",
            ));
        }

        let sizes = numbers
            .iter()
            .flat_map(|&number| self.shelf.size_bytes(number));
        let total_bytes = sizes.fold(0, u64::saturating_add);
        let mut done_bytes = 0;
        let mut advance = |bytes| {
            done_bytes += bytes;
            progress(done_bytes, total_bytes);
            if !should_continue() {
                return Err(Error::Cancelled);
            }
            Ok(())
        };

        let mut report = DumpsRepair::default();
        for &number in &numbers {
            let outcome = self.repair_segment(number, mode, &mut advance);
            if !should_continue() {
                return Err(Error::Cancelled);
            }
            match outcome {
                Ok(0) => report.whole.push(number),
                Ok(bad_pages) => report.repaired.push(MendableSegment { number, bad_pages }),
                Err(Error::Locked | Error::WrongPassphrase) => report.unchecked.push(number),
                Err(error) => report.damaged.push((number, error.to_string())),
            }
        }

        self.without_warnings()
            .check_chains(&self.files()?, &mut report);
        Ok(report)
    }

    /// Adds to `report` each segment that is missing, though one of `files` builds on it.
    fn check_chains(&self, files: &Files, report: &mut DumpsRepair) {
        let is_reported =
            |report: &DumpsRepair, number| report.damaged.iter().any(|(other, _)| *other == number);

        let mut ids = FxHashSet::default();
        for &number in &files.segments {
            if is_reported(report, number) {
                continue;
            }
            let Ok((header, _)) = read_header(self, number) else {
                continue;
            };
            ids.insert(header.id);
            if !header.is_backup || files.is_pruned(number) {
                continue;
            }

            let Ok(backup) = self.numbered(number) else {
                report.unchecked_chains.push(number);
                continue;
            };
            // A segment builds only on earlier ones, so those have been seen.
            for needed in &backup.segment().trailer().needs {
                let is_accounted_for = ids.contains(needed) || files.is_gone(needed.number);
                if !is_accounted_for && !is_reported(report, needed.number) {
                    let cause = format!(
                        "it is missing or was replaced, and segment {number} needs data from it"
                    );
                    let problem = self.blame(needed.number, cause).to_string();
                    report.damaged.push((needed.number, problem));
                }
            }
        }
        report.damaged.sort();
    }

    /// Returns how many pages of the segment were bad.
    fn repair_segment(&self, number: u32, mode: Mode, advance: Advance<'_>) -> Result<u64> {
        let explain = |error| unreadable(self, number, &error);
        let file = SegmentFile::open(self, number).map_err(explain)?;
        if !file.has_parity() {
            let source = self.numbered_even_if_pruned(number)?;
            return source.segment().verify(self, advance);
        }

        let bad_pages = count_bad_pages(&file, advance).map_err(explain)?;
        if bad_pages > 0 && mode == Mode::Rewrite {
            self.rewrite(number, &file, advance).map_err(|error| {
                let cause = format!("it can be mended, but not rewritten: {error}");
                self.blame(number, cause)
            })?;
        }
        Ok(bad_pages)
    }

    fn rewrite(&self, number: u32, file: &SegmentFile, advance: Advance<'_>) -> io::Result<()> {
        // The replacement notes which file it is for before the first stripe is read. Each stripe
        // must have the tag of `file`, so another dump that has taken the number is never replaced.
        let mut upload = self.shelf.replace(number)?;
        let mut scan = file.scan();
        while let Some(pages) = scan.next_stripe()? {
            advance(0).map_err(io::Error::other)?;
            upload.append(&pages)?;
        }
        upload.finish()
    }
}
