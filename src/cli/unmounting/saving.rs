//! `varvefs umount --save-to`: copies the image of a mount, which may have no name any more.
//!
//! The new image gets its name only if the copy is complete and the old image did not change.

use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::SystemTime;

use rustix::io::Errno;

use crate::cli::output::Bar;
use crate::cli::signals::{self, Catching};
use crate::control::table::MountEntry;
use crate::device::{Device, DraftImage, HostDevice};
use crate::format::ANCHOR_BYTES;
use crate::fuse::closing::{Standstill, Watcher};
use crate::{Error, Result};

const STEP_BYTES: u64 = 1 << 20;

/// What changes when an image is written. A block device may show that only in its anchor.
#[derive(PartialEq)]
struct Fingerprint {
    size_bytes: u64,
    modified: SystemTime,
    anchor: Vec<u8>,
}

impl Fingerprint {
    fn of(mut image: &File) -> std::io::Result<Self> {
        let size_bytes = image.seek(SeekFrom::End(0))?;
        let mut anchor = vec![0; ANCHOR_BYTES.min(size_bytes) as usize];
        image.read_exact_at(&mut anchor, 0)?;
        Ok(Self {
            size_bytes,
            modified: image.metadata()?.modified()?,
            anchor,
        })
    }
}

/// Makes the volume read-only, and copies its image to a new file, durably. It fails unless the
/// copy has all of the volume. Either way the volume stays mounted.
pub fn save(mount: &MountEntry, daemon: &mut Watcher, path: &Path) -> Result<()> {
    let draft = DraftImage::begin(path)
        .map_err(|error| Error::refused(error.errno(), format!("{path:?}: {error}")))?;
    if draft.device().is_on(mount.device) {
        return Err(Error::invalid(
            "the new image cannot lie in the volume itself; choose another folder",
        ));
    }

    // From here on the volume may be read-only, so a signal must not end us before we have said so.
    let _catching = Catching::begin();
    let standstill = daemon.stop_writing().map_err(|error| {
        Error::refused(error.errno(), format!("nothing was saved, since {error}"))
    })?;

    fill_and_publish(draft, daemon, path).map_err(|error| {
        let mut reason = format!(
            "not saved in {path:?}: {error}; the volume is still mounted, but is now read-only"
        );
        if standstill == Standstill::Clean {
            reason += "; run the command again, or make it writable with varvefs mount -o \
                       remount,rw DIR";
        }
        Error::refused(error.errno(), reason)
    })?;

    if standstill == Standstill::Stopped {
        return Err(Error::refused(
            libc::EIO,
            format!(
                "a failure had stopped the volume, so {path:?} has all that was synced and may \
                 lack later changes; the volume is still mounted, read-only, so copy those changes \
                 out with cp -a, and then run varvefs umount --force"
            ),
        ));
    }
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    daemon.note_saved(&absolute).map_err(|error| {
        let reason = format!("{path:?} has the volume as it was when the copy began, but {error}");
        Error::refused(error.errno(), reason)
    })
}

fn fill_and_publish(draft: DraftImage, daemon: &mut Watcher, path: &Path) -> Result<()> {
    let image = daemon.open_image()?;
    let before = Fingerprint::of(&image).map_err(Error::device("read the image"))?;
    let copied = copy_sparsely(&image, before.size_bytes, draft.device());

    let disturbance = match daemon.image_trouble() {
        Some(trouble) if trouble.mishap.has_destroyed_content() => trouble.mishap.to_string(),
        _ if Fingerprint::of(&image).is_ok_and(|after| after != before) => {
            "the image was changed while it was being copied".to_owned()
        }
        _ => {
            copied?;
            return draft.publish(path);
        }
    };

    // The partial copy is kept, since it may be the only copy of what was overwritten.
    let aside = DraftImage::name_for_part(path);
    let reason = match draft.publish(&aside) {
        Ok(()) => format!(
            "{disturbance}; what was copied is in {aside:?}; run fsck-varvefs -y on that file to \
             salvage it"
        ),
        Err(error) => format!("{disturbance}, and what was copied cannot be kept ({error})"),
    };
    Err(Error::refused(libc::EIO, reason))
}

fn copy_sparsely(image: &File, size_bytes: u64, copy: &HostDevice) -> Result<()> {
    copy.extend(size_bytes)
        .map_err(Error::device("extend it"))?;

    let progress = Bar::default();
    let mut buffer = vec![0; STEP_BYTES as usize];
    let mut offset = 0;
    while offset < size_bytes {
        offset = match rustix::fs::seek(image, rustix::fs::SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => break,
            found => found.unwrap_or(offset),
        };
        if signals::caught().is_some() {
            return Err(Error::Cancelled);
        }
        progress.show("saving", offset, size_bytes);

        let bytes = &mut buffer[..STEP_BYTES.min(size_bytes - offset) as usize];
        image
            .read_exact_at(bytes, offset)
            .map_err(Error::device("read the image"))?;
        if bytes.iter().any(|&byte| byte != 0) {
            copy.write(offset, bytes)
                .map_err(Error::device("write it"))?;
        }
        offset += bytes.len() as u64;
    }
    Ok(())
}
