//! How all commands print, ask, show progress and fail.

use std::ffi::{OsStr, OsString};
use std::fmt::{self, Write as _};
use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::counts::count;
use crate::fs::audit::Amount;
use crate::size::format_size;
use crate::{Error, Timestamp};

/// An error, with the thing that it is about. It is shown as one line.
#[derive(Debug)]
pub struct Failure {
    /// The path or the address, unless the error names it or is about no one thing.
    pub thing: Option<OsString>,
    pub error: Error,
}

pub type Outcome<T = ()> = Result<T, Failure>;

impl Failure {
    /// The same failure, with a next step at the end of its message.
    pub fn with_advice(self, advice: &str) -> Self {
        let reason = format!("{}; {advice}", self.error);
        Self {
            thing: self.thing,
            error: Error::refused(self.error.errno(), reason),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.thing {
            Some(thing) => write!(formatter, "{}: {}", escape(thing), self.error),
            None => write!(formatter, "{}", self.error),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { thing: None, error }
    }
}

pub trait About<T> {
    /// Names the thing that an error is about.
    fn about(self, thing: impl AsRef<OsStr>) -> Outcome<T>;
}

impl<T> About<T> for crate::Result<T> {
    fn about(self, thing: impl AsRef<OsStr>) -> Outcome<T> {
        self.map_err(|error| Failure {
            thing: Some(thing.as_ref().to_owned()),
            error,
        })
    }
}

/// Prints a failure, if there is one, and returns the program's exit code.
pub fn finish(program: &str, outcome: Outcome, failure_code: u8) -> ExitCode {
    let Err(failure) = outcome else {
        return ExitCode::SUCCESS;
    };
    let _ = writeln!(
        io::stderr(),
        "{program}: {}",
        printable(&failure.to_string())
    );
    ExitCode::from(failure_code)
}

/// Prints what is wrong with a command line, or the help that it asks for.
pub fn misused(error: &clap::Error, failure_code: u8) -> ExitCode {
    let _ = error.print();
    if error.use_stderr() {
        ExitCode::from(failure_code)
    } else {
        ExitCode::SUCCESS
    }
}

/// Whether a character could end a line, command a terminal or reorder the text around it.
pub fn is_control(letter: char) -> bool {
    let is_separator = matches!(letter, '\u{2028}' | '\u{2029}');
    let is_bidi_control = matches!(
        letter,
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
    );
    letter.is_control() || is_separator || is_bidi_control
}

/// Spells out control characters. A message may quote what an image, a dump or a peer says, which
/// must not control the terminal.
pub fn printable(message: &str) -> String {
    let mut text = String::new();
    for letter in message.chars() {
        if is_control(letter) {
            text.extend(letter.escape_default());
        } else {
            text.push(letter);
        }
    }
    text
}

/// A name that is safe to put on a terminal: control characters and stray bytes are spelt out.
pub fn escape(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        for letter in chunk.valid().chars() {
            if is_control(letter) || letter == '\\' {
                text.extend(letter.escape_default())
            } else {
                text.push(letter)
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// How much a command destroys, for its question.
pub fn files_and_bytes(amount: Amount) -> String {
    let files = count(amount.files, "file");
    let bytes = count(amount.bytes, "byte");
    if amount.bytes < 1024 {
        format!("{files} and {bytes}")
    } else {
        format!("{files} and {bytes} ({})", format_size(amount.bytes))
    }
}

fn instant(time: Timestamp) -> jiff::Timestamp {
    jiff::Timestamp::from_second(time.seconds).unwrap_or_default()
}

pub fn local_time(time: Timestamp) -> String {
    instant(time)
        .to_zoned_datetime(jiff::tz::TimeZone::system())
        .strftime("%Y-%m-%d %H:%M:%S")
        .to_string()
}

/// A time in UTC as RFC 3339 spells it, for JSON.
pub fn universal_time(time: Timestamp) -> String {
    instant(time).to_string()
}

/// Lets `write` write to standard output, and flushes it. A reader that has gone away is no error.
pub fn to_stdout(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Outcome {
    let mut out = io::BufWriter::new(io::stdout().lock());
    let mut written = write(&mut out);
    if written.is_ok() {
        written = out.flush();
    }

    match written {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::device("write the output")(error).into())
        }
        _ => Ok(()),
    }
}

/// Whether a command reports as JSON or as lines of text.
#[derive(Debug, Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints lines that have no JSON form.
    pub fn say(lines: impl IntoIterator<Item = String>) -> Outcome {
        Self { json: false }.report(&(), lines)
    }

    /// Prints the value as JSON, or else the lines. A reader that has gone away is no error.
    pub fn report(
        self,
        value: &impl Serialize,
        lines: impl IntoIterator<Item = String>,
    ) -> Outcome {
        to_stdout(|out| {
            if self.json {
                serde_json::to_writer_pretty(&mut *out, value)?;
                return writeln!(out);
            }
            for line in lines {
                writeln!(out, "{line}")?;
            }
            Ok(())
        })
    }
}

/// Lines up rows of cells under each other.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Vec<String> {
    let rows: Vec<[String; N]> = rows.into_iter().collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        row.iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect::<String>()
    };
    rows.iter()
        .map(|row| line(row).trim_end().to_owned())
        .collect()
}

/// Asks on standard error. Anything but a yes, the end of the input included, is a no.
pub fn confirm(question: &str) -> bool {
    const MAX_ANSWER_BYTES: u64 = 4096;

    let _ = write!(io::stderr(), "{question} [y/N] ");
    let mut answer = String::new();
    let _ = io::stdin()
        .lock()
        .take(MAX_ANSWER_BYTES)
        .read_line(&mut answer);
    if !io::stdin().is_terminal() {
        let _ = writeln!(io::stderr());
    }
    ["y", "yes"].contains(&answer.trim().to_ascii_lowercase().as_str())
}

/// A progress bar on standard error. It appears with the first report, and only on a terminal.
#[derive(Default)]
pub struct Bar(std::cell::OnceCell<ProgressBar>);

impl Bar {
    /// A spinner, for work that may be long and cannot say how far it has come.
    pub fn spinning(stage: &str) -> Self {
        let bar = Self::default();
        bar.show(stage, 0, 0);
        if let Some(spinner) = bar.0.get()
            && !spinner.is_hidden()
        {
            spinner.enable_steady_tick(Duration::from_millis(200));
        }
        bar
    }

    pub fn show(&self, stage: &str, done: u64, total: u64) {
        let bar = self.0.get_or_init(ProgressBar::no_length);
        let template = if total == 0 {
            "{spinner} {msg} {elapsed}"
        } else {
            "{msg:10} {wide_bar} {percent:>3}% {elapsed}"
        };
        if bar.message() != stage || bar.length().is_none() {
            bar.set_style(
                ProgressStyle::with_template(template)
                    .unwrap_or_else(|_| ProgressStyle::default_bar()),
            );
            bar.set_message(stage.to_owned());
        }
        bar.set_length(total.max(done));
        bar.set_position(done);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        if let Some(bar) = self.0.get() {
            bar.finish_and_clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_escaped_but_other_scripts_are_not() {
        assert_eq!(
            escape(OsStr::from_bytes(b"a b\n\x1b[2J\xff\\")),
            r"a b\n\u{1b}[2J\xff\\"
        );
        assert_eq!(escape("årsring 年縞"), "årsring 年縞");
    }
}
