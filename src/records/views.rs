//! Creating views, adding fields to them, and reading and writing them by field.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::edits;
use super::fields::{self, MAX_VIEWS_PER_FIELD};
use super::tables::SUCCESSOR;
use crate::engine::paths::Paths;
use crate::engine::{FileId, Reader, Tier, Transaction, Volume, Writer};
use crate::format::{
    Attributes, BLOCK_BYTES, Backing, Cif, FileKind, Inclusion, Inode, InodeNumber, View,
};
use crate::fs::access::{self, READ, SEARCH, WRITE};
use crate::fs::names::{self, NewFile, Spot};
use crate::fs::reservations::{self, Run};
use crate::fs::{attributes, protection};
use crate::{Error, Result};

/// What a view may do with a field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Access {
    /// Only read it.
    Read,
    /// Read and write it.
    Write,
}

/// The fields that a view is to get. If it names none, a new view gets all of its predecessor's as that
/// has them or, without a predecessor, a new field of each group.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FieldRequest {
    /// The name of the predecessor, in the same CIF.
    pub from: Option<Vec<u8>>,
    /// The groups whose fields to take from the predecessor.
    pub included: Vec<(String, Access)>,
    /// The groups to get a new, empty field, each with the bytes to set aside for it.
    pub new: Vec<(String, u64)>,
    /// For a new view, the permission bits to leave out. Without it, 0o022.
    pub umask: Option<u16>,
}

/// One field of a view.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FieldInfo {
    /// Its group.
    pub group: String,
    /// The same in every view that includes it.
    pub id: u64,
    /// What this view may do with it.
    pub access: Access,
    /// Its size.
    pub size_bytes: u64,
    /// How many views include it.
    pub views: u32,
    /// Whether its group is permanent.
    pub permanent: bool,
}

/// A view's attributes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ViewInfo {
    /// Its id, which is its inode number.
    pub id: u64,
    /// The name of its predecessor.
    pub predecessor: Option<Vec<u8>>,
    /// Whether the CIF's checkpoint names it.
    pub saved: bool,
    /// Its fields, in the order in which they are read.
    pub fields: Vec<FieldInfo>,
    /// The names of the files beside its fields in `.varve/fields`. They are in no view.
    #[serde(default)]
    pub temporary_files: Vec<Vec<u8>>,
}

/// The views of a volume. Each is given as its CIF and its name there.
#[derive(Clone, Copy)]
pub struct Views<'a>(pub(crate) &'a Volume);

/// A view that was found by name.
pub(crate) struct Found {
    pub file: FileId,
    pub inode: Inode,
    /// For a plain file, one that has its own inode as its field.
    pub view: View,
}

pub(super) fn quoted(name: &[u8]) -> String {
    format!("{:?}", String::from_utf8_lossy(name))
}

impl Found {
    pub fn of(tx: &Reader<'_>, file: FileId, cif: &Cif) -> Result<Self> {
        let inode = tx.readable(file)?;
        if inode.attributes.kind != FileKind::File {
            return Err(Error::invalid("not a view; a view is a regular file"));
        }
        let own = Inclusion {
            group: cif.plain_group(),
            field: file.inode,
            writable: true,
            inherited: false,
        };
        let view = fields::view(tx, &inode)?.unwrap_or(View {
            predecessor: None,
            fields: vec![own],
        });
        Ok(Self { file, inode, view })
    }

    pub fn named(
        tx: &Reader<'_>,
        directory: FileId,
        cif: &Cif,
        name: &[u8],
        role: &str,
    ) -> Result<Self> {
        let spot = Spot::find(tx, directory, name)?;
        access::require(tx, &spot.parent, SEARCH)?;
        let missing = || {
            Error::refused(
                libc::ENOENT,
                format!("the CIF has no {role} named {}", quoted(name)),
            )
        };
        Self::of(
            tx,
            directory.sibling(spot.target.ok_or_else(missing)?.inode),
            cif,
        )
    }

    /// A plain file with several names may be in several CIFs, and so cannot be bound to one.
    pub fn check_bindable(&self, directory: &Inode) -> Result<()> {
        let attributes = &self.inode.attributes;
        if attributes.links > 1 && !attributes.has(Attributes::HAS_FIELDS | Attributes::SAVED) {
            Err(Error::refused(
                libc::EMLINK,
                "a file with several hard links cannot share fields or be saved; copy it",
            ))
        } else if attributes.profile != directory.attributes.profile {
            Err(Error::refused(
                libc::EXDEV,
                "the file's profile differs from its CIF's; use a copy of the file",
            ))
        } else {
            Ok(())
        }
    }

