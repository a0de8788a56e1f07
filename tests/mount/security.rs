//! Purge, expunge and encryption as one user meets them. `tests/system` has several users.

use crate::support::{Scratch, wait_until};

#[test]
fn the_purge_starts_by_itself() {
    let scratch = Scratch::mounted("64M");
    let said = scratch.sh("varvefs cif create m/vault --profile Restricted+Encrypted");
    assert!(
        said.contains(", purge-class") && said.contains("encrypts nothing"),
        "{said}"
    );
    scratch.sh("echo hidden-content > m/vault/hidden-name && echo control > m/plain && varvefs sync m && grep -q hidden-content v.img && cat m/vault/.varve/fields/*/body && rm m/vault/* m/plain");
    wait_until("the markers are gone", || {
        !scratch.try_sh("grep -q hidden- v.img").status.success()
    });
    assert_eq!(
        scratch.json("varvefs purge m; varvefs status --json m")["purge_pending_bytes"],
        0
    );
    scratch.sh("grep -q control v.img && sqlite3 m/vault/db 'pragma journal_mode=wal; create table t(x); insert into t values(1); pragma integrity_check'");
    scratch.finish();
}

#[test]
fn an_expunge_asks_first_and_reaches_what_is_open_and_cached() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("mkdir m/d && echo leaked-content > m/d/leaked-name && varvefs snapshot create m s && cat m/d/* m/.varve/snapshots/s/d/*");
    let declined = scratch.try_sh("varvefs expunge m/d/leaked-name");
    assert!(
        !declined.status.success()
            && String::from_utf8_lossy(&declined.stdout)
                .contains("/.varve/snapshots/s/d/leaked-name")
    );
    scratch.sh("exec 3< m/d/leaked-name; varvefs expunge --yes m/d/leaked-name; if cat <&3 || grep -q leaked- v.img; then exit 1; fi");
    assert_eq!(
        scratch.sh("find m/d m/.varve/snapshots/s/d -type f; test ! -e m/d/leaked-name"),
        ""
    );
    scratch.finish();
}

#[test]
fn an_encrypted_volume_opens_with_its_passphrase_alone() {
    let scratch = Scratch::new();
    scratch.sh("printf 'sésame' > bare; printf 'sésame\\r\\n' > crlf; echo other > new; mkfs-varvefs --size 32M --encrypt --passphrase-file crlf v.img");
    scratch.refused(
        "varvefs mount --passphrase-file new v.img m",
        "v.img: wrong passphrase",
    );
    scratch.refused("setsid -w varvefs mount v.img m", "the volume is encrypted");
    assert_eq!(
        scratch.refused(
            "fsck-varvefs -n --passphrase-file new v.img",
            "wrong passphrase"
        ),
        8
    );
    scratch.sh("varvefs mount --passphrase-file bare v.img m && echo sealed-content > m/sealed-name && varvefs umount m && ! grep -q sealed- v.img");
    scratch.sh("varvefs passphrase --passphrase-file bare --new-passphrase-file new v.img && fsck-varvefs -n --passphrase-file <(cat new) v.img");
    scratch.refused(
        "varvefs status --passphrase-file bare v.img",
        "wrong passphrase",
    );
    // `script` gives it a terminal to ask on.
    assert!(
        scratch
            .sh("(sleep 1; cat new) | script -qec 'varvefs status v.img' /dev/null")
            .contains("2 files")
    );
}

#[test]
fn an_expunge_names_the_command_that_takes_what_an_editor_left() {
    let scratch = Scratch::mounted("64M");
    scratch.sh(
        r#"mkdir "m/it's"; echo leaked-1 > "m/it's/a b"; varvefs snapshot create m s; sed -i s/1/2/ m/*/*"#,
    );

    let plan = scratch.json("varvefs expunge --json --yes m/*/*");
    assert_eq!(
        plan["namesakes"],
        serde_json::json!(["/.varve/snapshots/s/it's/a b"])
    );
    assert_eq!((&plan["files"], &plan["bytes"]), (&1.into(), &9.into()));
    scratch.sh("grep -q leaked-1 v.img");

    scratch.sh("rmdir m/*");
    scratch.sh(&format!(
        "{} --yes",
        plan["command_for_namesakes"].as_str().unwrap()
    ));
    assert!(!scratch.try_sh("grep -q leaked- v.img").status.success());
    scratch.finish();
}

