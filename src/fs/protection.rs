//! Immutable and append-only files, as `chattr +i` and `+a` make them.
//!
//! The kernel enforces neither flag on FUSE, so all of it is done here, and for every caller.
//! [`Reader::changeable`] refuses an immutable file. An operation that an append-only file must
//! refuse too asks one of the functions below. A frozen copy shows the flags of its original, but
//! they do not keep its version from being deleted, since nobody could clear them there.

use super::capabilities::Capability;
use super::content::Part;
use super::hooks::hooks;
use super::{access, attributes};
use crate::engine::{FileId, Notice, Reader, Tier, Transaction, Volume};
use crate::format::{Attributes, Feature, FileKind, InodeNumber};
use crate::{Error, Result};

/// The flags that keep a file or a directory from being changed, even by root.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Protection {
    /// Nothing about it may change, and it keeps its names.
    pub immutable: bool,
    /// It may only gain bytes at its end or, as a directory, new entries. It keeps its names.
    pub append_only: bool,
}

impl Protection {
    /// Neither flag.
    pub const NONE: Self = Self::from_flags(0);
    /// What `chattr +i` sets.
    pub const IMMUTABLE: Self = Self::from_flags(Attributes::IMMUTABLE);
    /// What `chattr +a` sets.
    pub const APPEND_ONLY: Self = Self::from_flags(Attributes::APPEND_ONLY);

    /// The protection that an inode's flags stand for.
    pub(crate) const fn from_flags(flags: u16) -> Self {
        Self {
            immutable: flags & Attributes::IMMUTABLE != 0,
            append_only: flags & Attributes::APPEND_ONLY != 0,
        }
    }

    fn flags(self) -> u16 {
        let mut flags = 0;
        if self.immutable {
            flags |= Attributes::IMMUTABLE;
        }
        if self.append_only {
            flags |= Attributes::APPEND_ONLY;
        }
        flags
    }

    /// Whether either flag is set.
    pub fn is_any(self) -> bool {
        self != Self::NONE
    }

    /// The error for a change that it forbids to `subject`.
    pub(crate) fn refusal(self, subject: &str) -> Error {
        let (state, letter) = if self.immutable {
            ("immutable", 'i')
        } else {
            ("append-only", 'a')
        };
        Error::refused(
            libc::EPERM,
            format!("{subject} is {state}; root can lift that with chattr -{letter}"),
        )
    }
}

/// The protection that is in force for an inode of the live tree.
pub(crate) fn in_force(attributes: &Attributes) -> Protection {
    if attributes.has(Attributes::FROZEN) {
        Protection::NONE
    } else {
        Protection::from_flags(attributes.flags)
    }
}

/// Whether any file of the volume can be protected.
pub(crate) fn is_in_use(tx: &Reader<'_>) -> bool {
    tx.superblock().features.has(Feature::Protection)
}

/// Refuses a file or a directory that is immutable or append-only.
pub(crate) fn require_none(attributes: &Attributes) -> Result<()> {
    let protection = in_force(attributes);
    if !protection.is_any() {
        return Ok(());
    }
    let subject = if attributes.is_directory() {
        "the directory"
    } else {
        "the file"
    };
    Err(protection.refusal(subject))
}

/// Like [`require_none`], for a command that reaches many files. The error has the file's path.
pub(crate) fn require_none_by_path(
    tx: &Reader<'_>,
    number: InodeNumber,
    attributes: &Attributes,
) -> Result<()> {
    let protection = in_force(attributes);
    if !protection.is_any() {
        return Ok(());
    }

    // The error gives away no name that the caller could not find.
    let file = FileId::live(number);
    if access::require_path(tx, file).is_err() {
        return Err(protection.refusal(&format!("inode {number}")));
    }
    Err(protection.refusal(&format!("{:?}", access::describe(tx, file))))
}

