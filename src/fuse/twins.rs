//! The other mounts of a volume: bind mounts, and the copies that other mount namespaces have.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use rustix::thread::{LinkNameSpaceType, UnshareFlags};

use crate::control::table::{self, MountEntry};
use crate::{Error, Result};

/// One mount of a volume, in any namespace.
pub struct Twin {
    mount: MountEntry,
    /// A process of the namespace that has the mount, unless that is ours.
    process: Option<u32>,
}

fn folder_of(process: u32) -> PathBuf {
    format!("/proc/{process}").into()
}

/// The mounts for which `is_twin` holds, in every namespace that has a process we can see.
pub fn find(is_twin: impl Fn(&MountEntry) -> bool) -> Vec<Twin> {
    let own = table::mounts().into_iter().filter(&is_twin);
    let mut twins: Vec<Twin> = own
        .map(|mount| Twin {
            mount,
            process: None,
        })
        .collect();
    let mut seen: BTreeSet<u64> = twins.iter().map(|twin| twin.mount.id).collect();

    for entry in std::fs::read_dir("/proc").into_iter().flatten().flatten() {
        let Some(process) = entry
            .file_name()
            .to_str()
            .and_then(|name| name.parse().ok())
        else {
            continue;
        };
        for mount in table::mounts_of(&folder_of(process)) {
            if is_twin(&mount) && seen.insert(mount.id) {
                twins.push(Twin {
                    mount,
                    process: Some(process),
                });
            }
        }
    }
    twins
}

impl std::fmt::Display for Twin {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}", self.mount.directory.display())?;

        let Some(process) = self.process else {
            return Ok(());
        };
        let name = std::fs::read_to_string(folder_of(process).join("comm")).unwrap_or_default();
        write!(
            formatter,
            " in the namespace of process {process} ({})",
            name.trim()
        )
    }
}

impl Twin {
    pub fn is(&self, mount: &MountEntry) -> bool {
        self.mount.id == mount.id
    }

    /// The mount point, as the twin's own namespace names it.
    pub fn directory(self) -> PathBuf {
        self.mount.directory
    }

    /// A path of the twin's namespace, as we can reach it.
    fn reach(&self, path: &Path) -> PathBuf {
        match self.process {
            Some(process) => folder_of(process)
                .join("root")
                .join(path.strip_prefix("/").unwrap_or(path)),
            None => path.into(),
        }
    }

    /// Takes the mount away, even if it is busy. Only root can do that in another namespace.
    pub fn detach(&self) -> Result<()> {
        table::write_back_mappings(&self.reach(&self.mount.directory));
        let Some(process) = self.process else {
            return self.mount.unmount(true);
        };

        // A thread that has entered the namespace cannot be used for anything else.
        let detached =
            std::thread::scope(|scope| scope.spawn(|| self.detach_inside(process)).join());
        detached
            .expect("the thread only makes system calls")
            .map_err(Error::device("unmount it"))
    }

    fn detach_inside(&self, process: u32) -> std::io::Result<()> {
        let directory = &self.mount.directory;
        let (parent, name) = directory
            .parent()
            .zip(directory.file_name())
            .ok_or(Errno::BUSY)?;
        let parent = rustix::fs::open(
            self.reach(parent),
            OFlags::PATH | OFlags::CLOEXEC,
            Mode::empty(),
        )?;
        let namespace = File::open(folder_of(process).join("ns/mnt"))?;

        // SAFETY: only unsharing the descriptor table is unsound. This gives the thread its own
        // directories.
        #[allow(unsafe_code)]
        unsafe {
            rustix::thread::unshare_unsafe(UnshareFlags::FS)?;
        }
        rustix::thread::move_into_link_name_space(
            namespace.as_fd(),
            Some(LinkNameSpaceType::Mount),
        )?;
        rustix::process::fchdir(&parent)?;

        if table::device_on_top(&parent, name)? != self.mount.device {
            return Err(Errno::XDEV.into());
        }
        Ok(rustix::mount::unmount(
            name,
            UnmountFlags::DETACH | UnmountFlags::NOFOLLOW,
        )?)
    }
}

/// Takes mounts away. One that stays does not keep the volume from being closed.
pub fn detach_all(twins: &[Twin]) {
    for twin in twins {
        match twin.detach() {
            // The unmount of an earlier one has spread to it, or its namespace has ended.
            Err(Error::Device { source, .. }) if source.kind() == std::io::ErrorKind::NotFound => {}
            Err(error) => {
                log::warn!("a dead mount stays at {twin}, since it cannot be unmounted: {error}")
            }
            Ok(()) => {}
        }
    }
}
