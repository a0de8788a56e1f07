//! What it takes to reach a place: the caller's environment, the right to connect, and the right disk.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::approvals::Subject;
use super::folder::Folder;
use super::{Dumps, Patience, Shelf, Variables, segment};
use crate::format::{Checksum, Disk, DumpId, Timestamp, encode};
use crate::{Error, Result};

/// The variables that ssh is run with, in the place of the daemon's own.
pub(super) const SSH_VARIABLES: [&str; 2] = ["PATH", "SSH_AUTH_SOCK"];
/// The variables that name the files of AWS profiles, each with its default under the home folder.
const PROFILE_FILES: [(&str, &str); 2] = [
    ("AWS_SHARED_CREDENTIALS_FILE", ".aws/credentials"),
    ("AWS_CONFIG_FILE", ".aws/config"),
];

/// The value of a variable, unless it is unset or empty.
pub(crate) fn variable<'a>(variables: &'a Variables, name: &str) -> Option<&'a str> {
    let (_, value) = variables.iter().rfind(|(other, _)| other == name)?;
    (!value.is_empty()).then_some(value)
}

/// The variables of this process that say how to reach a bucket or a server. The files of AWS
/// profiles are named by absolute paths, so that a daemon finds the same ones.
#[doc(hidden)]
pub fn aws_variables() -> Variables {
    let mut variables = Variables::new();
    for (name, value) in std::env::vars_os() {
        if let (Ok(name), Ok(value)) = (name.into_string(), value.into_string())
            && (name.starts_with("AWS_") || SSH_VARIABLES.contains(&name.as_str()))
        {
            variables.push((name, value));
        }
    }

    for (name, default) in PROFILE_FILES {
        let path = match variable(&variables, name) {
            Some(path) => std::path::absolute(path).ok(),
            None => std::env::home_dir().map(|home| home.join(default)),
        };
        if let Some(path) = path.as_deref().and_then(Path::to_str) {
            variables.retain(|(other, _)| other != name);
            variables.push((name.to_owned(), path.to_owned()));
        }
    }
    variables
}

/// The shelf for a location that [`Dumps::location_of`] has spelt.
#[cfg_attr(not(any(feature = "s3", feature = "sftp")), allow(unused_variables))]
pub(super) fn shelf_at(location: &OsStr, variables: &Variables) -> Result<Arc<dyn Shelf>> {
    if location.as_bytes().starts_with(b"/") {
        return Ok(Arc::new(Folder(location.into())));
    }

    let address = location.to_string_lossy();
    match address.split(':').next().unwrap_or_default() {
        #[cfg(feature = "s3")]
        "s3" => Ok(Arc::new(super::remote::s3::Bucket::open(
            &address, variables,
        )?)),
        #[cfg(feature = "sftp")]
        "sftp" => Ok(Arc::new(super::remote::sftp::Server::open(
            &address, variables,
        )?)),
        scheme => Err(Error::invalid(format!(
            "this varvefs was built without its {scheme} feature; install a build that has it, or use a folder"
        ))),
    }
}

impl Dumps {
    /// The one spelling of a folder or an address, by which a volume records it.
    pub(crate) fn location_of(given: &OsStr) -> Result<OsString> {
        let text = given.to_string_lossy();
        let address = text
            .split_once("://")
            .filter(|(scheme, _)| scheme.bytes().all(|byte| byte.is_ascii_alphanumeric()));
        let Some((scheme, rest)) = address else {
            let path = std::path::absolute(given).map_err(Error::device("find the dumps"))?;
            return Ok(path.components().collect::<PathBuf>().into());
        };

        let scheme = scheme.to_ascii_lowercase();
        if !["s3", "sftp"].contains(&scheme.as_str()) || given.to_str().is_none() {
            return Err(Error::invalid(
                "that is not a place for dumps; name a folder, or an s3:// or sftp:// address in UTF-8",
            ));
        }
        Ok(format!("{scheme}://{}", rest.trim_end_matches('/')).into())
    }

    /// Like [`Self::open_with`], for a location that was read from a volume and not named by a user.
    /// It refuses an address that this user has never been to.
    pub(crate) fn open_recorded(location: &OsStr, variables: &Variables) -> Result<Self> {
        let dumps = Self::open_with(location, variables)?;

        // Keys in the environment were put there for this very mount or command.
        let has_given_keys =
            dumps.is_bucket() && variable(variables, "AWS_ACCESS_KEY_ID").is_some();
        if dumps.is_folder()
            || has_given_keys
            || Subject::address(dumps.location()).approval().is_some()
        {
            return Ok(dumps);
        }
        Err(Error::refused(
            libc::EACCES,
            format!(
                "the volume has dumps at {location:?}, which you have never named; if you trust that \
                 address, give it with mount -o dumps=DUMPS"
            ),
        ))
    }

    /// Has the next dump or backup start a new place, even where the volume expects one that it knows.
    pub fn starting_afresh(self) -> Self {
        Self {
            starts_afresh: true,
            ..self
        }
    }

    /// Whether the user has asked for a new place, if there is none at the location.
    pub(crate) fn starts_afresh(&self) -> bool {
        self.starts_afresh
    }

    /// Whether the user has given the place a name.
    pub(crate) fn has_naming(&self) -> bool {
        self.naming.is_some()
    }

    pub(crate) fn is_bucket(&self) -> bool {
        self.location.as_bytes().starts_with(b"s3://")
    }

    /// A handle on these dumps that waits for the network as `patience` says.
    pub(crate) fn with_patience(self, patience: Patience) -> Self {
        match self.shelf.with_patience(patience) {
            Some(shelf) => Self { shelf, ..self },
            None => self,
        }
    }

    /// Fails if a folder no longer has a segment, as when another disk has been mounted there. An
    /// open segment would take that disk's file for its own, and find it damaged.
    pub(crate) fn require_still_there(&self, id: DumpId) -> Result<()> {
        if self.is_folder() && segment::read_header(self, id.number)?.0.id != id {
            return Err(self.blame(
                id.number,
                "another dump has taken its place; check that the right disk is mounted",
            ));
        }
        Ok(())
    }

    /// The filesystem that the folder lies on, or would be made on.
    pub(crate) fn disk(&self) -> Option<Disk> {
        if !self.is_folder() {
            return None;
        }
        let mut ancestors = Path::new(&self.location).ancestors();
        let nearest = ancestors.find_map(|folder| folder.canonicalize().ok())?;
        let device = nearest.metadata().ok()?.dev();
        let is_on_it = |folder: &&Path| folder.metadata().is_ok_and(|found| found.dev() == device);
        let mount_point: PathBuf = nearest.ancestors().take_while(is_on_it).last()?.into();

        let id = rustix::fs::statvfs(&mount_point).ok()?.f_fsid;
        let born = mount_point.metadata().ok()?.created().ok();
        Some(Disk {
            identity: Checksum::of(&encode(&(id, born.map(Timestamp::from)))),
            mount_point: OsString::from(mount_point).into_vec().into(),
        })
    }
}
