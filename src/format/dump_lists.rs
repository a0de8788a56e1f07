//! Bounds on the lists in a dump segment.
//!
//! A few kilobytes can expand to a piece of 64 MiB, and an entry takes many times more memory than
//! bytes of its piece. The lists that varvefs writes are far shorter than these bounds.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{self, DeserializeOwned, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::{DecodeError, Parcel, Tree, decode};

/// The most entries of a list that is a whole object or table.
const MAX_OBJECT_ENTRIES: u64 = 1 << 16;
/// The most backups that a trailer builds on, and the most objects in one of its lists.
const MAX_TRAILER_ENTRIES: usize = 1 << 20;

/// What an object or a table of a segment decodes to.
pub trait DumpValue: DeserializeOwned {
    /// Decodes it. `what` names it in an error.
    fn from_dump(what: &'static str, bytes: &[u8]) -> Result<Self, DecodeError> {
        decode(what, bytes)
    }
}

impl DumpValue for Parcel<Tree> {}

impl<T: DeserializeOwned> DumpValue for Vec<T> {
    fn from_dump(what: &'static str, bytes: &[u8]) -> Result<Self, DecodeError> {
        let count: u64 = decode(what, bytes)?;
        if count > MAX_OBJECT_ENTRIES {
            return Err(DecodeError(what));
        }
        decode(what, bytes)
    }
}

/// Decodes a list in a trailer, and fails at the first entry past the bound.
pub(super) fn trailer_list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    deserializer.deserialize_seq(TrailerList(PhantomData))
}

struct TrailerList<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for TrailerList<T> {
    type Value = Vec<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "at most {MAX_TRAILER_ENTRIES} entries")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut entries: A) -> Result<Vec<T>, A::Error> {
        let mut list = Vec::new();
        while let Some(entry) = entries.next_element()? {
            if list.len() == MAX_TRAILER_ENTRIES {
                return Err(de::Error::invalid_length(list.len() + 1, &self));
            }
            list.push(entry);
        }
        Ok(list)
    }
}
