//! Bit vectors over up to 128 regions of any shape (Lakshman and Stiliadis, SIGCOMM 1998), with
//! a table for each byte of the key.

use wide::u64x2;
use zerocopy::IntoBytes;

use super::checks::Checks;
use super::key::{Key, LANES};
use super::region::Region;
use super::tree::keep;
use super::{Budget, NOTHING, STAGE, TooLarge};

pub const BLOCK_REGIONS: usize = 128;
/// So few are checked one by one, which is as fast and takes no tables.
const SCANNED: usize = 4;

/// For each value of one byte of the key, the regions that allow it.
struct Probe {
    byte: usize,
    allowed: [u64x2; 256],
}

impl Probe {
    #[inline(always)]
    fn allows<const N: usize>(&self, key: &Key<N>) -> u64x2 {
        self.allowed[usize::from(key.0.as_bytes()[self.byte % (2 * N)])]
    }
}

pub struct Block {
    /// The least position among the regions.
    pub first_position: u32,
    regions: Box<[u32]>,
    every: u64x2,
    probes: Box<[Probe]>,
}

impl Block {
    /// `members` are in order of position, and there is at least one.
    pub fn new(all: &[Region], members: &[u32], budget: &mut Budget) -> Result<Self, TooLarge> {
        budget.spend(size_of::<Self>() + size_of_val(members))?;
        let every = u128::MAX >> (BLOCK_REGIONS - members.len());
        let mut probes = Vec::new();
        for byte in (0..2 * LANES).filter(|_| members.len() > SCANNED) {
            let is_high = (byte % 2 == 1) == cfg!(target_endian = "little");
            let (mut always, mut allowed) = (0, [0u128; 256]);
            for (bit, &member) in members.iter().enumerate() {
                let bound = all[member as usize].bounds[byte / 2];
                let shift = if is_high { 8 } else { 0 };
                let (mask, value) = ((bound.mask >> shift) as u8, (bound.first >> shift) as u8);
                let (first, count) = bound.window(shift, 8);
                if mask == 0 || (mask == u8::MAX && count == 256) {
                    always |= 1 << bit;
                    continue;
                }
                for at in (first..first + count).map(|at| at as u8) {
                    if mask == u8::MAX || at & mask == value {
                        allowed[usize::from(at)] |= 1 << bit;
                    }
                }
            }
            if always != every {
                budget.spend(size_of::<Probe>())?;
                let allowed = allowed.map(|some| vector(some | always));
                probes.push(Probe { byte, allowed });
            }
        }
        Ok(Self {
            first_position: all[members[0] as usize].position,
            regions: members.into(),
            every: vector(every),
            probes: probes.into(),
        })
    }

    #[inline(always)]
    pub fn first<const N: usize>(&self, checks: &Checks, key: &Key<N>) -> u32 {
        let candidates =
            (self.probes.iter()).fold(self.every, |left, probe| left & probe.allows(key));
        self.check(checks, key, candidates)
    }

    /// For each packet that has a bit in `packets`, lowers its entry of `best` to what this block
    /// finds. Each probe serves all packets in turn, which keeps its loop short and its table cached.
    #[inline(always)]
    pub fn lower_each<const N: usize>(
        &self,
        checks: &Checks,
        keys: &[Key<N>; STAGE],
        packets: u64,
        best: &mut [u32; STAGE],
    ) {
        let span = packets.trailing_zeros() as usize..STAGE - packets.leading_zeros() as usize;
        let mut candidates = [self.every; STAGE];
        for probe in &self.probes {
            let mut any = u64x2::ZERO;
            for (left, key) in candidates[span.clone()].iter_mut().zip(&keys[span.clone()]) {
                *left &= probe.allows(key);
                any |= *left;
            }
            if any == u64x2::ZERO {
                return;
            }
        }
        let hopeful = keep(packets, |packet| candidates[packet] != u64x2::ZERO);
        keep(hopeful, |packet| {
            best[packet] = best[packet].min(self.check(checks, &keys[packet], candidates[packet]));
            true
        });
    }

    /// The position of the first of the `candidates` that holds the key.
    #[inline(always)]
    fn check<const N: usize>(&self, checks: &Checks, key: &Key<N>, candidates: u64x2) -> u32 {
        let [low, high] = candidates.to_array();
        let mut candidates = u128::from(low) | u128::from(high) << 64;
        // A range that spans bytes is only approximated by them.
        while candidates != 0 {
            let region = self.regions[candidates.trailing_zeros() as usize];
            let position = checks.position(region, key);
            if position != NOTHING {
                return position;
            }
            candidates &= candidates - 1;
        }
        NOTHING
    }
}

fn vector(bits: u128) -> u64x2 {
    [bits as u64, (bits >> 64) as u64].into()
}
