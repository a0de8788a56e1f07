//! The place at which a restore publishes, the caller's rights there, and what it replaces.

use super::Request;
use super::path::follow;
use crate::engine::{FileId, Reader, RecordCursor, Transaction};
use crate::format::{Attributes, InodeNumber, Target};
use crate::fs::access::{self, SEARCH, WRITE};
use crate::fs::names::Spot;
use crate::fs::protection;
use crate::records::losses::{Rights, Survey};
use crate::records::{Losses, Proceed};
use crate::{Error, Result};

/// The destination of a restore.
#[derive(Debug, Clone)]
pub(super) struct Site {
    /// The last directory on the way to the destination that exists.
    pub directory: FileId,
    /// The names from there to the destination. All but the last are of parents that are gone.
    /// There are none if the destination is the root.
    pub names: Vec<Vec<u8>>,
    /// What has the first of those names now.
    pub replaced: Option<Target>,
    /// Whether the files come back to the path that they had.
    pub is_in_place: bool,
    /// Whether the destination was written so that only a directory may get it.
    pub must_be_directory: bool,
}

impl Site {
    /// Finds the destination, and keeps the directories above it from being moved.
    pub fn find(tx: &mut Transaction<'_>, request: &Request) -> Result<Self> {
        let destination = request.to.as_ref().unwrap_or(&request.path);
        request.path.validate()?;
        destination.validate()?;
        tx.require_no_waiting_job()?;

        let is_in_place = *destination == request.path;
        let parents = destination.0.split_last().map_or(&[][..], |(_, rest)| rest);
        let way = follow(tx, FileId::ROOT, parents)?;
        let found = way.len() - 1;
        let mut site = Self {
            directory: way[found],
            names: destination.0[found..].to_vec(),
            replaced: None,
            is_in_place,
            must_be_directory: request.must_be_directory,
        };

        if !tx.readable(site.directory)?.attributes.is_directory() {
            let reason = format!(
                "a name on the way to {destination} is not a directory; move that away, or restore --to another path"
            );
            return Err(Error::refused(libc::ENOTDIR, reason));
        }
        if !is_in_place && site.is_root() {
            return Err(Error::invalid(
                "only the root can replace the root; give --to the new name itself, not its directory",
            ));
        }
        if !is_in_place && site.names.len() > 1 {
            let reason = format!("the directory for {destination} does not exist; make it first");
            return Err(Error::refused(libc::ENOENT, reason));
        }

        if let Some(name) = site.names.first() {
            site.replaced = Spot::find(tx, site.directory, name)?.target;
        }
        site.check_rights(tx)?;
        tx.fence_path(site.directory.inode)?;
        Ok(site)
    }

    pub fn is_root(&self) -> bool {
        self.names.is_empty()
    }

    /// Requires that the caller may give the name to another file, or replace all in the root.
    pub fn check_rights(&self, tx: &Reader<'_>) -> Result<()> {
        let directory = tx.changeable(self.directory)?;
        access::require(tx, &directory, WRITE | SEARCH)?;
        if self.is_root() {
            access::require_owner(tx, &directory)?;
            protection::require_none(&directory.attributes)?;
        }

        let Some(target) = self.replaced else {
            return Ok(());
        };
        let replaced = tx.changeable(FileId::live(target.inode))?;
        access::require_removal(tx, &directory, &replaced)?;
        if replaced.attributes.has(Attributes::SAVED) {
            return Err(Error::refused(
                libc::EBUSY,
                "the view is named in its CIF's checkpoint; first run varvefs save without that view, or \
                 restore --to another name",
            ));
        }
        Ok(())
    }

    /// Lists and fences all that the restore replaces. It fails unless the caller may destroy it.
    pub fn survey(&self, tx: &mut Transaction<'_>, proceed: Proceed) -> Result<Losses> {
        tx.begin_stage("checking", 0);
        let mut survey = Survey::new(proceed);
        if self.is_root() {
            survey_root(tx, &mut survey)?;
        } else if let Some(target) = self.replaced {
            survey.add_tree(tx, target.inode, Rights::OfEach)?;
        }
        survey.finish()
    }
}

/// The root stays, with its earlier versions. Its entries and its checkpoint go.
fn survey_root(tx: &mut Transaction<'_>, survey: &mut Survey) -> Result<()> {
    let (_, root) = tx.mutable(FileId::ROOT)?;
    survey.add_checkpoint(tx, &root)?;

    let mut entries = RecordCursor::over_entries(InodeNumber::ROOT);
    while let Some(entry) = entries.next_entry(tx)? {
        survey.add_tree(tx, entry.file.inode, Rights::OfEach)?;
        tx.pause()?;
    }
    Ok(())
}
