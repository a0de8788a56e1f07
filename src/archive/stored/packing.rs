//! Packs the CIFs in the archive, and counts what they occupy.
//!
//! Packing writes each block again under its own id, compressed, beside its neighbours and among the other
//! cold data. Like a move by the cleaner, it changes only labels, and counts from the next checkpoint.

use super::Entry;
use crate::engine::{FileId, InodeSet, Reader, RecordCursor, Tier, Transaction, Volume};
use crate::format::{BLOCK_BYTES, CifId, Family, InodeNumber, Key};
use crate::fs::content::Part;
use crate::fs::thresholds::{self, Gauge};
use crate::records::fields;
use crate::{Error, Result};

const BLOCKS_PER_STEP: usize = 64;
const FILES_PER_COUNTING_STEP: usize = 256;
const CIFS_PER_CHECKPOINT: usize = 256;

/// What the archive takes, if that has been counted since it last changed.
#[derive(Default)]
pub(crate) struct Occupancy(parking_lot::Mutex<Counted>);

#[derive(Default)]
struct Counted {
    bytes: Option<u64>,
    /// How often the archive has changed. A count in steps holds only if this stays.
    changes: u64,
}

/// Has the next [`occupancy`] count again.
pub(crate) fn forget_occupancy(reader: &Reader<'_>) {
    let mut counted = reader.extension::<Occupancy>().0.lock();
    counted.bytes = None;
    counted.changes += 1;
}

/// Goes through the inodes that have the bytes of an entry's copies, each of them once.
struct Contents {
    copies: RecordCursor,
    seen: InodeSet,
    pending: Vec<Part>,
}

impl Contents {
    fn of(entry: &Entry) -> Self {
        Self {
            copies: RecordCursor::over_entries(entry.directory.inode),
            seen: InodeSet::default(),
            pending: Vec::new(),
        }
    }

    fn next_part(&mut self, tx: &Reader<'_>) -> Result<Option<Part>> {
        loop {
            while let Some(part) = self.pending.pop() {
                if self.seen.insert(part.file.inode) {
                    return Ok(Some(part));
                }
            }
            let Some(copy) = self.copies.next_entry(tx)? else {
                return Ok(None);
            };
            // An expunge may have taken the copy since its batch was read.
            if let Some(inode) = tx.find(copy.file)? {
                self.pending = fields::parts(tx, copy.file, &inode)?;
            }
        }
    }
}

/// A count of what the archive takes. A CIF that is not packed yet counts as its blocks.
#[derive(Default)]
struct Count {
    bytes: u64,
    /// The last CIF that the count has come to.
    after: Option<CifId>,
    /// What is still to be counted of that CIF.
    contents: Option<Contents>,
}

impl Count {
    /// Counts one file or one CIF. Returns whether there may be more.
    fn advance(&mut self, tx: &Reader<'_>) -> Result<bool> {
        if let Some(contents) = &mut self.contents
            && let Some(part) = contents.next_part(tx)?
        {
            let bytes = part.inode.data.leaves.saturating_mul(BLOCK_BYTES as u64);
            self.bytes = self.bytes.saturating_add(bytes);
            return Ok(true);
        }

        let Some(entry) = super::next(tx, FileId::ROOT, self.after)? else {
            return Ok(false);
        };
        self.after = Some(entry.id);
        self.contents = None;
        match entry.record.packed_bytes {
            Some(bytes) => self.bytes = self.bytes.saturating_add(bytes),
            None if entry.record.unloaded => self.contents = Some(Contents::of(&entry)),
            None => {}
        }
        Ok(true)
    }
}

/// What the CIFs in the archive take.
pub fn occupancy(tx: &Reader<'_>) -> Result<u64> {
    let counted = &tx.extension::<Occupancy>().0;
    if let Some(bytes) = counted.lock().bytes {
        return Ok(bytes);
    }

    let mut count = Count::default();
    while count.advance(tx)? {}
    counted.lock().bytes = Some(count.bytes);
    Ok(count.bytes)
}

/// Does the counting for [`occupancy`] in steps, so that it need not hold the lock for long. It
/// gives up if the archive changes meanwhile.
pub(crate) fn count_occupancy_in_steps(volume: &Volume) -> Result<()> {
    let counted = &volume.extension::<Occupancy>().0;
    let changes = counted.lock().changes;
    let mut count = Count::default();

    let mut advance = |tx: &Reader<'_>| {
        let is_needed = {
            let counted = counted.lock();
            counted.bytes.is_none() && counted.changes == changes
        };
        if !is_needed {
            return Ok(false);
        }
        for _ in 0..FILES_PER_COUNTING_STEP {
            if !count.advance(tx)? {
                counted.lock().bytes = Some(count.bytes);
                return Ok(false);
            }
        }
        Ok(true)
    };
    while volume.read_with(&mut advance)? {}
    Ok(())
}

