//! The commands of the archive. Those that reach the dumps do so with the daemon's own access to
//! files. Those that carry credentials do not implement `Debug`, so that none can reach a log.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use crate::archive::dumps::{Naming, Variables};
use crate::archive::forgetting::Forgetting;
use crate::archive::stored::marking::Storing;
use crate::archive::{Clearing, Place};
use crate::control::request::{ArchiveRequest, Request};
use crate::control::{Command, Context, Effect, Release, Rules, Who};
use crate::{
    Archive, BackupReport, Caller, CifId, DumpReport, Dumps, Error, FileId, OffloadReport,
    Passphrase, ReloadReport, Result, Retrieval, Retrieved, StoredCif, StoredView, Timestamp,
};

/// Dumps, with what the caller has for reaching them.
#[derive(Clone, Serialize, Deserialize)]
pub struct Reach {
    pub location: OsString,
    pub variables: Variables,
    pub passphrase: Option<Vec<u8>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub naming: Option<Naming>,
    /// The daemon of release 1 refuses no location, so it may ignore this.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub starts_afresh: bool,
}

impl Reach {
    pub(super) fn open(self, context: &Context<'_>) -> Result<Dumps> {
        if !is_daemons_user(context) {
            log::warn!("refused to let uid {} name dumps", context.caller.uid);
            return Err(Error::refused(
                libc::EPERM,
                "only root and the user who mounted the volume may name dumps; run the command as \
                 one of them",
            ));
        }

        let mut dumps = Dumps::open_with(&self.location, &self.variables)?;
        if let Some(naming) = self.naming {
            dumps = dumps.with_naming(naming);
        }
        if self.starts_afresh {
            dumps = dumps.starting_afresh();
        }
        if let Some(passphrase) = self.passphrase {
            dumps = dumps.with_passphrase(Passphrase::new(passphrase));
        }
        Ok(dumps)
    }

    /// The first release that understands all of it. Release 1 would silently ignore a name.
    fn since(&self) -> Release {
        if self.naming.is_some() {
            Release::Second
        } else {
            Release::First
        }
    }
}

fn archive<'a>(context: &Context<'a>) -> Archive<'a> {
    context.volume.archive().with_progress(context.progress)
}

fn is_daemons_user(context: &Context<'_>) -> bool {
    [0, Caller::current().uid].contains(&context.caller.uid)
}

/// Lets the loader of missing files use the caller's credentials, unless they are another user's.
fn use_variables(context: &Context<'_>, variables: &Variables) {
    if is_daemons_user(context) {
        context.volume.loader().open_with(variables);
    }
}

/// Gets the known places ready for a command that reads their backups. It fails for a caller who
/// could not name them.
pub(super) fn use_known_places(context: &Context<'_>, variables: &Variables) -> Result<()> {
    if !is_daemons_user(context) {
        return Err(Error::refused(
            libc::EPERM,
            "only root and the user who mounted the volume may read its backups",
        ));
    }
    use_variables(context, variables);
    Ok(())
}

/// The file of that name in the command's directory, or that directory for `None`.
fn file_named(context: &Context<'_>, name: Option<&[u8]>) -> Result<FileId> {
    match name {
        Some(name) => Ok(context.volume.lookup(context.directory, name)?.file),
        None => Ok(context.directory),
    }
}

/// Stores one view of the CIF, or all of them if there is no name.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Store {
    pub name: Option<Vec<u8>>,
    pub nested: bool,
}

impl Command for Store {
    type Reply = Vec<(CifId, Vec<StoredView>)>;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Anyone,
            effect: Effect::Writes,
            job: Some("store"),
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::Store(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let Some(name) = self.name else {
            return archive(context).store(context.directory, self.nested);
        };
        let (cif, id) = archive(context).store_view(context.directory, &name)?;
        Ok(vec![(cif, vec![StoredView { id, name }])])
    }
}

/// The most views in one part of the reply to [`StoreAndReport`].
const VIEWS_PER_PART: usize = 4096;

/// Like [`Store`] of a whole CIF, with a reply that names what is left out. The reply comes in
/// parts, and a CIF's views may go on from one to the next.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StoreAndReport {
    pub nested: bool,
}

impl Command for StoreAndReport {
    type Reply = Storing;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Anyone,
            effect: Effect::Writes,
            job: Some("store"),
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::StoreAndReport(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let stored = archive(context).store_and_report(context.directory, self.nested)?;

        // As one message, a million names would take more memory than the cache.
        let mut part = Storing::default();
        let mut view_count = 0;
        for (id, views) in stored.cifs {
            part.cifs.push((id, Vec::new()));
            for view in views {
                if view_count == VIEWS_PER_PART {
                    context.send_part::<Self>(&part)?;
                    part.cifs = vec![(id, Vec::new())];
                    view_count = 0;
                }
                let (_, listed) = part.cifs.last_mut().expect("the CIF has been added");
                listed.push(view);
                view_count += 1;
            }
        }
        part.skipped = stored.skipped;
        Ok(part)
    }
}

/// Lists the stored CIFs that are open to the caller.
#[derive(Debug, Clone, Copy)]
pub struct ListStored;

impl Command for ListStored {
    type Reply = Vec<StoredCif>;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Anyone,
            effect: Effect::Reads,
            job: None,
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::Stored)
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        archive(context).stored()
    }
}

/// Makes a new CIF that is a copy of a stored one.
#[derive(Clone, Serialize, Deserialize)]
pub struct Retrieve {
    pub id: CifId,
    pub name: Vec<u8>,
    pub view: Option<Vec<u8>>,
    pub from: Option<Reach>,
    pub segment: Option<u32>,
}

