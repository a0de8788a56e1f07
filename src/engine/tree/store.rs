//! The active tree and its snapshots: reading either, the journalled steps that change the first,
//! and making them durable by a commit or a checkpoint.

use std::ops::{Range, RangeInclusive};

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;

use super::index::{self, Index};
use super::journal::Journal;
use super::pointers::{self, Stretch};
use super::writeback::{Mode, write_back};
use super::{Catalog, FileId, Promises, Settings, Watch, inodes, ranges};
use crate::engine::blocks::{Blocks, ReadPlan};
use crate::engine::log::{Log, Ticket};
use crate::format::{
    Attributes, BLOCK_BYTES, BlockId, Change, Codec, DecodeError, Epoch, Inode, InodeNumber, Key,
    Kind, Label, MAX_COUNTER, MAX_FILE_BLOCKS, MAX_RECORD_BYTES, Owner, Record, RecordValue,
    Rollback, Roots, Snapshot, Timestamp, TreeRoot,
};
use crate::{Error, Result};

/// Files whose pointer blocks may stay in memory. The least recently used beyond these is closed.
const MAX_OPEN_TREES: usize = 1024;
/// The pointers on the trash that one step of garbage collection releases.
const RELEASES_PER_STEP: usize = 128;

/// All trees of a volume. Reads take `&self`, and several threads may make them at once.
pub struct Store {
    blocks: Blocks,
    catalog: Catalog,
    inode_map: TreeRoot,
    next_inode: InodeNumber,
    inode_count: u64,
    rollback: Option<Rollback>,
    /// Some labels count pointers that no tree has, so a mount after a crash must count them again.
    has_surplus_labels: bool,
    watch: Option<Watch>,
    journal: Journal,
    /// The files whose pointer blocks may be in memory. Readers add to it, so it has a lock.
    open_trees: Mutex<LruCache<InodeNumber, (), FxBuildHasher>>,
    /// The lowest inode that has got a clone from itself or from a higher one, since that was last
    /// asked.
    lowest_backward_clone: Option<InodeNumber>,
    settings: Settings,
    promises: Promises,
    /// How many segments were free when cleaning last failed to restore the reserve, if it is still
    /// short.
    free_when_cleaning_failed: Option<usize>,
    /// Steps begun since the mount.
    steps: u64,
    /// The value of `steps` at the last commit or checkpoint.
    committed_steps: u64,
    /// The value of `steps` at the last checkpoint.
    checkpointed_steps: u64,
}

const _: () = {
    const fn assert_shareable<T: Send + Sync>() {}
    assert_shareable::<Store>();
};

fn is_purge_class(blocks: &Blocks, attributes: &Attributes) -> bool {
    attributes
        .profile
        .reaches(blocks.superblock().purge.profile)
}

fn owner(blocks: &Blocks, number: InodeNumber, inode: &Inode) -> Owner {
    Owner {
        purge_class: is_purge_class(blocks, &inode.attributes),
        ..inode.owner(number)
    }
}

impl Store {
    pub fn load(mut blocks: Blocks, roots: Roots, settings: Settings) -> Result<Self> {
        Ok(Self {
            catalog: Catalog::load(&mut blocks, roots.catalog, roots.sweep)?,
            blocks,
            inode_map: roots.inode_map,
            next_inode: roots.next_inode,
            inode_count: roots.inode_count,
            rollback: roots.rollback,
            has_surplus_labels: false,
            watch: None,
            journal: Journal::default(),
            open_trees: Mutex::new(LruCache::unbounded_with_hasher(FxBuildHasher)),
            lowest_backward_clone: None,
            settings,
            promises: Promises::default(),
            free_when_cleaning_failed: None,
            steps: 0,
            committed_steps: 0,
            checkpointed_steps: 0,
        })
    }

    pub fn blocks(&self) -> &Blocks {
        &self.blocks
    }

    pub fn blocks_mut(&mut self) -> &mut Blocks {
        &mut self.blocks
    }

