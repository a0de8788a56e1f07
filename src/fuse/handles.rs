//! Open files, and whether the kernel may cache what goes through each.
//!
//! A handle is a serial number, with its kind in the low bits.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use fuser::{FileHandle, FopenFlags, INodeNo, InitFlags, OpenAccMode, OpenFlags};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::adapter::Editors;
use crate::{FileId, Stat};

/// Set on a handle that reaches fields. Such a handle uses direct I/O: a writer that held a page
/// locked could otherwise block the invalidation that another view's writer waits for.
const ON_FIELDS: u64 = 1;
/// Set on a directory's handle whose listing has `.varve` in it.
const LISTS_HIDDEN: u64 = 2;
/// Set on a handle that may write.
const WRITES: u64 = 4;
/// Set on a handle that was opened with `O_NOATIME`.
const NOATIME: u64 = 8;
/// Set on every handle that uses direct I/O.
const DIRECT: u64 = 16;
const SERIAL_STEP: u64 = 32;
const MAX_PRIMED_BYTES: u64 = 32 << 10;
const MAX_REFILLED_BYTES: u64 = 1 << 20;
const PRIMED_SLOTS: usize = 1 << 16;

#[derive(Default)]
struct Open {
    handles: u32,
    /// How many of them may write.
    writers: u32,
    /// Someone has opened the file beside the one who opened it first.
    was_shared: bool,
    /// Someone has opened the file for both reading and writing, which a mapping needs to change it.
    was_opened_for_both: bool,
    /// The kernel may have filled pages of the file since it was last told to drop them.
    was_read: bool,
    /// How often the kernel has written back pages of a mapping.
    writeback_count: u64,
}

/// What the kernel may hold of the bytes that a write has just replaced.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum OldPages {
    None,
    /// Pages that a reader would still see.
    Clean,
    /// Pages that a mapping may have changed, and that the kernel would then write back.
    MaybeDirty,
}

pub(super) struct Handles {
    next: AtomicU64,
    open: Mutex<FxHashMap<INodeNo, Open>>,
    open_directories: AtomicU64,
    /// Nodes that the kernel is likely to have cached since they were last opened, each in the slot
    /// of its id.
    primed: Vec<AtomicU64>,
    /// The handles on views through which a program has tried to empty the view, and failed.
    not_emptied: Mutex<FxHashSet<u64>>,
    /// For each thread that is connecting a `.varve` to its path, the directory that it will search.
    searches: Mutex<FxHashMap<u32, INodeNo>>,
    editors: Arc<Editors>,
    /// The kernel drops the cached pages in the range of a direct write before it sends the write.
    kernel_drops_pages: AtomicBool,
}

pub(super) fn is_on_fields(handle: FileHandle) -> bool {
    handle.0 & ON_FIELDS != 0
}

pub(super) fn is_direct(handle: FileHandle) -> bool {
    handle.0 & DIRECT != 0
}

pub(super) fn lists_hidden(directory: FileHandle) -> bool {
    directory.0 & LISTS_HIDDEN != 0
}

pub(super) fn is_noatime(handle: FileHandle) -> bool {
    handle.0 & NOATIME != 0
}

pub(super) fn made_noatime(handle: FileHandle) -> FileHandle {
    FileHandle(handle.0 | NOATIME)
}

/// Has a new handle, which was to use the cache, use direct I/O.
pub(super) fn made_direct(handle: FileHandle) -> (FileHandle, FopenFlags) {
    (FileHandle(handle.0 | DIRECT), FopenFlags::FOPEN_DIRECT_IO)
}

/// Whether a handle will not read, and cannot put much of a reader's cache out of date. Direct I/O
/// saves such a handle a copy and a request.
fn only_fills(stat: &Stat, flags: OpenFlags) -> bool {
    let appends = flags.0 & libc::O_APPEND != 0;
    flags.acc_mode() == OpenAccMode::O_WRONLY && (appends || stat.size_bytes <= MAX_REFILLED_BYTES)
}

impl Handles {
    pub fn new(editors: Arc<Editors>) -> Self {
        Self {
            next: AtomicU64::new(0),
            open: Mutex::default(),
            open_directories: AtomicU64::new(0),
            primed: (0..PRIMED_SLOTS).map(|_| AtomicU64::new(0)).collect(),
            not_emptied: Mutex::default(),
            searches: Mutex::default(),
            editors,
            kernel_drops_pages: AtomicBool::new(false),
        }
    }

