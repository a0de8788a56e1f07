//! What has come of the volume's backups and dumps: the last success at each place, and the failures
//! at each location since then. It is kept in the catalog, so a rollback does not take it back.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::backup::known_backups;
use super::dumps::Dumps;
use super::stored::copies;
use super::tables::{FAILURE, PLACE_KEYS, SCHEDULE, VISIT};
use crate::engine::{Reader, Tier};
use crate::format::{Checksum, Chore, Disk, FailureRecord, PlaceId, PlaceLabel, Timestamp, Visit};
use crate::{Error, Result, Volume};

/// The key of the records that belong to a location.
pub(super) fn location_key(location: &[u8]) -> u64 {
    Checksum::of(location).0
}

/// All that the volume knows of one place.
pub(super) struct Known {
    pub id: PlaceId,
    pub name: String,
    pub location: Vec<u8>,
    /// The inode number and birth time of its folder.
    pub folder: Option<(u64, Timestamp)>,
    /// The filesystem that it lay on at that location.
    pub disk: Option<Disk>,
    pub last_backup: Option<Timestamp>,
    pub last_dump: Option<Timestamp>,
}

/// The places that the volume knows, with the one that it wrote to last at the end.
pub(super) fn known_places(tx: &Reader<'_>) -> Result<Vec<Known>> {
    let mut places = BTreeMap::new();
    for record in copies::places(tx)? {
        let place = Known {
            id: record.id,
            name: record.name,
            location: record.location.into_vec(),
            folder: record.folder,
            disk: None,
            last_backup: None,
            last_dump: None,
        };
        places.insert(record.id, place);
    }

    VISIT.scan(tx, |key, visit| {
        let id = PlaceId(key.major);
        let place = places.entry(id).or_insert_with(|| Known {
            id,
            name: visit.name,
            location: visit.location.to_vec(),
            folder: None,
            disk: None,
            last_backup: None,
            last_dump: None,
        });
        place.last_backup = visit.last_backup;
        place.last_dump = visit.last_dump;
        if place.location == *visit.location {
            place.disk = visit.disk;
        }
    })?;

    let mut places = Vec::from_iter(places.into_values());
    places.sort_by_key(|place| place.last_backup.max(place.last_dump));
    Ok(places)
}

/// The id and the location of each place that the volume knows.
pub(crate) fn known_locations(tx: &Reader<'_>) -> Result<Vec<(PlaceId, Vec<u8>)>> {
    let places = known_places(tx)?.into_iter();
    Ok(places.map(|place| (place.id, place.location)).collect())
}

/// The time of the last backup to a location, whichever place was there.
pub(super) fn last_backup_at(tx: &Reader<'_>, location: &[u8]) -> Result<Option<Timestamp>> {
    let mut last = None;
    VISIT.scan(tx, |_, visit| {
        if *visit.location == location {
            last = last.max(visit.last_backup);
        }
    })?;
    Ok(last)
}

/// Whether the volume has a key that it lacked when it last wrote to a place.
pub(super) fn has_old_keys(tx: &Reader<'_>, place: PlaceId) -> Result<bool> {
    let (Some(ring), Some(theirs)) = (&tx.superblock().wrapped_key, PLACE_KEYS.get(tx, place.0)?)
    else {
        return Ok(false);
    };
    Ok(ring.fingerprints().iter().any(|key| !theirs.contains(key)))
}

/// A segment that has been written, with the moment that it is of.
#[derive(Debug, Clone, Copy)]
pub(super) enum Written {
    Backup(Timestamp),
    Dump(Timestamp),
}

/// Records that a segment is whole. It counts from the next checkpoint.
pub(super) fn note_success(
    volume: &Volume,
    dumps: &Dumps,
    label: &PlaceLabel,
    written: Written,
) -> Result<()> {
    let location = dumps.location().as_bytes();
    let disk = dumps.disk();

    volume.transact(|tx| {
        let earlier = VISIT.get(tx, label.id.0)?;
        let mut visit = Visit {
            name: label.name.clone(),
            location: location.to_vec().into(),
            disk,
            last_backup: earlier.as_ref().and_then(|earlier| earlier.last_backup),
            last_dump: earlier.and_then(|earlier| earlier.last_dump),
        };
        let key = location_key(location);
        let mut ends_failures = false;
        match written {
            Written::Backup(time) => {
                visit.last_backup = Some(time);
                ends_failures = FAILURE.get(tx, key)?.is_some();
            }
            Written::Dump(time) => visit.last_dump = Some(time),
        }

        let keys = tx.superblock().wrapped_key.as_ref();
        let fingerprints = keys.map(|keys| keys.fingerprints());

        let tx = tx.reserve(Tier::Rescue, 0)?;
        tx.or_stop(|tx| {
            if let Some(fingerprints) = &fingerprints {
                PLACE_KEYS.put(tx, label.id.0, fingerprints)?;
            }
            if ends_failures {
                FAILURE.delete(tx, key)?;
            }
            VISIT.put(tx, label.id.0, &visit)
        })
    })
}

