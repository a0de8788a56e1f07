//! `varvefs inspect`: the structures of an image as they lie, with no recovery.

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::{Value, json};

use super::output::{About, Outcome, Output, escape, table};
use super::passphrase;
use crate::device::{Access, Device, HostDevice};
use crate::engine::{CheckpointView, SegmentReader as Reader, anchor};
use crate::format::{
    BlockId, Checkpoint, Entry, FORMAT_VERSION, Kind, Label, Location, Phase, Role, RunHeader,
    SegmentNumber, Stream, Superblock,
};
use crate::{Error, Result};

const FIRST_ROWS: usize = 16;
const CACHE_BYTES: usize = 4 << 20;

#[derive(Debug, Args)]
pub struct Arguments {
    /// An image file or a block device that is not mounted for writing
    image: PathBuf,
    /// List every segment summary entry and block label, not just the first 16
    #[arg(short, long)]
    all: bool,
    /// List all summary entries and block labels of this log segment
    #[arg(long, value_name = "N")]
    segment: Option<u32>,
    /// List the label and all summary entries of this block, including its stale copies
    #[arg(long, value_name = "ID")]
    block: Option<u64>,
}

/// Named values, in the order in which they are printed.
struct Row(Vec<(&'static str, Value)>);

macro_rules! row {
    ($($name:literal: $value:expr),* $(,)?) => { Row(vec![$(($name, json!($value))),*]) };
}

/// Rows that are read as they are printed, since a volume can have more of them than fit in memory.
struct Rows<'a>(RefCell<Box<dyn Iterator<Item = Row> + 'a>>);

#[derive(serde::Serialize)]
struct Inspection<'a> {
    superblock: Row,
    checkpoint: Option<Row>,
    summaries: Rows<'a>,
    labels: Rows<'a>,
}

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(self.0.len()))?;
        for (name, value) in &self.0 {
            map.serialize_entry(name, value)?;
        }
        map.end()
    }
}

impl Serialize for Rows<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(&mut *self.0.borrow_mut())
    }
}

fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => escape(text),
        Value::Array(values) if values.is_empty() => "-".into(),
        Value::Array(values) => values.iter().map(text).collect::<Vec<_>>().join(","),
        value => value.to_string(),
    }
}

impl Row {
    fn lines(&self) -> Vec<String> {
        table(
            self.0
                .iter()
                .map(|(name, value)| [format!("  {name}"), text(value)]),
        )
    }

    fn line(&self, cell: impl Fn(&str, &Value) -> String) -> String {
        let padded = |(name, value): &(&str, Value)| {
            let width = match *name {
                "checksum" => 16,
                "address" | "run" | "kind" | "stamp" => 11,
                _ => name.len().max(5),
            };
            format!("  {:width$}", cell(name, value))
        };
        self.0
            .iter()
            .map(padded)
            .collect::<String>()
            .trim_end()
            .into()
    }
}

impl<'a> Rows<'a> {
    fn new(rows: impl Iterator<Item = Row> + 'a) -> Self {
        Self(RefCell::new(Box::new(rows)))
    }

    fn lines(&self) -> impl Iterator<Item = String> {
        std::iter::from_fn(|| self.0.borrow_mut().next())
            .enumerate()
            .flat_map(|(number, row)| {
                let heading = (number == 0).then(|| row.line(|name, _| name.to_uppercase()));
                heading
                    .into_iter()
                    .chain([row.line(|_, value| text(value))])
            })
    }
}

fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Data => "data",
        Kind::Pointers => "pointers",
        Kind::Inodes => "inodes",
        Kind::Index => "index",
        Kind::Catalog => "catalog",
        Kind::LabelPage => "label-page",
        Kind::UsagePage => "usage-page",
        Kind::Journal => "journal",
        Kind::Commit => "commit",
        Kind::Mark => "mark",
    }
}

fn checksum(location: Location) -> String {
    format!("{:016x}", location.checksum.0)
}

