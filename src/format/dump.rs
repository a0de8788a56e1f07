//! A dump segment: a header page, pieces, and a footer page that says which piece is the trailer.
//!
//! A piece is compressed, sealed and checksummed on its own. Most are packs, which hold objects end
//! to end. The trailer has the checksums of the tables, and those have the checksums of the packs.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::dump_lists::trailer_list;
use super::{
    Attributes, BlockId, Checksum, Cif, CifId, FileKind, InodeNumber, MAX_FILE_BYTES, MAX_GROUPS,
    MAX_HEIGHT, MAX_NAME_BYTES, MAX_XATTR_VALUE_BYTES, Superblock, Timestamp,
};

/// The version of new segments, which lie in the stripes of [`dump_parity`](super::dump_parity).
pub const DUMP_VERSION: u32 = 2;
/// The version of release 1, whose segments lie in their files as they are.
pub const DUMP_VERSION_WITHOUT_PARITY: u32 = 1;
pub const DUMP_MAGIC: [u8; 8] = *b"varvedmp";
pub const FOOTER_MAGIC: [u8; 8] = *b"varveend";
/// The packs that one table places.
pub const TABLE_PACKS: usize = 1024;

/// A segment's number among the dumps, and what tells it from any other that has had that number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DumpId {
    pub number: u32,
    pub nonce: u64,
}

/// The body of a segment's first page.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DumpHeader {
    pub id: DumpId,
    pub is_backup: bool,
    /// The superblock of the dumped volume, with its wrapped key.
    pub superblock: Superblock,
}

/// What tells a place for dumps from every other, wherever it is mounted and whatever it is called.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PlaceId(pub u64);

/// The place that a segment was written to. It follows the [`DumpHeader`] in its frame, where
/// release 1 ignores it. A place's label is that of its newest segment that has one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PlaceLabel {
    pub id: PlaceId,
    pub name: String,
    /// A user gave the name. Otherwise it was made from the place's location.
    pub is_chosen: bool,
}

impl PlaceLabel {
    pub const MAX_NAME_BYTES: usize = 64;

    /// A name is one word that a shell leaves alone, and that cannot be taken for an option or an
    /// address.
    pub fn is_name(name: &str) -> bool {
        name.len() <= Self::MAX_NAME_BYTES
            && name.starts_with(char::is_alphanumeric)
            && name.chars().all(Self::is_letter_of_name)
    }

    pub fn is_letter_of_name(letter: char) -> bool {
        letter.is_alphanumeric() || "-_.".contains(letter)
    }
}

/// Where a piece lies in its segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub offset_bytes: u64,
    pub length_bytes: u32,
    pub checksum: Checksum,
}

/// Packs of the two sorts are numbered apart: a pack's number is odd if it is of metadata.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sort {
    Content,
    Metadata,
}

/// Some bytes in a pack.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Object {
    pub segment: u32,
    pub pack: u32,
    pub offset_bytes: u32,
    pub length_bytes: u32,
}

/// An object, and the block that it was made from, which tells a later backup that it has not
/// changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub block: Option<BlockId>,
    pub object: Object,
}

/// A pointer tree in a dump. An object above level 0 is a [`Branch`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tree {
    pub root: Option<Link>,
    pub height: u8,
}

/// The occupied slots, of which there is at least one, in order.
pub type Branch = Vec<(u8, Link)>;

/// The last piece of a segment, from which all the others are found.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trailer {
    pub time: Timestamp,
    /// The volume had used no inode number from this one on.
    pub next_inode: InodeNumber,
    /// The backups that this one builds on, from the full one on.
    #[serde(deserialize_with = "trailer_list")]
    pub needs: Vec<DumpId>,
    /// For each sort, the pieces that hold lists of [`Extent`].
    pub tables: [Vec<Extent>; 2],
    pub contents: Contents,
}

/// What a segment holds: stored CIFs, or a backup of a volume.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Contents {
    /// The index: the first id in each page of the directory. A page is a sorted list of
    /// [`Listing`].
    Cifs(#[serde(deserialize_with = "trailer_list")] Vec<(CifId, Object)>),
    Backup {
        /// Its leaves are lists of [`Item`].
        inodes: Tree,
        inode_count: u64,
        /// Lists of the catalog's records.
        #[serde(deserialize_with = "trailer_list")]
        settings: Vec<Object>,
    },
}

/// One inode in a backup.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    pub inode: InodeNumber,
    pub attributes: Attributes,
    pub content: Tree,
    pub blocks: u64,
    /// For a file that was missing, where its trap pointed.
    pub trapped: Option<(DumpId, Tree)>,
    /// The target of a symbolic link. It is kept here so that a link is never missing.
    pub target: ByteBuf,
    /// Lists of records, in order.
    pub records: Vec<Link>,
}

