//! The parse stage: link, outer and inner headers, as far as the key of the packet's session.

mod labels;
mod link;
mod network;
mod tunnel;

pub(super) use self::link::{Carried, link_headers, other_protocols, untagged};
pub(super) use self::network::{ip_headers, is_discovery};
