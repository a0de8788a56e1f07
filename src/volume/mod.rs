//! Files, directories and snapshots: the API of a volume, with no FUSE types in it.
//!
//! # Lock order
//!
//! 1. The volume's one lock, in [`engine`]. Every operation runs whole under it.
//! 2. A read pin. It is taken under the volume's lock and may outlive it, but its holder never takes
//!    that lock again, because a checkpoint waits for the pins while it holds the lock.
//! 3. The purger's lock. Like a pin it may outlive the volume's lock, and its holder never takes that again.
//! 4. The write queue's own locks, under which nothing else is taken.
//!
//! The right to load a missing file comes before all of these. The loader's other locks come after.
//!
//! Reading data, writing runs, the flush of an fsync and the cleaner's reading need no lock but their own.

pub(crate) mod access;
mod acl;
pub(crate) mod attributes;
pub(crate) mod cifs;
pub(crate) mod classified;
mod content;
mod diff;
mod engine;
mod files;
mod handle;
mod holds;
mod jobs;
pub(crate) mod loader;
pub(crate) mod mkfs;
pub(crate) mod named;
pub(crate) mod names;
pub(crate) mod options;
pub(crate) mod paths;
mod retention;
pub(crate) mod snapshots;
pub(crate) mod status;
pub(crate) mod stored;
pub(crate) mod thresholds;
mod transaction;
pub(crate) mod traps;
mod workers;
pub(crate) mod xattrs;

pub use acl::{ACCESS as ACCESS_ACL, searchable_where_usable};
pub use attributes::{AttributeChanges, Stat};
pub use cifs::{
    Access, CifId, CifInfo, Cifs, FieldInfo, FieldRequest, NewCif, Save, SavedCif, ViewInfo, Views,
};
pub use classified::{Expungement, Security};
pub use content::{Allocation, Bytes};
pub use diff::{Difference, DifferenceKind};
pub use handle::Volume;
pub use mkfs::{FormatOptions, format, format_device};
pub use names::{DirectoryEntry, NewFile, RESERVED_NAME, RenameMode};
pub use options::{AccessTimes, Options};
pub use snapshots::{SnapshotInfo, Snapshots};
pub use status::{Capacity, Status};
pub use stored::marking::StoredView;
pub use thresholds::{Alarm, Gauge};
pub use transaction::{Caller, Notice, Transaction};
pub use workers::Workers;
pub use xattrs::XattrMode;
