//! The operations of a [`Volume`] on files and directories. Each atomic step takes the lock once.

use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use super::access;
use super::attributes::{self, AttributeChanges, Privilege, Stat};
use super::content::allocating::{Allocation, allocate_some};
use super::content::{self, Bytes, MAX_WRITE_BYTES, PlannedRead, Sought};
use super::hooks::hooks;
use super::names::{self, NewFile, RenameMode};
use super::traps;
use super::xattrs::{self, XattrMode};
use crate::engine::{Caller, DirectoryEntry, FileId, Notice, Reader, Transaction, Volume};
use crate::format::{BLOCK_BYTES, InodeNumber};
use crate::{Error, Result};

/// Counts the reference that the kernel keeps to each file that a reply names.
fn hold_for_kernel(tx: &Reader<'_>, file: FileId) {
    if tx.is_kernel && file.snapshot.is_none() {
        tx.holds().hold(file.inode);
    }
}

impl Volume {
    /// Runs an operation whose reply names a file to the kernel.
    fn transact_entry(
        &self,
        mut operation: impl FnMut(&mut Transaction<'_>) -> Result<Stat>,
    ) -> Result<Stat> {
        self.transact_beside_job(|tx| {
            let stat = operation(tx)?;
            hold_for_kernel(tx, stat.file);
            Ok(stat)
        })
    }

    /// Passes `result` on. If it reports damage, logs that.
    fn log_damage<R>(&self, file: FileId, result: Result<R>) -> Result<R> {
        if let Err(error) = &result
            && error.is_unreadable()
        {
            self.log_failure(file, error);
        }
        result
    }

    /// Logs why a file cannot be read, unless the kernel has asked. A mount logs those requests itself.
    fn log_failure(&self, file: FileId, cause: impl Display) {
        let _ = self.read_with(|tx| {
            if !tx.is_kernel {
                log::error!("{}: {cause}", access::describe_for_log(tx, file));
            }
            Ok(())
        });
    }

    pub(crate) fn log_failed_load(&self, file: FileId, error: &Error) {
        self.log_failure(file, format_args!("cannot load it from the dumps: {error}"));
    }

    /// Runs an operation on content, and again after loading each file that it finds missing.
    pub(crate) fn with_content<R>(
        &self,
        mut operation: impl FnMut(&mut Transaction<'_>) -> Result<R>,
    ) -> Result<R> {
        self.loading(|| self.transact_beside_job(&mut operation))
    }

    /// Makes an attempt, and another after loading each file that it finds missing.
    pub(crate) fn loading<R>(&self, mut attempt: impl FnMut() -> Result<R>) -> Result<R> {
        let mut last_too_large = None;
        let mut last_damaged = None;
        loop {
            let number = match attempt() {
                Err(Error::Missing(number)) => number,
                result => return result,
            };
            match self.hooks().load(self, number) {
                Ok(()) => {}
                // Try once more, since a read of a file that does not fit goes to the dumps.
                Err(Error::NoSpace) if last_too_large != Some(number) => {
                    last_too_large = Some(number)
                }
                Err(error) => {
                    self.log_failed_load(FileId::live(number), &error);
                    // A read of a file whose dump is damaged goes to the dumps too.
                    if last_damaged == Some(number) || !self.has_damaged_dump(number) {
                        return Err(error);
                    }
                    last_damaged = Some(number);
                }
            }
        }
    }

    /// Whether a live inode is missing, and its bytes have been found damaged in the dump.
    fn has_damaged_dump(&self, number: InodeNumber) -> bool {
        let found = self.read_with(|tx| {
            let trap = traps::get(tx, &tx.inode(FileId::live(number))?)?;
            Ok(trap.is_some_and(|trap| traps::is_damaged(tx, number, &trap)))
        });
        found.unwrap_or(false)
    }

    /// Finds a name in a directory.
    pub fn lookup(&self, directory: FileId, name: &[u8]) -> Result<Stat> {
        let found = self.read_with(|tx| {
            let stat = names::lookup(tx, directory, name)?;
            hold_for_kernel(tx, stat.file);
            Ok(stat)
        });
        self.log_damage(directory, found)
    }

    /// Like [`Self::lookup`], for a file that is known only by its number. It fails with `Stale`
    /// unless the file has a name.
    pub(crate) fn find_by_number(&self, file: FileId) -> Result<Stat> {
        self.read_with(|tx| {
            let found = tx.inode(file)?.attributes;
            if !found.kind.can_be_named() || found.links == 0 {
                return Err(Error::Stale);
            }
            access::check_read_by_number(tx, file)?;

            let stat = attributes::stat(tx, file)?;
            hold_for_kernel(tx, file);
            Ok(stat)
        })
    }

    /// Finds a path from the root of the live tree. It follows no symbolic link.
    pub fn resolve(&self, path: impl AsRef<Path>) -> Result<Stat> {
        self.read_with(|tx| {
            let mut stat = attributes::stat(tx, FileId::ROOT)?;
            for component in path.as_ref().components() {
                match component {
                    Component::Normal(name) => {
                        stat = names::lookup(tx, stat.file, name.as_bytes())?
                    }
                    Component::ParentDir => stat = attributes::stat(tx, stat.parent)?,
                    _ => {}
                }
            }
            Ok(stat)
        })
    }

    /// A file's attributes.
    pub fn stat(&self, file: FileId) -> Result<Stat> {
        self.read_with(|tx| {
            tx.readable(file)?;
            attributes::stat(tx, file)
        })
    }

    /// Sets attributes, and returns all of them as they then are.
    pub fn set_attributes(&self, file: FileId, changes: AttributeChanges) -> Result<Stat> {
        let result = self.with_content(|tx| attributes::set(tx, file, changes));
        self.log_damage(file, result)
    }

    /// Cuts or extends a regular file.
    pub fn truncate(&self, file: FileId, size_bytes: u64) -> Result<()> {
        let changes = AttributeChanges {
            size_bytes: Some(size_bytes),
            ..Default::default()
        };
        self.set_attributes(file, changes)?;
        Ok(())
    }

    /// Up to `limit` entries of a directory: its first for `after` 0, or those after a position.
    pub fn list(&self, directory: FileId, after: u64, limit: usize) -> Result<Vec<DirectoryEntry>> {
        let mut entries = Vec::new();
        let take = |entry: &DirectoryEntry, _: Option<&Stat>| {
            entries.push(entry.clone());
            entries.len() < limit
        };
        self.list_with(directory, after, limit, false, take)?;
        Ok(entries)
    }

    /// Offers `take` the entries of [`Self::list`], with their attributes if asked, until it declines one.
    #[doc(hidden)]
    pub fn list_with(
        &self,
        directory: FileId,
        after: u64,
        limit: usize,
        with_attributes: bool,
        mut take: impl FnMut(&DirectoryEntry, Option<&Stat>) -> bool,
    ) -> Result<()> {
        let list = |tx: &Reader<'_>| {
            tx.readable(directory)?;
            let entries = names::list(tx, directory, after, limit)?;
            let accessed = attributes::due_access_time(tx, directory)?;
            for entry in entries {
                // An entry whose inode is damaged is still listed, and fails when it is looked up.
                let stat = if with_attributes {
                    attributes::stat(tx, entry.file).ok()
                } else {
                    None
                };
                if !take(&entry, stat.as_ref()) {
                    break;
                }
                if with_attributes {
                    hold_for_kernel(tx, entry.file);
                }
            }
            Ok(accessed)
        };

        if let Some(accessed) = self.log_damage(directory, self.read_with(list))? {
            let noted =
                self.transact_beside_job(|tx| attributes::set_access_time(tx, directory, accessed));
            self.log_damage(directory, noted)?;
        }
        Ok(())
    }

    /// Clears the set-id bits as a write by `writer` does. Returns whether any was cleared.
    pub(crate) fn strip_set_id(
        &self,
        file: FileId,
        writer: Caller,
        privilege: Privilege,
    ) -> Result<bool> {
        self.transact_beside_job(|tx| attributes::strip_set_id(tx, file, writer, privilege))
    }

    /// Creates a file, a directory or any other inode.
    pub fn create(&self, directory: FileId, name: &[u8], new: NewFile<'_>) -> Result<Stat> {
        self.transact_entry(|tx| {
            let (_, stat) = names::create(tx, directory, name, new)?;
            Ok(stat)
        })
    }

    /// Creates a regular file without a name, held once. [`Self::link`] can give it one.
    pub fn create_unnamed(&self, directory: FileId, new: NewFile<'_>) -> Result<Stat> {
        self.transact_beside_job(|tx| {
            let (_, stat) = names::create_unnamed(tx, directory, new)?;
            Ok(stat)
        })
    }

    /// Gives a file another name.
    pub fn link(&self, file: FileId, directory: FileId, name: &[u8]) -> Result<Stat> {
        self.transact_entry(|tx| names::link(tx, file, directory, name))
    }

    /// Removes the name of anything but a directory.
    pub fn unlink(&self, directory: FileId, name: &[u8]) -> Result<()> {
        self.transact_beside_job(|tx| names::remove(tx, directory, name, false))
    }

    /// Removes an empty directory.
    pub fn remove_directory(&self, directory: FileId, name: &[u8]) -> Result<()> {
        self.transact_beside_job(|tx| names::remove(tx, directory, name, true))
    }

    /// Moves a name. Each of `from` and `to` is a directory and a name in it.
    pub fn rename(
        &self,
        from: (FileId, &[u8]),
        to: (FileId, &[u8]),
        mode: RenameMode,
    ) -> Result<()> {
        self.transact_beside_job(|tx| names::rename(tx, from, to, mode))
    }

    /// Keeps a live file from being freed when its last name goes, as an open descriptor does.
    pub fn hold(&self, file: FileId) -> Result<()> {
        self.read_with(|tx| {
            tx.inode(file)?;
            if file.snapshot.is_none() {
                tx.holds().hold(file.inode);
                if file.group.is_some() {
                    tx.holds().open_field(file.inode);
                }
            }
            Ok(())
        })
    }

    /// Ends `count` holds. A file with no name and no hold is freed.
    pub fn let_go(&self, file: FileId, count: u64) -> Result<()> {
        let is_done = self.read_with(|tx| {
            if file.snapshot.is_some() {
                return Ok(true);
            }
            let mut holds = tx.holds();
            if file.group.is_some() {
                holds.close_fields(file.inode, count);
            }
            // The last hold on an orphan ends in the transaction that frees it, so that nobody takes a
            // new one in between.
            if holds.would_free(file.inode, count) {
                return Ok(false);
            }
            holds.let_go(file.inode, count);
            Ok(true)
        })?;
        if is_done {
            return Ok(());
        }

        self.transact_beside_job(|tx| {
            let is_free = tx.holds().let_go(file.inode, count);
            if is_free {
                names::release_orphan(tx, file.inode)?;
            }
            Ok(())
        })
    }

    /// Reads from a regular file, or the target of a symbolic link. Fewer bytes come only at the end.
    pub fn read(&self, file: FileId, offset: u64, length: usize) -> Result<Bytes> {
        let result = match self.read_unaided(file, offset, length) {
            Err(error) if error.is_unreadable() => {
                self.loading(|| content::mending::read(self, file, offset, length))
            }
            result => result,
        };
        self.log_damage(file, result)
    }

    /// Like [`Self::read`], but it asks no standby or backup for damaged blocks, and logs nothing.
    pub(crate) fn read_unaided(&self, file: FileId, offset: u64, length: usize) -> Result<Bytes> {
        let planned = self.loading(|| self.plan_read(file, offset, length))?;
        planned.read(Some(self))
    }

    /// Plans a read, after setting the access time if that is due.
    fn plan_read(&self, file: FileId, offset: u64, length: usize) -> Result<PlannedRead> {
        let mut accessed = None;
        let planned = self.read_with(|tx| {
            accessed = attributes::due_access_time(tx, file)?;
            // A plan pins the log, and a checkpoint that follows the new time would wait for that pin.
            if accessed.is_some() {
                return Ok(None);
            }
            content::plan_read(tx, file, offset, length).map(Some)
        })?;
        if let Some(planned) = planned {
            return Ok(planned);
        }

        if let Some(accessed) = accessed {
            self.transact_beside_job(|tx| attributes::set_access_time(tx, file, accessed))?;
        }
        self.read_with(|tx| content::plan_read(tx, file, offset, length))
    }

    /// The front of a file that is about to be read, unless that read is due to set its access time.
    pub(crate) fn read_ahead(&self, file: FileId, length: usize) -> Result<Option<Bytes>> {
        let planned = self.read_with(|tx| {
            if attributes::due_access_time(tx, file)?.is_some() {
                return Ok(None);
            }
            content::plan_read(tx, file, 0, length).map(Some)
        })?;
        match planned {
            Some(planned) => planned.read(None).map(Some),
            None => Ok(None),
        }
    }

    /// Writes to a regular file. Each MiB is atomic; if one fails, those before it stay.
    pub fn write(&self, file: FileId, offset: u64, bytes: &[u8]) -> Result<()> {
        let mut written = 0;
        loop {
            let position = offset.saturating_add(written as u64);
            written += self.write_some(file, position, &bytes[written..])?;
            if written == bytes.len() {
                return Ok(());
            }
        }
    }

    /// Writes the front of `bytes` in one operation, and returns how much that was: at most a MiB, and
    /// less if only less fits.
    pub fn write_some(&self, file: FileId, offset: u64, bytes: &[u8]) -> Result<usize> {
        self.write_front(file, Some(offset), bytes)
    }

    /// Like [`Self::write_some`], at the end of the file as it is at that moment.
    pub fn append_some(&self, file: FileId, bytes: &[u8]) -> Result<usize> {
        self.write_front(file, None, bytes)
    }

    /// Writes as much of `bytes` as fits in one operation, at `offset` or else at the end of the file.
    fn write_front(&self, file: FileId, offset: Option<u64>, bytes: &[u8]) -> Result<usize> {
        let write = |tx: &mut Transaction<'_>, bytes: &[u8]| {
            let offset = match offset {
                Some(offset) => offset,
                None => content::size(tx, file)?,
            };
            content::write_all(tx, &[(file, offset, bytes)])
        };

        let mut length = bytes.len().min(MAX_WRITE_BYTES);
        loop {
            match self.with_content(|tx| write(tx, &bytes[..length])) {
                Err(Error::NoSpace) if length > BLOCK_BYTES => {
                    length = (length / 2).next_multiple_of(BLOCK_BYTES)
                }
                result => {
                    self.log_damage(file, result)?;
                    return Ok(length);
                }
            }
        }
    }

