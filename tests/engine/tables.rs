//! Every family of records has a table, and fsck, expunge, backup and reconstruct do what it says.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use varvefs::check::Finding;
use varvefs::engine::table::{Backup, Check, Declaration, Expunge, Home};
use varvefs::engine::{Tier, Trees};
use varvefs::format::{Family, FileKind, InodeNumber, Key, Record};
use varvefs::volume::tables;
use varvefs::{Dumps, FileId, FormatOptions, Options, Volume};

use crate::support::{ROOT, fresh, fsck, mkdir, put};

/// These bytes decode as a value of every table.
const ZEROS: [u8; 64] = [0; 64];
/// These bytes decode as no value but the empty one.
const GARBAGE: [u8; 1] = [0xff];
/// A major number that nothing in a new volume uses.
const UNUSED: u64 = 7777;

fn declarations() -> Vec<Declaration> {
    tables::all()
        .iter()
        .map(|table| table.declaration())
        .collect()
}

/// The numbers of the families whose declarations `wanted` accepts.
fn families_where(mut wanted: impl FnMut(&Declaration) -> bool) -> BTreeSet<u8> {
    let found = declarations().into_iter().filter(|table| wanted(table));
    found.map(|table| table.family.0).collect()
}

fn source(relative: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}

/// Adds the constants of every `impl Family` under a folder, by their names.
fn collect_families(folder: &Path, families: &mut BTreeMap<String, u8>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            collect_families(&path, families);
            continue;
        }

        let text = fs::read_to_string(&path).unwrap();
        for rest in text.split("impl Family {").skip(1) {
            let block = rest.split("\n}").next().unwrap();
            for line in block.lines() {
                if let Some((before, after)) = line.split_once(": Self = Self(") {
                    let name = before.rsplit(' ').next().unwrap();
                    let number = after.trim_end_matches(");").parse().unwrap();
                    families.insert(name.to_owned(), number);
                }
            }
        }
    }
}

fn families_in_source() -> BTreeMap<String, u8> {
    let mut families = BTreeMap::new();
    collect_families(&source("src"), &mut families);
    assert_eq!(families["ENTRY"], 1);
    families
}

/// Puts a record into the catalog if its table lives there, and otherwise into `holder`.
fn plant(volume: &Volume, table: &Declaration, holder: FileId, key: Key, value: &[u8]) {
    let value = value.to_vec();
    let planted = volume.transact(|tx| {
        let tx = tx.reserve(Tier::Write, 1024)?;
        match table.home {
            Home::Catalog => tx.catalog_put_record(Record {
                key,
                value: value.into(),
            }),
            Home::Inode | Home::Registry => {
                tx.put_encoded(InodeNumber(holder.number()), key, value)
            }
        }
    });
    planted.unwrap();
}

/// Whether a record is where [`plant`] puts it.
fn is_there(volume: &Volume, table: &Declaration, holder: FileId, key: Key) -> bool {
    let found = volume.read_with(|tx| match table.home {
        Home::Catalog => tx.catalog_records(key..=key, 1),
        Home::Inode | Home::Registry => tx.records(&tx.inode(holder)?, key..=key, 1),
    });
    !found.unwrap().is_empty()
}

#[test]
fn every_family_has_exactly_one_table() {
    let families = families_in_source();
    for (name, &number) in &families {
        let count = declarations()
            .iter()
            .filter(|table| table.family.0 == number)
            .count();
        assert_eq!(
            count, 1,
            "Family::{name} needs one table in its feature's tables.rs"
        );
    }
    assert_eq!(
        declarations().len(),
        families.len(),
        "two families have one number"
    );
}

#[test]
fn the_tables_that_own_directories_are_those_that_the_format_attaches() {
    for table in declarations() {
        let attaches = table.family.attaches();
        let is_checked_as_owner = matches!(table.check, Check::OwnsDirectory { .. });
        assert_eq!(is_checked_as_owner, attaches, "{}", table.name);
        assert_eq!(
            table.expunge == Expunge::WithOwnedInode,
            attaches,
            "{}",
            table.name
        );
    }
}

#[test]
fn the_engine_checks_the_catalog_as_its_tables_say() {
    let values: [&[u8]; 7] = [&ZEROS, &GARBAGE, &[], &[1], &[1, 1], &[9, 1, 1], &[0x80; 9]];
    for table in tables::all() {
        let declaration = table.declaration();
        if declaration.home != Home::Catalog {
            continue;
        }
        for value in values {
            let record = Record {
                key: declaration.family.key(UNUSED),
                value: value.to_vec().into(),
            };
            // No snapshot has this epoch, so a check against the rest of the volume must fail.
            let expected = declaration.check != Check::CrossChecked
                && table.is_sound(FileKind::Registry, &record);
            assert_eq!(
                Trees::is_sound_catalog_record(&record),
                expected,
                "{} {value:?}",
                declaration.name
            );
        }
    }
}

