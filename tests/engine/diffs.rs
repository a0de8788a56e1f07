//! A diff works in steps: it is of one moment, lets others run, and can be cancelled at any step.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use varvefs::{DifferenceKind, Error, FileId, FileKind, NewFile, RenameMode, Result, Volume};

use crate::support::*;

type Listing = Vec<(PathBuf, DifferenceKind)>;

fn diff(volume: &Volume, from: &str, to: Option<&str>) -> Result<Listing> {
    let differences = volume.snapshots().diff(from, to)?.into_iter();
    Ok(differences.map(|found| (found.path, found.kind)).collect())
}

fn has_transient_snapshot(volume: &Volume) -> bool {
    volume
        .read_with(|tx| Ok(tx.has_transient_snapshot()))
        .unwrap()
}

fn move_file(volume: &Volume, from: (FileId, &str), to: (FileId, &str)) {
    volume
        .rename(
            (from.0, from.1.as_bytes()),
            (to.0, to.1.as_bytes()),
            RenameMode::Replace,
        )
        .unwrap();
}

/// Takes the snapshot `s`, makes changes of every kind, and returns what they are.
fn change_a_little(volume: &Volume) -> Listing {
    let outer = mkdir(volume, ROOT, "outer");
    let inner = mkdir(volume, outer, "inner");
    let other = mkdir(volume, ROOT, "other");
    let changed = put(volume, inner, "changed", b"old");
    put(volume, inner, "removed", b"old");
    put(volume, inner, "renamed", b"old");

    // This file's parent is a directory that no longer names it.
    let linked = put(volume, other, "linked", b"old");
    volume.link(linked, inner, b"link").unwrap();
    volume.link(linked, ROOT, b"brief").unwrap();
    volume.unlink(ROOT, b"brief").unwrap();
    volume.unlink(other, b"linked").unwrap();
    volume.snapshots().create("s").unwrap();

    volume.write(changed, 0, b"new").unwrap();
    volume.write(linked, 0, b"new").unwrap();
    volume.unlink(inner, b"removed").unwrap();
    move_file(volume, (inner, "renamed"), (other, "moved"));
    put(volume, other, "added", b"new");
    vec![
        ("/other".into(), DifferenceKind::Modified),
        ("/other/added".into(), DifferenceKind::Added),
        (
            "/other/moved".into(),
            DifferenceKind::Renamed("/outer/inner/renamed".into()),
        ),
        ("/outer/inner".into(), DifferenceKind::Modified),
        ("/outer/inner/changed".into(), DifferenceKind::Modified),
        ("/outer/inner/link".into(), DifferenceKind::Modified),
        ("/outer/inner/removed".into(), DifferenceKind::Removed),
    ]
}

/// Runs `work` as a job that is cancelled at its first step, then at its second, and so on, until
/// it succeeds. `check` runs after each cancellation.
fn cancel_at_every_step<T>(
    volume: &Volume,
    work: impl Fn(&Volume) -> Result<T>,
    check: impl Fn(),
) -> T {
    for cancelled_step in 0.. {
        let job = volume.start_job("test");
        let id = job.id();
        let other = volume.clone();
        let steps = Arc::new(AtomicU64::new(0));
        let counter = steps.clone();
        job.observe_steps(move || {
            if counter.fetch_add(1, SeqCst) == cancelled_step {
                other.cancel_job(id).unwrap();
            }
        });

        match work(&job) {
            Ok(value) => {
                assert!(
                    steps.load(SeqCst) <= cancelled_step,
                    "it ignored a cancellation"
                );
                assert!(cancelled_step > 2, "it took only {cancelled_step} steps");
                return value;
            }
            Err(Error::Cancelled) => check(),
            Err(error) => panic!("step {cancelled_step}: {error}"),
        }
    }
    unreachable!()
}

#[test]
fn a_diff_that_is_cancelled_at_any_step_leaves_nothing_behind() {
    let (disk, volume) = fresh(32);
    let expected = change_a_little(&volume);

    let found = cancel_at_every_step(
        &volume,
        |job| diff(job, "s", None),
        || assert!(!has_transient_snapshot(&volume)),
    );
    assert_eq!(found, expected);
    assert!(!has_transient_snapshot(&volume));
    volume.close().unwrap();
    assert_clean(&disk);
}

#[test]
fn a_deletion_that_is_cancelled_at_any_step_keeps_its_snapshot() {
    let (disk, volume) = fresh(32);
    let expected = change_a_little(&volume);

    cancel_at_every_step(
        &volume,
        |job| job.snapshots().delete("s"),
        || assert_eq!(diff(&volume, "s", None).unwrap(), expected),
    );
    assert_eq!(volume.snapshots().list().unwrap(), []);
    volume.close().unwrap();
    assert_clean(&disk);
}

#[test]
fn a_scrub_and_a_clean_can_be_cancelled_at_any_step() {
    let (disk, volume) = fresh(32);
    let expected = change_a_little(&volume);
    put(&volume, ROOT, "dead", &noise(1, 2 << 20));
    volume.sync().unwrap();
    volume.unlink(ROOT, b"dead").unwrap();

    cancel_at_every_step(&volume, |job| job.scrub(), || ());
    cancel_at_every_step(&volume, Volume::clean, || ());
    assert_eq!(diff(&volume, "s", None).unwrap()[1..], expected);
    volume.close().unwrap();
    assert_clean(&disk);
}

