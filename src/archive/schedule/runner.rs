//! The thread of a mount that makes the scheduled backups, one at a time and each as a job.
//!
//! What is due follows from the time of the last backup, which the volume records. So a mount
//! catches up at once, with one backup however many were missed.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::Schedules;
use crate::archive::dumps::{Dumps, Patience, Variables};
use crate::archive::visits;
use crate::engine::paths::os_str;
use crate::format::{Chore, KeptBackups, ScheduleRecord, Timestamp};
use crate::threads::{Background, Running};
use crate::{Error, JobId, KeepRules, Result, Volume};

/// The clock is read at least this often, since no timer runs while the machine is suspended.
const MAX_SLEEP: Duration = Duration::from_secs(60);
/// The pause after a failure starts at this, and doubles up to the limit.
const FIRST_RETRY: Duration = Duration::from_secs(10);
const MAX_RETRY: Duration = Duration::from_secs(15 * 60);
/// The pause after a user has cancelled a scheduled job.
const AFTER_CANCELLING: Duration = Duration::from_secs(60 * 60);
/// A failure that goes on is logged again after this long.
const LOG_INTERVAL: Duration = Duration::from_secs(24 * 60 * 60);

/// How long it is until the next backup is due.
fn time_until_due(last: Option<Timestamp>, every_seconds: u64, now: Timestamp) -> Duration {
    let Some(last) = last else {
        return Duration::ZERO;
    };
    // A backup from the future means that the clock was wrong, and must not hold up the next.
    let Ok(age_seconds) = u64::try_from(now.seconds.saturating_sub(last.seconds)) else {
        return Duration::ZERO;
    };
    Duration::from_secs(every_seconds.saturating_sub(age_seconds))
}

/// What the thread is doing, for whoever ends it.
enum Activity {
    Idle,
    Job(JobId),
    Ending,
}

/// Follows the schedules of a mounted volume. Dropping this cancels its job, and ends it.
pub(crate) struct Scheduler {
    volume: Volume,
    activity: Arc<Mutex<Activity>>,
    _thread: Background,
}

impl Scheduler {
    /// Starts the thread. `image` is the absolute path that the volume was opened by, and
    /// `mount_point` that of its mount.
    pub fn start(volume: &Volume, image: &Path, mount_point: &Path) -> Result<Self> {
        *volume.extension::<Schedules>().image.lock() = Some(image.to_owned());

        let activity = Arc::new(Mutex::new(Activity::Idle));
        let mut runner = Runner {
            volume: volume.clone(),
            image: image.to_owned(),
            mount_point: mount_point.to_owned(),
            activity: activity.clone(),
            setbacks: FxHashMap::default(),
            pruned_after: FxHashMap::default(),
        };
        Ok(Self {
            volume: volume.clone(),
            activity,
            _thread: Background::new().with("scheduler", move |running| runner.run(running))?,
        })
    }
}

impl Drop for Scheduler {
    fn drop(&mut self) {
        let activity = std::mem::replace(&mut *self.activity.lock(), Activity::Ending);
        if let Activity::Job(id) = activity {
            // It fails for a job that has just ended, or that must run to its end.
            let _ = self.volume.cancel_job(id);
        }
    }
}

/// What has gone wrong with one schedule since it last succeeded.
#[derive(Default)]
struct Setback {
    not_before: Option<Instant>,
    pause: Duration,
    /// The errno that was last logged, and when.
    logged: Option<(i32, Instant)>,
}

impl Setback {
    /// Whether a failure is news for the log. If so, it counts as logged.
    fn is_news(&mut self, errno: i32) -> bool {
        let is_repeated = self
            .logged
            .is_some_and(|(logged, time)| logged == errno && time.elapsed() < LOG_INTERVAL);
        if !is_repeated {
            self.logged = Some((errno, Instant::now()));
        }
        !is_repeated
    }
}

struct Runner {
    volume: Volume,
    image: PathBuf,
    mount_point: PathBuf,
    activity: Arc<Mutex<Activity>>,
    /// By the key of the schedule.
    setbacks: FxHashMap<u64, Setback>,
    /// The time of the last backup that a prune has followed, by the key of the schedule.
    pruned_after: FxHashMap<u64, Option<Timestamp>>,
}

