//! The channel on which a daemon is asked to remount, and tells whoever unmounts its volume how the
//! last write went.
//!
//! The control channel ends with the mount, which is before that write. So the daemon also listens
//! on an abstract Unix socket, which leaves no file behind and works even if the host's disk is
//! gone. Messages are lines of JSON. Anyone can take a socket's name, so each end checks the
//! other's uid.

use std::fs::File;
use std::io::{BufRead, BufReader, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Sender;
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketAddrUnix, SocketFlags, SocketType,
};
use rustix::process::{Pid, PidfdFlags, geteuid, pidfd_open};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::session::Event;
use super::{presence, twins};
use crate::control::table::MountEntry;
use crate::device::Trouble;
use crate::format::random_bytes;
use crate::threads::spawn;
use crate::{Error, Result, Volume};

/// A socket's name is this, the mount's device, the directory under the mount, and a random number.
const NAME_PREFIX: &str = "varvefs-closing";
const MAX_MESSAGE_BYTES: u64 = 64 << 10;
/// A daemon exits as soon as it has reported. This only bounds the wait for one that does not.
const EXIT_WAIT: Timespec = Timespec {
    tv_sec: 10,
    tv_nsec: 0,
};
const GREETING_WAIT: Duration = Duration::from_secs(5);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// The daemon's first message.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Greeting {
    device: u64,
    /// The source that the mount table shows.
    source: String,
    /// The kernel gives the device number of a mount that has ended to the next one.
    is_mounted: bool,
    /// The mount namespace that the volume was mounted in.
    namespace: Option<u64>,
}

/// What the unmounting program asks of the daemon. Each request is answered by one [`Report`].
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum Request {
    /// Asks whether the volume is closed. If its last mount has ended, the answer waits until it
    /// is.
    Outcome,
    /// Has the volume closed, even if it is still mounted somewhere.
    Close,
}

/// What a program asks of the daemon while the volume is mounted. Each is answered by a [`Reply`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Errand {
    /// Asks whether a remount with these options could be made.
    CheckRemount(Vec<String>),
    Remount(Vec<String>),
    /// Asks what other programs have done to the image.
    CheckImage,
    /// Asks for a descriptor of the image, which is sent in place of a reply.
    OpenImage,
    /// Says that the image has been copied to this path, while the volume was read-only.
    NoteSaved(String),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Image(Option<Trouble>),
    Refused {
        errno: i32,
        reason: String,
        /// Whether a failure has stopped all writing to the image.
        has_stopped: bool,
    },
}

/// An image that its daemon no longer writes to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standstill {
    /// It has all changes, as after an unmount.
    Clean,
    /// A failure has stopped the volume. The image is as a crash leaves it.
    Stopped,
}

/// Any message to the daemon.
#[derive(Deserialize)]
#[serde(untagged)]
pub enum Message {
    Request(Request),
    Errand(Errand),
}

/// The daemon's answer to a [`Request`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Report {
    /// The last write has landed, and the daemon exits.
    Closed { warning: Option<String> },
    /// The last write has failed, and the daemon exits.
    Failed { reason: String },
    /// Another program has taken the image away or destroyed it, and the daemon exits.
    Gone { mishap: String },
    /// The kernel still has a mount of the volume. The daemon has tried to make all changes so far
    /// durable.
    StillMounted { sync_error: Option<String> },
}

fn send(mut stream: &UnixStream, message: &impl Serialize) {
    let mut line = serde_json::to_vec(message).expect("our messages have only text and numbers");
    line.push(b'\n');

    // If the other end has gone, the next read says so.
    let _ = stream.write_all(&line);
}

fn receive<T: DeserializeOwned>(reader: &mut BufReader<UnixStream>) -> Option<T> {
    let mut line = Vec::new();
    reader
        .take(MAX_MESSAGE_BYTES)
        .read_until(b'\n', &mut line)
        .ok()?;
    serde_json::from_slice(&line).ok()
}

/// Sends one byte, with a descriptor.
fn send_descriptor(stream: &UnixStream, file: &File) {
    let descriptors = [file.as_fd()];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut rights = SendAncillaryBuffer::new(&mut space);
    rights.push(SendAncillaryMessage::ScmRights(&descriptors));

    // If the other end has gone, the next read says so.
    let _ = rustix::net::sendmsg(
        stream,
        &[IoSlice::new(b"\n")],
        &mut rights,
        SendFlags::NOSIGNAL,
    );
}

