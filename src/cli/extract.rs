//! `varvefs extract`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use serde_json::json;

use super::output::{About, Bar, Outcome, Output, escape, local_time, printable, universal_time};
use super::{backups, passphrase, standby};
use crate::archive::browse::BackupTree;
use crate::check::{self, Draft, Loss, Salvage};
use crate::counts::{agreeing, count};
use crate::device::{Access, Device, HostDevice};
use crate::engine::anchor;
use crate::folders::{self, BackupSelection, Extracted, Selection, Wanted};
use crate::format::{Phase, Role};
use crate::size::format_size;
use crate::standby::{Image, StagePlace};
use crate::{Dumps, Error, FileId, Options, Result};

#[derive(Debug, Args)]
pub struct Arguments {
    /// An image that is not mounted for writing, or a place that holds backups. It may be damaged,
    /// and is only read
    #[arg(value_name = "IMAGE|DUMPS")]
    source: PathBuf,
    /// The folder to copy into, which must be empty or not exist yet
    folder: PathBuf,
    /// Copy only this path, given from the root of the volume, to the same path under FOLDER; can
    /// be repeated
    #[arg(long = "path", value_name = "P")]
    paths: Vec<PathBuf>,
    /// The number of the backup to copy, as varvefs backups list shows it [default: the latest]
    #[arg(long, value_name = "N")]
    segment: Option<u32>,
    /// Copy this snapshot of the image instead of its current files
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    /// Also copy the earlier versions of CIFs, and stored files that have been deleted, into
    /// folders named .varve
    #[arg(long)]
    history: bool,
    /// The place to read the image's offloaded and missing files from, if the backups have moved
    #[arg(long)]
    dumps: Option<PathBuf>,
    /// For a standby's image that was interrupted while catching up: its stage file [default: that
    /// of varvefs standby]
    #[arg(long, value_name = "FILE")]
    stage: Option<PathBuf>,
}

/// A standby's stage that is only read.
struct StageDraft(PathBuf);

impl StagePlace for StageDraft {
    fn open(&self, _creates: bool) -> Result<Option<Arc<dyn Device>>> {
        if !self.0.is_file() {
            return Ok(None);
        }
        let device = HostDevice::open(&self.0, Access::Read)?;
        Ok(Some(Draft::over(Arc::new(device))?))
    }

    fn remove(&self) -> Result<()> {
        Ok(())
    }
}

/// Opens the image, and finishes in memory any catch-up that a standby left half done. If that
/// cannot be finished, it also returns why files may be missing.
fn open_image(image: &Path, stage: Option<&Path>) -> Result<(Arc<dyn Device>, Option<String>)> {
    let device: Arc<dyn Device> = Arc::new(HostDevice::open(image, Access::Read)?);
    let phase = anchor::read_role(&*device).phase;
    if matches!(phase, Phase::Primary | Phase::Following) {
        return Ok((device, None));
    }

    let draft: Arc<dyn Device> = Draft::over(device)?;
    let mut problem = "it is a standby's image whose first copy never finished".to_owned();
    if matches!(phase, Phase::Switching { .. }) {
        let stage = match stage {
            Some(stage) => StageDraft(stage.to_owned()),
            None => StageDraft(standby::default_stage(image)?),
        };
        match Image::new(draft.clone(), Box::new(stage)).promote() {
            Ok(_) => return Ok((draft, None)),
            Err(error) => problem = error.to_string(),
        }
    }
    anchor::write_role(&*draft, &Role::default())?;
    Ok((draft, Some(problem)))
}

/// What the repair in memory has done to the tree that is copied. The copying itself reports
/// unreadable bytes.
fn problems_of(losses: &[Loss], snapshot: Option<&str>, wanted: &Wanted) -> Vec<(PathBuf, String)> {
    let snapshots = Path::new("/.varve/snapshots");
    let mut problems = Vec::new();
    for loss in losses {
        let path = loss.path().unwrap_or(Path::new("/"));
        let is_in_tree = match snapshot {
            Some(name) => {
                let inner = path.strip_prefix(snapshots.join(name));
                path == snapshots || inner.is_ok_and(|inner| wanted.touches(inner))
            }
            None => !path.starts_with(snapshots) && wanted.touches(path),
        };
        if is_in_tree && !matches!(loss, Loss::Bytes { .. }) {
            problems.push((path.to_owned(), loss.cause()));
        }
    }
    problems
}

