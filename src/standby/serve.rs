//! The standby's end of a connection. It changes nothing until it has accepted the primary.

use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

use super::admission::{self, Terms, standing};
use super::copy::read_what_is_left;
use super::guard::Guard;
use super::image::{Image, Staging};
use super::replier::Replier;
use super::wire::Receiver;
use crate::engine::{SegmentReader as Reader, anchor};
use crate::format::{
    Address, CHUNK_BYTES, Checksum, Era, Introduction, MAX_FRAME_BYTES, MAX_SEGMENT_BYTES,
    MAX_VOLUME_BYTES, Order, Phase, Reply, Role, RunHeader, STREAM_REVISION, SegmentNumber,
    Superblock,
};
use crate::{Error, Result};

/// The time of the last contact is written to the image this often.
const CONTACT_INTERVAL: Duration = Duration::from_secs(2);
const MAX_PROBE_BYTES: u64 = 1 << 30;
/// The most of a run that fits in a frame, beside the other fields of its reply.
const MAX_RUN_BYTES: usize = MAX_FRAME_BYTES - 64;

/// What the standby does with a change that arrives.
enum Mode {
    /// Nothing may change before a catch-up has begun.
    Waiting,
    /// A catch-up is running, and its changes go to the stage.
    Staging(Staging),
    /// The image holds no volume yet, so a catch-up goes straight to it.
    Copying,
    /// Changes go to the image as they arrive.
    Following,
}

struct Session<W> {
    image: Image,
    replier: Replier<W>,
    mode: Mode,
    noted_contact: Instant,
    /// The primary goes on without us after a silence of this length.
    timeout: Duration,
    /// For an image of another history, what it has past the segments of its new one.
    surplus: Range<u64>,
    /// The revision of the stream that the primary speaks. That of release 1 is 0.
    primary_revision: u32,
    /// Watches the catch-up that is running, if its primary does not verify what it sends.
    guard: Option<Guard>,
}

fn receive_failed(error: io::Error) -> Error {
    Error::device("read from the primary")(error)
}

fn is_end_of_stream(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset
    )
}

/// The reply that tells the primary why the standby stops.
fn last_reply(error: &Error) -> Reply {
    match error {
        Error::Refused {
            errno: libc::EPERM, ..
        } => Reply::Refused(error.to_string()),
        _ => Reply::Failed(error.to_string()),
    }
}

impl<W: Write> Session<W> {
    fn ready(&mut self, is_blank: bool) -> Result<()> {
        let mut standing = standing(&self.image);
        if self.image.role.is_foreign {
            standing = None;
        }
        self.replier.send(&Reply::Ready { standing, is_blank })
    }

    fn extend(&self, size_bytes: u64) -> Result<()> {
        self.image
            .device
            .extend(size_bytes.min(MAX_VOLUME_BYTES))
            .map_err(Error::device("extend the image"))
    }

    /// Takes the role of this primary's standby, if the image may, and answers its `Hello`.
    fn accept(&mut self, superblock: &Superblock, primary: &Role, terms: Terms) -> Result<()> {
        if let Phase::Switching { .. } = self.image.role.phase {
            self.image.recover(&mut || self.replier.heartbeat())?;
        }
        let role = admission::role_under(&self.image, primary, terms)?;

        if let Ok(old) = anchor::read_superblock(&*self.image.device)
            && role.is_foreign
        {
            let geometry = superblock.geometry;
            let segments_end = geometry.start_of(SegmentNumber(geometry.segments().end));
            self.surplus = segments_end.0..old.geometry.volume_bytes;
        }
        self.image.purge_passes = superblock.purge.passes;
        self.extend(superblock.geometry.volume_bytes)?;
        self.image.change_role(|own| *own = role)?;

        // The anchors come last. With a superblock, what has arrived before a cut can still be
        // extracted.
        if self.image.role.phase == Phase::Copying {
            let front = superblock.geometry.anchors()[0];
            self.image
                .device
                .write(front.0, &superblock.encode())
                .map_err(Error::device("write the image"))?;
        }

        if self.primary_revision > 0 {
            let holds_volume = self.image.role.phase != Phase::Copying;
            self.replier.send(&Reply::Introduction(Introduction {
                revision: STREAM_REVISION,
                holds_volume,
            }))?;
        }
        self.ready(terms.is_blank)
    }

