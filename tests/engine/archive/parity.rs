//! The parity in dumps: the edge of its guarantee, reading through it, and repair.
//!
//! The numbers here are those of the manual, and are not taken from the code.

use std::fs;
use std::io;
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use fastrand::Rng;
use varvefs::Codec;
use varvefs::archive::dumps::{Shelf, Upload};

use super::*;

const PAGE: usize = 4096;
const STRIPE_PAGES: usize = 1024;
const FILE_BYTES: usize = 5 << 20;

/// A backup of one file, which fills one stripe and part of another.
struct Sample {
    folder: Folder,
    /// The segment's file as it was written.
    whole: Vec<u8>,
}

impl Sample {
    /// The volume of seed 4 is encrypted.
    fn new(seed: u64) -> Self {
        let volume = open(&formatted(32 * MIB, Codec::None, seed), 1);
        put(&volume, ROOT, "file", &noise(1, FILE_BYTES));
        let folder = Folder::new();
        let report = volume.archive().backup(&folder.dumps(), true).unwrap();

        let whole = fs::read(folder.segment(1)).unwrap();
        assert_eq!(report.written_bytes, whole.len() as u64);
        Self { folder, whole }
    }

    fn pages(&self) -> usize {
        self.whole.len() / PAGE
    }

    /// How many bad pages the last stripe survives.
    fn last_stripe_parity(&self) -> usize {
        (self.pages() - STRIPE_PAGES).div_ceil(32).max(4)
    }

    fn damage(&self, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.whole.clone();
        change(&mut bytes);
        fs::write(self.folder.segment(1), bytes).unwrap();
    }

    fn segment(&self) -> Vec<u8> {
        fs::read(self.folder.segment(1)).unwrap()
    }

    fn without_passphrase(&self) -> Dumps {
        Dumps::open(self.folder.path()).unwrap()
    }

    /// Requires that all can be read, that the damage is reported, and that a repair undoes it.
    fn assert_mended(&self, bad_pages: usize) {
        let verified = self.folder.dumps().verify(&|_, _| ()).unwrap();
        assert_eq!(verified.damaged, []);
        assert_eq!(verified.mendable[0].bad_pages, bad_pages as u64);
        let (_, volume) = self.folder.reconstruct(None, 32);
        assert!(content_at(&volume, "file") == noise(1, FILE_BYTES));

        let repair = self.without_passphrase().repair(&|_, _| ()).unwrap();
        assert_eq!(repair.repaired, verified.mendable);
        assert!(self.segment() == self.whole);
    }

    /// Requires that the damage is reported, that no wrong byte is read, and that a repair leaves
    /// the segment alone. Returns how many MiB of the file can still be read.
    fn assert_lost(&self) -> usize {
        let damaged = self.segment();
        let verified = self.folder.dumps().verify(&|_, _| ()).unwrap();
        assert!(verified.whole.is_empty() && verified.damaged[0].1.contains("00000001.dump"));
        let repair = self.without_passphrase().repair(&|_, _| ()).unwrap();
        assert!(repair.repaired.is_empty() && repair.damaged.len() == 1);
        assert!(self.segment() == damaged);

        let Ok(disk) = self.folder.try_reconstruct(None, 32) else {
            return 0;
        };
        let mut read_only = options(2);
        read_only.read_only = true;
        let volume = try_open(&disk, read_only).unwrap();
        let mut readable = 0;
        for (offset, expected) in (0..).zip(noise(1, FILE_BYTES).chunks(1 << 20)) {
            match volume.read(at(&volume, "file"), offset * MIB, 1 << 20) {
                Ok(bytes) => {
                    assert!(*bytes == *expected);
                    readable += 1;
                }
                Err(error) => assert_eq!(error.errno(), libc::EIO),
            }
        }
        readable
    }
}

