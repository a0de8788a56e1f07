//! Warnings when the free space falls below its thresholds, or the archive grows past its own.

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::tables::{ARCHIVE_THRESHOLDS, THRESHOLDS};
use crate::engine::table::{InCatalog, Table};
use crate::engine::{Reader, Tier, Transaction, Trees};
use crate::format::Thresholds;
use crate::{Error, Result};

/// What a set of thresholds watches.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Gauge {
    /// The free space, which warns as it falls.
    Free,
    /// What the archive takes, which warns as it rises.
    Archive,
}

/// The crossing of a threshold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Alarm {
    /// Counts the gauge's alarms since the volume was opened, from 1.
    pub number: u64,
    /// Whether it was the critical threshold.
    pub critical: bool,
    /// What the gauge read at that moment.
    pub bytes: u64,
}

impl Gauge {
    fn table(self) -> &'static Table<Thresholds, InCatalog> {
        match self {
            Self::Free => &THRESHOLDS,
            Self::Archive => &ARCHIVE_THRESHOLDS,
        }
    }

    /// Whether `reading` is more alarming than `other`.
    fn is_past(self, reading: u64, other: u64) -> bool {
        match self {
            Self::Free => reading < other,
            Self::Archive => reading > other,
        }
    }
}

/// A monitor for each [`Gauge`].
pub(crate) struct Monitors([Mutex<Monitor>; 2]);

impl Monitors {
    pub fn load(trees: &Trees) -> Result<Self> {
        let free = Monitor::load(trees, Gauge::Free)?;
        let archive = Monitor::load(trees, Gauge::Archive)?;
        Ok(Self([Mutex::new(free), Mutex::new(archive)]))
    }
}

/// Locks the monitor of a gauge.
pub(crate) fn monitor<'a>(reader: &Reader<'a>, gauge: Gauge) -> MutexGuard<'a, Monitor> {
    reader.extension::<Monitors>().0[gauge as usize].lock()
}

/// The thresholds of one gauge, and its latest alarm.
pub(crate) struct Monitor {
    gauge: Gauge,
    pub thresholds: Thresholds,
    last: Option<Alarm>,
    /// The last alarm stands until the reading is back beyond the re-enable threshold.
    is_standing: bool,
    is_delivered: bool,
}

impl Monitor {
    pub fn load(trees: &Trees, gauge: Gauge) -> Result<Self> {
        let thresholds = gauge.table().get(trees, 0)?.unwrap_or_default();
        Ok(Self {
            gauge,
            thresholds,
            last: None,
            is_standing: false,
            is_delivered: false,
        })
    }

    /// Takes a reading, and raises an alarm if it crosses a threshold that has none standing.
    pub fn observe(&mut self, bytes: u64) {
        let crosses = |threshold: u64| threshold > 0 && self.gauge.is_past(bytes, threshold);
        let warns = crosses(self.thresholds.warning_bytes);
        let critical = crosses(self.thresholds.critical_bytes);

        let is_due = match self.last {
            Some(standing) if self.is_standing => critical && !standing.critical,
            _ => critical || warns,
        };
        if is_due {
            self.raise_alarm(bytes, critical);
        } else if self.gauge.is_past(self.thresholds.reenable_bytes, bytes) {
            self.is_standing = false;
        }
    }

    fn raise_alarm(&mut self, bytes: u64, critical: bool) {
        let threshold = if critical { "critical" } else { "warning" };
        match self.gauge {
            Gauge::Free => {
                log::warn!(
                    "free space is down to {bytes} bytes, below the {threshold} threshold; delete files or \
                     snapshots, or run varvefs grow"
                )
            }
            Gauge::Archive => log::warn!(
                "the archive has grown to {bytes} bytes, above the {threshold} threshold; run varvefs dump, \
                 and then varvefs clear"
            ),
        }

        self.last = Some(Alarm {
            number: self.last_number() + 1,
            critical,
            bytes,
        });
        self.is_standing = true;
        self.is_delivered = false;
    }

    fn last_number(&self) -> u64 {
        self.last.map_or(0, |last| last.number)
    }

    /// Returns an alarm that is new to the caller, and the number to pass as `seen` next time.
    ///
    /// A caller that has seen none gets the standing alarm, unless someone else was given it.
    pub fn poll(&mut self, seen: Option<u64>) -> (Option<Alarm>, u64) {
        let is_new = match seen {
            Some(seen) => self.last_number() > seen,
            None => self.is_standing && !self.is_delivered,
        };
        let alarm = if is_new { self.last } else { None };
        self.is_delivered |= alarm.is_some();
        (alarm, self.last_number())
    }
}

pub(crate) fn observe_free(tx: &Reader<'_>) {
    let mut monitor = monitor(tx, Gauge::Free);
    if monitor.thresholds.is_on() {
        monitor.observe(tx.free_content_bytes());
    }
}

pub(crate) fn set(tx: &mut Transaction<'_>, gauge: Gauge, thresholds: Thresholds) -> Result<()> {
    // From the least alarming to the most. A threshold of zero is switched off.
    let mut order = vec![thresholds.reenable_bytes];
    for bytes in [thresholds.warning_bytes, thresholds.critical_bytes] {
        if bytes > 0 {
            order.push(bytes);
        }
    }

    if order.windows(2).any(|pair| gauge.is_past(pair[0], pair[1])) {
        return Err(Error::invalid(match gauge {
            Gauge::Free => {
                "the thresholds are amounts of free space, so they must rise from critical to warning to re-enable"
            }
            Gauge::Archive => {
                "the thresholds are sizes of the archive, so they must rise from re-enable to warning to critical"
            }
        }));
    }
    if order.iter().any(|&bytes| bytes >= tx.total_content_bytes()) {
        return Err(Error::invalid(
            "a threshold must be less than the volume can hold",
        ));
    }

    let tx = tx.reserve(Tier::Rescue, 0)?;
    gauge.table().put_durably(tx, 0, &thresholds)?;
    let mut monitor = monitor(tx, gauge);
    monitor.thresholds = thresholds;
    monitor.is_standing = false;
    Ok(())
}