    fn probe(&mut self, seed: u64, ranges: &[Range<u64>]) -> Result<()> {
        let total_bytes = ranges
            .iter()
            .map(|range| range.end.saturating_sub(range.start))
            .fold(0, u64::saturating_add);
        if total_bytes > MAX_PROBE_BYTES {
            return Err(Error::invalid("the primary sent a probe that is too large"));
        }

        let mut chunk = vec![0; CHUNK_BYTES];
        let mut checksums = Vec::new();
        for range in ranges {
            for offset in range.clone().step_by(CHUNK_BYTES) {
                let checksum = match self.image.device.read(offset, &mut chunk) {
                    Ok(()) => Checksum::seeded(seed, &chunk),
                    // This matches nothing, so the primary sends the chunk again.
                    Err(_) => Checksum::default(),
                };
                checksums.push(checksum);
                self.replier.heartbeat();
            }
        }
        self.replier.send(&Reply::Checksums(checksums))
    }

    fn send_chunks(&mut self, range: Range<u64>) -> Result<()> {
        let size_bytes = self
            .image
            .device
            .size_bytes()
            .map_err(Error::device("find the image's size"))?;
        if range.end > size_bytes
            || range.end.saturating_sub(range.start) > MAX_SEGMENT_BYTES.into()
        {
            return Err(Error::invalid(
                "the primary asked for bytes that are out of bounds",
            ));
        }

        for start in range.clone().step_by(CHUNK_BYTES) {
            let end = range.end.min(start + CHUNK_BYTES as u64);
            let chunk = read_what_is_left(&*self.image.device, start..end);
            self.replier.send(&Reply::Chunk(chunk))?;
        }
        Ok(())
    }

    /// Under a primary that does not verify what it sends, refuses a switch that would damage the
    /// image.
    fn check_catch_up(&mut self, order: &Order<'_>) -> Result<()> {
        if self.primary_revision > 0 {
            return Ok(());
        }

        match order {
            Order::Begin if !self.image.role.is_foreign => {
                let superblock = anchor::read_superblock(&*self.image.device).ok();
                let known = superblock.zip(standing(&self.image));
                self.guard = known.map(|(superblock, standing)| Guard::new(&superblock, standing));
            }
            Order::Switch => {
                if let Some(guard) = self.guard.take() {
                    guard.approve()?;
                }
            }
            _ => {
                if let Some(guard) = &mut self.guard {
                    guard.watch(&*self.image.device, order);
                }
            }
        }
        Ok(())
    }

    /// Answers `Fetch`: sends the runs of `era` that follow each of `starts`.
    fn fetch(&mut self, era: Era, starts: &[Address]) -> Result<()> {
        let superblock = anchor::read_superblock(&*self.image.device)?;
        let reader = Reader::new(self.image.device.clone(), &superblock);
        let geometry = superblock.geometry;

        for &start in starts {
            if geometry.segments().contains(&geometry.segment_of(start).0) {
                self.send_runs(&reader, era, start)?;
                self.replier.heartbeat();
            }
        }
        self.ready(false)
    }

    /// Sends the runs of `era` that follow each other from `address` on, within its segment.
    fn send_runs(&mut self, reader: &Reader, era: Era, start: Address) -> Result<()> {
        let geometry = reader.geometry();
        let mut address = start;
        while let Some(header) = header_after_parity(reader, &mut address)? {
            if header.era != era || header.position.mirror.is_some() {
                break;
            }

            let room = geometry.segment_bytes as usize - geometry.offset_of(address);
            let run_bytes = header.run_bytes().min(room).min(MAX_RUN_BYTES);
            let mut run = vec![0; run_bytes];
            self.image
                .device
                .read(address.0, &mut run)
                .map_err(Error::device("read the image"))?;
            self.replier.send(&Reply::Run(address, run))?;

            address = Address(address.0 + run_bytes as u64);
            if geometry.offset_of(address) == 0 {
                break;
            }
        }
        Ok(())
    }

