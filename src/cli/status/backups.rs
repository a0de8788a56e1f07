//! Judges the backups: those that fail, and those that are too old.
//!
//! A volume that was never backed up has no problem, unless a schedule or a flag asks for a backup.

use super::facts::Facts;
use super::limits::MaxAge;
use super::problems::in_brackets;
use super::verdict::{Kind, Problem};
use crate::archive::inspection::{Flaw, Loss};
use crate::cli::output::escape;
use crate::cli::quoting::quote;
use crate::counts::count;
use crate::{Chore, PlaceStatus, ScheduleState, Timestamp};

const HOUR_SECONDS: u64 = 60 * 60;
const DAY_SECONDS: u64 = 24 * HOUR_SECONDS;
/// The limit without a schedule. A weekly backup from cron stays under it.
const DEFAULT_MAX_AGE_SECONDS: u64 = 8 * DAY_SECONDS;

fn describe_span(seconds: u64) -> String {
    for (unit_seconds, unit) in [(DAY_SECONDS, "day"), (HOUR_SECONDS, "hour"), (60, "minute")] {
        if seconds >= 2 * unit_seconds {
            return count(seconds / unit_seconds, unit);
        }
    }
    count(seconds, "second")
}

/// How long ago something was. It is `None` for a time that is too far ahead to be believed.
fn age_seconds(time: Timestamp, now: Timestamp) -> Option<u64> {
    let seconds = now.seconds.saturating_sub(time.seconds);
    (seconds > -(HOUR_SECONDS as i64)).then_some(seconds.max(0).unsigned_abs())
}

/// The age at which a scheduled backup is stale. It leaves time for the backup that is due to run.
fn allowance_seconds(every_seconds: u64) -> u64 {
    every_seconds.saturating_add(every_seconds.clamp(HOUR_SECONDS, DAY_SECONDS))
}

/// Says how a backup is stale, if it is. `to` names its place, with a leading space.
fn staleness(
    last: Option<Timestamp>,
    to: &str,
    max_seconds: u64,
    now: Timestamp,
) -> Option<String> {
    let Some(last) = last else {
        return Some(format!("no backup{to} is recorded"));
    };
    match age_seconds(last, now) {
        None => Some(format!(
            "the newest backup{to} is dated in the future, so a clock is wrong"
        )),
        Some(age) if age > max_seconds => Some(format!(
            "the newest backup{to} is {} old",
            describe_span(age)
        )),
        Some(_) => None,
    }
}

/// What the line on health says of the backups if they have no problem.
pub fn remark(facts: &Facts) -> String {
    let Some(last) = facts.last_backup() else {
        return "no backup is recorded".into();
    };
    let age = age_seconds(last, facts.now).unwrap_or(0);
    format!("backed up {} ago", describe_span(age))
}

/// A place as a command names it.
fn argument(place: &PlaceStatus) -> String {
    quote(place.exact_location())
}

/// A problem that a backup to `place` mends. The location of a hidden place is empty.
fn backup_needed(facts: &Facts, place: Option<&PlaceStatus>, message: String) -> Problem {
    let target = facts.target();
    match place {
        Some(place) if place.location.is_empty() => ask_owner(facts, Kind::Backup, message),
        Some(place) => {
            let command = format!("varvefs backup {target} {}", argument(place));
            Problem::new(Kind::Backup, message, "Run", command)
        }
        None => {
            let command = format!("varvefs backup {target} DUMPS");
            Problem::new(
                Kind::Backup,
                message,
                "Choose a folder or an address as DUMPS, and run",
                command,
            )
        }
    }
}

/// A problem for a caller who may not do what mends it.
pub fn ask_owner(facts: &Facts, kind: Kind, message: String) -> Problem {
    let lead = "Ask root or the volume's owner to run";
    let command = format!("varvefs status {}", facts.target());
    Problem::new(kind, message, lead, command)
}

/// Names a place after a word such as "to", or gives nothing for a hidden one.
fn naming(word: &str, place: &PlaceStatus) -> String {
    if place.location.is_empty() {
        return String::new();
    }
    format!(" {word} {}", escape(&place.location))
}

fn unapproved(facts: &Facts, place: &PlaceStatus) -> Option<Problem> {
    if place.schedule.as_ref()?.state != ScheduleState::Unapproved {
        return None;
    }
    let to = naming("to", place);
    let message = format!("the scheduled backups{to} are not approved, so none is made");
    if place.location.is_empty() {
        return Some(ask_owner(facts, Kind::Backup, message));
    }

    let command = format!(
        "varvefs backups auto {} {}",
        facts.target(),
        argument(place)
    );
    let lead = format!(
        "If the backups are elsewhere now, end the schedule with {command} --off. If you trust that place, run"
    );
    Some(Problem::new(Kind::Backup, message, &lead, command))
}

