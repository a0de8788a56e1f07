//! Decides whether an image may follow a primary, which overwrites it. Nothing here writes.

use super::image::Image;
use crate::engine::anchor;
use crate::format::{Phase, Role, Standing};
use crate::{Error, Result};

/// What allows a standby to overwrite an image that is not an earlier state of its primary.
#[derive(Debug, Clone, Copy)]
pub(super) struct Terms {
    /// The image holds no data.
    pub is_blank: bool,
    /// The user has asked to give up what the image has and the primary lacks.
    pub demotes: bool,
}

/// The image's newest checkpoint. It is not authenticated, since a standby has no key.
pub(super) fn standing(image: &Image) -> Option<Standing> {
    let superblock = anchor::read_superblock(&*image.device).ok()?;
    let checkpoint = anchor::read_checkpoint(&*image.device, &superblock).ok()?;
    Some(Standing {
        era: checkpoint.era(),
        heads: checkpoint.log.heads,
        volume_bytes: superblock.geometry.volume_bytes,
    })
}

/// The id of the volume that the image holds, or is getting its first copy of.
fn volume_id(image: &Image) -> Option<[u8; 16]> {
    if image.role.phase != Phase::Primary {
        return Some(image.role.volume_id);
    }
    let superblock = anchor::find_superblock(&*image.device).ok()?;
    Some(superblock.volume_id)
}

/// Whether the image holds an earlier state of the primary.
fn is_ancestor(image: &Image, primary: &Role) -> bool {
    if image.role.phase != Phase::Following || image.role.is_foreign {
        return false;
    }
    let Some(Standing { era, .. }) = standing(image) else {
        return false;
    };
    primary
        .shipped
        .iter()
        .any(|shipped| shipped.nonce == era.nonce && shipped.checkpoint >= era.checkpoint)
}

fn refusal(reason: impl Into<String>) -> Error {
    Error::refused(libc::EPERM, reason)
}

/// The role that the image is to have under this primary. Fails with `EPERM` if it must not follow
/// it.
pub(super) fn role_under(image: &Image, primary: &Role, terms: Terms) -> Result<Role> {
    let role = &image.role;
    let own_id = volume_id(image);
    let is_ancestor = is_ancestor(image, primary);
    let following = Role {
        volume_id: primary.volume_id,
        generation: primary.generation,
        phase: match role.phase {
            Phase::Primary => Phase::Following,
            phase => phase,
        },
        is_foreign: !is_ancestor,
        caught_up: role.caught_up && is_ancestor,
        last_contact: role.last_contact,
        shipped: Vec::new(),
    };

    let Some(own_id) = own_id else {
        if !terms.is_blank {
            return Err(refusal(
                "the standby's image holds data that is no varvefs volume; name another file, or remove that one",
            ));
        }
        return Ok(Role {
            phase: Phase::Copying,
            ..following
        });
    };
    if own_id != primary.volume_id {
        return Err(refusal(
            "the standby's image holds another volume; name another image",
        ));
    }

    // Not even a demotion overwrites a later generation.
    let ours = role.generation;
    let theirs = primary.generation;
    if ours > theirs {
        return Err(refusal(format!(
            "the standby's image has been promoted since (generation {ours}), and the mounted image is an old \
             primary (generation {theirs}); mount the promoted image instead, and run varvefs standby \
             --demote on the old one"
        )));
    }

    if is_ancestor || terms.demotes || role.phase == Phase::Copying {
        return Ok(following);
    }
    if role.phase == Phase::Primary {
        return Err(refusal(format!(
            "the standby's image is a primary itself (generation {ours}); to overwrite it with the mounted \
             volume, run varvefs standby with --demote"
        )));
    }
    Err(refusal(
        "the standby's image has diverged from the mounted one, and may hold data that the mounted one lacks; \
         if the mounted one was damaged, repaired or restored, run varvefs promote on the standby's image and \
         use that; to overwrite it instead, run varvefs standby with --demote",
    ))
}
