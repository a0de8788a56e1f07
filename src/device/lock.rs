//! One writer, or any number of readers, for the bytes of a volume under all their names.
//!
//! Whoever opens a volume locks the name that it was given, and the backing file of each loop
//! device beneath that. Then it looks whether another loop device over the same bytes is in use,
//! which finds those who could not open the backing file, and the kernel's own filesystems. Each
//! locks before it looks, so of two that start together at least one sees the other.
//!
//! `flock` covers a whole file. A volume that has only a part of its backing file puts a *mark*
//! there instead: a shared lock on a range far past the end, whose place tells the part and the
//! access.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, BufRead, BufReader};
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use nix::fcntl::{FcntlArg, fcntl};
use rustix::fs::{major, minor};

use super::Access;
use super::filesystem::{Filesystem, mount_options};
use super::layers::{Alias, EVERYTHING, Identity, Layer, Stack};
use crate::{Error, Result};

const LISTING_BYTES: usize = 64 << 10;
/// A list of locks that is longer than a page can still lack one, so it is read this often.
const LISTINGS: usize = 3;

/// Locks `file`, which was opened by `path`. Returns the backing files, which hold the rest of the
/// lock.
pub(super) fn acquire(file: &File, path: &Path, access: Access) -> Result<Vec<File>> {
    let metadata = file.metadata().map_err(Error::device("open it"))?;
    let stack = Stack::beneath(path, Identity::of(&metadata));

    lock_whole(file, access)?;
    if meets_mark(file, &EVERYTHING, access) {
        return Err(in_use_as("a loop device"));
    }

    let mut backing_files = Vec::new();
    for layer in stack.backing_files() {
        let locked = lock_backing(layer, access).map_err(|error| match error {
            Error::InUse => in_use_as(layer.path.display()),
            error => error,
        })?;
        backing_files.extend(locked);
    }

    for alias in stack.aliases() {
        if is_busy(&alias, access) {
            return Err(in_use_as(alias.device.path().display()));
        }
    }
    Ok(backing_files)
}

fn in_use_as(name: impl std::fmt::Display) -> Error {
    Error::refused(
        libc::EBUSY,
        format!("the image is in use through {name}; unmount that first"),
    )
}

fn lock_whole(file: &File, access: Access) -> Result<()> {
    let locked = match access {
        Access::Read => file.try_lock_shared(),
        Access::Write => file.try_lock(),
    };

    match locked {
        Ok(()) => Ok(()),
        Err(TryLockError::WouldBlock) => Err(Error::InUse),
        Err(TryLockError::Error(error)) => match error.raw_os_error() {
            // This is how an SMB server says that another client has the lock.
            Some(libc::EACCES) => Err(Error::InUse),
            Some(libc::ENOLCK | libc::EOPNOTSUPP | libc::ENOSYS) => Err(Error::refused(
                libc::ENOLCK,
                format!(
                    "the filesystem under the image cannot lock it ({error}), so nothing would keep a second \
                     writer out; start that filesystem's lock service, or move the image"
                ),
            )),
            _ => Err(Error::device("lock it")(error)),
        },
    }
}

/// Locks the part of a backing file that the volume has. Returns `None` if the file cannot be
/// opened.
fn lock_backing(layer: &Layer, access: Access) -> Result<Option<File>> {
    let Some(file) = open_backing(layer, access) else {
        let is_locked = match layer.identity {
            Identity::File { device, inode } => is_listed_as_locked(device, inode, access),
            Identity::Block(device) => is_path_listed_as_locked(&device.path(), access),
        };
        if is_locked {
            return Err(Error::InUse);
        }
        return Ok(None);
    };

    lock_whole(&file, access)?;
    if layer.range != EVERYTHING && !Filesystem::of(&file).is_remote() {
        let mark = range_lock(libc::F_RDLCK, &layer.range, access);
        fcntl(&file, FcntlArg::F_OFD_SETLK(&mark))
            .map_err(|errno| Error::device("lock it")(errno.into()))?;
        file.unlock().map_err(Error::device("lock it"))?;
    }

    if meets_mark(&file, &layer.range, access) {
        return Err(Error::InUse);
    }
    Ok(Some(file))
}

