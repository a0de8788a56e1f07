//! Finds a missing file's bytes in the places for dumps that the volume knows.

use std::ffi::{OsStr, OsString};
use std::num::NonZeroUsize;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use lru::LruCache;
use parking_lot::Mutex;
use serde_bytes::ByteBuf;

use super::dumps::{Dumps, Source, Variables, aws_variables};
use super::loading::Loads;
use super::tables::{DUMPS, PLACE};
use crate::engine::{FileId, Options, Reader, Trees, Volume, Writer, health};
use crate::format::{DumpId, InodeNumber, Superblock, Trap, Tree};
use crate::fs::traps;
use crate::records::fields;
use crate::{Error, Result};

/// The catalog remembers this many locations of dumps.
const MAX_LOCATIONS: usize = 12;
const REMEMBERED_STAND_INS: NonZeroUsize = NonZeroUsize::new(64).expect("it is not zero");

/// Who says that there are dumps at a location.
#[derive(Debug, Clone, Copy)]
enum Origin {
    User,
    /// The volume, which may have come from anybody.
    Volume,
}

/// A location of dumps, which is opened when it is first needed.
struct Location {
    address: OsString,
    origin: Origin,
    dumps: Option<Dumps>,
}

impl Location {
    fn new(address: &[u8], origin: Origin) -> Self {
        Self {
            address: OsString::from_vec(address.to_vec()),
            origin,
            dumps: None,
        }
    }

    fn open(&self, variables: &Variables) -> Result<Dumps> {
        match self.origin {
            Origin::User => Dumps::open_with(&self.address, variables),
            Origin::Volume => Dumps::open_recorded(&self.address, variables),
        }
    }
}

/// What an open volume keeps in memory to load its missing files.
pub(crate) struct Loader {
    superblock: Superblock,
    /// Where to look, in order.
    locations: Mutex<Vec<Location>>,
    has_places: AtomicBool,
    /// The backups that have given bytes which a segment could not, by that segment.
    stand_ins: Mutex<LruCache<DumpId, Source>>,
    pub(super) loads: Loads,
}

/// The locations that the volume was backed up to or reconstructed from, newest first.
pub(super) fn recorded_locations(tx: &Trees) -> Result<Vec<ByteBuf>> {
    Ok(DUMPS.get(tx, 0)?.unwrap_or_default())
}

/// Whether the catalog lists the location of `dumps`.
pub(super) fn is_recorded(tx: &Trees, dumps: &Dumps) -> Result<bool> {
    let location = ByteBuf::from(dumps.location().as_bytes());
    Ok(recorded_locations(tx)?.contains(&location))
}

/// Puts a place first in the catalog's list. It counts from the next checkpoint.
pub(crate) fn record_location(tx: &mut Writer<'_>, dumps: &Dumps) -> Result<()> {
    let location = ByteBuf::from(dumps.location().as_bytes());
    let mut list = recorded_locations(tx)?;
    list.retain(|other| *other != location);
    list.insert(0, location);
    list.truncate(MAX_LOCATIONS);
    DUMPS.put(tx, 0, &list)
}

/// Fails unless a segment is of the volume that reads it.
pub(super) fn require_own(source: &Source) -> Result<()> {
    let dumps = source.dumps();
    if dumps.is_own(source.segment().superblock()) {
        Ok(())
    } else {
        Err(dumps.blame(source.segment().id().number, "it is of another volume"))
    }
}

/// Opens one of the reading volume's own segments, if the place has it.
pub(super) fn open_segment(dumps: &Dumps, id: DumpId) -> Result<Source> {
    dumps.require_still_there(id)?;
    let source = dumps.segment(id)?;
    require_own(&source)?;
    Ok(source)
}

impl Loader {
    pub fn new(tx: &Trees, options: &Options) -> Result<Self> {
        let mut locations = Vec::new();
        if let Some(address) = &options.dumps {
            locations.push(Location::new(address.as_bytes(), Origin::User));
        }
        for address in recorded_locations(tx)? {
            locations.push(Location::new(&address, Origin::Volume));
        }
        let has_places = !locations.is_empty();

        // A reconstructed volume knows its original's other places only from these records. It can
        // do without them, so damage there does not keep it from opening.
        let _ = PLACE.scan(tx, |_, place| {
            let is_listed = |location: &Location| *place.location == location.address.as_bytes();
            if !locations.iter().any(is_listed) {
                locations.push(Location::new(&place.location, Origin::Volume));
            }
        });

        Ok(Self {
            superblock: tx.superblock().clone(),
            has_places: AtomicBool::new(has_places),
            locations: Mutex::new(locations),
            stand_ins: Mutex::new(LruCache::new(REMEMBERED_STAND_INS)),
            loads: Loads::new(),
        })
    }

    /// Whether the volume knows any place for dumps. If not, no file can be missing.
    pub fn has_places(&self) -> bool {
        self.has_places.load(Relaxed)
    }

    /// Looks in `dumps` first from now on, with the credentials that it has.
    pub fn prefer(&self, dumps: &Dumps) {
        let preferred = Location {
            address: dumps.location().into(),
            origin: Origin::User,
            dumps: Some(dumps.read_by(&self.superblock)),
        };
        let mut locations = self.locations.lock();
        locations.retain(|location| location.address != preferred.address);
        locations.insert(0, preferred);
        self.has_places.store(true, Relaxed);
    }

