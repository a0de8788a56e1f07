//! The read-only view of the log's segments, for the status and for a standby.

use std::collections::BTreeSet;

use super::Trees;
use crate::device::Device;
use crate::engine::blocks::Blocks;
use crate::engine::log::{PageKey, Reader as SegmentReader, Traffic};
use crate::format::{Entry, Era, Geometry, Kind, Location, Position, SegmentNumber};

/// The segments of a volume, for reading.
#[derive(Clone, Copy)]
pub struct Segments<'a>(&'a Blocks);

impl Trees {
    pub fn segments(&self) -> Segments<'_> {
        Segments(self.0.blocks())
    }
}

impl<'a> Segments<'a> {
    pub fn geometry(self) -> Geometry {
        self.0.log().geometry()
    }

    /// The first segment that has never been used.
    pub fn high_water(self) -> u32 {
        self.0.log().space().high_water()
    }

    pub fn device(self) -> &'a dyn Device {
        self.0.log().queue().device()
    }

    /// Reads segments from the device, with no lock.
    pub fn reader(self) -> &'a SegmentReader {
        self.0.log().reader()
    }

    /// The checkpoint that the log goes on from.
    pub fn era(self) -> Era {
        self.0.log().era()
    }

    /// Where the open heads are.
    pub fn heads(self) -> Vec<Position> {
        self.0.log().positions().into_iter().flatten().collect()
    }

    /// The segments, each with its live bytes unless it is free.
    pub fn fill(self) -> impl Iterator<Item = (SegmentNumber, Option<u32>)> {
        self.0.log().space().fill()
    }

    /// The live bytes that lie under less parity than new data gets.
    pub fn bytes_below_parity(self) -> u64 {
        let log = self.0.log();
        let outdated = log.space().below_parity(log.parity());
        outdated.map(|(_, live_bytes)| u64::from(live_bytes)).sum()
    }

    pub fn free_count(self) -> usize {
        self.0.log().space().free_count()
    }

    /// How many segments the cleaner cannot empty, because they have damaged blocks.
    pub fn stuck_count(self) -> usize {
        self.0.log().space().stuck().len()
    }

    pub fn live_bytes(self) -> u64 {
        self.0.log().space().live_bytes()
    }

    /// The segments that are still to be overwritten.
    pub fn to_purge(self) -> &'a BTreeSet<SegmentNumber> {
        self.0.log().space().to_purge()
    }

    /// A copy of the image from an earlier checkpoint than this may have bytes that were purged.
    pub fn purged_before(self) -> u64 {
        self.0.log().purged_before()
    }

    /// What the next checkpoint must write, at most.
    pub fn dirty_bytes(self) -> u64 {
        self.0.dirty_bytes()
    }

    pub fn traffic(self) -> Traffic {
        self.0.log().traffic()
    }

    pub fn flushes(self) -> u64 {
        self.0.log().queue().flushes()
    }

    /// Where a page of the label table is stored, if it is and that can be read.
    pub fn label_page(self, key: PageKey) -> Option<Location> {
        self.0.label_table().stored(self.0.log(), key).ok()?
    }

    /// The occupied slots of a page of the label table, or none if it cannot be read.
    pub fn label_slots(self, key: PageKey) -> Vec<usize> {
        self.0
            .label_table()
            .occupied(self.0.log(), key)
            .unwrap_or_default()
    }

    /// Where the block with this number in the label table is stored.
    pub fn labelled_location(self, number: u64) -> Option<Location> {
        let label = self.0.label_table().get(self.0.log(), number).ok()?;
        label?.location
    }

    /// The bytes that the usage table counts as live in a segment.
    pub fn live_bytes_in(self, segment: SegmentNumber) -> u64 {
        if let Some(candidate) = self.0.log().space().candidate(segment) {
            return candidate.live_bytes.into();
        }
        // Only a segment that is open, stuck or empty needs the search.
        let found = self.fill().find(|&(other, _)| other == segment);
        found.and_then(|(_, live)| live).unwrap_or(0).into()
    }

    /// Whether the tables point at the bytes of this entry. One that cannot be looked up is not
    /// counted.
    pub fn is_live(self, entry: &Entry) -> bool {
        let log = self.0.log();
        let key = PageKey {
            level: entry.identity.place.level,
            number: entry.identity.place.offset,
        };
        let stored = match entry.identity.kind {
            Kind::UsagePage => self.0.usage_table().stored(log, key),
            Kind::LabelPage => self.0.label_table().stored(log, key),
            _ => return matches!(self.0.labels_ref().pointing_at(log, entry), Ok(Some(_))),
        };
        stored.is_ok_and(|stored| stored == Some(entry.location))
    }

    /// Whether these entries include all that is live in a segment.
    pub fn are_covered_by(self, segment: SegmentNumber, entries: &[Entry]) -> bool {
        let mut found_bytes = 0;
        for entry in entries {
            if self.is_live(entry) {
                found_bytes += u64::from(entry.location.footprint_bytes());
            }
        }
        found_bytes >= self.live_bytes_in(segment)
    }
}
