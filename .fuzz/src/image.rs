//! The target `image`: changes one structure of a small volume, and mounts, checks and repairs that.

use std::sync::{Arc, LazyLock};

use varvefs::device::{Device, SimulatedDisk};
use varvefs::engine::internals;
use varvefs::engine::internals::log::anchor;
use varvefs::engine::internals::tree::Store;
use varvefs::format::{
    Address, BlockId, Change, Checkpoint, Checksum, Chore, DamageMark, DamagedBlock, Epoch,
    FORMAT_VERSION, FailureRecord, Family, Handover, HealthRecord, InodeNumber, KeptBackups, Key,
    Label, Owner, Record, SUPERBLOCK_MAGIC, ScheduleRecord, Timestamp, decode, encode, frame,
};
use varvefs::{Error, Result, Volume, check};

use super::Reached;
use super::edits::mutate;
use super::memory::Memory;
use super::specimen::{SPECIMEN, SUPERBLOCK, exercise, open, open_read_only};

/// The specimen after a backup, with the records that only trouble or a daemon would leave.
static IMAGE: LazyLock<Arc<SimulatedDisk>> =
    LazyLock::new(|| build().expect("the specimen can be extended"));

/// The first record of each family in each inode of [`IMAGE`] and, for `None`, in its catalog.
pub static RECORDS: LazyLock<Vec<(Option<InodeNumber>, Record)>> =
    LazyLock::new(|| list_records().expect("the specimen can be read"));

fn build() -> Result<Arc<SimulatedDisk>> {
    let disk = SPECIMEN.copy();
    let volume = open(disk.clone())?;
    volume.archive().backup(&Memory::default().dumps(), true)?;

    let location = b"/nowhere".to_vec();
    let time = Timestamp {
        seconds: 1_900_000_000,
        nanoseconds: 0,
    };
    let mark = DamageMark {
        snapshot: None,
        inode: InodeNumber(volume.resolve("f")?.file.number()),
        block: Some(DamagedBlock {
            index: 1,
            id: BlockId::FIRST,
            address: Some(Address(1 << 20)),
        }),
    };
    let health = HealthRecord {
        mended_blocks: 2,
        lost_blocks: 1,
        last_scrub: Some(time),
        counted: vec![(1, 1)],
        marks: vec![mark],
    };
    let failure = FailureRecord {
        location: location.clone().into(),
        chore: Chore::Backup,
        first: time,
        last: time,
        errno: 5,
    };
    let schedule = ScheduleRecord {
        location: location.clone().into(),
        every_seconds: 3600,
        keep: KeptBackups::default(),
    };
    let handover = Handover {
        from_uid: 77,
        to_uid: SUPERBLOCK.owner_uid,
        volume_id: SUPERBLOCK.volume_id,
        epoch: Epoch(2),
    };

    volume.transact(|tx| {
        let (catalog, blocks) = internals::store(tx).catalog_mut();
        let place = Checksum::of(&location).0;
        catalog.put(blocks, Family::HEALTH.key(0), &health)?;
        catalog.put(blocks, Family::FAILURE.key(place), &failure)?;
        catalog.put(blocks, Family::SCHEDULE.key(place), &schedule)?;
        catalog.put(blocks, Family::HANDOVER.key(0), &handover)?;
        tx.checkpoint()
    })?;
    volume.close()?;
    Ok(disk)
}

fn list_records() -> Result<Vec<(Option<InodeNumber>, Record)>> {
    open(IMAGE.copy())?.read_with(|tx| {
        let keys = || *Family(0).all().start()..=*Family(u8::MAX).all().end();
        let mut records = Vec::new();
        for record in tx.catalog_records(keys(), usize::MAX)? {
            records.push((None, record));
        }
        for number in (1..200).map(InodeNumber) {
            let Ok(inode) = tx.live(number) else {
                continue;
            };
            for record in tx.records(&inode, keys(), usize::MAX)? {
                records.push((Some(number), record));
            }
        }
        records.dedup_by_key(|(holder, record)| (*holder, record.key.family));
        Ok(records)
    })
}

/// Stores a record again with a changed value, or else under a changed key.
fn mutate_record(store: &mut Store, choice: u8, is_key: bool, edits: &[u8]) -> Result<()> {
    let (holder, record) = &RECORDS[usize::from(choice) % RECORDS.len()];
    let mut key = record.key;
    let mut value = record.value.to_vec();
    if is_key {
        key = decode::<Key>("key", &mutate(encode(&key), edits))?;
    } else {
        value = mutate(value, edits);
    }

    match holder {
        Some(inode) => store.put(*inode, key, value),
        None => {
            let (catalog, blocks) = store.catalog_mut();
            catalog.put_record(
                blocks,
                Record {
                    key,
                    value: value.into(),
                },
            )
        }
    }
}

