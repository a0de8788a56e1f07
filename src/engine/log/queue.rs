//! Sealed runs on their way to the device. Any thread may write them out, without the volume's
//! lock.
//!
//! Runs are written in the order in which they were sealed. After a failed write or flush nothing
//! more is written, because the device may have dropped data that a later flush would report as
//! safe.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;

use super::Reader;
use super::ahead::Ahead;
use super::parity::{self, GroupOrder, Stage};
use crate::device::Device;
use crate::format::{Address, GroupShape, MIN_SEGMENT_BYTES, SegmentNumber};
use crate::{Error, Result};

/// A run this large is worth waking the writer for, and worth starting on its way to the platters.
const LARGE_RUN_BYTES: usize = 128 << 10;
const SMALL_RUN_BYTES: usize = 32 << 10;
/// The unit in which zeros are written ahead. A larger one would make an append of 4 KiB cost more
/// than 16 KiB in all.
const STRETCH_BYTES: u64 = 128 << 10;
const _: () = assert!((MIN_SEGMENT_BYTES as u64).is_multiple_of(STRETCH_BYTES));

/// A run's place in the queue.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

pub(super) struct SealedRun {
    pub address: Address,
    pub mirror: Option<Address>,
    pub bytes: Vec<u8>,
    /// The number of zeros that are written after the run, to make the next flushes cheaper.
    pub blank_bytes: usize,
    /// No later run is written until this one is durable.
    pub is_barrier: bool,
    /// The shape of its segment's closing group, if that takes the run's pages from memory.
    pub closing_group: Option<GroupShape>,
}

/// What waits in the queue.
#[derive(Clone)]
pub(super) enum Order {
    Run(Arc<SealedRun>),
    /// Parity over runs that come before it in the queue.
    Group(GroupOrder),
    /// The head has left this segment, which will get no closing group.
    Forget(SegmentNumber),
}

impl SealedRun {
    /// Has a small run that enters a new stretch of its segment fill the rest of that stretch with
    /// zeros.
    pub fn blank_ahead(&mut self) {
        let start = self.address.0;
        let end = start + self.bytes.len() as u64;
        if self.bytes.len() <= SMALL_RUN_BYTES && start.next_multiple_of(STRETCH_BYTES) < end {
            self.blank_bytes = (end.next_multiple_of(STRETCH_BYTES) - end) as usize;
        }
    }

    /// Writes each copy of the run, and then its zeros.
    fn write_to(&self, device: &dyn Device) -> io::Result<()> {
        let length_bytes = self.bytes.len() as u64;
        for address in std::iter::once(self.address).chain(self.mirror) {
            device.write(address.0, &self.bytes)?;
            if self.bytes.len() >= LARGE_RUN_BYTES {
                device.start_writeback(address.0..address.0 + length_bytes);
            }
        }
        if self.blank_bytes > 0 {
            device.write(self.address.0 + length_bytes, &vec![0; self.blank_bytes])?;
        }
        Ok(())
    }
}

pub struct WriteQueue {
    device: Arc<dyn Device>,
    waiting: Mutex<VecDeque<Order>>,
    /// Held by whoever is writing.
    writing: Mutex<()>,
    parity: Stage,
    flushing: Mutex<()>,
    pushed: AtomicU64,
    written: AtomicU64,
    durable: AtomicU64,
    flushes: AtomicU64,
    stopped: AtomicBool,
    doorbell: (Sender<()>, Receiver<()>),
    parity_doorbell: (Sender<()>, Receiver<()>),
    pub ahead: Ahead,
}

impl WriteQueue {
    pub(super) fn new(reader: &Reader) -> Self {
        Self {
            device: reader.device().clone(),
            waiting: Mutex::default(),
            writing: Mutex::default(),
            parity: Stage::new(reader.clone()),
            flushing: Mutex::default(),
            pushed: AtomicU64::new(0),
            written: AtomicU64::new(0),
            durable: AtomicU64::new(0),
            flushes: AtomicU64::new(0),
            stopped: AtomicBool::new(false),
            doorbell: crossbeam_channel::bounded(1),
            parity_doorbell: crossbeam_channel::bounded(1),
            ahead: Ahead::default(),
        }
    }

    /// Queues an order. The caller has the volume's lock alone.
    pub(super) fn push(&self, order: Order) -> Ticket {
        let is_large = match &order {
            Order::Run(run) => run.bytes.len() >= LARGE_RUN_BYTES,
            Order::Group(_) | Order::Forget(_) => true,
        };

        let ticket = Ticket(self.last().0 + 1);
        let concerns_parity = self.parity.push(ticket, &order);
        self.waiting.lock().push_back(order);
        self.pushed.store(ticket.0, SeqCst);

        // A full channel means that the bell has already rung.
        if is_large {
            let _ = self.doorbell.0.try_send(());
        }
        if is_large && concerns_parity {
            let _ = self.parity_doorbell.0.try_send(());
        }
        ticket
    }

