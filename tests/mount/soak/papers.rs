//! A *paper* is a small tree that the chores replace, restore, store, offload and expunge as a whole.
//!
//! All of it follows from one number, its *edition*. No two papers have the same, so a mix of two is always noticed.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::Path;

use fastrand::Rng;
use rustix::fs::XattrFlags;

use super::content::{self, Family};
use super::reading::Reader;

pub const NAMES: [&str; 4] = ["a", "b", "c", "d"];
const ATTRIBUTE: &str = "user.edition";

struct Sheet {
    name: &'static str,
    mode: u32,
    hole_bytes: usize,
    bytes: Vec<u8>,
}

fn sheets(edition: u64) -> Vec<Sheet> {
    let mut rng = Rng::with_seed(edition);
    let shapes = [
        ("body", 0, 500_000),
        ("inner/note", 0, 3000),
        ("inner/sparse", 70_000, 50_000),
    ];

    let mut sheets = Vec::new();
    for (index, (name, hole_bytes, most_bytes)) in (0..).zip(shapes) {
        sheets.push(Sheet {
            name,
            mode: 0o600 | rng.u32(..0o100),
            hole_bytes,
            bytes: content::bytes(Family::Paper, edition * 3 + index, rng.usize(1..most_bytes)),
        });
    }
    sheets
}

pub fn write(path: &Path, edition: u64) -> io::Result<()> {
    fs::create_dir_all(path.join("inner"))?;
    symlink(edition.to_string(), path.join("edition"))?;

    for sheet in sheets(edition) {
        let file = File::create_new(path.join(sheet.name))?;
        file.write_all_at(&sheet.bytes, sheet.hole_bytes as u64)?;
        file.set_permissions(Permissions::from_mode(sheet.mode))?;
        rustix::fs::fsetxattr(&file, ATTRIBUTE, &edition.to_le_bytes(), XattrFlags::CREATE)?;
    }
    Ok(())
}

/// Returns the edition, once the tree is found to be exactly that.
pub fn verify(paper: &Reader) -> io::Result<u64> {
    assert_eq!(paper.list("")?, ["body", "edition", "inner"], "{paper}");
    assert_eq!(paper.list("inner")?, ["note", "sparse"], "{paper}");
    let link = fs::read_link(paper.path("edition"))?;
    let edition: u64 = link.to_str().unwrap().parse().unwrap();

    for sheet in sheets(edition) {
        let path = paper.path(sheet.name);
        let expected = [vec![0; sheet.hole_bytes], sheet.bytes].concat();
        assert!(
            paper.read(sheet.name)? == expected,
            "{path:?} is not of edition {edition}"
        );
        assert_eq!(fs::metadata(&path)?.mode() & 0o7777, sheet.mode, "{path:?}");

        let mut value = [0; 8];
        rustix::fs::getxattr(&path, ATTRIBUTE, &mut value)?;
        assert_eq!(value, edition.to_le_bytes(), "{path:?}");
    }
    Ok(edition)
}
