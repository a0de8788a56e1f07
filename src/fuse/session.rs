//! A mount from its start to its end.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use fuser::{Config, MountOption, Session};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::bridge::{Bridge, MAX_READ_BYTES, Shared};
use super::closing::{self, Errand, Report, Reporter};
use super::control_channel::{self, ControlChannel};
use super::idle::IdleTimer;
use super::presence::{self, Presence};
use super::serving::{Serving, start_workers};
use super::{MountOptions, invalidator};
use crate::control::commands::volume::Daemon;
use crate::control::table;
use crate::device::{MountedDevice, Trouble};
use crate::standby::Link;
use crate::threads::spawn;
use crate::{AccessTimes, Error, Result, Volume};

const DEVICE: &str = "/dev/fuse";
/// How often the daemon looks whether its mount is idle.
const IDLE_TICK: Duration = Duration::from_millis(250);
/// How often it looks at what has become of its image.
const IMAGE_TICK: Duration = Duration::from_secs(1);

/// What the daemon's first thread acts on.
pub(super) enum Event {
    Unmounted(std::io::Result<()>),
    Signal,
    /// `varvefs umount --everywhere` has asked for the volume to be closed.
    Close,
    /// The outcome goes back on the channel, with the file if the errand asks for one.
    Errand(Errand, Sender<Result<Option<File>>>),
    /// Some mount of this namespace has changed.
    TableChanged,
}

/// A volume that is being served.
pub struct Mounted {
    serving: Serving,
    /// `None` if the mount table does not show the mount.
    presence: Option<Presence>,
    reporter: Option<Arc<Reporter>>,
    events: Receiver<Event>,
    /// Whether the kernel had the filesystem read-only at the last look.
    was_shown_read_only: bool,
}

/// Logs each new thing that another program does to the image. It has a thread of its own, since
/// the host may hang.
fn watch_image(volume: &Volume) {
    let mut known = None;
    loop {
        let trouble = volume.image_trouble();
        if trouble != known
            && let Some(trouble) = &trouble
            && trouble.saved_in.is_none()
        {
            log::error!("{trouble}");
        }
        known = trouble;
        std::thread::sleep(IMAGE_TICK);
    }
}

pub(super) fn resolve_mount_point(directory: &Path) -> Result<PathBuf> {
    match directory.canonicalize() {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(Error::refused(
            libc::ENOENT,
            "cannot mount on it, since there is no such directory; make it with mkdir",
        )),
        resolved => resolved.map_err(Error::device("mount on it")),
    }
}

pub(super) fn cannot_mount(error: std::io::Error) -> Error {
    let may_open_device = || File::options().read(true).write(true).open(DEVICE).is_ok();
    let cause = match error.kind() {
        // The mount point has been found already, so this is the helper that a user needs.
        ErrorKind::NotFound => "fusermount3 is missing; install the package fuse3".into(),
        ErrorKind::PermissionDenied if !may_open_device() => {
            format!("you may not open {DEVICE}; have root run chmod 666 {DEVICE}")
        }
        _ => error.to_string().trim().replace('\n', "; "),
    };
    Error::refused(libc::EIO, format!("cannot mount on it: {cause}"))
}

/// Another descriptor of a session's connection to the kernel.
pub(super) fn connection_of(session: &impl AsFd) -> Result<OwnedFd> {
    let connection = session.as_fd().try_clone_to_owned();
    connection.map_err(Error::device("watch the kernel"))
}

fn config(image: &Path, options: &MountOptions, threads: usize) -> Config {
    let mut config = Config::default();
    config.n_threads = Some(threads);
    // Where only the mount helper may open the device, the threads share one channel.
    config.clone_fd = File::options().read(true).write(true).open(DEVICE).is_ok();
    config.acl = options.users;
    config.mount_options = options.kernel.clone();
    config.mount_options.extend([
        MountOption::FSName(image.to_string_lossy().into_owned()),
        // As a kernel option it also counts when root mounts without the helper.
        MountOption::CUSTOM("subtype=varvefs".into()),
        MountOption::CUSTOM(format!("max_read={MAX_READ_BYTES}")),
        MountOption::DefaultPermissions,
        if options.volume.read_only {
            MountOption::RO
        } else {
            MountOption::RW
        },
    ]);
    if options.volume.access_times == AccessTimes::Never {
        config.mount_options.push(MountOption::NoAtime);
    }
    config
}

