//! Tests of the three programs, through real mounts. They need FUSE, but not root.

#![allow(clippy::unwrap_used)]

mod archive;
mod commands;
mod endurance;
mod folders;
mod golden;
mod manual;
mod posix;
mod records;
mod security;
mod snapshots;
mod soak;
mod standby;
mod support;
