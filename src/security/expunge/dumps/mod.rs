//! Expunge from backups and dumps. It goes in three phases:
//!
//! 1. [`plan`] finds what goes from the volume and from each place. It changes nothing.
//! 2. [`begin`] leaves a note of that in each place, and then expunges from the volume.
//! 3. [`finish`] rewrites the segments of one place, and removes the note.
//!
//! The note lets a second run finish what a cut has left, though the volume no longer knows the files.
//! Segments are rewritten from the newest on. Each backup gets its own copy of the metadata that
//! changes, so at every moment it is whole, and has either all of the files or none.

mod backup;
mod cifs;
mod editing;
mod places;
mod remaining;
mod room;
mod search;
mod traces;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

pub(crate) use self::places::{OtherPlace, other_places};
use self::remaining::Remaining;
use self::search::{Found, Search, Wanted};
pub(crate) use self::traces::Traces;
use super::aims::{self, Aim, Resolved, Seed};
use super::by_path::VolumePath;
use super::selection::Selection;
use super::survey::Survey;
use super::walk::each_inode;
use super::{Expungement, InodeSpan, Ticket};
use crate::archive::dumps::{Census, Dumps, Edition, Holds, Marker, Marks, Note, Patience, Watch};
use crate::archive::visits;
use crate::engine::{Transaction, Volume, options};
use crate::format::{
    Checksum, Erasure, InodeNumber, MAX_PIECE_BYTES, Superblock, decode, encode, open_piece,
    seal_piece,
};
use crate::fs::audit::{self, Amount};
use crate::{Error, Result};

/// The associated data of a note's seal.
const NOTE_CONTEXT: &[u8] = b"varvexpn";
/// How long an expunge waits for the backups and dumps that were being written when it came.
const WRITERS_PATIENCE: Duration = Duration::from_secs(30);
const WRITERS_PAUSE: Duration = Duration::from_millis(200);

/// What an expunge takes from one place for dumps, and what it leaves there.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlaceExpungement {
    /// The folder or the address.
    pub location: OsString,
    /// The backups and dumps that have something to lose.
    pub segments: Vec<u32>,
    /// How many files and directories go. Each counts once, however many segments have it.
    pub files: u64,
    /// The size of their content. Each state of a file counts once.
    pub bytes: u64,
    /// How many files stay that have some of the content or had the path. They are clones, share a
    /// field, or are still in the volume under another name.
    pub unreached: u64,
    /// How many other files had one of the names. They stay, and an expunge by path takes them.
    pub namesakes: u64,
    /// Whether it also finishes an expunge that was cut off.
    pub resumes: bool,
}

/// What [`begin`] carries out.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Order {
    /// What goes from the volume, if anything does.
    ticket: Option<Ticket>,
    erasure: Erasure,
    /// It names the note.
    nonce: u64,
}

/// What was named, in a form that stays good once the volume has forgotten it. [`finish`] needs it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Names {
    wanted: Vec<Wanted>,
    /// That of the [`Order`].
    nonce: u64,
    /// The nonces of the earlier notes that the order takes over.
    resumed: Vec<u64>,
}

pub(crate) struct Plan {
    pub volume: Option<Expungement>,
    pub places: Vec<PlaceExpungement>,
    pub traces: Traces,
    pub order: Order,
    pub names: Names,
}

/// The part of a plan that the volume alone gives.
struct VolumePlan {
    expungement: Option<Expungement>,
    erasure: Erasure,
    wanted: Vec<Wanted>,
    /// For each aim, why the volume has nothing for it.
    misses: Vec<Option<Error>>,
}

fn wanted_by(tx: &mut Transaction<'_>, aim: &Aim) -> Result<Wanted> {
    Ok(match aim {
        Aim::Named { directory, name } => {
            let path = VolumePath::of(tx, (*directory).into())?;
            Wanted::Named(path.map(|path| path.join(name)))
        }
        Aim::Path { directory, names } => {
            Wanted::Path(aims::whole_path(tx, (*directory).into(), names)?)
        }
        &Aim::Stored { id, view } => Wanted::Stored(id, view),
    })
}

