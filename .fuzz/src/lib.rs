//! The bodies of the fuzz targets. The engine's tests run the same on seeded input.
//!
//! Each may fail in any way but a panic, a hang or a huge allocation.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};

use varvefs::archive::dumps::{Shelf, Upload};
use varvefs::archive::reconstruct_device;
use varvefs::engine::format_device;
use varvefs::engine::internals;
use varvefs::engine::internals::log::{Page, anchor};
use varvefs::engine::internals::tree::{Catalog, Store};
use varvefs::standby::wire::{Receiver, Sender};
use varvefs::standby::{self, Image, StagePlace};

use varvefs::check;
use varvefs::device::{Device, SimulatedDisk};
use varvefs::format::dump_parity::Stripe;
use varvefs::format::{
    Address, BlockId, Change, Checkpoint, Checksum, Codec, Commit, DUMP_VERSION, DeadList,
    ENTRY_BYTES, Era, Erasure, Extent, FOOTER_MAGIC, FORMAT_VERSION, Family, HEADER_BYTES,
    InodeNumber, Kind, Label, MissingFile, Named, Node, Order, Owner, Position, Record, Reply,
    Role, SUPERBLOCK_MAGIC, Seal, Stamp, Superblock, Supplement, Target, ThinPack, Usage, decode,
    encode, frame, open_piece, seal_piece, unframe,
};
use varvefs::{
    CifId, Dumps, FieldRequest, FileId, FileKind, FormatOptions, KeepRules, NewFile, Options,
    PruneOptions, Result, Retrieval, Save, Volume, XattrMode,
};

fn options(read_only: bool) -> Options {
    let mut options = Options::default();
    (options.seed, options.read_only) = (Some(read_only.into()), read_only);
    options
}

/// A closed volume with a little of everything.
static SPECIMEN: LazyLock<Arc<SimulatedDisk>> = LazyLock::new(|| {
    let build = || -> Result<_> {
        let disk = SimulatedDisk::new(32 << 20);
        let mut format = FormatOptions::default();
        (format.compression, format.seed) = (Codec::Lz4, Some(0));
        format_device(disk.clone(), &format)?;
        let volume = Volume::open_device(disk.clone(), &options(false))?;
        let create = |directory, name: &[u8], kind| {
            volume
                .create(directory, name, NewFile::new(kind, 0o755))
                .map(|stat| stat.file)
        };
        let (directory, file) = (
            create(FileId::ROOT, b"d", FileKind::Directory)?,
            create(FileId::ROOT, b"f", FileKind::File)?,
        );
        (0..40).try_for_each(|number| {
            create(directory, &[b'A' + number; 200], FileKind::File).map(drop)
        })?;
        [0, 1 << 20, 1 << 30]
            .into_iter()
            .try_for_each(|offset| volume.write(file, offset, &[7; 9000]))?;
        volume.set_xattr(file, b"user.x", b"value", XattrMode::Any)?;
        volume.create(FileId::ROOT, b"l", NewFile::symlink(b"f"))?;
        let (mut request, mut save) = (FieldRequest::default(), Save::default());
        (request.from, save.views) = (Some(b"f".to_vec()), vec![b"view".to_vec()]);
        volume.views().create(FileId::ROOT, b"view", &request)?;
        volume.cifs().save(FileId::ROOT, &save)?;
        volume.cifs().new_version(directory, false)?;
        volume.archive().store(FileId::ROOT, true)?;
        volume.snapshots().create("s")?;
        volume.copy_some(
            (file, 0),
            (create(FileId::ROOT, b"clone", FileKind::File)?, 0),
            u64::MAX,
        )?;
        volume.write(file, 0, b"changed")?;
        volume.create_unnamed(FileId::ROOT, NewFile::new(FileKind::File, 0))?;
        volume.close().map(|()| disk)
    };
    build().expect("the specimen can be built")
});

