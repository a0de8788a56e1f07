//! Reading and setting a file's attributes.

use super::{AccessTimes, Transaction, acl, content, xattrs};
use crate::Result;
use crate::format::{Attributes, BLOCK_BYTES, FileKind, Inode, InodeNumber, Timestamp};
use crate::tree::FileId;
use crate::tree::room::{self, Tier};

const DAY_SECONDS: i64 = 24 * 60 * 60;

/// A file's attributes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    /// The file.
    pub file: FileId,
    /// Its kind.
    pub kind: FileKind,
    /// The twelve permission bits.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// How many names it has.
    pub links: u32,
    /// For a directory, the number of its entries.
    pub size_bytes: u64,
    /// The blocks that are not holes, before compression and sharing.
    pub allocated_bytes: u64,
    /// The number of a device.
    pub device: u32,
    /// When it was last read.
    pub accessed: Timestamp,
    /// When its content last changed.
    pub modified: Timestamp,
    /// When anything about it last changed.
    pub changed: Timestamp,
    /// When it was made.
    pub created: Timestamp,
    /// For a directory, the one that it is in.
    pub parent: FileId,
}

/// The attributes to set. The rest stay.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct AttributeChanges {
    /// The permission bits.
    pub mode: Option<u16>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// The size of a regular file.
    pub size_bytes: Option<u64>,
    /// The access time.
    pub accessed: Option<Timestamp>,
    /// The modification time.
    pub modified: Option<Timestamp>,
    /// Clear the set-user-id bit, and the set-group-id bit of a file that its group can run.
    pub strip_set_id: bool,
}

pub(super) fn stat(tx: &mut Transaction<'_>, file: FileId) -> Result<Stat> {
    let Inode { attributes, data, .. } = tx.store.inode(file)?;
    let Attributes {
        kind,
        mode,
        uid,
        gid,
        links,
        size_bytes,
        device,
        accessed,
        modified,
        changed,
        created,
        parent,
        ..
    } = attributes;
    let (allocated_bytes, parent) = (data.leaves.saturating_mul(BLOCK_BYTES as u64), file.sibling(parent));
    Ok(Stat {
        file,
        kind,
        mode,
        uid,
        gid,
        links,
        size_bytes,
        allocated_bytes,
        device,
        accessed,
        modified,
        changed,
        created,
        parent,
    })
}

/// One step that changes a live inode's attributes.
pub(crate) fn update(
    tx: &mut Transaction<'_>,
    inode: InodeNumber,
    change: impl FnOnce(&mut Attributes),
) -> Result<()> {
    let mut attributes = tx.store.live(inode)?.attributes;
    change(&mut attributes);
    tx.store.set_attributes(inode, attributes)
}

pub(super) fn without_set_id(mode: u16) -> u16 {
    mode & if mode & 0o010 == 0 { !0o4000 } else { !0o6000 }
}

pub(super) fn set(tx: &mut Transaction<'_>, file: FileId, changes: AttributeChanges) -> Result<Stat> {
    let (number, inode) = tx.mutable(file)?;
    let access_acl = changes.mode.map(|mode| acl::for_mode(tx, &inode, mode)).transpose()?.flatten();
    match changes.size_bytes {
        Some(size_bytes) => content::resize(tx, file, size_bytes)?,
        None => tx.reserve(tx.tier_for_removing(number), 0)?,
    }
    if let Some(bytes) = access_acl {
        xattrs::store(tx, number, acl::ACCESS, Some(&bytes))?;
    }
    if changes.uid.or(changes.gid).is_some() && !inode.attributes.is_directory() {
        xattrs::strip_capability(tx, number)?;
    }
    let now = tx.now();
    update(tx, number, |attributes| {
        let kept = if changes.strip_set_id { without_set_id(attributes.mode) } else { attributes.mode };
        attributes.mode = changes.mode.unwrap_or(kept) & 0o7777;
        attributes.uid = changes.uid.unwrap_or(attributes.uid);
        attributes.gid = changes.gid.unwrap_or(attributes.gid);
        attributes.accessed = changes.accessed.unwrap_or(attributes.accessed);
        attributes.modified = changes.modified.unwrap_or(attributes.modified);
        attributes.changed = now;
    })?;
    stat(tx, file)
}

/// Sets the access time if that is due and there is room at hand. A read never waits for the cleaner.
pub(super) fn note_access(tx: &mut Transaction<'_>, file: FileId) -> Result<()> {
    if tx.access_times == AccessTimes::Never || !tx.is_writable() || file.snapshot.is_some() {
        return Ok(());
    }
    let attributes = tx.store.inode(file)?.attributes;
    let (accessed, now) = (attributes.accessed, tx.now());
    let is_due = tx.access_times == AccessTimes::Strict
        || accessed <= attributes.modified.max(attributes.changed)
        || now.seconds.saturating_sub(accessed.seconds) >= DAY_SECONDS;
    if is_due && room::has(tx.store, Tier::Write, 0).unwrap_or(false) {
        tx.store.set_attributes(file.inode, Attributes { accessed: now, ..attributes })?;
    }
    Ok(())
}
