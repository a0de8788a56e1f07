//! Reads the log by its summaries alone, for what the tables and the trees no longer tell.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::blocks::Blocks;
use crate::check::Progress;
use crate::format::{BlockId, Entry, InodeNumber, Label, SegmentNumber};
use crate::segments::{Reader, Run, SegmentImage};

/// The segments that start with a run, and their neighbours, whose first run may be the damaged one.
pub(super) fn written_segments(reader: &Reader) -> Vec<SegmentNumber> {
    let geometry = reader.geometry();
    let starts_with_run =
        |&segment: &u32| !matches!(reader.header(geometry.start_of(SegmentNumber(segment))), Ok(None));
    let around = geometry
        .segments()
        .filter(starts_with_run)
        .flat_map(|segment| segment.saturating_sub(4)..segment + 5);
    let mut segments: Vec<SegmentNumber> = around
        .chain(1..5)
        .filter(|segment| geometry.segments().contains(segment))
        .map(SegmentNumber)
        .collect();
    segments.sort_unstable();
    segments.dedup();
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
        if matches!(reader.header(reader.geometry().start_of(segment)), Ok(Some(header)) if header.is_secret)
        {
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
    for list in found.values_mut() {
        list.sort_unstable_by_key(|block| (block.label.birth, block.entry.identity.stamp, block.id));
        list.dedup_by_key(|block| block.id);
    }
    found
}
