//! The records in an inode's index and in the catalog. A key's first part says which record it is.

use std::ops::{Range, RangeInclusive};

use serde::{Deserialize, Serialize};

use super::{BlockId, CifId, Epoch, FileKind, InodeNumber, Timestamp, TreeRoot};

pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_XATTR_VALUE_BYTES: usize = 64 << 10;
/// The largest value of any record. One fits a run of the smallest segment with room to spare.
pub const MAX_RECORD_BYTES: usize = MAX_XATTR_VALUE_BYTES + 1024;

/// The type of a record. It is a byte rather than an enum, so that records of a later compatible
/// feature are carried along.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Family(pub u8);

impl Family {
    /// In a directory: a [`Named`] [`Target`], by the position of its name.
    pub const ENTRY: Self = Self(1);
    /// In any inode: a [`Named`] byte string, by the position of its name.
    pub const XATTR: Self = Self(2);
    /// In the registry: nothing, by the number of an inode that has no name left.
    pub const ORPHAN: Self = Self(3);
    /// In a directory that `mkdir` alone did not make: its [`super::Cif`].
    pub const CIF: Self = Self(4);
    /// In a file that has fields: its [`super::View`].
    pub const VIEW: Self = Self(5);
    /// In a view: nothing, by the number of a view whose predecessor it is.
    pub const SUCCESSOR: Self = Self(6);
    /// In a field: nothing, by the number of a view that includes it.
    pub const INCLUDER: Self = Self(7);
    /// In a directory: the number of a frozen copy of it, by version.
    pub const VERSION: Self = Self(8);
    /// In a directory: its [`super::SaveRecord`].
    pub const SAVE: Self = Self(9);
    /// In a directory: the number of the directory that has frozen copies of the saved views.
    pub const SAVE_COPY: Self = Self(10);
    /// In a file: the number of the directory for an editor's temporary files.
    pub const EDITS: Self = Self(11);
    /// In the registry: the number of a directory that is to go with all in it, by that number.
    pub const DOOMED: Self = Self(12);
    /// In the registry: nothing, by the number of a directory that has a save.
    pub const CHECKPOINTED: Self = Self(13);
    /// In the registry: nothing, by the number of an unrecoverable CIF in a recoverable one.
    pub const UNRECOVERABLE: Self = Self(14);
    /// In the registry: the [`super::Job`] that is under way on a directory, by its number.
    pub const JOB: Self = Self(15);
    /// In a directory: the application's bytes that go with its save.
    pub const SAVE_DATA: Self = Self(16);
    /// In the registry: the number of the directory that is a stored CIF's entry, by reference and
    /// version.
    pub const STORED: Self = Self(17);
    /// In an entry: its [`super::StoreRecord`].
    pub const STORE: Self = Self(18);
    /// In an entry: a [`super::ViewMark`], by the view's number.
    pub const STORED_VIEW: Self = Self(19);
    /// In an entry: the name of a CIF that was stored as part of it, by reference and version.
    pub const STORED_NESTED: Self = Self(20);
    /// In an entry: the number of the latest copy of a shared field, by the field's.
    pub const STORED_FIELD: Self = Self(21);
    /// In the registry: nothing, by the reference and version of a CIF that is still to be packed.
    pub const UNPACKED: Self = Self(22);
    /// In a file or a field that is missing: its [`super::Trap`].
    pub const TRAP: Self = Self(23);
    /// In the registry: the size of an inode that the reloader is to load, by its number.
    pub const WANTED: Self = Self(24);
    /// In the registry: the [`super::Reload`] that is under way.
    pub const RELOAD: Self = Self(25);
    /// In the catalog: a [`Snapshot`], by its epoch.
    pub const SNAPSHOT: Self = Self(64);
    /// In the catalog: a [`DeadList`], by close epoch and then the stamp at which it was made.
    pub const DEAD_LIST: Self = Self(65);
    /// In the catalog: a list of [`Release`], by its place in the stack.
    pub const TRASH: Self = Self(66);
    /// In the catalog: the [`Retention`] rule.
    pub const RETENTION: Self = Self(67);
    /// In the catalog: nothing. After a repair or an expunge, a block's lifetime may take in a
    /// snapshot that lacks it.
    pub const IMPRECISE: Self = Self(68);
    /// In the catalog: the [`super::Thresholds`].
    pub const THRESHOLDS: Self = Self(69);
    /// In the catalog: a [`super::Clearance`], by uid.
    pub const CLEARANCE: Self = Self(70);
    /// In the catalog: the [`super::Profile`] that an inode was last given, by its number. It
    /// guards the copies.
    pub const RAISED: Self = Self(71);
    /// In the catalog: a stamp. Blocks from before a raise are still to be made purge-class.
    pub const REWRITE: Self = Self(72);
    /// In the catalog: nothing. A rollback has begun, and the raises are still to be made again.
    pub const RAISE_AGAIN: Self = Self(73);
    /// In the catalog: the nonces of the backups that a later one may build on, newest first.
    pub const BACKUPS: Self = Self(74);
    /// In the catalog: the places that the volume has been backed up to or reconstructed from,
    /// newest first.
    pub const DUMPS: Self = Self(75);
    /// In the catalog: the [`super::Thresholds`] on the archive.
    pub const ARCHIVE_THRESHOLDS: Self = Self(76);

