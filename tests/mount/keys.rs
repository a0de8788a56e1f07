//! Passphrases from a terminal and from a command, and keys in backups and on a standby.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use nix::fcntl::OFlag;
use nix::pty::{grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::termios::{LocalFlags, tcgetattr};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, kill_process};
use varvefs::{FormatOptions, Passphrase};

use crate::standby::await_state;
use crate::support::{Daemon, Scratch};

/// Two unrelated words, as a terminal in KOI8-R sends them.
const RIGHT: &[u8] = b"\xd0\xc1\xd2\xcf\xcc\xd8";
const WRONG: &[u8] = b"\xd3\xcf\xc2\xc1\xcb\xc1";

/// Both ends of a new terminal. Unlike those of `openpty`, the children of other tests inherit neither.
fn open_terminal() -> (File, File) {
    let master = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC).unwrap();
    grantpt(&master).unwrap();
    unlockpt(&master).unwrap();
    let slave = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NOCTTY)
        .open(ptsname_r(&master).unwrap())
        .unwrap();
    (OwnedFd::from(master).into(), slave)
}

/// A program on a terminal of its own.
struct Session {
    child: Daemon,
    terminal: File,
    shown: Vec<u8>,
}

impl Session {
    fn start(scratch: &Scratch, command: &str) -> Self {
        let (master, slave) = open_terminal();
        let child = scratch
            .command("setsid")
            .arg("--ctty")
            .args(command.split(' '))
            .stdin(slave.try_clone().unwrap())
            .stdout(slave.try_clone().unwrap())
            .stderr(slave)
            .spawn()
            .unwrap();
        Self {
            child: Daemon(child),
            terminal: master,
            shown: Vec::new(),
        }
    }

    fn echoes(&self) -> bool {
        let settings = tcgetattr(&self.terminal).unwrap();
        settings.local_flags.contains(LocalFlags::ECHO)
    }

    /// Waits for more output. It is false once the program has closed the terminal.
    fn read_more(&mut self) -> bool {
        let mut awaited = [PollFd::new(&self.terminal, PollFlags::IN)];
        let patience = Timespec {
            tv_sec: 60,
            tv_nsec: 0,
        };
        let ready = poll(&mut awaited, Some(&patience)).unwrap();
        assert_eq!(
            ready,
            1,
            "stuck at {}",
            String::from_utf8_lossy(&self.shown)
        );

        let mut byte = [0];
        if self.terminal.read_exact(&mut byte).is_err() {
            return false;
        }
        self.shown.push(byte[0]);
        true
    }

    fn await_question(&mut self) {
        let start = self.shown.len();
        let questions = ["for v.img: ", "/dumps: ", "New passphrase: ", "again: "];
        let is_asked = |shown: &[u8]| questions.iter().any(|end| shown.ends_with(end.as_bytes()));
        while !is_asked(&self.shown[start..]) {
            let is_running = self.read_more();
            assert!(is_running, "{}", String::from_utf8_lossy(&self.shown));
        }
        assert!(!self.echoes());
    }

    /// Waits for the program to end, and returns all that it has shown.
    fn finish(mut self) -> (ExitStatus, String) {
        while self.read_more() {}
        let status = self.child.0.wait().unwrap();
        assert!(self.echoes());
        (status, String::from_utf8_lossy(&self.shown).into_owned())
    }
}

/// Runs `command`, types a line at each question, and returns whether it succeeded and what it showed.
fn typed(scratch: &Scratch, command: &str, lines: &[&[u8]]) -> (bool, String) {
    let mut session = Session::start(scratch, command);
    for line in lines {
        session.await_question();
        session.terminal.write_all(line).unwrap();
        session.terminal.write_all(b"\r").unwrap();
    }
    let (status, shown) = session.finish();
    (status.success(), shown)
}

/// A folder with `v.img`, whose keys cost little to try.
fn encrypted(passphrase: impl Into<Vec<u8>>) -> Scratch {
    let scratch = Scratch::new();
    let mut options = FormatOptions::with_size(32 << 20);
    options.passphrase = Some(Passphrase::new(passphrase));
    options.seed = Some(1);
    varvefs::format(&scratch.path("v.img"), &options).unwrap();
    scratch.sh("echo one > a; echo two > b; echo three > c");
    scratch
}

