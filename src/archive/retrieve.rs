//! Retrieve: a new CIF from one in the volume's archive, which it clones, or from one in a dump.

use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::dumps::{Dumps, Source};
use super::gathering::{self, Gathered};
use super::search::{Dumped, Origin, Search};
use super::steps::Steps;
use super::stored::parcels::{self, Local, Placed};
use super::stored::{self, raises};
use super::{Archive, places};
use crate::engine::{Reader, Tier, Transaction};
use crate::format::{Parcel, ParcelField, Tree};
use crate::fs::{access, attributes, names, profiles};
use crate::{CifId, Error, FileId, FileKind, NewFile, Profile, Result};

/// What to retrieve, and from where. The default is the whole CIF, from the volume itself.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Retrieval {
    /// Only the view with this name or, if there is none, with this id in decimal.
    pub view: Option<Vec<u8>>,
    /// Long-term storage.
    pub dumps: Option<Dumps>,
    /// A segment there, for the CIF as it was when that was written. Without it, the newest state of each part.
    pub segment: Option<u32>,
}

/// What a retrieval made.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Retrieved {
    /// The id of the new CIF.
    pub id: CifId,
    /// How many views it and the CIFs in it have.
    pub views: usize,
    /// The CIFs that were stored as part of it, and that are cleared and not at hand, or not open to the caller.
    pub left_out: Vec<CifId>,
    /// Those of them that the volume has cleared, each with the names of the places on which it lies.
    #[serde(default)]
    pub elsewhere: Vec<(CifId, Vec<String>)>,
    /// The CIFs that came from a dump, and that are known to have changed after it.
    #[serde(default)]
    pub outdated: Vec<CifId>,
}

/// Leaves in a parcel only the view that has `wanted` as its name or, failing that, as its id.
fn narrow<C>(parcel: &mut Parcel<C>, wanted: &[u8]) -> Result<()> {
    let views = &parcel.views;
    let by_name = views.iter().find(|view| view.name == wanted);
    let by_id = || {
        views
            .iter()
            .find(|view| view.id.to_string().as_bytes() == wanted)
    };
    let Some(view) = by_name.or_else(by_id) else {
        let name = String::from_utf8_lossy(wanted);
        let reason = format!("the CIF has no stored view {name:?}");
        return Err(Error::refused(libc::ENOENT, reason));
    };

    let id = view.id;
    parcel.retain_views(|view| view.id == id);
    parcel.nested.clear();
    Ok(())
}

/// The parcels of a CIF and of those nested in it.
struct Found<C> {
    /// Each comes after its parent.
    placed: Vec<Placed<Parcel<C>>>,
    /// The nested CIFs that could not be had.
    left_out: Vec<CifId>,
}

/// Fetches the parcel of a CIF and those of its parts. Gives `None` if the CIF itself is not found.
fn collect<C>(
    id: CifId,
    name: &[u8],
    mut fetch: impl FnMut(CifId) -> Result<Option<Parcel<C>>>,
) -> Result<Option<Found<C>>> {
    let Some(parcel) = fetch(id)? else {
        return Ok(None);
    };
    let mut placed = vec![Placed {
        parent: usize::MAX,
        name: name.to_vec(),
        parcel,
    }];
    let mut left_out = Vec::new();
    let mut seen = FxHashSet::from_iter([id]);

    let mut parent = 0;
    while let Some(outer) = placed.get_mut(parent) {
        let least_profile = outer.parcel.directory.attributes.profile;
        let nested = std::mem::take(&mut outer.parcel.nested);

        // The newest goes first, so that it gets the name if several have had it.
        for (name, id) in nested.into_iter().rev() {
            if !seen.insert(id) {
                continue;
            }
            let Some(mut parcel) = fetch(id)? else {
                left_out.push(id);
                continue;
            };
            raises::raise(&mut parcel, least_profile);
            placed.push(Placed {
                parent,
                name: name.into_vec(),
                parcel,
            });
        }
        parent += 1;
    }
    Ok(Some(Found { placed, left_out }))
}

/// Requires a clearance for all that is about to be made. Returns the highest profile in that.
fn check_clearance<C>(
    tx: &Reader<'_>,
    parent: FileId,
    placed: &[Placed<Parcel<C>>],
) -> Result<Profile> {
    let highest = placed
        .iter()
        .map(|placed| parcels::profile(&placed.parcel))
        .fold(Profile::default(), Profile::join);
    if !profiles::may_read(tx.clearance(), highest) {
        return Err(access::refusal(tx, "retrieve into", parent, highest));
    }
    Ok(highest)
}

/// Makes the new CIF from parcels whose content is in the volume. It runs as a tree job.
fn finish(
    tx: &mut Transaction<'_>,
    parent: FileId,
    found: &Found<Option<FileId>>,
) -> Result<Retrieved> {
    let placed = &found.placed;
    check_clearance(tx, parent, placed)?;
    tx.begin_stage("retrieve", 0);
    let directory = parcels::build(tx, parent, placed)?;

    Ok(Retrieved {
        id: CifId {
            reference: directory.number(),
            version: 1,
        },
        views: placed.iter().map(|placed| placed.parcel.views.len()).sum(),
        left_out: found.left_out.clone(),
        elsewhere: Vec::new(),
        outdated: Vec::new(),
    })
}

