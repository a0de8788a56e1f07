//! Names expunged files in few words, so that a later command can find them in backups under any path.
//!
//! A reconstructed volume can give an inode number to another file than the backups have under it.
//! So a span also says when its files were created.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::format::FileIdentity;
use crate::{Error, Result};

/// Files share a span only if each was created this soon after the one before. No reconstruction
/// fits between them.
const MAX_GAP_SECONDS: i64 = 1;

/// Files with consecutive inode numbers. It is written as `NUMBER[+MORE]@SECOND[+MORE]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct InodeSpan {
    first: u64,
    last: u64,
    earliest_seconds: i64,
    latest_seconds: i64,
}

impl InodeSpan {
    /// The spans that have these files, in ascending order.
    pub(super) fn covering(files: &BTreeSet<FileIdentity>) -> Vec<Self> {
        let mut spans: Vec<Self> = Vec::new();
        for &(number, created) in files {
            if let Some(span) = spans.last_mut()
                && span.last.checked_add(1) == Some(number.0)
                && let Some(0..=MAX_GAP_SECONDS) = created.seconds.checked_sub(span.latest_seconds)
            {
                span.last = number.0;
                span.latest_seconds = created.seconds;
                continue;
            }
            spans.push(Self {
                first: number.0,
                last: number.0,
                earliest_seconds: created.seconds,
                latest_seconds: created.seconds,
            });
        }
        spans
    }

    /// Sorts spans, and drops each that an earlier one contains.
    pub(super) fn tidy(spans: &mut Vec<Self>) {
        spans.sort_unstable_by_key(|span| (span.first, Reverse(span.last)));
        spans.dedup_by(|span, earlier| {
            span.last <= earlier.last
                && earlier.earliest_seconds <= span.earliest_seconds
                && span.latest_seconds <= earlier.latest_seconds
        });
    }

    /// Whether one of some spans has a file. They must be in the order of [`Self::tidy`].
    pub(super) fn any_has(spans: &[Self], (number, created): FileIdentity) -> bool {
        let end = spans.partition_point(|span| span.first <= number.0);
        let nearest = spans[..end].iter().rev();
        nearest
            .take_while(|span| number.0 <= span.last)
            .any(|span| (span.earliest_seconds..=span.latest_seconds).contains(&created.seconds))
    }
}

impl fmt::Display for InodeSpan {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.first)?;
        if self.last > self.first {
            write!(formatter, "+{}", self.last - self.first)?;
        }
        write!(formatter, "@{}", self.earliest_seconds)?;
        if self.latest_seconds > self.earliest_seconds {
            let more = self.latest_seconds.abs_diff(self.earliest_seconds);
            write!(formatter, "+{more}")?;
        }
        Ok(())
    }
}

/// Reads `START` or `START+MORE`.
fn start_and_more<T: FromStr>(text: &str) -> Option<(T, u64)> {
    let (start, more) = text.split_once('+').unwrap_or((text, "0"));
    Some((start.parse().ok()?, more.parse().ok()?))
}

fn parse(text: &str) -> Option<InodeSpan> {
    let (numbers, times) = text.split_once('@')?;
    let (first, more_numbers) = start_and_more::<u64>(numbers)?;
    let (earliest_seconds, more_seconds) = start_and_more::<i64>(times)?;
    Some(InodeSpan {
        first,
        last: first.checked_add(more_numbers)?,
        earliest_seconds,
        latest_seconds: earliest_seconds.checked_add_unsigned(more_seconds)?,
    })
}

impl FromStr for InodeSpan {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse(text).ok_or_else(|| Error::invalid("give the list as varvefs expunge printed it"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{InodeNumber, Timestamp};

    fn file(number: u64, seconds: i64) -> FileIdentity {
        let created = Timestamp {
            seconds,
            nanoseconds: 5,
        };
        (InodeNumber(number), created)
    }

    #[test]
    fn spans_have_their_files_and_no_other_with_the_same_number() {
        let files = [file(7, 100), file(8, 101), file(9, 500), file(11, 500)];
        let spans = InodeSpan::covering(&files.into());
        let texts = Vec::from_iter(spans.iter().map(ToString::to_string));
        assert_eq!(texts, ["7+1@100+1", "9@500", "11@500"]);

        let read = Vec::from_iter(texts.iter().map(|text| parse(text).unwrap()));
        assert!(files.iter().all(|&own| InodeSpan::any_has(&read, own)));
        for other in [file(6, 100), file(8, 300), file(9, 101), file(10, 500)] {
            assert!(!InodeSpan::any_has(&read, other), "{other:?}");
        }
        for bad in ["", "7", "7@", "@1", "1+18446744073709551615@1"] {
            assert_eq!(parse(bad), None, "{bad}");
        }
    }
}
