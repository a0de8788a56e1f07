//! The filesystem that holds an image, where it differs from what a local disk does.

use std::fs::File;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags, major, minor};

use crate::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Filesystem {
    Ext4,
    /// `fallocate` fails on a full filesystem even if the range has its space already.
    Xfs,
    /// It needs new space for every write, unless the file is marked while it is empty.
    Btrfs,
    /// A tmpfs.
    Memory,
    Nfs,
    /// A lock on a file keeps out every other descriptor, even those of the process that holds it.
    /// `fallocate` succeeds without asking the server, unless the file is marked as sparse.
    Smb,
    /// Any other, or none, as for a block device.
    Other,
}

/// The options of the filesystem with this device number, if it is mounted in our namespace.
pub(super) fn mount_options(device: u64) -> Option<String> {
    let table = std::fs::read("/proc/self/mountinfo").ok()?;
    let wanted = format!("{}:{}", major(device), minor(device));

    let table = String::from_utf8_lossy(&table);
    let line = table
        .lines()
        .find(|line| line.split(' ').nth(2) == Some(&wanted))?;
    line.rsplit(' ').next().map(str::to_owned)
}

/// Has the host overwrite an empty file in place from now on, as `chattr +C` does.
///
/// Otherwise space that was allocated lasts for one write only, and a purge leaves the old bytes
/// behind.
pub(super) fn ask_for_writes_in_place(empty: &File) {
    if Filesystem::of(empty) != Filesystem::Btrfs {
        return;
    }

    let marked =
        ioctl_getflags(empty).and_then(|flags| ioctl_setflags(empty, flags | IFlags::NOCOW));
    if let Err(error) = marked {
        log::warn!(
            "cannot turn off btrfs's copy-on-write for the image ({error}), so any write can fail once btrfs \
             is full; keep free space on it"
        );
    }
}

pub(super) fn is_block_device(file: &File) -> bool {
    file.metadata()
        .is_ok_and(|found| found.file_type().is_block_device())
}

impl Filesystem {
    pub fn of(file: &File) -> Self {
        if is_block_device(file) {
            return Self::Other;
        }

        match rustix::fs::fstatfs(file).map(|host| host.f_type as u32) {
            Ok(0xef53) => Self::Ext4,
            Ok(0x5846_5342) => Self::Xfs,
            Ok(0x9123_683e) => Self::Btrfs,
            Ok(0x0102_1994) => Self::Memory,
            Ok(0x6969) => Self::Nfs,
            Ok(0xff53_4d42 | 0xfe53_4d42) => Self::Smb,
            _ => Self::Other,
        }
    }

    pub fn is_remote(self) -> bool {
        matches!(self, Self::Nfs | Self::Smb)
    }

    /// Refuses to write an image on a share that is mounted so that a flush makes nothing durable.
    pub fn require_safe_for_writing(self, file: &File) -> Result<()> {
        if !self.is_remote() {
            return Ok(());
        }

        let device = file.metadata().map_err(Error::device("open it"))?.dev();
        check_share_options(&mount_options(device).unwrap_or_default())
    }
}

fn check_share_options(options: &str) -> Result<()> {
    for option in options.split(',') {
        match option {
            "nostrictsync" => {
                return Err(Error::invalid(
                    "its share is mounted with nostrictsync, so a flush never reaches the server's disk; \
                     mount the share without that option",
                ));
            }
            "nobrl" | "nolock" | "local_lock=flock" | "local_lock=all" => log::warn!(
                "the image's share is mounted with {option}, so nothing keeps another machine from writing it"
            ),
            _ => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_share_that_drops_flushes_is_refused() {
        let error =
            check_share_options("rw,vers=3.1.1,cache=strict,nostrictsync,soft").unwrap_err();
        assert!(error.to_string().contains("nostrictsync"));

        check_share_options("rw,vers=3.1.1,cache=strict,soft").unwrap();
        check_share_options("rw,vers=3,hard,nolock,local_lock=all").unwrap();
    }
}
