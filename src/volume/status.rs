//! How full a volume is, and what it is doing.

use serde::{Deserialize, Serialize};

use super::health::Health;
use crate::Result;
use crate::archive::stored::packing;
use crate::archive::{OnlyInDumps, PlaceStatus};
use crate::device::{Standby, StandbyStatus};
use crate::engine::{FileId, Reader, anchor, paths};
use crate::format::{CipherKind, Codec, InodeNumber, Parity, Phase, Thresholds};
use crate::fs::thresholds::Gauge;
use crate::fs::{access, profiles, traps};
use crate::records::tables::UNRECOVERABLE;

/// Space in the terms of `df`: bytes of file content, after what summaries and labels take.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Capacity {
    /// What an empty volume could take.
    pub total_bytes: u64,
    /// What can still be written.
    pub free_bytes: u64,
    /// Files, directories and other inodes in the live tree.
    pub files: u64,
}

/// The state of a volume. Its JSON form is what `varvefs status --json` prints.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The label given to `mkfs`.
    pub label: String,
    /// The volume's id, written as a UUID.
    pub id: String,
    /// The uid that formatted it, or that it was last handed to.
    pub owner_uid: u32,
    /// The size of the image or device that it uses.
    pub volume_bytes: u64,
    /// What `df` shows.
    #[serde(flatten)]
    pub capacity: Capacity,
    /// What the live tree takes on the device.
    pub live_bytes: u64,
    /// What only snapshots hold.
    pub snapshot_bytes: u64,
    /// The space that is set aside for files. It counts as used.
    #[serde(default)]
    pub reserved_bytes: u64,
    /// Preallocated content that snapshots hold, and for which there was no room to set space aside
    /// again. Overwriting it takes free space.
    #[serde(default)]
    pub unreserved_bytes: u64,
    /// Dead space in segments that are not free yet. It counts as free already.
    pub reclaimable_bytes: u64,
    /// How many snapshots there are.
    pub snapshots: usize,
    /// Whether deleted files or snapshots are still giving their space back.
    pub freeing: bool,
    /// How new data is stored.
    pub compression: Codec,
    /// The parity that new file content gets.
    #[serde(default = "no_parity")]
    pub parity: Parity,
    /// The live bytes that have less parity than that, until a scrub or a clean moves them.
    #[serde(default)]
    pub uncovered_bytes: u64,
    /// The damage that it has met.
    #[serde(flatten)]
    pub health: Health,
    /// Whether it is encrypted.
    pub encrypted: bool,
    /// Its cipher, if it is encrypted. A daemon of release 1 does not say.
    #[serde(default)]
    pub cipher: Option<CipherKind>,
    /// A CIF is purge-class when any part of its profile reaches this one's.
    pub purge_profile: String,
    /// How often its freed space is overwritten.
    pub purge_passes: u8,
    /// The size of the segments that are still to be overwritten.
    pub purge_pending_bytes: u64,
    /// Whether blocks from before a raise are still being moved to purge-class segments.
    pub purge_rewriting: bool,
    /// Purge-class bytes that were deleted, and that snapshots still hold.
    pub purge_held_bytes: u64,
    /// The thresholds on free space.
    pub thresholds: Thresholds,
    /// What the CIFs in the archive take. It is part of the live bytes.
    pub archive_bytes: u64,
    /// The thresholds on that.
    pub archive_thresholds: Thresholds,
    /// No CIF above this profile is stored.
    pub store_profile: String,
    /// The files that the reloader is still to load.
    pub reload_files: u64,
    /// Their size.
    pub reload_bytes: u64,
    /// What only the dumps have a copy of.
    #[serde(default)]
    pub only_in_dumps: OnlyInDumps,
    /// The places for dumps and backups. Only root, the owner and the user who mounted it see them.
    #[serde(default)]
    pub places: Vec<PlaceStatus>,
    /// The standby, if the mount has one.
    pub standby: Option<StandbyStatus>,
    /// How often a standby has been promoted to give this image.
    pub generation: u64,
    /// Whether this image is itself a standby's.
    pub is_standby: bool,
    /// The paths of the unrecoverable CIFs that the caller can reach.
    pub unrecoverable: Vec<String>,
    /// Whether changes are refused.
    pub read_only: bool,
    /// Whether that is because a write or a flush failed.
    pub failed: bool,
    /// What another program has done to the image of this mount, and how to save the work.
    #[serde(default)]
    pub image_trouble: Option<String>,
    /// The size of a segment.
    pub segment_bytes: u32,
    /// How many segments the log has.
    pub segments: usize,
    /// How many of them are free.
    pub free_segments: usize,
    /// Written to the log since the volume was opened.
    pub written_bytes: u64,
    /// Read by the cleaner since then.
    pub cleaner_read_bytes: u64,
    /// Flushes since then.
    pub flushes: u64,
    /// Checkpoints since then.
    pub checkpoints: u64,
}

/// What a daemon of release 1, which does not say, has.
fn no_parity() -> Parity {
    Parity::OFF
}

