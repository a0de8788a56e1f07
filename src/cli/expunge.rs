//! `varvefs expunge` and `varvefs purge`.

mod dumps;

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::{Value, json};

use super::consent::Consent;
use super::output::{About, Failure, Outcome, Output, escape, files_and_bytes};
use super::target::{Target, parent_of};
use crate::control::commands::security::{
    self, ExpungeAll, ExpungePlanned, ListedExpungement, Locate, PlanAll, PlanPurge, PurgeAndReport,
};
use crate::control::table;
use crate::counts::{Count, agreeing, count};
use crate::engine::RESERVED_NAME;
use crate::engine::{PurgeReport, PurgeScope};
use crate::fs::audit::Amount;
use crate::security::{Aim, Anchor};
use crate::size::format_size;
use crate::{CifId, Error};

#[derive(Debug, Args)]
pub struct Expunge {
    /// The files or directories to erase, on a mounted volume. A path may lead into .varve, or be
    /// the former path of a stored file
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// Erase every file that has ever had the path, including deleted files and earlier files of
    /// the same name
    #[arg(long, conflicts_with = "stored")]
    by_path: bool,
    /// Erase the stored CIF with this id; PATH is then the mount point or the image
    #[arg(long, value_name = "ID")]
    stored: Option<CifId>,
    /// Erase only this view of the stored CIF
    #[arg(long, value_name = "VIEW-ID", requires = "stored")]
    view: Option<u64>,
    /// Also erase the files from every backup and dump in this place; can be repeated
    #[arg(long, value_name = "DUMPS")]
    dumps: Vec<PathBuf>,
    #[command(flatten)]
    consent: Consent,
}

#[derive(Debug, Args)]
pub struct Purge {
    /// The mount point, or an image that is not mounted
    #[arg(value_name = "DIR|IMAGE")]
    target: PathBuf,
    /// Overwrite all dead space, not only that of purge-class files
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    consent: Consent,
}

/// What to expunge, and where to send the command.
struct Request {
    target: PathBuf,
    aims: Vec<Aim>,
}

fn name_of(path: &Path) -> crate::Result<Vec<u8>> {
    let name = path
        .file_name()
        .ok_or_else(|| Error::invalid("the path must end in a name"))?;
    Ok(name.as_bytes().to_vec())
}

fn device_of(path: &Path) -> Option<u64> {
    Some(path.metadata().ok()?.dev())
}

fn refuse_mount_point(path: &Path) -> crate::Result<()> {
    let is_directory = path.symlink_metadata().is_ok_and(|found| found.is_dir());
    if is_directory && device_of(path) != device_of(&path.join("..")) {
        return Err(Error::refused(
            libc::EPERM,
            "the root of a volume cannot be expunged; name the files or directories in it",
        ));
    }
    Ok(())
}

/// Refuses a directory that only lists snapshots, versions or fields, since no command reaches the
/// daemon there.
fn refuse_listing(directory: &Path) -> crate::Result<()> {
    let names: Vec<&[u8]> = directory.iter().map(OsStr::as_bytes).collect();
    let reason = match names[..] {
        [.., RESERVED_NAME, b"snapshots"] => {
            "a whole snapshot cannot be expunged; name a file in it, or use varvefs snapshot \
             delete"
        }
        [.., RESERVED_NAME, b"versions"] => {
            "a whole version cannot be expunged; name a file in it, or use varvefs cif \
             delete-version"
        }
        [.., RESERVED_NAME]
        | [.., RESERVED_NAME, b"fields"]
        | [.., RESERVED_NAME, b"fields", _] => {
            "it cannot be expunged by itself; name the view or the CIF that it belongs to"
        }
        _ => return Ok(()),
    };
    Err(Error::invalid(reason))
}

/// Whether a path leads through a symbolic link that lies on a varvefs volume.
fn has_link_on_volume(path: &Path) -> bool {
    let links = path
        .ancestors()
        .filter_map(|above| above.symlink_metadata().ok());
    links.filter(Metadata::is_symlink).any(|link| {
        table::mounts()
            .iter()
            .any(|mount| mount.device == link.dev())
    })
}

/// The nearest directory above a path that exists, and the names that lead down from there.
///
/// A symbolic link on the volume counts as a name and is not followed, since a directory may have
/// had that name.
fn split_at_existing(mut path: &Path) -> crate::Result<(&Path, Vec<Vec<u8>>)> {
    let mut names = Vec::new();
    loop {
        names.insert(0, name_of(path)?);
        path = parent_of(path);
        if path.is_dir() && !has_link_on_volume(path) {
            return Ok((path, names));
        }
    }
}

