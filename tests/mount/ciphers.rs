//! The choice of a cipher, and a volume of each through every command that handles sealed bytes.

use crate::support::{Scratch, wait_until};

const WITH_KEY: &str = "--passphrase-file key";

fn cipher_of(scratch: &Scratch, image: &str) -> serde_json::Value {
    let report = scratch.json(&format!("varvefs inspect --json {WITH_KEY} {image}"));
    report["superblock"]["cipher"].clone()
}

#[test]
fn mkfs_chooses_the_cipher_by_the_processor_unless_it_is_told() {
    let processor = std::fs::read_to_string("/proc/cpuinfo").unwrap();
    let has = |flag| processor.split_whitespace().any(|word| word == flag);
    let expected = if has("aes") && (has("avx") || cfg!(target_arch = "aarch64")) {
        "aegis-256x2"
    } else {
        "xchacha20-poly1305"
    };

    let scratch = Scratch::new();
    scratch.sh("echo secret > key");
    let mkfs = "mkfs-varvefs --json --size 32M --parity off";
    let chosen = scratch.json(&format!("{mkfs} --encrypt {WITH_KEY} v.img"));
    assert_eq!(chosen["cipher"], expected);
    assert!(scratch.json(&format!("{mkfs} plain.img"))["cipher"].is_null());
    let without_encrypt = scratch.try_sh(&format!("{mkfs} --cipher aegis-256x2 x.img"));
    assert_eq!(without_encrypt.status.code(), Some(2));

    // Release 1 opens a volume only if it has no incompatible bit.
    for (cipher, bits) in [("xchacha20-poly1305", 0), ("aegis-256x2", 64)] {
        scratch.sh(&format!(
            "{mkfs} -f --encrypt --cipher {cipher} {WITH_KEY} v.img"
        ));
        let report = scratch.json(&format!("varvefs inspect --json {WITH_KEY} v.img"));
        assert_eq!(report["superblock"]["incompatible_features"], bits);
        assert_eq!(report["superblock"]["cipher"], cipher);
    }
}

fn goes_through_everything(cipher: &str) {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "echo secret > key; seq 9000 > numbers
         mkfs-varvefs --size 32M --encrypt --cipher {cipher} {WITH_KEY} v.img
         varvefs key add v.img {WITH_KEY} --recovery > recovery; mv recovery key
         varvefs mount {WITH_KEY} --standby 'varvefs standby standby.img' v.img m
         varvefs status m | grep 'cipher  *{cipher}'
         cp numbers m/; echo oops > m/leak; varvefs backup m dumps
         echo later > m/later; varvefs backup m dumps
         varvefs backups prune dumps {WITH_KEY} --keep-last 1 --yes
         varvefs expunge --yes m/leak --dumps dumps; varvefs purge m --all
         rm m/numbers; varvefs restore m/numbers --from dumps; cmp numbers m/numbers
         varvefs sync m"
    ));
    wait_until("the standby has caught up", || {
        scratch.sh("varvefs status m").contains("caught up")
    });

    scratch.sh(&format!(
        "varvefs umount m; varvefs promote standby.img
         dd if=/dev/zero of=v.img bs=4096 count=1 conv=notrunc
         fsck-varvefs -y {WITH_KEY} v.img || test $? = 1
         varvefs reconstruct {WITH_KEY} dumps new.img
         varvefs backups mount {WITH_KEY} dumps m --segment 2
         cmp numbers m/numbers; varvefs umount m"
    ));
    for image in ["v.img", "standby.img", "new.img"] {
        assert_eq!(cipher_of(&scratch, image), cipher);
        scratch.sh(&format!("fsck-varvefs -n {WITH_KEY} {image}"));
    }
    for source in ["v.img", "standby.img", "new.img", "dumps"] {
        scratch.sh(&format!(
            "varvefs extract {WITH_KEY} {source} out
             cmp numbers out/numbers; test ! -e out/leak; rm -r out"
        ));
    }
}

#[test]
fn a_volume_with_aegis_goes_through_everything() {
    goes_through_everything("aegis-256x2");
}

#[test]
fn a_volume_with_xchacha_goes_through_everything() {
    goes_through_everything("xchacha20-poly1305");
}
