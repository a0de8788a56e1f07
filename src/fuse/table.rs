//! What the kernel says of mounts, and taking a mount away.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::{Error, Result};

/// One of our mounts.
#[derive(Debug, Clone)]
pub struct MountEntry {
    pub directory: PathBuf,
    pub device: u64,
    pub image: PathBuf,
    pub read_only: bool,
}

/// Undoes the octal escapes of `/proc/self/mountinfo`.
fn unescape(field: &[u8]) -> PathBuf {
    let (mut bytes, mut rest) = (Vec::new(), field);
    while let Some((&first, after)) = rest.split_first() {
        let escaped = after
            .get(..3)
            .filter(|_| first == b'\\')
            .and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        rest = &after[escaped.map_or(0, |_| 3)..];
    }
    OsString::from_vec(bytes).into()
}

pub fn mounts() -> Vec<MountEntry> {
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    let entry = |line: &[u8]| {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let dash = 6 + fields.iter().skip(6).position(|field| *field == b"-")?;
        let &[kind, source, options, ..] = &fields[dash + 1..] else { return None };
        let (major, minor) = str::from_utf8(fields[2]).ok()?.split_once(':')?;
        let device = rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?);
        (kind == b"fuse.varvefs").then(|| MountEntry {
            directory: unescape(fields[4]),
            device,
            image: unescape(source),
            read_only: options.starts_with(b"ro"),
        })
    };
    table.split(|&byte| byte == b'\n').filter_map(entry).collect()
}

/// Our mount at exactly this directory. It is found even if its daemon is dead.
pub fn mount_at(directory: &Path) -> Option<MountEntry> {
    let absolute = std::path::absolute(directory).ok()?;
    let resolved = absolute
        .canonicalize()
        .ok()
        .or_else(|| Some(absolute.parent()?.canonicalize().ok()?.join(absolute.file_name()?)))?;
    mount_at_path(&resolved)
}

/// The same for a path that is resolved already. It does not touch the mount.
pub(super) fn mount_at_path(resolved: &Path) -> Option<MountEntry> {
    mounts().into_iter().rfind(|mount| mount.directory == resolved)
}

impl MountEntry {
    /// With the kernel's default of 128 KiB a sequential reader and the daemon mostly wait for each other. This is what
    /// btrfs has. Only root may change it.
    pub(super) fn read_further_ahead(&self) {
        let (major, minor) = (rustix::fs::major(self.device), rustix::fs::minor(self.device));
        let _ = std::fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), "4096");
    }

    /// Whether the daemon is gone. Unlike `stat`, `statfs` is never answered from the kernel's cache.
    pub fn is_stale(&self) -> bool {
        matches!(rustix::fs::statfs(&self.directory), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// Ends the connection to the daemon, which then closes the volume, and unmounts. Only root may.
    pub fn abort(&self, detach: bool) -> Result<()> {
        let flags = UnmountFlags::FORCE | if detach { UnmountFlags::DETACH } else { UnmountFlags::empty() };
        rustix::mount::unmount(&self.directory, flags)
            .map_err(|errno| Error::device("unmount it")(errno.into()))
    }

    /// With `detach` it succeeds while files are open, which then keep the daemon busy or get errors.
    pub fn unmount(&self, detach: bool) -> Result<()> {
        let busy =
            || Error::refused(libc::EBUSY, "it is busy; close the files on it, and leave its directories");
        match rustix::mount::unmount(
            &self.directory,
            if detach { UnmountFlags::DETACH } else { UnmountFlags::empty() },
        ) {
            Err(Errno::PERM) => {}
            Err(Errno::BUSY) => return Err(busy()),
            result => return result.map_err(|errno| Error::device("unmount it")(errno.into())),
        }
        let run = |helper: &str| {
            Command::new(helper)
                .env("LC_ALL", "C")
                .arg(if detach { "-uz" } else { "-u" })
                .arg("--")
                .arg(&self.directory)
                .output()
        };
        let output =
            run("fusermount3").or_else(|_| run("fusermount")).map_err(Error::device("run fusermount3"))?;
        match String::from_utf8_lossy(&output.stderr).trim() {
            _ if output.status.success() => Ok(()),
            message if message.contains("resource busy") => Err(busy()),
            message => Err(Error::refused(libc::EPERM, message)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_in_the_mount_table_are_undone() {
        assert_eq!(unescape(br"/a\040b\134c\1"), Path::new(r"/a b\c\1"));
    }
}
