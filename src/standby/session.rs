//! The primary's end of one connection to a standby, with the threads that listen and ping.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvError, RecvTimeoutError, Sender, select};

use super::connection::{Connection, Connector};
use super::mirror::Mirror;
use super::questions::Question;
use super::wire;
use crate::device::StandbyState;
use crate::engine::anchor;
use crate::format::{Features, Introduction, Order, Reply, Standing};
use crate::threads::{Running, spawn};
use crate::{Error, Result};

/// ssh may take this long to connect, whatever the timeout.
const MIN_CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
pub(super) const MAX_PING_INTERVAL: Duration = Duration::from_secs(1);
const MAX_WAITING_REPLIES: usize = 4;
const CLOSED_MESSAGE: &str = "the connection has ended";

/// One connection that the standby has accepted. Dropping this ends it.
pub(super) struct Session {
    pub mirror: Arc<Mirror>,
    /// The checkpoint that the standby had when it last said that it was ready.
    pub standing: Option<Standing>,
    /// Whether the standby's image was new when it last said that it was ready.
    pub is_blank: bool,
    /// What the standby has said of itself. One of release 1 says nothing.
    pub peer: Option<Introduction>,
    connection: Connection,
    /// The standby's replies, and last of all why the connection ended.
    replies: Receiver<Result<Reply, Ending>>,
    /// [`Self::reply`] has reported that the stream was closed with no reason given.
    was_closed: Cell<bool>,
    running: Running,
    /// Dropping this ends the thread that pings.
    _pinging: Sender<()>,
}

/// Why a connection ended.
enum Ending {
    /// The other end closed the stream and gave no reason.
    Closed,
    Failed(Error),
}

impl Ending {
    fn of_stream(error: &io::Error) -> Self {
        match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => Self::Closed,
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Self::Failed(lost(
                "it has stalled, and has not answered within standby_timeout",
            )),
            _ => Self::Failed(lost(error.to_string())),
        }
    }

    fn message(&self) -> String {
        match self {
            Self::Closed => CLOSED_MESSAGE.into(),
            Self::Failed(error) => error.to_string(),
        }
    }
}

fn lost(reason: impl Into<String>) -> Error {
    Error::refused(libc::ENOTCONN, reason)
}

/// The error for a reply that the protocol does not allow at this point.
pub(super) fn out_of_turn() -> Error {
    lost("it sent a message out of turn")
}

/// Passes on the replies that someone waits for. Returns the standby's refusal or failure.
fn forward_replies(
    mirror: &Mirror,
    stream: &UnixStream,
    replies: &Sender<Result<Reply, Ending>>,
) -> io::Result<Error> {
    let connect_timeout = mirror.timeout.max(MIN_CONNECT_TIMEOUT);
    stream.set_read_timeout(Some(connect_timeout))?;
    let mut receiver = wire::Receiver::greeted(io::BufReader::new(stream))?;

    loop {
        let reply = receiver.receive()?;
        let mut health = mirror.health.lock();
        health.heard = Some(Instant::now());

        match reply {
            Reply::Refused(reason) => {
                let reason = reason.replace(char::is_control, " ");
                return Ok(Error::refused(libc::EPERM, format!("it refuses: {reason}")));
            }
            Reply::Failed(reason) => return Ok(lost(reason.replace(char::is_control, " "))),
            Reply::Alive => {}
            Reply::Flushed(number) => {
                health.flushed_bytes = health.flushed_bytes.max(number);
                mirror.changed.notify_all();
            }
            reply => {
                drop(health);
                stream.set_read_timeout(Some(mirror.timeout))?;
                replies
                    .send_timeout(Ok(reply), connect_timeout)
                    .map_err(|_| ErrorKind::InvalidData)?;
            }
        }
    }
}

/// Listens on connection `number` until it ends, and then tells all who wait for the standby.
fn listen(
    mirror: &Mirror,
    stream: &UnixStream,
    number: u64,
    replies: &Sender<Result<Reply, Ending>>,
) {
    let ending = match forward_replies(mirror, stream, replies) {
        Ok(error) => Ending::Failed(error),
        Err(error) => Ending::of_stream(&error),
    };

    // This frees whoever is stuck in a write.
    let _ = stream.shutdown(std::net::Shutdown::Both);

    let mut health = mirror.health.lock();
    if health.ended < number {
        health.state = StandbyState::Lost;
        health.ended = number;
        health.problem = Some(ending.message());
    }
    drop(health);
    mirror.changed.notify_all();
    let _ = replies.send(Err(ending));
}

/// Keeps the connection alive until `stop` disconnects.
fn ping(mirror: &Mirror, stop: &Receiver<()>) {
    let interval = MAX_PING_INTERVAL.min(mirror.timeout / 4);
    while stop.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
        mirror.send(&mut mirror.line.lock(), &Order::Ping);
    }
}

