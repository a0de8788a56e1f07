//! The ranges of a file that `fallocate` has set space aside for.
//!
//! A log has no place to give a block before it is written, so the space is only counted. A file's
//! extents say which blocks are reserved and what each has now, and the registry has their sums. A
//! range stays reserved after it has been written, until it is punched, cut off or removed. A file
//! without extents costs one look at its flags.

use std::collections::BTreeMap;
use std::ops::Range;

use super::tables::EXTENT;
use crate::engine::{FileId, Finding, Tier, Transaction, Trees, Writer, pointer_span};
use crate::format::{
    Attributes, BLOCK_BYTES, Backing, BlockId, Codec, DecodeError, Family, Feature, FileExtent,
    FileKind, Inode, InodeNumber, Key, MAX_FILE_BLOCKS, TreeRoot, decode,
};
use crate::{Error, Result};

pub(crate) const WHOLE_FILE: Range<u64> = 0..MAX_FILE_BLOCKS;

/// Neighbouring blocks with one backing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Run {
    pub blocks: Range<u64>,
    pub backing: Backing,
}

impl Run {
    fn count(&self) -> u64 {
        self.blocks.end.saturating_sub(self.blocks.start)
    }

    /// The part of it that is in `range`, which may be empty.
    fn within(&self, range: &Range<u64>) -> Self {
        Self {
            blocks: self.blocks.start.max(range.start)..self.blocks.end.min(range.end),
            backing: self.backing,
        }
    }
}

/// Adds a run behind the others, as a part of the last one if it continues that.
fn push(runs: &mut Vec<Run>, blocks: Range<u64>, backing: Backing) {
    if blocks.is_empty() {
        return;
    }
    match runs.last_mut() {
        Some(last) if last.blocks.end == blocks.start && last.backing == backing => {
            last.blocks.end = blocks.end
        }
        _ => runs.push(Run { blocks, backing }),
    }
}

pub(crate) fn has_any(inode: &Inode) -> bool {
    inode.attributes.has(Attributes::HAS_EXTENTS)
}

/// The whole extents that have a block in `range`, in order.
fn extents(tx: &Trees, inode: &Inode, range: &Range<u64>) -> Result<Vec<Run>> {
    let mut found = Vec::new();
    if !has_any(inode) || range.is_empty() {
        return Ok(found);
    }

    let keys = Family::EXTENT.from(range.start + 1);
    let outcome = tx.scan(inode, keys, |record| {
        let end = record.key.major;
        let run = match decode(EXTENT.name, &record.value) {
            Ok(FileExtent { first, backing }) if first < end && end <= MAX_FILE_BLOCKS => Run {
                blocks: first..end,
                backing,
            },
            _ => return Some(Err(DecodeError(EXTENT.name))),
        };
        if run.blocks.start >= range.end {
            return Some(Ok(()));
        }
        found.push(run);
        None
    })?;
    outcome.transpose()?;
    Ok(found)
}

/// The reserved blocks in `range`.
fn reserved_in(tx: &Trees, inode: &Inode, range: &Range<u64>) -> Result<Vec<Run>> {
    let found = extents(tx, inode, range)?;
    Ok(found.iter().map(|run| run.within(range)).collect())
}

/// `range` with a block more at each end, where an extent may have to be joined.
fn with_neighbours(range: &Range<u64>) -> Range<u64> {
    range.start.saturating_sub(1)..range.end + 1
}

/// Reads the extents that a change to `range` will, so that damage fails it before its first step.
pub(crate) fn read_ahead(tx: &Trees, inode: &Inode, range: &Range<u64>) -> Result<()> {
    if !range.is_empty() {
        extents(tx, inode, &with_neighbours(range))?;
    }
    Ok(())
}

/// Makes `runs`, which are in order and in `range`, all that is reserved there.
fn replace(
    tx: &mut Writer<'_>,
    number: InodeNumber,
    range: &Range<u64>,
    runs: &[Run],
) -> Result<()> {
    let inode = tx.live(number)?;
    let old = extents(tx, &inode, &with_neighbours(range))?;
    let before = old.iter().map(|run| run.within(&(0..range.start)));
    let after = old.iter().map(|run| run.within(&(range.end..u64::MAX)));
    let mut new = Vec::new();
    for run in before.chain(runs.iter().cloned()).chain(after) {
        push(&mut new, run.blocks, run.backing);
    }
    if new == old {
        return Ok(());
    }

    let ending_at =
        |runs: &[Run], end: u64| runs.binary_search_by_key(&end, |run| run.blocks.end).ok();
    let mut changes: BTreeMap<Backing, i64> = BTreeMap::new();
    for run in &old {
        *changes.entry(run.backing).or_default() -= run.count() as i64;
        if ending_at(&new, run.blocks.end).is_none() {
            EXTENT.delete(tx, number, run.blocks.end)?;
        }
    }
    for run in &new {
        *changes.entry(run.backing).or_default() += run.count() as i64;
        if ending_at(&old, run.blocks.end).is_none_or(|position| old[position] != *run) {
            let extent = FileExtent {
                first: run.blocks.start,
                backing: run.backing,
            };
            EXTENT.put(tx, number, run.blocks.end, &extent)?;
        }
    }

    for (backing, change) in changes {
        if change != 0 {
            let blocks = tx.reserved_blocks(number, backing)?;
            tx.count_reserved(backing.key(number), blocks.saturating_add_signed(change))?;
        }
    }
    update_flag(tx, number)
}