/// Gives the input to every decoder, inside a right checksum where there is one.
pub fn decoders(input: &[u8]) {
    for kind in [Kind::Pointers, Kind::Inodes, Kind::Index] {
        if let Ok(node) = Node::decode(kind, input) {
            let mut again = Vec::new();
            node.encode_into(&mut again);
            assert_eq!(Node::decode(kind, &again), Ok(node));
        }
    }
    let _ = (
        Page::<Label>::decode(0, input),
        Page::<Usage>::decode(0, input),
        Page::<Label>::decode(1, input),
    );
    let _ = (
        decode::<Commit>("", input),
        decode::<Named<'_, Target>>("", input),
        Change::take(&mut { input }),
    );
    let _ = decode::<DeadList>("", input).map(|list| list.ids().count());
    let _ = (
        Supplement::with_trailer(input),
        decode::<Vec<MissingFile>>("", input),
        decode::<Erasure>("", input),
    );
    if let Ok(pack) = ThinPack::decode(input) {
        for range in pack.ranges() {
            let found = pack.find(range.start, range.end - range.start);
            assert!(found.is_none_or(|found| found.end <= input.len()));
        }
    }
    for family in 0..=u8::MAX {
        Catalog::is_sound(
            &Record {
                key: Family(family).key(1),
                value: input[..input.len().min(200)].into(),
            },
            varvefs::format::Epoch(9),
        );
    }
    let body = &input[..input.len().min(4000)];
    let _ = (
        Superblock::decode(&frame(SUPERBLOCK_MAGIC, FORMAT_VERSION, body)),
        Checkpoint::decode(&frame(*b"varvechk", FORMAT_VERSION, body), None),
    );
    let seal =
        Seal::of(&anchor::read_superblock(&**SPECIMEN).expect("the specimen has a superblock"));
    let (mut run, entries) = (
        vec![0; HEADER_BYTES + input.len() % 256],
        &input[..input.len() / ENTRY_BYTES * ENTRY_BYTES],
    );
    seal.finish(
        &mut run,
        entries,
        Position {
            address: Address(1 << 18),
            mirror: None,
        },
        Era {
            checkpoint: 0,
            nonce: 0,
        },
        Stamp(0),
        false,
    );
    seal.header(&run)
        .expect("the header is whole")
        .entries(&seal, &run);
}

/// Changes the bytes that `edits` names: two for the place, and one for the new value.
fn mutate(mut bytes: Vec<u8>, edits: &[u8]) -> Vec<u8> {
    for edit in edits.as_chunks::<3>().0 {
        let place = usize::from(u16::from_le_bytes([edit[0], edit[1]])) % (bytes.len() + 1);
        match bytes.get_mut(place) {
            Some(byte) if edit[1] < 0xf0 => *byte = edit[2],
            // A run of high bytes makes a huge number.
            _ => drop(bytes.splice(
                place..place,
                std::iter::repeat_n(0xff, usize::from(edit[2] % 10)),
            )),
        }
    }
    bytes
}

/// Stores a changed node or label through the engine, so that every checksum above it is right.
fn mutate_block(store: &mut Store, choice: u8, is_label: bool, edits: &[u8]) -> Result<()> {
    let blocks = store.blocks_mut();
    let from = BlockId::FIRST.plus(u64::from(choice) % blocks.labels().0.next_block().get());
    let Some((id, label)) = blocks.next_label(from)? else {
        return Ok(());
    };
    if is_label {
        return blocks.set_label(id, decode("label", &mutate(encode(&label), edits))?);
    }
    let Some(old) = label.location else {
        return Ok(());
    };
    let log = blocks.log_mut();
    let bytes = mutate(log.read(old)?.into_owned(), edits);
    let identity = log.identify(Some(id), label.kind, Owner::NONE.at(0, 0), label.birth);
    let location = log.append(identity, &bytes, old.codec)?;
    blocks.set_label(
        id,
        Label {
            location: Some(location),
            ..label
        },
    )
}

