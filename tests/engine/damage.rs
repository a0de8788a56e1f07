//! Damaged images: no wrong byte before a repair or after it, and nothing lost that was not hit.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use varvefs::check::{self, Finding, Loss};
use varvefs::device::Device;
use varvefs::format::{
    BlockId, ENTRY_BYTES, HEADER_BYTES, INODE_SLOTS, InodeNumber, Kind, LABEL_TABLE_LEVELS, Location,
    POINTER_SLOTS, Pointers, SEALING_BYTES, SegmentNumber,
};
use varvefs::segments::{PageKey, Run};
use varvefs::tree::pointers;
use varvefs::{Damage, Error, FileId, FileKind, Options, Volume, XattrMode};

use crate::model::{Generator, Node, Operation, Pair, State, Tree};
use crate::support::*;

/// The bytes that one copy of something needs.
type Parts = Vec<Range<u64>>;

/// What it takes to read a block: its bytes, and either its label or its summary to say where they are.
struct Needs {
    bytes: Vec<Parts>,
    summary: Vec<Parts>,
    label_pages: Vec<Vec<Parts>>,
}

/// A closed volume with some history.
struct Specimen {
    disk: Disk,
    state: State,
    /// For each live file, the blocks of its data, pointers, index and inode.
    blocks: BTreeMap<u64, Vec<Needs>>,
}

fn needs(disk: &Disk, volume: &Volume, runs: &BTreeMap<u64, Run>, id: BlockId) -> Needs {
    let spans = |location: Location, parts: &[Range<u64>]| {
        let shifts = copies(disk, location).into_iter().map(|copy| copy - location.address.0);
        shifts.map(|shift| parts.iter().map(|part| part.start + shift..part.end + shift).collect()).collect()
    };
    let span = |location: Location| location.address.0..location.address.0 + u64::from(location.length_bytes);
    let location = location(volume, id);
    let (&start, run) = runs.range(..location.address.0).next_back().unwrap();
    let entries = span(run.entries.last().unwrap().location).end;
    let summary = [
        start..start + HEADER_BYTES as u64,
        entries
            ..entries
                + (run.entries.len() * ENTRY_BYTES + passphrase_of(disk).map_or(0, |_| SEALING_BYTES)) as u64,
    ];
    let pages = (0..LABEL_TABLE_LEVELS)
        .map(|level| label_page(volume, PageKey { level, number: id.get() >> (5 * (level + 1)) }));
    let label_pages = pages.map(|page| spans(page, &[span(page)])).collect();
    Needs { bytes: spans(location, &[span(location)]), summary: spans(location, &summary), label_pages }
}

/// By their addresses.
fn runs(volume: &Volume) -> BTreeMap<u64, Run> {
    let reader = volume.transact(|tx| Ok(tx.store.log().reader().clone())).unwrap();
    let runs_of = |segment| {
        reader
            .segment(segment, None)
            .runs()
            .into_iter()
            .filter(move |run| run.name().address.0 >> 18 == u64::from(segment.0))
    };
    let runs = reader.geometry().segments().map(SegmentNumber).flat_map(runs_of);
    runs.map(|run| (run.name().address.0, run)).collect()
}

/// The next inode goes under this child of the root of an inode map with two levels of pointers.
fn skip_to_branch(volume: &Volume, branch: u64) {
    let skip = |tx: &mut varvefs::volume::Transaction<'_>| {
        tx.store.skip_inodes_to(InodeNumber(branch * (POINTER_SLOTS * INODE_SLOTS) as u64));
        Ok(())
    };
    volume.transact(skip).and_then(|()| volume.checkpoint()).unwrap();
}

fn label_page(volume: &Volume, key: PageKey) -> Location {
    let page = volume.transact(|tx| {
        let (labels, log) = tx.store.blocks_mut().labels();
        labels.table().stored(log, key)
    });
    page.unwrap().unwrap()
}

fn inode_block(volume: &Volume, number: u64) -> BlockId {
    let find = |tx: &mut varvefs::volume::Transaction<'_>| {
        let map = tx.store.roots().inode_map;
        pointers::get(tx.store.blocks_mut(), map, 0, number / INODE_SLOTS as u64)
    };
    volume.transact(find).unwrap().unwrap()
}

