//! Reading, changing, sharing and releasing blocks by id.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::cache::NodeCache;
use super::{Epochs, Labels, NodeRef, ReadPlan, Residence, TableSize};
use crate::device::Device;
use crate::engine::log::{Ledger, Log, PageKey, Table};
use crate::format::{
    BLOCK_BYTES, BlockId, Checkpoint, Codec, Entry, Identity, Inode, Kind, Label, Location,
    MAX_OVERHEAD_BYTES, MAX_SLOT_BYTES, Node, Place, Release, Roots, Stream, Superblock, Usage,
};
use crate::{Damage, Result};

/// Short data blocks wait in memory for more bytes until there are this many, or until a commit.
const MAX_BUFFERS: usize = 1024;

/// All blocks of a volume by id: the log, the labels, and the nodes and data in memory.
pub struct Blocks {
    log: Log,
    ledger: Ledger,
    labels: Labels,
    nodes: NodeCache,
    buffers: BTreeMap<BlockId, (Place, Vec<u8>)>,
    buffered_bytes: usize,
    /// Subtrees that the active tree has let go of, and whose labels still count those pointers.
    trash: Vec<Release>,
}

/// Whether a node holds purge-class names or attributes, and so may not stay in the cache. Pointers
/// and inodes reveal no content.
fn has_purge_class_content(label: &Label) -> bool {
    label.purge_class && label.kind == Kind::Index
}

impl Blocks {
    /// The blocks as of `checkpoint`. The caller supplies the retained epochs and the trash.
    pub fn load(
        device: Arc<dyn Device>,
        superblock: Superblock,
        checkpoint: &Checkpoint,
        nonce: u64,
        cache_bytes: usize,
    ) -> Result<Self> {
        let (ledger, log) = Ledger::load(device, superblock, checkpoint, nonce)?;
        Ok(Self {
            labels: Labels::new(&log, checkpoint.blocks, cache_bytes / 8 * 3),
            log,
            ledger,
            nodes: NodeCache::new(cache_bytes / 8 * 3),
            buffers: BTreeMap::new(),
            buffered_bytes: 0,
            trash: Vec::new(),
        })
    }

    /// Sets the size of the node cache.
    pub fn limit_nodes(&mut self, cache_bytes: usize) {
        self.nodes.set_limit(cache_bytes);
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    pub fn log_mut(&mut self) -> &mut Log {
        &mut self.log
    }

    pub fn superblock(&self) -> &Superblock {
        self.ledger.superblock()
    }

    pub fn ledger(&mut self) -> (&mut Ledger, &mut Log) {
        (&mut self.ledger, &mut self.log)
    }

    pub fn labels(&mut self) -> (&mut Labels, &mut Log) {
        (&mut self.labels, &mut self.log)
    }

    /// The labels, for reading.
    pub fn labels_ref(&self) -> &Labels {
        &self.labels
    }

    pub fn label_table(&self) -> &Table<Label> {
        self.labels.table_ref()
    }

    pub fn usage_table(&self) -> &Table<Usage> {
        self.ledger.usage_table_ref()
    }

    pub fn epochs(&self) -> &Epochs {
        self.labels.epochs()
    }

    pub fn label(&self, id: BlockId) -> Result<Label> {
        self.labels.get(&self.log, id)
    }

    /// The label of a block, or `None` if the block was freed or never existed.
    pub fn find_label(&self, id: BlockId) -> Result<Option<Label>> {
        self.labels.find(&self.log, id)
    }

    /// The first label from `from` on.
    pub fn next_label(&self, from: BlockId) -> Result<Option<(BlockId, Label)>> {
        let Some((index, label)) = self.label_table().next(&self.log, from.get())? else {
            return Ok(None);
        };
        Ok(BlockId::new(index).map(|id| (id, label)))
    }

    pub fn set_label(&mut self, id: BlockId, label: Label) -> Result<()> {
        self.labels.set(&mut self.log, id, label)
    }

    pub fn trash(&self) -> &[Release] {
        &self.trash
    }

    pub fn trash_mut(&mut self) -> &mut Vec<Release> {
        &mut self.trash
    }

    /// The most that the buffered data will take from the volume.
    pub fn buffered_bytes(&self) -> u64 {
        (self.buffered_bytes + self.buffers.len() * (MAX_OVERHEAD_BYTES + 2 * MAX_SLOT_BYTES))
            as u64
    }

    /// The most that the dirty nodes and labels will take from the volume.
    pub fn dirty_bytes(&self) -> u64 {
        self.dirty_node_bytes() + self.labels.table_size().dirty_bytes
    }

    /// The part of [`Self::dirty_bytes`] that is not label pages.
    pub fn dirty_node_bytes(&self) -> u64 {
        self.nodes.pending_bytes() + self.labels.pending_dead_list_bytes()
    }

    /// The most that the labels of dirty nodes and buffered data grow by when they get their
    /// locations.
    pub fn label_growth_bytes(&self) -> u64 {
        (2 * MAX_SLOT_BYTES * (self.nodes.dirty_count() + self.buffers.len())) as u64
    }

    pub fn label_table_size(&self) -> TableSize {
        self.labels.table_size()
    }

    pub fn dirty_memory_bytes(&self) -> usize {
        self.nodes.dirty_memory_bytes() + self.labels.dirty_memory_bytes()
    }

    /// Reads a node, from memory if it is there, and counts it as used.
    pub fn node(&self, id: BlockId) -> Result<NodeRef<'_>> {
        match self.nodes.get(id) {
            Some(node) => Ok(node),
            None => self.load_node(id),
        }
    }

