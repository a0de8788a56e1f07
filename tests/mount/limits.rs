//! Input past a limit gets a refusal from the real programs, under a cap on their memory.

#[allow(dead_code)]
#[path = "../../.fuzz/src/edits.rs"]
mod edits;
#[allow(dead_code)]
#[path = "../../.fuzz/src/segments.rs"]
mod segments;

use std::fs;
use std::os::unix::fs::FileExt;

use varvefs::format::{
    Contents, Cost, Extent, FORMAT_VERSION, KeyInfo, Link, Object, Order, SUPERBLOCK_MAGIC,
    Superblock, Supplement, Tree, decode, encode, frame,
};
use varvefs::standby::wire::Sender;

use self::segments::{Part, rewritten};
use crate::support::Scratch;

/// Starts a script whose programs get 384 MiB each.
pub const CAP: &str = "ulimit -d 393216";
const SEGMENT: &str = "dumps/00000001.dump";

/// Runs a script under the cap. It must say `cause` and fail, but not by a signal or a panic.
#[track_caller]
pub fn assert_refused(scratch: &Scratch, script: &str, cause: &str) {
    let output = scratch.try_sh(&format!("{CAP}; {script}"));
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(
        matches!(output.status.code(), Some(1..=16)) && said.contains(cause),
        "{script}\n{}\n{said}",
        output.status
    );
}

/// An image that is not mounted, and a backup of it that has one pack.
fn with_backup() -> Scratch {
    let scratch = Scratch::new();
    scratch.sh("mkfs-varvefs -q --size 32M v.img; varvefs backup v.img dumps");
    scratch
}

/// A list that claims `count` entries, and has `length` zeros for them.
fn list_of_zeros(count: u64, length: usize) -> Vec<u8> {
    let mut list = vec![0; length];
    let count = encode(&count);
    list[..count.len()].copy_from_slice(&count);
    list
}

#[track_caller]
fn assert_segment_is_refused(scratch: &Scratch, file: &[u8], cause: &str) {
    fs::write(scratch.path(SEGMENT), file).unwrap();
    for command in [
        "verify dumps",
        "extract dumps out",
        "reconstruct dumps new.img",
    ] {
        assert_refused(scratch, &format!("rm -rf out; varvefs {command}"), cause);
    }
}

#[test]
fn a_piece_that_expands_past_64_mib_is_refused() {
    let scratch = with_backup();
    let whole = fs::read(scratch.path(SEGMENT)).unwrap();
    let bomb = rewritten(&whole, Part::Trailer, &|_| vec![0; 512 << 20]);
    assert!(bomb.len() < 100_000);
    assert_segment_is_refused(&scratch, &bomb, "00000001.dump");
}

#[test]
fn a_length_or_a_count_in_a_segment_is_not_believed() {
    let scratch = with_backup();
    let whole = fs::read(scratch.path(SEGMENT)).unwrap();

    let long_pack = rewritten(&whole, Part::Tables, &|table| {
        let mut packs: Vec<Extent> = decode("table", &table).unwrap();
        packs[0].length_bytes = u32::MAX;
        encode(&packs)
    });
    assert_segment_is_refused(&scratch, &long_pack, "00000001.dump");

    let long_table = rewritten(&whole, Part::Tables, &|_| list_of_zeros(6 << 20, 63 << 20));
    assert_segment_is_refused(&scratch, &long_table, "malformed table");

    // The backups that it builds on follow a time and an inode number, which are three zeros.
    let long_chain = rewritten(&whole, Part::Trailer, &|_| {
        [vec![0; 3], list_of_zeros(30 << 20, 63 << 20)].concat()
    });
    assert_segment_is_refused(&scratch, &long_chain, "trailer is malformed");
}

#[test]
fn an_object_of_millions_of_entries_is_refused() {
    let scratch = with_backup();
    let whole = fs::read(scratch.path(SEGMENT)).unwrap();
    let long_pack = rewritten(&whole, Part::Pack(0), &|_| {
        list_of_zeros(12 << 20, 63 << 20)
    });
    let object = Object {
        segment: 1,
        pack: 1,
        offset_bytes: 0,
        length_bytes: 63 << 20,
    };

    // The root is a list of items at the height 0, and a branch above that.
    for height in [0, 1] {
        let file = rewritten(&long_pack, Part::Trailer, &|piece| {
            let (mut trailer, supplement) = Supplement::with_trailer(&piece).unwrap();
            trailer.contents = Contents::Backup {
                inodes: Tree {
                    root: Some(Link {
                        block: None,
                        object,
                    }),
                    height,
                },
                inode_count: 2,
                settings: vec![object],
            };
            encode(&(trailer, supplement))
        });
        assert_segment_is_refused(&scratch, &file, "malformed");
    }
}

