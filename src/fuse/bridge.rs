//! What lies between a request and the volume: nodes, callers, caching, and when and where to
//! reply.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam_channel::Sender;
use fuser::{
    FileAttr, FileHandle, Generation, INodeNo, Notifier, ReplyData, ReplyEmpty, ReplyEntry, Request,
};
use parking_lot::Mutex;

use super::control_channel::ControlChannel;
use super::convert::{Refuse, attributes, bare_attributes};
use super::failures::{Attempt, Failures, Operation};
use super::handles::{self, Handles};
use super::nodes::{Node, Nodes, Role, generation};
use super::offload::Offload;
use super::overwrites::Overwrites;
use super::waiting::Waiting;
use super::{MountOptions, hidden, invalidator, survive_panic};
use crate::engine::{Notice, RESERVED_NAME, Ticket};
use crate::format::BLOCK_BYTES;
use crate::fs::attributes::Privilege;
use crate::fs::names::Vacated;
use crate::threads::spawn;
use crate::{Caller, Error, FileId, FileKind, NewFile, RenameMode, Result, Stat, Volume};

/// Every change goes through the kernel or is announced to it, so what it caches stays right.
const CACHE_LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);

/// The most that one request may ask for. A larger buffer falls out of a core's cache between its
/// copies.
pub(super) const MAX_READ_BYTES: usize = 512 << 10;
/// A read this large is taken for the kernel's reading ahead, which its caller does not wait for.
pub(super) const READ_AHEAD_BYTES: usize = 128 << 10;

/// Where a listing has `.varve`, if it has it: after the dots, and before any real entry.
const HIDDEN_POSITION: u64 = 3;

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

/// The second half of an fsync, which waits for the device.
pub(super) enum Flush {
    Needless,
    Due {
        ticket: Ticket,
        volume: Volume,
        threads: Offload,
        failures: Arc<Failures>,
    },
}

impl Flush {
    /// Runs `send` once the commit is durable, or replies with the error.
    pub fn then<R: Refuse>(
        self,
        attempt: Attempt<'static>,
        reply: R,
        send: impl FnOnce(R) + Send + 'static,
    ) {
        match self {
            Self::Needless => send(reply),
            Self::Due {
                ticket,
                volume,
                threads,
                failures,
            } => threads.run(move || {
                failures.respond(attempt, reply, volume.flush(ticket), |reply, ()| {
                    send(reply)
                })
            }),
        }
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

    /// Does one request's work, and then waits for the next.
    pub fn serve(&self, work: impl FnOnce()) {
        survive_panic(work);
        if !self.is_aside {
            self.shared.waiting.wait();
        }
    }

    /// Runs `work` while no other request thread opens or changes anything. Reads, writes and lookups
    /// go on. A request that is aside may wait for long, and takes no turn.
    pub fn in_turn<R>(&self, work: impl FnOnce() -> R) -> R {
        if self.is_aside {
            return work();
        }
        let _turn = self.shared.turn.lock();
        work()
    }

    /// Whether a request for the content of these nodes may have to wait for the dumps.
    pub fn must_load(&self, ids: &[INodeNo]) -> bool {
        ids.iter().any(|&id| {
            self.node(id)
                .is_ok_and(|node| self.volume.is_missing(node.file))
        })
    }

    /// Answers a request on a thread of its own. If none can be started, the reply is dropped,
    /// which says EIO.
    pub fn aside(&self, answer: impl FnOnce(&Self) + Send + 'static) {
        let bridge = self.for_aside();
        let _ = spawn("load", move || answer(&bridge));
    }

    /// Answers a request once the tree job that is in its way has ended.
    pub fn park(&self, answer: impl FnOnce(&Self) + Send + 'static) {
        assert!(!self.is_aside, "a request that is aside waits where it is");
        let bridge = self.for_aside();
        self.parked.hand_over(move || answer(&bridge));
    }

    fn for_aside(&self) -> Self {
        Self {
            volume: self.volume.waiting_for_jobs(),
            is_aside: true,
            ..self.clone()
        }
    }

    /// Answers in place unless [`Self::must_load`] says that this could hold up other requests.
    pub fn on_content(&self, ids: &[INodeNo], answer: impl FnOnce(&Self) + Send + 'static) {
        if self.must_load(ids) {
            self.aside(answer)
        } else {
            answer(self)
        }
    }

    /// Gives `send` the value of `work`, or replies with its error.
    pub fn answer<R: Refuse, T>(
        &self,
        attempt: Attempt<'_>,
        reply: R,
        work: impl FnOnce() -> Result<T>,
        send: impl FnOnce(R, T),
    ) {
        self.serve(|| self.failures.respond(attempt, reply, work(), send));
    }

    /// Like [`Self::answer`], for a request that changes the volume.
    ///
    /// If `work` gives way to a tree job, the request is parked and `work` is run again. So it must
    /// have done nothing by then that cannot be repeated.
    pub fn answer_change<R: Refuse, T>(
        &self,
        attempt: Attempt<'static>,
        reply: R,
        work: impl Fn(&Self) -> Result<T> + Send + 'static,
        send: impl FnOnce(&Self, R, T) + Send + 'static,
    ) {
        self.handles.note_use();
        self.serve(|| match self.in_turn(|| work(self)) {
            Err(Error::JobRunning) if !self.is_aside => self.park(move |bridge| {
                bridge.answer(
                    attempt,
                    reply,
                    || work(bridge),
                    |reply, value| send(bridge, reply, value),
                )
            }),
            result => self
                .failures
                .respond(attempt, reply, result, |reply, value| {
                    send(self, reply, value)
                }),
        });
    }

    /// Like [`Self::answer_change`], but it replies only once the kernel has been told of the other
    /// files that `work` changed.
    pub fn answer_when_told<R: Refuse, T: Send + 'static>(
        &self,
        attempt: Attempt<'static>,
        reply: R,
        work: impl Fn(&Self) -> Result<T> + Send + 'static,
        send: impl FnOnce(R, T) + Send + 'static,
    ) {
        self.answer_change(
            attempt,
            reply,
            move |bridge| {
                let sent_before = Notice::sent();
                Ok((sent_before, work(bridge)?))
            },
            |bridge, reply, (sent_before, value)| {
                bridge.when_told(sent_before, move || send(reply, value))
            },
        );
    }

