//! Drives the purge: empties the segments that hold dead purge-class bytes, and has them overwritten.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Reader, Transaction, Volume, redaction, rewrite, workers};
use crate::counts::count;
use crate::engine::log::Candidate;
use crate::engine::tree::room::{self, Tier};
use crate::format::{Family, InodeNumber, SegmentNumber};
use crate::{Error, Result};

/// Rounds in a row that may purge nothing, as when the cleaner must first make room.
const MAX_FRUITLESS_ROUNDS: usize = 8;

/// Which dead space a purge overwrites.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum PurgeScope {
    PurgeClass,
    All,
}

/// What a purge overwrites, and what it cannot reach yet because something still holds it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct PurgeReport {
    /// The space that is not live in the segments which it overwrites.
    pub dead_bytes: u64,
    /// What only snapshots hold.
    pub held_bytes: u64,
    /// Files that have no name, and are still open.
    pub open_files: u64,
}

pub(crate) fn report(tx: &Reader<'_>, scope: PurgeScope) -> Result<PurgeReport> {
    let log = tx.store().log();
    let mut dead_bytes = 0;
    for (segment, live_bytes) in log.space().fill() {
        if scope == PurgeScope::All || log.space().to_purge().contains(&segment) {
            let segment_bytes = log.geometry().segment_bytes;
            dead_bytes += u64::from(segment_bytes.saturating_sub(live_bytes.unwrap_or(0)));
        }
    }

    let held_bytes = match scope {
        PurgeScope::PurgeClass => held_bytes(tx)?,
        PurgeScope::All => {
            let (_, total_bytes) = tx.snapshot_bytes()?;
            total_bytes
        }
    };

    let registry = tx.store().live(InodeNumber::REGISTRY)?;
    let mut open_files = 0;
    for orphan in tx.keys(&registry, Family::ORPHAN)? {
        let Ok(inode) = tx.store().live(InodeNumber(orphan)) else {
            continue;
        };
        if scope == PurgeScope::All || tx.store().is_purge_class(&inode.attributes) {
            open_files += 1;
        }
    }
    Ok(PurgeReport {
        dead_bytes,
        held_bytes,
        open_files,
    })
}

/// Marks all dead space to be overwritten, durably, with all that has been removed so far.
pub(crate) fn condemn_all(volume: &Volume) -> Result<()> {
    volume.transact(|tx| tx.require_writable())?;
    while volume.step(|tx| room::collect_step(tx.store_mut()))? {}

    volume.transact(|tx| {
        // After an expunge, a clone's blocks can count as held by snapshots that no longer have them.
        let (catalog, blocks) = tx.store_mut().catalog_mut();
        let is_imprecise = catalog
            .get::<()>(blocks, Family::IMPRECISE.key(0))?
            .is_some();
        if is_imprecise && !catalog.snapshots().is_empty() {
            redaction::free_unreachable(tx)?;
        }

        // A node's old copy is dead only once the new one is written.
        tx.store_mut()
            .blocks_mut()
            .log_mut()
            .space_mut()
            .expect_purge_class();
        tx.reserve(Tier::Rescue, 0)?;
        tx.store_mut().checkpoint()?;
        tx.store_mut()
            .blocks_mut()
            .log_mut()
            .space_mut()
            .condemn_all_dead_space();
        tx.store_mut().checkpoint()
    })
}

/// Whether any segment waits to be overwritten, or any block to be made purge-class.
pub fn is_pending(tx: &Reader<'_>) -> Result<bool> {
    Ok(!tx.store().log().space().to_purge().is_empty() || rewrite::pending(tx)?.is_some())
}

/// The purge-class bytes that only snapshots hold.
pub fn held_bytes(tx: &Reader<'_>) -> Result<u64> {
    if !tx.store().log().space().has_purge_class() {
        return Ok(0);
    }

    let catalog = tx.store().catalog();
    let blocks = tx.store().blocks();
    let labels = blocks.labels_ref();
    let mut ids: Vec<_> = labels.closed().iter().map(|closed| closed.id).collect();
    catalog.dead_lists(blocks, |_, list| ids.extend(list.ids()))?;

    // Until the next sweep, a revived block is still on its old list, and may be on a new one too.
    ids.sort_unstable();
    ids.dedup();

    let mut held_bytes = 0;
    for id in ids {
        let Some(label) = labels.find(blocks.log(), id)? else {
            continue;
        };
        if label.purge_class
            && !label.is_open()
            && labels.epochs().is_live(&label)
            && let Some(location) = label.location
        {
            held_bytes += location.total_bytes();
        }
    }
    Ok(held_bytes)
}