/// One CIF in a segment's directory.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub id: CifId,
    pub time: Timestamp,
    pub path: ByteBuf,
    pub profile: super::Profile,
    pub size_bytes: u64,
    pub views: Vec<(u64, ByteBuf)>,
    /// A [`Parcel`] of [`Tree`].
    pub parcel: Object,
}

/// The attributes and extended attributes of a file or a directory.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Described {
    pub attributes: Attributes,
    pub xattrs: Vec<(ByteBuf, ByteBuf)>,
}

/// One view in a [`Parcel`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ParcelView {
    pub id: u64,
    pub name: ByteBuf,
    pub file: Described,
    /// The group of each field, and its position in the parcel's. A file without fields has just
    /// one.
    pub fields: Vec<(u8, u32)>,
}

/// One field in a [`Parcel`], which several of its views may include.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ParcelField<C> {
    pub size_bytes: u64,
    pub profile: super::Profile,
    pub content: C,
}

/// All that is stored of one CIF, with the content of each field as a `C`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Parcel<C> {
    pub cif: Cif,
    pub directory: Described,
    pub views: Vec<ParcelView>,
    pub fields: Vec<ParcelField<C>>,
    pub nested: Vec<(ByteBuf, CifId)>,
}

impl Tree {
    pub fn is_valid(&self) -> bool {
        self.height <= MAX_HEIGHT
    }
}

impl Described {
    fn is_valid(&self) -> bool {
        let fits = |(name, value): &(ByteBuf, ByteBuf)| {
            name.len() <= MAX_NAME_BYTES && value.len() <= MAX_XATTR_VALUE_BYTES
        };
        self.xattrs.iter().all(fits) && self.attributes.kind.can_be_named()
    }
}

impl<C> Parcel<C> {
    /// Whether a parcel that was read from a dump is consistent in itself.
    pub fn is_valid(&self) -> bool {
        self.cif.is_valid()
            && self.directory.is_valid()
            && self.directory.attributes.is_directory()
            && self.views.iter().all(|view| self.is_valid_view(view))
    }

    fn is_valid_view(&self, view: &ParcelView) -> bool {
        let attributes = &view.file.attributes;
        let has_fields =
            attributes.has(Attributes::HAS_FIELDS) && attributes.kind == FileKind::File;
        let has_right_count = if has_fields {
            !view.fields.is_empty()
        } else {
            view.fields.len() == 1
        };

        view.file.is_valid()
            && !attributes.is_directory()
            && attributes
                .profile
                .dominates(self.directory.attributes.profile)
            && has_right_count
            && view.fields.is_sorted_by(|a, b| a.0 < b.0)
            && view
                .fields
                .iter()
                .all(|&(group, position)| self.is_valid_field(group, position))
    }

    fn is_valid_field(&self, group: u8, position: u32) -> bool {
        let Some(field) = self.fields.get(position as usize) else {
            return false;
        };
        usize::from(group) < MAX_GROUPS
            && field.size_bytes <= MAX_FILE_BYTES
            && field.profile.dominates(self.directory.attributes.profile)
    }

    /// Leaves only the views that `keeps` accepts, and their fields.
    pub fn retain_views(&mut self, keeps: impl FnMut(&ParcelView) -> bool) {
        self.views.retain(keeps);

        // A field moves back in when the first view that includes it is met.
        let mut old_fields: Vec<_> = self.fields.drain(..).map(Some).collect();
        let mut new_positions = vec![0; old_fields.len()];
        for view in &mut self.views {
            for (_, position) in &mut view.fields {
                let old_position = *position as usize;
                if let Some(field) = old_fields[old_position].take() {
                    new_positions[old_position] = self.fields.len() as u32;
                    self.fields.push(field);
                }
                *position = new_positions[old_position];
            }
        }
    }

    /// Converts the content of each field, in order, and stops at the first error.
    pub fn try_map<D, E>(
        self,
        mut convert: impl FnMut(&ParcelField<C>) -> Result<D, E>,
    ) -> Result<Parcel<D>, E> {
        let mut fields = Vec::with_capacity(self.fields.len());
        for field in &self.fields {
            fields.push(ParcelField {
                size_bytes: field.size_bytes,
                profile: field.profile,
                content: convert(field)?,
            });
        }

        Ok(Parcel {
            cif: self.cif,
            directory: self.directory,
            views: self.views,
            fields,
            nested: self.nested,
        })
    }
}
