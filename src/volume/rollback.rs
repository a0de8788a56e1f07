//! Rolls a volume back to a snapshot, which every feature has a part in.

use super::upkeep;
use crate::archive::stored::packing;
use crate::engine::Tier;
use crate::fs::audit;
use crate::records::ids;
use crate::security::{owner, raise_again};
use crate::snapshots::{Snapshots, epoch_of};
use crate::{Error, Result};

impl Snapshots<'_> {
    /// Makes a snapshot the live tree again, and deletes all later snapshots. Not for a mounted volume.
    pub fn roll_back(self, name: &str) -> Result<()> {
        let amount = self.plan_roll_back(name)?;

        self.0.transact(|tx| {
            let epoch = epoch_of(tx, name)?;
            tx.require_writable()?;
            if !tx.holds().is_empty() {
                return Err(Error::refused(
                    libc::EBUSY,
                    "files are open, and a rollback needs the volume to itself; close them, or use varvefs restore",
                ));
            }
            tx.verify_rollback(epoch)?;
            tx.collect_all()?;

            let tx = tx.reserve(Tier::Rescue, 0)?;
            ids::before_rollback(tx, epoch)?;
            raise_again::before_rollback(tx)?;
            owner::before_rollback(tx, epoch)?;
            self.0.loader().forget_spans();
            packing::forget_occupancy(tx);

            tx.roll_back(epoch)?;
            audit::record(tx.caller, "snapshot rollback", amount);
            Ok(())
        })?;
        self.0.transact(upkeep::start_up)?;

        // The start-up has done this, unless it failed there, which it only logs.
        self.0.transact(owner::follow_rollback).map_err(|error| {
            let reason = format!(
                "the volume is rolled back, but some files keep their earlier owner until the next mount: {error}"
            );
            Error::refused(error.errno(), reason)
        })
    }
}
