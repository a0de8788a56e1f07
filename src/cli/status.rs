//! `varvefs status`.

use super::output::{Outcome, Output, table};
use crate::Status;
use crate::size::format_size;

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
        ("compression", format!("{:?}", status.compression).to_lowercase()),
    ];
    output.report(status, table(rows.map(|(name, value)| [name.to_owned(), value])))
}
