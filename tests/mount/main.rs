//! Tests of the three programs, through real mounts. They need FUSE, but not root.

#![allow(clippy::unwrap_used)]

mod archive;
mod commands;
mod endurance;
mod posix;
mod records;
mod security;
mod snapshots;
mod standby;
mod support;