impl Mounted {
    /// Checks that FUSE is there and that `directory` can be mounted on. It clears a stale mount of
    /// ours.
    pub fn prepare(directory: &Path) -> Result<()> {
        if !Path::new(DEVICE).exists() {
            return Err(Error::refused(
                libc::ENODEV,
                format!(
                    "{DEVICE} is missing; run modprobe fuse, or give the container that device"
                ),
            ));
        }
        while let Some(mount) = table::mount_at(directory) {
            if !mount.is_stale() {
                return Err(Error::refused(
                    libc::EBUSY,
                    "a varvefs volume is mounted there already; run varvefs umount on it, or choose another directory",
                ));
            }
            mount.unmount(true)?;
        }
        Ok(())
    }

    /// Returns when the mount is usable. `image` is the absolute path that the volume was opened
    /// by.
    pub fn start(
        volume: Volume,
        link: Option<Link>,
        image: &Path,
        directory: &Path,
        options: &MountOptions,
    ) -> Result<Self> {
        let directory = resolve_mount_point(directory)?;
        if !directory.is_dir() {
            return Err(Error::NotDirectory);
        }
        if image.starts_with(&directory) {
            return Err(Error::invalid(
                "the mount would hide its own image; choose another directory",
            ));
        }

        let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])
            .map_err(Error::device("catch signals"))?;
        let (notices, heard) = crossbeam_channel::unbounded();
        volume.transact(|tx| {
            tx.listen(notices.clone());
            Ok(())
        })?;
        let workers = start_workers(&volume, image, &directory)?;

        let daemon = Daemon {
            image: image.into(),
            pid: std::process::id(),
            read_only: options.volume.read_only,
            protocol: crate::control::releases::PROTOCOL,
            trouble: None,
        };
        let shared = Arc::new(Shared::default());
        let bridge = Bridge::new(
            &volume,
            shared.clone(),
            ControlChannel::new(&volume, daemon, notices.clone()),
            notices,
        )?;
        bridge.follow(options);

        let directory_key = closing::directory_key(&directory).unwrap_or_default();
        let config = config(image, options, shared.waiting.threads());
        let session = Session::new(bridge.clone(), &directory, &config).map_err(cannot_mount)?;
        let mount = table::mount_at_path(&directory);
        if let Some(mount) = &mount {
            mount.read_further_ahead();
        }
        if options.polls {
            shared.waiting.start_polling(connection_of(&session)?)?;
        }

        let notifier = shared.notifier.get_or_init(|| session.notifier()).clone();
        let (teller, events) = crossbeam_channel::unbounded();
        let mut reporter = None;
        let mut presence = None;
        if let Some(mount) = &mount {
            let fuse = connection_of(&session)?;
            match Reporter::start(&volume, mount, &directory_key, fuse, teller.clone()) {
                Ok(started) => reporter = Some(started),
                Err(error) => {
                    log::warn!(
                        "{error}; the mount works, but varvefs umount will have to read the image to tell \
                         whether all was written"
                    )
                }
            }
            presence = Some(Presence::new(mount.clone(), connection_of(&session)?));

            let teller = teller.clone();
            presence::watch_table(move || _ = teller.send(Event::TableChanged))?;
        }

        spawn("invalidator", move || {
            invalidator::run(heard, &notifier, &shared.nodes)
        })?;
        let signalled = teller.clone();
        spawn("signals", move || {
            for _ in signals.forever() {
                let _ = signalled.send(Event::Signal);
            }
        })?;
        let watched = volume.clone();
        spawn("image", move || watch_image(&watched))?;
        spawn("session", move || {
            _ = teller.send(Event::Unmounted(session.run()))
        })?;

        // fuser cannot pass these two flags. They work without the kernel, but mount(8) repeats what
        // the mount table shows at a remount. Only root can set them.
        let is_shown = options.volume.access_times != AccessTimes::Strict
            && options.volume.directory_access_times;
        if !is_shown && let Some(mount) = &mount {
            let _ = mount.set_own_flags(options.mount_flags());
        }

        Ok(Self {
            serving: Serving {
                volume,
                link,
                image: image.to_owned(),
                directory: directory.clone(),
                device: None,
                bridge,
                options: options.clone(),
                workers: Some(workers),
            },
            presence,
            reporter,
            events,
            was_shown_read_only: options.volume.read_only,
        })
    }

    /// Names the device that the volume was opened on. Only then can it go between `ro` and `rw`.
    pub fn on_device(mut self, device: Arc<MountedDevice>) -> Self {
        self.serving.device = Some(device);
        self
    }

    /// Serves until the volume is unmounted, is idle or a signal comes, and then closes it.
    pub fn wait(mut self) -> Result<()> {
        let served = self.serve();
        if let Some(reporter) = &self.reporter {
            reporter.begin_closing();
        }
        let Serving {
            volume,
            link,
            workers,
            bridge,
            ..
        } = self.serving;
        bridge.failures().finish();
        control_channel::stop_jobs(&volume);
        drop(workers);

        if let Some(link) = &link {
            link.await_caught_up(None);
        }
        let closed = volume.clone().close().and(served);

        let warning = link.and_then(Link::end);
        if let Some(warning) = &warning {
            log::warn!("{warning}");
        }
        let (report, outcome) = conclude(closed, volume.image_trouble(), warning);
        if let Some(reporter) = &self.reporter {
            reporter.announce(&report);
        }
        outcome
    }

    /// Returns when the volume is to be closed.
    fn serve(&mut self) -> Result<()> {
        let mut idle_timer = IdleTimer::new();
        loop {
            let timeout = match self.serving.options.idle {
                Some(_) => IDLE_TICK,
                None => Duration::MAX,
            };
            match self.events.recv_timeout(timeout) {
                Ok(Event::Unmounted(result)) => {
                    return result.map_err(Error::device("serve the kernel"));
                }
                Ok(Event::Close) => return Ok(()),
                Ok(Event::Signal) | Err(RecvTimeoutError::Disconnected) => {
                    return self.presence.as_ref().map_or(Ok(()), Presence::unmount);
                }
                Ok(Event::Errand(errand, done)) => {
                    let _ = done.send(self.run_errand(errand));
                    idle_timer.reset();
                }
                Ok(Event::TableChanged) => self.follow_table(),
                Err(RecvTimeoutError::Timeout) => {}
            }

            if self.unmount_if_idle(&mut idle_timer) {
                return Ok(());
            }
        }
    }

    fn run_errand(&mut self, errand: Errand) -> Result<Option<File>> {
        match errand {
            Errand::CheckRemount(words) => _ = self.serving.plan_remount(&words)?,
            Errand::Remount(words) => self.serving.remount(&words)?,
            Errand::OpenImage => {
                let device = self.serving.device.as_ref();
                return device.ok_or(Error::NotFound)?.open_for_copying().map(Some);
            }
            Errand::NoteSaved(path) => self.serving.note_saved(path)?,
            Errand::CheckImage => unreachable!("the reporter answers that itself"),
        }
        Ok(None)
    }

    /// Follows a remount between `ro` and `rw` that was made without our helper.
    fn follow_table(&mut self) {
        let Some(mount) = self
            .presence
            .as_ref()
            .and_then(|presence| presence.mounts().pop())
        else {
            return;
        };
        if std::mem::replace(&mut self.was_shown_read_only, mount.read_only) == mount.read_only {
            return;
        }

        let word = if mount.read_only { "ro" } else { "rw" };
        if let Err(error) = self.serving.remount(&[word.to_owned()]) {
            log::warn!(
                "the mount was remounted {word}, but the volume itself cannot be switched: {error}"
            );
        }
    }

    /// Returns whether the volume has been idle for long enough, and has been unmounted.
    fn unmount_if_idle(&self, timer: &mut IdleTimer) -> bool {
        let (Some(period), Some(presence)) = (self.serving.options.idle, &self.presence) else {
            return false;
        };
        if !timer.tick(period, &self.serving.bridge, presence.device()) {
            return false;
        }
        timer.reset();

        let trouble = self.serving.volume.image_trouble();
        if trouble.is_some_and(|trouble| trouble.endangers_work()) {
            return false;
        }
        if let Err(error) = presence.unmount_unless_busy() {
            log::debug!("the volume seems idle, but stays mounted: {error}");
            return false;
        }
        log::info!("unmounted, since nobody has used the volume for {period:?}");
        true
    }
}

/// The daemon's last report, and its own outcome.
fn conclude(
    closed: Result<()>,
    trouble: Option<Trouble>,
    warning: Option<String>,
) -> (Report, Result<()>) {
    if let Some(trouble) = trouble.filter(Trouble::endangers_work) {
        let mishap = trouble.mishap.to_string();
        let reason = format!("unmounted, and what was not saved from the mount is lost: {mishap}");
        return (
            Report::Gone { mishap },
            Err(Error::refused(libc::EIO, reason)),
        );
    }

    let report = match &closed {
        Ok(()) => Report::Closed { warning },
        Err(error) => Report::Failed {
            reason: error.to_string(),
        },
    };
    (report, closed)
}
