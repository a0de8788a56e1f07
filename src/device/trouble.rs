//! Notices what other programs do to an image under its mount. The lock is advisory, and keeps out
//! only our own.

use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::naming::NamedImage;
use super::{Device, HostDevice};
use crate::format::{Checkpoint, PAGE_BYTES, Superblock};

/// The superblock and the two checkpoint slots at the front of the image.
const FRONT_BYTES: usize = 3 * PAGE_BYTES;
const SAMPLE_BYTES: usize = 512;
/// A write reads the image back first, unless that was done this recently.
const READ_BACK_INTERVAL: Duration = Duration::from_millis(5);

/// What has been done to an image.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mishap {
    /// It has lost its last name.
    Deleted,
    /// It has lost its last name to another file.
    Replaced,
    /// It lives on at this path, and another file has the one that it was mounted by.
    Displaced(String),
    /// It has become shorter than its volume.
    Truncated,
    /// It holds another volume, another state of this one, or no volume.
    Overwritten,
    /// It no longer has the bytes that were last written to it.
    Altered,
}

/// What is wrong with the image of a mount. Its text also says what to do.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trouble {
    pub mishap: Mishap,
    /// Whether the mount has ever been writable.
    pub has_work: bool,
    /// The new image that has all of the volume, if one has been saved since the last write.
    pub saved_in: Option<String>,
}

impl Mishap {
    /// Whether the bytes are no longer the volume's, so that nothing more may be written to them.
    pub fn has_destroyed_content(&self) -> bool {
        match self {
            Self::Truncated | Self::Overwritten => true,
            Self::Deleted | Self::Replaced | Self::Displaced(_) | Self::Altered => false,
        }
    }
}

impl fmt::Display for Mishap {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match self {
            Self::Deleted => "the image has been deleted",
            Self::Replaced | Self::Displaced(_) => "the image has been replaced by another file",
            Self::Truncated => "the image has been truncated",
            Self::Overwritten => "the image has been replaced or overwritten in place",
            Self::Altered => {
                "another program has written to the image, or its disk has lost a write"
            }
        };
        formatter.write_str(text)
    }
}

impl Trouble {
    /// Whether the end of the mount would lose something that was written through it.
    pub fn endangers_work(&self) -> bool {
        match self.mishap {
            Mishap::Deleted | Mishap::Replaced | Mishap::Truncated | Mishap::Overwritten => {
                self.has_work && self.saved_in.is_none()
            }
            Mishap::Displaced(_) | Mishap::Altered => false,
        }
    }
}

impl fmt::Display for Trouble {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The copy may be the very file that has the image's path now.
        if let Some(path) = &self.saved_in {
            return write!(
                formatter,
                "the volume is saved in {path:?}, and this mount still has the earlier image"
            );
        }

        write!(formatter, "{}", self.mishap)?;
        match &self.mishap {
            Mishap::Deleted | Mishap::Replaced => formatter.write_str(
                ", and the volume will be lost when this mount ends; varvefs umount DIR --save-to NEW_IMAGE \
                 saves all of it",
            ),
            Mishap::Truncated | Mishap::Overwritten => formatter.write_str(
                ", and nothing more is written to it; before you unmount, save what can still be \
                 read with cp -a DIR FOLDER",
            ),
            Mishap::Displaced(path) => {
                write!(formatter, "; this volume and its changes are in {path:?}")
            }
            Mishap::Altered => formatter.write_str("; varvefs scrub DIR finds what is damaged"),
        }
    }
}

/// What an image must hold if only this process has written to it.
pub(super) struct Watch {
    /// `None` for a block device that has no image file beneath it.
    image: Option<NamedImage>,
    /// The first pages. `None` once the host has failed, after which they may hold anything.
    front: Option<Vec<u8>>,
    /// The size of the volume, and the offset of its back anchor.
    extent: Option<(u64, u64)>,
    /// The last superblock that was written to the back anchor, which gets each new one first.
    back_superblock: Option<AnchorPage>,
    /// The offset and the first bytes of the last write.
    sample: Option<(u64, Vec<u8>)>,
    last_read_back: Instant,
    /// What has happened to the content. It stands, whatever the image looks like later.
    found: Option<Mishap>,
}

fn read(host: &HostDevice, offset_bytes: u64, length_bytes: usize) -> Option<Vec<u8>> {
    let mut bytes = vec![0; length_bytes];
    host.read(offset_bytes, &mut bytes).ok()?;
    Some(bytes)
}

fn extent_in(page: &[u8]) -> Option<(u64, u64)> {
    let geometry = Superblock::decode(page.get(..PAGE_BYTES)?).ok()?.geometry;
    Some((geometry.volume_bytes, geometry.anchors()[1].0))
}

