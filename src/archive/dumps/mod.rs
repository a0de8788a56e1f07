//! Long-term storage: dump segments in a folder or a bucket, and reading and writing one.
//!
//! A segment gets its name only when it is whole. Every byte that is read is checked first.
//!
//! From the bottom up: a `shelf` holds files, `parity` turns a file into a segment's bytes and back,
//! `segment` and `writer` know its pieces, and `trees` knows what those hold. A `prune` takes a
//! `census`, finds the `holds` of volumes, does the `marking` of what stays, and ends with `sweeping`
//! and `thinning`. No object changes its address by that.

mod access;
pub(crate) mod approvals;
mod census;
mod folder;
mod holds;
mod keeping;
mod keys;
mod label;
mod lock;
mod marking;
mod notes;
mod parity;
mod patience;
mod prune;
#[cfg(any(feature = "s3", feature = "sftp"))]
mod remote;
mod repair;
mod segment;
mod shelf;
mod sweeping;
mod thinning;
mod trees;
mod writer;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

pub use access::aws_variables;
pub(crate) use access::variable;
pub(crate) use census::{Census, Seen};
pub use holds::HoldReason;
pub(crate) use holds::Holds;
pub use keeping::{KeepReason, KeepRules};
pub use label::Naming;
pub(crate) use lock::Watch;
use lru::LruCache;
pub(crate) use marking::{Marker, Marks};
pub(crate) use notes::{Files, Note, PinKind};
use parking_lot::Mutex;
pub use patience::Patience;
pub use prune::{Hold, JudgedBackup, PruneOptions, PruneReport};
#[cfg(feature = "s3")]
pub use remote::s3::section as profile_section;
#[cfg(feature = "sftp")]
pub use remote::sftp::Address as SftpAddress;
pub use repair::{DumpsRepair, MendableSegment};
pub use segment::Segment;
pub use shelf::{Shelf, Upload};
pub(crate) use thinning::Edition;
pub use trees::{SPAN_BYTES, Slice, Source, Span};
pub use writer::Writer;

use crate::engine::anchor;
use crate::format::{Cipher, DumpHeader, DumpId, Passphrase, Superblock};
use crate::{Error, Result};

const OPEN_SEGMENTS: usize = 64;
const CACHED_BYTES: usize = 32 << 20;

/// The variables of some process's environment that say how to reach a bucket or a server.
pub type Variables = Vec<(String, String)>;

struct Cache {
    segments: LruCache<DumpId, Arc<Segment>>,
    /// Decoded pieces, by their segment's nonce mixed with their checksum, and by their offset.
    pieces: LruCache<(u64, u64), Arc<Vec<u8>>>,
    piece_bytes: usize,
    /// How often a read has met damage beyond mending.
    damage_count: u64,
    /// What the passphrase has unwrapped. It also opens the segments from before a change of
    /// passphrase.
    key: Option<([u8; 16], Arc<Cipher>)>,
}

impl Cache {
    fn new() -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self {
            segments: LruCache::unbounded(),
            pieces: LruCache::unbounded(),
            piece_bytes: 0,
            damage_count: 0,
            key: None,
        }))
    }
}

/// A folder, or an `s3://` or `sftp://` address, that holds the dumps of one volume.
#[derive(Clone)]
pub struct Dumps {
    location: OsString,
    shelf: Arc<dyn Shelf>,
    passphrase: Option<Passphrase>,
    /// What the next segment is to call the place.
    naming: Option<Naming>,
    /// Whether the next segment may start a new place where the volume expects a known one.
    starts_afresh: bool,
    /// The volume that reads them, with its key.
    reader: Option<Arc<Superblock>>,
    /// Whether a read that needs the parity logs a warning.
    warns_of_mending: bool,
    /// Whether damage beyond mending is counted, and noted beside its segment.
    notes_damage: bool,
    cache: Arc<Mutex<Cache>>,
}

impl Dumps {
    /// Names the dumps at a folder or an address, without reaching them. The first dump makes the
    /// folder. A bucket is reached by the `AWS_` variables or an AWS profile, and a server by `ssh`.
    pub fn open(location: impl AsRef<OsStr>) -> Result<Self> {
        Self::open_with(location.as_ref(), &aws_variables())
    }

