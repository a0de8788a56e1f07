//! The commands that remove CIFs and versions, change groups, and read and write lists of fields.

use serde_json::json;

use super::with_views;
use crate::support::{Scratch, on_terminal};

#[test]
fn what_stops_rm_is_named_with_the_command_that_removes_it() {
    let scratch = with_views();
    scratch.sh("mkdir m/d; varvefs cif new-version m/d; varvefs save m/c --views b");
    scratch.refused("rm -r m/d", "not empty");
    scratch.refused("rm m/c/b", "busy");

    scratch.sh("grep '\"/d\".*earlier versions.*varvefs cif remove' log");
    scratch.sh("grep '\"/c/b\".*checkpoint.*varvefs cif remove' log");
    scratch.sh("varvefs cif show m/d | grep 'earlier versions; varvefs cif remove m/d'");
    scratch.sh("varvefs cif show m/c | grep 'checkpoint; varvefs cif remove m/c'");

    scratch.refused("varvefs cif remove m", "root of a volume");
    scratch.refused("varvefs cif remove m/c/.", "must end in the CIF's name");
    scratch.refused("varvefs cif remove m/c/a", "not a CIF");
    scratch.refused(
        "varvefs cif remove m/d/.varve/versions/1",
        "varvefs cif delete-version",
    );

    assert_eq!(
        scratch.sh("exec 3< m/c/a; varvefs cif remove m/c/; cat <&3"),
        "removed 5 files and 20 B, with 1 CIF checkpoint\nhead\nbody"
    );
    scratch.sh("varvefs cif remove m/d; test ! -e m/c; test ! -e m/d; mkdir m/d");
    assert_eq!(scratch.sh("ls m; varvefs saved m"), "d");
    scratch.finish();
}

#[test]
fn a_stored_cif_inside_a_removed_one_passes_to_the_archive() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("mkdir -p m/inner m/outer; echo text > m/inner/f; varvefs store m/inner; mv m/inner m/outer");
    scratch.sh("varvefs cif remove m/outer; varvefs retrieve 3.1 m/back");
    assert_eq!(scratch.sh("cat m/back/f"), "text");
    assert!(scratch.sh("varvefs stored m").contains("/outer/inner"));
    scratch.finish();
}

#[test]
fn each_command_that_destroys_has_a_dry_run_and_is_logged() {
    let scratch = with_views();
    scratch.sh("cd m/c; varvefs cif new-version .; varvefs save . --views b; echo more >> a");
    scratch.sh("varvefs cif create m/c/tmp --unrecoverable; echo xy > m/c/tmp/f");
    let state = "ls -lR m/c m/c/.varve/versions; cat m/c/?; varvefs cif show m/c; varvefs saved m; wc -l log";

    for (command, paths, bytes, logged) in [
        (
            "cif delete-version m/c 1",
            &[
                "/c/.varve/versions/1",
                "/c/.varve/versions/1/a",
                "/c/.varve/versions/1/b",
            ][..],
            10,
            "cif delete-version",
        ),
        ("cif reinstate m/c", &["/c/b"], 10, "cif reinstate"),
        (
            "save m/c --remove b",
            &["/c/.varve/saved", "/c/.varve/saved/b", "/c/b"],
            10,
            "save",
        ),
        (
            "cif new-version m/c --empty",
            &["/c/tmp", "/c/tmp/f"],
            3,
            "cif new-version",
        ),
        (
            "cif remove m/c",
            &["/c", "/c/.varve/versions/2", "/c/.varve/versions/2/a"],
            10,
            "cif remove",
        ),
    ] {
        let before = scratch.try_sh(state).stdout;
        let preview = scratch.json(&format!("varvefs {command} --dry-run --json"));
        assert_eq!(
            (&preview["paths"], &preview["bytes"]),
            (&json!(paths), &json!(bytes)),
            "{command}"
        );
        assert!(
            scratch
                .sh(&format!("varvefs {command} --dry-run --yes"))
                .starts_with(paths[0])
        );
        assert_eq!(scratch.try_sh(state).stdout, before, "{command}");

        scratch.sh(&format!("varvefs {command} --yes"));
        let files = if paths.len() == 1 { "file" } else { "files" };
        scratch.sh(&format!(
            "grep \"uid $(id -u) ran {logged}: {} {files} and {bytes} bytes\" log",
            paths.len()
        ));
    }
    scratch.finish();
}

#[test]
fn on_a_terminal_only_what_was_listed_and_agreed_to_goes() {
    let scratch = with_views();
    scratch.sh("varvefs cif new-version m/c");

    assert!(
        !scratch
            .try_sh(&on_terminal("varvefs cif delete-version m/c 1", ":", "n"))
            .status
            .success()
    );
    scratch.sh("grep /c/.varve/versions/1/a asked; test -e m/c/.varve/versions/1/a");

    assert!(
        !scratch
            .try_sh(&on_terminal(
                "varvefs cif remove m/c",
                "echo x > m/c/new",
                "y"
            ))
            .status
            .success()
    );
    scratch.sh("grep 'changed since it was listed' asked; test -e m/c/new");

    scratch.sh(&on_terminal("varvefs cif remove m/c", ":", "y"));
    assert_eq!(scratch.sh("ls m"), "");
    scratch.finish();
}

