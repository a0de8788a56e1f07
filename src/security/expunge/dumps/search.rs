//! Follows what was named through all segments of some places, until nothing more goes with it.
//!
//! A file that one backup has in an expunged directory goes from every backup, whatever name it has
//! there. But nothing is added that the volume still has, so no read of the volume can come to fail.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::PlaceExpungement;
use super::remaining::Remaining;
use crate::archive::dumps::{Census, Edition, Source, Watch};
use crate::engine::Volume;
use crate::format::{
    Checksum, CifId, Clearance, Erasure, FileIdentity, Heir, InodeNumber, Item, MissingFile,
    Profile, Timestamp, encode,
};
use crate::fs::profiles;
use crate::security::expunge::InodeSpan;
use crate::security::expunge::by_path::VolumePath;
use crate::{Error, Result};

/// One thing that the user has named.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Wanted {
    /// The file that had this path in the volume. Others that had it in a backup stay.
    Named(Option<VolumePath>),
    /// All that had this path.
    Path(VolumePath),
    /// A stored CIF, or one of its views.
    Stored(CifId, Option<u64>),
    /// What an earlier expunge has taken from the volume, in ascending order.
    Inodes(Vec<InodeSpan>),
}

impl Wanted {
    pub fn path(&self) -> Option<&VolumePath> {
        match self {
            Self::Named(path) => path.as_ref(),
            Self::Path(path) => Some(path),
            Self::Stored(..) | Self::Inodes(_) => None,
        }
    }

    /// A number by which a second run knows that it finishes the first.
    pub fn digest(&self) -> u64 {
        match self {
            Self::Stored(id, view) => Checksum::seeded(1, &encode(&(id, view))).0,
            Self::Inodes(spans) => Checksum::seeded(2, &encode(spans)).0,
            Self::Named(_) | Self::Path(_) => Checksum::of(&encode(&self.path())).0,
        }
    }
}

/// What one place loses and keeps.
#[derive(Default)]
pub(super) struct Found {
    pub segments: BTreeSet<u32>,
    pub files: BTreeSet<FileIdentity>,
    /// Each state of each file, as its number, its change counter and its size.
    pub states: BTreeSet<(InodeNumber, u64, u64)>,
    pub unreached: BTreeSet<InodeNumber>,
    pub namesakes: BTreeSet<InodeNumber>,
    /// The files that had a wanted path, or lay in a directory that goes, and that the volume keeps.
    pub spared: BTreeSet<FileIdentity>,
    /// The paths that the backups have for what goes.
    pub paths: BTreeSet<VolumePath>,
}

impl Found {
    /// Notes that a missing file keeps content which goes.
    pub fn note_clone(&mut self, clone: &MissingFile) {
        let is_frozen = clone.origin != InodeNumber::NONE;
        let identity = if is_frozen { clone.origin } else { clone.inode };
        self.unreached.insert(identity);
    }

    pub fn describe(&self, census: &Census) -> PlaceExpungement {
        let sizes = self.states.iter().map(|&(_, _, size_bytes)| size_bytes);
        PlaceExpungement {
            location: census.dumps.location().into(),
            segments: self.segments.iter().copied().collect(),
            files: self.files.len() as u64,
            bytes: sizes.fold(0, u64::saturating_add),
            unreached: self.unreached.len() as u64,
            namesakes: self.namesakes.len() as u64,
            resumes: census.files.expunges().next().is_some(),
        }
    }
}

pub(super) struct Search<'a> {
    pub volume: &'a Volume,
    watch: Option<Watch<'a>>,
    clearance: Clearance,
    pub wanted: &'a [Wanted],
    pub remaining: &'a Remaining,
    pub erasure: Erasure,
    /// The CIFs that were stored as part of one that goes. Each goes unless the volume has it.
    pub parts: BTreeSet<CifId>,
    /// The CIFs that go from some dump, and whose names therefore go from the others.
    pub dropped_cifs: BTreeSet<CifId>,
    /// The positions in `wanted` of what has been found.
    pub matched: BTreeSet<usize>,
}

/// Whether a set has an identity with this number.
fn has_number(files: &BTreeSet<FileIdentity>, number: InodeNumber) -> bool {
    let earliest = Timestamp {
        seconds: i64::MIN,
        nanoseconds: 0,
    };
    let next = files.range((number, earliest)..).next();
    next.is_some_and(|&(found, _)| found == number)
}

impl<'a> Search<'a> {
    pub fn new(
        volume: &'a Volume,
        wanted: &'a [Wanted],
        remaining: &'a Remaining,
        erasure: Erasure,
    ) -> Result<Self> {
        Ok(Self {
            volume,
            watch: None,
            clearance: volume.read_with(|tx| Ok(tx.clearance()))?,
            wanted,
            remaining,
            erasure,
            parts: BTreeSet::new(),
            dropped_cifs: BTreeSet::new(),
            matched: BTreeSet::new(),
        })
    }

    /// Has `watch` called between any two steps.
    pub fn watched_by(self, watch: Watch<'a>) -> Self {
        Self {
            watch: Some(watch),
            ..self
        }
    }

