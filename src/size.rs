//! Sizes as people type and read them. Every unit is a power of 1024.

use crate::{Error, Result};

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// Reads `4096`, `4G`, `4g`, `4GiB`, `4GB`, `4 GB` or `1.5T`.
pub fn parse_size(text: &str) -> Result<u64> {
    size_in_bytes(text).ok_or_else(|| {
        Error::invalid(format!(
            "{text:?} is not a size; write one like 512M, 4G or 1.5T"
        ))
    })
}

fn size_in_bytes(text: &str) -> Option<u64> {
    let text = text.trim().to_ascii_lowercase();
    let unit_start = text
        .find(|letter: char| !letter.is_ascii_digit() && letter != '.')
        .unwrap_or(text.len());
    let (number, unit) = text.split_at(unit_start);
    let power = UNITS
        .iter()
        .position(|name| is_spelling_of(name, unit.trim_start()))?;

    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if power == 0 && !fraction.is_empty() {
        return None;
    }

    // Integers keep the result exact, where a float would round a large size.
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let scaled = digits.checked_mul(1 << (10 * power))?;
    let divisor = 10u128.checked_pow(fraction.len() as u32)?;
    u64::try_from(scaled / divisor).ok()
}

/// Whether a lower-case word stands for a unit, as `gib`, `g`, `gb` and `gi` do for `GiB`.
fn is_spelling_of(unit: &str, word: &str) -> bool {
    let unit = unit.to_ascii_lowercase();
    word == unit
        || word == &unit[..1]
        || word == unit.replace('i', "")
        || word == unit.trim_end_matches('b')
}

/// An amount of a volume's space.
#[derive(Debug, Clone, Copy)]
pub enum Amount {
    Bytes(u64),
    Percent(f64),
}

impl Amount {
    pub fn in_bytes(self, total_bytes: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => (total_bytes as f64 * percent / 100.0) as u64,
        }
    }
}

/// Reads a size or a percentage.
pub fn parse_amount(text: &str) -> Result<Amount> {
    let Some(percent) = text.trim().strip_suffix('%') else {
        return Ok(Amount::Bytes(parse_size(text)?));
    };
    match percent.trim().parse::<f64>() {
        Ok(percent) if (0.0..100.0).contains(&percent) => Ok(Amount::Percent(percent)),
        _ => Err(Error::invalid(
            "a percentage must be from 0 to under 100, such as 20%",
        )),
    }
}

/// Writes a size in the largest unit that it reaches, like `512 B` or `1.5 GiB`.
pub fn format_size(bytes: u64) -> String {
    let power = bytes.checked_ilog2().unwrap_or(0) / 10;
    if power == 0 {
        return format!("{bytes} B");
    }

    let unit_bytes = 1u64 << (10 * power);
    let amount = bytes as f64 / unit_bytes as f64;
    format!("{amount:.1} {}", UNITS[power as usize])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for text in [
            "4G",
            "4g",
            "4GiB",
            "4GB",
            "4gb",
            "4Gi",
            " 4 GiB ",
            "4096M",
            "4294967296",
            "4294967296B",
            "4.0G",
        ] {
            assert_eq!(parse_size(text).unwrap(), 4 << 30, "{text}");
        }
        assert_eq!(parse_size("1.5T").unwrap(), 3 << 39);
        assert_eq!(parse_size(".5k").unwrap(), 512);
        for text in [
            "", "G", "-4G", "4X", "1,5T", "1.2.3G", "1.5", "16E", "4G4", "1e9", ".",
        ] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert_eq!(
            [format_size(0), format_size(1536), format_size(3 << 39)],
            ["0 B", "1.5 KiB", "1.5 TiB"]
        );
    }
}
