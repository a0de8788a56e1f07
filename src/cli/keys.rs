//! `varvefs key` and `varvefs passphrase`.

mod handing;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{ArgGroup, Args, Subcommand};
use serde_json::json;

use self::handing::Recipient;
use super::consent::Consent;
use super::logging;
use super::output::{About, Outcome, Output, local_time, table, universal_time};
use super::passphrase::{self, Source};
use super::quoting::quote;
use crate::counts::count;
use crate::device::HostDevice;
use crate::engine::anchor;
use crate::format::{Cipher, Superblock};
use crate::{Error, KeyInfo, KeyKind, KeyNumber, Options, Passphrase, RecoveryKey, Result, Volume};

/// What removing a key does not undo.
const LIMITS_OF_REMOVAL: &str = "The volume key stays the same. Earlier backups and copies of the \
    image, and a standby until it catches up, still open with the removed key and give away the \
    volume key. To shut out someone who may have one of those, copy the files to a new volume.";

#[derive(Debug, Subcommand)]
pub enum Action {
    /// List an encrypted image's passphrases and recovery keys, by number
    ///
    /// No passphrase is needed. If you give one with --passphrase-file or
    /// --passphrase-command, its key is marked.
    #[command(verbatim_doc_comment)]
    #[command(after_help = "Example:\n  varvefs key list vault.img")]
    List {
        /// An image file or a block device, which may be mounted
        image: PathBuf,
    },
    /// Add a passphrase or a recovery key; varvefs 1.0 can no longer open the volume afterwards
    #[command(after_help = "Example:\n  varvefs key add vault.img --recovery > recovery.txt")]
    Add {
        /// An image file or a block device that is not mounted
        image: PathBuf,
        #[command(flatten)]
        new: NewPassphrase,
        /// Add a random recovery key instead of a passphrase, and print it; it is shown only once
        #[arg(long, conflicts_with = "NewPassphrase")]
        recovery: bool,
    },
    /// Remove a passphrase or a recovery key, so that it no longer opens the image
    ///
    /// The last key cannot be removed. Earlier backups and copies of the image still
    /// open with the removed key.
    #[command(verbatim_doc_comment)]
    #[command(after_help = "Example:\n  varvefs key remove vault.img 2")]
    Remove(Remove),
}

/// Where a new passphrase comes from, if not from the terminal.
#[derive(Debug, Args)]
#[group(multiple = false)]
pub struct NewPassphrase {
    /// Read the new passphrase from this file, instead of asking for it
    #[arg(long, value_name = "FILE")]
    new_passphrase_file: Option<PathBuf>,
    /// Run this shell command and take its output as the new passphrase, instead of asking for it
    #[arg(long, value_name = "COMMAND")]
    new_passphrase_command: Option<OsString>,
}

impl NewPassphrase {
    fn choose(self) -> Result<Passphrase> {
        let source = Source::of(self.new_passphrase_file, self.new_passphrase_command);
        passphrase::choose(source)
    }
}

#[derive(Debug, Args)]
#[command(group = ArgGroup::new("key"))]
pub struct Remove {
    /// An image file or a block device that is not mounted
    image: PathBuf,
    /// The number of the key to remove, from varvefs key list [default: the key that you unlock the
    /// image with]
    #[arg(group = "key")]
    number: Option<u32>,
    /// Remove the recovery key
    #[arg(long, group = "key")]
    recovery: bool,
    /// Remove the key whose passphrase is in this file; any key may still be used to unlock the
    /// image
    #[arg(
        long,
        value_name = "FILE",
        group = "key",
        alias = "new-passphrase-file"
    )]
    key_file: Option<PathBuf>,
    #[command(flatten)]
    consent: Consent,
}

pub fn run(action: Action, output: Output) -> Outcome {
    match action {
        Action::List { image } => list(&image, output),
        Action::Add {
            image,
            recovery: true,
            ..
        } => add_recovery_key(&image, output),
        Action::Add { image, new, .. } => add_passphrase(&image, new, output),
        Action::Remove(arguments) => remove(&arguments, output),
    }
}

/// The superblock of an encrypted image, which may be in use.
fn peek(image: &Path) -> Result<Superblock> {
    if image.is_dir() {
        return Err(Error::refused(
            libc::EISDIR,
            "it is a directory; give the image instead. Keys can be listed while it is mounted, and changed only while it is not",
        ));
    }
    let superblock = anchor::find_superblock(&HostDevice::peek(image)?)?;
    superblock.keys()?;
    Ok(superblock)
}

