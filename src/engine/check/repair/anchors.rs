//! Finds the superblock of a volume that a mount does not recognise.

use crate::device::Device;
use crate::engine::log::anchor;
use crate::format::{
    Address, MIN_SEGMENT_BYTES, MIN_VOLUME_BYTES, PAGE_BYTES, RUN_MAGIC, Superblock,
};
use crate::{Error, Result};

/// Every volume has a run within this many bytes of its start, even after the largest hole that it
/// must survive.
const SEARCHED_BYTES: u64 = 8 * MIN_VOLUME_BYTES;

/// Like a mount's search, but it also finds the back superblock of a volume on a larger device.
pub fn find_superblock(device: &dyn Device) -> Result<Superblock> {
    match anchor::find_superblock(device) {
        Err(Error::NotAVolume) if has_a_run(device) => search_back_superblock(device),
        found => found,
    }
}

/// Whether a run starts at a segment boundary near the front, which shows that this was a volume.
pub(crate) fn has_a_run(device: &dyn Device) -> bool {
    let starts_a_run = |offset: u64| {
        let mut magic = [0; 8];
        device.read(offset, &mut magic).is_ok() && magic == RUN_MAGIC
    };
    (0..SEARCHED_BYTES)
        .step_by(MIN_SEGMENT_BYTES as usize)
        .any(starts_a_run)
}

/// Searches from the end of the device for a superblock that lies where it puts its back anchor.
fn search_back_superblock(device: &dyn Device) -> Result<Superblock> {
    let size_bytes = device
        .size_bytes()
        .map_err(Error::device("find the image's size"))?;
    for page in (0..size_bytes / PAGE_BYTES as u64).rev() {
        let address = Address(page * PAGE_BYTES as u64);
        if let Ok(found) = anchor::superblock_at(device, address)
            && found.geometry.anchors()[1] == address
        {
            return Ok(found);
        }
    }
    Err(without_superblocks())
}

fn without_superblocks() -> Error {
    Error::refused(
        libc::EIO,
        "the image holds a varvefs volume, but both superblocks are destroyed, and nothing can be read \
         without one; keep the image, and run varvefs reconstruct on a backup or varvefs promote on a standby",
    )
}
