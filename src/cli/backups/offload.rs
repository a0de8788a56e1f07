//! `varvefs offload`.

use std::path::Path;

use serde_json::json;

use crate::archive::dumps::aws_variables;
use crate::cli::consent::Consent;
use crate::cli::output::{About, Outcome, Output, escape};
use crate::cli::target::call_on_path;
use crate::control::commands::archive::{Offload, PlanOffload};
use crate::counts::{agreeing, count};
use crate::size::format_size;
use crate::{Error, OffloadReport};

/// The size of the offloaded blocks. A daemon of release 1 gives that as the freed space.
fn offloaded_bytes(report: &OffloadReport) -> u64 {
    match report.offloaded_bytes {
        0 => report.freed_bytes,
        bytes => bytes,
    }
}

/// The lines that report an offload. The verbs say whether it has happened or is only planned.
fn offload_lines(report: &OffloadReport, [offloaded, freed]: [&str; 2]) -> Vec<String> {
    let mut lines: Vec<String> = report
        .unsaved
        .iter()
        .map(|path| {
            format!(
                "skipped, since no backup has its current content: {}",
                escape(path)
            )
        })
        .collect();
    if report.withheld > 0 {
        lines.push(format!(
            "skipped {} {} that you are not cleared for",
            report.withheld,
            agreeing(report.withheld, "file or directory", "files or directories")
        ));
    }
    if report.protected > 0 {
        lines.push(format!(
            "skipped {}",
            count(report.protected, "immutable or append-only file")
        ));
    }
    lines.push(format!(
        "{offloaded} {}, {}, and {freed} {}",
        count(report.files, "file"),
        format_size(offloaded_bytes(report)),
        format_size(report.freed_bytes)
    ));
    lines
}

fn offload_json(report: &OffloadReport, consent: Consent) -> serde_json::Value {
    json!({
        "files": report.files,
        "offloaded_bytes": offloaded_bytes(report),
        "freed_bytes": report.freed_bytes,
        "unsaved": report.unsaved.iter().map(|path| path.to_string_lossy()).collect::<Vec<_>>(),
        "withheld": report.withheld,
        "protected": report.protected,
        "dry_run": consent.dry_run,
    })
}

pub fn run(path: &Path, consent: Consent, output: Output) -> Outcome {
    if consent.dry_run || consent.would_ask_on_terminal() {
        let plan: OffloadReport = call_on_path(path, |name| PlanOffload {
            name,
            variables: aws_variables(),
        })?;
        let lines = offload_lines(&plan, ["would offload", "free"]);
        if consent.dry_run {
            return output.report(&offload_json(&plan, consent), lines);
        }
        if plan.files > 0 {
            let question = format!(
                "{}\nThe backups will then have the only copy. Offload?",
                lines.join("\n")
            );
            consent.ask_on_terminal(&question, path, "nothing was offloaded")?;
        }
    }

    let report: OffloadReport = call_on_path(path, |name| Offload {
        name,
        variables: aws_variables(),
    })?;
    output.report(
        &offload_json(&report, consent),
        offload_lines(&report, ["offloaded", "freed"]),
    )?;

    let unsaved = report.unsaved;
    if unsaved.is_empty() {
        return Ok(());
    }
    Err(Error::refused(
        libc::EAGAIN,
        format!(
            "skipped {} whose current content is in no backup; run varvefs backup first",
            count(unsaved.len(), "file")
        ),
    ))
    .about(path)
}
