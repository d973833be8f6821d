//! Rows of text, for a terminal or a page.

use std::fmt;

use comfy_table::{CellAlignment, Table, presets};

use crate::error::Printable;
use crate::lookup::Step;

pub(crate) struct TextTable {
    /// Empty for a list of facts.
    pub(super) header: Vec<String>,
    /// The columns after these hold figures, and are aligned right.
    pub(super) text_columns: usize,
    pub(super) rows: Vec<Vec<String>>,
}

impl TextTable {
    pub fn new(
        header: &[&str],
        text_columns: usize,
        rows: impl IntoIterator<Item = Vec<String>>,
    ) -> Self {
        let header = header.iter().map(|&name| name.into()).collect();
        Self { header, text_columns, rows: rows.into_iter().collect() }
    }

    pub fn facts<'a>(facts: impl IntoIterator<Item = (&'a str, String)>) -> Self {
        Self::new(&[], 2, facts.into_iter().map(|(name, value)| vec![name.into(), value]))
    }

    pub fn of_steps(steps: &[Step]) -> Self {
        let row = |step: &Step| {
            let index = step.index.map_or("-".into(), |index| index.to_string());
            let Step { stage, memory, entry, decision, .. } = step;
            vec![stage.to_string(), memory.clone(), index, entry.clone(), decision.clone()]
        };
        Self::new(&["stage", "memory", "index", "entry", "decision"], 5, steps.iter().map(row))
    }
}

impl fmt::Display for TextTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new();
        table
            .load_style(presets::NOTHING)
            .add_rows(self.rows.iter().map(|row| row.iter().map(|cell| Printable(cell))));
        if !self.header.is_empty() {
            table.set_header(&self.header);
        }
        for (n, column) in table.column_iter_mut().enumerate() {
            column.set_padding((0, 3));
            if n >= self.text_columns {
                column.set_cell_alignment(CellAlignment::Right);
            }
        }
        f.write_str(&table.trim_fmt())
    }
}

/// Indents every line by two spaces, and ends it.
pub(crate) fn indented(text: impl fmt::Display) -> String {
    text.to_string().lines().map(|line| format!("  {line}\n")).collect()
}
