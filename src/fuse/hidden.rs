//! The directories under `.varve`, which exist only on a mount.

use fuser::INodeNo;

use super::nodes::{Node, Role};
use crate::engine::RESERVED_NAME;
use crate::format::{Checksum, encode};
use crate::fs::acl::{ACCESS as ACCESS_ACL, searchable_where_usable};
use crate::{Error, FileId, FileKind, Result, Stat, Volume};

const VIEWS_PER_LISTING: usize = 256;

pub(super) struct Entry {
    pub name: Vec<u8>,
    pub node: Node,
    /// Above 2, ascending, and the same for as long as the entry exists.
    pub position: u64,
}

/// The node that `name` leads to from the directory `id`, unless that is an ordinary lookup.
pub(super) fn lookup(
    volume: &Volume,
    id: INodeNo,
    directory: Node,
    name: &[u8],
) -> Result<Option<Node>> {
    // This holds nothing for the kernel. The caller holds the one node that it is given.
    let ordinary = |parent: FileId| volume.apart_from_kernel().lookup(parent, name);

    let node = match directory.role {
        Role::Plain if name == RESERVED_NAME => Node {
            role: Role::Hidden,
            ..directory
        },
        Role::Plain => return Ok(None),
        Role::Stray => return Err(Error::NotDirectory),
        Role::Snapshots => {
            let name = str::from_utf8(name).map_err(|_| Error::NotFound)?;
            let root = volume.snapshots().root(name)?;
            in_snapshot(volume, id, directory, root)?
        }
        Role::Fields => {
            let view = ordinary(directory.file)?;
            fields_of(id, directory, view.file, view.kind, name).ok_or(Error::NotFound)?
        }
        Role::Hidden | Role::Versions | Role::FieldsOf(_) => {
            let entries = fixed_entries(volume, id, directory)?;
            if let Some(entry) = entries.iter().find(|entry| entry.name == name) {
                return Ok(Some(entry.node));
            }
            if !matches!(directory.role, Role::FieldsOf(_)) {
                return Err(Error::NotFound);
            }

            let edits = volume
                .edits_of(directory.file, false)?
                .ok_or(Error::NotFound)?;
            temporary_file(volume, directory, name, ordinary(edits)?.file)
        }
    };
    Ok(Some(node))
}

/// Refuses to give a file the name of a field that a view lacks, in that view's directory under
/// `.varve/fields`.
pub(super) fn check_new_name(volume: &Volume, directory: Node, name: &[u8]) -> Result<()> {
    let Node {
        file: view,
        role: Role::FieldsOf(cif),
        ..
    } = directory
    else {
        return Ok(());
    };
    volume
        .views()
        .check_field_name(view.sibling(cif), view, name)
}

/// The node of an editor's temporary file in a view's directory under `.varve/fields`.
fn temporary_file(volume: &Volume, directory: Node, name: &[u8], file: FileId) -> Node {
    let mut node = directory.sibling(file);
    if let Role::FieldsOf(cif) = directory.role {
        let checked = volume
            .views()
            .check_field_name(file.sibling(cif), directory.file, name);
        if checked.is_err() {
            node.role = Role::Stray;
        }
    }
    node
}

fn in_snapshot(volume: &Volume, id: INodeNo, directory: Node, root: FileId) -> Result<Node> {
    Ok(Node {
        file: volume.snapshots().past_of(directory.file, root)?,
        role: Role::Plain,
        via: id.0,
    })
}

pub(super) fn fields_of(
    id: INodeNo,
    fields: Node,
    view: FileId,
    kind: FileKind,
    name: &[u8],
) -> Option<Node> {
    let via = Checksum::of(&encode(&(id.0, name))).0;
    (kind == FileKind::File).then_some(Node {
        file: view,
        role: Role::FieldsOf(fields.file.inode),
        via,
    })
}

