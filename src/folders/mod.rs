//! Copies a tree between a volume and a folder of the host, without FUSE.
//!
//! Both directions go by directory descriptors and follow no symbolic link, so that neither leaves its folder and
//! no path is too long.

mod cursor;
mod extract;
mod host_file;
mod import;
mod readable;
mod sources;

pub use extract::{Extracted, Selection, extract};
pub use import::format_from;

/// The most bytes that are copied at a time.
const PIECE_BYTES: u64 = 1 << 20;
