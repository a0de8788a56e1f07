//! A device that also ships what is done to it.
//!
//! Nothing is queued: a write waits until the stream has taken it, which bounds the memory, and a
//! standby that stays silent has its stream shut. A checkpoint is shipped only once it is durable
//! here, so the standby may be ahead by commits, but never by a checkpoint.

use std::collections::BTreeSet;
use std::io;
use std::net::Shutdown;
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::questions::Question;
use super::ranges::Ranges;
use super::wire::Sender;
use crate::Error;
use crate::device::{Device, Standby, StandbyState, StandbyStatus};
use crate::engine::anchor;
use crate::format::{
    CHUNK_BYTES, Checkpoint, Checksum, Order, PAGE_BYTES, ROLE_ADDRESS, Role, STREAM_REVISION,
    SUPERBLOCK_MAGIC, SegmentNumber,
};

pub(super) const MAX_WRITE_BYTES: usize = 1 << 20;
/// Less than this waits for the flush that usually follows.
const BATCH_BYTES: usize = 128 << 10;

/// Which writes go to the standby. Each variant ships all that those before it do.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Shipping {
    #[default]
    Nothing,
    /// Writes to segments, during a catch-up. The catch-up ends with a copy of the anchors.
    Segments,
    /// All writes and flushes.
    Everything,
    /// All writes and flushes, and each flush waits for the standby's.
    InStep,
}

/// The sending side of the connection. Its lock keeps the stream in the order of the local writes.
#[derive(Default)]
pub(super) struct Line {
    stream: Option<(Sender<UnixStream>, UnixStream)>,
    pub shipping: Shipping,
    /// Pages of the anchors that wait for the local flush.
    held: Vec<(u64, Vec<u8>)>,
    /// Counts the connections.
    session: u64,
    pub role: Role,
    /// Where the purges began that were not shipped, between two rounds of a catch-up.
    pub missed_purges: BTreeSet<u64>,
    /// What has been shipped as it was written or purged, in the round of a catch-up that is
    /// running.
    pub written_in_round: Ranges,
    /// A standby of release 1 is silent until a whole message has arrived, so it is sent short
    /// ones.
    pub needs_short_writes: bool,
}

/// What is known of the standby. [`Mirror::changed`] announces changes to it.
#[derive(Default)]
pub(super) struct Health {
    pub state: StandbyState,
    pub heard: Option<Instant>,
    pub problem: Option<String>,
    pub catch_up_bytes: u64,
    /// The standby has made durable the writes up to this count of bytes.
    pub flushed_bytes: u64,
    /// The connections up to this one have ended.
    pub ended: u64,
    /// The damaged segment that has stopped the last catch-up.
    pub obstacle: Option<SegmentNumber>,
    /// A catch-up has mended damage on the primary.
    pub has_mended: bool,
    /// A catch-up has sent damage of which the standby had no whole copy.
    pub has_sent_damage: bool,
    /// Leads to the thread of the last session, unless its standby was of release 1.
    pub questions: Option<crossbeam_channel::Sender<Question>>,
}

/// A flush that has been shipped. Its number is the count of bytes that were written before it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Receipt {
    session: u64,
    number: u64,
}

/// The primary's device, with the connection over which its writes are shipped.
pub(super) struct Mirror {
    pub local: Arc<dyn Device>,
    pub flushing: Mutex<()>,
    pub line: Mutex<Line>,
    pub health: Mutex<Health>,
    pub changed: Condvar,
    pub timeout: Duration,
    is_required: bool,
    written_bytes: AtomicU64,
    sent_bytes: AtomicU64,
    /// A flush of our own has failed, and the volume must hear of it.
    has_failed: AtomicBool,
}

impl Line {
    /// Starts to use a new stream, and returns the connection's number.
    pub fn connect(&mut self, stream: &UnixStream) -> io::Result<u64> {
        self.disconnect();
        self.stream = Some((Sender::greeting(stream.try_clone()?), stream.try_clone()?));
        self.session += 1;
        Ok(self.session)
    }