fn children(volume: &Volume, id: BlockId) -> Vec<BlockId> {
    let find = |tx: &mut varvefs::volume::Transaction<'_>| {
        let blocks = tx.store.blocks_mut();
        Ok(if blocks.label(id)?.kind == Kind::Data { Vec::new() } else { blocks.node(id)?.children() })
    };
    volume.transact(find).unwrap()
}

impl Specimen {
    fn new(seed: u64) -> Self {
        Self::with(seed, |_, _| ())
    }

    /// Its inode map has two levels of pointers, and gains a child of its root now and then.
    fn tall(seed: u64) -> Self {
        Self::with(seed, |volume, step| {
            if step % 150 == 75 {
                skip_to_branch(volume, step / 150 + 1);
            }
        })
    }

    fn with(seed: u64, before_step: impl Fn(&Volume, u64)) -> Self {
        let (mut pair, mut generator) = (Pair::new(seed), Generator::new(seed, 30_000));
        for step in 0..900 {
            before_step(&pair.volume, step);
            match generator.next(&pair.model) {
                Operation::RollBack(_) | Operation::Grow(_) => {}
                operation => _ = pair.run(&operation),
            }
        }
        pair.run(&Operation::Remount);
        pair.volume.close().unwrap();
        let volume = try_open(&pair.disk, Options::read_only()).unwrap();
        let runs = runs(&volume);
        let mut blocks = BTreeMap::new();
        for &number in pair.model.live.0.keys() {
            let inode = inode(&volume, ROOT.numbered(number));
            let (mut ids, mut pending) = (
                vec![inode_block(&volume, number)],
                Vec::from_iter(inode.data.id.into_iter().chain(inode.index)),
            );
            while let Some(id) = pending.pop() {
                pending.extend(children(&volume, id));
                ids.push(id);
            }
            blocks.insert(number, ids.into_iter().map(|id| needs(&pair.disk, &volume, &runs, id)).collect());
        }
        Self { disk: pair.disk, state: pair.model, blocks }
    }

    fn is_hit(&self, number: u64, damage: &[Range<u64>]) -> bool {
        let is_damaged =
            |part: &Range<u64>| damage.iter().any(|range| range.start < part.end && part.start < range.end);
        let is_gone = |copies: &Vec<Parts>| copies.iter().all(|copy| copy.iter().any(is_damaged));
        self.blocks[&number].iter().any(|block| {
            is_gone(&block.bytes) || is_gone(&block.summary) && block.label_pages.iter().any(is_gone)
        })
    }
}

fn inflict(disk: &Disk, rng: &mut Rng) -> Vec<Range<u64>> {
    const SEGMENT: u64 = 256 << 10;
    let (pages, mut damage) = (disk.written_pages(), Vec::new());
    let page = |rng: &mut Rng| *rng.choice(&pages).unwrap();
    match rng.u8(..6) {
        0 => {
            damage.extend(
                (0..rng.usize(1..200)).map(|_| page(rng) + rng.u64(..4096)).map(|offset| offset..offset + 1),
            );
            damage.iter().for_each(|range| flip(disk, range.start));
            return damage;
        }
        1 => damage.extend((0..rng.usize(1..100)).map(|_| page(rng)).map(|page| page..page + 4096)),
        2 => damage.extend(Some(page(rng) / SEGMENT * SEGMENT).map(|start| start..start + SEGMENT)),
        3 => damage.push(0..MIB),
        // These two can take both copies of the metadata, which lie at one offset in two segments.
        4 => damage.extend(Some(page(rng).min(30 * MIB)).map(|start| start..start + rng.u64(1..4) * SEGMENT)),
        _ => damage.extend(
            (0..rng.usize(1..6))
                .map(|_| page(rng) % SEGMENT)
                .flat_map(|offset| (1..40).map(move |segment| segment * SEGMENT + offset))
                .map(|page| page..page + 4096),
        ),
    }
    // The back anchor stays, since with both gone there is no volume to speak of.
    damage.retain(|range| range.end <= 32 * MIB - (64 << 10));
    damage
        .iter()
        .for_each(|range| disk.write(range.start, &vec![0; (range.end - range.start) as usize]).unwrap());
    damage
}

