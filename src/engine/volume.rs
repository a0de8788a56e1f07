//! The handle of an open volume: opening it, running operations on it, and making them durable.

use std::any::Any;
use std::io::ErrorKind;
use std::sync::Arc;

use super::caller::Actor;
use super::jobs::{Job, Pace, WithJobs};
use super::lock::{Engine, Phase, Resumption};
use super::{Caller, Hooks, Options, Reader, Transaction, growing, spreading, workers};
use crate::counts::count;
use crate::device::{Device, Standby};
use crate::engine::log::{Ticket, anchor};
use crate::engine::tree::{Store, recover, room};
use crate::{Error, Result};

/// An open volume. Clones share it, and it may be used from several threads.
///
/// Each operation is atomic. It is durable after the next [`sync`](Self::sync), or once the volume
/// is closed; dropping the last clone closes it too, but cannot report an error. Permissions and
/// profiles are kept but not enforced here, since whoever can open the image can read all of it.
#[derive(Clone)]
pub struct Volume {
    engine: Arc<Engine>,
    actor: Actor,
    /// The job whose work runs on this handle.
    job: Option<Arc<Job>>,
    /// `None` only in the clone that does the closing.
    _closer: Option<Arc<Closer>>,
}

/// Closes a volume when its last clone is dropped.
struct Closer(Volume);

impl Drop for Closer {
    fn drop(&mut self) {
        // Whoever wants to know the outcome calls `close`.
        let _ = self.0.engine.hooks.close(self.0.clone());
    }
}

impl Volume {
    /// Opens a volume with the features that `hooks` leads to, and recovers it if need be.
    pub(crate) fn open_with(
        device: Arc<dyn Device>,
        options: &Options,
        hooks: &'static dyn Hooks,
    ) -> Result<Self> {
        anchor::check_role(&*device, !options.read_only)?;
        let is_behind =
            !options.read_only && device.standby().is_none() && anchor::may_be_behind(&*device);
        let recovered = recover(
            device.clone(),
            options.passphrase.as_ref(),
            options.settings()?,
        )?;
        if options.read_only {
            let was_clean = recovered.was_clean;
            let volume = Self::over(recovered.whole()?, options, hooks)?;
            volume.transact(|tx| {
                tx.state_mut().phase = Phase::ReadOnly(Resumption::First { was_clean });
                hooks.start_read_only(tx)
            })?;
            return Ok(volume);
        }

        if !recovered.was_clean {
            log::info!(
                "the volume was not unmounted; it has been recovered by replaying {}",
                count(recovered.commits, "commit")
            );
        }
        if is_behind {
            log::warn!(
                "recovering from a crash without the standby, which discards any save at level 1 that only \
                 the standby has"
            );
        }
        let store = match recovered.resume() {
            Err(Error::NoSpace) => return Self::open_cramped(device, options, hooks),
            // A sparse copy of an image lacks the pages that were set aside for checkpoints.
            Err(Error::Device { source, .. })
                if matches!(
                    source.kind(),
                    ErrorKind::StorageFull | ErrorKind::QuotaExceeded
                ) =>
            {
                return Self::open_cramped(device, options, hooks);
            }
            resumed => resumed?,
        };
        let volume = Self::over(store, options, hooks)?;
        volume.transact(|tx| hooks.start_up(tx))?;
        if let Err(error) = volume.refresh_damaged(&|| true) {
            log::warn!("cannot write parity for all the data that was recovered: {error}");
        }
        Ok(volume)
    }

    /// Opens a volume that has no room for a checkpoint, so that it can be read and grown.
    fn open_cramped(
        device: Arc<dyn Device>,
        options: &Options,
        hooks: &'static dyn Hooks,
    ) -> Result<Self> {
        log::warn!(
            "the volume, or the disk under its image, is too full for any change. It can be read. To write to it \
             again, run varvefs grow, or free space on that disk and mount it again"
        );
        let recovered = recover(device, options.passphrase.as_ref(), options.settings()?)?;
        let volume = Self::over(recovered.whole()?, options, hooks)?;
        volume.transact(|tx| {
            tx.state_mut().is_cramped = true;
            hooks.start_read_only(tx)
        })?;
        Ok(volume)
    }

    pub(super) fn over(store: Store, options: &Options, hooks: &'static dyn Hooks) -> Result<Self> {
        let volume = Self {
            engine: Arc::new(Engine::new(store, options, hooks)?),
            actor: Actor {
                caller: Caller::of_simulation(options.seed),
                is_kernel: false,
                with_jobs: WithJobs::Wait,
                keeps_access_times: false,
            },
            job: None,
            _closer: None,
        };
        Ok(Self {
            _closer: Some(Arc::new(Closer(volume.clone()))),
            ..volume
        })
    }

