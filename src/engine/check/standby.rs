//! The standby's part of a scrub: compares its segments with the primary's sound ones, and mends it.
//!
//! The standby is only ever sent bytes that the primary has at the same place at that moment, so it
//! stays what shipping the writes would have made it.

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::scrub::whole_entries;
use crate::counts::count;
use crate::device::Standby;
use crate::engine::log::SegmentImage;
use crate::engine::mending::standby_reader;
use crate::format::{CHUNK_BYTES, Checksum, Entry, PAGE_BYTES, random_bytes};
use crate::{Result, Volume};

/// What a scrub has found on the standby.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct StandbyScrub {
    /// The size of the segments that were compared.
    pub checked_bytes: u64,
    /// The segments that were damaged there, and have been mended from the primary.
    pub mended_segments: u64,
    /// Whether it answered throughout. One that is not caught up, or runs release 1, does not.
    pub is_complete: bool,
}

pub(super) struct StandbyScrubber<'a> {
    volume: &'a Volume,
    report: StandbyScrub,
}

/// Whether the standby's copy of a segment lacks a live block, a summary or parity that ours has.
fn has_damage(theirs: &SegmentImage, ours: &SegmentImage, live: &[Entry]) -> bool {
    let whole: FxHashSet<_> = whole_entries(theirs)
        .iter()
        .map(|entry| (entry.location.address, entry.location.checksum))
        .collect();
    let is_worse = |&Entry { location, .. }: &Entry| {
        !whole.contains(&(location.address, location.checksum))
            || (ours.is_covered(location) && !theirs.is_covered(location))
    };
    theirs.has_damage_under_parity() || live.iter().any(is_worse)
}

impl<'a> StandbyScrubber<'a> {
    pub fn new(volume: &'a Volume) -> Self {
        let report = StandbyScrub {
            is_complete: true,
            ..StandbyScrub::default()
        };
        Self { volume, report }
    }

    /// Checks one segment. `ours` is the primary's copy, in which all the `live` blocks are whole.
    pub fn scrub(&mut self, ours: &SegmentImage, live: &[Entry]) -> Result<()> {
        if let Some(standby) = self.volume.standby()
            && self.report.is_complete
        {
            self.report.is_complete = self.scrub_on(standby, ours, live)?;
        }
        Ok(())
    }

    /// Returns whether the standby has answered.
    fn scrub_on(
        &mut self,
        standby: &dyn Standby,
        ours: &SegmentImage,
        live: &[Entry],
    ) -> Result<bool> {
        let Some(reader) = standby_reader(self.volume)? else {
            return Ok(false);
        };
        let start = reader.geometry().start_of(ours.segment).0;
        let range = start..start + ours.bytes().len() as u64;

        // As a rule the two are the same, and only checksums travel.
        let seed = u64::from_le_bytes(random_bytes()?);
        let Some(checksums) = standby.checksums(seed, range) else {
            return Ok(false);
        };
        self.report.checked_bytes += ours.bytes().len() as u64;
        let chunks = ours.bytes().chunks(CHUNK_BYTES);
        if chunks
            .map(|chunk| Checksum::seeded(seed, chunk))
            .eq(checksums)
        {
            return Ok(true);
        }

        // They may differ in bytes that were never written, which is no damage.
        let theirs = reader.segment(ours.segment, None);
        if theirs.error.is_some() {
            return Ok(false);
        }
        if !has_damage(&theirs, ours, live) {
            return Ok(true);
        }

        let as_they_lie = reader.unmended_segment(ours.segment, Some(theirs));
        let pages = ours.bytes().chunks(PAGE_BYTES);
        let pairs = pages.zip(as_they_lie.bytes().chunks(PAGE_BYTES));
        let mut has_sent = false;
        for (offset, (our_page, their_page)) in (start..).step_by(PAGE_BYTES).zip(pairs) {
            if our_page != their_page {
                has_sent |= standby.send_again(offset, our_page);
            }
        }
        if !has_sent {
            return Ok(true);
        }

        let is_durable = standby.flush_alone();
        self.report.mended_segments += u64::from(is_durable);
        Ok(is_durable)
    }

    /// The report, if the volume has a standby.
    pub fn finish(self) -> Option<StandbyScrub> {
        self.volume.standby()?;
        if self.report.mended_segments > 0 {
            log::warn!(
                "the standby's disk has given damaged data, and may be failing: the scrub mended {} there",
                count(self.report.mended_segments, "segment")
            );
        }
        Some(self.report)
    }
}
