//! Sends a standby what it lacks, while the volume stays in use.
//!
//! From the start of a round every write is shipped as well, and the round sends only bytes that
//! have not been written since. So at the end the standby has the segments in use as they are at
//! that moment. Only those that have changed since the standby's checkpoint are looked at, and only
//! chunks that differ are sent.
//!
//! A segment is verified before it is sent. If it is damaged and cannot be mended, the catch-up
//! ends without a switch, and the standby keeps the state that it had.

use std::cell::Cell;
use std::ops::Range;

use parking_lot::MutexGuard;

use super::changes::Changes;
use super::copy::{SegmentCopy, is_in};
use super::mirror::{Line, MAX_WRITE_BYTES, Shipping};
use super::session::Session;
use super::verify::{Verdict, Verifier};
use crate::device::StandbyState;
use crate::engine::{Reader, SegmentReader, Segments, Transaction, anchor};
use crate::format::{
    ANCHOR_BYTES, Address, CHUNK_BYTES, Checksum, Geometry, Order, PAGE_BYTES, Position, Seal,
    SegmentNumber, Standing, random_bytes,
};
use crate::{Error, Result, Volume};

/// A round that sends more than this is followed by another. Writes wait while the standby applies
/// the stage of the last round, so that stage should be small.
const SMALL_ROUND_BYTES: u64 = 64 << 20;
const MAX_ROUNDS: usize = 5;
const PROBE_BYTES: usize = 64 << 20;
/// The log leaves a segment when the next block does not fit, so at most this much at its end is
/// unused.
const MAX_PADDING_BYTES: usize = 36 << 10;
/// A checkpoint that writes no more than this is made for every switch.
const CHEAP_CHECKPOINT_BYTES: u64 = 1 << 20;

/// One pass over the segments in use, which ends with a switch on the standby.
struct Round<'a> {
    session: &'a Session,
    verifier: Verifier<'a>,
    reader: SegmentReader,
    in_use: Vec<SegmentNumber>,
    /// The standby has missed a purge, or has another history, so what it drops must be
    /// overwritten.
    wipes: bool,
    /// Where the log's heads were when the round began.
    heads: Vec<Position>,
    /// A segment that was sent may have damage in what is not live.
    has_met_flaw: Cell<bool>,
}

/// The standby's checksums of the chunks of one segment.
#[derive(Clone, Copy)]
struct Probed<'a> {
    seed: u64,
    checksums: &'a [Checksum],
}

fn bytes_of(geometry: Geometry, segment: SegmentNumber) -> Range<u64> {
    geometry.bytes_of(segment.0..segment.0 + 1)
}

/// Fails unless the standby may be given the volume's state. A read-only volume can write no
/// checkpoint and no role, so its role must name its last checkpoint already.
fn require_shippable(tx: &Reader<'_>, session: &Session) -> Result<()> {
    let is_noted = || {
        let role = anchor::read_role(&*session.mirror.local);
        role.shipped.contains(&tx.segments().era())
    };
    match tx.require_writable() {
        Err(Error::ReadOnly) if !tx.is_stopped() && is_noted() => Ok(()),
        result => result,
    }
}

impl<'a> Round<'a> {
    /// Starts round `number`. It holds the volume's lock, so that no free segment is entered before
    /// the standby is told to drop it.
    fn begin(session: &'a Session, volume: &'a Volume, number: usize) -> Result<Self> {
        let standing = &session.standing;
        let is_blank = session.is_blank;

        volume.transact(|tx| {
            require_shippable(tx, session)?;
            // Free segments may hold earlier copies of what is becoming purge-class.
            let discards = !is_blank && !tx.is_rewriting()?;

            let segments = tx.segments();
            let geometry = tx.geometry();
            let seal = Seal::of(tx.superblock());
            let round = Self {
                session,
                verifier: Verifier {
                    volume,
                    local: &*session.mirror.local,
                    geometry,
                    seal,
                    is_ancestor: standing.is_some(),
                },
                reader: segments.reader().clone(),
                in_use: segments
                    .fill()
                    .filter_map(|(segment, live)| live.map(|_| segment))
                    .collect(),
                heads: segments.heads(),
                has_met_flaw: Cell::new(false),
                wipes: match standing {
                    Some(standing) => standing.era.checkpoint < segments.purged_before(),
                    None => !is_blank,
                },
            };

            let mut line = session.mirror.line.lock();
            line.queue(&Order::Begin);
            line.queue(&Order::Extend(geometry.volume_bytes));
            round.wipe_purged(&mut line, segments);
            if round.wipes && number == 1 {
                round.wipe_unused(&mut line, segments);
            }
            if discards {
                for range in round.free_ranges(segments) {
                    line.queue(&Order::Discard(range));
                }
            }
            if let Some(standing) = standing {
                round.wipe_outgrown_anchor(&mut line, standing);
            }

            line.start_round();
            Ok(round)
        })
    }

