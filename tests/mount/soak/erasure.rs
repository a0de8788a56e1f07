//! Checks in the raw images that purged and expunged blocks are gone.
//!
//! The images are encrypted, so a search for the content would prove nothing. Instead a piece of the ciphertext of each
//! stored copy is noted first. Whoever has the key could read a block whose ciphertext is still there.

use std::fs;

use memchr::memmem;

use super::content::KEEPSAKE;
use super::damage::Layout;
use super::rig::Rig;
use super::writers::SECRET;

const IMAGES: [&str; 2] = ["v.img", "s.img"];
const PIECE_BYTES: usize = 32;
/// Each piece is looked for where it was, and this many also in all of the image.
const SEARCH_COUNT: usize = 16;

struct Trace {
    address: usize,
    piece: Vec<u8>,
}

/// The traces of all of a file's data blocks, live or stale.
fn traces(rig: &Rig, image: &str, inode: u64) -> Vec<Trace> {
    let bytes = fs::read(rig.path(image)).unwrap();
    let mut traces = Vec::new();
    for block in Layout::of(rig, image).summaries {
        if block.owner == inode && block.kind == "data" {
            let address = block.address as usize;
            let piece = bytes[address..][..PIECE_BYTES].to_vec();
            traces.push(Trace { address, piece });
        }
    }
    traces
}

/// Runs a script on the mount, after which neither image may have a trace of the file. Returns how many there were.
fn assert_erases(rig: &Rig, name: &str, script: &str) -> u64 {
    let inode = rig.inode(name);
    let before = IMAGES.map(|image| traces(rig, image, inode));

    let daemon = rig.mount();
    rig.sh(script);
    // An unmount would finish a purge that the command had left undone.
    let after = IMAGES.map(|image| fs::read(rig.path(image)).unwrap());
    rig.unmount(daemon);

    for ((image, traces_before), bytes) in IMAGES.iter().zip(&before).zip(after) {
        assert!(
            traces_before.len() >= 64,
            "{image} had too little of {name}"
        );
        for Trace { address, piece } in traces_before {
            assert!(
                !bytes[*address..].starts_with(piece),
                "{image} still has a block of {name} at {address}"
            );
        }
        for trace in traces_before
            .iter()
            .step_by(traces_before.len() / SEARCH_COUNT)
        {
            let found = memmem::find(&bytes, &trace.piece);
            assert_eq!(found, None, "{image} has a moved block of {name}");
        }
        assert!(
            traces(rig, image, inode).is_empty(),
            "{image} lists a block of {name}"
        );
    }
    before.iter().map(|traces| traces.len() as u64).sum()
}

/// The volume is unmounted, and has no snapshot.
pub fn check(rig: &Rig) {
    let purged_count = assert_erases(rig, SECRET, "rm -r m/secret; varvefs purge m");
    rig.figures
        .add("erased", "purge-class blocks", purged_count);

    let script = format!("varvefs cif remove --yes m/cif; varvefs expunge --yes m/{KEEPSAKE}");
    let expunged_count = assert_erases(rig, KEEPSAKE, &script);
    rig.figures.add("erased", "expunged blocks", expunged_count);

    for image in IMAGES {
        rig.fsck(image);
    }
}
