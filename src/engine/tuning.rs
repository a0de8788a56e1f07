//! Changes the settings in the superblock of an open volume.

use super::mkfs::check_label;
use super::{Transaction, Volume};
use crate::engine::tree::room::{self, Tier};
use crate::format::{Codec, Feature, Parity};
use crate::size::format_size;
use crate::{Error, Result};

/// New settings for [`Volume::tune`]. Each that is `None` stays as it is.
#[derive(Debug, Clone, Default, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Tuning {
    /// The parity of what is written from now on. A scrub or a clean brings older data under it.
    pub parity: Option<Parity>,
    /// A name of up to 64 bytes.
    pub label: Option<String>,
    /// How data is stored from now on.
    pub compression: Option<Codec>,
}

impl Volume {
    /// Changes the volume's settings, durably. A crash leaves all of the changes, or none.
    ///
    /// Once a volume has had parity, release 1 refuses it.
    pub fn tune(&self, tuning: &Tuning) -> Result<()> {
        self.transact(|tx| tune(tx, tuning))
    }
}

impl Transaction<'_> {
    /// Sets the bit of `feature`, durably, unless it is set already. Call it before the first change
    /// that needs the feature, so that no crash leaves such a change for release 1 to misread.
    pub fn use_feature(&mut self, feature: Feature) -> Result<()> {
        if self.superblock().features.has(feature) {
            return Ok(());
        }
        self.require_writable()?;
        require_standby_support(self, feature)?;

        let mut marked = self.superblock().clone();
        marked.features.add(feature);
        let (ledger, log) = self.store_mut().blocks_mut().ledger();
        ledger.tune(log, marked)
    }
}

/// Refuses `feature` while a standby of release 1 is connected, which could not read its own image.
fn require_standby_support(tx: &Transaction<'_>, feature: Feature) -> Result<()> {
    let standby = tx.segments().device().standby();
    if standby.is_some_and(|standby| standby.is_of_release_1()) {
        return Err(Error::refused(
            libc::EPERM,
            format!(
                "the standby runs varvefs 1.0, which cannot hold a volume with {}; upgrade varvefs there first",
                feature.description()
            ),
        ));
    }
    Ok(())
}

fn tune(tx: &mut Transaction<'_>, tuning: &Tuning) -> Result<()> {
    tx.require_writable()?;
    let mut tuned = tx.superblock().clone();
    if let Some(label) = &tuning.label {
        check_label(label)?;
        tuned.label = label.clone();
    }
    if let Some(codec) = tuning.compression {
        tuned.codec = codec;
    }

    if let Some(parity) = tuning.parity
        && parity != tuned.features.parity()
    {
        prepare_for_parity(tx, parity)?;
        tuned.features.set_parity(parity);
    }

    if tuned == *tx.superblock() {
        return Ok(());
    }
    let (ledger, log) = tx.store_mut().blocks_mut().ledger();
    ledger.tune(log, tuned)
}

/// Makes sure that the volume's content fits under `parity`, and that no segment is half written
/// under the old one.
fn prepare_for_parity(tx: &mut Transaction<'_>, parity: Parity) -> Result<()> {
    require_standby_support(tx, Feature::Parity)?;

    tx.collect_all()?;
    tx.reserve(Tier::Rescue, 0)?;
    tx.checkpoint()?;

    let used_bytes = room::used_bytes(tx.store());
    let capacity_bytes = room::capacity_bytes(tx.geometry(), parity);
    if parity > tx.store().log().parity() && used_bytes > capacity_bytes {
        return Err(Error::refused(
            libc::ENOSPC,
            format!(
                "the volume is too full for a parity of {parity}; free {}, or run varvefs grow",
                format_size(used_bytes - capacity_bytes)
            ),
        ));
    }

    tx.reserve(Tier::Rescue, 0)?;
    tx.store_mut()
        .or_stop(|store| store.blocks_mut().log_mut().abandon_content_heads())?;
    tx.checkpoint()
}