#[test]
fn an_expunge_takes_what_it_listed_though_the_name_is_reused_while_it_asks() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("echo leaked-text > m/f; echo innocent > m/other; mkfifo answer");
    scratch.sh("varvefs expunge m/f < answer 2> question & exec 3> answer
        until grep -q 'Expunge 1 file and 12 bytes?' question; do sleep 0.05; done
        mv m/f m/renamed; mv m/other m/f; echo y >&3; wait $!");

    assert_eq!(scratch.sh("ls m; cat m/f"), "f\ninnocent");
    assert!(!scratch.try_sh("grep -q leaked- v.img").status.success());
    scratch.finish();
}

#[test]
fn an_expunge_of_several_paths_takes_all_or_none() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("mkdir m/d; echo 1 > m/a; echo 2 > m/d/b; echo 3 > m/c");

    scratch.refused(
        "varvefs expunge --yes m/a m/d/missing",
        "the volume has no /d/missing; to expunge a file that has already been deleted, add --by-path",
    );
    scratch.refused(
        "varvefs expunge --yes --by-path m/a m/gone/b",
        "has the path /gone/b",
    );
    scratch.refused(
        "varvefs expunge --yes m/a m",
        "m: the root of a volume cannot be expunged",
    );
    scratch.refused(
        "varvefs expunge --yes --by-path m/a v.img",
        "not on a mounted varvefs volume",
    );
    scratch.sh("varvefs snapshot create m s");
    scratch.refused(
        "varvefs expunge --yes m/a m/.varve/snapshots/s",
        "varvefs snapshot delete",
    );
    assert_eq!(scratch.sh("cat m/a"), "1");

    scratch.sh("varvefs expunge --yes m/a m/d/b");
    assert_eq!(scratch.sh("find m -type f"), "m/c");
    scratch.finish();
}

#[test]
fn a_dry_run_changes_nothing_and_the_real_one_is_logged_without_a_name() {
    let scratch = Scratch::mounted("64M");
    let uid = scratch.sh("id -u");
    scratch.sh(
        "echo leaked-text > m/leaked-name; echo removed-text > m/removed; echo old > m/changed",
    );
    scratch.sh("varvefs snapshot create m s; echo newer > m/changed; rm m/removed");

    let commands = [
        "expunge m/leaked-name",
        "snapshot delete m s",
        "purge --all m",
    ];
    for command in commands {
        scratch.json(&format!("varvefs {command} --dry-run --yes --json"));
    }
    scratch.sh("cat m/leaked-name m/.varve/snapshots/s/removed");
    assert!(!scratch.sh("cat log").contains(" ran "));

    for command in commands {
        scratch.sh(&format!("varvefs {command} --yes"));
    }
    let log = scratch.sh("cat log");
    for line in [
        "expunge: 1 file and 12 bytes",
        "snapshot delete: 3 files",
        "purge --all:",
    ] {
        assert!(log.contains(&format!("uid {uid} ran {line}")), "{log}");
    }
    assert!(!log.contains("leaked"), "{log}");
    assert!(
        !scratch
            .try_sh("grep -q -e leaked- -e removed-text v.img")
            .status
            .success()
    );
    scratch.finish();
}

#[test]
fn a_command_that_destroys_in_an_image_is_logged_too() {
    let scratch = Scratch::mounted("64M");
    let uid = scratch.sh("id -u");
    scratch
        .sh("varvefs snapshot create m s; echo later > m/f; varvefs umount m; cp v.img before.img");

    let logged = |script: &str| scratch.sh(&format!("export VARVEFS_LOG=commands.log; {script}"));
    logged(
        "varvefs snapshot rollback --dry-run v.img s; varvefs snapshot delete --dry-run v.img s",
    );
    logged("varvefs purge --all --dry-run v.img; varvefs snapshot auto --daily 1 --dry-run v.img");
    scratch.sh("cmp v.img before.img; test ! -e commands.log");

    let log = logged("varvefs snapshot rollback --yes v.img s > /dev/null; cat commands.log");
    assert!(
        log.ends_with(&format!(
            "v.img: uid {uid} ran snapshot rollback: 2 files and 6 bytes removed"
        )),
        "{log}"
    );
}

