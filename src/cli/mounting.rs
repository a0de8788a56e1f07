//! `varvefs mount`.

use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustix::mount::MountFlags;

use super::arguments::Mount;
use super::output::{About, Outcome, escape};
use super::remounting::{self, Origin};
use super::{daemonizing, logging, passphrase, systemd, unopenable};
use crate::device::{Access, MountedDevice, is_write_protected};
use crate::fuse::{MountOptions, Mounted};
use crate::{Error, FormatOptions, Volume, standby};

/// A standby that lacks little is caught up by the time that the mount is usable.
const FIRST_CATCH_UP: Duration = Duration::from_secs(2);

pub fn mount(arguments: &Mount) -> Outcome {
    let words = MountOptions::words(&arguments.options);
    if remounting::is_asked_for(&words) {
        return remount(arguments, words);
    }
    let image = &arguments.image;
    let Some(directory) = &arguments.directory else {
        let message = "give the image and the mount point: varvefs mount IMAGE DIR\n";
        clap::Error::raw(clap::error::ErrorKind::MissingRequiredArgument, message).exit()
    };

    let mut options = MountOptions::parse(arguments.options.iter().map(String::as_str))?;
    passphrase::use_file(options.passphrase_file.clone());
    passphrase::use_command(options.passphrase_command()?);
    options.standby_command = arguments.standby.clone().or(options.standby_command);
    if options.standby.is_required && options.standby_command.is_none() {
        return Err(Error::invalid("standby_required needs --standby COMMAND").into());
    }

    Mounted::prepare(directory).about(directory)?;
    // Before the fork, while there is a terminal to ask on.
    options.volume.passphrase = match passphrase::for_image(image) {
        Err(Error::Locked) if systemd::is_mount_unit() => {
            Some(passphrase::through_systemd(image).about(image)?)
        }
        found => found.about(image)?,
    };

    if let Some(size_bytes) = arguments.create {
        if image.symlink_metadata().is_err() {
            let format_options = FormatOptions {
                passphrase: options.volume.passphrase.clone(),
                ..FormatOptions::with_size(size_bytes)
            };
            crate::format(image, &format_options).about(image)?;
        }
        std::fs::create_dir_all(directory)
            .map_err(Error::device("create it"))
            .about(directory)?;
    }

    heed_limits(image, &mut options)?;

    let start = || start(arguments, directory, &options);
    let wait = |mounted: Mounted| mounted.wait().about(image);
    if arguments.foreground {
        let mounted = start()?;
        daemonizing::leave_directory();
        wait(mounted)
    } else {
        in_background(start, wait)
    }
}

/// Forks a daemon that runs `start` and then `wait`. The parent returns once `start` has, with its
/// outcome.
pub fn in_background<M>(
    start: impl FnOnce() -> Outcome<M>,
    wait: impl FnOnce(M) -> Outcome,
) -> Outcome {
    let Some(parent) = daemonizing::detach()? else {
        return Ok(());
    };

    // From here on this is the daemon, and the parent waits for its report.
    let mounted = match start() {
        Ok(mounted) => mounted,
        Err(failure) => parent.fail(&failure.to_string()),
    };
    parent.release();
    wait(mounted).inspect_err(|failure| log::error!("{}", failure.error))
}

fn remount(arguments: &Mount, mut words: Vec<String>) -> Outcome {
    logging::to_terminal();
    if arguments.create.is_some() || arguments.foreground {
        return Err(Error::invalid("a remount takes neither --create nor --foreground").into());
    }
    if let Some(command) = &arguments.standby {
        words.push(format!("standby={}", command.to_string_lossy()));
    }

    let directory = arguments.directory.as_ref().unwrap_or(&arguments.image);
    if arguments.directory.is_some() {
        remounting::require_image_of(directory, &arguments.image).about(directory)?;
    }
    remounting::remount(directory, words, Origin::User).about(directory)
}

/// Warns on standard error that the mount differs from what was asked for. The log is not open yet.
fn note(image: &Path, text: &str) {
    let _ = writeln!(std::io::stderr(), "varvefs: {}: {text}", escape(image));
}

/// Makes the mount of a write-protected image read-only, and warns of options that need root.
fn heed_limits(image: &Path, options: &mut MountOptions) -> Outcome {
    if !options.volume.read_only && is_write_protected(image) {
        if options.standby_command.is_some() {
            let reason =
                "it is write-protected, and a read-only mount has nothing to send to a standby";
            return Err(Error::refused(libc::EROFS, reason)).about(image);
        }
        note(image, "it is write-protected, so the mount is read-only");
        options.volume.read_only = true;
    }

    let is_confined = options
        .mount_flags()
        .contains(MountFlags::NOSUID | MountFlags::NODEV);
    if !is_confined && !rustix::process::geteuid().is_root() {
        note(
            image,
            "only root can allow suid and dev, so the mount is nosuid and nodev",
        );
    }
    Ok(())
}

fn start(arguments: &Mount, directory: &Path, options: &MountOptions) -> Outcome<Mounted> {
    let image = &arguments.image;
    let absolute = image.canonicalize().map_err(|error| match error.kind() {
        std::io::ErrorKind::NotFound => Error::refused(
            libc::ENOENT,
            "no such image; check the path, or add --create SIZE to make a new volume",
        ),
        _ => Error::device("open it")(error),
    });
    let absolute = absolute.about(image)?;
    logging::for_daemon(&absolute, options.log_file.as_deref(), arguments.foreground)?;

    let access = if options.volume.read_only {
        Access::Read
    } else {
        Access::Write
    };
    let device = Arc::new(MountedDevice::open(&absolute, access).about(image)?);

    let explain = |error| unopenable::explain(image, error);
    let (volume, link) = match &options.standby_command {
        None => (
            Volume::open_device(device.clone(), &options.volume)
                .map_err(explain)
                .about(image)?,
            None,
        ),
        Some(command) => {
            let (volume, link) = standby::open(
                device.clone(),
                &options.volume,
                standby::shell(command.clone()),
                options.standby,
            )
            .map_err(explain)
            .about(image)?;
            link.await_caught_up(Some(FIRST_CATCH_UP));
            (volume, Some(link))
        }
    };
    let mounted = Mounted::start(volume, link, &absolute, directory, options).about(directory)?;
    Ok(mounted.on_device(device))
}
