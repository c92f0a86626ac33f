//! Tables for a terminal.

use unicode_width::UnicodeWidthStr;

use crate::text::shown;

pub struct Table {
    rows: Vec<Vec<String>>,
    /// They only grow, so that the pages of a long listing line up.
    widths: Vec<usize>,
}

/// Builds a row from cells of any type that can be displayed.
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(super) use row;

impl Table {
    pub fn new(heading: Vec<String>) -> Self {
        let mut table = Self {
            widths: vec![0; heading.len()],
            rows: Vec::new(),
        };
        table.push(heading);
        table
    }

    pub fn push(&mut self, row: Vec<String>) {
        let cell = |text: &String| {
            if text.is_empty() {
                "-".into()
            } else {
                shown(text)
            }
        };
        let row: Vec<_> = row.iter().map(cell).collect();
        for (width, cell) in self.widths.iter_mut().zip(&row) {
            *width = cell.width().max(*width);
        }
        self.rows.push(row);
    }

    /// The rows that were added since the last call.
    pub fn take_text(&mut self) -> String {
        let mut text = String::new();
        for row in self.rows.drain(..) {
            for (cell, width) in row.iter().zip(&self.widths) {
                text.push_str(cell);
                text.extend(std::iter::repeat_n(' ', width - cell.width() + 2));
            }
            text.truncate(text.trim_end_matches(' ').len());
            text.push('\n');
        }
        text
    }
}

/// Writes a rate as the configuration file takes it, such as `2.5G`.
pub fn rate(bits_per_second: Option<u64>) -> String {
    let Some(bits) = bits_per_second else {
        return String::new();
    };
    let units = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (size, unit) = units
        .into_iter()
        .find(|(size, _)| bits as f64 >= *size)
        .unwrap_or((1.0, ""));
    format!("{}{unit}", bits as f64 / size)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_a_cell_stays_on_its_line() {
        let mut table = Table::new(row!["ID", "RATE"]);
        table.push(row!["a\nb", rate(Some(2_500_000_000))]);
        table.push(row!["東京", rate(None)]);
        assert_eq!(table.take_text(), "ID    RATE\na\\nb  2.5G\n東京  -\n");
    }
}
