//! An editor's temporary files beside a view's fields, and the rename that makes one a field's content.

use super::tables::{EDITS, VERSION};
use super::views::{Found, Views, quoted};
use super::{fields, versions};
use crate::engine::{FileId, Reader, Tier, Transaction, Volume};
use crate::format::{Attributes, FileKind, Inode, InodeNumber};
use crate::fs::access::{self, READ};
use crate::fs::names::{self, RenameMode, Spot};
use crate::fs::{attributes, content, protection};
use crate::{Error, Result};

/// How many of a CIF's earlier versions are searched for a group that it no longer has.
const SEARCHED_VERSIONS: usize = 16;
/// A group with a shorter name is one letter away from too many names that are meant for temporary files.
const MIN_MISSPELT_LETTERS: usize = 4;
const MAX_LISTED_NAMES: usize = 64;

/// The directory for a view's temporary files, if it has one.
pub fn find(tx: &Reader<'_>, view: &Inode) -> Result<Option<InodeNumber>> {
    if view.attributes.has(Attributes::HAS_EDITS) {
        EDITS.get(tx, view, 0)
    } else {
        Ok(None)
    }
}

/// The directory for a view's temporary files, which is made if the view has none.
pub fn ensure(tx: &mut Transaction<'_>, view: FileId) -> Result<FileId> {
    let (number, inode) = tx.mutable(view)?;
    if let Some(directory) = find(tx, &inode)? {
        return Ok(FileId::live(directory));
    }

    let tx = tx.reserve(Tier::Write, 1024)?;
    let Attributes {
        uid,
        gid,
        profile,
        flags,
        ..
    } = inode.attributes;
    let empty = Attributes::new(FileKind::Directory, number, tx.now());
    let directory = tx.create(Attributes {
        uid,
        gid,
        profile,
        mode: 0o700,
        links: 2,
        flags: flags & Attributes::UNRECOVERABLE,
        ..empty
    })?;

    EDITS.put(tx, number, 0, &directory)?;
    attributes::update(tx, number, |attributes| {
        attributes.flags |= Attributes::HAS_EDITS
    })?;
    Ok(FileId::live(directory))
}

/// Gives a field the content of a temporary file, and removes that file, in one step.
pub fn replace(
    tx: &mut Transaction<'_>,
    field: FileId,
    directory: FileId,
    name: &[u8],
) -> Result<()> {
    let (_, view) = tx.mutable(field)?;
    let part = fields::parts(tx, field, &view)?[0];
    let spot = Spot::find(tx, directory, name)?;
    let temporary = match spot.target {
        Some(target) if target.kind == FileKind::File => target.inode,
        _ => return Err(Error::NotFound),
    };
    tx.claim(directory.inode)?;
    tx.claim(temporary)?;
    content::check_writable(&part)?;
    protection::require_replaceable(tx, part.file.inode, &part.inode.attributes)?;
    let source = tx.readable(FileId::live(temporary))?.attributes;
    protection::require_none(&source)?;
    let size_bytes = source.size_bytes;

    let tx = tx.reserve(Tier::Delete, 1024)?;
    fields::clone_content(tx, temporary, part.file.inode)?;
    content::finish(tx, part.file.inode, size_bytes, None)?;
    let now = tx.now();
    spot.set(tx, None, now)?;
    names::drop_link(tx, temporary, now)
}

/// The names of some of a view's temporary files, if the caller may list them.
pub fn names_in(tx: &Reader<'_>, file: FileId, view: &Inode) -> Result<Vec<Vec<u8>>> {
    let Some(directory) = find(tx, view)? else {
        return Ok(Vec::new());
    };
    if access::require(tx, view, READ).is_err() {
        return Ok(Vec::new());
    }

    let entries = names::list(tx, file.sibling(directory), 0, MAX_LISTED_NAMES)?;
    let mut names: Vec<Vec<u8>> = entries.into_iter().map(|entry| entry.name).collect();
    names.sort();
    Ok(names)
}

/// Renames a temporary file that a new field of the same name would hide.
pub fn make_way(tx: &mut Transaction<'_>, view: &Inode, name: &[u8]) -> Result<()> {
    let Some(directory) = find(tx, view)?.map(FileId::live) else {
        return Ok(());
    };
    let Some(target) = Spot::find(tx, directory, name)?.target else {
        return Ok(());
    };

    let new_name = [name, format!(".{}", target.inode).as_bytes()].concat();
    names::rename(
        tx,
        (directory, name),
        (directory, &new_name),
        RenameMode::NoReplace,
    )
}

