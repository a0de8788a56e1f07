//! The lines of `varvefs status` on the places, and on what lies only there.

use super::lines::Line;
use crate::cli::backups::auto;
use crate::cli::output::{escape, local_time, printable};
use crate::counts::count;
use crate::size::format_size;
use crate::{Chore, OnlyInDumps, PlaceFailure, PlaceStatus, Status};

fn describe_only_in_dumps(only: &OnlyInDumps) -> String {
    let mut parts = Vec::new();
    for (files, bytes, kind) in [
        (only.offloaded_files, only.offloaded_bytes, "offloaded file"),
        (only.missing_files, only.missing_bytes, "missing file"),
        (only.snapshot_files, only.snapshot_bytes, "snapshot file"),
    ] {
        if files > 0 {
            parts.push(format!("{} in {}", format_size(bytes), count(files, kind)));
        }
    }
    if only.cleared_cifs > 0 {
        parts.push(count(only.cleared_cifs, "cleared CIF"));
    }
    for name in &only.snapshots {
        parts.push(format!("files of the snapshot {}", escape(name)));
    }
    if only.incomplete {
        parts.push("perhaps more, which damage keeps from being counted".into());
    }

    if parts.is_empty() {
        return "nothing".into();
    }
    parts.join(", ")
}

fn describe_place(place: &PlaceStatus) -> String {
    let mut successes = Vec::new();
    for (time, kind) in [(place.last_backup, "backup"), (place.last_dump, "dump")] {
        if let Some(time) = time {
            successes.push(format!("last {kind} {}", local_time(time)));
        }
    }
    if successes.is_empty() {
        successes.push("no backup recorded".into());
    }

    let location = escape(&place.location);
    let successes = successes.join(", ");
    match &place.name {
        Some(name) => format!("{} at {location}: {successes}", escape(name)),
        None => format!("{location}: {successes}"),
    }
}

fn describe_failure(failure: &PlaceFailure) -> String {
    let chore = match failure.chore {
        Chore::Backup => "backup",
        Chore::Prune => "prune",
        Chore::Expunge => "expunge",
    };
    let mut when = local_time(failure.time);
    if failure.since != failure.time {
        when += &format!(", failing since {}", local_time(failure.since));
    }
    format!("the {chore} failed {when}: {}", printable(&failure.reason))
}

pub(super) fn describe(status: &Status) -> Vec<Line> {
    let mut lines = Vec::new();
    for place in &status.places {
        lines.push(("place", describe_place(place)));
        if let Some(schedule) = &place.schedule {
            lines.push(("  schedule", auto::describe(schedule)));
        }
        if let Some(failure) = &place.failure {
            lines.push(("  failure", describe_failure(failure)));
        }
        if let Some(since) = place.unfinished_expunge {
            let text = format!(
                "unfinished since {}, so the place may still have the files; unless it is still running, run the same varvefs expunge --dumps again",
                local_time(since)
            );
            lines.push(("  expunge", text));
        }
    }

    if !lines.is_empty() || status.only_in_dumps != OnlyInDumps::default() {
        lines.push((
            "only in dumps",
            describe_only_in_dumps(&status.only_in_dumps),
        ));
    }
    lines
}
