//! Keeps a CIF's version numbers from being given out twice.
//!
//! References and view ids are inode numbers, whose counter never goes back. A CIF's version is in the
//! tree, which a rollback replaces. So whenever the tree is about to lose sight of a version that it could
//! come to again, that version is *retired*: the registry notes it, and the next new version is above it.
//! The catalog carries these notes across a rollback.

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use super::tables::{CARRIED_VERSION, RETIRED_VERSION};
use crate::engine::{FileId, Reader, Tier, Transaction, Writer, inode_number};
use crate::format::{BlockId, Cif, CifId, Epoch, Family, Inode, InodeNumber, decode};
use crate::{Error, Result};

/// The highest version that was found of each CIF, by its reference.
#[derive(Default)]
struct HighestVersions(BTreeMap<InodeNumber, u32>);

impl HighestVersions {
    fn note(&mut self, reference: InodeNumber, version: u32) {
        let highest = self.0.entry(reference).or_default();
        *highest = version.max(*highest);
    }
}

/// The version of a directory. One whose record is malformed counts as the first.
fn version_of(tx: &Reader<'_>, directory: &Inode) -> Result<u32> {
    let record = tx.records(directory, Family::CIF.all(), 1)?.pop();
    let cif = record.and_then(|record| decode::<Cif>("CIF", &record.value).ok());
    Ok(cif.map_or(1, |cif| cif.version))
}

/// The highest version of a CIF that the registry has retired, or 0.
fn retired_version(tx: &Reader<'_>, reference: InodeNumber) -> Result<u32> {
    let registry = tx.live(InodeNumber::REGISTRY)?;
    let key = RETIRED_VERSION.key(reference.0);
    let record = tx.records(&registry, key..=key, 1)?.pop();
    let version = record.and_then(|record| decode("version", &record.value).ok());
    Ok(version.unwrap_or(0))
}

/// Makes every later version of the CIF higher than `id`. The caller has made room for one small record.
pub fn retire(tx: &mut Writer<'_>, id: CifId) -> Result<()> {
    let reference = InodeNumber(id.reference);
    if id.version <= retired_version(tx, reference)? {
        return Ok(());
    }
    RETIRED_VERSION.put(tx, reference.0, &id.version)
}

/// Retires the version of a directory that is being removed, if a rollback could bring the directory back.
pub fn before_removal(tx: &mut Writer<'_>, number: InodeNumber) -> Result<()> {
    let directory = tx.live(number)?;
    let is_in_no_snapshot = tx.tier_for_removing(number) == Tier::Rescue;
    if is_in_no_snapshot || directory.attributes.origin != InodeNumber::NONE {
        return Ok(());
    }

    let version = version_of(tx, &directory)?;
    if version > 1 {
        let reference = number.0;
        retire(tx, CifId { reference, version })?;
    }
    Ok(())
}

/// The number for the version that follows `present`: the lowest that the CIF has never had.
pub(super) fn next_version(tx: &Reader<'_>, reference: InodeNumber, present: u32) -> Result<u32> {
    let mut highest = present.max(retired_version(tx, reference)?);

    if let Some(carried) = CARRIED_VERSION.get(tx, reference.0)? {
        highest = highest.max(carried);
    }

    // A repair that loses a CIF's record makes it version 1 again, while the archive may know later ones.
    let registry = tx.live(InodeNumber::REGISTRY)?;
    let first = Family::STORED.of_cif(CifId {
        reference: reference.0,
        version: highest,
    });
    let last = Family::STORED.of_cif(CifId {
        reference: reference.0,
        version: u32::MAX,
    });
    if let Some(stored) = tx.records(&registry, first..=last, usize::MAX)?.pop() {
        highest = stored.key.cif().version;
    }

    highest.checked_add(1).ok_or_else(|| {
        Error::refused(
            libc::EOVERFLOW,
            "the CIF has used all its version numbers; copy it to a new CIF",
        )
    })
}

/// Notes in the catalog the versions that a rollback to `target` is about to abandon.
///
/// The notes are true whether or not the rollback follows, and its first checkpoint makes them durable.
/// A rollback is also a way out of a damaged tree, so what cannot be read there does not stop it.
pub fn before_rollback(tx: &mut Transaction<'_>, target: Epoch) -> Result<()> {
    let mut highest = HighestVersions::default();
    let mut failure = read_registry(tx, &mut highest).err();

    // Release 1 retired nothing, so a CIF that it removed may be known only to a later snapshot.
    let later = tx
        .snapshots()
        .range(target.next()..)
        .map(|(&epoch, _)| Some(epoch));
    let abandoned: Vec<Option<Epoch>> = later.chain([None]).collect();
    let mut seen = FxHashSet::default();
    for tree in abandoned {
        if let Err(error) = read_tree(tx, tree, target, &mut seen, &mut highest) {
            failure = Some(error);
        }
    }
    if let Some(error) = failure {
        log::warn!(
            "cannot read all that the rollback discards, so a CIF's version number may be used a second time: {error}"
        );
    }

    let snapshot_root = FileId {
        snapshot: Some(target),
        ..FileId::ROOT
    };
    for (reference, version) in highest.0 {
        // A CIF that the target lacks may still be in an earlier snapshot.
        let version_then = match tx.find(snapshot_root.sibling(reference))? {
            Some(directory) => version_of(tx, &directory)?,
            None => 1,
        };
        if version > version_then {
            carry(tx, reference, version)?;
        }
    }
    Ok(())
}