    /// The same volume, with operations done on behalf of `caller`.
    pub fn acting_as(&self, caller: Caller) -> Self {
        Self {
            actor: Actor {
                caller,
                ..self.actor
            },
            ..self.clone()
        }
    }

    /// The same volume, for the kernel's requests: each file that a lookup or a creation gives is
    /// held once.
    #[doc(hidden)]
    pub fn for_kernel(&self) -> Self {
        Self {
            actor: Actor {
                is_kernel: true,
                ..self.actor
            },
            ..self.clone()
        }
    }

    #[doc(hidden)]
    pub fn apart_from_kernel(&self) -> Self {
        Self {
            actor: Actor {
                is_kernel: false,
                ..self.actor
            },
            ..self.clone()
        }
    }

    /// The same volume, with reads that set no access time, as under `O_NOATIME`.
    pub(crate) fn keeping_access_times(&self) -> Self {
        Self {
            actor: Actor {
                keeps_access_times: true,
                ..self.actor
            },
            ..self.clone()
        }
    }

    /// The same volume, for a thread that must never wait for a tree job. An operation that would
    /// fails with [`Error::JobRunning`].
    #[doc(hidden)]
    pub fn giving_way(&self) -> Self {
        self.with_jobs(WithJobs::GiveWay)
    }

    /// The same volume, for work on blocks and segments. That changes no inode, and so runs between
    /// the steps of a tree job.
    pub(crate) fn beside_jobs(&self) -> Self {
        self.with_jobs(WithJobs::RunBeside)
    }

    /// The same volume, for a thread that may wait for a tree job.
    pub(crate) fn waiting_for_jobs(&self) -> Self {
        self.with_jobs(WithJobs::Wait)
    }

    fn with_jobs(&self, with_jobs: WithJobs) -> Self {
        Self {
            actor: Actor {
                with_jobs,
                ..self.actor
            },
            ..self.clone()
        }
    }

    pub(super) fn for_job(&self, job: Arc<Job>) -> Self {
        Self {
            job: Some(job),
            ..self.clone()
        }
    }

    pub(super) fn job(&self) -> Option<&Job> {
        self.job.as_deref()
    }

    pub(super) fn caller(&self) -> Caller {
        self.actor.caller
    }

    pub(super) fn engine(&self) -> &Engine {
        &self.engine
    }

    /// The state of type `T` that a feature keeps beside the store.
    pub(crate) fn extension<T: Any>(&self) -> &T {
        self.engine.extensions.get()
    }

