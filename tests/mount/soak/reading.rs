//! Reads one tree, and finds out which moment it shows. Wrong bytes panic, and a failed read is returned.

use std::path::PathBuf;
use std::{fmt, fs, io};

use super::content::{self, KEEPSAKE};
use super::ledger::{Papers, State};
use super::progress::{DRAINED, FILLED, Progress, REPLACED};
use super::rig::Rig;
use super::{filler, papers, writers};

const TOP_NAMES: [&str; 9] = [
    "cif", "fill", KEEPSAKE, "large", "papers", "replaced", "scrap", "secret", "small",
];

pub struct Reader<'a> {
    rig: &'a Rig,
    root: PathBuf,
}

impl fmt::Display for Reader<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.root.display().fmt(formatter)
    }
}

impl<'a> Reader<'a> {
    pub fn new(rig: &'a Rig, root: &str) -> Self {
        let root = rig.path(root);
        Self { rig, root }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    pub fn enter(&self, name: &str) -> Self {
        Self {
            rig: self.rig,
            root: self.path(name),
        }
    }

    pub fn snapshot(&self, name: &str) -> Self {
        self.enter(&format!(".varve/snapshots/{name}"))
    }

    pub fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        let bytes = fs::read(self.path(name))
            .inspect_err(|error| self.rig.note(format!("{self}/{name}: {error}")))?;
        self.rig
            .figures
            .add("verified", "bytes", bytes.len() as u64);
        Ok(bytes)
    }

    pub fn list(&self, name: &str) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(self.path(name))? {
            names.push(entry?.file_name().into_string().unwrap());
        }
        names.sort();
        Ok(names)
    }

    /// The file may be absent, or have only the first of these bytes.
    pub fn verify_unfinished(&self, name: &str, whole: &[u8]) -> io::Result<()> {
        if fs::exists(self.path(name))? {
            assert!(
                whole.starts_with(&self.read(name)?),
                "{self}/{name} has wrong bytes"
            );
        }
        Ok(())
    }

    /// Verifies everything but the papers and `scrap`, which holds what a chore has not finished.
    pub fn progress(&self) -> io::Result<Progress> {
        let mut names = self.list("")?;
        names.retain(|name| name != writers::NEXT);
        assert_eq!(names, TOP_NAMES, "{self}");

        let keepsake = content::keepsake();
        assert!(self.read(KEEPSAKE)? == keepsake, "{self}/{KEEPSAKE}");
        self.verify_unfinished("cif/clone", &keepsake)?;

        let mut progress = Progress::default();
        for (writer, last) in progress[..REPLACED].iter_mut().enumerate() {
            *last = writers::verify_overwritten(self, writer)?;
        }
        progress[REPLACED] = writers::verify_replaced(self)?;
        (progress[FILLED], progress[DRAINED]) = filler::verify(self)?;
        Ok(progress)
    }

    pub fn papers(&self) -> io::Result<Papers> {
        let mut found = Papers::new();
        for name in self.list("papers")? {
            let edition = papers::verify(&self.enter("papers").enter(&name))?;
            found.insert(name, edition);
        }
        Ok(found)
    }

    /// Verifies the papers of a volume and of each of its snapshots.
    pub fn state(&self) -> io::Result<State> {
        let mut state = State {
            papers: self.papers()?,
            ..State::default()
        };
        for name in self.list(".varve/snapshots")? {
            let papers = self.snapshot(&name).papers()?;
            state.snapshots.insert(name, papers);
        }
        Ok(state)
    }
}