/// The identities of what the volume loses.
fn erasure_of(
    tx: &mut Transaction<'_>,
    survey: &Survey,
    selection: &Selection,
    is_stored: bool,
) -> Result<Erasure> {
    let mut erasure = Erasure::default();
    each_inode(tx, "listing", |_, file, inode| {
        let attributes = &inode.attributes;
        for number in [file.inode, attributes.origin] {
            // In a backup, the directory of a stored CIF may have files that were never stored.
            let is_original = number == attributes.origin || attributes.origin == InodeNumber::NONE;
            let stays = is_stored && is_original && attributes.is_directory();
            if selection.contains(number) && !stays {
                erasure.files.insert((number, attributes.created));
            }
        }
        Ok(())
    })?;

    for (&entry, &id) in &survey.entry_ids {
        let goes_with_directory = !is_stored && selection.contains(survey.identity(entry));
        if selection.gone.contains(entry) && !goes_with_directory {
            erasure.cifs.insert(id);
        }
    }
    Ok(erasure)
}

/// Plans for the aims, and for the `former` holders of their paths, which only the places know as such.
fn plan_volume(
    tx: &mut Transaction<'_>,
    aims: &[Aim],
    former: &BTreeSet<InodeNumber>,
) -> Result<VolumePlan> {
    if aims.is_empty() {
        return Err(Error::invalid("name something to expunge"));
    }
    super::with_survey(tx, |tx, survey| {
        let mut plan = VolumePlan {
            expungement: None,
            erasure: Erasure::default(),
            wanted: Vec::new(),
            misses: Vec::new(),
        };
        let mut hits = Vec::new();
        for aim in aims {
            plan.wanted.push(wanted_by(tx, aim)?);
            match aims::resolve(tx, survey, std::slice::from_ref(aim)) {
                Err(error) if error.errno() == libc::ENOENT => plan.misses.push(Some(error)),
                resolved => {
                    resolved?;
                    plan.misses.push(None);
                    hits.push(aim.clone());
                }
            }
        }

        let mut resolved = Resolved::default();
        if !hits.is_empty() {
            resolved = aims::resolve(tx, survey, &hits)?;
        }
        (resolved.seeds).extend(former.iter().copied().map(Seed::Inode));

        if !resolved.seeds.is_empty() {
            let (selection, expungement) = super::select_resolved(tx, survey, resolved)?;
            let is_stored =
                former.is_empty() && hits.iter().all(|aim| matches!(aim, Aim::Stored { .. }));
            plan.erasure = erasure_of(tx, survey, &selection, is_stored)?;
            plan.expungement = Some(expungement);
        }
        Ok((!tx.is_disturbed()).then_some(plan))
    })
}

fn superblock_of(volume: &Volume) -> Result<Superblock> {
    volume.read_with(|tx| Ok(tx.superblock().clone()))
}

/// Puts the place in front of an error that does not name it.
fn about(dumps: &Dumps, error: Error) -> Error {
    let location = dumps.location().to_string_lossy();
    if matches!(error, Error::Cancelled) || error.to_string().contains(&*location) {
        return error;
    }
    Error::refused(error.errno(), format!("{location}: {error}"))
}

/// Opens the backups of a place as the volume reads them. It refuses those of another volume.
fn take_census(dumps: &Dumps, superblock: &Superblock) -> Result<Census> {
    let dumps = dumps.read_by(superblock);
    if dumps.numbers()?.is_empty() {
        let reason = "there is no dump segment there; is its disk mounted?";
        return Err(Error::refused(libc::ENOENT, reason));
    }
    if dumps.is_foreign()? {
        return Err(Error::invalid(
            "those dumps are of another volume; varvefs status lists this volume's places",
        ));
    }
    Census::take(&dumps)
}

/// The note for an encoded [`Erasure`]. It refuses one that a later run could not read.
fn encode_note(erasure: &[u8], superblock: &Superblock) -> Result<Vec<u8>> {
    if erasure.len() > MAX_PIECE_BYTES {
        return Err(Error::refused(
            libc::E2BIG,
            "that is too many files for one expunge with --dumps; expunge them in several parts",
        ));
    }
    let sealed = seal_piece(erasure, superblock.cipher(), NOTE_CONTEXT, 0);
    Ok([encode(&Checksum::of(&sealed)), sealed].concat())
}

