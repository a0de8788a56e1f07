//! The problem of data that cannot be read. Its advice gives up nothing that a copy may still mend.

use super::facts::{Facts, Reach};
use super::problems::{grow, in_brackets};
use super::verdict::{Kind, Problem};
use crate::check::Remedy;
use crate::cli::output::escape;
use crate::cli::quoting::quote;
use crate::counts::count;
use crate::volume::condition::Condition;

/// With less than this free on the host, a scrub may be unable to write what it mends.
const MIN_HOST_BYTES: u64 = 4 << 20;

pub fn problem(facts: &Facts, condition: &Condition) -> Option<Problem> {
    let status = &facts.status;
    let standby = status.standby.as_ref();
    let lacked_room = matches!(condition.remedy, Some(Remedy::FreeHost | Remedy::Grow));

    let mut message = if condition.damaged_files > 0 {
        damaged_files(facts, condition)
    } else if condition.has_unnamed_damage && lacked_room {
        "the image has damaged blocks that a backup or another copy has, but there was no room to \
         write them back"
            .to_owned()
    } else if condition.has_unnamed_damage || status.only_in_dumps.incomplete {
        "some data in the volume or its snapshots cannot be read".to_owned()
    } else if standby.is_some_and(|standby| standby.warning.is_some()) {
        "damage was found while the standby was catching up".to_owned()
    } else {
        return None;
    };

    match &facts.backups_reach {
        Reach::Within => {}
        Reach::OutOf(reason) => {
            message += ", and a backup that may mend that cannot be reached";
            message += &in_brackets(reason);
        }
        Reach::NoAnswer => message += ", and a backup that may mend that has not answered in time",
    }

    let (lead, command) = advice(facts, condition);
    Some(Problem::new(Kind::Damage, message, lead, command))
}

fn damaged_files(facts: &Facts, condition: &Condition) -> String {
    let example = facts.status.health.damaged_files.first().map(escape);
    if let Some(path) = &example
        && condition.damaged_files == 1
    {
        let noun = if condition.damaged_directories == 1 {
            "directory"
        } else {
            "file"
        };
        return format!("the {noun} {path} cannot be read in full");
    }

    let counted = |number: u64| match (condition.damaged_directories, number) {
        (0, _) => count(number, "file"),
        (_, 1) => "1 file or directory".to_owned(),
        _ => format!("{number} files or directories"),
    };
    let in_snapshots = condition.damaged_in_snapshots;
    let mut files = match (
        condition.damaged_files.saturating_sub(in_snapshots),
        in_snapshots,
    ) {
        (live, 0) => counted(live),
        (0, _) => format!("{} in snapshots", counted(in_snapshots)),
        (live, _) => format!("{}, and {in_snapshots} in snapshots,", counted(live)),
    };
    if condition.may_have_more_damaged {
        files = format!("at least {files}");
    }

    match example {
        Some(path) => format!("{files} cannot be read in full, such as {path}"),
        None => format!("{files} cannot be read in full"),
    }
}

/// A read-only mount mends nothing, and a standby's image is mended through its primary.
fn scrub(facts: &Facts) -> String {
    if facts.status.is_standby {
        "varvefs scrub DIR_OF_THE_PRIMARY".to_owned()
    } else if facts.mount_point.is_some() && facts.status.read_only {
        let image = quote(&facts.image);
        format!("varvefs umount {}; varvefs scrub {image}", facts.target())
    } else {
        format!("varvefs scrub {}", facts.target())
    }
}

/// The advice up to its command, and the command.
fn advice(facts: &Facts, condition: &Condition) -> (&'static str, String) {
    const FREE_HOST: &str =
        "Delete nothing in the volume. Free space on the disk under the image, and then run";

    let is_in_reach = matches!(facts.backups_reach, Reach::Within);
    let is_host_full = facts
        .host_free_bytes
        .is_some_and(|bytes| bytes < MIN_HOST_BYTES);
    let is_all_in_dumps =
        condition.damaged_in_dumps > 0 && condition.damaged_in_dumps == condition.damaged_files;

    match condition.remedy {
        Some(Remedy::FreeHost) => (FREE_HOST, scrub(facts)),
        Some(Remedy::Grow) => (
            "Delete nothing, but give the scrub room",
            format!("{}; {}", grow(facts, 0), scrub(facts)),
        ),
        _ if !is_in_reach => (
            "Unless that backup is gone for good, delete nothing, but connect it and scrub again",
            scrub(facts),
        ),
        _ if is_all_in_dumps => (
            "The damage is in a dump, which no scrub mends. Put a good copy in its place and read the \
             file again, or else restore or delete the file. To find that dump, run",
            "varvefs verify DUMPS".to_owned(),
        ),
        Some(Remedy::Repair) => (
            "A scrub could not mend this metadata. Unless you have a copy of the image for scrub \
             --from, repair the volume, and afterwards bring back what is lost with varvefs restore \
             --from",
            format!(
                "varvefs umount {}; varvefs fsck -y {}",
                facts.target(),
                quote(&facts.image)
            ),
        ),
        Some(Remedy::Replace) => (
            "A scrub could not mend that. Unless you have another copy for scrub --from, delete \
             those files and the snapshots that have them, or bring back an earlier state from",
            "varvefs history FILE".to_owned(),
        ),
        _ if is_host_full => (FREE_HOST, scrub(facts)),
        // What a scrub has called for is forgotten at unmount.
        None if facts.status.health.last_scrub.is_some() => (
            "If the last scrub has listed this damage, do as it said. Otherwise run",
            scrub(facts),
        ),
        Some(Remedy::MakeWritable | Remedy::Connect | Remedy::ReplaceDump) | None => (
            "Scrub the volume, which mends what it can and says what to do about the rest",
            scrub(facts),
        ),
    }
}
