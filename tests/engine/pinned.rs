//! The bytes of what no golden image has, because it exists only in the middle of a job or of a conversation.
//! They are worked out from the format's pages, and must never change.

use varvefs::format::{
    Address, BlockId, Checksum, Epoch, Era, Family, Job, Order, Phase, Reply, Rollback, Standing,
    Sweep, encode,
};

#[test]
fn work_in_progress_keeps_its_bytes() {
    let (from, to) = (
        "restricted".parse().unwrap(),
        "secret+atomal".parse().unwrap(),
    );
    assert_eq!(
        encode(&[Job::Empty, Job::Reclassify { from, to }, Job::BecomeRoot]),
        [0, 1, 1, 11, 2]
    );
    let resetting = Rollback::Resetting {
        target: Epoch(7),
        next: BlockId::new(300).unwrap(),
    };
    assert_eq!(encode(&[resetting, Rollback::Counting]), [0, 7, 0xac, 2, 1]);
    assert_eq!(
        encode(&Sweep {
            next: Family::DEAD_LIST.key(5),
            last_close: Epoch(9)
        }),
        [65, 5, 0, 9]
    );
    let switching = Phase::Switching {
        stage_bytes: 5,
        stage_nonce: 6,
    };
    assert_eq!(
        encode(&[Phase::Primary, Phase::Copying, Phase::Following, switching]),
        [0, 1, 2, 3, 5, 6]
    );
    let families = [
        Family::DOOMED,
        Family::JOB,
        Family::UNPACKED,
        Family::TRASH,
        Family::IMPRECISE,
        Family::REWRITE,
    ];
    assert_eq!(encode(&families), [12, 15, 22, 66, 68, 72]);
}

#[test]
fn the_standbys_messages_keep_their_bytes() {
    let era = Era {
        checkpoint: 3,
        nonce: 4,
    };
    for (order, bytes) in [
        (Order::Ping, &[1][..]),
        (
            Order::Fetch {
                era,
                starts: vec![Address(5)],
            },
            &[2, 3, 4, 1, 5],
        ),
        (Order::Begin, &[3]),
        (
            Order::Probe {
                seed: 9,
                ranges: vec![1..2, 3..4],
            },
            &[4, 9, 2, 1, 2, 3, 4],
        ),
        (Order::Switch, &[5]),
        (Order::CaughtUp, &[6]),
        (Order::Flush(9), &[7, 9]),
        (Order::Extend(9), &[8, 9]),
        (
            Order::Write {
                offset_bytes: 5,
                bytes: b"x",
            },
            &[9, 5, 1, b'x'],
        ),
        (Order::Wipe(1..2), &[10, 1, 2]),
        (Order::Discard(1..2), &[11, 1, 2]),
    ] {
        assert_eq!(encode(&order), bytes);
    }
    let standing = Some(Standing {
        era,
        heads: vec![None],
        volume_bytes: 9,
    });
    for (reply, bytes) in [
        (
            Reply::Ready {
                standing,
                is_blank: false,
            },
            &[0, 1, 3, 4, 1, 0, 9, 0][..],
        ),
        (Reply::Refused("x".into()), &[1, 1, b'x']),
        (Reply::Failed("x".into()), &[2, 1, b'x']),
        (Reply::Alive, &[3]),
        (Reply::Run(Address(5), vec![7]), &[4, 5, 1, 7]),
        (
            Reply::Checksums(vec![Checksum(2)]),
            &[5, 1, 2, 0, 0, 0, 0, 0, 0, 0],
        ),
        (Reply::Flushed(9), &[6, 9]),
    ] {
        assert_eq!(encode(&reply), bytes);
    }
}
