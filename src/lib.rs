//! A log-structured, copy-on-write filesystem in one image file or block device.

mod error;
mod size;
mod wiping;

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
pub mod security;
#[doc(hidden)]
pub mod segments;
#[doc(hidden)]
pub mod tree;
#[doc(hidden)]
pub mod volume;

pub use cleaner::Policy;
pub use error::{Damage, Error, Result};
pub use format::{Clearance, Codec, FileKind, Group, Passphrase, Profile, Retention, Thresholds, Timestamp};
pub use tree::FileId;
pub use volume::{
    Access, AccessTimes, Alarm, Allocation, AttributeChanges, Bytes, Caller, Capacity, CifId, CifInfo, Cifs,
    Difference, DifferenceKind, DirectoryEntry, Expungement, FieldInfo, FieldRequest, FormatOptions, NewCif,
    NewFile, Options, RenameMode, Save, SavedCif, Security, SnapshotInfo, Snapshots, Stat, Status, ViewInfo,
    Views, Volume, Workers, XattrMode, format,
};
pub use wiping::WipingAllocator;
