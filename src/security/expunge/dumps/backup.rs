//! Works out what one backup loses, by the rules by which the volume's own trees do.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};
use serde_bytes::ByteBuf;

use super::search::{Found, Search, Wanted};
use crate::Result;
use crate::archive::dumps::{Census, Seen, Source};
use crate::engine::FileId;
use crate::format::{
    Attributes, CifId, Cleared, Family, FileKind, InodeNumber, Item, Named, Object, Profile,
    Record, Target, Timestamp, ViewMark, decode,
};
use crate::security::expunge::InodeSpan;
use crate::security::expunge::by_path::{self, VolumePath};
use crate::security::expunge::relation::Relation;
use crate::security::expunge::selection::Selection;
use crate::security::expunge::survey::{Survey, nested_identity};
use crate::security::expunge::walk::Inodes;

/// As much of an item as the selection needs.
struct Known {
    kind: FileKind,
    flags: u16,
    profile: Profile,
    created: Timestamp,
    changes: u64,
    size_bytes: u64,
    content: Option<Object>,
}

/// How the inodes of one backup belong together.
#[derive(Default)]
pub(super) struct BackupSurvey {
    pub survey: Survey,
    known: BTreeMap<InodeNumber, Known>,
    next_inode: u64,
    /// What the wanted names stand for in each directory.
    named: FxHashMap<(InodeNumber, Vec<u8>), Vec<InodeNumber>>,
    /// The same for the names under which an entry of the archive has stored views and CIFs.
    stored_as: FxHashMap<(InodeNumber, Vec<u8>), Vec<InodeNumber>>,
    /// The directory and the name of each directory, and of each file that is known to go.
    links: FxHashMap<InodeNumber, Vec<(InodeNumber, Vec<u8>)>>,
    /// The views that each entry has stored.
    stored_views: Relation,
    entries: FxHashMap<CifId, InodeNumber>,
    cleared: Vec<(CifId, Vec<InodeNumber>)>,
}

impl BackupSurvey {
    pub fn of(search: &Search<'_>, census: &Census, source: &Source) -> Result<Self> {
        let paths = search.wanted.iter().filter_map(Wanted::path);
        let names: FxHashSet<&[u8]> = paths.flat_map(VolumePath::names).collect();

        let mut own = Self {
            next_inode: source.segment().trailer().next_inode.0,
            ..Self::default()
        };
        census.each_item(source, &mut Seen::default(), |item| {
            own.note_item(&item);
            for link in &item.records {
                search.tick()?;
                let records: Option<Vec<Record>> = census.decode(source, "record", link.object)?;
                for record in records.into_iter().flatten() {
                    let noted = own.note_record(search, item.inode, &record, &names);
                    noted.map_err(|_| source.malformed("record"))?;
                }
            }
            Ok(())
        })?;

        let entry_ids = own.survey.entry_ids.iter();
        own.entries = entry_ids.map(|(&entry, &id)| (id, entry)).collect();
        Ok(own)
    }

    fn note_item(&mut self, item: &Item) {
        let attributes = &item.attributes;
        self.survey.note_origin(item.inode, attributes.origin);
        let known = Known {
            kind: attributes.kind,
            flags: attributes.flags,
            profile: attributes.profile,
            created: attributes.created,
            changes: attributes.changes,
            size_bytes: attributes.size_bytes,
            content: item.content.root.map(|root| root.object),
        };
        self.known.insert(item.inode, known);
    }

    fn note_record(
        &mut self,
        search: &Search<'_>,
        holder: InodeNumber,
        record: &Record,
        names: &FxHashSet<&[u8]>,
    ) -> Result<()> {
        self.survey.note_record(holder, record)?;
        let note_name = |map: &mut FxHashMap<_, Vec<InodeNumber>>, name: &[u8], target| {
            if names.contains(name) {
                map.entry((holder, name.to_vec())).or_default().push(target);
            }
        };

        let value = &record.value;
        match record.key.family {
            Family::ENTRY => {
                let entry: Named<'_, Target> = decode("directory entry", value)?;
                note_name(&mut self.named, entry.name, entry.value.inode);
                let Target { inode, kind } = entry.value;
                if kind == FileKind::Directory || search.takes_number(inode) {
                    let links = self.links.entry(inode).or_default();
                    links.push((holder, entry.name.to_vec()));
                }
            }
            Family::STORED_VIEW => {
                let mark: ViewMark = decode("stored view", value)?;
                let view = InodeNumber(record.key.major);
                note_name(&mut self.stored_as, &mark.name, view);
                self.stored_views.insert(holder, view);
            }
            Family::STORED_NESTED => {
                let name: ByteBuf = decode("stored CIF", value)?;
                note_name(&mut self.stored_as, &name, nested_identity(record));
            }
            Family::STORE => {
                let store = decode("stored CIF", value)?;
                self.survey.note_store(FileId::live(holder), None, store);
            }
            Family::CLEARED => {
                let cleared: Cleared = decode("cleared CIF", value)?;
                self.cleared.push((record.key.cif(), cleared.lineage));
            }
            _ => {}
        }
        Ok(())
    }

