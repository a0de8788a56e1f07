//! The archive's commands, with dumps in a folder. `tests/system/s3.sh` does the same with a bucket.

use std::fs;
use std::time::Duration;

use serde_json::json;

use crate::support::{Daemon, Scratch, wait_until};

#[test]
fn four_backups_reconstruct_equal() {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "DUMPS=dumps\n{}",
        include_str!("../system/four-backups")
    ));
}

#[test]
fn the_page_on_the_archive_does_what_it_says() {
    Scratch::new().follow(include_str!("../../docs/archive.md"));
}

#[test]
fn bad_requests_are_refused_with_their_cause() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("varvefs cif create m/c --groups notes:temporary && mkdir m/d && echo x > m/d/f");
    scratch.refused("varvefs store m/c", "no permanent group");
    scratch.refused("varvefs store .", "not on a mounted");
    scratch.refused("varvefs retrieve 99.1 m/copy", "no CIF 99.1");
    scratch.refused("varvefs dump m dumps", "nothing to dump");
    scratch.refused("varvefs offload m/d", "no backup");
    scratch.refused("varvefs backup m m/d/dumps", "on the volume itself");
    // Whatever it might ask without credentials, it could only ask of this listener.
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    scratch.refused(&format!("env -i PATH=\"$PATH\" HOME=\"$PWD\" AWS_ENDPOINT_URL={url} AWS_METADATA_ENDPOINT={url} varvefs backup m s3://bucket"), "AWS_ACCESS_KEY_ID");
    assert!(listener.set_nonblocking(true).is_ok() && listener.accept().is_err());
    scratch.refused("varvefs reconstruct m/d new.img", "no backup");
    scratch.refused(
        "varvefs retrieve $(varvefs store m/d | sed -n 1p) m/c",
        "exists",
    );
    scratch.refused(
        "varvefs backup m dumps >/dev/null && echo precious > file && varvefs reconstruct dumps file",
        "--force",
    );
    scratch.refused(
        "echo y >> m/d/f && varvefs offload m/d/f",
        "run varvefs backup",
    );
    scratch.refused(
        "truncate -s -1 dumps/00000001.dump && varvefs verify dumps",
        "00000001.dump",
    );
    assert!(!scratch.path("new.img").exists());
    scratch.finish();
}

#[test]
fn a_file_that_waits_for_the_dumps_holds_up_no_other_and_fails_with_a_log_line_if_they_are_away() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("head -c 3M /dev/urandom | tee original > m/far; varvefs backup m dumps; varvefs offload m/far; varvefs umount m; mv dumps away");
    scratch.sh("varvefs mount -o log=log v.img m");
    scratch.refused("cat m/far", "Input/output error");
    scratch.sh("grep 'cannot read \"/far\" .*(EIO): cannot load it from the dumps' log");

    // The dumps move to a second volume, which hangs as a dead disk does while its daemon is stopped.
    scratch.sh("varvefs umount m; mkdir dumps; mkfs-varvefs --size 32M shelf.img");
    let mut shelf = scratch.command("varvefs");
    let shelf = Daemon(
        shelf
            .args(["mount", "-f", "-o", "log=shelf.log", "shelf.img", "dumps"])
            .spawn()
            .unwrap(),
    );
    wait_until("the second volume is mounted", || {
        scratch.try_sh("mountpoint -q dumps").status.success()
    });
    scratch.sh("cp -a away/. dumps; varvefs mount -o log=log v.img m");
    scratch.sh(&format!("kill -STOP {}", shelf.0.id()));

    let mut reader = Daemon(
        scratch
            .command("cmp")
            .args(["-s", "-i", "1M", "m/far", "original"])
            .spawn()
            .unwrap(),
    );
    std::thread::sleep(Duration::from_millis(300));
    let near = scratch.try_sh("timeout 30 sh -c 'echo near > m/near; varvefs sync m; cat m/near'");
    let early_end = reader.0.try_wait().unwrap();
    scratch.sh(&format!("kill -CONT {}", shelf.0.id()));
    assert_eq!((&near.stdout[..], early_end), (&b"near\n"[..], None));

    assert!(reader.0.wait().unwrap().success());
    scratch.sh("cmp m/far original; varvefs umount m; varvefs umount dumps; varvefs mount -o log=log v.img m");
    scratch.finish();
}

