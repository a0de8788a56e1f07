//! Keeps the attributes and the pages that the kernel has cached in step with the volume.

use fuser::INodeNo;

use super::Bridge;
use crate::engine::Notice;
use crate::fs::attributes::Privilege;
use crate::fuse::invalidator;
use crate::{Caller, FileId, Result, Stat};

impl Bridge {
    /// Clears the set-id bits of a file that `writer` is about to write, unless it may keep them.
    pub fn strip_set_id(&self, id: INodeNo, writer: Caller, privilege: Privilege) -> Result<()> {
        if self
            .volume
            .strip_set_id(self.live(id)?, writer, privilege)?
        {
            self.forget_attributes(id);
        }
        Ok(())
    }

    /// Has the kernel drop a node's attributes. With a negative offset it touches no page, so this
    /// is safe on the request thread.
    pub fn forget_attributes(&self, id: INodeNo) {
        if let Some(notifier) = self.shared.notifier.get() {
            let _ = notifier.inval_inode(id, -1, 0);
        }
    }

    /// Has the kernel write back and drop a node's pages, soon.
    pub fn drop_pages(&self, id: INodeNo) {
        let _ = self.notices.send(Notice::Node(id.0));
    }

    /// Returns once the kernel has acted on all notices so far.
    pub fn catch_up(&self) {
        assert!(self.is_aside, "the kernel may need an answer first");
        invalidator::catch_up(&self.notices);
    }

    /// Has the kernel drop what it has cached of a file, from `offset` on.
    pub fn announce(&self, id: INodeNo, file: FileId, offset: u64) -> Result<()> {
        let notice = match file.group {
            Some(_) => Notice::Node(id.0),
            None => Notice::Tail(file.inode, offset),
        };
        self.volume.read_with(|tx| {
            tx.notify(notice);
            Ok(())
        })
    }

    /// Puts a small file into the kernel's cache as it is opened, which saves the request that
    /// reads it. A read that is due to set the access time must reach us, so such a file is left
    /// out.
    ///
    /// Storing waits for pages that are locked, so nobody else may have the file open and be
    /// waiting for us.
    pub fn prime(&self, id: INodeNo, stat: &Stat) {
        let Some(notifier) = self.shared.notifier.get() else {
            return;
        };
        if !self.reads.is_quick() || self.volume.is_missing(stat.file) {
            return;
        }

        // An error comes again with the read.
        let Ok(Some(bytes)) = self
            .reads
            .time(|| self.volume.read_ahead(stat.file, stat.size_bytes as usize))
        else {
            return;
        };

        let _ = notifier.store(id, 0, &bytes);
        let state = |stat: &Stat| (stat.changed, stat.size_bytes, stat.profile);
        let now = self.volume.stat(stat.file);
        if !now.is_ok_and(|now| state(&now) == state(stat)) {
            // A command has changed it meanwhile, and may have told the kernel before we did.
            let _ = notifier.inval_inode(id, 0, 0);
        }
    }
}
