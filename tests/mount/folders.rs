//! `mkfs-varvefs --from`, `varvefs extract` and `varvefs inspect`, which need no mount.

use crate::support::Scratch;

/// All about a tree but its change times, access times and inode numbers.
pub const DESCRIBE: &str = r#"describe() (
    cd "$1"
    find . -printf '%p %y %m %U:%G %T@ %l' \( -type d -o -printf ' %n %s' \) -printf '\n' | sort
    find . -type f -size -100M -print0 | sort -z | xargs -0 sha256sum
    find . -print0 | sort -z | xargs -0 getfattr -h -d -m - -e hex
)"#;

pub fn with_tree() -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(r"mkdir -p tree/{'a, b 年',closed/inner,empty}; cd tree
        head -c 3000001 /dev/urandom > big; echo x > $'line\nend\xff'; : > nothing; mkfifo pipe
        truncate -s 1T sparse; echo middle | dd of=sparse bs=1M seek=500000 conv=notrunc status=none
        echo linked > closed/inner/one; ln closed/inner/one two; ln two 'a, b 年/three'
        ln -s ../../outside link; ln -s big other-link
        setfattr -n user.note -v hello big two empty; setfacl -m u:1234:r big; setfacl -dm g:77:rwx closed
        chmod 4750 nothing; chmod 444 two; chmod 1777 empty; chmod 500 closed/inner
        touch -h -d '1969-07-20 20:17:40.5' link big closed");
    scratch
}

#[test]
fn a_folder_goes_into_an_image_and_comes_out_the_same() {
    let scratch = with_tree();
    let describe = |folder: &str| scratch.sh(&format!("{DESCRIBE}; describe {folder}"));
    scratch.sh(
        "echo secret > key; mkfs-varvefs --from tree --compress lz4 --encrypt --passphrase-file key v.img",
    );
    scratch
        .sh("fsck-varvefs -n --passphrase-file key v.img; varvefs mount -o ro,passphrase_file=key v.img m");
    assert_eq!(scratch.sh("stat -c %x m/closed | cut -c1-4"), "1969");
    let before = scratch.sh("sha256sum v.img");
    // The copy must not inherit this.
    let report = scratch
        .json("setfacl -dm u:4321:rwx .; varvefs extract --json --passphrase-file key v.img copy");
    assert_eq!(
        (&report["files"], &report["problems"]),
        (&12.into(), &serde_json::json!([]))
    );
    assert_eq!(describe("m"), describe("tree"));
    assert_eq!(describe("copy"), describe("tree"));
    assert_eq!(
        scratch.sh("dd if=copy/sparse bs=1M skip=500000 count=1 status=none | tr -d '\\0'"),
        "middle"
    );
    assert_eq!(
        scratch.sh("du -m copy/sparse | cut -f1; sha256sum v.img"),
        format!("1\n{before}")
    );
    scratch.sh("chmod -R u+w tree copy");
}

#[test]
fn a_folder_that_cannot_be_copied_leaves_no_volume_and_harms_none() {
    let scratch = Scratch::new();
    scratch.sh("mkdir -p large odd/.varve; head -c 40M /dev/urandom > large/f; mkfs-varvefs --from large large/v.img");
    assert_eq!(
        scratch.sh(
            "varvefs extract large/v.img copy > /dev/null; ls copy; mv large/v.img .; cmp copy/f large/f"
        ),
        "f"
    );
    scratch.refused(
        "mkfs-varvefs --force --from odd v.img",
        "odd/.varve\": the name .varve is reserved",
    );
    scratch.refused(
        "mkfs-varvefs --force --from absent v.img",
        "\"absent\": cannot read it",
    );
    scratch.refused(
        "mkfs-varvefs --from large v.img",
        "it holds a varvefs volume",
    );
    scratch.refused("varvefs extract v.img copy", "copy: it is not empty");
    scratch.refused("varvefs extract v.img other --snapshot none", "none");
    scratch.sh("fsck-varvefs -n v.img; test ! -e other; truncate -s 32M blank");
    scratch.refused(
        "mkfs-varvefs --force --from large --size 32M v.img",
        "does not fit",
    );
    scratch.refused(
        "mkfs-varvefs --from large --compress lz4 --size 32M new.img",
        "does not fit",
    );
    scratch.refused(
        "test ! -e new.img && mkfs-varvefs --from large --compress lz4 --size 32M blank",
        "does not fit",
    );
    scratch.refused("varvefs status blank", "not a varvefs volume");
    scratch.sh("fsck-varvefs -n v.img; mkfs-varvefs --force --from large blank");
}

