//! An array that grows a segment at a time and never moves, so readers need not pause.

use once_cell::race::OnceBox;

const SEGMENT: usize = 4096;

/// The segments that hold `capacity` cells.
pub const fn segments(capacity: usize) -> usize {
    capacity.div_ceil(SEGMENT)
}

/// The arena's size is a constant, so that a position within a known range needs no bounds check.
pub struct Arena<T, const SEGMENTS: usize = { segments(super::directory::LINES) }>(
    Box<[OnceBox<[T; SEGMENT]>; SEGMENTS]>,
);

impl<T: Default, const SEGMENTS: usize> Arena<T, SEGMENTS> {
    pub fn new() -> Self {
        let segments: Box<[_]> = (0..SEGMENTS).map(|_| OnceBox::new()).collect();
        Self((segments.try_into()).unwrap_or_else(|_| unreachable!("it has SEGMENTS segments")))
    }

    #[inline(always)]
    pub fn get(&self, position: u32) -> Option<&T> {
        let segment = self.0.get(position as usize / SEGMENT)?.get()?;
        Some(&segment[position as usize % SEGMENT])
    }

    /// Makes the cell at `position` if need be. The writer keeps that below the capacity.
    pub fn make(&self, position: u32) -> &T {
        let segment = self.0[position as usize / SEGMENT].get_or_init(|| {
            let cells: Box<[T]> = (0..SEGMENT).map(|_| T::default()).collect();
            cells
                .try_into()
                .unwrap_or_else(|_| unreachable!("it has SEGMENT cells"))
        });
        &segment[position as usize % SEGMENT]
    }
}

/// Hands out positions in an arena, freed ones first.
#[derive(Default)]
pub struct Positions {
    next: u32,
    free: Vec<u32>,
}

impl Positions {
    pub fn take(&mut self) -> u32 {
        self.free.pop().unwrap_or_else(|| {
            self.next += 1;
            self.next - 1
        })
    }

    pub fn give_back(&mut self, position: u32) {
        self.free.push(position);
    }

    pub fn taken(&self) -> usize {
        self.next as usize - self.free.len()
    }
}
