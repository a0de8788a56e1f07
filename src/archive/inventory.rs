//! What a set of dumps holds, and whether it is whole. Neither needs a volume.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::dumps::{Dumps, Files, MendableSegment, Source};
use super::{Storage, StoredCif};
use crate::format::{DumpId, Listing};
use crate::{Error, Result, StoredView, Timestamp};

/// One dump segment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SegmentInfo {
    /// Its number.
    pub number: u32,
    /// When it was begun.
    pub time: Timestamp,
    /// Its size.
    pub size_bytes: u64,
    /// Whether it is a backup, and not a dump of stored CIFs.
    pub backup: bool,
    /// The backups that it builds on. A full backup has none.
    pub needs: Vec<u32>,
    /// Whether it is only what is left of a pruned backup. It then does not count as a backup.
    #[serde(default)]
    pub pruned: bool,
}

/// The outcome of verifying dumps.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verification {
    /// The segments that can be read in whole, with all that they need.
    pub whole: Vec<SegmentInfo>,
    /// For each of the others, its number and a line that names it and says what is wrong.
    pub damaged: Vec<(u32, String)>,
    /// The segments that can be read only through their parity, or whose parity is damaged.
    /// [`Dumps::repair`] rewrites them.
    #[serde(default)]
    pub mendable: Vec<MendableSegment>,
    /// Whether an expunge of the place is still running, or must be run again.
    #[serde(default)]
    pub unfinished_expunge: bool,
}

fn info(source: &Source, files: &Files) -> SegmentInfo {
    let segment = source.segment();
    let trailer = segment.trailer();
    let pruned = files.is_pruned(segment.id().number);
    let needs = trailer.needs.iter().map(|id| id.number);
    SegmentInfo {
        number: segment.id().number,
        time: trailer.time,
        size_bytes: segment.size_bytes(),
        backup: segment.is_backup() && !pruned,
        needs: needs.filter(|&number| !files.is_gone(number)).collect(),
        pruned,
    }
}

/// Describes a CIF that segment `number` lists.
fn describe(listing: Listing, number: u32, places: Vec<String>) -> StoredCif {
    let mut views = Vec::new();
    for (id, name) in listing.views {
        let name = name.into_vec();
        views.push(StoredView { id, name });
    }

    StoredCif {
        id: listing.id,
        path: OsString::from_vec(listing.path.into_vec()),
        time: listing.time,
        storage: Storage::LongTerm(number),
        profile: listing.profile,
        size_bytes: listing.size_bytes,
        dumped: true,
        unconfirmed: false,
        places,
        views,
    }
}

/// Decodes all the metadata that a segment has written, and fails if any is malformed.
fn check_metadata(source: &Source) -> Result<()> {
    let number = source.segment().id().number;
    source.each_item(&|link| link.object.segment == number, |_| Ok(()))?;
    for &(_, page) in source.index() {
        for listing in source.page(page)? {
            source.parcel(listing.id)?;
        }
    }
    Ok(())
}

impl Dumps {
    /// Opens every segment, and returns the outcomes in order.
    fn open_all(&self) -> Result<Vec<(u32, Result<Source>)>> {
        // The newest goes first, so that the latest passphrase opens the key for all of them.
        let mut all = Vec::new();
        for number in self.numbers()?.into_iter().rev() {
            all.push((number, self.numbered_even_if_pruned(number)));
        }
        all.reverse();

        // An older passphrase has opened the key only after the newer segments were tried.
        for (number, source) in &mut all {
            if matches!(source, Err(Error::WrongPassphrase | Error::Locked)) {
                *source = Ok(self.numbered_even_if_pruned(*number)?);
            }
        }

        // A prune may have removed some meanwhile.
        if all.iter().any(|(_, source)| source.is_err()) {
            let files = self.files()?;
            all.retain(|(number, _)| !files.is_gone(*number));
        }
        Ok(all)
    }

    /// The CIFs in every segment, by id and then by segment.
    pub fn stored(&self) -> Result<Vec<StoredCif>> {
        let places = Vec::from_iter(self.name()?);
        let mut cifs = Vec::new();
        for (number, source) in self.open_all()? {
            let source = source?;
            for &(_, page) in source.index() {
                for listing in source.page(page)? {
                    cifs.push(describe(listing, number, places.clone()));
                }
            }
        }
        cifs.sort_by_key(|cif| cif.id);
        Ok(cifs)
    }

    /// Reads all of one segment, and requires that those which it builds on are among `whole`.
    /// It adds the segment to `mendable` if its parity has mended any page.
    fn verify_segment(
        &self,
        source: &Source,
        files: &Files,
        whole: &FxHashSet<DumpId>,
        mendable: &mut Vec<MendableSegment>,
        advance: impl FnMut(u64) -> Result<()>,
    ) -> Result<()> {
        let segment = source.segment();
        let bad_pages = segment.verify(self, advance)?;
        if bad_pages > 0 {
            let number = segment.id().number;
            mendable.push(MendableSegment { number, bad_pages });
        }

        if files.is_pruned(segment.id().number) {
            return Ok(());
        }

        for needed in &segment.trailer().needs {
            if !whole.contains(needed) && !files.is_gone(needed.number) {
                let number = needed.number;
                let cause =
                    format!("it needs data from segment {number}, which is missing or damaged");
                return Err(self.blame(segment.id().number, cause));
            }
        }
        check_metadata(source)
    }

    /// Reads every byte of every segment. `progress` is told how many it has read, and how many
    /// there are.
    pub fn verify(&self, progress: &dyn Fn(u64, u64)) -> Result<Verification> {
        let all = self.without_warnings().open_all()?;
        if all.is_empty() {
            let advice = self.point_to_subfolder();
            let advice = advice
                .as_deref()
                .unwrap_or("name the place that varvefs backup or varvefs dump wrote to");
            let reason = format!("there is no dump segment there; {advice}");
            return Err(Error::refused(libc::ENOENT, reason));
        }

        let opened = all.iter().flat_map(|(_, source)| source);
        let total_bytes = opened.map(|source| source.segment().size_bytes()).sum();
        let mut done_bytes = 0;
        let mut advance = |bytes| {
            done_bytes += bytes;
            progress(done_bytes, total_bytes);
            Ok(())
        };

        let mut report = Verification::default();
        let mut whole = FxHashSet::default();
        let mut files = self.files()?;
        let suspects = self.suspects()?;
        for (number, source) in all {
            let mut verify = |source: Result<Source>, files: &Files| -> Result<Source> {
                let source = source?;
                self.verify_segment(&source, files, &whole, &mut report.mendable, &mut advance)?;
                Ok(source)
            };
            let mut verified = verify(source, &files);

            // What looks like damage may be the work of a prune that runs meanwhile.
            if let Err(error) = &verified {
                let notes_before = std::mem::replace(&mut files, self.files()?).notes;
                if files.is_gone(number) {
                    continue;
                }
                if error.errno() == libc::ESTALE || files.notes != notes_before {
                    verified = verify(self.numbered_even_if_pruned(number), &files);
                }
            }
            match verified {
                Ok(source) => {
                    if suspects.contains(&number) {
                        self.forget_damage(number);
                    }
                    whole.insert(source.segment().id());
                    report.whole.push(info(&source, &files));
                }
                Err(error) => {
                    // The status goes by the notes. An error of an address may be the network's.
                    if self.is_folder() {
                        self.note_damage(number);
                    }
                    report.damaged.push((number, error.to_string()));
                }
            }
        }
        report.unfinished_expunge = self.files()?.expunges().next().is_some();
        Ok(report)
    }
}
