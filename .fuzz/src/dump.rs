//! The target `dump`: changes one thing in a place, and then uses the place in every way.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use varvefs::archive::browse::BackupTree;
use varvefs::archive::reconstruct_device;
use varvefs::device::SimulatedDisk;
use varvefs::folders::{BackupSelection, Wanted, extract_backup};
use varvefs::format::{Checksum, Erasure, InodeNumber, Timestamp, encode, seal_piece};
use varvefs::{Dumps, FileId, FormatOptions, KeepRules, PruneOptions, Result, Retrieval};

use super::Reached;
use super::edits::mutate;
use super::memory::{Files, Memory, segment_name};
use super::segments::{Part, mutated_pages, mutated_part};
use super::specimen::{SPECIMEN, STORED, SUPERBLOCK, exercise, open};

/// A place with a backup of the specimen and a dump of its stored CIFs. The second state is after
/// an expunge. In the third, a later backup relies on the first, which a prune has thinned.
static PLACES: LazyLock<[Files; 3]> =
    LazyLock::new(|| build().expect("the specimen can be dumped"));

fn keep_the_last() -> PruneOptions {
    let mut rules = KeepRules::default();
    rules.last = 1;
    PruneOptions::from(rules)
}

fn build() -> Result<[Files; 3]> {
    let memory = Memory::default();
    let volume = open(SPECIMEN.copy())?;
    volume.archive().backup(&memory.dumps(), true)?;
    volume.archive().dump(&memory.dumps(), &[STORED])?;
    let written = memory.files().clone();

    let places = [memory.dumps()];
    volume
        .security()
        .expunge_with_dumps(FileId::ROOT, b"view", &places)?;
    let expunged = memory.files().clone();

    let offloaded = volume.archive().offload(volume.resolve("e")?.file)?;
    assert_eq!(offloaded.files, 1);
    volume.archive().backup(&memory.dumps(), false)?;
    memory.dumps().prune(&keep_the_last(), &|_, _, _| ())?;
    Ok([written, expunged, memory.files().clone()])
}

/// The name of a file that says all by its name, with `edits` made to it.
fn mutated_name(choice: u8, edits: &[u8]) -> String {
    let volume = format!("{:032x}", u128::from_be_bytes(SUPERBLOCK.volume_id));
    let names = [
        "00000001.00000000000000ff.pruned".to_owned(),
        "00000004.00000009.gone".to_owned(),
        "4000000000.4294967295.gone".to_owned(),
        format!("00000001.{volume}.offloaded"),
        format!("00000001.{volume}.reconstructed"),
        format!("00000002.{volume}.forgotten"),
        "00000000.0000000000000007.expunge".to_owned(),
        "ab-1-cd-1.lock".to_owned(),
        "00000004.partial".to_owned(),
        "00000001.damaged".to_owned(),
        "00000004.dump".to_owned(),
    ];
    let name = names[usize::from(choice) % names.len()].clone();
    String::from_utf8_lossy(&mutate(name.into_bytes(), edits)).into_owned()
}

/// The note of an expunge that was cut off, with `edits` made to what it asks for.
fn mutated_expunge_note(edits: &[u8]) -> Vec<u8> {
    let erasure = Erasure {
        files: BTreeSet::from([(InodeNumber(20), Timestamp::default())]),
        cifs: BTreeSet::from([STORED]),
        aims: BTreeSet::from([5]),
    };
    let piece = seal_piece(&mutate(encode(&erasure), edits), None, &[], 0);
    [encode(&Checksum::of(&piece)), piece].concat()
}

