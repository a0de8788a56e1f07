//! The schedule of backups that a volume keeps: where to, how often, and what to keep.
//!
//! The schedule lies in the image, and the approval to follow it lies with the user. A mount follows
//! a schedule only if its user has set that very schedule on that very image. Neither has a secret.

mod runner;
mod status;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

pub(crate) use self::runner::Scheduler;
pub use self::status::{PlaceFailure, PlaceStatus, ScheduleState, ScheduleStatus};
use super::dumps::approvals::{Subject, quoted};
use super::dumps::{Dumps, Variables, aws_variables, variable};
use super::tables::{FAILURE, SCHEDULE};
use super::visits::location_key;
use super::{Archive, destination};
use crate::engine::paths::os_str;
use crate::engine::{Reader, Tier};
use crate::format::{KeptBackups, ScheduleRecord};
use crate::{Error, Result};

const MAX_SCHEDULES: usize = 16;
const MAX_LOCATION_BYTES: usize = 4096;

/// The variables that are kept with an approval. They say where to find credentials, and are none.
const KEPT_VARIABLES: [&str; 8] = [
    "AWS_CONDITIONAL_PUT",
    "AWS_CONFIG_FILE",
    "AWS_DEFAULT_REGION",
    "AWS_ENDPOINT_URL",
    "AWS_ENDPOINT_URL_S3",
    "AWS_PROFILE",
    "AWS_REGION",
    "AWS_SHARED_CREDENTIALS_FILE",
];

/// What an open volume keeps in memory to follow its schedules.
pub(crate) struct Schedules {
    /// The image, once a mount has begun to follow them.
    image: Mutex<Option<PathBuf>>,
    /// The variables of the command that set each schedule during this mount, by its key.
    variables: Mutex<FxHashMap<u64, Variables>>,
    /// Rung when a schedule has been set.
    bell: (Sender<()>, Receiver<()>),
}

impl Default for Schedules {
    fn default() -> Self {
        Self {
            image: Mutex::default(),
            variables: Mutex::default(),
            bell: crossbeam_channel::bounded(1),
        }
    }
}

/// The schedules, each with its key.
fn all(tx: &Reader<'_>) -> Result<Vec<(u64, ScheduleRecord)>> {
    let mut schedules = Vec::new();
    SCHEDULE.scan(tx, |key, schedule| schedules.push((key.major, schedule)))?;
    Ok(schedules)
}

impl Archive<'_> {
    /// What a user must have approved for a mount of `image` to follow a schedule.
    ///
    /// The path is part of it, so that a copy of the image does not back up into its original's
    /// place. A block device has another path each time that it is plugged in.
    fn subject(self, image: &Path, schedule: &ScheduleRecord) -> Result<Subject> {
        let volume = self.volume.read_with(|tx| Ok(tx.superblock().uuid()))?;
        let image = match image.metadata() {
            Ok(found) if found.file_type().is_block_device() => "a block device".to_owned(),
            _ => quoted(image.as_os_str()),
        };
        let KeptBackups {
            last,
            hourly,
            daily,
            weekly,
            monthly,
            yearly,
        } = schedule.keep;

        Ok(Subject(format!(
            "back up {volume} on {image} to {} every {} s, keep {last} {hourly} {daily} {weekly} {monthly} {yearly}",
            quoted(os_str(&schedule.location)),
            schedule.every_seconds
        )))
    }

    /// The variables to follow a schedule with, or `None` if this user has not approved it.
    fn approval(self, image: &Path, schedule: &ScheduleRecord) -> Result<Option<Variables>> {
        let Some(kept) = self.subject(image, schedule)?.approval() else {
            return Ok(None);
        };
        let given = self.volume.extension::<Schedules>().variables.lock();
        if let Some(given) = given.get(&location_key(&schedule.location)) {
            return Ok(Some(given.clone()));
        }

        let mut variables = aws_variables();
        variables.retain(|(name, _)| variable(&kept, name).is_none());
        variables.extend(kept);
        Ok(Some(variables))
    }

    /// Fails if a folder is at hand, and has the segments of another volume.
    pub(crate) fn require_no_other_volume(self, dumps: &Dumps) -> Result<()> {
        let dumps = dumps.read_by(&self.superblock()?);
        if dumps.is_folder() && dumps.is_foreign().unwrap_or(false) {
            return Err(destination::foreign());
        }
        Ok(())
    }

    /// Sets the schedule for a location, durably, and approves it for this user and `image`.
    pub(crate) fn set_schedule(
        self,
        image: &Path,
        schedule: &ScheduleRecord,
        variables: Variables,
    ) -> Result<()> {
        if schedule.every_seconds == 0 {
            return Err(Error::invalid("--every needs at least one second"));
        }
        if schedule.location.len() > MAX_LOCATION_BYTES {
            return Err(Error::NameTooLong);
        }
        let key = location_key(&schedule.location);
        let earlier = self.read(|tx| {
            tx.require_writable()?;
            let earlier = SCHEDULE.get(tx, key)?;
            if earlier.is_none() && all(tx)?.len() >= MAX_SCHEDULES {
                return Err(Error::invalid(format!(
                    "a volume has at most {MAX_SCHEDULES} schedules; end one with --off"
                )));
            }
            Ok(earlier)
        })?;

        // The approval comes first, so that a crash never leaves a schedule that is not followed.
        let mut kept = variables.clone();
        kept.retain(|(name, _)| KEPT_VARIABLES.contains(&name.as_str()));
        self.subject(image, schedule)?
            .approve(kept)
            .map_err(Error::device(
                "note your approval in ~/.local/state/varvefs, or under XDG_STATE_HOME",
            ))?;
        let schedules = self.volume.extension::<Schedules>();
        schedules.variables.lock().insert(key, variables);
        self.volume
            .transact(|tx| SCHEDULE.put_durably(tx.reserve(Tier::Rescue, 0)?, key, schedule))?;

        // A bell that is full has been rung already.
        let _ = schedules.bell.0.try_send(());
        match earlier {
            Some(earlier) if earlier != *schedule => self.withdraw(image, &earlier),
            _ => Ok(()),
        }
    }

    fn withdraw(self, image: &Path, schedule: &ScheduleRecord) -> Result<()> {
        if let Err(error) = self.subject(image, schedule)?.withdraw() {
            log::warn!("cannot remove the approval of an earlier schedule: {error}");
        }
        Ok(())
    }

    /// Ends the schedule for a location, or all of them, durably. The backups stay.
    pub(crate) fn end_schedules(self, image: &Path, location: Option<&OsStr>) -> Result<()> {
        let mut ended = self.read(all)?;
        if let Some(location) = location {
            ended.retain(|(_, schedule)| *schedule.location == location.as_bytes());
            if ended.is_empty() {
                let reason = format!(
                    "there is no schedule for {location:?}; varvefs backups auto DIR lists them"
                );
                return Err(Error::refused(libc::ENOENT, reason));
            }
        }

        for (key, schedule) in ended {
            self.volume.transact(|tx| {
                let tx = tx.reserve(Tier::Rescue, 0)?;
                if FAILURE.get(tx, key)?.is_some() {
                    tx.or_stop(|tx| FAILURE.delete(tx, key))?;
                }
                SCHEDULE.delete_durably(tx, key)
            })?;
            let schedules = self.volume.extension::<Schedules>();
            schedules.variables.lock().remove(&key);
            self.withdraw(image, &schedule)?;
        }
        Ok(())
    }
}