    pub fn log(&self) -> &Log {
        self.blocks.log()
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn catalog_mut(&mut self) -> (&mut Catalog, &mut Blocks) {
        (&mut self.catalog, &mut self.blocks)
    }

    pub fn promises(&self) -> &Promises {
        &self.promises
    }

    pub fn promises_mut(&mut self) -> &mut Promises {
        &mut self.promises
    }

    /// The watch on the live inodes, if a job keeps one.
    pub fn watch_mut(&mut self) -> &mut Option<Watch> {
        &mut self.watch
    }

    /// Says whether a mount from the next checkpoint must count all labels again. That takes
    /// effect only while the catalog has the record that says that lifetimes are imprecise.
    pub fn set_has_surplus_labels(&mut self, has_surplus: bool) {
        self.has_surplus_labels = has_surplus;
    }

    /// Whether a job has surveyed the blocks of all trees, or is changing snapshots.
    pub fn is_surveyed(&self) -> bool {
        self.watch.is_some() || self.has_surplus_labels
    }

    pub fn roots(&self) -> Roots {
        // The last pass of a rollback ends with a recount, and changes no tree.
        let mut rollback = self.rollback;
        if self.has_surplus_labels {
            rollback = Some(Rollback::Counting);
        }

        Roots {
            inode_map: self.inode_map,
            next_inode: self.next_inode,
            inode_count: self.inode_count,
            catalog: self.catalog.root(),
            sweep: self.catalog.sweep(),
            rollback,
        }
    }

    /// Makes another tree the active one. The caller sees to the labels, and writes a checkpoint.
    pub fn set_tree(&mut self, inode_map: TreeRoot, inode_count: u64, rollback: Option<Rollback>) {
        self.inode_map = inode_map;
        self.inode_count = inode_count;
        self.rollback = rollback;
        self.open_trees.get_mut().clear();
    }

    /// Hands out no inode number below `next_inode` from now on.
    pub fn skip_inodes_to(&mut self, next_inode: InodeNumber) {
        self.next_inode = self.next_inode.max(next_inode);
    }

    /// The number of steps begun since the mount. An operation that fails after this count has
    /// moved has left a half-made change in memory.
    pub fn steps(&self) -> u64 {
        self.steps
    }

    /// Changes the catalog, durably. No commit records such a change, so a checkpoint follows it.
    pub fn change_catalog(
        &mut self,
        change: impl FnOnce(&mut Catalog, &mut Blocks) -> Result<()>,
    ) -> Result<()> {
        self.steps += 1;
        self.or_stop(|store| change(&mut store.catalog, &mut store.blocks))?;
        self.checkpoint()
    }

    /// Returns the lowest inode that was given a clone from itself or from a higher inode since the
    /// last call. A walk over the inodes in order must go back to it, or miss those blocks.
    pub fn take_backward_clone(&mut self) -> Option<InodeNumber> {
        self.lowest_backward_clone.take()
    }

    pub fn has_uncommitted(&self) -> bool {
        self.steps != self.committed_steps
    }

    pub fn steps_since_checkpoint(&self) -> u64 {
        self.steps - self.checkpointed_steps
    }

    /// Whether a checkpoint would write anything but itself.
    pub fn is_dirty(&self) -> bool {
        self.steps_since_checkpoint() > 0 || self.blocks.dirty_bytes() > 0
    }

    pub fn journal_bytes(&self) -> usize {
        self.journal.max_bytes()
    }

    pub fn settings(&self) -> Settings {
        self.settings
    }

    pub(super) fn free_when_cleaning_failed(&self) -> Option<usize> {
        self.free_when_cleaning_failed
    }

    pub(super) fn set_free_when_cleaning_failed(&mut self, free_count: Option<usize>) {
        self.free_when_cleaning_failed = free_count;
    }

    /// Whether an inode is purge-class.
    pub fn is_purge_class(&self, attributes: &Attributes) -> bool {
        is_purge_class(&self.blocks, attributes)
    }

    /// The root of a snapshot's inode map, or of the active tree's for `None`.
    pub fn inode_map(&self, snapshot: Option<Epoch>) -> Result<TreeRoot> {
        let Some(epoch) = snapshot else {
            return Ok(self.inode_map);
        };
        let snapshot = self.catalog.snapshots().get(&epoch).ok_or(Error::Stale)?;
        Ok(snapshot.inode_map)
    }

    /// Reads the inode of a file, or returns `None` if there is none.
    pub fn find(&self, file: FileId) -> Result<Option<Inode>> {
        let map = self.inode_map(file.snapshot)?;
        inodes::get(&self.blocks, map, file.inode)
    }

    /// Reads the inode of a file, or fails with `Stale` if there is none.
    pub fn inode(&self, file: FileId) -> Result<Inode> {
        self.find(file)?.ok_or(Error::Stale)
    }

    /// Reads an inode of the active tree.
    pub fn live(&self, number: InodeNumber) -> Result<Inode> {
        self.inode(FileId::live(number))
    }

    /// Calls `visit` with the inode's records in `keys`, in order, until it returns `Some`.
    pub fn scan<R>(
        &self,
        inode: &Inode,
        keys: RangeInclusive<Key>,
        visit: impl FnMut(&Record) -> Option<R>,
    ) -> Result<Option<R>> {
        index::scan(&self.blocks, inode.index, keys, visit)
    }

    /// Returns up to `limit` of the inode's records in `keys`.
    pub fn records(
        &self,
        inode: &Inode,
        keys: RangeInclusive<Key>,
        limit: usize,
    ) -> Result<Vec<Record>> {
        index::collect(&self.blocks, inode.index, keys, limit)
    }

    /// Plans the reading of `count` blocks of `file`, whose inode is given.
    pub fn plan_read(
        &self,
        file: FileId,
        inode: &Inode,
        first: u64,
        count: usize,
    ) -> Result<ReadPlan> {
        if file.snapshot.is_none() && inode.data.height > 0 {
            // A reader cannot close another file to make room, since that may write.
            let mut trees = self.open_trees.lock();
            if trees.len() < MAX_OPEN_TREES {
                trees.put(file.inode, ());
            }
        }
        let ids = pointers::leaves(&self.blocks, inode.data, first, count)?;
        self.blocks.plan_read(&ids)
    }

    pub fn create(&mut self, attributes: Attributes) -> Result<InodeNumber> {
        let inode = self.next_inode;
        self.change(Change::Create { inode, attributes })?;
        Ok(inode)
    }

    pub fn set_attributes(&mut self, inode: InodeNumber, attributes: Attributes) -> Result<()> {
        self.change(Change::Attributes { inode, attributes })
    }

    /// Adds a record to an inode's index, or replaces the one under `key`.
    pub fn put(
        &mut self,
        inode: InodeNumber,
        key: Key,
        value: impl Into<RecordValue>,
    ) -> Result<()> {
        let value = value.into();
        self.change(Change::Put {
            inode,
            record: Record { key, value },
        })
    }

    /// Removes a record from an inode's index.
    pub fn delete(&mut self, inode: InodeNumber, key: Key) -> Result<()> {
        self.change(Change::Delete { inode, key })
    }

    /// Turns a range of a file's blocks into a hole.
    pub fn punch(&mut self, inode: InodeNumber, blocks: Range<u64>) -> Result<()> {
        self.change(Change::Punch {
            inode,
            first: blocks.start,
            end: blocks.end,
        })
    }

    /// Journals one change, and applies it.
    pub fn change(&mut self, change: Change) -> Result<()> {
        self.journal.record(&change);
        self.apply(change)
    }

    /// Whether a change is within the format's limits. One from a damaged journal may not be.
    fn is_valid(&self, change: &Change) -> Result<bool> {
        let is_in_file = |first: u64, count: u64| {
            first
                .checked_add(count)
                .is_some_and(|end| end <= MAX_FILE_BLOCKS)
        };

        let is_valid = match *change {
            Change::Create { inode, attributes } => {
                inode.0 < MAX_COUNTER
                    && self.find(FileId::live(inode))?.is_none()
                    && Inode::new(attributes).is_valid()
            }
            Change::Attributes { attributes, .. } => Inode::new(attributes).is_valid(),
            Change::Map { first, count, .. } => is_in_file(first, count.into()),
            Change::Clone {
                source_first,
                first,
                count,
                ..
            }
            | Change::CloneFromSnapshot {
                source_first,
                first,
                count,
                ..
            } => is_in_file(first.max(source_first), count),
            Change::Put { ref record, .. } => record.value.len() <= MAX_RECORD_BYTES,
            Change::Remove { .. } | Change::Punch { .. } | Change::Delete { .. } => true,
        };
        Ok(is_valid)
    }

    /// Applies one change without journalling it, as roll-forward does.
    pub(super) fn apply(&mut self, change: Change) -> Result<()> {
        self.steps += 1;
        if !self.is_valid(&change)? {
            return Err(DecodeError("journal").into());
        }
        if let Some(watch) = &mut self.watch {
            watch.note_change(&change);
        }

        match change {
            Change::Create { inode, attributes } => {
                self.journal.is_purge_class |= self.is_purge_class(&attributes);
                self.next_inode = self.next_inode.max(InodeNumber(inode.0 + 1));
                self.inode_count = self.inode_count.wrapping_add(1);
                let new = Inode::new(attributes);
                inodes::set(&mut self.blocks, &mut self.inode_map, inode, Some(new))
            }
            Change::Remove { inode } => self.remove(inode),
            Change::Attributes { inode, attributes } => self.edit(inode, |_, inode| {
                inode.attributes = attributes;
                Ok(())
            }),
            Change::Map {
                inode,
                first,
                count,
                id,
            } => self.replay_map(inode, Stretch::leaves(first, count.into()), id),
            // The version goes up here, since the journal puts attributes after the blocks that
            // carry it.
            Change::Punch {
                inode,
                first: 0,
                end: MAX_FILE_BLOCKS..,
            } => self.edit(inode, |blocks, inode| {
                if let Some(root) = std::mem::take(&mut inode.data).id {
                    blocks.release(root);
                    inode.attributes.version = inode.attributes.version.wrapping_add(1);
                }
                Ok(())
            }),
            Change::Punch { inode, first, end } => self.edit_data(inode, |blocks, root, owner| {
                ranges::punch(blocks, root, owner, first..end)
            }),
            Change::Clone {
                source,
                source_first,
                inode,
                first,
                count,
            } => {
                let source_root = self.live(source)?.data;
                let from = if source == inode {
                    None
                } else {
                    Some(source_root)
                };
                let range = source_first..source_first + count;
                if inode <= source {
                    let lowest = self.lowest_backward_clone.unwrap_or(inode);
                    self.lowest_backward_clone = Some(lowest.min(inode));
                }
                self.edit_data(inode, |blocks, root, owner| {
                    ranges::clone(blocks, from, range, root, owner, first)
                })
            }
            Change::CloneFromSnapshot {
                snapshot,
                source,
                source_first,
                inode,
                first,
                count,
            } => {
                let source = FileId {
                    snapshot: Some(snapshot),
                    ..FileId::live(source)
                };
                self.clone_from_snapshot(source, source_first..source_first + count, inode, first)
            }
            Change::Put { inode, record } => {
                self.edit_index(inode, |blocks, index| index.put(blocks, record))
            }
            Change::Delete { inode, key } => {
                self.edit_index(inode, |blocks, index| index.remove(blocks, key))
            }
        }
    }

    fn clone_from_snapshot(
        &mut self,
        source: FileId,
        range: Range<u64>,
        number: InodeNumber,
        first: u64,
    ) -> Result<()> {
        // The mount had emptied the trash, and a replay may not have yet.
        let current = self.blocks.epochs().current;
        while self
            .blocks
            .trash()
            .iter()
            .any(|entry| entry.epoch != current)
        {
            self.blocks.reap(RELEASES_PER_STEP)?;
        }

        // All pieces are counted first, since changing the target may close blocks of the source.
        let roots = [self.inode(source)?.data, self.live(number)?.data];
        let pieces = ranges::pieces(&self.blocks, roots, &range, first)?;
        let ids = pieces.iter().filter_map(|piece| piece.id).collect();
        self.catalog.revive(&mut self.blocks, ids)?;

        let replaced = first..first + (range.end - range.start);
        self.edit_data(number, |blocks, root, owner| {
            ranges::replace(blocks, root, owner, replaced, &pieces)
        })
    }

    fn remove(&mut self, number: InodeNumber) -> Result<()> {
        let inode = self.live(number)?;
        inodes::set(&mut self.blocks, &mut self.inode_map, number, None)?;
        for root in [inode.data.id, inode.index].into_iter().flatten() {
            self.blocks.release(root);
        }
        self.inode_count = self.inode_count.wrapping_sub(1);
        self.open_trees.get_mut().pop(&number);
        Ok(())
    }

    fn edit(
        &mut self,
        number: InodeNumber,
        change: impl FnOnce(&mut Blocks, &mut Inode) -> Result<()>,
    ) -> Result<()> {
        let before = self.live(number)?;
        let mut inode = before;
        change(&mut self.blocks, &mut inode)?;
        if let Some(watch) = &mut self.watch {
            watch.note_edit(number, &before.attributes, &inode.attributes);
        }
        self.journal.is_purge_class |=
            self.is_purge_class(&before.attributes) || self.is_purge_class(&inode.attributes);
        if inode.data != before.data && inode.data.height > 0 {
            self.open_trees.get_mut().put(number, ());
        }

        if inode == before {
            return Ok(());
        }
        inodes::set(&mut self.blocks, &mut self.inode_map, number, Some(inode))
    }

    fn edit_data(
        &mut self,
        number: InodeNumber,
        change: impl FnOnce(&mut Blocks, &mut TreeRoot, Owner) -> Result<()>,
    ) -> Result<()> {
        self.edit(number, |blocks, inode| {
            let owner = owner(blocks, number, inode);
            change(blocks, &mut inode.data, owner)
        })
    }

    fn edit_index(
        &mut self,
        number: InodeNumber,
        change: impl FnOnce(&mut Blocks, &mut Index) -> Result<()>,
    ) -> Result<()> {
        self.edit(number, |blocks, inode| {
            let mut index = Index {
                root: inode.index,
                kind: Kind::Index,
                owner: owner(blocks, number, inode),
            };
            change(blocks, &mut index)?;
            inode.index = index.root;
            Ok(())
        })
    }

    /// How a file's new blocks are stored. One that space is set aside for is not compressed, so
    /// that the next write frees as much as it can take.
    fn codec_for(&self, number: InodeNumber) -> Result<Codec> {
        let codec = self.blocks.superblock().codec;
        if codec != Codec::None && self.live(number)?.attributes.has(Attributes::HAS_EXTENTS) {
            return Ok(Codec::None);
        }
        Ok(codec)
    }

    /// Replaces the file's blocks from `first` on with `bytes`. The last may be short.
    pub fn write_blocks(&mut self, number: InodeNumber, first: u64, bytes: &[u8]) -> Result<()> {
        self.steps += 1;
        let stretch = Stretch::leaves(first, bytes.len().div_ceil(BLOCK_BYTES));
        let mut contents = bytes.chunks(BLOCK_BYTES);
        let codec = self.codec_for(number)?;

        // The journal is moved out while `edit_data` borrows the store, and put back even on
        // failure.
        let mut journal = std::mem::take(&mut self.journal);
        let result = self.edit_data(number, |blocks, root, owner| {
            let write_leaf = |blocks: &mut Blocks, index, old| {
                let content = contents.next().unwrap_or_default();
                let id = blocks.write_data(old, owner.at(0, index), content, codec)?;
                if old != Some(id) {
                    journal.map(number, index, id);
                }
                Ok(Some(id))
            };
            pointers::splice(blocks, root, owner, stretch, write_leaf)
        });
        journal.is_purge_class |= self.journal.is_purge_class;
        self.journal = journal;
        result
    }

    /// Repeats a journalled `Map`. The new labels get their locations from the summaries later.
    fn replay_map(
        &mut self,
        number: InodeNumber,
        stretch: Stretch,
        first_id: BlockId,
    ) -> Result<()> {
        let map_leaf = |blocks: &mut Blocks, index: u64, old: Option<BlockId>| {
            let id = first_id.plus(index - stretch.first);
            if let Some(old) = old {
                blocks.unlink(old)?;
            }
            blocks.set_label(id, Label::open(Kind::Data, blocks.epochs().current))?;
            Ok(Some(id))
        };
        self.edit_data(number, |blocks, root, owner| {
            pointers::splice(blocks, root, owner, stretch, map_leaf)
        })
    }

    /// Whether deleted files or snapshots still have blocks to give back.
    pub fn has_garbage(&self) -> bool {
        self.rollback.is_none()
            && (!self.blocks.trash().is_empty() || self.catalog.sweep().is_some())
    }

    /// Frees a few blocks of deleted files or snapshots.
    pub fn collect_garbage(&mut self) -> Result<()> {
        if self.blocks.trash().is_empty() {
            self.catalog.sweep_step(&mut self.blocks)
        } else {
            self.blocks.reap(RELEASES_PER_STEP)
        }
    }

    /// Closes the files that have not been used for longest, down to the limit.
    pub(super) fn evict_trees(&mut self) -> Result<()> {
        while self.open_trees.get_mut().len() > MAX_OPEN_TREES {
            let Some((number, ())) = self.open_trees.get_mut().pop_lru() else {
                break;
            };
            self.write_back(number, Mode::Close)?;
        }
        Ok(())
    }

    /// Writes a file's pointer blocks back. Returns whether any of them stays in memory.
    fn write_back(&mut self, number: InodeNumber, mode: Mode) -> Result<bool> {
        let Some(inode) = self.find(FileId::live(number))? else {
            return Ok(false);
        };
        let owner = owner(&self.blocks, number, &inode);
        write_back(&mut self.blocks, inode.data, owner, mode)
    }

    /// Appends a commit. The caller has made sure that recovery will find it.
    pub(super) fn commit(&mut self) -> Result<Ticket> {
        self.blocks.write_buffers()?;
        let (labels, log) = self.blocks.labels();
        let journal = self.journal.take();
        let is_purge_class = std::mem::take(&mut self.journal.is_purge_class);
        let ticket = log.commit(&journal, is_purge_class, labels.next_block())?;
        self.committed_steps = self.steps;
        Ok(ticket)
    }

    fn write_trees(&mut self, mode: Mode) -> Result<()> {
        self.blocks.write_buffers()?;

        let open_trees = self.open_trees.get_mut();
        let numbers: Vec<InodeNumber> = open_trees.iter().map(|(number, ())| *number).collect();
        for number in numbers {
            let stays_in_memory = self.write_back(number, mode)?;
            if !stays_in_memory {
                self.open_trees.get_mut().pop(&number);
            }
        }
        write_back(&mut self.blocks, self.inode_map, Owner::NONE, mode)?;
        Ok(())
    }

    fn write_checkpoint(&mut self, clean: bool) -> Result<()> {
        self.catalog.write_dead_lists(&mut self.blocks)?;
        self.catalog.write_trash(&mut self.blocks)?;
        self.blocks.checkpoint(self.roots(), clean)?;
        self.journal = Journal::default();
        self.committed_steps = self.steps;
        self.checkpointed_steps = self.steps;
        Ok(())
    }

    /// Runs a step whose failure leaves memory unfit to be written. If it fails, the volume becomes
    /// read-only.
    pub fn or_stop<R>(&mut self, step: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        step(self).inspect_err(|error| {
            if !self.log().queue().is_stopped() {
                log::error!("the volume is now read-only until it is mounted again, since a change failed halfway: {error}");
                self.log().queue().stop();
            }
        })
    }

    /// Makes everything durable, and frees the emptied segments.
    pub fn checkpoint(&mut self) -> Result<()> {
        self.or_stop(|store| {
            store.write_trees(Mode::PseudoClose)?;
            store.write_checkpoint(false)
        })
    }

    /// The last checkpoint of a mount. No commit may follow it.
    pub fn close(&mut self) -> Result<()> {
        self.or_stop(|store| {
            store.write_trees(Mode::Close)?;
            store.write_checkpoint(true)
        })
    }

    /// Retains the active tree as it is, durably, and starts a new epoch.
    pub fn snapshot(&mut self, name: String, created: Timestamp, automatic: bool) -> Result<Epoch> {
        let epoch = self.blocks.epochs().current;
        if epoch.next() == epoch {
            return Err(Error::refused(
                libc::ENOSPC,
                "the volume has used all its snapshot numbers; copy its files to a new volume",
            ));
        }

        self.or_stop(|store| {
            // Empty pointer blocks are dropped while they may still change.
            store.write_trees(Mode::PseudoClose)?;

            let Roots {
                inode_map,
                inode_count,
                next_inode,
                ..
            } = store.roots();
            let snapshot = Snapshot {
                name,
                created,
                automatic,
                inode_map,
                inode_count,
                next_inode,
            };
            store
                .catalog
                .put_snapshot(&mut store.blocks, epoch, snapshot)?;

            store.blocks.labels().0.epochs_mut().current = epoch.next();
            store.write_checkpoint(false)?;
            Ok(epoch)
        })
    }
}
