//! Parity in a segment: how much there is, where it lies, and the descriptor that says so.
//!
//! A *group* is some neighbouring pages of a segment, then their parity pages, then a descriptor
//! with the checksum of each of those pages. The descriptor comes last, so that a burst which
//! reaches both it and the data must be longer than the parity.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{Address, Checksum, Geometry, PAGE_BYTES, Seal, Stamp};

pub const GROUP_MAGIC: [u8; 8] = *b"varvepar";
const QUARTERS_IN_A_WHOLE: usize = 400;

/// The part of each segment of file content that is parity, in steps of a quarter of a percent.
///
/// Its text is `off` or a percentage of up to 25, such as `3%`, which is the default.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Parity(u8);

impl Parity {
    /// No parity. Release 1 can write such a volume, if it never had any.
    pub const OFF: Self = Self(0);
    pub(crate) const LEAST: Self = Self(1);
    const MAX: Self = Self(100);

    /// The amount that a byte on disk stands for. One that is too large counts as the largest.
    pub(crate) fn from_byte(quarters: u8) -> Self {
        Self(quarters).min(Self::MAX)
    }

    pub(crate) fn to_byte(self) -> u8 {
        self.0
    }

    /// Whether there is any parity.
    pub fn is_on(self) -> bool {
        self != Self::OFF
    }

    /// The parity pages that go with `pages` pages.
    fn pages_for(self, pages: usize) -> usize {
        (pages * usize::from(self.0)).div_ceil(QUARTERS_IN_A_WHOLE)
    }

    /// The shape of the group that covers a whole segment and ends with it.
    pub(crate) fn closing_group(self, geometry: Geometry) -> Option<GroupShape> {
        if !self.is_on() {
            return None;
        }
        let pages = geometry.segment_bytes as usize / PAGE_BYTES;
        let parity_pages = self.pages_for(pages);
        let shape = GroupShape {
            data_pages: pages - parity_pages - descriptor_pages(pages),
            parity_pages,
        };
        assert_eq!(shape.total_pages(), pages);
        Some(shape)
    }

    /// The shape of a group that covers `data_pages` pages of a segment which is not full yet.
    pub(crate) fn interim_group(self, data_pages: usize) -> GroupShape {
        assert!(self.is_on() && data_pages > 0);
        GroupShape {
            data_pages,
            parity_pages: self.pages_for(data_pages),
        }
    }

    /// The bytes that runs can take in a segment of file content.
    pub(crate) fn usable_bytes(self, geometry: Geometry) -> usize {
        match self.closing_group(geometry) {
            Some(shape) => shape.data_pages * PAGE_BYTES,
            None => geometry.segment_bytes as usize,
        }
    }
}

impl Default for Parity {
    fn default() -> Self {
        Self(12)
    }
}

impl fmt::Display for Parity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_on() {
            write!(formatter, "{}%", f64::from(self.0) / 4.0)
        } else {
            formatter.write_str("off")
        }
    }
}

impl FromStr for Parity {
    type Err = String;

    /// Rounds up to the next quarter of a percent.
    fn from_str(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("off") {
            return Ok(Self::OFF);
        }
        let number = text.strip_suffix('%').unwrap_or(text);
        match number.parse::<f64>() {
            Ok(percent) if (0.0..=25.0).contains(&percent) => {
                Ok(Self((percent * 4.0).ceil() as u8))
            }
            _ => Err("the parity must be a percentage of up to 25%, such as 3%, or off".into()),
        }
    }
}

impl TryFrom<String> for Parity {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Parity> for String {
    fn from(parity: Parity) -> Self {
        parity.to_string()
    }
}

/// How many pages of each sort a group has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GroupShape {
    pub data_pages: usize,
    pub parity_pages: usize,
}

impl GroupShape {
    /// The pages that have a checksum in the descriptor.
    pub fn shard_count(self) -> usize {
        self.data_pages + self.parity_pages
    }

    /// The pages that the group adds to its data: the parity and the descriptor.
    pub fn added_pages(self) -> usize {
        self.parity_pages + descriptor_pages(self.shard_count())
    }

    pub fn total_pages(self) -> usize {
        self.data_pages + self.added_pages()
    }
}

fn descriptor_pages(shard_count: usize) -> usize {
    (size_of::<RawDescriptor>() + shard_count * size_of::<U32>()).div_ceil(PAGE_BYTES)
}

