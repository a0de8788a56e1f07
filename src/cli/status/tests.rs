//! The verdict and the outputs, for facts that a test on a mount cannot easily bring about.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::facts::{Facts, Reach};
use super::limits::{Limits, MaxAge};
use super::problems::judge;
use super::verdict::State;
use super::{lines, prometheus};
use crate::device::{Mishap, Trouble};
use crate::size::Amount;
use crate::volume::condition::Condition;
use crate::{
    Chore, FormatOptions, KeptBackups, Options, PlaceFailure, PlaceStatus, ScheduleState,
    ScheduleStatus, StandbyState, StandbyStatus, Timestamp, Volume,
};

const HOUR: i64 = 60 * 60;
const DAY: i64 = 24 * HOUR;

fn ago(seconds: i64) -> Timestamp {
    Timestamp {
        seconds: 1000 * DAY - seconds,
        nanoseconds: 0,
    }
}

/// An empty volume that is mounted on `/m`.
fn healthy() -> Facts {
    let folder = tempfile::tempdir().unwrap();
    let image = folder.path().join("v.img");
    let options = FormatOptions {
        size_bytes: Some(32 << 20),
        ..FormatOptions::default()
    };
    crate::format(&image, &options).unwrap();
    let volume = Volume::open(&image, &Options::default()).unwrap();

    Facts {
        status: volume.status().unwrap(),
        condition: Some(Condition::default()),
        hidden_places: Vec::new(),
        reach: Reach::Within,
        backups_reach: Reach::Within,
        flaws: Some(Vec::new()),
        is_ordinary_user: false,
        host_free_bytes: None,
        image: "/v.img".into(),
        mount_point: Some("/m".into()),
        now: ago(0),
    }
}

fn code(facts: &Facts) -> u8 {
    judge(facts, &Limits::default()).check_code
}

fn place(location: &str, age: Option<i64>, every: Option<i64>) -> PlaceStatus {
    PlaceStatus {
        location: location.into(),
        last_backup: age.map(ago),
        schedule: every.map(|seconds| ScheduleStatus {
            every_seconds: seconds.unsigned_abs(),
            keep: KeptBackups::default(),
            state: ScheduleState::Active,
        }),
        ..PlaceStatus::default()
    }
}

fn failure(age: i64, reason: &str) -> Option<PlaceFailure> {
    Some(PlaceFailure {
        chore: Chore::Backup,
        time: ago(age),
        since: ago(age),
        reason: reason.into(),
    })
}

#[test]
fn a_backup_is_stale_by_its_schedule_by_the_flag_or_after_eight_days() {
    let mut facts = healthy();
    let two_days = Some(MaxAge::Seconds(2 * DAY as u64));
    for (age, every, max_backup_age, expected) in [
        (Some(8 * DAY), None, None, 0),
        (Some(8 * DAY + 1), None, None, 8),
        (Some(-2 * HOUR), None, None, 8),
        (None, None, None, 8),
        (None, Some(DAY), None, 8),
        (Some(HOUR), Some(60), None, 0),
        (Some(2 * HOUR), Some(60), None, 8),
        (Some(2 * DAY), Some(DAY), None, 0),
        (Some(2 * DAY + 1), Some(DAY), None, 8),
        (Some(31 * DAY), Some(30 * DAY), None, 0),
        (Some(32 * DAY), Some(30 * DAY), None, 8),
        (Some(DAY), Some(HOUR), two_days, 0),
        (Some(3 * DAY), Some(7 * DAY), two_days, 8),
        (Some(99 * DAY), Some(DAY), Some(MaxAge::Unlimited), 0),
    ] {
        facts.status.places = vec![place("/usb", age, every)];
        let limits = Limits {
            max_backup_age,
            min_free: None,
        };
        let verdict = judge(&facts, &limits);
        assert_eq!(verdict.check_code, expected, "{age:?} {every:?} {limits:?}");
    }
}

