//! A passphrase, and the forms in which it is tried on a key.
//!
//! Each form costs one run of Argon2 for each key, so there are few. A passphrase in ASCII has one.

mod files;
mod legacy_encodings;
mod recovery;
mod release_1;

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub use recovery::RecoveryKey;
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::Cost;
use super::cipher::KeyBytes;
use crate::Result;

/// The most results of Argon2 that a passphrase keeps.
const MAX_DERIVATIONS: usize = 256;

pub(super) type Secret = Zeroizing<Vec<u8>>;

fn secret(bytes: impl Into<Vec<u8>>) -> Secret {
    Zeroizing::new(bytes.into())
}

/// A passphrase. It is zeroed when it is dropped, and never printed.
#[derive(Clone)]
pub struct Passphrase {
    given: Secret,
    origin: Origin,
    /// Shared by all clones, since one command may unlock a volume several times.
    memory: Arc<Mutex<Memory>>,
}

/// Where a passphrase came from, with what release 1 would have taken from there.
#[derive(Clone)]
enum Origin {
    Program,
    File { undecoded: Secret },
    Terminal { mangled: Secret },
}

#[derive(Default)]
struct Memory {
    derivations: Vec<Derivation>,
    /// The form that last opened a key.
    successful_form: Option<Secret>,
}

/// One run of Argon2.
struct Derivation {
    form: Secret,
    cost: Cost,
    salt: [u8; 16],
    key: KeyBytes,
}

/// What a key was made from, which decides the forms that are tried on it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Scheme {
    /// Whatever bytes release 1 got from a file or from its prompt.
    Release1,
    /// [`Passphrase::canonical`].
    Canonical,
    /// The symbols of a [`RecoveryKey`].
    Recovery,
}

/// Bytes that a key may have been made from.
pub(super) struct Form {
    pub bytes: Secret,
    /// The prompt of release 1 makes the same bytes of other passphrases too.
    pub is_mangled: bool,
}

impl Passphrase {
    /// Takes the bytes as they are, with any line end. If they are UTF-8, composed and decomposed
    /// accents are the same passphrase.
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self::with_origin(secret(bytes), Origin::Program)
    }

    /// The passphrase in a file, whatever its line ends and its encoding of Unicode.
    #[doc(hidden)]
    pub fn from_file(content: &[u8]) -> Result<Self> {
        let undecoded = secret(files::trim(content));
        Ok(Self::with_origin(
            files::decode(content)?,
            Origin::File { undecoded },
        ))
    }

    /// The `line` that was typed at a prompt. `keystrokes` also has the keys that edited it.
    #[doc(hidden)]
    pub fn typed(line: &[u8], keystrokes: &[u8]) -> Self {
        let mangled = release_1::mangle(keystrokes);
        Self::with_origin(secret(line), Origin::Terminal { mangled })
    }

    fn with_origin(given: Secret, origin: Origin) -> Self {
        Self {
            given,
            origin,
            memory: Arc::default(),
        }
    }

    /// The bytes to hand to another process: the form that has opened a key, if one has.
    pub(crate) fn bytes(&self) -> Secret {
        let successful = self.memory().successful_form.clone();
        successful.unwrap_or_else(|| self.given.clone())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.given.is_empty()
    }

    /// Whether it is text in a known encoding, and not bytes whose letters must be guessed.
    pub(crate) fn is_unicode(&self) -> bool {
        str::from_utf8(&self.given).is_ok()
    }

    /// What a new key is made from: text in normalisation form C, and anything else as it is.
    pub(super) fn canonical(&self) -> Secret {
        composed(&self.given)
    }

    /// The different forms to try on a key of `scheme`, with the likeliest first.
    pub(super) fn forms(&self, scheme: Scheme) -> Vec<Form> {
        let mut candidates = Vec::new();
        match scheme {
            Scheme::Recovery => candidates.extend(recovery::symbols(&self.given)),
            Scheme::Canonical => {
                candidates.push(self.canonical());
                if let Origin::File { undecoded } = &self.origin {
                    candidates.push(composed(undecoded));
                }
            }
            Scheme::Release1 => {
                if let Origin::File { undecoded } = &self.origin {
                    candidates.push(undecoded.clone());
                }
                candidates.push(self.given.clone());
                candidates.push(self.canonical());
                candidates.push(decomposed(&self.given));
            }
        }
        if scheme != Scheme::Recovery {
            candidates.extend(legacy_encodings::equivalents(&self.canonical()));
        }

        let mut forms = Vec::new();
        for bytes in candidates {
            let is_mangled = scheme == Scheme::Release1 && release_1::looks_mangled(&bytes);
            add_if_new(&mut forms, Form { bytes, is_mangled });
        }
        if scheme == Scheme::Release1
            && let Some(bytes) = self.mangled()
        {
            let is_mangled = true;
            add_if_new(&mut forms, Form { bytes, is_mangled });
        }
        forms
    }

    /// What the prompt of release 1 made of this passphrase, if it can have been typed there.
    fn mangled(&self) -> Option<Secret> {
        if let Origin::Terminal { mangled } = &self.origin {
            return Some(mangled.clone());
        }
        if self.is_unicode() || self.given.iter().any(u8::is_ascii_control) {
            return None;
        }
        Some(release_1::mangle(&self.given))
    }

    /// The key that Argon2 derives from one of this passphrase's forms. It runs once for each.
    pub(super) fn derive(&self, form: &Secret, cost: Cost, salt: [u8; 16]) -> Result<KeyBytes> {
        let mut memory = self.memory();
        for known in &memory.derivations {
            if known.salt == salt && known.cost == cost && known.form == *form {
                return Ok(known.key.clone());
            }
        }

        let key = cost.derive(form, &salt)?;
        if memory.derivations.len() < MAX_DERIVATIONS {
            memory.derivations.push(Derivation {
                form: form.clone(),
                cost,
                salt,
                key: key.clone(),
            });
        }
        Ok(key)
    }

    /// Notes that `form` has opened a key.
    pub(super) fn note_success(&self, form: &Form) {
        self.memory().successful_form = Some(form.bytes.clone());
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl PartialEq for Passphrase {
    fn eq(&self, other: &Self) -> bool {
        self.canonical() == other.canonical()
    }
}

impl Eq for Passphrase {}

impl fmt::Debug for Passphrase {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Passphrase")
    }
}

fn add_if_new(forms: &mut Vec<Form>, form: Form) {
    let is_known = forms.iter().any(|known| known.bytes == form.bytes);
    if !is_known && !form.bytes.is_empty() {
        forms.push(form);
    }
}

/// Text in normalisation form C. Bytes that are not UTF-8 stay as they are.
fn composed(bytes: &[u8]) -> Secret {
    match str::from_utf8(bytes) {
        Ok(text) => secret(text.nfc().collect::<String>()),
        Err(_) => secret(bytes),
    }
}

/// Text in normalisation form D. Bytes that are not UTF-8 stay as they are.
fn decomposed(bytes: &[u8]) -> Secret {
    match str::from_utf8(bytes) {
        Ok(text) => secret(text.nfd().collect::<String>()),
        Err(_) => secret(bytes),
    }
}
