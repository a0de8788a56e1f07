//! CIFs and views: the record model over directories and files.

pub(crate) mod checks;
pub(crate) mod copies;
pub(crate) mod edits;
pub(crate) mod fields;
pub(crate) mod hooks;
pub(crate) mod ids;
mod lists;
pub(crate) mod losses;
pub(crate) mod properties;
mod regrouping;
pub(crate) mod removal;
pub(crate) mod requests;
pub(crate) mod room;
pub(crate) mod saves;
pub(crate) mod tables;
mod undoing;
mod versions;
mod views;

pub(crate) use lists::{FieldRange, MAX_LIST_WRITE_BYTES};
pub use losses::Losses;
pub(crate) use losses::Proceed;
pub use saves::{Save, SavedCif};
use serde::{Deserialize, Serialize};
pub(crate) use undoing::Unlinked;
pub(crate) use versions::NewVersion;
pub use views::{Access, FieldInfo, FieldRequest, ViewInfo, Views};

pub(crate) use self::hooks::Hooks;
use self::tables::{CIF, SAVE, UNRECOVERABLE, VERSION};
use crate::engine::{FileId, Reader, Transaction, Volume};
pub use crate::format::CifId;
use crate::format::{Attributes, Cif, FileKind, Group, Inode, MAX_GROUPS, Profile};
use crate::fs::access::{self, SEARCH, WRITE};
use crate::fs::attributes::{self, Stat};
pub(crate) use crate::fs::content::Placement;
use crate::fs::names::{self, NewFile, Spot};
use crate::fs::protection;
use crate::{Error, Result};

const MAX_GROUP_NAME_BYTES: usize = 64;
pub(crate) const MAX_CONTROL_BYTES: usize = 4096;

/// How to create a CIF. The default makes what `mkdir` does.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NewCif {
    /// Up to 16. Without any, the CIF has the one permanent group `body`.
    pub groups: Vec<Group>,
    /// Without it, the parent's.
    pub profile: Option<Profile>,
    /// The CIF is scratch space, and goes at the next mount.
    pub unrecoverable: bool,
    /// The permission bits to leave out. Without it, 0o022.
    pub umask: Option<u16>,
}

/// A CIF's attributes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CifInfo {
    /// Its id.
    pub id: CifId,
    /// The profile that guards it.
    pub profile: Profile,
    /// Whether its freed space is overwritten.
    pub purge_class: bool,
    /// Whether it outlives the mount.
    pub recoverable: bool,
    /// The application's own text.
    pub control: String,
    /// Its field groups, in order.
    pub groups: Vec<Group>,
    /// The earlier versions that are kept.
    pub versions: Vec<u32>,
    /// Whether it has a checkpoint.
    pub saved: bool,
}

/// The CIFs of a volume. Each is given as its directory.
#[derive(Clone, Copy)]
pub struct Cifs<'a>(pub(crate) &'a Volume);

/// A directory's CIF record. One that has none has the default.
pub(crate) fn record(tx: &Reader<'_>, directory: &Inode) -> Result<Cif> {
    if !directory.attributes.is_directory() {
        return Err(Error::refused(
            libc::ENOTDIR,
            "not a CIF; a CIF is a directory",
        ));
    }
    let cif: Cif = CIF.get(tx, directory, 0)?.unwrap_or_default();
    if cif.is_valid() {
        Ok(cif)
    } else {
        Err(crate::format::DecodeError("CIF").into())
    }
}

pub(crate) fn info(tx: &Reader<'_>, directory: FileId) -> Result<CifInfo> {
    let inode = tx.readable(directory)?;
    let Cif {
        reference,
        version,
        groups,
        control,
    } = record(tx, &inode)?;
    let profile = access::guard(tx, directory, &inode.attributes)?;
    Ok(CifInfo {
        id: CifId {
            reference: reference.unwrap_or(directory.inode).0,
            version,
        },
        profile,
        purge_class: profile.reaches(tx.superblock().purge.profile),
        recoverable: !inode.attributes.has(Attributes::UNRECOVERABLE),
        control,
        groups,
        versions: VERSION
            .keys(tx, &inode)?
            .into_iter()
            .map(|version| version as u32)
            .collect(),
        saved: !SAVE.keys(tx, &inode)?.is_empty(),
    })
}

fn check_groups(groups: &[Group]) -> Result<()> {
    if groups.len() > MAX_GROUPS {
        return Err(Error::invalid(format!(
            "a CIF has at most {MAX_GROUPS} groups, and {:?} would be the 17th",
            groups[MAX_GROUPS].name
        )));
    }
    for (position, Group { name, .. }) in groups.iter().enumerate() {
        let is_plain = name
            .chars()
            .all(|letter| letter.is_alphanumeric() || "-_".contains(letter));
        if !is_plain || !(1..=MAX_GROUP_NAME_BYTES).contains(&name.len()) {
            return Err(Error::invalid(format!(
                "{name:?} is not a group's name; use 1 to 64 letters, digits, - and _"
            )));
        }
        if groups[..position].iter().any(|other| other.name == *name) {
            return Err(Error::invalid(format!("the group {name:?} is given twice")));
        }
    }
    Ok(())
}

