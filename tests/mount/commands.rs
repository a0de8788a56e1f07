//! The programs as a user meets them: what they accept, what they refuse, and what they say.

mod jobs;
mod share;
mod subcommands;
mod unmounting;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Scratch, noise, wait_until};

#[test]
fn mkfs_makes_sparse_images_from_the_smallest_to_the_largest() {
    let scratch = Scratch::new();
    for (size, bytes) in [("32m", 32u64 << 20), ("4GB", 4 << 30), ("1.5T", 3 << 39)] {
        let made = scratch.json(&format!(
            "mkfs-varvefs --force --json --label 'my records' --size {size} v.img"
        ));
        assert_eq!(
            (made["volume_bytes"].as_u64(), made["label"].as_str()),
            (Some(bytes), Some("my records"))
        );
    }
    scratch
        .sh("mkfs-varvefs --force --size 16T v.img && varvefs mount v.img m && echo hello > m/f");
    scratch.finish();
    assert!(scratch.sh("du -m v.img | cut -f1").parse::<u32>().unwrap() < 300);
    assert_eq!(scratch.sh("stat -c %a v.img"), "600");
}

#[test]
fn mkfs_overwrites_nothing_without_force() {
    let scratch = Scratch::new();
    scratch.sh("echo precious > notes && mkfs-varvefs --size 32M v.img && truncate -s 40M blank && mkfs-varvefs blank");
    scratch.refused(
        "mkfs-varvefs --size 32M notes",
        "notes: it holds data; --force",
    );
    scratch.refused("mkfs-varvefs --size 32M v.img", "it holds a varvefs volume");
    scratch.refused(
        "mkfs-varvefs --force --size 31M notes",
        "from 32 MiB to 16 TiB",
    );
    scratch.refused("mkfs-varvefs --size 17T new", "from 32 MiB to 16 TiB");
    scratch.refused("mkfs-varvefs new", "needs a size");
    scratch.refused("mkfs-varvefs --size 32M m", "not an image file");
    assert_eq!(scratch.sh("cat notes; test ! -e new"), "precious");
}

#[test]
fn what_cannot_be_mounted_gets_one_clear_line() {
    use varvefs::format::{FORMAT_VERSION, SUPERBLOCK_MAGIC, frame};
    let scratch = Scratch::new();
    std::fs::write(scratch.path("noise"), noise(0, 1 << 20)).unwrap();
    std::fs::write(
        scratch.path("newer"),
        frame(SUPERBLOCK_MAGIC, FORMAT_VERSION + 1, b"who knows"),
    )
    .unwrap();
    scratch.sh(
        ": > empty && mkfs-varvefs --size 64M v.img && cp v.img short && truncate -s 40M short",
    );
    for (image, cause) in [
        ("noise", "not a varvefs volume"),
        ("empty", "not a varvefs volume"),
        ("newer", "newer format (version 2)"),
    ] {
        scratch.refused(&format!("varvefs mount {image} m"), cause);
        scratch.refused(&format!("varvefs status {image}"), cause);
        assert_eq!(
            scratch.refused(&format!("fsck-varvefs -y {image}"), cause),
            8
        );
    }
    scratch.refused("varvefs mount short m", "short: the image is truncated");
    scratch.refused(
        "varvefs mount absent m",
        "add --create SIZE to make a new volume",
    );
    scratch.refused("varvefs mount v.img absent", "absent: cannot mount on it");
    scratch.refused("varvefs mount v.img absent", "make it with mkdir");
    scratch.refused("varvefs mount v.img .", "hide its own image");
    scratch.refused(
        "varvefs mount -o noatim v.img m",
        "unknown mount option \"noatim\"",
    );
    scratch.refused("varvefs umount m", "no varvefs volume is mounted there");
    scratch.refused("varvefs sync m", "not on a mounted varvefs volume");
    assert_eq!(
        scratch.try_sh("fsck-varvefs -y short").status.code(),
        Some(1)
    );
    scratch.sh("varvefs mount short m");
}

