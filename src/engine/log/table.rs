//! A sparse array kept in the log as a copy-on-write tree of small pages, each pointed at by
//! location.
//!
//! The ancestors of a dirty page are dirty too. So writing the table reads nothing, and the space
//! that it will take is known beforehand.

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Log, ShardedLru};
use crate::Result;
use crate::format::{
    BlockId, Codec, DecodeError, ENTRY_BYTES, Entry, Epoch, Kind, Location, MAX_SLOT_BYTES, Owner,
    PAGE_SLOTS, SEALING_BYTES, decode_slots, encode_slots,
};

const SLOT_BITS: u32 = PAGE_SLOTS.ilog2();
const MAX_PAGE_BYTES: usize = 1 + PAGE_SLOTS * MAX_SLOT_BYTES + SEALING_BYTES;
/// The most that a pointer to a page grows by when the page moves: its address, its mirror and its
/// length.
const MAX_MOVE_GROWTH_BYTES: usize = 8;
/// Pages of one level that [`Table::measure`] reads. That is all of them for up to four million
/// labels.
const MAX_MEASURED_BRANCHES: usize = 4096;

/// Names a page of a table. Leaves are at level 0, and sort first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageKey {
    pub level: u8,
    pub number: u64,
}

#[derive(Clone)]
pub enum Page<T> {
    Leaf(Box<[Option<T>; PAGE_SLOTS]>),
    Branch(Box<[Option<Location>; PAGE_SLOTS]>),
}

struct Dirty<T> {
    page: Page<T>,
    max_bytes: usize,
}

pub struct Table<T> {
    kind: Kind,
    top: PageKey,
    root: Option<Location>,
    clean: ShardedLru<PageKey, Page<T>>,
    clean_limit_bytes: usize,
    /// Changes only under `&mut`, so reading it takes no lock.
    dirty: FxHashMap<PageKey, Dirty<T>>,
    dirty_bytes: usize,
    /// What the pages that are not dirty take from the volume.
    stored_bytes: u64,
}

/// What a slot adds to its page.
fn slot_bytes<T: Serialize>(value: &Option<T>) -> usize {
    let Some(value) = value else { return 0 };
    let size = postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default());
    size.map_or(MAX_SLOT_BYTES, |bytes: usize| 1 + bytes)
}

impl PageKey {
    /// The leaf that holds `index`, and the slot in it.
    fn holding(index: u64) -> (Self, usize) {
        let leaf = Self {
            level: 0,
            number: index >> SLOT_BITS,
        };
        (leaf, index as usize % PAGE_SLOTS)
    }

    /// The page above, and this page's slot in it.
    fn parent(self) -> (Self, usize) {
        let parent = Self {
            level: self.level + 1,
            number: self.number >> SLOT_BITS,
        };
        (parent, self.number as usize % PAGE_SLOTS)
    }

    pub fn child(self, slot: usize) -> Self {
        Self {
            level: self.level - 1,
            number: self.number << SLOT_BITS | slot as u64,
        }
    }

    /// The indexes under the page.
    pub fn span(self) -> Range<u64> {
        let shift = SLOT_BITS * (u32::from(self.level) + 1);
        self.number << shift..(self.number + 1) << shift
    }

    /// The lowest id under a page of the label table. A page has no id, so this one stands for it
    /// among the lost blocks.
    pub fn first_block(self) -> Option<BlockId> {
        BlockId::new(self.span().start.max(1))
    }
}

impl<T: Copy + Serialize + DeserializeOwned> Page<T> {
    fn empty(level: u8) -> Self {
        if level == 0 {
            Self::Leaf(Box::new([None; PAGE_SLOTS]))
        } else {
            Self::Branch(Box::new([None; PAGE_SLOTS]))
        }
    }

    pub fn decode(level: u8, bytes: &[u8]) -> Result<Self, DecodeError> {
        const WHAT: &str = "table page";
        if level == 0 {
            decode_slots(WHAT, bytes).map(Self::Leaf)
        } else {
            decode_slots(WHAT, bytes).map(Self::Branch)
        }
    }

    /// Encodes the page into `out`. Returns false for an empty one, which is not stored.
    fn encode(&self, out: &mut Vec<u8>) -> bool {
        out.clear();
        match self {
            Self::Leaf(slots) => encode_slots(&slots[..], out),
            Self::Branch(slots) => encode_slots(&slots[..], out),
        }
        out.len() > 1
    }

