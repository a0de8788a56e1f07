//! Reconstruct: a new volume with every inode and record of a backup, and a trap in place of each file's data.

mod later_versions;

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::backup::SETTINGS;
use super::dumps::{Dumps, PinKind, Source};
use super::tables::RELOAD;
use super::{loader, places};
use crate::device::Device;
use crate::engine::{Tier, Transaction, Trees, Writer, mkfs, options};
use crate::format::{
    Attributes, Change, Contents, Family, FileKind, Geometry, InodeNumber, Item, MAX_RECORD_BYTES,
    Object, Record, Reload, Superblock, Trap,
};
use crate::fs::tables::TRAP;
use crate::fs::{reservations, traps};
use crate::size::format_size;
use crate::{Error, FormatOptions, Result, Timestamp};

/// The longest setting is a schedule, which has a path.
const MAX_SETTING_BYTES: usize = 8 << 10;

/// What a reconstruction made.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reconstruction {
    /// The number of the backup.
    pub segment: u32,
    /// When that was taken.
    pub time: Timestamp,
    /// The files and directories.
    pub files: u64,
    /// The size of the files that are still to be loaded.
    pub missing_bytes: u64,
}

/// The backup that a volume is made from.
struct Chosen {
    backup: Source,
    /// The first inode number that no segment in the place knows of.
    next_inode: InodeNumber,
}

/// The first inode number that the segments after the chosen backup do not know of. They may have
/// CIFs that were made after the backup, whose ids must not be given out again.
fn next_inode_of_later_segments(dumps: &Dumps, segment: Option<u32>) -> Result<InodeNumber> {
    let mut next_inode = InodeNumber::ROOT;
    for number in dumps.numbers()?.into_iter().rev() {
        if segment.is_some_and(|chosen| number <= chosen) {
            break;
        }
        let Ok(later) = dumps.numbered_even_if_pruned(number) else {
            continue;
        };
        next_inode = next_inode.max(later.segment().trailer().next_inode);
        if segment.is_none() && later.inodes().root.is_some() {
            break;
        }
    }
    Ok(next_inode)
}

pub(super) fn newest_backup(dumps: &Dumps) -> Result<Source> {
    match dumps.backups()?.next() {
        None => {
            let advice = dumps.point_to_subfolder();
            let advice = advice.as_deref().unwrap_or("varvefs backup makes one");
            let reason = format!("there is no backup there; {advice}");
            Err(Error::refused(libc::ENOENT, reason))
        }
        Some(Err(Error::Refused { errno, reason })) if errno == libc::EIO => {
            let reason = format!("{reason}; --segment chooses an earlier backup");
            Err(Error::refused(errno, reason))
        }
        Some(newest) => newest,
    }
}

/// Opens the backup in `segment`, or else the newest, and checks that its chain is there.
fn choose(dumps: &Dumps, segment: Option<u32>) -> Result<Chosen> {
    let later_inode = next_inode_of_later_segments(dumps, segment)?;
    let backup = match segment {
        Some(number) => dumps.numbered(number)?,
        None => newest_backup(dumps)?,
    };
    if backup.inodes().root.is_none() {
        let number = backup.segment().id().number;
        return Err(dumps.blame(number, "it holds stored CIFs, and no backup"));
    }
    dumps.require_chain(&backup)?;

    let next_inode = later_inode.max(backup.segment().trailer().next_inode);
    Ok(Chosen { backup, next_inode })
}

