//! Messages and information elements (TS 29.244 §7 and §8).
//!
//! `rs-pfcp` gives the header, the F-SEID, and the numbers of messages, IEs and causes. Other IEs
//! are read here, as views of the datagram: that crate's reader copies each one, and refuses the
//! empty ones and the groups without a precedence that real control planes send.

mod read;
mod write;

use rs_pfcp::message::header::Header;
pub use rs_pfcp::{ie::IeType, message::MsgType};

pub use self::read::{Field, Group};
pub use self::write::Writer;
use super::fault::{Cause, Fault, Result};

pub const VERSION: u8 = 1;
/// §4.2.2.
pub const PORT: u16 = 8805;

pub struct Message<'a> {
    pub header: Header,
    /// With the header.
    pub bytes: &'a [u8],
    is_whole: bool,
}

impl<'a> Message<'a> {
    /// Takes the first message off a datagram. `None` if there is no room for its header.
    pub fn take(datagram: &mut &'a [u8]) -> Option<Self> {
        let header = Header::unmarshal(datagram).ok()?;
        let length = usize::from(header.length) + 4;
        let is_whole = (header.len().into()..=datagram.len()).contains(&length);
        let (bytes, rest) = datagram.split_at(if is_whole { length } else { datagram.len() });
        // §6.5: only the FO flag announces another message.
        *datagram = if header.has_fo { rest } else { &[] };
        Some(Self {
            header,
            bytes,
            is_whole,
        })
    }

    pub fn sequence(&self) -> u32 {
        self.header.sequence_number.0
    }

    pub fn body(&self) -> Result<Group<'a>> {
        match self.is_whole {
            true => Group::new(&self.bytes[self.header.len().into()..]),
            false => Err(Fault::new(
                Cause::InvalidLength,
                "the header's length does not fit the datagram",
            )),
        }
    }
}

/// The seconds since 1900 that time stamps hold. They wrap in 2036 (RFC 5905 §6).
pub fn timestamp(time: pipeline_spec::Time) -> u32 {
    (time.0 / 1_000_000_000 + 2_208_988_800) as u32
}
