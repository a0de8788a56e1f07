//! The anchors at both ends of the device. Each has a superblock and two checkpoint slots.

use std::sync::Arc;

use crate::device::Device;
use crate::format::{
    ANCHOR_BYTES, Address, Checkpoint, Geometry, PAGE_BYTES, Passphrase, Phase, ROLE_ADDRESS, Role,
    Superblock, Unusable,
};
use crate::{Damage, Error, Result};

/// Reads one page. An unreadable page counts as blank, so that the other anchor is used.
fn page(device: &dyn Device, address: Address) -> Vec<u8> {
    let mut page = vec![0; PAGE_BYTES];
    if device.read(address.0, &mut page).is_err() {
        page.fill(0);
    }
    page
}

/// The slot for the checkpoint with this sequence number. Checkpoints alternate between two slots.
fn slot(anchor: Address, sequence: u64) -> Address {
    Address(anchor.0 + (1 + sequence % 2) * PAGE_BYTES as u64)
}

pub fn superblock_at(device: &dyn Device, anchor: Address) -> Result<Superblock, Unusable> {
    Superblock::decode(&page(device, anchor))
}

/// The front superblock or, if that is damaged, the one at the end of the device.
pub fn find_superblock(device: &dyn Device) -> Result<Superblock> {
    let size_bytes = device
        .size_bytes()
        .map_err(Error::device("find the image's size"))?;
    let found = match superblock_at(device, Address(0)) {
        Err(Unusable::Absent) if size_bytes > ANCHOR_BYTES => {
            let back = Address(size_bytes - size_bytes % PAGE_BYTES as u64 - ANCHOR_BYTES);
            superblock_at(device, back)
        }
        found => found,
    };
    found.map_err(|unusable| match unusable {
        Unusable::Absent => Error::NotAVolume,
        Unusable::Version(version) => Error::NewerFormat(format!("version {version}")),
        Unusable::Features(bits) => Error::NewerFormat(format!("features {bits:#x}")),
    })
}

/// Like [`find_superblock`], for a device that must hold the whole volume.
pub fn read_superblock(device: &dyn Device) -> Result<Superblock> {
    let superblock = find_superblock(device)?;
    let expected_bytes = superblock.geometry.volume_bytes;
    let actual_bytes = device
        .size_bytes()
        .map_err(Error::device("find the image's size"))?;
    if actual_bytes < expected_bytes {
        return Err(Error::Truncated {
            expected_bytes,
            actual_bytes,
        });
    }
    Ok(superblock)
}

/// Fails for a volume that this program may read, but not write.
pub fn require_known_features(superblock: &Superblock) -> Result<()> {
    match superblock.features.unknown() {
        0 => Ok(()),
        bits => Err(Error::NewerFormat(format!(
            "features {bits:#x}, which allow only a read-only mount"
        ))),
    }
}

/// Gives the superblock of an encrypted volume its key.
pub fn unlock(mut superblock: Superblock, passphrase: Option<&Passphrase>) -> Result<Superblock> {
    superblock.key.0 = match (&superblock.wrapped_key, passphrase) {
        (None, None) => None,
        (Some(wrapped), Some(passphrase)) => {
            let kind = superblock.features.cipher();
            let cipher = wrapped.unlock(kind, passphrase, &superblock.identity())?;
            Some(Arc::new(cipher))
        }
        (Some(_), None) => return Err(Error::Locked),
        // Otherwise whoever swapped the image for a plain one would be handed new data in the clear.
        (None, Some(_)) => {
            return Err(Error::invalid(
                "the volume is not encrypted, but a passphrase was given; leave the passphrase out",
            ));
        }
    };
    Ok(superblock)
}

/// The whole checkpoints in one anchor.
fn checkpoints_at(
    device: &dyn Device,
    superblock: &Superblock,
    anchor: Address,
) -> Vec<Checkpoint> {
    let mut checkpoints = Vec::new();
    for parity in 0..2 {
        let page = page(device, slot(anchor, parity));
        if let Some(checkpoint) = Checkpoint::decode(&page, superblock.cipher())
            && checkpoint.volume_id == superblock.volume_id
        {
            checkpoints.push(checkpoint);
        }
    }
    checkpoints
}

/// The newest whole checkpoint in one anchor.
pub fn checkpoint_at(
    device: &dyn Device,
    superblock: &Superblock,
    anchor: Address,
) -> Option<Checkpoint> {
    checkpoints_at(device, superblock, anchor)
        .into_iter()
        .max_by_key(|checkpoint| checkpoint.sequence)
}

/// The whole checkpoints in all four slots.
pub fn all_checkpoints(device: &dyn Device, superblock: &Superblock) -> Vec<Checkpoint> {
    let anchors = superblock.geometry.anchors().into_iter();
    anchors
        .flat_map(|anchor| checkpoints_at(device, superblock, anchor))
        .collect()
}

