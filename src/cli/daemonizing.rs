//! Turns the program into a daemon that keeps nothing of its caller's.

use std::io::{PipeWriter, Read, Write};
use std::os::fd::RawFd;

use super::output::Outcome;
use crate::Error;

/// What the daemon tells its parent when the mount is usable. Anything else is why it is not.
const READY: &str = "\0";

/// The daemon's tie to the process that waits for its mount.
pub struct Parent {
    pipe: PipeWriter,
    /// The caller's descriptors, but for the standard three. They stay open until the mount is
    /// usable, since an argument may name one.
    inherited: Vec<RawFd>,
}

/// Finds the descriptors that came from the caller, and keeps them from the commands that we run.
///
/// All that we open is closed on exec, and no descriptor that has survived an exec is.
fn claim_inherited() -> Vec<RawFd> {
    let mut inherited = Vec::new();
    for entry in std::fs::read_dir("/proc/self/fd")
        .into_iter()
        .flatten()
        .flatten()
    {
        let Ok(descriptor @ 3..) = entry.file_name().to_string_lossy().parse::<RawFd>() else {
            continue;
        };
        // SAFETY: these calls take no pointer, and change only a flag of the descriptor.
        #[allow(unsafe_code)]
        let is_inherited = unsafe {
            libc::fcntl(descriptor, libc::F_GETFD) == 0
                && libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) == 0
        };
        if is_inherited {
            inherited.push(descriptor);
        }
    }
    inherited
}

/// Forks. The child gets its [`Parent`]. The parent waits for the child's report, and gets `None`.
pub fn detach() -> Outcome<Option<Parent>> {
    let (mut reader, pipe) = std::io::pipe().map_err(Error::device("start the daemon"))?;
    // SAFETY: no other thread has been started, so the child may go on as an ordinary process.
    #[allow(unsafe_code)]
    let child = unsafe { libc::fork() };
    if child < 0 {
        return Err(Error::device("start the daemon")(std::io::Error::last_os_error()).into());
    }
    if child == 0 {
        let _ = rustix::process::setsid();
        let inherited = claim_inherited();
        return Ok(Some(Parent { pipe, inherited }));
    }

    drop(pipe);
    let mut report = String::new();
    let _ = reader.read_to_string(&mut report);
    match &report[..] {
        READY => Ok(None),
        "" => {
            let reason = "the daemon ended before the mount was ready; run the command again with \
                          --foreground to see why";
            Err(Error::refused(libc::EIO, reason).into())
        }
        _ => Err(Error::refused(libc::EIO, report).into()),
    }
}

/// Lets go of the caller's directory, which would otherwise stay busy.
pub fn leave_directory() {
    let _ = std::env::set_current_dir("/");
}

impl Parent {
    /// Has the parent fail for this reason, and ends the daemon.
    pub fn fail(mut self, reason: &str) -> ! {
        let _ = self.pipe.write_all(reason.as_bytes());
        std::process::exit(1)
    }

    /// Lets go of the caller's directory, terminal, pipes and locks, and then has the parent succeed.
    pub fn release(mut self) {
        leave_directory();
        let null = std::fs::File::options()
            .read(true)
            .write(true)
            .open("/dev/null");
        if let Ok(null) = null {
            let _ = rustix::stdio::dup2_stdin(&null);
            let _ = rustix::stdio::dup2_stdout(&null);
            let _ = rustix::stdio::dup2_stderr(&null);
        }
        for descriptor in self.inherited {
            // SAFETY: the descriptor is older than this program, so no value in it owns that number.
            #[allow(unsafe_code)]
            unsafe {
                libc::close(descriptor);
            }
        }

        let _ = self.pipe.write_all(READY.as_bytes());
    }
}
