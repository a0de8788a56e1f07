//! The bytes of a file: reading, writing, cutting, punching and cloning.
//!
//! No block has bytes past the end of its file, so making a file longer needs no write. Whatever an
//! operation must read, it reads before its first step: a damaged block then fails that operation alone.

use std::ops::{Deref, Range};

use super::{Transaction, attributes, xattrs};
use crate::blocks::ReadPlan;
use crate::format::{
    Attributes, BLOCK_BYTES, Change, FileKind, Inode, InodeNumber, MAX_FILE_BLOCKS, MAX_FILE_BYTES,
};
use crate::tree::room::{self, Tier};
use crate::tree::{FileId, pointers};
use crate::{Damage, Error, Result};

const BLOCK: u64 = BLOCK_BYTES as u64;
/// The most that one operation writes.
pub(super) const MAX_WRITE_BYTES: usize = 1 << 20;
/// The most subtrees that one operation clones.
const MAX_CLONE_PIECES: u64 = 1024;

/// Bytes read from a file.
#[derive(Debug, Clone, Default)]
pub struct Bytes {
    blocks: Vec<u8>,
    range: Range<usize>,
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.blocks[self.range.clone()]
    }
}

/// What `fallocate` is to do with a range.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Allocation {
    /// Checks that the range would fit now. A log cannot set space aside for it.
    Check,
    /// Makes it a hole.
    Zero,
}

/// A read that no longer needs the volume's lock.
pub(super) struct PlannedRead {
    plan: ReadPlan,
    range: Range<usize>,
}

impl PlannedRead {
    pub fn read(self) -> Result<Bytes> {
        Ok(Bytes { blocks: self.plan.read()?, range: self.range })
    }
}

fn require_file(inode: &Inode) -> Result<()> {
    match inode.attributes.kind {
        FileKind::File if inode.attributes.flags & Attributes::GUESSED != 0 => Err(Damage::Lost.into()),
        FileKind::File => Ok(()),
        FileKind::Directory => Err(Error::IsDirectory),
        _ => Err(Error::invalid("not a regular file")),
    }
}

fn mutable_file(tx: &mut Transaction<'_>, file: FileId) -> Result<(InodeNumber, Inode)> {
    let (number, inode) = tx.mutable(file)?;
    require_file(&inode).map(|()| (number, inode))
}

fn end_of(offset: u64, length: u64) -> Result<u64> {
    offset.checked_add(length).filter(|&end| end <= MAX_FILE_BYTES).ok_or(Error::FileTooLarge)
}

pub(super) fn plan_read(
    tx: &mut Transaction<'_>,
    file: FileId,
    offset: u64,
    length: usize,
) -> Result<PlannedRead> {
    let inode = tx.store.inode(file)?;
    if inode.attributes.kind != FileKind::Symlink {
        require_file(&inode)?;
    }
    let length = inode.attributes.size_bytes.saturating_sub(offset).min(length as u64) as usize;
    let start = if length == 0 { 0 } else { (offset % BLOCK) as usize };
    let plan = tx.store.plan_read(file, &inode, offset / BLOCK, (start + length).div_ceil(BLOCK_BYTES))?;
    Ok(PlannedRead { plan, range: start..start + length })
}

/// Block `index` as it will be in a file of `size_bytes`, once `change` has been made to it.
fn patched(
    tx: &mut Transaction<'_>,
    file: FileId,
    index: u64,
    size_bytes: u64,
    change: impl FnOnce(&mut [u8]),
) -> Result<Vec<u8>> {
    let inode = tx.store.inode(file)?;
    let mut block = tx.store.plan_read(file, &inode, index, 1)?.read()?;
    change(&mut block);
    block.truncate((size_bytes - index * BLOCK).min(BLOCK) as usize);
    Ok(block)
}

