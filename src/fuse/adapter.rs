//! Takes each of the kernel's requests, and answers it or passes it to the module for its sort.

mod directories;
mod editors;
mod names;
mod opening;
mod processes;
mod xattrs;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, Forget, INodeNo, InitFlags,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxMask, TimeOrNow,
    WriteFlags,
};

pub(super) use self::editors::{Editors, refuse_save};
pub(super) use self::xattrs::send_xattr;
use super::bridge::{Bridge, READ_AHEAD_BYTES, lifetime};
use super::convert::{attributes, timestamp, with_birth_time};
use super::failures::Operation;
use super::nodes::Role;
use super::{chattr, content, export, handles, survive_panic};
use crate::format::{BLOCK_BYTES, MAX_NAME_BYTES};
use crate::fs::access;
use crate::fs::content::allocating::STEP_DATA_BYTES;
use crate::{AttributeChanges, Error, Profile};

const MAX_REQUEST_BYTES: u32 = 1 << 20;

impl Filesystem for Bridge {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // Not ATOMIC_O_TRUNC: the kernel may still refuse an open after our answer, and the file
        // would be empty by then.
        let wanted = InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HAS_IOCTL_DIR
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        // A link that the kernel has cached would be followed without an access time.
        let wanted = match self.by_handle().read_with(|tx| Ok(tx.access_times())) {
            Ok(crate::AccessTimes::Strict) => wanted - InitFlags::FUSE_CACHE_SYMLINKS,
            _ => wanted,
        };
        self.handles().suit_kernel(config.capabilities());