#[test]
fn a_mounted_image_has_one_writer() {
    let scratch = Scratch::mounted("32M");
    scratch.refused("mkdir other; varvefs mount v.img other", "in use");
    scratch.refused("mkfs-varvefs --force v.img", "in use");
    assert_eq!(scratch.refused("fsck-varvefs -n v.img", "in use"), 8);
    scratch.refused("varvefs mount v.img m", "mounted there already");
    scratch.refused("exec 3> m/open; varvefs umount m", "it is busy");
    assert_eq!(
        scratch.sh("stat -c %u:%g m"),
        scratch.sh("echo $(id -u):$(id -g)")
    );
    scratch.finish();
}

#[test]
fn paths_may_have_spaces_commas_and_other_scripts() {
    let scratch = Scratch::new();
    scratch.sh("RUST_LOG=debug varvefs mount -o 'log=\"l, 年\",noatime' --create 32M 'a, b 年.img' 'my å,vault' && echo x > 'my å,vault/f' && varvefs sync 'my å,vault'");
    let source = scratch.path("a, b 年.img").canonicalize().unwrap();
    assert_eq!(
        scratch.sh("findmnt -no FSTYPE,SOURCE 'my å,vault'"),
        format!("fuse.varvefs {}", source.display())
    );
    scratch.sh("test -s 'l, 年'");
    scratch.sh("varvefs umount 'my å,vault/' && fsck-varvefs -n 'a, b 年.img'");
}

#[test]
fn a_read_only_mount_writes_nothing_even_after_a_crash() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("echo kept > m/f && varvefs sync m && cp v.img crashed && varvefs umount m");
    let before = scratch.sh("sha256sum crashed");
    assert_eq!(
        scratch.sh("varvefs mount -o ro crashed m && cat m/f"),
        "kept"
    );
    scratch.refused("touch m/g", "Read-only file system");
    scratch.refused("varvefs snapshot create m s", "read-only");
    assert_eq!(scratch.sh("varvefs umount m && sha256sum crashed"), before);
}

#[test]
fn a_signal_unmounts_cleanly_even_with_a_file_open() {
    let scratch = Scratch::new();
    scratch.sh("mkfs-varvefs --size 32M v.img");
    for (signal, keeps_open) in [(Signal::TERM, false), (Signal::INT, true)] {
        let mut daemon = scratch.daemon(&[]);
        std::fs::write(scratch.path("m/f"), format!("{signal:?}")).unwrap();
        let _open = keeps_open.then(|| std::fs::File::open(scratch.path("m/f")).unwrap());
        kill_process(Pid::from_child(&daemon.0), signal).unwrap();
        assert!(
            daemon.0.wait().unwrap().success()
                && varvefs::control::table::mount_at(&scratch.path("m")).is_none()
        );
        assert_eq!(
            scratch.sh("varvefs mount v.img m && cat m/f && varvefs umount m"),
            format!("{signal:?}")
        );
    }
    assert!(!scratch.sh("cat log").contains("not unmounted"));
}

#[test]
fn a_change_becomes_durable_by_itself_and_a_stale_mount_is_cleared() {
    let scratch = Scratch::new();
    let daemon = scratch.daemon(&["--create", "32M"]);
    let flushes = || {
        scratch.json("varvefs status --json m")["flushes"]
            .as_u64()
            .unwrap()
    };
    let before = flushes();
    std::fs::write(scratch.path("m/f"), "never synced").unwrap();
    wait_until("the timer has committed it", || {
        flushes() > before
            && scratch
                .try_sh("grep -q 'never synced' v.img")
                .status
                .success()
    });
    drop(daemon);
    assert_eq!(
        scratch.sh("varvefs mount v.img m && cat m/f"),
        "never synced"
    );
    scratch.finish();
}