/// Whatever can be read of the file under its own number is what was written. Returns whether all can.
fn reads_right(volume: &Volume, file: FileId, expected: &Node) -> bool {
    let Ok(stat) = volume.stat(file) else { return false };
    let mut is_whole = stat.size_bytes == expected.content.size;
    let holes = [0, expected.content.size / 2, expected.content.size.saturating_sub(1)]
        .map(|offset| (offset, offset + 1));
    for (start, end) in expected.content.pieces(0, u64::MAX).into_iter().chain(holes) {
        match volume.read(file, start, (end - start) as usize) {
            Ok(bytes) => assert!(
                *bytes == expected.content.read(start, end - start),
                "wrong bytes at {start} in {file:?}"
            ),
            Err(error) => {
                assert_eq!(error.errno(), libc::EIO, "{error}");
                is_whole = false;
            }
        }
    }
    is_whole
}

fn files(tree: &Tree) -> impl Iterator<Item = (u64, &Node)> {
    tree.0.iter().filter(|(_, node)| node.kind == FileKind::File).map(|(number, node)| (*number, &**node))
}

/// Returns whether all is whole in those that are there.
fn assert_snapshots_read_right(volume: &Volume, state: &State) -> bool {
    let mut is_whole = true;
    for (root, tree) in
        state.snapshots.iter().filter_map(|(name, tree)| Some((volume.snapshots().root(name).ok()?, tree)))
    {
        files(tree).for_each(|(number, node)| is_whole &= reads_right(volume, root.numbered(number), node));
    }
    is_whole
}

/// Every path of every inode.
fn paths(entries: impl Fn(u64) -> Vec<(Vec<u8>, u64)>) -> BTreeMap<u64, BTreeSet<PathBuf>> {
    let (mut paths, mut pending) = (BTreeMap::<u64, BTreeSet<PathBuf>>::new(), vec![(1, PathBuf::from("/"))]);
    while let Some((number, path)) = pending.pop() {
        pending.extend(
            entries(number)
                .into_iter()
                .map(|(name, child)| (child, path.join(std::ffi::OsStr::from_bytes(&name)))),
        );
        paths.entry(number).or_default().insert(path);
    }
    paths
}

fn named(loss: &Loss) -> Option<&Path> {
    match loss {
        Loss::Bytes { path, .. }
        | Loss::Metadata { path }
        | Loss::Gone { path }
        | Loss::Unsaved { path, .. }
        | Loss::Nameless { path }
        | Loss::Guessed { path } => Some(path),
        Loss::RecentChanges => None,
    }
}

fn assert_repaired(specimen: &Specimen, disk: &Disk, damage: &[Range<u64>], losses: Option<&[Loss]>) {
    let volume = open(disk, 5);
    let list = |number| volume.list(ROOT.numbered(number), 0, usize::MAX).unwrap_or_default();
    let now =
        paths(|number| list(number).into_iter().map(|entry| (entry.name, entry.file.number())).collect());
    let before = paths(|number| specimen.state.live.0[&number].entries.clone().into_iter().collect());
    let is_named = |path: &PathBuf| {
        losses.is_none_or(|losses| {
            losses.iter().any(|loss| named(loss).is_none_or(|named| path.starts_with(named)))
        })
    };
    for (number, node) in files(&specimen.state.live) {
        let places = now.get(&number).cloned().unwrap_or_default();
        let is_hit = specimen.is_hit(number, damage);
        let is_guessed = is_hit && places.iter().all(|path| path.starts_with("/lost+found"));
        let is_whole = !places.is_empty() && !is_guessed && reads_right(&volume, ROOT.numbered(number), node);
        assert!(is_whole || is_hit, "inode {number} was not hit, but is not whole: {places:?}");
        assert!(
            is_whole || places.iter().chain(&before[&number]).any(is_named),
            "inode {number}, at {:?} and now {places:?}, is not in the report: {losses:?}",
            before[&number]
        );
    }
    let is_in_snapshot = |loss| named(loss).is_none_or(|path| path.starts_with("/.varve/snapshots"));
    let is_reported = losses.is_none_or(|losses| losses.iter().any(is_in_snapshot));
    assert!(
        assert_snapshots_read_right(&volume, &specimen.state) || is_reported,
        "a snapshot's loss is not reported"
    );
    put(&volume, ROOT, "after the repair", &noise(0, 100_000));
    volume.close().unwrap();
    assert_clean(disk);
}

