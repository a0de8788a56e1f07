//! Finds what is wrong with a volume. Whatever is known to make a later read or write fail is a
//! problem, and each problem ends when its cause does.

use super::facts::{Facts, Reach};
use super::limits::Limits;
use super::verdict::{Kind, Problem, Verdict};
use super::{backups, damage};
use crate::StandbyState;
use crate::cli::output::printable;
use crate::cli::quoting::quote;
use crate::device::{Mishap, Trouble};
use crate::size::{Amount, format_size};
use crate::volume::condition::Condition;

const DEFAULT_MIN_FREE: Amount = Amount::Percent(5.0);
/// A sparse image may be far larger than its host, so by default the host needs no more than this.
const MAX_DEFAULT_HOST_FREE_BYTES: u64 = 1 << 30;

pub fn judge(facts: &Facts, limits: &Limits) -> Verdict {
    let condition = facts.condition.clone().unwrap_or_default();
    let mut problems = Vec::new();

    if let Some(trouble) = &condition.trouble {
        problems.push(image_trouble(facts, trouble));
    }
    problems.extend(stop(facts));
    problems.extend(damage::problem(facts, &condition));
    problems.extend(dumps_out_of_reach(facts));
    problems.extend(low_space(facts, &condition, limits));
    problems.extend(other_space(facts));
    problems.extend(standby(facts, &condition));

    if facts.condition.is_some() {
        problems.extend(backups::problems(facts, limits.max_backup_age));
    } else {
        let message = "the daemon is of varvefs 1.0, which keeps no record of damage or backups";
        let lead = "Mount the volume again, adding the options that it has now";
        problems.push(Problem::new(Kind::Unknown, message, lead, remount(facts)));
    }

    if facts.is_ordinary_user {
        for problem in &mut problems {
            *problem = backups::ask_owner(facts, problem.kind, problem.message.clone());
        }
    }
    Verdict::new(problems, &remarks(facts, &condition))
}

/// What a user should know of a volume that has no problem.
fn remarks(facts: &Facts, condition: &Condition) -> Vec<String> {
    let mut remarks = vec![backups::remark(facts)];
    if facts.mount_point.is_none() {
        remarks.push("not mounted".into());
    } else if facts.status.read_only {
        remarks.push("mounted read-only".into());
    }
    if condition.has_crashed {
        remarks
            .push("it was not unmounted cleanly, and the next writable mount recovers it".into());
    }
    remarks
}

fn remount(facts: &Facts) -> String {
    let directory = facts.target();
    let image = quote(&facts.image);
    format!("varvefs umount {directory}; varvefs mount {image} {directory}")
}

/// The command that makes the volume half as large again, or as much larger as it lacks.
pub fn grow(facts: &Facts, lacking_bytes: u64) -> String {
    let volume_bytes = facts.status.volume_bytes;
    // Not all that is added can be used for files.
    let added_bytes = lacking_bytes.saturating_mul(2).max(volume_bytes / 2);
    let mebibytes = volume_bytes.saturating_add(added_bytes).div_ceil(1 << 20);
    format!("varvefs grow {} {mebibytes}M", facts.target())
}

fn image_trouble(facts: &Facts, trouble: &Trouble) -> Problem {
    let target = facts.target();
    let mount_instead = |image: &str| {
        format!(
            "varvefs umount {target} && varvefs mount {} {target}",
            quote(image)
        )
    };
    if let Some(saved) = &trouble.saved_in {
        let message = "the volume has been saved in a new image, and this mount has the old one";
        return Problem::new(Kind::Damage, message, "Run", mount_instead(saved));
    }

    let (lead, command) = match &trouble.mishap {
        Mishap::Deleted | Mishap::Replaced => (
            "The volume ends with this mount, so save it",
            format!("varvefs umount {target} --save-to NEW_IMAGE"),
        ),
        Mishap::Truncated | Mishap::Overwritten => (
            "Before you unmount, save what can still be read",
            format!("cp -a {target} FOLDER"),
        ),
        Mishap::Displaced(path) => ("Mount the volume by its new path", mount_instead(path)),
        Mishap::Altered => (
            "Find what is damaged, and then mount the volume again",
            format!("varvefs scrub {target}"),
        ),
    };
    Problem::new(Kind::Damage, trouble.mishap.to_string(), lead, command)
}

fn stop(facts: &Facts) -> Option<Problem> {
    if !facts.status.failed {
        return None;
    }
    let message = "the volume has stopped after a failure, and takes no changes";
    let lead = "Remove the cause that its log names, and mount it again with its options";
    Some(Problem::new(Kind::Damage, message, lead, remount(facts)))
}

fn dumps_out_of_reach(facts: &Facts) -> Option<Problem> {
    let mut message = "some files have their content only in a backup that ".to_owned();
    let kind = match &facts.reach {
        Reach::Within => return None,
        Reach::NoAnswer => {
            message += "has not answered in time";
            Kind::Unknown
        }
        Reach::OutOf(reason) => {
            message += "cannot be reached";
            message += &in_brackets(reason);
            Kind::Damage
        }
    };

    let lead = "Connect that backup. To do without it from then on, run";
    let command = format!("varvefs reload {} --all", facts.target());
    Some(Problem::new(kind, message, lead, command))
}

