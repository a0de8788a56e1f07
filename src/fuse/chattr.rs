//! The ioctls of `chattr` and `lsattr`, in both the forms that Linux has for them.

use fuser::{INodeNo, ReplyIoctl};
use rustix::fs::IFlags;
use rustix::ioctl::opcode;

use super::bridge::Bridge;
use super::failures::Operation;
use super::hidden;
use super::nodes::Role;
use crate::{Caller, Error, Protection, Result};

/// The size of `struct fsxattr`, which starts with its flags.
const FSXATTR_BYTES: usize = 28;
/// Where it has its count of extents, which a caller cannot set.
const FSXATTR_EXTENTS: std::ops::Range<usize> = 8..12;
const XFLAG_IMMUTABLE: u32 = 0x8;
const XFLAG_APPEND: u32 = 0x10;

const GET_FLAGS: u32 = opcode::read::<libc::c_long>(b'f', 1) as u32;
const SET_FLAGS: u32 = opcode::write::<libc::c_long>(b'f', 2) as u32;
const GET_FSXATTR: u32 = opcode::read::<[u8; FSXATTR_BYTES]>(b'X', 31) as u32;
const SET_FSXATTR: u32 = opcode::write::<[u8; FSXATTR_BYTES]>(b'X', 32) as u32;

/// How an ioctl lays the flags out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Flags,
    Fsxattr,
}

/// An ioctl on a file's flags.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Call {
    Get(Form),
    Set(Form),
}

impl Call {
    pub fn of(command: u32) -> Option<Self> {
        match command {
            GET_FLAGS => Some(Self::Get(Form::Flags)),
            SET_FLAGS => Some(Self::Set(Form::Flags)),
            GET_FSXATTR => Some(Self::Get(Form::Fsxattr)),
            SET_FSXATTR => Some(Self::Set(Form::Fsxattr)),
            _ => None,
        }
    }
}

impl Form {
    /// The bits for immutable and for append-only.
    fn bits(self) -> (u32, u32) {
        match self {
            Self::Flags => (IFlags::IMMUTABLE.bits(), IFlags::APPEND.bits()),
            Self::Fsxattr => (XFLAG_IMMUTABLE, XFLAG_APPEND),
        }
    }

    pub fn encode(self, protection: Protection) -> Vec<u8> {
        let (immutable, append_only) = self.bits();
        let mut bits = 0;
        if protection.immutable {
            bits |= immutable;
        }
        if protection.append_only {
            bits |= append_only;
        }

        let mut bytes = bits.to_ne_bytes().to_vec();
        if self == Self::Fsxattr {
            bytes.resize(FSXATTR_BYTES, 0);
        }
        bytes
    }

    /// Fails if the caller asks for anything but the two flags, which would not be kept.
    fn decode(self, input: &[u8]) -> Result<Protection> {
        let Some(&word) = input.first_chunk() else {
            return Err(Error::invalid("the ioctl has no flags"));
        };
        let bits = u32::from_ne_bytes(word);
        let (immutable, append_only) = self.bits();

        let mut settings = input.iter().enumerate().skip(word.len());
        let has_settings = self == Self::Fsxattr
            && settings.any(|(offset, &byte)| byte != 0 && !FSXATTR_EXTENTS.contains(&offset));
        if has_settings || bits & !(immutable | append_only) != 0 {
            return Err(Error::refused(
                libc::EOPNOTSUPP,
                "varvefs has only the flags i (immutable) and a (append-only); leave the others out",
            ));
        }
        Ok(Protection {
            immutable: bits & immutable != 0,
            append_only: bits & append_only != 0,
        })
    }
}

pub(super) fn answer(
    bridge: &Bridge,
    caller: Caller,
    id: INodeNo,
    call: Call,
    input: &[u8],
    reply: ReplyIoctl,
) {
    match call {
        Call::Get(form) => {
            let work = || get(bridge, caller, id);
            let attempt = Operation::GetFlags.on(id, Some(caller.uid));
            bridge.answer(attempt, reply, work, |reply, protection| {
                reply.ioctl(0, &form.encode(protection))
            });
        }
        Call::Set(form) => {
            let wanted = form.decode(input);
            // It waits for writes, which the request threads must be free to answer.
            bridge.aside(move |bridge| {
                let work = || set(bridge, caller, id, wanted?);
                let attempt = Operation::SetFlags.on(id, Some(caller.uid));
                bridge.answer(attempt, reply, work, |reply, ()| reply.ioctl(0, &[]));
            });
        }
    }
}

fn get(bridge: &Bridge, caller: Caller, id: INodeNo) -> Result<Protection> {
    let node = bridge.node(id)?;
    let stat = hidden::stat(&bridge.on_behalf(caller), node)?;
    if matches!(node.role, Role::Plain | Role::Stray) {
        Ok(stat.protection)
    } else {
        Ok(Protection::NONE)
    }
}

fn set(bridge: &Bridge, caller: Caller, id: INodeNo, protection: Protection) -> Result<()> {
    let file = bridge.live(id)?;
    // What was written to a mapping until now belongs in the file.
    if protection.is_any() && bridge.handles().is_open(id) {
        bridge.drop_pages(id);
        bridge.catch_up();
    }

    bridge.on_behalf(caller).set_protection(file, protection)?;
    bridge.forget_attributes(id);
    Ok(())
}