    /// The stretches of free segments in which the standby may have something.
    fn free_ranges(&self, segments: Segments<'_>) -> Vec<Range<u64>> {
        let geometry = segments.geometry();
        let end = match self.session.standing {
            Some(_) => segments.high_water(),
            None => geometry.segments().end,
        };

        let mut ranges = Vec::new();
        let mut first_free = 1;
        for used in self.in_use.iter().map(|segment| segment.0).chain([end]) {
            if first_free < used {
                ranges.push(geometry.bytes_of(first_free..used));
            }
            first_free = used + 1;
        }
        ranges
    }

    /// Wipes the segments that were purged between two rounds, and those whose purge is running or
    /// due.
    fn wipe_purged(&self, line: &mut Line, segments: Segments<'_>) {
        let geometry = segments.geometry();
        let missed = std::mem::take(&mut line.missed_purges);
        let missed = missed
            .into_iter()
            .map(|start| geometry.segment_of(Address(start)));

        for segment in missed.chain(segments.to_purge().iter().copied()) {
            if self.in_use.binary_search(&segment).is_err() {
                line.queue(&Order::Wipe(bytes_of(geometry, segment)));
            }
        }
    }

    /// Wipes all that the log may write next: the free segments, and the rest of each head's
    /// segment.
    fn wipe_unused(&self, line: &mut Line, segments: Segments<'_>) {
        let geometry = segments.geometry();
        for range in self.free_ranges(segments) {
            line.queue(&Order::Wipe(range));
        }

        for head in &self.heads {
            let mirrored = head
                .mirror
                .map(|mirror| geometry.mirrored(head.address, mirror));
            for address in std::iter::once(head.address).chain(mirrored) {
                let segment_end = bytes_of(geometry, geometry.segment_of(address)).end;
                line.queue(&Order::Wipe(address.0..segment_end));
            }
        }
    }

    /// Wipes the back superblock of the smaller volume that the standby has, since it has the
    /// wrapped key.
    fn wipe_outgrown_anchor(&self, line: &mut Line, standing: &Standing) {
        let geometry = self.reader.geometry();
        if !(ANCHOR_BYTES..geometry.volume_bytes).contains(&standing.volume_bytes) {
            return;
        }

        let anchor = Address(standing.volume_bytes - ANCHOR_BYTES);
        if !self.in_use.contains(&geometry.segment_of(anchor)) {
            line.queue(&Order::Wipe(anchor.0..anchor.0 + PAGE_BYTES as u64));
        }
    }

    fn copy_segments(&self) -> Result<()> {
        let mirror = &self.session.mirror;
        let segment_bytes = self.reader.geometry().segment_bytes as usize;
        let changes = match &self.session.standing {
            Some(standing) => {
                Changes::since(standing, self.verifier.volume, &self.reader, &self.in_use)?
            }
            None => Changes::default(),
        };
        let mut segments = self.in_use.clone();
        segments.retain(|&segment| changes.may_differ(segment));

        // If the damage that stopped the last catch-up is still there, nothing need be sent.
        let obstacle = mirror.health.lock().obstacle.take();
        if let Some(segment) = obstacle
            && segments.contains(&segment)
        {
            self.verified(segment, &changes)?;
        }

        let mut left_bytes = (segments.len() * segment_bytes) as u64;
        mirror.health.lock().catch_up_bytes = left_bytes;
        for batch in segments.chunks(PROBE_BYTES / segment_bytes) {
            let seed = u64::from_le_bytes(random_bytes()?);
            let checksums = self.probe(seed, batch)?;

            let by_segment = checksums.chunks(segment_bytes / CHUNK_BYTES);
            for (&segment, checksums) in batch.iter().zip(by_segment) {
                let copy = self.verified(segment, &changes)?;
                self.send_differences(segment, &copy, Probed { seed, checksums })?;

                left_bytes -= segment_bytes as u64;
                mirror.health.lock().catch_up_bytes = left_bytes;
            }
        }
        Ok(())
    }

