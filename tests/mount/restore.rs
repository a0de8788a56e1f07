//! `varvefs restore --snapshot`, and `cp` out of a snapshot.

use crate::standby::await_state;
use crate::support::{Scratch, on_terminal};

#[test]
fn a_file_of_more_than_half_the_volume_comes_back_and_outlives_its_snapshot() {
    let scratch = Scratch::mounted("64M");
    scratch
        .sh("head -c 30M /dev/urandom > big; cp big m; varvefs snapshot create m monday; rm m/big");
    scratch.sh("varvefs restore m/big --snapshot monday; cp m/.varve/snapshots/monday/big m/copy");
    scratch.sh("varvefs snapshot delete m monday; varvefs clean m");
    scratch.remount();
    scratch.sh("cmp big m/big; cmp big m/copy");
    scratch.finish();
}

#[test]
fn the_kernel_shows_what_came_back_at_once() {
    let scratch = Scratch::mounted("64M");
    scratch.sh(
        "mkdir -p m/d/e; echo old > m/d/e/f; ln -s e m/d/link; touch m/gone; chmod 751 m
        setfacl -m u:77:r m/d/e/f; setfacl -d -m u:78:rx m/d",
    );
    let look = "cd m; find . -printf '%p %y %m %n %s %T@\n' | sort; getfacl d d/e/f; cat d/link/f";
    let before = scratch.sh(look);
    scratch.sh(
        "varvefs snapshot create m one; echo newer > m/d/e/f; rm m/gone; chmod 700 m
        touch m/later; varvefs snapshot create m two; ! stat m/gone 2> /dev/null",
    );
    scratch.sh(look);

    let report = scratch.json("varvefs restore m --snapshot one --dry-run --json");
    assert_eq!(report["files"], 5);
    assert_eq!(report["replaced"]["paths"][4], "/later");
    scratch.sh("test -e m/later");

    let held = scratch.sh("exec 3< m/d/e/f; varvefs restore m --snapshot one > /dev/null; cat <&3");
    assert_eq!(held, "newer");
    assert_eq!(scratch.sh(look), before);
    assert_eq!(scratch.sh("cat m/d/e/.varve/snapshots/two/f"), "newer");

    scratch.sh("rm -r m/d; cd m; varvefs restore d/e/f --snapshot two; varvefs restore d/link --snapshot one");
    assert_eq!(scratch.sh("cat m/d/link/f"), "newer");
    scratch.sh("varvefs restore m/d/link --snapshot one; test -L m/d/link");
    scratch.sh("grep -q 'ran restore' log");
    scratch.finish();
}

#[test]
fn it_asks_on_a_terminal_and_replaces_only_what_it_listed() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("mkdir m/d; echo old > m/d/f; varvefs snapshot create m s; echo new > m/d/f");
    let command = "varvefs restore m/d --snapshot s";

    for (meanwhile, answer) in [("true", "n"), ("touch m/d/more", "y")] {
        assert!(
            !scratch
                .try_sh(&on_terminal(command, meanwhile, answer))
                .status
                .success()
        );
        assert_eq!(scratch.sh("cat m/d/f"), "new");
    }
    scratch.sh(&on_terminal(command, "true", "y"));
    assert_eq!(scratch.sh("cat m/d/*"), "old");

    scratch.refused("varvefs restore m/d --snapshot t", "no snapshot named");
    scratch.refused("varvefs restore m/x --snapshot s", "has no \"/x\"");
    scratch.refused(
        "varvefs restore m/d --snapshot s --to out",
        "not on the same volume",
    );
    scratch.refused(
        "varvefs restore m/d/f --snapshot s --to m/d",
        "is a directory",
    );
    scratch.refused(
        "varvefs restore m/.varve/snapshots/s/d --snapshot s",
        "leads through .varve",
    );
    scratch.finish();
}

#[test]
fn a_file_that_cannot_be_read_replaces_another_only_if_that_is_allowed() {
    let scratch = Scratch::mounted("64M");
    scratch.sh(
        "echo old > m/f; varvefs backup m dumps; varvefs offload m/f; varvefs snapshot create m s
        rm m/f; echo good > m/f; mv dumps away",
    );
    scratch.sh("varvefs status m | grep '4 B in 1 snapshot file, files of the snapshot s'");

    let command = "varvefs restore m/f --snapshot s";
    scratch.refused(command, "of the place \"dumps\"");
    scratch.refused(&format!("{command} --dry-run"), "--allow-unreadable");
    scratch.refused(&format!("{command} --to m/n/"), "ends in /");
    assert_eq!(scratch.sh("cat m/*"), "good");

    scratch.sh(&format!("{command} --allow-unreadable; mv away dumps"));
    assert_eq!(scratch.sh("cat m/f"), "old");
    scratch.finish();
}

#[test]
fn an_earlier_read_of_a_dump_does_not_let_its_damage_replace_a_good_file() {
    let scratch = Scratch::mounted("64M");
    scratch.sh(
        "head -c 3M /dev/urandom > m/f; varvefs backup m dumps; varvefs offload m/f
        varvefs snapshot create m s; rm m/f; echo good > m/f
        cat m/.varve/snapshots/s/f > /dev/null
        dd if=/dev/zero of=dumps/00000001.dump bs=4k seek=256 count=100 conv=notrunc status=none",
    );

    scratch.refused("varvefs restore m/f --snapshot s", "nothing was restored");
    assert_eq!(scratch.sh("cat m/f"), "good");
}

#[test]
fn the_standby_has_what_was_restored() {
    let scratch = Scratch::new();
    scratch.sh("varvefs mount --create 64M -o log=log --standby 'varvefs standby s.img' v.img m");
    await_state(&scratch, "caught-up");
    scratch.sh("head -c 3M /dev/urandom > f; cp f m; varvefs snapshot create m one; rm m/f
        varvefs snapshot create m gap; varvefs restore m/f --snapshot one; varvefs snapshot delete m one");
    scratch.finish();

    scratch.sh("varvefs extract s.img out; cmp f out/f; fsck-varvefs -n s.img");
}
