//! Keeps a mapping from undoing a direct write to the same page.
//!
//! The kernel drops a page before it sends a direct write, but a mapping can read it again before the
//! write arrives. If the mapping then changes other bytes of that page, its writeback carries the old
//! bytes too. Such a page is written back and dropped before the write is answered. So until then,
//! the write is made again after each writeback that covers it.

use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::{FileId, Result, Volume};

/// A direct write that is not answered yet. It is defended until this is dropped.
pub(super) struct Overwrite {
    file: FileId,
    offset: u64,
    bytes: Vec<u8>,
}

impl Overwrite {
    /// Writes the bytes that lie in `range` again.
    fn repeat(&self, volume: &Volume, range: &Range<u64>) -> Result<()> {
        let start = range.start.max(self.offset);
        let end = range.end.min(self.offset + self.bytes.len() as u64);
        if start >= end {
            return Ok(());
        }
        let part = (start - self.offset) as usize..(end - self.offset) as usize;
        volume.write(self.file, start, &self.bytes[part])
    }
}

#[derive(Default)]
pub(super) struct Overwrites(Mutex<Vec<Weak<Overwrite>>>);

impl Overwrites {
    /// Defends a write that the volume has just taken against the writebacks from now on.
    pub fn defend(&self, file: FileId, offset: u64, bytes: &[u8]) -> Arc<Overwrite> {
        let overwrite = Arc::new(Overwrite {
            file,
            offset,
            bytes: bytes.to_vec(),
        });
        let mut pending = self.0.lock();
        pending.retain(|other| other.strong_count() > 0);
        pending.push(Arc::downgrade(&overwrite));
        overwrite
    }

    /// Puts back what the writeback of `range` may just have undone.
    pub fn restore(&self, volume: &Volume, file: FileId, range: Range<u64>) -> Result<()> {
        let pending: Vec<_> = self.0.lock().iter().filter_map(Weak::upgrade).collect();
        for overwrite in pending {
            if overwrite.file == file {
                overwrite.repeat(volume, &range)?;
            }
        }
        Ok(())
    }
}
