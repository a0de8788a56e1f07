//! Takes and deletes the automatic snapshots, as [`retention`] decides, and keeps what it needs in the catalog.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::losses::{self, Deletion};
use super::retention::{self, Gap, History, Taken};
use super::tables::{CLOCK_GAP, RETENTION};
use crate::Result;
use crate::engine::{Reader, Tier, Transaction, Volume};
use crate::format::{Epoch, Family, Retention, Timestamp, decode};
use crate::fs::audit;

impl Family {
    /// In the catalog: the start and the end of a [`Gap`], by the epoch of the automatic snapshot that ended it.
    pub const CLOCK_GAP: Self = Self(91);
}

/// Whether automatic snapshots are put off, as they are while a reload is under way.
#[derive(Default)]
pub(crate) struct Postponement(AtomicBool);

impl Postponement {
    pub fn is_on(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub fn set(&self, is_on: bool) {
        self.0.store(is_on, Relaxed);
    }
}

fn is_due(tx: &Reader<'_>, history: &History, rule: Retention, now: Timestamp) -> bool {
    history.is_due(rule, now) && !tx.extension::<Postponement>().is_on()
}

pub(super) fn rule(tx: &Reader<'_>) -> Result<Retention> {
    Ok(RETENTION.get(tx, 0)?.unwrap_or_default())
}

fn history(tx: &Reader<'_>) -> Result<History> {
    let mut history = History::default();

    for (&epoch, snapshot) in tx.snapshots() {
        if snapshot.automatic {
            history.taken.push(Taken {
                epoch,
                time: snapshot.created,
            });
        }
    }

    for record in tx.catalog_records(Family::CLOCK_GAP.all(), usize::MAX)? {
        // No snapshot depends on such a record, so one that does not decode is passed by.
        if let Ok((from, to)) = decode("gap", &record.value) {
            history.gaps.push(Gap {
                ended_by: Epoch(record.key.major as u32),
                from,
                to,
            });
        }
    }
    Ok(history)
}

/// A clock that has been set back can show the time of an earlier snapshot again, so a name may need a number.
fn vacant_name(tx: &Reader<'_>, now: Timestamp) -> String {
    let time = jiff::Timestamp::from_second(now.seconds).unwrap_or_default();
    let stem = format!("auto-{}", time.strftime("%Y-%m-%dT%H%M%SZ"));

    let mut name = stem.clone();
    let mut number = 1;
    while tx.epoch_of(&name).is_some() {
        number += 1;
        name = format!("{stem}-{number}");
    }
    name
}

fn take_if_due(tx: &mut Transaction<'_>, now: Timestamp) -> Result<()> {
    let rule = rule(tx)?;
    let history = history(tx)?;
    if !tx.is_writable() || !is_due(tx, &history, rule, now) {
        return Ok(());
    }

    let name = vacant_name(tx, now);
    let tx = super::prepare(tx, &name)?;

    // The snapshot's checkpoint makes these changes durable with it.
    let epoch = tx.current_epoch();
    tx.or_stop(|tx| {
        for gap in history.outdated_gaps() {
            CLOCK_GAP.delete(tx, u64::from(gap.ended_by.0))?;
        }
        if let Some(from) = history.gap_before(rule, now) {
            CLOCK_GAP.put(tx, u64::from(epoch.0), &(from, now))?;
        }
        Ok(())
    })?;
    tx.snapshot(name, now, true)?;
    Ok(())
}

/// The automatic snapshots that `rule` does not keep.
fn expired(tx: &Reader<'_>, rule: Retention) -> Result<BTreeSet<Epoch>> {
    Ok(history(tx)?.expired(rule))
}

/// Takes the snapshot that is due at `now`, and deletes those that have expired.
pub(super) fn apply(volume: &Volume, now: Timestamp) -> Result<()> {
    // On a full volume the deletions are what makes room, so they follow a failure too.
    let taken = volume.transact(|tx| take_if_due(tx, now));

    let doomed = volume.transact(|tx| {
        let rule = rule(tx)?;
        if tx.is_writable() {
            expired(tx, rule)
        } else {
            Ok(BTreeSet::new())
        }
    })?;
    delete_all(volume, &doomed)?;
    taken
}

fn delete_all(volume: &Volume, doomed: &BTreeSet<Epoch>) -> Result<()> {
    for &epoch in doomed {
        volume.step(|tx| {
            let Some(snapshot) = tx.snapshots().get(&epoch) else {
                return Ok(());
            };
            let name = snapshot.name.clone();
            super::delete(tx, epoch)?;
            log::info!("the automatic snapshot {name} has expired");
            Ok(())
        })?;
    }
    Ok(())
}

/// Checks that the caller may set the rule `new`.
///
/// A rule that keeps fewer shortens the life of every automatic snapshot, so it takes a clearance for all that
/// only they hold.
pub(super) fn check_change(volume: &Volume, new: Retention) -> Result<()> {
    let (old, history) = volume.transact(|tx| Ok((rule(tx)?, history(tx)?)))?;
    if retention::keeps_fewer(old, new) {
        let all = history.taken.iter().map(|taken| taken.epoch).collect();
        losses::measure_deletion(volume, &all)?;
    }
    Ok(())
}

/// The snapshots that a change to the rule `new` deletes at `now`. The snapshot that is due then counts, since it
/// is taken first.
fn expired_by_change(tx: &Reader<'_>, new: Retention, now: Timestamp) -> Result<BTreeSet<Epoch>> {
    if new == rule(tx)? {
        return Ok(BTreeSet::new());
    }

    let mut history = history(tx)?;
    let epoch = tx.current_epoch();
    if is_due(tx, &history, new, now) {
        if let Some(from) = history.gap_before(new, now) {
            history.gaps.push(Gap {
                ended_by: epoch,
                from,
                to: now,
            });
        }
        history.taken.push(Taken { epoch, time: now });
    }

    let mut expired = history.expired(new);
    expired.remove(&epoch);
    Ok(expired)
}

/// The snapshots that [`change`] would delete, and what would go with them.
pub(super) fn plan_change(
    volume: &Volume,
    new: Retention,
    now: Timestamp,
) -> Result<(BTreeSet<Epoch>, Deletion)> {
    check_change(volume, new)?;
    let doomed = volume.transact(|tx| expired_by_change(tx, new, now))?;
    let (_, deletion) = losses::measure_deletion(volume, &doomed)?;
    Ok((doomed, deletion))
}

/// Sets a rule and applies it at `now`. With the fingerprint of a plan, it fails unless the same would be lost.
pub(super) fn change(
    volume: &Volume,
    new: Retention,
    now: Timestamp,
    listed: Option<u64>,
) -> Result<()> {
    let (mut doomed, mut deletion) = plan_change(volume, new, now)?;
    deletion.require_listed(listed)?;
    volume.transact(|tx| set_rule(tx, new))?;

    // On a full volume the deletions are what makes room, so they follow a failure too.
    let taken = volume.transact(|tx| take_if_due(tx, now));
    if taken.is_err() {
        doomed = &doomed & &volume.transact(|tx| expired(tx, new))?;
        (_, deletion) = losses::measure_deletion(volume, &doomed)?;
    }

    delete_all(volume, &doomed)?;
    if !doomed.is_empty() {
        let caller = volume.transact(|tx| Ok(tx.caller))?;
        audit::record(caller, "snapshot auto", deletion.amount);
    }
    taken
}

pub(super) fn set_rule(tx: &mut Transaction<'_>, rule: Retention) -> Result<()> {
    let tx = tx.reserve(Tier::Rescue, 0)?;
    RETENTION.put_durably(tx, 0, &rule)
}
