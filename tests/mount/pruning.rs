//! `backups prune` and `expunge --dumps`, as a user runs them.

use std::path::Path;

use serde_json::json;

use crate::support::{Scratch, on_terminal};

/// A mounted volume with four backups, in each of which `changing` has other content.
fn with_backups() -> Scratch {
    let scratch = Scratch::mounted("64M");
    scratch.sh("head -c 1M /dev/urandom > stable; cp stable m
         for n in 1 2 3 4; do head -c 1M /dev/urandom > m/changing; varvefs backup m dumps; done");
    scratch
}

#[test]
fn prune_lists_asks_frees_and_logs() {
    let scratch = with_backups();
    scratch.refused("varvefs backups prune dumps --yes", "no rule");
    scratch.refused("varvefs backups prune dumps --keep-last 0", "no rule");
    scratch.refused("varvefs backups prune nowhere --keep-last 1", "nowhere");
    scratch.refused(
        "varvefs backups prune dumps --drop 9",
        "segment 9 is no backup",
    );
    scratch.refused(
        "varvefs backups prune dumps --drop 1,2,3,4",
        "no backup would be left",
    );
    scratch.refused("varvefs backups prune dumps --forget-volume x", "no volume");

    let command = "varvefs backups prune dumps --keep-last 2";
    let plan = scratch.json(&format!("{command} --dry-run --json"));
    assert_eq!(plan["kept"][0]["reasons"], json!(["last"]));
    assert_eq!(plan["repacked"][0], 1);
    assert!(
        !scratch
            .try_sh(&on_terminal(command, ":", "n"))
            .status
            .success()
    );
    assert_eq!(scratch.sh("ls dumps | wc -l").trim(), "4");

    let said = scratch.sh(&format!("VARVEFS_LOG=audit {command} --yes"));
    assert!(said.contains("dropped 2 of 4 backups"), "{said}");
    scratch.sh(
        "grep -q 'ran backups prune: 2 files' audit; [ $(du -sk dumps | cut -f1) -lt 3400 ]
         varvefs verify dumps > listed; grep -q pruned listed; varvefs backups repair dumps
         varvefs extract dumps out; cmp stable out/stable; cmp m/changing out/changing
         varvefs backup m dumps > said; grep -q 'segment 5: incremental' said",
    );
    scratch.refused("varvefs extract dumps old --segment 1", "pruned");
}

#[test]
fn expunge_names_the_places_that_it_leaves_and_its_command_reaches_them() {
    let scratch = with_backups();
    scratch.sh("varvefs backup m second; echo new > m/new");
    let of_new = scratch.json("varvefs expunge --dry-run --json m/new");
    // The backups may have an earlier file of that name.
    let both = json!([scratch.path("dumps"), scratch.path("second")]);
    assert_eq!(of_new["other_places"], both);

    let plan = scratch.json("varvefs expunge --dry-run --json m/stable --dumps dumps");
    assert_eq!(plan["dumps"][0]["segments"], json!([1, 2, 3, 4]));
    assert_eq!(plan["other_places"], json!([scratch.path("second")]));
    scratch.sh("if varvefs expunge m/stable --dumps dumps < /dev/null; then false; fi; cmp stable m/stable");
    scratch.refused("varvefs expunge --yes m/stable --dumps nowhere", "nowhere");

    let done = scratch.json("varvefs expunge --yes --json m/stable");
    let command = done["command_for_places"].as_str().unwrap();
    let said = scratch.sh(&format!("{command} --yes"));
    assert!(said.contains("old versions"), "{said}");
    scratch.sh("for place in dumps second; do
           varvefs verify $place; varvefs extract $place out-$place
           [ ! -e out-$place/stable ]; cmp m/changing out-$place/changing
         done
         [ $(du -sk second | cut -f1) -lt 1200 ]; grep -q 'ran expunge --dumps: 1 file ' log");
}

#[test]
fn dumps_of_release_1_are_pruned_expunged_and_built_on() {
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/1");
    for (name, key) in [("plain", ""), ("encrypted", "--passphrase-file key")] {
        let scratch = Scratch::new();
        let packed = std::fs::File::open(golden.join(format!("{name}.img.zst"))).unwrap();
        std::fs::write(scratch.path("v.img"), zstd::decode_all(packed).unwrap()).unwrap();
        scratch.sh(&format!(
            "cp -r {:?} dumps; echo open sesame > key",
            golden.join(name)
        ));

        // Release 1 left no word of what it offloaded, so all content stays for now.
        let prune = format!("varvefs backups prune dumps {key} --yes --json --repack-all");
        let report = scratch.json(&format!("{prune} --keep-last 2"));
        assert_eq!(report["holds"][0]["reason"], "unknown");
        assert_eq!(report["freed_bytes"], 0);

        scratch.sh(&format!(
            "mkdir -p m; varvefs mount {key} -o dumps=dumps v.img m
             varvefs backup m dumps > said; grep -q 'segment 5: incremental' said
             varvefs expunge --yes m/message/draft m/posix/long --dumps dumps
             varvefs expunge --yes --by-path m/filed/letter --dumps dumps"
        ));
        let report = scratch.json(&format!("{prune} --keep-last 2"));
        assert_eq!(report["holds"][0]["reason"], "missing_files");
        assert_eq!(report["dropped"][0]["segment"], 3);
        assert_eq!(report["removed"], json!([3]));

        scratch.sh(&format!(
            "varvefs verify {key} dumps; [ \"$(cat m/offloaded)\" = 'to be offloaded' ]
             varvefs retrieve 336.1 m/filed --from dumps; [ ! -e m/filed/letter ]
             [ $(cat m/filed/inner/enclosure) = enclosed ]
             for segment in 4 5; do
               varvefs reconstruct {key} --segment $segment dumps $segment.img; fsck-varvefs {key} -n $segment.img
               varvefs extract {key} dumps out$segment --segment $segment --path posix/clone --path message
               cmp m/posix/clone out$segment/posix/clone; cmp m/message/review out$segment/message/review
               [ ! -e out$segment/message/draft ]
             done"
        ));
    }
}
