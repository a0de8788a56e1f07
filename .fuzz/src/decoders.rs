//! The target `decoders`: each binary structure by itself, inside a right checksum where it has one.

use std::sync::LazyLock;

use varvefs::engine::internals::log::{Page, anchor, parity};
use varvefs::engine::internals::tree::Catalog;
use varvefs::format::dump_parity::Stripe;
use varvefs::format::{
    Address, BlockId, Change, Checkpoint, Checksum, Cipher, CipherKind, Commit, Cost, DeadList,
    ENTRY_BYTES, Epoch, Era, FORMAT_VERSION, Family, GroupDescriptor, GroupShape, HEADER_BYTES,
    InodeNumber, Introduction, KeyInfo, KeyKind, KeyNumber, KeyRing, Kind, Label, Node, Order,
    PAGE_BYTES, Position, Record, Reply, Role, SUPERBLOCK_MAGIC, Seal, Stamp, Superblock, ThinPack,
    Usage, decode, encode, encode_frame, frame, open_piece, page_checksum, seal_piece,
};
use varvefs::standby::wire::Receiver;
use varvefs::volume::tables;
use varvefs::{FileKind, Passphrase, Result, Timestamp};

use super::edits::{Decoder, feed};
use super::image::RECORDS;
use super::segments::mutated_pages;
use super::specimen::{SPECIMEN, SUPERBLOCK};

const CHECKPOINT_MAGIC: [u8; 8] = *b"varvechk";
const ROLE_MAGIC: [u8; 8] = *b"varverol";
const SEGMENT_START: Address = Address(1 << 18);

pub static DECODERS: LazyLock<Vec<Decoder>> =
    LazyLock::new(|| list().expect("the samples can be made"));

static CIPHER: LazyLock<Cipher> = LazyLock::new(|| {
    Cipher::generate(CipherKind::XChaCha20Poly1305).expect("the system has random bytes")
});

fn list() -> Result<Vec<Decoder>> {
    let checkpoint = anchor::read_checkpoint(&**SPECIMEN, &SUPERBLOCK)?;
    let mut records = Vec::new();
    for (_, record) in RECORDS.iter() {
        records.push([&[record.key.family.0], &record.value[..]].concat());
    }
    let commit = Commit {
        sequence: 1,
        previous: Checksum(0),
        flushed: 0,
        next_block: BlockId::FIRST,
        runs: Vec::new(),
    };
    let change = Change::Remove {
        inode: InodeNumber(9),
    };
    let introduction = Reply::Introduction(Introduction {
        revision: 1,
        holds_volume: true,
    });
    let messages = [
        encode(&Order::Read(0..9)),
        encode(&introduction),
        encode(&Reply::Chunk(vec![1; 9])),
    ];
    let mut whole_frame = Vec::new();
    encode_frame(&Order::Flush(3), 0, &mut whole_frame);
    let pieces = [&[7; 900][..], b"plain"].map(|bytes| seal_piece(bytes, None, &[], 0));

    Ok(vec![
        Decoder::new("node", &[[0, 0, 0]], node),
        Decoder::new("page of a table", &[[0]], page),
        Decoder::new("commit", &[encode(&commit)], |bytes| {
            decode::<Commit>("", bytes).is_ok()
        }),
        Decoder::new("change", &[encode(&change)], |mut bytes| {
            Change::take(&mut bytes).is_ok()
        }),
        Decoder::new("record", &records, record),
        Decoder::new("superblock", &[encode(&*SUPERBLOCK)], |body| {
            Superblock::decode(&framed(SUPERBLOCK_MAGIC, body)).is_ok()
        }),
        Decoder::new("checkpoint", &[encode(&checkpoint)], |body| {
            Checkpoint::decode(&framed(CHECKPOINT_MAGIC, body), None).is_some()
        }),
        Decoder::new("role", &[encode(&Role::default())], |body| {
            Role::decode(&framed(ROLE_MAGIC, body)).is_some()
        }),
        Decoder::new("summary", &[b""], summary),
        Decoder::new("key ring", &key_rings()?, key_ring),
        Decoder::new(
            "parity group",
            &[[0, 3, 2, 1, 0, 0b10, 1, 0, 1, 9, 0, 0]],
            parity_groups,
        ),
        Decoder::new("stripe", &[[0, 1, 9]], stripe),
        Decoder::new("piece", &pieces, |bytes| {
            open_piece(bytes, None, &[], 0).is_ok()
        }),
        Decoder::new(
            "thin pack",
            &[ThinPack::encode(&[(10, b"abcde"), (99, b"xy")])],
            thin_pack,
        ),
        Decoder::new("message of a stream", &messages, |bytes| {
            decode::<Order<'_>>("", bytes).is_ok() | decode::<Reply>("", bytes).is_ok()
        }),
        Decoder::new("frame of a stream", &[whole_frame], |bytes| {
            let _ = Receiver::greeted(bytes);
            Receiver::numbering_from(bytes, 0)
                .receive::<Order<'_>>()
                .is_ok()
        }),
    ])
}

