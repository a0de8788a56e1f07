//! `varvefs backup`, `backups`, `verify`, `reconstruct`, `reload` and `offload`.

pub(super) mod auto;
mod browse;
mod offload;
mod prune;
mod repair;
mod verify;

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use serde_json::json;

use super::archive::places::NameFlags;
use super::consent::Consent;
use super::output::{About, Bar, Outcome, Output, escape, local_time, universal_time};
use super::passphrase;
use super::target::Target;
use crate::archive::dumps::aws_variables;
use crate::control::commands::archive::{Backup, Reach, Reload};
use crate::counts::count;
use crate::size::{format_size, parse_size};
use crate::{BackupReport, Dumps, Error, FormatOptions, Reconstruction, ReloadReport};

#[derive(Debug, Subcommand)]
pub enum Action {
    /// Back up the whole volume to a folder, S3 or SFTP
    ///
    /// The first backup to a place is full, and later ones write only what has
    /// changed. Each is one numbered file there, called a dump segment. Snapshots are
    /// not included.
    #[command(verbatim_doc_comment)]
    #[command(after_help = "Example:\n  varvefs backup vault /media/usb/vault")]
    Backup {
        /// The mount point, or an image that is not mounted
        #[arg(value_name = "DIR|IMAGE")]
        target: PathBuf,
        /// The place to write to: a folder, s3://BUCKET/PREFIX or sftp://HOST/PATH
        dumps: PathBuf,
        /// Make a full backup, which depends on no earlier one
        #[arg(long)]
        full: bool,
        #[command(flatten)]
        name: NameFlags,
    },
    /// List, mount, prune, repair and schedule backups
    #[command(
        subcommand,
        after_help = "Example:\n  varvefs backups list /media/usb/vault"
    )]
    Backups(Upkeep),
    /// Check the backups and dumps in a place for damage, by reading all of them
    #[command(after_help = "Example:\n  varvefs verify /media/usb/vault")]
    Verify {
        /// The place that holds the backups and dumps: a folder, s3://BUCKET/PREFIX or
        /// sftp://HOST/PATH
        dumps: PathBuf,
    },
    /// Make a new volume from a backup, as after the loss of a disk
    ///
    /// The volume can be mounted at once. The mount loads the content of the files
    /// from the backup in the background, so keep the backup reachable until varvefs
    /// reload succeeds.
    #[command(verbatim_doc_comment)]
    #[command(
        after_help = "Example:\n  varvefs reconstruct /media/usb/vault vault.img && varvefs mount vault.img vault"
    )]
    Reconstruct(Reconstruct),
    /// Finish loading a reconstructed volume's files from its backup
    ///
    /// It returns when every file is loaded, except the offloaded ones. It fails if a
    /// snapshot still depends on the backup, and names that snapshot.
    #[command(verbatim_doc_comment)]
    #[command(after_help = "Example:\n  varvefs reload vault")]
    Reload {
        /// The mount point, or an image that is not mounted
        #[arg(value_name = "DIR|IMAGE")]
        target: PathBuf,
        /// Also load the files that were offloaded
        #[arg(long)]
        all: bool,
    },
    /// Free the space of files that are backed up, and rely on the backup for their content
    ///
    /// The backup then has the only copy: if it is lost, so are the files. They keep
    /// their names in the volume, and each is loaded again when it is read.
    #[command(verbatim_doc_comment)]
    #[command(after_help = "Example:\n  varvefs offload vault/2019")]
    Offload {
        /// The file or directory to offload, on a mounted volume
        path: PathBuf,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(Debug, Subcommand)]
