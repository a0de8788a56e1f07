//! A small volume with a little of everything, and a use of it that touches most of that.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use varvefs::archive::history::HistoryScope;
use varvefs::device::SimulatedDisk;
use varvefs::engine::format_device;
use varvefs::engine::internals::log::anchor;
use varvefs::format::Superblock;
use varvefs::{
    Allocation, CifId, Codec, FieldRequest, FileId, FileKind, FormatOptions, NewFile, Options,
    Result, Retrieval, Save, Volume, XattrMode, check,
};

use super::Reached;

/// The CIF that the specimen has stored.
pub const STORED: CifId = CifId {
    reference: 1,
    version: 1,
};

/// The specimen, closed.
pub static SPECIMEN: LazyLock<Arc<SimulatedDisk>> =
    LazyLock::new(|| build().expect("the specimen can be built"));

pub static SUPERBLOCK: LazyLock<Superblock> =
    LazyLock::new(|| anchor::read_superblock(&**SPECIMEN).expect("the specimen has a superblock"));

pub fn open(disk: Arc<SimulatedDisk>) -> Result<Volume> {
    let mut options = Options::default();
    options.seed = Some(0);
    Volume::open_device(disk, &options)
}

pub fn open_read_only(disk: Arc<SimulatedDisk>) -> Result<Volume> {
    let mut options = Options::default();
    options.seed = Some(1);
    options.read_only = true;
    Volume::open_device(disk, &options)
}

fn build() -> Result<Arc<SimulatedDisk>> {
    let disk = SimulatedDisk::new(32 << 20);
    let mut format = FormatOptions::default();
    format.compression = Codec::Lz4;
    format.seed = Some(0);
    format_device(disk.clone(), &format)?;
    let volume = open(disk.clone())?;
    let create = |directory, name: &[u8], kind| -> Result<FileId> {
        Ok(volume
            .create(directory, name, NewFile::new(kind, 0o755))?
            .file)
    };

    let directory = create(FileId::ROOT, b"d", FileKind::Directory)?;
    let file = create(FileId::ROOT, b"f", FileKind::File)?;
    for number in 0..40 {
        create(directory, &[b'A' + number; 200], FileKind::File)?;
    }
    for offset in [0, 1 << 20, 1 << 30] {
        volume.write(file, offset, &[7; 9000])?;
    }
    volume.set_xattr(file, b"user.x", b"value", XattrMode::Any)?;
    volume.create(FileId::ROOT, b"l", NewFile::symlink(b"f"))?;

    let mut request = FieldRequest::default();
    request.from = Some(b"f".to_vec());
    volume.views().create(FileId::ROOT, b"view", &request)?;
    let mut save = Save::default();
    save.views = vec![b"view".to_vec()];
    volume.cifs().save(FileId::ROOT, &save)?;
    volume.cifs().new_version(directory, false)?;
    volume.archive().store(FileId::ROOT, true)?;

    let inner = create(FileId::ROOT, b"e", FileKind::Directory)?;
    volume.write(create(inner, b"g", FileKind::File)?, 0, &[8; 9000])?;
    volume.snapshots().create("s")?;

    let clone = create(FileId::ROOT, b"clone", FileKind::File)?;
    volume.copy_some((file, 0), (clone, 0), u64::MAX)?;
    volume.write(file, 0, b"changed")?;
    volume.allocate(clone, 4096, 20_000, Allocation::Reserve, false)?;

    // A restore revives the blocks that only the first snapshot has.
    volume.unlink(inner, b"g")?;
    volume.remove_directory(FileId::ROOT, b"e")?;
    volume.snapshots().create("t")?;
    volume.snapshots().restore("s", "e", None)?;

    volume.create_unnamed(FileId::ROOT, NewFile::new(FileKind::File, 0))?;
    volume.close()?;
    Ok(disk)
}

/// Reads and changes what it can reach. A panic inside the volume's lock comes back as `Stopped`.
pub fn exercise(volume: &Volume, reached: &mut Reached) {
    let snapshots = volume.snapshots();
    let archive = volume.archive();
    reached.note("status", volume.status());
    reached.note("places", archive.place_statuses());
    reached.note(
        "history",
        archive.history(FileId::ROOT, &[b"f".to_vec()], &HistoryScope::default()),
    );
    reached.note(
        "restore",
        snapshots.restore("s", "f", Some(Path::new("restored"))),
    );

    let listed = snapshots.list_with_sizes().unwrap_or_default();
    let mut pending: Vec<FileId> = listed.iter().map(|(snapshot, _)| snapshot.root).collect();
    pending.push(FileId::ROOT);
    for _ in 0..8 {
        let Some(directory) = pending.pop() else {
            break;
        };
        for entry in volume.list(directory, 0, 8).unwrap_or_default() {
            let file = entry.file;
            reached.note("read", volume.read(file, 0, 20_000));
            let _ = volume.seek_data(file, 1 << 21);
            let _ = volume.seek_hole(file, 0);
            let _ = volume.xattr_names(file);
            reached.note("write", volume.write(file, 5000, b"new"));
            let _ = volume.allocate(file, 0, 30_000, Allocation::Reserve, false);
            let _ = volume.truncate(file, 100);
            let _ = volume.unlink(directory, &entry.name);
            if entry.kind == FileKind::Directory {
                pending.push(file);
            }
        }
    }

    let _ = snapshots.diff("s", None);
    reached.note("scrub", check::scrub(volume, &|_, _, _| ()));
    let _ = volume.cifs().saved();
    let _ = volume.cifs().reinstate(FileId::ROOT);
    let _ = volume.security().expunge(FileId::ROOT, b"l");
    let _ = archive.stored();
    let _ = archive.retrieve(STORED, FileId::ROOT, b"again", &Retrieval::default());
    reached.note("delete a snapshot", snapshots.delete("s"));
    let _ = volume.clean();
    assert!(volume.transact(|_| Ok(())).is_ok(), "an operation panicked");
}
