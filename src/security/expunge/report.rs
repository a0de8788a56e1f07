//! Describes a selection: where it goes, how much it is, and what stays behind with some of its content.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use rustc_hash::FxHashMap;

use super::aims::Resolved;
use super::by_path::{Place, VolumePath};
use super::selection::{Name, Selection};
use super::survey::Survey;
use super::walk::{BlockIds, Inodes, each_inode, each_new_record, in_tree, visible_trees};
use super::{Expungement, InodeSpan, namesakes};
use crate::Result;
use crate::engine::paths::{Paths, os_str};
use crate::engine::{FileId, Reader, Transaction};
use crate::format::{Attributes, Epoch, Family, InodeNumber, ViewMark};
use crate::fs::access;
use crate::fs::audit::Amount;
use crate::fs::names::Spot;

/// Gives paths in any tree. It reads each directory once, however many of its files are asked for.
pub(super) struct Locator {
    trees: FxHashMap<Option<Epoch>, Paths>,
}

impl Locator {
    /// Of anything but a directory, it can locate only the `files`.
    fn new(files: &[FileId]) -> Self {
        let mut wanted: FxHashMap<Option<Epoch>, Vec<InodeNumber>> = FxHashMap::default();
        for file in files {
            wanted.entry(file.snapshot).or_default().push(file.inode);
        }
        Self {
            trees: wanted
                .into_iter()
                .map(|(tree, wanted)| (tree, Paths::new(tree, wanted)))
                .collect(),
        }
    }

    pub fn paths(&mut self, tree: Option<Epoch>) -> &mut Paths {
        self.trees
            .entry(tree)
            .or_insert_with(|| Paths::new(tree, []))
    }

    /// Reads the directories above a file, with pauses, so that locating it takes little time.
    pub fn prepare(&mut self, tx: &mut Transaction<'_>, file: FileId) -> Result<()> {
        self.paths(file.snapshot).search_above(tx, file.inode)
    }

    /// A file's path. If it has none, or the caller is not cleared for it, words that say so.
    fn file(&mut self, tx: &Reader<'_>, file: FileId) -> PathBuf {
        if !access::is_visible(tx, file).unwrap_or(false) {
            return format!("/(above your clearance, inode {})", file.inode).into();
        }
        let attributes = tx.inode(file).map(|inode| inode.attributes);
        if attributes
            .as_ref()
            .is_ok_and(|attributes| attributes.links == 0)
        {
            return format!("/(removed and still open, inode {})", file.inode).into();
        }

        let mut path = self.paths(file.snapshot).describe(tx, file.inode);
        if let Ok(attributes) = attributes
            && attributes.has(Attributes::FROZEN)
            && let Some(name) = path.file_name()
        {
            let name = known_name(tx, file.sibling(attributes.parent), name.as_bytes());
            path.set_file_name(name);
        }
        path
    }

    /// The paths of some places.
    fn places<'p>(
        &mut self,
        tx: &mut Transaction<'_>,
        places: impl Iterator<Item = &'p Place>,
    ) -> Result<BTreeSet<PathBuf>> {
        let mut paths = BTreeSet::new();
        for place in places {
            let (Place::Name { directory, .. }
            | Place::Removed { directory, .. }
            | Place::Stored {
                entry: directory, ..
            }) = *place;
            self.prepare(tx, directory)?;
            paths.insert(self.place(tx, place));
            tx.pause()?;
        }
        Ok(paths)
    }

    fn place(&mut self, tx: &Reader<'_>, place: &Place) -> PathBuf {
        match place {
            Place::Name { directory, name } => self
                .file(tx, *directory)
                .join(known_name(tx, *directory, name)),
            Place::Removed { directory, name } => {
                let name = [name, &b" (removed, still open)"[..]].concat();
                self.file(tx, *directory).join(os_str(&name))
            }
            Place::Stored { entry, view: None } => self.file(tx, *entry),
            Place::Stored {
                entry,
                view: Some(view),
            } => {
                let name = known_name(tx, *entry, view.to_string().as_bytes());
                self.file(tx, *entry).join(name)
            }
        }
    }
}

