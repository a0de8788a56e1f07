//! Extended attributes.

use serde_bytes::Bytes;

use super::{acl, attributes, named, protection};
use crate::engine::{FileId, Reader, Tier, Transaction, Writer};
use crate::format::{
    Attributes, Family, Inode, InodeNumber, MAX_NAME_BYTES, MAX_XATTR_VALUE_BYTES, Named, decode,
};
use crate::{Error, Result};

/// Starts the names of the attributes that features compute. They can be read, but are never
/// listed.
pub(crate) const PROPERTY_PREFIX: &[u8] = b"user.varve.";
const CAPABILITY: &[u8] = b"security.capability";
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
/// What `listxattr` can return.
const MAX_NAMES_BYTES: usize = 64 << 10;

/// What setting an extended attribute expects to find.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum XattrMode {
    /// Create or replace the attribute.
    Any,
    /// Fail with EEXIST if the attribute exists.
    Create,
    /// Fail with ENODATA if the attribute does not exist.
    Replace,
}

/// The flag by which an inode says that it has this attribute.
pub(crate) fn flag(name: &[u8]) -> u16 {
    match name {
        acl::DEFAULT => Attributes::HAS_DEFAULT_ACL,
        CAPABILITY => Attributes::HAS_CAPABILITY,
        _ => 0,
    }
}

pub(crate) fn read(tx: &Reader<'_>, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>> {
    let Some(bytes) = named::find(tx, inode, Family::XATTR, name)?.found else {
        return Ok(None);
    };
    let named = decode::<Named<'_, &Bytes>>("extended attribute", &bytes)?;
    Ok(Some(named.value.to_vec()))
}

pub(crate) fn names(tx: &Reader<'_>, inode: &Inode) -> Result<Vec<Vec<u8>>> {
    let mut names = Vec::new();
    let malformed = tx.scan(inode, Family::XATTR.all(), |record| {
        match decode::<Named<'_, ()>>("extended attribute", &record.value) {
            Ok(named) => names.push(named.name.to_vec()),
            Err(error) => return Some(error),
        }
        None
    })?;
    match malformed {
        Some(error) => Err(error.into()),
        None => Ok(names),
    }
}

/// The steps that set or remove an attribute, with no checks.
pub(crate) fn store(
    tx: &mut Writer<'_>,
    number: InodeNumber,
    name: &[u8],
    value: Option<&[u8]>,
) -> Result<()> {
    let inode = tx.live(number)?;
    let slot = named::find(tx, &inode, Family::XATTR, name)?;
    match value {
        Some(value) => named::put(tx, number, slot.key, name, Bytes::new(value))?,
        None if slot.found.is_some() => tx.delete(number, slot.key)?,
        None => {}
    }

    let now = tx.now();
    attributes::update(tx, number, |attributes| {
        if value.is_some() {
            attributes.flags |= flag(name);
        } else {
            attributes.flags &= !flag(name);
        }
        attributes.changed = now;
    })
}

/// A file that is written to, or given away, loses its capabilities.
pub(crate) fn strip_capability(tx: &mut Writer<'_>, number: InodeNumber) -> Result<()> {
    if tx.live(number)?.attributes.has(Attributes::HAS_CAPABILITY) {
        store(tx, number, CAPABILITY, None)?;
    }
    Ok(())
}

/// Requires that `mode` allows setting the attribute, and that a new name fits in `listxattr`.
fn check_may_set(tx: &Reader<'_>, inode: &Inode, name: &[u8], mode: XattrMode) -> Result<()> {
    let names = names(tx, inode)?;
    let exists = names.iter().any(|other| other == name);
    if exists && mode == XattrMode::Create {
        return Err(Error::Exists);
    }
    if !exists && mode == XattrMode::Replace {
        return Err(Error::NoAttribute);
    }

    let listed_bytes: usize = names.iter().map(|other| other.len() + 1).sum();
    if !exists && listed_bytes + name.len() >= MAX_NAMES_BYTES {
        return Err(Error::refused(
            libc::ENOSPC,
            "the names of a file's extended attributes can take at most 64 KiB in all; remove some of them",
        ));
    }
    Ok(())
}

pub(crate) fn set(
    tx: &mut Transaction<'_>,
    file: FileId,
    name: &[u8],
    value: &[u8],
    mode: XattrMode,
) -> Result<()> {
    let (number, inode) = tx.mutable(file)?;
    protection::require_none(&inode.attributes)?;
    if name.len() > MAX_NAME_BYTES || name.contains(&0) {
        return Err(Error::refused(
            libc::ERANGE,
            "an attribute's name can have at most 255 bytes, and no NUL",
        ));
    }
    if value.len() > MAX_XATTR_VALUE_BYTES {
        return Err(Error::refused(
            libc::E2BIG,
            "an attribute's value can have at most 64 KiB",
        ));
    }
    if name.starts_with(PROPERTY_PREFIX) || file.group.is_some() {
        return Err(Error::refused(
            libc::EOPNOTSUPP,
            "that attribute cannot be set, since varvefs computes it or the file is a field; use another \
             name, or set it on the view",
        ));
    }

    let mut needs_storing = true;
    let mut permissions = None;
    if name == acl::ACCESS {
        let (is_extended, bits) = acl::split_access(value)?;
        needs_storing = is_extended;
        permissions = Some(bits);
    } else if name == acl::DEFAULT {
        needs_storing = acl::check_default(&inode, value)?;
    } else if !NAMESPACES.iter().any(|prefix| name.starts_with(prefix)) {
        return Err(Error::refused(
            libc::EOPNOTSUPP,
            "an attribute's name must start with user., trusted. or security.",
        ));
    }
    check_may_set(tx, &inode, name, mode)?;

    let value = needs_storing.then_some(value);
    let value_bytes = value.map_or(0, <[u8]>::len) as u64;
    let tx = tx.reserve(Tier::Write, 2 * (512 + value_bytes))?;
    store(tx, number, name, value)?;
    let Some(bits) = permissions else {
        return Ok(());
    };

    // As with chmod, a caller outside the file's group does not get to keep its set-group-id bit.
    let keeps_group = inode.attributes.mode & 0o2000 == 0
        || tx.caller.is_unrestricted()
        || tx.caller.is_in_group(inode.attributes.gid);
    let kept_bits = if keeps_group { 0o7000 } else { 0o5000 };
    attributes::update(tx, number, |attributes| {
        attributes.mode = (attributes.mode & kept_bits) | bits;
    })
}

pub(crate) fn remove(tx: &mut Transaction<'_>, file: FileId, name: &[u8]) -> Result<()> {
    let (number, inode) = tx.mutable(file)?;
    // The kernel removes a file's capabilities before it appends to it.
    if name != CAPABILITY {
        protection::require_none(&inode.attributes)?;
    }
    if file.group.is_some() {
        return Err(Error::NoAttribute);
    }
    // Removing an ACL that is not there succeeds on Linux.
    if read(tx, &inode, name)?.is_none() && ![acl::ACCESS, acl::DEFAULT].contains(&name) {
        return Err(Error::NoAttribute);
    }
    let tx = tx.reserve(tx.tier_for_removing(number), 0)?;
    store(tx, number, name, None)
}
