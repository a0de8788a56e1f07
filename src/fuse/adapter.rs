//! Answers each of the kernel's requests with one call to the volume.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileAttr, FileHandle, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, IoctlFlags, KernelConfig, LockOwner, Notifier, OpenAccMode, OpenFlags, Owner,
    RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow,
    WriteFlags,
};

use super::convert::{Refuse, attributes, bare_attributes, file_type, new_file, respond, timestamp};
use super::jobs::Jobs;
use super::nodes::{Node, Nodes, Role};
use super::offload::Offload;
use super::polling::Polling;
use super::{hidden, survive_panic};
use crate::format::{BLOCK_BYTES, MAX_NAME_BYTES};
use crate::volume::ACCESS_ACL;
use crate::{
    Allocation, AttributeChanges, Caller, Error, FileId, FileKind, NewFile, RenameMode, Result, Stat, Volume,
    XattrMode,
};

/// Every change goes through the kernel or is announced to it, so what it caches stays right.
const LONG: Duration = Duration::from_secs(24 * 60 * 60);
const MAX_REQUEST_BYTES: u32 = 1 << 20;
/// The least that one entry takes in a reply to READDIR, and to READDIRPLUS.
const DIRECTORY_ENTRY_BYTES: (usize, usize) = (32, 160);

/// What the adapter shares with the session around it.
#[derive(Default)]
pub(super) struct Shared {
    pub nodes: Arc<Nodes>,
    pub polling: Polling,
    pub notifier: OnceLock<Notifier>,
}

pub(super) struct Adapter {
    volume: Volume,
    shared: Arc<Shared>,
    jobs: Jobs,
    reads: Offload,
    flushes: Offload,
    next_handle: AtomicU64,
    syncs_directories: bool,
}

/// A node with its attributes, and how long the kernel may keep them and its name.
struct Found {
    attributes: FileAttr,
    lifetime: Duration,
}

fn caller(request: &Request) -> Caller {
    Caller { uid: request.uid().unwrap_or(u32::MAX), gid: request.gid().unwrap_or(u32::MAX) }
}

fn lifetime(node: Node) -> Duration {
    if node.role == Role::Plain { LONG } else { Duration::ZERO }
}

impl Adapter {
    pub fn new(
        volume: &Volume,
        shared: Arc<Shared>,
        jobs: Jobs,
        syncs_directories: bool,
    ) -> std::io::Result<Self> {
        let (reads, flushes) = (Offload::new("read")?, Offload::new("fsync")?);
        Ok(Self {
            volume: volume.holding_entries(),
            shared,
            jobs,
            reads,
            flushes,
            next_handle: AtomicU64::new(1),
            syncs_directories,
        })
    }

    fn serve(&self, work: impl FnOnce()) {
        survive_panic(work);
        self.shared.polling.linger();
    }

    /// Gives `send` the value of `work`, or replies with its error.
    fn answer<R: Refuse, T>(&self, reply: R, work: impl FnOnce() -> Result<T>, send: impl FnOnce(R, T)) {
        self.serve(|| respond(reply, work(), send));
    }

    fn on(&self, request: &Request) -> Volume {
        self.volume.acting_as(caller(request))
    }

    /// Changes a directory, durably if the mount asks for that.
    fn change_names<R>(&self, request: &Request, change: impl FnOnce(&Volume) -> Result<R>) -> Result<R> {
        let value = change(&self.on(request))?;
        if self.syncs_directories { self.volume.sync().map(|()| value) } else { Ok(value) }
    }

    fn node(&self, id: INodeNo) -> Result<Node> {
        self.shared.nodes.get(id)
    }

    /// The file behind a node that is to change.
    fn live(&self, id: INodeNo) -> Result<FileId> {
        Some(self.node(id)?).filter(|node| node.is_live()).map(|node| node.file).ok_or(Error::ReadOnly)
    }

    fn handle(&self) -> FileHandle {
        FileHandle(self.next_handle.fetch_add(1, Relaxed))
    }

    fn found(&self, node: Node, stat: &Stat) -> Found {
        Found { attributes: attributes(self.shared.nodes.look_up(node), stat), lifetime: lifetime(node) }
    }