impl Runner {
    fn run(&mut self, running: &Running) {
        let bell = self.volume.extension::<Schedules>().bell.1.clone();
        loop {
            let pause = match self.follow_all() {
                Ok(pause) => pause,
                Err(Error::Stopped) => return,
                Err(error) => {
                    log::error!("cannot read the schedule of backups: {error}");
                    LOG_INTERVAL
                }
            };

            crossbeam_channel::select! {
                recv(running.ended()) -> _ => return,
                // Whoever sets a schedule may have mended what made it fail.
                recv(bell) -> _ => self.setbacks.clear(),
                default(pause) => {}
            }
        }
    }

    /// Makes the backups that are due. Returns how long to sleep.
    fn follow_all(&mut self) -> Result<Duration> {
        let mut pause = MAX_SLEEP;
        for (key, schedule) in self.volume.read_with(super::all)? {
            pause = pause.min(self.follow(key, &schedule)?);
        }
        Ok(pause)
    }

    /// Makes the backup of one schedule if it is due. Returns when to look at it again.
    fn follow(&mut self, key: u64, schedule: &ScheduleRecord) -> Result<Duration> {
        let location = os_str(&schedule.location);
        if !self.is_in_force(key, schedule)? {
            return Ok(MAX_SLEEP);
        }
        let Some(variables) = self.volume.archive().approval(&self.image, schedule)? else {
            if self.setbacks.entry(key).or_default().is_news(libc::EPERM) {
                log::warn!(
                    "no backups are made to {location:?}, since you have not approved that schedule for this \
                     image; to approve it, run varvefs backups auto DIR DUMPS"
                );
            }
            return Ok(MAX_SLEEP);
        };

        let last = self
            .volume
            .read_with(|tx| visits::last_backup_at(tx, &schedule.location))?;
        let mut wait = time_until_due(last, schedule.every_seconds, SystemTime::now().into());
        if let Some(time) = self.setbacks.get(&key).and_then(|known| known.not_before) {
            wait = wait.max(time.saturating_duration_since(Instant::now()));
        }
        if !wait.is_zero() {
            let is_unpruned = last.is_some() && self.pruned_after.get(&key) != Some(&last);
            if is_unpruned && !self.setbacks.contains_key(&key) {
                match self.prune_if_at_hand(key, schedule, &variables) {
                    Ok(()) | Err(Error::Cancelled) => {}
                    Err(Error::Stopped) => return Err(Error::Stopped),
                    Err(_) => log::error!(
                        "the scheduled prune of {location:?} has failed; varvefs status gives the cause"
                    ),
                }
            }
            return Ok(wait);
        }

        match self.back_up_and_prune(key, schedule, &variables) {
            Ok(()) => {
                if self.setbacks.remove(&key).is_some() {
                    log::info!("the scheduled backups to {location:?} work again");
                }
            }
            Err(Error::Stopped) => return Err(Error::Stopped),
            Err(error) => self.put_off(key, schedule, &error),
        }
        Ok(Duration::ZERO)
    }

    /// Whether the volume can be backed up, and the schedule has not been changed or ended.
    fn is_in_force(&self, key: u64, schedule: &ScheduleRecord) -> Result<bool> {
        self.volume.read_with(|tx| {
            let present = super::SCHEDULE.get(tx, key)?;
            Ok(tx.is_writable() && present.as_ref() == Some(schedule))
        })
    }

    fn put_off(&mut self, key: u64, schedule: &ScheduleRecord, error: &Error) {
        let setback = self.setbacks.entry(key).or_default();
        if matches!(error, Error::Cancelled) {
            setback.pause = AFTER_CANCELLING;
        } else {
            setback.pause = (2 * setback.pause).clamp(FIRST_RETRY, MAX_RETRY);
            if setback.is_news(error.errno()) {
                let location = os_str(&schedule.location);
                // An error about damage names the file, which an encrypted volume keeps from the log.
                let is_plain = self
                    .volume
                    .read_with(|tx| Ok(tx.superblock().wrapped_key.is_none()));
                let may_log = error.errno() != libc::EIO || is_plain.unwrap_or(false);
                let cause = if may_log {
                    error.to_string()
                } else {
                    "varvefs status gives the cause".to_owned()
                };
                log::error!(
                    "the scheduled backup to {location:?} has failed, and will be tried again: {cause}"
                );
            }
        }

        let every = Duration::from_secs(schedule.every_seconds);
        setback.not_before = Some(Instant::now() + setback.pause.min(every));
    }

