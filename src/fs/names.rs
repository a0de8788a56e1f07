//! The namespace: looking up, listing, creating, linking, removing and renaming.
//!
//! A directory's size is the number of its entries, and its link count is two plus the number of
//! its subdirectories.

use super::attributes::{self, Stat};
use super::hooks::hooks;
use super::tables::ORPHAN;
use super::{acl, named, protection, reservations, traps, whiteouts};
use crate::engine::LostName;
pub use crate::engine::{DirectoryEntry, owned_by, validate_name as validate};
use crate::engine::{FileId, Notice, Reader, Tier, Transaction, Writer};
use crate::format::{
    Attributes, BLOCK_BYTES, Change, Family, FileKind, Inode, InodeNumber, Key, MAX_NAME_BYTES,
    Named, Profile, Target, Timestamp, decode,
};
use crate::{Error, Result};

/// The room to reserve for an inode and its directory entry.
const NAME_BYTES: u64 = 1024;
pub(super) const SET_GROUP_ID: u16 = 0o2000;

/// What to create.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct NewFile<'a> {
    /// Its kind.
    pub kind: FileKind,
    /// Its permission bits.
    pub mode: u16,
    /// The bits to clear from them, unless the directory has a default ACL.
    pub umask: u16,
    /// The number of a device.
    pub device: u32,
    /// The target of a symbolic link.
    pub target: &'a [u8],
    /// A higher profile than the directory's, for a CIF.
    pub(crate) profile: Option<Profile>,
}

impl<'a> NewFile<'a> {
    /// A file of any kind but a symbolic link.
    pub fn new(kind: FileKind, mode: u16) -> Self {
        Self {
            kind,
            mode,
            umask: 0,
            device: 0,
            target: &[],
            profile: None,
        }
    }

    /// A symbolic link.
    pub fn symlink(target: &'a [u8]) -> Self {
        Self {
            target,
            ..Self::new(FileKind::Symlink, 0o777)
        }
    }
}

/// What a rename does about a name that is there already.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum RenameMode {
    /// Replace the file that has the name.
    Replace,
    /// Fail with EEXIST.
    NoReplace,
    /// Swap the two files. Fail with ENOENT if the name is not there.
    Exchange,
}

/// What a rename leaves under the old name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Vacated {
    Nothing,
    Whiteout,
}

/// A name in a directory, whether or not it is there.
#[derive(Debug, Clone, Copy)]
pub struct Spot<'a> {
    pub directory: FileId,
    pub parent: Inode,
    pub name: &'a [u8],
    pub key: Key,
    pub target: Option<Target>,
}

