//! The bodies of the fuzz targets. The engine's tests run the same on seeded input.
//!
//! An input describes a change to something valid, and the checksums over it are made right again.
//! The product may then fail in any way but a panic, a hang or a huge allocation.

pub mod decoders;
pub mod dump;
mod edits;
pub mod image;
mod memory;
mod segments;
mod specimen;
pub mod stream;
pub mod text;

pub use edits::{Decoder, Reached};
