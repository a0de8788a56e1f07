//! The superblock: what a volume is. Only `mkfs`, `grow`, `tune`, a change of keys and the first
//! use of a feature write it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    Cipher, CipherKind, Codec, Geometry, KeyRing, Parity, Profile, decode, encode, frame, unframe,
};
use crate::Error;

pub const FORMAT_VERSION: u32 = 1;
pub const SUPERBLOCK_MAGIC: [u8; 8] = *b"varvefs\0";
pub const MAX_LABEL_BYTES: usize = 64;

/// Bits for features that came after the format version.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Features {
    /// A program that does not know the bit may read and write.
    pub compatible: u64,
    /// A program that does not know the bit may only read.
    pub read_only: u64,
    /// A program that does not know the bit may not open the volume.
    pub incompatible: u64,
}

/// An addition to the format. Its number is its bit in [`Features::incompatible`].
///
/// Release 1 could read a volume with some of these, but its fsck writes to the anchors before it
/// looks at the `read_only` bits. So every addition that it must not write is an incompatible one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Feature {
    /// The volume has parity, or has had it.
    Parity = 0,
    /// A live file has taken blocks from a snapshot, or the root has been restored.
    Restore = 1,
    /// A file is, or has been, immutable or append-only.
    Protection = 2,
    /// Space is, or has been, set aside for a file.
    Reservations = 3,
    /// The volume has a table of keys, since it has had more than one.
    Keys = 4,
    /// The volume has changed hands, so the superblock may not name its owner.
    Handover = 5,
    /// The volume key is for AEGIS-256X2. Only `mkfs` sets this bit.
    Aegis = 6,
}

impl Feature {
    /// Every feature that this program knows.
    pub const ALL: &[Self] = &[
        Self::Parity,
        Self::Restore,
        Self::Protection,
        Self::Reservations,
        Self::Keys,
        Self::Handover,
        Self::Aegis,
    ];

    /// What the feature is, as a message names it after "a volume with".
    pub fn description(self) -> &'static str {
        match self {
            Self::Parity => "parity",
            Self::Handover => "a changed owner",
            Self::Restore => "files restored from snapshots",
            Self::Protection => "immutable or append-only files",
            Self::Reservations => "space that is set aside for files",
            Self::Keys => "several keys",
            Self::Aegis => "the cipher aegis-256x2",
        }
    }

    fn bit(self) -> u64 {
        1 << self as u32
    }
}

impl Features {
    /// The `compatible` bits that hold the amount of parity for new segments.
    const PARITY_AMOUNT: u64 = 0xff;

    /// Whether the volume has ever used `feature`.
    pub fn has(self, feature: Feature) -> bool {
        self.incompatible & feature.bit() != 0
    }

    /// Marks `feature` as used. Its bit is never cleared again.
    pub fn add(&mut self, feature: Feature) {
        self.incompatible |= feature.bit();
    }

    /// The features that the volume has used.
    pub fn used(self) -> impl Iterator<Item = Feature> {
        let known = Feature::ALL.iter().copied();
        known.filter(move |feature| self.has(*feature))
    }

    /// Whether any segment can have parity.
    pub fn has_had_parity(self) -> bool {
        self.has(Feature::Parity)
    }

    /// The parity that new segments of file content get.
    pub fn parity(self) -> Parity {
        if !self.has_had_parity() {
            return Parity::OFF;
        }
        Parity::from_byte((self.compatible & Self::PARITY_AMOUNT) as u8)
    }

    /// Sets the amount. The feature's bit stays once it is set, since the usage table shows it.
    pub fn set_parity(&mut self, parity: Parity) {
        if parity.is_on() {
            self.add(Feature::Parity);
        }
        self.compatible = self.compatible & !Self::PARITY_AMOUNT | u64::from(parity.to_byte());
    }

    /// The cipher that the volume has if it is encrypted.
    pub fn cipher(self) -> CipherKind {
        if self.has(Feature::Aegis) {
            CipherKind::Aegis256X2
        } else {
            CipherKind::XChaCha20Poly1305
        }
    }

    /// Chooses the cipher of a new volume, before its key is wrapped.
    pub fn choose_cipher(&mut self, kind: CipherKind) {
        match kind {
            CipherKind::XChaCha20Poly1305 => assert!(!self.has(Feature::Aegis)),
            CipherKind::Aegis256X2 => self.add(Feature::Aegis),
        }
    }

    /// The bits that keep this program from writing the volume.
    pub fn unknown(self) -> u64 {
        self.unknown_incompatible() | self.read_only
    }

    /// The bits that keep this program from opening the volume.
    fn unknown_incompatible(self) -> u64 {
        let known: u64 = Feature::ALL.iter().map(|feature| feature.bit()).sum();
        self.incompatible & !known
    }
}

/// A volume's identity, geometry and settings. Each anchor starts with a copy.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Superblock {
    pub features: Features,
    pub volume_id: [u8; 16],
    /// Keys the hash of names and seeds the checksum of summaries, so that the content of a file
    /// can neither crowd a directory nor pass for a part of the log.
    pub salt: [u8; 16],
    pub geometry: Geometry,
    pub codec: Codec,
    /// Whoever formatted the volume. A [`Handover`](super::Handover) names any later owner.
    pub owner_uid: u32,
    pub label: String,
    pub purge: PurgePolicy,
    /// No CIF above it is stored.
    pub store_profile: Profile,
    /// The volume key of an encrypted volume, wrapped once for each of its keys.
    pub wrapped_key: Option<KeyRing>,
    /// The volume key, once a passphrase has unwrapped it.
    #[serde(skip)]
    pub key: UnlockedKey,
}

