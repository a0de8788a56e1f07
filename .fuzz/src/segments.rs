//! Changes one part of a dump segment's file, and makes all that lies above that part right again.

use varvefs::Result;
use varvefs::format::dump_parity::Stripe;
use varvefs::format::{
    Checksum, DUMP_MAGIC, DUMP_VERSION, Extent, FOOTER_MAGIC, Supplement, decode, encode, frame,
    open_piece, seal_piece, unframe,
};

use super::edits::mutate;

/// A part of a segment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// The body of its header, with the place's label.
    Header,
    /// Its trailer, with the supplement.
    Trailer,
    Tables,
    /// A pack, by its position among all that are not removed.
    Pack(usize),
}

/// The file with `edits` made to its pages, one for each three bytes. An edit may hit the end of a
/// page, which describes the stripe, and may leave the page's checksum right.
pub fn mutated_pages(mut file: Vec<u8>, edits: &[u8]) -> Vec<u8> {
    for &[place, kind, value] in edits.as_chunks::<3>().0 {
        let number = usize::from(place) % (file.len() / 4096 + 1);
        let Some(page) = file.get_mut(number * 4096..(number + 1) * 4096) else {
            file.truncate(file.len().saturating_sub(usize::from(value) * 100));
            continue;
        };
        page[4072 + usize::from(kind / 2) % 16] = value;
        if kind % 2 == 0 {
            let checksum = Checksum::seeded(number as u64, &page[..4088]);
            page[4088..].copy_from_slice(&checksum.0.to_le_bytes());
        }
    }
    file
}

/// A small unencrypted segment's file, with `change` made to one part. Its checksums and parity match.
pub fn rewritten(file: &[u8], part: Part, change: &dyn Fn(Vec<u8>) -> Vec<u8>) -> Vec<u8> {
    let mut stripe = Stripe::of_page(0, &file[..4096]).expect("the file is whole");
    let segment = stripe.decode(file).expect("the file is whole");
    let change_if_chosen = |this: Part, bytes| if this == part { change(bytes) } else { bytes };
    let segment = rewritten_segment(&segment, &change_if_chosen).expect("the segment is whole");
    stripe.data_bytes = segment.len();
    stripe.encode(&segment)
}

/// The file with `edits` made to one part of its segment.
pub fn mutated_part(file: &[u8], part: Part, edits: &[u8]) -> Vec<u8> {
    rewritten(file, part, &|bytes| mutate(bytes, edits))
}

fn rewritten_segment(segment: &[u8], change: &dyn Fn(Part, Vec<u8>) -> Vec<u8>) -> Result<Vec<u8>> {
    let body = |magic, page| unframe(magic, page).expect("the segment is whole").1;
    let footer = body(FOOTER_MAGIC, &segment[segment.len() - 4096..]);
    let (_, trailer): (Checksum, Extent) = decode("footer", footer)?;
    let open = |extent: Extent| {
        let stored = &segment[extent.offset_bytes as usize..][..extent.length_bytes as usize];
        open_piece(stored, None, &[], 0)
    };

    let header = change(Part::Header, body(DUMP_MAGIC, segment).to_vec());
    let mut out = frame(DUMP_MAGIC, DUMP_VERSION, &header);
    let mut put = |part: Part, bytes: Vec<u8>| {
        let stored = seal_piece(&change(part, bytes), None, &[], 0);
        let extent = Extent {
            offset_bytes: out.len() as u64,
            length_bytes: stored.len() as u32,
            checksum: Checksum::of(&stored),
        };
        out.extend(stored);
        extent
    };

    let (mut trailer, supplement) = Supplement::with_trailer(&open(trailer)?)?;
    let mut position = 0;
    for table in trailer.tables.iter_mut().flatten() {
        let mut packs: Vec<Extent> = decode("table", &open(*table)?)?;
        for pack in packs.iter_mut().filter(|pack| pack.length_bytes > 0) {
            *pack = put(Part::Pack(position), open(*pack)?);
            position += 1;
        }
        *table = put(Part::Tables, encode(&packs));
    }

    let trailer = put(Part::Trailer, encode(&(trailer, supplement)));
    let footer = encode(&(Checksum::of(&header), trailer));
    Ok([out, frame(FOOTER_MAGIC, DUMP_VERSION, &footer)].concat())
}
