//! A copy-on-write B+ tree of records: a directory's entries, an inode's attributes, the catalog.
//!
//! Nodes are split but never merged. A stored node takes only the bytes that it has, so a thin one
//! wastes little, and an empty one is dropped.

use std::ops::RangeInclusive;

use crate::engine::blocks::{Blocks, NodeRef};
use crate::format::{BlockId, IndexNode, Key, Kind, Node, Owner, Place, Record};
use crate::{Damage, Result};

/// A node that can take more than this when stored is split.
const SPLIT_BYTES: usize = 6 << 10;
/// What a record is taken to need beside its value, when a leaf is halved.
const RECORD_OVERHEAD_BYTES: usize = 32;

/// A position in a branch, and the node there.
type Child = (usize, BlockId);

/// An index that is being changed.
#[derive(Debug, Clone, Copy)]
pub struct Index {
    pub root: Option<BlockId>,
    pub kind: Kind,
    pub owner: Owner,
}

/// Reads a node, which must be of the given level if one is given.
pub fn read(blocks: &Blocks, id: BlockId, level: Option<u8>) -> Result<NodeRef<'_, IndexNode>> {
    match blocks.node(id)?.downcast::<IndexNode>() {
        Some(node) if level.is_none_or(|level| level == node.level()) => Ok(node),
        _ => Err(Damage::WrongKind(id).into()),
    }
}

/// The position of the child that covers `key`.
pub fn child_for(children: &[(Key, BlockId)], key: Key) -> usize {
    children[1..].partition_point(|child| child.0 <= key)
}

/// The level and the child of a branch that has just one.
fn only_child(blocks: &Blocks, id: BlockId) -> Result<Option<(u8, BlockId)>> {
    match &*read(blocks, id, None)? {
        IndexNode::Branch { level, children } if children.len() == 1 => {
            Ok(Some((*level, children[0].1)))
        }
        _ => Ok(None),
    }
}

/// Calls `visit` with the records in `keys`, in order, until it returns `Some`.
pub fn scan<R>(
    blocks: &Blocks,
    root: Option<BlockId>,
    keys: RangeInclusive<Key>,
    mut visit: impl FnMut(&Record) -> Option<R>,
) -> Result<Option<R>> {
    let Some(root) = root else { return Ok(None) };

    // Each round goes down to one leaf, and notes where the next leaf starts.
    let mut next_leaf_key = Some(*keys.start());
    while let Some(key) = next_leaf_key.take()
        && key <= *keys.end()
    {
        let mut id = root;
        let mut expected_level = None;
        loop {
            match &*read(blocks, id, expected_level)? {
                IndexNode::Branch { level, children } => {
                    let position = child_for(children, key);
                    if let Some(&(next_key, _)) = children.get(position + 1)
                        && next_key > key
                    {
                        next_leaf_key = Some(next_key);
                    }
                    id = children[position].1;
                    expected_level = Some(level - 1);
                }
                IndexNode::Leaf(records) => {
                    let first = records.partition_point(|record| record.key < key);
                    for record in &records[first..] {
                        if record.key > *keys.end() {
                            break;
                        }
                        if let Some(found) = visit(record) {
                            return Ok(Some(found));
                        }
                    }
                    break;
                }
            }
        }
    }
    Ok(None)
}

/// Up to `limit` of the records in `keys`.
pub fn collect(
    blocks: &Blocks,
    root: Option<BlockId>,
    keys: RangeInclusive<Key>,
    limit: usize,
) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    scan(blocks, root, keys, |record| {
        records.push(record.clone());
        (records.len() >= limit).then_some(())
    })?;
    Ok(records)
}

/// How many of the first records together take at most half of the bytes of all.
fn lower_half_count(records: &[Record]) -> usize {
    let bytes_of = |record: &Record| record.value.len() + RECORD_OVERHEAD_BYTES;
    let half_bytes = records.iter().map(bytes_of).sum::<usize>() / 2;

    let mut bytes = 0;
    for (position, record) in records.iter().enumerate() {
        bytes += bytes_of(record);
        if bytes > half_bytes {
            return position;
        }
    }
    records.len()
}

/// Where a node has gained its newest item.
#[derive(Clone, Copy)]
enum Growth {
    /// A new record at the end of a leaf. A split moves only that record, so that ascending keys
    /// leave full nodes behind.
    Appended,
    /// Any other change. A split halves the node.
    Inside,
}