impl<'a> Spot<'a> {
    pub fn find(tx: &Reader<'_>, directory: FileId, name: &'a [u8]) -> Result<Self> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Error::NameTooLong);
        }
        let parent = read_directory(tx, directory)?;
        let slot = named::find(tx, &parent, Family::ENTRY, name)?;
        let target = match slot.found {
            Some(bytes) => Some(decode::<Named<'_, Target>>("directory entry", &bytes)?.value),
            None => None,
        };
        Ok(Self {
            directory,
            parent,
            name,
            key: slot.key,
            target,
        })
    }

    /// Finds a name that the caller is about to add, remove or replace.
    pub fn to_change(tx: &mut Transaction<'_>, directory: FileId, name: &'a [u8]) -> Result<Self> {
        tx.mutable(directory)?;
        validate(name)?;
        let spot = Self::find(tx, directory, name)?;
        let is_directory_removed = spot.parent.attributes.links == 0;
        if is_directory_removed {
            return Err(Error::NotFound);
        }
        Ok(spot)
    }

    /// Finds the place for a new name, and fails if the name exists.
    pub fn vacant(tx: &mut Transaction<'_>, directory: FileId, name: &'a [u8]) -> Result<Self> {
        let spot = Self::to_change(tx, directory, name)?;
        if spot.target.is_some() {
            Err(Error::Exists)
        } else {
            Ok(spot)
        }
    }

    /// Makes the name stand for `target`, or for nothing, and brings the directory up to date.
    pub fn set(&self, tx: &mut Writer<'_>, target: Option<Target>, now: Timestamp) -> Result<()> {
        hooks(tx).before_losing_name(tx, self)?;
        self.pass_on(tx, target, now)
    }

    /// Like [`Self::set`], but without the hook that lets the archive keep a copy of the old target.
    /// It is for a file that only gets another name in the same directory.
    pub fn pass_on(
        &self,
        tx: &mut Writer<'_>,
        target: Option<Target>,
        now: Timestamp,
    ) -> Result<()> {
        let number = self.directory.inode;
        match target {
            Some(target) => named::put(tx, number, self.key, self.name, target)?,
            None => tx.delete(number, self.key)?,
        }
        if let Some(old) = self.target {
            let lost = LostName::new(tx.hasher(), number, self.name);
            tx.holds().note_lost_name(old.inode, lost);
        }

        tx.announce(|| Notice::Entry(number, self.name.to_vec()));
        tx.announce(|| Notice::Inode(number));
        if let Some(old) = self.target {
            tx.announce(|| Notice::Inode(old.inode));
        }

        let is_directory = |target: Option<Target>| {
            target.is_some_and(|target| target.kind == FileKind::Directory)
        };
        let entries_added = u64::from(target.is_some());
        let entries_removed = u64::from(self.target.is_some());
        let links_change = i32::from(is_directory(target)) - i32::from(is_directory(self.target));
        attributes::update(tx, number, |parent| {
            parent.size_bytes = (parent.size_bytes + entries_added).saturating_sub(entries_removed);
            parent.links = parent.links.saturating_add_signed(links_change);
            parent.touch(now);
        })
    }
}

fn read_directory(tx: &Reader<'_>, directory: FileId) -> Result<Inode> {
    let inode = tx.inode(directory)?;
    if !inode.attributes.is_directory() {
        return Err(Error::NotDirectory);
    }
    Ok(inode)
}

pub fn lookup(tx: &Reader<'_>, directory: FileId, name: &[u8]) -> Result<Stat> {
    tx.readable(directory)?;
    let spot = Spot::find(tx, directory, name)?;
    let target = spot.target.ok_or(Error::NotFound)?;
    let file = directory.sibling(target.inode);
    tx.readable(file)?;
    attributes::stat(tx, file)
}

/// Up to `limit` of the entries after position `after`.
pub fn list(
    tx: &Reader<'_>,
    directory: FileId,
    after: u64,
    limit: usize,
) -> Result<Vec<DirectoryEntry>> {
    let inode = read_directory(tx, directory)?;
    let mut entries = Vec::new();
    let keys = Family::ENTRY.from(after.saturating_add(1));
    tx.scan(&inode, keys, |record| {
        entries.push(DirectoryEntry::decode(directory, record));
        (entries.len() >= limit).then_some(())
    })?;
    Ok(entries.into_iter().collect::<Result<_, _>>()?)
}

/// Makes an inode with what it inherits from `directory`, and no name. It reserves its own room,
/// and returns the writer for the rest of the change.
fn create_inode<'t, 'a>(
    tx: &'t mut Transaction<'a>,
    directory: FileId,
    parent: &Inode,
    new: NewFile<'_>,
    links: u32,
) -> Result<(&'t mut Writer<'a>, InodeNumber)> {
    let is_link = new.kind == FileKind::Symlink;
    if !new.kind.can_be_named() || is_link == new.target.is_empty() {
        return Err(Error::invalid(
            "only a symbolic link has a target, and it must have one",
        ));
    }
    if new.target.len() >= BLOCK_BYTES {
        return Err(Error::NameTooLong);
    }
    if new.kind == FileKind::Directory && parent.attributes.links == u32::MAX {
        return Err(Error::TooManyLinks);
    }

    let inherited = acl::Inheritance::of(tx, parent, new)?;
    let mut attributes = Attributes {
        mode: inherited.mode,
        uid: tx.caller.uid,
        gid: tx.caller.gid,
        links,
        size_bytes: new.target.len() as u64,
        device: new.device,
        profile: new.profile.unwrap_or(parent.attributes.profile),
        flags: (parent.attributes.flags & Attributes::UNRECOVERABLE) | Attributes::HAS_BIRTH_TIME,
        ..Attributes::new(new.kind, directory.inode, tx.now())
    };
    if parent.attributes.mode & SET_GROUP_ID != 0 {
        attributes.gid = parent.attributes.gid;
        if attributes.is_directory() {
            attributes.mode |= SET_GROUP_ID;
        }
    }

    let room_bytes = NAME_BYTES + new.target.len() as u64 + inherited.stored_bytes();
    let tx = tx.reserve(Tier::Write, room_bytes)?;
    let number = tx.create(attributes)?;
    if is_link {
        tx.write_blocks(number, 0, new.target)?;
    }
    inherited.give(tx, number)?;
    Ok((tx, number))
}

