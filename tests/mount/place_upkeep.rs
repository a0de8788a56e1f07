//! Places that have lost something, have old keys, have moved or are to be forgotten.

use crate::health::{assert_health, follow_advice};
use crate::support::{Scratch, wait_until};

/// Stores the directory `m/d`, dumps it to `place`, and clears it.
fn clear_to(scratch: &Scratch, place: &str) {
    scratch.sh(&format!(
        "mkdir m/d; echo x > m/d/f; varvefs store m/d; varvefs dump m {place}; rm -r m/d
        varvefs clear m --before now --yes"
    ));
}

#[test]
fn a_latest_backup_that_is_damaged_or_gone_counts_until_a_full_one() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("head -c 2M /dev/urandom > m/f; varvefs backup m usb/bk
        echo more > m/g; varvefs backup m usb/bk; cp usb/bk/00000001.dump whole
        dd if=/dev/zero of=usb/bk/00000001.dump bs=64K seek=8 count=8 conv=notrunc status=none");
    let shown = scratch.sh("! varvefs verify usb/bk 2>&1");
    assert_eq!(shown.matches("00000001.dump").count(), 1, "{shown}");
    assert!(shown.contains("backups prune usb/bk --drop 1"), "{shown}");
    assert_health(&scratch, "m", 8, "is damaged");

    scratch.sh("cp whole usb/bk/00000001.dump; varvefs verify usb/bk");
    assert_health(&scratch, "m", 0, "backed up");

    for (harm, text) in [
        (
            "truncate -s 1M usb/bk/*1.dump; ! varvefs verify usb/bk",
            "is damaged",
        ),
        ("varvefs backup m usb/bk; rm usb/bk/*3.dump", "incomplete"),
        ("varvefs backup m usb/bk; rm usb/bk/*6.dump", "is gone"),
        ("rm usb/bk/*", "is gone"),
    ] {
        scratch.sh(harm);
        assert_health(&scratch, "m", 8, text);
        assert_health(&scratch, "m", 8, "varvefs backup --full");
        follow_advice(&scratch, "m");
        assert_health(&scratch, "m", 0, "backed up");
    }

    scratch.sh("mv usb away");
    assert_health(&scratch, "m", 0, "backed up");
    scratch.sh("mv away usb; rm usb/bk/*; varvefs umount m");
    assert_health(&scratch, "v.img", 8, "is gone");
}

#[test]
fn the_loss_of_the_only_dump_of_a_cleared_cif_counts_until_it_is_given_up() {
    let scratch = Scratch::mounted("32M");
    clear_to(&scratch, "shelf");
    assert_health(&scratch, "m", 0, "good");
    scratch.refused("varvefs places m --forget shelf", "1 cleared CIF");

    scratch.sh("mv shelf/00000001.dump .");
    assert_health(&scratch, "m", 4, "the only dump of 1 cleared CIF");
    scratch.sh("mv 00000001.dump shelf");
    assert_health(&scratch, "m", 0, "good");

    scratch.sh("rm -r shelf");
    assert_health(&scratch, "m", 4, "the only dump of 1 cleared CIF");
    follow_advice(&scratch, "m");
    assert_health(&scratch, "m", 0, "good");
    scratch.finish();
}

