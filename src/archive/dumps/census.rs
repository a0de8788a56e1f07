//! All backups in a place, the pruned ones included, opened for a prune or an expunge.
//!
//! Its readers give `None` for what an earlier prune or expunge has removed, since a pruned backup
//! may have lost any part of its trees.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashSet;

use super::notes::{Files, Note, VolumeId};
use super::trees::Slice;
use super::{Dumps, Segment, Source, segment};
use crate::format::{Branch, DumpId, DumpValue, Item, MissingFile, Object, Reliance, Tree};
use crate::{Error, Result};

/// A segment that is a backup, or was one.
pub(crate) struct Backup {
    pub id: DumpId,
    pub volume: VolumeId,
    /// A volume has this in common with those that were reconstructed from it, and with no other.
    pub salt: [u8; 16],
    pub is_pruned: bool,
    /// The segment, or why it does not open.
    opened: Result<Source, String>,
}

impl Backup {
    pub fn source(&self) -> Result<&Source> {
        let failure = |reason: &String| Error::refused(libc::EIO, reason.clone());
        self.opened.as_ref().map_err(failure)
    }

    /// What the backup says that its volume relies on.
    pub fn reliance(&self) -> Option<&Reliance> {
        let source = self.opened.as_ref().ok()?;
        source.segment().supplement().reliance.as_ref()
    }
}

/// The subtrees that a walk has been through, each with its level.
pub(crate) type Seen = FxHashSet<(Object, u8)>;

pub(crate) struct Census {
    pub dumps: Dumps,
    pub files: Files,
    pub backups: BTreeMap<u32, Backup>,
    /// The numbers of the segments of stored CIFs.
    pub cif_dumps: BTreeSet<u32>,
}

impl Census {
    /// Opens every backup. It fails if it cannot tell what some segment is.
    pub fn take(dumps: &Dumps) -> Result<Self> {
        let mut census = Self {
            dumps: dumps.with_empty_cache(),
            files: Files::default(),
            backups: BTreeMap::new(),
            cif_dumps: BTreeSet::new(),
        };
        census.catch_up()?;
        Ok(census)
    }

    /// Adds the segments and the notes that have appeared. Returns the numbers of the new backups.
    pub fn catch_up(&mut self) -> Result<Vec<u32>> {
        // A backup gets its name and then removes its volume's pins. One listing could miss both,
        // but the second then has the backup.
        self.files.notes.extend(self.dumps.files()?.notes);
        let files = self.dumps.files()?;
        self.files.notes.extend(files.notes);
        self.files.claims = files.claims;

        // The newest goes first, so that the latest passphrase opens the key for all of them.
        let numbers = &files.segments - &self.files.segments;
        let mut locked = Vec::new();
        for &number in numbers.iter().rev() {
            match self.add(number) {
                Err(Error::Locked | Error::WrongPassphrase) => locked.push(number),
                added => added?,
            }
        }
        for number in locked {
            self.add(number)?;
        }

        self.files.segments.extend(&numbers);
        let is_backup = |number: &u32| self.backups.contains_key(number);
        Ok(numbers.into_iter().filter(is_backup).collect())
    }

    fn add(&mut self, number: u32) -> Result<()> {
        let (header, _) = segment::read_header(&self.dumps, number).map_err(|error| {
            let reason = format!("{error}; put a good copy there, or move it out of the place");
            Error::refused(error.errno(), reason)
        })?;
        if !header.is_backup {
            self.cif_dumps.insert(number);
            return Ok(());
        }

        let opened = match self.dumps.numbered_even_if_pruned(number) {
            Err(error @ (Error::Locked | Error::WrongPassphrase | Error::Cancelled)) => {
                return Err(error);
            }
            opened => opened.map_err(|error| error.to_string()),
        };
        let is_emptied = (opened.as_ref()).is_ok_and(|source| source.inodes().root.is_none());

        // The first page alone may be a stray one of another file, which only opening the segment shows.
        let header = opened
            .as_ref()
            .map_or(header, |source| source.segment().header().0.clone());
        let backup = Backup {
            id: header.id,
            volume: header.superblock.volume_id,
            salt: header.superblock.salt,
            is_pruned: is_emptied || self.files.notes.contains(&Note::Pruned(header.id)),
            opened,
        };
        self.backups.insert(number, backup);
        Ok(())
    }

    /// The segment with this id, if it is one of the backups.
    pub fn source(&self, id: DumpId) -> Result<Option<&Source>> {
        match self.backups.get(&id.number) {
            Some(backup) if backup.id == id => Ok(Some(backup.source()?)),
            _ => Ok(None),
        }
    }

    /// The segment that has an object which `source` links to, unless that segment is gone.
    pub(super) fn holder<'a>(
        &'a self,
        source: &'a Source,
        object: Object,
    ) -> Result<Option<&'a Segment>> {
        let id = source.holder(object)?;
        if id == source.segment().id() {
            return Ok(Some(source.segment()));
        }
        let Some(earlier) = self.source(id)? else {
            return Ok(None);
        };
        source.require_alike(earlier.segment())?;
        Ok(Some(earlier.segment()))
    }

    pub fn bytes(&self, source: &Source, object: Object) -> Result<Option<Slice>> {
        match self.holder(source, object)? {
            Some(segment) => segment.object(&self.dumps, object),
            None => Ok(None),
        }
    }

    pub fn decode<T: DumpValue>(
        &self,
        source: &Source,
        what: &'static str,
        object: Object,
    ) -> Result<Option<T>> {
        let Some(bytes) = self.bytes(source, object)? else {
            return Ok(None);
        };
        let value = T::from_dump(what, &bytes).map_err(|_| source.malformed(what))?;
        Ok(Some(value))
    }

    /// Calls `visit` on the items of a backup, apart from those in the subtrees that are `seen`.
    pub fn each_item(
        &self,
        source: &Source,
        seen: &mut Seen,
        mut visit: impl FnMut(Item) -> Result<()>,
    ) -> Result<()> {
        let Tree { root, height } = source.inodes();
        let mut pending = Vec::from_iter(root.map(|root| (root.object, height)));
        while let Some((object, level)) = pending.pop() {
            if !seen.insert((object, level)) {
                continue;
            }
            if level == 0 {
                let items: Option<Vec<Item>> = self.decode(source, "item", object)?;
                items.into_iter().flatten().try_for_each(&mut visit)?;
                continue;
            }
            let branch: Option<Branch> = self.decode(source, "branch", object)?;
            for (_, child) in branch.into_iter().flatten().rev() {
                pending.push((child.object, level - 1));
            }
        }
        Ok(())
    }

    /// The files in the lists of a reliance.
    pub fn missing_files(&self, source: &Source, reliance: &Reliance) -> Result<Vec<MissingFile>> {
        let mut files = Vec::new();
        let mut seen = FxHashSet::default();
        for &list in reliance.lists.iter().filter(|&&list| seen.insert(list)) {
            let listed: Option<Vec<MissingFile>> = self.decode(source, "list of files", list)?;
            files.extend(listed.into_iter().flatten());
        }
        Ok(files)
    }
}
