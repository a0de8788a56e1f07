//! The records of a volume's dealings with its places for dumps: what it wrote where, what failed,
//! and what it is to do by itself.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Checksum, Family, Timestamp};

impl Family {
    /// In the registry: the nonces of the latest backups to a place, newest first, by the place's
    /// id. The tree that has the record descends from the state in each of those backups.
    pub const LINEAGE: Self = Self(50);
    /// In the catalog: the [`Visit`] to a place, by the place's id.
    pub const VISIT: Self = Self(110);
    /// In the catalog: the [`FailureRecord`] of a location, by the location's checksum.
    pub const FAILURE: Self = Self(111);
    /// In the catalog: a [`ScheduleRecord`], by the checksum of its location.
    pub const SCHEDULE: Self = Self(112);
    /// In the catalog: the fingerprints of the keys in the last segment that the volume wrote to a
    /// place, by the place's id.
    pub const PLACE_KEYS: Self = Self(113);
}

/// The filesystem that a folder lies on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Disk {
    pub mount_point: ByteBuf,
    /// A digest of the filesystem's id and of the birth time of its root.
    pub identity: Checksum,
}

/// When and where the volume last wrote to a place.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Visit {
    pub name: String,
    pub location: ByteBuf,
    /// `None` for a place that is not a folder.
    pub disk: Option<Disk>,
    pub last_backup: Option<Timestamp>,
    pub last_dump: Option<Timestamp>,
}

/// What a volume does at a place.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Chore {
    /// Writing a backup.
    Backup,
    /// Pruning after a scheduled backup.
    Prune,
    /// Taking expunged files out of the place.
    Expunge,
}

/// The failures at a location since its last backup. It has no message, since one can name a file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FailureRecord {
    pub location: ByteBuf,
    pub chore: Chore,
    pub first: Timestamp,
    pub last: Timestamp,
    pub errno: i32,
}

/// How many backups a schedule keeps. With every count at zero it keeps them all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KeptBackups {
    /// This many of the newest.
    pub last: u32,
    /// One for each of this many hours.
    pub hourly: u32,
    /// One for each of this many days.
    pub daily: u32,
    /// One for each of this many weeks.
    pub weekly: u32,
    /// One for each of this many months.
    pub monthly: u32,
    /// One for each of this many years.
    pub yearly: u32,
}

/// The backups that a mount makes to one location by itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScheduleRecord {
    pub location: ByteBuf,
    pub every_seconds: u64,
    pub keep: KeptBackups,
}
