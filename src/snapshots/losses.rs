//! What is lost with a snapshot or in a rollback, and whether the caller is cleared for all of it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::diff;
use super::inode_set::InodeSet;
use crate::engine::{FileId, Reader, Volume, inode_number};
use crate::format::{BlockId, Checksum, Epoch, Inode, InodeNumber, Profile, encode};
use crate::fs::audit::Amount;
use crate::fs::{access, profiles};
use crate::{Error, Result};

/// Blocks of inodes that are compared under one hold of the lock.
const LEAVES_PER_STEP: usize = 4;

/// A tree that goes, and the trees that stay and may have the same files. `None` is the live tree.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Comparison {
    doomed: Option<Epoch>,
    staying: Vec<Option<Epoch>>,
}

/// The trees that a command destroys.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Losses(Vec<Comparison>);

impl Losses {
    /// Of deleting some snapshots. Each is compared with the nearest trees that stay, before and after it.
    pub fn of_deleting(tx: &Reader<'_>, doomed: &BTreeSet<Epoch>) -> Self {
        let mut staying = BTreeSet::new();
        for (epoch, snapshot) in tx.snapshots() {
            if !doomed.contains(epoch) && !snapshot.is_transient() {
                staying.insert(*epoch);
            }
        }

        let mut comparisons = Vec::new();
        for &epoch in doomed {
            let mut neighbours = vec![staying.range(epoch..).next().copied()];
            if let Some(&earlier) = staying.range(..epoch).next_back() {
                neighbours.push(Some(earlier));
            }
            comparisons.push(Comparison {
                doomed: Some(epoch),
                staying: neighbours,
            });
        }
        Self(comparisons)
    }

    /// Of a rollback, which destroys the live tree and every snapshot after `target`.
    pub fn of_rollback(tx: &Reader<'_>, target: Epoch) -> Self {
        let later = tx.snapshots().range(target.next()..);
        let trees = later.map(|(&epoch, _)| Some(epoch)).chain([None]);

        let mut comparisons = Vec::new();
        for doomed in trees {
            comparisons.push(Comparison {
                doomed,
                staying: vec![Some(target)],
            });
        }
        Self(comparisons)
    }

    /// The files and directories of which some state is lost. Fails unless the caller is cleared for each.
    fn files(&self, volume: &Volume) -> Result<InodeSet> {
        let is_fully_cleared =
            volume.read_with(|tx| Ok(profiles::may_read(tx.clearance(), Profile::HIGHEST)))?;
        let mut lost = InodeSet::default();

        for comparison in &self.0 {
            let mut next_leaf = Some(0);
            while let Some(from) = next_leaf {
                volume.check_cancelled()?;
                next_leaf = match volume.read_with(|tx| comparison.step(tx, from, &mut lost)) {
                    Ok(next_leaf) => next_leaf,
                    // Damage makes the count too low, but must not keep a snapshot from being deleted.
                    Err(_) if is_fully_cleared => None,
                    Err(error) => return Err(error),
                };
            }
        }
        Ok(lost)
    }
}

fn inode_block(tx: &Reader<'_>, tree: Option<Epoch>, leaf: u64) -> Result<Option<BlockId>> {
    let map = tx.inode_map(tree)?;
    tx.block_at(map, 0, leaf)
}

impl Comparison {
    /// Compares a few blocks of inodes, from leaf `from` of the inode map on. Returns where to go on.
    fn step(&self, tx: &Reader<'_>, mut from: u64, lost: &mut InodeSet) -> Result<Option<u64>> {
        tx.report_progress(
            "comparing",
            inode_number(from, 0).0,
            tx.roots().next_inode.0,
        );
        let map = tx.inode_map(self.doomed)?;
        for _ in 0..LEAVES_PER_STEP {
            let Some(leaf) = tx.next_leaf(map, from)? else {
                return Ok(None);
            };
            self.compare_leaf(tx, leaf, lost)?;
            from = leaf + 1;
        }
        Ok(Some(from))
    }

    fn compare_leaf(&self, tx: &Reader<'_>, leaf: u64, lost: &mut InodeSet) -> Result<()> {
        let Some(block) = inode_block(tx, self.doomed, leaf)? else {
            return Ok(());
        };
        for &tree in &self.staying {
            if inode_block(tx, tree, leaf)? == Some(block) {
                return Ok(());
            }
        }

        let slots = *tx.inode_block(block)?;
        for (slot, inode) in slots.into_iter().enumerate() {
            let Some(inode) = inode else { continue };
            let number = inode_number(leaf, slot);
            if inode.attributes.links == 0 || self.stays(tx, number, inode)? {
                continue;
            }

            let file = FileId {
                snapshot: self.doomed,
                ..FileId::live(number)
            };
            let profile = access::full_guard(tx, file)?;
            if !profiles::may_read(tx.clearance(), profile) {
                return Err(access::refusal(tx, "destroy", file, profile));
            }
            if inode.attributes.kind.can_be_named() {
                lost.insert(number);
            }
        }
        Ok(())
    }

    /// Whether a tree that stays has the inode in the same state.
    fn stays(&self, tx: &Reader<'_>, number: InodeNumber, inode: Inode) -> Result<bool> {
        for &snapshot in &self.staying {
            let Some(other) = tx.find(FileId {
                snapshot,
                ..FileId::live(number)
            })?
            else {
                continue;
            };
            if other.attributes.links > 0 && !diff::is_modified(inode, other) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// What deleting some snapshots destroys.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Deletion {
    /// The bytes are the space that only those snapshots hold.
    pub amount: Amount,
    /// It differs if other snapshots would go, or other files would be lost with them.
    pub fingerprint: u64,
}

impl Deletion {
    /// Fails if a listing was made, and had another fingerprint.
    pub(super) fn require_listed(&self, listed: Option<u64>) -> Result<()> {
        if listed.is_some_and(|fingerprint| fingerprint != self.fingerprint) {
            return Err(Error::refused(
                libc::EAGAIN,
                "what would be lost has changed since it was listed, so nothing was deleted; run the command again",
            ));
        }
        Ok(())
    }
}

/// What deleting these snapshots destroys.
pub(super) fn measure_deletion(
    volume: &Volume,
    doomed: &BTreeSet<Epoch>,
) -> Result<(Losses, Deletion)> {
    let losses = volume.read_with(|tx| Ok(Losses::of_deleting(tx, doomed)))?;
    let files = losses.files(volume)?;
    // Damage makes the sum too low, but must not keep a snapshot from being deleted.
    let bytes = volume.held_space()?.bytes_held_only_by(doomed);

    let amount = Amount {
        files: files.count(),
        bytes,
    };
    let fingerprint = Checksum::of(&encode(&(doomed, &files))).0;
    Ok((
        losses,
        Deletion {
            amount,
            fingerprint,
        },
    ))
}

/// What a rollback to `target` destroys. The bytes are the content that was written after that snapshot.
pub(super) fn measure_rollback(volume: &Volume, target: Epoch) -> Result<Amount> {
    let losses = volume.read_with(|tx| Ok(Losses::of_rollback(tx, target)))?;
    let files = losses.files(volume)?.count();

    let bytes = volume.read_with(|tx| tx.data_bytes_since(target))?;
    Ok(Amount { files, bytes })
}
