//! The new inodes of a restore, before they have a name in the live tree.
//!
//! Every inode is made here, so that no source can give one a lower profile, or more privilege,
//! than the caller may. Each method reserves its own room and makes one whole change. In a preview
//! it checks and counts the same, and changes nothing.

use super::Restored;
use super::origins::Origins;
use super::site::Site;
use crate::engine::{FileId, Reader, Tier, Transaction, Writer};
use crate::format::{
    Attributes, Cif, Family, FileKind, Inclusion, InodeNumber, Key, Profile, Target, View, encode,
};
use crate::fs::names::{self, Spot};
use crate::fs::{access, attributes, jobs, named, profiles, protection, xattrs};
use crate::records::tables::{CIF, UNRECOVERABLE, VERSION};
use crate::records::{self, Proceed, fields};
use crate::snapshots::forerunners;
use crate::{Error, Result};

/// What an inode and its name are taken to need, beside its records.
const INODE_BYTES: u64 = 4096;
/// What a record takes beside its value, in one copy.
const RECORD_BYTES: u64 = 128;
const SET_USER_ID: u16 = 0o4000;
const SET_GROUP_ID: u16 = 0o2000;
/// The flags that all in a directory gets from it.
const HANDED_DOWN: u16 = Attributes::FROZEN | Attributes::UNRECOVERABLE;

/// A file, a field or a directory as its source has it, without content or entries.
#[derive(Debug, Clone)]
pub(crate) struct Original {
    /// Its number in the source.
    pub number: InodeNumber,
    /// Of the flags, only `FROZEN`, `UNRECOVERABLE` and those that every copy keeps count.
    pub attributes: Attributes,
    /// The profile that guards it now: its own, with every later raise that reaches it.
    pub guard: Profile,
    /// The names and values of its extended attributes, which include its access lists.
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    /// A directory's CIF record.
    pub cif: Option<Cif>,
    /// The numbers that a directory has in this volume's snapshots and backups.
    pub forerunners: Vec<InodeNumber>,
}

/// An inode of a draft.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Made {
    /// In a preview it is [`InodeNumber::NONE`].
    pub number: InodeNumber,
    /// The number that it has once it is published. It differs only for the draft's own directory.
    published_as: InodeNumber,
    profile: Profile,
    flags: u16,
    /// The source's number for it or, for a field, for the first view that includes it.
    pub named_as: InodeNumber,
    /// The live file of its kind that has its path until then. For a field, that is the view's.
    counterpart: Option<InodeNumber>,
}

/// A field of a view that is being restored.
pub(crate) enum Field {
    New(Box<Original>),
    /// One that an earlier view includes too.
    Shared(Made),
}

/// What a restore has built so far.
pub(crate) struct Draft {
    pub(super) site: Site,
    /// The doomed directory that has the top, or that is to become the root.
    pub(super) holder: Option<InodeNumber>,
    /// Whether a purge-class inode may share blocks that are not purge-class yet.
    pub(super) needs_rewrite: bool,
    pub(super) origins: Origins,
    is_preview: bool,
    report: Restored,
}

impl Original {
    fn room_bytes(&self) -> u64 {
        let mut bytes = INODE_BYTES + 2 * RECORD_BYTES * self.forerunners.len() as u64;
        for (name, value) in &self.xattrs {
            bytes += 2 * ((name.len() + value.len()) as u64 + RECORD_BYTES);
        }
        if let Some(cif) = &self.cif {
            bytes += 2 * encode(cif).len() as u64;
        }
        bytes
    }
}

impl Draft {
    pub(super) fn new(site: Site, proceed: Proceed) -> Self {
        Self {
            site,
            holder: None,
            needs_rewrite: false,
            origins: Origins::default(),
            is_preview: proceed == Proceed::Preview,
            report: Restored::default(),
        }
    }

    pub(super) fn into_report(self) -> Restored {
        self.report
    }

    pub fn is_preview(&self) -> bool {
        self.is_preview
    }

    /// Counts a file or a field whose content cannot be read in full.
    pub fn note_unreadable(&mut self) {
        self.report.unreadable += 1;
    }

