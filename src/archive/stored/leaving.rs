//! What becomes of a stored view that leaves its CIF, and of a stored CIF that goes or gets a successor.

use super::{Entry, marking, nested};
use crate::Result;
use crate::archive::tables::{STORED_FIELD, STORED_VIEW, UNPACKED};
use crate::engine::paths::{Paths, os_str};
use crate::engine::{FileId, Reader, Tier, Transaction, Writer};
use crate::format::{
    Attributes, Family, FileKind, Inode, InodeNumber, Record, Target, ViewMark, encode,
};
use crate::fs::attributes;
use crate::fs::names::{self, Spot};
use crate::records;
use crate::records::copies::Copier;
use crate::records::fields::{self, MAX_VIEWS_PER_FIELD};

/// The entry and the mark of the view at `spot`, if it is stored under that name.
fn marked(tx: &Reader<'_>, spot: &Spot<'_>) -> Result<Option<(Entry, InodeNumber)>> {
    let Some(target) = spot.target else {
        return Ok(None);
    };
    if !spot.parent.attributes.has(Attributes::STORED) {
        return Ok(None);
    }

    // The first half of a rename may have changed the directory since the spot was found.
    let parent = tx.inode(spot.directory)?;
    let Some(entry) = super::of_live(tx, spot.directory.inode, &parent)? else {
        return Ok(None);
    };
    let key = Family::STORED_VIEW.key(target.inode.0);
    match tx.get::<ViewMark>(&entry.inode, key)? {
        Some(mark) if mark.is_live && mark.name == spot.name => Ok(Some((entry, target.inode))),
        _ => Ok(None),
    }
}

/// The room that the archive will take when the name at `spot` goes. It reads all that [`keep`]
/// will copy, so that damage is met before the first step.
pub fn room(tx: &Reader<'_>, spot: &Spot<'_>) -> Result<u64> {
    let Some(target) = spot.target else {
        return Ok(0);
    };
    if !spot.parent.attributes.has(Attributes::STORED) && target.kind != FileKind::Directory {
        return Ok(0);
    }

    let inode = tx.live(target.inode)?;
    if marked(tx, spot)?.is_some() || super::of_live(tx, target.inode, &inode)?.is_some() {
        Copier::room_for(tx, &inode)
    } else {
        Ok(0)
    }
}

/// Keeps what the archive needs of a name that is about to go: a copy of a stored view, or the
/// place of a stored CIF.
pub fn keep(tx: &mut Writer<'_>, spot: &Spot<'_>) -> Result<()> {
    if let Some(target) = spot.target
        && target.kind == FileKind::Directory
    {
        let mut paths = Paths::new(None, []);
        return note_place(tx, target.inode, Some(spot.name), &mut paths);
    }
    let Some((entry, view)) = marked(tx, spot)? else {
        return Ok(());
    };

    freeze(tx, &entry, view)?;
    let mark = ViewMark {
        name: spot.name.to_vec().into(),
        is_live: false,
    };
    STORED_VIEW.put(tx, entry.directory.inode, view.0, &mark)
}

/// Records where a stored CIF is, if it has moved. Its path must be searched for unless its `name` is given.
fn note_place(
    tx: &mut Writer<'_>,
    number: InodeNumber,
    name: Option<&[u8]>,
    paths: &mut Paths,
) -> Result<()> {
    let inode = tx.live(number)?;
    let Some(mut entry) = super::of_live(tx, number, &inode)? else {
        return Ok(());
    };
    let parent = inode.attributes.parent;
    let ancestors = marking::ancestors(tx, parent, number)?;
    if ancestors.last() == Some(&InodeNumber::REGISTRY) {
        return Ok(());
    }

    let has_its_name = entry.record.path.rsplit(|&byte| byte == b'/').next() == name;
    // A directory above it may have been renamed, which leaves the ancestors as they were.
    if has_its_name
        && ancestors == entry.record.ancestors
        && ancestors == marking::directories_above(tx, &entry.record.path)?
    {
        return Ok(());
    }

    let path = match name {
        Some(name) => paths.describe(tx, parent).join(os_str(name)),
        None => paths.describe(tx, number),
    };
    entry.record.path = marking::kept_path(path);
    entry.record.ancestors = ancestors;
    entry.save(tx)
}

/// The new record for a view or a nested CIF that gets another name in its own CIF, with the entry that has it.
/// Writing it is left to the caller.
pub fn renamed(
    tx: &Reader<'_>,
    spot: &Spot<'_>,
    name: &[u8],
) -> Result<Option<(InodeNumber, Record)>> {
    if let Some((outer, mut part)) = nested::at(tx, spot)? {
        part.name = name.to_vec().into();
        return Ok(Some((outer, part.record())));
    }

    let Some((entry, view)) = marked(tx, spot)? else {
        return Ok(None);
    };
    let mark = ViewMark {
        name: name.to_vec().into(),
        is_live: true,
    };
    let record = Record {
        key: Family::STORED_VIEW.key(view.0),
        value: encode(&mark).into(),
    };
    Ok(Some((entry.directory.inode, record)))
}

