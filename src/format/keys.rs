//! The keys of an encrypted volume. Each is a wrapping of the one volume key, and there is always
//! at least one.
//!
//! A volume stores its one key as release 1 did, until it gets a second. From then on it has a
//! table, which lies in the same field. So a superblock has one layout wherever it is sent.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::cipher::{KeyBytes, SEALING_BYTES, WrappedKey};
use super::passphrase::{Form, Scheme};
use super::{
    Checksum, Cipher, CipherKind, Cost, DecodeError, Passphrase, RecoveryKey, Timestamp, decode,
    encode,
};
use crate::{Error, Result};

/// The most keys that a volume can have. A wrong passphrase is tried on each.
pub const MAX_KEYS: usize = 16;
/// With this bound a superblock fits its page, whatever was decoded.
const MAX_CONTEXT_BYTES: usize = 128;

/// Names one key of a volume. No number is used twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyNumber(pub u32);

impl KeyNumber {
    /// The key that a volume is made with.
    const FIRST: Self = Self(1);
}

impl fmt::Display for KeyNumber {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// What opens a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum KeyKind {
    /// A passphrase that a user chose.
    Passphrase,
    /// A [`RecoveryKey`].
    Recovery,
}

/// One key of a volume, without its secret.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KeyInfo {
    /// Its number.
    pub number: KeyNumber,
    /// What opens it.
    pub kind: KeyKind,
    /// When it was added. The key that the volume was made with has no time.
    pub added: Option<Timestamp>,
}

/// The key that a passphrase has opened.
#[derive(Clone)]
pub struct Opener {
    pub number: KeyNumber,
    /// The prompt of release 1 mangled its passphrase, so that others open it too.
    pub is_mangled: bool,
    /// What Argon2 derived from the passphrase.
    wrapping: KeyBytes,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Key {
    info: KeyInfo,
    wrapped: WrappedKey,
}

impl Key {
    fn scheme(&self) -> Scheme {
        match self.info.kind {
            KeyKind::Recovery => Scheme::Recovery,
            KeyKind::Passphrase if self.wrapped.is_of_release_1() => Scheme::Release1,
            KeyKind::Passphrase => Scheme::Canonical,
        }
    }
}

/// What a volume keeps beside its keys, once it has had more than one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Table {
    /// The associated data of every wrapping: the volume's identity when the table was made. It
    /// stays, so that the identity can change without all passphrases at hand.
    context: Vec<u8>,
    last_number: KeyNumber,
    /// Counts the changes, to tell the newer of two copies.
    revision: u32,
    /// Authenticates the present identity, the fields above and the keys, under the volume key.
    seal: Vec<u8>,
}

impl Table {
    fn sealed_part(&self, keys: &[Key], identity: &[u8]) -> Vec<u8> {
        encode(&(
            identity,
            &self.context,
            self.last_number,
            self.revision,
            keys,
        ))
    }
}

/// The keys of a volume. `identity` is that of its superblock in every method.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "WrappedKey", into = "WrappedKey")]
pub struct KeyRing {
    keys: Vec<Key>,
    table: Option<Table>,
}

impl From<KeyRing> for WrappedKey {
    fn from(mut ring: KeyRing) -> Self {
        match ring.table {
            Some(table) => Self::holding_table(encode(&(table, ring.keys))),
            None => ring.keys.remove(0).wrapped,
        }
    }
}

impl TryFrom<WrappedKey> for KeyRing {
    type Error = DecodeError;

    fn try_from(stored: WrappedKey) -> Result<Self, DecodeError> {
        const WHAT: &str = "table of keys";
        let Some(bytes) = stored.table() else {
            return Ok(Self::of_one(stored));
        };

        let (table, keys): (Table, Vec<Key>) = decode(WHAT, bytes)?;
        let is_valid = (1..=MAX_KEYS).contains(&keys.len())
            && table.context.len() <= MAX_CONTEXT_BYTES
            && table.seal.len() == SEALING_BYTES
            && keys.iter().all(|key| key.wrapped.has_whole_key());
        if !is_valid {
            return Err(DecodeError(WHAT));
        }
        Ok(Self {
            keys,
            table: Some(table),
        })
    }
}

impl KeyRing {
    /// The one key of a new volume.
    pub fn new(
        cipher: &Cipher,
        passphrase: &Passphrase,
        cost: Cost,
        identity: &[u8],
    ) -> Result<Self> {
        Ok(Self::of_one(wrap(cipher, passphrase, cost, identity)?))
    }

    fn of_one(wrapped: WrappedKey) -> Self {
        let info = KeyInfo {
            number: KeyNumber::FIRST,
            kind: KeyKind::Passphrase,
            added: None,
        };
        Self {
            keys: vec![Key { info, wrapped }],
            table: None,
        }
    }