    pub(super) fn field(&self, cif: &Cif, group: &str) -> Result<FileId> {
        let inclusion = self.view.field(group_number(cif, group)?);
        let inclusion = inclusion.ok_or_else(|| {
            Error::refused(
                libc::ENOENT,
                format!(
                    "the view has no field of group {group:?}; varvefs view show lists its fields"
                ),
            )
        })?;
        Ok(FileId {
            group: Some(inclusion.group),
            ..self.file
        })
    }

    pub fn info(&self, tx: &Reader<'_>, cif: &Cif) -> Result<ViewInfo> {
        let mut fields = Vec::new();
        for inclusion in &self.view.fields {
            let field = tx.inode(self.file.sibling(inclusion.field))?.attributes;
            let group = cif.groups.get(usize::from(inclusion.group));
            fields.push(FieldInfo {
                group: group.map_or_else(
                    || format!("group-{}", inclusion.group),
                    |group| group.name.clone(),
                ),
                id: inclusion.field.0,
                access: if inclusion.writable {
                    Access::Write
                } else {
                    Access::Read
                },
                size_bytes: field.size_bytes,
                views: if field.kind == FileKind::Field {
                    field.links
                } else {
                    1
                },
                permanent: group.is_none_or(|group| group.permanent),
            });
        }

        let temporary_files = edits::names_in(tx, self.file, &self.inode)?;
        let name = |predecessor| {
            Paths::new(self.file.snapshot, [predecessor])
                .name(tx, predecessor)
                .map(|(_, name)| name)
        };
        Ok(ViewInfo {
            id: self.file.number(),
            predecessor: self.view.predecessor.and_then(name),
            saved: self.inode.attributes.has(Attributes::SAVED),
            fields,
            temporary_files,
        })
    }
}

fn group_number(cif: &Cif, name: &str) -> Result<u8> {
    cif.groups
        .iter()
        .position(|group| group.name == name)
        .map(|position| position as u8)
        .ok_or_else(|| {
            let names: Vec<&str> = cif.groups.iter().map(|group| &group.name[..]).collect();
            Error::invalid(format!(
                "unknown group {name:?}; the CIF's groups are {}",
                names.join(", ")
            ))
        })
}

/// A request that has passed all its checks.
struct Plan {
    predecessor: Option<InodeNumber>,
    included: Vec<(u8, bool)>,
    new: Vec<u8>,
    /// What to set aside for the new field of a group.
    reserved: BTreeMap<u8, Run>,
}

/// The fields to take from the predecessor, and whether each is to be writable.
fn plan_inclusions(
    tx: &Reader<'_>,
    cif: &Cif,
    source: &Found,
    request: &FieldRequest,
) -> Result<Vec<(u8, bool)>> {
    let mut included = Vec::new();
    for (name, access) in &request.included {
        let held = source.view.field(group_number(cif, name)?);
        let held = held.ok_or_else(|| {
            Error::refused(
                libc::ENOENT,
                format!("the predecessor has no field of group {name:?}"),
            )
        })?;
        if *access == Access::Write && !held.writable {
            return Err(Error::refused(
                libc::EACCES,
                format!(
                    "the predecessor may only read {name:?}, and a view never gets more access than that"
                ),
            ));
        }
        included.push((held.group, *access == Access::Write));
    }

    if request.included.is_empty() && request.new.is_empty() {
        for held in &source.view.fields {
            included.push((held.group, held.writable));
        }
    }

    let writes = included.iter().any(|&(_, is_writable)| is_writable);
    let wanted = if writes { READ | WRITE } else { READ };
    access::require(tx, &source.inode, wanted)?;

    let mut counts = vec![SUCCESSOR.keys(tx, &source.inode)?.len() as u32];
    for &(group, _) in &included {
        if let Some(held) = source.view.field(group) {
            counts.push(tx.live(held.field)?.attributes.links);
        }
    }
    if counts.into_iter().any(|count| count >= MAX_VIEWS_PER_FIELD) {
        return Err(Error::refused(
            libc::EMLINK,
            format!(
                "a field can be in at most {MAX_VIEWS_PER_FIELD} views, and at most as many views can be made \
                 from one view; remove some first"
            ),
        ));
    }
    Ok(included)
}

