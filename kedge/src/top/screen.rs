//! A view on a terminal of any size, or as plain text.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Borders, Paragraph};

use super::panel::Panel;
use super::view::View;

/// A panel's title and its heading.
const TRIM: usize = 2;

pub fn plain(view: &View) -> String {
    let mut text = format!("{}\n", view.summary);
    for panel in view.panels.iter().filter(|panel| !panel.rows.is_empty()) {
        text += &format!("\n{}\n", panel.title);
        for line in panel.lines() {
            text += &format!("{}\n", line.to_string().trim_end());
        }
    }
    text
}

/// Gives each a line in turn, until it has what it wants or none is left.
fn share<const N: usize>(mut lines: u16, wanted: [usize; N]) -> [u16; N] {
    let mut given = [0; N];
    for round in 0..usize::from(lines) {
        for (given, wanted) in given.iter_mut().zip(wanted) {
            if round < wanted && lines > 0 {
                (*given, lines) = (*given + 1, lines - 1);
            }
        }
    }
    given
}

pub fn draw(frame: &mut Frame, view: Option<&View>) {
    let parts = Layout::vertical([Constraint::Length(1), Constraint::Fill(1)]);
    let [top, body] = parts.areas(frame.area());
    let summary = view.map_or("measuring", |view| &view.summary);
    let title = [" kedge top   ".bold(), summary.into(), "   q quits".dim()];
    frame.render_widget(Line::from_iter(title), top);
    let Some(View { panels, .. }) = view else {
        return;
    };
    // A blank line follows each, where there is room.
    let height = |panel: &Panel| match panel.rows.len() {
        0 => 0,
        rows => rows + TRIM + 1,
    };
    let [ports, workers, slices, subscribers, drops] = panels;
    let last = height(subscribers).max(height(drops)).max(TRIM);
    let wanted = [height(ports), height(workers), height(slices), last];
    let heights = share(body.height, wanted).map(Constraint::Length);
    let [first, second, third, rest] = Layout::vertical(heights).areas(body);
    let halves = Layout::horizontal([Constraint::Fill(1), Constraint::Length(drops_width(drops))]);
    let [left, right] = halves.spacing(1).areas(rest);
    for (panel, area) in panels.iter().zip([first, second, third, left, right]) {
        draw_panel(frame, panel, area);
    }
}

fn drops_width(drops: &Panel) -> u16 {
    drops.lines().first().map_or(0, Line::width) as u16
}

fn draw_panel(frame: &mut Frame, panel: &Panel, area: Rect) {
    let (room, rows) = (
        usize::from(area.height).saturating_sub(TRIM),
        panel.rows.len(),
    );
    let title = match rows > room {
        true => format!(" {} ({room} of {rows}) ", panel.title),
        false => format!(" {} ", panel.title),
    };
    let block = Block::new().borders(Borders::TOP);
    let block = block.border_style(Style::new().dark_gray());
    let block = block.title(title.cyan().bold());
    frame.render_widget(Paragraph::new(panel.lines()).block(block), area);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_panel_takes_only_what_the_short_ones_leave() {
        assert_eq!(share(20, [4, 0, 1000, 5]), [4, 0, 11, 5]);
        assert_eq!(share(2, [4, 4, 4]), [1, 1, 0]);
    }
}
