//! What a check can find, and how it is worded for the user.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize, Serializer};

use crate::engine::tree::Store;
use crate::format::{Address, BlockId, InodeNumber, Key, Profile, SegmentNumber};

/// The invariants of [`crate::engine::blocks`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Invariant {
    I,
    Ii,
    Iii,
    Iv,
    V,
    Vi,
}

impl fmt::Display for Invariant {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::I => "(i): it is freed sooner than a block that points at it",
            Self::Ii => {
                "(ii): two blocks that were written between the same snapshots both point at it"
            }
            Self::Iii => {
                "(iii): an uncopied block of its own epoch points at it, and so does another"
            }
            Self::Iv => "(iv): the live tree points at it twice",
            Self::V => "(v): a copy has replaced it, but it still counts as part of the live tree",
            Self::Vi => {
                "(vi): a snapshot has it, although it is recorded as absent from that snapshot"
            }
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// Repairing it loses nothing, so `fsck-varvefs -p` repairs it.
    Safe,
    /// Something is lost, or may be. Only `fsck-varvefs -y` repairs it.
    Lossy,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, thiserror::Error)]
#[serde(tag = "finding", rename_all = "kebab-case")]
pub enum Finding {
    #[error("the superblock at byte {address} is damaged")]
    SuperblockCopy { address: Address },
    #[error("the copy of the checkpoint at byte {address} is missing or damaged")]
    CheckpointCopy { address: Address },
    #[error("the image is truncated: it has {actual_bytes} of {expected_bytes} bytes")]
    Truncated {
        expected_bytes: u64,
        actual_bytes: u64,
    },
    #[error("the volume cannot be opened: {cause}")]
    Unopenable { cause: String },
    #[error(
        "commit {sequence} in the middle of the log is damaged, and those after it cannot be applied"
    )]
    DamagedCommit { sequence: u64 },
    #[error("checksum: one of two copies is damaged, at byte {address}; the other is intact")]
    DamagedCopy { address: Address },
    #[error("parity: segment {segment} has damage in its content or in its parity")]
    Parity { segment: SegmentNumber },
    #[error("checksum: the table page at byte {address} is damaged in both copies")]
    LostTablePage { address: Address },
    #[error("checksum: data block {block} is damaged")]
    DamagedData { block: BlockId },
    #[error(
        "reachability: block {block} of inode {inode} is missing, damaged or of the wrong kind"
    )]
    LostBlock { block: BlockId, inode: InodeNumber },
    #[error("reachability: block {block} takes space, but no file or snapshot uses it")]
    Unreachable { block: BlockId },
    #[error("block {block} breaks invariant {invariant}")]
    Invariant {
        invariant: Invariant,
        block: BlockId,
    },
    #[error(
        "share count: the live tree's pointers to block {block} number {found}, but the record says {recorded}"
    )]
    ShareCount {
        block: BlockId,
        recorded: u32,
        found: u32,
    },
    #[error(
        "dead list: block {block} is only in snapshots, but is not correctly listed to be freed with them"
    )]
    DeadList { block: BlockId },
    #[error(
        "leaf count: the blocks under block {block} number {found}, but the record says {recorded}"
    )]
    LeafCount {
        block: BlockId,
        recorded: u64,
        found: u64,
    },
    #[error("summary: the block at byte {address} is missing from its segment's summary")]
    MissingSummary { address: Address },
    #[error("summary: the segment's summary gives block {block} the wrong file, version or offset")]
    SummaryMismatch { block: BlockId },
    #[error(
        "segment usage: segment {segment} has {found_bytes} live bytes, but the record says {recorded_bytes}"
    )]
    SegmentUsage {
        segment: SegmentNumber,
        recorded_bytes: u64,
        found_bytes: u64,
    },
    #[error("counter: the checkpoint's count of {what} is wrong")]
    Counter { what: &'static str },
    #[error("a record of inode {inode} is malformed or out of place")]
    BadRecord {
        inode: InodeNumber,
        #[serde(skip)]
        key: Key,
    },
    #[error(
        "the entry {name:?} in directory {directory} names an inode that is missing or cannot have that name"
    )]
    BadEntry {
        directory: InodeNumber,
        #[serde(serialize_with = "lossy")]
        name: PathBuf,
        #[serde(skip)]
        key: Key,
    },
    #[error("inode {inode}, which every volume needs, is missing or of the wrong kind")]
    MissingInode { inode: InodeNumber },
    #[error("link count: that of inode {inode} is {recorded}, and should be {found}")]
    LinkCount {
        inode: InodeNumber,
        recorded: u32,
        found: u32,
    },
    #[error("the entry count of directory {inode} is {recorded}, and should be {found}")]
    EntryCount {
        inode: InodeNumber,
        recorded: u64,
        found: u64,
    },
    #[error("directory {inode} is in directory {found}, but records {recorded} as its parent")]
    Parent {
        inode: InodeNumber,
        recorded: InodeNumber,
        found: InodeNumber,
    },
    #[error("the flags of inode {inode} do not match its records")]
    Flags { inode: InodeNumber, found: u16 },
    #[error("field count: the view count of field {inode} is {recorded}, and should be {found}")]
    FieldCount {
        inode: InodeNumber,
        recorded: u32,
        found: u32,
    },
    #[error("view {inode} includes field {field}, which is missing")]
    MissingField {
        inode: InodeNumber,
        field: InodeNumber,
    },
    #[error("the size of view {inode} is {recorded_bytes}, but its fields add up to {found_bytes}")]
    ViewSize {
        inode: InodeNumber,
        recorded_bytes: u64,
        found_bytes: u64,
    },
    #[error(
        "predecessor: view {inode} was made from a view that is gone, is in another CIF, or has less access"
    )]
    Predecessor { inode: InodeNumber },
    #[error("inode {inode} {} that inode {other} refers to it", if *.is_due { "lacks the record" } else { "wrongly records" })]
    BackReference {
        inode: InodeNumber,
        other: InodeNumber,
        is_due: bool,
        #[serde(skip)]
        key: Key,
    },
    #[error(
        "version chain: the earlier version {version} of CIF {inode} is not a read-only copy of it with a \
         lower number"
    )]
    VersionChain { inode: InodeNumber, version: u64 },
    #[error("profile: inode {inode} has a lower profile than the CIF that it is in")]
    Profile {
        inode: InodeNumber,
        #[serde(skip)]
        least: Profile,
    },
    #[error(
        "archive: the directory of the stored CIF in inode {inode} is gone, but the archive has not taken it over"
    )]
    StoredCif { inode: InodeNumber },
    #[error("archive: the stored CIF in inode {inode} has neither view {view} nor a copy of it")]
    StoredView {
        inode: InodeNumber,
        view: InodeNumber,
    },
    #[error(
        "missing file: the content of inode {inode} is only in a backup, and nothing records where"
    )]
    LostTrap { inode: InodeNumber },
    #[error(
        "missing file: the content of inode {inode} is only in a backup, but is not listed for reloading"
    )]
    Unwanted { inode: InodeNumber },
    #[error(
        "reservation: the count of blocks set aside for inode {inode} is {recorded}, and should be {found}"
    )]
    ReservedCount {
        inode: InodeNumber,
        #[serde(skip)]
        key: Key,
        recorded: u64,
        found: u64,
    },
    #[error("inode {inode} has blocks past its end")]
    BlocksPastEnd { inode: InodeNumber },
    #[error("reachability: inode {inode} has no path from the root")]
    Orphan { inode: InodeNumber },
    #[error("the content of inode {inode} was guessed, and it is not in lost+found yet")]
    Guessed { inode: InodeNumber },
}

