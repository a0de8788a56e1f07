//! What lives outside every snapshot: the snapshots themselves, their dead lists, the trash and the
//! volume's settings. The catalog is not journalled; a change to it counts from the next
//! checkpoint.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeInclusive};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::index::{self, Index};
use super::revivals::Lifetime;
use crate::Result;
use crate::engine::blocks::{Blocks, Closed};
use crate::format::{
    BlockId, Checksum, Clearance, DeadList, DecodeError, Epoch, FailureRecord, Family, Key, Kind,
    Owner, Profile, Record, Release, Retention, Revival, ScheduleRecord, Snapshot, Sweep,
    Thresholds, Visit, decode, encode,
};

/// Ids in one dead list, and pointers in one record of the trash.
const LIST_LENGTH: usize = 128;
/// The most dead lists that one step of a sweep examines.
const LISTS_PER_SWEEP_STEP: usize = 32;

/// The catalog's index, with the snapshots also kept in memory.
pub struct Catalog {
    index: Index,
    snapshots: BTreeMap<Epoch, Snapshot>,
    by_name: BTreeMap<String, Epoch>,
    sweep: Option<Sweep>,
    trash_records: u64,
}

impl Catalog {
    /// Reads the catalog, and gives `blocks` its retained epochs and its trash.
    pub(super) fn load(
        blocks: &mut Blocks,
        root: Option<BlockId>,
        sweep: Option<Sweep>,
    ) -> Result<Self> {
        let index = Index {
            root,
            kind: Kind::Catalog,
            owner: Owner::NONE,
        };
        let mut catalog = Self {
            index,
            snapshots: BTreeMap::new(),
            by_name: BTreeMap::new(),
            sweep,
            trash_records: 0,
        };

        for record in catalog.records(blocks, Family::SNAPSHOT.all(), usize::MAX)? {
            if !Self::is_sound(&record, blocks.epochs().current) {
                return Err(DecodeError("snapshot").into());
            }
            let epoch = Epoch(record.key.major as u32);
            let snapshot = decode("snapshot", &record.value)?;
            catalog.remember(blocks, epoch, snapshot);
        }

        for record in catalog.records(blocks, Family::TRASH.all(), usize::MAX)? {
            let releases: Vec<Release> = decode("trash record", &record.value)?;
            blocks.trash_mut().extend(releases);
            catalog.trash_records += 1;
        }
        Ok(catalog)
    }

    /// Whether a record is valid for its family. An invalid one keeps the catalog from loading.
    pub fn is_sound(record: &Record, current: Epoch) -> bool {
        match record.key.family {
            Family::SNAPSHOT => {
                let is_sound = |snapshot: Snapshot| snapshot.inode_map.is_valid();
                (1..current.0.into()).contains(&record.key.major)
                    && record.key.minor == 0
                    && decode("", &record.value).is_ok_and(is_sound)
            }
            Family::DEAD_LIST => decode::<DeadList>("", &record.value).is_ok(),
            Family::REVIVAL => decode::<Revival>("", &record.value).is_ok(),
            Family::TRASH => decode::<Vec<Release>>("", &record.value).is_ok(),
            Family::RETENTION => decode::<Retention>("", &record.value).is_ok(),
            Family::BACKUPS => decode::<Vec<u64>>("", &record.value).is_ok(),
            Family::DUMPS => decode::<Vec<serde_bytes::ByteBuf>>("", &record.value).is_ok(),
            Family::THRESHOLDS | Family::ARCHIVE_THRESHOLDS => {
                decode::<Thresholds>("", &record.value).is_ok()
            }
            Family::CLEARANCE => decode::<Clearance>("", &record.value).is_ok(),
            Family::HANDOVER => decode::<crate::format::Handover>("", &record.value).is_ok(),
            Family::RAISED => decode::<Profile>("", &record.value).is_ok(),
            Family::CARRIED_VERSION => decode::<u32>("", &record.value).is_ok(),
            Family::VISIT => decode::<Visit>("", &record.value).is_ok(),
            Family::PLACE_KEYS => decode::<Vec<Checksum>>("", &record.value).is_ok(),
            Family::FAILURE => decode::<FailureRecord>("", &record.value).is_ok(),
            Family::SCHEDULE => decode::<ScheduleRecord>("", &record.value).is_ok(),
            Family::REWRITE => decode::<u64>("", &record.value).is_ok(),
            _ => true,
        }
    }

    pub fn root(&self) -> Option<BlockId> {
        self.index.root
    }

    /// The position of the sweep over the dead lists, if one is under way.
    pub fn sweep(&self) -> Option<Sweep> {
        self.sweep
    }

    /// Returns up to `limit` of the records in `keys`.
    pub fn records(
        &self,
        blocks: &Blocks,
        keys: RangeInclusive<Key>,
        limit: usize,
    ) -> Result<Vec<Record>> {
        index::collect(blocks, self.index.root, keys, limit)
    }

