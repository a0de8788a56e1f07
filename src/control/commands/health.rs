//! The commands from which `varvefs status` judges a volume's health.
//!
//! Anyone may give them. A caller who may not see the places learns how their backups fare, and
//! nothing of what or where they are.

use serde::{Deserialize, Serialize};

use super::volume::ShowStatus;
use crate::archive::inspection::Flaw;
use crate::control::request::Request;
use crate::control::{Command, Context, Effect, Release, Rules, Who};
use crate::volume::condition::{self, Condition};
use crate::{PlaceStatus, Result, Status};

const RULES: Rules = Rules {
    who: Who::Anyone,
    effect: Effect::Reads,
    job: None,
    since: Release::Second,
};

/// All that is known of a volume without contacting its places.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Examination {
    pub status: Status,
    pub condition: Condition,
    /// The places that the status hides from this caller, each with an empty name, location and
    /// reason.
    pub hidden_places: Vec<PlaceStatus>,
    /// Whether the caller is refused the commands that look after the whole volume.
    #[serde(default)]
    pub is_ordinary_user: bool,
}

fn hide(place: &mut PlaceStatus) {
    place.name = None;
    place.location.clear();
    place.location_bytes = None;
    if let Some(failure) = &mut place.failure {
        failure.reason.clear();
    }
}

/// Gives the status, with what else a verdict on the volume's health needs.
#[derive(Debug, Clone, Copy)]
pub struct Examine;

impl Command for Examine {
    type Reply = Examination;

    fn rules(&self) -> Rules {
        RULES
    }

    fn into_request(self) -> Request {
        Request::Examine
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let status = ShowStatus.run(context)?;
        let condition = condition::describe(context.volume)?;

        let is_ordinary_user = !context.is_administrator()?;
        let mut hidden_places = Vec::new();
        if is_ordinary_user {
            match context.volume.archive().place_statuses() {
                // The status has met the same damage, and tells of it.
                Err(error) if error.is_unreadable() => {}
                places => hidden_places = places?,
            }
            hidden_places.iter_mut().for_each(hide);
        }
        Ok(Examination {
            status,
            condition,
            hidden_places,
            is_ordinary_user,
        })
    }
}

/// Says why some missing file cannot be read now, if that is so. The reason is empty for a caller
/// who may not see the places.
#[derive(Debug, Clone, Copy)]
pub struct ReachDumps;

impl Command for ReachDumps {
    type Reply = Option<String>;

    fn rules(&self) -> Rules {
        RULES
    }

    fn into_request(self) -> Request {
        Request::ReachDumps
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let reason = context.volume.archive().out_of_reach()?;
        if context.is_administrator()? {
            return Ok(reason);
        }
        Ok(reason.map(|_| String::new()))
    }
}

/// Names each known backup that cannot be reached, with the cause. Those words are empty for a
/// caller who may not see the places.
#[derive(Debug, Clone, Copy)]
pub struct ReachBackups;

impl Command for ReachBackups {
    type Reply = Vec<String>;

    fn rules(&self) -> Rules {
        RULES
    }

    fn into_request(self) -> Request {
        Request::ReachBackups
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let (_, mut out_of_reach) = context.volume.archive().places_at_hand()?;
        if !context.is_administrator()? {
            out_of_reach.iter_mut().for_each(String::clear);
        }
        Ok(out_of_reach)
    }
}

/// Says what the places that are at hand have lost.
#[derive(Debug, Clone, Copy)]
pub struct InspectPlaces;

impl Command for InspectPlaces {
    type Reply = Vec<Flaw>;

    fn rules(&self) -> Rules {
        RULES
    }

    fn into_request(self) -> Request {
        Request::InspectPlaces
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let mut flaws = context.volume.archive().inspect_places()?;
        if !context.is_administrator()? {
            for flaw in &mut flaws {
                flaw.name.clear();
                flaw.location.clear();
            }
        }
        Ok(flaws)
    }
}
