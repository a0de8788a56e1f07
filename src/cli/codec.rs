//! The values of `--compress`.

use clap::ValueEnum;
use clap::builder::PossibleValue;

use crate::Codec;

impl ValueEnum for Codec {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::None, Self::Lz4, Self::Zstd]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        let (name, help) = match self {
            Self::None => ("none", "No compression"),
            Self::Lz4 => ("lz4", "LZ4: fast"),
            Self::Zstd => ("zstd", "Zstandard: slower than LZ4, and compresses more"),
        };
        Some(PossibleValue::new(name).help(help))
    }
}