/// Takes the upper part off a node that has grown too large, and returns it with its first key.
fn split(node: &mut IndexNode, growth: Growth) -> Option<(Key, IndexNode)> {
    let count = node.count();
    if count < 2 || node.max_stored_bytes() <= SPLIT_BYTES {
        return None;
    }

    match node {
        IndexNode::Leaf(records) => {
            let kept = match growth {
                Growth::Appended => count - 1,
                Growth::Inside => lower_half_count(records).clamp(1, count - 1),
            };
            let upper = records.split_off(kept);
            Some((upper[0].key, IndexNode::Leaf(upper)))
        }
        IndexNode::Branch { level, children } => {
            let children = children.split_off(count / 2);
            let key = children[0].0;
            let level = *level;
            Some((key, IndexNode::Branch { level, children }))
        }
    }
}

impl Index {
    fn place(&self, level: u8) -> Place {
        self.owner.at(level, 0)
    }

    fn edit<R: Default>(
        &self,
        blocks: &mut Blocks,
        id: BlockId,
        level: u8,
        change: impl FnOnce(&mut IndexNode) -> R,
    ) -> Result<R> {
        blocks.edit(id, self.place(level), |node| {
            if let Node::Index(node) = node {
                change(node)
            } else {
                R::default()
            }
        })
    }

    fn create(&self, blocks: &mut Blocks, node: IndexNode) -> Result<BlockId> {
        blocks.create(self.kind, self.place(node.level()), Node::Index(node))
    }

    /// Makes a node writable, and returns it with its level and the child that covers `key`.
    fn descend(
        &self,
        blocks: &mut Blocks,
        id: BlockId,
        level: Option<u8>,
        key: Key,
    ) -> Result<(BlockId, u8, Option<Child>)> {
        let node = read(blocks, id, level)?;
        let level = node.level();
        let child = match &*node {
            IndexNode::Leaf(_) => None,
            IndexNode::Branch { children, .. } => {
                let position = child_for(children, key);
                Some((position, children[position].1))
            }
        };
        drop(node);

        let owned = blocks.own(id, self.place(level))?;
        Ok((owned, level, child))
    }

    /// Adds a record, or replaces the one with its key.
    pub fn put(&mut self, blocks: &mut Blocks, record: Record) -> Result<()> {
        let Some(root) = self.root else {
            self.root = Some(self.create(blocks, IndexNode::Leaf(vec![record]))?);
            return Ok(());
        };
        let children = self.put_under(blocks, root, None, record)?;
        let first = children[0].1;
        if children.len() == 1 {
            self.root = Some(first);
            return Ok(());
        }

        // The root was split, so the tree grows by a level.
        let level = read(blocks, first, None)?.level() + 1;
        self.root = Some(self.create(blocks, IndexNode::Branch { level, children })?);
        Ok(())
    }

    /// Puts a record into the subtree at `id`, and returns the nodes that take its place, each with
    /// its lowest key. The key of the first node is a placeholder.
    fn put_under(
        &self,
        blocks: &mut Blocks,
        id: BlockId,
        level: Option<u8>,
        record: Record,
    ) -> Result<Vec<(Key, BlockId)>> {
        let (id, level, child) = self.descend(blocks, id, level, record.key)?;
        let mut nodes = vec![(*Key::ALL.start(), id)];
        let mut growth = Growth::Inside;

        if let Some((position, child)) = child {
            let below = self.put_under(blocks, child, Some(level - 1), record)?;
            if below.len() == 1 && below[0].1 == child {
                return Ok(nodes);
            }
            self.edit(blocks, id, level, |node| {
                if let IndexNode::Branch { children, .. } = node {
                    children[position].1 = below[0].1;
                    children.splice(position + 1..position + 1, below[1..].iter().copied());
                }
            })?;
        } else {
            self.edit(blocks, id, level, |node| {
                if let IndexNode::Leaf(records) = node {
                    match records.binary_search_by_key(&record.key, |other| other.key) {
                        Ok(position) => records[position] = record,
                        Err(position) => {
                            if position == records.len() {
                                growth = Growth::Appended;
                            }
                            records.insert(position, record);
                        }
                    }
                }
            })?;
        }

        // One large record can call for more than one split.
        let mut position = 0;
        while position < nodes.len() {
            let part = nodes[position].1;
            let Some((key, upper)) = self.edit(blocks, part, level, |node| split(node, growth))?
            else {
                position += 1;
                continue;
            };
            let upper = self.create(blocks, upper)?;
            nodes.insert(position + 1, (key, upper));
        }
        Ok(nodes)
    }

