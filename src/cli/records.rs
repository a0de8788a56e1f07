//! `varvefs cif`, `view`, `save` and `saved`.

mod destroying;
mod lists;

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use serde_json::json;

pub use self::lists::parse_item;
use super::consent::Consent;
use super::output::{About, Outcome, Output, escape, local_time, table, universal_time};
use super::target::{Target, call_on_name};
use crate::control::commands::records::{
    AddFields, ChangeCif, Classified, CreateCif, CreateView, ListSaved, ListedSave, ShowCif,
    ShowView,
};
use crate::engine::paths::os_str;
use crate::records::NewVersion;
use crate::records::requests::{Destruction, to_hex};
use crate::size::parse_size;
use crate::{Access, CifInfo, Error, FieldRequest, Group, NewCif, Profile, Result, ViewInfo};

#[derive(Debug, Subcommand)]
pub enum Cif {
    /// Create a CIF: a directory with field groups and a profile
    #[command(
        after_help = "Example:\n  varvefs cif create vault/message --groups header,body,notes:temporary"
    )]
    Create {
        /// The directory to create, on a mounted volume
        path: PathBuf,
        /// The kinds of field that the CIF can have: up to 16 names, each permanent unless it ends
        /// in :temporary [default: body]
        #[arg(long, value_delimiter = ',', value_parser = parse_group)]
        groups: Vec<Group>,
        /// The security profile, such as secret+atomal [default: that of the parent directory]
        #[arg(long)]
        profile: Option<Profile>,
        /// Make a scratch directory: fsync does nothing in it, and the next mount deletes it with
        /// everything in it
        #[arg(long)]
        unrecoverable: bool,
    },
    /// Show a CIF's id, profile, groups and versions
    #[command(after_help = "Example:\n  varvefs cif show vault/message")]
    Show {
        /// The CIF's directory
        path: PathBuf,
    },
    /// Change a CIF's profile or control information
    #[command(after_help = "Example:\n  varvefs cif set vault/message --profile secret")]
    #[command(group(clap::ArgGroup::new("change").required(true).multiple(true)))]
    Set {
        /// The CIF's directory
        path: PathBuf,
        /// The new security profile; a higher one also raises everything in the CIF
        #[arg(long, group = "change")]
        profile: Option<Profile>,
        /// The new control information: up to 4 KiB of text for the use of an application
        #[arg(long, value_name = "TEXT", group = "change")]
        control: Option<String>,
    },
    /// Keep the CIF's current state as a read-only version, and start the next version
    #[command(
        after_help = "Example:\n  varvefs cif new-version vault/message && ls vault/message/.varve/versions/1"
    )]
    NewVersion {
        /// The CIF's directory
        path: PathBuf,
        /// Start the new version empty; the views stay only in the earlier version
        #[arg(long)]
        empty: bool,
        /// The new version's groups, each NAME or NAME:temporary; fields of other groups stay only
        /// in the earlier version
        #[arg(long, value_delimiter = ',', value_parser = parse_group)]
        groups: Option<Vec<Group>>,
        #[command(flatten)]
        consent: Consent,
    },
    /// Delete an earlier version of a CIF; content that only it has is lost
    #[command(after_help = "Example:\n  varvefs cif delete-version vault/message 1")]
    DeleteVersion {
        /// The CIF's directory
        path: PathBuf,
        /// The number of the version, as varvefs cif show lists it
        #[arg(value_name = "N")]
        number: u32,
        #[command(flatten)]
        consent: Consent,
    },
    /// Delete a CIF with everything in it, its earlier versions and its CIF checkpoint, atomically
    #[command(after_help = "Example:\n  varvefs cif remove vault/message --dry-run")]
    Remove {
        /// The CIF's directory
        path: PathBuf,
        #[command(flatten)]
        consent: Consent,
    },
    /// Roll the saved views back to their content at the last varvefs save
    ///
    /// Whatever has been written to those views since that save is lost. The saved
    /// content can be read under .varve/saved in the CIF's directory.
    #[command(verbatim_doc_comment)]
    #[command(after_help = "Example:\n  varvefs cif reinstate vault/message")]
    Reinstate {
        /// The CIF's directory
        path: PathBuf,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(Debug, Subcommand)]
