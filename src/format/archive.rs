//! The records by which a volume knows its stored CIFs, and the files whose bytes are in a dump.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Checksum, DumpId, InodeNumber, Timestamp, Tree};

/// An entry of the online directory. It lies in a frozen copy of the CIF's directory.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreRecord {
    /// Of the latest store.
    pub time: Timestamp,
    pub path: ByteBuf,
    /// The directories on that path, nearest first.
    pub ancestors: Vec<InodeNumber>,
    /// The CIF is in intermediate storage: only the copies of its views are left.
    pub unloaded: bool,
    /// What its content takes, once it has been packed.
    pub packed_bytes: Option<u64>,
    /// The digest of the views that were last dumped.
    pub dumped: Option<Checksum>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ViewMark {
    pub name: ByteBuf,
    /// The view is still in its CIF. Otherwise the entry has a copy of it, named by its number.
    pub is_live: bool,
}

/// Which bytes a file lacks, and where they are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trap {
    /// The file that was dumped. A clone of it has the same trap.
    pub inode: InodeNumber,
    pub modified: Timestamp,
    pub changes: u64,
    /// The segment that has the root of the content.
    pub segment: DumpId,
    pub content: Tree,
    pub blocks: u64,
}

/// The backup that a volume was reconstructed from, for as long as files are missing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reload {
    pub backup: DumpId,
    pub total_bytes: u64,
}