#[test]
fn two_disks_in_turn_each_get_what_they_lack_and_a_cleared_cif_is_asked_for_by_its_places_name() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("mkdir -p m/case/letter; echo old > m/case/letter/text; varvefs store -r m/case");
    scratch.sh("varvefs dump m disk --new --name red; mv disk red.away");
    scratch.refused("varvefs dump m disk --new --name red", "is another place");
    assert_eq!(
        scratch.json("varvefs dump m disk --new --name blue --json")["cifs"],
        json!(["3.1", "4.1"])
    );
    scratch
        .sh("echo new > m/case/letter/text; touch m/case; varvefs store m/case; varvefs dump m disk --new");
    scratch.sh("rm -r m/case; mv disk blue.away; mv red.away disk");

    let cleared = scratch.json("varvefs clear m --before now --json");
    assert_eq!(
        (&cleared["never_dumped"], &cleared["unchecked_places"]),
        (&json!(0), &json!(["blue"]))
    );
    assert_eq!(
        scratch.json("varvefs places m --json")[0]["cleared"],
        json!(["3.1", "4.1"])
    );
    scratch.refused("varvefs retrieve 3.1 m/back", "is in the place \"blue\"");
    scratch.refused(
        "varvefs retrieve 3.1 m/back --from blue",
        "this is the place \"red\"",
    );

    scratch.sh(
        "varvefs retrieve 3.1 m/back --from blue.away; varvefs retrieve 3.1 m/again --from blue",
    );
    assert_eq!(
        scratch.sh("cat m/back/letter/text m/again/letter/text"),
        "new\nnew"
    );
    scratch.finish();
}

#[test]
fn clear_and_offload_have_a_dry_run_ask_only_on_a_terminal_and_are_logged() {
    let scratch = Scratch::mounted("64M");
    scratch
        .sh("mkdir m/case; echo text | tee m/file > m/case/secret-name; varvefs store m/case; rm -r m/case");
    scratch.sh("varvefs backup m dumps");
    assert!(
        !scratch
            .try_sh("varvefs clear m --before 6M")
            .status
            .success()
    );
    assert!(
        scratch
            .sh("varvefs clear m --before '6 months'")
            .starts_with("cleared 0 CIFs")
    );

    assert!(
        scratch
            .sh("varvefs clear m --before now --dry-run")
            .contains("3.1 /case")
    );
    let plan = scratch.sh("varvefs offload m/file --dry-run");
    let freed = plan.strip_prefix("would offload 1 file, 4.0 KiB, and free ");
    let freed = freed.expect(&plan);
    let on_terminal = |answer: &str, command: &str| {
        let output = scratch.try_sh(&format!(
            "echo {answer} | script -qec 'varvefs {command}' /dev/null"
        ));
        assert!(
            String::from_utf8_lossy(&output.stdout).contains("[y/N]"),
            "{output:?}"
        );
        output.status.success()
    };
    assert!(!on_terminal("n", "clear m --before now") && !on_terminal("n", "offload m/file"));
    assert_eq!(scratch.json("varvefs stored m --json")[0]["id"], "3.1");
    assert!(!scratch.sh("cat log").contains("ran offload"));

    assert!(on_terminal("y", "clear m --before now"));
    assert_eq!(
        scratch.sh("varvefs offload m/file"),
        format!("offloaded 1 file, 4.0 KiB, and freed {freed}")
    );
    let log = scratch.sh("cat log");
    assert!(
        log.contains("ran clear: 2 files and 5 bytes removed"),
        "{log}"
    );
    assert!(
        log.contains("ran offload: 1 file and 4096 bytes removed") && !log.contains("secret-name"),
        "{log}"
    );
    scratch.finish();
}

#[test]
fn what_release_1_dumped_is_retrieved_and_raised_but_not_cleared_without_a_warning() {
    let scratch = Scratch::new();
    let golden = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/1");
    let image = zstd::decode_all(fs::File::open(golden.join("plain.img.zst")).unwrap()).unwrap();
    fs::write(scratch.path("v.img"), image).unwrap();
    scratch.sh(&format!(
        "cp -r {:?} old; cp v.img before.img",
        golden.join("plain")
    ));

    let plan = scratch
        .json("varvefs clear v.img --before 2100-01-01 --dry-run --json; cmp v.img before.img");
    assert_eq!(
        (&plan["never_dumped"], &plan["cleared"][0]["unconfirmed"]),
        (&json!(3), &json!(true))
    );

    scratch.sh("varvefs mount -o log=log v.img m; varvefs retrieve 336.1 m/first --from old");
    assert_eq!(scratch.sh("cat m/first/inner/enclosure"), "enclosed");
    let dumped = scratch.json("varvefs dump m old --new --json");
    assert_eq!(
        (&dumped["cifs"], &dumped["place"]),
        (&json!(["316.2", "336.1", "337.1", "340.1"]), &json!("old"))
    );
    assert_eq!(
        scratch.json("varvefs clear m --before 2100-01-01 --json")["never_dumped"],
        0
    );
    assert!(
        scratch
            .sh("varvefs verify old")
            .ends_with("5 dump segments are intact, and 0 are damaged")
    );

    scratch.sh(
        "varvefs cif set m/message --profile secret; varvefs retrieve 316.2 m/second --from old --segment 1",
    );
    assert_eq!(
        scratch.json("varvefs cif show m/second --json")["profile"],
        "secret"
    );
    scratch.finish();
}