impl Watch {
    pub fn new(host: &HostDevice, path: &Path) -> Self {
        let front = read(host, 0, FRONT_BYTES);
        Self {
            image: NamedImage::of(host, path),
            extent: front.as_deref().and_then(extent_in),
            front,
            back_superblock: None,
            sample: None,
            last_read_back: Instant::now(),
            found: None,
        }
    }

    /// Notes a write of ours that has succeeded.
    pub fn note_write(&mut self, offset_bytes: u64, bytes: &[u8]) {
        let Some(front) = &mut self.front else {
            return;
        };
        if offset_bytes < FRONT_BYTES as u64 {
            let covered = &mut front[offset_bytes as usize..];
            let length = covered.len().min(bytes.len());
            covered[..length].copy_from_slice(&bytes[..length]);
            self.extent = extent_in(front);
        } else if self.extent.is_some_and(|(_, back)| back == offset_bytes) {
            self.back_superblock = bytes.get(..PAGE_BYTES).and_then(AnchorPage::decode);
        }
        let sample = bytes[..bytes.len().min(SAMPLE_BYTES)].to_vec();
        self.sample = Some((offset_bytes, sample));
    }

    /// Notes that space goes back to the host, which the last write may lie in.
    pub fn note_discard(&mut self) {
        self.sample = None;
    }

    /// Notes that a write or a flush has failed.
    pub fn note_failure(&mut self) {
        self.front = None;
        self.sample = None;
    }

    /// The reason, if there is one, why the next write must not be made.
    pub fn obstacle(&mut self, host: &HostDevice) -> Option<Mishap> {
        self.check_size(host);
        if self.last_read_back.elapsed() >= READ_BACK_INTERVAL {
            self.read_back(host);
        }
        self.found.clone().filter(Mishap::has_destroyed_content)
    }

    /// The worst that has happened to the image.
    pub fn mishap(&mut self, host: &HostDevice) -> Option<Mishap> {
        self.check_size(host);
        self.read_back(host);
        if self.is_destroyed() {
            return self.found.clone();
        }
        let of_name = self.image.as_ref().and_then(|image| image.mishap(host));
        of_name.or_else(|| self.found.clone())
    }

    fn is_destroyed(&self) -> bool {
        self.found
            .as_ref()
            .is_some_and(Mishap::has_destroyed_content)
    }

    fn check_size(&mut self, host: &HostDevice) {
        if self.is_destroyed() {
            return;
        }
        // A device that has been pulled out has no size either, and that is a failure of the host.
        if let Some((volume_bytes, _)) = self.extent
            && let Some(image) = &self.image
            && image.is_shorter_than(volume_bytes, host)
        {
            self.found = Some(Mishap::Truncated);
        }
    }

    fn read_back(&mut self, host: &HostDevice) {
        if self.is_destroyed() {
            return;
        }
        self.last_read_back = Instant::now();

        if self.is_overwritten(host) {
            self.found = Some(Mishap::Overwritten);
        } else if let Some((offset_bytes, written)) = &self.sample
            && read(host, *offset_bytes, written.len()).is_some_and(|found| found != *written)
        {
            self.found = Some(Mishap::Altered);
        }
    }

    /// Damage to one anchor is survived, and does not count. It never leaves another page that is
    /// whole, and the other anchor still has the page that it took.
    fn is_overwritten(&self, host: &HostDevice) -> bool {
        let Some(expected) = &self.front else {
            return false;
        };
        let Some(found) = read(host, 0, FRONT_BYTES) else {
            return false;
        };

        for start in (0..FRONT_BYTES).step_by(PAGE_BYTES) {
            let range = start..start + PAGE_BYTES;
            if found[range.clone()] == expected[range.clone()] {
                continue;
            }
            let own = AnchorPage::decode(&expected[range.clone()]);
            let is_lost = match AnchorPage::decode(&found[range]) {
                Some(whole) => Some(whole) != own,
                None => own.is_some() && self.differs_at_back(host, start, own),
            };
            if is_lost {
                return true;
            }
        }
        false
    }

    fn differs_at_back(&self, host: &HostDevice, start: usize, own: Option<AnchorPage>) -> bool {
        let Some((_, back)) = self.extent else {
            return false;
        };
        let Some(page) = read(host, back + start as u64, PAGE_BYTES) else {
            return false;
        };
        let found = AnchorPage::decode(&page);
        let is_ours = found.is_some() && found == self.back_superblock;
        found != own && !is_ours
    }
}

/// A whole page of an anchor. A checksum leaves out the unused end of its page, so two pages with
/// different bytes can be the same one.
#[derive(PartialEq)]
enum AnchorPage {
    Superblock(Box<Superblock>),
    Checkpoint(Box<Checkpoint>),
}

impl AnchorPage {
    fn decode(page: &[u8]) -> Option<Self> {
        if let Ok(superblock) = Superblock::decode(page) {
            return Some(Self::Superblock(superblock.into()));
        }
        Some(Self::Checkpoint(Checkpoint::decode(page, None)?.into()))
    }
}
