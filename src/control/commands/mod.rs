//! The commands, by feature. Each is a struct that implements [`Command`](super::Command).

pub mod archive;
pub mod erasing;
pub mod health;
pub mod history;
pub mod jobs;
pub mod records;
pub mod restore;
pub mod schedule;
pub mod security;
pub mod snapshots;
pub mod volume;
