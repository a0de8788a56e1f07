//! Empties one segment.
//!
//! It first reads only the summaries, and the blocks that are live by them. If that leaves anything
//! unaccounted for, it reads the whole segment and mends it by its parity.

use crate::Result;
use crate::engine::blocks::Blocks;
use crate::engine::log::{Candidate, Excerpt, Log, Reader, SegmentImage};
use crate::format::{Entry, Kind};

/// A segment that is being emptied. Calls of [`Self::evacuate`] and [`Self::read`] alternate.
pub struct Victim {
    candidate: Candidate,
    stage: Stage,
    excerpt: Excerpt,
    /// In [`Stage::MovingFromImage`] this segment, and otherwise at most a buffer to use again.
    image: Option<SegmentImage>,
    /// The blocks that are still to be judged, in reverse order, so that the next one is popped.
    entries: Vec<Entry>,
    /// The blocks that sifting has found live, in the order of their addresses.
    survivors: Vec<Entry>,
    /// Read into the image, and not yet counted in the log's traffic.
    uncounted_bytes: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Nothing is read yet, since the segment may have been emptied while it waited for its turn.
    Chosen,
    SummariesDue,
    Sifting,
    SurvivorsDue,
    MovingFromExcerpt,
    ImageDue,
    MovingFromImage,
}

/// How far the emptying of a segment has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// The next checkpoint frees the segment.
    Emptied,
    /// Blocks are left to read or to judge.
    Unfinished,
    /// A live block cannot be read or has no summary. It stays where it is, under its old checksum.
    Stuck,
}

impl Victim {
    /// Begins with a segment whose runs have been written. It takes over the buffers of `spare`.
    pub fn new(candidate: Candidate, spare: Option<Self>) -> Self {
        let (excerpt, image) = match spare {
            Some(spare) => (spare.excerpt, spare.image),
            None => (Excerpt::default(), None),
        };
        Self {
            candidate,
            stage: Stage::Chosen,
            excerpt,
            image,
            entries: Vec::new(),
            survivors: Vec::new(),
            uncounted_bytes: 0,
        }
    }

    /// Reads what the next step needs, if anything. It needs no lock, because each block is checked
    /// against its checksum, and against its label when it is moved.
    pub fn read(&mut self, reader: &Reader) {
        let segment = self.candidate.segment;
        match self.stage {
            Stage::SummariesDue => {
                self.entries = self.excerpt.read_summaries(reader, segment);
                self.entries.reverse();
                self.stage = Stage::Sifting;
            }
            Stage::SurvivorsDue => {
                let survivors = std::mem::take(&mut self.survivors);
                if self.excerpt.read_blocks(reader, segment, &survivors) {
                    self.queue_in_file_order(survivors);
                    self.stage = Stage::MovingFromExcerpt;
                } else {
                    self.stage = Stage::ImageDue;
                }
            }
            Stage::ImageDue => {
                let image = reader.segment(segment, self.image.take());
                let runs = image.runs().into_iter();
                self.queue_in_file_order(runs.flat_map(|run| run.entries).collect());
                self.image = Some(image);
                self.uncounted_bytes += u64::from(reader.geometry().segment_bytes);
                self.stage = Stage::MovingFromImage;
            }
            Stage::Chosen | Stage::Sifting | Stage::MovingFromExcerpt | Stage::MovingFromImage => {}
        }
    }

    /// Brings each file's data together, by offset. Other blocks keep their order.
    fn queue_in_file_order(&mut self, mut entries: Vec<Entry>) {
        entries.sort_by_key(|entry| {
            let place = entry.identity.place;
            (entry.identity.kind == Kind::Data).then_some((place.owner.inode, place.offset))
        });
        entries.reverse();
        self.entries = entries;
    }

    /// Adds what has been read since the last call to the log's traffic.
    pub fn count_reads(&mut self, log: &mut Log) {
        let image_bytes = std::mem::take(&mut self.uncounted_bytes);
        log.count_cleaner_read(image_bytes + self.excerpt.take_read_bytes());
    }

