//! Trees of blocks, and the store that they make up: numbered inodes, each with bytes and records.
//!
//! [`Store`] knows nothing of names or permissions. Every change to the active tree goes through one of
//! its few journalled steps, so whatever is built from them is atomic across a crash.

mod catalog;
pub mod index;
pub mod inodes;
mod journal;
pub mod pointers;
pub mod ranges;
pub mod recount;
pub mod recovery;
pub mod rollback;
pub mod room;
mod store;
mod writeback;

pub use catalog::Catalog;
pub use recovery::{Recovered, Settings, recover};
pub use store::{FileId, Store};
