//! Store: enters a CIF in the online directory, and marks its views.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::nested::Part;
use super::{Entry, leaving};
use crate::archive::tables::{STORED, STORED_VIEW};
use crate::engine::paths::{Paths, os_str};
use crate::engine::{FileId, InodeSet, Reader, RecordCursor, Tier, Transaction};
use crate::format::{
    Attributes, Cif, CifId, Family, FileKind, Inode, InodeNumber, MAX_NAME_BYTES, StoreRecord,
    ViewMark,
};
use crate::fs::access::{self, READ, SEARCH};
use crate::fs::attributes;
use crate::fs::names::Spot;
use crate::records::copies::Copier;
use crate::records::{self, fields};
use crate::{Error, Result};

/// An entry keeps the end of a longer path.
const MAX_PATH_BYTES: usize = 4096;
const MAX_ANCESTORS: usize = 2048;
/// Sorting more names than this takes long enough to let others run meanwhile.
const MAX_SORTED_UNDER_LOCK: usize = 4096;
/// About what the mark of one view takes, in two copies.
const MARK_BYTES: u64 = 128;
/// What an entry's own record may take, with the longest path and the most ancestors.
pub(super) const RECORD_BYTES: u64 = 16 * MAX_PATH_BYTES as u64;

/// A view in the archive.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StoredView {
    /// It never changes, and no other view of the volume has it.
    pub id: u64,
    /// Its name in the CIF, or the last that it had.
    pub name: Vec<u8>,
}

/// What a store has done.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Storing {
    /// Each CIF with the views that were marked, the given one first.
    pub cifs: Vec<(CifId, Vec<StoredView>)>,
    /// The paths, from the given CIF, of the temporary views and the temporary or unrecoverable CIFs that it left out.
    pub skipped: Vec<OsString>,
}

impl Storing {
    /// Adds the next part of a report. A CIF's views may go on from one part to the next.
    pub(crate) fn append(&mut self, part: Self) {
        for (id, views) in part.cifs {
            match self.cifs.last_mut() {
                Some((last, listed)) if *last == id => listed.extend(views),
                _ => self.cifs.push((id, views)),
            }
        }
        self.skipped.extend(part.skipped);
    }
}

/// Why a CIF is stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Role {
    /// The user has named it.
    Top,
    /// It lies under that one.
    Part,
}

/// One CIF of a store that has passed its checks.
struct Plan {
    id: CifId,
    views: Vec<StoredView>,
    nested: Vec<(Vec<u8>, CifId)>,
    /// The names of what is left out because it is temporary or unrecoverable.
    skipped: Vec<Vec<u8>>,
}

fn has_permanent_field(tx: &Reader<'_>, cif: &Cif, inode: &Inode) -> Result<bool> {
    Ok(match fields::view(tx, inode)? {
        Some(view) => view
            .fields
            .iter()
            .any(|inclusion| cif.is_permanent(inclusion.group)),
        None => inode.attributes.kind != FileKind::File || cif.is_permanent(cif.plain_group()),
    })
}

/// Why a CIF has nothing to store, if that is so.
fn obstacle(cif: &Cif, inode: &Inode) -> Option<&'static str> {
    if inode.attributes.has(Attributes::UNRECOVERABLE) {
        return Some("an unrecoverable CIF cannot be stored");
    }
    if !cif.groups.iter().any(|group| group.permanent) {
        return Some(
            "only permanent fields are stored, and the CIF has no permanent group; varvefs cif \
             new-version PATH --groups GROUPS gives it some",
        );
    }
    None
}

/// Whether a nested CIF is stored as a part. One that has only temporary groups is, if it leads to other CIFs.
fn is_part(cif: &Cif, inode: &Inode) -> bool {
    let has_subdirectories = inode.attributes.links > 2;
    obstacle(cif, inode).is_none()
        || (has_subdirectories && !inode.attributes.has(Attributes::UNRECOVERABLE))
}

