//! Changes the profile of a CIF, and of what is in it. Nothing is ever below the CIF that it is in.

use super::tables::RAISED;
use crate::archive::stored::{self, raises};
use crate::engine::{FileId, InodeSet, Notice, Reader, RecordCursor, Tier, Transaction, Writer};
use crate::format::{
    Attributes, CifId, Cleared, Family, Inode, InodeNumber, Job, Key, Profile, encode,
};
use crate::fs::access::{self, check_above_parent};
use crate::fs::{attributes, jobs, profiles};
use crate::records::room::JobRoom;
use crate::records::tables::CIF;
use crate::records::{Cifs, MAX_CONTROL_BYTES, edits, fields, owned};
use crate::snapshots::forerunners;
use crate::{Error, Result};

/// Checks a change of profile, reads and fences all that its job will, and sets room aside for it.
pub fn check(
    tx: &mut Transaction<'_>,
    directory: FileId,
    inode: &Inode,
    to: Profile,
) -> Result<()> {
    let from = inode.attributes.profile;
    if !profiles::may_reclassify(access::clearance(tx), from, to) {
        return Err(access::refusal(tx, "lower", directory, from));
    }
    let parent = tx.live(inode.attributes.parent)?.attributes.profile;
    if directory != FileId::ROOT {
        check_above_parent(to, parent)?;
    }

    tx.begin_stage("checking", 0);
    let mut room = JobRoom::default();
    for (_, cleared) in cleared_to_keep(tx, directory.inode, from, to)? {
        room.add_bytes(2 * encode(&cleared).len() as u64);
    }
    let plan = Walk::new(from, to).run(tx, directory.inode)?;
    for number in plan.reached.in_order() {
        room.add_inode(tx, number);
        tx.pause()?;
    }
    room.set_aside(tx)
}

/// For a lowering, the new records of the cleared CIFs that must not follow it down.
fn cleared_to_keep(
    tx: &mut Transaction<'_>,
    top: InodeNumber,
    from: Profile,
    to: Profile,
) -> Result<Vec<(CifId, Cleared)>> {
    if to.dominates(from) {
        return Ok(Vec::new());
    }
    raises::cleared_held_up_by(tx, top, from)
}

/// Puts the job in the registry, as part of the present change.
pub fn start(
    tx: &mut Writer<'_>,
    directory: InodeNumber,
    inode: &Inode,
    to: Profile,
) -> Result<()> {
    let from = inode.attributes.profile;
    if from == to {
        Ok(())
    } else {
        jobs::start(tx, directory, Job::Reclassify { from, to })
    }
}

/// Gives one inode its profile, and notes that for its copies in snapshots and versions.
fn label(tx: &mut Transaction<'_>, number: InodeNumber, profile: Profile) -> Result<()> {
    let forerunners = forerunners::of(tx, &tx.live(number)?)?;
    let tx = tx.reserve(Tier::Finish, 0)?;
    tx.atomically(|tx| {
        attributes::update(tx, number, |attributes| attributes.profile = profile)?;
        tx.notify(Notice::Inode(number));

        // A restored directory has other numbers in earlier snapshots. No lowering reaches those.
        for forerunner in forerunners {
            let raised = RAISED.get(tx, forerunner.0)?.unwrap_or_default();
            RAISED.put(tx, forerunner.0, &raised.join(profile))?;
        }
        RAISED.put(tx, number.0, &profile)
    })
}

