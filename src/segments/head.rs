//! One log head: the run that it is gathering in memory, and where that run will go.

use super::queue::SealedRun;
use crate::format::{
    Address, Checksum, Codec, ENTRY_BYTES, Entry, Era, Geometry, HEADER_BYTES, Identity, Location, Position,
    RunName, Seal, SegmentNumber, Stamp,
};

/// A run is sealed when its blocks reach this size.
const RUN_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Head {
    position: Option<Position>,
    /// Room for the header, then the blocks. Empty while no run is open.
    run: Vec<u8>,
    entries: Vec<u8>,
}

/// The bytes of a block in their stored form.
#[derive(Clone, Copy)]
pub(super) struct Stored<'a> {
    pub bytes: &'a [u8],
    pub codec: Codec,
    pub checksum: Checksum,
}

impl Head {
    pub fn position(&self) -> Option<Position> {
        self.position
    }

    pub fn is_gathering(&self) -> bool {
        !self.entries.is_empty()
    }

    pub fn is_ripe(&self) -> bool {
        self.run.len() >= RUN_BYTES
    }

    pub fn segments(&self, geometry: Geometry) -> impl Iterator<Item = SegmentNumber> + use<> {
        let position = self.position.into_iter();
        position.flat_map(move |at| std::iter::once(geometry.segment_of(at.address)).chain(at.mirror))
    }

    /// Goes on at `position`. No run may be open.
    pub fn move_to(&mut self, position: Option<Position>) {
        debug_assert!(!self.is_gathering());
        self.position = position;
    }

    pub fn fits(&self, geometry: Geometry, length_bytes: usize) -> bool {
        let run_bytes = self.run.len().max(HEADER_BYTES) + length_bytes + self.entries.len() + ENTRY_BYTES;
        self.position
            .is_some_and(|at| geometry.offset_of(at.address) + run_bytes <= geometry.segment_bytes as usize)
    }

    /// Adds a block that [`Self::fits`]. A new run is gathered in the buffer that `spare` gives.
    pub fn push(
        &mut self,
        identity: Identity,
        stored: Stored<'_>,
        spare: impl FnOnce() -> Vec<u8>,
    ) -> Location {
        let position = self.position.expect("a block fits only a head that has a position");
        if self.run.is_empty() {
            self.run = spare();
            self.run.clear();
            self.run.resize(HEADER_BYTES, 0);
        }
        let location = Location {
            address: Address(position.address.0 + self.run.len() as u64),
            mirror: position.mirror,
            length_bytes: stored.bytes.len() as u32,
            codec: stored.codec,
            checksum: stored.checksum,
        };
        self.run.extend_from_slice(stored.bytes);
        Entry { identity, location }.encode_into(&mut self.entries);
        location
    }

    /// Closes the open run. The head loses its position if that fills the segment.
    pub fn seal(
        &mut self,
        geometry: Geometry,
        seal: Seal,
        era: Era,
        sequence: Stamp,
    ) -> Option<(SealedRun, RunName)> {
        let position = self.position.filter(|_| self.is_gathering())?;
        let mut bytes = std::mem::take(&mut self.run);
        let checksum = seal.finish(&mut bytes, &self.entries, position, era, sequence);
        self.entries.clear();
        let next = Address(position.address.0 + bytes.len() as u64);
        self.position = (geometry.offset_of(next) != 0).then_some(Position { address: next, ..position });
        let mirror = position.mirror.map(|mirror| geometry.mirrored(position.address, mirror));
        Some((
            SealedRun { address: position.address, mirror, bytes },
            RunName { address: position.address, checksum },
        ))
    }

    /// The open run, and the address that it will have.
    pub fn gathered(&self) -> Option<(Address, &[u8])> {
        Some((self.position?.address, &self.run))
    }
}
