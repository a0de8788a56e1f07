//! The credentials and settings of an AWS profile, from the two files that the AWS tools keep.
//!
//! Only keys that stand in the files are used. No program is run for them, and no service is asked.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{ErrorKind, Read};

use crate::archive::dumps::{Variables, variable};
use crate::{Error, Result};

type Settings = BTreeMap<String, String>;

const MAX_FILE_BYTES: u64 = 4 << 20;

/// Each setting of a profile's credentials, with the variable that it stands for.
const CREDENTIALS: [(&str, &str); 3] = [
    ("aws_access_key_id", "AWS_ACCESS_KEY_ID"),
    ("aws_secret_access_key", "AWS_SECRET_ACCESS_KEY"),
    ("aws_session_token", "AWS_SESSION_TOKEN"),
];

/// Each other setting, with the variables that override it. It stands for the first.
const SETTINGS: [(&str, &[&str]); 2] = [
    ("region", &["AWS_REGION", "AWS_DEFAULT_REGION"]),
    (
        "endpoint_url",
        &["AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT"],
    ),
];

/// The settings under any of these headings. Those that are nested under `s3 =` are named `s3.NAME`.
pub fn section(text: &str, headings: &[&str]) -> Settings {
    let mut settings = Settings::new();
    let mut is_inside = false;
    // The name and the indent of the last setting without a value, while deeper ones follow it.
    let mut parent: Option<(String, usize)> = None;

    for line in text.split(['\n', '\r']) {
        let trimmed = line.trim();
        if let Some((heading, _)) = trimmed
            .strip_prefix('[')
            .and_then(|rest| rest.split_once(']'))
        {
            let words: Vec<&str> = heading.split_whitespace().collect();
            is_inside = headings.contains(&words.join(" ").as_str());
            parent = None;
        } else if is_inside
            && !trimmed.starts_with(['#', ';'])
            && let Some((name, value)) = trimmed.split_once('=')
        {
            let mut name = name.trim().to_ascii_lowercase();
            let indent = line.len() - line.trim_start().len();
            parent = parent.filter(|(_, parent_indent)| indent > *parent_indent);
            if let Some((parent, _)) = &parent {
                name = format!("{parent}.{name}");
            }

            if !value.trim().is_empty() {
                settings.insert(name, value.trim().to_owned());
            } else if parent.is_none() {
                parent = Some((name, indent));
            }
        }
    }
    settings
}

/// The text of the file that a variable names. One that is not there is empty.
fn read(variables: &Variables, name: &str) -> Result<String> {
    let Some(path) = variable(variables, name) else {
        return Ok(String::new());
    };
    let mut bytes = Vec::new();
    let length =
        File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    match length {
        Ok(length) if length as u64 > MAX_FILE_BYTES => Err(Error::invalid(format!(
            "{path} has more than 4 MiB, which is too much for AWS profiles; check {name}"
        ))),
        // A byte-order mark, as editors on Windows write one, decides the encoding.
        Ok(_) => Ok(encoding_rs::UTF_8.decode(&bytes).0.into_owned()),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(String::new()),
        Err(error) => Err(Error::invalid(format!("cannot read {path}: {error}"))),
    }
}

fn read_profile(variables: &Variables, profile: &str) -> Result<Settings> {
    let config = read(variables, "AWS_CONFIG_FILE")?;
    let mut settings = section(&config, &[&format!("profile {profile}"), profile]);
    let credentials = read(variables, "AWS_SHARED_CREDENTIALS_FILE")?;
    let credentials = section(&credentials, &[profile]);
    // A key and a token belong together, so they are never taken from two files.
    if credentials.contains_key("aws_access_key_id") {
        settings.retain(|name, _| !name.starts_with("aws_"));
    }
    settings.extend(credentials);

    let mut endpoint = settings.get("s3.endpoint_url").cloned();
    if let Some(services) = settings.get("services") {
        let mut services = section(&config, &[&format!("services {services}")]);
        endpoint = services.remove("s3.endpoint_url").or(endpoint);
    }
    if let Some(endpoint) = endpoint {
        settings.insert("endpoint_url".into(), endpoint);
    }
    Ok(settings)
}

/// The variables, with what they lack filled in from the profile. Keys in the environment win, and
/// without `AWS_PROFILE` they keep the files from being read at all.
pub(super) fn complete(given: &Variables) -> Result<Variables> {
    let mut variables = given.clone();
    let chosen = variable(given, "AWS_PROFILE");
    let has_keys = CREDENTIALS[..2]
        .iter()
        .any(|(_, name)| variable(given, name).is_some());
    if has_keys && chosen.is_none() {
        return Ok(variables);
    }

    let profile = chosen.unwrap_or("default");
    let settings = read_profile(given, profile)?;
    for (setting, names) in SETTINGS {
        if let Some(value) = settings.get(setting)
            && names.iter().all(|name| variable(given, name).is_none())
        {
            variables.push((names[0].to_owned(), value.clone()));
        }
    }
    if has_keys {
        return Ok(variables);
    }

    // The keys of a profile with a role are only for assuming that role.
    if !settings.contains_key("aws_access_key_id") || settings.contains_key("role_arn") {
        return Err(Error::invalid(format!(
            "an s3:// address needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or keys for the profile \
             {profile:?} in ~/.aws/credentials; for a role or a sign-in, export its keys with the AWS tools"
        )));
    }
    for (setting, name) in CREDENTIALS {
        variables.retain(|(other, _)| other != name);
        if let Some(value) = settings.get(setting) {
            variables.push((name.to_owned(), value.clone()));
        }
    }
    Ok(variables)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_section_has_its_own_settings_and_names_the_nested_ones() {
        let text = "[default]\nregion = one\n[profile  work] # mine\n# region = no\ns3 =\n  region = nested\n\
                    Region=two\r\nkey = a=b\n[profile other]\nregion = three\n";
        let expected = [("key", "a=b"), ("region", "two"), ("s3.region", "nested")];

        let found = section(text, &["profile work"]);
        let found: Vec<(&str, &str)> = found.iter().map(|(a, b)| (&a[..], &b[..])).collect();
        assert_eq!(found, expected);
    }

    #[test]
    fn a_file_is_read_as_any_editor_saves_it() {
        let text = "\u{feff}[default]\r\nregion = one\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let file = tempfile::NamedTempFile::new().unwrap();
        let variables = vec![("AWS_CONFIG_FILE".into(), file.path().display().to_string())];

        for content in [text.as_bytes(), &utf16, b"[default]\rregion = one\r"] {
            std::fs::write(file.path(), content).unwrap();
            let settings = read_profile(&variables, "default").unwrap();
            assert_eq!(settings["region"], "one");
        }
    }
}
