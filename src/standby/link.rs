//! The primary's end: opening a volume with a standby, and the thread that keeps connecting to it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::connection::Connector;
use super::mirror::Mirror;
use super::session::{MAX_PING_INTERVAL, Session};
use super::{catch_up, tail};
use crate::device::{Device, Standby, StandbyState};
use crate::engine::anchor;
use crate::format::{Checkpoint, Role, SegmentNumber};
use crate::threads::{Background, Running};
use crate::{Error, Options, Result, Volume};
/// A catch-up that damage has stopped is tried again after this long, even if the volume has not
/// changed.
const OBSTACLE_PAUSE: Duration = Duration::from_secs(300);
const FIRST_PAUSE: Duration = Duration::from_millis(100);

/// How a primary treats its standby.
#[derive(Debug, Clone, Copy)]
pub struct Settings {
    /// A standby that is silent for this long is lost.
    pub timeout: Duration,
    /// An fsync fails while the standby is not caught up.
    pub is_required: bool,
    /// The longest pause between two tries to connect.
    pub max_pause: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(10),
            is_required: false,
            max_pause: Duration::from_secs(5),
        }
    }
}

/// Keeps a standby connected. Dropping this ends the connection, so the volume is closed first.
pub struct Link {
    mirror: Arc<Mirror>,
    _thread: Background,
}

impl Link {
    /// Returns whether the standby is caught up. It waits for one that is catching up, for
    /// `patience` or else for the link's timeout.
    pub fn await_caught_up(&self, patience: Option<Duration>) -> bool {
        self.mirror
            .await_caught_up_for(patience.unwrap_or(self.mirror.timeout))
    }

    /// Lets a standby that is away catch up while the volume is read-only. Call it after the volume's
    /// last checkpoint, while the device still takes writes.
    pub fn allow_catching_up(&self) -> Result<()> {
        let local = &*self.mirror.local;
        let checkpoint = anchor::read_checkpoint(local, &anchor::read_superblock(local)?)?;
        if !checkpoint.clean {
            return Ok(());
        }

        let _flushing = self.mirror.flushing.lock();
        let mut line = self.mirror.line.lock();
        self.mirror.note_shipped_durably(&mut line, &checkpoint)
    }

    /// Ends the connection, after the volume has been closed. Returns a warning if the standby is
    /// behind.
    pub fn end(self) -> Option<String> {
        let health = self.mirror.health.lock();
        if health.state == StandbyState::CaughtUp {
            return None;
        }

        let warning =
            "the standby is not caught up, and lacks the latest changes until the next mount";
        Some(match &health.problem {
            Some(problem) => format!("{warning}: {problem}"),
            None => warning.into(),
        })
    }
}

/// Waits until something has happened that may have removed the damage in a segment.
fn await_change(volume: &Volume, segment: SegmentNumber, running: &Running, pause: Duration) {
    let observe = || {
        let seen = volume.transact(|tx| {
            let live_bytes = tx.segments().live_bytes_in(segment);
            let checkpoint = tx.segments().era().checkpoint;
            Ok((live_bytes, checkpoint))
        });
        seen.ok()
    };

    let start = Instant::now();
    let before = observe();
    while running.sleep(pause) {
        if observe() != before || start.elapsed() >= OBSTACLE_PAUSE {
            break;
        }
    }
}

/// Catches the standby up, and keeps the session for as long as it lasts. Returns why it ended.
fn replicate(mut session: Session, volume: &Volume) -> Error {
    let questions = session.accept_questions();
    let error = match catch_up::run(&mut session, volume) {
        Ok(()) => {
            log::info!("the standby is caught up");
            session.answer_questions(&questions)
        }
        Err(error) => error,
    };
    drop(questions);

    if let Error::Stopped = error {
        session.close();
        return error;
    }
    session.explain(error)
}