fn check_profile(tx: &Reader<'_>, inode: &Inode) -> Result<()> {
    let profile = inode.attributes.profile;
    let limit = tx.superblock().store_profile;
    if limit.dominates(profile) {
        Ok(())
    } else {
        Err(Error::refused(
            libc::EPERM,
            format!("{profile} is above the volume's store profile, which is {limit}"),
        ))
    }
}

/// Checks and fences one CIF, and lists what is to be stored of it.
fn plan(
    tx: &mut Transaction<'_>,
    directory: FileId,
    role: Role,
    only: Option<&[u8]>,
    recursive: bool,
) -> Result<Plan> {
    let (inode, cif) = records::owned_if_protected(tx, directory)?;
    access::require(tx, &inode, READ | SEARCH)?;
    check_profile(tx, &inode)?;
    if role == Role::Top
        && let Some(reason) = obstacle(&cif, &inode)
    {
        return Err(Error::invalid(reason));
    }
    let above = ancestors(tx, inode.attributes.parent, directory.inode)?;
    let is_too_deep = above
        .last()
        .is_some_and(|&last| last > InodeNumber::REGISTRY);
    if is_too_deep {
        return Err(Error::refused(
            libc::ENAMETOOLONG,
            format!("a stored CIF can be at most {MAX_ANCESTORS} directories deep; move it up"),
        ));
    }

    let mut plan = Plan {
        id: CifId {
            reference: directory.number(),
            version: cif.version,
        },
        views: Vec::new(),
        nested: Vec::new(),
        skipped: Vec::new(),
    };
    if let Some(name) = only {
        let target = Spot::find(tx, directory, name)?
            .target
            .ok_or(Error::NotFound)?;
        if !plan.add_view(tx, &cif, name, target.inode)? {
            return Err(Error::invalid(
                "only permanent fields are stored, and it has none",
            ));
        }
        return Ok(plan);
    }

    let mut entries = RecordCursor::over_entries(directory.inode);
    while let Some(entry) = entries.next_entry(tx)? {
        tx.pause()?;
        if entry.kind == FileKind::Directory {
            if recursive {
                plan.add_nested(tx, entry.name, entry.file.inode)?;
            }
        } else if !plan.add_view(tx, &cif, &entry.name, entry.file.inode)? {
            plan.skipped.push(entry.name);
        }
    }

    if plan.views.len() + plan.nested.len() > MAX_SORTED_UNDER_LOCK {
        tx.pause_for(|| plan.sort())?;
    } else {
        plan.sort();
    }
    Ok(plan)
}

impl Plan {
    /// Adds a file as a view to store. Returns false if it has no permanent field.
    fn add_view(
        &mut self,
        tx: &mut Transaction<'_>,
        cif: &Cif,
        name: &[u8],
        number: InodeNumber,
    ) -> Result<bool> {
        tx.claim(number)?;
        let inode = tx.live(number)?;
        if inode.attributes.is_directory() || !has_permanent_field(tx, cif, &inode)? {
            return Ok(false);
        }

        tx.readable(FileId::live(number))?;
        access::require(tx, &inode, READ)?;
        check_profile(tx, &inode)?;
        self.views.push(StoredView {
            id: number.0,
            name: name.to_vec(),
        });
        Ok(true)
    }

    /// Adds a directory as a part to store, or as one that is left out.
    fn add_nested(
        &mut self,
        tx: &mut Transaction<'_>,
        name: Vec<u8>,
        number: InodeNumber,
    ) -> Result<()> {
        tx.claim(number)?;
        let inode = tx.live(number)?;
        let cif = records::record(tx, &inode)?;
        if is_part(&cif, &inode) {
            let id = CifId {
                reference: number.0,
                version: cif.version,
            };
            self.nested.push((name, id));
        } else {
            self.skipped.push(name);
        }
        Ok(())
    }

