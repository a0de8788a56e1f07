//! Works out every inode that an expunge takes, in every tree, fences them, and checks that the caller
//! is cleared for them.

use std::collections::BTreeSet;

use super::aims::{Seed, root_refusal};
use super::relation::Relation;
use super::survey::{Survey, is_live};
use super::walk::{BlockIds, Inodes, each_new_record, in_tree, trees};
use crate::archive::stored::{self, Entry};
use crate::engine::{DirectoryEntry, FileId, Reader, Transaction};
use crate::format::{Attributes, CifId, Family, InodeNumber, Profile, Record};
use crate::fs::{access, names, profiles, protection};
use crate::{Error, Result};

#[derive(Default)]
pub(super) struct Selection {
    /// What leaves every tree.
    pub gone: Inodes,
    /// Files that were in a selected directory, but are live somewhere else now.
    pub survivors: Inodes,
    /// Selected directories that a snapshot or a version needs for those. There they lose only their names and
    /// what users wrote in their records.
    pub kept: Inodes,
    /// Fields that a view which stays includes too.
    pub shared_fields: Inodes,
}

/// A directory's name for something that is selected.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name {
    pub directory: InodeNumber,
    pub name: Vec<u8>,
}

/// Fences a live inode, with the directory through which others could change it.
pub(super) fn fence(tx: &mut Transaction<'_>, number: InodeNumber) -> Result<()> {
    // An inode that has been removed since the survey must count as a disturbance too.
    tx.fence(number);
    let Some(inode) = tx.find(FileId::live(number))? else {
        return Ok(());
    };
    tx.claim_file(number, &inode)?;

    // An entry of the archive changes with the names in its CIF.
    let Attributes { parent, origin, .. } = inode.attributes;
    if parent == InodeNumber::REGISTRY && origin != InodeNumber::NONE {
        tx.fence(origin);
    }
    Ok(())
}

impl Selection {
    pub fn of(tx: &mut Transaction<'_>, survey: &Survey, seeds: &[Seed]) -> Result<Self> {
        tx.report_progress("selecting", 0, 0);
        let mut tops = Tops::default();
        for &seed in seeds {
            match seed {
                Seed::Inode(number) => tops.add_inode(survey, number)?,
                Seed::Stored(id) => tops.add_stored(tx, survey, id)?,
            }
            tx.pause()?;
        }

        let mut selection = Self::default();
        selection.add_live_contents(tx, tops.inodes)?;
        selection.add_history(tx, survey)?;
        tx.pause_for(|| {
            selection.add_emptied_directories(survey, &tops.former_directories);
            selection.keep_directories_of_survivors(survey);
            selection.add_fields(survey);
        })?;

        if selection.contains(InodeNumber::ROOT) || selection.contains(InodeNumber::REGISTRY) {
            return Err(root_refusal());
        }
        for number in selection.members() {
            fence(tx, number)?;
            tx.pause()?;
        }
        selection.require_clearance(tx)?;
        selection.require_unprotected(tx, survey)?;

        // Only a directory can be kept without its content.
        let is_edited = |number| survey.edited_views.contains(number);
        if selection.kept.iter().any(is_edited) {
            let survivors: Vec<String> = selection
                .survivors
                .iter()
                .map(|survivor| survivor.to_string())
                .collect();
            return Err(Error::refused(
                libc::EBUSY,
                format!(
                    "a snapshot has an editor's temporary file of it that is now linked elsewhere; name that file too (inode {})",
                    survivors.join(" or ")
                ),
            ));
        }
        Ok(selection)
    }

    /// Whether the inode goes, or is kept only as the way to a survivor.
    pub fn contains(&self, number: InodeNumber) -> bool {
        self.gone.contains(number) || self.kept.contains(number)
    }

    /// The inodes that go, and then those that are kept.
    pub fn members(&self) -> impl Iterator<Item = InodeNumber> {
        self.gone.iter().chain(self.kept.iter())
    }

    /// Adds the tops, and all that the live tree has in them.
    fn add_live_contents(
        &mut self,
        tx: &mut Transaction<'_>,
        tops: Vec<InodeNumber>,
    ) -> Result<()> {
        let mut pending = tops;
        let mut seen = BlockIds::default();
        while let Some(number) = pending.pop() {
            let file = FileId::live(number);
            if self.gone.insert(number)
                && let Some(inode) = tx.find(file)?
            {
                // A directory that is fenced before it is read can gain nothing that is missed.
                tx.fence(number);
                each_new_record(tx, file, &inode, &mut seen, |record| {
                    pending.extend(names::owned_by(record));
                    Ok(())
                })?;
            }
            tx.pause()?;
        }
        Ok(())
    }

    /// Adds what only older trees have in the selected directories, and the frozen copies of it all.
    fn add_history(&mut self, tx: &mut Transaction<'_>, survey: &Survey) -> Result<()> {
        let mut pending: Vec<InodeNumber> = tx.pause_for(|| self.gone.iter().collect())?;
        let mut frozen_parts = Inodes::default();

        while !pending.is_empty() {
            self.add_related(tx, survey, &mut pending, &mut frozen_parts)?;

            // A frozen part belongs to the stored CIFs that list it, wherever its original lives now.
            for part in frozen_parts.iter() {
                let is_needed = survey.outers(part).any(|outer| !self.gone.contains(outer));
                if !is_needed && self.gone.insert(part) {
                    pending.push(part);
                }
            }
        }
        Ok(())
    }

