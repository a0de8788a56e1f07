//! `varvefs clear`: what it lists, asks and reports.

use std::path::PathBuf;

use clap::Args;
use serde_json::{Value, json};

use super::super::consent::Consent;
use super::super::output::{Outcome, Output, escape, local_time};
use super::super::target::Target;
use super::super::times;
use crate::archive::Clearing;
use crate::control::commands::archive::{ClearListed, PlanClear};
use crate::counts::{agreeing, count};
use crate::size::format_size;
use crate::{CifId, StoredCif, Timestamp};

#[derive(Debug, Args)]
pub struct Clear {
    /// The mount point, or an image that is not mounted
    #[arg(value_name = "DIR|IMAGE")]
    target: PathBuf,
    /// Clear the CIFs that were stored before this time: a date, a date and a time, or an age such
    /// as 30d or 6months
    #[arg(long, value_name = "TIME", value_parser = times::parse_time)]
    before: Timestamp,
    #[command(flatten)]
    consent: Consent,
}

fn line(cif: &StoredCif) -> String {
    format!("  {} {}", cif.id, escape(&cif.path))
}

/// The lines that name the CIFs which are lost, the dumps which were not checked, and the CIFs
/// which are kept.
fn warnings(clearing: &Clearing) -> Vec<String> {
    let mut lines = Vec::new();
    let (unconfirmed, undumped): (Vec<&StoredCif>, Vec<&StoredCif>) = clearing
        .cifs
        .iter()
        .filter(|cif| !cif.dumped)
        .partition(|cif| cif.unconfirmed);

    if !undumped.is_empty() {
        lines.push(format!(
            "this loses {} for good (never dumped, changed after the last dump, or that dump is \
             lost or damaged):",
            count(undumped.len(), "CIF")
        ));
        lines.extend(undumped.into_iter().map(line));
    }
    if !unconfirmed.is_empty() {
        lines.push(format!(
            "{} {} dumped only by varvefs 1.0, and may have changed after the last dump:",
            count(unconfirmed.len(), "CIF"),
            agreeing(unconfirmed.len(), "was", "were")
        ));
        lines.extend(unconfirmed.into_iter().map(line));
    }
    for place in &clearing.unchecked {
        lines.push(format!(
            "the dumps in the place {place:?} were not checked, since it is remote or was not \
             found"
        ));
    }
    if !clearing.kept.is_empty() {
        let ids: Vec<String> = clearing.kept.iter().map(CifId::to_string).collect();
        lines.push(format!(
            "these CIFs are kept, since you are not cleared for all their views: {}",
            ids.join(" ")
        ));
    }
    lines
}

fn listing(plan: &Clearing) -> Vec<String> {
    let bytes = plan
        .cifs
        .iter()
        .fold(0, |sum, cif| cif.size_bytes.saturating_add(sum));
    let mut lines = vec![format!(
        "would clear {}, {}, stored before {}",
        count(plan.cifs.len(), "CIF"),
        format_size(bytes),
        local_time(plan.before)
    )];
    for cif in plan.cifs.iter().filter(|cif| cif.dumped) {
        lines.push(format!(
            "{}, dumped to {}",
            line(cif),
            cif.places.join(" and ")
        ));
    }
    lines.extend(warnings(plan));
    lines
}

fn as_json(clearing: &Clearing, consent: Consent) -> Value {
    json!({
        "cleared": clearing.cifs.iter().map(super::as_json).collect::<Vec<_>>(),
        "never_dumped": clearing.cifs.iter().filter(|cif| !cif.dumped).count(),
        "kept": clearing.kept.iter().map(CifId::to_string).collect::<Vec<_>>(),
        "unchecked_places": clearing.unchecked,
        "dry_run": consent.dry_run,
    })
}

pub fn run(arguments: Clear, output: Output) -> Outcome {
    let Clear {
        target,
        before,
        consent,
    } = arguments;

    let mut digest = None;
    if consent.dry_run || consent.would_ask_on_terminal() {
        let plan = Target(&target).call(PlanClear { before })?;
        if consent.dry_run {
            return output.report(&as_json(&plan, consent), listing(&plan));
        }
        if !plan.cifs.is_empty() {
            let question = format!(
                "{}\nDelete these from the volume's archive?",
                listing(&plan).join("\n")
            );
            consent.ask_on_terminal(&question, &target, "nothing was cleared")?;
        }
        digest = Some(plan.digest());
    }

    let done = Target(&target).call(ClearListed { before, digest })?;
    let mut lines = vec![format!(
        "cleared {} stored before {}",
        count(done.cifs.len(), "CIF"),
        local_time(before)
    )];
    lines.extend(warnings(&done));
    output.report(&as_json(&done, consent), lines)
}
