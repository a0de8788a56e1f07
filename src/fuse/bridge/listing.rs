//! Gives the entries of a directory, be it real or under `.varve`.

use fuser::{FileHandle, INodeNo};

use super::Bridge;
use crate::engine::RESERVED_NAME;
use crate::fuse::handles;
use crate::fuse::hidden;
use crate::fuse::nodes::{Node, Role};
use crate::{FileKind, Result, Stat, Volume};

/// Where a listing has `.varve`, if it has it: after the dots, and before any real entry.
const HIDDEN_POSITION: u64 = 3;

impl Bridge {
    /// Offers `add` the entries after `offset`, each with its attributes if `with_attributes`,
    /// until it declines one. It is given the name, the position, the kind, the node and the
    /// attributes.
    pub fn list(
        &self,
        volume: &Volume,
        (id, handle): (INodeNo, FileHandle),
        offset: u64,
        limit: usize,
        with_attributes: bool,
        mut add: impl FnMut(&[u8], u64, FileKind, Node, Option<&Stat>) -> bool,
    ) -> Result<()> {
        let directory = self.node(id)?;
        if offset < 2 {
            let parent = if directory.role == Role::Plain {
                directory.sibling(volume.stat(directory.file)?.parent)
            } else {
                directory
            };
            let dots = [(&b"."[..], 1, directory), (b"..", 2, parent)];
            for (name, position, node) in dots.into_iter().skip(offset as usize) {
                if !add(name, position, FileKind::Directory, node, None) {
                    return Ok(());
                }
            }
        }

        if offset < HIDDEN_POSITION && handles::lists_hidden(handle) {
            let node = Node {
                role: Role::Hidden,
                ..directory
            };
            let stat = hidden::stat(volume, node)?;
            if !add(RESERVED_NAME, HIDDEN_POSITION, stat.kind, node, Some(&stat)) {
                return Ok(());
            }
        }

        if directory.role == Role::Plain {
            return volume.list_with(
                directory.file,
                offset,
                limit,
                with_attributes,
                |entry, stat| {
                    add(
                        &entry.name,
                        entry.position,
                        entry.kind,
                        directory.sibling(entry.file),
                        stat,
                    )
                },
            );
        }

        for entry in hidden::list(volume, id, directory, offset)? {
            // These attributes go to the kernel alone, and are out of date at once.
            let Ok(stat) = hidden::stat(&self.volume, entry.node) else {
                continue;
            };
            if !add(
                &entry.name,
                entry.position,
                stat.kind,
                entry.node,
                Some(&stat),
            ) {
                break;
            }
            if with_attributes {
                let _ = self.hold(entry.node);
            }
        }
        Ok(())
    }
}