#[test]
fn the_prompt_takes_bytes_as_they_are_typed_and_gives_three_tries() {
    let scratch = encrypted("é b");
    let new = [RIGHT, b"\t\x01\x13\x1a\x1b[A\xe9"].concat();
    let lines: [&[u8]; 7] = [
        b"mistyped",
        "no\x15é wrong\x17bü\x7f".as_bytes(),
        b"",
        b"first",
        b"frist",
        &new,
        &new,
    ];
    let (is_changed, shown) = typed(&scratch, "varvefs passphrase v.img", &lines);
    assert!(is_changed && !shown.contains("mistyped"), "{shown}");

    std::fs::write(scratch.path("key"), &new).unwrap();
    scratch.sh("varvefs status --passphrase-file key v.img");
    let other = [WRONG, &new[RIGHT.len()..]].concat();
    let (is_open, shown) = typed(&scratch, "varvefs status v.img", &[&other, RIGHT, b""]);
    assert!(!is_open && shown.contains("wrong passphrase"), "{shown}");
}

#[test]
fn the_echo_is_back_however_the_prompt_ends() {
    let scratch = encrypted("one");
    let ended_by = |end: &dyn Fn(&mut Session)| {
        // Tests that run in the background of a shell would pass on an ignored SIGINT.
        let command = "env --default-signal=INT varvefs status v.img";
        let mut session = Session::start(&scratch, command);
        session.await_question();
        end(&mut session);
        session.finish().0
    };

    let status = ended_by(&|session| session.terminal.write_all(b"on\x03").unwrap());
    assert_eq!(status.signal(), Some(libc::SIGINT));
    let status = ended_by(&|session| session.terminal.write_all(b"\x04").unwrap());
    assert_eq!(status.code(), Some(1));
    let status =
        ended_by(&|session| kill_process(Pid::from_child(&session.child.0), Signal::TERM).unwrap());
    assert_eq!(status.signal(), Some(libc::SIGTERM));
}

#[test]
fn a_key_of_release_1_opens_by_its_mangled_form_with_a_warning_until_it_is_mended() {
    let scratch = crate::golden::unpack("encrypted.img");

    // Release 1 dropped the tab, and a mended key does not.
    let with_tab: &[u8] = b"open \tsesame";
    let (is_open, shown) = typed(&scratch, "varvefs status v.img", &[with_tab]);
    assert!(
        is_open && shown.contains("run varvefs passphrase v.img"),
        "{shown}"
    );
    assert!(typed(&scratch, "varvefs passphrase v.img", &[with_tab; 3]).0);

    let lines = [b"open sesame", with_tab];
    let (is_open, shown) = typed(&scratch, "varvefs status v.img", &lines);
    assert!(is_open && !shown.contains("mangled"), "{shown}");
}

#[test]
fn keys_are_listed_added_and_removed() {
    let scratch = encrypted("one");
    let numbers = || scratch.sh("varvefs key list v.img | cut -d ' ' -f 1,3 | paste -s -d ,");
    scratch.refused("varvefs key remove v.img --passphrase-file a", "the last");
    scratch.refused(
        "varvefs key add v.img --passphrase-file b --new-passphrase-file c",
        "wrong passphrase",
    );
    scratch.sh(
        "varvefs key add v.img --passphrase-file a --new-passphrase-file b
         varvefs key add v.img --passphrase-file b --recovery | tr 'A-Z-' 'a-z ' > paper
         if varvefs key add v.img --passphrase-file b --recovery > /dev/full; then exit 1; fi
         varvefs passphrase v.img --passphrase-file b --new-passphrase-command 'cat c'
         varvefs key remove v.img 1 --passphrase-file c --dry-run
         for key in a c paper; do fsck-varvefs -n --passphrase-file $key v.img; done",
    );
    assert_eq!(numbers(), "1 passphrase,2 passphrase,3 recovery");
    scratch.refused("varvefs status --passphrase-file b v.img", "wrong");
    let listed = scratch.json("varvefs key list v.img --json --passphrase-file paper");
    assert!(listed[2]["given"] == true && listed[0]["given"] == false);

    scratch.sh("varvefs mount --passphrase-file paper v.img m");
    assert_eq!(numbers(), "1 passphrase,2 passphrase,3 recovery");
    scratch.refused("varvefs key remove v.img --passphrase-file a", "unmount");
    scratch.sh("varvefs umount m");

    let said = scratch.sh("VARVEFS_LOG=audit varvefs key remove v.img --passphrase-file a");
    assert!(said.contains("Earlier backups"), "{said}");
    scratch.sh("grep 'ran key remove: key 1 removed' audit");
    scratch.refused("varvefs status --passphrase-file a v.img", "wrong");
    scratch.refused("varvefs key remove v.img 1 --passphrase-file c", "no key 1");
    scratch.sh("varvefs key remove v.img --recovery --passphrase-file c");
    assert_eq!(numbers(), "2 passphrase");
}