/// Damages a copy, reads it, repairs it and reads it again. Returns what fsck found.
fn endure(specimen: &Specimen, seed: u64) -> Vec<Finding> {
    let disk = specimen.disk.copy();
    let damage = inflict(&disk, &mut Rng::with_seed(seed));
    if let Ok(volume) = try_open(&disk, Options::read_only()) {
        files(&specimen.state.live)
            .for_each(|(number, node)| _ = reads_right(&volume, ROOT.numbered(number), node));
        assert_snapshots_read_right(&volume, &specimen.state);
    }
    let findings = fsck(&disk).findings;
    assert_repaired(specimen, &disk, &damage, Some(&repair(&disk)));
    findings
}

const SEEDS_PER_SPECIMEN: u64 = 50;

#[test]
fn randomly_damaged_images_give_no_wrong_byte_and_are_repaired() {
    let (mut specimen, mut findings) = (None::<(u64, Specimen)>, std::collections::HashSet::new());
    for_seeds(1200, |seed| {
        let number = seed / SEEDS_PER_SPECIMEN;
        specimen.take_if(|known| known.0 != number);
        let (_, specimen) = specimen.get_or_insert_with(|| (number, Specimen::new(number)));
        findings.extend(endure(specimen, seed).iter().map(std::mem::discriminant));
    });
    assert!(findings.len() >= 8, "the damage is too mild to test much");
}

#[test]
fn a_tall_inode_map_endures_random_damage_too() {
    for_seeds(4, |number| {
        let specimen = Specimen::tall(number);
        (0..SEEDS_PER_SPECIMEN).for_each(|seed| _ = endure(&specimen, number * SEEDS_PER_SPECIMEN + seed));
    });
}

#[test]
fn an_outdated_block_that_a_rebuilt_label_brings_back_never_passes_for_the_right_one() {
    // Old inodes under an outdated map, twice, and a guessed file with several names.
    for seed in [1276, 1290, 1817] {
        endure(&Specimen::new(seed / SEEDS_PER_SPECIMEN), seed);
    }
}

#[test]
fn whole_files_are_found_though_the_ways_to_them_are_lost() {
    // Inodes with no summary: under a lost map, and under an outdated one. Then segments far from any whole header.
    for seed in [7241, 9524, 44924, 8882] {
        endure(&Specimen::new(seed / SEEDS_PER_SPECIMEN), seed);
    }
}

#[test]
fn a_snapshot_that_loses_inodes_is_in_the_report() {
    let (disk, volume) = fresh(32);
    let empty = put(&volume, ROOT, "empty", b"");
    volume.snapshots().create("s").unwrap();
    let old = location(&volume, inode_block(&volume, empty.number()));
    volume.unlink(ROOT, b"empty").and_then(|()| volume.close()).unwrap();
    destroy(&disk, old);
    assert!(repair(&disk).contains(&Loss::Metadata { path: "/.varve/snapshots".into() }));
}

#[test]
fn a_repair_can_be_cut_off_at_every_write() {
    let specimen = Specimen::new(1);
    for_seeds(24, |seed| {
        let (disk, mut rng) = (specimen.disk.copy(), Rng::with_seed(seed));
        let damage = inflict(&disk, &mut rng);
        let replayed = disk.copy();
        disk.take_events();
        repair(&disk);
        for event in disk.take_events() {
            replayed.replay(&event);
            let cut = replayed.after_power_cut(&mut rng);
            repair(&cut);
            assert_repaired(&specimen, &cut, &damage, None);
        }
    });
}

/// A volume with `/big`, which has two levels of pointers, and `/d` with 300 small files.
fn scene() -> (Disk, Volume, FileId, FileId) {
    let (disk, volume) = fresh(32);
    let (big, d) = (put(&volume, ROOT, "big", &noise(0, 3 << 20)), mkdir(&volume, ROOT, "d"));
    (0..300).for_each(|number| _ = put(&volume, d, &format!("f{number}"), &noise(number, 100)));
    volume.checkpoint().unwrap();
    (disk, volume, big, d)
}

fn assert_scene_is_whole(disk: &Disk) {
    let volume = open(disk, 9);
    assert!(content_at(&volume, "big") == noise(0, 3 << 20));
    (0..300).for_each(|number| assert_eq!(content_at(&volume, &format!("d/f{number}")), noise(number, 100)));
}

