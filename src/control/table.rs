//! What the kernel says of mounts, and taking a mount away.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};

use crate::{Error, Result};

/// One of our mounts.
#[derive(Debug, Clone)]
pub struct MountEntry {
    /// No other mount has this number while this one exists, in any namespace.
    pub id: u64,
    pub directory: PathBuf,
    pub device: u64,
    pub image: PathBuf,
    pub read_only: bool,
    /// The uid that mounted it.
    pub user: Option<u32>,
    /// The options of this mount, and then those of its filesystem.
    pub options: Vec<String>,
}

/// Undoes the octal escapes of `/proc/self/mountinfo`.
pub(crate) fn unescape(field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    let mut rest = field;
    while let Some((&first, after)) = rest.split_first() {
        if first == b'\\'
            && let Some(byte) = octal_byte(after)
        {
            bytes.push(byte);
            rest = &after[3..];
        } else {
            bytes.push(first);
            rest = after;
        }
    }
    OsString::from_vec(bytes).into()
}

/// The value of the three octal digits that `text` starts with.
fn octal_byte(text: &[u8]) -> Option<u8> {
    let digits = str::from_utf8(text.get(..3)?).ok()?;
    u8::from_str_radix(digits, 8).ok()
}

/// The varvefs mounts in this process's namespace.
pub fn mounts() -> Vec<MountEntry> {
    mounts_of(Path::new("/proc/self"))
}

/// Our mounts in the namespace of a process, given as its folder in `/proc`.
pub(crate) fn mounts_of(process: &Path) -> Vec<MountEntry> {
    let table = std::fs::read(process.join("mountinfo")).unwrap_or_default();
    table
        .split(|&byte| byte == b'\n')
        .filter_map(parse_entry)
        .collect()
}

/// A line of `mountinfo`, if it is of one of our mounts.
pub fn parse_entry(line: &[u8]) -> Option<MountEntry> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let dash = 6 + fields.iter().skip(6).position(|field| *field == b"-")?;
    let &[b"fuse.varvefs", source, options, ..] = &fields[dash + 1..] else {
        return None;
    };

    let (major, minor) = str::from_utf8(fields[2]).ok()?.split_once(':')?;
    let options = String::from_utf8_lossy(options);
    let own_options = String::from_utf8_lossy(fields[5]);
    let all_options = own_options.split(',').chain(options.split(','));
    Some(MountEntry {
        options: all_options.map(str::to_owned).collect(),
        id: str::from_utf8(fields[0]).ok()?.parse().ok()?,
        directory: unescape(fields[4]),
        device: rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?),
        image: unescape(source),
        read_only: options.starts_with("ro"),
        user: options
            .split(',')
            .find_map(|option| option.strip_prefix("user_id=")?.parse().ok()),
    })
}

/// The device of the filesystem that is topmost at `name` in the directory `parent`.
pub(crate) fn device_on_top(parent: &OwnedFd, name: &OsStr) -> Result<u64, Errno> {
    // Asked for nothing, the kernel gives the device without a word to the daemon, and to any user.
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_DONT_SYNC;
    let top = rustix::fs::statx(parent, name, flags, StatxFlags::empty())?;
    Ok(rustix::fs::makedev(top.stx_dev_major, top.stx_dev_minor))
}

/// Has the kernel hand the daemon what programs have written to mappings, if we may open the
/// directory.
pub fn write_back_mappings(directory: &Path) {
    if let Ok(opened) = rustix::fs::open(
        directory,
        OFlags::DIRECTORY | OFlags::CLOEXEC,
        Mode::empty(),
    ) {
        // A failure of the volume comes again when it is closed.
        let _ = rustix::fs::syncfs(opened);
    }
}

/// Our mount at exactly this directory. It is found even if its daemon is dead.
pub fn mount_at(directory: &Path) -> Option<MountEntry> {
    let absolute = std::path::absolute(directory).ok()?;
    if let Ok(resolved) = absolute.canonicalize() {
        return mount_at_path(&resolved);
    }

    // The mount point of a dead daemon cannot be resolved, but its parent can.
    let parent = absolute.parent()?.canonicalize().ok()?;
    mount_at_path(&parent.join(absolute.file_name()?))
}

/// Like [`mount_at`], for a path that is resolved already. It does not touch the mount.
pub(crate) fn mount_at_path(resolved: &Path) -> Option<MountEntry> {
    mounts()
        .into_iter()
        .rfind(|mount| mount.directory == resolved)
}

fn not_unmounted(errno: Errno) -> Error {
    match errno {
        Errno::BUSY => Error::refused(
            libc::EBUSY,
            "it is busy; close the files on it and leave its directories, and check varvefs jobs \
             for commands that are still running",
        ),
        Errno::XDEV => Error::refused(
            libc::EXDEV,
            "another filesystem is mounted over it; unmount that first",
        ),
        errno => Error::device("unmount it")(errno.into()),
    }
}

