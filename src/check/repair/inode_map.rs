//! Brings a pointer block of the inode map up to date, if the summaries gave an outdated version of it.
//!
//! A pointer block is written in every checkpoint in which it gets another child. So if a block of its own
//! epoch was written after it, and belongs in one of its slots, a later version of it pointed there.

use std::collections::BTreeMap;

use crate::Result;
use crate::blocks::Blocks;
use crate::format::{BlockId, Epoch, Identity, InodeNumber, Kind, POINTER_SLOTS};
use crate::tree::pointers::{self, span};

/// The block that was written last for each epoch, level and offset of the inode map.
#[derive(Default)]
pub(super) struct Latest(BTreeMap<(Epoch, u8, u64), Identity>);

fn is_in_map(identity: &Identity) -> bool {
    identity.place.owner.inode == InodeNumber::NONE && matches!(identity.kind, Kind::Pointers | Kind::Inodes)
}

impl Latest {
    pub fn note(&mut self, identity: Identity) {
        if is_in_map(&identity) {
            let Identity { birth, place, .. } = identity;
            let known = self.0.entry((birth, place.level, place.offset)).or_insert(identity);
            *known = if identity.stamp > known.stamp { identity } else { *known };
        }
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
            let later = self.0.get(&(birth, place.level - 1, offset)).filter(|child| child.stamp > stamp);
            if let Some(child) = later.and_then(|child| child.id)
                && node.slots[slot] != Some(child)
                && blocks.label(child).is_ok()
            {
                pointers::edit(blocks, id, place, |node| node.slots[slot] = Some(child))?;
            }
        }
        Ok(())
    }
}
