//! Brings a pointer block of the inode map up to date, if the summaries gave an outdated version of it.
//!
//! A pointer block is written in every checkpoint in which it gets another child. So if a block of its own
//! epoch was written after it, and belongs in one of its slots, a later version of it pointed there.
//!
//! A block of inodes that has kept its label needs no summary: its lifetime tells which pointer blocks had it.
//! If it has lost both, the slot keeps a block of an earlier epoch, whose inodes may be outdated.

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use super::summaries;
use crate::Result;
use crate::blocks::Blocks;
use crate::format::{BlockId, Epoch, Identity, InodeNumber, Kind, Label, Node, POINTER_SLOTS};
use crate::tree::pointers::{self, span};

#[derive(Default)]
pub(super) struct Latest {
    /// The block that was written last for each epoch, level and offset of the inode map.
    written: BTreeMap<(Epoch, u8, u64), Identity>,
    /// For each leaf, the blocks of inodes that have kept their labels.
    labelled: BTreeMap<u64, Vec<(BlockId, Label)>>,
}

fn is_in_map(identity: &Identity) -> bool {
    identity.place.owner.inode == InodeNumber::NONE && matches!(identity.kind, Kind::Pointers | Kind::Inodes)
}

impl Latest {
    pub fn note(&mut self, identity: Identity) {
        if is_in_map(&identity) {
            let Identity { birth, place, .. } = identity;
            let known = self.written.entry((birth, place.level, place.offset)).or_insert(identity);
            *known = if identity.stamp > known.stamp { identity } else { *known };
        }
    }

    /// It must be called before any label is rebuilt.
    pub fn note_labels(&mut self, blocks: &mut Blocks) {
        for block in summaries::inode_blocks(blocks, &FxHashSet::default()) {
            self.labelled.entry(block.entry.identity.place.offset).or_default().push((block.id, block.label));
        }
    }

    /// The block that held a leaf at the end of an epoch, if the labels leave no doubt.
    fn holder(&self, leaf: u64, epoch: Epoch) -> Option<BlockId> {
        let lived = |label: &Label| label.birth <= epoch && (label.is_open() || epoch < label.close);
        let mut holders = self.labelled.get(&leaf)?.iter().filter(|(_, label)| lived(label));
        holders.next().filter(|_| holders.next().is_none()).map(|holder| holder.0)
    }

    /// `parent` is the version of block `id` that its rebuilt label points at.
    pub fn update(&self, blocks: &mut Blocks, id: BlockId, parent: &Identity) -> Result<()> {
        let Identity { birth, place, stamp, .. } = *parent;
        if !is_in_map(parent) || parent.kind != Kind::Pointers {
            return Ok(());
        }
        let Ok(node) = pointers::read(blocks, id, place.level).cloned() else { return Ok(()) };
        for slot in 0..POINTER_SLOTS {
            let offset = place.offset.wrapping_add(slot as u64 * span(place.level - 1));
            let later =
                self.written.get(&(birth, place.level - 1, offset)).filter(|child| child.stamp > stamp);
            let holder = self.holder(offset, birth).filter(|_| place.level == 1);
            if let Some(child) = holder.or(later.and_then(|child| child.id))
                && node.slots[slot] != Some(child)
                && blocks.label(child).is_ok()
            {
                pointers::edit(blocks, id, place, |node| node.slots[slot] = Some(child))?;
            }
        }
        Ok(())
    }
}

/// The children of an earlier epoch in pointer blocks whose labels were rebuilt. Each may have been replaced.
#[derive(Default)]
pub(super) struct Inherited {
    /// Their own labels tell that they were.
    replaced: Vec<BlockId>,
    /// Their labels were rebuilt too, and tell nothing. Each comes with its parent.
    unknown: Vec<(BlockId, BlockId)>,
}

impl Inherited {
    /// It must be called before the lifetimes in the labels are worked out again.
    pub fn note(
        &mut self,
        blocks: &mut Blocks,
        id: BlockId,
        parent: &Identity,
        is_rebuilt: impl Fn(BlockId) -> bool,
    ) {
        if !is_in_map(parent) || parent.kind != Kind::Pointers {
            return;
        }
        for child in blocks.node(id).map(|node| node.children()).unwrap_or_default() {
            match blocks.label(child) {
                Ok(label) if label.birth >= parent.birth => {}
                Ok(_) if is_rebuilt(child) => self.unknown.push((child, id)),
                Ok(label) if !label.is_open() && label.close <= parent.birth => self.replaced.push(child),
                _ => {}
            }
        }
    }

    /// Adds the blocks of inodes that a suspect may hold in place of newer ones.
    pub fn extend(self, blocks: &mut Blocks, suspects: &mut FxHashSet<BlockId>) {
        let mut pending = self.replaced;
        pending
            .extend(self.unknown.iter().filter(|(_, parent)| suspects.contains(parent)).map(|pair| pair.0));
        let mut seen = FxHashSet::default();
        while let Some(id) = pending.pop() {
            if seen.insert(id)
                && let Ok(Node::Pointers(node)) = blocks.node(id)
            {
                pending.extend(node.occupied().map(|(_, child)| child));
            }
        }
        suspects.extend(seen);
    }
}
