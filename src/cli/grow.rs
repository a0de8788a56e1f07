//! `varvefs grow`.

use std::path::Path;

use super::output::{About, Outcome};
use super::passphrase;
use super::target::Target;
use crate::check;
use crate::control::commands::volume::Grow;
use crate::device::{Access, Device, HostDevice};
use crate::engine::{anchor, growing};
use crate::{Error, Result};

pub fn run(target: &Path, size_bytes: u64) -> Outcome {
    if target.metadata().is_ok_and(|found| !found.is_dir()) {
        return grow_image(target, size_bytes).about(target);
    }
    Target(target).call(Grow { size_bytes })
}

/// Grows a volume without opening it. It may be damaged, and then a mount could overwrite what a repair needs.
fn grow_image(image: &Path, size_bytes: u64) -> Result<()> {
    let passphrase = passphrase::for_image(image)?;
    let device = match HostDevice::open(image, Access::Write) {
        Err(Error::InUse) => {
            return Err(Error::refused(
                libc::EBUSY,
                "the image is in use; if it is mounted, give its mount point instead",
            ));
        }
        opened => opened?,
    };
    anchor::check_role(&device, true)?;
    let superblock = anchor::unlock(check::find_superblock(&device)?, passphrase.as_ref())?;

    let present_bytes = device
        .size_bytes()
        .map_err(Error::device("find the image's size"))?;
    let grown = growing::grow_unopened(&device, &superblock, size_bytes)?;
    if present_bytes < superblock.geometry.volume_bytes {
        device
            .extend(grown.geometry.volume_bytes)
            .map_err(Error::device("extend the image"))?;
        device.flush().map_err(Error::device("flush the image"))?;
        log::warn!(
            "the image had been truncated, so it may have lost files; run varvefs scrub, with --from \
             if you have a backup or a copy of the image, and only then fsck-varvefs"
        );
    }
    Ok(())
}
