//! Finds the newest state of a dumped CIF and of each CIF in it.
//!
//! For a CIF that it has cleared, the volume knows the segments that have it as it was then. For any other, the
//! newest segment that has it counts.

use rustc_hash::FxHashMap;

use super::dumps::{Dumps, Source};
use super::gathering;
use super::places::{self, Lookout, Sighting};
use super::steps::Steps;
use super::stored::{self, copies, raises};
use crate::format::{Checksum, DumpMark, InodeNumber, Parcel, Tree};
use crate::{CifId, Error, FileId, Result, Volume};

/// How many views one step raises.
const VIEWS_PER_STEP: usize = 256;

/// A CIF in a segment.
pub(super) struct Dumped {
    pub source: Source,
    pub parcel: Parcel<Tree>,
    path: Vec<u8>,
}

/// Where a CIF is to be taken from.
pub(super) enum Origin {
    Dump(Box<Dumped>),
    /// It is part of a cleared CIF and is still in the volume, so the volume has its newest state.
    Volume,
    Nowhere,
}

/// What the volume knows of a CIF. The default is nothing.
#[derive(Default)]
struct Knowledge {
    is_online: bool,
    is_cleared: bool,
    /// Its state now, or when it was cleared.
    state: Option<Checksum>,
    marks: Vec<DumpMark>,
    has_frozen_parts: bool,
}

impl Knowledge {
    fn of(volume: &Volume, id: CifId) -> Result<Self> {
        let mut archive = volume.archive();
        let online = archive.read(|tx| match stored::find(tx, FileId::ROOT, id)? {
            Some(entry) => Ok(Some((copies::marks(tx, &entry)?, entry))),
            None => Ok(None),
        })?;
        if let Some((marks, entry)) = online {
            // Damage to the CIF in the volume is a reason to retrieve it from a dump, and no obstacle.
            let gathered = gathering::gather(&mut archive, FileId::ROOT, id).unwrap_or(None);
            let parts = gathering::parts(&mut archive, &entry)?;
            return Ok(Self {
                is_online: true,
                is_cleared: false,
                state: gathered.map(|gathered| copies::state(&gathered.parcel)),
                marks,
                has_frozen_parts: parts.iter().any(|part| part.is_copy()),
            });
        }

        let Some(cleared) = archive.read(|tx| copies::cleared(tx, id))? else {
            return Ok(Self::default());
        };
        Ok(Self {
            is_online: false,
            is_cleared: true,
            state: Some(cleared.state),
            marks: cleared.marks,
            has_frozen_parts: cleared.has_frozen_parts,
        })
    }

    /// For a cleared CIF, the dumps that have it as it was then.
    fn final_marks(&self) -> Vec<DumpMark> {
        let is_final = |mark: &DumpMark| self.is_cleared && Some(mark.state) == self.state;
        self.marks.iter().copied().filter(is_final).collect()
    }

    /// Whether a segment has the CIF's latest state, if that is known.
    fn is_current_in(&self, source: &Source) -> Option<bool> {
        let mark = self
            .marks
            .iter()
            .find(|mark| mark.segment == source.segment().id())?;
        Some(mark.state == self.state?)
    }
}

/// The search for one CIF and its parts.
pub(super) struct Search<'a> {
    volume: &'a Volume,
    dumps: Dumps,
    /// The dumps are of another volume, so this one knows nothing of their CIFs.
    pub is_foreign: bool,
    /// The segments, newest first.
    numbers: Vec<u32>,
    opened: FxHashMap<u32, Source>,
    lookout: Lookout<'a>,
    top: CifId,
    /// The segment that the user has chosen for the top.
    segment: Option<u32>,
    is_top_cleared: bool,
    /// The parts that are wanted as they were when a segment was written, with its number.
    as_of: FxHashMap<CifId, u32>,
    /// The CIFs that were found in a state that is known not to be their last.
    pub outdated: Vec<CifId>,
}