/// Destroys both copies of the node that `pick` gives, and returns what a repair says was lost.
fn repair_without(pick: impl Fn(&Volume, FileId, FileId) -> BlockId) -> (Disk, Vec<Loss>) {
    let (disk, volume, big, d) = scene();
    let block = pick(&volume, big, d);
    let location = location(&volume, block);
    volume.close().unwrap();
    destroy(&disk, location);
    assert!(
        fsck(&disk)
            .findings
            .iter()
            .any(|finding| matches!(finding, Finding::LostBlock { block: lost, .. } if *lost == block))
    );
    let losses = repair(&disk);
    (disk, losses)
}

#[test]
fn pointer_blocks_index_branches_and_the_inode_map_are_rebuilt_from_the_summaries() {
    let picks: [fn(&Volume, FileId, FileId) -> BlockId; 4] = [
        |volume, big, _| block_id(volume, big, 1, 300),
        |volume, big, _| block_id(volume, big, 2, 0),
        |volume, _, d| inode(volume, d).index.unwrap(),
        |volume, _, _| volume.transact(|tx| Ok(tx.store.roots().inode_map.id.unwrap())).unwrap(),
    ];
    for pick in picks {
        let (disk, losses) = repair_without(pick);
        assert_eq!(losses, []);
        assert_scene_is_whole(&disk);
    }
}

#[test]
fn a_leaf_that_is_lost_with_its_branch_is_reported() {
    for has_entries in [true, false] {
        let (disk, volume, big, d) = scene();
        for number in 0..20 {
            volume
                .set_xattr(big, format!("user.{number}").as_bytes(), &noise(number, 900), XattrMode::Any)
                .unwrap();
        }
        volume.checkpoint().unwrap();
        let (owner, path) = if has_entries { (d, "/d") } else { (big, "/big") };
        let branch = inode(&volume, owner).index.unwrap();
        let places = [branch, children(&volume, branch)[1]].map(|id| location(&volume, id));
        volume.close().unwrap();
        places.into_iter().for_each(|place| destroy(&disk, place));
        assert!(repair(&disk).contains(&Loss::Metadata { path: path.into() }));
    }
}

#[test]
fn a_loss_is_named_by_the_path_that_the_repair_leaves() {
    let (disk, volume, _, d) = scene();
    let blocks =
        [inode(&volume, ROOT).index.unwrap(), children(&volume, inode(&volume, d).index.unwrap())[1]];
    let places = blocks.map(|id| location(&volume, id));
    volume.close().unwrap();
    places.into_iter().for_each(|place| destroy(&disk, place));
    assert!(repair(&disk).contains(&Loss::Metadata { path: format!("/lost+found/#{}", d.number()).into() }));
}

#[test]
fn the_files_of_a_lost_inode_block_are_guessed_into_lost_and_found() {
    let (disk, losses) = repair_without(|volume, _, _| inode_block(volume, 40));
    assert_eq!(losses.len(), INODE_SLOTS);
    assert!(losses.contains(&Loss::Guessed { path: "/lost+found/d/f40".into() }));
    let volume = open(&disk, 9);
    assert_eq!(content_at(&volume, "lost+found/d/f40"), noise(40, 100));
    assert!(volume.resolve("d/f40").is_err() && content_at(&volume, "d/f100") == noise(100, 100));
}

#[test]
fn a_lost_page_of_the_label_table_is_rebuilt_exactly() {
    let (disk, volume, big, _) = scene();
    volume.write(big, 100 * 4096, &[1; 4096]).unwrap();
    volume.write(big, 100 * 4096, &noise(0, 3 << 20)[100 * 4096..][..4096]).unwrap();
    let key = PageKey { level: 0, number: block_id(&volume, big, 0, 100).get() / 32 };
    volume.checkpoint().unwrap();
    let page = label_page(&volume, key);
    volume.close().unwrap();
    destroy(&disk, page);
    assert!(fsck(&disk).findings.contains(&Finding::LostTablePage { address: page.address }));
    assert_eq!(repair(&disk), []);
    assert_scene_is_whole(&disk);
}

