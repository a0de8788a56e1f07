//! The flags that say how old a backup may be, and how much space must be free.

use crate::Result;
use crate::cli::times::parse_interval;
use crate::size::{Amount, parse_amount};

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

fn parse_age(text: &str) -> Result<MaxAge> {
    if text.eq_ignore_ascii_case("off") {
        return Ok(MaxAge::Unlimited);
    }
    Ok(MaxAge::Seconds(parse_interval(text)?))
}
