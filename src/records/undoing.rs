//! Recognises a view that a plain file cannot replace, and puts one back that an editor has removed.

use super::fields;
use super::hooks::hooks;
use super::tables::{SUCCESSOR, VIEW};
use super::views::Views;
use crate::engine::{FileId, Reader, Writer};
use crate::format::{Attributes, Family, FileKind, Inclusion, InodeNumber, View, ViewMark};
use crate::fs::names::{self, Spot};
use crate::{Error, Result};

/// A view that has lost a name, with what it takes to undo that. The view is held once until
/// [`crate::Volume::let_go`] is called for it.
#[derive(Debug)]
pub struct Unlinked {
    pub view: FileId,
    /// The version of its CIF at the time.
    version: u32,
    /// The records that its removal changes: its own, and those of its successors.
    records: Vec<(InodeNumber, View)>,
    /// Its mark in the archive, if it is stored.
    mark: Option<ViewMark>,
}

/// The archive's entry for a CIF and its mark for one view, if both exist.
fn stored_mark(
    tx: &Reader<'_>,
    cif: FileId,
    view: InodeNumber,
) -> Result<Option<(InodeNumber, ViewMark)>> {
    let directory = tx.inode(cif)?;
    let Some((entry, inode)) = hooks(tx).stored_entry(tx, cif.inode, &directory)? else {
        return Ok(None);
    };
    let mark = tx.get(&inode, Family::STORED_VIEW.key(view.0))?;
    Ok(mark.map(|mark| (entry, mark)))
}

fn version_of(tx: &Reader<'_>, cif: FileId) -> Result<u32> {
    let directory = tx.inode(cif)?;
    Ok(super::record(tx, &directory)?.version)
}

/// Gives a view its earlier record again, with the predecessor in it, unless either has changed since.
fn restore_predecessor(
    tx: &mut Writer<'_>,
    cif: FileId,
    number: InodeNumber,
    then: &View,
) -> Result<()> {
    let Some(predecessor) = then.predecessor else {
        return Ok(());
    };
    let record_of = |number: InodeNumber| match tx.find(FileId::live(number))? {
        Some(inode) if inode.attributes.links > 0 && inode.attributes.parent == cif.inode => {
            fields::view(tx, &inode)
        }
        _ => Ok(None),
    };

    let cut_loose = View {
        predecessor: None,
        fields: then
            .fields
            .iter()
            .map(|&field| Inclusion {
                inherited: false,
                ..field
            })
            .collect(),
    };
    if record_of(number)? != Some(cut_loose) || record_of(predecessor)?.is_none() {
        return Ok(());
    }

    VIEW.put(tx, number, 0, then)?;
    SUCCESSOR.put(tx, predecessor, number.0, &())
}

impl Views<'_> {
    /// The file of that name, if a plain file in its place would lose something: further fields, a shared
    /// one, the group of its field, or its place in the checkpoint.
    pub(crate) fn irreplaceable(self, cif: FileId, name: &[u8]) -> Result<Option<FileId>> {
        self.0.read_with(|tx| {
            let spot = Spot::find(tx, cif, name)?;
            let Some(target) = spot.target.filter(|target| target.kind == FileKind::File) else {
                return Ok(None);
            };
            let file = cif.sibling(target.inode);
            let inode = tx.inode(file)?;
            if inode.attributes.has(Attributes::FROZEN) || cif.snapshot.is_some() {
                return Ok(None);
            }
            if inode.attributes.has(Attributes::SAVED) {
                return Ok(Some(file));
            }
            if !inode.attributes.has(Attributes::HAS_FIELDS) {
                return Ok(None);
            }

            let record = super::record(tx, &spot.parent)?;
            let is_like_plain = fields::is_like_plain(tx, &inode, &record)?;
            Ok((!is_like_plain).then_some(file))
        })
    }

    /// Whether its CIF's checkpoint names a view.
    pub(crate) fn is_saved(self, view: FileId) -> Result<bool> {
        self.0
            .read_with(|tx| Ok(tx.inode(view)?.attributes.has(Attributes::SAVED)))
    }

    /// Removes a view's name as `unlink` does, in a way that [`Self::put_back`] can undo.
    pub(crate) fn unlink_undoably(self, cif: FileId, name: &[u8]) -> Result<Unlinked> {
        self.0.transact_beside_job(|tx| {
            let spot = Spot::find(tx, cif, name)?;
            let number = spot.target.ok_or(Error::NotFound)?.inode;
            let inode = tx.live(number)?;

            let mut records = Vec::new();
            let successors = SUCCESSOR.keys(tx, &inode)?.into_iter().map(InodeNumber);
            for other in successors.chain([number]) {
                let other_inode = tx.live(other)?;
                if let Some(record) = fields::view(tx, &other_inode)? {
                    records.push((other, record));
                }
            }
            let version = version_of(tx, cif)?;
            let mark = stored_mark(tx, cif, number)?.map(|(_, mark)| mark);

            tx.holds().hold(number);
            if let Err(error) = names::remove(tx, cif, name, false) {
                tx.holds().let_go(number, 1);
                return Err(error);
            }
            Ok(Unlinked {
                view: FileId::live(number),
                version,
                records,
                mark,
            })
        })
    }

    /// Gives a view its name again, with its predecessor, its successors and its place in the archive.
    pub(crate) fn put_back(self, cif: FileId, name: &[u8], unlinked: &Unlinked) -> Result<()> {
        self.0.transact_beside_job(|tx| {
            // A new version may have other groups, and a raise skips a file that has no name.
            let profile = tx.inode(unlinked.view)?.attributes.profile;
            let is_same_cif = version_of(tx, cif)? == unlinked.version
                && profile.dominates(tx.inode(cif)?.attributes.profile);
            if !is_same_cif {
                return Err(Error::Stale);
            }

            let tx = names::relink(tx, unlinked.view.inode, cif, name)?;
            for (number, record) in &unlinked.records {
                restore_predecessor(tx, cif, *number, record)?;
            }

            // The archive follows the view again, in the place of the copy that it took at the removal.
            let view = unlinked.view.inode;
            let stored = stored_mark(tx, cif, view)?;
            if let Some(mark) = &unlinked.mark
                && let Some((entry, _)) = stored
            {
                tx.put(entry, Family::STORED_VIEW.key(view.0), mark)?;
            }
            Ok(())
        })
    }
}
