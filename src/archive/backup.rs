//! Backup: a snapshot's inode map, records and content, written as trees that share with the last backup
//! every subtree that the snapshots share.

use std::os::unix::ffi::OsStrExt;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::content::{Copier, Earlier};
use super::dumps::{Dumps, Source};
use super::moment::Moment;
use super::reliance::{self, Search};
use super::tables::{BACKUPS, VISIT};
use super::visits::{self, Written};
use super::{Archive, destination, loader, places, sources};
use crate::engine::{Reader, Writer, inode_number, pointer_span};
use crate::format::{
    Attributes, BlockId, Chore, Contents, DumpId, Family, FileKind, IndexNode, Inode, Item, Key,
    Link, Object, PlaceId, Sort, Tree,
};
use crate::fs::{access, traps};
use crate::{Error, FileId, Result};

/// A backup to one place can follow this many to others and still be incremental.
const REMEMBERED_BACKUPS: usize = 256;
/// The records of the catalog that a backup includes. They are in no snapshot.
pub(super) const SETTINGS: [Family; 7] = [
    Family::HANDOVER,
    Family::RETENTION,
    Family::THRESHOLDS,
    Family::CLEARANCE,
    Family::RAISED,
    Family::ARCHIVE_THRESHOLDS,
    Family::SCHEDULE,
];
const SETTINGS_PER_OBJECT: usize = 4096;

/// What a backup wrote.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BackupReport {
    /// The number of its segment.
    pub segment: u32,
    /// Whether it stands alone.
    pub full: bool,
    /// The files and directories that it wrote anew.
    pub files: u64,
    /// The content that it wrote, before compression.
    pub content_bytes: u64,
    /// The size of the segment.
    pub written_bytes: u64,
    /// The name of the place.
    #[serde(default)]
    pub place: String,
}

/// The nonces of the backups that this volume has begun, newest first.
pub(super) fn known_backups(tx: &Reader<'_>) -> Result<Vec<u64>> {
    Ok(BACKUPS.get(tx, 0)?.unwrap_or_default())
}

/// Fails if a segment that a backup needs is missing, or was found damaged and still is.
fn require_whole(archive: Archive<'_>, dumps: &Dumps, backup: &Source) -> Result<()> {
    let chain = dumps.require_chain(backup)?;

    let suspects = dumps.suspects()?;
    for id in chain {
        if suspects.contains(&id.number) {
            let suspect = dumps.segment(id)?;
            suspect
                .segment()
                .verify(dumps, |_| archive.volume.check_cancelled())?;
        }
    }
    Ok(())
}

/// Fails if a prune has removed anything that a backup links to.
///
/// A prune can miss a backup that is just being written. That backup then checks itself, unless a
/// crash comes first. So only one whose success the volume has not recorded is read here.
fn require_unbroken(
    archive: Archive<'_>,
    dumps: &Dumps,
    place: PlaceId,
    backup: &Source,
) -> Result<()> {
    let trailer = backup.segment().trailer();
    let visit = archive.read(|tx| VISIT.get(tx, place.0))?;
    if visit.is_some_and(|visit| visit.last_backup == Some(trailer.time)) {
        return Ok(());
    }
    match require_base(dumps, trailer.needs.last().copied()) {
        Err(error) if error.errno() == libc::EAGAIN => {}
        outcome => return outcome,
    }

    let number = backup.segment().id().number;
    let watch = |stage, done, total| archive.report_progress(stage, done, total);
    if dumps.has_all_that_it_links_to(number, &watch)? {
        return Ok(());
    }
    let cause = format!(
        "a prune has removed data that this backup needs; remove the backup with varvefs backups prune --drop {number}"
    );
    Err(dumps.blame(number, cause))
}

/// Records that a backup to `dumps` has begun. Returns the nonces of the earlier ones.
fn record_backup(tx: &mut Writer<'_>, dumps: &Dumps, nonce: u64) -> Result<Vec<u64>> {
    let earlier = known_backups(tx)?;
    let mut nonces = vec![nonce];
    nonces.extend(&earlier);
    nonces.truncate(REMEMBERED_BACKUPS);

    tx.or_stop(|tx| {
        loader::record_location(tx, dumps)?;
        BACKUPS.put(tx, 0, &nonces)
    })?;
    Ok(earlier)
}