    pub fn session(&self) -> u64 {
        self.session
    }

    pub fn disconnect(&mut self) {
        if let Some((_, stream)) = self.stream.take() {
            let _ = stream.shutdown(Shutdown::Write);
        }
        self.shipping = Shipping::Nothing;
        self.held = Vec::new();
        self.missed_purges.clear();
    }

    pub fn is_connected(&self) -> bool {
        self.stream.is_some()
    }

    /// Starts to ship the writes to segments, for a round of a catch-up.
    pub fn start_round(&mut self) {
        self.shipping = Shipping::Segments;
        self.written_in_round = Ranges::default();
    }

    fn note_written(&mut self, range: Range<u64>) {
        if self.shipping == Shipping::Segments {
            self.written_in_round.insert(range);
        }
    }

    /// Queues the first message of a connection, with the revision that this program speaks.
    pub fn queue_hello(&mut self, hello: &Order<'_>) {
        if let Some((sender, _)) = &mut self.stream {
            sender.queue(&(hello, STREAM_REVISION));
        }
    }

    /// Queues an order, which goes out ahead of the next message that is sent.
    pub fn queue(&mut self, order: &Order<'_>) {
        if let Some((sender, _)) = &mut self.stream {
            sender.queue(order);
        }
    }
}

impl Health {
    fn warning(&self) -> Option<&'static str> {
        if self.has_sent_damage {
            Some(
                "a catch-up found damage of which neither side has an intact copy; run varvefs scrub",
            )
        } else if self.has_mended {
            Some(
                "a catch-up mended damage on the primary, whose disk may be failing; run varvefs scrub",
            )
        } else {
            None
        }
    }
}

impl Mirror {
    pub fn new(local: Arc<dyn Device>, timeout: Duration, is_required: bool) -> Self {
        Self {
            line: Mutex::new(Line {
                role: anchor::read_role(&*local),
                ..Line::default()
            }),
            local,
            flushing: Mutex::default(),
            health: Mutex::default(),
            changed: Condvar::new(),
            timeout,
            is_required,
            // From 1, so that no flush has the number that a new standby starts with.
            written_bytes: AtomicU64::new(1),
            sent_bytes: AtomicU64::new(0),
            has_failed: AtomicBool::new(false),
        }
    }

    pub fn sent_bytes(&self) -> u64 {
        self.sent_bytes.load(SeqCst)
    }

    /// Sends an order, though a small write waits for the next message. A failure ends the
    /// connection, which those who wait then learn from the thread that listens.
    pub fn send(&self, line: &mut Line, order: &Order<'_>) {
        let Some((sender, _)) = &mut line.stream else {
            return;
        };
        sender.queue(order);

        if !matches!(order, Order::Write { .. }) || sender.waiting_bytes() >= BATCH_BYTES {
            self.push(line);
        }
    }

    /// Sends what has been queued.
    pub fn push(&self, line: &mut Line) {
        let Some((sender, stream)) = &mut line.stream else {
            return;
        };
        let bytes = sender.waiting_bytes();

        self.sent_bytes.fetch_add(bytes as u64, SeqCst);
        if sender.push().is_err() {
            // The listener still reads what the standby said last.
            let _ = stream.shutdown(Shutdown::Write);
            line.stream = None;
        }
    }

    pub fn send_bytes(&self, line: &mut Line, offset_bytes: u64, bytes: &[u8]) {
        let step = if line.needs_short_writes {
            CHUNK_BYTES
        } else {
            MAX_WRITE_BYTES
        };
        for (offset_bytes, bytes) in (offset_bytes..).step_by(step).zip(bytes.chunks(step)) {
            self.send(
                line,
                &Order::Write {
                    offset_bytes,
                    bytes,
                },
            );
        }
    }

    /// Does `local` to the device and, if that succeeds, ships `order`.
    fn ship(&self, order: &Order<'_>, local: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let mut line = self.line.lock();
        local()?;
        if line.shipping > Shipping::Nothing {
            self.send(&mut line, order);
        }
        Ok(())
    }

