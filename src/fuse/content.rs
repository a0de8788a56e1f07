//! The requests that touch a file's content. Any of them may be answered on a thread of its own.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::{
    FileHandle, INodeNo, OpenFlags, ReplyAttr, ReplyEmpty, ReplyLseek, ReplyWrite, WriteFlags,
};

use super::bridge::{Bridge, Flush, lifetime};
use super::convert::attributes;
use super::failures::{Attempt, Operation};
use super::handles::OldPages;
use super::overwrites::Overwrite;
use super::{access_times, handles};
use crate::engine::Notice;
use crate::fs::attributes::{AccessTimeNeed, Privilege};
use crate::{Allocation, AttributeChanges, Caller, Error, FileId, Result, Volume};

/// A write, without its bytes.
#[derive(Debug, Clone, Copy)]
pub(super) struct Write {
    /// A write from a mapping has no true caller.
    pub caller: Caller,
    pub id: INodeNo,
    pub handle: FileHandle,
    pub offset: u64,
    pub write_flags: WriteFlags,
    pub flags: OpenFlags,
}

impl Write {
    fn is_from_mapping(self) -> bool {
        self.write_flags.contains(WriteFlags::FUSE_WRITE_CACHE)
    }

    fn attempt(self) -> Attempt<'static> {
        let uid = (!self.is_from_mapping()).then_some(self.caller.uid);
        Operation::Write.on(self.id, uid)
    }
}

/// A write that the volume has taken, and that is still to be answered.
struct Written {
    length_bytes: usize,
    flush: Flush,
    /// It must last until the kernel has dropped the pages that the write has replaced.
    overwrite: Option<Arc<Overwrite>>,
}

impl Written {
    fn send(self, write: Write, reply: ReplyWrite) {
        // After the reply the next write may come, which a repeat of this one would undo.
        drop(self.overwrite);

        let length_bytes = self.length_bytes as u32;
        self.flush.then(write.attempt(), reply, move |reply| {
            reply.written(length_bytes)
        });
    }
}

/// Answers a write. Its bytes are copied only if it must be parked.
pub(super) fn write(bridge: &Bridge, write: Write, bytes: &[u8], reply: ReplyWrite) {
    let send = move |bridge: &Bridge, reply, (sent_before, written): (u64, Written)| {
        // An invalidation waits for the writebacks of its file, so none of them may wait for it.
        if write.is_from_mapping() {
            return written.send(write, reply);
        }
        bridge.when_told(sent_before, move || written.send(write, reply))
    };
    let work = move |bridge: &Bridge, bytes: &[u8]| {
        let sent_before = Notice::sent();
        Ok((sent_before, write_now(bridge, write, bytes)?))
    };

    bridge.serve(|| match work(bridge, bytes) {
        Err(Error::JobRunning) if !bridge.is_aside() => {
            let bytes = bytes.to_vec();
            let work = move |bridge: &Bridge| work(bridge, &bytes);
            bridge.park(move |bridge| bridge.answer_change(write.attempt(), reply, work, send));
        }
        result => bridge
            .failures()
            .respond(write.attempt(), reply, result, |reply, written| {
                send(bridge, reply, written)
            }),
    });
}

fn write_now(bridge: &Bridge, write: Write, bytes: &[u8]) -> Result<Written> {
    let Write {
        caller,
        id,
        handle,
        offset,
        write_flags,
        flags,
    } = write;
    let volume = bridge.by_handle();
    let file = bridge.live(id)?;
    if bridge.handles().has_failed_to_empty(handle) {
        return Err(super::adapter::refuse_save());
    }
    if write_flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
        bridge.strip_set_id(id, caller, Privilege::Lacking)?;
    }

    // The kernel does not retry the rest of a short write from a mapping, or report it.
    if write.is_from_mapping() {
        let written = volume.write(file, offset, bytes);
        if written
            .as_ref()
            .is_err_and(|error| error.errno() == libc::EPERM)
        {
            // Readers must not see pages that a protected file has refused.
            bridge.drop_pages(id);
        }
        written?;
        bridge.handles().note_writeback(id);
        let range = offset..offset + bytes.len() as u64;
        bridge.overwrites().restore(volume, file, range)?;
        return Ok(Written {
            length_bytes: bytes.len(),
            flush: Flush::Needless,
            overwrite: None,
        });
    }

    let writebacks_before = if handles::is_direct(handle) {
        bridge.handles().writeback_count(id)
    } else {
        0
    };
    // The kernel's idea of where a view ends can be out of date.
    let appends = flags.0 & libc::O_APPEND != 0 && handles::is_on_fields(handle);
    let written = if appends {
        volume.append_some(file, bytes)?
    } else {
        volume.write_some(file, offset, bytes)?
    };
    let mut overwrite = None;
    let old_pages = bridge.handles().old_pages(id, file, handle);
    if old_pages != OldPages::None {
        // No page is written back beyond the end that the kernel knows, so an append is safe.
        let is_in_place = flags.0 & libc::O_APPEND == 0;
        if is_in_place && old_pages == OldPages::MaybeDirty {
            let bytes = &bytes[..written];
            overwrite = Some(bridge.overwrites().defend(file, offset, bytes));

            // A repeat needs room of its own, so it is made only if a writeback has come between.
            if bridge.handles().writeback_count(id) != writebacks_before
                && let Err(error) = volume.write(file, offset, bytes)
            {
                // The old pages are still there for the next attempt to defend against.
                bridge.handles().note_read(id);
                bridge.drop_pages(id);
                return Err(error);
            }
        }

        // The rest of the same call may follow in other requests, so the range has no end.
        let from = if handles::is_on_fields(handle) {
            0
        } else {
            offset
        };
        bridge.announce(id, file, from)?;
    }

    // The kernel follows a synchronous write with an fsync only if it went through the cache. It
    // sets this flag for `O_SYNC`, for `RWF_DSYNC` and on a `sync` mount too.
    let flush = if flags.0 & libc::O_DSYNC != 0 && handles::is_direct(handle) {
        bridge.commit(Some(id))?
    } else {
        Flush::Needless
    };
    Ok(Written {
        length_bytes: written,
        flush,
        overwrite,
    })
}

