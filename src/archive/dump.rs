//! Dump: stored CIFs, each in packs of its own, and then a sorted directory of them with its index.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStringExt;

use serde::{Deserialize, Serialize};

use super::content::Copier;
use super::dumps::Dumps;
use super::gathering::{self, Gathered};
use super::moment::Moment;
use super::stored::{self, copies, parcels};
use super::survey::Survey;
use super::visits::{self, Written};
use super::{Archive, destination, places};
use crate::engine::paths::PathSearch;
use crate::format::{Checksum, Contents, DumpId, DumpMark, Listing, Sort, Tree};
use crate::fs::access;
use crate::{CifId, Error, FileId, Result};

/// A page of the directory ends when it has this many CIFs and views.
const PAGE_LENGTH: usize = 512;

/// What a dump wrote.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DumpReport {
    /// The number of its segment.
    pub segment: u32,
    /// The CIFs in it.
    pub cifs: Vec<CifId>,
    /// The size of the segment.
    pub written_bytes: u64,
    /// The name of the place.
    #[serde(default)]
    pub place: String,
}

/// The digests of a CIF that has been written: of all its state, and the one that release 1 goes by.
struct Digests {
    state: Checksum,
    views: Checksum,
}

/// The given CIFs, and those that were stored as part of them and are still there.
fn with_nested(mut archive: Archive<'_>, root: FileId, ids: &[CifId]) -> Result<BTreeSet<CifId>> {
    let given: BTreeSet<CifId> = ids.iter().copied().collect();
    let mut all = BTreeSet::new();
    let mut pending = ids.to_vec();

    while let Some(id) = pending.pop() {
        match archive.read(|tx| stored::find(tx, root, id))? {
            Some(entry) if all.insert(id) => {
                let parts = gathering::parts(&mut archive, &entry)?;
                pending.extend(parts.iter().map(|part| part.id));
            }
            None if given.contains(&id) => {
                let reason =
                    format!("no CIF {id} is stored here; varvefs stored lists those that are");
                return Err(Error::refused(libc::ENOENT, reason));
            }
            _ => {}
        }
    }
    Ok(all)
}

/// Dumps one CIF. Returns its listing, and its digests.
fn write_cif(
    copier: &mut Copier<'_>,
    root: FileId,
    id: CifId,
    paths: &mut PathSearch,
) -> Result<(Listing, Digests)> {
    let mut archive = copier.archive;
    let gathered = gathering::gather(&mut archive, root, id)?;
    let Gathered { entry, parcel, .. } = gathered.ok_or(Error::Stale)?;

    let highest = parcels::profile(&parcel);
    archive.read(|tx| {
        let profile = highest.join(access::full_guard(tx, entry.directory)?);
        access::check_export(tx, entry.directory, profile)
    })?;
    gathering::check_readable(&mut archive, &entry, &parcel)?;
    let described = super::describe(archive, &entry, &parcel, paths)?;

    let parcel = parcel.try_map(|field| {
        let Some(file) = field.content else {
            return Ok(Tree::default());
        };
        let inode = archive.read(|tx| tx.inode(file))?;
        copier.content(file, &inode, Tree::default())
    })?;
    let object = copier.writer.put(Sort::Content, &parcel)?;
    copier.start_afresh()?;

    let views = described.views.into_iter();
    let listing = Listing {
        id,
        time: described.time,
        path: described.path.into_vec().into(),
        profile: described.profile,
        size_bytes: described.size_bytes,
        views: views.map(|view| (view.id, view.name.into())).collect(),
        parcel: object,
    };
    let digests = Digests {
        state: copies::state(&parcel),
        views: parcels::digest(&parcel),
    };
    Ok((listing, digests))
}

/// For each CIF, the newest segment that has it, among those from the number `first` on. A CIF whose newest copy
/// is known to be damaged is left out.
fn newest_copies(
    archive: Archive<'_>,
    dumps: &Dumps,
    first: u32,
) -> Result<BTreeMap<CifId, DumpId>> {
    let mut newest = BTreeMap::new();
    if !dumps.exists() {
        return Ok(newest);
    }
    let suspects = dumps.suspects()?;
    let mut seen = BTreeSet::new();

    // What cannot be read counts as not there, and so is dumped again.
    for source in dumps.of_cifs()?.flatten() {
        let segment = source.segment().id();
        if segment.number < first {
            break;
        }
        for &(_, page) in source.index() {
            archive.volume.check_cancelled()?;
            for listing in source.page(page).unwrap_or_default() {
                if !seen.insert(listing.id) {
                    continue;
                }
                if !suspects.contains(&segment.number)
                    || archive.can_retrieve(&source, listing.id)?
                {
                    newest.insert(listing.id, segment);
                }
            }
        }
    }
    Ok(newest)
}

/// The CIFs whose newest copy in a place is not one that the volume knows to be current. It goes by the place's
/// own directory, so a deleted segment or one from before a rollback is never counted on.
fn new_to(archive: Archive<'_>, dumps: &Dumps) -> Result<Vec<CifId>> {
    let survey = Survey::of_all(archive)?;
    let marks = survey
        .cifs
        .values()
        .flat_map(|surveyed| surveyed.current_marks());
    let first = marks
        .map(|mark| mark.segment.number)
        .min()
        .unwrap_or(u32::MAX);
    let newest = newest_copies(archive, dumps, first)?;

    let mut ids = Vec::new();
    for (id, surveyed) in &survey.cifs {
        if !surveyed
            .current_marks()
            .any(|mark| newest.get(id) == Some(&mark.segment))
        {
            ids.push(*id);
        }
    }
    Ok(ids)
}

