//! Brings a file or a tree back into the live tree, all of it or nothing.
//!
//! A restore is one tree job with three phases:
//!
//! 1. [`site`] finds the destination, checks the caller's rights there, and fences and lists what
//!    will be replaced.
//! 2. A [`Source`] builds new inodes through a [`Draft`]. They lie in a doomed directory, so a
//!    failure, a cancel or a crash leaves nothing of them behind.
//! 3. [`publish`] gives them their name in one change, which also dooms what had that name.
//!
//! Only the second phase knows where the files come from.

mod backup;
mod copying;
mod draft;
mod moment;
mod origins;
mod path;
mod publish;
mod reading;
pub(crate) mod root;
mod site;
mod snapshot;
mod views;

use std::path::Path;

use serde::{Deserialize, Serialize};

use self::backup::BackupSource;
pub(crate) use self::draft::Draft;
pub use self::moment::{Choice, Origin};
pub use self::path::VolumePath;
pub(crate) use self::path::demands_directory;
use self::site::Site;
use self::snapshot::SnapshotSource;
use crate::archive::browse::BackupTree;
use crate::engine::{Transaction, Volume};
use crate::fs::audit::{self, Amount};
use crate::records::{Losses, Proceed};
use crate::snapshots::Snapshots;
use crate::{Dumps, Result};

/// What to restore, and where to.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Request {
    /// The path that the file or the tree had.
    pub path: VolumePath,
    /// The path that it is to get, if that is another.
    pub to: Option<VolumePath>,
    pub proceed: Proceed,
    /// Whether the destination was written with a `/` at its end.
    #[serde(default)]
    pub must_be_directory: bool,
    /// Whether a snapshot's files come back without being read first.
    #[serde(default)]
    pub allows_unreadable: bool,
}

impl Request {
    /// A restore that is carried out at once, with every check.
    fn of(path: &Path, to: Option<&Path>) -> Result<Self> {
        Ok(Self {
            path: VolumePath::parse(path)?,
            to: to.map(VolumePath::parse).transpose()?,
            proceed: Proceed::Now,
            must_be_directory: demands_directory(to.unwrap_or(path)),
            allows_unreadable: false,
        })
    }
}

/// What a restore brings back, and what that replaces.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Restored {
    /// The names of files and directories that come back, those in earlier versions included.
    pub files: u64,
    /// The size of their content.
    pub bytes: u64,
    /// How many of the files and fields have their content only in dumps.
    pub missing: u64,
    /// How many of the files and fields of a snapshot came back with damage that nothing could mend.
    /// None of them has replaced a file that could be read.
    #[serde(default)]
    pub unreadable: u64,
    /// How many belonged to another user and now belong to the caller, who is not root.
    pub reowned: u64,
    /// How many get a higher profile than they had.
    pub raised: u64,
    /// What was at the destination.
    pub replaced: Losses,
}

/// Where the files of a restore come from.
pub(crate) trait Source {
    /// Adds what had `path` to the draft, starting with [`Draft::add_top`].
    ///
    /// It checks that the caller may read each original, and calls [`Transaction::pause`] between
    /// its changes. For a preview it makes the same calls, and writes no content.
    fn build(
        &mut self,
        tx: &mut Transaction<'_>,
        path: &VolumePath,
        draft: &mut Draft,
    ) -> Result<()>;
}

/// Carries out a restore from any source. It is durable when this returns.
pub(crate) fn run(volume: &Volume, request: &Request, source: &mut dyn Source) -> Result<Restored> {
    let restored = volume.transact_in_steps(|tx| {
        let site = Site::find(tx, request)?;
        let replaced = site.survey(tx, request.proceed)?;

        tx.begin_stage("restoring", 0);
        let mut draft = Draft::new(site, request.proceed);
        source.build(tx, &request.path, &mut draft)?;

        if !draft.is_preview() {
            std::mem::take(&mut draft.origins).record(tx)?;
            publish::publish(tx, &draft)?;
            let amount = Amount {
                files: replaced.files,
                bytes: replaced.bytes,
            };
            audit::record(tx.caller, "restore", amount);
        }
        Ok(Restored {
            replaced,
            ..draft.into_report()
        })
    })?;

    if request.proceed != Proceed::Preview {
        volume.sync()?;
    }
    Ok(restored)
}

impl Snapshots<'_> {
    /// Brings back what had `path` in the snapshot `name`, at that path or at `to`. Both paths
    /// start at the root of the volume.
    ///
    /// The files are new ones that share the snapshot's blocks, and they outlive the snapshot.
    /// Whatever is at the destination goes in the same atomic step. All snapshots stay.
    /// The files are read first. One that cannot be read fails the restore with EIO if it would
    /// replace a different file, and is otherwise counted in [`Restored::unreadable`].
    pub fn restore(
        self,
        name: &str,
        path: impl AsRef<Path>,
        to: Option<&Path>,
    ) -> Result<Restored> {
        let request = Request::of(path.as_ref(), to)?;
        self.restore_as_asked(name, &request)
    }

    /// Like [`Self::restore`], for a request that may be a preview.
    pub(crate) fn restore_as_asked(self, name: &str, request: &Request) -> Result<Restored> {
        run(
            self.0,
            request,
            &mut SnapshotSource::new(self.0, name, request),
        )
    }
}

impl Volume {
    /// Brings back what had `path` in a backup, at that path or at `to`. Both paths start at the
    /// root of the volume. The backup is the one in `segment`, or else the latest.
    ///
    /// The files are new ones that need no dump afterwards. Whatever is at the destination goes in
    /// the same atomic step.
    pub fn restore_from_backup(
        &self,
        dumps: &Dumps,
        segment: Option<u32>,
        path: impl AsRef<Path>,
        to: Option<&Path>,
    ) -> Result<Restored> {
        let request = Request::of(path.as_ref(), to)?;
        self.restore_from_backup_as_asked(dumps, segment, &request)
    }

    /// Like [`Self::restore_from_backup`], for a request that may be a preview.
    pub(crate) fn restore_from_backup_as_asked(
        &self,
        dumps: &Dumps,
        segment: Option<u32>,
        request: &Request,
    ) -> Result<Restored> {
        let tree = BackupTree::open(&self.with_own_key(dumps)?, segment)?;
        run(self, request, &mut BackupSource::new(&tree))
    }

    /// A handle on dumps that opens this volume's own without a passphrase.
    pub(crate) fn with_own_key(&self, dumps: &Dumps) -> Result<Dumps> {
        self.read_with(|tx| Ok(dumps.read_by(tx.superblock())))
    }
}
