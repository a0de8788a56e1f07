//! Counts what has happened in a run.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Mutex;

use super::chores::{CHORES, UPKEEP};
use super::damage::DAMAGES;

/// What a long run must have seen, beside each chore and each kind of damage.
const EXPECTED: [(&str, &[&str]); 8] = [
    ("ENOSPC", &["commands", "system calls", "times filled"]),
    (
        "copies verified",
        &[
            "backups",
            "live trees",
            "reconstructions",
            "records",
            "snapshots",
            "standbys",
        ],
    ),
    ("damage mended", &["blocks", "dump segments"]),
    ("erased", &["expunged blocks", "purge-class blocks"]),
    ("jobs", &["cancelled", "listed"]),
    ("kills", &["command", "daemon", "standby"]),
    ("standby fates", &["CaughtUpAgain", "LeftBehind", "Spared"]),
    (
        "chores interrupted",
        &["Backup", "Expunge", "Prune", "RestoreFromBackup"],
    ),
];

/// Counts by heading, and then by name.
#[derive(Default)]
pub struct Figures(Mutex<BTreeMap<&'static str, BTreeMap<String, u64>>>);

impl Figures {
    pub fn add(&self, heading: &'static str, name: &str, count: u64) {
        let mut headings = self.0.lock().unwrap();
        let counts = headings.entry(heading).or_default();
        *counts.entry(name.into()).or_default() += count;
    }

    pub fn get(&self, heading: &str, name: &str) -> u64 {
        let headings = self.0.lock().unwrap();
        let count = headings.get(heading).and_then(|counts| counts.get(name));
        count.copied().unwrap_or(0)
    }

    pub fn assert_everything_happened(&self) {
        let assert_happened = |heading: &str, name: &str| {
            assert!(self.get(heading, name) > 0, "none of {heading}: {name}");
        };

        for (heading, names) in EXPECTED {
            for name in names {
                assert_happened(heading, name);
            }
        }
        for chore in CHORES {
            assert_happened("chores done", &format!("{chore:?}"));
        }
        for command in UPKEEP {
            assert_happened("upkeep done", command);
        }
        for damage in DAMAGES {
            assert_happened("damage planted", &format!("{damage:?}"));
        }
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (heading, counts) in self.0.lock().unwrap().iter() {
            let counts: Vec<String> = counts
                .iter()
                .map(|(name, count)| format!("{name} {count}"))
                .collect();
            writeln!(formatter, "{heading}: {}", counts.join(", "))?;
        }
        Ok(())
    }
}