/// Creates an inode under a name. Returns the writer too, for the rest of the change.
pub fn create<'t, 'a>(
    tx: &'t mut Transaction<'a>,
    directory: FileId,
    name: &[u8],
    new: NewFile<'_>,
) -> Result<(&'t mut Writer<'a>, Stat)> {
    let spot = Spot::vacant(tx, directory, name)?;
    let links = if new.kind == FileKind::Directory {
        2
    } else {
        1
    };
    let (tx, inode) = create_inode(tx, directory, &spot.parent, new, links)?;
    let stat = attributes::stat(tx, FileId::live(inode))?;
    let target = Target {
        inode,
        kind: new.kind,
    };
    spot.set(tx, Some(target), stat.created)?;
    Ok((tx, stat))
}

/// Creates a regular file that has no name, and holds it once.
pub fn create_unnamed<'t, 'a>(
    tx: &'t mut Transaction<'a>,
    directory: FileId,
    new: NewFile<'_>,
) -> Result<(&'t mut Writer<'a>, Stat)> {
    tx.mutable(directory)?;
    let parent = read_directory(tx, directory)?;
    let new = NewFile {
        kind: FileKind::File,
        ..new
    };
    let (tx, inode) = create_inode(tx, directory, &parent, new, 0)?;
    tx.holds().hold(inode);
    set_orphan(tx, inode, true)?;
    let stat = attributes::stat(tx, FileId::live(inode))?;
    Ok((tx, stat))
}

/// Checks that an inode may get the name at `spot`. `from` is its old name in a rename, and `None`
/// for a link. Returns whether the inode is a view that thereby leaves its CIF.
fn check_may_enter(
    tx: &mut Transaction<'_>,
    number: InodeNumber,
    from: Option<&Spot<'_>>,
    spot: &Spot<'_>,
) -> Result<bool> {
    let (_, inode) = tx.mutable(FileId::live(number))?;
    let attributes = &inode.attributes;
    protection::require_none(attributes)?;
    if let Some(from) = from {
        protection::require_none(&from.parent.attributes)?;
    }

    let into = &spot.parent.attributes;
    let is_view = attributes.has(Attributes::HAS_FIELDS | Attributes::SAVED);
    let stays_in_directory = match from {
        Some(from) => from.directory == spot.directory,
        None => is_view && attributes.parent == spot.directory.inode,
    };
    if stays_in_directory {
        return Ok(false);
    }

    let refuse = |reason: &str| {
        Err(Error::refused(
            libc::EXDEV,
            format!("{reason}; copy it instead, as mv does by itself"),
        ))
    };
    let origin = from.map_or(attributes, |from| &from.parent.attributes);
    if origin.has(Attributes::UNRECOVERABLE) != into.has(Attributes::UNRECOVERABLE) {
        return refuse("a file cannot be moved or linked into or out of an unrecoverable CIF");
    }

    // A directory's profile may be above its parent's. Any other file has its directory's.
    let profile_fits = attributes.profile.dominates(into.profile)
        && (attributes.is_directory() || attributes.profile == into.profile);
    if !profile_fits {
        return refuse("a file cannot be moved or linked across profiles");
    }
    if attributes.has(Attributes::SAVED) || hooks(tx).is_bound(tx, &inode)? {
        return refuse(
            "a view cannot leave its CIF if it is saved, has several fields or shares one",
        );
    }
    Ok(is_view)
}