    /// Sorts by name. Of several hard links, the first name counts.
    fn sort(&mut self) {
        self.views.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        let mut seen = InodeSet::default();
        self.views.retain(|view| seen.insert(InodeNumber(view.id)));
        self.nested.sort_unstable();
    }
}

/// As much of a path as an entry keeps.
pub(super) fn kept_path(path: PathBuf) -> ByteBuf {
    let mut path = path.into_os_string().into_vec();
    path.drain(..path.len().saturating_sub(MAX_PATH_BYTES));
    path.into()
}

/// A live directory's path, as an entry keeps it. Each directory above is read once for all that share `paths`.
pub(super) fn path_of(tx: &Reader<'_>, number: InodeNumber, paths: &mut Paths) -> ByteBuf {
    let found = paths.find(tx, number);
    kept_path(found.unwrap_or_else(|| paths.describe(tx, number)))
}

/// The directories above `number`, from `parent` on. Under a tree that is being removed they end with the registry.
pub(super) fn ancestors(
    tx: &Reader<'_>,
    parent: InodeNumber,
    number: InodeNumber,
) -> Result<Vec<InodeNumber>> {
    if number == InodeNumber::ROOT {
        return Ok(Vec::new());
    }

    let mut ancestors = vec![parent];
    let mut last = parent;
    while last > InodeNumber::REGISTRY && ancestors.len() < MAX_ANCESTORS {
        last = tx.live(last)?.attributes.parent;
        ancestors.push(last);
    }
    Ok(ancestors)
}

/// The live directories that lead to the last name of a path, nearest first, as far as the path still leads.
pub(super) fn directories_above(tx: &Reader<'_>, path: &[u8]) -> Result<Vec<InodeNumber>> {
    let mut names: Vec<&[u8]> = path
        .split(|&byte| byte == b'/')
        .filter(|name| !name.is_empty())
        .collect();
    names.pop();

    let mut directory = InodeNumber::ROOT;
    let mut found = vec![directory];
    for name in names
        .into_iter()
        .take_while(|name| name.len() <= MAX_NAME_BYTES)
    {
        match Spot::find(tx, FileId::live(directory), name)?.target {
            Some(target) if target.kind == FileKind::Directory => directory = target.inode,
            _ => break,
        }
        found.push(directory);
    }
    found.reverse();
    Ok(found)
}

/// Storing a view that has come back drops the copy that it left, which may be higher than the view is now.
fn check_may_drop_copies(tx: &mut Transaction<'_>, plan: &Plan) -> Result<()> {
    let Some(entry) = super::find(tx, FileId::ROOT, plan.id)? else {
        return Ok(());
    };
    for view in &plan.views {
        if let Some(copy) = Spot::find(tx, entry.directory, view.id.to_string().as_bytes())?.target
        {
            tx.readable(FileId::live(copy.inode))?;
        }
        tx.pause()?;
    }
    Ok(())
}

/// Makes the entry, or brings it up to date. Returns its directory.
fn enter(tx: &mut Transaction<'_>, id: CifId, paths: &mut Paths) -> Result<InodeNumber> {
    let number = InodeNumber(id.reference);
    let inode = tx.live(number)?;
    let known = super::find(tx, FileId::ROOT, id)?;
    let record = StoreRecord {
        path: path_of(tx, number, paths),
        ancestors: ancestors(tx, inode.attributes.parent, number)?,
        time: tx.now(),
        unloaded: false,
        packed_bytes: None,
        dumped: known.as_ref().and_then(|entry| entry.record.dumped),
    };

    let bytes = Copier::room_for(tx, &inode)?;
    let tx = tx.reserve(Tier::Write, bytes + RECORD_BYTES)?;
    let directory = match &known {
        Some(entry) => {
            leaving::refresh(tx, entry, &inode)?;
            entry.directory.inode
        }
        None => Copier::directory(tx, number, InodeNumber::REGISTRY)?,
    };

    STORED.put(tx, id, &directory)?;
    attributes::update(tx, number, |attributes| {
        attributes.flags |= Attributes::STORED
    })?;
    attributes::update(tx, directory, |attributes| {
        attributes.flags |= Attributes::STORED;
        attributes.modified = inode.attributes.modified;
    })?;
    let entry = Entry {
        id,
        directory: FileId::live(directory),
        inode,
        record,
    };
    entry.save(tx)?;
    Ok(directory)
}

