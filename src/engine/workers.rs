//! The threads of a mounted volume: the writer, the encoder of parity, the cleaner, and the timer that
//! commits.
//!
//! They only do early what an operation would otherwise do for itself, apart from the timer's commits.

use std::time::{Duration, Instant};

use super::{Volume, healing, ordering, purge, refreshing, spreading};
use crate::counts::count;
use crate::engine::cleaner::{Outcome, Policy, Victim};
use crate::engine::log::Candidate;
use crate::engine::tree::Store;
use crate::engine::tree::room::{self, Tier};
use crate::threads::{Background, Running};
use crate::{Error, Result};

const TICK: Duration = Duration::from_millis(250);
/// A change is committed when a tick has passed without another, and after this long in any case.
const MAX_UNCOMMITTED: Duration = Duration::from_secs(2);
/// After this much quiet the log's tail is folded into a checkpoint, and free space goes to the host.
const IDLE: Duration = Duration::from_secs(10);
/// Commits have one copy, and a checkpoint's metadata has two. This bounds what damage after a crash can take.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);
const RETENTION_INTERVAL: Duration = Duration::from_secs(60);
/// The log's last runs get their parity when nothing has been written for this long.
const COVER_DELAY: Duration = Duration::from_secs(2);
/// Fuller segments are worth cleaning only for an operation that has no other way to get room.
const MAX_UTILISATION: f64 = 0.9;

/// The background threads of a volume. Dropping this ends them.
pub struct Workers {
    _threads: Background,
}

impl Workers {
    /// Starts the threads. From then on a change is durable within seconds, without a sync.
    pub fn start(volume: &Volume) -> Result<Self> {
        let loops = [
            ("writer", write as fn(&Volume, &Running)),
            ("parity", encode),
            ("cleaner", clean),
            ("timer", keep_time),
        ];
        let mut threads = Background::new();
        for (name, run) in loops {
            let volume = volume.beside_jobs();
            threads = threads.with(name, move |running| run(&volume, running))?;
        }
        Ok(Self { _threads: threads })
    }
}

fn report(work: &str, result: Result<()>) {
    match result {
        // What stopped the volume has been logged already, and work that gave way is tried again.
        Ok(()) | Err(Error::Stopped | Error::ReadOnly | Error::JobRunning) => {}
        Err(error) => log::warn!("cannot {work}: {error}"),
    }
}

fn write(volume: &Volume, running: &Running) {
    let queue = volume.engine().queue();
    while running.wait(queue.doorbell(), Duration::MAX) {
        // Under a steady stream the queue is never empty, so allocations go between its orders.
        while let Some(ticket) = queue.next_to_write() {
            if let Err(error) = queue.write_through(ticket) {
                report("write the log", Err(error));
                break;
            }
            queue.allocate_ahead();
        }
        while queue.is_written(queue.last()) && queue.allocate_ahead() {}
    }
}

fn encode(volume: &Volume, running: &Running) {
    let queue = volume.engine().queue();
    let needs_parity =
        volume.read_with(|tx| Ok(tx.is_writable() && tx.store().log().parity().is_on()));
    if needs_parity.unwrap_or(false) {
        queue.prepare_parity();
    }

    while running.wait(queue.parity_doorbell(), Duration::MAX) {
        queue.encode_ahead();
    }
}

/// The count of the steps that the volume has taken, by which activity is seen.
fn count_steps(volume: &Volume) -> Result<u64> {
    volume.read_with(|tx| Ok(tx.store().steps()))
}

fn keep_time(volume: &Volume, running: &Running) {
    let mut steps_before = 0;
    let mut synced_steps = 0;
    let mut committed = Instant::now();
    let mut checkpointed = Instant::now();
    let mut next_retention = Instant::now();
    let mut coverer = Coverer::new();

    while running.sleep(TICK) {
        let Ok(steps) = count_steps(volume) else {
            return;
        };
        if steps == synced_steps {
            committed = Instant::now();
        } else if steps == steps_before || committed.elapsed() >= MAX_UNCOMMITTED {
            committed = Instant::now();
            synced_steps = steps;
            report("commit", volume.sync_locally());
        }
        steps_before = steps;
        report("write parity", coverer.run_if_due(volume));

        if checkpointed.elapsed() >= CHECKPOINT_INTERVAL {
            checkpointed = Instant::now();
            report("write a checkpoint", checkpoint_if_changed(volume));
        }

        if Instant::now() >= next_retention {
            // The commits must go on while a tree job runs, so this thread cannot wait for one.
            let outcome = volume.engine().hooks.every_minute(&volume.giving_way());
            if !matches!(outcome, Err(Error::JobRunning)) {
                next_retention = Instant::now() + RETENTION_INTERVAL;
            }
            report("take or expire the automatic snapshots", outcome);
        }
    }
}

/// Gives the segments that are not full yet their parity, when the log is idle or has waited long.
struct Coverer {
    written_bytes: u64,
    last_written: Instant,
    last_covered: Instant,
}

