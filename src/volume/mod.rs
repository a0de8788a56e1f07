//! Assembles a volume from the engine and the features.
//!
//! This is the one folder that knows them all. It implements the hooks of the layers below, and has
//! the operations in which every feature has a part: opening, closing, rollback and the status.

pub(crate) mod condition;
pub(crate) mod features;
mod handle;
pub(crate) mod health;
mod rollback;
pub(crate) mod status;
pub mod tables;
mod upkeep;
