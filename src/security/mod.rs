//! Clearances, changing a profile, purge, expunge and the keys.

mod expunge;
mod keys;

pub(crate) mod owner;
pub(crate) mod raise_again;
pub(crate) mod reclassify;
pub(crate) mod tables;

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use parking_lot::RwLock;
use rustc_hash::FxHashMap;

pub use crate::engine::{PurgeReport, PurgeScope};
pub(crate) use expunge::InodeSpan;
pub(crate) use expunge::dumps as in_dumps;
pub use expunge::dumps::PlaceExpungement;
pub use expunge::{Aim, Anchor, Expungement, Ticket};

use crate::archive::dumps::Dumps;
use crate::engine::{FileId, Notice, Reader, Tier, Trees, Volume};
use crate::format::{CifId, Clearance, Family, decode};
use crate::fs::access;
use crate::fs::audit::{self, Amount};
use crate::{Error, Result};

/// Who may see what on a mount, and making sure that what is gone is gone.
#[derive(Clone, Copy)]
pub struct Security<'a>(pub(crate) &'a Volume);

/// The clearances that the owner has set, by uid.
pub(crate) struct Clearances(RwLock<FxHashMap<u32, Clearance>>);

impl Clearances {
    pub fn load(trees: &Trees) -> Result<Self> {
        let mut clearances = FxHashMap::default();
        for record in trees.catalog_records(Family::CLEARANCE.all(), usize::MAX)? {
            clearances.insert(record.key.major as u32, decode("clearance", &record.value)?);
        }
        Ok(Self(RwLock::new(clearances)))
    }
}

/// The clearance that the owner has given a user, if any.
pub(crate) fn given_clearance(tx: &Reader<'_>, uid: u32) -> Option<Clearance> {
    tx.extension::<Clearances>().0.read().get(&uid).copied()
}

fn aims_of_paths(paths: &[impl AsRef<Path>]) -> Vec<Aim> {
    let mut aims = Vec::new();
    for path in paths {
        let parts = path
            .as_ref()
            .components()
            .filter(|part| !matches!(part, Component::RootDir | Component::CurDir));
        let names = parts
            .map(|part| part.as_os_str().as_bytes().to_vec())
            .collect();
        aims.push(Aim::Path {
            directory: FileId::ROOT.into(),
            names,
        });
    }
    aims
}