    fn pointer(&self, slot: usize) -> Option<Location> {
        if let Self::Branch(slots) = self {
            slots[slot]
        } else {
            None
        }
    }

    fn value(&self, slot: usize) -> Option<T> {
        if let Self::Leaf(slots) = self {
            slots[slot]
        } else {
            None
        }
    }
}

impl<T: Copy + Serialize + DeserializeOwned> Table<T> {
    const PAGE_MEMORY_BYTES: usize = 96 + PAGE_SLOTS * size_of::<Option<T>>();

    pub fn new(kind: Kind, levels: u8, root: Option<Location>, cache_bytes: usize) -> Self {
        // Even the smallest cache holds a few paths from the root to a leaf.
        let min_cache_bytes = 4 * usize::from(levels) * Self::PAGE_MEMORY_BYTES;
        let clean_limit_bytes = cache_bytes.max(min_cache_bytes);
        Self {
            kind,
            top: PageKey {
                level: levels - 1,
                number: 0,
            },
            root,
            clean: ShardedLru::new(clean_limit_bytes),
            clean_limit_bytes,
            dirty: FxHashMap::default(),
            dirty_bytes: 0,
            stored_bytes: 0,
        }
    }

    /// The most that writing the table will take from the volume, both copies counted.
    pub fn pending_bytes(&self) -> u64 {
        2 * (self.dirty_bytes + self.dirty.len() * ENTRY_BYTES) as u64
    }

    /// What the pages that are not dirty take from the volume, both copies counted.
    pub fn stored_bytes(&self) -> u64 {
        self.stored_bytes
    }

    pub fn set_stored_bytes(&mut self, bytes: u64) {
        self.stored_bytes = bytes;
    }

    /// Finds [`Self::stored_bytes`] from the branches. Of a very large table it reads an even
    /// sample.
    pub fn measure(&self, log: &Log) -> u64 {
        let mut level: Vec<(PageKey, Location)> =
            self.root.iter().map(|&root| (self.top, root)).collect();
        let mut total_bytes = 0;
        // Each page of `level` stands for this many.
        let mut weight: u64 = 1;
        while !level.is_empty() {
            let level_bytes: u64 = level
                .iter()
                .map(|(_, location)| location.total_bytes())
                .sum();
            total_bytes = level_bytes
                .saturating_mul(weight)
                .saturating_add(total_bytes);
            if level[0].0.level == 0 {
                break;
            }

            let stride = level.len().div_ceil(MAX_MEASURED_BRANCHES);
            weight = weight.saturating_mul(stride as u64);
            let mut below = Vec::new();
            for &(key, _) in level.iter().step_by(stride) {
                let Ok(Some(Page::Branch(slots))) = self.load(log, key) else {
                    continue;
                };
                for (slot, location) in slots.iter().enumerate() {
                    if let Some(location) = location {
                        below.push((key.child(slot), *location));
                    }
                }
            }
            level = below;
        }
        total_bytes.min(log.geometry().volume_bytes)
    }

    pub fn dirty_memory_bytes(&self) -> usize {
        self.dirty.len() * Self::PAGE_MEMORY_BYTES
    }

    fn is_inside(&self, key: PageKey) -> bool {
        key.level <= self.top.level
            && key.number >> (SLOT_BITS * u32::from(self.top.level - key.level)) == 0
    }

    /// Where the parent says that a page lies. Out of date for a dirty page.
    fn location(&self, log: &Log, key: PageKey) -> Result<Option<Location>> {
        if key == self.top {
            return Ok(self.root);
        }
        if key.level >= self.top.level {
            return Ok(None);
        }
        let (parent, slot) = key.parent();
        self.look(log, parent, |page| page.pointer(slot))
    }

    /// Copies something out of a page, which is read first if it is not in memory. `pick` may run
    /// under a lock of the cache.
    fn look<R>(
        &self,
        log: &Log,
        key: PageKey,
        pick: impl Fn(&Page<T>) -> Option<R>,
    ) -> Result<Option<R>> {
        if let Some(dirty) = self.dirty.get(&key) {
            return Ok(pick(&dirty.page));
        }
        if let Some(picked) = self.clean.get(&key, &pick) {
            return Ok(picked);
        }
        let Some(page) = self.load(log, key)? else {
            return Ok(None);
        };
        let picked = pick(&page);
        self.remember(key, page);
        Ok(picked)
    }

