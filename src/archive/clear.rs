//! Clear: drops unloaded CIFs, names each one that no dump has as it is, and remembers where the others lie.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::gathering::{self, Gathered};
use super::places::{Lookout, Sighting};
use super::steps::Steps;
use super::stored::{self, copies, packing, parcels};
use super::survey::{Survey, Surveyed};
use super::{Archive, StoredCif};
use crate::counts::count;
use crate::engine::Transaction;
use crate::format::{Checksum, encode};
use crate::fs::audit::{self, Amount};
use crate::fs::profiles;
use crate::{CifId, Error, FileId, Result, Timestamp};

/// What a clear drops, or would drop.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Clearing {
    /// The CIFs were last stored before this time.
    pub before: Timestamp,
    /// The CIFs. One that is not `dumped` is lost for good, in whole or in part.
    pub cifs: Vec<StoredCif>,
    /// CIFs that are old enough and stay, because the caller's clearance does not cover all that is in them.
    pub kept: Vec<CifId>,
    /// The places that are counted on for some CIF, and that were not at hand to be checked.
    pub unchecked: Vec<String>,
}

impl Clearing {
    /// Tells this list from one with another CIF, or with another CIF that would be lost.
    pub(crate) fn digest(&self) -> u64 {
        let listed: Vec<_> = self.cifs.iter().map(|cif| (cif.id, cif.dumped)).collect();
        Checksum::of(&encode(&listed)).0
    }
}

/// Whether the caller's clearance covers all that goes with an entry.
fn may_clear(steps: &mut impl Steps, parcel: &parcels::Local) -> Result<bool> {
    let clearance = steps.read_step(|tx| Ok(tx.clearance()))?;
    let highest = steps.unlocked_step(|| parcels::profile(parcel))?;
    Ok(profiles::may_read(clearance, highest)
        && profiles::may_write(clearance, parcel.directory.attributes.profile))
}

/// Forgets the dumps that their place shows to be gone or damaged. Returns the names of the places that were seen.
fn check_marks(archive: Archive<'_>, survey: &mut Survey) -> Result<BTreeSet<String>> {
    let mut lookout = Lookout::new(archive.volume);
    let mut seen = BTreeSet::new();
    for (&id, surveyed) in &mut survey.cifs {
        for mark in std::mem::take(&mut surveyed.marks) {
            match lookout.look(&mark)? {
                Sighting::Lost => continue,
                Sighting::Found(source) => {
                    if mark.state == surveyed.state && !archive.can_retrieve(&source, id)? {
                        continue;
                    }
                    seen.insert(mark.place);
                }
                Sighting::NotAtHand => {}
            }
            surveyed.marks.push(mark);
        }
    }

    let places = archive.read(copies::places)?;
    Ok(places
        .into_iter()
        .filter(|place| seen.contains(&place.id))
        .map(|place| place.name)
        .collect())
}

/// Lists what a clear would drop. Also returns the survey that the list was made from.
pub(super) fn plan(mut archive: Archive<'_>, before: Timestamp) -> Result<(Clearing, Survey)> {
    let mut old_enough = Vec::new();
    archive.each_entry(|tx, entry| {
        if entry.record.unloaded && entry.record.time < before && entry.is_open_to_caller(tx)? {
            old_enough.push(entry.id);
        }
        Ok(())
    })?;

    let mut survey = Survey::new();
    let mut kept = Vec::new();
    for id in old_enough {
        let Some(gathered) = gathering::gather(&mut archive, FileId::ROOT, id)? else {
            continue;
        };
        if may_clear(&mut archive, &gathered.parcel)? {
            survey.add(archive, &gathered)?;
        } else {
            kept.push(id);
        }
    }
    let due: Vec<CifId> = survey.cifs.keys().copied().collect();

    survey.add_parts(archive)?;
    let seen = check_marks(archive, &mut survey)?;
    survey.conclude(archive)?;

    let mut cifs = Vec::new();
    let mut unchecked = BTreeSet::new();
    for id in due {
        let mut cif = survey.cifs[&id].cif.clone();
        // The word of release 1 is not enough to drop a CIF without a warning.
        cif.dumped &= !cif.unconfirmed;
        if !cif.places.iter().any(|place| seen.contains(place)) {
            unchecked.extend(cif.places.iter().cloned());
        }
        cifs.push(cif);
    }
    Ok((
        Clearing {
            before,
            cifs,
            kept,
            unchecked: unchecked.into_iter().collect(),
        },
        survey,
    ))
}