    /// The standby's checksums of all the chunks of these segments.
    fn probe(&self, seed: u64, segments: &[SegmentNumber]) -> Result<Vec<Checksum>> {
        let geometry = self.reader.geometry();
        let ranges = segments
            .iter()
            .map(|&segment| bytes_of(geometry, segment))
            .collect();
        self.session.probe(seed, ranges)
    }

    /// The standby's copy of a segment. A standby of release 1 cannot be asked for one.
    fn fetch(&self, segment: SegmentNumber) -> Result<Option<SegmentCopy>> {
        if self.session.peer.is_none() {
            return Ok(None);
        }

        let geometry = self.reader.geometry();
        let bytes = self.session.read(bytes_of(geometry, segment))?;
        Ok(Some(SegmentCopy::new(geometry, bytes)))
    }

    /// A copy of the segment that takes nothing whole away from the standby. It fails if there is
    /// none.
    fn verified(&self, segment: SegmentNumber, changes: &Changes) -> Result<SegmentCopy> {
        if let Some((copy, unbroken_bytes)) = self.verifier.read_sound(segment)? {
            if unbroken_bytes < self.least_written_bytes(segment) {
                self.has_met_flaw.set(true);
            }
            // Both sides get whole parity when the segment's blocks move.
            if copy.has_damage_under_parity(&self.verifier.seal, segment) {
                self.reader.incidents().request_refresh(segment);
            }
            return Ok(copy);
        }

        self.has_met_flaw.set(true);
        let on_standby = self.fetch(segment)?;
        let twin = changes.twin_of(&self.reader, segment);
        let (copy, verdict) = self.verifier.mend(segment, on_standby.as_ref(), twin)?;

        let Range { start, end } = bytes_of(self.reader.geometry(), segment);
        let finding = format!("the primary's image has damage between bytes {start} and {end}");
        let mut health = self.session.mirror.health.lock();
        match verdict {
            Verdict::Mended => {
                log::warn!("{finding}; it has been mended from an intact copy");
                health.has_mended = true;
                // No donor may have had the parity. Moving the blocks gives both sides new.
                if self.reader.parity().is_on() {
                    self.reader.incidents().request_refresh(segment);
                }
            }
            Verdict::Damaged if self.session.standby_holds_volume() => {
                health.obstacle = Some(segment);
                return Err(self.held_back(&finding));
            }
            Verdict::Damaged | Verdict::DamagedOnBoth => {
                log::error!(
                    "{finding}, and the standby has no intact copy either; run varvefs scrub"
                );
                health.has_sent_damage = true;
            }
        }
        Ok(copy)
    }

    /// How far the log had written a segment when the round began, unless it left the segment
    /// early.
    fn least_written_bytes(&self, segment: SegmentNumber) -> usize {
        let geometry = self.reader.geometry();
        let head = self
            .heads
            .iter()
            .find(|head| is_in(geometry, head, segment));
        match head {
            Some(head) => geometry.offset_of(head.address),
            None => self.reader.usable_segment_bytes() - MAX_PADDING_BYTES,
        }
    }

    /// The error for a catch-up that stops because it would replace good data with damage.
    fn held_back(&self, finding: &str) -> Error {
        let first_step = match self.session.peer {
            Some(_) => "",
            None => "upgrade varvefs on the standby, which may then mend the damage, or ",
        };

        Error::refused(
            libc::EIO,
            format!(
                "{finding}, so the standby keeps its earlier state, with anything that was purged since; \
                 to go on, {first_step}run varvefs scrub and replace or delete the files that it names, \
                 after copying them from a read-only mount of the standby's image"
            ),
        )
    }

    /// Sends the chunks of a segment that have other checksums on the standby.
    fn send_differences(
        &self,
        segment: SegmentNumber,
        copy: &SegmentCopy,
        probed: Probed<'_>,
    ) -> Result<()> {
        let mirror = &self.session.mirror;
        let segment_start = self.reader.geometry().start_of(segment).0;

        let mut stretches: Vec<Range<usize>> = Vec::new();
        for (number, chunk) in copy.bytes.chunks(CHUNK_BYTES).enumerate() {
            if Checksum::seeded(probed.seed, chunk) == probed.checksums[number] {
                continue;
            }
            let start = number * CHUNK_BYTES;
            match stretches.last_mut() {
                Some(last) if last.end == start && last.len() < MAX_WRITE_BYTES => {
                    last.end += CHUNK_BYTES
                }
                _ => stretches.push(start..start + CHUNK_BYTES),
            }
        }

        for stretch in stretches {
            let mut line = mirror.line.lock();
            if !line.is_connected() {
                drop(line);
                return Err(self.session.await_end());
            }

            let stretch = segment_start + stretch.start as u64..segment_start + stretch.end as u64;
            for gap in line.written_in_round.gaps_in(stretch) {
                if self.wipes {
                    line.queue(&Order::Wipe(gap.clone()));
                }
                let in_segment =
                    (gap.start - segment_start) as usize..(gap.end - segment_start) as usize;
                mirror.send_bytes(&mut line, gap.start, &copy.bytes[in_segment]);
            }
            MutexGuard::unlock_fair(line);
        }
        Ok(())
    }

