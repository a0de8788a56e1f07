//! The options of `varvefs mount -o`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use fuser::{MountOption, SessionACL};
use rustix::mount::MountFlags;

use crate::control::table::MountEntry;
use crate::size::parse_size;
use crate::{AccessTimes, Dumps, Error, Options, Policy, Result, standby};

const MIN_CACHE_BYTES: u64 = 1 << 20;
/// The errno that tells an unknown option from a known one with a bad value.
const UNKNOWN: i32 = libc::ENOTSUP;
pub const KNOWN_OPTIONS: &str = "ro, rw, remount, allow_other, allow_root, allow_suid, allow_dev, suid, dev, exec and their no- forms, noatime, relatime, strictatime, nodiratime, sync, dirsync, idle=MINUTES, cache=SIZE, nopoll, cleaner=greedy, dumps=DUMPS, passphrase_file=FILE, passphrase_command=COMMAND, standby=COMMAND, standby_timeout=SECONDS, standby_required and log=FILE";
/// The options that the mount table shows, and that a remount can change.
const FLAGS: [&str; 10] = [
    "ro",
    "rw",
    "nosuid",
    "nodev",
    "noexec",
    "sync",
    "dirsync",
    "noatime",
    "relatime",
    "nodiratime",
];
/// About a year.
const MAX_IDLE_MINUTES: f64 = 525_600.0;

#[derive(Debug, Clone)]
pub struct MountOptions {
    pub volume: Options,
    pub polls: bool,
    /// The volume is unmounted when nobody has used it for this long.
    pub idle: Option<Duration>,
    pub standby: standby::Settings,
    pub log_file: Option<PathBuf>,
    /// These two stand in for the flags of the same names, which /etc/fstab cannot give.
    pub passphrase_file: Option<PathBuf>,
    pub standby_command: Option<OsString>,
    passphrase_command: Option<OsString>,
    /// An option such as `user` says that the line in /etc/fstab is for users other than root.
    is_for_users: bool,
    pub(super) users: SessionACL,
    /// Of two that contradict each other, only the later is here.
    pub(super) kernel: Vec<MountOption>,
}

impl Default for MountOptions {
    fn default() -> Self {
        Self {
            volume: Options::default(),
            polls: true,
            idle: None,
            standby: standby::Settings::default(),
            log_file: None,
            passphrase_file: None,
            standby_command: None,
            passphrase_command: None,
            is_for_users: false,
            users: SessionACL::Owner,
            kernel: Vec::new(),
        }
    }
}

/// Splits at commas, but not at one inside double quotes or after a backslash.
fn split(list: &str) -> Vec<String> {
    let mut options = Vec::new();
    let mut option = String::new();
    let mut is_quoted = false;
    let mut letters = list.chars();
    while let Some(letter) = letters.next() {
        match letter {
            '"' => is_quoted = !is_quoted,
            '\\' => option.extend(letters.next()),
            ',' if !is_quoted => options.push(std::mem::take(&mut option)),
            _ => option.push(letter),
        }
    }
    options.push(option);
    options
}

/// Reads the value of `standby_timeout`.
fn parse_timeout(text: &str) -> Result<Duration> {
    match text.trim_end_matches('s').parse::<f64>() {
        Ok(seconds) if (0.5..=3600.0).contains(&seconds) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err(Error::invalid(
            "standby_timeout must be from 0.5 to 3600 seconds",
        )),
    }
}

/// Reads the value of `idle`. Zero stands for never.
fn parse_idle(text: &str) -> Result<Option<Duration>> {
    match text.parse::<f64>() {
        Ok(0.0) => Ok(None),
        Ok(minutes) if (0.0..=MAX_IDLE_MINUTES).contains(&minutes) => {
            Ok(Some(Duration::from_secs_f64(60.0 * minutes)))
        }
        _ => Err(Error::invalid(format!(
            "idle is a number of minutes up to {MAX_IDLE_MINUTES}, or 0 for never, and cannot be {text:?}"
        ))),
    }
}

impl MountOptions {
    /// The single options in some lists of them.
    pub fn words(lists: &[String]) -> Vec<String> {
        let options = lists.iter().flat_map(|list| split(list));
        options.map(|option| option.trim().to_owned()).collect()
    }

    /// Whether the mount table shows this option for one of the kernel's flags.
    pub fn is_flag(word: &str) -> bool {
        FLAGS.contains(&word)
    }

    /// The options as far as the kernel's flags for a mount tell them.
    pub fn shown_by(mount: &MountEntry) -> Self {
        let mut options = Self::default();
        let unless_shown = ["suid", "dev", "strictatime"];
        let shown = mount.options.iter().map(String::as_str);
        // A mount is read-only if either it or its filesystem is.
        let flags = shown.filter(|word| Self::is_flag(word) && *word != "rw");
        for flag in unless_shown.into_iter().chain(flags) {
            options.apply(flag).expect("each of these is an option");
        }
        options
    }

