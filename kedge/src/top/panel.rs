//! A titled table, and the forms of its cells.

use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};

use crate::text::shown;

const BAR_WIDTH: usize = 20;
/// A longer name is cut, so that it cannot push the figures off the screen.
const NAME_LENGTH: usize = 40;

pub struct Panel {
    pub title: &'static str,
    /// The columns whose headings start with `>` are aligned to the right.
    pub heading: &'static [&'static str],
    pub rows: Vec<Vec<Span<'static>>>,
}

impl Panel {
    /// The heading, and then the rows.
    pub fn lines(&self) -> Vec<Line<'static>> {
        let heading = self.heading.iter();
        let heading: Vec<_> = (heading.map(|own| own.trim_start_matches('>').bold())).collect();
        let all = || std::iter::once(&heading).chain(&self.rows);
        let widest = |at: usize| all().map(|row| row[at].width()).max().unwrap_or(0);
        let widths: Vec<_> = (0..heading.len()).map(widest).collect();
        let line = |row: &Vec<Span<'static>>| {
            let cells = row.iter().zip(&widths).zip(self.heading);
            Line::from_iter(cells.flat_map(|((cell, width), heading)| {
                let gap = width - cell.width();
                let before = if heading.starts_with('>') { gap } else { 0 };
                let spaces = |count| Span::raw(" ".repeat(count));
                [spaces(before + 1), cell.clone(), spaces(gap - before + 1)]
            }))
        };
        all().map(line).collect()
    }
}

/// Users' text.
pub fn name(text: &str) -> Span<'static> {
    let mut text = shown(text);
    if let Some((cut, _)) = text.char_indices().nth(NAME_LENGTH) {
        text.replace_range(cut.., "…");
    }
    text.into()
}

/// Rounds a number to three digits, such as `25.1M`.
pub fn figure(value: f64) -> Span<'static> {
    let units = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    let Some((size, unit)) = units.into_iter().find(|(size, _)| value >= size * 0.9995) else {
        let decimals = usize::from(value > 0.0 && value < 1.0);
        return format!("{value:.decimals$}").into();
    };
    let value = value / size;
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$}{unit}").into()
}

/// A figure that should be zero.
pub fn loss(value: f64) -> Span<'static> {
    match value > 0.0 {
        true => figure(value).red(),
        false => figure(value),
    }
}

/// `share` and `mark` are of the whole bar.
pub fn bar(share: f64, mark: Option<f64>, color: Color) -> Span<'static> {
    let cells = |share: f64| (share * BAR_WIDTH as f64).round() as usize;
    let mark = mark.map(|mark| cells(mark).clamp(1, BAR_WIDTH) - 1);
    let cell = |at| match at {
        _ if Some(at) == mark => '┃',
        _ if at < cells(share) => '■',
        _ => '·',
    };
    (0..BAR_WIDTH).map(cell).collect::<String>().fg(color)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_have_three_digits() {
        let values = [0.0, 0.4, 999.4, 999.6, 25_140_000.0, 99_960.0];
        let texts = values.map(|value| figure(value).content);
        assert_eq!(texts, ["0", "0.4", "999", "1.00k", "25.1M", "100k"]);
    }

    #[test]
    fn a_bar_shows_its_share_and_its_mark() {
        let text = |share, mark| bar(share, mark, Color::Green).content;
        assert_eq!(text(0.5, Some(0.25)), "■■■■┃■■■■■··········");
        assert_eq!(text(7.0, None), "■".repeat(BAR_WIDTH));
    }
}
