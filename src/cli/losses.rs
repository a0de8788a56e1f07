//! The words for the files, versions and CIF checkpoints that a command destroys or replaces.

use super::output::escape;
use crate::counts::count;
use crate::records::Losses;
use crate::size::format_size;

/// A question shows no more paths than this. A dry run shows all that it is given.
pub const PATHS_IN_A_QUESTION: usize = 20;

/// The amount, such as `2 files and 1.5 KiB, with 1 earlier version`.
pub fn summary(losses: &Losses) -> String {
    let mut text = format!(
        "{} and {}",
        count(losses.files, "file"),
        format_size(losses.bytes)
    );

    let mut history = Vec::new();
    if losses.versions > 0 {
        history.push(count(losses.versions, "earlier version"));
    }
    if losses.checkpoints > 0 {
        history.push(count(losses.checkpoints, "CIF checkpoint"));
    }
    if !history.is_empty() {
        text += &format!(", with {}", history.join(" and "));
    }
    text
}

/// A line for each of the first `limit` paths, and one that counts the rest.
pub fn listing(losses: &Losses, limit: usize) -> Vec<String> {
    let mut lines: Vec<String> = losses.paths.iter().take(limit).map(escape).collect();
    let unlisted = losses.files.saturating_sub(lines.len() as u64);
    if unlisted > 0 {
        lines.push(format!("and {unlisted} more"));
    }
    lines
}