/// The view that a request takes fields from, if any.
fn find_source(
    tx: &Reader<'_>,
    directory: FileId,
    cif: &Cif,
    existing: Option<&Found>,
    request: &FieldRequest,
) -> Result<Option<Found>> {
    let known = existing.and_then(|found| found.view.predecessor);
    let source = match (&request.from, known) {
        (Some(name), _) => Found::named(tx, directory, cif, name, "predecessor")?,
        (None, _) if request.included.is_empty() => return Ok(None),
        (None, Some(known)) => Found::of(tx, FileId::live(known), cif)?,
        (None, None) => {
            return Err(Error::refused(
                libc::ENOENT,
                "the view has no predecessor to take fields from; name one with --from",
            ));
        }
    };

    let has_another = known.is_some_and(|known| known != source.file.inode);
    let is_itself = existing.is_some_and(|found| found.file.inode == source.file.inode);
    if has_another || is_itself {
        return Err(Error::invalid(
            "a view can have only one predecessor, and cannot be its own; name another with --from",
        ));
    }
    Ok(Some(source))
}

/// Checks a request for the view `existing`, or for a new one, and reserves its room.
fn plan<'t, 'a>(
    tx: &'t mut Transaction<'a>,
    directory: FileId,
    existing: Option<&Found>,
    request: &FieldRequest,
) -> Result<(&'t mut Writer<'a>, Plan)> {
    let (_, parent) = tx.mutable(directory)?;
    let cif = super::record(tx, &parent)?;
    let source = find_source(tx, directory, &cif, existing, request)?;
    for found in source.iter().chain(existing) {
        tx.claim(found.file.inode)?;
        found.check_bindable(&parent)?;
    }

    let mut plan = Plan {
        predecessor: None,
        included: Vec::new(),
        new: Vec::new(),
        reserved: BTreeMap::new(),
    };
    if let Some(source) = source {
        plan.predecessor = Some(source.file.inode);
        plan.included = plan_inclusions(tx, &cif, &source, request)?;
    }
    for (name, bytes) in &request.new {
        let group = group_number(&cif, name)?;
        plan.new.push(group);
        if *bytes > 0 {
            let blocks = 0..bytes.div_ceil(BLOCK_BYTES as u64);
            let backing = Backing::Hole;
            plan.reserved.insert(group, Run { blocks, backing });
        }
    }
    if plan.groups().is_empty() {
        if existing.is_some() {
            return Err(Error::invalid("name the groups to add"));
        }
        plan.new = (0..cif.groups.len() as u8).collect();
    }
    plan.check_each_group_once(&cif, existing)?;

    reservations::afford(tx, plan.reserved.values())?;
    let tx = tx.reserve(Tier::Write, 16 << 10)?;
    Ok((tx, plan))
}

impl Plan {
    /// The groups of the fields that it adds.
    fn groups(&self) -> Vec<u8> {
        let included = self.included.iter().map(|&(group, _)| group);
        included.chain(self.new.iter().copied()).collect()
    }

    fn check_each_group_once(&self, cif: &Cif, existing: Option<&Found>) -> Result<()> {
        let mut seen = Vec::new();
        if let Some(found) = existing {
            seen.extend(found.view.fields.iter().map(|inclusion| inclusion.group));
        }
        for group in self.groups() {
            if seen.contains(&group) {
                let name = cif
                    .groups
                    .get(usize::from(group))
                    .map_or("", |group| &group.name);
                return Err(Error::refused(
                    libc::EEXIST,
                    format!(
                        "a view can have at most one field of group {name:?}, and would get two"
                    ),
                ));
            }
            seen.push(group);
        }
        Ok(())
    }

