//! What has become of the image file of a mount, which may lie beneath loop devices.

use std::fs::{File, OpenOptions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::host::path_of;
use super::layers::{BlockDevice, Identity, Stack};
use super::{Device, HostDevice, Mishap};

/// The file that has a volume's bytes, and the absolute path that it had when it was mounted.
pub(super) struct NamedImage {
    path: PathBuf,
    reach: Reach,
}

/// How the file can be looked at.
enum Reach {
    /// It is the mount's own device.
    Direct,
    /// It backs a loop device, and the volume starts at `start_bytes` of it.
    Backing { file: File, start_bytes: u64 },
    /// It backs this loop device, and is in a folder or a namespace that we cannot enter.
    Hidden(BlockDevice),
}

/// Whether this is a name that NFS or a FUSE host gives to an open file in place of deleting it.
fn is_name_of_deleted(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().as_bytes();
    name.starts_with(b".nfs") || name.starts_with(b".fuse_hidden")
}

fn has_deleted_backing(device: BlockDevice) -> bool {
    device.backing_path().is_some_and(|path| {
        path.as_os_str().as_bytes().ends_with(b" (deleted)") || is_name_of_deleted(&path)
    })
}

/// Holds the file at `path` without opening it, if it is the expected one.
fn hold(path: &Path, expected: Identity) -> Option<File> {
    let mut options = OpenOptions::new();
    options.read(true).custom_flags(libc::O_PATH);
    let file = options.open(path).ok()?;
    (Identity::of(&file.metadata().ok()?) == expected).then_some(file)
}

impl NamedImage {
    /// The image of a device that was opened by `path`. A disk has none, and neither has a loop
    /// device whose file is deleted already, since that is meant to be temporary.
    pub fn of(host: &HostDevice, path: &Path) -> Option<Self> {
        if !host.is_block_device() {
            return Some(Self {
                path: path.to_owned(),
                reach: Reach::Direct,
            });
        }

        let stack = Stack::beneath(path, Identity::of(&host.file().metadata().ok()?));
        let (device, image) = stack.lowest_file()?;
        if has_deleted_backing(device) {
            log::warn!(
                "the loop device's backing file is deleted, so the volume will be lost when the device is \
                 detached; copy the device to a new image"
            );
            return None;
        }
        let reach = match hold(&image.path, image.identity) {
            Some(file) => Reach::Backing {
                file,
                start_bytes: image.range.start,
            },
            None => Reach::Hidden(device),
        };
        Some(Self {
            path: image.path.clone(),
            reach,
        })
    }

    /// Whether the file is known to end before its volume does.
    pub fn is_shorter_than(&self, volume_bytes: u64, host: &HostDevice) -> bool {
        match &self.reach {
            Reach::Direct => host.size_bytes().is_ok_and(|size| size < volume_bytes),
            Reach::Backing { file, start_bytes } => file
                .metadata()
                .is_ok_and(|found| found.len() < start_bytes.saturating_add(volume_bytes)),
            Reach::Hidden(_) => false,
        }
    }

    /// What has been done to the file's name.
    pub fn mishap(&self, host: &HostDevice) -> Option<Mishap> {
        let file = match &self.reach {
            Reach::Direct => host.file(),
            Reach::Backing { file, .. } => file,
            Reach::Hidden(device) => {
                return has_deleted_backing(*device).then_some(Mishap::Deleted);
            }
        };
        let own = file.metadata().ok()?;
        let at_path = self.path.metadata().ok();
        if at_path.as_ref().map(Identity::of) == Some(Identity::of(&own)) {
            return None;
        }

        let now_at = path_of(file).read_link().ok()?;
        let is_deleted = own.nlink() == 0 || is_name_of_deleted(&now_at);
        match (is_deleted, at_path) {
            (true, None) => Some(Mishap::Deleted),
            (true, Some(_)) => Some(Mishap::Replaced),
            // Some hosts give a file another number from time to time.
            (false, Some(_)) if now_at != self.path => {
                Some(Mishap::Displaced(now_at.to_string_lossy().into_owned()))
            }
            (false, _) => None,
        }
    }
}