#[test]
fn a_clean_that_meets_damaged_blocks_says_so_until_their_file_is_gone() {
    let scratch = Scratch::new();
    scratch.sh(
        "mkfs-varvefs -q --size 32M --parity off --compress none v.img; varvefs mount v.img m
        echo 'a unique marker' > m/hit; varvefs sync m
        head -c 4M /dev/urandom > m/dead; varvefs sync m; rm m/dead; varvefs umount m
        for at in $(grep -abo 'a unique marker' v.img | cut -d: -f1); do
            printf X | dd of=v.img bs=1 conv=notrunc status=none seek=$at
        done",
    );
    let cause = "1 log segment has damaged blocks and could not be freed, \
                 but the rest was cleaned; run varvefs scrub";

    let on_image = scratch.try_sh("varvefs clean v.img");
    assert_eq!(on_image.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&on_image.stderr).contains(cause));

    // The second time, the cleaner already knows the segment and skips it.
    scratch.sh("varvefs mount v.img m");
    scratch.refused("varvefs clean m", cause);
    scratch.refused("varvefs clean m", cause);

    scratch.sh("rm m/hit; varvefs clean m");
    scratch.finish();
}

#[test]
fn damage_is_named_by_path_in_the_log_by_scrub_and_by_fsck() {
    let scratch = Scratch::new();
    scratch.sh("mkfs-varvefs --size 32M --parity off v.img && varvefs mount v.img m");
    scratch.sh("mkdir m/d && echo 'a unique marker' > m/d/hit && echo fine > m/other && varvefs scrub m && varvefs umount m");
    scratch.sh("printf X | dd of=v.img bs=1 conv=notrunc status=none seek=$(grep -abo 'a unique marker' v.img | cut -d: -f1)");
    scratch.sh("varvefs mount -o log=log v.img m");
    scratch.refused("cat m/d/hit", "Input/output error");
    let uid = scratch.sh("id -u");
    let logged = format!("\"/d/hit\" for uid {uid} (EIO): the block at byte");
    assert!(scratch.sh("cat m/other log").contains(&logged));
    assert!(
        scratch
            .sh("! varvefs scrub m")
            .contains("\"/d/hit\": bytes 0 to 16 cannot be read")
    );
    scratch.sh("varvefs umount m");
    let report = scratch.json("fsck-varvefs -n --json v.img || test $? = 4");
    assert_eq!(
        (
            &report["findings"][0]["detail"]["finding"],
            &report["losses"][0]["path"]
        ),
        (&"damaged-data".into(), &"/d/hit".into())
    );
    let codes = ["-p", "-pf", "-y", "-n", "-n -y"].map(|flags| {
        scratch
            .try_sh(&format!("fsck-varvefs {flags} v.img"))
            .status
            .code()
            .unwrap()
    });
    assert_eq!(codes, [0, 4, 1, 0, 16]);
    scratch.sh("dd if=/dev/zero of=v.img bs=64K count=1 conv=notrunc status=none");
    assert_eq!(
        scratch.try_sh("fsck-varvefs -p v.img").status.code(),
        Some(1)
    );
    scratch.sh("varvefs mount v.img m && rm m/d/hit && varvefs scrub m");
}

#[test]
fn a_volume_grows_mounted_or_not_and_gives_space_back() {
    let scratch = Scratch::mounted("32M");
    scratch.refused("head -c 50M /dev/urandom > m/f", "No space left");
    scratch.sh("varvefs grow m 96M && head -c 50M /dev/urandom > m/f && varvefs umount m && varvefs grow v.img 0.25G");
    scratch.refused("varvefs grow v.img 64M", "cannot shrink");
    scratch.sh(
        "varvefs mount v.img m && head -c 150M /dev/urandom > m/g && rm m/f m/g && varvefs clean m",
    );
    assert!(scratch.sh("du -m v.img | cut -f1").parse::<u32>().unwrap() < 16);
    scratch.finish();
}

