//! The records of CIFs, views and saves. A directory without such a record is still a CIF, and a
//! file without one is still a view.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Family, InodeNumber, Profile, Timestamp};
use crate::Error;

/// The most groups that one CIF can have.
pub const MAX_GROUPS: usize = 16;

impl Family {
    /// In the registry: the highest version that a CIF is known to have had, by its reference. It
    /// is kept where the CIF's own record may come to say less, as after a rollback.
    pub const RETIRED_VERSION: Self = Self(36);
    /// In the catalog: a [`Self::RETIRED_VERSION`] on its way across a rollback, by the CIF's
    /// reference.
    pub const CARRIED_VERSION: Self = Self(85);
}

/// A CIF's id, written `REFERENCE.VERSION`. No id is ever used twice in a volume.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CifId {
    /// The number that all versions of the CIF share.
    pub reference: u64,
    /// The version, counted from 1.
    pub version: u32,
}

impl fmt::Display for CifId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}.{}", self.reference, self.version)
    }
}

impl CifId {
    fn parse(text: &str) -> Option<Self> {
        let (reference, version) = text.trim().split_once('.')?;
        Some(Self {
            reference: reference.parse().ok()?,
            version: version.parse().ok()?,
        })
    }
}

impl FromStr for CifId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse(text).ok_or_else(|| {
            Error::invalid(format!(
                "{text:?} is not a CIF's id, which is written like 12.1"
            ))
        })
    }
}

/// A kind of field. A view includes at most one field of each group.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// From 1 to 64 letters, digits, `-` and `_`.
    pub name: String,
    /// Only permanent fields are stored in the archive.
    pub permanent: bool,
}

/// A directory's CIF record. A directory without one has the default.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cif {
    /// For an earlier version, the live directory. Otherwise the reference is the directory's own
    /// number.
    pub reference: Option<InodeNumber>,
    pub version: u32,
    pub groups: Vec<Group>,
    pub control: String,
}

impl Default for Cif {
    fn default() -> Self {
        Self {
            reference: None,
            version: 1,
            groups: vec![Group {
                name: "body".into(),
                permanent: true,
            }],
            control: String::new(),
        }
    }
}

impl Cif {
    /// A group that the record lacks counts as permanent, so that nothing is left out.
    pub fn is_permanent(&self, group: u8) -> bool {
        self.groups
            .get(usize::from(group))
            .is_none_or(|group| group.permanent)
    }

    /// The group of a plain file's one field: `body`, or else the first.
    pub fn plain_group(&self) -> u8 {
        self.groups
            .iter()
            .position(|group| group.name == "body")
            .unwrap_or(0) as u8
    }

    pub fn is_valid(&self) -> bool {
        (1..=MAX_GROUPS).contains(&self.groups.len()) && self.version > 0
    }
}

/// A view's inclusion of a field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inclusion {
    pub group: u8,
    pub field: InodeNumber,
    pub writable: bool,
    /// It was taken from the view's present predecessor.
    pub inherited: bool,
}

/// The record of a file whose bytes are in fields.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    pub predecessor: Option<InodeNumber>,
    /// In the order of their groups.
    pub fields: Vec<Inclusion>,
}

impl View {
    /// The view's field of this group, if it includes one.
    pub fn field(&self, group: u8) -> Option<Inclusion> {
        self.fields
            .iter()
            .copied()
            .find(|inclusion| inclusion.group == group)
    }

    pub fn is_valid(&self) -> bool {
        let Some(last) = self.fields.last() else {
            return false;
        };
        usize::from(last.group) < MAX_GROUPS && self.fields.is_sorted_by(|a, b| a.group < b.group)
    }
}

/// A CIF's checkpoint.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SaveRecord {
    pub time: Timestamp,
    /// The nonce of the mount that made the save. A save with another nonce has been recovered.
    pub nonce: u64,
    pub uid: u32,
    /// Each view, with the name that it had then.
    pub views: Vec<(serde_bytes::ByteBuf, InodeNumber)>,
}

/// Work on a directory that takes many steps. It runs to its end before any other operation, and a
/// mount finishes what a crash cut off.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Job {
    /// Remove its entries.
    Empty,
    /// Give it, and the files that have its profile `from`, the profile `to`. Raise the rest to at
    /// least that.
    Reclassify { from: Profile, to: Profile },
    /// Move its entries into the root, and remove those that the root had before. It is doomed.
    BecomeRoot,
}

/// Amounts at which to warn. Zero turns one off.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Thresholds {
    /// Less free space than this, or more in the archive, gives a warning.
    pub warning_bytes: u64,
    /// Less free space than this, or more in the archive, gives a critical warning.
    pub critical_bytes: u64,
    /// After a warning there is no other of its sort until the amount is back beyond this.
    pub reenable_bytes: u64,
}

impl Thresholds {
    pub(crate) fn is_on(&self) -> bool {
        self.warning_bytes.max(self.critical_bytes) > 0
    }
}
