//! What a volume needs its dumps for: the files and CIFs that lie only there, and the snapshots that
//! have such files.

use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::Archive;
use super::steps::Steps;
use crate::engine::{Reader, inode_number, pointer_span};
use crate::format::{Attributes, BlockId, Epoch, Family, Inode, InodeNumber};
use crate::{Error, FileId, Result};

/// How many inodes are looked at under one hold of the lock.
const INODES_PER_STEP: usize = 1024;

/// What only the dumps have a copy of.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OnlyInDumps {
    /// The files that were offloaded.
    pub offloaded_files: u64,
    /// Their size.
    pub offloaded_bytes: u64,
    /// The files that the reloader is still to load.
    pub missing_files: u64,
    /// Their size.
    pub missing_bytes: u64,
    /// The CIFs that were dumped and then cleared. The volume does not know their size.
    pub cleared_cifs: u64,
    /// The snapshots that were taken before a reload had loaded all their files, or that have an
    /// offloaded file which has been loaded, changed or deleted since.
    pub snapshots: Vec<String>,
    /// The files that are missing in a snapshot, and are not counted with the live ones.
    #[serde(default)]
    pub snapshot_files: u64,
    /// Their size.
    #[serde(default)]
    pub snapshot_bytes: u64,
    /// Whether damage has kept some of it from being counted.
    pub incomplete: bool,
}

/// Is shown each missing file that is counted, under the volume's lock.
pub(super) type Visit<'a> = &'a mut dyn FnMut(&Reader<'_>, &Inode, InodeNumber) -> Result<()>;

/// Which missing files count.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Missing {
    ApartFromOffloaded,
    All,
}

fn is_missing(inode: &Inode) -> bool {
    inode.attributes.has(Attributes::MISSING) && inode.attributes.links > 0
}

/// Whether the reloader's list in a snapshot has a file that is missing there.
fn has_unloaded_file(archive: Archive<'_>, epoch: Epoch) -> Result<bool> {
    let registry = FileId {
        snapshot: Some(epoch),
        ..FileId::live(InodeNumber::REGISTRY)
    };
    let mut steps = archive;
    let mut has_found = false;
    let mut after = None;
    loop {
        after = steps.scan_step(registry, Family::WANTED.all(), after, |tx, page| {
            for record in page {
                let file = registry.sibling(InodeNumber(record.key.major));
                has_found = has_found || tx.find(file)?.as_ref().is_some_and(is_missing);
            }
            Ok(())
        })?;
        if has_found || after.is_none() {
            return Ok(has_found);
        }
    }
}

/// The search for the missing files that snapshots have and the live tree has not. It reads each
/// block of their inode maps once, and none that the live tree has too.
#[derive(Default)]
struct OwnMissing<'a> {
    /// Whether there is such a file under each block that has been read.
    verdicts: FxHashMap<BlockId, bool>,
    /// The files, each as its number and its change counter.
    files: FxHashSet<(InodeNumber, u64)>,
    bytes: u64,
    visit: Option<Visit<'a>>,
}

impl OwnMissing<'_> {
    fn is_in_snapshot(&mut self, archive: Archive<'_>, epoch: Epoch) -> Result<bool> {
        let height = archive.read(|tx| tx.inode_map(Some(epoch)))?.height;
        self.is_in_subtree(archive, epoch, height, 0)
    }

    fn is_in_subtree(
        &mut self,
        archive: Archive<'_>,
        epoch: Epoch,
        level: u8,
        first_leaf: u64,
    ) -> Result<bool> {
        let mut has_found = false;
        let mut child_leaves = Vec::new();
        let block = archive.read(|tx| {
            let block_in = |tree| tx.block_at(tx.inode_map(tree)?, level, first_leaf);
            let Some(block) = block_in(Some(epoch))? else {
                return Ok(None);
            };
            if block_in(None)? == Some(block) {
                return Ok(None);
            }

            if let Some(&verdict) = self.verdicts.get(&block) {
                has_found = verdict;
            } else if level == 0 {
                has_found = self.is_in_leaf(tx, block, first_leaf)?;
            } else {
                for (slot, _) in tx.pointer_block(block, level)?.occupied() {
                    child_leaves.push(first_leaf + slot as u64 * pointer_span(level - 1));
                }
            }
            Ok(Some(block))
        })?;

        for leaf in child_leaves {
            has_found |= self.is_in_subtree(archive, epoch, level - 1, leaf)?;
        }
        if let Some(block) = block {
            self.verdicts.insert(block, has_found);
        }
        Ok(has_found)
    }

    fn is_in_leaf(&mut self, tx: &Reader<'_>, block: BlockId, leaf: u64) -> Result<bool> {
        let slots = *tx.inode_block(block)?;
        let mut has_found = false;
        for (slot, then) in slots.into_iter().enumerate() {
            let Some(inode) = then.filter(is_missing) else {
                continue;
            };
            let attributes = inode.attributes;
            let number = inode_number(leaf, slot);
            let now = tx.find(FileId::live(number))?.filter(is_missing);
            if now.is_some_and(|now| now.attributes.changes == attributes.changes) {
                continue;
            }

            has_found = true;
            if self.files.insert((number, attributes.changes)) {
                self.bytes = self.bytes.saturating_add(attributes.size_bytes);
                if let Some(visit) = &mut self.visit {
                    visit(tx, &inode, number)?;
                }
            }
        }
        Ok(has_found)
    }
}

