//! The lines of `varvefs status`. Scripts look for their first words, so those stay as they are.

use super::dumps;
use super::facts::Facts;
use super::verdict::Verdict;
use crate::cli::output::{escape, local_time, printable, table};
use crate::cli::thresholds::describe;
use crate::counts::count;
use crate::engine::describe_unreserved;
use crate::size::format_size;
use crate::{Capacity, Gauge, StandbyState, Status, Thresholds};

pub type Line = (&'static str, String);

pub fn overview(facts: &Facts, verdict: &Verdict) -> Vec<String> {
    let status = &facts.status;
    let state = if status.failed {
        "stopped by a failure, and read-only; the log says why"
    } else if facts.mount_point.is_none() {
        "not mounted"
    } else if status.read_only {
        "read-only"
    } else {
        "writable"
    };

    let mut lines = vec![
        ("health", verdict.summary.clone()),
        (
            "volume",
            format!("{} {}", escape(&status.id), escape(&status.label)),
        ),
        ("state", state.to_owned()),
    ];
    if let Some(trouble) = &status.image_trouble {
        lines.push(("image", printable(trouble)));
    }
    lines.extend(space(facts));
    if status.unreserved_bytes > 0 {
        lines.push(("unreserved", describe_unreserved(status.unreserved_bytes)));
    }
    lines.extend(damage(facts));
    lines.extend(activity(facts));
    lines.extend(dumps::describe(status));
    lines.extend(settings(status));

    table(
        lines
            .into_iter()
            .map(|(name, value)| [name.to_owned(), value]),
    )
}

/// The volume's parity, and how much of its data has that. `target` names the volume in a command.
pub fn describe_parity(status: &Status, target: &str) -> String {
    let parity = status.parity;
    if !parity.is_on() {
        return format!("off; to turn it on, run: varvefs tune {target} --parity 3%");
    }
    if status.uncovered_bytes == 0 {
        return format!("{parity}, over all data");
    }

    let all_bytes = status.live_bytes + status.snapshot_bytes;
    let covered_percent = all_bytes.saturating_sub(status.uncovered_bytes) * 100 / all_bytes.max(1);
    format!(
        "{parity}, over {covered_percent}% of the data; to protect the other {}, run: varvefs scrub {target}",
        format_size(status.uncovered_bytes)
    )
}

fn space(facts: &Facts) -> [Line; 9] {
    let status = &facts.status;
    let Capacity {
        total_bytes,
        free_bytes,
        files,
    } = status.capacity;

    let size = format!(
        "{}, of which files can use {}",
        format_size(status.volume_bytes),
        format_size(total_bytes)
    );
    let used_bytes = total_bytes.saturating_sub(free_bytes);
    let used_percent = used_bytes * 100 / total_bytes.max(1);
    let mut used = format!("{} ({used_percent}%)", format_size(used_bytes));
    if status.reserved_bytes > 0 {
        let reserved = format_size(status.reserved_bytes);
        used += &format!(", of which {reserved} is set aside for preallocated files");
    }
    let mut free = format_size(free_bytes);
    if let Some(host_bytes) = facts.host_free_bytes.filter(|&bytes| bytes < free_bytes) {
        free += &format!(
            ", but the disk under the image has only {}",
            format_size(host_bytes)
        );
    }

    let live = format!(
        "{} in {}",
        format_size(status.live_bytes),
        count(files, "file")
    );
    let snapshots = match (status.snapshots, status.snapshot_bytes) {
        (0, 0) => "none".to_owned(),
        (number, bytes) => format!(
            "{} is kept only for {}",
            format_size(bytes),
            count(number, "snapshot")
        ),
    };
    let archive = format!(
        "{} in stored CIFs, counted as live data",
        format_size(status.archive_bytes)
    );
    let mut reclaimable = format!(
        "{} of dead space, counted as free",
        format_size(status.reclaimable_bytes)
    );
    if status.freeing {
        reclaimable += "; deleted data is still being freed";
    }
    let segments = format!(
        "{} of {} free, {} each",
        status.free_segments,
        status.segments,
        format_size(status.segment_bytes.into())
    );

    [
        ("size", size),
        ("used", used),
        ("free", free),
        ("live data", live),
        ("snapshots", snapshots),
        ("archive", archive),
        ("reclaimable", reclaimable),
        ("parity", describe_parity(status, &facts.target())),
        ("segments", segments),
    ]
}

fn damage(facts: &Facts) -> Vec<Line> {
    let Some(condition) = &facts.condition else {
        return vec![(
            "damage",
            "unknown, since the daemon is of varvefs 1.0".into(),
        )];
    };
    let health = &facts.status.health;
    let counts = match (health.mended_blocks, health.lost_blocks) {
        (0, 0) if condition.damaged_files == 0 => "none found".into(),
        (0, 0) => "some files cannot be read in full".into(),
        (mended, lost) => format!(
            "{} mended and {lost} lost since the volume was made",
            count(mended, "block")
        ),
    };
    let last_scrub = health.last_scrub.map_or("never".into(), local_time);

    let mut lines = vec![("damage", counts), ("last scrub", last_scrub)];
    for path in &health.damaged_files {
        lines.push(("damaged file", escape(path)));
    }
    lines
}

fn activity(facts: &Facts) -> [Line; 4] {
    let status = &facts.status;
    let cleaner = match facts.mount_point {
        None => "runs only while the volume is mounted".into(),
        Some(_) => format!(
            "has read {} to reclaim space since the mount, which has written {}",
            format_size(status.cleaner_read_bytes),
            format_size(status.written_bytes)
        ),
    };
    let reload = match status.reload_files {
        0 => "nothing to load".into(),
        files => format!(
            "{} in {} still to load from a backup",
            format_size(status.reload_bytes),
            count(files, "file")
        ),
    };

    [
        ("cleaner", cleaner),
        ("purge", purge(status)),
        ("reload", reload),
        ("standby", standby(facts)),
    ]
}

fn purge(status: &Status) -> String {
    let mut text = match status.purge_pending_bytes {
        0 => "nothing is waiting to be overwritten".to_owned(),
        bytes => format!("{} is waiting to be overwritten", format_size(bytes)),
    };
    if status.purge_rewriting {
        text += "; files whose profile was raised are still being moved";
    }
    if status.purge_held_bytes > 0 {
        let held = format_size(status.purge_held_bytes);
        text += &format!("; snapshots still hold {held} of deleted purge-class data");
    }
    text
}

fn standby(facts: &Facts) -> String {
    let status = &facts.status;
    let Some(standby) = &status.standby else {
        let role = if status.is_standby {
            "this image is a standby"
        } else if facts.mount_point.is_none() {
            "none is connected; this image is a primary"
        } else {
            "none"
        };
        return match status.generation {
            0 => role.to_owned(),
            number => format!(
                "{role}; generation {number}, after {}",
                count(number, "promotion")
            ),
        };
    };

    let lag = format_size(standby.lag_bytes);
    match standby.state {
        StandbyState::CaughtUp => format!("caught up; {lag} is not yet flushed to its disk"),
        StandbyState::CatchingUp => {
            let left = format_size(standby.catch_up_bytes);
            format!("catching up; {left} left to compare")
        }
        StandbyState::Lost => {
            let mut text = format!("lost and {lag} behind");
            if let Some(seconds) = standby.silent_seconds {
                text += &format!(", last heard from {} ago", count(seconds, "second"));
            }
            let problem = standby.problem.as_deref().unwrap_or("not connected");
            format!("{text}: {}", escape(problem))
        }
    }
}

fn settings(status: &Status) -> Vec<Line> {
    let purge_class = format!(
        "CIFs whose profile reaches any part of {}; their deleted data is overwritten in {}",
        escape(&status.purge_profile),
        count(u32::from(status.purge_passes), "pass")
    );
    let encrypted = if status.encrypted { "yes" } else { "no" };
    let compression = format!("{:?}", status.compression).to_lowercase();
    let mut lines = vec![
        ("purge-class", purge_class),
        ("encrypted", encrypted.to_owned()),
    ];
    if let Some(cipher) = status.cipher {
        lines.push(("cipher", cipher.to_string()));
    }
    lines.push(("compression", compression));

    let gauges = [
        (Gauge::Free, status.thresholds),
        (Gauge::Archive, status.archive_thresholds),
    ];
    for (gauge, thresholds) in gauges {
        if thresholds != Thresholds::default() {
            lines.push(("thresholds", describe(gauge, thresholds)));
        }
    }
    for path in &status.unrecoverable {
        lines.push(("unrecoverable", escape(path)));
    }
    lines
}