/// The job. It can be run again from its start, and a checkpoint follows it.
pub fn run(tx: &mut Transaction<'_>, top: InodeNumber, from: Profile, to: Profile) -> Result<()> {
    let plan = Walk::new(from, to).run(tx, top)?;
    let count = plan.reached.count();
    tx.begin_stage("labelling", count);
    tx.expect_purge_class();

    // The blocks of a CIF that has never held anything need no rewriting.
    let purge = tx.superblock().purge.profile;
    let inode = tx.live(top)?;
    let has_held_anything = inode.attributes.changes > 0 || inode.index.is_some() || count > 1;
    if to.reaches(purge) && !from.reaches(purge) && has_held_anything {
        tx.reserve(Tier::Rescue, 0)?.request_rewrite()?;
    }

    for (id, cleared) in cleared_to_keep(tx, top, from, to)? {
        let key = Family::CLEARED.of_cif(id);
        let tx = tx.reserve(Tier::Finish, 0)?;
        tx.atomically(|tx| tx.put(InodeNumber::REGISTRY, key, &cleared))?;
        tx.pause()?;
    }

    let labelled = label_all(tx, &plan, to);
    // This comes last, since the kernel may have read a snapshot's files in any pause.
    tx.notify(Notice::History(None));
    labelled
}

fn label_all(tx: &mut Transaction<'_>, plan: &Plan, to: Profile) -> Result<()> {
    // In this order each block of inodes and of the catalog is written once. In the order of a
    // directory's entries, nearly every inode would dirty a block of its own.
    for number in plan.reached.in_order() {
        let profile = if plan.followers.contains(number) {
            to
        } else {
            tx.live(number)?.attributes.profile.join(to)
        };
        label(tx, number, profile)?;
        tx.pause()?;
    }
    Ok(())
}

/// The inodes that a change of profile reaches.
#[derive(Default)]
struct Plan {
    reached: InodeSet,
    /// Those that get exactly the new profile. The rest are raised to at least that.
    followers: InodeSet,
}

/// How a change of profile reaches an inode.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Reach {
    /// It is the CIF or one of its own files, and follows it down as well as up.
    Follows,
    /// It is only ever raised.
    RisesOnly,
}

/// A walk over the inodes that a change of profile reaches. It fences each, and pauses after each.
struct Walk {
    from: Profile,
    to: Profile,
    is_raise: bool,
    plan: Plan,
    /// The directories that have been met, the archive's entries included.
    directories: InodeSet,
    pending: Vec<(InodeNumber, Reach)>,
    /// The directories that the walk is in.
    entered: Vec<(RecordCursor, Reach)>,
}

impl Walk {
    fn new(from: Profile, to: Profile) -> Self {
        Self {
            from,
            to,
            is_raise: !from.dominates(to),
            plan: Plan::default(),
            directories: InodeSet::default(),
            pending: Vec::new(),
            entered: Vec::new(),
        }
    }

    fn run(mut self, tx: &mut Transaction<'_>, top: InodeNumber) -> Result<Plan> {
        self.pending.push((top, Reach::Follows));
        self.drain(tx)?;
        if !self.is_raise || !self.directories.contains(top) {
            return Ok(self.plan);
        }

        // The tree is fenced by now, so no further CIF can pass from it to the archive.
        let mut after = None;
        while let Some(entry) = stored::next(tx, FileId::ROOT, after)? {
            after = Some(entry.id);
            let lineage = raises::lineage(&entry);
            let lay_in_tree = lineage
                .iter()
                .any(|&above| self.directories.contains(above));
            if entry.record.unloaded
                && lay_in_tree
                && self.directories.insert(entry.directory.inode)
            {
                self.pending.push((entry.directory.inode, Reach::RisesOnly));
                self.drain(tx)?;
            }
            tx.pause()?;
        }
        Ok(self.plan)
    }

    fn drain(&mut self, tx: &mut Transaction<'_>) -> Result<()> {
        while let Some((number, reach)) = self.next(tx)? {
            tx.fence(number);
            self.plan.reached.insert(number);
            let inode = tx.live(number)?;
            let present = inode.attributes.profile;

            if reach == Reach::Follows && (present == self.from || present == self.to) {
                self.descend(tx, number, &inode, Reach::Follows)?;
                self.plan.followers.insert(number);
            } else {
                self.descend(tx, number, &inode, Reach::RisesOnly)?;
            }
            tx.pause()?;
        }
        Ok(())
    }

