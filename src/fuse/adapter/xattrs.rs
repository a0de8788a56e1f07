//! Reads, lists and changes extended attributes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{Errno, INodeNo, ReplyEmpty, ReplyXattr, Request};

use crate::XattrMode;
use crate::fuse::bridge::Bridge;
use crate::fuse::failures::Operation;
use crate::fuse::hidden;
use crate::fuse::nodes::{Node, Role};

pub fn send_xattr(reply: ReplyXattr, size: u32, value: &[u8]) {
    match size as usize {
        0 => reply.size(value.len() as u32),
        size if size < value.len() => reply.error(Errno::ERANGE),
        _ => reply.data(value),
    }
}

pub(super) fn setxattr(
    bridge: &Bridge,
    request: &Request,
    id: INodeNo,
    name: &OsStr,
    value: &[u8],
    flags: i32,
    reply: ReplyEmpty,
) {
    let mode = match flags & (libc::XATTR_CREATE | libc::XATTR_REPLACE) {
        libc::XATTR_CREATE => XattrMode::Create,
        libc::XATTR_REPLACE => XattrMode::Replace,
        _ => XattrMode::Any,
    };
    let caller = bridge.caller(request);
    let name = name.to_owned();
    let value = value.to_vec();
    let work = move |bridge: &Bridge| {
        bridge
            .on_behalf(caller)
            .set_xattr(bridge.live(id)?, name.as_bytes(), &value, mode)
    };
    let attempt = Operation::SetXattr.on(id, request.uid());
    bridge.answer_change(attempt, reply, work, |_, reply, ()| reply.ok());
}

pub(super) fn getxattr(
    bridge: &Bridge,
    request: &Request,
    id: INodeNo,
    name: &OsStr,
    size: u32,
    reply: ReplyXattr,
) {
    let work = || hidden::xattr(&bridge.on(request), bridge.node(id)?, name.as_bytes());
    let attempt = Operation::GetXattr.on(id, request.uid());
    bridge.answer(attempt, reply, work, |reply, value| {
        send_xattr(reply, size, &value)
    });
}

pub(super) fn listxattr(
    bridge: &Bridge,
    request: &Request,
    id: INodeNo,
    size: u32,
    reply: ReplyXattr,
) {
    let work = || match bridge.node(id)? {
        Node {
            role: Role::Plain,
            file,
            ..
        } => bridge.on(request).xattr_names(file),
        _ => Ok(Vec::new()),
    };
    let attempt = Operation::GetXattr.on(id, request.uid());
    bridge.answer(attempt, reply, work, |reply, names| {
        let visible = names
            .into_iter()
            .filter(|name| request.uid() == Some(0) || !name.starts_with(b"trusted."));
        let list: Vec<u8> = visible
            .flat_map(|name| name.into_iter().chain([0]))
            .collect();
        send_xattr(reply, size, &list);
    });
}

pub(super) fn removexattr(
    bridge: &Bridge,
    request: &Request,
    id: INodeNo,
    name: &OsStr,
    reply: ReplyEmpty,
) {
    let caller = bridge.caller(request);
    let name = name.to_owned();
    let work = move |bridge: &Bridge| {
        bridge
            .on_behalf(caller)
            .remove_xattr(bridge.live(id)?, name.as_bytes())
    };
    let attempt = Operation::SetXattr.on(id, request.uid());
    bridge.answer_change(attempt, reply, work, |_, reply, ()| reply.ok());
}
