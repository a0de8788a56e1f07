//! A small record for each segment: how much of it is live, and whether the log may enter it.
//!
//! A head takes one of the lowest free segments, and the free set grows only in a checkpoint.
//! Recovery relies on both: the log's tail lies in the first few segments that the checkpoint left
//! free.

use std::collections::BTreeSet;
use std::io;

use super::ahead::{Ahead, Preallocation};
use crate::device::Device;
use crate::format::{Geometry, Kind, Location, Parity, SegmentNumber, Stamp, Usage};
use crate::{Error, Result};

/// How many free segments the writer's thread preallocates.
const SEGMENTS_AHEAD: usize = 4;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Free,
    /// A head is writing it.
    Open,
    Full,
    /// Holds a live block that cannot be read or has no summary, so the cleaner passes it by.
    Stuck,
}

/// What we know of the host's space under a segment.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Backing {
    #[default]
    Unknown,
    /// It held data when the volume was opened, so the host has at least some space under it.
    Used,
    Allocated,
    Returned,
}

#[derive(Debug, Clone, Copy, Default)]
struct Segment {
    live_bytes: u32,
    /// The part of `live_bytes` that is pages of the usage table.
    usage_page_bytes: u32,
    youngest: u64,
    /// How often the log has entered the segment since the mount.
    generation: u32,
    state: State,
    backing: Backing,
    /// The log has been through it since the host last took it back.
    was_filled: bool,
    changed: bool,
    /// A table page in it was written or died since the mount.
    has_table_pages: bool,
    /// See [`Usage`].
    purge_class: bool,
    soiled: bool,
    /// `None` for a segment that the usage table does not list.
    parity: Option<Parity>,
}

/// A segment that the cleaner could empty.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Candidate {
    pub segment: SegmentNumber,
    pub live_bytes: u32,
    pub youngest: Stamp,
    /// It is known to hold table pages, which move without changing any label.
    pub has_table_pages: bool,
    generation: u32,
}

/// One use of a segment, which lasts until the log enters it again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Tenancy {
    pub segment: SegmentNumber,
    generation: u32,
}

/// The state and the live bytes of every segment.
pub struct Space {
    geometry: Geometry,
    /// Indexed by segment number. Every segment past the end is free.
    segments: Vec<Segment>,
    free: BTreeSet<SegmentNumber>,
    /// How many of the lowest free segments are known to have their space on the host.
    backed: usize,
    changed: Vec<SegmentNumber>,
    live_bytes: u64,
    /// Segments entered since the last checkpoint.
    taken: usize,
    high_water: u32,
    /// The segments that are purge_class, and also free or soiled.
    to_purge: BTreeSet<SegmentNumber>,
    newly_stuck: BTreeSet<SegmentNumber>,
    has_purge_class: bool,
    /// Some metadata may have its two copies nearer to each other than they belong.
    may_have_close_copies: bool,
}

impl Space {
    pub(super) fn new(geometry: Geometry) -> Self {
        let anchor = Segment {
            state: State::Stuck,
            ..Segment::default()
        };
        Self {
            geometry,
            segments: vec![anchor],
            free: BTreeSet::new(),
            backed: 0,
            changed: Vec::new(),
            live_bytes: 0,
            taken: 0,
            high_water: 0,
            to_purge: BTreeSet::new(),
            newly_stuck: BTreeSet::new(),
            has_purge_class: false,
            may_have_close_copies: true,
        }
    }

    pub(super) fn grow(&mut self, geometry: Geometry) {
        self.geometry = geometry;
        self.may_have_close_copies = true;
    }

    pub(super) fn geometry(&self) -> Geometry {
        self.geometry
    }

    pub fn may_have_close_copies(&self) -> bool {
        self.may_have_close_copies
    }

    pub fn set_may_have_close_copies(&mut self, may_have: bool) {
        self.may_have_close_copies = may_have;
    }

    /// A segment's record, which is created if the segment was never touched.
    fn record(&mut self, segment: SegmentNumber) -> &mut Segment {
        while self.segments.len() <= segment.0 as usize {
            self.free.insert(SegmentNumber(self.segments.len() as u32));
            self.segments.push(Segment::default());
        }
        &mut self.segments[segment.0 as usize]
    }

