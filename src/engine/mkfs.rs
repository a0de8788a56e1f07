//! Making a volume.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use super::caller::Actor;
use super::hooks::NoFeatures;
use super::jobs::WithJobs;
use super::lock::Engine;
use super::options::{Clock, random};
use super::{Caller, Options, Transaction};
use crate::device::{Access, Device, HostDevice};
use crate::engine::blocks::Blocks;
use crate::engine::log::anchor;
use crate::engine::tree::{Store, room};
use crate::format::{
    ANCHOR_BYTES, Attributes, Checkpoint, Cipher, CipherKind, Codec, Cost, Features, FileKind,
    Geometry, InodeNumber, KeyRing, MAX_LABEL_BYTES, MAX_VOLUME_BYTES, MIN_VOLUME_BYTES,
    PAGE_BYTES, Parity, Passphrase, Profile, PurgePolicy, Superblock, UnlockedKey,
};
use crate::{Error, Result};

/// How to make a volume.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct FormatOptions {
    /// The volume's size. The default is the present size of the image or device.
    pub size_bytes: Option<u64>,
    /// A name of up to 64 bytes.
    pub label: String,
    /// How data is stored.
    pub compression: Codec,
    /// How much of the space for file content is parity, from which damage is mended.
    pub parity: Parity,
    /// Overwrite whatever is there.
    pub force: bool,
    /// Encrypt the volume, with a key that this passphrase wraps.
    pub passphrase: Option<Passphrase>,
    /// The cipher, which needs a passphrase. The default is the fastest on this processor.
    pub cipher: Option<CipherKind>,
    /// A CIF is purge-class when any part of its profile reaches this one's. The default is the highest.
    pub purge_profile: Option<Profile>,
    /// How often freed purge-class space is overwritten, from 1 to 35. The default is once.
    pub purge_passes: Option<u8>,
    /// No CIF above this profile is stored. The default is the highest.
    pub store_profile: Option<Profile>,
    /// Makes ids and times follow from a seed, for tests that must repeat.
    #[doc(hidden)]
    pub seed: Option<u64>,
}

impl FormatOptions {
    /// The default options, for a volume of this size.
    pub fn with_size(size_bytes: u64) -> Self {
        Self {
            size_bytes: Some(size_bytes),
            ..Self::default()
        }
    }

    /// Validates all the options, and returns the volume's size on a device of `present_bytes`.
    fn checked_size(&self, present_bytes: u64) -> Result<u64> {
        check_label(&self.label)?;
        if let Some(passes) = self.purge_passes
            && !(1..=35).contains(&passes)
        {
            return Err(Error::invalid("a purge must have from 1 to 35 passes"));
        }
        if self.passphrase == Some(Passphrase::new("")) {
            return Err(Error::invalid("the passphrase is empty"));
        }
        if self.cipher.is_some() && self.passphrase.is_none() {
            return Err(Error::invalid(
                "a cipher was chosen, but no passphrase was given; add --encrypt",
            ));
        }

        if self.size_bytes.is_none() && present_bytes == 0 {
            return Err(Error::invalid(
                "a new image needs a size, such as --size 4G",
            ));
        }
        let size_bytes = self.size_bytes.unwrap_or(present_bytes);
        if !(MIN_VOLUME_BYTES..=MAX_VOLUME_BYTES).contains(&size_bytes) {
            return Err(Error::invalid(format!(
                "a volume's size must be from 32 MiB to 16 TiB, not {size_bytes} bytes"
            )));
        }
        Ok(size_bytes)
    }
}

pub(super) fn check_label(label: &str) -> Result<()> {
    if label.len() > MAX_LABEL_BYTES || label.contains(char::is_control) {
        return Err(Error::invalid(format!(
            "a label can have at most {MAX_LABEL_BYTES} bytes, and no control characters"
        )));
    }
    Ok(())
}

/// Makes a volume on a block device or in an image file, which it creates if need be. The root directory
/// belongs to the caller.
pub fn format(path: &Path, options: &FormatOptions) -> Result<()> {
    make(path, options, &format_device)
}

/// Writes a volume to a blank device. The options that it is given have the device's size.
type LayOut<'a, R> = &'a dyn Fn(Arc<dyn Device>, &FormatOptions) -> Result<R>;

/// Opens or creates the image at `path`, erases it, and has `lay_out` write a volume to it.
pub(crate) fn make<R>(path: &Path, options: &FormatOptions, lay_out: LayOut<'_, R>) -> Result<R> {
    if path.symlink_metadata().is_ok() {
        return format_existing(path, options, lay_out);
    }
    options.checked_size(0)?;
    HostDevice::create(path)?;
    let result = format_existing(path, options, lay_out);
    if result.is_err() {
        // The error to report is the format's, even if the new image cannot be removed.
        let _ = std::fs::remove_file(path);
    }
    result
}

