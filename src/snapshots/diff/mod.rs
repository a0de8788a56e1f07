//! What differs between two trees.
//!
//! The work has two halves. [`compare`] reads the trees in short steps, keeps only a few bits for
//! each changed inode, and sends out [`Fact`]s. An [`Assembly`], which needs no volume and may be
//! in another process, makes paths of them, pairs the renames and sorts.

mod assembly;
mod naming;
mod steps;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

pub(crate) use self::assembly::Assembly;
use self::naming::Naming;
use self::steps::Steps;
use super::{create_transient, delete, epoch_of};
use crate::engine::{FileId, Reader, Tier, Volume, inode_number};
use crate::format::{Attributes, Epoch, Family, Inode, InodeNumber, Profile};
use crate::fs::{access, profiles};
use crate::{Error, Result};

/// How a path differs.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum DifferenceKind {
    /// Only the second tree has it.
    Added,
    /// Only the first has it.
    Removed,
    /// The content or the attributes differ. For a directory, its entries are its content.
    Modified,
    /// The first tree has it under this path.
    Renamed(PathBuf),
}

/// One difference between two trees.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Difference {
    /// From the root of the volume.
    pub path: PathBuf,
    /// How it differs.
    pub kind: DifferenceKind,
}

/// One of the two trees that are compared.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Side {
    First,
    Second,
}

impl Side {
    const BOTH: [Self; 2] = [Self::First, Self::Second];
}

/// A name that an inode has in one tree. The order of the fields is that of an [`Assembly`].
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Name {
    inode: InodeNumber,
    directory: InodeNumber,
    name: Vec<u8>,
    side: Side,
}

/// One thing that a comparison has found.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Fact {
    /// Both trees have the inode, with different content or attributes.
    Modified(InodeNumber),
    /// Only one tree has this entry at its position in the directory.
    Entry(Name),
    /// A name that is part of the path of another fact.
    PathPart(Name),
}

/// Whether an inode's content or attributes differ. Reading, renaming and linking do not count.
pub(crate) fn is_modified(mut first: Inode, second: Inode) -> bool {
    let Attributes {
        accessed,
        changed,
        parent,
        links,
        ..
    } = second.attributes;
    first.attributes = Attributes {
        accessed,
        changed,
        parent,
        links,
        ..first.attributes
    };
    first != second
}

/// Compares a snapshot with another, or with the live tree for `None`. `send` is given the facts in
/// batches, while the volume is not locked.
pub(crate) fn compare(
    volume: &Volume,
    from: &str,
    to: Option<&str>,
    send: &mut dyn FnMut(Vec<Fact>) -> Result<()>,
) -> Result<()> {
    let first = volume.read_with(|tx| epoch_of(tx, from))?;
    let frozen;
    let second = match to {
        Some(name) => Some(volume.read_with(|tx| epoch_of(tx, name))?),
        None => {
            frozen = FrozenTree::take(volume)?;
            frozen.as_ref().map(|frozen| frozen.epoch)
        }
    };

    let comparison = Comparison {
        steps: Steps::new(volume, [Some(first), second], send),
        naming: Side::BOTH.map(Naming::new),
    };
    match comparison.run() {
        Err(Error::Stale) => Err(Error::refused(
            libc::ESTALE,
            "a snapshot was deleted while it was being compared; varvefs snapshot list shows those that are left",
        )),
        result => result,
    }
}

/// A transient snapshot of the live tree, which is deleted when this is dropped.
struct FrozenTree<'a> {
    volume: &'a Volume,
    epoch: Epoch,
}

