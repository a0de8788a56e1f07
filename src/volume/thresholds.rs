//! Warnings when the free space falls below the volume's thresholds.

use serde::{Deserialize, Serialize};

use super::Transaction;
use crate::format::{Family, Thresholds};
use crate::tree::Store;
use crate::tree::room::{self, Tier};
use crate::{Error, Result};

/// The crossing of a threshold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Alarm {
    /// Counts the alarms since the volume was opened, from 1.
    pub number: u64,
    /// Whether it was the critical threshold.
    pub critical: bool,
    /// The free space at that moment.
    pub free_bytes: u64,
}

pub(super) struct Monitor {
    pub thresholds: Thresholds,
    last: Option<Alarm>,
    /// The last alarm stands until the free space has been above the re-enable threshold.
    is_standing: bool,
    is_delivered: bool,
}

impl Monitor {
    pub fn new(thresholds: Thresholds) -> Self {
        Self { thresholds, last: None, is_standing: false, is_delivered: false }
    }

    pub fn observe(&mut self, store: &Store) {
        let Thresholds { warning_bytes, critical_bytes, reenable_bytes } = self.thresholds;
        if warning_bytes.max(critical_bytes) == 0 {
            return;
        }
        let free_bytes = room::free_content_bytes(store);
        let critical = free_bytes < critical_bytes;
        let standing = self.last.filter(|_| self.is_standing);
        if (critical || free_bytes < warning_bytes)
            && standing.is_none_or(|alarm| critical && !alarm.critical)
        {
            log::warn!(
                "free space is down to {free_bytes} bytes, below the {} threshold",
                if critical { "critical" } else { "warning" }
            );
            self.last =
                Some(Alarm { number: self.last.map_or(1, |last| last.number + 1), critical, free_bytes });
            (self.is_standing, self.is_delivered) = (true, false);
        } else if free_bytes > reenable_bytes {
            self.is_standing = false;
        }
    }

    /// An alarm after number `seen`, or for a newcomer one that stands and that nobody has been given.
    /// Also gives the number to ask with next.
    pub fn poll(&mut self, seen: Option<u64>) -> (Option<Alarm>, u64) {
        let alarm = self
            .last
            .filter(|alarm| seen.map_or(self.is_standing && !self.is_delivered, |seen| alarm.number > seen));
        self.is_delivered |= alarm.is_some();
        (alarm, self.last.map_or(0, |last| last.number))
    }
}

pub(super) fn set(tx: &mut Transaction<'_>, thresholds: Thresholds) -> Result<()> {
    let Thresholds { warning_bytes, critical_bytes, reenable_bytes } = thresholds;
    if warning_bytes != 0 && critical_bytes > warning_bytes
        || reenable_bytes < warning_bytes.max(critical_bytes)
    {
        return Err(Error::invalid(
            "the thresholds are amounts of free space, so they must rise from critical to warning to re-enable",
        ));
    } else if reenable_bytes >= super::status::capacity(tx).total_bytes {
        return Err(Error::invalid("a threshold must be less than the volume can hold"));
    }
    tx.reserve(Tier::Rescue, 0)?;
    tx.store.change_catalog(|catalog, blocks| catalog.put(blocks, Family::THRESHOLDS.key(0), &thresholds))?;
    (tx.memory.monitor.thresholds, tx.memory.monitor.is_standing) = (thresholds, false);
    Ok(())
}
