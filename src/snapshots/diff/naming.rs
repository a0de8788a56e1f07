//! Finds the names that make up the paths of the changed inodes in one tree.
//!
//! An inode knows its parent but not its name, so the parent must be searched. Each round searches
//! each such directory once, for all the inodes that are wanted. The next round names those
//! directories in turn. Damage makes it find fewer names, and does not fail it.
//!
//! A modified file with hard links is shown under the first of its names that is found. The order of
//! the searches is therefore part of the output.

use rustc_hash::FxHashMap;

use super::steps::Steps;
use super::{Fact, Name, Side};
use crate::Result;
use crate::engine::paths::Link;
use crate::engine::{FileId, Reader};
use crate::format::{Attributes, InodeNumber, Key};
use crate::snapshots::inode_set::InodeSet;

/// The records or the inodes that are read in one hold of the lock.
const ITEMS_PER_STEP: usize = 256;

/// The inodes that are to be named together, and the directories that should have them.
#[derive(Default)]
struct Round {
    unnamed: InodeSet,
    parents: InodeSet,
}

pub(super) struct Naming {
    side: Side,
    /// All inodes that have been wanted. None is wanted twice, so even a cycle ends.
    seen: InodeSet,
    /// These are named before the first round.
    modified: InodeSet,
    /// The modified files that have several names, until one of those is found.
    linked: InodeSet,
    /// The directory in which each of those was found.
    found_in: FxHashMap<InodeNumber, InodeNumber>,
    next_round: Round,
    named_count: u64,
    wanted_count: u64,
}

/// What one step finds in a directory.
struct Found {
    attributes: Attributes,
    links: Vec<Link>,
    next_key: Option<Key>,
}

impl Naming {
    pub fn new(side: Side) -> Self {
        Self {
            side,
            seen: InodeSet::default(),
            modified: InodeSet::default(),
            linked: InodeSet::default(),
            found_in: FxHashMap::default(),
            next_round: Round::default(),
            named_count: 0,
            wanted_count: 0,
        }
    }

    /// Asks for the path of an inode.
    pub fn want(&mut self, inode: InodeNumber, attributes: &Attributes) {
        if inode == InodeNumber::ROOT || attributes.links == 0 || !self.seen.insert(inode) {
            return;
        }
        self.next_round.unnamed.insert(inode);
        self.next_round.parents.insert(attributes.parent);
        self.wanted_count += 1;
    }

    /// Asks for the path of a modified inode. It comes before any [`Self::want`] of that inode.
    pub fn want_modified(&mut self, inode: InodeNumber, attributes: &Attributes) {
        if inode == InodeNumber::ROOT {
            return;
        }
        self.seen.insert(inode);
        self.modified.insert(inode);
        if attributes.links > 1 && !attributes.is_directory() {
            self.linked.insert(inode);
        }
        self.wanted_count += 1;
    }

    /// Emits every name in the paths that have been asked for.
    pub fn run(&mut self, steps: &mut Steps<'_>) -> Result<()> {
        self.name_modified(steps)?;
        while !self.next_round.unnamed.is_empty() {
            let mut round = std::mem::take(&mut self.next_round);
            while let Some(parent) = round.parents.pop_first() {
                self.search(steps, parent, &mut round.unnamed)?;
            }
            self.search_all(steps, &mut round.unnamed)?;
        }
        Ok(())
    }

    /// Names the modified inodes. For each, from the lowest number up, it searches the parent and
    /// then the directories on the way to the root.
    fn name_modified(&mut self, steps: &mut Steps<'_>) -> Result<()> {
        let mut unnamed = self.modified.clone();
        let mut searched = InodeSet::default();
        let mut climbed = InodeSet::default();

        while !unnamed.is_empty()
            && let Some(inode) = self.modified.pop_first()
        {
            let Some(parent) = self.parent_of(steps, inode)? else {
                continue;
            };
            if searched.insert(parent) {
                self.search(steps, parent, &mut unnamed)?;
            }
            if unnamed.contains(inode) {
                break;
            }

            let mut directory = self.found_in.remove(&inode).unwrap_or(parent);
            while directory > InodeNumber::REGISTRY
                && climbed.insert(directory)
                && let Some(above) = self.parent_of(steps, directory)?
            {
                if searched.insert(above) {
                    self.search(steps, above, &mut unnamed)?;
                }
                directory = above;
            }
        }

        // A file with hard links may have lost the name that it had in its parent.
        self.search_all(steps, &mut unnamed)
    }

