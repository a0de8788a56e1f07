//! Records that are found by name: directory entries and extended attributes.
//!
//! A name takes the first free one of the positions that its hash gives it, and keeps it for as long as
//! it exists. That is why a readdir offset stays valid while the directory changes.

use serde::Serialize;

use crate::engine::{Reader, Writer};
use crate::format::{Family, Inode, InodeNumber, Key, Named, decode, encode};
use crate::{Error, Result};

/// The key of a name and its encoded [`Named`], or the key that a new name would get.
pub struct Slot {
    pub key: Key,
    pub found: Option<Vec<u8>>,
}

/// Looks a name up among an inode's records of one family.
pub fn find(tx: &Reader<'_>, inode: &Inode, family: Family, name: &[u8]) -> Result<Slot> {
    let positions = tx.hasher().positions(name);
    let mut first_free = *positions.start();
    let keys = family.key(first_free)..=family.key(*positions.end());
    let found = tx.scan(inode, keys, |record| {
        if record.key.major == first_free {
            first_free += 1;
        }
        let named = decode::<Named<'_, ()>>("name", &record.value).ok()?;
        if named.name != name {
            return None;
        }
        Some(Slot {
            key: record.key,
            found: Some(record.value.to_vec()),
        })
    })?;

    if let Some(slot) = found {
        return Ok(slot);
    }
    if !positions.contains(&first_free) {
        return Err(Error::NoSpace);
    }
    Ok(Slot {
        key: family.key(first_free),
        found: None,
    })
}

/// Stores a name and its value under the key that [`find`] gave.
pub fn put(
    tx: &mut Writer<'_>,
    inode: InodeNumber,
    key: Key,
    name: &[u8],
    value: impl Serialize,
) -> Result<()> {
    tx.put_encoded(inode, key, encode(&Named { name, value }))
}