/// Flips one bit in each of `count` pages of a stripe, among which are its first and its last.
fn flip_pages(bytes: &mut [u8], stripe: Range<usize>, count: usize, rng: &mut Rng) {
    let mut pages = rng.choose_multiple(stripe.start + 1..stripe.end - 1, count - 2);
    pages.extend([stripe.start, stripe.end - 1]);
    for page in pages {
        bytes[page * PAGE + rng.usize(..PAGE)] ^= 1 << rng.u8(..8);
    }
}

fn invert(bytes: &mut [u8]) {
    for byte in bytes {
        *byte = !*byte;
    }
}

#[test]
fn each_stripe_survives_as_many_bad_pages_as_it_has_parity_and_no_more() {
    for_seeds(5, |seed| {
        let sample = Sample::new(seed);
        let mut rng = Rng::with_seed(seed);
        let last_stripe = STRIPE_PAGES..sample.pages();
        let last_parity = sample.last_stripe_parity();
        assert!((FILE_BYTES * 103 / 100..FILE_BYTES * 105 / 100).contains(&sample.whole.len()));

        sample.damage(|bytes| {
            flip_pages(bytes, 0..STRIPE_PAGES, 32, &mut rng);
            flip_pages(bytes, last_stripe.clone(), last_parity, &mut rng);
        });
        sample.assert_mended(32 + last_parity);

        sample.damage(|bytes| flip_pages(bytes, 0..STRIPE_PAGES, 33, &mut rng));
        sample.assert_lost();
        sample.damage(|bytes| flip_pages(bytes, last_stripe, last_parity + 1, &mut rng));
        sample.assert_lost();
    });
}

#[test]
fn a_burst_of_124_kib_and_a_byte_is_mended_and_a_longer_one_costs_only_what_it_touches() {
    let sample = Sample::new(0);
    let start = 100 * PAGE - 1;
    sample.damage(|bytes| invert(&mut bytes[start..][..(124 << 10) + 1]));
    sample.assert_mended(32);
    sample.damage(|bytes| bytes[..128 << 10].fill(0));
    sample.assert_mended(32);

    sample.damage(|bytes| invert(&mut bytes[start..][..(124 << 10) + 2]));
    assert_eq!(sample.assert_lost(), 4);
}

#[test]
fn a_short_file_stray_bytes_and_pages_from_elsewhere_count_as_bad_pages() {
    let sample = Sample::new(0);
    let parity = sample.last_stripe_parity();
    let length = sample.whole.len();
    sample.damage(|bytes| bytes.truncate(length - 1));
    sample.assert_mended(1);
    sample.damage(|bytes| bytes.truncate(length - parity * PAGE));
    sample.assert_mended(parity);
    sample.damage(|bytes| bytes.extend(noise(2, PAGE + 1)));
    sample.assert_mended(2);

    let other = Sample::new(0);
    for end in [0, sample.pages() - 1] {
        sample.damage(|bytes| {
            bytes.copy_within(7 * PAGE..8 * PAGE, 9 * PAGE);
            for page in [end, 500] {
                bytes[page * PAGE..][..PAGE].copy_from_slice(&other.whole[page * PAGE..][..PAGE]);
            }
        });
        sample.assert_mended(3);
    }

    for cut in [length - parity * PAGE - 1, STRIPE_PAGES * PAGE, 100, 0] {
        sample.damage(|bytes| bytes.truncate(cut));
        sample.assert_lost();
    }
}

#[test]
fn the_smallest_segment_survives_any_four_bad_pages_and_no_five() {
    let (_, volume) = fresh(32);
    let folder = Folder::new();
    volume.archive().backup(&folder.dumps(), true).unwrap();
    let whole = fs::read(folder.segment(1)).unwrap();
    assert_eq!(whole.len(), 7 * PAGE);

    for bad_pages in 1u8..1 << 7 {
        let mut bytes = whole.clone();
        for (position, page) in bytes.chunks_mut(PAGE).enumerate() {
            if bad_pages & (1 << position) != 0 {
                invert(page);
            }
        }
        fs::write(folder.segment(1), &bytes).unwrap();

        let repair = folder.dumps().repair(&|_, _| ()).unwrap();
        let is_mendable = bad_pages.count_ones() <= 4;
        assert_eq!(repair.damaged.is_empty(), is_mendable, "{bad_pages:b}");
        let expected = if is_mendable { &whole } else { &bytes };
        assert!(fs::read(folder.segment(1)).unwrap() == *expected);
    }
}

