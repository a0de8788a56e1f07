//! `varvefs expunge --dumps`.

use std::path::Path;

use serde_json::{Value, json};

use super::leftovers::Leftovers;
use super::{
    Expunge, Request, Stage, amount_of, confirm_erased, describe, files_and_directories,
    with_advice,
};
use crate::cli::backups::reach;
use crate::cli::output::{Failure, Outcome, Output, escape, files_and_bytes};
use crate::cli::signals;
use crate::cli::target::Target;
use crate::control::commands::archive::Reach;
use crate::control::commands::erasing::{BeginErasure, FinishErasure, PlanErasure, PlanOfErasure};
use crate::control::commands::security::ListedExpungement;
use crate::counts::count;
use crate::{Error, Expungement, PlaceExpungement};

const UNREACHABLE: &str = "an expunge cannot reach plain copies, other copies of the image or of \
                           the dumps, a bucket's old versions and unfinished uploads, or the \
                           blocks that the host of the dumps frees";

fn describe_loss(arguments: &Expunge, place: &PlaceExpungement, stage: Stage) -> String {
    let location = escape(&place.location);
    if !place.segments.is_empty() {
        return format!(
            "{} {} from {} in {location}, with {}",
            stage.verb(),
            files_and_directories(place.files),
            count(place.segments.len(), "dump segment"),
            count(place.bytes, "byte")
        );
    }
    if place.unreached > 0 || place.namesakes > 0 {
        return format!("nothing is erased from {location}");
    }
    if arguments.stored.is_some() {
        return format!("no backup or dump in {location} has it");
    }
    format!(
        "no backup or dump in {location} has that path; if the file was moved, restored or \
         retrieved, give its earlier path too"
    )
}

fn describe_place(arguments: &Expunge, place: &PlaceExpungement, stage: Stage) -> Vec<String> {
    let mut lines = vec![describe_loss(arguments, place, stage)];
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

/// Reports a plan. Of the places, it tells only what `places` lose.
fn list(
    arguments: &Expunge,
    request: &Request,
    plan: &PlanOfErasure,
    places: &[PlaceExpungement],
    stage: Stage,
    output: Output,
) -> Outcome {
    let nothing = ListedExpungement::from(Expungement::default());
    let mut listing = describe(request, plan.volume.as_ref().unwrap_or(&nothing), stage);
    if plan.volume.is_none() {
        listing.lines = vec!["the volume itself has no such file".into()];
    }

    for place in places {
        (listing.lines).extend(describe_place(arguments, place, stage));
    }
    listing.json["dumps"] = places.iter().map(place_json).collect();

    let reached = plan.places.iter().map(|place| place.location.as_os_str());
    let leftovers = Leftovers {
        arguments,
        request,
        traces: &plan.traces,
        reached: reached.collect(),
        others: &plan.other_places,
    };
    leftovers.add_to(&mut listing);
    listing.lines.push(UNREACHABLE.into());
    output.report(&listing.json, listing.lines)
}

/// The advice for places whose turn has not come, or has not ended, when the command is stopped.
fn unfinished(places: &[Reach]) -> String {
    let locations = Vec::from_iter(places.iter().map(|place| escape(&place.location)));
    format!(
        "the backups and dumps in {} still have it, so run the same command again",
        locations.join(" and ")
    )
}

/// Rewrites each place, and adds what it has lost to `erased`.
fn finish_each(
    target: Target<'_>,
    plan: &PlanOfErasure,
    places: &[Reach],
    thing: &Path,
    erased: &mut Vec<PlaceExpungement>,
) -> Outcome {
    // One place that fails must not keep the files in the others.
    let mut failures: Vec<Failure> = Vec::new();
    let mut left = Vec::new();
    for (place, planned) in places.iter().zip(&plan.places) {
        if signals::caught().is_some() {
            left.push(place.clone());
            continue;
        }
        let finishing = FinishErasure {
            names: plan.names.clone(),
            place: place.clone(),
        };
        match target.call_about(finishing, thing) {
            Ok(lost) => erased.push(PlaceExpungement {
                // The place has this run's own note by now.
                resumes: planned.resumes,
                ..lost
            }),
            Err(_) if signals::caught().is_some() => left.push(place.clone()),
            Err(failure) => failures.push(failure),
        }
    }

    if !left.is_empty() {
        let reason = format!("the command was interrupted; {}", unfinished(&left));
        failures.push(Error::refused(libc::ECANCELED, reason).into());
    }
    let last = failures.pop();
    for earlier in failures {
        log::error!("{earlier}");
    }
    last.map_or(Ok(()), Err)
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
        expunged: arguments.inodes.clone(),
        places: places.clone(),
    };
    let planned = target.call_about(planning, thing);
    let plan = planned.map_err(|failure| with_advice(arguments, failure))?;
    let is_immediate = arguments.is_immediate();
    if !is_immediate {
        list(
            arguments,
            request,
            &plan,
            &plan.places,
            Stage::Planned,
            output,
        )?;
    }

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

    // The directory of the first path may be among what goes.
    let target = Target(request.mount_point.as_deref().unwrap_or(target.0));
    let beginning = BeginErasure {
        order: plan.order.clone(),
        places: places.clone(),
    };
    if let Err(failure) = target.call_about(beginning, thing) {
        return Err(match failure.error.errno() {
            libc::ECANCELED | libc::EALREADY => failure.with_advice(&unfinished(&places)),
            _ => failure.with_advice("the backups and dumps are not changed"),
        });
    }

    let mut erased = Vec::new();
    let outcome = finish_each(target, &plan, &places, thing, &mut erased);
    if is_immediate {
        let listed = list(arguments, request, &plan, &erased, Stage::Done, output);
        return outcome.and(listed);
    }
    outcome?;
    confirm_erased(request, output)
}
