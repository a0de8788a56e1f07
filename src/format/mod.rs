//! The bytes on disk: structs, checksums and codecs. Nothing here does I/O.
//!
//! Bytes from a disk are untrusted. Decoding returns a [`DecodeError`], and never panics or
//! allocates on the word of a length field. `docs/format.md` describes the same bytes.

mod archive;
mod checkpoint;
mod cifs;
mod cipher;
mod cipher_kind;
mod codec;
mod dump;
pub mod dump_parity;
mod dump_thinning;
mod geometry;
mod handover;
mod health;
mod ids;
mod inode;
mod journal;
mod keys;
mod label;
mod node;
mod passphrase;
mod piece;
mod places;
mod profile;
mod record_value;
mod records;
mod reservation;
mod revival;
mod role;
mod segment_parity;
mod standby;
mod summary;
mod superblock;
mod wire;

pub use archive::*;
pub use checkpoint::*;
pub use cifs::*;
pub use cipher::*;
pub use cipher_kind::CipherKind;
pub use codec::*;
pub use dump::*;
pub use dump_thinning::*;
pub use geometry::*;
pub use handover::*;
pub use health::*;
pub use ids::*;
pub use inode::*;
pub use journal::*;
pub use keys::*;
pub use label::*;
pub use node::*;
pub use passphrase::{Passphrase, RecoveryKey};
pub use piece::*;
pub use places::*;
pub use profile::*;
pub use record_value::RecordValue;
pub use records::*;
pub use reservation::*;
pub use revival::*;
pub use role::*;
pub use segment_parity::*;
pub use standby::*;
pub use summary::*;
pub use superblock::*;
pub use wire::*;
