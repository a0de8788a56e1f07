//! Verifies every copy of every block of a volume that is in use, with its summary, and heals what can be:
//! first from the volume itself, and then from copies outside it.

use std::collections::BTreeSet;
use std::ops::Range;

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::losses::{Depth, Search};
use super::remedy::{LastScrub, Remedy};
use super::standby::{StandbyScrub, StandbyScrubber};
use super::{Loss, Progress};
use crate::engine::blocks::{Blocks, Item};
use crate::engine::healing::{self, Healing};
use crate::engine::log::{PageKey, SegmentImage};
use crate::engine::mending::Unwritten;
use crate::engine::{Donor, Mender, Reader, health, paths, refreshing, spreading};
use crate::format::{BLOCK_BYTES, BlockId, DamageMark, Entry, Kind, Location, SegmentNumber};
use crate::{Error, FileId, Result, Volume};

/// How many entries of a summary are looked up in one hold of the volume's lock.
const ENTRIES_PER_STEP: usize = 256;
/// If a write finds no room while the volume has more than this free, the host is full.
const AMPLE_BYTES: u64 = 4 << 20;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ScrubReport {
    pub checked_bytes: u64,
    /// Blocks that were damaged or had lost their summary, and have been written again.
    pub healed_blocks: u64,
    /// Blocks with a bad copy that could not be replaced.
    pub damaged_blocks: u64,
    pub losses: Vec<Loss>,
    /// Segments whose content has been moved, because they had damage or too little parity.
    #[serde(default)]
    pub renewed_segments: u64,
    /// Segments that have damage under their parity or in it, and whose content could not be moved.
    #[serde(default)]
    pub weakened_segments: u64,
    /// Those of the healed blocks that came from a standby, a backup or another image.
    #[serde(default)]
    pub fetched_blocks: u64,
    /// What was found on the standby, if the mount has one.
    #[serde(default)]
    pub standby: Option<StandbyScrub>,
    /// Blocks that an earlier repair has given up. They are not among the damaged ones.
    #[serde(default)]
    pub given_up_blocks: u64,
    /// The volume only reads, so nothing could be healed or fetched.
    #[serde(default)]
    pub read_only: bool,
    /// Those of the damaged blocks that another copy has, and that could not be written back.
    #[serde(default)]
    pub unwritten_blocks: u64,
    /// If damage is left, each known backup that could not be reached, with the cause.
    #[serde(default)]
    pub unreachable_backups: Vec<String>,
    /// The missing files whose dump a read has found damaged. A scrub reads no dump.
    #[serde(default)]
    pub damaged_in_dumps: Vec<String>,
    /// Whether some metadata has no whole copy, so that its files wait for a repair.
    #[serde(default)]
    pub needs_repair: bool,
    /// What to do next, if damage is left.
    #[serde(default)]
    pub remedy: Option<Remedy>,
}

/// The segments in which a scrub has found something.
#[derive(Default)]
struct Suspects {
    /// Their summaries and whole blocks do not add up to what is live.
    doubtful: BTreeSet<SegmentNumber>,
    /// Their parity has mended something, or is itself damaged or absent.
    weakened: BTreeSet<SegmentNumber>,
    /// The live blocks that parity has mended in those. The blocks of a doubtful segment are
    /// counted as they are healed.
    mended_blocks: u64,
}

/// What one reading of a segment has shown.
#[derive(Default)]
struct Verdict {
    live_bytes: u64,
    whole_bytes: u64,
    mended_blocks: u64,
    is_weakened: bool,
    /// The live blocks that are whole.
    entries: Vec<Entry>,
}

/// The files that cannot be read in full.
#[derive(Default)]
struct Damaged {
    /// Each file, with its damaged blocks or `None` for its metadata.
    files: Vec<(FileId, Option<Range<u64>>)>,
    losses: Vec<Loss>,
}