/// The fields of the superblock, without the salt and the wrapped key, which are secrets.
fn superblock_row(superblock: &Superblock, role: &Role) -> Row {
    let Superblock {
        features,
        geometry,
        purge,
        ..
    } = superblock;

    row! {
        "version": FORMAT_VERSION,
        "compatible_features": features.compatible,
        "read_only_features": features.read_only,
        "incompatible_features": features.incompatible,
        "id": superblock.uuid(),
        "label": superblock.label,
        "volume_bytes": geometry.volume_bytes,
        "segment_bytes": geometry.segment_bytes,
        "segments": geometry.segments().len(),
        "compression": superblock.codec,
        "encrypted": superblock.wrapped_key.is_some(),
        "cipher": superblock.cipher_kind(),
        "owner_uid": superblock.owner_uid,
        "purge_profile": purge.profile.to_string(),
        "purge_passes": purge.passes,
        "store_profile": superblock.store_profile.to_string(),
        "role": match role.phase {
            Phase::Primary => "primary",
            Phase::Copying => "copying",
            Phase::Following => "following",
            Phase::Switching { .. } => "switching",
        },
        "generation": role.generation,
    }
}

fn checkpoint_row(checkpoint: &Checkpoint) -> Row {
    let Checkpoint {
        sequence,
        nonce,
        clean,
        log,
        blocks,
        roots,
        ..
    } = checkpoint;
    let head = |stream: Stream| {
        log.heads
            .get(stream as usize)
            .copied()
            .flatten()
            .map(|head| head.address.0)
    };

    row! {
        "sequence": sequence,
        "nonce": format!("{nonce:016x}"),
        "clean": clean,
        "epoch": blocks.epoch.0,
        "next_stamp": log.next_stamp.0,
        "next_block": blocks.next_block.get(),
        "next_inode": roots.next_inode.0,
        "inode_count": roots.inode_count,
        "fresh_head": head(Stream::Fresh),
        "moved_head": head(Stream::Moved),
        "metadata_head": head(Stream::Metadata),
        "secret_head": head(Stream::PurgeClass),
        "secret_metadata_head": head(Stream::PurgeClassMetadata),
        "tables_head": head(Stream::Tables),
        "high_water": log.high_water,
        "usage_table": log.usage_table.map(|root| root.address.0),
        "label_table": blocks.label_table.map(|root| root.address.0),
        "inode_map": roots.inode_map.id.map(BlockId::get),
        "catalog": roots.catalog.map(BlockId::get),
        "sweeping": roots.sweep.is_some(),
        "rolling_back": roots.rollback.is_some(),
    }
}

fn entry_row(segment: SegmentNumber, run: &RunHeader, Entry { identity, location }: &Entry) -> Row {
    row! {
        "segment": segment.0,
        "run": run.position.address.0,
        "checkpoint": run.era.checkpoint,
        "block": identity.id.map(BlockId::get),
        "kind": kind_name(identity.kind),
        "owner": identity.place.owner.inode.0,
        "version": identity.place.owner.version,
        "level": identity.place.level,
        "offset": identity.place.offset,
        "birth": identity.birth.0,
        "stamp": identity.stamp.0,
        "address": location.address.0,
        "bytes": location.length_bytes,
        "codec": location.codec,
        "checksum": checksum(*location),
    }
}

fn label_row(id: BlockId, label: &Label) -> Row {
    let flags = [
        ("cloned", label.cloned),
        ("copied", label.copied),
        ("lost", label.lost),
        ("secret", label.purge_class),
    ];
    row! {
        "block": id.get(),
        "kind": kind_name(label.kind),
        "birth": label.birth.0,
        "close": (!label.is_open()).then_some(label.close.0),
        "shares": label.shares,
        "address": label.location.map(|location| location.address.0),
        "mirror_segment": label.location.and_then(|location| location.mirror).map(|mirror| mirror.0),
        "bytes": label.location.map(|location| location.length_bytes),
        "codec": label.location.map(|location| location.codec),
        "checksum": label.location.map(checksum),
        "flags": flags.iter().filter(|flag| flag.1).map(|flag| flag.0).collect::<Vec<_>>(),
    }
}

impl Arguments {
    /// `end` is past the last segment that can have been written.
    fn summaries(&self, reader: Reader, end: u32) -> impl Iterator<Item = Row> {
        let geometry = reader.geometry();
        let is_wanted = move |segment: &u32| {
            *segment < end && self.segment.is_none_or(|wanted| wanted == *segment)
        };

        geometry
            .segments()
            .filter(is_wanted)
            .map(SegmentNumber)
            .flat_map(move |segment| {
                let bytes = geometry.bytes_of(segment.0..segment.0 + 1);
                let has_data = reader
                    .device()
                    .next_data(bytes.start)
                    .is_some_and(|offset| offset < bytes.end);
                let runs = if has_data {
                    reader.segment(segment, None).runs()
                } else {
                    Vec::new()
                };
                runs.into_iter().flat_map(move |run| {
                    let is_wanted = |entry: &Entry| {
                        self.block
                            .is_none_or(|id| entry.identity.id == BlockId::new(id))
                    };
                    run.entries
                        .into_iter()
                        .filter(is_wanted)
                        .map(move |entry| entry_row(segment, &run.header, &entry))
                })
            })
    }