/// Reserves `bytes` and makes one change. It then writes back what the cache cannot keep.
fn step(
    tx: &mut Transaction<'_>,
    bytes: usize,
    change: impl FnOnce(&mut Writer<'_>) -> Result<()>,
) -> Result<()> {
    let tx = tx.reserve(Tier::Write, bytes as u64)?;
    change(tx)?;
    tx.relieve()
}

/// Restores an item's records, apart from those that tell of the old volume's missing files.
fn restore_records(tx: &mut Transaction<'_>, backup: &Source, item: &Item) -> Result<()> {
    let fits = |record: &Record| record.value.len() <= MAX_RECORD_BYTES;
    let all_fit = |records: &Vec<Record>| records.iter().all(fits);
    for link in &item.records {
        for Record { key, value } in backup.decode("record", link.object, all_fit)? {
            if ![Family::TRAP, Family::WANTED, Family::RELOAD].contains(&key.family) {
                step(tx, 2 * value.len(), |tx| {
                    tx.put_encoded(item.inode, key, value)
                })?;
            }
        }
    }
    Ok(())
}

/// Restores one inode, with a trap for its content. Returns the bytes that the reloader is to load.
fn restore_item(tx: &mut Transaction<'_>, backup: &Source, item: &Item) -> Result<u64> {
    let inode = item.inode;
    let mut attributes = item.attributes;
    let has_content = matches!(attributes.kind, FileKind::File | FileKind::Field);
    let missing_root = if has_content { item.content.root } else { None };
    if missing_root.is_some() {
        attributes.flags |= Attributes::MISSING;
    } else {
        attributes.flags &= !(Attributes::MISSING | Attributes::OFFLOADED);
    }

    step(tx, 1024 + item.target.len(), |tx| {
        tx.change(Change::Create { inode, attributes })?;
        if !item.target.is_empty() {
            tx.write_blocks(inode, 0, &item.target)?;
        }
        Ok(())
    })?;
    restore_records(tx, backup, item)?;

    let Some(root) = missing_root else {
        return Ok(0);
    };
    let trap = Trap {
        inode,
        modified: attributes.modified,
        changes: attributes.changes,
        segment: backup.holder(root.object)?,
        content: item.content,
        blocks: item.blocks,
    };
    let is_wanted = !attributes.has(Attributes::OFFLOADED);
    step(tx, 1024, |tx| {
        TRAP.put(tx, inode, 0, &trap)?;
        if is_wanted {
            traps::want(tx, inode, attributes.size_bytes)?;
        }
        Ok(())
    })?;
    Ok(if is_wanted { attributes.size_bytes } else { 0 })
}

fn restore_settings(tx: &mut Transaction<'_>, backup: &Source, objects: &[Object]) -> Result<()> {
    let is_setting = |record: &Record| {
        SETTINGS.contains(&record.key.family)
            && record.value.len() < MAX_SETTING_BYTES
            && Trees::is_sound_catalog_record(record)
    };
    let are_settings = |records: &Vec<Record>| records.iter().all(is_setting);
    for &object in objects {
        for record in backup.decode("setting", object, are_settings)? {
            step(tx, 1024, |tx| tx.catalog_put_record(record))?;
        }
    }
    Ok(())
}

/// Fills an empty volume with the inodes and the settings of a backup.
fn fill(
    tx: &mut Transaction<'_>,
    backup: &Source,
    progress: &dyn Fn(u64, u64),
) -> Result<Reconstruction> {
    let id = backup.segment().id();
    let trailer = backup.segment().trailer();
    let Contents::Backup {
        inode_count,
        settings,
        ..
    } = &trailer.contents
    else {
        return Err(backup.malformed("trailer"));
    };

    let mut done = 0;
    let mut total_bytes = 0u64;
    backup.each_item(&|_| true, |item| {
        // Every volume starts with the root and the registry, as inodes 1 and 2.
        let due_kind = [FileKind::Directory, FileKind::Registry].get(done as usize);
        done += 1;
        if due_kind.is_some_and(|&kind| item.inode.0 != done || item.attributes.kind != kind) {
            return Err(backup.malformed("item"));
        }
        if done % 1024 == 0 {
            progress(done, *inode_count);
        }
        total_bytes = total_bytes.saturating_add(restore_item(tx, backup, &item)?);
        Ok(())
    })?;
    if done != *inode_count || done < 2 {
        return Err(backup.malformed("inode map"));
    }

    restore_settings(tx, backup, settings)?;
    places::note_move(tx, backup.dumps())?;
    let reload = Reload {
        backup: id,
        total_bytes,
    };
    step(tx, 64 << 10, |tx| {
        RELOAD.put(tx, 0, &reload)?;
        loader::record_location(tx, backup.dumps())
    })?;
    Ok(Reconstruction {
        segment: id.number,
        time: trailer.time,
        files: done - 1,
        missing_bytes: total_bytes,
    })
}

/// The superblock for a reconstructed volume. It has the key, salt and policies of the old one, and
/// a new id, so that neither volume is taken for the other.
fn new_superblock(backup: &Source, size_bytes: u64, seed: Option<u64>) -> Result<Superblock> {
    let old = backup.segment().superblock();
    let unknown = old.features.unknown();
    if unknown != 0 {
        return Err(Error::NewerFormat(format!("features {unknown:#x}")));
    }

    let mut new = Superblock {
        volume_id: options::random(seed)?,
        geometry: Geometry::for_size(size_bytes),
        ..old.clone()
    };
    if old.wrapped_key.is_some() {
        // An earlier backup must not bring back a key that has been removed since.
        let dumps = backup.dumps();
        let passphrase = dumps.passphrase().ok_or(Error::Locked)?;
        let newest = dumps.newest_opened_by(passphrase, |other| other.salt == old.salt)?;
        new.inherit_keys(&newest.superblock)?;

        if let Some(later) = newest.outdated_by {
            log::warn!(
                "the new volume gets the keys of segment {}, the last that this passphrase opens, and the \
                 keys have changed since. Keys that were added later will not open it, and keys that were \
                 removed will. To get the present keys, reconstruct with a passphrase of segment {later}",
                newest.number
            );
        }
    }
    Ok(new)
}

/// Keeps every prune from freeing what the new volume is still to load. A place that cannot be
/// written is no reason to refuse a restore.
fn pin(backup: &Source, volume_id: [u8; 16]) -> Result<()> {
    match backup.pin(volume_id, PinKind::Reconstructed) {
        Err(error @ Error::Device { .. }) => {
            log::warn!("do not prune these dumps until varvefs reload has finished: {error}");
            Ok(())
        }
        pinned => pinned,
    }
}

/// Compression, clones and holes may make the files fit after all, so this is no reason to refuse.
fn warn_if_too_small(backup: &Source, missing_bytes: u64, size_bytes: u64) {
    let old_bytes = backup.segment().superblock().geometry.volume_bytes;
    // Metadata, parity and the cleaner's reserve take part of a volume.
    let usable_bytes = size_bytes / 4 * 3;
    if size_bytes < old_bytes && missing_bytes > usable_bytes {
        log::warn!(
            "the backup's {} of files may not fit in a volume of {}, and those that do not fit stay \
             only in the backup; enlarge the volume with varvefs grow before you mount it",
            format_size(missing_bytes),
            format_size(size_bytes)
        );
    }
}

/// Formats a device, and fills it from the backup.
fn lay_out(
    device: Arc<dyn Device>,
    chosen: &Chosen,
    options: &FormatOptions,
    progress: &dyn Fn(u64, u64),
) -> Result<Reconstruction> {
    let size_bytes = match options.size_bytes {
        Some(size_bytes) => size_bytes,
        None => device
            .size_bytes()
            .map_err(Error::device("find its size"))?,
    };
    let superblock = new_superblock(&chosen.backup, size_bytes, options.seed)?;
    let volume_id = superblock.volume_id;
    pin(&chosen.backup, volume_id)?;

    let outcome = mkfs::fill_volume(device, superblock, options.seed, |tx| {
        let reconstruction = fill(tx, &chosen.backup, progress)?;
        tx.skip_inodes_to(chosen.next_inode);
        reservations::adopt(tx, reconstruction.missing_bytes)?;
        later_versions::retire(tx, &chosen.backup)?;
        Ok(reconstruction)
    });
    if outcome.is_err() {
        chosen.backup.dumps().unpin(volume_id, |_| true);
    }
    if let Ok(made) = &outcome {
        warn_if_too_small(&chosen.backup, made.missing_bytes, size_bytes);
    }
    match outcome {
        Err(Error::NoSpace) => Err(Error::refused(
            libc::ENOSPC,
            "the backup's directories and file names alone do not fit in the new volume; give a larger --size",
        )),
        outcome => outcome,
    }
}

/// Makes a volume from the backup in `segment`, or from the latest. It has the whole hierarchy and no file
/// data, and is usable at once. Of the options only `force` and the size count. Without a size, a new image
/// gets that of the volume that was backed up. `progress` is told the inodes done, and their number.
pub fn reconstruct(
    dumps: &Dumps,
    segment: Option<u32>,
    image: &Path,
    options: &FormatOptions,
    progress: &dyn Fn(u64, u64),
) -> Result<Reconstruction> {
    let chosen = choose(dumps, segment)?;
    let is_device = image.metadata().is_ok_and(|found| !found.is_file());
    let mut size_bytes = options.size_bytes;
    if size_bytes.is_none() && !is_device {
        size_bytes = Some(chosen.backup.segment().superblock().geometry.volume_bytes);
    }

    let options = FormatOptions {
        size_bytes,
        force: options.force,
        ..FormatOptions::default()
    };
    mkfs::make(image, &options, &|device, options| {
        lay_out(device, &chosen, options, progress)
    })
}

/// Like [`reconstruct`], onto a device that is open already.
#[doc(hidden)]
pub fn reconstruct_device(
    dumps: &Dumps,
    segment: Option<u32>,
    device: Arc<dyn Device>,
    options: &FormatOptions,
) -> Result<Reconstruction> {
    lay_out(device, &choose(dumps, segment)?, options, &|_, _| ())
}
