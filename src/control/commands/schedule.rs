//! The commands for the schedule of backups.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::archive::Reach;
use crate::control::request::{ArchiveRequest, Request};
use crate::control::{Command, Context, Effect, Release, Rules, Who};
use crate::format::ScheduleRecord;
use crate::{KeptBackups, PlaceStatus, Result};

/// Lists the places, with their schedules.
#[derive(Debug, Clone, Copy)]
pub struct ListSchedules;

impl Command for ListSchedules {
    type Reply = Vec<PlaceStatus>;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Reads,
            job: None,
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::Schedules)
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        context.volume.archive().place_statuses()
    }
}

/// What is to become of the schedules. It has credentials, and so does not implement `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub enum ScheduleChange {
    Set {
        to: Reach,
        every_seconds: u64,
        keep: KeptBackups,
    },
    /// Ends the schedule for one location, or all of them.
    End(Option<OsString>),
}

/// Sets or ends a schedule, and then answers as [`ListSchedules`] does.
#[derive(Clone, Serialize, Deserialize)]
pub struct ChangeSchedule {
    pub change: ScheduleChange,
    /// The absolute path of the image, if that is not mounted.
    pub image: OsString,
}

impl Command for ChangeSchedule {
    type Reply = Vec<PlaceStatus>;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: None,
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::ChangeSchedule(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let archive = context.volume.archive();
        let image = match context.daemon() {
            Some(daemon) => PathBuf::from(&daemon.image),
            None => PathBuf::from(self.image),
        };

        match self.change {
            ScheduleChange::Set {
                to,
                every_seconds,
                keep,
            } => {
                let variables = to.variables.clone();
                let dumps = to.open(context)?;
                archive.require_no_other_volume(&dumps)?;
                let schedule = ScheduleRecord {
                    location: dumps.location().as_bytes().to_vec().into(),
                    every_seconds,
                    keep,
                };
                archive.set_schedule(&image, &schedule, variables)?;
            }
            ScheduleChange::End(location) => archive.end_schedules(&image, location.as_deref())?,
        }
        archive.place_statuses()
    }
}