#[test]
fn a_fresh_backup_elsewhere_hides_no_schedule_and_no_recent_failure() {
    let mut facts = healthy();
    let mut beside_fresh = |other: PlaceStatus| {
        facts.status.places = vec![place("/fresh", Some(0), None), other];
        code(&facts)
    };
    let failed = |age| PlaceStatus {
        failure: failure(age, "gone"),
        ..place("/old", Some(99 * DAY), None)
    };

    assert_eq!(beside_fresh(place("/old", Some(99 * DAY), None)), 0);
    assert_eq!(beside_fresh(place("/old", Some(99 * DAY), Some(DAY))), 8);
    assert_eq!(beside_fresh(failed(DAY)), 8);
    assert_eq!(beside_fresh(failed(9 * DAY)), 0);
    let expunging = PlaceStatus {
        unfinished_expunge: Some(ago(0)),
        ..place("/old", Some(0), None)
    };
    assert_eq!(beside_fresh(expunging), 8);
}

#[test]
fn each_problem_sets_its_bit_and_the_bits_combine() {
    type Change = fn(&mut Facts);
    fn condition(facts: &mut Facts) -> &mut Condition {
        facts.condition.as_mut().unwrap()
    }
    let changes: [(Change, u8); 11] = [
        (|facts| facts.status.failed = true, 4),
        (|facts| facts.status.only_in_dumps.incomplete = true, 4),
        (|facts| condition(facts).damaged_files = 1, 4),
        (|facts| condition(facts).is_cramped = true, 32),
        (|facts| facts.status.unreserved_bytes = 1, 32),
        (|facts| facts.host_free_bytes = Some(4096), 32),
        (
            |facts| facts.status.archive_thresholds.critical_bytes = 1,
            32,
        ),
        (|facts| condition(facts).may_be_behind_standby = true, 16),
        (
            |facts| facts.status.standby = Some(StandbyStatus::default()),
            16,
        ),
        (
            |facts| facts.hidden_places = vec![place("", None, Some(DAY))],
            8,
        ),
        (|facts| facts.reach = Reach::NoAnswer, 1),
    ];

    let mut with_all = healthy();
    for (position, (change, expected)) in changes.into_iter().enumerate() {
        let mut facts = healthy();
        facts.status.archive_bytes = 2;
        assert_eq!(code(&facts), 0);
        change(&mut facts);
        assert_eq!(code(&facts), expected, "change {position}");
        change(&mut with_all);
    }
    assert_eq!(code(&with_all), 61);
}

#[test]
fn space_is_low_by_the_flag_by_the_thresholds_or_under_five_percent() {
    let mut facts = healthy();
    facts.status.capacity.total_bytes = 1000;
    for (free_bytes, warning_bytes, min_free, expected) in [
        (50, 0, None, 0),
        (49, 0, None, 32),
        (49, 10, None, 0),
        (199, 200, None, 32),
        (199, 200, Some(Amount::Bytes(100)), 0),
        (299, 200, Some(Amount::Percent(30.0)), 32),
    ] {
        facts.status.capacity.free_bytes = free_bytes;
        facts.status.thresholds.warning_bytes = warning_bytes;
        let limits = Limits {
            max_backup_age: None,
            min_free,
        };
        assert_eq!(judge(&facts, &limits).check_code, expected, "{free_bytes}");
    }

    facts.status.capacity.free_bytes = 0;
    facts.status.read_only = true;
    assert_eq!(code(&facts), 0, "a read-only mount needs no space");
}

#[test]
fn a_daemon_of_release_1_is_never_good_and_gives_no_zero_for_damage() {
    let mut facts = healthy();
    facts.condition = None;

    let verdict = judge(&facts, &Limits::default());
    assert_eq!((verdict.state, verdict.check_code), (State::Unknown, 1));
    assert!(
        verdict
            .summary
            .ends_with("varvefs umount /m; varvefs mount /v.img /m")
    );
    let metrics = prometheus::metrics(Path::new("/m"), &facts, &verdict).concat();
    assert!(!metrics.contains("damaged_files") && !metrics.contains("lost_blocks"));
    assert!(
        !lines::overview(&facts, &verdict)
            .concat()
            .contains("none found")
    );
}