    /// The keys, in the order of their numbers.
    pub fn list(&self) -> Vec<KeyInfo> {
        self.keys.iter().map(|key| key.info).collect()
    }

    /// A checksum of each key's salt, which is new whenever its passphrase is.
    pub fn fingerprints(&self) -> Vec<Checksum> {
        let fingerprint = |key: &Key| Checksum::of(&encode(&key.wrapped.salt));
        self.keys.iter().map(fingerprint).collect()
    }

    /// Whether it is stored in a way that release 1 does not know.
    pub fn has_table(&self) -> bool {
        self.table.is_some()
    }

    /// Whether `other` has changes that this ring lacks, as far as the two can tell.
    pub fn is_older_than(&self, other: &Self) -> bool {
        let revision = |ring: &Self| ring.table.as_ref().map(|table| table.revision);
        revision(self) < revision(other)
    }

    /// Recovers the volume key, for the cipher `kind` that the identity names. Fails with
    /// [`Error::WrongPassphrase`] unless the passphrase opens a key, and the identity and the table
    /// are authentic.
    pub fn unlock(
        &self,
        kind: CipherKind,
        passphrase: &Passphrase,
        identity: &[u8],
    ) -> Result<Cipher> {
        let found = self.find(self.keys.iter(), passphrase, identity)?;
        let (key, opener) = found.ok_or(Error::WrongPassphrase)?;
        let cipher = Cipher::new(kind, key)?.opened_by(opener);

        if let Some(table) = &self.table {
            let sealed_part = table.sealed_part(&self.keys, identity);
            cipher
                .opened(&sealed_part, &table.seal)
                .map_err(|_| Error::WrongPassphrase)?;
        }
        Ok(cipher)
    }

