//! The caller's end: it gives a command to a daemon or to an open volume, and follows its answers.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use serde::de::DeserializeOwned;
use zerocopy::FromZeros;

use super::commands::volume::ShowDaemon;
use super::wire::{Answer, CANCEL, Piece, RECEIVE, SEND};
use super::{Cancellation, Command, Execution, Release, releases, table};
use crate::{Caller, Error, FileId, Result, Volume};

/// How often a command on an open volume reports its progress, and can be cancelled.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(50);

/// Follows a command whose reply is a `T`, while it runs.
pub trait Listener<T> {
    /// The command has come this far.
    fn progress(&mut self, stage: &str, done: u64, total: u64);

    /// The command has sent a part of its reply ahead of the rest.
    fn part(&mut self, part: T) -> Result<()>;

    /// Whether to ask the command to stop now.
    fn should_cancel(&mut self) -> bool;
}

/// Listens to a short command: it shows nothing, and never cancels.
pub struct Quiet;

impl<T> Listener<T> for Quiet {
    fn progress(&mut self, _: &str, _: u64, _: u64) {}

    fn part(&mut self, _: T) -> Result<()> {
        Err(Error::invalid(
            "the reply came in parts, which this command does not expect",
        ))
    }

    fn should_cancel(&mut self) -> bool {
        false
    }
}

/// A command that has been started, wherever it runs.
trait Started {
    /// The next encoded answer. It never waits for long.
    fn receive(&self) -> Result<Vec<u8>>;

    /// Asks the command to stop. It fails if the command goes on, and need not be waited for.
    fn cancel(&self) -> Result<()>;
}

/// An open directory on a mount.
pub struct Client(File);

impl Client {
    pub fn connect(directory: &Path) -> Result<Self> {
        let opened = File::options()
            .read(true)
            .custom_flags(libc::O_DIRECTORY)
            .open(directory);
        let file = match opened {
            Err(error) if error.raw_os_error() == Some(libc::ENOTCONN) => {
                let reason = "its daemon is gone; mount the volume again";
                return Err(Error::refused(libc::ENOTCONN, reason));
            }
            opened => opened.map_err(|error| not_opened(directory, error))?,
        };

        let device = file
            .metadata()
            .map_err(|error| not_opened(directory, error))?
            .dev();
        if table::mounts().iter().all(|mount| mount.device != device) {
            return Err(Error::invalid("it is not on a mounted varvefs volume"));
        }
        Ok(Self(file))
    }

    fn ioctl(&self, command: u32, piece: &mut Piece) -> Result<()> {
        // SAFETY: all three commands have the size of a `Piece` in their number, so the kernel touches no more.
        #[allow(unsafe_code)]
        let status =
            unsafe { libc::ioctl(self.0.as_raw_fd(), command as _, std::ptr::from_mut(piece)) };
        if status == 0 {
            return Ok(());
        }

        let error = std::io::Error::last_os_error();
        match error.raw_os_error() {
            Some(libc::ENOTTY) => Err(Error::refused(
                libc::ENOTTY,
                "the command does not work on the directories that .varve lists; to remove a \
                 version use varvefs cif delete-version, and to remove a snapshot use varvefs \
                 snapshot delete",
            )),
            Some(libc::EMEDIUMTYPE) => Err(Error::invalid(
                "it is on a mount of backups, which takes no command but varvefs umount",
            )),
            Some(libc::EALREADY) => Err(Error::refused(
                libc::EALREADY,
                "the job can no longer be cancelled, and continues in the daemon; it has ended \
                 when varvefs jobs no longer lists it",
            )),
            Some(errno @ (libc::ECONNABORTED | libc::ENOTCONN)) => Err(Error::refused(
                errno,
                "the daemon has ended, so the command may not have finished; mount the volume \
                 again, and repeat the command",
            )),
            _ => Err(Error::device("reach the daemon")(error)),
        }
    }

    /// Whether the mount is still served by the daemon of release 1.
    pub fn is_release_1(&self) -> Result<bool> {
        Ok(self.call(ShowDaemon, &mut Quiet)?.protocol == 0)
    }

    /// Has the daemon carry out a command, unless the daemon is too old for it.
    pub fn call<C: Command>(
        &self,
        command: C,
        listener: &mut dyn Listener<C::Reply>,
    ) -> Result<C::Reply> {
        if command.rules().since > Release::First && self.is_release_1()? {
            return Err(releases::outdated_daemon());
        }
        self.call_encoded(&encode(command)?, listener)
    }

    /// Like [`Self::call`], for a request that is JSON already.
    pub fn call_encoded<T: DeserializeOwned>(
        &self,
        mut request: &[u8],
        listener: &mut dyn Listener<T>,
    ) -> Result<T> {
        while !request.is_empty() {
            self.ioctl(SEND, &mut Piece::take(&mut request))?;
        }
        follow(self, listener)
    }
}

impl Started for Client {
    fn receive(&self) -> Result<Vec<u8>> {
        let mut message = Vec::new();
        let mut piece = Piece::new_zeroed();
        loop {
            self.ioctl(RECEIVE, &mut piece)?;
            if piece.append_to(&mut message) {
                return Ok(message);
            }
        }
    }

    fn cancel(&self) -> Result<()> {
        match self.ioctl(CANCEL, &mut Piece::new_zeroed()) {
            Err(error) if error.errno() == libc::ENOTTY => Err(releases::cannot_cancel()),
            result => result,
        }
    }
}

impl Started for Execution {
    fn receive(&self) -> Result<Vec<u8>> {
        Ok(self.next_answer(PROGRESS_INTERVAL))
    }

    fn cancel(&self) -> Result<()> {
        if Execution::cancel(self) == Cancellation::PastReturn {
            log::warn!("the job can no longer be cancelled; waiting for it to end");
        }
        Ok(())
    }
}

/// Carries out a command on a volume that this process has open, as a daemon would.
pub(crate) fn call_volume<C: Command>(
    volume: &Volume,
    command: C,
    listener: &mut dyn Listener<C::Reply>,
) -> Result<C::Reply> {
    let request = encode(command)?;
    let execution = Execution::start(volume, None, Caller::current(), FileId::ROOT, request)?;
    follow(&*execution, listener)
}

pub(super) fn encode(command: impl Command) -> Result<Vec<u8>> {
    serde_json::to_vec(&command.into_request())
        .map_err(|error| Error::invalid(format!("cannot encode the command: {error}")))
}

/// Passes a command's answers to the listener, up to the last one.
fn follow<T: DeserializeOwned>(command: &dyn Started, listener: &mut dyn Listener<T>) -> Result<T> {
    loop {
        let answer = serde_json::from_slice(&command.receive()?).map_err(|error| {
            Error::invalid(format!(
                "the daemon is of another version; mount the volume again ({error})"
            ))
        })?;
        match answer {
            Answer::Working { stage, done, total } => listener.progress(&stage, done, total),
            Answer::Part(part) => listener.part(part)?,
            Answer::Done(reply) => return Ok(reply),
            Answer::Failed { errno, reason } => return Err(Error::refused(errno, reason)),
        }

        if listener.should_cancel() {
            command.cancel()?;
        }
    }
}

/// Commands reach the daemon through a directory, so none can if the root is damaged.
fn not_opened(directory: &Path, error: std::io::Error) -> Error {
    if error.raw_os_error() != Some(libc::EIO) || table::mount_at(directory).is_none() {
        return Error::device("open it")(error);
    }
    Error::refused(
        libc::EIO,
        "the volume's root directory cannot be read; unmount it with varvefs umount, and give this \
         command the image instead",
    )
}
