//! Every command as it is spelt on the wire.
//!
//! The names of these variants, and of the fields of their commands, are the protocol. None is ever
//! renamed or removed, because a program of an earlier release may send it.

use serde::{Deserialize, Serialize};

use super::Context;
use super::command::serve;
use super::commands::{
    archive, erasing, health, history, jobs, records, restore, schedule, security, snapshots,
    volume,
};
use crate::Result;

/// Any command.
#[derive(Serialize, Deserialize)]
pub enum Request {
    Daemon,
    Status,
    Examine,
    ReachDumps,
    ReachBackups,
    InspectPlaces,
    Map,
    Sync,
    Clean,
    Scrub,
    ScrubFrom(volume::ScrubFrom),
    Grow(volume::Grow),
    Tune(volume::Tune),
    SetOwner(volume::SetOwner),
    SetThresholds(volume::SetThresholds),
    PollThresholds(volume::PollThresholds),
    CreateSnapshot(snapshots::CreateSnapshot),
    Unreserved,
    DeleteSnapshot(snapshots::DeleteSnapshot),
    PlanDeleteSnapshot(snapshots::PlanDeleteSnapshot),
    DeleteListedSnapshot(snapshots::DeleteListedSnapshot),
    ListSnapshots,
    Diff(snapshots::Diff),
    DiffInParts(snapshots::DiffInParts),
    Retention,
    SetRetention(snapshots::SetRetention),
    PlanRetention(snapshots::PlanRetention),
    SetListedRetention(snapshots::SetListedRetention),
    Path,
    RestoreFromSnapshot(restore::RestoreFromSnapshot),
    RestoreFromBackup(restore::RestoreFromBackup),
    ChooseOrigin(restore::ChooseOrigin),
    ListJobs,
    CancelJob(jobs::CancelJob),
    History(history::ShowHistory),
    Archive(ArchiveRequest),
    Record(RecordRequest),
    Security(SecurityRequest),
}

impl Request {
    /// Carries out the command under its rules, and returns the encoded answer.
    pub(super) fn serve(self, context: &Context<'_>) -> Result<Vec<u8>> {
        match self {
            Self::Daemon => serve(volume::ShowDaemon, context),
            Self::Status => serve(volume::ShowStatus, context),
            Self::Examine => serve(health::Examine, context),
            Self::ReachDumps => serve(health::ReachDumps, context),
            Self::ReachBackups => serve(health::ReachBackups, context),
            Self::InspectPlaces => serve(health::InspectPlaces, context),
            Self::Map => serve(volume::ShowMap, context),
            Self::Sync => serve(volume::SyncVolume, context),
            Self::Clean => serve(volume::Clean, context),
            Self::Scrub => serve(volume::Scrub, context),
            Self::ScrubFrom(command) => serve(command, context),
            Self::Grow(command) => serve(command, context),
            Self::Tune(command) => serve(command, context),
            Self::SetOwner(command) => serve(command, context),
            Self::SetThresholds(command) => serve(command, context),
            Self::PollThresholds(command) => serve(command, context),

            Self::CreateSnapshot(command) => serve(command, context),
            Self::Unreserved => serve(snapshots::ShowUnreserved, context),
            Self::DeleteSnapshot(command) => serve(command, context),
            Self::PlanDeleteSnapshot(command) => serve(command, context),
            Self::DeleteListedSnapshot(command) => serve(command, context),
            Self::ListSnapshots => serve(snapshots::ListSnapshots, context),
            Self::Diff(command) => serve(command, context),
            Self::DiffInParts(command) => serve(command, context),
            Self::Retention => serve(snapshots::ShowRetention, context),
            Self::SetRetention(command) => serve(command, context),
            Self::PlanRetention(command) => serve(command, context),
            Self::SetListedRetention(command) => serve(command, context),
            Self::Path => serve(restore::ShowPath, context),
            Self::RestoreFromSnapshot(command) => serve(command, context),
            Self::RestoreFromBackup(command) => serve(command, context),
            Self::ChooseOrigin(command) => serve(command, context),
            Self::ListJobs => serve(jobs::ListJobs, context),
            Self::CancelJob(command) => serve(command, context),
            Self::History(command) => serve(command, context),
            Self::Archive(request) => request.serve(context),
            Self::Record(request) => request.serve(context),
            Self::Security(request) => request.serve(context),
        }
    }
}

