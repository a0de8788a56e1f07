//! Reading what a segment holds: its objects, its trees, its items and its directory.

use std::ops::{Deref, Range};
use std::sync::Arc;

use super::{Dumps, Segment};
use crate::engine::pointer_span as span;
use crate::format::{
    BLOCK_BYTES, Branch, CifId, Contents, DumpId, DumpValue, INODE_SLOTS, Inode, InodeNumber, Item,
    Link, Listing, Object, POINTER_SLOTS, Parcel, Tree,
};
use crate::{Error, Result};

/// What one branch of level 1 covers.
pub const SPAN_BYTES: u64 = (POINTER_SLOTS * BLOCK_BYTES) as u64;

/// A segment, with those that it builds on.
#[derive(Clone)]
pub struct Source {
    dumps: Dumps,
    segment: Arc<Segment>,
}

/// The bytes of one object, within the cached pack that holds them.
pub struct Slice(Arc<Vec<u8>>, Range<usize>);

impl Slice {
    pub(super) fn new(pack: Arc<Vec<u8>>, range: Range<usize>) -> Self {
        debug_assert!(range.end <= pack.len());
        Self(pack, range)
    }
}

impl Deref for Slice {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0[self.1.clone()]
    }
}

/// The part of a file's content under one branch of level 1, or its only block.
#[derive(Debug, Clone, Copy)]
pub struct Span {
    pub first_block: u64,
    pub link: Link,
    pub level: u8,
}

impl Source {
    pub(super) fn new(dumps: Dumps, segment: Arc<Segment>) -> Self {
        Self { dumps, segment }
    }

    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    pub fn dumps(&self) -> &Dumps {
        &self.dumps
    }

    pub fn malformed(&self, what: &str) -> Error {
        self.segment.malformed(&self.dumps, what)
    }

    /// The segment that has an object.
    pub fn holder(&self, object: Object) -> Result<DumpId> {
        let own = self.segment.id();
        if object.segment == own.number {
            return Ok(own);
        }

        let needs = &self.segment.trailer().needs;
        match needs.binary_search_by_key(&object.segment, |id| id.number) {
            Ok(position) => Ok(needs[position]),
            Err(_) => Err(self.malformed("link")),
        }
    }

    /// Fails if only one of this segment and an earlier one is encrypted, so that a plain segment
    /// cannot stand in for an encrypted one.
    pub(super) fn require_alike(&self, earlier: &Segment) -> Result<()> {
        let is_encrypted = |segment: &Segment| segment.superblock().wrapped_key.is_some();
        if is_encrypted(earlier) != is_encrypted(&self.segment) {
            return Err(earlier.malformed(&self.dumps, "header"));
        }
        Ok(())
    }

    pub fn bytes(&self, object: Object) -> Result<Slice> {
        let slice = match self.holder(object)? {
            id if id == self.segment.id() => self.segment.object(&self.dumps, object)?,
            id => {
                let earlier = self.dumps.segment(id)?.segment;
                self.require_alike(&earlier)?;
                earlier.object(&self.dumps, object)?
            }
        };
        let cause = "a prune or an expunge has removed that part of it";
        slice.ok_or_else(|| self.dumps.blame(object.segment, cause))
    }

    /// Decodes an object, and reports a malformed `what` unless `is_sound` accepts it.
    pub fn decode<T: DumpValue>(
        &self,
        what: &'static str,
        object: Object,
        is_sound: impl FnOnce(&T) -> bool,
    ) -> Result<T> {
        T::from_dump(what, &self.bytes(object)?)
            .ok()
            .filter(is_sound)
            .ok_or_else(|| self.malformed(what))
    }

    pub fn branch(&self, link: Link) -> Result<Branch> {
        self.decode("branch", link.object, |branch: &Branch| {
            !branch.is_empty() && branch.is_sorted_by(|a, b| a.0 < b.0)
        })
    }