    /// Fails if the work is to stop.
    pub fn tick(&self) -> Result<()> {
        match self.watch {
            Some(watch) => watch("searching", 0, 0),
            None => self.volume.check_cancelled(),
        }
    }

    /// Adds what the notes in a place ask for. What is still live was never expunged from the volume,
    /// since the run that left the note was cut off before that.
    pub fn resume(&mut self, mut noted: Erasure) {
        let live = &self.remaining.live;
        noted.files.retain(|file| !live.contains(file));
        self.erasure.add(noted);
    }

    /// Whether a segment has something for an aim, or a note shows that one had.
    pub fn has_matched(&self, position: usize) -> bool {
        let digest = self.wanted[position].digest();
        self.matched.contains(&position) || self.erasure.aims.contains(&digest)
    }

    /// Whether an inode with this number goes, whenever it was created.
    pub fn takes_number(&self, number: InodeNumber) -> bool {
        has_number(&self.erasure.files, number)
    }

    /// Whether a missing file goes.
    pub fn takes_missing(&self, file: &MissingFile) -> bool {
        self.erasure.takes(file.inode, file.origin, file.created)
    }

    /// The missing files that stay in the volume, and whose bytes an item of a backup has.
    pub fn heirs_of(&self, backup: &Source, item: &Item) -> Result<Vec<Heir>> {
        let Some(root) = item.content.root else {
            return Ok(Vec::new());
        };
        let holder = backup.holder(root.object)?;

        let Remaining {
            missing,
            missing_by_dumped,
            ..
        } = self.remaining;
        let trapped_root = item.trapped.and_then(|(_, content)| content.root);
        let candidates = [
            missing.get(&root.object),
            trapped_root.and_then(|root| missing.get(&root.object)),
            missing_by_dumped.get(&item.inode),
        ];

        let mut heirs = Vec::new();
        for &file in candidates.into_iter().flatten().flatten() {
            if self.takes_missing(&file) {
                continue;
            }
            let trap = &file.trap;
            let trap_root = trap.content.root.map(|root| root.object);
            if trap.segment == holder && trap_root == Some(root.object) {
                heirs.push(Heir { file, copy: None });
            } else if self.volume.stands_in(backup, item, trap) {
                let copy = Some(item.content);
                heirs.push(Heir { file, copy });
            }
        }
        Ok(heirs)
    }

    /// Whether the volume keeps the inode. Without its time of creation, only the number counts.
    pub fn spares(&self, number: InodeNumber, created: Option<Timestamp>) -> bool {
        match created {
            Some(created) => {
                let file = (number, created);
                self.remaining.files.contains(&file) && !self.erasure.files.contains(&file)
            }
            None => has_number(&self.remaining.files, number) && !self.takes_number(number),
        }
    }

    /// Takes a cleared CIF if it lay under a directory that goes, and lives on nowhere else.
    pub fn consider_cleared(
        &mut self,
        id: CifId,
        lineage: &[InodeNumber],
        goes: impl Fn(&Self, InodeNumber) -> bool,
    ) {
        if let Some((&own, above)) = lineage.split_first()
            && above.iter().any(|&directory| goes(self, directory))
            && !self.spares(own, None)
        {
            self.erasure.cifs.insert(id);
        }
    }

    pub fn require_clearance(&self, profile: Profile) -> Result<()> {
        if profiles::may_read(self.clearance, profile) {
            return Ok(());
        }
        let reason = "a backup or a dump has some of it above your clearance";
        Err(Error::refused(libc::EACCES, reason))
    }

    fn look_through(&mut self, census: &Census) -> Result<Found> {
        let mut found = Found::default();
        for backup in census.backups.values().rev() {
            let edited = backup
                .source()
                .and_then(|source| self.edit_backup(census, &mut Edition::of(source), &mut found));
            match edited {
                // What is left of a pruned backup goes without being understood.
                Err(error) if backup.is_pruned && error.errno() == libc::EIO => {}
                edited => _ = edited?,
            }
        }
        for &number in &census.cif_dumps {
            let source = census.dumps.numbered(number)?;
            self.edit_cifs(&mut Edition::of(&source), &mut found)?;
        }
        Ok(found)
    }

    /// Adds all that goes with the erasure in the places, and returns what each of them loses.
    pub fn close(&mut self, places: &[Census]) -> Result<Vec<Found>> {
        self.volume.report_progress("searching", 0, 0);
        let size = |own: &Self| {
            let Erasure { files, cifs, .. } = &own.erasure;
            files.len() + cifs.len() + own.parts.len() + own.dropped_cifs.len()
        };
        loop {
            let size_before = size(self);
            for (id, lineage) in &self.remaining.cleared {
                self.consider_cleared(*id, lineage, Self::takes_number);
            }
            let mut found = Vec::new();
            for census in places {
                found.push(self.look_through(census)?);
            }
            if size(self) == size_before {
                return Ok(found);
            }
        }
    }
}
