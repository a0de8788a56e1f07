//! Prune: drops the backups that no rule keeps, and frees what only they needed.
//!
//! It goes in phases, and a cut in any of them leaves every kept backup whole:
//!
//! 1. It reads all that is to stay. Nothing has changed yet.
//! 2. It writes a note for each dropped backup. Readers no longer offer those.
//! 3. It looks again for backups and pins. Whatever comes later has seen the notes.
//! 4. It removes the segments of which nothing is needed, and rewrites those of which enough is not.
//!    The next prune finishes this.

use std::collections::BTreeSet;

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use super::Dumps;
use super::census::{Backup, Census};
use super::holds::{HoldReason, Holds};
use super::keeping::{KeepReason, KeepRules};
use super::lock::{Lock, Watch};
use super::marking::{Marker, Marks, Presence};
use super::notes::{Note, VolumeId};
use super::sweeping::Sweep;
use super::thinning::Edition;
use crate::format::uuid;
use crate::fs::audit::{self, Amount};
use crate::{Caller, Error, Result, Timestamp};

/// What a prune is to do.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PruneOptions {
    /// The backups to keep. It may be empty only if another option is set, and then keeps them all.
    pub keep: KeepRules,
    /// The backups to drop whatever the rules say, such as damaged ones, by their numbers.
    pub drop: Vec<u32>,
    /// The ids of volumes that no longer exist. What only they needed is freed.
    pub forget_volumes: Vec<String>,
    /// Whether to rewrite a segment however little that frees.
    pub repack_all: bool,
}

impl From<KeepRules> for PruneOptions {
    fn from(keep: KeepRules) -> Self {
        Self {
            keep,
            ..Self::default()
        }
    }
}

/// A backup, and what a prune does with it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JudgedBackup {
    /// The number of its segment.
    pub segment: u32,
    /// When it was taken, unless it is too damaged to tell.
    pub time: Option<Timestamp>,
    /// Why it is kept. With no reason it is dropped.
    pub reasons: Vec<KeepReason>,
}

/// Content that stays for a volume, though the backups that had it are dropped.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hold {
    /// The volume's id.
    pub volume: String,
    /// Why it needs the content.
    pub reason: HoldReason,
    /// The dropped backups that had it.
    pub segments: Vec<u32>,
}

/// What a prune did, or would do.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PruneReport {
    /// The backups that stay, oldest first.
    pub kept: Vec<JudgedBackup>,
    /// The backups that go, oldest first.
    pub dropped: Vec<JudgedBackup>,
    /// What stays for volumes.
    pub holds: Vec<Hold>,
    /// The segments that it removes.
    pub removed: Vec<u32>,
    /// The segments that it rewrites.
    pub repacked: Vec<u32>,
    /// The space that it frees. In a plan this is an estimate.
    pub freed_bytes: u64,
    /// The segments that are symbolic links, and that it would otherwise free or rewrite. The files
    /// that they lead to stay as they are.
    #[serde(default)]
    pub linked: Vec<u32>,
}

fn unchanged(error: Error) -> Error {
    match error {
        Error::Refused { errno, reason } => {
            Error::refused(errno, format!("nothing was pruned: {reason}"))
        }
        error => error,
    }
}

/// The volumes that have left a backup or a pin in the place, and whose ids are among `names`.
fn volumes_named(census: &Census, names: &[String]) -> Result<BTreeSet<VolumeId>> {
    let of_backups = census.backups.values().map(|backup| backup.volume);
    let of_pins = census.files.pins().map(|pin| pin.volume);
    let known: BTreeSet<VolumeId> = of_backups.chain(of_pins).collect();

    let mut volumes = BTreeSet::new();
    for name in names {
        let is_named = |volume: &&VolumeId| uuid(**volume).eq_ignore_ascii_case(name);
        let volume = known.iter().find(is_named).ok_or_else(|| {
            let reason =
                format!("no volume {name:?} has anything kept there; --dry-run lists the volumes");
            Error::refused(libc::ENOENT, reason)
        })?;
        volumes.insert(*volume);
    }
    Ok(volumes)
}

