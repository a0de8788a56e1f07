//! `varvefs backups auto`, and the words for a schedule.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use super::reach;
use crate::archive::dumps::Dumps;
use crate::cli::consent::Consent;
use crate::cli::output::{About, Outcome, Output, escape};
use crate::cli::target::Target;
use crate::cli::times::parse_interval;
use crate::control::commands::schedule::{ChangeSchedule, ListSchedules, ScheduleChange};
use crate::counts::count;
use crate::{KeptBackups, PlaceStatus, ScheduleState, ScheduleStatus};

const HOUR_SECONDS: u64 = 60 * 60;
const DAY_SECONDS: u64 = 24 * HOUR_SECONDS;
const WEEK_SECONDS: u64 = 7 * DAY_SECONDS;

#[derive(Debug, Args)]
pub struct Arguments {
    /// The mount point, or an image that is not mounted
    #[arg(value_name = "DIR|IMAGE")]
    target: PathBuf,
    /// The place to back up to: a folder, s3://BUCKET/PREFIX or sftp://HOST/PATH; leave it out to
    /// list the schedules
    dumps: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
    /// Turn off the schedule for DUMPS, or without DUMPS every schedule; existing backups are kept
    #[arg(long, conflicts_with = "Settings")]
    off: bool,
    #[command(flatten)]
    consent: Consent,
}

#[derive(Debug, Args)]
#[group(requires = "dumps")]
struct Settings {
    /// The time between two backups, such as 6h [default: 1d, or 1h with --keep-hourly]
    #[arg(long, value_name = "INTERVAL", value_parser = parse_interval)]
    every: Option<u64>,
    /// When pruning, keep the newest N backups
    #[arg(long, value_name = "N", alias = "last")]
    keep_last: Option<u32>,
    /// When pruning, keep the last backup of each of the latest N hours that have one
    #[arg(long, value_name = "N", visible_alias = "hourly")]
    keep_hourly: Option<u32>,
    /// When pruning, keep the last backup of each of the latest N days that have one
    #[arg(long, value_name = "N", visible_alias = "daily")]
    keep_daily: Option<u32>,
    /// When pruning, keep the last backup of each of the latest N weeks that have one
    #[arg(long, value_name = "N", visible_alias = "weekly")]
    keep_weekly: Option<u32>,
    /// When pruning, keep the last backup of each of the latest N months that have one
    #[arg(long, value_name = "N", visible_alias = "monthly")]
    keep_monthly: Option<u32>,
    /// When pruning, keep the last backup of each of the latest N years that have one
    #[arg(long, value_name = "N", visible_alias = "yearly")]
    keep_yearly: Option<u32>,
}

impl Settings {
    /// The counts to keep. One that is not given stays as it was.
    fn keep(&self, before: KeptBackups) -> KeptBackups {
        KeptBackups {
            last: self.keep_last.unwrap_or(before.last),
            hourly: self.keep_hourly.unwrap_or(before.hourly),
            daily: self.keep_daily.unwrap_or(before.daily),
            weekly: self.keep_weekly.unwrap_or(before.weekly),
            monthly: self.keep_monthly.unwrap_or(before.monthly),
            yearly: self.keep_yearly.unwrap_or(before.yearly),
        }
    }

    fn every_seconds(&self, before: Option<u64>) -> u64 {
        let usual = before.unwrap_or(DAY_SECONDS);
        match self.every {
            Some(seconds) => seconds,
            None if self.keep_hourly.is_some_and(|hours| hours > 0) => usual.min(HOUR_SECONDS),
            None => usual,
        }
    }
}

fn describe_interval(seconds: u64) -> String {
    let units = [
        (WEEK_SECONDS, "week"),
        (DAY_SECONDS, "day"),
        (HOUR_SECONDS, "hour"),
        (60, "minute"),
    ];
    let fitting = units
        .into_iter()
        .find(|(unit_seconds, _)| seconds.is_multiple_of(*unit_seconds));
    let (unit_seconds, unit) = fitting.unwrap_or((1, "second"));

    match seconds / unit_seconds {
        1 => format!("every {unit}"),
        number => format!("every {}", count(number, unit)),
    }
}

