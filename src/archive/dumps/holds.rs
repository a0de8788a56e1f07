//! What the volumes need of a place, whichever backups its rules keep.
//!
//! Each backup lists the files that its volume has missing. Until its next backup, a volume pins a
//! backup before it relies on more. A volume whose last backup has no such list may need anything
//! up to there.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::Source;
use super::census::{Backup, Census, Seen};
use super::marking::{Marker, Presence};
use super::notes::{Note, PinKind, VolumeId};
use super::thinning::Edition;
use crate::format::{DumpId, InodeNumber, Item, MissingFile, Object, Timestamp, Trap, Tree};
use crate::{Error, Result};

/// Why a volume needs content in a place.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum HoldReason {
    /// It has offloaded files since its last backup there, and needs the whole backup that had them.
    Offloaded,
    /// It was reconstructed from the backup, and has neither loaded all files nor been backed up there.
    Reconstructed,
    /// Its last backup does not say what it needs, as none of release 1 does.
    Unknown,
    /// It has missing files, and needs just their content.
    MissingFiles,
    /// The backup stands in for the segment that one of its missing files was in.
    StandIn,
}

/// What the volumes need.
#[derive(Default)]
pub(crate) struct Holds {
    /// The numbers of the segments that each volume needs for each reason.
    pub by_volume: BTreeMap<(VolumeId, HoldReason), BTreeSet<u32>>,
    /// The backups that have their volume's latest list of missing files.
    pub spokesmen: BTreeSet<u32>,
    /// The backups whose trees must stay, even if they are pruned.
    trees: BTreeSet<u32>,
    /// The traps whose content is damaged. Each has a stand-in.
    damaged: Vec<Trap>,
}

/// What an item must have in common with a missing file to stand in for its content.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Likeness {
    /// It was copied from where the trap points, and has this number if one is given.
    Copy(DumpId, Object, Option<InodeNumber>),
    /// It has this number, time of creation and change counter, and this time of change if one is given.
    State(InodeNumber, Timestamp, u64, Option<Timestamp>),
}

impl Likeness {
    fn of_item(item: &Item) -> Vec<Self> {
        let attributes = &item.attributes;
        let state = |time| Self::State(item.inode, attributes.created, attributes.changes, time);
        let mut likenesses = vec![state(Some(attributes.changed)), state(None)];
        if let Some((segment, content)) = item.trapped {
            likenesses.extend(Self::of_copy(segment, content, Some(item.inode)));
            likenesses.extend(Self::of_copy(segment, content, None));
        }
        likenesses
    }

    fn of_copy(segment: DumpId, content: Tree, inode: Option<InodeNumber>) -> Option<Self> {
        Some(Self::Copy(segment, content.root?.object, inode))
    }

    /// What makes a volume take an item in any backup for the file's content.
    fn proofs(file: &MissingFile) -> Vec<Self> {
        let trap = &file.trap;
        let state = Self::State(file.inode, file.created, trap.changes, Some(file.changed));
        let copy = |inode| Self::of_copy(trap.segment, trap.content, Some(inode));
        let copies = [file.inode, trap.inode].into_iter().filter_map(copy);
        copies.chain([state]).collect()
    }

    /// What does so only in some backups, such as those of the volume's own past.
    fn signs(file: &MissingFile) -> Vec<Self> {
        let trap = &file.trap;
        let state = Self::State(trap.inode, file.created, trap.changes, None);
        let copy = Self::of_copy(trap.segment, trap.content, None);
        copy.into_iter().chain([state]).collect()
    }
}

/// A missing file whose trap leads to nothing whole in this place.
struct Stray {
    volume: VolumeId,
    file: MissingFile,
    /// Why its content could not be read, if the place has that.
    error: Option<Error>,
}

impl Census {
    fn is_forgotten(&self, backup: &Backup) -> bool {
        let note = |through| Note::Forgotten {
            volume: backup.volume,
            through,
        };
        let later_notes = note(backup.id.number)..=note(u32::MAX);
        self.files.notes.range(later_notes).next().is_some()
    }

    /// The backups that are not pruned and then the others, each from the newest on.
    fn by_preference(&self) -> Vec<&Backup> {
        let mut backups: Vec<&Backup> = self.backups.values().rev().collect();
        backups.sort_by_key(|backup| backup.is_pruned);
        backups
    }
}

impl Holds {
    /// Works out the holds, and marks the content of the missing files. It marks no backup's trees.
    pub fn find(marker: &mut Marker<'_>) -> Result<Self> {
        let census = marker.census;
        let mut holds = Self::default();
        for pin in census.files.pins() {
            let reason = match pin.kind {
                PinKind::Offloaded => HoldReason::Offloaded,
                PinKind::Reconstructed => HoldReason::Reconstructed,
            };
            if census.backups.contains_key(&pin.number) {
                holds.add(pin.volume, reason, pin.number);
            }
        }

        let mut met = BTreeSet::new();
        let mut heard = BTreeSet::new();
        let mut strays = Vec::new();
        for (&number, backup) in census.backups.iter().rev() {
            if census.is_forgotten(backup) {
                continue;
            }
            let is_last = met.insert(backup.volume);
            match backup.reliance() {
                None if is_last => {
                    for (&earlier, _) in census.backups.range(..=number) {
                        holds.add(backup.volume, HoldReason::Unknown, earlier);
                    }
                }
                Some(reliance) if heard.insert(backup.volume) => {
                    holds.spokesmen.insert(number);
                    for file in census.missing_files(backup.source()?, reliance)? {
                        strays.extend(holds.follow(marker, backup.volume, file)?);
                    }
                }
                _ => {}
            }
        }

        strays = holds.find_stand_ins(marker, strays, Likeness::proofs)?;
        strays = holds.find_stand_ins(marker, strays, Likeness::signs)?;
        match strays.into_iter().find_map(|stray| stray.error) {
            Some(error) => Err(Error::refused(
                error.errno(),
                format!(
                    "the place has the only copy of a file that is offloaded or not yet reloaded, and that \
                     copy cannot be read: {error}"
                ),
            )),
            None => Ok(holds),
        }
    }