/// The checksum by which a descriptor tells a whole page from a damaged one.
pub fn page_checksum(page: &[u8]) -> u32 {
    Checksum::of(page).0 as u32
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawDescriptor {
    magic: [u8; 8],
    /// Covers the rest of this structure, and the page checksums that follow it.
    checksum: U64,
    volume_id: [u8; 16],
    address: U64,
    data_pages: U32,
    parity_pages: U32,
    stamp: U64,
}

const CHECKSUM_FIELD: Range<usize> = 8..16;

/// The decoded and verified descriptor of a group.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct GroupDescriptor {
    /// The first page that the group covers.
    pub address: Address,
    pub shape: GroupShape,
    /// Later than the stamp of every run that the group covers.
    pub stamp: Stamp,
    /// One for each data page, and then one for each parity page.
    pub page_checksums: Vec<u32>,
}

impl GroupDescriptor {
    /// Appends the descriptor's pages to `out`.
    pub fn encode_into(&self, seal: &Seal, out: &mut Vec<u8>) {
        assert_eq!(self.page_checksums.len(), self.shape.shard_count());
        let raw = RawDescriptor {
            magic: GROUP_MAGIC,
            checksum: 0.into(),
            volume_id: seal.volume_id(),
            address: self.address.0.into(),
            data_pages: (self.shape.data_pages as u32).into(),
            parity_pages: (self.shape.parity_pages as u32).into(),
            stamp: self.stamp.0.into(),
        };
        let mut bytes = raw.as_bytes().to_vec();
        for checksum in &self.page_checksums {
            bytes.extend(checksum.to_le_bytes());
        }

        let checksum = seal.salted_checksum(&bytes[CHECKSUM_FIELD.end..]);
        bytes[CHECKSUM_FIELD].copy_from_slice(&checksum.0.to_le_bytes());
        bytes.resize(bytes.len().next_multiple_of(PAGE_BYTES), 0);
        out.extend(bytes);
    }

    /// The descriptor at `offset` in the bytes of the segment that begins at `start`, if one is
    /// there that is whole, is of this volume, and was written to this place.
    pub fn decode(seal: &Seal, start: Address, segment: &[u8], offset: usize) -> Option<Self> {
        let bytes = segment.get(offset..)?;
        let (raw, rest) = RawDescriptor::ref_from_prefix(bytes).ok()?;
        if raw.magic != GROUP_MAGIC || raw.volume_id != seal.volume_id() {
            return None;
        }

        let shape = GroupShape {
            data_pages: raw.data_pages.get() as usize,
            parity_pages: raw.parity_pages.get() as usize,
        };
        if shape.parity_pages == 0 || shape.parity_pages > shape.data_pages {
            return None;
        }
        let first_offset = offset.checked_sub(shape.shard_count().checked_mul(PAGE_BYTES)?)?;
        if raw.address.get() != start.0 + first_offset as u64 {
            return None;
        }

        let (table, _) = <[U32]>::ref_from_prefix_with_elems(rest, shape.shard_count()).ok()?;
        let end = size_of::<RawDescriptor>() + size_of_val(table);
        if seal.salted_checksum(&bytes[CHECKSUM_FIELD.end..end]).0 != raw.checksum.get() {
            return None;
        }
        Some(Self {
            address: Address(raw.address.get()),
            shape,
            stamp: Stamp(raw.stamp.get()),
            page_checksums: table.iter().map(|checksum| checksum.get()).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_segments_of(segment_bytes: u32) -> Geometry {
        Geometry {
            volume_bytes: 4 << 30,
            segment_bytes,
        }
    }

    #[test]
    fn the_default_has_the_pages_that_the_manual_gives() {
        for (segment_kib, data_pages, parity_pages) in [
            (256, 61, 2),
            (512, 123, 4),
            (1024, 247, 8),
            (2048, 495, 16),
            (4096, 991, 31),
            (8192, 1983, 62),
            (16384, 3968, 123),
        ] {
            let shape = Parity::default().closing_group(with_segments_of(segment_kib << 10));
            let expected = GroupShape {
                data_pages,
                parity_pages,
            };
            assert_eq!(shape, Some(expected));
        }
    }

    #[test]
    fn amounts_are_read_as_people_write_them() {
        for (text, shown) in [
            ("3%", "3%"),
            ("10", "10%"),
            ("1.5%", "1.5%"),
            ("0.1%", "0.25%"),
            ("25%", "25%"),
            ("0", "off"),
            ("OFF", "off"),
        ] {
            assert_eq!(text.parse::<Parity>().unwrap().to_string(), shown);
        }
        for text in ["", "%", "26%", "-1%", "nan", "inf", "3%%", "on"] {
            assert!(text.parse::<Parity>().is_err(), "{text}");
        }
    }
}
