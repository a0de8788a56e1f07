//! `varvefs clearance`.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use serde_json::json;

use super::output::{Outcome, Output, escape, table};
use super::target::Target;
use crate::control::commands::security::{ListClearances, SetClearance};
use crate::{Clearance, Error, Profile, Result};

#[derive(Debug, Subcommand)]
pub enum ClearanceAction {
    /// Set the highest security profile that a user may read; only the volume's owner may do this
    #[command(after_help = "Example:\n  varvefs clearance set vault 1001 secret+atomal --trusted")]
    Set {
        /// The mount point, or an image that is not mounted
        #[arg(value_name = "DIR|IMAGE")]
        target: PathBuf,
        /// A user's name or uid
        user: String,
        /// The highest profile that the user may read, such as secret or secret+atomal
        profile: Profile,
        /// Also let the user write to files of a lower profile, and lower a profile
        #[arg(long)]
        trusted: bool,
    },
    /// List each user's clearance; a user who is not listed is unclassified and untrusted
    #[command(after_help = "Example:\n  varvefs clearance list vault")]
    List {
        /// The mount point, or an image that is not mounted
        #[arg(value_name = "DIR|IMAGE")]
        target: PathBuf,
    },
}

pub(super) fn uid_of(user: &str) -> Result<u32> {
    if let Ok(uid) = user.parse() {
        return Ok(uid);
    }
    if let Ok(Some(found)) = nix::unistd::User::from_name(user) {
        return Ok(found.uid.as_raw());
    }
    Err(Error::invalid(format!(
        "there is no user named {user:?}; check the name, or give a uid"
    )))
}

pub fn clearance(action: ClearanceAction, output: Output) -> Outcome {
    match action {
        ClearanceAction::Set {
            target,
            user,
            profile,
            trusted,
        } => {
            let command = SetClearance {
                uid: uid_of(&user)?,
                clearance: Clearance { profile, trusted },
            };
            Target(&target).call(command)
        }
        ClearanceAction::List { target } => list_clearances(&target, output),
    }
}

fn list_clearances(target: &Path, output: Output) -> Outcome {
    let clearances: Vec<(u32, Clearance)> = Target(target).call(ListClearances)?;

    let mut values = Vec::new();
    let mut rows = Vec::new();
    for (uid, Clearance { profile, trusted }) in clearances {
        let user = nix::unistd::User::from_uid(uid.into()).ok().flatten();
        let name = user.map(|user| user.name);
        values.push(json!({
            "uid": uid,
            "user": name,
            "profile": profile.to_string(),
            "trusted": trusted,
        }));

        let trust = if trusted { "trusted" } else { "untrusted" };
        rows.push([
            uid.to_string(),
            name.map_or("-".into(), escape),
            profile.to_string(),
            trust.into(),
        ]);
    }
    output.report(&values, table(rows))
}