fn create(tx: &mut Transaction<'_>, parent: FileId, name: &[u8], new: &NewCif) -> Result<Stat> {
    check_groups(&new.groups)?;
    let above = Spot::vacant(tx, parent, name)?.parent;
    access::require(tx, &above, WRITE | SEARCH)?;
    let profile = new.profile.unwrap_or(above.attributes.profile);
    access::check_above_parent(profile, above.attributes.profile)?;

    let directory = NewFile {
        umask: new.umask.unwrap_or(0o022),
        profile: Some(profile),
        ..NewFile::new(FileKind::Directory, 0o777)
    };
    let (tx, Stat { file, .. }) = names::create(tx, parent, name, directory)?;

    if !new.groups.is_empty() {
        CIF.put(
            tx,
            file.inode,
            0,
            &Cif {
                groups: new.groups.clone(),
                ..Cif::default()
            },
        )?;
    }
    if new.unrecoverable && !above.attributes.has(Attributes::UNRECOVERABLE) {
        attributes::update(tx, file.inode, |attributes| {
            attributes.flags |= Attributes::UNRECOVERABLE
        })?;
        UNRECOVERABLE.put(tx, file.inode.0, &())?;
    }

    attributes::stat(tx, file)
}

/// A live CIF that the caller owns, and is about to change.
pub(crate) fn owned(tx: &mut Transaction<'_>, directory: FileId) -> Result<(Inode, Cif)> {
    let (inode, cif) = owned_if_protected(tx, directory)?;
    protection::require_none(&inode.attributes)?;
    Ok((inode, cif))
}

/// Like [`owned`], for a change that an immutable CIF allows.
pub(crate) fn owned_if_protected(
    tx: &mut Transaction<'_>,
    directory: FileId,
) -> Result<(Inode, Cif)> {
    let (_, inode) = tx
        .mutable_if_protected(directory)
        .map_err(|error| match error {
            Error::ReadOnly if tx.is_writable() => Error::refused(
                libc::EROFS,
                "only the latest version of a CIF can be changed or get a new version; give the CIF's own path",
            ),
            error => error,
        })?;
    access::require_owner(tx, &inode)?;
    if inode.attributes.links == 0 {
        Err(Error::NotFound)
    } else {
        Ok((inode, record(tx, &inode)?))
    }
}

