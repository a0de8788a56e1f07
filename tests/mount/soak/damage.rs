//! Plants damage in the images while they are at rest. The next round meets it under load, and is killed.

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::os::unix::fs::FileExt;

use fastrand::Rng;
use serde::Deserialize;

use super::content::{BLOCK, KEEPSAKE};
use super::rig::Rig;
use crate::support::noise;

const PAGE: u64 = BLOCK as u64;
/// On a volume of this size. Its parity mends two pages of each.
const SEGMENT_BYTES: u64 = 256 << 10;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Damage {
    /// One page in each of several segments, in both images, and one copy of some metadata.
    WithinParity,
    /// A long burst in the primary.
    BurstInPrimary,
    /// The blocks of the keepsake, in both images.
    KeepsakeInBoth,
    /// A long burst in the standby.
    BurstInStandby,
}

pub const DAMAGES: [Damage; 4] = [
    Damage::BurstInPrimary,
    Damage::WithinParity,
    Damage::KeepsakeInBoth,
    Damage::BurstInStandby,
];

/// A block as it lies in an image. It may be a stale copy.
#[derive(Deserialize)]
pub struct Stored {
    pub address: u64,
    pub bytes: u64,
    pub kind: String,
    pub owner: u64,
}

#[derive(Deserialize)]
struct Label {
    address: Option<u64>,
}

/// Where the blocks of an image are. This only aims the damage and the search for traces.
#[derive(Deserialize)]
pub struct Layout {
    pub summaries: Vec<Stored>,
    labels: Vec<Label>,
}

impl Layout {
    pub fn of(rig: &Rig, image: &str) -> Self {
        let text = rig.sh(&format!(
            "varvefs inspect --all --json --passphrase-file key {image}"
        ));
        serde_json::from_str(&text).unwrap()
    }

    fn into_live(mut self) -> Vec<Stored> {
        let live: HashSet<u64> = self
            .labels
            .iter()
            .filter_map(|label| label.address)
            .collect();
        self.summaries.retain(|block| live.contains(&block.address));
        self.summaries
    }
}

fn spoil(rig: &Rig, images: &[&str], offset: u64, length: u64) {
    rig.note(format!("spoilt {length} bytes at {offset} of {images:?}"));
    for image in images {
        let file = File::options().write(true).open(rig.path(image)).unwrap();
        file.write_all_at(&noise(offset, length as usize), offset)
            .unwrap();
    }
}

/// At least eight pages around the block, and up to its whole segment.
fn spoil_burst(rig: &Rig, image: &str, block: &Stored, rng: &mut Rng) {
    let segment_start = block.address / SEGMENT_BYTES * SEGMENT_BYTES;
    let length = rng.u64(8..=SEGMENT_BYTES / PAGE) * PAGE;
    let start = (block.address / PAGE * PAGE).min(segment_start + SEGMENT_BYTES - length);
    spoil(rig, &[image], start, length);
}

impl Damage {
    /// Every other round has damage, of each kind in turn.
    pub fn of_round(round: u64) -> Option<Self> {
        let damage = DAMAGES[(round / 2) as usize % DAMAGES.len()];
        round.is_multiple_of(2).then_some(damage)
    }

    pub fn is_on_standby(self) -> bool {
        self != Self::BurstInPrimary
    }

    pub fn plant(self, rig: &Rig, rng: &mut Rng) {
        let blocks = Layout::of(rig, "v.img").into_live();
        let (data, metadata): (Vec<_>, Vec<_>) =
            blocks.iter().partition(|block| block.kind == "data");
        let both = ["v.img", "s.img"];

        match self {
            Self::WithinParity => {
                let mut pages = BTreeMap::new();
                for _ in 0..6 {
                    let address = rng.choice(&data).unwrap().address;
                    pages.insert(address / SEGMENT_BYTES, address / PAGE);
                }
                for page in pages.values() {
                    spoil(rig, &both, page * PAGE, PAGE);
                }
                let node = rng.choice(&metadata).unwrap();
                spoil(rig, &["v.img"], node.address / PAGE * PAGE, PAGE);
            }
            Self::BurstInPrimary => spoil_burst(rig, "v.img", rng.choice(&data).unwrap(), rng),
            Self::BurstInStandby => spoil_burst(rig, "s.img", rng.choice(&data).unwrap(), rng),
            Self::KeepsakeInBoth => {
                let inode = rig.inode(KEEPSAKE);
                for block in data.iter().filter(|block| block.owner == inode).take(40) {
                    spoil(rig, &both, block.address + block.bytes / 2, 8);
                }
            }
        }
        rig.figures.add("damage planted", &format!("{self:?}"), 1);
    }
}

/// Mends what the load has not met. Nothing may be lost.
pub fn scrub(rig: &Rig) {
    let report = rig.json("varvefs scrub --json m");
    rig.note(format!("scrub: {report}"));
    assert_eq!(report["damaged_blocks"], 0, "{report}");
    assert_eq!(report["standby"]["is_complete"], true, "{report}");

    let status = rig.json("varvefs status --json m");
    assert_eq!(status["lost_blocks"], 0, "{status}");
    assert_eq!(status["damaged_files"], serde_json::json!([]), "{status}");

    let mended_count = status["mended_blocks"].as_u64().unwrap();
    let counted = rig.figures.get("damage mended", "blocks");
    rig.figures
        .add("damage mended", "blocks", mended_count - counted);
}
