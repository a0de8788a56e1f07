//! The identity and the name of a place for dumps.
//!
//! Each segment's header has the label of the place that it was written to. So the label travels
//! with the disk, appears in the same atomic step as the segment, and needs no file that an older
//! release would not know.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use serde::{Deserialize, Serialize};

use super::{Dumps, segment};
use crate::format::{DumpHeader, PlaceId, PlaceLabel, PlaceRecord, Timestamp, decode};
use crate::{Error, Result};

/// A name for a place, to be written with its next segment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Naming {
    /// Names a place that no user has named yet. A place that was given another name is refused,
    /// which catches the wrong disk.
    Name(String),
    /// Names the place, whatever it was called.
    Rename(String),
}

/// A name that no known place has, made from the end of a location.
fn default_name(location: &str, known: &[PlaceRecord]) -> String {
    let last = location.rsplit('/').next().unwrap_or_default();
    let mut stem = String::new();
    for letter in last
        .trim_start_matches(|letter: char| !letter.is_alphanumeric())
        .chars()
    {
        // The rest is kept for a number.
        if stem.len() < PlaceLabel::MAX_NAME_BYTES / 2 {
            stem.push(if PlaceLabel::is_letter_of_name(letter) {
                letter
            } else {
                '-'
            });
        }
    }
    if stem.is_empty() {
        stem.push_str("dumps");
    }

    let mut name = stem.clone();
    let mut number = 1;
    while known.iter().any(|place| place.name == name) {
        number += 1;
        name = format!("{stem}-{number}");
    }
    name
}

impl Dumps {
    /// Sets the name that the next dump or backup gives the place. By default a place is named
    /// after its folder.
    pub fn with_naming(self, naming: Naming) -> Self {
        Self {
            naming: Some(naming),
            ..self
        }
    }

    /// The place's name. An empty place has none, nor has one that only release 1 has written to.
    pub fn name(&self) -> Result<Option<String>> {
        Ok(self.label()?.map(|label| label.name))
    }

    /// Whether the place exists. A folder does not until the first dump has made it.
    pub(crate) fn exists(&self) -> bool {
        if self.is_bucket() {
            return true;
        }
        match self.shelf.list() {
            Ok(_) => true,
            Err(error) => error.kind() != ErrorKind::NotFound,
        }
    }

    /// Advice for a user who has named the folder above a place, if this is such a folder.
    pub(crate) fn point_to_subfolder(&self) -> Option<String> {
        const MAX_ENTRIES: usize = 256;
        if !self.is_folder() {
            return None;
        }

        let mut found = Vec::new();
        let entries = std::fs::read_dir(&self.location).ok()?;
        for entry in entries.take(MAX_ENTRIES).flatten() {
            let numbers = Self::open(entry.path()).and_then(|inner| inner.numbers());
            if numbers.is_ok_and(|numbers| !numbers.is_empty()) {
                found.push(entry.path().display().to_string());
            }
        }
        found.sort();
        (!found.is_empty()).then(|| format!("did you mean {}?", found.join(" or ")))
    }

    /// The label of the newest segment that has a valid one.
    pub(crate) fn label(&self) -> Result<Option<PlaceLabel>> {
        if !self.exists() {
            return Ok(None);
        }
        for number in self.numbers()?.into_iter().rev() {
            if let Ok((_, body)) = segment::read_header(self, number)
                && let Ok((_, label)) = decode::<(DumpHeader, PlaceLabel)>("header", &body)
                && PlaceLabel::is_name(&label.name)
            {
                return Ok(Some(label));
            }
        }
        Ok(None)
    }

    /// The label for the next segment. A place that has none yet gets the id `fresh`.
    pub(crate) fn next_label(&self, known: &[PlaceRecord], fresh: PlaceId) -> Result<PlaceLabel> {
        let present = self.label()?;
        let name = match (&self.naming, &present) {
            (None, Some(present)) => return Ok(present.clone()),
            (None, None) => {
                let name = default_name(&self.location.to_string_lossy(), known);
                return Ok(PlaceLabel {
                    id: fresh,
                    name,
                    is_chosen: false,
                });
            }
            (Some(Naming::Name(name)), Some(present))
                if present.is_chosen && present.name != *name =>
            {
                return Err(Error::invalid(format!(
                    "that place is named {:?} and not {name:?}; mount the right disk, or add --rename",
                    present.name
                )));
            }
            (Some(Naming::Name(name) | Naming::Rename(name)), _) => name,
        };

        if !PlaceLabel::is_name(name) {
            return Err(Error::invalid(format!(
                "{name:?} is not a place's name; use 1 to 64 bytes of letters, digits, -, _ and ., and start \
                 with a letter or a digit"
            )));
        }
        let id = present.as_ref().map_or(fresh, |present| present.id);
        let is_unchanged = present.is_some_and(|present| present.name == *name);
        let namesake = known
            .iter()
            .find(|place| place.name == *name && place.id != id);
        if let Some(other) = namesake
            && !is_unchanged
        {
            return Err(Error::invalid(format!(
                "{name:?} is another place, which was last seen at {}; mount that disk, or choose another name",
                String::from_utf8_lossy(&other.location)
            )));
        }
        Ok(PlaceLabel {
            id,
            name: name.clone(),
            is_chosen: true,
        })
    }

    /// The inode number and birth time of the folder, if this is one and its filesystem tells them.
    pub(crate) fn folder_identity(&self) -> Option<(u64, Timestamp)> {
        if !self.is_folder() {
            return None;
        }
        let metadata = std::fs::metadata(&self.location).ok()?;
        Some((metadata.ino(), metadata.created().ok()?.into()))
    }
}