/// The names of the snapshots that `is_wanted` accepts, oldest first.
fn snapshots_where(
    archive: Archive<'_>,
    mut is_wanted: impl FnMut(Epoch) -> Result<bool>,
) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for snapshot in archive.volume.snapshots().list()? {
        match is_wanted(snapshot.root.snapshot.expect("a snapshot has an epoch")) {
            Ok(true) => names.push(snapshot.name),
            // A snapshot that was deleted meanwhile needs nothing.
            Ok(false) | Err(Error::Stale) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(names)
}

/// The names of the snapshots that have missing files, oldest first. For [`Missing::All`] the live
/// tree must have none.
pub(super) fn snapshots_with(archive: Archive<'_>, missing: Missing) -> Result<Vec<String>> {
    let mut own = OwnMissing::default();
    snapshots_where(archive, |epoch| match missing {
        Missing::ApartFromOffloaded => has_unloaded_file(archive, epoch),
        Missing::All => own.is_in_snapshot(archive, epoch),
    })
}

/// Counts the missing files among some inodes from `from` on. Returns where to go on.
fn count_step(
    tx: &Reader<'_>,
    mut from: InodeNumber,
    counts: &mut OnlyInDumps,
    visit: Visit<'_>,
) -> Result<Option<InodeNumber>> {
    let map = tx.inode_map(None)?;
    for _ in 0..INODES_PER_STEP {
        // Only a damaged map gives a lower number, which would make the count loop for ever.
        let next = tx.next_inode(map, from)?;
        let Some((number, inode)) = next.filter(|(number, _)| *number >= from) else {
            return Ok(None);
        };
        from = InodeNumber(number.0 + 1);
        if !is_missing(&inode) {
            continue;
        }
        visit(tx, &inode, number)?;

        let (files, bytes) = if inode.attributes.has(Attributes::OFFLOADED) {
            (&mut counts.offloaded_files, &mut counts.offloaded_bytes)
        } else {
            (&mut counts.missing_files, &mut counts.missing_bytes)
        };
        *files += 1;
        *bytes = bytes.saturating_add(inode.attributes.size_bytes);
    }
    Ok(Some(from))
}

pub(super) fn count_into(
    mut archive: Archive<'_>,
    counts: &mut OnlyInDumps,
    visit: Visit<'_>,
) -> Result<()> {
    let registry = FileId::live(InodeNumber::REGISTRY);
    archive.scan_in_steps(registry, Family::CLEARED.all(), |_, _| {
        counts.cleared_cifs += 1;
        Ok(())
    })?;
    if !archive.volume.loader().has_places() {
        return Ok(());
    }

    let mut from = Some(InodeNumber::ROOT);
    while let Some(first) = from {
        from = archive.read(|tx| count_step(tx, first, counts, visit))?;
    }

    let mut own = OwnMissing {
        visit: Some(visit),
        ..OwnMissing::default()
    };
    counts.snapshots = snapshots_where(archive, |epoch| {
        Ok(own.is_in_snapshot(archive, epoch)? || has_unloaded_file(archive, epoch)?)
    })?;
    counts.snapshot_files = own.files.len() as u64;
    counts.snapshot_bytes = own.bytes;
    Ok(())
}

impl Archive<'_> {
    /// Counts what only the dumps have. On a volume that has a backup it looks at every inode.
    pub fn only_in_dumps(self) -> Result<OnlyInDumps> {
        let mut counts = OnlyInDumps::default();
        match count_into(self, &mut counts, &mut |_, _, _| Ok(())) {
            Err(error) if error.is_unreadable() => counts.incomplete = true,
            outcome => outcome?,
        }
        Ok(counts)
    }
}
