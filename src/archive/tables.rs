//! The tables of stored CIFs, dumps and backups.

use serde_bytes::ByteBuf;

use crate::engine::table::{
    AnyTable, Backup, Check, Expunge, InCatalog, InInode, InRegistry, Keys, Table,
};
use crate::format::{
    Checksum, Cleared, DumpMark, FailureRecord, Family, FileKind, InodeNumber, PlaceRecord, Reload,
    ScheduleRecord, StoreRecord, ViewMark, Visit,
};

/// The entry of each stored CIF, by the CIF's id.
pub const STORED: Table<InodeNumber, InRegistry> = Table {
    name: "stored",
    family: Family::STORED,
    home: InRegistry,
    check: Check::OwnsDirectory {
        holder: FileKind::Registry,
    },
    is_valid: |_| true,
    expunge: Expunge::WithOwnedInode,
    backup: Backup::Restored,
};

/// The record of a stored CIF's entry.
pub const STORE: Table<StoreRecord, InInode> = Table {
    name: "store",
    family: Family::STORE,
    home: InInode,
    check: Check::Value {
        holder: Some(FileKind::Directory),
        keys: Keys::Single,
    },
    is_valid: |_| true,
    expunge: Expunge::OwnRule,
    backup: Backup::Restored,
};

/// An entry's marks for its views, by their numbers.
pub const STORED_VIEW: Table<ViewMark, InInode> = Table {
    name: "stored view",
    family: Family::STORED_VIEW,
    home: InInode,
    check: Check::Value {
        holder: None,
        keys: Keys::Any,
    },
    is_valid: |_| true,
    expunge: Expunge::WithKeyInode,
    backup: Backup::Restored,
};

/// The names of the CIFs that were stored as part of an entry, by their ids.
pub const STORED_NESTED: Table<ByteBuf, InInode> = Table {
    name: "stored nested",
    family: Family::STORED_NESTED,
    home: InInode,
    check: Check::Value {
        holder: None,
        keys: Keys::Any,
    },
    is_valid: |_| true,
    expunge: Expunge::OwnRule,
    backup: Backup::Restored,
};

/// An entry's latest copy of each shared field, by the field's number.
pub const STORED_FIELD: Table<InodeNumber, InInode> = Table {
    name: "stored field",
    family: Family::STORED_FIELD,
    home: InInode,
    check: Check::Value {
        holder: None,
        keys: Keys::Any,
    },
    is_valid: |_| true,
    expunge: Expunge::WithKeyInode,
    backup: Backup::Restored,
};

/// The stored CIFs that are still to be packed, by their ids.
pub const UNPACKED: Table<(), InRegistry> = Table {
    name: "unpacked",
    family: Family::UNPACKED,
    home: InRegistry,
    check: Check::Unchecked("it has no value"),
    is_valid: |_| true,
    expunge: Expunge::Untouched("it has no value"),
    backup: Backup::Restored,
};

/// An entry's last dump to each place, by the place's id.
pub const DUMPED: Table<DumpMark, InInode> = Table {
    name: "dumped",
    family: Family::DUMPED,
    home: InInode,
    check: Check::CrossChecked,
    is_valid: |_| true,
    expunge: Expunge::Untouched("it has only numbers and a digest"),
    backup: Backup::Restored,
};

/// What is left of each cleared CIF, by its id.
pub const CLEARED: Table<Cleared, InRegistry> = Table {
    name: "cleared",
    family: Family::CLEARED,
    home: InRegistry,
    check: Check::CrossChecked,
    is_valid: |_| true,
    expunge: Expunge::Untouched("it has no name or content"),
    backup: Backup::Restored,
};

/// The places that dumps were written to, by their ids.
pub const PLACE: Table<PlaceRecord, InRegistry> = Table {
    name: "place",
    family: Family::PLACE,
    home: InRegistry,
    check: Check::CrossChecked,
    is_valid: |_| true,
    expunge: Expunge::Untouched("it tells of no file"),
    backup: Backup::Restored,
};

