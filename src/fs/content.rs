//! The bytes of a file: reading, writing, cutting, punching and cloning.
//!
//! No block has bytes past the end of its file, so making a file longer needs no write. Whatever an
//! operation must read, it reads before its first step: a damaged block then fails that operation alone.

pub(crate) mod allocating;
pub(super) mod mending;

use std::borrow::Cow;
use std::ops::{Deref, Range};

use super::hooks::hooks;
use super::reservations::{self, Run};
use super::{protection, traps, xattrs};
use crate::engine::{
    FileId, Notice, ReadPlan, Reader, Tier, Transaction, Volume, Writer, pointer_span,
};
use crate::format::{
    Attributes, BLOCK_BYTES, Change, Feature, FileKind, Inode, InodeNumber, MAX_FILE_BLOCKS,
    MAX_FILE_BYTES, Trap,
};
use crate::{Damage, Error, Result};

const BLOCK: u64 = BLOCK_BYTES as u64;
/// The most that one operation writes.
pub(crate) const MAX_WRITE_BYTES: usize = 1 << 20;
/// The most subtrees that one operation clones.
const MAX_CLONE_PIECES: u64 = 1024;
/// The room to reserve for each write or cloned subtree, beyond its content.
const STEP_BYTES: u64 = 128;

/// Bytes read from a file.
#[derive(Debug, Clone, Default)]
pub struct Bytes {
    blocks: Vec<u8>,
    range: Range<usize>,
}

impl Drop for Bytes {
    fn drop(&mut self) {
        crate::engine::recycle(std::mem::take(&mut self.blocks));
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.blocks[self.range.clone()]
    }
}

/// Where in a field a write puts its bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Placement {
    /// From this offset on.
    At(u64),
    /// After its last byte.
    End,
    /// In the place of all that it has.
    Whole,
}

/// A read whose blocks have been located, so that it no longer needs the volume's lock.
pub(crate) struct PlannedRead(Vec<PlannedPart>);

enum PlannedPart {
    /// Bytes that have been read already.
    Read(Bytes),
    /// Whole blocks, and the bytes wanted of them.
    Here(ReadPlan, Range<usize>),
    /// A missing part that cannot be loaded, because it is in a snapshot or the volume takes no more.
    Dumped {
        inode: InodeNumber,
        trap: Trap,
        size_bytes: u64,
        range: Range<u64>,
    },
}

impl PlannedPart {
    fn read(self, volume: Option<&Volume>) -> Result<Bytes> {
        match self {
            Self::Read(bytes) => Ok(bytes),
            Self::Here(plan, range) => {
                let blocks = plan.read()?;
                Ok(Bytes { blocks, range })
            }
            Self::Dumped {
                inode,
                trap,
                size_bytes,
                range,
            } => {
                let Some(volume) = volume else {
                    return Err(Error::refused(libc::EXDEV, "the file is in a dump"));
                };

                let read = volume
                    .hooks()
                    .read_missing(volume, inode, &trap, size_bytes, range);
                let blocks =
                    read.inspect_err(|error| volume.log_failed_load(FileId::live(inode), error))?;
                Ok(Bytes {
                    range: 0..blocks.len(),
                    blocks,
                })
            }
        }
    }
}

impl PlannedRead {
    /// Reads what is in the volume, so that no pin is held while we wait for the dumps.
    pub fn unpin(self) -> Result<Self> {
        let unpin = |part| match part {
            PlannedPart::Here(..) => part.read(None).map(PlannedPart::Read),
            _ => Ok(part),
        };
        let parts = self.0.into_iter().map(unpin).collect::<Result<_>>()?;
        Ok(Self(parts))
    }

    /// Reads all the parts and joins them. A caller that holds the volume's lock passes no
    /// `volume`, and gets EXDEV for a part that is in a dump.
    pub fn read(self, volume: Option<&Volume>) -> Result<Bytes> {
        let mut parts = self.unpin()?.0.into_iter();
        let Some(first) = parts.next() else {
            return Ok(Bytes::default());
        };

        let mut all = first.read(volume)?;
        for part in parts {
            let more = part.read(volume)?;
            all.blocks.truncate(all.range.end);
            all.blocks.extend_from_slice(&more);
            all.range.end = all.blocks.len();
        }
        Ok(all)
    }
}