/// A command of the archive.
#[derive(Serialize, Deserialize)]
pub enum ArchiveRequest {
    Store(archive::Store),
    StoreAndReport(archive::StoreAndReport),
    Stored,
    Retrieve(archive::Retrieve),
    Clear(archive::Clear),
    PlanClear(archive::PlanClear),
    ClearListed(archive::ClearListed),
    Dump(archive::Dump),
    DumpNew(archive::DumpNew),
    Backup(archive::Backup),
    Reload(archive::Reload),
    Offload(archive::Offload),
    PlanOffload(archive::PlanOffload),
    Places,
    ForgetPlace(archive::ForgetPlace),
    Withheld,
    Schedules,
    ChangeSchedule(schedule::ChangeSchedule),
}

impl ArchiveRequest {
    fn serve(self, context: &Context<'_>) -> Result<Vec<u8>> {
        match self {
            Self::Store(command) => serve(command, context),
            Self::StoreAndReport(command) => serve(command, context),
            Self::Stored => serve(archive::ListStored, context),
            Self::Retrieve(command) => serve(command, context),
            Self::Clear(command) => serve(command, context),
            Self::PlanClear(command) => serve(command, context),
            Self::ClearListed(command) => serve(command, context),
            Self::Dump(command) => serve(command, context),
            Self::DumpNew(command) => serve(command, context),
            Self::Backup(command) => serve(command, context),
            Self::Reload(command) => serve(command, context),
            Self::Offload(command) => serve(command, context),
            Self::PlanOffload(command) => serve(command, context),
            Self::Places => serve(archive::ListPlaces, context),
            Self::ForgetPlace(command) => serve(command, context),
            Self::Withheld => serve(archive::CountWithheld, context),
            Self::Schedules => serve(schedule::ListSchedules, context),
            Self::ChangeSchedule(command) => serve(command, context),
        }
    }
}

/// A command on CIFs or views.
#[derive(Serialize, Deserialize)]
pub enum RecordRequest {
    CreateCif(records::CreateCif),
    ShowCif,
    ChangeCif(records::ChangeCif),
    NewVersion(records::NewVersion),
    DeleteVersion(records::DeleteVersion),
    CreateView(records::CreateView),
    AddFields(records::AddFields),
    ShowView(records::ShowView),
    Save(records::SaveCif),
    Saved,
    Reinstate,
    Destroy(records::Destroy),
    ReadFields(records::ReadFields),
    WriteFields(records::WriteFields),
}

impl RecordRequest {
    fn serve(self, context: &Context<'_>) -> Result<Vec<u8>> {
        match self {
            Self::CreateCif(command) => serve(command, context),
            Self::ShowCif => serve(records::ShowCif, context),
            Self::ChangeCif(command) => serve(command, context),
            Self::NewVersion(command) => serve(command, context),
            Self::DeleteVersion(command) => serve(command, context),
            Self::CreateView(command) => serve(command, context),
            Self::AddFields(command) => serve(command, context),
            Self::ShowView(command) => serve(command, context),
            Self::Save(command) => serve(command, context),
            Self::Saved => serve(records::ListSaved, context),
            Self::Reinstate => serve(records::Reinstate, context),
            Self::Destroy(command) => serve(command, context),
            Self::ReadFields(command) => serve(command, context),
            Self::WriteFields(command) => serve(command, context),
        }
    }
}

/// A command for clearances, purge or expunge.
#[derive(Serialize, Deserialize)]
pub enum SecurityRequest {
    Clearances,
    SetClearance(security::SetClearance),
    Purge,
    PlanPurge(security::PlanPurge),
    PurgeAndReport(security::PurgeAndReport),
    Locate,
    PlanAll(security::PlanAll),
    ExpungeAll(security::ExpungeAll),
    ExpungePlanned(security::ExpungePlanned),
    PlanErasure(erasing::PlanErasure),
    BeginErasure(erasing::BeginErasure),
    FinishErasure(erasing::FinishErasure),
    PlanExpunge(security::PlanExpunge),
    Expunge(security::Expunge),
}

impl SecurityRequest {
    fn serve(self, context: &Context<'_>) -> Result<Vec<u8>> {
        match self {
            Self::Clearances => serve(security::ListClearances, context),
            Self::SetClearance(command) => serve(command, context),
            Self::Purge => serve(security::Purge, context),
            Self::PlanPurge(command) => serve(command, context),
            Self::PurgeAndReport(command) => serve(command, context),
            Self::Locate => serve(security::Locate, context),
            Self::PlanAll(command) => serve(command, context),
            Self::ExpungeAll(command) => serve(command, context),
            Self::ExpungePlanned(command) => serve(command, context),
            Self::PlanErasure(command) => serve(command, context),
            Self::BeginErasure(command) => serve(command, context),
            Self::FinishErasure(command) => serve(command, context),
            Self::PlanExpunge(command) => serve(command, context),
            Self::Expunge(command) => serve(command, context),
        }
    }
}
