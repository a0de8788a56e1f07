//! The online directory: which CIFs are stored, and the copies that outlive their views.
//!
//! Each stored CIF has an entry, a frozen directory that the registry owns. A view that is still in its CIF
//! is only marked there. The change that takes its name away also puts a clone of it into the entry, so a
//! CIF whose directory is removed is in the archive without any further copying.

pub mod copies;
pub mod leaving;
pub mod marking;
pub mod nested;
pub mod packing;
pub mod parcels;
pub mod raises;

use std::ops::RangeInclusive;

use crate::archive::tables::{CLEARED, STORE};
use crate::engine::{FileId, Reader, RecordCursor, Transaction, Writer};
use crate::format::{
    Attributes, CifId, Cleared, DecodeError, Family, Inode, InodeNumber, Key, Record, StoreRecord,
    ViewMark, decode,
};
use crate::fs::names::Spot;
use crate::fs::{access, profiles};
use crate::{Error, Result};

/// A stored CIF in the online directory.
#[derive(Debug, Clone)]
pub struct Entry {
    pub id: CifId,
    /// The frozen directory that has its marks and its copies.
    pub directory: FileId,
    /// That directory as it was when the entry was read.
    pub inode: Inode,
    pub record: StoreRecord,
}

/// Up to `limit` of the registry's records in `keys`, in the tree of `root`.
fn registry_records(
    tx: &Reader<'_>,
    root: FileId,
    keys: RangeInclusive<Key>,
    limit: usize,
) -> Result<Vec<Record>> {
    let registry = tx.inode(root.sibling(InodeNumber::REGISTRY))?;
    tx.records(&registry, keys, limit)
}

fn entries(
    tx: &Reader<'_>,
    root: FileId,
    keys: RangeInclusive<Key>,
    limit: usize,
) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for listed in registry_records(tx, root, keys, limit)? {
        let directory = root.sibling(decode("stored CIF", &listed.value)?);
        let inode = tx.inode(directory)?;
        let record = STORE.get(tx, &inode, 0)?;
        entries.push(Entry {
            id: listed.key.cif(),
            directory,
            inode,
            record: record.ok_or(DecodeError("stored CIF"))?,
        });
    }
    Ok(entries)
}

/// The entry of a CIF in the tree of `root`.
pub fn find(tx: &Reader<'_>, root: FileId, id: CifId) -> Result<Option<Entry>> {
    let key = Family::STORED.of_cif(id);
    Ok(entries(tx, root, key..=key, 1)?.pop())
}

/// The keys of a family for the CIFs that follow `after`.
fn keys_after(family: Family, after: Option<CifId>) -> RangeInclusive<Key> {
    let from = match after {
        Some(id) => Key {
            minor: u64::from(id.version) + 1,
            ..family.of_cif(id)
        },
        None => family.key(0),
    };
    from..=*family.all().end()
}

/// The entry that follows `after` in the tree of `root`, or the first for `None`.
pub fn next(tx: &Reader<'_>, root: FileId, after: Option<CifId>) -> Result<Option<Entry>> {
    let entry = entries(tx, root, keys_after(Family::STORED, after), 1)?.pop();
    // Only a damaged key fails this, and it would make the caller start over.
    Ok(entry.filter(|entry| Some(entry.id) > after))
}

/// Every entry in the tree of `root`.
pub fn all(tx: &Reader<'_>, root: FileId) -> Result<Vec<Entry>> {
    entries(tx, root, Family::STORED.all(), usize::MAX)
}

/// The entry of a live directory's present version.
pub fn of_live(tx: &Reader<'_>, number: InodeNumber, inode: &Inode) -> Result<Option<Entry>> {
    let attributes = &inode.attributes;
    if !attributes.has(Attributes::STORED)
        || attributes.has(Attributes::FROZEN)
        || !attributes.is_directory()
    {
        return Ok(None);
    }
    let id = CifId {
        reference: number.0,
        version: crate::records::record(tx, inode)?.version,
    };
    Ok(find(tx, FileId::ROOT, id)?.filter(|entry| !entry.record.unloaded))
}

/// The entries that a change of an inode's profile reaches, each with whether it stands for the inode itself.
/// For a CIF they are those of its versions, and for an entry those of the unloaded CIFs that were in it.
pub fn dependents(
    tx: &Reader<'_>,
    number: InodeNumber,
    inode: &Inode,
) -> Result<Vec<(InodeNumber, bool)>> {
    let mut found = Vec::new();
    if !inode.attributes.is_directory() {
        return Ok(found);
    }

    if !inode.attributes.has(Attributes::FROZEN) {
        let first = Family::STORED.key(number.0);
        let last = Key {
            minor: u64::MAX,
            ..first
        };
        for entry in entries(tx, FileId::ROOT, first..=last, usize::MAX)? {
            found.push((entry.directory.inode, !entry.record.unloaded));
        }
    } else if inode.attributes.has(Attributes::STORED) {
        for record in tx.records(inode, Family::STORED_NESTED.all(), usize::MAX)? {
            if let Some(entry) = find(tx, FileId::ROOT, record.key.cif())?
                && entry.record.unloaded
            {
                found.push((entry.directory.inode, false));
            }
        }
    }
    Ok(found)
}

