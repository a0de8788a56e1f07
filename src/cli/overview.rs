//! The first page of the help: the commands by task, with the everyday ones first.

use std::fmt::Write;

/// The commands for one task, each with a summary that fits on its line.
struct Group {
    task: &'static str,
    commands: &'static [(&'static str, &'static str)],
}

/// A test fails unless every command is here once.
const GROUPS: &[Group] = &[
    Group {
        task: "Getting started",
        commands: &[
            ("mount", "Mount a volume, or with --create make it first"),
            (
                "umount",
                "Unmount a volume, once all its changes are on the disk",
            ),
            (
                "status",
                "Show whether a volume is healthy, and how full it is",
            ),
            ("mkfs", "Make a volume, with encryption or other options"),
        ],
    },
    Group {
        task: "Going back in time",
        commands: &[
            (
                "snapshot",
                "Take, list, compare and delete snapshots, or schedule them",
            ),
            (
                "history",
                "List the earlier states of a file or a directory",
            ),
            (
                "restore",
                "Bring a file or a directory back from a snapshot or a backup",
            ),
        ],
    },
    Group {
        task: "Backups",
        commands: &[
            ("backup", "Back up a volume to a folder, S3 or SFTP"),
            ("backups", "Schedule, list, mount, prune and repair backups"),
            (
                "verify",
                "Read all backups in a place, and report any damage",
            ),
            (
                "reconstruct",
                "Make a new volume from a backup, usable at once",
            ),
            ("reload", "Load the files whose content is only in a backup"),
            ("offload", "Free the space of files that a backup has"),
        ],
    },
    Group {
        task: "Damage and rescue",
        commands: &[
            ("scrub", "Check every block, and mend what can be mended"),
            ("fsck", "Check and repair a volume that is not mounted"),
            (
                "extract",
                "Copy files out of an image or a backup without mounting it",
            ),
        ],
    },
    Group {
        task: "Space and upkeep",
        commands: &[
            ("grow", "Make a volume larger"),
            (
                "clean",
                "Give unused space back to the disk under the image",
            ),
            ("thresholds", "Set or wait for warnings of low space"),
            (
                "tune",
                "Change the parity, label, compression or owner of a volume",
            ),
            ("sync", "Write all changes to the disk now"),
            ("jobs", "List or cancel the long commands that are running"),
        ],
    },
    Group {
        task: "Keys and secrets",
        commands: &[
            ("passphrase", "Change the passphrase of an encrypted volume"),
            ("key", "List, add and remove passphrases and recovery keys"),
            (
                "expunge",
                "Erase files for good, from their snapshots and backups too",
            ),
            ("purge", "Overwrite the space that deleted data has left"),
            (
                "clearance",
                "Set and list the security profiles that users may read",
            ),
        ],
    },
    Group {
        task: "A copy on another machine",
        commands: &[
            (
                "standby",
                "Keep an image as the standby of a mounted volume",
            ),
            ("promote", "Make a standby the primary"),
        ],
    },
    Group {
        task: "Records, for applications",
        commands: &[
            (
                "cif",
                "Manage CIFs: directories with an id, versions and a profile",
            ),
            ("view", "Manage views: files made of a CIF's fields"),
            ("save", "Record a CIF's checkpoint in one durable step"),
            ("saved", "List the CIFs that have a checkpoint"),
        ],
    },
    Group {
        task: "The archive of records",
        commands: &[
            (
                "store",
                "Keep a CIF in the archive, even after it is removed",
            ),
            ("stored", "List the stored CIFs"),
            ("retrieve", "Make a new CIF from a stored one"),
            ("dump", "Copy stored CIFs to a folder, S3 or SFTP"),
            (
                "places",
                "List the places for dumps, with the CIFs that lie there",
            ),
            ("clear", "Drop old CIFs from the archive"),
        ],
    },
    Group {
        task: "Other",
        commands: &[
            ("inspect", "Print the on-disk structures of an image"),
            ("probe", "Print the id and the label of a volume, for udev"),
            ("completions", "Print the completion script for a shell"),
            ("help", "Explain a command, as in varvefs help snapshot"),
        ],
    },
];

/// Has the help of `varvefs` list its commands in groups.
pub fn with_groups(program: clap::Command) -> clap::Command {
    let header = *program.get_styles().get_header();
    let literal = *program.get_styles().get_literal();

    let mut page = "{about}\n\n{usage-heading} {usage}\n".to_owned();
    for Group { task, commands } in GROUPS {
        let _ = writeln!(page, "\n{header}{task}:{header:#}");
        for (name, summary) in *commands {
            let _ = writeln!(page, "  {literal}{name:13}{literal:#}{summary}");
        }
    }
    let _ = write!(
        page,
        "\n{header}Options:{header:#}\n{{options}}{{after-help}}"
    );
    program.help_template(page)
}