/// The reload that is under way.
pub const RELOAD: Table<Reload, InRegistry> = Table {
    name: "reload",
    family: Family::RELOAD,
    home: InRegistry,
    check: Check::Value {
        holder: None,
        keys: Keys::Any,
    },
    is_valid: |_| true,
    expunge: Expunge::Untouched("it has only numbers"),
    backup: Backup::LeftOut("a reconstruction starts its own reload"),
};

/// The nonces of the backups that a later one may build on, newest first.
pub const BACKUPS: Table<Vec<u64>, InCatalog> = Table {
    name: "backups",
    family: Family::BACKUPS,
    home: InCatalog,
    check: Check::Value {
        holder: None,
        keys: Keys::Any,
    },
    is_valid: |_| true,
    expunge: Expunge::Always,
    backup: Backup::LeftOut("a new volume's first backup is a full one"),
};

/// The places that the volume was backed up to or reconstructed from, newest first.
pub const DUMPS: Table<Vec<ByteBuf>, InCatalog> = Table {
    name: "dumps",
    family: Family::DUMPS,
    home: InCatalog,
    check: Check::Value {
        holder: None,
        keys: Keys::Any,
    },
    is_valid: |_| true,
    expunge: Expunge::Untouched("it tells of no file"),
    backup: Backup::LeftOut("a reconstruction records the place that it read"),
};

/// The nonces of the latest backups that the tree descends from, by their place's id.
pub const LINEAGE: Table<Vec<u64>, InRegistry> = Table {
    name: "lineage",
    family: Family::LINEAGE,
    home: InRegistry,
    check: Check::Value {
        holder: None,
        keys: Keys::Any,
    },
    is_valid: |_| true,
    expunge: Expunge::Untouched("it has only numbers"),
    backup: Backup::Restored,
};

/// When and where the volume last wrote to each place, by the place's id.
pub const VISIT: Table<Visit, InCatalog> = Table {
    name: "visit",
    family: Family::VISIT,
    home: InCatalog,
    check: Check::Value {
        holder: None,
        keys: Keys::Any,
    },
    is_valid: |_| true,
    expunge: Expunge::Untouched("it tells of no file"),
    backup: Backup::LeftOut("a new volume has made no backup"),
};

/// The keys that open each place, by the place's id.
pub const PLACE_KEYS: Table<Vec<Checksum>, InCatalog> = Table {
    name: "place keys",
    family: Family::PLACE_KEYS,
    home: InCatalog,
    check: Check::Value {
        holder: None,
        keys: Keys::Any,
    },
    is_valid: |_| true,
    expunge: Expunge::Untouched("it tells of no file"),
    backup: Backup::LeftOut("a new volume has made no backup"),
};

/// What has failed at each location since its last backup.
pub const FAILURE: Table<FailureRecord, InCatalog> = Table {
    name: "failure",
    family: Family::FAILURE,
    home: InCatalog,
    check: Check::Value {
        holder: None,
        keys: Keys::Any,
    },
    is_valid: |_| true,
    expunge: Expunge::Untouched("it tells of no file"),
    backup: Backup::LeftOut("a new volume has tried no backup"),
};

/// The schedule of backups to each location.
pub const SCHEDULE: Table<ScheduleRecord, InCatalog> = Table {
    name: "schedule",
    family: Family::SCHEDULE,
    home: InCatalog,
    check: Check::Value {
        holder: None,
        keys: Keys::Any,
    },
    is_valid: |_| true,
    expunge: Expunge::Untouched("it is a setting of the whole volume"),
    backup: Backup::Restored,
};

/// All the tables above.
pub const TABLES: &[&dyn AnyTable] = &[
    &STORED,
    &STORE,
    &STORED_VIEW,
    &STORED_NESTED,
    &STORED_FIELD,
    &UNPACKED,
    &DUMPED,
    &CLEARED,
    &PLACE,
    &RELOAD,
    &BACKUPS,
    &DUMPS,
    &LINEAGE,
    &VISIT,
    &PLACE_KEYS,
    &FAILURE,
    &SCHEDULE,
];
