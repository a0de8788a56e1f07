//! Moves the live blocks out of segments that have damage, or too little parity.
//!
//! The cleaner does the moving. It reads through parity, and what it writes gets new parity.

use std::collections::{BTreeMap, BTreeSet};

use super::{Transaction, Volume, workers};
use crate::engine::log::{Candidate, Run, SegmentImage};
use crate::engine::tree::room::Tier;
use crate::format::{Parity, SegmentNumber};
use crate::size::format_size;
use crate::{Error, Result};

/// The most segments that are emptied between two checkpoints.
const MAX_ROUND_SEGMENTS: usize = 32;
/// Rounds in a row that may empty no segment before the rest is left for another time.
const MAX_FRUITLESS_ROUNDS: usize = 3;

/// Empties the segments in which a read has met damage. Returns how many it emptied.
pub(super) fn refresh_damaged(
    volume: &Volume,
    should_continue: &dyn Fn() -> bool,
) -> Result<usize> {
    let segments = volume.read_with(|tx| {
        if !tx.is_writable() {
            return Ok(BTreeSet::new());
        }
        Ok(tx.store().log().reader().incidents().take_refreshes())
    })?;
    refresh(volume, segments, should_continue)
}

/// Brings all that is live under the volume's present parity. Returns how many segments it emptied.
pub(super) fn raise_parity(volume: &Volume) -> Result<usize> {
    if !volume.read_with(|tx| Ok(tx.store().log().parity().is_on()))? {
        return Ok(0);
    }
    let outdated = survey_outdated(volume)?;
    refresh(volume, outdated.into_keys().collect(), &|| true)
}

/// Fails if anything that is live still lies under less than the volume's present parity.
pub(super) fn require_all_covered(volume: &Volume) -> Result<()> {
    let left_bytes = volume.read_with(|tx| {
        // A read-only volume was not expected to change.
        Ok(if tx.is_writable() {
            tx.segments().bytes_below_parity()
        } else {
            0
        })
    })?;
    if left_bytes == 0 {
        return Ok(());
    }
    Err(Error::refused(
        libc::ENOSPC,
        format!(
            "{} of data still has no parity; free space in the volume and on the disk under it, run varvefs \
             scrub to find any damage, and run this again",
            format_size(left_bytes)
        ),
    ))
}

/// Ends a repair, which may have forgotten the parity of segments or taken new ones in. It empties
/// those that are `weakened` or turn out to be, and leaves those that never had parity.
pub(super) fn after_repair(volume: &Volume, mut weakened: BTreeSet<SegmentNumber>) -> Result<()> {
    for (segment, reason) in survey_outdated(volume)? {
        if reason == Outdated::Damaged {
            weakened.insert(segment);
        }
    }
    refresh(volume, weakened, &|| true)?;
    Ok(())
}

/// Why a segment of file content must be emptied.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Outdated {
    TooLittleParity,
    Damaged,
}

/// Reads the segments that are not known to have the present parity. Notes those that need no
/// more, and returns the others.
fn survey_outdated(volume: &Volume) -> Result<BTreeMap<SegmentNumber, Outdated>> {
    let (reader, segments) = volume.read_with(|tx| {
        let log = tx.store().log();
        if !tx.superblock().features.has_had_parity() {
            return Ok((log.reader().clone(), Vec::new()));
        }
        // Even with parity turned off, a segment whose parity is not known may have some.
        let known = log.parity().max(Parity::LEAST);
        let segments = log.space().below_parity(known).map(|(segment, _)| segment);
        Ok((log.reader().clone(), segments.collect()))
    })?;
    let parity = reader.parity();

    let mut outdated = BTreeMap::new();
    let mut spare = None;
    for (done, &segment) in segments.iter().enumerate() {
        volume.check_cancelled()?;
        volume.report_progress("parity", done as u64, segments.len() as u64);
        let image = reader.segment(segment, spare.take());
        if image.has_damage_under_parity() {
            outdated.insert(segment, Outdated::Damaged);
        } else if needs_no_more_parity(&image, parity) {
            note_parity(volume, segment, parity)?;
        } else {
            outdated.insert(segment, Outdated::TooLittleParity);
        }
        spare = Some(image);
    }
    Ok(outdated)
}

