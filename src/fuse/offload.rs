//! Moves requests that wait for the device off the threads that serve all the others.
//!
//! Waking another thread costs more than a read from the host's cache, or a flush of a fast device.
//! So each sort of request is done in place for as long as it proves quick.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;

use crate::Result;
use crate::threads::spawn;

const MAX_THREADS: usize = 8;
const SLOW: Duration = Duration::from_micros(500);

type Job = Box<dyn FnOnce() + Send>;

/// The threads for one sort of request.
#[derive(Clone)]
pub(super) struct Offload {
    jobs: Sender<Job>,
    workers: Arc<Workers>,
    /// A running mean of how long one takes.
    nanoseconds: Arc<AtomicU64>,
}

/// The threads start as they are needed. Most mounts need few, and each one delays an unmount.
struct Workers {
    name: &'static str,
    queue: Receiver<Job>,
    thread_count: Mutex<usize>,
    /// The jobs that are queued or running.
    unfinished_count: AtomicUsize,
}

impl Workers {
    /// Starts a thread, unless there are `wanted` already or the most that there may be.
    fn grow_towards(self: &Arc<Self>, wanted: usize) -> Result<()> {
        let mut thread_count = self.thread_count.lock();
        if *thread_count < wanted.min(MAX_THREADS) {
            let workers = self.clone();
            spawn(self.name, move || workers.serve())?;
            *thread_count += 1;
        }
        Ok(())
    }

    /// Runs jobs until the last sender is dropped.
    fn serve(&self) {
        for job in &self.queue {
            super::survive_panic(job);
            self.unfinished_count.fetch_sub(1, Relaxed);
        }
    }
}

/// Runs a job, and folds its duration into a running mean.
fn timed<R>(mean: &AtomicU64, job: impl FnOnce() -> R) -> R {
    let start = Instant::now();
    let value = job();
    // One long wait, as for a checkpoint, is soon forgotten.
    let sample = start.elapsed().min(4 * SLOW).as_nanos() as u64;
    mean.store((3 * mean.load(Relaxed) + sample) / 4, Relaxed);
    value
}

impl Offload {
    pub fn new(name: &'static str) -> Result<Self> {
        let (jobs, queue) = crossbeam_channel::unbounded::<Job>();
        let workers = Arc::new(Workers {
            name,
            queue,
            thread_count: Mutex::new(0),
            unfinished_count: AtomicUsize::new(0),
        });
        // With one thread from the start, every job runs even if no other can be started.
        workers.grow_towards(1)?;

        Ok(Self {
            jobs,
            workers,
            nanoseconds: Arc::default(),
        })
    }

    /// Runs a job in place while jobs of this sort are quick, and on a worker thread otherwise.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        if self.is_quick() {
            self.time(job)
        } else {
            self.hand_over(job)
        }
    }

    pub fn is_quick(&self) -> bool {
        self.nanoseconds.load(Relaxed) < SLOW.as_nanos() as u64
    }

    /// Does a job of this sort in place.
    pub fn time<R>(&self, job: impl FnOnce() -> R) -> R {
        timed(&self.nanoseconds, job)
    }

    /// Runs a job on a worker thread.
    pub fn hand_over(&self, job: impl FnOnce() + Send + 'static) {
        let unfinished_count = self.workers.unfinished_count.fetch_add(1, Relaxed) + 1;
        let mean = self.nanoseconds.clone();
        // The receiver outlives the sender, so this cannot fail.
        let _ = self.jobs.send(Box::new(move || timed(&mean, job)));

        if let Err(error) = self.workers.grow_towards(unfinished_count) {
            log::debug!("a request waits for a thread that is busy: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn jobs_that_wait_for_each_other_get_a_thread_each() {
        let offload = Offload::new("test").unwrap();
        assert_eq!(*offload.workers.thread_count.lock(), 1);

        let meeting = Arc::new(Barrier::new(8));
        let (done, finished) = crossbeam_channel::unbounded();
        for _ in 0..24 {
            let meeting = meeting.clone();
            let done = done.clone();
            offload.hand_over(move || {
                meeting.wait();
                done.send(()).unwrap();
            });
        }

        for _ in 0..24 {
            finished.recv_timeout(Duration::from_secs(60)).unwrap();
        }
        assert_eq!(*offload.workers.thread_count.lock(), 8);
    }
}
