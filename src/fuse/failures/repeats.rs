//! Keeps a program that fails again and again from flooding the log, and counts what is left out.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Operation;

const PERIOD: Duration = Duration::from_secs(60);
const LINES_PER_PERIOD: usize = 5;
/// Beyond so many kinds, further users are counted together. That bounds the memory and the lines.
const MAX_KINDS: usize = 256;

/// Failures that share a limit. One user's failures do not hide another's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Kind {
    pub operation: Operation,
    pub errno: i32,
    pub uid: Option<u32>,
}

/// What has become of one kind's failures since the first of them.
struct Period {
    start: Instant,
    logged: Vec<u64>,
    left_out: u64,
}

#[derive(Default)]
pub(super) struct Repeats(BTreeMap<Kind, Period>);

impl Repeats {
    /// Whether a failure gets a line. Those with the same `fingerprint` would get the same line.
    pub fn admit(&mut self, mut kind: Kind, fingerprint: u64, now: Instant) -> bool {
        if self.0.len() >= MAX_KINDS && !self.0.contains_key(&kind) {
            kind.uid = None;
        }
        let period = self.0.entry(kind).or_insert(Period {
            start: now,
            logged: Vec::new(),
            left_out: 0,
        });

        if period.logged.len() == LINES_PER_PERIOD || period.logged.contains(&fingerprint) {
            period.left_out += 1;
            return false;
        }
        period.logged.push(fingerprint);
        true
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Ends the periods that are over. Returns each kind of which lines were left out, with their count.
    pub fn end_old(&mut self, now: Instant) -> Vec<(Kind, u64)> {
        self.end(|period| now >= period.start + PERIOD)
    }

    /// Like [`Self::end_old`], for all periods.
    pub fn end_all(&mut self) -> Vec<(Kind, u64)> {
        self.end(|_| true)
    }

    fn end(&mut self, is_over: impl Fn(&Period) -> bool) -> Vec<(Kind, u64)> {
        let mut counts = Vec::new();
        self.0.retain(|&kind, period| {
            if is_over(period) && period.left_out > 0 {
                counts.push((kind, period.left_out));
            }
            !is_over(period)
        });
        counts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_user(uid: u32) -> Kind {
        Kind {
            operation: Operation::Write,
            errno: libc::ENOSPC,
            uid: Some(uid),
        }
    }

    #[test]
    fn a_kind_gets_five_different_lines_a_minute_and_the_rest_is_counted() {
        let start = Instant::now();
        let after = |seconds| start + Duration::from_secs(seconds);
        let mut repeats = Repeats::default();

        let admitted = [1, 1, 2, 3, 4, 5, 6, 7].map(|line| repeats.admit(of_user(1), line, start));
        assert_eq!(
            admitted,
            [true, false, true, true, true, true, false, false]
        );
        assert!(repeats.admit(of_user(2), 1, start));

        assert_eq!(repeats.end_old(after(59)), []);
        assert_eq!(repeats.end_old(after(60)), [(of_user(1), 3)]);
        assert!(repeats.is_empty());
        assert!(repeats.admit(of_user(1), 1, after(60)));
    }

    #[test]
    fn many_users_do_not_get_around_the_limit() {
        let now = Instant::now();
        let mut repeats = Repeats::default();

        let admitted = (0..1000).filter(|&uid| repeats.admit(of_user(uid), uid.into(), now));
        assert_eq!(admitted.count(), 256 + 5);
        assert_eq!(repeats.end_all()[0].1, 1000 - 256 - 5);
    }
}
