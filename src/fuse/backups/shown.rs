//! What a mount of backups shows, by the kernel's node ids.
//!
//! An id is a slot, which stands for one backup as long as the mount lasts, and an inode number. So
//! nothing is kept for the files that the kernel has looked up.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::{FileAttr, INodeNo};
use lru::LruCache;
use parking_lot::Mutex;

use crate::archive::browse::BackupTree;
use crate::format::{InodeNumber, Item};
use crate::fuse::convert::{attributes, bare_attributes};
use crate::fuse::failures::Failures;
use crate::{Caller, Dumps, Error, FileKind, Result, Timestamp};

/// The low bits of an id, which have the inode number.
const INODE_BITS: u32 = 44;
const OPEN_TREES: NonZeroUsize = NonZeroUsize::new(8).expect("it is not zero");
/// A backup is opened again after this long, since a prune or an expunge may have changed it.
const TREE_LIFETIME: Duration = Duration::from_secs(3);
/// The positions of `.` and `..` in a listing.
const DOTS: u64 = 2;

/// One name in a listing.
pub(super) struct Listed<'a> {
    pub id: INodeNo,
    /// A listing that resumes from here gives the names that follow.
    pub position: u64,
    pub kind: FileKind,
    pub name: &'a [u8],
}

/// A file in one of the backups.
pub(super) struct Node {
    slot: u64,
    pub tree: Arc<BackupTree>,
    pub item: Arc<Item>,
}

pub(super) struct Shown {
    dumps: Dumps,
    pub failures: Arc<Failures>,
    /// The segment and the time of the one backup, which has slot 0. Without it, the root has a
    /// folder for each.
    only: Option<(u32, Timestamp)>,
    /// The segment and the time of the backup in each slot from 1 on. A segment's number alone may
    /// come to stand for another backup.
    slots: Mutex<Vec<(u32, Timestamp)>>,
    /// The open backups by their slots, each with when it was last seen to be unchanged.
    trees: Mutex<LruCache<u64, (Arc<BackupTree>, Instant)>>,
    /// The segments and slots that the last listing of the root found, in order.
    folders: Mutex<Vec<(u32, u64)>>,
}

fn id_of(slot: u64, inode: InodeNumber) -> Result<INodeNo> {
    if inode.0 >> INODE_BITS != 0 || slot >> (u64::BITS - INODE_BITS) != 0 {
        return Err(Error::refused(
            libc::EOVERFLOW,
            "an inode's number is too high for a mount; use varvefs extract",
        ));
    }
    Ok(INodeNo(slot << INODE_BITS | inode.0))
}

impl Node {
    fn attributes(&self) -> Result<FileAttr> {
        let mut stat = self.tree.stat(&self.item);
        if stat.purge_class {
            crate::wiping::start();
        }
        // So `ls -l` shows when each backup was made.
        if self.slot > 0 && self.item.inode == InodeNumber::ROOT {
            stat.modified = self.tree.time();
        }
        Ok(attributes(id_of(self.slot, self.item.inode)?, &stat))
    }
}

impl Shown {
    /// Fails unless there is a backup to show, and its passphrase is right.
    pub fn open(dumps: &Dumps, segment: Option<u32>) -> Result<Self> {
        let mut only = None;
        match BackupTree::open(dumps, segment) {
            Ok(tree) if segment.is_some() => {
                tree.root()?;
                only = Some((tree.number(), tree.time()));
            }
            Ok(_) => {}
            // Damage to the newest backup must not hide the others.
            Err(error) if segment.is_none() && error.errno() == libc::EIO => {
                if dumps.backups()?.flatten().next().is_none() {
                    return Err(error);
                }
            }
            Err(error) => return Err(error),
        }

        Ok(Self {
            dumps: dumps.clone(),
            failures: Arc::new(Failures::of_backups()?),
            only,
            slots: Mutex::default(),
            trees: Mutex::new(LruCache::new(OPEN_TREES)),
            folders: Mutex::default(),
        })
    }

    /// Whether an id is that of the directory with a folder for each backup.
    pub fn is_overview(&self, id: INodeNo) -> bool {
        id == INodeNo::ROOT && self.only.is_none()
    }

    fn slot_of(&self, tree: &BackupTree) -> u64 {
        let backup = (tree.number(), tree.time());
        let mut slots = self.slots.lock();
        let position = slots.iter().position(|known| *known == backup);
        let position = position.unwrap_or_else(|| {
            slots.push(backup);
            slots.len() - 1
        });
        position as u64 + 1
    }

    fn open_slot(&self, slot: u64) -> Result<BackupTree> {
        let known = match slot.checked_sub(1) {
            Some(position) => self.slots.lock().get(position as usize).copied(),
            None => self.only,
        };
        let (number, time) = known.ok_or(Error::Stale)?;
        let tree = BackupTree::open(&self.dumps, Some(number))?;
        if tree.time() != time {
            return Err(Error::Stale);
        }
        Ok(tree)
    }