#[test]
fn a_diff_shows_no_change_that_is_made_between_its_steps() {
    let (_, volume) = fresh(32);
    let expected = change_a_little(&volume);

    let job = volume.start_job("diff");
    let other = volume.clone();
    let written = Arc::new(AtomicU64::new(0));
    let counter = written.clone();
    job.observe_steps(move || {
        if has_transient_snapshot(&other) {
            put(
                &other,
                ROOT,
                &counter.fetch_add(1, SeqCst).to_string(),
                b"late",
            );
        }
    });
    assert_eq!(diff(&job, "s", None).unwrap(), expected);
    assert!(written.load(SeqCst) > 2);
}

#[test]
fn fsck_does_not_count_the_hidden_snapshot_that_a_crash_leaves() {
    let (disk, volume) = fresh(32);
    change_a_little(&volume);

    let job = volume.start_job("diff");
    let other = volume.clone();
    let crashed = Arc::new(std::sync::OnceLock::new());
    let copy = crashed.clone();
    job.observe_steps(move || {
        if has_transient_snapshot(&other) {
            other.sync().unwrap();
            copy.get_or_init(|| disk.copy());
        }
    });
    diff(&job, "s", None).unwrap();

    assert_eq!(fsck(crashed.get().unwrap()).snapshots, 1);
}

#[test]
fn a_diff_fails_if_its_snapshot_is_deleted_meanwhile() {
    let (_, volume) = fresh(32);
    change_a_little(&volume);

    let job = volume.start_job("diff");
    let other = volume.clone();
    let steps = AtomicU64::new(0);
    job.observe_steps(move || {
        if steps.fetch_add(1, SeqCst) == 2 {
            other.snapshots().delete("s").unwrap();
        }
    });
    assert_eq!(diff(&job, "s", None).unwrap_err().errno(), libc::ESTALE);
    assert!(!has_transient_snapshot(&volume));
}

#[test]
fn a_diff_works_on_a_full_volume_and_on_a_read_only_one() {
    let (disk, volume) = fresh(32);
    let mut expected = change_a_little(&volume);
    let ballast = put(&volume, ROOT, "ballast", b"");
    let mut offset = 0;
    for length in [1 << 20, 4096] {
        while volume
            .write(ballast, offset, &noise(offset, length))
            .is_ok()
        {
            offset += length as u64;
        }
    }
    let extra = NewFile::new(FileKind::File, 0o644);
    expected.push(("/".into(), DifferenceKind::Modified));
    expected.push(("/ballast".into(), DifferenceKind::Added));
    for number in 0.. {
        if volume
            .create(ROOT, number.to_string().as_bytes(), extra)
            .is_err()
        {
            break;
        }
        expected.push((format!("/{number}").into(), DifferenceKind::Added));
    }
    expected.sort();
    assert_eq!(diff(&volume, "s", None).unwrap(), expected);
    volume.close().unwrap();

    let mut read_only = options(2);
    read_only.read_only = true;
    let volume = try_open(&disk, read_only).unwrap();
    assert_eq!(diff(&volume, "s", None).unwrap(), expected);
}

#[test]
fn a_modified_file_with_two_names_is_shown_once_and_as_release_1_showed_it() {
    let (_, volume) = fresh(32);
    let directory = mkdir(&volume, ROOT, "d");
    let file = put(&volume, ROOT, "first", b"old");
    volume.link(file, directory, b"second").unwrap();
    move_file(&volume, (directory, "second"), (directory, "latest"));
    volume.snapshots().create("s").unwrap();

    volume.write(file, 0, b"new").unwrap();
    let added = mkdir(&volume, ROOT, "new");
    put(&volume, added, "f", b"");
    let expected: Listing = vec![
        ("/".into(), DifferenceKind::Modified),
        ("/d/latest".into(), DifferenceKind::Modified),
        ("/new".into(), DifferenceKind::Added),
        ("/new/f".into(), DifferenceKind::Added),
    ];
    assert_eq!(diff(&volume, "s", None).unwrap(), expected);
}

/// The names are long, so that the directory's index has three levels. From seed to seed, anything
/// from a few of its entries to most of them change.
#[test]
fn a_diff_of_a_large_directory_agrees_with_a_model() {
    for_seeds(3, |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let (_, volume) = fresh(128);
        let directory = mkdir(&volume, ROOT, "d");
        let name = |number: usize| format!("{number:0250}");
        let path = |number: usize| PathBuf::from("/d").join(name(number));

        let count = [6000, 6000, 10][seed as usize % 3];
        let mut files = BTreeMap::new();
        for number in 0..count {
            files.insert(number, put(&volume, directory, &name(number), b""));
        }
        volume.snapshots().create("before").unwrap();

        let mut expected = BTreeSet::from([("/d".into(), DifferenceKind::Modified)]);
        let one_in = [500, 4, 4][seed as usize % 3];
        for (number, file) in files {
            match random.usize(..one_in) {
                0 => {
                    volume.write(file, 0, b"new").unwrap();
                    expected.insert((path(number), DifferenceKind::Modified));
                }
                1 => {
                    volume.unlink(directory, name(number).as_bytes()).unwrap();
                    expected.insert((path(number), DifferenceKind::Removed));
                }
                2 => {
                    move_file(
                        &volume,
                        (directory, &name(number)),
                        (directory, &name(count + number)),
                    );
                    expected.insert((path(count + number), DifferenceKind::Renamed(path(number))));
                }
                _ => {}
            }
        }
        for number in 2 * count..2 * count + [3, 500, 6000][seed as usize % 3] {
            put(&volume, directory, &name(number), b"");
            expected.insert((path(number), DifferenceKind::Added));
        }

        let found = diff(&volume, "before", None).unwrap();
        assert!(
            found.iter().eq(&expected),
            "{} differences for {}",
            found.len(),
            expected.len()
        );
    });
}
