//! The commands that a volume carries out, and the channel that takes them to a mount.
//!
//! A request and its answers are JSON, carried in pieces by ioctls on a directory. The kernel
//! vouches for the caller's uid, and has checked that the caller may open the directory. An image
//! that is not mounted is served by the same code, in the program's own process.
//!
//! To add a command, write a struct in [`commands`] that implements [`Command`], and give it a
//! variant in `request.rs`. The compiler asks for the rest.

mod client;
mod command;
pub mod commands;
mod execution;
pub(crate) mod releases;
mod request;
pub mod table;
pub(crate) mod wire;

pub(crate) use client::call_volume;
pub use client::{Client, Listener, Quiet};
pub use command::{Command, Context, Effect, Rules, Who};
pub(crate) use execution::{Cancellation, Execution, Host};
pub use releases::Release;
pub use request::Request;