impl Coverer {
    fn new() -> Self {
        Self {
            written_bytes: 0,
            last_written: Instant::now(),
            last_covered: Instant::now(),
        }
    }

    fn run_if_due(&mut self, volume: &Volume) -> Result<()> {
        let (written_bytes, has_uncovered) = volume.read_with(|tx| {
            let log = tx.store().log();
            Ok((log.traffic().written_bytes, log.has_uncovered()))
        })?;
        if written_bytes != self.written_bytes {
            self.written_bytes = written_bytes;
            self.last_written = Instant::now();
        }
        if !has_uncovered {
            self.last_covered = Instant::now();
            return Ok(());
        }

        let is_idle = self.last_written.elapsed() >= COVER_DELAY;
        if is_idle || self.last_covered.elapsed() >= CHECKPOINT_INTERVAL {
            self.last_covered = Instant::now();
            volume.cover()?;
        }
        Ok(())
    }
}

fn checkpoint_if_changed(volume: &Volume) -> Result<()> {
    if volume.transact(|tx| Ok(tx.store().steps_since_checkpoint() == 0))? {
        return Ok(());
    }

    // Most of what the checkpoint must flush is flushed here, while other operations can run.
    let queue = volume.engine().queue();
    queue.flush_through(queue.last())?;
    volume.transact(|tx| {
        tx.reserve(Tier::Rescue, 0)?;
        tx.checkpoint()
    })
}

fn clean(volume: &Volume, running: &Running) {
    let mut steps_before = 0;
    let mut fruitless_at = None;
    let mut active = Instant::now();
    let mut next_purge = Instant::now();
    let mut spreader = Spreader {
        next_try: Instant::now(),
        steps_at_last_try: None,
    };
    // Packing and purging go by what inodes say, so they must not see a tree job half done.
    let apart_from_jobs = volume.giving_way();
    let is_on = || running.is_on();

    loop {
        report("remove a directory tree", take_over_removals(volume));
        report("clean", do_chores(volume, running, &mut fruitless_at));
        report(
            "move blocks away from damage",
            refreshing::refresh_damaged(volume, &is_on).map(drop),
        );
        report("record the damage that was found", volume.record_health());
        report(
            "pack the archive",
            volume.engine().hooks.pack(&apart_from_jobs, &is_on),
        );
        report(
            "move the copies of metadata apart",
            spreader.run_if_due(volume, running),
        );

        let is_purging = volume.transact(|tx| purge::is_pending(tx)).unwrap_or(false);
        if is_purging && Instant::now() >= next_purge {
            let start = Instant::now();
            let left = purge::run(&apart_from_jobs, &is_on);
            // Each round rewrites what is live beside the dead bytes, so it must leave time for
            // other work.
            let rest = match left {
                Ok(0) | Err(Error::JobRunning) => (2 * start.elapsed()).clamp(TICK, IDLE),
                _ => 6 * IDLE,
            };
            next_purge = Instant::now() + rest;
            report("purge", left.map(drop));
        }

        let Ok(steps) = count_steps(volume) else {
            return;
        };
        if steps != steps_before {
            steps_before = steps;
            active = Instant::now();
        } else if active.elapsed() >= IDLE {
            report("return space to the host", settle(volume, false));
        }

        let limit = if is_purging { TICK } else { IDLE / 2 };
        if !running.wait(volume.engine().chores(), limit) {
            return;
        }
    }
}

/// Removes the doomed directories that were too large for the thread that doomed them.
fn take_over_removals(volume: &Volume) -> Result<()> {
    // A tree job that is running removes them at its end.
    let is_due = volume.read_with(|tx| Ok(tx.jobs().is_handed_over && !tx.is_beside_job()))?;
    if !is_due {
        return Ok(());
    }
    volume.waiting_for_jobs().transact(|tx| {
        let jobs = tx.jobs_mut();
        jobs.is_handed_over = false;
        jobs.has_jobs = true;
        Ok(())
    })
}

/// Moves close copies of metadata apart now and then. On a volume that is too full for that, it would never end.
struct Spreader {
    next_try: Instant,
    steps_at_last_try: Option<u64>,
}

impl Spreader {
    fn run_if_due(&mut self, volume: &Volume, running: &Running) -> Result<()> {
        let start = Instant::now();
        if start < self.next_try || !volume.transact(spreading::is_due)? {
            return Ok(());
        }
        let steps = count_steps(volume)?;
        if self.steps_at_last_try == Some(steps) {
            return Ok(());
        }

        self.steps_at_last_try = Some(steps);
        let outcome = spreading::run(volume, &|| running.is_on());
        self.next_try = Instant::now() + (10 * start.elapsed()).max(TICK);
        outcome.map(drop)
    }
}

