//! The log line of a command that destroys: who ran it, and how much went.
//!
//! A line is made of fixed words and numbers alone, so it can never give away a name that was expunged or is
//! classified.

use serde::{Deserialize, Serialize};

use crate::Caller;
use crate::counts::agreeing;

/// The log target of these lines. The programs keep them whatever `RUST_LOG` says.
pub const TARGET: &str = "varvefs::audit";

/// How much a command destroyed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Amount {
    /// Files and directories.
    pub files: u64,
    pub bytes: u64,
}

/// Logs that `caller` has run `command`, which is spelt as on the command line. Call it once the change is made.
pub fn record(caller: Caller, command: &'static str, amount: Amount) {
    let Amount { files, bytes } = amount;
    // The numbers have no commas, for the programs that read the log.
    let files = format!("{files} {}", agreeing(files, "file", "files"));
    let bytes = format!("{bytes} {}", agreeing(bytes, "byte", "bytes"));
    log::info!(target: TARGET, "uid {} ran {command}: {files} and {bytes} removed", caller.uid);
}
