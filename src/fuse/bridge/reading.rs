//! Answers reads, on another thread where they may have to wait.

use std::sync::Arc;

use fuser::{INodeNo, ReplyData, Request};

use super::{Bridge, READ_AHEAD_BYTES};
use crate::format::BLOCK_BYTES;
use crate::fuse::access_times;
use crate::fuse::failures::{Attempt, Failures, Operation};
use crate::threads::spawn;
use crate::{FileId, Volume};

impl Bridge {
    /// Answers a read, on a worker thread if reads of its size have been slow.
    pub fn send_bytes(
        &self,
        attempt: Attempt<'static>,
        file: FileId,
        offset: u64,
        length: usize,
        flags: fuser::OpenFlags,
        reply: ReplyData,
    ) {
        let volume = if access_times::is_noatime(flags) {
            self.volume.keeping_access_times()
        } else {
            self.volume.clone()
        };
        let failures = self.failures.clone();
        let read =
            move || reply_with_bytes(&volume, (failures, attempt), file, offset, length, reply);
        if self.is_aside {
            return read();
        }

        let reads = if length >= READ_AHEAD_BYTES {
            &self.large_reads
        } else {
            &self.reads
        };
        reads.run(read);
        self.shared.waiting.wait();
    }

    /// Answers a read of a symbolic link.
    pub fn send_target(&self, request: &Request, id: INodeNo, link: FileId, reply: ReplyData) {
        let log = (self.failures.clone(), Operation::Read.on(id, request.uid()));
        reply_with_bytes(&self.on(request), log, link, 0, BLOCK_BYTES - 1, reply);
    }
}

/// Answers a read. One that meets damage may have to wait for a standby or a backup, and so goes on
/// in a thread of its own.
fn reply_with_bytes(
    volume: &Volume,
    (failures, attempt): (Arc<Failures>, Attempt<'static>),
    file: FileId,
    offset: u64,
    length: usize,
    reply: ReplyData,
) {
    let send = |reply: ReplyData, bytes: crate::Bytes| reply.data(&bytes);
    match volume.read_unaided(file, offset, length) {
        Err(error) if error.is_unreadable() => {
            let volume = volume.waiting_for_jobs();
            let mend =
                move || failures.respond(attempt, reply, volume.read(file, offset, length), send);
            // If no thread can be started, the reply is dropped, which says EIO.
            let _ = spawn("mend", mend);
        }
        result => failures.respond(attempt, reply, result, send),
    }
}
