//! Gets a passphrase from a file, a command or the terminal.

mod prompt;
mod source;

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use self::prompt::Terminal;
pub use self::source::Source;
use super::output::escape;
use super::{systemd, unopenable};
use crate::device::{Access, HostDevice};
use crate::engine::anchor;
use crate::format::{Cipher, Superblock};
use crate::{Dumps, Error, Options, Passphrase, Result, Volume};

/// How often a passphrase is asked for.
const TRIES: usize = 3;

/// The file or the command that the command line names.
static SOURCE: OnceLock<Source> = OnceLock::new();
/// The passphrase, once it is known. It is kept because a pipe can be read only once.
static KNOWN: OnceLock<Passphrase> = OnceLock::new();

/// Names the file that has the passphrase. The first file or command named wins.
pub fn use_file(path: Option<PathBuf>) {
    if let Some(path) = path {
        let _ = SOURCE.set(Source::File(path));
    }
}

/// Names the command that prints the passphrase. The first file or command named wins.
pub fn use_command(line: Option<OsString>) {
    if let Some(line) = line {
        let _ = SOURCE.set(Source::Command(line));
    }
}

/// The passphrase from the file or the command that was named, if one was. It never asks.
pub fn given() -> Result<Option<Passphrase>> {
    SOURCE.get().map(Source::read).transpose()
}

/// A new passphrase: the one from `source`, or else one that is typed twice.
pub fn choose(source: Option<Source>) -> Result<Passphrase> {
    if let Some(source) = source {
        return source.read();
    }
    let terminal = Terminal::open().ok_or_else(|| {
        Error::invalid("there is no terminal to ask for the new passphrase on; give it in a file")
    })?;

    let mut tries_left = TRIES;
    loop {
        let first = terminal.ask("New passphrase: ")?;
        let mistake = if first.is_empty() {
            "the passphrase is empty"
        } else if terminal.ask("New passphrase again: ")? != first {
            "the two passphrases differ"
        } else {
            return Ok(first);
        };

        tries_left -= 1;
        if tries_left == 0 {
            return Err(Error::invalid(mistake));
        }
        terminal.say(&format!("Try again, since {mistake}."));
    }
}

/// The passphrase for an image: the one given or, if the image is encrypted, one that is asked for.
pub fn for_image(image: &Path) -> Result<Option<Passphrase>> {
    let superblock = || anchor::find_superblock(&HostDevice::peek(image)?);
    let unlock = |passphrase: &Passphrase| anchor::unlock(superblock()?, Some(passphrase));
    Lock::of_image(image, &unlock)
        .passphrase(|| superblock().is_ok_and(|found| found.wrapped_key.is_some()))
}

/// The passphrase for an encrypted image, for a mount unit, which has no terminal to ask on.
pub fn through_systemd(image: &Path) -> Result<Passphrase> {
    let superblock = anchor::find_superblock(&HostDevice::peek(image)?)?;
    let unlock = |passphrase: &Passphrase| anchor::unlock(superblock.clone(), Some(passphrase));
    let lock = Lock::of_image(image, &unlock);

    let name = escape(image);
    let mut question = format!("Passphrase for {name}:");
    for _ in 0..TRIES {
        let passphrase = systemd::ask(&name, &question)?;
        if !lock.rejects(&passphrase) {
            return Ok(passphrase);
        }
        question = format!("Wrong passphrase. Try again for {name}:");
    }
    Err(Error::WrongPassphrase)
}

/// The passphrase for dumps: the one given or, if they are encrypted, one that is asked for.
pub fn for_dumps(dumps: &Dumps) -> Result<Option<Passphrase>> {
    let unlock = |passphrase: &Passphrase| dumps.newest_superblock(passphrase);
    Lock::of_dumps(dumps.location(), &unlock).passphrase(|| dumps.is_encrypted().unwrap_or(false))
}

/// Like [`for_dumps`], for dumps that a daemon reads. It asks if `is_encrypted` says so.
pub fn obtain(location: &OsStr, is_encrypted: impl FnOnce() -> bool) -> Result<Option<Passphrase>> {
    let unlock = |passphrase: &Passphrase| Dumps::open(location)?.newest_superblock(passphrase);
    Lock::of_dumps(location, &unlock).passphrase(is_encrypted)
}

