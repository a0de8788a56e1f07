//! The status in Prometheus's text format.
//!
//! Every series has the label `path`, so that the metrics of several volumes can be scraped
//! together. What the daemon does not know is left out, and never given as zero.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use super::facts::Facts;
use super::verdict::{Kind, State, Verdict};
use crate::cli::output::escape;
use crate::{StandbyState, Status};

/// A label with its value. A name is first spelt as in all other output, so it has no line break.
fn label(name: &str, value: impl AsRef<OsStr>) -> String {
    let value = escape(value).replace('\\', r"\\").replace('"', "\\\"");
    format!("{name}=\"{value}\"")
}

struct Exposition {
    path_label: String,
    lines: Vec<String>,
}

impl Exposition {
    fn new(target: &Path) -> Self {
        // It is not resolved, since it must be the same whether or not the daemon answers.
        let absolute = std::path::absolute(target).unwrap_or_else(|_| target.to_owned());
        Self {
            path_label: label("path", PathBuf::from_iter(absolute.components())),
            lines: Vec::new(),
        }
    }

    /// Adds a metric with a sample for each list of labels. A counter's name ends in `_total`.
    fn family<V: Display>(&mut self, name: &str, help: &str, samples: Vec<(Vec<String>, V)>) {
        if samples.is_empty() {
            return;
        }
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        self.lines.push(format!("# HELP varvefs_{name} {help}"));
        self.lines.push(format!("# TYPE varvefs_{name} {kind}"));

        for (mut labels, value) in samples {
            labels.insert(0, self.path_label.clone());
            let labels = labels.join(",");
            self.lines
                .push(format!("varvefs_{name}{{{labels}}} {value}"));
        }
    }

    fn number(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, vec![(Vec::new(), value)]);
    }

    fn flag(&mut self, name: &str, help: &str, value: bool) {
        self.number(name, help, u8::from(value));
    }
}

const UP_HELP: &str = "Whether the status could be read.";

/// The metrics of a volume whose status could not be read.
pub fn down(target: &Path) -> Vec<String> {
    let mut out = Exposition::new(target);
    out.flag("up", UP_HELP, false);
    out.lines
}

pub fn metrics(target: &Path, facts: &Facts, verdict: &Verdict) -> Vec<String> {
    let mut out = Exposition::new(target);
    out.flag("up", UP_HELP, true);
    add_state(&mut out, facts, verdict);
    add_space(&mut out, &facts.status);
    add_damage(&mut out, facts);
    add_backups(&mut out, facts);
    add_standby(&mut out, &facts.status);
    out.lines
}

fn add_state(out: &mut Exposition, facts: &Facts, verdict: &Verdict) {
    let status = &facts.status;
    let names = vec![label("id", &status.id), label("label", &status.label)];
    out.family(
        "volume_info",
        "The volume's id and label.",
        vec![(names, 1)],
    );

    out.flag(
        "healthy",
        "Whether the health is good.",
        verdict.state == State::Good,
    );
    let of_kind = |kind: Kind| {
        let problems = verdict.problems.iter().filter(|own| own.kind == kind);
        (vec![label("kind", <&str>::from(kind))], problems.count())
    };
    out.family(
        "problems",
        "Problems by kind.",
        Kind::ALL.map(of_kind).into(),
    );

    out.flag(
        "mounted",
        "Whether it is mounted.",
        facts.mount_point.is_some(),
    );
    out.flag("read_only", "Whether it refuses changes.", status.read_only);
    out.flag(
        "stopped",
        "Whether a failure has stopped it.",
        status.failed,
    );
    if facts.mount_point.is_some() {
        out.number(
            "written_bytes_total",
            "Written since the mount.",
            status.written_bytes,
        );
        out.number(
            "cleaner_read_bytes_total",
            "Read by the cleaner since the mount.",
            status.cleaner_read_bytes,
        );
        out.number("flushes_total", "Flushes since the mount.", status.flushes);
    }
}

fn add_space(out: &mut Exposition, status: &Status) {
    let capacity = status.capacity;
    for (name, help, value) in [
        ("size_bytes", "The size of the volume.", status.volume_bytes),
        (
            "capacity_bytes",
            "Space that files can use.",
            capacity.total_bytes,
        ),
        (
            "free_bytes",
            "Space that can still be written.",
            capacity.free_bytes,
        ),
        (
            "live_bytes",
            "Space that the live tree takes.",
            status.live_bytes,
        ),
        (
            "snapshot_bytes",
            "Space that only snapshots hold.",
            status.snapshot_bytes,
        ),
        (
            "archive_bytes",
            "Space that the archive takes.",
            status.archive_bytes,
        ),
        (
            "purge_pending_bytes",
            "Space still to overwrite.",
            status.purge_pending_bytes,
        ),
        (
            "files",
            "Files and directories in the live tree.",
            capacity.files,
        ),
        ("snapshots", "Snapshots.", status.snapshots as u64),
    ] {
        out.number(name, help, value);
    }
}

fn add_damage(out: &mut Exposition, facts: &Facts) {
    let Some(condition) = &facts.condition else {
        return;
    };
    let health = &facts.status.health;
    out.number(
        "damaged_files",
        "Files that are known to be damaged.",
        condition.damaged_files,
    );
    out.number(
        "mended_blocks_total",
        "Damaged blocks that were mended.",
        health.mended_blocks,
    );
    // It is no counter, since it falls when a backup supplies a lost block.
    out.number(
        "lost_blocks",
        "Blocks that were lost, those of deleted files included.",
        health.lost_blocks,
    );
    if let Some(time) = health.last_scrub {
        out.number(
            "last_scrub_timestamp_seconds",
            "When the last scrub ended.",
            time.seconds,
        );
    }
}

fn add_backups(out: &mut Exposition, facts: &Facts) {
    if facts.condition.is_none() {
        return;
    }
    let only = &facts.status.only_in_dumps;
    out.number(
        "only_in_dumps_bytes",
        "File content that only backups have.",
        [
            only.offloaded_bytes,
            only.missing_bytes,
            only.snapshot_bytes,
        ]
        .into_iter()
        .fold(0, u64::saturating_add),
    );
    if let Some(time) = facts.last_backup() {
        out.number(
            "last_backup_timestamp_seconds",
            "The time of the newest backup.",
            time.seconds,
        );
    }

    // Disks that are used in turn share a location, and may share a name. They get one series.
    let mut times = BTreeMap::new();
    let mut failures = BTreeMap::new();
    for place in &facts.status.places {
        let labels = vec![label("location", &place.location)];
        if let Some(time) = place.last_backup {
            let newest = times.entry(labels.clone()).or_insert(time.seconds);
            *newest = time.seconds.max(*newest);
        }
        *failures.entry(labels).or_insert(0) |= u8::from(place.failure.is_some());
    }
    out.family(
        "place_last_backup_timestamp_seconds",
        "The time of the newest backup to a location.",
        Vec::from_iter(times),
    );
    out.family(
        "place_failing",
        "Whether a backup or a prune has failed there since that backup.",
        Vec::from_iter(failures),
    );
}

fn add_standby(out: &mut Exposition, status: &Status) {
    let Some(standby) = &status.standby else {
        return;
    };
    out.flag(
        "standby_connected",
        "Whether the standby is connected.",
        standby.state != StandbyState::Lost,
    );
    out.flag(
        "standby_caught_up",
        "Whether the standby has all that was synced.",
        standby.state == StandbyState::CaughtUp,
    );
    out.number(
        "standby_lag_bytes",
        "Written here, and not known to be durable on the standby.",
        standby.lag_bytes,
    );
}
