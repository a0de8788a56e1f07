//! The folder that a run works in, its daemon and standby, and the judging of errors.
//!
//! While the daemon lives, a call may fail only for lack of space, and only if it needs any.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Deref;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use super::figures::Figures;
use super::progress::Gauges;
use crate::standby::await_state;
use crate::support::{Daemon, Scratch, wait_until};

const STANDBY: &str =
    "echo $$ > standby.new; mv standby.new standby.pid; exec varvefs standby s.img";

/// An accepted reason why something was not done.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Stop {
    NoSpace,
    /// The test killed the daemon or the command, or cancelled the job.
    Interrupted,
}

pub type Step<T = ()> = Result<T, Stop>;

pub struct Rig {
    scratch: Scratch,
    seed: u64,
    diary: File,
    is_killed: AtomicBool,
    pub gauges: Gauges,
    pub figures: Figures,
}

impl Deref for Rig {
    type Target = Scratch;

    fn deref(&self) -> &Scratch {
        &self.scratch
    }
}

impl Rig {
    pub fn new(seed: u64) -> Self {
        let scratch = Scratch::new();
        Self {
            diary: File::create(scratch.path("diary")).unwrap(),
            scratch,
            seed,
            is_killed: AtomicBool::new(false),
            gauges: Gauges::default(),
            figures: Figures::default(),
        }
    }

    /// Adds a line to the diary, which is part of the evidence of a failure.
    pub fn note(&self, event: impl AsRef<str>) {
        let line = format!("{:.3} {}\n", jiff::Timestamp::now(), event.as_ref());
        (&self.diary).write_all(line.as_bytes()).unwrap();
    }

    /// Mounts the volume, and waits until the standby has caught up.
    pub fn mount(&self) -> Daemon {
        self.note("mount");
        let daemon = self.daemon(&[
            "--passphrase-file=key",
            "-ostandby_timeout=60",
            "--standby",
            STANDBY,
        ]);
        self.is_killed.store(false, SeqCst);
        await_state(self, "caught-up");
        daemon
    }

    pub fn unmount(&self, mut daemon: Daemon) {
        self.note("unmount");
        self.sh("varvefs umount m");
        assert!(daemon.0.wait().unwrap().success());
        self.await_standby_exit();
    }

    /// The inode of a file that is never replaced, as `set_up` noted it.
    pub fn inode(&self, name: &str) -> u64 {
        let inodes = fs::read_to_string(self.path("inodes")).unwrap();
        let line = inodes.lines().find_map(|line| line.strip_suffix(name));
        line.unwrap().trim().parse().unwrap()
    }

    pub fn fsck(&self, image: &str) {
        self.sh(&format!("fsck-varvefs -n --passphrase-file key {image}"));
    }

    pub fn kill(&self, daemon: &mut Daemon) {
        self.is_killed.store(true, SeqCst);
        daemon.0.kill().unwrap();
        self.note("killed the daemon");
        self.figures.add("kills", "daemon", 1);
    }

    pub fn is_killed(&self) -> bool {
        self.is_killed.load(SeqCst)
    }

    pub fn standby_pid(&self) -> i32 {
        let text = fs::read_to_string(self.path("standby.pid")).unwrap();
        text.trim().parse().unwrap()
    }

    pub fn kill_standby(&self) {
        kill_process(Pid::from_raw(self.standby_pid()).unwrap(), Signal::KILL).unwrap();
        self.note("killed the standby");
        self.figures.add("kills", "standby", 1);
    }

    /// The standby ends by itself once its primary has gone. Nobody may be there to reap it.
    pub fn await_standby_exit(&self) {
        wait_until("the standby has ended", || {
            match fs::read_to_string(format!("/proc/{}/stat", self.standby_pid())) {
                Ok(status) => status.contains(") Z "),
                Err(_) => true,
            }
        });
    }

    /// Sleeps, unless the daemon is killed first.
    pub fn pause(&self, milliseconds: u64) -> Step {
        let end = Instant::now() + Duration::from_millis(milliseconds);
        while !self.is_killed() {
            if Instant::now() >= end {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Err(Stop::Interrupted)
    }

    #[track_caller]
    pub fn needs_no_space<T>(&self, result: io::Result<T>) -> Step<T> {
        match result {
            Ok(value) => Ok(value),
            Err(_) if self.is_killed() => Err(Stop::Interrupted),
            Err(error) => panic!("a call failed while the daemon lived: {error}"),
        }
    }

    #[track_caller]
    pub fn needs_space<T>(&self, result: io::Result<T>) -> Step<T> {
        match result {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                self.figures.add("ENOSPC", "system calls", 1);
                Err(Stop::NoSpace)
            }
            result => self.needs_no_space(result),
        }
    }

    #[track_caller]
    pub fn until_it_fits(&self, mut call: impl FnMut() -> io::Result<()>) -> Step {
        loop {
            match self.needs_space(call()) {
                Err(Stop::NoSpace) => self.pause(30)?,
                step => return step,
            }
        }
    }

    /// An `fsync` of any file makes durable all that has returned before it.
    pub fn fsync(&self, file: &File) -> Step {
        let done = self.gauges.done();
        self.needs_no_space(file.sync_all())?;
        self.gauges.make_durable(done);
        Ok(())
    }

    pub fn sync(&self) -> Step {
        self.fsync(&self.needs_no_space(File::open(self.path("m")))?)
    }
}

/// After a failure, keeps the images, the dumps, the logs and the diary.
impl Drop for Rig {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }

        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("soak-{}", self.seed));
        let _ = fs::remove_dir_all(&folder);
        let _ = fs::create_dir_all(&folder);
        let _ = self
            .command("sh")
            .args(["-c", r#"mv ?.img* dumps key *log diary "$0""#])
            .arg(&folder)
            .status();
        eprintln!(
            "{}The soak failed with VARVEFS_SEED={}. The evidence is in {folder:?}.",
            self.figures, self.seed
        );
    }
}