#[test]
fn the_key_to_remove_is_chosen_by_a_file_with_its_passphrase() {
    let scratch = encrypted("one");
    scratch.sh("varvefs key add v.img --passphrase-file a --new-passphrase-file b");

    for flag in ["--key-file", "--new-passphrase-file"] {
        let command = format!("varvefs key remove v.img --passphrase-file a {flag} b");
        let plan = scratch.json(&format!("{command} --dry-run --json"));
        assert_eq!(plan["number"], 2);
    }
}

#[test]
fn a_recovery_key_that_nobody_gets_is_not_kept() {
    let scratch = encrypted("one");
    for output in [">&-", "> /dev/null", "1< b", "| true", "| sleep 1"] {
        let add = format!(
            "VARVEFS_LOG=audit varvefs key add v.img --passphrase-file a --recovery {output}"
        );
        scratch.refused(&add, "recovery key");
        assert_eq!(
            scratch.sh("varvefs key list v.img | wc -l"),
            "1",
            "{output}"
        );
    }
}

#[test]
fn backups_and_a_standby_follow_the_keys() {
    let scratch = encrypted("one");
    let back_up_with = |key: &str| {
        scratch.sh(&format!(
            "varvefs mount --passphrase-file {key} -o log=log --standby 'varvefs standby s.img' v.img m"
        ));
        await_state(&scratch, "caught-up");
        scratch.sh("[ -e m/f ] || echo kept > m/f; varvefs backup m dumps; varvefs umount m");
    };
    back_up_with("a");
    scratch.sh(
        "varvefs key add v.img --passphrase-file a --new-passphrase-file b
         varvefs key add v.img --passphrase-file a --recovery > paper
         varvefs key remove v.img --passphrase-file a",
    );
    back_up_with("b");

    let reconstruct = |key: &str, image: &str| {
        scratch.sh(&format!(
            "varvefs reconstruct --passphrase-file {key} --segment 1 dumps {image} 2>&1 > /dev/null"
        ))
    };
    let warning = reconstruct("a", "old.img");
    assert!(warning.contains("keys have changed since"), "{warning}");
    assert_eq!(reconstruct("b", "new.img"), "");

    scratch.sh(
        "varvefs mount --passphrase-file paper new.img m; grep kept m/f; varvefs umount m
         varvefs verify --passphrase-file paper dumps
         varvefs extract --passphrase-file paper s.img out; grep kept out/f",
    );
    for image in ["s.img", "new.img"] {
        scratch.sh(&format!("fsck-varvefs -n --passphrase-file b {image}"));
        let with_removed = format!("varvefs status --passphrase-file a {image}");
        scratch.refused(&with_removed, "wrong passphrase");
    }
    let (is_verified, shown) = typed(&scratch, "varvefs verify dumps", &[b"three", b"two"]);
    assert!(is_verified, "{shown}");
}

#[test]
fn a_command_gives_the_passphrase() {
    let scratch = encrypted("a,b");
    scratch.sh(
        r#"varvefs mount -o 'passphrase_command="echo >> runs; echo a,b",noatime' v.img m
           varvefs umount m
           fsck-varvefs -n --passphrase-command 'echo >> runs; echo a,b' v.img
           [ $(wc -l < runs) = 2 ]
           mkfs-varvefs --size 32M --encrypt --passphrase-command 'cat a' new.img
           varvefs status --passphrase-file a new.img"#,
    );
    for (command, cause) in [
        ("echo a,b; exit 3", "it failed"),
        ("true", "printed no passphrase"),
        ("exec yes 2> /dev/null", "more than 64 KiB"),
    ] {
        let status = format!("varvefs status --passphrase-command '{command}' v.img");
        scratch.refused(&status, cause);
    }

    let padded = scratch.try_sh("varvefs status --passphrase-command 'echo \"a,b \"' v.img");
    let said = String::from_utf8_lossy(&padded.stderr);
    assert!(
        !padded.status.success() && said.contains("ends with a space"),
        "{said}"
    );

    let for_users = r"varvefs mount -o 'user,passphrase_command=id -u > ran; echo a\,b' v.img m";
    if rustix::process::geteuid().is_root() {
        scratch.refused(for_users, "root does not run");
        assert!(!scratch.path("ran").exists());
    } else {
        scratch.sh(&format!("{for_users}; varvefs umount m; grep -x $UID ran"));
    }
}