/// Opens an encrypted image, and returns it with its superblock.
fn open(image: &Path, options: &Options) -> Outcome<(Volume, Superblock)> {
    peek(image).about(image)?;
    logging::name_image(image);
    let volume = match passphrase::open(image, options) {
        Err(Error::InUse) => Err(Error::refused(
            libc::EBUSY,
            "the image is in use; unmount it to change its keys",
        )),
        opened => opened,
    };

    let volume = volume.about(image)?;
    let superblock = volume.read_with(|tx| Ok(tx.superblock().clone()));
    Ok((volume, superblock.about(image)?))
}

/// Names the places that some key of the volume does not open, or may not.
fn warn_of_old_keys(volume: &Volume, image: &Path) {
    let Ok(places) = volume.archive().place_statuses() else {
        log::warn!("Keep the old keys until each place has had a new backup.");
        return;
    };

    let mut locations = Vec::new();
    for place in &places {
        // The volume has not recorded the keys of a place that varvefs 1.0 or its original wrote.
        let is_only_scheduled = place.name.is_none() && place.schedule.is_some();
        let is_unrecorded = place.last_backup.or(place.last_dump).is_none() && !is_only_scheduled;
        if place.has_old_keys || is_unrecorded {
            locations.push(quote(place.exact_location()));
        }
    }
    locations.dedup();
    if let Some(first) = locations.first() {
        log::warn!(
            "The backups in {} still need the old keys. Keep the old passphrases and recovery \
             keys until each of those places has had a new backup, as by: varvefs backup {} {first}",
            locations.join(" and in "),
            quote(image)
        );
    }
}

/// The key that `passphrase` opens.
fn key_of(superblock: &Superblock, passphrase: &Passphrase) -> Result<KeyNumber> {
    let unlocked = anchor::unlock(superblock.clone(), Some(passphrase))?;
    let opener = unlocked.cipher().and_then(Cipher::opener);
    Ok(opener.ok_or(Error::Locked)?.number)
}

fn kind_name(kind: KeyKind) -> &'static str {
    match kind {
        KeyKind::Passphrase => "passphrase",
        KeyKind::Recovery => "recovery",
    }
}

fn as_json(key: &KeyInfo) -> serde_json::Value {
    json!({ "number": key.number, "kind": key.kind, "added": key.added.map(universal_time) })
}

fn list(image: &Path, output: Output) -> Outcome {
    let superblock = peek(image).about(image)?;
    let given = match passphrase::given().about(image)? {
        Some(passphrase) => Some(key_of(&superblock, &passphrase).about(image)?),
        None => None,
    };

    let mut values = Vec::new();
    let mut rows = Vec::new();
    for key in superblock.keys()?.list() {
        let is_given = given == Some(key.number);
        let mut value = as_json(&key);
        value["given"] = is_given.into();
        values.push(value);

        rows.push([
            key.number.to_string(),
            kind_name(key.kind).into(),
            key.added.map_or("-".into(), local_time),
            if is_given { "given" } else { "" }.into(),
        ]);
    }
    output.report(&values, table(rows))
}

fn add_passphrase(image: &Path, new: NewPassphrase, output: Output) -> Outcome {
    let (volume, superblock) = open(image, &Options::default())?;
    superblock.keys()?.require_room().about(image)?;
    let new = new.choose()?;
    let number = volume.security().add_passphrase(&new).about(image)?;
    warn_of_old_keys(&volume, image);
    volume.close().about(image)?;

    output.report(
        &json!({ "number": number, "kind": KeyKind::Passphrase }),
        [format!(
            "added key {number}; it will open the backups too, once you have made a new one"
        )],
    )
}