/// The error for a CIF that has no entry.
pub fn unknown(id: CifId) -> Error {
    Error::refused(
        libc::ENOENT,
        format!("no CIF {id} is stored here; if it was cleared, retrieve it with --from DUMPS"),
    )
}

fn decode_mark(record: &Record) -> Result<(InodeNumber, ViewMark)> {
    let mark = decode("stored view", &record.value)?;
    Ok((InodeNumber(record.key.major), mark))
}

impl Entry {
    /// The directory whose attributes the CIF has: its own for as long as that exists.
    pub fn described_by(&self) -> FileId {
        if self.record.unloaded {
            self.directory
        } else {
            self.directory.sibling(InodeNumber(self.id.reference))
        }
    }

    /// An entry has no path to guard it, so it is for the owner of its CIF alone.
    pub fn is_open_to_caller(&self, tx: &Reader<'_>) -> Result<bool> {
        let inode = tx.inode(self.described_by())?;
        if access::require_owner(tx, &inode).is_err() {
            return Ok(false);
        }
        Ok(profiles::may_read(tx.clearance(), raises::guard(tx, self)?))
    }

    /// The stored views, each with its mark.
    pub fn marks(&self, tx: &Reader<'_>) -> Result<Vec<(InodeNumber, ViewMark)>> {
        let mut marks = Vec::new();
        for record in tx.records(&self.inode, Family::STORED_VIEW.all(), usize::MAX)? {
            marks.push(decode_mark(&record)?);
        }
        Ok(marks)
    }

    /// Shows `visit` each stored view of a live entry with its mark, and pauses after each. The caller
    /// has claimed the CIF, so the marks stay as they are.
    fn each_mark(
        &self,
        tx: &mut Transaction<'_>,
        mut visit: impl FnMut(&mut Transaction<'_>, InodeNumber, ViewMark) -> Result<()>,
    ) -> Result<()> {
        let mut records = RecordCursor::new(self.directory.inode, Family::STORED_VIEW.all());
        while let Some(record) = records.next_record(tx)? {
            let (view, mark) = decode_mark(&record)?;
            visit(tx, view, mark)?;
            tx.pause()?;
        }
        Ok(())
    }

    /// The CIFs that were stored as part of this one, oldest first. A frozen copy counts as old as its original.
    pub fn parts(&self, tx: &Reader<'_>) -> Result<Vec<nested::Part>> {
        let records = tx.records(&self.inode, Family::STORED_NESTED.all(), usize::MAX)?;
        let mut parts = records
            .iter()
            .map(nested::Part::decode)
            .collect::<Result<Vec<_>>>()?;
        parts.sort_by_key(|part| part.original);
        Ok(parts)
    }

    /// The name and the id of each CIF that was stored as part of this one, oldest first.
    pub fn nested(&self, tx: &Reader<'_>) -> Result<Vec<(serde_bytes::ByteBuf, CifId)>> {
        Ok(self
            .parts(tx)?
            .into_iter()
            .map(|part| (part.name, part.id))
            .collect())
    }

    /// The file that stands for a stored view: the view itself, or its copy.
    pub fn file_of(&self, tx: &Reader<'_>, view: InodeNumber, mark: &ViewMark) -> Result<FileId> {
        if mark.is_live && !self.record.unloaded {
            return Ok(self.directory.sibling(view));
        }
        let name = view.to_string();
        let spot = Spot::find(tx, self.directory, name.as_bytes())?;
        let copy = spot.target.ok_or(DecodeError("stored view"))?;
        Ok(self.directory.sibling(copy.inode))
    }

    /// Writes the entry's record.
    pub fn save(&self, tx: &mut Writer<'_>) -> Result<()> {
        packing::forget_occupancy(tx);
        STORE.put(tx, self.directory.inode, 0, &self.record)
    }
}

/// Drops an entry with all its copies, and keeps `remains` in its place.
pub fn clear(tx: &mut Transaction<'_>, entry: &Entry, remains: Option<&Cleared>) -> Result<()> {
    let tx = tx.reserve(tx.tier_for_removing(entry.directory.inode), 0)?;
    packing::forget_occupancy(tx);

    for family in [Family::STORED, Family::UNPACKED] {
        tx.delete(InodeNumber::REGISTRY, family.of_cif(entry.id))?;
    }
    if let Some(remains) = remains {
        CLEARED.put(tx, entry.id, remains)?;
    }
    crate::fs::jobs::doom(tx, entry.directory.inode)
}

/// Whether the caller may be told where a cleared CIF lies.
pub fn is_open_to_caller(tx: &Reader<'_>, cleared: &Cleared) -> Result<bool> {
    let is_owner = tx.caller.is_unrestricted() || tx.caller.uid == cleared.uid;
    let profile = cleared.profile.join(raises::highest(tx, &cleared.lineage)?);
    Ok(is_owner && profiles::may_read(tx.clearance(), profile))
}