    /// Like [`Self::open`], with the variables of another process.
    #[doc(hidden)]
    pub fn open_with(location: &OsStr, variables: &Variables) -> Result<Self> {
        let location = Self::location_of(location)?;
        let shelf = access::shelf_at(&location, variables)?;
        Ok(Self::over(location, shelf))
    }

    /// Dumps that are read and written through `shelf`.
    #[doc(hidden)]
    pub fn over(location: OsString, shelf: Arc<dyn Shelf>) -> Self {
        Self {
            location,
            shelf,
            passphrase: None,
            naming: None,
            starts_afresh: false,
            reader: None,
            warns_of_mending: true,
            notes_damage: true,
            cache: Cache::new(),
        }
    }

    #[doc(hidden)]
    pub fn shelf(&self) -> Arc<dyn Shelf> {
        self.shelf.clone()
    }

    /// Sets the passphrase for the dumps of an encrypted volume. That volume itself needs none to
    /// read them.
    pub fn with_passphrase(self, passphrase: Passphrase) -> Self {
        Self {
            passphrase: Some(passphrase),
            cache: Cache::new(),
            ..self
        }
    }

    /// A handle on these dumps that reads with a volume's key, and starts with an empty cache.
    pub(crate) fn read_by(&self, superblock: &Superblock) -> Self {
        Self {
            reader: Some(Arc::new(superblock.clone())),
            cache: Cache::new(),
            ..self.clone()
        }
    }

    /// A handle on these dumps that takes nothing on the word of an earlier read.
    fn with_empty_cache(&self) -> Self {
        let cache = Cache::new();
        cache.lock().key = self.cache.lock().key.clone();
        Self {
            cache,
            ..self.clone()
        }
    }

    /// A handle on these dumps that mends without a warning, for a caller that reports damage
    /// itself or only looks at headers.
    pub(crate) fn without_warnings(&self) -> Self {
        Self {
            warns_of_mending: false,
            ..self.clone()
        }
    }

    /// The absolute path of the folder, or the address.
    pub fn location(&self) -> &OsStr {
        &self.location
    }

    pub(crate) fn passphrase(&self) -> Option<&Passphrase> {
        self.passphrase.as_ref()
    }

    pub(crate) fn is_folder(&self) -> bool {
        self.location.as_bytes().starts_with(b"/")
    }

    /// The path or the address of a segment, for messages.
    fn segment_name(&self, number: u32) -> String {
        let location = self.location.to_string_lossy();
        format!("{location}/{}", shelf::name(number, shelf::WHOLE))
    }

    /// Puts a segment's name in front of what went wrong with it.
    pub(crate) fn blame(&self, number: u32, cause: impl std::fmt::Display) -> Error {
        Error::refused(libc::EIO, format!("{}: {cause}", self.segment_name(number)))
    }

