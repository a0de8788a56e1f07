//! The volume's lock, and what happens around each operation that holds it.
//!
//! An operation checks, then reserves room, then takes its steps. If it fails or panics in the
//! middle of a change, nothing more is written: the image keeps the last commit, and never half of
//! a change.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use parking_lot::{Mutex, RwLock};

use super::caller::Actor;
use super::holds::Holds;
use super::jobs::{Fence, Gate, Job, Registry, WithJobs};
use super::options::Clock;
use super::reader::Guard;
use super::{
    AccessTimes, Extensions, Hooks, JobState, Notice, Options, Reader, Transaction, Trees,
};
use crate::engine::log::WriteQueue;
use crate::engine::tree::{Store, room};
use crate::format::NameHasher;
use crate::{Error, Result};

/// How often an operation that waits for a tree job looks whether it has been cancelled itself.
const CANCEL_CHECK_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Writable,
    ReadOnly(Resumption),
    Closed,
}

/// What it takes to make a read-only volume writable.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Resumption {
    /// It was opened read-only, so all that a mount does first is still to do.
    First { was_clean: bool },
    /// It has been writable, and was then marked clean.
    AfterPause,
    /// It was cramped, and will be so again.
    Cramped,
}

/// What the volume's lock guards.
pub(super) struct State {
    pub store: Store,
    /// Readers take and end holds, so these have a lock of their own.
    pub holds: Mutex<Holds>,
    pub jobs: JobState,
    /// Set while a tree job is running.
    pub fence: Option<Fence>,
    /// The volume had no room even for the checkpoint that a mount starts with. Until it is grown
    /// it only reads.
    pub is_cramped: bool,
    pub listener: Option<Sender<Notice>>,
    pub phase: Phase,
    pub access_times: AccessTimes,
    pub directory_access_times: bool,
}

impl State {
    pub fn takes_changes(&self) -> bool {
        self.phase == Phase::Writable && !self.is_cramped
    }

    /// Marks the volume clean, and hands its free segments back to the host.
    pub fn write_last_checkpoint(&mut self) -> Result<()> {
        self.store.close()?;
        if let Err(error) = room::give_back(&mut self.store, usize::MAX, false) {
            log::warn!("{error}");
        }
        Ok(())
    }
}

pub(super) struct Engine {
    state: RwLock<State>,
    /// A panic has left a state that cannot even be read.
    has_panicked: AtomicBool,
    queue: Arc<WriteQueue>,
    /// Rings when the cleaner has something to do.
    chores: Receiver<()>,
    bell: Sender<()>,
    /// Closed while a tree job is running.
    pub gate: Gate,
    pub registry: Registry,
    pub hooks: &'static dyn Hooks,
    pub extensions: Extensions,
    pub hasher: NameHasher,
    pub clock: Clock,
}

impl Engine {
    pub fn new(store: Store, options: &Options, hooks: &'static dyn Hooks) -> Result<Self> {
        let phase = if options.read_only {
            Phase::ReadOnly(Resumption::First { was_clean: false })
        } else {
            Phase::Writable
        };
        let (bell, chores) = crossbeam_channel::bounded(1);
        Ok(Self {
            extensions: hooks.load(Trees::of(&store), options)?,
            queue: store.log().queue().clone(),
            hasher: NameHasher::new(&store.blocks().superblock().salt),
            state: RwLock::new(State {
                store,
                holds: Mutex::default(),
                jobs: JobState::default(),
                fence: None,
                is_cramped: false,
                listener: None,
                phase,
                access_times: options.access_times,
                directory_access_times: options.directory_access_times,
            }),
            has_panicked: AtomicBool::new(false),
            chores,
            bell,
            gate: Gate::default(),
            registry: Registry::default(),
            hooks,
            clock: Clock::new(options.seed),
        })
    }

    pub fn queue(&self) -> &WriteQueue {
        &self.queue
    }

    pub fn chores(&self) -> &Receiver<()> {
        &self.chores
    }

