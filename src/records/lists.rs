//! Reads and writes a list of a view's fields in one atomic step.

use serde::{Deserialize, Serialize};

use super::views::{self, ViewInfo, Views};
use crate::engine::{FileId, Reader};
use crate::format::InodeNumber;
use crate::fs::access::{self, READ, WRITE};
use crate::fs::content::{self, Bytes, MAX_WRITE_BYTES, Placement, PlannedRead};
use crate::{Error, Result};

/// The most that one list writes.
pub const MAX_LIST_WRITE_BYTES: usize = MAX_WRITE_BYTES;

/// A stretch of the field of one group. It ends early if the field does.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FieldRange {
    pub group: String,
    pub offset: u64,
    pub length: u64,
}

/// What a list has read of one field.
pub struct FieldBytes {
    /// The range that was asked for, cut to the length that was there to read.
    pub range: FieldRange,
    /// The size of the whole field at that moment.
    pub size_bytes: u64,
    pub bytes: Bytes,
}

/// Plans the reading of each range, or of every field if there are none.
fn plan_reads(
    tx: &Reader<'_>,
    cif: FileId,
    name: &[u8],
    list: Option<&[FieldRange]>,
    max_bytes: u64,
) -> Result<Vec<(FieldRange, u64, PlannedRead)>> {
    let (record, found) = views::find(tx, cif, name)?;
    access::require(tx, &found.inode, READ)?;
    let ranges = match list {
        Some(list) => list.to_vec(),
        None => {
            let fields = found.info(tx, &record)?.fields.into_iter();
            fields
                .map(|field| FieldRange {
                    group: field.group,
                    offset: 0,
                    length: u64::MAX,
                })
                .collect()
        }
    };

    let mut planned = Vec::new();
    let mut total_bytes = 0u64;
    for range in ranges {
        let field = found.field(&record, &range.group)?;
        let size_bytes = content::size(tx, field)?;
        let length = range.length.min(size_bytes.saturating_sub(range.offset));

        total_bytes = total_bytes.saturating_add(length);
        if total_bytes > max_bytes {
            let limit = crate::size::format_size(max_bytes);
            let reason = format!(
                "one command can read at most {limit}; give each field an offset and a length"
            );
            return Err(Error::refused(libc::E2BIG, reason));
        }

        let read_bytes = usize::try_from(length).unwrap_or(usize::MAX);
        let read = content::plan_read(tx, field, range.offset, read_bytes)?;
        planned.push((FieldRange { length, ..range }, size_bytes, read));
    }
    Ok(planned)
}

impl Views<'_> {
    /// Read View: for each group, offset and length, those bytes of the view's field, all as of one moment.
    pub fn read(self, cif: FileId, name: &[u8], list: &[(&str, u64, usize)]) -> Result<Vec<Bytes>> {
        let ranges: Vec<FieldRange> = list
            .iter()
            .map(|&(group, offset, length)| FieldRange {
                group: group.into(),
                offset,
                length: length as u64,
            })
            .collect();
        let fields = self.read_list(cif, name, Some(&ranges), u64::MAX)?;
        Ok(fields.into_iter().map(|field| field.bytes).collect())
    }

    /// Write View: for each group, offset and bytes, writes them to the view's field, in one atomic step.
    /// A group may be given once, and the bytes are at most a MiB in all.
    pub fn write(self, cif: FileId, name: &[u8], list: &[(&str, u64, &[u8])]) -> Result<()> {
        let writes: Vec<_> = list
            .iter()
            .map(|&(group, offset, bytes)| (group, Placement::At(offset), bytes))
            .collect();
        self.write_list(cif, name, &writes)?;
        Ok(())
    }

    /// Makes the bytes the whole content of the view's field of each group, in one atomic step.
    /// A group may be given once, and the bytes are at most a MiB in all.
    pub fn replace(self, cif: FileId, name: &[u8], list: &[(&str, &[u8])]) -> Result<()> {
        let writes: Vec<_> = list
            .iter()
            .map(|&(group, bytes)| (group, Placement::Whole, bytes))
            .collect();
        self.write_list(cif, name, &writes)?;
        Ok(())
    }

    /// Reads the ranges, or else every field, as of one moment. It fails if that is more than `max_bytes`.
    pub(crate) fn read_list(
        self,
        cif: FileId,
        name: &[u8],
        list: Option<&[FieldRange]>,
        max_bytes: u64,
    ) -> Result<Vec<FieldBytes>> {
        let planned = self.0.loading(|| {
            self.0
                .read_with(|tx| plan_reads(tx, cif, name, list, max_bytes))
        })?;

        // Every pin is given up before any read waits for the dumps.
        let mut unpinned = Vec::new();
        for (range, size_bytes, read) in planned {
            unpinned.push((range, size_bytes, read.unpin()?));
        }

        let mut fields = Vec::new();
        for (range, size_bytes, read) in unpinned {
            fields.push(FieldBytes {
                range,
                size_bytes,
                bytes: read.read(Some(self.0))?,
            });
        }
        Ok(fields)
    }

    /// Writes to the field of each group in one step, and returns the view as that leaves it.
    pub(crate) fn write_list(
        self,
        cif: FileId,
        name: &[u8],
        list: &[(&str, Placement, &[u8])],
    ) -> Result<ViewInfo> {
        self.0.with_content(|tx| {
            let (record, found) = views::find(tx, cif, name)?;
            access::require(tx, &found.inode, WRITE)?;

            let total_bytes: usize = list.iter().map(|(_, _, bytes)| bytes.len()).sum();
            if total_bytes > MAX_LIST_WRITE_BYTES {
                return Err(Error::invalid(
                    "one command can write at most a MiB to a view's fields; write the rest under .varve/fields",
                ));
            }

            let mut writes = Vec::new();
            for &(group, placement, bytes) in list {
                let field = found.field(&record, group)?;
                if writes.iter().any(|&(other, _, _)| other == field) {
                    return Err(Error::invalid(format!(
                        "the list of fields has {group:?} twice; name each group once"
                    )));
                }
                writes.push((field, placement, bytes));
            }

            // This can fail, so it is read before the first step.
            let mut view = found.info(tx, &record)?;
            content::write_fields(tx, &writes)?;
            for field in &mut view.fields {
                let inode = tx.live(InodeNumber(field.id))?;
                field.size_bytes = inode.attributes.size_bytes;
            }
            Ok(view)
        })
    }
}