    /// Looks at a location no longer.
    pub(super) fn forget_location(&self, address: &OsStr) {
        self.locations.lock().retain(|own| own.address != address);
        self.stand_ins.lock().clear();
    }

    /// Opens the addresses, and the folders that are not open yet, with a command's credentials.
    pub fn open_with(&self, variables: &Variables) {
        for location in self.locations.lock().iter_mut() {
            if location.dumps.as_ref().is_some_and(Dumps::is_folder) {
                continue;
            }
            if let Ok(dumps) = location.open(variables) {
                location.dumps = Some(dumps.read_by(&self.superblock));
            }
        }
    }

    /// The folders and the addresses in which it looks.
    pub fn locations(&self) -> Vec<OsString> {
        let locations = self.locations.lock();
        locations.iter().map(|own| own.address.clone()).collect()
    }

    /// Drops what has been read from the dumps, so that the next read shows what they have now.
    pub fn forget_content(&self) {
        let locations = self.locations.lock();
        for dumps in locations.iter().filter_map(|own| own.dumps.as_ref()) {
            dumps.forget_content();
        }
    }

    /// Each place in the order of the search, or why it cannot be opened.
    pub fn places(&self) -> Vec<Result<Dumps>> {
        let located = self.located_places().into_iter();
        located.map(|(_, dumps)| dumps).collect()
    }

    /// Like [`Self::places`], with the folder or the address of each.
    pub(super) fn located_places(&self) -> Vec<(OsString, Result<Dumps>)> {
        let open = |location: &mut Location| {
            if let Some(dumps) = &location.dumps {
                return Ok(dumps.clone());
            }
            let dumps = location.open(&aws_variables())?.read_by(&self.superblock);
            location.dumps = Some(dumps.clone());
            Ok(dumps)
        };
        let mut locations = self.locations.lock();
        let located = locations
            .iter_mut()
            .map(|own| (own.address.clone(), open(own)));
        located.collect()
    }

    /// What `find` gives in the first place where it succeeds, or else its first error.
    fn search<R>(&self, find: impl Fn(&Dumps) -> Result<R>) -> Result<R> {
        let mut first_error = None;
        for dumps in self.places() {
            match dumps.and_then(|dumps| find(&dumps)) {
                Ok(found) => return Ok(found),
                Err(error) => {
                    first_error.get_or_insert(error);
                }
            }
        }

        let reason = match first_error {
            Some(error) => error.to_string(),
            None => "no dumps are known; mount the volume with -o dumps=DUMPS".to_owned(),
        };
        Err(Error::refused(libc::EIO, reason))
    }

    /// Opens one of the volume's own segments, in the first place that has it.
    pub fn segment(&self, id: DumpId) -> Result<Source> {
        self.search(|dumps| open_segment(dumps, id))
    }

    /// The backup that has last given bytes which a segment could not.
    pub(super) fn stand_in(&self, segment: DumpId) -> Option<Source> {
        self.stand_ins.lock().get(&segment).cloned()
    }

    /// Remembers the backup that stands in for a segment, or that none does.
    pub(super) fn note_stand_in(&self, segment: DumpId, backup: Option<Source>) {
        let mut stand_ins = self.stand_ins.lock();
        match backup {
            Some(backup) => stand_ins.put(segment, backup),
            None => stand_ins.pop(&segment),
        };
    }

    /// How often reads have met damage beyond mending, in all places together.
    fn damage_count(&self) -> u64 {
        let locations = self.locations.lock();
        let opened = locations.iter().flat_map(|location| &location.dumps);
        opened.map(Dumps::damage_count).sum()
    }

    /// Forgets where spans were loaded to. After a rollback the same counters may stand for a file
    /// without its blocks.
    pub fn forget_spans(&self) {
        self.loads.forget_spans();
    }
}

impl Volume {
    pub(crate) fn loader(&self) -> &Loader {
        self.extension()
    }

    /// Like [`Self::with_missing`]. If `work` fails because a dump is damaged, and not just out of
    /// reach, the file is noted: the status names it, and reads no longer try to load it.
    pub(crate) fn with_dumped<R>(
        &self,
        inode: InodeNumber,
        trap: &Trap,
        work: impl FnMut(&Source, Tree) -> Result<R>,
    ) -> Result<R> {
        let loader = self.loader();
        let count_before = loader.damage_count();
        let result = self.with_missing(inode, trap, work);
        let has_failed = matches!(
            result,
            Err(Error::Refused {
                errno: libc::EIO,
                ..
            })
        );
        if !has_failed || loader.damage_count() <= count_before {
            return result;
        }

        self.read_with(|tx| {
            // The trap may be that of the file in a snapshot.
            let file = FileId::live(inode);
            if let Some(live) = tx.find(file)?
                && traps::get(tx, &live)? == Some(*trap)
            {
                traps::note_damaged(tx, inode, *trap);
                health::note_damaged_file(tx, file);
            }
            Ok(())
        })?;
        result
    }

    /// Whether an operation on the file's content may have to wait for the dumps.
    #[doc(hidden)]
    pub fn is_missing(&self, file: FileId) -> bool {
        let is_missing = |tx: &Reader<'_>| {
            let inode = tx.inode(file)?;
            let parts = fields::parts(tx, file, &inode)?;
            Ok(parts.iter().any(|part| part.is_missing()))
        };
        self.loader().has_places() && self.read_with(is_missing).unwrap_or(false)
    }
}
