//! `--dry-run` and `--yes`, which every command that destroys takes.

use std::io::{self, IsTerminal};
use std::path::Path;

use clap::Args;

use super::output::{About, Outcome, confirm};
use crate::Error;

#[derive(Debug, Clone, Copy, Default, Args)]
pub struct Consent {
    /// Show what the command would delete or change, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Do not ask for confirmation
    #[arg(short, long)]
    pub yes: bool,
}

impl Consent {
    /// Asks whether to go ahead, after the caller has listed what will be lost. Returns false for a
    /// dry run, and an error about `thing` if the user declines. It asks even without a terminal,
    /// so a script needs `--yes`.
    pub fn ask(self, question: &str, thing: &Path, nothing_done: &str) -> Outcome<bool> {
        if self.dry_run {
            return Ok(false);
        }
        if self.yes || confirm(question) {
            return Ok(true);
        }
        let reason = format!("{nothing_done}; add --yes to go ahead without being asked");
        Err(Error::refused(libc::ECANCELED, reason)).about(thing)
    }

    /// Like [`Self::ask`], but without a terminal it goes ahead and does not ask.
    pub fn ask_on_terminal(
        self,
        question: &str,
        thing: &Path,
        nothing_done: &str,
    ) -> Outcome<bool> {
        Self {
            yes: !self.would_ask_on_terminal(),
            ..self
        }
        .ask(question, thing, nothing_done)
    }

    /// Whether [`Self::ask_on_terminal`] would ask, if this were not a dry run.
    pub fn would_ask_on_terminal(self) -> bool {
        !self.yes && io::stdin().is_terminal() && io::stderr().is_terminal()
    }
}
