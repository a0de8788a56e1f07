//! Offload: frees a file's blocks once each of its bytes has been compared with those in a backup.
//!
//! It compares all files before it frees any, so an offload that is cancelled has freed nothing.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};
use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use super::Archive;
use super::dumps::{Dumps, PinKind, SPAN_BYTES, Source};
use super::loading::Counters;
use super::steps::Steps;
use crate::counts::count;
use crate::engine::{InodeSet, Notice, Reader, Tier, Transaction, Weighing, owned_by};
use crate::format::{
    Attributes, BLOCK_BYTES, FileKind, Inode, InodeNumber, Item, Key, POINTER_SLOTS, Superblock,
    Trap,
};
use crate::fs::audit::{self, Amount};
use crate::fs::{access, protection, traps};
use crate::records::fields;
use crate::size::format_size;
use crate::{Error, FileId, Result};

/// What an offload did.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OffloadReport {
    /// The files and fields that it offloaded.
    pub files: u64,
    /// The space that it freed, which leaves out what snapshots and other clones still hold.
    pub freed_bytes: u64,
    /// The size of their blocks, before compression and sharing.
    #[serde(default)]
    pub offloaded_bytes: u64,
    /// The paths of those that stay because no backup has their present content.
    pub unsaved: Vec<OsString>,
    /// How many files and directories stay, with all in them, because the caller is not cleared for them.
    #[serde(default)]
    pub withheld: u64,
    /// How many files and fields stay because they are immutable or append-only.
    #[serde(default)]
    pub protected: u64,
}

/// Whether an offload frees the blocks, or only says which it would free.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Free,
    DryRun,
}

fn busy() -> Error {
    Error::refused(
        libc::EBUSY,
        "a backup, a dump or a diff is under way; offload when it is done",
    )
}

/// The nonce of the last backup that was begun, if none is under way.
fn newest_backup(tx: &Reader<'_>) -> Result<Option<u64>> {
    if tx.has_transient_snapshot() {
        return Err(busy());
    }
    Ok(super::backup::known_backups(tx)?.first().copied())
}

/// The newest backup in a place, if that is of this volume.
fn newest_backup_in(dumps: &Dumps, superblock: &Superblock) -> Result<Option<Source>> {
    // The cache starts empty, so that nothing is taken on the word of an earlier read.
    let dumps = dumps.read_by(superblock);
    let newest = dumps.backups()?.next().transpose()?;
    Ok(newest.filter(|backup| dumps.is_own(backup.segment().superblock())))
}

/// The newest backup in each place that the volume knows. Fails if there is none at all.
fn find_backups(archive: Archive<'_>) -> Result<Vec<Source>> {
    let superblock = archive.superblock()?;
    let mut backups = Vec::new();
    let mut first_error = None;
    for dumps in archive.volume.loader().places() {
        match dumps.and_then(|dumps| newest_backup_in(&dumps, &superblock)) {
            Ok(newest) => backups.extend(newest),
            Err(error) => {
                first_error.get_or_insert(error);
            }
        }
    }

    if backups.is_empty() {
        let no_backup = Error::invalid("the volume has no backup; varvefs backup makes one");
        return Err(first_error.unwrap_or(no_backup));
    }
    Ok(backups)
}

/// A live inode, unless it has been deleted or has gone missing.
fn resident(tx: &Reader<'_>, number: InodeNumber) -> Result<Option<Inode>> {
    let is_resident =
        |inode: &Inode| inode.attributes.links > 0 && !inode.attributes.has(Attributes::MISSING);
    Ok(tx.find(FileId::live(number))?.filter(is_resident))
}

/// A resident inode, unless its content has changed since it had these counters.
fn unchanged(tx: &Reader<'_>, number: InodeNumber, before: Counters) -> Result<Option<Inode>> {
    Ok(resident(tx, number)?.filter(|now| Counters::of(now) == before))
}

