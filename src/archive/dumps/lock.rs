//! The lock that lets only one prune or expunge at a time rewrite a place's segments. Backups and
//! readers take no lock.
//!
//! A lock is an empty file whose name says who holds it and when that was last confirmed. A process
//! has the lock if it finds no other live one after writing its own.

use std::cell::Cell;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustix::process::{Pid, test_kill_process};

use super::Dumps;
use crate::engine::options;
use crate::format::{Checksum, Timestamp};
use crate::{Error, Result};

/// A lock that has not been confirmed for this long is dead.
const LEASE_SECONDS: u64 = 300;
const RENEWAL_SECONDS: u64 = 30;
const LONGEST_PAUSE_MILLISECONDS: u64 = 2000;

/// The nonces of the locks that this process has.
static OWN_NONCES: Mutex<Vec<u64>> = Mutex::new(Vec::new());

/// Is told the stage of some long work, the amount done and the total. It fails to stop the work.
pub(crate) type Watch<'a> = &'a dyn Fn(&'static str, u64, u64) -> Result<()>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Holder {
    /// It is the same for all processes that see each other under their ids.
    host: u64,
    process: u64,
    nonce: u64,
    confirmed_seconds: u64,
}

fn now_seconds() -> u64 {
    Timestamp::from(SystemTime::now()).seconds as u64
}

/// A number for this boot of this machine and this namespace of processes, if the system tells them.
fn this_host() -> Option<u64> {
    let mut identity = std::fs::read("/proc/sys/kernel/random/boot_id").ok()?;
    let namespace = std::fs::read_link("/proc/self/ns/pid").ok()?;
    identity.extend(namespace.as_os_str().as_encoded_bytes());
    Some(Checksum::of(&identity).0)
}

impl Holder {
    fn name(self) -> String {
        format!(
            "{:x}-{:x}-{:x}-{:x}.lock",
            self.host, self.process, self.nonce, self.confirmed_seconds
        )
    }

    fn parse(name: &str) -> Option<Self> {
        let mut parts = name.strip_suffix(".lock")?.split('-');
        let mut next = || u64::from_str_radix(parts.next()?, 16).ok();
        let holder = Self {
            host: next()?,
            process: next()?,
            nonce: next()?,
            confirmed_seconds: next()?,
        };
        (holder.name() == name).then_some(holder)
    }

    /// Whether it may still be at work, as the process `own` sees it.
    fn is_live(self, own: Self) -> bool {
        if self.confirmed_seconds.abs_diff(now_seconds()) > LEASE_SECONDS {
            return false;
        }
        if self.host != own.host {
            return true;
        }
        if self.process == own.process {
            return OWN_NONCES.lock().contains(&self.nonce);
        }
        let process = i32::try_from(self.process).ok().and_then(Pid::from_raw);
        process.is_some_and(|process| test_kill_process(process) != Err(rustix::io::Errno::SRCH))
    }
}

/// The lock on a place. Dropping it lets others in.
pub(crate) struct Lock {
    dumps: Dumps,
    holder: Cell<Holder>,
}

impl Lock {
    /// Waits until it has the lock, or until `watch` fails.
    pub fn take(dumps: &Dumps, watch: Watch<'_>) -> Result<Self> {
        let mut pause_milliseconds = 20;
        let mut has_told = false;
        loop {
            if let Some(lock) = Self::try_take(dumps)? {
                return Ok(lock);
            }
            if pause_milliseconds == LONGEST_PAUSE_MILLISECONDS && !has_told {
                log::warn!(
                    "waiting for another prune or expunge of {:?}; if that ran on another machine and \
                     has died, this takes {LEASE_SECONDS} seconds",
                    dumps.location()
                );
                has_told = true;
            }

            // Two that have met each other must not meet again.
            watch("waiting", 0, 0)?;
            let pause = fastrand::u64(pause_milliseconds / 2..=pause_milliseconds);
            std::thread::sleep(Duration::from_millis(pause));
            pause_milliseconds = (2 * pause_milliseconds).min(LONGEST_PAUSE_MILLISECONDS);
        }
    }

    fn try_take(dumps: &Dumps) -> Result<Option<Self>> {
        let nonce = u64::from_le_bytes(options::random(None)?);
        let own = Holder {
            host: this_host().unwrap_or(nonce),
            process: std::process::id().into(),
            nonce,
            confirmed_seconds: now_seconds(),
        };
        OWN_NONCES.lock().push(nonce);
        let lock = Self {
            dumps: dumps.clone(),
            holder: Cell::new(own),
        };

        let failure = || Error::device("lock the dumps");
        let shelf = &dumps.shelf;
        shelf.write_note(&own.name(), &[]).map_err(failure())?;
        for name in shelf.list().map_err(failure())? {
            match Holder::parse(&name) {
                Some(other) if other == own => {}
                Some(other) if other.is_live(own) => return Ok(None),
                Some(_) => shelf.remove(&name).map_err(failure())?,
                None => {}
            }
        }
        Ok(Some(lock))
    }

    /// Fails if another process has taken the lock for dead. Call it before each change to a segment.
    pub fn confirm(&self) -> Result<()> {
        match self.dumps.shelf.read_note(&self.holder.get().name()) {
            Ok(_) => Ok(()),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Err(Error::refused(
                libc::EAGAIN,
                "another prune or expunge has taken over the lock, since this one made no progress for too \
                 long; run it again",
            )),
            Err(error) => Err(Error::device("check the lock on the dumps")(error)),
        }
    }

    /// Shows others that the holder is alive, if that is due. Call it between any two steps.
    pub fn keep_alive(&self) -> Result<()> {
        let old = self.holder.get();
        let new = Holder {
            confirmed_seconds: now_seconds(),
            ..old
        };
        if new.confirmed_seconds.abs_diff(old.confirmed_seconds) < RENEWAL_SECONDS {
            return Ok(());
        }

        let failure = || Error::device("renew the lock on the dumps");
        let shelf = &self.dumps.shelf;
        shelf.write_note(&new.name(), &[]).map_err(failure())?;
        let confirmed = self.confirm();
        self.holder.set(new);
        confirmed?;
        shelf.remove(&old.name()).map_err(failure())
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let holder = self.holder.get();
        // If this fails, the next one to want the lock finds it dead.
        let _ = self.dumps.shelf.remove(&holder.name());
        OWN_NONCES.lock().retain(|&nonce| nonce != holder.nonce);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_keeps_others_out_until_it_is_dropped_or_its_lease_ends() {
        let folder = tempfile::tempdir().unwrap();
        let dumps = Dumps::open(folder.path()).unwrap();
        let is_free = || Lock::try_take(&dumps).unwrap().is_some();

        let first = Lock::try_take(&dumps).unwrap().unwrap();
        assert!(!is_free());
        let elsewhere = Holder {
            host: 1,
            ..first.holder.get()
        };
        first.confirm().unwrap();
        std::fs::remove_file(folder.path().join(first.holder.get().name())).unwrap();
        assert_eq!(first.confirm().unwrap_err().errno(), libc::EAGAIN);
        drop(first);
        assert!(is_free());

        dumps.shelf.write_note(&elsewhere.name(), &[]).unwrap();
        assert!(!is_free());
        dumps.shelf.remove(&elsewhere.name()).unwrap();
        let expired = Holder {
            confirmed_seconds: now_seconds() - 301,
            ..elsewhere
        };
        dumps.shelf.write_note(&expired.name(), &[]).unwrap();
        assert!(is_free());
        assert!(dumps.shelf.list().unwrap().is_empty());
    }
}
