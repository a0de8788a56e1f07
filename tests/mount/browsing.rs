//! `backups list`, `backups mount`, `extract` from dumps, and `history`.

use serde_json::json;

use crate::folders::{DESCRIBE, with_tree};
use crate::support::Scratch;

#[test]
fn an_encrypted_backup_is_extracted_and_mounted_with_all_that_its_files_are() {
    let scratch = with_tree();
    let describe = |folder: &str| scratch.sh(&format!("{DESCRIBE}; describe {folder}"));
    scratch.sh(
        "echo secret > key; mkfs-varvefs --from tree --encrypt --passphrase-file key v.img
         varvefs backup --passphrase-file key v.img dumps; rm v.img",
    );
    scratch.refused(
        "echo wrong > bad; varvefs extract --passphrase-file bad dumps copy",
        "wrong passphrase",
    );

    // The copy must not inherit this.
    let report = scratch
        .json("setfacl -dm u:4321:rwx .; varvefs extract --json --passphrase-file key dumps copy");
    assert_eq!(
        [&report["files"], &report["problems"], &report["segment"]],
        [&json!(12), &json!([]), &json!(1)]
    );
    scratch.sh("varvefs backups mount --passphrase-file key dumps m --segment 1");
    assert_eq!(describe("copy"), describe("tree"));
    assert_eq!(describe("m"), describe("tree"));

    scratch.sh("cp m/sparse copied");
    for file in ["copy/sparse", "copied"] {
        let middle = format!("dd if={file} bs=1M skip=500000 count=1 status=none | tr -d '\\0'");
        assert_eq!(
            scratch.sh(&format!("{middle}; du -m {file} | cut -f1")),
            "middle\n1"
        );
    }
    scratch.refused("touch m/new", "Read-only");
    scratch.refused("varvefs status m", "a mount of backups");
    scratch.sh("varvefs umount m; chmod -R u+w tree copy");
    assert!(!scratch.is_mounted());
}

#[test]
fn a_path_comes_out_of_a_backup_or_an_image_under_its_own_directories() {
    let scratch = with_tree();
    scratch.sh("mkfs-varvefs --from tree v.img; varvefs backup v.img dumps; chmod -R u+w tree");
    for source in ["dumps", "v.img"] {
        let listed = scratch.sh(&format!(
            "varvefs extract {source} out --path /closed/inner/one --path two --path link > /dev/null
             cd out; find . -mindepth 1 -printf '%p %y %m\n' | sort; stat -c %h two"
        ));
        assert_eq!(
            listed,
            "./closed d 755\n./closed/inner d 500\n./closed/inner/one f 444\n./link l 777\n./two f 444\n2"
        );
        scratch.sh("chmod -R u+w out; rm -r out");

        let extract = format!("varvefs extract {source} out --path");
        scratch.refused(&format!("{extract} closed/none"), "has no \"closed/none\"");
        scratch.refused(&format!("{extract} link/x"), "follows no symbolic link");
        scratch.refused(&format!("{extract} ../x"), "is not a path from the root");
        assert!(!scratch.path("out").exists());
    }
    scratch.refused(
        "varvefs extract dumps out --segment 2",
        "there is no backup 2",
    );
    scratch.refused("varvefs extract v.img out --segment 1", "--segment");
    scratch.refused("varvefs extract dumps out --snapshot s", "--snapshot");
    scratch.refused("varvefs extract m out", "there is no backup there");
}

