//! Real editors on whole views and on fields.

use std::fs;

use super::with_views;
use crate::support::{Scratch, wait_until};

const VIM: &str = "vim.tiny -es -N -u NONE -i NONE";
/// Everything about the views `a`, `b` and `z` but their names in listings.
const STATE: &str = "cd m/c; for view in a b z; do varvefs view show $view; cat $view; done";

#[test]
fn an_editor_on_a_view_with_several_fields_fails_and_changes_nothing() {
    let scratch = with_views();
    scratch.sh("mkdir elsewhere; varvefs view create m/c/z --from b");
    let before = scratch.sh(STATE);

    let mut edits = Vec::new();
    for settings in [
        "backupcopy=auto",
        "backupcopy=no",
        "backupcopy=yes",
        "backupcopy=no backupext=.bak",
        "backupcopy=no backupdir=..",
        "backupcopy=no backupdir=../../elsewhere",
        "backupcopy=no backupdir=.. backupext=.bak",
        "nowritebackup",
    ] {
        for write in ["wq", "wq!"] {
            edits.push(format!(
                "{VIM} -c 'set backupskip= {settings}' -c %s/body/x/ -c '{write}' $view"
            ));
        }
    }
    edits.extend(
        [
            "sed -i s/body/x/ $view",
            "sed -i.bak s/body/x/ $view",
            "echo x > new; cp -f new $view",
            "echo x > new; mv -b new $view",
            "echo x > ../../outside; mv ../../outside $view",
            "ln -sfn x ../../link; mv ../../link $view",
            "echo x > new; install new $view",
            "echo x > new; cp --remove-destination new $view",
            "mv $view $view~ && echo x > $view",
        ]
        .map(String::from),
    );

    for edit in edits {
        for view in ["a", "b"] {
            let outcome = scratch.try_sh(&format!("cd m/c; view={view}; {edit}"));
            assert!(!outcome.status.success(), "{edit} on {view}");
            assert_eq!(scratch.sh(STATE), before, "{edit} on {view}");
        }
    }
    assert!(
        scratch
            .sh("cat log")
            .contains("edit each field under .varve/fields")
    );
    scratch.finish();
}

#[test]
fn vim_edits_a_view_with_one_field_in_place() {
    let scratch = with_views();
    scratch
        .sh("cd m/c; varvefs view create shared --from a --write body; varvefs view create lone --new notes");
    scratch.sh("cd m/c; echo note > lone; echo plain > saved; varvefs save . --views saved");

    for setting in ["auto", "no", "yes"] {
        for view in ["shared", "lone", "saved"] {
            scratch.sh(&format!(
                "cd m/c; {VIM} -c 'set backupskip= backupcopy={setting}' -c 's/$/+/' -c wq {view}"
            ));
        }
    }
    scratch.refused("sed -i s/note/x/ m/c/lone", "not permitted");
    assert_eq!(
        scratch.sh(
            "cd m/c; cat a .varve/fields/lone/notes saved; ls | xargs; varvefs saved . | grep views"
        ),
        "head\nbody+++\nnote+++\nplain+++\na b lone saved shared\n  views: saved"
    );
    scratch.finish();
}

#[test]
fn a_program_that_removes_a_view_and_writes_it_anew_is_refused() {
    let scratch = with_views();
    scratch.sh("varvefs view create m/c/z --from b; varvefs store m/c");
    let before = scratch.sh(STATE);

    let text = fs::read(scratch.path("m/c/b")).unwrap();
    fs::remove_file(scratch.path("m/c/b")).unwrap();
    assert!(!scratch.path("m/c/b").exists());
    assert_eq!(
        fs::write(scratch.path("m/c/b"), text)
            .unwrap_err()
            .raw_os_error(),
        Some(libc::EPERM)
    );
    assert_eq!(scratch.sh(STATE), before);
    assert_eq!(
        scratch.sh("echo more >> m/c/b; varvefs retrieve 3.1 m/back > /dev/null; cat m/back/b"),
        "head\nbody\nmore"
    );
    scratch.finish();
}

