//! Nodes: the blocks that hold pointers, inodes or records. They name other blocks by id only.

use serde::{Deserialize, Serialize};

use super::{
    BlockId, DecodeError, Inode, Key, Kind, MAX_INODE_BYTES, RecordValue, decode, decode_slots,
    encode_into, encode_slots,
};

pub const POINTER_SLOTS: usize = 256;
pub const INODE_SLOTS: usize = 32;
/// Enough levels of pointers for the largest file.
pub const MAX_HEIGHT: u8 = 7;
const MAX_INDEX_LEVEL: u8 = 16;
/// A key, and the length of a value or the id of a child.
const MAX_RECORD_OVERHEAD_BYTES: usize = 32;

/// A decoded block of metadata.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Node {
    Pointers(Pointers),
    /// `leaf` is its place in the inode map, so that a repair can put it back with no other help.
    Inodes {
        leaf: u64,
        slots: Box<[Option<Inode>; INODE_SLOTS]>,
    },
    Index(IndexNode),
}

/// A pointer block of a file or of the inode map.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pointers {
    /// 1 for a block that points at leaves.
    pub level: u8,
    /// How many leaves lie under the block.
    pub leaves: u64,
    pub slots: Box<[Option<BlockId>; POINTER_SLOTS]>,
}

/// A key of an index, with its encoded value.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub key: Key,
    pub value: RecordValue,
}

/// A node of a B+ tree. Keys ascend.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexNode {
    Leaf(Vec<Record>),
    /// Each child has the keys from its own up to the next child's. The first has all lower keys
    /// too.
    Branch {
        level: u8,
        children: Vec<(Key, BlockId)>,
    },
}

/// Each id is given as its difference from the one before, which is one byte for a sequential file.
#[derive(Serialize, Deserialize)]
struct StoredPointers {
    level: u8,
    leaves: u64,
    slots: Vec<(u8, i64)>,
}

impl Pointers {
    pub fn new(level: u8) -> Self {
        Self {
            level,
            leaves: 0,
            slots: Box::new([None; POINTER_SLOTS]),
        }
    }

    /// The slots that point at a block, in order, each with that block's id.
    pub fn occupied(&self) -> impl DoubleEndedIterator<Item = (usize, BlockId)> + '_ {
        self.slots
            .iter()
            .enumerate()
            .filter_map(|(slot, id)| Some((slot, (*id)?)))
    }

    fn stored(&self) -> StoredPointers {
        let mut slots = Vec::new();
        let mut previous = 0u64;
        for (slot, id) in self.occupied() {
            let difference = id.get().wrapping_sub(previous) as i64;
            slots.push((slot as u8, difference));
            previous = id.get();
        }

        StoredPointers {
            level: self.level,
            leaves: self.leaves,
            slots,
        }
    }

    fn from_stored(stored: StoredPointers) -> Option<Self> {
        let mut node = Self {
            leaves: stored.leaves,
            ..Self::new(stored.level)
        };
        let mut previous = 0u64;
        for (slot, difference) in stored.slots {
            previous = previous.wrapping_add_signed(difference);
            node.slots[usize::from(slot)] = Some(BlockId::new(previous)?);
        }
        (1..=MAX_HEIGHT).contains(&node.level).then_some(node)
    }
}

impl IndexNode {
    pub fn level(&self) -> u8 {
        match self {
            Self::Leaf(_) => 0,
            Self::Branch { level, .. } => *level,
        }
    }

    /// The number of records in a leaf, or of children in a branch.
    pub fn count(&self) -> usize {
        match self {
            Self::Leaf(records) => records.len(),
            Self::Branch { children, .. } => children.len(),
        }
    }

    pub fn max_stored_bytes(&self) -> usize {
        let values = match self {
            Self::Leaf(records) => records.iter().map(|record| record.value.len()).sum(),
            Self::Branch { .. } => 0,
        };
        8 + values + self.count() * MAX_RECORD_OVERHEAD_BYTES
    }

    fn memory_bytes(&self) -> usize {
        match self {
            Self::Leaf(records) => {
                let heap_bytes: usize =
                    records.iter().map(|record| record.value.heap_bytes()).sum();
                heap_bytes + records.capacity() * size_of::<Record>()
            }
            Self::Branch { children, .. } => children.capacity() * size_of::<(Key, BlockId)>(),
        }
    }

