//! Takes from a passphrase file what editors and shells add to it: the byte-order mark, the line
//! ends, and the encoding as UTF-16 or UTF-32.
//!
//! New keys are made from the result, so the same file must give the same result in every release.

use zeroize::Zeroizing;

use super::{Secret, secret};
use crate::{Error, Result};

const MARK: char = '\u{feff}';
const LINE_ENDS: [char; 2] = ['\n', '\r'];
/// The alphabets from Latin to Arabic lie below this. In UTF-16 each of their letters has a byte
/// that no text in UTF-8 or in an 8-bit encoding has.
const END_OF_ALPHABETS: char = '\u{900}';

/// UTF-16 or UTF-32, in one byte order.
#[derive(Clone, Copy)]
struct WideEncoding {
    name: &'static str,
    mark: &'static [u8],
}

/// UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
const WIDE_ENCODINGS: [WideEncoding; 4] = [
    WideEncoding {
        name: "UTF-32",
        mark: b"\xff\xfe\0\0",
    },
    WideEncoding {
        name: "UTF-32",
        mark: b"\0\0\xfe\xff",
    },
    WideEncoding {
        name: "UTF-16",
        mark: b"\xff\xfe",
    },
    WideEncoding {
        name: "UTF-16",
        mark: b"\xfe\xff",
    },
];

impl WideEncoding {
    fn decode(self, content: &[u8]) -> Option<Zeroizing<String>> {
        let unit_bytes = self.mark.len();
        if !content.len().is_multiple_of(unit_bytes) {
            return None;
        }

        let is_little_endian = self.mark[0] == 0xff;
        let append = |unit: u32, byte: &u8| unit << 8 | u32::from(*byte);
        let units = content.chunks(unit_bytes).map(|bytes| {
            if is_little_endian {
                bytes.iter().rev().fold(0, append)
            } else {
                bytes.iter().fold(0, append)
            }
        });
        let text: Option<String> = if unit_bytes == 2 {
            let letters = char::decode_utf16(units.map(|unit| unit as u16));
            letters.map(|letter| letter.ok()).collect()
        } else {
            units.map(char::from_u32).collect()
        };
        text.map(Zeroizing::new)
    }
}

/// The content without a UTF-8 mark and its final line ends. Release 1 did no more than this.
pub(super) fn trim(content: &[u8]) -> &[u8] {
    let mut text = content.strip_prefix(b"\xef\xbb\xbf").unwrap_or(content);
    while let [front @ .., b'\n' | b'\r'] = text {
        text = front;
    }
    text
}

/// The passphrase in `content`. It is UTF-8 if the file is in any encoding of Unicode.
pub(super) fn decode(content: &[u8]) -> Result<Secret> {
    for encoding in WIDE_ENCODINGS {
        if !content.starts_with(encoding.mark) {
            continue;
        }
        if let Some(text) = encoding.decode(content) {
            return Ok(tidy(&text));
        }
        // Release 1 refused the other three marks, and took such a file for bytes.
        if encoding.mark[0] != 0 {
            return Err(Error::invalid(format!(
                "the file starts as {}, but the rest is not valid in that encoding; save it again, as UTF-8",
                encoding.name
            )));
        }
    }

    if let Some(text) = decode_unmarked(content) {
        return Ok(tidy(&text));
    }
    let trimmed = trim(content);
    match str::from_utf8(trimmed) {
        Ok(text) => Ok(tidy(text)),
        Err(_) => Ok(secret(trimmed)),
    }
}

/// Recognises UTF-16 or UTF-32 without a mark, by its line end or else by its letters.
fn decode_unmarked(content: &[u8]) -> Option<Zeroizing<String>> {
    let is_printed =
        |letter: char| !letter.is_control() || letter == '\t' || LINE_ENDS.contains(&letter);
    let mut readings = Vec::new();
    for encoding in WIDE_ENCODINGS {
        if let Some(text) = encoding.decode(content)
            && text.chars().all(is_printed)
        {
            readings.push(text);
        }
    }

    if let Some(found) = readings.iter().find(|text| text.ends_with(LINE_ENDS)) {
        return Some(found.clone());
    }
    readings.into_iter().find(|text| {
        let alphabetic = text.chars().filter(|letter| *letter < END_OF_ALPHABETS);
        2 * alphabetic.count() > text.chars().count()
    })
}

/// The text without marks and final line ends, and with a line feed for every other line end.
fn tidy(text: &str) -> Secret {
    let text = text.trim_start_matches(MARK).trim_end_matches(LINE_ENDS);
    let without_pairs = Zeroizing::new(text.replace("\r\n", "\n"));
    secret(without_pairs.replace('\r', "\n"))
}