    pub fn ring_for_chores(&self) {
        let _ = self.bell.try_send(());
    }

    /// Fails if the volume is closed, or a panic has ended it.
    pub fn require_open(&self, state: &State) -> Result<()> {
        if state.phase == Phase::Closed || self.has_panicked.load(SeqCst) {
            return Err(Error::Stopped);
        }
        Ok(())
    }

    /// Runs `work`, and ends the volume if it panics. The caller holds the lock throughout, so no
    /// other operation starts on what the panic has left.
    fn contain_panic<R>(&self, work: impl FnOnce() -> Result<R>) -> Result<R> {
        catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| {
            log::error!(
                "the volume has stopped because of an internal error, which is a bug in varvefs; all that was \
                 synced is safe; unmount it, and mount it again"
            );
            self.queue.stop();
            self.has_panicked.store(true, SeqCst);
            Err(Error::Stopped)
        })
    }

    /// Runs one operation under the shared lock.
    pub fn read<R>(
        &self,
        actor: Actor,
        job: Option<&Job>,
        operation: impl FnOnce(&Reader<'_>) -> Result<R>,
    ) -> Result<R> {
        let reader = Reader::new(self, Guard::Shared(self.state.read()), actor, job);
        self.require_open(reader.state())?;
        self.contain_panic(|| {
            let result = operation(&reader);
            reader.store().blocks().evict_purge_class();
            result
        })
    }

    /// Takes the exclusive lock, once the actor may have it.
    pub fn begin<'a>(&'a self, actor: Actor, job: Option<&'a Job>) -> Result<Transaction<'a>> {
        loop {
            let reader = Reader::new(self, Guard::Exclusive(self.state.write()), actor, job);
            self.require_open(reader.state())?;
            if !reader.is_beside_job() || actor.with_jobs == WithJobs::RunBeside {
                return Ok(Transaction::new(reader, actor.with_jobs));
            }

            drop(reader);
            if actor.with_jobs == WithJobs::GiveWay {
                return Err(Error::JobRunning);
            }
            self.wait_for_tree_job();
        }
    }

    /// Returns when no tree job is running.
    pub fn wait_for_tree_job(&self) {
        while !self.gate.wait(Duration::from_secs(60)) {}
    }

    /// Like [`Self::wait_for_tree_job`], but it fails as soon as `job` is cancelled.
    pub fn wait_for_turn(&self, job: &Job) -> Result<()> {
        while !self.gate.wait(CANCEL_CHECK_INTERVAL) {
            job.report_progress("waiting for another job", 0, 0);
            job.check_cancelled()?;
        }
        Ok(())
    }

    /// Runs one operation in a transaction, with all that follows it.
    pub fn run<R>(
        &self,
        tx: &mut Transaction<'_>,
        operation: impl FnOnce(&mut Transaction<'_>) -> Result<R>,
    ) -> Result<R> {
        let result = self.contain_panic(|| {
            let result = tx.atomically(operation);
            // What an operation beside a tree job leaves to be done is done at that job's end.
            let mut finished = Ok(());
            if !tx.is_beside_job() {
                finished = self.hooks.after_operation(tx);
            }
            tx.store().blocks().evict_purge_class();
            let value = result?;
            finished?;
            Ok(value)
        });
        tx.end_steps();
        result
    }

    /// Writes the last checkpoint. Every later operation fails.
    pub fn close(&self) -> Result<()> {
        let mut state = self.state.write();
        match std::mem::replace(&mut state.phase, Phase::Closed) {
            Phase::ReadOnly(_) if !self.has_panicked.load(SeqCst) => Ok(()),
            _ if self.queue.is_stopped() => Err(Error::Stopped),
            Phase::ReadOnly(_) | Phase::Closed => Ok(()),
            Phase::Writable if state.is_cramped => Ok(()),
            Phase::Writable => state.write_last_checkpoint(),
        }
    }
}
