//! `varvefs view read` and `varvefs view write`: a list of fields in one atomic step.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use super::super::output::{About, Outcome, Output, to_stdout};
use super::super::target::call_on_name;
use super::read_input;
use crate::control::commands::records::{ReadFields, WriteFields};
use crate::records::requests::ReadField;
use crate::records::{FieldRange, MAX_LIST_WRITE_BYTES, Placement};
use crate::size::parse_size;
use crate::{Error, Result, ViewInfo};

#[derive(Debug, Args)]
pub struct Read {
    /// The view's file
    path: PathBuf,
    /// The fields to print, in this order, each whole or from OFFSET for LENGTH bytes [default:
    /// every field]
    #[arg(value_name = "GROUP[:OFFSET[:LENGTH]]", value_parser = parse_range)]
    fields: Vec<FieldRange>,
}

#[derive(Debug, Args)]
#[command(group(clap::ArgGroup::new("list").required(true).multiple(true)))]
pub struct Write {
    /// The view's file
    path: PathBuf,
    /// Replace a field's content with that of FILE, or of standard input for -. With :OFFSET, write
    /// at that offset; with :end, append
    #[arg(value_name = "GROUP[:OFFSET|:end]=FILE", group = "list")]
    files: Vec<OsString>,
    /// Replace a field's content with TEXT. With :OFFSET, write at that offset; with :end, append
    #[arg(long, value_name = "GROUP[:OFFSET|:end]=TEXT", group = "list")]
    text: Vec<OsString>,
}

fn parse_range(text: &str) -> Result<FieldRange> {
    let mut parts = text.splitn(3, ':');
    let group = parts.next().unwrap_or_default().trim().to_owned();
    let offset = parts.next().map_or(Ok(0), parse_size)?;
    let length = parts.next().map_or(Ok(u64::MAX), parse_size)?;
    Ok(FieldRange {
        group,
        offset,
        length,
    })
}

/// Splits `GROUP[:OFFSET|:end]=VALUE`.
pub fn parse_item(item: &OsStr) -> Result<(String, Placement, &OsStr)> {
    let malformed =
        || Error::invalid("a field is given as GROUP=VALUE, GROUP:OFFSET=VALUE or GROUP:end=VALUE");
    let bytes = item.as_bytes();
    let equals = bytes
        .iter()
        .position(|&byte| byte == b'=')
        .ok_or_else(malformed)?;
    let field = str::from_utf8(&bytes[..equals]).map_err(|_| malformed())?;

    let (group, placement) = match field.split_once(':') {
        None => (field, Placement::Whole),
        Some((group, "end")) => (group, Placement::End),
        Some((group, offset)) => (group, Placement::At(parse_size(offset)?)),
    };
    Ok((
        group.trim().to_owned(),
        placement,
        OsStr::from_bytes(&bytes[equals + 1..]),
    ))
}

pub fn read(arguments: &Read, output: Output) -> Outcome {
    let list = if arguments.fields.is_empty() {
        None
    } else {
        Some(arguments.fields.clone())
    };
    let fields: Vec<ReadField> = call_on_name(&arguments.path, |name| ReadFields { name, list })?;

    if output.json {
        let mut values = Vec::new();
        for field in &fields {
            values.push(json!({
                "group": field.range.group,
                "offset": field.range.offset,
                "length": field.range.length,
                "size_bytes": field.size_bytes,
                "data": String::from_utf8(field.bytes()?).ok(),
                "data_hex": field.hex,
            }));
        }
        return output.report(&values, []);
    }

    let mut bytes = Vec::new();
    for field in &fields {
        bytes.extend(field.bytes()?);
    }
    to_stdout(|out| out.write_all(&bytes))
}

/// Returns the view as the write has left it.
pub fn write(arguments: &Write) -> Outcome<ViewInfo> {
    let mut list = Vec::new();
    let mut has_read_input = false;
    for item in &arguments.files {
        let (group, placement, file) = parse_item(item).about(item)?;
        if file == "-" {
            if has_read_input {
                return Err(Error::invalid("standard input can fill only one field")).about(item);
            }
            has_read_input = true;
        }
        list.push((
            group,
            placement,
            read_input(Path::new(file), MAX_LIST_WRITE_BYTES)?,
        ));
    }
    for item in &arguments.text {
        let (group, placement, text) = parse_item(item).about(item)?;
        list.push((group, placement, text.as_bytes().to_vec()));
    }

    // The daemon checks this too, but takes no request that is far over the limit.
    if list.iter().map(|(_, _, bytes)| bytes.len()).sum::<usize>() > MAX_LIST_WRITE_BYTES {
        let reason = "varvefs view write takes at most a MiB in all; write a larger field through \
                      its file under .varve/fields";
        return Err(Error::invalid(reason)).about(&arguments.path);
    }
    call_on_name(&arguments.path, |name| WriteFields { name, list })
}
