//! A CIF's earlier versions. The live directory goes on as the latest, and the frozen copy is the earlier one.

use serde::{Deserialize, Serialize};

use super::copies::Copier;
use super::hooks::hooks;
use super::losses::{Losses, Proceed, Rights, Survey};
use super::regrouping::Regrouping;
use super::tables::{CIF, VERSION};
use super::{CifId, ids, room};
use crate::engine::{FileId, Reader, Tier, Transaction};
use crate::format::{Attributes, Cif, Group, Inode, InodeNumber, Job};
use crate::fs::tables::DOOMED;
use crate::fs::{access, attributes, jobs, protection};
use crate::{Error, Result};

/// How a new version differs from the one before.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct NewVersion {
    /// It starts with nothing in it.
    pub empty: bool,
    /// Its field groups. Without them, it has those of the one before.
    pub groups: Option<Vec<Group>>,
}

/// Returns the new version's id, and what neither version keeps.
pub(super) fn create(
    tx: &mut Transaction<'_>,
    directory: FileId,
    request: &NewVersion,
    proceed: Proceed,
) -> Result<(CifId, Losses)> {
    let number = directory.inode;
    let (_, old) = super::owned(tx, directory)?;
    let mut new = Cif {
        version: ids::next_version(tx, number, old.version)?,
        ..old.clone()
    };
    if let Some(groups) = &request.groups {
        super::check_groups(groups)?;
        if groups.is_empty() {
            return Err(Error::invalid("a CIF needs at least one group"));
        }
        new.groups = groups.clone();
    }
    let id = CifId {
        reference: number.0,
        version: new.version,
    };

    tx.fence_path(number)?;
    tx.begin_stage("checking", 0);
    let mut survey = Survey::new(proceed);
    let mut regrouping = Regrouping::default();
    if request.empty {
        room::prepare_job(tx, number, |tx, parent, file| {
            check_emptying(tx, parent, file, &mut survey)
        })?;
    } else if new.groups != old.groups {
        regrouping = Regrouping::plan(tx, directory, &old, &new, &mut survey)?;
    }
    let losses = survey.finish()?;
    if proceed == Proceed::Preview {
        return Ok((id, losses));
    }

    // Nested CIFs that are removed freeze by themselves. Those that live on leave a copy in the stored version.
    let mut prepared = None;
    if request.empty {
        super::removal::note_places_of_stored(tx, number, Tier::Write)?;
    } else {
        prepared = Some(hooks(tx).prepare_new_version(tx, number)?);
    }

    // The copy is made in many changes, and is doomed until the last. A crash before then leaves no
    // trace. Each original stays fenced once it is copied, so the copy is of the moment at its end.
    tx.begin_stage("copying", 0);
    let mut copier = Copier::default();
    // Nested CIFs go when the live one is emptied, and their history must not go with them.
    copier.takes_versions = request.empty;
    let copy = copier.tree(tx, number)?;

    tx.pass_point_of_no_return()?;
    hooks(tx).before_new_version(tx, number)?;

    regrouping.check_no_field_is_open(tx)?;
    let inode = tx.live(number)?;
    let prepared_bytes = prepared
        .as_ref()
        .map_or(0, |prepared| prepared.room_bytes());
    let bytes = Copier::room_for(tx, &inode)? + regrouping.bytes + prepared_bytes;
    let tx = tx.reserve(Tier::Delete, bytes)?;

    if let Some(prepared) = prepared {
        prepared.commit(tx)?;
    }
    hooks(tx).supersede(tx, number)?;
    DOOMED.delete(tx, copy.0)?;
    VERSION.put(tx, number, u64::from(old.version), &copy)?;
    CIF.put(
        tx,
        copy,
        0,
        &Cif {
            reference: Some(number),
            ..old
        },
    )?;
    attributes::update(tx, copy, |attributes| attributes.parent = number)?;

    CIF.put(tx, number, 0, &new)?;
    regrouping.apply(tx, directory)?;
    if request.empty {
        jobs::start(tx, number, Job::Empty)?;
    }
    Ok((id, losses))
}

/// Checks one thing that `parent` has, in a CIF that is to be emptied. The caller must be one who could
/// remove it. What the earlier version will not keep goes into the survey.
fn check_emptying(
    tx: &mut Transaction<'_>,
    parent: &Inode,
    file: FileId,
    survey: &mut Survey,
) -> Result<()> {
    if tx.inode(file)?.attributes.has(Attributes::FROZEN) {
        return Ok(());
    }

    let inode = tx.readable(file)?;
    if inode.attributes.has(Attributes::SAVED) {
        return Err(Error::refused(
            libc::EBUSY,
            "a view in it is named in a checkpoint; first run varvefs save without that view",
        ));
    }
    protection::require_none_by_path(tx, file.inode, &inode.attributes)?;
    access::require_removal(tx, parent, &inode)?;

    let is_in_scratch = parent.attributes.has(Attributes::UNRECOVERABLE);
    if inode.attributes.has(Attributes::UNRECOVERABLE) && !is_in_scratch {
        survey.add_tree(tx, file.inode, Rights::OfTop)
    } else {
        survey.add_temporary_files(tx, &inode)
    }
}

pub(super) fn find(tx: &Reader<'_>, directory: &Inode, version: u32) -> Result<InodeNumber> {
    let copy = VERSION.get(tx, directory, u64::from(version))?;
    copy.ok_or_else(|| {
        Error::refused(
            libc::ENOENT,
            format!(
                "the CIF has no earlier version {version}; varvefs cif show lists its versions"
            ),
        )
    })
}

pub(super) fn delete(
    tx: &mut Transaction<'_>,
    directory: FileId,
    version: u32,
    proceed: Proceed,
) -> Result<Losses> {
    let (inode, _) = super::owned(tx, directory)?;
    let copy = find(tx, &inode, version)?;

    tx.begin_stage("checking", 0);
    let mut survey = Survey::new(proceed);
    survey.add_version(tx, copy)?;
    let losses = survey.finish()?;
    if proceed == Proceed::Preview {
        return Ok(losses);
    }

    tx.pass_point_of_no_return()?;
    let tx = tx.reserve(tx.tier_for_removing(copy), 0)?;
    VERSION.delete(tx, directory.inode, u64::from(version))?;
    jobs::doom(tx, copy)?;
    Ok(losses)
}