impl Request {
    fn of(arguments: &Expunge) -> Outcome<Self> {
        if let Some(id) = arguments.stored {
            let [target] = &arguments.paths[..] else {
                let reason = "with --stored, give only the mount point or the image";
                return Err(Error::invalid(reason).into());
            };
            return Ok(Self {
                target: target.clone(),
                aims: vec![Aim::Stored {
                    id,
                    view: arguments.view,
                }],
            });
        }

        let mut first: Option<&Path> = None;
        let mut anchors: HashMap<&Path, Anchor> = HashMap::new();
        let mut aims = Vec::new();
        for path in &arguments.paths {
            refuse_mount_point(path).about(path)?;
            let (directory, mut names) = if arguments.by_path {
                split_at_existing(path).about(path)?
            } else {
                (parent_of(path), vec![name_of(path).about(path)?])
            };

            if !anchors.contains_key(directory) {
                refuse_listing(directory).about(path)?;
                anchors.insert(
                    directory,
                    Target(directory).call_mounted_about(Locate, path)?,
                );
            }
            let first_directory = *first.get_or_insert(directory);
            if device_of(directory) != device_of(first_directory) {
                return Err(Error::invalid(
                    "it is on another volume than the first path; expunge it by itself",
                ))
                .about(path);
            }

            let directory = anchors[directory];
            aims.push(if arguments.by_path {
                Aim::Path { directory, names }
            } else {
                Aim::Named {
                    directory,
                    name: names.remove(0),
                }
            });
        }
        Ok(Self {
            target: first.unwrap_or(Path::new(".")).to_owned(),
            aims,
        })
    }

    /// The mount point, spelt as the user did if the path of the target leads through it.
    fn mount_point(&self) -> Option<PathBuf> {
        let real = self
            .target
            .canonicalize()
            .ok()
            .filter(|real| real.is_dir())?;
        let device = device_of(&real);
        let root = real
            .ancestors()
            .take_while(|above| device_of(above) == device)
            .last()?;

        let spelt = self
            .target
            .ancestors()
            .find(|above| above.canonicalize().is_ok_and(|real| real == root));
        Some(spelt.unwrap_or(root).to_owned())
    }
}

/// A path as one word for a shell, which is safe to put on a terminal.
fn quoted(path: &OsStr) -> String {
    let bytes = path.as_bytes();
    if bytes
        .iter()
        .all(|byte| byte.is_ascii_alphanumeric() || b"/._-+,:@%=".contains(byte))
    {
        return escape(path);
    }
    if let Some(text) = path.to_str()
        && !text.contains(char::is_control)
    {
        return format!("'{}'", text.replace('\'', r"'\''"));
    }
    format!("$'{}'", bytes.escape_ascii())
}

/// The command that also expunges the other files that have or had these paths.
fn command_for_namesakes(request: &Request, paths: &[OsString]) -> String {
    let mount_point = request.mount_point().unwrap_or_else(|| "DIR".into());
    let mut command = "varvefs expunge --by-path".to_owned();
    for path in paths {
        let inner = Path::new(path).strip_prefix("/").unwrap_or(Path::new(path));
        command += " ";
        command += &quoted(mount_point.join(inner).as_os_str());
    }
    command
}

fn files_and_directories(number: impl Count) -> String {
    let noun = agreeing(number, "file or directory", "files and directories");
    format!("{number} {noun}")
}

fn amount_of(plan: &ListedExpungement) -> Amount {
    Amount {
        files: plan.files as u64,
        bytes: plan.bytes,
    }
}

/// The JSON and the lines that tell what the volume loses and keeps.
fn describe(request: &Request, plan: &ListedExpungement) -> (Value, Vec<String>) {
    let indented = |path: &OsString| format!("  {}", escape(path));
    let mut lines = vec![format!(
        "an expunge removes {} for good, with {}, at {}:",
        files_and_directories(plan.files),
        count(plan.bytes, "byte"),
        count(plan.removed.len(), "path")
    )];
    lines.extend(plan.removed.iter().map(indented));

    let namesakes: HashSet<&OsString> = plan.namesakes.iter().collect();
    let sharers: Vec<&OsString> = plan
        .unreached
        .iter()
        .filter(|path| !namesakes.contains(path))
        .collect();
    if !sharers.is_empty() {
        lines.push("these files share some of the content, and are not expunged:".to_owned());
        lines.extend(sharers.into_iter().map(indented));
    }
    if plan.renamed_directories > 0 {
        lines.push(
            "snapshots and versions keep the directories that lead to them, renamed to expunged-NUMBER"
                .into(),
        );
    }

    let mut command = None;
    if !plan.namesakes.is_empty() {
        lines.push(
            "these are other files that have or had the same name, and are not expunged:"
                .to_owned(),
        );
        lines.extend(plan.namesakes.iter().map(indented));
        let advice = command_for_namesakes(request, &plan.namesake_paths);
        lines.push(format!("to expunge them too, run: {advice}"));
        command = Some(advice);
    }
    if plan.open_files > 0 {
        lines.push(format!(
            "other deleted files that are still open are not expunged: {}",
            plan.open_files
        ));
    }

    let texts = |paths: &[OsString]| -> Vec<String> {
        paths
            .iter()
            .map(|path| path.to_string_lossy().into_owned())
            .collect()
    };
    let report = json!({
        "files": plan.files,
        "bytes": plan.bytes,
        "removed": texts(&plan.removed),
        "unreached": texts(&plan.unreached),
        "namesakes": texts(&plan.namesakes),
        "command_for_namesakes": command,
        "renamed_directories": plan.renamed_directories,
        "open_files": plan.open_files,
    });
    (report, lines)
}

