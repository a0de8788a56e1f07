//! Keeps the lasting counts of mended and lost blocks, and the list of damaged files.
//!
//! Readers note what they meet in memory. That news is added to the catalog's record from time to
//! time, and whoever asks gets the sum of the two.

use std::collections::BTreeSet;
use std::time::Duration;

use super::log::{Incidents, News};
use super::tables::HEALTH;
use super::tree::room::Tier;
use super::{FileId, Reader, Volume};
use crate::Result;
use crate::counts::count;
use crate::format::{Attributes, BlockId, DamageMark, DamagedBlock, HealthRecord};

/// These bound the size of the record.
pub(crate) const MAX_MARKS: usize = 128;
const MAX_MARKS_PER_FILE: usize = 4;
const MAX_STRETCHES: usize = 256;
/// So many blocks are read to find one that is still lost. Beyond that, only a scrub can tell.
const MAX_REREADS: usize = 1024;
/// A count that keeps rising is logged this often.
const LOG_PAUSE: Duration = Duration::from_secs(3600);

fn incidents<'a>(tx: &'a Reader<'_>) -> &'a Incidents {
    tx.store().log().reader().incidents()
}

/// The file that a mark is about.
pub(crate) fn file_of(mark: &DamageMark) -> FileId {
    FileId {
        snapshot: mark.snapshot,
        ..FileId::live(mark.inode)
    }
}

fn block_at(tx: &Reader<'_>, file: FileId, index: u64) -> Result<Option<DamagedBlock>> {
    let Some(id) = tx.block_at(tx.inode(file)?.data, 0, index)? else {
        return Ok(None);
    };
    let address = tx.label(id)?.location.map(|location| location.address);
    Ok(Some(DamagedBlock { index, id, address }))
}

/// A mark for a file whose block at `index`, or else whose metadata, cannot be read.
pub(super) fn mark(tx: &Reader<'_>, file: FileId, index: Option<u64>) -> DamageMark {
    DamageMark {
        snapshot: file.snapshot,
        inode: file.inode,
        block: index.and_then(|index| block_at(tx, file, index).ok()?),
    }
}

/// Whether the damage is still there: the file is not gone, nor its block overwritten or mended.
fn still_holds(tx: &Reader<'_>, mark: &DamageMark) -> bool {
    let file = file_of(mark);
    match mark.block {
        Some(block) => match block_at(tx, file, block.index) {
            Ok(now) => now == Some(block),
            Err(error) => error.is_unreadable(),
        },
        None => match tx.find(file) {
            Ok(inode) => inode.is_some(),
            Err(error) => error.is_unreadable(),
        },
    }
}

/// Adds a mark to a list, unless the list has it or has no room for it.
pub(super) fn add_mark(marks: &mut Vec<DamageMark>, mark: DamageMark) {
    let of_file = marks
        .iter()
        .filter(|other| file_of(other) == file_of(&mark));
    if of_file.count() < MAX_MARKS_PER_FILE && marks.len() < MAX_MARKS && !marks.contains(&mark) {
        marks.push(mark);
    }
}

/// Notes that nothing could supply block `index` of a file.
pub(super) fn note_unreadable(volume: &Volume, file: FileId, index: u64) -> Result<()> {
    volume.read_with(|tx| {
        let mark = mark(tx, file, Some(index));
        incidents(tx).with_news(|news| {
            if let Some(block) = mark.block {
                news.lost.insert(block.id);
            }
            add_mark(&mut news.marks, mark);
        });
        Ok(())
    })
}

/// Notes a file that cannot be read though no block of it is damaged: it is missing and its dump is
/// damaged, or a repair has guessed it.
pub(crate) fn note_damaged_file(tx: &Reader<'_>, file: FileId) {
    let mark = mark(tx, file, None);
    incidents(tx).with_news(|news| add_mark(&mut news.marks, mark));
}

