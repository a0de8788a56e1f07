//! Backups as donors of the blocks that a volume can no longer read.

use std::cell::{Cell, OnceCell, RefCell};

use rustc_hash::{FxHashMap, FxHashSet};

use super::backup::known_backups;
use super::dumps::{Dumps, Source};
use crate::engine::{Donor, Needs, Offer, Volume};
use crate::format::{InodeNumber, Link, Object};
use crate::{Error, Result};

/// The backups in one place. Each is opened when it is first needed.
pub(crate) struct BackupDonor {
    volume: Volume,
    dumps: Dumps,
    numbers: OnceCell<Vec<u32>>,
    /// `None` stands for a segment that is no backup of this volume, or cannot be opened.
    opened: RefCell<FxHashMap<u32, Option<Source>>>,
}

impl BackupDonor {
    /// The backups in a place that the user has named. It fails unless there is one of this volume.
    pub fn named(volume: &Volume, dumps: &Dumps) -> Result<Self> {
        let dumps = volume.read_with(|tx| Ok(dumps.read_by(tx.superblock())))?;
        if dumps.is_foreign()? {
            return Err(Error::invalid(
                "its dumps are of another volume; name a backup or an image of this one",
            ));
        }

        let mut first_error = None;
        for backup in dumps.backups()? {
            match backup {
                Ok(_) => return Ok(Self::new(volume, dumps.clone())),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        Err(first_error.unwrap_or_else(|| {
            Error::invalid("it has no backup; name the place that varvefs backup wrote to")
        }))
    }

    /// A donor for each place that the volume knows. It does no I/O.
    pub fn all_known(volume: &Volume) -> Vec<Box<dyn Donor>> {
        let mut donors: Vec<Box<dyn Donor>> = Vec::new();
        for dumps in volume.loader().places().into_iter().flatten() {
            donors.push(Box::new(Self::new(volume, dumps)));
        }
        donors
    }

    fn new(volume: &Volume, dumps: Dumps) -> Self {
        Self {
            volume: volume.clone(),
            dumps,
            numbers: OnceCell::new(),
            opened: RefCell::default(),
        }
    }

    fn backup(&self, number: u32) -> Option<Source> {
        let open = || {
            if !self.dumps.is_backup(number) {
                return None;
            }
            let source = self.dumps.numbered(number).ok()?;
            let is_own = self.dumps.is_own(source.segment().superblock());
            is_own.then_some(source)
        };
        let mut opened = self.opened.borrow_mut();
        opened.entry(number).or_insert_with(open).clone()
    }

    fn numbers(&self) -> &[u32] {
        self.numbers.get_or_init(|| {
            self.dumps.numbers().unwrap_or_else(|error| {
                log::warn!("cannot mend from {:?}: {error}", self.dumps.location());
                Vec::new()
            })
        })
    }

    /// Whether a backup has this volume's block ids, and whether this very image made it.
    fn kinship(&self, backup: &Source) -> Result<(bool, bool)> {
        let segment = backup.segment();
        self.volume.read_with(|tx| {
            // A reconstructed volume has the files of its dumps, under new block ids.
            let has_own_ids = tx.superblock().volume_id == segment.superblock().volume_id;
            let known = known_backups(tx).unwrap_or_default();
            Ok((has_own_ids, known.contains(&segment.id().nonce)))
        })
    }

    /// Lets each backup make its offers, newest first, until nothing is missing.
    fn ask_each(
        &self,
        needs: &mut Needs,
        mut offer: impl FnMut(&Source, &mut Needs) -> Result<()>,
    ) {
        for &number in self.numbers().iter().rev() {
            if needs.is_met() || self.volume.check_cancelled().is_err() {
                break;
            }
            if let Some(backup) = self.backup(number)
                && let Err(error) = offer(&backup, needs)
            {
                log::warn!("cannot mend from a backup: {error}");
            }
        }
    }

    /// Looks for the shared blocks by their ids, in all files of a backup. It reads no other content,
    /// and passes by the objects in `searched`, which backups have in common.
    fn search(
        &self,
        backup: &Source,
        searched: &mut FxHashSet<Object>,
        needs: &mut Needs,
    ) -> Result<()> {
        let wanted = needs.shared();
        let (has_own_ids, is_own_past) = self.kinship(backup)?;
        if wanted.is_empty() || !has_own_ids {
            return Ok(());
        }

        let is_done = Cell::new(false);
        let entered = RefCell::new(FxHashSet::default());
        let mut branches = FxHashSet::default();
        let enters = |link: Link| {
            entered.borrow_mut().insert(link.object);
            !is_done.get() && !searched.contains(&link.object)
        };

        backup.each_item(&enters, |item| {
            let mut pending =
                Vec::from_iter(item.content.root.map(|root| (root, item.content.height)));
            while !is_done.get()
                && let Some((link, level)) = pending.pop()
            {
                // Damage in the dump costs only the blocks that it has hit.
                if level > 0 {
                    self.volume.check_cancelled()?;
                    if !searched.contains(&link.object) && branches.insert(link.object) {
                        for (_, child) in backup.branch(link).unwrap_or_default() {
                            pending.push((child, level - 1));
                        }
                    }
                } else if let Some(indices) = link.block.and_then(|id| wanted.get(&id))
                    && let Ok(content) = backup.bytes(link.object)
                {
                    let offer = Offer {
                        content: &content,
                        id: link.block,
                        attributes: &item.attributes,
                        is_own_past,
                    };
                    for &index in indices {
                        needs.consider(index, &offer);
                    }
                    is_done.set(needs.shared().is_empty());
                }
            }
            Ok(())
        })?;

        searched.extend(entered.into_inner());
        searched.extend(branches);
        Ok(())
    }

    fn offer_from(&self, backup: &Source, inode: InodeNumber, needs: &mut Needs) -> Result<()> {
        let Some(item) = backup.item(inode)? else {
            return Ok(());
        };
        let (has_own_ids, is_own_past) = self.kinship(backup)?;
        let of_target = Offer {
            content: &item.target,
            id: None,
            attributes: &item.attributes,
            is_own_past,
        };

        // The target of a symbolic link is its only block.
        if !item.target.is_empty() {
            needs.consider(0, &of_target);
        }
        for index in needs.indices() {
            // Damage in the dump costs only the blocks that it has hit.
            if let Ok(Some((found, link))) = backup.next_link(item.content, 0, index, &|_| true)
                && found == index
                && let Ok(content) = backup.bytes(link.object)
            {
                let offer = Offer {
                    content: &content,
                    id: if has_own_ids { link.block } else { None },
                    ..of_target
                };
                needs.consider(index, &offer);
            }
        }
        Ok(())
    }
}

impl Donor for BackupDonor {
    fn offer_content(&self, inode: InodeNumber, needs: &mut Needs) {
        self.ask_each(needs, |backup, needs| self.offer_from(backup, inode, needs));
    }

    fn offer_shared(&self, needs: &mut Needs) {
        let mut searched = FxHashSet::default();
        self.ask_each(needs, |backup, needs| {
            self.search(backup, &mut searched, needs)
        });
    }
}

impl Drop for BackupDonor {
    fn drop(&mut self) {
        // What has been read may be purge-class.
        if self.numbers.get().is_some() {
            self.dumps.forget_content();
        }
    }
}
