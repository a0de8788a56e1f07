//! `varvefs restore`.

mod origin;

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use clap::Args;
use serde_json::json;

use self::origin::{Chosen, OriginFlags};
use super::consent::Consent;
use super::losses::{PATHS_IN_A_QUESTION, listing, summary};
use super::output::{About, Outcome, Output, escape};
use super::target::{Target, parent_of};
use crate::control::commands::restore::ShowPath;
use crate::control::table;
use crate::counts::count;
use crate::engine::RESERVED_NAME;
use crate::records::Proceed;
use crate::restore::{Request, Restored, VolumePath, demands_directory};
use crate::size::format_size;
use crate::{Error, Result};

#[derive(Debug, Args)]
pub struct Arguments {
    /// The file or directory to restore, which need not exist any more; give the mount point to
    /// restore the whole tree
    path: PathBuf,
    #[command(flatten)]
    origin: OriginFlags,
    /// Restore to this path on the same volume, and leave PATH unchanged
    #[arg(long, value_name = "DESTINATION")]
    to: Option<PathBuf>,
    /// Skip the check that the snapshot's files can be read; a damaged or unreachable file may then
    /// replace a good one
    #[arg(long, conflicts_with = "from")]
    allow_unreadable: bool,
    #[command(flatten)]
    consent: Consent,
}

/// A path on a mount, which need not exist.
pub struct Located {
    /// The last directory on the way to it that exists. Commands about it are given there.
    pub directory: PathBuf,
    pub path: VolumePath,
}

/// Finds a path's volume, and its path there. A symbolic link in its last name is not followed.
pub fn locate(path: &Path) -> Outcome<Located> {
    let (directory, names) = split(path).about(path)?;
    let mut found = Target(&directory).call_mounted_about(ShowPath, path)?;
    found.0.extend(names);
    Ok(Located {
        directory,
        path: found,
    })
}

/// Splits a path into the last directory above it that exists, and the names below that. A mount
/// point, and a path that ends in no name, is that directory itself.
fn split(path: &Path) -> Result<(PathBuf, Vec<Vec<u8>>)> {
    if path.as_os_str().is_empty() {
        return Err(Error::invalid("the path is empty"));
    }

    let is_link = path
        .symlink_metadata()
        .is_ok_and(|found| found.is_symlink());
    let is_mount_point = !is_link && table::mount_at(path).is_some();
    let mut directory = path;
    let mut names = Vec::new();
    while let Some(name) = directory.file_name()
        && !is_mount_point
    {
        names.insert(0, name.as_bytes().to_vec());
        directory = parent_of(directory);
        if directory.is_dir() {
            break;
        }
    }

    let Ok(directory) = directory.canonicalize() else {
        return Err(Error::invalid(
            "the path cannot be followed; write it without .. after a directory that is gone",
        ));
    };
    let is_hidden = |part: Component<'_>| part.as_os_str().as_bytes() == RESERVED_NAME;
    let mut below_mount = directory
        .ancestors()
        .take_while(|above| table::mount_at(above).is_none());
    if below_mount.any(|above| above.components().next_back().is_some_and(is_hidden)) {
        return Err(Error::invalid(
            "the path leads through .varve; give the path that the file has or had in the live \
             tree",
        ));
    }
    Ok((directory, names))
}

fn device_of(directory: &Path) -> Outcome<u64> {
    let found = directory
        .metadata()
        .map_err(Error::device("read its attributes"));
    Ok(found.about(directory)?.dev())
}

/// The destination's path on the volume of `source`.
fn locate_beside(source: &Located, destination: &Path) -> Outcome<VolumePath> {
    let (directory, _) = split(destination).about(destination)?;
    if device_of(&directory)? != device_of(&source.directory)? {
        return Err(Error::refused(
            libc::EXDEV,
            "the destination is not on the same volume; to copy a file elsewhere, use cp -a from \
             .varve/snapshots, or varvefs extract",
        ))
        .about(destination);
    }
    Ok(locate(destination)?.path)
}

