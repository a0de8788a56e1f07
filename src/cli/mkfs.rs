//! `mkfs-varvefs`, which is also `varvefs mkfs`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::PossibleValue;
use clap::{CommandFactory, Parser, ValueEnum};

use super::output::{self, About, Bar, Outcome, Output, escape};
use super::passphrase::{self, Source};
use super::programs::Invocation;
use crate::size::{format_size, parse_size};
use crate::{CipherKind, Codec, FormatOptions, Options, Parity, Profile, Volume, folders};

pub(super) const PROGRAM: &str = "mkfs-varvefs";

/// Make a varvefs volume in an image file or on a block device
#[derive(Debug, Parser)]
#[command(name = PROGRAM, version)]
pub struct Arguments {
    /// The size of the volume, from 32M to 16T [default: the size of the image or device, or what --from needs]
    #[arg(short, long, value_parser = parse_size)]
    size: Option<u64>,
    /// Copy this folder into the volume
    #[arg(long, value_name = "FOLDER")]
    from: Option<PathBuf>,
    /// A name for the volume
    #[arg(short = 'L', long, default_value = "", hide_default_value = true)]
    label: String,
    /// Overwrite the image even if it holds a filesystem or other data
    #[arg(short, long)]
    force: bool,
    /// How to compress file content
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    compress: Codec,
    /// How much space goes to parity, from which damaged blocks are mended: up to 25%, or off
    #[arg(long, value_name = "PERCENT", default_value_t)]
    parity: Parity,
    /// Encrypt data, names and metadata under a passphrase
    #[arg(long)]
    encrypt: bool,
    /// The cipher, which cannot be changed later [default: the faster one on this processor]
    #[arg(long, value_enum, requires = "encrypt", ignore_case = true)]
    cipher: Option<CipherKind>,
    /// Read the new passphrase from this file
    #[arg(long, value_name = "FILE", requires = "encrypt")]
    passphrase_file: Option<PathBuf>,
    /// Get the new passphrase from this shell command
    #[arg(
        long,
        requires = "encrypt",
        value_name = "COMMAND",
        conflicts_with = "passphrase_file"
    )]
    passphrase_command: Option<std::ffi::OsString>,
    /// Always overwrite the deleted data of a CIF whose profile reaches any part of this one [default: top-secret+atomal+encrypted]
    #[arg(long, value_name = "PROFILE")]
    purge_profile: Option<Profile>,
    /// How many times that data is overwritten [default: 1]
    #[arg(long, value_name = "N")]
    purge_passes: Option<u8>,
    /// The highest profile that varvefs store accepts into the archive [default: top-secret+atomal+encrypted]
    #[arg(long, value_name = "PROFILE")]
    store_profile: Option<Profile>,
    /// Print nothing on success
    #[arg(short, long)]
    quiet: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    /// An image file, which takes disk space only as it fills, or a block device
    image: PathBuf,
}

impl ValueEnum for CipherKind {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Aegis256X2, Self::XChaCha20Poly1305]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        let help = match self {
            Self::Aegis256X2 => "For processors with AES instructions",
            Self::XChaCha20Poly1305 => "For processors without them, and for varvefs 1.0",
        };
        Some(PossibleValue::new(self.name()).help(help))
    }
}

/// The command line, with help that calls the command `name`.
pub(super) fn command(name: &str) -> clap::Command {
    Arguments::command().after_help(format!(
        "Example:\n  {name} --size 4G --compress zstd vault.img\n  {name} --size 4G --encrypt vault.img"
    ))
}

pub fn main() -> ExitCode {
    invoke(&Invocation::of_program(PROGRAM, "mkfs.varvefs"))
}

pub(super) fn invoke(invocation: &Invocation) -> ExitCode {
    super::logging::to_terminal();
    match invocation.parse(command(invocation.name)) {
        Ok(arguments) => output::finish(invocation.name, run(arguments), 1),
        Err(error) => output::misused(&error, 2),
    }
}

fn run(arguments: Arguments) -> Outcome {
    let Arguments {
        size,
        from,
        label,
        force,
        compress,
        parity,
        encrypt,
        cipher,
        passphrase_file,
        passphrase_command,
        purge_profile,
        purge_passes,
        store_profile,
        quiet,
        json,
        image,
    } = arguments;

    let passphrase = if encrypt {
        let source = Source::of(passphrase_file, passphrase_command);
        Some(passphrase::choose(source)?)
    } else {
        None
    };
    let options = FormatOptions {
        size_bytes: size,
        label,
        compression: compress,
        parity,
        force,
        passphrase,
        cipher,
        purge_profile,
        purge_passes,
        store_profile,
        seed: None,
    };

    let bar = Bar::default();
    let progress = |stage, done, total| bar.show(stage, done, total);
    match from {
        Some(folder) => folders::format_from(&image, &options, &folder, &progress).about(&image)?,
        None => crate::format(&image, &options).about(&image)?,
    }
    drop(bar);

    let options = Options {
        passphrase: options.passphrase,
        ..Options::read_only()
    };
    let status = Volume::open(&image, &options)
        .and_then(|volume| volume.status())
        .about(&image)?;

    let mut lines = Vec::new();
    if !quiet {
        let size = format_size(status.volume_bytes);
        let usable = format_size(status.capacity.total_bytes);
        lines.push(format!(
            "{}: volume {} of {size}, with room for {usable} of files",
            escape(&image),
            status.id
        ));
    }
    Output { json }.report(&status, lines)
}
