//! Copies the content of files into a dump segment: only the blocks that no earlier segment has.
//!
//! It reads a snapshot, whose blocks never change, so two blocks with one id have one content. That
//! holds for a clone's too, whatever their epochs.

use lru::LruCache;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Archive;
use super::dumps::{Source, Writer};
use crate::engine::{Mender, pointer_span};
use crate::format::{
    Attributes, BLOCK_BYTES, BlockId, Branch, DumpId, Inode, Link, Object, Sort, Trap, Tree,
};
use crate::fs::traps;
use crate::{Damage, Error, FileId, Result};

/// Clones stay clones in a dump if no more than this many shared blocks are met between them.
const REMEMBERED_BLOCKS: usize = 1 << 18;
/// A span that would be scattered over more segments than this is dumped whole again.
const MAX_SEGMENTS_PER_SPAN: usize = 8;

/// A subtree in the base, which is the backup that a new one builds on.
#[derive(Debug, Clone, Copy)]
pub(super) struct Earlier {
    pub link: Link,
    level: u8,
}

impl Earlier {
    /// The whole of a tree, unless that is empty.
    pub fn root_of(tree: Tree) -> Option<Self> {
        Some(Self {
            link: tree.root?,
            level: tree.height,
        })
    }

    /// Whether the subtree was made from this block, and so can stand for it.
    pub fn is_copy_of(self, id: BlockId, level: u8) -> bool {
        self.link.block == Some(id) && self.level == level
    }
}

/// What an object was copied from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Origin {
    Block(BlockId),
    Dumped(DumpId, Object),
}

/// A subtree of a file in the volume.
#[derive(Debug, Clone, Copy)]
struct Subtree {
    file: FileId,
    id: BlockId,
    level: u8,
    first_block: u64,
    /// The size of the whole file.
    size_bytes: u64,
    /// This block, or one above it, has been cloned.
    is_shared: bool,
}

impl Subtree {
    /// How many bytes of the block in `slot` lie within the file's size.
    fn block_bytes(self, slot: u8) -> usize {
        let index = self.first_block + u64::from(slot);
        let start_bytes = index.saturating_mul(BLOCK_BYTES as u64);
        let rest_bytes = self.size_bytes.saturating_sub(start_bytes);
        rest_bytes.min(BLOCK_BYTES as u64) as usize
    }
}

/// Writes content to a segment, and remembers what it has written so that clones share it.
pub(super) struct Copier<'a> {
    pub archive: Archive<'a>,
    pub writer: Writer,
    /// The backup that this one builds on.
    pub base: Option<Source>,
    known: LruCache<Origin, Object>,
    pub copied_bytes: u64,
    /// The total for the progress report, or 0 if that is not known.
    pub expected_bytes: u64,
}

impl<'a> Copier<'a> {
    pub fn new(archive: Archive<'a>, writer: Writer, base: Option<Source>) -> Self {
        Self {
            archive,
            writer,
            base,
            known: LruCache::unbounded(),
            copied_bytes: 0,
            expected_bytes: 0,
        }
    }

    fn remember(&mut self, origin: Origin, object: Object) {
        self.known.put(origin, object);
        if self.known.len() > REMEMBERED_BLOCKS {
            self.known.pop_lru();
        }
    }

    fn report_progress(&self) -> Result<()> {
        self.archive
            .report_progress("dump", self.copied_bytes, self.expected_bytes)
    }

    /// Lets later files share the spans of a file in the base.
    pub fn offer(&mut self, content: Tree) -> Result<()> {
        let mut pending = Vec::from_iter(Earlier::root_of(content));
        while let Some(Earlier { link, level }) = pending.pop() {
            if let Some(id) = link.block {
                self.remember(Origin::Block(id), link.object);
            }
            if level > 1
                && let Some(base) = &self.base
            {
                let level = level - 1;
                for (_, link) in base.branch(link)? {
                    pending.push(Earlier { link, level });
                }
            }
        }
        Ok(())
    }

    /// Ends the open pack, so that nothing that follows shares an object with what came before.
    pub fn start_afresh(&mut self) -> Result<()> {
        self.known.clear();
        self.writer.end_pack(Sort::Content)
    }

    /// Descends along the first slots of a higher tree in the base, until it is at `level`.
    pub fn align(&self, mut earlier: Option<Earlier>, level: u8) -> Result<Option<Earlier>> {
        while let Some(higher) = earlier
            && higher.level > level
        {
            earlier = self.children(earlier, higher.level)?.remove(&0);
        }
        Ok(earlier)
    }

    /// The subtrees of the base for the slots of a block of `level`. A lower tree stands under the
    /// first slot.
    pub fn children(&self, earlier: Option<Earlier>, level: u8) -> Result<FxHashMap<u8, Earlier>> {
        let mut children = FxHashMap::default();
        let Some((earlier, base)) = earlier.zip(self.base.as_ref()) else {
            return Ok(children);
        };

        if earlier.level == level {
            let level = level - 1;
            for (slot, link) in base.branch(earlier.link)? {
                children.insert(slot, Earlier { link, level });
            }
        } else {
            children.insert(0, earlier);
        }
        Ok(children)
    }

