//! Makes a volume that has a copy of a folder.
//!
//! The folder is walked twice: first to size it and to find what cannot be copied, while nothing is
//! overwritten yet.

use std::fs::File;

use std::ops::Range;

use std::os::unix::fs::FileExt;
use std::path::Path;

use rustc_hash::{FxHashMap, FxHashSet};
use rustix::fs::{self, SeekFrom};
use rustix::io::Errno;

use super::cursor::{Identity, identity};
use super::host_file::HostFile;
use super::walk::{Found, Step, unreadable, walk};
use super::{PIECE_BYTES, protecting};
use crate::check::Progress;
use crate::device::{Device, HostDevice};
use crate::engine::mkfs::content_capacity_bytes;
use crate::engine::{anchor, format_device, mkfs, paths};
use crate::format::{
    BLOCK_BYTES, Codec, Geometry, MAX_VOLUME_BYTES, MIN_VOLUME_BYTES, PAGE_BYTES, Parity,
};
use crate::fs::attributes;
use crate::{
    AttributeChanges, Error, FileId, FileKind, FormatOptions, NewFile, Options, Protection, Result,
    Timestamp, Volume, XattrMode,
};

/// What an inode and its name are taken to need, beside the content.
const FILE_BYTES: u64 = 1024;

/// The next stretch of a file that is not a hole.
fn next_data(file: &File, from: u64, size_bytes: u64) -> Result<Option<Range<u64>>> {
    let start = match fs::seek(file, SeekFrom::Data(from)) {
        Err(Errno::NXIO) => return Ok(None),
        start => start.map_err(unreadable)?,
    };
    let end = fs::seek(file, SeekFrom::Hole(start)).map_err(unreadable)?;
    let data = start..end.min(size_bytes);
    if data.is_empty() {
        return Ok(None);
    }
    Ok(Some(data))
}

/// How much a folder holds.
#[derive(Clone, Copy, Default)]
struct FolderSize {
    content_bytes: u64,
    names: u64,
}

impl FolderSize {
    /// An estimate of the room that a copy needs in a volume.
    fn total_bytes(self) -> u64 {
        self.content_bytes + self.names * FILE_BYTES
    }
}

fn measure(folder: &Path, image: &Path, progress: Progress<'_>) -> Result<FolderSize> {
    let mut size = FolderSize::default();
    let mut linked = FxHashSet::default();

    walk(folder, image, |step| {
        let Step::Entry(found) = step else {
            return Ok(());
        };
        let stat = &found.stat;
        progress("measuring", 0, 0);
        size.names += 1;
        if found.kind == FileKind::Symlink {
            size.content_bytes += stat.st_size as u64;
        }

        let Some(file) = found.content else {
            return Ok(());
        };
        // A file with several names counts once.
        if stat.st_nlink != 1 && !linked.insert(identity(stat)) {
            return Ok(());
        }

        let mut from = 0;
        while let Some(data) = next_data(file, from, stat.st_size as u64)? {
            size.content_bytes += data.end - data.start + data.start % BLOCK_BYTES as u64;
            from = data.end;
        }
        Ok(())
    })?;
    Ok(size)
}

fn warn_if_grown(name: &[u8], content: &File, size_bytes: u64) {
    let past_end = content.read_at(&mut [0], size_bytes);
    if past_end.is_ok_and(|length| length > 0) {
        let name = paths::os_str(name);
        log::warn!("{name:?} has grown, and only its first {size_bytes} bytes are copied");
    }
}

struct Import<'a> {
    volume: &'a Volume,
    directories: Vec<FileId>,
    linked: FxHashMap<Identity, FileId>,
    /// The files that are to be protected, once they have all their names.
    protected: Vec<(FileId, Protection)>,
    buffer: Vec<u8>,
    done_bytes: u64,
    progress: &'a dyn Fn(u64),
}

