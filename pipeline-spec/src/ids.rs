//! Identifiers. The side that creates an entity chooses its id.

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident($inner:ty);)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        pub struct $name(pub $inner);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

ids! {
    /// A position in [`Node::ports`](crate::Node::ports).
    PortId(u8);
    /// A position in [`Node::interfaces`](crate::Node::interfaces).
    InterfaceId(u16);
    /// A routing instance. Zero is the default instance, which always exists.
    InstanceId(u16);
    /// Unique on a node, across all front ends.
    SessionId(u64);
    /// Sessions with the same subscriber run on one worker and may share meters.
    SubscriberId(u64);
    /// Names a rule in events. Rules of one session may share an id.
    RuleId(u32);
    /// Names a counter within its session. Rules that name the same counter add to it together.
    CounterId(u32);
    /// Below [`limits::SLICES`](crate::limits::SLICES). Zero stands for traffic in no slice.
    SliceId(u16);
    /// A rule table, below [`limits::TABLES`](crate::limits::TABLES).
    TableId(u32);
    /// A GTP-U tunnel endpoint identifier.
    Teid(u32);
}

impl InstanceId {
    pub const DEFAULT: Self = Self(0);
}

impl SliceId {
    pub const NONE: Self = Self(0);
}
