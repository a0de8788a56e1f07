//! `varvefs probe`: tells udev of a volume, as blkid does of the formats that it knows.

use std::fmt::Write;
use std::path::Path;

use super::output::{About, Outcome, Output};
use crate::device::{Device, HostDevice};
use crate::engine::anchor;
use crate::format::{ANCHOR_BYTES, Address, Phase, Superblock};
use crate::{Error, Result};

pub fn run(image: &Path, output: Output) -> Outcome {
    let superblock = identify(image).about(image)?;
    let id = superblock.uuid();
    let label = &superblock.label;

    let mut lines = vec![
        "ID_FS_TYPE=varvefs".to_owned(),
        "ID_FS_USAGE=filesystem".to_owned(),
        format!("ID_FS_UUID={id}"),
        format!("ID_FS_UUID_ENC={id}"),
    ];
    if !label.is_empty() {
        lines.push(format!(
            "ID_FS_LABEL={}",
            label.replace(|letter| !is_plain(letter), "_")
        ));
        lines.push(format!("ID_FS_LABEL_ENC={}", encode(label)));
    }
    output.report(
        &serde_json::json!({ "type": "varvefs", "id": id, "label": label }),
        lines,
    )
}

/// The superblock of a volume that may be mounted by its id. It takes no lock and no passphrase.
fn identify(image: &Path) -> Result<Superblock> {
    let device = HostDevice::peek(image)?;
    let superblock = anchor::find_superblock(&device)?;

    // A disk ends with the back anchor of its last partition, and is not that volume.
    if anchor::superblock_at(&device, Address(0)).is_err() {
        let size_bytes = device
            .size_bytes()
            .map_err(Error::device("find its size"))?;
        if size_bytes.abs_diff(superblock.geometry.volume_bytes) >= ANCHOR_BYTES {
            return Err(Error::NotAVolume);
        }
    }
    if anchor::read_role(&device).phase != Phase::Primary {
        return Err(Error::invalid(
            "it is a standby's image, which has the same id and label as its primary; varvefs status shows them",
        ));
    }
    Ok(superblock)
}

/// Whether udev and libblkid have this letter as it is in the name of a link.
fn is_plain(letter: char) -> bool {
    letter.is_ascii_alphanumeric() || "#+-.:=@_".contains(letter) || !letter.is_ascii()
}

/// A label as it is spelt in `/dev/disk/by-label`.
fn encode(label: &str) -> String {
    let mut encoded = String::new();
    for letter in label.chars() {
        if is_plain(letter) {
            encoded.push(letter);
        } else {
            let _ = write!(encoded, "\\x{:02x}", u32::from(letter));
        }
    }
    encoded
}
