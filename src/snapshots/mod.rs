//! Snapshots by name: creating, listing, deleting, comparing and rolling back.

mod automatic;
pub(crate) mod diff;
pub(crate) mod forerunners;
mod inode_set;
mod losses;
mod protected;
pub(crate) mod retention;
pub(crate) mod tables;

use std::collections::BTreeSet;

pub(crate) use self::automatic::Postponement;
use self::diff::{Assembly, Difference};
pub(crate) use self::losses::Deletion;
use self::losses::Losses;
use crate::engine::{FileId, Notice, Reader, Tier, Transaction, Volume, Writer};
use crate::format::{Epoch, MAX_NAME_BYTES, Retention, Snapshot, Timestamp};
use crate::fs::access;
use crate::fs::audit::{self, Amount};
use crate::{Error, Result};

const MAX_SNAPSHOTS: usize = 65_536;

/// What is known of a snapshot.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Its name.
    pub name: String,
    /// When it was taken.
    pub created: Timestamp,
    /// Whether the retention rule took it, and will delete it.
    pub automatic: bool,
    /// Its root directory.
    pub root: FileId,
}

/// The snapshots of a volume.
#[derive(Clone, Copy)]
pub struct Snapshots<'a>(pub(crate) &'a Volume);

/// The epoch of the snapshot that users know by this name.
pub(crate) fn epoch_of(tx: &Reader<'_>, name: &str) -> Result<Epoch> {
    match tx.epoch_of(name) {
        Some(epoch) if !name.starts_with(Snapshot::TRANSIENT) => Ok(epoch),
        _ => {
            let reason = format!(
                "there is no snapshot named {name:?}; varvefs snapshot list shows the names"
            );
            Err(Error::refused(libc::ENOENT, reason))
        }
    }
}

/// The root directory of a snapshot.
pub(crate) fn root_of(epoch: Epoch) -> FileId {
    FileId {
        snapshot: Some(epoch),
        ..FileId::ROOT
    }
}

/// Checks that a snapshot of that name can be taken, and makes room for it.
fn prepare<'t, 'a>(tx: &'t mut Transaction<'a>, name: &str) -> Result<&'t mut Writer<'a>> {
    let is_plain = !["", ".", ".."].contains(&name)
        && !name.contains(|letter: char| letter == '/' || letter.is_control());
    if !is_plain || name.len() > MAX_NAME_BYTES {
        return Err(Error::invalid(
            "a snapshot's name must be a file name of at most 255 bytes, without control characters",
        ));
    }

    if tx.epoch_of(name).is_some() {
        return Err(Error::refused(
            libc::EEXIST,
            format!("a snapshot named {name:?} exists already; choose another name"),
        ));
    }
    if tx.snapshots().len() >= MAX_SNAPSHOTS {
        return Err(Error::refused(
            libc::ENOSPC,
            format!("a volume has at most {MAX_SNAPSHOTS} snapshots; delete one"),
        ));
    }
    tx.reserve(Tier::Write, 1024)
}

/// Deletes a snapshot, durably. It checks no clearance.
pub(crate) fn delete(tx: &mut Transaction<'_>, epoch: Epoch) -> Result<()> {
    let tx = tx.reserve(Tier::Rescue, 0)?;
    tx.remove_snapshot(epoch)?;
    tx.notify(Notice::History(Some(epoch)));
    Ok(())
}

/// Takes a snapshot that users do not see. The caller has made room. Returns its root.
pub(crate) fn create_transient(tx: &mut Writer<'_>, nonce: u64) -> Result<FileId> {
    let name = format!("{}{nonce:016x}", Snapshot::TRANSIENT);
    let now = tx.now();
    Ok(root_of(tx.snapshot(name, now, false)?))
}

/// Deletes the transient snapshots that a crash has left behind.
pub(crate) fn delete_transient(tx: &mut Transaction<'_>) -> Result<()> {
    let mut left = Vec::new();
    for (&epoch, snapshot) in tx.snapshots() {
        if snapshot.is_transient() {
            left.push(epoch);
        }
    }

    for epoch in left {
        tx.atomically(|tx| delete(tx, epoch))?;
    }
    Ok(())
}

