//! `varvefs mkfs` and `varvefs fsck` beside the separate programs.

use crate::support::Scratch;

/// The exit code and all output of a command, run on a fresh copy of `base.img`.
fn outcome(scratch: &Scratch, command: &str) -> (i32, String) {
    let output = scratch.try_sh(&format!("cp base.img 'a v.img'; {command} 2>&1"));
    let text = String::from_utf8(output.stdout).unwrap();
    (output.status.code().unwrap(), text)
}

/// Asserts the exit code of both forms, and that they print the same but for their names.
fn assert_alike(scratch: &Scratch, name: &str, arguments: &str, code: i32) -> String {
    let (program, subcommand) = (format!("{name}-varvefs"), format!("varvefs {name}"));
    let (program_code, text) = outcome(scratch, &format!("{program} {arguments}"));
    assert_eq!(program_code, code, "{arguments}: {text}");

    let expected = text.replace(&program, &subcommand);
    let found = outcome(scratch, &format!("{subcommand} {arguments}"));
    assert_eq!(found, (code, expected), "{arguments}");
    found.1
}

#[test]
fn fsck_is_the_same_as_a_command() {
    let scratch = Scratch::new();
    scratch.sh("mkdir tree; echo x > tree/f; varvefs mkfs --size 32M --from tree base.img");
    let clean = assert_alike(&scratch, "fsck", "-n 'a v.img'", 0);
    assert!(clean.contains("0 snapshots"), "{clean}");

    scratch.sh("dd if=/dev/zero of=base.img bs=4K count=1 conv=notrunc status=none");
    let advice = assert_alike(&scratch, "fsck", "-n 'a v.img'", 4);
    assert!(
        advice.contains("1 problem;") && advice.contains("`varvefs fsck -y 'a v.img'`"),
        "{advice}"
    );
    for (arguments, code) in [
        ("--help", 0),
        ("--json 'a v.img'", 4),
        // The size in brackets depends on the time of the repair.
        ("-y 'a v.img' | cut -d'(' -f1", 1),
        ("-a 'a v.img' | cut -d'(' -f1", 1),
        ("absent", 8),
        ("", 16),
        ("-n -y 'a v.img'", 16),
        ("--unknown 'a v.img'", 16),
    ] {
        assert_alike(&scratch, "fsck", arguments, code);
    }
}

#[test]
fn mkfs_is_the_same_as_a_command() {
    let scratch = Scratch::new();
    scratch.sh("echo precious > base.img");
    for (arguments, code) in [
        ("-h", 0),
        ("-qf -s 32M 'a v.img'", 0),
        ("-s 32M 'a v.img'", 1),
        ("", 2),
        ("--passphrase-file key new.img", 2),
    ] {
        assert_alike(&scratch, "mkfs", arguments, code);
    }
}

#[test]
fn the_global_flags_may_come_before_the_command() {
    let scratch = Scratch::new();
    // A value that is spelt like a command is still a value.
    scratch.sh("echo secret > fsck");
    let made = scratch.json("varvefs --passphrase-file fsck --json mkfs --encrypt -s 32M v.img");
    assert_eq!(made["encrypted"], true);
    let checked = scratch.json("varvefs --json --passphrase-command='cat fsck' fsck -n v.img");
    assert_eq!(checked["clean"], true);

    let code = |command| scratch.try_sh(command).status.code();
    assert_eq!(
        code("varvefs --passphrase-file fsck fsck --passphrase-command true v.img"),
        Some(16)
    );
    assert_eq!(
        code("varvefs --passphrase-file fsck mkfs -s 32M plain.img"),
        Some(2)
    );
}