    /// Whether the standby is to start from a new checkpoint.
    ///
    /// Only live blocks are sure to be whole. The last checkpoint and its commits need others too:
    /// the journals, and the blocks that have died since. A new checkpoint needs none of those.
    fn needs_checkpoint(&self, tx: &Reader<'_>) -> bool {
        let stored = anchor::read_checkpoint(self.verifier.local, tx.superblock());
        let is_stored = stored.is_ok_and(|checkpoint| checkpoint.era() == tx.segments().era());

        self.has_met_flaw.get()
            || !is_stored
            || tx.segments().dirty_bytes() <= CHEAP_CHECKPOINT_BYTES
    }

    /// Sends the anchors as they are now, and then goes on with `shipping`.
    fn switch(&self, tx: &mut Transaction<'_>, shipping: Shipping) -> Result<()> {
        require_shippable(tx, self.session)?;
        self.session.require_support_for(tx.superblock().features)?;
        // If another round follows, it starts from this checkpoint.
        if tx.is_writable() && (shipping == Shipping::Nothing || self.needs_checkpoint(tx)) {
            tx.checkpoint()?;
        }

        let mirror = &self.session.mirror;
        let _flushing = mirror.flushing.lock();
        let mut line = mirror.line.lock();
        let superblock = tx.superblock();
        let checkpoint = anchor::read_checkpoint(&*mirror.local, superblock)?;
        if checkpoint.era() != tx.segments().era() {
            return Err(crate::Damage::CheckpointLost.into());
        }

        if tx.is_writable() {
            mirror.note_shipped_durably(&mut line, &checkpoint)?;
        }

        // The other slot is cleared, since the standby may lack the segments of the checkpoint
        // before.
        let mut pages = [superblock.encode(), vec![0; 2 * PAGE_BYTES]].concat();
        let slot = (1 + checkpoint.sequence as usize % 2) * PAGE_BYTES;
        let page = anchor::checkpoint_page(&*mirror.local, superblock, &checkpoint)?;
        pages[slot..][..PAGE_BYTES].copy_from_slice(&page);
        for anchor in superblock.geometry.anchors() {
            mirror.send_bytes(&mut line, anchor.0, &pages);
        }

        mirror.send(&mut line, &Order::Switch);
        line.shipping = shipping;
        Ok(())
    }
}

/// Runs rounds until the standby is caught up, and then makes every flush wait for it.
pub(super) fn run(session: &mut Session, volume: &Volume) -> Result<()> {
    for number in 1..=MAX_ROUNDS {
        let sent_before = session.mirror.sent_bytes();
        let round = Round::begin(session, volume, number)?;
        round.copy_segments()?;

        let is_staged = session.standing.is_some() || !session.is_blank;
        let round_bytes = session.mirror.sent_bytes() - sent_before;
        let is_long = round_bytes > SMALL_ROUND_BYTES || (round.wipes && number == 1);
        let is_last = !(is_staged && is_long) || number == MAX_ROUNDS;

        // Under the volume's lock, so that no change to the anchors is half made.
        let shipping = if is_last {
            Shipping::Everything
        } else {
            Shipping::Nothing
        };
        volume.transact(|tx| round.switch(tx, shipping))?;
        session.await_ready()?;
        if is_last {
            break;
        }
    }

    let mirror = &session.mirror;
    let mut line = mirror.line.lock();
    line.shipping = Shipping::InStep;
    line.queue(&Order::CaughtUp);
    let receipt = mirror.send_flush(&mut line);
    drop(line);

    if receipt.is_some_and(|receipt| mirror.wait_for(receipt)) {
        session.set_state(StandbyState::CaughtUp);
        return Ok(());
    }
    Err(session.await_end())
}