fn receive_descriptor(stream: &UnixStream) -> Option<File> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut rights = RecvAncillaryBuffer::new(&mut space);
    let mut byte = [0];
    let buffers = &mut [IoSliceMut::new(&mut byte)];
    rustix::net::recvmsg(stream, buffers, &mut rights, RecvFlags::CMSG_CLOEXEC).ok()?;

    match rights.drain().next()? {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next().map(File::from),
        _ => None,
    }
}

/// Names a directory that is not mounted on, alike in all mount namespaces.
pub fn directory_key(directory: &Path) -> Option<String> {
    let found = directory.metadata().ok()?;
    Some(format!("{:x}.{:x}", found.dev(), found.ino()))
}

fn own_namespace() -> Option<u64> {
    Some(std::fs::metadata("/proc/self/ns/mnt").ok()?.ino())
}

/// The daemon's end of the channel, which reports how the volume was closed.
pub(super) struct Reporter {
    volume: Volume,
    greeting: Greeting,
    /// The connection to the kernel.
    fuse: OwnedFd,
    events: Sender<Event>,
    clients: Mutex<Clients>,
}

#[derive(Default)]
struct Clients {
    streams: Vec<Arc<UnixStream>>,
    is_closing: bool,
}

impl Reporter {
    /// Listens until the process exits. What it cannot answer itself, it sends to `events`.
    pub fn start(
        volume: &Volume,
        mount: &MountEntry,
        directory_key: &str,
        fuse: OwnedFd,
        events: Sender<Event>,
    ) -> Result<Arc<Self>> {
        let unique = u64::from_le_bytes(random_bytes()?);
        let name = format!(
            "{NAME_PREFIX}/{:x}/{directory_key}/{unique:x}",
            mount.device
        );
        let listener = SocketAddr::from_abstract_name(name)
            .and_then(|address| UnixListener::bind_addr(&address))
            .map_err(Error::device("listen for an unmount"))?;

        let source = mount.image.to_string_lossy().into_owned();
        let reporter = Arc::new(Self {
            volume: volume.clone(),
            greeting: Greeting {
                device: mount.device,
                source,
                is_mounted: true,
                namespace: own_namespace(),
            },
            fuse,
            events,
            clients: Mutex::default(),
        });

        let listening = reporter.clone();
        spawn("closing", move || {
            for stream in listener.incoming() {
                match stream {
                    Ok(stream) => listening.admit(stream),
                    Err(_) => std::thread::sleep(PAUSE_AFTER_ERROR),
                }
            }
        })?;
        Ok(reporter)
    }

    /// Serves root and the user who mounted the volume, who can both end the daemon anyway.
    fn admit(self: &Arc<Self>, stream: UnixStream) {
        let Ok(peer) = getsockopt(&stream, PeerCredentials) else {
            return;
        };
        if peer.uid() != 0 && peer.uid() != geteuid().as_raw() {
            return;
        }

        let reporter = self.clone();
        // Without a thread the stream is dropped, and the caller falls back on the image.
        let _ = spawn("closing", move || reporter.converse(stream));
    }

    fn converse(&self, stream: UnixStream) {
        let Ok(reading) = stream.try_clone() else {
            return;
        };
        let mut reader = BufReader::new(reading);
        let stream = Arc::new(stream);

        let mut clients = self.clients.lock();
        send(
            &stream,
            &Greeting {
                is_mounted: self.is_mounted(),
                ..self.greeting.clone()
            },
        );
        clients.streams.push(stream.clone());
        drop(clients);

        while let Some(message) = receive(&mut reader) {
            match message {
                Message::Request(Request::Close) => _ = self.events.send(Event::Close),
                Message::Request(Request::Outcome) if self.is_mounted() => {
                    self.report_still_mounted(&stream)
                }
                Message::Request(Request::Outcome) => {}
                Message::Errand(errand) => self.run_errand(errand, &stream),
            }
        }
        self.clients
            .lock()
            .streams
            .retain(|other| !Arc::ptr_eq(other, &stream));
    }

