//! `varvefs thresholds`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, Subcommand};
use serde_json::json;

use super::output::{About, Outcome, Output};
use super::target::Target;
use crate::control::commands::volume::{PollThresholds, SetThresholds, ShowStatus};
use crate::size::{format_size, parse_amount};
use crate::{Alarm, Error, Gauge, Result, Status, Thresholds};

#[derive(Debug, Subcommand)]
pub enum Action {
    /// Set how little free space makes the volume log a warning
    ///
    /// Each AMOUNT is a size, such as 500M, or a percentage of the volume, such as
    /// 20%. 0 turns a threshold off.
    #[command(verbatim_doc_comment)]
    #[command(
        after_help = "Example:\n  varvefs thresholds set vault --warning 20% --critical 500M --re-enable 25%"
    )]
    Set(Set),
    /// Wait until the warning or the critical threshold is crossed, and print which it was
    #[command(
        after_help = "Example:\n  varvefs thresholds wait vault && echo 'vault is filling up'"
    )]
    Wait {
        /// The mount point
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// Watch the size of the volume's archive instead of the free space
        #[arg(long)]
        archive: bool,
    },
}

#[derive(Debug, Args)]
pub struct Set {
    /// The mount point, or an image that is not mounted
    #[arg(value_name = "DIR|IMAGE")]
    target: PathBuf,
    /// Warn when the free space falls below this amount
    #[arg(long, value_name = "AMOUNT")]
    warning: Option<String>,
    /// Give a critical warning when the free space falls below this amount
    #[arg(long, value_name = "AMOUNT")]
    critical: Option<String>,
    /// After a warning, do not repeat it until the free space has risen above this amount [default:
    /// the warning threshold]
    #[arg(long, value_name = "AMOUNT", alias = "reenable")]
    re_enable: Option<String>,
    /// Set thresholds on the size of the volume's archive instead, which warn when it grows above
    /// the amounts
    #[arg(long)]
    archive: bool,
}

/// Reads a size, or a percentage of `total_bytes`, if one is given.
pub fn amount_in_bytes(text: Option<&str>, total_bytes: u64) -> Result<Option<u64>> {
    let amount = text.map(parse_amount).transpose()?;
    Ok(amount.map(|amount| amount.in_bytes(total_bytes)))
}

fn chosen(status: &Status, archive: bool) -> (Gauge, Thresholds) {
    if archive {
        (Gauge::Archive, status.archive_thresholds)
    } else {
        (Gauge::Free, status.thresholds)
    }
}

pub fn run(action: Action, output: Output) -> Outcome {
    match action {
        Action::Set(arguments) => set(&arguments, output),
        Action::Wait { directory, archive } => wait(&directory, archive, output),
    }
}

fn set(arguments: &Set, output: Output) -> Outcome {
    let status: Status = Target(&arguments.target).call(ShowStatus)?;
    let (gauge, old) = chosen(&status, arguments.archive);
    let amount =
        |text: &Option<String>| amount_in_bytes(text.as_deref(), status.capacity.total_bytes);
    let warning_bytes = amount(&arguments.warning)?.unwrap_or(old.warning_bytes);
    let critical_bytes = amount(&arguments.critical)?.unwrap_or(old.critical_bytes);

    // Unless it is given, the re-enabling threshold is the mildest of those that are set.
    let amounts = [old.reenable_bytes, warning_bytes, critical_bytes]
        .into_iter()
        .filter(|&bytes| bytes > 0);
    let mildest = if arguments.archive {
        amounts.min()
    } else {
        amounts.max()
    };
    let thresholds = Thresholds {
        warning_bytes,
        critical_bytes,
        reenable_bytes: amount(&arguments.re_enable)?.or(mildest).unwrap_or(0),
    };
    Target(&arguments.target).call(SetThresholds(gauge, thresholds))?;
    output.report(&thresholds, [describe(gauge, thresholds)])
}

pub fn describe(gauge: Gauge, thresholds: Thresholds) -> String {
    let warning = format_size(thresholds.warning_bytes);
    let critical = format_size(thresholds.critical_bytes);
    let reenable = format_size(thresholds.reenable_bytes);
    match gauge {
        Gauge::Free => {
            format!(
                "warning under {warning} free, critical under {critical}, re-enabled over {reenable}"
            )
        }
        Gauge::Archive => format!(
            "warning over {warning} in the archive, critical over {critical}, re-enabled under {reenable}"
        ),
    }
}

/// Polls until a threshold is crossed. It holds nothing open between two polls, so it neither
/// blocks an unmount nor resists a signal.
fn wait(directory: &Path, archive: bool, output: Output) -> Outcome {
    let (gauge, thresholds) = chosen(&Target(directory).call_mounted(ShowStatus)?, archive);
    if !thresholds.is_on() {
        return Err(Error::invalid(
            "no threshold is set; set one with varvefs thresholds set",
        ))
        .about(directory);
    }

    let mut seen = None;
    loop {
        let (alarm, number): (Option<Alarm>, u64) =
            Target(directory).call_mounted(PollThresholds { gauge, seen })?;
        if let Some(Alarm {
            critical, bytes, ..
        }) = alarm
        {
            let threshold = if critical { "critical" } else { "warning" };
            let (key, what) = if archive {
                ("archive_bytes", "in the archive")
            } else {
                ("free_bytes", "free")
            };
            return output.report(
                &json!({ "threshold": threshold, key: bytes }),
                [format!("{threshold}: {} {what}", format_size(bytes))],
            );
        }
        seen = Some(number);
        std::thread::sleep(Duration::from_millis(200));
    }
}
