//! Finds the bytes of a missing file in whichever place has them.
//!
//! A trap points into one segment. If that cannot be read, another backup stands in for it, but only
//! on one of three proofs that it has the same content:
//!
//! 1. The backup copied the content from where the trap points, and says so.
//! 2. The backup is of the volume's own past, and has the file at the trap's change counter. Along
//!    one history a counter never stands for two contents.
//! 3. The backup has the file with the same creation time, change time, change counter and size as
//!    the missing inode. No user can set any of the first three.
//!
//! An expunge that takes such an item leaves its content to the clones, as heirs.

use std::cell::OnceCell;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use rustc_hash::FxHashSet;

use super::backup::known_backups;
use super::dumps::{Dumps, Source};
use super::loader::{open_segment, require_own};
use super::tables::LINEAGE;
use super::visits::{self, Known};
use crate::engine::{FileId, Reader, Volume, Writer};
use crate::format::{Attributes, DumpId, InodeNumber, Item, Object, PlaceId, Trap, Tree};
use crate::fs::traps;
use crate::{Error, Result};

/// The lineage has this many backups for each place.
const LINEAGE_LENGTH: usize = 64;

/// Enters a backup that is about to take its snapshot in the lineage.
///
/// The lineage lies in the tree. So a rollback leaves just the backups that are still in the
/// volume's past, and a reconstructed volume inherits those of its original.
pub(super) fn extend_lineage(tx: &mut Writer<'_>, place: PlaceId, nonce: u64) -> Result<()> {
    let mut nonces = LINEAGE.get(tx, place.0)?.unwrap_or_default();
    nonces.insert(0, nonce);
    nonces.truncate(LINEAGE_LENGTH);
    LINEAGE.put(tx, place.0, &nonces)
}

/// Whether the live tree descends from the state in the backup with this nonce.
fn is_own_past(tx: &Reader<'_>, nonce: u64) -> Result<bool> {
    let mut is_listed = known_backups(tx)?.contains(&nonce);
    LINEAGE.scan(tx, |_, nonces| is_listed |= nonces.contains(&nonce))?;
    Ok(is_listed)
}

/// The place that a backup in the volume's recent past was written to.
fn home_of(tx: &Reader<'_>, segment: DumpId) -> Result<Option<Known>> {
    for place in visits::known_places(tx)? {
        let nonces = LINEAGE.get(tx, place.id.0)?.unwrap_or_default();
        if nonces.contains(&segment.nonce) {
            return Ok(Some(place));
        }
    }
    Ok(None)
}

/// Says why no place gives a segment. `causes` has each location that was tried, with its error.
fn explain_absence(volume: &Volume, segment: DumpId, causes: &[(OsString, Error)]) -> String {
    let number = segment.number;
    if let Ok(Some(home)) = volume.read_with(|tx| home_of(tx, segment)) {
        let location = String::from_utf8_lossy(&home.location);
        let mut reason = format!(
            "its content is in segment {number} of the place {:?}, last seen at {location}, and no place \
             within reach has it",
            home.name
        );
        let is_home = |(tried, _): &&(OsString, Error)| tried.as_bytes() == home.location;
        if let Some((_, cause)) = causes.iter().find(is_home) {
            reason += &format!(": {cause}");
        }
        return reason;
    }

    if causes.is_empty() {
        return "no dumps are known; mount the volume with -o dumps=DUMPS".to_owned();
    }
    let causes = Vec::from_iter(causes.iter().map(|(_, cause)| cause.to_string()));
    let causes = causes.join("; ");
    format!("its content is in segment {number}, and no place within reach has it: {causes}")
}

fn is_same_state(first: &Attributes, second: &Attributes) -> bool {
    first.created == second.created
        && first.changed == second.changed
        && first.changes == second.changes
        && first.size_bytes == second.size_bytes
        && !first.has(Attributes::GUESSED)
        && !second.has(Attributes::GUESSED)
}

/// A missing file, and the proofs that an item has its content.
struct Wanted<'a> {
    volume: &'a Volume,
    inode: InodeNumber,
    trap: &'a Trap,
    /// Its attributes in each tree in which it has this trap.
    states: OnceCell<Vec<Attributes>>,
}

impl<'a> Wanted<'a> {
    fn new(volume: &'a Volume, inode: InodeNumber, trap: &'a Trap) -> Self {
        Self {
            volume,
            inode,
            trap,
            states: OnceCell::new(),
        }
    }

    fn was_copied_to(&self, item: &Item) -> bool {
        item.trapped == Some((self.trap.segment, self.trap.content))
    }

    fn has_counter_of_own_past(&self, backup: &Source, item: &Item) -> bool {
        let trap = self.trap;
        let block_of = |content: Tree| content.root.and_then(|root| root.block);
        let has_same_root =
            block_of(trap.content).is_some() && block_of(trap.content) == block_of(item.content);

        // A repair can set a counter back, so the time or the block must bear it out.
        let agrees = item.inode == trap.inode
            && item.attributes.changes == trap.changes
            && item.blocks == trap.blocks
            && (item.attributes.modified == trap.modified || has_same_root);
        let nonce = backup.segment().id().nonce;
        agrees && (self.volume.read_with(|tx| is_own_past(tx, nonce))).unwrap_or(false)
    }

    fn read_states(&self) -> Result<Vec<Attributes>> {
        let mut trees = vec![None];
        self.volume.read_with(|tx| {
            trees.extend(tx.snapshots().keys().copied().map(Some));
            Ok(())
        })?;

        let mut states = Vec::new();
        for snapshot in trees {
            let file = FileId {
                snapshot,
                ..FileId::live(self.inode)
            };
            // A snapshot that is gone or damaged only proves nothing.
            let _ = self.volume.read_with(|tx| {
                let inode = tx.inode(file)?;
                if traps::get(tx, &inode)? == Some(*self.trap) {
                    states.push(inode.attributes);
                }
                Ok(())
            });
        }
        Ok(states)
    }

