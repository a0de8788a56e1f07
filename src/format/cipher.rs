//! Encryption: sealing under a random volume key, which an Argon2id passphrase wraps.
//!
//! A nonce is 16 bytes drawn whenever the key is unwrapped, and a counter. It depends on nothing
//! that is stored, so a crash, a rollback or a copied image cannot make one repeat.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use argon2::{Algorithm, Argon2, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::cipher_kind::{Inputs, NONCE_BYTES, TAG_BYTES};
use super::{Checksum, CipherKind, DecodeError, Opener};
use crate::{Damage, Error, Result};

/// A sealed message is the ciphertext, then the nonce, then the tag.
pub const SEALING_BYTES: usize = NONCE_BYTES + TAG_BYTES;
/// A superblock could otherwise ask for any amount of memory or time.
const MAX_COST: Cost = Cost {
    memory_kib: 1 << 20,
    passes: 16,
};

/// The counter in the nonce of a new wrapping. Release 1 left it at 0 and reads any, so it tells
/// the keys that its prompt may have mangled from all others.
const WRAPPING_COUNTER: u64 = 1;
/// The cipher that wraps the volume key, whichever cipher that key is for.
pub(super) const WRAPPING_CIPHER: CipherKind = CipherKind::XChaCha20Poly1305;

pub(super) type KeyBytes = Zeroizing<[u8; 32]>;

/// Bytes from the operating system's generator.
pub fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| {
        Error::device("get random bytes")(std::io::Error::other(error.to_string()))
    })?;
    Ok(bytes)
}

/// An unwrapped key, with the one cipher that it is for and its source of nonces.
pub struct Cipher {
    kind: CipherKind,
    key: KeyBytes,
    prefix: [u8; 16],
    counter: AtomicU64,
    opener: Option<Opener>,
}

impl fmt::Debug for Cipher {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Cipher")
    }
}

impl Cipher {
    pub(super) fn new(kind: CipherKind, key: KeyBytes) -> Result<Self> {
        Ok(Self {
            kind,
            key,
            prefix: random_bytes()?,
            counter: AtomicU64::new(0),
            opener: None,
        })
    }

    pub(super) fn opened_by(self, opener: Opener) -> Self {
        Self {
            opener: Some(opener),
            ..self
        }
    }

    /// The key of the volume that this was unwrapped from, unless it was just generated.
    pub fn opener(&self) -> Option<&Opener> {
        self.opener.as_ref()
    }

    /// Makes a new random key.
    pub fn generate(kind: CipherKind) -> Result<Self> {
        Self::new(kind, Zeroizing::new(random_bytes()?))
    }

    /// Writes the sealed form of `message` to `sealed`, which is [`SEALING_BYTES`] longer.
    /// `context` is the associated data, which is authenticated and not stored.
    pub fn seal_into(&self, context: &[u8], message: &[u8], sealed: &mut [u8]) {
        let mut nonce = [0; NONCE_BYTES];
        nonce[..16].copy_from_slice(&self.prefix);
        nonce[16..].copy_from_slice(&self.counter.fetch_add(1, Relaxed).to_le_bytes());
        self.seal_under(&nonce, context, message, sealed);
    }

    fn seal_under(
        &self,
        nonce: &[u8; NONCE_BYTES],
        context: &[u8],
        message: &[u8],
        sealed: &mut [u8],
    ) {
        assert_eq!(sealed.len(), message.len() + SEALING_BYTES);
        let (ciphertext, sealing) = sealed.split_at_mut(message.len());
        let inputs = Inputs {
            key: &self.key,
            nonce,
            context,
        };
        let tag = self.kind.encrypt(inputs, message, ciphertext);
        sealing[..NONCE_BYTES].copy_from_slice(nonce);
        sealing[NONCE_BYTES..].copy_from_slice(&tag);
    }

    /// Appends the sealed form of `message` to `out`, authenticated together with `context`.
    pub fn seal_onto(&self, context: &[u8], message: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + message.len() + SEALING_BYTES, 0);
        self.seal_into(context, message, &mut out[start..]);
    }

    /// Encrypts `message`, and authenticates it together with `context`.
    pub fn sealed(&self, context: &[u8], message: &[u8]) -> Vec<u8> {
        let mut sealed = vec![0; message.len() + SEALING_BYTES];
        self.seal_into(context, message, &mut sealed);
        sealed
    }

    /// Makes a damaged sealed message again from its content, under the nonce in `sealing`, which is
    /// its last bytes. It gives the result only if that has `checksum`, since any other would be a
    /// second message under one nonce. The checksum is no cryptographic hash, but it covers the tag,
    /// so nobody without the key can choose another message that has it.
    pub fn sealed_again(
        &self,
        message: &[u8],
        sealing: &[u8; SEALING_BYTES],
        checksum: Checksum,
    ) -> Option<Vec<u8>> {
        let (nonce, _) = sealing.split_first_chunk::<NONCE_BYTES>()?;
        let mut sealed = Zeroizing::new(vec![0; message.len() + SEALING_BYTES]);
        self.seal_under(nonce, &[], message, &mut sealed);
        (Checksum::of(&sealed) == checksum).then(|| sealed.to_vec())
    }

    /// Decrypts a sealed message into the front of `buffer`, and returns its length. Fails unless
    /// it fits, and this key sealed it with the same `context`. A failure leaves none of it there.
    pub fn open_into(
        &self,
        context: &[u8],
        sealed: &[u8],
        buffer: &mut [u8],
    ) -> Result<usize, Damage> {
        let (rest, tag) = sealed
            .split_last_chunk::<TAG_BYTES>()
            .ok_or(Damage::Forged)?;
        let (ciphertext, nonce) = rest
            .split_last_chunk::<NONCE_BYTES>()
            .ok_or(Damage::Forged)?;
        let message = buffer.get_mut(..ciphertext.len()).ok_or(Damage::Forged)?;

        let inputs = Inputs {
            key: &self.key,
            nonce,
            context,
        };
        self.kind.decrypt(inputs, ciphertext, tag, message)?;
        Ok(ciphertext.len())
    }

    /// Decrypts a sealed message. Fails unless this key sealed it with the same `context`.
    pub fn opened(&self, context: &[u8], sealed: &[u8]) -> Result<Vec<u8>, Damage> {
        let mut message = vec![0; sealed.len().saturating_sub(SEALING_BYTES)];
        self.open_into(context, sealed, &mut message)?;
        Ok(message)
    }
}