fn mutated_image(target: u8, choice: u8, edits: &[u8]) -> Result<Arc<SimulatedDisk>> {
    let disk = SPECIMEN.copy();
    let volume = Volume::open_device(disk.clone(), &options(false))?;
    let (superblock, file) = (
        anchor::read_superblock(&*disk)?,
        InodeNumber(volume.resolve("f")?.file.number()),
    );
    let checkpoint = anchor::read_checkpoint(&*disk, &superblock)?;
    match target % 8 {
        0 => drop(disk.write(
            0,
            &frame(
                SUPERBLOCK_MAGIC,
                FORMAT_VERSION,
                &mutate(encode(&superblock), edits),
            ),
        )),
        1 => {
            let changed: Checkpoint = decode("checkpoint", &mutate(encode(&checkpoint), edits))?;
            superblock
                .geometry
                .anchors()
                .into_iter()
                .for_each(|address| {
                    drop(anchor::write_checkpoint(
                        &*disk,
                        &superblock,
                        address,
                        &changed,
                    ))
                });
        }
        2 => volume.flush(volume.transact(|tx| {
            let (attributes, id) = (
                tx.live(file)?.attributes,
                internals::store(tx).blocks_mut().labels().0.next_block(),
            );
            let changes = [
                Change::Attributes {
                    inode: file,
                    attributes,
                },
                Change::Map {
                    inode: file,
                    first: 1,
                    count: 2,
                    id,
                },
                Change::Clone {
                    source: file,
                    source_first: 0,
                    inode: file,
                    first: 512,
                    count: 256,
                },
                Change::Punch {
                    inode: file,
                    first: 2,
                    end: 300,
                },
                Change::Put {
                    inode: file,
                    record: Record {
                        key: Family::XATTR.key(5),
                        value: vec![1, 2].into(),
                    },
                },
                Change::Create {
                    inode: InodeNumber(100),
                    attributes,
                },
                Change::Remove { inode: file },
            ];
            internals::store(tx).blocks_mut().log_mut().commit(
                &mutate(changes.iter().flat_map(encode).collect(), edits),
                false,
                id.plus(2),
            )
        })?)?,
        target => volume.transact(|tx| {
            mutate_block(internals::store(tx), choice, target < 5, edits)
                .and_then(|()| tx.checkpoint())
        })?,
    }
    Ok(disk.copy())
}

/// Reads and changes what it can reach. A panic inside the volume's lock comes back as `Stopped`.
fn exercise(volume: &Volume) {
    let mut pending: Vec<FileId> = volume
        .snapshots()
        .list_with_sizes()
        .into_iter()
        .flatten()
        .map(|(snapshot, _)| snapshot.root)
        .collect();
    pending.push(FileId::ROOT);
    for _ in 0..8 {
        let Some(directory) = pending.pop() else {
            break;
        };
        for entry in volume.list(directory, 0, 6).unwrap_or_default() {
            let file = entry.file;
            let _ = (
                volume.read(file, 0, 20_000),
                volume.seek_data(file, 1 << 21),
                volume.seek_hole(file, 0),
                volume.xattr_names(file),
            );
            let _ = (
                volume.write(file, 5000, b"new"),
                volume.truncate(file, 100),
                volume.unlink(directory, &entry.name),
            );
            pending.extend((entry.kind == FileKind::Directory).then_some(file));
        }
    }
    let _ = (
        volume.snapshots().diff("s", None),
        volume.status(),
        check::scrub(volume, &|_, _, _| ()),
    );
    let _ = (
        volume.cifs().saved(),
        volume.cifs().reinstate(FileId::ROOT),
        volume.security().expunge(FileId::ROOT, b"l"),
    );
    let _ = (
        volume.archive().stored(),
        volume
            .archive()
            .retrieve(STORED, FileId::ROOT, b"again", &Retrieval::default()),
    );
    let _ = (volume.snapshots().delete("s"), volume.clean());
    assert!(volume.transact(|_| Ok(())).is_ok(), "an operation panicked");
}