fn update_flag(tx: &mut Writer<'_>, number: InodeNumber) -> Result<()> {
    let inode = tx.live(number)?;
    let has_extents = !tx.records(&inode, Family::EXTENT.all(), 1)?.is_empty();
    if has_extents == has_any(&inode) {
        return Ok(());
    }
    let mut attributes = inode.attributes;
    attributes.flags ^= Attributes::HAS_EXTENTS;
    tx.set_attributes(number, attributes)
}

/// What is known of a file's data without a look at each block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Sharing {
    Unknown,
    /// All of it has just been cloned.
    All,
}

/// Adds the backing that each block in `range` has now to `runs`.
fn observe(
    tx: &Trees,
    root: TreeRoot,
    range: Range<u64>,
    sharing: Sharing,
    runs: &mut Vec<Run>,
) -> Result<()> {
    let mut index = range.start;
    while index < range.end {
        let data = tx
            .next_leaf(root, index)?
            .unwrap_or(u64::MAX)
            .min(range.end);
        push(runs, index..data, Backing::Hole);
        if data == range.end {
            break;
        }

        // The blocks under one pointer block are shared or not together.
        let span_end = (data + 1).next_multiple_of(pointer_span(1));
        index = tx.next_hole(root, data)?.min(span_end).min(range.end);
        if sharing == Sharing::All || has_shared_parent(tx, root, data)? {
            push(runs, data..index, Backing::Loose);
            continue;
        }
        let ids = tx.leaves(root, data, (index - data) as usize)?;
        for (block, id) in (data..index).zip(ids.into_iter().flatten()) {
            push(runs, block..block + 1, backing_of(tx, id)?);
        }
    }
    Ok(())
}

fn has_shared_parent(tx: &Trees, root: TreeRoot, index: u64) -> Result<bool> {
    for level in 1..=root.height {
        if let Some(id) = tx.block_at(root, level, index)?
            && tx.label(id)?.shares > 1
        {
            return Ok(true);
        }
    }
    Ok(false)
}

fn backing_of(tx: &Trees, id: BlockId) -> Result<Backing> {
    let label = tx.label(id)?;
    let is_whole = label.location.is_some_and(|location| {
        location.codec == Codec::None && location.length_bytes as usize >= BLOCK_BYTES
    });
    if is_whole && label.shares == 1 && !tx.is_held_by_snapshot(label.birth) {
        Ok(Backing::Written(tx.current_epoch()))
    } else {
        Ok(Backing::Loose)
    }
}

/// The runs to [`add`] so that all of `range` can be written however full the volume is.
pub(crate) fn plan(tx: &Trees, inode: &Inode, range: Range<u64>) -> Result<Vec<Run>> {
    let mut runs = Vec::new();
    let mut from = range.start;
    for run in reserved_in(tx, inode, &range)? {
        if tx.is_promised(run.backing) {
            observe(
                tx,
                inode.data,
                from..run.blocks.start,
                Sharing::Unknown,
                &mut runs,
            )?;
            from = run.blocks.end;
        }
    }
    observe(tx, inode.data, from..range.end, Sharing::Unknown, &mut runs)?;
    Ok(runs)
}

/// Makes sure that there is space for `runs`, and that the volume may have extents.
pub(crate) fn afford<'a>(
    tx: &mut Transaction<'_>,
    runs: impl IntoIterator<Item = &'a Run>,
) -> Result<()> {
    let mut owed_blocks = 0u64;
    let mut is_empty = true;
    for run in runs {
        is_empty = false;
        if tx.is_owed(run.backing) {
            owed_blocks = owed_blocks.saturating_add(run.count());
        }
    }
    if is_empty {
        return Ok(());
    }

    if owed_blocks > 0 {
        tx.afford(owed_blocks.saturating_mul(BLOCK_BYTES as u64))?;
    }
    tx.use_feature(Feature::Reservations)
        .map_err(|error| match error {
            // A standby is too old for it. With this errno, `posix_fallocate` writes the range instead.
            Error::Refused { reason, .. } => Error::refused(libc::EOPNOTSUPP, reason),
            error => error,
        })
}

