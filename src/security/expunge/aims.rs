//! Turns what the user named into the identities at which a selection starts.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::by_path::{self, Place, VolumePath};
use super::survey::{Survey, former_name, is_live};
use super::walk::in_tree;
use crate::archive::stored;
use crate::engine::{FileId, Reader, Transaction};
use crate::format::{CifId, Epoch, InodeNumber, MAX_NAME_BYTES};
use crate::fs::names::{self, Spot};
use crate::{Error, Result};

/// A directory in some tree, in a form that a command can carry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Anchor {
    snapshot: Option<Epoch>,
    inode: InodeNumber,
}

impl From<FileId> for Anchor {
    fn from(directory: FileId) -> Self {
        Self {
            snapshot: directory.snapshot,
            inode: directory.inode,
        }
    }
}

impl From<Anchor> for FileId {
    fn from(anchor: Anchor) -> Self {
        in_tree(anchor.snapshot, anchor.inode)
    }
}

/// Something that the user asked to have expunged.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Aim {
    /// What has that name or, if nothing has, whatever the archive keeps that last had it.
    Named { directory: Anchor, name: Vec<u8> },
    /// All that has or had the path which leads from `directory` through `names`.
    Path {
        directory: Anchor,
        names: Vec<Vec<u8>>,
    },
    /// What was stored as a CIF, or as one of its views.
    Stored { id: CifId, view: Option<u64> },
}

/// Where a selection starts. Unlike a name, it stands for the same thing after the volume has changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Seed {
    /// An inode, with its copies and all that is or was in it.
    Inode(InodeNumber),
    /// An entry of the archive, with the files that were stored in it.
    Stored(CifId),
}

#[derive(Default)]
pub(super) struct Resolved {
    pub seeds: Vec<Seed>,
    /// The paths that were named.
    pub paths: Vec<VolumePath>,
    /// The names that seeds had which are removed and still open.
    pub removed_names: Vec<Place>,
    /// Whether something was named by its id in the archive, and so by no path.
    pub has_stored: bool,
}

pub(super) fn resolve(tx: &mut Transaction<'_>, survey: &Survey, aims: &[Aim]) -> Result<Resolved> {
    if aims.is_empty() {
        return Err(Error::invalid("name something to expunge"));
    }

    let mut resolved = Resolved::default();
    for aim in aims {
        tx.pause()?;
        match aim {
            Aim::Named { directory, name } => {
                let path = VolumePath::of(tx, (*directory).into())?.map(|path| path.join(name));
                let found = named(tx, survey, (*directory).into(), name)?;
                if found.is_empty() {
                    // With several aims the message must say which one it is about.
                    return match path {
                        Some(path) if aims.len() > 1 => Err(missing(&path)),
                        _ => Err(Error::NotFound),
                    };
                }
                resolved.seeds.extend(found.into_iter().map(Seed::Inode));
                resolved.paths.extend(path);
            }
            Aim::Path { directory, names } => {
                let path = whole_path(tx, (*directory).into(), names)?;
                let found = by_path::find(tx, survey, &path)?;
                if let Some(refusal) = found.refusal {
                    return Err(refusal);
                }
                if found.holders.is_empty() {
                    return Err(never_used(&path));
                }
                for holder in found.holders {
                    resolved.seeds.push(Seed::Inode(holder.identity));
                    if matches!(holder.place, Place::Removed { .. }) {
                        resolved.removed_names.push(holder.place);
                    }
                }
                resolved.paths.push(path);
            }
            Aim::Stored { id, view } => {
                resolved.seeds.push(in_archive(tx, *id, *view)?);
                resolved.has_stored = true;
            }
        }
    }
    Ok(resolved)
}

fn missing(path: &VolumePath) -> Error {
    let path = PathBuf::from(path);
    Error::refused(
        libc::ENOENT,
        format!("the volume has no {}", path.display()),
    )
}

fn never_used(path: &VolumePath) -> Error {
    let path = PathBuf::from(path);
    Error::refused(
        libc::ENOENT,
        format!(
            "no file, snapshot or stored CIF has the path {}; to overwrite what was removed earlier, run \
             varvefs purge --all",
            path.display()
        ),
    )
}

pub(super) fn whole_path(
    tx: &mut Transaction<'_>,
    directory: FileId,
    names: &[Vec<u8>],
) -> Result<VolumePath> {
    let mut path = VolumePath::of(tx, directory)?.ok_or(Error::NotFound)?;
    for name in names {
        if name.len() > MAX_NAME_BYTES {
            return Err(Error::NameTooLong);
        }
        if names::validate(name).is_err() {
            return Err(Error::invalid(
                "write the path that it had, without .. or .varve in it",
            ));
        }
        path = path.join(name);
    }

    if path.is_root() {
        Err(root_refusal())
    } else {
        Ok(path)
    }
}

pub(super) fn root_refusal() -> Error {
    Error::refused(
        libc::EPERM,
        "the root of a volume cannot be expunged; name what is in it",
    )
}

fn named(
    tx: &Reader<'_>,
    survey: &Survey,
    directory: FileId,
    name: &[u8],
) -> Result<Vec<InodeNumber>> {
    let inode = tx.readable(directory)?;
    if let Some(target) = Spot::find(tx, directory, name)?.target {
        return Ok(vec![survey.identity(target.inode)]);
    }

    let mut found = Vec::new();
    if let Some(entry) = stored::of_live(tx, directory.inode, &inode)? {
        for (view, mark) in entry.marks(tx)? {
            if mark.name == name {
                found.push(view);
            }
        }
    }

    for entry in stored::all(tx, FileId::ROOT)? {
        if entry.record.unloaded && former_name(&entry.record) == Some((directory.inode, name)) {
            // An entry goes with its CIF, unless that lives on in a later version.
            let cif = survey.identity(entry.directory.inode);
            found.push(if is_live(tx, cif)? {
                entry.directory.inode
            } else {
                cif
            });
        }
    }
    Ok(found)
}

fn in_archive(tx: &Reader<'_>, id: CifId, view: Option<u64>) -> Result<Seed> {
    let entry = stored::find(tx, FileId::ROOT, id)?.ok_or_else(|| stored::unknown(id))?;
    tx.readable(entry.directory)?;

    let Some(view) = view.map(InodeNumber) else {
        return Ok(Seed::Stored(id));
    };
    if entry.marks(tx)?.iter().any(|&(marked, _)| marked == view) {
        Ok(Seed::Inode(view))
    } else {
        Err(Error::NotFound)
    }
}