/// The keys for an unfinished expunge: that of the place if it has an id, and that of its location.
/// It is kept with the failures, but no backup ends it.
pub(super) fn expunge_keys(place: Option<PlaceId>, location: &[u8]) -> Vec<u64> {
    let mut keys = Vec::from_iter(place.map(|id| Checksum::seeded(1, &id.0.to_le_bytes()).0));
    keys.push(Checksum::seeded(2, location).0);
    keys
}

fn expunge_keys_of(dumps: &Dumps) -> Result<Vec<u64>> {
    let place = dumps.label()?.map(|label| label.id);
    Ok(expunge_keys(place, dumps.location().as_bytes()))
}

/// Records durably that an expunge has begun in a place, so that the status need not look there.
pub(crate) fn note_expunge_begun(volume: &Volume, dumps: &Dumps) -> Result<()> {
    let key = expunge_keys_of(dumps)?[0];
    volume.transact(|tx| {
        if !tx.is_writable() || FAILURE.get(tx, key)?.is_some() {
            return Ok(());
        }
        let now = tx.now();
        let record = FailureRecord {
            location: dumps.location().as_bytes().to_vec().into(),
            chore: Chore::Expunge,
            first: now,
            last: now,
            errno: libc::EINPROGRESS,
        };
        FAILURE.put_durably(tx.reserve(Tier::Rescue, 0)?, key, &record)
    })
}

/// Records durably that no expunge has work left in a place.
pub(crate) fn note_expunges_ended(volume: &Volume, dumps: &Dumps) -> Result<()> {
    let keys = expunge_keys_of(dumps)?;
    volume.transact(|tx| {
        for key in keys {
            if tx.is_writable() && FAILURE.get(tx, key)?.is_some() {
                FAILURE.delete_durably(tx.reserve(Tier::Rescue, 0)?, key)?;
            }
        }
        Ok(())
    })
}

/// The message of the last failure at each location, by the location's key. With each is the newest
/// backup that the volume knew then.
#[derive(Default)]
pub(crate) struct Messages(Mutex<FxHashMap<u64, (Option<u64>, String)>>);

/// Records a failure at a location that has a schedule or a known place. Any other may be a typo.
/// Returns the error to report.
pub(super) fn note_failure(volume: &Volume, location: &[u8], chore: Chore, error: Error) -> Error {
    // A wait for the network that is cancelled ends as an error of the place.
    if matches!(error, Error::Cancelled) || volume.check_cancelled().is_err() {
        return Error::Cancelled;
    }

    let key = location_key(location);
    let noted = volume.transact(|tx| {
        let is_known = |place: &Known| place.location == location;
        if SCHEDULE.get(tx, key)?.is_none() && !known_places(tx)?.iter().any(is_known) {
            return Ok(());
        }
        let newest = known_backups(tx)?.first().copied();
        let messages = tx.extension::<Messages>();
        messages.0.lock().insert(key, (newest, error.to_string()));

        let now = tx.now();
        let record = FailureRecord {
            location: location.to_vec().into(),
            chore,
            first: FAILURE.get(tx, key)?.map_or(now, |earlier| earlier.first),
            last: now,
            errno: error.errno(),
        };
        FAILURE.put_durably(tx.reserve(Tier::Rescue, 0)?, key, &record)
    });

    if let Err(error) = noted {
        log::debug!("cannot record a failed backup: {error}");
    }
    error
}

/// Says why a failure happened: in full while this process remembers, and otherwise by its errno.
pub(super) fn reason(tx: &Reader<'_>, failure: &FailureRecord) -> Result<String> {
    // A message can name a file. An expunge empties the list of backups, and so ends its showing.
    let known = known_backups(tx)?;
    let messages = tx.extension::<Messages>().0.lock();
    if let Some((newest, message)) = messages.get(&location_key(&failure.location))
        && newest.is_none_or(|nonce| known.contains(&nonce))
    {
        return Ok(message.clone());
    }

    Ok(match failure.errno {
        libc::ENOMEDIUM => "the place was not there, as when its disk is not mounted".into(),
        errno => std::io::Error::from_raw_os_error(errno).to_string(),
    })
}
