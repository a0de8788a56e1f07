//! `fsck-varvefs`, which is also `varvefs fsck`.

use std::collections::HashMap;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use clap::{CommandFactory, Parser};
use serde_json::json;

use super::output::{self, About, Bar, Outcome, Output, confirm, escape};
use super::passphrase;
use super::programs::Invocation;
use super::quoting::quote;
use crate::check::{self, Counts, Finding, Loss, Plan, Report, Severity};
use crate::counts::count;
use crate::device::{Access, Device, HostDevice};
use crate::engine::anchor;
use crate::size::format_size;
use crate::{Error, Passphrase, Result};

pub(super) const PROGRAM: &str = "fsck-varvefs";

const CLEAN: u8 = 0;
const REPAIRED: u8 = 1;
const UNREPAIRED: u8 = 4;
const FAILED: u8 = 8;
const MISUSED: u8 = 16;
/// Findings of one sort that are printed before the rest are only counted.
const MAX_ALIKE: usize = 20;

/// Check and repair a varvefs volume that is not mounted
#[derive(Debug, Parser)]
#[command(name = PROGRAM, version)]
pub struct Arguments {
    /// Only check, and say what a repair would lose; never write to the image
    #[arg(short = 'n', group = "mode")]
    no: bool,
    /// Repair everything without asking
    #[arg(short = 'y', group = "mode")]
    yes: bool,
    /// Repair only if that loses nothing, and check in full only if the volume does not open cleanly
    #[arg(short = 'p', short_alias = 'a', group = "mode")]
    preen: bool,
    /// Check in full even with -p
    #[arg(short = 'f')]
    force: bool,
    /// Repair a volume that crashed while it had a standby, and give up what only the standby has
    #[arg(long)]
    without_standby: bool,
    /// Read the passphrase from this file
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
    /// Get the passphrase from this shell command
    #[arg(long, value_name = "COMMAND", conflicts_with = "passphrase_file")]
    passphrase_command: Option<std::ffi::OsString>,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    /// An image file or a block device
    image: PathBuf,
}

/// The command line, with help that calls the command `name`.
pub(super) fn command(name: &str) -> clap::Command {
    Arguments::command().after_help(format!(
        "Example:\n  {name} -n vault.img\n\n\
        Without -n, -y or -p it asks before a repair on a terminal, and only checks elsewhere.\n\
        Exit codes: 0 clean, 1 repaired, 4 damage left, 8 could not check, 16 wrong usage."
    ))
}

pub fn main() -> ExitCode {
    invoke(&Invocation::of_program(PROGRAM, "fsck.varvefs"))
}

pub(super) fn invoke(invocation: &Invocation) -> ExitCode {
    let arguments = match invocation.parse(command(invocation.name)) {
        Ok(arguments) => arguments,
        Err(error) => return output::misused(&error, MISUSED),
    };
    match run(&arguments, invocation.name) {
        Ok(code) => ExitCode::from(code),
        Err(failure) => output::finish(invocation.name, Err(failure), FAILED),
    }
}

fn examine(
    device: &Arc<dyn Device>,
    passphrase: Option<&Passphrase>,
    is_quick: bool,
) -> Result<Report> {
    if is_quick {
        let report = check::check_quickly(device.clone(), passphrase)?;
        if report.findings.is_empty() {
            return Ok(report);
        }
    }

    let bar = Bar::default();
    check::check(device.clone(), passphrase, &|stage, done, total| {
        bar.show(stage, done, total)
    })
}

fn finding_lines(findings: &[Finding]) -> Vec<String> {
    let mut counts = HashMap::new();
    let mut lines = Vec::new();
    for finding in findings {
        let alike = counts.entry(std::mem::discriminant(finding)).or_insert(0);
        *alike += 1;
        if *alike <= MAX_ALIKE {
            lines.push(finding.to_string());
        }
    }
    if lines.len() < findings.len() {
        lines.push(format!(
            "and {} more like these, which --json lists",
            findings.len() - lines.len()
        ));
    }
    lines
}

/// How to get back from other copies the bytes that a repair would give up.
fn mending_advice(image: &Path, found: &Report) -> String {
    let image = quote(image);
    let scrub = format!("`varvefs scrub {image} --from DUMPS|IMAGE`");
    let limit = "works only for files that have not been written to, renamed or given another mode";

    let mut first_step = String::new();
    for finding in &found.findings {
        match finding {
            Finding::Truncated { expected_bytes, .. } => {
                first_step = format!("`varvefs grow {image} {expected_bytes}` and then ");
            }
            Finding::Unopenable { .. } | Finding::DamagedCommit { .. } => {
                return format!(
                    "a scrub needs a volume that opens, so run {scrub} right after the repair. That {limit}"
                );
            }
            _ => {}
        }
    }
    format!("run {first_step}{scrub} before the repair. After the repair, that {limit}")
}

