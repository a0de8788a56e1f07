//! The commands on a volume as a whole.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::archive::Reach;
use crate::check::{self, ScrubReport};
use crate::control::request::Request;
use crate::control::{Command, Context, Effect, Release, Rules, Who};
use crate::counts::{agreeing, count};
use crate::device::{Access, HostDevice, Trouble};
use crate::volume::status::{self, MapCell};
use crate::{Alarm, Error, Gauge, Result, Status, Thresholds, Tuning};

/// A map with this many cells fits on a terminal.
const MAP_CELLS: usize = 1024;

/// The process that serves a mount.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Daemon {
    pub image: OsString,
    pub pid: u32,
    pub read_only: bool,
    /// Which commands it knows. Release 1 did not say, and so has 0.
    #[serde(default)]
    pub protocol: u32,
    /// What another program has done to the image.
    #[serde(default)]
    pub trouble: Option<Trouble>,
}

/// Describes the process that serves the mount.
#[derive(Debug, Clone, Copy)]
pub struct ShowDaemon;

impl Command for ShowDaemon {
    type Reply = Daemon;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Anyone,
            effect: Effect::Reads,
            job: None,
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Daemon
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        match context.daemon() {
            Some(daemon) => Ok(Daemon {
                // A volume that has stopped cannot say, and has been written to.
                read_only: context.volume.is_read_only().unwrap_or(false),
                trouble: context.volume.image_trouble(),
                ..daemon.clone()
            }),
            None => Err(Error::invalid("an image that is not mounted has no daemon")),
        }
    }
}

/// Gives the volume's space and state.
#[derive(Debug, Clone, Copy)]
pub struct ShowStatus;

impl Command for ShowStatus {
    type Reply = Status;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Anyone,
            effect: Effect::Reads,
            job: None,
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Status
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let mut status =
            context
                .volume
                .status()
                .map_err(|error| match context.volume.image_trouble() {
                    Some(trouble) => Error::refused(error.errno(), format!("{trouble} ({error})")),
                    None => error,
                })?;
        if !context.is_administrator()? {
            status.places.clear();
        }
        Ok(status)
    }
}

/// Tells how full the segments are.
#[derive(Debug, Clone, Copy)]
pub struct ShowMap;

impl Command for ShowMap {
    type Reply = Vec<MapCell>;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Anyone,
            effect: Effect::Reads,
            job: None,
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Map
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        context
            .volume
            .read_with(|tx| Ok(status::map(tx, MAP_CELLS)))
    }
}

/// Makes all changes durable.
#[derive(Debug, Clone, Copy)]
pub struct SyncVolume;

impl Command for SyncVolume {
    type Reply = ();

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Anyone,
            effect: Effect::Writes,
            job: None,
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Sync
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let synced = context.volume.sync();
        match context.volume.image_trouble() {
            Some(trouble) if trouble.endangers_work() => Err(Error::refused(
                libc::EIO,
                format!("the changes are not durable: {trouble}"),
            )),
            _ => synced,
        }
    }
}

/// Reclaims all the space that can be reclaimed. It fails if damage kept it from some.
#[derive(Debug, Clone, Copy)]
pub struct Clean;

impl Command for Clean {
    type Reply = ();

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: Some("clean"),
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Clean
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        context.volume.clean()?;
        context.volume.mend_stuck_segments()?;

        let stuck = context
            .volume
            .read_with(|tx| Ok(tx.segments().stuck_count()))?;
        if stuck == 0 {
            return Ok(());
        }
        let reason = format!(
            "{} {} damaged blocks and could not be freed, but the rest was cleaned; run varvefs \
             scrub, which mends what it can and names the damaged files",
            count(stuck, "log segment"),
            agreeing(stuck, "has", "have")
        );
        Err(Error::refused(libc::EIO, reason))
    }
}

/// Verifies every block, and mends what it can.
#[derive(Debug, Clone, Copy)]
pub struct Scrub;

impl Command for Scrub {
    type Reply = ScrubReport;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: Some("scrub"),
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Scrub
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        check::scrub(context.volume, context.progress)
    }
}

/// Like [`Scrub`], and mends from dumps or from another image of the volume too.
#[derive(Clone, Serialize, Deserialize)]
pub struct ScrubFrom(pub Reach);

impl Command for ScrubFrom {
    type Reply = ScrubReport;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: Some("scrub"),
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::ScrubFrom(self)
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        // This also refuses a caller who must not have the daemon open a path.
        let dumps = self.0.open(context)?;
        let path = Path::new(dumps.location());
        let is_image = dumps.is_folder() && path.metadata().is_ok_and(|found| !found.is_dir());
        if !is_image {
            return check::scrub_from_dumps(context.volume, &dumps, context.progress);
        }

        let image = HostDevice::open(path, Access::Read).map_err(check::blame_source)?;
        check::scrub_from_image(context.volume, Arc::new(image), context.progress)
    }
}

/// Makes the volume larger.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Grow {
    pub size_bytes: u64,
}

impl Command for Grow {
    type Reply = ();

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: None,
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Grow(self)
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        context.volume.grow(self.size_bytes)
    }
}

/// Changes the volume's settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Tune(pub Tuning);

impl Command for Tune {
    type Reply = Status;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: None,
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Tune(self)
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        context.volume.tune(&self.0)?;
        context.volume.status()
    }
}

/// Hands the volume to another user, and gives the number of files that changed hands.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SetOwner {
    pub uid: u32,
    /// The settings that change with it. If either is refused, neither changes.
    pub tuning: Tuning,
}

impl Command for SetOwner {
    type Reply = u64;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: Some("tune"),
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::SetOwner(self)
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        // The owner is cleared for everything, so not even root may name one through a mount.
        if context.daemon().is_some() {
            return Err(Error::refused(
                libc::EPERM,
                "the owner cannot be changed through a mount; unmount the volume, and give the \
                 image",
            ));
        }
        context.volume.security().check_owner(self.uid)?;
        context.volume.tune(&self.tuning)?;
        context.volume.security().set_owner(self.uid)
    }
}

/// Sets the thresholds of a gauge.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SetThresholds(pub Gauge, pub Thresholds);

impl Command for SetThresholds {
    type Reply = ();

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: None,
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::SetThresholds(self)
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let Self(gauge, thresholds) = self;
        context.volume.set_thresholds(gauge, thresholds)
    }
}

/// Gives the alarm after the one numbered `seen`, if there is one, and the number to ask with next.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PollThresholds {
    pub gauge: Gauge,
    pub seen: Option<u64>,
}

impl Command for PollThresholds {
    type Reply = (Option<Alarm>, u64);

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Anyone,
            effect: Effect::Writes,
            job: None,
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::PollThresholds(self)
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        context.volume.poll_thresholds(self.gauge, self.seen)
    }
}