/// A volume that has every problem which quotes a name, with `name` in each.
fn named(name: &str) -> Facts {
    let mut facts = healthy();
    facts.image = name.into();
    facts.mount_point = Some(OsStr::from_bytes(&[name.as_bytes(), b"\xff"].concat()).into());
    facts.reach = Reach::OutOf(name.into());
    facts.condition = Some(Condition {
        damaged_files: 1,
        trouble: Some(Trouble {
            mishap: Mishap::Displaced(name.into()),
            has_work: true,
            saved_in: None,
        }),
        ..Condition::default()
    });

    let status = &mut facts.status;
    status.label = name.into();
    status.image_trouble = Some(name.into());
    status.health.damaged_files = vec![name.into()];
    status.unrecoverable = vec![name.into()];
    status.only_in_dumps.snapshots = vec![name.into()];
    status.standby = Some(StandbyStatus {
        state: StandbyState::Lost,
        problem: Some(name.into()),
        ..StandbyStatus::default()
    });
    let place = PlaceStatus {
        name: Some(name.into()),
        failure: failure(0, name),
        unfinished_expunge: Some(ago(0)),
        ..place(name, Some(0), Some(DAY))
    };
    status.places = vec![place.clone(), place];
    facts
}

/// The lines of the plain status, of the check and of the metrics.
fn all_lines(facts: &Facts) -> Vec<String> {
    let verdict = judge(facts, &Limits::default());
    let mut all = lines::overview(facts, &verdict);
    all.extend(verdict.problems.iter().map(ToString::to_string));
    all.extend(prometheus::metrics(&facts.image, facts, &verdict));
    all
}

#[test]
fn no_name_forges_a_line_or_commands_a_terminal() {
    let name = "a\"} 1\nhealth  good\r\x1b[2J\u{9b}\u{85}\u{202e}\u{2066}\u{2028}'\\";
    let lines = all_lines(&named(name));

    assert_eq!(lines.len(), all_lines(&named("plain")).len());
    for line in lines {
        assert!(
            line.chars().all(|letter| matches!(letter, ' '..='~')),
            "{line:?}"
        );
    }
}

#[test]
fn a_label_stays_in_its_quotes_and_no_series_comes_twice() {
    let facts = named("a\"\\\n");
    let verdict = judge(&facts, &Limits::default());
    let metrics = prometheus::metrics(Path::new("/m/"), &facts, &verdict);

    let expected = r#"varvefs_place_failing{path="/m",location="a\"\\\\\\n"} 1"#;
    assert!(metrics.iter().any(|line| line == expected), "{metrics:#?}");
    let mut seen = HashSet::new();
    for line in &metrics {
        let (series, _) = line.rsplit_once(' ').unwrap();
        assert!(seen.insert(series), "{line}");
    }
}

#[test]
fn damage_on_a_full_host_calls_for_space_and_not_for_deleting() {
    for (remedy, cause) in [
        (
            Some(crate::check::Remedy::FreeHost),
            "a backup or another copy has",
        ),
        (None, "cannot be read"),
    ] {
        let mut facts = healthy();
        facts.host_free_bytes = Some(0);
        facts.condition = Some(Condition {
            has_unnamed_damage: true,
            remedy,
            ..Condition::default()
        });
        let summary = judge(&facts, &Limits::default()).summary;
        let advice = "Delete nothing in the volume. Free space on the disk under the image, and then \
                      run: varvefs scrub /m";
        assert!(
            summary.contains(cause) && summary.ends_with(advice),
            "{summary}"
        );
    }
}

#[test]
fn an_ordinary_user_is_told_to_ask_root() {
    let mut facts = healthy();
    facts.is_ordinary_user = true;
    facts.status.capacity.free_bytes = 0;
    facts.status.only_in_dumps.incomplete = true;

    let verdict = judge(&facts, &Limits::default());
    assert_eq!(verdict.check_code, 4 + 32);
    for problem in verdict.problems {
        assert!(problem.advice.starts_with("Ask root"), "{problem}");
    }
}

#[test]
fn a_folder_that_does_not_answer_leaves_the_health_unknown() {
    let mut facts = healthy();
    facts.flaws = None;
    assert_eq!(code(&facts), 1);
}
