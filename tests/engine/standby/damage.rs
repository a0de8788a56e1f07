//! Damage on either side of a catch-up. What is whole on the standby is never replaced by what is not.

use std::ops::Range;

use varvefs::engine::internals::log::anchor;
use varvefs::format::Reply;
use varvefs::standby::wire::{Receiver, Sender};
use varvefs::{FileId, StandbyStatus};

use super::*;

const SEGMENT_BYTES: u64 = 256 << 10;

fn zero(disk: &Disk, range: Range<u64>) {
    disk.write(range.start, &vec![0; (range.end - range.start) as usize])
        .unwrap();
    disk.flush().unwrap();
}

/// The bytes of the segment that has the first block of a file.
fn segment_of(volume: &Volume, file: FileId) -> Range<u64> {
    let address = location(volume, block_id(volume, file, 0, 0)).address.0;
    let start = address - address % SEGMENT_BYTES;
    start..start + SEGMENT_BYTES
}

fn status(volume: &Volume) -> StandbyStatus {
    volume.status().unwrap().standby.unwrap()
}

impl Remote {
    pub(super) fn unmount(&self, volume: Volume, link: Link) {
        volume.close().unwrap();
        drop(link);
        drop(self.running.lock());
    }

    /// What the standby would have after a failover. It must pass fsck.
    pub(super) fn promoted(&self) -> Volume {
        let _stopped = self.running.lock().unwrap();
        open(&self.take_over(&mut Rng::with_seed(0)).unwrap().0, 1)
    }

    /// Mounts, and waits until damage has stopped the catch-up.
    fn mount_held_back(self: &Arc<Self>, disk: &Disk) -> (Volume, Link) {
        let (volume, link) = self.try_mount(disk, Settings::default()).unwrap();
        wait_until(|| {
            let status = status(&volume);
            assert_ne!(status.state, StandbyState::CaughtUp);
            status
                .problem
                .is_some_and(|problem| problem.contains("run varvefs scrub"))
        });
        (volume, link)
    }
}

/// A closed volume with the file `old`, a standby that has it too, and the first segment of that file.
fn pair_with_old_file(seed: u64) -> (Disk, Arc<Remote>, Range<u64>) {
    pair_on(formatted(32 * MIB, Codec::None, seed))
}

fn pair_on(disk: Disk) -> (Disk, Arc<Remote>, Range<u64>) {
    let remote = Remote::new();
    let (volume, link) = remote.mount(&disk);

    let file = put(&volume, ROOT, "old", &noise(1, 2 << 20));
    volume.sync().unwrap();
    let segment = segment_of(&volume, file);

    remote.unmount(volume, link);
    (disk, remote, segment)
}

#[test]
fn after_any_damage_to_the_primary_the_standby_is_whole_and_holds_a_state_that_existed() {
    let mut counts = [0; 2];

    for_seeds(40, |seed| {
        let mut rng = Rng::with_seed(seed);
        let mut history = History::new(seed);
        let remote = Remote::new();
        let disk = history.pair.disk.clone();

        let link = history.mount(&remote);
        history.run(150);
        history.pair.run(&Operation::Sync);
        let before = history.states.len() - 1;
        drop(link);
        drop(remote.running.lock());

        let older = disk.copy();
        history.run(rng.usize(..200));
        if rng.bool() {
            history.pair.volume.clean().unwrap();
        }
        history.pair.volume.clone().close().unwrap();

        let pages = disk.written_pages();
        let start = pages[rng.usize(..pages.len())];
        let length = [4096, 64 << 10, MIB][rng.usize(..3)];
        let hit = start..disk.size_bytes().unwrap().min(start + length);
        match seed % 4 {
            0 => zero(&disk, hit),
            1 => hit
                .step_by(4096)
                .for_each(|page| flip(&disk, page + rng.u64(..100))),
            2 => disk.make_unreadable(hit),
            // Whole segments are of an earlier moment, as after lost writes or a slow copy.
            _ => {
                let start = (start - start % SEGMENT_BYTES).clamp(SEGMENT_BYTES, 28 * MIB);
                let mut bytes = vec![0; MIB as usize];
                older.read(start, &mut bytes).unwrap();
                disk.write(start, &bytes).unwrap();
            }
        }

        // A volume that does not open sends nothing, and the standby must be whole then too.
        if let Ok((volume, _link)) = remote.try_mount(&disk, Settings::default()) {
            wait_until(|| state_of(&volume) != StandbyState::CatchingUp);
            counts[usize::from(state_of(&volume) == StandbyState::CaughtUp)] += 1;
        }

        let _stopped = remote.running.lock().unwrap();
        history.assert_holds(&remote.take_over(&mut rng).unwrap().0, before);
    });

    let [held_back, caught_up] = counts;
    assert!(
        held_back > 0 && caught_up > held_back,
        "{held_back} were held back, and {caught_up} caught up"
    );
}

