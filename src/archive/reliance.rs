//! Tells a place which files the volume has only in dumps, so that a prune needs no volume to keep them.
//!
//! The snapshots count too, though no backup has them. Their inode maps are compared with one another,
//! so a backup of a volume without missing files reads only what is new.

use std::collections::BTreeMap;

use super::Archive;
use super::dumps::{PinKind, Source, Writer};
use crate::engine::{Reader, inode_number, pointer_span};
use crate::format::{BlockId, Epoch, MissingFile, Reliance, Sort, encode};
use crate::fs::traps;
use crate::{Error, Result};

const FILES_PER_LIST: usize = 1024;

/// The search for the missing files in all trees.
pub(super) struct Search<'a> {
    archive: Archive<'a>,
    /// The files by their numbers and their encodings, since many trees have the same.
    found: BTreeMap<(u64, Vec<u8>), MissingFile>,
}

/// One tree, and another whose missing files are known.
#[derive(Clone, Copy)]
struct Pair {
    tree: Epoch,
    known: Option<Epoch>,
}

impl Pair {
    /// The block at a place in the tree's inode map, unless the other tree has the same there.
    fn own_block(self, tx: &Reader<'_>, level: u8, leaf: u64) -> Result<Option<BlockId>> {
        let block_in = |epoch| tx.block_at(tx.inode_map(Some(epoch))?, level, leaf);
        let block = block_in(self.tree)?;
        match self.known {
            Some(known) if block_in(known)? == block => Ok(None),
            _ => Ok(block),
        }
    }
}

/// The snapshots that users have, oldest first.
pub(super) fn snapshots(tx: &Reader<'_>) -> Vec<Epoch> {
    let lasting = tx.snapshots().iter().filter(|(_, own)| !own.is_transient());
    lasting.map(|(&epoch, _)| epoch).collect()
}

/// The epoch up to which a backup shows that no tree had a missing file.
fn epoch_without_missing(base: Option<&Source>) -> Option<Epoch> {
    let reliance = base?.segment().supplement().reliance.as_ref()?;
    reliance.lists.is_empty().then_some(reliance.epoch)
}

impl<'a> Search<'a> {
    /// Looks through the snapshots for what `moment` does not have in the same way. It fails if one is
    /// deleted meanwhile, since its files may have been restored first.
    pub fn in_snapshots(
        archive: Archive<'a>,
        moment: Epoch,
        snapshots: &[Epoch],
        base: Option<&Source>,
    ) -> Result<Self> {
        let mut search = Self {
            archive,
            found: BTreeMap::new(),
        };
        let settled = epoch_without_missing(base);
        let mut known = moment;
        for &tree in snapshots.iter().rev() {
            if Some(tree) > settled {
                search.add_tree(tree, Some(known))?;
                known = tree;
            }
        }
        Ok(search)
    }

    fn add_tree(&mut self, tree: Epoch, known: Option<Epoch>) -> Result<()> {
        let pair = Pair { tree, known };
        let height = self.archive.read(|tx| tx.inode_map(Some(tree)))?.height;
        let mut pending = vec![(height, 0)];
        while let Some((level, first_leaf)) = pending.pop() {
            self.archive.read(|tx| {
                let Some(block) = pair.own_block(tx, level, first_leaf)? else {
                    return Ok(());
                };
                if level == 0 {
                    return self.add_leaf(tx, block, first_leaf);
                }
                for (slot, _) in tx.pointer_block(block, level)?.occupied() {
                    let child_leaf = first_leaf + slot as u64 * pointer_span(level - 1);
                    pending.push((level - 1, child_leaf));
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    fn add_leaf(&mut self, tx: &Reader<'_>, block: BlockId, leaf: u64) -> Result<()> {
        let slots = *tx.inode_block(block)?;
        for (slot, inode) in slots.iter().enumerate() {
            if let Some(inode) = inode
                && let Some(trap) = traps::get(tx, inode)?
            {
                let file = MissingFile::new(inode_number(leaf, slot), &inode.attributes, trap);
                self.found.insert((file.inode.0, encode(&file)), file);
            }
        }
        Ok(())
    }

    /// Adds the missing files of `moment`, and writes the lists that the base does not have.
    /// `has_met_missing` says whether the backup has met one in what differs from the base.
    pub fn write(
        mut self,
        moment: Epoch,
        has_met_missing: bool,
        base: Option<&Source>,
        writer: &mut Writer,
    ) -> Result<Reliance> {
        let is_known = base.is_none() || epoch_without_missing(base).is_some();
        if has_met_missing || !is_known {
            self.add_tree(moment, None)?;
        }

        let earlier = base.and_then(|base| base.segment().supplement().reliance.as_ref());
        let files: Vec<MissingFile> = self.found.into_values().collect();
        let mut lists = Vec::new();
        for (position, list) in files.chunks(FILES_PER_LIST).enumerate() {
            let bytes = encode(list);
            let same = earlier
                .and_then(|earlier| earlier.lists.get(position).copied())
                .zip(base)
                .filter(|&(object, base)| base.bytes(object).is_ok_and(|own| *own == *bytes));
            lists.push(match same {
                Some((object, _)) => object,
                None => writer.put_bytes(Sort::Metadata, &bytes)?,
            });
        }
        Ok(Reliance {
            epoch: moment,
            lists,
        })
    }
}

/// Lets a backup go on without its list. A prune then keeps all content until the next backup.
pub(super) fn or_unknown<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(error @ (Error::Cancelled | Error::Stopped)) => Err(error),
        Err(error) => {
            log::warn!(
                "a prune will free nothing until the next backup, since this one cannot list the files that \
                 are only in dumps: {error}"
            );
            Ok(None)
        }
    }
}

/// Whether any tree has a missing file. It says yes if the trees changed during the search.
fn may_have_missing(archive: Archive<'_>) -> Result<bool> {
    let state = || {
        archive
            .volume
            .transact_beside_job(|tx| Ok((snapshots(tx), tx.change_count())))
    };
    let before = state()?;

    let mut search = Search {
        archive,
        found: BTreeMap::new(),
    };
    let mut known = None;
    for &tree in &before.0 {
        search.add_tree(tree, known)?;
        known = Some(tree);
    }
    let mut from = Some(0);
    while let Some(first) = from {
        from = archive.read(|tx| {
            let map = tx.inode_map(None)?;
            let Some(leaf) = tx.next_leaf(map, first)? else {
                return Ok(None);
            };
            if let Some(block) = tx.block_at(map, 0, leaf)? {
                search.add_leaf(tx, block, leaf)?;
            }
            Ok(Some(leaf.max(first) + 1))
        })?;
    }

    // A trap that was cloned meanwhile may have moved behind the search.
    Ok(!search.found.is_empty() || state()? != before)
}

/// Removes the pin of a reconstructed volume if it needs no dumps any more. Otherwise that is left to
/// its next backup.
pub(super) fn release_reconstruction(archive: Archive<'_>) -> Result<()> {
    match may_have_missing(archive) {
        Err(Error::Cancelled) => return Err(Error::Cancelled),
        Ok(true) | Err(_) => return Ok(()),
        Ok(false) => {}
    }
    archive.volume.sync()?;

    let volume = archive.superblock()?.volume_id;
    for dumps in archive.volume.loader().places().into_iter().flatten() {
        dumps.unpin(volume, |pin| pin.kind == PinKind::Reconstructed);
    }
    Ok(())
}