impl Import<'_> {
    fn run(&mut self, folder: &Path, image: &Path) -> Result<()> {
        walk(folder, image, |step| self.step(step))?;
        for &(file, protection) in &self.protected {
            self.volume.set_protection(file, protection)?;
        }
        Ok(())
    }

    fn step(&mut self, step: Step<'_>) -> Result<()> {
        match step {
            Step::Entry(found) => self.create(found),
            Step::Leave(host, stat) => {
                let directory = self.directories.pop().unwrap_or(FileId::ROOT);
                self.copy_attributes(directory, host, stat)
            }
        }
    }

    fn create(&mut self, found: &Found<'_>) -> Result<()> {
        let Found {
            name, kind, host, ..
        } = *found;
        let stat = &found.stat;
        let parent = self.directories.last().copied().unwrap_or(FileId::ROOT);
        self.done_bytes += FILE_BYTES;
        (self.progress)(self.done_bytes);

        if let Some(&file) = self.linked.get(&identity(stat)) {
            self.volume.link(file, parent, name)?;
            return Ok(());
        }
        let target = match (kind, host) {
            (FileKind::Symlink, HostFile::Named(directory, name)) => {
                fs::readlinkat(directory, name.get(), Vec::new())
                    .map_err(unreadable)?
                    .into_bytes()
            }
            _ => Vec::new(),
        };
        // The kernel's device numbers have 32 bits, which are the low ones here.
        let new = NewFile {
            target: &target,
            device: stat.st_rdev as u32,
            ..NewFile::new(kind, 0o700)
        };
        let file = self.volume.create(parent, name, new)?.file;
        if kind == FileKind::Directory {
            self.directories.push(file);
            return Ok(());
        }

        if stat.st_nlink > 1 {
            self.linked.insert(identity(stat), file);
        }
        if let Some(content) = found.content {
            self.fill(file, content, stat.st_size as u64)?;
            warn_if_grown(name, content, stat.st_size as u64);
        }
        self.copy_attributes(file, host, stat)
    }

    fn fill(&mut self, file: FileId, content: &File, size_bytes: u64) -> Result<()> {
        let mut from = 0;
        while let Some(data) = next_data(content, from, size_bytes)? {
            for offset in data.clone().step_by(PIECE_BYTES as usize) {
                let piece = &mut self.buffer[..PIECE_BYTES.min(data.end - offset) as usize];
                content.read_exact_at(piece, offset).map_err(unreadable)?;
                self.volume.write(file, offset, piece)?;
                self.done_bytes += piece.len() as u64;
                (self.progress)(self.done_bytes);
            }
            from = data.end;
        }

        // A file that ends in a hole does not get its size from the writes.
        if from < size_bytes {
            self.volume.truncate(file, size_bytes)?;
        }
        Ok(())
    }

    /// Copies a file's attributes. For a directory this comes after all that is in it, which would
    /// otherwise inherit from it and change its time.
    fn copy_attributes(&mut self, file: FileId, host: HostFile<'_>, stat: &fs::Stat) -> Result<()> {
        let is_root = file == FileId::ROOT;
        let changes = AttributeChanges {
            mode: Some(stat.st_mode as u16),
            uid: (!is_root).then_some(stat.st_uid),
            gid: (!is_root).then_some(stat.st_gid),
            accessed: Some(Timestamp {
                seconds: stat.st_atime,
                nanoseconds: stat.st_atime_nsec as u32,
            }),
            modified: Some(Timestamp {
                seconds: stat.st_mtime,
                nanoseconds: stat.st_mtime_nsec as u32,
            }),
            ..Default::default()
        };
        self.volume.set_attributes(file, changes)?;
        let protection = protecting::read(host);
        if protection.is_any() {
            self.protected.push((file, protection));
        }
        let born = host.birth_time();
        self.volume
            .transact(|tx| attributes::set_birth_time(tx, file, born))?;

        for xattr in host.xattrs().map_err(unreadable)? {
            let copied = self
                .volume
                .set_xattr(file, &xattr.name, &xattr.value, XattrMode::Any);
            match copied {
                Err(error) if error.errno() == libc::EOPNOTSUPP => {
                    log::warn!(
                        "leaving out the attribute {:?}: {error}",
                        String::from_utf8_lossy(&xattr.name)
                    )
                }
                result => result?,
            }
        }
        Ok(())
    }
}