/// A reason to append to a message, or nothing if there is none.
pub fn in_brackets(reason: &str) -> String {
    if reason.is_empty() {
        return String::new();
    }
    format!(" ({})", printable(reason))
}

fn min_free_bytes(facts: &Facts, limits: &Limits) -> u64 {
    let thresholds = facts.status.thresholds;
    let amount = match limits.min_free {
        Some(amount) => amount,
        None if thresholds.is_on() => {
            Amount::Bytes(thresholds.warning_bytes.max(thresholds.critical_bytes))
        }
        None => DEFAULT_MIN_FREE,
    };
    amount.in_bytes(facts.status.capacity.total_bytes)
}

/// The want of free space, in the volume or on its host.
fn low_space(facts: &Facts, condition: &Condition, limits: &Limits) -> Vec<Problem> {
    if condition.is_cramped {
        let message = "the volume, or the disk under its image, is too full for any change";
        let lead = "Free space on that disk and mount the volume again, or run";
        return vec![Problem::new(Kind::Space, message, lead, grow(facts, 0))];
    }
    let is_mounted_read_only = facts.mount_point.is_some() && facts.status.read_only;
    if is_mounted_read_only && limits.min_free.is_none() {
        return Vec::new();
    }

    let mut problems = Vec::new();
    let mut limit_bytes = min_free_bytes(facts, limits);
    let free_bytes = facts.status.capacity.free_bytes;
    if free_bytes < limit_bytes {
        let message = format!(
            "only {} is free, which is under {}",
            format_size(free_bytes),
            format_size(limit_bytes)
        );
        let lead = "Delete files or snapshots, or run";
        let command = grow(facts, limit_bytes - free_bytes);
        problems.push(Problem::new(Kind::Space, message, lead, command));
    }

    if !matches!(limits.min_free, Some(Amount::Bytes(_))) {
        limit_bytes = limit_bytes.min(MAX_DEFAULT_HOST_FREE_BYTES);
    }
    if let Some(host_bytes) = facts.host_free_bytes
        && host_bytes < limit_bytes
    {
        let free = format_size(host_bytes);
        let message = format!("the disk under the image has only {free} free");
        let lead = "Free space on that disk. To give it the volume's dead space, run";
        let command = format!("varvefs clean {}", facts.target());
        problems.push(Problem::new(Kind::Space, message, lead, command));
    }
    problems
}

/// The want of space for preallocated files and in the archive.
fn other_space(facts: &Facts) -> Vec<Problem> {
    let status = &facts.status;
    let target = facts.target();
    let mut problems = Vec::new();

    if status.unreserved_bytes > 0 {
        let size = format_size(status.unreserved_bytes);
        let message = format!("{size} of preallocated files has no space set aside any more");
        let lead = "Free space and run fallocate on them again, or delete a snapshot from";
        let command = format!("varvefs snapshot list {target}");
        problems.push(Problem::new(Kind::Space, message, lead, command));
    }

    let thresholds = status.archive_thresholds;
    let is_passed = |threshold_bytes| threshold_bytes > 0 && status.archive_bytes > threshold_bytes;
    if is_passed(thresholds.warning_bytes) || is_passed(thresholds.critical_bytes) {
        let size = format_size(status.archive_bytes);
        let message = format!("the archive takes {size}, which is over its threshold");
        let lead = "Dump the stored CIFs, and then see what this would free";
        let command = format!("varvefs clear {target} --before now --dry-run");
        problems.push(Problem::new(Kind::Space, message, lead, command));
    }
    problems
}

/// Scripts wait for the words "caught up" in the status, so no message here has them.
fn standby(facts: &Facts, condition: &Condition) -> Option<Problem> {
    let image = quote(&facts.image);
    let problem =
        |message: &str, lead, command| Problem::new(Kind::Standby, message, lead, command);

    if facts.status.is_standby {
        return Some(problem(
            "this is a standby's image, which no primary is keeping up to date and which can only be read",
            "Connect its primary or, if that is lost for good, run",
            format!("varvefs promote {image}"),
        ));
    }
    if condition.may_be_behind_standby {
        return Some(problem(
            "the volume crashed while it had a standby, which may hold newer data",
            "To fetch that data, run",
            format!("varvefs mount --standby COMMAND {image} DIR"),
        ));
    }

    let standby = facts.status.standby.as_ref()?;
    let watch = format!("varvefs status {}", facts.target());
    match standby.state {
        StandbyState::CaughtUp => None,
        StandbyState::CatchingUp => Some(problem(
            "the standby is still catching up",
            "Wait, and follow it with",
            watch,
        )),
        StandbyState::Lost => {
            let reason = in_brackets(standby.problem.as_deref().unwrap_or_default());
            Some(problem(
                &format!("the standby is lost{reason}"),
                "Bring its machine back. The mount reconnects by itself, which you can follow with",
                watch,
            ))
        }
    }
}