/// Replicates over one session after another, from `session` on, until the link is told to stop.
fn keep_connected(
    mirror: &Arc<Mirror>,
    volume: &Volume,
    connector: &Connector,
    mut session: Result<Session>,
    running: &Running,
    max_pause: Duration,
) {
    let mut pause = FIRST_PAUSE;
    let mut last_problem = None;
    loop {
        let was_connected = session.is_ok();
        let start = Instant::now();
        let error = match session {
            Ok(session) => replicate(session, volume),
            Err(error) => error,
        };
        if let Error::Stopped = error {
            return;
        }

        // A problem that repeats on every try is logged once.
        let problem = error.to_string();
        let obstacle = mirror.health.lock().obstacle;
        if (was_connected && obstacle.is_none()) || last_problem.as_ref() != Some(&problem) {
            let outlook = if mirror.is_required() {
                "fsync fails until it is back"
            } else {
                "the volume goes on alone"
            };
            log::warn!("the connection to the standby is lost, and {outlook}: {problem}");
        }
        mirror.health.lock().problem = Some(problem.clone());
        last_problem = Some(problem);

        if was_connected && let Some(segment) = obstacle {
            await_change(volume, segment, running, max_pause.min(MAX_PING_INTERVAL));
        }

        // The pause grows only while tries fail quickly.
        let wanted_pause = if start.elapsed() > max_pause {
            FIRST_PAUSE
        } else {
            2 * pause
        };
        pause = wanted_pause.min(max_pause);
        if !running.sleep(pause) {
            return;
        }
        session = Session::start(mirror, connector, running);
    }
}

/// Makes the states that a primary claims to descend from agree with the checkpoint that it really
/// has.
fn correct_history(role: &mut Role, checkpoint: &Checkpoint) {
    // If damage has taken the newest checkpoints, a standby that has them is the better copy.
    for era in &mut role.shipped {
        era.checkpoint = era.checkpoint.min(checkpoint.sequence);
    }

    // The role has no copy in the back anchor. If damage has taken it, the checkpoint can stand in.
    if role.shipped.is_empty() && checkpoint.clean {
        role.ship(checkpoint.era());
    }
}

/// Opens a volume with a standby, which catches up in the background. After a crash it recovers at
/// level 1.
pub fn open(
    local: Arc<dyn Device>,
    options: &Options,
    connector: Connector,
    settings: Settings,
) -> Result<(Volume, Link)> {
    if options.read_only {
        return Err(Error::invalid(
            "a read-only mount has nothing to send to a standby; leave out --standby",
        ));
    }
    anchor::check_role(&*local, true)?;
    let locked = anchor::read_superblock(&*local)?;
    let superblock = anchor::unlock(locked, options.passphrase.as_ref())?;
    let checkpoint = anchor::read_checkpoint(&*local, &superblock)?;

    let mirror = Arc::new(Mirror::new(local, settings.timeout, settings.is_required));
    let thread = Background::new();
    let is_first_use = mirror.line.lock().role.shipped.is_empty();
    correct_history(&mut mirror.line.lock().role, &checkpoint);

    // After a crash the standby may have commits that never reached this disk.
    let may_be_ahead = anchor::may_be_behind(&*mirror.local);
    let session = Session::start(&mirror, &connector, thread.running()).and_then(|mut session| {
        if may_be_ahead && let Err(error) = tail::fetch(&mut session, superblock, &checkpoint) {
            return Err(session.explain(error));
        }
        Ok(session)
    });

    // A standby that has worked before, and has nothing that we lack, can be waited for in the
    // background.
    if let Err(error) = &session
        && (may_be_ahead || is_first_use || error.errno() == libc::EPERM)
    {
        let advice = if may_be_ahead && error.errno() != libc::EPERM {
            "; after the crash it may be ahead of this image, so bring it back and mount again to fetch the \
             newer data, or mount without --standby to discard it"
        } else {
            ""
        };
        return Err(Error::refused(
            error.errno(),
            format!("the standby: {error}{advice}"),
        ));
    }

    let volume = Volume::open_device(mirror.clone(), options)?;
    let thread_mirror = mirror.clone();
    let thread_volume = volume.clone();
    let thread = thread.with("standby", move |running| {
        keep_connected(
            &thread_mirror,
            &thread_volume,
            &connector,
            session,
            running,
            settings.max_pause,
        )
    })?;

    let link = Link {
        mirror,
        _thread: thread,
    };
    Ok((volume, link))
}
