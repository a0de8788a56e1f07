//! Reads a snapshot's file before it is restored, since sharing its blocks reads none.

use crate::Result;
use crate::engine::{FileId, Mender, Reader, Volume};
use crate::format::{Attributes, BLOCK_BYTES, Inode, InodeNumber, POINTER_SLOTS, Trap};
use crate::fs::traps;
use crate::records::fields;

/// Whether the live file `number` has the very content of `part`, so that both can be read or neither.
pub(super) fn has_same_content(tx: &Reader<'_>, number: InodeNumber, part: &Inode) -> Result<bool> {
    let file = FileId::live(number);
    let Some(live) = tx.find(file)? else {
        return Ok(false);
    };

    let trap = traps::get(tx, part)?;
    for own in fields::parts(tx, file, &live)? {
        let attributes = &own.inode.attributes;
        if own.inode.data.id == part.data.id
            && attributes.changes == part.attributes.changes
            && attributes.size_bytes == part.attributes.size_bytes
            && attributes.has(Attributes::MISSING) == trap.is_some()
            && traps::get(tx, &own.inode)? == trap
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Reads all of a plain file, a link or a field of a snapshot, with the help that any read has from
/// other copies. The volume must not be locked.
pub(super) fn read_through(volume: &Volume, file: FileId, inode: &Inode) -> Result<()> {
    match volume.read_with(|tx| traps::get(tx, inode))? {
        Some(trap) => read_dumped(volume, file, inode, &trap),
        None => read_blocks(volume, file, inode),
    }
}

fn read_dumped(volume: &Volume, file: FileId, inode: &Inode, trap: &Trap) -> Result<()> {
    volume.with_missing(file.inode, trap, |source, content| {
        let mut from = 0;
        while let Some(span) = source.next_span(content, from)? {
            volume.check_cancelled()?;
            source.stretches(span, inode.attributes.size_bytes, 0..u64::MAX)?;
            from = span.end_block();
        }
        Ok(())
    })
}

fn read_blocks(volume: &Volume, file: FileId, inode: &Inode) -> Result<()> {
    let end = inode.attributes.size_bytes.div_ceil(BLOCK_BYTES as u64);
    let mut from = 0;
    while from < end
        && let Some(first) = volume.read_with(|tx| tx.next_leaf(inode.data, from))?
        && first < end
    {
        volume.check_cancelled()?;
        let count = (end - first).min(POINTER_SLOTS as u64) as usize;
        let plan = volume.read_with(|tx| tx.plan_read(file, inode, first, count));
        match plan.and_then(|plan| plan.read()) {
            Err(error) if error.is_unreadable() => {
                Mender::new(volume, None)?.read(file, first, count)?
            }
            result => result?,
        };
        from = first.max(from) + count as u64;
    }
    Ok(())
}