    /// Removes the record under `key`, if there is one.
    pub fn remove(&mut self, blocks: &mut Blocks, key: Key) -> Result<()> {
        let Some(root) = self.root else { return Ok(()) };
        self.root = self.remove_under(blocks, root, None, key)?;

        while let Some(root) = self.root
            && let Some((level, only)) = only_child(blocks, root)?
        {
            // Owning it first marks an old block as copied, since its child gets another parent.
            let root = blocks.own(root, self.place(level))?;
            blocks.unlink(root)?;
            self.root = Some(only);
        }
        Ok(())
    }

    /// Returns the node that takes the place of `id`, if any record is left under it.
    fn remove_under(
        &self,
        blocks: &mut Blocks,
        id: BlockId,
        level: Option<u8>,
        key: Key,
    ) -> Result<Option<BlockId>> {
        let (id, level, child) = self.descend(blocks, id, level, key)?;
        let mut below = None;
        if let Some((_, child)) = child {
            below = self.remove_under(blocks, child, Some(level - 1), key)?;
            if below == Some(child) {
                return Ok(Some(id));
            }
        }

        let count = self.edit(blocks, id, level, |node| {
            match (&mut *node, child, below) {
                (IndexNode::Leaf(records), ..) => records.retain(|record| record.key != key),
                (IndexNode::Branch { children, .. }, Some((position, _)), Some(below)) => {
                    children[position].1 = below
                }
                (IndexNode::Branch { children, .. }, Some((position, _)), None) => {
                    children.remove(position);
                }
                (IndexNode::Branch { .. }, None, _) => {}
            }
            node.count()
        })?;
        if count == 0 {
            blocks.unlink(id)?;
            return Ok(None);
        }
        Ok(Some(id))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::device::SimulatedDisk;
    use crate::format::{Checkpoint, Family, Geometry, MAX_RECORD_BYTES, Superblock};

    #[test]
    fn an_index_behaves_as_a_sorted_map_and_frees_all_its_nodes() {
        let superblock = Superblock::for_tests(Geometry::for_size(1 << 30));
        let blocks = &mut Blocks::load(
            SimulatedDisk::new(1 << 30),
            superblock,
            &Checkpoint::default(),
            0,
            1 << 20,
        )
        .unwrap();
        let mut index = Index {
            root: None,
            kind: Kind::Index,
            owner: Owner::NONE,
        };
        let mut model = BTreeMap::new();
        let mut rng = fastrand::Rng::with_seed(1);

        for round in 0..60_000 {
            let key = Family::ENTRY.key(rng.u64(..20_000));
            if rng.u8(..3) == 0 {
                index.remove(blocks, key).unwrap();
                model.remove(&key);
            } else {
                let is_huge = rng.u16(..500) == 0;
                let length = if is_huge {
                    MAX_RECORD_BYTES
                } else {
                    rng.usize(..300)
                };
                let value = vec![round as u8; length];
                let record = Record {
                    key,
                    value: value.clone().into(),
                };
                index.put(blocks, record).unwrap();
                model.insert(key, value);
            }
            if round % 5000 == 0 {
                blocks.write_nodes().unwrap();
            }
        }

        assert!(read(blocks, index.root.unwrap(), None).unwrap().level() >= 2);
        for from in [0, 1, 9_999, 19_999] {
            let found = collect(blocks, index.root, Family::ENTRY.from(from), usize::MAX).unwrap();
            assert!(
                found
                    .iter()
                    .map(|record| (&record.key, &record.value[..]))
                    .eq(model
                        .range(Family::ENTRY.from(from))
                        .map(|(key, value)| (key, &value[..])))
            );
        }

        for &key in model.keys() {
            index.remove(blocks, key).unwrap();
        }
        assert_eq!(index.root, None);
        let (labels, log) = blocks.labels();
        assert_eq!(labels.table().next(log, 0).unwrap(), None);
    }
}
