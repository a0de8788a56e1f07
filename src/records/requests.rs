//! Operations on records, and their results, as values that can travel between a command and the daemon.

use serde::{Deserialize, Serialize};

use super::{CifId, FieldRange, Losses, NewVersion, Save};
use crate::{Error, Result};

/// A command on records that can destroy something.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Destruction {
    RemoveCif { name: Vec<u8> },
    NewVersion(NewVersion),
    DeleteVersion { version: u32 },
    Save(Save),
    Reinstate,
}

/// What a [`Destruction`] has done, or would do.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Destroyed {
    pub losses: Losses,
    /// The id of the new version, if it makes one.
    pub id: Option<CifId>,
}

/// What was read of one field.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReadField {
    pub range: FieldRange,
    pub size_bytes: u64,
    /// The bytes in hexadecimal, since a JSON array takes 32 bytes of memory for each.
    pub hex: String,
}

impl ReadField {
    /// Decodes [`Self::hex`].
    pub fn bytes(&self) -> Result<Vec<u8>> {
        let garbled = || {
            Error::invalid(
                "the daemon's answer cannot be understood; unmount the volume, and mount it again",
            )
        };
        let digit = |byte: u8| char::from(byte).to_digit(16).ok_or_else(garbled);

        let mut bytes = Vec::with_capacity(self.hex.len() / 2);
        for pair in self.hex.as_bytes().chunks_exact(2) {
            let high = digit(pair[0])?;
            let low = digit(pair[1])?;
            bytes.push((high << 4 | low) as u8);
        }
        Ok(bytes)
    }
}

/// Two lower-case hexadecimal digits for each byte.
pub fn to_hex(bytes: &[u8]) -> String {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits
        .map(|digit| char::from(DIGITS[usize::from(digit)]))
        .collect()
}
