//! Snapshots and clones with ordinary tools.

use std::os::unix::fs::FileExt;

use crate::support::{Scratch, on_terminal};

#[test]
fn every_directory_shows_its_past_and_no_tool_stumbles_over_it() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("mkdir -p m/d/e && echo old > m/d/e/f && varvefs snapshot create m one && echo new > m/d/e/f && mkdir m/later && varvefs snapshot create m two");
    assert_eq!(
        scratch.sh(
            "cat m/.varve/snapshots/one/d/e/f m/d/.varve/snapshots/one/e/f m/d/e/.varve/snapshots/{one,two}/f"
        ),
        "old\nold\nold\nnew"
    );
    assert_eq!(
        scratch.sh("ls m/d/.varve/snapshots m/later/.varve/snapshots | xargs"),
        "m/d/.varve/snapshots: one two m/later/.varve/snapshots: two"
    );
    assert_eq!(
        scratch.sh("cd m && find . | sort | xargs"),
        ". ./d ./d/e ./d/e/f ./later"
    );
    assert_eq!(scratch.sh("find m/.varve -type f | wc -l; cd m/d/.varve/snapshots/one/e && /bin/pwd | grep -c d/.varve/snapshots/one/e"), "2\n1");
    assert!(
        !scratch
            .try_sh("diff -r m/d m/d/.varve/snapshots/one")
            .status
            .success()
    );
    for change in [
        "echo x > m/.varve/snapshots/one/d/e/f",
        "rm m/.varve/snapshots/one/d/e/f",
        "mkdir m/.varve/snapshots/three",
    ] {
        assert!(!scratch.try_sh(change).status.success(), "{change}");
    }
    scratch.refused("mkdir m/.varve", "File exists");
    assert_eq!(
        scratch.sh("cp m/d/e/.varve/snapshots/one/f m/d/e/f && varvefs snapshot delete m one && cat m/d/e/f"),
        "old"
    );
    assert_eq!(scratch.sh("ls m/.varve/snapshots"), "two");
    scratch.finish();
}

#[test]
fn a_snapshot_that_is_deleted_while_open_gives_errors() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("echo first > m/f && varvefs snapshot create m s");
    let file = std::fs::File::open(scratch.path("m/.varve/snapshots/s/f")).unwrap();
    assert_eq!(file.read_at(&mut [0; 10], 0).unwrap(), 6);
    scratch.sh("varvefs snapshot delete m s && echo second > m/f && varvefs snapshot create m s");
    assert!(file.read_at(&mut [0; 10], 0).is_err());
    assert_eq!(scratch.sh("cat m/.varve/snapshots/s/f"), "second");
}

#[test]
fn snapshots_are_listed_compared_and_rolled_back() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("head -c 3M /dev/urandom > m/big && echo 1 > m/kept && varvefs snapshot create m a && rm m/big && mv m/kept m/moved && touch m/$'new\\nline' && varvefs snapshot create m b");
    assert_eq!(
        scratch.sh("varvefs snapshot diff m a b"),
        "M /\n- /big\nR /kept -> /moved\n+ /new\\nline"
    );
    let listed = scratch.json("varvefs snapshot list m --json");
    assert_eq!(
        (
            listed[0]["unique_bytes"].as_u64().unwrap() >> 20,
            &listed[1]["name"]
        ),
        (3, &"b".into())
    );
    scratch.refused("varvefs snapshot create m a", "exists already");
    scratch.refused("varvefs snapshot create m a/b", "must be a file name");
    scratch.refused("varvefs snapshot delete m c", "no snapshot named \"c\"");
    scratch.refused("varvefs snapshot rollback m a", "unmount the volume");
    scratch.sh("varvefs umount m");
    let declined = scratch.try_sh("echo n | varvefs snapshot rollback v.img a");
    assert!(
        !declined.status.success()
            && String::from_utf8_lossy(&declined.stdout).contains("deletes snapshot b")
    );
    assert_eq!(
        scratch
            .json("varvefs snapshot list v.img --json")
            .as_array()
            .unwrap()
            .len(),
        2
    );
    scratch.sh("varvefs snapshot rollback v.img a --yes && varvefs mount v.img m");
    assert_eq!(
        scratch.sh("ls m m/.varve/snapshots | xargs"),
        "m: big kept m/.varve/snapshots: a"
    );
    scratch.finish();
}

#[test]
fn automatic_snapshots_are_off_until_a_rule_is_set() {
    let scratch = Scratch::mounted("32M");
    assert_eq!(
        scratch.sh("varvefs snapshot auto m; ls m/.varve/snapshots"),
        "automatic snapshots are off"
    );
    scratch.sh("varvefs snapshot auto m --daily 7");
    scratch.remount();
    assert_eq!(scratch.json("varvefs snapshot auto m --json")["daily"], 7);
    assert!(scratch.sh("ls m/.varve/snapshots").starts_with("auto-"));
}

