//! The small files beside the segments, which tell of pruning and of what volumes rely on.
//!
//! All but the note of an expunge are empty and say everything by their names. So they cannot be
//! damaged or half written, and a full disk still has room for them.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use super::shelf::{self, CLAIMED, NOTE_LIMIT_BYTES, WHOLE};
use super::{Dumps, Source};
use crate::format::DumpId;
use crate::{Error, Result};

pub(crate) type VolumeId = [u8; 16];

/// Why a volume relies on a whole backup.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum PinKind {
    Offloaded,
    Reconstructed,
}

/// A volume's word that it needs the content of a backup. Its next backup to the place says exactly
/// what it needs, and removes the pin.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Pin {
    pub number: u32,
    pub volume: VolumeId,
    pub kind: PinKind,
}

/// A file beside the segments.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Note {
    /// The segment is no backup any more, though others may need parts of it.
    Pruned(DumpId),
    /// A prune has removed these segments, since nothing needed any part of them.
    Gone {
        first: u32,
        last: u32,
    },
    Pin(Pin),
    /// The volume is declared to need nothing that it said or did up to segment `through`.
    Forgotten {
        volume: VolumeId,
        through: u32,
    },
    /// An expunge is under way, or was cut off.
    Expunge(u64),
}

fn hexadecimal(volume: VolumeId) -> String {
    format!("{:032x}", u128::from_be_bytes(volume))
}

impl Note {
    pub fn name(self) -> String {
        match self {
            Self::Pruned(id) => format!("{:08}.{:016x}.pruned", id.number, id.nonce),
            Self::Gone { first, last } => format!("{first:08}.{last:08}.gone"),
            Self::Pin(pin) => {
                let kind = match pin.kind {
                    PinKind::Offloaded => "offloaded",
                    PinKind::Reconstructed => "reconstructed",
                };
                format!("{:08}.{}.{kind}", pin.number, hexadecimal(pin.volume))
            }
            Self::Forgotten { volume, through } => {
                format!("{through:08}.{}.forgotten", hexadecimal(volume))
            }
            Self::Expunge(nonce) => format!("00000000.{nonce:016x}.expunge"),
        }
    }

    /// The note that has exactly this name.
    fn parse(name: &str) -> Option<Self> {
        let (number, rest) = name.split_once('.')?;
        let (detail, kind) = rest.split_once('.')?;
        let number = number.parse().ok()?;
        let wide = u128::from_str_radix(detail, 16).ok()?;
        let volume = wide.to_be_bytes();
        let pin = |kind| {
            Self::Pin(Pin {
                number,
                volume,
                kind,
            })
        };

        let note = match kind {
            "pruned" => Self::Pruned(DumpId {
                number,
                nonce: wide as u64,
            }),
            "gone" => Self::Gone {
                first: number,
                last: detail.parse().ok()?,
            },
            "offloaded" => pin(PinKind::Offloaded),
            "reconstructed" => pin(PinKind::Reconstructed),
            "forgotten" => Self::Forgotten {
                volume,
                through: number,
            },
            "expunge" => Self::Expunge(wide as u64),
            _ => return None,
        };
        (note.name() == name).then_some(note)
    }

    /// The highest number of a segment that it tells of.
    fn last_number(self) -> u32 {
        match self {
            Self::Pruned(DumpId { number, .. }) | Self::Pin(Pin { number, .. }) => number,
            Self::Gone { last, .. } => last,
            Self::Forgotten { through, .. } => through,
            Self::Expunge(_) => 0,
        }
    }
}

/// The files in a place at one moment.
#[derive(Debug, Clone, Default)]
pub(crate) struct Files {
    pub segments: BTreeSet<u32>,
    /// The numbers of the segments that are being written for the first time.
    pub claims: BTreeSet<u32>,
    pub notes: BTreeSet<Note>,
}

impl Files {
    pub(super) fn of(names: &[String]) -> Self {
        let mut files = Self::default();
        for name in names {
            files.segments.extend(shelf::number(name, WHOLE));
            files.claims.extend(shelf::number(name, CLAIMED));
            files.notes.extend(Note::parse(name));
        }
        files.claims = &files.claims - &files.segments;
        files
    }

    /// The highest number that any segment has had or claimed.
    pub fn last_number(&self) -> u32 {
        let noted = self.notes.iter().map(|note| note.last_number());
        let taken = self.segments.iter().chain(&self.claims).copied();
        noted.chain(taken).max().unwrap_or(0)
    }

    /// Whether a note says that the segment with this number is no backup any more.
    pub fn is_pruned(&self, number: u32) -> bool {
        let note = |nonce| Note::Pruned(DumpId { number, nonce });
        let mut notes = self.notes.range(note(0)..=note(u64::MAX));
        notes.next().is_some()
    }

    /// The first and the last number of each run of segments that a prune has removed.
    pub fn gone(&self) -> impl Iterator<Item = (u32, u32)> {
        self.notes.iter().filter_map(|note| match *note {
            Note::Gone { first, last } => Some((first, last)),
            _ => None,
        })
    }

    /// Whether a prune has removed the segment. No backup then needs it, though one may list it.
    pub fn is_gone(&self, number: u32) -> bool {
        !self.segments.contains(&number)
            && (self.gone()).any(|(first, last)| (first..=last).contains(&number))
    }

    /// Whether a segment is not there, and no prune has removed it.
    pub fn is_lost(&self, number: u32) -> bool {
        !self.segments.contains(&number) && !self.is_gone(number)
    }