    /// Whether the top becomes the root, which keeps the earlier versions that it has.
    pub fn is_root(&self) -> bool {
        self.site.is_root()
    }

    /// Whether anything has the destination now.
    pub fn replaces_anything(&self) -> bool {
        self.is_root() || self.site.replaced.is_some()
    }

    /// The one live file whose place a part of the source takes, if there is just one. `made` is
    /// the copy of that part.
    pub fn displaced_by(
        &self,
        number: InodeNumber,
        attributes: &Attributes,
        made: Made,
    ) -> Option<InodeNumber> {
        // A version never changes, and what has several names may displace another file at each.
        if attributes.has(Attributes::FROZEN) {
            self.site.is_in_place.then_some(number)
        } else if attributes.links > 1 {
            None
        } else {
            made.counterpart
        }
    }

    /// How many of the directories above the destination are gone, and must come back too.
    pub fn missing_parents(&self) -> usize {
        self.site.names.len().saturating_sub(1)
    }

    /// The CIF record of the directory that the top goes into, unless that comes back too.
    pub fn destination_cif(&self, tx: &Reader<'_>) -> Result<Option<Cif>> {
        if self.missing_parents() > 0 {
            return Ok(None);
        }
        records::record(tx, &tx.inode(self.site.directory)?).map(Some)
    }

    /// Counts a file or a field whose content is only in dumps.
    pub fn note_missing(&mut self) {
        self.report.missing += 1;
    }

    /// Adds the file or the directory that was asked for. `parents` are the last
    /// [`Self::missing_parents`] directories on the way to it, the outermost first.
    pub fn add_top(
        &mut self,
        tx: &mut Transaction<'_>,
        parents: &[Original],
        top: &Original,
    ) -> Result<Made> {
        assert_eq!(parents.len(), self.missing_parents());
        assert!(self.holder.is_none(), "a draft has one top");

        // Whoever names a directory with --to may mean "into it", as with cp.
        let replaced_kind = self.site.replaced.map(|target| target.kind);
        let displaces_directory =
            replaced_kind == Some(FileKind::Directory) && !top.attributes.is_directory();
        if displaces_directory && !self.site.is_in_place {
            return Err(Error::refused(
                libc::EISDIR,
                "the destination is a directory; give --to the new name itself, not its directory",
            ));
        }

        if self.site.must_be_directory && !top.attributes.is_directory() {
            return Err(Error::refused(
                libc::ENOTDIR,
                "the path ends in /, but what would be restored is not a directory; give the file's own name",
            ));
        }

        let mut made = self.add_holder(tx, top)?;
        let names = self.site.names.clone();
        for (name, original) in names.iter().zip(parents.iter().chain([top])) {
            made = self.add(tx, made, name, original)?;
        }
        Ok(made)
    }

    /// Makes the doomed directory, which stands in for the site's directory.
    fn add_holder(&mut self, tx: &mut Transaction<'_>, top: &Original) -> Result<Made> {
        let number = self.site.directory.inode;
        let live = tx.live(number)?.attributes;
        let mut original = Original {
            number,
            attributes: live,
            guard: live.profile,
            xattrs: Vec::new(),
            cif: None,
            forerunners: Vec::new(),
        };
        if self.is_root() {
            original = top.clone();
        }

        let mut holder = Made {
            number: InodeNumber::NONE,
            published_as: number,
            named_as: original.number,
            profile: live.profile,
            flags: live.flags & Attributes::UNRECOVERABLE,
            counterpart: Some(number),
        };
        let mut attributes = Attributes {
            links: 2,
            profile: live.profile.join(original.guard),
            ..Attributes::new(FileKind::Directory, number, tx.now())
        };
        if self.is_root() {
            attributes = self.admit(tx, holder, &original)?;
            holder.profile = attributes.profile;
        }
        if self.is_preview {
            return Ok(holder);
        }

        holder.number = reserve(tx, &attributes, original.room_bytes())?.atomically(|tx| {
            let holder = create(tx, attributes, &original)?;
            jobs::doom(tx, holder)?;
            Ok(holder)
        })?;
        self.holder = Some(holder.number);
        Ok(holder)
    }

