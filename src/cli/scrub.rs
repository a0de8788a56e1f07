//! `varvefs scrub`.

use std::path::PathBuf;

use super::backups::reach;
use super::output::{About, Outcome, Output};
use super::target::Target;
use crate::Error;
use crate::check::{ScrubReport, StandbyScrub};
use crate::control::commands::volume::{Scrub, ScrubFrom};
use crate::counts::{agreeing, count};
use crate::size::format_size;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The mount point, or an image that is not mounted
    #[arg(value_name = "DIR|IMAGE")]
    directory: PathBuf,
    /// Also mend from the backups in this place, or from another image of the volume, which is only
    /// read
    #[arg(long, value_name = "DUMPS|IMAGE")]
    from: Option<PathBuf>,
}

fn describe_standby(standby: &StandbyScrub) -> String {
    let checked = format!(
        "checked {} of the standby: {} mended",
        format_size(standby.checked_bytes),
        count(standby.mended_segments, "log segment")
    );
    if standby.is_complete {
        return checked;
    }
    format!(
        "{checked}; the rest was not checked, since the standby is not caught up or runs varvefs \
         1.0"
    )
}

/// What to do about the damage that a scrub has left.
fn advise(report: &ScrubReport) -> &'static str {
    if report.read_only {
        return "the volume has damage, and nothing can be mended while it is read-only; unmount \
                it and run varvefs scrub on its image, with --from if you have a backup or a copy \
                of the image";
    }
    if report.damaged_blocks == 0 && report.given_up_blocks > 0 {
        return "the volume has damage that a repair has given up; run varvefs scrub --from with a \
                backup or a copy of the image, or restore or delete the files listed";
    }
    "the volume has damage that could not be mended; run varvefs scrub --from with a backup or a \
     copy of the image, or restore or delete the files listed; as a last resort, unmount it and \
     run fsck-varvefs -y"
}

fn describe(report: &ScrubReport) -> Vec<String> {
    let mut lines: Vec<String> = report.losses.iter().map(ToString::to_string).collect();
    if report.renewed_segments > 0 {
        let segments = count(report.renewed_segments, "log segment");
        lines.push(format!("rewrote the content of {segments} with new parity"));
    }
    if report.fetched_blocks > 0 {
        let blocks = count(report.fetched_blocks, "block");
        lines.push(format!("fetched {blocks} from other copies"));
    }
    if report.given_up_blocks > 0 {
        let blocks = count(report.given_up_blocks, "block");
        lines.push(format!("an earlier repair has given up {blocks}"));
    }
    if let Some(standby) = &report.standby {
        lines.push(describe_standby(standby));
    }

    lines.push(format!(
        "checked {}: {} mended, {} damaged",
        format_size(report.checked_bytes),
        count(report.healed_blocks, "block"),
        report.damaged_blocks + report.given_up_blocks
    ));
    lines
}

pub fn run(arguments: &Arguments, output: Output) -> Outcome {
    let target = Target(&arguments.directory);
    let report: ScrubReport = match &arguments.from {
        Some(from) => target.call(ScrubFrom(reach(from, None)?))?,
        None => target.call(Scrub)?,
    };
    output.report(&report, describe(&report))?;

    if report.damaged_blocks == 0 && report.losses.is_empty() {
        if report.weakened_segments == 0 {
            return Ok(());
        }
        let reason = format!(
            "every file can be read, but {} {} damage that could not be rewritten; make sure that \
             the volume is writable and has free space, and run varvefs scrub again",
            count(report.weakened_segments, "log segment"),
            agreeing(report.weakened_segments, "has", "have")
        );
        return Err(Error::refused(libc::EIO, reason)).about(target.0);
    }
    Err(Error::refused(libc::EIO, advise(&report))).about(target.0)
}
