//! Mending each side from the other while the standby is connected, and a standby with parity.

use varvefs::check::{self, ScrubReport};
use varvefs::{FileId, Tuning};

use super::*;

const SEGMENT: u64 = 256 << 10;

fn scrub(volume: &Volume) -> ScrubReport {
    check::scrub(volume, &|_, _, _| ()).unwrap()
}

fn zero(disk: &Disk, start: u64, length: u64) {
    disk.write(start, &vec![0; length as usize]).unwrap();
    disk.flush().unwrap();
}

/// Where the segment starts that has one block of a file.
fn segment_of(volume: &Volume, file: FileId, index: u64) -> u64 {
    let address = location(volume, block_id(volume, file, 0, index)).address.0;
    address - address % SEGMENT
}

fn put_durably(volume: &Volume, name: &str, bytes: &[u8]) -> FileId {
    let file = put(volume, ROOT, name, bytes);
    volume.checkpoint().unwrap();
    volume.cover().unwrap();
    file
}

/// Asserts that the standby passes fsck, has the file, and has whole parity over all of its data.
fn assert_whole_standby(remote: &Remote, name: &str, bytes: &[u8]) {
    let promoted = remote.promoted();
    assert!(content_at(&promoted, name) == bytes);
    assert_eq!(promoted.status().unwrap().uncovered_bytes, 0);
    let report = scrub(&promoted);
    assert_eq!((report.healed_blocks, report.renewed_segments), (0, 0));
}

#[test]
fn a_read_takes_from_the_standby_what_parity_cannot_mend() {
    for seed in [0, 4] {
        let disk = formatted(32 * MIB, Codec::None, seed);
        let remote = Remote::new();
        let (volume, link) = remote.mount(&disk);
        let bytes = noise(1, 1 << 20);
        let file = put_durably(&volume, "f", &bytes);
        let segment = segment_of(&volume, file, 100);
        zero(&disk, segment, SEGMENT);
        // The standby needs its own parity for this.
        flip(&remote.disk, segment + 20_000);

        assert!(content(&volume, file) == bytes);
        remote.unmount(volume, link);
        assert_clean(&disk);
        assert!(content_at(&open(&disk, 2), "f") == bytes);
        assert_whole_standby(&remote, "f", &bytes);
    }
}

#[test]
fn a_scrub_mends_both_sides() {
    for seed in [0, 4] {
        let disk = formatted(32 * MIB, Codec::None, seed);
        let remote = Remote::new();
        let (volume, link) = remote.mount(&disk);
        let bytes = noise(1, 2 << 20);
        let file = put_durably(&volume, "f", &bytes);
        let standby = scrub(&volume).standby.unwrap();
        assert!(standby.is_complete && standby.checked_bytes >= 2 * MIB);
        assert_eq!(standby.mended_segments, 0);

        let [ours, theirs, parity, both] =
            [100, 200, 300, 400].map(|index| segment_of(&volume, file, index));
        zero(&disk, ours, SEGMENT);
        zero(&remote.disk, theirs, SEGMENT);
        zero(&remote.disk, parity + SEGMENT - 4096, 4096);
        zero(&disk, both + 20_000, 40_000);
        zero(&remote.disk, both + 120_000, 40_000);

        let report = scrub(&volume);
        assert!(report.fetched_blocks > 60 && report.losses.is_empty());
        assert_eq!(report.standby.unwrap().mended_segments, 2);
        remote.unmount(volume, link);
        assert_clean(&disk);
        assert_whole_standby(&remote, "f", &bytes);
    }
}

#[test]
fn a_standby_of_release_1_is_not_asked_and_never_gets_parity() {
    let disk = formatted_with_parity(32 * MIB, Codec::None, 0, varvefs::Parity::OFF);
    let remote = Remote::new();
    remote.is_of_release_1.store(true, SeqCst);
    let (volume, link) = remote.mount(&disk);
    let bytes = noise(1, 1 << 20);
    let file = put_durably(&volume, "f", &bytes);
    zero(&disk, segment_of(&volume, file, 100), SEGMENT);

    assert!(volume.read(file, 0, bytes.len()).is_err());
    let report = scrub(&volume);
    assert!(report.damaged_blocks > 0 && !report.standby.unwrap().is_complete);
    let mut tuning = Tuning::default();
    tuning.parity = Some("3%".parse().unwrap());
    let refusal = volume.tune(&tuning).unwrap_err();
    assert!(refusal.to_string().contains("varvefs 1.0"));
    assert_eq!(state_of(&volume), StandbyState::CaughtUp);
    remote.unmount(volume, link);

    open(&disk, 2).tune(&tuning).unwrap();
    let refused = remote.try_mount(&disk, Settings::default());
    assert!(refused.is_err_and(|error| error.to_string().contains("varvefs 1.0")));
    assert!(content_at(&remote.promoted(), "f") == bytes);
}

#[test]
fn a_tail_with_parity_between_its_runs_is_fetched_whole() {
    // The small parts make runs of one page, whose parity is a copy of that page.
    for part_bytes in [20_000, 9] {
        let disk = formatted(32 * MIB, Codec::None, 0);
        let remote = Remote::new();
        let (volume, link) = remote.mount(&disk);
        let file = put_durably(&volume, "f", b"");
        volume.sync().unwrap();

        // Nothing after this reaches the primary's disk.
        let crashed = disk.copy();
        let bytes = noise(1, 20 * part_bytes);
        for (offset, part) in (0..).step_by(part_bytes).zip(bytes.chunks(part_bytes)) {
            volume.write(file, offset, part).unwrap();
            volume.sync().unwrap();
            volume.cover().unwrap();
        }
        let survivor = Remote::on(remote.disk.copy(), remote.stage.copy());
        drop(link);

        let (volume, link) = survivor.mount(&crashed);
        assert!(content(&volume, file) == bytes);
        survivor.unmount(volume, link);
        assert_clean(&crashed);
        assert_whole_standby(&survivor, "f", &bytes);
    }
}

#[test]
fn tuning_catching_up_and_failing_back_leave_whole_parity_on_the_standby() {
    let disk = formatted_with_parity(32 * MIB, Codec::None, 0, varvefs::Parity::OFF);
    let remote = Remote::new();
    let (volume, link) = remote.mount(&disk);
    let bytes = noise(1, 600_000);
    put_durably(&volume, "f", &bytes);
    let mut tuning = Tuning::default();
    tuning.parity = Some("5%".parse().unwrap());
    volume.tune(&tuning).unwrap();
    scrub(&volume);
    remote.unmount(volume, link);
    assert_whole_standby(&remote, "f", &bytes);

    // Small files, each under an interim group, are written while the standby is away.
    let write_alone = |disk: &Disk, name: &str| {
        let volume = open(disk, 3);
        for number in 0..20 {
            put_durably(&volume, &format!("{name}{number}"), &bytes[..9000]);
        }
        volume.close().unwrap();
    };
    write_alone(&disk, "here");
    let (volume, link) = remote.mount(&disk);
    remote.unmount(volume, link);
    assert_whole_standby(&remote, "here19", &bytes[..9000]);

    remote.image().promote().unwrap();
    write_alone(&remote.disk, "there");
    let old_primary = Remote::on(disk, SimulatedDisk::new(0));
    old_primary.demotes.store(true, SeqCst);
    let (volume, link) = old_primary.mount(&remote.disk);
    old_primary.unmount(volume, link);
    assert_whole_standby(&old_primary, "there19", &bytes[..9000]);
}
