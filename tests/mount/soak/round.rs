//! One mount under load, up to the kill of its daemon.

use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::chores::{self, Housekeeper};
use super::damage::Damage;
use super::ledger::Ledger;
use super::progress::Progress;
use super::rig::Rig;
use super::{filler, writers};
use crate::standby::await_state;
use crate::support::{Daemon, wait_until};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum StandbyFate {
    Spared,
    /// It is killed, and catches up under load.
    CaughtUpAgain,
    /// It is killed, and the daemon is killed soon after, perhaps in the middle of the catch-up.
    LeftBehind,
}

impl StandbyFate {
    pub fn choose(damage: Option<Damage>, rng: &mut Rng) -> Self {
        // While it is away, nothing could supply those blocks.
        if damage == Some(Damage::BurstInPrimary) {
            return Self::Spared;
        }
        [Self::Spared, Self::CaughtUpAgain, Self::LeftBehind][rng.usize(..3)]
    }
}

/// Kills the daemon also after a panic, since only that ends the load.
struct Killer<'a>(&'a Rig, Daemon);

impl Drop for Killer<'_> {
    fn drop(&mut self) {
        self.0.kill(&mut self.1);
    }
}

fn sleep(milliseconds: u64) {
    thread::sleep(Duration::from_millis(milliseconds));
}

/// Returns how far the standby must have come.
pub fn run(
    rig: &Rig,
    daemon: Daemon,
    ledger: &mut Ledger,
    housekeeper: &mut Housekeeper,
    fate: StandbyFate,
    rng: &mut Rng,
) -> Progress {
    rig.note(format!("the standby will be {fate:?}"));
    rig.figures.add("standby fates", &format!("{fate:?}"), 1);
    let filler_rng = rng.fork();
    let upkeep_rng = rng.fork();

    let durable_with_standby = thread::scope(|scope| {
        let _killer = Killer(rig, daemon);
        for writer in 0..writers::OVERWRITTEN.len() {
            scope.spawn(move || writers::overwrite(rig, writer));
        }
        scope.spawn(|| writers::replace(rig));
        scope.spawn(|| filler::run(rig, filler_rng));
        scope.spawn(|| chores::keep_up(rig, upkeep_rng));
        scope.spawn(|| housekeeper.run(rig, ledger, fate));

        sleep(rng.u64(500..6000));
        let durable = rig.gauges.durable();
        if fate != StandbyFate::Spared {
            let killed = rig.standby_pid();
            rig.kill_standby();
            wait_until("a new standby runs", || rig.standby_pid() != killed);
        }

        if fate == StandbyFate::LeftBehind {
            sleep(rng.u64(..500));
        } else {
            await_state(rig, "caught-up");
            sleep(rng.u64(..4000));
        }
        durable
    });

    rig.await_standby_exit();
    match fate {
        StandbyFate::LeftBehind => durable_with_standby,
        StandbyFate::Spared | StandbyFate::CaughtUpAgain => rig.gauges.durable(),
    }
}