#[test]
fn no_file_beside_the_segments_is_read_whole_or_waited_for() {
    let scratch = with_backup();
    let note = "dumps/00000000.0000000000000007.expunge";
    scratch.sh(&format!("truncate -s 8G {note}"));
    let expunge = "varvefs expunge --yes --dumps dumps --stored 1.1 v.img";
    assert_refused(&scratch, expunge, "more than 64 MiB");

    scratch.sh(&format!(
        "{CAP}; rm {note}; mkfifo dumps/00000002.partial; timeout 60 varvefs backup v.img dumps"
    ));
    for make in ["mkfifo", "ln -s /dev/zero", "truncate -s 8G"] {
        let script = format!("rm dumps/*.dump; {make} {SEGMENT}; timeout 60 varvefs verify dumps");
        assert_refused(&scratch, &script, "00000001.dump");
    }
}

#[test]
fn a_passphrase_or_other_input_without_an_end_is_refused() {
    let scratch = Scratch::mounted("32M");
    let mkfs = "timeout 60 mkfs-varvefs --size 32M --encrypt new.img";
    for (script, cause) in [
        (format!("{mkfs} --passphrase-file /dev/zero"), "64 KiB"),
        (format!("{mkfs} --passphrase-file - < /dev/zero"), "64 KiB"),
        (format!("{mkfs} --passphrase-command 'while :; do cat /dev/zero; done'"), "64 KiB"),
        ("varvefs cif create m/c --groups body; varvefs view create m/c/v --new body; varvefs view write m/c/v body=/dev/zero".into(), "MiB"),
        ("varvefs save m/c --data /dev/zero".into(), "64 KiB"),
        ("varvefs snapshot create m s; varvefs umount m; varvefs snapshot rollback v.img s < /dev/zero".into(), "[y/N]"),
        ("fsck-varvefs -n /dev/zero".into(), "/dev/zero"),
        ("varvefs extract /dev/zero out".into(), "/dev/zero"),
    ] {
        assert_refused(&scratch, &script, cause);
    }
}

#[cfg(feature = "s3")]
#[test]
fn a_file_of_aws_profiles_without_an_end_is_refused() {
    let scratch = Scratch::new();
    for name in ["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"] {
        let script = format!(
            r#"unset "${{!AWS_@}}"; export HOME=$PWD AWS_ENDPOINT_URL=http://127.0.0.1:9
               {name}=/dev/zero varvefs verify s3://bucket/v"#
        );
        assert_refused(&scratch, &script, "/dev/zero has more than 4 MiB");
    }
}

#[test]
fn an_approval_without_an_end_approves_nothing() {
    let scratch = with_backup();
    scratch.sh("varvefs backups auto v.img dumps; for file in state/varvefs/approved/*; do truncate -s 8G $file; done");
    scratch.sh(&format!("{CAP}; varvefs backups auto v.img dumps"));
    assert_eq!(scratch.sh("find state -type f -size +4k"), "");
}

/// Gives both superblocks of `v.img` this field for their keys.
fn forge_keys(scratch: &Scratch, superblock: &Superblock, cost: Cost, sealed: &[u8]) {
    let plain = Superblock {
        wrapped_key: None,
        ..superblock.clone()
    };
    let mut body = encode(&plain);
    assert_eq!(body.pop(), Some(0));
    body.extend(encode(&Some((cost, [0u8; 16], sealed))));

    let image = fs::File::options()
        .write(true)
        .open(scratch.path("v.img"))
        .unwrap();
    for anchor in superblock.geometry.anchors() {
        image
            .write_all_at(&frame(SUPERBLOCK_MAGIC, FORMAT_VERSION, &body), anchor.0)
            .unwrap();
    }
}

