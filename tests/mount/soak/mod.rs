//! All features at once on one volume that is often full, with kills and planted damage.
//!
//! Every byte follows from numbers that the test keeps, so any copy of the volume can be verified in full.
//! `VARVEFS_SOAK_SECONDS` sets how long it runs. `VARVEFS_SEED` repeats the choices, but not the timing.

mod audit;
mod chores;
mod commands;
mod content;
mod damage;
mod erasure;
mod figures;
mod filler;
mod ledger;
mod papers;
mod progress;
mod reading;
mod rig;
mod round;
mod writers;

use std::fs;
use std::time::Instant;

use fastrand::Rng;
use varvefs::{Codec, FormatOptions, Passphrase};

use chores::Housekeeper;
use damage::Damage;
use ledger::Ledger;
use rig::Rig;
use round::StandbyFate;

/// From this length on, a run fails unless each kind of event has happened.
const LONG_SECONDS: u64 = 900;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Makes the volume, its first files, its standby and its first backup.
fn set_up(rig: &Rig) -> Ledger {
    // With a seed the key is cheap to unwrap. Otherwise a run would spend most of its time in Argon2.
    let mut options = FormatOptions::with_size(48 << 20);
    options.passphrase = Some(Passphrase::new("soak"));
    options.compression = Codec::Zstd;
    options.seed = Some(0);
    varvefs::format(&rig.path("v.img"), &options).unwrap();
    rig.sh("mkdir copy; echo soak > key");
    rig.sh("varvefs tune --passphrase-file key v.img --parity 3% --owner $(id -u)");

    let daemon = rig.mount();
    rig.sh("mkdir m/cif m/fill m/papers m/scrap; varvefs cif create m/secret --profile top-secret");

    let root = rig.path("m");
    fs::write(root.join(content::KEEPSAKE), content::keepsake()).unwrap();
    filler::set_up(&root);
    writers::set_up(&root, &rig.gauges);
    rig.sh("cd m; stat -c '%i %n' keepsake secret/blocks > ../inodes");

    let mut ledger = Ledger::default();
    for name in papers::NAMES {
        let edition = ledger.next_number();
        papers::write(&root.join("papers").join(name), edition).unwrap();
        ledger.state.papers.insert(name.into(), edition);
    }

    ledger.begin_backup(rig.gauges.done());
    rig.sh("varvefs backup m dumps");
    audit::list_backups(rig, &mut ledger);
    rig.unmount(daemon);
    ledger
}

#[test]
fn all_features_at_once_keep_every_byte() {
    let seconds = setting("VARVEFS_SOAK_SECONDS", 12);
    let seed = setting("VARVEFS_SEED", 0);
    let start = Instant::now();
    let mut rng = Rng::with_seed(seed);
    let rig = Rig::new(seed);
    let mut ledger = set_up(&rig);
    let mut housekeeper = Housekeeper::new(rng.fork());

    let mut daemon = rig.mount();
    for round in 0.. {
        rig.note(format!("round {round}"));
        let damage = Damage::of_round(seed.wrapping_add(round));
        if let Some(damage) = damage {
            rig.unmount(daemon);
            damage.plant(&rig, &mut rng);
            daemon = rig.mount();
        }

        let fate = StandbyFate::choose(damage, &mut rng);
        let standby_floor = round::run(&rig, daemon, &mut ledger, &mut housekeeper, fate, &mut rng);

        if damage.is_none() {
            rig.fsck("v.img");
        }
        if !damage.is_some_and(Damage::is_on_standby) {
            audit::standby(&rig, &mut ledger, fate, standby_floor);
        }
        audit::backups(&rig, &mut ledger);
        if round % 4 == 3 {
            audit::reconstruction(&rig, &mut ledger);
        }

        daemon = rig.mount();
        audit::live(&rig, &mut ledger);
        if damage.is_some() {
            damage::scrub(&rig);
            audit::at_rest(&rig, daemon, &mut ledger);
            daemon = rig.mount();
        }

        if start.elapsed().as_secs() >= seconds {
            break;
        }
    }

    housekeeper.finish(&rig, &mut ledger);
    audit::at_rest(&rig, daemon, &mut ledger);
    audit::backups(&rig, &mut ledger);
    audit::reconstruction(&rig, &mut ledger);
    erasure::check(&rig);

    println!("seed {seed}, {:.0?}\n{}", start.elapsed(), rig.figures);
    if seconds >= LONG_SECONDS {
        rig.figures.assert_everything_happened();
    }
}
