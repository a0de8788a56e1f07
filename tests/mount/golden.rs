//! What released programs wrote, in `tests/golden/`, is checked, read in full, written to and checked again.
//!
//! Each image, backup and stream has a `.txt` with what it must read as. For a new one the test fails, and says where
//! it has put what it read. No released file there ever changes.

mod features;

use std::fmt::Write;
use std::path::{Path, PathBuf};

use varvefs::format::Checksum;
use varvefs::{
    CifId, Dumps, FileId, FileKind, FormatOptions, Gauge, NewFile, Options, Passphrase, Retrieval,
    Stat, Volume,
};

use crate::support::{Scratch, noise};

const PASSPHRASE: &str = "open sesame";

fn golden(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/golden/1")
        .join(name)
}

/// With the dumps, and the one file unpacked as `v.img`.
pub fn unpack(name: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "cp -r {:?} {:?} .; echo {PASSPHRASE} > key",
        golden("plain"),
        golden("encrypted")
    ));
    let packed = std::fs::File::open(golden(&format!("{name}.zst"))).unwrap();
    std::fs::write(scratch.path("v.img"), zstd::decode_all(packed).unwrap()).unwrap();
    scratch
}

fn passphrase(dumps: &str) -> Option<Passphrase> {
    (dumps == "encrypted").then(|| Passphrase::new(PASSPHRASE))
}

fn open(scratch: &Scratch, dumps: &str, read_only: bool) -> Volume {
    let mut options = Options::default();
    (options.read_only, options.passphrase) = (read_only, passphrase(dumps));
    options.dumps = Some(scratch.path(dumps).into());
    Volume::open(&scratch.path("v.img"), &options).unwrap()
}

fn check(scratch: &Scratch, dumps: &str) {
    scratch.sh(&format!(
        "fsck-varvefs -n v.img {}",
        passphrase(dumps).map_or("", |_| "--passphrase-file key")
    ));
}

fn digest(bytes: &[u8]) -> String {
    format!("{:016x}", Checksum::of(bytes).0)
}

/// Each stretch that is not a hole, with its checksum.
fn content(volume: &Volume, file: FileId) -> String {
    let (mut text, mut end) = (String::new(), 0);
    loop {
        let start = match volume.seek_data(file, end) {
            Err(varvefs::Error::PastEnd) => return text,
            start => start.unwrap(),
        };
        end = volume.seek_hole(file, start).unwrap();
        write!(
            text,
            " {start}..{end}={}",
            digest(&volume.read(file, start, (end - start) as usize).unwrap())
        )
        .unwrap();
    }
}

fn attributes(volume: &Volume, stat: &Stat) -> String {
    let Stat {
        file,
        kind,
        mode,
        uid,
        gid,
        links,
        size_bytes,
        device,
        modified,
        profile,
        ..
    } = *stat;
    let time = format!("{}.{:09}", modified.seconds, modified.nanoseconds);
    let mut text = format!(
        "#{} {kind:?} {mode:o} {uid}:{gid} {links} {size_bytes} {device} {time} {profile}",
        file.number()
    );
    let mut names = volume.xattr_names(file).unwrap();
    names.sort();
    for name in names {
        write!(
            text,
            " {}={}",
            name.escape_ascii(),
            digest(&volume.xattr(file, &name).unwrap())
        )
        .unwrap();
    }
    text
}