fn format_existing<R>(path: &Path, options: &FormatOptions, lay_out: LayOut<'_, R>) -> Result<R> {
    let device = HostDevice::open(path, Access::Write)?;
    let present_bytes = device
        .size_bytes()
        .map_err(Error::device("find its size"))?;
    if !options.force && !device.is_blank().map_err(Error::device("read it"))? {
        let content = if anchor::find_superblock(&device).is_ok() {
            "a varvefs volume"
        } else {
            "data"
        };
        return Err(Error::refused(
            libc::EEXIST,
            format!("it holds {content}; --force overwrites that"),
        ));
    }

    let mut size_bytes = options.checked_size(present_bytes)?;
    // Extending first finds a size that the host refuses while the old content is still there.
    match device.extend(size_bytes) {
        // The largest file on ext4 is one page short of 16 TiB.
        Err(error) if error.kind() == ErrorKind::FileTooLarge && size_bytes == MAX_VOLUME_BYTES => {
            size_bytes -= PAGE_BYTES as u64
        }
        result => result.map_err(Error::device("give it that size"))?,
    }
    device.erase().map_err(Error::device("erase it"))?;
    device
        .extend(size_bytes)
        .map_err(Error::device("erase it"))?;

    let options = FormatOptions {
        size_bytes: Some(size_bytes),
        ..options.clone()
    };
    lay_out(Arc::new(device), &options)
}

#[doc(hidden)]
pub fn format_device(device: Arc<dyn Device>, options: &FormatOptions) -> Result<()> {
    let present_bytes = device
        .size_bytes()
        .map_err(Error::device("find its size"))?;
    let geometry = Geometry::for_size(options.checked_size(present_bytes)?);

    let owner = Caller::of_simulation(options.seed);
    let default = PurgePolicy::default();
    let mut superblock = Superblock {
        features: Features::default(),
        volume_id: random(options.seed)?,
        salt: random(options.seed.map(|seed| !seed))?,
        geometry,
        codec: options.compression,
        owner_uid: owner.uid,
        label: options.label.clone(),
        purge: PurgePolicy {
            profile: options.purge_profile.unwrap_or(default.profile),
            passes: options.purge_passes.unwrap_or(default.passes),
        },
        store_profile: options.store_profile.unwrap_or(Profile::HIGHEST),
        wrapped_key: None,
        key: UnlockedKey::default(),
    };
    superblock.features.set_parity(options.parity);

    if let Some(passphrase) = &options.passphrase {
        let kind = options.cipher.unwrap_or_else(CipherKind::fastest);
        superblock.features.choose_cipher(kind);

        let cipher = Cipher::generate(kind)?;
        let cost = if options.seed.is_some() {
            Cost::TRIVIAL
        } else {
            Cost::USUAL
        };
        let wrapped_key = KeyRing::new(&cipher, passphrase, cost, &superblock.identity())?;
        superblock.wrapped_key = Some(wrapped_key);
        superblock.key.0 = Some(Arc::new(cipher));
    }

    write_volume(device, superblock, options.seed, |mut store| {
        let now = Clock::new(options.seed).now();
        let root = Attributes::new(FileKind::Directory, InodeNumber::ROOT, now);
        store.create(Attributes {
            mode: 0o755,
            uid: owner.uid,
            gid: owner.gid,
            links: 2,
            flags: Attributes::HAS_BIRTH_TIME,
            ..root
        })?;
        store.create(Attributes {
            links: 1,
            ..Attributes::new(FileKind::Registry, InodeNumber::NONE, now)
        })?;
        store.close()
    })
}

/// Writes a volume with the inodes that `fill` puts into its empty tree.
pub(crate) fn fill_volume<R>(
    device: Arc<dyn Device>,
    superblock: Superblock,
    seed: Option<u64>,
    fill: impl FnOnce(&mut Transaction<'_>) -> Result<R>,
) -> Result<R> {
    write_volume(device, superblock, seed, |store| {
        let engine = Engine::new(store, &Options::default(), &NoFeatures)?;
        let actor = Actor {
            caller: Caller::of_simulation(seed),
            is_kernel: false,
            with_jobs: WithJobs::Wait,
            keeps_access_times: false,
        };
        let mut tx = engine.begin(actor, None)?;
        let filled = fill(&mut tx)?;
        tx.store_mut().close()?;
        Ok(filled)
    })
}

/// Writes a volume from an empty store, which `fill` fills and closes.
fn write_volume<R>(
    device: Arc<dyn Device>,
    superblock: Superblock,
    seed: Option<u64>,
    fill: impl FnOnce(Store) -> Result<R>,
) -> Result<R> {
    let geometry = superblock.geometry;
    anchor::allocate(&*device, geometry)?;
    for anchor in geometry.anchors() {
        device
            .write(anchor.0, &[0; ANCHOR_BYTES as usize])
            .map_err(Error::device("clear an old superblock"))?;
    }

    let options = Options {
        seed,
        ..Options::default()
    };
    let settings = options.settings()?;
    let empty = Checkpoint::default();
    let blocks = Blocks::load(
        device.clone(),
        superblock.clone(),
        &empty,
        settings.nonce,
        settings.cache_bytes,
    )?;
    let store = Store::load(blocks, empty.roots, settings)?;
    let filled = fill(store)?;

    // The superblock comes last, so that a format that was cut off leaves no volume at all.
    anchor::write_superblock(&*device, &superblock)?;
    Ok(filled)
}

/// The data that an empty volume of this geometry can take.
pub(crate) fn content_capacity_bytes(geometry: Geometry, parity: Parity) -> u64 {
    room::content_bytes(room::capacity_bytes(geometry, parity))
}
