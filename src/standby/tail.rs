//! Recovery at level 1: fetches the runs that reached the standby before a crash, and not this
//! disk.
//!
//! Each goes to the place where the crashed mount was writing it, so this can be cut off and done
//! again.

use std::collections::BTreeMap;

use super::session::{Session, out_of_turn};
use crate::engine::{CheckpointView, SegmentReader as Reader};
use crate::format::{
    Address, Checkpoint, Checksum, Entry, Era, Geometry, Order, PAGE_BYTES, Reply, RunHeader, Seal,
    SegmentNumber, Superblock,
};
use crate::{Error, Result};

const CACHE_BYTES: usize = 1 << 20;

/// Where the whole runs of the checkpoint's era that follow `start` end, unless they fill the
/// segment.
fn first_gap(reader: &Reader, checkpoint: &Checkpoint, start: Address) -> Option<Address> {
    let geometry = reader.geometry();
    if !matches!(reader.header(start), Ok(Some(header)) if header.era == checkpoint.era()) {
        return Some(start);
    }

    let mut end = start;
    let image = reader.segment(geometry.segment_of(start), None);
    for run in image.runs() {
        let is_next = run.header.position.address == end && run.header.era == checkpoint.era();
        let is_whole = |entry: &Entry| image.verified(entry.location).is_some();
        if is_next && run.entries.iter().all(is_whole) {
            end = Address(end.0 + run.stride_bytes as u64);
        }
    }
    (geometry.segment_of(end) == image.segment).then_some(end)
}

/// The first gap in each place where the crashed mount may have been writing commits.
fn gaps(view: &CheckpointView, checkpoint: &Checkpoint) -> Vec<Address> {
    view.commit_starts()
        .into_iter()
        .filter_map(|start| first_gap(view.reader(), checkpoint, start))
        .collect()
}

/// Whether the summary of a fetched run is whole, and every block in it matches its checksum.
fn is_whole_run(header: &RunHeader, seal: &Seal, run: &[u8]) -> bool {
    let Some(entries) = header.entries(seal, run) else {
        return false;
    };

    entries.iter().all(|Entry { location, .. }| {
        let start = (location.address.0 - header.position.address.0) as usize;
        let stored = run.get(start..start + location.length_bytes as usize);
        stored.is_some_and(|stored| Checksum::of(stored) == location.checksum)
    })
}

fn unwritable(error: std::io::Error) -> Error {
    Error::device("write the latest changes that were fetched from the standby")(error)
}

/// The fetching of one tail.
struct Tail<'a> {
    session: &'a Session,
    seal: Seal,
    geometry: Geometry,
    era: Era,
    /// The most parity that can lie between two runs. Recovery needs none of it, and writes its own.
    max_parity_bytes: u64,
    /// For each segment that may have more runs, where the last known one ends.
    ends: BTreeMap<SegmentNumber, Address>,
    fetched_bytes: usize,
}

impl Tail<'_> {
    /// Asks for the runs that follow each of `starts`, and writes them.
    fn fetch(&mut self, starts: Vec<Address>) -> Result<()> {
        let era = self.era;
        self.session.send(&Order::Fetch { era, starts });
        while let Reply::Run(address, bytes) = self.session.reply()? {
            self.take_run(address, &bytes)?;
        }
        Ok(())
    }

    /// Whether a run at `address` can follow one that ends at `end`, with at most parity between.
    fn can_follow(&self, end: Address, address: Address) -> bool {
        let Some(gap_bytes) = address.0.checked_sub(end.0) else {
            return false;
        };
        let has_run_before = self.geometry.offset_of(end) > 0;
        gap_bytes == 0 || (has_run_before && gap_bytes <= self.max_parity_bytes)
    }

    fn take_run(&mut self, address: Address, bytes: &[u8]) -> Result<()> {
        // The standby is not trusted to choose where its bytes go.
        let geometry = self.geometry;
        let segment = geometry.segment_of(address);
        let end = *self.ends.get(&segment).ok_or_else(out_of_turn)?;
        let header = self.seal.header(bytes).ok_or_else(out_of_turn)?;
        let is_next = self.can_follow(end, address) && address.0.is_multiple_of(PAGE_BYTES as u64);
        let is_expected = header.era == self.era
            && header.position.address == address
            && header.run_bytes() == bytes.len();
        let fits = geometry.offset_of(address) + bytes.len() <= geometry.segment_bytes as usize;
        if !is_next || !is_expected || !fits {
            return Err(out_of_turn());
        }
        self.ends
            .insert(segment, Address(address.0 + bytes.len() as u64));

        // A run that the standby's own crash tore must not replace one that is whole here.
        let local = &self.session.mirror.local;
        if is_whole_run(&header, &self.seal, bytes) {
            local.write(address.0, bytes).map_err(unwritable)?;
            self.fetched_bytes += bytes.len();
        }
        // The mark of a purge-class segment comes before its content.
        if header.is_purge_class && geometry.offset_of(address) == 0 {
            local.flush().map_err(unwritable)?;
        }
        Ok(())
    }
}

/// Copies to the primary's device the runs after `checkpoint` that only the standby has.
pub(super) fn fetch(
    session: &mut Session,
    superblock: Superblock,
    checkpoint: &Checkpoint,
) -> Result<()> {
    let era = checkpoint.era();
    let standby_era = session.standing.as_ref().map(|standing| standing.era);
    if standby_era != Some(era) {
        return Ok(());
    }

    let local = session.mirror.local.clone();
    let seal = Seal::of(&superblock);
    let geometry = superblock.geometry;
    let view = CheckpointView::load(local.clone(), superblock, checkpoint, CACHE_BYTES)?;
    let starts = gaps(&view, checkpoint);
    let with_segment = |&start: &Address| (geometry.segment_of(start), start);
    let usable_bytes = view.reader().usable_segment_bytes();
    let mut tail = Tail {
        session,
        seal,
        geometry,
        era,
        max_parity_bytes: u64::from(geometry.segment_bytes) - usable_bytes as u64,
        ends: starts.iter().map(with_segment).collect(),
        fetched_bytes: 0,
    };

    // As after any crash, the checkpoint must be durable before a segment that it has freed is
    // written.
    local.flush().map_err(unwritable)?;
    tail.fetch(starts)?;

    let fetched_bytes = tail.fetched_bytes;
    log::info!("recovering at level 1: fetched {fetched_bytes} bytes from the standby");
    local.flush().map_err(unwritable)
}
