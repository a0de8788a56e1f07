//! The drawing of `varvefs status --map`.

use crate::cli::output::table;
use crate::size::format_size;
use crate::volume::status::MapCell;

const MAP_COLUMNS: usize = 64;
const EIGHTHS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

pub(super) fn draw(map: &[MapCell], segment_bytes: u64) -> Vec<String> {
    let mark = |cell: &MapCell| {
        if cell.free_segments == cell.segments {
            return '·';
        }
        let eighths = cell.live_bytes * 8 / (u64::from(cell.segments) * segment_bytes);
        EIGHTHS[eighths.min(7) as usize]
    };
    let width_bytes = map
        .first()
        .map_or(0, |cell| u64::from(cell.segments) * segment_bytes);
    let legend = format!(
        "each mark stands for {}: · is free, ▁ is nearly empty, █ is full",
        format_size(width_bytes)
    );

    let mut rows = vec![["segment".into(), legend]];
    for cells in map.chunks(MAP_COLUMNS) {
        let marks = cells.iter().map(mark).collect();
        rows.push([cells[0].first_segment.to_string(), marks]);
    }

    let mut lines = vec![String::new()];
    lines.extend(table(rows));
    lines
}
