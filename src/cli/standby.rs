//! `varvefs standby` and `varvefs promote`.

use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::{Args, Subcommand};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::json;

use super::output::{About, Bar, Outcome, Output, confirm, escape, local_time, universal_time};
use crate::device::{Access, HostDevice};
use crate::engine::anchor;
use crate::format::{Checksum, Phase};
use crate::standby::{self, Contact, Image, StageFile};
use crate::{Error, Result};

/// A primary sends something every second. After this much silence the standby releases its image,
/// for the next connection or a promotion.
const SILENCE_TIMEOUT: Timespec = Timespec {
    tv_sec: 20,
    tv_nsec: 0,
};

#[derive(Debug, Subcommand)]
pub enum Action {
    /// Keep an image as a live replica, or standby, of a volume mounted elsewhere
    ///
    /// Do not run this by hand. Give it as the command of varvefs mount --standby,
    /// which talks to it over standard input and output.
    #[command(verbatim_doc_comment)]
    #[command(
        after_help = "Example:\n  varvefs mount --standby 'ssh backup varvefs standby vault.img' vault.img vault"
    )]
    Standby {
        #[command(flatten)]
        standby: StandbyImage,
        /// Turn a former primary, or a copy of the volume that has diverged, into the standby;
        /// changes that only this image has are lost
        #[arg(long)]
        demote: bool,
    },
    /// Fail over: make a standby's image the primary, so that it can be mounted for writing
    ///
    /// Make sure that the old primary is down first. Changes that had not reached the
    /// standby are not in the promoted image.
    #[command(verbatim_doc_comment)]
    #[command(
        after_help = "Example:\n  varvefs promote vault.img && varvefs mount vault.img vault"
    )]
    Promote {
        #[command(flatten)]
        standby: StandbyImage,
        /// Do not ask for confirmation, even if the standby was not caught up
        #[arg(short, long)]
        yes: bool,
    },
}

#[derive(Debug, Args)]
pub struct StandbyImage {
    /// The standby's image file or block device
    image: PathBuf,
    /// The file in which the standby collects changes while it catches up [default: IMAGE.stage, or
    /// for a block device a file in /var/tmp]
    #[arg(long, value_name = "FILE")]
    stage: Option<PathBuf>,
}

/// Where a catch-up of this image is staged, unless `--stage` says otherwise.
pub(super) fn default_stage(image: &Path) -> Result<PathBuf> {
    let mut resolved = image.canonicalize().map_err(Error::device("open it"))?;
    if resolved.is_file() {
        resolved.as_mut_os_string().push(".stage");
        return Ok(resolved);
    }

    let name = Checksum::of(image.as_os_str().as_bytes());
    Ok(format!("/var/tmp/varvefs-{:016x}.stage", name.0).into())
}

impl StandbyImage {
    /// The image, and whether it is blank.
    fn open(&self) -> Result<(Image, bool)> {
        let device = HostDevice::open(&self.image, Access::Write)?;
        let is_blank = device.is_blank().map_err(Error::device("read it"))?;

        let stage = match &self.stage {
            Some(stage) => stage.clone(),
            None => default_stage(&self.image)?,
        };
        Ok((
            Image::new(Arc::new(device), Box::new(StageFile(stage))),
            is_blank,
        ))
    }
}

/// The stream from the primary. A read fails once the primary has been silent for too long.
struct TimedReader(File);

impl Read for TimedReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match poll(
            &mut [PollFd::new(&self.0, PollFlags::IN)],
            Some(&SILENCE_TIMEOUT),
        )? {
            0 => Err(io::Error::new(
                io::ErrorKind::TimedOut,
                "it has gone silent",
            )),
            _ => self.0.read(buffer),
        }
    }
}

fn serve(standby: &StandbyImage, demotes: bool) -> Result<()> {
    if io::stdin().is_terminal() || io::stdout().is_terminal() {
        return Err(Error::invalid(
            "this command talks to a primary, not to a terminal; give it as the command of \
             varvefs mount --standby",
        ));
    }

    let input = io::stdin().as_fd().try_clone_to_owned();
    let output = io::stdout().as_fd().try_clone_to_owned();
    let input = File::from(input.map_err(Error::device("reach the primary"))?);
    let output = File::from(output.map_err(Error::device("reach the primary"))?);

    let open = || {
        open_or_create(standby).map_err(|error| {
            Error::refused(
                error.errno(),
                format!("{}: {error}", escape(&standby.image)),
            )
        })
    };
    let input = BufReader::with_capacity(64 << 10, TimedReader(input));
    standby::serve(open, demotes, input, output)
}

/// Like [`StandbyImage::open`], but creates a missing image, and tells if a primary is using it.
fn open_or_create(standby: &StandbyImage) -> Result<(Image, bool)> {
    if standby.image.symlink_metadata().is_err() {
        HostDevice::create(&standby.image)?;
    }

    let opened = standby.open();
    if let Err(Error::InUse) = opened
        && let Ok(device) = HostDevice::peek(&standby.image)
    {
        let role = anchor::read_role(&device);
        if role.phase == Phase::Primary && anchor::find_superblock(&device).is_ok() {
            let generation = role.generation;
            return Err(Error::refused(
                libc::EPERM,
                format!("the image is in use as a primary, of generation {generation}"),
            ));
        }
    }
    opened
}

fn promote(standby: &StandbyImage, yes: bool, output: Output) -> Outcome {
    let path: &Path = &standby.image;
    let in_use = |error| match error {
        Error::InUse => Error::refused(
            libc::EBUSY,
            "the image is in use; if it is a standby's, stop its primary, and then wait 20 seconds \
             or end the varvefs standby process. If it is mounted, it needs no promotion",
        ),
        error => error,
    };
    let (image, _) = standby.open().map_err(in_use).about(path)?;

    let Contact {
        time, caught_up, ..
    } = image.contact().about(path)?;
    let state = if caught_up {
        "it was caught up then"
    } else {
        "it was not caught up then, and may lack changes that were acknowledged"
    };
    let contact = format!(
        "last contact with its primary: {}; {state}",
        time.map_or("none".into(), local_time)
    );
    if !output.json {
        Output::say([contact])?;
    }
    if !caught_up && !yes && !confirm("Promote it?") {
        return Err(Error::refused(
            libc::ECANCELED,
            "it was not caught up, and stays a standby; --yes promotes it without asking",
        ))
        .about(path);
    }

    let bar = Bar::spinning("promoting");
    let generation = image.promote().about(path)?;
    drop(bar);

    let value = json!({ "generation": generation, "last_contact": time.map(universal_time), "caught_up": caught_up });
    output.report(
        &value,
        [format!(
            "{} is now a primary, of generation {generation}",
            escape(path)
        )],
    )
}

pub fn run(action: Action, output: Output) -> Outcome {
    match action {
        Action::Standby { standby, demote } => serve(&standby, demote).about(&standby.image),
        Action::Promote { standby, yes } => promote(&standby, yes, output),
    }
}
