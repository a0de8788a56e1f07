//! `varvefs tune`.

use std::path::PathBuf;

use super::output::{Outcome, Output};
use super::quoting::quote;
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
    /// How much parity new data gets: up to 25%, or off. varvefs 1.0 cannot open a volume that has had parity
    #[arg(long, value_name = "PERCENT", group = "settings")]
    parity: Option<Parity>,
    /// A new name for the volume
    #[arg(short = 'L', long, group = "settings")]
    label: Option<String>,
    /// How to compress new data; existing data stays as it is
    #[arg(long, value_enum, ignore_case = true, group = "settings")]
    compress: Option<Codec>,
    /// Give an unmounted image, with its owner's files, to this user or uid. varvefs 1.0 then cannot open it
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
        lines.push(format!(
            "parity: {}",
            describe_parity(&status, &quote(target.0))
        ));
    }
    output.report(&status, lines)
}