/// The backup that segment `number` can build on: the newest, if this volume made it and all that
/// it needs is whole.
fn find_base(
    archive: Archive<'_>,
    dumps: &Dumps,
    place: PlaceId,
    known: &[u64],
    number: u32,
) -> Result<Option<Source>> {
    // An expunge waits only for the backups that began before it left its note.
    if dumps.files()?.expunges().next().is_some() {
        log::warn!(
            "making a full backup, since an expunge of these dumps is running or must be run again"
        );
        return Ok(None);
    }
    let Some(newest) = dumps.backups()?.next() else {
        return Ok(None);
    };
    let checked = newest.and_then(|base| {
        require_whole(archive, dumps, &base)?;

        let id = base.segment().id();
        let is_own = known.contains(&id.nonce) && dumps.is_own(base.segment().superblock());
        if !is_own || id.number >= number {
            return Ok(None);
        }
        require_unbroken(archive, dumps, place, &base)?;
        Ok(Some(base))
    });
    match checked {
        Ok(base) => Ok(base),
        Err(Error::Cancelled) => Err(Error::Cancelled),
        Err(error) => {
            log::warn!(
                "making a full backup, since the last one is incomplete or damaged: {error}"
            );
            Ok(None)
        }
    }
}

/// Whether two states of one inode have the same content. A user can set the times, so only the
/// change counter tells.
fn has_same_content(first: &Attributes, second: &Attributes) -> bool {
    first.changes == second.changes
        && first.size_bytes == second.size_bytes
        && first.has(Attributes::HAS_FIELDS) == second.has(Attributes::HAS_FIELDS)
}

/// The walk over a snapshot, which writes what differs from the base.
struct Walk<'a> {
    archive: Archive<'a>,
    copier: Copier<'a>,
    root: FileId,
    has_offered_clones: bool,
    has_met_missing: bool,
    /// The files and directories that are new or changed.
    files: u64,
}

