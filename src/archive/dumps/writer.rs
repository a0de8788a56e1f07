//! Writes one dump segment, front to back, with a pack of each sort in memory.

use serde::Serialize;

use super::parity::ParityWriter;
use super::shelf::Upload;
use super::{Dumps, Segment, segment};
use crate::engine::options;
use crate::format::{
    Checksum, Contents, DUMP_MAGIC, DUMP_VERSION, DumpHeader, DumpId, Extent, FOOTER_MAGIC,
    InodeNumber, MAX_PIECE_BYTES, Object, PlaceLabel, Sort, Superblock, Supplement, TABLE_PACKS,
    Timestamp, Trailer, encode, frame, seal_piece,
};
use crate::{Error, Result};

const PACK_BYTES: usize = 1 << 20;
const REPLACING_ATTEMPTS: usize = 3;

#[derive(Default)]
struct Packs {
    open: Vec<u8>,
    /// The packs that no table places yet.
    unlisted: Vec<Extent>,
    tables: Vec<Extent>,
}

/// A segment that is being written. Dropping it before [`Self::finish`] leaves nothing behind.
pub struct Writer {
    dumps: Dumps,
    file: ParityWriter,
    header: DumpHeader,
    /// It is `None` in a segment that is rewritten.
    label: Option<PlaceLabel>,
    encoded_header: Vec<u8>,
    /// The bytes of the segment so far, without their parity.
    written_bytes: u64,
    packs: [Packs; 2],
    /// Part of the segment is lost, so it must never be finished.
    has_failed: bool,
    /// What is to follow the trailer.
    pub supplement: Supplement,
}

impl Writer {
    /// Claims the number after the highest. `dumps` must be read by the volume of `superblock`, and
    /// be its own.
    pub fn begin(
        dumps: &Dumps,
        superblock: &Superblock,
        label: PlaceLabel,
        nonce: u64,
        is_backup: bool,
    ) -> Result<Self> {
        dumps
            .shelf
            .prepare()
            .map_err(Error::device("make a folder for the dumps"))?;
        for number in dumps.files()?.last_number().saturating_add(1)..u32::MAX {
            let Some(upload) = dumps
                .shelf
                .claim(number)
                .map_err(Error::device("start a dump"))?
            else {
                continue;
            };

            let header = DumpHeader {
                id: DumpId { number, nonce },
                is_backup,
                superblock: superblock.clone(),
            };
            let encoded_header = encode(&(&header, &label));
            let mut writer = Self::start(dumps, upload, header, encoded_header, nonce as u32)?;
            writer.label = Some(label);
            return Ok(writer);
        }
        Err(Error::invalid(
            "the place has used all its segment numbers; start another folder",
        ))
    }

    /// Starts the file that is to take the place of a segment's. It has the same header.
    pub(super) fn replacing(dumps: &Dumps, old: &Segment) -> Result<Self> {
        let number = old.id().number;
        // A backup that starts at this very moment can take the new file for a dead one.
        let mut upload = dumps.shelf.replace(number);
        for _ in 1..REPLACING_ATTEMPTS {
            upload = upload.or_else(|_| dumps.shelf.replace(number));
        }
        let upload = upload
            .map_err(|error| dumps.blame(number, format_args!("cannot rewrite it: {error}")))?;

        // The upload fails if the file changes from here on, and this covers the time before.
        if old.is_replaced(dumps) {
            return Err(segment::rewritten(dumps, number));
        }

        // With another tag, a reader of the old file takes none of these pages for its own.
        let tag = u32::from_le_bytes(options::random(None)?);
        let (header, encoded_header) = old.header();
        Self::start(dumps, upload, header.clone(), encoded_header.to_vec(), tag)
    }

    fn start(
        dumps: &Dumps,
        upload: Box<dyn Upload>,
        header: DumpHeader,
        encoded_header: Vec<u8>,
        tag: u32,
    ) -> Result<Self> {
        let page = frame(DUMP_MAGIC, DUMP_VERSION, &encoded_header);
        let mut writer = Self {
            dumps: dumps.clone(),
            file: ParityWriter::new(upload, tag),
            header,
            label: None,
            encoded_header,
            written_bytes: 0,
            packs: Default::default(),
            has_failed: false,
            supplement: Supplement::default(),
        };
        writer.append(&page)?;
        Ok(writer)
    }

    pub fn id(&self) -> DumpId {
        self.header.id
    }

    /// The label that [`Self::begin`] was given.
    pub fn label(&self) -> &PlaceLabel {
        self.label.as_ref().expect("a new segment has a label")
    }

