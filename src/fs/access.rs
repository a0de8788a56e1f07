//! Access checks for a caller on a mount: the security profiles, and the POSIX permissions of
//! operations that the kernel does not check.

use super::hooks::hooks;
use super::{acl, profiles, protection};
use crate::engine::{Caller, FileId, Reader, Transaction, paths};
use crate::format::{Attributes, Clearance, Family, Inode, InodeNumber, Profile, StoreRecord};
use crate::{Error, Result};

pub const READ: u16 = 4;
pub const WRITE: u16 = 2;
pub const SEARCH: u16 = 1;
const STICKY: u16 = 0o1000;

/// A user's clearance: the one that the owner has given, or else the default.
pub(crate) fn clearance_of(tx: &Reader<'_>, uid: u32) -> Clearance {
    let default = || profiles::default_clearance(uid == tx.owner_uid());
    hooks(tx).given_clearance(tx, uid).unwrap_or_else(default)
}

/// The caller's clearance. A caller with the image itself can read and write all of it anyway.
pub(crate) fn clearance(tx: &Reader<'_>) -> Clearance {
    if tx.caller.process.is_some() {
        clearance_of(tx, tx.caller.uid)
    } else {
        profiles::default_clearance(true)
    }
}

/// The profile that guards a file. For a file in a snapshot or a version, that is the higher of its
/// own profile and the current one of its original.
pub(crate) fn guard(tx: &Reader<'_>, file: FileId, attributes: &Attributes) -> Result<Profile> {
    let mut profile = attributes.profile.join(tx.unfinished_raise());
    if file.snapshot.is_some() {
        profile = join_current_profile(tx, profile, file.inode)?;
    }
    if attributes.origin != InodeNumber::NONE {
        profile = join_current_profile(tx, profile, attributes.origin)?;
    }
    Ok(profile)
}

/// Joins `profile` with the one that `original` has now, or was raised to before it was deleted.
pub(crate) fn join_current_profile(
    tx: &Reader<'_>,
    mut profile: Profile,
    original: InodeNumber,
) -> Result<Profile> {
    if let Some(live) = tx.find(FileId::live(original))? {
        profile = profile.join(live.attributes.profile);
    }
    if let Some(raised) = tx.catalog_get(Family::RAISED.key(original.0))? {
        profile = profile.join(raised);
    }
    Ok(profile)
}

/// Like [`guard`], for a file that is reached by its inode number.
///
/// A raise skips deleted files. Such a file is guarded only by the directories above it: those in
/// its snapshot, or the ancestors that a stored CIF recorded.
pub(crate) fn full_guard(tx: &Reader<'_>, file: FileId) -> Result<Profile> {
    let mut profile = Profile::default();
    let mut seen = rustc_hash::FxHashSet::default();
    let mut pending = vec![file];

    while let Some(file) = pending.pop() {
        let Some(inode) = tx.find(file)? else {
            continue;
        };
        if !seen.insert(file.inode) {
            continue;
        }
        let attributes = &inode.attributes;
        profile = profile.join(guard(tx, file, attributes)?);

        let is_frozen = attributes.has(Attributes::FROZEN);
        if file.snapshot.is_some() || is_frozen {
            pending.push(file.sibling(attributes.parent));
        }
        if is_frozen && attributes.is_directory() {
            match tx.get::<StoreRecord>(&inode, Family::STORE.key(0))? {
                Some(record) if record.unloaded => {
                    profile = profile.join(hooks(tx).highest_profile(tx, &record.ancestors)?)
                }
                Some(_) => pending.push(file.sibling(attributes.origin)),
                None => {}
            }
        }
    }
    Ok(profile)
}

/// Whether the caller may learn of a file that it did not reach by its path.
pub(crate) fn is_visible(tx: &Reader<'_>, file: FileId) -> Result<bool> {
    Ok(profiles::may_read(clearance(tx), full_guard(tx, file)?))
}

/// The error for a refusal by a profile. A mount logs those of the kernel's requests, and this logs
/// the others. It gives a number and not a path, since names are classified too.
pub(crate) fn refusal(tx: &Reader<'_>, what: &str, file: FileId, profile: Profile) -> Error {
    let clearance = clearance(tx);
    let trust = if clearance.trusted {
        "trusted"
    } else {
        "untrusted"
    };
    let who = format!(
        "uid {} is cleared for {} and {trust}",
        tx.caller.uid, clearance.profile
    );
    if !tx.is_kernel {
        log::warn!(
            "refused to {what} inode {}, which is {profile}: {who}",
            file.inode
        );
    }
    Error::refused(
        libc::EACCES,
        format!(
            "the profile does not allow you to {what} it: {who}; the volume's owner can change that with \
             varvefs clearance set"
        ),
    )
}

