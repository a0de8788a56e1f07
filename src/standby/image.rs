//! The standby's image: its role, applying changes to it, the atomic switch, and promotion.

use std::io::{Read, Write};
use std::ops::Range;
use std::sync::Arc;

use serde::Serialize;

use super::Heartbeat;
use super::stage::{Cursor, StagePlace};
use super::wipe::wipe;
use super::wire::{Receiver, Sender};
use crate::device::Device;
use crate::engine::anchor;
use crate::format::{Order, Phase, ROLE_ADDRESS, ROLE_BYTES, Role, Timestamp, random_bytes};
use crate::{Error, Result};

/// A stage starts with this, so that no other file that has its name is taken for one and
/// destroyed.
const STAGE_MAGIC: [u8; 8] = *b"varvestg";
/// The host is asked to start writing back a write of at least this size at once.
const WRITEBACK_BYTES: usize = 128 << 10;

/// What a standby last knew of its primary.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Contact {
    pub time: Option<Timestamp>,
    pub caught_up: bool,
    pub generation: u64,
}

/// A stage that is being written.
pub(super) struct Staging {
    device: Arc<dyn Device>,
    frames: Sender<Cursor>,
    nonce: u64,
}

/// A standby's image, with the place of its stage.
pub struct Image {
    pub(super) device: Arc<dyn Device>,
    stage: Box<dyn StagePlace>,
    pub(super) role: Role,
    pub(super) purge_passes: u8,
}

impl Image {
    pub fn new(device: Arc<dyn Device>, stage: Box<dyn StagePlace>) -> Self {
        let purge_passes =
            anchor::find_superblock(&*device).map_or(1, |superblock| superblock.purge.passes);
        Self {
            role: anchor::read_role(&*device),
            device,
            stage,
            purge_passes,
        }
    }

    pub(super) fn flush(&self) -> Result<()> {
        self.device
            .flush()
            .map_err(Error::device("flush the image"))
    }

    /// Changes the role durably, after all that was written before.
    pub(super) fn change_role(&mut self, change: impl FnOnce(&mut Role)) -> Result<()> {
        self.flush()?;
        change(&mut self.role);
        anchor::write_role(&*self.device, &self.role)
    }

    /// The bytes that an order changes, if they are in the image and leave its role alone.
    pub(super) fn range_of(&self, order: &Order<'_>) -> Result<Range<u64>> {
        let range = match order {
            Order::Write {
                offset_bytes,
                bytes,
            } => *offset_bytes..offset_bytes.saturating_add(bytes.len() as u64),
            Order::Wipe(range) | Order::Discard(range) => range.clone(),
            _ => 0..0,
        };
        let size_bytes = self
            .device
            .size_bytes()
            .map_err(Error::device("find the image's size"))?;
        let spares_role =
            range.end <= ROLE_ADDRESS.0 || range.start >= ROLE_ADDRESS.0 + ROLE_BYTES as u64;
        if range.is_empty() || range.end > size_bytes || !spares_role {
            return Err(Error::invalid(
                "the primary sent a change that is out of bounds for the image; check that both ends run the \
                 same varvefs, and connect again",
            ));
        }
        Ok(range)
    }

    /// Carries out a write, a wipe or a discard on the image.
    pub(super) fn apply(&self, order: &Order<'_>, heartbeat: Heartbeat<'_>) -> Result<()> {
        let range = self.range_of(order)?;
        let unwritable = Error::device("write the image");

        match order {
            Order::Write { bytes, .. } => {
                self.device.write(range.start, bytes).map_err(unwritable)?;
                if bytes.len() >= WRITEBACK_BYTES {
                    self.device.start_writeback(range);
                }
                Ok(())
            }
            Order::Wipe(_) => {
                wipe(&*self.device, range, self.purge_passes, heartbeat).map_err(unwritable)
            }
            _ => self.device.discard(range).map_err(unwritable),
        }
    }

    /// Purges and removes the stage, if there is one. It has copies of whatever was shipped.
    fn destroy_stage(&self, heartbeat: Heartbeat<'_>) -> Result<()> {
        let Some(stage) = self.stage.open(false)? else {
            return Ok(());
        };
        let size_bytes = stage.size_bytes().map_err(Error::device(
            "read the stage file, which collects the changes of a catch-up",
        ))?;

        let mut start = [0; STAGE_MAGIC.len()];
        let is_stage = stage.read(0, &mut start).is_ok() && start == STAGE_MAGIC;
        if !is_stage && size_bytes > STAGE_MAGIC.len() as u64 && stage.next_data(0).is_some() {
            return Err(Error::refused(
                libc::EEXIST,
                "the standby collects a catch-up in a stage file (IMAGE.stage by default), and another file \
                 has that name; move it, or give --stage FILE",
            ));
        }

        // The magic stays, so that a purge that is cut off leaves a file that is still known as a
        // stage.
        let frames = STAGE_MAGIC.len() as u64..size_bytes;
        wipe(&*stage, frames, self.purge_passes, heartbeat)
            .map_err(Error::device("overwrite the stage file"))?;
        self.stage.remove()
    }