fn failing(facts: &Facts, place: &PlaceStatus) -> Option<Problem> {
    let failure = place.failure.as_ref()?;
    // Only a backup to that location ends a failure, and a retired place never gets one.
    let is_retired = place.schedule.is_none()
        && facts.last_backup() > Some(failure.time)
        && age_seconds(failure.time, facts.now) > Some(DEFAULT_MAX_AGE_SECONDS);
    if is_retired {
        return None;
    }

    let chore = match failure.chore {
        Chore::Backup => format!("backup{}", naming("to", place)),
        Chore::Prune => format!("prune{}", naming("of", place)),
        Chore::Expunge => format!("expunge{}", naming("in", place)),
    };
    let message = format!(
        "the latest {chore} has failed{}",
        in_brackets(&failure.reason)
    );
    let mut problem = backup_needed(facts, Some(place), message);

    if place.schedule.is_some() && !place.location.is_empty() {
        problem.advice = format!(
            "If the backups are elsewhere now, end the schedule with varvefs backups auto {} {} --off. {}",
            facts.target(),
            argument(place),
            problem.advice
        );
    }
    Some(problem)
}

fn old_keys(facts: &Facts, place: &PlaceStatus) -> Option<Problem> {
    if !place.has_old_keys {
        return None;
    }
    let message = format!(
        "the backups{} still need the old keys, so keep those until that place has had a new backup",
        naming("in", place)
    );
    Some(backup_needed(facts, Some(place), message))
}

/// The problem of a place that has lost something.
fn loss(facts: &Facts, flaw: &Flaw) -> Problem {
    let mut place = String::new();
    if !flaw.location.is_empty() {
        place = format!(" in {}", escape(&flaw.location));
    }
    let target = facts.target();

    let state = match flaw.loss {
        Loss::BackupGone => "is gone",
        Loss::BackupDamaged => "is damaged or incomplete",
        Loss::ClearedCifs(lost) => {
            let cifs = count(lost, "cleared CIF");
            let message = format!("the only dump of {cifs}{place} is gone");
            let lead = "Put the dump back. If it is lost for good, run";
            let name = quote(&flaw.name);
            let command = format!("varvefs places {target} --forget {name} --force");
            return Problem::new(Kind::Damage, message, lead, command);
        }
    };
    let message = format!("the latest backup{place} {state}");
    let command = format!("varvefs backup --full {target} {}", quote(&flaw.location));
    Problem::new(Kind::Backup, message, "Run", command)
}

fn losses(facts: &Facts) -> Vec<Problem> {
    let Some(flaws) = &facts.flaws else {
        let message = "a folder with backups has not answered in time";
        let lead = "Check the disks of the places that are listed by";
        let command = format!("varvefs places {}", facts.target());
        return vec![Problem::new(Kind::Unknown, message, lead, command)];
    };
    flaws.iter().map(|flaw| loss(facts, flaw)).collect()
}

fn overdue(facts: &Facts, place: &PlaceStatus, max_age: Option<MaxAge>) -> Option<Problem> {
    let every_seconds = place.schedule.as_ref()?.every_seconds;
    // The flag judges the newest backup of all, so it does not hurry a schedule that is rarer.
    let max_seconds = match max_age {
        Some(MaxAge::Unlimited) => return None,
        Some(MaxAge::Seconds(seconds)) => seconds.max(allowance_seconds(every_seconds)),
        None => allowance_seconds(every_seconds),
    };
    let message = staleness(
        place.last_backup,
        &naming("to", place),
        max_seconds,
        facts.now,
    )?;
    Some(backup_needed(facts, Some(place), message))
}

fn unfinished_expunge(facts: &Facts, place: &PlaceStatus) -> Option<Problem> {
    place.unfinished_expunge?;
    let message = format!(
        "an expunge from the backups{} has not finished",
        naming("in", place)
    );
    let lead = "Run that expunge again, unless it is listed by";
    let command = format!("varvefs jobs {}", facts.target());
    Some(Problem::new(Kind::Backup, message, lead, command))
}

/// Judges the newest backup in any place.
fn stale(facts: &Facts, max_age: Option<MaxAge>) -> Option<Problem> {
    // A place without any time was backed up to by varvefs 1.0, or by a reconstructed volume's original.
    let has_backups =
        |place: &&PlaceStatus| place.last_backup.is_some() || place.last_dump.is_none();
    let newest = facts
        .places()
        .filter(has_backups)
        .max_by_key(|place| place.last_backup);

    let is_scheduled = facts.places().any(|place| place.schedule.is_some());
    let max_seconds = match max_age {
        Some(MaxAge::Seconds(seconds)) => seconds,
        None if newest.is_some() && !is_scheduled => DEFAULT_MAX_AGE_SECONDS,
        Some(MaxAge::Unlimited) | None => return None,
    };
    let message = staleness(facts.last_backup(), "", max_seconds, facts.now)?;
    Some(backup_needed(facts, newest, message))
}

pub fn problems(facts: &Facts, max_age: Option<MaxAge>) -> Vec<Problem> {
    let mut problems = Vec::new();
    for place in facts.places() {
        let cause = unapproved(facts, place)
            .or_else(|| failing(facts, place))
            .or_else(|| overdue(facts, place, max_age));
        problems.extend(cause);
    }
    if problems.is_empty() {
        problems.extend(stale(facts, max_age));
    }

    for place in facts.places() {
        problems.extend(unfinished_expunge(facts, place));
        problems.extend(old_keys(facts, place));
    }

    // A full backup mends the other problems of its place too, so its advice comes first.
    problems.splice(..0, losses(facts));
    problems
}
