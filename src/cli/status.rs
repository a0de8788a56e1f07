//! `varvefs status`.

use super::output::{Outcome, Output, escape, table};
use super::records::describe_thresholds;
use crate::size::format_size;
use crate::{Status, Thresholds};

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
        ("encrypted", if status.encrypted { "yes" } else { "no" }.to_owned()),
        ("compression", format!("{:?}", status.compression).to_lowercase()),
    ];
    let thresholds = (status.thresholds != Thresholds::default())
        .then(|| ("thresholds", describe_thresholds(status.thresholds)));
    let scratch = status.unrecoverable.iter().map(|path| ("unrecoverable", escape(path)));
    output.report(
        status,
        table(
            rows.into_iter().chain(thresholds).chain(scratch).map(|(name, value)| [name.to_owned(), value]),
        ),
    )
}