        // Each of these fails only for a value that the kernel does not offer, and then its default
        // stands.
        let _ = config.add_capabilities(wanted & config.capabilities());
        let _ = config.set_max_write(MAX_REQUEST_BYTES);
        let _ = config.set_max_background(64);
        Ok(())
    }

    fn destroy(&self) {
        // The unmount finishes the purge.
        self.handles().editors().free_all_removed(self.by_handle());
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let attempt = Operation::LookUp.on(parent, request.uid()).named(name);
        let work = || {
            let mut found = match name.as_bytes() {
                b"." => export::find_self(self, self.caller(request), parent)?,
                b".." => export::find_parent(self, self.caller(request), parent)?,
                name => self.find(&self.on(request), parent, name)?,
            };
            // The kernel must not remember that a name is absent while its view may yet be put
            // back.
            if found.attributes.ino.0 == 0 && self.handles().editors().watches(parent, name) {
                found.lifetime = Duration::ZERO;
            }
            Ok(found)
        };
        self.answer(attempt, reply, work, |reply, found| found.send(reply));
    }

    fn forget(&self, _: &Request, id: INodeNo, count: u64) {
        self.serve(|| self.let_go(id, count));
    }

    fn batch_forget(&self, _: &Request, nodes: &[Forget]) {
        let lookups = nodes.iter().map(|node| (node.ino(), node.nlookup()));
        self.serve(|| self.let_go_of_all(lookups));
    }

    fn getattr(
        &self,
        request: &Request,
        id: INodeNo,
        handle: Option<FileHandle>,
        reply: ReplyAttr,
    ) {
        let work = || self.stat(request, id, handle);
        let attempt = Operation::Stat.on(id, request.uid());
        self.answer(attempt, reply, work, |reply, (node, stat)| {
            reply.attr(&lifetime(node, &stat), &attributes(id, &stat))
        });
    }

    fn statx(
        &self,
        request: &Request,
        id: INodeNo,
        handle: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let work = || self.stat(request, id, handle);
        let attempt = Operation::Stat.on(id, request.uid());
        self.answer(attempt, reply, work, |reply, (node, stat)| {
            let attributes = with_birth_time(attributes(id, &stat), stat.born);
            reply.statx(&lifetime(node, &stat), &attributes)
        });
    }

    fn setattr(
        &self,
        request: &Request,
        id: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size_bytes: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        strip_set_id: bool,
        reply: ReplyAttr,
    ) {
        let is_now = |time| matches!(time, Some(TimeOrNow::Now));
        let changes = AttributeChanges {
            is_touch: is_now(accessed) && is_now(modified),
            mode: mode.map(|mode| mode as u16),
            uid,
            gid,
            size_bytes,
            accessed: accessed.map(timestamp),
            modified: modified.map(timestamp),
            strip_set_id,
        };
        let caller = self.caller(request);

        // Emptying a file needs none of its content, but any other change of size does.
        let keeps_content = size_bytes.is_some_and(|size_bytes| size_bytes > 0);
        let resized = keeps_content.then_some(id);
        self.on_content(resized.as_slice(), move |bridge| {
            content::set_attributes(bridge, caller, id, handle, changes, reply)
        });
    }

    fn readlink(&self, request: &Request, id: INodeNo, reply: ReplyData) {
        self.serve(|| {
            let attempt = Operation::Read.on(id, request.uid());
            let failures = self.failures();
            failures.respond(attempt, reply, self.node(id), |reply, node| {
                self.send_target(request, id, node.file, reply);

                // The kernel would give its copy to anyone who has a handle of the link.
                let guard = self
                    .by_handle()
                    .read_with(|tx| access::full_guard(tx, node.file));
                if guard.is_ok_and(Profile::is_classified) {
                    self.drop_pages(id);
                }
            })
        });
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        names::mknod(self, request, parent, name, (mode, umask), device, reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.mknod(
            request,
            parent,
            name,
            mode & !libc::S_IFMT | libc::S_IFDIR,
            umask,
            0,
            owner,
            reply,
        );
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        names::symlink(self, request, parent, name, target, reply);
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        opening::create(self, request, parent, name, (mode, umask), flags, reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        opening::tmpfile(self, request, parent, mode, umask, reply);
    }

    fn link(
        &self,
        request: &Request,
        id: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        names::link(self, request, id, parent, name, reply);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        names::unlink(self, request, parent, name, reply);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        names::rmdir(self, request, parent, name, reply);
    }

    fn rename(
        &self,
        request: &Request,
        from: INodeNo,
        name: &OsStr,
        to: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        names::rename(self, request, (from, name), (to, new_name), flags, reply);
    }

    fn open(&self, request: &Request, id: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        opening::open(self, request, id, flags, reply);
    }

    fn read(
        &self,
        request: &Request,
        id: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        lock_owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        if (size as usize) < READ_AHEAD_BYTES {
            self.waiting().note(request.pid());
        } else {
            self.waiting().note_read_ahead(request.pid());
        }
        // Only a direct read names a lock owner, and it fills no page.
        if lock_owner.is_none() {
            self.handles().note_read(id);
        }
        let uid = request.uid();
        let attempt = move || Operation::Read.on(id, uid);
        self.on_content(&[id], move |bridge| {
            survive_panic(|| {
                let failures = bridge.failures();
                failures.respond(attempt(), reply, bridge.node(id), |reply, node| {
                    bridge.send_bytes(attempt(), node.file, offset, size as usize, flags, reply)
                })
            })
        });
    }

    fn write(
        &self,
        request: &Request,
        id: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        write_flags: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let write = content::Write {
            caller: self.caller(request),
            id,
            handle,
            offset,
            write_flags,
            flags,
        };
        if self.must_load(&[id]) {
            let bytes = bytes.to_vec();
            return self.aside(move |bridge| content::write(bridge, write, &bytes, reply));
        }
        content::write(self, write, bytes, reply);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        // The kernel then stops asking.
        self.serve(|| reply.error(Errno::ENOSYS));
    }

    fn release(
        &self,
        _: &Request,
        id: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        if let Ok(node) = self.node(id)
            && node.file.group.is_some()
        {
            self.end_holds(node.file, 1);
        }
        self.handles().release(id, handle);

        self.control().release(handle);
        self.serve(|| reply.ok());
    }

    fn fsync(
        &self,
        request: &Request,
        id: INodeNo,
        handle: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.waiting().note(request.pid());
        if handles::is_on_fields(handle) && self.handles().writeback_count(id) > 0 {
            self.sync_mapped_fields(request, id, reply);
        } else {
            self.sync(request, Some(id), reply);
        }
    }

    fn fsyncdir(&self, request: &Request, id: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(request, Some(id), reply);
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.sync(request, None, reply);
    }

    fn opendir(&self, request: &Request, id: INodeNo, asked: OpenFlags, reply: ReplyOpen) {
        directories::opendir(self, request, id, asked, reply);
    }

    fn readdir(
        &self,
        request: &Request,
        id: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        directories::readdir(self, request, id, handle, offset, reply);
    }

    fn readdirplus(
        &self,
        request: &Request,
        id: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        directories::readdirplus(self, request, id, handle, offset, reply);
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.handles().release_directory();
        self.control().release(handle);
        self.serve(|| reply.ok());
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        /// About what an empty file takes, with both copies of its inode and its entry.
        const FILE_BYTES: u64 = 256;
        let block = BLOCK_BYTES as u32;
        let work = || {
            super::presence::refuse_umount_program(request.pid())?;
            self.handles()
                .editors()
                .free_removed(self.by_handle(), request.pid());
            self.by_handle().capacity()
        };
        let attempt = Operation::Statfs.on(INodeNo::ROOT, request.uid());
        self.answer(attempt, reply, work, |reply, capacity| {
            let free = capacity.free_bytes / u64::from(block);
            let free_files = capacity.free_bytes / FILE_BYTES;
            reply.statfs(
                capacity.total_bytes / u64::from(block),
                free,
                free,
                capacity.files + free_files,
                free_files,
                block,
                MAX_NAME_BYTES as u32,
                block,
            );
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        id: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        xattrs::setxattr(self, request, id, name, value, flags, reply);
    }

    fn getxattr(&self, request: &Request, id: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        xattrs::getxattr(self, request, id, name, size, reply);
    }

    fn listxattr(&self, request: &Request, id: INodeNo, size: u32, reply: ReplyXattr) {
        xattrs::listxattr(self, request, id, size, reply);
    }

    fn removexattr(&self, request: &Request, id: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        xattrs::removexattr(self, request, id, name, reply);
    }

    fn ioctl(
        &self,
        request: &Request,
        id: INodeNo,
        handle: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        if let Some(call) = chattr::Call::of(command) {
            return chattr::answer(self, self.caller(request), id, call, input, reply);
        }

        let plain = || {
            let node = self.node(id)?;
            if node.role != Role::Plain {
                return Err(Error::refused(libc::ENOTTY, "not a real directory"));
            }
            Ok(node)
        };
        let attempt = Operation::Command.on(id, request.uid());
        self.answer(attempt, reply, plain, |reply, node| {
            self.in_turn(|| {
                self.handles()
                    .editors()
                    .free_removed(self.by_handle(), request.pid());
                self.control().ioctl(
                    self.caller(request),
                    node.file,
                    handle,
                    command,
                    input,
                    reply,
                )
            })
        });
    }

    fn fallocate(
        &self,
        request: &Request,
        id: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let caller = self.caller(request);
        let answer = move |bridge: &Self| {
            content::allocate(bridge, caller, (id, offset), length, mode, reply)
        };
        // So long a range may take many steps, and other requests go between them.
        if length > STEP_DATA_BYTES {
            self.aside(answer)
        } else {
            self.on_content(&[id], answer)
        }
    }

    fn lseek(
        &self,
        request: &Request,
        id: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let caller = self.caller(request);
        self.on_content(&[id], move |bridge| {
            content::seek(bridge, caller, id, offset, whence, reply)
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        from_handle: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let caller = self.caller(request);
        self.on_content(&[from, to], move |bridge| {
            content::copy(
                bridge,
                caller,
                (from, from_offset),
                from_handle,
                (to, to_offset),
                length,
                reply,
            )
        });
    }
}