pub fn run(input: &[u8]) {
    feed(&DECODERS, input);
}

fn framed(magic: [u8; 8], body: &[u8]) -> Vec<u8> {
    frame(magic, FORMAT_VERSION, &body[..body.len().min(4000)])
}

fn node(bytes: &[u8]) -> bool {
    let mut is_valid = false;
    for kind in [Kind::Pointers, Kind::Inodes, Kind::Index] {
        if let Ok(node) = Node::decode(kind, bytes) {
            let mut again = Vec::new();
            node.encode_into(&mut again);
            assert_eq!(Node::decode(kind, &again), Ok(node));
            is_valid = true;
        }
    }
    is_valid
}

fn page(bytes: &[u8]) -> bool {
    Page::<Label>::decode(0, bytes).is_ok()
        | Page::<Usage>::decode(0, bytes).is_ok()
        | Page::<Label>::decode(1, bytes).is_ok()
}

/// A family, and a value that every table then tries.
fn record(bytes: &[u8]) -> bool {
    let [family, value @ ..] = bytes else {
        return false;
    };
    let record = Record {
        key: Family(*family).key(1),
        value: value.into(),
    };
    for table in tables::all() {
        let record = Record {
            key: table.declaration().family.key(0),
            ..record.clone()
        };
        table.is_sound(FileKind::File, &record);
        table.is_sound(FileKind::Directory, &record);
    }
    let _ = decode::<DeadList>("", value).map(|list| list.ids().count());
    Catalog::is_sound(&record, Epoch(9))
}

fn summary(bytes: &[u8]) -> bool {
    let seal = Seal::of(&SUPERBLOCK);
    let mut run = vec![0; HEADER_BYTES + bytes.len() % 256];
    let entries = &bytes[..bytes.len() / ENTRY_BYTES * ENTRY_BYTES];
    let position = Position {
        address: SEGMENT_START,
        mirror: None,
    };
    let era = Era {
        checkpoint: 0,
        nonce: 0,
    };
    seal.finish(&mut run, entries, position, era, Stamp(0), false);

    let header = seal.header(&run).expect("the header is whole");
    header.entries(&seal, &run).is_some()
}

/// A ring with the one key `open sesame`, and one with a table and a recovery key.
pub fn key_rings() -> Result<[Vec<u8>; 2]> {
    let passphrase = Passphrase::new("open sesame");
    let mut ring = KeyRing::new(&CIPHER, &passphrase, Cost::TRIVIAL, b"identity")?;
    let first = encode(&ring);
    ring.add_passphrase(
        &CIPHER,
        &Passphrase::new("spare"),
        Timestamp::default(),
        b"identity",
    )?;

    // Nothing outside the crate can draw a recovery key, so the second key is only marked as one.
    let mut second = encode(&ring);
    let info = encode(&ring.list()[1]);
    let place = second.windows(info.len()).rposition(|bytes| bytes == info);
    second[place.expect("the table has the key") + 1] = 1;
    Ok([first, second])
}