    fn run_errand(&self, errand: Errand, stream: &UnixStream) {
        if matches!(errand, Errand::CheckImage) {
            return send(stream, &Reply::Image(self.volume.image_trouble()));
        }

        let (done, outcome) = crossbeam_channel::bounded(1);
        let _ = self.events.send(Event::Errand(errand, done));
        match outcome.recv() {
            Ok(Ok(None)) => send(stream, &Reply::Done),
            Ok(Ok(Some(file))) => send_descriptor(stream, &file),
            Ok(Err(error)) => {
                let has_stopped = self.volume.read_with(|tx| Ok(tx.is_stopped()));
                let reply = Reply::Refused {
                    errno: error.errno(),
                    reason: error.to_string(),
                    has_stopped: has_stopped.unwrap_or(true),
                };
                send(stream, &reply);
            }
            // The volume is being closed, and the last report answers.
            Err(_) => {}
        }
    }

    fn is_mounted(&self) -> bool {
        presence::is_connected(&self.fuse)
    }

    fn report_still_mounted(&self, stream: &UnixStream) {
        let sync_error = self.volume.sync().err().map(|error| error.to_string());

        let clients = self.clients.lock();
        if !clients.is_closing {
            send(stream, &Report::StillMounted { sync_error });
        }
    }

    /// From here on, every request waits for [`Self::announce`].
    pub fn begin_closing(&self) {
        self.clients.lock().is_closing = true;
    }

    /// Gives the last report to all who are connected.
    pub fn announce(&self, report: &Report) {
        for stream in &self.clients.lock().streams {
            send(stream, report);
        }
    }
}

/// The end of the channel that the unmounting program holds.
pub struct Watcher {
    reader: BufReader<UnixStream>,
    greeting: Greeting,
    /// The user that the daemon runs as.
    uid: u32,
    /// `None` for a daemon in a process namespace that we cannot see.
    process: Option<OwnedFd>,
}

/// The names of the daemons' sockets that have this device and directory.
fn socket_names(is_wanted: impl Fn(&str, &str) -> bool) -> Vec<String> {
    let sockets = std::fs::read("/proc/net/unix").unwrap_or_default();
    let mut names = Vec::new();

    for line in String::from_utf8_lossy(&sockets).lines() {
        let Some((_, name)) = line.split_once(" @") else {
            continue;
        };
        if let [NAME_PREFIX, device, directory, _] = name.split('/').collect::<Vec<_>>()[..]
            && is_wanted(device, directory)
        {
            names.push(name.to_owned());
        }
    }

    // Each connection is listed under its listener's name.
    names.sort();
    names.dedup();
    names
}

impl Watcher {
    /// Connects to the daemon of a mount. That fails for one of release 1, or in another network
    /// namespace.
    pub fn of_mount(mount: &MountEntry) -> Option<Self> {
        let wanted = format!("{:x}", mount.device);
        let is_trusted = |uid| uid == 0 || Some(uid) == mount.user;

        socket_names(|device, _| device == wanted)
            .iter()
            .filter_map(|name| Self::connect(name, is_trusted))
            .find(|watcher| watcher.greeting.is_mounted && watcher.serves(mount))
    }

    /// Connects to the daemons that were mounted on a directory in this namespace, which no longer
    /// has the mount.
    pub fn of_directory(directory: &Path) -> Vec<Self> {
        let Some(wanted) = directory_key(directory) else {
            return Vec::new();
        };
        let is_trusted = |uid| geteuid().is_root() || uid == geteuid().as_raw();

        let mut watchers = Vec::new();
        for name in socket_names(|_, directory| directory == wanted) {
            let Some(watcher) = Self::connect(&name, is_trusted) else {
                continue;
            };
            // Any user can pose as a daemon, so another user's must have a mount to show.
            let is_proven = watcher.uid == geteuid().as_raw()
                || !twins::find(|other| watcher.serves(other)).is_empty();
            if is_proven && watcher.greeting.namespace == own_namespace() {
                watchers.push(watcher);
            }
        }
        watchers
    }

    fn connect(name: &str, is_trusted: impl Fn(u32) -> bool) -> Option<Self> {
        // It must not block, since a stranger's socket may never accept.
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket =
            rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None).ok()?;
        rustix::net::connect(
            &socket,
            &SocketAddrUnix::new_abstract_name(name.as_bytes()).ok()?,
        )
        .ok()?;

