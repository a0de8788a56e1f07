//! How the features above the engine plug into it.

use std::any::Any;

use super::{Donor, Options, Reader, Transaction, Trees, Volume};
use crate::Result;
use crate::engine::tree::FileId;
use crate::format::{Inode, Profile};

/// What the engine needs of the features. It knows none of them by name.
pub(crate) trait Hooks: Sync {
    /// Loads the state that the features keep beside the store.
    fn load(&self, _trees: &Trees, _options: &Options) -> Result<Extensions> {
        Ok(Extensions::default())
    }

    /// Runs first on a volume that has become writable.
    fn start_up(&self, _tx: &mut Transaction<'_>) -> Result<()> {
        Ok(())
    }

    /// Runs first on a volume that takes no changes.
    fn start_read_only(&self, _tx: &mut Transaction<'_>) -> Result<()> {
        Ok(())
    }

    /// Runs after each whole change.
    fn after_change(&self, _reader: &Reader<'_>) {}

    /// Runs at the end of each transaction, under the same hold of the lock.
    fn after_operation(&self, _tx: &mut Transaction<'_>) -> Result<()> {
        Ok(())
    }

    /// Makes what is rarely read take less room, for as long as `should_continue` says.
    fn pack(&self, _volume: &Volume, _goes_on: &dyn Fn() -> bool) -> Result<()> {
        Ok(())
    }

    /// Runs once a minute on a mounted volume.
    fn every_minute(&self, _volume: &Volume) -> Result<()> {
        Ok(())
    }

    /// The profile that decides whether an inode, and all under it, is purge-class.
    fn purge_profile(&self, _reader: &Reader<'_>, _file: FileId, inode: &Inode) -> Result<Profile> {
        Ok(inode.attributes.profile)
    }

    /// The copies outside the image that damaged blocks can be mended from. It must do no I/O.
    fn donors(&self, _volume: &Volume) -> Vec<Box<dyn Donor>> {
        Vec::new()
    }

    /// Names each of those copies that cannot be reached now, with the cause. It contacts them.
    fn unreachable_donors(&self, _volume: &Volume) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// Closes a volume whose last clone has been dropped.
    fn close(&self, volume: Volume) -> Result<()> {
        volume.close_now()
    }
}

/// The hooks of a volume that is still being made.
pub(super) struct NoFeatures;

impl Hooks for NoFeatures {}

/// The state that features keep beside the store: one value of each type.
///
/// Readers share it, so a value that changes has a lock of its own.
#[derive(Default)]
pub(crate) struct Extensions(Vec<Box<dyn Any + Send + Sync>>);

impl Extensions {
    pub fn insert<T: Any + Send + Sync>(&mut self, value: T) {
        self.0.push(Box::new(value));
    }

    pub(super) fn get<T: Any>(&self) -> &T {
        let found = self.0.iter().find_map(|value| value.downcast_ref());
        found.expect("every extension is loaded when the volume is opened")
    }
}
