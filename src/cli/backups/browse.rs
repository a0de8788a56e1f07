//! `varvefs backups list` and `varvefs backups mount`.

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use super::open_dumps;
use crate::cli::output::{About, Bar, Outcome, Output, escape, local_time, table, universal_time};
use crate::cli::{logging, mounting};
use crate::fuse::{Mounted, MountedBackups};
use crate::size::format_size;
use crate::{Dumps, Error, Passphrase};

#[derive(Debug, Args)]
pub struct List {
    /// The place that holds the backups: a folder, s3://BUCKET/PREFIX or sftp://HOST/PATH
    dumps: PathBuf,
}

#[derive(Debug, Args)]
pub struct Mount {
    /// The place that holds the backups: a folder, s3://BUCKET/PREFIX or sftp://HOST/PATH
    dumps: PathBuf,
    /// The mount point, which only you can enter; unmount it with varvefs umount
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Mount only the backup with this number [default: all, each in a directory named by its
    /// number]
    #[arg(long, value_name = "N")]
    segment: Option<u32>,
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
}

pub fn list(arguments: &List, output: Output) -> Outcome {
    let location = arguments.dumps.as_path();
    let dumps = open_dumps(location)?;
    let bar = Bar::spinning("counting");
    let list = dumps.list_backups().about(location)?;
    drop(bar);

    let mut values = Vec::new();
    let mut rows = vec![["SEGMENT", "TIME", "KIND", "FILES", "SIZE", "STORED"].map(String::from)];
    for backup in &list.backups {
        let kind = if backup.full { "full" } else { "incremental" };
        values.push(json!({
            "segment": backup.segment,
            "time": universal_time(backup.time),
            "kind": kind,
            "files": backup.files,
            "size_bytes": backup.size_bytes,
            "stored_bytes": backup.stored_bytes,
        }));
        rows.push([
            backup.segment.to_string(),
            local_time(backup.time),
            kind.into(),
            backup.files.to_string(),
            format_size(backup.size_bytes),
            format_size(backup.stored_bytes),
        ]);
    }

    let mut lines = table(rows);
    if list.backups.is_empty() {
        lines = vec!["there are no backups in this place".into()];
    }
    lines.extend(list.problems.iter().map(escape));
    output.report(&values, lines)?;

    let Some(first) = list.problems.first() else {
        return Ok(());
    };
    let reason =
        format!("not every backup is intact: {first}; run varvefs verify for a full check");
    Err(Error::refused(libc::EIO, reason)).about(location)
}

pub fn mount(arguments: &Mount) -> Outcome {
    let Mount {
        dumps, directory, ..
    } = arguments;
    Mounted::prepare(directory).about(directory)?;

    // Before the fork, while there is a terminal to ask on. No connection or thread may cross the
    // fork, so the daemon opens the place again.
    let passphrase = open_dumps(dumps)?.passphrase().cloned();

    let start = || start(arguments, passphrase);
    let wait = |mounted: MountedBackups| mounted.wait().about(dumps);
    if arguments.foreground {
        wait(start()?)
    } else {
        mounting::in_background(start, wait)
    }
}

fn start(arguments: &Mount, passphrase: Option<Passphrase>) -> Outcome<MountedBackups> {
    let location = arguments.dumps.as_path();
    let mut dumps = Dumps::open(location).about(location)?;
    if let Some(passphrase) = passphrase {
        dumps = dumps.with_passphrase(passphrase);
    }
    logging::for_daemon(Path::new(dumps.location()), None, arguments.foreground)?;

    let thing = format!(
        "{} on {}",
        location.display(),
        arguments.directory.display()
    );
    MountedBackups::start(&dumps, arguments.segment, &arguments.directory).about(thing)
}