fn open_backing(layer: &Layer, access: Access) -> Option<File> {
    if Identity::of(&layer.path.metadata().ok()?) != layer.identity {
        return None;
    }

    // NFS gives an exclusive lock only to a descriptor that can write.
    let writes = access == Access::Write && matches!(layer.identity, Identity::File { .. });
    let writable = OpenOptions::new()
        .read(true)
        .write(writes)
        .open(&layer.path);
    writable.or_else(|_| File::open(&layer.path)).ok()
}

/// A lock on the place that stands for `range` being open with `access`.
fn range_lock(kind: libc::c_int, range: &Range<u64>, access: Access) -> libc::flock {
    let base = match access {
        Access::Read => 2 * EVERYTHING.end,
        Access::Write => 4 * EVERYTHING.end,
    };
    libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: (base + range.start) as _,
        // A length of zero would reach to the end.
        l_len: (range.end - range.start).max(1) as _,
        l_pid: 0,
    }
}

/// Whether someone else has marked a part of `range` in a way that rules out `access`.
fn meets_mark(file: &File, range: &Range<u64>, access: Access) -> bool {
    // On a share `flock` is a lock on all ranges itself, and no marks are set.
    if Filesystem::of(file).is_remote() {
        return false;
    }

    let is_marked = |theirs: Access| {
        let mut found = range_lock(libc::F_WRLCK, range, theirs);
        let is_answered = fcntl(file, FcntlArg::F_OFD_GETLK(&mut found)).is_ok();

        // Another program's lock on the whole file starts at zero, and is no mark.
        is_answered
            && i32::from(found.l_type) != libc::F_UNLCK
            && found.l_start as u64 >= EVERYTHING.end
    };
    is_marked(Access::Write) || (access == Access::Write && is_marked(Access::Read))
}

/// Whether another loop device over the same bytes is held in a way that rules out `access`.
fn is_busy(alias: &Alias, access: Access) -> bool {
    let path = alias.device.path();
    let needs_claim = access == Access::Write && !alias.is_partitioned;
    let flags = if needs_claim { libc::O_EXCL } else { 0 };

    match OpenOptions::new()
        .read(true)
        .custom_flags(flags)
        .open(&path)
    {
        Ok(file) => matches!(lock_whole(&file, access), Err(Error::InUse)),
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => true,
        // A user who may not open the device can still read the kernel's lists.
        Err(_) => {
            is_path_listed_as_locked(&path, access)
                || (needs_claim && mount_options(alias.device.0).is_some())
        }
    }
}

fn is_path_listed_as_locked(path: &Path, access: Access) -> bool {
    path.metadata()
        .is_ok_and(|found| is_listed_as_locked(found.dev(), found.ino(), access))
}

/// The text of `/proc/locks`. The kernel keeps the list still only within one read, and a lock that
/// ends between two makes the second skip another. So each read asks for more than a page.
fn list_locks() -> io::Result<String> {
    let file = File::open("/proc/locks")?;
    let mut reader = BufReader::with_capacity(LISTING_BYTES, file);
    let mut text = String::new();
    while reader.read_line(&mut text)? > 0 {}
    Ok(text)
}

/// Whether `/proc/locks` has an `flock` on this inode that rules out `access`.
fn is_listed_as_locked(device: u64, inode: u64, access: Access) -> bool {
    let wanted = format!("{:02x}:{:02x}:{inode}", major(device), minor(device));
    let mut listings = (0..LISTINGS).flat_map(|_| list_locks());
    listings.any(|locks| has_lock(&locks, &wanted, access))
}

fn has_lock(locks: &str, wanted: &str, access: Access) -> bool {
    for line in locks.lines() {
        let words: Vec<&str> = line.split_whitespace().collect();
        if let [_, "FLOCK", _, mode, _, file, ..] = words[..]
            && file == wanted
            && (mode == "WRITE" || access == Access::Write)
        {
            return true;
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    use super::*;

    #[test]
    fn a_lock_is_found_while_others_come_and_go() {
        let held = tempfile::NamedTempFile::new().unwrap();
        held.as_file().lock().unwrap();
        let is_done = AtomicBool::new(false);

        let misses = std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    let other = tempfile::tempfile().unwrap();
                    while !is_done.load(SeqCst) {
                        other.lock().unwrap();
                        other.unlock().unwrap();
                    }
                });
            }
            let is_missed = |_: &u32| !is_path_listed_as_locked(held.path(), Access::Read);
            let misses = (0..100).filter(is_missed).count();
            is_done.store(true, SeqCst);
            misses
        });
        assert_eq!(misses, 0);
    }
}