    fn is_valid(&self) -> bool {
        match self {
            Self::Leaf(records) => records.is_sorted_by(|a, b| a.key < b.key),
            Self::Branch { level, children } => {
                // The first child also has all lower keys, so its own key takes no part in the
                // order.
                let Some((_, rest)) = children.split_first() else {
                    return false;
                };
                (1..=MAX_INDEX_LEVEL).contains(level) && rest.is_sorted_by(|a, b| a.0 < b.0)
            }
        }
    }
}

impl Node {
    /// An empty leaf of the inode map.
    pub fn no_inodes(leaf: u64) -> Self {
        Self::Inodes {
            leaf,
            slots: Box::new([None; INODE_SLOTS]),
        }
    }

    pub fn level(&self) -> u8 {
        match self {
            Self::Pointers(pointers) => pointers.level,
            Self::Inodes { .. } => 0,
            Self::Index(index) => index.level(),
        }
    }

    /// Every block that this one points at.
    pub fn children(&self) -> Vec<BlockId> {
        match self {
            Self::Pointers(pointers) => pointers.slots.iter().flatten().copied().collect(),
            Self::Inodes { slots, .. } => slots
                .iter()
                .flatten()
                .flat_map(|inode| [inode.data.id, inode.index])
                .flatten()
                .collect(),
            Self::Index(IndexNode::Branch { children, .. }) => {
                children.iter().map(|child| child.1).collect()
            }
            Self::Index(IndexNode::Leaf(_)) => Vec::new(),
        }
    }

    /// Points every pointer to `old` at `new`.
    pub fn substitute(&mut self, old: BlockId, new: BlockId) {
        let pointers: Vec<&mut BlockId> = match self {
            Self::Pointers(pointers) => pointers.slots.iter_mut().flatten().collect(),
            Self::Inodes { slots, .. } => slots
                .iter_mut()
                .flatten()
                .flat_map(|inode| [&mut inode.data.id, &mut inode.index])
                .flatten()
                .collect(),
            Self::Index(IndexNode::Branch { children, .. }) => {
                children.iter_mut().map(|child| &mut child.1).collect()
            }
            Self::Index(IndexNode::Leaf(_)) => Vec::new(),
        };
        for id in pointers {
            if *id == old {
                *id = new;
            }
        }
    }

    /// A bound on the encoded size that is cheap enough to take at each change.
    pub fn max_stored_bytes(&self) -> usize {
        match self {
            Self::Pointers(_) => 16 + POINTER_SLOTS * 9,
            Self::Inodes { .. } => 16 + INODE_SLOTS * MAX_INODE_BYTES,
            Self::Index(index) => index.max_stored_bytes(),
        }
    }

    /// An estimate of the memory that the node takes in a cache.
    pub fn memory_bytes(&self) -> usize {
        128 + match self {
            Self::Pointers(pointers) => size_of_val(&*pointers.slots),
            Self::Inodes { slots, .. } => size_of_val(&**slots),
            Self::Index(index) => index.memory_bytes(),
        }
    }

    pub fn encode_into(&self, out: &mut Vec<u8>) {
        match self {
            Self::Pointers(pointers) => encode_into(&pointers.stored(), out),
            Self::Inodes { leaf, slots } => {
                encode_into(leaf, out);
                encode_slots(&slots[..], out);
            }
            Self::Index(index) => encode_into(index, out),
        }
    }

    pub fn decode(kind: Kind, bytes: &[u8]) -> Result<Self, DecodeError> {
        const WHAT: &str = "node";
        let node = match kind {
            Kind::Pointers => Pointers::from_stored(decode(WHAT, bytes)?).map(Self::Pointers),
            Kind::Inodes => {
                let (leaf, rest) =
                    postcard::take_from_bytes(bytes).map_err(|_| DecodeError(WHAT))?;
                let slots = decode_slots::<Inode, INODE_SLOTS>(WHAT, rest)?;
                let is_valid = leaf <= u64::MAX / INODE_SLOTS as u64
                    && slots.iter().flatten().all(Inode::is_valid);
                is_valid.then_some(Self::Inodes { leaf, slots })
            }
            Kind::Index | Kind::Catalog => {
                let index: IndexNode = decode(WHAT, bytes)?;
                index.is_valid().then_some(Self::Index(index))
            }
            _ => None,
        };
        node.ok_or(DecodeError(WHAT))
    }
}