/// Packs a few blocks from `from` on. Returns where to go on, and what they take.
fn pack_some(tx: &mut Transaction<'_>, file: FileId, from: u64) -> Result<Option<(u64, u64)>> {
    let Some(inode) = tx.find(file)? else {
        return Ok(None);
    };
    let Some(first) = tx.next_leaf(inode.data, from)? else {
        return Ok(None);
    };

    let tx = tx.reserve(Tier::Rescue, (BLOCKS_PER_STEP * BLOCK_BYTES) as u64)?;
    let ids = tx.leaves(inode.data, first, BLOCKS_PER_STEP)?;
    let mut bytes = 0;
    for (index, id) in (first..).zip(ids) {
        if let Some(id) = id {
            bytes += tx.repack(id, inode.owner(file.inode).at(0, index))?;
        }
    }
    tx.relieve()?;
    Ok(Some((first + BLOCKS_PER_STEP as u64, bytes)))
}

/// Packs one CIF. Returns what it then takes, unless `should_continue` said to stop.
fn pack(volume: &Volume, id: CifId, should_continue: &dyn Fn() -> bool) -> Result<Option<u64>> {
    let Some(entry) = volume.step(|tx| super::find(tx, FileId::ROOT, id))? else {
        return Ok(Some(0));
    };
    let mut contents = Contents::of(&entry);
    let mut total = 0;
    loop {
        let file = match volume.step(|tx| contents.next_part(tx)) {
            Ok(Some(part)) => part.file,
            // The CIF may be cleared between two steps.
            Ok(None) | Err(Error::Stale) => break,
            Err(error) => return Err(error),
        };
        if !should_continue() {
            return Ok(None);
        }

        let mut from = 0;
        while let Some((next, bytes)) = volume.step(|tx| pack_some(tx, file, from))? {
            from = next;
            total += bytes;
            if !should_continue() {
                return Ok(None);
            }
        }
    }
    Ok(Some(total))
}

/// The keys of some of the CIFs that wait to be packed. All their blocks are in the log when this returns.
fn next_waiting(tx: &mut Transaction<'_>) -> Result<Vec<Key>> {
    let records = super::registry_records(
        tx,
        FileId::ROOT,
        Family::UNPACKED.all(),
        CIFS_PER_CHECKPOINT,
    )?;
    if !records.is_empty() {
        tx.reserve(Tier::Rescue, 0)?.write_buffers()?;
    }
    Ok(records.iter().map(|record| record.key).collect())
}

/// Takes a CIF off the waiting list, and records what it takes.
fn note_packed(tx: &mut Transaction<'_>, key: Key, bytes: u64) -> Result<()> {
    let entry = super::find(tx, FileId::ROOT, key.cif())?;
    let tx = tx.reserve(Tier::Rescue, 0)?;
    tx.delete(InodeNumber::REGISTRY, key)?;
    if let Some(mut entry) = entry
        && entry.record.unloaded
    {
        entry.record.packed_bytes = Some(bytes);
        entry.save(tx)?;
    }
    Ok(())
}

/// Packs all that waits for it, unless `should_continue` says to stop first.
pub fn run(volume: &Volume, should_continue: &dyn Fn() -> bool) -> Result<()> {
    loop {
        let waiting = volume.transact(next_waiting)?;
        if waiting.is_empty() {
            return Ok(());
        }

        let mut packed = Vec::new();
        for key in waiting {
            let Some(bytes) = pack(volume, key.cif(), should_continue)? else {
                return Ok(());
            };
            packed.push((key, bytes));
        }

        volume.transact(|tx| {
            // The packing counts only from a checkpoint.
            tx.reserve(Tier::Rescue, 0)?;
            tx.checkpoint()?;
            for (key, bytes) in packed {
                tx.atomically(|tx| note_packed(tx, key, bytes))?;
            }
            observe_archive(tx)
        })?;
    }
}

/// Gives the archive's gauge the size that the archive has now.
pub(crate) fn observe_archive(tx: &Reader<'_>) -> Result<()> {
    if thresholds::monitor(tx, Gauge::Archive).thresholds.is_on() {
        let bytes = occupancy(tx)?;
        thresholds::monitor(tx, Gauge::Archive).observe(bytes);
    }
    Ok(())
}
