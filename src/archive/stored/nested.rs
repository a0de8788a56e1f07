//! The CIFs that were stored as part of another, and how they are frozen.
//!
//! An entry follows a nested CIF only while that lies in the entry's own live directory. When the outer CIF gets
//! a successor, or the nested one is moved out, the entry gets a frozen copy in its place. The copy is an unloaded
//! CIF like any other, and has its own entry's inode number for a reference.

use serde_bytes::ByteBuf;

use super::{Entry, marking};
use crate::archive::tables::{STORE, STORED, STORED_NESTED, STORED_VIEW, UNPACKED};
use crate::engine::paths::Paths;
use crate::engine::{FileId, Reader, Tier, Transaction, Writer};
use crate::format::{
    Attributes, CifId, Family, InodeNumber, Key, Record, StoreRecord, Target, decode, encode,
};
use crate::fs::hooks::Prepared;
use crate::fs::names::{RenameMode, Spot};
use crate::fs::tables::DOOMED;
use crate::fs::{attributes, jobs};
use crate::records::copies::Copier;
use crate::{Result, records};

/// What the records that enter one copy in the online directory are taken to need.
const COMMIT_BYTES: u64 = 1024;

/// A nested CIF, as the entry of the outer one lists it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Part {
    pub name: ByteBuf,
    pub id: CifId,
    /// The CIF that this is a frozen copy of, or else its own id.
    pub original: CifId,
}

impl Part {
    pub fn decode(record: &Record) -> Result<Self> {
        let id = record.key.cif();
        let (name, original) = match decode("stored CIF", &record.value) {
            Ok(copy) => copy,
            Err(_) => (decode("stored CIF", &record.value)?, id),
        };
        Ok(Self { name, id, original })
    }

    pub(super) fn record(&self) -> Record {
        let value = if self.is_copy() {
            encode(&(&self.name, self.original))
        } else {
            encode(&self.name)
        };
        Record {
            key: self.key(),
            value: value.into(),
        }
    }

    pub(super) fn key(&self) -> Key {
        Family::STORED_NESTED.of_cif(self.id)
    }

    pub fn is_copy(&self) -> bool {
        self.original != self.id
    }

    pub(super) fn save(&self, tx: &mut Writer<'_>, outer: InodeNumber) -> Result<()> {
        let Record { key, value } = self.record();
        tx.put_encoded(outer, key, value)
    }
}

/// Frozen copies that are ready to take the place of nested CIFs. They are doomed until [`Self::commit`], so a
/// failure or a crash before that changes nothing.
#[derive(Default)]
#[must_use]
pub struct Frozen {
    copies: Vec<CifId>,
    /// Each entry, with the copy that it is to list.
    replacements: Vec<(InodeNumber, Part)>,
}

/// The entry of a part that still follows a live directory.
fn following(tx: &Reader<'_>, part: &Part) -> Result<Option<Entry>> {
    Ok(super::find(tx, FileId::ROOT, part.id)?.filter(|entry| !entry.record.unloaded))
}

/// The entry that follows the CIF at `spot` as one of its parts, and that part.
pub(super) fn at(tx: &Reader<'_>, spot: &Spot<'_>) -> Result<Option<(InodeNumber, Part)>> {
    let Some(target) = spot
        .target
        .filter(|target| target.kind == crate::FileKind::Directory)
    else {
        return Ok(None);
    };
    if !spot.parent.attributes.has(Attributes::STORED) {
        return Ok(None);
    }
    // The first half of a rename may have changed the directory since the spot was found.
    let parent = tx.inode(spot.directory)?;
    let Some(outer) = super::of_live(tx, spot.directory.inode, &parent)? else {
        return Ok(None);
    };

    let inner = tx.live(target.inode)?;
    let id = CifId {
        reference: target.inode.0,
        version: records::record(tx, &inner)?.version,
    };
    let key = Family::STORED_NESTED.of_cif(id);
    let Some(record) = tx.records(&outer.inode, key..=key, 1)?.pop() else {
        return Ok(None);
    };
    Ok(Some((outer.directory.inode, Part::decode(&record)?)))
}

