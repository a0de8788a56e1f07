//! Writes blocks again that have lost one of their two copies, or their summary, while the volume is in use.
//!
//! The cleaner knows a segment's blocks by its summaries alone. So a block without one pins its segment, and
//! keeps a purge from reaching the dead bytes beside it.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Transaction, Volume};
use crate::engine::blocks::{Blocks, Inventory, Item};
use crate::engine::log::Log;
use crate::engine::tree::places::PlaceSearch;
use crate::engine::tree::room::{self, Tier};
use crate::format::{
    Address, BlockId, Entry, Identity, Kind, Label, Location, Owner, Place, SegmentNumber, Stamp,
};
use crate::{Error, Result};

/// The most segments whose summaries are cached at once.
const MAX_KNOWN_SEGMENTS: usize = 64;

/// What was found in the segments that were looked at.
#[derive(Debug, Default)]
pub struct Healing {
    /// Blocks that have all their copies and summaries again.
    pub healed_blocks: u64,
    /// Blocks that have no whole copy, or that could not be written again.
    pub damaged_blocks: u64,
    /// Those of them that have no whole copy.
    pub unreadable: FxHashSet<BlockId>,
    /// The blocks that an earlier repair has given up.
    pub given_up: FxHashSet<BlockId>,
    /// The first block of each page of the label table that has no whole copy.
    pub unlabelled: Vec<BlockId>,
    /// Whether some block could not be written again for want of space.
    pub has_lacked_room: bool,
}

impl Healing {
    /// Takes out the blocks that have been mended from a copy outside the image.
    pub fn forget(&mut self, mended: &[BlockId]) {
        for id in mended {
            self.given_up.remove(id);
            if self.unreadable.remove(id) {
                self.damaged_blocks -= 1;
            }
        }
    }
}

/// A cache of segments' summaries. For each segment it has the log's stamp when they were read, and
/// the entries by the address of their first copy.
#[derive(Default)]
struct Summaries(FxHashMap<SegmentNumber, (Stamp, FxHashMap<Address, Entry>)>);

impl Summaries {
    /// What the summary in `segment` says of a block that has been written.
    fn identity(
        &mut self,
        log: &Log,
        segment: SegmentNumber,
        location: Location,
    ) -> Option<Identity> {
        // The cache is good if the log has not moved since, or if it has this very block.
        let is_cached = self.0.get(&segment).is_some_and(|(read_at, entries)| {
            let entry = entries.get(&location.address);
            *read_at == log.now() || entry.is_some_and(|entry| entry.location == location)
        });
        if !is_cached {
            if self.0.len() >= MAX_KNOWN_SEGMENTS {
                self.0.clear();
            }
            let mut entries = FxHashMap::default();
            for run in log.reader().segment(segment, None).runs() {
                for entry in run.entries {
                    entries.insert(entry.location.address, entry);
                }
            }
            self.0.insert(segment, (log.now(), entries));
        }

        let entry = self.0[&segment].1.get(&location.address)?;
        (entry.location == location).then_some(entry.identity)
    }
}

enum Condition {
    Sound,
    /// It can be read, but lacks a copy or a summary. The identity is that of a summary which is left.
    Flawed(Option<Identity>),
    Unreadable,
}

struct Healer<'a> {
    segments: &'a BTreeSet<SegmentNumber>,
    summaries: Summaries,
    /// Flawed blocks that have no summary left, so that only the pointers tell where they belong.
    unplaced: FxHashSet<BlockId>,
    healing: Healing,
}

/// Verifies everything that has a copy in one of the `segments`, and heals what can be.
pub fn heal_segments(volume: &Volume, segments: &BTreeSet<SegmentNumber>) -> Result<Healing> {
    let mut healer = Healer {
        segments,
        summaries: Summaries::default(),
        unplaced: FxHashSet::default(),
        healing: Healing::default(),
    };
    let mut inventory = Inventory::default();
    while volume.step(|tx| healer.examine_next(tx, &mut inventory))? {}

    healer.heal_unplaced(volume)?;
    if healer.healing.healed_blocks > 0 {
        volume.checkpoint()?;
    }
    Ok(healer.healing)
}

