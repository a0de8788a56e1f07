//! Tells which places an expunge leaves the files in.
//!
//! Every known place counts, however old. It may have an earlier file of the same name, as an editor
//! leaves them, of which the volume knows nothing any more.

use std::collections::BTreeMap;
use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::archive::dumps::Dumps;
use crate::archive::visits;
use crate::engine::Volume;
use crate::engine::paths::os_str;

/// A location with backups or dumps that an expunge does not change.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct OtherPlace {
    pub location: OsString,
    /// How many places have been there, as with disks that take turns, apart from one that is reached.
    pub count: usize,
    /// Whether the expunge reaches another place, which is at that location now.
    pub is_swapped_out: bool,
}

/// The places that the volume knows, apart from those that are `reached`.
pub(crate) fn other_places(volume: &Volume, reached: &[Dumps]) -> Result<Vec<OtherPlace>> {
    let mut known: BTreeMap<OsString, Vec<_>> = BTreeMap::new();
    for (id, location) in volume.read_with(visits::known_locations)? {
        let ids = known.entry(os_str(&location).to_owned()).or_default();
        ids.push(id);
    }
    // Release 1 and a reconstruction record only the location.
    for location in volume.loader().locations() {
        known.entry(location).or_default();
    }

    let mut others = Vec::new();
    for (location, mut ids) in known {
        let present = reached.iter().find(|dumps| dumps.location() == location);
        if let Some(dumps) = present {
            let own = dumps.label()?.map(|label| label.id);
            ids.retain(|&id| Some(id) != own);
            if ids.is_empty() {
                continue;
            }
        }
        others.push(OtherPlace {
            location,
            count: ids.len().max(1),
            is_swapped_out: present.is_some(),
        });
    }
    Ok(others)
}