/// Metadata has two copies in the place of parity. But a repair can bring content back to life that
/// an earlier use has left behind it.
fn needs_no_more_parity(image: &SegmentImage, parity: Parity) -> bool {
    let runs = image.runs();
    let is_mirrored = |run: &Run| run.header.position.mirror.is_some();
    let is_metadata = !runs.is_empty() && runs.iter().all(is_mirrored);
    !parity.is_on() || is_metadata || image.has_closing_group_for(parity)
}

/// If the segment has been entered again meanwhile, it has this parity already.
fn note_parity(volume: &Volume, segment: SegmentNumber, parity: Parity) -> Result<()> {
    volume.step(|tx| {
        if tx.store().log().space().parity_of(segment) < parity {
            tx.reserve(Tier::Rescue, 0)?;
            let space = tx.store_mut().blocks_mut().log_mut().space_mut();
            space.set_parity(segment, parity);
        }
        Ok(())
    })
}

/// Empties `segments` as far as there is room, and covers what it has moved. Returns how many it
/// emptied.
pub(super) fn refresh(
    volume: &Volume,
    segments: BTreeSet<SegmentNumber>,
    should_continue: &dyn Fn() -> bool,
) -> Result<usize> {
    if segments.is_empty() {
        return Ok(0);
    }
    let mut waiting = volume.step(|tx| as_candidates(tx, &segments))?;
    let total = waiting.len();

    let mut fruitless_rounds = 0;
    while !waiting.is_empty() && fruitless_rounds < MAX_FRUITLESS_ROUNDS && should_continue() {
        volume.report_progress("moving", (total - waiting.len()) as u64, total as u64);
        volume.step(|tx| tx.reserve(Tier::Rescue, 0).map(drop))?;
        let round = &waiting[..waiting.len().min(MAX_ROUND_SEGMENTS)];
        workers::round(volume, round.to_vec())?;

        let count_before = waiting.len();
        volume.read_with(|tx| {
            waiting.retain(|&candidate| tx.store().log().space().is_still(candidate));
            Ok(())
        })?;
        if waiting.len() < count_before {
            fruitless_rounds = 0;
        } else {
            fruitless_rounds += 1;
        }
    }

    volume.cover()?;
    Ok(total - waiting.len())
}

/// Takes any head out of the segments, so that the cleaner can have them.
fn as_candidates(
    tx: &mut Transaction<'_>,
    segments: &BTreeSet<SegmentNumber>,
) -> Result<Vec<Candidate>> {
    tx.reserve(Tier::Rescue, 0)?;
    let mut candidates = Vec::new();
    for &segment in segments {
        let store = tx.store_mut();
        store.or_stop(|store| store.blocks_mut().log_mut().leave(segment))?;
        candidates.extend(store.log().space().candidate(segment));
    }
    Ok(candidates)
}

impl Volume {
    /// Moves blocks away from the damage that reads have met, for as long as `should_continue` says.
    pub(crate) fn refresh_damaged(&self, should_continue: &dyn Fn() -> bool) -> Result<usize> {
        refresh_damaged(&self.beside_jobs(), should_continue)
    }

    /// Brings all that the log holds under parity, durably. An idle mount does this by itself.
    #[doc(hidden)]
    pub fn cover(&self) -> Result<()> {
        self.transact_beside_job(|tx| {
            tx.require_writable()?;
            tx.store_mut()
                .or_stop(|store| store.blocks_mut().log_mut().cover())
        })?;
        let queue = self.engine().queue();
        queue.flush_through(queue.last())
    }
}
