//! Reads a passphrase from a file, or from the output of a command.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use zeroize::Zeroizing;

use crate::cli::output::escape;
use crate::{Error, Passphrase, Result};

const MAX_BYTES: usize = 64 << 10;

/// What gives a passphrase in place of a prompt.
#[derive(Debug, Clone)]
pub enum Source {
    File(PathBuf),
    /// A line for `sh`, whose output counts as a file's content does.
    Command(OsString),
}

impl Source {
    /// The source that a pair of flags names, if either is given.
    pub fn of(file: Option<PathBuf>, command: Option<OsString>) -> Option<Self> {
        file.map(Self::File).or(command.map(Self::Command))
    }

    pub fn read(&self) -> Result<Passphrase> {
        let (passphrase, name) = match self {
            Self::File(path) => (read_file(path), format!("file {}", escape(path))),
            // The command is not named, since a careless one has the passphrase in it.
            Self::Command(line) => (run(line), "command".to_owned()),
        };
        passphrase.map_err(|error| {
            Error::refused(error.errno(), format!("the passphrase {name}: {error}"))
        })
    }
}

/// Reads to the end, or else one byte more than a passphrase may have.
fn read_bounded(reader: impl Read) -> Result<Zeroizing<Vec<u8>>> {
    let mut content = Zeroizing::new(Vec::with_capacity(MAX_BYTES + 1));
    reader
        .take(MAX_BYTES as u64 + 1)
        .read_to_end(&mut content)
        .map_err(Error::device("read it"))?;
    Ok(content)
}

fn read_file(path: &Path) -> Result<Passphrase> {
    let path = if path == Path::new("-") {
        Path::new("/dev/stdin")
    } else {
        path
    };
    let file = std::fs::File::open(path).map_err(Error::device("read it"))?;
    let content = read_bounded(file)?;

    if content.len() <= MAX_BYTES {
        let passphrase = Passphrase::from_file(&content)?;
        if !passphrase.is_empty() {
            return Ok(passphrase);
        }
    }
    Err(Error::invalid(
        "it is empty or too large; it must have from 1 byte to 64 KiB",
    ))
}

/// Runs a command. It keeps the standard input and error, on which it may ask its own questions.
fn run(line: &OsStr) -> Result<Passphrase> {
    if rustix::process::geteuid() != rustix::process::getuid() {
        return Err(Error::refused(
            libc::EPERM,
            "it is not run by a set-user-id program; give a passphrase file",
        ));
    }

    let mut child = Command::new("/bin/sh")
        .arg("-c")
        .arg(line)
        .stdout(Stdio::piped())
        .spawn()
        .map_err(Error::device("start it"))?;
    let content = read_bounded(child.stdout.take().expect("the output is piped"));
    if content
        .as_ref()
        .is_ok_and(|content| content.len() > MAX_BYTES)
    {
        // A loop may outlive the closing of its output.
        let _ = child.kill();
    }
    let status = child.wait().map_err(Error::device("wait for it"))?;

    let content = content?;
    if content.len() > MAX_BYTES {
        return Err(Error::invalid("it printed more than 64 KiB"));
    }
    if !status.success() {
        return Err(Error::invalid(format!("it failed ({status})")));
    }
    let passphrase = Passphrase::from_file(&content)?;
    if passphrase.is_empty() {
        return Err(Error::invalid("it printed no passphrase"));
    }
    Ok(passphrase)
}
