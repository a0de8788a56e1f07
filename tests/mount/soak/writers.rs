//! Four writers, and the check of what they leave. A write that finds no space is tried again.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use fastrand::Rng;

use super::content::{self, BLOCK, Family};
use super::progress::{Gauges, Progress, REPLACED};
use super::reading::Reader;
use super::rig::{Rig, Step};

pub const SECRET: &str = "secret/blocks";
/// The files that are overwritten block by block, with their sizes in blocks.
pub const OVERWRITTEN: [(&str, u64); 3] = [("large", 1024), ("small", 256), (SECRET, 64)];
/// The next generation of the replaced file, while it is written.
pub const NEXT: &str = "replaced.new";

/// The first writes fill the file in order, and the rest land at random.
fn place(write: u64, blocks: u64) -> u64 {
    if write < blocks {
        write
    } else {
        Rng::with_seed(write).u64(..blocks)
    }
}

fn generation_bytes(generation: u64) -> Vec<u8> {
    let length = Rng::with_seed(generation).usize(16..400_000);
    content::bytes(Family::Replaced, generation, length)
}

pub fn set_up(root: &Path, gauges: &Gauges) {
    let mut progress = Progress::default();
    for (writer, (name, blocks)) in OVERWRITTEN.into_iter().enumerate() {
        let bytes = content::bytes(Family::Overwritten, writer as u64, blocks as usize * BLOCK);
        fs::write(root.join(name), bytes).unwrap();
        progress[writer] = blocks - 1;
    }
    fs::write(root.join("replaced"), generation_bytes(0)).unwrap();
    gauges.restart_from(progress);
}

pub fn overwrite(rig: &Rig, writer: usize) -> Step {
    let (name, blocks) = OVERWRITTEN[writer];
    let file = File::options().write(true).open(rig.path("m").join(name));
    let file = rig.needs_no_space(file)?;

    loop {
        let write = rig.gauges.done()[writer] + 1;
        let block = content::block(Family::Overwritten, writer as u64, write);
        rig.gauges.begin(writer, write);
        rig.until_it_fits(|| file.write_all_at(&block, place(write, blocks) * BLOCK as u64))?;
        rig.gauges.finish(writer, write);
        rig.figures.add("writes", "blocks", 1);

        if write.is_multiple_of(blocks / 16) {
            rig.fsync(&file)?;
            rig.pause(100)?;
        }
    }
}

pub fn replace(rig: &Rig) -> Step {
    let path = rig.path("m/replaced");
    let next = rig.path("m").join(NEXT);

    loop {
        let generation = rig.gauges.done()[REPLACED] + 1;
        let bytes = generation_bytes(generation);
        rig.gauges.begin(REPLACED, generation);
        // No fsync comes before the rename: a crash must show a prefix of the operations anyway.
        rig.until_it_fits(|| fs::write(&next, &bytes))?;
        rig.until_it_fits(|| fs::rename(&next, &path))?;
        rig.gauges.finish(REPLACED, generation);
        rig.figures.add("writes", "replaced files", 1);

        if generation.is_multiple_of(3) {
            rig.fsync(&rig.needs_no_space(File::open(&path))?)?;
            rig.pause(100)?;
        }
    }
}

/// Returns the last write, once the file is found to be exactly what the writes up to that one make.
pub fn verify_overwritten(reader: &Reader, writer: usize) -> io::Result<u64> {
    let (name, blocks) = OVERWRITTEN[writer];
    let bytes = reader.read(name)?;
    assert_eq!(bytes.len(), blocks as usize * BLOCK, "{reader}/{name}");
    let last = bytes.chunks(BLOCK).map(content::index_of).max().unwrap();

    let mut is_seen = vec![false; blocks as usize];
    let mut unseen_count = blocks;
    for write in (0..=last).rev() {
        let index = place(write, blocks) as usize;
        if std::mem::replace(&mut is_seen[index], true) {
            continue;
        }

        let found = &bytes[index * BLOCK..][..BLOCK];
        assert!(
            found == content::block(Family::Overwritten, writer as u64, write),
            "block {index} of {reader}/{name} is not write {write} of {last}, and claims to be {}",
            content::index_of(found)
        );
        unseen_count -= 1;
        if unseen_count == 0 {
            break;
        }
    }
    Ok(last)
}

/// Returns the generation of the replaced file.
pub fn verify_replaced(reader: &Reader) -> io::Result<u64> {
    let bytes = reader.read("replaced")?;
    let generation = content::file_of(&bytes);
    assert!(
        bytes == generation_bytes(generation),
        "{reader}/replaced is not generation {generation}"
    );

    reader.verify_unfinished(NEXT, &generation_bytes(generation + 1))?;
    Ok(generation)
}