/// The paths of those of some live files that the caller may see.
pub(super) fn live_paths(tx: &mut Transaction<'_>, files: &[FileId]) -> Result<Vec<PathBuf>> {
    let mut locator = Locator::new(files);
    let mut paths = BTreeSet::new();
    for &file in files {
        if tx.find(file)?.is_some() && access::is_visible(tx, file)? {
            locator.prepare(tx, file)?;
            paths.extend(locator.paths(None).find(tx, file.inode));
        }
        tx.pause()?;
    }
    Ok(Vec::from_iter(paths))
}

/// The paths of some places without their snapshots and versions, apart from those that were named.
fn other_paths(
    tx: &mut Transaction<'_>,
    survey: &Survey,
    locator: &mut Locator,
    places: &[Place],
    resolved: &Resolved,
) -> Result<Vec<PathBuf>> {
    let mut paths = BTreeSet::new();
    for place in places {
        tx.pause()?;
        let Place::Name { directory, name } = place else {
            continue;
        };
        let is_entry = survey.entry_ids.contains_key(&directory.inode);
        if is_entry || !access::is_visible(tx, *directory).unwrap_or(false) {
            continue;
        }
        let known = locator.paths(directory.snapshot);
        let parent = VolumePath::found_in(tx, known, directory.inode);
        paths.extend(parent.map(|parent| parent.join(name)));
    }

    for named in &resolved.paths {
        paths.remove(named);
    }
    Ok(paths.iter().map(PathBuf::from).collect())
}

/// A name in a directory as users know it. An entry of the archive names its copies by the numbers of their views.
fn known_name(tx: &Reader<'_>, directory: FileId, name: &[u8]) -> OsString {
    let view = str::from_utf8(name).ok().and_then(|text| text.parse().ok());
    if let Some(view) = view
        && let Ok(inode) = tx.inode(directory)
        && let Ok(Some(mark)) = tx.get::<ViewMark>(&inode, Family::STORED_VIEW.key(view))
    {
        return os_str(&mark.name).to_owned();
    }
    os_str(name).to_owned()
}

/// Describes the selection that started at `resolved`.
pub(super) fn describe(
    tx: &mut Transaction<'_>,
    survey: &Survey,
    selection: &Selection,
    resolved: &Resolved,
    sharers: &[FileId],
) -> Result<Expungement> {
    tx.report_progress("listing", 0, 0);
    let mut locator = tx.pause_for(|| Locator::new(sharers))?;

    let names = selection.names(tx, survey)?;
    let mut places = places_of_names(tx, selection, &names)?;
    places.extend(places_in_archive(tx, survey, selection)?);
    places.extend(resolved.removed_names.iter().cloned());
    let removed = locator.places(tx, places.iter())?;
    let other_paths = if resolved.has_stored {
        Vec::new()
    } else {
        other_paths(tx, survey, &mut locator, &places, resolved)?
    };

    let mut found = namesakes::of_paths(tx, survey, selection, &resolved.paths)?;
    found.extend(namesakes::of_names(
        tx,
        survey,
        selection,
        &names,
        &mut locator,
    )?);
    if resolved.has_stored {
        found.extend(namesakes::of_stored_views(
            tx,
            survey,
            selection,
            &mut locator,
        )?);
    }
    let namesakes = locator.places(tx, found.iter().map(|namesake| &namesake.place))?;

    let mut unreached = namesakes.clone();
    for &file in sharers {
        locator.prepare(tx, file)?;
        // A live file may have been removed since it was found.
        if tx.find(file)?.is_some() {
            unreached.insert(locator.file(tx, file));
        }
        tx.pause()?;
    }

    let (amount, inodes) = measure(tx, survey, selection)?;
    tx.pause_for(move || {
        drop((locator, names, places));
        let namesake_paths = found.iter().map(|namesake| PathBuf::from(&namesake.path));
        let orphans = survey.orphans.iter();
        Expungement {
            removed: Vec::from_iter(removed),
            files: amount.files as usize,
            bytes: amount.bytes,
            unreached: Vec::from_iter(unreached),
            namesakes: Vec::from_iter(namesakes),
            namesake_paths: Vec::from_iter(BTreeSet::from_iter(namesake_paths)),
            renamed_directories: selection.kept.len(),
            open_files: orphans
                .filter(|&orphan| !selection.contains(orphan))
                .count(),
            other_paths,
            inodes,
            ..Expungement::default()
        }
    })
}