/// A folder on a disk with bad sectors. `before_write` runs before each write of a replacement,
/// with the number of that write, and can make it fail.
struct Faulty {
    shelf: Arc<dyn Shelf>,
    bad_bytes: Vec<Range<u64>>,
    before_write: Arc<dyn Fn(usize) -> io::Result<()> + Send + Sync>,
}

struct FaultyUpload {
    upload: Box<dyn Upload>,
    writes: usize,
    before_write: Arc<dyn Fn(usize) -> io::Result<()> + Send + Sync>,
}

impl Faulty {
    fn new(sample: &Sample) -> Self {
        Self {
            shelf: sample.without_passphrase().shelf(),
            bad_bytes: Vec::new(),
            before_write: Arc::new(|_| Ok(())),
        }
    }

    fn into_dumps(self, sample: &Sample) -> Dumps {
        Dumps::over(sample.folder.path().into(), Arc::new(self))
    }
}

impl Shelf for Faulty {
    fn list(&self) -> io::Result<Vec<String>> {
        self.shelf.list()
    }

    fn prepare(&self) -> io::Result<()> {
        self.shelf.prepare()
    }

    fn size_bytes(&self, number: u32) -> io::Result<u64> {
        self.shelf.size_bytes(number)
    }

    fn read(&self, number: u32, range: Range<u64>) -> io::Result<Vec<u8>> {
        let overlaps = |bad: &Range<u64>| bad.start < range.end && range.start < bad.end;
        if self.bad_bytes.iter().any(overlaps) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        self.shelf.read(number, range)
    }

    fn claim(&self, number: u32) -> io::Result<Option<Box<dyn Upload>>> {
        self.shelf.claim(number)
    }

    fn replace(&self, number: u32) -> io::Result<Box<dyn Upload>> {
        Ok(Box::new(FaultyUpload {
            upload: self.shelf.replace(number)?,
            writes: 0,
            before_write: self.before_write.clone(),
        }))
    }
}

impl Upload for FaultyUpload {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        (self.before_write)(self.writes)?;
        self.writes += 1;
        self.upload.append(bytes)
    }

    fn finish(&mut self) -> io::Result<()> {
        (self.before_write)(self.writes)?;
        self.upload.finish()
    }
}

#[test]
fn sectors_that_cannot_be_read_are_mended_also_for_one_cif() {
    let (_, volume) = fresh(32);
    let cif = mkdir(&volume, ROOT, "cif");
    put(&volume, cif, "file", &noise(1, FILE_BYTES));
    let id = store(&volume, "cif");
    let folder = Folder::new();
    volume.archive().dump(&folder.dumps(), &[id]).unwrap();
    let whole = fs::read(folder.segment(1)).unwrap();
    let sample = Sample { folder, whole };

    let with_bad_pages = |count: u64| {
        let end = sample.whole.len() as u64;
        let mut faulty = Faulty::new(&sample);
        faulty.bad_bytes = vec![0..1, MIB..MIB + (count - 1) * PAGE as u64, end - 1..end];
        faulty.into_dumps(&sample)
    };
    let copy = retrieve(&volume, id, &from(with_bad_pages(32))).unwrap();
    let file = volume.lookup(copy, b"file").unwrap().file;
    assert!(content(&volume, file) == noise(1, FILE_BYTES));
    let repair = with_bad_pages(32).repair(&|_, _| ()).unwrap();
    assert_eq!(repair.repaired[0].bad_pages, 33);
    assert!(sample.segment() == sample.whole);

    let error = retrieve(&volume, id, &from(with_bad_pages(33))).unwrap_err();
    assert_eq!(error.errno(), libc::EIO);
}

