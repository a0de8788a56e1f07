//! Repair. It never shows wrong bytes under a file's own name: what is lost reads as an error, and what
//! had to be guessed goes to lost+found. It discards no whole block that may be live.
//!
//! A repair is first made on a [`Draft`], which gives a [`Plan`] and leaves the image alone. Applying the plan
//! repeats the draft's writes in their order:
//!
//! 1. The superblocks are restored from each other. A crash here leaves one more whole copy, or as many.
//! 2. Labels, nodes and counts are rebuilt in memory, the log is rolled forward over them, and one
//!    checkpoint commits it all. Until then only free segments are written, so a crash changes nothing.
//! 3. Names are mended by ordinary operations, each atomic. A guessed file is marked as such by the
//!    checkpoint of step 2, so a crash here leaves it for the next run to move.
//! 4. What has lost only a copy, a summary or its parity is written again, in steps that each make their own room.

pub(super) mod anchors;
mod attempt;
mod copies;
mod inode_map;
mod labels;
mod later;
mod nodes;
mod recount;
mod salvage;
mod start;
mod summaries;
mod unclaimed;

use std::sync::Arc;

pub(crate) use nodes::Notes;

use self::attempt::Outcome;
use self::start::Start;
use super::draft::Draft;
use super::{Counts, Loss, Names, Progress};
use crate::device::Device;
use crate::engine::Hooks;
use crate::engine::health;
use crate::engine::log::anchor;
use crate::engine::tree::recover;
use crate::engine::{growing, healing, refreshing};
use crate::format::{Passphrase, Role, Superblock};
use crate::{Error, Result, Volume};

/// Each round mends what it can reach, which may bring more into reach.
pub(crate) const MAX_ROUNDS: usize = 40;
/// A repair that lacks room is tried again on a volume that has grown by each of these many eighths.
const GROWTH_EIGHTHS: [u64; 3] = [2, 8, 24];

/// A repair that has been worked out, and not written.
pub struct Plan {
    hooks: &'static dyn Hooks,
    device: Arc<dyn Device>,
    passphrase: Option<Passphrase>,
    draft: Arc<Draft>,
    outcome: Outcome,
    /// The size that the volume must be grown to first, if it has no room for the repair.
    needed_bytes: Option<u64>,
}

impl Plan {
    /// Works out a repair. It writes nothing to the device.
    pub(crate) fn with_names(
        device: Arc<dyn Device>,
        passphrase: Option<&Passphrase>,
        names: &dyn Names,
        progress: Progress<'_>,
    ) -> Result<Self> {
        let superblock = anchor::unlock(anchors::find_superblock(&*device)?, passphrase)?;
        anchor::require_known_features(&superblock)?;

        let geometry = superblock.geometry;
        let grown_size = |eighths: u64| {
            let wanted_bytes = geometry.volume_bytes + geometry.volume_bytes / 8 * eighths;
            Some(
                wanted_bytes
                    .next_multiple_of(1 << 20)
                    .min(geometry.max_volume_bytes()),
            )
        };
        for needed_bytes in std::iter::once(None).chain(GROWTH_EIGHTHS.map(grown_size)) {
            match best_attempt(&device, &superblock, needed_bytes, names, progress) {
                Ok((draft, outcome)) => {
                    return Ok(Self {
                        hooks: names.hooks(),
                        device,
                        passphrase: passphrase.cloned(),
                        draft,
                        outcome,
                        needed_bytes,
                    });
                }
                Err(Error::NoSpace) => {}
                Err(error) => return Err(error),
            }
        }
        Err(Error::NoSpace)
    }

    /// What the repair gives up, and what it moves.
    pub fn losses(&self) -> &[Loss] {
        &self.outcome.losses
    }

    pub fn counts(&self) -> Counts {
        self.outcome.counts
    }

    /// The size that the volume must be grown to before the plan can be applied, if it is too small.
    pub fn needed_bytes(&self) -> Option<u64> {
        self.needed_bytes
    }

    /// The image as the repair would leave it. It needs no room on the real one.
    pub fn repaired_image(&self) -> Arc<dyn Device> {
        self.draft.clone()
    }