pub enum View {
    /// Create a view: a file made of fields, new or shared with its predecessor
    #[command(
        after_help = "Example:\n  varvefs view create vault/message/review --from draft --read header,body --new notes"
    )]
    Create(Fields),
    /// Add fields to a view
    #[command(after_help = "Example:\n  varvefs view add vault/message/review --write body")]
    Add(Fields),
    /// Show a view's fields and predecessor
    #[command(after_help = "Example:\n  varvefs view show vault/message/review")]
    Show {
        /// The view's file
        path: PathBuf,
    },
    /// Print fields of a view, all as they are at one moment
    #[command(
        after_help = "Example:\n  varvefs view read vault/message/draft header body:0:100 --json"
    )]
    Read(lists::Read),
    /// Write several fields of a view in one atomic, durable step
    #[command(
        after_help = "Example:\n  varvefs view write vault/message/draft --text 'header=To: Oslo' body=letter.txt"
    )]
    Write(lists::Write),
}

#[derive(Debug, Args)]
pub struct Fields {
    /// The view's file
    path: PathBuf,
    /// The view to share fields with, called the predecessor: a name or a path in the same CIF
    #[arg(long, value_name = "VIEW")]
    from: Option<PathBuf>,
    /// Share the predecessor's fields of these groups, read-only
    #[arg(long, value_name = "GROUPS", value_delimiter = ',')]
    read: Vec<String>,
    /// Share the predecessor's fields of these groups, for reading and writing
    #[arg(long, value_name = "GROUPS", value_delimiter = ',')]
    write: Vec<String>,
    /// Create a field of each of these groups; a size, as in body:10M, reserves that much space
    #[arg(long, value_name = "GROUPS", value_delimiter = ',', value_parser = parse_new_field)]
    new: Vec<(String, u64)>,
}

#[derive(Debug, Args)]
pub struct Save {
    /// The CIF's directory
    path: PathBuf,
    /// When to return: 0 once the save is durable here and on any standby, 1 once it is durable on
    /// the standby alone
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u8).range(0..=1))]
    level: u8,
    /// A file with up to 64 KiB of the application's own data for the CIF checkpoint, or - for
    /// standard input
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,
    /// The views to record in the CIF checkpoint; without this flag, the CIF checkpoint is deleted
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    views: Vec<OsString>,
    /// The views to delete in the same step
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    remove: Vec<OsString>,
    #[command(flatten)]
    consent: Consent,
    #[arg(from_global)]
    json: bool,
}

fn parse_group(text: &str) -> Result<Group> {
    let (name, kind) = text.split_once(':').unwrap_or((text, "permanent"));
    match kind.trim().to_ascii_lowercase().as_str() {
        kind @ ("permanent" | "temporary") => Ok(Group {
            name: name.trim().into(),
            permanent: kind == "permanent",
        }),
        _ => Err(Error::invalid(
            "a group is NAME, NAME:permanent or NAME:temporary",
        )),
    }
}

fn parse_new_field(text: &str) -> Result<(String, u64)> {
    let (name, size) = text.split_once([':', '=']).unwrap_or((text, "0"));
    Ok((name.trim().into(), parse_size(size)?))
}

/// The process's umask, which can be read only by setting it.
fn umask() -> u16 {
    let umask = rustix::process::umask(rustix::fs::Mode::empty());
    rustix::process::umask(umask);
    umask.bits() as u16
}

fn report_classified(cif: &Classified, tells_profile: bool, output: Output) -> Outcome {
    let class = if cif.purge_class {
        "purge-class: its freed space is overwritten"
    } else {
        "not purge-class: its freed space is not overwritten"
    };
    let profile = cif.profile.to_string();

    let mut lines = vec![cif.id.to_string()];
    if tells_profile {
        lines.push(format!("profile {profile}, {class}"));
        if profile.contains("encrypted") {
            let note = "the compartment named encrypted only restricts access, and encrypts \
                        nothing; for encryption, make a volume with mkfs-varvefs --encrypt";
            lines.push(note.into());
        }
    }
    if !cif.recoverable {
        lines.push("unrecoverable: the next mount deletes it, with everything in it".into());
    }

    let value = json!({ "id": cif.id.to_string(), "profile": profile, "purge_class": cif.purge_class, "recoverable": cif.recoverable });
    output.report(&value, lines)
}

/// Why `rm -r` cannot remove a CIF, and the command that can, if there is such a cause.
fn removal_advice(path: &Path, cif: &CifInfo) -> Option<String> {
    let cause = match (!cif.versions.is_empty(), cif.saved) {
        (true, true) => "its earlier versions and its CIF checkpoint",
        (true, false) => "its earlier versions",
        (false, true) => "its CIF checkpoint",
        (false, false) => return None,
    };
    Some(format!(
        "rm -r cannot remove {cause}; varvefs cif remove {} removes everything",
        escape(path)
    ))
}