    fn find(&self, volume: &Volume, id: INodeNo, name: &[u8]) -> Result<Found> {
        let directory = self.node(id)?;
        if let Some(node) = hidden::lookup(volume, id, directory, name).transpose()? {
            return Ok(Found { lifetime: Duration::ZERO, ..self.found(node, &hidden::stat(volume, node)?) });
        }
        match volume.lookup(directory.file, name) {
            // Node zero has the kernel remember that the name is absent.
            Err(Error::NotFound) => {
                Ok(Found { attributes: bare_attributes(INodeNo(0), FileKind::File), lifetime: LONG })
            }
            stat => stat.map(|stat| self.found(directory.sibling(stat.file), &stat)),
        }
    }

    fn make(&self, request: &Request, parent: INodeNo, name: &OsStr, new: NewFile<'_>) -> Result<Found> {
        let stat =
            self.change_names(request, |volume| volume.create(self.live(parent)?, name.as_bytes(), new))?;
        Ok(self.found(self.node(parent)?.sibling(stat.file), &stat))
    }

    /// Offers `add` the entries after `offset`, each with its attributes if `with_attributes`, until it
    /// declines one. It is given the name, the position, the kind, the node and the attributes.
    fn list(
        &self,
        volume: &Volume,
        id: INodeNo,
        offset: u64,
        limit: usize,
        with_attributes: bool,
        mut add: impl FnMut(&[u8], u64, FileKind, Node, Option<&Stat>) -> bool,
    ) -> Result<()> {
        let directory = self.node(id)?;
        if offset < 2 {
            let parent = if directory.role == Role::Plain {
                directory.sibling(volume.stat(directory.file)?.parent)
            } else {
                directory
            };
            let dots = [(&b"."[..], 1, directory), (b"..", 2, parent)];
            if !dots
                .into_iter()
                .skip(offset as usize)
                .all(|(name, position, node)| add(name, position, FileKind::Directory, node, None))
            {
                return Ok(());
            }
        }
        if directory.role != Role::Plain {
            for entry in
                hidden::list(volume, id, directory)?.into_iter().filter(|entry| entry.position > offset)
            {
                let stat = hidden::stat(volume, entry.node).ok();
                if !add(
                    &entry.name,
                    entry.position,
                    stat.map_or(FileKind::Directory, |stat| stat.kind),
                    entry.node,
                    stat.as_ref(),
                ) {
                    break;
                }
            }
            return Ok(());
        }
        volume.list_with(directory.file, offset, limit, with_attributes, |entry, stat| {
            add(&entry.name, entry.position, entry.kind, directory.sibling(entry.file), stat)
        })
    }

    /// Clears the set-id bits of a file that an unprivileged caller is about to write.
    fn strip_set_id(&self, volume: &Volume, id: INodeNo) -> Result<()> {
        if volume.strip_set_id(self.live(id)?)? {
            self.forget_attributes(id);
        }
        Ok(())
    }

    /// With a negative offset the kernel touches no page, so this is safe on the request thread.
    fn forget_attributes(&self, id: INodeNo) {
        self.shared.notifier.get().iter().for_each(|notifier| _ = notifier.inval_inode(id, -1, 0));
    }

    fn sync(&self, reply: ReplyEmpty) {
        let volume = self.volume.clone();
        self.answer(
            reply,
            || self.volume.commit(),
            |reply, ticket| {
                self.flushes.run(move || respond(reply, volume.flush(ticket), |reply, ()| reply.ok()))
            },
        );
    }

