//! Tells the log why a request has failed, since its program gets only an errno.
//!
//! A success, an ordinary answer such as ENOENT, and a repeat are sent in place. Any other failure
//! goes to this module's thread, which logs it and then replies. So the line is there when the
//! program sees the errno, and no request thread ever looks for a path.

mod causes;
mod naming;
mod repeats;

use std::borrow::Cow;
use std::ffi::OsStr;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use fuser::{Errno, INodeNo};
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;

use self::repeats::{Kind, Repeats};
use super::convert::Refuse;
use super::nodes::Nodes;
use super::survive_panic;
use crate::counts::agreeing;
use crate::threads::spawn;
use crate::{Error, Result, Volume};

/// How often the thread looks for repeats to count, while there may be any.
const TICK: Duration = Duration::from_secs(1);

/// What a request asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Operation {
    LookUp,
    Stat,
    SetAttributes,
    Create,
    Link,
    Remove,
    Rename,
    Open,
    Read,
    Write,
    Allocate,
    Copy,
    Seek,
    Sync,
    List,
    Statfs,
    GetXattr,
    SetXattr,
    GetFlags,
    SetFlags,
    Command,
}

impl Operation {
    /// The words between "cannot" and the file.
    fn verb(self) -> &'static str {
        match self {
            Self::LookUp => "look up",
            Self::Stat => "stat",
            Self::SetAttributes => "set the size, mode, owner or times of",
            Self::Create => "create",
            Self::Link => "link",
            Self::Remove => "remove",
            Self::Rename => "rename",
            Self::Open => "open",
            Self::Read => "read",
            Self::Write => "write",
            Self::Allocate => "fallocate",
            Self::Copy => "copy",
            Self::Seek => "seek in",
            Self::Sync => "sync",
            Self::List => "list",
            Self::Statfs => "get the free space at",
            Self::GetXattr => "read an extended attribute of",
            Self::SetXattr => "change an extended attribute of",
            Self::GetFlags => "read the flags of",
            Self::SetFlags => "change the flags of",
            Self::Command => "take a command at",
        }
    }

    /// This operation on a node, for the user who asks if the request says who that is.
    pub fn on(self, id: INodeNo, uid: Option<u32>) -> Attempt<'static> {
        Attempt {
            operation: self,
            uid,
            subject: Subject { id, name: None },
            target: None,
        }
    }
}

/// A node, or a name in the directory that is that node.
#[derive(Debug, Clone, Hash)]
struct Subject<'a> {
    id: INodeNo,
    name: Option<Cow<'a, OsStr>>,
}

impl Subject<'_> {
    fn into_owned(self) -> Subject<'static> {
        Subject {
            id: self.id,
            name: self.name.map(|name| name.into_owned().into()),
        }
    }
}

/// What the log says of a request if it fails.
#[derive(Debug, Clone, Hash)]
pub(super) struct Attempt<'a> {
    operation: Operation,
    uid: Option<u32>,
    subject: Subject<'a>,
    /// Where a rename, a link or a copy leads.
    target: Option<Subject<'a>>,
}

impl<'a> Attempt<'a> {
    /// Makes the attempt one on a name in its node.
    pub fn named(mut self, name: impl Into<Cow<'a, OsStr>>) -> Self {
        self.subject.name = Some(name.into());
        self
    }

    /// Adds where it leads: a node, or a name in that node.
    pub fn to(mut self, id: INodeNo, name: Option<&OsStr>) -> Self {
        let name = name.map(|name| name.to_owned().into());
        self.target = Some(Subject { id, name });
        self
    }

    fn into_owned(self) -> Attempt<'static> {
        Attempt {
            operation: self.operation,
            uid: self.uid,
            subject: self.subject.into_owned(),
            target: self.target.map(Subject::into_owned),
        }
    }

    /// Whether any filesystem would answer so, or the error is how we answer a probe.
    fn is_ordinary(&self, error: &Error) -> bool {
        match error {
            Error::NotFound
            | Error::Exists
            | Error::NotDirectory
            | Error::IsDirectory
            | Error::NotEmpty
            | Error::NameTooLong
            | Error::NoAttribute
            | Error::PastEnd => true,
            Error::Refused { errno, .. } => match self.operation {
                Operation::LookUp => matches!(*errno, libc::ENOENT | libc::ENOTDIR),
                Operation::Statfs | Operation::Command => true,
                _ => false,
            },
            _ => false,
        }
    }
}

/// A failure that is still to be logged and answered.
struct Failure {
    attempt: Attempt<'static>,
    error: Error,
    reply: Box<dyn FnOnce() + Send>,
}