/// Points to `--by-path` if the failure is about a path that does not exist.
fn with_advice(arguments: &Expunge, failure: Failure) -> Failure {
    let is_gone = |path: &PathBuf| {
        path.symlink_metadata()
            .is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound)
    };
    // An expunge that was interrupted too late has itself removed the path.
    let is_about_path = [libc::ENOENT, libc::ENOTDIR].contains(&failure.error.errno());
    let is_by_file = !arguments.by_path && arguments.stored.is_none();
    if is_about_path && !is_by_file && arguments.dumps.is_empty() {
        return failure.with_advice("to expunge it from backups and dumps, add --dumps DUMPS");
    }
    if !is_about_path || !is_by_file || !arguments.paths.iter().any(is_gone) {
        return failure;
    }
    failure.with_advice("to expunge a file that has already been deleted, add --by-path")
}

pub fn expunge(arguments: &Expunge, output: Output) -> Outcome {
    let request = Request::of(arguments).map_err(|failure| with_advice(arguments, failure))?;
    let target = Target(&request.target);
    let thing = if let [only] = &arguments.paths[..] {
        only
    } else {
        &request.target
    };
    if !arguments.dumps.is_empty() {
        return dumps::expunge(arguments, &request, thing, output);
    }
    let consent = arguments.consent;

    // With nothing to ask, the listing and the removal are one step, so nothing can change between
    // them.
    let is_immediate = consent.yes && !consent.dry_run;
    let aims = request.aims.clone();
    let planned = if is_immediate {
        target.call_about(ExpungeAll(aims), thing)
    } else {
        target.call_about(PlanAll(aims), thing)
    };
    let plan = planned.map_err(|failure| with_advice(arguments, failure))?;
    let (mut report, mut lines) = describe(&request, &plan);
    dumps::name_other_places(arguments, &plan.places, &mut report, &mut lines);
    lines.push(
        "an expunge cannot reach plain copies, dumps, backups, or other copies of the image".into(),
    );
    output.report(&report, lines)?;

    let question = format!("Expunge {}?", files_and_bytes(amount_of(&plan)));
    if !is_immediate && consent.ask(&question, thing, "nothing was expunged")? {
        target.call_about(ExpungePlanned(plan.ticket), thing)?;
    }
    Ok(())
}

fn describe_open_files(report: &PurgeReport) -> String {
    format!(
        "deleted files that are still open are not purged: {}; close them, and run varvefs purge \
         again",
        report.open_files
    )
}

fn describe_purge(report: &PurgeReport, verb: &str) -> Vec<String> {
    let mut lines = vec![format!(
        "{verb} up to {} of dead space",
        format_size(report.dead_bytes)
    )];
    if report.held_bytes > 0 {
        lines.push(format!(
            "snapshots still hold {} of what was removed or changed; delete those snapshots, or \
             erase single files from them with varvefs expunge --by-path",
            format_size(report.held_bytes)
        ));
    }
    if report.open_files > 0 {
        lines.push(describe_open_files(report));
    }
    lines
}

pub fn purge(arguments: &Purge, output: Output) -> Outcome {
    let target = Target(&arguments.target);
    let consent = arguments.consent;
    let scope = if arguments.all {
        PurgeScope::All
    } else {
        PurgeScope::PurgeClass
    };

    // Without --all it only waits for what happens anyway, so there is nothing to ask.
    if consent.dry_run || (arguments.all && consent.would_ask_on_terminal()) {
        let plan: PurgeReport = target.call(PlanPurge(scope))?;
        if consent.dry_run {
            return output.report(&plan, describe_purge(&plan, "would overwrite"));
        }
        let question = format!(
            "Overwrite up to {} of dead space?",
            format_size(plan.dead_bytes)
        );
        consent.ask(&question, target.0, "nothing was overwritten")?;
    }

    let is_quiet = !arguments.all && !output.json;
    if is_quiet && target.is_release_1() {
        return target.call(security::Purge);
    }

    let report: PurgeReport = target.call(PurgeAndReport(scope))?;
    if is_quiet {
        if report.open_files > 0 {
            log::warn!("{}", describe_open_files(&report));
        }
        return Ok(());
    }
    output.report(&report, describe_purge(&report, "overwrote"))
}