fn show_cif(path: &Path, cif: &CifInfo, output: Output) -> Outcome {
    let CifInfo {
        id,
        profile,
        purge_class,
        recoverable,
        control,
        groups,
        versions,
        saved,
    } = cif;
    let spelt = groups.iter().map(|group| {
        format!(
            "{}{}",
            group.name,
            if group.permanent { "" } else { ":temporary" }
        )
    });
    let yes_or_no = |is_so: &bool| if *is_so { "yes" } else { "no" }.to_owned();
    let rows = [
        ("id", id.to_string()),
        ("profile", profile.to_string()),
        ("purge-class", yes_or_no(purge_class)),
        ("recoverable", yes_or_no(recoverable)),
        ("groups", spelt.collect::<Vec<_>>().join(",")),
        ("control", escape(control)),
        (
            "versions",
            versions
                .iter()
                .chain([&id.version])
                .map(u32::to_string)
                .collect::<Vec<_>>()
                .join(" "),
        ),
        ("saved", yes_or_no(saved)),
    ];
    let advice = removal_advice(path, cif);
    let value = json!({
        "id": id.to_string(), "reference": id.reference, "version": id.version, "profile": profile.to_string(),
        "purge_class": purge_class, "recoverable": recoverable, "control": control, "groups": groups,
        "earlier_versions": versions, "saved": saved, "removal": advice,
    });

    let rows = rows
        .into_iter()
        .chain(advice.map(|advice| ("removal", advice)));
    output.report(
        &value,
        table(rows.map(|(name, value)| [name.to_owned(), value])),
    )
}

pub fn cif(action: Cif, output: Output) -> Outcome {
    match action {
        Cif::Create {
            path,
            groups,
            profile,
            unrecoverable,
        } => {
            let new = NewCif {
                groups,
                profile,
                unrecoverable,
                umask: Some(umask()),
            };
            let cif = call_on_name(&path, |name| CreateCif { name, new })?;
            report_classified(&cif, profile.is_some(), output)
        }

        Cif::Show { path } => show_cif(&path, &Target(&path).call_mounted(ShowCif)?, output),
        Cif::Set {
            path,
            profile,
            control,
        } => {
            let cif = Target(&path).call_mounted(ChangeCif { control, profile })?;
            report_classified(&cif, profile.is_some(), output)
        }

        Cif::NewVersion {
            path,
            empty,
            groups,
            consent,
        } => destroying::run(
            &path,
            Destruction::NewVersion(NewVersion { empty, groups }),
            consent,
            output,
        ),
        Cif::DeleteVersion {
            path,
            number,
            consent,
        } => destroying::run(
            &path,
            Destruction::DeleteVersion { version: number },
            consent,
            output,
        ),
        Cif::Remove { path, consent } => destroying::remove_cif(&path, consent, output),
        Cif::Reinstate { path, consent } => {
            destroying::run(&path, Destruction::Reinstate, consent, output)
        }
    }
}

/// The name of a view in `cif`, which may be given as a path.
fn name_in(cif: &Path, view: &Path) -> Outcome<Vec<u8>> {
    let folder = view
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty());
    let is_inside =
        folder.is_none_or(|folder| folder.canonicalize().ok() == cif.join(".").canonicalize().ok());
    match view.file_name() {
        Some(name) if is_inside => Ok(name.as_bytes().to_vec()),
        _ => Err(Error::refused(
            libc::EXDEV,
            "it is not a view in the same CIF",
        ))
        .about(view),
    }
}

impl Fields {
    fn request(&self) -> Outcome<FieldRequest> {
        let cif = self.path.parent().unwrap_or(Path::new("."));
        let mut included = Vec::new();
        for group in &self.read {
            included.push((group.trim().to_owned(), Access::Read));
        }
        for group in &self.write {
            included.push((group.trim().to_owned(), Access::Write));
        }

        let from = match &self.from {
            Some(from) => Some(name_in(cif, from)?),
            None => None,
        };
        Ok(FieldRequest {
            from,
            included,
            new: self.new.clone(),
            umask: Some(umask()),
        })
    }
}

