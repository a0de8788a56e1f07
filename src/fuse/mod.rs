//! A thin adapter from the kernel's requests to the volume, and the control channel beside it.
//!
//! The request threads read and answer the requests, one of them for a single caller and all for
//! several. What may take long goes to other threads, so that it holds up nothing else. A request
//! thread never waits for a tree job: a request that would is parked, and made again on another
//! thread. Invalidations have a thread of their own, because the kernel may need an answer from us
//! before it can act on one.

mod access_times;
mod adapter;
mod backups;
mod bridge;
mod callers;
mod chattr;
pub mod closing;
mod content;
mod control_channel;
mod convert;
mod crew;
mod export;
mod failures;
mod following;
mod handles;
mod hidden;
mod idle;
mod invalidator;
mod nodes;
mod offload;
mod options;
mod overlays;
mod overwrites;
mod polling;
mod presence;
mod serving;
mod session;
pub mod twins;
mod waiting;

pub use backups::MountedBackups;
pub use options::{KNOWN_OPTIONS, MountOptions};
pub use overlays::layers_of;
pub use session::Mounted;

/// A panic would end its thread for good, and leave the mount hanging. The reply that it drops says
/// EIO.
fn survive_panic(work: impl FnOnce()) {
    if std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err() {
        log::error!(
            "a request got EIO because of a bug in varvefs; please report it with the lines above"
        );
    }
}
