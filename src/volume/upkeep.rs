//! Runs the jobs: work on a whole directory tree, which is too much for one commit.
//!
//! One atomic change puts the job in the registry. It then runs in whole steps, in the same
//! transaction and behind its fence, so no operation changes a tree whose job is half done. After a
//! crash the mount finishes it before anything else.
//!
//! No job takes the room that deleting needs. One that finds too little goes to the [`Backlog`], and goes on
//! when files or snapshots have been deleted, or the volume has been grown.

use crate::archive::stored::leaving;
use crate::engine::{Backlog, FileId, Notice, Reader, Tier, Transaction};
use crate::format::{Attributes, Family, InodeNumber, Job, Key, Profile, Record, Target, decode};
use crate::fs::jobs::{doom, doom_named};
use crate::fs::names::{self, Spot};
use crate::fs::tables::{DOOMED, JOB, ORPHAN};
use crate::records::tables::UNRECOVERABLE;
use crate::records::{ids, saves};
use crate::security::{owner, raise_again, reclassify};
use crate::{Error, Result, restore};

/// The first of a live inode's records in `keys`.
fn first(
    tx: &Reader<'_>,
    inode: InodeNumber,
    keys: std::ops::RangeInclusive<Key>,
) -> Result<Option<Record>> {
    let inode = tx.live(inode)?;
    Ok(tx.records(&inode, keys, 1)?.pop())
}

/// The jobs in the registry, each with its directory.
fn registered(tx: &Reader<'_>) -> Result<Vec<(InodeNumber, Job)>> {
    let registry = tx.live(InodeNumber::REGISTRY)?;
    let mut jobs = Vec::new();
    for record in tx.records(&registry, Family::JOB.all(), usize::MAX)? {
        jobs.push((InodeNumber(record.key.major), decode("job", &record.value)?));
    }
    Ok(jobs)
}

/// Finishes what the operation has started, and what has waited for the room that it has made.
pub(crate) fn after_operation(tx: &mut Transaction<'_>) -> Result<()> {
    let has_started_work = std::mem::take(&mut tx.jobs_mut().has_jobs);
    if has_started_work && tx.require_no_waiting_job().is_ok() {
        return finish(tx);
    }
    let Some(backlog) = tx.jobs().backlog else {
        return Ok(());
    };

    // This operation has only removed something. A job that was waiting already is not its failure.
    if has_started_work {
        tx.act_for_the_volume();
        finish_removals(tx);
        tx.jobs_mut().has_jobs = false;
    }
    if tx.is_writable()
        && has_more_room(tx, backlog)
        && let Err(error) = finish(tx)
    {
        log::warn!("{error}");
    }
    Ok(())
}

fn has_more_room(tx: &mut Transaction<'_>, backlog: Backlog) -> bool {
    // Writes wait for a job, so its room must not wait for the cleaner's thread.
    if backlog.job_profile.is_some() && tx.collect_all().is_err() {
        return false;
    }
    let gain_bytes = tx.slack_bytes() - backlog.slack_bytes;
    gain_bytes >= i64::from(tx.geometry().segment_bytes)
        || tx.snapshots().len() < backlog.snapshot_count
}

/// Runs the registry's jobs, and removes the doomed directories, as far as there is room.
fn finish(tx: &mut Transaction<'_>) -> Result<()> {
    tx.require_writable()?;
    tx.act_for_the_volume();
    tx.begin_steps_if_allowed();

    // A job that has waited for room goes on guarding every file until it is done.
    let outcome = run_all(tx);
    tx.jobs_mut().backlog = None;
    match outcome {
        Ok(()) => finish_removals(tx),
        Err(Error::NoSpace) if !tx.is_stopped() => put_off_jobs(tx)?,
        // Nothing else may change while a job is half done.
        Err(error) => return Err(tx.stop(error)),
    }
    tx.jobs_mut().has_jobs = false;

    if tx
        .jobs()
        .backlog
        .is_some_and(|backlog| backlog.job_profile.is_some())
    {
        return Err(Error::refused(
            libc::ENOSPC,
            "there is no room to finish a change of profile, a new version or a restore. Until there is, the volume takes no \
             writes, and only users who are cleared for that profile can read it. Delete a snapshot or files, or run \
             varvefs grow",
        ));
    }
    Ok(())
}

fn run_all(tx: &mut Transaction<'_>) -> Result<()> {
    run_registered(tx)?;
    raise_again::run(tx, run_registered)
}