    /// Reads and decodes the record under `key`.
    pub fn get<T: DeserializeOwned>(&self, blocks: &Blocks, key: Key) -> Result<Option<T>> {
        let found = index::scan(blocks, self.index.root, key..=key, |record| {
            Some(decode("setting", &record.value))
        })?;
        match found {
            Some(decoded) => Ok(Some(decoded?)),
            None => Ok(None),
        }
    }

    /// Encodes `value` and stores it under `key`.
    pub fn put<T: Serialize + ?Sized>(
        &mut self,
        blocks: &mut Blocks,
        key: Key,
        value: &T,
    ) -> Result<()> {
        let value = encode(value).into();
        self.put_record(blocks, Record { key, value })
    }

    pub fn put_record(&mut self, blocks: &mut Blocks, record: Record) -> Result<()> {
        self.index.put(blocks, record)
    }

    pub fn remove(&mut self, blocks: &mut Blocks, key: Key) -> Result<()> {
        self.index.remove(blocks, key)
    }

    /// Makes the next backup a full one, because a block's id or a file's change counter may now
    /// stand for other content.
    pub fn forget_backups(&mut self, blocks: &mut Blocks) -> Result<()> {
        self.remove(blocks, Family::BACKUPS.key(0))
    }

    pub fn snapshots(&self) -> &BTreeMap<Epoch, Snapshot> {
        &self.snapshots
    }

    /// Whether any snapshot's name starts with [`Snapshot::TRANSIENT`].
    pub fn has_transient(&self) -> bool {
        let mut names = self.by_name.range(Snapshot::TRANSIENT.to_owned()..);
        names
            .next()
            .is_some_and(|(name, _)| name.starts_with(Snapshot::TRANSIENT))
    }

    pub fn epoch_of(&self, name: &str) -> Option<Epoch> {
        self.by_name.get(name).copied()
    }

    fn remember(&mut self, blocks: &mut Blocks, epoch: Epoch, snapshot: Snapshot) {
        blocks.labels().0.epochs_mut().retained.insert(epoch);
        self.by_name.insert(snapshot.name.clone(), epoch);
        self.snapshots.insert(epoch, snapshot);
    }

    pub fn put_snapshot(
        &mut self,
        blocks: &mut Blocks,
        epoch: Epoch,
        snapshot: Snapshot,
    ) -> Result<()> {
        self.put(blocks, Family::SNAPSHOT.key(epoch.0.into()), &snapshot)?;
        self.remember(blocks, epoch, snapshot);
        Ok(())
    }

    /// Removes a snapshot, and schedules a sweep of the dead lists up to the next snapshot, which
    /// hold the blocks that only this one kept.
    pub fn remove_snapshot(&mut self, blocks: &mut Blocks, epoch: Epoch) -> Result<()> {
        self.write_dead_lists(blocks)?;
        self.remove(blocks, Family::SNAPSHOT.key(epoch.0.into()))?;
        if let Some(snapshot) = self.snapshots.remove(&epoch) {
            self.by_name.remove(&snapshot.name);
        }

        let epochs = blocks.labels().0.epochs_mut();
        epochs.retained.remove(&epoch);
        let later = epochs
            .retained
            .range((Bound::Excluded(epoch), Bound::Unbounded))
            .next();
        let mut last_close = *later.unwrap_or(&epochs.current);

        // A block with a gap may have been closed after later snapshots that lack it.
        if self.has_revivals(blocks)? {
            last_close = blocks.epochs().current;
        }
        self.start_sweep(epoch.next(), last_close);
        Ok(())
    }

    /// Schedules a sweep of the dead lists with these close epochs, and of those between them.
    pub(super) fn start_sweep(&mut self, first_close: Epoch, last_close: Epoch) {
        let mut sweep = Sweep {
            next: Family::DEAD_LIST.key(first_close.0.into()),
            last_close,
        };

        // A sweep that is under way is merged into the new one.
        if let Some(earlier) = self.sweep {
            sweep = Sweep {
                next: sweep.next.min(earlier.next),
                last_close: sweep.last_close.max(earlier.last_close),
            };
        }
        self.sweep = Some(sweep);
    }

