//! One dump segment: opening it, finding its packs, and verifying all of it.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Dumps;
use super::parity::SegmentFile;
use super::trees::Slice;
use crate::format::{
    Checksum, Contents, DUMP_MAGIC, DUMP_VERSION, DUMP_VERSION_WITHOUT_PARITY, DumpHeader, DumpId,
    DumpValue, Extent, FOOTER_MAGIC, MAX_COUNTER, MAX_PIECE_BYTES, Object, PAGE_BYTES, Sort,
    Superblock, Supplement, TABLE_PACKS, ThinPack, Trailer, decode, encode, frame, open_piece,
    unframe,
};
use crate::{Error, Result};

const PAGE: u64 = PAGE_BYTES as u64;
/// A read follows its segment through this many rewritings.
const MAX_REOPENINGS: usize = 8;

/// Where a segment's pieces are, and how to open them.
struct Pieces {
    file: SegmentFile,
    header: DumpHeader,
    encoded_header: Vec<u8>,
    /// The footer starts here.
    end_bytes: u64,
}

/// An open dump segment, whose header, footer and trailer have been checked.
pub struct Segment {
    pieces: Pieces,
    trailer: Trailer,
    supplement: Supplement,
    trailer_extent: Extent,
    /// The same segment in the file that has taken this one's place, once a read has met that.
    successor: Mutex<Option<Arc<Segment>>>,
}

/// The error for a segment whose file has been replaced since it was opened.
pub(super) fn rewritten(dumps: &Dumps, number: u32) -> Error {
    let name = dumps.segment_name(number);
    let reason = format!("{name} was rewritten meanwhile; run the command again");
    Error::refused(libc::ESTALE, reason)
}

/// The error for a segment that could not be read. If the cause is damage, it leaves a note of that.
pub(super) fn unreadable(dumps: &Dumps, number: u32, error: &io::Error) -> Error {
    match error.kind() {
        ErrorKind::NotFound => dumps.blame(number, "it is missing"),
        ErrorKind::UnexpectedEof => dumps.blame(number, "it is truncated, or its end is damaged"),
        ErrorKind::InvalidData => damaged(dumps, number, error),
        _ => dumps.blame(number, format_args!("cannot read it: {error}")),
    }
}

/// Leaves a note that a segment is damaged, and returns the error that says what to do about it.
fn damaged(dumps: &Dumps, number: u32, cause: impl std::fmt::Display) -> Error {
    dumps.note_damage(number);
    let advice = "to get a good copy of what the volume still has, run varvefs backup --full, or varvefs dump with a \
     stored CIF's id";
    dumps.blame(number, format_args!("it is damaged: {cause}; {advice}"))
}

/// Reads and checks a segment's header. Also returns the bytes that encode it.
pub(super) fn read_header(dumps: &Dumps, number: u32) -> Result<(DumpHeader, Vec<u8>)> {
    let explain = |error| unreadable(dumps, number, &error);
    if let Some(page) = SegmentFile::peek(dumps, number).map_err(explain)?
        && let Ok(header) = decode_header(dumps, number, &page)
    {
        return Ok(header);
    }

    let file = SegmentFile::open(&dumps.without_warnings(), number).map_err(explain)?;
    decode_header(dumps, number, &file.read(0..PAGE).map_err(explain)?)
}

/// Checks a segment's first page. Returns its header, and the bytes that encode that.
fn decode_header(dumps: &Dumps, number: u32, page: &[u8]) -> Result<(DumpHeader, Vec<u8>)> {
    let damaged = || dumps.blame(number, "its header is damaged");
    let (version, body) = unframe(DUMP_MAGIC, page).ok_or_else(damaged)?;
    if ![DUMP_VERSION_WITHOUT_PARITY, DUMP_VERSION].contains(&version) {
        return Err(dumps.blame(
            number,
            format_args!("it has a newer format (version {version}); upgrade varvefs"),
        ));
    }

    let header: DumpHeader = decode("header", body).map_err(|_| damaged())?;
    if page != frame(DUMP_MAGIC, version, body) || !header.superblock.is_valid() {
        return Err(damaged());
    }
    if header.id.number != number {
        return Err(dumps.blame(
            number,
            format_args!(
                "it is segment {}, and its file has been renamed; give the file its own name again",
                header.id.number
            ),
        ));
    }
    Ok((header, body.to_vec()))
}