#[test]
fn a_place_needs_the_old_keys_until_its_next_backup() {
    let scratch = Scratch::new();
    scratch.sh("echo old > old; echo new > new
        mkfs-varvefs --size 32M --encrypt --passphrase-file old v.img
        varvefs key add v.img --recovery --passphrase-file old > recovery
        for place in a b; do varvefs backup v.img $place --passphrase-file old; done");
    let warning = scratch
        .sh("varvefs passphrase v.img --passphrase-file recovery --new-passphrase-file new 2>&1");
    assert!(warning.contains("/a and in "), "{warning}");
    assert!(warning.contains("/b still need the old keys"), "{warning}");
    scratch.refused(
        "varvefs verify a --passphrase-file new",
        "that the volume had at its last backup there",
    );

    scratch.sh("varvefs backup v.img a --passphrase-file new");
    let warning = scratch.sh("varvefs key remove v.img 1 --passphrase-file new 2>&1");
    assert!(warning.contains("/b still need"), "{warning}");
    assert!(!warning.contains("/a and"), "{warning}");

    scratch.sh("varvefs mount --passphrase-file new v.img m");
    assert_health(&scratch, "m", 8, "/b still need the old keys");
    follow_advice(&scratch, "m");
    assert_health(&scratch, "m", 0, "good");

    let warning = scratch.sh("varvefs umount m; varvefs verify b --passphrase-file new
        varvefs key add v.img --recovery --passphrase-file new 2>&1");
    assert!(warning.contains("/b still need"), "{warning}");
}

#[test]
fn a_schedule_prunes_after_backups_that_it_did_not_make() {
    let scratch = Scratch::new();
    scratch.sh(
        "mkfs-varvefs --size 32M v.img; varvefs backups auto v.img u --every 1d --keep-last 2
        for n in 1 2 3 4; do varvefs backup v.img u; done; varvefs mount v.img m",
    );
    wait_until("the place is pruned", || {
        let list = scratch.json("varvefs backups list u --json");
        list.as_array().unwrap().len() == 2
    });
    scratch.sh("test ! -e u/00000005.dump");
    assert_health(&scratch, "m", 0, "good");
}

#[test]
fn a_place_is_forgotten_unless_the_volume_needs_it() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(
        "mkdir m/d; echo x > m/d/f; varvefs store m/d; varvefs dump m typo
        head -c 1M /dev/urandom > m/f; varvefs backup m typo; rm -r typo
        varvefs backup m good; varvefs offload m/f --yes",
    );
    scratch.refused("varvefs places m --forget other", "knows no place");
    scratch.refused("varvefs places m --forget good --force", "reload");

    let names = "varvefs places m | tail -n +2 | cut -d' ' -f1 | xargs";
    scratch.sh("varvefs places m --forget typo --dry-run");
    assert_eq!(scratch.sh(names), "good typo");
    scratch.sh("varvefs places m --forget typo --yes");
    assert_eq!(scratch.json("varvefs stored m --json")[0]["dumped"], false);
    for _ in 0..2 {
        let shown = scratch.sh("varvefs status m; varvefs history m/f --backups 2>&1
            varvefs expunge m/f --dry-run 2>&1");
        assert!(!shown.contains("typo"), "{shown}");
        scratch.remount();
    }

    scratch.sh("varvefs reload m --all; varvefs backups auto m good");
    scratch.refused("varvefs places m --forget good", "--off");
    scratch
        .sh("varvefs backups auto m --off; varvefs places m --forget ./good; varvefs verify good");
    assert_health(&scratch, "m", 0, "no backup is recorded");
    scratch.finish();
}

#[test]
fn a_reconstructed_volume_knows_where_its_place_is_now() {
    let scratch = Scratch::mounted("64M");
    scratch.sh(
        "head -c 26M /dev/zero | tr '\\0' x > m/f; varvefs backup m old/bk
        varvefs backups auto m old/bk; varvefs backup m old/bk; varvefs umount m; mv old new",
    );
    scratch.refused("varvefs reconstruct new n.img", "/new/bk?");
    scratch.refused(
        "varvefs reconstruct n.img new/bk",
        "no such place or folder",
    );
    scratch.refused("varvefs reconstruct v.img new/bk", "comes before");
    let warning = scratch.sh("varvefs reconstruct new/bk small.img --size 32M 2>&1");
    assert!(warning.contains("may not fit"), "{warning}");

    let shown = scratch.sh("varvefs reconstruct new/bk n.img 2>&1; varvefs mount n.img m");
    assert!(!shown.contains("may not fit"), "{shown}");
    assert_health(&scratch, "m", 8, "/old/bk --off");
    scratch.sh("varvefs backups auto m old/bk --off");
    assert_health(&scratch, "m", 8, "/new/bk");
    follow_advice(&scratch, "m");
    assert_health(&scratch, "m", 0, "good");
    scratch.refused(
        "varvefs retrieve 1.1 m/x --from kb",
        "no such place or folder",
    );

    scratch.sh("mkfs-varvefs --size 32M other.img");
    scratch.refused("varvefs backups auto other.img new/bk", "another volume");
}

#[test]
fn the_advice_names_a_location_that_is_not_unicode() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(
        r"varvefs backup m usb/$'\xff'; mv usb away; ! varvefs backup m usb/$'\xff'; mv away usb",
    );
    assert_health(&scratch, "m", 8, "has failed");
    follow_advice(&scratch, "m");
    assert_health(&scratch, "m", 0, "good");
}