#[test]
fn an_id_that_a_command_has_printed_outlives_a_crash() {
    let scratch = Scratch::new();
    scratch.sh("mkfs-varvefs -q --size 32M v.img");
    let mut ids = std::collections::BTreeSet::new();
    for command in [
        "cif create m/a",
        "cif create m/b",
        "cif new-version m/a",
        "cif new-version m/a",
    ] {
        let daemon = scratch.daemon(&[]);
        assert!(
            ids.insert(scratch.sh(&format!("varvefs {command}"))),
            "{command}"
        );
        drop(daemon);
    }
}

#[test]
fn a_new_version_can_have_other_groups() {
    let scratch = with_views();
    scratch.sh("cd m/c; cat a b; echo plain > p; varvefs view create n --new notes; echo note > n");
    scratch.refused("varvefs cif new-version m/c --groups x,x", "given twice");
    scratch.refused(
        "exec 3< m/c/.varve/fields/a/body; varvefs cif new-version m/c --groups body",
        "has a field open",
    );

    assert_eq!(
        scratch.sh("varvefs cif new-version m/c --groups subject,body,head"),
        "3.2"
    );
    scratch.sh("varvefs view add m/c/a --new subject; echo subject > m/c/.varve/fields/a/subject");
    assert_eq!(
        scratch.sh("cd m/c; ls | xargs; cat a b p"),
        "a b p\nsubject\nbody\nhead\nbody\nhead\nplain"
    );
    assert_eq!(
        scratch.sh("cd m/c/.varve/versions/1; cat a .varve/fields/n/notes"),
        "head\nbody\nnote"
    );

    scratch.sh("varvefs cif new-version m/c --empty --groups text,draft:temporary");
    assert_eq!(
        scratch.sh("cd m/c; ls; for cif in .varve/versions/* .; do getfattr --only-values -n user.varve.groups $cif; echo; done"),
        "head,body,notes\nsubject,body,head\ntext,draft:temporary"
    );
    scratch.finish();
}

#[test]
fn a_list_of_fields_is_read_and_written_whole() {
    let scratch = with_views();
    scratch.sh("cat m/c/b; printf '\\377\\0' > bytes; echo To | varvefs view write m/c/a head=- body=bytes");
    scratch.sh("cmp m/c/b <(printf 'To\\n\\377\\0'); cmp m/c/b <(varvefs view read m/c/b)");
    scratch.sh("varvefs view write m/c/a --text head:1=x=y --text body:end=end");
    assert_eq!(
        scratch.sh("varvefs view read m/c/b body:2 head:0:3 head:99"),
        "endTx="
    );
    assert_eq!(
        scratch.json("varvefs view read m/c/b body:1:2 --json"),
        json!([{ "group": "body", "offset": 1, "length": 2, "size_bytes": 5, "data": "\0e", "data_hex": "0065" }])
    );

    scratch.sh("cp m/c/a before; head -c 1M /dev/urandom > large");
    for (arguments, cause) in [
        ("write m/c/b --text body=x --text head=x", "may only read"),
        (
            "write m/c/a --text body=x --text notes=x",
            "no field of group \"notes\"",
        ),
        (
            "write m/c/a --text body=x --text body:3=x",
            "each group once",
        ),
        ("write m/c/a --text body=x head=absent", "absent"),
        ("write m/c/a --text body=x head=large", "at most a MiB"),
        ("write m/c/a body=- head=-", "only one field"),
        ("write m/c/a body", "GROUP=VALUE"),
        ("read m/c/a body tail", "unknown group"),
    ] {
        scratch.refused(&format!("varvefs view {arguments}"), cause);
    }
    scratch.sh(
        "cmp before m/c/a; varvefs view write m/c/a body=large; varvefs view read m/c/b body | cmp large",
    );
    scratch.refused(
        "truncate -s 1G m/c/a; varvefs view read m/c/a",
        "at most 16",
    );
    scratch.finish();
}

#[test]
fn a_reader_never_sees_half_of_a_list() {
    let scratch = with_views();
    let write = "varvefs view write m/c/a --text head=$round- --text body=$round";
    let read = "while kill -0 $! 2> /dev/null; do varvefs view read m/c/b; echo; done";
    let seen = scratch.sh(&format!(
        "round=0; {write}; for round in {{1..60}}; do {write}; done & {read}; wait $!"
    ));

    let pairs: std::collections::BTreeSet<_> = seen
        .lines()
        .map(|line| line.split_once('-').unwrap())
        .collect();
    assert!(
        pairs.len() > 1 && pairs.iter().all(|(head, body)| head == body),
        "{seen}"
    );
    scratch.finish();
}

#[test]
fn a_write_of_the_same_size_while_the_question_waits_is_a_change() {
    let scratch = with_views();
    scratch.sh("varvefs save m/c --views a; echo 0000 > m/c/.varve/fields/a/body");
    for (command, text) in [("reinstate", "1111"), ("remove", "2222")] {
        let write = format!("echo {text} > m/c/.varve/fields/a/body");
        let outcome = scratch.try_sh(&on_terminal(
            &format!("varvefs cif {command} m/c"),
            &write,
            "y",
        ));
        assert!(!outcome.status.success(), "{command}");
        assert_eq!(scratch.sh("cat m/c/.varve/fields/a/body"), text);
    }
    scratch.finish();
}