/// Updates an inode that has just got a name in `directory`.
fn enter_directory(
    tx: &mut Writer<'_>,
    inode: InodeNumber,
    directory: FileId,
    leaves_cif: bool,
    now: Timestamp,
) -> Result<()> {
    if leaves_cif {
        hooks(tx).make_plain(tx, inode)?;
    }
    attributes::update(tx, inode, |attributes| {
        attributes.parent = directory.inode;
        attributes.changed = now;
    })
}

/// Frees an inode, with the fields and the temporary files that only it has.
fn free(tx: &mut Writer<'_>, number: InodeNumber) -> Result<()> {
    let inode = tx.live(number)?;
    hooks(tx).before_free(tx, number, &inode)?;
    traps::clear(tx, number)?;
    reservations::forget(tx, number)?;
    tx.change(Change::Remove { inode: number })
}

pub fn link(
    tx: &mut Transaction<'_>,
    file: FileId,
    directory: FileId,
    name: &[u8],
) -> Result<Stat> {
    let spot = Spot::vacant(tx, directory, name)?;
    if file.snapshot.is_some()
        || file.group.is_some()
        || tx.inode(file)?.attributes.has(Attributes::FROZEN)
    {
        return Err(Error::refused(
            libc::EXDEV,
            "a field, or a file in a snapshot or a version, cannot get a new name; copy it",
        ));
    }

    let (inode, found) = tx.mutable(file)?;
    let before = found.attributes;
    if before.is_directory() {
        return Err(Error::refused(
            libc::EPERM,
            "a directory cannot have a hard link",
        ));
    }
    let links = before.links.checked_add(1).ok_or(Error::TooManyLinks)?;
    let leaves_cif = check_may_enter(tx, inode, None, &spot)?;

    let tx = tx.reserve(Tier::Write, NAME_BYTES)?;
    let now = tx.now();
    let target = Target {
        inode,
        kind: before.kind,
    };
    spot.set(tx, Some(target), now)?;
    enter_directory(tx, inode, directory, leaves_cif, now)?;
    attributes::update(tx, inode, |attributes| attributes.links = links)?;
    if before.links == 0 {
        set_orphan(tx, inode, false)?;
    }
    attributes::stat(tx, file)
}

/// Gives a held file back the name that it has just lost. That takes no more room than the removal
/// freed.
pub(crate) fn relink<'t, 'a>(
    tx: &'t mut Transaction<'a>,
    inode: InodeNumber,
    directory: FileId,
    name: &[u8],
) -> Result<&'t mut Writer<'a>> {
    let spot = Spot::vacant(tx, directory, name)?;
    tx.claim(inode)?;
    let before = tx.live(inode)?.attributes;
    let tx = tx.reserve(Tier::Rescue, NAME_BYTES)?;

    let now = tx.now();
    let target = Target {
        inode,
        kind: before.kind,
    };
    spot.set(tx, Some(target), now)?;
    attributes::update(tx, inode, |attributes| attributes.links += 1)?;
    if before.links == 0 {
        set_orphan(tx, inode, false)?;
    }
    Ok(tx)
}

/// Adds an inode to the list of held files without a name, or takes it off, in memory and on disk.
fn set_orphan(tx: &mut Writer<'_>, inode: InodeNumber, is_orphan: bool) -> Result<()> {
    tx.holds().set_orphan(inode, is_orphan);
    if is_orphan {
        ORPHAN.put(tx, inode.0, &())
    } else {
        ORPHAN.delete(tx, inode.0)
    }
}

/// Frees an orphan whose last hold has ended, or leaves that to the tree job that has fenced it.
pub fn release_orphan(tx: &mut Transaction<'_>, number: InodeNumber) -> Result<()> {
    if tx.is_beside_job()
        && let Some(inode) = tx.find(FileId::live(number))?
        && tx.claim_file(number, &inode).is_err()
    {
        tx.holds().free_later(number);
        tx.jobs_mut().has_jobs = true;
        return Ok(());
    }
    free_orphan(tx, number)
}