/// Whether a trailer is of the kind that its header announces, and builds only on earlier segments.
fn is_valid_trailer(trailer: &Trailer, header: &DumpHeader) -> bool {
    let matches_header = match &trailer.contents {
        Contents::Backup { inodes, .. } => header.is_backup && inodes.is_valid(),
        Contents::Cifs(index) => !header.is_backup && index.is_sorted_by(|a, b| a.0 < b.0),
    };
    let numbers = trailer
        .needs
        .iter()
        .map(|id| id.number)
        .chain([header.id.number]);
    matches_header && numbers.is_sorted_by(|a, b| a < b) && trailer.next_inode.0 < MAX_COUNTER
}

impl Pieces {
    fn read(&self, dumps: &Dumps, extent: Extent) -> Result<Vec<u8>> {
        self.read_through(dumps, extent, |range| self.file.read(range))
    }

    /// Gets a piece's stored bytes from `read`, checks them, and opens the piece.
    fn read_through(
        &self,
        dumps: &Dumps,
        extent: Extent,
        read: impl FnOnce(Range<u64>) -> io::Result<Vec<u8>>,
    ) -> Result<Vec<u8>> {
        let number = self.header.id.number;
        let Extent {
            offset_bytes,
            length_bytes,
            checksum,
        } = extent;
        let bad_piece = || {
            if self.file.is_replaced(dumps) {
                return rewritten(dumps, number);
            }
            let cause =
                format!("the {length_bytes} bytes from byte {offset_bytes} fail their check");
            damaged(dumps, number, cause)
        };
        let end_bytes = offset_bytes.saturating_add(length_bytes.into());
        if end_bytes > self.end_bytes
            || !(1..MAX_PIECE_BYTES + PAGE_BYTES).contains(&(length_bytes as usize))
        {
            return Err(bad_piece());
        }

        let stored = read(offset_bytes..end_bytes).map_err(|error| {
            if self.file.is_replaced(dumps) {
                return rewritten(dumps, number);
            }
            // A bad sector is damage too. A bucket that gives an error is more likely to be out of
            // reach.
            if dumps.is_folder() && dumps.shelf.size_bytes(number).is_ok() {
                dumps.note_damage(number);
            }
            unreadable(dumps, number, &error)
        })?;
        if Checksum::of(&stored) != checksum {
            return Err(bad_piece());
        }

        let cipher = self.header.superblock.cipher();
        open_piece(&stored, cipher, &self.encoded_header, offset_bytes).map_err(|_| bad_piece())
    }
}

impl Segment {
    pub(super) fn open(dumps: &Dumps, number: u32) -> Result<Self> {
        // Opening takes several reads, and a prune may replace the file between two of them.
        let lenient = Dumps {
            notes_damage: false,
            ..dumps.clone()
        };
        match Self::open_once(&lenient, number) {
            Err(error) if [libc::EIO, libc::ESTALE].contains(&error.errno()) => {
                Self::open_once(dumps, number)
            }
            opened => opened,
        }
    }

    fn open_once(dumps: &Dumps, number: u32) -> Result<Self> {
        let explain = |error| unreadable(dumps, number, &error);
        let cut = || explain(ErrorKind::UnexpectedEof.into());
        let file = SegmentFile::open(dumps, number).map_err(explain)?;
        let end_bytes = file.data_bytes().saturating_sub(PAGE);
        if end_bytes <= PAGE {
            return Err(cut());
        }

        let first_page = file.read(0..PAGE).map_err(explain)?;
        let (mut header, encoded_header) = decode_header(dumps, number, &first_page)?;

        let version = if file.has_parity() {
            DUMP_VERSION
        } else {
            DUMP_VERSION_WITHOUT_PARITY
        };
        let page = file.read(end_bytes..end_bytes + PAGE).map_err(explain)?;
        let footer = unframe(FOOTER_MAGIC, &page)
            .and_then(|(_, body)| decode::<(Checksum, Extent)>("footer", body).ok());
        let (header_checksum, trailer_extent) = footer
            .filter(|footer| page == frame(FOOTER_MAGIC, version, &encode(footer)))
            .ok_or_else(cut)?;
        if header_checksum != Checksum::of(&encoded_header) {
            return Err(dumps.blame(number, "its start and its end come from different dumps"));
        }

        header.superblock = dumps.unlock(header.superblock)?;
        let pieces = Pieces {
            file,
            header,
            encoded_header,
            end_bytes,
        };
        let trailer = Supplement::with_trailer(&pieces.read(dumps, trailer_extent)?);
        match trailer {
            Ok((trailer, supplement)) if is_valid_trailer(&trailer, &pieces.header) => Ok(Self {
                pieces,
                trailer,
                supplement,
                trailer_extent,
                successor: Mutex::default(),
            }),
            _ => Err(dumps.blame(number, "its trailer is malformed")),
        }
    }

