//! The commands of an expunge that reaches into dumps. Each phase is a job of its own, so that the
//! long rewriting of segments can be stopped, though the expunge from the volume cannot.

use serde::{Deserialize, Serialize};

use super::archive::Reach;
use super::security::ListedExpungement;
use crate::control::request::{Request, SecurityRequest};
use crate::control::{Command, Context, Effect, Release, Rules, Who};
use crate::security::in_dumps::{self, Names, Order, OtherPlace, Traces};
use crate::security::{Aim, InodeSpan};
use crate::{Dumps, PlaceExpungement, Result};

fn open_all(places: Vec<Reach>, context: &Context<'_>) -> Result<Vec<Dumps>> {
    places.into_iter().map(|own| own.open(context)).collect()
}

/// What an expunge takes from the volume and from some places.
#[derive(Serialize, Deserialize)]
pub struct PlanOfErasure {
    /// `None` if only the places have anything to lose.
    pub volume: Option<ListedExpungement>,
    pub places: Vec<PlaceExpungement>,
    /// The further places that may have the files.
    pub other_places: Vec<OtherPlace>,
    pub traces: Traces,
    pub order: Order,
    pub names: Names,
}

/// Lists what [`BeginErasure`] and [`FinishErasure`] would remove.
#[derive(Clone, Serialize, Deserialize)]
pub struct PlanErasure {
    pub aims: Vec<Aim>,
    /// What an earlier expunge has taken from the volume.
    pub expunged: Vec<InodeSpan>,
    pub places: Vec<Reach>,
}

impl Command for PlanErasure {
    type Reply = PlanOfErasure;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Reads,
            job: Some("plan to expunge"),
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Security(SecurityRequest::PlanErasure(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let places = open_all(self.places, context)?;
        context.free_removed_views();
        let plan = in_dumps::plan(context.volume, &self.aims, &self.expunged, &places)?;
        Ok(PlanOfErasure {
            volume: plan.volume.map(Into::into),
            other_places: in_dumps::other_places(context.volume, &places)?,
            traces: plan.traces,
            places: plan.places,
            order: plan.order,
            names: plan.names,
        })
    }
}

/// Leaves word in each place of what a plan listed, and expunges that from the volume.
#[derive(Clone, Serialize, Deserialize)]
pub struct BeginErasure {
    pub order: Order,
    pub places: Vec<Reach>,
}

impl Command for BeginErasure {
    type Reply = ();

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: Some("expunge"),
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Security(SecurityRequest::BeginErasure(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let places = open_all(self.places, context)?;
        context.free_removed_views();
        in_dumps::begin(context.volume, &self.order, &places)
    }
}

/// Takes what [`BeginErasure`] has left word of out of one place.
#[derive(Clone, Serialize, Deserialize)]
pub struct FinishErasure {
    pub names: Names,
    pub place: Reach,
}

impl Command for FinishErasure {
    type Reply = PlaceExpungement;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: Some("expunge from dumps"),
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Security(SecurityRequest::FinishErasure(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        in_dumps::finish(context.volume, &self.names, &self.place.open(context)?)
    }
}
