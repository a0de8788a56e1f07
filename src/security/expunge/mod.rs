//! Expunge: takes files out of every tree in one atomic step, and has all dead space overwritten.
//!
//! A file's *identity* is its inode number or, for a frozen copy, that of its original. [`aims`] turns what the
//! user named into identities, [`selection`] adds all that goes with them, [`report`] describes that, and
//! [`removal`] carries it out. Nothing changes before the last of these.
//!
//! It is a tree job, and fences what it selects. That is known only after a survey of all trees.
//! If any of it changed before it was fenced, the job starts again.

mod aims;
mod by_path;
pub(crate) mod dumps;
mod namesakes;
mod planner;
mod redact;
mod relation;
mod removal;
mod report;
mod selection;
mod sharers;
mod spans;
mod survey;
mod ticket;
mod walk;

use std::path::PathBuf;

use self::aims::Resolved;
pub use self::aims::{Aim, Anchor};
use self::selection::Selection;
pub(crate) use self::spans::InodeSpan;
use self::survey::Survey;
pub use self::ticket::Ticket;
use crate::engine::Transaction;
use crate::fs::audit::{self, Amount};
use crate::{Error, Result};

/// The fence stays up between attempts, so the second one succeeds as a rule.
const MAX_ATTEMPTS: usize = 8;

/// What an expunge takes and leaves. Paths are from the root of the volume.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Expungement {
    /// Each place where it goes, with all under it.
    pub removed: Vec<PathBuf>,
    /// How many files and directories that is. A copy in a version, a save or the archive counts as one.
    pub files: usize,
    /// The size of their content. Each state of a file counts once, however many snapshots and copies have it.
    pub bytes: u64,
    /// Files that stay, and that have or may have some of the content: clones, views that share a field, files
    /// that were moved out of the CIF, and the namesakes.
    pub unreached: Vec<PathBuf>,
    /// Other files that have or had the same name, such as those that an editor replaced. They stay.
    pub namesakes: Vec<PathBuf>,
    /// The paths that an expunge by path needs to take the namesakes.
    pub namesake_paths: Vec<PathBuf>,
    /// How many directories a snapshot or a version keeps, emptied and renamed, for files that stay.
    pub renamed_directories: usize,
    /// How many other files have been removed and are still open. They stay, whatever they have in them.
    pub open_files: usize,
    /// The paths that the files have or had, apart from those that were named.
    pub(crate) other_paths: Vec<PathBuf>,
    /// What goes, in the form by which backups know it.
    pub(crate) inodes: Vec<InodeSpan>,
    pub(crate) ticket: Ticket,
}

impl Expungement {
    fn amount(&self) -> Amount {
        Amount {
            files: self.files as u64,
            bytes: self.bytes,
        }
    }
}

/// Runs `attempt` on a new survey until it has one that holds. `attempt` returns `None` if it finds
/// the job disturbed.
fn with_survey<R>(
    tx: &mut Transaction<'_>,
    mut attempt: impl FnMut(&mut Transaction<'_>, &Survey) -> Result<Option<R>>,
) -> Result<R> {
    for _ in 0..MAX_ATTEMPTS {
        let outcome = tx.watching(|tx| {
            let survey = Survey::of(tx)?;
            let mut outcome = attempt(tx, &survey);

            // A failure may come from nothing but an outdated survey.
            let is_final = matches!(outcome, Ok(_) | Err(Error::Cancelled)) || tx.is_stopped();
            if !is_final && tx.is_disturbed() {
                outcome = Ok(None);
            }
            tx.pause_for(|| drop(survey))?;
            outcome
        });
        if let Some(value) = outcome? {
            return Ok(value);
        }
    }
    Err(Error::refused(
        libc::EAGAIN,
        "the files keep being moved, linked or cloned, so nothing was expunged; stop what uses them, and run the command again",
    ))
}

fn select_and_describe(
    tx: &mut Transaction<'_>,
    survey: &Survey,
    aims: &[Aim],
) -> Result<(Selection, Expungement)> {
    let resolved = aims::resolve(tx, survey, aims)?;
    select_resolved(tx, survey, resolved)
}

fn select_resolved(
    tx: &mut Transaction<'_>,
    survey: &Survey,
    resolved: Resolved,
) -> Result<(Selection, Expungement)> {
    let selection = Selection::of(tx, survey, &resolved.seeds)?;

    let sharers = sharers::find(tx, survey, &selection)?;
    let mut expungement = report::describe(tx, survey, &selection, &resolved, &sharers)?;
    expungement.ticket = tx.pause_for(|| Ticket::new(resolved.seeds, &selection, &sharers))?;
    Ok((selection, expungement))
}

/// What an expunge would take and leave. It changes nothing.
pub(super) fn plan(tx: &mut Transaction<'_>, aims: &[Aim]) -> Result<Expungement> {
    with_survey(tx, |tx, survey| {
        let (_, expungement) = select_and_describe(tx, survey, aims)?;
        if tx.is_disturbed() {
            return Ok(None);
        }
        Ok(Some(expungement))
    })
}

/// Removes what `aims` stand for now, and returns what that was. A purge must follow.
pub(super) fn remove(tx: &mut Transaction<'_>, aims: &[Aim]) -> Result<Expungement> {
    tx.require_writable()?;
    let (published, expungement) = with_survey(tx, |tx, survey| {
        let (selection, expungement) = select_and_describe(tx, survey, aims)?;
        let published = removal::publish(tx, survey, selection)?;
        Ok(published.map(|published| (published, expungement)))
    })?;

    audit::record(tx.caller, "expunge", expungement.amount());
    published.finish(tx)?;
    Ok(expungement)
}

/// Removes the files that a plan listed, wherever they are now, and no others. A purge must follow.
pub(super) fn remove_planned(tx: &mut Transaction<'_>, ticket: &Ticket) -> Result<()> {
    tx.require_writable()?;
    let (published, amount) = with_survey(tx, |tx, survey| {
        let selection = ticket.select(tx, survey)?;
        let (amount, _) = report::measure(tx, survey, &selection)?;
        let published = removal::publish(tx, survey, selection)?;
        Ok(published.map(|published| (published, amount)))
    })?;

    audit::record(tx.caller, "expunge", amount);
    published.finish(tx)
}
