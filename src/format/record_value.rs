//! The bytes of a record, kept without an allocation of their own if they are few.
//!
//! A leaf of a directory has about a hundred short records. With an allocation for each, making and
//! dropping them took longer than reading the leaf.

use std::fmt;
use std::ops::Deref;

use serde::de::{Error, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smallvec::SmallVec;

/// Enough for a directory entry with a name of ordinary length.
const INLINE_BYTES: usize = 32;

/// The encoded value of a record. It is stored as a string of bytes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RecordValue(SmallVec<[u8; INLINE_BYTES]>);

impl RecordValue {
    pub fn into_vec(self) -> Vec<u8> {
        self.0.into_vec()
    }

    /// What the value takes on the heap.
    pub fn heap_bytes(&self) -> usize {
        if self.0.spilled() {
            self.0.capacity()
        } else {
            0
        }
    }
}

impl From<&[u8]> for RecordValue {
    fn from(bytes: &[u8]) -> Self {
        Self(SmallVec::from_slice(bytes))
    }
}

impl From<Vec<u8>> for RecordValue {
    fn from(bytes: Vec<u8>) -> Self {
        Self(SmallVec::from_vec(bytes))
    }
}

impl Deref for RecordValue {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Serialize for RecordValue {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self)
    }
}

impl<'de> Deserialize<'de> for RecordValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(BytesVisitor)
    }
}

struct BytesVisitor;

impl Visitor<'_> for BytesVisitor {
    type Value = RecordValue;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("the bytes of a record")
    }

    fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<RecordValue, E> {
        Ok(bytes.into())
    }
}