/// Overwrites the condemned segments that are free. The writing happens outside the lock.
fn overwrite_free_segments(volume: &Volume, should_continue: &dyn Fn() -> bool) -> Result<()> {
    loop {
        let claim = volume.step(|tx| {
            tx.require_writable()?;
            Ok(tx.store_mut().blocks_mut().log_mut().claim_purge())
        })?;
        if !claim.run()? || !should_continue() {
            return Ok(());
        }
    }
}

/// Empties as many of the `waiting` segments as there is room for, and overwrites those that are then free.
fn round(
    volume: &Volume,
    waiting: &BTreeSet<SegmentNumber>,
    should_continue: &dyn Fn() -> bool,
) -> Result<()> {
    let victims = volume.transact(|tx| {
        tx.reserve(Tier::Rescue, 0)?;
        tx.store_mut()
            .or_stop(|store| store.blocks_mut().log_mut().leave_purgeable())?;
        let space = tx.store().log().space();
        let candidates = waiting
            .iter()
            .filter_map(|&segment| space.candidate(segment));
        Ok(candidates.collect::<Vec<Candidate>>())
    })?;
    workers::round(volume, victims)?;
    overwrite_free_segments(volume, should_continue)
}

/// Purges what is dead now, unless `should_continue` says to stop first. Returns how many segments
/// are left unpurged.
pub fn run(volume: &Volume, should_continue: &dyn Fn() -> bool) -> Result<usize> {
    rewrite::run(volume, should_continue)?;

    let collect_trash = |tx: &mut Transaction<'_>| {
        tx.require_writable()?;
        room::collect_step(tx.store_mut())
    };
    while volume.step(collect_trash)? && should_continue() {}

    // A node's old copy is dead only once the new one is written.
    let mut waiting = volume.transact(|tx| {
        tx.reserve(Tier::Rescue, 0)?;
        tx.store_mut().checkpoint()?;
        Ok(tx.store().log().space().to_purge().clone())
    })?;

    let mut fruitless = 0;
    while !waiting.is_empty() && fruitless < MAX_FRUITLESS_ROUNDS && should_continue() {
        round(volume, &waiting, should_continue)?;
        let before = waiting.len();
        volume.transact(|tx| {
            tx.store_mut().blocks_mut().log_mut().note_purged();
            waiting.retain(|segment| tx.store().log().space().to_purge().contains(segment));
            Ok(())
        })?;
        if waiting.len() < before {
            fruitless = 0;
        } else {
            fruitless += 1;
        }
    }

    volume.checkpoint()?;
    Ok(waiting.len())
}

/// Runs the purge to its end. Fails if a segment cannot be emptied.
pub fn finish(volume: &Volume) -> Result<()> {
    let has_work =
        volume.transact(|tx| Ok(tx.store().log().space().has_purge_class() || is_pending(tx)?))?;
    if !has_work || run(volume, &|| true)? == 0 {
        return Ok(());
    }

    // A damaged block pins its segment, but a standby or a backup may have it.
    if let Err(error) = volume.mend_stuck_segments() {
        log::warn!("cannot mend the damaged blocks that hold up a purge: {error}");
    }

    match run(volume, &|| true)? {
        0 => Ok(()),
        left => Err(Error::refused(
            libc::EIO,
            format!(
                "{} cannot be emptied for the purge; run varvefs scrub, and delete the damaged files",
                count(left, "segment")
            ),
        )),
    }
}

impl Reader<'_> {
    /// What a purge of this scope would overwrite.
    pub(crate) fn purge_report(&self, scope: PurgeScope) -> Result<PurgeReport> {
        report(self, scope)
    }

    /// Whether blocks from before a raise are still being moved to purge-class segments.
    pub(crate) fn is_rewriting(&self) -> Result<bool> {
        Ok(rewrite::pending(self)?.is_some())
    }

    /// The purge-class bytes that only snapshots hold.
    pub(crate) fn purge_held_bytes(&self) -> Result<u64> {
        held_bytes(self)
    }
}

impl Volume {
    /// Marks all dead space to be overwritten, durably, with all that has been removed so far.
    pub(crate) fn condemn_dead_space(&self) -> Result<()> {
        condemn_all(self)
    }

    /// Returns when all space that is marked to be overwritten has been.
    pub(crate) fn finish_purge(&self) -> Result<()> {
        finish(self)
    }
}