    fn next(&mut self, tx: &Reader<'_>) -> Result<Option<(InodeNumber, Reach)>> {
        if let Some(pending) = self.pending.pop() {
            return Ok(Some(pending));
        }
        while let Some((records, reach)) = self.entered.last_mut() {
            let Some((number, _)) = records.next_owned(tx)? else {
                self.entered.pop();
                continue;
            };
            if *reach == Reach::Follows && is_own_file(&tx.live(number)?.attributes) {
                return Ok(Some((number, Reach::Follows)));
            }
            return Ok(Some((number, Reach::RisesOnly)));
        }
        Ok(None)
    }

    /// Notes what is reached through an inode.
    fn descend(
        &mut self,
        tx: &Reader<'_>,
        number: InodeNumber,
        inode: &Inode,
        reach: Reach,
    ) -> Result<()> {
        for (entry, is_live) in stored::dependents(tx, number, inode)? {
            let reach = if is_live { reach } else { Reach::RisesOnly };
            if self.can_change(reach) && self.directories.insert(entry) {
                self.pending.push((entry, reach));
            }
        }
        for inclusion in fields::view(tx, inode)?.unwrap_or_default().fields {
            self.pending.push((inclusion.field, reach));
        }
        if let Some(edits) = edits::find(tx, inode)? {
            self.pending.push((edits, reach));
        }

        if inode.attributes.is_directory() && self.can_change(reach) {
            self.directories.insert(number);
            self.entered
                .push((RecordCursor::new(number, Key::ALL), reach));
        }
        Ok(())
    }

    /// Whether the change can alter what it reaches in this way.
    fn can_change(&self, reach: Reach) -> bool {
        reach == Reach::Follows || self.is_raise
    }
}

/// Whether a file belongs to its directory alone, and so may be lowered with it.
fn is_own_file(attributes: &Attributes) -> bool {
    // A file with several names may have one in a CIF that stays higher. A view with fields has not.
    let is_in_one_cif = attributes.links == 1 || attributes.has(Attributes::HAS_FIELDS);
    // The copy of a view that has been removed stays as high as it was, like a version.
    let is_copy = attributes.has(Attributes::FROZEN);
    !attributes.is_directory() && !is_copy && is_in_one_cif
}

fn change(
    tx: &mut Transaction<'_>,
    cif: FileId,
    control: Option<&str>,
    profile: Option<Profile>,
) -> Result<()> {
    let (inode, mut record) = owned(tx, cif)?;
    if control.is_some_and(|control| control.len() > MAX_CONTROL_BYTES) {
        return Err(Error::invalid(format!(
            "the control information can have at most {MAX_CONTROL_BYTES} bytes"
        )));
    }
    if let Some(profile) = profile {
        check(tx, cif, &inode, profile)?;
    }

    tx.pass_point_of_no_return()?;
    let tx = tx.reserve(Tier::Delete, 2 * MAX_CONTROL_BYTES as u64)?;
    if let Some(profile) = profile {
        start(tx, cif.inode, &inode, profile)?;
    }
    if let Some(control) = control {
        record.control = control.into();
        CIF.put(tx, cif.inode, 0, &record)?;
    }
    let now = tx.now();
    tx.notify(Notice::Inode(cif.inode));
    attributes::update(tx, cif.inode, |attributes| attributes.changed = now)
}

impl Cifs<'_> {
    /// Change Attributes: sets the application's own text, of up to 4 KiB, and the profile.
    ///
    /// Raising a profile raises all that is in the CIF. Lowering it lowers its files, but not the CIFs in it.
    pub fn change(
        self,
        cif: FileId,
        control: Option<&str>,
        profile: Option<Profile>,
    ) -> Result<()> {
        if profile.is_some() {
            self.0
                .transact_in_steps(|tx| change(tx, cif, control, profile))
        } else {
            self.0
                .transact_beside_job(|tx| change(tx, cif, control, None))
        }
    }
}