/// Whether `name` differs from `group` only in case or by one typing error.
fn is_meant_for(name: &str, group: &str) -> bool {
    let name: Vec<char> = name.to_lowercase().chars().collect();
    let group: Vec<char> = group.to_lowercase().chars().collect();
    if name == group {
        return true;
    }
    if group.len() < MIN_MISSPELT_LETTERS {
        return false;
    }

    let common = name
        .iter()
        .zip(&group)
        .take_while(|(typed, meant)| typed == meant)
        .count();
    match (&name[common..], &group[common..]) {
        // Editors and scripts make their names by adding a digit or a sign, as in `body~` and `body2`.
        ([typed, ..], _) if !typed.is_alphabetic() => false,
        // Two neighbouring letters are swapped.
        ([a, b, rest @ ..], [c, d, other @ ..]) if (a, b, rest) == (d, c, other) => true,
        (typed, meant) => {
            let is_replaced = typed.get(1..) == meant.get(1..);
            let is_added = typed.get(1..) == Some(meant);
            let is_left_out = meant.get(1..) == Some(typed);
            is_replaced || is_added || is_left_out
        }
    }
}

/// The names of a CIF's groups, and after them those of its latest earlier versions.
fn known_groups(tx: &Reader<'_>, cif: FileId, directory: &Inode) -> Result<Vec<String>> {
    let mut groups = super::record(tx, directory)?.groups;
    let earlier = VERSION.keys(tx, directory)?;
    for version in earlier.into_iter().rev().take(SEARCHED_VERSIONS) {
        let copy = versions::find(tx, directory, version as u32)?;
        let copy = tx.inode(cif.sibling(copy))?;
        groups.extend(super::record(tx, &copy)?.groups);
    }
    Ok(groups.into_iter().map(|group| group.name).collect())
}

impl Volume {
    /// The directory for an editor's temporary files beside a view's fields. With `creates`, there is one.
    #[doc(hidden)]
    pub fn edits_of(&self, view: FileId, creates: bool) -> Result<Option<FileId>> {
        if creates {
            return self.transact_beside_job(|tx| ensure(tx, view)).map(Some);
        }
        self.read_with(|tx| {
            let inode = tx.readable(view)?;
            let directory = find(tx, &inode)?;
            Ok(directory.map(|directory| view.sibling(directory)))
        })
    }

    /// Gives a field the content of the temporary file `name` in `edits`, and removes that file.
    #[doc(hidden)]
    pub fn replace_field(&self, field: FileId, edits: FileId, name: &[u8]) -> Result<()> {
        self.transact_beside_job(|tx| replace(tx, field, edits, name))
    }
}

impl Views<'_> {
    /// Refuses a name in a view's `.varve/fields` directory that is meant for a field which the view lacks.
    /// What was written under it would be taken for a temporary file, and be in no view.
    pub(crate) fn check_field_name(self, cif: FileId, view: FileId, name: &[u8]) -> Result<()> {
        let Ok(text) = str::from_utf8(name) else {
            return Ok(());
        };
        self.0.read_with(|tx| {
            let directory = tx.readable(cif)?;
            let record = super::record(tx, &directory)?;
            if Found::of(tx, view, &record)?.field(&record, text).is_ok() {
                return Ok(());
            }

            let known = known_groups(tx, cif, &directory)?;
            let advice = if record.groups.iter().any(|group| group.name == text) {
                format!("varvefs view add VIEW --new {text} gives it one")
            } else if known.iter().any(|group| is_meant_for(text, group)) {
                let names: Vec<&str> = record.groups.iter().map(|group| &group.name[..]).collect();
                format!("the CIF's groups are {}", names.join(", "))
            } else {
                return Ok(());
            };

            // The reason is for the log, and a group's name is as secret as a file's.
            let reason = if !access::may_log_name(tx, cif) {
                "the view has no field of that group; varvefs view add gives it one".to_owned()
            } else {
                format!("the view has no field of group {}; {advice}", quoted(name))
            };
            Err(Error::refused(libc::ENOENT, reason))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_of_the_hand_is_told_from_the_name_of_a_temporary_file() {
        for name in [
            "header", "Header", "heder", "haeder", "headers", "headar", "eader", "heade", "hheader",
        ] {
            assert!(is_meant_for(name, "header"), "{name}");
        }
        for name in [
            "header~",
            "header2",
            "header.tmp",
            ".header",
            "#header#",
            "heade~",
            "sedAb12Cd",
            "4913",
            "t",
        ] {
            assert!(!is_meant_for(name, "header"), "{name}");
        }
        assert!(is_meant_for("TO", "to") && !is_meant_for("t", "to"));
    }
}
