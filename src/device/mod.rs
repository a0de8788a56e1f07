//! The one trait through which all I/O goes, for an image file, a block device and a simulated
//! disk.

mod draft;
mod filesystem;
mod host;
mod layers;
mod lock;
mod mounted;
mod naming;
mod scattered;
mod simulated;
mod trouble;
mod unplaced;

use std::io;
use std::ops::Range;

pub use draft::DraftImage;
pub use host::{Access, HostDevice, flush_folder_of, is_write_protected};
pub use mounted::MountedDevice;
use serde::{Deserialize, Serialize};
pub use simulated::{Event, Fault, SimulatedDisk};
pub use trouble::{Mishap, Trouble};

use crate::format::Checksum;

/// What we assume of a disk: a write is durable once a later flush has returned. Until then any of
/// its sectors may or may not arrive, but each sector arrives whole, and no other sector is harmed.
pub trait Device: Send + Sync {
    fn size_bytes(&self) -> io::Result<u64>;

    fn read(&self, offset_bytes: u64, buffer: &mut [u8]) -> io::Result<()>;

    fn write(&self, offset_bytes: u64, bytes: &[u8]) -> io::Result<()>;

    /// Makes all earlier writes durable.
    fn flush(&self) -> io::Result<()>;

    /// Has the host set space aside, so that writes to the range cannot fail for want of it.
    fn allocate(&self, range: Range<u64>) -> io::Result<()>;

    /// Like [`Self::allocate`], but never writes, so that it can run beside writes to the range.
    /// Not every device supports it.
    fn allocate_without_writing(&self, _range: Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Hands the range back to the host. Its content is undefined afterwards.
    fn discard(&self, range: Range<u64>) -> io::Result<()>;

    /// Makes the device at least this large.
    fn extend(&self, size_bytes: u64) -> io::Result<()>;

    /// A hint that just this range is about to be read.
    fn start_reading(&self, _range: Range<u64>) {}

    /// A hint that the range will not change before the next flush.
    fn start_writeback(&self, _range: Range<u64>) {}

    /// Whether a flush costs more after the first write to a place than after a later one.
    fn is_first_write_slow(&self) -> bool {
        false
    }

    /// The first offset from this one on that may hold anything but zeros, if there is one.
    fn next_data(&self, offset_bytes: u64) -> Option<u64> {
        Some(offset_bytes)
    }

    /// Is called before a purge of the range. The purge skips pages that are zeros here, and a
    /// standby may have data in them.
    fn announce_purge(&self, _range: Range<u64>) {}

    /// What another program has done to the device, if it is watched for that.
    fn trouble(&self) -> Option<Trouble> {
        None
    }

    /// The standby that this device ships its writes to, if it has one.
    fn standby(&self) -> Option<&dyn Standby> {
        None
    }
}

/// A second copy of a device. While it is caught up, a flush of the device waits for it too.
pub trait Standby {
    fn status(&self) -> StandbyStatus;
    /// Ends the warning of damage that a catch-up has met, once a scrub has recorded what is left.
    fn end_warning(&self);
    /// Whether an fsync must fail while the standby is not caught up.
    fn is_required(&self) -> bool;
    /// Returns whether the standby is caught up, after waiting a while for one that is catching up.
    fn await_caught_up(&self) -> bool;
    /// Makes all writes so far durable on the standby, without a local flush. Returns whether that
    /// succeeded.
    fn flush_alone(&self) -> bool;
    /// Whether it is connected and runs release 1.
    fn is_of_release_1(&self) -> bool;
    /// Whole chunks of the standby's image, within one segment. It waits for the network, and for a
    /// catch-up. It gives `None` unless the standby is caught up and can be asked.
    fn read(&self, range: Range<u64>) -> Option<Vec<u8>>;
    /// Like [`Self::read`], but it gives only a seeded checksum of each chunk.
    fn checksums(&self, seed: u64, range: Range<u64>) -> Option<Vec<Checksum>>;
    /// Ships `bytes` once more, if the device has just those at that offset. Returns whether it did.
    fn send_again(&self, offset_bytes: u64, bytes: &[u8]) -> bool;
}

/// How things stand with a standby.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum StandbyState {
    /// It is not connected.
    #[default]
    Lost,
    /// It is being sent what it lacks.
    CatchingUp,
    /// It has all that an fsync has acknowledged.
    CaughtUp,
}

/// The state of a mount's standby.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StandbyStatus {
    /// Whether it is connected and caught up.
    pub state: StandbyState,
    /// What this mount has written that is not known to be durable there.
    pub lag_bytes: u64,
    /// What a catch-up has still to compare.
    pub catch_up_bytes: u64,
    /// What has been sent since the mount.
    pub sent_bytes: u64,
    /// How long ago it was last heard from.
    pub silent_seconds: Option<u64>,
    /// Why it was lost, if it is.
    pub problem: Option<String>,
    /// The damage that this mount's catch-ups have met on the primary without being stopped, and
    /// what to do.
    pub warning: Option<String>,
}