    /// The numbers of the segments, in order.
    pub(crate) fn numbers(&self) -> Result<Vec<u32>> {
        let names = self.shelf.list().map_err(Error::device("list the dumps"))?;
        let mut numbers: Vec<u32> = names
            .iter()
            .filter_map(|name| shelf::number(name, shelf::WHOLE))
            .collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Fails unless every segment that a backup builds on is here, apart from those that a prune has
    /// removed. Returns them, oldest first, and then the backup itself.
    pub(crate) fn require_chain(&self, backup: &Source) -> Result<Vec<DumpId>> {
        let files = self.files()?;
        let mut chain = Vec::new();
        for id in backup.segment().chain() {
            if files.is_gone(id.number) {
                continue;
            }
            match self.segment(id) {
                Ok(_) => chain.push(id),
                Err(_) if self.files().is_ok_and(|now| now.is_gone(id.number)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(chain)
    }

    /// Tells later dumps and backups not to count on a segment without reading it.
    pub(super) fn note_damage(&self, number: u32) {
        if !self.notes_damage {
            return;
        }
        self.cache.lock().damage_count += 1;
        if let Err(error) = self.shelf.note_damage(number) {
            log::debug!("no new note that segment {number} is damaged: {error}");
        }
    }

    /// Removes the note that a segment is damaged. One that stays only makes others read the segment.
    pub(super) fn forget_damage(&self, number: u32) {
        if let Err(error) = self.shelf.remove(&shelf::name(number, shelf::DAMAGED)) {
            log::debug!("cannot remove the note that segment {number} is damaged: {error}");
        }
    }

    /// How often a read through this handle or a clone of it has met damage beyond mending.
    pub(crate) fn damage_count(&self) -> u64 {
        self.cache.lock().damage_count
    }

    /// The numbers of the segments that some reader has found damaged. One may have been replaced
    /// by a good copy since, so this is only a reason to read it.
    pub(crate) fn suspects(&self) -> Result<Vec<u32>> {
        let names = self.shelf.list().map_err(Error::device("list the dumps"))?;
        Ok(names
            .iter()
            .filter_map(|name| shelf::number(name, shelf::DAMAGED))
            .collect())
    }

    /// Whether the dumps are of an encrypted volume.
    pub fn is_encrypted(&self) -> Result<bool> {
        let header = self.newest_header()?;
        Ok(header.is_some_and(|header| header.superblock.wrapped_key.is_some()))
    }

    fn newest_header(&self) -> Result<Option<DumpHeader>> {
        for number in self.numbers()?.into_iter().rev() {
            if let Ok((header, _)) = segment::read_header(self, number) {
                return Ok(Some(header));
            }
        }
        Ok(None)
    }

    /// Whether a segment is of the reading volume, or of one that it was reconstructed from.
    pub(crate) fn is_own(&self, superblock: &Superblock) -> bool {
        self.reader.as_ref().is_some_and(|own| {
            own.salt == superblock.salt
                && own.wrapped_key.is_some() == superblock.wrapped_key.is_some()
        })
    }

    /// Whether the segments are of another volume than the one that reads them.
    pub(crate) fn is_foreign(&self) -> Result<bool> {
        if !self.exists() {
            return Ok(false);
        }
        let header = self.newest_header()?;
        Ok(header.is_some_and(|header| !self.is_own(&header.superblock)))
    }

    /// Gives a segment's superblock its key: from the reading volume, the cache or the passphrase.
    fn unlock(&self, mut superblock: Superblock) -> Result<Superblock> {
        let cached_key = self.cache.lock().key.clone();

        if let Some(own) = &self.reader
            && self.is_own(&superblock)
        {
            superblock.key = own.key.clone();
        } else if let Some((salt, key)) = cached_key
            && salt == superblock.salt
            && superblock.wrapped_key.is_some()
        {
            superblock.key.0 = Some(key);
        } else {
            superblock = anchor::unlock(superblock, self.passphrase.as_ref())?;
            self.cache.lock().key = superblock.key.0.clone().map(|key| (superblock.salt, key));
        }
        Ok(superblock)
    }

    /// Opens the segment that has this number, whatever its nonce. It refuses a pruned backup.
    pub(crate) fn numbered(&self, number: u32) -> Result<Source> {
        let source = match self.numbered_even_if_pruned(number) {
            Err(_) if self.files().is_ok_and(|files| files.is_gone(number)) => {
                return Err(self.pruned(number));
            }
            source => source?,
        };
        let segment = source.segment();
        if segment.is_backup() && self.read_note(Note::Pruned(segment.id()))?.is_some() {
            return Err(self.pruned(number));
        }
        Ok(source)
    }

    /// Opens the segment that has this number, even if it is only what is left of a pruned backup.
    pub(crate) fn numbered_even_if_pruned(&self, number: u32) -> Result<Source> {
        let segment = Arc::new(Segment::open(self, number)?);
        let mut cache = self.cache.lock();
        cache.segments.put(segment.id(), segment.clone());
        if cache.segments.len() > OPEN_SEGMENTS {
            cache.segments.pop_lru();
        }
        Ok(Source::new(self.clone(), segment))
    }

    /// Opens the segment with this id. Fails if another segment has its number.
    pub(crate) fn segment(&self, id: DumpId) -> Result<Source> {
        let known = self.cache.lock().segments.get(&id).cloned();
        let source = match known {
            Some(segment) => Source::new(self.clone(), segment),
            None => self.numbered_even_if_pruned(id.number)?,
        };
        if source.segment().id() == id {
            Ok(source)
        } else {
            Err(self.blame(
                id.number,
                "another dump has taken its place; check that the right disk is mounted",
            ))
        }
    }

    /// The segments of stored CIFs, newest first, each opened when it is asked for. A segment whose
    /// header is unreadable yields an error.
    pub(crate) fn of_cifs(&self) -> Result<impl Iterator<Item = Result<Source>> + '_> {
        let files = self.files()?;
        let numbers = files.segments.clone().into_iter().rev();
        Ok(numbers
            .filter(move |&number| !files.is_pruned(number) && !self.is_backup(number))
            .map(|number| self.numbered(number)))
    }

    /// Like [`Self::of_cifs`], for the segments that a volume with another id has written.
    pub(crate) fn of_other_volumes(
        &self,
        volume_id: [u8; 16],
    ) -> Result<impl Iterator<Item = Result<Source>> + '_> {
        let is_wanted = move |&number: &u32| {
            let header = segment::read_header(self, number);
            header.is_ok_and(|(header, _)| {
                !header.is_backup && header.superblock.volume_id != volume_id
            })
        };
        Ok(self
            .numbers()?
            .into_iter()
            .rev()
            .filter(is_wanted)
            .map(|number| self.numbered(number)))
    }

    /// Whether a segment's header is whole, and says that it is a backup.
    pub(crate) fn is_backup(&self, number: u32) -> bool {
        segment::read_header(self, number).is_ok_and(|(header, _)| header.is_backup)
    }

    /// The backups that are not pruned, newest first, each opened when it is asked for. A segment
    /// whose header is unreadable yields an error.
    pub(crate) fn backups(&self) -> Result<impl Iterator<Item = Result<Source>> + '_> {
        let files = self.files()?;
        let mut numbers = Vec::from_iter(files.segments.iter().rev().copied());
        numbers.retain(|&number| !files.is_pruned(number));
        Ok(self.backups_among(numbers))
    }

    /// Like [`Self::backups`], and then the pruned ones. A prune leaves the trees of one that may have
    /// the content of a missing file.
    pub(crate) fn backups_and_remains(&self) -> Result<impl Iterator<Item = Result<Source>> + '_> {
        let files = self.files()?;
        let mut numbers = Vec::from_iter(files.segments.iter().rev().copied());
        numbers.sort_by_key(|&number| files.is_pruned(number));
        Ok(self.backups_among(numbers))
    }

