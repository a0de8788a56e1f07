//! The engine: numbered inodes with bytes and records, in trees that survive a crash.
//!
//! It offers three handles, each of which dereferences to the one before it:
//!
//! - A [`Reader`] reads. [`Volume::read_with`] gives one under the shared lock.
//! - A [`Transaction`] has the volume to itself. [`Volume::transact`] gives one.
//! - A [`Writer`] changes the tree or the catalog. Only reserving room gives one.
//!
//! # Lock order
//!
//! 1. The right to load a missing file.
//! 2. The volume's one lock, shared or exclusive. Every change is made whole under it. No thread
//!    takes it twice, not even shared, because a waiting writer would come between the two. Whoever
//!    waits for a tree job does so without it.
//! 3. A read pin. It is taken under the volume's lock and may outlive it, but its holder never
//!    takes that lock again, because a checkpoint waits for the pins while it holds the lock.
//! 4. The purger's lock. Like a pin it may outlive the volume's lock, and its holder never takes
//!    that again.
//! 5. The locks of the holds, the jobs, the extensions, the caches and the write queue, under which none of
//!    the above is taken.
//!
//! Reading data, writing runs, the flush of an fsync and the cleaner's reading need no lock but
//! their own.

mod blocks;
mod caller;
mod check;
mod checkpoint_view;
mod cleaner;
mod entries;
pub(crate) mod growing;
mod healing;
pub(crate) mod health;
mod held_space;
mod holds;
mod hooks;
#[doc(hidden)]
pub mod internals;
mod jobs;
mod keys;
mod lock;
mod log;
mod mending;
pub(crate) mod mkfs;
mod notices;
mod number_set;
pub(crate) mod options;
mod ordering;
mod ownership;
pub(crate) mod paths;
mod purge;
mod reader;
mod redaction;
mod refreshing;
mod remounting;
mod reserving;
mod reviving;
mod rewrite;
mod segments;
mod spreading;
pub mod table;
pub(crate) mod tables;
mod transaction;
mod tree;
mod trees;
mod tuning;
mod volume;
mod walk;
mod weighing;
mod workers;
mod writer;

pub use self::log::{PageKey, Reader as SegmentReader, Run, Ticket, anchor, parity};
pub(crate) use self::reserving::describe_unreserved;
pub use blocks::{ReadPlan, recycle};
pub use caller::Caller;
pub use check::{
    Counts, Draft, Finding, Invariant, Loss, Plan, Progress, Remedy, Report, ScrubReport, Severity,
    StandbyScrub, check_quickly, find_superblock,
};
pub(crate) use check::{LastScrub, MAX_ROUNDS, Names, Notes, has_a_run, is_sound};
pub(crate) use check::{check, scrub};
pub use checkpoint_view::CheckpointView;
pub use cleaner::Policy;
pub use entries::{DirectoryEntry, RESERVED_NAME, owned_by, validate_name};
pub(crate) use holds::LostName;
pub(crate) use hooks::{Extensions, Hooks};
pub(crate) use jobs::{Backlog, InodeSet, JobState, RecordCursor};
pub use jobs::{JobId, JobInfo, RunningJob};
pub(crate) use mending::{Donor, ImageDonor, Mender, Needs, Offer};
pub use mkfs::{FormatOptions, format, format_device};
pub use notices::Notice;
pub(crate) use number_set::NumberSet;
pub use options::{AccessTimes, Options};
pub use purge::{PurgeReport, PurgeScope};
pub use reader::Reader;
pub(crate) use redaction::{Edits, Redaction, Renaming};
pub use segments::Segments;
pub use transaction::Transaction;
pub use tree::FileId;
pub use tree::inodes::number as inode_number;
pub use tree::pointers::span as pointer_span;
pub use tree::room::Tier;
pub use trees::Trees;
pub use tuning::Tuning;
pub use volume::Volume;
pub(crate) use weighing::Weighing;
pub use workers::Workers;
pub use writer::Writer;
