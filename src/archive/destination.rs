//! Checks that a place may take this volume's next segment, and starts that segment.
//!
//! A location that has had a place, and has no segment now, is most likely the mount point of a disk
//! that is away. A segment that went there would look like a backup and be none.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::dumps::{Dumps, Patience, Writer};
use super::stored::copies;
use super::visits::{self, Known};
use super::{Archive, loader};
use crate::engine::options;
use crate::engine::paths::os_str;
use crate::format::{Disk, PlaceId, PlaceLabel};
use crate::{Error, Result};

/// What is mounted at a location, compared with the disk that a place was written on there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Mounted {
    /// That disk's mount point is a plain folder now.
    Nothing,
    AnotherDisk,
    /// It is the same filesystem, or there is no telling.
    NoOther,
}

fn what_is_mounted(then: Option<&Disk>, now: Option<&Disk>) -> Mounted {
    let Some((then, now)) = then.zip(now) else {
        return Mounted::NoOther;
    };
    let mount_point = Path::new(os_str(&now.mount_point));

    if !mount_point.starts_with(os_str(&then.mount_point)) {
        Mounted::Nothing
    } else if now.identity != then.identity && mount_point.parent().is_some() {
        Mounted::AnotherDisk
    } else {
        Mounted::NoOther
    }
}

pub(super) fn foreign() -> Error {
    Error::invalid("those dumps are of another volume; give each volume a folder of its own")
}

fn lost(dumps: &Dumps, what: &str, cause: &str) -> Error {
    let location = dumps.location().to_string_lossy();
    Error::refused(
        libc::ENOMEDIUM,
        format!(
            "nothing was written, since {what} was at {location} and {cause}; mount its disk, or \
             add --start-afresh to begin a new place there"
        ),
    )
}

/// Fails unless a location without segments may become a new place. `expected` has the places that
/// were last seen there.
fn require_no_lost_place(archive: Archive<'_>, dumps: &Dumps, expected: &[Known]) -> Result<()> {
    if expected.is_empty() {
        // Release 1 and a reconstruction record only the location.
        let is_recorded = archive.read(|tx| loader::is_recorded(tx, dumps))?;
        if is_recorded && !dumps.exists() && !dumps.has_naming() {
            return Err(lost(dumps, "a backup of this volume", "is not there now"));
        }
        return Ok(());
    }

    // The very folder that a place had is on the right disk, whatever has become of its segments.
    let folder = dumps.folder_identity();
    if folder.is_some() && expected.iter().any(|place| place.folder == folder) {
        return Ok(());
    }

    let disk = dumps.disk();
    for place in expected {
        let cause = match what_is_mounted(place.disk.as_ref(), disk.as_ref()) {
            Mounted::AnotherDisk => continue,
            // A name that the volume does not know yet asks for a new place.
            Mounted::NoOther if dumps.has_naming() => continue,
            Mounted::NoOther => "is not there now",
            Mounted::Nothing => "its disk is not mounted",
        };
        return Err(lost(dumps, &format!("the place {:?}", place.name), cause));
    }
    Ok(())
}

/// Returns the dumps as the volume reads them, and the label for their next segment. It refuses
/// the dumps of another volume, and a location whose place is not there.
pub(super) fn open(archive: Archive<'_>, dumps: &Dumps) -> Result<(Dumps, PlaceLabel)> {
    let volume = archive.volume.clone();
    let patience = Patience::of_job(move || volume.check_cancelled().is_err());
    let dumps = dumps
        .read_by(&archive.superblock()?)
        .with_patience(patience);
    if dumps.is_foreign()? {
        return Err(foreign());
    }

    let records = archive.read(copies::places)?;
    let fresh_id = PlaceId(u64::from_le_bytes(options::random(None)?));
    let mut label = dumps.next_label(&records, fresh_id)?;
    if label.id != fresh_id || dumps.starts_afresh() {
        return Ok((dumps, label));
    }

    let mut expected = archive.read(visits::known_places)?;
    expected.retain(|place| place.location == dumps.location().as_bytes());
    if !dumps.exists() || dumps.numbers()?.is_empty() {
        require_no_lost_place(archive, &dumps, &expected)?;
    } else if dumps.is_bucket()
        && !dumps.has_naming()
        && let Some(place) = expected.pop()
    {
        // No header can be read once all segments are in cold storage. It is the same place still.
        label.id = place.id;
        label.name = place.name;
    }
    Ok((dumps, label))
}

/// Starts a segment. Returns its writer, and the dumps as the volume reads them.
pub(super) fn begin_segment(
    archive: Archive<'_>,
    dumps: &Dumps,
    is_backup: bool,
) -> Result<(Writer, Dumps)> {
    if !archive.read(|tx| Ok(tx.is_writable()))? {
        return Err(Error::refused(
            libc::EROFS,
            "a backup or a dump takes a snapshot, so the volume must be writable; mount it without ro",
        ));
    }

    let (dumps, label) = open(archive, dumps)?;
    let nonce = u64::from_le_bytes(options::random(None)?);
    let writer = Writer::begin(&dumps, &archive.superblock()?, label, nonce, is_backup)?;
    Ok((writer, dumps))
}
