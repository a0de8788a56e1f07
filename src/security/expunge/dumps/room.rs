//! Checks that a folder has room for the rewriting, before anything is expunged.

use super::search::{Found, Search};
use crate::archive::dumps::Census;
use crate::size::format_size;
use crate::{Error, Result};

/// For the note, and for the metadata that a segment gains.
const MARGIN_BYTES: u64 = 64 << 10;

/// The free space of a folder, if its filesystem tells.
fn free_bytes(census: &Census) -> Option<u64> {
    if !census.dumps.is_folder() {
        return None;
    }
    let host = rustix::fs::statvfs(census.dumps.location()).ok()?;
    (host.f_blocks > 0).then(|| host.f_bavail.saturating_mul(host.f_frsize))
}

/// The size of the largest segment that may be rewritten.
fn largest_bytes(census: &Census, found: &Found) -> Result<u64> {
    let backups = census.backups.values();
    let sources = backups.filter_map(|backup| backup.source().ok());
    let sizes = sources.map(|source| source.segment().size_bytes());
    let mut largest = sizes.max().unwrap_or(0);

    for &number in census.cif_dumps.intersection(&found.segments) {
        largest = largest.max(census.dumps.numbered(number)?.segment().size_bytes());
    }
    Ok(largest)
}

/// Refuses a folder that cannot hold a new segment beside the one that it replaces.
pub(super) fn require(census: &Census, found: &Found, search: &mut Search<'_>) -> Result<()> {
    // A run that was cut off may have left a file, whose room the rewriting gets back.
    if census.files.expunges().next().is_some() {
        return Ok(());
    }
    let Some(free_bytes) = free_bytes(census) else {
        return Ok(());
    };
    if largest_bytes(census, found)?.saturating_add(MARGIN_BYTES) <= free_bytes {
        return Ok(());
    }

    // A segment needs room only for what it keeps, and leaves the rest to those after it.
    let volume = search.volume;
    let watch = |_, _, _| volume.check_cancelled();
    let mut needed_bytes = 0;
    let mut freed_bytes = 0u64;
    super::each_edition(census, search, &watch, |edition, marks| {
        let lost_bytes = edition.unneeded_bytes(marks)?;
        let old_bytes = edition.source.segment().size_bytes();
        let new_bytes = old_bytes.saturating_sub(lost_bytes) + MARGIN_BYTES;
        needed_bytes = needed_bytes.max(new_bytes.saturating_sub(freed_bytes));
        freed_bytes = freed_bytes.saturating_add(lost_bytes);
        Ok(())
    })?;
    if needed_bytes <= free_bytes {
        return Ok(());
    }

    let reason = format!(
        "rewriting the backups and dumps needs about {} of free space there, and only {} is free, \
         so nothing was expunged; make room, and run the command again",
        format_size(needed_bytes),
        format_size(free_bytes)
    );
    Err(Error::refused(libc::ENOSPC, reason))
}
