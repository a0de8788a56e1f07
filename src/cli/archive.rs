//! `varvefs store`, `stored`, `retrieve`, `clear`, `dump` and `places`.

mod clearing;
pub(super) mod places;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::backups::{open_dumps, reach, reach_source};
use super::output::{About, Outcome, Output, escape, local_time, table, universal_time};
use super::quoting::quote;
use super::target::{Target, call_on_name, call_on_path};
use crate::archive::dumps::aws_variables;
use crate::archive::stored::marking::Storing;
use crate::control::Client;
use crate::control::commands::archive as commands;
use crate::counts::{agreeing, count};
use crate::engine::paths::os_str;
use crate::size::format_size;
use crate::{CifId, DumpReport, Retrieved, Storage, StoredCif, StoredView};

#[derive(Debug, Subcommand)]
pub enum Action {
    /// Store a file or a directory in the volume's archive, which keeps it after rm
    ///
    /// Prints the id of the stored CIF, which varvefs retrieve takes, and then the id
    /// of each view. The archive is inside the volume; varvefs dump copies it out.
    #[command(verbatim_doc_comment)]
    #[command(after_help = "Example:\n  varvefs store vault/message")]
    Store {
        /// A file (a view) or a directory (a CIF) on a mounted volume
        path: PathBuf,
        /// Also store every CIF inside the directory
        #[arg(short, long)]
        recursive: bool,
    },
    /// List the CIFs in a volume's archive, or in dumps
    #[command(after_help = "Example:\n  varvefs stored vault --views")]
    Stored {
        /// The mount point, an image that is not mounted, or a place that holds dumps
        #[arg(value_name = "DIR|IMAGE|DUMPS")]
        target: PathBuf,
        /// Also list the views of each CIF
        #[arg(long)]
        views: bool,
    },
    /// Copy a stored or dumped CIF to a new directory
    ///
    /// The copy is a new, writable CIF whose groups are all temporary. The stored CIF
    /// stays as it is.
    #[command(verbatim_doc_comment)]
    #[command(
        after_help = "Example:\n  varvefs retrieve 12.1 vault/copy --view draft --from dumps"
    )]
    Retrieve(Retrieve),
    /// Delete old CIFs from the volume's archive, usually after they have been dumped
    ///
    /// It deletes the stored CIFs whose directory has been removed or has a newer
    /// version, and that were stored before TIME. A CIF that has not been dumped is
    /// lost for good. Use --dry-run to see which those are.
    #[command(verbatim_doc_comment)]
    #[command(after_help = "Example:\n  varvefs clear vault --before 30d --dry-run")]
    Clear(clearing::Clear),
    /// Copy stored CIFs out of the volume, to a folder, S3 or SFTP
    ///
    /// Each dump writes one numbered file there, called a dump segment. To copy the
    /// whole volume, use varvefs backup.
    #[command(verbatim_doc_comment)]
    #[command(after_help = "Example:\n  varvefs dump vault s3://records/vault --new")]
    Dump(Dump),
    /// List the places that the volume has been backed up or dumped to, or forget one
    #[command(after_help = "Example:\n  varvefs places vault --cifs")]
    Places(places::Arguments),
}

#[derive(Debug, Args)]
pub struct Retrieve {
    /// The id of the stored CIF, as varvefs stored lists it
    id: CifId,
    /// The directory to create, on a mounted volume
    destination: PathBuf,
    /// Retrieve only this view of the CIF
    #[arg(long, value_name = "NAME|VIEW-ID")]
    view: Option<OsString>,
    /// Retrieve from the dumps in this place: a folder, an s3:// or sftp:// address, or a name from
    /// varvefs places
    #[arg(long, value_name = "DUMPS")]
    from: Option<PathBuf>,
    /// Retrieve the CIF as it was when this dump segment was written [default: its newest state]
    #[arg(long, value_name = "N", requires = "from")]
    segment: Option<u32>,
}

#[derive(Debug, Args)]
pub struct Dump {
    /// The mount point, or an image that is not mounted
    #[arg(value_name = "DIR|IMAGE")]
    target: PathBuf,
    /// The place to write to: a folder, s3://BUCKET/PREFIX or sftp://HOST/PATH
    dumps: PathBuf,
    /// The ids of the CIFs to dump [default: all stored CIFs]
    #[arg(value_name = "ID")]
    ids: Vec<CifId>,
    /// Dump only the CIFs whose current state is not in that place yet
    #[arg(long, conflicts_with = "ids")]
    new: bool,
    #[command(flatten)]
    name: places::NameFlags,
}