impl Security<'_> {
    /// The owner's clearance and every one that was set, by uid. Anyone else is unclassified and untrusted.
    pub fn clearances(self) -> Result<Vec<(u32, Clearance)>> {
        self.0.transact(|tx| {
            let owner = tx.owner_uid();
            let uids: std::collections::BTreeSet<u32> = tx
                .extension::<Clearances>()
                .0
                .read()
                .keys()
                .copied()
                .chain([owner])
                .collect();
            Ok(uids
                .into_iter()
                .map(|uid| (uid, access::clearance_of(tx, uid)))
                .collect())
        })
    }

    /// Sets a user's clearance, durably. No snapshot holds clearances, so no rollback changes them.
    pub fn set_clearance(self, uid: u32, clearance: Clearance) -> Result<()> {
        self.0.transact(|tx| {
            if tx.caller.process.is_some() && tx.caller.uid != tx.owner_uid() {
                log::warn!("refused to let uid {} set a clearance", tx.caller.uid);
                return Err(Error::refused(
                    libc::EPERM,
                    "only the volume's owner can set clearances; varvefs status shows who that is",
                ));
            }
            let tx = tx.reserve(Tier::Rescue, 0)?;
            tx.catalog_put_durably(Family::CLEARANCE.key(uid.into()), &clearance)?;
            tx.extension::<Clearances>()
                .0
                .write()
                .insert(uid, clearance);
            tx.notify(Notice::History(None));
            Ok(())
        })
    }

    /// Returns when all purge-class space that was dead at the call has been overwritten.
    pub fn purge(self) -> Result<()> {
        self.0.finish_purge()
    }

    /// Overwrites all dead space, whatever its profile was. What a snapshot or an open file holds is not dead.
    pub fn purge_all(self) -> Result<()> {
        self.purge_and_report(PurgeScope::All)?;
        Ok(())
    }

    pub(crate) fn plan_purge(self, scope: PurgeScope) -> Result<PurgeReport> {
        self.0.transact(|tx| tx.purge_report(scope))
    }

    /// A purge that a user asked for, and which is therefore logged.
    pub(crate) fn purge_and_report(self, scope: PurgeScope) -> Result<PurgeReport> {
        if scope == PurgeScope::All {
            self.0.condemn_dead_space()?;
        }
        let report = self.plan_purge(scope)?;
        self.purge()?;

        let command = if scope == PurgeScope::All {
            "purge --all"
        } else {
            "purge"
        };
        let caller = self.0.transact(|tx| Ok(tx.caller))?;
        if report.dead_bytes > 0 {
            audit::record(
                caller,
                command,
                Amount {
                    files: 0,
                    bytes: report.dead_bytes,
                },
            );
        }
        Ok(report)
    }

    /// What [`Self::expunge`] would remove, and what it could not reach. It changes nothing.
    pub fn plan_expunge(self, directory: FileId, name: &[u8]) -> Result<Expungement> {
        self.plan_aims(&[Aim::Named {
            directory: directory.into(),
            name: name.to_vec(),
        }])
    }

    /// Removes a file or a CIF from the live tree and from every snapshot and version, in one atomic step,
    /// and returns when all dead space in the volume has been overwritten.
    pub fn expunge(self, directory: FileId, name: &[u8]) -> Result<()> {
        self.expunge_aims(&[Aim::Named {
            directory: directory.into(),
            name: name.to_vec(),
        }])?;
        Ok(())
    }

    /// Like [`Self::plan_expunge`], for what was stored as a CIF or as one of its views.
    pub fn plan_expunge_stored(self, id: CifId, view: Option<u64>) -> Result<Expungement> {
        self.plan_aims(&[Aim::Stored { id, view }])
    }

    /// Like [`Self::expunge`], for what was stored as a CIF or as one of its views, which may have no path any
    /// more. It takes no live directory, and no file that was not stored.
    pub fn expunge_stored(self, id: CifId, view: Option<u64>) -> Result<()> {
        self.expunge_aims(&[Aim::Stored { id, view }])?;
        Ok(())
    }

    /// Like [`Self::plan_expunge`], for all that has or had one of the paths, which are from the root.
    pub fn plan_expunge_by_path(self, paths: &[impl AsRef<Path>]) -> Result<Expungement> {
        self.plan_aims(&aims_of_paths(paths))
    }

    /// Like [`Self::expunge`], for all that has or had one of the paths, which are from the root.
    pub fn expunge_by_path(self, paths: &[impl AsRef<Path>]) -> Result<()> {
        self.expunge_aims(&aims_of_paths(paths))?;
        Ok(())
    }

    /// Expunges the files that a plan for this volume listed, even if they have been renamed since. If other files
    /// have been put into a listed directory, it fails and changes nothing.
    pub fn expunge_planned(self, plan: &Expungement) -> Result<()> {
        self.expunge_ticket(&plan.ticket)
    }

    /// Like [`Self::expunge`], and also removes it from every backup and dump in `places`. If it is cut
    /// off, the same call finishes it.
    pub fn expunge_with_dumps(
        self,
        directory: FileId,
        name: &[u8],
        places: &[Dumps],
    ) -> Result<Vec<PlaceExpungement>> {
        let aim = Aim::Named {
            directory: directory.into(),
            name: name.to_vec(),
        };
        self.expunge_aims_with_dumps(&[aim], places)
    }

    /// Like [`Self::expunge_with_dumps`], for all that has or had one of the paths, be it only in a backup.
    pub fn expunge_by_path_with_dumps(
        self,
        paths: &[impl AsRef<Path>],
        places: &[Dumps],
    ) -> Result<Vec<PlaceExpungement>> {
        self.expunge_aims_with_dumps(&aims_of_paths(paths), places)
    }

    /// Like [`Self::expunge_with_dumps`], for what was stored as a CIF or as one of its views. The CIF may
    /// have been cleared.
    pub fn expunge_stored_with_dumps(
        self,
        id: CifId,
        view: Option<u64>,
        places: &[Dumps],
    ) -> Result<Vec<PlaceExpungement>> {
        self.expunge_aims_with_dumps(&[Aim::Stored { id, view }], places)
    }

    fn expunge_aims_with_dumps(
        self,
        aims: &[Aim],
        places: &[Dumps],
    ) -> Result<Vec<PlaceExpungement>> {
        let plan = in_dumps::plan(self.0, aims, &[], places)?;
        in_dumps::begin(self.0, &plan.order, places)?;
        let finish = |dumps| in_dumps::finish(self.0, &plan.names, dumps);
        places.iter().map(finish).collect()
    }

    pub(crate) fn plan_aims(self, aims: &[Aim]) -> Result<Expungement> {
        self.0.transact_in_steps(|tx| expunge::plan(tx, aims))
    }

    pub(crate) fn expunge_aims(self, aims: &[Aim]) -> Result<Expungement> {
        let expungement = self.0.transact_in_steps(|tx| expunge::remove(tx, aims))?;
        self.purge_after_expunge()?;
        Ok(expungement)
    }

    pub(crate) fn expunge_ticket(self, ticket: &Ticket) -> Result<()> {
        self.0
            .transact_in_steps(|tx| expunge::remove_planned(tx, ticket))?;
        self.purge_after_expunge()
    }

    fn purge_after_expunge(self) -> Result<()> {
        self.0.report_progress("overwriting", 0, 0);
        self.purge().map_err(|error| {
            let reason = format!(
                "it is removed from the volume and its snapshots, but is not overwritten until varvefs purge \
                 succeeds: {error}"
            );
            Error::refused(error.errno(), reason)
        })
    }
}

impl Volume {
    /// Clearances, purge, expunge and the keys.
    pub fn security(&self) -> Security<'_> {
        Security(self)
    }
}
