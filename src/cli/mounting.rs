//! `varvefs mount` and `varvefs umount`.

use std::io::{PipeWriter, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::arguments::Mount;
use super::output::{About, Failure, Outcome};
use super::{logging, passphrase};
use crate::device::{Access, HostDevice};
use crate::fuse::commands::{Command, Daemon};
use crate::fuse::control::Client;
use crate::fuse::{MountOptions, Mounted, table};
use crate::segments::anchor;
use crate::{Error, FormatOptions, Result, Volume, standby};

/// What the daemon tells its parent when the mount is usable. Anything else is why it is not.
const READY: &str = "\0";

/// A standby that lacks little is caught up by the time that the mount is usable.
const FIRST_CATCH_UP: Duration = Duration::from_secs(2);

pub fn mount(arguments: &Mount) -> Outcome {
    let Mount { image, directory, .. } = arguments;
    let mut options = MountOptions::parse(arguments.options.iter().map(String::as_str))?;
    if options.standby.is_required && arguments.standby.is_none() {
        return Err(Error::invalid("standby_required needs --standby COMMAND").into());
    }
    Mounted::prepare(directory).about(directory)?;
    // Before the fork, while there is a terminal to ask on.
    options.volume.passphrase = passphrase::for_image(image).about(image)?;
    if let Some(size_bytes) = arguments.create {
        if image.symlink_metadata().is_err() {
            crate::format(
                image,
                &FormatOptions {
                    passphrase: options.volume.passphrase.clone(),
                    ..FormatOptions::with_size(size_bytes)
                },
            )
            .about(image)?;
        }
        std::fs::create_dir_all(directory).map_err(Error::device("create it")).about(directory)?;
    }
    if arguments.foreground {
        return start(arguments, &options)?.wait().about(image);
    }
    let Some(mut parent) = detach()? else { return Ok(()) };
    let started = start(arguments, &options);
    let _ = parent.write_all(started.as_ref().map_or_else(|failure| &failure.0[..], |_| READY).as_bytes());
    let Ok(mounted) = started else { std::process::exit(1) };
    leave_terminal();
    drop(parent);
    mounted.wait().inspect_err(|error| log::error!("{error}")).about(image)
}

fn start(arguments: &Mount, options: &MountOptions) -> Outcome<Mounted> {
    let Mount { image, directory, .. } = arguments;
    let absolute = image.canonicalize().map_err(|error| match error.kind() {
        std::io::ErrorKind::NotFound => {
            Error::refused(libc::ENOENT, "no such image; --create SIZE makes one")
        }
        _ => Error::device("open it")(error),
    });
    let absolute = absolute.about(image)?;
    logging::for_daemon(&absolute, options.log_file.as_deref(), arguments.foreground)?;
    let (volume, link) = match &arguments.standby {
        None => (Volume::open(&absolute, &options.volume).about(image)?, None),
        Some(command) => {
            let device = Arc::new(HostDevice::open(&absolute, Access::Write).about(image)?);
            let (volume, link) =
                standby::open(device, &options.volume, standby::shell(command.clone()), options.standby)
                    .about(image)?;
            link.await_caught_up(Some(FIRST_CATCH_UP));
            (volume, Some(link))
        }
    };
    Mounted::start(volume, link, &absolute, directory, options).about(directory)
}

/// Forks. The child gets the pipe on which to report; the parent waits for that report.
fn detach() -> Outcome<Option<PipeWriter>> {
    let (mut reader, writer) = std::io::pipe().map_err(Error::device("start the daemon"))?;
    // SAFETY: no other thread has been started, so the child may go on as an ordinary process.
    #[allow(unsafe_code)]
    let child = unsafe { libc::fork() };
    if child < 0 {
        return Err(Error::device("start the daemon")(std::io::Error::last_os_error()).into());
    } else if child == 0 {
        let _ = rustix::process::setsid();
        return Ok(Some(writer));
    }
    drop(writer);
    let mut report = String::new();
    let _ = reader.read_to_string(&mut report);
    match &report[..] {
        READY => Ok(None),
        "" => Err(Failure("the daemon ended before the mount was ready; run it with -f to see why".into())),
        _ => Err(Failure(report)),
    }
}

/// Lets go of the caller's directory and pipes, which would otherwise stay busy.
fn leave_terminal() {
    let _ = std::env::set_current_dir("/");
    if let Ok(null) = std::fs::File::options().read(true).write(true).open("/dev/null") {
        let _ = (
            rustix::stdio::dup2_stdin(&null),
            rustix::stdio::dup2_stdout(&null),
            rustix::stdio::dup2_stderr(&null),
        );
    }
}

pub fn umount(directory: &Path) -> Result<()> {
    let mount =
        table::mount_at(directory).ok_or_else(|| Error::invalid("no varvefs volume is mounted there"))?;
    if mount.is_stale() {
        log::warn!("its daemon was gone; the next mount recovers the volume");
        return mount.unmount(true);
    }
    // A volume that has stopped may not even let its root be opened. It is unmounted all the same.
    let daemon =
        Client::connect(directory).and_then(|client| client.call::<Daemon>(&Command::Daemon, &|_, _, _| ()));
    let process = daemon
        .as_ref()
        .ok()
        .and_then(|daemon| pidfd_open(Pid::from_raw(daemon.pid as i32)?, PidfdFlags::empty()).ok());
    unmount_patiently(&mount)?;
    let daemon = daemon?;
    if table::mounts().iter().any(|other| other.device == mount.device) {
        log::warn!("the volume is still mounted in another place, so its image is not released");
        return Ok(());
    }
    let has_exited = || {
        let pause = Duration::from_millis(2);
        match &process {
            Some(process) => {
                poll(&mut [PollFd::new(process, PollFlags::IN)], Timespec::try_from(pause).ok().as_ref())
                    == Ok(1)
            }
            None => {
                std::thread::sleep(pause);
                false
            }
        }
    };
    wait_for_release(&daemon, has_exited)
}

/// A file that has been closed can stay open for a moment, in a child that was forked and has not run its program yet.
fn unmount_patiently(mount: &table::MountEntry) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(2);
    loop {
        match mount.unmount(false) {
            Err(error) if error.errno() == libc::EBUSY && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(50));
            }
            result => return result,
        }
    }
}

/// Waits until the daemon has let go of the image, and checks that it finished its work.
fn wait_for_release(daemon: &Daemon, has_exited: impl Fn() -> bool) -> Result<()> {
    let start = Instant::now();
    loop {
        let is_gone = has_exited();
        match HostDevice::try_open(Path::new(&daemon.image), Access::Read) {
            // Readers share the lock, so it tells nothing of a read-only daemon.
            Ok(_) if daemon.read_only && (is_gone || start.elapsed() > Duration::from_secs(3)) => {
                return Ok(());
            }
            Ok(device) if !daemon.read_only => {
                let is_clean = anchor::read_checkpoint(&device, &anchor::read_superblock(&device)?)?.clean;
                let lost = || {
                    Error::refused(
                        libc::EIO,
                        "unmounted, but the last changes could not be written; see the log",
                    )
                };
                return if is_clean { Ok(()) } else { Err(lost()) };
            }
            Err(_) if is_gone => return Ok(()),
            _ => {}
        }
    }
}
