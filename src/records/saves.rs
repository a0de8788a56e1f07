//! A CIF's checkpoint: some of its views, a frozen copy of each, and the application's own data.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::copies::Copier;
use super::losses::{Losses, Proceed, Rights, Survey};
use super::tables::{CHECKPOINTED, SAVE, SAVE_COPY};
use super::views::{Found, quoted};
use super::{CifId, fields};
use crate::engine::paths::Paths;
use crate::engine::{FileId, Reader, Tier, Transaction, Writer};
use crate::format::{
    Attributes, Family, FileKind, Inode, InodeNumber, SaveRecord, Target, Timestamp,
};
use crate::fs::access::{self, READ, SEARCH, WRITE};
use crate::fs::hooks::hooks;
use crate::fs::names::{self, Spot};
use crate::fs::{attributes, content, jobs, protection};
use crate::{Error, Result};

/// These keep a save within one commit.
const MAX_VIEWS: usize = 64;
const MAX_DATA_BYTES: usize = 64 << 10;

/// What to save.
#[derive(Debug, Clone, Default, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Save {
    /// The names of up to 64 views for the checkpoint. None ends it.
    pub views: Vec<Vec<u8>>,
    /// The application's own data, up to 64 KiB.
    pub data: Vec<u8>,
    /// The names of up to 64 views to remove.
    pub remove: Vec<Vec<u8>>,
    /// Recovery level 1: wait for the standby, and not for the local disk.
    pub on_standby_alone: bool,
}

impl Save {
    /// Whether it only puts a new checkpoint in the place of the last. That is an application's routine, which
    /// is neither asked about nor logged.
    pub(crate) fn only_renews(&self) -> bool {
        !self.views.is_empty() && self.remove.is_empty()
    }
}

/// A CIF that has a checkpoint.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SavedCif {
    /// Its directory.
    pub cif: FileId,
    /// Its path from the root of the volume.
    pub path: PathBuf,
    /// Its id.
    pub id: CifId,
    /// When it was saved.
    pub time: Timestamp,
    /// Whether that was before the volume was last opened.
    pub recovered: bool,
    /// The present names of the saved views.
    pub views: Vec<Vec<u8>>,
    /// The application's own data.
    pub data: Vec<u8>,
}

pub(super) fn copy_of(tx: &Reader<'_>, directory: &Inode) -> Result<InodeNumber> {
    SAVE_COPY.get(tx, directory, 0)?.ok_or_else(|| {
        Error::refused(
            libc::ENOENT,
            "the CIF has no checkpoint; varvefs save --views makes one",
        )
    })
}

/// Ends a directory's checkpoint, if it has one.
pub fn end(tx: &mut Writer<'_>, number: InodeNumber) -> Result<()> {
    let directory = tx.live(number)?;
    let Some(record) = SAVE.get(tx, &directory, 0)? else {
        return Ok(());
    };
    let copy = SAVE_COPY.get(tx, &directory, 0)?;

    for family in [Family::SAVE, Family::SAVE_COPY, Family::SAVE_DATA] {
        tx.delete(number, family.key(0))?;
    }
    CHECKPOINTED.delete(tx, number.0)?;
    for (_, view) in record.views {
        attributes::update(tx, view, |attributes| {
            attributes.flags &= !Attributes::SAVED
        })?;
    }
    if let Some(copy) = copy {
        jobs::doom(tx, copy)?;
    }
    Ok(())
}

/// Refuses a save that no CIF like `parent` could take, whatever views it has.
fn check_request(save: &Save, parent: &Inode) -> Result<()> {
    if save.views.len().max(save.remove.len()) > MAX_VIEWS || save.data.len() > MAX_DATA_BYTES {
        return Err(Error::refused(
            libc::E2BIG,
            format!("a save has at most {MAX_VIEWS} views in each list, and 64 KiB of data"),
        ));
    }
    if parent.attributes.has(Attributes::UNRECOVERABLE) {
        return Err(Error::invalid(
            "an unrecoverable CIF cannot be saved, since the next mount removes it",
        ));
    }
    if save.views.is_empty() && !save.data.is_empty() {
        return Err(Error::invalid(
            "a save without views removes the checkpoint, and so cannot keep data; name the views with --views",
        ));
    }

    let mut seen = BTreeSet::new();
    for name in save.views.iter().chain(&save.remove) {
        if !seen.insert(name) {
            return Err(Error::invalid(format!(
                "the view {} is named twice",
                quoted(name)
            )));
        }
    }
    Ok(())
}