    /// Writes the repair. If the plan needs a larger volume, it fails with `NoSpace` and writes nothing.
    pub fn apply(self, progress: Progress<'_>) -> Result<()> {
        let Self {
            hooks,
            device,
            passphrase,
            draft,
            outcome,
            needed_bytes,
        } = self;
        anchor::check_role(&*device, true)?;
        if needed_bytes.is_some() {
            return Err(Error::NoSpace);
        }
        draft.apply()?;
        drop(draft);

        let options = super::options();
        let store = recover(device, passphrase.as_ref(), options.settings()?)?.resume()?;
        let volume = Volume::over(store, &options, hooks)?;
        for (done, &(item, place)) in outcome.rewrites.iter().enumerate() {
            progress("copies", done as u64, outcome.rewrites.len() as u64);
            volume.transact(|tx| healing::rewrite(tx, item, place))?;
        }
        refreshing::after_repair(&volume, outcome.weakened)?;

        let is_unreadable =
            |loss: &Loss| matches!(loss, Loss::Bytes { .. } | Loss::Metadata { .. });
        let has_marks = volume.read_with(|tx| Ok(!health::current(tx).marks.is_empty()))?;
        if (has_marks || outcome.losses.iter().any(is_unreadable))
            && let Err(error) = super::scrub::record_given_up(&volume)
        {
            log::warn!("cannot record what the repair has given up: {error}");
        }
        hooks.close(volume)
    }
}

/// A draft with its anchors restored, and with the volume grown if a size is given.
fn prepare_draft(
    device: &Arc<dyn Device>,
    superblock: &Superblock,
    size_bytes: Option<u64>,
) -> Result<(Arc<Draft>, Superblock)> {
    let draft = Draft::over(device.clone())?;
    draft
        .extend(superblock.geometry.volume_bytes)
        .map_err(Error::device("extend the image"))?;
    anchor::heal_superblock(&*draft, superblock)?;

    // A standby may still have what the repair gives up, so it must not be overwritten unasked.
    let role = anchor::read_role(&*draft);
    if !role.shipped.is_empty() {
        let role = Role {
            shipped: Vec::new(),
            ..role
        };
        anchor::write_role(&*draft, &role)?;
    }

    let superblock = match size_bytes {
        Some(size_bytes) => growing::grow_unopened(&*draft, superblock, size_bytes)?,
        None => superblock.clone(),
    };
    Ok((draft, superblock))
}

/// Repairs from the newest checkpoint and, if that costs names, from an earlier one. The better result counts.
fn best_attempt(
    device: &Arc<dyn Device>,
    superblock: &Superblock,
    size_bytes: Option<u64>,
    names: &dyn Names,
    progress: Progress<'_>,
) -> Result<(Arc<Draft>, Outcome)> {
    let (draft, grown) = prepare_draft(device, superblock, size_bytes)?;
    let starts = start::choose(&(draft as Arc<dyn Device>), &grown, progress)?;

    let mut best: Option<(Start, Arc<Draft>, Outcome)> = None;
    let mut failure = Error::NoSpace;
    for start in starts {
        let (draft, grown) = prepare_draft(device, superblock, size_bytes)?;
        match attempt::run(draft.clone(), grown, start.clone(), names, progress) {
            Ok(outcome) => {
                let whole = outcome.counts.whole;
                let is_best = best
                    .as_ref()
                    .is_none_or(|(.., best)| whole > best.counts.whole);
                if is_best {
                    best = Some((start, draft, outcome));
                }
            }
            Err(error) => failure = error,
        }
    }
    let (first, draft, outcome) = best.ok_or(failure)?;

    // An earlier checkpoint takes back all changes since, so it is for when the newest leaves little in its place.
    let Counts {
        whole,
        partly_readable,
        moved,
        gone,
    } = outcome.counts;
    if moved + gone <= whole + partly_readable {
        return Ok((draft, outcome));
    }
    let (other_draft, grown) = prepare_draft(device, superblock, size_bytes)?;
    let untouched: Arc<dyn Device> = other_draft.clone();
    let Some(second) = start::choose_earlier(&untouched, &grown, &first, progress)? else {
        return Ok((draft, outcome));
    };

    let other = attempt::run(other_draft.clone(), grown, second, names, progress)?;
    if other.counts.whole > whole + partly_readable {
        Ok((other_draft, other))
    } else {
        Ok((draft, outcome))
    }
}