impl Session {
    /// Connects, and waits until the standby has accepted this primary.
    pub fn start(mirror: &Arc<Mirror>, connector: &Connector, running: &Running) -> Result<Self> {
        let superblock = Box::new(anchor::read_superblock(&*mirror.local)?);
        let connection = connector().map_err(Error::device("run its command"))?;
        let stream = connection
            .stream
            .try_clone()
            .map_err(Error::device("connect"))?;
        let (reply_sender, replies) = crossbeam_channel::bounded(MAX_WAITING_REPLIES);
        let (pinging, stop_pinging) = crossbeam_channel::bounded(0);

        let mut line = mirror.line.lock();
        let number = line.connect(&stream).map_err(Error::device("connect"))?;
        let features = superblock.features;
        let hello = Order::Hello {
            superblock,
            generation: line.role.generation,
            shipped: line.role.shipped.clone(),
            timeout_milliseconds: mirror.timeout.as_millis() as u32,
        };
        line.queue_hello(&hello);
        mirror.push(&mut line);
        drop(line);

        // The session exists before its threads, so that a failure to start one disconnects.
        let mut session = Self {
            mirror: mirror.clone(),
            standing: None,
            is_blank: false,
            peer: None,
            connection,
            replies,
            was_closed: Cell::new(false),
            running: running.clone(),
            _pinging: pinging,
        };
        let listener = mirror.clone();
        spawn("standby-replies", move || {
            listen(&listener, &stream, number, &reply_sender)
        })?;
        let pinger = mirror.clone();
        spawn("standby-pings", move || ping(&pinger, &stop_pinging))?;

        if let Err(error) = session.await_ready() {
            return Err(session.explain(error));
        }
        session.require_support_for(features)?;
        mirror.line.lock().needs_short_writes = session.peer.is_none();
        session.set_state(StandbyState::CatchingUp);
        Ok(session)
    }

    /// Refuses a standby of release 1 for a volume with a later feature. It could not read its own
    /// image, and would take that for one that has diverged.
    pub fn require_support_for(&self, features: Features) -> Result<()> {
        if self.peer.is_some() {
            return Ok(());
        }
        let Some(feature) = features.used().next() else {
            return Ok(());
        };
        Err(Error::refused(
            libc::EPERM,
            format!(
                "it runs varvefs 1.0, which cannot hold a volume with {}; upgrade varvefs there",
                feature.description()
            ),
        ))
    }

    /// Ends the connection after `error`. If the stream was closed with no reason given, the last
    /// line of the command's standard error takes the error's place.
    pub fn explain(&mut self, error: Error) -> Error {
        match self.connection.end() {
            Some(last_error) if self.was_closed.get() => lost(last_error),
            _ => error,
        }
    }

    /// Sets the standby's state, unless the connection has ended already.
    pub fn set_state(&self, state: StandbyState) {
        let number = self.mirror.line.lock().session();
        let mut health = self.mirror.health.lock();
        if health.ended < number {
            health.state = state;
            health.problem = None;
        }
        self.mirror.changed.notify_all();
    }

    pub fn send(&self, order: &Order<'_>) {
        self.mirror.send(&mut self.mirror.line.lock(), order);
    }

    /// Waits for the next reply. Fails if the connection ends, or the link is told to stop.
    pub fn reply(&self) -> Result<Reply> {
        let received = select! {
            recv(self.replies) -> received => received,
            recv(self.running.ended()) -> _ => return Err(Error::Stopped),
        };
        self.unwrap_reply(received)
    }

    /// Waits for a question while no reply is due. Fails as [`Self::reply`] does.
    pub fn next_question(&self, questions: &Receiver<Question>) -> Result<Question> {
        select! {
            recv(questions) -> question => question.map_err(|_| lost(CLOSED_MESSAGE)),
            recv(self.replies) -> received => {
                self.unwrap_reply(received)?;
                Err(out_of_turn())
            }
            recv(self.running.ended()) -> _ => Err(Error::Stopped),
        }
    }

    fn unwrap_reply(&self, received: Result<Result<Reply, Ending>, RecvError>) -> Result<Reply> {
        match received {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(Ending::Failed(error))) => Err(error),
            Ok(Err(Ending::Closed)) | Err(_) => {
                self.was_closed.set(true);
                Err(lost(CLOSED_MESSAGE))
            }
        }
    }

    /// Waits while no reply is due, and returns why the connection ended.
    pub fn await_end(&self) -> Error {
        match self.reply() {
            Ok(_) => out_of_turn(),
            Err(error) => error,
        }
    }

    /// Waits for `Ready`, and notes what the standby says that it has.
    pub fn await_ready(&mut self) -> Result<()> {
        let mut reply = self.reply()?;
        if let Reply::Introduction(peer) = reply {
            self.peer = Some(peer);
            reply = self.reply()?;
        }

        let Reply::Ready { standing, is_blank } = reply else {
            return Err(out_of_turn());
        };
        self.standing = standing;
        self.is_blank = is_blank;
        Ok(())
    }

    /// Whether the standby has a state of the volume, and so something to lose.
    pub fn standby_holds_volume(&self) -> bool {
        if self.standing.is_some() {
            return true;
        }
        match self.peer {
            Some(peer) => peer.holds_volume,
            None => !self.is_blank,
        }
    }

    /// Ends the stream in good order. The standby answers the end of its input by making all
    /// durable, and closing its own end.
    pub fn close(&self) {
        self.mirror.line.lock().disconnect();
        let _ = self.replies.recv_timeout(self.mirror.timeout);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.connection.end();
        let mut line = self.mirror.line.lock();
        line.disconnect();

        let mut health = self.mirror.health.lock();
        health.state = StandbyState::Lost;
        health.ended = line.session();
        health.catch_up_bytes = 0;
        self.mirror.changed.notify_all();
    }
}
