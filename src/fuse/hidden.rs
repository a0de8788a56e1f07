//! The directories under `.varve`, which exist only on a mount.

use fuser::INodeNo;

use super::nodes::{Node, Role};
use crate::volume::RESERVED_NAME;
use crate::{Error, FileId, FileKind, Result, Stat, Volume};

/// The node that `name` leads to from the directory `id`, unless that is an ordinary lookup.
pub(super) fn lookup(volume: &Volume, id: INodeNo, directory: Node, name: &[u8]) -> Option<Result<Node>> {
    match directory.role {
        Role::Plain => (name == RESERVED_NAME).then_some(Ok(Node { role: Role::Hidden, ..directory })),
        Role::Snapshots => {
            let root = str::from_utf8(name)
                .map_err(|_| Error::NotFound)
                .and_then(|name| volume.snapshots().root(name));
            Some(root.and_then(|root| in_snapshot(volume, id, directory, root).ok_or(Error::NotFound)))
        }
        Role::Hidden => Some(list(volume, id, directory).and_then(|entries| {
            entries
                .into_iter()
                .find(|entry| entry.name == name)
                .map(|entry| entry.node)
                .ok_or(Error::NotFound)
        })),
    }
}

/// The directory as the snapshot with this root has it, if it was there then.
fn in_snapshot(volume: &Volume, id: INodeNo, directory: Node, root: FileId) -> Option<Node> {
    let file = root.sibling(directory.file.inode);
    let is_there = !matches!(volume.stat(file), Err(Error::Stale));
    is_there.then_some(Node { file, role: Role::Plain, via: id.0 })
}

pub(super) struct Entry {
    pub name: Vec<u8>,
    pub node: Node,
    /// Above 2, ascending, and the same for as long as the entry exists.
    pub position: u64,
}

/// All of a hidden directory.
pub(super) fn list(volume: &Volume, id: INodeNo, directory: Node) -> Result<Vec<Entry>> {
    Ok(match directory.role {
        Role::Hidden if directory.is_in_live_tree() => {
            vec![Entry {
                name: b"snapshots".to_vec(),
                node: Node { role: Role::Snapshots, ..directory },
                position: 3,
            }]
        }
        Role::Snapshots => {
            let entries = volume.snapshots().list()?.into_iter().filter_map(|snapshot| {
                let node = in_snapshot(volume, id, directory, snapshot.root)?;
                Some(Entry {
                    name: snapshot.name.into_bytes(),
                    node,
                    position: 2 + u64::from(node.file.snapshot?.0),
                })
            });
            entries.collect()
        }
        Role::Hidden | Role::Plain => Vec::new(),
    })
}

/// A hidden directory has the owner and the times of the one that it is in. Anyone who has come so far
/// may pass through it, since what it leads to has permissions of its own.
pub(super) fn stat(volume: &Volume, node: Node) -> Result<Stat> {
    let stat = volume.stat(node.file)?;
    Ok(match node.role {
        Role::Plain => stat,
        // One link tells `find` not to infer the number of subdirectories.
        Role::Hidden | Role::Snapshots => {
            Stat { kind: FileKind::Directory, mode: 0o555, links: 1, size_bytes: 0, ..stat }
        }
    })
}
