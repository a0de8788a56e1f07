//! Makes the edition of a backup that lacks a selection.
//!
//! What changes is copied into the backup's own segment, with the branches above it. Earlier backups
//! go on linking to the originals until their own turn comes.

use rustc_hash::FxHashSet;

use super::backup::BackupSurvey;
use super::search::{Found, Search};
use crate::Result;
use crate::archive::dumps::{Census, Edition, Seen, Source};
use crate::format::{
    Branch, Contents, Family, FileKind, Heir, InodeNumber, Item, Link, MissingFile, NameHasher,
    Named, Record, Target, encode,
};
use crate::security::expunge::redact::{Dropped, Redactor};
use crate::security::expunge::selection::Selection;

/// One list of an item's records. It has no link if it has changed.
struct List {
    link: Option<Link>,
    records: Vec<Record>,
}

/// Enters a kept directory under a name that tells nothing, as the volume's own trees do.
fn enter_nameless(lists: &mut [List], target: Target, hasher: NameHasher) {
    let mut name = format!("expunged-{}", target.inode).into_bytes();
    let key = loop {
        let positions = hasher.positions(&name);
        let keys = Family::ENTRY.key(*positions.start())..=Family::ENTRY.key(*positions.end());
        let mut records = lists.iter().flat_map(|list| &list.records);
        if !records.any(|record| keys.contains(&record.key)) {
            break *keys.start();
        }
        name.push(b'_');
    };

    let reaches_key = |list: &List| list.records.last().is_some_and(|last| last.key > key);
    let position = lists.iter().position(reaches_key);
    let list = &mut lists[position.unwrap_or(lists.len() - 1)];
    let value = encode(&Named {
        name: &name,
        value: target,
    });
    let place = list.records.partition_point(|record| record.key < key);
    list.records.insert(
        place,
        Record {
            key,
            value: value.into(),
        },
    );
    list.link = None;
}

struct Editor<'a> {
    search: &'a Search<'a>,
    census: &'a Census,
    source: Source,
    selection: &'a Selection,
    redactor: Redactor<'a>,
    edition: &'a mut Edition,
    found: &'a mut Found,
    seen: Seen,
    lost_inodes: u64,
}

impl Editor<'_> {
    /// A link to a new object. It has no block's id, so no later backup takes it for a copy of one.
    fn add(&mut self, value: &impl serde::Serialize) -> Result<Link> {
        Ok(Link {
            block: None,
            object: self.edition.add(value)?,
        })
    }

    /// What is left of a subtree of the inode map. It is the same link if nothing changes.
    fn subtree(&mut self, link: Link, level: u8) -> Result<Option<Link>> {
        self.search.tick()?;
        let (census, source) = (self.census, self.source.clone());
        if !self.seen.insert((link.object, level)) {
            return Err(source.malformed("inode map"));
        }

        if level == 0 {
            let Some(items) = census.decode::<Vec<Item>>(&source, "item", link.object)? else {
                return Ok(Some(link));
            };
            let mut left = Vec::new();
            for item in &items {
                left.extend(self.item(item.clone())?);
            }
            return self.link_to(left, &items, link);
        }

        let Some(branch) = census.decode::<Branch>(&source, "branch", link.object)? else {
            return Ok(Some(link));
        };
        let mut left = Branch::new();
        for &(slot, child) in &branch {
            if let Some(child) = self.subtree(child, level - 1)? {
                left.push((slot, child));
            }
        }
        self.link_to(left, &branch, link)
    }

    /// A link to what is `left` of the list that `link` leads to, unless nothing is.
    fn link_to<T: PartialEq + serde::Serialize>(
        &mut self,
        left: Vec<T>,
        before: &[T],
        link: Link,
    ) -> Result<Option<Link>> {
        if left == before {
            Ok(Some(link))
        } else if left.is_empty() {
            Ok(None)
        } else {
            Ok(Some(self.add(&left)?))
        }
    }

    /// Notes that an item goes. A clone that the volume has made since may have no other hold on its content.
    fn lose(&mut self, item: &Item) -> Result<()> {
        self.lost_inodes += 1;
        for heir in self.search.heirs_of(&self.source, item)? {
            self.found.note_clone(&heir.file);
            let heirs = &mut self.edition.supplement.heirs;
            if !heirs.contains(&heir) {
                heirs.push(heir);
            }
        }
        Ok(())
    }

    fn item(&mut self, mut item: Item) -> Result<Option<Item>> {
        if self.selection.gone.contains(item.inode) {
            self.lose(&item)?;
            return Ok(None);
        }

        let dropped = self.redact(item.inode, &mut item.records)?;
        let attributes = &mut item.attributes;
        attributes.size_bytes = attributes.size_bytes.saturating_sub(dropped.entries);
        attributes.links = attributes.links.saturating_sub(dropped.links);
        if attributes.kind == FileKind::Field && attributes.links == 0 && dropped.links > 0 {
            self.lose(&item)?;
            return Ok(None);
        }
        Ok(Some(item))
    }

    /// Takes the selection out of the records of an inode that stays. Returns what they lose.
    fn redact(&mut self, holder: InodeNumber, links: &mut Vec<Link>) -> Result<Dropped> {
        let mut dropped = Dropped::default();
        let mut originals = Vec::new();
        let mut lists = Vec::new();
        for &link in links.iter() {
            self.search.tick()?;
            let records: Option<Vec<Record>> =
                self.census.decode(&self.source, "record", link.object)?;
            let records = records.unwrap_or_default();
            let mut list = List {
                link: Some(link),
                records: records.clone(),
            };
            if let Some((left, lost)) = self.redactor.redact(holder, &records) {
                dropped.add(lost);
                list.link = None;
                list.records = left;
            }
            originals.push(records);
            lists.push(list);
        }

        let hasher = NameHasher::new(&self.source.segment().superblock().salt);
        for &target in &dropped.nameless {
            enter_nameless(&mut lists, target, hasher);
        }

        let old_links = std::mem::take(links);
        for ((list, original), old_link) in lists.into_iter().zip(originals).zip(old_links) {
            match list.link {
                Some(link) => links.push(link),
                None => links.extend(self.link_to(list.records, &original, old_link)?),
            }
        }
        Ok(dropped)
    }
}

