//! The volume's values in the kernel's terms, and back.

use std::time::SystemTime;

use fuser::{Errno, FileAttr, FileType, INodeNo, StatxAttr, TimeOrNow};

use crate::format::BLOCK_BYTES;
use crate::{Error, FileKind, NewFile, Result, Stat, Timestamp};

/// Programs size their buffers by it, and each request costs a round trip.
const PREFERRED_IO_BYTES: u32 = 32 * BLOCK_BYTES as u32;

/// Any of fuser's replies, all of which can carry an error.
pub(super) trait Refuse: Send + 'static {
    fn refuse(self, errno: Errno);
}

macro_rules! can_refuse {
    ($($reply:ident)*) => {$(
        impl Refuse for fuser::$reply {
            fn refuse(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}

can_refuse!(ReplyAttr ReplyCreate ReplyData ReplyDirectory ReplyDirectoryPlus ReplyEmpty ReplyEntry);
can_refuse!(ReplyIoctl ReplyLseek ReplyOpen ReplyStatfs ReplyStatx ReplyWrite ReplyXattr);

pub(super) fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::File | FileKind::Registry | FileKind::Field => FileType::RegularFile,
        FileKind::Directory => FileType::Directory,
        FileKind::Symlink => FileType::Symlink,
        FileKind::Fifo => FileType::NamedPipe,
        FileKind::Socket => FileType::Socket,
        FileKind::CharDevice => FileType::CharDevice,
        FileKind::BlockDevice => FileType::BlockDevice,
    }
}

/// Attributes with nothing in them but a kind.
pub(super) fn bare_attributes(id: INodeNo, kind: FileKind) -> FileAttr {
    let never = SystemTime::UNIX_EPOCH;
    FileAttr {
        ino: id,
        size: 0,
        blocks: 0,
        atime: never,
        mtime: never,
        ctime: never,
        crtime: never,
        kind: file_type(kind),
        perm: 0,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

pub(super) fn attributes(id: INodeNo, stat: &Stat) -> FileAttr {
    FileAttr {
        size: stat.size_bytes,
        blocks: stat.allocated_bytes / 512,
        atime: stat.accessed.into(),
        mtime: stat.modified.into(),
        ctime: stat.changed.into(),
        crtime: stat.created.into(),
        perm: stat.mode & 0o7777,
        nlink: stat.links,
        uid: stat.uid,
        gid: stat.gid,
        rdev: stat.device,
        ..bare_attributes(id, stat.kind)
    }
}

/// The answer to `statx`. The kernel takes only the birth time from it, beside the attributes.
pub(super) fn with_birth_time(attributes: FileAttr, born: Option<Timestamp>) -> StatxAttr {
    StatxAttr {
        btime: born.map(SystemTime::from),
        ..attributes.into()
    }
}

pub(super) fn timestamp(time: TimeOrNow) -> Timestamp {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => SystemTime::now().into(),
    }
}

/// What `mode` asks for, with its file type.
pub(super) fn new_file(mode: u32, umask: u32, device: u32) -> Result<NewFile<'static>> {
    let kind = match mode & libc::S_IFMT {
        0 | libc::S_IFREG => FileKind::File,
        libc::S_IFDIR => FileKind::Directory,
        libc::S_IFIFO => FileKind::Fifo,
        libc::S_IFSOCK => FileKind::Socket,
        libc::S_IFCHR => FileKind::CharDevice,
        libc::S_IFBLK => FileKind::BlockDevice,
        _ => return Err(Error::invalid("not a file type")),
    };
    Ok(NewFile {
        umask: umask as u16,
        device,
        ..NewFile::new(kind, mode as u16)
    })
}
