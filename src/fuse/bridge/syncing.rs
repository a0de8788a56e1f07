//! Answers an fsync in two halves: the commit, and the wait for the device.

use std::sync::Arc;

use fuser::{INodeNo, ReplyEmpty, Request};

use super::Bridge;
use crate::engine::Ticket;
use crate::fuse::convert::Refuse;
use crate::fuse::failures::{Attempt, Failures, Operation};
use crate::fuse::offload::Offload;
use crate::{Result, Volume};

/// The second half of an fsync, which waits for the device.
pub(in crate::fuse) enum Flush {
    Needless,
    Due {
        ticket: Ticket,
        volume: Volume,
        threads: Offload,
        failures: Arc<Failures>,
    },
}

impl Flush {
    /// Runs `send` once the commit is durable, or replies with the error.
    pub fn then<R: Refuse>(
        self,
        attempt: Attempt<'static>,
        reply: R,
        send: impl FnOnce(R) + Send + 'static,
    ) {
        match self {
            Self::Needless => send(reply),
            Self::Due {
                ticket,
                volume,
                threads,
                failures,
            } => threads.run(move || {
                failures.respond(attempt, reply, volume.flush(ticket), |reply, ()| {
                    send(reply)
                })
            }),
        }
    }
}

impl Bridge {
    /// An fsync of one file, or of the whole volume.
    pub fn sync(&self, request: &Request, id: Option<INodeNo>, reply: ReplyEmpty) {
        let attempt = || Operation::Sync.on(id.unwrap_or(INodeNo::ROOT), request.uid());
        let send = |reply, flush: Flush| flush.then(attempt(), reply, ReplyEmpty::ok);
        self.answer(attempt(), reply, || self.commit(id), send);
    }

    /// An fsync of a view or a field that a mapping has changed. The writebacks could not wait until
    /// the kernel knew of the other views that they changed, so this does.
    pub fn sync_mapped_fields(&self, request: &Request, id: INodeNo, reply: ReplyEmpty) {
        let attempt = Operation::Sync.on(id, request.uid());
        let commit = || self.commit(Some(id));
        self.answer(attempt.clone(), reply, commit, |reply, flush| {
            self.when_told_of_all(move || flush.then(attempt, reply, ReplyEmpty::ok))
        });
    }

    /// The first half of an fsync of one file, or of the whole volume.
    pub fn commit(&self, id: Option<INodeNo>) -> Result<Flush> {
        let is_scratch = |id| {
            self.node(id)
                .and_then(|node| self.volume.stat(node.file))
                .is_ok_and(|stat| !stat.recoverable)
        };
        if id.is_some_and(is_scratch) {
            return Ok(Flush::Needless);
        }
        Ok(Flush::Due {
            ticket: self.volume.commit()?,
            volume: self.volume.clone(),
            threads: self.flushes.clone(),
            failures: self.failures.clone(),
        })
    }
}
