//! `varvefs expunge` and `varvefs purge`.

mod dumps;
mod leftovers;

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use self::leftovers::{Leftovers, Listing, describe_standby, lagging_standby};
use super::consent::Consent;
use super::output::{About, Failure, Outcome, Output, escape, files_and_bytes};
use super::quoting::quote;
use super::target::{Target, parent_of};
use crate::control::commands::security::{
    self, ExpungeAll, ExpungePlanned, ListedExpungement, Locate, PlanAll, PlanPurge, PurgeAndReport,
};
use crate::control::table;
use crate::counts::{Count, agreeing, count};
use crate::engine::RESERVED_NAME;
use crate::engine::{PurgeReport, PurgeScope};
use crate::fs::audit::Amount;
use crate::security::{Aim, Anchor, InodeSpan};
use crate::size::format_size;
use crate::{CifId, Error};

/// What a standby that is not caught up keeps after a purge.
const PURGED: &str = "the deleted content";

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
    /// Also erase from DUMPS these files, which an earlier expunge took from the volume, under any
    /// path. That expunge prints the list
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        requires = "dumps",
        requires = "by_path"
    )]
    inodes: Vec<InodeSpan>,
    #[command(flatten)]
    consent: Consent,
}

impl Expunge {
    /// Whether it goes ahead without a listing and a question.
    fn is_immediate(&self) -> bool {
        self.consent.yes && !self.consent.dry_run
    }
}

/// Whether a report comes before the expunge or after it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Planned,
    Done,
}

impl Stage {
    fn verb(self) -> &'static str {
        match self {
            Self::Planned => "would erase",
            Self::Done => "erased",
        }
    }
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
    /// `None` for an image.
    mount_point: Option<PathBuf>,
    /// The paths by which `--by-path` finds the same files.
    paths: Vec<PathBuf>,
    /// A line for each symbolic link that `--by-path` has not followed.
    links: Vec<String>,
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

/// The last symbolic link on a varvefs volume that a path leads through.
fn link_on_volume(path: &Path) -> Option<&Path> {
    path.ancestors().find(|above| {
        let link = above.symlink_metadata().ok().filter(Metadata::is_symlink);
        link.is_some_and(|link| {
            table::mounts()
                .iter()
                .any(|mount| mount.device == link.dev())
        })
    })
}

/// The link on a volume that a path's directory leads through, and the same path without it.
fn resolve_link(path: &Path) -> Option<(&Path, PathBuf)> {
    let link = link_on_volume(parent_of(path))?;
    let resolved = parent_of(path).ancestors().find_map(|above| {
        let below = path.strip_prefix(above).ok()?;
        Some(above.canonicalize().ok()?.join(below))
    })?;
    link.exists().then_some((link, resolved))
}

/// Says what to give in place of each path that `--by-path` does not follow to its end.
fn describe_links(arguments: &Expunge) -> Vec<String> {
    if !arguments.by_path {
        return Vec::new();
    }
    let links = arguments.paths.iter().filter_map(|path| resolve_link(path));
    let describe = |(link, resolved): (&Path, PathBuf)| {
        format!(
            "{} is a symbolic link, which --by-path does not follow; for the file that it leads \
             to, give {}",
            escape(link),
            quote(resolved.as_os_str())
        )
    };
    links.map(describe).collect()
}

/// The path by which `--by-path` finds the file that the command finds at `path`.
fn path_to_repeat(arguments: &Expunge, path: &Path) -> PathBuf {
    match resolve_link(path) {
        Some((_, resolved)) if !arguments.by_path => resolved,
        _ if path.as_os_str().as_bytes().starts_with(b"-") => Path::new(".").join(path),
        _ => path.to_owned(),
    }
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
        if path.is_dir() && link_on_volume(path).is_none() {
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
                mount_point: mount_point_of(target),
                paths: Vec::new(),
                links: Vec::new(),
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

        let target = first.unwrap_or(Path::new("."));
        let paths = arguments.paths.iter();
        Ok(Self {
            target: target.to_owned(),
            aims,
            mount_point: mount_point_of(target),
            paths: paths.map(|path| path_to_repeat(arguments, path)).collect(),
            links: describe_links(arguments),
        })
    }

    /// Paths from the root of the volume, as the user reaches them.
    fn on_mount(&self, paths: &[OsString]) -> Vec<PathBuf> {
        let mount_point = self.mount_point.as_deref().unwrap_or(Path::new("DIR"));
        let paths = paths.iter().map(Path::new);
        let inner = paths.map(|path| path.strip_prefix("/").unwrap_or(path));
        inner.map(|inner| mount_point.join(inner)).collect()
    }
}

