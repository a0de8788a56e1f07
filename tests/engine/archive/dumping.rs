//! What the volume takes for dumped, and where, and what comes back after a clear.

use std::fs;

use varvefs::archive::Naming;
use varvefs::check::Finding;
use varvefs::engine::internals;
use varvefs::format::{Family, InodeNumber};
use varvefs::{
    AttributeChanges, Caller, CifId, RenameMode, Retrieval, Timestamp, Volume, XattrMode,
};

use super::*;

/// A stored CIF `case` with a file and a nested CIF.
fn case(volume: &Volume) -> CifId {
    write(volume, "case/cover", "cover");
    write(volume, "case/letter/text", "old");
    store(volume, "case")
}

fn case_with(text: &str) -> Texts {
    texts([("cover", "cover"), ("letter/text", text)])
}

fn dump_new(volume: &Volume, folder: &Folder) -> usize {
    volume
        .archive()
        .dump_new(&folder.dumps())
        .unwrap()
        .map_or(0, |report| report.cifs.len())
}

fn dump_named(volume: &Volume, folder: &Folder, name: &str) {
    volume
        .archive()
        .dump_new(&folder.dumps().with_naming(Naming::Name(name.into())))
        .unwrap()
        .unwrap();
}

/// Clears all that can be cleared, and returns the paths that the clear warned of.
fn clear(volume: &Volume) -> Vec<String> {
    let cleared = volume.archive().clear(END_OF_TIME).unwrap();
    cleared
        .into_iter()
        .filter(|cif| !cif.dumped)
        .map(|cif| cif.path.into_string().unwrap())
        .collect()
}

fn set(volume: &Volume, path: &str, change: fn(&mut AttributeChanges)) {
    let mut changes = AttributeChanges::default();
    change(&mut changes);
    volume.set_attributes(at(volume, path), changes).unwrap();
}

fn rename(volume: &Volume, directory: &str, old: &str, new: &str) {
    let directory = at(volume, directory);
    volume
        .rename(
            (directory, old.as_bytes()),
            (directory, new.as_bytes()),
            RenameMode::Replace,
        )
        .unwrap();
}

#[test]
fn whatever_a_retrieval_would_give_back_differently_is_new_and_a_clear_warns_of_it() {
    type Change = fn(&Volume);
    let changes: [(&str, Change); 13] = [
        ("nested text", |volume| {
            write(volume, "case/letter/text", "new")
        }),
        ("new child", |volume| {
            write(volume, "case/annex/text", "annex");
            store(volume, "case");
        }),
        ("removed child", |volume| {
            remove_all(volume, at(volume, "case"), b"letter");
            store(volume, "case");
        }),
        ("renamed view", |volume| {
            rename(volume, "case", "cover", "title")
        }),
        ("renamed child", |volume| {
            rename(volume, "case", "letter", "reply")
        }),
        ("raise", |volume| {
            volume
                .cifs()
                .change(at(volume, "case"), None, "secret".parse().ok())
                .unwrap()
        }),
        ("control", |volume| {
            volume
                .cifs()
                .change(at(volume, "case/letter"), Some("urgent"), None)
                .unwrap()
        }),
        ("mode", |volume| {
            set(volume, "case/cover", |changes| changes.mode = Some(0o600))
        }),
        ("mode of a CIF", |volume| {
            set(volume, "case/letter", |changes| changes.mode = Some(0o700))
        }),
        ("owner", |volume| {
            set(volume, "case/cover", |changes| changes.uid = Some(77))
        }),
        ("time", |volume| {
            set(volume, "case/cover", |changes| {
                changes.modified = Some(Timestamp {
                    seconds: 5,
                    nanoseconds: 0,
                })
            })
        }),
        ("attribute", |volume| {
            volume
                .set_xattr(at(volume, "case/cover"), b"user.a", b"b", XattrMode::Any)
                .unwrap()
        }),
        ("attribute of a CIF", |volume| {
            volume
                .set_xattr(at(volume, "case"), b"user.a", b"b", XattrMode::Any)
                .unwrap()
        }),
    ];
    for (name, change) in changes {
        for dumps_again in [false, true] {
            let (_, volume) = fresh(32);
            let folder = Folder::new();
            case(&volume);
            assert_eq!(
                [dump_new(&volume, &folder), dump_new(&volume, &folder)],
                [2, 0]
            );

            change(&volume);
            if dumps_again {
                assert_ne!(dump_new(&volume, &folder), 0, "{name}");
            }
            remove_all(&volume, ROOT, b"case");
            assert_eq!(
                clear(&volume).contains(&"/case".to_owned()),
                !dumps_again,
                "{name}"
            );
        }
    }
}