#[test]
fn purging_all_says_what_it_could_not_reach() {
    let scratch = Scratch::mounted("64M");
    scratch
        .sh("head -c 100000 /dev/urandom > m/held; varvefs snapshot create m s; rm m/held; echo x > m/open");

    let report = scratch.json("exec 3< m/open; rm m/open; varvefs purge --all --json m");
    assert_eq!(report["open_files"], 1);
    assert!(report["held_bytes"].as_u64().unwrap() >= 100_000);
    scratch.finish();
}

#[test]
fn an_expunge_reaches_an_open_file_whose_directory_was_removed_too() {
    for expunge in ["m/d", "--by-path m/d/e/f"] {
        let scratch = Scratch::mounted("32M");
        scratch.sh(
            "mkdir -p m/d/e; echo OPEN-SECRET > m/d/e/f; varvefs sync m; grep -q OPEN-SECRET v.img",
        );
        scratch.sh(&format!(
            "exec 7< m/d/e/f; rm -r m/d/e; varvefs expunge --yes {expunge}"
        ));
        assert_eq!(scratch.sh("grep -ac OPEN-SECRET v.img || true"), "0");
        scratch.finish();
    }
}

#[test]
fn a_listing_has_the_counts_that_the_log_gets() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("varvefs snapshot create m empty; echo x > m/f; varvefs snapshot create m s");
    scratch.sh("varvefs expunge --dry-run m/f | grep '1 file or directory .* at 2 paths:'");

    scratch.sh("rm m/f; varvefs umount m");
    let listing = scratch.sh("VARVEFS_LOG=log varvefs snapshot rollback --yes v.img empty");
    assert!(listing.contains("loses 2 files"), "{listing}");
    scratch.sh("grep 'ran snapshot rollback: 2 files' log");
}

#[test]
fn by_path_follows_no_symbolic_link_on_the_volume() {
    let scratch = Scratch::mounted("32M");
    scratch
        .sh("mkdir -p m/real/d; echo LINKED-SECRET > m/real/d/f; varvefs snapshot create m s; rm -r m/real");
    scratch
        .sh("mkdir -p m/other/d; echo innocent > m/other/d/f; ln -s other m/real; ln -s m outside");

    scratch.sh("varvefs expunge --yes --by-path outside/real/d/f");
    assert_eq!(
        scratch.sh("cat m/other/d/f; grep -ac LINKED-SECRET v.img || true"),
        "innocent\n0"
    );
    scratch.finish();
}

#[test]
fn a_command_that_destroys_nothing_logs_nothing() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(
        "mkdir m/c m/empty; echo x > m/c/f; varvefs save m/c --views f; varvefs backup m dumps",
    );
    scratch.sh(
        "varvefs clear m --before now; varvefs purge m; varvefs cif reinstate m/c; varvefs offload m/empty",
    );
    assert_eq!(scratch.sh("grep ' ran ' log || true"), "");
    scratch.finish();
}

#[test]
fn the_requests_of_release_1_are_still_answered() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(
        "mkdir m/c m/d; echo x | tee m/f m/c/f m/d/f; varvefs store m/c; varvefs store m/d; rm -r m/c m/d",
    );
    let send = |request: &str| -> serde_json::Value {
        let client = varvefs::control::Client::connect(&scratch.path("m")).unwrap();
        client
            .call_encoded(request.as_bytes(), &mut varvefs::control::Quiet)
            .unwrap()
    };

    let plan = send(r#"{"Security":{"PlanExpunge":{"Named":[102]}}}"#);
    assert_eq!(plan["files"], 1);
    assert_eq!(plan["removed"], serde_json::json!([{ "Unix": b"/f" }]));
    assert_eq!(plan["unreached"], serde_json::json!([]));
    assert!(send(r#"{"Security":{"Expunge":{"Named":[102]}}}"#).is_null());
    assert!(
        send(r#"{"Security":{"Expunge":{"Stored":[{"reference":3,"version":1},null]}}}"#).is_null()
    );

    let cleared =
        send(r#"{"Archive":{"Clear":{"before":{"seconds":9000000000,"nanoseconds":0}}}}"#);
    assert_eq!(cleared[0]["id"]["reference"], 4);
    assert_eq!(cleared[0]["dumped"], false);
    assert_eq!(scratch.sh("ls m; varvefs stored m"), "");
    scratch.finish();
}
