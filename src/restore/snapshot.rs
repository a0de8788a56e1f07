//! A snapshot as the source of a restore. The new files share its blocks.

use serde_bytes::ByteBuf;

use super::copying::{self, Copier, Fetched, Supplier};
use super::draft::{Made, Original};
use super::path::follow;
use super::{Draft, Request, Source, VolumePath, reading};
use crate::engine::{DirectoryEntry, FileId, Reader, RecordCursor, Tier, Transaction, Volume};
use crate::format::{Attributes, BLOCK_BYTES, Family, Feature, Inode, InodeNumber, Key, decode};
use crate::fs::access;
use crate::fs::tables::XATTR;
use crate::fs::{reservations, traps};
use crate::records::fields;
use crate::records::tables::CIF;
use crate::snapshots::{self, forerunners};
use crate::{Error, Result};

/// The room for a trap.
const RECORDS_BYTES: u64 = 2048;

/// One restore from a snapshot. No snapshot changes or goes while its tree job runs.
pub(super) struct SnapshotSource<'a> {
    name: &'a str,
    copier: Copier<Sharer>,
}

/// Gives the copies the blocks and the traps of their originals.
struct Sharer {
    /// It runs beside the restore's own job.
    volume: Volume,
    allows_unreadable: bool,
}

impl Source for SnapshotSource<'_> {
    fn build(
        &mut self,
        tx: &mut Transaction<'_>,
        path: &VolumePath,
        draft: &mut Draft,
    ) -> Result<()> {
        let way = self.find(tx, path)?;
        let (&top, above) = way.split_last().expect("a way has its start");
        let mut fetched = fetch(tx, top)?;
        fetched.original.guard = access::full_guard(tx, top)?;

        // Damage to the records of any other directory above it must not stop the restore.
        let needed = draft.missing_parents().max(fetched.view.is_some().into());
        let mut parents = Vec::new();
        for &parent in &above[above.len().saturating_sub(needed)..] {
            parents.push(original(tx, parent, &tx.readable(parent)?)?);
        }

        if let Some(made) = self.copier.copy_top(tx, draft, &parents, fetched)? {
            self.copy_tree(tx, draft, top, made)?;
        }
        self.copier.finish(tx)
    }
}

impl<'a> SnapshotSource<'a> {
    pub fn new(volume: &Volume, name: &'a str, request: &Request) -> Self {
        // That an offloaded file could be read earlier does not show that it can be read now.
        volume.loader().forget_content();

        let sharer = Sharer {
            volume: volume.beside_jobs(),
            allows_unreadable: request.allows_unreadable,
        };
        Self {
            name,
            copier: Copier::new(sharer),
        }
    }

    /// What had `path` in the snapshot, after at least those of its parents that are gone now.
    fn find(&self, tx: &Reader<'_>, path: &VolumePath) -> Result<Vec<FileId>> {
        let root = snapshots::root_of(snapshots::epoch_of(tx, self.name)?);
        let way = follow(tx, root, &path.0)?;
        if way.len() > path.0.len() {
            return Ok(way);
        }

        // A directory above it may have had another name then.
        let live = follow(tx, FileId::ROOT, &path.0[..path.0.len() - 1])?;
        let rest = &path.0[live.len() - 1..];
        if let Some(past) = forerunners::past_of(tx, live[live.len() - 1], root)? {
            access::require_path(tx, past)?;
            let way = follow(tx, past, rest)?;
            if way.len() > rest.len() {
                return Ok(way);
            }
        }

        let reason = format!(
            "snapshot {:?} has no {path}; varvefs history lists where it is kept",
            self.name
        );
        Err(Error::refused(libc::ENOENT, reason))
    }

    /// Copies all that the directory `top` names, and its earlier versions, into `made`.
    fn copy_tree(
        &mut self,
        tx: &mut Transaction<'_>,
        draft: &mut Draft,
        top: FileId,
        made: Made,
    ) -> Result<()> {
        let mut entered = vec![(RecordCursor::in_tree(top, Key::ALL), made)];
        while let Some((records, into)) = entered.last_mut() {
            tx.pause()?;
            let into = *into;
            let Some(record) = records.next_record(tx)? else {
                entered.pop();
                continue;
            };

            let keeps_own_versions = draft.is_root() && records.inode() == top.inode;
            let inner = match record.key.family {
                Family::ENTRY => {
                    let entry = DirectoryEntry::decode(top, &record)?;
                    self.copy_entry(tx, draft, into, &entry)?
                }
                Family::VERSION if !keeps_own_versions => {
                    let version = top.sibling(decode("version", &record.value)?);
                    let original = fetch(tx, version)?.original;
                    let made = draft.add_version(tx, into, record.key.major, original)?;
                    Some((version, made))
                }
                _ => None,
            };

            if let Some((directory, made)) = inner {
                // Only a damaged snapshot has a directory inside itself.
                if entered
                    .iter()
                    .any(|(above, _)| above.inode() == directory.inode)
                {
                    return Err(damaged(tx, directory));
                }
                entered.push((RecordCursor::in_tree(directory, Key::ALL), made));
            }
        }
        Ok(())
    }

    /// Copies what one entry names. For a directory, it returns the original and its empty copy.
    fn copy_entry(
        &mut self,
        tx: &mut Transaction<'_>,
        draft: &mut Draft,
        into: Made,
        entry: &DirectoryEntry,
    ) -> Result<Option<(FileId, Made)>> {
        let fetched = fetch(tx, entry.file)?;
        if fetched.original.attributes.is_directory() {
            let made = draft.add(tx, into, &entry.name, &fetched.original)?;
            return Ok(Some((entry.file, made)));
        }
        self.copier
            .copy_file(tx, draft, into, &entry.name, fetched)?;
        Ok(None)
    }
}

