//! A read-only mount of one backup, or of all in a place as numbered folders.
//!
//! Only the user who mounted it can enter it. A backup does not know who has lost a clearance since,
//! or what has been raised, so no check could show other users just what the volume would.

mod adapter;
mod shown;

use std::path::Path;
use std::sync::Arc;

use crossbeam_channel::Receiver;
use fuser::{Config, MountOption, Session, SessionACL};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use self::shown::Shown;
use super::failures::Failures;
use super::presence::Presence;
use super::session::{cannot_mount, connection_of};
use crate::control::table;
use crate::threads::spawn;
use crate::{Dumps, Error, Result};

/// How many requests are served at once, so that one that waits for a pack holds up few others.
const THREADS: usize = 4;

/// Backups that are being served.
pub struct MountedBackups {
    presence: Option<Presence>,
    failures: Arc<Failures>,
    /// It gets how the session ended, or `None` for a signal.
    end: Receiver<Option<std::io::Result<()>>>,
}

fn config(dumps: &Dumps) -> Config {
    let mut config = Config::default();
    config.acl = SessionACL::Owner;
    config.n_threads = Some(THREADS);
    // The kernel is not asked to check permissions, since whoever has the dumps can read all of them.
    config.mount_options = vec![
        MountOption::FSName(dumps.location().to_string_lossy().into_owned()),
        MountOption::CUSTOM("subtype=varvefs".into()),
        MountOption::RO,
        MountOption::NoSuid,
        MountOption::NoDev,
    ];
    config
}

impl MountedBackups {
    /// Mounts the backup in `segment`, or else all of them, and returns when the mount is usable.
    pub fn start(dumps: &Dumps, segment: Option<u32>, directory: &Path) -> Result<Self> {
        let directory = super::session::resolve_mount_point(directory)?;
        if !directory.is_dir() {
            return Err(Error::NotDirectory);
        }
        let location = Path::new(dumps.location());
        if location.starts_with(&directory)
            || location
                .canonicalize()
                .is_ok_and(|resolved| resolved.starts_with(&directory))
        {
            return Err(Error::invalid(
                "the mount would hide its own dumps; choose another directory",
            ));
        }

        let shown = Shown::open(dumps, segment)?;
        let failures = shown.failures.clone();
        let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])
            .map_err(Error::device("catch signals"))?;
        let session = Session::new(shown, &directory, &config(dumps)).map_err(cannot_mount)?;
        let mut presence = None;
        if let Some(mount) = table::mount_at_path(&directory) {
            mount.read_further_ahead();
            presence = Some(Presence::new(mount, connection_of(&session)?));
        }

        let (ended, end) = crossbeam_channel::unbounded();
        let signalled = ended.clone();
        spawn("signals", move || {
            for _ in signals.forever() {
                let _ = signalled.send(None);
            }
        })?;
        spawn("session", move || _ = ended.send(Some(session.run())))?;
        Ok(Self {
            presence,
            failures,
            end,
        })
    }

    /// Serves until the mount is taken away or a signal comes.
    pub fn wait(self) -> Result<()> {
        let end = self.end.recv();
        self.failures.finish();
        match end {
            Ok(Some(result)) => result.map_err(Error::device("serve the kernel")),
            Ok(None) | Err(_) => self.presence.as_ref().map_or(Ok(()), Presence::unmount),
        }
    }
}
