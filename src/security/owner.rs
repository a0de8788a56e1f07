//! Hands a volume to another user.
//!
//! The files change hands first, and the volume last, with one checkpoint. So a handover that is cut
//! off leaves the old owner, and is finished by making it again.

use super::{Clearances, Security, given_clearance};
use crate::engine::tables::{HAND_OVER_AGAIN, HANDOVER};
use crate::engine::{FileId, Tier, Transaction, Writer};
use crate::format::{Attributes, Epoch, Family, Feature, Handover, Inode, InodeNumber};
use crate::security::tables::CLEARANCE;
use crate::{Error, Result, Volume};

const INODES_PER_STEP: usize = 256;
/// The most unfinished rollbacks that one mount follows.
const MAX_ROLLBACKS: usize = 64;

impl Security<'_> {
    /// Makes `uid` the volume's owner, with the old owner's clearance and all of the old owner's files,
    /// also in versions and snapshots. Returns how many live inodes changed hands. Not for a mounted volume.
    ///
    /// Groups, access lists, modes and times stay as they are. From then on release 1 refuses the volume.
    pub fn set_owner(self, uid: u32) -> Result<u64> {
        let from_uid = self.check_owner(uid)?;
        if from_uid == uid {
            return Ok(0);
        }

        let count = hand_over_files(self.0, from_uid, uid).map_err(|error| {
            let reason = format!(
                "{error}; some files may have their new owner already, so run the same command again for the rest"
            );
            Error::refused(error.errno(), reason)
        })?;
        self.0.transact(|tx| record(tx, from_uid, uid))?;
        Ok(count)
    }

    /// Fails if [`Self::set_owner`] would refuse `uid`, and returns the present owner.
    pub(crate) fn check_owner(self, uid: u32) -> Result<u32> {
        if uid == u32::MAX {
            return Err(Error::invalid(format!("no user can have the uid {uid}")));
        }
        self.0.transact(|tx| {
            tx.require_writable()?;
            if !tx.holds().is_empty() {
                let reason = "files are open; a change of owner needs the volume to itself";
                return Err(Error::refused(libc::EBUSY, reason));
            }
            // This fails if the record is damaged, where asking for the owner does not.
            tx.handovers()?;
            Ok(tx.owner_uid())
        })
    }
}

/// Notes, for the next checkpoint, that files may be about to go back to an earlier owner.
pub(crate) fn before_rollback(tx: &mut Writer<'_>, snapshot: Epoch) -> Result<()> {
    if tx.handovers_since(snapshot)?.is_empty() {
        return Ok(());
    }
    HAND_OVER_AGAIN.put(tx, u64::from(snapshot.0), &())
}

/// Gives the files that a rollback has brought back to those who have taken over since its snapshot,
/// if that is still to do.
pub(crate) fn follow_rollback(tx: &mut Transaction<'_>) -> Result<()> {
    if !tx.superblock().features.has(Feature::Handover) {
        return Ok(());
    }
    for note in tx.catalog_records(Family::HAND_OVER_AGAIN.all(), MAX_ROLLBACKS)? {
        let snapshot = Epoch(note.key.major as u32);
        if tx.snapshots().contains_key(&snapshot) {
            take_owners_from(tx, snapshot)?;
        }
        let tx = tx.reserve(Tier::Rescue, 0)?;
        tx.atomically(|tx| HAND_OVER_AGAIN.delete_durably(tx, note.key.major))?;
    }
    Ok(())
}

/// Gives each file that is still as it is in a snapshot the owner that the snapshot shows. So it can
/// be repeated, and changes nothing if a crash has come before the rollback.
fn take_owners_from(tx: &mut Transaction<'_>, snapshot: Epoch) -> Result<()> {
    let mut from = InodeNumber::ROOT;
    while let Some((number, then)) = tx.next_inode(tx.inode_map(Some(snapshot))?, from)?
        && number >= from
    {
        from = InodeNumber(number.0 + 1);
        let Some(Inode { attributes, .. }) = tx.find(FileId::live(number))? else {
            continue;
        };
        let is_unchanged =
            attributes.uid == then.attributes.uid && attributes.changed == then.attributes.changed;
        let in_snapshot = FileId {
            snapshot: Some(snapshot),
            ..FileId::live(number)
        };
        let uid = tx.inode_as_shown(in_snapshot)?.attributes.uid;

        if is_unchanged && uid != attributes.uid && number != InodeNumber::REGISTRY {
            tx.reserve(Tier::Finish, 0)?
                .atomically(|tx| tx.set_attributes(number, Attributes { uid, ..attributes }))?;
        }
    }
    Ok(())
}

fn hand_over_files(volume: &Volume, from_uid: u32, to_uid: u32) -> Result<u64> {
    let total = volume.read_with(|tx| Ok(tx.roots().inode_count))?;
    let mut next = Some(InodeNumber::ROOT);
    let mut seen = 0;
    let mut count = 0;

    while let Some(from) = next {
        volume.report_progress("handing over", seen, total);
        next = volume.step(|tx| hand_over_some(tx, from, (from_uid, to_uid), &mut count))?;
        seen += INODES_PER_STEP as u64;
    }
    Ok(count)
}

/// Looks at a few inodes from `from` on, and returns the number to go on from.
fn hand_over_some(
    tx: &mut Transaction<'_>,
    mut from: InodeNumber,
    (from_uid, to_uid): (u32, u32),
    count: &mut u64,
) -> Result<Option<InodeNumber>> {
    for _ in 0..INODES_PER_STEP {
        let found = tx.next_inode(tx.inode_map(None)?, from)?;
        // Only a damaged map gives a lower number, which would make the walk endless.
        let Some((number, inode)) = found.filter(|(number, _)| *number >= from) else {
            return Ok(None);
        };
        from = InodeNumber(number.0 + 1);
        if inode.attributes.uid != from_uid || number == InodeNumber::REGISTRY {
            continue;
        }

        // Like a removal, this takes room only if a snapshot holds the inode.
        let tier = tx.tier_for_removing(number);
        let attributes = Attributes {
            uid: to_uid,
            ..inode.attributes
        };
        tx.reserve(tier, 0)?
            .atomically(|tx| tx.set_attributes(number, attributes))?;
        *count += 1;
    }
    Ok(Some(from))
}

/// Records the new owner, durably. A clearance that the old one was given goes along.
fn record(tx: &mut Transaction<'_>, from_uid: u32, to_uid: u32) -> Result<()> {
    tx.use_feature(Feature::Handover)?;
    let number = tx.handovers()?.len() as u64;
    let clearance = given_clearance(tx, from_uid);
    let handover = Handover {
        from_uid,
        to_uid,
        volume_id: tx.superblock().volume_id,
        epoch: tx.current_epoch(),
    };

    let tx = tx.reserve(Tier::Rescue, 0)?;
    tx.or_stop(|tx| {
        for uid in [from_uid, to_uid] {
            if given_clearance(tx, uid).is_some() {
                CLEARANCE.delete(tx, u64::from(uid))?;
            }
        }
        if let Some(clearance) = &clearance {
            CLEARANCE.put(tx, u64::from(to_uid), clearance)?;
        }
        HANDOVER.put_durably(tx, number, &handover)
    })?;

    let mut clearances = tx.extension::<Clearances>().0.write();
    clearances.remove(&from_uid);
    match clearance {
        Some(clearance) => clearances.insert(to_uid, clearance),
        None => clearances.remove(&to_uid),
    };
    Ok(())
}