#[test]
fn a_hole_in_what_the_standby_has_is_mended_from_there() {
    // The second seed gives an encrypted volume.
    for (seed, is_unreadable) in [(0, false), (4, false), (0, true)] {
        let (disk, remote, segment) = pair_with_old_file(seed);
        let alone = open(&disk, 8);
        put(&alone, ROOT, "new", &noise(2, 1 << 20));
        alone.close().unwrap();

        let hole = segment.start..segment.start + MIB;
        if is_unreadable {
            disk.make_unreadable(hole);
        } else {
            zero(&disk, hole);
        }

        let (volume, link) = remote.mount(&disk);
        assert!(status(&volume).warning.unwrap().contains("mended"));
        assert!(is_unreadable || content_at(&volume, "old") == noise(1, 2 << 20));
        remote.unmount(volume, link);

        let promoted = remote.promoted();
        assert!(content_at(&promoted, "old") == noise(1, 2 << 20));
        assert!(content_at(&promoted, "new") == noise(2, 1 << 20));
    }
}

#[test]
fn a_run_that_is_damaged_in_another_place_on_each_side_becomes_whole_on_both() {
    let (disk, remote, segment) = pair_with_old_file(0);
    flip(&disk, segment.start + 30);
    flip(&disk, segment.start + 50_000);
    flip(&remote.disk, segment.start + 150_000);
    remote.disk.flush().unwrap();

    let (volume, link) = remote.mount(&disk);
    remote.unmount(volume, link);

    assert_clean(&disk);
    assert!(content_at(&remote.promoted(), "old") == noise(1, 2 << 20));
}

#[test]
fn a_damaged_block_that_the_cleaner_has_moved_holds_the_catch_up_back_until_its_file_is_deleted() {
    let disk = formatted_with_parity(32 * MIB, Codec::None, 0, varvefs::Parity::OFF);
    let remote = Remote::new();
    let (volume, link) = remote.mount(&disk);
    let kept = put(&volume, ROOT, "kept", &noise(1, 40_000));
    put(&volume, ROOT, "filler", &noise(2, 2 << 20));
    volume.sync().unwrap();
    let first_place = segment_of(&volume, kept);
    remote.unmount(volume, link);

    let alone = open(&disk, 8);
    alone.unlink(ROOT, b"filler").unwrap();
    put(&alone, ROOT, "new", b"new");
    alone.clean().unwrap();
    assert_ne!(segment_of(&alone, kept), first_place);
    let moved = location(&alone, block_id(&alone, kept, 0, 3));
    alone.close().unwrap();
    destroy(&disk, moved);

    let (volume, link) = remote.mount_held_back(&disk);
    assert!(content_at(&remote.promoted(), "kept") == noise(1, 40_000));

    volume.unlink(ROOT, b"kept").unwrap();
    volume.clean().unwrap();
    await_state(&volume, StandbyState::CaughtUp);
    remote.unmount(volume, link);
    assert_eq!(content_at(&remote.promoted(), "new"), b"new");
}

#[test]
fn a_demotion_does_not_put_damage_in_the_place_of_a_whole_copy() {
    let (disk, remote, segment) = pair_with_old_file(0);
    remote.image().promote().unwrap();
    zero(&remote.disk, segment);

    let back = Remote::on(disk, SimulatedDisk::new(0));
    back.demotes.store(true, SeqCst);
    let (volume, link) = back.mount(&remote.disk);
    back.unmount(volume, link);

    assert!(content_at(&back.promoted(), "old") == noise(1, 2 << 20));
}

#[test]
fn a_primary_that_has_lost_its_front_anchor_keeps_its_standby() {
    let (disk, remote, segment) = pair_with_old_file(0);
    zero(&disk, 0..64 << 10);
    zero(&disk, segment);

    let (volume, link) = remote.mount(&disk);
    remote.unmount(volume, link);

    assert!(content_at(&remote.promoted(), "old") == noise(1, 2 << 20));
}

#[test]
fn a_primary_that_has_fallen_back_to_an_older_state_is_refused() {
    let (disk, remote, _) = pair_with_old_file(0);
    let (volume, link) = remote.mount(&disk);
    let older = disk.copy();
    put(&volume, ROOT, "new", b"new");
    remote.unmount(volume, link);

    // Of all the later writes, only that of the role has reached the disk.
    anchor::write_role(&*older, &anchor::read_role(&*disk)).unwrap();

    assert!(remote.refusal(&older).contains("diverged"));
    assert_eq!(content_at(&remote.promoted(), "new"), b"new");
}

#[test]
fn a_primary_that_has_given_up_data_in_a_repair_is_refused() {
    let (disk, remote, segment) = pair_with_old_file(0);
    zero(&disk, segment);
    assert!(!repair(&disk).is_empty());

    assert!(
        remote
            .refusal(&disk)
            .contains("run varvefs promote on the standby's image")
    );
    assert!(content_at(&remote.promoted(), "old") == noise(1, 2 << 20));
}

