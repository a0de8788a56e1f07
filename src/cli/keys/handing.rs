//! Prints a secret that is shown only once. Unlike a report, it fails if the output goes nowhere.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::OFlags;
use rustix::io::Errno;

/// A caller may read its pipe only after we have exited, so the wait for it has an end.
const PATIENCE: Duration = Duration::from_secs(5);
const PAUSE: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 5_000_000,
};

/// Standard output. It is a file of its own, since `io::Stdout` takes EBADF for success.
pub struct Recipient(File);

impl Recipient {
    /// Fails if standard output is known to lead nowhere.
    pub fn of_output() -> io::Result<Self> {
        let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);

        // Rust's runtime puts /dev/null in the place of a closed descriptor.
        if output.metadata()?.file_type().is_char_device() && !output.is_terminal() {
            return Err(io::Error::other(
                "the output is closed, or is a device other than a terminal",
            ));
        }
        if rustix::fs::fcntl_getfl(&output)? & OFlags::ACCMODE == OFlags::RDONLY {
            return Err(io::Error::other("the output is not open for writing"));
        }
        Ok(Self(output))
    }

    /// Writes a line. It returns once a file has it durably, or the reader of a pipe has taken it.
    pub fn hand(mut self, line: &str) -> io::Result<()> {
        self.0.write_all(format!("{line}\n").as_bytes())?;
        if self.0.metadata()?.file_type().is_fifo() {
            return self.await_reader();
        }

        // A terminal or a socket has nothing to flush.
        match rustix::fs::fsync(&self.0) {
            Ok(()) | Err(Errno::INVAL) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Fails if the pipe's reader ends before it has taken the line.
    fn await_reader(&self) -> io::Result<()> {
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            let mut pipe = [PollFd::new(&self.0, PollFlags::empty())];
            let has_reader_ended = poll(&mut pipe, Some(&PAUSE)) == Ok(1);

            // One byte is the end of the line, which a reader may leave.
            if rustix::io::ioctl_fionread(&self.0)? <= 1 {
                return Ok(());
            }
            if has_reader_ended {
                return Err(Errno::PIPE.into());
            }
        }
        log::warn!("nothing has read the key from the pipe yet; make sure that you have it");
        Ok(())
    }
}