    /// Ships a flush, if flushes are shipped. Returns a receipt if the caller must wait for it.
    pub fn send_flush(&self, line: &mut Line) -> Option<Receipt> {
        let number = self.written_bytes.fetch_add(1, SeqCst) + 1;
        if line.shipping >= Shipping::Everything {
            self.send(line, &Order::Flush(number));
        }
        (line.shipping == Shipping::InStep).then_some(Receipt {
            session: line.session,
            number,
        })
    }

    /// Waits until the standby has flushed or has been lost. Returns whether it has flushed.
    pub fn wait_for(&self, Receipt { session, number }: Receipt) -> bool {
        let mut health = self.health.lock();
        self.changed.wait_while(&mut health, |health| {
            health.flushed_bytes < number && health.ended < session
        });
        health.flushed_bytes >= number
    }

    /// Notes in the role that the standby may come to have this checkpoint. A flush must follow.
    pub fn note_shipped(&self, line: &mut Line, checkpoint: &Checkpoint) -> io::Result<()> {
        line.role.volume_id = checkpoint.volume_id;
        line.role.ship(checkpoint.era());
        self.local.write(ROLE_ADDRESS.0, &line.role.encode())
    }

    /// Like [`Self::note_shipped`], with the flush. The caller holds [`Self::flushing`].
    pub fn note_shipped_durably(
        &self,
        line: &mut Line,
        checkpoint: &Checkpoint,
    ) -> crate::Result<()> {
        self.note_shipped(line, checkpoint).map_err(Error::device(
            "record whether the image is a primary or a standby",
        ))?;
        self.flush_local()
            .map_err(Error::device("flush the device"))
    }

    /// Flushes the primary's device. After one failure every later call fails too.
    pub fn flush_local(&self) -> io::Result<()> {
        if self.has_failed.load(SeqCst) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        self.local
            .flush()
            .inspect_err(|_| self.has_failed.store(true, SeqCst))
    }

    pub fn await_caught_up_for(&self, patience: Duration) -> bool {
        let mut health = self.health.lock();
        self.changed.wait_while_for(
            &mut health,
            |health| health.state == StandbyState::CatchingUp,
            patience,
        );
        health.state == StandbyState::CaughtUp
    }
}

impl Device for Mirror {
    fn size_bytes(&self) -> io::Result<u64> {
        self.local.size_bytes()
    }

    fn read(&self, offset_bytes: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.local.read(offset_bytes, buffer)
    }