    /// Whether the record's value is a directory that the inode owns without a name.
    pub fn attaches(self) -> bool {
        [
            Self::VERSION,
            Self::SAVE_COPY,
            Self::EDITS,
            Self::DOOMED,
            Self::STORED,
        ]
        .contains(&self)
    }

    /// The key of this family with this major number, and a minor number of 0.
    pub fn key(self, major: u64) -> Key {
        Key {
            family: self,
            major,
            minor: 0,
        }
    }

    /// The key of this family for a CIF: its reference is the major number, and its version the
    /// minor.
    pub fn of_cif(self, id: CifId) -> Key {
        Key {
            family: self,
            major: id.reference,
            minor: id.version.into(),
        }
    }

    /// The keys of the family from `major` on.
    pub fn from(self, major: u64) -> RangeInclusive<Key> {
        self.key(major)..=Key {
            family: self,
            major: u64::MAX,
            minor: u64::MAX,
        }
    }

    /// All the keys of the family.
    pub fn all(self) -> RangeInclusive<Key> {
        self.from(0)
    }
}

/// The key of a record. Keys sort by family, then by major number, then by minor number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key {
    pub family: Family,
    pub major: u64,
    pub minor: u64,
}

impl Key {
    /// The CIF that a key from [`Family::of_cif`] stands for.
    pub fn cif(self) -> CifId {
        CifId {
            reference: self.major,
            version: self.minor as u32,
        }
    }

    pub const ALL: RangeInclusive<Self> = Self {
        family: Family(0),
        major: 0,
        minor: 0,
    }..=Self {
        family: Family(255),
        major: u64::MAX,
        minor: u64::MAX,
    };
}

/// Gives each name the 256 positions at which it may stand. A position is also a readdir offset, so
/// it is positive and above those of `.` and `..`.
#[derive(Debug, Clone, Copy)]
pub struct NameHasher(siphasher::sip::SipHasher13);

impl NameHasher {
    pub fn new(salt: &[u8; 16]) -> Self {
        Self(siphasher::sip::SipHasher13::new_with_key(salt))
    }

    /// The positions at which a record with this name may stand.
    pub fn positions(&self, name: &[u8]) -> RangeInclusive<u64> {
        let hash = self.0.hash(name) >> 2;
        let first = (hash & !0xff).max(0x100);
        first..=first + 0xff
    }
}

/// The value of a record that is found by name: a directory entry or an extended attribute.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Named<'a, T> {
    #[serde(with = "serde_bytes")]
    pub name: &'a [u8],
    pub value: T,
}

/// What a name in a directory stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Target {
    pub inode: InodeNumber,
    pub kind: FileKind,
}

/// The catalog's record of a snapshot.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: String,
    pub created: Timestamp,
    /// Made by the retention rule, which may also delete it.
    pub automatic: bool,
    pub inode_map: TreeRoot,
    pub inode_count: u64,
    /// The snapshot holds no inode from this number on.
    pub next_inode: InodeNumber,
}

impl Snapshot {
    /// The prefix of the snapshots that a backup or a dump takes. No user's snapshot can have it.
    pub const TRANSIENT: &str = "/";

    /// Whether a backup or a dump took the snapshot. If so it is not listed, and the next mount
    /// deletes it.
    pub fn is_transient(&self) -> bool {
        self.name.starts_with(Self::TRANSIENT)
    }
}

/// Closed blocks that have the same birth and close epoch, and so die together.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeadList {
    pub birth: Epoch,
    pub bytes: u64,
    /// The step to each id from the one before, or from zero.
    pub steps: Vec<u64>,
}

impl DeadList {
    /// A list of `ids`, which are in order and take `bytes` in all.
    pub fn new(birth: Epoch, bytes: u64, ids: impl IntoIterator<Item = BlockId>) -> Self {
        let mut steps = Vec::new();
        let mut previous = 0;
        for id in ids {
            steps.push(id.get().wrapping_sub(previous));
            previous = id.get();
        }
        Self {
            birth,
            bytes,
            steps,
        }
    }

    /// The epochs from the blocks' birth up to their close. `key` is that of the list's record.
    pub fn lifetime(&self, key: Key) -> Range<Epoch> {
        self.birth..Epoch(key.major as u32)
    }

    pub fn ids(&self) -> impl Iterator<Item = BlockId> + '_ {
        let sums = self.steps.iter().scan(0u64, |id, step| {
            *id = id.wrapping_add(*step);
            Some(*id)
        });
        sums.filter_map(BlockId::new)
    }
}

/// A pointer that the active tree let go of in `epoch`, and that its block's label still counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    pub id: BlockId,
    pub epoch: Epoch,
}

/// How many automatic snapshots to keep. With all three at zero, none is made.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    /// One for each of this many hours.
    pub hourly: u16,
    /// One for each of this many days.
    pub daily: u16,
    /// One for each of this many weeks.
    pub weekly: u16,
}
