//! The chores on papers, snapshots and versions.

use std::fs;

use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::{Housekeeper, Outcome};
use crate::soak::content::{self, KEEPSAKE};
use crate::soak::ledger::{Ledger, Papers};
use crate::soak::progress::Bounds;
use crate::soak::reading::Reader;
use crate::soak::rig::{Rig, Step, Stop};
use crate::soak::{audit, papers};

pub fn empty_scrap(rig: &Rig) -> Step {
    let scrap = Reader::new(rig, "m/scrap");
    for name in rig.needs_no_space(scrap.list(""))? {
        rig.needs_space(fs::remove_dir_all(scrap.path(&name)))?;
    }
    Ok(())
}

impl Housekeeper {
    /// Chooses one of these papers with its edition, but none that is being expunged.
    pub(super) fn choose_paper(
        &mut self,
        ledger: &Ledger,
        among: &Papers,
    ) -> Option<(String, u64)> {
        let mut papers = among.clone();
        papers.retain(|name, _| Some(name) != ledger.expunging.as_ref());
        self.rng.choice(papers)
    }

    /// Puts a new edition in the place of a paper, in one step.
    pub(super) fn rewrite(&mut self, rig: &Rig, ledger: &mut Ledger) -> Step<Outcome> {
        let name = papers::NAMES[self.rng.usize(..papers::NAMES.len())];
        if ledger.expunging.as_deref() == Some(name) {
            return Ok(Outcome::NothingToDo);
        }

        let edition = ledger.next_number();
        let draft = rig.path("m/scrap/draft");
        rig.needs_space(papers::write(&draft, edition))?;

        let flags = if ledger.state.papers.contains_key(name) {
            RenameFlags::EXCHANGE
        } else {
            RenameFlags::NOREPLACE
        };
        ledger.begin(|state| _ = state.papers.insert(name.into(), edition));
        let renamed = renameat_with(CWD, &draft, CWD, rig.path("m/papers").join(name), flags);
        rig.needs_space(renamed.map_err(Into::into))?;
        rig.sync()?;
        ledger.acknowledge();
        Ok(Outcome::Done)
    }

    pub(super) fn snapshot(&mut self, rig: &Rig, ledger: &mut Ledger) -> Step<Outcome> {
        let name = format!("s{:06}", ledger.next_number());
        let mut bounds = Bounds::at_least(rig.gauges.done());
        ledger.snapshot_bounds.insert(name.clone(), bounds);
        ledger.begin(|state| _ = state.snapshots.insert(name.clone(), state.papers.clone()));

        self.runner.run(rig, &format!("snapshot create m {name}"))?;
        ledger.acknowledge();
        bounds.most = rig.gauges.begun();
        ledger.snapshot_bounds.insert(name, bounds);
        Ok(Outcome::Done)
    }

    /// Verifies a snapshot under load, and deletes it.
    pub(super) fn delete_snapshot(&mut self, rig: &Rig, ledger: &mut Ledger) -> Step<Outcome> {
        let Some((name, papers)) = self.rng.choice(ledger.state.snapshots.clone()) else {
            return Ok(Outcome::NothingToDo);
        };
        let volume = Reader::new(rig, "m");
        rig.needs_no_space(audit::snapshot(rig, ledger, &volume, &name))?;
        let found = rig.needs_no_space(volume.snapshot(&name).papers())?;
        assert_eq!(found, papers, "the papers of snapshot {name}");

        ledger.begin(|state| _ = state.snapshots.remove(&name));
        let deleted = self.runner.run(rig, &format!("snapshot delete m {name}"));
        assert_ne!(
            deleted,
            Err(Stop::NoSpace),
            "a snapshot can always be deleted"
        );
        deleted?;
        ledger.acknowledge();
        Ok(Outcome::Done)
    }

    /// Restores one of the papers that `source` has.
    pub(super) fn restore(
        &mut self,
        rig: &Rig,
        ledger: &mut Ledger,
        source: &str,
        papers: &Papers,
    ) -> Step<Outcome> {
        let Some((name, edition)) = self.choose_paper(ledger, papers) else {
            return Ok(Outcome::NothingToDo);
        };
        let path = format!("m/papers/{name}");
        ledger.begin(|state| _ = state.papers.insert(name, edition));
        self.runner.run(rig, &format!("restore {path} {source}"))?;
        ledger.acknowledge();

        let found = rig.needs_no_space(papers::verify(&Reader::new(rig, &path)))?;
        assert_eq!(found, edition, "{path} after a restore with {source}");
        Ok(Outcome::Done)
    }

    pub(super) fn restore_from_snapshot(
        &mut self,
        rig: &Rig,
        ledger: &mut Ledger,
    ) -> Step<Outcome> {
        match self.rng.choice(ledger.state.snapshots.clone()) {
            Some((name, papers)) => {
                self.restore(rig, ledger, &format!("--snapshot {name}"), &papers)
            }
            None => Ok(Outcome::NothingToDo),
        }
    }

    /// Freezes a clone in a version, verifies it there, and deletes all versions.
    pub(super) fn new_version(&mut self, rig: &Rig) -> Step<Outcome> {
        rig.needs_space(fs::copy(
            rig.path("m").join(KEEPSAKE),
            rig.path("m/cif/clone"),
        ))?;
        self.runner.run(rig, "cif new-version m/cif")?;

        let versions = Reader::new(rig, "m/cif/.varve/versions");
        for version in rig.needs_no_space(versions.list(""))? {
            let clone = rig.needs_no_space(versions.enter(&version).read("clone"))?;
            assert!(
                clone == content::keepsake(),
                "the clone in version {version}"
            );
            self.runner
                .run(rig, &format!("cif delete-version m/cif {version}"))?;
        }
        Ok(Outcome::Done)
    }
}
