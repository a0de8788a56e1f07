//! `varvefs snapshot`.

use std::borrow::Cow;
use std::path::Path;

use serde::Serialize;
use serde_json::json;

use super::arguments::{Auto, NamedSnapshot, Snapshot};
use super::consent::Consent;
use super::output::{
    About, Bar, Outcome, Output, escape, files_and_bytes, local_time, table, universal_time,
};
use super::target::Target;
use super::{logging, passphrase};
use crate::control::commands::snapshots::{
    Change, CreateSnapshot, DeleteListedSnapshot, DeleteSnapshot, Diff, DiffInParts, ListSnapshots,
    ListedDifference, ListedSnapshot, PlanDeleteSnapshot, PlanRetention, SetListedRetention,
    SetRetention, ShowRetention, ShowUnreserved,
};
use crate::counts::count;
use crate::engine::describe_unreserved;
use crate::size::format_size;
use crate::snapshots::Deletion;
use crate::snapshots::diff::Assembly;
use crate::{DifferenceKind, Error, Options, Retention};

/// How many paths a rollback names before it only counts.
const MAX_NAMED_PATHS: usize = 20;

pub fn run(action: Snapshot, output: Output) -> Outcome {
    match action {
        Snapshot::Create(NamedSnapshot { target, name }) => create(&target, name),
        Snapshot::Delete { snapshot, consent } => delete(snapshot, consent, output),
        Snapshot::List { target } => {
            let snapshots: Vec<ListedSnapshot> = Target(&target).call(ListSnapshots)?;
            list(&snapshots, output)
        }
        Snapshot::Diff { from, to } => {
            let differences = differences(Target(&from.target), from.name, to)?;
            report_differences(&differences, output)
        }
        Snapshot::Rollback {
            image,
            name,
            consent,
        } => rollback(&image, &name, consent, output),
        Snapshot::Auto(arguments) => auto(&arguments, output),
    }
}

fn create(target: &Path, name: String) -> Outcome {
    Target(target).call(CreateSnapshot { name })?;

    // On an image the volume itself has warned. A daemon does so only in its log, and one of release 1
    // reserves no space.
    if target.is_dir()
        && let Ok(bytes @ 1..) = Target(target).call(ShowUnreserved)
    {
        log::warn!("{}", describe_unreserved(bytes));
    }
    Ok(())
}

fn list(snapshots: &[ListedSnapshot], output: Output) -> Outcome {
    let mut values = Vec::new();
    let mut rows = Vec::new();
    if !snapshots.is_empty() {
        rows.push(["NAME", "CREATED", "HOLDS ALONE"].map(String::from));
    }

    for snapshot in snapshots {
        values.push(json!({
            "name": snapshot.name,
            "created": universal_time(snapshot.created),
            "automatic": snapshot.automatic,
            "unique_bytes": snapshot.unique_bytes,
        }));
        rows.push([
            escape(&snapshot.name),
            local_time(snapshot.created),
            format_size(snapshot.unique_bytes),
        ]);
    }
    output.report(&values, table(rows))
}

fn differences(
    target: Target<'_>,
    from: String,
    to: Option<String>,
) -> Outcome<Vec<ListedDifference>> {
    if target.is_release_1() {
        return target.call(Diff { from, to });
    }

    let mut assembly = Assembly::default();
    target.call_in_parts(DiffInParts { from, to }, &mut |facts| assembly.add(facts))?;
    Ok(assembly.finish().into_iter().map(Into::into).collect())
}

/// A difference as `--json` shows it. There can be too many to make a `serde_json::Value` of each.
#[derive(Serialize)]
struct ShownDifference<'a> {
    change: Change,
    from: Option<Cow<'a, str>>,
    path: Cow<'a, str>,
}

fn report_differences(differences: &[ListedDifference], output: Output) -> Outcome {
    let mut shown = Vec::new();
    for difference in differences {
        shown.push(ShownDifference {
            change: difference.change,
            from: difference.from.as_ref().map(|from| from.to_string_lossy()),
            path: difference.path.to_string_lossy(),
        });
    }
    output.report(&shown, differences.iter().map(describe_difference))
}

fn describe_difference(difference: &ListedDifference) -> String {
    let path = escape(&difference.path);
    if let Some(from) = &difference.from {
        return format!("R {} -> {path}", escape(from));
    }
    match difference.change {
        Change::Added => format!("+ {path}"),
        Change::Removed => format!("- {path}"),
        Change::Modified | Change::Renamed => format!("M {path}"),
    }
}