/// Compares a live file with its item in a backup, a span at a time. A span that is a hole in both
/// is passed by. A file that changes meanwhile counts as different.
fn has_same_bytes(
    archive: Archive<'_>,
    backup: &Source,
    item: &Item,
    before: &Inode,
) -> Result<bool> {
    let size_bytes = before.attributes.size_bytes;
    let before = Counters::of(before);
    let block_count = size_bytes.div_ceil(BLOCK_BYTES as u64);
    let mut from = 0;
    loop {
        let next_leaf = archive.read(|tx| match unchanged(tx, item.inode, before)? {
            Some(inode) => Ok(Some(tx.next_leaf(inode.data, from)?.unwrap_or(u64::MAX))),
            None => Ok(None),
        })?;
        let Some(next_leaf) = next_leaf else {
            return Ok(false);
        };
        let mut first = next_leaf - next_leaf % POINTER_SLOTS as u64;
        if let Some(dumped) = backup.next_span(item.content, from)? {
            first = first.min(dumped.first_block);
        }
        if first >= block_count {
            return Ok(true);
        }

        let count = (block_count - first).min(POINTER_SLOTS as u64) as usize;
        let plan = archive.read(|tx| {
            let Some(inode) = unchanged(tx, item.inode, before)? else {
                return Ok(None);
            };
            let plan = tx.plan_read(FileId::live(item.inode), &inode, first, count)?;
            Ok(Some(plan))
        })?;
        let Some(plan) = plan else {
            return Ok(false);
        };
        let live_bytes = plan.read()?;

        let start = first * BLOCK_BYTES as u64;
        let range = start..size_bytes.min(start + SPAN_BYTES);
        if !live_bytes.starts_with(&backup.read(item.content, size_bytes, range)?) {
            return Ok(false);
        }
        from = first + POINTER_SLOTS as u64;
    }
}

/// A backup, with the last leaf of its inode map that was read. Files come in the order of that
/// map, so each leaf is decoded once in a pass.
struct Backup {
    source: Source,
    items: Vec<Item>,
}

impl Backup {
    fn new(source: Source) -> Self {
        let items = Vec::new();
        Self { source, items }
    }

    fn item(&mut self, inode: InodeNumber) -> Result<Option<Item>> {
        if !self.items.iter().any(|item| item.inode == inode) {
            self.items = self.source.items_around(inode)?;
        }
        Ok(self.items.iter().find(|item| item.inode == inode).cloned())
    }
}

/// A file whose bytes a backup has.
struct Match {
    inode: InodeNumber,
    /// The file's counters while it was compared.
    counters: Counters,
    /// The backup's position in [`Offload::backups`].
    backup: usize,
    /// The space that it frees once the matches before it have been offloaded.
    freed_bytes: u64,
}

/// One offload, and what has come of it so far.
struct Offload<'a> {
    archive: Archive<'a>,
    backups: Vec<Backup>,
    /// The nonce of the last backup that the volume had begun when the offload started.
    newest_backup: Option<u64>,
    matches: Vec<Match>,
    /// What the blocks of the matches take.
    matched_bytes: u64,
    unsaved: Vec<InodeNumber>,
    report: OffloadReport,
}

