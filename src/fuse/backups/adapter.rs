//! Answers the kernel's requests to a mount of backups. The kernel refuses every change itself.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{
    Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, IoctlFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyEntry,
    ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatx, ReplyXattr, Request, StatxMask,
};

use super::shown::Shown;
use crate::fuse::adapter::send_xattr;
use crate::fuse::chattr::Call;
use crate::fuse::convert::{Refuse, file_type, with_birth_time};
use crate::fuse::failures::{Attempt, Operation};
use crate::fuse::survive_panic;
use crate::{Error, Result, Stat};

/// A backup does not change, but a prune or an expunge can take it or a file in it away.
const CACHE_LIFETIME: Duration = Duration::from_secs(1);

impl Shown {
    /// Gives `send` the value of `work`, or replies with its error.
    fn answer<R: Refuse, T>(
        &self,
        attempt: Attempt<'_>,
        reply: R,
        work: impl FnOnce() -> Result<T>,
        send: impl FnOnce(R, T),
    ) {
        survive_panic(|| self.failures.respond(attempt, reply, work(), send));
    }

    /// The attributes in the backup. The list of backups has none.
    fn stat(&self, id: INodeNo) -> Result<Option<Stat>> {
        if self.is_overview(id) {
            return Ok(None);
        }
        let node = self.node(id)?;
        Ok(Some(node.tree.stat(&node.item)))
    }

    fn xattrs(&self, id: INodeNo) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        if self.is_overview(id) {
            return Ok(Vec::new());
        }
        let node = self.node(id)?;
        node.tree.xattrs(&node.item)
    }
}

impl Filesystem for Shown {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // It fails only for what the kernel does not offer.
        let wanted = InitFlags::FUSE_PARALLEL_DIROPS | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let _ = config.add_capabilities(wanted & config.capabilities());
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let work = || Shown::lookup(self, parent, name.as_bytes());
        let attempt = Operation::LookUp.on(parent, request.uid()).named(name);
        self.answer(attempt, reply, work, |reply, attributes| {
            reply.entry(&CACHE_LIFETIME, &attributes, Generation(0))
        });
    }

    fn getattr(&self, request: &Request, id: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let work = || self.attributes(id);
        let attempt = Operation::Stat.on(id, request.uid());
        self.answer(attempt, reply, work, |reply, attributes| {
            reply.attr(&CACHE_LIFETIME, &attributes)
        });
    }

    fn statx(
        &self,
        request: &Request,
        id: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let work = || {
            let born = self.stat(id)?.and_then(|stat| stat.born);
            Ok(with_birth_time(self.attributes(id)?, born))
        };
        let attempt = Operation::Stat.on(id, request.uid());
        self.answer(attempt, reply, work, |reply, attributes| {
            reply.statx(&CACHE_LIFETIME, &attributes)
        });
    }

    fn readlink(&self, request: &Request, id: INodeNo, reply: ReplyData) {
        let work = || self.node(id);
        let attempt = Operation::Read.on(id, request.uid());
        self.answer(attempt, reply, work, |reply, node| {
            reply.data(&node.item.target)
        });
    }

    fn open(&self, request: &Request, id: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let work = || {
            let node = self.node(id)?;
            // As on a volume, the kernel keeps no purge-class content.
            if node.tree.stat(&node.item).purge_class {
                Ok(FopenFlags::FOPEN_DIRECT_IO)
            } else {
                Ok(FopenFlags::empty())
            }
        };
        let attempt = Operation::Open.on(id, request.uid());
        self.answer(attempt, reply, work, |reply, flags| {
            reply.opened(FileHandle(0), flags)
        });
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
        let work = || {
            let node = self.node(id)?;
            node.tree.content(&node.item)?.read(offset, size as usize)
        };
        let attempt = Operation::Read.on(id, request.uid());
        self.answer(attempt, reply, work, |reply, bytes| reply.data(&bytes));
    }

    fn readdir(
        &self,
        request: &Request,
        id: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        survive_panic(|| {
            let listed = self.list(id, offset, &mut |entry| {
                let name = OsStr::from_bytes(entry.name);
                !reply.add(entry.id, entry.position, file_type(entry.kind), name)
            });
            let attempt = Operation::List.on(id, request.uid());
            self.answer(attempt, reply, || listed, |reply, ()| reply.ok());
        });
    }

    fn getxattr(&self, request: &Request, id: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let work = || {
            let mut xattrs = self.xattrs(id)?.into_iter();
            let found = xattrs.find(|(other, _)| other == name.as_bytes());
            found.ok_or(Error::NoAttribute)
        };
        let attempt = Operation::GetXattr.on(id, request.uid());
        self.answer(attempt, reply, work, |reply, (_, value)| {
            send_xattr(reply, size, &value)
        });
    }

    fn listxattr(&self, request: &Request, id: INodeNo, size: u32, reply: ReplyXattr) {
        let work = || {
            let mut list = Vec::new();
            for (name, _) in self.xattrs(id)? {
                if request.uid() == Some(0) || !name.starts_with(b"trusted.") {
                    list.extend(name);
                    list.push(0);
                }
            }
            Ok(list)
        };
        let attempt = Operation::GetXattr.on(id, request.uid());
        self.answer(attempt, reply, work, |reply, list| {
            send_xattr(reply, size, &list)
        });
    }

    fn ioctl(
        &self,
        request: &Request,
        id: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        if let Some(Call::Get(form)) = Call::of(command) {
            let work = || self.stat(id);
            let attempt = Operation::GetFlags.on(id, request.uid());
            self.answer(attempt, reply, work, |reply, stat| {
                let protection = stat.map(|stat| stat.protection).unwrap_or_default();
                reply.ioctl(0, &form.encode(protection))
            });
        } else if command == crate::control::wire::SEND {
            reply.error(Errno::from_i32(libc::EMEDIUMTYPE))
        } else {
            reply.error(Errno::ENOTTY)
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
        let work = || {
            let node = self.node(id)?;
            let content = node.tree.content(&node.item)?;
            let offset = u64::try_from(offset).map_err(|_| Error::PastEnd)?;
            match whence {
                _ if offset >= content.size_bytes() => Err(Error::PastEnd),
                libc::SEEK_DATA => content.seek_data(offset)?.ok_or(Error::PastEnd),
                libc::SEEK_HOLE => content.seek_hole(offset),
                _ => Err(Error::invalid("the kernel does any other seek itself")),
            }
        };
        let attempt = Operation::Seek.on(id, request.uid());
        self.answer(attempt, reply, work, |reply, offset| {
            reply.offset(offset as i64)
        });
    }
}
