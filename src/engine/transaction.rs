//! What an operation has while it holds the volume's lock alone.

use std::ops::Deref;
use std::time::Instant;

use parking_lot::RwLockWriteGuard;

use super::jobs::{Pace, WithJobs};
use super::lock::State;
use super::reader::Guard;
use super::{JobState, Reader, Writer};
use crate::engine::tree::room::{self, Tier};
use crate::engine::tree::{Store, recovery, rollback};
use crate::format::{Epoch, InodeNumber};
use crate::{Error, Result};

/// The volume, locked exclusively for one operation. It dereferences to a [`Reader`].
///
/// To change a tree or the catalog it must [`reserve`](Self::reserve) room, which gives a
/// [`Writer`].
pub struct Transaction<'a> {
    reader: Reader<'a>,
    /// The count of steps when the last whole change ended.
    settled_steps: u64,
    pub(super) pace: Pace,
}

impl<'a> Deref for Transaction<'a> {
    type Target = Reader<'a>;

    fn deref(&self) -> &Reader<'a> {
        &self.reader
    }
}

impl<'a> Transaction<'a> {
    pub(super) fn new(reader: Reader<'a>, with_jobs: WithJobs) -> Self {
        assert!(matches!(reader.guard, Guard::Exclusive(_)));
        Self {
            settled_steps: reader.store().steps(),
            reader,
            pace: Pace::new(with_jobs),
        }
    }

    /// Ends the transaction, and lets a waiting thread have the lock next.
    pub(super) fn unlock_fairly(self) {
        if let Guard::Exclusive(guard) = self.reader.guard {
            RwLockWriteGuard::unlock_fair(guard);
        }
    }

    /// Runs `work` without the lock, which any waiting thread gets first.
    pub(super) fn unlocked<R>(&mut self, work: impl FnOnce() -> R) -> Result<R> {
        let Guard::Exclusive(guard) = &mut self.reader.guard else {
            unreachable!("a transaction holds the lock alone");
        };
        let value = RwLockWriteGuard::unlocked_fair(guard, work);

        self.settled_steps = self.store().steps();
        self.reader.slice_start = Some(Instant::now());
        self.reader.is_writable &= self.state().takes_changes() && !self.is_stopped();
        self.engine.require_open(self.state())?;
        Ok(value)
    }

    /// Whether every step that has been taken belongs to a whole change.
    pub(super) fn is_between_changes(&self) -> bool {
        self.store().steps() == self.settled_steps
    }