/// The parts of a file that the caller is about to read.
fn parts_to_read(tx: &Reader<'_>, file: FileId) -> Result<Vec<Part>> {
    parts_of(tx, file, &tx.readable(file)?)
}

/// The parts of a file that the caller is about to change.
fn parts_to_change(tx: &mut Transaction<'_>, file: FileId) -> Result<Vec<Part>> {
    let (_, inode) = tx.mutable(file)?;
    if inode.attributes.kind == FileKind::Symlink {
        return Err(Error::invalid("not a regular file"));
    }
    parts_of(tx, file, &inode)
}

fn parts_of(tx: &Reader<'_>, file: FileId, inode: &Inode) -> Result<Vec<Part>> {
    let parts = match inode.attributes.kind {
        FileKind::File | FileKind::Symlink => hooks(tx).parts(tx, file, inode)?,
        FileKind::Directory => return Err(Error::IsDirectory),
        _ => return Err(Error::invalid("not a regular file")),
    };
    debug_assert!(!parts.is_empty(), "every file has at least one part");

    // Content that a repair could only guess at is never served as good.
    let is_guessed = |inode: &Inode| inode.attributes.has(Attributes::GUESSED);
    if is_guessed(inode) || parts.iter().any(|part| is_guessed(&part.inode)) {
        return Err(Damage::Lost.into());
    }
    Ok(parts)
}

/// One stretch of a file's bytes, and the inode that has them.
#[derive(Debug, Clone, Copy)]
pub struct Part {
    pub file: FileId,
    pub inode: Inode,
    pub start: u64,
    pub writable: bool,
}

impl Part {
    pub fn is_missing(&self) -> bool {
        self.inode.attributes.has(Attributes::MISSING)
    }

    pub fn end(&self) -> u64 {
        self.start.saturating_add(self.inode.attributes.size_bytes)
    }
}

pub(crate) fn check_writable(part: &Part) -> Result<()> {
    if part.writable {
        Ok(())
    } else {
        Err(Error::refused(
            libc::EACCES,
            "the view may only read that field; varvefs view show lists what a view may write",
        ))
    }
}

/// The end of a range, which must not exceed the largest file size.
fn end_of(offset: u64, length: u64) -> Result<u64> {
    offset
        .checked_add(length)
        .filter(|&end| end <= MAX_FILE_BYTES)
        .ok_or(Error::FileTooLarge)
}

/// Splits a range of a file among its parts. Each piece is relative to the start of its part, and
/// the last part gets all that lies past the end of the file.
fn pieces(parts: &[Part], range: Range<u64>) -> impl Iterator<Item = (&Part, Range<u64>)> {
    parts
        .iter()
        .enumerate()
        .filter_map(move |(position, part)| {
            let is_last = position + 1 == parts.len();
            let start = range.start.max(part.start);
            let end = if is_last {
                range.end
            } else {
                range.end.min(part.end())
            };
            if start >= end {
                return None;
            }
            Some((part, start - part.start..end - part.start))
        })
}

fn size_of(parts: &[Part]) -> u64 {
    parts.last().map_or(0, Part::end)
}

pub(crate) fn size(tx: &Reader<'_>, file: FileId) -> Result<u64> {
    Ok(size_of(&parts_to_read(tx, file)?))
}

pub(crate) fn plan_read(
    tx: &Reader<'_>,
    file: FileId,
    offset: u64,
    length: usize,
) -> Result<PlannedRead> {
    let parts = parts_to_read(tx, file)?;
    let end = offset.saturating_add(length as u64).min(size_of(&parts));
    let mut planned = Vec::new();
    for (part, range) in pieces(&parts, offset..end) {
        planned.push(plan_part(tx, part, range)?);
    }
    Ok(PlannedRead(planned))
}

