//! The two directions of a subscriber's traffic.

use pipeline_spec::Role;

use crate::proto::FpcDirection;

/// Uplink or downlink. As a number it indexes a pair of values, uplink first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    Uplink,
    Downlink,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Uplink, Self::Downlink];

    /// The direction whose tunnel a node of this role receives.
    pub fn received(role: Role) -> Self {
        match role {
            Role::Anchor => Self::Uplink,
            Role::Access => Self::Downlink,
        }
    }

    pub fn other(self) -> Self {
        match self {
            Self::Uplink => Self::Downlink,
            Self::Downlink => Self::Uplink,
        }
    }

    /// The name of this direction's container in an FPC context.
    pub fn name(self) -> &'static str {
        ["ul", "dl"][self as usize]
    }

    pub fn to_fpc(self) -> FpcDirection {
        [FpcDirection::Uplink, FpcDirection::Downlink][self as usize]
    }
}