    /// Takes note of what the kernel offers. Linux drops the pages under a direct write since 6.6,
    /// which has no flag for that but also brought this one.
    pub fn suit_kernel(&self, offered: InitFlags) {
        let drops_pages = offered.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        self.kernel_drops_pages.store(drops_pages, Relaxed);
    }

    /// A new handle with no kind bits set.
    fn plain(&self) -> FileHandle {
        FileHandle(self.next.fetch_add(SERIAL_STEP, Relaxed))
    }

    /// Counts a use of the mount that opens nothing.
    pub fn note_use(&self) {
        self.next.fetch_add(SERIAL_STEP, Relaxed);
    }

    /// A number that changes whenever something is opened or changed.
    pub fn uses(&self) -> u64 {
        self.next.load(Relaxed)
    }

    pub fn is_any_open(&self) -> bool {
        self.open_directories.load(Relaxed) > 0 || !self.open.lock().is_empty()
    }

    pub fn has_writers(&self) -> bool {
        self.open.lock().values().any(|open| open.writers > 0)
    }

    pub fn is_open_twice(&self, id: INodeNo) -> bool {
        self.open
            .lock()
            .get(&id)
            .is_some_and(|open| open.handles > 1)
    }

    pub fn open_directory(&self, is_noatime: bool) -> FileHandle {
        self.open_directories.fetch_add(1, Relaxed);
        let kind = if is_noatime { NOATIME } else { 0 };
        FileHandle(self.plain().0 | kind)
    }

    pub fn release_directory(&self) {
        self.open_directories.fetch_sub(1, Relaxed);
    }

    /// Notes that the kernel is about to search `directory` for its `.varve`, on a thread's behalf.
    pub fn expect_search_for_hidden(&self, thread: u32, directory: INodeNo) {
        self.searches.lock().insert(thread, directory);
    }

    /// The handle for that search, if this is the opening that starts it.
    pub fn for_search(&self, thread: u32, directory: INodeNo) -> Option<FileHandle> {
        let is_search = self.searches.lock().remove(&thread) == Some(directory);
        is_search.then(|| FileHandle(self.open_directory(true).0 | LISTS_HIDDEN))
    }

    fn direct(&self, kind: u64) -> (FileHandle, FopenFlags) {
        (
            FileHandle(self.plain().0 | DIRECT | kind),
            FopenFlags::FOPEN_DIRECT_IO,
        )
    }

    /// Counts a new handle on a file, and returns its `WRITES` bit.
    fn count(&self, id: INodeNo, mode: OpenAccMode) -> u64 {
        let writes = mode != OpenAccMode::O_RDONLY;
        let mut open = self.open.lock();
        let open = open.entry(id).or_default();
        open.was_shared |= open.handles > 0;
        open.was_opened_for_both |= mode == OpenAccMode::O_RDWR;
        open.handles += 1;
        open.writers += u32::from(writes);
        if writes { WRITES } else { 0 }
    }

    /// Whether a file that is about to be opened for reading should be put into the kernel's cache.
    pub fn should_prime(&self, id: INodeNo, stat: &Stat) -> bool {
        (1..=MAX_PRIMED_BYTES).contains(&stat.size_bytes)
            && !(stat.has_fields || stat.profile.is_classified() || stat.purge_class)
            && !self.open.lock().contains_key(&id)
            && self.primed[id.0 as usize % PRIMED_SLOTS].swap(id.0, Relaxed) != id.0
    }

    pub fn forget(&self, id: INodeNo) {
        let _ =
            self.primed[id.0 as usize % PRIMED_SLOTS].compare_exchange(id.0, 0, Relaxed, Relaxed);
    }

    /// Whether a file is open or mapped.
    pub fn is_open(&self, id: INodeNo) -> bool {
        self.open.lock().contains_key(&id)
    }

    pub fn open(&self, id: INodeNo, stat: &Stat, flags: OpenFlags) -> (FileHandle, FopenFlags) {
        let writes = flags.acc_mode() != OpenAccMode::O_RDONLY;
        let was_open = self.is_open(id);
        // A mapping may have changed cached pages of a protected file, which will never be written.
        let may_be_tainted = stat.protection.is_any() && was_open;
        let access = self.count(id, flags.acc_mode());
        let is_modern = self.kernel_drops_pages.load(Relaxed);
        // Through the cache, a read could get a view's new bytes cut to its old size. An older
        // kernel cannot map a direct handle, so readers keep the cache there.
        if stat.file.group.is_some() || (stat.has_fields && (writes || is_modern)) {
            self.direct(access | ON_FIELDS)
        } else if stat.purge_class {
            self.direct(access)
        } else if may_be_tainted {
            (FileHandle(self.plain().0 | access), FopenFlags::empty())
        } else if !was_open && only_fills(stat, flags) && is_modern {
            self.direct(access)
        } else {
            (
                FileHandle(self.plain().0 | access),
                FopenFlags::FOPEN_KEEP_CACHE,
            )
        }
    }

