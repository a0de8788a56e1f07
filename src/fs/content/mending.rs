//! A second try at a read that has met damage, with the help of a standby or a backup.

use super::{BLOCK, Bytes, PlannedPart, PlannedRead, parts_to_read, pieces, plan_part, size_of};
use crate::engine::{FileId, Mender, Volume, health};
use crate::format::BLOCK_BYTES;
use crate::{Damage, Error, Result};

/// Reads a range of a file. It may wait for the network, and holds no lock or pin meanwhile.
pub(crate) fn read(volume: &Volume, file: FileId, offset: u64, length: usize) -> Result<Bytes> {
    let parts = volume.read_with(|tx| {
        let parts = parts_to_read(tx, file);
        if let Err(Error::Damaged(Damage::Lost)) = parts {
            health::note_damaged_file(tx, file);
        }
        parts
    })?;
    let end = offset.saturating_add(length as u64).min(size_of(&parts));
    let mender = Mender::new(volume, None)?;

    let mut planned = Vec::new();
    for (part, range) in pieces(&parts, offset..end) {
        if part.is_missing() {
            let dumped = volume.read_with(|tx| plan_part(tx, part, range))?;
            planned.push(PlannedPart::Read(dumped.read(Some(volume))?));
            continue;
        }

        let skipped = (range.start % BLOCK) as usize;
        let wanted = skipped..skipped + (range.end - range.start) as usize;
        let block_count = wanted.end.div_ceil(BLOCK_BYTES);
        planned.push(PlannedPart::Read(Bytes {
            blocks: mender.read(part.file, range.start / BLOCK, block_count)?,
            range: wanted,
        }));
    }
    PlannedRead(planned).read(Some(volume))
}