impl<'a> FrozenTree<'a> {
    /// Returns `None` if the volume takes no snapshot. The live tree is then compared as it stands.
    fn take(volume: &'a Volume) -> Result<Option<Self>> {
        if !volume.read_with(|tx| Ok(tx.is_writable()))? {
            return Ok(None);
        }

        // The snapshot's checkpoint flushes under the lock, so most of that is done before.
        volume.sync_locally()?;
        let taken = volume.step(|tx| {
            let tx = tx.reserve(Tier::Rescue, 0)?;
            let epoch = tx.current_epoch();
            create_transient(tx, epoch.0.into())?;
            Ok(epoch)
        });
        match taken {
            Ok(epoch) => Ok(Some(Self { volume, epoch })),
            Err(error) if error.errno() == libc::ENOSPC => {
                log::warn!(
                    "there is no room for a snapshot, so a diff may show changes that are made while it runs"
                );
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }
}

impl Drop for FrozenTree<'_> {
    fn drop(&mut self) {
        // If this fails, the next mount deletes the snapshot.
        let _ = self.volume.sync_locally();
        let _ = self.volume.transact(|tx| delete(tx, self.epoch));
    }
}

/// An inode in the first and in the second tree.
type Versions = [Option<Inode>; 2];

struct Comparison<'a> {
    steps: Steps<'a>,
    naming: [Naming; 2],
}

impl Comparison<'_> {
    fn run(mut self) -> Result<()> {
        let trees = self.steps.trees;
        let mut from_leaf = 0;
        loop {
            let changed = self.steps.read(|tx| {
                let maps = [tx.inode_map(trees[0])?, tx.inode_map(trees[1])?];
                tx.report_progress(
                    "comparing",
                    inode_number(from_leaf, 0).0,
                    tx.roots().next_inode.0,
                );
                let Some(mut changed) = tx.changed_inodes(maps, from_leaf)? else {
                    return Ok(None);
                };
                changed.inodes = visible(tx, trees, changed.inodes)?;
                Ok(Some(changed))
            })?;
            let Some(changed) = changed else { break };

            for (number, versions) in changed.inodes {
                self.compare_inode(number, versions)?;
            }
            from_leaf = changed.next_leaf;
        }

        for naming in &mut self.naming {
            naming.run(&mut self.steps)?;
        }
        self.steps.flush()
    }

    fn compare_inode(&mut self, number: InodeNumber, versions: Versions) -> Result<()> {
        if let [Some(first), Some(second)] = versions {
            let is_named = first.attributes.links > 0
                && second.attributes.links > 0
                && second.attributes.kind.can_be_named();
            if is_named && is_modified(first, second) {
                self.naming[Side::Second as usize].want_modified(number, &second.attributes);
                self.steps.emit(Fact::Modified(number))?;
            }
        }

        let mut inodes = versions.iter().flatten();
        if inodes.any(|inode| inode.attributes.is_directory()) {
            self.compare_entries(number, versions)?;
        }
        Ok(())
    }

    fn compare_entries(&mut self, directory: InodeNumber, versions: Versions) -> Result<()> {
        let files = Side::BOTH.map(|side| self.steps.file(side, directory));
        let mut next_key = Some(*Family::ENTRY.all().start());
        while let Some(from) = next_key {
            // An expunge can change a snapshot between two steps, so each finds the roots anew.
            let changed = self.steps.read(|tx| {
                let first = tx.find(files[0])?.and_then(|inode| inode.index);
                let second = tx.find(files[1])?.and_then(|inode| inode.index);
                tx.changed_entries([first, second], from)
            })?;
            next_key = changed.next_key;

            for (side, entries) in Side::BOTH.into_iter().zip(changed.entries) {
                if let Some(inode) = versions[side as usize]
                    && !entries.is_empty()
                {
                    self.naming[side as usize].want(directory, &inode.attributes);
                }
                for entry in entries {
                    self.steps.emit(Fact::Entry(Name {
                        inode: entry.file.inode,
                        directory,
                        name: entry.name,
                        side,
                    }))?;
                }
            }
        }
        Ok(())
    }
}

/// Leaves out the inodes that the caller is not cleared for, in either tree.
fn visible(
    tx: &Reader<'_>,
    trees: [Option<Epoch>; 2],
    inodes: Vec<(InodeNumber, Versions)>,
) -> Result<Vec<(InodeNumber, Versions)>> {
    if profiles::may_read(tx.clearance(), Profile::HIGHEST) {
        return Ok(inodes);
    }

    let mut visible = Vec::new();
    for (number, versions) in inodes {
        let [first, second] = trees.map(|snapshot| FileId {
            snapshot,
            ..FileId::live(number)
        });
        if access::is_visible(tx, first)? && access::is_visible(tx, second)? {
            visible.push((number, versions));
        }
    }
    Ok(visible)
}