    fn failure(&self, error: &std::io::Error) -> Error {
        self.dumps
            .blame(self.id().number, format_args!("cannot write it: {error}"))
    }

    fn append(&mut self, bytes: &[u8]) -> Result<()> {
        if self.has_failed {
            return Err(self.failure(&std::io::Error::other("an earlier write has failed")));
        }
        self.written_bytes += bytes.len() as u64;
        if let Err(error) = self.file.append(bytes) {
            self.has_failed = true;
            return Err(self.failure(&error));
        }
        Ok(())
    }

    /// Seals and appends one piece, and returns where it lies.
    fn piece(&mut self, bytes: &[u8]) -> Result<Extent> {
        if bytes.len() > MAX_PIECE_BYTES {
            return Err(Error::refused(
                libc::EFBIG,
                "the names and attributes of one CIF can take at most 64 MiB in a dump; divide it into smaller CIFs",
            ));
        }

        let offset_bytes = self.written_bytes;
        let stored = seal_piece(
            bytes,
            self.header.superblock.cipher(),
            &self.encoded_header,
            offset_bytes,
        );
        self.append(&stored)?;
        Ok(Extent {
            offset_bytes,
            length_bytes: stored.len() as u32,
            checksum: Checksum::of(&stored),
        })
    }

    /// Adds an object to the open pack of a sort, and returns where it lies.
    pub fn put_bytes(&mut self, sort: Sort, bytes: &[u8]) -> Result<Object> {
        if self.packs[sort as usize].open.len() + bytes.len() > PACK_BYTES {
            self.end_pack(sort)?;
        }
        let Packs {
            open,
            unlisted,
            tables,
        } = &mut self.packs[sort as usize];
        let pack = 2 * (tables.len() * TABLE_PACKS + unlisted.len()) + sort as usize;
        let object = Object {
            segment: self.header.id.number,
            pack: pack as u32,
            offset_bytes: open.len() as u32,
            length_bytes: bytes.len() as u32,
        };
        open.extend_from_slice(bytes);
        Ok(object)
    }

    pub fn put<T: Serialize + ?Sized>(&mut self, sort: Sort, value: &T) -> Result<Object> {
        self.put_bytes(sort, &encode(value))
    }

    /// Writes the open pack of a sort, so that later objects can be read without it.
    pub fn end_pack(&mut self, sort: Sort) -> Result<()> {
        let mut open = std::mem::take(&mut self.packs[sort as usize].open);
        if !open.is_empty() {
            let pack = self.piece(&open)?;
            self.packs[sort as usize].unlisted.push(pack);
        }

        // The next pack reuses the buffer.
        open.clear();
        let packs = &mut self.packs[sort as usize];
        packs.open = open;

        if packs.unlisted.len() == TABLE_PACKS {
            self.end_table(sort)?;
        }
        Ok(())
    }

    /// Writes the next pack of a sort as it is. `None` keeps the number of a pack that is removed.
    pub(super) fn put_pack(&mut self, sort: Sort, pack: Option<&[u8]>) -> Result<()> {
        assert!(self.packs[sort as usize].open.is_empty());
        let extent = match pack {
            Some(pack) => self.piece(pack)?,
            None => Extent {
                offset_bytes: 0,
                length_bytes: 0,
                checksum: Checksum::default(),
            },
        };
        self.packs[sort as usize].unlisted.push(extent);
        self.end_pack(sort)
    }

    fn end_table(&mut self, sort: Sort) -> Result<()> {
        let unlisted = std::mem::take(&mut self.packs[sort as usize].unlisted);
        if !unlisted.is_empty() {
            let table = self.piece(&encode(&unlisted))?;
            self.packs[sort as usize].tables.push(table);
        }
        Ok(())
    }

    /// Terminates the dump, and returns the size of the segment's file.
    pub fn finish(
        mut self,
        time: Timestamp,
        next_inode: InodeNumber,
        needs: Vec<DumpId>,
        contents: Contents,
    ) -> Result<u64> {
        for sort in [Sort::Content, Sort::Metadata] {
            self.end_pack(sort)?;
            self.end_table(sort)?;
        }

        let tables = std::mem::take(&mut self.packs).map(|packs| packs.tables);
        let trailer = Trailer {
            time,
            next_inode,
            needs,
            tables,
            contents,
        };
        let trailer = self.piece(&encode(&(trailer, &self.supplement)))?;
        let footer = encode(&(Checksum::of(&self.encoded_header), trailer));
        self.append(&frame(FOOTER_MAGIC, DUMP_VERSION, &footer))?;

        self.file.finish().map_err(|error| self.failure(&error))
    }
}