#[test]
fn a_repair_that_is_cut_off_or_only_planned_leaves_the_old_file() {
    let sample = Sample::new(0);
    let path = sample.folder.segment(1);
    sample.damage(|bytes| bytes[100] ^= 1);
    fs::set_permissions(&path, fs::Permissions::from_mode(0o440)).unwrap();
    let damaged = sample.segment();

    let plan = sample.without_passphrase().plan_repair(&|_, _| ()).unwrap();
    assert_eq!(plan.repaired[0].bad_pages, 1);
    assert!(sample.segment() == damaged);

    // There are two stripes to write, and then the step that names the file.
    for failing_write in 0..3 {
        let mut faulty = Faulty::new(&sample);
        let path = path.clone();
        let expected = damaged.clone();
        faulty.before_write = Arc::new(move |write| {
            assert!(
                fs::read(&path).unwrap() == expected,
                "a kill here loses nothing"
            );
            if write == failing_write {
                return Err(io::ErrorKind::StorageFull.into());
            }
            Ok(())
        });
        let repair = faulty.into_dumps(&sample).repair(&|_, _| ()).unwrap();
        assert!(repair.repaired.is_empty() && repair.damaged.len() == 1);
        assert!(sample.segment() == damaged);
    }

    // A repair that is killed leaves its partial file.
    fs::write(path.with_extension("partial"), &damaged[..9000]).unwrap();
    sample.assert_mended(1);
    // The other file is the pin of the reconstruction.
    assert_eq!(fs::read_dir(sample.folder.path()).unwrap().count(), 2);
    assert!(!path.with_extension("partial").exists());
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o440);
}

#[test]
fn a_repair_does_not_replace_another_dump_that_has_taken_the_number() {
    let sample = Sample::new(0);
    sample.damage(|bytes| bytes[100] ^= 1);
    let path = sample.folder.segment(1);
    let mut faulty = Faulty::new(&sample);
    faulty.before_write = Arc::new(move |write| {
        if write == 2 {
            fs::remove_file(&path)?;
            fs::write(&path, b"another dump")?;
        }
        Ok(())
    });

    let repair = faulty.into_dumps(&sample).repair(&|_, _| ()).unwrap();
    assert!(repair.damaged[0].1.contains("replaced meanwhile"));
    assert_eq!(sample.segment(), b"another dump");
}

/// A copy of a folder under `tests/golden`.
fn golden(name: &str) -> Folder {
    let folder = Folder::new();
    fs::create_dir(folder.path()).unwrap();
    let source = format!("{}/tests/golden/{name}", env!("CARGO_MANIFEST_DIR"));
    for entry in fs::read_dir(source).unwrap() {
        let entry = entry.unwrap();
        let bytes = fs::read(entry.path()).unwrap();
        fs::write(folder.path().join(entry.file_name()), bytes).unwrap();
    }
    folder
}

#[test]
fn a_repair_checks_the_segments_of_release_1_and_never_rewrites_them() {
    let folder = golden("1/plain");
    let mut bytes = fs::read(folder.segment(2)).unwrap();
    bytes[10_000] ^= 1;
    fs::write(folder.segment(2), &bytes).unwrap();

    let repair = folder.dumps().repair(&|_, _| ()).unwrap();
    assert_eq!(repair.whole, [1, 3, 4]);
    assert_eq!(repair.damaged[0].0, 2);
    assert!(fs::read(folder.segment(2)).unwrap() == bytes);

    let encrypted = golden("1/encrypted");
    let locked = Dumps::open(encrypted.path()).unwrap();
    assert_eq!(locked.repair(&|_, _| ()).unwrap().unchecked, [1, 2, 3, 4]);
}