pub(crate) fn capacity(tx: &Reader<'_>) -> Capacity {
    Capacity {
        total_bytes: tx.total_content_bytes(),
        free_bytes: tx.free_content_bytes(),
        files: tx.roots().inode_count.saturating_sub(1),
    }
}

/// How full some neighbouring segments are.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MapCell {
    pub first_segment: u32,
    pub segments: u32,
    pub free_segments: u32,
    pub live_bytes: u64,
}

/// All segments, in at most `cells` equal groups.
pub(crate) fn map(tx: &Reader<'_>, cells: usize) -> Vec<MapCell> {
    let all = tx.geometry().segments();
    let width = all.len().div_ceil(cells).next_power_of_two();
    let empty = |first_segment: u32| {
        let segments = (all.end - first_segment).min(width as u32);
        MapCell {
            first_segment,
            segments,
            free_segments: segments,
            live_bytes: 0,
        }
    };
    let mut map: Vec<MapCell> = all.clone().step_by(width).map(empty).collect();

    for (segment, live_bytes) in tx.segments().fill() {
        let position = (segment.0 - all.start) as usize / width;
        if let Some(cell) = map.get_mut(position)
            && let Some(live_bytes) = live_bytes
        {
            cell.free_segments = cell.free_segments.saturating_sub(1);
            cell.live_bytes += u64::from(live_bytes);
        }
    }
    map
}

/// The paths of the unrecoverable CIFs that the caller can reach.
fn unrecoverable(tx: &Reader<'_>) -> Result<Vec<String>> {
    let mut paths = Vec::new();
    for number in UNRECOVERABLE.keys(tx)? {
        let directory = FileId::live(InodeNumber(number));
        let profile = tx.inode(directory)?.attributes.profile;
        if profiles::may_read(access::clearance(tx), profile)
            && access::require_path(tx, directory).is_ok()
        {
            let path = paths::describe(tx, directory);
            paths.push(path.to_string_lossy().into_owned());
        }
    }
    Ok(paths)
}

/// The status without its health and its dumps, which take several holds of the lock.
pub(crate) fn status(tx: &Reader<'_>) -> Result<Status> {
    let (_, snapshot_bytes) = tx.snapshot_bytes()?;
    let purge_rewriting = tx.is_rewriting()?;
    let purge_held_bytes = tx.purge_held_bytes()?;
    let unrecoverable = unrecoverable(tx)?;
    let archive_bytes = packing::occupancy(tx)?;
    let (reload_files, reload_bytes) = traps::wanted(tx)?;

    let superblock = tx.superblock();
    let geometry = tx.geometry();
    let space = tx.segments();
    let traffic = space.traffic();
    let role = anchor::read_role(space.device());
    let occupied_bytes =
        (geometry.segments().len() - space.free_count()) as u64 * u64::from(geometry.segment_bytes);

    Ok(Status {
        label: superblock.label.clone(),
        id: superblock.uuid(),
        owner_uid: tx.owner_uid(),
        volume_bytes: geometry.volume_bytes,
        capacity: capacity(tx),
        live_bytes: space.live_bytes().saturating_sub(snapshot_bytes),
        snapshot_bytes,
        reserved_bytes: tx.reserved_bytes(),
        unreserved_bytes: tx.unreserved_bytes(),
        reclaimable_bytes: occupied_bytes.saturating_sub(space.live_bytes()),
        snapshots: tx
            .snapshots()
            .values()
            .filter(|snapshot| !snapshot.is_transient())
            .count(),
        freeing: tx.has_garbage(),
        compression: superblock.codec,
        parity: superblock.features.parity(),
        uncovered_bytes: space.bytes_below_parity(),
        health: Health::default(),
        encrypted: superblock.wrapped_key.is_some(),
        cipher: superblock.cipher_kind(),
        purge_profile: superblock.purge.profile.to_string(),
        purge_passes: superblock.purge.passes,
        purge_pending_bytes: space.to_purge().len() as u64 * u64::from(geometry.segment_bytes),
        purge_rewriting,
        purge_held_bytes,
        thresholds: crate::fs::thresholds::monitor(tx, Gauge::Free).thresholds,
        archive_bytes,
        archive_thresholds: crate::fs::thresholds::monitor(tx, Gauge::Archive).thresholds,
        store_profile: superblock.store_profile.to_string(),
        reload_files,
        reload_bytes,
        only_in_dumps: OnlyInDumps::default(),
        places: Vec::new(),
        unrecoverable,
        standby: space.device().standby().map(Standby::status),
        generation: role.generation,
        is_standby: role.phase != Phase::Primary,
        read_only: !tx.is_writable(),
        failed: tx.is_stopped(),
        image_trouble: None,
        segment_bytes: geometry.segment_bytes,
        segments: geometry.segments().len(),
        free_segments: space.free_count(),
        written_bytes: traffic.written_bytes,
        cleaner_read_bytes: traffic.cleaner_read_bytes,
        flushes: space.flushes(),
        checkpoints: traffic.checkpoints,
    })
}
