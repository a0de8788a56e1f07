//! Names the files of a failed request for the log, by their paths where its reader may see those.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Attempt, Subject};
use crate::engine::paths::PathSearch;
use crate::fs::{access, names};
use crate::fuse::nodes::{Node, Nodes, Role};
use crate::{FileId, Volume};

/// The search for a path gives up after so many steps, since the failed request waits for it.
const MAX_SEARCH_STEPS: usize = 512;

/// A subject, and the files that it stands for.
struct Resolved<'a> {
    subject: &'a Subject<'a>,
    node: Option<Node>,
    /// The file that has the subject's name, if there is one.
    entry: Option<FileId>,
}

/// The words for what a request was about, such as `"/a" to "/b"`.
pub(super) fn describe(volume: &Volume, nodes: &Nodes, attempt: &Attempt<'_>) -> String {
    let mut subjects = vec![Resolved::of(volume, nodes, &attempt.subject)];
    if let Some(target) = &attempt.target {
        subjects.push(Resolved::of(volume, nodes, target));
    }

    // A file that is moved mostly keeps its name, so either path would give the other away.
    let shows_paths = subjects.iter().all(|subject| subject.may_be_named(volume));
    let mut words = Vec::new();
    for subject in &subjects {
        let by_path = if shows_paths {
            subject.by_path(volume)
        } else {
            None
        };
        words.push(by_path.unwrap_or_else(|| subject.by_number(volume)));
    }
    words.join(" to ")
}

/// The words for a subject by the inode number that `ls -i` shows.
pub(super) fn by_number(subject: &Subject<'_>) -> String {
    match subject.name {
        Some(_) => format!("a name in inode {}", subject.id.0),
        None => format!("inode {}", subject.id.0),
    }
}

impl<'a> Resolved<'a> {
    fn of(volume: &Volume, nodes: &Nodes, subject: &'a Subject<'a>) -> Self {
        let node = nodes.get(subject.id).ok();
        let mut entry = None;
        if let (Some(node), Some(name)) = (node, &subject.name)
            && node.role == Role::Plain
        {
            let found = volume.read_with(|tx| names::lookup(tx, node.file, name.as_bytes()));
            entry = found.ok().map(|stat| stat.file);
        }
        Self {
            subject,
            node,
            entry,
        }
    }

    fn may_be_named(&self, volume: &Volume) -> bool {
        let Some(node) = self.node else {
            return false;
        };
        let may_log = |file| volume.read_with(|tx| Ok(access::may_log_name(tx, file)));
        let mut files = [node.file].into_iter().chain(self.entry);
        files.all(|file| may_log(file).unwrap_or(false))
    }

    /// The path in quotes, with anything escaped that could pass for the end of it or of the line.
    fn by_path(&self, volume: &Volume) -> Option<String> {
        let node = self.node?;
        let mut path = find_path(volume, node.file)?;
        match node.role {
            Role::Plain | Role::Stray => {}
            Role::Hidden => path.push(".varve"),
            Role::Snapshots => path.push(".varve/snapshots"),
            Role::Versions => path.push(".varve/versions"),
            Role::Fields => path.push(".varve/fields"),
            Role::FieldsOf(_) => {
                let in_cif = Path::new(".varve/fields").join(path.file_name()?);
                path.set_file_name(in_cif);
            }
        }
        if let Some(name) = &self.subject.name {
            path.push(name);
        }

        match node.file.group {
            Some(_) => Some(format!("a field of {path:?}")),
            None => Some(format!("{path:?}")),
        }
    }

    /// The inode number, with the profile if the file is classified.
    fn by_number(&self, volume: &Volume) -> String {
        let words = match (self.node, self.entry) {
            (Some(node), Some(entry)) => format!("inode {}", node.sibling(entry).preferred_id().0),
            _ => by_number(self.subject),
        };

        let file = self.entry.or(self.node.map(|node| node.file));
        let guard = file.and_then(|file| volume.read_with(|tx| access::full_guard(tx, file)).ok());
        match guard {
            Some(profile) if profile.is_classified() => format!("{words} ({profile})"),
            _ => words,
        }
    }
}

/// Looks for a file's path in steps, between which other work gets the lock.
fn find_path(volume: &Volume, file: FileId) -> Option<PathBuf> {
    let mut search = PathSearch::new(file.snapshot);
    let inode = volume
        .read_with(|tx| Ok(search.want(tx, file.inode)))
        .ok()?;

    for _ in 0..MAX_SEARCH_STEPS {
        let step = volume.read_with(|tx| Ok(search.describe(tx, inode)));
        if let Some(path) = step.ok()? {
            return Some(path);
        }
    }
    None
}
