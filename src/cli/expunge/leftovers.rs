//! What an expunge says of the copies that it leaves, and the commands that reach them.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::{Expunge, Request};
use crate::StandbyState;
use crate::cli::output::escape;
use crate::cli::quoting::quote;
use crate::cli::target::Target;
use crate::control::commands::volume::ShowStatus;
use crate::counts::agreeing;
use crate::security::InodeSpan;
use crate::security::in_dumps::{OtherPlace, Traces};

/// More spans than this would come near the kernel's limit for one argument.
const SPANS_PER_ARGUMENT: usize = 1000;

/// A report in both of its forms.
pub(super) struct Listing {
    pub json: Value,
    pub lines: Vec<String>,
}

/// The state of a mount's standby, if it has one that is not caught up.
pub(super) fn lagging_standby(mount_point: &Path) -> Option<StandbyState> {
    if !mount_point.is_dir() {
        return None;
    }
    let standby = match Target(mount_point).call(ShowStatus) {
        Ok(status) => status.standby?,
        Err(failure) => {
            log::warn!("cannot tell whether a standby keeps the data: {failure}");
            return None;
        }
    };
    (standby.state != StandbyState::CaughtUp).then_some(standby.state)
}

/// Says that a standby in this state keeps `what`.
pub(super) fn describe_standby(state: StandbyState, what: &str) -> String {
    let condition = match state {
        StandbyState::Lost => "is not connected",
        StandbyState::CatchingUp | StandbyState::CaughtUp => "is behind",
    };
    format!("the standby {condition}, and keeps {what} until it catches up")
}

/// The start of a command that expunges by these paths, and takes these inodes from the dumps too.
fn by_path(paths: &[PathBuf], inodes: &[InodeSpan]) -> String {
    let mut words = vec!["varvefs expunge --by-path".to_owned()];
    words.extend(paths.iter().map(quote));
    for spans in inodes.chunks(SPANS_PER_ARGUMENT) {
        let texts = Vec::from_iter(spans.iter().map(ToString::to_string));
        words.push(format!("--inodes {}", texts.join(",")));
    }
    words.join(" ")
}

fn with_dumps<'a>(start: &str, locations: impl IntoIterator<Item = &'a OsStr>) -> String {
    let mut command = start.to_owned();
    for location in locations {
        command += &format!(" --dumps {}", quote(location));
    }
    command
}

/// One command for each location, so that one which is out of reach holds up no other.
fn for_each(start: &str, locations: &[&OsStr]) -> Vec<String> {
    let commands = locations.iter().map(|&own| with_dumps(start, [own]));
    commands.collect()
}

fn describe_other(place: &OtherPlace) -> String {
    let location = escape(&place.location);
    let count = place.count;
    if place.is_swapped_out {
        let disks = agreeing(count, "disk", "disks");
        format!("{location} ({count} other {disks} that had this path; connect each in turn)")
    } else if count > 1 {
        format!("{location} ({count} disks have had this path; connect each in turn)")
    } else {
        location
    }
}

pub(super) struct Leftovers<'a> {
    pub arguments: &'a Expunge,
    pub request: &'a Request,
    pub traces: &'a Traces,
    /// The locations that the command was given.
    pub reached: Vec<&'a OsStr>,
    pub others: &'a [OtherPlace],
}

impl Listing {
    fn add_list(&mut self, heading: &str, items: impl IntoIterator<Item = String>) {
        self.lines.push(format!("{heading}:"));
        (self.lines).extend(items.into_iter().map(|item| format!("  {item}")));
    }
}

impl Leftovers<'_> {
    pub fn add_to(&self, listing: &mut Listing) {
        self.add_moved(listing);
        self.add_other_paths(listing);
        self.add_other_places(listing);
        listing.lines.extend(self.request.links.iter().cloned());

        let standby = (self.request.mount_point.as_deref()).and_then(lagging_standby);
        listing.json["lagging_standby"] = json!(standby);
        (listing.lines).extend(standby.map(|state| describe_standby(state, "this file")));
    }

    fn add_moved(&self, listing: &mut Listing) {
        let moved = &self.traces.moved;
        listing.json["moved"] = moved.iter().map(|path| path.to_string_lossy()).collect();
        listing.json["command_for_moved"] = Value::Null;
        if moved.is_empty() {
            return;
        }

        let heading = "these files were moved away, and stay in the volume and in the backups";
        listing.add_list(heading, moved.iter().map(escape));
        let start = by_path(&self.request.on_mount(moved), &[]);
        let command = with_dumps(&start, self.reached.iter().copied());
        (listing.lines).push(format!("to expunge them too, run: {command}"));
        listing.json["command_for_moved"] = command.into();
    }

    fn add_other_paths(&self, listing: &mut Listing) {
        let paths: &[OsString] = &self.traces.other_paths;
        listing.json["other_paths"] = paths.iter().map(|path| path.to_string_lossy()).collect();
        listing.json["commands_for_other_paths"] = json!([]);
        if paths.is_empty() {
            return;
        }

        let these = agreeing(paths.len(), "this path", "these paths");
        let heading = format!("it has also had {these}, where earlier versions of it may remain");
        listing.add_list(&heading, paths.iter().map(escape));

        let mut locations = self.reached.clone();
        locations.extend(self.others.iter().map(|place| place.location.as_os_str()));
        locations.sort_unstable();
        locations.dedup();
        if locations.is_empty() {
            return;
        }
        let start = by_path(&self.request.on_mount(paths), &self.traces.inodes);
        let commands = for_each(&start, &locations);
        listing.json["commands_for_other_paths"] = json!(commands);
        let heading = format!("to list and expunge every file that has or had {these}, run");
        listing.add_list(&heading, commands);
    }

    /// The start of the command that expunges the same files from some place.
    fn start_of_repeat(&self) -> String {
        let Some(id) = self.arguments.stored else {
            return by_path(&self.request.paths, &self.traces.inodes);
        };
        let mut words = vec![format!("varvefs expunge --stored {id}")];
        words.extend(self.arguments.view.map(|view| format!("--view {view}")));
        words.push(quote(&self.request.target));
        words.join(" ")
    }

    fn add_other_places(&self, listing: &mut Listing) {
        let locations = Vec::from_iter(self.others.iter().map(|own| own.location.as_os_str()));
        let start = self.start_of_repeat();
        let commands = for_each(&start, &locations);
        listing.json["other_places"] = locations.iter().map(|own| own.to_string_lossy()).collect();
        listing.json["commands_for_places"] = json!(commands);
        listing.json["command_for_places"] = Value::Null;
        if locations.is_empty() {
            return;
        }

        let these = agreeing(locations.len(), "this place", "these places");
        let heading = format!(
            "this command does not change the backups and dumps in {these}, which may have it"
        );
        listing.add_list(&heading, self.others.iter().map(describe_other));
        listing.add_list("to expunge it there too, run", commands);
        listing.json["command_for_places"] = with_dumps(&start, locations).into();
    }
}