    /// When an inode was created, if the backup has it or a copy of it.
    fn created(&self, number: InodeNumber) -> Option<Timestamp> {
        let mut forms = std::iter::once(number).chain(self.survey.copies(number));
        forms.find_map(|form| Some(self.known.get(&form)?.created))
    }

    fn is_spared(&self, search: &Search<'_>, number: InodeNumber) -> bool {
        search.spares(number, self.created(number))
    }

    /// The path of a directory, if it has one and the caller is cleared for it.
    fn path_of(&self, search: &Search<'_>, mut directory: InodeNumber) -> Option<VolumePath> {
        let mut names: Vec<&[u8]> = Vec::new();
        // The bound ends a loop in a malformed backup.
        for _ in 0..=self.links.len() {
            let profile = self.known.get(&directory)?.profile;
            search.require_clearance(profile).ok()?;
            if directory == InodeNumber::ROOT {
                let downwards = names.into_iter().rev();
                return Some(downwards.fold(VolumePath::default(), VolumePath::join));
            }
            let (parent, name) = self.links.get(&directory)?.first()?;
            names.push(name);
            directory = *parent;
        }
        None
    }

    /// Notes the paths at which a selection starts.
    fn note_paths(&self, search: &Search<'_>, selection: &Selection, found: &mut Found) {
        for number in selection.members() {
            for (directory, name) in self.links.get(&number).into_iter().flatten() {
                if !selection.contains(*directory)
                    && let Some(parent) = self.path_of(search, *directory)
                {
                    found.paths.insert(parent.join(name));
                }
            }
        }
    }

    fn note_spared(&self, number: InodeNumber, found: &mut Found) {
        let created = self.created(number);
        (found.spared).extend(created.map(|created| (number, created)));
    }

    /// The originals of all that has the path in the backup, in its versions, its saves or its archive.
    fn holders_of(&self, path: &VolumePath) -> Inodes {
        let survey = &self.survey;
        let mut holders = Inodes::from_iter([InodeNumber::ROOT]);
        for (depth, name) in path.names().enumerate() {
            let mut directories = holders.clone();
            directories.extend(holders.iter().flat_map(|holder| survey.copies(holder)));
            let entries = survey.entries.get(&path.recorded(depth)).into_iter();
            directories.extend(entries.flatten().map(|entry| entry.directory.inode));

            holders = Inodes::default();
            for directory in directories.iter() {
                // An entry of the archive names its copies by numbers.
                let names = if survey.entry_ids.contains_key(&directory) {
                    &self.stored_as
                } else {
                    &self.named
                };
                let named = names.get(&(directory, name.to_vec())).into_iter().flatten();
                let found = named.copied().chain(survey.unloaded_as(directory, name));
                holders.extend(found.map(|number| survey.identity(number)));
            }
        }

        let remembered = by_path::remembered_at_or_above_entries(survey, path);
        holders.extend(remembered.iter().map(|holder| holder.identity));
        holders
    }

    /// The inodes at which the selection starts. It may name some that only the backup's records know.
    fn seeds(&self, search: &mut Search<'_>, found: &mut Found) -> Vec<InodeNumber> {
        let mut seeds = Vec::new();
        for &(number, created) in &search.erasure.files {
            if number.0 < self.next_inode && self.created(number).is_none_or(|own| own == created) {
                seeds.push(number);
            }
        }
        let cifs = search.erasure.cifs.iter();
        seeds.extend(cifs.filter_map(|id| self.entries.get(id)));

        for (position, wanted) in search.wanted.iter().enumerate() {
            let mut holders = Inodes::default();
            match *wanted {
                Wanted::Named(_) => {}
                Wanted::Path(ref path) => holders = self.holders_of(path),
                Wanted::Inodes(ref spans) => {
                    for (&number, known) in &self.known {
                        let forms = [number, self.survey.identity(number)].into_iter();
                        let is_listed =
                            |&form: &_| InodeSpan::any_has(spans, (form, known.created));
                        holders.extend(forms.filter(is_listed));
                    }
                }
                Wanted::Stored(id, None) => {
                    if let Some(&entry) = self.entries.get(&id) {
                        search.matched.insert(position);
                        search.erasure.cifs.insert(id);
                        seeds.push(entry);
                    }
                }
                Wanted::Stored(id, Some(view)) => {
                    let entry = self.entries.get(&id).into_iter();
                    let views = entry.flat_map(|&entry| self.stored_views.of(entry));
                    holders.extend(views.filter(|stored| stored.0 == view));
                }
            }

            for holder in holders.iter() {
                // A note may ask for a file that the volume's snapshots still have.
                if wanted.path().is_some() && search.remaining.has(holder, self.created(holder)) {
                    self.note_spared(holder, found);
                }
                if self.is_spared(search, holder) {
                    found.unreached.insert(holder);
                } else {
                    search.matched.insert(position);
                    seeds.push(holder);
                }
            }
        }
        seeds
    }