pub(crate) fn check_read(tx: &Reader<'_>, file: FileId, attributes: &Attributes) -> Result<()> {
    let profile = guard(tx, file, attributes)?;
    if !profile.is_classified() || profiles::may_read(clearance(tx), profile) {
        Ok(())
    } else {
        Err(refusal(tx, "read", file, profile))
    }
}

/// Like [`check_read`], for a file that may have been reached by its number.
pub(crate) fn check_read_by_number(tx: &Reader<'_>, file: FileId) -> Result<()> {
    let clearance = clearance(tx);
    if profiles::may_read(clearance, Profile::HIGHEST) {
        return Ok(());
    }
    let profile = full_guard(tx, file)?;
    if profiles::may_read(clearance, profile) {
        Ok(())
    } else {
        Err(refusal(tx, "read", file, profile))
    }
}

/// Requires clearance to read a file, so that nobody destroys what they cannot inspect.
pub(crate) fn check_destroy(tx: &Reader<'_>, file: FileId, attributes: &Attributes) -> Result<()> {
    let profile = guard(tx, file, attributes)?;
    if profiles::may_read(clearance(tx), profile) {
        Ok(())
    } else {
        Err(refusal(tx, "destroy", file, profile))
    }
}

pub(crate) fn check_write(tx: &Reader<'_>, file: FileId, attributes: &Attributes) -> Result<()> {
    if profiles::may_write(clearance(tx), attributes.profile) {
        Ok(())
    } else {
        Err(refusal(tx, "write", file, attributes.profile))
    }
}

/// A dump is guarded by no profile, so putting anything classified into one takes trust.
pub(crate) fn check_export(tx: &Reader<'_>, file: FileId, profile: Profile) -> Result<()> {
    let clearance = clearance(tx);
    if !profile.is_classified() || clearance.trusted && profiles::may_read(clearance, profile) {
        Ok(())
    } else {
        Err(refusal(tx, "dump", file, profile))
    }
}

impl Caller {
    /// Whether the POSIX permissions do not apply: the caller is root, or has the image itself.
    pub(crate) fn is_unrestricted(self) -> bool {
        self.uid == 0 || self.process.is_none()
    }

    /// Whether the caller is a member of a group. A FUSE request carries only the primary group, so
    /// the supplementary ones are read from `/proc`.
    pub(crate) fn is_in_group(self, gid: u32) -> bool {
        if self.gid == gid {
            return true;
        }
        let Some(pid) = self.process else {
            return false;
        };
        let Ok(status) = std::fs::read_to_string(format!("/proc/{pid}/status")) else {
            return false;
        };

        // A command outlives its request, and the process may have become another user's since.
        let is_same_user = status_numbers(&status, "Uid:").last() == Some(&self.uid);
        is_same_user && status_numbers(&status, "Groups:").contains(&gid)
    }
}

/// The numbers on the line of `/proc/PID/status` that starts with `label`.
pub(super) fn status_numbers(status: &str, label: &str) -> Vec<u32> {
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix(label))
        .unwrap_or_default();
    line.split_whitespace()
        .filter_map(|number| number.parse().ok())
        .collect()
}

fn denied(tx: &Reader<'_>, reason: &str) -> Error {
    Error::refused(
        libc::EACCES,
        format!("permission denied: uid {} {reason}", tx.caller.uid),
    )
}

/// Requires the permission bits `wanted`, by the mode and the access list.
pub(crate) fn require(tx: &Reader<'_>, inode: &Inode, wanted: u16) -> Result<()> {
    if tx.caller.is_unrestricted() || acl::permits(tx, inode, wanted)? {
        return Ok(());
    }
    let reason = if wanted & WRITE == 0 {
        "may not read it"
    } else {
        "may not write it"
    };
    Err(denied(tx, reason))
}

pub(crate) fn require_owner(tx: &Reader<'_>, inode: &Inode) -> Result<()> {
    if tx.caller.is_unrestricted() || tx.caller.uid == inode.attributes.uid {
        Ok(())
    } else {
        Err(denied(tx, "does not own it"))
    }
}

/// Requires what `unlink` would of the caller.
pub(crate) fn require_removal(tx: &Reader<'_>, directory: &Inode, file: &Inode) -> Result<()> {
    require_right_to_remove(tx, directory, file)?;
    protection::require_none(&directory.attributes)?;
    protection::require_none(&file.attributes)
}

/// Requires the permissions that `unlink` would, whether or not the file is protected.
pub(crate) fn require_right_to_remove(
    tx: &Reader<'_>,
    directory: &Inode,
    file: &Inode,
) -> Result<()> {
    require(tx, directory, WRITE | SEARCH)?;
    if directory.attributes.mode & STICKY == 0 {
        return Ok(());
    }
    // In a sticky directory, the caller must own either the directory or the file.
    require_owner(tx, directory).or_else(|_| require_owner(tx, file))
}