    pub fn id(&self) -> DumpId {
        self.pieces.header.id
    }

    pub fn superblock(&self) -> &Superblock {
        &self.pieces.header.superblock
    }

    pub fn trailer(&self) -> &Trailer {
        &self.trailer
    }

    pub fn supplement(&self) -> &Supplement {
        &self.supplement
    }

    /// Whether it is a backup, or what is left of one.
    pub fn is_backup(&self) -> bool {
        self.pieces.header.is_backup
    }

    /// Its header, and the body of the frame that has that.
    pub(super) fn header(&self) -> (&DumpHeader, &[u8]) {
        (&self.pieces.header, &self.pieces.encoded_header)
    }

    pub(super) fn has_parity(&self) -> bool {
        self.pieces.file.has_parity()
    }

    /// Whether its file has been rewritten since it was opened.
    pub(crate) fn is_replaced(&self, dumps: &Dumps) -> bool {
        self.pieces.file.is_replaced(dumps)
    }

    /// The size of its file.
    pub fn size_bytes(&self) -> u64 {
        self.pieces.file.size_bytes()
    }

    /// The segments that a reader of this one needs, oldest first, and then this one.
    pub fn chain(&self) -> Vec<DumpId> {
        self.trailer
            .needs
            .iter()
            .copied()
            .chain([self.id()])
            .collect()
    }

    pub(super) fn malformed(&self, dumps: &Dumps, what: &str) -> Error {
        dumps.blame(self.id().number, format_args!("it has a malformed {what}"))
    }

    fn piece(&self, dumps: &Dumps, extent: Extent) -> Result<Arc<Vec<u8>>> {
        // The checksum tells a piece from the one that a rewritten file has at its offset.
        let key = (self.id().nonce ^ extent.checksum.0, extent.offset_bytes);
        dumps.cached(key, || self.pieces.read(dumps, extent))
    }

    fn table(&self, dumps: &Dumps, extent: Extent) -> Result<Vec<Extent>> {
        Vec::from_dump("table", &self.piece(dumps, extent)?)
            .map_err(|_| self.malformed(dumps, "table"))
    }

    /// Whether an extent in a table stands for a pack that has been removed.
    fn is_removed(&self, extent: Extent) -> bool {
        self.supplement.is_thinned && extent.length_bytes == 0
    }

    /// Where its packs of one sort lie, in the order of their numbers.
    pub(super) fn packs(&self, dumps: &Dumps, sort: Sort) -> Result<Vec<Extent>> {
        let mut packs = Vec::new();
        for &table in &self.trailer.tables[sort as usize] {
            let listed = self.table(dumps, table)?;
            if packs.len() % TABLE_PACKS != 0 || listed.len() > TABLE_PACKS {
                return Err(self.malformed(dumps, "table"));
            }
            packs.extend(listed);
        }
        Ok(packs)
    }

    /// Reads a pack, unless it has been removed.
    fn pack(&self, dumps: &Dumps, pack: u32) -> Result<Option<Arc<Vec<u8>>>> {
        // Even numbers are the packs of one sort, and odd numbers those of the other.
        let tables = &self.trailer.tables[pack as usize % 2];
        let position = pack as usize / 2;
        let missing = || self.malformed(dumps, "link");

        let table = *tables.get(position / TABLE_PACKS).ok_or_else(missing)?;
        let packs = self.table(dumps, table)?;
        let extent = *packs.get(position % TABLE_PACKS).ok_or_else(missing)?;
        if self.is_removed(extent) {
            return Ok(None);
        }
        Ok(Some(self.piece(dumps, extent)?))
    }

