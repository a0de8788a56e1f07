//! Verifies every byte of each copy against the ledger, while nothing writes.

use std::collections::BTreeSet;
use std::io;

use super::ledger::{Ledger, State};
use super::progress::{Bounds, Progress};
use super::reading::Reader;
use super::rig::Rig;
use super::round::StandbyFate;
use crate::support::Daemon;

/// Verifies all of a snapshot but its papers.
pub fn snapshot(rig: &Rig, ledger: &mut Ledger, volume: &Reader, name: &str) -> io::Result<()> {
    let snapshot = volume.snapshot(name);
    let bounds = ledger.snapshot_bounds.get_mut(name).unwrap();
    bounds.pin(snapshot.progress()?, &snapshot.to_string());
    rig.figures.add("copies verified", "snapshots", 1);
    Ok(())
}

/// Verifies a mounted volume with its snapshots, and returns what it shows.
fn volume(rig: &Rig, ledger: &mut Ledger, mount: &str, least: Progress) -> (Progress, State) {
    let reader = Reader::new(rig, mount);
    let progress = reader.progress().unwrap();
    let most = rig.gauges.begun();
    Bounds { least, most }.pin(progress, mount);

    let state = reader.state().unwrap();
    for name in state.snapshots.keys() {
        snapshot(rig, ledger, &reader, name).unwrap();
    }
    (progress, state)
}

/// Verifies the volume after a crash. The next round goes on from what it has.
pub fn live(rig: &Rig, ledger: &mut Ledger) {
    let (progress, state) = volume(rig, ledger, "m", rig.gauges.durable());
    rig.sync().unwrap();
    rig.gauges.restart_from(progress);
    ledger.adopt(state);
    ledger.history.clear();
    rig.figures.add("copies verified", "live trees", 1);
}

/// Promotes a copy of the standby's image, which must have come at least as far as `least`.
pub fn standby(rig: &Rig, ledger: &mut Ledger, fate: StandbyFate, least: Progress) {
    rig.sh("cp s.img c.img; if [ -e s.img.stage ]; then cp s.img.stage c.img.stage; fi");
    rig.sh("varvefs promote --yes c.img");
    rig.fsck("c.img");

    rig.sh("varvefs mount --passphrase-file key -o ro,log=copy.log c.img copy");
    let (_, state) = volume(rig, ledger, "copy", least);
    let is_earlier = fate == StandbyFate::LeftBehind && ledger.history.contains(&state);
    assert!(
        ledger.allows(&state) || is_earlier,
        "the standby has {state:?}\nand not {:?}",
        ledger.state
    );

    rig.sh("varvefs umount copy; rm -f c.img c.img.stage");
    rig.figures.add("copies verified", "standbys", 1);
}

/// Unmounts, after which both images must be free of damage and the standby must have everything.
pub fn at_rest(rig: &Rig, daemon: Daemon, ledger: &mut Ledger) {
    rig.unmount(daemon);
    rig.fsck("v.img");
    standby(rig, ledger, StandbyFate::Spared, rig.gauges.done());
}

pub fn list_backups(rig: &Rig, ledger: &mut Ledger) {
    let list = rig.json("varvefs backups list --json --passphrase-file key dumps");
    let mut listed = BTreeSet::new();
    for backup in list.as_array().unwrap() {
        listed.insert(backup["segment"].as_u64().unwrap());
    }
    ledger.adopt_backups(&listed);
}

fn backup(ledger: &mut Ledger, segment: u64, reader: &Reader) {
    let backup = ledger.backups.get_mut(&segment).unwrap();
    let name = format!("backup {segment}");
    backup.bounds.pin(reader.progress().unwrap(), &name);

    let papers = reader.papers().unwrap();
    if let Some(expunging) = &ledger.expunging
        && !papers.contains_key(expunging)
    {
        backup.papers.remove(expunging);
    }
    assert_eq!(papers, backup.papers, "the papers of {name}");
    backup.is_verified = true;
}

pub fn backups(rig: &Rig, ledger: &mut Ledger) {
    if ledger.new_backup.is_some() {
        list_backups(rig, ledger);
    }

    rig.sh("varvefs backups mount --passphrase-file key dumps copy");
    let mount = Reader::new(rig, "copy");
    let names = mount.list("").unwrap();
    let listed: BTreeSet<u64> = names.iter().map(|name| name.parse().unwrap()).collect();
    ledger.adopt_backups(&listed);

    for segment in listed {
        backup(ledger, segment, &mount.enter(&segment.to_string()));
        rig.figures.add("copies verified", "backups", 1);
    }
    rig.sh("varvefs umount copy");
}

/// Makes a volume of the newest backup.
pub fn reconstruction(rig: &Rig, ledger: &mut Ledger) {
    rig.sh("varvefs reconstruct --passphrase-file key dumps r.img
        varvefs mount --passphrase-file key -o log=copy.log r.img copy
        varvefs reload --all copy");
    let newest = *ledger.backups.keys().last().unwrap();
    backup(ledger, newest, &Reader::new(rig, "copy"));

    rig.sh("varvefs umount copy");
    rig.fsck("r.img");
    rig.sh("rm r.img");
    rig.figures.add("copies verified", "reconstructions", 1);
}
