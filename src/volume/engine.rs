//! The volume's lock, and the transaction that an operation gets while it holds it.
//!
//! An operation checks, then reserves room, then takes its steps. If it fails or panics after the first
//! step, nothing more is written: the image keeps the last commit, and never half of a change.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use parking_lot::{Mutex, MutexGuard};

use super::holds::Holds;
use super::options::Clock;
use super::{AccessTimes, Options};
use crate::format::{Epoch, Inode, InodeNumber, NameHasher, Timestamp};
use crate::segments::WriteQueue;
use crate::tree::room::{self, Tier};
use crate::tree::{FileId, Store};
use crate::{Error, Result};

/// On whose behalf an operation runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Caller {
    /// Owns the files that it creates.
    pub uid: u32,
    /// Their group, unless the directory gives its own.
    pub gid: u32,
}

impl Caller {
    /// This process.
    pub fn current() -> Self {
        Self { uid: rustix::process::geteuid().as_raw(), gid: rustix::process::getegid().as_raw() }
    }
}

/// Something that whoever caches the volume's files must forget.
#[derive(Debug, Clone)]
pub enum Notice {
    SnapshotDeleted(Epoch),
    /// Is answered once the notices before it have been acted on.
    Barrier(Sender<()>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Writable,
    ReadOnly,
    /// Closed, or left by a panic in a state that cannot even be read.
    Ended,
}

struct State {
    store: Store,
    holds: Holds,
    clock: Clock,
    phase: Phase,
    listener: Option<Sender<Notice>>,
}

pub(super) struct Engine {
    state: Mutex<State>,
    queue: Arc<WriteQueue>,
    hasher: NameHasher,
    access_times: AccessTimes,
    /// Rings when the cleaner has something to do.
    chores: (Sender<()>, Receiver<()>),
}

/// The volume, locked for one operation.
#[doc(hidden)]
pub struct Transaction<'a> {
    pub store: &'a mut Store,
    pub caller: Caller,
    pub hasher: NameHasher,
    pub(super) holds: &'a mut Holds,
    pub(super) access_times: AccessTimes,
    clock: &'a mut Clock,
    listener: &'a mut Option<Sender<Notice>>,
    is_writable: bool,
    /// The count of steps when the last whole change ended.
    settled_steps: u64,
    chores: &'a Sender<()>,
}

impl Transaction<'_> {
    pub fn now(&mut self) -> Timestamp {
        self.clock.now()
    }

    /// Has the notices of all later operations sent to `listener`.
    pub fn listen(&mut self, listener: Sender<Notice>) {
        *self.listener = Some(listener);
    }

    pub fn notify(&self, notice: Notice) {
        self.listener.iter().for_each(|listener| _ = listener.send(notice.clone()));
    }

    pub fn is_writable(&self) -> bool {
        self.is_writable
    }

    pub fn require_writable(&self) -> Result<()> {
        if self.is_writable { Ok(()) } else { Err(Error::ReadOnly) }
    }

    /// The inode of a file that is about to change.
    pub fn mutable(&mut self, file: FileId) -> Result<(InodeNumber, Inode)> {
        self.require_writable()?;
        if file.snapshot.is_some() {
            return Err(Error::ReadOnly);
        }
        Ok((file.inode, self.store.inode(file)?))
    }

    /// Comes after the checks and before the first step.
    pub fn reserve(&mut self, tier: Tier, bytes: u64) -> Result<()> {
        self.require_writable()?;
        room::make(self.store, tier, bytes)
    }

    /// Ends a whole change, and does what has become due. A failure here belongs to the next operation,
    /// or to an fsync.
    pub fn settle(&mut self) {
        if std::mem::replace(&mut self.settled_steps, self.store.steps()) == self.store.steps() {
            return;
        }
        if let Err(error) = room::relieve(self.store) {
            log::warn!("cannot tidy up after an operation: {error}");
        }
        if self.store.has_garbage() || room::shortfall(self.store) > 0 {
            let _ = self.chores.try_send(());
        }
    }

    /// The tier for taking content or a name from an inode.
    pub fn tier_for_removing(&self, inode: InodeNumber) -> Tier {
        let newest = self.store.catalog().snapshots().last_key_value();
        if newest.is_some_and(|(_, snapshot)| inode < snapshot.next_inode) {
            Tier::Delete
        } else {
            Tier::Rescue
        }
    }
}

impl Engine {
    pub fn new(store: Store, options: &Options) -> Self {
        let phase = if options.read_only { Phase::ReadOnly } else { Phase::Writable };
        Self {
            queue: store.log().queue().clone(),
            hasher: NameHasher::new(&store.blocks().superblock().salt),
            access_times: options.access_times,
            state: Mutex::new(State {
                store,
                holds: Holds::default(),
                clock: Clock::new(options.seed),
                phase,
                listener: None,
            }),
            chores: crossbeam_channel::bounded(1),
        }
    }

    pub fn queue(&self) -> &WriteQueue {
        &self.queue
    }

    pub fn chores(&self) -> &Receiver<()> {
        &self.chores.1
    }

    /// Runs one operation. With `yielding`, a waiting thread gets the lock next, as befits a background loop.
    pub fn run<R>(
        &self,
        caller: Caller,
        yielding: bool,
        operation: impl FnOnce(&mut Transaction<'_>) -> Result<R>,
    ) -> Result<R> {
        let mut state = self.state.lock();
        if state.phase == Phase::Ended {
            return Err(Error::Stopped);
        }
        let result = catch_unwind(AssertUnwindSafe(|| self.run_locked(&mut state, caller, operation)))
            .unwrap_or_else(|_| {
                log::error!(
                    "stopped by an internal error; all that was committed is safe; unmount and mount again"
                );
                self.queue.stop();
                state.phase = Phase::Ended;
                Err(Error::Stopped)
            });
        if yielding {
            MutexGuard::unlock_fair(state);
        }
        result
    }

    fn run_locked<R>(
        &self,
        state: &mut State,
        caller: Caller,
        operation: impl FnOnce(&mut Transaction<'_>) -> Result<R>,
    ) -> Result<R> {
        let State { store, holds, clock, phase, listener } = state;
        let is_writable = *phase == Phase::Writable && !self.queue.is_stopped();
        let (hasher, access_times, chores, settled_steps) =
            (self.hasher, self.access_times, &self.chores.0, store.steps());
        let mut tx = Transaction {
            store,
            caller,
            hasher,
            holds,
            access_times,
            clock,
            listener,
            is_writable,
            settled_steps,
            chores,
        };
        match operation(&mut tx) {
            Err(error) if tx.store.steps() != tx.settled_steps => tx.store.or_stop(|_| Err(error)),
            result => result.inspect(|_| tx.settle()),
        }
    }

    /// Writes the last checkpoint. Every later operation fails.
    pub fn close(&self) -> Result<()> {
        let mut state = self.state.lock();
        match std::mem::replace(&mut state.phase, Phase::Ended) {
            Phase::ReadOnly => Ok(()),
            _ if self.queue.is_stopped() => Err(Error::Stopped),
            Phase::Ended => Ok(()),
            Phase::Writable => {
                state.store.close()?;
                if let Err(error) = room::give_back(&mut state.store, usize::MAX, false) {
                    log::warn!("{error}");
                }
                Ok(())
            }
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        // Whoever wants to know the outcome calls `close`.
        let _ = self.close();
    }
}
