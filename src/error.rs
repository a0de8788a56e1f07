//! Every way in which an operation can fail, and the errno that a program sees for it.

use std::io;

use crate::format::{Address, BlockId, DecodeError, InodeNumber};

/// The result of an operation on a volume.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No entry has that name.
    #[error("no such file or directory")]
    NotFound,
    /// The name is taken.
    #[error("the name already exists")]
    Exists,
    /// A directory was needed.
    #[error("not a directory")]
    NotDirectory,
    /// Anything but a directory was needed.
    #[error("is a directory")]
    IsDirectory,
    /// The directory still has entries.
    #[error("the directory is not empty")]
    NotEmpty,
    /// A name or a link's target is over its limit.
    #[error("the name is too long")]
    NameTooLong,
    /// The file would pass the largest size.
    #[error("the file would be too large")]
    FileTooLarge,
    /// The link count is at its limit.
    #[error("too many links")]
    TooManyLinks,
    /// The file has no such extended attribute.
    #[error("no such attribute")]
    NoAttribute,
    /// No data lies at or after the offset.
    #[error("no data after that offset")]
    PastEnd,
    /// The file belonged to a snapshot that was deleted, or has itself been freed.
    #[error("the file no longer exists")]
    Stale,
    /// The volume, or the host under a sparse image, has no room.
    #[error("no space left; delete files or snapshots, or grow the volume")]
    NoSpace,
    /// The volume or the snapshot takes no changes.
    #[error("read-only filesystem")]
    ReadOnly,
    /// The request is refused for the reason given.
    #[error("{reason}")]
    Refused {
        /// What a program sees.
        errno: i32,
        /// What a person reads.
        reason: String,
    },
    /// Stored bytes are not what was written.
    #[error("{0}{advice}", advice = if *.0 == Damage::Lost { "" } else { "; run varvefs scrub, and fsck-varvefs if that cannot mend it" })]
    Damaged(#[from] Damage),
    /// The image or device reported an error.
    #[error("cannot {action}: {source}")]
    Device {
        /// What was tried.
        action: &'static str,
        /// What the host said.
        source: io::Error,
    },
    /// An earlier failure stopped all changes.
    #[error("the volume stopped after an earlier failure; see the log, then mount it again")]
    Stopped,
    /// Neither end holds a superblock.
    #[error("not a varvefs volume; check the path")]
    NotAVolume,
    /// The image is shorter than its volume.
    #[error(
        "the image is truncated: it has {actual_bytes} of {expected_bytes} bytes; copy it again. If you cannot, run varvefs grow on it with the size {expected_bytes}, and then varvefs scrub, which mends from the backups"
    )]
    Truncated {
        /// The size of the volume.
        expected_bytes: u64,
        /// The size of the image.
        actual_bytes: u64,
    },
    /// A later release wrote the volume.
    #[error("the volume has a newer format ({0}); upgrade varvefs")]
    NewerFormat(String),
    /// The volume is encrypted, and no passphrase was given.
    #[error(
        "the volume is encrypted; give its passphrase with --passphrase-file, or run this on a terminal"
    )]
    Locked,
    /// The passphrase does not open the volume's key.
    #[error("wrong passphrase; try again, or give the recovery key in its place")]
    WrongPassphrase,
    /// The inode's bytes must be loaded from a dump first. The volume does that, and tries again.
    #[doc(hidden)]
    #[error("the content of inode {0} is only in a backup; run varvefs reload")]
    Missing(InodeNumber),
    /// Another process holds the image.
    #[error("the image is in use; unmount it first")]
    InUse,
    /// The job was cancelled, and has stopped.
    #[error("the job was cancelled, and has stopped")]
    Cancelled,
    /// The job with this number cannot be cancelled any more.
    #[error("job {0} is past the point of no return, and will run to its end")]
    PastReturn(u64),
    /// The operation would have to wait for a job, on a thread that must not wait.
    #[doc(hidden)]
    #[error("a job is working on that tree; try again when varvefs jobs no longer lists it")]
    JobRunning,
}