/// The entries of a hidden directory that are not those of a real one.
fn fixed_entries(volume: &Volume, id: INodeNo, directory: Node) -> Result<Vec<Entry>> {
    let entry = |name: &str, node, number: u64| Entry {
        name: name.into(),
        node,
        position: 3 + number,
    };
    let cifs = volume.cifs();
    let file = directory.file;

    let mut entries = Vec::new();
    match directory.role {
        Role::Hidden => {
            let with_role = |role| Node { role, ..directory };
            if file.snapshot.is_none() {
                entries.push(entry("snapshots", with_role(Role::Snapshots), 0));
            }
            entries.push(entry("versions", with_role(Role::Versions), 1));
            entries.push(entry("fields", with_role(Role::Fields), 2));
            if cifs.show(file)?.saved {
                let copy = cifs.saved_copy(file)?;
                entries.push(entry("saved", directory.sibling(copy), 3));
            }
        }
        Role::Snapshots => {
            for snapshot in volume.snapshots().list()? {
                if let Ok(node) = in_snapshot(volume, id, directory, snapshot.root)
                    && let Some(epoch) = snapshot.root.snapshot
                {
                    entries.push(entry(&snapshot.name, node, epoch.0.into()));
                }
            }
        }
        Role::Versions => {
            for number in cifs.show(file)?.versions {
                let node = directory.sibling(cifs.version(file, number)?);
                entries.push(entry(&number.to_string(), node, number.into()));
            }
        }
        Role::FieldsOf(cif) => {
            let fields = volume.views().fields(file.sibling(cif), file)?;
            entries.reserve(fields.len());
            for (group, field) in fields {
                let node = Node {
                    file: field,
                    role: Role::Plain,
                    via: id.0,
                };
                entries.push(entry(&group, node, field.group.unwrap_or(0).into()));
            }
        }
        Role::Fields | Role::Plain | Role::Stray => {}
    }
    Ok(entries)
}

/// Some of the entries of a hidden directory that follow position `after`: none only at the end.
pub(super) fn list(
    volume: &Volume,
    id: INodeNo,
    directory: Node,
    mut after: u64,
) -> Result<Vec<Entry>> {
    let mut entries = fixed_entries(volume, id, directory)?;
    entries.retain(|entry| entry.position > after);

    let real = match directory.role {
        Role::Fields => Some(directory.file),
        Role::FieldsOf(_) => volume.edits_of(directory.file, false)?,
        _ => None,
    };
    let Some(real) = real else {
        return Ok(entries);
    };

    // A batch may have no view in it, and an empty listing would say that the end has come.
    while entries.is_empty() {
        let found = volume.list(real, after, VIEWS_PER_LISTING)?;
        let Some(last) = found.last() else { break };
        after = last.position;
        entries.extend(found.into_iter().filter_map(|entry| {
            let node = match directory.role {
                Role::Fields => fields_of(id, directory, entry.file, entry.kind, &entry.name)?,
                _ => temporary_file(volume, directory, &entry.name, entry.file),
            };
            Some(Entry {
                name: entry.name,
                node,
                position: entry.position,
            })
        }));
    }
    Ok(entries)
}

/// A hidden directory has the owner, the times and the profile of the file that it is about.
/// Whoever may read that file may list it, and only a view's can be written.
pub(super) fn stat(volume: &Volume, node: Node) -> Result<Stat> {
    let stat = volume.stat(node.file)?;
    let mode = match node.role {
        Role::Plain | Role::Stray => return Ok(stat),
        Role::FieldsOf(_) => stat.mode & 0o666 | (stat.mode >> 1 | stat.mode >> 2) & 0o111,
        Role::Fields => stat.mode & 0o555,
        Role::Hidden | Role::Snapshots | Role::Versions => 0o555,
    };
    // One link tells `find` not to infer the number of subdirectories.
    Ok(Stat {
        kind: FileKind::Directory,
        mode,
        links: 1,
        size_bytes: 0,
        allocated_bytes: 0,
        ..stat
    })
}

pub(super) fn xattr(volume: &Volume, node: Node, name: &[u8]) -> Result<Vec<u8>> {
    match node.role {
        Role::Plain if node.file.group.is_none() => volume.xattr(node.file, name),
        Role::Plain | Role::Fields | Role::Stray if name == ACCESS_ACL => {
            volume.xattr(node.file, name)
        }
        Role::FieldsOf(_) if name == ACCESS_ACL => {
            searchable_where_usable(&volume.xattr(node.file, name)?)
        }
        _ => Err(Error::NoAttribute),
    }
}