impl Walk<'_> {
    /// Writes the subtree of the inode map under a block, which starts at leaf `first_leaf`.
    fn write_map(
        &mut self,
        id: BlockId,
        level: u8,
        first_leaf: u64,
        earlier: Option<Earlier>,
    ) -> Result<Option<Link>> {
        let earlier = self.copier.align(earlier, level)?;
        if let Some(unchanged) = earlier
            && unchanged.is_copy_of(id, level)
        {
            return Ok(Some(unchanged.link));
        }
        if level == 0 {
            return self.write_leaf(id, first_leaf, earlier);
        }

        let earlier = self.copier.children(earlier, level)?;
        let mut branch = Vec::new();
        for (slot, child) in self.copier.slots(id, level)? {
            let child_leaf = first_leaf + u64::from(slot) * pointer_span(level - 1);
            let child_earlier = earlier.get(&slot).copied();
            if let Some(link) = self.write_map(child, level - 1, child_leaf, child_earlier)? {
                branch.push((slot, link));
            }
        }
        self.copier.put_branch(Sort::Metadata, id, &branch)
    }

    /// The inodes in one leaf of the inode map. Fails unless the caller may dump them all.
    fn read_leaf(&self, tx: &Reader<'_>, id: BlockId, leaf: u64) -> Result<Vec<(FileId, Inode)>> {
        let slots = *tx.inode_block(id)?;
        let mut inodes = Vec::new();
        for (slot, inode) in slots.into_iter().enumerate() {
            let Some(inode) = inode else {
                continue;
            };
            let file = self.root.sibling(inode_number(leaf, slot));

            // A frozen copy is as high as its original has been raised to, even if that is gone.
            let mut profile = inode.attributes.profile;
            if inode.attributes.has(Attributes::FROZEN) {
                profile = access::full_guard(tx, file)?;
            }
            access::check_export(tx, file, profile)?;
            inodes.push((file, inode));
        }
        Ok(inodes)
    }

    fn write_leaf(
        &mut self,
        id: BlockId,
        leaf: u64,
        earlier: Option<Earlier>,
    ) -> Result<Option<Link>> {
        let earlier_items = match (earlier, &self.copier.base) {
            (Some(earlier), Some(base)) => base.items(leaf, earlier.link)?,
            _ => Vec::new(),
        };

        let mut items = Vec::new();
        for (file, inode) in self.archive.read(|tx| self.read_leaf(tx, id, leaf))? {
            let before = earlier_items.iter().find(|item| item.inode == file.inode);
            items.push(self.write_inode(file, &inode, before)?);
        }

        if items.is_empty() {
            return Ok(None);
        }
        Ok(Some(Link {
            block: Some(id),
            object: self.copier.writer.put(Sort::Metadata, &items)?,
        }))
    }

    /// Writes an inode's records and content, and returns its item. `before` is its item in the
    /// base.
    fn write_inode(&mut self, file: FileId, inode: &Inode, before: Option<&Item>) -> Result<Item> {
        let attributes = inode.attributes;
        let earlier_records = before.map_or(&[][..], |before| &before.records);
        let mut item = Item {
            inode: file.inode,
            attributes,
            content: Tree::default(),
            blocks: inode.data.leaves,
            trapped: None,
            target: Vec::new().into(),
            records: self.write_records(inode.index, earlier_records)?,
        };
        let is_changed = before.is_none_or(|before| before.attributes != attributes);
        if is_changed && attributes.kind.can_be_named() {
            self.files += 1;
        }

        if attributes.has(Attributes::MISSING) {
            self.has_met_missing = true;
            let trap = self.archive.read(|tx| traps::get(tx, inode))?;
            item.trapped = trap.map(|trap| (trap.segment, trap.content));
            item.blocks = trap.map_or(0, |trap| trap.blocks);
        }

        let earlier_content = before.map(|before| before.content).unwrap_or_default();
        let is_same =
            before.is_some_and(|before| has_same_content(&before.attributes, &attributes));
        if attributes.kind == FileKind::Symlink {
            let plan = self.archive.read(|tx| tx.plan_read(file, inode, 0, 1))?;
            let mut target = match plan.read() {
                Err(error) if error.is_unreadable() => self.copier.read_mending(file, &[0])?,
                result => result?,
            };
            target.truncate(attributes.size_bytes as usize);
            item.target = target.into();
        } else if is_same && earlier_content.root.is_some() {
            item.content = earlier_content;
        } else if attributes.links > 0 && !attributes.has(Attributes::UNRECOVERABLE) {
            self.offer_clones(inode)?;
            item.content = self.copier.content(file, inode, earlier_content)?;
        }
        Ok(item)
    }

    /// Whether the root of some content has been cloned. One that is gone or unreadable has not.
    fn is_cloned(&self, root: Option<BlockId>) -> Result<bool> {
        let Some(id) = root else {
            return Ok(false);
        };
        self.archive
            .read(|tx| Ok(tx.label(id).is_ok_and(|label| label.cloned)))
    }

    /// Before the first clone, finds the files in the base that it may have been made from.
    fn offer_clones(&mut self, inode: &Inode) -> Result<()> {
        let Some(base) = self.copier.base.clone() else {
            return Ok(());
        };
        if self.has_offered_clones || !self.is_cloned(inode.data.id)? {
            return Ok(());
        }

        self.has_offered_clones = true;
        base.each_item(&|_| true, |item| {
            if self.is_cloned(item.content.root.and_then(|root| root.block))? {
                self.copier.offer(item.content)?;
            }
            Ok(())
        })
    }

    /// Returns a link for each leaf of an index, and writes the leaves that `earlier` lacks.
    fn write_records(&mut self, root: Option<BlockId>, earlier: &[Link]) -> Result<Vec<Link>> {
        let earlier: FxHashMap<Option<BlockId>, Link> =
            earlier.iter().map(|link| (link.block, *link)).collect();

        let mut links = Vec::new();
        let mut pending = Vec::from_iter(root.map(|root| (root, None)));
        while let Some((id, level)) = pending.pop() {
            if let Some(unchanged) = earlier.get(&Some(id)) {
                links.push(*unchanged);
                continue;
            }
            let node = self
                .archive
                .read(|tx| Ok(tx.index_node(id, level)?.clone()))?;
            match node {
                IndexNode::Branch { level, children } => {
                    // Pushed in reverse, so that the leftmost child is taken first.
                    for (_, child) in children.into_iter().rev() {
                        pending.push((child, Some(level - 1)));
                    }
                }
                IndexNode::Leaf(records) => links.push(Link {
                    block: Some(id),
                    object: self.copier.writer.put(Sort::Metadata, &records)?,
                }),
            }
        }
        Ok(links)
    }

    fn write_settings(&mut self) -> Result<Vec<Object>> {
        let mut objects = Vec::new();
        for family in SETTINGS {
            let mut from = family.key(0);
            loop {
                let keys = from..=*family.all().end();
                let records = self
                    .archive
                    .read(|tx| tx.catalog_records(keys, SETTINGS_PER_OBJECT))?;
                let Some(last) = records.last() else {
                    break;
                };
                from = Key {
                    minor: last.key.minor + 1,
                    ..last.key
                };
                objects.push(self.copier.writer.put(Sort::Metadata, &records)?);
            }
        }
        Ok(objects)
    }

    /// Writes the whole snapshot, and the settings.
    fn write_all(&mut self) -> Result<Contents> {
        let (map, inode_count, used_bytes) = self.archive.read(|tx| {
            let epoch = self.root.snapshot.ok_or(Error::Stale)?;
            let snapshot = tx.snapshots().get(&epoch).ok_or(Error::Stale)?;
            let used_bytes = tx.segments().live_bytes();
            Ok((snapshot.inode_map, snapshot.inode_count, used_bytes))
        })?;

        let mut earlier = None;
        match &self.copier.base {
            Some(base) => earlier = Earlier::root_of(base.inodes()),
            None => self.copier.expected_bytes = used_bytes,
        }
        let root = match map.id {
            Some(id) => self.write_map(id, map.height, 0, earlier)?,
            None => None,
        };

        Ok(Contents::Backup {
            inodes: Tree {
                root,
                height: map.height,
            },
            inode_count,
            settings: self.write_settings()?,
        })
    }
}

