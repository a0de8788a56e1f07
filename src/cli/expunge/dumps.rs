//! `varvefs expunge --dumps`, and what an expunge says of the places that it does not reach.

use std::ffi::OsString;
use std::path::Path;

use serde_json::{Value, json};

use super::{Expunge, Request, amount_of, describe, files_and_directories, quoted, with_advice};
use crate::cli::backups::reach;
use crate::cli::output::{Outcome, Output, escape, files_and_bytes};
use crate::cli::target::Target;
use crate::control::commands::archive::Reach;
use crate::control::commands::erasing::{BeginErasure, FinishErasure, PlanErasure, PlanOfErasure};
use crate::control::commands::security::ListedExpungement;
use crate::counts::{agreeing, count};
use crate::{Expungement, PlaceExpungement};

const UNREACHABLE: &str = "an expunge cannot reach plain copies, other copies of the image or of \
                           the dumps, a bucket's old versions and unfinished uploads, or the \
                           blocks that the host of the dumps frees";

/// The command that expunges the same files from the dumps at `locations`.
fn command(arguments: &Expunge, locations: &[OsString]) -> String {
    let mut words = vec!["varvefs expunge".to_owned()];
    match arguments.stored {
        Some(id) => words.push(format!("--stored {id}")),
        None => words.push("--by-path".into()),
    }
    words.extend(arguments.view.map(|view| format!("--view {view}")));
    words.extend(arguments.paths.iter().map(|path| quoted(path.as_os_str())));
    for location in locations {
        words.push(format!("--dumps {}", quoted(location)));
    }
    words.join(" ")
}

/// Adds to a listing the places that keep the files, with the command that reaches them.
pub(super) fn name_other_places(
    arguments: &Expunge,
    locations: &[OsString],
    report: &mut Value,
    lines: &mut Vec<String>,
) {
    let texts = locations.iter().map(|location| location.to_string_lossy());
    report["other_places"] = texts.collect();
    report["command_for_places"] = Value::Null;
    if locations.is_empty() {
        return;
    }

    let advice = command(arguments, locations);
    let these = agreeing(locations.len(), "this place", "these places");
    lines.push(format!(
        "the dumps in {these} may still have it, and are not changed:"
    ));
    lines.extend(locations.iter().map(|own| format!("  {}", escape(own))));
    lines.push(format!("to expunge it there too, run: {advice}"));
    report["command_for_places"] = advice.into();
}

fn describe_place(place: &PlaceExpungement) -> Vec<String> {
    let location = escape(&place.location);
    let mut lines = vec![format!(
        "from {} in {location} it removes {} for good, with {}",
        count(place.segments.len(), "dump segment"),
        files_and_directories(place.files),
        count(place.bytes, "byte")
    )];
    if place.resumes {
        lines.push("  that includes what an earlier expunge there did not finish".into());
    }
    if place.unreached > 0 {
        lines.push(format!(
            "  clones, and files that the volume has under another name, stay there: {}",
            place.unreached
        ));
    }
    if place.namesakes > 0 {
        lines.push(format!(
            "  other files that had the same name stay there, unless you add --by-path: {}",
            place.namesakes
        ));
    }
    lines
}

fn place_json(place: &PlaceExpungement) -> Value {
    json!({
        "location": place.location.to_string_lossy(),
        "segments": place.segments,
        "files": place.files,
        "bytes": place.bytes,
        "unreached": place.unreached,
        "namesakes": place.namesakes,
        "resumes": place.resumes,
    })
}

fn list(arguments: &Expunge, request: &Request, plan: &PlanOfErasure, output: Output) -> Outcome {
    let nothing = ListedExpungement::from(Expungement::default());
    let of_volume = plan.volume.as_ref().unwrap_or(&nothing);
    let (mut report, mut lines) = describe(request, of_volume);
    if plan.volume.is_none() {
        lines = vec!["the volume itself has no such file, so only the dumps are changed".into()];
    }

    lines.extend(plan.places.iter().flat_map(describe_place));
    report["dumps"] = plan.places.iter().map(place_json).collect();

    let mut others = plan.other_places.clone();
    others.retain(|other| !plan.places.iter().any(|place| place.location == *other));
    name_other_places(arguments, &others, &mut report, &mut lines);
    lines.push(UNREACHABLE.into());
    output.report(&report, lines)
}

pub(super) fn expunge(
    arguments: &Expunge,
    request: &Request,
    thing: &Path,
    output: Output,
) -> Outcome {
    let target = Target(&request.target);
    let mut places: Vec<Reach> = Vec::new();
    let mut identities = Vec::new();
    for location in &arguments.dumps {
        let place = reach(location, Some(&request.target))?;
        let identity = location
            .canonicalize()
            .map_or(place.location.clone(), Into::into);
        if !identities.contains(&identity) {
            identities.push(identity);
            places.push(place);
        }
    }

    let planning = PlanErasure {
        aims: request.aims.clone(),
        places: places.clone(),
    };
    let planned = target.call_about(planning, thing);
    let plan = planned.map_err(|failure| with_advice(arguments, failure))?;
    list(arguments, request, &plan, output)?;

    let question = match &plan.volume {
        Some(own) => format!(
            "Expunge {}, also from the dumps?",
            files_and_bytes(amount_of(own))
        ),
        None => "Expunge it from the dumps?".to_owned(),
    };
    if !(arguments.consent).ask(&question, thing, "nothing was expunged")? {
        return Ok(());
    }

    let beginning = BeginErasure {
        order: plan.order,
        places: places.clone(),
    };
    target.call_about(beginning, thing)?;

    // One place that fails must not keep the files in the others.
    let mut outcome = Ok(());
    for place in places {
        let names = plan.names.clone();
        if let Err(failure) = target.call_about(FinishErasure { names, place }, thing) {
            if let Err(earlier) = outcome {
                log::error!("{earlier}");
            }
            outcome = Err(failure);
        }
    }
    outcome
}