    /// Opens the first of `keys` that some form of the passphrase fits, and gives the volume key.
    fn find<'a>(
        &self,
        keys: impl Iterator<Item = &'a Key>,
        passphrase: &Passphrase,
        identity: &[u8],
    ) -> Result<Option<(KeyBytes, Opener)>> {
        let mut tries: Vec<(usize, &Key, Form)> = Vec::new();
        for key in keys {
            for (rank, form) in passphrase.forms(key.scheme()).into_iter().enumerate() {
                tries.push((rank, key, form));
            }
        }
        // A recovery key costs next to nothing. After it, each key gets its likeliest form first.
        tries.sort_by_key(|(rank, key, form)| {
            (key.info.kind != KeyKind::Recovery, form.is_mangled, *rank)
        });

        for (_, key, form) in tries {
            let wrapping = passphrase.derive(&form.bytes, key.wrapped.cost, key.wrapped.salt)?;
            if let Some(volume_key) = key.wrapped.open(&wrapping, self.context(identity))? {
                passphrase.note_success(&form);
                let opener = Opener {
                    number: key.info.number,
                    is_mangled: form.is_mangled,
                    wrapping,
                };
                return Ok(Some((volume_key, opener)));
            }
        }
        Ok(None)
    }

    /// Adds a key that `passphrase` opens.
    pub fn add_passphrase(
        &mut self,
        cipher: &Cipher,
        passphrase: &Passphrase,
        now: Timestamp,
        identity: &[u8],
    ) -> Result<KeyNumber> {
        self.require_room()?;
        self.require_unused(passphrase, None, identity)?;
        let wrapped = wrap(cipher, passphrase, self.cost(), self.context(identity))?;
        Ok(self.add(cipher, KeyKind::Passphrase, wrapped, now, identity))
    }

    /// Adds a key that `recovery_key` opens.
    pub fn add_recovery_key(
        &mut self,
        cipher: &Cipher,
        recovery_key: &RecoveryKey,
        now: Timestamp,
        identity: &[u8],
    ) -> Result<KeyNumber> {
        self.require_room()?;
        // Nobody can guess 160 random bits, however cheap a guess is.
        let context = self.context(identity);
        let wrapped = WrappedKey::new(cipher, &recovery_key.0, Cost::TRIVIAL, context)?;
        Ok(self.add(cipher, KeyKind::Recovery, wrapped, now, identity))
    }

    fn add(
        &mut self,
        cipher: &Cipher,
        kind: KeyKind,
        wrapped: WrappedKey,
        now: Timestamp,
        identity: &[u8],
    ) -> KeyNumber {
        let table = self.table.get_or_insert_with(|| Table {
            context: identity.to_vec(),
            last_number: KeyNumber::FIRST,
            revision: 0,
            seal: Vec::new(),
        });
        let number = KeyNumber(table.last_number.0.saturating_add(1));
        table.last_number = number;

        let info = KeyInfo {
            number,
            kind,
            added: Some(now),
        };
        self.keys.push(Key { info, wrapped });
        self.seal(cipher, identity);
        number
    }

    /// Gives one key another passphrase. A recovery key becomes an ordinary one.
    pub fn replace(
        &mut self,
        cipher: &Cipher,
        number: KeyNumber,
        passphrase: &Passphrase,
        identity: &[u8],
    ) -> Result<()> {
        let position = self.position(number)?;
        self.require_unused(passphrase, Some(number), identity)?;
        let wrapped = wrap(cipher, passphrase, self.cost(), self.context(identity))?;

        let key = &mut self.keys[position];
        key.info.kind = KeyKind::Passphrase;
        key.wrapped = wrapped;
        self.seal(cipher, identity);
        Ok(())
    }

    /// Fails unless there is a key with this number, and another beside it.
    pub fn require_removable(&self, number: KeyNumber) -> Result<()> {
        self.position(number)?;
        if self.keys.len() == 1 {
            return Err(Error::refused(
                libc::EPERM,
                format!(
                    "key {number} is the last one, and nothing would open the volume without it; \
                     add another with varvefs key add first"
                ),
            ));
        }
        Ok(())
    }

    /// Removes a key, unless it is the last.
    pub fn remove(&mut self, cipher: &Cipher, number: KeyNumber, identity: &[u8]) -> Result<()> {
        self.require_removable(number)?;
        self.keys.retain(|key| key.info.number != number);
        self.seal(cipher, identity);
        Ok(())
    }

    /// Makes the keys open a superblock of the identity `new` in place of `old`, each with the
    /// passphrase that it has. `cipher` must come from [`Self::unlock`] on this ring.
    pub fn rebind(&mut self, cipher: &Cipher, old: &[u8], new: &[u8]) -> Result<()> {
        if self.table.is_some() {
            self.seal(cipher, new);
            return Ok(());
        }

        let wrapped = &mut self.keys[0].wrapped;
        match cipher.opener() {
            Some(opener) if wrapped.open(&opener.wrapping, old)?.is_some() => {
                wrapped.seal_again(cipher, &opener.wrapping, new)
            }
            _ => Err(Error::invalid(
                "the passphrase has changed since the volume was opened; run the command again",
            )),
        }
    }

    fn seal(&mut self, cipher: &Cipher, identity: &[u8]) {
        assert!((1..=MAX_KEYS).contains(&self.keys.len()));
        if let Some(table) = &mut self.table {
            table.revision = table.revision.saturating_add(1);
            table.seal = cipher.sealed(&table.sealed_part(&self.keys, identity), &[]);
        }
    }

    fn context<'a>(&'a self, identity: &'a [u8]) -> &'a [u8] {
        self.table.as_ref().map_or(identity, |table| &table.context)
    }

    /// The cost for a new passphrase, which is that of the others.
    fn cost(&self) -> Cost {
        let mut keys = self.keys.iter();
        let other = keys.find(|key| key.info.kind == KeyKind::Passphrase);
        other.map_or(Cost::USUAL, |key| key.wrapped.cost)
    }

    fn position(&self, number: KeyNumber) -> Result<usize> {
        let position = self.keys.iter().position(|key| key.info.number == number);
        position.ok_or_else(|| {
            let reason = format!("there is no key {number}; varvefs key list shows the keys");
            Error::refused(libc::ENOENT, reason)
        })
    }

    /// Fails if the ring is full.
    pub fn require_room(&self) -> Result<()> {
        if self.keys.len() < MAX_KEYS {
            return Ok(());
        }
        let reason =
            format!("a volume can have {MAX_KEYS} keys; make room with varvefs key remove first");
        Err(Error::refused(libc::ENOSPC, reason))
    }

    /// Refuses a passphrase that opens a key other than `replaced`. It would go on opening the
    /// volume after its removal.
    fn require_unused(
        &self,
        passphrase: &Passphrase,
        replaced: Option<KeyNumber>,
        identity: &[u8],
    ) -> Result<()> {
        let keys = self.keys.iter();
        let others = keys.filter(|key| Some(key.info.number) != replaced);
        let Some((_, opener)) = self.find(others, passphrase, identity)? else {
            return Ok(());
        };
        let reason = format!(
            "the new passphrase opens key {} already; choose another",
            opener.number
        );
        Err(Error::refused(libc::EEXIST, reason))
    }
}

fn wrap(
    cipher: &Cipher,
    passphrase: &Passphrase,
    cost: Cost,
    context: &[u8],
) -> Result<WrappedKey> {
    if passphrase.is_empty() {
        return Err(Error::invalid("the passphrase is empty"));
    }
    WrappedKey::new(cipher, &passphrase.canonical(), cost, context)
}

#[cfg(test)]
mod tests;
