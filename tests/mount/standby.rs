//! A standby behind a real command: kills, catching up, failover and failback.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use fastrand::Rng;

use crate::endurance::{assert_holds_generation, replace_until_killed};
use crate::support::{Scratch, scale, wait_until};

const STANDBY: &str = "varvefs standby s.img";

pub fn await_state(scratch: &Scratch, state: &str) {
    wait_until(state, || {
        scratch.json("varvefs status --json m")["standby"]["state"] == state
    });
}

#[test]
fn the_page_on_the_standby_does_what_it_says() {
    let scratch = Scratch::new();
    // Each machine is a folder, and this stands in for ssh.
    scratch.sh("mkdir bin here there && printf '#!/bin/sh\\ncd \"%s/$1\" && shift && exec \"$@\"' \"$PWD\" > bin/ssh && chmod +x bin/ssh");
    let commands = include_str!("../../docs/standby.md")
        .lines()
        .filter_map(|line| {
            let (machine, command) = line
                .split_once("$ ")
                .filter(|(machine, _)| ["here", "there"].contains(machine))?;
            Some(format!("(cd {machine} && {command})\n"))
        });
    scratch.sh(&format!(
        "PATH=$PWD/bin:$PATH\n{}",
        commands.collect::<String>()
    ));
    assert_eq!(
        scratch.sh(
            "cat here/vault/notes; varvefs umount here/vault; fsck-varvefs -n here/vault.img > /dev/null"
        ),
        "draft\nfinal"
    );
    assert_eq!(
        scratch.json("varvefs status --json there/vault.img")["generation"],
        2
    );
}

/// `VARVEFS_SCALE=10` makes it 100 rounds.
#[test]
fn a_standby_that_is_promoted_after_a_kill_has_every_acknowledged_fsync_and_save() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("mkdir m/cif && touch m/cif/view && varvefs umount m");
    let (mut synced, mut saved, mut rng) = ([0; 2], 0u64, Rng::with_seed(0));
    let path = |writer: usize| scratch.path(&format!("m/{writer}"));
    for round in 0..=10 * scale() {
        let mut daemon = scratch.daemon(&["--standby", "varvefs standby --demote s.img"]);
        (0..2).for_each(|writer| assert_holds_generation(&path(writer), synced[writer]));
        assert!(
            scratch.json("varvefs saved --json m")[0]["data"]
                .as_str()
                .map_or(0, |data| data.trim().parse().unwrap())
                >= saved,
            "round {round}"
        );
        await_state(&scratch, "caught-up");
        std::thread::scope(|scope| {
            for (writer, synced) in synced.iter_mut().enumerate() {
                scope.spawn(move || replace_until_killed(&path(writer), synced));
            }
            scope.spawn(|| {
                while scratch
                    .try_sh(&format!(
                        "echo {} | varvefs save m/cif --views view --data - --level {}",
                        saved + 1,
                        saved % 2
                    ))
                    .status
                    .success()
                {
                    saved += 1;
                }
            });
            std::thread::sleep(Duration::from_millis(rng.u64(50..700)));
            daemon.0.kill().unwrap();
        });
        drop(daemon);
        // The two images change places, so each round is also a failback.
        scratch.sh("varvefs promote s.img && fsck-varvefs -n s.img && mv v.img old.img && mv s.img v.img && mv old.img s.img");
    }
    assert!(
        saved > 10 && synced.iter().all(|&synced| synced > 20),
        "too little load: {synced:?}, {saved}"
    );
}

#[test]
fn a_catch_up_sends_only_what_is_missing() {
    let scratch = Scratch::new();
    let command = format!("test ! -e away && echo $$ > pid && exec {STANDBY}");
    scratch.sh(&format!("varvefs mount --create 2G -o log=log --standby '{command}' v.img m && head -c 200M /dev/urandom > m/large && varvefs sync m"));
    await_state(&scratch, "caught-up");
    scratch.sh("touch away && kill -9 $(cat pid)");
    await_state(&scratch, "lost");
    let sent = || {
        scratch.json("varvefs status --json m")["standby"]["sent_bytes"]
            .as_u64()
            .unwrap()
    };
    File::create(scratch.path("m/new"))
        .and_then(|mut file| {
            file.write_all(&crate::support::noise(0, 10 << 20))
                .and_then(|()| file.sync_all())
        })
        .unwrap();
    let before = sent();
    scratch.sh("grep -q 'goes on alone' log && rm away");
    await_state(&scratch, "caught-up");
    assert!(
        (10 << 20..13 << 20).contains(&(sent() - before)),
        "{}",
        sent() - before
    );
    scratch.sh("md5sum m/* > sums && varvefs umount m && test ! -e s.img.stage && varvefs mount -o ro s.img m && md5sum -c sums");
}