    fn copy(volume: &Volume, from: (FileId, u64), to: (FileId, u64), length: u64) -> Result<u32> {
        // A reply has 32 bits for the count. A longer copy is short, and the caller asks for the rest.
        let length = length.min(1 << 31);
        let (start, mut copied) = (std::time::Instant::now(), 0);
        while copied < length && start.elapsed() < Duration::from_millis(100) {
            match volume.copy_some((from.0, from.1 + copied), (to.0, to.1 + copied), length - copied) {
                Ok(0) => break,
                Ok(more) => copied += more,
                Err(error) if copied == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(copied as u32)
    }
}

fn send_xattr(reply: ReplyXattr, size: u32, value: &[u8]) {
    match size as usize {
        0 => reply.size(value.len() as u32),
        size if size < value.len() => reply.error(Errno::ERANGE),
        _ => reply.data(value),
    }
}

impl Found {
    fn send(self, reply: ReplyEntry) {
        reply.entry(&self.lifetime, &self.attributes, Generation(0));
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HAS_IOCTL_DIR
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        // Each of these fails only for a value that the kernel does not offer, and then its default stands.
        let _ = config.add_capabilities(wanted & config.capabilities());
        let _ = config.set_max_write(MAX_REQUEST_BYTES);
        let _ = config.set_max_background(64);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.answer(
            reply,
            || self.find(&self.on(request), parent, name.as_bytes()),
            |reply, found| found.send(reply),
        );
    }

    fn forget(&self, _: &Request, id: INodeNo, count: u64) {
        self.serve(|| match self.live(id) {
            Ok(file) => self
                .volume
                .let_go(file, count)
                .unwrap_or_else(|error| log::debug!("a deleted file is freed at the next mount: {error}")),
            Err(_) => self.shared.nodes.forget(id, count),
        });
    }

    fn getattr(&self, request: &Request, id: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let work = || self.node(id).and_then(|node| Ok((node, hidden::stat(&self.on(request), node)?)));
        self.answer(reply, work, |reply, (node, stat)| reply.attr(&lifetime(node), &attributes(id, &stat)));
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
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        strip_set_id: bool,
        reply: ReplyAttr,
    ) {
        let (mode, accessed, modified) =
            (mode.map(|mode| mode as u16), accessed.map(timestamp), modified.map(timestamp));
        let changes = AttributeChanges { mode, uid, gid, size_bytes, accessed, modified, strip_set_id };
        self.answer(
            reply,
            || self.on(request).set_attributes(self.live(id)?, changes),
            |reply, stat| reply.attr(&LONG, &attributes(id, &stat)),
        );
    }

    fn readlink(&self, request: &Request, id: INodeNo, reply: ReplyData) {
        self.answer(
            reply,
            || self.on(request).read(self.node(id)?.file, 0, BLOCK_BYTES - 1),
            |reply, target| reply.data(&target),
        );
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
        self.answer(
            reply,
            || self.make(request, parent, name, new_file(mode, umask, device)?),
            |reply, found| found.send(reply),
        );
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
        self.mknod(request, parent, name, mode & !libc::S_IFMT | libc::S_IFDIR, umask, 0, owner, reply);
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
        self.answer(
            reply,
            || self.make(request, parent, name, NewFile::symlink(target.as_os_str().as_bytes())),
            |reply, found| found.send(reply),
        );
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        self.answer(
            reply,
            || self.make(request, parent, name, new_file(mode, umask, 0)?),
            |reply, found| {
                reply.created(
                    &found.lifetime,
                    &found.attributes,
                    Generation(0),
                    self.handle(),
                    FopenFlags::FOPEN_KEEP_CACHE,
                );
            },
        );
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
        self.answer(
            reply,
            || self.on(request).create_unnamed(self.live(parent)?, new_file(mode, umask, 0)?),
            |reply, stat| {
                // The kernel takes one link off what it is told.
                let attributes = attributes(INodeNo(stat.file.number()), &Stat { links: 1, ..stat });
                reply.created(
                    &Duration::ZERO,
                    &attributes,
                    Generation(0),
                    self.handle(),
                    FopenFlags::FOPEN_KEEP_CACHE,
                );
            },
        );
    }

    fn link(&self, request: &Request, id: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.answer(
            reply,
            || {
                self.change_names(request, |volume| {
                    volume.link(self.node(id)?.file, self.live(parent)?, name.as_bytes())
                })
            },
            |reply, stat| {
                reply.entry(&LONG, &attributes(id, &stat), Generation(0));
            },
        );
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.answer(
            reply,
            || self.change_names(request, |volume| volume.unlink(self.live(parent)?, name.as_bytes())),
            |reply, ()| reply.ok(),
        );
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.answer(
            reply,
            || {
                self.change_names(request, |volume| {
                    volume.remove_directory(self.live(parent)?, name.as_bytes())
                })
            },
            |reply, ()| reply.ok(),
        );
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
        let work = || {
            let mode = match flags.bits() {
                0 => RenameMode::Replace,
                libc::RENAME_NOREPLACE => RenameMode::NoReplace,
                libc::RENAME_EXCHANGE => RenameMode::Exchange,
                _ => return Err(Error::invalid("whiteouts are not supported")),
            };
            self.change_names(request, |volume| {
                volume.rename(
                    (self.live(from)?, name.as_bytes()),
                    (self.live(to)?, new_name.as_bytes()),
                    mode,
                )
            })
        };
        self.answer(reply, work, |reply, ()| reply.ok());
    }

    fn open(&self, request: &Request, id: INodeNo, flags: OpenFlags, strip_set_id: bool, reply: ReplyOpen) {
        let work = || {
            let volume = self.on(request);
            if flags.0 & libc::O_TRUNC != 0 {
                volume.set_attributes(
                    self.live(id)?,
                    AttributeChanges { size_bytes: Some(0), strip_set_id, ..Default::default() },
                )?;
                if strip_set_id {
                    self.forget_attributes(id);
                }
            } else if flags.acc_mode() != OpenAccMode::O_RDONLY {
                self.live(id)?;
            }
            volume.stat(self.node(id)?.file)
        };
        self.answer(reply, work, |reply, _| reply.opened(self.handle(), FopenFlags::FOPEN_KEEP_CACHE));
    }

    fn read(
        &self,
        request: &Request,
        id: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let volume = self.on(request);
        self.answer(
            reply,
            || self.node(id),
            |reply, node| {
                self.reads.run(move || {
                    respond(reply, volume.read(node.file, offset, size as usize), |reply, bytes| {
                        reply.data(&bytes)
                    })
                })
            },
        );
    }

    fn write(
        &self,
        request: &Request,
        id: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        write_flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let work = || {
            let (volume, file) = (self.on(request), self.live(id)?);
            if write_flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                self.strip_set_id(&volume, id)?;
            }
            // The kernel does not retry the rest of a short write from a mapping, or report it.
            if write_flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
                volume.write(file, offset, bytes).map(|()| bytes.len())
            } else {
                volume.write_some(file, offset, bytes)
            }
        };
        self.answer(reply, work, |reply, written| reply.written(written as u32));
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        // The kernel then stops asking.
        self.serve(|| reply.error(Errno::ENOSYS));
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.jobs.release(handle);
        self.serve(|| reply.ok());
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(reply);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.sync(reply);
    }

