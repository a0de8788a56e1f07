//! Runs a `varvefs` command under load, now and then kills it or cancels its job, and judges how it ended.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Seek, read_to_string};
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use fastrand::Rng;
use serde_json::Value;

use super::chores::UPKEEP;
use super::rig::{Rig, Step, Stop};

const PATIENCE: Duration = Duration::from_secs(120);

/// Two threads run commands, and each cancels and waits for only its own jobs.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    Chores,
    Upkeep,
}

#[derive(Clone, Copy, PartialEq)]
enum Mishap {
    Kill,
    Cancel,
}

pub struct Ending {
    line: String,
    status: ExitStatus,
    stdout: String,
    stderr: String,
    was_disturbed: bool,
}

impl Ending {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or(Value::Null)
    }

    /// Whether the command failed by itself, and for another reason than space.
    pub fn is_refusal(&self) -> bool {
        self.status.code() == Some(1) && !self.was_disturbed && !self.lacks_space()
    }

    /// No exit code tells this cause from the others.
    fn lacks_space(&self) -> bool {
        let message = self.stderr.to_lowercase();
        self.status.code() == Some(1) && (message.contains("no space") || message.contains(" room"))
    }

    pub fn judge(&self, rig: &Rig) -> Step<Value> {
        if self.status.success() {
            return Ok(self.json());
        }
        if self.lacks_space() {
            rig.figures.add("ENOSPC", "commands", 1);
            return Err(Stop::NoSpace);
        }

        assert!(
            self.was_disturbed,
            "varvefs {}\n{}\n{}{}",
            self.line, self.status, self.stdout, self.stderr
        );
        Err(Stop::Interrupted)
    }
}

pub struct Runner {
    lane: Lane,
    rng: Rng,
    /// How long each command took when it last succeeded, so that a mishap falls within it.
    durations: HashMap<String, Duration>,
    pub has_mishaps: bool,
}

fn contents(mut file: File) -> String {
    file.rewind().unwrap();
    read_to_string(file).unwrap()
}

impl Runner {
    pub fn new(lane: Lane, rng: Rng) -> Self {
        Self {
            lane,
            rng,
            durations: HashMap::new(),
            has_mishaps: true,
        }
    }

    /// `line` has the arguments, with spaces between them.
    pub fn run(&mut self, rig: &Rig, line: &str) -> Step<Value> {
        self.run_unjudged(rig, line).judge(rig)
    }

    pub fn run_unjudged(&mut self, rig: &Rig, line: &str) -> Ending {
        let name: String = line
            .chars()
            .filter(char::is_ascii_alphabetic)
            .take(9)
            .collect();
        let usual = self.durations.get(&name).copied().unwrap_or_default();
        let delay = usual.mul_f64(self.rng.f64());
        let mut mishap = match self.rng.u8(..8) {
            0 if self.has_mishaps => Some(Mishap::Kill),
            1 if self.has_mishaps => Some(Mishap::Cancel),
            _ => None,
        };

        rig.note(format!("varvefs {line}"));
        let stdout = tempfile::tempfile().unwrap();
        let stderr = tempfile::tempfile().unwrap();
        let start = Instant::now();
        let mut child = rig
            .command("varvefs")
            .args(line.split(' '))
            .arg("--json")
            .stdout(stdout.try_clone().unwrap())
            .stderr(stderr.try_clone().unwrap())
            .spawn()
            .unwrap();

        let mut was_disturbed = false;
        let status = loop {
            if let Some(status) = child.try_wait().unwrap() {
                break status;
            }
            if start.elapsed() > PATIENCE {
                child.kill().unwrap();
                panic!("varvefs {line} hangs");
            }

            match mishap.take_if(|_| start.elapsed() >= delay) {
                Some(Mishap::Kill) => {
                    child.kill().unwrap();
                    rig.figures.add("kills", "command", 1);
                    was_disturbed = true;
                }
                Some(Mishap::Cancel) => was_disturbed = self.cancel(rig),
                None => std::thread::sleep(Duration::from_millis(2)),
            }
        };
        if status.success() {
            self.durations.insert(name, start.elapsed());
        }

        // A command that takes the passphrase works on the dumps alone, and outlives the daemon.
        let has_lost_daemon = rig.is_killed() && !line.contains("--passphrase-file");
        let stderr = contents(stderr);
        rig.note(format!("  {line}: {status} {}", stderr.trim_end()));
        Ending {
            line: line.into(),
            status,
            stdout: contents(stdout),
            stderr,
            was_disturbed: was_disturbed || has_lost_daemon,
        }
    }

    /// The ids of this lane's jobs.
    fn jobs(&self, rig: &Rig) -> Step<Vec<u64>> {
        let output = rig
            .command("varvefs")
            .args(["jobs", "--json", "m"])
            .output()
            .unwrap();
        rig.pause(0)?;
        assert!(output.status.success(), "{output:?}");

        let mut ids = Vec::new();
        for job in serde_json::from_slice::<Vec<Value>>(&output.stdout).unwrap() {
            rig.figures.add("jobs", "listed", 1);
            let is_upkeep = UPKEEP.contains(&job["name"].as_str().unwrap());
            if is_upkeep == (self.lane == Lane::Upkeep) {
                ids.push(job["id"].as_u64().unwrap());
            }
        }
        Ok(ids)
    }

    /// Returns whether a job was cancelled. It may have ended meanwhile, or be past the point of return.
    fn cancel(&self, rig: &Rig) -> bool {
        let mut has_cancelled = false;
        for id in self.jobs(rig).unwrap_or_default() {
            let output = rig.try_sh(&format!("varvefs jobs m --cancel {id}"));
            rig.note(format!("cancel of job {id}: {}", output.status));
            if output.status.success() {
                rig.figures.add("jobs", "cancelled", 1);
                has_cancelled = true;
            }
        }
        has_cancelled
    }

    /// The job of a command that was killed stops only at its next step.
    pub fn await_jobs(&self, rig: &Rig) -> Step {
        while !self.jobs(rig)?.is_empty() {
            rig.pause(20)?;
        }
        Ok(())
    }
}
