//! The records of an item in a backup: its entries, its extended attributes and its versions.

use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;

use super::BackupTree;
use crate::format::{
    DumpValue, Family, InodeNumber, Item, Key, Link, MAX_NAME_BYTES, MAX_RECORD_BYTES,
    MAX_XATTR_VALUE_BYTES, Record, decode,
};
use crate::{DirectoryEntry, Error, FileId, Result};

/// The most bytes that the extended attributes of one file may take in memory.
const MAX_XATTRS_BYTES: usize = 256 << 20;

/// An item's records in a range of keys, in order. A leaf that cannot be read yields one error, and
/// the records after it follow.
pub struct Records<'a> {
    tree: &'a BackupTree,
    /// The leaves that have not been read.
    links: &'a [Link],
    ready: std::vec::IntoIter<Record>,
    keys: RangeInclusive<Key>,
    /// The last key of the leaves that have been read.
    last_key: Option<Key>,
}

impl Iterator for Records<'_> {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Result<Record>> {
        loop {
            for record in self.ready.by_ref() {
                if record.key > *self.keys.end() {
                    self.links = &[];
                    return None;
                }
                if record.key >= *self.keys.start() {
                    return Some(Ok(record));
                }
            }

            let link = self.links.split_off_first()?;
            let leaf = match self.tree.record_leaf(*link) {
                Ok(leaf) => leaf,
                Err(error) => return Some(Err(error)),
            };
            if let Some((first, last)) = leaf.first().zip(leaf.last()) {
                if Some(first.key) <= self.last_key {
                    return Some(Err(self.tree.source.malformed("record")));
                }
                self.last_key = Some(last.key);
            }
            self.ready = leaf.into_iter();
        }
    }
}

impl BackupTree {
    fn record_leaf(&self, link: Link) -> Result<Vec<Record>> {
        let is_sound = |leaf: &Vec<Record>| {
            leaf.is_sorted_by(|a, b| a.key < b.key)
                && leaf
                    .iter()
                    .all(|record| record.value.len() <= MAX_RECORD_BYTES)
        };
        let leaf = Vec::from_dump("record", &self.bytes(link.object)?).ok();
        leaf.filter(is_sound)
            .ok_or_else(|| self.source.malformed("record"))
    }

    /// The position of the last readable leaf that starts at or before `key`, or else 0.
    fn leaf_before(&self, links: &[Link], key: Key) -> usize {
        let first_key = |position: usize| {
            let leaf = self.record_leaf(links[position]).ok()?;
            Some((position, leaf.first()?.key))
        };

        let mut low = 0;
        let mut high = links.len();
        while high - low > 1 {
            let middle = low.midpoint(high);
            match (middle..high).find_map(first_key) {
                Some((position, first)) if first <= key => low = position,
                _ => high = middle,
            }
        }
        low
    }

    /// An item's records in `keys`. It finds the first by a binary search among the item's leaves.
    pub fn records<'a>(&'a self, item: &'a Item, keys: RangeInclusive<Key>) -> Records<'a> {
        let first = self.leaf_before(&item.records, *keys.start());
        Records {
            tree: self,
            links: &item.records[first..],
            ready: Vec::new().into_iter(),
            keys,
            last_key: None,
        }
    }

    /// Decodes the value of one of the backup's records.
    pub fn value<T: DeserializeOwned>(&self, record: &Record) -> Result<T> {
        decode("record", &record.value).map_err(|_| self.source.malformed("record"))
    }

    /// The value of an item's record with this key, if it has one.
    pub fn get<T: DeserializeOwned>(&self, item: &Item, key: Key) -> Result<Option<T>> {
        match self.records(item, key..=key).next() {
            Some(record) => Ok(Some(self.value(&record?)?)),
            None => Ok(None),
        }
    }

    fn entries_in<'a>(
        &'a self,
        directory: &'a Item,
        keys: RangeInclusive<Key>,
    ) -> impl Iterator<Item = Result<DirectoryEntry>> + 'a {
        self.records(directory, keys).map(|record| {
            DirectoryEntry::decode(FileId::ROOT, &record?)
                .map_err(|_| self.source.malformed("name"))
        })
    }

    /// A directory's entries after a position, or all of them for 0. More may follow an error.
    /// [`Self::named`] gives what an entry stands for.
    pub fn entries<'a>(
        &'a self,
        directory: &'a Item,
        after: u64,
    ) -> impl Iterator<Item = Result<DirectoryEntry>> + 'a {
        self.entries_in(directory, Family::ENTRY.from(after.saturating_add(1)))
    }

    /// The item that has this name in a directory, if there is one.
    pub fn lookup(&self, directory: &Item, name: &[u8]) -> Result<Option<Arc<Item>>> {
        if !directory.attributes.is_directory() {
            return Err(Error::NotDirectory);
        }
        let positions = self.hasher.positions(name);
        let keys = Family::ENTRY.key(*positions.start())..=Family::ENTRY.key(*positions.end());

        let mut outcome = Ok(None);
        for entry in self.entries_in(directory, keys) {
            match entry {
                Ok(entry) if entry.name == name => return self.named(entry.file.inode, entry.kind),
                Ok(_) => {}
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    /// The names and values of an item's extended attributes, which include its ACLs.
    pub fn xattrs(&self, item: &Item) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let mut xattrs = Vec::new();
        let mut total_bytes = 0;
        for record in self.records(item, Family::XATTR.all()) {
            let (name, value): (ByteBuf, ByteBuf) = self.value(&record?)?;
            total_bytes += size_of::<Record>() + name.len() + value.len();

            let is_sound = (1..=MAX_NAME_BYTES).contains(&name.len())
                && !name.contains(&0)
                && value.len() <= MAX_XATTR_VALUE_BYTES
                && total_bytes <= MAX_XATTRS_BYTES;
            if !is_sound {
                return Err(self.source.malformed("extended attribute"));
            }
            xattrs.push((name.into_vec(), value.into_vec()));
        }
        Ok(xattrs)
    }

    /// The earlier versions of a directory, each with the inode of its frozen copy.
    pub fn versions(&self, directory: &Item) -> Result<Vec<(u64, InodeNumber)>> {
        let mut versions = Vec::new();
        for record in self.records(directory, Family::VERSION.all()) {
            let record = record?;
            versions.push((record.key.major, self.value(&record)?));
        }
        Ok(versions)
    }

    /// The directories that a restored one has taken the place of.
    pub fn forerunners(&self, directory: &Item) -> Result<Vec<InodeNumber>> {
        let records = self.records(directory, Family::FORERUNNER.all());
        records
            .map(|record| Ok(InodeNumber(record?.key.major)))
            .collect()
    }

    /// The error for a structure in the backup that makes no sense.
    pub fn malformed(&self, what: &str) -> Error {
        self.source.malformed(what)
    }
}
