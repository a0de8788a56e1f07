//! The commands for clearances, purge and expunge.

use std::ffi::OsString;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::control::request::{Request, SecurityRequest};
use crate::control::{Command, Context, Effect, Release, Rules, Who};
use crate::engine::{PurgeReport, PurgeScope};
use crate::security::in_dumps::{self, OtherPlace, Traces};
use crate::security::{Aim, Anchor, Ticket};
use crate::{CifId, Clearance, Expungement, Result, Security};

/// What to expunge, for a command of release 1.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Doomed {
    Named(Vec<u8>),
    Stored(CifId, Option<u64>),
}

/// An [`Expungement`] whose paths need not be UTF-8.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ListedExpungement {
    pub removed: Vec<OsString>,
    pub files: usize,
    pub bytes: u64,
    pub unreached: Vec<OsString>,
    pub namesakes: Vec<OsString>,
    pub namesake_paths: Vec<OsString>,
    pub renamed_directories: usize,
    pub open_files: usize,
    pub ticket: Ticket,
    /// The places for dumps that may have the files.
    #[serde(default)]
    pub places: Vec<OtherPlace>,
    #[serde(default)]
    pub traces: Traces,
}

impl ListedExpungement {
    /// The listing of an expunge, with the places that it does not reach.
    fn with_places(context: &Context<'_>, plan: Expungement) -> Result<Self> {
        Ok(Self {
            places: in_dumps::other_places(context.volume, &[])?,
            traces: Traces::of(&plan),
            ..plan.into()
        })
    }
}

impl From<Expungement> for ListedExpungement {
    fn from(plan: Expungement) -> Self {
        let listed = |paths: Vec<PathBuf>| paths.into_iter().map(Into::into).collect();
        Self {
            removed: listed(plan.removed),
            files: plan.files,
            bytes: plan.bytes,
            unreached: listed(plan.unreached),
            namesakes: listed(plan.namesakes),
            namesake_paths: listed(plan.namesake_paths),
            renamed_directories: plan.renamed_directories,
            open_files: plan.open_files,
            ticket: plan.ticket,
            places: Vec::new(),
            traces: Traces::default(),
        }
    }
}

impl Doomed {
    fn aim(self, directory: Anchor) -> Aim {
        match self {
            Self::Named(name) => Aim::Named { directory, name },
            Self::Stored(id, view) => Aim::Stored { id, view },
        }
    }
}

/// The volume's security, once the daemon has let go of the removed views that it holds for
/// editors. A purge or an expunge could not reach those.
fn for_overwriting<'a>(context: &Context<'a>) -> Security<'a> {
    context.free_removed_views();
    context.volume.security()
}

/// Lists the clearances by uid.
#[derive(Debug, Clone, Copy)]
pub struct ListClearances;

impl Command for ListClearances {
    type Reply = Vec<(u32, Clearance)>;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Reads,
            job: None,
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Security(SecurityRequest::Clearances)
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        context.volume.security().clearances()
    }
}

/// Sets a user's clearance.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SetClearance {
    pub uid: u32,
    pub clearance: Clearance,
}

impl Command for SetClearance {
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
        Request::Security(SecurityRequest::SetClearance(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let security = context.volume.security();
        security.set_clearance(self.uid, self.clearance)
    }
}

/// Overwrites the freed space of purge-class files.
#[derive(Debug, Clone, Copy)]
pub struct Purge;

impl Command for Purge {
    type Reply = ();

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: Some("purge"),
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Security(SecurityRequest::Purge)
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        for_overwriting(context).purge_and_report(PurgeScope::PurgeClass)?;
        Ok(())
    }
}

/// Tells what [`PurgeAndReport`] would overwrite.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PlanPurge(pub PurgeScope);

impl Command for PlanPurge {
    type Reply = PurgeReport;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Reads,
            job: Some("plan to purge"),
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Security(SecurityRequest::PlanPurge(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        for_overwriting(context).plan_purge(self.0)
    }
}

/// Overwrites dead space, and reports what it could not reach.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PurgeAndReport(pub PurgeScope);

impl Command for PurgeAndReport {
    type Reply = PurgeReport;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: Some("purge"),
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Security(SecurityRequest::PurgeAndReport(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        for_overwriting(context).purge_and_report(self.0)
    }
}

/// Identifies the directory that it is given on, for an [`Aim`].
#[derive(Debug, Clone, Copy)]
pub struct Locate;

impl Command for Locate {
    type Reply = Anchor;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Reads,
            job: None,
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Security(SecurityRequest::Locate)
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        Ok(context.directory.into())
    }
}

/// Lists what [`ExpungeAll`] would remove.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PlanAll(pub Vec<Aim>);

impl Command for PlanAll {
    type Reply = ListedExpungement;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Reads,
            job: Some("plan to expunge"),
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Security(SecurityRequest::PlanAll(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let plan = for_overwriting(context).plan_aims(&self.0)?;
        ListedExpungement::with_places(context, plan)
    }
}

/// Expunges, and lists what went.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ExpungeAll(pub Vec<Aim>);

impl Command for ExpungeAll {
    type Reply = ListedExpungement;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: Some("expunge"),
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Security(SecurityRequest::ExpungeAll(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let done = for_overwriting(context).expunge_aims(&self.0)?;
        ListedExpungement::with_places(context, done)
    }
}

/// Expunges just what a plan listed.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ExpungePlanned(pub Ticket);

impl Command for ExpungePlanned {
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
        Request::Security(SecurityRequest::ExpungePlanned(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        for_overwriting(context).expunge_ticket(&self.0)
    }
}

/// [`PlanAll`] as the programs of release 1 send it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PlanExpunge(pub Doomed);

impl Command for PlanExpunge {
    type Reply = ListedExpungement;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Reads,
            job: Some("plan to expunge"),
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Security(SecurityRequest::PlanExpunge(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let aim = self.0.aim(context.directory.into());
        Ok(for_overwriting(context).plan_aims(&[aim])?.into())
    }
}

/// [`ExpungeAll`] as the programs of release 1 send it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Expunge(pub Doomed);

impl Command for Expunge {
    type Reply = ();

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: Some("expunge"),
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Security(SecurityRequest::Expunge(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let aim = self.0.aim(context.directory.into());
        for_overwriting(context).expunge_aims(&[aim])?;
        Ok(())
    }
}