/// Reads the description of a CIF, if the segment has that CIF.
fn read(source: Source, id: CifId) -> Result<Option<Dumped>> {
    let Some(listing) = source.listing(id)? else {
        return Ok(None);
    };
    let parcel = source.parcel_of(&listing)?;
    Ok(Some(Dumped {
        source,
        parcel,
        path: listing.path.into_vec(),
    }))
}

impl Dumped {
    /// Raises a parcel of this CIF as far as the volume has raised the CIF since the dump.
    pub fn catch_up<C>(
        &self,
        steps: &mut impl Steps,
        id: CifId,
        parcel: &mut Parcel<C>,
    ) -> Result<()> {
        let superblock = self.source.segment().superblock();
        if !self.source.dumps().is_own(superblock) {
            return Ok(());
        }

        for views in parcel.views.chunks_mut(VIEWS_PER_STEP) {
            steps.read_step(|tx| {
                for view in views {
                    let raised = raises::highest(tx, &[InodeNumber(view.id)])?;
                    view.file.attributes.profile = view.file.attributes.profile.join(raised);
                }
                Ok(())
            })?;
        }
        let then = &parcel.directory.attributes;
        let least = steps.read_step(|tx| raises::least_for_dumped(tx, id, then, &self.path))?;
        steps.unlocked_step(|| raises::raise(parcel, least))
    }
}

impl<'a> Search<'a> {
    pub fn new(
        volume: &'a Volume,
        dumps: &Dumps,
        top: CifId,
        segment: Option<u32>,
    ) -> Result<Self> {
        let superblock = volume.read_with(|tx| Ok(tx.superblock().clone()))?;
        let dumps = dumps.read_by(&superblock);
        let mut numbers = match dumps.numbers() {
            Ok(numbers) => numbers,
            Err(error) => return Err(with_holders(volume, top, error)),
        };
        numbers.reverse();

        Ok(Self {
            volume,
            is_foreign: dumps.is_foreign()?,
            dumps,
            numbers,
            opened: FxHashMap::default(),
            lookout: Lookout::new(volume),
            top,
            segment,
            is_top_cleared: false,
            as_of: FxHashMap::default(),
            outdated: Vec::new(),
        })
    }

    /// Records where the place is now, so that a disk that is mounted at another path is asked for there.
    pub fn note_place(&self) -> Result<()> {
        match self.dumps.label()? {
            Some(label) if !self.is_foreign => places::note(self.volume, &self.dumps, &label),
            _ => Ok(()),
        }
    }

    fn open(&mut self, number: u32) -> Result<Source> {
        if let Some(source) = self.opened.get(&number) {
            return Ok(source.clone());
        }
        let source = self.dumps.numbered(number).map_err(|error| match error {
            Error::Refused { .. } if self.segment.is_none() => {
                Error::refused(error.errno(), format!("{error}; --segment chooses another"))
            }
            _ => error,
        })?;
        self.opened.insert(number, source.clone());
        Ok(source)
    }

    /// The newest copy in a segment up to `last`.
    fn newest(&mut self, id: CifId, last: u32) -> Result<Option<Dumped>> {
        for position in self.numbers.partition_point(|&number| number > last)..self.numbers.len() {
            let number = self.numbers[position];
            // A segment that cannot be read may have the newest state, so it is not passed by in silence.
            let source = match self.open(number) {
                Ok(source) => source,
                Err(_) if self.dumps.is_backup(number) => continue,
                Err(error) if id == self.top => return Err(error),
                Err(error) => {
                    log::warn!("leaving out CIF {id}: {error}");
                    return Ok(None);
                }
            };
            if let Some(dumped) = read(source, id)? {
                return Ok(Some(dumped));
            }
        }
        Ok(None)
    }

