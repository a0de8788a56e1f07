//! Gives a command to the daemon of a mount, or carries it out on an image that has none.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::output::{About, Outcome};
use super::watching::{Parts, Watcher};
use super::{logging, passphrase};
use crate::control::{self, Client, Command, Effect};
use crate::{Error, Options, Result};

/// The path that a command works on: a directory on a mount, or an image.
#[derive(Debug, Clone, Copy)]
pub struct Target<'a>(pub &'a Path);

/// Runs a command about the last name in a path, on the directory that contains that name.
pub fn call_on_name<C: Command>(
    path: &Path,
    command: impl FnOnce(Vec<u8>) -> C,
) -> Outcome<C::Reply> {
    let Some(name) = path.file_name() else {
        return Err(Error::invalid("the path must end in a name")).about(path);
    };
    Target(parent_of(path)).call_mounted_about(command(name.as_bytes().to_vec()), path)
}

/// Runs a command on `path` if it is a directory, and otherwise like [`call_on_name`].
pub fn call_on_path<C: Command>(
    path: &Path,
    command: impl FnOnce(Option<Vec<u8>>) -> C,
) -> Outcome<C::Reply> {
    if path.symlink_metadata().is_ok_and(|found| found.is_dir()) {
        Target(path).call_mounted(command(None))
    } else {
        call_on_name(path, |name| command(Some(name)))
    }
}

/// The directory that has the last name of a path.
pub fn parent_of(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    }
}

impl Target<'_> {
    /// Runs a command, through the daemon or on the image, and returns its reply.
    pub fn call<C: Command>(self, command: C) -> Outcome<C::Reply> {
        self.call_about(command, self.0)
    }

    /// Like [`Self::call`], with an error that names `thing`.
    pub fn call_about<C: Command>(self, command: C, thing: &Path) -> Outcome<C::Reply> {
        self.call_either(command, None).about(thing)
    }

    /// Like [`Self::call`], for a command whose reply comes in parts. `take` is given each.
    pub fn call_in_parts<C: Command>(self, command: C, take: &mut dyn FnMut(C::Reply)) -> Outcome {
        let last = self.call_either(command, Some(take)).about(self.0)?;
        take(last);
        Ok(())
    }

    /// Like [`Self::call`], for a command that needs a mount.
    pub fn call_mounted<C: Command>(self, command: C) -> Outcome<C::Reply> {
        self.call_mounted_about(command, self.0)
    }

    /// Like [`Self::call_mounted`], with an error that names `thing`.
    pub fn call_mounted_about<C: Command>(self, command: C, thing: &Path) -> Outcome<C::Reply> {
        self.call_daemon(command, None).about(thing)
    }

    /// Whether it is a mount that the daemon of release 1 still serves. An error is left to the
    /// command itself.
    pub fn is_release_1(self) -> bool {
        let Ok(client) = Client::connect(self.0) else {
            return false;
        };
        client.is_release_1().unwrap_or(false)
    }

    fn call_either<C: Command>(self, command: C, parts: Parts<'_, C::Reply>) -> Result<C::Reply> {
        if self.0.metadata().is_ok_and(|found| !found.is_dir()) {
            self.call_image(command, parts)
        } else {
            self.call_daemon(command, parts)
        }
    }

    fn call_daemon<C: Command>(self, command: C, parts: Parts<'_, C::Reply>) -> Result<C::Reply> {
        let client = Client::connect(self.0)?;
        let mut watcher = Watcher::new(parts);
        let rules = command.rules();
        if rules.job.is_none() {
            return client.call(command, &mut watcher);
        }

        watcher.catch_signals();
        let reply = client.call(command, &mut watcher)?;
        watcher.finish(reply, rules.effect)
    }

    fn call_image<C: Command>(self, command: C, parts: Parts<'_, C::Reply>) -> Result<C::Reply> {
        logging::name_image(self.0);
        let effect = command.rules().effect;
        let options = Options {
            read_only: effect == Effect::Reads,
            ..Options::default()
        };
        let volume = match passphrase::open(self.0, &options) {
            Err(Error::InUse) => {
                let reason = "the image is in use; if it is mounted, give its mount point instead";
                return Err(Error::refused(libc::EBUSY, reason));
            }
            opened => opened?,
        };

        let mut watcher = Watcher::new(parts);
        // A signal must not keep the volume from being closed. One that is only read needs no closing.
        if effect == Effect::Writes || command.rules().job.is_some() {
            watcher.catch_signals();
        }
        if effect == Effect::Writes {
            watcher.show_spinner();
        }
        let reply = control::call_volume(&volume, command, &mut watcher);
        let closed = volume.close();

        let reply = reply?;
        closed?;
        watcher.finish(reply, effect)
    }
}
