//! The flags that say how old a backup may be, and how much space must be free.

use crate::cli::times::parse_interval;
use crate::size::parse_size;
use crate::{Error, Result};

#[derive(Debug, Clone, Copy, Default, clap::Args)]
pub struct Limits {
    /// A backup is stale after this long, such as 2d, or off [default: by the schedule, or 8d if the volume has a backup]
    #[arg(long, value_name = "AGE", value_parser = parse_age)]
    pub max_backup_age: Option<MaxAge>,
    /// Space is low under this much, such as 10G or 10% [default: the volume's thresholds, or 5%]
    #[arg(long, value_name = "AMOUNT", value_parser = parse_amount)]
    pub min_free: Option<Amount>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MaxAge {
    Unlimited,
    Seconds(u64),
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

fn parse_age(text: &str) -> Result<MaxAge> {
    if text.eq_ignore_ascii_case("off") {
        return Ok(MaxAge::Unlimited);
    }
    Ok(MaxAge::Seconds(parse_interval(text)?))
}

/// Reads a size or a percentage.
pub fn parse_amount(text: &str) -> Result<Amount> {
    let Some(percent) = text.trim().strip_suffix('%') else {
        return Ok(Amount::Bytes(parse_size(text)?));
    };
    match percent.trim().parse::<f64>() {
        Ok(percent) if (0.0..100.0).contains(&percent) => Ok(Amount::Percent(percent)),
        _ => Err(Error::invalid("a percentage is from 0 to under 100")),
    }
}