#[test]
fn reading_unloading_packing_and_offloading_make_nothing_new() {
    let (_, volume) = fresh(32);
    let folder = Folder::new();
    case(&volume);
    dump_new(&volume, &folder);

    set(&volume, "case/cover", |changes| {
        changes.accessed = Some(END_OF_TIME)
    });
    store(&volume, "case");
    volume.archive().backup(&folder.dumps(), true).unwrap();
    assert_eq!(
        volume
            .archive()
            .offload(at(&volume, "case/letter"))
            .unwrap()
            .files,
        1
    );
    remove_all(&volume, ROOT, b"case");
    volume.archive().pack().unwrap();

    assert_eq!(dump_new(&volume, &folder), 0);
    assert_eq!(clear(&volume), [""; 0]);
}

#[test]
fn a_retrieval_takes_the_newest_state_of_each_part_and_a_segment_that_of_its_time() {
    let (_, volume) = fresh(32);
    let folder = Folder::new();
    let id = case(&volume);
    dump_new(&volume, &folder);
    write(&volume, "case/letter/text", "new");
    assert_eq!(dump_new(&volume, &folder), 1);

    // The third segment has the outer CIF alone, since the nested one is cleared by then.
    remove_all(&volume, at(&volume, "case"), b"letter");
    assert_eq!(clear(&volume), [""; 0]);
    store(&volume, "case");
    assert_eq!(dump_new(&volume, &folder), 1);
    remove_all(&volume, ROOT, b"case");
    assert_eq!(clear(&volume), [""; 0]);

    let stranger = open(&formatted(32 * MIB, varvefs::Codec::None, 8), 1);
    for reader in [&volume, &stranger] {
        let mut how = from(folder.dumps());
        assert_eq!(retrieved_texts(reader, id, &how), case_with("new"));
        how.segment = Some(1);
        assert_eq!(retrieved_texts(reader, id, &how), case_with("old"));
        how.segment = Some(3);
        assert_eq!(retrieved_texts(reader, id, &how), case_with("new"));
    }
}

#[test]
fn a_part_of_a_cleared_cif_comes_from_the_volume_while_it_is_there() {
    let (_, volume) = fresh(32);
    let folder = Folder::new();
    let id = case(&volume);
    dump_new(&volume, &folder);
    write(&volume, "case/letter/text", "new");
    store(&volume, "case/letter");
    remove_all(&volume, ROOT, b"case");

    let letter_stored = volume.archive().stored().unwrap()[1].time;
    assert_eq!(volume.archive().clear(letter_stored).unwrap().len(), 1);
    assert_eq!(
        retrieved_texts(&volume, id, &from(folder.dumps())),
        case_with("new")
    );
}

#[test]
fn new_means_new_to_that_place_and_a_retrieval_asks_for_the_right_one_by_name() {
    let (_, volume) = fresh(32);
    let [red, blue] = [Folder::new(), Folder::new()];
    let id = case(&volume);
    dump_named(&volume, &red, "red");
    dump_named(&volume, &blue, "blue");
    assert_eq!(
        volume.archive().stored().unwrap()[0].places,
        ["blue", "red"]
    );

    write(&volume, "case/cover", "COVER");
    assert_eq!(dump_new(&volume, &blue), 2);
    remove_all(&volume, ROOT, b"case");
    assert_eq!(clear(&volume), [""; 0]);

    let places = volume.archive().places().unwrap();
    let lying: Vec<_> = places
        .iter()
        .map(|place| (&place.name[..], place.cleared.contains(&id)))
        .collect();
    assert_eq!(lying, [("blue", true), ("red", false)]);
    for how in [
        Retrieval::default(),
        from(red.dumps()),
        from(Folder::new().dumps()),
    ] {
        let message = retrieve(&volume, id, &how).unwrap_err().to_string();
        assert!(message.contains("--from blue"), "{message}");
    }
    assert_eq!(
        retrieved_texts(&volume, id, &from(blue.dumps()))["cover"],
        "COVER"
    );

    let mut earlier = from(red.dumps());
    earlier.segment = Some(1);
    assert_eq!(
        volume
            .archive()
            .retrieve(id, ROOT, b"earlier", &earlier)
            .unwrap()
            .outdated,
        [id]
    );
}

