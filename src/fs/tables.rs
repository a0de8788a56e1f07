//! The tables of the POSIX layer.

use serde_bytes::ByteBuf;

use crate::engine::table::{
    AnyTable, Backup, Check, Expunge, InCatalog, InInode, InRegistry, Keys, Table,
};
use crate::format::{Family, FileExtent, FileKind, InodeNumber, Job, Target, Thresholds, Trap};

/// A directory's names with what they stand for, by the position that `named` finds.
pub const ENTRY: Table<(ByteBuf, Target), InInode> = Table {
    name: "entry",
    family: Family::ENTRY,
    home: InInode,
    check: Check::CrossChecked,
    is_valid: |_| true,
    expunge: Expunge::OwnRule,
    backup: Backup::Restored,
};

/// The names and values of an inode's extended attributes, by the position that `named` finds.
pub const XATTR: Table<(ByteBuf, ByteBuf), InInode> = Table {
    name: "extended attribute",
    family: Family::XATTR,
    home: InInode,
    check: Check::CrossChecked,
    is_valid: |_| true,
    expunge: Expunge::OwnRule,
    backup: Backup::Restored,
};

/// The inodes that are held and have no name left, by their numbers.
pub const ORPHAN: Table<(), InRegistry> = Table {
    name: "orphan",
    family: Family::ORPHAN,
    home: InRegistry,
    check: Check::CrossChecked,
    is_valid: |_| true,
    expunge: Expunge::WithKeyInode,
    backup: Backup::Restored,
};

/// The directories that are to go with all in them, by their numbers.
pub const DOOMED: Table<InodeNumber, InRegistry> = Table {
    name: "doomed",
    family: Family::DOOMED,
    home: InRegistry,
    check: Check::OwnsDirectory {
        holder: FileKind::Registry,
    },
    is_valid: |_| true,
    expunge: Expunge::WithOwnedInode,
    backup: Backup::Restored,
};

/// The job that is under way on a directory, by its number.
pub const JOB: Table<Job, InRegistry> = Table {
    name: "job",
    family: Family::JOB,
    home: InRegistry,
    check: Check::Value {
        holder: Some(FileKind::Registry),
        keys: Keys::Any,
    },
    is_valid: |_| true,
    expunge: Expunge::Untouched("it has only profiles"),
    backup: Backup::Restored,
};

/// Where in the dumps a missing file's bytes are.
pub const TRAP: Table<Trap, InInode> = Table {
    name: "trap",
    family: Family::TRAP,
    home: InInode,
    check: Check::Value {
        holder: None,
        keys: Keys::Single,
    },
    is_valid: |trap| trap.content.is_valid(),
    expunge: Expunge::Untouched("it has only numbers"),
    backup: Backup::LeftOut("a reconstruction sets its own traps"),
};

/// The size of each inode that the reloader is to load, by its number.
pub const WANTED: Table<u64, InRegistry> = Table {
    name: "wanted",
    family: Family::WANTED,
    home: InRegistry,
    check: Check::Value {
        holder: None,
        keys: Keys::Any,
    },
    is_valid: |_| true,
    expunge: Expunge::WithKeyInode,
    backup: Backup::LeftOut("a reconstruction lists its own missing files"),
};

/// The blocks of a file or a field that space is set aside for, by the block that follows them.
pub const EXTENT: Table<FileExtent, InInode> = Table {
    name: "extent",
    family: Family::EXTENT,
    home: InInode,
    check: Check::Value {
        holder: None,
        keys: Keys::Major,
    },
    is_valid: |_| true,
    expunge: Expunge::Untouched("it has only numbers"),
    backup: Backup::Restored,
};

/// The thresholds on free space.
pub const THRESHOLDS: Table<Thresholds, InCatalog> = Table {
    name: "thresholds",
    family: Family::THRESHOLDS,
    home: InCatalog,
    check: Check::Value {
        holder: None,
        keys: Keys::Any,
    },
    is_valid: |_| true,
    expunge: Expunge::Untouched("it is a setting of the whole volume"),
    backup: Backup::Restored,
};

/// The thresholds on the archive.
pub const ARCHIVE_THRESHOLDS: Table<Thresholds, InCatalog> = Table {
    name: "archive thresholds",
    family: Family::ARCHIVE_THRESHOLDS,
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
    &ENTRY,
    &XATTR,
    &ORPHAN,
    &DOOMED,
    &JOB,
    &TRAP,
    &WANTED,
    &EXTENT,
    &THRESHOLDS,
    &ARCHIVE_THRESHOLDS,
];
