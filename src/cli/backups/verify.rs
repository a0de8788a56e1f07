//! `varvefs verify`.

use std::path::Path;

use serde_json::{Value, json};

use super::{open_dumps, repair};
use crate::cli::output::{About, Bar, Outcome, Output, escape, local_time, table, universal_time};
use crate::counts::{agreeing, count};
use crate::size::format_size;
use crate::{Error, SegmentInfo, Verification};

pub fn run(location: &Path, output: Output) -> Outcome {
    let bar = Bar::default();
    let report = open_dumps(location)?
        .verify(&|done, total| bar.show("verify", done, total))
        .about(location)?;
    drop(bar);

    output.report(&as_json(&report), lines(&report))?;

    if let Some((_, problem)) = report.damaged.first() {
        return Err(Error::refused(libc::EIO, escape(problem)).into());
    }
    match report.mendable.first() {
        Some(segment) => {
            let reason = format!(
                "{:08}.dump is damaged, but nothing is lost yet; run varvefs backups repair",
                segment.number
            );
            Err(Error::refused(libc::EIO, reason)).about(location)
        }
        None => Ok(()),
    }
}

fn as_json(report: &Verification) -> Value {
    let describe = |segment: &SegmentInfo| {
        json!({
            "segment": segment.number,
            "time": universal_time(segment.time),
            "kind": kind_of(segment),
            "size_bytes": segment.size_bytes,
            "needs": segment.needs,
        })
    };
    json!({
        "whole": Value::from_iter(report.whole.iter().map(describe)),
        "damaged": repair::damaged_json(&report.damaged),
        "mendable": repair::mendable_json(&report.mendable),
        "unfinished_expunge": report.unfinished_expunge,
    })
}

fn lines(report: &Verification) -> Vec<String> {
    let mut rows = vec![["SEGMENT", "TIME", "KIND", "SIZE", "NEEDS"].map(String::from)];
    for segment in &report.whole {
        let needs = match segment.needs.first() {
            Some(full) => format!("back to {full}"),
            None => String::new(),
        };
        rows.push([
            segment.number.to_string(),
            local_time(segment.time),
            kind_of(segment).into(),
            format_size(segment.size_bytes),
            needs,
        ]);
    }

    let mut lines = table(rows);
    lines.extend(report.damaged.iter().map(|(_, problem)| escape(problem)));
    for segment in &report.mendable {
        lines.push(format!(
            "dump segment {} has {}, which its parity can mend",
            segment.number,
            count(segment.bad_pages, "bad page")
        ));
    }
    if report.unfinished_expunge {
        lines.push(
            "an expunge is unfinished, so its files may still be here; unless it is still \
             running, run varvefs expunge --dumps again"
                .into(),
        );
    }
    lines.push(summary(report));
    lines
}

/// Counts the dump segments. One that parity can mend is readable, but counts as damaged.
fn summary(report: &Verification) -> String {
    let needs_mending = |segment: &&SegmentInfo| {
        let mut mendable = report.mendable.iter();
        mendable.any(|other| other.number == segment.number)
    };
    let mendable = report.whole.iter().filter(needs_mending).count();
    let intact = report.whole.len() - mendable;
    let damaged = report.damaged.len() + mendable;

    format!(
        "{} {} intact, and {damaged} {} damaged",
        count(intact, "dump segment"),
        agreeing(intact, "is", "are"),
        agreeing(damaged, "is", "are")
    )
}

fn kind_of(segment: &SegmentInfo) -> &'static str {
    if segment.pruned {
        "pruned"
    } else if !segment.backup {
        "dump"
    } else if segment.needs.is_empty() {
        "full"
    } else {
        "incremental"
    }
}