    pub(super) fn reader_mut(&mut self) -> &mut Reader<'a> {
        &mut self.reader
    }

    pub(super) fn state_mut(&mut self) -> &mut State {
        match &mut self.reader.guard {
            Guard::Exclusive(state) => state,
            Guard::Shared(_) => unreachable!("a transaction holds the lock alone"),
        }
    }

    pub(super) fn store_mut(&mut self) -> &mut Store {
        &mut self.state_mut().store
    }

    pub(crate) fn jobs_mut(&mut self) -> &mut JobState {
        &mut self.state_mut().jobs
    }

    /// Does the rest of the operation for the volume itself: neither the kernel nor the caller need
    /// have asked for it.
    pub(crate) fn act_for_the_volume(&mut self) {
        self.reader.is_kernel = false;
        self.reader.caller.process = None;
        self.pace.make_unstoppable();
    }

    /// Makes a cramped volume writable, once it has been grown.
    pub(super) fn leave_cramped_state(&mut self) -> Result<()> {
        assert!(self.state().is_cramped);
        self.store_mut()
            .or_stop(|store| recovery::resume(store, false))?;
        self.state_mut().is_cramped = false;
        self.reader.is_writable = true;
        Ok(())
    }

    /// Makes room for a change that writes `bytes`, and gives the writer for it.
    ///
    /// It may clean and write a checkpoint, so it comes after the checks and before the first step.
    pub fn reserve(&mut self, tier: Tier, bytes: u64) -> Result<&mut Writer<'a>> {
        self.require_writable()?;
        if matches!(tier, Tier::Write | Tier::Reserved | Tier::Delete) {
            self.require_no_waiting_job()?;
        }
        if tier == Tier::Write {
            self.leave_room_for_job(bytes)?;
        }
        room::make(self.store_mut(), tier, bytes)?;
        Ok(Writer::of(self))
    }

    /// Fails if `bytes` more data may take the room that another's tree job has set aside.
    fn leave_room_for_job(&self, bytes: u64) -> Result<()> {
        let set_aside_bytes = self.set_aside_bytes();
        if set_aside_bytes > 0
            && !self.is_affordable(Tier::Write, bytes.saturating_add(set_aside_bytes))
        {
            // Whether it fits is known only when the job has taken what it needs.
            return Err(Error::JobRunning);
        }
        Ok(())
    }

    /// Gives a writer if the room is at hand. Unlike [`Self::reserve`], it never cleans.
    pub fn try_reserve(&mut self, tier: Tier, bytes: u64) -> Option<&mut Writer<'a>> {
        if self.is_writable() && room::has(self.store_mut(), tier, bytes).unwrap_or(false) {
            Some(Writer::of(self))
        } else {
            None
        }
    }

    /// Fails unless `bytes` more data would fit under the capacity.
    pub fn afford(&mut self, bytes: u64) -> Result<()> {
        self.leave_room_for_job(bytes)?;
        room::afford(self.store_mut(), bytes)
    }

    /// Makes one whole change. If it fails after its first step, the volume stops.
    pub fn atomically<R>(&mut self, change: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        let result = change(self);
        self.end_change(result)
    }

    pub(super) fn end_change<R>(&mut self, result: Result<R>) -> Result<R> {
        match result {
            Ok(value) => {
                self.after_change();
                Ok(value)
            }
            Err(error) if !self.is_between_changes() => {
                self.reader.is_writable = false;
                Err(self.stop(error))
            }
            Err(error) => Err(error),
        }
    }

    /// Stops all writing, because `error` has left memory unfit to be written. Returns the error.
    pub fn stop(&mut self, error: Error) -> Error {
        let queue = self.store().log().queue();
        if !queue.is_stopped() {
            log::error!(
                "the volume is now read-only until it is mounted again, since a change failed halfway: {error}"
            );
            queue.stop();
        }
        error
    }

    /// Ends a whole change, and does what has become due. A failure here belongs to the next
    /// operation, or to an fsync.
    pub fn after_change(&mut self) {
        let steps = self.store().steps();
        if steps == self.settled_steps {
            return;
        }
        self.settled_steps = steps;

        if let Err(error) = self.relieve() {
            log::warn!("cannot tidy up after an operation: {error}");
        }
        self.engine.hooks.after_change(self);

        let store = self.store();
        if store.has_garbage()
            || room::shortfall(store) > 0
            || !store.log().space().to_purge().is_empty()
        {
            self.wake_cleaner();
        }
    }

    /// Writes the commit or the checkpoint that has become due. No change may be half made.
    pub fn relieve(&mut self) -> Result<()> {
        room::relieve(self.store_mut())
    }

    /// Makes everything durable, and frees the emptied segments. No change may be half made.
    pub fn checkpoint(&mut self) -> Result<()> {
        self.store_mut().checkpoint()
    }

    /// Gives back a little of what was deleted. Returns whether more is left.
    pub fn collect_step(&mut self) -> Result<bool> {
        room::collect_step(self.store_mut())
    }

    /// Gives back all that was deleted.
    pub fn collect_all(&mut self) -> Result<()> {
        room::collect_all(self.store_mut())
    }

    /// Has later reservations include room for purge-class blocks.
    pub fn expect_purge_class(&mut self) {
        self.store_mut()
            .blocks_mut()
            .log_mut()
            .space_mut()
            .expect_purge_class();
    }

    /// Fails if a rollback to the snapshot would meet damage.
    pub fn verify_rollback(&mut self, epoch: Epoch) -> Result<()> {
        rollback::verify(self.store_mut(), epoch)
    }

    /// Hands out no inode number below `next_inode` from now on.
    pub fn skip_inodes_to(&mut self, next_inode: InodeNumber) {
        self.store_mut().skip_inodes_to(next_inode);
    }

    /// Returns when all that the log has appended has reached the device.
    pub fn write_out(&mut self) -> Result<()> {
        self.require_writable()?;
        self.store_mut()
            .or_stop(|store| store.blocks_mut().log_mut().seal_all())?;
        let queue = self.store().log().queue();
        queue.write_through(queue.last())
    }
}
