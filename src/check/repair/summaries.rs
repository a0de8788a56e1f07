//! Reads the log by its summaries alone, for what the tables and the trees no longer tell.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::blocks::Blocks;
use crate::check::{Progress, accounts};
use crate::format::{
    BlockId, Entry, INODE_SLOTS, Identity, InodeNumber, Kind, Label, Owner, SegmentNumber, Stamp,
};
use crate::segments::{Reader, Run, SegmentImage};
use crate::tree::inodes;

/// How many segments past one that has a run are read in full, in case they have lost their first.
const LOOK_AHEAD_SEGMENTS: u32 = 4;

/// The segments that have a run. Free ones are taken lowest first, so each lies soon after another.
pub(super) fn written_segments(reader: &Reader) -> Vec<SegmentNumber> {
    let (geometry, mut last) = (reader.geometry(), 0);
    let mut segments = Vec::new();
    for segment in geometry.segments().map(SegmentNumber) {
        let has_runs = |segment| !reader.segment(segment, None).runs().is_empty();
        if !matches!(reader.header(geometry.start_of(segment)), Ok(None))
            || segment.0 <= last + LOOK_AHEAD_SEGMENTS && has_runs(segment)
        {
            // The same for those before it, after a stretch that was handed back to the host.
            let unread = (last + LOOK_AHEAD_SEGMENTS + 1..segment.0).rev().map(SegmentNumber);
            let mut gap = 0;
            segments.extend(unread.take_while(|&earlier| {
                gap = if has_runs(earlier) { 0 } else { gap + 1 };
                gap <= LOOK_AHEAD_SEGMENTS
            }));
            segments.push(segment);
            last = segment.0;
        }
    }
    segments.sort_unstable();
    segments
}

pub(super) fn occupied_segments(blocks: &Blocks) -> Vec<SegmentNumber> {
    blocks.log().space().fill().filter_map(|(segment, live)| live.map(|_| segment)).collect()
}

/// Finds the purge-class segments by their marks, and has them all purged.
pub(super) fn condemn_secret_segments(blocks: &mut Blocks) {
    let reader = blocks.log().reader().clone();
    for segment in written_segments(&reader) {
        let space = blocks.log_mut().space_mut();
        space.raise_high_water(segment.0 + 1);
        let first = reader.header(reader.geometry().start_of(segment)).ok().flatten();
        if first.map_or_else(
            || reader.segment(segment, None).runs().iter().any(|run| run.header.is_secret),
            |header| header.is_secret,
        ) {
            space.condemn(segment);
        }
    }
}

pub(super) fn scan(
    reader: &Reader,
    segments: &[SegmentNumber],
    progress: Progress<'_>,
    mut visit: impl FnMut(&SegmentImage, Vec<Run>),
) {
    let mut spare = None;
    for (done, &segment) in segments.iter().enumerate() {
        progress("summaries", done as u64, segments.len() as u64);
        let image = reader.segment(segment, spare.take());
        visit(&image, image.runs());
        spare = Some(image);
    }
}

/// A block that has a label, with what its summary says of it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Labelled {
    pub id: BlockId,
    pub label: Label,
    pub entry: Entry,
}

/// The labelled blocks of some owners, each owner's oldest first.
pub(super) fn blocks_of(
    blocks: &mut Blocks,
    owners: &FxHashSet<InodeNumber>,
    progress: Progress<'_>,
) -> FxHashMap<InodeNumber, Vec<Labelled>> {
    let mut found: FxHashMap<InodeNumber, Vec<Labelled>> = FxHashMap::default();
    let reader = blocks.log().reader().clone();
    scan(&reader, &occupied_segments(blocks), progress, |_, runs| {
        for entry in runs
            .into_iter()
            .flat_map(|run| run.entries)
            .filter(|entry| owners.contains(&entry.identity.place.owner.inode))
        {
            let (labels, log) = blocks.labels();
            if let Ok(Some((id, label))) = labels.pointing_at(log, &entry) {
                found.entry(entry.identity.place.owner.inode).or_default().push(Labelled {
                    id,
                    label,
                    entry,
                });
            }
        }
    });
    if owners.contains(&InodeNumber::NONE) {
        let placed = found.entry(InodeNumber::NONE).or_default();
        let inferred = place_inode_blocks(blocks, &placed.iter().map(|block| block.id).collect(), progress);
        placed.extend(inferred);
    }
    for list in found.values_mut() {
        list.sort_unstable_by_key(|block| (block.label.birth, block.entry.identity.stamp, block.id));
        list.dedup_by_key(|block| block.id);
    }
    found
}

/// Finds the place of each block of inodes that has a label and no summary. Its inodes own their blocks, and the
/// summaries of those give their numbers. A clone's give another, so most of them must agree.
fn place_inode_blocks(
    blocks: &mut Blocks,
    placed: &FxHashSet<BlockId>,
    progress: Progress<'_>,
) -> Vec<Labelled> {
    let (mut unplaced, mut parents) = (Vec::new(), FxHashMap::<BlockId, Vec<(usize, usize)>>::default());
    let _ = accounts::each_label(blocks, &[], |blocks, id, label| {
        if label.kind == Kind::Inodes
            && !placed.contains(&id)
            && let Ok(slots) = inodes::read(blocks, id)
        {
            for (slot, inode) in
                slots.iter().enumerate().filter_map(|(slot, inode)| Some((slot, inode.as_ref()?)))
            {
                [inode.data.id, inode.index]
                    .into_iter()
                    .flatten()
                    .for_each(|child| parents.entry(child).or_default().push((unplaced.len(), slot)));
            }
            unplaced.push((id, label, BTreeMap::<u64, usize>::new()));
        }
        Ok(())
    });
    let (reader, segments) = (
        blocks.log().reader().clone(),
        if parents.is_empty() { Vec::new() } else { occupied_segments(blocks) },
    );
    scan(&reader, &segments, progress, |_, runs| {
        for Entry { identity, .. } in runs.into_iter().flat_map(|run| run.entries) {
            let owner = identity.place.owner.inode.0;
            let voters = identity.id.and_then(|id| parents.remove(&id)).unwrap_or_default();
            for (block, _) in voters.into_iter().filter(|&(_, slot)| slot == owner as usize % INODE_SLOTS) {
                *unplaced[block].2.entry(owner / INODE_SLOTS as u64).or_default() += 1;
            }
        }
    });
    let place = |(id, label, votes): (BlockId, Label, BTreeMap<u64, usize>)| {
        let (&leaf, _) = votes.iter().find(|&(_, &count)| 2 * count > votes.values().sum())?;
        let identity = Identity {
            id: Some(id),
            kind: Kind::Inodes,
            place: Owner::NONE.at(0, leaf),
            birth: label.birth,
            stamp: Stamp(0),
        };
        Some(Labelled { id, label, entry: Entry { identity, location: label.location? } })
    };
    unplaced.into_iter().filter_map(place).collect()
}
