//! Names the paths and byte ranges, in every tree, that damaged blocks belong to.

use std::ops::Range;

use rustc_hash::FxHashSet;

use super::Loss;
use crate::Result;
use crate::engine::Trees;
use crate::engine::blocks::Blocks;
use crate::engine::paths::Paths;
use crate::engine::tree::pointers::{self, span};
use crate::engine::tree::{FileId, Store, index, inodes};
use crate::format::{
    Attributes, BLOCK_BYTES, BlockId, Epoch, INODE_SLOTS, Inode, InodeNumber, Key, TreeRoot,
};

/// Beyond this many in one file, the last range stands for all that follows.
const MAX_RANGES: usize = 1000;

/// A file, and its damaged bytes or `None` for its metadata.
type Found = (FileId, Option<Range<u64>>);

/// How much of each file a search reads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    /// Enough to find the files that a repair has guessed, which have no damaged block.
    Inodes,
    AllMetadata,
}

/// A search that goes a block of inodes at a time, so that a mounted volume stays in use.
pub(super) struct Search<'a> {
    unreadable: &'a FxHashSet<BlockId>,
    pub depth: Depth,
    /// Nodes with nothing damaged under them, which other trees share.
    sound: FxHashSet<BlockId>,
    /// Nodes with nothing readable under them.
    all_lost: FxHashSet<BlockId>,
    /// The trees that are still to be searched, from the last to the first. `None` is the live tree.
    trees: Vec<Option<Epoch>>,
    next_leaf: u64,
    /// What was found in the current tree: an inode, and its damaged bytes or `None` for its metadata.
    found: Vec<(InodeNumber, Option<Range<u64>>)>,
    pub losses: Vec<Loss>,
}

pub(super) fn find_all(store: &mut Store, unreadable: &FxHashSet<BlockId>) -> Result<Vec<Loss>> {
    let mut search = Search::new(store, unreadable);
    while let Some(found) = search.step(store) {
        search.name(store, found, &FxHashSet::default());
    }
    Ok(search.losses)
}

impl<'a> Search<'a> {
    pub fn new(store: &Store, unreadable: &'a FxHashSet<BlockId>) -> Self {
        let epochs = store.catalog().snapshots().keys();
        let mut trees: Vec<_> = epochs.rev().copied().map(Some).collect();
        trees.push(None);
        Self {
            unreadable,
            depth: Depth::AllMetadata,
            sound: FxHashSet::default(),
            all_lost: FxHashSet::default(),
            trees,
            next_leaf: 0,
            found: Vec::new(),
            losses: Vec::new(),
        }
    }

    /// Searches one block of inodes. At the end of a tree it returns what it found there, for
    /// [`Self::name`], and otherwise an empty list. Returns `None` when all trees are done.
    pub fn step(&mut self, store: &mut Store) -> Option<Vec<Found>> {
        let tree = *self.trees.last()?;
        let map = store.inode_map(tree).unwrap_or_default();
        let blocks = store.blocks_mut();
        match pointers::next_leaf(blocks, map, self.next_leaf) {
            Ok(Some(leaf)) if leaf >= self.next_leaf => {
                self.inode_block(blocks, map, leaf);
                self.next_leaf = leaf + 1;
                return Some(Vec::new());
            }
            Ok(_) => {}
            Err(_) => self.found.push((InodeNumber::ROOT, None)),
        }

        self.next_leaf = 0;
        self.trees.pop();
        let mut found = Vec::new();
        for (inode, bytes) in self.found.drain(..) {
            let file = FileId {
                snapshot: tree,
                ..FileId::live(inode)
            };
            found.push((file, bytes));
        }
        Some(found)
    }

    /// Turns what was found in one tree into losses. A `hidden` file gets its number in place of its path.
    pub fn name(&mut self, store: &mut Store, found: Vec<Found>, hidden: &FxHashSet<FileId>) {
        let tree = found.first().and_then(|found| found.0.snapshot);
        let mut paths = Paths::new(tree, found.iter().map(|found| found.0.inode));
        for (file, bytes) in found {
            let path = if hidden.contains(&file) {
                format!("/(inode {})", file.inode).into()
            } else {
                paths.describe(Trees::of(store), file.inode)
            };
            self.losses.push(match bytes {
                Some(bytes) => Loss::Bytes {
                    path,
                    start_bytes: bytes.start,
                    end_bytes: bytes.end,
                },
                None => Loss::Metadata { path },
            });
        }
    }

    fn inode_block(&mut self, blocks: &mut Blocks, map: TreeRoot, leaf: u64) {
        let Ok(Some(id)) = pointers::get(blocks, map, 0, leaf) else {
            return;
        };
        if self.sound.contains(&id) {
            return;
        }

        let before = self.found.len();
        match inodes::read(blocks, id).map(|slots| *slots) {
            Ok(slots) => {
                for (slot, inode) in slots.iter().enumerate() {
                    if let Some(inode) = inode {
                        self.inode(blocks, inodes::number(leaf, slot), inode);
                    }
                }
            }
            Err(_) => {
                for slot in 0..INODE_SLOTS {
                    self.found.push((inodes::number(leaf, slot), None));
                }
            }
        }
        if self.found.len() == before {
            self.sound.insert(id);
        }
    }

    fn inode(&mut self, blocks: &mut Blocks, number: InodeNumber, inode: &Inode) {
        let is_guessed = inode.attributes.has(Attributes::GUESSED);
        if self.depth == Depth::Inodes && !is_guessed {
            return;
        }
        if is_guessed || index::scan(blocks, inode.index, Key::ALL, |_| None::<()>).is_err() {
            self.found.push((number, None));
        }

        let mut ranges = Vec::new();
        if let Some(id) = inode.data.id {
            self.subtree(blocks, id, inode.data.height, 0, &mut ranges);
        }
        let byte = |block: u64| {
            block
                .saturating_mul(BLOCK_BYTES as u64)
                .min(inode.attributes.size_bytes)
        };
        for range in ranges {
            self.found
                .push((number, Some(byte(range.start)..byte(range.end))));
        }
    }

    /// Adds the unreadable leaves under `id`, whose first leaf is `start`, to `ranges`. Returns whether
    /// there are none.
    fn subtree(
        &mut self,
        blocks: &mut Blocks,
        id: BlockId,
        level: u8,
        start: u64,
        ranges: &mut Vec<Range<u64>>,
    ) -> bool {
        if self.sound.contains(&id) {
            return true;
        }
        if ranges.len() >= MAX_RANGES {
            ranges[MAX_RANGES - 1].end = u64::MAX;
            return false;
        }

        if level == 0 {
            if !self.unreadable.contains(&id) && blocks.label(id).is_ok_and(|label| !label.lost) {
                return true;
            }
        } else if !self.all_lost.contains(&id)
            && let Ok(children) =
                pointers::read(blocks, id, level).map(|node| node.occupied().collect::<Vec<_>>())
        {
            let mut is_sound = true;
            for (slot, child) in children {
                let child_start = start + slot as u64 * span(level - 1);
                is_sound &= self.subtree(blocks, child, level - 1, child_start, ranges);
            }

            if is_sound {
                self.sound.insert(id);
            }
            if let Some(last) = ranges.last()
                && last.start <= start
                && last.end == start + span(level)
            {
                self.all_lost.insert(id);
            }
            return is_sound;
        }

        // Nothing under this pointer can be read.
        match ranges.last_mut() {
            Some(last) if last.end == start => last.end += span(level),
            _ => ranges.push(start..start + span(level)),
        }
        false
    }
}