    /// Runs `send` once the kernel has acted on the notices that this thread has sent since their
    /// count was `sent_before`.
    pub fn when_told(&self, sent_before: u64, send: impl FnOnce() + Send + 'static) {
        if Notice::sent() == sent_before {
            return send();
        }
        let notices = self.notices.clone();
        self.waits.hand_over(move || {
            invalidator::catch_up(&notices);
            send();
        });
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

    /// Changes a directory, durably if the mount asks for that.
    pub fn change_names<R>(
        &self,
        caller: Caller,
        change: impl FnOnce(&Volume) -> Result<R>,
    ) -> Result<R> {
        let value = change(&self.on_behalf(caller))?;
        if self.shared.syncs_directories.load(Relaxed) {
            self.volume.sync()?;
        }
        Ok(value)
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

    /// Drops `count` of the kernel's lookups of a node.
    pub fn let_go(&self, id: INodeNo, count: u64) {
        let Ok(node) = self.node(id) else { return };
        self.handles.forget(id);
        if node.is_live() {
            self.end_holds(node.file, count)
        } else {
            self.nodes().forget(id, count)
        }
    }

    /// Like [`Self::let_go`], for the thousands of nodes that the kernel can forget in one request.
    ///
    /// Beside a tree job, ending each hold waits for one of the job's steps. So they are ended on
    /// another thread then, and other requests do not wait for the sum.
    pub fn let_go_of_all(&self, lookups: impl Iterator<Item = (INodeNo, u64)>) {
        let mut postponed = Vec::new();
        for (id, count) in lookups {
            match self.node(id) {
                Ok(node) if node.is_live() && self.volume.is_tree_job_running() => {
                    self.handles.forget(id);
                    postponed.push((node.file, count));
                }
                _ => self.let_go(id, count),
            }
        }

        if !postponed.is_empty() {
            self.park(move |bridge| {
                for (file, count) in postponed {
                    bridge.end_holds(file, count);
                }
            });
        }
    }

    pub fn end_holds(&self, file: FileId, count: u64) {
        if let Err(error) = self.volume.let_go(file, count) {
            log::debug!("a deleted file is freed at the next mount: {error}");
        }
    }

    /// The kernel may keep a name under `.varve` long after the file is deleted, so such a node
    /// holds nothing.
    fn hold(&self, node: Node) -> Result<()> {
        if node.is_live() {
            self.volume.hold(node.file)
        } else {
            Ok(())
        }
    }

    fn found(&self, node: Node, stat: &Stat) -> Found {
        Found::of(self.nodes().look_up(node), node, stat)
    }

    /// Looks up a name for the kernel, and counts the lookup.
    pub fn find(&self, volume: &Volume, id: INodeNo, name: &[u8]) -> Result<Found> {
        let directory = self.node(id)?;
        if let Some(node) = hidden::lookup(volume, id, directory, name)? {
            let stat = hidden::stat(volume, node)?;
            self.hold(node)?;
            return Ok(Found {
                lifetime: Duration::ZERO,
                ..self.found(node, &stat)
            });
        }

        match volume.lookup(directory.file, name) {
            // Node zero has the kernel remember that the name is absent.
            Err(Error::NotFound) => {
                let lifetime = lifetime(directory, &volume.stat(directory.file)?);
                Ok(Found {
                    attributes: bare_attributes(INodeNo(0), FileKind::File),
                    generation: Generation(0),
                    lifetime,
                })
            }
            Err(error) => Err(error),
            Ok(stat) => Ok(self.found(directory.sibling(stat.file), &stat)),
        }
    }

    /// The field that `name` is in the directory `id`, if it is one.
    fn field(&self, volume: &Volume, id: INodeNo, name: &OsStr) -> Result<Option<FileId>> {
        let Node {
            file,
            role: Role::FieldsOf(cif),
            ..
        } = self.node(id)?
        else {
            return Ok(None);
        };
        let fields = volume.views().fields(file.sibling(cif), file)?;
        for (group, field) in fields {
            if name == group.as_str() {
                return Ok(Some(field));
            }
        }
        Ok(None)
    }

    /// The real directory in which `name` is to be made or removed.
    pub fn directory_of(&self, volume: &Volume, id: INodeNo, name: &OsStr) -> Result<FileId> {
        let node = self.node(id)?;
        if self.field(volume, id, name)?.is_some() {
            return Err(Error::refused(
                libc::EPERM,
                "a field cannot be removed or renamed by itself; remove its view instead",
            ));
        }
        match node.role {
            Role::FieldsOf(_) => volume.edits_of(node.file, true)?.ok_or(Error::NotFound),
            _ => self.live(id),
        }
    }

    pub fn make(
        &self,
        caller: Caller,
        parent: INodeNo,
        name: &OsStr,
        new: NewFile<'_>,
    ) -> Result<(Found, Stat)> {
        let is_temporary = self.node(parent)?.role != Role::Plain;
        if is_temporary && new.kind != FileKind::File {
            return Err(Error::ReadOnly);
        }

        let stat = self.change_names(caller, |volume| {
            volume.create(
                self.directory_of(volume, parent, name)?,
                name.as_bytes(),
                new,
            )
        })?;
        let mut found = self.found(Node::plain(stat.file), &stat);
        if is_temporary {
            found.lifetime = Duration::ZERO;
        }
        Ok((found, stat))
    }

    pub fn move_name(
        &self,
        volume: &Volume,
        from: (INodeNo, &OsStr),
        to: (INodeNo, &OsStr),
        mode: RenameMode,
        vacated: Vacated,
    ) -> Result<()> {
        if vacated == Vacated::Whiteout {
            let from = (self.live(from.0)?, from.1.as_bytes());
            let to = (self.live(to.0)?, to.1.as_bytes());
            return volume.rename_with_whiteout(from, to, mode);
        }
        if from.0 != to.0
            && [self.node(from.0)?, self.node(to.0)?]
                .iter()
                .any(|node| node.role != Role::Plain)
        {
            return Err(Error::refused(
                libc::EXDEV,
                "a file cannot be moved into or out of .varve; copy it instead",
            ));
        }

        let source = self.directory_of(volume, from.0, from.1)?;
        match self.field(volume, to.0, to.1)? {
            Some(field) if mode == RenameMode::Replace => {
                volume.replace_field(field, source, from.1.as_bytes())
            }
            _ => volume.rename(
                (source, from.1.as_bytes()),
                (self.directory_of(volume, to.0, to.1)?, to.1.as_bytes()),
                mode,
            ),
        }
    }

    /// Offers `add` the entries after `offset`, each with its attributes if `with_attributes`,
    /// until it declines one. It is given the name, the position, the kind, the node and the
    /// attributes.
    pub fn list(
        &self,
        volume: &Volume,
        (id, handle): (INodeNo, FileHandle),
        offset: u64,
        limit: usize,
        with_attributes: bool,
        mut add: impl FnMut(&[u8], u64, FileKind, Node, Option<&Stat>) -> bool,
    ) -> Result<()> {
        let directory = self.node(id)?;
        if offset < 2 {
            let parent = if directory.role == Role::Plain {
                directory.sibling(volume.stat(directory.file)?.parent)
            } else {
                directory
            };
            let dots = [(&b"."[..], 1, directory), (b"..", 2, parent)];
            for (name, position, node) in dots.into_iter().skip(offset as usize) {
                if !add(name, position, FileKind::Directory, node, None) {
                    return Ok(());
                }
            }
        }

        if offset < HIDDEN_POSITION && handles::lists_hidden(handle) {
            let node = Node {
                role: Role::Hidden,
                ..directory
            };
            let stat = hidden::stat(volume, node)?;
            if !add(RESERVED_NAME, HIDDEN_POSITION, stat.kind, node, Some(&stat)) {
                return Ok(());
            }
        }

        if directory.role == Role::Plain {
            return volume.list_with(
                directory.file,
                offset,
                limit,
                with_attributes,
                |entry, stat| {
                    add(
                        &entry.name,
                        entry.position,
                        entry.kind,
                        directory.sibling(entry.file),
                        stat,
                    )
                },
            );
        }

        for entry in hidden::list(volume, id, directory, offset)? {
            // These attributes go to the kernel alone, and are out of date at once.
            let Ok(stat) = hidden::stat(&self.volume, entry.node) else {
                continue;
            };
            if !add(
                &entry.name,
                entry.position,
                stat.kind,
                entry.node,
                Some(&stat),
            ) {
                break;
            }
            if with_attributes {
                let _ = self.hold(entry.node);
            }
        }
        Ok(())
    }

    /// Clears the set-id bits of a file that `writer` is about to write, unless it may keep them.
    pub fn strip_set_id(&self, id: INodeNo, writer: Caller, privilege: Privilege) -> Result<()> {
        if self
            .volume
            .strip_set_id(self.live(id)?, writer, privilege)?
        {
            self.forget_attributes(id);
        }
        Ok(())
    }

    /// Has the kernel drop a node's attributes. With a negative offset it touches no page, so this
    /// is safe on the request thread.
    pub fn forget_attributes(&self, id: INodeNo) {
        if let Some(notifier) = self.shared.notifier.get() {
            let _ = notifier.inval_inode(id, -1, 0);
        }
    }

    /// Has the kernel write back and drop a node's pages, soon.
    pub fn drop_pages(&self, id: INodeNo) {
        let _ = self.notices.send(Notice::Node(id.0));
    }

    /// Returns once the kernel has acted on all notices so far.
    pub fn catch_up(&self) {
        assert!(self.is_aside, "the kernel may need an answer first");
        invalidator::catch_up(&self.notices);
    }

    /// Has the kernel drop what it has cached of a file, from `offset` on.
    pub fn announce(&self, id: INodeNo, file: FileId, offset: u64) -> Result<()> {
        let notice = match file.group {
            Some(_) => Notice::Node(id.0),
            None => Notice::Tail(file.inode, offset),
        };
        self.volume.read_with(|tx| {
            tx.notify(notice);
            Ok(())
        })
    }

    /// Puts a small file into the kernel's cache as it is opened, which saves the request that
    /// reads it. A read that is due to set the access time must reach us, so such a file is left
    /// out.
    ///
    /// Storing waits for pages that are locked, so nobody else may have the file open and be
    /// waiting for us.
    pub fn prime(&self, id: INodeNo, stat: &Stat) {
        let Some(notifier) = self.shared.notifier.get() else {
            return;
        };
        if !self.reads.is_quick() || self.volume.is_missing(stat.file) {
            return;
        }

        // An error comes again with the read.
        let Ok(Some(bytes)) = self
            .reads
            .time(|| self.volume.read_ahead(stat.file, stat.size_bytes as usize))
        else {
            return;
        };

        let _ = notifier.store(id, 0, &bytes);
        let state = |stat: &Stat| (stat.changed, stat.size_bytes, stat.profile);
        let now = self.volume.stat(stat.file);
        if !now.is_ok_and(|now| state(&now) == state(stat)) {
            // A command has changed it meanwhile, and may have told the kernel before we did.
            let _ = notifier.inval_inode(id, 0, 0);
        }
    }

    /// Answers a read, on a worker thread if reads of its size have been slow.
    pub fn send_bytes(
        &self,
        attempt: Attempt<'static>,
        file: FileId,
        offset: u64,
        length: usize,
        flags: fuser::OpenFlags,
        reply: ReplyData,
    ) {
        let volume = if super::access_times::is_noatime(flags) {
            self.volume.keeping_access_times()
        } else {
            self.volume.clone()
        };
        let failures = self.failures.clone();
        let read =
            move || reply_with_bytes(&volume, (failures, attempt), file, offset, length, reply);
        if self.is_aside {
            return read();
        }

        let reads = if length >= READ_AHEAD_BYTES {
            &self.large_reads
        } else {
            &self.reads
        };
        reads.run(read);
        self.shared.waiting.wait();
    }

    /// Answers a read of a symbolic link.
    pub fn send_target(&self, request: &Request, id: INodeNo, link: FileId, reply: ReplyData) {
        let log = (self.failures.clone(), Operation::Read.on(id, request.uid()));
        reply_with_bytes(&self.on(request), log, link, 0, BLOCK_BYTES - 1, reply);
    }

    /// An fsync of one file, or of the whole volume.
    pub fn sync(&self, request: &Request, id: Option<INodeNo>, reply: ReplyEmpty) {
        let attempt = || Operation::Sync.on(id.unwrap_or(INodeNo::ROOT), request.uid());
        let send = |reply, flush: Flush| flush.then(attempt(), reply, ReplyEmpty::ok);
        self.answer(attempt(), reply, || self.commit(id), send);
    }

    /// The first half of an fsync of one file, or of the whole volume.
    pub fn commit(&self, id: Option<INodeNo>) -> Result<Flush> {
        let is_scratch = |id| {
            self.node(id)
                .and_then(|node| self.volume.stat(node.file))
                .is_ok_and(|stat| !stat.recoverable)
        };
        if id.is_some_and(is_scratch) {
            return Ok(Flush::Needless);
        }
        Ok(Flush::Due {
            ticket: self.volume.commit()?,
            volume: self.volume.clone(),
            threads: self.flushes.clone(),
            failures: self.failures.clone(),
        })
    }
}

/// Answers a read. One that meets damage may have to wait for a standby or a backup, and so goes on
/// in a thread of its own.
fn reply_with_bytes(
    volume: &Volume,
    (failures, attempt): (Arc<Failures>, Attempt<'static>),
    file: FileId,
    offset: u64,
    length: usize,
    reply: ReplyData,
) {
    let send = |reply: ReplyData, bytes: crate::Bytes| reply.data(&bytes);
    match volume.read_unaided(file, offset, length) {
        Err(error) if error.is_unreadable() => {
            let volume = volume.waiting_for_jobs();
            let mend =
                move || failures.respond(attempt, reply, volume.read(file, offset, length), send);
            // If no thread can be started, the reply is dropped, which says EIO.
            let _ = spawn("mend", mend);
        }
        result => failures.respond(attempt, reply, result, send),
    }
}