/// Frees an orphan that nothing holds any more.
pub fn free_orphan(tx: &mut Transaction<'_>, inode: InodeNumber) -> Result<()> {
    let is_nameless = tx
        .find(FileId::live(inode))?
        .is_some_and(|orphan| orphan.attributes.links == 0);
    let tx = tx.reserve(Tier::Rescue, 0)?;
    set_orphan(tx, inode, false)?;
    if is_nameless {
        free(tx, inode)?;
    }
    Ok(())
}

/// Checks that the name of `target` can go, for a caller that expects a directory or anything else.
fn check_removable(
    tx: &mut Transaction<'_>,
    spot: &Spot<'_>,
    target: Target,
    expects_directory: bool,
) -> Result<()> {
    let file = FileId::live(target.inode);
    let inode = tx.readable(file)?;
    tx.claim_file(target.inode, &inode)?;
    let attributes = inode.attributes;
    protection::require_none(&spot.parent.attributes)?;
    protection::require_none(&attributes)?;
    match (attributes.is_directory(), expects_directory) {
        (true, false) => return Err(Error::IsDirectory),
        (false, true) => return Err(Error::NotDirectory),
        (true, true) if attributes.size_bytes > 0 => return Err(Error::NotEmpty),
        _ => {}
    }

    if attributes.is_directory() && !tx.keys(&inode, Family::VERSION)?.is_empty() {
        let reason = "the CIF has earlier versions; varvefs cif remove removes it with them";
        return Err(Error::refused(libc::ENOTEMPTY, reason));
    }
    if attributes.has(Attributes::SAVED) {
        let reason = "the view is named in its CIF's checkpoint; varvefs save --remove removes the view, \
                      and varvefs cif remove the whole CIF";
        return Err(Error::refused(libc::EBUSY, reason));
    }

    let has_dependents = attributes.has(Attributes::HAS_FIELDS | Attributes::HAS_EDITS)
        || attributes.is_directory() && inode.index.is_some();
    if has_dependents {
        hooks(tx).check_dependents(tx, target.inode)
    } else {
        Ok(())
    }
}

/// Accounts for a name that an inode has lost.
pub fn drop_link(tx: &mut Writer<'_>, inode: InodeNumber, now: Timestamp) -> Result<()> {
    let before = tx.live(inode)?.attributes;
    let links = if before.is_directory() {
        0
    } else {
        before.links.saturating_sub(1)
    };
    if links == 0 {
        hooks(tx).after_last_name(tx, inode, &before)?;
    }
    if before.is_directory() && before.has(Attributes::UNRECOVERABLE) {
        tx.delete(InodeNumber::REGISTRY, Family::UNRECOVERABLE.key(inode.0))?;
    }

    if links == 0 && !tx.holds().is_held(inode) {
        return free(tx, inode);
    }
    attributes::update(tx, inode, |attributes| {
        attributes.links = links;
        attributes.changed = now;
    })?;
    if links == 0 {
        set_orphan(tx, inode, true)?;
    }
    Ok(())
}

pub fn remove(
    tx: &mut Transaction<'_>,
    directory: FileId,
    name: &[u8],
    expects_directory: bool,
) -> Result<()> {
    let spot = Spot::to_change(tx, directory, name)?;
    let target = spot.target.ok_or(Error::NotFound)?;
    check_removable(tx, &spot, target, expects_directory)?;

    let bytes = hooks(tx).room_for_losing_name(tx, &spot)?;
    let tx = tx.reserve(tx.tier_for_removing(target.inode), bytes)?;
    let now = tx.now();
    spot.set(tx, None, now)?;
    drop_link(tx, target.inode, now)
}

/// Refuses to move a directory into itself or below itself.
fn check_not_inside(tx: &Reader<'_>, moved: Target, from: FileId, into: FileId) -> Result<()> {
    if moved.kind != FileKind::Directory || from == into {
        return Ok(());
    }
    let mut ancestor = into.inode;
    let mut seen = rustc_hash::FxHashSet::default();
    while ancestor != InodeNumber::ROOT {
        if ancestor == moved.inode || !seen.insert(ancestor) {
            return Err(Error::invalid("a directory cannot be moved into itself"));
        }
        ancestor = tx.live(ancestor)?.attributes.parent;
    }
    Ok(())
}