    fn begin_catch_up(&mut self) -> Result<()> {
        self.image.change_role(|role| role.caught_up = false)?;
        self.mode = if self.image.role.phase == Phase::Copying {
            Mode::Copying
        } else {
            Mode::Staging(self.image.begin_stage(&mut || self.replier.heartbeat())?)
        };
        self.replier.reset_silence();

        let surplus = std::mem::take(&mut self.surplus);
        if !surplus.is_empty() {
            self.handle(&Order::Wipe(surplus.clone()))?;
            self.handle(&Order::Discard(surplus))?;
        }
        Ok(())
    }

    fn finish_catch_up(&mut self) -> Result<()> {
        match std::mem::replace(&mut self.mode, Mode::Following) {
            Mode::Staging(staging) => self
                .image
                .switch(staging, &mut || self.replier.heartbeat())?,
            _ => self.image.start_following()?,
        }
        self.ready(false)
    }

    /// Carries out one order of the primary, and notes the contact.
    fn handle(&mut self, order: &Order<'_>) -> Result<()> {
        self.check_catch_up(order)?;
        self.execute(order)?;
        self.replier.heartbeat();

        if let Mode::Waiting = self.mode {
            return Ok(());
        }
        if self.image.role.caught_up && self.has_stalled() {
            return Err(Error::refused(
                libc::ETIMEDOUT,
                "the standby has stalled, and the primary has gone on without it; the primary connects again \
                 by itself",
            ));
        }
        self.note_contact()
    }

    fn execute(&mut self, order: &Order<'_>) -> Result<()> {
        match (order, &mut self.mode) {
            (Order::Ping, _) => self.replier.send(&Reply::Alive),
            (Order::Fetch { era, starts }, Mode::Waiting) => self.fetch(*era, starts),
            (Order::Begin, Mode::Waiting | Mode::Following) => self.begin_catch_up(),
            (Order::Probe { seed, ranges }, _) => self.probe(*seed, ranges),
            (Order::Read(range), _) => self.send_chunks(range.clone()),
            (Order::Switch, Mode::Staging(_) | Mode::Copying) => self.finish_catch_up(),
            (Order::CaughtUp, Mode::Following) => {
                self.image.change_role(|role| role.caught_up = true)
            }
            (Order::Flush(number), Mode::Following) => {
                self.image.flush()?;
                self.replier.send(&Reply::Flushed(*number))
            }
            (Order::Extend(size_bytes), _) => self.extend(*size_bytes),
            (Order::Write { .. } | Order::Wipe(_) | Order::Discard(_), Mode::Staging(staging)) => {
                // A change that is out of bounds must fail now, while the switch can still be
                // refused.
                self.image.range_of(order)?;
                staging.add(order)
            }
            (
                Order::Write { .. } | Order::Wipe(_) | Order::Discard(_),
                Mode::Copying | Mode::Following,
            ) => self.image.apply(order, &mut || self.replier.heartbeat()),
            _ => Err(Error::invalid("the primary sent a message out of turn")),
        }
    }

    /// Whether the standby has been silent for so long that the primary has gone on without it.
    fn has_stalled(&self) -> bool {
        self.replier.longest_silence() >= self.timeout
    }

    fn note_contact(&mut self) -> Result<()> {
        self.image.role.last_contact = Some(SystemTime::now().into());
        if self.noted_contact.elapsed() < CONTACT_INTERVAL {
            return Ok(());
        }

        self.noted_contact = Instant::now();
        anchor::update_front_role(&*self.image.device, &self.image.role)
            .map_err(Error::device("write the image"))
    }