pub(super) fn dump_new(archive: Archive<'_>, given: &Dumps) -> Result<Option<DumpReport>> {
    let (dumps, label) = destination::open(archive, given)?;
    let ids = new_to(archive, &dumps)?;
    let is_labelled = dumps.label()?.as_ref() == Some(&label);

    // A name that is new takes a segment, even if that has no CIF.
    if !ids.is_empty() || label.is_chosen && !is_labelled {
        return write(archive, given, &ids).map(Some);
    }
    if is_labelled && archive.read(|tx| Ok(tx.is_writable()))? {
        places::note(archive.volume, &dumps, &label)?;
    }
    Ok(None)
}

pub(super) fn dump(archive: Archive<'_>, dumps: &Dumps, ids: &[CifId]) -> Result<DumpReport> {
    if with_nested(archive, FileId::ROOT, ids)?.is_empty() {
        return Err(Error::invalid(
            "there is nothing to dump, since no CIF is stored; run varvefs store on one first, or varvefs \
             backup for the whole volume",
        ));
    }
    write(archive, dumps, ids)
}

/// Refuses to dump a CIF whose id another one has in that place, since it would hide that one from a retrieval.
///
/// A reconstructed volume gives an id again if only dumps in another place than its backup knew of it. Such dumps
/// are of an earlier volume, so the segments of this one need no look.
fn require_own_ids(archive: Archive<'_>, dumps: &Dumps, ids: &[CifId]) -> Result<()> {
    let volume_id = archive.superblock()?.volume_id;
    let ids = with_nested(archive, FileId::ROOT, ids)?;

    for source in dumps.of_other_volumes(volume_id)?.flatten() {
        let listings = source
            .index()
            .iter()
            .flat_map(|&(_, page)| source.page(page).unwrap_or_default());
        for listing in listings.filter(|listing| ids.contains(&listing.id)) {
            let Ok(dumped) = source.parcel_of(&listing) else {
                continue;
            };
            let entry = archive.read(|tx| stored::find(tx, FileId::ROOT, listing.id))?;

            if entry.is_some_and(|entry| {
                entry.inode.attributes.created != dumped.directory.attributes.created
            }) {
                let reason = format!(
                    "nothing was dumped, since {} is the id of another CIF in segment {}, from before the volume \
                     was reconstructed; dump to another place, or give the ids of the other CIFs",
                    listing.id,
                    source.segment().id().number
                );
                return Err(Error::refused(libc::EEXIST, reason));
            }
        }
    }
    Ok(())
}

fn write(archive: Archive<'_>, dumps: &Dumps, ids: &[CifId]) -> Result<DumpReport> {
    let volume = archive.volume;
    let (writer, dumps) = destination::begin_segment(archive, dumps, false)?;
    require_own_ids(archive, &dumps, ids)?;

    let segment = writer.id();
    let label = writer.label().clone();
    let mut copier = Copier::new(archive, writer, None);
    let moment = Moment::take(volume, segment.nonce, |_| Ok(()))?;
    let ids = Vec::from_iter(with_nested(archive, moment.root, ids)?);

    let mut index = Vec::new();
    let mut page = Vec::new();
    let mut page_length = 0;
    let mut written = Vec::new();
    let mut paths = PathSearch::new(moment.root.snapshot);
    for &id in &ids {
        let (listing, digests) = write_cif(&mut copier, moment.root, id, &mut paths)?;
        page_length += 1 + listing.views.len();
        page.push(listing);
        written.push((id, digests));
        if page_length >= PAGE_LENGTH || written.len() == ids.len() {
            index.push((page[0].id, copier.writer.put(Sort::Metadata, &page)?));
            copier.writer.end_pack(Sort::Metadata)?;
            page.clear();
            page_length = 0;
        }
    }

    volume.pass_point_of_no_return()?;
    let written_bytes = copier.writer.finish(
        moment.time,
        moment.next_inode,
        Vec::new(),
        Contents::Cifs(index),
    )?;

    visits::note_success(volume, &dumps, &label, Written::Dump(moment.time))?;
    drop(moment);

    // The marks follow the segment, so that a crash never leaves a mark without its dump.
    places::note(volume, &dumps, &label)?;
    for (marked, (id, Digests { state, views })) in (0..).zip(written) {
        archive.keep_checkpoints_small(marked)?;
        let mark = DumpMark {
            place: label.id,
            segment,
            state,
        };
        volume
            .step(|tx| copies::mark(tx, id, mark, views))
            .map_err(|error| {
                let reason = format!(
                    "segment {} was written completely, but the volume cannot record that: {error}",
                    segment.number
                );
                Error::refused(error.errno(), reason)
            })?;
    }
    volume.sync()?;
    Ok(DumpReport {
        segment: segment.number,
        cifs: ids,
        written_bytes,
        place: label.name,
    })
}