    pub(super) fn begin_stage(&self, heartbeat: Heartbeat<'_>) -> Result<Staging> {
        self.destroy_stage(heartbeat)?;
        let device = self.stage.open(true)?.ok_or(Error::NotFound)?;
        let nonce = u64::from_le_bytes(random_bytes()?);

        let mut cursor = Cursor::new(device.clone(), 0);
        cursor.write_all(&STAGE_MAGIC).map_err(Error::device(
            "write the stage file, which collects the changes of a catch-up",
        ))?;
        device.flush().map_err(Error::device(
            "write the stage file, which collects the changes of a catch-up",
        ))?;
        Ok(Staging {
            device,
            frames: Sender::numbering_from(cursor, nonce),
            nonce,
        })
    }

    /// Applies a stage to the image as one step, which a crash cannot leave half done.
    pub(super) fn switch(&mut self, mut staging: Staging, heartbeat: Heartbeat<'_>) -> Result<()> {
        // 1. Make the stage durable. A crash here leaves the image as it was before the catch-up.
        staging.frames.send(&Order::Switch).map_err(Error::device(
            "write the stage file, which collects the changes of a catch-up",
        ))?;
        staging.device.flush().map_err(Error::device(
            "write the stage file, which collects the changes of a catch-up",
        ))?;
        let phase = Phase::Switching {
            stage_bytes: staging.frames.sent_bytes,
            stage_nonce: staging.nonce,
        };
        drop(staging);

        // 2. Have the host promise the space, since there is no way back from the next step.
        self.each_staged(phase, |image, order| {
            heartbeat();
            if let Order::Write { .. } = order {
                let range = image.range_of(order)?;
                image
                    .device
                    .allocate(range)
                    .map_err(Error::device("allocate the image"))?;
            }
            Ok(())
        })?;
        // 3. From here on, whoever next opens the image applies the stage from its start.
        self.change_role(|role| role.phase = phase)?;
        self.recover(heartbeat)
    }

    /// Calls `visit` with each order in the stage of a switching phase. Other phases have none.
    fn each_staged(
        &self,
        phase: Phase,
        mut visit: impl FnMut(&Self, &Order<'_>) -> Result<()>,
    ) -> Result<()> {
        let Phase::Switching {
            stage_bytes,
            stage_nonce,
        } = phase
        else {
            return Ok(());
        };
        let Some(stage) = self.stage.open(false)? else {
            return Err(Error::refused(
                libc::ENOENT,
                "its last catch-up was interrupted, and cannot be finished without its stage file \
                 (IMAGE.stage by default), which is not there; name that file with --stage",
            ));
        };

        let cursor = Cursor::new(stage, STAGE_MAGIC.len() as u64);
        let mut frames = Receiver::numbering_from(cursor.take(stage_bytes), stage_nonce);
        loop {
            match frames.receive().map_err(Error::device(
                "read the stage file, which collects the changes of a catch-up",
            ))? {
                Order::Switch => return Ok(()),
                order => visit(self, &order)?,
            }
        }
    }

    /// Finishes a switch that has begun, and removes any stage.
    pub(super) fn recover(&mut self, heartbeat: Heartbeat<'_>) -> Result<()> {
        if let Phase::Switching { .. } = self.role.phase {
            self.each_staged(self.role.phase, |image, order| {
                image.apply(order, heartbeat)?;
                heartbeat();
                Ok(())
            })?;
            self.start_following()?;
        }
        self.destroy_stage(heartbeat)
    }

    /// Records durably that the image now holds a state of its primary.
    pub(super) fn start_following(&mut self) -> Result<()> {
        self.change_role(|role| {
            role.phase = Phase::Following;
            role.is_foreign = false;
        })
    }

    /// What the standby last knew of its primary. Fails unless the image can be promoted.
    pub fn contact(&self) -> Result<Contact> {
        let Role {
            phase,
            last_contact,
            caught_up,
            generation,
            ..
        } = self.role;
        match phase {
            Phase::Primary => {
                // An image without a role may be no volume at all.
                anchor::find_superblock(&*self.device)?;
                Err(Error::invalid(format!(
                    "it is a primary already (generation {generation}), and needs no promoting; mount it"
                )))
            }
            Phase::Copying => Err(Error::invalid(
                "its first copy never finished, so it holds no volume; connect its primary again, or use a backup",
            )),
            Phase::Following | Phase::Switching { .. } => Ok(Contact {
                time: last_contact,
                caught_up,
                generation,
            }),
        }
    }

    /// Makes the image a primary, and returns its new generation.
    pub fn promote(mut self) -> Result<u64> {
        let generation = self.contact()?.generation.saturating_add(1);
        self.recover(&mut || ())?;
        self.change_role(|role| {
            *role = Role {
                volume_id: role.volume_id,
                generation,
                ..Role::default()
            }
        })?;
        Ok(generation)
    }
}

impl Staging {
    pub fn add(&mut self, order: &Order<'_>) -> Result<()> {
        let start = self.frames.sent_bytes;
        self.frames.send(order).map_err(Error::device(
            "write the stage file, which collects the changes of a catch-up",
        ))?;
        self.device.start_writeback(start..self.frames.sent_bytes);
        Ok(())
    }
}
