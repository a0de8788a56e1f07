//! The backups in a place, each with how much it holds.
//!
//! Backups share the subtrees of their inode maps, so each subtree is counted only once.

use lru::LruCache;

use crate::archive::dumps::{Dumps, Source};
use crate::engine::pointer_span;
use crate::format::{Attributes, DumpId, InodeNumber, Item, Link, Object};
use crate::{FileKind, Result, Timestamp};

/// Enough for the inode map of eight million files.
const REMEMBERED_SUBTREES: usize = 1 << 18;

/// One backup.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupInfo {
    /// The number of its segment.
    pub segment: u32,
    /// The moment that it is of.
    pub time: Timestamp,
    /// Whether it stands alone.
    pub full: bool,
    /// The files and directories under its root. A file with several names counts once.
    pub files: u64,
    /// The size of those files.
    pub size_bytes: u64,
    /// The size of its own segment, without those that it builds on.
    pub stored_bytes: u64,
}

/// The backups in a place.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupList {
    /// Those that could be counted, oldest first.
    pub backups: Vec<BackupInfo>,
    /// What is wrong with each segment that could not be, or that lacks one that it builds on.
    pub problems: Vec<String>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Total {
    files: u64,
    size_bytes: u64,
}

impl Total {
    fn of(item: &Item) -> Self {
        let attributes = &item.attributes;
        let is_in_tree = attributes.kind.can_be_named()
            && attributes.links > 0
            && !attributes.has(Attributes::FROZEN | Attributes::UNRECOVERABLE)
            && item.inode != InodeNumber::ROOT;
        match attributes.kind {
            _ if !is_in_tree => Self::default(),
            FileKind::File => Self {
                files: 1,
                size_bytes: attributes.size_bytes,
            },
            _ => Self {
                files: 1,
                size_bytes: 0,
            },
        }
    }

    fn add(&mut self, other: Self) {
        self.files += other.files;
        self.size_bytes = self.size_bytes.saturating_add(other.size_bytes);
    }
}

/// The totals of subtrees of inode maps, by where each is stored, its level and its first leaf.
struct Totals(LruCache<(DumpId, Object, u8, u64), Total>);

impl Totals {
    fn under(&mut self, backup: &Source, link: Link, level: u8, first_leaf: u64) -> Result<Total> {
        let key = (backup.holder(link.object)?, link.object, level, first_leaf);
        if let Some(&total) = self.0.get(&key) {
            return Ok(total);
        }

        let mut total = Total::default();
        if level == 0 {
            for item in backup.items(first_leaf, link)? {
                total.add(Total::of(&item));
            }
        } else {
            for (slot, child) in backup.branch(link)? {
                let child_leaf = first_leaf + u64::from(slot) * pointer_span(level - 1);
                total.add(self.under(backup, child, level - 1, child_leaf)?);
            }
        }

        self.0.put(key, total);
        if self.0.len() > REMEMBERED_SUBTREES {
            self.0.pop_lru();
        }
        Ok(total)
    }

    fn describe(&mut self, backup: &Source) -> Result<BackupInfo> {
        let inodes = backup.inodes();
        let root = inodes.root.ok_or_else(|| backup.malformed("trailer"))?;
        let total = self.under(backup, root, inodes.height, 0)?;

        let segment = backup.segment();
        Ok(BackupInfo {
            segment: segment.id().number,
            time: segment.trailer().time,
            full: segment.trailer().needs.is_empty(),
            files: total.files,
            size_bytes: total.size_bytes,
            stored_bytes: segment.size_bytes(),
        })
    }
}

impl Dumps {
    /// Lists the backups. It reads their inodes and no content, so only [`Self::verify`] tells that
    /// they are whole.
    pub fn list_backups(&self) -> Result<BackupList> {
        let files = self.files()?;
        let mut totals = Totals(LruCache::unbounded());
        let mut list = BackupList::default();

        for backup in self.backups()? {
            let backup = match backup {
                Ok(backup) => backup,
                // A wrong passphrase is no fault of one segment.
                Err(error) if error.errno() != libc::EIO => return Err(error),
                Err(error) => {
                    list.problems.push(error.to_string());
                    continue;
                }
            };
            let number = backup.segment().id().number;

            let needs = &backup.segment().trailer().needs;
            let is_missing = |id: &&DumpId| files.is_lost(id.number);
            let mut problem = needs.iter().find(is_missing).map(|missing| {
                format!(
                    "it needs data from segment {}, which is missing",
                    missing.number
                )
            });
            match totals.describe(&backup) {
                Ok(info) => list.backups.push(info),
                Err(error) => problem = problem.or(Some(error.to_string())),
            }
            if let Some(problem) = problem {
                list.problems.push(format!("backup {number}: {problem}"));
            }
        }

        list.backups.reverse();
        list.problems.reverse();
        Ok(list)
    }
}