/// Stores a changed node or label through the engine, so that every checksum above it is right.
fn mutate_block(store: &mut Store, choice: u8, is_label: bool, edits: &[u8]) -> Result<()> {
    let blocks = store.blocks_mut();
    let from = BlockId::FIRST.plus(u64::from(choice) % blocks.labels().0.next_block().get());
    let Some((id, label)) = blocks.next_label(from)? else {
        return Ok(());
    };
    if is_label {
        return blocks.set_label(id, decode("label", &mutate(encode(&label), edits))?);
    }
    let Some(old) = label.location else {
        return Ok(());
    };
    let log = blocks.log_mut();
    let bytes = mutate(log.read(old)?.into_owned(), edits);
    let identity = log.identify(Some(id), label.kind, Owner::NONE.at(0, 0), label.birth);
    let location = log.append(identity, &bytes, old.codec)?;
    blocks.set_label(
        id,
        Label {
            location: Some(location),
            ..label
        },
    )
}

/// Commits a journal that has one change of each kind, with `edits` made to it.
fn commit_mutated_journal(volume: &Volume, edits: &[u8]) -> Result<()> {
    let file = InodeNumber(volume.resolve("f")?.file.number());
    let ticket = volume.transact(|tx| {
        let attributes = tx.live(file)?.attributes;
        let snapshot = tx.epoch_of("s").ok_or(Error::NotFound)?;
        let id = internals::store(tx).blocks_mut().labels().0.next_block();
        let changes = [
            Change::Attributes {
                inode: file,
                attributes,
            },
            Change::Map {
                inode: file,
                first: 1,
                count: 2,
                id,
            },
            Change::Clone {
                source: file,
                source_first: 0,
                inode: file,
                first: 512,
                count: 256,
            },
            Change::Punch {
                inode: file,
                first: 2,
                end: 300,
            },
            Change::Put {
                inode: file,
                record: Record {
                    key: Family::XATTR.key(5),
                    value: vec![1, 2].into(),
                },
            },
            Change::Create {
                inode: InodeNumber(100),
                attributes,
            },
            Change::Delete {
                inode: file,
                key: Family::XATTR.key(5),
            },
            Change::CloneFromSnapshot {
                snapshot,
                source: file,
                source_first: 0,
                inode: InodeNumber(100),
                first: 0,
                count: 3,
            },
            Change::Remove { inode: file },
        ];
        let journal = mutate(changes.iter().flat_map(encode).collect(), edits);
        internals::store(tx)
            .blocks_mut()
            .log_mut()
            .commit(&journal, false, id.plus(2))
    })?;
    volume.flush(ticket)
}

fn mutated_image(target: u8, choice: u8, edits: &[u8]) -> Result<Arc<SimulatedDisk>> {
    let disk = IMAGE.copy();
    let volume = open(disk.clone())?;
    let superblock = anchor::read_superblock(&*disk)?;

    match target % 12 {
        0 => {
            let body = mutate(encode(&superblock), edits);
            let _ = disk.write(0, &frame(SUPERBLOCK_MAGIC, FORMAT_VERSION, &body));
        }
        1 => {
            let checkpoint = anchor::read_checkpoint(&*disk, &superblock)?;
            let changed: Checkpoint = decode("checkpoint", &mutate(encode(&checkpoint), edits))?;
            for address in superblock.geometry.anchors() {
                let _ = anchor::write_checkpoint(&*disk, &superblock, address, &changed);
            }
        }
        2 => commit_mutated_journal(&volume, edits)?,
        target => volume.transact(|tx| {
            let store = internals::store(tx);
            match target {
                ..8 => mutate_block(store, choice, target < 5, edits)?,
                _ => mutate_record(store, choice, target == 8, edits)?,
            }
            tx.checkpoint()
        })?,
    }
    Ok(disk.copy())
}

/// The input has the kind of structure, which one of them, and the edits.
pub fn run(input: &[u8]) -> Reached {
    let mut reached = Reached::default();
    let [target, choice, edits @ ..] = input else {
        return reached;
    };
    let Ok(disk) = mutated_image(*target, *choice, &edits[..edits.len().min(30)]) else {
        return reached;
    };
    for opened in [open_read_only(disk.copy()), open(disk.copy())] {
        if let Some(volume) = reached.note("open", opened) {
            exercise(&volume, &mut reached);
        }
    }

    let quiet: check::Progress<'_> = &|_, _, _| ();
    let report = reached.note("check", check::check(disk.clone(), None, quiet));
    // A volume that claims to be huge would only make the repair slow.
    let is_small = anchor::read_superblock(&*disk).is_ok();
    if is_small && report.is_some_and(|report| !report.findings.is_empty()) {
        let repaired = check::repair(disk, None, quiet);
        assert!(
            !matches!(repaired, Err(Error::Stopped)),
            "the repair panicked"
        );
    }
    reached
}
