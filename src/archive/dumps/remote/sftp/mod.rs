//! Dumps in a folder on an SFTP server. The folder has the same segments as a local one.

mod address;
mod session;
mod upload;

use std::io::{self, ErrorKind, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use openssh_sftp_client::Error as SftpError;
use openssh_sftp_client::Sftp;
use openssh_sftp_client::file::File;
use openssh_sftp_client::metadata::MetaData;
use tokio::io::AsyncSeek;

pub use self::address::Address;
use self::session::Session;
use self::upload::Transfer;
use super::if_there;
use super::leftovers::{self, Listed};
use super::retries::Retries;
use crate::Result;
use crate::archive::dumps::shelf::{self, DAMAGED, NOTE_LIMIT_BYTES, Shelf, Upload, WHOLE};
use crate::archive::dumps::{Patience, Variables};

/// A transfer is divided into requests of this size, which are all under way at once.
const CHUNK_BYTES: usize = 128 << 10;
/// Whoever can read a dump can read every file in it.
const FOLDER_MODE: u16 = 0o700;
const FILE_MODE: u16 = 0o600;

#[derive(Clone)]
pub(in crate::archive::dumps) struct Server {
    session: Arc<Session>,
    retries: Arc<Retries>,
}

/// Another handle on an open file, at this offset.
fn at(file: &File, offset_bytes: u64) -> io::Result<File> {
    let mut file = file.clone();
    Pin::new(&mut file).start_seek(SeekFrom::Start(offset_bytes))?;
    Ok(file)
}

/// Reads a range, or as much of it as the file has.
async fn read_chunk(file: &File, range: Range<u64>) -> Result<Vec<u8>, SftpError> {
    let mut bytes = Vec::new();
    loop {
        let offset_bytes = range.start + bytes.len() as u64;
        let wanted = range.end.saturating_sub(offset_bytes) as u32;
        // The library moves the offset by what was asked for, even if the server sends less.
        let mut reader = at(file, offset_bytes)?;
        match reader.read(wanted, Default::default()).await? {
            Some(piece) if !piece.is_empty() => bytes.extend_from_slice(&piece),
            _ => return Ok(bytes),
        }
    }
}

/// Writes bytes at an offset, makes the file durable, and closes it.
async fn write_durably(mut file: File, offset_bytes: u64, bytes: &[u8]) -> Result<(), SftpError> {
    let mut writes = Vec::new();
    for (index, chunk) in bytes.chunks(CHUNK_BYTES).enumerate() {
        let mut writer = at(&file, offset_bytes + (index * CHUNK_BYTES) as u64)?;
        writes.push(async move { writer.write_all(chunk).await });
    }
    try_join_all(writes).await?;

    file.sync_all().await?;
    file.close().await
}

/// Keeps others from reading a file, where the server's filesystem has permissions.
async fn restrict(file: &mut File) -> Result<(), SftpError> {
    match file.set_permissions(FILE_MODE.into()).await {
        Err(SftpError::SftpError(..)) => Ok(()),
        outcome => outcome,
    }
}

impl Server {
    /// Names a folder on a server, without connecting to it.
    pub fn open(location: &str, variables: &Variables) -> Result<Self> {
        let address = Address::parse(location)?;
        Ok(Self {
            session: Arc::new(Session::new(location, address, variables)),
            retries: Arc::default(),
        })
    }

    fn folder(&self) -> &Path {
        &self.session.address.folder
    }

    fn named(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    fn segment(&self, number: u32) -> PathBuf {
        self.named(&shelf::name(number, WHOLE))
    }

    fn request<T>(
        &self,
        moved_bytes: u64,
        work: impl AsyncFn(&Sftp) -> Result<T, SftpError>,
    ) -> io::Result<T> {
        self.session.request(&self.retries, moved_bytes, work)
    }

    fn metadata(&self, path: &Path) -> io::Result<MetaData> {
        self.request(0, async |sftp| sftp.fs().metadata(path).await)
    }

    fn files(&self) -> io::Result<Vec<Listed>> {
        self.request(0, async |sftp| {
            let mut entries = pin!(sftp.fs().open_dir(self.folder()).await?.read_dir());
            let mut files = Vec::new();
            while let Some(entry) = entries.next().await {
                let entry = entry?;
                let metadata = entry.metadata();
                let modified = metadata.modified().map(|time| time.as_system_time());
                files.push(Listed {
                    name: entry.filename().to_string_lossy().into_owned(),
                    size_bytes: metadata.len().unwrap_or(u64::MAX),
                    modified: modified.unwrap_or_else(SystemTime::now),
                });
            }
            Ok(files)
        })
    }

    /// Makes a folder and those above it, as far as they are missing.
    fn make_folder(&self, folder: &Path) -> io::Result<()> {
        if if_there(self.metadata(folder))?.is_some() {
            return Ok(());
        }
        if let Some(parent) = folder.parent() {
            self.make_folder(parent)?;
        }

        let made = self.request(0, async |sftp| {
            let mut fs = sftp.fs();
            let mut builder = fs.dir_builder();
            builder.permissions(FOLDER_MODE.into()).create(folder).await
        });
        // Another dump, or an attempt whose answer was lost, may have made it.
        if made.is_err() && self.metadata(folder).is_ok() {
            return Ok(());
        }
        made
    }

    /// Fails for a segment that is a symbolic link, whose bytes would stay where it leads.
    fn require_no_link(&self, number: u32) -> io::Result<()> {
        let path = self.segment(number);
        let found =
            if_there(self.request(0, async |sftp| sftp.fs().symlink_metadata(&path).await))?;
        let kind = found.and_then(|found| found.file_type());
        if kind.is_some_and(|kind| kind.is_symlink()) {
            return Err(io::Error::other(
                "it is a symbolic link; run this command on the server",
            ));
        }
        Ok(())
    }
}

impl Shelf for Server {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.files()?.into_iter().map(|file| file.name).collect())
    }

    fn prepare(&self) -> io::Result<()> {
        if !self.request(0, async |sftp| Ok(sftp.support_fsync()))? {
            return Err(io::Error::other(
                "the server cannot make a file durable; it needs the fsync extension of OpenSSH 6.5",
            ));
        }
        self.make_folder(self.folder())?;
        leftovers::clear(self, &self.files()?, |_, name| self.remove(name));
        Ok(())
    }

    fn size_bytes(&self, number: u32) -> io::Result<u64> {
        let size_bytes = self.metadata(&self.segment(number))?.len();
        size_bytes.ok_or_else(|| io::Error::other("the server does not tell its size"))
    }

    fn read(&self, number: u32, range: Range<u64>) -> io::Result<Vec<u8>> {
        let length = range.end - range.start;
        let chunks = self.request(length, async |sftp| {
            let file = sftp.open(self.segment(number)).await?;
            let mut reads = Vec::new();
            for start in range.clone().step_by(CHUNK_BYTES) {
                let end = range.end.min(start + CHUNK_BYTES as u64);
                reads.push(read_chunk(&file, start..end));
            }
            try_join_all(reads).await
        })?;

        let bytes = chunks.concat();
        if bytes.len() as u64 != length {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(bytes)
    }

    fn note_damage(&self, number: u32) -> io::Result<()> {
        self.write_note(&shelf::name(number, DAMAGED), b"")
    }

    fn write_note(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.request(bytes.len() as u64, async |sftp| {
            let mut file = sftp.create(self.named(name)).await?;
            restrict(&mut file).await?;
            write_durably(file, 0, bytes).await
        })
    }

    fn read_note(&self, name: &str) -> io::Result<Vec<u8>> {
        self.request(0, async |sftp| {
            let file = sftp.open(self.named(name)).await?;
            let mut bytes = Vec::new();
            loop {
                let start = bytes.len() as u64;
                let chunk = read_chunk(&file, start..start + CHUNK_BYTES as u64).await?;
                bytes.extend_from_slice(&chunk);
                if chunk.len() < CHUNK_BYTES || bytes.len() as u64 >= NOTE_LIMIT_BYTES {
                    return Ok(bytes);
                }
            }
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        if let Some(number) = shelf::number(name, WHOLE) {
            self.require_no_link(number)?;
        }
        let path = self.named(name);
        if_there(self.request(0, async |sftp| sftp.fs().remove_file(&path).await))?;
        Ok(())
    }

    fn claim(&self, number: u32) -> io::Result<Option<Box<dyn Upload>>> {
        match Transfer::claim(self, number)? {
            Some(upload) => Ok(Some(Box::new(upload))),
            None => Ok(None),
        }
    }

    fn replace(&self, number: u32) -> io::Result<Box<dyn Upload>> {
        // A rewrite that was cut off has left its file.
        self.prepare()?;
        self.require_no_link(number)?;
        Ok(Box::new(Transfer::replace(self, number)?))
    }

    fn with_patience(&self, patience: Patience) -> Option<Arc<dyn Shelf>> {
        // With a session of its own, a job's ssh ends with the job.
        Some(Arc::new(Self {
            session: Arc::new(self.session.another()),
            retries: Arc::new(Retries::new(patience)),
        }))
    }
}
