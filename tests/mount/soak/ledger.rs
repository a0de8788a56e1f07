//! What each copy must hold, by the test's own account of what it asked for and what was acknowledged.
//!
//! A change is entered before it is tried. Until it is acknowledged or seen, a copy may have all of it or none.

use std::collections::{BTreeMap, BTreeSet};

use super::progress::{Bounds, Progress};

/// The edition of each paper, by name.
pub type Papers = BTreeMap<String, u64>;

/// The part of a volume that only the chores change.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct State {
    pub papers: Papers,
    pub snapshots: BTreeMap<String, Papers>,
}

pub struct Backup {
    pub papers: Papers,
    pub bounds: Bounds,
    pub is_verified: bool,
}

/// A paper that was stored in the archive.
pub struct Record {
    pub id: String,
    pub edition: u64,
    pub is_dumped: bool,
}

#[derive(Default)]
pub struct Ledger {
    pub state: State,
    /// The state that an unacknowledged chore was to bring about.
    pub attempt: Option<State>,
    /// The earlier states of this round, at any of which a standby that was left behind may have stopped.
    pub history: Vec<State>,
    pub snapshot_bounds: BTreeMap<String, Bounds>,

    pub backups: BTreeMap<u64, Backup>,
    /// A backup that was begun, and that the place may or may not have.
    pub new_backup: Option<Backup>,
    /// The backups that a prune was allowed to drop.
    pub droppable: BTreeSet<u64>,
    /// A paper whose expunge is unfinished, so that each backup may or may not have it.
    pub expunging: Option<String>,
    pub records: Vec<Record>,

    last_number: u64,
}

impl Ledger {
    /// A number for an edition or a snapshot, which is never given again.
    pub fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    pub fn begin(&mut self, change: impl FnOnce(&mut State)) {
        assert!(self.attempt.is_none());
        let mut attempt = self.state.clone();
        change(&mut attempt);
        self.attempt = Some(attempt);
    }

    pub fn acknowledge(&mut self) {
        let attempt = self.attempt.clone().unwrap();
        self.adopt(attempt);
    }

    pub fn allows(&self, found: &State) -> bool {
        *found == self.state || self.attempt.as_ref() == Some(found)
    }

    /// Ends the doubt about an attempt, by what the volume durably has.
    pub fn adopt(&mut self, found: State) {
        assert!(
            self.allows(&found),
            "the volume has {found:?}\nand not {:?}\nor {:?}",
            self.state,
            self.attempt
        );
        self.history.push(std::mem::replace(&mut self.state, found));
        self.attempt = None;
    }

    pub fn begin_backup(&mut self, done: Progress) {
        self.new_backup = Some(Backup {
            papers: self.state.papers.clone(),
            bounds: Bounds::at_least(done),
            is_verified: false,
        });
    }

    /// Ends the doubt about a backup or a prune, by the segments that the place lists.
    pub fn adopt_backups(&mut self, listed: &BTreeSet<u64>) {
        for segment in std::mem::take(&mut self.droppable) {
            if !listed.contains(&segment) {
                self.backups.remove(&segment);
            }
        }
        if let Some(backup) = self.new_backup.take() {
            let newest = *listed.last().unwrap();
            self.backups.entry(newest).or_insert(backup);
        }

        let expected: BTreeSet<u64> = self.backups.keys().copied().collect();
        assert_eq!(*listed, expected, "the backups in the place");
    }

    pub fn finish_expunge(&mut self) {
        let name = self.expunging.take().unwrap();
        for backup in self.backups.values_mut() {
            backup.papers.remove(&name);
        }
    }
}