#[test]
fn an_unmount_waits_for_a_file_that_is_about_to_be_closed() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("exec 3> m/open; sleep 0.2 & exec 3>&-; varvefs umount m");
    assert!(!scratch.is_mounted());
}

#[test]
fn a_stale_mount_of_the_same_image_does_not_keep_an_unmount_from_waiting() {
    let scratch = Scratch::new();
    drop(scratch.daemon(&["--create", "128M"]));
    let said = scratch.sh(
        "mkdir other; varvefs mount v.img other; head -c 60M /dev/urandom > other/f
        varvefs umount other 2>&1; flock --nonblock v.img true",
    );
    assert_eq!(said, "");
}

#[test]
fn the_map_shows_how_full_the_segments_are() {
    let scratch = Scratch::mounted("1G");
    scratch.sh("head -c 100M /dev/urandom > m/f && varvefs clean m");
    let status = scratch.json("varvefs status --map --json m");
    let sum = |key: &str| {
        status["map"]
            .as_array()
            .unwrap()
            .iter()
            .map(|cell| cell[key].as_u64().unwrap())
            .sum::<u64>()
    };
    assert!(
        ["segments", "free_segments", "live_bytes"]
            .iter()
            .all(|key| status[key] == sum(key)),
        "{status}"
    );
    let map = scratch.sh("varvefs status --map m | grep '^[0-9]'");
    assert!(
        (45..=55).contains(&map.matches('█').count()) && map.matches('·').count() > 400,
        "{map}"
    );
}

#[test]
fn output_is_quiet_on_a_closed_pipe_and_has_no_control_characters() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(r"cd m; varvefs snapshot create . s; c=$'c\e[2J'; varvefs cif create $c --unrecoverable; mkdir d$c
        varvefs view create d$c/v$c; varvefs cif set d$c --control $c; echo $c | varvefs save d$c --views v$c --data -
        varvefs view create d$c/w --from v$c; varvefs store d$c; cd ..; varvefs dump m dumps; cp v.img copy");
    let reports = [
        "status m --map",
        "snapshot list m",
        "snapshot diff m s",
        "saved m",
        "stored m",
        "stored dumps",
        "verify dumps",
        "cif show m/dc*",
        "view show m/dc*/w",
        "store m/dc*",
        "inspect copy --all",
        "completions zsh",
        "--help",
    ];
    for report in reports {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let closed = scratch
            .command("bash")
            .args(["-c", &format!("varvefs {report}")])
            .stdout(writer)
            .output()
            .unwrap();
        assert!(
            closed.status.success() && closed.stderr.is_empty(),
            "{report}: {closed:?}"
        );
        assert!(
            !scratch
                .sh(&format!("varvefs {report} 2>&1"))
                .contains('\x1b'),
            "{report}"
        );
    }
    for failure in [
        r"status $'\e[2J'",
        r"snapshot delete m $'\e[2J'",
        r"expunge m/dc*",
        r"mount -o $'\e[2J' v.img m",
    ] {
        assert!(
            !scratch
                .sh(&format!("! varvefs {failure} 2>&1"))
                .contains('\x1b'),
            "{failure}"
        );
    }
}

#[test]
fn long_work_shows_progress_on_a_terminal_alone() {
    let scratch = Scratch::new();
    scratch.sh("mkdir tree; head -c 5M /dev/urandom > tree/f");
    for (command, stage) in [
        ("mkfs-varvefs -f --from tree v.img", "copying"),
        ("fsck-varvefs -n v.img", "checksums"),
        ("varvefs clean v.img", "working"),
        ("rm -rf copy; varvefs extract v.img copy", "extracting"),
    ] {
        let on_terminal = scratch.sh(&format!(
            "TERM=xterm script -qec 'stty cols 80 rows 24; {command}' /dev/null"
        ));
        assert!(on_terminal.contains(stage), "{on_terminal}");
        assert_eq!(scratch.sh(&format!("({command}) 2>&1 > /dev/null")), "");
    }
}