pub fn run(action: Action, output: Output) -> Outcome {
    match action {
        Action::Store { path, recursive } => store(&path, recursive, output),
        Action::Stored { target, views } => list(&stored(&target)?, views, output),
        Action::Retrieve(arguments) => retrieve(arguments, output),
        Action::Clear(arguments) => clearing::run(arguments, output),
        Action::Places(arguments) => places::run(&arguments, output),
        Action::Dump(arguments) => dump(arguments, output),
    }
}

fn views_as_json(views: &[StoredView]) -> Value {
    views
        .iter()
        .map(|view| json!({ "id": view.id, "name": String::from_utf8_lossy(&view.name) }))
        .collect()
}

fn call_store(path: &Path, nested: bool) -> Outcome<Storing> {
    if path.symlink_metadata().is_ok_and(|found| found.is_dir()) {
        if !Target(path).is_release_1() {
            let mut stored = Storing::default();
            let command = commands::StoreAndReport { nested };
            Target(path).call_in_parts(command, &mut |part| stored.append(part))?;
            return Ok(stored);
        }
        log::warn!(
            "the daemon is of varvefs 1.0, and does not name the temporary CIFs and views that it \
             leaves out; unmount the volume and mount it again to upgrade the daemon"
        );
    }

    let cifs = call_on_path(path, |name| commands::Store { name, nested })?;
    Ok(Storing {
        cifs,
        skipped: Vec::new(),
    })
}

/// Without `--recursive`, a store leaves out the directories inside `path`.
fn warn_of_subdirectories(path: &Path) {
    let Ok(found) = path.symlink_metadata() else {
        return;
    };
    // A directory has two links of its own, and one from each subdirectory.
    let inner_count = found.nlink().saturating_sub(2);
    if found.is_dir() && inner_count > 0 {
        log::warn!(
            "this did not store the {} inside {}; to store them too, run varvefs store -r {}",
            count(inner_count, "subdirectory"),
            escape(path),
            quote(path)
        );
    }
}

fn store(path: &Path, nested: bool, output: Output) -> Outcome {
    let Storing {
        cifs: stored,
        skipped,
    } = call_store(path, nested)?;
    for inner in &skipped {
        log::warn!(
            "{} is not stored, since it is temporary or unrecoverable",
            escape(path.join(inner))
        );
    }
    if !nested {
        warn_of_subdirectories(path);
    }

    let mut described = stored
        .iter()
        .map(|(id, views)| json!({ "id": id.to_string(), "views": views_as_json(views) }));
    let mut value = described.next().unwrap_or_default();
    value["nested"] = described.collect();
    value["skipped"] = skipped
        .iter()
        .map(|inner| inner.to_string_lossy())
        .collect();

    let mut lines = Vec::new();
    for (id, views) in &stored {
        lines.push(id.to_string());
        for view in views {
            lines.push(format!("{} {}", view.id, escape(os_str(&view.name))));
        }
    }
    output.report(&value, lines)
}

fn stored(target: &Path) -> Outcome<Vec<StoredCif>> {
    let is_volume = match target.metadata() {
        Ok(found) if found.is_dir() => Client::connect(target).is_ok() && !has_segments(target),
        Ok(_) => true,
        Err(error) => error.kind() != std::io::ErrorKind::NotFound,
    };
    if is_volume {
        Target(target).call(commands::ListStored)
    } else {
        open_dumps(target)?.stored().about(target)
    }
}

/// Whether a folder holds dump segments.
fn has_segments(folder: &Path) -> bool {
    let Ok(dumps) = crate::Dumps::open(folder) else {
        return false;
    };
    dumps.numbers().is_ok_and(|numbers| !numbers.is_empty())
}

fn as_json(cif: &StoredCif) -> Value {
    let (storage, segment) = match cif.storage {
        Storage::ShortTerm => ("short-term", None),
        Storage::Intermediate => ("intermediate", None),
        Storage::LongTerm(segment) => ("long-term", Some(segment)),
    };
    json!({
        "id": cif.id.to_string(), "path": cif.path.to_string_lossy(), "time": universal_time(cif.time),
        "storage": storage, "segment": segment, "profile": cif.profile.to_string(), "size_bytes": cif.size_bytes,
        "dumped": cif.dumped, "unconfirmed": cif.unconfirmed, "places": cif.places,
        "views": views_as_json(&cif.views),
    })
}

/// Where a stored CIF is, and whether it has been dumped.
fn describe_storage(cif: &StoredCif) -> String {
    let dumped = match (cif.dumped, cif.unconfirmed) {
        (false, _) => String::new(),
        (true, true) => ", dumped by varvefs 1.0".to_owned(),
        (true, false) if cif.places.is_empty() => ", dumped".to_owned(),
        (true, false) => format!(", dumped to {}", cif.places.join(" and ")),
    };
    match cif.storage {
        Storage::ShortTerm => format!("short-term{dumped}"),
        Storage::Intermediate => format!("intermediate{dumped}"),
        Storage::LongTerm(segment) => format!("segment {segment}"),
    }
}