#[test]
fn views_are_still_renamed_and_removed_on_purpose() {
    let scratch = with_views();
    scratch.sh("cd m/c; mv b old; echo plain > b; varvefs view show old; rm b; mv old b");
    fs::rename(scratch.path("m/c/b"), scratch.path("m/c/old")).unwrap();
    fs::rename(scratch.path("m/c/old"), scratch.path("m/c/b")).unwrap();

    // A removed view is held for a while, but never past that program's next command.
    fs::read(scratch.path("m/c/b")).unwrap();
    fs::remove_file(scratch.path("m/c/b")).unwrap();
    wait_until("the field is no longer shared", || {
        scratch.json("varvefs view show --json m/c/a")["fields"][0]["views"] == 1
    });
    fs::write(scratch.path("m/c/b"), "plain").unwrap();
    scratch.sh("cd m/c; cat a; rm a; echo plain > a");
    scratch.finish();
}

#[test]
fn a_field_that_the_view_lacks_takes_no_write() {
    let scratch = with_views();
    scratch.sh("echo text > m/c/plain; cd m/c/.varve/fields/a; echo x > tmp");
    for write in [
        "echo x > a/notes",
        "echo x >> a/notes",
        "cp a/body a/notes",
        "mv a/tmp a/notes",
        "echo x > a/Body",
        "echo x > a/bdoy",
        "echo x > plain/head",
    ] {
        scratch.refused(&format!("cd m/c/.varve/fields; {write}"), "No such file");
    }
    assert!(
        scratch
            .sh("cat log")
            .contains("varvefs view add VIEW --new notes")
    );
    assert!(
        scratch
            .sh("varvefs view show m/c/a")
            .ends_with("which are in no view: tmp")
    );

    // A group that only an earlier version has is no name for a temporary file either.
    scratch.sh("varvefs cif new-version m/c --groups head,body,tmp");
    scratch.refused("echo x > m/c/.varve/fields/a/notes", "No such file");

    // The temporary file now has a group's name. It takes no write, and makes way for the field.
    scratch.refused("echo y > m/c/.varve/fields/a/tmp", "not permitted");
    scratch.sh("varvefs view add m/c/a --new tmp; echo y > m/c/.varve/fields/a/tmp");
    assert_eq!(
        scratch.sh("cat m/c/a m/c/.varve/fields/a/tmp.*"),
        "head\nbody\ny\nx"
    );
    scratch.finish();
}

#[test]
fn every_way_of_saving_works_on_a_field() {
    let scratch = Scratch::mounted("32M");
    scratch
        .sh("varvefs cif create m/c --groups header,body,notes; varvefs view create m/c/v --new header,body");
    scratch.sh("varvefs view write m/c/v --text header=To: --text body=$'x\\n'");

    let mut edits: Vec<String> = ["auto", "no", "yes"]
        .map(|setting| {
            format!("{VIM} -c 'set backupskip= backupcopy={setting}' -c 's/$/+/' -c wq body")
        })
        .into();
    edits.push("sed -i 's/$/+/' body".into());
    for name in ["tmp", "body.new", "body2", ".body", "#body#"] {
        edits.push(format!("sed 's/$/+/' body > '{name}'; mv '{name}' body"));
    }
    for edit in &edits {
        scratch.sh(&format!("cd m/c/.varve/fields/v; {edit}"));
    }
    assert_eq!(
        scratch.sh("cat m/c/v; ls -A m/c/.varve/fields/v"),
        "To:x+++++++++\nbody\nheader"
    );
    scratch.finish();
}

#[test]
fn a_purge_reaches_a_view_that_another_process_has_just_removed_and_names_open_files() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(
        "varvefs cif create m/c --groups head,body --profile top-secret; varvefs view create m/c/v",
    );
    scratch.sh("varvefs view write m/c/v --text head=HELD-SECRET; echo x > m/c/open");

    // The remover lives on, and is no ancestor of the purge.
    let remover =
        r#"perl -e 'open F, "m/c/v"; <F>; close F; unlink "m/c/v"; open D, ">done"; sleep 60'"#;
    let wait = "until test -e done; do sleep 0.05; done";
    scratch.sh(&format!(
        "{remover} > /dev/null 2>&1 & {wait}; varvefs purge m; cp v.img after.img; kill $!"
    ));
    assert_eq!(scratch.sh("grep -ac HELD-SECRET after.img || true"), "0");

    scratch.sh(
        "exec 3< m/c/open; rm m/c/open; varvefs purge m 2>&1 | grep 'still open are not purged: 1'",
    );
    scratch.finish();
}