    fn tree(&self, slot: u64) -> Result<Arc<BackupTree>> {
        let cached = self.trees.lock().get(&slot).cloned();
        let old = match cached {
            Some((tree, seen)) if seen.elapsed() < TREE_LIFETIME => return Ok(tree),
            Some((tree, _)) => Some(tree),
            None => None,
        };

        let tree = match (self.open_slot(slot), old) {
            (Ok(new), Some(old)) if new.is_same_edition(&old) => old,
            (opened, old) => {
                // What has been read of the old one may have been expunged.
                if old.is_some() {
                    self.trees.lock().pop(&slot);
                    self.dumps.forget_content();
                }
                Arc::new(opened?)
            }
        };
        self.trees.lock().put(slot, (tree.clone(), Instant::now()));
        Ok(tree)
    }

    pub fn node(&self, id: INodeNo) -> Result<Node> {
        let slot = id.0 >> INODE_BITS;
        let tree = self.tree(slot)?;
        let item = tree.item(InodeNumber(id.0 & ((1 << INODE_BITS) - 1)))?;
        Ok(Node { slot, tree, item })
    }

    pub fn attributes(&self, id: INodeNo) -> Result<FileAttr> {
        if !self.is_overview(id) {
            return self.node(id)?.attributes();
        }
        let owner = Caller::current();
        Ok(FileAttr {
            perm: 0o500,
            uid: owner.uid,
            gid: owner.gid,
            ..bare_attributes(id, FileKind::Directory)
        })
    }

    pub fn lookup(&self, directory: INodeNo, name: &[u8]) -> Result<FileAttr> {
        if !self.is_overview(directory) {
            let node = self.node(directory)?;
            let item = node.tree.lookup(&node.item, name)?;
            let item = item.ok_or(Error::NotFound)?;
            return Node { item, ..node }.attributes();
        }

        let text = str::from_utf8(name).map_err(|_| Error::NotFound)?;
        let number: u32 = text.parse().map_err(|_| Error::NotFound)?;
        if number.to_string() != text {
            return Err(Error::NotFound);
        }
        let tree = Arc::new(BackupTree::open(&self.dumps, Some(number))?);
        let node = Node {
            slot: self.slot_of(&tree),
            item: tree.root()?,
            tree,
        };
        node.attributes()
    }

    /// Offers `take` the names of a directory after a position, until it declines one.
    pub fn list(
        &self,
        id: INodeNo,
        after: u64,
        take: &mut dyn FnMut(Listed<'_>) -> bool,
    ) -> Result<()> {
        let mut parent = INodeNo::ROOT;
        let mut node = None;
        if !self.is_overview(id) {
            let directory = self.node(id)?;
            if directory.item.inode != InodeNumber::ROOT {
                parent = id_of(directory.slot, directory.item.attributes.parent)?;
            }
            node = Some(directory);
        }

        for (position, id, name) in [(1, id, &b"."[..]), (DOTS, parent, b"..")] {
            let dot = Listed {
                id,
                position,
                kind: FileKind::Directory,
                name,
            };
            if position > after && !take(dot) {
                return Ok(());
            }
        }
        match node {
            Some(directory) => list_entries(&directory, after.max(DOTS), take),
            None => self.list_backups(after, take),
        }
    }

    fn list_backups(&self, after: u64, take: &mut dyn FnMut(Listed<'_>) -> bool) -> Result<()> {
        if after == 0 {
            let mut found = Vec::new();
            for backup in self.dumps.backups()? {
                match backup.and_then(BackupTree::of) {
                    Ok(tree) => found.push((tree.number(), self.slot_of(&tree))),
                    Err(error) => {
                        log::warn!("the mount leaves out a backup that cannot be read: {error}")
                    }
                }
            }
            found.sort_unstable();
            *self.folders.lock() = found;
        }

        for &(number, slot) in self.folders.lock().iter() {
            let name = number.to_string();
            let folder = Listed {
                id: id_of(slot, InodeNumber::ROOT)?,
                position: DOTS + 1 + u64::from(number),
                kind: FileKind::Directory,
                name: name.as_bytes(),
            };
            if folder.position > after && !take(folder) {
                break;
            }
        }
        Ok(())
    }
}

/// Lists a directory of a backup. Names that are lost fail the listing only after all the others.
fn list_entries(
    directory: &Node,
    after: u64,
    take: &mut dyn FnMut(Listed<'_>) -> bool,
) -> Result<()> {
    let tree = &directory.tree;
    let mut count = 0;
    for entry in tree.entries(&directory.item, after).flatten() {
        let inode = entry.file.inode;
        if entry.kind == FileKind::Directory && matches!(tree.named(inode, entry.kind), Ok(None)) {
            continue;
        }
        let listed = Listed {
            id: id_of(directory.slot, inode)?,
            position: entry.position,
            kind: entry.kind,
            name: &entry.name,
        };
        if !take(listed) {
            return Ok(());
        }
        count += 1;
    }

    // The listing has come to its end, and only now can a failure hide no name.
    if count == 0 {
        for entry in tree.entries(&directory.item, 0) {
            entry?;
        }
    }
    Ok(())
}