fn describe_rule(every_seconds: u64, keep: KeptBackups) -> String {
    let counts = [
        (keep.last, "newest"),
        (keep.hourly, "hourly"),
        (keep.daily, "daily"),
        (keep.weekly, "weekly"),
        (keep.monthly, "monthly"),
        (keep.yearly, "yearly"),
    ];
    let mut kept = Vec::new();
    for (number, kind) in counts {
        if number > 0 {
            kept.push(format!("{number} {kind}"));
        }
    }
    if kept.is_empty() {
        kept.push("all".into());
    }

    let interval = describe_interval(every_seconds);
    format!("backed up {interval}, keeping {}", kept.join(", "))
}

/// Says what a schedule does, and why it is not followed if it is not.
pub fn describe(schedule: &ScheduleStatus) -> String {
    let rule = describe_rule(schedule.every_seconds, schedule.keep);
    match schedule.state {
        ScheduleState::Active => rule,
        ScheduleState::NotMountedWritable => {
            format!("{rule}, while the volume is mounted for writing")
        }
        ScheduleState::Unapproved => format!(
            "NOT {rule}, since the user who mounted the volume has not approved that schedule; to \
             approve it, run varvefs backups auto DIR DUMPS"
        ),
    }
}

fn report(places: &[PlaceStatus], output: Output) -> Outcome {
    let mut values = Vec::new();
    let mut lines = Vec::new();
    for place in places {
        let Some(schedule) = &place.schedule else {
            continue;
        };
        lines.push(format!(
            "{}: {}",
            escape(&place.location),
            describe(schedule)
        ));
        values.push(json!({
            "location": place.location,
            "every_seconds": schedule.every_seconds,
            "keep": schedule.keep,
            "state": schedule.state,
        }));
    }

    if lines.is_empty() {
        lines.push("no backups are scheduled".into());
    }
    output.report(&values, lines)
}

fn change(target: &Path, change: ScheduleChange, output: Output) -> Outcome {
    // A path that cannot be resolved cannot be opened either, and the command says why.
    let image = target.canonicalize().unwrap_or_default().into();
    let places = Target(target).call(ChangeSchedule { change, image })?;
    report(&places, output)
}

fn set(arguments: &Arguments, dumps: &Path, output: Output) -> Outcome {
    let target = arguments.target.as_path();
    let to = reach(dumps, Some(target))?;
    let location = to.location.to_string_lossy().into_owned();

    let places = Target(target).call(ListSchedules)?;
    let before = places
        .into_iter()
        .filter(|place| place.location == location)
        .find_map(|place| place.schedule);
    let kept_before = before.as_ref().map(|before| before.keep);
    let keep = arguments.settings.keep(kept_before.unwrap_or_default());
    let every_seconds = arguments
        .settings
        .every_seconds(before.map(|before| before.every_seconds));

    let rule = describe_rule(every_seconds, keep);
    let plan = format!("{}: the volume would be {rule}", escape(&location));
    if arguments.consent.dry_run {
        let value = json!({
            "location": location,
            "every_seconds": every_seconds,
            "keep": keep,
            "dry_run": true,
        });
        return output.report(&value, [plan]);
    }
    if keep != KeptBackups::default() && Some(keep) != kept_before {
        let question =
            format!("{plan}.\nAll other backups in that place will be deleted. Continue?");
        arguments
            .consent
            .ask_on_terminal(&question, target, "the schedule was not changed")?;
    }

    let set = ScheduleChange::Set {
        to,
        every_seconds,
        keep,
    };
    change(target, set, output)
}

fn end(arguments: &Arguments, output: Output) -> Outcome {
    let target = arguments.target.as_path();
    let mut location: Option<OsString> = None;
    if let Some(dumps) = &arguments.dumps {
        location = Some(Dumps::location_of(dumps.as_os_str()).about(dumps)?);
    }
    if !arguments.consent.dry_run {
        return change(target, ScheduleChange::End(location), output);
    }

    let mut ended = Vec::new();
    for place in Target(target).call(ListSchedules)? {
        let is_meant = |location: &OsString| location.to_string_lossy() == place.location;
        if place.schedule.is_some() && location.as_ref().is_none_or(is_meant) {
            ended.push(place.location);
        }
    }
    let describe = |location| format!("would turn off the schedule for {}", escape(location));
    let lines: Vec<String> = ended.iter().map(describe).collect();
    output.report(&json!({ "ended": ended, "dry_run": true }), lines)
}

pub fn run(arguments: &Arguments, output: Output) -> Outcome {
    if arguments.off {
        return end(arguments, output);
    }
    match &arguments.dumps {
        Some(dumps) => set(arguments, dumps, output),
        None => report(&Target(&arguments.target).call(ListSchedules)?, output),
    }
}
