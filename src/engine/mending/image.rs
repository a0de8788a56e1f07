//! Another image of the volume as a donor: a standby's, or an older copy. It is only read.

use std::sync::Arc;

use super::{Donor, Needs, Offer};
use crate::device::Device;
use crate::engine::log::{Reader, anchor};
use crate::engine::tree::{Store, recover_unlocked};
use crate::engine::{FileId, Options, Trees, Volume};
use crate::format::{BlockId, InodeNumber, Location};
use crate::{Error, Result};

const CACHE_BYTES: usize = 16 << 20;

pub(crate) struct ImageDonor {
    reader: Reader,
    /// Absent if the image is too damaged to open. It can then only give blocks that have not moved.
    store: Option<Store>,
}

impl ImageDonor {
    /// Opens an image with the key of `volume`. It fails unless the image is of that volume.
    pub fn open(volume: &Volume, device: Arc<dyn Device>) -> Result<Self> {
        let own = volume.read_with(|tx| Ok(tx.superblock().clone()))?;
        let mut superblock = anchor::find_superblock(&*device)?;
        if superblock.identity() != own.identity() {
            return Err(Error::invalid(
                "it holds another volume; name a backup, a standby's image or a copy of this one",
            ));
        }
        superblock.key = own.key;

        let options = Options {
            cache_bytes: CACHE_BYTES,
            ..Options::default()
        };
        let reader = Reader::new(device.clone(), &superblock);
        let store = match recover_unlocked(device, superblock, options.settings()?) {
            Ok(recovered) => Some(recovered.store),
            Err(error) => {
                log::warn!(
                    "the other image cannot be opened, so it can supply only blocks that lie at the same \
                     place in both: {error}"
                );
                None
            }
        };
        Ok(Self { reader, store })
    }
}

impl Donor for ImageDonor {
    fn stored(&self, id: BlockId, location: Location) -> Option<Vec<u8>> {
        if let Some(store) = &self.store
            && let Ok(Some(label)) = store.blocks().find_label(id)
            && let Some(there) = label.location
            && there.checksum == location.checksum
            && let Ok(stored) = self.reader.read(there)
        {
            return Some(stored);
        }
        self.reader.read(location).ok()
    }

    fn offer_content(&self, inode: InodeNumber, needs: &mut Needs) {
        let Some(store) = &self.store else { return };
        let trees = Trees::of(store);
        let snapshots = trees.snapshots().keys().rev().copied().map(Some);

        for snapshot in std::iter::once(None).chain(snapshots) {
            let file = FileId {
                snapshot,
                ..FileId::live(inode)
            };
            let Ok(Some(found)) = trees.find(file) else {
                continue;
            };
            for index in needs.indices() {
                if let Ok(id @ Some(_)) = trees.block_at(found.data, 0, index)
                    && let Ok(plan) = trees.plan_blocks(&[id])
                    && let Ok(content) = plan.read()
                {
                    let offer = Offer {
                        content: &content,
                        id,
                        attributes: &found.attributes,
                        // A copy may have been mounted since, and have used the same ids.
                        is_own_past: false,
                    };
                    needs.consider(index, &offer);
                }
            }
            if needs.is_met() {
                return;
            }
        }
    }
}