fn finish_removals(tx: &mut Transaction<'_>) {
    tx.begin_steps_if_allowed();
    tx.keep_short();
    tx.begin_stage("removing", 0);

    match remove_doomed(tx) {
        Ok(()) => {}
        Err(Error::JobRunning) => {
            tx.jobs_mut().is_handed_over = true;
            tx.wake_cleaner();
        }
        Err(Error::NoSpace) => {
            log::info!(
                "a removed directory keeps its space until a snapshot is deleted or there is more room"
            );
            if tx
                .jobs()
                .backlog
                .is_none_or(|backlog| backlog.job_profile.is_none())
            {
                put_off(tx, None);
            }
        }
        // The directories are out of sight already, so they can wait for the next mount.
        Err(error) => log::warn!("cannot finish removing a directory tree: {error}"),
    }
}

fn put_off(tx: &mut Transaction<'_>, job_profile: Option<Profile>) {
    tx.jobs_mut().backlog = Some(Backlog {
        job_profile,
        slack_bytes: tx.slack_bytes(),
        snapshot_count: tx.snapshots().len(),
    });
}

/// Notes the jobs that are half done, if any are, so that the volume can be used without finishing them.
pub(crate) fn put_off_jobs(tx: &mut Transaction<'_>) -> Result<()> {
    let mut highest = raise_again::highest_due(tx)?;
    // If the registry is damaged, the files must still be readable.
    for (_, job) in registered(tx).unwrap_or_default() {
        let profile = match job {
            Job::Empty | Job::BecomeRoot => Profile::default(),
            Job::Reclassify { to, .. } => to,
        };
        highest = Some(highest.unwrap_or_default().join(profile));
    }
    if highest.is_some() {
        put_off(tx, highest);
    }
    Ok(())
}

/// Runs the jobs in the registry, and takes them out of it. Each can be run again from its start.
pub(crate) fn run_registered(tx: &mut Transaction<'_>) -> Result<()> {
    let jobs = registered(tx)?;
    if jobs.is_empty() {
        return Ok(());
    }
    for &(directory, job) in &jobs {
        // The directory may have been removed while its job waited for room.
        if tx.find(FileId::live(directory))?.is_none() {
            continue;
        }
        match job {
            Job::Empty => {
                let entries = tx.live(directory)?.attributes.size_bytes;
                tx.begin_stage("emptying", entries);
                empty(tx, directory, Removal::Job)?;
            }
            Job::Reclassify { from, to } => reclassify::run(tx, directory, from, to)?,
            Job::BecomeRoot => restore::root::run(tx, directory)?,
        }
    }

    // No commit records what the jobs have put in the catalog, so that must be durable before they go.
    tx.checkpoint_in_steps()?;
    for (directory, _) in jobs {
        let tx = tx.reserve(Tier::Rescue, 0)?;
        tx.atomically(|tx| JOB.delete(tx, directory.0))?;
    }
    tx.checkpoint()
}

/// Why a directory is being emptied.
#[derive(Debug, Clone, Copy)]
enum Removal {
    /// For a job, whose room was set aside when it was accepted.
    Job,
    /// It is doomed. What a snapshot holds of it frees nothing, and can wait.
    Doomed,
}

impl Removal {
    fn tier(self, tx: &Reader<'_>, inode: InodeNumber) -> Tier {
        match (self, tx.tier_for_removing(inode)) {
            (Self::Job, Tier::Delete) => Tier::Finish,
            (_, tier) => tier,
        }
    }
}

/// Removes one entry. Returns whether there was any.
fn remove_entry(
    tx: &mut Transaction<'_>,
    directory: InodeNumber,
    removal: Removal,
) -> Result<bool> {
    let Some(entry) = names::list(tx, FileId::live(directory), 0, 1)?.pop() else {
        return Ok(false);
    };
    let spot = Spot::find(tx, FileId::live(directory), &entry.name)?;
    let Target { inode, kind } = spot.target.ok_or(Error::NotFound)?;
    tx.live(inode)?;
    let bytes = leaving::room(tx, &spot)?;
    let tx = tx.reserve(removal.tier(tx, inode), bytes)?;

    let now = tx.now();
    spot.set(tx, None, now)?;
    if kind == crate::FileKind::Directory {
        doom(tx, inode)?
    } else {
        names::drop_link(tx, inode, now)?
    }
    Ok(true)
}

fn empty(tx: &mut Transaction<'_>, directory: InodeNumber, removal: Removal) -> Result<()> {
    tx.fence(directory);
    while tx.atomically(|tx| remove_entry(tx, directory, removal))? {
        tx.pause()?;
    }
    Ok(())
}

/// Frees the orphans that were let go of behind the fence. Returns whether there were any.
fn free_released(tx: &mut Transaction<'_>) -> Result<bool> {
    let mut has_freed = false;
    loop {
        let Some(orphan) = tx.holds().take_unfreed() else {
            return Ok(has_freed);
        };
        tx.atomically(|tx| names::free_orphan(tx, orphan))?;
        has_freed = true;
        tx.pause()?;
    }
}