/// Refuses a place in which the backups of one volume would push out those of another. Release 1
/// cannot tell whose a segment of version 2 is, so it adds any volume's backup to such a place.
fn require_one_volume(census: &Census, options: &PruneOptions) -> Result<()> {
    let mut judged = (census.backups.values())
        .filter(|backup| !backup.is_pruned && !options.drop.contains(&backup.id.number));
    let Some(first) = judged.next() else {
        return Ok(());
    };
    let Some(stranger) = judged.find(|backup| backup.salt != first.salt) else {
        return Ok(());
    };

    let reason = format!(
        "segments {} and {} are backups of different volumes; move the segments of one volume to \
         a folder of their own",
        first.id.number, stranger.id.number
    );
    Err(Error::refused(libc::EINVAL, reason))
}

/// Says for each backup that is not pruned yet why it is kept, oldest first.
fn judge(census: &Census, options: &PruneOptions) -> Result<Vec<JudgedBackup>> {
    require_one_volume(census, options)?;
    for &number in &options.drop {
        if !census.backups.contains_key(&number) && !census.files.is_gone(number) {
            let reason =
                format!("segment {number} is no backup; varvefs backups list shows the backups");
            return Err(Error::refused(libc::ENOENT, reason));
        }
    }

    let mut judged = Vec::new();
    let mut positions = Vec::new();
    let mut times = Vec::new();
    for (&segment, backup) in census.backups.iter().rev() {
        if backup.is_pruned {
            continue;
        }
        let time = backup.source().map(|own| own.segment().trailer().time);
        let known_time = time.as_ref().ok().copied();
        if !options.drop.contains(&segment) {
            positions.push(judged.len());
            times.push(time.map_err(|error| damaged(&[segment], &error))?);
        }
        judged.push(JudgedBackup {
            segment,
            time: known_time,
            reasons: Vec::new(),
        });
    }
    if times.is_empty() {
        let reason = if judged.is_empty() {
            "there is no backup there, and dumps of CIFs are never pruned"
        } else {
            "no backup would be left; make a new one first"
        };
        return Err(Error::refused(libc::ENOENT, reason));
    }

    let reasons = if options.keep == KeepRules::default() {
        vec![vec![KeepReason::NotNamed]; times.len()]
    } else {
        options.keep.apply(&times, &TimeZone::system())
    };
    for (position, reasons) in positions.into_iter().zip(reasons) {
        judged[position].reasons = reasons;
    }
    for &claim in &census.files.claims {
        if let Some(base) = judged.iter_mut().find(|backup| backup.segment < claim)
            && base.reasons.is_empty()
            && !options.drop.contains(&base.segment)
        {
            base.reasons.push(KeepReason::Base);
        }
    }
    judged.reverse();
    Ok(judged)
}

/// The error for backups that cannot be read in whole, of which `cause` tells.
fn damaged(numbers: &[u32], cause: &Error) -> Error {
    let listed: Vec<String> = numbers.iter().map(u32::to_string).collect();
    let listed = listed.join(",");
    let reason = format!(
        "backup {listed} is damaged, and another backup may have the last whole copy of the damaged part: \
         {cause}; put a good copy there, or make a full backup and then prune with --drop {listed}"
    );
    Error::refused(libc::EIO, reason)
}

/// Marks a backup that is to be kept, and fails unless it can be restored in whole.
fn mark_kept(marker: &mut Marker<'_>, backup: &Backup) -> Result<()> {
    let census = marker.census;
    let source = backup.source()?;
    for &needed in &source.segment().trailer().needs {
        if census.source(needed)?.is_none() && !census.files.is_gone(needed.number) {
            return Err(census.dumps.blame(needed.number, "it is missing"));
        }
    }

    match marker.edition(&Edition::of(source))? {
        Presence::Whole => Ok(()),
        Presence::Partial => Err(source.malformed("link")),
    }
}

/// One prune, from its plan on.
struct Prune<'a> {
    census: Census,
    marks: Marks,
    watch: Watch<'a>,
    repacks_all: bool,
    report: PruneReport,
    /// The notes that carry out its decisions, and the pins that those make void.
    new_notes: Vec<Note>,
    void_pins: Vec<Note>,
}

impl<'a> Prune<'a> {
    /// Decides what goes, and reads all that stays.
    fn plan(dumps: &Dumps, options: &PruneOptions, watch: Watch<'a>) -> Result<Self> {
        let mut prune = Self {
            census: Census::take(dumps)?,
            marks: Marks::default(),
            watch,
            repacks_all: options.repack_all,
            report: PruneReport::default(),
            new_notes: Vec::new(),
            void_pins: Vec::new(),
        };
        prune.decide(options)?;
        if prune.has_pruned_backups() {
            prune.mark_all_kept()?;
            let sweep = prune.mark_held()?;
            sweep.describe(&mut prune.report);
        }
        Ok(prune)
    }

