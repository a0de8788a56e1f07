//! Quotes a path for the command that a message suggests, so that it can be pasted into a shell.

use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;

use super::output::is_control;

fn is_plain(letter: char) -> bool {
    letter.is_ascii_alphanumeric() || "/._-+:,@%".contains(letter)
}

/// One word of a shell that stands for `path`. It is on one line, and safe to put on a terminal.
pub fn quote(path: impl AsRef<OsStr>) -> String {
    let mut bytes = path.as_ref().as_bytes().to_vec();
    // The command would take it for a flag.
    if bytes.starts_with(b"-") {
        bytes.splice(..0, *b"./");
    }

    match str::from_utf8(&bytes) {
        Ok(text) if !text.is_empty() && text.chars().all(is_plain) => text.to_owned(),
        Ok(text) if !text.contains(is_control) => format!("'{}'", text.replace('\'', r"'\''")),
        _ => spell_out(&bytes),
    }
}

/// The `$'...'` form, in which each byte that is not plain has three octal digits.
fn spell_out(bytes: &[u8]) -> String {
    let mut word = "$'".to_owned();
    for &byte in bytes {
        if is_plain(byte.into()) {
            word.push(byte.into());
        } else {
            let _ = write!(word, "\\{byte:03o}");
        }
    }
    word + "'"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_back_every_byte() {
        let every_byte: Vec<u8> = (1..=255).collect();
        for path in [
            b"/mnt/vault".as_slice(),
            b"",
            b"~/it's $HOME `id` \\ \"* !",
            "årsring \u{202e}1".as_bytes(),
            &every_byte,
        ] {
            let word = quote(OsStr::from_bytes(path));
            assert!(!word.contains(is_control), "{word:?}");

            let echoed = std::process::Command::new("bash")
                .args(["-c", &format!("set -- {word}; printf %s \"$#$1\"")])
                .output()
                .unwrap();
            assert_eq!(echoed.stdout, [b"1", path].concat(), "{word}");
        }
        assert_eq!(quote("/mnt/vault"), "/mnt/vault");
        assert_eq!(quote("-y"), "./-y");
    }
}
