//! Where log lines go: standard error, a file, or the system log. `RUST_LOG` sets how much is said.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use env_logger::{Builder, Env, Target};
use log::{Level, LevelFilter, Record};

use super::output::{escape, printable};
use crate::fs::audit;
use crate::{Error, Result};

/// Names a file that takes the place of the system log for a command that works on an image.
const LOG_FILE_VARIABLE: &str = "VARVEFS_LOG";

/// The image that this command has opened, with which its lines in the log start.
static IMAGE: OnceLock<PathBuf> = OnceLock::new();

fn builder(level: &str) -> Builder {
    let mut builder =
        Builder::from_env(Env::default().default_filter_or(format!("error,varvefs={level}")));
    builder.filter_module(audit::TARGET, LevelFilter::Info);
    builder
}

/// A record's text, in which nothing that a name or a server has supplied can start another line.
fn message(record: &Record<'_>) -> String {
    printable(&record.args().to_string())
}

/// The lines name files, so they are for the file's owner alone.
fn open_log_file(path: &Path) -> io::Result<File> {
    File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)
}

struct SystemLog(UnixDatagram);

impl SystemLog {
    fn open() -> io::Result<Self> {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        Ok(Self(socket))
    }

    fn line(image: &str, record: &Record<'_>) -> String {
        let severity = match record.level() {
            Level::Error => libc::LOG_ERR,
            Level::Warn => libc::LOG_WARNING,
            Level::Info => libc::LOG_INFO,
            Level::Debug | Level::Trace => libc::LOG_DEBUG,
        };
        let priority = libc::LOG_DAEMON | severity;
        format!(
            "<{priority}>varvefs[{}]: {image}: {}",
            std::process::id(),
            message(record)
        )
    }

    fn send(&self, line: &[u8]) -> io::Result<()> {
        self.0.send_to(line, "/dev/log")?;
        Ok(())
    }
}

/// Sends each line as one datagram, and drops it if no system logger listens.
impl Write for SystemLog {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let _ = self.send(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Notes which image the command works on, for its lines in the log.
pub fn name_image(image: &Path) {
    let _ = IMAGE.set(std::path::absolute(image).unwrap_or_else(|_| image.to_owned()));
}

/// Notes which place for dumps the command works on, for its lines in the log.
pub fn name_place(location: &std::ffi::OsStr) {
    let _ = IMAGE.set(location.into());
}

/// Puts the line of a command that destroyed something in an image where it outlives the terminal.
fn keep(record: &Record<'_>) -> io::Result<()> {
    let image = IMAGE.get().map_or_else(|| "an image".to_owned(), escape);
    match std::env::var_os(LOG_FILE_VARIABLE) {
        Some(path) => {
            let line = format!(
                "[{:.0} INFO ] {image}: {}\n",
                jiff::Timestamp::now(),
                record.args()
            );
            open_log_file(Path::new(&path))?.write_all(line.as_bytes())
        }
        None => SystemLog::open()?.send(SystemLog::line(&image, record).as_bytes()),
    }
}

/// Logs to standard error, for a command that runs to its end. The audit line of a command that
/// destroys goes to the system log, and to standard error only if the log does not take it.
pub fn to_terminal() {
    let mut builder = builder("warn");
    builder.format(|out, record| {
        if record.target() == audit::TARGET && keep(record).is_ok() {
            return Ok(());
        }
        writeln!(out, "{}", message(record))
    });
    let _ = builder.try_init();
}

/// Sends a daemon's log to `file`, or else to standard error in the foreground and to the system
/// log in the background.
pub fn for_daemon(image: &Path, file: Option<&Path>, is_foreground: bool) -> Result<()> {
    let mut builder = builder("info");
    builder.format(|out, record| {
        let time = out.timestamp_seconds();
        writeln!(out, "[{time} {:<5}] {}", record.level(), message(record))
    });

    if let Some(path) = file {
        let file = open_log_file(path).map_err(Error::device("open the log file"))?;
        builder.target(Target::Pipe(Box::new(file)));
    } else if !is_foreground {
        let system_log = SystemLog::open().map_err(Error::device("open the system log"))?;
        let image = escape(image);
        builder.target(Target::Pipe(Box::new(system_log)));
        builder
            .format(move |out, record| out.write_all(SystemLog::line(&image, record).as_bytes()));
    }

    let _ = builder.try_init();
    std::panic::set_hook(Box::new(|panic| log::error!("{panic}")));
    Ok(())
}
