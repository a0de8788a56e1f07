//! Ties an expunge to the plan that the user agreed to, though the volume may have changed since.

use serde::{Deserialize, Serialize};

use super::aims::Seed;
use super::selection::Selection;
use super::sharers;
use super::survey::{Survey, is_live};
use super::walk::Inodes;
use crate::engine::{FileId, Transaction};
use crate::format::InodeNumber;
use crate::{Error, Result};

/// What a plan listed. It holds no name.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    seeds: Vec<Seed>,
    selected: Runs,
    /// The files that were listed as staying with some of the content.
    sharers: Runs,
}

/// A set of inodes in ascending runs, each as its first and its last number.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Runs(Vec<(u64, u64)>);

impl Runs {
    fn of(inodes: impl Iterator<Item = InodeNumber>) -> Self {
        let sorted: Inodes = inodes.collect();
        let mut runs: Vec<(u64, u64)> = Vec::new();
        for InodeNumber(number) in sorted.iter() {
            match runs.last_mut() {
                Some((_, last)) if *last + 1 == number => *last = number,
                _ => runs.push((number, number)),
            }
        }
        Self(runs)
    }

    fn contains(&self, number: InodeNumber) -> bool {
        let position = self.0.partition_point(|&(_, last)| last < number.0);
        self.0
            .get(position)
            .is_some_and(|&(first, _)| first <= number.0)
    }
}

impl Ticket {
    pub(super) fn new(seeds: Vec<Seed>, selection: &Selection, sharers: &[FileId]) -> Self {
        let selected = Runs::of(selection.members());
        Self {
            seeds,
            selected,
            sharers: Runs::of(sharers.iter().map(|file| file.inode)),
        }
    }

    fn lists(&self, number: InodeNumber) -> bool {
        self.selected.contains(number)
    }

    /// Selects the listed files, with the copies that have been made of them since. Fails if others would go too,
    /// or if a file that was not listed would stay with some of the content.
    pub(super) fn select(&self, tx: &mut Transaction<'_>, survey: &Survey) -> Result<Selection> {
        let mut seeds = self.seeds.clone();
        if seeds.is_empty() {
            return Err(Error::invalid("name something to expunge"));
        }

        // A listed file goes even if it has been moved out of its directory.
        for number in survey.all_held() {
            if self.lists(number) && survey.identity(number) == number && is_live(tx, number)? {
                seeds.push(Seed::Inode(number));
            }
            tx.pause()?;
        }

        let selection = Selection::of(tx, survey, &seeds)?;
        for number in selection.members() {
            tx.pause()?;
            let is_listed = self.lists(number) || self.lists(survey.identity(number));
            if !is_listed && !survey.is_field(number) {
                return Err(Error::refused(
                    libc::EAGAIN,
                    "files that were not listed have been put into it, so nothing was expunged; run the command again",
                ));
            }
        }

        for FileId { inode, .. } in sharers::find(tx, survey, &selection)? {
            tx.pause()?;
            if !self.sharers.contains(inode) && !self.sharers.contains(survey.identity(inode)) {
                return Err(Error::refused(
                    libc::EAGAIN,
                    "a file that was not listed now has some of its content, so nothing was expunged; run the command again",
                ));
            }
        }
        Ok(selection)
    }
}