    fn load(&self, log: &Log, key: PageKey) -> Result<Option<Page<T>>> {
        let Some(location) = self.location(log, key)? else {
            return Ok(None);
        };
        let read = log.read(location);
        if self.kind == Kind::LabelPage && read.as_ref().is_err_and(|error| error.is_unreadable()) {
            let incidents = log.reader().incidents();
            incidents.with_news(|news| news.lost.extend(key.first_block()));
        }
        Ok(Some(Page::decode(key.level, &read?)?))
    }

    fn remember(&self, key: PageKey, page: Page<T>) {
        self.clean
            .insert(key, page, Self::PAGE_MEMORY_BYTES, self.clean_limit_bytes);
    }

    /// Where a page lies, unless it is dirty or empty.
    pub fn stored(&self, log: &Log, key: PageKey) -> Result<Option<Location>> {
        if !self.is_inside(key) || self.dirty.contains_key(&key) {
            Ok(None)
        } else {
            self.location(log, key)
        }
    }

    /// The slots of a page that have a value, or a page under them.
    pub fn occupied(&self, log: &Log, key: PageKey) -> Result<Vec<usize>> {
        let is_stored = |page: &Page<T>| {
            Some(std::array::from_fn(|slot| {
                page.value(slot).is_some() || page.pointer(slot).is_some()
            }))
        };
        let stored: [bool; PAGE_SLOTS] = self.look(log, key, is_stored)?.unwrap_or_default();

        // A new child has no pointer in its parent until it is written.
        let has_dirty_child = |slot| key.level > 0 && self.dirty.contains_key(&key.child(slot));
        let slots = (0..PAGE_SLOTS).filter(|&slot| stored[slot] || has_dirty_child(slot));
        Ok(slots.collect())
    }

    pub fn get(&self, log: &Log, index: u64) -> Result<Option<T>> {
        let (key, slot) = PageKey::holding(index);
        self.look(log, key, |page| page.value(slot))
    }

    /// The first occupied index from `from` on.
    pub fn next(&self, log: &Log, from: u64) -> Result<Option<(u64, T)>> {
        let (leaf, slot) = PageKey::holding(from);
        if let Some(value) = self.look(log, leaf, |page| page.value(slot))? {
            return Ok(Some((from, value)));
        }
        self.next_under(log, self.top, from)
    }

