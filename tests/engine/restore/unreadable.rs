//! A restore does not put a file that cannot be read in the place of one that can.

use std::fs;

use varvefs::{FieldRequest, RenameMode, Volume};

use super::{restore, restore_to, snapshot};
use crate::archive::Folder;
use crate::support::*;

#[track_caller]
fn assert_refused(volume: &Volume, path: &str, to: &str, culprit: &str) {
    let refusal = restore_to(volume, "s", path, to).unwrap_err();
    assert_eq!(refusal.errno(), libc::EIO);
    let text = refusal.to_string();
    assert!(text.contains(culprit), "{text}");
    assert!(text.contains("--allow-unreadable"), "{text}");
}

/// A volume whose snapshot `s` has `d/f` with a damaged block near its end, and `d/beside`.
fn with_damage(backup: Option<&Folder>) -> (Disk, Volume) {
    let (disk, volume) = fresh_without_parity(32);
    let directory = mkdir(&volume, ROOT, "d");
    let file = put(&volume, directory, "f", &noise(0, 2 << 20));
    put(&volume, directory, "beside", b"old");
    snapshot(&volume, "s");
    if let Some(folder) = backup {
        volume.archive().backup(&folder.dumps(), false).unwrap();
    }
    let place = location(&volume, block_id(&volume, file, 0, 500));
    volume.close().unwrap();
    destroy(&disk, place);
    (disk.clone(), open(&disk, 2))
}

#[test]
fn a_damaged_file_replaces_only_itself_or_nothing() {
    let (_disk, volume) = with_damage(None);
    put(&volume, ROOT, "other", b"good");
    assert_refused(&volume, "d/f", "other", "d/f");
    let beside_it = restore_to(&volume, "s", "d/f", "free name").unwrap();
    assert_eq!(beside_it.unreadable, 1);

    // The damaged file is the same in both trees, so it does not stand in the way of the others.
    let beside = volume.resolve("d/beside").unwrap().file;
    volume.write(beside, 0, b"new").unwrap();
    assert_eq!(restore(&volume, "s", "d").unreadable, 1);
    assert_eq!(content_at(&volume, "d/beside"), b"old");

    let directory = volume.resolve("d").unwrap().file;
    volume
        .rename((directory, b"f"), (ROOT, b"moved"), RenameMode::Replace)
        .unwrap();
    put(&volume, directory, "f", b"good");
    for path in ["d/f", "d", "/"] {
        assert_refused(&volume, path, path, "d/f");
    }
    assert_eq!(content_at(&volume, "d/f"), b"good");
    assert_eq!(content_at(&volume, "other"), b"good");
}

#[test]
fn a_damaged_file_that_a_backup_mends_comes_back() {
    let folder = Folder::new();
    let (_disk, volume) = with_damage(Some(&folder));
    put(&volume, ROOT, "other", b"good");
    restore_to(&volume, "s", "d/f", "other").unwrap();
    drop(folder);
    assert!(content_at(&volume, "other") == noise(0, 2 << 20));
}

#[test]
fn an_offloaded_file_or_field_replaces_another_only_while_its_place_is_at_hand() {
    let (_disk, volume) = fresh(32);
    let folder = Folder::new();
    put(&volume, ROOT, "plain", b"old plain");
    put(&volume, ROOT, "first", b"old field");
    let mut request = FieldRequest::default();
    request.from = Some(b"first".to_vec());
    volume.views().create(ROOT, b"view", &request).unwrap();
    volume.archive().backup(&folder.dumps(), false).unwrap();
    volume.archive().offload(ROOT).unwrap();
    snapshot(&volume, "s");

    let away = folder.path().with_file_name("away");
    fs::rename(folder.path(), &away).unwrap();
    for name in ["plain", "view"] {
        volume.unlink(ROOT, name.as_bytes()).unwrap();
        put(&volume, ROOT, name, b"good");
        assert_refused(&volume, name, name, name);
        assert_eq!(content_at(&volume, name), b"good");
    }

    fs::rename(&away, folder.path()).unwrap();
    assert_eq!(restore(&volume, "s", "plain").missing, 1);
    assert_eq!(content_at(&volume, "plain"), b"old plain");
}
