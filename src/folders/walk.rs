//! Walks a folder of the host, depth first and in the order of names.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{self, AtFlags, FileType, OFlags};

use super::cursor::{Cursor, Identity, Name, identity, open_without_atime};
use super::host_file::{HostFile, kind_of};
use crate::engine::RESERVED_NAME;
use crate::{Error, FileKind, Result};

/// One entry of a directory of the host.
pub(super) struct Found<'a> {
    pub name: &'a [u8],
    pub stat: fs::Stat,
    pub kind: FileKind,
    pub host: HostFile<'a>,
    /// The open file, if the entry is a regular file.
    pub content: Option<&'a File>,
}

/// What a walk shows its visitor.
pub(super) enum Step<'a> {
    /// An entry. For a directory, all that is in it follows, and then a `Leave`.
    Entry(&'a Found<'a>),
    /// The end of a directory. The last one is for the folder itself.
    Leave(HostFile<'a>, &'a fs::Stat),
}

pub(super) fn unreadable(error: impl Into<io::Error>) -> Error {
    Error::device("read it")(error.into())
}

/// Puts a path in front of an error.
fn about(path: &Path) -> impl Fn(Error) -> Error {
    move |error| Error::refused(error.errno(), format!("{path:?}: {error}"))
}

/// Shows `visit` one entry. If that is a directory, enters it and returns its attributes.
fn visit_entry(
    cursor: &mut Cursor,
    name: &[u8],
    image: Option<Identity>,
    visit: &mut impl FnMut(Step<'_>) -> Result<()>,
) -> Result<Option<fs::Stat>> {
    let step = Name::new(name).map_err(unreadable)?;
    let stat =
        fs::statat(cursor.here(), step.get(), AtFlags::SYMLINK_NOFOLLOW).map_err(unreadable)?;
    let Some(kind) = kind_of(FileType::from_raw_mode(stat.st_mode)) else {
        return Err(Error::invalid("it is of an unknown kind"));
    };
    if name == RESERVED_NAME {
        return Err(Error::invalid(
            "the name .varve is reserved in a volume; rename it",
        ));
    }
    if Some(identity(&stat)) == image {
        return Ok(None);
    }

    let mut content = None;
    if kind == FileKind::File {
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = open_without_atime(cursor.here(), step.get(), flags).map_err(unreadable)?;
        content = Some(File::from(file));
    }
    let host = match &content {
        Some(file) => HostFile::Open(file.as_fd()),
        None => HostFile::Named(cursor.here(), step),
    };
    visit(Step::Entry(&Found {
        name,
        stat,
        kind,
        host,
        content: content.as_ref(),
    }))?;

    if kind != FileKind::Directory {
        return Ok(None);
    }
    cursor.enter(step).map_err(unreadable)?;
    Ok(Some(stat))
}

fn list(cursor: &Cursor) -> Result<std::vec::IntoIter<Vec<u8>>> {
    let names = cursor
        .names()
        .map_err(unreadable)
        .map_err(about(cursor.path()))?;
    Ok(names.into_iter())
}

/// Walks all of the folder but the image, which may lie in it.
pub(super) fn walk(
    folder: &Path,
    image: &Path,
    mut visit: impl FnMut(Step<'_>) -> Result<()>,
) -> Result<()> {
    let image = fs::stat(image).ok().as_ref().map(identity);
    let mut cursor = Cursor::open(folder)
        .map_err(unreadable)
        .map_err(about(folder))?;
    let top = fs::fstat(cursor.here()).map_err(unreadable)?;

    // Each directory on the way down, with the names in it that are still to be visited.
    let mut pending = vec![(top, list(&cursor)?)];
    while let Some((stat, names)) = pending.last_mut() {
        let Some(name) = names.next() else {
            visit(Step::Leave(HostFile::Open(cursor.here()), stat))
                .map_err(about(cursor.path()))?;
            cursor
                .leave()
                .map_err(unreadable)
                .map_err(about(cursor.path()))?;
            pending.pop();
            continue;
        };

        match visit_entry(&mut cursor, &name, image, &mut visit) {
            Ok(Some(directory)) => pending.push((directory, list(&cursor)?)),
            Ok(None) => {}
            Err(error) => return Err(about(&cursor.path_of(&name))(error)),
        }
    }
    Ok(())
}