pub enum Upkeep {
    /// List the backups in a place, with the number, time and size of each
    #[command(after_help = "Example:\n  varvefs backups list /media/usb/vault")]
    List(browse::List),
    /// Mount the backups in a place read-only, to browse them and copy files out
    #[command(after_help = "Example:\n  varvefs backups mount /media/usb/vault past && ls -l past")]
    Mount(browse::Mount),
    /// Delete old backups by --keep rules, and free the space that only they needed
    ///
    /// A backup is kept if any rule keeps it. The others are lost for good. Dumps of
    /// CIFs, and content that a volume has only in this place, are kept.
    #[command(verbatim_doc_comment)]
    #[command(
        after_help = "Example:\n  varvefs backups prune /media/usb/vault --keep-daily 7 --keep-monthly 12"
    )]
    Prune(prune::Arguments),
    /// Mend damaged backups and dumps from their parity; no passphrase is needed
    #[command(after_help = "Example:\n  varvefs backups repair /media/usb/vault")]
    Repair(repair::Arguments),
    /// Schedule automatic backups, list the schedules, or turn one off
    ///
    /// The backups are made while the volume is mounted for writing. With any --keep
    /// flag, the place is pruned after each backup, which deletes for good the
    /// backups that no flag keeps. A setting that you do not give keeps its value.
    #[command(verbatim_doc_comment)]
    #[command(
        alias = "schedule",
        after_help = "Example:\n  varvefs backups auto vault /media/usb/vault --every 1d --keep-daily 7 --keep-monthly 12"
    )]
    Auto(auto::Arguments),
}

#[derive(Debug, Args)]
pub struct Reconstruct {
    /// The place that holds the backups and dumps: a folder, s3://BUCKET/PREFIX or sftp://HOST/PATH
    dumps: PathBuf,
    /// The image file to create, or a block device
    image: PathBuf,
    /// The number of the backup, as varvefs backups list shows it [default: the latest]
    #[arg(long, value_name = "N", alias = "backup")]
    segment: Option<u32>,
    /// The size of the new volume [default: that of the volume that was backed up, or of the block
    /// device]
    #[arg(short, long, value_parser = parse_size)]
    size: Option<u64>,
    /// Overwrite IMAGE even if it holds a filesystem or other data, which is lost
    #[arg(short, long)]
    force: bool,
}

/// Fails for a folder that does not exist. `advice` says what the user may have got wrong.
fn require_existing(location: &Path, advice: &str) -> Outcome<Dumps> {
    let dumps = Dumps::open(location).about(location)?;
    if !dumps.is_folder() {
        return Ok(dumps);
    }
    let (errno, cause) = match location.metadata() {
        Ok(found) if !found.is_dir() => (libc::ENOTDIR, "it is not a folder"),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            (libc::ENOENT, "no such place or folder exists")
        }
        _ => return Ok(dumps),
    };
    let reason = format!("cannot list the dumps, since {cause}; {advice}");
    Err(Error::refused(errno, reason)).about(location)
}

/// Like [`reach`], for the folder or the name of a place that `--from` gives.
pub fn reach_source(location: &Path) -> Outcome<Reach> {
    let advice = "check that its disk is mounted; varvefs places DIR lists the names of the places";
    require_existing(location, advice)?;
    reach(location, None)
}

/// Opens dumps for this process to read, and asks for their passphrase if they need one.
pub fn open_dumps(location: &Path) -> Outcome<Dumps> {
    let advice = "check that its disk is mounted, and that the folder of the backups comes before \
                  any other path";
    let dumps = require_existing(location, advice)?;
    let Some(passphrase) = passphrase::for_dumps(&dumps).about(location)? else {
        return Ok(dumps);
    };

    if matches!(
        dumps.newest_superblock(&passphrase),
        Err(Error::WrongPassphrase)
    ) {
        let reason = "wrong passphrase; backups need a passphrase or a recovery key that the \
                      volume had at its last backup there, even if it has been changed since";
        return Err(Error::refused(libc::EKEYREJECTED, reason)).about(location);
    }
    Ok(dumps.with_passphrase(passphrase))
}

/// Describes dumps for a command to the daemon. If the command writes the volume `written` to them,
/// they must not be on that volume.
pub fn reach(location: &Path, written: Option<&Path>) -> Outcome<Reach> {
    let dumps = Dumps::open(location).about(location)?;
    if let Some(target) = written
        && lies_on_mount(&dumps, target)
    {
        return Err(Error::invalid(
            "dumps on the volume itself would be lost with it; choose a folder elsewhere",
        ))
        .about(location);
    }
    Ok(Reach {
        location: dumps.location().into(),
        variables: aws_variables(),
        passphrase: None,
        naming: None,
        starts_afresh: false,
    })
}

