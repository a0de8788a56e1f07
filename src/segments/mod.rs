//! The log: heads, runs, commits, checkpoints, roll-forward and the space in each segment.
//!
//! A segment becomes free only in a checkpoint, after that checkpoint is durable. So nothing that the
//! newest checkpoint or the commits after it need is ever overwritten.

mod ahead;
pub mod anchor;
mod head;
mod ledger;
mod log;
mod purge;
mod queue;
mod reader;
mod space;
mod table;
mod tail;

pub use self::log::{Log, ReadPin, Traffic};
pub use ledger::Ledger;
pub use purge::Purge;
pub use queue::{Ticket, WriteQueue};
pub use reader::{Reader, Run, SegmentImage};
pub use space::{Candidate, Space};
pub use table::{Page, PageKey, Table};
pub use tail::{Committed, Search, Tail};