    fn has_state_of(&self, item: &Item) -> bool {
        if item.inode != self.inode {
            return false;
        }
        let states = self
            .states
            .get_or_init(|| self.read_states().unwrap_or_default());
        states
            .iter()
            .any(|state| is_same_state(state, &item.attributes))
    }

    /// The file's content in a backup that has it under the file's number or its original's.
    fn content_in(&self, backup: &Source) -> Option<Tree> {
        for number in [self.inode, self.trap.inode] {
            if let Ok(Some(item)) = backup.item(number)
                && item.content.root.is_some()
                && (self.was_copied_to(&item)
                    || self.has_counter_of_own_past(backup, &item)
                    || self.has_state_of(&item))
            {
                return Some(item.content);
            }
        }
        let heirs = backup.segment().supplement().heirs.iter();
        let mut own_heirs = heirs.filter(|heir| heir.file.trap == *self.trap);
        own_heirs.find_map(|heir| heir.copy)
    }

    /// The content of any clone of the file in a backup. It reads every item.
    fn content_of_clone_in(&self, backup: &Source) -> Option<Tree> {
        let mut found = None;
        // Damage only ends the search early.
        let _ = backup.each_item(&|_| true, |item| {
            if found.is_none() && item.content.root.is_some() && self.was_copied_to(&item) {
                found = Some(item.content);
            }
            Ok(())
        });
        found
    }
}

/// Some work on a missing file's bytes, which is tried on one copy after another.
struct Attempts<W> {
    work: W,
    /// The copies that have failed, by their place's position, their segment and their root.
    failed: FxHashSet<(usize, DumpId, Object)>,
    /// Why the work first failed on a copy.
    work_error: Option<Error>,
}

impl<R, W: FnMut(&Source, Tree) -> Result<R>> Attempts<W> {
    /// Does the work on one copy. Gives `None` if another copy is worth a try.
    fn on(&mut self, place: usize, source: &Source, content: Tree) -> Option<Result<R>> {
        if let Some(root) = content.root
            && let Ok(holder) = source.holder(root.object)
            && !self.failed.insert((place, holder, root.object))
        {
            return None;
        }

        match (self.work)(source, content) {
            Err(error @ Error::Refused { errno, .. }) if errno == libc::EIO => {
                self.work_error.get_or_insert(error);
                None
            }
            result => Some(result),
        }
    }

    /// Tries the backups in one place, newest first.
    fn on_backups(&mut self, place: usize, dumps: &Dumps, wanted: &Wanted) -> Option<Result<R>> {
        for (age, backup) in dumps.backups_and_remains().ok()?.flatten().enumerate() {
            if let Err(cancelled) = wanted.volume.check_cancelled() {
                return Some(Err(cancelled));
            }
            if require_own(&backup).is_err() {
                continue;
            }

            // A clone that was made after the backup has a number that the backup does not know.
            let mut content = wanted.content_in(&backup);
            if content.is_none() && (age == 0 || backup.segment().trailer().needs.is_empty()) {
                content = wanted.content_of_clone_in(&backup);
            }
            if let Some(content) = content
                && let Some(result) = self.on(place, &backup, content)
            {
                let loader = wanted.volume.loader();
                loader.note_stand_in(wanted.trap.segment, Some(backup));
                return Some(result);
            }
        }
        None
    }
}

impl Volume {
    /// Whether an item of another file in a backup is proven to have the bytes that a trap stands
    /// for. The volume must not be locked.
    pub(crate) fn stands_in(&self, backup: &Source, item: &Item, trap: &Trap) -> bool {
        let wanted = Wanted::new(self, trap.inode, trap);
        wanted.was_copied_to(item) || wanted.has_counter_of_own_past(backup, item)
    }

    /// Does `work` on the bytes that the inode's trap stands for. While that fails with EIO, it is
    /// done again on each other copy that is proven to be the same. The volume must not be locked.
    pub(crate) fn with_missing<R>(
        &self,
        inode: InodeNumber,
        trap: &Trap,
        work: impl FnMut(&Source, Tree) -> Result<R>,
    ) -> Result<R> {
        let loader = self.loader();
        let wanted = Wanted::new(self, inode, trap);
        let mut attempts = Attempts {
            work,
            failed: FxHashSet::default(),
            work_error: None,
        };

        // The backup that has stood in for this segment before spares a search at every read.
        if let Some(backup) = loader.stand_in(trap.segment) {
            let id = backup.segment().id();
            if backup.dumps().require_still_there(id).is_ok()
                && let Some(content) = wanted.content_in(&backup)
                && let Some(result) = attempts.on(usize::MAX, &backup, content)
            {
                return result;
            }
            loader.note_stand_in(trap.segment, None);
        }

        let mut opened = Vec::new();
        let mut causes = Vec::new();
        for (location, dumps) in loader.located_places() {
            let place = opened.len();
            let source = dumps.and_then(|dumps| {
                opened.push(dumps);
                open_segment(&opened[place], trap.segment)
            });
            match source {
                Ok(source) => {
                    if let Some(result) = attempts.on(place, &source, trap.content) {
                        return result;
                    }
                }
                Err(error) => causes.push((location, error)),
            }
        }

        for (place, dumps) in opened.iter().enumerate() {
            if let Some(result) = attempts.on_backups(place, dumps, &wanted) {
                return result;
            }
        }
        let reason = match attempts.work_error {
            Some(error) => error.to_string(),
            None => explain_absence(self, trap.segment, &causes),
        };
        Err(Error::refused(libc::EIO, reason))
    }
}