/// Checks a save, and returns the room that it needs. What it destroys goes into the survey.
fn check(
    tx: &mut Transaction<'_>,
    directory: FileId,
    save: &Save,
    survey: &mut Survey,
) -> Result<u64> {
    let (_, parent) = tx.mutable(directory)?;
    let cif = super::record(tx, &parent)?;
    access::require(tx, &parent, WRITE | SEARCH)?;
    check_request(save, &parent)?;

    let mut bytes = 2 * save.data.len() as u64 + Copier::room_for(tx, &parent)?;
    for name in &save.views {
        let found = Found::named(tx, directory, &cif, name, "view")?;
        tx.claim(found.file.inode)?;
        access::require(tx, &found.inode, READ)?;
        // A saved view cannot be removed, so in a sticky CIF only whoever could remove it may save it.
        access::require_right_to_remove(tx, &parent, &found.inode)?;
        found.check_bindable(&parent)?;
        bytes += Copier::room_for(tx, &found.inode)?;
    }

    let mut removal_bytes = 0;
    for name in &save.remove {
        let found = Found::named(tx, directory, &cif, name, "view")?;
        access::require_removal(tx, &parent, &found.inode)?;
        survey.add_tree(tx, found.file.inode, Rights::OfTop)?;
        let spot = Spot::find(tx, directory, name)?;
        removal_bytes += hooks(tx).room_for_losing_name(tx, &spot)?;
    }

    let last = SAVE.get(tx, &parent, 0)?;
    for (_, view) in last.into_iter().flat_map(|last| last.views) {
        tx.claim(view)?;
        access::require_right_to_remove(tx, &parent, &tx.live(view)?)?;
    }
    survey.add_checkpoint(tx, &parent)?;
    Ok(removal_bytes + if save.views.is_empty() { 0 } else { bytes })
}

/// Carries out a save. Returns what goes: the views that are removed, and the checkpoint before.
pub(super) fn save(
    tx: &mut Transaction<'_>,
    directory: FileId,
    save: &Save,
    proceed: Proceed,
) -> Result<Losses> {
    let mut survey = Survey::new(proceed);
    let bytes = check(tx, directory, save, &mut survey)?;
    let losses = survey.finish()?;
    if proceed == Proceed::Preview {
        return Ok(losses);
    }

    tx.pass_point_of_no_return()?;
    let tier = if save.views.is_empty() {
        tx.tier_for_removing(directory.inode)
    } else {
        Tier::Write
    };
    let tx = tx.reserve(tier, bytes)?;
    let now = tx.now();
    end(tx, directory.inode)?;
    if !save.views.is_empty() {
        write_checkpoint(tx, directory, save, now)?;
    }

    for name in &save.remove {
        let spot = Spot::find(tx, directory, name)?;
        spot.set(tx, None, now)?;
        if let Some(target) = spot.target {
            names::drop_link(tx, target.inode, now)?;
        }
    }
    Ok(losses)
}

/// Gives a directory that has no checkpoint one, as part of the present change.
fn write_checkpoint(
    tx: &mut Writer<'_>,
    directory: FileId,
    save: &Save,
    now: Timestamp,
) -> Result<()> {
    let number = directory.inode;
    let copy = Copier::directory(tx, number, number)?;
    let mut record = SaveRecord {
        time: now,
        nonce: tx.nonce(),
        uid: tx.caller.uid,
        views: Vec::new(),
    };

    let mut copier = Copier::default();
    for name in &save.views {
        let spot = Spot::find(tx, directory, name)?;
        let target = spot.target.ok_or(Error::NotFound)?;
        copier.entry(tx, copy, spot.key, name, target)?;
        attributes::update(tx, target.inode, |attributes| {
            attributes.flags |= Attributes::SAVED;
            attributes.parent = number;
        })?;
        record.views.push((name.clone().into(), target.inode));
    }

    SAVE.put(tx, number, 0, &record)?;
    SAVE_COPY.put(tx, number, 0, &copy)?;
    tx.put_encoded(number, Family::SAVE_DATA.key(0), save.data.clone())?;
    CHECKPOINTED.put(tx, number.0, &())
}