/// What a note asks for, or `None` if it is not whole.
fn decode_note(bytes: &[u8], superblock: &Superblock) -> Option<Erasure> {
    let (checksum, sealed) = bytes.split_first_chunk::<8>()?;
    if u64::from_le_bytes(*checksum) != Checksum::of(sealed).0 {
        return None;
    }
    let encoded = open_piece(sealed, superblock.cipher(), NOTE_CONTEXT, 0).ok()?;
    decode("note of an expunge", &encoded).ok()
}

/// What a note in a place asks for. One that is not whole was cut off before anything went.
fn noted_erasure(dumps: &Dumps, nonce: u64, superblock: &Superblock) -> Result<Erasure> {
    let bytes = dumps.read_note(Note::Expunge(nonce))?.unwrap_or_default();
    Ok(decode_note(&bytes, superblock).unwrap_or_default())
}

/// What an expunge would take from the volume and from each place. The places also lose the `expunged`
/// files. Without those, it fails if an aim matches nothing.
pub(crate) fn plan(
    volume: &Volume,
    aims: &[Aim],
    expunged: &[InodeSpan],
    places: &[Dumps],
) -> Result<Plan> {
    let superblock = superblock_of(volume)?;
    let mut censuses = Vec::new();
    let mut noted = Erasure::default();
    let mut resumed = Vec::new();
    for dumps in places {
        let census = take_census(dumps, &superblock).map_err(|error| about(dumps, error))?;
        for nonce in census.files.expunges() {
            noted.add(noted_erasure(dumps, nonce, &superblock)?);
            resumed.push(nonce);
        }
        censuses.push(census);
    }

    let is_by_path = aims.iter().all(|aim| matches!(aim, Aim::Path { .. }));
    let mut former = BTreeSet::new();
    loop {
        let mut own = volume.transact_in_steps(|tx| plan_volume(tx, aims, &former))?;
        if !expunged.is_empty() {
            let mut spans = expunged.to_vec();
            InodeSpan::tidy(&mut spans);
            own.wanted.push(Wanted::Inodes(spans));
        }
        let remaining = volume.transact_in_steps(|tx| Remaining::of(tx, &own.erasure))?;
        let mut search = Search::new(volume, &own.wanted, &remaining, own.erasure)?;
        search.resume(noted.clone());
        let found = search.close(&censuses)?;

        // A removed file that had the path in a backup goes from the snapshots too, whatever its
        // name is there. Otherwise they would keep it in the backup.
        let spared = found.iter().flat_map(|found| &found.spared);
        let count_before = former.len();
        if is_by_path {
            let removed = spared.filter(|&&file| remaining.is_only_in_snapshots(file));
            former.extend(removed.map(|&(number, _)| number));
        }
        if former.len() > count_before {
            continue;
        }

        let mut traces = traces::gather(&search, own.expungement.as_ref(), &found)?;
        traces.inodes.extend(expunged);
        InodeSpan::tidy(&mut traces.inodes);
        for (position, miss) in own.misses.into_iter().enumerate() {
            if let Some(miss) = miss
                && expunged.is_empty()
                && !search.has_matched(position)
            {
                return Err(no_match(&own.wanted[position], miss, &found, &traces));
            }
        }

        let mut reports = Vec::new();
        for (census, found) in censuses.iter().zip(&found) {
            let checked = room::require(census, found, &mut search);
            checked.map_err(|error| about(&census.dumps, error))?;
            reports.push(found.describe(census));
        }

        let mut erasure = search.erasure;
        erasure.aims.extend(own.wanted.iter().map(Wanted::digest));
        let nonce = u64::from_le_bytes(options::random(None)?);
        return Ok(Plan {
            places: reports,
            traces,
            order: Order {
                ticket: own.expungement.as_ref().map(|own| own.ticket.clone()),
                erasure,
                nonce,
            },
            volume: own.expungement,
            names: Names {
                wanted: own.wanted,
                nonce,
                resumed,
            },
        });
    }
}