    /// Like [`Self::open`], for a file that the same request has made.
    pub fn create(&self, id: INodeNo, stat: &Stat, flags: OpenFlags) -> (FileHandle, FopenFlags) {
        if flags.acc_mode() != OpenAccMode::O_WRONLY {
            return self.open(id, stat, OpenFlags(libc::O_RDWR));
        }
        self.direct(self.count(id, OpenAccMode::O_WRONLY))
    }

    /// What the kernel may have cached of the bytes that a write through this handle has just
    /// replaced. It drops those pages before it sends a direct write, which is too early, or not at
    /// all.
    pub fn old_pages(&self, id: INodeNo, file: FileId, handle: FileHandle) -> OldPages {
        if !is_direct(handle) {
            return OldPages::None;
        }
        let mut open = self.open.lock();
        let Some(open) = open.get_mut(&id) else {
            return OldPages::None;
        };

        let is_never_dropped = open.was_shared && !self.kernel_drops_pages.load(Relaxed);
        let may_be_cached = std::mem::take(&mut open.was_read) || is_never_dropped;
        // A write can move the boundaries between the fields of a view.
        let is_view = is_on_fields(handle) && file.group.is_none();
        if may_be_cached && open.was_opened_for_both {
            OldPages::MaybeDirty
        } else if may_be_cached || is_view {
            OldPages::Clean
        } else {
            OldPages::None
        }
    }

    /// Notes a request that fills the kernel's pages, before its blocks are looked up.
    pub fn note_read(&self, id: INodeNo) {
        if let Some(open) = self.open.lock().get_mut(&id) {
            open.was_read = true;
        }
    }

    /// Notes a writeback from a mapping, after the volume has taken it.
    pub fn note_writeback(&self, id: INodeNo) {
        if let Some(open) = self.open.lock().get_mut(&id) {
            open.writeback_count += 1;
        }
    }

    /// How many writebacks from a mapping a file has had since it was opened.
    pub fn writeback_count(&self, id: INodeNo) -> u64 {
        let open = self.open.lock();
        open.get(&id).map_or(0, |open| open.writeback_count)
    }

    pub fn editors(&self) -> &Arc<Editors> {
        &self.editors
    }

    /// Notes whether a truncation to nothing through this handle has worked.
    pub fn note_emptying<T>(&self, handle: FileHandle, result: &crate::Result<T>) {
        if !is_on_fields(handle) {
            return;
        }
        match result {
            Ok(_) => self.not_emptied.lock().remove(&handle.0),
            // The request is parked, and comes here again.
            Err(crate::Error::JobRunning) => return,
            Err(_) => self.not_emptied.lock().insert(handle.0),
        };
    }

    /// Whether the writer takes the view to be empty when it is not. vim ignores a truncation that
    /// fails, and its new text would then lie across the fields' boundaries, with the end of the
    /// old text after it.
    pub fn has_failed_to_empty(&self, handle: FileHandle) -> bool {
        is_on_fields(handle) && self.not_emptied.lock().contains(&handle.0)
    }

    pub fn release(&self, id: INodeNo, handle: FileHandle) {
        if is_on_fields(handle) {
            self.not_emptied.lock().remove(&handle.0);
        }
        if let std::collections::hash_map::Entry::Occupied(mut open) = self.open.lock().entry(id) {
            open.get_mut().handles -= 1;
            open.get_mut().writers -= u32::from(handle.0 & WRITES != 0);
            if open.get().handles == 0 {
                open.remove();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::InodeNumber;

    #[test]
    fn a_kernel_that_keeps_its_pages_under_a_direct_write_is_told_of_each() {
        for (offered, expected) in [
            (InitFlags::empty(), [OldPages::Clean, OldPages::Clean]),
            (
                InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP,
                [OldPages::Clean, OldPages::None],
            ),
        ] {
            let handles = Handles::new(Arc::default());
            handles.suit_kernel(offered);
            let id = INodeNo(7);
            let (writer, _) = handles.direct(handles.count(id, OpenAccMode::O_WRONLY));
            handles.count(id, OpenAccMode::O_RDONLY);
            handles.note_read(id);

            let write = || handles.old_pages(id, FileId::live(InodeNumber(7)), writer);
            assert_eq!([write(), write()], expected);
        }
    }
}