#[test]
fn a_part_that_lies_on_another_place_is_fetched_from_there_or_asked_for() {
    let (_, volume) = fresh(32);
    let [red, blue] = [Folder::new(), Folder::new()];
    let id = case(&volume);
    dump_named(&volume, &blue, "blue");
    write(&volume, "case/letter/text", "new");
    dump_named(&volume, &red, "red");
    remove_all(&volume, at(&volume, "case"), b"letter");
    assert_eq!(clear(&volume), [""; 0]);
    remove_all(&volume, ROOT, b"case");
    assert_eq!(clear(&volume), [""; 0]);

    assert_eq!(
        retrieved_texts(&volume, id, &from(blue.dumps())),
        case_with("new")
    );

    drop(red);
    let retrieved = volume
        .archive()
        .retrieve(id, ROOT, b"partial", &from(blue.dumps()))
        .unwrap();
    assert_eq!(
        retrieved.elsewhere,
        [(retrieved.left_out[0], vec!["red".to_owned()])]
    );
    assert_eq!(
        texts_under(&volume, at(&volume, "partial")),
        texts([("cover", "cover")])
    );
}

#[test]
fn two_disks_at_one_path_are_two_places_and_one_disk_at_two_paths_is_one() {
    let (_, volume) = fresh(32);
    let [slot, shelf] = [Folder::new(), Folder::new()];
    case(&volume);
    assert_eq!(dump_new(&volume, &slot), 2);

    // Both lie on one filesystem here, so the second must be asked for.
    fs::rename(slot.path(), shelf.path()).unwrap();
    let refusal = volume.archive().dump_new(&slot.dumps()).unwrap_err();
    assert_eq!(refusal.errno(), libc::ENOMEDIUM);
    let afresh = volume.archive().dump_new(&slot.dumps().starting_afresh());
    assert_eq!(afresh.unwrap().unwrap().cifs.len(), 2);
    assert_eq!(dump_new(&volume, &shelf), 0);

    let places = volume.archive().places().unwrap();
    let seen: Vec<_> = places
        .iter()
        .map(|place| (&place.name[..], place.location.clone().into()))
        .collect();
    assert_eq!(seen, [("dumps", shelf.path()), ("dumps-2", slot.path())]);
}

#[test]
fn a_name_belongs_to_one_place_and_changes_only_on_request() {
    let (_, volume) = fresh(32);
    let [first, second] = [Folder::new(), Folder::new()];
    case(&volume);
    dump_new(&volume, &first);
    dump_named(&volume, &first, "red");

    let dump = |folder: &Folder, naming| {
        volume
            .archive()
            .dump_new(&folder.dumps().with_naming(naming))
    };
    for (folder, name, cause) in [
        (&first, "blue", "is named \"red\""),
        (&second, "red", "is another place"),
        (&second, "", "not a place's name"),
        (&second, "../x", "not a place's name"),
    ] {
        let message = dump(folder, Naming::Name(name.into()))
            .unwrap_err()
            .to_string();
        assert!(message.contains(cause), "{message}");
    }
    assert!(!second.path().exists());

    assert_eq!(
        dump(&first, Naming::Rename("blå".into()))
            .unwrap()
            .unwrap()
            .cifs,
        []
    );
    assert_eq!(volume.archive().stored().unwrap()[0].places, ["blå"]);
    assert_eq!(first.dumps().verify(&|_, _| ()).unwrap().whole.len(), 3);
}

#[test]
fn a_segment_that_is_gone_is_not_counted_on_and_a_place_that_is_away_is_named() {
    let (_, volume) = fresh(32);
    let [folder, away] = [Folder::new(), Folder::new()];
    case(&volume);
    volume.archive().backup(&folder.dumps(), true).unwrap();
    dump_new(&volume, &folder);
    remove_all(&volume, ROOT, b"case");
    let plan = || volume.archive().plan_clear(END_OF_TIME).unwrap();
    let lost = || plan().cifs.iter().filter(|cif| !cif.dumped).count();

    fs::rename(folder.path(), away.path()).unwrap();
    assert_eq!((lost(), plan().unchecked), (0, vec!["dumps".to_owned()]));
    fs::rename(away.path(), folder.path()).unwrap();
    assert_eq!((lost(), plan().unchecked), (0, vec![]));

    let listed = plan();
    fs::remove_file(folder.segment(2)).unwrap();
    assert_eq!(lost(), 2);
    assert_eq!(
        volume
            .archive()
            .clear_as_planned(&listed)
            .unwrap_err()
            .errno(),
        libc::EAGAIN
    );
    assert_eq!(dump_new(&volume, &folder), 2);
    assert_eq!(
        volume
            .archive()
            .clear_as_planned(&listed)
            .unwrap()
            .cifs
            .len(),
        2
    );
}

