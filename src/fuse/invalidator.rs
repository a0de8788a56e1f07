//! Tells the kernel to forget what it has cached of something that changed behind its back.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use fuser::{INodeNo, Notifier};

use super::nodes::Nodes;
use crate::engine::Notice;

/// An invalidation waits for pages that a request may have locked, so nobody waits without end for
/// one that is stuck.
const BARRIER_TIMEOUT: Duration = Duration::from_secs(5);

/// Returns once the kernel has been told of all that has happened so far.
pub(super) fn catch_up(notices: &Sender<Notice>) {
    let (done, wait) = crossbeam_channel::bounded(1);
    if notices.send(Notice::Barrier(done)).is_err() {
        return;
    }

    // A raise of a large tree leaves a long queue, which is waited for as long as it shrinks.
    let mut queued = notices.len();
    while wait.recv_timeout(BARRIER_TIMEOUT) == Err(RecvTimeoutError::Timeout)
        && notices.len() < queued
    {
        queued = notices.len();
    }
}

/// Passes each notice on to the kernel, until all senders are gone. Errors are ignored: the kernel
/// answers ENOENT for what it does not hold, which is as good as success.
pub(super) fn run(notices: Receiver<Notice>, notifier: &Notifier, nodes: &Arc<Nodes>) {
    let forget_all_of = |id: INodeNo| _ = notifier.inval_inode(id, 0, 0);
    for notice in notices {
        match notice {
            Notice::History(epoch) => {
                for id in nodes.matching(|node| epoch.is_none() || node.file.snapshot == epoch) {
                    forget_all_of(id);
                }
            }
            Notice::Inode(inode) => forget_all_of(INodeNo(inode.0)),
            Notice::Node(id) => forget_all_of(INodeNo(id)),
            Notice::Tail(inode, offset) => {
                _ = notifier.inval_inode(INodeNo(inode.0), offset as i64, 0)
            }
            Notice::Attributes(inode) => _ = notifier.inval_inode(INodeNo(inode.0), -1, 0),
            Notice::Entry(directory, name) => {
                _ = notifier.inval_entry(INodeNo(directory.0), OsStr::from_bytes(&name))
            }
            Notice::Barrier(done) => _ = done.send(()),
        }
    }
}
