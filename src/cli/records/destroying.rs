//! The commands on records that can destroy: what they list, when they ask, and what they report.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde_json::json;

use super::super::consent::Consent;
use super::super::losses::{PATHS_IN_A_QUESTION, listing, summary};
use super::super::output::{About, Outcome, Output};
use super::super::target::{Target, parent_of};
use crate::Error;
use crate::control::Command;
use crate::control::commands::records as commands;

use crate::records::requests::{Destroyed, Destruction};
use crate::records::{NewVersion, Proceed};

/// One command, with the directory that it is given on and the path that the user named.
struct Request<'a> {
    directory: &'a Path,
    path: &'a Path,
    destruction: Destruction,
}

fn as_json(destroyed: &Destroyed, consent: Consent) -> serde_json::Value {
    let losses = &destroyed.losses;
    let mut value = json!({
        "dry_run": consent.dry_run,
        "files": losses.files,
        "bytes": losses.bytes,
        "versions": losses.versions,
        "checkpoints": losses.checkpoints,
    });
    if consent.dry_run {
        value["paths"] = losses
            .paths
            .iter()
            .map(|path| path.to_string_lossy())
            .collect();
    }
    if let Some(id) = destroyed.id {
        value["id"] = id.to_string().into();
    }
    value
}

impl Request<'_> {
    fn call<C: Command>(&self, command: C) -> Outcome<C::Reply> {
        Target(self.directory).call_mounted_about(command, self.path)
    }

    fn destroy(&self, proceed: Proceed) -> Outcome<Destroyed> {
        self.call(commands::Destroy(self.destruction.clone(), proceed))
    }

    fn verb(&self) -> &'static str {
        match self.destruction {
            Destruction::Reinstate => "overwrite",
            _ => "destroy",
        }
    }

    /// Whether the command can destroy what a user would want to be asked about.
    fn may_need_consent(&self) -> bool {
        match &self.destruction {
            Destruction::Save(save) => !save.only_renews(),
            Destruction::NewVersion(request) => request.empty || request.groups.is_some(),
            Destruction::RemoveCif { .. }
            | Destruction::DeleteVersion { .. }
            | Destruction::Reinstate => true,
        }
    }

    /// Gives the command in the form that the daemon of release 1 knows too, so that scripts work
    /// between an upgrade and the next mount. Returns `None` if there is no such form, or if it
    /// lacks a part of the report.
    fn run_as_released(&self, output: Output) -> Option<Outcome> {
        match self.destruction.clone() {
            Destruction::NewVersion(NewVersion {
                empty,
                groups: None,
            }) => Some(self.new_version_as_released(empty, output)),
            Destruction::NewVersion(_) | Destruction::RemoveCif { .. } => None,
            _ if output.json => None,
            Destruction::DeleteVersion { version } => {
                Some(self.call(commands::DeleteVersion { version }))
            }
            Destruction::Save(save) => Some(self.call(commands::SaveCif(save))),
            Destruction::Reinstate => Some(self.call(commands::Reinstate)),
        }
    }

    fn new_version_as_released(&self, empty: bool, output: Output) -> Outcome {
        let id = self.call(commands::NewVersion { empty })?.to_string();
        output.report(&json!({ "id": id }), [id])
    }

    /// Lists what the command would destroy and asks, unless it would destroy nothing.
    fn ask(&self, consent: Consent) -> Outcome<Proceed> {
        let losses = self.destroy(Proceed::Preview)?.losses;
        if losses.files > 0 {
            let paths = listing(&losses, PATHS_IN_A_QUESTION).join("\n");
            let question = format!(
                "{paths}\nThis will {} {}. Continue?",
                self.verb(),
                summary(&losses)
            );
            consent.ask_on_terminal(&question, self.path, "nothing was changed")?;
        }
        Ok(Proceed::AsListed(losses.fingerprint))
    }

    fn run(&self, consent: Consent, output: Output) -> Outcome {
        if consent.dry_run {
            let preview = self.destroy(Proceed::Preview)?;
            let mut lines = listing(&preview.losses, usize::MAX);
            lines.push(format!(
                "would {} {}",
                self.verb(),
                summary(&preview.losses)
            ));
            return output.report(&as_json(&preview, consent), lines);
        }

        let proceed = if consent.would_ask_on_terminal() && self.may_need_consent() {
            self.ask(consent)?
        } else if let Some(outcome) = self.run_as_released(output) {
            return outcome;
        } else {
            Proceed::Now
        };

        let destroyed = self.destroy(proceed)?;
        let line = match self.destruction {
            Destruction::RemoveCif { .. } => {
                Some(format!("removed {}", summary(&destroyed.losses)))
            }
            _ => destroyed.id.map(|id| id.to_string()),
        };
        output.report(&as_json(&destroyed, consent), line)
    }
}

/// Runs a command that is given on the CIF itself.
pub fn run(cif: &Path, destruction: Destruction, consent: Consent, output: Output) -> Outcome {
    Request {
        directory: cif,
        path: cif,
        destruction,
    }
    .run(consent, output)
}

pub fn remove_cif(path: &Path, consent: Consent, output: Output) -> Outcome {
    // `Path` drops a last `.`, and `rm` too refuses to take that for the directory's name.
    let text = path.as_os_str().as_bytes();
    let last = text
        .rsplit(|&byte| byte == b'/')
        .find(|part| !part.is_empty());
    let name = match path.file_name() {
        Some(name) if last != Some(b".") => name,
        _ => {
            return Err(Error::invalid("the path must end in the CIF's name")).about(path);
        }
    };
    if crate::control::table::mount_at(path).is_some() {
        return Err(Error::refused(
            libc::EBUSY,
            "the root of a volume cannot be removed; name a CIF inside it",
        ))
        .about(path);
    }

    let directory = parent_of(path);
    let destruction = Destruction::RemoveCif {
        name: name.as_bytes().to_vec(),
    };
    Request {
        directory,
        path,
        destruction,
    }
    .run(consent, output)
}