    /// Receives the primary's `Hello`, and accepts or refuses it.
    fn handshake(&mut self, receiver: &mut Receiver<impl Read>, terms: Terms) -> Result<()> {
        let not_introduced = || {
            Error::invalid(
                "the primary did not start with a greeting; varvefs standby is to be run by varvefs mount --standby",
            )
        };
        let first = receiver.receive().map_err(receive_failed)?;
        let Order::Hello {
            superblock,
            generation,
            shipped,
            timeout_milliseconds,
        } = first
        else {
            return Err(not_introduced());
        };
        if !superblock.is_valid() {
            return Err(not_introduced());
        }

        self.primary_revision = match receiver.last_as::<(Order<'_>, u32)>() {
            Some((_, revision)) => revision,
            None => 0,
        };
        self.timeout = Duration::from_millis(timeout_milliseconds.into());

        let primary = Role {
            volume_id: superblock.volume_id,
            generation,
            shipped,
            ..Role::default()
        };
        self.accept(&superblock, &primary, terms)
    }

    fn run(&mut self, input: impl Read, terms: Terms) -> Result<()> {
        let mut receiver = Receiver::greeted(input).map_err(receive_failed)?;
        self.handshake(&mut receiver, terms)?;

        let outcome = loop {
            // On a slow link one message can take longer than the primary waits for a sign of life.
            let order = match receiver.receive_with(&mut || self.replier.heartbeat()) {
                Ok(order) => order,
                Err(error) if is_end_of_stream(&error) => break Ok(()),
                Err(error) => break Err(receive_failed(error)),
            };
            let Err(error) = self.handle(&order) else {
                continue;
            };
            if self.replier.has_failed() && !self.has_stalled() {
                break Err(error);
            }

            // A primary that hears of our failure, or that we have kept waiting, goes on alone.
            if let Mode::Following = self.mode {
                let _ = self.image.change_role(|role| role.caught_up = false);
            }
            return Err(error);
        };

        // The primary has gone. Close any stage, make the image and the last contact durable, and
        // clean up.
        self.mode = Mode::Waiting;
        self.image.change_role(|_| ())?;
        self.image.recover(&mut || ())?;
        outcome
    }
}

/// Follows a primary until the input ends. `open` gives the image, and whether it is blank. With
/// `demotes`, an image of the same volume is overwritten even if it has what the primary lacks,
/// unless it is newer.
pub fn serve(
    open: impl FnOnce() -> Result<(Image, bool)>,
    demotes: bool,
    input: impl Read,
    output: impl Write,
) -> Result<()> {
    let mut replier = Replier::new(output);
    replier.send(&Reply::Alive)?;

    let result = match open() {
        Ok((image, is_blank)) => {
            let mut session = Session {
                image,
                replier,
                mode: Mode::Waiting,
                noted_contact: Instant::now(),
                timeout: Duration::MAX,
                surplus: 0..0,
                primary_revision: 0,
                guard: None,
            };
            let result = session.run(input, Terms { is_blank, demotes });
            replier = session.replier;
            result
        }
        Err(error) => Err(error),
    };

    if let Err(error) = &result {
        let _ = replier.send(&last_reply(error));
    }
    result
}

/// The header of the run at `address`. If parity lies there, it moves `address` past that first.
fn header_after_parity(reader: &Reader, address: &mut Address) -> Result<Option<RunHeader>> {
    let geometry = reader.geometry();
    let offset = geometry.offset_of(*address);
    // The parity of a single page is a copy of it, so a header counts only in its own place.
    let header = reader.header(*address)?;
    let header = header.filter(|header| header.position.address == *address);
    if header.is_some() || offset == 0 || !reader.parity().is_on() {
        return Ok(header);
    }

    let image = reader.segment(geometry.segment_of(*address), None);
    match image.end_of_parity_at(offset) {
        Some(end) if end < geometry.segment_bytes as usize => {
            address.0 += (end - offset) as u64;
            reader.header(*address)
        }
        _ => Ok(None),
    }
}
