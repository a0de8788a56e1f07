//! What the damage that a scrub has left calls for. A mount remembers that for its status.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::engine::{FileId, Reader, health};

/// The next step after a scrub that has left damage. Those that give up nothing come first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Remedy {
    /// The disk under the image had no room for what could be mended.
    FreeHost,
    /// The volume had no room for it.
    Grow,
    /// Writing it failed for another cause, or the volume is read-only.
    MakeWritable,
    /// A known backup was out of reach.
    Connect,
    /// Metadata is lost, so its files can be neither restored nor deleted before a repair.
    Repair,
    /// No known copy has the content.
    Replace,
    /// The only damage is in the dumps of missing files.
    ReplaceDump,
}

struct Finding {
    remedy: Remedy,
    files: BTreeSet<FileId>,
    lost_blocks: u64,
}

/// What the last scrub of this mount has left, if anything.
#[derive(Default)]
pub(crate) struct LastScrub(Mutex<Option<Finding>>);

impl LastScrub {
    pub(super) fn note(tx: &Reader<'_>, remedy: Option<Remedy>) {
        let record = health::current(tx);
        *tx.extension::<Self>().0.lock() = remedy.map(|remedy| Finding {
            remedy,
            files: record.marks.iter().map(health::file_of).collect(),
            lost_blocks: record.lost_blocks,
        });
    }

    /// Its remedy, unless damage has been met since, which another scrub may mend.
    pub fn remedy(tx: &Reader<'_>) -> Option<Remedy> {
        let record = health::current(tx);
        let last = tx.extension::<Self>().0.lock();
        let last = last.as_ref()?;

        let mut files = record.marks.iter().map(health::file_of);
        let is_same =
            record.lost_blocks <= last.lost_blocks && files.all(|file| last.files.contains(&file));
        is_same.then_some(last.remedy)
    }
}