    /// Adds all that goes with the `pending` inodes, apart from frozen parts, which it only collects.
    fn add_related(
        &mut self,
        tx: &mut Transaction<'_>,
        survey: &Survey,
        pending: &mut Vec<InodeNumber>,
        frozen_parts: &mut Inodes,
    ) -> Result<()> {
        while let Some(number) = pending.pop() {
            tx.pause()?;
            let parts = survey.parts(number).map(|id| InodeNumber(id.reference));
            for entry in parts.chain(survey.unloaded_below(number)) {
                if survey.is_frozen_part(entry) {
                    frozen_parts.insert(entry);
                }
            }

            for related in survey.inner(number).chain(survey.copies(number)) {
                tx.pause()?;
                if self.gone.contains(related) {
                    continue;
                }
                if self.lives_elsewhere(tx, survey, related)? {
                    self.survivors.insert(related);
                } else {
                    self.gone.insert(related);
                    pending.push(related);
                }
            }

            // The entry of a CIF that was moved out belongs to that CIF.
            for entry in survey.unloaded_below(number) {
                let cif = survey.identity(entry);
                let stays = !self.gone.contains(cif) && is_live(tx, cif)?;
                if !stays && self.gone.insert(entry) {
                    pending.push(entry);
                }
            }
        }
        Ok(())
    }

    /// Whether the inode is, or is a version's copy of, a live file that is not selected.
    fn lives_elsewhere(
        &self,
        tx: &Reader<'_>,
        survey: &Survey,
        number: InodeNumber,
    ) -> Result<bool> {
        let Some(inode) = tx.find(FileId::live(number))? else {
            return Ok(false);
        };
        let is_in_archive =
            inode.attributes.has(Attributes::FROZEN) && inode.attributes.has(Attributes::STORED);
        let original = survey.identity(number);
        Ok(!is_in_archive && !self.gone.contains(original) && is_live(tx, original)?)
    }

    /// Adds each of the directories that has nothing left in any tree, with its copies.
    fn add_emptied_directories(&mut self, survey: &Survey, directories: &[InodeNumber]) {
        // Inner directories tend to come later. One that was moved may take another round.
        let mut remaining: Vec<InodeNumber> = directories.iter().rev().copied().collect();
        loop {
            let before = remaining.len();
            remaining.retain(|&directory| !self.add_if_emptied(survey, directory));
            if remaining.len() == before {
                return;
            }
        }
    }

    fn add_if_emptied(&mut self, survey: &Survey, directory: InodeNumber) -> bool {
        let forms: Inodes = survey.copies(directory).chain([directory]).collect();
        let goes = |number: InodeNumber| self.gone.contains(number);

        let has_other_entry = forms
            .iter()
            .any(|form| survey.entry_ids.contains_key(&form) && !goes(form));
        let has_other_content = forms
            .iter()
            .flat_map(|form| survey.inner(form))
            .any(|inner| !goes(inner) && !forms.contains(inner));
        if has_other_entry || has_other_content {
            return false;
        }
        self.gone.extend(forms.iter());
        true
    }

    pub fn keep_directories_of_survivors(&mut self, survey: &Survey) {
        if self.survivors.is_empty() {
            return;
        }

        let mut holders = Relation::default();
        for holder in self.gone.iter() {
            for inner in survey.inner(holder) {
                if self.survivors.contains(inner) || survey.is_holder(inner) {
                    holders.insert(inner, holder);
                }
            }
        }

        let mut pending: Vec<InodeNumber> = self.survivors.iter().collect();
        while let Some(needed) = pending.pop() {
            for holder in holders.of(needed) {
                if self.gone.remove(holder) {
                    self.kept.insert(holder);
                    pending.push(holder);
                }
            }
        }
    }

    /// Adds the fields that only selected views include.
    pub fn add_fields(&mut self, survey: &Survey) {
        let mut fields = Inodes::default();
        for (field, view) in survey.includers.pairs() {
            if self.gone.contains(view) {
                fields.insert(field);
            }
        }

        for field in fields.iter() {
            let is_shared = survey
                .includers
                .of(field)
                .any(|view| !self.gone.contains(view));
            if is_shared {
                self.shared_fields.insert(field);
            } else {
                self.gone.insert(field);
            }
        }
    }

    /// A file is guarded by the directories above it, which differ from tree to tree, so each tree is asked.
    fn require_clearance(&self, tx: &mut Transaction<'_>) -> Result<()> {
        let clearance = tx.clearance();
        if profiles::may_read(clearance, Profile::HIGHEST) {
            return Ok(());
        }

        for tree in trees(tx) {
            for number in self.members() {
                let file = in_tree(tree, number);
                let profile = access::full_guard(tx, file)?;
                if !profiles::may_read(clearance, profile) {
                    return Err(access::refusal(tx, "expunge", file, profile));
                }
                tx.pause()?;
            }
        }
        Ok(())
    }