fn add_recovery_key(image: &Path, output: Output) -> Outcome {
    let unseen = |error: std::io::Error, fate: &str| {
        let reason = format!("cannot print the recovery key ({error}), {fate}");
        Err(Error::refused(libc::EIO, reason)).about(image)
    };
    let recipient = match Recipient::of_output() {
        Ok(recipient) => recipient,
        Err(error) => return unseen(error, "so none was added"),
    };
    let (volume, _) = open(image, &Options::default())?;
    let (number, key) = volume.security().add_recovery_key().about(image)?;

    // A key that nobody has seen would count as a way in when the others are removed.
    if let Err(error) = recipient.hand(&recovery_text(number, &key, output)) {
        if let Err(failure) = volume.security().remove_key(number) {
            let fate = format!(
                "and cannot remove it again ({failure}); run varvefs key remove on key {number}"
            );
            return unseen(error, &fate);
        }
        volume.close().about(image)?;
        return unseen(error, "so it was not kept");
    }
    log::warn!(
        "Added key {number}. It is not shown again, so keep it safe and apart from the image. \
         Give it wherever a passphrase is asked for. It will open the backups too, once you have \
         made a new one."
    );
    warn_of_old_keys(&volume, image);
    volume.close().about(image)
}

/// The key alone unless JSON is asked for, so that the output is a passphrase file.
fn recovery_text(number: KeyNumber, key: &RecoveryKey, output: Output) -> String {
    let text = key.text();
    if !output.json {
        return text;
    }
    let value = json!({ "number": number, "kind": KeyKind::Recovery, "recovery_key": text });
    format!("{value:#}")
}

/// The key that the arguments of `key remove` name.
fn named_key(arguments: &Remove, volume: &Volume, superblock: &Superblock) -> Result<KeyNumber> {
    if let Some(number) = arguments.number {
        return Ok(KeyNumber(number));
    }
    if let Some(path) = &arguments.key_file {
        let passphrase = Source::File(path.clone()).read()?;
        return match key_of(superblock, &passphrase) {
            Err(Error::WrongPassphrase) => Err(Error::refused(
                libc::ENOENT,
                "no key has the passphrase that is to be removed; varvefs key list shows the keys",
            )),
            found => found,
        };
    }
    if !arguments.recovery {
        return volume.security().key_in_use();
    }

    let mut keys = superblock.keys()?.list();
    keys.retain(|key| key.kind == KeyKind::Recovery);
    match keys[..] {
        [only] => Ok(only.number),
        [] => Err(Error::refused(
            libc::ENOENT,
            "it has no recovery key; varvefs key list shows its keys",
        )),
        _ => Err(Error::invalid(
            "it has several recovery keys; give the number of one from varvefs key list",
        )),
    }
}

fn remove(arguments: &Remove, output: Output) -> Outcome {
    let Remove { image, consent, .. } = arguments;
    let options = Options {
        read_only: consent.dry_run,
        ..Options::default()
    };
    let (volume, superblock) = open(image, &options)?;
    let number = named_key(arguments, &volume, &superblock).about(image)?;
    let ring = superblock.keys()?;
    ring.require_removable(number).about(image)?;

    let mut left = ring.list();
    left.retain(|key| key.number != number);
    let names: Vec<String> = left
        .iter()
        .map(|key| format!("{} ({})", key.number, kind_name(key.kind)))
        .collect();
    let what = format!(
        "key {number}, leaving {}: {}",
        count(left.len(), "key"),
        names.join(", ")
    );

    let is_removed =
        consent.ask_on_terminal(&format!("Remove {what}?"), image, "the key was not removed")?;
    if is_removed {
        volume.security().remove_key(number).about(image)?;
        warn_of_old_keys(&volume, image);
    }
    volume.close().about(image)?;

    let verb = if is_removed {
        "removed"
    } else {
        "would remove"
    };
    let left: Vec<_> = left.iter().map(as_json).collect();
    output.report(
        &json!({ "number": number, "removed": is_removed, "left": left, "note": LIMITS_OF_REMOVAL }),
        [format!("{verb} {what}"), LIMITS_OF_REMOVAL.to_owned()],
    )
}

pub fn change_passphrase(image: &Path, new: NewPassphrase) -> Outcome {
    let (volume, superblock) = open(image, &Options::default())?;
    let number = volume.security().key_in_use().about(image)?;
    let new = new.choose()?;
    volume.security().change_passphrase(&new).about(image)?;

    let is_used_up = |key: &KeyInfo| key.number == number && key.kind == KeyKind::Recovery;
    if superblock.keys()?.list().iter().any(is_used_up) {
        log::warn!(
            "The new passphrase has replaced the recovery key that you gave, and the other keys \
             are unchanged. Make a new recovery key with varvefs key add --recovery, and keep the \
             old one for the backups that were made until now."
        );
    }
    warn_of_old_keys(&volume, image);
    volume.close().about(image)
}
