//! A log-structured, copy-on-write filesystem in one image file or block device.

mod error;
mod size;

#[doc(hidden)]
pub mod blocks;
#[doc(hidden)]
pub mod check;
#[doc(hidden)]
pub mod cleaner;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod device;
#[doc(hidden)]
pub mod format;
#[doc(hidden)]
pub mod fuse;
#[doc(hidden)]
pub mod segments;
#[doc(hidden)]
pub mod tree;
#[doc(hidden)]
pub mod volume;

pub use cleaner::Policy;
pub use error::{Damage, Error, Result};
pub use format::{Codec, FileKind, Retention, Timestamp};
pub use tree::FileId;
pub use volume::{
    AccessTimes, Allocation, AttributeChanges, Bytes, Caller, Capacity, Difference, DifferenceKind,
    DirectoryEntry, FormatOptions, NewFile, Options, RenameMode, SnapshotInfo, Snapshots, Stat, Status,
    Volume, Workers, XattrMode, format,
};
