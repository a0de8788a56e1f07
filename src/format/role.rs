//! An image's role: whether it is a primary or a standby, and what it knows of the other side.

use serde::{Deserialize, Serialize};

use super::{
    Address, Era, FORMAT_VERSION, Features, PAGE_BYTES, Timestamp, decode, encode, frame, unframe,
};

/// The role is in these two pages of the front anchor alike. They are never shipped.
pub const ROLE_ADDRESS: Address = Address(3 * PAGE_BYTES as u64);
pub const ROLE_BYTES: usize = 2 * PAGE_BYTES;
const ROLE_MAGIC: [u8; 8] = *b"varverol";
/// Release 1 finds no role under this magic, so it turns to the superblock and refuses its bits.
const LATER_ROLE_MAGIC: [u8; 8] = *b"varvero2";
/// So few that the role fits one sector, and is never torn.
const MAX_SHIPPED: usize = 16;

/// Whether an image is a primary and, if it is a standby, how far it has come.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    #[default]
    Primary,
    /// A standby that has not had its first whole copy yet.
    Copying,
    /// A standby that holds a volume.
    Following,
    /// A standby that holds a volume once the first `stage_bytes` of its stage have been applied.
    Switching { stage_bytes: u64, stage_nonce: u64 },
}

/// An image's place in replication. An image without a role is a primary of generation 0.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Role {
    pub volume_id: [u8; 16],
    /// Goes up with each promotion.
    pub generation: u64,
    pub phase: Phase,
    /// For a standby: what it holds is not an earlier state of its primary.
    pub is_foreign: bool,
    /// For a standby: at its last contact it had all that the primary had acknowledged.
    pub caught_up: bool,
    pub last_contact: Option<Timestamp>,
    /// For a primary: the last checkpoint of each mount that a standby may have, newest first.
    pub shipped: Vec<Era>,
}

impl Role {
    /// Encodes both pages of the role.
    pub fn encode(&self) -> Vec<u8> {
        frame(ROLE_MAGIC, FORMAT_VERSION, &encode(self)).repeat(2)
    }

    /// Encodes both pages for an image that holds a volume with `features`.
    ///
    /// Release 1 promotes and overwrites a following standby without a look at its superblock. In
    /// the other phases the superblock may yet lose its bits, so release 1 must see the role.
    pub fn encode_for(&self, features: Features) -> Vec<u8> {
        if self.phase == Phase::Following && features.incompatible != 0 {
            return frame(LATER_ROLE_MAGIC, FORMAT_VERSION, &encode(self)).repeat(2);
        }
        self.encode()
    }

    pub fn decode(page: &[u8]) -> Option<Self> {
        let (_, body) = unframe(ROLE_MAGIC, page).or_else(|| unframe(LATER_ROLE_MAGIC, page))?;
        let role: Self = decode("role", body).ok()?;
        (role.shipped.len() <= MAX_SHIPPED).then_some(role)
    }

    /// Notes a checkpoint that a standby may have. Growing a volume ships an earlier one again,
    /// which changes nothing.
    pub fn ship(&mut self, era: Era) {
        let has_later = self
            .shipped
            .iter()
            .any(|known| known.nonce == era.nonce && known.checkpoint > era.checkpoint);
        if has_later {
            return;
        }
        self.shipped.retain(|other| other.nonce != era.nonce);
        self.shipped.insert(0, era);
        self.shipped.truncate(MAX_SHIPPED);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_role_fits_one_sector() {
        let role = Role {
            volume_id: [1; 16],
            generation: u64::MAX,
            phase: Phase::Switching {
                stage_bytes: u64::MAX,
                stage_nonce: u64::MAX,
            },
            last_contact: Some(Timestamp {
                seconds: i64::MIN,
                nanoseconds: u32::MAX,
            }),
            shipped: vec![
                Era {
                    checkpoint: u64::MAX,
                    nonce: u64::MAX
                };
                MAX_SHIPPED
            ],
            ..Role::default()
        };
        assert!(role.encode()[512..PAGE_BYTES].iter().all(|&byte| byte == 0));
    }
}
