//! Finds out which bytes of which packs are needed, by following every link from what is to stay.
//!
//! It reads and checks each pack that it marks. So a tree that it calls whole can be read in whole.

use std::collections::BTreeMap;
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::census::Census;
use super::lock::Watch;
use super::thinning::Edition;
use super::{Segment, Source};
use crate::Result;
use crate::format::{Branch, Contents, DumpValue, Item, Listing, Object, Parcel, Trap, Tree};

/// Whether all of something is there, or a part of it has been removed from the place.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Presence {
    Partial,
    Whole,
}

/// What the leaves of a tree are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Leaves {
    Blocks,
    Items,
}

/// The bytes that a pack has, and those of them that are needed.
pub(super) struct PackUse {
    present: Vec<Range<u32>>,
    /// The end of each needed range, by its start. No two ranges touch.
    needed: BTreeMap<u32, u32>,
}

impl PackUse {
    fn has(&self, range: &Range<u32>) -> bool {
        let position = self.present.partition_point(|own| own.start <= range.start);
        position > 0 && range.end <= self.present[position - 1].end
    }

    fn add(&mut self, Range { mut start, mut end }: Range<u32>) {
        while let Some((&other_start, &other_end)) = self.needed.range(..=end).next_back()
            && other_end >= start
        {
            self.needed.remove(&other_start);
            start = start.min(other_start);
            end = end.max(other_end);
        }
        self.needed.insert(start, end);
    }

    pub fn needed(&self) -> impl Iterator<Item = Range<u32>> {
        self.needed.iter().map(|(&start, &end)| start..end)
    }

    /// The share of `stored_bytes`, which the pack takes in its file, that is not needed. It is 0
    /// only if all of the pack is needed.
    pub fn unneeded_share(&self, stored_bytes: u64) -> u64 {
        let present_bytes: u64 = self.present.iter().map(|range| range.len() as u64).sum();
        let needed_bytes: u64 = self.needed().map(|range| range.len() as u64).sum();
        let unneeded_bytes = present_bytes.saturating_sub(needed_bytes);
        (stored_bytes.saturating_mul(unneeded_bytes)).div_ceil(present_bytes.max(1))
    }
}

/// What has been marked in a place.
#[derive(Default)]
pub(crate) struct Marks {
    /// The packs that have been read, by their segment's number and their own.
    packs: BTreeMap<(u32, u32), PackUse>,
    /// The subtrees that have been walked, by their roots and their levels.
    subtrees: FxHashMap<(Object, u8, Leaves), Presence>,
    read_bytes: u64,
}

impl Marks {
    /// The use of a pack, if any of it is needed.
    pub(super) fn pack(&self, segment: u32, pack: u32) -> Option<&PackUse> {
        let found = self.packs.get(&(segment, pack));
        found.filter(|found| !found.needed.is_empty())
    }

    /// Whether any object in the segment is needed.
    pub fn has_any_in(&self, segment: u32) -> bool {
        let mut packs = self.packs.range((segment, 0)..=(segment, u32::MAX));
        packs.any(|(_, pack)| !pack.needed.is_empty())
    }
}

/// Marks what some trees need.
pub(crate) struct Marker<'a> {
    pub census: &'a Census,
    marks: &'a mut Marks,
    watch: Watch<'a>,
    /// A segment as it is about to be written. Its new objects are in no file yet.
    edition: Option<&'a Edition>,
}

impl<'a> Marker<'a> {
    pub fn new(census: &'a Census, marks: &'a mut Marks, watch: Watch<'a>) -> Self {
        Self {
            census,
            marks,
            watch,
            edition: None,
        }
    }

    /// Lets it follow links to the new objects of an edition.
    pub fn with_edition(self, edition: &'a Edition) -> Self {
        Self {
            edition: Some(edition),
            ..self
        }
    }

    /// Fails if the work is to stop.
    pub fn tick(&self) -> Result<()> {
        (self.watch)("checking", self.marks.read_bytes, 0)
    }