/// The protection of some content. A field has that of every view which includes it.
pub(crate) fn of_content(
    tx: &Reader<'_>,
    number: InodeNumber,
    attributes: &Attributes,
) -> Result<Protection> {
    if attributes.kind != FileKind::Field || !is_in_use(tx) {
        return Ok(in_force(attributes));
    }
    let mut flags = 0;
    for view in hooks(tx).includers(tx, number)? {
        flags |= in_force(&tx.live(view)?.attributes).flags();
    }
    Ok(Protection::from_flags(flags))
}

/// Requires that a part's bytes may change from `offset` on.
pub(crate) fn require_writable_from(tx: &Reader<'_>, part: &Part, offset: u64) -> Result<()> {
    let attributes = &part.inode.attributes;
    let protection = of_content(tx, part.file.inode, attributes)?;
    if protection.immutable || protection.append_only && offset < attributes.size_bytes {
        return Err(content_refusal(protection, attributes));
    }
    Ok(())
}

/// Requires that some content may be cut, punched or replaced.
pub(crate) fn require_replaceable(
    tx: &Reader<'_>,
    number: InodeNumber,
    attributes: &Attributes,
) -> Result<()> {
    let protection = of_content(tx, number, attributes)?;
    if protection.is_any() {
        return Err(content_refusal(protection, attributes));
    }
    Ok(())
}

fn content_refusal(protection: Protection, attributes: &Attributes) -> Error {
    if attributes.kind == FileKind::Field {
        protection.refusal("a view that has the field")
    } else {
        protection.refusal("the file")
    }
}

/// The flags of protection that the caller's copy of `original` gets, beside the flags `inherited`.
/// The volume must have been marked with [`prepare_for_copy`].
pub(crate) fn flags_of_copy(tx: &Reader<'_>, original: &Attributes, inherited: u16) -> u16 {
    let flags = original.flags & Attributes::PROTECTED;
    let is_scratch = inherited & Attributes::UNRECOVERABLE != 0;
    if flags == 0 || is_scratch || !tx.caller.has(Capability::Protect) {
        return 0;
    }
    flags
}

/// Marks the volume as having protected files, if a copy of `original` may be one.
pub(crate) fn prepare_for_copy(tx: &mut Transaction<'_>, original: &Attributes) -> Result<()> {
    if flags_of_copy(tx, original, 0) != 0 {
        tx.use_feature(Feature::Protection)?;
    }
    Ok(())
}

fn set(tx: &mut Transaction<'_>, file: FileId, protection: Protection) -> Result<()> {
    let (number, inode) = tx.mutable_if_protected(file)?;
    let before = inode.attributes;
    if file.group.is_some() || !matches!(before.kind, FileKind::File | FileKind::Directory) {
        return Err(Error::refused(
            libc::EOPNOTSUPP,
            "only a regular file or a directory can be immutable or append-only",
        ));
    }
    if protection == in_force(&before) {
        return Ok(());
    }
    if !tx.caller.has(Capability::Protect) {
        return Err(Error::refused(
            libc::EPERM,
            "only root, or a process with CAP_LINUX_IMMUTABLE, may change those flags",
        ));
    }
    if protection.is_any() && before.has(Attributes::UNRECOVERABLE) {
        return Err(Error::refused(
            libc::EOPNOTSUPP,
            "nothing in an unrecoverable CIF can be immutable or append-only, since the next mount removes it",
        ));
    }

    // Clearing the flags is the first step of a deletion, so a full volume takes it as it would that.
    let mut tier = tx.tier_for_removing(number);
    if protection.is_any() {
        tx.use_feature(Feature::Protection)?;
        tier = Tier::Delete;
    }
    let tx = tx.reserve(tier, 0)?;
    let now = tx.now();
    tx.announce(|| Notice::Attributes(number));
    attributes::update(tx, number, |attributes| {
        attributes.flags = (attributes.flags & !Attributes::PROTECTED) | protection.flags();
        attributes.changed = now;
    })
}

impl Volume {
    /// Does what `chattr` does with `i` and `a`, for a regular file or a directory. Every operation
    /// of this API honours the flags.
    ///
    /// Once a volume has had a protected file, release 1 refuses it.
    pub fn set_protection(&self, file: FileId, protection: Protection) -> Result<()> {
        self.transact_beside_job(|tx| set(tx, file, protection))
    }
}
