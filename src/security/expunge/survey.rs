//! One pass over all trees, which learns how inodes belong together. It reads each shared block once.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};
use serde_bytes::ByteBuf;

use super::relation::Relation;
use super::walk::{BlockIds, Inodes, each_inode, each_new_record};
use crate::Result;
use crate::engine::{FileId, LostName, Reader, Transaction};
use crate::format::{
    BlockId, CifId, Family, Inode, InodeNumber, Record, StoreRecord, View, decode,
};
use crate::fs::names;

/// Whether the live tree has the inode under some name.
pub(super) fn is_live(tx: &Reader<'_>, number: InodeNumber) -> Result<bool> {
    let inode = tx.find(FileId::live(number))?;
    Ok(inode.is_some_and(|inode| inode.attributes.links > 0))
}

/// The identity of the directory that a stored CIF's record of a nested one is about.
pub(super) fn nested_identity(record: &Record) -> InodeNumber {
    // A part that was frozen has an id of its own, and the record gives its original's after the name.
    let id = match decode::<(ByteBuf, CifId)>("stored CIF", &record.value) {
        Ok((_, original)) => original,
        Err(_) => record.key.cif(),
    };
    InodeNumber(id.reference)
}

/// The directory that a stored CIF is recorded in, and its name there. The root has none.
pub(super) fn former_name(record: &StoreRecord) -> Option<(InodeNumber, &[u8])> {
    Some((
        *record.ancestors.first()?,
        record.path.rsplit(|&byte| byte == b'/').next()?,
    ))
}

/// A stored CIF's entry, as one tree has it.
#[derive(Debug, Clone)]
pub(super) struct EntryState {
    pub directory: FileId,
    /// The root of its index at the time of the survey. The live tree may have freed it since.
    pub index: Option<BlockId>,
    pub record: StoreRecord,
}

/// What holds in any tree, or has held in the live tree at some moment of the survey.
#[derive(Default)]
pub(super) struct Survey {
    /// What each inode names or owns, and the orphans that were removed from it.
    inner: Relation,
    /// The files and directories that have been removed, and are still open.
    pub orphans: Inodes,
    /// The orphans, by the last name that each had.
    orphans_named: FxHashMap<LostName, Inodes>,
    /// The frozen copies of each inode. The entries of a stored CIF are among those of its directory.
    copies: Relation,
    origins: BTreeMap<InodeNumber, InodeNumber>,
    /// The entries in the archive whose CIFs lay under each directory.
    unloaded_below: Relation,
    /// The same entries, by the directory that had each CIF and its name there.
    unloaded_as: FxHashMap<(InodeNumber, Vec<u8>), Inodes>,
    /// The CIFs that each entry of the archive lists as its parts.
    parts: FxHashMap<InodeNumber, FxHashSet<CifId>>,
    /// The entries that list each CIF as a part.
    outers: FxHashMap<CifId, Inodes>,
    /// The views that have a directory for an editor's temporary files.
    pub edited_views: Inodes,
    /// The views that include each field.
    pub includers: Relation,
    /// The id of each entry of the archive, by the entry's directory.
    pub entry_ids: FxHashMap<InodeNumber, CifId>,
    /// Each state of each entry, by the path that it records.
    pub entries: BTreeMap<Vec<u8>, Vec<EntryState>>,
}

impl Survey {
    pub fn of(tx: &mut Transaction<'_>) -> Result<Self> {
        let mut survey = Self::default();
        let mut seen = BlockIds::default();

        each_inode(tx, "surveying", |tx, file, inode| {
            survey.note_origin(file.inode, inode.attributes.origin);

            let Some(root) = inode.index else {
                return Ok(());
            };
            if inode.attributes.parent == InodeNumber::REGISTRY && !seen.contains(root) {
                survey.note_entry(tx, file, inode)?;
            }
            each_new_record(tx, file, inode, &mut seen, |record| {
                survey.note_record(file.inode, record)
            })
        })?;

        survey.note_orphans(tx)?;
        Ok(survey)
    }

    /// Notes that an inode is a frozen copy, if it has an origin.
    pub fn note_origin(&mut self, number: InodeNumber, origin: InodeNumber) {
        if origin != InodeNumber::NONE {
            self.origins.insert(number, origin);
            self.copies.insert(origin, number);
        }
    }

    fn note_orphans(&mut self, tx: &Reader<'_>) -> Result<()> {
        let registry = tx.live(InodeNumber::REGISTRY)?;
        for orphan in tx
            .keys(&registry, Family::ORPHAN)?
            .into_iter()
            .map(InodeNumber)
        {
            let Some(inode) = tx.find(FileId::live(orphan))? else {
                continue;
            };
            self.orphans.insert(orphan);

            // A file from O_TMPFILE has never had a name, and belongs to the directory that it was made in.
            let mut directory = inode.attributes.parent;
            if let Some(name) = tx.holds().lost_name(orphan) {
                directory = name.directory;
                self.orphans_named.entry(name).or_default().insert(orphan);
            }
            self.inner.insert(directory, orphan);
        }
        Ok(())
    }