    fn backups_among(&self, numbers: Vec<u32>) -> impl Iterator<Item = Result<Source>> + '_ {
        let may_be_backup = |&number: &u32| {
            segment::read_header(self, number).map_or(true, |(header, _)| header.is_backup)
        };
        let open = |number| match self.numbered_even_if_pruned(number) {
            Err(_) if self.files().is_ok_and(|files| files.is_gone(number)) => None,
            Ok(emptied) if emptied.inodes().root.is_none() => None,
            opened => Some(opened),
        };
        numbers.into_iter().filter(may_be_backup).filter_map(open)
    }

    /// Returns a piece from the cache, or else reads and caches it.
    fn cached(
        &self,
        key: (u64, u64),
        read: impl FnOnce() -> Result<Vec<u8>>,
    ) -> Result<Arc<Vec<u8>>> {
        if let Some(piece) = self.cache.lock().pieces.get(&key) {
            return Ok(piece.clone());
        }

        // The lock is not held during the read, so another thread may cache the same piece.
        let piece = Arc::new(read()?);
        let mut cache = self.cache.lock();
        while cache.piece_bytes > CACHED_BYTES
            && let Some((_, evicted)) = cache.pieces.pop_lru()
        {
            cache.piece_bytes -= evicted.len();
        }

        cache.piece_bytes += piece.len();
        if let Some(replaced) = cache.pieces.put(key, piece.clone()) {
            cache.piece_bytes -= replaced.len();
        }
        Ok(piece)
    }

    /// Frees what has been read, which may be purge-class.
    pub(crate) fn forget_content(&self) {
        let mut cache = self.cache.lock();
        cache.pieces.clear();
        cache.piece_bytes = 0;
    }
}
