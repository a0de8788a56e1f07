//! Plugs the features into the layers below them.

use std::ops::Range;
use std::time::SystemTime;

use super::upkeep;
use crate::archive::donor::BackupDonor;
use crate::archive::loader::Loader;
use crate::archive::schedule::Schedules;
use crate::archive::stored::nested::Frozen;
use crate::archive::stored::packing::{self, Occupancy};
use crate::archive::stored::{self, leaving, raises};
use crate::archive::visits;
use crate::engine::{
    self, Extensions, FileId, Options, Reader, Transaction, Trees, Volume, Writer,
};
use crate::format::{Attributes, Clearance, Inode, InodeNumber, Profile, Record, Trap};
use crate::fs::content::Part;
use crate::fs::hooks::Prepared;
use crate::fs::names::{RenameMode, Spot};
use crate::fs::thresholds::{self, Monitors};
use crate::fs::traps::{DamagedDumps, TooLarge};
use crate::fs::{self, access, jobs};
use crate::records::{self, edits, fields, ids, losses, properties, saves};
use crate::security::{self, Clearances};
use crate::snapshots::Postponement;
use crate::{Error, Result};

/// All features of a volume.
pub(crate) struct Features;

impl engine::Hooks for Features {
    fn load(&self, trees: &Trees, options: &Options) -> Result<Extensions> {
        let mut extensions = Extensions::default();
        extensions.insert(Clearances::load(trees)?);
        extensions.insert(Monitors::load(trees)?);
        extensions.insert(Loader::new(trees, options)?);
        extensions.insert(Schedules::default());
        extensions.insert(visits::Messages::default());
        extensions.insert(Postponement::default());
        extensions.insert(Occupancy::default());
        extensions.insert(TooLarge::default());
        extensions.insert(DamagedDumps::default());
        extensions.insert(engine::LastScrub::default());
        extensions.insert::<&'static dyn fs::Hooks>(&Self);
        extensions.insert::<&'static dyn records::Hooks>(&Self);
        Ok(extensions)
    }

    fn start_up(&self, tx: &mut Transaction<'_>) -> Result<()> {
        upkeep::start_up(tx)
    }

    fn start_read_only(&self, tx: &mut Transaction<'_>) -> Result<()> {
        tx.load_promises();
        upkeep::put_off_jobs(tx)
    }

    fn after_change(&self, reader: &Reader<'_>) {
        thresholds::observe_free(reader);
    }

    fn after_operation(&self, tx: &mut Transaction<'_>) -> Result<()> {
        upkeep::after_operation(tx)
    }

    fn pack(&self, volume: &Volume, should_continue: &dyn Fn() -> bool) -> Result<()> {
        packing::run(volume, should_continue)
    }

    fn every_minute(&self, volume: &Volume) -> Result<()> {
        volume.snapshots().apply_retention(SystemTime::now().into())
    }

    fn purge_profile(&self, reader: &Reader<'_>, file: FileId, inode: &Inode) -> Result<Profile> {
        // An entry of the archive lies in the registry, and not under the directories that guard
        // it.
        let handed_down = raises::handed_down(reader, file, inode)?;
        let own = access::guard(reader, file, &inode.attributes)?;
        Ok(own.join(handed_down))
    }

    fn donors(&self, volume: &Volume) -> Vec<Box<dyn engine::Donor>> {
        BackupDonor::all_known(volume)
    }

    fn unreachable_donors(&self, volume: &Volume) -> Result<Vec<String>> {
        let (_, out_of_reach) = volume.archive().places_at_hand()?;
        Ok(out_of_reach)
    }

    fn close(&self, volume: Volume) -> Result<()> {
        volume.close()
    }
}

impl fs::Hooks for Features {
    fn given_clearance(&self, tx: &Reader<'_>, uid: u32) -> Option<Clearance> {
        security::given_clearance(tx, uid)
    }

    fn highest_profile(&self, tx: &Reader<'_>, inodes: &[InodeNumber]) -> Result<Profile> {
        raises::highest(tx, inodes)
    }

    fn parts(&self, tx: &Reader<'_>, file: FileId, inode: &Inode) -> Result<Vec<Part>> {
        fields::parts(tx, file, inode)
    }

    fn includers(&self, tx: &Reader<'_>, field: InodeNumber) -> Result<Vec<InodeNumber>> {
        let views = records::tables::INCLUDER.keys(tx, &tx.live(field)?)?;
        Ok(views.into_iter().map(InodeNumber).collect())
    }

    fn after_shared_write(
        &self,
        tx: &mut Writer<'_>,
        field: InodeNumber,
        before_bytes: u64,
        through: Option<InodeNumber>,
    ) -> Result<()> {
        fields::propagate(tx, field, before_bytes, through)
    }