    /// Does what `fallocate` does. With `extends`, a range past the end makes the file longer.
    /// Reserving a range that has much data takes several steps; if one fails, those before it stay.
    pub fn allocate(
        &self,
        file: FileId,
        offset: u64,
        length: u64,
        how: Allocation,
        extends: bool,
    ) -> Result<()> {
        let mut done = 0;
        loop {
            let from = (file, offset + done);
            let step = self
                .with_content(|tx| allocate_some(tx, from, length - done, how, extends, done == 0));
            done += self.log_damage(file, step)?;
            if done == length {
                return Ok(());
            }
        }
    }

    /// The first offset from `offset` on that is not in a hole.
    pub fn seek_data(&self, file: FileId, offset: u64) -> Result<u64> {
        self.seek(file, offset, true)
    }

    /// The first offset from `offset` on that is in a hole, or the end of the file.
    pub fn seek_hole(&self, file: FileId, offset: u64) -> Result<u64> {
        self.seek(file, offset, false)
    }

    fn seek(&self, file: FileId, offset: u64, wants_data: bool) -> Result<u64> {
        let mut from = offset;
        loop {
            let sought =
                self.loading(|| self.read_with(|tx| content::seek(tx, file, from, wants_data)));
            let (inode, trap, start, range) = match sought {
                Ok(Sought::Dumped {
                    inode,
                    trap,
                    start,
                    range,
                }) => (inode, trap, start, range),
                Ok(Sought::Found(found)) => return Ok(found),
                Err(Error::PastEnd) if !wants_data && from > offset => return Ok(from),
                Err(error) => return Err(error),
            };

            let first_block = range.start / BLOCK_BYTES as u64;
            let index = self
                .hooks()
                .seek_missing(self, inode, &trap, first_block, wants_data)?;
            match content::found_in(&range, index) {
                Some(found) => return Ok(start + found),
                None => from = start + range.end,
            }
        }
    }

