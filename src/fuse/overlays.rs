//! Finds the overlays that have a layer in a volume.
//!
//! An overlay holds private copies of its layers' mounts, so it keeps no mount busy and has no file
//! open. Only its options tell of the layers, in the words of whoever mounted it. No path outside
//! the volume is looked at, since its host may hang.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

use crate::control::table;

/// Whether an overlay in a namespace that we can see names a layer beneath one of these mount points.
pub(super) fn has_layer_in(mount_points: &[PathBuf]) -> bool {
    let mut layers = BTreeSet::new();
    for process in std::fs::read_dir("/proc").into_iter().flatten().flatten() {
        let mounts = std::fs::read(process.path().join("mountinfo")).unwrap_or_default();
        layers.extend(mounts.split(|&byte| byte == b'\n').flat_map(layers_of));
    }

    let is_ours = |layer: &PathBuf| mount_points.iter().any(|top| may_lie_in(layer, top));
    layers.iter().any(is_ours)
}

/// The layers in a line of `mountinfo`, if that is of an overlay.
pub fn layers_of(line: &[u8]) -> Vec<PathBuf> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let [.., b"-", b"overlay", _, options] = fields[..] else {
        return Vec::new();
    };

    let mut layers = Vec::new();
    for option in options.split(|&byte| byte == b',') {
        let Some(equals) = option.iter().position(|&byte| byte == b'=') else {
            continue;
        };
        let value = table::unescape(&option[equals + 1..]);
        match &option[..equals] {
            b"lowerdir" | b"upperdir" => layers.extend(split_list(value)),
            b"lowerdir+" | b"datadir+" => layers.push(value),
            _ => {}
        }
    }
    layers
}

/// The paths of a list with colons between them. A backslash takes the next byte as it is.
fn split_list(list: PathBuf) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    let mut path = Vec::new();
    let mut bytes = list.into_os_string().into_vec().into_iter().chain([b':']);
    while let Some(byte) = bytes.next() {
        match byte {
            b':' if path.is_empty() => {}
            b':' => paths.push(OsString::from_vec(std::mem::take(&mut path)).into()),
            b'\\' => path.extend(bytes.next()),
            _ => path.push(byte),
        }
    }
    paths
}

/// A relative path counts if it leads to a folder of the volume from the mount point or from above it.
fn may_lie_in(layer: &Path, mount_point: &Path) -> bool {
    if layer.is_absolute() {
        return without_parents(layer).starts_with(mount_point);
    }
    mount_point.ancestors().any(|start| {
        let path = without_parents(&start.join(layer));
        path.starts_with(mount_point) && path.symlink_metadata().is_ok()
    })
}

fn without_parents(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for component in path.components() {
        match component {
            Component::ParentDir => _ = plain.pop(),
            _ => plain.push(component),
        }
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layers_are_read_from_every_form_of_the_options() {
        let line = br"9 1 0:4 / /o rw - overlay o rw,lowerdir=/a\040b:/c\134:d::e,lowerdir+=/f:g,upperdir=/h,workdir=/i";
        let expected = ["/a b", "/c:d", "e", "/f:g", "/h"].map(PathBuf::from);
        assert_eq!(layers_of(line), expected);
        assert!(layers_of(b"9 1 0:4 / /o rw - tmpfs overlay rw,upperdir=/h").is_empty());
    }
}