#[test]
fn a_dump_from_before_a_rollback_is_not_taken_for_the_state_after_it() {
    let (_, volume) = fresh(32);
    let folder = Folder::new();
    let id = case(&volume);
    dump_new(&volume, &folder);
    volume.snapshots().create("before").unwrap();
    write(&volume, "case/letter/text", "new");
    dump_new(&volume, &folder);

    volume.snapshots().roll_back("before").unwrap();
    remove_all(&volume, ROOT, b"case");
    assert_eq!(clear(&volume), [""; 0]);
    assert_eq!(
        retrieved_texts(&volume, id, &from(folder.dumps())),
        case_with("old")
    );

    // The place's newest copy is the abandoned one, which a reader without the volume would get.
    volume.snapshots().roll_back("before").unwrap();
    assert_eq!(dump_new(&volume, &folder), 1);
}

#[test]
fn a_reconstructed_volume_knows_where_its_cleared_cifs_lie() {
    let (_, volume) = fresh(32);
    let [records, backups] = [Folder::new(), Folder::new()];
    let id = case(&volume);
    dump_named(&volume, &records, "records");
    remove_all(&volume, ROOT, b"case");
    clear(&volume);
    volume.archive().backup(&backups.dumps(), true).unwrap();

    let (_, volume) = backups.reconstruct(None, 32);
    let message = retrieve(&volume, id, &Retrieval::default())
        .unwrap_err()
        .to_string();
    assert!(message.contains("--from records"), "{message}");
    assert_eq!(
        retrieved_texts(&volume, id, &from(records.dumps())),
        case_with("old")
    );
}

#[test]
fn a_clear_needs_a_clearance_for_every_view_that_goes() {
    let (_, volume) = fresh(32);
    let folder = Folder::new();
    let user = volume.acting_as(Caller::new(7001, 7001).through_mount(0));
    let cif = mkdir(&volume.acting_as(Caller::new(7001, 7001)), ROOT, "case");
    put(&user, cif, "view", b"bytes");
    volume
        .cifs()
        .change(cif, None, "secret".parse().ok())
        .unwrap();
    let id = store(&volume, "case");
    volume.unlink(cif, b"view").unwrap();
    volume
        .cifs()
        .change(cif, None, "unclassified".parse().ok())
        .unwrap();
    volume.remove_directory(ROOT, b"case").unwrap();

    assert_eq!(user.archive().plan_clear(END_OF_TIME).unwrap().kept, [id]);
    assert_eq!(user.archive().clear(END_OF_TIME).unwrap(), []);

    dump_named(&volume, &folder, "vault");
    assert_eq!(volume.archive().clear(END_OF_TIME).unwrap().len(), 1);
    let stranger = volume.acting_as(Caller::new(7002, 7002).through_mount(0));
    let message = stranger
        .archive()
        .retrieve(id, ROOT, b"x", &Retrieval::default())
        .unwrap_err()
        .to_string();
    assert!(!message.contains("vault"), "{message}");
}

#[test]
fn fsck_names_and_drops_a_malformed_or_misplaced_record_of_dumps() {
    let (disk, volume) = fresh(32);
    let folder = Folder::new();
    let id = case(&volume);
    dump_new(&volume, &folder);
    remove_all(&volume, at(&volume, "case"), b"letter");
    clear(&volume);
    let cleared = volume.transact(|tx| {
        let registry = tx.live(InodeNumber::REGISTRY)?;
        Ok(tx
            .records(&registry, Family::CLEARED.all(), 1)?
            .remove(0)
            .value)
    });
    let cleared = cleared.unwrap();
    volume.close().unwrap();
    assert_clean(&disk);

    for (inode, key, value) in [
        (InodeNumber::REGISTRY, Family::PLACE.key(1), vec![0xff]),
        (InodeNumber::REGISTRY, Family::CLEARED.key(99), vec![0xff]),
        (
            InodeNumber::REGISTRY,
            Family::CLEARED.of_cif(id),
            cleared.to_vec(),
        ),
        (InodeNumber::ROOT, Family::CLEARED.key(99), cleared.to_vec()),
        (InodeNumber::ROOT, Family::DUMPED.key(0), vec![0; 11]),
    ] {
        let copy = disk.copy();
        let volume = open(&copy, 5);
        volume
            .transact(|tx| internals::store(tx).put(inode, key, value))
            .unwrap();
        volume.close().unwrap();
        assert_eq!(fsck(&copy).findings, [Finding::BadRecord { inode, key }]);
        assert_eq!(repair(&copy), []);
    }
}