    /// Looks at the next few dead lists of the sweep, and frees the first that no snapshot holds.
    pub(super) fn sweep_step(&mut self, blocks: &mut Blocks) -> Result<()> {
        let Some(sweep) = self.sweep.take() else {
            return Ok(());
        };
        if sweep.next.family == Family::REVIVAL {
            self.sweep = self.sweep_revivals(blocks, sweep)?;
            return Ok(());
        }

        let last = Key {
            minor: u64::MAX,
            ..Family::DEAD_LIST.key(sweep.last_close.0.into())
        };

        let records = self.records(blocks, sweep.next..=last, LISTS_PER_SWEEP_STEP)?;
        if records.is_empty() && self.has_revivals(blocks)? {
            let next = Family::REVIVAL.key(0);
            self.sweep = Some(Sweep { next, ..sweep });
        }

        for Record { key, value } in records {
            self.sweep = key.minor.checked_add(1).map(|minor| Sweep {
                next: Key { minor, ..key },
                ..sweep
            });
            let list: DeadList = decode("dead list", &value)?;
            if blocks.epochs().hold(list.lifetime(key)) {
                if self.thin_list(blocks, key, &list)? {
                    return Ok(());
                }
                continue;
            }

            for id in list.ids() {
                // The cleaner frees such a block itself if it gets there first.
                let (labels, log) = blocks.labels();
                if let Some(label) = labels.find(log, id)?
                    && !labels.epochs().is_live(&label)
                {
                    blocks.free(id, label)?;
                }
            }
            return self.remove(blocks, key);
        }
        Ok(())
    }

    /// Calls `visit` with every dead list.
    pub fn dead_lists(&self, blocks: &Blocks, mut visit: impl FnMut(Key, DeadList)) -> Result<()> {
        let malformed =
            index::scan(
                blocks,
                self.index.root,
                Family::DEAD_LIST.all(),
                |record| match decode("dead list", &record.value) {
                    Ok(list) => {
                        visit(record.key, list);
                        None
                    }
                    Err(error) => Some(error),
                },
            )?;
        match malformed {
            Some(error) => Err(error.into()),
            None => Ok(()),
        }
    }

    /// The bytes that deleting each snapshot, and no other, would free, and the bytes that only
    /// snapshots hold.
    pub fn unique_bytes(&self, blocks: &Blocks) -> Result<(BTreeMap<Epoch, u64>, u64)> {
        let mut unique = BTreeMap::new();
        let mut total = 0u64;
        let mut count = |lifetime: Lifetime, bytes: u64| {
            let mut holders = lifetime.holders(&blocks.epochs().retained);
            let Some(holder) = holders.next() else {
                return;
            };
            total = total.saturating_add(bytes);
            if holders.next().is_none() {
                let sum: &mut u64 = unique.entry(holder).or_default();
                *sum = sum.saturating_add(bytes);
            }
        };

        let mut outcome = Ok(());
        self.dead_lists(blocks, |key, list| {
            if outcome.is_ok() {
                outcome = self.weigh_list(blocks, key, &list, &mut count);
            }
        })?;
        outcome?;
        self.weigh_unlisted(blocks, &mut count)?;
        Ok((unique, total))
    }

    /// Adds the blocks that were closed since the last call to the dead lists.
    pub(super) fn write_dead_lists(&mut self, blocks: &mut Blocks) -> Result<()> {
        let closed = blocks.labels().0.take_closed();
        if closed.is_empty() {
            return Ok(());
        }
        let closed = self.free_unheld(blocks, closed)?;
        self.add_dead(blocks, closed)
    }

    /// Replaces all dead lists, and so leaves nothing to sweep.
    pub fn replace_dead_lists(&mut self, blocks: &mut Blocks, closed: Vec<Closed>) -> Result<()> {
        for record in self.records(blocks, Family::DEAD_LIST.all(), usize::MAX)? {
            self.remove(blocks, record.key)?;
        }
        self.sweep = None;
        blocks.labels().0.take_closed();
        self.add_dead(blocks, closed)
    }

    fn add_dead(&mut self, blocks: &mut Blocks, mut closed: Vec<Closed>) -> Result<()> {
        closed.sort_unstable();
        let lifetimes = closed.chunk_by(|a, b| a.close == b.close && a.birth == b.birth);
        for group in lifetimes.flat_map(|group| group.chunks(LIST_LENGTH)) {
            let bytes = group.iter().map(|closed| closed.bytes).sum();
            let ids = group.iter().map(|closed| closed.id);
            let list = DeadList::new(group[0].birth, bytes, ids);
            let key = Key {
                minor: blocks.log_mut().stamp().0,
                ..Family::DEAD_LIST.key(group[0].close.0.into())
            };
            self.put(blocks, key, &list)?;
        }
        Ok(())
    }

    /// Replaces the records of the trash with its present content.
    pub(super) fn write_trash(&mut self, blocks: &mut Blocks) -> Result<()> {
        let trash = blocks.trash().to_vec();
        let records = trash.len().div_ceil(LIST_LENGTH) as u64;
        for (number, releases) in trash.chunks(LIST_LENGTH).enumerate() {
            self.put(blocks, Family::TRASH.key(number as u64), releases)?;
        }

        let old_records = std::mem::replace(&mut self.trash_records, records);
        for number in records..old_records {
            self.remove(blocks, Family::TRASH.key(number))?;
        }
        Ok(())
    }
}
