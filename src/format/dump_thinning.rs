//! What a place needs so that its backups can be thinned: the end of a trailer, the packs of a
//! rewritten segment, and the note of an expunge.
//!
//! An object keeps its address when its segment is rewritten. So no link in another segment, and no
//! trap in a volume, has to change.

use std::collections::BTreeSet;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::dump_lists::trailer_list;
use super::{
    Attributes, CifId, DecodeError, Epoch, InodeNumber, Object, Timestamp, Trailer, Trap, Tree,
    decode,
};

/// What follows the [`Trailer`] in its piece. A segment of release 1 has the default.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Supplement {
    /// The segment has been rewritten. Each of its packs is a [`ThinPack`], or has the length 0.
    pub is_thinned: bool,
    /// For a backup, what its volume relied on dumps for. `None` if that is not known.
    pub reliance: Option<Reliance>,
    /// Missing files whose content an expunged file had too. It stays for as long as this backup.
    pub heirs: Vec<Heir>,
}

/// A missing file that a backup keeps content for, though it has no item of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heir {
    pub file: MissingFile,
    /// The content in this backup, if that stands in for what the trap points at.
    pub copy: Option<Tree>,
}

impl Supplement {
    /// Decodes the piece of a trailer.
    pub fn with_trailer(piece: &[u8]) -> Result<(Trailer, Self), DecodeError> {
        let (trailer, rest) =
            postcard::take_from_bytes(piece).map_err(|_| DecodeError("trailer"))?;
        if rest.is_empty() {
            return Ok((trailer, Self::default()));
        }
        Ok((trailer, decode("trailer", rest)?))
    }
}

/// The files that were missing in any tree of a volume when it was backed up.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reliance {
    /// The epoch of the backup's own snapshot.
    pub epoch: Epoch,
    /// Lists of [`MissingFile`], none of which is empty.
    #[serde(deserialize_with = "trailer_list")]
    pub lists: Vec<Object>,
}

/// A file whose bytes its volume has only in dumps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct MissingFile {
    pub inode: InodeNumber,
    pub origin: InodeNumber,
    pub created: Timestamp,
    pub changed: Timestamp,
    pub trap: Trap,
}

impl MissingFile {
    pub fn new(inode: InodeNumber, attributes: &Attributes, trap: Trap) -> Self {
        Self {
            inode,
            origin: attributes.origin,
            created: attributes.created,
            changed: attributes.changed,
            trap,
        }
    }
}

/// An inode's number and its time of creation. The number alone can stand for two files once a
/// volume has been copied or reconstructed.
pub type FileIdentity = (InodeNumber, Timestamp);

/// What an expunge takes out of a place. It holds no name.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Erasure {
    /// Each goes with its frozen copies.
    pub files: BTreeSet<FileIdentity>,
    pub cifs: BTreeSet<CifId>,
    /// A checksum of each path or id that was given, by which a second run knows the first.
    pub aims: BTreeSet<u64>,
}

impl Erasure {
    pub fn add(&mut self, other: Self) {
        self.files.extend(other.files);
        self.cifs.extend(other.cifs);
        self.aims.extend(other.aims);
    }

    /// Whether it takes an inode, for itself or as a frozen copy of `origin`.
    pub fn takes(&self, inode: InodeNumber, origin: InodeNumber, created: Timestamp) -> bool {
        self.files.contains(&(inode, created)) || self.files.contains(&(origin, created))
    }
}

/// One stretch of the original pack. It ends where the next one starts, or with the thin pack.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Stretch {
    /// Where it was in the original pack.
    offset_bytes: U32,
    /// Where it is in the thin pack.
    start_bytes: U32,
}

/// Some stretches of a pack: their count, where each was and is, and their bytes.
pub struct ThinPack<'a> {
    stretches: &'a [Stretch],
    length_bytes: usize,
}

impl<'a> ThinPack<'a> {
    /// Makes a thin pack of stretches, which are given in order with their original offsets.
    pub fn encode(stretches: &[(u32, &[u8])]) -> Vec<u8> {
        let mut pack = (stretches.len() as u32).to_le_bytes().to_vec();
        let mut start = size_of::<U32>() + stretches.len() * size_of::<Stretch>();
        for &(offset_bytes, bytes) in stretches {
            let stretch = Stretch {
                offset_bytes: offset_bytes.into(),
                start_bytes: (start as u32).into(),
            };
            pack.extend_from_slice(stretch.as_bytes());
            start += bytes.len();
        }
        for (_, bytes) in stretches {
            pack.extend_from_slice(bytes);
        }
        pack
    }

    pub fn decode(pack: &'a [u8]) -> Result<Self, DecodeError> {
        let malformed = DecodeError("thin pack");
        let (count, rest) = U32::read_from_prefix(pack).map_err(|_| malformed)?;
        let (stretches, _) = <[Stretch]>::ref_from_prefix_with_elems(rest, count.get() as usize)
            .map_err(|_| malformed)?;
        Ok(Self {
            stretches,
            length_bytes: pack.len(),
        })
    }

    /// A stretch's original offset, and its place in the thin pack.
    fn stretch(&self, position: usize) -> Option<(u32, Range<usize>)> {
        let stretch = self.stretches.get(position)?;
        let start = stretch.start_bytes.get() as usize;
        let end = match self.stretches.get(position + 1) {
            Some(next) => next.start_bytes.get() as usize,
            None => self.length_bytes,
        };
        let is_sound = start <= end && end <= self.length_bytes;
        is_sound.then_some((stretch.offset_bytes.get(), start..end))
    }

    /// Where some bytes of the original pack are now, or `None` if they have been removed.
    pub fn find(&self, offset_bytes: u32, length_bytes: u32) -> Option<Range<usize>> {
        let starts_in_time = |stretch: &Stretch| stretch.offset_bytes.get() <= offset_bytes;
        let position = self.stretches.partition_point(starts_in_time);
        let (first_offset, place) = self.stretch(position.checked_sub(1)?)?;

        let start = place.start + offset_bytes.checked_sub(first_offset)? as usize;
        let end = start + length_bytes as usize;
        (end <= place.end).then_some(start..end)
    }

    /// The ranges of the original pack that it has.
    pub fn ranges(&self) -> Vec<Range<u32>> {
        let stretches = (0..self.stretches.len()).filter_map(|position| self.stretch(position));
        stretches
            .map(|(offset, place)| offset..offset.saturating_add(place.len() as u32))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thin_pack_gives_what_it_kept_and_nothing_in_the_place_of_the_rest() {
        let bytes = ThinPack::encode(&[(10, b"abcde"), (100, b"xy")]);
        let pack = ThinPack::decode(&bytes).unwrap();
        let read = |offset, length| pack.find(offset, length).map(|range| &bytes[range]);

        assert_eq!(read(10, 5), Some(&b"abcde"[..]));
        assert_eq!(read(12, 2), Some(&b"cd"[..]));
        assert_eq!(read(101, 1), Some(&b"y"[..]));
        for (offset, length) in [(0, 1), (9, 2), (14, 2), (15, 1), (99, 2), (101, 2)] {
            assert_eq!(read(offset, length), None, "{offset} {length}");
        }
        assert_eq!(pack.ranges(), [10..15, 100..102]);
    }
}
