//! Gathers all that `varvefs status` reports and judges, from the daemon or the image and the host.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant, SystemTime};

use crate::archive::inspection::Flaw;
use crate::cli::output::{About, Outcome};
use crate::cli::quoting::quote;
use crate::cli::target::Target;
use crate::control::Client;
use crate::control::commands::health::{Examine, InspectPlaces, ReachBackups, ReachDumps};
use crate::control::commands::volume::ShowStatus;
use crate::control::table::{self, MountEntry};
use crate::counts::count;
use crate::volume::condition::Condition;
use crate::{Error, PlaceStatus, Status, Timestamp};

/// A person does not want to wait longer for a place that does not answer.
const PATIENCE_WITH_PLACES: Duration = Duration::from_secs(10);

/// Whether the content of the missing files can be had.
#[derive(Debug, Clone)]
pub enum Reach {
    Within,
    /// The reason is empty for a caller who may not see the places.
    OutOf(String),
    NoAnswer,
}

pub struct Facts {
    pub status: Status,
    /// `None` from a daemon of varvefs 1.0, which does not know.
    pub condition: Option<Condition>,
    /// The places that the caller may not see, without their names and locations.
    pub hidden_places: Vec<PlaceStatus>,
    pub reach: Reach,
    /// Whether the known backups can be asked for damaged blocks. They are tried only if there are any.
    pub backups_reach: Reach,
    /// What the places at hand have lost, or `None` if their folders have not answered in time.
    pub flaws: Option<Vec<Flaw>>,
    /// Whether the caller is refused the commands that look after the whole volume.
    pub is_ordinary_user: bool,
    /// The free space of the host, if that is less than a sparse image may still take.
    pub host_free_bytes: Option<u64>,
    pub image: PathBuf,
    pub mount_point: Option<PathBuf>,
    pub now: Timestamp,
}

/// The result of `work`, unless it takes too long. Its thread then ends with the program.
fn within<R: Send + 'static>(
    patience: Duration,
    path: &Path,
    work: impl FnOnce(&Path) -> R + Send + 'static,
) -> Option<R> {
    let (sender, receiver) = mpsc::channel();
    let path = path.to_owned();
    std::thread::spawn(move || sender.send(work(&path)));

    match receiver.recv_timeout(patience) {
        Ok(result) => Some(result),
        Err(RecvTimeoutError::Timeout) => None,
        Err(RecvTimeoutError::Disconnected) => {
            panic!("the thread that asks the volume has panicked")
        }
    }
}

fn is_image(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| !found.is_dir())
}

/// The innermost mount that has a directory.
fn mount_over(directory: &Path) -> Option<MountEntry> {
    let resolved = directory.canonicalize().ok()?;
    resolved.ancestors().find_map(table::mount_at_path)
}

fn host_free_bytes(image: &Path) -> Option<u64> {
    let file = image.metadata().ok().filter(|found| found.is_file())?;
    let hole_bytes = file.len().saturating_sub(file.blocks() * 512);
    // A host that has no limit, or tells of none, has no blocks.
    let host = rustix::fs::statvfs(image)
        .ok()
        .filter(|host| host.f_blocks > 0)?;

    let free_bytes = host.f_bavail.saturating_mul(host.f_frsize);
    (free_bytes < hole_bytes).then_some(free_bytes)
}

fn reach(path: &Path, status: &Status, patience: Duration) -> Outcome<Reach> {
    let only = &status.only_in_dumps;
    if [
        only.offloaded_files,
        only.missing_files,
        only.snapshot_files,
    ] == [0; 3]
    {
        return Ok(Reach::Within);
    }

    let answer = within(patience, path, |path| Target(path).call(ReachDumps));
    Ok(match answer.transpose()? {
        Some(None) => Reach::Within,
        Some(Some(reason)) => Reach::OutOf(reason),
        None => Reach::NoAnswer,
    })
}