pub fn rename(
    tx: &mut Transaction<'_>,
    from: (FileId, &[u8]),
    to: (FileId, &[u8]),
    mode: RenameMode,
) -> Result<()> {
    rename_leaving(tx, from, to, mode, Vacated::Nothing)
}

pub(super) fn rename_leaving(
    tx: &mut Transaction<'_>,
    from: (FileId, &[u8]),
    to: (FileId, &[u8]),
    mode: RenameMode,
    vacated: Vacated,
) -> Result<()> {
    if from.0.snapshot != to.0.snapshot {
        return Err(Error::refused(
            libc::EXDEV,
            "a file cannot be moved into or out of a snapshot; copy it instead",
        ));
    }

    let source = Spot::to_change(tx, from.0, from.1)?;
    let destination = Spot::to_change(tx, to.0, to.1)?;
    let moved = source.target.ok_or(Error::NotFound)?;

    // The checks below may pause, and must still hold afterwards.
    tx.fence_path(from.0.inode)?;
    tx.fence_path(to.0.inode)?;
    for target in [source.target, destination.target].into_iter().flatten() {
        tx.require_movable(target.inode)?;
        tx.claim(target.inode)?;
    }

    check_not_inside(tx, moved, from.0, to.0)?;
    match (mode, destination.target) {
        (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists),
        (RenameMode::Exchange, None) => return Err(Error::NotFound),
        (_, Some(other)) if other == moved => return Ok(()),
        (RenameMode::Exchange, Some(other)) => check_not_inside(tx, other, to.0, from.0)?,
        (_, Some(other)) => {
            check_removable(tx, &destination, other, moved.kind == FileKind::Directory)?
        }
        (_, None) => {}
    }

    let is_bound = match destination.target {
        Some(other) => {
            let other = tx.live(other.inode)?;
            mode == RenameMode::Replace && hooks(tx).is_bound(tx, &other)?
        }
        None => false,
    };
    if is_bound {
        return Err(Error::refused(
            libc::EPERM,
            "a view with several fields or a shared one cannot be replaced; edit each field under .varve/fields",
        ));
    }

    // In an exchange, the destination's file moves to the source's name.
    let swapped = if mode == RenameMode::Exchange {
        destination.target
    } else {
        None
    };
    let leaves_cif = check_may_enter(tx, moved.inode, Some(&source), &destination)?;
    let other_leaves_cif = match swapped {
        Some(other) => check_may_enter(tx, other.inode, Some(&destination), &source)?,
        None => false,
    };

    let prepared = hooks(tx).prepare_move(tx, &source, &destination, mode)?;
    let hook_bytes = hooks(tx).room_for_losing_name(tx, &source)?
        + hooks(tx).room_for_losing_name(tx, &destination)?
        + prepared.room_bytes();
    let tx = match vacated {
        Vacated::Nothing => tx.reserve(Tier::Delete, NAME_BYTES + hook_bytes)?,
        Vacated::Whiteout => tx.reserve(Tier::Write, 2 * NAME_BYTES + hook_bytes)?,
    };
    prepared.commit(tx)?;

    let left_behind = match vacated {
        Vacated::Nothing => swapped,
        Vacated::Whiteout => Some(whiteouts::create(tx, &source)?),
    };
    let now = tx.now();
    let mut hook_records = Vec::new();
    for (spot, target, other) in [
        (&source, left_behind, &destination),
        (&destination, Some(moved), &source),
    ] {
        let old_target_stays = from.0 == to.0 && (spot.name == source.name || swapped.is_some());
        if old_target_stays {
            hook_records.extend(hooks(tx).records_after_rename(tx, spot, other.name)?);
            spot.pass_on(tx, target, now)?;
        } else {
            spot.set(tx, target, now)?;
        }
    }
    for (owner, record) in hook_records {
        tx.put_encoded(owner, record.key, record.value)?;
    }

    enter_directory(tx, moved.inode, to.0, leaves_cif, now)?;
    match destination.target {
        Some(other) if mode == RenameMode::Exchange => {
            enter_directory(tx, other.inode, from.0, other_leaves_cif, now)
        }
        Some(other) => drop_link(tx, other.inode, now),
        None => Ok(()),
    }
}