/// Notes in the catalog, which a rollback keeps, that a CIF has had `version`.
fn carry(tx: &mut Transaction<'_>, reference: InodeNumber, version: u32) -> Result<()> {
    if CARRIED_VERSION.get(tx, reference.0)? >= Some(version) {
        return Ok(());
    }

    let tx = tx.reserve(Tier::Rescue, 0)?;
    tx.or_stop(|tx| CARRIED_VERSION.put(tx, reference.0, &version))
}

/// Notes the versions that the live registry has retired or stored.
fn read_registry(tx: &Reader<'_>, highest: &mut HighestVersions) -> Result<()> {
    RETIRED_VERSION.scan(tx, |key, version| {
        highest.note(InodeNumber(key.major), version)
    })?;

    let registry = tx.live(InodeNumber::REGISTRY)?;
    tx.scan(&registry, Family::STORED.all(), |record| {
        let id = record.key.cif();
        if id.version > 1 {
            highest.note(InodeNumber(id.reference), id.version);
        }
        None::<()>
    })?;
    Ok(())
}

/// Notes the versions of the CIFs in `tree` that are older than the snapshot `target`. It skips the blocks
/// of inodes in `seen` and those that the target has too, and goes on past one that is damaged.
fn read_tree(
    tx: &Reader<'_>,
    tree: Option<Epoch>,
    target: Epoch,
    seen: &mut FxHashSet<BlockId>,
    highest: &mut HighestVersions,
) -> Result<()> {
    let map = tx.inode_map(tree)?;
    let target_map = tx.inode_map(Some(target))?;
    let end = tx.snapshots()[&target].next_inode;

    let mut outcome = Ok(());
    let mut from = 0;
    while let Some(leaf) = tx.next_leaf(map, from)? {
        from = leaf + 1;
        if inode_number(leaf, 0) >= end {
            break;
        }

        let Some(id) = tx.block_at(map, 0, leaf)? else {
            continue;
        };
        let is_unchanged = tx.block_at(target_map, 0, leaf)? == Some(id);
        if is_unchanged || !seen.insert(id) {
            continue;
        }
        if let Err(error) = read_leaf(tx, id, leaf, highest) {
            outcome = Err(error);
        }
    }
    outcome
}

fn read_leaf(tx: &Reader<'_>, id: BlockId, leaf: u64, highest: &mut HighestVersions) -> Result<()> {
    let slots = *tx.inode_block(id)?;

    let mut outcome = Ok(());
    for (slot, inode) in slots.iter().enumerate() {
        let Some(inode) = inode else { continue };
        if !inode.attributes.is_directory() || inode.attributes.origin != InodeNumber::NONE {
            continue;
        }
        match version_of(tx, inode) {
            Ok(1) => {}
            Ok(version) => highest.note(inode_number(leaf, slot), version),
            Err(error) => outcome = Err(error),
        }
    }
    outcome
}

/// Moves what a rollback has carried into the registry, where backups find it, and drops the notes on CIFs
/// that cannot come back. It runs at each mount and after a rollback, and may be cut off anywhere.
pub fn tidy(tx: &mut Transaction<'_>) -> Result<()> {
    for record in tx.catalog_records(Family::CARRIED_VERSION.all(), usize::MAX)? {
        let id = CifId {
            reference: record.key.major,
            version: decode("version", &record.value)?,
        };
        let tx = tx.reserve(Tier::Rescue, 0)?;
        tx.atomically(|tx| {
            retire(tx, id)?;
            // The catalog's change counts from a checkpoint, which then has the registry's too.
            tx.catalog_remove(record.key)
        })?;
    }

    let snapshots = tx.snapshots();
    let ends: Vec<(Epoch, InodeNumber)> = snapshots
        .iter()
        .map(|(&epoch, snapshot)| (epoch, snapshot.next_inode))
        .collect();
    for reference in RETIRED_VERSION.keys(tx)? {
        let reference = InodeNumber(reference);
        if !is_in_any_tree(tx, &ends, reference)? {
            let tx = tx.reserve(Tier::Rescue, 0)?;
            tx.atomically(|tx| RETIRED_VERSION.delete(tx, reference.0))?;
        }
    }
    Ok(())
}

/// Whether the live tree or a snapshot has an inode. `ends` has each snapshot's first unused inode number.
fn is_in_any_tree(
    tx: &Reader<'_>,
    ends: &[(Epoch, InodeNumber)],
    number: InodeNumber,
) -> Result<bool> {
    if tx.find(FileId::live(number))?.is_some() {
        return Ok(true);
    }

    // An inode is in every snapshot between its creation and its removal, so the first after it decides.
    let Some(&(epoch, _)) = ends.get(ends.partition_point(|&(_, end)| end <= number)) else {
        return Ok(false);
    };
    let file = FileId {
        snapshot: Some(epoch),
        ..FileId::live(number)
    };
    Ok(tx.find(file)?.is_some())
}
