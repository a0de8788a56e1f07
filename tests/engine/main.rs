//! Tests of the engine on a simulated disk. None needs FUSE or root.
//!
//! `VARVEFS_SCALE=N` runs N times as many seeds, and `VARVEFS_SEED=N` runs only that one.

#![allow(clippy::unwrap_used)]

mod access;
mod archive;
mod checker;
mod damage;
mod decoders;
mod encryption;
mod faults;
mod folders;
mod limits;
mod model;
mod pinned;
mod power_cuts;
mod purge;
mod random_operations;
mod recording;
mod records;
mod snapshots;
mod space;
mod standby;
mod support;
