//! The flags that say where a restore comes from, and the snapshot or backup that they choose.

use std::fmt;
use std::path::{Path, PathBuf};

use clap::{ArgGroup, Args};
use serde_json::{Value, json};

use super::Located;
use crate::archive::dumps::aws_variables;
use crate::cli::archive::places;
use crate::cli::backups::{reach, reach_source, with_passphrase_if_needed};
use crate::cli::output::{About, Outcome, escape, local_time, universal_time};
use crate::cli::target::Target;
use crate::cli::times::parse_time;
use crate::control::commands::restore::{ChooseOrigin, RestoreFromBackup, RestoreFromSnapshot};
use crate::restore::{Choice, Origin, Request, Restored};
use crate::{Error, Timestamp};

#[derive(Debug, Args)]
#[command(group(ArgGroup::new("origin").required(true).multiple(true)))]
pub struct OriginFlags {
    /// Restore from this snapshot
    #[arg(long, value_name = "NAME", group = "origin", conflicts_with_all = ["from", "at", "segment"])]
    snapshot: Option<String>,
    /// Restore from a backup in this place: a folder, an s3:// or sftp:// address, or a name from
    /// varvefs places
    #[arg(long, value_name = "DUMPS", group = "origin")]
    from: Option<PathBuf>,
    /// The number of the backup, as varvefs backups list shows it [default: the latest]
    #[arg(long, value_name = "N", requires = "from", conflicts_with = "at")]
    segment: Option<u32>,
    /// Restore from the newest snapshot or known backup made at or before this time: a date, a date
    /// and a time, or an age such as 2d
    #[arg(long, value_name = "TIME", group = "origin")]
    at: Option<String>,
}

/// The snapshot or the backup that a restore comes from.
pub struct Chosen {
    origin: Origin,
    /// It is not looked up for a snapshot that was named.
    time: Option<Timestamp>,
}

impl OriginFlags {
    /// Chooses for the file `located`, which the user has called `path`.
    pub fn choose(&self, located: &Located, path: &Path) -> Outcome<Chosen> {
        if let Some(name) = self.snapshot.clone() {
            return Ok(Chosen {
                origin: Origin::Snapshot { name },
                time: None,
            });
        }

        let limit = self.at.as_deref().map(parse_time).transpose()?;
        let mut from = None;
        let mut thing = path.to_owned();
        if let Some(location) = self.from.clone() {
            thing = places::locate(location, &located.directory.join("name"));
            from = Some(reach_source(&thing)?);
        }
        let choice: Choice = with_passphrase_if_needed(from, |from| {
            let segment = self.segment;
            let command = match (from, limit) {
                (Some(from), None) => ChooseOrigin::Numbered { from, segment },
                (Some(from), Some(time)) => ChooseOrigin::InPlace { from, time },
                (None, time) => ChooseOrigin::Anywhere {
                    time: time.expect("one of the flags is required"),
                    variables: aws_variables(),
                },
            };
            Target(&located.directory).call_mounted_about(command, &thing)
        })?;

        for unseen in &choice.unseen {
            log::warn!("a place could not be searched, and may have a later backup: {unseen}");
        }
        let Some((origin, time)) = choice.newest else {
            let limit = local_time(limit.unwrap_or_default());
            let reason = format!(
                "there is no snapshot or backup from {limit} or earlier; varvefs history \
                 --backups lists those that have the path"
            );
            return Err(Error::refused(libc::ENOENT, reason)).about(thing);
        };
        Ok(Chosen {
            origin,
            time: Some(time),
        })
    }
}

impl Chosen {
    /// Has the daemon restore the file `located`, which the user has called `path`.
    pub fn restore(&self, located: &Located, path: &Path, request: Request) -> Outcome<Restored> {
        let target = Target(&located.directory);
        match &self.origin {
            Origin::Snapshot { name } => {
                let snapshot = name.clone();
                target.call_mounted_about(RestoreFromSnapshot { snapshot, request }, path)
            }
            Origin::Backup { location, segment } => {
                let from = reach(Path::new(location), None)?;
                with_passphrase_if_needed(Some(from), |from| {
                    let command = RestoreFromBackup {
                        from: from.expect("it was given"),
                        segment: *segment,
                        request: request.clone(),
                    };
                    target.call_mounted_about(command, path)
                })
            }
        }
    }

    /// Whether the origin was looked up by time or number, so that the report must name it.
    pub fn has_time(&self) -> bool {
        self.time.is_some()
    }

    pub fn as_json(&self) -> Value {
        let mut value = match &self.origin {
            Origin::Snapshot { name } => json!({ "kind": "snapshot", "name": name }),
            Origin::Backup { location, segment } => json!({
                "kind": "backup",
                "location": location.to_string_lossy(),
                "segment": segment,
            }),
        };
        if let Some(time) = self.time {
            value["time"] = universal_time(time).into();
        }
        value
    }
}

impl fmt::Display for Chosen {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.origin {
            Origin::Snapshot { name } => write!(formatter, "snapshot {}", escape(name))?,
            Origin::Backup { location, segment } => {
                write!(formatter, "backup {segment} in {}", escape(location))?
            }
        }
        match self.time {
            Some(time) => write!(formatter, " of {}", local_time(time)),
            None => Ok(()),
        }
    }
}
