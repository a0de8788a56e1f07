//! Opens and lists directories.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{
    FileHandle, FopenFlags, Generation, INodeNo, OpenFlags, ReplyDirectory, ReplyDirectoryPlus,
    ReplyOpen, Request,
};

use crate::fuse::bridge::{Bridge, lifetime};
use crate::fuse::convert::{attributes, bare_attributes, file_type};
use crate::fuse::failures::Operation;
use crate::fuse::nodes::{Role, generation};
use crate::fuse::{access_times, hidden};

/// The least that one entry takes in a reply to READDIR.
const ENTRY_BYTES: usize = 32;
/// The least that one entry takes in a reply to READDIRPLUS.
const ENTRY_PLUS_BYTES: usize = 160;

pub(super) fn opendir(
    bridge: &Bridge,
    request: &Request,
    id: INodeNo,
    asked: OpenFlags,
    reply: ReplyOpen,
) {
    let work = || {
        let node = bridge.node(id)?;
        let stat = hidden::stat(&bridge.on(request), node)?;
        Ok(lifetime(node, &stat))
    };
    let attempt = Operation::Open.on(id, request.uid());
    bridge.answer(attempt, reply, work, |reply, lifetime| {
        if let Some(handle) = bridge.handles().for_search(request.pid(), id) {
            return reply.opened(handle, FopenFlags::empty());
        }
        let flags = if lifetime.is_zero() {
            FopenFlags::empty()
        } else {
            FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE
        };
        let handle = bridge
            .handles()
            .open_directory(access_times::is_noatime(asked));
        reply.opened(
            handle,
            access_times::for_directory(bridge, id, asked, flags),
        );
    });
}

pub(super) fn readdir(
    bridge: &Bridge,
    request: &Request,
    id: INodeNo,
    handle: FileHandle,
    offset: u64,
    mut reply: ReplyDirectory,
) {
    let limit = reply.remaining_capacity() / ENTRY_BYTES;
    let listed = bridge.list(
        &access_times::for_handle(bridge.on(request), handle),
        (id, handle),
        offset,
        limit,
        false,
        |name, position, kind, node, _| {
            !reply.add(
                node.preferred_id(),
                position,
                file_type(kind),
                OsStr::from_bytes(name),
            )
        },
    );
    let attempt = Operation::List.on(id, request.uid());
    bridge.answer(attempt, reply, || listed, |reply, ()| reply.ok());
}

pub(super) fn readdirplus(
    bridge: &Bridge,
    request: &Request,
    id: INodeNo,
    handle: FileHandle,
    offset: u64,
    mut reply: ReplyDirectoryPlus,
) {
    let limit = reply.remaining_capacity() / ENTRY_PLUS_BYTES;
    let is_plain = bridge.node(id).is_ok_and(|node| node.role == Role::Plain);
    let listed = bridge.list(
        &access_times::for_handle(bridge.on(request), handle),
        (id, handle),
        offset,
        limit,
        true,
        |name, position, kind, node, stat| {
            // The kernel counts a lookup for each entry but the two dots.
            let entry = if position <= 2 {
                node.preferred_id()
            } else {
                bridge.nodes().look_up(node)
            };
            let (attributes, lifetime) = match stat {
                Some(stat) if is_plain => (attributes(entry, stat), lifetime(node, stat)),
                Some(stat) => (attributes(entry, stat), Duration::ZERO),
                None => (bare_attributes(entry, kind), Duration::ZERO),
            };

            let is_full = reply.add(
                entry,
                position,
                OsStr::from_bytes(name),
                &lifetime,
                &attributes,
                stat.map_or(Generation(0), generation),
            );
            if is_full && position > 2 {
                bridge.nodes().forget(entry, 1);
            }
            !is_full
        },
    );
    let attempt = Operation::List.on(id, request.uid());
    bridge.answer(attempt, reply, || listed, |reply, ()| reply.ok());
}
