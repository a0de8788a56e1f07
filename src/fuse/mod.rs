//! A thin adapter from the kernel's requests to the volume, and the control channel beside it.
//!
//! One thread reads and answers the requests. What may take long goes to other threads, so that it
//! holds up nothing else. Invalidations have a thread of their own, because the kernel may need an
//! answer from us before it can act on one.

mod adapter;
mod archive_commands;
mod bridge;
pub mod commands;
mod content;
pub mod control;
mod convert;
mod handles;
mod hidden;
mod invalidator;
mod jobs;
mod nodes;
mod offload;
mod options;
mod polling;
mod record_commands;
mod security_commands;
mod session;
pub mod table;

pub use options::{KNOWN_OPTIONS, MountOptions};
pub use session::Mounted;

/// A panic would end its thread for good, and leave the mount hanging. The reply that it drops says EIO.
fn survive_panic(work: impl FnOnce()) {
    if std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err() {
        log::error!("a request failed with an internal error");
    }
}