#[test]
fn a_copy_within_the_volume_takes_no_space() {
    let scratch = Scratch::mounted("128M");
    scratch.sh("head -c 80000001 /dev/urandom > m/a && sha256sum < m/a > sum");
    // As `cp` does from coreutils 9 on, the standard library uses `copy_file_range`.
    ["m/b", "m/c"]
        .into_iter()
        .for_each(|copy| _ = std::fs::copy(scratch.path("m/a"), scratch.path(copy)).unwrap());
    scratch.sh("echo changed | dd of=m/a bs=1 seek=5000000 conv=notrunc status=none && rm m/b");
    scratch.remount();
    scratch.sh("sha256sum < m/c | cmp - sum && ! cmp -s m/a m/c");
    scratch.finish();
}

#[test]
fn a_snapshot_stays_if_it_would_lose_more_than_was_listed_or_is_another() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("echo only > m/f; varvefs snapshot create m s");
    let delete = |meanwhile| {
        scratch
            .try_sh(&on_terminal("varvefs snapshot delete m s", meanwhile, "y"))
            .status
    };

    assert!(!delete("rm m/f").success());
    assert_eq!(scratch.sh("cat m/.varve/snapshots/s/f"), "only");

    scratch.sh("varvefs snapshot delete m s; varvefs snapshot create m s");
    assert!(!delete("varvefs snapshot delete m s; varvefs snapshot create m s").success());
    scratch.sh("grep 'changed since it was listed' asked; test -d m/.varve/snapshots/s");

    assert!(delete(":").success());
    assert_eq!(scratch.sh("ls m/.varve/snapshots"), "");
    scratch.finish();
}

#[test]
fn a_new_rule_deletes_and_logs_what_its_dry_run_lists() {
    const DAY_SECONDS: i64 = 24 * 60 * 60;

    // The snapshot that is due today comes first. After a gap, the earlier ones are kept two days longer.
    for (days_ago, daily, deleted) in [(&[3, 2, 1][..], 3, 1), (&[24, 23, 22, 21, 20], 1, 3)] {
        let scratch = Scratch::new();
        scratch.sh("mkfs-varvefs -q --size 32M v.img");
        let now = varvefs::Timestamp::from(std::time::SystemTime::now());

        let volume = varvefs::Volume::open(&scratch.path("v.img"), &Default::default()).unwrap();
        volume
            .snapshots()
            .set_retention(varvefs::Retention {
                hourly: 0,
                daily: 7,
                weekly: 0,
            })
            .unwrap();
        for days in days_ago {
            let then = varvefs::Timestamp {
                seconds: now.seconds - days * DAY_SECONDS,
                ..now
            };
            volume.snapshots().apply_retention(then).unwrap();
        }
        let names: Vec<String> = volume
            .snapshots()
            .list()
            .unwrap()
            .into_iter()
            .map(|info| info.name)
            .collect();
        volume.close().unwrap();

        let plan = scratch.json(&format!(
            "varvefs snapshot auto v.img --daily {daily} --dry-run --json"
        ));
        assert_eq!(
            plan["deleted_snapshots"],
            serde_json::json!(names[..deleted])
        );

        scratch.sh(&format!(
            "VARVEFS_LOG=log varvefs snapshot auto v.img --daily {daily} --yes"
        ));
        assert_eq!(
            scratch.json("varvefs snapshot list v.img --json")[0]["name"],
            names[deleted]
        );
        let files = if plan["files"] == 1 { "file" } else { "files" };
        scratch.sh(&format!(
            "grep 'ran snapshot auto: {} {files} and {} bytes' log",
            plan["files"], plan["bytes"]
        ));
    }
}

#[test]
fn a_snapshot_says_when_preallocated_blocks_lose_their_space_and_a_rollback_does_not() {
    let scratch = Scratch::mounted("32M");
    let unreserved_bytes = || scratch.json("varvefs status --json m")["unreserved_bytes"].clone();
    scratch.sh("fallocate -l 12M m/f");
    assert_eq!(scratch.sh("varvefs snapshot create m holes 2>&1"), "");
    let fill = "dd if=/dev/urandom of=m/f bs=1M count=12 conv=notrunc status=none";
    scratch.sh(fill);

    for name in ["first", "second"] {
        let said = scratch.sh(&format!("varvefs snapshot create m {name} 2>&1"));
        assert!(said.contains("of preallocated files"), "{said}");
    }
    assert_eq!(unreserved_bytes(), 12 << 20);
    assert!(scratch.sh("varvefs status m").contains("preallocated"));
    scratch.sh("for name in first second; do varvefs snapshot delete m $name --yes; done");
    assert_eq!(unreserved_bytes(), 0);

    let said = scratch.sh("varvefs umount m; varvefs snapshot rollback v.img holes --yes 2>&1");
    assert!(!said.contains("preallocated"), "{said}");
}