pub(super) fn set_attributes(
    bridge: &Bridge,
    caller: Caller,
    id: INodeNo,
    handle: Option<FileHandle>,
    changes: AttributeChanges,
    reply: ReplyAttr,
) {
    let work = move |bridge: &Bridge| {
        let result = bridge
            .on_behalf(caller)
            .set_attributes(bridge.live(id)?, changes);
        if let Some(handle) = handle
            && changes.size_bytes == Some(0)
        {
            bridge.handles().note_emptying(handle, &result);
        }
        Ok((bridge.node(id)?, result?))
    };
    let attempt = Operation::SetAttributes.on(id, Some(caller.uid));
    bridge.answer_when_told(attempt, reply, work, move |reply, (node, stat)| {
        reply.attr(&lifetime(node, &stat), &attributes(id, &stat))
    });
}

pub(super) fn allocate(
    bridge: &Bridge,
    caller: Caller,
    (id, offset): (INodeNo, u64),
    length: u64,
    mode: i32,
    reply: ReplyEmpty,
) {
    let work = move |bridge: &Bridge| {
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Allocation::Reserve,
            libc::FALLOC_FL_PUNCH_HOLE => Allocation::Zero,
            libc::FALLOC_FL_ZERO_RANGE => Allocation::ZeroAndReserve,
            _ => {
                return Err(Error::refused(
                    libc::EOPNOTSUPP,
                    "that mode of fallocate is not supported; it can only preallocate, punch a hole or zero a range",
                ));
            }
        };

        bridge.strip_set_id(id, caller, Privilege::Unknown)?;
        bridge.on_behalf(caller).allocate(
            bridge.live(id)?,
            offset,
            length,
            how,
            mode & libc::FALLOC_FL_KEEP_SIZE == 0,
        )
    };
    let attempt = Operation::Allocate.on(id, Some(caller.uid));
    bridge.answer_when_told(attempt, reply, work, |reply, ()| reply.ok());
}

pub(super) fn seek(
    bridge: &Bridge,
    caller: Caller,
    id: INodeNo,
    offset: i64,
    whence: i32,
    reply: ReplyLseek,
) {
    let work = || {
        let volume = bridge.on_behalf(caller);
        let file = bridge.node(id)?.file;
        let offset = u64::try_from(offset).map_err(|_| Error::PastEnd)?;
        if whence == libc::SEEK_DATA {
            volume.seek_data(file, offset)
        } else {
            volume.seek_hole(file, offset)
        }
    };
    let attempt = Operation::Seek.on(id, Some(caller.uid));
    bridge.answer(attempt, reply, work, |reply, found| {
        reply.offset(found as i64)
    });
}

pub(super) fn copy(
    bridge: &Bridge,
    caller: Caller,
    from: (INodeNo, u64),
    from_handle: FileHandle,
    to: (INodeNo, u64),
    length: u64,
    reply: ReplyWrite,
) {
    let work = move |bridge: &Bridge| {
        bridge.strip_set_id(to.0, caller, Privilege::Unknown)?;
        let volume = access_times::for_handle(bridge.on_behalf(caller), from_handle);
        let source = bridge.node(from.0)?.file;
        let is_due = volume.access_time_need(source) != AccessTimeNeed::Nothing;
        let copied = copy_some(
            &volume,
            (source, from.1),
            (bridge.live(to.0)?, to.1),
            length,
        );

        // The kernel expects a new access time after a read, but not after a copy.
        if is_due {
            bridge.forget_attributes(from.0);
        }
        copied
    };
    let attempt = Operation::Copy.on(from.0, Some(caller.uid)).to(to.0, None);
    bridge.answer_when_told(attempt, reply, work, |reply, copied| reply.written(copied));
}

/// Copies for about 100 ms at most, and returns the count. An error after some progress only makes
/// the copy short.
fn copy_some(volume: &Volume, from: (FileId, u64), to: (FileId, u64), length: u64) -> Result<u32> {
    // A reply has 32 bits for the count. A longer copy is short, and the caller asks for the rest.
    let length = length.min(1 << 31);
    let start = Instant::now();
    let mut copied = 0;
    while copied < length && start.elapsed() < Duration::from_millis(100) {
        match volume.copy_some(
            (from.0, from.1 + copied),
            (to.0, to.1 + copied),
            length - copied,
        ) {
            Ok(0) => break,
            Ok(more) => copied += more,
            Err(error) if copied == 0 => return Err(error),
            Err(_) => break,
        }
    }
    Ok(copied as u32)
}