pub fn run(arguments: &Arguments, output: Output) -> Outcome {
    let located = locate(&arguments.path)?;
    let mut to = None;
    if let Some(destination) = &arguments.to {
        to = Some(locate_beside(&located, destination)?);
    }

    let chosen = arguments.origin.choose(&located, &arguments.path)?;
    let destination = arguments.to.as_ref().unwrap_or(&arguments.path);
    let restore = |proceed| {
        let request = Request {
            path: located.path.clone(),
            to: to.clone(),
            proceed,
            must_be_directory: demands_directory(destination),
            allows_unreadable: arguments.allow_unreadable,
        };
        chosen.restore(&located, &arguments.path, request)
    };
    ask_and_report(&chosen, destination, arguments.consent, output, restore)
}

/// Runs a restore from any source: it previews it for a dry run, and asks first on a terminal.
fn ask_and_report(
    chosen: &Chosen,
    destination: &Path,
    consent: Consent,
    output: Output,
    restore: impl Fn(Proceed) -> Outcome<Restored>,
) -> Outcome {
    let mut proceed = Proceed::Now;
    if consent.dry_run {
        proceed = Proceed::Preview;
    } else if consent.would_ask_on_terminal() {
        let preview = restore(Proceed::Preview)?;
        let replaced = &preview.replaced;
        if replaced.files > 0 {
            let mut lines = listing(replaced, PATHS_IN_A_QUESTION);
            for note in notes(&preview) {
                lines.push(format!("The restore includes {note}."));
            }
            let question = format!(
                "{}\nThis will replace {} with what is in {chosen}. Continue?",
                lines.join("\n"),
                summary(replaced)
            );
            consent.ask_on_terminal(&question, destination, "nothing was restored")?;
        }
        proceed = Proceed::AsListed(replaced.fingerprint);
    }

    let restored = restore(proceed)?;
    let mut value = as_json(&restored, destination, consent);
    value["from"] = chosen.as_json();
    let mut lines = describe(&restored, destination, consent);
    if chosen.has_time() {
        lines.push(format!("  from {chosen}"));
    }
    output.report(&value, lines)?;

    if restored.unreadable == 0 {
        return Ok(());
    }
    let reason = format!(
        "{} cannot be read in full, since the damage is in the snapshot too; run varvefs scrub, \
         which names the files, or restore from a backup with --from",
        count(restored.unreadable, "file")
    );
    Err(Error::refused(libc::EIO, reason)).about(destination)
}

fn describe(restored: &Restored, destination: &Path, consent: Consent) -> Vec<String> {
    let mut lines = Vec::new();
    let mut verb = "restored";
    if consent.dry_run {
        lines = listing(&restored.replaced, usize::MAX);
        verb = "would restore";
    }

    let mut line = format!(
        "{verb} {} and {} to {}",
        count(restored.files, "file"),
        format_size(restored.bytes),
        escape(destination)
    );
    if restored.replaced.files > 0 {
        line += &format!(", replacing {}", summary(&restored.replaced));
    }
    lines.push(line);
    lines.extend(notes(restored).iter().map(|note| format!("  {note}")));
    lines
}

/// How the files that come back differ from plain copies.
fn notes(restored: &Restored) -> Vec<String> {
    let mut lines = Vec::new();
    for (files, note) in [
        (restored.unreadable, "that cannot be read in full"),
        (
            restored.missing,
            "with content that is still only in the backups",
        ),
        (
            restored.reowned,
            "that another user owned, and that you now own",
        ),
        (restored.raised, "with a higher profile than before"),
    ] {
        if files > 0 {
            lines.push(format!("{} {note}", count(files, "file")));
        }
    }
    lines
}

fn as_json(restored: &Restored, destination: &Path, consent: Consent) -> serde_json::Value {
    let replaced = &restored.replaced;
    let mut value = json!({
        "dry_run": consent.dry_run,
        "destination": destination.to_string_lossy(),
        "files": restored.files,
        "bytes": restored.bytes,
        "missing": restored.missing,
        "unreadable": restored.unreadable,
        "reowned": restored.reowned,
        "raised": restored.raised,
        "replaced": {
            "files": replaced.files,
            "bytes": replaced.bytes,
            "versions": replaced.versions,
            "checkpoints": replaced.checkpoints,
        },
    });
    if consent.dry_run {
        let paths = replaced.paths.iter().map(|path| path.to_string_lossy());
        value["replaced"]["paths"] = paths.collect();
    }
    value
}