impl Search<'_> {
    fn edit_trees(
        &mut self,
        census: &Census,
        edition: &mut Edition,
        found: &mut Found,
    ) -> Result<()> {
        let Contents::Backup { inodes, .. } = edition.contents else {
            return Ok(());
        };
        let Some(root) = inodes.root else {
            return Ok(());
        };
        let source = edition.source.clone();
        let survey = BackupSurvey::of(self, census, &source)?;
        let selection = survey.select(self, found)?;
        if selection.members().next().is_none() {
            return Ok(());
        }

        let mut editor = Editor {
            search: self,
            census,
            source,
            selection: &selection,
            redactor: Redactor::new(&survey.survey, &selection),
            edition,
            found,
            seen: Seen::default(),
            lost_inodes: 0,
        };
        let new_root = editor.subtree(root, inodes.height)?;
        let lost_inodes = editor.lost_inodes;
        if let Contents::Backup {
            inodes,
            inode_count,
            ..
        } = &mut edition.contents
        {
            inodes.root = new_root;
            *inode_count = inode_count.saturating_sub(lost_inodes);
        }
        Ok(())
    }

    /// A list of missing files without those that go. The clones that the volume keeps of those take
    /// their place, since one that was made after the backup has no other hold on the content.
    fn hand_down(&self, files: &[MissingFile], found: &mut Found) -> Vec<MissingFile> {
        let mut left = Vec::new();
        let mut handed_down = FxHashSet::default();
        for file in files {
            if !self.takes_missing(file) {
                left.push(*file);
                continue;
            }

            let Some(root) = file.trap.content.root else {
                continue;
            };
            if !handed_down.insert((file.trap.segment, root.object)) {
                continue;
            }
            let clones = self.remaining.missing.get(&root.object);
            for clone in clones.into_iter().flatten() {
                let is_heir = clone.trap.segment == file.trap.segment && !self.takes_missing(clone);
                if !is_heir {
                    continue;
                }
                found.note_clone(clone);
                if !files.contains(clone) {
                    left.push(*clone);
                }
            }
        }
        left
    }

    /// Takes what goes off the lists of missing files, which would otherwise keep its content.
    fn edit_reliance(
        &self,
        census: &Census,
        edition: &mut Edition,
        found: &mut Found,
    ) -> Result<()> {
        let mut heirs = Vec::new();
        for &heir in &edition.supplement.heirs {
            if !self.takes_missing(&heir.file) {
                heirs.push(heir);
                continue;
            }
            for file in self.hand_down(&[heir.file], found) {
                let next = Heir { file, ..heir };
                if !edition.supplement.heirs.contains(&next) && !heirs.contains(&next) {
                    heirs.push(next);
                }
            }
        }
        edition.supplement.heirs = heirs;

        let Some(mut reliance) = edition.supplement.reliance.clone() else {
            return Ok(());
        };

        for list in std::mem::take(&mut reliance.lists) {
            let files: Option<Vec<MissingFile>> =
                census.decode(&edition.source, "list of files", list)?;
            let files = files.unwrap_or_default();
            let left = self.hand_down(&files, found);
            if left == files {
                reliance.lists.push(list);
            } else if !left.is_empty() {
                reliance.lists.push(edition.add(&left)?);
            }
        }
        edition.supplement.reliance = Some(reliance);
        Ok(())
    }

    /// Takes what goes out of an edition of a backup. Returns whether that has changed it.
    pub(super) fn edit_backup(
        &mut self,
        census: &Census,
        edition: &mut Edition,
        found: &mut Found,
    ) -> Result<bool> {
        let contents_before = edition.contents.clone();
        let supplement_before = edition.supplement.clone();
        self.edit_trees(census, edition, found)?;
        self.edit_reliance(census, edition, found)?;

        let is_edited =
            edition.contents != contents_before || edition.supplement != supplement_before;
        if is_edited {
            found.segments.insert(edition.source.segment().id().number);
        }
        Ok(is_edited)
    }
}