/// Removes each doomed directory that there is room for. It fails with `NoSpace` if any is left.
fn remove_doomed(tx: &mut Transaction<'_>) -> Result<()> {
    // Removing a directory dooms those in it, which may have lower numbers. So may the operations
    // that run in the pauses. The last round finds nothing to remove, and so has no pause.
    loop {
        let mut has_removed = free_released(tx)?;
        let mut has_left = false;
        let mut from = 0;
        while let Some(record) = first(tx, InodeNumber::REGISTRY, Family::DOOMED.from(from))? {
            match remove_directory(tx, InodeNumber(record.key.major)) {
                Ok(()) => {
                    has_removed = true;
                    tx.pause()?;
                }
                Err(Error::NoSpace) if tx.is_writable() => has_left = true,
                Err(error) => return Err(error),
            }
            from = record.key.major + 1;
        }
        if !has_removed {
            return if has_left {
                Err(Error::NoSpace)
            } else {
                Ok(())
            };
        }
    }
}

fn remove_directory(tx: &mut Transaction<'_>, directory: InodeNumber) -> Result<()> {
    // A restore of the root that waits for room still needs the entries.
    if JOB.get(tx, directory.0)? == Some(Job::BecomeRoot) {
        return Err(Error::NoSpace);
    }

    let tier = Removal::Doomed.tier(tx, directory);
    let writer = tx.reserve(tier, 0)?;
    writer.atomically(|tx| saves::end(tx, directory))?;
    empty(tx, directory, Removal::Doomed)?;

    while let Some(version) = first(tx, directory, Family::VERSION.all())? {
        let copy = decode("version", &version.value)?;
        let tx = tx.reserve(tier, 0)?;
        tx.atomically(|tx| {
            tx.delete(directory, version.key)?;
            doom(tx, copy)
        })?;
        tx.pause()?;
    }

    let tx = tx.reserve(tier, 0)?;
    let now = tx.now();
    tx.atomically(|tx| {
        DOOMED.delete(tx, directory.0)?;
        names::drop_link(tx, directory, now)
    })?;
    tx.notify(Notice::Inode(directory));
    Ok(())
}

/// What a mount does first: the jobs, the unrecoverable CIFs, and the files that were deleted while open.
/// Want of room for any of it does not keep the volume from opening.
pub(crate) fn start_up(tx: &mut Transaction<'_>) -> Result<()> {
    tx.load_promises();
    if let Err(error) = owner::follow_rollback(tx) {
        log::warn!("a rollback has left some files with an earlier owner: {error}");
    }

    let has_jobs = registered(tx).is_ok_and(|jobs| !jobs.is_empty()) || raise_again::is_due(tx)?;
    if has_jobs && let Err(error) = finish(tx) {
        if tx.jobs().backlog.is_none() {
            return Err(error);
        }
        log::warn!("{error}");
    }

    // The files are as safe without the rest.
    if let Err(error) = clear_leftovers(tx) {
        log::warn!("cannot remove the temporary data that the last mount left behind: {error}");
    }
    Ok(())
}

fn clear_leftovers(tx: &mut Transaction<'_>) -> Result<()> {
    crate::snapshots::delete_transient(tx)?;
    for number in UNRECOVERABLE.keys(tx)? {
        let directory = InodeNumber(number);
        let attributes = tx.live(directory)?.attributes;
        if attributes.has(Attributes::UNRECOVERABLE) {
            let tx = tx.reserve(Removal::Job.tier(tx, directory), 0)?;
            tx.atomically(|tx| doom_named(tx, directory))?;
        }
    }
    free_orphans(tx)?;
    ids::tidy(tx)
}

/// Frees the files that have no name, whoever holds them. Nothing holds them past an unmount.
pub(crate) fn free_orphans(tx: &mut Transaction<'_>) -> Result<()> {
    for orphan in ORPHAN.keys(tx)? {
        tx.atomically(|tx| names::free_orphan(tx, InodeNumber(orphan)))?;
    }
    finish_removals(tx);
    tx.jobs_mut().has_jobs = false;
    Ok(())
}

/// Frees the files without a name that were let go of while the volume was read-only.
pub(crate) fn free_unheld_orphans(tx: &mut Transaction<'_>) -> Result<()> {
    for orphan in ORPHAN.keys(tx)?.into_iter().map(InodeNumber) {
        let is_held = tx.holds().is_held(orphan);
        if !is_held {
            tx.atomically(|tx| names::free_orphan(tx, orphan))?;
        }
    }
    Ok(())
}
