//! `varvefs history`.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::{Value, json};

use super::archive::places;
use super::backups::{reach_source, with_passphrase_if_needed};
use super::output::{About, Outcome, Output, escape, local_time, table, universal_time};
use super::target::{Target, parent_of};
use crate::archive::dumps::aws_variables;
use crate::archive::history::{History, Keeper, State};
use crate::control::commands::history::ShowHistory;
use crate::engine::paths::os_str;
use crate::size::format_size;
use crate::{Error, FileKind};

/// If more snapshots or backups than this have one state, its line names only the first and the
/// last.
const MAX_NAMED: usize = 8;

#[derive(Debug, Args)]
pub struct Arguments {
    /// The path of a file or a directory on a mounted volume, which may have been deleted
    path: PathBuf,
    /// Also search the backups in this place: a folder, an s3:// or sftp:// address, or a name from
    /// varvefs places
    #[arg(long, value_name = "DUMPS")]
    from: Option<PathBuf>,
    /// Also search every reachable place that the volume has been backed up to
    #[arg(long)]
    backups: bool,
}

/// The nearest directory on a path that can be opened, and the names that lead down from there.
/// A symbolic link at the end of the path is not followed.
fn split_at_open_directory(mut path: &Path) -> crate::Result<(&Path, Vec<Vec<u8>>)> {
    let mut names = Vec::new();
    let mut is_link = path.is_symlink();
    while is_link || path.read_dir().is_err() {
        let Some(name) = path.file_name() else {
            return Err(Error::invalid("no directory on that path can be opened"));
        };
        names.insert(0, name.as_bytes().to_vec());
        path = parent_of(path);
        is_link = false;
    }
    Ok((path, names))
}

pub fn run(arguments: &Arguments, output: Output) -> Outcome {
    let path = arguments.path.as_path();
    let (directory, names) = split_at_open_directory(path).about(path)?;
    let mut from = None;
    if let Some(location) = arguments.from.clone() {
        let location = places::locate(location, &directory.join("name"));
        from = Some(reach_source(&location)?);
    }

    let history: History = with_passphrase_if_needed(from, |from| {
        let command = ShowHistory {
            names: names.clone(),
            from,
            known_places: arguments.backups.then(aws_variables),
        };
        Target(directory).call_mounted_about(command, path)
    })?;
    for place in &history.out_of_reach {
        log::warn!("a known place was not searched: {place}");
    }
    for problem in &history.problems {
        log::warn!("{problem}");
    }

    let values: Vec<Value> = history.states.iter().map(state_json).collect();
    output.report(&values, lines(&history.states))?;

    if !history.problems.is_empty() {
        let reason = "the list may be incomplete, since a snapshot or a backup could not be read";
        return Err(Error::refused(libc::EIO, reason)).about(path);
    }
    if history.states.is_empty() {
        let mut reason = "no file that you may see has or had that path".to_owned();
        if arguments.from.is_none() && !arguments.backups {
            reason += "; add --backups to search the backups too";
        }
        return Err(Error::refused(libc::ENOENT, reason)).about(path);
    }
    Ok(())
}

fn kind_name(kind: FileKind) -> &'static str {
    match kind {
        FileKind::File | FileKind::Field | FileKind::Registry => "file",
        FileKind::Directory => "directory",
        FileKind::Symlink => "symlink",
        FileKind::Fifo => "fifo",
        FileKind::Socket => "socket",
        FileKind::CharDevice | FileKind::BlockDevice => "device",
    }
}

fn lines(states: &[State]) -> Vec<String> {
    if states.is_empty() {
        return Vec::new();
    }
    let mut rows = vec![["MODIFIED", "KIND", "SIZE", "KEPT IN"].map(String::from)];
    for state in states {
        let runs = state.keepers.chunk_by(are_named_together);
        rows.push([
            local_time(state.modified),
            kind_name(state.kind).into(),
            format_size(state.size_bytes),
            runs.map(describe_run).collect::<Vec<_>>().join("; "),
        ]);
    }
    table(rows)
}

/// Whether two keepers are both snapshots, or both backups in one place.
fn are_named_together(first: &Keeper, second: &Keeper) -> bool {
    match (first, second) {
        (Keeper::Snapshot { .. }, Keeper::Snapshot { .. }) => true,
        (Keeper::Backup { location: a, .. }, Keeper::Backup { location: b, .. }) => a == b,
        _ => false,
    }
}

/// Describes keepers that are named together, or a single one of any kind.
fn describe_run(run: &[Keeper]) -> String {
    let mut names = Vec::new();
    for keeper in run {
        match keeper {
            Keeper::Snapshot { name, .. } => names.push(escape(name)),
            Keeper::Backup { segment, .. } => names.push(segment.to_string()),
            Keeper::Live | Keeper::Version { .. } | Keeper::Archive { .. } => {}
        }
    }
    let listed = match &names[..] {
        [only] => format!(" {only}"),
        [first, .., last] if names.len() > MAX_NAMED => {
            format!("s {first}, {} more, {last}", names.len() - 2)
        }
        _ => format!("s {}", names.join(", ")),
    };

    match &run[0] {
        Keeper::Live => "live".into(),
        Keeper::Snapshot { .. } => format!("snapshot{listed}"),
        Keeper::Backup { location, .. } => {
            format!("backup{listed} in {}", escape(os_str(location)))
        }
        Keeper::Archive { cif, view: None } => format!("archive {cif}"),
        Keeper::Archive {
            cif,
            view: Some(view),
        } => format!("archive {cif} view {view}"),
        Keeper::Version {
            within,
            directory,
            version,
        } => {
            let text = format!("version {version} of /{}", escape(os_str(directory)));
            match &**within {
                Keeper::Live => text,
                outer => format!("{text} in {}", describe_run(std::slice::from_ref(outer))),
            }
        }
    }
}

fn state_json(state: &State) -> Value {
    json!({
        "kind": kind_name(state.kind),
        "time": universal_time(state.modified),
        "size_bytes": state.size_bytes,
        "kept_in": state.keepers.iter().map(keeper_json).collect::<Vec<_>>(),
    })
}

fn keeper_json(keeper: &Keeper) -> Value {
    match keeper {
        Keeper::Live => json!({ "kind": "live" }),
        Keeper::Snapshot { name, time } => {
            json!({ "kind": "snapshot", "name": name, "time": universal_time(*time) })
        }
        Keeper::Version {
            within,
            directory,
            version,
        } => json!({
            "kind": "version",
            "directory": format!("/{}", String::from_utf8_lossy(directory)),
            "version": version,
            "within": keeper_json(within),
        }),
        Keeper::Archive { cif, view } => {
            json!({ "kind": "archive", "id": cif.to_string(), "view": view })
        }
        Keeper::Backup {
            location,
            segment,
            time,
        } => json!({
            "kind": "backup",
            "location": String::from_utf8_lossy(location),
            "segment": segment,
            "time": universal_time(*time),
        }),
    }
}
