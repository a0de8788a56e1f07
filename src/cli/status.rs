//! `varvefs status`.

use super::output::{Outcome, Output, escape, table};
use super::thresholds::describe;
use crate::size::format_size;
use crate::{Gauge, StandbyState, Status, Thresholds};

pub fn show(status: &Status, output: Output) -> Outcome {
    let capacity = status.capacity;
    let used_bytes = capacity.total_bytes - capacity.free_bytes;
    let state = match (status.failed, status.read_only) {
        (true, _) => "stopped by a failure, and read-only; see the log",
        (false, true) => "read-only",
        (false, false) => "writable",
    };
    let freeing = if status.freeing { "; deleted data is still being freed" } else { "" };
    let rows = [
        ("volume", format!("{} {}", status.id, status.label)),
        ("state", state.to_owned()),
        (
            "size",
            format!(
                "{}, of which files can use {}",
                format_size(status.volume_bytes),
                format_size(capacity.total_bytes)
            ),
        ),
        (
            "used",
            format!("{} ({}%)", format_size(used_bytes), used_bytes * 100 / capacity.total_bytes.max(1)),
        ),
        ("free", format_size(capacity.free_bytes)),
        ("live data", format!("{} in {} files", format_size(status.live_bytes), capacity.files)),
        (
            "snapshots",
            format!(
                "{} that only the {} snapshots hold",
                format_size(status.snapshot_bytes),
                status.snapshots
            ),
        ),
        (
            "archive",
            format!("{} of the live data, in intermediate storage", format_size(status.archive_bytes)),
        ),
        ("reclaimable", format!("{}{freeing}", format_size(status.reclaimable_bytes))),
        (
            "segments",
            format!(
                "{} of {} free, {} each",
                status.free_segments,
                status.segments,
                format_size(status.segment_bytes.into())
            ),
        ),
        (
            "cleaner",
            format!(
                "has read {}, beside {} written in all",
                format_size(status.cleaner_read_bytes),
                format_size(status.written_bytes)
            ),
        ),
        (
            "purge",
            format!(
                "{} pending{}; snapshots still hold {}",
                format_size(status.purge_pending_bytes),
                if status.purge_rewriting { ", and a raise is being rewritten" } else { "" },
                format_size(status.purge_held_bytes)
            ),
        ),
        (
            "purge-class",
            format!("from any part of {}, with {} passes", status.purge_profile, status.purge_passes),
        ),
        (
            "reload",
            if status.reload_files == 0 {
                "nothing to load".into()
            } else {
                format!("{} in {} files still to load", format_size(status.reload_bytes), status.reload_files)
            },
        ),
        ("standby", standby(status)),
        ("encrypted", if status.encrypted { "yes" } else { "no" }.to_owned()),
        ("compression", format!("{:?}", status.compression).to_lowercase()),
    ];
    let thresholds = [(Gauge::Free, status.thresholds), (Gauge::Archive, status.archive_thresholds)]
        .into_iter()
        .filter(|(_, set)| *set != Thresholds::default());
    let thresholds = thresholds.map(|(gauge, set)| ("thresholds", describe(gauge, set)));
    let scratch = status.unrecoverable.iter().map(|path| ("unrecoverable", escape(path)));
    output.report(
        status,
        table(
            rows.into_iter().chain(thresholds).chain(scratch).map(|(name, value)| [name.to_owned(), value]),
        ),
    )
}

fn standby(status: &Status) -> String {
    let Some(standby) = &status.standby else {
        return format!(
            "{} of generation {}",
            if status.is_standby { "this image is one," } else { "none; this is a primary" },
            status.generation
        );
    };
    let lag = format_size(standby.lag_bytes);
    match standby.state {
        StandbyState::CaughtUp => format!("caught up; {lag} not yet flushed there"),
        StandbyState::CatchingUp => {
            format!("catching up; {} left to compare", format_size(standby.catch_up_bytes))
        }
        StandbyState::Lost => {
            let silence = standby
                .silent_seconds
                .map(|seconds| format!(", last heard {seconds} s ago"))
                .unwrap_or_default();
            format!(
                "lost and {lag} behind{silence}: {}",
                escape(standby.problem.as_deref().unwrap_or("not connected"))
            )
        }
    }
}
