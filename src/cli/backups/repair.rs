//! `varvefs backups repair`.

use std::path::PathBuf;

use clap::Args;
use serde_json::{Value, json};

use crate::cli::output::{About, Bar, Outcome, Output, escape};
use crate::cli::signals::{self, Catching};
use crate::counts::{agreeing, count};
use crate::{Dumps, DumpsRepair, Error, MendableSegment};

#[derive(Debug, Args)]
pub struct Arguments {
    /// The place that holds the backups and dumps: a folder, s3://BUCKET/PREFIX or sftp://HOST/PATH
    dumps: PathBuf,
    /// Show which dump segments would be mended, and rewrite none
    #[arg(long)]
    dry_run: bool,
}

/// The JSON for segments that their parity can mend.
pub fn mendable_json(segments: &[MendableSegment]) -> Value {
    let describe = |segment: &MendableSegment| json!({ "segment": segment.number, "bad_pages": segment.bad_pages });
    segments.iter().map(describe).collect()
}

/// The JSON for segments that are damaged beyond mending.
pub fn damaged_json(segments: &[(u32, String)]) -> Value {
    let describe =
        |(segment, problem): &(u32, String)| json!({ "segment": segment, "problem": problem });
    segments.iter().map(describe).collect()
}

/// The lines of the report. `verb` says whether the repair has happened or is only planned.
fn lines(report: &DumpsRepair, verb: &str) -> Vec<String> {
    let mut lines = Vec::new();
    for MendableSegment { number, bad_pages } in &report.repaired {
        lines.push(format!(
            "{verb} {} in dump segment {number}",
            count(*bad_pages, "bad page")
        ));
    }
    for number in &report.unchecked {
        lines.push(format!(
            "dump segment {number} was not checked, since it is encrypted and has no parity; run \
             varvefs verify to check it"
        ));
    }
    if !report.unchecked_chains.is_empty() {
        lines.push(format!(
            "did not look for the dump segments needed by {}; run varvefs verify to check that \
             they are all there",
            count(
                report.unchecked_chains.len(),
                "encrypted or unreadable backup"
            )
        ));
    }
    lines.extend(report.damaged.iter().map(|(_, problem)| escape(problem)));

    lines.push(format!(
        "{verb} {}; {} {} intact, and {} cannot be mended",
        count(report.repaired.len(), "dump segment"),
        report.whole.len(),
        agreeing(report.whole.len(), "was", "were"),
        report.damaged.len()
    ));
    lines
}

pub fn run(arguments: &Arguments, output: Output) -> Outcome {
    let location = arguments.dumps.as_path();
    let dumps = Dumps::open(location).about(location)?;

    let bar = Bar::default();
    let progress = |done, total| bar.show("repair", done, total);
    let outcome = if arguments.dry_run {
        dumps.plan_repair(&progress)
    } else {
        let _catching = Catching::begin();
        dumps.repair_while(&|| signals::caught().is_none(), &progress)
    };
    drop(bar);
    let report = outcome.about(location)?;

    let value = json!({
        "repaired": mendable_json(&report.repaired),
        "whole": report.whole,
        "unchecked": report.unchecked,
        "unchecked_chains": report.unchecked_chains,
        "damaged": damaged_json(&report.damaged),
        "dry_run": arguments.dry_run,
    });
    let verb = if arguments.dry_run {
        "would mend"
    } else {
        "mended"
    };
    output.report(&value, lines(&report, verb))?;

    match report.damaged.first() {
        Some((_, problem)) => Err(Error::refused(libc::EIO, escape(problem)).into()),
        None => Ok(()),
    }
}
