//! Protects a standby from a primary of release 1, which sends its segments without verifying them.
//!
//! A run that a checkpoint covers never changes until its segment is used anew, and a new use
//! starts with a new first run. Any other change to such a run is the primary's damage. This needs
//! no key.

use std::collections::BTreeSet;
use std::ops::Range;

use super::copy::{SegmentCopy, is_in};
use crate::device::Device;
use crate::format::{Address, Geometry, Order, Seal, SegmentNumber, Standing, Superblock};
use crate::{Error, Result};

/// Watches the orders of one catch-up for writes that would damage the standby.
pub(super) struct Guard {
    geometry: Geometry,
    seal: Seal,
    is_encrypted: bool,
    standing: Standing,
    /// The primary copies only into segments that it has probed. Its other writes come from its
    /// log.
    probed: BTreeSet<SegmentNumber>,
    /// The segments that the primary has started to use anew.
    renewed: BTreeSet<SegmentNumber>,
    /// The segments in which a write changes a run that must not change.
    harmed: BTreeSet<SegmentNumber>,
    /// The segment that was last written to, kept so that it is read only once.
    last: Option<ProtectedRuns>,
}

/// The standby's copy of a segment, and the runs in it that must not change.
struct ProtectedRuns {
    segment: SegmentNumber,
    copy: SegmentCopy,
    runs: Vec<Range<usize>>,
}

impl Guard {
    pub fn new(superblock: &Superblock, standing: Standing) -> Self {
        Self {
            geometry: superblock.geometry,
            seal: Seal::of(superblock),
            is_encrypted: superblock.wrapped_key.is_some(),
            standing,
            probed: BTreeSet::new(),
            renewed: BTreeSet::new(),
            harmed: BTreeSet::new(),
            last: None,
        }
    }

    /// Takes note of an order of the catch-up. `image` is the standby's, without the stage.
    pub fn watch(&mut self, image: &dyn Device, order: &Order<'_>) {
        match order {
            Order::Probe { ranges, .. } => {
                for range in ranges {
                    let segment = self.geometry.segment_of(Address(range.start));
                    if self.geometry.segments().contains(&segment.0) {
                        self.probed.insert(segment);
                    }
                }
            }
            Order::Write {
                offset_bytes,
                bytes,
            } => self.watch_write(image, Address(*offset_bytes), bytes),
            _ => {}
        }
    }

    fn watch_write(&mut self, image: &dyn Device, address: Address, bytes: &[u8]) {
        let segment = self.geometry.segment_of(address);
        let start = self.geometry.offset_of(address);

        if start == 0
            && let Some(first_run) = self.seal.header(bytes)
            && first_run.era.checkpoint >= self.standing.era.checkpoint
        {
            self.renewed.insert(segment);
        }
        if !self.probed.contains(&segment) || self.renewed.contains(&segment) {
            return;
        }

        let protected = match self.last.take() {
            Some(last) if last.segment == segment => last,
            _ => self.protected(image, segment),
        };
        for run in &protected.runs {
            let shared = run.start.max(start)..run.end.min(start + bytes.len());
            if shared.is_empty() {
                continue;
            }
            let written = &bytes[shared.start - start..shared.end - start];
            if protected.copy.bytes[shared] != *written {
                self.harmed.insert(segment);
            }
        }
        self.last = Some(protected);
    }

    fn protected(&self, image: &dyn Device, segment: SegmentNumber) -> ProtectedRuns {
        let copy = SegmentCopy::read(image, self.geometry, segment);
        let mut heads = self.standing.heads.iter().flatten();
        let end = match heads.find(|head| is_in(self.geometry, head, segment)) {
            Some(head) => self.geometry.offset_of(head.address),
            None => copy.bytes.len(),
        };

        let mut runs = Vec::new();
        let mut offset = 0;
        let mut last_sequence = None;
        while offset < end {
            let rest = &copy.bytes[offset..];
            let Some(header) = self.seal.header(rest) else {
                break;
            };
            let is_of_earlier_use = last_sequence.is_some_and(|last| header.sequence <= last);
            if is_of_earlier_use || header.run_bytes() > rest.len() {
                break;
            }

            // The primary may mend a run that is damaged here. Without the key, all count as whole.
            let entries = header.entries(&self.seal, rest);
            let is_whole =
                entries.is_some_and(|entries| entries.iter().all(|entry| copy.has(entry.location)));
            if is_whole || self.is_encrypted {
                runs.push(offset..offset + header.run_bytes());
            }

            offset += header.run_bytes();
            last_sequence = Some(header.sequence);
        }
        ProtectedRuns {
            segment,
            copy,
            runs,
        }
    }

    /// Fails if the stage would damage the image.
    pub fn approve(&self) -> Result<()> {
        let Some(&segment) = self.harmed.difference(&self.renewed).next() else {
            return Ok(());
        };

        Err(Error::refused(
            libc::EIO,
            format!(
                "the primary seems damaged from byte {} on, so the standby keeps its earlier state; upgrade \
                 varvefs on the primary, which can then mend the damage from the standby",
                self.geometry.start_of(segment)
            ),
        ))
    }
}
