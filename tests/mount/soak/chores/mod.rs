//! The commands that run beside the writers. One thread does the chores, which change what a copy must hold, and
//! enters each in the ledger. Another does the upkeep, which must change nothing.

mod archive;
mod backups;
mod trees;

use fastrand::Rng;

use super::commands::{Lane, Runner};
use super::ledger::Ledger;
use super::reading::Reader;
use super::rig::{Rig, Step, Stop};
use super::round::StandbyFate;
use super::{audit, filler};

pub const UPKEEP: [&str; 3] = ["scrub", "clean", "purge"];
const MOST_SNAPSHOTS: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Chore {
    Rewrite,
    Snapshot,
    DeleteSnapshot,
    RestoreFromSnapshot,
    NewVersion,
    Backup,
    RestoreFromBackup,
    Prune,
    Expunge,
    Offload,
    Reload,
    DamageDump,
    Verify,
    Store,
    Clear,
    Retrieve,
}

/// These are done in a random order, and then again in another.
pub const CHORES: [Chore; 21] = [
    Chore::Rewrite,
    Chore::Rewrite,
    Chore::Rewrite,
    Chore::Snapshot,
    Chore::Snapshot,
    Chore::Snapshot,
    Chore::DeleteSnapshot,
    Chore::RestoreFromSnapshot,
    Chore::NewVersion,
    Chore::Backup,
    Chore::Backup,
    Chore::RestoreFromBackup,
    Chore::Prune,
    Chore::Expunge,
    Chore::Offload,
    Chore::Reload,
    Chore::DamageDump,
    Chore::Verify,
    Chore::Store,
    Chore::Clear,
    Chore::Retrieve,
];

/// How a chore ended, if nothing stopped it.
enum Outcome {
    Done,
    NothingToDo,
}

pub struct Housekeeper {
    rng: Rng,
    runner: Runner,
    queue: Vec<Chore>,
    damaged_dump: Option<backups::DamagedDump>,
}

impl Housekeeper {
    pub fn new(mut rng: Rng) -> Self {
        Self {
            runner: Runner::new(Lane::Chores, rng.fork()),
            rng,
            queue: Vec::new(),
            damaged_dump: None,
        }
    }

    fn next_chore(&mut self, ledger: &Ledger) -> Chore {
        if ledger.state.snapshots.len() > MOST_SNAPSHOTS {
            return Chore::DeleteSnapshot;
        }
        if self.queue.is_empty() {
            self.queue = CHORES.to_vec();
            self.rng.shuffle(&mut self.queue);
        }
        self.queue.pop().unwrap()
    }

    fn dispatch(&mut self, rig: &Rig, ledger: &mut Ledger, chore: Chore) -> Step<Outcome> {
        // So no snapshot and no backup has anything in `scrap`.
        if chore != Chore::DeleteSnapshot {
            trees::empty_scrap(rig)?;
        }

        match chore {
            Chore::Rewrite => self.rewrite(rig, ledger),
            Chore::Snapshot => self.snapshot(rig, ledger),
            Chore::DeleteSnapshot => self.delete_snapshot(rig, ledger),
            Chore::RestoreFromSnapshot => self.restore_from_snapshot(rig, ledger),
            Chore::NewVersion => self.new_version(rig),
            Chore::Backup => self.backup(rig, ledger),
            Chore::RestoreFromBackup => self.restore_from_backup(rig, ledger),
            Chore::Prune => self.prune(rig, ledger),
            Chore::Expunge => self.expunge(rig, ledger),
            Chore::Offload => self.offload(rig, ledger),
            Chore::Reload => self.reload(rig, ledger),
            Chore::DamageDump => self.damage_dump(rig, ledger),
            Chore::Verify => self.verify_dumps(rig),
            Chore::Store => self.store(rig, ledger),
            Chore::Clear => self.clear(rig, ledger),
            Chore::Retrieve => self.retrieve_any(rig, ledger),
        }
    }

    /// Finds out what a chore that was stopped has left. If the daemon is dead, the audit does that.
    fn settle(&self, rig: &Rig, ledger: &mut Ledger) -> Step {
        self.runner.await_jobs(rig)?;
        if ledger.attempt.is_some() {
            let found = rig.needs_no_space(Reader::new(rig, "m").state())?;
            rig.sync()?;
            ledger.adopt(found);
        }
        if ledger.new_backup.is_some() {
            audit::list_backups(rig, ledger);
        }
        Ok(())
    }

    fn attempt(&mut self, rig: &Rig, ledger: &mut Ledger, chore: Chore) -> Step {
        let name = format!("{chore:?}");
        rig.note(&name);
        let outcome = self.dispatch(rig, ledger, chore);
        match outcome {
            Ok(Outcome::Done) => rig.figures.add("chores done", &name, 1),
            Ok(Outcome::NothingToDo) => {}
            Err(Stop::NoSpace) => rig.figures.add("chores without space", &name, 1),
            Err(Stop::Interrupted) => rig.figures.add("chores interrupted", &name, 1),
        }

        if let Err(stop) = outcome {
            self.settle(rig, ledger)?;
            return Err(stop);
        }
        Ok(())
    }

    pub fn run(&mut self, rig: &Rig, ledger: &mut Ledger, fate: StandbyFate) {
        while !rig.is_killed() {
            let chore = self.next_chore(ledger);
            // A standby that is left behind may have offloaded files, whose content these two rightly remove.
            if fate == StandbyFate::LeftBehind && matches!(chore, Chore::Prune | Chore::Expunge) {
                continue;
            }

            if self.attempt(rig, ledger, chore) == Err(Stop::NoSpace) {
                let _ = rig.pause(100);
                self.queue.push(chore);
                if self.rng.u8(..3) == 0 {
                    self.queue.push(Chore::DeleteSnapshot);
                }
            }
        }
    }

    /// With the load gone, room can be made, and then everything must succeed.
    pub fn finish(&mut self, rig: &Rig, ledger: &mut Ledger) {
        self.runner.has_mishaps = false;
        while !ledger.state.snapshots.is_empty() {
            self.attempt(rig, ledger, Chore::DeleteSnapshot).unwrap();
        }
        filler::drain(rig, 1).unwrap();

        if ledger.expunging.is_some() {
            self.attempt(rig, ledger, Chore::Expunge).unwrap();
        }
        for chore in [Chore::Backup, Chore::Verify] {
            self.attempt(rig, ledger, chore).unwrap();
        }
        for record in &ledger.records {
            self.retrieve(rig, record).unwrap();
            trees::empty_scrap(rig).unwrap();
        }
    }
}

pub fn keep_up(rig: &Rig, mut rng: Rng) -> Step {
    let mut runner = Runner::new(Lane::Upkeep, rng.fork());
    loop {
        rig.pause(rng.u64(..2000))?;
        let command = UPKEEP[rng.usize(..UPKEEP.len())];
        match runner.run(rig, &format!("{command} m")) {
            Ok(_) => rig.figures.add("upkeep done", command, 1),
            Err(Stop::NoSpace) => rig.figures.add("upkeep without space", command, 1),
            Err(Stop::Interrupted) => runner.await_jobs(rig)?,
        }
    }
}