    fn is_bound(&self, tx: &Reader<'_>, inode: &Inode) -> Result<bool> {
        fields::is_bound(tx, inode)
    }

    fn make_plain(&self, tx: &mut Writer<'_>, number: InodeNumber) -> Result<()> {
        fields::fold(tx, number)
    }

    fn check_dependents(&self, tx: &mut Transaction<'_>, number: InodeNumber) -> Result<()> {
        losses::check_clearance(tx, number)
    }

    fn room_for_losing_name(&self, tx: &Reader<'_>, spot: &Spot<'_>) -> Result<u64> {
        leaving::room(tx, spot)
    }

    fn before_losing_name(&self, tx: &mut Writer<'_>, spot: &Spot<'_>) -> Result<()> {
        leaving::keep(tx, spot)
    }

    fn records_after_rename(
        &self,
        tx: &Reader<'_>,
        spot: &Spot<'_>,
        name: &[u8],
    ) -> Result<Option<(InodeNumber, Record)>> {
        leaving::renamed(tx, spot, name)
    }

    fn prepare_move(
        &self,
        tx: &mut Transaction<'_>,
        source: &Spot<'_>,
        destination: &Spot<'_>,
        mode: RenameMode,
    ) -> Result<Box<dyn Prepared>> {
        Ok(Box::new(Frozen::of_moved(tx, source, destination, mode)?))
    }

    fn before_free(&self, tx: &mut Writer<'_>, number: InodeNumber, inode: &Inode) -> Result<()> {
        if let Some(view) = fields::view(tx, inode)? {
            fields::release(tx, number, &view)?;
        }
        if let Some(directory) = edits::find(tx, inode)? {
            jobs::doom(tx, directory)?;
        }
        Ok(())
    }

    fn after_last_name(
        &self,
        tx: &mut Writer<'_>,
        number: InodeNumber,
        attributes: &Attributes,
    ) -> Result<()> {
        if attributes.has(Attributes::HAS_FIELDS) {
            fields::leave_chain(tx, number)?;
        } else if attributes.is_directory() {
            // An expunge can leave a checkpoint that names no view.
            saves::end(tx, number)?;
            leaving::unload(tx, number)?;
            ids::before_removal(tx, number)?;
        }
        Ok(())
    }

    fn property(&self, tx: &Reader<'_>, file: FileId, name: &[u8]) -> Result<Vec<u8>> {
        properties::read(tx, file, name)
    }

    fn load(&self, volume: &Volume, number: InodeNumber) -> Result<()> {
        // A load changes nothing that a user or a tree job can see, so it heeds no fence.
        match volume.beside_jobs().load(number, &|| true) {
            // The job has set aside the room that it needs.
            Err(Error::JobRunning) => volume.load(number, &|| true),
            result => result,
        }
    }

    fn read_missing(
        &self,
        volume: &Volume,
        number: InodeNumber,
        trap: &Trap,
        size_bytes: u64,
        range: Range<u64>,
    ) -> Result<Vec<u8>> {
        volume.with_dumped(number, trap, |source, content| {
            source.read(content, size_bytes, range.clone())
        })
    }

    fn seek_missing(
        &self,
        volume: &Volume,
        number: InodeNumber,
        trap: &Trap,
        from: u64,
        wants_data: bool,
    ) -> Result<Option<u64>> {
        volume.with_missing(number, trap, |source, content| {
            source.seek(content, from, wants_data)
        })
    }
}

impl records::Hooks for Features {
    fn before_new_version(&self, tx: &mut Transaction<'_>, number: InodeNumber) -> Result<()> {
        leaving::freeze_all(tx, number)
    }

    fn supersede(&self, tx: &mut Writer<'_>, number: InodeNumber) -> Result<()> {
        leaving::unload(tx, number)
    }

    fn dependents(
        &self,
        tx: &Reader<'_>,
        number: InodeNumber,
        inode: &Inode,
    ) -> Result<Vec<(InodeNumber, bool)>> {
        stored::dependents(tx, number, inode)
    }

    fn prepare_new_version(
        &self,
        tx: &mut Transaction<'_>,
        number: InodeNumber,
    ) -> Result<Box<dyn Prepared>> {
        Ok(Box::new(Frozen::of_version(tx, number)?))
    }

    fn stored_entry(
        &self,
        tx: &Reader<'_>,
        number: InodeNumber,
        inode: &Inode,
    ) -> Result<Option<(InodeNumber, Inode)>> {
        let entry = stored::of_live(tx, number, inode)?;
        Ok(entry.map(|entry| (entry.directory.inode, entry.inode)))
    }
}