fn plan_part(tx: &Reader<'_>, part: &Part, range: Range<u64>) -> Result<PlannedPart> {
    if let Some(trap) = trap_to_read_through(tx, part)? {
        return Ok(PlannedPart::Dumped {
            inode: part.file.inode,
            trap,
            size_bytes: part.inode.attributes.size_bytes,
            range,
        });
    }

    let skipped = (range.start % BLOCK) as usize;
    let wanted = skipped..skipped + (range.end - range.start) as usize;
    let block_count = wanted.end.div_ceil(BLOCK_BYTES);
    let blocks = tx.plan_read(part.file, &part.inode, range.start / BLOCK, block_count)?;
    Ok(PlannedPart::Here(blocks, wanted))
}

/// The trap of a missing part that must be read straight from the dumps. Fails with
/// [`Error::Missing`] if the part can be loaded into the volume first.
fn trap_to_read_through(tx: &Reader<'_>, part: &Part) -> Result<Option<Trap>> {
    let Some(trap) = traps::get(tx, &part.inode)? else {
        return Ok(None);
    };

    let content_bytes = trap.blocks.saturating_mul(BLOCK);
    let needed_bytes = content_bytes.saturating_add(2 * MAX_WRITE_BYTES as u64);
    let can_load = part.file.snapshot.is_none()
        && tx.is_writable()
        && needed_bytes < tx.free_content_bytes()
        && !traps::is_too_large(tx, part.file.inode)
        && !traps::is_damaged(tx, part.file.inode, &trap);
    if can_load {
        return Err(Error::Missing(part.file.inode));
    }
    Ok(Some(trap))
}

fn require_loaded(part: &Part) -> Result<()> {
    if part.is_missing() {
        Err(Error::Missing(part.file.inode))
    } else {
        Ok(())
    }
}

/// A prepared change to one part. Applying it needs no further read of content.
struct Edit<'a> {
    part: Part,
    /// New content from each of these blocks on, in the order of the file.
    writes: Vec<(u64, Cow<'a, [u8]>)>,
    /// The blocks to punch out.
    holes: Range<u64>,
    /// The blocks to set space aside for.
    reserved: Vec<Run>,
    /// The blocks that are to have none set aside.
    released: Range<u64>,
    /// The part's new size.
    size_bytes: u64,
}

/// The blocks that a write from block `first` on fills.
fn blocks_of(first: u64, bytes: &[u8]) -> Range<u64> {
    first..first + bytes.len().div_ceil(BLOCK_BYTES) as u64
}

impl<'a> Edit<'a> {
    fn new(part: &Part, size_bytes: u64) -> Result<Self> {
        check_writable(part)?;
        if size_bytes > 0 {
            require_loaded(part)?;
        }
        Ok(Self {
            part: *part,
            writes: Vec::new(),
            holes: 0..0,
            reserved: Vec::new(),
            released: 0..0,
            size_bytes,
        })
    }

    /// The ranges of blocks that it writes or punches.
    fn changed(&self) -> impl Iterator<Item = Range<u64>> {
        let written = self
            .writes
            .iter()
            .map(|(first, bytes)| blocks_of(*first, bytes));
        written.chain([self.holes.clone()])
    }

    /// Adds block `index` as it is now, with `change` made to it.
    fn patch(&mut self, tx: &Reader<'_>, index: u64, change: impl FnOnce(&mut [u8])) -> Result<()> {
        let plan = tx.plan_read(self.part.file, &self.part.inode, index, 1)?;
        let mut block = plan.read()?;
        change(&mut block);
        block.truncate((self.size_bytes - index * BLOCK).min(BLOCK) as usize);
        self.writes.push((index, block.into()));
        Ok(())
    }

