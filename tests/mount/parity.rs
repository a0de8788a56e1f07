//! Parity through the programs and real mounts.

use crate::support::{Scratch, wait_until};

const WRITE_MARKER: &str = "echo 'a unique marker' > m/f";
/// Spoils the first place that has the marker. The parity of a single page may have it too.
const SPOIL_MARKER: &str = "printf X | dd of=v.img bs=1 conv=notrunc status=none \
    seek=$(grep -abo -m1 'a unique marker' v.img | awk -F: 'NR == 1 { print $1 }')";

#[test]
fn a_flipped_byte_is_mended_by_a_mount_an_extraction_a_backup_scrub_and_fsck() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(&format!(
        "{WRITE_MARKER}; varvefs umount m; {SPOIL_MARKER}; cp v.img damaged.img"
    ));

    let read_only = "varvefs mount -o ro v.img m; cat m/f; varvefs umount m; cmp v.img damaged.img";
    assert_eq!(scratch.sh(read_only), "a unique marker");
    assert_eq!(
        scratch.sh("varvefs extract v.img out >/dev/null; cat out/f"),
        "a unique marker"
    );

    scratch.sh("fsck-varvefs -n v.img || status=$?; test $status = 4");
    scratch.sh("fsck-varvefs -y v.img || test $? = 1; fsck-varvefs -n v.img");

    let scrubbed = scratch.sh("cp damaged.img v.img; varvefs scrub v.img; fsck-varvefs -n v.img");
    assert!(scrubbed.contains("1 block mended, 0 damaged"), "{scrubbed}");

    scratch.sh(
        "cp damaged.img v.img; varvefs backup v.img dumps; varvefs reconstruct dumps again.img",
    );
    let restored = "varvefs mount again.img m; cat m/f; varvefs umount m";
    assert_eq!(scratch.sh(restored), "a unique marker");
}

#[test]
fn an_idle_mount_covers_its_last_file() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(WRITE_MARKER);
    wait_until("the parity is written", || {
        scratch.sh("grep -ac varvepar v.img || true") != "0"
    });

    scratch.sh(&format!(
        "mkdir crashed; cp v.img crashed; cd crashed; {SPOIL_MARKER}"
    ));
    let recovered = "varvefs extract crashed/v.img out >/dev/null; cat out/f";
    assert_eq!(scratch.sh(recovered), "a unique marker");
    scratch.finish();
}

#[test]
fn tune_and_scrub_give_parity_to_a_volume_that_has_none() {
    let scratch = Scratch::new();
    scratch.sh("mkfs-varvefs --size 32M --parity off v.img; varvefs mount v.img m");
    scratch.sh("head -c 5M /dev/urandom > copy; cp copy m/f; varvefs sync m");
    let refusal = scratch.sh("! varvefs tune m --parity 90% 2>&1");
    assert!(refusal.contains("up to 25%"), "{refusal}");

    let tuned = scratch.sh("varvefs tune m --parity 5% --label photos");
    assert!(tuned.contains("5%, over 0% of the data"), "{tuned}");
    let status = scratch.sh("varvefs scrub m; varvefs status m");
    assert!(
        status.contains("5%, over all data") && status.contains("photos"),
        "{status}"
    );

    scratch.sh("varvefs umount m; varvefs tune v.img --parity off --compress lz4");
    scratch.sh("varvefs mount v.img m; cmp copy m/f");
    scratch.finish();
}