    /// The occupied slots of a pointer block.
    pub fn slots(&self, id: BlockId, level: u8) -> Result<Vec<(u8, BlockId)>> {
        self.archive.read(|tx| {
            let pointers = tx.pointer_block(id, level)?;
            let slots = pointers.occupied().map(|(slot, child)| (slot as u8, child));
            Ok(slots.collect())
        })
    }

    /// Writes the branch that stands for a pointer block, unless it is empty.
    pub fn put_branch(&mut self, sort: Sort, id: BlockId, branch: &Branch) -> Result<Option<Link>> {
        if branch.is_empty() {
            return Ok(None);
        }
        Ok(Some(Link {
            block: Some(id),
            object: self.writer.put(sort, branch)?,
        }))
    }

    fn put_block(&mut self, bytes: &[u8]) -> Result<Object> {
        self.copied_bytes += bytes.len() as u64;
        self.writer.put_bytes(Sort::Content, bytes)
    }

    /// For each block of a span, the object that already has its bytes, if one is to be used.
    fn reusable_objects(
        &mut self,
        slots: &[(u8, BlockId)],
        earlier: &FxHashMap<u8, Earlier>,
    ) -> Vec<Option<Object>> {
        let mut objects = Vec::new();
        for &(slot, id) in slots {
            objects.push(match earlier.get(&slot) {
                Some(earlier) if earlier.link.block == Some(id) => Some(earlier.link.object),
                _ => self.known.get(&Origin::Block(id)).copied(),
            });
        }

        let reused = objects.iter().flatten();
        let segments: FxHashSet<u32> = reused.map(|object| object.segment).collect();
        if segments.len() > MAX_SEGMENTS_PER_SPAN {
            objects.fill(None);
        }
        objects
    }

    /// Reads some blocks of a file, and asks the standby and the known backups for damaged ones.
    pub fn read_mending(&self, file: FileId, indices: &[u64]) -> Result<Vec<u8>> {
        let mender = Mender::new(self.archive.volume, None)?;
        let mut bytes = Vec::new();
        for &index in indices {
            bytes.extend(mender.read(file, index, 1)?);
        }
        Ok(bytes)
    }

    /// Returns a link for each block of a span. The blocks that no segment has are read together.
    fn copy_blocks(
        &mut self,
        span: Subtree,
        slots: &[(u8, BlockId)],
        earlier: &FxHashMap<u8, Earlier>,
    ) -> Result<Branch> {
        let objects = self.reusable_objects(slots, earlier);
        let mut wanted = Vec::new();
        let mut indices = Vec::new();
        let mut cloned = Vec::new();
        let plan = self.archive.read(|tx| {
            for (&(slot, id), object) in slots.iter().zip(&objects) {
                cloned.push(tx.label(id)?.cloned);
                if object.is_none() {
                    wanted.push(Some(id));
                    indices.push(span.first_block + u64::from(slot));
                }
            }
            Ok(tx.plan_blocks(&wanted))
        })?;
        let bytes = match plan.and_then(|plan| plan.read()) {
            Err(error) if error.is_unreadable() => self.read_mending(span.file, &indices)?,
            result => result?,
        };

        let mut blocks = bytes.chunks(BLOCK_BYTES);
        let mut branch = Vec::new();
        for (position, &(slot, id)) in slots.iter().enumerate() {
            let length = span.block_bytes(slot);
            let object = match objects[position] {
                Some(object) => object,
                None if length == 0 => return Err(Damage::WrongKind(id).into()),
                None => {
                    let block = blocks.next().expect("each wanted block has been read");
                    self.put_block(&block[..length])?
                }
            };
            if cloned[position] {
                self.remember(Origin::Block(id), object);
            }
            let block = Some(id);
            branch.push((slot, Link { block, object }));
        }

        self.report_progress()?;
        Ok(branch)
    }

    /// Copies all under a pointer block, and then writes its branch.
    fn copy_children(&mut self, parent: Subtree, earlier: Option<Earlier>) -> Result<Option<Link>> {
        let slots = self.slots(parent.id, parent.level)?;
        let earlier = self.children(earlier, parent.level)?;
        if parent.level == 1 {
            let branch = self.copy_blocks(parent, &slots, &earlier)?;
            return self.put_branch(Sort::Content, parent.id, &branch);
        }

        let level = parent.level - 1;
        let mut branch = Vec::new();
        for (slot, id) in slots {
            let child = Subtree {
                id,
                level,
                first_block: parent.first_block + u64::from(slot) * pointer_span(level),
                ..parent
            };
            if let Some(link) = self.copy_subtree(child, earlier.get(&slot).copied())? {
                branch.push((slot, link));
            }
        }
        self.put_branch(Sort::Content, parent.id, &branch)
    }

