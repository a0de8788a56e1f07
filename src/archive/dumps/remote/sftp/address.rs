//! An `sftp://` address. None of its parts can be taken for an option of ssh, or means anything to
//! the shell that runs a ProxyCommand.

use std::net::Ipv6Addr;
use std::num::NonZeroU16;
use std::path::PathBuf;

use crate::{Error, Result};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    pub user: Option<String>,
    pub host: String,
    pub port: Option<NonZeroU16>,
    /// The folder on the server. A relative one starts at the user's home folder.
    pub folder: PathBuf,
}

/// Whether `text` has only letters, digits, `_` and `marks`, and starts with no mark.
fn is_word(text: &str, marks: &str) -> bool {
    let is_letter = |letter: char| letter.is_ascii_alphanumeric() || letter == '_';
    text.starts_with(is_letter)
        && text
            .chars()
            .all(|letter| is_letter(letter) || marks.contains(letter))
}

/// Splits `HOST[:PORT]`, where an IPv6 address stands in brackets.
fn host_and_port(text: &str) -> Option<(&str, Option<NonZeroU16>)> {
    let (host, rest) = match text.strip_prefix('[') {
        Some(bracketed) => bracketed
            .split_once(']')
            .filter(|(host, _)| host.parse::<Ipv6Addr>().is_ok())?,
        None => Some(text.split_at(text.find(':').unwrap_or(text.len())))
            .filter(|(host, _)| is_word(host, ".-"))?,
    };
    if rest.is_empty() {
        return Some((host, None));
    }
    Some((host, Some(rest.strip_prefix(':')?.parse().ok()?)))
}

impl Address {
    pub fn parse(location: &str) -> Result<Self> {
        Self::split(location).ok_or_else(|| {
            Error::invalid(
                "write the address as sftp://[USER@]HOST[:PORT]/PATH, without a password, and with /~/ \
                 for the home folder; anything else belongs in ~/.ssh/config",
            )
        })
    }

    fn split(location: &str) -> Option<Self> {
        let (authority, path) = location.strip_prefix("sftp://")?.split_once('/')?;
        let (user, server) = match authority.rsplit_once('@') {
            Some((user, server)) => (Some(user), server),
            None => (None, authority),
        };
        let (host, port) = host_and_port(server)?;
        if user.is_some_and(|user| !is_word(user, ".-@+")) || path.contains(char::is_control) {
            return None;
        }

        let folder = match path.strip_prefix('~') {
            Some(rest) if rest.is_empty() || rest.starts_with('/') => format!(".{rest}"),
            _ => format!("/{path}"),
        };
        Some(Self {
            user: user.map(String::from),
            host: host.to_owned(),
            port,
            folder: folder.into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_split_into_its_parts() {
        let address = |user: Option<&str>, host: &str, port, folder: &str| Address {
            user: user.map(String::from),
            host: host.into(),
            port: NonZeroU16::new(port),
            folder: folder.into(),
        };
        for (text, expected) in [
            ("sftp://nas/a b/c", address(None, "nas", 0, "/a b/c")),
            (
                "sftp://a@b@h-1:22/~/x",
                address(Some("a@b"), "h-1", 22, "./x"),
            ),
            ("sftp://[::1]:7/~x@y", address(None, "::1", 7, "/~x@y")),
        ] {
            assert_eq!(Address::parse(text).unwrap(), expected);
        }
    }

    #[test]
    fn nothing_that_ssh_or_a_shell_could_misread_is_an_address() {
        let authorities = [
            "",
            "-v",
            "-v@nas",
            "me@-v",
            "@nas",
            "me:secret@nas",
            "a b",
            "a;b",
            "$a",
            "%h",
            "nas:",
            "nas:0",
            "nas:65536",
            "nas:-v",
            "[-v]",
            "[::1]x",
            "::1",
        ];
        for authority in authorities {
            let text = format!("sftp://{authority}/path");
            assert!(Address::parse(&text).is_err(), "{text}");
        }
        assert!(Address::parse("sftp://nas").is_err());
    }
}