    /// Checks that the caller may make a copy of `original` in `directory`, and gives its attributes.
    fn admit(
        &mut self,
        tx: &Reader<'_>,
        directory: Made,
        original: &Original,
    ) -> Result<Attributes> {
        let mut attributes = original.attributes;
        attributes.parent = directory.published_as;
        attributes.origin = InodeNumber::NONE;
        attributes.profile = attributes
            .profile
            .join(original.guard)
            .join(directory.profile);
        attributes.flags &= HANDED_DOWN | Attributes::HAS_BIRTH_TIME;
        attributes.flags |= directory.flags;
        attributes.flags |= protection::flags_of_copy(tx, &original.attributes, attributes.flags);
        attributes.links = 0;
        if attributes.is_directory() {
            attributes.links = 2;
            attributes.size_bytes = 0;
        } else {
            self.report.bytes = self.report.bytes.saturating_add(attributes.size_bytes);
        }
        if !attributes.has(Attributes::FROZEN) {
            attributes.changed = tx.now();
        }

        let clearance = tx.clearance();
        if !profiles::may_read(clearance, attributes.profile)
            || !profiles::may_write(clearance, attributes.profile)
        {
            let profile = attributes.profile;
            return Err(access::refusal(tx, "restore", self.site.directory, profile));
        }
        if !tx.caller.is_unrestricted() {
            self.limit_privileges(tx, &mut attributes)?;
        }

        let is_field = attributes.kind == FileKind::Field;
        if attributes.profile != original.attributes.profile && !is_field {
            self.report.raised += 1;
        }
        if tx.is_purge_class(&attributes) && !attributes.is_directory() {
            self.needs_rewrite |= !tx.is_purge_class(&original.attributes) || tx.is_rewriting()?;
        }
        Ok(attributes)
    }

    /// Leaves a caller who is not root with no more than `cp -a` would.
    fn limit_privileges(&mut self, tx: &Reader<'_>, attributes: &mut Attributes) -> Result<()> {
        match attributes.kind {
            FileKind::CharDevice | FileKind::BlockDevice => {
                return Err(Error::refused(
                    libc::EPERM,
                    "it has a device file, which only root may restore",
                ));
            }
            FileKind::Field => return Ok(()),
            _ => {}
        }

        if attributes.uid != tx.caller.uid {
            attributes.uid = tx.caller.uid;
            attributes.mode &= !(SET_USER_ID | SET_GROUP_ID);
            if !tx.caller.is_in_group(attributes.gid) {
                attributes.gid = tx.caller.gid;
            }
            self.report.reowned += 1;
        }
        if attributes.mode & SET_GROUP_ID != 0 && !tx.caller.is_in_group(attributes.gid) {
            attributes.mode &= !SET_GROUP_ID;
        }
        Ok(())
    }

    /// Adds an inode under a name. A file has its size and no blocks, and a directory is empty.
    pub fn add(
        &mut self,
        tx: &mut Transaction<'_>,
        mut directory: Made,
        name: &[u8],
        original: &Original,
    ) -> Result<Made> {
        // What takes the place of a directory is at least as high as that.
        let counterpart = live_named(tx, directory.counterpart, name, original.attributes.kind)?;
        if let Some(counterpart) = counterpart
            && original.attributes.is_directory()
        {
            let profile = tx.live(counterpart)?.attributes.profile;
            directory.profile = directory.profile.join(profile);
        }

        let mut attributes = self.admit(tx, directory, original)?;
        self.report.files += 1;
        let mut made = Made::of(&attributes, original.number, counterpart);
        if self.is_preview {
            return Ok(made);
        }

        let mut forerunners = Vec::new();
        if attributes.is_directory() {
            attributes.parent = directory.number;
            if self.site.is_in_place && !attributes.has(Attributes::FROZEN) {
                forerunners = forerunners::inherited(tx, &original.forerunners, counterpart)?;
            }
        }
        let starts_scratch = attributes.is_directory()
            && made.flags == Attributes::UNRECOVERABLE
            && directory.flags == 0;

        let key = free_spot(tx, directory, name)?;
        let room_bytes = original.room_bytes() + 2 * RECORD_BYTES * forerunners.len() as u64;
        made.number = reserve(tx, &attributes, room_bytes)?.atomically(|tx| {
            let inode = create(tx, attributes, original)?;
            let kind = attributes.kind;
            enter(tx, directory.number, key, name, Target { inode, kind })?;
            forerunners::record(tx, inode, &forerunners)?;
            if starts_scratch {
                UNRECOVERABLE.put(tx, inode.0, &())?;
            }
            Ok(inode)
        })?;
        self.origins.note(original, made.number);
        made.published_as = made.number;
        Ok(made)
    }

