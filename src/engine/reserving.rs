//! Keeps the account of the space that is set aside for files, in the registry and in memory alike.
//!
//! A snapshot is *backed* if space was set aside again for the reserved blocks that it came to hold.
//! It never fails for want of that space: a volume that could not be snapshotted could not be backed
//! up either.

use super::tables::UNBACKED;
use super::tree::Promises;
use super::{Tier, Transaction, Trees, Writer};
use crate::Result;
use crate::format::{BLOCK_BYTES, Backing, Epoch, Family, Feature, InodeNumber, Key, decode};
use crate::size::format_size;

/// Setting space aside again, which no user has asked for, leaves this part of the volume free.
const FREE_PART: u64 = 8;

fn bytes_of(blocks: u64) -> u64 {
    blocks.saturating_mul(BLOCK_BYTES as u64)
}

/// What a user is told of [`Trees::unreserved_bytes`].
pub(crate) fn describe_unreserved(bytes: u64) -> String {
    format!(
        "snapshots hold {} of preallocated files, and there was no room to set that much aside again, \
         so overwriting it can fail for want of space; delete those snapshots, or free space and run \
         fallocate on the files again",
        format_size(bytes)
    )
}

impl Trees {
    /// The space that is set aside, in bytes of content.
    pub fn reserved_bytes(&self) -> u64 {
        bytes_of(self.0.promises().owed_blocks())
    }

    /// The preallocated content that has no space set aside, since a snapshot came to hold it when
    /// there was none to spare.
    pub fn unreserved_bytes(&self) -> u64 {
        let Some(&newest) = self.snapshots().keys().next_back() else {
            return 0;
        };
        bytes_of(self.0.promises().unbacked_blocks(newest))
    }

    /// Whether a whole block is set aside for a reserved block with this backing.
    pub(crate) fn is_owed(&self, backing: Backing) -> bool {
        self.0.promises().is_owed(backing)
    }

    /// Whether a snapshot may hold a live block from this epoch.
    pub(crate) fn is_held_by_snapshot(&self, birth: Epoch) -> bool {
        self.snapshots().range(birth..).next().is_some()
    }

    /// Whether a reserved block with this backing can be written however full the volume is.
    pub(crate) fn is_promised(&self, backing: Backing) -> bool {
        match backing {
            Backing::Written(epoch) if !self.is_held_by_snapshot(epoch) => true,
            _ => self.is_owed(backing),
        }
    }

    /// Whether there is room to spare for setting `blocks` aside again.
    pub(crate) fn can_renew(&self, blocks: u64) -> bool {
        let spare_bytes = self.total_content_bytes() / FREE_PART;
        blocks == 0 || self.is_affordable(Tier::Write, bytes_of(blocks).saturating_add(spare_bytes))
    }

    /// How many blocks the extents of a live inode have with one backing.
    pub(crate) fn reserved_blocks(&self, inode: InodeNumber, backing: Backing) -> Result<u64> {
        let registry = self.live(InodeNumber::REGISTRY)?;
        Ok(self.get(&registry, backing.key(inode))?.unwrap_or(0))
    }

    /// The registry's counts in `keys`. One that does not decode counts as 0.
    pub(crate) fn reserved_counts(
        &self,
        keys: std::ops::RangeInclusive<Key>,
    ) -> Result<Vec<(Key, u64)>> {
        let mut counts = Vec::new();
        self.scan(&self.live(InodeNumber::REGISTRY)?, keys, |record| {
            counts.push((record.key, decode("", &record.value).unwrap_or(0)));
            None::<()>
        })?;
        Ok(counts)
    }

    fn is_backed(&self, snapshot: Epoch) -> bool {
        !matches!(UNBACKED.get(self, u64::from(snapshot.0)), Ok(Some(())))
    }
}

impl Transaction<'_> {
    /// Reads the account into memory. It follows whatever replaces the live registry.
    pub(crate) fn load_promises(&mut self) {
        if !self.superblock().features.has(Feature::Reservations) {
            return;
        }

        // The files must stay usable without it.
        let counts = self
            .reserved_counts(Family::RESERVED.all())
            .unwrap_or_else(|error| {
                log::warn!(
                    "cannot read how much space fallocate has set aside, so writes to preallocated files can \
                     fail when the volume is full: {error}"
                );
                Vec::new()
            });
        let mut promises = Promises::default();
        for (key, blocks) in counts {
            promises.recount(Backing::of_key(key), 0, blocks);
        }
        *self.store_mut().promises_mut() = promises;
        self.follow_snapshots();
    }

    /// Brings the account up to date with the snapshots that there are.
    pub(super) fn follow_snapshots(&mut self) {
        let mut newest_first = self.snapshots().keys().rev().copied();
        let backed = newest_first.find(|&epoch| self.is_backed(epoch));
        self.store_mut().promises_mut().set_backed(backed);
    }
}

impl Writer<'_> {
    /// Sets the count under one key of the account.
    pub(crate) fn count_reserved(&mut self, key: Key, blocks: u64) -> Result<()> {
        debug_assert_eq!(key.family, Family::RESERVED);
        let before = self.reserved_counts(key..=key)?.pop();
        if blocks > 0 {
            self.put(InodeNumber::REGISTRY, key, &blocks)?;
        } else if before.is_some() {
            self.delete(InodeNumber::REGISTRY, key)?;
        }

        let before = before.map_or(0, |(_, blocks)| blocks);
        let promises = self.store_mut().promises_mut();
        promises.recount(Backing::of_key(key), before, blocks);
        Ok(())
    }

    /// Decides whether the snapshot that is about to be taken is backed.
    pub(super) fn back_next_snapshot(&mut self) -> Result<()> {
        let blocks = self.store().promises().unowed_blocks();
        if self.can_renew(blocks) {
            return Ok(());
        }

        let epoch = u64::from(self.current_epoch().0);
        self.or_stop(|tx| UNBACKED.put(tx, epoch, &()))
    }

    /// Warns of a new snapshot that is not backed, unless it ends with the command that took it.
    pub(super) fn warn_if_unbacked(&self, snapshot: Epoch) {
        let bytes = self.unreserved_bytes();
        if bytes > 0 && !self.snapshots()[&snapshot].is_transient() {
            log::warn!("{}", describe_unreserved(bytes));
        }
    }
}
