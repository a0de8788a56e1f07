//! Mends blocks from copies outside the image: a standby, another image, or a backup.
//!
//! No bytes are taken on a donor's word. [`proof`] says what shows that they are the block's. No
//! donor is asked under the volume's lock or a read pin, and none is ever written to.

mod image;
mod proof;
mod standby;

use std::cell::RefCell;

use rustc_hash::FxHashSet;

pub(crate) use image::ImageDonor;
use proof::Proven;
pub(crate) use proof::{Needs, Offer};
pub(super) use standby::{StandbyDonor, standby_reader};

use super::blocks::Blocks;
use super::tree::places::PlaceSearch;
use super::tree::room::{self, Tier};
use super::{FileId, Reader, Transaction, Volume, health, pointer_span};
use crate::format::{
    BLOCK_BYTES, BlockId, Entry, Inode, InodeNumber, Kind, Label, Location, Owner, POINTER_SLOTS,
    Place, Stream, TreeRoot,
};
use crate::{Error, Result};

/// The most blocks that are held in memory, and written under one hold of the volume's lock.
const BLOCKS_PER_STEP: usize = POINTER_SLOTS;

/// A copy of the volume, or of some of its files. One that fails simply has nothing to give.
pub(crate) trait Donor {
    /// The stored bytes of a block, if the donor has them with the checksum in `location`.
    fn stored(&self, _id: BlockId, _location: Location) -> Option<Vec<u8>> {
        None
    }

    /// Offers what the donor has at the places of a file's missing blocks.
    fn offer_content(&self, _inode: InodeNumber, _needs: &mut Needs) {}

    /// Offers what the donor has of the missing blocks that are shared, in whichever of its files.
    fn offer_shared(&self, _needs: &mut Needs) {}
}

/// The donors of one piece of work, in the order in which they are asked.
pub(crate) struct Mender<'a> {
    volume: Volume,
    donors: Vec<Box<dyn Donor + 'a>>,
    unwritten: RefCell<Unwritten>,
}

/// The blocks that a donor has supplied, and that the volume could not write anew.
#[derive(Default)]
pub(super) struct Unwritten {
    pub ids: FxHashSet<BlockId>,
    /// The last failure.
    pub error: Option<Error>,
}

/// Some consecutive blocks of a file, after the donors have been asked for the unreadable ones.
struct Span {
    bytes: Vec<u8>,
    /// The blocks that were written anew.
    mended: Vec<BlockId>,
    /// The blocks that nothing could supply, by their index, and why they cannot be read.
    failures: Vec<(u64, Error)>,
}

impl<'a> Mender<'a> {
    /// Asks `named` first, then the connected standby, and then the backups that the volume knows.
    pub fn new(volume: &Volume, named: Option<Box<dyn Donor + 'a>>) -> Result<Self> {
        let mut donors = Vec::from_iter(named);
        if let Some(reader) = standby_reader(volume)? {
            donors.push(Box::new(StandbyDonor(reader)));
        }
        for donor in volume.engine().hooks.donors(volume) {
            donors.push(donor);
        }
        Ok(Self {
            // Mending changes no inode, so it need not wait for a tree job.
            volume: volume.beside_jobs(),
            donors,
            unwritten: RefCell::default(),
        })
    }

    pub(super) fn into_unwritten(self) -> Unwritten {
        self.unwritten.into_inner()
    }

    fn note_unwritten(&self, ids: impl IntoIterator<Item = BlockId>, error: Error) {
        let mut unwritten = self.unwritten.borrow_mut();
        unwritten.ids.extend(ids);
        unwritten.error = Some(error);
    }

    pub fn has_donors(&self) -> bool {
        !self.donors.is_empty()
    }

    /// Reads whole blocks of a file, with the donors' help. A writable volume keeps what they give.
    /// Damage that remains is noted for the status.
    pub fn read(&self, file: FileId, first: u64, count: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for done in (0..count).step_by(BLOCKS_PER_STEP) {
            let step_count = BLOCKS_PER_STEP.min(count - done);
            let span = self.mend_span(file, first + done as u64, step_count)?;
            for (index, _) in &span.failures {
                health::note_unreadable(&self.volume, file, *index)?;
            }
            if let Some((_, error)) = span.failures.into_iter().next() {
                return Err(error);
            }
            bytes.extend(span.bytes);
        }
        Ok(bytes)
    }

    /// Mends a file's blocks from `first` up to `end`. Returns those that were written anew.
    pub(super) fn mend_file(&self, file: FileId, mut first: u64, end: u64) -> Result<Vec<BlockId>> {
        let mut mended = Vec::new();
        while first < end {
            self.volume.check_cancelled()?;
            let next = self.volume.read_with(|tx| {
                let root = tx.inode(file)?.data;
                skip_filler(tx, root, first)
            })?;
            if next > first {
                first = next;
                continue;
            }

            let count = (end - first).min(BLOCKS_PER_STEP as u64);
            mended.extend(self.mend_span(file, first, count as usize)?.mended);
            first += count;
        }
        Ok(mended)
    }

