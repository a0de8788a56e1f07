//! A place for dumps that lies in memory.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use varvefs::Dumps;
use varvefs::archive::dumps::{Shelf, Upload};

/// Each file of a place, by its name.
pub type Files = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Default)]
pub struct Memory(Arc<Mutex<Files>>);

/// A segment that is being written to memory.
struct Unfinished {
    memory: Memory,
    number: u32,
    bytes: Vec<u8>,
}

pub fn segment_name(number: u32) -> String {
    format!("{number:08}.dump")
}

impl Memory {
    pub fn with(files: Files) -> Self {
        Self(Arc::new(Mutex::new(files)))
    }

    pub fn files(&self) -> MutexGuard<'_, Files> {
        self.0.lock().expect("no panic")
    }

    pub fn dumps(&self) -> Dumps {
        Dumps::over("/nowhere".into(), Arc::new(self.clone()))
    }
}

impl Shelf for Memory {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.files().keys().cloned().collect())
    }

    fn prepare(&self) -> io::Result<()> {
        Ok(())
    }

    fn size_bytes(&self, number: u32) -> io::Result<u64> {
        let files = self.files();
        let file = files.get(&segment_name(number));
        Ok(file.ok_or(io::ErrorKind::NotFound)?.len() as u64)
    }

    fn read(&self, number: u32, range: Range<u64>) -> io::Result<Vec<u8>> {
        let files = self.files();
        let bytes = files
            .get(&segment_name(number))
            .and_then(|file| file.get(range.start as usize..range.end as usize));
        Ok(bytes.ok_or(io::ErrorKind::UnexpectedEof)?.to_vec())
    }

    fn claim(&self, number: u32) -> io::Result<Option<Box<dyn Upload>>> {
        Ok(Some(self.replace(number)?))
    }

    fn replace(&self, number: u32) -> io::Result<Box<dyn Upload>> {
        Ok(Box::new(Unfinished {
            memory: self.clone(),
            number,
            bytes: Vec::new(),
        }))
    }

    fn write_note(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.files().insert(name.into(), bytes.into());
        Ok(())
    }

    fn read_note(&self, name: &str) -> io::Result<Vec<u8>> {
        Ok(self
            .files()
            .get(name)
            .ok_or(io::ErrorKind::NotFound)?
            .clone())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.files().remove(name);
        Ok(())
    }
}

impl Upload for Unfinished {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        self.memory
            .write_note(&segment_name(self.number), &self.bytes)
    }
}
