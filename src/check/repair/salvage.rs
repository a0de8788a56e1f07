//! Writes blocks again: those that lost a copy or a summary, and data that has no sure place any more.

use std::collections::BTreeMap;

use crate::Result;
use crate::blocks::Blocks;
use crate::format::{
    Attributes, BLOCK_BYTES, BlockId, Entry, FileKind, InodeNumber, Kind, Location, MAX_FILE_BLOCKS, Place,
};
use crate::tree::room::{self, Tier};
use crate::tree::{FileId, Store};

/// The bytes of a data block, if it is whole.
pub(super) fn content(blocks: &Blocks, location: Location) -> Option<Vec<u8>> {
    let mut block = vec![0; BLOCK_BYTES];
    let length = location.codec.decompress(&blocks.log().read(location).ok()?, &mut block).ok()?;
    block.truncate(length);
    Some(block)
}

pub(super) fn rewrite(blocks: &mut Blocks, id: BlockId, place: Place) -> Result<()> {
    let label = blocks.label(id)?;
    let Some(location) = label.location.filter(|_| label.kind == Kind::Data) else {
        return if label.kind == Kind::Data { Ok(()) } else { blocks.edit(id, place, |_| ()) };
    };
    let bytes = blocks.log().read(location)?.into_owned();
    let identity = blocks.log_mut().identify(Some(id), Kind::Data, place, label.birth);
    blocks.relocate(id, label, &Entry { identity, location }, &bytes)
}

/// Puts each owner's stray blocks, at their offsets, in a new file that has no name and counts as
/// guessed. A later block replaces an earlier one. It stops when the volume is full.
pub(super) fn write(store: &mut Store, strays: Vec<Entry>) -> Result<()> {
    let mut by_owner: BTreeMap<InodeNumber, BTreeMap<u64, Location>> = BTreeMap::new();
    for Entry { identity, location } in
        strays.into_iter().filter(|stray| stray.identity.place.offset < MAX_FILE_BLOCKS - 1)
    {
        by_owner.entry(identity.place.owner.inode).or_default().insert(identity.place.offset, location);
    }
    for (owner, locations) in by_owner {
        let mut attributes =
            Attributes::new(FileKind::File, InodeNumber::ROOT, std::time::SystemTime::now().into());
        // It is no more open to others than the file that the blocks were written to.
        let original = store.find(FileId::live(owner))?.map(|inode| inode.attributes);
        attributes.uid = original.map_or(store.blocks().superblock().owner_uid, |original| original.uid);
        (attributes.mode, attributes.links, attributes.flags) = (0o600, 1, Attributes::GUESSED);
        let mut file = None;
        for (index, location) in locations {
            if !room::has(store, Tier::Delete, BLOCK_BYTES as u64)? {
                log::warn!("no room to save the stray blocks of inode {owner}");
                break;
            }
            let Some(bytes) = content(store.blocks(), location).filter(|bytes| !bytes.is_empty()) else {
                continue;
            };
            let number = file.map_or_else(|| store.create(attributes), Ok)?;
            file = Some(number);
            attributes.size_bytes = index * BLOCK_BYTES as u64 + bytes.len() as u64;
            store.write_blocks(number, index, &bytes)?;
            store.set_attributes(number, attributes)?;
        }
    }
    Ok(())
}