/// What has become of one CIF that was due.
enum Fate {
    Dropped,
    /// A raise or an expunge has changed it since it was surveyed, so it stays.
    Changed,
    AlreadyGone,
}

/// Drops one CIF, if it is as it was surveyed. It runs as a tree job.
fn drop_if_unchanged(tx: &mut Transaction<'_>, surveyed: &Surveyed) -> Result<Fate> {
    let Some(gathered) = gathering::gather(tx, FileId::ROOT, surveyed.cif.id)? else {
        return Ok(Fate::AlreadyGone);
    };
    let Gathered {
        entry,
        parcel,
        has_frozen_parts,
    } = gathered;
    let is_allowed = may_clear(tx, &parcel)?;

    // The parcel may be large, so it is digested and freed without the lock.
    let remains = tx.unlocked_step(|| {
        let parcel = parcel;
        copies::remains(&entry, &parcel, has_frozen_parts, surveyed.marks.clone())
    })?;
    if !is_allowed || remains.state != surveyed.state {
        return Ok(Fate::Changed);
    }

    let was_dumped = entry.record.dumped.is_some();
    stored::clear(tx, &entry, was_dumped.then_some(&remains))?;
    Ok(Fate::Dropped)
}

/// Drops the CIFs, and adds each to `done` as it goes. From here on the job cannot be cancelled.
fn drop_all(
    archive: Archive<'_>,
    due: Vec<StoredCif>,
    survey: &Survey,
    done: &mut Clearing,
) -> Result<()> {
    let volume = archive.volume;
    volume.pass_point_of_no_return()?;

    let total = due.len() as u64;
    for (position, cif) in (0..).zip(due) {
        archive.report_progress("clear", position, total)?;
        match volume.transact_in_steps(|tx| drop_if_unchanged(tx, &survey.cifs[&cif.id]))? {
            Fate::Dropped => done.cifs.push(cif),
            Fate::Changed => done.kept.push(cif.id),
            Fate::AlreadyGone => {}
        }
    }

    archive.volume.transact(|tx| packing::observe_archive(tx))?;
    archive.volume.sync()
}

/// The error of a clear that has dropped some CIFs, so that those are not lost without a word.
fn cut_short(error: &Error, dropped: &[StoredCif]) -> Error {
    let mut reason = format!(
        "{error}; it had cleared {} before that",
        count(dropped.len(), "CIF")
    );
    let lost: Vec<String> = dropped
        .iter()
        .filter(|cif| !cif.dumped)
        .map(|cif| cif.id.to_string())
        .collect();
    if !lost.is_empty() {
        reason += &format!(
            ", and the last state of these is in no dump: {}",
            lost.join(" ")
        );
    }
    Error::refused(error.errno(), reason)
}

/// Drops the CIFs that are due. With `listed`, it drops nothing unless that is the digest of what it would drop.
pub(super) fn clear(
    archive: Archive<'_>,
    before: Timestamp,
    listed: Option<u64>,
) -> Result<Clearing> {
    let caller = archive.read(|tx| {
        tx.require_writable()?;
        Ok(tx.caller)
    })?;
    let (mut clearing, survey) = plan(archive, before)?;
    if listed.is_some_and(|digest| digest != clearing.digest()) {
        return Err(Error::refused(
            libc::EAGAIN,
            "the archive has changed since it was listed, so nothing was cleared; run clear again",
        ));
    }

    let due = std::mem::take(&mut clearing.cifs);
    let outcome = drop_all(archive, due, &survey, &mut clearing);

    let mut amount = Amount::default();
    for cif in &clearing.cifs {
        amount.files += 1 + cif.views.len() as u64;
        amount.bytes = amount.bytes.saturating_add(cif.size_bytes);
    }
    if !clearing.cifs.is_empty() {
        audit::record(caller, "clear", amount);
    }

    match outcome {
        Ok(()) => Ok(clearing),
        Err(error) if clearing.cifs.is_empty() => Err(error),
        Err(error) => Err(cut_short(&error, &clearing.cifs)),
    }
}
