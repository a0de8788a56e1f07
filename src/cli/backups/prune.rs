//! `varvefs backups prune`.

use std::cell::RefCell;
use std::path::PathBuf;

use clap::Args;
use serde_json::{Value, json};

use super::open_dumps;
use crate::archive::dumps::Patience;
use crate::cli::consent::Consent;
use crate::cli::logging;
use crate::cli::output::{About, Bar, Outcome, Output, local_time, table, universal_time};
use crate::cli::signals::{self, Catching};
use crate::counts::{agreeing, count};
use crate::size::format_size;
use crate::{
    Dumps, Error, Hold, HoldReason, JudgedBackup, KeepReason, KeepRules, PruneOptions, PruneReport,
};

#[derive(Debug, Args)]
pub struct Arguments {
    /// The place that holds the backups and dumps: a folder, s3://BUCKET/PREFIX or sftp://HOST/PATH
    dumps: PathBuf,
    /// Keep the newest N backups
    #[arg(long, value_name = "N")]
    keep_last: Option<u32>,
    /// Keep the last backup of each of the latest N hours that have one
    #[arg(long, value_name = "N")]
    keep_hourly: Option<u32>,
    /// Keep the last backup of each of the latest N days that have one
    #[arg(long, value_name = "N")]
    keep_daily: Option<u32>,
    /// Keep the last backup of each of the latest N weeks that have one
    #[arg(long, value_name = "N")]
    keep_weekly: Option<u32>,
    /// Keep the last backup of each of the latest N months that have one
    #[arg(long, value_name = "N")]
    keep_monthly: Option<u32>,
    /// Keep the last backup of each of the latest N years that have one
    #[arg(long, value_name = "N")]
    keep_yearly: Option<u32>,
    /// Delete the backups with these numbers, whatever the --keep flags say; without a --keep flag,
    /// all others are kept
    #[arg(long, value_name = "SEGMENT,...", value_delimiter = ',')]
    drop: Vec<u32>,
    /// Stop keeping content for the volume with this id, which a prune's report gives. Use it only
    /// if that volume no longer exists: otherwise its offloaded and missing files are lost
    #[arg(long, value_name = "ID")]
    forget_volume: Vec<String>,
    /// Rewrite a dump segment even if that frees less than 5% of it
    #[arg(long)]
    repack_all: bool,
    #[command(flatten)]
    consent: Consent,
}

impl Arguments {
    fn options(&self) -> PruneOptions {
        PruneOptions {
            keep: KeepRules {
                last: self.keep_last.unwrap_or(0),
                hourly: self.keep_hourly.unwrap_or(0),
                daily: self.keep_daily.unwrap_or(0),
                weekly: self.keep_weekly.unwrap_or(0),
                monthly: self.keep_monthly.unwrap_or(0),
                yearly: self.keep_yearly.unwrap_or(0),
            },
            drop: self.drop.clone(),
            forget_volumes: self.forget_volume.clone(),
            repack_all: self.repack_all,
        }
    }
}

fn word_for(reason: KeepReason) -> &'static str {
    match reason {
        KeepReason::Last => "last",
        KeepReason::Hourly => "hourly",
        KeepReason::Daily => "daily",
        KeepReason::Weekly => "weekly",
        KeepReason::Monthly => "monthly",
        KeepReason::Yearly => "yearly",
        KeepReason::NotNamed => "not named by --drop",
        KeepReason::Base => "a running backup builds on it",
    }
}

/// Says which content is kept whatever the rules say, and which volume needs it.
fn describe_hold(hold: &Hold) -> String {
    let numbers: Vec<String> = hold.segments.iter().map(u32::to_string).collect();
    let noun = agreeing(numbers.len(), "dump segment", "dump segments");
    let (share, reason) = match hold.reason {
        HoldReason::Offloaded => (
            "all",
            "has offloaded files to it since its last backup here",
        ),
        HoldReason::Reconstructed => (
            "all",
            "was reconstructed from it, and has neither finished its reload nor been backed up \
             here",
        ),
        HoldReason::Unknown => (
            "all",
            "may have offloaded files to it; back that volume up here, and prune again",
        ),
        HoldReason::MissingFiles => ("some", "has offloaded or missing files that need it"),
        HoldReason::StandIn => ("all", "may have no other copy of a missing file"),
    };

    format!(
        "keeping {share} of the content of {noun} {}, since volume {} {reason}",
        numbers.join(", "),
        hold.volume
    )
}