    /// Refuses a live file that is immutable or append-only, or that has a name in such a directory.
    /// What only snapshots and versions have can go, since nobody could clear its flags there.
    fn require_unprotected(&self, tx: &mut Transaction<'_>, survey: &Survey) -> Result<()> {
        if !protection::is_in_use(tx) {
            return Ok(());
        }
        for number in self.members() {
            if let Some(inode) = tx.find(FileId::live(number))? {
                protection::require_none_by_path(tx, number, &inode.attributes)?;
            }
            tx.pause()?;
        }

        for Name { directory, name } in self.names(tx, survey)? {
            let Some(holder) = tx.find(FileId::live(directory))? else {
                continue;
            };
            let target = names::Spot::find(tx, FileId::live(directory), &name)?.target;
            if target.is_some_and(|target| self.contains(target.inode)) {
                protection::require_none_by_path(tx, directory, &holder.attributes)?;
            }
            tx.pause()?;
        }
        Ok(())
    }

    /// The names that directories which are not selected have for selected inodes, in any tree.
    pub fn names(&self, tx: &mut Transaction<'_>, survey: &Survey) -> Result<BTreeSet<Name>> {
        let holders = tx.pause_for(|| survey.holders_of(|inner| self.contains(inner)))?;
        let mut seen = BlockIds::default();
        let mut names = BTreeSet::new();

        for holder in holders.iter() {
            if self.contains(holder) {
                tx.pause()?;
                continue;
            }
            for tree in trees(tx) {
                let directory = in_tree(tree, holder);
                let Some(inode) = tx.find(directory)? else {
                    continue;
                };
                each_new_record(tx, directory, &inode, &mut seen, |record| {
                    names.extend(self.name_in(directory, record)?);
                    Ok(())
                })?;
            }
        }
        Ok(names)
    }

    /// The name that one of a directory's records gives to a selected inode, if it does.
    fn name_in(&self, directory: FileId, record: &Record) -> Result<Option<Name>> {
        if record.key.family != Family::ENTRY {
            return Ok(None);
        }
        let entry = DirectoryEntry::decode(directory, record)?;
        if !self.contains(entry.file.inode) {
            return Ok(None);
        }
        Ok(Some(Name {
            directory: directory.inode,
            name: entry.name,
        }))
    }
}

/// The inodes that the seeds stand for.
#[derive(Default)]
struct Tops {
    inodes: Vec<InodeNumber>,
    /// The removed directories of stored CIFs, each before those that were nested in it. Such a directory goes
    /// only if it never held anything that was not stored.
    former_directories: Vec<InodeNumber>,
}

impl Tops {
    fn add_inode(&mut self, survey: &Survey, number: InodeNumber) -> Result<()> {
        if number <= InodeNumber::REGISTRY {
            return Err(root_refusal());
        }
        if survey.is_field(number) {
            return Err(Error::invalid(
                "a field cannot be expunged by itself; expunge the views that have it",
            ));
        }
        self.inodes.push(number);
        Ok(())
    }

    /// Adds an entry, those that were stored as part of it, and the files that are stored in them.
    fn add_stored(&mut self, tx: &Reader<'_>, survey: &Survey, id: CifId) -> Result<()> {
        let top = stored::find(tx, FileId::ROOT, id)?.ok_or_else(|| stored::unknown(id))?;
        let mut seen = Inodes::default();
        let mut pending = vec![top];

        while let Some(entry) = pending.pop() {
            if !seen.insert(entry.directory.inode) {
                continue;
            }
            self.inodes.push(entry.directory.inode);

            let cif = survey.identity(entry.directory.inode);
            let is_cif_live = is_live(tx, cif)?;
            if !is_cif_live {
                self.former_directories.push(cif);
            }

            // The files of a CIF that lives on in a later version belong to that version.
            let is_superseded = entry.record.unloaded && is_cif_live;
            if !is_superseded {
                self.add_stored_views(tx, &entry)?;
            }

            for (_, id) in entry.nested(tx)? {
                let Some(nested) = stored::find(tx, FileId::ROOT, id)? else {
                    continue;
                };
                let is_frozen_part = id.reference == nested.directory.number();
                let directory = tx.find(FileId::live(InodeNumber(id.reference)))?;
                let has_moved_out = directory.is_some_and(|inode| {
                    inode.attributes.links > 0 && inode.attributes.parent != cif
                });
                if is_frozen_part || !(is_superseded || has_moved_out) {
                    pending.push(nested);
                }
            }
        }
        Ok(())
    }

    /// A view that has been moved out of its CIF stays, and only the archive's copy of it goes.
    fn add_stored_views(&mut self, tx: &Reader<'_>, entry: &Entry) -> Result<()> {
        for (view, mark) in entry.marks(tx)? {
            let is_in_cif = mark.is_live && !entry.record.unloaded;
            if is_in_cif || !is_live(tx, view)? {
                self.inodes.push(view);
            }
        }
        Ok(())
    }
}
