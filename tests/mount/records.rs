//! CIFs, views and saves with ordinary tools.

mod commands;
mod editors;

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use crate::support::{Daemon, Scratch, wait_until};

#[test]
fn the_walkthrough_does_what_it_says() {
    Scratch::new().follow(include_str!("../../docs/walkthrough.md"));
}

/// The CIF `m/c`, with the views `a` and `b` that share `head` and `body`. `b` may only read `head`.
fn with_views() -> Scratch {
    let scratch = Scratch::mounted("64M");
    scratch.sh("varvefs cif create m/c --groups head,body,notes && cd m/c && varvefs view create a --new head,body && echo head > .varve/fields/a/head && echo body >> a");
    scratch.sh("varvefs view create m/c/b --from m/c/a --read head --write body");
    scratch
}

#[test]
fn a_change_shows_at_once_in_descriptors_that_are_open() {
    let scratch = with_views();
    scratch.sh("echo plain > m/c/p");
    let open = |name: &str| File::open(scratch.path(name)).unwrap();
    let read = |file: &File| {
        let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
        file.read_exact_at(&mut bytes, 0)
            .map(|()| String::from_utf8(bytes).unwrap())
            .unwrap()
    };
    let files = ["m/c/a", "m/c/b", "m/c/.varve/fields/a/body", "m/c/p"].map(open);
    let mut appender = File::options()
        .append(true)
        .open(scratch.path("m/c/b"))
        .unwrap();
    for round in 0..50 {
        let head = "h".repeat(round * 97 % 9000);
        std::fs::write(scratch.path("m/c/.varve/fields/a/head"), &head).unwrap();
        std::fs::write(scratch.path("m/c/.varve/fields/b/body"), round.to_string()).unwrap();
        std::fs::write(scratch.path("m/c/.varve/fields/p/body"), &head).unwrap();
        appender.write_all(b"!").unwrap();
        assert_eq!(
            files.each_ref().map(read),
            [
                format!("{head}{round}!"),
                format!("{head}{round}!"),
                format!("{round}!"),
                head
            ]
        );
    }
    drop((files, appender));
    scratch.sh("cd m/c; for view in a b; do (for line in {1..100}; do echo $view$line >> $view; cat a b > /dev/null; done) & done; wait; cmp a b; test $(wc -l < a) = 200");
    scratch.finish();
}

#[test]
fn editors_work_on_a_field_and_cannot_break_a_view() {
    let scratch = with_views();
    scratch.sh("cd m/c/.varve/fields/b && sed -i s/body/sed/ body && vim.tiny -es -u NONE -i NONE --cmd 'set nocompatible' -c 's/$/ vim/' -c wq body");
    assert_eq!(
        scratch.sh("cat m/c/a; ls -A m/c/.varve/fields/b m/c/.varve/fields | xargs"),
        "head\nsed vim\nm/c/.varve/fields: a b m/c/.varve/fields/b: body head"
    );
    scratch.refused(
        "cd m/c/.varve/fields/b && echo x > t && mv -f t head",
        "Permission denied",
    );
    scratch.refused("rm -f m/c/.varve/fields/a/head", "not permitted");
    scratch.refused(
        "printf xxxxxxx | dd of=m/c/b conv=notrunc status=none",
        "Permission denied",
    );
    scratch.refused("truncate -s 2 m/c/a", "not permitted");
    scratch.refused("ln m/c/a m/outside", "cross-device");
    scratch.sh("mv m/c/b m/moved && echo more >> m/moved && cp -a m/c m/copy");
    assert_eq!(
        scratch.sh(
            "cat m/c/a; getfattr -d m/c m/c/a; getfattr --only-values -n user.varve.fields m/c/a m/copy/a"
        ),
        "head\nsed vim\nhead:write,body:writebody:write"
    );
    scratch.finish();
}

#[test]
fn each_mistake_is_named_and_changes_nothing() {
    let scratch = with_views();
    let state =
        "cd m && ls -lR --time-style=full-iso . && varvefs view show c/a && varvefs view show c/b";
    let before = scratch.sh(state);
    for (command, cause) in [
        (
            "view create m/c/n --new tail",
            "unknown group \"tail\"; the CIF's groups are head, body, notes",
        ),
        ("cif create m/d --groups $(seq -s, 17)", "at most 16 groups"),
        ("cif create m/d --groups a,a", "given twice"),
        (
            "view create m/c/n --from absent --read head",
            "no predecessor named \"absent\"",
        ),
        ("view add m/c/a --read notes", "has no predecessor"),
        (
            "view create m/c/n --from b --write head",
            "never gets more access",
        ),
        (
            "view add m/c/b --new body",
            "at most one field of group \"body\"",
        ),
        ("view create m/c/n --new body:1G", "no space left"),
        ("view create m/n --from m/c/a", "not a view in the same CIF"),
        ("cif create outside", "not on a mounted varvefs volume"),
        ("cif show m/c/a", "Not a directory"),
        ("cif delete-version m/c 4", "no earlier version 4"),
        (
            "save m/c --views a,absent --remove b",
            "no view named \"absent\"",
        ),
        ("save m/c --level 1 --views a", "needs a standby"),
    ] {
        scratch.refused(&format!("varvefs {command}"), cause);
    }
    assert_eq!(scratch.sh(state), before);
}