/// The mount point of a directory, spelt as the user did if the path leads through it.
fn mount_point_of(directory: &Path) -> Option<PathBuf> {
    let real = directory.canonicalize().ok().filter(|real| real.is_dir())?;
    let device = device_of(&real);
    let root = real
        .ancestors()
        .take_while(|above| device_of(above) == device)
        .last()?;

    let spelt = directory.ancestors().find(|above| {
        above.canonicalize().is_ok_and(|real| real == root) && link_on_volume(above).is_none()
    });
    Some(spelt.unwrap_or(root).to_owned())
}

/// The command that also expunges the other files that have or had these paths.
fn command_for_namesakes(request: &Request, paths: &[OsString]) -> String {
    let mut command = "varvefs expunge --by-path".to_owned();
    for path in request.on_mount(paths) {
        command += " ";
        command += &quote(path);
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
fn describe(request: &Request, plan: &ListedExpungement, stage: Stage) -> Listing {
    let indented = |path: &OsString| format!("  {}", escape(path));
    let mut lines = vec![format!(
        "{} {} for good, with {}, at {}:",
        stage.verb(),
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
    let json = json!({
        "erased": stage == Stage::Done,
        "files": plan.files,
        "bytes": plan.bytes,
        "removed": texts(&plan.removed),
        "unreached": texts(&plan.unreached),
        "namesakes": texts(&plan.namesakes),
        "command_for_namesakes": command,
        "renamed_directories": plan.renamed_directories,
        "open_files": plan.open_files,
    });
    Listing { json, lines }
}

/// Ends an expunge whose listing came before the question.
fn confirm_erased(request: &Request, output: Output) -> Outcome {
    if output.json {
        return Ok(());
    }
    let mut lines = vec!["erased what is listed".to_owned()];
    let standby = request.mount_point.as_deref().and_then(lagging_standby);
    lines.extend(standby.map(|state| describe_standby(state, "this file")));
    Output::say(lines)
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
    let links = describe_links(arguments);
    if is_about_path && !links.is_empty() {
        return failure.with_advice(&links.join("; "));
    }
    if is_about_path && !is_by_file && arguments.dumps.is_empty() {
        return failure.with_advice("to expunge it from backups and dumps, add --dumps DUMPS");
    }
    if !is_about_path || !is_by_file || !arguments.paths.iter().any(is_gone) {
        return failure;
    }
    let mut advice = "to expunge a file that has already been deleted, add --by-path".to_owned();
    if arguments.dumps.is_empty() {
        advice += ", and for one in backups or dumps, --by-path --dumps DUMPS";
    }
    failure.with_advice(&advice)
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
    let is_immediate = arguments.is_immediate();
    let aims = request.aims.clone();
    let planned = if is_immediate {
        target.call_about(ExpungeAll(aims), thing)
    } else {
        target.call_about(PlanAll(aims), thing)
    };
    let plan = planned.map_err(|failure| with_advice(arguments, failure))?;
    let stage = if is_immediate {
        Stage::Done
    } else {
        Stage::Planned
    };
    let mut listing = describe(&request, &plan, stage);
    let leftovers = Leftovers {
        arguments,
        request: &request,
        traces: &plan.traces,
        reached: Vec::new(),
        others: &plan.places,
    };
    leftovers.add_to(&mut listing);
    listing.lines.push(
        "an expunge cannot reach plain copies or other copies of the image, and reaches backups \
         and dumps only with --dumps"
            .into(),
    );
    output.report(&listing.json, listing.lines)?;

    let question = format!("Expunge {}?", files_and_bytes(amount_of(&plan)));
    if !is_immediate && consent.ask(&question, thing, "nothing was expunged")? {
        target.call_about(ExpungePlanned(plan.ticket), thing)?;
        confirm_erased(&request, output)?;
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

fn report_purge(target: Target<'_>, report: &PurgeReport, verb: &str, output: Output) -> Outcome {
    let state = lagging_standby(target.0);
    let line = state.map(|state| describe_standby(state, PURGED));
    let mut json = json!(report);
    json["lagging_standby"] = json!(state);
    output.report(&json, describe_purge(report, verb).into_iter().chain(line))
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
            return report_purge(target, &plan, "would overwrite", output);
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
        if let Some(state) = lagging_standby(target.0) {
            log::warn!("{}", describe_standby(state, PURGED));
        }
        return Ok(());
    }
    report_purge(target, &report, "overwrote", output)
}
