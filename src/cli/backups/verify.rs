//! `varvefs verify`.

use std::io::{stderr, stdout};
use std::path::Path;

use rustix::fs::fstat;
use serde_json::{Value, json};

use super::{open_dumps, repair};
use crate::cli::output::{About, Bar, Outcome, Output, escape, local_time, table, universal_time};
use crate::cli::quoting::quote;
use crate::counts::{agreeing, count};
use crate::size::format_size;
use crate::{Error, SegmentInfo, Verification};

pub fn run(location: &Path, output: Output) -> Outcome {
    let bar = Bar::default();
    let dumps = open_dumps(location)?;
    let report = dumps
        .verify(&|done, total| bar.show("verify", done, total))
        .about(location)?;
    drop(bar);

    output.report(&as_json(&report), lines(&report))?;

    if let Some((number, problem)) = report.damaged.first() {
        let mut reason = escape(problem);
        let is_noted = dumps.suspects().is_ok_and(|noted| noted.contains(number));
        if is_noted && dumps.is_backup(*number) {
            reason += &format!(
                "; after a new backup, remove each damaged one, as by: varvefs backups prune {} --drop {number}",
                quote(location)
            );
        }
        return Err(Error::refused(libc::EIO, reason).into());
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

/// Whether standard output and standard error go to the same terminal, pipe or file.
fn outputs_are_joined() -> bool {
    let (Ok(output), Ok(error)) = (fstat(stdout()), fstat(stderr())) else {
        return false;
    };
    output.st_dev == error.st_dev && output.st_ino == error.st_ino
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
    // The error repeats the first problem.
    let problems = report.damaged.iter().skip(outputs_are_joined().into());
    lines.extend(problems.map(|(_, problem)| escape(problem)));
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