/// Changes one structure of a small volume, and then mounts, checks and repairs it.
pub fn image(input: &[u8]) {
    let [target, choice, edits @ ..] = input else {
        return;
    };
    let Ok(disk) = mutated_image(*target, *choice, &edits[..edits.len().min(30)]) else {
        return;
    };
    for read_only in [true, false] {
        Volume::open_device(disk.copy(), &options(read_only))
            .iter()
            .for_each(exercise);
    }
    let quiet: check::Progress<'_> = &|_, _, _| ();
    if check::check(disk.clone(), None, quiet).is_ok_and(|report| !report.findings.is_empty()) {
        // A volume that claims to be huge would only make the repair slow.
        let is_small = anchor::read_superblock(&*disk).is_ok();
        assert!(
            !is_small
                || !matches!(
                    check::repair(disk, None, quiet),
                    Err(varvefs::Error::Stopped)
                ),
            "the repair panicked"
        );
    }
}

/// Dumps in memory: each file by its name.
#[derive(Clone, Default)]
struct Memory(Arc<Mutex<BTreeMap<String, Vec<u8>>>>);

/// A segment that is being written to memory.
struct Unfinished {
    memory: Memory,
    number: u32,
    bytes: Vec<u8>,
}

fn segment_name(number: u32) -> String {
    format!("{number:08}.dump")
}

impl Memory {
    fn files(&self) -> MutexGuard<'_, BTreeMap<String, Vec<u8>>> {
        self.0.lock().expect("no panic")
    }

    fn dumps(&self) -> Dumps {
        Dumps::over("/nowhere".into(), Arc::new(self.clone()))
    }
}

impl Shelf for Memory {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.files().keys().cloned().collect())
    }

    fn prepare(&self) -> io::Result<()> {
        Ok(())
    }

    fn size_bytes(&self, number: u32) -> io::Result<u64> {
        let files = self.files();
        let file = files.get(&segment_name(number));
        Ok(file.ok_or(io::ErrorKind::NotFound)?.len() as u64)
    }

    fn read(&self, number: u32, range: Range<u64>) -> io::Result<Vec<u8>> {
        let files = self.files();
        let bytes = files
            .get(&segment_name(number))
            .and_then(|file| file.get(range.start as usize..range.end as usize));
        Ok(bytes.ok_or(io::ErrorKind::UnexpectedEof)?.to_vec())
    }

    fn claim(&self, number: u32) -> io::Result<Option<Box<dyn Upload>>> {
        Ok(Some(self.replace(number)?))
    }

    fn replace(&self, number: u32) -> io::Result<Box<dyn Upload>> {
        Ok(Box::new(Unfinished {
            memory: self.clone(),
            number,
            bytes: Vec::new(),
        }))
    }

    fn write_note(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.files().insert(name.into(), bytes.into());
        Ok(())
    }

    fn read_note(&self, name: &str) -> io::Result<Vec<u8>> {
        Ok(self
            .files()
            .get(name)
            .ok_or(io::ErrorKind::NotFound)?
            .clone())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.files().remove(name);
        Ok(())
    }
}

impl Upload for Unfinished {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        self.memory
            .write_note(&segment_name(self.number), &self.bytes)
    }
}

const STORED: CifId = CifId {
    reference: 1,
    version: 1,
};

/// A backup of the specimen and a dump of its stored CIFs: as they were written, and as an expunge
/// has rewritten them.
static SEGMENTS: LazyLock<[BTreeMap<String, Vec<u8>>; 2]> = LazyLock::new(|| {
    let memory = Memory::default();
    let build = || -> Result<_> {
        let volume = Volume::open_device(SPECIMEN.copy(), &options(false))?;
        volume.archive().backup(&memory.dumps(), true)?;
        volume.archive().dump(&memory.dumps(), &[STORED])?;
        let written = memory.files().clone();

        let places = [memory.dumps()];
        (volume.security()).expunge_with_dumps(FileId::ROOT, b"view", &places)?;
        Ok([written, memory.files().clone()])
    };
    build().expect("the specimen can be dumped")
});

