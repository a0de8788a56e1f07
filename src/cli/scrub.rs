//! `varvefs scrub`.

use std::path::PathBuf;

use super::backups::reach;
use super::output::{About, Outcome, Output, printable};
use super::target::Target;
use crate::Error;
use crate::check::{Remedy, ScrubReport, StandbyScrub};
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

/// Why the scrub could not write, and how to give it room.
fn lack_of_room(report: &ScrubReport, full_thing: &str, step: &str) -> String {
    let mut state = "the volume has damage that cannot be mended now".to_owned();
    if report.unwritten_blocks > 0 {
        let blocks = count(report.unwritten_blocks, "damaged block");
        state = format!("a backup or another copy has {blocks}, which cannot be written back");
    }
    format!(
        "{state}, since {full_thing} is full; delete nothing in the volume, but {step}, and run \
         varvefs scrub again"
    )
}

/// What to do about the damage that a scrub has left.
fn advise(report: &ScrubReport, remedy: Remedy) -> String {
    match remedy {
        Remedy::FreeHost if report.read_only => lack_of_room(
            report,
            "the disk under the image",
            "free space on that disk, mount the volume again",
        ),
        Remedy::FreeHost => lack_of_room(
            report,
            "the disk under the image",
            "free space on that disk",
        ),
        Remedy::Grow => lack_of_room(report, "the volume", "run varvefs grow"),
        Remedy::MakeWritable if report.read_only => {
            "the volume has damage, and nothing can be mended while it is read-only; unmount it \
             and run varvefs scrub on its image, with --from if you have a backup or a copy of the \
             image"
                .to_owned()
        }
        Remedy::MakeWritable => format!(
            "a backup or another copy has {}, which cannot be written back; delete nothing, but \
             remove the cause that the log names, and run varvefs scrub again",
            count(report.unwritten_blocks, "damaged block")
        ),
        Remedy::Connect => {
            let last_resort = if report.needs_repair {
                "unmount the volume and run fsck-varvefs -y"
            } else {
                "restore or delete the files listed"
            };
            format!(
                "the volume has damage, and a backup that may mend it cannot be reached ({}); \
                 connect it and scrub again, or name its new place or another copy with varvefs \
                 scrub --from. Only if it is gone for good, {last_resort}",
                printable(&report.unreachable_backups.join("; "))
            )
        }
        Remedy::Repair => {
            "the volume has damage that could not be mended, and some is in metadata, which no \
             backup can mend; run varvefs scrub --from with a copy of the image, or else unmount \
             the volume, run fsck-varvefs -y, and then bring back what is lost with varvefs \
             restore --from"
                .to_owned()
        }
        Remedy::Replace => {
            let history = if report.damaged_blocks == 0 {
                "a repair has given up"
            } else {
                "could not be mended"
            };
            format!(
                "the volume has damage that {history}; run varvefs scrub --from with a backup or a \
                 copy of the image, or restore or delete the files listed, and delete the snapshots \
                 that have them"
            )
        }
        Remedy::ReplaceDump => {
            "the files listed are only in a dump that is damaged, which a scrub cannot mend; find \
             it with varvefs verify, put a good copy in its place, and read the files again, or \
             else restore or delete them"
                .to_owned()
        }
    }
}

fn describe(report: &ScrubReport) -> Vec<String> {
    let mut lines: Vec<String> = report.losses.iter().map(ToString::to_string).collect();
    for path in &report.damaged_in_dumps {
        lines.push(format!(
            "{path:?}: its content is only in a dump, which is damaged"
        ));
    }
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

    let mut summary = format!(
        "checked {}: {} mended, {} damaged",
        format_size(report.checked_bytes),
        count(report.healed_blocks, "block"),
        report.damaged_blocks + report.given_up_blocks
    );
    let has_files = !report.losses.is_empty() || !report.damaged_in_dumps.is_empty();
    if has_files && report.damaged_blocks + report.given_up_blocks == 0 {
        summary += ", but the files above cannot be read";
    }
    lines.push(summary);
    lines
}

pub fn run(arguments: &Arguments, output: Output) -> Outcome {
    let target = Target(&arguments.directory);
    let report: ScrubReport = match &arguments.from {
        Some(from) => target.call(ScrubFrom(reach(from, None)?))?,
        None => target.call(Scrub)?,
    };
    output.report(&report, describe(&report))?;

    let has_damage = report.damaged_blocks > 0 || !report.losses.is_empty();
    if !has_damage && report.remedy.is_none() {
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

    // The daemon of varvefs 1.0 names no remedy.
    let remedy = report.remedy.unwrap_or(Remedy::Replace);
    Err(Error::refused(libc::EIO, advise(&report, remedy))).about(target.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_host_is_named_and_nothing_is_to_be_deleted() {
        let report = ScrubReport {
            damaged_blocks: 960,
            unwritten_blocks: 960,
            ..ScrubReport::default()
        };
        assert_eq!(
            advise(&report, Remedy::FreeHost),
            "a backup or another copy has 960 damaged blocks, which cannot be written back, since \
             the disk under the image is full; delete nothing in the volume, but free space on \
             that disk, and run varvefs scrub again"
        );
    }
}