/// Runs a command that may read dumps. A volume opens its own with its own key, so a passphrase is
/// asked for only if that fails.
pub fn with_passphrase_if_needed<T>(
    from: Option<Reach>,
    call: impl Fn(Option<Reach>) -> Outcome<T>,
) -> Outcome<T> {
    match (call(from.clone()), from) {
        (Err(failure), Some(mut reach)) if failure.error.needs_passphrase() => {
            let passphrase = passphrase::obtain(&reach.location, || true).about(&reach.location)?;
            reach.passphrase = passphrase.map(|passphrase| passphrase.bytes().to_vec());
            call(Some(reach))
        }
        (result, _) => result,
    }
}

/// Whether the dumps are in a folder of the volume that is mounted at `target`.
fn lies_on_mount(dumps: &Dumps, target: &Path) -> bool {
    // The folder may not exist yet, so its nearest ancestor that does stands in for it.
    let nearest = Path::new(dumps.location())
        .ancestors()
        .find_map(|folder| folder.metadata().ok());
    let Some(nearest) = nearest else {
        return false;
    };
    let Ok(mount) = target.metadata() else {
        return false;
    };

    dumps.is_folder()
        && mount.is_dir()
        && mount.dev() == nearest.dev()
        && crate::control::table::mounts()
            .iter()
            .any(|ours| ours.device == mount.dev())
}

pub fn run(action: Action, output: Output) -> Outcome {
    let variables = aws_variables();
    match action {
        Action::Backup {
            target,
            dumps,
            full,
            name,
        } => {
            let to = name.apply(reach(&dumps, Some(&target))?);
            let command = Backup {
                to,
                full,
                variables,
            };
            let report: BackupReport = Target(&target).call(command)?;

            let sort = if report.full { "full" } else { "incremental" };
            let text = format!(
                "segment {}: {sort} backup of {}, {} written",
                report.segment,
                count(report.files, "file"),
                format_size(report.written_bytes)
            );
            output.report(&report, [text])
        }
        Action::Backups(Upkeep::List(arguments)) => browse::list(&arguments, output),
        Action::Backups(Upkeep::Mount(arguments)) => browse::mount(&arguments),
        Action::Backups(Upkeep::Repair(arguments)) => repair::run(&arguments, output),
        Action::Backups(Upkeep::Auto(arguments)) => auto::run(&arguments, output),
        Action::Backups(Upkeep::Prune(arguments)) => prune::run(&arguments, output),
        Action::Verify { dumps } => verify::run(&dumps, output),
        Action::Reconstruct(arguments) => reconstruct(&arguments, output),
        Action::Reload { target, all } => reload(&target, all, output),
        Action::Offload { path, consent } => offload::run(&path, consent, output),
    }
}

fn reload(target: &Path, all: bool, output: Output) -> Outcome {
    let command = Reload {
        offloaded: all,
        variables: aws_variables(),
    };
    let report: ReloadReport = Target(target).call(command)?;

    if report.snapshots.is_empty() {
        let text = if all {
            "all files are loaded"
        } else {
            "all files are loaded, except any that were offloaded"
        };
        return output.report(&report, [text.into()]);
    }

    let names: Vec<String> = report.snapshots.iter().map(escape).collect();
    output.report(&report, [])?;
    let reason = format!(
        "the files are loaded, but these snapshots were taken before that, and still need the \
         backups: {}; keep the backups, or take a new snapshot and delete those snapshots",
        names.join(", ")
    );
    Err(Error::refused(libc::EAGAIN, reason)).about(target)
}

fn reconstruct(arguments: &Reconstruct, output: Output) -> Outcome {
    let dumps = open_dumps(&arguments.dumps)?;
    let bar = Bar::default();
    let options = FormatOptions {
        size_bytes: arguments.size,
        force: arguments.force,
        ..FormatOptions::default()
    };
    let made = crate::reconstruct(
        &dumps,
        arguments.segment,
        &arguments.image,
        &options,
        &|done, total| bar.show("reconstruct", done, total),
    );
    drop(bar);

    let thing = format!(
        "{} from {}",
        arguments.image.display(),
        arguments.dumps.display()
    );
    let Reconstruction {
        segment,
        time,
        files,
        missing_bytes,
    } = made.about(thing)?;
    let text = format!(
        "{}: {} from backup {segment} of {}; mount the volume to load {} of content",
        escape(&arguments.image),
        count(files, "file"),
        local_time(time),
        format_size(missing_bytes)
    );
    let value = json!({
        "segment": segment,
        "time": universal_time(time),
        "files": files,
        "missing_bytes": missing_bytes,
    });
    output.report(&value, [text])
}