/// Reserves the blocks of `runs`.
pub(crate) fn add(tx: &mut Writer<'_>, number: InodeNumber, runs: &[Run]) -> Result<()> {
    for stretch in runs.chunk_by(|a, b| a.blocks.end == b.blocks.start) {
        let range = stretch[0].blocks.start..stretch[stretch.len() - 1].blocks.end;
        replace(tx, number, &range, stretch)?;
    }
    Ok(())
}

/// Gives back what is set aside for `range`.
pub(crate) fn release(tx: &mut Writer<'_>, number: InodeNumber, range: &Range<u64>) -> Result<()> {
    if range.is_empty() || !has_any(&tx.live(number)?) {
        return Ok(());
    }
    replace(tx, number, range, &[])
}

/// Takes all of an inode's extents away and returns them, for content that moves to another inode.
pub(crate) fn take(tx: &mut Writer<'_>, number: InodeNumber) -> Result<Vec<Run>> {
    let runs = extents(tx, &tx.live(number)?, &WHOLE_FILE)?;
    release(tx, number, &WHOLE_FILE)?;
    Ok(runs)
}

/// Takes an inode that is about to be freed out of the account.
pub(crate) fn forget(tx: &mut Writer<'_>, number: InodeNumber) -> Result<()> {
    if !has_any(&tx.live(number)?) {
        return Ok(());
    }
    let first = Backing::Hole.key(number);
    let last = Key {
        minor: u64::MAX,
        ..first
    };
    for (key, _) in tx.reserved_counts(first..=last)? {
        tx.count_reserved(key, 0)?;
    }
    Ok(())
}

/// Whether every block in `range` can be written however full the volume is.
pub(crate) fn covers(tx: &Trees, inode: &Inode, range: &Range<u64>) -> Result<bool> {
    let mut promised = reserved_in(tx, inode, range)?;
    promised.retain(|run| tx.is_promised(run.backing));
    Ok(promised.iter().map(Run::count).sum::<u64>() == range.end - range.start)
}

/// How many of the holes in `range` are reserved.
pub(crate) fn holes_in(tx: &Trees, inode: &Inode, range: &Range<u64>) -> Result<u64> {
    let mut holes = reserved_in(tx, inode, range)?;
    holes.retain(|run| run.backing == Backing::Hole);
    Ok(holes.iter().map(Run::count).sum())
}

/// Brings the extents in `range` up to date with blocks that have just been written or punched.
pub(crate) fn refresh(tx: &mut Writer<'_>, number: InodeNumber, range: &Range<u64>) -> Result<()> {
    let inode = tx.live(number)?;
    let mut runs = Vec::new();
    for run in reserved_in(tx, &inode, range)? {
        observe(tx, inode.data, run.blocks, Sharing::Unknown, &mut runs)?;
    }
    if runs.is_empty() {
        return Ok(());
    }
    replace(tx, number, range, &runs)
}

fn warn_of_sharing(number: InodeNumber) {
    log::warn!(
        "a copy now shares the blocks of the preallocated inode {number}, and there is no room to set as much \
         aside again, so overwriting it can fail; free space, and run fallocate on it again"
    );
}

/// Sets space aside again for a file whose content has just become that of a clone, or the source of
/// one. If there is none to spare, the blocks that had none set aside are no longer reserved.
pub(crate) fn after_clone(tx: &mut Writer<'_>, number: InodeNumber) -> Result<()> {
    let inode = tx.live(number)?;
    if !has_any(&inode) {
        return Ok(());
    }

    let mut kept = extents(tx, &inode, &WHOLE_FILE)?;
    let unowed = kept.iter().filter(|run| !tx.is_owed(run.backing));
    if !tx.can_renew(unowed.map(Run::count).sum()) {
        warn_of_sharing(number);
        kept.retain(|run| tx.is_owed(run.backing));
    }

    let mut runs = Vec::new();
    for run in kept {
        observe(tx, inode.data, run.blocks, Sharing::All, &mut runs)?;
    }
    replace(tx, number, &WHOLE_FILE, &runs)
}

/// The reserved blocks in `range` that the live file may still have in common with `source`, which
/// is that file in a snapshot, and that a write would free once the snapshot is gone.
fn written_before(tx: &Trees, source: FileId, range: &Range<u64>) -> Result<Vec<Run>> {
    let Some(inode) = tx.find(FileId::live(source.inode))? else {
        return Ok(Vec::new());
    };
    read_ahead(tx, &inode, range)?;

    let mut runs = reserved_in(tx, &inode, range)?;
    runs.retain(|run| match run.backing {
        Backing::Written(epoch) => Some(epoch) <= source.snapshot,
        Backing::Hole | Backing::Loose => false,
    });
    Ok(runs)
}