    /// These options, with the single options in `words` applied to them.
    pub fn changed_by(&self, words: &[String]) -> Result<Self> {
        let mut changed = self.clone();
        for word in words {
            changed.apply(word)?;
        }
        Ok(changed)
    }

    /// Fails if these options differ from those of a mount in one that a remount cannot change. How
    /// the passphrase is got does not count, since it is not needed again.
    pub(super) fn require_reachable_from(&self, present: &Self) -> Result<()> {
        let users = match self.users {
            SessionACL::RootAndOwner => "allow_root",
            SessionACL::All | SessionACL::Owner => "allow_other",
        };
        let comparisons = [
            (users, self.users == present.users),
            (
                "cache",
                self.volume.cache_bytes == present.volume.cache_bytes,
            ),
            ("cleaner", self.volume.policy == present.volume.policy),
            ("dumps", self.volume.dumps == present.volume.dumps),
            ("log", self.log_file == present.log_file),
            (
                if self.polls { "poll" } else { "nopoll" },
                self.polls == present.polls,
            ),
            ("standby", self.standby_command == present.standby_command),
            (
                "standby_required",
                self.standby.is_required == present.standby.is_required,
            ),
            (
                "standby_timeout",
                self.standby.timeout == present.standby.timeout,
            ),
        ];
        match comparisons.into_iter().find(|(_, is_same)| !is_same) {
            None => Ok(()),
            Some((name, _)) => Err(Error::invalid(format!(
                "the option {name} cannot be changed by a remount; unmount the volume, and mount it again"
            ))),
        }
    }