fn plan_lines(image: &Path, found: &Report, plan: &Plan) -> Vec<String> {
    let mut lines = Vec::new();
    if plan.losses().is_empty() {
        lines.push("a repair loses nothing".to_owned());
    } else {
        lines.push("a repair gives up or moves the following:".to_owned());
        lines.extend(plan.losses().iter().map(ToString::to_string));
    }

    let loses_bytes = |loss: &Loss| matches!(loss, Loss::Bytes { .. });
    if plan.losses().iter().any(loses_bytes) {
        let advice = mending_advice(image, found);
        lines.push(format!(
            "a backup or a copy of the image may still have those bytes: {advice}"
        ));
    }
    lines
}

/// Whether the arguments, or the person at the terminal, want the plan carried out.
fn is_wanted(arguments: &Arguments, found: &Report, plan: &Plan) -> bool {
    if arguments.preen {
        let is_safe = found
            .findings
            .iter()
            .all(|finding| finding.severity() == Severity::Safe);
        return is_safe
            && plan
                .losses()
                .iter()
                .all(|loss| !matches!(loss, Loss::Gone { .. } | Loss::RecentChanges));
    }
    arguments.yes || arguments.asks() && plan.needed_bytes().is_none() && confirm("Repair?")
}

impl Arguments {
    fn asks(&self) -> bool {
        !(self.no || self.yes || self.preen || self.json) && std::io::stdin().is_terminal()
    }
}

/// What became of a volume in which the check has found something.
struct Treatment {
    losses: Vec<Loss>,
    counts: Option<Counts>,
    needed_bytes: Option<u64>,
    /// The check that followed the repair, if there was one.
    afterwards: Option<Report>,
    /// No repair is made, since it would cut the volume off from a standby that may be ahead.
    awaits_standby: bool,
}

fn treat(
    arguments: &Arguments,
    device: &Arc<dyn Device>,
    passphrase: Option<&Passphrase>,
    found: &Report,
) -> Outcome<Treatment> {
    let image = &arguments.image;
    let say = |lines: Vec<String>| {
        if arguments.json {
            Ok(())
        } else {
            Output::say(lines)
        }
    };
    say(finding_lines(&found.findings))?;

    let bar = Bar::default();
    let planned = Plan::new(device.clone(), passphrase, &|stage, done, total| {
        bar.show(stage, done, total)
    });
    drop(bar);
    let plan = match planned {
        Ok(plan) => plan,
        Err(error) if arguments.yes || arguments.preen => {
            let reason = format!("it cannot be repaired, and nothing was changed: {error}");
            return Err(Error::refused(error.errno(), reason)).about(image);
        }
        Err(error) => {
            say(found.losses.iter().map(ToString::to_string).collect())?;
            say(vec![format!("it cannot be repaired: {error}")])?;
            return Ok(Treatment {
                losses: found.losses.clone(),
                counts: None,
                needed_bytes: None,
                afterwards: None,
                awaits_standby: false,
            });
        }
    };
    say(plan_lines(image, found, &plan))?;

    let mut treatment = Treatment {
        losses: plan.losses().to_vec(),
        counts: Some(plan.counts()),
        needed_bytes: plan.needed_bytes(),
        afterwards: None,
        awaits_standby: !arguments.without_standby && anchor::may_be_behind(&**device),
    };
    if !treatment.awaits_standby
        && treatment.needed_bytes.is_none()
        && is_wanted(arguments, found, &plan)
    {
        let bar = Bar::default();
        if let Err(error) = plan.apply(&|stage, done, total| bar.show(stage, done, total)) {
            let reason = format!(
                "the repair stopped before its end, and it is safe to run it again: {error}"
            );
            return Err(Error::refused(error.errno(), reason)).about(image);
        }
        drop(bar);

        let afterwards = examine(device, passphrase, false).about(image)?;
        if !afterwards.findings.is_empty() {
            say(vec!["after the repair:".to_owned()])?;
            say(finding_lines(&afterwards.findings))?;
        }
        treatment.afterwards = Some(afterwards);
    }
    Ok(treatment)
}