    /// Copies the front of a range from one file and offset to another, in one operation, and returns
    /// how much that was: 0 only at the end of the source. Blocks that line up are shared.
    pub fn copy_some(&self, from: (FileId, u64), to: (FileId, u64), length: u64) -> Result<u64> {
        let result = self.with_content(|tx| {
            let copied = content::copy(tx, from, to, length)?;
            if let Some(accessed) = attributes::due_access_time(tx, from.0)? {
                attributes::set_access_time(tx, from.0, accessed)?;
                tx.announce(|| Notice::Attributes(from.0.inode));
            }
            Ok(copied)
        });
        let source_is_in_dump = matches!(
            result,
            Err(Error::Refused {
                errno: libc::EXDEV,
                ..
            })
        );
        if !source_is_in_dump {
            return self.log_damage(from.0, result);
        }

        // The dumps are never read under the lock, so this takes a read and a write.
        let length = length.min(MAX_WRITE_BYTES as u64) as usize;
        let bytes = self.read(from.0, from.1, length)?;
        let copied = self.write_some(to.0, to.1, &bytes)?;
        Ok(copied as u64)
    }

    /// The value of an extended attribute.
    pub fn xattr(&self, file: FileId, name: &[u8]) -> Result<Vec<u8>> {
        self.read_with(|tx| {
            if let Some(property) = name.strip_prefix(xattrs::PROPERTY_PREFIX) {
                return hooks(tx).property(tx, file, property);
            }
            let inode = tx.readable(file)?;
            xattrs::read(tx, &inode, name)?.ok_or(Error::NoAttribute)
        })
    }

    /// The names of a file's extended attributes.
    pub fn xattr_names(&self, file: FileId) -> Result<Vec<Vec<u8>>> {
        self.read_with(|tx| {
            let inode = tx.readable(file)?;
            if file.group.is_some() {
                return Ok(Vec::new());
            }
            xattrs::names(tx, &inode)
        })
    }

    /// Checks that the caller may open a file, and gives its attributes.
    #[doc(hidden)]
    pub fn check_open(&self, file: FileId, writes: bool) -> Result<Stat> {
        self.read_with(|tx| {
            let inode = if writes {
                tx.changeable(file)?
            } else {
                tx.readable(file)?
            };
            if writes && file.group.is_some() {
                content::check_writable(&hooks(tx).parts(tx, file, &inode)?[0])?;
            }
            attributes::stat(tx, file)
        })
    }

    /// Sets an extended attribute.
    pub fn set_xattr(
        &self,
        file: FileId,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<()> {
        self.transact_beside_job(|tx| xattrs::set(tx, file, name, value, mode))
    }

    /// Removes an extended attribute.
    pub fn remove_xattr(&self, file: FileId, name: &[u8]) -> Result<()> {
        self.transact_beside_job(|tx| xattrs::remove(tx, file, name))
    }
}