/// The names of the places on which each of these CIFs lies, for those that the volume has cleared.
fn whereabouts(steps: &mut impl Steps, ids: &[CifId]) -> Result<Vec<(CifId, Vec<String>)>> {
    let mut found = Vec::new();
    for &id in ids {
        let holders = steps.read_step(|tx| places::holders(tx, id))?;
        if !holders.is_empty() {
            found.push((id, holders.into_iter().map(|place| place.name).collect()));
        }
    }
    Ok(found)
}

/// A CIF in the volume's own archive, unless it is not there or not open to the caller.
fn gather(steps: &mut impl Steps, id: CifId, view: Option<&[u8]>) -> Result<Option<Local>> {
    let is_open = steps.read_step(|tx| match stored::find(tx, FileId::ROOT, id)? {
        Some(entry) => entry.is_open_to_caller(tx),
        None => Ok(false),
    })?;
    if !is_open {
        return Ok(None);
    }
    let Some(Gathered {
        entry, mut parcel, ..
    }) = gathering::gather(steps, FileId::ROOT, id)?
    else {
        return Ok(None);
    };

    if let Some(view) = view {
        steps.unlocked_step(|| narrow(&mut parcel, view))??;
    }
    gathering::check_readable(steps, &entry, &parcel)?;
    Ok(Some(parcel))
}

/// Why the volume's own archive does not give a CIF.
fn refusal(tx: &Reader<'_>, id: CifId) -> Result<Error> {
    if stored::find(tx, FileId::ROOT, id)?.is_some() {
        let reason =
            format!("only the owner of CIF {id} can retrieve it, and only with a clearance for it");
        return Ok(Error::refused(libc::EACCES, reason));
    }
    let holders = places::holders(tx, id)?;
    let may_name_dumps =
        tx.caller.is_unrestricted() || [0, crate::Caller::current().uid].contains(&tx.caller.uid);
    if !may_name_dumps && !holders.is_empty() {
        let reason = format!(
            "no CIF {id} is stored here, since it was cleared; ask root or the user who mounted \
             the volume to retrieve it from its dump"
        );
        return Ok(Error::refused(libc::ENOENT, reason));
    }
    Ok(match places::ask_for(&holders) {
        Some(request) => Error::refused(
            libc::ENOENT,
            format!("no CIF {id} is stored here, since it was cleared; {request}"),
        ),
        None => stored::unknown(id),
    })
}

/// Retrieves a CIF from the volume's own archive.
fn from_volume(
    archive: Archive<'_>,
    top: CifId,
    parent: FileId,
    name: &[u8],
    view: Option<&[u8]>,
) -> Result<Retrieved> {
    // The parcels may be large, so they are freed only after the lock is.
    let (retrieved, _parcels) = archive.volume.transact_in_steps(|tx| {
        let Some(found) = collect(top, name, |id| gather(tx, id, view))? else {
            return Err(refusal(tx, top)?);
        };
        let retrieved = Retrieved {
            elsewhere: whereabouts(tx, &found.left_out)?,
            ..finish(tx, parent, &found)?
        };
        Ok((retrieved, found))
    })?;
    Ok(retrieved)
}

/// Files without names that hold what was read from a dump. They go when this is dropped, or at the next mount.
struct Staging<'a> {
    archive: Archive<'a>,
    parent: FileId,
    files: Vec<FileId>,
    done_bytes: u64,
    total_bytes: u64,
}

impl Staging<'_> {
    /// Makes a file without a name that has the size and the profile of a field.
    fn create(&mut self, field: &ParcelField<Tree>) -> Result<FileId> {
        let new = NewFile {
            profile: Some(field.profile),
            ..NewFile::new(FileKind::File, 0)
        };
        let file = self.archive.volume.step(|tx| {
            let (tx, created) = names::create_unnamed(tx, self.parent, new)?;
            attributes::update(tx, created.file.inode, |attributes| {
                attributes.size_bytes = field.size_bytes
            })?;
            Ok(created.file)
        })?;
        self.files.push(file);
        self.archive
            .keep_checkpoints_small(self.files.len() as u64)?;
        Ok(file)
    }

    /// Reads a field from a dump into a new file, unless it has no content.
    fn load(&mut self, source: &Source, field: &ParcelField<Tree>) -> Result<Option<FileId>> {
        if field.content.root.is_none() {
            return Ok(None);
        }
        let file = self.create(field)?;

        let mut from = 0;
        while let Some(span) = source.next_span(field.content, from)? {
            for (first, bytes) in source.stretches(span, field.size_bytes, 0..u64::MAX)? {
                self.archive.volume.step(|tx| {
                    let tx = tx.reserve(Tier::Write, bytes.len() as u64)?;
                    tx.write_blocks(file.inode, first, &bytes)
                })?;
                self.done_bytes += bytes.len() as u64;
            }
            self.archive
                .report_progress("retrieve", self.done_bytes, self.total_bytes)?;
            from = span.end_block();
        }
        Ok(Some(file))
    }
}

