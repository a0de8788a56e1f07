//! Works out again, from the pointers, all that can be: leaves, shares, epochs, dead lists and usage.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::Result;
use crate::blocks::{Blocks, Closed};
use crate::check::survey::Survey;
use crate::check::{Finding, Invariant, accounts};
use crate::format::{BlockId, Epoch, Kind, Label, Node, Snapshot, Stamp, TreeRoot, Usage};
use crate::tree::{Store, pointers};

/// Corrects the counts of leaves in pointer blocks, inodes and roots.
pub(super) fn leaves(store: &mut Store, survey: &Survey<'_>) -> Result<()> {
    let corrected = |root: TreeRoot| {
        let leaves = root.id.map_or(0, |id| survey.leaves_under(id).unwrap_or(1));
        TreeRoot { leaves, ..root }
    };
    let roots = store.roots();
    store.set_tree(corrected(roots.inode_map), roots.inode_count, roots.rollback);
    let (catalog, blocks) = store.catalog_mut();
    for (epoch, snapshot) in catalog.snapshots().clone() {
        let inode_map = corrected(snapshot.inode_map);
        if inode_map != snapshot.inode_map {
            catalog.put_snapshot(blocks, epoch, Snapshot { inode_map, ..snapshot })?;
        }
    }
    for (&id, &place) in &survey.places {
        if let Some(leaves) = survey.leaves_under(id) {
            pointers::edit(blocks, id, place, |pointers| pointers.leaves = leaves)?;
        }
    }
    survey.miscounted.iter().try_for_each(|&(id, place, slot, leaves)| {
        blocks.edit(id, place, |node| {
            if let Node::Inodes(inodes) = node {
                inodes[slot].iter_mut().for_each(|inode| inode.data.leaves = leaves);
            }
        })
    })
}

#[derive(Debug, Clone, Copy)]
struct Life {
    shares: u32,
    birth: Epoch,
    close: Epoch,
}

fn children(blocks: &mut Blocks, id: BlockId, kind: Kind) -> Result<Vec<BlockId>> {
    if kind == Kind::Data { Ok(Vec::new()) } else { Ok(blocks.node(id)?.children()) }
}

/// Follows every pointer from a root. The active tree must come first, and then the newest snapshot, so
/// that the first tree to reach a block is the last that holds it.
fn trace(
    blocks: &mut Blocks,
    lives: &mut FxHashMap<BlockId, Life>,
    root: Option<BlockId>,
    epoch: Epoch,
    is_active: bool,
) -> Result<()> {
    let mut pending: Vec<(BlockId, Epoch, bool)> =
        root.map(|id| (id, epoch, is_active)).into_iter().collect();
    while let Some((id, parent_birth, counts)) = pending.pop() {
        let label = blocks.label(id)?;
        let is_new = !lives.contains_key(&id);
        let close = if is_active { Epoch::NONE } else { epoch.next() };
        let life = lives.entry(id).or_insert(Life { shares: 0, birth: label.birth.max(Epoch::FIRST), close });
        life.shares = life.shares.saturating_add(counts.into());
        if is_new || parent_birth < life.birth {
            life.birth = life.birth.min(parent_birth);
            let (birth, counts) = (life.birth, is_active && is_new);
            pending.extend(children(blocks, id, label.kind)?.into_iter().map(|child| (child, birth, counts)));
        }
    }
    Ok(())
}

/// Makes each node of the catalog open, with one share, so that it can be changed.
pub(super) fn catalog(blocks: &mut Blocks, root: Option<BlockId>) -> Result<()> {
    let (mut pending, mut seen) = (Vec::from_iter(root), FxHashSet::default());
    while let Some(id) = pending.pop() {
        let label = blocks.label(id)?;
        if label.shares != 1 || label.lost {
            blocks.set_label(id, Label { shares: 1, lost: false, ..label })?;
        }
        pending.extend(children(blocks, id, label.kind)?.into_iter().filter(|child| seen.insert(*child)));
    }
    Ok(())
}

/// Gives every label the shares and epochs that the trees imply, and frees those that no tree reaches.
/// That also does all that the trash, a sweep or a rollback had left to do.
pub(super) fn labels(store: &mut Store, survey: &Survey<'_>) -> Result<()> {
    let roots = store.roots();
    store.set_tree(roots.inode_map, roots.inode_count, None);
    let (catalog, blocks) = store.catalog_mut();
    blocks.trash_mut().clear();
    let (current, mut lives) = (blocks.epochs().current, FxHashMap::default());
    trace(blocks, &mut lives, roots.catalog, current, true)?;
    trace(blocks, &mut lives, roots.inode_map.id, current, true)?;
    for (&epoch, snapshot) in catalog.snapshots().iter().rev() {
        trace(blocks, &mut lives, snapshot.inode_map.id, epoch, false)?;
    }
    // Two parents where there should be one do no harm once the block counts as cloned.
    let has_two_parents = |finding: &Finding| match *finding {
        Finding::Invariant { invariant: Invariant::Ii | Invariant::Iii | Invariant::Iv, block } => {
            Some(block)
        }
        _ => None,
    };
    let cloned: FxHashSet<BlockId> = survey.findings.iter().filter_map(has_two_parents).collect();
    let mut closed = Vec::new();
    accounts::each_label(blocks, &[], |blocks, id, old| {
        let Some(&Life { shares, birth, close }) = lives.get(&id) else { return blocks.free(id, old) };
        let cloned = old.cloned || shares > 1 || cloned.contains(&id);
        let lost = old.kind == Kind::Data && old.location.is_none();
        let label = Label { shares, birth, close, cloned, copied: shares == 0, lost, ..old };
        closed.extend((shares == 0).then(|| Closed::of(id, &label)));
        if label == old { Ok(()) } else { blocks.set_label(id, label) }
    })?;
    catalog.replace_dead_lists(blocks, closed)
}

/// Sets each segment's usage to what the labels put there. No segment becomes free before a checkpoint.
pub(super) fn usage(blocks: &mut Blocks) -> Result<()> {
    let pages = accounts::stored_pages(blocks)?;
    let mut found = accounts::count_usage(blocks, &pages)?;
    super::summaries::occupied_segments(blocks)
        .into_iter()
        .for_each(|segment| _ = found.entry(segment).or_default());
    let space = blocks.log_mut().space_mut();
    for (segment, live_bytes) in found {
        let youngest = space.usage(segment).map_or(Stamp(0), |usage| usage.youngest);
        space.set_usage(
            segment,
            Usage { live_bytes: u32::try_from(live_bytes).unwrap_or(u32::MAX), youngest },
        );
    }
    Ok(())
}
