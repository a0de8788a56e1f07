//! Finds nodes for the kernel, and counts the references that it keeps to them.

use std::time::Duration;

use fuser::{Generation, INodeNo};

use super::{Bridge, Found, lifetime};
use crate::fuse::convert::bare_attributes;
use crate::fuse::hidden;
use crate::fuse::nodes::Node;
use crate::{Error, FileId, FileKind, Result, Stat, Volume};

impl Bridge {
    /// Drops `count` of the kernel's lookups of a node.
    pub fn let_go(&self, id: INodeNo, count: u64) {
        let Ok(node) = self.node(id) else { return };
        self.handles.forget(id);
        if node.is_live() {
            self.end_holds(node.file, count)
        } else {
            self.nodes().forget(id, count)
        }
    }

    /// Like [`Self::let_go`], for the thousands of nodes that the kernel can forget in one request.
    ///
    /// Beside a tree job, ending each hold waits for one of the job's steps. So they are ended on
    /// another thread then, and other requests do not wait for the sum.
    pub fn let_go_of_all(&self, lookups: impl Iterator<Item = (INodeNo, u64)>) {
        let mut postponed = Vec::new();
        for (id, count) in lookups {
            match self.node(id) {
                Ok(node) if node.is_live() && self.volume.is_tree_job_running() => {
                    self.handles.forget(id);
                    postponed.push((node.file, count));
                }
                _ => self.let_go(id, count),
            }
        }

        if !postponed.is_empty() {
            self.park(move |bridge| {
                for (file, count) in postponed {
                    bridge.end_holds(file, count);
                }
            });
        }
    }

    pub fn end_holds(&self, file: FileId, count: u64) {
        if let Err(error) = self.volume.let_go(file, count) {
            log::debug!("a deleted file is freed at the next mount: {error}");
        }
    }

    /// The kernel may keep a name under `.varve` long after the file is deleted, so such a node
    /// holds nothing.
    pub(super) fn hold(&self, node: Node) -> Result<()> {
        if node.is_live() {
            self.volume.hold(node.file)
        } else {
            Ok(())
        }
    }

    pub(super) fn found(&self, node: Node, stat: &Stat) -> Found {
        Found::of(self.nodes().look_up(node), node, stat)
    }

    /// Looks up a name for the kernel, and counts the lookup.
    pub fn find(&self, volume: &Volume, id: INodeNo, name: &[u8]) -> Result<Found> {
        let directory = self.node(id)?;
        if let Some(node) = hidden::lookup(volume, id, directory, name)? {
            let stat = hidden::stat(volume, node)?;
            self.hold(node)?;
            return Ok(Found {
                lifetime: Duration::ZERO,
                ..self.found(node, &stat)
            });
        }

        match volume.lookup(directory.file, name) {
            // Node zero has the kernel remember that the name is absent.
            Err(Error::NotFound) => {
                let lifetime = lifetime(directory, &volume.stat(directory.file)?);
                Ok(Found {
                    attributes: bare_attributes(INodeNo(0), FileKind::File),
                    generation: Generation(0),
                    lifetime,
                })
            }
            Err(error) => Err(error),
            Ok(stat) => Ok(self.found(directory.sibling(stat.file), &stat)),
        }
    }
}
