//! Mending from other copies, through the programs and real mounts.

use crate::standby::await_state;
use crate::support::Scratch;

const WRITE_FILE: &str = "head -c 8M /dev/urandom > copy; cp copy m/f; varvefs sync m";

/// Zeros the whole segment of an image that has the middle of the file.
fn punch_hole(scratch: &Scratch, image: &str) {
    let copy = std::fs::read(scratch.path("copy")).unwrap();
    let bytes = std::fs::read(scratch.path(image)).unwrap();
    let found = memchr::memmem::find(&bytes, &copy[4 << 20..][..64]).unwrap();
    let segment = found >> 18;
    scratch.sh(&format!(
        "dd if=/dev/zero of={image} bs=256K seek={segment} count=1 conv=notrunc status=none"
    ));
}

#[test]
fn scrub_mends_from_a_backup_or_an_image_and_status_tells_of_it() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(&format!(
        "{WRITE_FILE}; varvefs backup m dumps; varvefs umount m; mv dumps moved; cp v.img old.img"
    ));
    punch_hole(&scratch, "v.img");
    scratch.sh("cp v.img second.img; cp old.img untouched.img; varvefs mount v.img m");

    scratch.sh("if cmp -s copy m/f; then exit 1; fi");
    let status = scratch.json("varvefs status --json m");
    assert_eq!(status["damaged_files"][0], "/f");
    assert!(status["lost_blocks"].as_u64() > Some(0) && status["last_scrub"].is_null());

    scratch.sh("mkfs-varvefs --size 32M other.img; mkdir empty");
    scratch.refused("varvefs scrub m --from other.img", "another volume");
    scratch.refused("varvefs scrub m --from empty", "no backup");
    scratch.refused("varvefs scrub m --from copy", "not a varvefs volume");
    scratch.refused("varvefs scrub m --from absent", "that source");

    let scrubbed = scratch.sh("varvefs scrub m --from old.img; cmp copy m/f");
    assert!(scrubbed.contains("from other copies"), "{scrubbed}");
    scratch.remount();
    let status = scratch.sh("cmp old.img untouched.img; varvefs status m");
    assert!(status.contains("blocks mended and 0 lost"), "{status}");
    assert!(!status.contains("damaged file") && !status.contains("never"));
    scratch.finish();

    scratch.sh("varvefs scrub second.img --from moved; fsck-varvefs -n second.img");
    scratch.sh("varvefs extract second.img out; cmp copy out/f");
}

#[test]
fn a_read_mends_from_the_known_backup() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(&format!(
        "{WRITE_FILE}; varvefs backup m dumps; varvefs umount m"
    ));
    punch_hole(&scratch, "v.img");

    scratch.sh("varvefs mount -o ro v.img m; cmp copy m/f; varvefs umount m");
    scratch.sh("varvefs mount v.img m; cmp copy m/f; rm -r dumps");
    scratch.remount();
    scratch.sh("cmp copy m/f");
    scratch.finish();
}

#[test]
fn each_side_of_a_standby_is_mended_from_the_other() {
    let scratch = Scratch::mounted("32M");
    let mount = "varvefs mount --standby 'varvefs standby s.img' v.img m";
    scratch.sh(&format!("{WRITE_FILE}; varvefs umount m; {mount}"));
    await_state(&scratch, "caught-up");

    punch_hole(&scratch, "s.img");
    let scrubbed = scratch.json("varvefs scrub --json m");
    assert_eq!(scrubbed["standby"]["mended_segments"], 1);

    punch_hole(&scratch, "v.img");
    scratch.sh("cmp copy m/f");
    scratch.finish();
    scratch.sh("fsck-varvefs -n s.img");
}