    fn parent_of(&self, steps: &Steps<'_>, inode: InodeNumber) -> Result<Option<InodeNumber>> {
        let file = steps.file(self.side, inode);
        let found = past_damage(steps.read(|tx| tx.find(file)))?;
        Ok(found.map(|inode| inode.attributes.parent))
    }

    /// Names those of `unnamed` that a directory has.
    fn search(
        &mut self,
        steps: &mut Steps<'_>,
        directory: InodeNumber,
        unnamed: &mut InodeSet,
    ) -> Result<()> {
        let file = steps.file(self.side, directory);
        let mut next_key = Some(*Key::ALL.start());
        while let Some(from) = next_key
            && !unnamed.is_empty()
        {
            steps
                .volume
                .report_progress("naming", self.named_count, self.wanted_count);
            let Some(found) = past_damage(steps.read(|tx| links_from(tx, file, from)))? else {
                return Ok(());
            };
            next_key = found.next_key;

            for link in found.links {
                if !unnamed.remove(link.inode) {
                    continue;
                }
                if link.directory == directory {
                    self.want(directory, &found.attributes);
                }
                if self.linked.remove(link.inode) {
                    self.found_in.insert(link.inode, directory);
                }
                self.named_count += 1;
                steps.emit(Fact::PathPart(Name {
                    inode: link.inode,
                    directory: link.directory,
                    name: link.name,
                    side: self.side,
                }))?;
            }
        }
        Ok(())
    }

    /// Searches every directory of the tree, until nothing is left in `unnamed`.
    fn search_all(&mut self, steps: &mut Steps<'_>, unnamed: &mut InodeSet) -> Result<()> {
        let mut next_inode = Some(InodeNumber::ROOT);
        while let Some(from) = next_inode
            && !unnamed.is_empty()
        {
            let from = steps.file(self.side, from);
            let mut directories = Vec::new();
            next_inode =
                past_damage(steps.read(|tx| directories_from(tx, from, &mut directories)))?;
            for directory in directories {
                self.search(steps, directory, unnamed)?;
            }
        }
        Ok(())
    }
}

/// Takes what cannot be read as absent.
fn past_damage<T>(result: Result<Option<T>>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_unreadable() => {
            log::warn!("a diff leaves out the files whose paths cannot be read: {error}");
            Ok(None)
        }
        result => result,
    }
}

/// Reads a few records of a directory from the key `from` on, if its tree has the directory.
fn links_from(tx: &Reader<'_>, directory: FileId, from: Key) -> Result<Option<Found>> {
    let Some(inode) = tx.find(directory)? else {
        return Ok(None);
    };

    let mut links = Vec::new();
    let mut record_count = 0;
    let next_key = tx.scan(&inode, from..=*Key::ALL.end(), |record| {
        if record_count >= ITEMS_PER_STEP && record.key > from {
            return Some(record.key);
        }
        record_count += 1;
        links.extend(Link::of(directory.inode, record));
        None
    })?;
    Ok(Some(Found {
        attributes: inode.attributes,
        links,
        next_key,
    }))
}

/// Adds the directories among a few inodes, from `from` on. Returns where to go on.
fn directories_from(
    tx: &Reader<'_>,
    from: FileId,
    directories: &mut Vec<InodeNumber>,
) -> Result<Option<InodeNumber>> {
    let map = tx.inode_map(from.snapshot)?;
    let mut from = from.inode;
    for _ in 0..ITEMS_PER_STEP {
        let Some((number, inode)) = tx.next_inode(map, from)? else {
            return Ok(None);
        };
        if inode.attributes.is_directory() {
            directories.push(number);
        }
        // A damaged map could lead back, or past the last number.
        match number.0.checked_add(1) {
            Some(next) if next > from.0 => from = InodeNumber(next),
            _ => return Ok(None),
        }
    }
    Ok(Some(from))
}
