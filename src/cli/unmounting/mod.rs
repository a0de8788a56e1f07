//! `varvefs umount`: taking a mount away, and learning from its daemon whether the last write
//! landed.
//!
//! It succeeds only if the volume is closed. Whenever that cannot be known, it fails.

mod by_image;
mod saving;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::output::{About, Outcome};
use super::quoting::quote;
use crate::control::table::{self, MountEntry};
use crate::device::{Mishap, Trouble};
use crate::fuse::closing::{Report, Request, Watcher};
use crate::fuse::twins::{self, Twin};
use crate::{Error, Result};

/// A file that has been closed can stay open for a moment, in a child that was forked and has not
/// run its program yet. So can a copy of the mount, in a namespace that is ending.
const GRACE_PERIOD: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(50);

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The mount point
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Also unmount the volume's bind mounts and its mounts in other namespaces; files that are
    /// open there then give errors
    #[arg(long)]
    everywhere: bool,
    /// Make the volume read-only and copy it to this new image before unmounting; this rescues a
    /// volume whose image has been deleted or replaced
    #[arg(long, value_name = "NEW_IMAGE")]
    save_to: Option<PathBuf>,
    /// Unmount even though the image has been deleted, replaced or truncated; data that is only in
    /// the mount is lost
    #[arg(long, conflicts_with = "save_to")]
    force: bool,
}

/// What to do about work that only the mount has.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Rescue {
    /// Leave the volume mounted, and fail.
    Refuse,
    SaveTo(PathBuf),
    GiveUp,
}

/// Which mounts of a volume are to end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    Here,
    Everywhere,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let reach = if arguments.everywhere {
        Reach::Everywhere
    } else {
        Reach::Here
    };
    let rescue = match &arguments.save_to {
        Some(path) => Rescue::SaveTo(path.clone()),
        None if arguments.force => Rescue::GiveUp,
        None => Rescue::Refuse,
    };
    umount(&arguments.directory, reach, &rescue).about(&arguments.directory)
}

fn not_mounted() -> Error {
    Error::invalid("no varvefs volume is mounted there")
}

/// The error for a path on which nothing is mounted. It may be the image of a mount.
fn not_a_mount_point(path: &Path) -> Error {
    let Ok(path) = path.canonicalize() else {
        return not_mounted();
    };
    match table::mounts().iter().find(|mount| mount.image == path) {
        Some(mount) => Error::invalid(format!(
            "it is an image; to unmount it, run varvefs umount {}",
            quote(&mount.directory)
        )),
        None => not_mounted(),
    }
}

pub fn find(directory: &Path) -> Result<MountEntry> {
    table::mount_at(directory).ok_or_else(not_mounted)
}

pub fn umount(directory: &Path, reach: Reach, rescue: &Rescue) -> Result<()> {
    let is_saving = matches!(rescue, Rescue::SaveTo(_));
    let Some(mount) = table::mount_at(directory) else {
        return match reach {
            Reach::Everywhere if !is_saving => end_what_is_left(directory, rescue),
            Reach::Here | Reach::Everywhere => Err(not_a_mount_point(directory)),
        };
    };

    let is_stale = mount.is_stale();
    let watcher = if is_stale {
        None
    } else {
        Watcher::of_mount(&mount)
    };
    let Some(mut watcher) = watcher else {
        if is_saving && is_stale {
            return Err(by_image::nothing_to_save(&mount));
        }
        if is_saving {
            let reason = "nothing was done, since its daemon cannot be asked for the image; copy \
                          the files out with cp -a instead";
            return Err(Error::refused(libc::ENOTCONN, reason));
        }
        if is_stale {
            return by_image::clear_stale(&mount, reach);
        }
        return by_image::umount(&mount, reach);
    };

    let trouble = require_no_loss(&mut watcher, rescue)?;
    if let Rescue::SaveTo(path) = rescue {
        return save_and_unmount(&mount, &mut watcher, reach, path, trouble.as_ref());
    }

    if let Some(trouble) = &trouble {
        warn_of(trouble, rescue);
    }
    unmount_patiently(&mount, reach)?;
    await_outcome(&mut watcher, reach, rescue)
}

/// Copies the volume to the new image `path`, and then unmounts it.
fn save_and_unmount(
    mount: &MountEntry,
    watcher: &mut Watcher,
    reach: Reach,
    path: &Path,
    trouble: Option<&Trouble>,
) -> Result<()> {
    saving::save(mount, watcher, path)?;

    // Any other trouble is with the old image, and the copy has put an end to it.
    if trouble.is_some_and(|trouble| trouble.mishap == Mishap::Altered) {
        log::warn!(
            "{}, so the copy may be damaged; run varvefs scrub on {path:?}",
            Mishap::Altered
        );
    }

    let after_saving = |state: &str, error: Error| {
        let reason = format!("the volume is saved in {path:?}, {state}: {error}");
        Error::refused(error.errno(), reason)
    };
    unmount_patiently(mount, reach).map_err(|error| {
        after_saving(
            "but is still mounted, and read-only until you run varvefs umount again",
            error,
        )
    })?;
    await_outcome(watcher, reach, &Rescue::SaveTo(path.to_owned())).map_err(|error| {
        if error.errno() == libc::EBUSY {
            after_saving("and is now read-only in its other mounts", error)
        } else {
            after_saving("but did not close properly", error)
        }
    })
}

