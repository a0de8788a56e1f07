//! Keeps an editor from putting a plain file in the place of a view, which would drop the fields
//! without a word.
//!
//! An editor saves in one of three ways, and each of them fails with the view in place:
//!
//! 1. It renames a new file onto the view. That is refused.
//! 2. It renames the view away, and makes a new file of the old name. A rename to a name that ends
//!    in `~` is refused. After any other, the new file is refused and the view is renamed back.
//! 3. It removes the view and makes a new file, as `install` and a `mv` from another filesystem do
//!    too. The new file is refused and the view is put back.
//!
//! Renaming or removing a view is no harm by itself. What marks an editor is that the same process
//! fills the name again at once, so a name that a view has left is watched for a few seconds.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::INodeNo;
use parking_lot::Mutex;

use super::super::bridge::{Bridge, Found};
use super::super::hidden;
use super::super::nodes::Role;
use super::processes::Process;
use crate::fs::names::Vacated;
use crate::records::Unlinked;
use crate::threads::spawn;
use crate::{Caller, Error, FileId, FileKind, NewFile, RenameMode, Result, Stat, Volume};

const WATCH_TIME: Duration = Duration::from_secs(5);
const SWEEP_INTERVAL: Duration = Duration::from_millis(100);
const MAX_WATCHES: usize = 64;

/// Where a watched name's view is.
enum Whereabouts {
    /// Under this name in the same CIF.
    Renamed(OsString),
    /// It has lost the name, and is held.
    Unlinked(Unlinked),
    /// Under its name, after a save that was refused. The editor must not remove it as it tidies
    /// up.
    InPlace,
}

/// A name that one process has taken from a view, or tried to.
struct Watch {
    directory: INodeNo,
    name: OsString,
    view: FileId,
    process: Process,
    since: Instant,
    whereabouts: Whereabouts,
}

impl Watch {
    fn is_on(&self, directory: INodeNo, name: &OsStr) -> bool {
        self.directory == directory && self.name == name
    }

    fn end(self, volume: &Volume) {
        if let Whereabouts::Unlinked(unlinked) = self.whereabouts
            && let Err(error) = volume.let_go(unlinked.view, 1)
        {
            log::debug!("a deleted view is freed at the next mount: {error}");
        }
    }
}

#[derive(Default)]
struct State {
    /// Oldest first.
    watches: VecDeque<Watch>,
    has_sweeper: bool,
}

/// What processes have lately done to views. The volume is never called under its lock.
#[derive(Default)]
pub struct Editors(Mutex<State>);

impl Editors {
    pub fn watches(&self, directory: INodeNo, name: &OsStr) -> bool {
        self.0
            .lock()
            .watches
            .iter()
            .any(|watch| watch.is_on(directory, name))
    }

    /// Frees the views that were removed by this thread's process, or by one that started it. It
    /// comes before a command, and before a look at the free space: both must find the views gone.
    pub fn free_removed(&self, volume: &Volume, thread: u32) {
        if self.0.lock().watches.is_empty() {
            return;
        }
        let lineage = Process::of_thread(thread)
            .map(Process::lineage)
            .unwrap_or_default();
        self.end_watches(volume, |watch| {
            watch.process.has_ended() || lineage.contains(&watch.process)
        });
    }

    /// Frees every removed view that is held, whoever removed it. A purge or an expunge must not
    /// pass one by.
    pub fn free_all_removed(&self, volume: &Volume) {
        self.end_watches(volume, |watch| {
            matches!(watch.whereabouts, Whereabouts::Unlinked(_))
        });
    }

    fn take_watches(&self, is_wanted: impl Fn(&Watch) -> bool) -> VecDeque<Watch> {
        let watches = &mut self.0.lock().watches;
        let (taken, kept) = watches.drain(..).partition(is_wanted);
        *watches = kept;
        taken
    }

    fn end_watches(&self, volume: &Volume, is_over: impl Fn(&Watch) -> bool) {
        for watch in self.take_watches(is_over) {
            watch.end(volume);
        }
    }

    fn sweep(&self, volume: &Volume) {
        if self.0.lock().watches.is_empty() {
            return;
        }
        // An editor's next request may be waiting for a tree job, so that time does not count.
        if volume
            .read_with(|tx| Ok(tx.is_beside_job()))
            .unwrap_or(false)
        {
            for watch in &mut self.0.lock().watches {
                watch.since = Instant::now();
            }
        }

        self.end_watches(volume, |watch| {
            watch.since.elapsed() > WATCH_TIME || watch.process.has_ended()
        });
    }

