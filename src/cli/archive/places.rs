//! `varvefs places`, and the flags that name a place or begin a new one.

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use super::super::consent::Consent;
use super::super::output::{About, Outcome, Output, escape, table};
use super::super::target::{Target, call_on_name};
use crate::archive::forgetting::Forgetting;
use crate::archive::{Naming, Place};
use crate::control::commands::archive::{ForgetPlace, ListPlaces, Reach};
use crate::format::PlaceLabel;
use crate::{CifId, Dumps};

#[derive(Debug, Args)]
pub struct Arguments {
    /// The mount point, or an image that is not mounted
    #[arg(value_name = "DIR|IMAGE")]
    target: PathBuf,
    /// Also list the ids of the cleared CIFs that each place holds
    #[arg(long)]
    cifs: bool,
    /// Forget the place that has this name or location, unless the volume needs it; what is in the
    /// place stays there
    #[arg(long, value_name = "NAME|DUMPS", conflicts_with = "cifs")]
    forget: Option<PathBuf>,
    /// Forget the place even if cleared CIFs are only there, or its expunge has not finished
    #[arg(long, requires = "forget")]
    force: bool,
    #[command(flatten)]
    consent: Consent,
}

#[derive(Debug, Args)]
pub struct NameFlags {
    /// Name the place; if it already has another name, write nothing, which catches the wrong disk
    /// [default: the name of its folder]
    #[arg(long)]
    name: Option<String>,
    /// Rename the place to --name if it has another name
    #[arg(long, requires = "name")]
    rename: bool,
    /// Start a new place at DUMPS although the backups or dumps that were there are gone; without
    /// this flag the command refuses, in case their disk is just not mounted
    #[arg(long, aliases = ["afresh", "fresh", "new-place"])]
    start_afresh: bool,
}

impl NameFlags {
    /// Adds what the flags say to the description of the dumps that are to be written.
    pub fn apply(self, to: Reach) -> Reach {
        Reach {
            starts_afresh: self.start_afresh,
            naming: self.naming(),
            ..to
        }
    }

    fn naming(self) -> Option<Naming> {
        let name = self.name?;
        if self.rename {
            Some(Naming::Rename(name))
        } else {
            Some(Naming::Name(name))
        }
    }
}

/// Resolves `from`, if it is the name of a place, to where the volume of `destination` last saw
/// that place. An existing path, an address and an unknown name are returned unchanged.
pub fn locate(from: PathBuf, destination: &Path) -> PathBuf {
    let Some(name) = from.to_str() else {
        return from;
    };
    if !PlaceLabel::is_name(name) || from.exists() {
        return from;
    }

    // If this fails, so does the retrieval, which then says why.
    let places: Vec<Place> = call_on_name(destination, |_| ListPlaces).unwrap_or_default();
    match places.into_iter().find(|place| place.name == name) {
        Some(place) => place.location.into(),
        None => from,
    }
}

pub fn run(arguments: &Arguments, output: Output) -> Outcome {
    match &arguments.forget {
        Some(place) => forget(arguments, place, output),
        None => list(&arguments.target, arguments.cifs, output),
    }
}

fn forget(arguments: &Arguments, place: &Path, output: Output) -> Outcome {
    let target = Target(&arguments.target);
    let mut request = Forgetting {
        name: place.into(),
        location: Dumps::location_of(place.as_os_str()).about(place)?,
        force: arguments.force,
        dry_run: true,
    };
    let location = target.call(ForgetPlace(request.clone()))?;

    let what = format!("the place at {}", escape(&location));
    let note = "Any backups and dumps stay there, and expunge will no longer name that place.";
    let question = format!("{note}\nForget {what}?");
    let consent = arguments.consent;
    let is_forgotten = consent.ask_on_terminal(&question, target.0, "nothing was forgotten")?;
    if is_forgotten {
        request.dry_run = false;
        target.call(ForgetPlace(request))?;
    }

    let verb = if is_forgotten {
        "forgot"
    } else {
        "would forget"
    };
    let value = json!({ "location": location.to_string_lossy(), "forgotten": is_forgotten });
    output.report(&value, [format!("{verb} {what}"), note.into()])
}

fn list(target: &Path, with_cifs: bool, output: Output) -> Outcome {
    let places: Vec<Place> = Target(target).call(ListPlaces)?;

    let mut values = Vec::new();
    let mut rows = Vec::new();
    if !places.is_empty() {
        rows.push(["NAME", "CLEARED", "LAST SEEN AT"].map(String::from));
    }
    for place in places {
        let cleared: Vec<String> = place.cleared.iter().map(CifId::to_string).collect();
        rows.push([
            escape(&place.name),
            cleared.len().to_string(),
            escape(&place.location),
        ]);
        if with_cifs {
            rows.extend(
                cleared
                    .iter()
                    .map(|id| [format!("  {id}"), String::new(), String::new()]),
            );
        }
        values.push(json!({
            "id": format!("{:016x}", place.id),
            "name": place.name,
            "location": place.location.to_string_lossy(),
            "cleared": cleared,
        }));
    }
    output.report(&values, table(rows))
}
