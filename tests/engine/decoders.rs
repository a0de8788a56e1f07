//! The fuzz targets, on input that follows from a seed.

#[path = "../../.fuzz/src/lib.rs"]
mod targets;

use fastrand::Rng;
use targets::{Decoder, Reached};

use crate::support::for_seeds;

/// Mostly small numbers, which get further into a decoder than noise does.
fn input(rng: &mut Rng, length: usize) -> Vec<u8> {
    (0..length)
        .map(|_| if rng.bool() { rng.u8(..4) } else { rng.u8(..) })
        .collect()
}

/// Two bytes that choose what is changed, and `length` more that say how.
fn change(seed: u64, length: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    [
        vec![rng.u8(..), rng.u8(..)],
        input(&mut rng, length as usize),
    ]
    .concat()
}

#[track_caller]
fn assert_reaches(reached: &Reached, steps: &[&str]) {
    for step in steps {
        assert!(reached.0.contains(step), "{step} is not in {:?}", reached.0);
    }
}

#[test]
fn each_decoder_accepts_its_samples() {
    let mut refused = Vec::new();
    for Decoder {
        name,
        samples,
        accepts,
    } in targets::decoders::DECODERS
        .iter()
        .chain(&*targets::text::DECODERS)
    {
        assert!(!samples.is_empty(), "{name}");
        for sample in samples.iter().filter(|sample| !accepts(sample)) {
            refused.push(format!("{name}: {}", sample.escape_ascii()));
        }
    }
    assert!(refused.is_empty(), "{refused:#?}");
}

#[test]
fn no_input_makes_a_decoder_panic() {
    for_seeds(20_000, |seed| {
        let length = if seed % 2 == 0 { seed % 300 } else { seed % 7 };
        targets::decoders::run(&change(seed, 3 + length));
    });
}

#[test]
fn no_text_makes_a_parser_panic() {
    for_seeds(10_000, |seed| {
        targets::text::run(&change(seed, 3 + seed % 9))
    });
}

#[test]
fn the_image_has_the_records_of_every_feature_and_is_used_in_full() {
    use varvefs::format::Family;

    let records = &targets::image::RECORDS;
    for family in [
        Family::REVIVAL,
        Family::FORERUNNER,
        Family::EXTENT,
        Family::RESERVED,
        Family::LINEAGE,
        Family::VISIT,
        Family::FAILURE,
        Family::SCHEDULE,
        Family::HEALTH,
        Family::HANDOVER,
    ] {
        assert!(
            records
                .iter()
                .any(|(_, record)| record.key.family == family),
            "{family:?}"
        );
    }

    let steps = [
        "open", "status", "places", "history", "restore", "read", "write", "scrub", "check",
    ];
    for target in 0..12 {
        let reached = targets::image::run(&[target, 0]);
        assert_reaches(&reached, &steps);

        // The journal removes a file that still has its name, so that volume is not whole.
        if target != 2 {
            assert_reaches(&reached, &["delete a snapshot"]);
        }
    }
}

#[test]
fn no_image_with_right_checksums_makes_a_mount_or_fsck_panic_or_hang() {
    for_seeds(1400, |seed| {
        targets::image::run(&change(seed, 3 + seed % 7));
    });
}

#[test]
fn a_place_that_is_rewritten_without_a_change_is_used_in_full() {
    let steps = [
        "label",
        "list",
        "stored",
        "plan a repair",
        "plan a prune",
        "verify",
        "browse",
        "extract",
        "reconstruct",
        "backup",
        "reload",
        "expunge",
        "prune",
    ];
    // These are a header, a lock, the note of an expunge and a pack, in each state of the place.
    for (target, choice) in [(192, 0), (197, 7), (198, 0), (199, 0)] {
        for state in 0..3 {
            assert_reaches(&targets::dump::run(&[target, 3 * choice + state]), &steps);
        }
    }
    assert_reaches(&targets::dump::run(&[0, 0]), &["retrieve"]);
}

#[test]
fn no_dump_with_right_checksums_makes_its_readers_panic_or_hang() {
    for_seeds(800, |seed| {
        targets::dump::run(&change(seed, 3 + seed % 7));
    });
}

#[test]
fn a_standby_answers_the_orders_of_the_fuzzer() {
    // These ask for bytes, for checksums, for the switch and for a flush.
    let mut stream = vec![1];
    for order in [&[12, 0, 9][..], &[4, 0, 1, 0, 9], &[5], &[7, 1]] {
        stream.extend(order);
        stream.resize(
            1 + (stream.len() - 1).next_multiple_of(targets::stream::ORDER_BYTES),
            0,
        );
    }
    let steps = ["introduction", "ready", "chunk", "checksums", "flushed"];
    assert_reaches(&targets::stream::run(&stream), &steps);
}

#[test]
fn no_stream_makes_a_standby_panic_or_hang() {
    for_seeds(5000, |seed| {
        let mut rng = Rng::with_seed(seed);
        let mut stream = vec![rng.u8(..4)];
        for _ in 0..8 {
            stream.push(rng.u8(..14));
            stream.extend(input(&mut rng, targets::stream::ORDER_BYTES - 1));
        }
        targets::stream::run(&stream);
    });
}