/// The error for an aim that matches nothing in the volume, as `miss` says, and nothing in the places.
fn no_match(wanted: &Wanted, miss: Error, found: &[Found], traces: &Traces) -> Error {
    const PRUNED: &str = "varvefs backups prune --repack-all frees what pruned backups have left";
    const RENAMED: &str = "what the dumps have of it is still in the volume under another name";

    let cause = match wanted {
        Wanted::Named(_) => return miss,
        _ if !traces.moved.is_empty() => {
            let paths = Vec::from_iter(traces.moved.iter().map(|path| path.to_string_lossy()));
            format!("{RENAMED}, so expunge that: {}", paths.join(", "))
        }
        _ if found.iter().any(|found| !found.unreached.is_empty()) => {
            format!("{RENAMED}, so expunge that")
        }
        Wanted::Path(_) => format!(
            "no backup or dump there has that path either; if the file was moved, restored or \
             retrieved, give its earlier path; {PRUNED}"
        ),
        Wanted::Stored(..) | Wanted::Inodes(_) => {
            format!("the dumps do not have it either, and {PRUNED}")
        }
    };
    Error::refused(libc::ENOENT, format!("{miss}; {cause}"))
}

/// Leaves the note in each place, and then expunges from the volume. [`finish`] must follow for each.
pub(crate) fn begin(volume: &Volume, order: &Order, places: &[Dumps]) -> Result<()> {
    let superblock = superblock_of(volume)?;
    let note = Note::Expunge(order.nonce);
    let bytes = encode_note(&encode(&order.erasure), &superblock)?;

    let leave_notes_and_remove = || {
        for dumps in places {
            visits::note_expunge_begun(volume, dumps).map_err(|error| about(dumps, error))?;
            let written = dumps.write_note(note, &bytes);
            written.map_err(|error| about(dumps, error))?;
        }
        match &order.ticket {
            Some(ticket) => volume.transact_in_steps(|tx| super::remove_planned(tx, ticket)),
            None => Ok(()),
        }
    };
    let outcome = leave_notes_and_remove();

    // Only a volume that has stopped may have lost the files in spite of the failure.
    let is_running = || volume.transact(|tx| Ok(!tx.is_stopped())).unwrap_or(false);
    if outcome.is_err() && is_running() {
        for dumps in places {
            // A note that stays asks for nothing that the volume still has.
            let _ = remove_notes(volume, dumps, &[order.nonce]);
        }
    }
    outcome?;

    if order.ticket.is_some() {
        volume.security().purge_after_expunge()?;
    }
    Ok(())
}

/// Removes some notes from a place. If it has no others, the volume's record of them goes first,
/// since a run that finds no note could not remove that.
fn remove_notes(volume: &Volume, dumps: &Dumps, nonces: &[u64]) -> Result<()> {
    if dumps.files()?.expunges().all(|own| nonces.contains(&own)) {
        visits::note_expunges_ended(volume, dumps)?;
    }
    for &nonce in nonces {
        dumps.remove_note(Note::Expunge(nonce))?;
    }
    Ok(())
}

/// Waits for the segments that are being written, since they may have the files.
fn wait_for_writers(dumps: &Dumps, watch: Watch<'_>) -> Result<()> {
    let start = Instant::now();
    let mut claims: BTreeSet<u32> = dumps.files()?.claims;
    while let Some(&number) = claims.first() {
        if start.elapsed() > WRITERS_PATIENCE {
            let reason = format!(
                "segment {number} is still being written, and may have the files; let it end, or \
                 delete {number:08}.partial if its writer has died"
            );
            return Err(Error::refused(libc::EBUSY, reason));
        }
        watch("waiting", 0, 0)?;
        std::thread::sleep(WRITERS_PAUSE);
        dumps.clear_away()?;
        claims = &claims & &dumps.files()?.claims;
    }
    Ok(())
}

