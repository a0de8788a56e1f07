//! Tells whoever caches the volume's files what has changed.

use std::cell::Cell;

use crossbeam_channel::Sender;

use super::{Reader, Transaction};
use crate::format::{Epoch, InodeNumber};

/// Something that whoever caches the volume's files must forget.
#[derive(Debug, Clone)]
pub enum Notice {
    /// The files of one snapshot, or of all.
    History(Option<Epoch>),
    /// An inode's attributes, and its bytes or its listing.
    Inode(InodeNumber),
    /// A file's bytes from this offset on.
    Tail(InodeNumber, u64),
    /// All of a file, by the number that the listener gave it. A field's file has no other.
    Node(u64),
    /// Only an inode's attributes.
    Attributes(InodeNumber),
    /// A name in a directory.
    Entry(InodeNumber, Vec<u8>),
    /// The listener answers this once it has acted on all earlier notices.
    Barrier(Sender<()>),
}

thread_local! {
    static NOTICES_SENT: Cell<u64> = const { Cell::new(0) };
}

impl Notice {
    /// How many notices the operations on this thread have sent.
    pub fn sent() -> u64 {
        NOTICES_SENT.get()
    }
}

impl Transaction<'_> {
    /// Has the notices of all later operations sent to `listener`.
    pub fn listen(&mut self, listener: Sender<Notice>) {
        self.state_mut().listener = Some(listener);
    }
}

impl Reader<'_> {
    /// Sends a notice, unless it is about a live inode that nobody holds.
    pub fn notify(&self, notice: Notice) {
        let is_news = match notice {
            Notice::Inode(inode)
            | Notice::Tail(inode, _)
            | Notice::Attributes(inode)
            | Notice::Entry(inode, _) => inode == InodeNumber::ROOT || self.holds().is_held(inode),
            _ => true,
        };
        if is_news && let Some(listener) = &self.state().listener {
            NOTICES_SENT.set(Notice::sent() + 1);
            let _ = listener.send(notice);
        }
    }

    /// Like [`Self::notify`], but sends nothing for a change that the kernel itself requested.
    pub(crate) fn announce(&self, notice: impl FnOnce() -> Notice) {
        if !self.is_kernel && self.state().listener.is_some() {
            self.notify(notice());
        }
    }
}