    /// The first link of `level` that covers a leaf from `from` on, with its own first leaf. It
    /// passes by the subtrees that `enters` declines.
    pub fn next_link(
        &self,
        tree: Tree,
        level: u8,
        from: u64,
        enters: &dyn Fn(Link) -> bool,
    ) -> Result<Option<(u64, Link)>> {
        let Some(root) = tree.root else {
            return Ok(None);
        };
        if !tree.is_valid() {
            return Ok(None);
        }

        let mut pending = vec![(root, tree.height, 0)];
        while let Some((link, own_level, first)) = pending.pop() {
            if first + span(own_level) <= from || !enters(link) {
                continue;
            }
            if own_level <= level {
                return Ok(Some((first, link)));
            }

            // Pushed in reverse, so that the leftmost child is taken first.
            let child_level = own_level - 1;
            for (slot, child) in self.branch(link)?.into_iter().rev() {
                let child_first = first + u64::from(slot) * span(child_level);
                pending.push((child, child_level, child_first));
            }
        }
        Ok(None)
    }

    /// The first span of a file that covers a block from `from` on.
    pub fn next_span(&self, content: Tree, from: u64) -> Result<Option<Span>> {
        let found = self.next_link(content, 1, from, &|_| true)?;
        Ok(found.map(|(first_block, link)| Span {
            first_block,
            link,
            level: content.height.min(1),
        }))
    }

    /// The first block of a file from `from` on that is data, or that is in a hole.
    pub fn seek(&self, content: Tree, mut from: u64, wants_data: bool) -> Result<Option<u64>> {
        if wants_data {
            return Ok(self
                .next_link(content, 0, from, &|_| true)?
                .map(|(block, _)| block));
        }
        while let Some(span) = self.next_span(content, from)?
            && span.first_block <= from
        {
            for (slot, _) in self.blocks(span)? {
                if span.first_block + u64::from(slot) == from {
                    from += 1;
                }
            }
            if from < span.end_block() {
                break;
            }
        }
        Ok(Some(from))
    }

    fn blocks(&self, span: Span) -> Result<Branch> {
        if span.level == 0 {
            Ok(vec![(0, span.link)])
        } else {
            self.branch(span.link)
        }
    }

    /// The stretches of a span's `wanted` blocks that are not holes, each with the number of its
    /// first block.
    pub fn stretches(
        &self,
        span: Span,
        size_bytes: u64,
        wanted: Range<u64>,
    ) -> Result<Vec<(u64, Vec<u8>)>> {
        let mut stretches: Vec<(u64, Vec<u8>)> = Vec::new();
        for (slot, link) in self.blocks(span)? {
            let index = span.first_block + u64::from(slot);
            if !wanted.contains(&index) {
                continue;
            }

            let room = size_bytes
                .saturating_sub(index.saturating_mul(BLOCK_BYTES as u64))
                .min(BLOCK_BYTES as u64) as usize;
            let block = self.bytes(link.object)?;
            // A clone that is shorter than its original lacks only zeros.
            if room == 0
                || block.len() > BLOCK_BYTES
                || block.iter().skip(room).any(|&byte| byte != 0)
            {
                return Err(self.malformed("file"));
            }

            if stretches
                .last()
                .is_none_or(|(first, bytes)| first + (bytes.len() / BLOCK_BYTES) as u64 != index)
            {
                stretches.push((index, Vec::new()));
            }
            if let Some((_, bytes)) = stretches.last_mut() {
                let end = bytes.len() + room;
                bytes.extend_from_slice(&block);
                bytes.resize(end, 0);
            }
        }
        Ok(stretches)
    }

    /// Reads a range of a file, which must lie within its size. Holes read as zeros.
    pub fn read(&self, content: Tree, size_bytes: u64, range: Range<u64>) -> Result<Vec<u8>> {
        let wanted = range.start / BLOCK_BYTES as u64..range.end.div_ceil(BLOCK_BYTES as u64);
        let mut bytes = vec![0; (wanted.end - wanted.start) as usize * BLOCK_BYTES];

        let mut from = wanted.start;
        while from < wanted.end
            && let Some(span) = self.next_span(content, from)?
        {
            for (first, stretch) in self.stretches(span, size_bytes, wanted.clone())? {
                let start = (first - wanted.start) as usize * BLOCK_BYTES;
                bytes[start..start + stretch.len()].copy_from_slice(&stretch);
            }
            from = span.end_block();
        }

        bytes.drain(..range.start as usize % BLOCK_BYTES);
        bytes.truncate((range.end - range.start) as usize);
        Ok(bytes)
    }

    /// The inode map of a backup. That of any other segment is empty.
    pub fn inodes(&self) -> Tree {
        if let Contents::Backup { inodes, .. } = self.segment.trailer().contents {
            inodes
        } else {
            Tree::default()
        }
    }