/// Gives `take` the new edition of each segment that has something to lose, or bytes that nothing needs.
fn each_edition(
    census: &Census,
    search: &mut Search<'_>,
    watch: Watch<'_>,
    mut take: impl FnMut(Edition, &Marks) -> Result<()>,
) -> Result<Found> {
    let holds = Holds::find(&mut Marker::new(census, &mut Marks::default(), watch))?;
    let mut marks = Marks::default();
    let mut found = Found::default();

    for backup in census.backups.values().rev() {
        let mut edition = holds.edition_of(backup)?;
        let is_edited = search.edit_backup(census, &mut edition, &mut found)?;
        let mut marker = Marker::new(census, &mut marks, watch).with_edition(&edition);
        marker.edition(&edition)?;
        holds.mark_missing(&mut marker, &edition)?;

        // What a pruned backup has left may be of the files, and no tree tells.
        if is_edited || edition.unneeded_bytes(&marks)? > 0 {
            take(edition, &marks)?;
        }
    }

    for &number in census.cif_dumps.iter().rev() {
        let mut edition = Edition::of(&census.dumps.numbered(number)?);
        if search.edit_cifs(&mut edition, &mut found)? {
            let mut marks = Marks::default();
            let marker = Marker::new(census, &mut marks, watch);
            marker.with_edition(&edition).edition(&edition)?;
            take(edition, &marks)?;
        }
    }
    Ok(found)
}

fn erase(volume: &Volume, names: &Names, dumps: &Dumps) -> Result<PlaceExpungement> {
    let superblock = superblock_of(volume)?;
    let watch = |stage, done, total| {
        volume.report_progress(stage, done, total);
        volume.check_cancelled()
    };
    let lock = dumps.lock_for_rewriting(&watch)?;
    let watch = |stage, done, total| {
        lock.keep_alive()?;
        watch(stage, done, total)
    };

    // A backup that begins after the note was left builds on no other.
    wait_for_writers(dumps, &watch)?;
    let census = take_census(dumps, &superblock)?;

    let remaining = volume.transact_in_steps(|tx| Remaining::of(tx, &Erasure::default()))?;
    let erasure = noted_erasure(dumps, names.nonce, &superblock)?;
    if erasure.aims.is_empty() {
        return Err(Error::refused(
            libc::ENOENT,
            "another expunge has taken over the work on those dumps; run the command again when it has ended",
        ));
    }
    let mut search = Search::new(volume, &names.wanted, &remaining, erasure)?.watched_by(&watch);
    search.close(std::slice::from_ref(&census))?;

    let found = each_edition(&census, &mut search, &watch, |edition, marks| {
        edition.write(marks, &lock, &watch)?;
        Ok(())
    })?;
    let nonces = [&names.resumed[..], &[names.nonce]].concat();
    remove_notes(volume, dumps, &nonces)?;
    Ok(found.describe(&census))
}

/// Takes all that its notes ask for out of one place.
pub(crate) fn finish(volume: &Volume, names: &Names, dumps: &Dumps) -> Result<PlaceExpungement> {
    let job = volume.clone();
    let patience = Patience::of_job(move || job.check_cancelled().is_err());
    let outcome = erase(volume, names, &dumps.clone().with_patience(patience));
    volume.loader().forget_content();

    let erased = outcome.map_err(|error| {
        let location = dumps.location().to_string_lossy();
        let reason = format!("{location} may still have it, so run the command again: {error}");
        Error::refused(error.errno(), reason)
    })?;
    if !erased.segments.is_empty() {
        let amount = Amount {
            files: erased.files,
            bytes: erased.bytes,
        };
        let caller = volume.transact_beside_job(|tx| Ok(tx.caller))?;
        audit::record(caller, "expunge --dumps", amount);
    }
    Ok(erased)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Geometry;

    #[test]
    fn no_note_is_written_that_could_not_be_read() {
        let superblock = Superblock::for_tests(Geometry {
            volume_bytes: 32 << 20,
            segment_bytes: 256 << 10,
        });
        let zeros = vec![0; (64 << 20) + 1];

        let longest = encode_note(&zeros[1..], &superblock).unwrap();
        assert_eq!(decode_note(&longest, &superblock), Some(Erasure::default()));
        let refusal = encode_note(&zeros, &superblock).unwrap_err();
        assert_eq!(refusal.errno(), libc::E2BIG);
    }
}
