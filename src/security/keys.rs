//! The keys of an encrypted volume: passphrases and recovery keys, any one of which opens it.

use super::Security;
use crate::format::{Cipher, KeyInfo, KeyNumber, Passphrase, RecoveryKey};
use crate::fs::audit;
use crate::{Error, Result};

impl Security<'_> {
    /// The keys of the volume. Like the other methods on keys, it fails unless that is encrypted.
    pub fn keys(self) -> Result<Vec<KeyInfo>> {
        self.0.read_with(|tx| Ok(tx.superblock().keys()?.list()))
    }

    /// The key that the volume was opened with.
    pub fn key_in_use(self) -> Result<KeyNumber> {
        self.0.read_with(|tx| {
            let superblock = tx.superblock();
            superblock.keys()?;
            let opener = superblock.cipher().and_then(Cipher::opener);
            Ok(opener.ok_or(Error::Locked)?.number)
        })
    }

    /// Gives the key that the volume was opened with another passphrase, over the old wrapping.
    /// The other keys stay.
    pub fn change_passphrase(self, passphrase: &Passphrase) -> Result<()> {
        let number = self.key_in_use()?;
        self.0.transact(|tx| {
            tx.change_keys(|ring, cipher, identity| {
                ring.replace(cipher, number, passphrase, identity)
            })
        })
    }

    /// Adds a key that `passphrase` opens. Once a volume has had two keys, release 1 refuses it.
    pub fn add_passphrase(self, passphrase: &Passphrase) -> Result<KeyNumber> {
        self.0.transact(|tx| {
            let now = tx.now();
            tx.change_keys(|ring, cipher, identity| {
                ring.add_passphrase(cipher, passphrase, now, identity)
            })
        })
    }

    /// Adds a random key, whose text is given as a passphrase. The volume cannot show it again.
    pub fn add_recovery_key(self) -> Result<(KeyNumber, RecoveryKey)> {
        let recovery_key = RecoveryKey::generate()?;
        let number = self.0.transact(|tx| {
            let now = tx.now();
            tx.change_keys(|ring, cipher, identity| {
                ring.add_recovery_key(cipher, &recovery_key, now, identity)
            })
        })?;
        Ok((number, recovery_key))
    }

    /// Overwrites the wrapping of a key, unless it is the last. The volume key stays, and earlier
    /// dumps and copies of the image still give it to whoever has the removed key.
    pub fn remove_key(self, number: KeyNumber) -> Result<()> {
        self.0.transact(|tx| {
            tx.change_keys(|ring, cipher, identity| ring.remove(cipher, number, identity))?;
            let uid = tx.caller.uid;
            log::info!(target: audit::TARGET, "uid {uid} ran key remove: key {number} removed");
            Ok(())
        })
    }
}