impl Drop for Staging<'_> {
    fn drop(&mut self) {
        for &file in &self.files {
            // If this fails, the next mount frees the file.
            let _ = self.archive.volume.let_go(file, 1);
        }
    }
}

/// The parts of a CIF that is retrieved from dumps, by where each comes from.
#[derive(Default)]
struct Parts {
    /// In the order in which [`collect`] placed them, each with the dump that has it. The others are in the volume.
    order: Vec<(CifId, Option<Box<Dumped>>)>,
}

impl Parts {
    /// Finds one part. The content of one that is in the volume is left out, since it needs no loading.
    fn find(
        &mut self,
        mut archive: Archive<'_>,
        search: &mut Search<'_>,
        id: CifId,
        view: Option<&[u8]>,
    ) -> Result<Option<Parcel<Tree>>> {
        match search.find(id)? {
            Origin::Dump(dumped) => {
                let mut parcel = dumped.parcel.clone();
                dumped.catch_up(&mut archive, id, &mut parcel)?;
                if let Some(view) = view {
                    narrow(&mut parcel, view)?;
                }
                self.order.push((id, Some(dumped)));
                Ok(Some(parcel))
            }
            Origin::Volume => {
                let Some(parcel) = gather(&mut archive, id, None)? else {
                    return Ok(None);
                };
                self.order.push((id, None));
                parcel.try_map(|_| Ok(Tree::default())).map(Some)
            }
            Origin::Nowhere => Ok(None),
        }
    }
}

fn from_dumps(
    archive: Archive<'_>,
    dumps: &Dumps,
    top: CifId,
    parent: FileId,
    name: &[u8],
    how: &Retrieval,
) -> Result<Retrieved> {
    let volume = archive.volume;
    let mut search = Search::new(volume, dumps, top, how.segment)?;
    let mut parts = Parts::default();
    let found = collect(top, name, |id| {
        parts.find(archive, &mut search, id, how.view.as_deref())
    })?;
    let placed = found.ok_or(Error::NotFound)?.placed;
    assert_eq!(
        placed.len(),
        parts.order.len(),
        "each part that was found has been placed"
    );

    volume.step(|tx| {
        if check_clearance(tx, parent, &placed)?.reaches(tx.superblock().purge.profile) {
            tx.expect_purge_class();
        }
        parcels::check_destination(
            tx,
            parent,
            name,
            placed[0].parcel.directory.attributes.profile,
        )
    })?;

    let total_bytes = placed
        .iter()
        .map(|placed| super::content_bytes(&placed.parcel))
        .fold(0, u64::saturating_add);
    let mut staging = Staging {
        archive,
        parent,
        files: Vec::new(),
        done_bytes: 0,
        total_bytes,
    };
    let mut loaded = FxHashMap::default();
    let mut in_volume = FxHashSet::default();
    for (Placed { mut parcel, .. }, (id, dumped)) in placed.into_iter().zip(parts.order) {
        let Some(dumped) = dumped else {
            in_volume.insert(id);
            continue;
        };
        if how.view.is_none() {
            parcel.nested = dumped.parcel.nested.clone();
        }
        let parcel = parcel.try_map(|field| staging.load(&dumped.source, field))?;
        loaded.insert(id, (parcel, dumped));
    }
    search.note_place()?;

    // The volume was not locked meanwhile, so its own parts and the raises are looked at again.
    let (retrieved, _parcels) = volume.transact_in_steps(|tx| {
        let fetch = |id| match loaded.remove(&id) {
            Some((mut parcel, dumped)) => {
                dumped.catch_up(tx, id, &mut parcel)?;
                tx.unlocked_step(|| drop(dumped))?;
                Ok(Some(parcel))
            }
            None if in_volume.contains(&id) => gather(tx, id, None),
            None => Ok(None),
        };
        let found = collect(top, name, fetch)?.ok_or(Error::NotFound)?;
        let elsewhere = if search.is_foreign {
            Vec::new()
        } else {
            whereabouts(tx, &found.left_out)?
        };
        let retrieved = Retrieved {
            elsewhere,
            outdated: search.outdated,
            ..finish(tx, parent, &found)?
        };
        Ok((retrieved, found))
    })?;
    Ok(retrieved)
}

pub(super) fn retrieve(
    archive: Archive<'_>,
    id: CifId,
    parent: FileId,
    name: &[u8],
    how: &Retrieval,
) -> Result<Retrieved> {
    let retrieved = match &how.dumps {
        Some(dumps) => from_dumps(archive, dumps, id, parent, name, how)?,
        None => from_volume(archive, id, parent, name, how.view.as_deref())?,
    };
    archive.volume.sync()?;
    Ok(retrieved)
}