    fn copy_subtree(
        &mut self,
        mut subtree: Subtree,
        earlier: Option<Earlier>,
    ) -> Result<Option<Link>> {
        let Subtree { id, level, .. } = subtree;
        let earlier = self.align(earlier, level)?;
        if level == 0 {
            let earlier = FxHashMap::from_iter(earlier.map(|earlier| (0, earlier)));
            let mut branch = self.copy_blocks(subtree, &[(0, id)], &earlier)?;
            return Ok(branch.pop().map(|(_, link)| link));
        }
        if let Some(&object) = self.known.get(&Origin::Block(id)) {
            let block = Some(id);
            return Ok(Some(Link { block, object }));
        }

        subtree.is_shared |= self.archive.read(|tx| tx.label(id))?.cloned;
        let link = match earlier {
            Some(unchanged) if unchanged.is_copy_of(id, level) => Some(unchanged.link),
            _ => self.copy_children(subtree, earlier)?,
        };
        if subtree.is_shared
            && let Some(link) = link
        {
            self.remember(Origin::Block(id), link.object);
        }
        Ok(link)
    }

    /// Copies a subtree from another segment to this one.
    fn copy_dumped(&mut self, source: &Source, link: Link, level: u8) -> Result<Link> {
        // The blocks may be another volume's, so their ids mean nothing here.
        let without_id = |object| Link {
            block: None,
            object,
        };
        let origin = Origin::Dumped(source.holder(link.object)?, link.object);
        if let Some(&object) = self.known.get(&origin) {
            return Ok(without_id(object));
        }

        let object = if level == 0 {
            self.put_block(&source.bytes(link.object)?)?
        } else {
            let mut branch = source.branch(link)?;
            for (_, child) in &mut branch {
                *child = if level == 1 {
                    without_id(self.put_block(&source.bytes(child.object)?)?)
                } else {
                    self.copy_dumped(source, *child, level - 1)?
                };
            }
            self.report_progress()?;
            self.writer.put(Sort::Content, &branch)?
        };
        self.remember(origin, object);
        Ok(without_id(object))
    }

    /// Copies the content of a missing file from the dumps, unless the base's chain has it.
    fn copy_missing(&mut self, file: FileId, trap: &Trap) -> Result<Tree> {
        if let Some(base) = &self.base
            && base.segment().chain().contains(&trap.segment)
        {
            return Ok(trap.content);
        }

        let volume = self.archive.volume;
        let copied = volume.with_missing(file.inode, trap, |source, mut content| {
            if let Some(root) = content.root {
                content.root = Some(self.copy_dumped(source, root, content.height)?);
            }
            Ok(content)
        });

        let Err(Error::Refused {
            errno: libc::EIO,
            reason,
        }) = copied
        else {
            return copied;
        };
        let path = self.archive.path_for_messages(file.inode)?;
        let reason = format!(
            "the content of {path:?} is only in dumps, and cannot be copied from there: {reason}; make those \
             dumps reachable, or else restore or delete the file first"
        );
        Err(Error::refused(libc::EIO, reason))
    }

    fn copy_file(&mut self, file: FileId, inode: &Inode, earlier: Tree) -> Result<Tree> {
        if inode.attributes.has(Attributes::GUESSED) {
            return Err(Damage::Lost.into());
        }
        if inode.attributes.has(Attributes::MISSING)
            && let Some(trap) = self.archive.read(|tx| traps::get(tx, inode))?
        {
            return self.copy_missing(file, &trap);
        }
        let Some(id) = inode.data.id else {
            return Ok(Tree::default());
        };

        let top = Subtree {
            file,
            id,
            level: inode.data.height,
            first_block: 0,
            size_bytes: inode.attributes.size_bytes,
            is_shared: false,
        };
        let root = self.copy_subtree(top, Earlier::root_of(earlier))?;
        let height = if root.is_some() { top.level } else { 0 };
        Ok(Tree { root, height })
    }

    /// Dumps what differs in a file or a field from `earlier`, which is in the base. If the file
    /// cannot be read, the error names it.
    pub fn content(&mut self, file: FileId, inode: &Inode, earlier: Tree) -> Result<Tree> {
        let error = match self.copy_file(file, inode, earlier) {
            Err(error) if error.is_unreadable() => error,
            result => return result,
        };

        let Ok(path) = self.archive.path_for_messages(file.inode) else {
            return Err(error);
        };
        let cause = match error {
            Error::Damaged(damage) => damage.to_string(),
            error => error.to_string(),
        };
        let reason = format!(
            "{path:?} cannot be read: {cause}. Run varvefs scrub, or varvefs scrub --from with a backup or a copy of \
             the image. If that cannot mend it, unmount the volume and save the rest with varvefs extract"
        );
        Err(Error::refused(libc::EIO, reason))
    }
}