/// The lines of the report. `verbs` say whether the prune has happened or is only planned.
fn lines(report: &PruneReport, [dropped, freed]: [&str; 2]) -> Vec<String> {
    let mut backups: Vec<&JudgedBackup> = report.kept.iter().chain(&report.dropped).collect();
    backups.sort_by_key(|backup| backup.segment);

    let mut rows = vec![["SEGMENT", "TIME", "FATE"].map(String::from)];
    for backup in backups {
        let words: Vec<&str> = backup.reasons.iter().copied().map(word_for).collect();
        let fate = if words.is_empty() {
            "drop".to_owned()
        } else {
            format!("keep: {}", words.join(", "))
        };
        let time = backup.time.map(local_time).unwrap_or_default();
        rows.push([backup.segment.to_string(), time, fate]);
    }

    let mut lines = table(rows);
    lines.extend(report.holds.iter().map(describe_hold));
    if !report.holds.is_empty() {
        lines.push(
            "if one of those volumes no longer exists, add --forget-volume ID to free what is \
             kept for it"
                .into(),
        );
    }
    for number in &report.linked {
        lines.push(format!(
            "dump segment {number} is a symbolic link; the file that it points to is left \
             unchanged"
        ));
    }
    lines.push(format!(
        "{dropped} {} of {}, and {freed} {}",
        report.dropped.len(),
        count(report.kept.len() + report.dropped.len(), "backup"),
        format_size(report.freed_bytes)
    ));
    lines
}

const PLANNED: [&str; 2] = ["would drop", "free about"];
const DONE: [&str; 2] = ["dropped", "freed"];

fn to_json(report: &PruneReport, consent: Consent) -> Value {
    let describe = |backup: &JudgedBackup| {
        json!({
            "segment": backup.segment,
            "time": backup.time.map(universal_time),
            "reasons": backup.reasons,
        })
    };
    json!({
        "kept": Value::from_iter(report.kept.iter().map(describe)),
        "dropped": Value::from_iter(report.dropped.iter().map(describe)),
        "holds": report.holds,
        "removed": report.removed,
        "repacked": report.repacked,
        "linked": report.linked,
        "freed_bytes": report.freed_bytes,
        "dry_run": consent.dry_run,
    })
}

fn prune(arguments: &Arguments, dumps: &Dumps) -> crate::Result<PruneReport> {
    let bar = RefCell::new(Bar::default());
    let catching = RefCell::new(Some(Catching::begin()));
    let watch = |stage: &'static str, done, total| {
        bar.borrow().show(stage, done, total);
        match signals::caught() {
            Some(_) => Err(Error::Cancelled),
            None => Ok(()),
        }
    };

    let agree = |plan: &PruneReport| {
        let is_harmless = plan.dropped.is_empty() && arguments.forget_volume.is_empty();
        if is_harmless || !arguments.consent.would_ask_on_terminal() {
            return Ok(());
        }
        // Ctrl-C must end the question.
        bar.take();
        catching.take();
        let question = format!(
            "{}\nWhat is dropped cannot be brought back. Prune?",
            lines(plan, PLANNED).join("\n")
        );
        let answer = (arguments.consent).ask(&question, &arguments.dumps, "nothing was pruned");
        catching.replace(Some(Catching::begin()));
        answer.map_err(|failure| failure.error)?;
        Ok(())
    };
    dumps.prune_if(&arguments.options(), &watch, &agree)
}

pub fn run(arguments: &Arguments, output: Output) -> Outcome {
    let location = arguments.dumps.as_path();
    let consent = arguments.consent;
    let patience = Patience::of_job(|| signals::caught().is_some());
    let dumps = open_dumps(location)?.with_patience(patience);

    if consent.dry_run {
        let bar = Bar::default();
        let progress = |stage: &'static str, done, total| bar.show(stage, done, total);
        let plan = dumps.plan_prune(&arguments.options(), &progress);
        drop(bar);
        let plan = plan.about(location)?;
        return output.report(&to_json(&plan, consent), lines(&plan, PLANNED));
    }

    logging::name_place(dumps.location());
    let report = prune(arguments, &dumps).about(location)?;
    output.report(&to_json(&report, consent), lines(&report, DONE))
}