/// Fails with EAGAIN if a prune has dropped the backup that a new one builds on.
fn require_base(dumps: &Dumps, base: Option<DumpId>) -> Result<()> {
    let Some(base) = base else {
        return Ok(());
    };
    let files = dumps.files()?;
    if files.is_pruned(base.number) || files.is_gone(base.number) {
        let reason = "a prune has dropped the backup that this one builds on; run it again";
        return Err(Error::refused(libc::EAGAIN, reason));
    }
    Ok(())
}

/// Makes a backup, and records its success or its failure for the status.
pub(super) fn backup(archive: Archive<'_>, dumps: &Dumps, full: bool) -> Result<BackupReport> {
    write(archive, dumps, full).map_err(|error| {
        let location = dumps.location().as_bytes();
        visits::note_failure(archive.volume, location, Chore::Backup, error)
    })
}

fn write(archive: Archive<'_>, given: &Dumps, full: bool) -> Result<BackupReport> {
    let volume = archive.volume;
    let (writer, dumps) = destination::begin_segment(archive, given, true)?;
    let id = writer.id();
    let label = writer.label().clone();

    let mut known = Vec::new();
    let mut snapshots = Vec::new();
    let moment = Moment::take(volume, id.nonce, |tx| {
        snapshots = reliance::snapshots(tx);
        known = record_backup(tx, &dumps, id.nonce)?;
        sources::extend_lineage(tx, label.id, id.nonce)
    })?;
    volume.loader().prefer(given);

    let base = if full {
        None
    } else {
        find_base(archive, &dumps, label.id, &known, id.number)?
    };
    let needs = match &base {
        Some(base) => dumps.require_chain(base)?,
        None => Vec::new(),
    };
    let epoch = moment.root.snapshot.ok_or(Error::Stale)?;
    let search = Search::in_snapshots(archive, epoch, &snapshots, base.as_ref());
    let search = reliance::or_unknown(search)?;

    let mut walk = Walk {
        archive,
        copier: Copier::new(archive, writer, base),
        root: moment.root,
        has_offered_clones: false,
        has_met_missing: false,
        files: 0,
    };
    let contents = walk.write_all();
    if let Some(search) = search
        && contents.is_ok()
    {
        let Copier { writer, base, .. } = &mut walk.copier;
        let written = search.write(epoch, walk.has_met_missing, base.as_ref(), writer);
        writer.supplement.reliance = reliance::or_unknown(written)?;
    }

    // An expunge changes even the snapshot that was read. That explains any failure of the walk,
    // so it is reported first.
    if !archive.read(known_backups)?.contains(&id.nonce) {
        return Err(Error::refused(
            libc::EAGAIN,
            "an expunge ran during the backup; run the backup again",
        ));
    }

    let base_id = needs.last().copied();
    require_base(&dumps, base_id)?;
    let contents = contents?;
    volume.pass_point_of_no_return()?;

    let is_full = needs.is_empty();
    let writer = walk.copier.writer;
    let states_reliance = writer.supplement.reliance.is_some();
    let written_bytes = writer.finish(moment.time, moment.next_inode, needs, contents)?;

    // A prune that drops the base from here on sees this segment, and keeps what it links to.
    if let Err(error) = require_base(&dumps, base_id) {
        let watch = |stage, done, total| archive.report_progress(stage, done, total);
        if error.errno() != libc::EAGAIN || !dumps.keep_if_whole(id.number, &watch)? {
            return Err(error);
        }
    }
    if states_reliance {
        dumps.unpin(archive.superblock()?.volume_id, |pin| {
            pin.number < id.number
        });
    }
    places::note(volume, &dumps, &label)?;
    visits::note_success(volume, &dumps, &label, Written::Backup(moment.time))?;
    Ok(BackupReport {
        segment: id.number,
        full: is_full,
        files: walk.files,
        content_bytes: walk.copier.copied_bytes,
        written_bytes,
        place: label.name,
    })
}