    fn write(&self, offset_bytes: u64, bytes: &[u8]) -> io::Result<()> {
        let mut line = self.line.lock();
        self.local.write(offset_bytes, bytes)?;
        // The standby has a role of its own.
        if Role::decode(bytes).is_some() {
            return Ok(());
        }
        self.written_bytes.fetch_add(bytes.len() as u64, SeqCst);
        line.note_written(offset_bytes..offset_bytes + bytes.len() as u64);

        // A run starts with its own magic, so no file's content can pass for either of these.
        let checkpoint = Checkpoint::decode(bytes, None);
        let is_anchor = bytes.len() == PAGE_BYTES
            && (checkpoint.is_some() || bytes.starts_with(&SUPERBLOCK_MAGIC));
        match line.shipping {
            Shipping::Nothing => {}
            _ if !is_anchor => self.send_bytes(&mut line, offset_bytes, bytes),
            Shipping::Segments => {}
            Shipping::Everything | Shipping::InStep => {
                if let Some(checkpoint) = checkpoint {
                    self.note_shipped(&mut line, &checkpoint)?;
                }
                line.held.push((offset_bytes, bytes.to_vec()));
            }
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        let _flushing = self.flushing.lock();
        let mut line = self.line.lock();
        let held = std::mem::take(&mut line.held);
        let session = line.session;

        // As a rule the two sides flush at the same time.
        let mut receipt = None;
        if held.is_empty() {
            receipt = self.send_flush(&mut line);
        }
        drop(line);
        self.flush_local()?;

        // Pages of the anchors are shipped only now that they are durable here.
        if !held.is_empty() {
            let mut line = self.line.lock();
            if line.session == session && line.shipping >= Shipping::Everything {
                for (offset_bytes, page) in &held {
                    self.send_bytes(&mut line, *offset_bytes, page);
                }
                receipt = self.send_flush(&mut line);
            }
        }

        // The flush succeeds even if the standby is lost, since the volume may go on alone.
        if let Some(receipt) = receipt {
            self.wait_for(receipt);
        }
        Ok(())
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        self.local.allocate(range)
    }

    fn allocate_without_writing(&self, range: Range<u64>) -> io::Result<()> {
        self.local.allocate_without_writing(range)
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        self.ship(&Order::Discard(range.clone()), || self.local.discard(range))
    }

    fn extend(&self, size_bytes: u64) -> io::Result<()> {
        self.ship(&Order::Extend(size_bytes), || self.local.extend(size_bytes))
    }

    fn start_reading(&self, range: Range<u64>) {
        self.local.start_reading(range);
    }

    fn start_writeback(&self, range: Range<u64>) {
        self.local.start_writeback(range);
    }

    fn trouble(&self) -> Option<crate::device::Trouble> {
        self.local.trouble()
    }

    fn announce_purge(&self, range: Range<u64>) {
        let mut line = self.line.lock();
        if line.shipping > Shipping::Nothing {
            line.note_written(range.clone());
            self.send(&mut line, &Order::Wipe(range));
        } else if line.stream.is_some() {
            line.missed_purges.insert(range.start);
        }
    }

    fn standby(&self) -> Option<&dyn Standby> {
        Some(self)
    }
}

impl Standby for Mirror {
    fn status(&self) -> StandbyStatus {
        let health = self.health.lock();
        // Each flush counts as a byte, and each write is of whole pages.
        let lag_bytes = self
            .written_bytes
            .load(SeqCst)
            .saturating_sub(health.flushed_bytes);
        StandbyStatus {
            state: health.state,
            lag_bytes: lag_bytes - lag_bytes % PAGE_BYTES as u64,
            catch_up_bytes: health.catch_up_bytes,
            sent_bytes: self.sent_bytes(),
            silent_seconds: health.heard.map(|heard| heard.elapsed().as_secs()),
            problem: health.problem.clone(),
            warning: health.warning().map(str::to_owned),
        }
    }

    fn end_warning(&self) {
        let mut health = self.health.lock();
        health.has_mended = false;
        health.has_sent_damage = false;
    }

    fn is_required(&self) -> bool {
        self.is_required
    }

    fn await_caught_up(&self) -> bool {
        self.await_caught_up_for(self.timeout)
    }

    fn flush_alone(&self) -> bool {
        let receipt = self.send_flush(&mut self.line.lock());
        receipt.is_some_and(|receipt| self.wait_for(receipt))
    }

    fn is_of_release_1(&self) -> bool {
        let line = self.line.lock();
        line.is_connected() && line.needs_short_writes
    }

    fn read(&self, range: Range<u64>) -> Option<Vec<u8>> {
        self.ask(|answer| Question::Bytes(range, answer))
    }

    fn checksums(&self, seed: u64, range: Range<u64>) -> Option<Vec<Checksum>> {
        self.ask(|answer| Question::Checksums(seed, range, answer))
    }

    fn send_again(&self, offset_bytes: u64, bytes: &[u8]) -> bool {
        // No write can come between the comparison and the sending while the line is locked.
        let mut line = self.line.lock();
        let mut present = vec![0; bytes.len()];
        let is_unchanged = self.local.read(offset_bytes, &mut present).is_ok() && present == bytes;
        if !is_unchanged || line.shipping != Shipping::InStep {
            return false;
        }
        self.send_bytes(&mut line, offset_bytes, bytes);
        true
    }
}