    /// Decodes the items in leaf number `leaf` of the inode map.
    pub fn items(&self, leaf: u64, link: Link) -> Result<Vec<Item>> {
        self.decode("item", link.object, |items: &Vec<Item>| {
            let is_sound = |item: &Item| {
                item.inode.0 / INODE_SLOTS as u64 == leaf
                    && item.inode != InodeNumber::NONE
                    && item.inode < self.segment.trailer().next_inode
                    && item.content.is_valid()
                    && item.target.len() < BLOCK_BYTES
                    && Inode::new(item.attributes).is_valid()
            };
            !items.is_empty()
                && items.iter().all(is_sound)
                && items.is_sorted_by(|a, b| a.inode < b.inode)
        })
    }

    /// Calls `visit` on the items in order, skipping the subtrees that `enters` declines.
    pub fn each_item(
        &self,
        enters: &dyn Fn(Link) -> bool,
        mut visit: impl FnMut(Item) -> Result<()>,
    ) -> Result<()> {
        let inodes = self.inodes();
        let mut from = 0;
        while let Some((first, link)) = self.next_link(inodes, 1, from, enters)? {
            let leaves = if inodes.height == 0 {
                vec![(0, link)]
            } else {
                self.branch(link)?
            };
            for (slot, leaf) in leaves.into_iter().filter(|(_, leaf)| enters(*leaf)) {
                for item in self.items(first + u64::from(slot), leaf)? {
                    visit(item)?;
                }
            }
            from = first + span(1);
        }
        Ok(())
    }

    /// The items in the leaf of the inode map that has a place for this inode.
    pub fn items_around(&self, inode: InodeNumber) -> Result<Vec<Item>> {
        let leaf = inode.0 / INODE_SLOTS as u64;
        match self.next_link(self.inodes(), 0, leaf, &|_| true)? {
            Some((found, link)) if found == leaf => self.items(leaf, link),
            _ => Ok(Vec::new()),
        }
    }

    pub fn item(&self, inode: InodeNumber) -> Result<Option<Item>> {
        let items = self.items_around(inode)?;
        Ok(items.into_iter().find(|item| item.inode == inode))
    }

    /// The index of a segment of CIFs. That of a backup is empty.
    pub fn index(&self) -> &[(CifId, Object)] {
        if let Contents::Cifs(index) = &self.segment.trailer().contents {
            index
        } else {
            &[]
        }
    }

    /// Decodes one page of the segment's directory of CIFs.
    pub fn page(&self, object: Object) -> Result<Vec<Listing>> {
        self.decode("directory", object, |page: &Vec<Listing>| {
            page.is_sorted_by(|a, b| a.id < b.id)
        })
    }

    /// A CIF's line in the segment's directory.
    pub fn listing(&self, id: CifId) -> Result<Option<Listing>> {
        let index = self.index();
        let pages_before = index.partition_point(|(first, _)| *first <= id);
        let Some(&(_, page)) = index[..pages_before].last() else {
            return Ok(None);
        };
        Ok(self
            .page(page)?
            .into_iter()
            .find(|listing| listing.id == id))
    }

    pub fn parcel_of(&self, listing: &Listing) -> Result<Parcel<Tree>> {
        self.decode("CIF", listing.parcel, |parcel: &Parcel<Tree>| {
            parcel.is_valid() && parcel.fields.iter().all(|field| field.content.is_valid())
        })
    }

    /// Reads all that a retrieval of one CIF would, and fails if that would. `before_span` can end
    /// the work by failing.
    pub fn check_cif(&self, id: CifId, before_span: impl Fn() -> Result<()>) -> Result<()> {
        let parcel = self
            .parcel(id)?
            .ok_or_else(|| self.malformed("directory"))?;
        for field in &parcel.fields {
            let mut from = 0;
            while let Some(span) = self.next_span(field.content, from)? {
                before_span()?;
                from = span.end_block();
                self.stretches(span, field.size_bytes, span.first_block..from)?;
            }
        }
        Ok(())
    }

    /// The description of a CIF, or `None` if the segment does not have that CIF.
    pub fn parcel(&self, id: CifId) -> Result<Option<Parcel<Tree>>> {
        let Some(listing) = self.listing(id)? else {
            return Ok(None);
        };
        Ok(Some(self.parcel_of(&listing)?))
    }
}

impl Span {
    pub fn end_block(&self) -> u64 {
        self.first_block + POINTER_SLOTS as u64
    }
}