/// An unmounted image whose file has a hole beyond parity, with a known backup and a whole copy.
fn with_hole() -> Scratch {
    let scratch = Scratch::mounted("32M");
    scratch.sh(&format!(
        "{WRITE_FILE}; varvefs backup m dumps; varvefs umount m; cp v.img good.img"
    ));
    let copy = std::fs::read(scratch.path("copy")).unwrap();
    let bytes = std::fs::read(scratch.path("v.img")).unwrap();
    let found = memchr::memmem::find(&bytes, &copy[4 << 20..][..64]).unwrap();
    let page = (found >> 18) * 64 + 20;
    scratch.sh(&format!(
        "dd if=/dev/zero of=v.img bs=4K seek={page} count=8 conv=notrunc status=none"
    ));
    scratch
}

#[test]
fn a_shared_block_is_mended_from_a_backup_that_has_it_in_another_file() {
    let restore = "varvefs snapshot create m s; varvefs restore m/f --snapshot s --to m/g
        varvefs snapshot delete m s";
    for share in ["cp m/f m/g", restore] {
        for mend in ["cmp copy m/g", "varvefs scrub m"] {
            let scratch = with_hole();
            scratch.sh(&format!(
                "varvefs mount v.img m; {share}; rm m/f; {mend}; rm -r dumps"
            ));
            scratch.remount();
            scratch.sh("cmp copy m/g");
        }
    }
}

#[test]
fn a_shared_block_is_mended_from_a_backup_that_has_it_at_another_offset() {
    let scratch = with_hole();
    scratch.sh("varvefs mount v.img m");
    let source = std::fs::File::open(scratch.path("m/f")).unwrap();
    let target = std::fs::File::create(scratch.path("m/g")).unwrap();
    let mut offset = 3 * 4096;
    while rustix::fs::copy_file_range(&source, Some(&mut offset), &target, None, 8 << 20).unwrap()
        > 0
    {}
    scratch.sh("cmp -i 12K:0 copy m/g");
}

#[test]
fn a_purge_or_a_clean_mends_the_damaged_blocks_that_are_in_its_way() {
    for command in ["expunge --yes m/g", "purge --all --yes m", "clean m"] {
        let scratch = with_hole();
        // Writing every other block again leaves dead space in the damaged segment.
        scratch.sh(&format!(
            "varvefs mount v.img m; echo 1 > m/g
             for block in $(seq 960 2 1088); do
                 dd if=copy of=m/f bs=4K skip=$block seek=$block count=1 conv=notrunc status=none
             done
             varvefs {command}; rm -r dumps; cmp copy m/f"
        ));
        scratch.finish();
    }
}

/// What a command that must fail prints, on both streams.
fn complaint(scratch: &Scratch, command: &str) -> String {
    scratch.sh(&format!("if {command} 2>&1; then exit 1; fi"))
}

#[test]
fn a_backup_mends_as_a_read_does_or_else_points_to_scrub() {
    let scratch = with_hole();
    scratch.sh("mv dumps away; varvefs mount v.img m");
    scratch.refused("varvefs backup m other --full", "varvefs scrub --from");
    scratch.refused(
        "varvefs backup m other --full",
        "the rest with varvefs extract",
    );

    scratch.sh("mv away dumps; varvefs backup m dumps --full");
    scratch.sh("rm dumps/00000001.dump; mv dumps away; cmp copy m/f");
    scratch.sh("varvefs reconstruct away new.img --size 32M; mkdir n; varvefs mount new.img n; trap 'varvefs umount n' EXIT; cmp copy n/f");
    assert_eq!(scratch.json("varvefs status --json m")["lost_blocks"], 0);
    scratch.sh("varvefs scrub m");
    scratch.finish();
}