fn damaged(tx: &Reader<'_>, file: FileId) -> Error {
    let path = access::describe(tx, file);
    let reason = format!(
        "{path:?} is damaged in the snapshot, so nothing was restored; run varvefs scrub, or restore the files beside it"
    );
    Error::refused(libc::EIO, reason)
}

/// Fetches a file that the caller owns, or could copy out of the snapshot.
fn fetch(tx: &Reader<'_>, file: FileId) -> Result<Fetched<FileId>> {
    let inode = tx.readable(file)?;
    if inode.attributes.has(Attributes::GUESSED) {
        return Err(damaged(tx, file));
    }
    if let Some(wanted) = copying::needed_permission(&inode.attributes, tx.caller.uid) {
        access::require(tx, &inode, wanted)?;
    }

    Ok(Fetched {
        handle: file,
        original: original(tx, file, &inode)?,
        view: fields::view(tx, &inode)?,
    })
}

fn original(tx: &Reader<'_>, file: FileId, inode: &Inode) -> Result<Original> {
    let mut original = Original {
        number: file.inode,
        attributes: inode.attributes,
        guard: access::guard(tx, file, &inode.attributes)?,
        xattrs: Vec::new(),
        cif: None,
        forerunners: Vec::new(),
    };
    XATTR.scan(tx, inode, |_, (name, value): (ByteBuf, ByteBuf)| {
        original.xattrs.push((name.into_vec(), value.into_vec()));
    })?;

    if inode.attributes.has(Attributes::HAS_FIELDS) {
        original.attributes.size_bytes = 0;
    }
    if inode.attributes.is_directory() {
        original.cif = CIF.get(tx, inode, 0)?;
        original.forerunners = forerunners::with_own(tx, file.inode, inode)?;
    }
    Ok(original)
}

impl Sharer {
    /// Reads a part. If it cannot be read, that fails the restore where a file that can be read may
    /// give way to it, and is counted otherwise.
    fn check_content(
        &self,
        tx: &mut Transaction<'_>,
        draft: &mut Draft,
        (file, inode): (FileId, &Inode),
        made: Made,
    ) -> Result<()> {
        if self.allows_unreadable {
            return Ok(());
        }

        // Damage in the live file proves nothing, and is no reason to stop its restore.
        let is_same = |live| reading::has_same_content(tx, live, inode).unwrap_or(false);
        let loses_nothing = !draft.replaces_anything()
            || draft
                .displaced_by(file.inode, &inode.attributes, made)
                .is_some_and(is_same);
        // The report says that such content is still only in the backups.
        if loses_nothing && inode.attributes.has(Attributes::MISSING) {
            return Ok(());
        }

        match tx.pause_for(|| reading::read_through(&self.volume, file, inode))? {
            Err(error) if error.is_unreadable() && loses_nothing => {
                draft.note_unreadable();
                Ok(())
            }
            Err(error) if error.is_unreadable() || error.errno() == libc::EIO => {
                let path = access::describe(tx, file.sibling(made.named_as));
                let reason = format!(
                    "nothing was restored, since {path:?} cannot be read: {error}; restore --to a new name, or give --allow-unreadable to replace what is there all the same"
                );
                Err(Error::refused(libc::EIO, reason))
            }
            result => result,
        }
    }
}

impl Supplier for Sharer {
    type Handle = FileId;

    fn field(
        &mut self,
        tx: &mut Transaction<'_>,
        view: &FileId,
        field: InodeNumber,
    ) -> Result<Fetched<FileId>> {
        fetch(tx, view.sibling(field))
    }

    fn give_content(
        &mut self,
        tx: &mut Transaction<'_>,
        draft: &mut Draft,
        &file: &FileId,
        made: Made,
    ) -> Result<()> {
        let inode = tx.inode(file)?;
        self.check_content(tx, draft, (file, &inode), made)?;

        let is_missing = inode.attributes.has(Attributes::MISSING);
        if is_missing {
            draft.note_missing();
        }
        if draft.is_preview() {
            return Ok(());
        }
        if is_missing {
            let tx = tx.reserve(Tier::Write, RECORDS_BYTES)?;
            return tx.atomically(|tx| traps::copy(tx, &inode, made.number));
        }

        match share_blocks(tx, file, &inode, made.number) {
            Err(error) if error.is_unreadable() && !tx.is_stopped() => Err(damaged(tx, file)),
            result => result,
        }
    }
}

fn share_blocks(
    tx: &mut Transaction<'_>,
    file: FileId,
    inode: &Inode,
    target: InodeNumber,
) -> Result<()> {
    const STEP: u64 = Transaction::MAX_SNAPSHOT_CLONE_BLOCKS;

    let end = inode.attributes.size_bytes.div_ceil(BLOCK_BYTES as u64);
    let mut from = 0;
    while let Some(leaf) = tx.next_leaf(inode.data, from)?
        && leaf < end
    {
        let first = leaf - leaf % STEP;
        from = end.min(first + STEP);

        tx.use_feature(Feature::Restore)?;
        tx.empty_trash()?;
        tx.atomically(|tx| {
            reservations::clone_from_snapshot(tx, file, first..from, target, first)?;
            Ok(())
        })?;
        tx.pause()?;
    }
    Ok(())
}