fn list(cifs: &[StoredCif], with_views: bool, output: Output) -> Outcome {
    let mut rows = Vec::new();
    if !cifs.is_empty() {
        rows.push(["ID", "STORED", "WHERE", "SIZE", "PATH"].map(String::from));
    }
    for cif in cifs {
        rows.push([
            cif.id.to_string(),
            local_time(cif.time),
            describe_storage(cif),
            format_size(cif.size_bytes),
            escape(&cif.path),
        ]);
        if !with_views {
            continue;
        }
        for view in &cif.views {
            let id = format!("  {}", view.id);
            let name = format!("  {}", escape(os_str(&view.name)));
            rows.push([id, String::new(), String::new(), String::new(), name]);
        }
    }

    let values: Vec<Value> = cifs.iter().map(as_json).collect();
    output.report(&values, table(rows))
}

fn retrieve(arguments: Retrieve, output: Output) -> Outcome {
    let Retrieve {
        id,
        destination,
        view,
        from,
        segment,
    } = arguments;
    let from = match from {
        Some(from) => Some(reach_source(&places::locate(from, &destination))?),
        None => None,
    };
    let call = |from| {
        let view = view.clone().map(OsString::into_vec);
        call_on_name(&destination, |name| commands::Retrieve {
            id,
            name,
            view,
            from,
            segment,
        })
    };

    let retrieved = super::backups::with_passphrase_if_needed(from, call)?;
    report_retrieved(&retrieved, output)
}

/// Prints the new id, and warns of the nested CIFs that are missing or out of date.
fn report_retrieved(retrieved: &Retrieved, output: Output) -> Outcome {
    let left_out: Vec<String> = retrieved.left_out.iter().map(CifId::to_string).collect();
    if !left_out.is_empty() {
        log::warn!(
            "these parts of the CIF were left out; run varvefs retrieve for each: {}",
            left_out.join(" ")
        );
    }

    let mut elsewhere = serde_json::Map::new();
    for (id, places) in &retrieved.elsewhere {
        log::warn!(
            "CIF {id} was cleared, and is in the place {}; retrieve it from there with --from",
            places.join(" and in ")
        );
        elsewhere.insert(id.to_string(), json!(places));
    }

    let outdated: Vec<String> = retrieved.outdated.iter().map(CifId::to_string).collect();
    if !outdated.is_empty() {
        log::warn!(
            "these CIFs are out of date, since they changed after the dump that they came from: {}",
            outdated.join(" ")
        );
    }

    let value = json!({
        "id": retrieved.id.to_string(),
        "views": retrieved.views,
        "left_out": left_out,
        "elsewhere": elsewhere,
        "outdated": outdated,
    });
    output.report(&value, [retrieved.id.to_string()])
}

fn dump(arguments: Dump, output: Output) -> Outcome {
    let Dump {
        target,
        dumps,
        mut ids,
        new,
        name,
    } = arguments;
    let to = name.apply(reach(&dumps, Some(&target))?);
    let variables = aws_variables();

    // Only a mount withholds CIFs: whoever can open the image can read all of it.
    let mut withheld = 0u64;
    if ids.is_empty() && target.is_dir() {
        if !new && Target(&target).is_release_1() {
            log::warn!(
                "the daemon is of varvefs 1.0, and does not count the CIFs that you are not \
                 cleared for; unmount the volume and mount it again to upgrade the daemon"
            );
        } else {
            withheld = Target(&target).call(commands::CountWithheld)?;
        }
    }
    if withheld > 0 {
        log::warn!(
            "{} {} left out, since you may dump only those that you own and are cleared for",
            count(withheld, "stored CIF"),
            agreeing(withheld, "is", "are")
        );
    }

    let report = if new {
        Target(&target).call(commands::DumpNew { to, variables })?
    } else {
        if ids.is_empty() {
            let stored = Target(&target).call(commands::ListStored)?;
            ids = stored.iter().map(|cif| cif.id).collect();
        }
        Some(Target(&target).call(commands::Dump { to, ids, variables })?)
    };

    let Some(DumpReport {
        segment,
        cifs,
        written_bytes,
        place,
    }) = report
    else {
        let value = json!({ "segment": null, "cifs": [], "written_bytes": 0, "place": null, "withheld": withheld });
        return output.report(&value, ["nothing new to dump".into()]);
    };
    let ids: Vec<String> = cifs.iter().map(CifId::to_string).collect();
    let value = json!({ "segment": segment, "cifs": ids, "written_bytes": written_bytes, "place": place, "withheld": withheld });
    let text = format!(
        "segment {segment}: {}, {} written to {place:?}",
        count(ids.len(), "CIF"),
        format_size(written_bytes)
    );
    output.report(&value, [text])
}