#[test]
fn fsck_points_to_scrub_and_what_it_gives_up_stays_in_sight() {
    let scratch = with_hole();
    scratch.sh("rm -r dumps");
    let repaired = complaint(&scratch, "fsck-varvefs -y v.img");
    assert!(
        repaired.contains("varvefs scrub v.img --from"),
        "{repaired}"
    );
    assert!(!repaired.contains("parity can mend"), "{repaired}");
    let lost_count = repaired.matches("checksum: data block").count();
    assert!(lost_count >= 8, "{repaired}");

    let status = scratch.json("varvefs status --json v.img");
    assert_eq!(status["lost_blocks"], lost_count);
    assert_eq!(status["damaged_files"][0], "/f");
    assert!(status["last_scrub"].is_null());

    let scrubbed = complaint(&scratch, "varvefs scrub v.img");
    assert!(
        scrubbed.contains(&format!(", {lost_count} damaged")),
        "{scrubbed}"
    );
    assert!(!scrubbed.contains("fsck"), "{scrubbed}");

    scratch.sh("varvefs scrub v.img --from good.img; varvefs mount v.img m; cmp copy m/f");
    assert_eq!(scratch.json("varvefs status --json m")["lost_blocks"], 0);
    scratch.finish();
}

#[test]
fn a_read_only_mount_says_why_it_mends_nothing_and_counts_a_block_once() {
    let scratch = with_hole();
    scratch.sh("varvefs mount -o ro v.img m");
    scratch.refused("varvefs scrub m --from good.img", "read-only");
    let lost = scratch.json("varvefs status --json m")["lost_blocks"].clone();
    assert!(lost.as_u64() >= Some(8));

    scratch.sh("cmp copy m/f");
    scratch.refused("varvefs scrub m --from good.img", "read-only");
    let status = scratch.json("varvefs status --json m");
    assert_eq!(status["mended_blocks"], lost);
    assert_eq!(status["lost_blocks"], 0);

    scratch.sh("varvefs umount m; varvefs scrub v.img --from good.img; fsck-varvefs -n v.img");
}

#[test]
fn an_offloaded_file_is_read_around_a_hole_in_its_dump_and_status_names_it() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(&format!(
        "{WRITE_FILE}; varvefs backup m dumps; varvefs offload m/f --yes; cp dumps/00000001.dump whole
         dd if=/dev/zero of=dumps/00000001.dump bs=4K seek=100 count=100 conv=notrunc status=none"
    ));
    scratch.remount();
    scratch.sh("cmp -i 6M copy m/f");
    scratch.refused("cat m/f > /dev/null", "Input/output error");
    scratch.refused(
        "dd if=copy of=m/f count=1 conv=notrunc,fsync status=none",
        "Input/output error",
    );

    scratch.remount();
    scratch.refused("varvefs scrub m", "only in a dump that is damaged");
    let status = scratch.sh("varvefs status m");
    assert!(
        status.contains("damaged file") && !status.contains("none found"),
        "{status}"
    );
    assert!(status.contains("run: varvefs verify"), "{status}");

    scratch.sh("cp whole dumps/00000001.dump; cmp copy m/f");
    let status = scratch.sh("varvefs scrub m; varvefs status m");
    assert!(status.contains("none found"), "{status}");
    scratch.finish();
}

#[test]
fn a_backup_that_is_away_is_named_before_anything_is_given_up() {
    let scratch = with_hole();
    scratch.sh("mv dumps away; varvefs mount v.img m");
    let scrubbed = complaint(&scratch, "varvefs scrub m");
    for text in [scrubbed, scratch.sh("varvefs status m")] {
        let (before, _) = text.split_once("connect it and scrub again").expect(&text);
        assert!(
            before.contains("/dumps") && !before.contains("or delete"),
            "{text}"
        );
    }

    let status = scratch.sh("mv away dumps; varvefs status m");
    assert!(status.contains("Scrub the volume"), "{status}");
    scratch.sh("varvefs scrub m; varvefs status --check m; cmp copy m/f");
}

#[test]
fn a_truncated_image_is_mended_by_the_commands_that_are_advised() {
    let scratch = with_hole();
    scratch.sh("cp good.img v.img; truncate -s 6M v.img");
    scratch.refused(
        "varvefs scrub v.img",
        "varvefs grow on it with the size 33554432",
    );
    let checked = complaint(&scratch, "fsck-varvefs -n v.img");
    assert!(
        checked.contains("`varvefs grow v.img 33554432` and then `varvefs scrub"),
        "{checked}"
    );
    scratch.sh(
        "varvefs grow v.img 33554432; varvefs scrub v.img; varvefs mount v.img m; cmp copy m/f",
    );
}

