//! Gathers what a further expunge needs to know, since the volume forgets it with the files.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::search::{Found, Search, Wanted};
use crate::Result;
use crate::engine::FileId;
use crate::security::expunge::{Expungement, InodeSpan, report};

/// What a further expunge needs to know.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Traces {
    /// What goes, in the form by which backups know it.
    pub inodes: Vec<InodeSpan>,
    /// The paths that the files have had, apart from those that were named.
    pub other_paths: Vec<OsString>,
    /// The present paths of the files that stay in the places because they were moved.
    pub moved: Vec<OsString>,
}

impl Traces {
    /// What the volume alone knows.
    pub(crate) fn of(expungement: &Expungement) -> Self {
        Self {
            inodes: expungement.inodes.clone(),
            other_paths: expungement.other_paths.iter().map(Into::into).collect(),
            moved: Vec::new(),
        }
    }
}

/// What the volume and the places together know of the files that a search has `found`.
pub(super) fn gather(
    search: &Search<'_>,
    own: Option<&Expungement>,
    found: &[Found],
) -> Result<Traces> {
    let mut paths: BTreeSet<PathBuf> = BTreeSet::new();
    paths.extend(own.iter().flat_map(|own| own.other_paths.iter().cloned()));
    let named = Vec::from_iter(search.wanted.iter().filter_map(Wanted::path));
    if !named.is_empty() {
        let in_backups = found.iter().flat_map(|found| &found.paths);
        paths.extend(in_backups.map(PathBuf::from));
    }
    for path in named {
        paths.remove(&PathBuf::from(path));
    }

    let spared = found.iter().flat_map(|found| &found.spared);
    let live = spared.filter(|file| search.remaining.live.contains(file));
    let files = Vec::from_iter(live.map(|&(number, _)| FileId::live(number)));
    let moved = (search.volume).transact_in_steps(|tx| report::live_paths(tx, &files))?;

    Ok(Traces {
        inodes: InodeSpan::covering(&search.erasure.files),
        other_paths: paths.into_iter().map(Into::into).collect(),
        moved: moved.into_iter().map(Into::into).collect(),
    })
}