fn no_room() -> Error {
    Error::refused(
        libc::ENOSPC,
        "the folder does not fit in the volume, or the disk under the image is full; give a larger --size, or \
         free space on that disk",
    )
}

/// The room for content in a volume of this size, or `None` if no volume can have the size.
fn content_room(size_bytes: u64, parity: Parity) -> Option<u64> {
    if !(MIN_VOLUME_BYTES..=MAX_VOLUME_BYTES).contains(&size_bytes) {
        return None;
    }
    Some(content_capacity_bytes(
        Geometry::for_size(size_bytes),
        parity,
    ))
}

/// Gives an image file the size that it lacks, and refuses a size that is sure to be too small.
fn sized(image: &Path, options: &FormatOptions, folder: FolderSize) -> Result<FormatOptions> {
    let present_bytes = match HostDevice::peek(image) {
        Ok(device) => device.size_bytes().unwrap_or(0),
        Err(_) => 0,
    };
    let can_grow = image.metadata().map_or(true, |found| found.is_file());
    let needed_bytes = folder.total_bytes();

    let mut size_bytes = options.size_bytes;
    let is_too_small = content_room(present_bytes, options.parity)
        .is_none_or(|room_bytes| room_bytes < needed_bytes);
    if size_bytes.is_none() && can_grow && is_too_small {
        let ample_bytes = MIN_VOLUME_BYTES + needed_bytes / 2 * 3;
        size_bytes = Some(ample_bytes.next_multiple_of(1 << 20));
    }

    // With compression, only the copy itself can tell whether the folder fits.
    if let Some(room_bytes) = content_room(size_bytes.unwrap_or(present_bytes), options.parity)
        && options.compression == Codec::None
        && room_bytes < folder.content_bytes
    {
        return Err(no_room());
    }
    Ok(FormatOptions {
        size_bytes,
        ..options.clone()
    })
}

/// Zeros both superblocks as far as the device allows, so that the image is no longer a volume.
fn erase_superblocks(device: &dyn Device) -> Result<()> {
    for place in anchor::find_superblock(device)?.geometry.anchors() {
        if device.write(place.0, &[0; PAGE_BYTES]).is_ok() {
            let _ = device.flush();
        }
    }
    Ok(())
}

/// Like [`crate::format`], with a copy of `folder` in the volume. A new image needs no size.
pub fn format_from(
    image: &Path,
    options: &FormatOptions,
    folder: &Path,
    progress: Progress<'_>,
) -> Result<()> {
    let size = measure(folder, image, progress)?;
    let options = sized(image, options, size)?;
    let total_bytes = size.total_bytes();
    mkfs::make(image, &options, &|device, options| {
        format_device(device.clone(), options)?;
        let opening = Options {
            passphrase: options.passphrase.clone(),
            ..Options::default()
        };
        let volume = Volume::open_device(device.clone(), &opening)?;

        let mut import = Import {
            volume: &volume,
            directories: Vec::new(),
            linked: FxHashMap::default(),
            protected: Vec::new(),
            buffer: vec![0; PIECE_BYTES as usize],
            done_bytes: 0,
            progress: &|done_bytes| progress("copying", done_bytes, total_bytes),
        };
        let copied = import.run(folder, image);
        let closed = volume.close();
        let Err(error) = copied.and(closed) else {
            return Ok(());
        };

        // A part of the folder must not pass for all of it.
        erase_superblocks(&*device)?;
        if error.errno() == libc::ENOSPC {
            return Err(no_room());
        }
        Err(error)
    })
}
