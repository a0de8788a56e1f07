//! An open volume as a whole: opening, syncing, cleaning, growing and closing it.

use std::path::Path;
use std::sync::Arc;

use super::engine::Engine;
use super::{Caller, Capacity, Options, Snapshots, Status, Transaction, names, status, workers};
use crate::device::{Access, Device, HostDevice};
use crate::format::ANCHOR_BYTES;
use crate::segments::Ticket;
use crate::tree::room::{self, Tier};
use crate::tree::{Store, recover};
use crate::{Error, Result};

/// An open volume. Clones share it, and it may be used from several threads.
///
/// Each operation is atomic. It is durable after the next [`sync`](Self::sync), or once the volume is
/// closed; dropping the last clone closes it too, but cannot report an error. Permission bits are kept
/// but not enforced here, since whoever can open the image can read all of it.
#[derive(Clone)]
pub struct Volume {
    engine: Arc<Engine>,
    caller: Caller,
    holds_entries: bool,
}

impl Volume {
    /// Opens an image or a block device that is not mounted, and recovers it if it was not closed.
    pub fn open(path: &Path, options: &Options) -> Result<Self> {
        let access = if options.read_only { Access::Read } else { Access::Write };
        Self::open_device(Arc::new(HostDevice::open(path, access)?), options)
    }

    #[doc(hidden)]
    pub fn open_device(device: Arc<dyn Device>, options: &Options) -> Result<Self> {
        let recovered = recover(device, options.settings()?)?;
        if options.read_only {
            return Ok(Self::over(recovered.whole()?, options));
        }
        if !recovered.was_clean {
            log::info!("the volume was not unmounted; rolled {} commits forward", recovered.commits);
        }
        let volume = Self::over(recovered.resume()?, options);
        // The files are as safe without this, so it does not keep the volume from opening.
        if let Err(error) = volume.free_orphans() {
            log::warn!("cannot free the files that were deleted while open: {error}");
        }
        Ok(volume)
    }

    #[doc(hidden)]
    pub fn over(store: Store, options: &Options) -> Self {
        Self {
            engine: Arc::new(Engine::new(store, options)),
            caller: Caller::current(),
            holds_entries: false,
        }
    }

    /// The same volume, with operations done on behalf of `caller`.
    pub fn acting_as(&self, caller: Caller) -> Self {
        Self { caller, ..self.clone() }
    }

    /// The same volume, on which each file that a lookup or a creation gives is held once.
    #[doc(hidden)]
    pub fn holding_entries(&self) -> Self {
        Self { holds_entries: true, ..self.clone() }
    }

    pub(super) fn holds_entries(&self) -> bool {
        self.holds_entries
    }

    pub(super) fn engine(&self) -> &Engine {
        &self.engine
    }

    #[doc(hidden)]
    pub fn transact<R>(&self, operation: impl FnOnce(&mut Transaction<'_>) -> Result<R>) -> Result<R> {
        self.engine.run(self.caller, false, operation)
    }

    /// One step of long work, after which any waiting operation goes first.
    pub(crate) fn step<R>(&self, operation: impl FnOnce(&mut Transaction<'_>) -> Result<R>) -> Result<R> {
        self.engine.run(self.caller, true, operation)
    }

    pub(super) fn free_orphans(&self) -> Result<()> {
        let free_one = |tx: &mut Transaction<'_>| {
            names::first_orphan(tx)?.map(|orphan| names::free_orphan(tx, orphan)).transpose()
        };
        while self.transact(free_one)?.is_some() {}
        Ok(())
    }

    /// The volume's snapshots.
    pub fn snapshots(&self) -> Snapshots<'_> {
        Snapshots(self)
    }

    /// The first half of [`Self::sync`], which does no I/O as a rule.
    #[doc(hidden)]
    pub fn commit(&self) -> Result<Ticket> {
        self.transact(|tx| match tx.is_writable() {
            true => room::commit(tx.store),
            false if self.engine.queue().is_stopped() => Err(Error::Stopped),
            false => Ok(Ticket::default()),
        })
    }

    /// The second half, which needs no lock.
    #[doc(hidden)]
    pub fn flush(&self, ticket: Ticket) -> Result<()> {
        self.engine.queue().flush_through(ticket)
    }

    /// Makes every operation so far durable, with one flush of the device.
    pub fn sync(&self) -> Result<()> {
        self.flush(self.commit()?)
    }

    #[doc(hidden)]
    pub fn checkpoint(&self) -> Result<()> {
        self.transact(|tx| tx.require_writable().and_then(|()| tx.store.checkpoint()))
    }

    /// Frees all that was deleted, packs what is left, and hands the free segments back to the host.
    pub fn clean(&self) -> Result<()> {
        workers::clean_fully(self)
    }

    /// Makes the volume larger. An image file is extended; a block device must have the size already.
    pub fn grow(&self, size_bytes: u64) -> Result<()> {
        self.transact(|tx| {
            let geometry = tx.store.log().geometry();
            let (present, limit) = (geometry.volume_bytes, geometry.max_volume_bytes());
            if size_bytes < present {
                return Err(Error::invalid(format!(
                    "the volume has {present} bytes already, and cannot shrink"
                )));
            } else if size_bytes > limit {
                return Err(Error::invalid(format!("this volume can grow to at most {} GiB", limit >> 30)));
            } else if size_bytes - present < ANCHOR_BYTES {
                // The new back anchor must not overlap the old one, and so little would add no segment.
                return Ok(());
            }
            tx.reserve(Tier::Rescue, 0)?;
            tx.store.checkpoint()?;
            let (ledger, log) = tx.store.blocks_mut().ledger();
            ledger.grow(log, size_bytes)?;
            tx.store.checkpoint()
        })
    }

    /// The total and the free space.
    pub fn capacity(&self) -> Result<Capacity> {
        self.transact(|tx| Ok(status::capacity(tx)))
    }

    /// The state of the volume.
    pub fn status(&self) -> Result<Status> {
        self.transact(status::status)
    }

    /// Makes everything durable and marks the volume clean. Operations on its clones fail from then on.
    pub fn close(self) -> Result<()> {
        self.engine.close()
    }
}
