//! `varvefs umount --save-to` gives a whole image or none, and says how it has left the volume.

use crate::support::Scratch;

/// With the file `f`, on an image that has been deleted.
fn with_deleted_image() -> Scratch {
    let scratch = Scratch::mounted("32M");
    scratch.sh("echo kept > m/f; rm v.img");
    scratch
}

fn assert_saved_in(scratch: &Scratch, image: &str) {
    let script = format!("varvefs mount {image} m; cat m/f");
    assert_eq!(scratch.sh(&script), "kept");
}

#[test]
fn a_save_that_is_killed_leaves_no_image_and_can_be_repeated() {
    let scratch = with_deleted_image();
    scratch.sh("mkdir safe");

    // The limit kills it with SIGXFSZ.
    let killed = scratch.try_sh("ulimit -c 0 -f 100; varvefs umount m --save-to safe/new.img");
    assert!(!killed.status.success());
    assert!(!scratch.path("safe/new.img").exists());

    scratch.sh("varvefs umount m --save-to safe/new.img");
    assert_saved_in(&scratch, "safe/new.img");
}

#[test]
fn a_stopped_volume_is_saved_as_far_as_it_was_written_and_stays_mounted() {
    let scratch = Scratch::new();
    scratch.sh("mkfs-varvefs -q --size 32M v.img
        env --ignore-signal=XFSZ varvefs mount -f v.img m > /dev/null 2>&1 &
        until varvefs sync m; do sleep 0.05; done
        echo kept > m/f; varvefs sync m; rm v.img
        prlimit --pid $! --fsize=0
        echo late > m/g; varvefs sync m || true");
    assert_eq!(scratch.json("varvefs status --json m")["failed"], true);

    scratch.refused("varvefs umount m --save-to new.img", "all that was synced");
    assert_eq!(scratch.sh("ls m"), "f\ng");
    scratch.sh("varvefs umount --force m");
    assert_saved_in(&scratch, "new.img");
}

#[test]
fn a_copy_of_an_image_that_is_overwritten_meanwhile_does_not_pass_for_the_volume() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(
        "echo kept > m/f; varvefs mount -o remount,ro m; mkfs-varvefs -q --size 32M theirs.img",
    );

    // The save waits for the folder of the new image, whose daemon is stopped.
    let script = "mkdir slow; varvefs mount -f --create 64M slow.img slow > /dev/null 2>&1 &
        slow=$!
        until varvefs sync slow 2> /dev/null; do sleep 0.05; done
        kill -STOP $slow; trap 'kill -CONT $slow' EXIT
        varvefs umount m --save-to slow/new.img &
        until ls -l /proc/$!/fd 2> /dev/null | grep socket > /dev/null; do sleep 0.05; done; sleep 0.3
        dd if=theirs.img of=v.img bs=1M conv=notrunc status=none
        kill -CONT $slow; wait $!";
    scratch.refused(script, "overwritten");
    assert!(scratch.is_mounted() && !scratch.path("slow/new.img").exists());
}

#[test]
fn a_busy_mount_says_whether_it_has_been_saved() {
    let scratch = with_deleted_image();
    scratch.refused(
        "exec 3>> m/f; varvefs umount m --save-to new.img",
        "nothing was saved",
    );
    scratch.refused(
        "exec 3< m/f; varvefs umount m --save-to new.img",
        "is saved in",
    );
    assert!(scratch.sh("varvefs status m").contains("new.img"));

    // What is written after the save is in danger again.
    scratch.sh("varvefs mount -o remount,rw m");
    scratch.refused("varvefs umount m", "--save-to");
    scratch.refused(
        "exec 3< m/f; varvefs umount m --save-to newer.img",
        "is saved in",
    );
    scratch.sh("varvefs umount m");
    assert_saved_in(&scratch, "newer.img");
}

#[test]
fn a_failed_save_says_that_the_volume_is_read_only_and_how_to_undo_that() {
    let scratch = with_deleted_image();
    scratch.refused(
        "trap '' XFSZ; ulimit -f 100; varvefs umount m --save-to new.img",
        "now read-only; run the command again, or make it writable with \
         varvefs mount -o remount,rw DIR",
    );
    scratch.refused("touch m/g", "Read-only file system");

    scratch.sh("varvefs mount -o remount,rw m; touch m/g; varvefs umount m --save-to new.img");
    assert_saved_in(&scratch, "new.img");
}

#[test]
fn an_unmount_after_a_save_does_not_speak_of_the_mount_or_an_earlier_copy() {
    let save_while_busy = "exec 3< m/f; varvefs umount m --save-to new.img";

    let scratch = with_deleted_image();
    scratch.refused(save_while_busy, "is saved in");
    // The daemon looks at its image once a second.
    scratch.sh("sleep 1.2");
    assert_eq!(scratch.sh("varvefs umount m --save-to newer.img 2>&1"), "");
    let log = scratch.sh("cat log");
    assert!(!log.contains("ERROR] the volume is saved"), "{log}");

    scratch.sh("varvefs mount newer.img m; rm new.img newer.img");
    scratch.refused(save_while_busy, "is saved in");
    let hint = scratch.sh("varvefs umount m 2>&1");
    assert!(
        hint.ends_with("new.img\"; mount that image from now on"),
        "{hint}"
    );
}

#[test]
fn a_deleted_image_can_be_saved_under_its_own_name() {
    let scratch = with_deleted_image();
    assert_eq!(scratch.sh("varvefs umount m --save-to v.img 2>&1"), "");
    let log = scratch.sh("cat log");
    assert!(!log.contains("is lost"), "{log}");
    assert_saved_in(&scratch, "v.img");
}

#[test]
fn the_mount_of_a_dead_daemon_promises_only_what_its_image_has() {
    let scratch = Scratch::new();
    drop(scratch.daemon(&["--create", "32M"]));
    let save = "varvefs umount m --save-to new.img";
    scratch.refused(save, "all that was synced is in");

    scratch.sh("rm v.img");
    scratch.refused(save, "its image is gone");
    scratch.refused("varvefs umount m", "its image is gone");
    assert!(!scratch.path("new.img").exists());
}