    /// Applies the options to the census, as if their notes had been written.
    fn decide(&mut self, options: &PruneOptions) -> Result<()> {
        let census = &mut self.census;
        for judged in judge(census, options)? {
            if !judged.reasons.is_empty() {
                self.report.kept.push(judged);
                continue;
            }
            if let Some(backup) = census.backups.get_mut(&judged.segment) {
                backup.is_pruned = true;
                self.new_notes.push(Note::Pruned(backup.id));
            }
            self.report.dropped.push(judged);
        }

        let through = census.files.segments.last().copied().unwrap_or(0);
        for volume in volumes_named(census, &options.forget_volumes)? {
            self.new_notes.push(Note::Forgotten { volume, through });
            let pins = census.files.pins().filter(|pin| pin.volume == volume);
            self.void_pins.extend(pins.map(Note::Pin));
        }
        census.files.notes.extend(&self.new_notes);
        for pin in &self.void_pins {
            census.files.notes.remove(pin);
        }
        Ok(())
    }

    fn has_pruned_backups(&self) -> bool {
        self.census.backups.values().any(|backup| backup.is_pruned)
    }

    fn mark_all_kept(&mut self) -> Result<()> {
        let mut marker = Marker::new(&self.census, &mut self.marks, self.watch);
        let mut numbers = Vec::new();
        let mut first_error = None;
        for kept in &self.report.kept {
            match mark_kept(&mut marker, &self.census.backups[&kept.segment]) {
                Err(error) if error.errno() == libc::EIO => {
                    numbers.push(kept.segment);
                    first_error.get_or_insert(error);
                }
                marked => marked?,
            }
        }
        match first_error {
            Some(error) => Err(damaged(&numbers, &error)),
            None => Ok(()),
        }
    }

    /// Marks what the volumes need, and any backup that is new. Returns what can then be freed.
    fn mark_held(&mut self) -> Result<Sweep> {
        let census = &self.census;
        let mut marker = Marker::new(census, &mut self.marks, self.watch);
        let holds = Holds::find(&mut marker)?;
        for (number, backup) in &census.backups {
            if holds.keeps_trees_of(backup) || holds.spokesmen.contains(number) {
                marker.edition(&holds.edition_of(backup)?)?;
            }
        }

        self.report.holds.clear();
        for (&(volume, reason), numbers) in &holds.by_volume {
            let mut segments: Vec<u32> = numbers.iter().copied().collect();
            segments.retain(|number| census.backups[number].is_pruned);
            if !segments.is_empty() {
                self.report.holds.push(Hold {
                    volume: uuid(volume),
                    reason,
                    segments,
                });
            }
        }
        Sweep::plan(census, &holds, &self.marks, self.repacks_all)
    }

    fn carry_out(&mut self, lock: &Lock) -> Result<()> {
        self.report.removed.clear();
        self.report.repacked.clear();
        self.report.freed_bytes = 0;

        lock.confirm()?;
        let dumps = self.census.dumps.clone();
        for &note in &self.new_notes {
            lock.keep_alive()?;
            dumps.write_note(note, &[])?;
        }
        for &pin in &self.void_pins {
            dumps.remove_note(pin)?;
        }

        if self.has_pruned_backups() {
            self.census.catch_up()?;
            let sweep = self.mark_held()?;
            let (census, marks) = (&self.census, &self.marks);
            sweep.carry_out(census, marks, lock, self.watch, &mut self.report)?;
        }
        super::sweeping::tidy_notes(&self.census)
    }
}

impl PruneOptions {
    fn validate(&self) -> Result<()> {
        if *self == Self::default() {
            return Err(Error::invalid(
                "no rule keeps any backup; give --keep-last, --keep-daily, --keep-weekly, \
                 --keep-monthly or --keep-yearly with a number above 0",
            ));
        }
        Ok(())
    }
}