    /// Adds the fields to the view `number`, whose record so far is `view`.
    fn apply(
        self,
        tx: &mut Writer<'_>,
        directory: InodeNumber,
        number: InodeNumber,
        mut view: View,
    ) -> Result<()> {
        if let Some(predecessor) = self.predecessor {
            let parent = tx.live(directory)?;
            let plain_group = super::record(tx, &parent)?.plain_group();
            let source = fields::unfold(tx, predecessor, directory, plain_group)?;
            for (group, writable) in self.included {
                if let Some(held) = source.field(group) {
                    let inclusion = Inclusion {
                        writable,
                        inherited: true,
                        ..held
                    };
                    fields::include(tx, number, &mut view, inclusion)?;
                }
            }
            view.predecessor = Some(predecessor);
            SUCCESSOR.put(tx, predecessor, number.0, &())?;
        }

        let attributes = tx.live(number)?.attributes;
        for group in self.new {
            let field = fields::create(tx, &attributes, 0)?;
            if let Some(run) = self.reserved.get(&group) {
                reservations::add(tx, field, std::slice::from_ref(run))?;
            }
            let inclusion = Inclusion {
                group,
                field,
                writable: true,
                inherited: false,
            };
            fields::include(tx, number, &mut view, inclusion)?;
        }

        let now = tx.now();
        attributes::update(tx, number, |attributes| attributes.touch(now))?;
        fields::store(tx, number, &view)
    }
}

/// A view by its name, with the record of its CIF.
pub(super) fn find(tx: &Reader<'_>, directory: FileId, name: &[u8]) -> Result<(Cif, Found)> {
    let parent = tx.readable(directory)?;
    let cif = super::record(tx, &parent)?;
    let found = Found::named(tx, directory, &cif, name, "view")?;
    Ok((cif, found))
}

impl Views<'_> {
    /// Create View.
    pub fn create(self, cif: FileId, name: &[u8], request: &FieldRequest) -> Result<FileId> {
        self.0.transact_beside_job(|tx| {
            let spot = Spot::vacant(tx, cif, name)?;
            access::require(tx, &spot.parent, WRITE | SEARCH)?;
            let (tx, plan) = plan(tx, cif, None, request)?;
            let new = NewFile {
                umask: request.umask.unwrap_or(0o022),
                ..NewFile::new(FileKind::File, 0o666)
            };
            let (tx, created) = names::create(tx, cif, name, new)?;
            plan.apply(tx, cif.inode, created.file.inode, View::default())?;
            Ok(created.file)
        })
    }

    /// Create Fields: adds fields to a view.
    pub fn add(self, cif: FileId, name: &[u8], request: &FieldRequest) -> Result<()> {
        self.0.transact_beside_job(|tx| {
            let (record, found) = find(tx, cif, name)?;
            tx.mutable(found.file)?;
            protection::require_none(&found.inode.attributes)?;
            // Whoever may read the view will be able to read the new fields.
            access::require_owner(tx, &found.inode)?;
            let (tx, plan) = plan(tx, cif, Some(&found), request)?;
            for group in plan.groups() {
                if let Some(group) = record.groups.get(usize::from(group)) {
                    tx.atomically(|tx| edits::make_way(tx, &found.inode, group.name.as_bytes()))?;
                }
            }
            let view = fields::unfold(tx, found.file.inode, cif.inode, record.plain_group())?;
            plan.apply(tx, cif.inode, found.file.inode, view)
        })
    }

    /// Get View Attributes.
    pub fn show(self, cif: FileId, name: &[u8]) -> Result<ViewInfo> {
        self.0.read_with(|tx| {
            let (record, found) = find(tx, cif, name)?;
            found.info(tx, &record)
        })
    }

    /// One field of a view, as a file that [`Volume::read`], [`Volume::write`] and [`Volume::truncate`] take.
    pub fn field(self, cif: FileId, name: &[u8], group: &str) -> Result<FileId> {
        self.0.read_with(|tx| {
            let (record, found) = find(tx, cif, name)?;
            found.field(&record, group)
        })
    }

    /// Each field of a view as a file, with the name of its group.
    #[doc(hidden)]
    pub fn fields(self, cif: FileId, view: FileId) -> Result<Vec<(String, FileId)>> {
        self.0.read_with(|tx| {
            let parent = tx.readable(cif)?;
            let record = super::record(tx, &parent)?;

            let mut fields = Vec::new();
            for inclusion in Found::of(tx, view, &record)?.view.fields {
                if let Some(group) = record.groups.get(usize::from(inclusion.group)) {
                    let field = FileId {
                        group: Some(inclusion.group),
                        ..view
                    };
                    fields.push((group.name.clone(), field));
                }
            }
            Ok(fields)
        })
    }
}