/// Makes a doomed entry with copies of all that `entry` has now, apart from its nested CIFs. Returns its id.
fn copy_entry(tx: &mut Transaction<'_>, entry: &Entry, paths: &mut Paths) -> Result<CifId> {
    let number = InodeNumber(entry.id.reference);
    tx.claim(number)?;
    paths.prepare(tx, number)?;

    let live = tx.live(number)?;
    let record = StoreRecord {
        time: entry.record.time,
        path: marking::path_of(tx, number, paths),
        ancestors: marking::ancestors(tx, live.attributes.parent, number)?,
        unloaded: true,
        packed_bytes: None,
        dumped: None,
    };
    let bytes = Copier::room_for(tx, &live)? + marking::RECORD_BYTES;
    let tx = tx.reserve(Tier::Write, bytes)?;
    let into = tx.atomically(|tx| {
        let into = Copier::directory(tx, number, InodeNumber::REGISTRY)?;
        attributes::update(tx, into, |attributes| {
            attributes.flags |= Attributes::STORED;
            attributes.modified = entry.inode.attributes.modified;
        })?;
        STORE.put(tx, into, 0, &record)?;
        jobs::doom(tx, into)?;
        Ok(into)
    })?;

    let mut copier = Copier::for_archive(records::record(tx, &live)?);
    entry.each_mark(tx, |tx, view, mark| {
        let file = entry.file_of(tx, view, &mark)?;
        tx.claim(file.inode)?;
        let inode = tx.inode(file)?;
        let bytes = Copier::room_for(tx, &inode)?;
        let tx = tx.reserve(Tier::Write, bytes)?;
        tx.atomically(|tx| {
            let name = view.to_string();
            let key = Spot::find(tx, FileId::live(into), name.as_bytes())?.key;
            let target = Target {
                inode: file.inode,
                kind: inode.attributes.kind,
            };
            copier.entry(tx, into, key, name.as_bytes(), target)?;
            STORED_VIEW.put(tx, into, view.0, &mark)
        })
    })?;
    Ok(CifId {
        reference: into.0,
        version: entry.id.version,
    })
}

impl Frozen {
    /// Copies the nested CIFs of a live CIF that is about to get a successor.
    pub fn of_version(tx: &mut Transaction<'_>, directory: InodeNumber) -> Result<Self> {
        let mut frozen = Self::default();
        let inode = tx.live(directory)?;
        let Some(entry) = super::of_live(tx, directory, &inode)? else {
            return Ok(frozen);
        };

        let mut paths = Paths::new(None, []);
        for part in entry.parts(tx)? {
            frozen.add(tx, entry.directory.inode, part, &mut paths)?;
        }
        Ok(frozen)
    }

    /// Copies the nested CIFs that a rename is about to take out of their directories.
    pub fn of_moved(
        tx: &mut Transaction<'_>,
        source: &Spot<'_>,
        destination: &Spot<'_>,
        mode: RenameMode,
    ) -> Result<Self> {
        let mut frozen = Self::default();
        if source.directory == destination.directory {
            return Ok(frozen);
        }

        let spots = if mode == RenameMode::Exchange {
            &[source, destination][..]
        } else {
            &[source]
        };
        for spot in spots {
            if let Some((outer, part)) = at(tx, spot)? {
                frozen.add(tx, outer, part, &mut Paths::new(None, []))?;
            }
        }
        Ok(frozen)
    }

    /// Copies one part of the entry `outer` with all under it, unless it is frozen already.
    fn add(
        &mut self,
        tx: &mut Transaction<'_>,
        outer: InodeNumber,
        part: Part,
        paths: &mut Paths,
    ) -> Result<()> {
        let Some(top) = following(tx, &part)? else {
            return Ok(());
        };
        let id = copy_entry(tx, &top, paths)?;
        self.replacements.push((outer, Part { id, ..part }));

        // Release 1 went on following a CIF that was moved, so its entries can list each other in a circle.
        let mut seen = rustc_hash::FxHashSet::from_iter([top.id]);
        let mut pending = vec![(top, id)];
        while let Some((entry, copy)) = pending.pop() {
            self.copies.push(copy);
            for mut part in entry.parts(tx)? {
                if let Some(inner) = following(tx, &part)? {
                    if !seen.insert(inner.id) {
                        continue;
                    }
                    part.id = copy_entry(tx, &inner, paths)?;
                    pending.push((inner, part.id));
                }
                let tx = tx.reserve(Tier::Write, COMMIT_BYTES)?;
                tx.atomically(|tx| part.save(tx, InodeNumber(copy.reference)))?;
                tx.pause()?;
            }
        }
        Ok(())
    }
}

impl Prepared for Frozen {
    /// The room that the caller reserves for [`Self::commit`].
    fn room_bytes(&self) -> u64 {
        COMMIT_BYTES * self.copies.len() as u64
    }

    /// Enters the copies in the online directory, as part of the present change.
    fn commit(self: Box<Self>, tx: &mut Writer<'_>) -> Result<()> {
        for id in self.copies {
            DOOMED.delete(tx, id.reference)?;
            STORED.put(tx, id, &InodeNumber(id.reference))?;
            UNPACKED.put(tx, id, &())?;
        }
        for (outer, part) in self.replacements {
            STORED_NESTED.delete(tx, outer, part.original)?;
            part.save(tx, outer)?;
            super::packing::forget_occupancy(tx);
            tx.wake_cleaner();
        }
        Ok(())
    }
}
