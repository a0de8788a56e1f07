//! Counts as people read them in a message: "1 file", "12,345 files".

use std::fmt::Display;

/// A number with its noun, such as `1 file`, `2 directories` or `12,345 log segments`.
///
/// The noun is given in the singular, and its last word must have a regular plural.
pub fn count(number: impl Count, noun: &str) -> String {
    if number.is_one() {
        format!("1 {noun}")
    } else {
        format!("{} {}", thousands(number), plural(noun))
    }
}

/// The words that agree with a number, as in `agreeing(files, "is", "are")`.
pub fn agreeing<'a>(number: impl Count, singular: &'a str, plural: &'a str) -> &'a str {
    if number.is_one() { singular } else { plural }
}

/// An unsigned integer of any width that things are counted in.
pub trait Count: Copy + Display {
    fn is_one(self) -> bool;
}

impl Count for u32 {
    fn is_one(self) -> bool {
        self == 1
    }
}

impl Count for u64 {
    fn is_one(self) -> bool {
        self == 1
    }
}

impl Count for usize {
    fn is_one(self) -> bool {
        self == 1
    }
}

/// A number with commas between its thousands. One of up to four digits is readable without.
fn thousands(number: impl Count) -> String {
    let digits = number.to_string();
    if digits.len() <= 4 {
        return digits;
    }

    let mut text = String::new();
    for (position, digit) in digits.char_indices() {
        let digits_left = digits.len() - position;
        if position > 0 && digits_left.is_multiple_of(3) {
            text.push(',');
        }
        text.push(digit);
    }
    text
}

fn plural(noun: &str) -> String {
    if let Some(stem) = noun.strip_suffix('y')
        && !stem.ends_with(['a', 'e', 'o', 'u'])
    {
        return format!("{stem}ies");
    }

    let hisses = ["s", "x", "ch", "sh"].iter().any(|end| noun.ends_with(end));
    if hisses {
        format!("{noun}es")
    } else {
        format!("{noun}s")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_noun_agrees_with_its_number() {
        assert_eq!(count(0u64, "file"), "0 files");
        assert_eq!(count(1u64, "file"), "1 file");
        assert_eq!(count(2usize, "stored CIF"), "2 stored CIFs");
        assert_eq!(count(2u32, "directory"), "2 directories");
        assert_eq!(count(2u32, "key"), "2 keys");
        assert_eq!(count(2u32, "process"), "2 processes");
        assert_eq!(agreeing(1u64, "is", "are"), "is");
        assert_eq!(agreeing(0u64, "is", "are"), "are");
    }

    #[test]
    fn long_numbers_are_grouped_in_thousands() {
        assert_eq!(count(4096u64, "byte"), "4096 bytes");
        assert_eq!(count(12_345u64, "byte"), "12,345 bytes");
        assert_eq!(count(123_456u64, "byte"), "123,456 bytes");
        assert_eq!(count(1_000_000u64, "byte"), "1,000,000 bytes");
    }
}