    /// Gives a file of the draft another name.
    pub fn link(
        &mut self,
        tx: &mut Transaction<'_>,
        directory: Made,
        name: &[u8],
        file: Made,
    ) -> Result<()> {
        self.report.files += 1;
        if self.is_preview {
            return Ok(());
        }

        // A raise may have reached only one of the directories that had the file.
        let before = tx.live(file.number)?.attributes;
        let mut after = before;
        after.profile = before.profile.join(directory.profile);
        self.needs_rewrite |= tx.is_purge_class(&after) && !tx.is_purge_class(&before);

        let key = free_spot(tx, directory, name)?;
        let target = Target {
            inode: file.number,
            kind: after.kind,
        };
        reserve(tx, &after, INODE_BYTES)?.atomically(|tx| {
            tx.set_attributes(file.number, after)?;
            enter(tx, directory.number, key, name, target)
        })
    }

    /// Adds the frozen directory of an earlier version of a CIF.
    pub fn add_version(
        &mut self,
        tx: &mut Transaction<'_>,
        cif: Made,
        version: u64,
        mut original: Original,
    ) -> Result<Made> {
        // A version that is itself inside a version keeps the id that it had.
        if let Some(record) = &mut original.cif
            && cif.flags & Attributes::FROZEN == 0
        {
            record.reference = Some(cif.number);
        }

        let attributes = self.admit(tx, cif, &original)?;
        self.report.files += 1;
        let mut made = Made::of(&attributes, original.number, None);
        if self.is_preview {
            return Ok(made);
        }

        made.number = reserve(tx, &attributes, original.room_bytes())?.atomically(|tx| {
            let copy = create(tx, attributes, &original)?;
            VERSION.put(tx, cif.number, version, &copy)?;
            Ok(copy)
        })?;
        self.origins.note(&original, made.number);
        made.published_as = made.number;
        Ok(made)
    }

    /// Makes a view of a file that was added with a size of zero. Each inclusion gives the group and
    /// the access for the field beside it. Returns the fields, of which the new ones have no blocks.
    pub fn add_fields(
        &mut self,
        tx: &mut Transaction<'_>,
        view: Made,
        included: &[(Inclusion, Field)],
    ) -> Result<Vec<Made>> {
        let mut made = Vec::new();
        let mut new = Vec::new();
        for (_, field) in included {
            match field {
                Field::Shared(shared) => made.push(*shared),
                Field::New(original) => {
                    let attributes = self.admit(tx, view, original)?;
                    new.push((made.len(), attributes));
                    made.push(Made::of(&attributes, view.named_as, view.counterpart));
                }
            }
        }
        if self.is_preview {
            return Ok(made);
        }

        let own = tx.live(view.number)?.attributes;
        if new.iter().any(|(_, field)| tx.is_purge_class(field)) {
            tx.expect_purge_class();
        }
        reserve(tx, &own, INODE_BYTES * included.len() as u64)?.atomically(|tx| {
            for (position, mut attributes) in new {
                attributes.parent = own.parent;
                made[position].number = tx.create(attributes)?;
            }

            let mut record = View::default();
            for ((inclusion, _), field) in included.iter().zip(&made) {
                let inclusion = Inclusion {
                    field: field.number,
                    inherited: false,
                    ..*inclusion
                };
                fields::include(tx, view.number, &mut record, inclusion)?;
            }
            fields::store(tx, view.number, &record)
        })?;

        for ((_, field), copy) in included.iter().zip(&made) {
            if let Field::New(original) = field {
                self.origins.note(original, copy.number);
            }
        }
        Ok(made)
    }
}

