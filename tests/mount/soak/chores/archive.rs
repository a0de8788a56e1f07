//! The chores on the archive. Once `store` has returned, the record must come back for ever.

use super::{Housekeeper, Outcome};
use crate::soak::ledger::{Ledger, Record};
use crate::soak::papers;
use crate::soak::reading::Reader;
use crate::soak::rig::{Rig, Step};

impl Housekeeper {
    /// The next chore removes the directory, which unloads the record.
    pub(super) fn store(&mut self, rig: &Rig, ledger: &mut Ledger) -> Step<Outcome> {
        let edition = ledger.next_number();
        rig.needs_space(papers::write(&rig.path("m/scrap/record"), edition))?;
        let stored = self.runner.run(rig, "store -r m/scrap/record")?;

        ledger.records.push(Record {
            id: stored["id"].as_str().unwrap().into(),
            edition,
            is_dumped: false,
        });
        Ok(Outcome::Done)
    }

    pub(super) fn clear(&mut self, rig: &Rig, ledger: &mut Ledger) -> Step<Outcome> {
        if ledger.records.is_empty() {
            return Ok(Outcome::NothingToDo);
        }

        self.runner.run(rig, "dump m dumps --new")?;
        for record in &mut ledger.records {
            record.is_dumped = true;
        }

        let cleared = self.runner.run(rig, "clear m --before now")?;
        assert_eq!(cleared["never_dumped"], 0, "{cleared}");
        Ok(Outcome::Done)
    }

    pub(super) fn retrieve(&mut self, rig: &Rig, record: &Record) -> Step<Outcome> {
        let path = "m/scrap/retrieved";
        let source = if record.is_dumped {
            " --from dumps"
        } else {
            ""
        };
        self.runner
            .run(rig, &format!("retrieve {} {path}{source}", record.id))?;

        let found = rig.needs_no_space(papers::verify(&Reader::new(rig, path)))?;
        assert_eq!(found, record.edition, "the record {}", record.id);
        rig.figures.add("copies verified", "records", 1);
        Ok(Outcome::Done)
    }

    pub(super) fn retrieve_any(&mut self, rig: &Rig, ledger: &Ledger) -> Step<Outcome> {
        match self.rng.choice(ledger.records.iter().rev().take(4)) {
            Some(record) => self.retrieve(rig, record),
            None => Ok(Outcome::NothingToDo),
        }
    }
}
