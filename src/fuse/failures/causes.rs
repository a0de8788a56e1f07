//! Gives the cause and the remedy of a failed request, where its error alone could mean several things.

use super::{Attempt, Operation};
use crate::engine::Reader;
use crate::fuse::nodes::Nodes;
use crate::size::format_size;
use crate::{Damage, Error, Volume};

/// With more room than this in the volume, no single write can have filled it.
const AMPLE_BYTES: u64 = 4 << 20;

pub(super) fn explain(
    volume: &Volume,
    nodes: &Nodes,
    attempt: &Attempt<'_>,
    error: &Error,
) -> String {
    let is_missing = || {
        let node = nodes.get(attempt.subject.id);
        node.is_ok_and(|node| volume.is_missing(node.file))
    };

    let is_in_snapshot = || {
        let node = nodes.get(attempt.subject.id);
        node.is_ok_and(|node| node.file.snapshot.is_some())
    };

    match error {
        Error::NoSpace => {
            let cause = volume.read_with(|tx| Ok(why_no_space(tx, attempt.operation)));
            cause.unwrap_or_else(|_| error.to_string())
        }
        Error::ReadOnly => {
            let cause = volume.read_with(|tx| Ok(why_read_only(tx).to_owned()));
            cause.unwrap_or_else(|_| error.to_string())
        }
        Error::Stale => format!(
            "{error}, as when its snapshot has been deleted; open it again by its path, or from another snapshot"
        ),
        Error::FileTooLarge | Error::TooManyLinks => {
            format!("{error}; the manual's page on limits has the numbers")
        }
        Error::Damaged(Damage::Lost) if is_in_snapshot() => format!(
            "{error}; a snapshot cannot be changed, so take the file from another snapshot or from a backup"
        ),
        Error::Damaged(Damage::Lost) => {
            format!("{error}; bring the file back with varvefs restore, or overwrite that part")
        }
        Error::Device { .. } => match volume.image_trouble() {
            Some(trouble) => trouble.to_string(),
            None => format!("{error}; check the disk, and then run varvefs scrub"),
        },
        Error::Refused {
            errno: libc::EIO, ..
        } if attempt.operation != Operation::Sync && is_missing() => {
            format!("cannot load it from the dumps: {error}")
        }
        _ => error.to_string(),
    }
}

fn why_no_space(tx: &Reader<'_>, operation: Operation) -> String {
    if tx.require_no_waiting_job().is_err() {
        return "a change of profile, a new version or a restore is waiting for room, and the volume takes no \
                writes until it has finished; delete a snapshot or files, or run varvefs grow"
            .to_owned();
    }

    let free_bytes = tx.free_content_bytes();
    let free = format_size(free_bytes);
    if free_bytes <= AMPLE_BYTES {
        "the volume is full; delete files or snapshots, or run varvefs grow".to_owned()
    } else if matches!(operation, Operation::Write | Operation::Create) {
        format!(
            "the volume has {free} free, so the disk under its image is probably full; free space on that disk"
        )
    } else {
        format!(
            "it needs more than the {free} that the volume has free, or the disk under the image is full; delete \
             files or snapshots, run varvefs grow, or free space on that disk"
        )
    }
}

fn why_read_only(tx: &Reader<'_>) -> &'static str {
    if tx.is_stopped() {
        "the volume has stopped writing after an earlier failure; run varvefs status, which says what to do"
    } else if !tx.is_writable() {
        "the volume is mounted read-only; run varvefs mount -o remount,rw on its directory"
    } else {
        "snapshots, earlier versions, saves and the directories of .varve are read-only; copy the file out, \
         or use varvefs restore"
    }
}
