//! Enters directories under new names in one state of an index, which snapshots may hold.
//!
//! A name's place in the index follows from the name, and the node there may belong to other states
//! of the directory too. So the nodes that change are copied, and get the lifetime of that state.

use crate::Result;
use crate::engine::blocks::Blocks;
use crate::engine::tree::index::{self, Index};
use crate::format::{
    BlockId, Epoch, Family, IndexNode, Key, Kind, Label, NameHasher, Named, Node, Owner, Place,
    Record, Target, encode,
};

/// An index that must name some kept directories again.
pub(crate) struct Renaming {
    pub owner: Owner,
    pub directories: Vec<Target>,
    /// The blocks of inodes that point at the index, with their places.
    pub inode_blocks: Vec<(BlockId, Place)>,
}

/// Copies the nodes of an index on the way to a key.
struct PathCopier {
    owner: Owner,
    /// The nodes from this id on are copies already.
    first_copy: BlockId,
    /// Whether the live tree has this state of the index, and so lets go of the originals.
    is_live: bool,
}

impl Renaming {
    /// Enters each directory as `expunged-` and its number, and points the inodes at the new root.
    pub(super) fn apply(
        &self,
        blocks: &mut Blocks,
        root: BlockId,
        hasher: NameHasher,
    ) -> Result<()> {
        let lifetime = self.lifetime(blocks)?;
        let owner = Owner {
            purge_class: blocks.label(root)?.purge_class,
            ..self.owner
        };
        let copier = PathCopier {
            owner,
            first_copy: blocks.labels_ref().next_block(),
            is_live: lifetime.is_open(),
        };

        let mut new_root = root;
        for &target in &self.directories {
            let record = new_entry(blocks, new_root, target, hasher)?;
            // The copies are of the current epoch for now, so the index changes them in place.
            let mut index = Index {
                root: Some(copier.copy(blocks, new_root, record.key)?),
                kind: Kind::Index,
                owner,
            };
            index.put(blocks, record)?;
            new_root = index.root.expect("the index has a record");
        }

        let mut id = copier.first_copy;
        while id < blocks.labels_ref().next_block() {
            blocks.set_label(id, lifetime)?;
            blocks.write_node(id)?;
            if !lifetime.is_open() {
                let written = blocks.label(id)?;
                let (labels, _) = blocks.labels();
                labels.note_closed(id, &written);
            }
            id = id.plus(1);
        }

        for &(id, place) in &self.inode_blocks {
            blocks.edit(id, place, |node| node.substitute(root, new_root))?;
        }
        Ok(())
    }

    /// The label for a new node that lives as long as the blocks of inodes together.
    fn lifetime(&self, blocks: &Blocks) -> Result<Label> {
        let mut birth = blocks.epochs().current;
        let mut close = Epoch::NONE;
        let mut is_open = false;
        for &(id, _) in &self.inode_blocks {
            let label = blocks.label(id)?;
            birth = birth.min(label.birth);
            close = close.max(label.close);
            is_open |= label.is_open();
        }

        let open = Label::open(Kind::Index, birth);
        if is_open {
            return Ok(open);
        }
        Ok(Label {
            shares: 0,
            close,
            copied: true,
            ..open
        })
    }
}

/// An entry for a directory, under a name that the index does not have yet.
fn new_entry(blocks: &Blocks, root: BlockId, target: Target, hasher: NameHasher) -> Result<Record> {
    let mut name = format!("expunged-{}", target.inode).into_bytes();
    loop {
        let positions = hasher.positions(&name);
        let key = Family::ENTRY.key(*positions.start());
        let keys = key..=Family::ENTRY.key(*positions.end());
        if index::collect(blocks, Some(root), keys, 1)?.is_empty() {
            let value = encode(&Named {
                name: &name,
                value: target,
            });
            return Ok(Record {
                key,
                value: value.into(),
            });
        }
        name.push(b'_');
    }
}

impl PathCopier {
    /// Copies the nodes from `id` down to the leaf that covers `key`, and returns the copy of `id`.
    fn copy(&self, blocks: &mut Blocks, id: BlockId, key: Key) -> Result<BlockId> {
        let node = index::read(blocks, id, None)?.clone();
        let place = self.owner.at(node.level(), 0);
        let mut next = None;
        if let IndexNode::Branch { children, .. } = &node {
            let position = children[1..].partition_point(|&(first, _)| first <= key);
            next = Some(children[position].1);
        }

        let mut copy = id;
        if id < self.first_copy {
            copy = self.copy_node(blocks, id, place, Node::Index(node))?;
        }
        if let Some(child) = next {
            let child_copy = self.copy(blocks, child, key)?;
            blocks.edit(copy, place, |node| node.substitute(child, child_copy))?;
        }
        Ok(copy)
    }

    fn copy_node(
        &self,
        blocks: &mut Blocks,
        id: BlockId,
        place: Place,
        node: Node,
    ) -> Result<BlockId> {
        // A child may now have two parents of one epoch, which only a cloned block may.
        for child in node.children() {
            let cloned = Label {
                cloned: true,
                ..blocks.label(child)?
            };
            blocks.set_label(child, cloned)?;
        }

        if self.is_live {
            let copied = Label {
                copied: true,
                ..blocks.label(id)?
            };
            blocks.set_label(id, copied)?;
            blocks.unlink(id)?;
        }
        blocks.create(Kind::Index, place, node)
    }
}
