//! Drives the volume to ENOSPC and back. It appends to numbered files, and removes the oldest.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::content::{self, Family};
use super::progress::{DRAINED, FILLED};
use super::reading::Reader;
use super::rig::{Rig, Step, Stop};

const FILE_BYTES: u64 = 2 << 20;
const WRITE_BYTES: u64 = 192 << 10;

pub fn set_up(root: &Path) {
    File::create(root.join("fill/0")).unwrap();
}

fn path(rig: &Rig, number: u64) -> PathBuf {
    rig.path(&format!("m/fill/{number}"))
}

/// Writes the rest of the newest file.
fn fill_file(rig: &Rig) -> Step {
    let mut filled = rig.gauges.done()[FILLED];
    let number = filled / FILE_BYTES;
    let bytes = content::bytes(Family::Filler, number, FILE_BYTES as usize);
    let mut options = File::options();
    options.write(true).create(true).truncate(false);
    let file = rig.needs_space(options.open(path(rig, number)))?;

    while filled / FILE_BYTES == number {
        let offset = filled % FILE_BYTES;
        let length = WRITE_BYTES.min(FILE_BYTES - offset);
        rig.gauges.begin(FILLED, filled + length);
        let piece = &bytes[offset as usize..][..length as usize];
        filled += rig.needs_space(file.write_at(piece, offset))? as u64;
        rig.gauges.finish(FILLED, filled);
    }
    Ok(())
}

/// Removes the oldest files, until only this many whole ones are left. One is always left.
pub fn drain(rig: &Rig, kept_count: u64) -> Step {
    loop {
        let done = rig.gauges.done();
        let oldest = done[DRAINED];
        if oldest + kept_count.max(1) >= done[FILLED] / FILE_BYTES {
            return Ok(());
        }

        rig.gauges.begin(DRAINED, oldest + 1);
        rig.needs_space(fs::remove_file(path(rig, oldest)))?;
        rig.gauges.finish(DRAINED, oldest + 1);
    }
}

pub fn run(rig: &Rig, mut rng: Rng) -> Step {
    loop {
        while fill_file(rig).is_ok() {}
        rig.pause(0)?;
        rig.figures.add("ENOSPC", "times filled", 1);
        rig.pause(rng.u64(..700))?;

        while drain(rig, rng.u64(..8)) == Err(Stop::NoSpace) {
            rig.pause(50)?;
        }
        rig.pause(rng.u64(..2500))?;
    }
}

/// Returns the bytes that were ever written, and the files that were ever removed.
pub fn verify(reader: &Reader) -> io::Result<(u64, u64)> {
    let names = reader.list("fill")?;
    let numbers = names.iter().map(|name| name.parse::<u64>().unwrap());
    let oldest = numbers.min().unwrap();

    let mut filled = oldest * FILE_BYTES;
    for number in oldest..oldest + names.len() as u64 {
        assert_eq!(
            filled,
            number * FILE_BYTES,
            "{reader}/fill has a short file"
        );
        let bytes = reader.read(&format!("fill/{number}"))?;
        assert!(
            bytes == content::bytes(Family::Filler, number, bytes.len()),
            "{reader}/fill/{number} has wrong bytes"
        );
        filled += bytes.len() as u64;
    }
    Ok((filled, oldest))
}