/// The newest checkpoint of an anchor that is behind the other, unless a damaged slot explains that.
pub fn lagging_checkpoint(device: &dyn Device, superblock: &Superblock) -> Option<Checkpoint> {
    let mut anchors = superblock
        .geometry
        .anchors()
        .map(|anchor| checkpoints_at(device, superblock, anchor));
    for slots in &mut anchors {
        slots.sort_by_key(|checkpoint| checkpoint.sequence);
    }
    anchors.sort_by_key(|slots| slots.last().map(|newest| newest.sequence));

    let [behind, ahead] = anchors;
    let lagging = behind.last()?;
    let lag = ahead.last()?.sequence - lagging.sequence;
    let has_all_slots = behind.len() == 2 || lagging.sequence == 1;
    if lag > 1 || lag == 1 && has_all_slots {
        Some(lagging.clone())
    } else {
        None
    }
}

/// The newest whole checkpoint in either anchor.
pub fn read_checkpoint(device: &dyn Device, superblock: &Superblock) -> Result<Checkpoint> {
    let anchors = superblock.geometry.anchors().into_iter();
    let found = anchors.filter_map(|anchor| checkpoint_at(device, superblock, anchor));
    let newest = found.max_by_key(|checkpoint| checkpoint.sequence);
    Ok(newest.ok_or(Damage::CheckpointLost)?)
}

/// A checkpoint as it is stored, with any seal.
pub fn checkpoint_page(
    device: &dyn Device,
    superblock: &Superblock,
    checkpoint: &Checkpoint,
) -> Result<Vec<u8>> {
    for anchor in superblock.geometry.anchors() {
        let page = page(device, slot(anchor, checkpoint.sequence));
        if Checkpoint::decode(&page, None).as_ref() == Some(checkpoint) {
            return Ok(page);
        }
    }
    Err(Damage::CheckpointLost.into())
}

/// Writes a copy over the checkpoint before last in one anchor. The caller flushes before and after.
pub fn write_checkpoint(
    device: &dyn Device,
    superblock: &Superblock,
    anchor: Address,
    checkpoint: &Checkpoint,
) -> std::io::Result<()> {
    let address = slot(anchor, checkpoint.sequence);
    device.write(address.0, &checkpoint.encode(superblock.cipher()))
}

/// Writes the back copy and then the front one, each durably, so that one of them is always whole.
pub fn write_superblock(device: &dyn Device, superblock: &Superblock) -> Result<()> {
    let page = superblock.encode();
    for anchor in superblock.geometry.anchors().into_iter().rev() {
        device
            .write(anchor.0, &page)
            .map_err(Error::device("write the superblock"))?;
        device
            .flush()
            .map_err(Error::device("flush the superblock"))?;
    }
    Ok(())
}

/// The first half of growing a volume: it makes the device larger, and gives the superblock for the new size.
/// A failure or a crash leaves the old volume in a larger image.
pub fn extend(device: &dyn Device, superblock: &Superblock, size_bytes: u64) -> Result<Superblock> {
    let grown = Superblock {
        geometry: superblock.geometry.resized(size_bytes),
        ..superblock.clone()
    };
    assert!(
        grown.geometry.anchors()[1].0 >= superblock.geometry.volume_bytes,
        "the back anchors must not overlap"
    );
    device
        .extend(size_bytes)
        .map_err(Error::device("extend the image"))?;
    allocate(device, grown.geometry)?;
    Ok(grown)
}

/// The second half of growing a volume: it moves the back anchor to the new end. That needs only the
/// superblock, so a damaged volume can grow too.
pub fn move_back(device: &dyn Device, old: &Superblock, grown: &Superblock) -> Result<()> {
    let old_back = old.geometry.anchors()[1];
    let new_back = grown.geometry.anchors()[1];

    // The slots move as they are, since a repair may need a checkpoint that only this anchor has.
    for parity in 0..2 {
        let checkpoint = page(device, slot(old_back, parity));
        device
            .write(slot(new_back, parity).0, &checkpoint)
            .map_err(Error::device("move the second superblock"))?;
    }
    let role = read_role(device);
    write_superblock(device, grown)?;
    if role != Role::default() {
        write_back_role(device, &role).map_err(Error::device("move the second superblock"))?;
    }

    // The old copy has the wrapped key, which a new passphrase must be able to destroy.
    device
        .write(old_back.0, &[0; PAGE_BYTES])
        .map_err(Error::device("clear the old superblock"))?;
    device.flush().map_err(Error::device("flush the device"))
}

/// Has the host set aside the pages that checkpoints and the role are written to.
pub fn allocate(device: &dyn Device, geometry: Geometry) -> Result<()> {
    for anchor in geometry.anchors() {
        device
            .allocate(anchor.0..anchor.0 + 5 * PAGE_BYTES as u64)
            .map_err(Error::device("get room for a superblock"))?;
    }
    Ok(())
}