/// Whether a source is a place for dumps, and not an image.
fn is_dumps(source: &Path) -> bool {
    match source.metadata() {
        Ok(found) => found.is_dir(),
        Err(_) => source.to_string_lossy().contains("://"),
    }
}

pub fn run(arguments: &Arguments, output: Output) -> Outcome {
    let wanted = Wanted::of(&arguments.paths)?;
    if is_dumps(&arguments.source) {
        from_backup(arguments, &wanted, output)
    } else {
        from_image(arguments, &wanted, output)
    }
}

fn from_backup(arguments: &Arguments, wanted: &Wanted, output: Output) -> Outcome {
    let Arguments { source, folder, .. } = arguments;
    if arguments.snapshot.is_some() || arguments.dumps.is_some() || arguments.stage.is_some() {
        let reason = "--snapshot, --dumps and --stage are for an image; --segment chooses a backup";
        return Err(Error::invalid(reason)).about(source);
    }
    folders::require_empty(folder).about(folder)?;
    let dumps = backups::open_dumps(source)?;
    let tree = BackupTree::open(&dumps, arguments.segment).about(source)?;

    let selection = BackupSelection {
        wanted,
        with_history: arguments.history,
    };
    let bar = Bar::default();
    let progress = |stage, done, total| bar.show(stage, done, total);
    let extracted = folders::extract_backup(&tree, selection, folder, &progress).about(folder)?;
    drop(bar);
    report(&extracted, Some(&tree), folder, output)
}

fn from_image(arguments: &Arguments, wanted: &Wanted, output: Output) -> Outcome {
    let Arguments {
        source: image,
        folder,
        snapshot,
        history,
        dumps,
        stage,
        ..
    } = arguments;
    if arguments.segment.is_some() {
        let reason = "--segment chooses a backup, and this is not a folder of dumps";
        return Err(Error::invalid(reason)).about(image);
    }
    let dumps = match dumps {
        Some(location) => Some(Dumps::open(location).about(location)?),
        None => None,
    };
    let options = Options {
        dumps: dumps.map(|dumps| dumps.location().into()),
        passphrase: passphrase::for_image(image).about(image)?,
        ..Options::read_only()
    };
    folders::require_empty(folder).about(folder)?;
    let (device, half_done) = open_image(image, stage.as_deref()).about(image)?;

    // The report has all that the log would say.
    log::set_max_level(log::LevelFilter::Off);
    let bar = Bar::default();
    let progress = |stage, done, total| bar.show(stage, done, total);
    let salvage = check::salvage(device, &options, &progress).about(image)?;
    let Salvage { volume, losses, .. } = &salvage;
    let root = match snapshot {
        Some(name) => volume.snapshots().root(name).about(image)?,
        None => FileId::ROOT,
    };
    let selection = Selection {
        root,
        with_history: *history,
    };
    let mut extracted = folders::extract_wanted(
        volume,
        &|| salvage.with_other_copies(&progress),
        selection,
        wanted,
        folder,
        &progress,
    )
    .about(folder)?;
    drop(bar);

    let problems = &mut extracted.problems;
    problems.extend(problems_of(losses, snapshot.as_deref(), wanted));
    if let Some(problem) = half_done {
        problems.push(("/".into(), problem));
    }
    report(&extracted, None, folder, output)
}

/// Prints what was copied and what was not, and fails if anything was not.
fn report(
    extracted: &Extracted,
    backup: Option<&BackupTree>,
    folder: &Path,
    output: Output,
) -> Outcome {
    let Extracted {
        files,
        bytes,
        problems,
    } = extracted;
    let listed: Vec<_> = problems
        .iter()
        .map(|(path, problem)| json!({ "path": path.to_string_lossy(), "problem": problem }))
        .collect();
    let lines = problems
        .iter()
        .map(|(path, problem)| format!("{}: {}", escape(path), printable(problem)));
    let mut summary = format!(
        "extracted {}, {}",
        count(*files, "file"),
        format_size(*bytes)
    );
    let mut value = json!({ "files": files, "bytes": bytes, "problems": listed });
    if let Some(backup) = backup {
        let time = backup.time();
        summary += &format!(", from backup {} of {}", backup.number(), local_time(time));
        value["segment"] = backup.number().into();
        value["time"] = universal_time(time).into();
    }
    output.report(&value, lines.chain([summary]))?;

    if problems.is_empty() {
        return Ok(());
    }
    let reason = format!(
        "the copy is not complete; {} {} listed above",
        count(problems.len(), "problem"),
        agreeing(problems.len(), "is", "are")
    );
    Err(Error::refused(libc::EIO, reason)).about(folder)
}