fn mutated_place(target: u8, which: u8, edits: &[u8]) -> Files {
    let mut files = PLACES[usize::from(which % 3)].clone();
    let choice = which / 3;
    let segments = files.keys().filter(|name| name.ends_with(".dump")).count();
    let name = segment_name(u32::from(choice) % segments as u32 + 1);
    let file = &files[&name];

    let (name, bytes) = match target % 12 {
        0 => (name, mutated_part(file, Part::Header, edits)),
        1 | 2 => (name, mutated_part(file, Part::Trailer, edits)),
        3 => (name, mutated_part(file, Part::Tables, edits)),
        4 => (name, mutated_pages(file.clone(), edits)),
        5 => (mutated_name(choice, edits), Vec::new()),
        6 => (
            "00000000.0000000000000007.expunge".into(),
            mutated_expunge_note(edits),
        ),
        // The first pack is mostly of content, in which there is little to decode.
        target => {
            let position = [0, 0, 1, 1, 2][usize::from(target - 7)];
            (name, mutated_part(file, Part::Pack(position), edits))
        }
    };
    files.insert(name, bytes);
    files
}

/// Reads the names, attributes and first bytes of a backup.
fn browse(tree: &BackupTree, reached: &mut Reached) {
    let mut pending = Vec::from_iter(tree.root());
    // A directory may be inside itself.
    for _ in 0..100 {
        let Some(item) = pending.pop() else { return };
        let _ = (tree.stat(&item), tree.xattrs(&item), tree.versions(&item));
        if let Ok(content) = tree.content(&item) {
            reached.note("browse", content.read(0, 1 << 16));
            let _ = (content.seek_data(1), content.seek_hole(1));
        }
        for entry in tree.entries(&item, 0).flatten() {
            pending.extend(tree.lookup(&item, &entry.name).ok().flatten());
        }
    }
}

fn extract(tree: &BackupTree, reached: &mut Reached) {
    // An extraction ends with a flush of the whole filesystem, which costs nothing in memory.
    let scratch = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    let scratch = scratch.expect("there is room for a folder");
    let selection = BackupSelection {
        wanted: &Wanted::All,
        with_history: true,
    };
    let folder = scratch.path().join("copy");
    reached.note(
        "extract",
        extract_backup(tree, selection, &folder, &|_, _, _| ()),
    );

    for entry in scratch
        .path()
        .read_dir()
        .expect("the folder is ours")
        .flatten()
    {
        assert_eq!(entry.path(), folder, "the extraction has left its folder");
    }
}

/// Reconstructs a volume from the place, and has that work on the place.
fn reconstruct(dumps: &Dumps, reached: &mut Reached) {
    let disk = SimulatedDisk::new(32 << 20);
    let made = reconstruct_device(dumps, None, disk.clone(), &FormatOptions::default());
    reached.note("reconstruct", made);
    let Ok(volume) = open(disk) else {
        return;
    };

    let archive = volume.archive();
    let mut how = Retrieval::default();
    how.dumps = Some(dumps.clone());
    reached.note(
        "retrieve",
        archive.retrieve(STORED, FileId::ROOT, b"copy", &how),
    );
    // A backup tells the volume where the dumps are.
    reached.note("backup", archive.backup(dumps, true));
    reached.note("reload", archive.reload(true));

    let places = std::slice::from_ref(dumps);
    reached.note(
        "expunge",
        volume.security().expunge_by_path_with_dumps(&["l"], places),
    );
    reached.note("prune", dumps.prune(&keep_the_last(), &|_, _, _| ()));
    exercise(&volume, reached);
}

/// The input has the kind of thing to change, the state and the file that it is in, and the edits.
pub fn run(input: &[u8]) -> Reached {
    let mut reached = Reached::default();
    let [target, which, edits @ ..] = input else {
        return reached;
    };
    let files = mutated_place(*target, *which, &edits[..edits.len().min(30)]);
    let dumps = Memory::with(files).dumps();

    reached.note("label", dumps.name());
    reached.note("list", dumps.list_backups());
    reached.note("stored", dumps.stored());
    reached.note("plan a repair", dumps.plan_repair(&|_, _| ()));
    reached.note(
        "plan a prune",
        dumps.plan_prune(&keep_the_last(), &|_, _, _| ()),
    );
    reached.note("verify", dumps.verify(&|_, _| ()));
    if let Ok(tree) = BackupTree::open(&dumps, None) {
        browse(&tree, &mut reached);
        if *target >= 192 {
            extract(&tree, &mut reached);
        }
    }
    reconstruct(&dumps, &mut reached);
    reached
}
