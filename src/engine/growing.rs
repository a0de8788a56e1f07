//! Makes a volume larger. That writes only to the anchors, so it needs no room and no whole metadata.

use super::Transaction;
use crate::device::Device;
use crate::engine::log::anchor;
use crate::format::{ANCHOR_BYTES, Geometry, Superblock};
use crate::size::format_size;
use crate::{Error, Result};

/// Checks a new size, and returns whether it makes a difference.
fn is_larger(geometry: Geometry, size_bytes: u64) -> Result<bool> {
    let present_bytes = geometry.volume_bytes;
    if size_bytes < present_bytes {
        return Err(Error::invalid(format!(
            "the volume has {} already, and cannot shrink to {}; give the new size in full, with a unit such as M or G",
            format_size(present_bytes),
            format_size(size_bytes)
        )));
    }
    let limit_bytes = geometry.max_volume_bytes();
    if size_bytes > limit_bytes {
        return Err(Error::invalid(format!(
            "this volume can grow to at most {} GiB; for more, copy its files to a new volume",
            limit_bytes >> 30
        )));
    }
    // The new back anchor must not overlap the old one. A smaller step would add no segment anyway.
    Ok(size_bytes - present_bytes >= ANCHOR_BYTES)
}

/// Grows a volume that is open.
pub(super) fn grow(tx: &mut Transaction<'_>, size_bytes: u64) -> Result<()> {
    if !is_larger(tx.store().log().geometry(), size_bytes)? {
        return Ok(());
    }
    if !tx.state().is_cramped {
        tx.require_writable()?;
    }
    let (ledger, log) = tx.store_mut().blocks_mut().ledger();
    ledger.grow(log, size_bytes)?;

    if tx.state().is_cramped {
        tx.leave_cramped_state()?;
        return tx.engine.hooks.start_up(tx);
    }
    tx.store_mut().checkpoint()
}

/// Grows a volume that is not open, and that may be too damaged to open. Returns its new superblock.
pub fn grow_unopened(
    device: &dyn Device,
    superblock: &Superblock,
    size_bytes: u64,
) -> Result<Superblock> {
    anchor::require_known_features(superblock)?;
    if !is_larger(superblock.geometry, size_bytes)? {
        return Ok(superblock.clone());
    }
    let grown = anchor::extend(device, superblock, size_bytes)?;
    anchor::move_back(device, superblock, &grown)?;
    Ok(grown)
}
