//! Decides whether what a donor offers is a missing block's content.
//!
//! The checksum in the block's label decides wherever the stored bytes can be made again. Where they
//! cannot, the offer must have been made from the very block: it has the block's id, and comes from
//! this volume's own past or from the same state of the file.

use rustc_hash::FxHashMap;

use super::Donor;
use crate::engine::log::Reader;
use crate::format::{
    Attributes, BLOCK_BYTES, BlockId, Checksum, Codec, InodeNumber, Label, Location, SEALING_BYTES,
};

/// What a donor has at one place of a file.
pub(crate) struct Offer<'a> {
    /// The content, decrypted and decompressed.
    pub content: &'a [u8],
    /// The block that it was made from, if the donor's ids are those of this volume.
    pub id: Option<BlockId>,
    /// The attributes of the donor's file.
    pub attributes: &'a Attributes,
    /// The donor was made from a snapshot of this very image, and no id has changed its meaning since.
    pub is_own_past: bool,
}

/// Bytes that are known to be a block's.
pub(super) enum Proven {
    /// The bytes that were stored at this location, under its checksum.
    Stored(Location, Vec<u8>),
    /// The content in this codec. It is still to be sealed, and gets a new checksum.
    Packed(Codec, Vec<u8>),
}

impl Proven {
    /// The stored bytes of a block, if the donor has them.
    pub fn from_donor(donor: &dyn Donor, id: BlockId, location: Location) -> Option<Self> {
        let stored = donor.stored(id, location)?;
        matches(&stored, location).then_some(Self::Stored(location, stored))
    }
}

/// A block that a donor has supplied.
pub(super) struct Found {
    pub index: u64,
    pub id: BlockId,
    /// The label that the block had when it could not be read.
    pub label: Label,
    pub content: Vec<u8>,
    pub proven: Proven,
}

#[derive(Clone, Copy)]
struct Need {
    index: u64,
    id: BlockId,
    label: Label,
    is_shared: bool,
}

/// The blocks of one file that cannot be read, and what has been found for them.
pub(crate) struct Needs {
    reader: Reader,
    attributes: Attributes,
    missing: Vec<Need>,
    found: Vec<Found>,
}

fn matches(stored: &[u8], location: Location) -> bool {
    stored.len() == location.length_bytes as usize && Checksum::of(stored) == location.checksum
}

/// Whether two inodes are one file at one moment. Every change of content moves the counter and the
/// change time, and no user can set either.
fn is_same_state(own: &Attributes, other: &Attributes) -> bool {
    own.created == other.created
        && own.changed == other.changed
        && own.changes == other.changes
        && own.size_bytes == other.size_bytes
        && !own.has(Attributes::GUESSED)
        && !other.has(Attributes::GUESSED)
}

