//! What this user has asked for by name, noted in their own state folder.
//!
//! An image can come from anybody, so an address or a schedule in it is only a suggestion. The daemon
//! acts on one only if it finds an approval here, where no image can put it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Variables;
use crate::device::flush_folder_of;
use crate::format::Checksum;

/// A longer file approves nothing.
const MAX_FILE_BYTES: u64 = 8 << 20;

/// Something that can be approved, described in full.
pub(crate) struct Subject(pub String);

/// The content of an approval's file.
#[derive(Serialize, Deserialize)]
struct Approval {
    subject: String,
    /// The settings that go with it. None of them is a secret.
    variables: Variables,
}

/// Spells a path or an address so that no two are spelt alike, and the spelling has no bare quote.
pub(crate) fn quoted(name: &OsStr) -> String {
    format!("'{}'", name.as_bytes().escape_ascii())
}

fn folder() -> io::Result<PathBuf> {
    let state = match std::env::var_os("XDG_STATE_HOME").map(PathBuf::from) {
        Some(state) if state.is_absolute() => state,
        _ => {
            let home = std::env::home_dir().filter(|home| home.is_absolute());
            let home = home.ok_or_else(|| io::Error::other("the user has no home folder"))?;
            home.join(".local/state")
        }
    };
    Ok(state.join("varvefs/approved"))
}

impl Subject {
    /// Connecting to an address.
    pub fn address(location: &OsStr) -> Self {
        Self(format!("connect to {}", quoted(location)))
    }

    fn path(&self) -> io::Result<PathBuf> {
        let digest = Checksum::of(self.0.as_bytes());
        Ok(folder()?.join(format!("{:016x}", digest.0)))
    }

    /// The settings that it was approved with, or `None` if it is not approved.
    pub fn approval(&self) -> Option<Variables> {
        let file = File::open(self.path().ok()?).ok()?;
        let approval: Approval =
            serde_json::from_reader(BufReader::new(file.take(MAX_FILE_BYTES))).ok()?;
        // The digest in the name can be forged, so the whole subject is compared.
        (approval.subject == self.0).then_some(approval.variables)
    }

    /// Approves it, durably.
    pub fn approve(&self, variables: Variables) -> io::Result<()> {
        if self.approval().as_ref() == Some(&variables) {
            return Ok(());
        }
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder()?)?;

        let path = self.path()?;
        let draft = path.with_extension(format!("{:x}", fastrand::u64(..)));
        let approval = Approval {
            subject: self.0.clone(),
            variables,
        };
        let mut file = File::create(&draft)?;
        file.write_all(&serde_json::to_vec(&approval)?)?;
        file.sync_all()?;

        fs::rename(&draft, &path)?;
        flush_folder_of(&path)
    }

    /// Takes the approval back, if there is one.
    pub fn withdraw(&self) -> io::Result<()> {
        if self.approval().is_none() {
            return Ok(());
        }
        fs::remove_file(self.path()?)
    }
}

/// Notes that an address has answered, so that a mount may load missing files from it.
#[cfg(any(feature = "s3", feature = "sftp"))]
pub(super) fn note_answer(location: &OsStr) {
    if let Err(error) = Subject::address(location).approve(Variables::new()) {
        log::debug!("a mount will need -o dumps to read from {location:?}: {error}");
    }
}