    pub fn pins(&self) -> impl Iterator<Item = Pin> {
        self.notes.iter().filter_map(|note| match *note {
            Note::Pin(pin) => Some(pin),
            _ => None,
        })
    }

    /// The nonces of the expunges that are not finished.
    pub fn expunges(&self) -> impl Iterator<Item = u64> {
        self.notes.iter().filter_map(|note| match *note {
            Note::Expunge(nonce) => Some(nonce),
            _ => None,
        })
    }
}

impl Dumps {
    pub(crate) fn files(&self) -> Result<Files> {
        let names = self.shelf.list().map_err(Error::device("list the dumps"))?;
        Ok(Files::of(&names))
    }

    pub(crate) fn write_note(&self, note: Note, bytes: &[u8]) -> Result<()> {
        let written = self.shelf.write_note(&note.name(), bytes);
        written.map_err(Error::device("write a note beside the dumps"))
    }

    /// What a note holds, or `None` if it is not there.
    pub(crate) fn read_note(&self, note: Note) -> Result<Option<Vec<u8>>> {
        match self.shelf.read_note(&note.name()) {
            Ok(bytes) if bytes.len() as u64 >= NOTE_LIMIT_BYTES => Err(Error::invalid(format!(
                "the file {} beside the dumps has more than 64 MiB, so varvefs did not write it; \
                 move it away",
                note.name()
            ))),
            Ok(bytes) => Ok(Some(bytes)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(Error::device("read a note beside the dumps")(error)),
        }
    }

    pub(crate) fn remove_note(&self, note: Note) -> Result<()> {
        let removed = self.shelf.remove(&note.name());
        removed.map_err(Error::device("remove a note beside the dumps"))
    }

    pub(super) fn pruned(&self, number: u32) -> Error {
        let reason = format!(
            "{}: that backup has been pruned; varvefs backups list shows those that are kept",
            self.segment_name(number)
        );
        Error::refused(libc::ENOENT, reason)
    }

    /// Fails if a backup has been pruned, or is no longer there. It goes by no cache.
    pub(crate) fn require_kept(&self, id: DumpId) -> Result<()> {
        // A prune removes the note only after the segment, so the note is looked for first.
        if self.read_note(Note::Pruned(id))?.is_some() {
            return Err(self.pruned(id.number));
        }
        if self.numbered_even_if_pruned(id.number)?.segment().id() != id {
            return Err(self.blame(
                id.number,
                "another dump has taken its place; check that the right disk is mounted",
            ));
        }
        Ok(())
    }

    /// Removes a segment of which nothing is needed. Its number is never given out again.
    pub(crate) fn discard(&self, number: u32) -> Result<()> {
        let gone = Note::Gone {
            first: number,
            last: number,
        };
        self.write_note(gone, &[])?;
        self.remove_segment(number)
    }

    pub(super) fn remove_segment(&self, number: u32) -> Result<()> {
        let removed = self.shelf.remove(&shelf::name(number, WHOLE));
        removed.map_err(|error| self.blame(number, format_args!("cannot remove it: {error}")))
    }

    /// Removes the pins of a volume that `is_spent` accepts. A pin that stays only keeps more than is
    /// needed, so a failure is just logged.
    pub(crate) fn unpin(&self, volume: VolumeId, is_spent: impl Fn(Pin) -> bool) {
        let remove_all = || -> Result<()> {
            for pin in self.files()?.pins() {
                if pin.volume == volume && is_spent(pin) {
                    self.remove_note(Note::Pin(pin))?;
                }
            }
            Ok(())
        };
        if let Err(error) = remove_all() {
            log::info!(
                "cannot tell {:?} that the volume needs less of it, so a prune there will keep more than it \
                 must: {error}",
                self.location
            );
        }
    }
}

impl Source {
    /// Keeps every prune from freeing any of this backup's content, which `volume` is about to rely
    /// on. It fails if a prune has come first.
    ///
    /// A prune writes its note and then looks for pins, and this does the reverse. So at least one
    /// of the two sees the other.
    pub(crate) fn pin(&self, volume: VolumeId, kind: PinKind) -> Result<()> {
        let id = self.segment().id();
        let pin = Pin {
            number: id.number,
            volume,
            kind,
        };
        match self.dumps().write_note(Note::Pin(pin), &[]) {
            // A shelf without notes cannot be pruned either.
            Err(Error::Device { source, .. }) if source.kind() == ErrorKind::Unsupported => Ok(()),
            written => {
                written?;
                self.dumps().require_kept(id)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_exact_names_are_notes() {
        let names = [
            "00000003.00000000000000ff.pruned",
            "00000004.00000009.gone",
            "00000002.0102030405060708090a0b0c0d0e0f10.offloaded",
            "00000000.0000000000000007.expunge",
            "00000005.dump",
            "00000005.partial",
            "00000006.partial",
            "3.ff.pruned",
            "00000011.00000012.gone.bak",
            "00000011.0000001f.gone",
        ];
        let files = Files::of(&names.map(String::from));

        let noted: Vec<String> = files.notes.iter().map(|note| note.name()).collect();
        assert_eq!(noted, names[..4]);
        assert_eq!(files.claims, [6].into());
        assert_eq!(files.last_number(), 9);
        let gone = [3, 4, 5, 9, 10].map(|number| files.is_gone(number));
        assert_eq!(gone, [false, true, false, true, false]);
    }
}
