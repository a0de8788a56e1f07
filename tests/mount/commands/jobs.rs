//! Long commands can be seen and stopped, on a mount and on an image.

use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Scratch, wait_until};

/// The diff of this many files is longer than what a daemon sends ahead of its caller.
const FILES: usize = 8000;

fn add_files_after_a_snapshot(scratch: &Scratch) {
    scratch.sh(&format!(
        "varvefs snapshot create m s; cd m; seq -f %0200.0f {FILES} | xargs touch"
    ));
}

fn jobs(scratch: &Scratch) -> Vec<serde_json::Value> {
    scratch
        .json("varvefs jobs m --json")
        .as_array()
        .unwrap()
        .clone()
}

/// A `varvefs snapshot diff` that is suspended while its job runs. The job cannot end without it.
struct SuspendedDiff(Child);

impl SuspendedDiff {
    /// `signals` is the option of env(1) that says which signals the command ignores.
    fn start(
        scratch: &Scratch,
        target: &str,
        signals: &str,
        has_job: impl Fn(u32) -> bool,
    ) -> Self {
        let mut command = scratch.command("env");
        command.args([signals, "varvefs", "snapshot", "diff", target, "s"]);
        command.stdout(Stdio::null()).stderr(Stdio::piped());
        let diff = Self(command.spawn().unwrap());

        wait_until("the diff has begun", || {
            diff.signal(Signal::CONT);
            std::thread::sleep(Duration::from_millis(5));
            diff.signal(Signal::STOP);
            has_job(diff.0.id())
        });
        diff
    }

    fn on_mount(scratch: &Scratch, signals: &str) -> Self {
        Self::start(scratch, "m", signals, |_| !jobs(scratch).is_empty())
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    /// Lets it run to its end. Returns how it ended, and its messages.
    fn resume(mut self) -> (ExitStatus, String) {
        self.signal(Signal::CONT);
        let messages = std::io::read_to_string(self.0.stderr.take().unwrap()).unwrap();
        (self.0.wait().unwrap(), messages)
    }
}

impl Drop for SuspendedDiff {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn a_job_is_listed_and_stops_when_it_is_cancelled_or_its_command_is_ended() {
    let scratch = Scratch::mounted("128M");
    add_files_after_a_snapshot(&scratch);
    assert_eq!(scratch.sh("varvefs jobs m"), "");
    scratch.refused("varvefs jobs m --cancel 99", "there is no job 99");

    let diff = SuspendedDiff::on_mount(&scratch, "--default-signal");
    let job = &jobs(&scratch)[0];
    assert_eq!(job["name"], "diff");
    assert_eq!(job["uid"], rustix::process::geteuid().as_raw());
    assert_eq!(job["cancellable"], true);
    scratch.sh("varvefs jobs m | grep -E '^[0-9]+ +diff '; echo x > m/meanwhile");
    scratch.sh(&format!("varvefs jobs m --cancel {}", job["id"]));
    assert!(jobs(&scratch).is_empty());
    let (status, messages) = diff.resume();
    assert_eq!(status.code(), Some(1));
    assert!(messages.contains("was cancelled"), "{messages}");

    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        let diff = SuspendedDiff::on_mount(&scratch, "--default-signal");
        diff.signal(signal);
        let (status, messages) = diff.resume();
        assert_eq!(status.signal(), Some(signal.as_raw()));
        assert!(messages.contains("was cancelled"), "{messages}");
        assert!(jobs(&scratch).is_empty());
    }

    drop(SuspendedDiff::on_mount(&scratch, "--default-signal"));
    wait_until("the job of a killed command has stopped", || {
        jobs(&scratch).is_empty()
    });

    let under_nohup = SuspendedDiff::on_mount(&scratch, "--ignore-signal=HUP");
    under_nohup.signal(Signal::HUP);
    assert!(under_nohup.resume().0.success());

    let added = scratch.sh("varvefs snapshot diff m s | grep -c '^+'");
    assert_eq!(added, (FILES + 1).to_string());
    scratch.finish();
}

#[test]
fn a_job_holds_up_no_unmount_and_stops_on_an_image_too() {
    let scratch = Scratch::new();
    let mut daemon = scratch.daemon(&["--create", "128M"]);
    add_files_after_a_snapshot(&scratch);

    let diff = SuspendedDiff::on_mount(&scratch, "--default-signal");
    scratch.refused("varvefs umount m", "check varvefs jobs");
    kill_process(Pid::from_child(&daemon.0), Signal::TERM).unwrap();
    wait_until("the daemon has ended", || {
        daemon.0.try_wait().unwrap().is_some()
    });
    assert!(daemon.0.wait().unwrap().success());
    assert_eq!(diff.resume().0.code(), Some(1));
    assert_eq!(scratch.sh("grep 'has not ended' log || true"), "");

    let has_job = |pid| {
        scratch
            .try_sh(&format!("grep -x control /proc/{pid}/task/*/comm"))
            .status
            .success()
    };
    let diff = SuspendedDiff::start(&scratch, "v.img", "--default-signal", has_job);
    diff.signal(Signal::INT);
    let (status, messages) = diff.resume();
    assert_eq!(status.signal(), Some(libc::SIGINT));
    assert!(messages.contains("was cancelled"), "{messages}");
    scratch.sh("fsck-varvefs -n v.img");
}

#[test]
fn a_program_of_release_1_gets_a_whole_sorted_diff() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("touch m/a; varvefs snapshot create m s; touch m/c; mv m/a m/b");

    let client = varvefs::control::Client::connect(&scratch.path("m")).unwrap();
    let request = br#"{"Diff":{"from":"s","to":null}}"#;
    let reply: serde_json::Value = client
        .call_encoded(request, &mut varvefs::control::Quiet)
        .unwrap();
    let expected = serde_json::json!([
        { "change": "modified", "path": { "Unix": b"/" }, "from": null },
        { "change": "renamed", "path": { "Unix": b"/b" }, "from": { "Unix": b"/a" } },
        { "change": "added", "path": { "Unix": b"/c" }, "from": null },
    ]);
    assert_eq!(reply, expected);
    drop(client);
    scratch.finish();
}
