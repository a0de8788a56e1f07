//! The facts that a verdict on a volume's health needs, beyond those of its status.
//!
//! They hold no name, so every caller gets the same, whatever the status hides from that caller.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::device::Trouble;
use crate::engine::{LastScrub, Remedy, Volume, anchor, health};

/// What is, or could be, wrong with a volume.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Condition {
    /// How many files are known to be damaged, with those that the caller may not know of.
    pub damaged_files: u64,
    /// How many of those are in snapshots, are directories, and have their damage in a dump.
    pub damaged_in_snapshots: u64,
    pub damaged_directories: u64,
    pub damaged_in_dumps: u64,
    /// Whether the list of damaged files is full, so that there may be more.
    pub may_have_more_damaged: bool,
    /// What the last scrub of this mount has called for, unless more damage has been met since.
    pub remedy: Option<Remedy>,
    /// Whether a lost block is still in use, though no file is known to be damaged.
    pub has_unnamed_damage: bool,
    /// Whether it only reads because it had no room even to be mounted.
    pub is_cramped: bool,
    /// Whether its last writable mount has crashed, and none has recovered it since.
    pub has_crashed: bool,
    /// Whether that mount had a standby, which may hold newer data.
    pub may_be_behind_standby: bool,
    /// What another program has done to the image of this mount.
    pub trouble: Option<Trouble>,
}

/// Whether a damaged block that a read, a scrub or the cleaner has met is still in use.
fn has_damaged_blocks(volume: &Volume) -> Result<bool> {
    if volume.read_with(|tx| Ok(tx.segments().stuck_count() > 0))? {
        return Ok(true);
    }
    match health::has_lost_blocks(volume) {
        Err(error) if error.is_unreadable() => Ok(true),
        answer => answer,
    }
}

pub(crate) fn describe(volume: &Volume) -> Result<Condition> {
    let marks = volume.read_with(|tx| Ok(health::current(tx).marks))?;
    let damaged_files: BTreeSet<_> = marks.iter().map(health::file_of).collect();
    let has_unnamed_damage = marks.is_empty() && has_damaged_blocks(volume)?;

    let is_read_only = volume.is_read_only()?;
    volume.read_with(|tx| {
        let device = tx.segments().device();
        // The checkpoint of a writable volume is unclean all the time.
        let has_crashed = is_read_only
            && anchor::read_checkpoint(device, tx.superblock()).is_ok_and(|last| !last.clean);

        let in_snapshots = damaged_files.iter().filter(|file| file.snapshot.is_some());
        let directories = damaged_files.iter().filter(|&&file| {
            tx.inode(file)
                .is_ok_and(|inode| inode.attributes.is_directory())
        });
        let in_dumps = marks
            .iter()
            .filter(|mark| health::is_of_missing_file(tx, mark));

        Ok(Condition {
            damaged_files: damaged_files.len() as u64,
            damaged_in_snapshots: in_snapshots.count() as u64,
            damaged_directories: directories.count() as u64,
            damaged_in_dumps: in_dumps.count() as u64,
            may_have_more_damaged: marks.len() >= health::MAX_MARKS,
            remedy: LastScrub::remedy(tx),
            has_unnamed_damage,
            is_cramped: !is_read_only && !tx.is_writable() && !tx.is_stopped(),
            has_crashed,
            may_be_behind_standby: has_crashed && anchor::may_be_behind(device),
            trouble: device.trouble(),
        })
    })
}