#[test]
fn snapshots_versions_stored_views_and_offloaded_files_can_be_extracted() {
    let scratch = Scratch::mounted("64M");
    scratch.sh(
        "cd m; mkdir c gone; echo first > c/f; echo kept > gone/g; varvefs store gone; rm -r gone
        varvefs snapshot create . s; varvefs cif new-version c; echo second > c/f; echo far > far
        varvefs backup . ../dumps; varvefs offload far; cd ..; mv dumps moved",
    );
    scratch.refused("varvefs extract v.img early", "in use");
    scratch.finish();
    scratch.sh(
        "varvefs extract v.img all --history --dumps moved; varvefs extract v.img old --snapshot s",
    );
    assert_eq!(
        scratch.sh("grep -r . all old | sort"),
        "all/.varve/stored/4.1/6/g:kept\nall/c/.varve/versions/1/f:first\nall/c/f:second\nall/far:far\nold/c/f:first"
    );
    assert!(
        scratch
            .sh("! varvefs extract v.img partial && cat partial/c/f")
            .contains("partial/far: ")
    );
}

#[test]
fn damage_costs_an_extraction_only_the_blocks_that_were_hit() {
    let scratch = Scratch::new();
    scratch.sh("mkdir tree; { head -c 8192 <(seq 2000); echo 'a unique marker'; seq 9000; } > tree/hit; echo fine > tree/other; ln tree/hit tree/same
        mkfs-varvefs --parity off --from tree v.img
        printf X | dd of=v.img bs=1 conv=notrunc status=none seek=$(grep -abo 'a unique marker' v.img | cut -d: -f1)");
    scratch.refused(
        "varvefs extract v.img copy > report",
        "the copy is not complete",
    );
    assert_eq!(
        scratch
            .sh("grep ': bytes 8192 to 12288 cannot be read' report | cut -d: -f1 | sort | xargs"),
        "copy/hit copy/same"
    );
    scratch
        .sh("dd if=/dev/zero of=tree/hit bs=4K seek=2 count=1 conv=notrunc status=none; diff -r tree copy");
}

#[test]
fn an_extraction_goes_on_past_damage_in_a_dump() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("head -c 12M /dev/urandom | tee whole > m/far; varvefs backup m dumps; varvefs offload m/far");
    scratch.finish();
    scratch.sh(
        "dd if=/dev/zero of=dumps/00000001.dump bs=100000 seek=25 count=2 conv=notrunc status=none",
    );
    scratch.refused(
        "varvefs extract v.img copy > report",
        "the copy is not complete",
    );
    scratch.sh("cmp -n 1M whole copy/far; cmp -i 4M whole copy/far; grep -q 00000001.dump report");
}

#[test]
fn inspect_shows_where_a_block_lies_and_what_it_can_of_a_locked_image() {
    let scratch = Scratch::new();
    scratch.sh(
        "mkdir tree; echo 'a unique marker' > tree/f; mkfs-varvefs --label $'my label' --from tree v.img",
    );
    let found = scratch.json("varvefs inspect --json --all v.img");
    assert_eq!(
        (&found["superblock"]["label"], &found["checkpoint"]["clean"]),
        (&"my label".into(), &true.into())
    );
    let data = found["labels"]
        .as_array()
        .unwrap()
        .iter()
        .find(|label| label["kind"] == "data")
        .unwrap();
    assert_eq!(
        data["address"].to_string(),
        scratch.sh("grep -abo 'a unique marker' v.img | awk -F: 'NR == 1 { print $1 }'")
    );
    let one = scratch.json(&format!(
        "varvefs inspect --json --block {} v.img",
        data["block"]
    ));
    assert_eq!(one["labels"], serde_json::json!([data]));
    assert_eq!(
        (
            &one["summaries"][0]["checksum"],
            &one["summaries"][0]["owner"]
        ),
        (&data["checksum"], &3.into())
    );
    assert_eq!(
        scratch.sh("varvefs inspect v.img | grep -o '^[a-z]*' | xargs"),
        "superblock checkpoint summaries labels"
    );
    scratch.sh("echo a > key; echo b > wrong; mkfs-varvefs --size 32M --encrypt --passphrase-file key e.img");
    scratch.refused(
        "varvefs inspect --passphrase-file wrong e.img > out",
        "wrong passphrase",
    );
    scratch.sh("grep 'encrypted *true' out; grep next_block out; ! grep inodes out; varvefs inspect --passphrase-file key e.img | grep inodes > out");
}
