//! Every way to change the live tree or the catalog.

use std::ops::{Deref, DerefMut, Range};

use ref_cast::{RefCastCustom, ref_cast_custom};
use serde::Serialize;

use super::Transaction;
use crate::Result;
use crate::engine::tree::rollback;
use crate::format::{
    Attributes, BlockId, Change, Epoch, Family, InodeNumber, Key, Place, Record, RecordValue,
    Timestamp, encode,
};

/// A [`Transaction`] that has reserved room. Only [`Transaction::reserve`] and its like give one.
#[derive(RefCastCustom)]
#[repr(transparent)]
pub struct Writer<'a>(Transaction<'a>);

impl<'a> Deref for Writer<'a> {
    type Target = Transaction<'a>;

    fn deref(&self) -> &Transaction<'a> {
        &self.0
    }
}

impl<'a> DerefMut for Writer<'a> {
    fn deref_mut(&mut self) -> &mut Transaction<'a> {
        &mut self.0
    }
}

impl Writer<'_> {
    #[ref_cast_custom]
    pub(super) fn of(tx: &mut <Self as Deref>::Target) -> &mut Self;

    /// Makes one whole change. If it fails after its first step, the volume stops.
    pub fn atomically<R>(&mut self, change: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        let result = change(self);
        self.end_change(result)
    }

    /// Runs steps whose failure leaves memory unfit to be written, and stops the volume if they
    /// fail.
    pub fn or_stop<R>(&mut self, steps: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        steps(self).map_err(|error| self.stop(error))
    }
}

/// The journalled steps, which change the live tree.
impl Writer<'_> {
    /// Takes one step.
    pub fn change(&mut self, change: Change) -> Result<()> {
        self.store_mut().change(change)
    }

    /// Creates an inode, and returns its number.
    pub fn create(&mut self, attributes: Attributes) -> Result<InodeNumber> {
        self.store_mut().create(attributes)
    }

    pub fn set_attributes(&mut self, inode: InodeNumber, attributes: Attributes) -> Result<()> {
        self.store_mut().set_attributes(inode, attributes)
    }

    /// Adds or replaces one of an inode's records.
    pub fn put<T: Serialize + ?Sized>(
        &mut self,
        inode: InodeNumber,
        key: Key,
        value: &T,
    ) -> Result<()> {
        self.put_encoded(inode, key, encode(value))
    }

    /// Like [`Self::put`], for a value that is encoded already.
    pub fn put_encoded(
        &mut self,
        inode: InodeNumber,
        key: Key,
        value: impl Into<RecordValue>,
    ) -> Result<()> {
        self.store_mut().put(inode, key, value)
    }

    /// Removes one of an inode's records.
    pub fn delete(&mut self, inode: InodeNumber, key: Key) -> Result<()> {
        self.store_mut().delete(inode, key)
    }

    /// Replaces a file's blocks from `first` on with `bytes`. The last may be short.
    pub fn write_blocks(&mut self, inode: InodeNumber, first: u64, bytes: &[u8]) -> Result<()> {
        self.store_mut().write_blocks(inode, first, bytes)
    }

    /// Makes a hole of some of a file's blocks.
    pub fn punch(&mut self, inode: InodeNumber, blocks: Range<u64>) -> Result<()> {
        self.store_mut().punch(inode, blocks)
    }
}

/// Changes that no commit records. Unless it says that it is durable, each counts from the next
/// checkpoint.
impl Writer<'_> {
    /// Adds or replaces a record of the catalog.
    pub fn catalog_put<T: Serialize + ?Sized>(&mut self, key: Key, value: &T) -> Result<()> {
        self.catalog_put_record(Record {
            key,
            value: encode(value).into(),
        })
    }

    /// Like [`Self::catalog_put`], for a record that is encoded already.
    pub fn catalog_put_record(&mut self, record: Record) -> Result<()> {
        let (catalog, blocks) = self.store_mut().catalog_mut();
        catalog.put_record(blocks, record)
    }

    pub fn catalog_remove(&mut self, key: Key) -> Result<()> {
        let (catalog, blocks) = self.store_mut().catalog_mut();
        catalog.remove(blocks, key)
    }

    /// Adds or replaces a record of the catalog, durably.
    pub fn catalog_put_durably<T: Serialize + ?Sized>(
        &mut self,
        key: Key,
        value: &T,
    ) -> Result<()> {
        self.store_mut()
            .change_catalog(|catalog, blocks| catalog.put(blocks, key, value))
    }

    pub fn catalog_remove_durably(&mut self, key: Key) -> Result<()> {
        self.store_mut()
            .change_catalog(|catalog, blocks| catalog.remove(blocks, key))
    }

    /// Retains the live tree as it is, durably, and starts a new epoch.
    pub fn snapshot(&mut self, name: String, created: Timestamp, automatic: bool) -> Result<Epoch> {
        self.back_next_snapshot()?;
        let epoch = self.store_mut().snapshot(name, created, automatic)?;
        self.follow_snapshots();
        self.warn_if_unbacked(epoch);
        Ok(epoch)
    }

    /// Deletes a snapshot, durably.
    pub fn remove_snapshot(&mut self, epoch: Epoch) -> Result<()> {
        let unbacked = Family::UNBACKED.key(epoch.0.into());
        let is_unbacked = matches!(self.catalog_get(unbacked), Ok(Some(())));
        self.store_mut().change_catalog(|catalog, blocks| {
            if is_unbacked {
                catalog.remove(blocks, unbacked)?;
            }
            catalog.remove_snapshot(blocks, epoch)
        })?;
        self.follow_snapshots();
        Ok(())
    }

    /// Makes a snapshot the live tree again, durably, and deletes all later snapshots.
    pub fn roll_back(&mut self, epoch: Epoch) -> Result<()> {
        self.store_mut()
            .or_stop(|store| rollback::roll_back(store, epoch))
    }

    /// Appends the data blocks that are still in memory to the log.
    pub fn write_buffers(&mut self) -> Result<()> {
        self.store_mut()
            .or_stop(|store| store.blocks_mut().write_buffers())
    }

    /// Stores a data block as densely as can be, and returns what it then takes.
    pub fn repack(&mut self, id: BlockId, place: Place) -> Result<u64> {
        self.store_mut()
            .or_stop(|store| store.blocks_mut().repack(id, place))
    }

    /// Sets the count of the live tree's inodes, for a repair.
    pub(crate) fn correct_inode_count(&mut self, count: u64) {
        let map = self.roots().inode_map;
        self.store_mut().set_tree(map, count, None);
    }

    /// Has the blocks of all that is purge-class marked so in the background, and all dead space
    /// overwritten.
    pub fn request_rewrite(&mut self) -> Result<()> {
        // The stamp tells this request from one that is being worked on.
        let request = self.store_mut().blocks_mut().log_mut().stamp();
        self.or_stop(|tx| tx.catalog_put(Family::REWRITE.key(0), &request))?;
        self.wake_cleaner();
        Ok(())
    }
}