    fn next_under(&self, log: &Log, key: PageKey, from: u64) -> Result<Option<(u64, T)>> {
        let start = key.span().start;
        let slots_before = from.saturating_sub(start) >> (SLOT_BITS * u32::from(key.level));
        let first = slots_before.min(PAGE_SLOTS as u64) as usize;
        if key.level == 0 {
            let found = |page: &Page<T>| {
                (first..PAGE_SLOTS).find_map(|slot| Some((start + slot as u64, page.value(slot)?)))
            };
            return self.look(log, key, found);
        }

        for slot in first..PAGE_SLOTS {
            let child = key.child(slot);
            let exists = self.dirty.contains_key(&child) || self.location(log, child)?.is_some();
            if exists && let Some(found) = self.next_under(log, child, from)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    pub fn set(&mut self, log: &mut Log, index: u64, value: Option<T>) -> Result<()> {
        let (key, slot) = PageKey::holding(index);
        let dirty = self.edit(log, key)?;
        let Page::Leaf(slots) = &mut dirty.page else {
            unreachable!("the pages of level 0 are leaves")
        };
        let old = std::mem::replace(&mut slots[slot], value);

        let growth = slot_bytes(&value).saturating_sub(slot_bytes(&old));
        self.count_growth(key, growth);
        Ok(())
    }

    /// Raises the bound on the size of a dirty page.
    fn count_growth(&mut self, key: PageKey, bytes: usize) {
        let dirty = self.dirty.get_mut(&key).expect("only a dirty page grows");
        let growth = bytes.min(MAX_PAGE_BYTES.saturating_sub(dirty.max_bytes));
        dirty.max_bytes += growth;
        self.dirty_bytes += growth;
    }

    /// Makes a page dirty.
    fn edit(&mut self, log: &mut Log, key: PageKey) -> Result<&mut Dirty<T>> {
        if !self.dirty.contains_key(&key) {
            let page = match self.clean.remove(&key) {
                Some(page) => Some(page),
                None => self.load(log, key)?,
            };
            self.replace(log, key, page.unwrap_or_else(|| Page::empty(key.level)))?;
        }
        Ok(self
            .dirty
            .get_mut(&key)
            .expect("the page was just made dirty"))
    }

    /// Makes `page` the dirty content of a page that is not dirty, and counts the stored one as
    /// dead.
    fn replace(&mut self, log: &mut Log, key: PageKey, page: Page<T>) -> Result<()> {
        if !self.is_inside(key) {
            return Err(DecodeError("table index").into());
        }
        let stored = self.location(log, key)?;
        if key != self.top {
            let parent = key.parent().0;
            self.edit(log, parent)?;
            let growth = if stored.is_some() {
                MAX_MOVE_GROWTH_BYTES
            } else {
                MAX_SLOT_BYTES
            };
            self.count_growth(parent, growth);
        }

        let mut max_bytes = 1;
        if log.reader().is_encrypted() {
            max_bytes += SEALING_BYTES;
        }
        if let Some(stored) = stored {
            max_bytes = (stored.length_bytes as usize).min(MAX_PAGE_BYTES);
            self.stored_bytes = self.stored_bytes.saturating_sub(stored.total_bytes());
            log.space_mut().release(stored, self.kind);
        }
        self.dirty_bytes += max_bytes;
        self.dirty.insert(key, Dirty { page, max_bytes });
        Ok(())
    }

    /// Puts an empty page in the place of one that cannot be read.
    pub fn wipe(&mut self, log: &mut Log, key: PageKey) -> Result<()> {
        self.replace(log, key, Page::empty(key.level))
    }

    /// If `entry` is the stored form of a page, has the next write of the table put it somewhere
    /// else.
    pub fn relocate(&mut self, log: &mut Log, entry: &Entry) -> Result<()> {
        let key = PageKey {
            level: entry.identity.place.level,
            number: entry.identity.place.offset,
        };
        if self.stored(log, key)? == Some(entry.location) {
            self.rewrite(log, key)?;
        }
        Ok(())
    }

    /// Has the next write of the table store a page again.
    pub fn rewrite(&mut self, log: &mut Log, key: PageKey) -> Result<()> {
        self.edit(log, key)?;
        Ok(())
    }

    /// Appends the dirty pages, leaves first, and returns the new root.
    pub fn write(&mut self, log: &mut Log) -> Result<Option<Location>> {
        let mut keys: Vec<PageKey> = self.dirty.keys().copied().collect();
        keys.sort_unstable();
        let mut bytes = Vec::with_capacity(MAX_PAGE_BYTES);

        for key in keys {
            let mut location = None;
            if self.dirty[&key].page.encode(&mut bytes) {
                let place = Owner::NONE.at(key.level, key.number);
                let identity = log.identify(None, self.kind, place, Epoch::NONE);
                let written = log.append(identity, &bytes, Codec::None)?;
                self.stored_bytes += written.total_bytes();
                location = Some(written);
            }

            if let Some(Dirty { page, max_bytes }) = self.dirty.remove(&key) {
                self.dirty_bytes -= max_bytes;
                if location.is_some() {
                    self.remember(key, page);
                }
            }

            // Every dirty page but the top one has a dirty parent, which is written later.
            let (parent, slot) = key.parent();
            match self.dirty.get_mut(&parent) {
                Some(Dirty {
                    page: Page::Branch(slots),
                    ..
                }) => slots[slot] = location,
                _ => self.root = location,
            }
        }
        Ok(self.root)
    }

    /// Calls `visit` for each page that is stored and not dirty, parents first. For a page that
    /// cannot be read it passes the error, and skips all that lies under the page.
    pub fn walk(
        &self,
        log: &Log,
        mut visit: impl FnMut(PageKey, Location, Result<&Page<T>>) -> Result<()>,
    ) -> Result<()> {
        let mut pending = vec![(self.top, self.root)];
        let mut seen = FxHashSet::default();
        // A page with two parents would let a small table take for ever to walk.
        let mut read = |key: PageKey, location: Location| -> Result<Page<T>> {
            if key.level > 0 && !seen.insert(location.address) {
                return Err(DecodeError("table").into());
            }
            Ok(Page::decode(key.level, &log.read(location)?)?)
        };

        while let Some((key, location)) = pending.pop() {
            let page = match (self.dirty.get(&key), location) {
                (Some(dirty), _) => dirty.page.clone(),
                (None, None) => continue,
                (None, Some(location)) => match read(key, location) {
                    Ok(page) => {
                        visit(key, location, Ok(&page))?;
                        page
                    }
                    Err(error) => {
                        visit(key, location, Err(error))?;
                        continue;
                    }
                },
            };
            if let Page::Branch(slots) = page {
                for (slot, location) in slots.iter().enumerate().rev() {
                    pending.push((key.child(slot), *location));
                }
            }
        }
        Ok(())
    }
}