/// Records a change of content.
fn finish(tx: &mut Transaction<'_>, number: InodeNumber, size_bytes: u64) -> Result<()> {
    xattrs::strip_capability(tx, number)?;
    let now = tx.now();
    attributes::update(tx, number, |attributes| {
        attributes.size_bytes = size_bytes;
        attributes.touch(now);
    })
}

pub(super) fn write(tx: &mut Transaction<'_>, file: FileId, offset: u64, bytes: &[u8]) -> Result<()> {
    let (number, inode) = mutable_file(tx, file)?;
    let end = end_of(offset, bytes.len() as u64)?;
    if bytes.is_empty() {
        return Ok(());
    }
    let size_bytes = inode.attributes.size_bytes.max(end);
    let start = (offset % BLOCK) as usize;
    let (head, rest) = bytes.split_at(if start == 0 { 0 } else { bytes.len().min(BLOCK_BYTES - start) });
    let (middle, tail) =
        rest.split_at(if end == size_bytes { rest.len() } else { rest.len() - rest.len() % BLOCK_BYTES });
    let mut edges = Vec::new();
    for (index, start, part) in [(offset / BLOCK, start, head), (end / BLOCK, 0, tail)] {
        if !part.is_empty() {
            edges.push((
                index,
                patched(tx, file, index, size_bytes, |block| {
                    block[start..][..part.len()].copy_from_slice(part)
                })?,
            ));
        }
    }
    tx.reserve(Tier::Write, (middle.len() + edges.len() * BLOCK_BYTES + 128) as u64)?;
    // In the order of the file, so that the log has it in that order.
    let mut edges = edges.into_iter();
    if let Some((index, block)) = (!head.is_empty()).then(|| edges.next()).flatten() {
        tx.store.write_blocks(number, index, &block)?;
    }
    if !middle.is_empty() {
        tx.store.write_blocks(number, offset.div_ceil(BLOCK), middle)?;
    }
    edges.try_for_each(|(index, block)| tx.store.write_blocks(number, index, &block))?;
    finish(tx, number, size_bytes)
}

/// Zeros `range`, in a file that is to have `size_bytes`, and sets that size.
fn clear(
    tx: &mut Transaction<'_>,
    file: FileId,
    inode: &Inode,
    range: Range<u64>,
    size_bytes: u64,
) -> Result<()> {
    // What lies past the old end is zeros already, so the last block counts as wholly covered.
    let end = if range.end >= inode.attributes.size_bytes { MAX_FILE_BLOCKS * BLOCK } else { range.end };
    let mut partial = vec![range.start / BLOCK, end / BLOCK];
    partial.dedup();
    let mut edges = Vec::new();
    for index in partial {
        let within = |offset: u64| offset.saturating_sub(index * BLOCK).min(BLOCK) as usize;
        let zeroed = within(range.start)..within(end);
        let is_partial =
            !zeroed.is_empty() && zeroed.len() < BLOCK_BYTES && range.start < inode.attributes.size_bytes;
        if is_partial && pointers::get(tx.store.blocks_mut(), inode.data, 0, index)?.is_some() {
            edges.push((index, patched(tx, file, index, size_bytes, |block| block[zeroed].fill(0))?));
        }
    }
    tx.reserve(tx.tier_for_removing(file.inode), (edges.len() * BLOCK_BYTES) as u64)?;
    edges.iter().try_for_each(|(index, block)| tx.store.write_blocks(file.inode, *index, block))?;
    if range.start.div_ceil(BLOCK) < end / BLOCK {
        tx.store.punch(file.inode, range.start.div_ceil(BLOCK)..end / BLOCK)?;
    }
    finish(tx, file.inode, size_bytes)
}

pub(super) fn resize(tx: &mut Transaction<'_>, file: FileId, size_bytes: u64) -> Result<()> {
    let (_, inode) = mutable_file(tx, file)?;
    clear(tx, file, &inode, end_of(size_bytes, 0)?..u64::MAX, size_bytes)
}

