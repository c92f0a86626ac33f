//! What an account holds, and its stored form.

use std::ops::{Add, Sub};

use pipeline_spec::{Usage, Volume};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Names the account of one FPC context or one PFCP URR.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct AccountId {
    /// The serial of the context, or the id of the URR's session.
    pub owner: u64,
    /// The id of the URR, and a number that tells it from earlier URRs of that id.
    pub rule: [u32; 2],
}

impl AccountId {
    pub fn of_context(serial: u64) -> Self {
        Self {
            owner: serial,
            rule: [0; 2],
        }
    }
}

/// Packets and bytes in both directions, uplink first. Subtraction stops at zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals(pub [Usage; 2]);

impl Totals {
    /// `way` is 0 for the uplink, and 1 for the downlink.
    pub fn one_way(way: usize, usage: Usage) -> Self {
        let mut totals = Self::default();
        totals.0[way] = usage;
        totals
    }

    pub fn is_zero(&self) -> bool {
        *self == Self::default()
    }

    /// The larger of each count.
    pub fn max(self, other: Self) -> Self {
        self.combine(other, u64::max)
    }

    fn combine(self, other: Self, each: fn(u64, u64) -> u64) -> Self {
        let (own, other) = (self.numbers(), other.numbers());
        Self::from_numbers(std::array::from_fn(|at| each(own[at], other[at])))
    }

    fn numbers(self) -> [u64; 8] {
        let [up, down] = self.0;
        let volumes = [up.passed, up.dropped, down.passed, down.dropped];
        std::array::from_fn(|at| [volumes[at / 2].packets, volumes[at / 2].bytes][at % 2])
    }

    fn from_numbers(numbers: [u64; 8]) -> Self {
        let volume = |at: usize| Volume {
            packets: numbers[at],
            bytes: numbers[at + 1],
        };
        Self([0, 4].map(|at| Usage {
            passed: volume(at),
            dropped: volume(at + 2),
        }))
    }
}

impl Add for Totals {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }
}

impl Sub for Totals {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }
}

/// The totals of many accounts. A backup spells them out, and the store has them packed.
#[derive(Default)]
pub struct Rows(pub(super) Vec<(AccountId, Totals)>);

/// It takes about 25 bytes. It starts with the distance from the previous row's owner, which is a
/// smaller number than the owner itself.
type PackedRow = (u64, [u32; 2], [u64; 8]);

impl Serialize for Rows {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        if out.is_human_readable() {
            return self.0.serialize(out);
        }
        let mut last = 0;
        out.collect_seq(self.0.iter().map(|(id, totals)| -> PackedRow {
            let step = id
                .owner
                .wrapping_sub(std::mem::replace(&mut last, id.owner));
            (step, id.rule, totals.numbers())
        }))
    }
}

impl<'de> Deserialize<'de> for Rows {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        if input.is_human_readable() {
            return Vec::deserialize(input).map(Self);
        }
        let mut owner = 0u64;
        let unpack = |(step, rule, numbers): PackedRow| {
            owner = owner.wrapping_add(step);
            (AccountId { owner, rule }, Totals::from_numbers(numbers))
        };
        Ok(Self(
            Vec::deserialize(input)?.into_iter().map(unpack).collect(),
        ))
    }
}