    /// The first change from `present` that a daemon cannot make without the kernel.
    pub fn needs_kernel_since(&self, present: &Self) -> Option<&'static str> {
        if present.volume.read_only && !self.volume.read_only {
            return Some("ro to rw");
        }
        let changed = self.mount_flags() ^ present.mount_flags();
        let names = [
            (MountFlags::NOSUID, "suid"),
            (MountFlags::NODEV, "dev"),
            (MountFlags::NOEXEC, "exec"),
            (MountFlags::SYNCHRONOUS, "sync"),
        ];
        let first = names.into_iter().find(|(flag, _)| changed.contains(*flag));
        first.map(|(_, name)| name)
    }

    /// The flags for mount(2).
    pub fn mount_flags(&self) -> MountFlags {
        let has = |option| self.kernel.contains(&option);
        let mut flags = match self.volume.access_times {
            AccessTimes::Never => MountFlags::NOATIME,
            AccessTimes::Relative => MountFlags::RELATIME,
            AccessTimes::Strict => MountFlags::STRICTATIME,
        };
        flags.set(MountFlags::RDONLY, self.volume.read_only);
        flags.set(MountFlags::NODIRATIME, !self.volume.directory_access_times);
        flags.set(MountFlags::NOSUID, !has(MountOption::Suid));
        flags.set(MountFlags::NODEV, !has(MountOption::Dev));
        flags.set(MountFlags::NOEXEC, has(MountOption::NoExec));
        flags.set(MountFlags::SYNCHRONOUS, has(MountOption::Sync));
        flags
    }

    pub fn parse<'a>(lists: impl IntoIterator<Item = &'a str>) -> Result<Self> {
        let mut options = Self::default();
        for list in lists {
            for option in split(list) {
                options.apply(option.trim())?;
            }
        }
        Ok(options)
    }

    /// The options of a list without those that are unknown, each as a list of its own.
    pub fn known_in(list: &str) -> impl Iterator<Item = String> {
        let is_known = |option: &String| {
            Self::default()
                .apply(option.trim())
                .err()
                .is_none_or(|error| error.errno() != UNKNOWN)
        };
        split(list)
            .into_iter()
            .filter(is_known)
            .map(|option| option.chars().flat_map(|letter| ['\\', letter]).collect())
    }

    /// Sets a kernel option, and drops its opposite.
    fn choose(&mut self, chosen: MountOption, opposite: &MountOption) {
        self.kernel
            .retain(|option| *option != chosen && option != opposite);
        self.kernel.push(chosen);
    }

    fn apply(&mut self, option: &str) -> Result<()> {
        use MountOption as Kernel;
        let name_and_value = match option.split_once('=') {
            Some((name, value)) => (name, Some(value)),
            None => (option, None),
        };

        match name_and_value {
            ("ro" | "rw", None) => self.volume.read_only = option == "ro",
            ("allow_other", None) => self.users = SessionACL::All,
            ("allow_root", None) => self.users = SessionACL::RootAndOwner,
            ("suid" | "allow_suid", None) => self.choose(Kernel::Suid, &Kernel::NoSuid),
            ("nosuid", None) => self.choose(Kernel::NoSuid, &Kernel::Suid),
            ("dev" | "allow_dev", None) => self.choose(Kernel::Dev, &Kernel::NoDev),
            ("nodev", None) => self.choose(Kernel::NoDev, &Kernel::Dev),
            ("exec", None) => self.choose(Kernel::Exec, &Kernel::NoExec),
            ("noexec", None) => self.choose(Kernel::NoExec, &Kernel::Exec),
            ("sync", None) => self.choose(Kernel::Sync, &Kernel::Async),
            ("async", None) => self.choose(Kernel::Async, &Kernel::Sync),
            ("dirsync", None) => self.choose(Kernel::DirSync, &Kernel::DirSync),
            ("noatime", None) => self.volume.access_times = AccessTimes::Never,
            ("atime" | "relatime", None) => self.volume.access_times = AccessTimes::Relative,
            ("strictatime", None) => self.volume.access_times = AccessTimes::Strict,
            ("diratime" | "nodiratime", None) => {
                self.volume.directory_access_times = option == "diratime"
            }
            ("idle", Some(minutes)) => self.idle = parse_idle(minutes)?,
            ("poll" | "nopoll", None) => self.polls = option == "poll",
            ("cleaner", Some("greedy")) => self.volume.policy = Policy::Greedy,
            ("cleaner", Some("cost-benefit")) => self.volume.policy = Policy::CostBenefit,
            ("standby_required", None) => self.standby.is_required = true,
            ("standby_timeout", Some(seconds)) => self.standby.timeout = parse_timeout(seconds)?,
            ("dumps", Some(location)) => {
                self.volume.dumps = Some(Dumps::open(location)?.location().into())
            }
            ("passphrase_file", Some(path)) => self.passphrase_file = Some(path.into()),
            ("passphrase_command", Some(line)) => self.passphrase_command = Some(line.into()),
            ("user" | "users" | "owner" | "group", _) => self.is_for_users = true,
            ("nouser", _) => self.is_for_users = false,
            ("standby", Some(command)) => self.standby_command = Some(command.into()),
            ("log", Some(path)) => self.log_file = Some(path.into()),
            ("cache" | "cache_size", Some(size)) => match parse_size(size)? {
                bytes if bytes < MIN_CACHE_BYTES => {
                    return Err(Error::invalid("the cache needs at least 1M"));
                }
                bytes => self.volume.cache_bytes = usize::try_from(bytes).unwrap_or(usize::MAX),
            },

            // These are for mount(8), or ask for what we do anyway.
            (
                "" | "defaults" | "auto" | "noauto" | "nofail" | "_netdev" | "loop" | "silent"
                | "loud",
                _,
            ) => {}
            ("default_permissions" | "acl" | "user_xattr" | "lazytime" | "comment", _) => {}
            ("remount" | "nolazytime" | "norelatime" | "nostrictatime" | "nomand", None) => {}
            (name, _) if name.starts_with("x-") || name.starts_with("X-") => {}
            _ => {
                return Err(Error::refused(
                    UNKNOWN,
                    format!("unknown mount option {option:?}; the options are {KNOWN_OPTIONS}"),
                ));
            }
        }
        Ok(())
    }

    /// The command that prints the passphrase. Root does not run that of a line which is meant for
    /// users, since they may be able to change what it does.
    pub fn passphrase_command(&self) -> Result<Option<OsString>> {
        if self.passphrase_command.is_none() {
            return Ok(None);
        }
        if self.passphrase_file.is_some() {
            return Err(Error::invalid(
                "give either passphrase_file or passphrase_command, and not both",
            ));
        }
        if self.is_for_users && rustix::process::geteuid().is_root() {
            return Err(Error::refused(
                libc::EPERM,
                "root does not run a passphrase_command together with the option user, users, owner or group; \
                 mount it as the user, or remove that option",
            ));
        }
        Ok(self.passphrase_command.clone())
    }

    /// Whether a change to a directory must be durable before it is answered. The kernel sees to
    /// writes.
    pub(super) fn syncs_directories(&self) -> bool {
        self.kernel
            .iter()
            .any(|option| matches!(option, MountOption::Sync | MountOption::DirSync))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_later_option_wins_and_commas_can_be_quoted() {
        let options = MountOptions::parse([
            "ro,nosuid,cache=64M,log=\"a,b\"",
            "rw,suid,,x-systemd.automount",
        ])
        .unwrap();
        assert!(!options.volume.read_only);
        assert_eq!(
            (options.kernel, options.volume.cache_bytes),
            (vec![MountOption::Suid], 64 << 20)
        );
        assert_eq!(options.log_file, Some("a,b".into()));
        assert!(
            MountOptions::parse(["noatim"])
                .unwrap_err()
                .to_string()
                .contains("\"noatim\"")
        );
    }
}