    fn writing(tx: &Reader<'_>, part: &Part, offset: u64, bytes: &'a [u8]) -> Result<Self> {
        protection::require_writable_from(tx, part, offset)?;
        let end = offset + bytes.len() as u64;
        let mut edit = Self::new(part, part.inode.attributes.size_bytes.max(end))?;

        // The head and the tail cover only part of a block, and are merged with what it holds.
        // The file's last block has nothing behind the new bytes, so it needs no merging.
        let start = (offset % BLOCK) as usize;
        let head_bytes = if start == 0 {
            0
        } else {
            bytes.len().min(BLOCK_BYTES - start)
        };
        let (head, rest) = bytes.split_at(head_bytes);
        let tail_bytes = if end == edit.size_bytes {
            0
        } else {
            rest.len() % BLOCK_BYTES
        };
        let (middle, tail) = rest.split_at(rest.len() - tail_bytes);

        if !head.is_empty() {
            edit.patch(tx, offset / BLOCK, |block| {
                block[start..][..head.len()].copy_from_slice(head)
            })?;
        }
        if !middle.is_empty() {
            edit.writes.push((offset.div_ceil(BLOCK), middle.into()));
        }
        if !tail.is_empty() {
            edit.patch(tx, end / BLOCK, |block| {
                block[..tail.len()].copy_from_slice(tail)
            })?;
        }
        Ok(edit)
    }

    fn replacing(tx: &Reader<'_>, part: &Part, bytes: &'a [u8]) -> Result<Self> {
        protection::require_replaceable(tx, part.file.inode, &part.inode.attributes)?;
        let size_bytes = bytes.len() as u64;
        let mut edit = Self::new(part, size_bytes)?;
        if !bytes.is_empty() {
            edit.writes.push((0, bytes.into()));
        }
        edit.holes = size_bytes.div_ceil(BLOCK)..MAX_FILE_BLOCKS;
        Ok(edit)
    }

    fn zeroing(tx: &Reader<'_>, part: &Part, range: Range<u64>, size_bytes: u64) -> Result<Self> {
        protection::require_replaceable(tx, part.file.inode, &part.inode.attributes)?;
        let mut edit = Self::new(part, size_bytes)?;
        let old_bytes = part.inode.attributes.size_bytes;
        // What lies past the old end is zeros already, so the last block counts as wholly covered.
        let end = if range.end >= old_bytes {
            MAX_FILE_BLOCKS * BLOCK
        } else {
            range.end
        };

        let mut edge_blocks = vec![range.start / BLOCK, end / BLOCK];
        edge_blocks.dedup();
        for index in edge_blocks {
            let within = |offset: u64| offset.saturating_sub(index * BLOCK).min(BLOCK) as usize;
            let zeroed = within(range.start)..within(end);
            let is_partial =
                !zeroed.is_empty() && zeroed.len() < BLOCK_BYTES && range.start < old_bytes;
            if is_partial && tx.block_at(part.inode.data, 0, index)?.is_some() {
                edit.patch(tx, index, |block| block[zeroed].fill(0))?;
            }
        }

        edit.holes = range.start.div_ceil(BLOCK)..end / BLOCK;
        Ok(edit)
    }
}

/// The tier for edits that write: their own if space is set aside for every block.
fn tier_for_writing(tx: &Reader<'_>, edits: &[Edit<'_>]) -> Result<Tier> {
    for edit in edits {
        if !reservations::has_any(&edit.part.inode) {
            return Ok(Tier::Write);
        }
        for (first, bytes) in &edit.writes {
            if !reservations::covers(tx, &edit.part.inode, &blocks_of(*first, bytes))? {
                return Ok(Tier::Write);
            }
        }
    }
    Ok(Tier::Reserved)
}