/// What was found damaged.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Damage {
    /// No copy of the block matches its checksum.
    #[error("the block at byte {0} fails its checksum")]
    Checksum(Address),
    /// The bytes match their checksum, but the volume's key did not seal them.
    #[error("a block fails its authentication, so it was altered without the volume key")]
    Forged,
    /// The bytes match their checksum but make no sense.
    #[error(transparent)]
    Decode(#[from] DecodeError),
    /// A pointer names a block that the label table does not place.
    #[error("block {0} is missing from the table of blocks")]
    Unlabelled(BlockId),
    /// A pointer names a block of the wrong kind or level.
    #[error("block {0} is not of the kind that its pointer expects")]
    WrongKind(BlockId),
    /// A repair found this part of the file beyond saving, or could only guess at the file.
    #[error("a repair could not save this part of the file")]
    Lost,
    /// No slot holds a checkpoint, or the log is ahead of the newest one.
    #[error("the newest checkpoint is lost")]
    CheckpointLost,
    /// A commit is unreadable although a later one proves that it was flushed.
    #[error("commit {0} in the middle of the log is damaged")]
    Commit(u64),
    /// The two ends of the image are of different moments, and it lacks what the later one wrote.
    #[error(
        "the image has parts from different moments, as if it had been copied while it was mounted"
    )]
    Torn,
}

impl From<DecodeError> for Error {
    fn from(error: DecodeError) -> Self {
        Self::Damaged(error.into())
    }
}

/// The kind is that of the errno, and the error itself can be had with `downcast`.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(Self::from_raw_os_error(error.errno()).kind(), error)
    }
}

impl Error {
    pub(crate) fn refused(errno: i32, reason: impl Into<String>) -> Self {
        Self::Refused {
            errno,
            reason: reason.into(),
        }
    }

    pub(crate) fn invalid(reason: impl Into<String>) -> Self {
        Self::refused(libc::EINVAL, reason)
    }

    pub(crate) fn device(action: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Device { action, source }
    }

    /// Whether stored bytes could not be had, be it by damage or by a read error.
    pub(crate) fn is_unreadable(&self) -> bool {
        matches!(self, Self::Damaged(_) | Self::Device { .. })
    }

    /// Whether a passphrase is missing or wrong. It also holds for an error that came from a daemon.
    pub(crate) fn needs_passphrase(&self) -> bool {
        self.errno() == libc::EKEYREJECTED
    }

    /// The errno that stands for this error on a mount.
    pub fn errno(&self) -> i32 {
        match self {
            Self::NotFound => libc::ENOENT,
            Self::Exists => libc::EEXIST,
            Self::NotDirectory => libc::ENOTDIR,
            Self::IsDirectory => libc::EISDIR,
            Self::NotEmpty => libc::ENOTEMPTY,
            Self::NameTooLong => libc::ENAMETOOLONG,
            Self::FileTooLarge => libc::EFBIG,
            Self::TooManyLinks => libc::EMLINK,
            Self::NoAttribute => libc::ENODATA,
            Self::PastEnd => libc::ENXIO,
            Self::Stale => libc::ESTALE,
            Self::NoSpace => libc::ENOSPC,
            Self::ReadOnly => libc::EROFS,
            Self::InUse | Self::PastReturn(_) | Self::JobRunning => libc::EBUSY,
            Self::Cancelled => libc::ECANCELED,
            Self::Locked | Self::WrongPassphrase => libc::EKEYREJECTED,
            Self::Refused { errno, .. } => *errno,
            Self::Damaged(_)
            | Self::Device { .. }
            | Self::Missing(_)
            | Self::Stopped
            | Self::NotAVolume
            | Self::Truncated { .. }
            | Self::NewerFormat(_) => libc::EIO,
        }
    }
}
