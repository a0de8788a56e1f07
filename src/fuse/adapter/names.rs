//! Makes, links, removes and renames the names in a directory.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use fuser::{INodeNo, RenameFlags, ReplyEmpty, ReplyEntry, Request};

use super::editors;
use crate::fs::names::Vacated;
use crate::fuse::bridge::{Bridge, Found};
use crate::fuse::convert::new_file;
use crate::fuse::failures::Operation;
use crate::fuse::nodes::Node;
use crate::{Error, NewFile, RenameMode};

pub(super) fn mknod(
    bridge: &Bridge,
    request: &Request,
    parent: INodeNo,
    name: &OsStr,
    (mode, umask): (u32, u32),
    device: u32,
    reply: ReplyEntry,
) {
    let attempt = Operation::Create
        .on(parent, request.uid())
        .named(name.to_owned());
    let caller = bridge.caller(request);
    let name = name.to_owned();
    let work = move |bridge: &Bridge| {
        editors::make(
            bridge,
            caller,
            parent,
            &name,
            new_file(mode, umask, device)?,
        )
    };
    bridge.answer_change(attempt, reply, work, |_, reply, (found, _)| {
        found.send(reply)
    });
}

pub(super) fn symlink(
    bridge: &Bridge,
    request: &Request,
    parent: INodeNo,
    name: &OsStr,
    target: &Path,
    reply: ReplyEntry,
) {
    let attempt = Operation::Create
        .on(parent, request.uid())
        .named(name.to_owned());
    let caller = bridge.caller(request);
    let name = name.to_owned();
    let target = target.to_owned();
    let work = move |bridge: &Bridge| {
        let link = NewFile::symlink(target.as_os_str().as_bytes());
        editors::make(bridge, caller, parent, &name, link)
    };
    bridge.answer_change(attempt, reply, work, |_, reply, (found, _)| {
        found.send(reply)
    });
}

pub(super) fn link(
    bridge: &Bridge,
    request: &Request,
    id: INodeNo,
    parent: INodeNo,
    name: &OsStr,
    reply: ReplyEntry,
) {
    let attempt = Operation::Link.on(id, request.uid()).to(parent, Some(name));
    let caller = bridge.caller(request);
    let name = name.to_owned();
    let work = move |bridge: &Bridge| {
        let file = bridge.node(id)?.file;
        editors::check_arrival(bridge, caller, parent, &name, Some(file))?;
        bridge.change_names(caller, |volume| {
            volume.link(file, bridge.live(parent)?, name.as_bytes())
        })
    };
    bridge.answer_change(attempt, reply, work, move |_, reply, stat| {
        Found::of(id, Node::plain(stat.file), &stat).send(reply);
    });
}

pub(super) fn unlink(
    bridge: &Bridge,
    request: &Request,
    parent: INodeNo,
    name: &OsStr,
    reply: ReplyEmpty,
) {
    let attempt = Operation::Remove
        .on(parent, request.uid())
        .named(name.to_owned());
    let caller = bridge.caller(request);
    let name = name.to_owned();
    let work = move |bridge: &Bridge| editors::unlink(bridge, caller, parent, &name);
    bridge.answer_change(attempt, reply, work, |_, reply, ()| reply.ok());
}

pub(super) fn rmdir(
    bridge: &Bridge,
    request: &Request,
    parent: INodeNo,
    name: &OsStr,
    reply: ReplyEmpty,
) {
    let attempt = Operation::Remove
        .on(parent, request.uid())
        .named(name.to_owned());
    let caller = bridge.caller(request);
    let name = name.to_owned();
    let work = move |bridge: &Bridge| {
        bridge.change_names(caller, |volume| {
            volume.remove_directory(bridge.live(parent)?, name.as_bytes())
        })
    };
    bridge.answer_change(attempt, reply, work, |_, reply, ()| reply.ok());
}

pub(super) fn rename(
    bridge: &Bridge,
    request: &Request,
    (from, name): (INodeNo, &OsStr),
    (to, new_name): (INodeNo, &OsStr),
    flags: RenameFlags,
    reply: ReplyEmpty,
) {
    let attempt = Operation::Rename
        .on(from, request.uid())
        .named(name.to_owned())
        .to(to, Some(new_name));
    let caller = bridge.caller(request);
    let name = name.to_owned();
    let new_name = new_name.to_owned();
    let work = move |bridge: &Bridge| {
        let vacated = match flags.bits() & libc::RENAME_WHITEOUT {
            0 => Vacated::Nothing,
            _ => Vacated::Whiteout,
        };
        let mode = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return Err(Error::invalid("that kind of rename is not supported")),
        };
        editors::rename(
            bridge,
            caller,
            (from, &name),
            (to, &new_name),
            mode,
            vacated,
        )
    };
    bridge.answer_when_told(attempt, reply, work, |reply, ()| reply.ok());
}