/// Removes the copy that an entry has of a view, if it has one.
pub(super) fn drop_copy(tx: &mut Writer<'_>, entry: InodeNumber, view: InodeNumber) -> Result<()> {
    let name = view.to_string();
    let spot = Spot::find(tx, FileId::live(entry), name.as_bytes())?;
    let Some(copy) = spot.target else {
        return Ok(());
    };

    // The entry's time is that of the last store.
    let unchanged = spot.parent.attributes.modified;
    spot.set(tx, None, unchanged)?;
    names::drop_link(tx, copy.inode, unchanged)
}

/// The copy that an entry has of a field, if the field has not changed since and another view can
/// include the copy.
fn reusable_copy(
    tx: &Reader<'_>,
    entry: &Inode,
    field: InodeNumber,
) -> Result<Option<InodeNumber>> {
    let Some(number) = STORED_FIELD.get(tx, entry, field.0)? else {
        return Ok(None);
    };
    let Some(copy) = tx.find(FileId::live(number))? else {
        return Ok(None);
    };

    let copy = copy.attributes;
    let original = tx.live(field)?.attributes;
    let is_same = copy.changes == original.changes && copy.profile == original.profile;
    if is_same && copy.links < MAX_VIEWS_PER_FIELD {
        return Ok(Some(number));
    }
    Ok(None)
}

/// Puts a clone of a view's permanent fields into the entry.
fn freeze(tx: &mut Writer<'_>, entry: &Entry, view: InodeNumber) -> Result<()> {
    let into = entry.directory.inode;
    drop_copy(tx, into, view)?;
    let directory = tx.live(into)?;
    let inode = tx.live(view)?;

    // Views that leave one after the other go on sharing a field that has not changed in between.
    let mut copier = Copier::for_archive(records::record(tx, &directory)?);
    let mut shared = Vec::new();
    for inclusion in fields::view(tx, &inode)?.unwrap_or_default().fields {
        let field = inclusion.field;
        if tx.live(field)?.attributes.links > 1 {
            shared.push(field);
        }
        if let Some(copy) = reusable_copy(tx, &directory, field)? {
            copier.copies.insert(field, copy);
        }
    }

    let name = view.to_string();
    let key = Spot::find(tx, entry.directory, name.as_bytes())?.key;
    let target = Target {
        inode: view,
        kind: inode.attributes.kind,
    };
    copier.entry(tx, into, key, name.as_bytes(), target)?;

    for field in shared {
        if let Some(copy) = copier.copies.get(&field) {
            STORED_FIELD.put(tx, into, field.0, copy)?;
        }
    }
    Ok(())
}

/// Gives an entry the owner, the permissions, the attributes and the record that its CIF has now.
pub(super) fn refresh(tx: &mut Writer<'_>, entry: &Entry, live: &Inode) -> Result<()> {
    /// The flags that follow from the extended attributes, and those that `chattr` sets.
    const FLAGS: u16 =
        Attributes::HAS_DEFAULT_ACL | Attributes::HAS_CAPABILITY | Attributes::PROTECTED;

    let number = entry.directory.inode;
    let stale = tx.inode(entry.directory)?;
    for family in [Family::XATTR, Family::CIF] {
        for record in tx.records(&stale, family.all(), usize::MAX)? {
            tx.delete(number, record.key)?;
        }
        for record in tx.records(live, family.all(), usize::MAX)? {
            tx.put_encoded(number, record.key, record.value)?;
        }
    }

    attributes::update(tx, number, |own| {
        own.mode = live.attributes.mode;
        own.uid = live.attributes.uid;
        own.gid = live.attributes.gid;
        own.flags = (own.flags & !FLAGS) | (live.attributes.flags & FLAGS);
    })
}

/// Copies every view that is still in the CIF, each in a change of its own. The copies count from [`unload`] on.
pub fn freeze_all(tx: &mut Transaction<'_>, number: InodeNumber) -> Result<()> {
    let inode = tx.live(number)?;
    let Some(entry) = super::of_live(tx, number, &inode)? else {
        return Ok(());
    };
    tx.begin_stage("freezing the stored views", 0);
    entry.each_mark(tx, |tx, view, mark| {
        if !mark.is_live {
            return Ok(());
        }
        tx.fence(view);
        let bytes = Copier::room_for(tx, &tx.live(view)?)?;
        let tx = tx.reserve(Tier::Write, bytes)?;
        tx.atomically(|tx| freeze(tx, &entry, view))
    })?;

    let mut paths = Paths::new(None, []);
    paths.prepare(tx, number)?;
    let tx = tx.reserve(Tier::Write, 1024)?;
    tx.atomically(|tx| note_place(tx, number, None, &mut paths))
}

/// Passes a CIF to the archive, if it is stored. Each of its views has a copy by now.
pub fn unload(tx: &mut Writer<'_>, number: InodeNumber) -> Result<()> {
    let inode = tx.live(number)?;
    let Some(mut entry) = super::of_live(tx, number, &inode)? else {
        return Ok(());
    };
    refresh(tx, &entry, &inode)?;
    entry.record.unloaded = true;
    entry.save(tx)?;
    UNPACKED.put(tx, entry.id, &())?;
    tx.wake_cleaner();
    attributes::update(tx, number, |attributes| {
        attributes.flags &= !Attributes::STORED
    })
}