#[test]
fn a_standby_that_stalled_knows_that_it_is_behind_and_its_old_primary_is_kept_out() {
    let scratch = Scratch::new();
    scratch.sh(&format!("varvefs mount --create 64M -o log=log,standby_timeout=1 --standby 'test ! -e pid && echo $$ > pid && exec {STANDBY}' v.img m"));
    await_state(&scratch, "caught-up");
    scratch.sh("kill -STOP $(cat pid) && echo alone > m/f && varvefs sync m && sleep 0.5 && kill -CONT $(cat pid) && varvefs umount m");
    assert_eq!(
        scratch.json("varvefs promote --yes --json s.img")["caught_up"],
        false
    );
    scratch.sh("mkdir other && varvefs mount s.img other");
    scratch.refused(
        &format!("varvefs mount --standby '{STANDBY}' v.img m"),
        "in use as a primary, of generation 1",
    );
}

#[test]
fn no_command_gives_up_the_standbys_tail_after_a_crash() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("varvefs umount m");
    let daemon = scratch.daemon(&["--standby", STANDBY]);
    await_state(&scratch, "caught-up");
    drop(daemon);
    scratch.refused("varvefs snapshot create v.img s", "may hold newer data");
    scratch.sh("varvefs mount -o log=log v.img m && grep -q 'without the standby' log");
}

#[test]
fn what_cannot_be_a_standby_is_refused_with_its_cause() {
    let scratch = Scratch::mounted("64M");
    scratch.refused("varvefs save m --level 1", "needs a standby");
    scratch.sh("varvefs umount m && echo precious > file");
    let mount = |command: &str| format!("varvefs mount --standby '{command}' v.img m");
    scratch.refused(&mount("no-such-command"), "not found");
    scratch.refused(
        &mount(&format!("echo Welcome back; {STANDBY}")),
        "prints something first",
    );
    scratch.refused(&mount("varvefs standby file"), "no varvefs volume");
    scratch.refused(&mount("varvefs standby v.img"), "in use");
    scratch.refused("varvefs promote v.img", "a primary already");
    scratch.sh(&format!(
        "{} && varvefs umount m && test $(cat file) = precious",
        mount(STANDBY)
    ));
    scratch.refused("varvefs mount s.img m", "varvefs promote");
    // This one loses its input in the middle of a catch-up.
    scratch.sh(&format!("varvefs mount v.img m && head -c 5M /dev/urandom > m/f && varvefs umount m && {} && varvefs umount m", mount(&format!("dd bs=1 count=9000 status=none | {STANDBY}"))));
    assert!(!scratch.try_sh("varvefs promote s.img").status.success());
    assert_eq!(
        scratch.json("varvefs promote --yes --json s.img")["caught_up"],
        false
    );
    scratch.sh("fsck-varvefs -n s.img");
}

/// A standby behind a link of 1 MB/s with a delay of 200 ms each way.
fn behind_slow_link() -> String {
    let relay = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mount/slow_link.py");
    format!("python3 \"{relay}\" 1e6 0.2 {STANDBY}")
}

#[test]
fn a_standby_on_a_slow_link_catches_up_and_is_never_taken_for_silent() {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "varvefs mount --create 1G --standby '{STANDBY}' v.img m"
    ));
    await_state(&scratch, "caught-up");
    scratch
        .sh("varvefs umount m; varvefs mount v.img m; head -c 5M /dev/urandom > m/missed; varvefs umount m");

    // The link takes longer than the timeout for a single message of 1 MiB.
    let options = "-o log=log,standby_timeout=1";
    scratch.sh(&format!(
        "varvefs mount {options} --standby '{}' v.img m",
        behind_slow_link()
    ));
    scratch.sh("head -c 2M /dev/urandom > m/meanwhile");
    await_state(&scratch, "caught-up");
    scratch
        .sh("dd if=/dev/urandom of=m/steady bs=1M count=5 iflag=fullblock conv=fsync status=none");

    assert_eq!(scratch.sh("md5sum m/* > sums; varvefs umount m 2>&1"), "");
    assert!(!scratch.sh("cat log").contains("lost"));
    scratch.sh("varvefs mount -o ro s.img m; md5sum -c sums");
}

#[test]
fn damage_that_a_catch_up_meets_is_in_the_log_and_in_the_status() {
    let scratch = Scratch::new();
    let mount = format!("varvefs mount --create 64M -o log=log --standby '{STANDBY}' v.img m");
    scratch.sh(&mount);
    await_state(&scratch, "caught-up");
    scratch.sh("head -c 10M /dev/urandom | tee original > m/f; varvefs umount m");

    scratch.sh("dd if=/dev/zero of=v.img bs=1M seek=4 count=1 conv=notrunc status=none");
    scratch.sh(&mount);
    await_state(&scratch, "caught-up");

    assert!(
        scratch
            .sh("cat log")
            .contains("has damage between bytes 4194304 and")
    );
    let status = scratch.json("varvefs status --json m");
    assert!(
        status["standby"]["warning"]
            .as_str()
            .unwrap()
            .contains("run varvefs scrub")
    );
    assert_eq!(status["health"]["check_code"], 4);
    scratch.sh("cmp original m/f; varvefs scrub m; varvefs status --check m");
    scratch.sh("varvefs umount m; fsck-varvefs -n -f s.img");
}