/// Like [`Transaction::clone_from_snapshot`]. The clone outlives the snapshot, so the space that is
/// set aside for the same blocks of the live file must too. As in [`after_clone`], those that had
/// none are no longer reserved if there is none to spare.
pub(crate) fn clone_from_snapshot<'t, 'a>(
    tx: &'t mut Transaction<'a>,
    source: FileId,
    range: Range<u64>,
    target: InodeNumber,
    first: u64,
) -> Result<&'t mut Writer<'a>> {
    let shared = match written_before(tx, source, &range) {
        // The copy may be the way out of damage to the live file.
        Err(error) if error.is_unreadable() => Vec::new(),
        found => found?,
    };
    if !shared.is_empty() {
        tx.claim(source.inode)?;
    }

    let tx = tx.clone_from_snapshot(source, range, target, first)?;
    let mut has_released = false;
    for mut run in shared {
        if tx.is_owed(run.backing) || tx.can_renew(run.count()) {
            run.backing = Backing::Loose;
            add(tx, source.inode, &[run])?;
        } else {
            release(tx, source.inode, &run.blocks)?;
            has_released = true;
        }
    }
    if has_released {
        warn_of_sharing(source.inode);
    }
    Ok(tx)
}

/// Fits the extents that a reconstruction has restored to the new volume, which has its own epochs.
/// If they leave no room for the `missing_bytes` that are still to be loaded, they all go.
pub(crate) fn adopt(tx: &mut Transaction<'_>, missing_bytes: u64) -> Result<()> {
    tx.load_promises();
    let counts = tx.reserved_counts(Family::RESERVED.all())?;
    let mut numbers: Vec<InodeNumber> = counts
        .iter()
        .map(|(key, _)| InodeNumber(key.major))
        .collect();
    numbers.dedup();

    // The size of a missing file includes its holes, which the load does not fill.
    let mut unloaded_bytes = missing_bytes;
    for &number in &numbers {
        let inode = tx.live(number)?;
        if inode.attributes.has(Attributes::MISSING) {
            let whole_blocks = 0..inode.attributes.size_bytes / BLOCK_BYTES as u64;
            let hole_bytes = holes_in(tx, &inode, &whole_blocks)? * BLOCK_BYTES as u64;
            unloaded_bytes = unloaded_bytes.saturating_sub(hole_bytes);
        }
    }
    let fits = tx.is_affordable(Tier::Write, unloaded_bytes);
    if !fits && !numbers.is_empty() {
        log::warn!(
            "the volume is too full to keep the space that fallocate has set aside, so writes to preallocated \
             files can fail; free space, or run varvefs grow"
        );
    }

    for number in numbers {
        let tx = tx.reserve(Tier::Rescue, 0)?;
        let mut runs = take(tx, number)?;
        for run in &mut runs {
            if let Backing::Written(epoch) = &mut run.backing {
                *epoch = tx.current_epoch();
            }
        }
        if fits {
            add(tx, number, &runs)?;
        }
        tx.relieve()?;
    }
    Ok(())
}

/// Checks the extents of these inodes, and the registry's counts against them. Every record must
/// have passed its own check.
pub(crate) fn check(trees: &Trees, inodes: &[InodeNumber]) -> Result<Vec<Finding>> {
    let mut findings = Vec::new();
    // For each key of the account, the count that it has and the one that is due.
    let mut counts: BTreeMap<Key, (u64, u64)> = BTreeMap::new();
    for (key, recorded) in trees.reserved_counts(Family::RESERVED.all())? {
        counts.insert(key, (recorded, 0));
    }

    for &number in inodes {
        let inode = trees.live(number)?;
        if !has_any(&inode) {
            continue;
        }
        let has_content = matches!(inode.attributes.kind, FileKind::File | FileKind::Field);
        let mut previous_end = 0;
        EXTENT.scan(trees, &inode, |key, FileExtent { first, backing }| {
            let end = key.major;
            if !has_content || first < previous_end || first >= end || end > MAX_FILE_BLOCKS {
                findings.push(Finding::BadRecord { inode: number, key });
                return;
            }
            previous_end = end;
            counts.entry(backing.key(number)).or_default().1 += end - first;
        })?;
    }

    for (key, (recorded, found)) in counts {
        if recorded != found {
            findings.push(Finding::ReservedCount {
                inode: InodeNumber(key.major),
                key,
                recorded,
                found,
            });
        }
    }
    Ok(findings)
}