fn delete(snapshot: NamedSnapshot, consent: Consent, output: Output) -> Outcome {
    let NamedSnapshot { target, name } = snapshot;

    let mut listed = None;
    if consent.dry_run || consent.would_ask_on_terminal() || output.json {
        let Deletion {
            amount,
            fingerprint,
        } = Target(&target).call(PlanDeleteSnapshot { name: name.clone() })?;
        let line = format!(
            "deleting snapshot {} loses {} that only it holds",
            escape(&name),
            files_and_bytes(amount)
        );
        output.report(
            &json!({ "snapshot": name, "files": amount.files, "bytes": amount.bytes }),
            [line],
        )?;

        if consent.would_ask_on_terminal() {
            listed = Some(fingerprint);
        }
    }

    if !consent.ask_on_terminal("Delete the snapshot?", &target, "nothing was deleted")? {
        return Ok(());
    }
    match listed {
        Some(fingerprint) => Target(&target).call(DeleteListedSnapshot { name, fingerprint }),
        None => Target(&target).call(DeleteSnapshot { name }),
    }
}

fn rollback(image: &Path, name: &str, consent: Consent, output: Output) -> Outcome {
    if image.is_dir() {
        return Err(Error::invalid(
            "a rollback works on an image; unmount the volume and give its image, or use varvefs \
             restore DIR --snapshot NAME on the mount",
        ))
        .about(image);
    }

    logging::name_image(image);
    let options = Options {
        read_only: consent.dry_run,
        ..Options::default()
    };
    let volume = passphrase::open(image, &options).about(image)?;
    let snapshots = volume.snapshots();

    let changes = snapshots.diff(name, None).about(image)?;
    let amount = snapshots.plan_roll_back(name).about(image)?;
    let names = snapshots.list()?.into_iter().map(|snapshot| snapshot.name);
    let later: Vec<String> = names.skip_while(|other| other != name).skip(1).collect();

    let mut lines = vec![format!(
        "a rollback to {} discards {} and {}",
        escape(name),
        count(changes.len(), "change"),
        count(later.len(), "later snapshot")
    )];
    for change in changes.iter().take(MAX_NAMED_PATHS) {
        let fate = if change.kind == DifferenceKind::Added {
            "deletes"
        } else {
            "reverts"
        };
        lines.push(format!("  {fate} {}", escape(&change.path)));
    }
    if changes.len() > MAX_NAMED_PATHS {
        lines.push("  and more, which varvefs snapshot diff lists".to_owned());
    }
    for name in &later {
        lines.push(format!("  deletes snapshot {}", escape(name)));
    }
    lines.push(format!(
        "in the live tree and those snapshots together, that loses {}",
        files_and_bytes(amount)
    ));

    let report = json!({
        "snapshot": name,
        "discarded_changes": changes.len(),
        "discarded_snapshots": later,
        "files": amount.files,
        "bytes": amount.bytes,
    });
    output.report(&report, lines)?;

    let question = format!("Roll back, and lose {}?", files_and_bytes(amount));
    if !consent.ask(&question, image, "nothing was rolled back")? {
        return Ok(());
    }

    let _bar = Bar::spinning("rolling back");
    snapshots.roll_back(name).about(image)?;
    volume.close().about(image)
}

fn describe(rule: Retention) -> String {
    if rule == Retention::default() {
        return "automatic snapshots are off".to_owned();
    }
    format!(
        "keeping {} hourly, {} daily and {} weekly snapshots",
        rule.hourly, rule.daily, rule.weekly
    )
}

fn auto(arguments: &Auto, output: Output) -> Outcome {
    let Auto {
        hourly,
        daily,
        weekly,
        consent,
        ..
    } = *arguments;
    let target = Target(&arguments.target);

    let before: Retention = target.call(ShowRetention)?;
    let kept = if arguments.off {
        Retention::default()
    } else {
        before
    };
    let rule = Retention {
        hourly: hourly.unwrap_or(kept.hourly),
        daily: daily.unwrap_or(kept.daily),
        weekly: weekly.unwrap_or(kept.weekly),
    };

    let mut listed = None;
    if consent.dry_run || (rule != before && consent.would_ask_on_terminal()) {
        let (expired, deletion): (Vec<String>, Deletion) = target.call(PlanRetention(rule))?;
        let Deletion {
            amount,
            fingerprint,
        } = deletion;
        listed = Some(fingerprint);
        let loss = format!(
            "{}, with {}",
            count(expired.len(), "snapshot"),
            files_and_bytes(amount)
        );

        if consent.dry_run {
            let mut lines = vec![format!("the rule would delete {loss}")];
            lines.extend(expired.iter().map(|name| format!("  {}", escape(name))));
            let report = json!({ "deleted_snapshots": expired, "files": amount.files, "bytes": amount.bytes });
            return output.report(&report, lines);
        }
        if !expired.is_empty() {
            consent.ask(
                &format!("The new rule deletes {loss}. Continue?"),
                target.0,
                "the rule was not changed",
            )?;
        }
    }

    if rule != before {
        match listed {
            Some(fingerprint) => target.call(SetListedRetention { rule, fingerprint })?,
            None => target.call(SetRetention(rule))?,
        }
    }
    output.report(&rule, [describe(rule)])
}