    fn load_node(&self, id: BlockId) -> Result<NodeRef<'_>> {
        let label = self.label(id)?;
        let location = label.location.ok_or(Damage::Unlabelled(id))?;
        let read = self.log.read(location);
        if read.as_ref().is_err_and(|error| error.is_unreadable()) {
            let incidents = self.log.reader().incidents();
            incidents.with_news(|news| news.lost.insert(id));
        }
        let node = Node::decode(label.kind, &read?)?;

        let node = self.nodes.insert_loaded(id, node);
        if has_purge_class_content(&label) {
            self.nodes.note_purge_class(id);
        }
        Ok(node)
    }

    /// Counts the node as unused until it is next read.
    pub fn detach(&mut self, id: BlockId) {
        self.nodes.detach(id);
    }

    /// The state of a node, or `None` if it is not in memory.
    pub fn residence(&self, id: BlockId) -> Option<Residence> {
        self.nodes.residence(id)
    }

    /// Drops a clean node from memory.
    pub fn forget(&mut self, id: BlockId) {
        debug_assert!(!self.nodes.is_dirty(id));
        self.nodes.remove(id);
    }

    /// Opens a node in the current epoch.
    pub fn create(&mut self, kind: Kind, place: Place, node: Node) -> Result<BlockId> {
        self.create_as(Label::open(kind, self.epochs().current), place, node)
    }

    fn create_as(&mut self, label: Label, place: Place, node: Node) -> Result<BlockId> {
        let id = self.labels.new_id();
        self.restore(id, label, place, node)?;
        Ok(id)
    }

    /// Gives `id` this label and content, whatever it had. Apart from creation, only repair may.
    pub fn restore(&mut self, id: BlockId, label: Label, place: Place, node: Node) -> Result<()> {
        self.set_label(id, label)?;
        self.nodes.remove(id);
        self.nodes.insert_dirty(id, node, place);
        Ok(())
    }

    /// Changes a node that came from [`Self::own`] or [`Self::create`].
    pub fn edit<R>(
        &mut self,
        id: BlockId,
        place: Place,
        change: impl FnOnce(&mut Node) -> R,
    ) -> Result<R> {
        if !self.nodes.is_dirty(id) {
            // The newest node in the cache is never evicted.
            self.node(id)?;
            // Dirties the label's page now, so that the space for it is counted.
            let label = self.label(id)?;
            self.set_label(id, label)?;
            self.nodes.mark_dirty(id, place);
        }
        Ok(self.nodes.edit(id, place, change))
    }

    /// A node with the content of `id` that may be changed: `id` itself, or a copy that the caller
    /// must put in its place. The pointer to `id` must be in a node that is owned already.
    pub fn own(&mut self, id: BlockId, place: Place) -> Result<BlockId> {
        let label = self.label(id)?;
        if self.labels.is_exclusive(&label) {
            return Ok(id);
        }

        // If the original keeps other parents, each child gains one. Otherwise the copy takes over
        // the pointers to the children, and their counts stay.
        let node = self.node(id)?.clone();
        let stays_active = label.shares > 1;
        if stays_active {
            for child in node.children() {
                self.share(child)?;
            }
        }

        let original = Label {
            copied: !stays_active,
            ..label
        };
        self.unreference(self.release_now(id), original)?;

        let copy = Label {
            cloned: label.cloned,
            ..Label::open(label.kind, self.epochs().current)
        };
        self.create_as(copy, place, node)
    }

    /// The blocks that a block with this label points at.
    pub fn children(&self, id: BlockId, label: &Label) -> Result<Vec<BlockId>> {
        if label.kind == Kind::Data {
            return Ok(Vec::new());
        }
        Ok(self.node(id)?.children())
    }

    /// Counts one more pointer to a block. Only a revival may do that to a closed one.
    pub fn share(&mut self, id: BlockId) -> Result<()> {
        self.labels.share(&mut self.log, id)
    }

    /// Drops one pointer to a block. The block's own pointers stay counted.
    pub fn unlink(&mut self, id: BlockId) -> Result<()> {
        let label = self.label(id)?;
        self.unreference(self.release_now(id), label)?;
        Ok(())
    }

    /// The release of a pointer to `id` in the current epoch.
    fn release_now(&self, id: BlockId) -> Release {
        Release {
            id,
            epoch: self.epochs().current,
        }
    }

    /// Takes one pointer off a block's count, and drops the block from memory if that frees it.
    fn unreference(&mut self, release: Release, label: Label) -> Result<Label> {
        let (label, freed) = self.labels.unreference(&mut self.log, release, label)?;
        if freed {
            self.drop_from_memory(release.id, label.kind);
        }
        Ok(label)
    }

    fn drop_from_memory(&mut self, id: BlockId, kind: Kind) {
        if kind != Kind::Data {
            self.nodes.remove(id);
        } else if let Some((_, bytes)) = self.buffers.remove(&id) {
            self.buffered_bytes -= bytes.len();
        }
    }

    /// Removes a label that nothing needs.
    pub fn free(&mut self, id: BlockId, label: Label) -> Result<()> {
        self.drop_from_memory(id, label.kind);
        self.labels.free(&mut self.log, id, label)
    }

    /// Drops one pointer to a subtree of any size, by putting it on the trash for [`Self::reap`].
    pub fn release(&mut self, id: BlockId) {
        self.trash.push(self.release_now(id));
    }

    /// Releases up to `steps` pointers from the trash. A block that loses its last pointer puts its
    /// children there.
    pub fn reap(&mut self, steps: usize) -> Result<()> {
        for _ in 0..steps {
            let Some(release) = self.trash.pop() else {
                break;
            };
            match self.label_and_orphans(release.id) {
                Ok((label, children)) if label.is_open() => {
                    let epoch = self.unreference(release, label)?.close;
                    self.trash
                        .extend(children.into_iter().rev().map(|id| Release { id, epoch }));
                }
                Ok(_) => log::error!("block {} was released twice; run fsck-varvefs", release.id),
                Err(error) => {
                    log::error!("cannot free some of the space of deleted files: {error}")
                }
            }
        }
        Ok(())
    }

    /// A block's label, and the children that lose a parent if one pointer to the block goes.
    fn label_and_orphans(&self, id: BlockId) -> Result<(Label, Vec<BlockId>)> {
        let label = self.label(id)?;
        if label.shares != 1 || label.kind == Kind::Data {
            return Ok((label, Vec::new()));
        }
        Ok((label, self.node(id)?.children()))
    }

    /// The id and label under which new data replaces `old`: its own if it is exclusive, and
    /// otherwise new ones.
    fn own_data(&mut self, old: Option<BlockId>) -> Result<(BlockId, Label)> {
        if let Some(id) = old {
            let label = self.label(id)?;
            if label.kind != Kind::Data {
                return Err(Damage::WrongKind(id).into());
            }
            if self.labels.is_exclusive(&label) {
                return Ok((id, label));
            }
            self.unreference(self.release_now(id), label)?;
        }

        let id = self.labels.new_id();
        Ok((id, Label::open(Kind::Data, self.epochs().current)))
    }

    /// Stores the content of a data block, and returns the id that the file must now point at. That
    /// is `old` if nothing else can see it; otherwise the pointer to `old` is let go of.
    ///
    /// A block that waits in memory gets the volume's codec, and not `codec`.
    pub fn write_data(
        &mut self,
        old: Option<BlockId>,
        place: Place,
        bytes: &[u8],
        codec: Codec,
    ) -> Result<BlockId> {
        let (id, label) = self.own_data(old)?;
        self.drop_from_memory(id, Kind::Data);
        if bytes.len() == BLOCK_BYTES || place.owner.purge_class {
            self.append_data(id, label, place, bytes, codec)?;
            return Ok(id);
        }

        // A short block is likely to grow, so it waits in memory.

        self.set_label(id, label)?;
        self.buffered_bytes += bytes.len();
        self.buffers.insert(id, (place, bytes.to_vec()));
        if self.buffers.len() > MAX_BUFFERS {
            self.write_buffers()?;
        }
        Ok(id)
    }

    /// The identity of new content for a block.
    pub fn identify(log: &mut Log, id: BlockId, label: &Label, mut place: Place) -> Identity {
        place.owner.purge_class = label.purge_class;
        log.identify(Some(id), label.kind, place, label.birth)
    }

    fn append_data(
        &mut self,
        id: BlockId,
        label: Label,
        place: Place,
        bytes: &[u8],
        codec: Codec,
    ) -> Result<()> {
        let label = Label {
            purge_class: label.purge_class || place.owner.purge_class,
            ..label
        };
        let identity = Self::identify(&mut self.log, id, &label, place);
        let location = match codec.compress(bytes) {
            Some(packed) => self.log.append(identity, &packed, codec)?,
            None => self.log.append(identity, bytes, Codec::None)?,
        };
        self.labels.place(&mut self.log, id, label, location)
    }

    /// Appends the short data blocks that wait in memory.
    pub fn write_buffers(&mut self) -> Result<()> {
        while let Some((&id, (place, bytes))) = self.buffers.first_key_value() {
            // The buffer stays until the log has its bytes, so that a failure leaves the file
            // readable.
            let place = *place;
            let bytes = bytes.clone();
            let label = self.label(id)?;
            self.append_data(id, label, place, &bytes, self.superblock().codec)?;
            self.drop_from_memory(id, Kind::Data);
        }
        debug_assert_eq!(self.buffered_bytes, 0);
        Ok(())
    }

    /// Points a data block's label at the location that a committed summary gives.
    pub fn replay_data(&mut self, entry: &Entry) -> Result<()> {
        let Some(id) = entry.identity.id else {
            return Ok(());
        };
        let label = match self.find_label(id)? {
            Some(label) if label.kind == Kind::Data => label,
            _ => return Ok(()),
        };

        self.log
            .space_mut()
            .charge(entry.location, Kind::Data, entry.identity.stamp);
        let label = Label {
            purge_class: label.purge_class || entry.identity.place.owner.purge_class,
            ..label
        };
        self.labels.place(&mut self.log, id, label, entry.location)
    }

    /// Plans the reading of consecutive blocks of a file.
    pub fn plan_read(&self, ids: &[Option<BlockId>]) -> Result<ReadPlan> {
        let mut plan = ReadPlan::new(self.log.reader().clone(), self.log.pin(), ids.len());
        for id in ids {
            let Some(id) = *id else {
                plan.add_hole();
                continue;
            };
            if let Some((_, bytes)) = self.buffers.get(&id) {
                plan.add_plain(bytes);
                continue;
            }

            let label = self.label(id)?;
            let location = match label.location {
                Some(location) if label.kind == Kind::Data => location,
                _ if label.lost => return Err(Damage::Lost.into()),
                _ => return Err(Damage::Unlabelled(id).into()),
            };
            match self.log.unwritten(location) {
                Some(stored) => plan.add_stored(stored, location.codec)?,
                None => plan.add_on_device(location),
            }
        }
        Ok(plan)
    }

    /// Appends a dirty node to the log. It stays in memory, clean.
    pub fn write_node(&mut self, id: BlockId) -> Result<()> {
        let Some((node, place)) = self.nodes.dirty(id) else {
            return Ok(());
        };
        let mut bytes = Vec::with_capacity(node.max_stored_bytes());
        node.encode_into(&mut bytes);

        let policy = self.ledger.superblock().purge;
        let is_purge_class = |inode: &Inode| inode.attributes.profile.reaches(policy.profile);
        let has_purge_class_inode = matches!(node, Node::Inodes { slots, .. } if slots.iter().flatten().any(is_purge_class));
        let mut label = self.labels.get(&self.log, id)?;
        // An inode block is purge-class only while it has such an inode.
        label.purge_class = if label.kind == Kind::Inodes {
            has_purge_class_inode
        } else {
            label.purge_class || place.owner.purge_class
        };

        let identity = Self::identify(&mut self.log, id, &label, place);
        let location = self.log.append(identity, &bytes, Codec::None)?;
        self.labels.place(&mut self.log, id, label, location)?;
        if has_purge_class_content(&label) {
            self.nodes.remove(id);
        } else {
            self.nodes.mark_clean(id);
        }
        Ok(())
    }

    /// Drops the purge-class names and attributes that were read into the cache. Every operation
    /// ends with it, and it takes no lock if there are none.
    pub fn evict_purge_class(&self) {
        self.nodes.forget_purge_class();
    }

    /// Makes a block purge-class, and condemns where it lies so that the cleaner moves it.
    pub fn make_purge_class(&mut self, id: BlockId, label: Label) -> Result<()> {
        let geometry = self.log.geometry();
        if let Some(location) = label.location {
            for copy in location.copies(geometry) {
                self.log.space_mut().condemn(geometry.segment_of(copy));
            }
        }
        if label.kind == Kind::Index {
            self.nodes.note_purge_class(id);
        }
        let label = Label {
            purge_class: true,
            ..label
        };
        self.set_label(id, label)
    }

    /// Appends all dirty nodes.
    pub fn write_nodes(&mut self) -> Result<()> {
        for id in self.nodes.dirty_ids() {
            self.write_node(id)?;
        }
        debug_assert_eq!(self.nodes.dirty_count(), 0);
        Ok(())
    }

    /// Appends a live block's verified bytes again, and points its label there.
    pub fn relocate(
        &mut self,
        id: BlockId,
        label: Label,
        entry: &Entry,
        bytes: &[u8],
    ) -> Result<()> {
        let mut entry = *entry;
        entry.identity.place.owner.purge_class = label.purge_class;
        let location = self.log.append_moved(&entry, bytes)?;
        self.labels.place(&mut self.log, id, label, location)
    }

    /// Points a label at bytes that the log has just taken.
    pub fn place(&mut self, id: BlockId, label: Label, location: Location) -> Result<()> {
        self.labels.place(&mut self.log, id, label, location)
    }

    /// Compresses a data block that will not change with the strongest codec, and stores it among
    /// the moved data. Returns the bytes that it then takes. A damaged block stays as it is, and so
    /// does a purge-class one, whose old copy would need a purge.
    pub fn repack(&mut self, id: BlockId, place: Place) -> Result<u64> {
        let Ok(label) = self.label(id) else {
            return Ok(0);
        };
        let Some(old) = label.location else {
            return Ok(0);
        };
        if label.purge_class || label.kind != Kind::Data || old.codec == Codec::Zstd {
            return Ok(old.total_bytes());
        }

        let mut block = [0; BLOCK_BYTES];
        let Some(length) = self.read_decompressed(old, &mut block) else {
            return Ok(old.total_bytes());
        };
        let packed = match Codec::Zstd.compress(&block[..length]) {
            Some(packed) if packed.len() < old.length_bytes as usize => packed,
            _ => return Ok(old.total_bytes()),
        };

        // Other files may have the block, in other places.
        let label = Label {
            cloned: true,
            ..label
        };
        let identity = Self::identify(&mut self.log, id, &label, place);
        let location = self
            .log
            .append_to(Stream::Moved, identity, &packed, Codec::Zstd)?;
        self.labels.place(&mut self.log, id, label, location)?;
        Ok(location.total_bytes())
    }

    /// Reads a data block into `block`, and returns its length, or `None` if it is damaged.
    fn read_decompressed(&self, location: Location, block: &mut [u8]) -> Option<usize> {
        let stored = self.log.read(location).ok()?;
        location.codec.decompress(&stored, block).ok()
    }

    /// Has the next checkpoint write a page of the label table or of the usage table again.
    pub fn rewrite_page(&mut self, kind: Kind, key: PageKey) -> Result<()> {
        match kind {
            Kind::LabelPage => self.labels.table().rewrite(&mut self.log, key),
            _ => self.ledger.usage_table().rewrite(&mut self.log, key),
        }
    }

    /// Writes all that is dirty, and then a checkpoint with these roots.
    pub fn checkpoint(&mut self, roots: Roots, clean: bool) -> Result<()> {
        self.write_buffers()?;
        self.write_nodes()?;
        let state = self.labels.write(&mut self.log)?;
        self.ledger.checkpoint(&mut self.log, state, roots, clean)
    }
}
