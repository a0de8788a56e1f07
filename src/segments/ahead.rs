//! Has the host allocate the next free segments on the writer's thread, before an operation has to wait for that.

use std::ops::Range;

use parking_lot::Mutex;

use crate::device::Device;
use crate::format::SegmentNumber;

#[derive(Debug, Clone)]
pub(super) struct Wish {
    pub segment: SegmentNumber,
    pub bytes: Range<u64>,
}

#[derive(Default)]
pub struct Ahead {
    /// Last first.
    wanted: Mutex<Vec<Wish>>,
    granted: Mutex<Vec<SegmentNumber>>,
    /// Held while the host is being asked.
    granting: Mutex<()>,
}

impl Ahead {
    pub(super) fn want(&self, mut wishes: Vec<Wish>) {
        wishes.reverse();
        *self.wanted.lock() = wishes;
    }

    /// After this nothing is allocated until it is wanted anew.
    pub(super) fn cancel(&self) {
        self.wanted.lock().clear();
        drop(self.granting.lock());
    }

    pub(super) fn take_granted(&self) -> Vec<SegmentNumber> {
        std::mem::take(&mut self.granted.lock())
    }

    /// Allocates one segment. Returns whether to go on. A failure comes again when the segment is needed.
    pub fn grant(&self, device: &dyn Device) -> bool {
        let _granting = self.granting.lock();
        let wish = self.wanted.lock().pop();
        wish.filter(|wish| device.allocate_without_writing(wish.bytes.clone()).is_ok())
            .map(|wish| self.granted.lock().push(wish.segment))
            .is_some()
    }
}
