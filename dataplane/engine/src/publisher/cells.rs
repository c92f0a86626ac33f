//! Allocates the words of [`SessionState`](crate::tables::state::SessionState) cache lines to
//! meters, counters and sequence numbers.

use crate::tables::arena::{Arena, Positions};
use crate::tables::state::{SessionState, Status, WORDS};

/// In a cache line's usage mask, this bit says that an entry owns the line. Each lower bit says
/// that one word is in use.
const ENTRY: u8 = 1 << WORDS;

/// One or more adjacent words of a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Cell(u32);

impl Cell {
    pub fn line(self) -> u32 {
        self.0 >> 6
    }

    pub fn word(self) -> usize {
        (self.0 >> 3 & 7) as usize
    }

    fn mask(self) -> u8 {
        ((1 << (self.0 & 7)) - 1) << self.word()
    }
}

/// A line is free once neither its entry nor any of its words is in use, so a meter that sessions
/// share can outlive the entry that it sits beside.
#[derive(Default)]
pub(super) struct Cells {
    positions: Positions,
    used: Vec<u8>,
}

impl Cells {
    pub fn lines(&self) -> usize {
        self.positions.taken()
    }

    fn new_line(&mut self) -> u32 {
        let line = self.positions.take();
        self.used.resize(self.used.len().max(line as usize + 1), 0);
        line
    }

    pub fn take_entry(&mut self, lines: &Arena<SessionState>) -> u32 {
        let line = self.new_line();
        self.used[line as usize] = ENTRY;
        lines.make(line).set_status(Status::default());
        line
    }

    /// Zeroed words in the first of `near` that has room, or else in a new line.
    pub fn take(
        &mut self,
        lines: &Arena<SessionState>,
        near: impl Iterator<Item = u32>,
        words: usize,
    ) -> Cell {
        let cell = |line: u32, word: usize| Cell(line << 6 | (word as u32) << 3 | words as u32);
        // Single words fill a line from the end, which leaves room for a counter at the start.
        let places =
            (0..=WORDS - words).map(|word| if words == 1 { WORDS - 1 - word } else { word });
        let mut candidates = near.flat_map(|line| places.clone().map(move |word| cell(line, word)));
        let free = candidates.find(|cell| self.used[cell.line() as usize] & cell.mask() == 0);
        let cell =
            free.unwrap_or_else(|| cell(self.new_line(), places.clone().next().unwrap_or(0)));
        self.used[cell.line() as usize] |= cell.mask();
        lines.make(cell.line()).words[cell.word()..][..words]
            .iter()
            .for_each(|word| word.set(0));
        cell
    }

    pub fn free_entry(&mut self, line: u32) {
        self.free_bits(line, ENTRY);
    }

    pub fn free(&mut self, cell: Cell) {
        self.free_bits(cell.line(), cell.mask());
    }

    fn free_bits(&mut self, line: u32, bits: u8) {
        let used = &mut self.used[line as usize];
        *used &= !bits;
        if *used == 0 {
            self.positions.give_back(line);
        }
    }
}
