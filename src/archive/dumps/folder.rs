//! Dumps in a folder. A dump holds a lock on its partial file, so one without a lock has died.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use super::shelf::{self, CLAIMED, DAMAGED, NOTE_LIMIT_BYTES, Shelf, Upload, WHOLE};
use crate::device::flush_folder_of;

pub(super) struct Folder(pub PathBuf);

/// A segment that is being written, under the name that claims its number.
struct Partial {
    file: File,
    path: PathBuf,
    /// The name that it gets when it is whole.
    destination: PathBuf,
    /// The old file, if this one is to take its place.
    replaced: Option<File>,
}

/// Whether `path` still names the open file.
fn is_at(file: &File, path: &Path) -> bool {
    let Ok(held) = file.metadata() else {
        return false;
    };
    path.metadata().is_ok_and(|named| named.ino() == held.ino())
}

/// Creates a file that only its owner can read. Fails if the file exists.
fn create_private(path: &Path) -> io::Result<File> {
    File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)
}

/// Options that do not wait for the other end of a named pipe that has the name of one of our files.
fn without_waiting() -> OpenOptions {
    let mut options = File::options();
    options.custom_flags(libc::O_NONBLOCK);
    options
}

/// Renames a file, unless the new name is taken. A writer over SFTP does not see this one's lock.
fn rename_to_free_name(from: &Path, to: &Path) -> io::Result<()> {
    match renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        // NFS and some FUSE filesystems do not know the flag.
        Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) if !to.try_exists()? => {
            fs::rename(from, to)
        }
        renamed => Ok(renamed?),
    }
}

impl Folder {
    fn path(&self, number: u32, extension: &str) -> PathBuf {
        self.0.join(shelf::name(number, extension))
    }

    /// Creates and locks a segment's partial file. Gives `None` if another writer has it.
    fn create_partial(&self, number: u32) -> io::Result<Option<Partial>> {
        let path = self.path(number, CLAIMED);
        let file = match create_private(&path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(None),
            file => file?,
        };

        // Where there are no locks, nobody takes the file for dead either.
        let _ = file.lock();
        if !is_at(&file, &path) {
            return Ok(None);
        }
        Ok(Some(Partial {
            file,
            path,
            destination: self.path(number, WHOLE),
            replaced: None,
        }))
    }

    /// Removes a segment's partial file if nobody has locked it, since its writer has then died.
    fn remove_dead_partial(&self, number: u32) -> io::Result<()> {
        let path = self.path(number, CLAIMED);
        if let Ok(file) = without_waiting().write(true).open(&path)
            && file.try_lock().is_ok()
            && is_at(&file, &path)
        {
            fs::remove_file(&path)?;
        }
        Ok(())
    }
}

impl Shelf for Folder {
    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.0)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn prepare(&self) -> io::Result<()> {
        let missing: Vec<&Path> = self
            .0
            .ancestors()
            .take_while(|folder| !folder.exists())
            .collect();
        // Whoever can read a dump can read every file in it.
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.0)?;
        for folder in missing {
            flush_folder_of(folder)?;
        }

        for name in self.list()? {
            if let Some(number) = shelf::number(&name, CLAIMED) {
                self.remove_dead_partial(number)?;
            }
        }
        Ok(())
    }

    fn size_bytes(&self, number: u32) -> io::Result<u64> {
        Ok(self.path(number, WHOLE).metadata()?.len())
    }

    fn read(&self, number: u32, range: Range<u64>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        let file = without_waiting()
            .read(true)
            .open(self.path(number, WHOLE))?;
        file.read_exact_at(&mut bytes, range.start)?;
        Ok(bytes)
    }

    fn is_link(&self, number: u32) -> bool {
        self.path(number, WHOLE).is_symlink()
    }

    fn note_damage(&self, number: u32) -> io::Result<()> {
        let path = self.path(number, DAMAGED);
        create_private(&path)?;
        flush_folder_of(&path)
    }

    fn write_note(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let path = self.0.join(name);
        let mut file = match create_private(&path) {
            // The note may be another user's, and an empty one says all by its name.
            Err(error) if error.kind() == ErrorKind::AlreadyExists && bytes.is_empty() => {
                return flush_folder_of(&path);
            }
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                fs::remove_file(&path)?;
                create_private(&path)?
            }
            file => file?,
        };
        file.write_all(bytes)?;
        file.sync_all()?;
        flush_folder_of(&path)
    }

    fn read_note(&self, name: &str) -> io::Result<Vec<u8>> {
        let path = self.0.join(name);
        // An empty note takes no permission to read.
        if path.metadata()?.len() == 0 {
            return Ok(Vec::new());
        }
        let mut bytes = Vec::new();
        let file = without_waiting().read(true).open(path)?;
        file.take(NOTE_LIMIT_BYTES).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.0.join(name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            Err(error) => Err(error),
            Ok(()) => flush_folder_of(&path),
        }
    }

    fn claim(&self, number: u32) -> io::Result<Option<Box<dyn Upload>>> {
        let Some(partial) = self.create_partial(number)? else {
            return Ok(None);
        };
        if self.path(number, WHOLE).try_exists()? {
            return Ok(None);
        }
        Ok(Some(Box::new(partial)))
    }

    fn replace(&self, number: u32) -> io::Result<Box<dyn Upload>> {
        // A repair that was cut off has left its partial file.
        self.prepare()?;

        // A symbolic link stays, and the file that it leads to is replaced in its own folder.
        let destination = self.path(number, WHOLE).canonicalize()?;
        let home = Self(destination.parent().unwrap_or(&self.0).to_owned());
        home.remove_dead_partial(number)?;
        let Some(mut partial) = home.create_partial(number)? else {
            return Err(io::Error::other(
                "another varvefs backups repair is rewriting it; wait for that to end",
            ));
        };
        partial.destination = destination;

        // Whoever could read the old file must be able to read the new one.
        let old = File::open(&partial.destination)?;
        let wanted = old.metadata()?;
        let made = partial.file.metadata()?;
        if made.uid() != wanted.uid() || made.gid() != wanted.gid() {
            fchown(&partial.file, Some(wanted.uid()), Some(wanted.gid()))?;
        }
        if made.permissions() != wanted.permissions() {
            partial.file.set_permissions(wanted.permissions())?;
        }

        partial.replaced = Some(old);
        Ok(Box::new(partial))
    }
}

impl Upload for Partial {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)
    }

    fn finish(&mut self) -> io::Result<()> {
        self.file.sync_all()?;
        if !is_at(&self.file, &self.path) {
            return Err(io::Error::other(
                "it was removed while it was written; run the command again",
            ));
        }
        if self
            .replaced
            .as_ref()
            .is_some_and(|old| !is_at(old, &self.destination))
        {
            return Err(io::Error::other(
                "it was removed or replaced meanwhile; run the command again",
            ));
        }

        match self.replaced {
            Some(_) => fs::rename(&self.path, &self.destination)?,
            None => rename_to_free_name(&self.path, &self.destination)?,
        }
        flush_folder_of(&self.path)
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        if is_at(&self.file, &self.path) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
