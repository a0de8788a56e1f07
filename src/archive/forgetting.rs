//! Makes a volume forget a place. Nothing in the place is touched.
//!
//! The marks of the stored CIFs go first, so that a crash never leaves a CIF that counts as dumped
//! to a place which nobody can name.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};

use super::stored::copies;
use super::tables::{DUMPS, FAILURE, PLACE, PLACE_KEYS, SCHEDULE, STORED, VISIT};
use super::visits::{self, location_key};
use super::{Archive, loader, places};
use crate::counts::count;
use crate::engine::paths::os_str;
use crate::engine::{Reader, Tier};
use crate::format::PlaceId;
use crate::{Error, Result};

/// Which place to forget, and how.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Forgetting {
    /// The name of a place.
    pub name: OsString,
    /// The location to take if no place has that name.
    pub location: OsString,
    /// Whether cleared CIFs that are only there, and an unfinished expunge, are given up.
    pub force: bool,
    pub dry_run: bool,
}

/// A place, or a location at which the volume knows none.
struct Chosen {
    id: Option<PlaceId>,
    location: Vec<u8>,
    /// Whether another place is at that location, which then keeps its schedule and failures.
    is_shared: bool,
}

impl Chosen {
    fn expunge_keys(&self) -> Vec<u64> {
        let mut keys = visits::expunge_keys(self.id, &self.location);
        if self.is_shared {
            keys.truncate(1);
        }
        keys
    }
}

fn choose(archive: Archive<'_>, request: &Forgetting) -> Result<Chosen> {
    let known = archive.read(visits::known_places)?;
    let mut matching = Vec::from_iter(known.iter().filter(|place| request.name == *place.name));
    if matching.is_empty() {
        let location = request.location.as_bytes();
        matching.extend(known.iter().filter(|place| place.location == location));
    }

    match matching[..] {
        [place] => {
            let there = known.iter().filter(|own| own.location == place.location);
            Ok(Chosen {
                id: Some(place.id),
                location: place.location.clone(),
                is_shared: there.count() > 1,
            })
        }
        [] if is_remembered(archive, &request.location)? => Ok(Chosen {
            id: None,
            location: request.location.as_bytes().to_vec(),
            is_shared: false,
        }),
        [] => Err(Error::refused(
            libc::ENOENT,
            format!(
                "the volume knows no place {:?}; give a name or a location that varvefs status shows",
                request.name
            ),
        )),
        _ => Err(Error::invalid(format!(
            "{:?} stands for several places; give one by its name or its location, from varvefs places",
            request.name
        ))),
    }
}

/// Whether the volume has any record of a location.
fn is_remembered(archive: Archive<'_>, location: &OsStr) -> Result<bool> {
    let statuses = archive.place_statuses()?;
    let recorded = archive.read(|tx| loader::recorded_locations(tx))?;
    Ok(statuses.iter().any(|own| own.exact_location() == location)
        || recorded.iter().any(|own| os_str(own) == location))
}

fn busy(reason: impl Into<String>) -> Error {
    Error::refused(libc::EBUSY, reason.into())
}

fn require_no_chore(tx: &Reader<'_>, place: &Chosen, force: bool) -> Result<()> {
    if !place.is_shared && SCHEDULE.get(tx, location_key(&place.location))?.is_some() {
        return Err(busy(
            "backups to that place are scheduled; first run varvefs backups auto DIR DUMPS --off",
        ));
    }
    for key in place.expunge_keys() {
        if !force && FAILURE.get(tx, key)?.is_some() {
            return Err(busy(
                "an expunge of that place has not finished; run it again, or add --force",
            ));
        }
    }
    Ok(())
}

/// How many cleared CIFs no other known place has as they were when they were cleared.
fn count_cleared_only_in(archive: Archive<'_>, id: PlaceId) -> Result<u64> {
    let known = archive.read(copies::places)?;
    let is_other = |place| place != id && known.iter().any(|record| record.id == place);

    let mut only_there = 0;
    places::each_cleared(archive, |cleared| {
        let is_there = places::current_marks(cleared).any(|mark| mark.place == id);
        if is_there && !places::current_marks(cleared).any(|mark| is_other(mark.place)) {
            only_there += 1;
        }
    })?;
    Ok(only_there)
}

fn require_dispensable(archive: Archive<'_>, place: &Chosen, force: bool) -> Result<()> {
    archive.read(|tx| require_no_chore(tx, place, force))?;

    if !archive.can_do_without(os_str(&place.location))? {
        return Err(busy(
            "some offloaded or missing files may have their content only in that place; connect \
             the backups and run varvefs reload DIR --all, and delete any snapshot that it names",
        ));
    }

    if let Some(id) = place.id
        && !force
    {
        let only_there = count_cleared_only_in(archive, id)?;
        if only_there > 0 {
            return Err(busy(format!(
                "no other place has {} that it holds, as varvefs places DIR --cifs shows; \
                 retrieve what you need, and then add --force",
                count(only_there, "cleared CIF")
            )));
        }
    }
    Ok(())
}

fn remove_marks(archive: Archive<'_>, place: PlaceId) -> Result<()> {
    let mut ids = Vec::new();
    archive.read(|tx| STORED.scan(tx, |key, _| ids.push(key.cif())))?;
    for id in ids {
        archive
            .volume
            .transact(|tx| copies::unmark(tx, id, place))?;
    }
    Ok(())
}

fn remove_records(archive: Archive<'_>, place: &Chosen) -> Result<()> {
    archive.volume.transact(|tx| {
        let mut locations = loader::recorded_locations(tx)?;
        let mut failure_keys = place.expunge_keys();
        if !place.is_shared {
            locations.retain(|location| **location != place.location);
            failure_keys.push(location_key(&place.location));
        }

        tx.reserve(Tier::Rescue, 0)?.or_stop(|tx| {
            if let Some(PlaceId(id)) = place.id {
                if PLACE.get(tx, id)?.is_some() {
                    PLACE.delete(tx, id)?;
                }
                if VISIT.get(tx, id)?.is_some() {
                    VISIT.delete(tx, id)?;
                }
                if PLACE_KEYS.get(tx, id)?.is_some() {
                    PLACE_KEYS.delete(tx, id)?;
                }
            }
            for key in failure_keys {
                if FAILURE.get(tx, key)?.is_some() {
                    FAILURE.delete(tx, key)?;
                }
            }
            Ok(())
        })?;
        DUMPS.put_durably(tx.reserve(Tier::Rescue, 0)?, 0, &locations)
    })
}

impl Archive<'_> {
    /// Forgets a place, durably, and returns its location. It refuses while the volume needs it.
    pub(crate) fn forget_place(self, request: &Forgetting) -> Result<OsString> {
        let place = choose(self, request)?;
        let location = os_str(&place.location);
        require_dispensable(self, &place, request.force)?;
        if request.dry_run {
            return Ok(location.to_owned());
        }

        self.read(|tx| tx.require_writable())?;
        if let Some(id) = place.id {
            remove_marks(self, id)?;
            // A clear may have counted on a mark meanwhile.
            require_dispensable(self, &place, request.force)?;
        }
        remove_records(self, &place)?;
        if !place.is_shared {
            self.volume.loader().forget_location(location);
        }
        Ok(location.to_owned())
    }
}
