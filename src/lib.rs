//! A log-structured, copy-on-write filesystem in one image file or block device.
//!
//! This API works on an image that is not mounted. [`format()`] makes one and [`Volume::open`] opens it.
//! A [`Volume`] has the operations on files and directories, and leads to its [`Snapshots`], [`Cifs`],
//! [`Views`], [`Security`] and [`Archive`].
//!
//! ```
//! use varvefs::{FileId, FileKind, FormatOptions, NewFile, Options, Volume};
//!
//! # let folder = tempfile::tempdir().unwrap();
//! # let image = folder.path().join("vault.img");
//! varvefs::format(&image, &FormatOptions::with_size(64 << 20))?;
//! let volume = Volume::open(&image, &Options::default())?;
//! let file = volume.create(FileId::ROOT, b"notes", NewFile::new(FileKind::File, 0o644))?.file;
//! volume.write(file, 0, b"draft")?;
//! volume.snapshots().create("monday")?;
//! volume.write(file, 0, b"final")?;
//!
//! let old = volume.lookup(volume.snapshots().root("monday")?, b"notes")?.file;
//! assert_eq!(&*volume.read(old, 0, 100)?, b"draft");
//! volume.close()?;
//! # Ok::<(), varvefs::Error>(())
//! ```
//!
//! Files can also be opened by path, as a [`File`] that has the traits of `std::io`. [`check()`],
//! [`Repair`] and [`Volume::scrub`] do what `fsck-varvefs` and `varvefs scrub` do.
//!
//! ```
//! use std::io::Write;
//! use varvefs::{FormatOptions, Options, Volume};
//!
//! # let folder = tempfile::tempdir()?;
//! # let image = folder.path().join("vault.img");
//! # varvefs::format(&image, &FormatOptions::with_size(64 << 20))?;
//! let volume = Volume::open(&image, &Options::default())?;
//! volume.create_directory("letters")?;
//! writeln!(volume.create_file("letters/first")?, "Dear all,")?;
//!
//! for entry in volume.read_directory("letters")? {
//!     assert_eq!(entry?.name, b"first");
//! }
//! assert_eq!(std::io::read_to_string(volume.open_file("letters/first")?)?, "Dear all,\n");
//! volume.close()?;
//! assert!(varvefs::check(&image, None)?.problems.is_empty());
//! # Ok::<(), std::io::Error>(())
//! ```

mod api;
mod counts;
mod error;
mod placement;
mod size;
mod threads;
mod wiping;

#[doc(hidden)]
pub mod archive;
#[doc(hidden)]
pub mod check;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod control;
#[doc(hidden)]
pub mod device;
#[doc(hidden)]
pub mod engine;
#[doc(hidden)]
pub mod folders;
#[doc(hidden)]
pub mod format;
#[doc(hidden)]
pub mod fs;
#[doc(hidden)]
pub mod fuse;
#[doc(hidden)]
pub mod records;
#[doc(hidden)]
pub mod restore;
#[doc(hidden)]
pub mod security;
#[doc(hidden)]
pub mod snapshots;
#[doc(hidden)]
pub mod standby;
#[doc(hidden)]
pub mod volume;

pub use api::{CheckReport, Entries, File, FileLoss, Repair, ScrubSummary, check};
pub use archive::dumps::Dumps;
pub use archive::stored::marking::StoredView;
pub use archive::{
    Archive, BackupReport, DumpReport, DumpsRepair, MendableSegment, OffloadReport, Reconstruction,
    ReloadReport, Reloader, Retrieval, Retrieved, SegmentInfo, Storage, StoredCif, Verification,
    reconstruct,
};
pub use archive::{
    Hold, HoldReason, JudgedBackup, KeepReason, KeepRules, PruneOptions, PruneReport,
};
pub use archive::{OnlyInDumps, PlaceFailure, PlaceStatus, ScheduleState, ScheduleStatus};
pub use check::Counts;
pub use device::{StandbyState, StandbyStatus};
pub use engine::FileId;
pub use engine::Policy;
pub use engine::{
    AccessTimes, Caller, DirectoryEntry, FormatOptions, Options, Volume, Workers, format,
};
pub use engine::{JobId, JobInfo, RunningJob, Tuning};
pub use error::{Damage, Error, Result};
pub use format::{Chore, KeptBackups};
pub use format::{CipherKind, KeyInfo, KeyKind, KeyNumber, RecoveryKey};
pub use format::{
    Clearance, Codec, FileKind, Group, Parity, Passphrase, Profile, Retention, Thresholds,
    Timestamp,
};
pub use fs::attributes::{AttributeChanges, Stat};
pub use fs::content::Bytes;
pub use fs::content::allocating::Allocation;
pub use fs::names::{NewFile, RenameMode};
pub use fs::protection::Protection;
pub use fs::thresholds::{Alarm, Gauge};
pub use fs::xattrs::XattrMode;
pub use records::{
    Access, CifId, CifInfo, Cifs, FieldInfo, FieldRequest, Losses, NewCif, Save, SavedCif,
    ViewInfo, Views,
};
pub use restore::Restored;
pub use security::{Expungement, PlaceExpungement, Security};
pub use snapshots::diff::{Difference, DifferenceKind};
pub use snapshots::{SnapshotInfo, Snapshots};
pub use volume::health::Health;
pub use volume::status::{Capacity, Status};
pub use wiping::WipingAllocator;