    fn opendir(&self, _: &Request, id: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let cached = FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE;
        self.answer(
            reply,
            || self.node(id),
            |reply, node| {
                reply.opened(
                    self.handle(),
                    if node.role == Role::Plain { cached } else { FopenFlags::empty() },
                )
            },
        );
    }

    fn readdir(&self, request: &Request, id: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let limit = reply.remaining_capacity() / DIRECTORY_ENTRY_BYTES.0;
        let listed =
            self.list(&self.on(request), id, offset, limit, false, |name, position, kind, node, _| {
                !reply.add(node.preferred_id(), position, file_type(kind), OsStr::from_bytes(name))
            });
        self.answer(reply, || listed, |reply, ()| reply.ok());
    }

    fn readdirplus(
        &self,
        request: &Request,
        id: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let limit = reply.remaining_capacity() / DIRECTORY_ENTRY_BYTES.1;
        let is_plain = self.node(id).is_ok_and(|node| node.role == Role::Plain);
        let listed =
            self.list(&self.on(request), id, offset, limit, true, |name, position, kind, node, stat| {
                // The kernel counts a lookup for each entry but the two dots.
                let entry = if position <= 2 { node.preferred_id() } else { self.shared.nodes.look_up(node) };
                let (attributes, lifetime) = match stat {
                    Some(stat) => {
                        (attributes(entry, stat), if is_plain { lifetime(node) } else { Duration::ZERO })
                    }
                    None => (bare_attributes(entry, kind), Duration::ZERO),
                };
                let is_full = reply.add(
                    entry,
                    position,
                    OsStr::from_bytes(name),
                    &lifetime,
                    &attributes,
                    Generation(0),
                );
                if is_full && position > 2 {
                    self.shared.nodes.forget(entry, 1);
                }
                !is_full
            });
        self.answer(reply, || listed, |reply, ()| reply.ok());
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.jobs.release(handle);
        self.serve(|| reply.ok());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        /// About what an empty file takes, with both copies of its inode and its entry.
        const FILE_BYTES: u64 = 256;
        let block = BLOCK_BYTES as u32;
        self.answer(
            reply,
            || self.volume.capacity(),
            |reply, capacity| {
                let (free, free_files) =
                    (capacity.free_bytes / u64::from(block), capacity.free_bytes / FILE_BYTES);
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
            },
        );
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
        let mode = match flags & (libc::XATTR_CREATE | libc::XATTR_REPLACE) {
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => XattrMode::Any,
        };
        let work = || {
            let (volume, file) = (self.on(request), self.live(id)?);
            // As with chmod, a caller outside the file's group does not get to keep its set-group-id bit.
            let set_group_id = Some(volume.stat(file)?)
                .filter(|stat| name.as_bytes() == ACCESS_ACL && stat.mode & 0o2000 != 0);
            if let Some(stat) = set_group_id
                .filter(|stat| !super::table::acts_for_group(request.pid(), caller(request), stat.gid))
            {
                volume.set_attributes(
                    file,
                    AttributeChanges { mode: Some(stat.mode & !0o2000), ..Default::default() },
                )?;
            }
            volume.set_xattr(file, name.as_bytes(), value, mode)
        };
        self.answer(reply, work, |reply, ()| reply.ok());
    }