/// Whether the caller is cleared for all of a directory's checkpoint, which stays as high as it was when its CIF
/// is lowered.
fn is_checkpoint_visible(tx: &Reader<'_>, directory: &Inode) -> Result<bool> {
    let Some(copy) = SAVE_COPY.get(tx, directory, 0)? else {
        return Ok(true);
    };
    let copy = FileId::live(copy);
    if !access::is_visible(tx, copy)? {
        return Ok(false);
    }

    for view in names::list(tx, copy, 0, usize::MAX)? {
        if !access::is_visible(tx, view.file)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The CIFs with a checkpoint that the caller can reach, is cleared for, and owns or has saved.
pub(super) fn list(tx: &Reader<'_>) -> Result<Vec<SavedCif>> {
    let mut paths = Paths::new(None, []);
    let mut saved = Vec::new();

    for number in CHECKPOINTED.keys(tx)? {
        let cif = FileId::live(InodeNumber(number));
        let directory = tx.inode(cif)?;
        let Some(record) = SAVE.get(tx, &directory, 0)? else {
            continue;
        };
        let is_own = record.uid == tx.caller.uid || access::require_owner(tx, &directory).is_ok();
        if !is_own
            || !crate::fs::profiles::may_read(access::clearance(tx), directory.attributes.profile)
            || access::require_path(tx, cif).is_err()
            || !is_checkpoint_visible(tx, &directory)?
        {
            continue;
        }

        let data = tx.records(&directory, Family::SAVE_DATA.all(), 1)?.pop();
        saved.push(SavedCif {
            cif,
            path: paths.describe(tx, cif.inode),
            id: super::info(tx, cif)?.id,
            time: record.time,
            recovered: record.nonce != tx.nonce(),
            views: present_names(tx, &record),
            data: data
                .map(|record| record.value.into_vec())
                .unwrap_or_default(),
        });
    }
    Ok(saved)
}

/// The names that a checkpoint's views have now. One that is not found keeps its name at the save.
fn present_names(tx: &Reader<'_>, record: &SaveRecord) -> Vec<Vec<u8>> {
    let mut paths = Paths::new(None, record.views.iter().map(|(_, view)| *view));
    let mut names = Vec::new();
    for (saved_name, view) in &record.views {
        match paths.name(tx, *view) {
            Some((_, name)) => names.push(name),
            None => names.push(saved_name.to_vec()),
        }
    }
    names
}

/// Gives the saved views their content at the save again. Returns the content that is overwritten.
pub(super) fn reinstate(
    tx: &mut Transaction<'_>,
    directory: FileId,
    proceed: Proceed,
) -> Result<Losses> {
    let (_, parent) = tx.mutable(directory)?;
    let cif = super::record(tx, &parent)?;
    let copy = FileId::live(copy_of(tx, &parent)?);
    let record: SaveRecord = SAVE.get(tx, &parent, 0)?.ok_or(Error::NotFound)?;

    let mut survey = Survey::new(proceed);
    // Each live field, with its copy.
    let mut replacements = BTreeMap::new();
    for (name, view) in &record.views {
        let Some(Target {
            inode,
            kind: FileKind::File,
        }) = Spot::find(tx, copy, name)?.target
        else {
            continue;
        };
        let then = Found::of(tx, FileId::live(inode), &cif)?;
        let now = Found::of(tx, FileId::live(*view), &cif)?;
        tx.claim(*view)?;
        access::require(tx, &now.inode, WRITE)?;

        let mut overwritten_bytes = None;
        for old in &then.view.fields {
            let Some(own) = now.view.field(old.group).filter(|own| own.writable) else {
                continue;
            };
            let field = tx.live(own.field)?;
            access::check_destroy(tx, FileId::live(own.field), &field.attributes)?;

            survey.note_state(own.field, &field);

            let saved = tx.live(old.field)?;
            let has_changed = field.data != saved.data
                || field.attributes.size_bytes != saved.attributes.size_bytes;
            let is_protected = protection::of_content(tx, own.field, &field.attributes)?.is_any();
            if is_protected && !has_changed {
                continue;
            }
            protection::require_replaceable(tx, own.field, &field.attributes)?;

            if replacements.insert(own.field, old.field).is_none() && has_changed {
                let sum = overwritten_bytes.unwrap_or(0u64);
                overwritten_bytes = Some(sum.saturating_add(field.attributes.size_bytes));
            }
        }
        if let Some(size_bytes) = overwritten_bytes {
            survey.add_content(tx, *view, size_bytes);
        }
    }
    let losses = survey.finish()?;
    if proceed == Proceed::Preview {
        return Ok(losses);
    }

    let tx = tx.reserve(Tier::Write, 1024 * replacements.len() as u64)?;
    for (field, old) in replacements {
        let size_bytes = tx.live(old)?.attributes.size_bytes;
        fields::clone_content(tx, old, field)?;
        content::finish(tx, field, size_bytes, None)?;
    }
    Ok(losses)
}