/// The exit code, and the same in words. `program` is the name by which this command was called.
fn verdict(program: &str, image: &Path, found: &Report, treatment: &Treatment) -> (u8, String) {
    if found.findings.is_empty() {
        return (CLEAN, "clean".to_owned());
    }
    let problems = count(found.findings.len(), "problem");
    let image = quote(image);
    let extract = format!("varvefs extract {image} FOLDER");

    if treatment.awaits_standby {
        let advice = format!(
            "{problems}; nothing was changed, since the volume crashed while it had a standby, which may hold newer \
             data and mend this damage. Run `varvefs mount --standby COMMAND {image} DIR` and `varvefs scrub DIR` \
             first. If it does not mount, check the standby, which you can promote. To repair this image and give \
             up what only the standby has, run `{program} -y --without-standby {image}`"
        );
        return (UNREPAIRED, advice);
    }

    match (&treatment.afterwards, treatment.needed_bytes) {
        (Some(afterwards), _) if afterwards.findings.is_empty() => {
            (REPAIRED, format!("{problems} repaired"))
        }
        (Some(afterwards), _) => {
            let left = count(afterwards.findings.len(), "problem");
            let advice =
                format!("{left} left after the repair; copy the files out with `{extract}`");
            (UNREPAIRED, advice)
        }
        (None, Some(needed_bytes)) => {
            let mebibytes = needed_bytes.div_ceil(1 << 20);
            let advice = format!(
                "{problems}; nothing was changed, since the volume has no room for all that a repair can save. Copy \
                 the files out with `{extract}`, or run `varvefs grow {image} {mebibytes}M` and then `{program} -y {image}`"
            );
            (UNREPAIRED, advice)
        }
        // No repair could be planned.
        (None, None) if treatment.counts.is_none() => {
            let advice = format!("{problems}; try to copy the files out with `{extract}`");
            (UNREPAIRED, advice)
        }
        (None, None) => {
            let advice = format!(
                "{problems}; nothing was changed. Copy the image, or copy the files out with `{extract}`, and then \
                 repair it with `{program} -y {image}`"
            );
            (UNREPAIRED, advice)
        }
    }
}

fn described(findings: &[Finding]) -> Vec<serde_json::Value> {
    let describe = |finding: &Finding| json!({ "severity": finding.severity(), "message": finding.to_string(), "detail": finding });
    findings.iter().map(describe).collect()
}

fn run(arguments: &Arguments, program: &str) -> Outcome<u8> {
    let image = &arguments.image;
    passphrase::use_file(arguments.passphrase_file.clone());
    passphrase::use_command(arguments.passphrase_command.clone());
    let passphrase = passphrase::for_image(image).about(image)?;
    let may_write = arguments.yes || arguments.preen || arguments.asks();
    let access = if may_write {
        Access::Write
    } else {
        Access::Read
    };
    let device: Arc<dyn Device> = Arc::new(HostDevice::open(image, access).about(image)?);

    let found = examine(
        &device,
        passphrase.as_ref(),
        arguments.preen && !arguments.force,
    )
    .about(image)?;
    let treatment = if found.findings.is_empty() {
        Treatment {
            losses: found.losses.clone(),
            counts: None,
            needed_bytes: None,
            afterwards: None,
            awaits_standby: false,
        }
    } else {
        treat(arguments, &device, passphrase.as_ref(), &found)?
    };

    let (code, state) = verdict(program, image, &found, &treatment);
    let left = treatment.afterwards.as_ref().unwrap_or(&found);
    let mut summary = format!("{}: {state}", escape(image));
    // Nothing is known of the contents of a volume that does not open.
    if left.live_bytes > 0 {
        let size = format_size(left.live_bytes);
        summary += &format!(
            " ({}, {}, {size})",
            count(left.files, "file"),
            count(left.snapshots, "snapshot")
        );
    }
    let mut lines = vec![summary];
    if let Some(counts) = treatment.counts {
        let when = if treatment.afterwards.is_some() {
            "files after the repair"
        } else {
            "files after a repair"
        };
        lines.push(format!("{when}: {counts}"));
    }

    let value = json!({
        "clean": left.findings.is_empty(),
        "repaired": treatment.afterwards.is_some(),
        "findings": described(&found.findings),
        "remaining": described(&left.findings),
        "losses": treatment.losses,
        "counts": treatment.counts,
        "needed_bytes": treatment.needed_bytes,
        "files": left.files,
        "snapshots": left.snapshots,
        "live_bytes": left.live_bytes,
    });
    Output {
        json: arguments.json,
    }
    .report(&value, lines)?;
    Ok(code)
}