/// Whether an encoded ring has a passphrase, and only keys that Argon2 derives at once. Any cost up
/// to the limit is valid, and would only make the fuzzer slow.
fn is_cheap(ring: &[u8]) -> bool {
    type Wrapped<'a> = (Cost, [u8; 16], &'a [u8]);
    type Table<'a> = (&'a [u8], u32, u32, &'a [u8], Vec<(KeyInfo, Wrapped<'a>)>);

    let (cost, _, sealed): Wrapped<'_> = decode("key", ring).expect("the ring is valid");
    if cost.memory_kib > 0 {
        return cost.memory_kib <= 64;
    }
    let Ok((.., keys)) = decode::<Table<'_>>("table", sealed) else {
        return false;
    };
    keys.iter()
        .any(|(info, _)| info.kind == KeyKind::Passphrase)
        && keys.iter().all(|(_, (cost, ..))| cost.memory_kib <= 64)
}

fn key_ring(bytes: &[u8]) -> bool {
    let Ok(mut ring) = decode::<KeyRing>("", bytes) else {
        return false;
    };
    assert_eq!(decode("", &encode(&ring)).as_ref(), Ok(&ring));

    if is_cheap(bytes) {
        let passphrase = Passphrase::new("open sesame");
        let _ = ring.unlock(CipherKind::XChaCha20Poly1305, &passphrase, b"identity");
        let _ = ring.replace(&CIPHER, KeyNumber(1), &passphrase, b"identity");
    }
    let _ = ring.rebind(&CIPHER, b"identity", b"other");
    let _ = ring.remove(&CIPHER, KeyNumber(1), b"identity");
    true
}

/// Mends a segment that has a descriptor for each six bytes: its first page, its counts of data and
/// of parity pages, its stamp, how far it is misplaced, and a bit for each page that is damaged.
///
/// The right content of every page is zeros, and so is the parity of that.
fn parity_groups(bytes: &[u8]) -> bool {
    const PAGES: usize = 24;
    let seal = Seal::of(&SUPERBLOCK);
    let mut segment = vec![0; PAGES * PAGE_BYTES];

    for &[first, data_pages, parity_pages, stamp, shift, damaged] in
        bytes.as_chunks().0.iter().take(4)
    {
        let shape = GroupShape {
            data_pages: data_pages.into(),
            parity_pages: parity_pages.into(),
        };
        let first = usize::from(first) % PAGES;
        let descriptor = GroupDescriptor {
            address: Address(SEGMENT_START.0 + (first * PAGE_BYTES) as u64),
            shape,
            stamp: Stamp(stamp.into()),
            page_checksums: vec![page_checksum(&[0; PAGE_BYTES]); shape.shard_count()],
        };
        let mut page = Vec::new();
        descriptor.encode_into(&seal, &mut page);
        let place = (first + shape.shard_count() + usize::from(shift)) % PAGES;
        segment[place * PAGE_BYTES..][..PAGE_BYTES].copy_from_slice(&page);

        for bit in (0..8).filter(|bit| damaged >> bit & 1 != 0) {
            segment[(first + bit) % PAGES * PAGE_BYTES + 9] ^= 1;
        }
    }

    let groups = parity::mend(&seal, SEGMENT_START, &mut segment);
    for range in groups.added.iter().chain(&groups.covered) {
        assert!(range.end <= segment.len());
    }
    groups.unmended.is_some()
}

/// Reads a stripe of a dump, with these edits made to its pages.
fn stripe(edits: &[u8]) -> bool {
    static FILE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let stripe = Stripe {
            number: 0,
            tag: 1,
            data_bytes: 9000,
            is_last: true,
        };
        stripe.encode(&[7; 9000])
    });
    let file = mutated_pages(FILE.clone(), edits);
    let mut pages = (0..).zip(file.chunks(PAGE_BYTES));
    let stripe = pages.find_map(|(number, page)| Stripe::of_page(number, page));
    stripe.is_some_and(|stripe| stripe.check(&file).is_some())
}

fn thin_pack(bytes: &[u8]) -> bool {
    let Ok(pack) = ThinPack::decode(bytes) else {
        return false;
    };
    for range in pack.ranges() {
        let found = pack.find(range.start, range.end - range.start);
        assert!(found.is_none_or(|found| found.end <= bytes.len()));
    }
    true
}
