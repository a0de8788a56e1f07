//! `varvefs tune`.

use std::path::PathBuf;

use super::output::{Outcome, Output};
use super::security::uid_of;
use super::status::describe_parity;
use super::target::Target;
use crate::control::commands::volume::{SetOwner, ShowStatus, Tune};
use crate::counts::count;
use crate::{Codec, Parity, Tuning};

#[derive(Debug, clap::Args)]
#[command(
    group = clap::ArgGroup::new("settings").required(true).multiple(true),
    after_help = "Example:\n  varvefs tune vault --parity 3% && varvefs scrub vault"
)]
pub struct Arguments {
    /// The mount point, or an image that is not mounted
    #[arg(value_name = "DIR|IMAGE")]
    target: PathBuf,
    /// The parity of new file content: up to 25%, or off. Once a volume has had parity, varvefs 1.0 refuses it
    #[arg(long, value_name = "PERCENT", group = "settings")]
    parity: Option<Parity>,
    /// A name for the volume
    #[arg(short = 'L', long, group = "settings")]
    label: Option<String>,
    /// How to store new file content
    #[arg(long, value_enum, ignore_case = true, group = "settings")]
    compress: Option<Codec>,
    /// Hand an image to this user or uid, with all of its owner's files. varvefs 1.0 then refuses it
    #[arg(long, value_name = "USER", group = "settings")]
    owner: Option<String>,
}

pub fn run(arguments: Arguments, output: Output) -> Outcome {
    let target = Target(&arguments.target);
    let tuning = Tuning {
        parity: arguments.parity,
        label: arguments.label,
        compression: arguments.compress,
    };

    let mut lines = Vec::new();
    let status = match &arguments.owner {
        Some(user) => {
            let uid = uid_of(user)?;
            let files = count(target.call(SetOwner { uid, tuning })?, "file");
            lines.push(format!("owner: uid {uid}; {files} changed hands"));
            target.call(ShowStatus)?
        }
        None => target.call(Tune(tuning))?,
    };
    if arguments.parity.is_some() {
        lines.push(format!("parity: {}", describe_parity(&status)));
    }
    output.report(&status, lines)
}