    fn added(&self, object: Object) -> Option<&'a [u8]> {
        self.edition?.added(object)
    }

    fn read_pack(&mut self, segment: &Segment, pack: u32) -> Result<PackUse> {
        self.tick()?;
        let present = segment.ranges_of_pack(&self.census.dumps, pack)?;
        self.marks.read_bytes += present.iter().map(|range| range.len() as u64).sum::<u64>();
        Ok(PackUse {
            present,
            needed: BTreeMap::new(),
        })
    }

    /// Marks one object, without what it links to.
    fn object(&mut self, source: &Source, object: Object) -> Result<Presence> {
        if self.added(object).is_some() {
            return Ok(Presence::Whole);
        }
        let census = self.census;
        let Some(segment) = census.holder(source, object)? else {
            return Ok(Presence::Partial);
        };

        let key = (object.segment, object.pack);
        if !self.marks.packs.contains_key(&key) {
            let pack = self.read_pack(segment, object.pack)?;
            self.marks.packs.insert(key, pack);
        }
        let pack = (self.marks.packs.get_mut(&key)).expect("the pack has just been entered");
        let range = object.offset_bytes..object.offset_bytes.saturating_add(object.length_bytes);
        if !pack.has(&range) {
            return Ok(Presence::Partial);
        }
        pack.add(range);
        Ok(Presence::Whole)
    }

    /// Marks and decodes one object. Gives `None` if it has been removed.
    pub(super) fn decode<T: DumpValue>(
        &mut self,
        source: &Source,
        what: &'static str,
        object: Object,
    ) -> Result<Option<T>> {
        if let Some(bytes) = self.added(object) {
            return Ok(Some(T::from_dump(what, bytes)?));
        }
        match self.object(source, object)? {
            Presence::Whole => self.census.decode(source, what, object),
            Presence::Partial => Ok(None),
        }
    }

    fn subtree(
        &mut self,
        source: &Source,
        object: Object,
        level: u8,
        leaves: Leaves,
    ) -> Result<Presence> {
        if level == 0 && leaves == Leaves::Blocks {
            return self.object(source, object);
        }
        let key = (object, level, leaves);
        if let Some(&presence) = self.marks.subtrees.get(&key) {
            return Ok(presence);
        }
        self.tick()?;

        let mut presence = Presence::Whole;
        if level == 0 {
            let Some(items) = self.decode::<Vec<Item>>(source, "item", object)? else {
                return Ok(Presence::Partial);
            };
            for item in items {
                presence = presence.min(self.content(source, item.content)?);
                for link in item.records {
                    presence = presence.min(self.object(source, link.object)?);
                }
            }
        } else {
            let Some(branch) = self.decode::<Branch>(source, "branch", object)? else {
                return Ok(Presence::Partial);
            };
            for (_, child) in branch {
                presence = presence.min(self.subtree(source, child.object, level - 1, leaves)?);
            }
        }
        self.marks.subtrees.insert(key, presence);
        Ok(presence)
    }

    fn tree(&mut self, source: &Source, tree: Tree, leaves: Leaves) -> Result<Presence> {
        if !tree.is_valid() {
            return Err(source.malformed("tree"));
        }
        match tree.root {
            Some(root) => self.subtree(source, root.object, tree.height, leaves),
            None => Ok(Presence::Whole),
        }
    }

    /// Marks the content of one file.
    pub fn content(&mut self, source: &Source, content: Tree) -> Result<Presence> {
        self.tree(source, content, Leaves::Blocks)
    }

    /// Marks what a trap points at, as far as this place has it.
    pub fn trap(&mut self, trap: &Trap) -> Result<Presence> {
        let census = self.census;
        match census.source(trap.segment)? {
            Some(source) => self.content(source, trap.content),
            None => Ok(Presence::Partial),
        }
    }

    /// Marks objects that link to no others.
    pub fn objects(&mut self, source: &Source, objects: &[Object]) -> Result<Presence> {
        let mut presence = Presence::Whole;
        for &object in objects {
            presence = presence.min(self.object(source, object)?);
        }
        Ok(presence)
    }

    fn page(&mut self, source: &Source, page: Object) -> Result<Presence> {
        let Some(listings) = self.decode::<Vec<Listing>>(source, "directory", page)? else {
            return Ok(Presence::Partial);
        };
        let mut presence = Presence::Whole;
        for listing in listings {
            let Some(parcel) = self.decode::<Parcel<Tree>>(source, "CIF", listing.parcel)? else {
                presence = Presence::Partial;
                continue;
            };
            for field in parcel.fields {
                presence = presence.min(self.content(source, field.content)?);
            }
        }
        Ok(presence)
    }

    /// Marks all that an edition of a segment leads to. The result tells of its backup or its CIFs.
    pub fn edition(&mut self, edition: &Edition) -> Result<Presence> {
        let source = &edition.source;
        if let Some(reliance) = &edition.supplement.reliance {
            self.objects(source, &reliance.lists)?;
        }
        for heir in &edition.supplement.heirs {
            self.trap(&heir.file.trap)?;
            if let Some(copy) = heir.copy {
                self.content(source, copy)?;
            }
        }

        match &edition.contents {
            Contents::Backup {
                inodes, settings, ..
            } => {
                let of_inodes = self.tree(source, *inodes, Leaves::Items)?;
                Ok(of_inodes.min(self.objects(source, settings)?))
            }
            Contents::Cifs(index) => {
                let mut presence = Presence::Whole;
                for &(_, page) in index {
                    presence = presence.min(self.page(source, page)?);
                }
                Ok(presence)
            }
        }
    }
}
