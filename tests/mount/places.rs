//! Places that are gone, the schedule of backups, and what `status` and `reload` say of the dumps.

use serde_json::{Value, json};

use crate::support::{Scratch, wait_until};

fn first_place(scratch: &Scratch) -> Value {
    scratch.json("varvefs status m --json")["places"][0].clone()
}

fn wait_for_file(scratch: &Scratch, name: &str) {
    wait_until(name, || scratch.path(name).exists());
}

#[test]
fn the_page_on_places_does_what_it_says() {
    Scratch::new().follow(include_str!("../../docs/places.md"));
}

#[test]
fn a_place_that_is_gone_is_refused_until_it_is_back_or_started_afresh() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("mkdir m/c; echo x > m/c/f; varvefs store m/c; varvefs snapshot create m before");
    scratch.sh("varvefs backup m usb/vault; mv usb away; mkdir usb");
    for command in [
        "backup m usb/vault",
        "dump m usb/vault",
        "dump m usb/vault --new",
    ] {
        scratch.refused(&format!("varvefs {command}"), "--start-afresh");
    }
    assert_eq!(scratch.sh("ls usb"), "");

    // Neither a rollback nor an unmount makes the volume forget the place, or the failure.
    scratch.sh(
        "varvefs umount m; varvefs snapshot rollback v.img before --yes; varvefs mount v.img m",
    );
    let reason = first_place(&scratch)["failure"]["reason"].to_string();
    assert!(reason.contains("not mounted"), "{reason}");
    scratch.refused("mkdir usb/vault; varvefs backup m usb/vault", "\"vault\"");

    scratch.sh("rm -r usb; mv away usb; varvefs backup m usb/vault");
    assert_eq!(first_place(&scratch)["failure"], Value::Null);
    scratch
        .sh("mv usb away; varvefs backup m usb/vault --start-afresh; varvefs backup m usb/vault");
    assert_eq!(scratch.sh("ls usb/vault/*.dump | wc -l"), "2");
    scratch.finish();
}

#[test]
fn an_automatic_snapshot_waits_for_the_reload() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("
        varvefs snapshot auto m --weekly 4; head -c 20M /dev/urandom | tee original > m/big
        varvefs backup m dumps; varvefs umount m; varvefs reconstruct dumps v.img --force
        varvefs mount v.img m; varvefs reload m; varvefs umount m
        rm -r dumps; varvefs mount v.img m; cmp original m/.varve/snapshots/*/big
    ");
    scratch.finish();
}

#[test]
fn reload_fails_for_a_snapshot_that_needs_the_dumps_and_status_counts_what_does() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("
        head -c 5000 /dev/urandom > m/far; head -c 300 /dev/urandom > m/near
        mkdir m/c; varvefs store m/c; varvefs dump m dumps; rmdir m/c; varvefs clear m --before now
        varvefs backup m dumps; varvefs offload m/far; varvefs backup m dumps; varvefs umount m
        varvefs reconstruct dumps v.img --force; varvefs snapshot create v.img early
    ");
    assert_eq!(
        scratch.json("varvefs status v.img --json")["only_in_dumps"],
        json!({
            "offloaded_files": 1, "offloaded_bytes": 5000, "missing_files": 1, "missing_bytes": 300,
            "cleared_cifs": 1, "snapshots": ["early"], "snapshot_files": 0, "snapshot_bytes": 0,
            "incomplete": false,
        })
    );

    scratch.refused("varvefs reload v.img", "need the backups: early;");
    scratch.sh("varvefs snapshot delete v.img early --yes; varvefs snapshot create v.img late; varvefs reload v.img");
    scratch.refused("varvefs reload v.img --all", "need the backups: late;");
    scratch.sh("varvefs snapshot delete v.img late --yes; varvefs reload v.img --all");
}

#[test]
fn a_schedule_catches_up_retries_quietly_and_ends() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("echo x > m/f; varvefs umount m; varvefs backups auto v.img usb/vault --every 1w");
    assert!(!scratch.path("usb").exists());
    scratch.sh("varvefs mount -o log=log v.img m");
    wait_until("it has caught up", || {
        !first_place(&scratch)["last_backup"].is_null()
    });

    scratch.sh("mv usb away; varvefs backups auto m usb/vault --every 1s");
    wait_until("it has failed twice", || {
        let failure = &first_place(&scratch)["failure"];
        failure["time"] != failure["since"]
    });
    assert_eq!(scratch.sh("grep -c 'scheduled backup' log"), "1");
    scratch.sh("varvefs status m | grep 'the backup failed'; mv away usb");
    wait_for_file(&scratch, "usb/vault/00000002.dump");
    wait_until("the failure is over", || {
        first_place(&scratch)["failure"].is_null()
    });

    scratch.refused("varvefs backups auto m elsewhere --off", "no schedule");
    scratch.refused("varvefs backups auto m m/inside", "on the volume itself");
    assert_eq!(
        scratch.json("varvefs backups auto m --off --json"),
        json!([])
    );
    scratch.finish();
    assert_eq!(scratch.sh("ls state/varvefs/approved"), "");
}

#[test]
fn a_schedule_is_followed_only_for_the_user_and_the_image_that_it_was_set_for() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("varvefs umount m; varvefs backups auto v.img dumps --hourly 3 --daily 2; cp v.img copy.img");

    for mount in [
        "XDG_STATE_HOME=$PWD/other varvefs mount -o log=log v.img m",
        "varvefs mount -o log=log copy.img m",
    ] {
        scratch.sh(&format!("rm -f log; {mount}"));
        wait_until("the daemon has declined", || {
            scratch.sh("cat log").contains("no backups are made")
        });
        assert_eq!(first_place(&scratch)["schedule"]["state"], "unapproved");
        scratch.sh("varvefs umount m; [ ! -e dumps ]");
    }

    scratch.sh("varvefs mount -o log=log copy.img m");
    let schedule = &scratch.json("varvefs backups auto m dumps --json")[0];
    assert_eq!(schedule["every_seconds"], 3600);
    assert_eq!(schedule["keep"]["daily"], 2);
    wait_for_file(&scratch, "dumps/00000001.dump");

    // A reconstructed volume has the schedule, and does not follow it unasked.
    scratch.sh("varvefs umount m; varvefs reconstruct dumps v.img --force; varvefs mount v.img m");
    assert_eq!(first_place(&scratch)["schedule"]["state"], "unapproved");
    scratch.finish();
}

#[test]
fn a_schedule_prunes_after_each_backup_and_keeps_what_was_offloaded() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("
        head -c 100K /dev/urandom | tee original > m/far; varvefs backup m dumps; varvefs offload m/far
        for n in 2 3 4; do echo $n > m/near; varvefs backup m dumps; done
        sleep 1; varvefs backups auto m dumps --every 1s --keep-last 2
    ");
    wait_until("all but two are pruned", || {
        let listed = scratch.try_sh("varvefs backups list dumps --json").stdout;
        String::from_utf8_lossy(&listed)
            .matches("\"segment\"")
            .count()
            == 2
    });
    scratch.sh("varvefs backups auto m --off; varvefs umount m; varvefs verify dumps");
    scratch.sh("varvefs mount v.img m; cmp original m/far");
    scratch.finish();
}

#[test]
fn a_schedule_never_backs_up_onto_the_volume_itself() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("varvefs umount m; varvefs backups auto v.img m/dumps; varvefs mount v.img m");
    wait_until("the backup is refused", || {
        let reason = first_place(&scratch)["failure"]["reason"].to_string();
        reason.contains("on the volume itself")
    });
    scratch.finish();
    assert_eq!(scratch.sh("ls m"), "");
}
