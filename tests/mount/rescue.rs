//! The commands that a person reaches for with a damaged image.

use crate::standby::await_state;
use crate::support::Scratch;

/// With a closed image `v.img` of the folder `tree`.
fn with_image() -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(
        "mkdir tree; for n in $(seq 20); do head -c 200K /dev/urandom > tree/$n; done
        mkfs-varvefs --from tree --size 64M v.img",
    );
    scratch
}

#[test]
fn growing_an_image_writes_nothing_but_its_anchors() {
    let scratch = with_image();
    scratch.sh("cp v.img before.img; varvefs grow v.img 128M; cmp -i 64K -n 63M before.img v.img");
    scratch
        .sh("varvefs mount v.img m; head -c 80M /dev/zero > m/large; rm m/large; diff -r tree m");
    scratch.finish();
}

#[test]
fn an_image_that_does_not_open_can_be_grown_extracted_and_repaired() {
    let scratch = with_image();
    scratch
        .sh("dd if=/dev/zero of=v.img bs=4K seek=1 count=2 conv=notrunc status=none; truncate -s 40M v.img");
    scratch.refused("varvefs mount v.img m", "v.img");
    scratch.sh("varvefs extract v.img copy; diff -r tree copy");

    assert!(
        scratch
            .sh("varvefs grow v.img 64M 2>&1")
            .contains("had been truncated")
    );
    assert_eq!(scratch.sh("stat -c %s v.img"), (64 << 20).to_string());
    scratch.sh("varvefs grow v.img 80M");

    let foretold = scratch.sh("fsck-varvefs -n v.img | tail -1 || test $? = 4");
    assert_eq!(
        foretold,
        "files after a repair: 20 whole, 0 partly readable, 0 moved to /lost+found, 0 gone"
    );
    scratch.sh("fsck-varvefs -y v.img || test $? = 1; varvefs mount v.img m; diff -r tree m");
    scratch.finish();
}

#[test]
fn a_standby_whose_first_copy_never_finished_can_be_extracted() {
    let scratch = with_image();
    // The stream ends after the first segments.
    let standby = "test ! -e s.img && dd bs=1 count=1500000 status=none | varvefs standby s.img";
    scratch.sh(&format!("varvefs mount --standby '{standby}' v.img m"));
    await_state(&scratch, "lost");
    scratch.finish();
    scratch.refused("varvefs mount -o ro s.img m", "first copy has not finished");

    let before = scratch.sh("sha256sum s.img");
    scratch.refused(
        "varvefs extract s.img copy > report",
        "the copy is not complete",
    );
    scratch.sh("grep -q 'first copy never finished' report");
    let whole =
        "find tree copy -type f -exec sha256sum {} + | cut -d' ' -f1 | sort | uniq -d | wc -l";
    assert!(scratch.sh(whole).parse::<u32>().unwrap() > 0);
    assert_eq!(scratch.sh("sha256sum s.img"), before);
}

#[test]
fn a_volume_without_superblocks_is_not_called_blank() {
    let scratch = with_image();
    scratch.sh(
        "dd if=/dev/zero of=v.img bs=4K count=1 conv=notrunc status=none; truncate -s -64K v.img",
    );
    scratch.refused("fsck-varvefs -n v.img", "both superblocks are destroyed");
    scratch.refused(
        "varvefs extract v.img copy",
        "both superblocks are destroyed",
    );
}