    /// Selects what goes from the backup, and adds to the erasure what must then go from the others.
    pub fn select(&self, search: &mut Search<'_>, found: &mut Found) -> Result<Selection> {
        let mut selection = Selection::default();
        let mut pending = self.seeds(search, found);
        // Only a directory can be kept for a survivor, so an editor's temporary files have none.
        let mut temporary = Inodes::default();

        while let Some(number) = pending.pop() {
            let kind = self.known.get(&number).map(|known| known.kind);
            let is_field = kind == Some(FileKind::Field);
            if number <= InodeNumber::REGISTRY || is_field || !selection.gone.insert(number) {
                continue;
            }
            search.tick()?;

            if self.survey.identity(number) == number && !self.is_spared(search, number) {
                let identity = self.created(number).map(|created| (number, created));
                search.erasure.files.extend(identity);
                pending.extend(self.survey.copies(number));
            }
            if kind != Some(FileKind::Directory) || temporary.contains(number) {
                temporary.extend(self.survey.inner(number));
            }
            self.follow(search, number, &temporary, &mut selection, &mut pending);
        }

        for number in selection.gone.iter() {
            selection.survivors.remove(number);
        }
        selection.keep_directories_of_survivors(&self.survey);
        selection.add_fields(&self.survey);
        for (id, lineage) in &self.cleared {
            search.consider_cleared(*id, lineage, |_, above| selection.contains(above));
        }
        self.account_for(search, &selection, found)?;
        self.note_paths(search, &selection, found);
        for survivor in selection.survivors.iter() {
            self.note_spared(self.survey.identity(survivor), found);
        }
        Ok(selection)
    }

    /// Adds to `pending` what goes with an inode, and to the survivors what the volume still has of that.
    fn follow(
        &self,
        search: &mut Search<'_>,
        number: InodeNumber,
        temporary: &Inodes,
        selection: &mut Selection,
        pending: &mut Vec<InodeNumber>,
    ) {
        let survey = &self.survey;
        // The files of a CIF that lives on belong to that, and only the archive's copies go.
        let lives_on = self.is_spared(search, survey.identity(number));

        for inner in survey.inner(number) {
            let original = survey.identity(inner);
            let in_archive = Attributes::FROZEN | Attributes::STORED;
            let is_in_archive =
                (self.known.get(&inner)).is_some_and(|own| own.flags & in_archive == in_archive);
            if !self.is_spared(search, original) {
                pending.push(inner);
                if !lives_on {
                    pending.push(original);
                }
            } else if lives_on || is_in_archive || temporary.contains(inner) {
                pending.push(inner);
            } else {
                selection.survivors.insert(inner);
            }
        }

        for view in self.stored_views.of(number) {
            if !lives_on && !self.is_spared(search, view) {
                pending.push(view);
            }
        }
        for entry in survey.unloaded_below(number) {
            let original = survey.identity(entry);
            if !self.is_spared(search, original) {
                pending.extend([entry, original]);
            }
        }
        for id in survey.parts(number) {
            search.parts.insert(id);
            if !self.is_spared(search, InodeNumber(id.reference)) {
                pending.extend(self.entries.get(&id));
            }
        }
    }

    /// Checks the clearance for what goes, and counts that and what stays.
    fn account_for(
        &self,
        search: &mut Search<'_>,
        selection: &Selection,
        found: &mut Found,
    ) -> Result<()> {
        let survey = &self.survey;
        let mut contents = FxHashSet::default();
        for number in selection.members() {
            let Some(known) = self.known.get(&number) else {
                continue;
            };
            search.require_clearance(known.profile)?;
            contents.extend(known.content);

            let original = survey.identity(number);
            if known.kind.can_be_named() {
                found.files.insert((original, known.created));
            } else if !self.is_spared(search, number) {
                // The lists of missing files know a field by its own number.
                search.erasure.files.insert((number, known.created));
            }
            if known.kind != FileKind::Directory && known.flags & Attributes::HAS_FIELDS == 0 {
                (found.states).insert((original, known.changes, known.size_bytes));
            }
        }

        for (&number, known) in &self.known {
            let is_clone = known.content.is_some_and(|root| contents.contains(&root));
            if is_clone && !selection.contains(number) {
                found.unreached.insert(survey.identity(number));
            }
        }
        let others = selection
            .survivors
            .iter()
            .chain(selection.shared_fields.iter());
        found
            .unreached
            .extend(others.map(|own| survey.identity(own)));

        for wanted in search.wanted {
            if let Wanted::Named(Some(path)) = wanted {
                let holders = self.holders_of(path);
                let namesakes = holders.iter().filter(|&own| !selection.contains(own));
                found.namesakes.extend(namesakes);
            }
        }
        Ok(())
    }
}