impl Needs {
    pub(super) fn new(reader: Reader, attributes: Attributes) -> Self {
        Self {
            reader,
            attributes,
            missing: Vec::new(),
            found: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, index: u64, id: BlockId, label: Label, is_shared: bool) {
        self.missing.push(Need {
            index,
            id,
            label,
            is_shared,
        });
    }

    pub(super) fn into_found(self) -> Vec<Found> {
        self.found
    }

    /// The indices in the file of the blocks that are still missing, in order.
    pub fn indices(&self) -> Vec<u64> {
        self.missing.iter().map(|need| need.index).collect()
    }

    /// The missing blocks that a donor may have in another file or at another offset, each with its
    /// indices in this file.
    pub fn shared(&self) -> FxHashMap<BlockId, Vec<u64>> {
        let mut shared: FxHashMap<BlockId, Vec<u64>> = FxHashMap::default();
        for need in self.missing.iter().filter(|need| need.is_shared) {
            shared.entry(need.id).or_default().push(need.index);
        }
        shared
    }

    pub fn is_met(&self) -> bool {
        self.missing.is_empty()
    }

    /// Takes what one donor has of the blocks that are still missing.
    pub(super) fn ask(&mut self, donor: &dyn Donor, inode: InodeNumber) {
        for need in self.missing.clone() {
            if let Some(location) = need.label.location
                && let Some(proven) = Proven::from_donor(donor, need.id, location)
            {
                self.accept(need, proven);
            }
        }

        // A version of a CIF is a clone, and the donor may be older than it.
        for number in [inode, self.attributes.origin] {
            if !self.is_met() && number != InodeNumber::NONE {
                donor.offer_content(number, self);
            }
        }
    }

    /// Takes the offer for the block at `index`, if it is proven to be that block's content.
    pub fn consider(&mut self, index: u64, offer: &Offer<'_>) {
        let Some(&need) = self.missing.iter().find(|need| need.index == index) else {
            return;
        };
        if offer.content.len() > BLOCK_BYTES {
            return;
        }
        if let Some(proven) = self.prove(need, offer) {
            self.accept(need, proven);
        }
    }

    fn accept(&mut self, need: Need, proven: Proven) {
        let mut content = vec![0; BLOCK_BYTES];
        let is_decoded = match &proven {
            Proven::Stored(location, stored) => self
                .reader
                .open(stored.into())
                .is_ok_and(|packed| location.codec.decompress(&packed, &mut content).is_ok()),
            Proven::Packed(codec, packed) => codec.decompress(packed, &mut content).is_ok(),
        };
        if !is_decoded {
            return;
        }

        self.missing.retain(|other| other.index != need.index);
        self.found.push(Found {
            index: need.index,
            id: need.id,
            label: need.label,
            content,
            proven,
        });
    }

    fn prove(&self, need: Need, offer: &Offer<'_>) -> Option<Proven> {
        // A block may have been stored with or without the zeros at its end.
        let mut block = offer.content.to_vec();
        block.resize(BLOCK_BYTES, 0);
        let start_bytes = need.index.saturating_mul(BLOCK_BYTES as u64);
        let rest_bytes = self.attributes.size_bytes.saturating_sub(start_bytes);
        let longest = rest_bytes.min(BLOCK_BYTES as u64) as usize;
        let last_nonzero = block.iter().rposition(|&byte| byte != 0);
        let shortest = last_nonzero.map_or(1, |last| last + 1);

        let is_same_block = offer.id == Some(need.id)
            && shortest <= longest
            && (offer.is_own_past || is_same_state(&self.attributes, offer.attributes));
        let Some(location) = need.label.location else {
            let is_proven = need.label.lost && is_same_block;
            return is_proven.then(|| Proven::Packed(Codec::None, block[..longest].to_vec()));
        };

        let mut packed_bytes = location.length_bytes as usize;
        if self.reader.is_encrypted() {
            packed_bytes = packed_bytes.checked_sub(SEALING_BYTES)?;
        }
        let mut lengths = match location.codec {
            Codec::None => vec![packed_bytes],
            Codec::Lz4 | Codec::Zstd => vec![longest, shortest, offer.content.len()],
        };
        lengths.retain(|length| (shortest..=BLOCK_BYTES).contains(length));
        lengths.dedup();

        for &length in &lengths {
            let (_, packed) = pack(location.codec, &block[..length]);
            if packed.len() == packed_bytes
                && let Some(stored) = self.stored_form(packed, location)
                && matches(&stored, location)
            {
                return Some(Proven::Stored(location, stored));
            }
        }

        // Plain bytes are stored as they are, so the checksum has refuted the offer.
        let is_refuted = location.codec == Codec::None && !self.reader.is_encrypted();
        if is_refuted || !is_same_block {
            return None;
        }
        let (codec, packed) = pack(location.codec, &block[..*lengths.first()?]);
        Some(Proven::Packed(codec, packed))
    }

    /// What the log would have stored for these bytes, if the nonce at the block's end is whole.
    fn stored_form(&self, packed: Vec<u8>, location: Location) -> Option<Vec<u8>> {
        let Some(cipher) = self.reader.cipher() else {
            return Some(packed);
        };
        let mut sealing = [0; SEALING_BYTES];
        let sealing_start = location.address.0.checked_add(packed.len() as u64)?;
        self.reader
            .device()
            .read(sealing_start, &mut sealing)
            .ok()?;
        cipher.sealed_again(&packed, &sealing, location.checksum)
    }
}

/// Compresses content as the log does.
fn pack(codec: Codec, content: &[u8]) -> (Codec, Vec<u8>) {
    match codec.compress(content) {
        Some(packed) => (codec, packed),
        None => (Codec::None, content.to_vec()),
    }
}