/// Tells whether the caller must not be told a file's name.
type IsHidden = fn(&Reader<'_>, FileId) -> bool;

/// Scrubs a volume. `donor` is asked for damaged blocks before the standby and the known backups.
pub(crate) fn scrub(
    volume: &Volume,
    donor: Option<Box<dyn Donor>>,
    is_hidden: IsHidden,
    progress: Progress<'_>,
) -> Result<ScrubReport> {
    let mut report = ScrubReport::default();
    let mut standby = StandbyScrubber::new(volume);
    let suspects = verify_segments(volume, &mut standby, &mut report, progress)?;
    let doubtful = suspects.doubtful.clone();

    let mut healing = healing::heal_segments(volume, &doubtful)?;
    let mender = Mender::new(volume, donor)?;
    report.read_only = !volume.read_with(|tx| Ok(tx.is_writable()))?;
    if mender.has_donors() && !report.read_only {
        report.fetched_blocks = fetch(volume, &mender, &mut healing, progress)?;
    }
    let unwritten = mender.into_unwritten();
    report.unwritten_blocks = unwritten.ids.len() as u64;
    report.healed_blocks = healing.healed_blocks + report.fetched_blocks;
    report.damaged_blocks = healing.damaged_blocks;
    report.given_up_blocks = healing.given_up.len() as u64;
    renew(volume, suspects, &mut report)?;

    // What is left in these segments may be sound now, and so fit to mend the standby from.
    if volume.standby().is_some() {
        for segment in doubtful {
            let (verdict, image) = verify_segment(volume, segment, None)?;
            verdict.compare(&image, &mut standby)?;
        }
    }
    report.standby = standby.finish();

    let depth = if healing.damaged_blocks > 0 || !healing.given_up.is_empty() {
        Depth::AllMetadata
    } else {
        Depth::Inodes
    };
    // A read gets from the other copy what could not be written back.
    let unreadable = &healing.unreadable - &unwritten.ids;
    let damaged = find_damaged(volume, is_hidden, &unreadable, depth)?;
    let marks = mark(volume, &damaged)?;
    report.losses = damaged.losses;
    report.damaged_in_dumps = volume.read_with(|tx| Ok(damaged_in_dumps(tx, is_hidden)))?;

    if report.damaged_blocks > 0 || !report.losses.is_empty() {
        match volume.engine().hooks.unreachable_donors(volume) {
            Ok(names) => report.unreachable_backups = names,
            Err(error) => log::warn!("cannot tell whether the backups can be reached: {error}"),
        }
    }
    report.needs_repair = volume.read_with(|tx| Ok(has_lost_metadata(tx, &healing)))?;
    report.remedy = choose_remedy(volume, &report, &healing, &unwritten)?;

    if let Err(error) = spreading::run(volume, &|| true) {
        log::warn!("cannot move the two copies of all metadata apart: {error}");
    }
    volume.check_cancelled()?;

    let lost = healing
        .unreadable
        .union(&healing.given_up)
        .chain(&healing.unlabelled);
    if let Err(error) = health::record_scrub(volume, lost.copied().collect(), marks) {
        log::warn!("cannot record the scrub: {error}");
    }
    volume.read_with(|tx| {
        LastScrub::note(tx, report.remedy);
        Ok(())
    })?;
    if let Some(standby) = volume.standby() {
        standby.end_warning();
    }
    Ok(report)
}

fn damaged_in_dumps(tx: &Reader<'_>, is_hidden: IsHidden) -> Vec<String> {
    let mut names = Vec::new();
    for mark in health::current(tx).marks {
        if !health::is_of_missing_file(tx, &mark) {
            continue;
        }
        let file = health::file_of(&mark);
        if is_hidden(tx, file) {
            names.push(format!("/(inode {})", file.inode));
        } else {
            names.push(paths::describe(tx, file).to_string_lossy().into_owned());
        }
    }
    names
}

fn has_lost_metadata(tx: &Reader<'_>, healing: &Healing) -> bool {
    let is_metadata = |id: &BlockId| tx.label(*id).is_ok_and(|label| label.kind != Kind::Data);
    // A table page is damaged without being among the unreadable blocks.
    let has_lost_page = !healing.has_lacked_room
        && tx.is_writable()
        && healing.damaged_blocks > healing.unreadable.len() as u64;
    has_lost_page || healing.unreadable.iter().any(is_metadata)
}

fn choose_remedy(
    volume: &Volume,
    report: &ScrubReport,
    healing: &Healing,
    unwritten: &Unwritten,
) -> Result<Option<Remedy>> {
    if report.damaged_blocks == 0 && report.losses.is_empty() {
        return Ok((!report.damaged_in_dumps.is_empty()).then_some(Remedy::ReplaceDump));
    }

    let was_opened_read_only = volume.is_read_only()?;
    volume.read_with(|tx| {
        let is_cramped = report.read_only && !was_opened_read_only && !tx.is_stopped();
        let lacks_room = is_cramped
            || healing.has_lacked_room
            || matches!(unwritten.error, Some(Error::NoSpace));

        let remedy = if lacks_room && tx.free_content_bytes() > AMPLE_BYTES {
            Remedy::FreeHost
        } else if lacks_room {
            Remedy::Grow
        } else if report.read_only || unwritten.error.is_some() {
            Remedy::MakeWritable
        } else if !report.unreachable_backups.is_empty() {
            Remedy::Connect
        } else if report.needs_repair {
            Remedy::Repair
        } else {
            Remedy::Replace
        };
        Ok(Some(remedy))
    })
}

impl Volume {
    /// Mends the damaged blocks that keep the cleaner from emptying their segments, as far as the
    /// standby and the known backups have them.
    pub(crate) fn mend_stuck_segments(&self) -> Result<()> {
        let stuck = self.read_with(|tx| Ok(tx.store().log().space().stuck()))?;
        if stuck.is_empty() {
            return Ok(());
        }

        let mender = Mender::new(self, None)?;
        if mender.has_donors() {
            let mut healing = healing::heal_segments(self, &stuck)?;
            fetch(self, &mender, &mut healing, &|_, _, _| ())?;
        }
        Ok(())
    }
}

/// Tells the status of the blocks that a repair has given up, and of their files. It reads no content.
pub(super) fn record_given_up(volume: &Volume) -> Result<()> {
    let healing = healing::heal_segments(volume, &BTreeSet::new())?;
    // No name is shown, so none need be looked up.
    let damaged = find_damaged(volume, |_, _| true, &healing.unreadable, Depth::AllMetadata)?;
    let marks = mark(volume, &damaged)?;
    health::record_repair(volume, healing.given_up.into_iter().collect(), marks)
}

/// Mends from the donors what the volume could not heal by itself, and takes that out of `healing`.
/// Returns how many blocks it mended.
fn fetch(
    volume: &Volume,
    mender: &Mender<'_>,
    healing: &mut Healing,
    progress: Progress<'_>,
) -> Result<u64> {
    // Metadata can only be had as it was stored, and the search for files needs it.
    let mut mended = mender.mend_stored(&healing.unreadable)?;
    healing.forget(&mended);

    if !healing.unreadable.is_empty() || !healing.given_up.is_empty() {
        // No name is shown, so none need be looked up.
        let files =
            find_damaged(volume, |_, _| true, &healing.unreadable, Depth::AllMetadata)?.files;
        for (done, (file, blocks)) in files.iter().enumerate() {
            progress("mending", done as u64, files.len() as u64);
            let Some(blocks) = blocks else { continue };
            match mender.mend_file(*file, blocks.start, blocks.end) {
                Ok(ids) => mended.extend(ids),
                // The file has been deleted meanwhile, or its pointers are damaged too.
                Err(Error::Stale | Error::Damaged(_) | Error::Device { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        healing.forget(&mended);
    }

    if !mended.is_empty() {
        volume.checkpoint()?;
    }
    Ok(mended.len() as u64)
}

/// The marks by which the status knows the damaged files: their first damaged block, and some of
/// their last ones.
fn mark(volume: &Volume, damaged: &Damaged) -> Result<Vec<DamageMark>> {
    let mut marks = Vec::new();
    let mut add = |file: FileId, index: Option<u64>| {
        volume.read_with(|tx| {
            health::add_mark(&mut marks, health::mark(tx, file, index));
            Ok(())
        })
    };

    // The list is bounded, so every file gets its first mark before any gets a second.
    let mut marked = FxHashSet::default();
    for (file, blocks) in &damaged.files {
        if marked.insert(*file) {
            add(*file, blocks.as_ref().map(|blocks| blocks.start))?;
        }
    }
    for (file, blocks) in damaged.files.iter().rev() {
        if let Some(blocks) = blocks {
            add(*file, Some(blocks.end.saturating_sub(1)))?;
        }
    }
    Ok(marks)
}

/// Moves what is live out of the weakened segments, and out of those that have too little parity.
fn renew(volume: &Volume, suspects: Suspects, report: &mut ScrubReport) -> Result<()> {
    let Suspects {
        weakened,
        doubtful,
        mended_blocks,
    } = suspects;
    if !volume.read_with(|tx| Ok(tx.is_writable()))? {
        report.weakened_segments = weakened.len() as u64;
        return Ok(());
    }

    report.healed_blocks += mended_blocks;
    report.renewed_segments = refreshing::refresh(volume, weakened.clone(), &|| true)? as u64;
    for &segment in weakened.difference(&doubtful) {
        let (verdict, _) = verify_segment_surely(volume, segment, None)?;
        report.weakened_segments += u64::from(verdict.is_weakened);
    }
    report.renewed_segments += refreshing::raise_parity(volume)? as u64;

    // Damage keeps a segment from being emptied, and is the greater news.
    if report.damaged_blocks == 0 {
        refreshing::require_all_covered(volume)?;
    }
    Ok(())
}

/// Whether more content will go into the segment. Damage there uses up the parity of that content,
/// even if nothing in the segment is live yet.
fn will_be_filled(tx: &Reader<'_>, segment: SegmentNumber) -> bool {
    tx.is_writable() && tx.store().log().has_content_head_in(segment)
}

/// Reads each segment that is in use.
///
/// It reads without the lock and without a pin, so a segment may also be doubtful because it has
/// just changed.
fn verify_segments(
    volume: &Volume,
    standby: &mut StandbyScrubber<'_>,
    report: &mut ScrubReport,
    progress: Progress<'_>,
) -> Result<Suspects> {
    let (segments, total_bytes) = volume.transact(|tx| {
        let space = tx.store().log().space();
        let mut segments = Vec::new();
        for (segment, live_bytes) in space.fill() {
            if live_bytes.is_some_and(|bytes| bytes > 0) || will_be_filled(tx, segment) {
                segments.push(segment);
            }
        }
        Ok((segments, space.live_bytes()))
    })?;

    let mut suspects = Suspects::default();
    let mut spare = None;
    for segment in segments {
        let (verdict, image) = verify_segment_surely(volume, segment, spare.take())?;
        if verdict.is_weakened {
            suspects.weakened.insert(segment);
        }
        if verdict.whole_bytes == verdict.live_bytes {
            suspects.mended_blocks += verdict.mended_blocks;
        } else {
            suspects.doubtful.insert(segment);
        }

        verdict.compare(&image, standby)?;

        report.checked_bytes += verdict.live_bytes;
        progress("scrub", report.checked_bytes, total_bytes);
        spare = Some(image);
    }
    Ok(suspects)
}

/// Like [`verify_segment`]. Parity that was written during the reading looks like damage, but not
/// twice.
fn verify_segment_surely(
    volume: &Volume,
    segment: SegmentNumber,
    spare: Option<SegmentImage>,
) -> Result<(Verdict, SegmentImage)> {
    let (verdict, image) = verify_segment(volume, segment, spare)?;
    if verdict.is_weakened {
        return verify_segment(volume, segment, Some(image));
    }
    Ok((verdict, image))
}

/// Reads one segment, and compares it with what is live. Also returns the buffer for the next.
fn verify_segment(
    volume: &Volume,
    segment: SegmentNumber,
    spare: Option<SegmentImage>,
) -> Result<(Verdict, SegmentImage)> {
    let reader = volume.step(|tx| Ok(tx.store().log().reader().clone()))?;
    let queue = volume.engine().queue();
    if !queue.is_stopped() {
        queue.write_through(queue.last())?;
    }
    let image = reader.segment(segment, spare);

    // Blocks that die meanwhile make the sum too small, and so can hide no damage.
    let mut verdict = volume.step(|tx| {
        let log = tx.store().log();
        let live_bytes = u64::from(log.space().live_bytes_in(segment));
        Ok(Verdict {
            live_bytes,
            is_weakened: (live_bytes > 0 || will_be_filled(tx, segment))
                && image.has_damage_under_parity()
                && log.has_known_parity(segment),
            ..Verdict::default()
        })
    })?;

    for entries in whole_entries(&image).chunks(ENTRIES_PER_STEP) {
        volume.step(|tx| {
            let blocks = tx.store_mut().blocks_mut();
            for entry in entries {
                if is_live(blocks, entry) {
                    verdict.add_live(blocks, &image, entry.location);
                    verdict.entries.push(*entry);
                }
            }
            Ok(())
        })?;
    }
    Ok((verdict, image))
}

impl Verdict {
    /// Checks the standby's copy of the segment against `image`, unless that has a flaw itself.
    fn compare(&self, image: &SegmentImage, standby: &mut StandbyScrubber<'_>) -> Result<()> {
        let is_sound = self.live_bytes > 0
            && self.whole_bytes >= self.live_bytes
            && !self.is_weakened
            && image.error.is_none();
        if !is_sound {
            return Ok(());
        }
        standby.scrub(image, &self.entries)
    }

    /// Counts a live block that is whole in `image`.
    fn add_live(&mut self, blocks: &Blocks, image: &SegmentImage, location: Location) {
        let log = blocks.log();
        self.whole_bytes += u64::from(location.footprint_bytes());
        self.is_weakened |= log.expects_parity_for(location) && !image.is_covered(location);
        if image.is_mended(location) {
            self.mended_blocks += 1;
            log.reader()
                .incidents()
                .note_mended(location, image.segment);
        }
    }
}

/// The entries of a segment whose blocks match their checksums.
pub(super) fn whole_entries(image: &SegmentImage) -> Vec<Entry> {
    let entries = image.runs().into_iter().flat_map(|run| run.entries);
    entries
        .filter(|entry| image.verified(entry.location).is_some())
        .collect()
}

/// Whether an entry describes a live block or page.
fn is_live(blocks: &mut Blocks, entry: &Entry) -> bool {
    let Entry { identity, location } = entry;
    let item = match identity.id {
        Some(id) => Item::Block(id),
        None if identity.kind.is_table_page() => {
            let key = PageKey {
                level: identity.place.level,
                number: identity.place.offset,
            };
            Item::Page(identity.kind, key)
        }
        None => return false,
    };
    item.locate(blocks)
        .is_ok_and(|found| found == Some(*location))
}

/// Finds what cannot be read in every tree. It gives paths as far as the caller may know of them.
fn find_damaged(
    volume: &Volume,
    is_hidden: IsHidden,
    unreadable: &FxHashSet<BlockId>,
    depth: Depth,
) -> Result<Damaged> {
    let block_bytes = BLOCK_BYTES as u64;
    let as_blocks = |bytes: Range<u64>| bytes.start / block_bytes..bytes.end.div_ceil(block_bytes);

    let mut files = Vec::new();
    let mut search = volume.transact(|tx| Ok(Search::new(tx.store_mut(), unreadable)))?;
    search.depth = depth;
    while volume.step(|tx| {
        let Some(found) = search.step(tx.store_mut()) else {
            return Ok(false);
        };

        for (file, bytes) in &found {
            files.push((*file, bytes.clone().map(as_blocks)));
        }

        let hidden = found
            .iter()
            .map(|found| found.0)
            .filter(|&file| is_hidden(tx, file))
            .collect();
        search.name(tx.store_mut(), found, &hidden);
        Ok(true)
    })? {}
    Ok(Damaged {
        files,
        losses: search.losses,
    })
}