#[test]
fn keys_that_ask_for_too_much_are_refused() {
    let scratch = Scratch::new();
    scratch
        .sh("echo secret > key; mkfs-varvefs -q --size 32M --encrypt --passphrase-file key v.img");
    let superblock = Superblock::decode(&fs::read(scratch.path("v.img")).unwrap()[..4096]).unwrap();
    let status = "timeout 60 varvefs status --passphrase-file key v.img";
    let sealed = &[1; 72][..];

    for (memory_kib, passes, cause) in [
        ((1 << 20) + 1, 1, "wrapped key"),
        (8, 17, "wrapped key"),
        (1 << 20, 1, "needs 1024 MiB of memory"),
    ] {
        forge_keys(&scratch, &superblock, Cost { memory_kib, passes }, sealed);
        assert_refused(&scratch, status, cause);
    }

    let info: KeyInfo = superblock.keys().unwrap().list()[0];
    let key = (info, Cost::TRIVIAL, [0u8; 16], sealed);
    let of_table = Cost {
        memory_kib: 0,
        passes: 0,
    };
    for (count, cause) in [(16, "passphrase"), (17, "not a varvefs volume")] {
        let table = encode(&(&b""[..], 17u32, 1u32, &[0u8; 40][..], vec![key; count]));
        forge_keys(&scratch, &superblock, of_table, &table);
        assert_refused(&scratch, status, cause);
    }
}

#[test]
fn a_stream_is_refused_at_its_first_false_length() {
    let scratch = Scratch::new();
    scratch.sh("mkfs-varvefs -q --size 32M v.img");
    let superblock = Superblock::decode(&fs::read(scratch.path("v.img")).unwrap()[..4096]).unwrap();
    let hello = Order::Hello {
        superblock: Box::new(superblock),
        generation: 0,
        shipped: Vec::new(),
        timeout_milliseconds: 10_000,
    };
    let write_stream = |orders: &[&Order<'_>], tail: &[u8]| {
        let mut bytes = Vec::new();
        let mut sender = Sender::greeting(&mut bytes);
        for order in orders {
            sender.queue(order);
        }
        sender.push().unwrap();
        bytes.extend(tail);
        fs::write(scratch.path("stream"), bytes).unwrap();
    };
    let standby = "varvefs standby s.img < <(cat stream /dev/zero) > /dev/null";

    let probe = Order::Probe {
        seed: 0,
        ranges: vec![0..1 << 30, 0..1],
    };
    write_stream(&[&hello, &probe], &[]);
    assert_refused(&scratch, standby, "too large");
    write_stream(&[&hello, &Order::Read(0..(16 << 20) + 1)], &[]);
    assert_refused(&scratch, standby, "out of bounds");

    write_stream(&[], &[0xff; 4]);
    assert_refused(&scratch, standby, "damaged");
    for command in ["cat stream /dev/zero", "cat /dev/zero"] {
        let mount = format!("varvefs mount -o standby_required --standby '{command}' v.img m");
        assert_refused(&scratch, &mount, "standby");
    }
}

/// Sends the daemon a request, and a line on its closing socket, that never end. It prints how many
/// whole MiB the daemon took of the first, and whether it hung up on the second.
const ENDLESS_REQUESTS: &str = r#"
import fcntl, os, socket, struct
piece = struct.pack("<II", 8184, 0) + b" " * 8184
directory, sent = os.open("m", os.O_RDONLY), 0
try:
    while sent < 1 << 30:
        fcntl.ioctl(directory, 0x600076F0, bytearray(piece))
        sent += 8184
except OSError:
    print(sent >> 20)

own = "@varvefs-closing/%x/" % os.stat("m").st_dev
name = next(line.split()[-1] for line in open("/proc/net/unix") if own in line)
stream = socket.socket(socket.AF_UNIX)
stream.connect("\0" + name[1:])
try:
    stream.sendall(b" " * (8 << 20))
except OSError:
    print("closed")
"#;

#[test]
fn a_daemon_ends_a_request_that_has_no_end_and_goes_on() {
    let scratch = Scratch::new();
    fs::write(scratch.path("send.py"), ENDLESS_REQUESTS).unwrap();
    scratch.sh(&format!(
        "{CAP}; varvefs mount --create 32M -o log=log v.img m"
    ));
    assert_eq!(scratch.sh("python3 send.py"), "8\nclosed");
    scratch.sh("varvefs status m");
    scratch.finish();
}