    fn mend_span(&self, file: FileId, first: u64, count: usize) -> Result<Span> {
        let (inode, ids, mut needs) = self.volume.read_with(|tx| {
            let inode = tx.inode(file)?;
            let ids = tx.leaves(inode.data, first, count)?;
            let reader = tx.store().log().reader().clone();
            Ok((inode, ids, Needs::new(reader, inode.attributes)))
        })?;

        // 1. Read what the volume has.
        let mut bytes = vec![0; count * BLOCK_BYTES];
        let mut errors = Vec::new();
        for (slot, id) in ids.into_iter().enumerate() {
            let Some(id) = id else { continue };
            let index = first + slot as u64;
            let (label, plan) = self
                .volume
                .read_with(|tx| Ok((tx.label(id), tx.plan_blocks(&[Some(id)]))))?;
            match plan.and_then(|plan| plan.read()) {
                Ok(block) => bytes[slot * BLOCK_BYTES..][..BLOCK_BYTES].copy_from_slice(&block),
                Err(error) => {
                    errors.push((index, error));
                    if let Ok(label) = label
                        && label.kind == Kind::Data
                    {
                        let is_shared = self
                            .volume
                            .read_with(|tx| Ok(may_be_shared(tx, inode.data, index)))?;
                        needs.add(index, id, label, is_shared);
                    }
                }
            }
        }

        // 2. Ask for the rest. The search of all files is slow, so it comes last.
        for donor in &self.donors {
            needs.ask(&**donor, file.inode);
        }
        for donor in &self.donors {
            if !needs.shared().is_empty() {
                donor.offer_shared(&mut needs);
            }
        }

        // 3. Keep what has been proven.
        let found = needs.into_found();
        for found in &found {
            let slot = (found.index - first) as usize;
            bytes[slot * BLOCK_BYTES..][..found.content.len()].copy_from_slice(&found.content);
            errors.retain(|(index, _)| *index != found.index);
        }
        let mended = self.keep_content(file, &inode, &found)?;
        Ok(Span {
            bytes,
            mended,
            failures: errors,
        })
    }

    /// Writes blocks of a file anew, as far as the volume takes them. Returns those that it wrote.
    fn keep_content(
        &self,
        file: FileId,
        inode: &Inode,
        found: &[proof::Found],
    ) -> Result<Vec<BlockId>> {
        let mut mended = Vec::new();
        if found.is_empty() {
            return Ok(mended);
        }

        let outcome = self.volume.step(|tx| {
            // A block that a repair gave up no longer counts as used space.
            let lost_count = found.iter().filter(|found| found.label.lost).count();
            if lost_count > 0 {
                tx.reserve(Tier::Write, (lost_count * BLOCK_BYTES) as u64)?;
            }
            let mut owner = inode.owner(file.inode);
            owner.purge_class = lost_count > 0 && is_purge_class(tx, file, inode);

            let mut written = Ok(());
            for found in found {
                let place = Some(owner.at(0, found.index));
                match replace(tx, found.id, &found.label, place, &found.proven) {
                    Ok(true) => mended.push(found.id),
                    Ok(false) => {}
                    Err(error) => {
                        written = Err(error);
                        break;
                    }
                }
            }

            // A block that is no longer lost may be overwritten under its id. Recovery can follow
            // that only from a checkpoint that knows it.
            if lost_count > 0 && !mended.is_empty() {
                tx.store_mut().or_stop(|store| store.checkpoint())?;
            }
            written
        });

        match outcome {
            Ok(()) => {}
            Err(Error::Cancelled) => return Err(Error::Cancelled),
            Err(Error::ReadOnly) => self.volume.read_with(|tx| {
                let incidents = tx.store().log().reader().incidents();
                for found in found {
                    if !incidents.with_news(|news| news.regained.contains(&found.id)) {
                        incidents.note_regained(found.id, found.label.location);
                    }
                }
                Ok(())
            })?,
            Err(error) => {
                // The usual words for a full volume would advise to delete files.
                let cause = match &error {
                    Error::NoSpace => "the volume, or the disk under its image, is full".to_owned(),
                    error => error.to_string(),
                };
                log::warn!("cannot write a mended block back to the image: {cause}");
                let ids = found.iter().map(|found| found.id);
                self.note_unwritten(ids.filter(|id| !mended.contains(id)), error);
            }
        }
        Ok(mended)
    }

