//! Tests of the three programs, through real mounts. They need FUSE, but not root.

#![allow(clippy::unwrap_used)]

mod access_times;
mod archive;
mod browsing;
#[cfg(feature = "s3")]
mod buckets;
mod ciphers;
mod commands;
mod concurrency;
mod endurance;
mod erasing;
mod failures;
mod files;
mod folders;
mod golden;
mod health;
mod keys;
mod limits;
mod manual;
mod mending;
mod mounts;
mod parity;
mod place_upkeep;
mod places;
mod posix;
mod pruning;
mod records;
mod rescue;
mod restore;
mod saving;
mod security;
mod snapshots;
mod soak;
mod standby;
mod support;
mod tree_jobs;
