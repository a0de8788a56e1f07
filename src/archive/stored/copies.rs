//! What the volume knows of long-term storage: its places, and which state of each CIF lies on which of them.
//!
//! These records are in the tree, so a rollback or a reconstruction takes them back together with the CIFs that
//! they tell of. They are written only once their segment is whole, so they may say too little and never too much.

use serde::Serialize;

use super::{Entry, parcels, raises};
use crate::Result;
use crate::archive::tables::{CLEARED, DUMPED, PLACE};
use crate::engine::{FileId, Reader, Tier, Transaction};
use crate::format::{
    Attributes, Checksum, CifId, Cleared, Described, DumpMark, Family, Parcel, PlaceId,
    PlaceRecord, decode, encode,
};

/// The record of a cleared CIF lists at most this many dumps, which keeps it within the size of a record.
const MAX_CLEARED_MARKS: usize = 512;

/// What a retrieval gives back of an inode. It leaves out the access time, since a mere read changes that.
fn retrievable(described: &Described) -> impl Serialize {
    let Attributes {
        kind,
        mode,
        uid,
        gid,
        device,
        modified,
        profile,
        ..
    } = described.attributes;
    let mut xattrs: Vec<_> = described.xattrs.iter().collect();
    xattrs.sort();
    (kind, mode, uid, gid, device, modified, profile, xattrs)
}

/// A digest of all that a retrieval gives back of one CIF, with the names and ids of the CIFs in it.
/// Unloading, packing and offloading leave it as it is.
pub fn state<C>(parcel: &Parcel<C>) -> Checksum {
    // Of the views that have had one name, the first in the parcel gets it.
    let mut owners = rustc_hash::FxHashMap::default();
    // A field goes by the lowest view that includes it, since its position follows the order of the views.
    let mut first_includers = vec![u64::MAX; parcel.fields.len()];
    for view in &parcel.views {
        owners.entry(&view.name).or_insert(view.id);
        for &(_, position) in &view.fields {
            let first = &mut first_includers[position as usize];
            *first = view.id.min(*first);
        }
    }

    let mut views = Vec::new();
    for view in &parcel.views {
        let mut fields = Vec::new();
        for &(group, position) in &view.fields {
            let field = &parcel.fields[position as usize];
            fields.push((
                group,
                first_includers[position as usize],
                field.size_bytes,
                field.profile,
            ));
        }
        let changes = view.file.attributes.changes;
        views.push((
            view.id,
            &view.name,
            owners[&view.name],
            changes,
            retrievable(&view.file),
            fields,
        ));
    }
    views.sort_by_key(|view| view.0);

    let cif = (&parcel.cif.groups, &parcel.cif.control);
    Checksum::of(&encode(&(
        cif,
        retrievable(&parcel.directory),
        views,
        &parcel.nested,
    )))
}

/// The last dump of a stored CIF to each place.
pub fn marks(tx: &Reader<'_>, entry: &Entry) -> Result<Vec<DumpMark>> {
    let mut marks = Vec::new();
    for record in tx.records(&entry.inode, Family::DUMPED.all(), usize::MAX)? {
        marks.push(decode("dump mark", &record.value)?);
    }
    Ok(marks)
}

/// Records a dump of a CIF, if that is still stored. `views` is the digest that release 1 goes by.
pub fn mark(tx: &mut Transaction<'_>, id: CifId, mark: DumpMark, views: Checksum) -> Result<()> {
    let Some(mut entry) = super::find(tx, FileId::ROOT, id)? else {
        return Ok(());
    };
    let tx = tx.reserve(Tier::Rescue, 0)?;
    DUMPED.put(tx, entry.directory.inode, mark.place.0, &mark)?;
    entry.record.dumped = Some(views);
    entry.save(tx)
}

/// Makes a stored CIF no longer count as dumped to a place.
pub fn unmark(tx: &mut Transaction<'_>, id: CifId, place: PlaceId) -> Result<()> {
    let Some(mut entry) = super::find(tx, FileId::ROOT, id)? else {
        return Ok(());
    };
    let marks = marks(tx, &entry)?;
    if marks.iter().all(|mark| mark.place != place) {
        return Ok(());
    }

    let tx = tx.reserve(Tier::Rescue, 0)?;
    DUMPED.delete(tx, entry.directory.inode, place.0)?;
    // The digest may be of the dump to that place, and would pass for one by release 1.
    entry.record.dumped = None;
    entry.save(tx)
}

/// Whether release 1 has dumped a CIF with the content that its views have now. That release recorded neither
/// the place nor anything else of the CIF, so this is a hint and no proof.
pub fn is_dumped_by_release_1<C>(entry: &Entry, parcel: &Parcel<C>, marks: &[DumpMark]) -> bool {
    marks.is_empty() && entry.record.dumped == Some(parcels::digest(parcel))
}

/// What is known of a CIF that was dumped and then cleared.
pub fn cleared(tx: &Reader<'_>, id: CifId) -> Result<Option<Cleared>> {
    CLEARED.get(tx, id)
}

/// Up to `limit` of the cleared CIFs that follow `after`, by id.
pub fn cleared_after(
    tx: &Reader<'_>,
    after: Option<CifId>,
    limit: usize,
) -> Result<Vec<(CifId, Cleared)>> {
    let mut found = Vec::new();
    for record in super::registry_records(
        tx,
        FileId::ROOT,
        super::keys_after(Family::CLEARED, after),
        limit,
    )? {
        // Only a damaged key fails this, and it would make the caller start over.
        if Some(record.key.cif()) > after {
            found.push((record.key.cif(), decode("cleared CIF", &record.value)?));
        }
    }
    Ok(found)
}

/// What to keep of an entry that is about to be cleared, whose dumps are `marks`.
pub fn remains<C>(
    entry: &Entry,
    parcel: &Parcel<C>,
    has_frozen_parts: bool,
    mut marks: Vec<DumpMark>,
) -> Cleared {
    let state = state(parcel);
    marks.sort_by_key(|mark| mark.state != state);
    marks.truncate(MAX_CLEARED_MARKS);

    Cleared {
        uid: parcel.directory.attributes.uid,
        profile: parcel.directory.attributes.profile,
        lineage: raises::lineage(entry),
        state,
        has_frozen_parts,
        marks,
    }
}

/// The places that the volume has written to, by id.
pub fn places(tx: &Reader<'_>) -> Result<Vec<PlaceRecord>> {
    let mut places = Vec::new();
    for record in super::registry_records(tx, FileId::ROOT, Family::PLACE.all(), usize::MAX)? {
        places.push(decode("place", &record.value)?);
    }
    Ok(places)
}

/// The place with this id, if the volume knows it.
pub fn place(tx: &Reader<'_>, id: PlaceId) -> Result<Option<PlaceRecord>> {
    PLACE.get(tx, id.0)
}

/// Records a place's name and where it was last seen.
pub fn note_place(tx: &mut Transaction<'_>, seen: &PlaceRecord) -> Result<()> {
    if place(tx, seen.id)?.as_ref() == Some(seen) {
        return Ok(());
    }
    let tx = tx.reserve(Tier::Rescue, 0)?;
    PLACE.put(tx, seen.id.0, seen)
}