    /// The orphans whose last name this was.
    pub fn orphans_named(&self, name: LostName) -> impl Iterator<Item = InodeNumber> {
        self.orphans_named
            .get(&name)
            .into_iter()
            .flat_map(Inodes::iter)
    }

    fn note_entry(&mut self, tx: &Reader<'_>, directory: FileId, inode: &Inode) -> Result<()> {
        if let Some(record) = tx.get::<StoreRecord>(inode, Family::STORE.key(0))? {
            self.note_store(directory, inode.index, record);
        }
        Ok(())
    }

    /// Notes one state of an entry of the archive, whose index has the root `index`.
    pub fn note_store(&mut self, directory: FileId, index: Option<BlockId>, record: StoreRecord) {
        if record.unloaded {
            if let Some((parent, name)) = former_name(&record) {
                self.unloaded_as
                    .entry((parent, name.to_vec()))
                    .or_default()
                    .insert(directory.inode);
            }
            for &ancestor in &record.ancestors {
                self.unloaded_below.insert(ancestor, directory.inode);
            }
        }

        let states = self.entries.entry(record.path.to_vec()).or_default();
        states.push(EntryState {
            directory,
            index,
            record,
        });
    }

    pub fn note_record(&mut self, holder: InodeNumber, record: &Record) -> Result<()> {
        if let Some(owned) = names::owned_by(record) {
            self.inner.insert(holder, owned);
            if record.key.family == Family::EDITS {
                self.edited_views.insert(holder);
            }
            if record.key.family == Family::STORED {
                self.entry_ids.insert(owned, record.key.cif());
            }
        }

        if record.key.family == Family::STORED_NESTED {
            self.parts
                .entry(holder)
                .or_default()
                .insert(record.key.cif());
            self.outers
                .entry(record.key.cif())
                .or_default()
                .insert(holder);
        }

        if record.key.family == Family::VIEW {
            for inclusion in decode::<View>("view", &record.value)?.fields {
                self.includers.insert(inclusion.field, holder);
            }
        }
        Ok(())
    }

    pub fn identity(&self, number: InodeNumber) -> InodeNumber {
        self.origins.get(&number).copied().unwrap_or(number)
    }

    pub fn inner(&self, holder: InodeNumber) -> impl Iterator<Item = InodeNumber> {
        self.inner.of(holder)
    }

    /// Every inode that some other names or owns, once for each of those.
    pub fn all_held(&self) -> impl Iterator<Item = InodeNumber> {
        self.inner.pairs().map(|(_, held)| held)
    }

    /// Whether the inode names or owns any other.
    pub fn is_holder(&self, number: InodeNumber) -> bool {
        self.inner.has_key(number)
    }

    pub fn is_field(&self, number: InodeNumber) -> bool {
        self.includers.has_key(number)
    }

    pub fn copies(&self, original: InodeNumber) -> impl Iterator<Item = InodeNumber> {
        self.copies.of(original)
    }

    /// The CIFs that an entry of the archive lists as its parts.
    pub fn parts(&self, entry: InodeNumber) -> impl Iterator<Item = CifId> {
        self.parts.get(&entry).into_iter().flatten().copied()
    }

    /// The entries that list the CIF of `entry` as a part.
    pub fn outers(&self, entry: InodeNumber) -> impl Iterator<Item = InodeNumber> {
        let outers = self
            .entry_ids
            .get(&entry)
            .and_then(|id| self.outers.get(id));
        outers.into_iter().flat_map(Inodes::iter)
    }

    /// Whether the inode is the entry of a frozen copy, which took the place of a part in another stored CIF.
    pub fn is_frozen_part(&self, entry: InodeNumber) -> bool {
        self.entry_ids
            .get(&entry)
            .is_some_and(|id| id.reference == entry.0)
    }

    pub fn unloaded_below(&self, directory: InodeNumber) -> impl Iterator<Item = InodeNumber> {
        self.unloaded_below.of(directory)
    }

    pub fn unloaded_as(&self, directory: InodeNumber, name: &[u8]) -> Vec<InodeNumber> {
        self.unloaded_as
            .get(&(directory, name.to_vec()))
            .into_iter()
            .flat_map(Inodes::iter)
            .collect()
    }

    /// The inodes that name or own a wanted one.
    pub fn holders_of(&self, is_wanted: impl Fn(InodeNumber) -> bool) -> Inodes {
        let mut holders = Inodes::default();
        for (holder, inner) in self.inner.pairs() {
            if is_wanted(inner) {
                holders.insert(holder);
            }
        }
        holders
    }
}