    fn add(&mut self, volume: VolumeId, reason: HoldReason, number: u32) {
        let segments = self.by_volume.entry((volume, reason)).or_default();
        segments.insert(number);
        if reason != HoldReason::MissingFiles {
            self.trees.insert(number);
        }
    }

    /// Marks a missing file's content, and gives the file back if that is not whole here.
    fn follow(
        &mut self,
        marker: &mut Marker<'_>,
        volume: VolumeId,
        file: MissingFile,
    ) -> Result<Option<Stray>> {
        let error = match marker.trap(&file.trap) {
            Ok(Presence::Whole) => {
                self.add(volume, HoldReason::MissingFiles, file.trap.segment.number);
                return Ok(None);
            }
            Ok(Presence::Partial) => None,
            Err(error) if error.errno() == libc::EIO => {
                self.damaged.push(file.trap);
                Some(error)
            }
            Err(error) => return Err(error),
        };
        Ok(Some(Stray {
            volume,
            file,
            error,
        }))
    }

    /// Holds a backup for each stray that has a whole copy in one. Returns the other strays.
    fn find_stand_ins(
        &mut self,
        marker: &mut Marker<'_>,
        strays: Vec<Stray>,
        likenesses: fn(&MissingFile) -> Vec<Likeness>,
    ) -> Result<Vec<Stray>> {
        let mut wanted: FxHashMap<Likeness, Vec<usize>> = FxHashMap::default();
        for (position, stray) in strays.iter().enumerate() {
            for likeness in likenesses(&stray.file) {
                wanted.entry(likeness).or_default().push(position);
            }
        }
        let mut strays: BTreeMap<usize, Stray> = strays.into_iter().enumerate().collect();

        let census = marker.census;
        let mut seen = Seen::default();
        for backup in census.by_preference() {
            if strays.is_empty() {
                break;
            }
            let Ok(source) = backup.source() else {
                continue;
            };
            let damage_before = census.dumps.damage_count();
            let mut offer = |likenesses: Vec<Likeness>, content: Tree| {
                marker.tick()?;
                let alike = likenesses
                    .iter()
                    .filter_map(|likeness| wanted.get(likeness));
                for position in alike.flatten() {
                    if let Some(stray) = strays.get_mut(position)
                        && has_whole_content(marker, source, content, stray)?
                    {
                        self.add(stray.volume, HoldReason::StandIn, backup.id.number);
                        strays.remove(position);
                    }
                }
                Ok(())
            };
            let searched = census.each_item(source, &mut seen, |item| {
                offer(Likeness::of_item(&item), item.content)
            });
            for heir in &source.segment().supplement().heirs {
                if let Some(copy) = heir.copy {
                    offer(Likeness::proofs(&heir.file), copy)?;
                }
            }

            // A backup that was dropped for its damage must not stop every later prune.
            let is_damaged = census.dumps.damage_count() > damage_before;
            if !(backup.is_pruned && is_damaged) {
                searched?;
            }
        }
        Ok(strays.into_values().collect())
    }

    /// Marks the content of the missing files that an edition lists, if that is its volume's latest list.
    pub fn mark_missing(&self, marker: &mut Marker<'_>, edition: &Edition) -> Result<()> {
        let source = &edition.source;
        if !self.spokesmen.contains(&source.segment().id().number) {
            return Ok(());
        }
        for &list in edition
            .supplement
            .reliance
            .iter()
            .flat_map(|own| &own.lists)
        {
            let files: Option<Vec<MissingFile>> = marker.decode(source, "list of files", list)?;
            for file in files.into_iter().flatten() {
                if !self.damaged.contains(&file.trap) {
                    marker.trap(&file.trap)?;
                }
            }
        }
        Ok(())
    }

    /// Whether a backup's trees stay.
    pub fn keeps_trees_of(&self, backup: &Backup) -> bool {
        !backup.is_pruned || self.trees.contains(&backup.id.number)
    }

    /// What is to stay of a backup's own trees and lists.
    pub fn edition_of(&self, backup: &Backup) -> Result<Edition> {
        let mut edition = Edition::of(backup.source()?);
        if !self.keeps_trees_of(backup) {
            edition.give_up_trees();
            if !self.spokesmen.contains(&backup.id.number) {
                edition.supplement.reliance = None;
            }
        }
        Ok(edition)
    }
}

/// Whether some content can be read in whole. If it cannot be read, the stray notes why.
fn has_whole_content(
    marker: &mut Marker<'_>,
    source: &Source,
    content: Tree,
    stray: &mut Stray,
) -> Result<bool> {
    if content.root.is_none() {
        return Ok(false);
    }
    match marker.content(source, content) {
        Err(error) if error.errno() == libc::EIO => {
            stray.error.get_or_insert(error);
            Ok(false)
        }
        presence => Ok(presence? == Presence::Whole),
    }
}