    /// The copy of a cleared CIF that has its last state. A part may come from another place that is at hand.
    fn final_copy(&mut self, id: CifId, marks: &[DumpMark]) -> Result<Option<Dumped>> {
        for mark in marks {
            if let Ok(source) = self.open(mark.segment.number)
                && source.segment().id() == mark.segment
            {
                return read(source, id);
            }
        }

        // This place may have it from a dump that the volume has no record of.
        let newest = self.newest(id, u32::MAX)?;
        if newest
            .as_ref()
            .is_some_and(|dumped| copies::state(&dumped.parcel) == marks[0].state)
        {
            return Ok(newest);
        }

        if id != self.top {
            for mark in marks {
                if let Sighting::Found(source) = self.lookout.look(mark)? {
                    return read(source, id);
                }
            }
        }
        Ok(None)
    }

    fn choose(&mut self, id: CifId, known: &Knowledge) -> Result<Option<Dumped>> {
        let marks = known.final_marks();
        if id == self.top
            && let Some(number) = self.segment
        {
            read(self.open(number)?, id)
        } else if let Some(&last) = self.as_of.get(&id) {
            self.newest(id, last)
        } else if marks.is_empty() {
            self.newest(id, u32::MAX)
        } else {
            self.final_copy(id, &marks)
        }
    }

    /// Where to take a CIF from. The top is asked for first, and each other CIF after the one that it is part of.
    pub fn find(&mut self, id: CifId) -> Result<Origin> {
        let mut known = Knowledge::default();
        if !self.is_foreign {
            known = Knowledge::of(self.volume, id)?;
        }
        if id == self.top {
            self.is_top_cleared = known.is_cleared;
        } else if known.is_online && self.is_top_cleared && !self.as_of.contains_key(&id) {
            return Ok(Origin::Volume);
        }

        let Some(dumped) = self.choose(id, &known)? else {
            return if id == self.top {
                Err(self.not_there(&known))
            } else {
                Ok(Origin::Nowhere)
            };
        };
        let is_current = known.is_current_in(&dumped.source);
        if is_current == Some(false) {
            self.outdated.push(id);
        }

        // A dump from before a CIF was frozen lists the live CIFs, whose later states were never part of it.
        let predates_freezing = known.has_frozen_parts && is_current != Some(true);
        if self.segment.is_some() || predates_freezing || self.as_of.contains_key(&id) {
            let last = self
                .as_of
                .get(&id)
                .copied()
                .unwrap_or(dumped.source.segment().id().number);
            for (_, part) in &dumped.parcel.nested {
                self.as_of.insert(*part, last);
            }
        }
        Ok(Origin::Dump(Box::new(dumped)))
    }

    /// The error for a top CIF that the place lacks.
    fn not_there(&self, known: &Knowledge) -> Error {
        let id = self.top;
        let marks = known.final_marks();
        let reason = if self.segment.is_some() || marks.is_empty() {
            format!("CIF {id} is not there; varvefs stored DUMPS lists those that are")
        } else {
            let label = self.dumps.label().ok().flatten();
            let own = label
                .as_ref()
                .and_then(|label| marks.iter().find(|mark| mark.place == label.id));
            let cause = match (own, &label) {
                (Some(mark), _) => format!("segment {} is missing", mark.segment.number),
                (None, Some(label)) => format!("this is the place {:?}", label.name),
                (None, None) => "this place has no name".to_owned(),
            };
            format!(
                "the state in which CIF {id} was cleared is not there, since {cause} (--segment takes an \
                 earlier state)"
            )
        };

        let error = Error::refused(libc::ENOENT, reason);
        if self.is_foreign {
            error
        } else {
            with_holders(self.volume, id, error)
        }
    }
}

/// Adds to an error the names of the places on which a cleared CIF lies.
fn with_holders(volume: &Volume, id: CifId, error: Error) -> Error {
    let holders = volume
        .read_with(|tx| places::holders(tx, id))
        .unwrap_or_default();
    match places::ask_for(&holders) {
        Some(request) => Error::refused(error.errno(), format!("{error}; {request}")),
        None => error,
    }
}
