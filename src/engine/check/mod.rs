//! Checks, repairs and scrubs the blocks of a volume. [`Names`] does the same for the names.
//!
//! A check recovers the volume in memory, as a read-only mount would, and then makes five passes:
//! the table pages, the trees, the summaries and checksums, the labels, and the names.

mod accounts;
mod draft;
mod findings;
mod losses;
mod remedy;
mod repair;
mod scrub;
mod standby;
mod survey;

use std::sync::Arc;

pub use draft::Draft;
pub use findings::{Counts, Finding, Invariant, Loss, Report, Severity};
pub(crate) use remedy::LastScrub;
pub use remedy::Remedy;
pub use repair::Plan;
pub use repair::anchors::find_superblock;
pub(crate) use repair::anchors::has_a_run;
pub(crate) use repair::{MAX_ROUNDS, Notes};
pub use scrub::ScrubReport;
pub(crate) use scrub::scrub;
pub use standby::StandbyScrub;

use crate::device::Device;
use crate::engine::Trees;
use crate::engine::log::anchor;
use crate::engine::tree::{Store, recover};
use crate::engine::{Hooks, Volume};
use crate::format::{Passphrase, Superblock};
use crate::{Damage, Error, Options, Result};

/// A callback that gets the name of a pass, the work done so far, and the total.
pub type Progress<'a> = &'a dyn Fn(&'static str, u64, u64);

/// The part of a check and of a repair that knows about names and records, which the engine does
/// not.
pub(crate) trait Names {
    /// The hooks with which a repair opens the volume.
    fn hooks(&self) -> &'static dyn Hooks;

    /// Checks the names and the records of the live tree.
    fn check(&self, trees: &Trees, progress: Progress<'_>) -> Result<Vec<Finding>>;

    /// Mends them by ordinary operations, and returns what that gave up or moved.
    fn mend(&self, volume: &Volume, notes: &mut Notes, progress: Progress<'_>)
    -> Result<Vec<Loss>>;

    /// Counts the files that a repair has left, by what has become of them.
    fn count(&self, volume: &Volume, losses: &[Loss], missing_inodes: u64) -> Result<Counts>;
}

const CACHE_BYTES: usize = 256 << 20;
/// A pass meets each node once, so keeping more of them would only cost memory.
const NODE_CACHE_BYTES: usize = 4 << 20;

fn options() -> Options {
    Options {
        cache_bytes: CACHE_BYTES,
        ..Options::default()
    }
}

/// Shrinks the node cache to what the recovery has made dirty, and a little more.
fn limit_node_cache(store: &mut Store) {
    let recovered_bytes = store.blocks().dirty_memory_bytes();
    store
        .blocks_mut()
        .limit_nodes(recovered_bytes + NODE_CACHE_BYTES);
}

fn check_anchors(device: &dyn Device, superblock: &Superblock, findings: &mut Vec<Finding>) {
    for address in superblock.geometry.anchors() {
        // A crash in the middle of a `tune` or of a change of keys leaves two whole copies, which a
        // mount makes equal.
        let copy = anchor::superblock_at(device, address);
        if !copy.is_ok_and(|copy| {
            copy.differs_only_by_tuning(superblock) || copy.differs_only_by_newer_keys(superblock)
        }) {
            findings.push(Finding::SuperblockCopy { address });
        }
        if anchor::checkpoint_at(device, superblock, address).is_none() {
            findings.push(Finding::CheckpointCopy { address });
        }
    }
}

/// Checks what a mount depends on, and gives the store if there is one.
fn open(
    device: Arc<dyn Device>,
    passphrase: Option<&Passphrase>,
    findings: &mut Vec<Finding>,
) -> Result<Option<Store>> {
    anchor::check_role(&*device, false)?;
    let superblock = find_superblock(&*device)?;
    check_anchors(&*device, &superblock, findings);

    match recover(device, passphrase, options().settings()?) {
        Ok(recovered) => {
            match recovered.damage {
                Some(Damage::Commit(sequence)) => {
                    findings.push(Finding::DamagedCommit { sequence })
                }
                Some(damage) => findings.push(Finding::Unopenable {
                    cause: damage.to_string(),
                }),
                None => {}
            }
            return Ok(Some(recovered.store));
        }
        Err(Error::Truncated {
            expected_bytes,
            actual_bytes,
        }) => findings.push(Finding::Truncated {
            expected_bytes,
            actual_bytes,
        }),
        Err(Error::Damaged(damage)) => findings.push(Finding::Unopenable {
            cause: damage.to_string(),
        }),
        // The back superblock is not where a mount looks for it. `check_anchors` has reported the
        // front one.
        Err(Error::NotAVolume) => {}
        Err(error @ Error::Device { .. }) => findings.push(Finding::Unopenable {
            cause: error.to_string(),
        }),
        Err(error) => return Err(error),
    }
    Ok(None)
}

/// Checks only that the volume can be mounted. It never writes.
pub fn check_quickly(device: Arc<dyn Device>, passphrase: Option<&Passphrase>) -> Result<Report> {
    let mut report = Report::default();
    if let Some(store) = open(device, passphrase, &mut report.findings)? {
        report.count(&store);
    }
    Ok(report)
}

/// Checks everything. It never writes.
pub(crate) fn check(
    device: Arc<dyn Device>,
    passphrase: Option<&Passphrase>,
    names: &dyn Names,
    progress: Progress<'_>,
) -> Result<Report> {
    let mut report = Report::default();
    let Some(mut store) = open(device, passphrase, &mut report.findings)? else {
        return Ok(report);
    };
    report.count(&store);
    limit_node_cache(&mut store);

    let watch = survey::Watch::default();
    let mut survey = survey::Survey::of_store(&mut store, &watch, progress);
    let accounts = accounts::audit(&mut store, &mut survey, progress)?;
    let is_whole = survey.lost.is_empty();
    report.findings.append(&mut survey.findings);
    drop(survey);

    // With a node missing, the names would only echo that.
    if is_whole {
        let findings = names.check(Trees::of(&store), progress)?;
        report.findings.extend(findings);
    }
    if !is_whole || !accounts.unreadable.is_empty() {
        report.losses = losses::find_all(&mut store, &accounts.unreadable)?;
    }
    Ok(report)
}

/// Checks the metadata alone, so that a failing disk has its data read only once.
pub(crate) fn is_sound(
    device: Arc<dyn Device>,
    options: &Options,
    names: &dyn Names,
    progress: Progress<'_>,
) -> Result<bool> {
    let mut store = recover(device, options.passphrase.as_ref(), options.settings()?)?.whole()?;
    limit_node_cache(&mut store);

    let watch = survey::Watch::default();
    let findings = survey::Survey::of_store(&mut store, &watch, progress).findings;
    if !findings.is_empty() {
        return Ok(false);
    }
    Ok(names.check(Trees::of(&store), progress)?.is_empty())
}
