//! `varvefs umount` succeeds only if the last write has landed and the volume is closed.

use crate::standby::await_state;
use crate::support::Scratch;

#[test]
fn the_unmount_of_a_daemon_that_has_died_fails_and_clears_the_mount() {
    let scratch = Scratch::new();
    drop(scratch.daemon(&["--create", "32M"]));

    scratch.refused("varvefs umount m", "the last changes may be lost");
    scratch.refused("varvefs umount m", "no varvefs volume is mounted there");
}

#[test]
fn a_dead_read_only_mount_has_lost_nothing() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("varvefs umount m");
    drop(scratch.daemon(&["-o", "ro"]));

    assert_eq!(scratch.sh("varvefs umount m 2>&1"), "");
}

#[test]
fn an_unmount_fails_if_the_daemon_is_killed_before_it_has_closed_the_volume() {
    let scratch = Scratch::new();
    let standby = "echo $$ > standby.pid; exec varvefs standby s.img";
    let daemon = scratch.daemon(&[
        "--create",
        "32M",
        "-o",
        "standby_timeout=60",
        "--standby",
        standby,
    ]);
    await_state(&scratch, "caught-up");

    // A standby that is stopped holds the daemon in the middle of its last checkpoint. The image is moved,
    // so that only the daemon can tell.
    let script = format!(
        "echo last > m/f
        kill -STOP $(cat standby.pid)
        trap 'kill -KILL $(cat standby.pid)' EXIT
        mv v.img moved.img
        (while grep -q \" $PWD/m \" /proc/self/mountinfo; do sleep 0.05; done; kill -KILL {}) &
        varvefs umount m",
        daemon.0.id()
    );
    scratch.refused(&script, "its daemon ended without reporting the outcome");
}

#[test]
fn an_unmount_waits_for_the_daemon_of_an_image_that_was_moved() {
    let scratch = Scratch::mounted("128M");

    let said = scratch.sh("head -c 60M /dev/urandom > m/f
        mv v.img moved.img
        varvefs umount m 2>&1
        flock --nonblock moved.img true");
    assert_eq!(said, "");
}

#[test]
fn an_unmount_says_that_the_standby_is_behind() {
    let scratch = Scratch::new();
    let standby = "test ! -e pid && echo $$ > pid && exec varvefs standby s.img";
    scratch.sh(&format!(
        "varvefs mount --create 32M --standby '{standby}' v.img m"
    ));
    await_state(&scratch, "caught-up");
    scratch.sh("kill -KILL $(cat pid)");
    await_state(&scratch, "lost");

    assert!(
        scratch
            .sh("varvefs umount m 2>&1")
            .contains("the standby is not caught up")
    );
}

#[test]
fn unmounting_an_image_names_its_mount_point() {
    let scratch = Scratch::mounted("32M");
    let advice = format!("run varvefs umount {}", scratch.path("m").display());
    scratch.refused("varvefs umount v.img", &advice);
    scratch.finish();
}
