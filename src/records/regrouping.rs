//! Carries a CIF's views over into a new version that has other field groups.
//!
//! A field goes with the name of its group. One whose group is dropped stays behind in the earlier version,
//! and so does a view that has no other. A plain file stays a plain file, whatever its group is called.

use std::collections::BTreeMap;

use super::copies::Copier;
use super::fields;
use super::losses::Survey;
use super::views::quoted;
use crate::engine::{FileId, InodeSet, Reader, RecordCursor, Transaction, Writer, paths};
use crate::format::{Attributes, Cif, FileKind, Inclusion, Inode, InodeNumber, View};
use crate::fs::names::{self, Spot};
use crate::fs::{access, attributes};
use crate::{Error, Result};

/// This keeps the change within one commit.
const MAX_CHANGED_VIEWS: usize = 1024;

/// What becomes of one view's record.
struct Change {
    names: Vec<Vec<u8>>,
    /// For each of its fields, in their present order, the group in the new version.
    groups: Vec<Option<u8>>,
}

impl Change {
    fn removes_view(&self) -> bool {
        self.groups.iter().all(Option::is_none)
    }
}

/// The changes to the views of one CIF, which have passed their checks.
#[derive(Default)]
pub(super) struct Regrouping {
    changes: BTreeMap<InodeNumber, Change>,
    /// The files that have a field whose group gets another number, or is dropped.
    moved: InodeSet,
    /// The room that they need.
    pub bytes: u64,
}

/// The number in `new` of the group with this number in `old`.
fn group_in(new: &Cif, old: &Cif, group: u8) -> Option<u8> {
    let name = &old.groups.get(usize::from(group))?.name;
    new.groups
        .iter()
        .position(|other| other.name == *name)
        .map(|position| position as u8)
}

/// The group that each field of a file has now, and the one that it is to have.
fn moves(tx: &Reader<'_>, file: &Inode, old: &Cif, new: &Cif) -> Result<Vec<(u8, Option<u8>)>> {
    match fields::view(tx, file)? {
        Some(view) if !fields::is_like_plain(tx, file, old)? => Ok(view
            .fields
            .iter()
            .map(|field| (field.group, group_in(new, old, field.group)))
            .collect()),
        _ => Ok(vec![(old.plain_group(), Some(new.plain_group()))]),
    }
}

impl Regrouping {
    pub fn plan(
        tx: &mut Transaction<'_>,
        directory: FileId,
        old: &Cif,
        new: &Cif,
        survey: &mut Survey,
    ) -> Result<Self> {
        let parent = tx.inode(directory)?;
        let mut regrouping = Self::default();
        let mut changed_names = 0;

        let mut entries = RecordCursor::over_entries(directory.inode);
        while let Some(entry) = entries.next_entry(tx)? {
            tx.pause()?;
            if entry.kind != FileKind::File {
                continue;
            }
            if let Some(change) = regrouping.changes.get_mut(&entry.file.inode) {
                change.names.push(entry.name);
                changed_names += 1;
                continue;
            }

            tx.fence(entry.file.inode);
            let file = tx.inode(entry.file)?;
            let moves = moves(tx, &file, old, new)?;
            if moves.iter().all(|&(from, to)| to == Some(from)) {
                continue;
            }
            check_is_idle(tx, entry.file.inode, &file, &entry.name)?;
            regrouping.moved.insert(entry.file.inode);
            if !file.attributes.has(Attributes::HAS_FIELDS) {
                continue;
            }

            tx.readable(entry.file)?;
            access::require_removal(tx, &parent, &file)?;
            changed_names += 1;
            if changed_names > MAX_CHANGED_VIEWS {
                // The rest is only counted, for the refusal.
                continue;
            }

            let change = Change {
                names: vec![entry.name],
                groups: moves.iter().map(|&(_, to)| to).collect(),
            };
            if change.removes_view() {
                survey.add_temporary_files(tx, &file)?;
            }
            regrouping.bytes += Copier::room_for(tx, &file)?;
            regrouping.changes.insert(entry.file.inode, change);
        }

        if changed_names > MAX_CHANGED_VIEWS {
            return Err(Error::refused(
                libc::E2BIG,
                format!(
                    "the new groups would change {changed_names} views, and one step changes at most \
                     {MAX_CHANGED_VIEWS}; add the new groups after the others, or give --empty"
                ),
            ));
        }
        Ok(regrouping)
    }

    /// Repeats the check for open fields. No fence keeps a field from being opened in a pause.
    pub fn check_no_field_is_open(&self, tx: &Reader<'_>) -> Result<()> {
        let open = tx.holds().views_with_open_fields();
        for number in open {
            if self.moved.contains(number) {
                let path = paths::describe(tx, FileId::live(number));
                let name = path.file_name().unwrap_or_default();
                check_is_idle(tx, number, &tx.live(number)?, name.as_encoded_bytes())?;
            }
        }
        Ok(())
    }

    /// Takes the steps, as part of the change that makes the new version.
    pub fn apply(self, tx: &mut Writer<'_>, directory: FileId) -> Result<()> {
        let now = tx.now();
        for (number, change) in self.changes {
            if !change.removes_view() {
                renumber(tx, number, &change.groups)?;
                attributes::update(tx, number, |attributes| attributes.touch(now))?;
                continue;
            }

            for name in change.names {
                Spot::find(tx, directory, &name)?.set(tx, None, now)?;
                names::drop_link(tx, number, now)?;
            }
        }
        Ok(())
    }
}

/// A checkpoint and an open field both know a field by the number of its group, which must not change under them.
fn check_is_idle(tx: &Reader<'_>, number: InodeNumber, file: &Inode, name: &[u8]) -> Result<()> {
    let cause = if file.attributes.has(Attributes::SAVED) {
        "is named in the checkpoint; first run varvefs save without that view"
    } else if tx.holds().has_open_field(number) {
        "has a field open under .varve/fields; close that first"
    } else {
        return Ok(());
    };
    Err(Error::refused(
        libc::EBUSY,
        format!(
            "the new groups change the view {}, which {cause}",
            quoted(name)
        ),
    ))
}

fn renumber(tx: &mut Writer<'_>, number: InodeNumber, groups: &[Option<u8>]) -> Result<()> {
    // The record is read again, since the removal of another view may have taken its predecessor.
    let inode = tx.live(number)?;
    let view = fields::view(tx, &inode)?.ok_or(Error::Stale)?;
    debug_assert_eq!(view.fields.len(), groups.len());

    let mut kept = View {
        predecessor: view.predecessor,
        fields: Vec::new(),
    };
    let mut dropped = View::default();
    for (inclusion, group) in view.fields.into_iter().zip(groups) {
        match *group {
            Some(group) => kept.fields.push(Inclusion { group, ..inclusion }),
            None => dropped.fields.push(inclusion),
        }
    }
    kept.fields.sort_by_key(|inclusion| inclusion.group);
    debug_assert!(kept.is_valid());

    fields::release(tx, number, &dropped)?;
    fields::store(tx, number, &kept)
}
