//! The chores on the backups.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use serde_json::json;

use super::{Chore, Housekeeper, Outcome};
use crate::soak::audit;
use crate::soak::content::BLOCK;
use crate::soak::ledger::Ledger;
use crate::soak::reading::Reader;
use crate::soak::rig::{Rig, Step};
use crate::support::noise;

/// Any segment survives this many bad pages.
const BAD_PAGES: usize = 4;

/// Damage in a segment. It ends with a repair, or when a prune or an expunge rewrites the segment.
pub struct DamagedDump {
    segment: u64,
    path: PathBuf,
    offset: u64,
    garbage: Vec<u8>,
}

impl DamagedDump {
    fn is_there(&self) -> bool {
        let Ok(file) = File::open(&self.path) else {
            return false;
        };
        let mut found = vec![0; self.garbage.len()];
        file.read_exact_at(&mut found, self.offset).is_ok() && found == self.garbage
    }
}

fn has_unfinished_expunge(rig: &Rig) -> bool {
    let names = Reader::new(rig, "dumps").list("").unwrap();
    names.iter().any(|name| name.ends_with(".expunge"))
}

impl Housekeeper {
    pub(super) fn backup(&mut self, rig: &Rig, ledger: &mut Ledger) -> Step<Outcome> {
        ledger.begin_backup(rig.gauges.done());
        let report = self.runner.run(rig, "backup m dumps")?;

        let mut backup = ledger.new_backup.take().unwrap();
        backup.bounds.most = rig.gauges.begun();
        let segment = report["segment"].as_u64().unwrap();
        assert!(ledger.backups.insert(segment, backup).is_none());
        Ok(Outcome::Done)
    }

    pub(super) fn restore_from_backup(&mut self, rig: &Rig, ledger: &mut Ledger) -> Step<Outcome> {
        let (segment, backup) = self.rng.choice(&ledger.backups).unwrap();
        let source = format!("--from dumps --segment {segment}");
        let papers = backup.papers.clone();
        self.restore(rig, ledger, &source, &papers)
    }

    /// No backup is dropped before it has been verified.
    pub(super) fn prune(&mut self, rig: &Rig, ledger: &mut Ledger) -> Step<Outcome> {
        let unverified = ledger.backups.values().filter(|backup| !backup.is_verified);
        let kept_count = unverified.count().max(self.rng.usize(1..3));
        ledger.droppable = ledger
            .backups
            .keys()
            .rev()
            .skip(kept_count)
            .copied()
            .collect();

        let line = format!("backups prune --passphrase-file key dumps --keep-last {kept_count}");
        let report = self.runner.run(rig, &line);
        audit::list_backups(rig, ledger);

        let report = report?;
        if report["holds"] == json!([]) {
            assert!(ledger.backups.len() <= kept_count, "{report}");
        }
        Ok(Outcome::Done)
    }

    /// Expunges a paper from the volume and the dumps, or goes on with the expunge that was stopped.
    pub(super) fn expunge(&mut self, rig: &Rig, ledger: &mut Ledger) -> Step<Outcome> {
        let is_repeated = ledger.expunging.is_some();
        if !is_repeated {
            let Some((name, _)) = self.choose_paper(ledger, &ledger.state.papers) else {
                return Ok(Outcome::NothingToDo);
            };
            ledger.expunging = Some(name);
        }
        let name = ledger.expunging.clone().unwrap();
        ledger.begin(|state| {
            state.papers.remove(&name);
            for papers in state.snapshots.values_mut() {
                papers.remove(&name);
            }
        });

        // If the earlier run had come to its end, this one finds nothing and fails. The audits check that nothing is left.
        let may_find_nothing = is_repeated
            && ledger.attempt.as_ref() == Some(&ledger.state)
            && !has_unfinished_expunge(rig);
        let line = format!("expunge --yes --by-path m/papers/{name} --dumps dumps");
        let ending = self.runner.run_unjudged(rig, &line);
        if !(may_find_nothing && ending.is_refusal()) {
            ending.judge(rig)?;
        }

        assert!(!has_unfinished_expunge(rig));
        ledger.acknowledge();
        ledger.finish_expunge();
        Ok(Outcome::Done)
    }