pub(super) fn allocate(
    tx: &mut Transaction<'_>,
    file: FileId,
    offset: u64,
    length: u64,
    how: Allocation,
    extends: bool,
) -> Result<()> {
    let (number, inode) = mutable_file(tx, file)?;
    let end = end_of(offset, length)?;
    let size_bytes = inode.attributes.size_bytes.max(if extends { end } else { 0 });
    if how == Allocation::Zero {
        return clear(tx, file, &inode, offset..end, size_bytes);
    }
    let mut missing = 0;
    let mut index = offset / BLOCK;
    while index < end.div_ceil(BLOCK) {
        let hole = pointers::next_hole(tx.store.blocks_mut(), inode.data, index)?;
        index =
            pointers::next_leaf(tx.store.blocks_mut(), inode.data, hole)?.unwrap_or(u64::MAX).max(hole + 1);
        missing += index.min(end.div_ceil(BLOCK)).saturating_sub(hole);
    }
    room::afford(tx.store, missing.saturating_mul(BLOCK))?;
    tx.reserve(Tier::Write, 0)?;
    if size_bytes == inode.attributes.size_bytes { Ok(()) } else { finish(tx, number, size_bytes) }
}

/// The first offset from `offset` on that is data, or that is in a hole. The end counts as a hole.
pub(super) fn seek(tx: &mut Transaction<'_>, file: FileId, offset: u64, wants_data: bool) -> Result<u64> {
    let inode = tx.store.inode(file)?;
    require_file(&inode)?;
    let (size_bytes, blocks) = (inode.attributes.size_bytes, tx.store.blocks_mut());
    if offset >= size_bytes {
        return Err(Error::PastEnd);
    }
    let index = match wants_data {
        true => pointers::next_leaf(blocks, inode.data, offset / BLOCK)?.ok_or(Error::PastEnd)?,
        false => pointers::next_hole(blocks, inode.data, offset / BLOCK)?,
    };
    Ok(index.saturating_mul(BLOCK).clamp(offset, size_bytes))
}

/// Copies the front of a range, and returns how much that was. Blocks are shared where they line up.
pub(super) fn copy(
    tx: &mut Transaction<'_>,
    from: (FileId, u64),
    to: (FileId, u64),
    length: u64,
) -> Result<u64> {
    let source = tx.store.inode(from.0)?;
    require_file(&source)?;
    let (number, inode) = mutable_file(tx, to.0)?;
    let available = source.attributes.size_bytes.saturating_sub(from.1);
    let length = length.min(available);
    let end = end_of(to.1, length)?;
    if from.0 == to.0 && from.1.abs_diff(to.1) < length {
        return Err(Error::invalid("the two ranges overlap"));
    }
    // A snapshot's blocks may be closed, and those under them would die with it.
    let can_share = from.0.snapshot.is_none() && from.1 % BLOCK == to.1 % BLOCK;
    let takes_short_block = length == available && end >= inode.attributes.size_bytes;
    let count = if takes_short_block { length.div_ceil(BLOCK) } else { length / BLOCK };
    if !can_share || !from.1.is_multiple_of(BLOCK) || count == 0 {
        let limit = if can_share { BLOCK - from.1 % BLOCK } else { MAX_WRITE_BYTES as u64 };
        let bytes = plan_read(tx, from.0, from.1, length.min(limit) as usize)?.read()?;
        return write(tx, to.0, to.1, &bytes).map(|()| bytes.len() as u64);
    }
    let (source_first, first) = (from.1 / BLOCK, to.1 / BLOCK);
    let piece = pointers::span(u8::from(source_first.abs_diff(first).is_multiple_of(pointers::span(1))));
    let count = count.min(MAX_CLONE_PIECES * piece);
    let length = length.min(count * BLOCK);
    tx.reserve(Tier::Write, count.min(MAX_CLONE_PIECES) * 128)?;
    tx.store.change(Change::Clone { source: from.0.inode, source_first, inode: number, first, count })?;
    finish(tx, number, inode.attributes.size_bytes.max(to.1 + length)).map(|()| length)
}