/// Requires search permission on every directory above `directory`.
pub(crate) fn require_path(tx: &Reader<'_>, mut directory: FileId) -> Result<()> {
    let mut seen = rustc_hash::FxHashSet::default();
    while tx.caller.process.is_some()
        && directory.inode != InodeNumber::ROOT
        && seen.insert(directory)
    {
        directory = directory.sibling(tx.inode(directory)?.attributes.parent);
        let inode = tx.readable(directory)?;
        require(tx, &inode, SEARCH)?;
    }
    Ok(())
}

/// Whether the log may have a file's name. The log is not encrypted, no profile guards it, and no
/// purge reaches it.
pub(crate) fn may_log_name(tx: &Reader<'_>, file: FileId) -> bool {
    let superblock = tx.superblock();
    let is_open =
        |guard: Profile| !guard.is_classified() && !guard.reaches(superblock.purge.profile);
    superblock.wrapped_key.is_none() && full_guard(tx, file).is_ok_and(is_open)
}

/// A file's path in quotes, or its inode number if the log may not have its name.
pub(crate) fn describe_for_log(tx: &Reader<'_>, file: FileId) -> String {
    if may_log_name(tx, file) {
        format!("{:?}", paths::describe(tx, file))
    } else {
        format!("inode {}", file.inode)
    }
}

/// A file's path for an error, unless that would give a classified name away.
pub(crate) fn describe(tx: &Reader<'_>, file: FileId) -> std::path::PathBuf {
    if full_guard(tx, file).is_ok_and(Profile::is_classified) {
        format!("/(inode {})", file.inode).into()
    } else {
        paths::describe(tx, file)
    }
}

impl Reader<'_> {
    pub fn clearance(&self) -> Clearance {
        clearance(self)
    }

    /// The inode of a file that the caller is about to learn something of.
    pub fn readable(&self, file: FileId) -> Result<Inode> {
        let inode = self.inode_as_shown(file)?;
        check_read(self, file, &inode.attributes)?;

        // The kernel finds the file of a handle in its cache, and walks no path to it.
        let is_history = file.snapshot.is_some() || inode.attributes.has(Attributes::FROZEN);
        if self.is_kernel && is_history {
            check_read_by_number(self, file)?;
        }
        Ok(inode)
    }

    /// The inode of a file that the caller may change.
    pub fn changeable(&self, file: FileId) -> Result<Inode> {
        let inode = self.changeable_if_protected(file)?;
        if inode.attributes.has(Attributes::IMMUTABLE) {
            protection::require_none(&inode.attributes)?;
        }
        Ok(inode)
    }

    /// Like [`Self::changeable`], even if the file is immutable.
    fn changeable_if_protected(&self, file: FileId) -> Result<Inode> {
        self.require_writable()?;
        let inode = self.readable(file)?;
        if file.snapshot.is_some() || inode.attributes.has(Attributes::FROZEN) {
            return Err(Error::ReadOnly);
        }
        check_write(self, file, &inode.attributes)?;
        Ok(inode)
    }
}

impl Transaction<'_> {
    /// The inode of a file that the caller is about to change.
    pub fn mutable(&mut self, file: FileId) -> Result<(InodeNumber, Inode)> {
        let inode = self.changeable(file)?;
        self.begin_change(file, inode)
    }

    /// Like [`Self::mutable`], for a change that an immutable file allows.
    pub(crate) fn mutable_if_protected(&mut self, file: FileId) -> Result<(InodeNumber, Inode)> {
        let inode = self.changeable_if_protected(file)?;
        self.begin_change(file, inode)
    }

    fn begin_change(&mut self, file: FileId, inode: Inode) -> Result<(InodeNumber, Inode)> {
        self.claim_file(file.inode, &inode)?;
        if self.is_purge_class(&inode.attributes) {
            self.expect_purge_class();
        }
        Ok((file.inode, inode))
    }

    /// Claims a file, with all that a change to it can reach.
    pub(crate) fn claim_file(&mut self, number: InodeNumber, inode: &Inode) -> Result<()> {
        // Views that share a field or succeed each other are in one directory, and a job fences a
        // directory before anything in it.
        if inode.attributes.has(Attributes::HAS_FIELDS) {
            self.claim(inode.attributes.parent)?;
        }
        self.claim(number)
    }
}

/// Requires that a CIF's profile dominates its parent's.
pub fn check_above_parent(profile: Profile, parent: Profile) -> Result<()> {
    if profile.dominates(parent) {
        Ok(())
    } else {
        Err(Error::invalid(format!(
            "a CIF's profile must be at or above its parent's, which is {parent}"
        )))
    }
}
