//! Runs mkfs and fsck under any of their names: as programs, and as commands of `varvefs`.
//!
//! As commands they get their arguments before `varvefs` has parsed any, so that nothing can differ
//! from the programs, not even the exit code for wrong usage.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitCode;

use clap::FromArgMatches;

use super::{fsck, mkfs};

/// The flags that `varvefs` takes before a command, with whether each has a value.
const GLOBAL_FLAGS: [(&str, bool); 3] = [
    ("--json", false),
    ("--passphrase-file", true),
    ("--passphrase-command", true),
];

/// One run of mkfs or fsck.
pub struct Invocation {
    /// The name that the user has typed, for the help and the messages.
    pub name: &'static str,
    arguments: Vec<OsString>,
}

impl Invocation {
    /// The run of a separate program, which may have been called through a link named `link`.
    pub fn of_program(name: &'static str, link: &'static str) -> Self {
        let mut arguments = std::env::args_os();
        let program = arguments.next().unwrap_or_default();
        let is_link = Path::new(&program).file_name() == Some(link.as_ref());
        Self {
            name: if is_link { link } else { name },
            arguments: arguments.collect(),
        }
    }

    /// Parses the arguments by `command`.
    pub fn parse<T: FromArgMatches>(&self, command: clap::Command) -> Result<T, clap::Error> {
        let command = command.bin_name(self.name).no_binary_name(true);
        T::from_arg_matches(&command.try_get_matches_from(&self.arguments)?)
    }
}

/// The command lines of the two commands, for the help, the manual page and the completions.
pub fn subcommands() -> [clap::Command; 2] {
    [
        mkfs::command("varvefs mkfs").name("mkfs"),
        fsck::command("varvefs fsck").name("fsck"),
    ]
}

/// The position of the first argument that is not a global flag or its value.
fn command_position(arguments: &[OsString]) -> Option<usize> {
    let mut position = 0;
    loop {
        let argument = arguments.get(position)?.as_bytes();
        let name = argument.split(|&byte| byte == b'=').next()?;
        let Some((_, has_value)) = GLOBAL_FLAGS.iter().find(|flag| flag.0.as_bytes() == name)
        else {
            return Some(position);
        };

        let is_value_next = *has_value && name == argument;
        position += if is_value_next { 2 } else { 1 };
    }
}

/// Runs `varvefs mkfs` or `varvefs fsck`, if the command line asks for one.
pub fn run_if_named() -> Option<ExitCode> {
    let mut arguments: Vec<OsString> = std::env::args_os().skip(1).collect();
    let command = arguments.remove(command_position(&arguments)?);
    let invocation = |name| Invocation { name, arguments };

    match command.to_str()? {
        "mkfs" => Some(mkfs::invoke(&invocation("varvefs mkfs"))),
        "fsck" => Some(fsck::invoke(&invocation("varvefs fsck"))),
        _ => None,
    }
}
