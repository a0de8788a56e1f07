//! The bytes of every file, which follow from a few numbers. About half of the blocks compress.

use std::sync::LazyLock;

use fastrand::Rng;

use crate::support::noise;

pub const BLOCK: usize = 4096;
/// A file that never changes, so that every backup has its blocks.
pub const KEEPSAKE: &str = "keepsake";

/// Blocks are cut from this, which is quicker than making noise for each.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(0, 4 << 20));

/// Keeps the bytes of different kinds of file apart.
#[derive(Clone, Copy)]
pub enum Family {
    Overwritten,
    Replaced,
    Filler,
    Paper,
    Keepsake,
}

/// A block opens with its index, its file and its family, so no two are alike.
pub fn block(family: Family, file: u64, index: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(index ^ file << 32 ^ (family as u64) << 60);
    let start = rng.usize(..NOISE.len() - BLOCK);
    let noisy_bytes = if rng.bool() {
        BLOCK
    } else {
        rng.usize(..BLOCK)
    };

    let mut block = vec![0; BLOCK];
    block[..noisy_bytes].copy_from_slice(&NOISE[start..][..noisy_bytes]);
    block[..8].copy_from_slice(&index.to_le_bytes());
    block[8..16].copy_from_slice(&file.to_le_bytes());
    block[16] = family as u8;
    block
}

pub fn index_of(block: &[u8]) -> u64 {
    u64::from_le_bytes(block[..8].try_into().unwrap())
}

pub fn file_of(block: &[u8]) -> u64 {
    index_of(&block[8..])
}

/// The first bytes of a file that is written from start to end.
pub fn bytes(family: Family, file: u64, length: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(length + BLOCK);
    for index in 0..length.div_ceil(BLOCK) {
        bytes.extend_from_slice(&block(family, file, index as u64));
    }
    bytes.truncate(length);
    bytes
}

pub fn keepsake() -> Vec<u8> {
    bytes(Family::Keepsake, 0, 1 << 20)
}