/// Reserves room for the edits of `file`, and makes them.
fn apply<'t, 'a>(
    tx: &'t mut Transaction<'a>,
    file: FileId,
    tier: Tier,
    edits: &[Edit<'_>],
) -> Result<&'t mut Writer<'a>> {
    let writes = edits.iter().flat_map(|edit| &edit.writes);
    let mut room_bytes = writes
        .map(|(_, bytes)| bytes.len() as u64 + STEP_BYTES)
        .sum();
    for edit in edits {
        room_bytes += edit.reserved.len() as u64 * STEP_BYTES;
        for blocks in edit.changed().chain([edit.released.clone()]) {
            reservations::read_ahead(tx, &edit.part.inode, &blocks)?;
        }
    }
    let tx = tx.reserve(tier, room_bytes)?;

    for edit in edits {
        let number = edit.part.file.inode;
        for (index, bytes) in &edit.writes {
            tx.write_blocks(number, *index, bytes)?;
        }
        if !edit.holes.is_empty() {
            tx.punch(number, edit.holes.clone())?;
        }
        if reservations::has_any(&edit.part.inode) || !edit.reserved.is_empty() {
            reservations::add(tx, number, &edit.reserved)?;
            reservations::release(tx, number, &edit.released)?;
            for blocks in edit.changed() {
                reservations::refresh(tx, number, &blocks)?;
            }
        }
        if edit.part.is_missing() {
            debug_assert_eq!(edit.size_bytes, 0, "a missing part can only be emptied");
            traps::clear(tx, number)?;
        }
        finish(tx, number, edit.size_bytes, Some(file))?;
    }
    Ok(tx)
}

/// Sets the size and times of a plain file or a field whose content has changed, and tells the kernel.
/// `through` is the file that the caller wrote to, which for a field is one of its views.
pub(crate) fn finish(
    tx: &mut Writer<'_>,
    number: InodeNumber,
    size_bytes: u64,
    through: Option<FileId>,
) -> Result<()> {
    let mut attributes = tx.live(number)?.attributes;
    let before_bytes = attributes.size_bytes;
    attributes.size_bytes = size_bytes;
    attributes.touch(tx.now());
    if through.is_none_or(|file| file.group.is_some()) {
        attributes.mode = super::attributes::without_set_id(attributes.mode);
    }
    tx.set_attributes(number, attributes)?;

    // The kernel keeps its own cache of a file right when it writes to that very file.
    let known_to_kernel = match through {
        Some(file) if tx.is_kernel && file.group.is_none() => Some(file.inode),
        _ => None,
    };
    if attributes.kind == FileKind::Field {
        return hooks(tx).after_shared_write(tx, number, before_bytes, known_to_kernel);
    }
    if known_to_kernel.is_none() {
        tx.notify(Notice::Inode(number));
    }

    if attributes.has(Attributes::HAS_CAPABILITY) {
        xattrs::strip_capability(tx, number)?;
    }
    Ok(())
}

/// Makes several writes atomically. Each is a file, an offset and the bytes. All go to the same file,
/// or to fields of the same view.
pub(crate) fn write_all(tx: &mut Transaction<'_>, writes: &[(FileId, u64, &[u8])]) -> Result<()> {
    let mut edits = Vec::new();
    for &(file, offset, bytes) in writes {
        let parts = parts_to_change(tx, file)?;
        let end = end_of(offset, bytes.len() as u64)?;
        for (part, range) in pieces(&parts, offset..end) {
            let start = (part.start + range.start - offset) as usize;
            let length = (range.end - range.start) as usize;
            let piece = &bytes[start..start + length];
            edits.push(Edit::writing(tx, part, range.start, piece)?);
        }
    }
    if !edits.is_empty() {
        let tier = tier_for_writing(tx, &edits)?;
        apply(tx, writes[0].0, tier, &edits)?;
    }
    Ok(())
}

/// Writes to several fields of one view in one step. No field is given twice.
pub(crate) fn write_fields(
    tx: &mut Transaction<'_>,
    writes: &[(FileId, Placement, &[u8])],
) -> Result<()> {
    let mut edits = Vec::new();
    for &(field, placement, bytes) in writes {
        debug_assert!(field.group.is_some());
        let part = parts_to_change(tx, field)?[0];

        let offset = match placement {
            Placement::At(offset) => offset,
            Placement::End => part.end(),
            Placement::Whole => {
                edits.push(Edit::replacing(tx, &part, bytes)?);
                continue;
            }
        };
        end_of(offset, bytes.len() as u64)?;
        if !bytes.is_empty() {
            edits.push(Edit::writing(tx, &part, offset, bytes)?);
        }
    }

    if !edits.is_empty() {
        let tier = tier_for_writing(tx, &edits)?;
        apply(tx, writes[0].0, tier, &edits)?;
    }
    Ok(())
}

/// Cuts or extends a file. Returns the writer, for the rest of the change.
pub(crate) fn resize<'t, 'a>(
    tx: &'t mut Transaction<'a>,
    file: FileId,
    size_bytes: u64,
) -> Result<&'t mut Writer<'a>> {
    let parts = parts_to_change(tx, file)?;
    let last = &parts[parts.len() - 1];
    let Some(part_bytes) = end_of(size_bytes, 0)?.checked_sub(last.start) else {
        return Err(Error::refused(
            libc::EPERM,
            "only the last field of a view can be cut; edit the others under .varve/fields",
        ));
    };

    let mut edit = Edit::zeroing(tx, last, part_bytes..u64::MAX, part_bytes)?;
    // A cut to the present size gives back what is set aside past the end. A field keeps that, since
    // the program that is to fill it may open it with O_TRUNC.
    let before = &last.inode.attributes;
    if part_bytes < before.size_bytes
        || part_bytes == before.size_bytes && before.kind != FileKind::Field
    {
        edit.released = part_bytes.div_ceil(BLOCK)..MAX_FILE_BLOCKS;
    }

    // Changing a part of a clone can take more than it frees.
    let tier = if part_bytes == 0 {
        tx.tier_for_removing(last.file.inode)
    } else {
        Tier::Delete
    };
    apply(tx, file, tier, &[edit])
}

/// The outcome of a search for data or for a hole.
pub(crate) enum Sought {
    Found(u64),
    /// The search must go on in the dumps, over these bytes of a missing part that starts at `start`.
    Dumped {
        inode: InodeNumber,
        trap: Trap,
        start: u64,
        range: Range<u64>,
    },
}

/// The offset in a part of the block that a search has found, if that is in the range.
pub(crate) fn found_in(range: &Range<u64>, index: Option<u64>) -> Option<u64> {
    let offset = index?.saturating_mul(BLOCK).max(range.start);
    range.contains(&offset).then_some(offset)
}

/// The first offset from `offset` on that is data, or that is in a hole. The end counts as a hole.
pub(crate) fn seek(tx: &Reader<'_>, file: FileId, offset: u64, wants_data: bool) -> Result<Sought> {
    let parts = parts_to_read(tx, file)?;
    for (part, range) in pieces(&parts, offset..size_of(&parts)) {
        if let Some(trap) = trap_to_read_through(tx, part)? {
            return Ok(Sought::Dumped {
                inode: part.file.inode,
                trap,
                start: part.start,
                range,
            });
        }
        let root = part.inode.data;
        let from = range.start / BLOCK;
        let index = if wants_data {
            tx.next_leaf(root, from)?
        } else {
            Some(tx.next_hole(root, from)?)
        };
        if let Some(found) = found_in(&range, index) {
            return Ok(Sought::Found(part.start + found));
        }
    }

    let end = size_of(&parts);
    if wants_data || offset >= end {
        return Err(Error::PastEnd);
    }
    Ok(Sought::Found(end))
}

/// Whether `target` can share a snapshot's blocks now. If so, the volume is marked as having done it.
fn prepare_to_revive(tx: &mut Transaction<'_>, target: &Part) -> Result<bool> {
    // A raise may not have reached the snapshot's blocks yet, and never will if that is deleted.
    if tx.is_purge_class(&target.inode.attributes) && tx.is_rewriting()? {
        return Ok(false);
    }

    // A standby of release 1 refuses the feature, and the bytes are then copied.
    Ok(tx.may_revive() && tx.use_feature(Feature::Restore).is_ok())
}

/// Copies the front of a range, and returns how much that was. Blocks are shared where they line up.
pub(crate) fn copy(
    tx: &mut Transaction<'_>,
    (from, from_offset): (FileId, u64),
    (to, to_offset): (FileId, u64),
    length: u64,
) -> Result<u64> {
    // This may pause, so it comes before anything is read.
    if from.snapshot.is_some() && tx.is_writable() {
        tx.empty_trash()?;
    }

    let sources = parts_to_read(tx, from)?;
    let targets = parts_to_change(tx, to)?;
    let length = length.min(size_of(&sources).saturating_sub(from_offset));
    if from == to && from_offset.abs_diff(to_offset) < length {
        return Err(Error::invalid("the two ranges overlap"));
    }

    // One call copies from one part to one part.
    let Some((source, source_range)) = pieces(&sources, from_offset..from_offset + length).next()
    else {
        return Ok(0);
    };
    let to_end = end_of(to_offset, source_range.end - source_range.start)?;
    let Some((target, target_range)) = pieces(&targets, to_offset..to_end).next() else {
        return Ok(0);
    };
    let source_start = source_range.start;
    let target_start = target_range.start;
    let length = target_range.end - target_start;
    let old_bytes = target.inode.attributes.size_bytes;

    // A write to a shared block takes new space, which a reserved one must not need.
    let has_reserved_blocks = reservations::has_any(&target.inode)
        || from.snapshot.is_none() && reservations::has_any(&source.inode);

    let can_share = trap_to_read_through(tx, source)?.is_none()
        && source.inode.attributes.profile == target.inode.attributes.profile
        && !has_reserved_blocks
        && source_start % BLOCK == target_start % BLOCK
        && (source.file != target.file || source_start.abs_diff(target_start) >= length)
        && (from.snapshot.is_none() || prepare_to_revive(tx, target)?);
    // A short last block can be shared only if it becomes the target's last block too.
    let takes_short_block = source_start + length == source.inode.attributes.size_bytes
        && target_range.end >= old_bytes;
    let count = if takes_short_block {
        length.div_ceil(BLOCK)
    } else {
        length / BLOCK
    };

    if !can_share || !source_start.is_multiple_of(BLOCK) || count == 0 {
        // Stop at a block boundary if the next call can share from there on.
        let limit = if can_share {
            BLOCK - source_start % BLOCK
        } else {
            MAX_WRITE_BYTES as u64
        };
        let planned = plan_read(tx, from, from_offset, length.min(limit) as usize)?;
        let bytes = planned.read(None)?;
        write_all(tx, &[(to, to_offset, &bytes)])?;
        return Ok(bytes.len() as u64);
    }

    check_writable(target)?;
    protection::require_writable_from(tx, target, target_start)?;
    require_loaded(target)?;
    debug_assert!(target_start.is_multiple_of(BLOCK));
    let source_first = source_start / BLOCK;
    let first = target_start / BLOCK;

    // Where pointer blocks line up too, each piece is a whole pointer block.
    let pointers_line_up = source_first.abs_diff(first).is_multiple_of(pointer_span(1));
    let piece_level = if pointers_line_up { 1 } else { 0 };
    let count = count.min(MAX_CLONE_PIECES * pointer_span(piece_level));
    let count = match from.snapshot {
        Some(_) => count.min(Transaction::MAX_SNAPSHOT_CLONE_BLOCKS),
        None => count,
    };
    let length = length.min(count * BLOCK);

    let tx = if from.snapshot.is_some() {
        let range = source_first..source_first + count;
        reservations::clone_from_snapshot(tx, source.file, range, target.file.inode, first)?
    } else {
        let tx = tx.reserve(Tier::Write, count.min(MAX_CLONE_PIECES) * STEP_BYTES)?;
        tx.change(Change::Clone {
            source: source.file.inode,
            source_first,
            inode: target.file.inode,
            first,
            count,
        })?;
        tx
    };

    let size_bytes = old_bytes.max(target_start + length);
    finish(tx, target.file.inode, size_bytes, Some(to))?;
    Ok(length)
}