    /// A channel that gets a message when a writer thread has enough to do.
    pub fn doorbell(&self) -> &Receiver<()> {
        &self.doorbell.1
    }

    /// A channel that gets a message when [`Self::encode_ahead`] has enough to do.
    pub fn parity_doorbell(&self) -> &Receiver<()> {
        &self.parity_doorbell.1
    }

    /// Gets ready to compute parity, so that the first write does not wait for that.
    pub fn prepare_parity(&self) {
        parity::prepare_tables();
    }

    /// Computes the parity of queued runs, which whoever writes them would otherwise do.
    pub fn encode_ahead(&self) {
        self.parity.work_ahead();
    }

    /// Has the host allocate one of the next free segments, and returns whether it did. The host
    /// would keep a write out meanwhile, and have that spin.
    pub fn allocate_ahead(&self) -> bool {
        let _writing = self.writing.lock();
        self.ahead.grant(&*self.device)
    }

    /// The ticket of the next order to be written, if there is one.
    pub fn next_to_write(&self) -> Option<Ticket> {
        let next = Ticket(self.written.load(SeqCst) + 1);
        (next <= self.last()).then_some(next)
    }

    pub fn device(&self) -> &dyn Device {
        &*self.device
    }

    /// The ticket of the run that was queued last.
    pub fn last(&self) -> Ticket {
        Ticket(self.pushed.load(SeqCst))
    }

    pub fn is_written(&self, ticket: Ticket) -> bool {
        self.written.load(SeqCst) >= ticket.0
    }

    pub fn is_durable(&self, ticket: Ticket) -> bool {
        self.durable.load(SeqCst) >= ticket.0
    }

    /// The number of flushes so far.
    pub fn flushes(&self) -> u64 {
        self.flushes.load(SeqCst)
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.load(SeqCst)
    }

    /// Makes sure that nothing more reaches the device.
    pub fn stop(&self) {
        self.stopped.store(true, SeqCst);
    }

    /// Does I/O whose failure stops the queue.
    pub(super) fn attempt(
        &self,
        action: &'static str,
        io: impl FnOnce(&dyn Device) -> io::Result<()>,
    ) -> Result<()> {
        if self.is_stopped() {
            return Err(Error::Stopped);
        }
        io(&*self.device).map_err(|source| {
            self.stop();
            log::error!("cannot {action}: {source}; the volume is now read-only; check the disk, and then unmount the \
                 volume and mount it again");
            Error::Device { action, source }
        })
    }

    /// Returns when the device has every run up to `ticket`.
    pub fn write_through(&self, ticket: Ticket) -> Result<()> {
        while !self.is_written(ticket) {
            let _writing = self.writing.lock();
            if self.is_written(ticket) {
                break;
            }
            let Some(order) = self.waiting.lock().front().cloned() else {
                break;
            };

            // The log reuses the buffer of a written run only if it holds the last reference, so
            // this one is given up before the run counts as written.
            self.carry_out(order, Ticket(self.written.load(SeqCst) + 1))?;
            self.waiting.lock().pop_front();
            self.written.fetch_add(1, SeqCst);
        }
        Ok(())
    }

    fn carry_out(&self, order: Order, ticket: Ticket) -> Result<()> {
        match order {
            Order::Run(run) => {
                self.attempt("write the log", |device| run.write_to(device))?;
                if run.is_barrier {
                    self.flush_holding(&self.flushing.lock())?;
                }
            }
            Order::Group(group) => self.attempt("write the log's parity", |device| {
                device.write(group.parity_address().0, &self.parity.take_group(ticket))
            })?,
            Order::Forget(_) => {}
        }
        self.parity.finish_through(ticket);
        Ok(())
    }

    /// Returns when every run up to `ticket` is durable. Callers that wait together share a flush.
    pub fn flush_through(&self, ticket: Ticket) -> Result<()> {
        self.write_through(ticket)?;
        let flushing = self.flushing.lock();
        if self.is_durable(ticket) {
            Ok(())
        } else {
            self.flush_holding(&flushing)
        }
    }

    /// Writes all runs and flushes, even if no run needs it.
    pub(super) fn flush(&self) -> Result<()> {
        self.write_through(self.last())?;
        self.flush_holding(&self.flushing.lock())
    }

    /// Flushes the device. The argument is the content of the `flushing` lock, which the caller
    /// holds.
    fn flush_holding(&self, _flushing: &()) -> Result<()> {
        let written = self.written.load(SeqCst);
        self.attempt("flush the device", |device| device.flush())?;
        self.flushes.fetch_add(1, SeqCst);
        self.durable.store(written, SeqCst);
        Ok(())
    }
}
