//! The places for dumps that a volume knows: their names, and whether each is at hand.
//!
//! A location proves nothing, since two disks may be mounted there in turn. Only the label in a place's segments
//! says which place it is.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::Archive;
use super::dumps::{Dumps, Source};
use super::stored::{self, copies};
use crate::engine::paths::os_str;
use crate::engine::{Reader, Transaction};
use crate::format::{Cleared, DumpId, DumpMark, PlaceId, PlaceLabel, PlaceRecord};
use crate::{CifId, Result, Volume};

/// How many records are read under one hold of the lock.
const RECORDS_PER_STEP: usize = 256;

/// A place that the volume has been dumped or backed up to.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Place {
    /// It stays the same when the place is moved or renamed.
    pub id: u64,
    /// Its name.
    pub name: String,
    /// The folder or the address at which it was last seen.
    pub location: OsString,
    /// The cleared CIFs that lie on it as they were when they were cleared.
    pub cleared: Vec<CifId>,
}

/// The places that the volume knows, sorted by name.
pub(super) fn list(archive: Archive<'_>) -> Result<Vec<Place>> {
    let mut lying: FxHashMap<PlaceId, Vec<CifId>> = FxHashMap::default();
    let mut after = None;
    loop {
        let last = archive.read(|tx| {
            let page = copies::cleared_after(tx, after, RECORDS_PER_STEP)?;
            for (id, cleared) in &page {
                if stored::is_open_to_caller(tx, cleared)? {
                    for mark in current_marks(cleared) {
                        lying.entry(mark.place).or_default().push(*id);
                    }
                }
            }
            Ok(page.last().map(|(id, _)| *id))
        })?;
        if last.is_none() {
            break;
        }
        after = last;
    }

    let mut places = Vec::new();
    for record in archive.read(copies::places)? {
        places.push(Place {
            id: record.id.0,
            name: record.name,
            location: OsString::from_vec(record.location.into_vec()),
            cleared: lying.remove(&record.id).unwrap_or_default(),
        });
    }
    places.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(places)
}

/// Shows `visit` the record of each cleared CIF, whoever owns it.
pub(super) fn each_cleared(archive: Archive<'_>, mut visit: impl FnMut(&Cleared)) -> Result<()> {
    let mut after = None;
    loop {
        let page = archive.read(|tx| copies::cleared_after(tx, after, RECORDS_PER_STEP))?;
        for (_, cleared) in &page {
            visit(cleared);
        }
        match page.last() {
            Some((id, _)) => after = Some(*id),
            None => return Ok(()),
        }
    }
}

/// The dumps that have a cleared CIF as it was when it was cleared.
pub(super) fn current_marks(cleared: &Cleared) -> impl Iterator<Item = &DumpMark> {
    cleared
        .marks
        .iter()
        .filter(|mark| mark.state == cleared.state)
}

/// Records that the place with this label is at the location of `dumps` now.
pub(super) fn note(volume: &Volume, dumps: &Dumps, label: &PlaceLabel) -> Result<()> {
    let seen = PlaceRecord {
        id: label.id,
        name: label.name.clone(),
        location: dumps.location().as_bytes().to_vec().into(),
        folder: dumps.folder_identity(),
    };
    volume.transact(|tx| copies::note_place(tx, &seen))
}

/// Records where a place is now, in a volume that is being reconstructed from it.
pub(super) fn note_move(tx: &mut Transaction<'_>, dumps: &Dumps) -> Result<()> {
    let Ok(Some(label)) = dumps.label() else {
        return Ok(());
    };
    let Some(mut place) = copies::place(tx, label.id)? else {
        return Ok(());
    };
    place.location = dumps.location().as_bytes().to_vec().into();
    place.folder = dumps.folder_identity();
    copies::note_place(tx, &place)
}

/// The places to ask for a cleared CIF: those that have it as it was or, if none has, those with an earlier state.
pub(super) fn holders(tx: &Reader<'_>, id: CifId) -> Result<Vec<PlaceRecord>> {
    let Some(cleared) = copies::cleared(tx, id)? else {
        return Ok(Vec::new());
    };
    if !stored::is_open_to_caller(tx, &cleared)? {
        return Ok(Vec::new());
    }
    let mut marks: Vec<&DumpMark> = current_marks(&cleared).collect();
    if marks.is_empty() {
        marks.extend(&cleared.marks);
    }

    let mut places = Vec::new();
    for mark in marks {
        places.extend(copies::place(tx, mark.place)?);
    }
    places.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(places)
}

/// The part of an error that tells the user to mount one of these places, if there are any.
pub(super) fn ask_for(places: &[PlaceRecord]) -> Option<String> {
    let first = places.first()?;
    let mut described = Vec::new();
    for place in places {
        let location = String::from_utf8_lossy(&place.location);
        described.push(format!(
            "the place {:?}, last seen at {location}",
            place.name
        ));
    }
    Some(format!(
        "it is in {}; mount that disk, and give --from {}",
        described.join(", and in "),
        first.name
    ))
}

/// What looking for a dump at its place's last location shows.
pub(super) enum Sighting {
    Found(Source),
    /// The place is there, and the segment is gone or damaged.
    Lost,
    /// The place is a bucket, or it is not there, as when its disk is not mounted.
    NotAtHand,
}

/// Looks for segments in the folders where their places were last seen. It opens each only once.
pub(super) struct Lookout<'a> {
    volume: &'a Volume,
    places: FxHashMap<PlaceId, Option<Dumps>>,
    segments: FxHashMap<DumpId, Option<Source>>,
}

impl<'a> Lookout<'a> {
    pub fn new(volume: &'a Volume) -> Self {
        Self {
            volume,
            places: FxHashMap::default(),
            segments: FxHashMap::default(),
        }
    }

    /// The dumps of a place, if it is a folder and is where it was last seen.
    fn at_hand(&self, id: PlaceId) -> Result<Option<Dumps>> {
        let Some(place) = self.volume.read_with(|tx| copies::place(tx, id))? else {
            return Ok(None);
        };
        // A bucket needs credentials, and only a command that names it brings those.
        if !place.location.starts_with(b"/") {
            return Ok(None);
        }
        let superblock = self.volume.read_with(|tx| Ok(tx.superblock().clone()))?;
        let dumps = Dumps::open(os_str(&place.location))?.read_by(&superblock);

        let is_there = match dumps.label() {
            Ok(Some(label)) => label.id == id,
            Ok(None) => place.folder.is_some() && dumps.folder_identity() == place.folder,
            Err(_) => false,
        };
        Ok(is_there.then_some(dumps))
    }

    pub fn look(&mut self, mark: &DumpMark) -> Result<Sighting> {
        if !self.places.contains_key(&mark.place) {
            self.places.insert(mark.place, self.at_hand(mark.place)?);
        }
        let Some(dumps) = &self.places[&mark.place] else {
            return Ok(Sighting::NotAtHand);
        };

        let source = self
            .segments
            .entry(mark.segment)
            .or_insert_with(|| dumps.segment(mark.segment).ok());
        Ok(source.clone().map_or(Sighting::Lost, Sighting::Found))
    }
}