impl Made {
    /// An inode with these attributes that has no number yet.
    fn of(
        attributes: &Attributes,
        named_as: InodeNumber,
        counterpart: Option<InodeNumber>,
    ) -> Self {
        Self {
            number: InodeNumber::NONE,
            published_as: InodeNumber::NONE,
            named_as,
            profile: attributes.profile,
            flags: attributes.flags & HANDED_DOWN,
            counterpart,
        }
    }
}

/// Reserves room for a change to an inode with these attributes.
pub(super) fn reserve<'t, 'a>(
    tx: &'t mut Transaction<'a>,
    attributes: &Attributes,
    bytes: u64,
) -> Result<&'t mut Writer<'a>> {
    protection::prepare_for_copy(tx, attributes)?;
    if tx.is_purge_class(attributes) {
        tx.expect_purge_class();
    }
    tx.reserve(Tier::Write, bytes)
}

/// The file of this kind that has `name` in the live directory `parent`, if there are both.
pub(super) fn live_named(
    tx: &Reader<'_>,
    parent: Option<InodeNumber>,
    name: &[u8],
    kind: FileKind,
) -> Result<Option<InodeNumber>> {
    let Some(parent) = parent.map(FileId::live) else {
        return Ok(None);
    };
    // It is not fenced unless it is being replaced, so it may have gone.
    let found = tx.find(parent)?;
    if !found.is_some_and(|inode| inode.attributes.is_directory()) {
        return Ok(None);
    }

    match Spot::find(tx, parent, name)?.target {
        Some(target) if target.kind == kind => Ok(Some(target.inode)),
        _ => Ok(None),
    }
}

/// Whether it takes root to set an extended attribute. SELinux has rules of its own for its label.
fn is_privileged(name: &[u8]) -> bool {
    name.starts_with(b"trusted.") || name.starts_with(b"security.") && name != b"security.selinux"
}

/// The key for a new name in a directory of the draft. Only a malformed source has a name twice.
fn free_spot(tx: &Reader<'_>, directory: Made, name: &[u8]) -> Result<Key> {
    names::validate(name)?;
    let spot = Spot::find(tx, FileId::live(directory.number), name)?;
    if spot.target.is_some() {
        return Err(Error::Exists);
    }
    Ok(spot.key)
}

/// Creates an inode with the records of `original`.
fn create(tx: &mut Writer<'_>, attributes: Attributes, original: &Original) -> Result<InodeNumber> {
    let number = tx.create(attributes)?;
    for (name, value) in &original.xattrs {
        if is_privileged(name) && !tx.caller.is_unrestricted() {
            continue;
        }

        let flag = xattrs::flag(name);
        let key = named::find(tx, &tx.live(number)?, Family::XATTR, name)?.key;
        named::put(tx, number, key, name, serde_bytes::Bytes::new(value))?;
        attributes::update(tx, number, |attributes| attributes.flags |= flag)?;
    }

    if let Some(cif) = &original.cif {
        CIF.put(tx, number, 0, cif)?;
    }
    Ok(number)
}

/// Adds a name to a directory, and counts it. It changes no time.
fn enter(
    tx: &mut Writer<'_>,
    directory: InodeNumber,
    key: Key,
    name: &[u8],
    target: Target,
) -> Result<()> {
    named::put(tx, directory, key, name, target)?;
    attributes::update(tx, directory, |attributes| attributes.size_bytes += 1)?;

    // A subdirectory counts as a link of its parent.
    let linked = if target.kind == FileKind::Directory {
        directory
    } else {
        target.inode
    };
    attributes::update(tx, linked, |attributes| attributes.links += 1)
}
