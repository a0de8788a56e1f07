//! `varvefs status`: a volume's health and state for people, for cron and for Prometheus.

mod backups;
mod damage;
mod dumps;
mod facts;
mod limits;
mod lines;
mod map;
mod problems;
mod prometheus;
#[cfg(test)]
mod tests;
mod verdict;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::error::ErrorKind;
use serde::Serialize;

use self::facts::Facts;
use self::limits::Limits;
pub(super) use self::lines::describe_parity;
use self::verdict::Verdict;
use super::output::{self, Outcome, Output, escape};
use super::target::Target;
use super::times::parse_interval;
use crate::Status;
use crate::control::commands::volume::ShowMap;
use crate::volume::status::MapCell;

const AFTER_HELP: &str = "\
Example:
  varvefs status vault
  varvefs status vault --check --max-backup-age 2d --min-free 10%
  varvefs status vault --prometheus > vault.prom

The exit code of --check is 0 if all is well, 2 for wrong usage, and otherwise the sum of:
   1  it could not tell, as when the volume is not mounted
   4  damage, or something else that makes reads or writes fail
   8  a backup is stale or failing
  16  the standby is lost or behind
  32  low space";

#[derive(Debug, clap::Args)]
#[command(
    group = clap::ArgGroup::new("monitoring").conflicts_with("map"),
    after_help = AFTER_HELP
)]
pub struct Arguments {
    /// For cron: print only the problems, and tell of them in the exit code
    #[arg(long, group = "monitoring")]
    check: bool,
    /// Print metrics in Prometheus's text format
    #[arg(long, group = "monitoring")]
    prometheus: bool,
    #[command(flatten)]
    limits: Limits,
    /// With --check or --prometheus, fail if the daemon has not answered after this long
    #[arg(
        long,
        value_name = "TIME",
        default_value = "2min",
        value_parser = parse_interval,
        requires = "monitoring"
    )]
    timeout: u64,
    /// Also draw how full each segment is
    #[arg(long)]
    map: bool,
    /// The mount point, or an image that is not mounted
    #[arg(value_name = "DIR|IMAGE")]
    target: PathBuf,
}

#[derive(Serialize)]
struct Report<'a> {
    health: &'a Verdict,
    #[serde(flatten)]
    status: &'a Status,
    #[serde(skip_serializing_if = "Option::is_none")]
    map: Option<Vec<MapCell>>,
}

pub fn run(arguments: &Arguments, output: Output) -> Outcome<ExitCode> {
    if arguments.prometheus && output.json {
        let reason = "the argument '--prometheus' cannot be used with '--json'\n";
        let error = clap::Error::raw(ErrorKind::ArgumentConflict, reason);
        return Ok(output::misused(&error, 2));
    }

    if arguments.check {
        return check(arguments, output);
    }
    if arguments.prometheus {
        export(arguments)?;
    } else {
        show(arguments, output)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn show(arguments: &Arguments, output: Output) -> Outcome {
    let facts = Facts::gather(&arguments.target)?;
    let verdict = problems::judge(&facts, &arguments.limits);
    let mut lines = lines::overview(&facts, &verdict);

    let mut report = Report {
        health: &verdict,
        status: &facts.status,
        map: None,
    };
    if arguments.map {
        let cells: Vec<MapCell> = Target(&arguments.target).call(ShowMap)?;
        lines.extend(map::draw(&cells, facts.status.segment_bytes.into()));
        report.map = Some(cells);
    }
    output.report(&report, lines)
}

fn gather_unattended(arguments: &Arguments) -> Outcome<Facts> {
    Facts::gather_unattended(&arguments.target, Duration::from_secs(arguments.timeout))
}

fn check(arguments: &Arguments, output: Output) -> Outcome<ExitCode> {
    let facts = gather_unattended(arguments)?;
    let verdict = problems::judge(&facts, &arguments.limits);

    let target = escape(&arguments.target);
    let problems = verdict.problems.iter();
    let lines = problems.map(|problem| format!("{target}: {problem}"));
    let report = Report {
        health: &verdict,
        status: &facts.status,
        map: None,
    };
    output.report(&report, lines)?;
    Ok(ExitCode::from(verdict.check_code))
}

fn export(arguments: &Arguments) -> Outcome {
    match gather_unattended(arguments) {
        Ok(facts) => {
            let verdict = problems::judge(&facts, &arguments.limits);
            Output::say(prometheus::metrics(&arguments.target, &facts, &verdict))
        }
        Err(failure) => {
            // An alert needs a sample, and the last good ones must not stay in its place.
            Output::say(prometheus::down(&arguments.target))?;
            Err(failure)
        }
    }
}