    fn thin_pack<'a>(&self, dumps: &Dumps, pack: &'a [u8]) -> Result<ThinPack<'a>> {
        ThinPack::decode(pack).map_err(|_| self.malformed(dumps, "thin pack"))
    }

    /// Reads and checks a pack. Returns the ranges of it that have not been removed.
    pub(super) fn ranges_of_pack(&self, dumps: &Dumps, pack: u32) -> Result<Vec<Range<u32>>> {
        match self.pack(dumps, pack)? {
            None => Ok(Vec::new()),
            Some(pack) if self.supplement.is_thinned => Ok(self.thin_pack(dumps, &pack)?.ranges()),
            Some(pack) => Ok(std::iter::once(0..pack.len() as u32).collect()),
        }
    }

    /// Like [`Self::object`]. It fails with ESTALE if the file has been replaced.
    pub(super) fn own_object(&self, dumps: &Dumps, object: Object) -> Result<Option<Slice>> {
        let Some(pack) = self.pack(dumps, object.pack)? else {
            return Ok(None);
        };
        if self.supplement.is_thinned {
            let thin = self.thin_pack(dumps, &pack)?;
            let range = thin.find(object.offset_bytes, object.length_bytes);
            return Ok(range.map(|range| Slice::new(pack, range)));
        }

        let start = object.offset_bytes as usize;
        let range = start..start + object.length_bytes as usize;
        if range.end > pack.len() {
            return Err(self.malformed(dumps, "link"));
        }
        Ok(Some(Slice::new(pack, range)))
    }

    /// Reads one of its objects, unless a prune or an expunge has removed that.
    pub(super) fn object(&self, dumps: &Dumps, object: Object) -> Result<Option<Slice>> {
        let number = self.id().number;
        for _ in 0..MAX_REOPENINGS {
            let successor = self.successor.lock().clone();
            let current = successor.as_deref().unwrap_or(self);
            match current.own_object(dumps, object) {
                Err(error) if error.errno() == libc::ESTALE => {}
                // An expunge adds packs that an older file lacks.
                Err(_) if !current.has_pack(dumps, object.pack) && current.is_replaced(dumps) => {}
                outcome => return outcome,
            }

            let reopened = Self::open(dumps, number)?;
            if reopened.id() != self.id() {
                return Err(dumps.blame(number, "another dump has taken its place"));
            }
            *self.successor.lock() = Some(Arc::new(reopened));
        }
        Err(dumps.blame(number, "it keeps being rewritten; run the command again when no prune, repair or expunge is running"))
    }

    /// Whether its tables may place a pack with this number.
    fn has_pack(&self, dumps: &Dumps, pack: u32) -> bool {
        let sort = [Sort::Content, Sort::Metadata][pack as usize % 2];
        let packs = self.packs(dumps, sort);
        packs.map_or(true, |packs| pack as usize / 2 < packs.len())
    }

    /// Where all its pieces lie, in order.
    fn extents(&self, dumps: &Dumps) -> Result<Vec<Extent>> {
        let mut extents = vec![self.trailer_extent];
        let mut total_bytes = u64::from(self.trailer_extent.length_bytes);
        for &table in self.trailer.tables.iter().flatten() {
            let mut packs = self.table(dumps, table)?;
            packs.retain(|&extent| !self.is_removed(extent));
            for extent in packs.into_iter().chain([table]) {
                total_bytes += u64::from(extent.length_bytes);
                if extent.length_bytes == 0 || total_bytes > self.pieces.end_bytes - PAGE {
                    return Err(self.malformed(dumps, "table"));
                }
                extents.push(extent);
            }
        }

        let left = self.pieces.end_bytes - PAGE - total_bytes;
        if left > 0 {
            let cause = format!("{left} of its bytes belong to nothing");
            return Err(dumps.blame(self.id().number, cause));
        }
        extents.sort_unstable_by_key(|extent| extent.offset_bytes);
        Ok(extents)
    }

    /// Reads every piece and all parity, and checks that the pieces fill the segment. Returns how
    /// many pages were bad, all of which the parity has mended.
    ///
    /// `advance` is called with the length of each piece, and ends the work if it fails.
    pub fn verify(&self, dumps: &Dumps, mut advance: impl FnMut(u64) -> Result<()>) -> Result<u64> {
        let mut scan = self.pieces.file.scan();
        for extent in self.extents(dumps)? {
            self.pieces
                .read_through(dumps, extent, |range| scan.read(range))?;
            advance(extent.length_bytes.into())?;
        }
        let number = self.id().number;
        scan.finish().map_err(|error| {
            if self.is_replaced(dumps) {
                return rewritten(dumps, number);
            }
            unreadable(dumps, number, &error)
        })
    }
}
