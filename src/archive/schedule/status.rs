//! Each place with its last success, its failures since then, and its schedule.

use std::ffi::OsStr;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::Schedules;
use crate::archive::tables::FAILURE;
use crate::archive::{Archive, loader, visits};
use crate::engine::Reader;
use crate::engine::paths::os_str;
use crate::format::{Chore, KeptBackups, ScheduleRecord};
use crate::{Result, Timestamp};

/// Whether a schedule is being followed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ScheduleState {
    /// The mount makes the backups.
    Active,
    /// The volume is not mounted, or takes no changes.
    NotMountedWritable,
    /// The user who mounted the volume has not set this schedule on this image.
    Unapproved,
}

/// The backups that a mount makes to one location by itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScheduleStatus {
    /// The time from one backup to the next.
    pub every_seconds: u64,
    /// What the prune after each backup keeps.
    pub keep: KeptBackups,
    /// Whether it is being followed.
    pub state: ScheduleState,
}

/// What has failed at a location since its last backup.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlaceFailure {
    /// What failed last.
    pub chore: Chore,
    /// When it did.
    pub time: Timestamp,
    /// When the failures began.
    pub since: Timestamp,
    /// Why it failed.
    pub reason: String,
}

/// A place, or a location at which the volume knows no place yet.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlaceStatus {
    /// The place's name.
    pub name: Option<String>,
    /// The folder or the address at which it was last seen.
    pub location: String,
    /// The moment of the last backup that this volume made there.
    pub last_backup: Option<Timestamp>,
    /// That of its last dump of stored CIFs.
    pub last_dump: Option<Timestamp>,
    /// Of the places at one location, only the one that was written last has this.
    pub failure: Option<PlaceFailure>,
    /// The same holds for this.
    pub schedule: Option<ScheduleStatus>,
    /// When an expunge of the place began that is still running, or that must be run again.
    #[serde(default)]
    pub unfinished_expunge: Option<Timestamp>,
    /// Whether the volume has a key that does not open the place until its next backup or dump.
    #[serde(default)]
    pub has_old_keys: bool,
    /// The bytes of a location that is not UTF-8.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub location_bytes: Option<Vec<u8>>,
}

impl PlaceStatus {
    fn located(location: &[u8]) -> Self {
        Self {
            location: String::from_utf8_lossy(location).into_owned(),
            location_bytes: str::from_utf8(location).is_err().then(|| location.to_vec()),
            ..Self::default()
        }
    }

    /// The location as a command takes it.
    pub(crate) fn exact_location(&self) -> &OsStr {
        let bytes = self.location_bytes.as_deref();
        os_str(bytes.unwrap_or(self.location.as_bytes()))
    }
}

/// The place that was written last at a location. A location without any gets a line of its own.
fn at<'a>(places: &'a mut Vec<PlaceStatus>, location: &[u8]) -> &'a mut PlaceStatus {
    let is_there = |place: &PlaceStatus| place.exact_location() == os_str(location);
    let found = places.iter().rposition(is_there);
    let position = found.unwrap_or(places.len());
    if found.is_none() {
        places.push(PlaceStatus::located(location));
    }
    &mut places[position]
}

/// The places with their successes and failures, in the order in which they were written.
fn outcomes(tx: &Reader<'_>) -> Result<Vec<PlaceStatus>> {
    let mut places = Vec::new();
    let mut expunge_keys = Vec::new();
    let all = visits::known_places(tx)?;
    for (position, known) in all.iter().enumerate() {
        // A folder that was emptied has a new place, and nothing is left there for a key to open.
        let mut later = all[position + 1..].iter();
        let is_replaced = known.folder.is_some() && later.any(|new| new.folder == known.folder);

        expunge_keys.push(visits::expunge_keys(Some(known.id), &known.location)[0]);
        places.push(PlaceStatus {
            name: Some(known.name.clone()),
            last_backup: known.last_backup,
            last_dump: known.last_dump,
            has_old_keys: !is_replaced && visits::has_old_keys(tx, known.id)?,
            ..PlaceStatus::located(&known.location)
        });
    }
    // Release 1 and a reconstruction record only the location.
    if places.is_empty() {
        for location in loader::recorded_locations(tx)? {
            at(&mut places, &location);
        }
    }

    let mut failures = Vec::new();
    FAILURE.scan(tx, |key, failure| failures.push((key.major, failure)))?;
    for (key, failure) in failures {
        if failure.chore == Chore::Expunge {
            let place = match expunge_keys.iter().position(|&own| own == key) {
                Some(position) => &mut places[position],
                None => at(&mut places, &failure.location),
            };
            place.unfinished_expunge = Some(failure.first);
            continue;
        }
        at(&mut places, &failure.location).failure = Some(PlaceFailure {
            chore: failure.chore,
            time: failure.last,
            since: failure.first,
            reason: visits::reason(tx, &failure)?,
        });
    }
    Ok(places)
}

impl Archive<'_> {
    fn state_of(self, image: Option<&Path>, schedule: &ScheduleRecord) -> Result<ScheduleState> {
        let is_writable = self.read(|tx| Ok(tx.is_writable()))?;
        Ok(match image {
            Some(image) if self.approval(image, schedule)?.is_none() => ScheduleState::Unapproved,
            Some(_) if is_writable => ScheduleState::Active,
            _ => ScheduleState::NotMountedWritable,
        })
    }

    /// The places with what has come of the backups to each, by location and name. It reaches none.
    pub fn place_statuses(self) -> Result<Vec<PlaceStatus>> {
        let mut places = self.read(outcomes)?;

        let image = self.volume.extension::<Schedules>().image.lock().clone();
        for (_, schedule) in self.read(super::all)? {
            at(&mut places, &schedule.location).schedule = Some(ScheduleStatus {
                every_seconds: schedule.every_seconds,
                keep: schedule.keep,
                state: self.state_of(image.as_deref(), &schedule)?,
            });
        }

        places.sort_by(|a, b| (&a.location, &a.name).cmp(&(&b.location, &b.name)));
        Ok(places)
    }
}