#[test]
fn with_labels_rebuilt_a_file_that_lacks_a_leaf_is_guessed() {
    let (disk, volume, big, _) = scene();
    let (block, owner) = (block_id(&volume, big, 1, 0), inode(&volume, big).owner(InodeNumber(big.number())));
    let key = PageKey { level: 0, number: block_id(&volume, big, 0, 600).get() / 32 };
    let forget = |node: &mut Pointers| (node.slots[7], node.leaves) = (None, node.leaves - 1);
    volume.transact(|tx| pointers::edit(tx.store.blocks_mut(), block, owner.at(1, 0), forget)).unwrap();
    volume.checkpoint().unwrap();
    let page = label_page(&volume, key);
    volume.close().unwrap();
    destroy(&disk, page);
    assert_eq!(repair(&disk), [Loss::Guessed { path: "/lost+found/big".into() }]);
}

#[test]
fn an_outdated_root_of_a_tall_inode_map_still_leads_to_the_inodes_of_its_time() {
    for is_a_snapshot in [false, true] {
        let (disk, volume) = fresh(32);
        let start_label_page = || {
            let skip = |tx: &mut varvefs::volume::Transaction<'_>| {
                (0..32).for_each(|_| _ = tx.store.blocks_mut().labels().0.new_id());
                Ok(tx.store.roots().inode_map.id.unwrap())
            };
            volume.transact(skip).unwrap()
        };
        skip_to_branch(&volume, 1);
        let changed = put(&volume, ROOT, "changed", b"old");
        volume.snapshots().create("before").unwrap();
        start_label_page();
        volume.set_xattr(ROOT, b"user.a", b"this copies the root of the map", XattrMode::Any).unwrap();
        skip_to_branch(&volume, 2);
        let root = start_label_page();
        volume.write(changed, 0, b"new").unwrap();
        let added = put(&volume, ROOT, "added", b"");
        volume.checkpoint().unwrap();
        if is_a_snapshot {
            volume.snapshots().create("then").unwrap();
            volume.write(changed, 0, b"end").and_then(|()| volume.checkpoint()).unwrap();
        }
        let needs = needs(&disk, &volume, &runs(&volume), root);
        volume.close().unwrap();
        let entries = needs.summary.iter().map(|copy| &copy[1]);
        for part in entries.chain(needs.label_pages[0].iter().flatten()) {
            disk.write(part.start, &vec![0; (part.end - part.start) as usize]).unwrap();
        }
        repair(&disk);
        assert_clean(&disk);
        let volume = open(&disk, 9);
        let read = |tree: FileId| volume.read(tree.numbered(changed.number()), 0, 9).unwrap().to_vec();
        let tree = if is_a_snapshot { volume.snapshots().root("then").unwrap() } else { ROOT };
        assert_eq!(read(tree), b"new");
        assert_eq!(volume.stat(tree.numbered(added.number())).unwrap().size_bytes, 0);
        assert_eq!(read(volume.snapshots().root("before").unwrap()), b"old");
        assert_eq!(read(ROOT), if is_a_snapshot { b"end" } else { b"new" });
    }
}

#[test]
fn either_anchor_restores_the_other_and_the_log_stands_in_for_all_checkpoints() {
    let (whole, volume, ..) = scene();
    volume.close().unwrap();
    let back = 32 * MIB - (64 << 10);
    for anchor in [0, back] {
        let disk = whole.copy();
        disk.write(anchor, &[0; 64 << 10]).unwrap();
        assert_eq!(fsck(&disk).findings.len(), 2);
        assert_scene_is_whole(&disk.copy());
        assert_eq!(repair(&disk), []);
    }
    [0, back].into_iter().for_each(|anchor| whole.write(anchor + 4096, &[0; 8192]).unwrap());
    assert!(matches!(try_open(&whole, options(0)), Err(Error::Damaged(Damage::CheckpointLost))));
    assert!(repair(&whole).contains(&Loss::Guessed { path: "/lost+found/big".into() }));
    assert!(content_at(&open(&whole, 9), "lost+found/big") == noise(0, 3 << 20));
}

