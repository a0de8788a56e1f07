//! The lasting counts, and the names of damaged files.

use varvefs::check::Remedy;
use varvefs::{Caller, FileKind, Health, NewCif, NewFile, Profile};

use super::*;

fn health(volume: &Volume) -> Health {
    volume.status().unwrap().health
}

fn counts(volume: &Volume) -> (u64, u64) {
    let health = health(volume);
    (health.mended_blocks, health.lost_blocks)
}

/// Writes a file, and destroys `count` of its blocks.
fn put_damaged(volume: &Volume, disk: &Disk, directory: FileId, name: &str, count: u64) -> FileId {
    let file = put(volume, directory, name, &text(1, 40_000));
    volume.checkpoint().unwrap();
    for index in 0..count {
        zero(disk, extent(volume, file, index));
    }
    file
}

#[test]
fn what_parity_has_mended_stays_counted() {
    let disk = PLAIN.disk(0, Parity::default());
    let volume = mount(&disk);
    let file = put(&volume, ROOT, "f", &text(1, 600_000));
    volume.checkpoint().unwrap();
    assert_eq!(health(&volume), Health::default());
    let block = extent(&volume, file, 70);
    volume.close().unwrap();
    flip(&disk, block.start);

    let volume = mount(&disk);
    content(&volume, file);
    content(&volume, file);
    assert_eq!(counts(&volume), (1, 0));
    volume.close().unwrap();

    let volume = mount(&disk);
    assert_eq!(health(&volume).last_scrub, None);
    scrub(&volume);
    volume.close().unwrap();
    let volume = mount(&disk);
    assert_eq!(counts(&volume), (1, 0));
    assert!(health(&volume).last_scrub.is_some());
}

#[test]
fn a_loss_is_counted_once_and_its_file_is_named_for_as_long_as_it_is_damaged() {
    let disk = PLAIN.disk(0, Parity::OFF);
    let volume = mount(&disk);
    let read = put_damaged(&volume, &disk, ROOT, "read", 2);
    put_damaged(&volume, &disk, ROOT, "unread", 3);
    assert!(volume.read(read, 0, 40_000).is_err());
    volume.close().unwrap();

    let volume = mount(&disk);
    assert_eq!(counts(&volume), (0, 2));
    assert_eq!(health(&volume).damaged_files, ["/read"]);
    scrub(&volume);
    volume.close().unwrap();

    let volume = mount(&disk);
    scrub(&volume);
    assert!(volume.read(read, 0, 40_000).is_err());
    assert_eq!(counts(&volume), (0, 5));
    assert_eq!(health(&volume).damaged_files, ["/read", "/unread"]);

    volume.write(read, 0, &[1; 2 * BLOCK]).unwrap();
    assert_eq!(health(&volume).damaged_files, ["/unread"]);
    volume.unlink(ROOT, b"unread").unwrap();
    assert!(health(&volume).damaged_files.is_empty());
    assert_eq!(counts(&volume), (0, 5));
}

#[test]
fn a_lost_block_that_is_mended_later_counts_as_mended() {
    let holed = holed(PLAIN);
    let volume = mount(&holed.disk);
    let damaged_blocks = scrub(&volume).damaged_blocks;
    assert_eq!(counts(&volume), (0, damaged_blocks));

    from_image(&volume, &holed.image).unwrap();
    assert_eq!(counts(&volume), (damaged_blocks, 0));
    assert!(health(&volume).damaged_files.is_empty());
}

#[test]
fn a_caller_learns_only_the_names_that_it_may_and_an_expunged_name_is_gone() {
    const NAME: &str = "a-name-that-must-be-gone";
    let disk = PLAIN.disk(0, Parity::OFF);
    let volume = mount(&disk);
    let mut new = NewCif::default();
    new.profile = Some(Profile::HIGHEST);
    let cif = volume.cifs().create(ROOT, b"cif", &new).unwrap();
    let unlisted = NewFile::new(FileKind::Directory, 0o711);
    let private = volume.create(ROOT, b"private", unlisted).unwrap().file;
    put_damaged(&volume, &disk, cif, NAME, 1);
    put_damaged(&volume, &disk, private, "diary", 1);
    put_damaged(&volume, &disk, ROOT, "public", 1);
    scrub(&volume);

    assert_eq!(health(&volume).damaged_files.len(), 3);
    let stranger = volume.acting_as(Caller::new(4321, 4321).through_mount(0));
    assert_eq!(health(&stranger).damaged_files, ["/public"]);

    // A damaged block that is live would keep its segment from being purged.
    volume.unlink(ROOT, b"public").unwrap();
    volume.unlink(private, b"diary").unwrap();
    volume.security().expunge(cif, NAME.as_bytes()).unwrap();
    assert!(health(&volume).damaged_files.is_empty());
    volume.close().unwrap();
    for offset in disk.written_pages() {
        let mut page = [0; BLOCK];
        disk.read(offset, &mut page).unwrap();
        assert!(memchr::memmem::find(&page, NAME.as_bytes()).is_none());
    }
}

#[test]
fn blocks_that_a_full_host_keeps_from_being_mended_are_no_loss() {
    let disk = PLAIN.disk(1, Parity::OFF);
    let volume = mount(&disk);
    let content = noise(1, 4 << 20);
    let file = put(&volume, ROOT, "f", &content);
    let folder = tempfile::tempdir().unwrap();
    let dumps = Dumps::open(folder.path().join("dumps")).unwrap();
    volume.archive().backup(&dumps, false).unwrap();
    volume.checkpoint().unwrap();
    for index in 0..1000 {
        zero(&disk, extent(&volume, file, index));
    }

    volume.close().unwrap();

    // A sparse copy has no spare segments on its host. One mount gives it room for checkpoints.
    let disk = disk.copy();
    disk.limit_host(64 * MIB);
    mount(&disk).close().unwrap();
    disk.limit_host(0);
    let volume = mount(&disk);
    let report = scrub(&volume);
    assert_eq!(report.remedy, Some(Remedy::FreeHost), "{report:?}");
    assert!(
        report.unwritten_blocks > 0 && report.losses.is_empty(),
        "{report:?}"
    );
    assert_eq!(count_unreadable(&volume, file, &content), 0);

    disk.limit_host(64 * MIB);
    let report = scrub(&volume);
    assert_all_mended(&report);
    assert_eq!(report.remedy, None);
}

#[test]
fn a_sparse_copy_on_a_full_host_opens_for_reading() {
    let disk = PLAIN.disk(1, Parity::OFF);
    let volume = mount(&disk);
    put(&volume, ROOT, "f", b"content");
    volume.close().unwrap();

    let copy = disk.copy();
    copy.limit_host(0);
    assert_eq!(content_at(&mount(&copy), "f"), b"content");
}