/// What an editor or a shell may have done to a passphrase that was rejected.
fn likely_cause(passphrase: &Passphrase) -> Option<&'static str> {
    if !passphrase.is_unicode() {
        return Some(
            "the passphrase is not in UTF-8 or UTF-16, so its letters may have been misread; if \
             it is text, save it as UTF-8",
        );
    }
    if passphrase.bytes().last()?.is_ascii_whitespace() {
        return Some("the passphrase ends with a space or a tab, which counts as part of it");
    }
    None
}

type Unlock<'a> = &'a dyn Fn(&Passphrase) -> Result<Superblock>;

/// An image or dumps that a passphrase is wanted for.
struct Lock<'a> {
    thing: &'a OsStr,
    /// Tries a passphrase. That remembers what Argon2 gave, so it costs nothing to open it again.
    unlock: Unlock<'a>,
    /// What to do about a mangled passphrase.
    mending: String,
}

impl<'a> Lock<'a> {
    fn of_image(image: &'a Path, unlock: Unlock<'a>) -> Self {
        Self {
            thing: image.as_os_str(),
            unlock,
            mending: format!("run varvefs passphrase {}", escape(image)),
        }
    }

    fn of_dumps(location: &'a OsStr, unlock: Unlock<'a>) -> Self {
        Self {
            thing: location,
            unlock,
            mending: "run varvefs passphrase on the volume's image, and back it up to a new place"
                .to_owned(),
        }
    }

    /// Gets the passphrase. One that is wrong is returned too, for the caller to fail on.
    fn passphrase(&self, is_encrypted: impl FnOnce() -> bool) -> Result<Option<Passphrase>> {
        if let Some(known) = KNOWN.get() {
            return Ok(Some(known.clone()));
        }

        let passphrase = match given()? {
            Some(passphrase) => {
                if self.rejects(&passphrase)
                    && let Some(cause) = likely_cause(&passphrase)
                {
                    self.warn(cause);
                }
                passphrase
            }
            None if is_encrypted() => self.ask()?,
            None => return Ok(None),
        };
        Ok(Some(KNOWN.get_or_init(|| passphrase).clone()))
    }

    fn ask(&self) -> Result<Passphrase> {
        let terminal = Terminal::open().ok_or(Error::Locked)?;
        let question = format!("Passphrase for {}: ", escape(self.thing));

        let mut tries_left = TRIES;
        loop {
            let passphrase = terminal.ask(&question)?;
            tries_left -= 1;
            if !self.rejects(&passphrase) || tries_left == 0 {
                return Ok(passphrase);
            }
            terminal.say("No key has that passphrase. Try again.");
        }
    }

    /// Whether the passphrase is known to be wrong. It warns of one that opens a mangled key.
    fn rejects(&self, passphrase: &Passphrase) -> bool {
        let superblock = match (self.unlock)(passphrase) {
            Ok(superblock) => superblock,
            Err(error) => return error.needs_passphrase(),
        };

        let opener = superblock.cipher().and_then(Cipher::opener);
        if opener.is_some_and(|opener| opener.is_mangled) {
            self.warn(&format!(
                "varvefs 1.0 mangled this passphrase when it was typed, so other passphrases open \
                 its key too; to correct that, {}",
                self.mending
            ));
        }
        false
    }

    /// Writes to standard error, since a mount has no log yet when it gets its passphrase.
    fn warn(&self, warning: &str) {
        let thing = escape(self.thing);
        let _ = writeln!(std::io::stderr(), "warning: {thing}: {warning}");
    }
}

/// Opens an image with its passphrase. Refuses to write to one whose standby may be ahead.
pub fn open(image: &Path, options: &Options) -> Result<Volume> {
    if !options.read_only
        && HostDevice::open(image, Access::Read).is_ok_and(|device| anchor::may_be_behind(&device))
    {
        return Err(Error::invalid(
            "the volume crashed while it had a standby, which may hold newer data; mount it \
             first, with --standby to fetch that data, or without --standby to discard it",
        ));
    }

    let options = Options {
        passphrase: for_image(image)?,
        ..options.clone()
    };
    Volume::open(image, &options).map_err(|error| unopenable::explain(image, error))
}