/// The error for a mount that cannot become read-only.
pub(crate) fn has_writers() -> Error {
    Error::refused(
        libc::EBUSY,
        "it is busy; close the files that are open for writing, and those that have been deleted",
    )
}

impl MountEntry {
    /// Sets the flags of this mount and of its filesystem. It fails with EPERM for all but root.
    pub(crate) fn remount(&self, flags: MountFlags) -> Result<()> {
        let not_remounted = |errno| match errno {
            Errno::BUSY => has_writers(),
            Errno::XDEV => not_unmounted(errno),
            Errno::PERM => Error::refused(libc::EPERM, "only root can change the mount's flags"),
            errno => Error::device("remount it")(errno.into()),
        };

        // The directory is held, so that whoever can change its path cannot have root change another
        // mount.
        let held = rustix::fs::open(
            &self.directory,
            OFlags::PATH | OFlags::CLOEXEC,
            Mode::empty(),
        )
        .map_err(not_remounted)?;
        let flags_of_look = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let top = rustix::fs::statx(&held, "", flags_of_look, StatxFlags::empty())
            .map_err(not_remounted)?;
        if rustix::fs::makedev(top.stx_dev_major, top.stx_dev_minor) != self.device {
            return Err(not_remounted(Errno::XDEV));
        }

        let mut flags = flags;
        if self.options.iter().any(|option| option == "nosymfollow") {
            flags |= MountFlags::NOSYMFOLLOW;
        }
        let by_descriptor = format!("/proc/self/fd/{}", held.as_raw_fd());
        rustix::mount::mount_remount(by_descriptor, flags, "").map_err(not_remounted)
    }

    /// Like [`Self::remount`], but it leaves the filesystem and its other mounts alone.
    pub(crate) fn set_own_flags(&self, flags: MountFlags) -> Result<()> {
        self.remount(flags | MountFlags::BIND)
    }

    /// Raises the read-ahead to 4 MiB, as btrfs has it. With the kernel's default of 128 KiB a
    /// sequential reader and the daemon mostly wait for each other. Only root may change it.
    pub(crate) fn read_further_ahead(&self) {
        let major = rustix::fs::major(self.device);
        let minor = rustix::fs::minor(self.device);
        let _ = std::fs::write(
            format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"),
            "4096",
        );
    }

    /// Whether the daemon is gone. Unlike `stat`, `statfs` is never answered from the kernel's
    /// cache.
    pub fn is_stale(&self) -> bool {
        matches!(
            rustix::fs::statfs(&self.directory),
            Err(Errno::NOTCONN | Errno::CONNABORTED)
        )
    }

    /// Unmounts by way of the open parent directory, so that whoever can change the path cannot
    /// have root unmount something else.
    fn take_away(&self, flags: UnmountFlags) -> Result<(), Errno> {
        let (parent, name) = self
            .directory
            .parent()
            .zip(self.directory.file_name())
            .ok_or(Errno::BUSY)?;
        let held = rustix::fs::open(parent, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let by_descriptor = PathBuf::from(format!("/proc/self/fd/{}", held.as_raw_fd()));

        let found = by_descriptor
            .read_link()
            .ok()
            .and_then(|parent| mount_at_path(&parent.join(name)));
        if found.is_none_or(|found| found.device != self.device) {
            return Err(Errno::NOENT);
        }
        if device_on_top(&held, name).is_ok_and(|device| device != self.device) {
            return Err(Errno::XDEV);
        }
        rustix::mount::unmount(by_descriptor.join(name), flags | UnmountFlags::NOFOLLOW)
    }

    /// Ends the connection to the daemon, which then closes the volume, and unmounts. Only root
    /// may.
    pub fn abort(&self, detach: bool) -> Result<()> {
        let mut flags = UnmountFlags::FORCE;
        flags.set(UnmountFlags::DETACH, detach);
        self.take_away(flags).map_err(not_unmounted)
    }

    /// Unmounts. With `detach` it succeeds while files are open, which then keep the daemon busy or
    /// get errors.
    pub fn unmount(&self, detach: bool) -> Result<()> {
        let mut flags = UnmountFlags::empty();
        flags.set(UnmountFlags::DETACH, detach);
        match self.take_away(flags) {
            Err(Errno::PERM) => {}
            result => return result.map_err(not_unmounted),
        }

        // A user other than root unmounts through the setuid helper.
        let run = |helper: &str| {
            Command::new(helper)
                .env("LC_ALL", "C")
                .arg(if detach { "-uz" } else { "-u" })
                .arg("--")
                .arg(&self.directory)
                .output()
        };
        let output = run("fusermount3")
            .or_else(|_| run("fusermount"))
            .map_err(Error::device("run fusermount3"))?;
        if output.status.success() {
            return Ok(());
        }

        // The helper tells why it failed only in its message.
        match String::from_utf8_lossy(&output.stderr).trim() {
            message if message.contains("resource busy") => Err(not_unmounted(Errno::BUSY)),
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