/// Whether a mark is about a file whose bytes are in a dump, which no scrub reads.
pub(crate) fn is_of_missing_file(tx: &Reader<'_>, mark: &DamageMark) -> bool {
    let inode = tx.inode(file_of(mark));
    mark.block.is_none() && inode.is_ok_and(|inode| inode.attributes.has(Attributes::MISSING))
}

fn is_counted(stretches: &[(u64, u64)], id: BlockId) -> bool {
    let position = stretches.partition_point(|&(_, last)| last < id.get());
    stretches
        .get(position)
        .is_some_and(|&(first, _)| first <= id.get())
}

/// Sorts and joins stretches of ids. While there are too many it also joins those that lie close, so
/// a later loss between two earlier ones may go uncounted.
fn joined(mut stretches: Vec<(u64, u64)>) -> Vec<(u64, u64)> {
    stretches.sort_unstable();
    let mut max_step = 1u64;
    loop {
        let mut joined: Vec<(u64, u64)> = Vec::new();
        for (first, last) in stretches {
            match joined.last_mut() {
                Some(before) if first <= before.1.saturating_add(max_step) => {
                    before.1 = before.1.max(last);
                }
                _ => joined.push((first, last)),
            }
        }
        if joined.len() <= MAX_STRETCHES {
            return joined;
        }
        stretches = joined;
        max_step = max_step.saturating_mul(2);
    }
}

/// Takes an id out of the stretches. Returns whether it was in one.
fn uncount(stretches: &mut Vec<(u64, u64)>, id: BlockId) -> bool {
    if !is_counted(stretches, id) {
        return false;
    }
    let id = id.get();
    let position = stretches.partition_point(|&(_, last)| last < id);
    let (first, last) = stretches.remove(position);
    if id < last {
        stretches.insert(position, (id + 1, last));
    }
    if first < id {
        stretches.insert(position, (first, id - 1));
    }
    true
}

fn stored(tx: &Reader<'_>) -> HealthRecord {
    HEALTH.get(tx, 0).ok().flatten().unwrap_or_default()
}

fn with_news(tx: &Reader<'_>, mut record: HealthRecord, news: &News) -> HealthRecord {
    record.mended_blocks = record.mended_blocks.saturating_add(news.mended_blocks);
    for &id in &news.regained {
        if uncount(&mut record.counted, id) {
            record.lost_blocks = record.lost_blocks.saturating_sub(1);
        }
    }

    let mut stretches = record.counted.clone();
    for &id in &news.lost {
        // A read-only volume cannot write a block anew, so a scrub still finds it unreadable.
        let is_supplied = !tx.is_writable() && news.regained.contains(&id);
        if !is_supplied && !is_counted(&record.counted, id) {
            record.lost_blocks = record.lost_blocks.saturating_add(1);
            stretches.push((id.get(), id.get()));
        }
    }
    record.counted = joined(stretches);

    for mark in [std::mem::take(&mut record.marks), news.marks.clone()].concat() {
        if still_holds(tx, &mark) {
            add_mark(&mut record.marks, mark);
        }
    }
    record
}

/// The volume's health as of now.
pub(crate) fn current(tx: &Reader<'_>) -> HealthRecord {
    let news = incidents(tx).with_news(|news| news.clone());
    with_news(tx, stored(tx), &news)
}

/// The first block from id `from` up to `last` that still exists, and whether it cannot be read.
fn reread_next(tx: &Reader<'_>, from: u64, last: u64) -> Result<Option<(BlockId, bool)>> {
    let Some(from) = BlockId::new(from.max(1)) else {
        return Ok(None);
    };
    let next = tx.store().blocks().next_label(from)?;
    let Some((id, label)) = next.filter(|(id, _)| id.get() <= last) else {
        return Ok(None);
    };

    let is_lost = match label.location {
        Some(location) => tx.store().log().read(location).is_err(),
        None => label.lost,
    };
    Ok(Some((id, is_lost)))
}