    /// A segment's record, noted as changed for the next checkpoint.
    fn change(&mut self, segment: SegmentNumber) -> &mut Segment {
        let record = self.record(segment);
        if !record.changed {
            record.changed = true;
            self.changed.push(segment);
        }
        &mut self.segments[segment.0 as usize]
    }

    /// Keeps the log out of a segment, at least until the next checkpoint.
    pub fn occupy(&mut self, segment: SegmentNumber) {
        if !self.geometry.segments().contains(&segment.0) {
            return;
        }
        let record = self.change(segment);
        if record.state != State::Free {
            return;
        }

        record.state = State::Full;
        record.backing = Backing::Used;
        record.parity = None;
        record.soiled = true;
        self.classify(segment);
        self.free.remove(&segment);
        self.backed = 0;
    }

    /// Sets what the usage table says of a segment, or what a recount found.
    pub fn set_usage(&mut self, segment: SegmentNumber, usage: Usage) {
        if !self.geometry.segments().contains(&segment.0) {
            return;
        }
        self.occupy(segment);
        let record = self.change(segment);
        let live_bytes = usage.live_bytes.saturating_add(record.usage_page_bytes);
        let before = std::mem::replace(&mut record.live_bytes, live_bytes);
        record.youngest = usage.youngest.0;
        record.purge_class = usage.purge_class;
        record.soiled = usage.soiled;
        record.parity = Some(usage.parity);
        self.classify(segment);
        self.live_bytes = self.live_bytes - u64::from(before) + u64::from(live_bytes);
    }

    pub(super) fn open(&mut self, segment: SegmentNumber) {
        self.occupy(segment);
        self.change(segment).state = State::Open;
    }

    pub(super) fn close(&mut self, segment: SegmentNumber) {
        self.change(segment).state = State::Full;
    }

    /// Opens a free segment, which must have its space on the host and need no purge.
    pub(super) fn take(&mut self, segment: SegmentNumber, purge_class: bool) {
        let record = self.record(segment);
        assert!(
            record.state == State::Free && !record.purge_class,
            "a head enters only a clean, free segment"
        );

        if self.free.range(..segment).count() < self.backed {
            self.backed -= 1;
        }
        self.free.remove(&segment);
        self.taken += 1;
        let record = self.change(segment);
        *record = Segment {
            state: State::Open,
            youngest: 0,
            generation: record.generation.wrapping_add(1),
            purge_class,
            soiled: false,
            has_table_pages: false,
            ..*record
        };
        self.classify(segment);
    }

    /// Brings `to_purge` up to date. It must follow each change to `purge_class`, `soiled` or `state`.
    fn classify(&mut self, segment: SegmentNumber) {
        let Segment {
            purge_class,
            soiled,
            state,
            ..
        } = self.segments[segment.0 as usize];
        if purge_class {
            self.expect_purge_class();
        }
        if purge_class && (soiled || state == State::Free) {
            self.to_purge.insert(segment);
        } else {
            self.to_purge.remove(&segment);
        }
    }

    /// The parity that a segment was written with. See [`Usage::parity`].
    pub fn parity_of(&self, segment: SegmentNumber) -> Parity {
        let record = self.segments.get(segment.0 as usize);
        record
            .and_then(|record| record.parity)
            .unwrap_or(Parity::OFF)
    }

    pub fn set_parity(&mut self, segment: SegmentNumber, parity: Parity) {
        self.change(segment).parity = Some(parity);
    }