impl Finding {
    pub fn severity(&self) -> Severity {
        match self {
            Self::Truncated { .. }
            | Self::Unopenable { .. }
            | Self::DamagedCommit { .. }
            | Self::LostTablePage { .. }
            | Self::DamagedData { .. }
            | Self::LostBlock { .. }
            | Self::BadRecord { .. }
            | Self::BadEntry { .. }
            | Self::MissingInode { .. }
            | Self::MissingField { .. }
            | Self::StoredView { .. }
            | Self::LostTrap { .. }
            | Self::BlocksPastEnd { .. }
            | Self::Guessed { .. } => Severity::Lossy,
            _ => Severity::Safe,
        }
    }
}

fn lossy<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&path.to_string_lossy())
}

/// What damage has done to one path.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(tag = "loss", rename_all = "kebab-case")]
pub enum Loss {
    Bytes {
        #[serde(serialize_with = "lossy")]
        path: PathBuf,
        start_bytes: u64,
        end_bytes: u64,
    },
    Metadata {
        #[serde(serialize_with = "lossy")]
        path: PathBuf,
    },
    RecentChanges,
    EarlierState,
    Unsaved {
        #[serde(serialize_with = "lossy")]
        path: PathBuf,
        start_bytes: u64,
    },
    Gone {
        #[serde(serialize_with = "lossy")]
        path: PathBuf,
    },
    Nameless {
        #[serde(serialize_with = "lossy")]
        path: PathBuf,
    },
    Guessed {
        #[serde(serialize_with = "lossy")]
        path: PathBuf,
    },
}