impl Offload<'_> {
    /// Returns an inode with the fields that it includes, unless it is to stay with all in it.
    fn enter(
        &mut self,
        tx: &Reader<'_>,
        number: InodeNumber,
    ) -> Result<Option<(Inode, Vec<InodeNumber>)>> {
        let Some(inode) = tx.find(FileId::live(number))? else {
            return Ok(None);
        };
        if inode.attributes.has(Attributes::UNRECOVERABLE) {
            return Ok(None);
        }
        if !access::is_visible(tx, FileId::live(number))? {
            self.report.withheld += 1;
            return Ok(None);
        }

        if inode.data.leaves > 0 && protection::of_content(tx, number, &inode.attributes)?.is_any()
        {
            self.report.protected += 1;
            return Ok(None);
        }

        let view = fields::view(tx, &inode)?.unwrap_or_default();
        let fields = view.fields.iter().map(|included| included.field).collect();
        Ok(Some((inode, fields)))
    }

    /// Looks for the inode's bytes in the backups, and adds it to the matches or to the unsaved.
    fn compare(&mut self, number: InodeNumber, inode: &Inode) -> Result<()> {
        for (position, backup) in self.backups.iter_mut().enumerate() {
            if let Some(item) = backup.item(number)?
                && item.content.root.is_some()
                && item.attributes.changes == inode.attributes.changes
                && item.attributes.size_bytes == inode.attributes.size_bytes
                && has_same_bytes(self.archive, &backup.source, &item, inode)?
            {
                self.matches.push(Match {
                    inode: number,
                    counters: Counters::of(inode),
                    backup: position,
                    freed_bytes: 0,
                });
                self.matched_bytes += inode.data.leaves * BLOCK_BYTES as u64;
                return Ok(());
            }
        }
        self.unsaved.push(number);
        Ok(())
    }

    /// Compares every file under `top` with the backups. It changes nothing.
    fn compare_tree(&mut self, top: InodeNumber) -> Result<()> {
        let mut archive = self.archive;
        let mut seen = InodeSet::default();
        seen.insert(top);
        let mut pending = BinaryHeap::from([Reverse(top)]);

        // The lowest goes first, which is the order of the backup.
        while let Some(Reverse(number)) = pending.pop() {
            let Some((inode, fields)) = archive.read(|tx| self.enter(tx, number))? else {
                continue;
            };
            let mut add = |inner| {
                if seen.insert(inner) {
                    pending.push(Reverse(inner));
                }
            };
            for field in fields {
                add(field);
            }
            if inode.index.is_some() {
                archive.scan_in_steps(FileId::live(number), Key::ALL, |_, record| {
                    if let Some(inner) = owned_by(record) {
                        add(inner);
                    }
                    Ok(())
                })?;
            }

            if matches!(inode.attributes.kind, FileKind::File | FileKind::Field)
                && inode.data.leaves > 0
                && !inode.attributes.has(Attributes::MISSING)
            {
                self.compare(number, &inode)?;
                archive.report_progress("compare", self.matched_bytes, 0)?;
            }
        }
        Ok(())
    }

    /// Works out the space that each match frees. It changes nothing.
    fn weigh(&mut self) -> Result<()> {
        let mut weighing = Weighing::default();
        for matched in &mut self.matches {
            let find = |tx: &Reader<'_>| unchanged(tx, matched.inode, matched.counters);
            let Some(inode) = self.archive.read(find)? else {
                continue;
            };

            weighing.add(inode.data);
            matched.freed_bytes = loop {
                if let Some(bytes) = self.archive.read(|tx| weighing.step(tx))? {
                    break bytes;
                }
            };
        }
        Ok(())
    }

    /// Puts a trap in the place of a file's blocks. Returns what those took, unless the file has
    /// changed since it was compared.
    fn free(&mut self, matched: &Match) -> Result<Option<u64>> {
        let number = matched.inode;
        let backup = &mut self.backups[matched.backup];
        let item = backup
            .item(number)?
            .ok_or_else(|| backup.source.malformed("item"))?;
        let root = item
            .content
            .root
            .ok_or_else(|| backup.source.malformed("item"))?;
        let segment = backup.source.holder(root.object)?;

        self.archive.volume.step(|tx| {
            let Some(inode) = unchanged(tx, number, matched.counters)? else {
                return Ok(None);
            };
            if protection::of_content(tx, number, &inode.attributes)?.is_any() {
                return Ok(None);
            }
            // A backup that does not see the trap may be a full one, after which the user may
            // delete the segment that the trap points at.
            if newest_backup(tx)? != self.newest_backup {
                return Err(busy());
            }

            let trap = Trap {
                inode: number,
                modified: inode.attributes.modified,
                changes: inode.attributes.changes,
                segment,
                content: item.content,
                blocks: inode.data.leaves,
            };
            let tx = tx.reserve(Tier::Delete, 1024)?;
            tx.notify(Notice::Attributes(number));
            traps::offload(tx, number, &trap)?;
            Ok(Some(trap.blocks * BLOCK_BYTES as u64))
        })
    }

    /// Keeps every prune from freeing what the matches are about to rely on.
    fn pin_backups(&self) -> Result<()> {
        let volume_id = self.archive.superblock()?.volume_id;
        let used: BTreeSet<usize> = self.matches.iter().map(|matched| matched.backup).collect();
        for position in used {
            let source = &self.backups[position].source;
            source.pin(volume_id, PinKind::Offloaded).map_err(|error| {
                let reason = format!(
                    "nothing was offloaded, since the note that keeps a prune from freeing the files cannot \
                     be written to {:?}: {error}",
                    source.dumps().location()
                );
                Error::refused(error.errno(), reason)
            })?;
        }
        Ok(())
    }

    /// Frees all the matches. From here on the job cannot be cancelled.
    fn free_all(&mut self) -> Result<()> {
        self.archive.volume.pass_point_of_no_return()?;
        self.pin_backups()?;
        for matched in std::mem::take(&mut self.matches) {
            match self.free(&matched)? {
                Some(bytes) => {
                    self.report.files += 1;
                    self.report.offloaded_bytes += bytes;
                    self.report.freed_bytes += matched.freed_bytes;
                    self.archive.keep_checkpoints_small(self.report.files)?;
                }
                None => self.unsaved.push(matched.inode),
            }
            let done_bytes = self.report.offloaded_bytes;
            self.archive
                .report_progress("offload", done_bytes, self.matched_bytes)?;
        }
        Ok(())
    }

    /// Names the unsaved files in the report, apart from those that have left the volume meanwhile.
    fn name_unsaved(&mut self) -> Result<()> {
        let mut staying = Vec::new();
        for &number in &self.unsaved {
            if self.archive.read(|tx| resident(tx, number))?.is_some() {
                staying.push(number);
            }
        }
        self.report.unsaved = self.archive.paths_of(&staying)?;
        Ok(())
    }

    /// Frees the matches durably, and completes the report.
    fn carry_out(&mut self) -> Result<()> {
        let outcome = self.free_all();
        let synced = self.archive.volume.sync();
        outcome?;
        synced?;
        self.name_unsaved()
    }
}