fn tree(volume: &Volume, directory: FileId, path: &str) -> String {
    let (cifs, mut below) = (volume.cifs(), String::new());
    let cif = cifs.show(directory).unwrap();
    let groups: Vec<_> = cif
        .groups
        .iter()
        .map(|group| (&group.name, group.permanent))
        .collect();
    let mut entries = volume.list(directory, 0, usize::MAX).unwrap();
    entries.sort_by(|a, b| a.name.cmp(&b.name));
    for entry in &entries {
        let (stat, path) = (
            volume.lookup(directory, &entry.name).unwrap(),
            format!("{path}/{}", entry.name.escape_ascii()),
        );
        let detail = match stat.kind {
            FileKind::Directory => {
                below += &tree(volume, stat.file, &path);
                continue;
            }
            FileKind::Symlink => format!(
                " -> {}",
                volume.read(stat.file, 0, 4096).unwrap().escape_ascii()
            ),
            FileKind::File => {
                let view = volume.views().show(directory, &entry.name).unwrap();
                let fields = view
                    .fields
                    .iter()
                    .map(|field| format!(" {}:{:?}:{}", field.group, field.access, field.views));
                let from = view
                    .predecessor
                    .map(|name| format!(" from {}", name.escape_ascii()));
                content(volume, stat.file) + &fields.chain(from).collect::<String>()
            }
            _ => String::new(),
        };
        writeln!(below, "{path} {}{detail}", attributes(volume, &stat)).unwrap();
    }
    if entries.len() > 100 {
        below = format!("{path}/* {}\n", digest(below.as_bytes()));
    }
    for version in &cif.versions {
        below += &tree(
            volume,
            cifs.version(directory, *version).unwrap(),
            &format!("{path}/.varve/versions/{version}"),
        );
    }
    if cif.saved {
        below += &tree(
            volume,
            cifs.saved_copy(directory).unwrap(),
            &format!("{path}/.varve/saved"),
        );
    }
    let own = attributes(volume, &volume.stat(directory).unwrap());
    format!(
        "{path}/ {own} CIF {} {groups:?} {:?} {}\n{below}",
        cif.id, cif.control, cif.recoverable
    )
}

fn describe(volume: &Volume) -> String {
    let (status, rule) = (
        volume.status().unwrap(),
        volume.snapshots().retention().unwrap(),
    );
    let mut lines = vec![
        format!(
            "{:?} {} {:?} {}",
            status.label, status.volume_bytes, status.compression, status.encrypted
        ),
        format!(
            "purge {} {}, store {}",
            status.purge_profile, status.purge_passes, status.store_profile
        ),
        format!("retention {} {} {}", rule.hourly, rule.daily, rule.weekly),
    ];
    lines.extend([Gauge::Free, Gauge::Archive].map(|gauge| {
        let set = volume.thresholds(gauge).unwrap();
        format!(
            "thresholds {} {} {}",
            set.warning_bytes, set.critical_bytes, set.reenable_bytes
        )
    }));
    for (uid, clearance) in volume.security().clearances().unwrap() {
        lines.push(format!(
            "clearance {uid} {} {}",
            clearance.profile, clearance.trusted
        ));
    }
    for saved in volume.cifs().saved().unwrap() {
        lines.push(format!(
            "saved {} {} {}",
            saved.id,
            saved.views.join(&b',').escape_ascii(),
            saved.data.escape_ascii()
        ));
    }
    for cif in volume.archive().stored().unwrap() {
        lines.push(format!(
            "stored {} {:?} {:?} {} {}",
            cif.id, cif.path, cif.storage, cif.size_bytes, cif.dumped
        ));
    }
    lines.push(tree(volume, FileId::ROOT, ""));
    for snapshot in volume.snapshots().list().unwrap() {
        lines.push(tree(volume, snapshot.root, &format!("@{}", snapshot.name)));
    }
    lines.join("\n")
}

/// Retrieves each CIF, and describes the content of its views.
fn retrieve(volume: &Volume, ids: impl IntoIterator<Item = CifId>, how: &Retrieval) -> String {
    let mut lines = Vec::new();
    for id in ids {
        let name = format!("{id}-{}", how.dumps.is_some());
        volume
            .archive()
            .retrieve(id, FileId::ROOT, name.as_bytes(), how)
            .unwrap();
        for entry in volume
            .list(volume.resolve(&name).unwrap().file, 0, usize::MAX)
            .unwrap()
        {
            let content = if entry.kind == FileKind::File {
                content(volume, entry.file)
            } else {
                "/".into()
            };
            lines.push(format!(
                "retrieved {id} {}{content}\n",
                entry.name.escape_ascii()
            ));
        }
    }
    lines.sort();
    lines.concat()
}