        let peer = getsockopt(&socket, PeerCredentials).ok()?;
        if !is_trusted(peer.uid()) {
            return None;
        }
        let process =
            Pid::from_raw(peer.pid()).and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());

        let stream = UnixStream::from(socket);
        stream.set_nonblocking(false).ok()?;
        stream.set_read_timeout(Some(GREETING_WAIT)).ok()?;
        let mut reader = BufReader::new(stream);
        let greeting = receive(&mut reader)?;

        // The last write may take any time.
        reader.get_ref().set_read_timeout(None).ok()?;
        Some(Self {
            reader,
            greeting,
            uid: peer.uid(),
            process,
        })
    }

    /// Whether this entry of a mount table is of the daemon's volume. A daemon can claim only its
    /// own user's mounts.
    pub fn serves(&self, mount: &MountEntry) -> bool {
        let may_claim = self.uid == 0 || mount.user == Some(self.uid);
        may_claim
            && mount.device == self.greeting.device
            && mount.image.to_string_lossy() == self.greeting.source
    }

    /// Sends a request and waits for the report. Returns `None` if the daemon ends without one.
    /// After its last report the daemon has let go of the image.
    pub fn ask(&mut self, request: Request) -> Option<Report> {
        send(self.reader.get_ref(), &request);
        let report = receive(&mut self.reader);

        if !matches!(report, Some(Report::StillMounted { .. })) {
            self.await_exit();
        }
        report
    }

    /// Fails if a remount with these single options could not be made.
    pub fn check_remount(&mut self, words: &[String]) -> Result<()> {
        self.have_done(&Errand::CheckRemount(words.to_vec()))
    }

    /// Has the daemon take on these single options. The kernel's flags stay as they are.
    pub fn remount(&mut self, words: &[String]) -> Result<()> {
        self.have_done(&Errand::Remount(words.to_vec()))
    }

    /// Has the daemon write no more to the image, by making the volume read-only if it can.
    pub fn stop_writing(&mut self) -> Result<Standstill> {
        match self.exchange(&Errand::Remount(vec!["ro".to_owned()]))? {
            Reply::Refused {
                has_stopped: true, ..
            } => Ok(Standstill::Stopped),
            Reply::Refused { errno, reason, .. } => Err(Error::refused(errno, reason)),
            Reply::Done | Reply::Image(_) => Ok(Standstill::Clean),
        }
    }

    /// Tells the daemon that the image at `path` has all of its volume, which is read-only.
    pub fn note_saved(&mut self, path: &Path) -> Result<()> {
        self.have_done(&Errand::NoteSaved(path.to_string_lossy().into_owned()))
    }

    fn exchange(&mut self, errand: &Errand) -> Result<Reply> {
        send(self.reader.get_ref(), errand);
        receive(&mut self.reader)
            .ok_or_else(|| Error::refused(libc::ENOTCONN, "its daemon has ended"))
    }

    fn have_done(&mut self, errand: &Errand) -> Result<()> {
        match self.exchange(errand)? {
            Reply::Refused { errno, reason, .. } => Err(Error::refused(errno, reason)),
            Reply::Done | Reply::Image(_) => Ok(()),
        }
    }

    /// What other programs have done to the image, if the daemon knows of anything.
    pub fn image_trouble(&mut self) -> Option<Trouble> {
        match self.exchange(&Errand::CheckImage).ok()? {
            Reply::Image(trouble) => trouble,
            Reply::Done | Reply::Refused { .. } => None,
        }
    }

    /// The daemon's image, open for reading.
    pub fn open_image(&mut self) -> Result<File> {
        send(self.reader.get_ref(), &Errand::OpenImage);
        receive_descriptor(self.reader.get_ref())
            .ok_or_else(|| Error::refused(libc::EIO, "its daemon cannot open the image again"))
    }

    fn await_exit(&self) {
        let mut end = match &self.process {
            Some(process) => [PollFd::new(process, PollFlags::IN)],
            None => [PollFd::new(self.reader.get_ref(), PollFlags::IN)],
        };
        let _ = rustix::io::retry_on_intr(|| poll(&mut end, Some(&EXIT_WAIT)));
    }
}
