//! The `varvefs` command, and what the two other programs share with it.

mod archive;
mod arguments;
mod backups;
mod codec;
mod consent;
mod daemonizing;
mod expunge;
mod extract;
pub mod fsck;
mod grow;
mod helpers;
mod history;
mod inspect;
mod jobs;
mod keys;
mod logging;
mod losses;
pub mod mkfs;
mod mounting;
mod output;
mod overview;
mod passphrase;
mod probe;
mod programs;
mod quoting;
mod records;
mod remounting;
mod restore;
mod scrub;
mod security;
mod signals;
mod snapshots;
mod standby;
mod status;
mod systemd;
mod target;
mod thresholds;
mod times;
mod tune;
mod unmounting;
mod unopenable;
mod watching;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};

use self::arguments::Action;
pub use self::arguments::Arguments;
use self::output::{Outcome, Output};
pub use self::records::parse_item;
use self::target::Target;
pub use self::thresholds::amount_in_bytes;
pub use self::times::{parse_interval, parse_time};
use crate::Status;
use crate::control::commands::volume::{Clean, ShowDaemon, ShowStatus, SyncVolume};
use crate::size::format_size;

fn command() -> clap::Command {
    overview::with_groups(Arguments::command().subcommands(programs::subcommands()))
}

/// The command lines of the three programs, for their manual pages and completions.
pub fn programs() -> [clap::Command; 3] {
    [
        command(),
        mkfs::command(mkfs::PROGRAM),
        fsck::command(fsck::PROGRAM),
    ]
}

pub fn main() -> ExitCode {
    if let Some(code) = helpers::run_if_called_as_one().or_else(programs::run_if_named) {
        return code;
    }
    let arguments = Arguments::from_arg_matches(&command().get_matches())
        .unwrap_or_else(|error| error.format(&mut command()).exit());
    let is_daemon = matches!(
        arguments.action,
        Action::Mount(_) | Action::Backup(backups::Action::Backups(backups::Upkeep::Mount(_)))
    );
    if !is_daemon {
        logging::to_terminal();
    }
    passphrase::use_file(arguments.passphrase_file);
    passphrase::use_command(arguments.passphrase_command);

    let output = Output {
        json: arguments.json,
    };
    let code = match run(arguments.action, output) {
        Ok(code) => code,
        Err(failure) => output::finish("varvefs", Err(failure), 1),
    };
    signals::end_if_caught();
    code
}

fn run(action: Action, output: Output) -> Outcome<ExitCode> {
    let outcome = match action {
        // Only this command has exit codes of its own.
        Action::Status(arguments) => return status::run(&arguments, output),

        Action::Mount(arguments) => mounting::mount(&arguments),
        Action::Umount(arguments) => unmounting::run(&arguments),
        Action::Sync { directory } => sync(Target(&directory)),
        Action::Probe { image } => probe::run(&image, output),
        Action::Inspect(arguments) => inspect::run(&arguments, output),
        Action::Extract(arguments) => extract::run(&arguments, output),
        Action::History(arguments) => history::run(&arguments, output),
        Action::Completions { shell } => completions(shell),
        Action::Clean { target } => clean(Target(&target), output),
        Action::Scrub(arguments) => scrub::run(&arguments, output),
        Action::Jobs(arguments) => jobs::run(&arguments, output),
        Action::Grow { target, size } => grow::run(&target, size),
        Action::Tune(arguments) => tune::run(arguments, output),

        Action::Cif(action) => records::cif(action, output),
        Action::View(action) => records::view(action, output),
        Action::Save(arguments) => records::save(&arguments),
        Action::Saved { target } => records::saved(&target, output),
        Action::Thresholds(action) => thresholds::run(action, output),
        Action::Standby(action) => standby::run(action, output),
        Action::Archive(action) => archive::run(action, output),
        Action::Backup(action) => backups::run(action, output),

        Action::Clearance(action) => security::clearance(action, output),
        Action::Purge(arguments) => expunge::purge(&arguments, output),
        Action::Expunge(arguments) => expunge::expunge(&arguments, output),
        Action::Restore(arguments) => restore::run(&arguments, output),
        Action::Passphrase { image, new } => keys::change_passphrase(&image, new),
        Action::Key(action) => keys::run(action, output),
        Action::Snapshot(action) => snapshots::run(action, output),
    };
    outcome?;
    Ok(ExitCode::SUCCESS)
}

fn completions(shell: clap_complete::Shell) -> Outcome {
    let script = |mut program: clap::Command| {
        let name = program.get_name().to_owned();
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut program, name, &mut script);
        String::from_utf8_lossy(&script).into_owned()
    };
    Output::say(programs().map(script))
}

fn sync(target: Target<'_>) -> Outcome {
    target.call_mounted(SyncVolume)?;
    if let Some(trouble) = target.call_mounted(ShowDaemon)?.trouble {
        log::warn!("{trouble}");
    }
    Ok(())
}

fn clean(target: Target<'_>, output: Output) -> Outcome {
    let before: Status = target.call(ShowStatus)?;
    target.call(Clean)?;
    let after: Status = target.call(ShowStatus)?;

    let freed_bytes = after.free_segments.saturating_sub(before.free_segments) as u64
        * u64::from(after.segment_bytes);
    let free_bytes = after.capacity.free_bytes;
    let text = format!(
        "reclaimed {} of dead space; {} is free",
        format_size(freed_bytes),
        format_size(free_bytes)
    );
    output.report(
        &serde_json::json!({ "reclaimed_bytes": freed_bytes, "free_bytes": free_bytes }),
        [text],
    )
}