/// The one stripe of a small segment's file.
fn stripe_of(file: &[u8]) -> Stripe {
    Stripe::of_page(0, &file[..4096]).expect("the file is whole")
}

/// The file with `edits` made to its pages, one for each three bytes. An edit may hit the end of a
/// page, which describes the stripe, and may leave the page's checksum right.
fn mutated_pages(mut file: Vec<u8>, edits: &[u8]) -> Vec<u8> {
    for &[place, kind, value] in edits.as_chunks::<3>().0 {
        let number = usize::from(place) % (file.len() / 4096 + 1);
        let Some(page) = file.get_mut(number * 4096..(number + 1) * 4096) else {
            file.truncate(file.len().saturating_sub(usize::from(value) * 100));
            continue;
        };
        page[4072 + usize::from(kind / 2) % 16] = value;
        if kind % 2 == 0 {
            let checksum = Checksum::seeded(number as u64, &page[..4088]);
            page[4088..].copy_from_slice(&checksum.0.to_le_bytes());
        }
    }
    file
}

/// The file with `edits` made to its segment, and with parity that matches.
fn mutated_content(file: &[u8], choice: u8, edits: &[u8]) -> Vec<u8> {
    let mut stripe = stripe_of(file);
    let segment = stripe.decode(file).expect("the file is whole");
    let segment = mutated_segment(&segment, choice, edits).expect("the segment is whole");
    stripe.data_bytes = segment.len();
    stripe.encode(&segment)
}

/// The segment with `edits` made to one of its packs or to its trailer, and every checksum right.
fn mutated_segment(segment: &[u8], choice: u8, edits: &[u8]) -> Result<Vec<u8>> {
    let body = |magic, page| unframe(magic, page).expect("the segment is whole").1;
    let (header_checksum, trailer): (Checksum, Extent) = decode(
        "footer",
        body(FOOTER_MAGIC, &segment[segment.len() - 4096..]),
    )?;
    let open = |extent: Extent| {
        open_piece(
            &segment[extent.offset_bytes as usize..][..extent.length_bytes as usize],
            None,
            &[],
            0,
        )
    };
    let mut out = segment[..4096].to_vec();
    let (mut trailer, supplement) = Supplement::with_trailer(&open(trailer)?)?;
    let mut put = |bytes: Vec<u8>, is_chosen: bool| {
        let stored = seal_piece(
            &if is_chosen {
                mutate(bytes, edits)
            } else {
                bytes
            },
            None,
            &[],
            0,
        );
        out.extend_from_slice(&stored);
        Extent {
            offset_bytes: (out.len() - stored.len()) as u64,
            length_bytes: stored.len() as u32,
            checksum: Checksum::of(&stored),
        }
    };
    let mut position = 0;
    for table in trailer.tables.iter_mut().flatten() {
        let mut packs: Vec<Extent> = decode("table", &open(*table)?)?;
        for pack in packs.iter_mut().filter(|pack| pack.length_bytes > 0) {
            position += 1;
            *pack = put(open(*pack)?, position == choice % 4);
        }
        *table = put(encode(&packs), false);
    }
    let footer = (
        header_checksum,
        put(encode(&(trailer, supplement)), choice.is_multiple_of(4)),
    );
    Ok([out, frame(FOOTER_MAGIC, DUMP_VERSION, &encode(&footer))].concat())
}