impl Loss {
    /// The file or directory that it is about, unless it is about the whole volume.
    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::Bytes { path, .. }
            | Self::Metadata { path }
            | Self::Unsaved { path, .. }
            | Self::Gone { path }
            | Self::Nameless { path }
            | Self::Guessed { path } => Some(path),
            Self::RecentChanges | Self::EarlierState => None,
        }
    }

    /// What has happened, without the path.
    pub fn cause(&self) -> String {
        match self {
            Self::Bytes { start_bytes, end_bytes, .. } => {
                format!("bytes {start_bytes} to {end_bytes} cannot be read")
            }
            Self::Metadata { .. } => "its inode, or some of its entries or attributes, cannot be read".into(),
            Self::RecentChanges => {
                "the latest changes could not be applied; any data of theirs that was found is in /lost+found"
                    .into()
            }
            Self::EarlierState => {
                "the volume is as it was at an earlier time. Later changes of permissions, profiles and clearances \
                 are undone too, so only the owner may enter its root; check them, and then open it with chmod"
                    .into()
            }
            Self::Unsaved { start_bytes, .. } => {
                format!(
                    "there was no room to save its latest data from byte {start_bytes} on; grow the volume before the repair to keep it"
                )
            }
            Self::Gone { .. } => "gone".into(),
            Self::Nameless { .. } => "it is intact, but its name was lost".into(),
            Self::Guessed { .. } => "its content or attributes were guessed".into(),
        }
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.path() {
            Some(path) => write!(formatter, "{path:?}: {}", self.cause()),
            None => formatter.write_str(&self.cause()),
        }
    }
}

/// The result of a check.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Report {
    pub findings: Vec<Finding>,
    pub losses: Vec<Loss>,
    pub files: u64,
    pub snapshots: usize,
    pub live_bytes: u64,
}

impl Report {
    pub(super) fn count(&mut self, store: &Store) {
        self.files = store.roots().inode_count.saturating_sub(1);
        let snapshots = store.catalog().snapshots().values();
        self.snapshots = snapshots.filter(|own| !own.is_transient()).count();
        self.live_bytes = store.log().space().live_bytes();
    }
}

/// What a repair leaves of the files. Each name of anything but a directory counts once.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Counts {
    /// In their places, with all their bytes.
    pub whole: u64,
    /// In their places, with some bytes or attributes lost.
    pub partly_readable: u64,
    /// Taken to lost+found.
    pub moved: u64,
    /// Known to have been there, and not found.
    pub gone: u64,
}