impl Dumps {
    /// Drops the backups that `options` does not keep, and frees what only they needed.
    ///
    /// Dumps of CIFs stay, and so does all content that a volume has only here. It first reads all that
    /// stays, and drops nothing if any of that is damaged. It can be cut off anywhere, and can run beside
    /// backups and readers. `progress` is told the stage, the bytes done, and their total or 0.
    pub fn prune(
        &self,
        options: &PruneOptions,
        progress: &dyn Fn(&'static str, u64, u64),
    ) -> Result<PruneReport> {
        let watch = |stage, done, total| {
            progress(stage, done, total);
            Ok(())
        };
        self.prune_if(options, &watch, &|_| Ok(()))
    }

    /// What [`Self::prune`] would do. It reads as much, and changes nothing.
    pub fn plan_prune(
        &self,
        options: &PruneOptions,
        progress: &dyn Fn(&'static str, u64, u64),
    ) -> Result<PruneReport> {
        options.validate()?;
        let watch = |stage, done, total| {
            progress(stage, done, total);
            Ok(())
        };
        Ok(Prune::plan(self, options, &watch)?.report)
    }

    /// Like [`Self::prune`]. It stops if `watch` fails, and changes nothing if `agree` fails on the plan.
    pub(crate) fn prune_if(
        &self,
        options: &PruneOptions,
        watch: Watch<'_>,
        agree: &dyn Fn(&PruneReport) -> Result<()>,
    ) -> Result<PruneReport> {
        options.validate()?;
        let lock = self.lock_for_rewriting(watch)?;
        let watch = |stage, done, total| {
            lock.keep_alive()?;
            watch(stage, done, total)
        };

        let mut prune = Prune::plan(self, options, &watch).map_err(unchanged)?;
        agree(&prune.report)?;
        let outcome = prune.carry_out(&lock);

        // What went before a failure is logged too.
        let report = prune.report;
        if !report.dropped.is_empty() || report.freed_bytes > 0 {
            let amount = Amount {
                files: report.dropped.len() as u64,
                bytes: report.freed_bytes,
            };
            audit::record(Caller::current(), "backups prune", amount);
        }
        outcome?;
        Ok(report)
    }

    /// Settles the fate of a new backup whose base a prune has dropped, and returns whether it stays.
    ///
    /// That prune may have seen the backup, and dropped all others for it. So this waits for the
    /// prune, and removes the backup only if something that it links to has gone.
    pub(crate) fn keep_if_whole(&self, number: u32, watch: Watch<'_>) -> Result<bool> {
        let lock = Lock::take(self, watch)?;
        if !self.is_broken(number, &lock, watch)? {
            return Ok(true);
        }
        lock.confirm()?;
        self.discard(number)?;
        Ok(false)
    }

    /// Waits for any prune, and then reads all of a backup to see that nothing of it has gone.
    pub(crate) fn has_all_that_it_links_to(&self, number: u32, watch: Watch<'_>) -> Result<bool> {
        let lock = Lock::take(self, watch)?;
        Ok(!self.is_broken(number, &lock, watch)?)
    }

    /// Whether a backup is listed, though something that it links to has gone.
    fn is_broken(&self, number: u32, lock: &Lock, watch: Watch<'_>) -> Result<bool> {
        let watch = |stage, done, total| {
            lock.keep_alive()?;
            watch(stage, done, total)
        };

        // A prune that has dropped the backup itself has seen it, and owns what is left of it.
        let census = Census::take(self)?;
        let Some(backup) = census.backups.get(&number).filter(|own| !own.is_pruned) else {
            return Ok(false);
        };

        let mut marks = Marks::default();
        let edition = Edition::of(backup.source()?);
        Ok(Marker::new(&census, &mut marks, &watch).edition(&edition)? == Presence::Partial)
    }

    /// Takes the lock of a place that has segments, and clears away what writers that died have left.
    pub(crate) fn lock_for_rewriting(&self, watch: Watch<'_>) -> Result<Lock> {
        if self.numbers()?.is_empty() {
            let reason = "there is no dump segment there";
            return Err(Error::refused(libc::ENOENT, reason));
        }
        let lock = Lock::take(self, watch)?;
        self.clear_away()?;
        Ok(lock)
    }

    /// Removes the unfinished files of writers that have died.
    pub(crate) fn clear_away(&self) -> Result<()> {
        let prepared = self.shelf.prepare();
        prepared.map_err(Error::device("clear away unfinished dumps"))
    }
}
