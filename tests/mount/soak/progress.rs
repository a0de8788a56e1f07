//! How far the writers and the filler have come: what they have begun, what has returned, and what is durable.

use std::sync::Mutex;

/// The last write to each of the three overwritten files, and then the three counts below.
pub type Progress = [u64; 6];

/// The generation of the replaced file.
pub const REPLACED: usize = 3;
/// The bytes that the filler has ever written.
pub const FILLED: usize = 4;
/// The files that the filler has ever removed.
pub const DRAINED: usize = 5;

/// The progress that a copy may show.
#[derive(Debug, Clone, Copy)]
pub struct Bounds {
    pub least: Progress,
    pub most: Progress,
}

impl Bounds {
    pub fn at_least(least: Progress) -> Self {
        Self {
            least,
            most: [u64::MAX; 6],
        }
    }

    /// Checks what a copy shows. From then on it must show exactly that.
    pub fn pin(&mut self, found: Progress, copy: &str) {
        for (index, count) in found.iter().enumerate() {
            assert!(
                (self.least[index]..=self.most[index]).contains(count),
                "{copy} has {found:?}, which is outside {self:?}"
            );
        }
        self.least = found;
        self.most = found;
    }
}

#[derive(Default)]
pub struct Gauges {
    begun: Mutex<Progress>,
    done: Mutex<Progress>,
    durable: Mutex<Progress>,
}

impl Gauges {
    pub fn begun(&self) -> Progress {
        *self.begun.lock().unwrap()
    }

    pub fn done(&self) -> Progress {
        *self.done.lock().unwrap()
    }

    pub fn durable(&self) -> Progress {
        *self.durable.lock().unwrap()
    }

    pub fn begin(&self, index: usize, count: u64) {
        self.begun.lock().unwrap()[index] = count;
    }

    pub fn finish(&self, index: usize, count: u64) {
        self.done.lock().unwrap()[index] = count;
    }

    /// `done` is what had returned before an `fsync` began, which has now returned too.
    pub fn make_durable(&self, done: Progress) {
        for (durable, done) in self.durable.lock().unwrap().iter_mut().zip(done) {
            *durable = done.max(*durable);
        }
    }

    pub fn restart_from(&self, progress: Progress) {
        for gauge in [&self.begun, &self.done, &self.durable] {
            *gauge.lock().unwrap() = progress;
        }
    }
}