    fn open(&self, location: &OsStr, variables: &Variables) -> Result<Dumps> {
        // The schedule may have been set while the volume was mounted elsewhere, or not at all.
        if Path::new(location).starts_with(&self.mount_point) {
            return Err(Error::invalid(
                "dumps on the volume itself would be lost with it; choose a folder elsewhere",
            ));
        }
        Dumps::open_with(location, variables)
    }

    /// Prunes after a backup that the schedule did not make. Such a backup puts off the next
    /// scheduled one, perhaps for ever. A place that is away is no failure here.
    fn prune_if_at_hand(
        &mut self,
        key: u64,
        schedule: &ScheduleRecord,
        variables: &Variables,
    ) -> Result<()> {
        if schedule.keep == KeptBackups::default() {
            return Ok(());
        }
        if let Ok(dumps) = self.open(os_str(&schedule.location), variables) {
            let known = self.volume.read_with(visits::known_places)?;
            if let Ok(Some(label)) = dumps.label()
                && known.iter().any(|place| place.id == label.id)
            {
                return self.prune(key, schedule, &dumps);
            }
            // A folder is cheap to look for again, and an address is not.
            if dumps.is_folder() {
                return Ok(());
            }
        }
        self.note_pruned(key, schedule)
    }

    fn note_pruned(&mut self, key: u64, schedule: &ScheduleRecord) -> Result<()> {
        let last = self
            .volume
            .read_with(|tx| visits::last_backup_at(tx, &schedule.location))?;
        self.pruned_after.insert(key, last);
        Ok(())
    }

    fn back_up_and_prune(
        &mut self,
        key: u64,
        schedule: &ScheduleRecord,
        variables: &Variables,
    ) -> Result<()> {
        let location = &schedule.location;
        let dumps = self
            .open(os_str(location), variables)
            .map_err(|error| visits::note_failure(&self.volume, location, Chore::Backup, error))?;

        // A backup records its own failure.
        self.as_job("scheduled backup", |job| {
            job.archive().backup(&dumps, false)?;
            Ok(())
        })?;

        if schedule.keep == KeptBackups::default() || !self.is_in_force(key, schedule)? {
            return Ok(());
        }
        self.prune(key, schedule, &dumps)
    }

    /// A prune that fails is tried again after the next backup.
    fn prune(&mut self, key: u64, schedule: &ScheduleRecord, dumps: &Dumps) -> Result<()> {
        self.note_pruned(key, schedule)?;
        let location = &schedule.location;
        self.as_job("scheduled prune", |job| {
            prune(job, dumps, schedule.keep)
                .map_err(|error| visits::note_failure(job, location, Chore::Prune, error))
        })
    }

    fn as_job(&self, name: &'static str, work: impl FnOnce(&Volume) -> Result<()>) -> Result<()> {
        let job = {
            let mut activity = self.activity.lock();
            if matches!(*activity, Activity::Ending) {
                return Err(Error::Stopped);
            }
            let job = self.volume.start_job(name);
            *activity = Activity::Job(job.id());
            job
        };
        work(&job)
    }
}

fn prune(job: &Volume, dumps: &Dumps, keep: KeptBackups) -> Result<()> {
    let rules = KeepRules {
        last: keep.last,
        hourly: keep.hourly,
        daily: keep.daily,
        weekly: keep.weekly,
        monthly: keep.monthly,
        yearly: keep.yearly,
    };
    let watched = job.clone();
    let patience = Patience::of_job(move || watched.check_cancelled().is_err());

    let dumps = dumps.clone().with_patience(patience);
    job.archive().prune(&dumps, &rules.into())?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backup_is_due_after_its_interval_and_after_one_from_the_future() {
        let at = |seconds| Timestamp {
            seconds,
            nanoseconds: 0,
        };
        let wait = |last: Option<i64>| time_until_due(last.map(at), 100, at(1000)).as_secs();

        let lasts = [None, Some(0), Some(900), Some(901), Some(1000), Some(5000)];
        assert_eq!(lasts.map(wait), [0, 0, 0, 1, 100, 0]);
    }
}