/// What Argon2id spends on one try of a passphrase.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cost {
    pub memory_kib: u32,
    pub passes: u32,
}

impl Cost {
    /// The cost for a new passphrase.
    pub const USUAL: Self = Self {
        memory_kib: 64 << 10,
        passes: 3,
    };
    /// For recovery keys, and for tests, which open thousands of volumes.
    pub const TRIVIAL: Self = Self {
        memory_kib: 8,
        passes: 1,
    };

    /// Stands in the place of a cost where a [`WrappedKey`] holds a table of keys.
    const OF_TABLE: Self = Self {
        memory_kib: 0,
        passes: 0,
    };

    pub(super) fn derive(self, passphrase: &[u8], salt: &[u8]) -> Result<KeyBytes> {
        const MALFORMED: DecodeError = DecodeError("wrapped key");

        if self.memory_kib > MAX_COST.memory_kib || self.passes > MAX_COST.passes {
            return Err(MALFORMED.into());
        }
        let parameters =
            Params::new(self.memory_kib, self.passes, 1, None).map_err(|_| MALFORMED)?;

        let mut key = KeyBytes::default();
        Argon2::new(Algorithm::Argon2id, Version::V0x13, parameters)
            .hash_password_into(passphrase, salt, &mut *key)
            .map_err(|error| match error {
                argon2::Error::OutOfMemory => Error::refused(
                    libc::ENOMEM,
                    format!(
                        "trying the passphrase needs {} MiB of memory; free some, or raise the limit",
                        self.memory_kib.div_ceil(1024)
                    ),
                ),
                _ => MALFORMED.into(),
            })?;
        Ok(key)
    }
}

/// The volume key, sealed under a key that is derived from a passphrase.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct WrappedKey {
    pub(super) cost: Cost,
    pub(super) salt: [u8; 16],
    #[serde(with = "serde_bytes")]
    sealed: Vec<u8>,
}

impl WrappedKey {
    /// Wraps the key of `cipher` under exactly the bytes of `passphrase`.
    pub(super) fn new(
        cipher: &Cipher,
        passphrase: &[u8],
        cost: Cost,
        context: &[u8],
    ) -> Result<Self> {
        let salt = random_bytes()?;
        let wrapping = cost.derive(passphrase, &salt)?;
        let sealed = seal_key(cipher, &wrapping, WRAPPING_COUNTER, context)?;
        Ok(Self { cost, salt, sealed })
    }

    /// Recovers the volume key, if both `wrapping` and `context` are those that sealed it.
    pub(super) fn open(&self, wrapping: &KeyBytes, context: &[u8]) -> Result<Option<KeyBytes>> {
        let wrapping = Cipher::new(WRAPPING_CIPHER, wrapping.clone())?;
        let mut key = KeyBytes::default();
        let opened = wrapping.open_into(context, &self.sealed, &mut *key);
        Ok((opened == Ok(key.len())).then_some(key))
    }

    /// Seals the key for another `context`. The same passphrases open it as before.
    pub(super) fn seal_again(
        &mut self,
        cipher: &Cipher,
        wrapping: &KeyBytes,
        context: &[u8],
    ) -> Result<()> {
        let counter = if self.is_of_release_1() {
            0
        } else {
            WRAPPING_COUNTER
        };
        self.sealed = seal_key(cipher, wrapping, counter, context)?;
        Ok(())
    }

    /// Whether release 1 made it, from a passphrase that it did not normalise and may have mangled.
    pub(super) fn is_of_release_1(&self) -> bool {
        let without_tag = &self.sealed[..self.sealed.len().saturating_sub(TAG_BYTES)];
        without_tag.ends_with(&0u64.to_le_bytes())
    }

    /// Whether the sealed part has the length of a key.
    pub(super) fn has_whole_key(&self) -> bool {
        self.sealed.len() == size_of::<KeyBytes>() + SEALING_BYTES
    }

    /// Puts an encoded table of keys where one key would be.
    pub(super) fn holding_table(table: Vec<u8>) -> Self {
        Self {
            cost: Cost::OF_TABLE,
            salt: [0; 16],
            sealed: table,
        }
    }

    /// What [`Self::holding_table`] was given, unless this is one key.
    pub(super) fn table(&self) -> Option<&[u8]> {
        (self.cost == Cost::OF_TABLE).then_some(&self.sealed)
    }
}

/// Seals the key of `cipher` under `wrapping`, with a fresh nonce that ends in `counter`.
fn seal_key(cipher: &Cipher, wrapping: &KeyBytes, counter: u64, context: &[u8]) -> Result<Vec<u8>> {
    let wrapping = Cipher::new(WRAPPING_CIPHER, wrapping.clone())?;
    wrapping.counter.store(counter, Relaxed);
    Ok(wrapping.sealed(context, &*cipher.key))
}

#[cfg(test)]
mod tests;
