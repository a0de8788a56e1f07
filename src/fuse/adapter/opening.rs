//! Opens files, and creates those that are to be open at once.

use std::ffi::OsStr;
use std::time::Duration;

use fuser::{INodeNo, OpenAccMode, OpenFlags, ReplyCreate, ReplyOpen, Request};

use super::editors;
use crate::fuse::access_times;
use crate::fuse::bridge::Bridge;
use crate::fuse::convert::{attributes, new_file};
use crate::fuse::failures::Operation;
use crate::fuse::nodes::{Role, generation};
use crate::{Error, Stat};

pub(super) fn create(
    bridge: &Bridge,
    request: &Request,
    parent: INodeNo,
    name: &OsStr,
    (mode, umask): (u32, u32),
    flags: i32,
    reply: ReplyCreate,
) {
    let attempt = Operation::Create
        .on(parent, request.uid())
        .named(name.to_owned());
    let caller = bridge.caller(request);
    let name = name.to_owned();
    let work = move |bridge: &Bridge| {
        editors::make(bridge, caller, parent, &name, new_file(mode, umask, 0)?)
    };

    bridge.answer_change(attempt, reply, work, move |bridge, reply, (found, stat)| {
        let id = found.attributes.ino;
        let opened = bridge.handles().create(id, &stat, OpenFlags(flags));
        let (handle, flags) = access_times::for_file(bridge, id, &stat, OpenFlags(flags), opened);
        reply.created(
            &found.lifetime,
            &found.attributes,
            found.generation,
            handle,
            flags,
        );
    });
}

pub(super) fn tmpfile(
    bridge: &Bridge,
    request: &Request,
    parent: INodeNo,
    mode: u32,
    umask: u32,
    reply: ReplyCreate,
) {
    let caller = bridge.caller(request);
    let work = move |bridge: &Bridge| {
        bridge
            .on_behalf(caller)
            .create_unnamed(bridge.live(parent)?, new_file(mode, umask, 0)?)
    };
    let attempt = Operation::Create.on(parent, request.uid());
    bridge.answer_change(attempt, reply, work, |bridge, reply, stat| {
        // The kernel takes one link off what it is told.
        let attributes = attributes(INodeNo(stat.file.number()), &Stat { links: 1, ..stat });
        let (handle, flags) = bridge
            .handles()
            .open(attributes.ino, &stat, OpenFlags(libc::O_RDWR));
        reply.created(
            &Duration::ZERO,
            &attributes,
            generation(&stat),
            handle,
            flags,
        );
    });
}

pub(super) fn open(
    bridge: &Bridge,
    request: &Request,
    id: INodeNo,
    flags: OpenFlags,
    reply: ReplyOpen,
) {
    let caller = bridge.caller(request);
    let work = move |bridge: &Bridge| {
        let volume = bridge.on_behalf(caller);
        let writes = flags.acc_mode() != OpenAccMode::O_RDONLY;
        let node = bridge.node(id)?;
        if writes && node.role == Role::Stray {
            return Err(Error::refused(
                libc::EPERM,
                "the view has no field of that group; varvefs view add gives it one",
            ));
        }

        let stat = volume.check_open(node.file, writes)?;
        if writes && stat.protection.append_only && flags.0 & libc::O_APPEND == 0 {
            return Err(stat.protection.refusal("the file"));
        }
        if stat.file.group.is_some() {
            volume.hold(stat.file)?;
        }
        let is_plain_read = !writes && flags.0 & libc::O_DIRECT == 0 && bridge.node(id)?.is_live();
        if is_plain_read && bridge.handles().should_prime(id, &stat) {
            bridge.prime(id, &stat);
        }
        let opened = bridge.handles().open(id, &stat, flags);
        Ok(access_times::for_file(bridge, id, &stat, flags, opened))
    };
    let attempt = Operation::Open.on(id, request.uid());
    bridge.answer_when_told(attempt, reply, work, |reply, (handle, flags)| {
        reply.opened(handle, flags)
    });
}