impl Command for Retrieve {
    type Reply = Retrieved;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Anyone,
            effect: Effect::Writes,
            job: Some("retrieve"),
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::Retrieve(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        let dumps = match self.from {
            Some(from) => Some(from.open(context)?),
            None => None,
        };
        let retrieval = Retrieval {
            view: self.view,
            dumps,
            segment: self.segment,
        };
        archive(context).retrieve(self.id, context.directory, &self.name, &retrieval)
    }
}

/// Drops the unloaded CIFs that were stored before a time. The programs of release 1 send it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Clear {
    pub before: Timestamp,
}

impl Command for Clear {
    type Reply = Vec<StoredCif>;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Anyone,
            effect: Effect::Writes,
            job: Some("clear"),
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::Clear(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        archive(context).clear(self.before)
    }
}

/// Lists what [`ClearListed`] would drop.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PlanClear {
    pub before: Timestamp,
}

impl Command for PlanClear {
    type Reply = Clearing;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Anyone,
            effect: Effect::Reads,
            job: Some("plan to clear"),
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::PlanClear(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        archive(context).plan_clear(self.before)
    }
}

/// Like [`Clear`], with a fuller reply. With the digest of a plan, it drops what that listed or
/// nothing.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ClearListed {
    pub before: Timestamp,
    pub digest: Option<u64>,
}

impl Command for ClearListed {
    type Reply = Clearing;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Anyone,
            effect: Effect::Writes,
            job: Some("clear"),
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::ClearListed(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        archive(context).clear_if_listed(self.before, self.digest)
    }
}

/// Writes stored CIFs to a new segment.
#[derive(Clone, Serialize, Deserialize)]
pub struct Dump {
    pub to: Reach,
    pub ids: Vec<CifId>,
    pub variables: Variables,
}

impl Command for Dump {
    type Reply = DumpReport;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: Some("dump"),
            since: self.to.since(),
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::Dump(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        use_variables(context, &self.variables);
        archive(context).dump(&self.to.open(context)?, &self.ids)
    }
}

/// Dumps the stored CIFs that a place does not have as they are now, if there are any.
#[derive(Clone, Serialize, Deserialize)]
pub struct DumpNew {
    pub to: Reach,
    pub variables: Variables,
}

impl Command for DumpNew {
    type Reply = Option<DumpReport>;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: Some("dump"),
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::DumpNew(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        use_variables(context, &self.variables);
        archive(context).dump_new(&self.to.open(context)?)
    }
}

/// Dumps the whole volume as of one moment.
#[derive(Clone, Serialize, Deserialize)]
pub struct Backup {
    pub to: Reach,
    pub full: bool,
    pub variables: Variables,
}

impl Command for Backup {
    type Reply = BackupReport;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: Some("backup"),
            since: self.to.since(),
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::Backup(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        use_variables(context, &self.variables);
        archive(context).backup(&self.to.open(context)?, self.full)
    }
}

/// Loads the files that are missing.
#[derive(Clone, Serialize, Deserialize)]
pub struct Reload {
    pub offloaded: bool,
    pub variables: Variables,
}

impl Command for Reload {
    type Reply = ReloadReport;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: Some("reload"),
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::Reload(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        use_variables(context, &self.variables);
        archive(context).reload(self.offloaded)
    }
}

/// Frees the space of files that the latest backup has.
#[derive(Clone, Serialize, Deserialize)]
pub struct Offload {
    pub name: Option<Vec<u8>>,
    pub variables: Variables,
}

impl Command for Offload {
    type Reply = OffloadReport;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Writes,
            job: Some("offload"),
            since: Release::First,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::Offload(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        use_variables(context, &self.variables);
        archive(context).offload(file_named(context, self.name.as_deref())?)
    }
}

/// Tells what [`Offload`] would free.
#[derive(Clone, Serialize, Deserialize)]
pub struct PlanOffload {
    pub name: Option<Vec<u8>>,
    pub variables: Variables,
}

impl Command for PlanOffload {
    type Reply = OffloadReport;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Reads,
            job: Some("plan to offload"),
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::PlanOffload(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        use_variables(context, &self.variables);
        archive(context).plan_offload(file_named(context, self.name.as_deref())?)
    }
}

/// Lists the places for dumps.
#[derive(Debug, Clone, Copy)]
pub struct ListPlaces;

impl Command for ListPlaces {
    type Reply = Vec<Place>;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Reads,
            job: None,
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::Places)
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        archive(context).places()
    }
}

/// Forgets a place, and answers with its location.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ForgetPlace(pub Forgetting);

impl Command for ForgetPlace {
    type Reply = OsString;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: if self.0.dry_run {
                Effect::Reads
            } else {
                Effect::Writes
            },
            job: None,
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::ForgetPlace(self))
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        archive(context).forget_place(&self.0)
    }
}

/// Counts the stored CIFs that are not open to the caller.
#[derive(Debug, Clone, Copy)]
pub struct CountWithheld;

impl Command for CountWithheld {
    type Reply = u64;

    fn rules(&self) -> Rules {
        Rules {
            who: Who::Administrator,
            effect: Effect::Reads,
            job: None,
            since: Release::Second,
        }
    }

    fn into_request(self) -> Request {
        Request::Archive(ArchiveRequest::Withheld)
    }

    fn run(self, context: &Context<'_>) -> Result<Self::Reply> {
        archive(context).withheld()
    }
}