impl Healer<'_> {
    /// Examines the inventory's next items, and heals those whose place is known. Returns whether there
    /// were any items left.
    fn examine_next(
        &mut self,
        tx: &mut Transaction<'_>,
        inventory: &mut Inventory,
    ) -> Result<bool> {
        let Some(items) = inventory.step(tx.store_mut().blocks_mut()) else {
            return Ok(false);
        };

        // All are examined before any is written, which would make the summaries that were read outdated.
        let mut flawed = Vec::new();
        for item in items {
            match (self.examine(tx.store_mut().blocks_mut(), item), item) {
                (Condition::Sound, _) => {}
                (Condition::Flawed(None), Item::Block(id)) => {
                    self.unplaced.insert(id);
                }
                (Condition::Flawed(identity), _) => flawed.push((item, identity)),
                (Condition::Unreadable, Item::Block(id)) => {
                    self.healing.damaged_blocks += 1;
                    self.healing.unreadable.insert(id);
                }
                (Condition::Unreadable, Item::Page(kind, key)) => {
                    self.healing.damaged_blocks += 1;
                    if kind == Kind::LabelPage {
                        self.healing.unlabelled.extend(key.first_block());
                    }
                }
            }
        }

        for (item, identity) in flawed {
            let place = identity.map(|identity| identity.place);
            self.count(rewrite(tx, item, place))?;
        }
        Ok(true)
    }

    fn examine(&mut self, blocks: &mut Blocks, item: Item) -> Condition {
        if let Item::Block(id) = item
            && blocks.label(id).is_ok_and(|label| label.lost)
        {
            self.healing.given_up.insert(id);
        }
        let Ok(Some(location)) = item.locate(blocks) else {
            return Condition::Sound;
        };
        let log = blocks.log();
        let geometry = log.geometry();
        let is_suspect = location
            .copies(geometry)
            .any(|copy| self.segments.contains(&geometry.segment_of(copy)));
        if !is_suspect || log.unwritten(location).is_some() {
            return Condition::Sound;
        }

        let mut has_whole_copy = false;
        let mut has_flaw = false;
        let mut known_identity = None;
        for copy in location.copies(geometry) {
            if log.reader().read_copy(location, copy).is_err() {
                has_flaw = true;
                continue;
            }
            has_whole_copy = true;
            let segment = geometry.segment_of(copy);
            match self.summaries.identity(log, segment, location) {
                Some(identity) => known_identity = Some(identity),
                None => has_flaw = true,
            }
        }

        if !has_whole_copy {
            if log.reader().read(location).is_err() {
                return Condition::Unreadable;
            }
            let segment = geometry.segment_of(location.address);
            Condition::Flawed(self.summaries.identity(log, segment, location))
        } else if has_flaw {
            log.reader().incidents().count_mended(location);
            Condition::Flawed(known_identity)
        } else {
            Condition::Sound
        }
    }

    /// Searches the trees for the places of the blocks that have no summary left, and rewrites them.
    fn heal_unplaced(&mut self, volume: &Volume) -> Result<()> {
        if self.unplaced.is_empty() {
            return Ok(());
        }
        let wanted = std::mem::take(&mut self.unplaced);
        let mut search = volume.step(|tx| Ok(PlaceSearch::new(tx.store_mut(), wanted)))?;
        while volume.step(|tx| Ok(search.step(tx.store_mut())))? {}

        let (found, missed) = search.finish();
        for (id, place) in found {
            self.count(volume.step(|tx| rewrite(tx, Item::Block(id), Some(place))))?;
        }
        for id in BTreeSet::from_iter(missed) {
            self.count(volume.step(|tx| rewrite(tx, Item::Block(id), None)))?;
        }
        Ok(())
    }

    /// Counts the outcome of a rewrite. Only a volume that has stopped ends the work.
    fn count(&mut self, rewritten: Result<()>) -> Result<()> {
        match rewritten {
            Ok(()) => self.healing.healed_blocks += 1,
            Err(Error::Stopped) => return Err(Error::Stopped),
            Err(error) => {
                self.healing.damaged_blocks += 1;
                self.healing.has_lacked_room |= matches!(error, Error::NoSpace);
            }
        }
        Ok(())
    }
}

/// Writes an item again from a whole copy. `place` is where a block belongs, if that is known.
pub fn rewrite(tx: &mut Transaction<'_>, item: Item, place: Option<Place>) -> Result<()> {
    tx.reserve(Tier::Rescue, 0)?;
    let blocks = tx.store_mut().blocks_mut();
    match item {
        Item::Page(kind, key) => blocks.rewrite_page(kind, key)?,
        Item::Block(id) => rewrite_block(blocks, id, place)?,
    }
    room::relieve(tx.store_mut())
}

fn rewrite_block(blocks: &mut Blocks, id: BlockId, place: Option<Place>) -> Result<()> {
    let (labels, log) = blocks.labels();
    let Some(label) = labels.find(log, id)? else {
        return Ok(());
    };
    let Some(location) = label.location else {
        return Ok(());
    };
    let stored = match log.unwritten(location) {
        Some(stored) => stored.to_vec(),
        None => log.reader().read(location)?,
    };

    // The summary of a cloned block need not agree with the pointers, so such a block needs no place.
    let label = Label {
        cloned: label.cloned || place.is_none(),
        ..label
    };
    let identity = Blocks::identify(log, id, &label, place.unwrap_or(Owner::NONE.at(0, 0)));
    blocks.relocate(id, label, &Entry { identity, location }, &stored)
}