#[test]
fn fsck_finds_a_bad_record_in_every_table_of_the_tree_that_is_checked() {
    let mut unnoticed = BTreeSet::new();
    for table in declarations() {
        if table.home == Home::Catalog {
            continue;
        }
        let (disk, volume) = fresh(32);
        let kind = match table.check {
            Check::Value { holder, .. } => holder,
            Check::OwnsDirectory { holder } => Some(holder),
            Check::CrossChecked | Check::Unchecked(_) => None,
        };
        let holder = match (table.home, kind) {
            (Home::Registry, _) => ROOT.numbered(InodeNumber::REGISTRY.0),
            (_, Some(FileKind::File)) => put(&volume, ROOT, "file", b""),
            _ => mkdir(&volume, ROOT, "directory"),
        };
        let key = table.family.key(0);
        plant(&volume, &table, holder, key, &GARBAGE);
        volume.sync().unwrap();

        let findings = fsck(&disk).findings;
        let is_about_it = |finding: &Finding| match finding {
            Finding::BadRecord { key: found, .. } | Finding::BackReference { key: found, .. } => {
                *found == key
            }
            _ => false,
        };
        if !findings.iter().any(is_about_it) {
            unnoticed.insert(table.family.0);
        }
    }

    let unchecked = families_where(|table| {
        table.home != Home::Catalog && matches!(table.check, Check::Unchecked(_))
    });
    assert_eq!(unnoticed, unchecked);
    assert_eq!(
        unnoticed,
        BTreeSet::from([Family::SAVE_DATA.0, Family::UNPACKED.0])
    );
}

#[test]
fn a_reconstruction_restores_just_the_tables_that_say_so() {
    let (_disk, volume) = fresh(32);
    let holder = put(&volume, ROOT, "holder", b"");
    for table in declarations() {
        plant(&volume, &table, holder, table.family.key(UNUSED), &ZEROS);
    }

    let folder = tempfile::tempdir().unwrap();
    let place = folder.path().join("dumps");
    fs::create_dir(&place).unwrap();
    let dumps = Dumps::open(&place).unwrap();
    volume.archive().backup(&dumps, true).unwrap();
    let image = folder.path().join("image");
    varvefs::reconstruct(&dumps, None, &image, &FormatOptions::default(), &|_, _| ()).unwrap();

    let rebuilt = Volume::open(&image, &Options::read_only()).unwrap();
    let restored =
        families_where(|table| is_there(&rebuilt, table, holder, table.family.key(UNUSED)));
    assert_eq!(
        restored,
        families_where(|table| table.backup == Backup::Restored)
    );
}

#[test]
fn an_expunge_drops_just_the_records_that_are_keyed_by_what_goes() {
    let (_disk, volume) = fresh(32);
    let holder = put(&volume, ROOT, "holder", b"");
    let victim = put(&volume, ROOT, "victim", b"secret");
    let key_in = |table: &Declaration| match table.expunge {
        Expunge::Always => table.family.key(0),
        _ => table.family.key(victim.number()),
    };
    // The engine acts on the records that describe its blocks, so none of those is made up.
    let is_planted = |table: &Declaration| {
        ![
            Family::SNAPSHOT,
            Family::DEAD_LIST,
            Family::REVIVAL,
            Family::TRASH,
            Family::REWRITE,
        ]
        .contains(&table.family)
    };
    for table in declarations() {
        if is_planted(&table) {
            plant(&volume, &table, holder, key_in(&table), &ZEROS);
        }
    }

    volume.security().expunge(ROOT, b"victim").unwrap();

    let dropped = families_where(|table| {
        is_planted(table) && !is_there(&volume, table, holder, key_in(table))
    });
    let declared =
        families_where(|table| matches!(table.expunge, Expunge::WithKeyInode | Expunge::Always));
    assert_eq!(dropped, declared);
    // These are the families that release 1 drops.
    assert!(dropped.is_superset(&BTreeSet::from([3, 6, 7, 13, 14, 19, 21, 24, 74])));
}

#[test]
fn the_expunge_has_a_rule_for_each_table_that_needs_one_and_for_no_untouched_one() {
    let code = fs::read_to_string(source("src/security/expunge/redact.rs")).unwrap();
    let words: BTreeSet<&str> = code
        .split(|letter: char| !letter.is_alphanumeric() && letter != '_')
        .collect();
    let families = families_in_source();
    let named = families
        .iter()
        .filter(|(name, _)| words.contains(name.as_str()));
    let named: BTreeSet<u8> = named.map(|(_, &number)| number).collect();

    for table in declarations() {
        let has_rule = named.contains(&table.family.0);
        match table.expunge {
            Expunge::OwnRule => assert!(has_rule, "{} has no rule", table.name),
            Expunge::Untouched(_) => assert!(!has_rule, "{} has a rule", table.name),
            Expunge::WithKeyInode | Expunge::WithOwnedInode | Expunge::Always => {}
        }
    }
}