/// Whether a block that was counted as lost may still be in use and unreadable. The marks do not
/// tell: their number is bounded, and a snapshot can keep a block after its marked file is gone.
pub(crate) fn has_lost_blocks(volume: &Volume) -> Result<bool> {
    let mut rereads = 0;
    for (mut from, last) in volume.read_with(|tx| Ok(current(tx).counted))? {
        while let Some((id, is_lost)) = volume.read_with(|tx| reread_next(tx, from, last))? {
            rereads += 1;
            if is_lost || rereads > MAX_REREADS {
                return Ok(true);
            }
            from = id.get().saturating_add(1);
        }
    }
    Ok(false)
}

/// Logs the counts if they have risen since the record was written, and it has been quiet for `pause`.
fn log_rise(tx: &Reader<'_>, pause: Duration) {
    let before = stored(tx);
    let now = current(tx);
    let has_risen =
        now.mended_blocks > before.mended_blocks || now.lost_blocks > before.lost_blocks;
    let counts = (now.mended_blocks, now.lost_blocks);
    if has_risen && incidents(tx).is_due_for_log(counts, pause) {
        log::warn!(
            "the disk has given damaged data, and may be failing: so far {} mended and {} lost; \
             see varvefs status",
            count(now.mended_blocks, "block"),
            now.lost_blocks
        );
    }
}

/// Adds the news to the record, lets `change` have its say, and writes the record durably.
fn update(volume: &Volume, change: impl FnOnce(&Reader<'_>, &mut HealthRecord)) -> Result<()> {
    volume.beside_jobs().transact(|tx| {
        log_rise(tx, LOG_PAUSE);
        if !tx.is_writable() {
            return Ok(());
        }

        // The news stays in memory unless there is room for it.
        let tx = tx.reserve(Tier::Rescue, 0)?;
        let news = incidents(tx).with_news(std::mem::take);
        let before = stored(tx);
        let mut record = with_news(tx, before.clone(), &news);
        change(tx, &mut record);
        if record == before {
            return Ok(());
        }
        HEALTH.put_durably(tx, 0, &record)
    })
}

/// Records the end of a scrub, with all the blocks and files that it could not read.
pub(super) fn record_scrub(
    volume: &Volume,
    lost: BTreeSet<BlockId>,
    mut marks: Vec<DamageMark>,
) -> Result<()> {
    volume.read_with(|tx| {
        for mark in current(tx).marks {
            if is_of_missing_file(tx, &mark) {
                add_mark(&mut marks, mark);
            }
        }
        incidents(tx).with_news(|news| {
            news.lost.extend(&lost);
            news.marks = marks.clone();
        });
        Ok(())
    })?;

    update(volume, |tx, record| {
        record.last_scrub = Some(tx.now());
        record.counted = joined(lost.iter().map(|id| (id.get(), id.get())).collect());
        record.marks = marks;
    })
}

/// Records the blocks that a repair has given up, and the files that it has left unreadable.
pub(super) fn record_repair(
    volume: &Volume,
    lost: BTreeSet<BlockId>,
    marks: Vec<DamageMark>,
) -> Result<()> {
    volume.read_with(|tx| {
        incidents(tx).with_news(|news| news.lost.extend(lost));
        Ok(())
    })?;

    update(volume, |tx, record| {
        // The repair has rebuilt the metadata that earlier marks were about.
        record
            .marks
            .retain(|mark| mark.block.is_some() || is_of_missing_file(tx, mark));
        for mark in marks {
            add_mark(&mut record.marks, mark);
        }
    })
}

impl Volume {
    /// Logs and records the damage that has been met since the last call, if any has.
    pub(crate) fn record_health(&self) -> Result<()> {
        let has_news =
            self.read_with(|tx| Ok(incidents(tx).with_news(|news| *news != News::default())))?;
        if !has_news {
            return Ok(());
        }
        update(self, |_, _| ())
    }
}