#[test]
fn a_clear_names_a_cif_by_its_last_path_after_a_directory_above_it_was_renamed() {
    let (_, volume) = fresh(32);
    case(&volume);
    rename(&volume, "/", "case", "closed");
    remove_all(&volume, ROOT, b"closed");
    assert_eq!(clear(&volume), ["/closed", "/closed/letter"]);
}

#[test]
fn the_snapshot_with_the_last_copy_of_a_raised_stored_cif_needs_a_clearance() {
    let (_, volume) = fresh(32);
    write(&volume, "top/case/f", "text");
    store(&volume, "top/case");
    remove_all(&volume, at(&volume, "top"), b"case");
    volume.snapshots().create("last").unwrap();
    clear(&volume);
    volume.snapshots().create("later").unwrap();
    volume
        .cifs()
        .change(at(&volume, "top"), None, "top-secret".parse().ok())
        .unwrap();

    let uncleared = volume.acting_as(Caller::new(4321, 4321).through_mount(0));
    assert_eq!(
        uncleared.snapshots().delete("last").unwrap_err().errno(),
        libc::EACCES
    );
    volume.snapshots().delete("last").unwrap();
}

/// Changes one bit in each of 40 pages of a segment, which is more than its parity mends, or
/// changes them back.
fn flip(folder: &Folder, number: u32) {
    let mut bytes = fs::read(folder.segment(number)).unwrap();
    for page in bytes.chunks_mut(4096).skip(4).take(40) {
        page[0] ^= 1;
    }
    fs::write(folder.segment(number), bytes).unwrap();
}

#[test]
fn a_clear_warns_of_a_damaged_dump_and_the_next_dump_replaces_it() {
    for is_found_by_verify in [false, true] {
        let (_, volume) = fresh(32);
        let folder = Folder::new();
        put(
            &volume,
            mkdir(&volume, ROOT, "large"),
            "f",
            &noise(1, 1 << 20),
        );
        let id = store(&volume, "large");
        case(&volume);
        assert_eq!(dump_new(&volume, &folder), 3);
        remove_all(&volume, ROOT, b"large");
        flip(&folder, 1);

        if is_found_by_verify {
            assert_eq!(folder.dumps().verify(&|_, _| ()).unwrap().damaged.len(), 1);
        } else {
            assert!(!volume.archive().plan_clear(END_OF_TIME).unwrap().cifs[0].dumped);
        }
        assert_eq!(
            [dump_new(&volume, &folder), dump_new(&volume, &folder)],
            [1, 0]
        );

        assert_eq!(clear(&volume), [""; 0]);
        let back = retrieve(&volume, id, &from(folder.dumps())).unwrap();
        assert!(content(&volume, volume.lookup(back, b"f").unwrap().file) == noise(1, 1 << 20));
    }
}

#[test]
fn a_backup_does_not_build_on_a_segment_that_was_found_damaged_and_still_is() {
    let (_, volume) = fresh(32);
    let folder = Folder::new();
    let file = put(&volume, ROOT, "f", &noise(1, 200_000));
    let is_full = || {
        volume
            .archive()
            .backup(&folder.dumps(), false)
            .unwrap()
            .full
    };
    assert!(is_full());

    flip(&folder, 1);
    assert!(
        volume
            .archive()
            .offload(file)
            .unwrap_err()
            .to_string()
            .contains("varvefs backup")
    );
    flip(&folder, 1);
    assert!(!is_full());

    flip(&folder, 1);
    assert_eq!([is_full(), is_full()], [true, false]);
    let (_, restored) = folder.reconstruct(None, 32);
    assert!(content_at(&restored, "f") == noise(1, 200_000));
}