/// Fails if the unmount would lose work that the user has not given up, and that `rescue` cannot
/// save. Otherwise returns what is wrong with the image, if anything is.
fn require_no_loss(watcher: &mut Watcher, rescue: &Rescue) -> Result<Option<Trouble>> {
    let Some(trouble) = watcher.image_trouble() else {
        return Ok(None);
    };
    let is_refused = match rescue {
        Rescue::Refuse => trouble.endangers_work(),
        Rescue::SaveTo(_) => trouble.mishap.has_destroyed_content(),
        Rescue::GiveUp => false,
    };
    if is_refused {
        let reason = format!(
            "not unmounted, since {trouble}; varvefs umount --force unmounts anyway, and loses \
             the unsaved data"
        );
        return Err(Error::refused(libc::EIO, reason));
    }
    Ok(Some(trouble))
}

/// Tells the user what is wrong with the image of a volume that is unmounted without a copy.
fn warn_of(trouble: &Trouble, rescue: &Rescue) {
    if let Some(path) = &trouble.saved_in {
        log::warn!("the volume was saved in {path:?}; mount that image from now on");
        return;
    }

    match trouble.mishap {
        Mishap::Displaced(_) | Mishap::Altered => log::warn!("{trouble}"),
        _ if *rescue == Rescue::Refuse => log::warn!("{}", trouble.mishap),
        // With --force, the daemon's last report says what is lost.
        _ => {}
    }
}

/// Ends the other mounts of a volume that has been unmounted from `directory` already.
fn end_what_is_left(directory: &Path, rescue: &Rescue) -> Result<()> {
    let mut watchers = Watcher::of_directory(directory);
    if watchers.is_empty() {
        return Err(not_mounted());
    }

    // Every daemon is asked, even after one has failed.
    let outcomes: Vec<Result<()>> = watchers
        .iter_mut()
        .map(|watcher| {
            if let Some(trouble) = require_no_loss(watcher, rescue)? {
                warn_of(&trouble, rescue);
            }
            await_outcome(watcher, Reach::Everywhere, rescue)
        })
        .collect();
    outcomes.into_iter().collect()
}

fn unmount_patiently(mount: &MountEntry, reach: Reach) -> Result<()> {
    if reach == Reach::Everywhere {
        table::write_back_mappings(&mount.directory);
    }

    let deadline = Instant::now() + GRACE_PERIOD;
    loop {
        match mount.unmount(false) {
            Err(error) if error.errno() == libc::EBUSY && Instant::now() < deadline => {
                std::thread::sleep(PAUSE);
            }
            result => return result,
        }
    }
}

fn await_outcome(watcher: &mut Watcher, reach: Reach, rescue: &Rescue) -> Result<()> {
    let deadline = Instant::now() + GRACE_PERIOD;
    let mut request = Request::Outcome;

    loop {
        match watcher.ask(request) {
            Some(Report::Closed { warning }) => {
                if let Some(warning) = warning {
                    log::warn!("{warning}");
                }
                return Ok(());
            }
            Some(Report::Failed { reason }) => return Err(not_written(&reason)),
            Some(Report::Gone { mishap }) => {
                match rescue {
                    Rescue::Refuse | Rescue::SaveTo(_) => return Err(not_written(&mishap)),
                    Rescue::GiveUp => log::warn!("what only the mount had is lost: {mishap}"),
                }
                return Ok(());
            }
            None => return Err(not_known("its daemon ended without reporting the outcome")),

            Some(Report::StillMounted { .. }) if reach == Reach::Everywhere => {
                twins::detach_all(&twins::find(|other| watcher.serves(other)));
                request = Request::Close;
            }
            Some(Report::StillMounted { .. }) if Instant::now() < deadline => {
                std::thread::sleep(PAUSE)
            }
            Some(Report::StillMounted { sync_error }) => {
                let changes = match sync_error {
                    None => "the changes so far are durable".into(),
                    Some(error) => format!("the changes so far may not be durable ({error})"),
                };
                let advice =
                    format!("{changes}; run varvefs umount --everywhere to unmount it there too");
                return Err(still_mounted(
                    &twins::find(|other| watcher.serves(other)),
                    &advice,
                ));
            }
        }
    }
}

fn not_written(reason: &str) -> Error {
    Error::refused(
        libc::EIO,
        format!("unmounted, but the last changes could not be written: {reason}"),
    )
}

fn not_known(reason: &str) -> Error {
    Error::refused(
        libc::EIO,
        format!(
            "unmounted, but the last changes may be lost: {reason}; the next mount recovers all that was synced"
        ),
    )
}

fn still_mounted(twins: &[Twin], advice: &str) -> Error {
    let place = match twins.first() {
        Some(twin) => twin.to_string(),
        None => "a mount namespace that cannot be seen from here, or a detached mount with open \
                 files"
            .into(),
    };

    Error::refused(
        libc::EBUSY,
        format!("unmounted here, but the volume is still mounted elsewhere: {place}; {advice}"),
    )
}