    /// Judges up to `steps` blocks, and moves the live ones if they have been read.
    pub fn evacuate(&mut self, blocks: &mut Blocks, steps: usize) -> Result<Outcome> {
        for _ in 0..steps {
            if !blocks.log().space().is_still(self.candidate) {
                return Ok(Outcome::Emptied);
            }
            match (self.stage, self.entries.pop()) {
                (Stage::SummariesDue | Stage::SurvivorsDue | Stage::ImageDue, _) => break,
                (Stage::Chosen, _) => self.stage = Stage::SummariesDue,

                (Stage::Sifting, Some(entry)) => self.sift(blocks, entry),
                (Stage::Sifting, None) => self.stage = self.stage_after_sifting(blocks.log()),

                (Stage::MovingFromExcerpt | Stage::MovingFromImage, Some(entry)) => {
                    self.move_or_report(blocks, &entry)?;
                }
                (Stage::MovingFromExcerpt, None) => self.stage = Stage::ImageDue,
                (Stage::MovingFromImage, None) => {
                    // Every summary has been tried, and the segment still has live bytes.
                    let segment = self.candidate.segment;
                    log::warn!(
                        "segment {segment} has a damaged block or summary; run varvefs scrub"
                    );
                    blocks.log_mut().space_mut().mark_stuck(segment);
                    return Ok(Outcome::Stuck);
                }
            }
        }
        Ok(Outcome::Unfinished)
    }

    /// Keeps an entry if a label points at it. One whose label cannot be read is left to the pass
    /// over the whole segment, which reports it.
    fn sift(&mut self, blocks: &Blocks, entry: Entry) {
        if let Ok(Some(_)) = blocks.labels_ref().pointing_at(blocks.log(), &entry) {
            self.survivors.push(entry);
        }
    }

    /// The survivors are worth reading alone only if they are all that is live in the segment.
    fn stage_after_sifting(&self, log: &Log) -> Stage {
        let locations = self.survivors.iter().map(|entry| entry.location);
        let found_bytes: u32 = locations.map(|location| location.footprint_bytes()).sum();
        if found_bytes >= log.space().live_bytes_in(self.candidate.segment) {
            Stage::SurvivorsDue
        } else {
            Stage::ImageDue
        }
    }

    /// Like [`Self::move_if_live`], but a block that cannot be read is only logged.
    fn move_or_report(&self, blocks: &mut Blocks, entry: &Entry) -> Result<()> {
        match self.move_if_live(blocks, entry) {
            Err(error) if error.is_unreadable() && !blocks.log().queue().is_stopped() => {
                let address = entry.location.address;
                log::error!("cannot move the block at byte {address}: {error}");
                Ok(())
            }
            result => result,
        }
    }

    /// Moves the block that a summary entry names, if its label or its parent page points here. A
    /// block that only deleted snapshots held is freed instead.
    fn move_if_live(&self, blocks: &mut Blocks, entry: &Entry) -> Result<()> {
        if entry.identity.kind == Kind::UsagePage {
            let (ledger, log) = blocks.ledger();
            return ledger.relocate(log, entry);
        }
        let (labels, log) = blocks.labels();
        if entry.identity.kind == Kind::LabelPage {
            return labels.table().relocate(log, entry);
        }

        let Some((id, label)) = labels.pointing_at(log, entry)? else {
            return Ok(());
        };
        if !labels.epochs().is_live(&label) {
            return blocks.free(id, label);
        }

        let (Stage::MovingFromImage, Some(image)) = (self.stage, &self.image) else {
            return blocks.relocate(id, label, entry, self.excerpt.block(entry.location));
        };
        if image.is_mended(entry.location) {
            let incidents = log.reader().incidents();
            incidents.note_mended(entry.location, image.segment);
        }

        // If the image has a bad copy, the reader tries the device again, and the mirror.
        match image.verified(entry.location) {
            Some(bytes) => blocks.relocate(id, label, entry, bytes),
            None => {
                let bytes = log.reader().read(entry.location)?;
                blocks.relocate(id, label, entry, &bytes)
            }
        }
    }
}