    fn labels<'a>(
        &'a self,
        blocks: CheckpointView,
        fail: &'a dyn Fn(Error),
    ) -> impl Iterator<Item = Row> {
        let geometry = blocks.geometry();
        let mut from = self.block.and_then(BlockId::new).unwrap_or(BlockId::FIRST);
        let next = move || match blocks.next_label(from) {
            Ok(Some((id, label))) => {
                from = id.plus(1);
                Some((id, label))
            }
            Ok(None) => None,
            Err(error) => {
                fail(error);
                None
            }
        };
        let lies_in = move |label: &Label, segment: u32| {
            label
                .location
                .iter()
                .flat_map(|at| at.copies(geometry))
                .any(|copy| geometry.segment_of(copy).0 == segment)
        };
        std::iter::from_fn(next)
            .take_while(|(id, _)| self.block.is_none_or(|wanted| wanted == id.get()))
            .filter(move |(_, label)| self.segment.is_none_or(|segment| lies_in(label, segment)))
            .map(|(id, label)| label_row(id, &label))
    }
}

/// Prints all that it can, and then fails with the first thing that kept it from more.
pub fn run(arguments: &Arguments, output: Output) -> Outcome {
    let image = &arguments.image;
    let device: Arc<dyn Device> = Arc::new(HostDevice::open(image, Access::Read).about(image)?);
    let stored = anchor::find_superblock(&*device).about(image)?;

    // Each part that cannot be read is left out, and the first such error ends the command.
    let failure = RefCell::new(None);
    let fail = |error: Error| _ = failure.borrow_mut().get_or_insert(error);
    let unlocked = passphrase::for_image(image)
        .and_then(|passphrase| anchor::unlock(stored.clone(), passphrase.as_ref()));
    let unlocked = unlocked.map_err(fail).ok();
    let checkpoint = anchor::read_checkpoint(&*device, unlocked.as_ref().unwrap_or(&stored))
        .map_err(fail)
        .ok();

    let end = checkpoint.as_ref().map_or(u32::MAX, |checkpoint| {
        let window = if checkpoint.clean {
            0
        } else {
            stored.geometry.window_segments() as u32
        };
        checkpoint.log.high_water.saturating_add(window)
    });

    let reader = unlocked
        .as_ref()
        .map(|superblock| Reader::new(device.clone(), superblock));
    let blocks = unlocked
        .zip(checkpoint.as_ref())
        .and_then(|(superblock, checkpoint)| {
            CheckpointView::load(device.clone(), superblock, checkpoint, CACHE_BYTES)
                .map_err(fail)
                .ok()
        });

    let is_brief = !arguments.all && arguments.segment.is_none() && arguments.block.is_none();
    let limit = if is_brief { FIRST_ROWS } else { usize::MAX };
    let found = Inspection {
        superblock: superblock_row(&stored, &anchor::read_role(&*device)),
        checkpoint: checkpoint.as_ref().map(checkpoint_row),
        summaries: Rows::new(
            reader
                .into_iter()
                .flat_map(|reader| arguments.summaries(reader, end))
                .take(limit),
        ),
        labels: Rows::new(
            blocks
                .into_iter()
                .flat_map(|blocks| arguments.labels(blocks, &fail))
                .take(limit),
        ),
    };

    let brief = if is_brief {
        format!(", the first {FIRST_ROWS}; --all lists the rest")
    } else {
        String::new()
    };
    let lines = std::iter::once("superblock".to_owned())
        .chain(found.superblock.lines())
        .chain(["checkpoint".to_owned()])
        .chain(found.checkpoint.iter().flat_map(Row::lines))
        .chain([format!("summaries{brief}")])
        .chain(found.summaries.lines())
        .chain([format!("labels{brief}")])
        .chain(found.labels.lines());
    output.report(&found, lines)?;
    match failure.take() {
        Some(error) => Err(error).about(image),
        None => Ok(()),
    }
}