/// Changes old files and makes new ones. Returns what the archive's CIFs hold.
fn write_to(scratch: &Scratch, dumps: &str) -> String {
    let volume = open(scratch, dumps, false);
    volume.archive().reload(true).unwrap();
    let (before, text) = (
        tree(&volume, FileId::ROOT, ""),
        volume.resolve("posix/text").unwrap().file,
    );
    volume.snapshots().create("before").unwrap();
    let stored = volume
        .archive()
        .stored()
        .unwrap()
        .into_iter()
        .map(|cif| cif.id);
    let retrieved = retrieve(&volume, stored, &Retrieval::default());
    let new = volume
        .create(FileId::ROOT, b"new", NewFile::new(FileKind::File, 0o644))
        .unwrap()
        .file;
    [new, text]
        .into_iter()
        .for_each(|file| volume.write(file, 100, &noise(0, 3 << 20)).unwrap());
    volume
        .unlink(volume.resolve("plans").unwrap().file, b"when")
        .unwrap();
    let oldest = volume.snapshots().list().unwrap().remove(0).name;
    (oldest != "before").then(|| volume.snapshots().delete(&oldest).unwrap());
    volume.clean().and_then(|()| volume.close()).unwrap();
    check(scratch, dumps);
    let volume = open(scratch, dumps, true);
    assert_eq!(
        tree(&volume, volume.snapshots().root("before").unwrap(), ""),
        before
    );
    assert!(
        [new, text]
            .iter()
            .all(|&file| *volume.read(file, 100, 4 << 20).unwrap() == noise(0, 3 << 20))
    );
    retrieved
}

fn compare(name: &str, found: &str) -> Option<String> {
    crate::support::compare(&golden(&format!("{name}.txt")), found)
}

fn exercise(scratch: &Scratch, dumps: &str) -> String {
    check(scratch, dumps);
    let read = describe(&open(scratch, dumps, true));
    read + &write_to(scratch, dumps)
}

#[test]
fn the_images_of_version_1_stay_whole() {
    let images = [
        ("plain", "plain"),
        ("reconstructed", "plain"),
        ("crashed", "plain"),
        ("encrypted", "encrypted"),
    ];
    let wrong = images
        .map(|(name, dumps)| compare(name, &exercise(&unpack(&format!("{name}.img")), dumps)));
    assert_eq!(wrong, [const { None }; 4]);
}

/// Counts the commits after the checkpoint, in the JSON of `inspect --all`.
fn commits_in_tail(inspected: &serde_json::Value) -> usize {
    let is_in_tail = |entry: &&serde_json::Value| {
        entry["kind"] == "commit" && entry["checkpoint"] == inspected["checkpoint"]["sequence"]
    };
    let entries = inspected["summaries"].as_array().unwrap();
    entries.iter().filter(is_in_tail).count()
}

#[test]
fn the_crashed_image_has_commits_to_roll_forward() {
    let found = unpack("crashed.img").json("varvefs inspect --json --all v.img");
    assert_eq!(commits_in_tail(&found), 3);
}

#[test]
fn the_dumps_of_version_1_stay_whole_and_can_be_built_on() {
    let wrong = ["plain", "encrypted"].map(|name| {
        let scratch = unpack(&format!("{name}.img"));
        let dumps = passphrase(name).into_iter().fold(
            Dumps::open(scratch.path(name)).unwrap(),
            Dumps::with_passphrase,
        );
        let mut how = Retrieval::default();
        how.dumps = Some(dumps.clone());
        let volume = open(&scratch, name, false);
        let mut found = retrieve(
            &volume,
            dumps.stored().unwrap().into_iter().map(|cif| cif.id),
            &how,
        );
        assert!(!volume.archive().backup(&dumps, false).unwrap().full);
        let latest = tree(&volume, FileId::ROOT, "");
        volume.close().unwrap();
        let verified = dumps.verify(&|_, _| ()).unwrap();
        assert_eq!((verified.whole.len(), verified.damaged.len()), (5, 0));
        let reconstruct = |segment| {
            scratch.sh("rm v.img");
            varvefs::reconstruct(
                &dumps,
                Some(segment),
                &scratch.path("v.img"),
                &FormatOptions::default(),
                &|_, _| (),
            )
            .unwrap();
        };
        for segment in [2, 4] {
            reconstruct(segment);
            found += &exercise(&scratch, name);
        }
        reconstruct(5);
        assert_eq!(tree(&open(&scratch, name, true), FileId::ROOT, ""), latest);
        compare(&format!("{name}-dumps"), &found)
    });
    assert_eq!(wrong, [None, None]);
}

#[test]
fn a_standby_follows_a_stream_of_version_1() {
    let scratch = unpack("stream");
    scratch.sh("mv v.img stream; varvefs standby v.img < stream > replies; varvefs promote v.img");
    assert_eq!(compare("stream", &exercise(&scratch, "plain")), None);
}