/// Marks one view as stored, in the place of any copy that it has left in the entry.
fn mark(tx: &mut Transaction<'_>, entry: InodeNumber, view: &StoredView) -> Result<()> {
    let mark = ViewMark {
        name: view.name.clone().into(),
        is_live: true,
    };
    let tx = tx.reserve(Tier::Write, 1024)?;
    leaving::drop_copy(tx, entry, InodeNumber(view.id))?;
    STORED_VIEW.put(tx, entry, view.id, &mark)
}

/// Lists CIFs as parts of a stored one. A CIF that has come back takes the place of the copy that it left.
fn list_nested(tx: &mut Transaction<'_>, outer: CifId, nested: &[(Vec<u8>, CifId)]) -> Result<()> {
    let entry = super::find(tx, FileId::ROOT, outer)?.ok_or(Error::Stale)?;
    let mut copies = rustc_hash::FxHashMap::default();
    if !nested.is_empty() {
        let mut records = RecordCursor::new(entry.directory.inode, Family::STORED_NESTED.all());
        while let Some(record) = records.next_record(tx)? {
            let part = Part::decode(&record)?;
            if part.is_copy() {
                copies.insert(part.original, part.key());
            }
            tx.pause()?;
        }
    }

    for (name, id) in nested {
        let tx = tx.reserve(Tier::Write, 1024)?;
        tx.atomically(|tx| {
            if let Some(&copy) = copies.get(id) {
                tx.delete(entry.directory.inode, copy)?;
            }
            Part {
                name: name.clone().into(),
                id: *id,
                original: *id,
            }
            .save(tx, entry.directory.inode)
        })?;
        tx.pause()?;
    }
    Ok(())
}

/// Stores the view `only`, or else all the views of the CIF.
pub fn store(
    tx: &mut Transaction<'_>,
    top: FileId,
    only: Option<&[u8]>,
    recursive: bool,
) -> Result<Storing> {
    tx.begin_stage("checking", 0);
    let mut paths = Paths::new(None, []);
    let mut plans = Vec::new();
    let mut skipped = Vec::new();
    let mut pending = vec![(top, Role::Top, PathBuf::new())];

    while let Some((directory, role, path)) = pending.pop() {
        let plan = plan(tx, directory, role, only, recursive)?;
        check_may_drop_copies(tx, &plan)?;
        paths.prepare(tx, directory.inode)?;
        for (name, id) in plan.nested.iter().rev() {
            pending.push((
                top.numbered(id.reference),
                Role::Part,
                path.join(os_str(name)),
            ));
        }
        for name in &plan.skipped {
            skipped.push(path.join(os_str(name)).into_os_string());
        }
        plans.push(plan);
        tx.pause()?;
    }
    tx.pause_for(|| skipped.sort())?;

    // Each mark counts as soon as it is written, so there is no way back from here.
    tx.pass_point_of_no_return()?;
    let view_count: u64 = plans.iter().map(|plan| plan.views.len() as u64).sum();
    tx.set_room_aside(view_count * MARK_BYTES);
    tx.begin_stage("marking", view_count + plans.len() as u64);

    let mut cifs = Vec::new();
    for plan in plans {
        let entry = tx.atomically(|tx| enter(tx, plan.id, &mut paths))?;
        tx.pause()?;
        for view in &plan.views {
            tx.atomically(|tx| mark(tx, entry, view))?;
            tx.pause()?;
        }
        list_nested(tx, plan.id, &plan.nested)?;
        cifs.push((plan.id, plan.views));
    }
    Ok(Storing { cifs, skipped })
}