impl Cifs<'_> {
    /// Create CIF.
    pub fn create(self, parent: FileId, name: &[u8], new: &NewCif) -> Result<FileId> {
        let created = self
            .0
            .transact_beside_job(|tx| create(tx, parent, name, new))?;
        Ok(created.file)
    }

    /// A CIF's attributes.
    pub fn show(self, cif: FileId) -> Result<CifInfo> {
        self.0.read_with(|tx| info(tx, cif))
    }

    /// Create New CIF Version: freezes a copy of the CIF as it is, and gives the live one the lowest version
    /// number that it has never had. With `empty`, the live one then loses all its entries.
    pub fn new_version(self, cif: FileId, empty: bool) -> Result<CifId> {
        let (id, _) = self.new_version_if(
            cif,
            &NewVersion {
                empty,
                groups: None,
            },
            Proceed::Now,
        )?;
        Ok(id)
    }

    /// Like [`Self::new_version`], but the new version has these field groups.
    ///
    /// Its views keep their fields of the groups that have the same names as before. Their other fields, and
    /// the views that have no others, stay behind in the earlier version. Plain files are carried over whole.
    pub fn new_version_with_groups(
        self,
        cif: FileId,
        empty: bool,
        groups: &[Group],
    ) -> Result<CifId> {
        let request = NewVersion {
            empty,
            groups: Some(groups.to_vec()),
        };
        let (id, _) = self.new_version_if(cif, &request, Proceed::Now)?;
        Ok(id)
    }

    pub(crate) fn new_version_if(
        self,
        cif: FileId,
        request: &NewVersion,
        proceed: Proceed,
    ) -> Result<(CifId, Losses)> {
        self.0.transact_in_steps(|tx| {
            let (id, losses) = versions::create(tx, cif, request, proceed)?;
            losses.log(tx.caller, "cif new-version", proceed);
            Ok((id, losses))
        })
    }

    /// Makes the work so far in a CIF durable on this device, unless the CIF is scratch space. Unlike
    /// [`Volume::sync`], it does not fail for want of a standby.
    pub(crate) fn make_durable(self, cif: FileId) -> Result<()> {
        let directory = self.0.read_with(|tx| tx.find(cif))?;
        if directory.is_some_and(|directory| directory.attributes.has(Attributes::UNRECOVERABLE)) {
            return Ok(());
        }
        self.0.sync_locally()
    }

    /// Removes the CIF of that name with all in it, its earlier versions and its checkpoint, in one atomic
    /// step. Snapshots keep it, and what was stored passes to the archive. Returns what went.
    pub fn remove(self, parent: FileId, name: &[u8]) -> Result<Losses> {
        self.remove_if(parent, name, Proceed::Now)
    }

    /// What [`Self::remove`] would destroy. It changes nothing.
    pub fn preview_removal(self, parent: FileId, name: &[u8]) -> Result<Losses> {
        self.remove_if(parent, name, Proceed::Preview)
    }

    pub(crate) fn remove_if(self, parent: FileId, name: &[u8], proceed: Proceed) -> Result<Losses> {
        self.0.transact_in_steps(|tx| {
            let losses = removal::remove(tx, parent, name, proceed)?;
            losses.log(tx.caller, "cif remove", proceed);
            Ok(losses)
        })
    }

    /// The read-only directory of an earlier version.
    pub fn version(self, cif: FileId, version: u32) -> Result<FileId> {
        self.0.read_with(|tx| {
            let directory = tx.readable(cif)?;
            let copy = versions::find(tx, &directory, version)?;
            Ok(cif.sibling(copy))
        })
    }

    /// Deletes an earlier version.
    pub fn delete_version(self, cif: FileId, version: u32) -> Result<()> {
        self.delete_version_if(cif, version, Proceed::Now)?;
        Ok(())
    }

    pub(crate) fn delete_version_if(
        self,
        cif: FileId,
        version: u32,
        proceed: Proceed,
    ) -> Result<Losses> {
        self.0.transact_in_steps(|tx| {
            let losses = versions::delete(tx, cif, version, proceed)?;
            losses.log(tx.caller, "cif delete-version", proceed);
            Ok(losses)
        })
    }

    /// Save: in one atomic step, records the CIF's checkpoint and removes some views. It is durable when
    /// this returns. With no views, it ends the checkpoint.
    pub fn save(self, cif: FileId, save: &Save) -> Result<()> {
        self.save_if(cif, save, Proceed::Now)?;
        Ok(())
    }

    pub(crate) fn save_if(self, cif: FileId, save: &Save, proceed: Proceed) -> Result<Losses> {
        if save.on_standby_alone {
            let standby = self.0.standby().ok_or_else(|| {
                Error::invalid("a save at level 1 needs a standby, and this mount has none; mount with --standby, or \
                     leave out --level")
            })?;
            if !standby.await_caught_up() {
                return Err(Error::refused(
                    libc::ENOTCONN,
                    "a save at level 1 needs a standby that is caught up; see varvefs status",
                ));
            }
        }

        let losses = self.0.transact_beside_job(|tx| {
            let losses = saves::save(tx, cif, save, proceed)?;
            if !save.only_renews() {
                losses.log(tx.caller, "save", proceed);
            }
            Ok(losses)
        })?;

        match proceed {
            Proceed::Preview => {}
            _ if save.on_standby_alone => self.0.sync_on_standby()?,
            _ => self.0.sync()?,
        }
        Ok(losses)
    }

    /// Restore: every CIF that has a checkpoint.
    pub fn saved(self) -> Result<Vec<SavedCif>> {
        self.0.read_with(saves::list)
    }

    /// The read-only directory with the saved views as they were at the save.
    pub fn saved_copy(self, cif: FileId) -> Result<FileId> {
        self.0.read_with(|tx| {
            let directory = tx.readable(cif)?;
            let copy = saves::copy_of(tx, &directory)?;
            Ok(cif.sibling(copy))
        })
    }

    /// Gives every field that a saved view may write its content at the save again, in one atomic step.
    pub fn reinstate(self, cif: FileId) -> Result<()> {
        self.reinstate_if(cif, Proceed::Now)?;
        Ok(())
    }

    pub(crate) fn reinstate_if(self, cif: FileId, proceed: Proceed) -> Result<Losses> {
        self.0.transact_beside_job(|tx| {
            let losses = saves::reinstate(tx, cif, proceed)?;
            losses.log(tx.caller, "cif reinstate", proceed);
            Ok(losses)
        })
    }
}

impl Volume {
    /// The volume's CIFs.
    pub fn cifs(&self) -> Cifs<'_> {
        Cifs(self)
    }

    /// The views of the volume's CIFs.
    pub fn views(&self) -> Views<'_> {
        Views(self)
    }
}
