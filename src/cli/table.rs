//! Columns for people to read.

use std::fmt::{self, Display};

pub struct Table<const COLUMNS: usize>(Vec<[String; COLUMNS]>);

impl<const COLUMNS: usize> Table<COLUMNS> {
    pub fn new(headings: [&str; COLUMNS]) -> Self {
        Table(vec![headings.map(str::to_owned)])
    }

    pub fn row(&mut self, cells: [&dyn Display; COLUMNS]) {
        self.0.push(cells.map(ToString::to_string));
    }
}

/// Ends without a line break.
impl<const COLUMNS: usize> Display for Table<COLUMNS> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let widths: [usize; COLUMNS] = std::array::from_fn(|column| {
            self.0.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
        });
        let line = |row: &[String; COLUMNS]| {
            let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
            cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
        };
        out.write_str(&self.0.iter().map(line).collect::<Vec<_>>().join("\n"))
    }
}
