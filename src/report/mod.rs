//! Results for people and for programs.

mod latency;
mod summary;
pub(crate) mod units;

use comfy_table::{CellAlignment, Table, presets};

pub(crate) use latency::write_hgrm;
pub(crate) use summary::{LatencyFrom, Summary};

/// Rows under a header, with the first `text_columns` aligned left and the figures right.
pub(crate) fn columns(
    header: &[&str],
    text_columns: usize,
    rows: impl IntoIterator<Item = Vec<String>>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    for (n, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 3));
        if n >= text_columns {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// A bar of up to `width` cells for `value` out of `largest`. Any value above zero shows.
pub(crate) fn bar(value: u64, largest: u64, width: usize) -> String {
    "#".repeat((value as f64 / largest.max(1) as f64 * width as f64).ceil() as usize)
}