impl Snapshots<'_> {
    /// Takes a snapshot of the whole volume. It is durable when this returns.
    pub fn create(self, name: &str) -> Result<()> {
        self.0.transact(|tx| {
            let now = tx.now();
            let tx = prepare(tx, name)?;
            tx.snapshot(name.to_owned(), now, false)?;
            Ok(())
        })
    }

    /// Deletes a snapshot. What only it held comes back in the background, or when it is needed.
    pub fn delete(self, name: &str) -> Result<()> {
        self.delete_if_listed(name, None)
    }

    /// Like [`Self::delete`]. With the fingerprint of a plan, it fails unless the same would be lost.
    pub(crate) fn delete_if_listed(self, name: &str, listed: Option<u64>) -> Result<()> {
        self.0.read_with(|tx| tx.require_writable())?;
        loop {
            let epoch = self.0.read_with(|tx| epoch_of(tx, name))?;
            let doomed = BTreeSet::from([epoch]);
            let (losses, deletion) = losses::measure_deletion(self.0, &doomed)?;
            deletion.require_listed(listed)?;

            let is_deleted = self.0.step(|tx| {
                // More is lost if a neighbour has gone while the snapshot was compared with it.
                if epoch_of(tx, name)? != epoch || Losses::of_deleting(tx, &doomed) != losses {
                    return Ok(false);
                }
                tx.pass_point_of_no_return()?;
                delete(tx, epoch)?;
                audit::record(tx.caller, "snapshot delete", deletion.amount);
                Ok(true)
            })?;
            if is_deleted {
                return Ok(());
            }
        }
    }

    /// What [`Self::delete`] would destroy.
    pub(crate) fn plan_delete(self, name: &str) -> Result<Deletion> {
        let epoch = self.0.read_with(|tx| epoch_of(tx, name))?;
        let (_, deletion) = losses::measure_deletion(self.0, &BTreeSet::from([epoch]))?;
        Ok(deletion)
    }

    /// The root directory of a snapshot.
    pub fn root(self, name: &str) -> Result<FileId> {
        self.0.read_with(|tx| Ok(root_of(epoch_of(tx, name)?)))
    }

    /// A live directory as a snapshot has it, if the caller could have come to it then.
    #[doc(hidden)]
    pub fn past_of(self, directory: FileId, root: FileId) -> Result<FileId> {
        self.0.read_with(|tx| {
            let past = forerunners::past_of(tx, directory, root)?.ok_or(Error::NotFound)?;
            access::require_path(tx, past)?;
            Ok(past)
        })
    }

    /// All snapshots, oldest first.
    pub fn list(self) -> Result<Vec<SnapshotInfo>> {
        self.0.read_with(|tx| {
            let mut listed = Vec::new();
            for (&epoch, snapshot) in tx.snapshots() {
                if snapshot.is_transient() {
                    continue;
                }
                listed.push(SnapshotInfo {
                    name: snapshot.name.clone(),
                    created: snapshot.created,
                    automatic: snapshot.automatic,
                    root: root_of(epoch),
                });
            }
            Ok(listed)
        })
    }

    /// All snapshots, each with the bytes that it alone holds.
    pub fn list_with_sizes(self) -> Result<Vec<(SnapshotInfo, u64)>> {
        let held = self.0.held_space()?;
        if let Some(error) = held.damage {
            return Err(error);
        }
        let unique = held.unique_bytes();

        let mut listed = Vec::new();
        for info in self.list()? {
            let bytes = info.root.snapshot.and_then(|epoch| unique.get(&epoch));
            listed.push((info, bytes.copied().unwrap_or(0)));
        }
        Ok(listed)
    }

    /// What differs from one snapshot to another, or to the live tree for `None`, sorted by path.
    ///
    /// Other operations run meanwhile. The live tree is taken as it is when the call begins.
    pub fn diff(self, from: &str, to: Option<&str>) -> Result<Vec<Difference>> {
        let mut assembly = Assembly::default();
        diff::compare(self.0, from, to, &mut |facts| {
            assembly.add(facts);
            Ok(())
        })?;
        Ok(assembly.finish())
    }

    /// What [`Self::roll_back`] would destroy.
    pub(crate) fn plan_roll_back(self, name: &str) -> Result<Amount> {
        let epoch = self.0.read_with(|tx| epoch_of(tx, name))?;
        let amount = losses::measure_rollback(self.0, epoch)?;
        protected::require_kept(self.0, epoch)?;
        Ok(amount)
    }

    /// The rule for automatic snapshots.
    pub fn retention(self) -> Result<Retention> {
        self.0.read_with(automatic::rule)
    }

    /// Sets that rule, durably. A mount applies it.
    pub fn set_retention(self, rule: Retention) -> Result<()> {
        automatic::check_change(self.0, rule)?;
        self.0.transact(|tx| automatic::set_rule(tx, rule))
    }

    /// Sets the rule and applies it at once. With the fingerprint of a plan, it fails unless the same would be lost.
    pub(crate) fn change_retention(
        self,
        rule: Retention,
        now: Timestamp,
        listed: Option<u64>,
    ) -> Result<()> {
        automatic::change(self.0, rule, now, listed)
    }

    /// The names of the snapshots that [`Self::change_retention`] would delete, and what would go with them.
    pub(crate) fn plan_retention(
        self,
        rule: Retention,
        now: Timestamp,
    ) -> Result<(Vec<String>, Deletion)> {
        let (doomed, deletion) = automatic::plan_change(self.0, rule, now)?;
        self.0.read_with(|tx| {
            let snapshots = doomed.iter().filter_map(|epoch| tx.snapshots().get(epoch));
            let names = snapshots.map(|snapshot| snapshot.name.clone()).collect();
            Ok((names, deletion))
        })
    }

    /// Takes the automatic snapshot that is due at `now`, if any, and deletes those that have expired.
    pub fn apply_retention(self, now: Timestamp) -> Result<()> {
        automatic::apply(self.0, now)
    }
}

impl Volume {
    /// The volume's snapshots.
    pub fn snapshots(&self) -> Snapshots<'_> {
        Snapshots(self)
    }
}