    fn start_watch(self: &Arc<Self>, volume: &Volume, watch: Watch) {
        self.end_watches(volume, |old| {
            old.is_on(watch.directory, &watch.name) && old.process == watch.process
        });

        let mut state = self.0.lock();
        state.watches.push_back(watch);
        let oldest = if state.watches.len() > MAX_WATCHES {
            state.watches.pop_front()
        } else {
            None
        };
        if !state.has_sweeper {
            let editors = self.clone();
            let volume = volume.apart_from_kernel();
            state.has_sweeper = spawn("editors", move || editors.sweep_until_idle(&volume)).is_ok();
        }
        drop(state);

        if let Some(oldest) = oldest {
            oldest.end(volume);
        }
    }

    fn sweep_until_idle(&self, volume: &Volume) {
        loop {
            std::thread::sleep(SWEEP_INTERVAL);
            self.sweep(volume);

            let mut state = self.0.lock();
            if state.watches.is_empty() {
                state.has_sweeper = false;
                return;
            }
        }
    }
}

fn process_of(caller: Caller) -> Option<Process> {
    Process::of_thread(caller.process?)
}

/// The error for an editor that would save over a view.
pub fn refuse_save() -> Error {
    Error::refused(
        libc::EPERM,
        "replacing the view would lose its fields; edit each field under .varve/fields, or use varvefs view write",
    )
}

/// The view of that name, if a plain file could not stand in for it. An error is left to the
/// operation itself.
fn irreplaceable(bridge: &Bridge, directory: INodeNo, name: &OsStr) -> Option<FileId> {
    let node = bridge
        .node(directory)
        .ok()
        .filter(|node| node.role == Role::Plain)?;
    bridge
        .by_handle()
        .views()
        .irreplaceable(node.file, name.as_bytes())
        .ok()?
}

fn watch(
    bridge: &Bridge,
    caller: Caller,
    place: (INodeNo, &OsStr),
    view: FileId,
    whereabouts: Whereabouts,
) {
    let volume = bridge.by_handle();
    let Some(process) = process_of(caller) else {
        return;
    };
    let watch = Watch {
        directory: place.0,
        name: place.1.into(),
        view,
        process,
        since: Instant::now(),
        whereabouts,
    };
    bridge.handles().editors().start_watch(volume, watch);
}

/// Comes before anything but a directory gets a name. `arriving` is that file, unless it is new. If
/// the same process has just taken the name from a view, this gives the view its name back, and
/// fails.
pub fn check_arrival(
    bridge: &Bridge,
    caller: Caller,
    directory: INodeNo,
    name: &OsStr,
    arriving: Option<FileId>,
) -> Result<()> {
    let editors = bridge.handles().editors();
    if !editors.watches(directory, name) {
        return Ok(());
    }

    let process = process_of(caller);
    let has_left = |watch: &Watch| {
        watch.is_on(directory, name)
            && Some(watch.process) == process
            && !matches!(watch.whereabouts, Whereabouts::InPlace)
    };
    let Some(left) = editors.take_watches(has_left).pop_back() else {
        return Ok(());
    };

    let view = left.view;
    let mut is_back = false;
    if arriving != Some(view) {
        match bring_back(bridge, caller, &left) {
            // The request is parked, and must find the watch again.
            Err(Error::JobRunning) => {
                editors.start_watch(bridge.by_handle(), left);
                return Err(Error::JobRunning);
            }
            outcome => is_back = outcome.is_ok(),
        }
    }
    left.end(bridge.by_handle());
    if !is_back {
        // The view has been removed or moved on since, or the program itself is bringing it back.
        return Ok(());
    }

    watch(
        bridge,
        caller,
        (directory, name),
        view,
        Whereabouts::InPlace,
    );
    Err(refuse_save())
}

fn bring_back(bridge: &Bridge, caller: Caller, watch: &Watch) -> Result<()> {
    // The kernel has not asked for this, and so must be told of it.
    let volume = bridge.on_behalf(caller).apart_from_kernel();
    let cif = bridge.live(watch.directory)?;
    let name = watch.name.as_bytes();

    match &watch.whereabouts {
        Whereabouts::Renamed(other)
            if irreplaceable(bridge, watch.directory, other) == Some(watch.view) =>
        {
            volume.rename((cif, other.as_bytes()), (cif, name), RenameMode::NoReplace)
        }
        Whereabouts::Unlinked(unlinked) => volume.views().put_back(cif, name, unlinked),
        Whereabouts::Renamed(_) | Whereabouts::InPlace => Err(Error::Stale),
    }
}