/// Changes one piece or some pages of a dump, and then lists, plans a repair, verifies, reconstructs, reloads, retrieves,
/// expunges and prunes.
pub fn dump(input: &[u8]) {
    let [which, choice, edits @ ..] = input else {
        return;
    };
    let edits = &edits[..edits.len().min(30)];
    let mut segments = SEGMENTS[usize::from(which / 8 % 2)].clone();
    let file = segments.get_mut(&segment_name(u32::from(which % 2) + 1));
    let file = file.expect("there are two segments");
    *file = if which % 8 < 6 {
        mutated_content(file, *choice, edits)
    } else {
        mutated_pages(file.clone(), edits)
    };

    let dumps = Memory(Arc::new(Mutex::new(segments))).dumps();
    let disk = SimulatedDisk::new(32 << 20);
    let _ = (
        dumps.stored(),
        dumps.plan_repair(&|_, _| ()),
        dumps.verify(&|_, _| ()),
        reconstruct_device(&dumps, None, disk.clone(), &FormatOptions::default()),
    );
    browse(&dumps);
    let Ok(volume) = Volume::open_device(disk, &options(false)) else {
        return;
    };
    let mut how = Retrieval::default();
    how.dumps = Some(dumps.clone());
    // A backup tells the volume where the dumps are.
    let _ = (
        volume
            .archive()
            .retrieve(STORED, FileId::ROOT, b"copy", &how),
        volume.archive().backup(&dumps, true),
        volume.archive().reload(true),
    );

    let mut rules = KeepRules::default();
    rules.daily = 1;
    let places = std::slice::from_ref(&dumps);
    let _ = (
        volume.security().expunge_by_path_with_dumps(&["l"], places),
        dumps.prune(&PruneOptions::from(rules), &|_, _, _| ()),
    );
    exercise(&volume);
}

/// Lists the backups, and reads the names, attributes and first bytes of the newest.
fn browse(dumps: &Dumps) {
    let _ = dumps.list_backups();
    let Ok(tree) = varvefs::archive::browse::BackupTree::open(dumps, None) else {
        return;
    };
    let mut pending = Vec::from_iter(tree.root());
    // A directory may be inside itself.
    for _ in 0..100 {
        let Some(item) = pending.pop() else { return };
        let _ = (tree.stat(&item), tree.xattrs(&item), tree.versions(&item));
        if let Ok(content) = tree.content(&item) {
            let _ = (
                content.read(0, 1 << 16),
                content.seek_data(1),
                content.seek_hole(1),
            );
        }
        for entry in tree.entries(&item, 0).flatten() {
            pending.extend(tree.lookup(&item, &entry.name).ok().flatten());
        }
    }
}

/// Gives the input to both ends' decoders, and then, in whole frames, to a standby that has accepted a primary.
pub fn stream(input: &[u8]) {
    let _ = (
        Receiver::greeted(input).map(drop),
        Receiver::numbering_from(input, 0)
            .receive::<Order<'_>>()
            .map(drop),
    );
    let _ = (
        decode::<Reply>("", input),
        Role::decode(&frame(
            *b"varverol",
            FORMAT_VERSION,
            &input[..input.len().min(4000)],
        )),
    );
    let superblock =
        Box::new(anchor::read_superblock(&**SPECIMEN).expect("the specimen has a superblock"));
    let mut bytes = Vec::new();
    let mut sender = Sender::greeting(&mut bytes);
    sender.queue(&Order::Hello {
        superblock,
        generation: 0,
        shipped: Vec::new(),
        timeout_milliseconds: 10_000,
    });
    // The first message is raw, and the others come after a catch-up has begun.
    for (position, body) in input.chunks(12).enumerate() {
        decode::<Order<'_>>("", body)
            .iter()
            .for_each(|order| sender.queue(order));
        (position == 0)
            .then_some(Order::Begin)
            .iter()
            .for_each(|order| sender.queue(order));
    }
    sender.push().expect("a vector takes every write");
    let open = || {
        Ok((
            Image::new(SPECIMEN.copy(), Box::new(Stage(SimulatedDisk::new(0)))),
            false,
        ))
    };
    let _ = standby::serve(open, true, &bytes[..], io::sink());
}

struct Stage(Arc<SimulatedDisk>);

impl StagePlace for Stage {
    fn open(&self, _: bool) -> Result<Option<Arc<dyn Device>>> {
        Ok(Some(self.0.clone()))
    }

    fn remove(&self) -> Result<()> {
        Ok(())
    }
}
