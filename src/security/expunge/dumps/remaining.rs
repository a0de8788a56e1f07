//! What the volume keeps, and what an expunge must therefore leave in the dumps.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use crate::Result;
use crate::archive::stored::copies;
use crate::engine::Transaction;
use crate::format::{CifId, Erasure, FileIdentity, InodeNumber, MissingFile, Object, Timestamp};
use crate::fs::traps;
use crate::security::expunge::walk::each_inode;

/// How many records of cleared CIFs are read between two pauses.
const RECORDS_PER_STEP: usize = 256;

#[derive(Default)]
pub(super) struct Remaining {
    /// Every inode of every tree, and the original of each frozen copy.
    pub files: BTreeSet<FileIdentity>,
    /// Those of them that have a name in the live tree.
    pub live: BTreeSet<FileIdentity>,
    /// Those of them that the live tree has in some form, be it in a version or in the archive.
    pub current: BTreeSet<FileIdentity>,
    /// The missing files, by the root of their content.
    pub missing: FxHashMap<Object, Vec<MissingFile>>,
    /// The same files, by the number of the file that was dumped.
    pub missing_by_dumped: FxHashMap<InodeNumber, Vec<MissingFile>>,
    /// Each cleared CIF, with its own directory and then those that it lay under.
    pub cleared: Vec<(CifId, Vec<InodeNumber>)>,
}

impl Remaining {
    /// Whether some tree has the file that was created then.
    pub fn has(&self, number: InodeNumber, created: Option<Timestamp>) -> bool {
        created.is_some_and(|created| self.files.contains(&(number, created)))
    }

    /// Whether a file has been removed, and a snapshot still has it.
    pub fn is_only_in_snapshots(&self, file: FileIdentity) -> bool {
        self.files.contains(&file) && !self.current.contains(&file)
    }

    /// What the volume has, apart from what `erasure` is about to take.
    pub fn of(tx: &mut Transaction<'_>, erasure: &Erasure) -> Result<Self> {
        let mut remaining = Self::default();
        each_inode(tx, "listing", |tx, file, inode| {
            let attributes = &inode.attributes;
            if erasure.takes(file.inode, attributes.origin, attributes.created) {
                return Ok(());
            }
            remaining.files.insert((file.inode, attributes.created));
            if attributes.origin != InodeNumber::NONE {
                (remaining.files).insert((attributes.origin, attributes.created));
            }
            if file.snapshot.is_none() {
                remaining.current.insert((file.inode, attributes.created));
                if attributes.origin != InodeNumber::NONE {
                    (remaining.current).insert((attributes.origin, attributes.created));
                }
            }
            if file.snapshot.is_none() && attributes.links > 0 {
                remaining.live.insert((file.inode, attributes.created));
            }

            if let Some(trap) = traps::get(tx, inode)?
                && let Some(root) = trap.content.root
            {
                let file = MissingFile::new(file.inode, attributes, trap);
                remaining.missing.entry(root.object).or_default().push(file);
                let by_dumped = &mut remaining.missing_by_dumped;
                by_dumped.entry(trap.inode).or_default().push(file);
            }
            Ok(())
        })?;

        let mut after = None;
        loop {
            let page = copies::cleared_after(tx, after, RECORDS_PER_STEP)?;
            after = page.last().map(|(id, _)| *id);
            if after.is_none() {
                return Ok(remaining);
            }
            let lineages = page.into_iter().map(|(id, cleared)| (id, cleared.lineage));
            remaining.cleared.extend(lineages);
            tx.pause()?;
        }
    }
}