#[test]
fn what_was_purged_leaves_a_standby_that_mends_its_primary() {
    let (disk, remote, segment) = pair_with_old_file(0);
    let doomed = marker(&mut Rng::with_seed(1));
    let mut secret = NewCif::default();
    secret.profile = Some(Profile::HIGHEST);

    let (volume, link) = remote.mount(&disk);
    let cif = volume.cifs().create(ROOT, b"cif", &secret).unwrap();
    put(&volume, cif, "file", doomed.repeat(40_000).as_bytes());
    remote.unmount(volume, link);
    assert!(raw_markers(&remote.disk, |_| true).contains(&doomed));

    let alone = open(&disk, 8);
    alone.unlink(cif, b"file").unwrap();
    alone.close().unwrap();
    zero(&disk, segment);

    let (volume, link) = remote.mount(&disk);
    remote.unmount(volume, link);
    for image in [&disk, &remote.disk, &remote.stage] {
        assert!(!raw_markers(image, |_| true).contains(&doomed));
    }
    assert!(content_at(&remote.promoted(), "old") == noise(1, 2 << 20));
}

#[test]
fn the_first_copy_of_a_damaged_volume_finishes_with_a_warning() {
    let (disk, volume) = fresh_without_parity(32);
    let hit = put(&volume, ROOT, "hit", &noise(1, 100_000));
    put(&volume, ROOT, "whole", &noise(2, 1 << 20));
    volume.sync().unwrap();
    let damaged = location(&volume, block_id(&volume, hit, 0, 3));
    volume.close().unwrap();
    destroy(&disk, damaged);

    let remote = Remote::new();
    let (volume, link) = remote.mount(&disk);
    assert!(
        status(&volume)
            .warning
            .unwrap()
            .contains("neither side has an intact copy")
    );
    remote.unmount(volume, link);

    remote.image().promote().unwrap();
    assert!(content_at(&open(&remote.disk, 1), "whole") == noise(2, 1 << 20));
}

#[test]
fn a_standby_of_release_1_is_sent_no_damage() {
    let (disk, remote, segment) = pair_on(formatted_with_parity(
        32 * MIB,
        Codec::None,
        0,
        varvefs::Parity::OFF,
    ));
    remote.is_of_release_1.store(true, SeqCst);
    let (volume, link) = remote.mount(&disk);
    remote.unmount(volume, link);

    zero(&disk, segment);
    let (volume, _link) = remote.mount_held_back(&disk);

    assert!(
        status(&volume)
            .problem
            .unwrap()
            .contains("upgrade varvefs on the standby")
    );
    assert!(content_at(&remote.promoted(), "old") == noise(1, 2 << 20));
}

#[test]
fn a_standby_refuses_the_damage_that_a_primary_of_release_1_sends() {
    for seed in [0, 4] {
        let (disk, remote, segment) = pair_with_old_file(seed);
        let mut orders = Vec::new();
        let mut sender = Sender::greeting(&mut orders);
        sender.queue(&Order::Hello {
            superblock: Box::new(anchor::read_superblock(&*disk).unwrap()),
            generation: 0,
            shipped: anchor::read_role(&*disk).shipped,
            timeout_milliseconds: 10_000,
        });
        sender.queue(&Order::Begin);
        sender.queue(&Order::Probe {
            seed: 0,
            ranges: vec![segment.clone()],
        });
        sender.queue(&Order::Write {
            offset_bytes: segment.start,
            bytes: &[0; 64 << 10],
        });
        sender.send(&Order::Switch).unwrap();

        let mut replies = Vec::new();
        let served = standby::serve(
            || Ok((remote.image(), false)),
            false,
            &orders[..],
            &mut replies,
        );
        assert!(
            served
                .unwrap_err()
                .to_string()
                .contains("keeps its earlier state")
        );
        assert!(content_at(&remote.promoted(), "old") == noise(1, 2 << 20));

        // Release 1 would drop the connection at a reply that it does not know.
        let mut receiver = Receiver::greeted(&replies[..]).unwrap();
        while let Ok(reply) = receiver.receive::<Reply>() {
            assert!(!matches!(reply, Reply::Introduction(_)));
        }
    }
}

#[test]
fn a_hole_over_the_front_anchor_does_not_cost_an_image_its_role() {
    let (old_primary, remote, _) = pair_with_old_file(0);

    let standby = remote.disk.copy();
    zero(&standby, 0..64 << 10);
    let refusal = try_open(&standby, options(1)).map(drop).unwrap_err();
    assert_eq!(refusal.errno(), libc::EROFS);

    let (promoted, _) = remote.take_over(&mut Rng::with_seed(0)).unwrap();
    let volume = open(&promoted, 2);
    volume.grow(40 * MIB).unwrap();
    volume.close().unwrap();
    zero(&promoted, 0..64 << 10);
    repair(&promoted);
    assert_eq!(open(&promoted, 3).status().unwrap().generation, 1);

    let newer = Remote::on(promoted, remote.stage.copy());
    newer.demotes.store(true, SeqCst);
    assert!(newer.refusal(&old_primary).contains("old primary"));
}