    fn getxattr(&self, request: &Request, id: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let work = || match self.node(id)? {
            Node { role: Role::Plain, file, .. } => self.on(request).xattr(file, name.as_bytes()),
            _ => Err(Error::NoAttribute),
        };
        self.answer(reply, work, |reply, value| send_xattr(reply, size, &value));
    }

    fn listxattr(&self, request: &Request, id: INodeNo, size: u32, reply: ReplyXattr) {
        let work = || match self.node(id)? {
            Node { role: Role::Plain, file, .. } => self.on(request).xattr_names(file),
            _ => Ok(Vec::new()),
        };
        self.answer(reply, work, |reply, names| {
            let visible =
                names.into_iter().filter(|name| request.uid() == Some(0) || !name.starts_with(b"trusted."));
            send_xattr(
                reply,
                size,
                &visible.flat_map(|name| name.into_iter().chain([0])).collect::<Vec<u8>>(),
            );
        });
    }

    fn removexattr(&self, request: &Request, id: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.answer(
            reply,
            || self.on(request).remove_xattr(self.live(id)?, name.as_bytes()),
            |reply, ()| reply.ok(),
        );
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
        let plain = || {
            Some(self.node(id)?)
                .filter(|node| node.role == Role::Plain)
                .ok_or_else(|| Error::refused(libc::ENOTTY, "not a real directory"))
        };
        self.answer(reply, plain, |reply, node| {
            self.jobs.ioctl(caller(request), node.file, handle, command, input, reply)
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
        let work = || {
            let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
                0 => Allocation::Check,
                libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => Allocation::Zero,
                _ => return Err(Error::refused(libc::EOPNOTSUPP, "that mode of fallocate is not supported")),
            };
            let volume = self.on(request);
            if request.uid() != Some(0) {
                self.strip_set_id(&volume, id)?;
            }
            volume.allocate(self.live(id)?, offset, length, how, mode & libc::FALLOC_FL_KEEP_SIZE == 0)
        };
        self.answer(reply, work, |reply, ()| reply.ok());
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
        let work = || {
            let (volume, file, offset) =
                (self.on(request), self.node(id)?.file, u64::try_from(offset).map_err(|_| Error::PastEnd)?);
            if whence == libc::SEEK_DATA {
                volume.seek_data(file, offset)
            } else {
                volume.seek_hole(file, offset)
            }
        };
        self.answer(reply, work, |reply, found| reply.offset(found as i64));
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let work = || {
            let volume = self.on(request);
            if request.uid() != Some(0) {
                self.strip_set_id(&volume, to)?;
            }
            Self::copy(&volume, (self.node(from)?.file, from_offset), (self.live(to)?, to_offset), length)
        };
        self.answer(reply, work, |reply, copied| reply.written(copied));
    }
}
