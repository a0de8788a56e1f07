//! The command line of `varvefs`.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use super::consent::Consent;
use super::{
    archive, backups, expunge, extract, inspect, jobs, keys, records, scrub, security, standby,
    status, thresholds, unmounting,
};
use crate::fuse::KNOWN_OPTIONS;
use crate::size::parse_size;

/// The help of a command lists its own flags first.
const GLOBAL_FLAGS_ORDER: usize = 100;

/// A filesystem in one file, with checksums, snapshots, backups and encryption.
#[derive(Debug, Parser)]
#[command(
    name = "varvefs",
    version,
    after_help = "Example:\n  varvefs mount --create 4G vault.img vault\n  varvefs snapshot create vault monday\n  \
    varvefs backup vault /media/usb/vault\n  varvefs status vault\n  varvefs umount vault"
)]
pub struct Arguments {
    /// Report as JSON
    #[arg(long, global = true, display_order = GLOBAL_FLAGS_ORDER)]
    pub json: bool,
    /// Read the passphrase from this file
    #[arg(long, global = true, display_order = GLOBAL_FLAGS_ORDER, value_name = "FILE")]
    pub passphrase_file: Option<PathBuf>,
    /// Get the passphrase from this shell command
    #[arg(
        long,
        global = true, display_order = GLOBAL_FLAGS_ORDER,
        value_name = "COMMAND",
        conflicts_with = "passphrase_file"
    )]
    pub passphrase_command: Option<std::ffi::OsString>,
    #[command(subcommand)]
    pub action: Action,
}

#[derive(Debug, Subcommand)]
pub enum Action {
    /// Mount a volume, and return when it is usable
    #[command(
        after_help = "Example:\n  varvefs mount --create 4G vault.img vault\n  varvefs mount -o noatime,cache=512M vault.img vault\n  varvefs mount -o remount,ro vault"
    )]
    Mount(Mount),
    /// Unmount a volume, and return when all changes are on the disk and the image is released
    #[command(alias = "unmount", after_help = "Example:\n  varvefs umount vault")]
    Umount(unmounting::Arguments),
    /// Write all changes to the disk now; sync(1) does not reach a FUSE filesystem
    #[command(after_help = "Example:\n  varvefs sync vault")]
    Sync {
        /// The mount point
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    /// Show whether a volume is healthy and how full it is, or check it for cron or Prometheus
    Status(status::Arguments),
    /// Print the id and the label of a volume, in the form that udev imports
    #[command(after_help = "Example:\n  varvefs probe /dev/sdb1")]
    Probe {
        /// An image file or a block device, which may be mounted
        image: PathBuf,
    },
    /// Print the superblock, checkpoint, summaries and labels of an image
    #[command(after_help = "Example:\n  varvefs inspect vault.img --segment 1")]
    Inspect(inspect::Arguments),
    /// Copy the files of an image or of a backup into a folder, without mounting it
    #[command(
        after_help = "Example:\n  varvefs extract vault.img copy\n  varvefs extract /media/usb/vault copy --path letters/first"
    )]
    Extract(extract::Arguments),
    /// List the earlier states of a file or a directory, and where each is kept
    #[command(after_help = "Example:\n  varvefs history vault/notes --backups")]
    History(super::history::Arguments),
    /// Reclaim all dead space now, and give it back to the disk under the image
    #[command(after_help = "Example:\n  varvefs clean vault")]
    Clean {
        /// The mount point, or an image that is not mounted
        #[arg(value_name = "DIR|IMAGE")]
        target: PathBuf,
    },
    /// Check every block, mend what can be mended, and name the damaged files
    #[command(after_help = "Example:\n  varvefs scrub vault --from /mnt/usb/dumps")]
    Scrub(scrub::Arguments),
    /// List the long commands that are running, with their progress, or cancel one
    #[command(after_help = "Example:\n  varvefs jobs vault --cancel 3")]
    Jobs(jobs::Arguments),
    /// Change the parity, the label, the compression or the owner of a volume
    Tune(super::tune::Arguments),
    /// Make a volume larger; it cannot shrink again
    #[command(after_help = "Example:\n  varvefs grow vault 8G")]
    Grow {
        /// The mount point, or an image that is not mounted
        #[arg(value_name = "DIR|IMAGE")]
        target: PathBuf,
        /// The new size of the whole volume, such as 8G
        #[arg(value_parser = parse_size)]
        size: u64,
    },
    /// Take, list, compare and delete snapshots, schedule them, or roll back to one
    #[command(
        subcommand,
        after_help = "Example:\n  varvefs snapshot create vault monday && ls vault/.varve/snapshots/monday"
    )]
    Snapshot(Snapshot),
    /// Bring a file or a directory back from a snapshot or a backup, in one atomic step
    #[command(
        after_help = "Example:\n  varvefs restore vault/letters --snapshot monday --to vault/letters.old\n  varvefs restore vault/letters/first --from /media/usb/vault\n  varvefs restore vault/letters --at 2d"
    )]
    Restore(super::restore::Arguments),
    /// Create and change CIFs: directories with field groups, versions and a profile
    #[command(
        subcommand,
        after_help = "Example:\n  varvefs cif create vault/message --groups header,body"
    )]
    Cif(records::Cif),
    /// Create and change views: files made of a CIF's fields
    #[command(
        subcommand,
        after_help = "Example:\n  varvefs view create vault/message/draft --new header,body"
    )]
    View(records::View),
    /// Record a CIF's checkpoint and remove views, in one durable step
    #[command(
        after_help = "Example:\n  varvefs save vault/message --views review --remove draft --data state.json"
    )]
    Save(records::Save),
    /// List the CIFs that have a checkpoint, with their views and data
    #[command(after_help = "Example:\n  varvefs saved vault --json")]
    Saved {
        /// The mount point, or an image that is not mounted
        #[arg(value_name = "DIR|IMAGE")]
        target: PathBuf,
    },
    /// Set or wait for warnings that the free space is running low
    #[command(
        subcommand,
        after_help = "Example:\n  varvefs thresholds set vault --warning 20%"
    )]
    Thresholds(thresholds::Action),
    /// Set and list the security profiles that each user may read
    #[command(
        subcommand,
        after_help = "Example:\n  varvefs clearance set vault 1001 secret"
    )]
    Clearance(security::ClearanceAction),
    /// Wait until deleted purge-class data has been overwritten, or with --all overwrite all dead space
    #[command(after_help = "Example:\n  varvefs purge vault")]
    Purge(expunge::Purge),
    /// Erase files or CIFs for good: remove them from every snapshot and version too, and overwrite their space
    #[command(after_help = "Example:\n  varvefs expunge vault/leaked.txt")]
    Expunge(expunge::Expunge),
    #[command(flatten)]
    Archive(archive::Action),
    #[command(flatten)]
    Backup(backups::Action),
    #[command(flatten)]
    Standby(standby::Action),
    /// Change the passphrase of an encrypted image that is not mounted; its other keys stay
    #[command(after_help = "Example:\n  varvefs passphrase vault.img")]
    Passphrase {
        /// An image file or a block device
        image: PathBuf,
        #[command(flatten)]
        new: keys::NewPassphrase,
    },
    /// List, add and remove the passphrases and recovery keys of an encrypted image
    #[command(
        subcommand,
        after_help = "Example:\n  varvefs key add vault.img --recovery"
    )]
    Key(keys::Action),
    /// Print the completion script of varvefs, mkfs-varvefs and fsck-varvefs for a shell
    #[command(after_help = "Example:\n  source <(varvefs completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Debug, Args)]