/// `fruitless_at` is how much had been written when cleaning last gained nothing.
fn do_chores(volume: &Volume, running: &Running, fruitless_at: &mut Option<u64>) -> Result<()> {
    while running.is_on() && collect_step(volume)? {}
    while running.is_on() {
        let planned = volume.transact(|tx| {
            tx.require_writable()?;
            let log = tx.store().log();
            let pause_bytes = 8 * u64::from(log.geometry().segment_bytes);
            let is_paused = fruitless_at
                .is_some_and(|written| log.traffic().written_bytes < written + pause_bytes);
            if is_paused || room::shortfall(tx.store()) == 0 {
                return Ok(None);
            }
            Ok(Some(room::victims_for_headroom(
                tx.store(),
                MAX_UTILISATION,
            )))
        })?;
        let Some(victims) = planned else { break };
        if !round(volume, victims)? {
            *fruitless_at =
                Some(volume.transact(|tx| Ok(tx.store().log().traffic().written_bytes))?);
        }
    }
    Ok(())
}

fn collect_step(volume: &Volume) -> Result<bool> {
    volume.step(|tx| {
        tx.require_writable()?;
        tx.collect_step()
    })
}

/// Empties the victims and frees them. Returns whether more segments were freed than it entered.
pub(super) fn round(volume: &Volume, victims: Vec<Candidate>) -> Result<bool> {
    let queue = volume.engine().queue();
    queue.write_through(queue.last())?;
    let reader = volume.transact(|tx| Ok(tx.store().log().reader().clone()))?;

    let mut spare = None;
    let mut gained = 0;
    for candidate in victims {
        let mut victim = Victim::new(candidate, spare.take());
        let mut progress = Some(Outcome::Unfinished);
        while progress == Some(Outcome::Unfinished) {
            victim.read(&reader);
            progress = counted_step(volume, &mut gained, |store| {
                room::evacuate(store, &mut victim)
            })?;
        }
        if progress.is_none() {
            break;
        }
        spare = Some(victim);
    }

    // Most of what the checkpoint must flush is flushed here, while other operations can run.
    queue.flush_through(queue.last())?;
    counted_step(volume, &mut gained, |store| {
        if store.log().space().emptied() > 0 || store.is_dirty() {
            store.checkpoint()?;
        }
        Ok(())
    })?;

    heal_stuck_segments(volume)?;
    Ok(gained > 0)
}

/// Takes one step of cleaning, and adds to `gained` how many more segments are free after it.
fn counted_step<R>(
    volume: &Volume,
    gained: &mut i64,
    work: impl FnOnce(&mut Store) -> Result<R>,
) -> Result<R> {
    volume.step(|tx| {
        tx.require_writable()?;
        let store = tx.store_mut();
        let free_before = store.log().space().free_count() as i64;
        let value = work(store)?;
        *gained += store.log().space().free_count() as i64 - free_before;
        Ok(value)
    })
}

/// Moves the blocks that the cleaner has left behind for want of a summary.
fn heal_stuck_segments(volume: &Volume) -> Result<()> {
    let stuck = volume.transact(|tx| {
        Ok(tx
            .store_mut()
            .blocks_mut()
            .log_mut()
            .space_mut()
            .take_newly_stuck())
    })?;
    if stuck.is_empty() {
        return Ok(());
    }
    let damaged_blocks = healing::heal_segments(volume, &stuck)?.damaged_blocks;
    if damaged_blocks > 0 {
        log::error!(
            "the cleaner cannot move {}; varvefs scrub names the damaged files",
            count(damaged_blocks, "damaged block")
        );
    }
    Ok(())
}

/// Writes a checkpoint if anything waits for one, and hands the free segments back.
fn settle(volume: &Volume, thorough: bool) -> Result<()> {
    volume.transact(|tx| {
        tx.require_writable()?;
        let is_due = tx.store().is_dirty() || tx.store().log().space().emptied() > 0;
        if is_due {
            room::make(tx.store_mut(), Tier::Rescue, 0)?;
            tx.checkpoint()?;
        }
        Ok(())
    })?;
    while volume.step(|tx| {
        tx.require_writable()?;
        room::give_back(tx.store_mut(), 8, thorough)
    })? {}
    Ok(())
}

pub(super) fn clean_fully(volume: &Volume) -> Result<()> {
    let should_continue = || volume.check_cancelled().is_ok();
    volume.engine().hooks.pack(volume, &should_continue)?;
    let volume = &volume.beside_jobs();
    while collect_step(volume)? {}
    settle(volume, false)?;
    ordering::run(volume)?;
    settle(volume, false)?;

    // Only what was written before now, so that busy writers cannot keep this from ending.
    let start = volume.transact(|tx| Ok(tx.store().log().now()))?;
    let mut fruitless = 0;
    let mut cleaned_segments = 0;
    while fruitless < 3 {
        volume.check_cancelled()?;
        volume.report_progress("packing segments", cleaned_segments, 0);
        let mut victims =
            volume.transact(|tx| Ok(room::victims(tx.store(), Policy::Greedy, MAX_UTILISATION)))?;
        victims.retain(|victim| victim.youngest < start);
        if victims.is_empty() {
            break;
        }
        cleaned_segments += victims.len() as u64;
        fruitless += usize::from(!round(volume, victims)?);
    }

    refreshing::raise_parity(volume)?;
    spreading::run(volume, &|| true)?;
    settle(volume, true)?;
    refreshing::require_all_covered(volume)
}
