//! Makes the edition of a dump of stored CIFs that lacks what goes.

use super::search::{Found, Search, Wanted};
use crate::Result;
use crate::archive::dumps::Edition;
use crate::archive::stored::parcels;
use crate::format::{Contents, InodeNumber, Listing, Parcel, ParcelView, Tree};
use crate::security::expunge::InodeSpan;
use crate::security::expunge::by_path::VolumePath;

/// How a dumped CIF lay to a path.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Bearing<'p> {
    /// It had the path, or lay under it.
    Within,
    /// It is the directory in which the path has this last name.
    Holds(&'p [u8]),
    Apart,
}

fn bearing<'p>(listing: &Listing, path: &'p VolumePath) -> Bearing<'p> {
    let depth = path.names().count();
    let rest = listing.path.strip_prefix(&path.recorded(depth)[..]);
    if rest.is_some_and(|rest| rest.first().is_none_or(|&byte| byte == b'/')) {
        return Bearing::Within;
    }
    match path.names().last() {
        Some(name) if *listing.path == path.recorded(depth - 1) => Bearing::Holds(name),
        _ => Bearing::Apart,
    }
}

impl Search<'_> {
    /// Adds a view to the erasure, unless the volume has it. Returns whether it goes.
    fn take_view(&mut self, view: &ParcelView) -> bool {
        let number = InodeNumber(view.id);
        let created = view.file.attributes.created;
        if self.spares(number, Some(created)) {
            return false;
        }
        self.erasure.files.insert((number, created));
        true
    }

    /// Adds to the erasure what the user has named in a CIF. Returns whether that is the CIF itself.
    fn take_wanted(&mut self, listing: &Listing, parcel: &Parcel<Tree>, found: &mut Found) -> bool {
        let directory = &parcel.directory.attributes;
        let number = InodeNumber(listing.id.reference);
        let is_spared = self.spares(number, Some(directory.created));

        for (position, wanted) in self.wanted.iter().enumerate() {
            let lay = wanted.path().map(|path| bearing(listing, path));
            let mut views = Vec::new();
            match (wanted, lay) {
                (&Wanted::Stored(id, None), _) if id == listing.id => {
                    self.erasure.cifs.insert(id);
                    self.matched.insert(position);
                }
                (&Wanted::Stored(id, Some(view)), _) if id == listing.id => {
                    views.extend(parcel.views.iter().filter(|own| own.id == view));
                }
                (Wanted::Inodes(spans), _) => {
                    if !is_spared && InodeSpan::any_has(spans, (number, directory.created)) {
                        self.erasure.files.insert((number, directory.created));
                    }
                    views.extend(parcel.views.iter().filter(|own| {
                        let created = own.file.attributes.created;
                        InodeSpan::any_has(spans, (InodeNumber(own.id), created))
                    }));
                }
                (_, Some(Bearing::Within)) if is_spared => {
                    found.unreached.insert(number);
                    found.spared.insert((number, directory.created));
                }
                (Wanted::Path(_), Some(Bearing::Within)) => {
                    self.erasure.files.insert((number, directory.created));
                    self.matched.insert(position);
                }
                // Release 1 kept no record of where a cleared CIF lay.
                (Wanted::Named(_), Some(Bearing::Within)) => {
                    if self.takes_number(directory.parent) {
                        self.erasure.files.insert((number, directory.created));
                    }
                    found.namesakes.insert(number);
                }
                (Wanted::Path(_), Some(Bearing::Holds(name))) => {
                    views.extend(parcel.views.iter().filter(|own| own.name == name));
                    for (_, part) in parcel.nested.iter().filter(|(own, _)| own == name) {
                        if !self.spares(InodeNumber(part.reference), None) {
                            self.parts.insert(*part);
                            self.dropped_cifs.insert(*part);
                            self.matched.insert(position);
                        }
                    }
                }
                (Wanted::Named(_), Some(Bearing::Holds(name))) => {
                    let named = parcel.views.iter().filter(|own| own.name == name);
                    let numbers = named.map(|view| InodeNumber(view.id));
                    (found.namesakes).extend(numbers.filter(|&own| !self.takes_number(own)));
                }
                _ => {}
            }

            for view in views {
                if self.take_view(view) {
                    self.matched.insert(position);
                } else {
                    let own = InodeNumber(view.id);
                    found.unreached.insert(own);
                    if wanted.path().is_some() {
                        found.spared.insert((own, view.file.attributes.created));
                    }
                }
            }
        }

        self.erasure
            .takes(number, directory.origin, directory.created)
            || self.erasure.cifs.contains(&listing.id)
            || self.parts.contains(&listing.id) && !is_spared
    }

    /// Counts some views of a parcel as gone, once the caller is found to be cleared for them.
    fn account_for(&self, lost: Parcel<Tree>, found: &mut Found) -> Result<()> {
        self.require_clearance(parcels::profile(&lost))?;
        for view in &lost.views {
            let attributes = &view.file.attributes;
            let number = InodeNumber(view.id);
            let sizes = (view.fields.iter()).map(|&(_, own)| lost.fields[own as usize].size_bytes);
            let size_bytes = sizes.fold(0, u64::saturating_add);
            found.files.insert((number, attributes.created));
            (found.states).insert((number, attributes.changes, size_bytes));
        }
        Ok(())
    }

    /// Takes a whole CIF. Its views go from the backups too, unless it lives on in the volume.
    fn take_cif(
        &mut self,
        listing: &Listing,
        parcel: Parcel<Tree>,
        found: &mut Found,
    ) -> Result<()> {
        let directory = parcel.directory.attributes;
        let number = InodeNumber(listing.id.reference);
        let mut forms = [number, directory.origin].into_iter();
        if !forms.any(|form| self.spares(form, Some(directory.created))) {
            for view in &parcel.views {
                self.take_view(view);
            }
        }

        self.dropped_cifs.insert(listing.id);
        (self.parts).extend(parcel.nested.iter().map(|(_, part)| *part));
        found.namesakes.remove(&number);
        found.files.insert((number, directory.created));
        self.account_for(parcel, found)
    }

    /// The path of a CIF that stays, with an empty name for each directory above it that goes.
    fn without_expunged_names(&self, listing: &Listing, parcel: &Parcel<Tree>) -> Vec<u8> {
        let number = InodeNumber(listing.id.reference);
        let has_moved_out = self.spares(number, Some(parcel.directory.attributes.created));
        let mut names: Vec<&[u8]> = listing.path.split(|&byte| byte == b'/').collect();
        for path in self.wanted.iter().filter_map(Wanted::path) {
            let depth = path.names().count();
            if has_moved_out && bearing(listing, path) == Bearing::Within && depth + 1 < names.len()
            {
                names[depth] = b"";
            }
        }
        names.join(&b'/')
    }

    /// What is left of one CIF in a dump.
    fn edit_cif(
        &mut self,
        edition: &mut Edition,
        mut listing: Listing,
        found: &mut Found,
    ) -> Result<Option<Listing>> {
        self.tick()?;
        let before = edition.source.parcel_of(&listing)?;
        if self.take_wanted(&listing, &before, found) {
            self.take_cif(&listing, before, found)?;
            return Ok(None);
        }

        let goes = |view: &ParcelView| {
            let file = (InodeNumber(view.id), view.file.attributes.created);
            self.erasure.files.contains(&file)
        };
        let mut parcel = before.clone();
        if before.views.iter().any(goes) {
            let mut lost = before.clone();
            lost.retain_views(goes);
            self.account_for(lost, found)?;
            parcel.retain_views(|view| !goes(view));

            let stays = |id| parcel.views.iter().any(|view| view.id == id);
            listing.views.retain(|&(id, _)| stays(id));
            let sizes = parcel.fields.iter().map(|field| field.size_bytes);
            listing.size_bytes = sizes.fold(0, u64::saturating_add);
        }
        parcel.nested.retain(|(_, part)| {
            !self.dropped_cifs.contains(part)
                && !self.erasure.cifs.contains(part)
                && !self.takes_number(InodeNumber(part.reference))
        });

        listing.path = self.without_expunged_names(&listing, &before).into();
        if parcel != before {
            listing.parcel = edition.add(&parcel)?;
        }
        Ok(Some(listing))
    }

    /// Takes what goes out of an edition of a dump of CIFs. Returns whether that has changed it.
    pub(super) fn edit_cifs(&mut self, edition: &mut Edition, found: &mut Found) -> Result<bool> {
        let source = edition.source.clone();
        let mut index = Vec::new();
        for &(first, object) in source.index() {
            let page = source.page(object)?;
            let mut left = Vec::new();
            for listing in &page {
                left.extend(self.edit_cif(edition, listing.clone(), found)?);
            }

            if left == page {
                index.push((first, object));
            } else if let Some(listing) = left.first() {
                index.push((listing.id, edition.add(&left)?));
            }
        }

        let is_edited = index != source.index();
        if is_edited {
            found.segments.insert(source.segment().id().number);
            edition.contents = Contents::Cifs(index);
        }
        Ok(is_edited)
    }
}