/// Counts the files and the bytes that a selection has, and lists its inodes.
pub(super) fn measure(
    tx: &mut Transaction<'_>,
    survey: &Survey,
    selection: &Selection,
) -> Result<(Amount, Vec<InodeSpan>)> {
    let mut identities = BTreeSet::new();
    let mut files = Inodes::default();
    let mut contents = BTreeSet::new();
    let mut bytes = 0u64;

    each_inode(tx, "measuring", |_, file, inode| {
        if !selection.contains(file.inode) {
            return Ok(());
        }
        let attributes = &inode.attributes;
        for number in [file.inode, attributes.origin] {
            if selection.contains(number) {
                identities.insert((number, attributes.created));
            }
        }
        if attributes.kind.can_be_named() && !survey.entry_ids.contains_key(&file.inode) {
            files.insert(file.inode);
        }

        // The bytes of a view are counted in its fields.
        let has_content = !attributes.is_directory() && !attributes.has(Attributes::HAS_FIELDS);
        if has_content && contents.insert((survey.identity(file.inode), attributes.changes)) {
            bytes = bytes.saturating_add(attributes.size_bytes);
        }
        Ok(())
    })?;

    let inodes = tx.pause_for(move || {
        drop(contents);
        InodeSpan::covering(&identities)
    })?;
    let amount = Amount {
        files: files.len() as u64,
        bytes,
    };
    Ok((amount, inodes))
}

/// Each tree's places in which one of the `names` stands for something that is selected.
fn places_of_names(
    tx: &mut Transaction<'_>,
    selection: &Selection,
    names: &BTreeSet<Name>,
) -> Result<Vec<Place>> {
    let mut places = Vec::new();
    for tree in visible_trees(tx) {
        for Name { directory, name } in names {
            tx.pause()?;
            let directory = in_tree(tree, *directory);
            if tx.find(directory)?.is_none() {
                continue;
            }
            let target = Spot::find(tx, directory, name)?.target;
            if target.is_some_and(|target| selection.contains(target.inode)) {
                places.push(Place::Name {
                    directory,
                    name: name.clone(),
                });
            }
        }
    }
    Ok(places)
}

/// The entries that go, and the views that go from those that stay.
fn places_in_archive(
    tx: &mut Transaction<'_>,
    survey: &Survey,
    selection: &Selection,
) -> Result<Vec<Place>> {
    let mut places = Vec::new();
    for entry in survey.entries.values().flatten() {
        tx.pause()?;
        if selection.gone.contains(entry.directory.inode) {
            places.push(Place::Stored {
                entry: entry.directory,
                view: None,
            });
            continue;
        }

        let file = entry.directory;
        let Some(inode) = tx.find(file)? else {
            continue;
        };
        each_new_record(tx, file, &inode, &mut BlockIds::default(), |record| {
            let view = InodeNumber(record.key.major);
            if record.key.family == Family::STORED_VIEW && selection.gone.contains(view) {
                places.push(Place::Stored {
                    entry: file,
                    view: Some(view),
                });
            }
            Ok(())
        })?;
    }
    Ok(places)
}