    /// The segments that hold something live under less parity than `parity`, with those bytes.
    pub fn below_parity(&self, parity: Parity) -> impl Iterator<Item = (SegmentNumber, u32)> + '_ {
        self.fill().filter_map(move |(segment, live_bytes)| {
            // The usage table does not list a segment that has only pages of that table.
            let usage = self.usage(segment)?;
            let is_below = usage.live_bytes > 0 && usage.parity < parity;
            is_below.then_some((segment, live_bytes?))
        })
    }

    /// Notes that a segment holds dead bytes.
    pub(super) fn soil(&mut self, segment: SegmentNumber) {
        let record = self.change(segment);
        if !record.soiled {
            record.soiled = true;
            self.classify(segment);
        }
    }

    /// Has a segment emptied if it is in use, and then overwritten.
    pub fn condemn(&mut self, segment: SegmentNumber) {
        if self.geometry.segments().contains(&segment.0) {
            let record = self.change(segment);
            record.purge_class = true;
            record.soiled = true;
            self.classify(segment);
            self.backed = 0;
        }
    }

    /// Condemns every segment that may hold dead bytes, which includes each that a head is in.
    pub fn condemn_all_dead_space(&mut self) {
        for segment in (1..self.high_water()).map(SegmentNumber) {
            let record = self.record(segment);
            if record.soiled || matches!(record.state, State::Free | State::Open) {
                self.condemn(segment);
            }
        }
    }

    pub(super) fn mark_purged(&mut self, segment: SegmentNumber) {
        let record = self.change(segment);
        record.purge_class = false;
        record.soiled = false;
        self.classify(segment);
    }

    pub(super) fn was_filled(&self, segment: SegmentNumber) -> bool {
        self.segments
            .get(segment.0 as usize)
            .is_some_and(|record| record.was_filled)
    }

    pub(super) fn needs_purge(&self, segment: SegmentNumber) -> bool {
        self.to_purge.contains(&segment)
    }

    /// The segments that hold purge-class bytes which are dead.
    pub fn to_purge(&self) -> &BTreeSet<SegmentNumber> {
        &self.to_purge
    }

    /// The segments of [`Self::to_purge`] that are free, and so can be overwritten now.
    pub(super) fn purgeable(&self) -> impl Iterator<Item = SegmentNumber> + '_ {
        self.to_purge
            .iter()
            .copied()
            .filter(|segment| self.free.contains(segment))
    }

    /// Whether anything purge-class has been met since the mount.
    pub fn has_purge_class(&self) -> bool {
        self.has_purge_class
    }

    /// Notes that purge-class bytes may be in memory, so that freed memory is zeroed from now on.
    pub fn expect_purge_class(&mut self) {
        self.has_purge_class = true;
        crate::wiping::start();
    }

    /// The segment number below which all segments lie that were ever used.
    pub fn high_water(&self) -> u32 {
        self.high_water
            .max(self.segments.len() as u32)
            .min(self.geometry.segments().end)
    }

    pub fn raise_high_water(&mut self, segment: u32) {
        self.high_water = self.high_water.max(segment);
    }

    /// The free segments, lowest first.
    pub fn free_in_order(&self) -> impl Iterator<Item = SegmentNumber> + '_ {
        let untouched = self.segments.len() as u32..self.geometry.segments().end;
        self.free
            .iter()
            .copied()
            .chain(untouched.map(SegmentNumber))
    }

    /// Makes sure that the lowest `count` free segments exist and have their space on the host.
    /// It stops short at one that must be purged first, and returns that.
    pub(super) fn preallocate(
        &mut self,
        device: &dyn Device,
        ahead: &Ahead,
        count: usize,
    ) -> Result<Option<SegmentNumber>> {
        if self.backed >= count {
            return Ok(None);
        }

        self.note_preallocated(ahead);
        let next: Vec<SegmentNumber> = self.free_in_order().take(count).skip(self.backed).collect();
        for segment in next {
            if self.record(segment).purge_class {
                return Ok(Some(segment));
            }
            self.allocate(device, segment)?;
            self.backed += 1;
        }

        ahead.request(self.preallocations_after(count));
        if self.backed < count {
            return Err(Error::NoSpace);
        }
        Ok(None)
    }

    /// What to preallocate of the few free segments that follow the lowest `count`.
    fn preallocations_after(&self, count: usize) -> Vec<Preallocation> {
        let mut requests = Vec::new();
        for segment in self.free_in_order().skip(count).take(SEGMENTS_AHEAD) {
            if let Some(record) = self.segments.get(segment.0 as usize)
                && (record.backing == Backing::Allocated || record.purge_class)
            {
                continue;
            }
            let bytes = self.geometry.bytes_of(segment.0..segment.0 + 1);
            requests.push(Preallocation { segment, bytes });
        }
        requests
    }

    /// Makes sure that a segment has its space on the host.
    pub(super) fn allocate(&mut self, device: &dyn Device, segment: SegmentNumber) -> Result<()> {
        if self.record(segment).backing == Backing::Allocated {
            return Ok(());
        }
        let bytes = self.geometry.bytes_of(segment.0..segment.0 + 1);
        device.allocate(bytes).map_err(|error| match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Error::NoSpace,
            _ => Error::device("allocate a segment")(error),
        })?;
        self.record(segment).backing = Backing::Allocated;
        Ok(())
    }

    /// Takes note of what the writer's thread has allocated.
    pub(super) fn note_preallocated(&mut self, ahead: &Ahead) {
        for segment in ahead.take_allocated() {
            self.record(segment).backing = Backing::Allocated;
        }
    }

    /// Hands up to `limit` free segments back to the host, but not the next `kept`. Returns how
    /// many. Unless `thorough`, it passes by those that this mount has not used.
    pub(super) fn give_back(
        &mut self,
        device: &dyn Device,
        kept: usize,
        limit: usize,
        thorough: bool,
    ) -> io::Result<usize> {
        let is_returnable = |segment: &SegmentNumber| {
            let may_have_space = match self.segments[segment.0 as usize].backing {
                Backing::Allocated | Backing::Used => true,
                Backing::Unknown => thorough,
                Backing::Returned => false,
            };
            may_have_space && !self.needs_purge(*segment)
        };
        let spare = self.free.iter().copied().skip(kept);
        let chosen: Vec<SegmentNumber> = spare.filter(is_returnable).take(limit).collect();

        self.backed = self.backed.min(kept);
        for stretch in chosen.chunk_by(|a, b| a.0 + 1 == b.0) {
            for segment in stretch {
                let record = &mut self.segments[segment.0 as usize];
                record.backing = Backing::Returned;
                record.was_filled = false;
            }
            let first = stretch[0].0;
            let end = first + stretch.len() as u32;
            device.discard(self.geometry.bytes_of(first..end))?;
        }

        // The segments past the last record are all free, and go in one call.
        if thorough
            && chosen.len() < limit
            && let Some(first) = self.free_in_order().nth(kept.max(self.free.len()))
        {
            let end = self.geometry.segments().end;
            device.discard(self.geometry.bytes_of(first.0..end))?;
        }
        Ok(chosen.len())
    }

    /// Counts a block as live in the segment of each of its copies.
    pub fn charge(&mut self, location: Location, kind: Kind, stamp: Stamp) {
        let bytes = location.footprint_bytes();
        for copy in location.copies(self.geometry) {
            let record = self.change(self.geometry.segment_of(copy));
            record.live_bytes = record.live_bytes.saturating_add(bytes);
            record.has_table_pages |= kind.is_table_page();
            if kind == Kind::UsagePage {
                record.usage_page_bytes = record.usage_page_bytes.saturating_add(bytes);
            } else {
                record.youngest = record.youngest.max(stamp.0);
            }
            self.live_bytes += u64::from(bytes);
        }
    }

    /// Counts a block as dead. Its bytes stay where they are until a checkpoint frees the segment.
    pub fn release(&mut self, location: Location, kind: Kind) {
        if !location.is_within(self.geometry) {
            return;
        }
        for copy in location.copies(self.geometry) {
            let record = self.change(self.geometry.segment_of(copy));
            let bytes = location.footprint_bytes().min(record.live_bytes);
            record.live_bytes -= bytes;
            record.has_table_pages |= kind.is_table_page();
            if kind == Kind::UsagePage {
                record.usage_page_bytes = record.usage_page_bytes.saturating_sub(bytes);
            } else {
                self.soil(self.geometry.segment_of(copy));
            }
            self.live_bytes -= u64::from(bytes);
        }
    }

    /// What the usage table is to say of a segment.
    pub fn usage(&self, segment: SegmentNumber) -> Option<Usage> {
        let record = self.segments.get(segment.0 as usize)?;
        let live_bytes = record.live_bytes.saturating_sub(record.usage_page_bytes);
        let usage = Usage {
            live_bytes,
            youngest: Stamp(record.youngest),
            purge_class: record.purge_class,
            soiled: record.soiled,
            parity: self.parity_of(segment),
        };
        // A segment without a record counts as soiled.
        (live_bytes > 0 || record.purge_class).then_some(usage)
    }

    pub(super) fn changed(&self) -> &[SegmentNumber] {
        &self.changed
    }

    fn is_emptied(record: &Segment) -> bool {
        record.live_bytes == 0 && matches!(record.state, State::Full | State::Stuck)
    }

    /// How many segments the next checkpoint will free.
    pub fn emptied(&self) -> usize {
        self.changed
            .iter()
            .filter(|segment| Self::is_emptied(&self.segments[segment.0 as usize]))
            .count()
    }

    /// Frees the emptied segments. The state in memory must be that of a durable checkpoint.
    pub(super) fn settle(&mut self) {
        for segment in std::mem::take(&mut self.changed) {
            let record = &mut self.segments[segment.0 as usize];
            record.changed = false;
            if Self::is_emptied(record) {
                record.state = State::Free;
                record.was_filled = record.backing != Backing::Returned;
                self.free.insert(segment);
                self.backed = 0;
                self.classify(segment);
            }
        }
        self.taken = 0;
    }

    pub fn candidates(&self) -> impl Iterator<Item = Candidate> + '_ {
        (0..self.segments.len() as u32).filter_map(|segment| self.candidate(SegmentNumber(segment)))
    }

    /// Describes a segment if it is full and has live bytes.
    pub fn candidate(&self, segment: SegmentNumber) -> Option<Candidate> {
        let Segment {
            live_bytes,
            youngest,
            generation,
            state,
            has_table_pages,
            ..
        } = *self.segments.get(segment.0 as usize)?;
        (state == State::Full && live_bytes > 0).then_some(Candidate {
            segment,
            live_bytes,
            youngest: Stamp(youngest),
            has_table_pages,
            generation,
        })
    }

    /// Whether the segment has live blocks left from when it was chosen.
    pub fn is_still(&self, chosen: Candidate) -> bool {
        self.candidate(chosen.segment)
            .is_some_and(|now| now.generation == chosen.generation)
    }

    /// The present use of a segment.
    pub fn tenancy(&self, segment: SegmentNumber) -> Tenancy {
        let record = self.segments.get(segment.0 as usize);
        Tenancy {
            segment,
            generation: record.map_or(0, |record| record.generation),
        }
    }

    /// Makes the cleaner skip a segment that it has failed to empty.
    pub fn mark_stuck(&mut self, segment: SegmentNumber) {
        self.change(segment).state = State::Stuck;
        self.newly_stuck.insert(segment);
    }

    /// The segments that the cleaner has failed to empty, and that still have live blocks.
    pub fn stuck(&self) -> BTreeSet<SegmentNumber> {
        let mut stuck = BTreeSet::new();
        for (number, record) in (0..).zip(&self.segments) {
            if record.state == State::Stuck && record.live_bytes > 0 {
                stuck.insert(SegmentNumber(number));
            }
        }
        stuck
    }

    /// The segments that the cleaner has failed to empty since this was last asked.
    pub fn take_newly_stuck(&mut self) -> BTreeSet<SegmentNumber> {
        std::mem::take(&mut self.newly_stuck)
    }

    /// The bytes of all live blocks in a segment, with their summaries.
    pub fn live_bytes_in(&self, segment: SegmentNumber) -> u32 {
        self.segments
            .get(segment.0 as usize)
            .map_or(0, |record| record.live_bytes)
    }

    /// The live bytes in each segment up to the last that was used, or `None` for a free one.
    pub fn fill(&self) -> impl Iterator<Item = (SegmentNumber, Option<u32>)> + '_ {
        let fill = |record: &Segment| (record.state != State::Free).then_some(record.live_bytes);
        self.segments
            .iter()
            .enumerate()
            .skip(1)
            .map(move |(number, record)| (SegmentNumber(number as u32), fill(record)))
    }

    pub fn free_count(&self) -> usize {
        self.free.len()
            + (self.geometry.segments().end as usize).saturating_sub(self.segments.len())
    }

    /// The number of segments that have a record.
    pub fn touched_count(&self) -> usize {
        self.segments.len()
    }

    pub fn live_bytes(&self) -> u64 {
        self.live_bytes
    }

    /// The number of segments that heads have entered since the last checkpoint.
    pub fn taken(&self) -> usize {
        self.taken
    }
}
