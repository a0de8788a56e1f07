//! The one trait through which all I/O goes, for an image file, a block device and a simulated disk.

mod host;
mod simulated;

use std::io;
use std::ops::Range;

pub use host::{Access, HostDevice};
pub use simulated::{Event, Fault, SimulatedDisk};

/// What we assume of a disk: a write is durable once a later flush has returned. Until then any of its
/// sectors may or may not arrive, but each sector arrives whole, and no other sector is harmed.
pub trait Device: Send + Sync {
    fn size_bytes(&self) -> io::Result<u64>;

    fn read(&self, offset_bytes: u64, buffer: &mut [u8]) -> io::Result<()>;

    fn write(&self, offset_bytes: u64, bytes: &[u8]) -> io::Result<()>;

    fn flush(&self) -> io::Result<()>;

    /// Has the host set space aside, so that writes to the range cannot fail for want of it.
    fn allocate(&self, range: Range<u64>) -> io::Result<()>;

    /// Hands the range back to the host. Its content is undefined afterwards.
    fn discard(&self, range: Range<u64>) -> io::Result<()>;

    /// Makes the device at least this large.
    fn extend(&self, size_bytes: u64) -> io::Result<()>;

    /// A hint that the range will not change before the next flush.
    fn start_writeback(&self, _range: Range<u64>) {}
}