/// Creates a file or a directory.
pub fn make(
    bridge: &Bridge,
    caller: Caller,
    directory: INodeNo,
    name: &OsStr,
    new: NewFile<'_>,
) -> Result<(Found, Stat)> {
    // A view that `rm` has just removed may hold the room that this file needs.
    bridge.handles().editors().sweep(bridge.by_handle());

    if new.kind == FileKind::File {
        hidden::check_new_name(
            &bridge.on_behalf(caller),
            bridge.node(directory)?,
            name.as_bytes(),
        )?;
    }
    if new.kind != FileKind::Directory {
        check_arrival(bridge, caller, directory, name, None)?;
    }
    bridge.make(caller, directory, name, new)
}

pub fn unlink(bridge: &Bridge, caller: Caller, directory: INodeNo, name: &OsStr) -> Result<()> {
    let editors = bridge.handles().editors();
    if let Some(view) = irreplaceable(bridge, directory, name)
        && let Some(process) = process_of(caller)
    {
        let is_defended = |watch: &Watch| {
            watch.view == view
                && watch.process == process
                && matches!(watch.whereabouts, Whereabouts::InPlace)
        };
        if editors.0.lock().watches.iter().any(is_defended) {
            return Err(refuse_save());
        }

        let cif = bridge.live(directory)?;
        return bridge.change_names(caller, |volume| {
            let unlinked = volume.views().unlink_undoably(cif, name.as_bytes())?;
            let whereabouts = Whereabouts::Unlinked(unlinked);
            let watch = Watch {
                directory,
                name: name.into(),
                view,
                process,
                since: Instant::now(),
                whereabouts,
            };
            editors.start_watch(bridge.by_handle(), watch);
            Ok(())
        });
    }

    bridge.change_names(caller, |volume| {
        volume.unlink(
            bridge.directory_of(volume, directory, name)?,
            name.as_bytes(),
        )
    })
}

pub fn rename(
    bridge: &Bridge,
    caller: Caller,
    from: (INodeNo, &OsStr),
    to: (INodeNo, &OsStr),
    mode: RenameMode,
    vacated: Vacated,
) -> Result<()> {
    let editors = bridge.handles().editors();
    // A view that `mv` has taken away would otherwise still count as sharing its fields.
    editors.sweep(bridge.by_handle());
    hidden::check_new_name(
        &bridge.on_behalf(caller),
        bridge.node(to.0)?,
        to.1.as_bytes(),
    )?;

    let moved = irreplaceable(bridge, from.0, from.1);
    let replaced = irreplaceable(bridge, to.0, to.1);
    let is_backup_name = |name: &OsStr| name.as_bytes().ends_with(b"~");
    match (moved, replaced, mode) {
        (None, Some(view), RenameMode::Replace | RenameMode::Exchange)
        | (Some(view), None, RenameMode::Exchange) => {
            let is_saved = bridge.by_handle().views().is_saved(view)?;
            // For a saved view the volume has a refusal of its own, which names the cause.
            if !(is_saved && mode == RenameMode::Replace) {
                return Err(refuse_save());
            }
        }
        (Some(view), None, _) if is_backup_name(to.1) && !is_backup_name(from.1) => {
            watch(bridge, caller, from, view, Whereabouts::InPlace);
            return Err(Error::refused(
                libc::EPERM,
                "an editor renames a view to a name that ends in ~ before it replaces the view, which would lose its \
                 fields; edit each field under .varve/fields, or use varvefs view write",
            ));
        }
        (None, None, _) => check_arrival(bridge, caller, to.0, to.1, None)?,
        _ => {}
    }

    bridge.change_names(caller, |volume| {
        bridge.move_name(volume, from, to, mode, vacated)
    })?;

    if let Some(view) = moved
        && from.0 == to.0
        && mode != RenameMode::Exchange
        && vacated == Vacated::Nothing
    {
        watch(
            bridge,
            caller,
            from,
            view,
            Whereabouts::Renamed(to.1.into()),
        );
    }
    Ok(())
}
