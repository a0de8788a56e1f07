//! The image or block device of a mount. Its access changes with a remount, and it is watched for
//! what other programs do to it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};

use super::host::path_of;
use super::trouble::{Trouble, Watch};
use super::{Access, Device, HostDevice};
use crate::{Error, Result};

/// A [`HostDevice`] for as long as a mount lasts.
pub struct MountedDevice {
    /// Held across each write, so that it never looks like another program's. It is locked before
    /// `host`.
    watch: Mutex<Watch>,
    host: RwLock<HostDevice>,
    has_been_writable: AtomicBool,
    /// The path of a copy that has all of the volume, until the device is written again.
    saved_in: Mutex<Option<String>>,
}

impl MountedDevice {
    /// Opens and locks the device at an absolute path.
    pub fn open(path: &Path, access: Access) -> Result<Self> {
        let host = HostDevice::open(path, access)?;
        Ok(Self {
            watch: Mutex::new(Watch::new(&host, path)),
            host: RwLock::new(host),
            has_been_writable: AtomicBool::new(access == Access::Write),
            saved_in: Mutex::default(),
        })
    }

    /// Opens the same file again with the other access, and takes the lock for that. If it fails,
    /// the access stays as it was.
    ///
    /// The device is unlocked for a moment, so the volume must be closed on the disk, and whoever
    /// goes on to write must first make sure that it is unchanged.
    pub fn reopen(&self, access: Access) -> Result<()> {
        let mut host = self.host.write();
        let held = File::open(path_of(host.file())).map_err(Error::device("open it"))?;
        let path = path_of(&held);

        *host = HostDevice::peek(&path)?;
        // udev locks a device for a moment after each writer. Reads wait as long as this does.
        let (reopened, former) = match access {
            Access::Read => (HostDevice::open(&path, access), Access::Write),
            Access::Write if host.is_block_device() => {
                (HostDevice::open(&path, access), Access::Read)
            }
            Access::Write => (HostDevice::try_open(&path, access), Access::Read),
        };
        match reopened {
            Ok(reopened) => *host = reopened,
            Err(error) => {
                match HostDevice::open(&path, former) {
                    Ok(restored) => *host = restored,
                    Err(lost) => log::error!(
                        "the image is no longer locked ({lost}), so another program could write to it; unmount it"
                    ),
                }
                return Err(error);
            }
        }

        if access == Access::Write {
            self.has_been_writable.store(true, SeqCst);
            *self.saved_in.lock() = None;
        }
        Ok(())
    }

    /// Opens the file for reading, with no lock, whatever has become of its name.
    pub fn open_for_copying(&self) -> Result<File> {
        File::open(path_of(self.host.read().file())).map_err(Error::device("open the image"))
    }

    /// Notes that the device, which is only read for now, has been copied to `path`.
    pub fn note_saved(&self, path: String) {
        *self.saved_in.lock() = Some(path);
    }

    /// Makes a change to the device, unless its bytes are no longer the volume's.
    fn change(
        &self,
        change: impl FnOnce(&HostDevice, &mut Watch) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut watch = self.watch.lock();
        let host = self.host.read();
        if let Some(mishap) = watch.obstacle(&host) {
            return Err(io::Error::other(mishap.to_string()));
        }
        change(&host, &mut watch)
    }
}

impl Device for MountedDevice {
    fn size_bytes(&self) -> io::Result<u64> {
        self.host.read().size_bytes()
    }

    fn read(&self, offset_bytes: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.host.read().read(offset_bytes, buffer)
    }

    fn write(&self, offset_bytes: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(|host, watch| {
            let written = host.write(offset_bytes, bytes);
            match written {
                Ok(()) => watch.note_write(offset_bytes, bytes),
                Err(_) => watch.note_failure(),
            }
            written
        })
    }

    fn flush(&self) -> io::Result<()> {
        let flushed = self.host.read().flush();
        if flushed.is_err() {
            self.watch.lock().note_failure();
        }
        flushed
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        self.change(|host, _| host.allocate(range))
    }

    fn allocate_without_writing(&self, range: Range<u64>) -> io::Result<()> {
        self.host.read().allocate_without_writing(range)
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        self.change(|host, watch| {
            watch.note_discard();
            host.discard(range)
        })
    }

    fn extend(&self, size_bytes: u64) -> io::Result<()> {
        self.change(|host, _| host.extend(size_bytes))
    }

    fn start_reading(&self, range: Range<u64>) {
        self.host.read().start_reading(range);
    }

    fn start_writeback(&self, range: Range<u64>) {
        self.host.read().start_writeback(range);
    }

    fn is_first_write_slow(&self) -> bool {
        self.host.read().is_first_write_slow()
    }

    fn next_data(&self, offset_bytes: u64) -> Option<u64> {
        self.host.read().next_data(offset_bytes)
    }

    fn trouble(&self) -> Option<Trouble> {
        let mishap = self.watch.lock().mishap(&self.host.read())?;
        Some(Trouble {
            mishap,
            has_work: self.has_been_writable.load(SeqCst),
            saved_in: self.saved_in.lock().clone(),
        })
    }
}