pub fn view(action: View, output: Output) -> Outcome {
    match action {
        View::Create(fields) => {
            let request = fields.request()?;
            let view = call_on_name(&fields.path, |name| CreateView { name, request })?;
            output.report(&view_as_json(&view), [])
        }
        View::Add(fields) => {
            let request = fields.request()?;
            let view = call_on_name(&fields.path, |name| AddFields { name, request })?;
            output.report(&view_as_json(&view), [])
        }
        View::Show { path } => {
            let view = call_on_name(&path, |name| ShowView { name })?;
            output.report(&view_as_json(&view), view_as_lines(&view))
        }
        View::Read(arguments) => lists::read(&arguments, output),
        View::Write(arguments) => output.report(&view_as_json(&lists::write(&arguments)?), []),
    }
}

fn view_as_json(view: &ViewInfo) -> serde_json::Value {
    let temporary_files: Vec<_> = view
        .temporary_files
        .iter()
        .map(|name| String::from_utf8_lossy(name))
        .collect();
    json!({
        "id": view.id,
        "predecessor": view.predecessor.as_deref().map(String::from_utf8_lossy),
        "saved": view.saved,
        "fields": view.fields,
        "temporary_files": temporary_files,
    })
}

fn view_as_lines(view: &ViewInfo) -> Vec<String> {
    let predecessor = view.predecessor.as_deref().map(os_str);
    let mut rows = vec![["GROUP", "ACCESS", "BYTES", "VIEWS"].map(String::from)];
    for field in &view.fields {
        let access = if field.access == Access::Write {
            "write"
        } else {
            "read"
        };
        rows.push([
            field.group.clone(),
            access.into(),
            field.size_bytes.to_string(),
            field.views.to_string(),
        ]);
    }

    let mut lines = vec![format!(
        "view {}{}, predecessor {}",
        view.id,
        if view.saved { " (saved)" } else { "" },
        predecessor.map_or("none".into(), escape)
    )];
    lines.extend(table(rows));

    if !view.temporary_files.is_empty() {
        let names: Vec<String> = view
            .temporary_files
            .iter()
            .map(|name| escape(os_str(name)))
            .collect();
        lines.push(format!(
            "temporary files beside the fields, which are in no view: {}",
            names.join(", ")
        ));
    }
    lines
}

/// Reads a file, or standard input for `-`. It reads at most one byte more than the limit, so that
/// the caller can refuse input that is too long.
fn read_input(path: &Path, limit_bytes: usize) -> Outcome<Vec<u8>> {
    let mut bytes = Vec::new();
    let limit = limit_bytes as u64 + 1;
    let read = if path == Path::new("-") {
        std::io::stdin().take(limit).read_to_end(&mut bytes)
    } else {
        std::fs::File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes))
    };
    read.map_err(Error::device("read it")).about(path)?;
    Ok(bytes)
}

pub fn save(arguments: &Save) -> Outcome {
    let data = match &arguments.data {
        Some(path) => read_input(path, 64 << 10)?,
        None => Vec::new(),
    };
    let names = |list: &[OsString]| {
        list.iter()
            .filter(|name| !name.is_empty())
            .map(|name| name_in(&arguments.path, Path::new(name)))
            .collect::<Outcome<Vec<_>>>()
    };
    let save = crate::Save {
        views: names(&arguments.views)?,
        remove: names(&arguments.remove)?,
        data,
        on_standby_alone: arguments.level == 1,
    };
    destroying::run(
        &arguments.path,
        Destruction::Save(save),
        arguments.consent,
        Output {
            json: arguments.json,
        },
    )
}

pub fn saved(target: &Path, output: Output) -> Outcome {
    let saves: Vec<ListedSave> = Target(target).call(ListSaved)?;
    let as_json = |save: &ListedSave| {
        json!({
            "path": save.path.to_string_lossy(), "id": save.id.to_string(), "time": universal_time(save.time), "recovered": save.recovered,
            "views": save.views.iter().map(|name| String::from_utf8_lossy(name)).collect::<Vec<_>>(),
            "data": str::from_utf8(&save.data).ok(), "data_hex": to_hex(&save.data),
        })
    };
    let lines = saves.iter().flat_map(|save| {
        let views: Vec<String> = save.views.iter().map(|name| escape(os_str(name))).collect();
        let heading = format!(
            "{} {}, saved {}{}",
            escape(&save.path),
            save.id,
            local_time(save.time),
            if save.recovered { ", recovered" } else { "" }
        );
        [
            heading,
            format!("  views: {}", views.join(",")),
            format!("  data: {}", escape(OsString::from_vec(save.data.clone()))),
        ]
    });
    output.report(&saves.iter().map(as_json).collect::<Vec<_>>(), lines)
}