#[test]
fn an_image_that_does_not_open_is_sent_neither_to_mkfs_nor_to_scrub() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(&format!("{WRITE_FILE}; varvefs umount m"));
    // An anchor has 16 pages. The first is the superblock, and the next two are checkpoints.
    for (image, page, cause) in [
        ("a.img", 0, "keep the image"),
        ("b.img", 1, "cannot be opened"),
    ] {
        scratch.sh(&format!(
            "cp v.img {image}; for anchor in 0 8176; do
                 dd if=/dev/zero of={image} bs=4K seek=$((anchor + {page})) count=2 conv=notrunc status=none
             done"
        ));
        for command in ["status IMAGE", "scrub IMAGE", "mount IMAGE m"] {
            let text = complaint(
                &scratch,
                &format!("varvefs {}", command.replace("IMAGE", image)),
            );
            assert!(text.contains(cause) && text.contains("fsck"), "{text}");
            assert!(!text.contains("mkfs") && !text.contains("scrub"), "{text}");
        }
    }
}

#[test]
fn fsck_leaves_a_volume_to_its_standby_after_a_crash() {
    let scratch = Scratch::new();
    scratch.sh("varvefs mount --create 32M --standby 'varvefs standby s.img' v.img m");
    await_state(&scratch, "caught-up");
    scratch.sh(&format!(
        "{WRITE_FILE}; varvefs snapshot create m s; cp v.img crashed.img; varvefs umount m"
    ));
    punch_hole(&scratch, "crashed.img");

    scratch.sh("cp crashed.img before.img");
    let refused = complaint(&scratch, "fsck-varvefs -y crashed.img");
    assert!(refused.contains("mount --standby"), "{refused}");
    scratch.sh("cmp crashed.img before.img");

    let repair = scratch.try_sh("fsck-varvefs -y --without-standby crashed.img");
    assert_eq!(repair.status.code(), Some(1), "{repair:?}");
}

const HIT_DUMP: &str =
    "dd if=/dev/zero of=dumps/00000001.dump bs=4K seek=9 count=1 conv=notrunc status=none";

#[test]
fn backups_repair_follows_a_link_and_fails_for_a_missing_segment() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("head -c 300K /dev/urandom > m/f; varvefs backup m dumps; echo 2 > m/g; varvefs backup m dumps");
    scratch.finish();

    scratch.sh(&format!(
        "mkdir far; cp dumps/00000001.dump whole; mv dumps/00000001.dump far/first
         ln -s ../far/first dumps/00000001.dump; {HIT_DUMP}; varvefs backups repair dumps"
    ));
    scratch.sh("test -L dumps/00000001.dump; cmp whole far/first");
    assert_eq!(scratch.sh("ls far"), "first");

    scratch.sh("rm dumps/00000001.dump");
    scratch.refused(
        "varvefs backups repair dumps",
        "00000001.dump: it is missing",
    );
}

#[test]
fn an_interrupted_backups_repair_leaves_no_partial_file() {
    let scratch = Scratch::mounted("64M");
    scratch
        .sh("head -c 32M /dev/urandom > m/f; varvefs backup m dumps; cp dumps/00000001.dump whole");
    scratch.finish();

    // The signal may come too late, so it tries until one has stopped the rewriting.
    scratch.sh(&format!(
        "for attempt in $(seq 20); do
             {HIT_DUMP}
             env --default-signal=INT varvefs backups repair dumps &
             until [ -e dumps/00000001.partial ] || ! kill -0 $!; do :; done
             kill -INT $! || true
             code=0; wait $! || code=$?
             test ! -e dumps/00000001.partial
             if ! cmp -s whole dumps/00000001.dump; then test $code = 130; exit; fi
         done; exit 1"
    ));
    scratch.sh("varvefs backups repair dumps; cmp whole dumps/00000001.dump");
}
