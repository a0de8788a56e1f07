//! What lies between a request and the volume: the state that a mount's requests share, and the
//! node and the user that each of them is about.

mod answering;
mod caches;
mod listing;
mod lookups;
mod names;
mod reading;
mod syncing;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam_channel::Sender;
use fuser::{FileAttr, FileHandle, Generation, INodeNo, Notifier, ReplyEntry, Request};
use parking_lot::Mutex;

pub(super) use self::syncing::Flush;
use super::control_channel::ControlChannel;
use super::convert::attributes;
use super::failures::Failures;
use super::handles::Handles;
use super::nodes::{Node, Nodes, Role, generation};
use super::offload::Offload;
use super::overwrites::Overwrites;
use super::waiting::Waiting;
use super::{MountOptions, hidden};
use crate::engine::Notice;
use crate::{Caller, Error, FileId, Result, Stat, Volume};

/// Every change goes through the kernel or is announced to it, so what it caches stays right.
const CACHE_LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);

/// The most that one request may ask for. A larger buffer falls out of a core's cache between its
/// copies.
pub(super) const MAX_READ_BYTES: usize = 512 << 10;
/// A read this large is taken for the kernel's reading ahead, which its caller does not wait for.
pub(super) const READ_AHEAD_BYTES: usize = 128 << 10;

/// What the bridge shares with the session around it.
#[derive(Default)]
pub(super) struct Shared {
    pub nodes: Arc<Nodes>,
    pub waiting: Waiting,
    pub notifier: OnceLock<Notifier>,
    overwrites: Overwrites,
    syncs_directories: AtomicBool,
    /// Held by a request thread while it opens or changes something, other than by a write.
    turn: Mutex<()>,
}

/// The state that the requests of one mount share. It implements fuser's `Filesystem`.
#[derive(Clone)]
pub(super) struct Bridge {
    volume: Volume,
    shared: Arc<Shared>,
    control: Arc<ControlChannel>,
    notices: Sender<Notice>,
    handles: Arc<Handles>,
    failures: Arc<Failures>,
    /// This copy answers one request apart from the threads that read them, and so may wait.
    is_aside: bool,
    reads: Offload,
    large_reads: Offload,
    flushes: Offload,
    waits: Offload,
    /// For the requests that wait for a tree job.
    parked: Offload,
}

/// A node's attributes, and how long the kernel may keep them and its name.
pub(super) struct Found {
    pub attributes: FileAttr,
    pub generation: Generation,
    pub lifetime: Duration,
}

/// All users share the kernel's caches, so it may keep nothing that is classified. It then asks for
/// the attributes at every step of every path, on behalf of whoever walks it.
pub(super) fn lifetime(node: Node, stat: &Stat) -> Duration {
    // Raising an original guards its frozen copies too, and nothing lists those.
    let is_ordinary = node.role == Role::Plain && node.file.group.is_none() && !stat.is_frozen;
    if is_ordinary && !stat.profile.is_classified() {
        CACHE_LIFETIME
    } else {
        Duration::ZERO
    }
}

impl Found {
    pub fn of(id: INodeNo, node: Node, stat: &Stat) -> Self {
        Self {
            attributes: attributes(id, stat),
            generation: generation(stat),
            lifetime: lifetime(node, stat),
        }
    }

    pub fn send(self, reply: ReplyEntry) {
        reply.entry(&self.lifetime, &self.attributes, self.generation);
    }
}

impl Bridge {
    pub fn new(
        volume: &Volume,
        shared: Arc<Shared>,
        control: ControlChannel,
        notices: Sender<Notice>,
    ) -> Result<Self> {
        let reads = Offload::new("read")?;
        let flushes = Offload::new("fsync")?;
        let waits = Offload::new("wait")?;
        Ok(Self {
            volume: volume.for_kernel().giving_way(),
            failures: Arc::new(Failures::of_volume(volume, shared.nodes.clone())?),
            shared,
            handles: Arc::new(Handles::new(control.editors().clone())),
            control: Arc::new(control),
            notices,
            is_aside: false,
            reads,
            large_reads: Offload::new("read-ahead")?,
            flushes,
            waits,
            parked: Offload::new("parked")?,
        })
    }

    /// Takes on the options of the mount, or of a remount.
    pub fn follow(&self, options: &MountOptions) {
        let syncs = options.syncs_directories();
        self.shared.syncs_directories.store(syncs, Relaxed);
    }

    pub fn is_aside(&self) -> bool {
        self.is_aside
    }

    pub fn handles(&self) -> &Handles {
        &self.handles
    }

    pub fn failures(&self) -> &Failures {
        &self.failures
    }

    pub fn control(&self) -> &ControlChannel {
        &self.control
    }

    pub fn waiting(&self) -> &Waiting {
        &self.shared.waiting
    }

    pub fn overwrites(&self) -> &Overwrites {
        &self.shared.overwrites
    }

    pub fn nodes(&self) -> &Nodes {
        &self.shared.nodes
    }

    /// Who has sent a request, and waits for its answer.
    pub fn caller(&self, request: &Request) -> Caller {
        self.shared.waiting.note(request.pid());
        Caller::new(
            request.uid().unwrap_or(u32::MAX),
            request.gid().unwrap_or(u32::MAX),
        )
        .through_mount(request.pid())
    }

    /// The volume, acting as the user who sent a request.
    pub fn on(&self, request: &Request) -> Volume {
        self.on_behalf(self.caller(request))
    }

    pub fn on_behalf(&self, caller: Caller) -> Volume {
        self.volume.acting_as(caller)
    }

    /// The volume for I/O through a handle, whose access was checked when it was opened. Such a
    /// request may not even carry its user: a write from a mapping has uid 0.
    pub fn by_handle(&self) -> &Volume {
        &self.volume
    }

    pub fn node(&self, id: INodeNo) -> Result<Node> {
        self.shared.nodes.get(id)
    }

    /// A node with its attributes, for the user who asks or for whoever has `handle`.
    pub fn stat(
        &self,
        request: &Request,
        id: INodeNo,
        handle: Option<FileHandle>,
    ) -> Result<(Node, Stat)> {
        let node = self.node(id)?;
        let stat = match handle {
            Some(_) => hidden::stat(self.by_handle(), node)?,
            None => hidden::stat(&self.on(request), node)?,
        };
        Ok((node, stat))
    }

    /// The file behind a node that is to change.
    pub fn live(&self, id: INodeNo) -> Result<FileId> {
        let node = self.node(id)?;
        if node.role != Role::Plain {
            return Err(Error::ReadOnly);
        }
        Ok(node.file)
    }
}