#[test]
fn descriptors_and_numbers_stay_with_the_live_version() {
    let scratch = with_views();
    let numbers = "stat -c %i m/c/a m/c/inner; getfattr --only-values -n user.varve.id m/c/inner";
    let before = scratch.sh(&format!(
        "mkdir m/c/inner && echo deep > m/c/inner/f; {numbers}"
    ));
    scratch.sh("exec 3>> m/c/inner/f; varvefs cif new-version m/c; echo later >&3");
    assert_eq!(
        (
            scratch.sh(numbers),
            scratch.sh("cat m/c/.varve/versions/1/inner/f m/c/inner/f")
        ),
        (before, "deep\ndeep\nlater".into())
    );
    scratch.refused("echo x >> m/c/.varve/versions/1/a", "Read-only");
    scratch.refused(
        "varvefs cif new-version m/c/.varve/versions/1",
        "only the latest version",
    );
    assert_eq!(scratch.sh("varvefs cif new-version m/c --empty; ls m/c; ls m/c/.varve/versions; cat m/c/.varve/versions/2/.varve/fields/b/body"), "3.3\n1\n2\nbody");
    scratch.refused("rmdir m/c", "not empty");
    scratch.sh("varvefs cif delete-version m/c 1 && varvefs cif delete-version m/c 2 && rmdir m/c");
    scratch.finish();
}

#[test]
fn a_save_can_be_read_and_reinstated() {
    let scratch = with_views();
    scratch.sh("printf '\\377' > data && varvefs save m/c --views b --data data && echo changed >> m/c/a && touch m/c/other && rm m/c/other");
    let saved = scratch.json("varvefs saved m --json");
    assert_eq!(
        (&saved[0]["recovered"], &saved[0]["data_hex"]),
        (&false.into(), &"ff".into())
    );
    assert_eq!(
        scratch.sh(
            "cat m/c/.varve/saved/b; cat m/c/a > /dev/null; varvefs cif reinstate m/c; cat m/c/a"
        ),
        "head\nbody\nhead\nbody"
    );
    scratch.finish();
}

#[test]
fn an_unrecoverable_cif_costs_no_flush_and_is_gone_at_the_next_mount() {
    let scratch = Scratch::mounted("32M");
    assert!(
        scratch
            .sh("varvefs cif create m/tmp --unrecoverable")
            .contains("the next mount deletes it")
    );
    let status = || scratch.json("varvefs status --json m");
    let (before, file) = (status(), File::create(scratch.path("m/tmp/f")).unwrap());
    (0..200).for_each(|_| {
        (&file)
            .write_all(b"x")
            .and_then(|()| file.sync_all())
            .unwrap()
    });
    drop(file);
    assert!(
        status()["flushes"].as_u64().unwrap() < before["flushes"].as_u64().unwrap() + 100
            && before["unrecoverable"][0] == "/tmp"
    );
    scratch.sh("mkdir m/tmp/d && echo kept > m/tmp/d/g && mv m/tmp/d/g m/g");
    scratch.remount();
    assert_eq!(scratch.sh("ls m"), "g");
    scratch.finish();
}

#[test]
fn waiting_for_a_threshold_ends_when_it_is_crossed_or_by_a_signal() {
    let scratch = Scratch::mounted("32M");
    scratch.refused("varvefs thresholds wait m", "no threshold is set");
    scratch.sh("varvefs thresholds set m --warning 50% --critical 2M");
    scratch.remount();
    assert_eq!(
        scratch
            .try_sh("timeout -s INT 0.5 varvefs thresholds wait m")
            .status
            .code(),
        Some(124)
    );
    let mut waiter = Daemon(
        scratch
            .command("varvefs")
            .args(["thresholds", "wait", "m"])
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    scratch.sh("head -c 15M /dev/urandom > m/f");
    wait_until("the waiter has returned", || {
        waiter.0.try_wait().unwrap().is_some()
    });
    assert!(
        std::io::read_to_string(waiter.0.stdout.take().unwrap())
            .unwrap()
            .starts_with("warning: ")
    );
}
