//! The records by which a volume knows its stored CIFs, and the files whose bytes are in a dump.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Checksum, DumpId, Family, InodeNumber, PlaceId, Profile, Timestamp, Tree};

impl Family {
    /// In an entry: the [`DumpMark`] of its last dump to a place, by the place's id.
    pub const DUMPED: Self = Self(26);
    /// In the registry: what is left of a [`Cleared`] CIF, by reference and version.
    pub const CLEARED: Self = Self(27);
    /// In the registry: a [`PlaceRecord`], by the place's id.
    pub const PLACE: Self = Self(28);
}

/// An entry of the online directory. It lies in a frozen copy of the CIF's directory.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreRecord {
    /// When the CIF was last stored.
    pub time: Timestamp,
    pub path: ByteBuf,
    /// The directories on that path, nearest first.
    pub ancestors: Vec<InodeNumber>,
    /// The CIF is in the archive: only the copies of its views are left.
    pub unloaded: bool,
    /// The size of the CIF's content, once it has been packed.
    pub packed_bytes: Option<u64>,
    /// The digest of the views that were last dumped. Release 1 relies on this field, and later
    /// releases on [`DumpMark`].
    pub dumped: Option<Checksum>,
}

/// A stored view, as its CIF's entry in the online directory lists it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ViewMark {
    pub name: ByteBuf,
    /// The view is still in its CIF. Otherwise the entry has a copy of it, named by its number.
    pub is_live: bool,
}

/// One state of a stored CIF, and the segment that has it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct DumpMark {
    pub place: PlaceId,
    pub segment: DumpId,
    /// The digest of all that a retrieval gives back of the CIF.
    pub state: Checksum,
}

/// The record of a CIF that now exists only in dumps. It holds no name and no content.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cleared {
    pub uid: u32,
    pub profile: Profile,
    /// The directories whose raise reaches it.
    pub lineage: Vec<InodeNumber>,
    /// The digest of the CIF when it was cleared. A mark with another digest is of an outdated
    /// copy.
    pub state: Checksum,
    /// It had frozen copies in the place of nested CIFs, which an outdated dump of it still
    /// follows.
    pub has_frozen_parts: bool,
    pub marks: Vec<DumpMark>,
}

/// A place for dumps, as the volume last saw it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PlaceRecord {
    pub id: PlaceId,
    pub name: String,
    pub location: ByteBuf,
    /// The inode number and birth time of its folder. They tell a folder that has been emptied from
    /// the mount point of a disk that is away.
    pub folder: Option<(u64, Timestamp)>,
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