#[test]
fn the_backups_of_release_1_are_listed_mounted_and_extracted() {
    let golden = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden/1");
    for (name, varvefs) in [
        ("plain", "varvefs"),
        ("encrypted", "varvefs --passphrase-file key"),
    ] {
        let scratch = Scratch::new();
        scratch.sh(&format!(
            "cp -r {golden}/{name} dumps; echo open sesame > key"
        ));
        let listed = scratch.json(&format!("{varvefs} backups list dumps --json"));
        let kinds: Vec<_> = (0..3)
            .map(|n| (&listed[n]["segment"], &listed[n]["kind"]))
            .collect();
        assert_eq!(
            json!(kinds),
            json!([[2, "full"], [3, "incremental"], [4, "incremental"]])
        );

        let shown = scratch.sh(&format!(
            "{varvefs} backups mount dumps m; ls m; cat m/4/offloaded m/2/message/review
             cmp <(seq 3000 | head -c 100) <(head -c 100 m/2/posix/hard); ls m/3/posix/wide | wc -l
             for n in 2 3; do tail -c +1050001 m/$n/posix/long | head -c 5 | grep -c later || true; done"
        ));
        assert_eq!(
            shown,
            "2\n3\n4\nto be offloaded\nTo: harbour master\nWe arrive on Monday.\nSeen.\nSigned.\n300\n0\n1"
        );
        scratch.refused("ls m/1", "No such file");

        // Devices and capabilities take root, so only the files beside them are compared.
        scratch.try_sh(&format!("{varvefs} extract dumps out --history"));
        scratch.sh("diff -r m/4/message out/message -x .varve; diff -r m/4/posix/wide out/posix/wide
             cmp m/4/posix/long out/posix/long; cmp m/4/offloaded out/offloaded
             cmp <(seq 2000) out/.varve/stored/336.1/*/letter
             cmp <(head -c 40 out/message/review) out/message/.varve/versions/1/review; varvefs umount m");
    }
}

#[test]
fn a_missing_segment_is_named_and_costs_only_what_lay_in_it() {
    let scratch = Scratch::mounted("64M");
    scratch.sh(
        "echo old > m/old; varvefs backup m dumps; echo new > m/new; varvefs backup m dumps
         varvefs umount m; rm dumps/00000001.dump",
    );
    scratch.refused(
        "varvefs backups list dumps > list",
        "needs data from segment 1, which is missing",
    );
    scratch.refused(
        "varvefs extract dumps out > report",
        "the copy is not complete",
    );
    scratch.sh("grep -q '^2 ' list; grep -qx new out/new; grep -q 'out/old: bytes 0 to 4 ' report");

    scratch.sh("varvefs backups mount dumps m; grep -qx new m/2/new");
    scratch.refused("cat m/2/old", "Input/output error");
    scratch.refused("varvefs backups mount dumps dumps", "hide its own dumps");

    // Nor does the mount go on serving a backup from its cache once that is gone.
    scratch.sh(
        "cd m/2; rm ../../dumps/00000002.dump; while cat new; do sleep 0.2; done > /dev/null 2>&1",
    );
    scratch.sh("varvefs umount m");
}

#[test]
fn history_names_where_each_state_is_kept() {
    let scratch = Scratch::mounted("64M");
    scratch.sh(
        "mkdir m/d; echo 1 > m/d/f; varvefs snapshot create m one; varvefs backup m dumps
         sed -i s/1/22/ m/d/f; varvefs snapshot create m two; rm -r m/d",
    );

    let kept = |flags: &str| {
        let states = scratch.json(&format!("varvefs history m/d/f --json {flags}"));
        let mut found = Vec::new();
        for state in states.as_array().unwrap() {
            let keepers = state["kept_in"].as_array().unwrap().iter();
            let kinds: Vec<_> = keepers.map(|keeper| &keeper["kind"]).collect();
            found.push(json!([state["size_bytes"], kinds]));
        }
        json!(found)
    };
    assert_eq!(kept(""), json!([[2, ["snapshot"]], [3, ["snapshot"]]]));
    let with_backups = json!([[2, ["snapshot", "backup"]], [3, ["snapshot"]]]);
    assert_eq!(kept("--backups"), with_backups);
    assert_eq!(kept("--from dumps --backups"), with_backups);

    scratch.refused("varvefs history m/d/other", "no file that you may see");
    scratch.refused(
        "varvefs history m/d/f --from nowhere",
        "cannot list the dumps",
    );
    scratch.refused("varvefs history log", "not on a mounted varvefs volume");
    scratch.sh("mv dumps away; varvefs history m/d/f --backups 2>&1 | grep 'was not searched'");
    scratch.finish();
}

#[test]
fn a_restore_from_another_volumes_backup_keeps_all_that_its_files_are() {
    let scratch = with_tree();
    let describe = |folder: &str| scratch.sh(&format!("{DESCRIBE}; describe {folder}"));
    scratch.sh(
        "echo secret > key; mkfs-varvefs --from tree --encrypt --passphrase-file key old.img
         varvefs backup --passphrase-file key old.img dumps; varvefs mount --create 64M -o log=log v.img m",
    );
    scratch.sh("varvefs restore m --from dumps --to m/copy --passphrase-file key; rm -r dumps");
    assert_eq!(describe("m/copy"), describe("tree"));
    scratch.sh("chmod -R u+w tree");
    scratch.finish();
}

#[test]
fn a_restored_cif_has_its_views_versions_and_profile() {
    let scratch = Scratch::mounted("64M");
    scratch.sh(
        "varvefs cif create m/c --groups head,body --profile secret; varvefs view create m/c/draft --new head,body
         echo head > m/c/.varve/fields/draft/head; echo body >> m/c/draft; varvefs cif new-version m/c
         varvefs view create m/c/review --from draft --read head --write body; varvefs backup m dumps",
    );
    let shown =
        "varvefs view show m/c/review | tail -n +2; cat m/c/review m/c/.varve/versions/1/draft";
    let before = scratch.sh(shown);
    scratch.sh(
        "varvefs cif remove --yes m/c; varvefs restore m/c --from dumps --dry-run; [ ! -e m/c ]",
    );
    scratch.sh("varvefs restore m/c --from dumps; varvefs cif show m/c | grep secret");
    assert_eq!(scratch.sh(shown), before);
    assert_eq!(
        scratch.sh("echo more >> m/c/review; cat m/c/draft"),
        "head\nbody\nmore"
    );

    scratch.refused(
        "varvefs restore m/c/draft --from dumps --to m/draft",
        "restore its whole CIF",
    );
    scratch.refused(
        "varvefs restore m/c/none --from dumps",
        "backup 1 has no \"/c/none\"",
    );
    scratch.refused(
        "varvefs restore m/c --from dumps --segment 2",
        "there is no backup 2",
    );
    scratch.sh("varvefs umount m; mv v.img old.img; varvefs mount --create 64M v.img m; varvefs restore m/c --from dumps");
    assert_eq!(scratch.sh(shown), before);
    scratch.sh("fsck-varvefs -n old.img");
    scratch.finish();
}

#[test]
fn a_time_chooses_the_newest_snapshot_or_backup_up_to_it() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("mark() { date -u +%FT%T.%NZ > $1; }
         mark t0; echo 1 > m/f; varvefs snapshot create m one; mark t1
         echo 2 > m/f; varvefs backup m dumps; mark t2
         echo 3 > m/f; varvefs snapshot create m three; mark t3; rm m/f");
    let restored =
        |flags: &str| scratch.sh(&format!("varvefs restore m/f {flags} > report; cat m/f"));

    assert_eq!(restored("--at $(cat t1)"), "1");
    assert_eq!(restored("--at $(cat t2)"), "2");
    scratch.sh("grep 'from backup 1 in' report");
    assert_eq!(restored("--at $(cat t3)"), "3");
    assert_eq!(restored("--at now --from dumps"), "2");
    scratch.refused(
        "varvefs restore m/f --at $(cat t0)",
        "there is no snapshot or backup from",
    );
    scratch.refused("varvefs restore m/f --at soon", "is not a time");

    scratch.sh("mv dumps away");
    assert_eq!(restored("--at $(cat t2) 2> warning"), "1");
    scratch.sh("grep 'may have a later backup' warning");
    scratch.finish();
}

#[test]
fn the_page_on_restoring_runs_as_shown() {
    Scratch::new().follow(include_str!("../../docs/restoring.md"));
}
