//! The whiteout that a rename can leave under the old name. In the upper layer of an overlay it
//! hides the file of that name in the layers below.

use super::names::{self, RenameMode, SET_GROUP_ID, Spot, Vacated};
use crate::engine::{FileId, Volume, Writer};
use crate::format::{Attributes, FileKind, Target};
use crate::{Error, Result};

/// Makes a whiteout, which is the character device 0:0 with no permissions, for the name at `spot`.
pub(super) fn create(tx: &mut Writer<'_>, spot: &Spot<'_>) -> Result<Target> {
    let parent = &spot.parent.attributes;
    let gid = if parent.mode & SET_GROUP_ID == 0 {
        tx.caller.gid
    } else {
        parent.gid
    };

    let kind = FileKind::CharDevice;
    let attributes = Attributes {
        uid: tx.caller.uid,
        gid,
        links: 1,
        profile: parent.profile,
        flags: (parent.flags & Attributes::UNRECOVERABLE) | Attributes::HAS_BIRTH_TIME,
        ..Attributes::new(kind, spot.directory.inode, tx.now())
    };
    let inode = tx.create(attributes)?;
    Ok(Target { inode, kind })
}

impl Volume {
    /// Like [`Self::rename`], but the same step leaves a whiteout under the old name.
    pub fn rename_with_whiteout(
        &self,
        from: (FileId, &[u8]),
        to: (FileId, &[u8]),
        mode: RenameMode,
    ) -> Result<()> {
        if mode == RenameMode::Exchange {
            return Err(Error::invalid(
                "RENAME_EXCHANGE and RENAME_WHITEOUT cannot be used together",
            ));
        }
        self.transact_beside_job(|tx| names::rename_leaving(tx, from, to, mode, Vacated::Whiteout))
    }
}
