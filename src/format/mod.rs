//! The bytes on disk: structs, checksums and codecs. Nothing here does I/O.
//!
//! Bytes from a disk are untrusted. Decoding returns a [`DecodeError`], and never panics or allocates on
//! the word of a length field. `docs/format.md` describes the same bytes.

mod archive;
mod checkpoint;
mod cifs;
mod cipher;
mod codec;
mod dump;
mod geometry;
mod ids;
mod inode;
mod journal;
mod label;
mod node;
mod profile;
mod records;
mod standby;
mod summary;
mod superblock;
mod wire;

pub use archive::*;
pub use checkpoint::*;
pub use cifs::*;
pub use cipher::*;
pub use codec::*;
pub use dump::*;
pub use geometry::*;
pub use ids::*;
pub use inode::*;
pub use journal::*;
pub use label::*;
pub use node::*;
pub use profile::*;
pub use records::*;
pub use standby::*;
pub use summary::*;
pub use superblock::*;
pub use wire::*;