#[test]
fn a_bad_data_block_fails_one_range_of_one_file_for_good() {
    let (disk, volume, big, _) = scene();
    volume.snapshots().create("s").unwrap();
    destroy(&disk, location(&volume, block_id(&volume, big, 0, 5)));
    let lost = |path: &str| Loss::Bytes { path: path.into(), start_bytes: 5 * 4096, end_bytes: 6 * 4096 };
    let expected = [lost("/big"), lost("/.varve/snapshots/s/big")];
    let fails_there_alone = |volume: &Volume| {
        assert_eq!(volume.read(big, 5 * 4096, 1).unwrap_err().errno(), libc::EIO);
        assert!(*volume.read(big, 6 * 4096, 1 << 20).unwrap() == noise(0, 3 << 20)[6 * 4096..][..1 << 20]);
    };
    fails_there_alone(&volume);
    assert_eq!(volume.write(big, 5 * 4096 + 1, b"x").unwrap_err().errno(), libc::EIO);
    assert_eq!(check::scrub(&volume, &|_, _, _| ()).unwrap().losses, expected);
    volume.close().unwrap();
    assert_eq!(fsck(&disk).losses, expected);
    assert_eq!(repair(&disk).len(), 2);
    let volume = open(&disk, 9);
    fails_there_alone(&volume);
    volume.write(big, 5 * 4096, &[9; 4096]).unwrap();
    assert_eq!(*volume.read(big, 5 * 4096, 4096).unwrap(), [9; 4096]);
}

#[test]
fn the_cleaner_passes_a_bad_block_by_and_leaves_it_bad() {
    let (disk, volume, big, _) = scene();
    let bad = location(&volume, block_id(&volume, big, 0, 5));
    destroy(&disk, bad);
    (0..768).step_by(2).for_each(|index| volume.write(big, index * 4096, &[1; 4096]).unwrap());
    let neighbour = location(&volume, block_id(&volume, big, 0, 7));
    volume.clean().unwrap();
    assert_ne!(location(&volume, block_id(&volume, big, 0, 7)), neighbour);
    assert_eq!(location(&volume, block_id(&volume, big, 0, 5)), bad);
    assert_eq!(volume.read(big, 5 * 4096, 1).unwrap_err().errno(), libc::EIO);
}

#[test]
fn scrub_heals_a_bad_second_copy() {
    let (disk, volume, big, _) = scene();
    let address = copies(&disk, location(&volume, block_id(&volume, big, 1, 0)))[1];
    flip(&disk, address);
    assert!(
        matches!(fsck(&disk).findings[..], [Finding::DamagedCopy { address: found }] if found.0 == address)
    );
    let report = check::scrub(&volume, &|_, _, _| ()).unwrap();
    assert_eq!((report.healed_blocks, report.damaged_blocks), (1, 0));
    assert!(report.checked_bytes > 3 << 20);
    assert_clean(&disk);
}

/// Four files, each in a commit of its own, and the address of the second one's data.
fn four_commits() -> (Disk, u64) {
    let (disk, volume) = fresh(32);
    let files = [1, 2, 3, 4].map(|number| {
        let file = put(&volume, ROOT, &format!("f{number}"), &noise(number, 4096));
        volume.sync().map(|()| file).unwrap()
    });
    (disk.copy(), location(&volume, block_id(&volume, files[1], 0, 0)).address.0)
}

#[test]
fn bad_data_in_the_middle_of_the_log_costs_only_its_file() {
    let (disk, address) = four_commits();
    flip(&disk, address);
    let volume = open(&disk, 9);
    assert_eq!(volume.read(volume.resolve("f2").unwrap().file, 0, 1).unwrap_err().errno(), libc::EIO);
    assert_eq!(content_at(&volume, "f4"), noise(4, 4096));
}

#[test]
fn a_bad_commit_in_the_middle_of_the_log_is_not_taken_for_its_end() {
    // The run's header, and its journal.
    for offset in [-10, 4096 + 2] {
        let (disk, address) = four_commits();
        flip(&disk, address.wrapping_add_signed(offset));
        assert!(matches!(try_open(&disk, options(0)), Err(Error::Damaged(Damage::Commit(2)))));
        assert_eq!(fsck(&disk).findings, [Finding::DamagedCommit { sequence: 2 }]);
        let losses = repair(&disk);
        let volume = open(&disk, 9);
        assert_eq!(content_at(&volume, "f1"), noise(1, 4096));
        let saved = |loss: &Loss| matches!(loss, Loss::Guessed { path } if content_at(&volume, path.to_str().unwrap()) == noise(4, 4096));
        assert!(losses.contains(&Loss::RecentChanges) && losses.iter().any(saved), "{losses:?}");
    }
}