    /// Runs an operation that only reads, beside any others. It must not use the volume again.
    #[doc(hidden)]
    pub fn read_with<R>(&self, operation: impl FnOnce(&Reader<'_>) -> Result<R>) -> Result<R> {
        self.engine.read(self.actor, self.job(), operation)
    }

    /// Runs an operation that has the volume to itself, once no tree job is running. It must not
    /// use the volume again.
    #[doc(hidden)]
    pub fn transact<R>(
        &self,
        operation: impl FnOnce(&mut Transaction<'_>) -> Result<R>,
    ) -> Result<R> {
        self.transact_as(self.actor, operation)
    }

    fn transact_as<R>(
        &self,
        actor: Actor,
        operation: impl FnOnce(&mut Transaction<'_>) -> Result<R>,
    ) -> Result<R> {
        let mut tx = self.engine.begin(actor, self.job())?;
        self.engine.run(&mut tx, operation)
    }

    /// Like [`Self::transact`], but the operation may run between the steps of a tree job.
    ///
    /// Before its first step it must [`claim`](Transaction::claim) each inode that it will change.
    /// If one is fenced, or if the operation comes to many pauses, it is run again as a tree job of
    /// its own. On a handle that gives way it fails with [`Error::JobRunning`] instead.
    #[doc(hidden)]
    pub fn transact_beside_job<R>(
        &self,
        mut operation: impl FnMut(&mut Transaction<'_>) -> Result<R>,
    ) -> Result<R> {
        let beside = Actor {
            with_jobs: WithJobs::RunBeside,
            ..self.actor
        };
        let attempt = self.transact_as(beside, |tx| {
            tx.pace = Pace::new(self.actor.with_jobs);
            tx.keep_short();
            operation(tx)
        });
        match attempt {
            Err(Error::JobRunning) if self.actor.with_jobs == WithJobs::Wait => {
                self.transact_in_steps(operation)
            }
            result => result,
        }
    }

    /// Runs a tree job: one transaction that lets others run wherever it calls
    /// [`Transaction::pause`].
    #[doc(hidden)]
    pub fn transact_in_steps<R>(
        &self,
        operation: impl FnOnce(&mut Transaction<'_>) -> Result<R>,
    ) -> Result<R> {
        assert_ne!(self.actor.with_jobs, WithJobs::RunBeside);
        self.wait_for_turn()?;
        self.transact(|tx| {
            tx.begin_steps();
            operation(tx)
        })
    }

    /// One step of long work, after which any waiting operation goes first. It fails if this
    /// handle's job is cancelled, so clearing up after a job uses [`Self::transact`].
    pub(crate) fn step<R>(
        &self,
        operation: impl FnOnce(&mut Transaction<'_>) -> Result<R>,
    ) -> Result<R> {
        self.wait_for_turn()?;
        let mut tx = self.engine.begin(self.actor, self.job())?;
        let result = self.engine.run(&mut tx, operation);
        tx.unlock_fairly();
        result
    }

    /// Fails if this handle's job is cancelled, now or while it waits for a tree job.
    fn wait_for_turn(&self) -> Result<()> {
        self.check_cancelled()?;
        match self.job() {
            Some(job) if self.actor.with_jobs == WithJobs::Wait => self.engine.wait_for_turn(job),
            _ => Ok(()),
        }
    }

    /// Moves apart the two copies of metadata that lie close, for as long as `should_continue` says.
    pub(crate) fn spread_copies(&self, should_continue: &dyn Fn() -> bool) -> Result<usize> {
        spreading::run(self, should_continue)
    }

    /// Like [`Self::sync`], but it does not fail for want of a standby.
    pub(crate) fn sync_locally(&self) -> Result<()> {
        let ticket = self.commit()?;
        self.engine.queue().flush_through(ticket)
    }

    /// The first half of [`Self::sync`], which does no I/O as a rule.
    #[doc(hidden)]
    pub fn commit(&self) -> Result<Ticket> {
        self.transact_beside_job(|tx| {
            if self.engine.queue().is_stopped() {
                return Err(Error::Stopped);
            }
            if !tx.is_writable() {
                return Ok(Ticket::default());
            }

            let ticket = room::commit(tx.store_mut())?;
            // A journal that tells of purge-class files is dead as soon as it is written.
            if !tx.store().log().space().to_purge().is_empty() {
                tx.wake_cleaner();
            }
            Ok(ticket)
        })
    }

    /// The second half, which needs no lock.
    #[doc(hidden)]
    pub fn flush(&self, ticket: Ticket) -> Result<()> {
        self.engine.queue().flush_through(ticket)?;
        match self.standby() {
            Some(standby) if standby.is_required() && !standby.await_caught_up() => {
                Err(Error::refused(
                    libc::EIO,
                    "the data is durable here, but the standby is required and is not caught up; bring the \
                     standby back, and see varvefs status",
                ))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn standby(&self) -> Option<&dyn Standby> {
        self.engine.queue().device().standby()
    }

    /// Makes every operation so far durable on the standby or, if that is lost just now, here.
    pub(crate) fn sync_on_standby(&self) -> Result<()> {
        let ticket = self.commit()?;
        self.engine.queue().write_through(ticket)?;
        if self.standby().is_some_and(Standby::flush_alone) {
            Ok(())
        } else {
            self.flush(ticket)
        }
    }

    /// Makes every operation so far durable, with one flush of the device.
    pub fn sync(&self) -> Result<()> {
        self.flush(self.commit()?)
    }

    #[doc(hidden)]
    pub fn checkpoint(&self) -> Result<()> {
        self.transact_beside_job(|tx| {
            tx.require_writable()?;
            tx.checkpoint()
        })
    }

    /// Frees all that was deleted, packs what is left, and hands the free segments back to the
    /// host.
    pub fn clean(&self) -> Result<()> {
        workers::clean_fully(self)
    }

    /// Makes the volume larger. An image file is extended; a block device must have the size
    /// already.
    ///
    /// It needs no room in the volume, so it is a way out however full that is.
    pub fn grow(&self, size_bytes: u64) -> Result<()> {
        self.transact(|tx| growing::grow(tx, size_bytes))?;
        // On a larger volume the two copies of metadata belong further apart.
        spreading::run(self, &|| true)?;
        Ok(())
    }

    /// Like [`Self::close`], but it leaves the purge and all other upkeep to whoever opens the
    /// volume next.
    pub(crate) fn close_now(self) -> Result<()> {
        self.engine.close()
    }
}