/// What is purged, and how.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct PurgePolicy {
    pub profile: Profile,
    pub passes: u8,
}

impl Default for PurgePolicy {
    fn default() -> Self {
        Self {
            profile: Profile::HIGHEST,
            passes: 1,
        }
    }
}

/// The volume key in memory. It is not on disk, so it takes no part in comparing two superblocks.
#[derive(Debug, Clone, Default)]
pub struct UnlockedKey(pub Option<Arc<Cipher>>);

impl PartialEq for UnlockedKey {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for UnlockedKey {}

/// Why a page is not a superblock that this program can use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unusable {
    Absent,
    Version(u32),
    Features(u64),
}

/// A volume's id, as people read it.
pub fn uuid(volume_id: [u8; 16]) -> String {
    let digits = format!("{:032x}", u128::from_be_bytes(volume_id));
    [0..8, 8..12, 12..16, 16..20, 20..32]
        .map(|part| &digits[part])
        .join("-")
}

impl Superblock {
    /// The volume key, if the volume is encrypted and has been unlocked.
    pub fn cipher(&self) -> Option<&Cipher> {
        self.key.0.as_deref()
    }

    /// The cipher, if the volume is encrypted.
    pub fn cipher_kind(&self) -> Option<CipherKind> {
        self.wrapped_key.is_some().then(|| self.features.cipher())
    }

    /// The keys of the volume. Fails unless it is encrypted.
    pub fn keys(&self) -> crate::Result<&KeyRing> {
        let keys = self.wrapped_key.as_ref();
        keys.ok_or_else(|| Error::invalid("the volume is not encrypted"))
    }

    /// Takes the keys of `old`, which is unlocked, and binds them to this superblock's identity.
    /// Every key keeps its passphrase. Call it after any change to [`Self::identity`].
    pub fn inherit_keys(&mut self, old: &Self) -> crate::Result<()> {
        let Some(mut ring) = old.wrapped_key.clone() else {
            return Ok(());
        };
        let cipher = old.cipher().ok_or(Error::Locked)?;
        ring.rebind(cipher, &old.identity(), &self.identity())?;

        if ring.has_table() {
            self.features.add(Feature::Keys);
        }
        self.wrapped_key = Some(ring);
        Ok(())
    }

    /// Whether this back copy is what a crash in the middle of a change of keys leaves beside `front`.
    pub fn differs_only_by_newer_keys(&self, front: &Self) -> bool {
        let (Some(own), Some(other)) = (&self.wrapped_key, &front.wrapped_key) else {
            return false;
        };
        let rekeyed = Self {
            wrapped_key: self.wrapped_key.clone(),
            ..front.clone()
        };
        !own.is_older_than(other) && rekeyed == *self
    }

    /// The associated data of the wrapped key: all that never changes and that safety depends on.
    pub fn identity(&self) -> Vec<u8> {
        let mut identity = encode(&(
            self.volume_id,
            self.salt,
            self.geometry.segment_bytes,
            self.owner_uid,
            self.purge,
            self.store_profile,
        ));

        // This binds the key to its cipher. The cipher of release 1 adds nothing.
        match self.features.cipher() {
            CipherKind::XChaCha20Poly1305 => {}
            CipherKind::Aegis256X2 => identity.push(1),
        }
        identity
    }

    /// The volume's id, as people read it.
    pub fn uuid(&self) -> String {
        uuid(self.volume_id)
    }

    /// Whether the two are equal, apart from the settings that `tune` changes.
    pub fn differs_only_by_tuning(&self, other: &Self) -> bool {
        let tuned = Self {
            features: other.features,
            codec: other.codec,
            label: other.label.clone(),
            ..self.clone()
        };
        tuned == *other && self.features.cipher() == other.features.cipher()
    }

    pub fn is_valid(&self) -> bool {
        self.geometry.is_valid() && self.label.len() <= MAX_LABEL_BYTES
    }

    pub fn encode(&self) -> Vec<u8> {
        frame(SUPERBLOCK_MAGIC, FORMAT_VERSION, &encode(self))
    }

    pub fn decode(page: &[u8]) -> Result<Self, Unusable> {
        let (version, body) = unframe(SUPERBLOCK_MAGIC, page).ok_or(Unusable::Absent)?;
        if version != FORMAT_VERSION {
            return Err(Unusable::Version(version));
        }

        // The features come first, since an unknown one may change how the rest is encoded.
        let features: Features = decode("superblock", body).map_err(|_| Unusable::Absent)?;
        let unknown = features.unknown_incompatible();
        if unknown != 0 {
            return Err(Unusable::Features(unknown));
        }

        match decode::<Self>("superblock", body) {
            Ok(superblock) if superblock.is_valid() => Ok(superblock),
            _ => Err(Unusable::Absent),
        }
    }
}

#[cfg(test)]
impl Superblock {
    pub fn for_tests(geometry: Geometry) -> Self {
        Self {
            features: Features::default(),
            volume_id: [1; 16],
            salt: [2; 16],
            geometry,
            codec: Codec::None,
            owner_uid: 0,
            label: String::new(),
            purge: PurgePolicy::default(),
            store_profile: Profile::HIGHEST,
            wrapped_key: None,
            key: UnlockedKey::default(),
        }
    }
}
