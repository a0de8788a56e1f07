//! The one trait through which dumps are read and written, and the names that segments have there.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::Patience;
use crate::format::{MAX_PIECE_BYTES, PAGE_BYTES};

/// The extension of a finished segment.
pub(super) const WHOLE: &str = "dump";
/// The extension of the file by which an unfinished dump claims its number.
pub(super) const CLAIMED: &str = "partial";

/// The extension of the note that a reader has found a segment damaged.
pub(super) const DAMAGED: &str = "damaged";

/// No note is this long, and no more than this is read of a file that has a note's name.
pub(super) const NOTE_LIMIT_BYTES: u64 = (MAX_PIECE_BYTES + PAGE_BYTES) as u64;

/// The storage that holds dump segments: a folder, a bucket or an SFTP server.
pub trait Shelf: Send + Sync {
    fn list(&self) -> io::Result<Vec<String>>;
    /// Makes the shelf if it is missing, and clears away what dumps that died have left.
    fn prepare(&self) -> io::Result<()>;
    fn size_bytes(&self, number: u32) -> io::Result<u64>;
    fn read(&self, number: u32, range: Range<u64>) -> io::Result<Vec<u8>>;
    /// Starts a segment. Gives `None` if another has the number, or has claimed it.
    fn claim(&self, number: u32) -> io::Result<Option<Box<dyn Upload>>>;

    /// Starts a new file for a segment that exists. Finishing it replaces the old file in one atomic
    /// step, and fails if that has been removed or replaced meanwhile.
    fn replace(&self, _number: u32) -> io::Result<Box<dyn Upload>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Whether a segment is a symbolic link. The file that it leads to may belong to another place.
    fn is_link(&self, _number: u32) -> bool {
        false
    }

    /// The same storage, waiting for the network as `patience` says. Gives `None` if it needs none.
    fn with_patience(&self, _patience: Patience) -> Option<Arc<dyn Shelf>> {
        None
    }

    /// Whether a read may have failed for only some of its bytes, so that the others are worth
    /// reading.
    fn may_be_bad_sector(&self, error: &io::Error) -> bool {
        // Filesystems report a bad sector as EIO, and a failed checksum of their own also as one
        // of the others.
        matches!(
            error.raw_os_error(),
            Some(libc::EIO | libc::EBADMSG | libc::EUCLEAN | libc::EILSEQ | libc::ENODATA)
        )
    }

    /// Leaves an empty file beside a segment, which says that it was found damaged.
    fn note_damage(&self, _number: u32) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Writes a small file beside the segments, in the place of any that has the name. It is durable
    /// and listed on return. A write that is cut off may leave a part of it.
    fn write_note(&self, _name: &str, _bytes: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Reads all of a file that [`Self::write_note`] wrote, or only the start of a file that is too
    /// long for a note. Fails with `NotFound` if there is none.
    fn read_note(&self, _name: &str) -> io::Result<Vec<u8>> {
        Err(io::ErrorKind::NotFound.into())
    }

    /// Removes a segment or a note, durably. It is no error if there is none of that name.
    fn remove(&self, _name: &str) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// A segment that is being written. Dropping it leaves nothing.
pub trait Upload {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()>;
    /// Makes the segment durable, and then gives it its name.
    fn finish(&mut self) -> io::Result<()>;
}

pub(super) fn name(number: u32, extension: &str) -> String {
    format!("{number:08}.{extension}")
}

/// The number in a file name, if the name is exactly what [`name`] makes of it.
pub(super) fn number(file_name: &str, extension: &str) -> Option<u32> {
    let (stem, _) = file_name.split_once('.')?;
    let number = stem.parse().ok()?;
    (name(number, extension) == file_name).then_some(number)
}
