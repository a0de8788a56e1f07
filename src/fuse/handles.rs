//! Open files, and whether the kernel may cache what goes through each.
//!
//! A handle is a serial number, with its kind in the low bits.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::{FileHandle, FopenFlags, INodeNo, OpenAccMode};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::{FileId, Stat};

/// It writes to fields, past the kernel's cache. A writer that held a page locked could otherwise block the
/// invalidation that another view's writer waits for.
const ON_FIELDS: u64 = 1;
/// It only writes, to a file that it created, and so past the cache. That saves a copy and a request.
const FIRST_WRITER: u64 = 2;

#[derive(Default)]
pub(super) struct Handles {
    next: AtomicU64,
    /// The files whose first writer is open, and whether anyone else has opened them since.
    first_writers: Mutex<FxHashMap<u64, bool>>,
}

pub(super) fn is_on_fields(handle: FileHandle) -> bool {
    handle.0 & ON_FIELDS != 0
}

impl Handles {
    pub fn plain(&self) -> FileHandle {
        FileHandle(self.next.fetch_add(4, Relaxed))
    }

    fn direct(&self, kind: u64) -> (FileHandle, FopenFlags) {
        (FileHandle(self.plain().0 | kind), FopenFlags::FOPEN_DIRECT_IO)
    }

    pub fn open(&self, stat: &Stat, writes: bool) -> (FileHandle, FopenFlags) {
        self.first_writers.lock().entry(stat.file.number()).and_modify(|is_opened| *is_opened = true);
        if stat.file.group.is_some() || stat.has_fields && writes {
            self.direct(ON_FIELDS)
        } else if stat.purge_class {
            self.direct(0)
        } else {
            (self.plain(), FopenFlags::FOPEN_KEEP_CACHE)
        }
    }

    pub fn create(&self, stat: &Stat, access: OpenAccMode) -> (FileHandle, FopenFlags) {
        if access != OpenAccMode::O_WRONLY {
            return self.open(stat, true);
        }
        self.first_writers.lock().insert(stat.file.number(), false);
        self.direct(FIRST_WRITER)
    }

    /// Whether a reader may have cached what a write through this handle has just replaced. The kernel
    /// drops those pages before it sends the write, which is too early.
    pub fn leaves_cache_stale(&self, file: FileId, handle: FileHandle) -> bool {
        is_on_fields(handle) && file.group.is_none()
            || handle.0 & FIRST_WRITER != 0 && self.first_writers.lock().get(&file.number()) == Some(&true)
    }

    pub fn release(&self, id: INodeNo, handle: FileHandle) {
        if handle.0 & FIRST_WRITER != 0 {
            self.first_writers.lock().remove(&id.0);
        }
    }
}