pub struct Mount {
    /// If the image does not exist, make a volume of this size, such as 4G; also make the mount point
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub create: Option<u64>,
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    pub foreground: bool,
    /// Keep a standby copy up to date through this command, such as 'ssh backup varvefs standby vault.img'
    #[arg(long, value_name = "COMMAND")]
    pub standby: Option<std::ffi::OsString>,
    /// Mount options, such as ro, remount, allow_other, noatime, idle=MINUTES, cache=SIZE and log=FILE
    #[arg(short = 'o', value_name = "OPTIONS", long_help = format!("Mount options, with commas between them: {KNOWN_OPTIONS}"))]
    pub options: Vec<String>,
    /// An image file or a block device
    pub image: PathBuf,
    /// The mount point; with -o remount, give it without the image
    #[arg(value_name = "DIR")]
    pub directory: Option<PathBuf>,
}

#[derive(Debug, Subcommand)]
pub enum Snapshot {
    /// Take a snapshot of the whole volume
    #[command(after_help = "Example:\n  varvefs snapshot create vault monday")]
    Create(NamedSnapshot),
    /// Delete a snapshot, and free the space that only it holds
    #[command(after_help = "Example:\n  varvefs snapshot delete vault monday")]
    Delete {
        #[command(flatten)]
        snapshot: NamedSnapshot,
        #[command(flatten)]
        consent: Consent,
    },
    /// List the snapshots, with the space that deleting each one would free
    #[command(after_help = "Example:\n  varvefs snapshot list vault")]
    List {
        /// The mount point, or an image that is not mounted
        #[arg(value_name = "DIR|IMAGE")]
        target: PathBuf,
    },
    /// List what was added (+), removed (-), modified (M) and renamed (R) since a snapshot
    #[command(after_help = "Example:\n  varvefs snapshot diff vault monday tuesday")]
    Diff {
        #[command(flatten)]
        from: NamedSnapshot,
        /// Another snapshot to compare with [default: the files as they are now]
        #[arg(value_name = "OTHER")]
        to: Option<String>,
    },
    /// Return an unmounted image to a snapshot, and discard all later changes and snapshots
    #[command(after_help = "Example:\n  varvefs snapshot rollback vault.img monday")]
    Rollback {
        /// An image that is not mounted
        image: PathBuf,
        /// The name of the snapshot
        name: String,
        #[command(flatten)]
        consent: Consent,
    },
    /// Show or set the rule for automatic snapshots
    #[command(
        after_help = "Example:\n  varvefs snapshot auto vault --hourly 24 --daily 7 --weekly 4"
    )]
    Auto(Auto),
}

#[derive(Debug, Args)]
pub struct NamedSnapshot {
    /// The mount point, or an image that is not mounted
    #[arg(value_name = "DIR|IMAGE")]
    pub target: PathBuf,
    /// The name of the snapshot
    pub name: String,
}

#[derive(Debug, Args)]
pub struct Auto {
    /// The mount point, or an image that is not mounted
    #[arg(value_name = "DIR|IMAGE")]
    pub target: PathBuf,
    /// Keep N hourly snapshots
    #[arg(long, value_name = "N")]
    pub hourly: Option<u16>,
    /// Keep N daily snapshots
    #[arg(long, value_name = "N")]
    pub daily: Option<u16>,
    /// Keep N weekly snapshots
    #[arg(long, value_name = "N")]
    pub weekly: Option<u16>,
    /// Stop taking automatic snapshots, and keep those that exist
    #[arg(long, conflicts_with_all = ["hourly", "daily", "weekly"])]
    pub off: bool,
    #[command(flatten)]
    pub consent: Consent,
}