fn backups_reach(path: &Path, condition: Option<&Condition>, patience: Duration) -> Reach {
    if !condition.is_some_and(|own| own.damaged_files > 0 || own.has_unnamed_damage) {
        return Reach::Within;
    }

    match within(patience, path, |path| Target(path).call(ReachBackups)) {
        Some(Ok(mut reasons)) if !reasons.is_empty() => {
            reasons.dedup();
            Reach::OutOf(reasons.join("; "))
        }
        // The status must tell of the damage even if that keeps this question from being answered.
        Some(_) => Reach::Within,
        None => Reach::NoAnswer,
    }
}

/// Fails for a directory inside a volume. It may be the mount point of another that is not mounted.
fn require_mount_point(directory: &Path) -> crate::Result<()> {
    Client::connect(directory)?;
    if table::mount_at(directory).is_none() {
        return Err(Error::invalid(
            "no varvefs volume is mounted there; to check the volume that has this directory, give its mount point",
        ));
    }
    Ok(())
}

impl Facts {
    pub fn gather(path: &Path) -> Outcome<Self> {
        Self::gather_with(path, PATIENCE_WITH_PLACES)
    }

    /// Like [`Self::gather`], for monitoring. A directory must be a mount point, and its daemon must
    /// answer within `timeout`.
    pub fn gather_unattended(path: &Path, timeout: Duration) -> Outcome<Self> {
        let answer = within(timeout, path, move |path| {
            if is_image(path) {
                return Ok(None);
            }
            require_mount_point(path).about(path)?;
            Self::gather_with(path, timeout / 2).map(Some)
        });
        let Some(answer) = answer else {
            let waited = count(timeout.as_secs(), "second");
            let reason = format!(
                "its daemon has not answered in {waited}; see its log, or wait longer with --timeout"
            );
            return Err(Error::refused(libc::ETIMEDOUT, reason)).about(path);
        };

        match answer? {
            Some(facts) => Ok(facts),
            // An image may ask for its passphrase, which must not be cut short.
            None => Self::gather_with(path, timeout / 2),
        }
    }

    fn gather_with(path: &Path, patience_with_places: Duration) -> Outcome<Self> {
        let target = Target(path);
        let mut is_ordinary_user = false;
        let (status, condition, hidden_places) = if target.is_release_1() {
            (target.call(ShowStatus)?, None, Vec::new())
        } else {
            let found = target.call(Examine)?;
            is_ordinary_user = found.is_ordinary_user;
            (found.status, Some(found.condition), found.hidden_places)
        };
        let started = Instant::now();
        let reach = reach(path, &status, patience_with_places)?;

        let mut flaws = Some(Vec::new());
        let has_places = !status.places.is_empty() || !hidden_places.is_empty();
        if has_places && !matches!(reach, Reach::NoAnswer) {
            let patience = patience_with_places.saturating_sub(started.elapsed());
            flaws = within(patience, path, |path| Target(path).call(InspectPlaces)).transpose()?;
        }
        let patience_left = patience_with_places.saturating_sub(started.elapsed());
        let backups_reach = backups_reach(path, condition.as_ref(), patience_left);

        let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let (image, mount_point) = if is_image(path) {
            (absolute, None)
        } else if let Some(mount) = mount_over(path) {
            (mount.image, Some(mount.directory))
        } else {
            ("IMAGE".into(), Some(absolute))
        };

        Ok(Self {
            status,
            condition,
            hidden_places,
            reach,
            backups_reach,
            flaws,
            is_ordinary_user,
            host_free_bytes: host_free_bytes(&image),
            image,
            mount_point,
            now: SystemTime::now().into(),
        })
    }

    /// The volume as a command names it: its mount point or else its image, quoted for a shell.
    pub fn target(&self) -> String {
        quote(self.mount_point.as_ref().unwrap_or(&self.image))
    }

    /// All places, with those that the caller may not see.
    pub fn places(&self) -> impl Iterator<Item = &PlaceStatus> {
        self.status.places.iter().chain(&self.hidden_places)
    }

    /// The time of the newest backup in any place.
    pub fn last_backup(&self) -> Option<Timestamp> {
        self.places().filter_map(|place| place.last_backup).max()
    }
}