#[test]
fn a_reconstructed_volume_does_not_hide_a_dumped_cif_under_one_with_the_same_id() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("mkdir m/a; echo a > m/a/f; varvefs store m/a; varvefs backup m backups");
    let id = scratch.sh("mkdir m/old; echo precious > m/old/f; varvefs store m/old | sed -n 1p");
    scratch.sh("varvefs dump m records; varvefs umount m; rm v.img");
    scratch.sh("varvefs reconstruct backups v.img; varvefs mount -o log=log v.img m");
    assert_eq!(
        scratch.sh("mkdir m/new; echo unrelated > m/new/f; varvefs store m/new | sed -n 1p"),
        id
    );

    scratch.refused(
        "varvefs dump m records --new",
        "is the id of another CIF in segment 1",
    );
    scratch.sh("varvefs dump m records 3.1");
    assert_eq!(
        scratch.sh(&format!(
            "varvefs retrieve {id} m/back --from records > /dev/null; cat m/back/f"
        )),
        "precious"
    );
    scratch.finish();
}

#[test]
fn a_dump_counts_the_cifs_that_the_caller_is_not_cleared_for() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("mkdir m/open; varvefs cif create m/high --profile secret; varvefs store m/open; varvefs store m/high");
    scratch.sh("varvefs clearance set m $(id -u) unclassified");

    for flags in ["--new", "--new", ""] {
        assert_eq!(
            scratch.json(&format!("varvefs dump m dumps {flags} --json"))["withheld"],
            1
        );
    }
    scratch.sh("varvefs dump m dumps --new 2>&1 | grep '1 stored CIF is left out'");
    scratch.finish();
}

#[test]
fn a_store_says_that_it_leaves_out_subdirectories() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("mkdir -p m/case/a m/case/b; echo one > m/case/letter");
    let warnings = |arguments| scratch.sh(&format!("varvefs store {arguments} 2>&1 > /dev/null"));

    let warning = warnings("m/case");
    assert!(warning.contains("2 subdirectories"), "{warning}");
    assert!(warning.ends_with("varvefs store -r m/case"), "{warning}");
    for arguments in ["-r m/case", "m/case/a", "m/case/letter"] {
        assert_eq!(warnings(arguments), "");
    }
    scratch.finish();
}

#[test]
fn a_store_goes_on_below_a_temporary_cif_and_names_what_it_leaves_out() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("mkdir m/box; cd m/box; varvefs cif create scratch --unrecoverable");
    scratch.sh("cd m/box; varvefs cif create t --groups body:temporary; varvefs cif create leaf --groups body:temporary");
    scratch.sh("cd m/box; echo draft > t/f; mkdir t/sub; echo kept > t/sub/g");

    let report = scratch.json("varvefs store -r m/box --json 2> warnings");
    assert_eq!(
        report["skipped"],
        serde_json::json!(["leaf", "scratch", "t/f"])
    );
    scratch.sh("grep 'm/box/t/f is not stored' warnings; rm -r m/box");

    scratch
        .sh("varvefs dump m dumps; varvefs clear m --before now; varvefs retrieve 3.1 m/back --from dumps");
    assert_eq!(
        scratch.sh("cd m/back; find . -type f; cat t/sub/g"),
        "./t/sub/g\nkept"
    );
    scratch.finish();
}

#[test]
fn verify_names_a_segment_that_can_be_mended_and_backups_repair_rewrites_it() {
    let scratch = Scratch::mounted("64M");
    scratch.sh(
        "head -c 300K /dev/urandom > m/file; varvefs backup m dumps; cp dumps/00000001.dump whole",
    );
    scratch.sh("dd if=/dev/zero of=dumps/00000001.dump bs=4K count=2 conv=notrunc status=none");
    scratch.refused("varvefs verify dumps", "run varvefs backups repair");

    let plan = scratch.sh("varvefs backups repair dumps --dry-run --json");
    let plan: serde_json::Value = serde_json::from_str(&plan).unwrap();
    assert_eq!(
        plan["repaired"],
        serde_json::json!([{ "segment": 1, "bad_pages": 2 }])
    );
    scratch.refused("varvefs verify dumps", "00000001.dump");
    scratch.sh("varvefs backups repair dumps; cmp whole dumps/00000001.dump; varvefs verify dumps");

    scratch
        .sh("dd if=/dev/zero of=dumps/00000001.dump bs=4K seek=9 count=5 conv=notrunc status=none");
    scratch.refused(
        "varvefs backups repair dumps",
        "more damage than their parity can mend",
    );
    scratch.finish();
}
