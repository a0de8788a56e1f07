//! A scratch folder with an image and a mount point, which is unmounted whatever happens.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

pub struct Scratch {
    folder: TempDir,
}

pub fn scale() -> u64 {
    std::env::var("VARVEFS_SCALE").map_or(1, |scale| scale.parse().unwrap())
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn wait_until(what: &str, mut is_done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_done() {
        assert!(
            start.elapsed() < Duration::from_secs(60),
            "gave up waiting until {what}"
        );
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Unless the file has this text, says where the text has been put, so that one run can report on several.
pub fn compare(expected: &Path, found: &str) -> Option<String> {
    let fresh = Path::new(env!("CARGO_TARGET_TMPDIR")).join(expected.file_name().unwrap());
    (std::fs::read_to_string(expected).ok().as_deref() != Some(found)).then(|| {
        std::fs::write(&fresh, found).unwrap();
        format!("{expected:?} differs from {fresh:?}")
    })
}

/// Runs `command` on a terminal. Once it has asked, `meanwhile` runs, and then `answer` is typed.
pub fn on_terminal(command: &str, meanwhile: &str, answer: &str) -> String {
    format!(
        ": > asked; {{ until grep -q y/N asked; do sleep 0.05; done; {meanwhile}; echo {answer}; }} \
         | script -qefc '{command}' asked"
    )
}

/// The folder with the three programs. `VARVEFS_PROGRAMS` names another, such as that of a release build.
fn programs() -> PathBuf {
    match std::env::var_os("VARVEFS_PROGRAMS") {
        Some(folder) => std::path::absolute(folder).unwrap(),
        None => Path::new(env!("CARGO_BIN_EXE_varvefs")).with_file_name(""),
    }
}

impl Scratch {
    pub fn new() -> Self {
        let scratch = Self {
            folder: tempfile::Builder::new()
                .prefix("varvefs-test.")
                .tempdir()
                .unwrap(),
        };
        scratch.sh("chmod 755 . && mkdir m");
        scratch
    }

    /// With a new volume in `v.img`, mounted on `m`.
    pub fn mounted(size: &str) -> Self {
        let scratch = Self::new();
        scratch.sh(&format!("varvefs mount --create {size} -o log=log v.img m"));
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        let search = format!(
            "{}:{}:/usr/sbin:/sbin",
            programs().display(),
            std::env::var("PATH").unwrap()
        );
        command
            .current_dir(self.folder.path())
            .env("PATH", search)
            .env("LC_ALL", "C.UTF-8")
            .env("XDG_STATE_HOME", self.path("state"))
            .env_remove("RUST_LOG")
            .stdin(Stdio::null());
        command
    }

    pub fn try_sh(&self, script: &str) -> Output {
        self.command("timeout")
            .args(["-k", "5", "300", "bash", "-euo", "pipefail", "-c", script])
            .output()
            .unwrap()
    }

    /// Runs a script that must succeed, and returns its output without the last newline.
    pub fn sh(&self, script: &str) -> String {
        let Output {
            status,
            stdout,
            stderr,
        } = self.try_sh(script);
        let stdout = String::from_utf8_lossy(&stdout);
        assert!(
            status.success(),
            "{script}\n{status}\n{stdout}{}",
            String::from_utf8_lossy(&stderr)
        );
        stdout.trim_end().to_owned()
    }

    /// Runs a script that must fail with one line that contains `cause`, and returns its exit code.
    pub fn refused(&self, script: &str, cause: &str) -> i32 {
        let Output { status, stderr, .. } = self.try_sh(script);
        let message = String::from_utf8_lossy(&stderr);
        assert!(
            !status.success() && message.contains(cause) && message.lines().count() == 1,
            "{script}\n{status}\n{message}"
        );
        status.code().unwrap()
    }

    /// Runs the commands in a page's console blocks, and compares their output. `…` there stands for the rest of a line.
    pub fn follow(&self, page: &str) {
        let lines = || {
            page.split("```console\n")
                .skip(1)
                .flat_map(|block| block.split("```").next().unwrap().lines())
        };
        let script: String = lines()
            .filter_map(|line| line.strip_prefix("$ "))
            .map(|command| format!("cat <<'SHOWN'\n$ {command}\nSHOWN\n{command}\n"))
            .collect();
        let output = self.sh(&format!("set +eo pipefail; exec 2>&1\n{script}"));
        let matches = |(found, shown): (&str, &str)| {
            shown
                .strip_suffix('…')
                .map_or(found == shown, |start| found.starts_with(start))
        };
        assert!(
            output.lines().count() == lines().count() && output.lines().zip(lines()).all(matches),
            "{output}"
        );
    }

    pub fn json(&self, script: &str) -> serde_json::Value {
        serde_json::from_str(&self.sh(script)).unwrap()
    }

    /// A stale mount fails `statfs`. That comes first, since a new daemon may clear the mount between the two looks.
    pub fn is_mounted(&self) -> bool {
        rustix::fs::statfs(self.path("m")).is_ok()
            && varvefs::control::table::mount_at(&self.path("m")).is_some()
    }

    /// Mounts `v.img` on `m` in the foreground.
    pub fn daemon(&self, arguments: &[&str]) -> Daemon {
        let daemon = Daemon(
            self.command("varvefs")
                .args(["mount", "-f", "-o", "log=log"])
                .args(arguments)
                .args(["v.img", "m"])
                .spawn()
                .unwrap(),
        );
        wait_until("the volume is mounted", || self.is_mounted());
        daemon
    }

    pub fn remount(&self) {
        self.sh("varvefs umount m && varvefs mount -o log=log v.img m");
    }

    pub fn finish(&self) {
        self.sh("varvefs umount m && fsck-varvefs -n v.img");
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let mounts = varvefs::control::table::mounts()
            .into_iter()
            .filter(|mount| mount.directory.starts_with(self.folder.path()));
        mounts.for_each(|mount| _ = mount.unmount(true));
        if std::thread::panicking() {
            eprintln!(
                "the daemon's log:\n{}",
                std::fs::read_to_string(self.path("log")).unwrap_or_default()
            );
        }
    }
}

/// Is killed when it is dropped.
pub struct Daemon(pub Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}