/// The words for the file of a failed request, and for the cause with its remedy.
type Explanation = (String, String);

/// The log of one mount's failed requests.
pub(super) struct Failures {
    repeats: Arc<Mutex<Repeats>>,
    queue: Sender<Failure>,
}

impl Failures {
    /// The log for a mount of a volume.
    pub fn of_volume(volume: &Volume, nodes: Arc<Nodes>) -> Result<Self> {
        let volume = volume.clone();
        Self::start(move |attempt, error| {
            let files = naming::describe(&volume, &nodes, attempt);
            (files, causes::explain(&volume, &nodes, attempt, error))
        })
    }

    /// The log for a mount of backups, which cannot find the path of an inode.
    pub fn of_backups() -> Result<Self> {
        Self::start(|attempt, error| (naming::by_number(&attempt.subject), error.to_string()))
    }

    fn start(
        explain: impl Fn(&Attempt<'_>, &Error) -> Explanation + Send + 'static,
    ) -> Result<Self> {
        let (queue, failures) = crossbeam_channel::unbounded();
        let repeats = Arc::<Mutex<Repeats>>::default();
        let counted = repeats.clone();
        spawn("failures", move || run(&failures, &counted, explain))?;
        Ok(Self { repeats, queue })
    }

    /// Gives `send` the value of `result`, or replies with its error.
    pub fn respond<R: Refuse, T>(
        &self,
        attempt: Attempt<'_>,
        reply: R,
        result: Result<T>,
        send: impl FnOnce(R, T),
    ) {
        match result {
            Ok(value) => send(reply, value),
            Err(error) => self.refuse(attempt, reply, error),
        }
    }

    fn refuse(&self, attempt: Attempt<'_>, reply: impl Refuse, error: Error) {
        let errno = Errno::from_i32(error.errno());
        if attempt.is_ordinary(&error) || !self.is_news(&attempt, &error) {
            return reply.refuse(errno);
        }

        // The thread outlives the sender, so this cannot fail.
        let _ = self.queue.send(Failure {
            attempt: attempt.into_owned(),
            error,
            reply: Box::new(move || reply.refuse(errno)),
        });
    }

    fn is_news(&self, attempt: &Attempt<'_>, error: &Error) -> bool {
        let reason = match error {
            Error::Refused { reason, .. } => reason.as_str(),
            _ => "",
        };
        let fingerprint = FxBuildHasher.hash_one((attempt, reason));
        let mut repeats = self.repeats.lock();
        repeats.admit(kind_of(attempt, error), fingerprint, Instant::now())
    }

    /// Logs how many lines have been left out since the last such count. It is for the unmount.
    pub fn finish(&self) {
        let counts = self.repeats.lock().end_all();
        log_counts(counts);
    }
}

fn kind_of(attempt: &Attempt<'_>, error: &Error) -> Kind {
    Kind {
        operation: attempt.operation,
        errno: error.errno(),
        uid: attempt.uid,
    }
}

fn run(
    failures: &Receiver<Failure>,
    repeats: &Mutex<Repeats>,
    explain: impl Fn(&Attempt<'_>, &Error) -> Explanation,
) {
    loop {
        let is_quiet = repeats.lock().is_empty();
        let timeout = if is_quiet { Duration::MAX } else { TICK };
        match failures.recv_timeout(timeout) {
            Ok(failure) => {
                survive_panic(|| {
                    let kind = kind_of(&failure.attempt, &failure.error);
                    let (files, cause) = explain(&failure.attempt, &failure.error);
                    log::log!(level(kind), "{}: {cause}", headline(kind, &files));
                });
                (failure.reply)();
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }

        let counts = repeats.lock().end_old(Instant::now());
        log_counts(counts);
    }
}

fn log_counts(counts: Vec<(Kind, u64)>) {
    for (kind, count) in counts {
        let lines = agreeing(count, "line", "lines");
        let headline = headline(kind, "a file");
        log::log!(
            level(kind),
            "left out {count} more {lines} like: {headline}"
        );
    }
}

fn level(kind: Kind) -> log::Level {
    if kind.errno == libc::EIO {
        log::Level::Error
    } else {
        log::Level::Warn
    }
}

/// The start of a line, such as `cannot write "/notes" for uid 1000 (ENOSPC)`.
fn headline(kind: Kind, files: &str) -> String {
    let verb = kind.operation.verb();
    let errno = nix::errno::Errno::from_raw(kind.errno);
    match kind.uid {
        Some(uid) => format!("cannot {verb} {files} for uid {uid} ({errno:?})"),
        None => format!("cannot {verb} {files} ({errno:?})"),
    }
}