/// Rewrites each copy that differs from `superblock`, as one may after an interrupted change.
pub fn heal_superblock(device: &dyn Device, superblock: &Superblock) -> Result<()> {
    for anchor in superblock.geometry.anchors() {
        if superblock_at(device, anchor).as_ref() != Ok(superblock) {
            device
                .write(anchor.0, &superblock.encode())
                .map_err(Error::device("write the superblock"))?;
        }
    }
    Ok(())
}

fn role_at(device: &dyn Device, anchor: Address) -> Option<Role> {
    let first = anchor.0 + ROLE_ADDRESS.0;
    [first, first + PAGE_BYTES as u64]
        .into_iter()
        .find_map(|address| Role::decode(&page(device, Address(address))))
}

/// The back anchor and the volume's id, if that anchor has its superblock and so is not part of the log.
fn back_anchor(device: &dyn Device) -> Option<(Address, [u8; 16])> {
    let superblock = find_superblock(device).ok()?;
    let back = superblock.geometry.anchors()[1];
    let found = superblock_at(device, back).ok()?;
    (found.volume_id == superblock.volume_id).then_some((back, superblock.volume_id))
}

fn back_role(device: &dyn Device) -> Option<Role> {
    let (back, volume_id) = back_anchor(device)?;
    role_at(device, back).filter(|role| role.volume_id == volume_id)
}

/// The role in the front anchor or, if damage has taken that, the copy in the back one.
pub fn read_role(device: &dyn Device) -> Role {
    role_at(device, Address(0))
        .or_else(|| back_role(device))
        .unwrap_or_default()
}

/// The pages of the front anchor that give `role` to the image on `device`.
pub fn front_role_pages(device: &dyn Device, role: &Role) -> Vec<u8> {
    match find_superblock(device) {
        Ok(superblock) => role.encode_for(superblock.features),
        Err(_) => role.encode(),
    }
}

/// Writes a role in the same phase to the front anchor, without making it durable.
///
/// Release 1 cannot read the role of a volume with feature bits, and relies on the bits to refuse
/// the image. So the superblock is made durable before the role first takes that form.
pub fn update_front_role(device: &dyn Device, role: &Role) -> std::io::Result<()> {
    let pages = front_role_pages(device, role);
    let mut magic = [0; 8];
    let is_same_form = device.read(ROLE_ADDRESS.0, &mut magic).is_ok() && pages.starts_with(&magic);
    if !is_same_form {
        device.flush()?;
    }
    device.write(ROLE_ADDRESS.0, &pages)
}

/// Writes the back anchor's copy of the role. It is written less often than the front one, so it leaves
/// out what changes with every checkpoint.
fn write_back_role(device: &dyn Device, role: &Role) -> std::io::Result<()> {
    let Some((back, _)) = back_anchor(device) else {
        return Ok(());
    };
    let copy = Role {
        shipped: Vec::new(),
        ..role.clone()
    };
    device.write(back.0 + ROLE_ADDRESS.0, &copy.encode())
}

/// Gives both anchors the phase and the generation, if one of them has lost it or never had it.
pub fn heal_role(device: &dyn Device) -> Result<()> {
    let phase_and_generation = |role: Option<Role>| {
        let Role {
            phase, generation, ..
        } = role.unwrap_or_default();
        (phase, generation)
    };
    if phase_and_generation(role_at(device, Address(0))) == phase_and_generation(back_role(device))
    {
        return Ok(());
    }
    write_role(device, &read_role(device))
}

/// Whether the last mount crashed with a standby, which may then have saves that this image lacks.
pub fn may_be_behind(device: &dyn Device) -> bool {
    let Ok(superblock) = read_superblock(device) else {
        return false;
    };
    let Ok(checkpoint) = read_checkpoint(device, &superblock) else {
        return false;
    };
    !checkpoint.clean && read_role(device).shipped.contains(&checkpoint.era())
}

/// Writes the role to both anchors, durably.
pub fn write_role(device: &dyn Device, role: &Role) -> Result<()> {
    let failed = || Error::device("record whether the image is a primary or a standby");
    device
        .write(ROLE_ADDRESS.0, &front_role_pages(device, role))
        .map_err(failed())?;
    write_back_role(device, role).map_err(failed())?;
    device.flush().map_err(failed())
}

/// Refuses a standby's image that is incomplete. A complete one may be read, but not written.
pub fn check_role(device: &dyn Device, writes: bool) -> Result<()> {
    let reason = match read_role(device).phase {
        Phase::Following if writes => {
            "it is a standby's image, and can only be read; varvefs promote makes it a primary"
        }
        Phase::Primary | Phase::Following => return Ok(()),
        Phase::Copying => {
            "it is a standby's image whose first copy has not finished; connect its primary again"
        }
        Phase::Switching { .. } => {
            "it is a standby's image whose last catch-up was interrupted in the middle of its switch; connect \
             its primary again, or run varvefs promote"
        }
    };
    Err(Error::refused(libc::EROFS, reason))
}