    /// Mends blocks of any kind whose stored bytes a donor has. Returns those that it mended.
    pub(super) fn mend_stored(&self, unreadable: &FxHashSet<BlockId>) -> Result<Vec<BlockId>> {
        let mut mended = Vec::new();
        let mut wanted = unreadable.clone();
        while !wanted.is_empty() {
            let mut search = self
                .volume
                .step(|tx| Ok(PlaceSearch::new(tx.store(), wanted)))?;
            while self.volume.step(|tx| Ok(search.step(tx.store())))? {}
            let (found, missed) = search.finish();

            let count_before = mended.len();
            for (id, place) in found {
                if self.mend_block(id, Some(place))? {
                    mended.push(id);
                }
            }

            // A node that has been mended may show where the blocks under it belong.
            wanted = missed;
            if mended.len() == count_before {
                break;
            }
        }

        for id in wanted {
            if self.mend_block(id, None)? {
                mended.push(id);
            }
        }
        Ok(mended)
    }

    fn mend_block(&self, id: BlockId, place: Option<Place>) -> Result<bool> {
        self.volume.check_cancelled()?;
        let label = self
            .volume
            .read_with(|tx| tx.store().blocks().find_label(id))?;
        let Some((label, location)) = label.and_then(|label| Some((label, label.location?))) else {
            return Ok(false);
        };

        for donor in &self.donors {
            if let Some(proven) = Proven::from_donor(&**donor, id, location) {
                let replaced = self
                    .volume
                    .step(|tx| replace(tx, id, &label, place, &proven));
                if let Err(Error::NoSpace) = replaced {
                    self.note_unwritten([id], Error::NoSpace);
                    return Ok(false);
                }
                return replaced;
            }
        }
        Ok(false)
    }
}

/// Whether a file is purge-class. A label that a repair has rebuilt may not say so. In doubt it is.
fn is_purge_class(tx: &Transaction<'_>, file: FileId, inode: &Inode) -> bool {
    match tx.engine.hooks.purge_profile(tx, file, inode) {
        Ok(profile) => profile.reaches(tx.superblock().purge.profile),
        Err(_) => true,
    }
}

/// Whether a file's block can ever have been in another file, or at another offset. A clone marks
/// only the top of what it shares. In doubt it can.
fn may_be_shared(tx: &Reader<'_>, root: TreeRoot, index: u64) -> bool {
    (0..=root.height).any(|level| match tx.block_at(root, level, index) {
        Ok(Some(id)) => tx.label(id).map_or(true, |label| label.cloned),
        Ok(None) | Err(_) => true,
    })
}

/// The first block from `index` on that is not in a filler: a subtree in which a repair has made
/// every pointer lead to one lost block. A filler can stand for petabytes, and no donor has it.
fn skip_filler(tx: &Reader<'_>, root: TreeRoot, index: u64) -> Result<u64> {
    let Some(leaf) = tx.block_at(root, 0, index)? else {
        return Ok(index);
    };
    if !tx.label(leaf)?.lost {
        return Ok(index);
    }

    let mut end = index;
    for level in 1..=root.height {
        let Some(id) = tx.block_at(root, level, index)? else {
            break;
        };
        let children = tx.children(id)?;
        if children.len() < POINTER_SLOTS || children.iter().any(|child| *child != children[0]) {
            break;
        }
        let span = pointer_span(level);
        end = index - index % span + span;
    }
    Ok(end)
}

/// Writes a block anew, unless it has changed since it had the label `seen`. Returns whether it did.
fn replace(
    tx: &mut Transaction<'_>,
    id: BlockId,
    seen: &Label,
    place: Option<Place>,
    proven: &Proven,
) -> Result<bool> {
    tx.reserve(Tier::Rescue, 0)?;
    let blocks = tx.store_mut().blocks_mut();
    let Some(mut label) = blocks.find_label(id)? else {
        return Ok(false);
    };
    if label.location != seen.location || label.lost != seen.lost {
        return Ok(false);
    }

    // The summary of a cloned block need not agree with the pointers, so such a block needs no place.
    label.cloned |= place.is_none();
    let place = place.unwrap_or(Owner::NONE.at(0, 0));
    label.purge_class |= label.lost && place.owner.purge_class;
    label.lost = false;

    let identity = Blocks::identify(blocks.log_mut(), id, &label, place);
    match proven {
        Proven::Stored(location, stored) => {
            let entry = Entry {
                identity,
                location: *location,
            };
            blocks.relocate(id, label, &entry, stored)?;
        }
        Proven::Packed(codec, packed) => {
            let log = blocks.log_mut();
            let location = log.append_to(Stream::Moved, identity, packed, *codec)?;
            blocks.place(id, label, location)?;
        }
    }

    let incidents = blocks.log().reader().incidents();
    incidents.note_regained(id, seen.location);
    room::relieve(tx.store_mut())?;
    Ok(true)
}