    pub(super) fn offload(&mut self, rig: &Rig, ledger: &mut Ledger) -> Step<Outcome> {
        let Some((name, _)) = self.choose_paper(ledger, &ledger.state.papers) else {
            return Ok(Outcome::NothingToDo);
        };
        self.backup(rig, ledger)?;

        let report = self.runner.run(rig, &format!("offload m/papers/{name}"))?;
        if report["files"] == 0 {
            return Ok(Outcome::NothingToDo);
        }

        // The next audit loads the paper by reading it, so the chores that should meet it offloaded come soon.
        for chore in [Chore::Reload, Chore::Prune, Chore::Backup, Chore::Snapshot] {
            if self.rng.bool() {
                self.queue.push(chore);
            }
        }
        Ok(Outcome::Done)
    }

    pub(super) fn reload(&mut self, rig: &Rig, ledger: &Ledger) -> Step<Outcome> {
        let ending = self.runner.run_unjudged(rig, "reload --all m");
        let report = ending.json();

        // Nothing can be loaded into a snapshot, so the command names those with offloaded files, and fails.
        let snapshots = report["snapshots"].as_array().cloned().unwrap_or_default();
        for name in &snapshots {
            assert!(ledger.state.snapshots.contains_key(name.as_str().unwrap()));
        }
        if snapshots.is_empty() || !ending.is_refusal() {
            ending.judge(rig)?;
        }

        if report["loaded"] == 0 {
            return Ok(Outcome::NothingToDo);
        }
        Ok(Outcome::Done)
    }

    /// Spoils a few pages of one segment, which the other chores then meet.
    pub(super) fn damage_dump(&mut self, rig: &Rig, ledger: &Ledger) -> Step<Outcome> {
        if self
            .damaged_dump
            .as_ref()
            .is_some_and(DamagedDump::is_there)
        {
            return Ok(Outcome::NothingToDo);
        }

        let segment = *self.rng.choice(ledger.backups.keys()).unwrap();
        let path = rig.path(&format!("dumps/{segment:08}.dump"));
        let page_count = fs::metadata(&path).unwrap().len() / BLOCK as u64;
        let last_start = page_count - BAD_PAGES as u64;
        let page = [0, last_start, self.rng.u64(..=last_start)][self.rng.usize(..3)];

        let damage = DamagedDump {
            segment,
            path,
            offset: page * BLOCK as u64,
            garbage: noise(self.rng.u64(..), self.rng.usize(1..=BAD_PAGES) * BLOCK),
        };
        let file = File::options().write(true).open(&damage.path).unwrap();
        file.write_all_at(&damage.garbage, damage.offset).unwrap();

        rig.note(format!(
            "spoilt {} bytes from page {page} of segment {segment}",
            damage.garbage.len()
        ));
        rig.figures.add("damage planted", "dump segments", 1);
        self.damaged_dump = Some(damage);
        Ok(Outcome::Done)
    }

    /// `verify` must name exactly the damage that was planted, and `backups repair` must mend it.
    pub(super) fn verify_dumps(&mut self, rig: &Rig) -> Step<Outcome> {
        let ending = self
            .runner
            .run_unjudged(rig, "verify --passphrase-file key dumps");
        let Some(damage) = self
            .damaged_dump
            .as_ref()
            .filter(|damage| damage.is_there())
        else {
            ending.judge(rig)?;
            return Ok(Outcome::Done);
        };

        if !ending.is_refusal() {
            ending.judge(rig)?;
            panic!("verify missed the damage in segment {}", damage.segment);
        }
        let report = ending.json();
        assert_eq!(report["damaged"], json!([]), "{report}");
        assert_eq!(report["mendable"].as_array().unwrap().len(), 1, "{report}");
        assert_eq!(report["mendable"][0]["segment"], damage.segment, "{report}");

        self.runner
            .run(rig, "backups repair --passphrase-file key dumps")?;
        assert!(!damage.is_there());
        rig.figures.add("damage mended", "dump segments", 1);
        Ok(Outcome::Done)
    }
}
