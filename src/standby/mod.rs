//! A second copy of a volume's image, kept by shipping its writes and flushes in their order.
//!
//! A standby that is following has had a prefix of the primary's writes, with the same flushes between them,
//! so its image is one that a power cut could have left of the primary. One that has missed some is sent the
//! difference, which it stages and then applies as one step. It never needs the volume's key.
//!
//! # Lock order
//!
//! After the volume's locks: the mirror's `flushing`, then its `line`, then its `health`.

mod catch_up;
mod connection;
mod image;
mod link;
mod mirror;
mod serve;
mod stage;
mod tail;
pub mod wire;

pub use connection::{Connection, Connector, shell};
pub use image::{Contact, Image};
pub use link::{Link, Settings, open};
pub use serve::serve;
pub use stage::{StageFile, StagePlace};
