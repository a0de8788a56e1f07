//! Looks in the folders of the places for a latest backup or a cleared CIF that is no longer there.
//!
//! It lists each folder and opens one segment, and learns of other damage from the notes that
//! readers leave. It connects to nothing, and says nothing of a disk that may just be away.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::dumps::{Dumps, Files};
use super::visits::{self, Known};
use super::{Archive, places};
use crate::Result;
use crate::engine::paths::os_str;
use crate::format::{PlaceId, Timestamp};

/// What a place has lost.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Loss {
    BackupGone,
    BackupDamaged,
    /// This many cleared CIFs, which no other place has.
    ClearedCifs(u64),
}

/// A loss, with its place. The name and the location are empty for a caller who may not see them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Flaw {
    pub loss: Loss,
    pub name: String,
    pub location: OsString,
}

impl Flaw {
    fn new(loss: Loss, place: &Known) -> Self {
        Self {
            loss,
            name: place.name.clone(),
            location: OsString::from_vec(place.location.clone()),
        }
    }
}

/// What is at the location where a place was last seen.
enum Presence {
    /// The place, or its folder without any label that can be read.
    There(Box<Dumps>, Files),
    /// Another place, in its folder and on its disk.
    Replaced,
    /// Its disk, without the folder.
    Removed,
    /// An address, a disk that is away, or a folder that cannot be listed.
    Unknown,
}

fn presence(archive: Archive<'_>, place: &Known) -> Result<Presence> {
    if !place.location.starts_with(b"/") {
        return Ok(Presence::Unknown);
    }
    let dumps = Dumps::open(os_str(&place.location))?
        .read_by(&archive.superblock()?)
        .without_warnings();

    let is_same_disk = place.disk.is_some() && dumps.disk() == place.disk;
    if is_same_disk && !dumps.exists() {
        return Ok(Presence::Removed);
    }
    let (Ok(files), Ok(label)) = (dumps.files(), dumps.label()) else {
        return Ok(Presence::Unknown);
    };

    let is_same_folder = place.folder.is_some() && dumps.folder_identity() == place.folder;
    Ok(match label {
        Some(label) if label.id == place.id => Presence::There(Box::new(dumps), files),
        Some(_) if is_same_folder || is_same_disk => Presence::Replaced,
        None if is_same_folder || is_same_disk => Presence::There(Box::new(dumps), files),
        Some(_) | None => Presence::Unknown,
    })
}

/// What keeps the backup that was made at `time`, or a later one, from being restored.
fn loss_of_backup(dumps: &Dumps, time: Timestamp) -> Result<Option<Loss>> {
    let newest = match dumps.backups()?.next() {
        None => return Ok(Some(Loss::BackupGone)),
        Some(Err(_)) => return Ok(Some(Loss::BackupDamaged)),
        Some(Ok(newest)) => newest,
    };
    if newest.segment().trailer().time < time {
        return Ok(Some(Loss::BackupGone));
    }

    // This listing is newer than the backup, so it has all that the backup builds on.
    let files = dumps.files()?;
    let suspects = dumps.suspects()?;
    for id in newest.segment().chain() {
        let is_suspect = suspects.contains(&id.number) && !files.is_gone(id.number);
        if is_suspect || files.is_lost(id.number) {
            return Ok(Some(Loss::BackupDamaged));
        }
    }
    Ok(None)
}

fn loss_of_latest_backup(
    archive: Archive<'_>,
    place: &Known,
    presence: &Presence,
) -> Result<Option<Loss>> {
    let Some(time) = place.last_backup else {
        return Ok(None);
    };
    match presence {
        // A disk that is pulled out meanwhile is just away.
        Presence::There(dumps, _) => Ok(loss_of_backup(dumps, time).unwrap_or(None)),
        Presence::Replaced => {
            let last = archive.read(|tx| visits::last_backup_at(tx, &place.location))?;
            Ok((last == Some(time)).then_some(Loss::BackupGone))
        }
        Presence::Removed | Presence::Unknown => Ok(None),
    }
}

fn find_flaws(archive: Archive<'_>) -> Result<Vec<Flaw>> {
    let known = archive.read(visits::known_places)?;
    let mut flaws = Vec::new();
    let mut presences = FxHashMap::default();
    for place in &known {
        let presence = presence(archive, place)?;
        if let Some(loss) = loss_of_latest_backup(archive, place, &presence)? {
            flaws.push(Flaw::new(loss, place));
        }
        presences.insert(place.id, presence);
    }

    let mut lost_counts: FxHashMap<PlaceId, u64> = FxHashMap::default();
    places::each_cleared(archive, |cleared| {
        let mut losers = Vec::new();
        for mark in places::current_marks(cleared) {
            match presences.get(&mark.place) {
                Some(Presence::There(_, files)) if !files.is_lost(mark.segment.number) => return,
                Some(Presence::Unknown) => return,
                Some(_) => losers.push(mark.place),
                // The place has been forgotten.
                None => {}
            }
        }
        for id in losers {
            *lost_counts.entry(id).or_default() += 1;
        }
    })?;
    for place in &known {
        if let Some(&count) = lost_counts.get(&place.id) {
            flaws.push(Flaw::new(Loss::ClearedCifs(count), place));
        }
    }
    Ok(flaws)
}

impl Archive<'_> {
    /// What the places that are folders, and at hand, are known to have lost.
    pub(crate) fn inspect_places(self) -> Result<Vec<Flaw>> {
        match find_flaws(self) {
            // The status has met the same damage in the volume, and tells of it.
            Err(error) if error.is_unreadable() => Ok(Vec::new()),
            outcome => outcome,
        }
    }
}
