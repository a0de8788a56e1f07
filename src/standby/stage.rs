//! The stage: a log beside the standby's image, of the changes that are to be applied as one step.

use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use crate::device::{Access, Device, HostDevice};
use crate::{Error, Result};

/// Where a standby keeps its stage.
pub trait StagePlace {
    /// Opens the stage. A missing one is created if `creates` is set, and is otherwise `None`.
    fn open(&self, creates: bool) -> Result<Option<Arc<dyn Device>>>;
    fn remove(&self) -> Result<()>;
}

/// A stage in a file of the host.
pub struct StageFile(pub PathBuf);

impl StageFile {
    fn about(&self, error: &Error) -> Error {
        Error::refused(
            error.errno(),
            format!("the stage file {}: {error}", self.0.display()),
        )
    }
}

impl StagePlace for StageFile {
    fn open(&self, creates: bool) -> Result<Option<Arc<dyn Device>>> {
        match self.0.symlink_metadata() {
            Ok(found) if found.is_file() => {}
            Ok(_) => {
                return Err(self.about(&Error::invalid(
                    "it is not a plain file; move it, or give --stage FILE",
                )));
            }
            Err(_) if creates => HostDevice::create(&self.0).map_err(|error| self.about(&error))?,
            Err(_) => return Ok(None),
        }
        let device =
            HostDevice::open(&self.0, Access::Write).map_err(|error| self.about(&error))?;
        Ok(Some(Arc::new(device)))
    }

    fn remove(&self) -> Result<()> {
        std::fs::remove_file(&self.0)
            .map_err(|error| self.about(&Error::device("remove it")(error)))
    }
}

/// Reads or writes a device from an offset on.
pub(super) struct Cursor {
    device: Arc<dyn Device>,
    offset_bytes: u64,
}

impl Cursor {
    pub fn new(device: Arc<dyn Device>, offset_bytes: u64) -> Self {
        Self {
            device,
            offset_bytes,
        }
    }
}

impl Write for Cursor {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let end = self.offset_bytes + bytes.len() as u64;
        self.device.extend(end)?;
        self.device.write(self.offset_bytes, bytes)?;
        self.offset_bytes = end;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.device.read(self.offset_bytes, buffer)?;
        self.offset_bytes += buffer.len() as u64;
        Ok(buffer.len())
    }
}
