//! Finds out whether the content of the missing files is within reach, without reading it.
//!
//! It looks where a read would. A segment counts as there if it opens, and if its place still lists
//! every segment that it builds on. Finding damage inside a segment is left to `verify`.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};

use rustc_hash::FxHashMap;

use super::dumps::{Files, Source};
use super::{Archive, OnlyInDumps, dependence};
use crate::format::{DumpId, InodeNumber, Trap};
use crate::fs::traps;
use crate::{Error, Result};

/// What each location holds. It is listed afresh, since an open segment outlives its place.
#[derive(Default)]
struct Listings(FxHashMap<OsString, Files>);

impl Listings {
    /// Fails unless a segment and those that it builds on are there. The errno makes the search go
    /// on to other copies.
    fn require_chain(&mut self, source: &Source) -> Result<()> {
        let dumps = source.dumps();
        let own_number = source.segment().id().number;
        let files = match self.0.entry(dumps.location().to_owned()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let listed = dumps.files();
                unknown.insert(listed.map_err(|error| dumps.blame(own_number, error))?)
            }
        };

        for id in source.segment().chain() {
            if files.is_lost(id.number) {
                return Err(dumps.blame(id.number, "the segment is not there"));
            }
        }
        Ok(())
    }
}

impl Archive<'_> {
    /// Shows `visit` the trap of each missing file, in the live tree and in the snapshots.
    fn each_trap(self, mut visit: impl FnMut(InodeNumber, Trap)) -> Result<()> {
        let mut counts = OnlyInDumps::default();
        dependence::count_into(self, &mut counts, &mut |tx, inode, number| {
            if let Some(trap) = traps::get(tx, inode)? {
                visit(number, trap);
            }
            Ok(())
        })
    }

    /// The segment from which a missing file would be read.
    fn supplier(self, number: InodeNumber, trap: &Trap, listings: &mut Listings) -> Result<DumpId> {
        self.volume.with_missing(number, trap, |source, _| {
            listings.require_chain(source)?;
            Ok(source.segment().id())
        })
    }

    /// Fails if the content of some missing file is in no place that can be reached.
    fn require_in_reach(self) -> Result<()> {
        let mut listings = Listings::default();
        let mut samples = BTreeMap::new();
        self.each_trap(|number, trap| {
            samples.entry(trap.segment).or_insert((number, trap));
        })?;

        let mut replaced = BTreeSet::new();
        for (segment, (number, trap)) in samples {
            if self.supplier(number, &trap, &mut listings)? != segment {
                replaced.insert(segment);
            }
        }
        if replaced.is_empty() {
            return Ok(());
        }

        // A backup that stands in for one file of a segment may lack another.
        let mut others = Vec::new();
        self.each_trap(|number, trap| {
            if replaced.contains(&trap.segment) {
                others.push((number, trap));
            }
        })?;
        for (number, trap) in others {
            self.supplier(number, &trap, &mut listings)?;
        }
        Ok(())
    }

    /// Whether every missing file can be read now, and none would be read from `location`.
    pub(super) fn can_do_without(self, location: &OsStr) -> Result<bool> {
        let mut traps = Vec::new();
        self.each_trap(|number, trap| traps.push((number, trap)))?;

        let mut listings = Listings::default();
        for (number, trap) in traps {
            let is_elsewhere = self.volume.with_missing(number, &trap, |source, _| {
                listings.require_chain(source)?;
                Ok(source.dumps().location() != location)
            });
            match is_elsewhere {
                Ok(true) => {}
                Err(error @ (Error::Stopped | Error::Cancelled)) => return Err(error),
                Ok(false) | Err(_) => return Ok(false),
            }
        }
        Ok(true)
    }

    /// Why some missing file cannot be read now, or `None` if all are within reach. It contacts
    /// the places.
    pub(crate) fn out_of_reach(self) -> Result<Option<String>> {
        match self.require_in_reach() {
            Ok(()) => Ok(None),
            Err(error @ (Error::Stopped | Error::Cancelled)) => Err(error),
            Err(error) => Ok(Some(error.to_string())),
        }
    }
}