/// The error of an offload that had `match_count` files to free, and got as far as `report` says.
fn failed_midway(report: &OffloadReport, match_count: usize, cause: &Error) -> Error {
    let reason = format!(
        "it offloaded {} of {}, {}, whose content is now only in the dumps, and then \
         failed: {cause}",
        report.files,
        count(match_count, "file"),
        format_size(report.offloaded_bytes)
    );
    Error::refused(cause.errno(), reason)
}

/// The inode at which the walk starts. One field of a view stands for that field alone.
fn start(tx: &mut Transaction<'_>, top: FileId) -> Result<InodeNumber> {
    let (number, inode) = tx.mutable_if_protected(top)?;
    if !inode.attributes.is_directory() {
        protection::require_none(&inode.attributes)?;
    }
    if top.group.is_none() {
        return Ok(number);
    }
    Ok(fields::parts(tx, top, &inode)?[0].file.inode)
}

pub(super) fn offload(archive: Archive<'_>, top: FileId, mode: Mode) -> Result<OffloadReport> {
    let volume = archive.volume;
    let newest_backup = archive.read(newest_backup)?;
    archive.read(|tx| tx.require_writable())?;
    let backups = find_backups(archive)?;
    let (first, caller) = volume.step(|tx| Ok((start(tx, top)?, tx.caller)))?;

    let mut offload = Offload {
        archive,
        backups: backups.into_iter().map(Backup::new).collect(),
        newest_backup,
        matches: Vec::new(),
        matched_bytes: 0,
        unsaved: Vec::new(),
        report: OffloadReport::default(),
    };
    offload.compare_tree(first)?;
    offload.weigh()?;
    let match_count = offload.matches.len();

    if mode == Mode::DryRun {
        offload.report.files = match_count as u64;
        offload.report.offloaded_bytes = offload.matched_bytes;
        offload.report.freed_bytes = offload.matches.iter().map(|own| own.freed_bytes).sum();
        offload.name_unsaved()?;
        return Ok(offload.report);
    }

    let outcome = offload.carry_out();
    let report = offload.report;
    if report.files == 0 {
        outcome?;
        return Ok(report);
    }

    // What was offloaded before a failure is logged too.
    let amount = Amount {
        files: report.files,
        bytes: report.offloaded_bytes,
    };
    audit::record(caller, "offload", amount);
    outcome.map_err(|cause| failed_midway(&report, match_count, &cause))?;
    Ok(report)
}
