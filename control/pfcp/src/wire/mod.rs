//! Messages and information elements (TS 29.244 §7 and §8).
//!
//! IEs are read as views of the datagram, and nothing is copied. The `rs-pfcp` crate cannot do this
//! work: it copies every IE, and it refuses the empty IEs and the PDRs without a precedence that
//! real control planes send.

pub mod fault;
mod numbers;
mod read;
mod write;

use self::fault::{Fault, Result};
pub use self::numbers::{Cause, IeType, MsgType};
pub use self::read::{Field, Group};
pub use self::write::Writer;

pub const VERSION: u8 = 1;
/// §4.2.2.
pub const PORT: u16 = 8805;

/// The S flag and the FO flag of a header (§7.2.2).
const HAS_SEID: u8 = 1;
const FOLLOW_ON: u8 = 4;

impl MsgType {
    pub fn response(self) -> Self {
        Self::from(self as u8 + 1)
    }

    pub fn is_of_session(self) -> bool {
        self as u8 >= Self::SessionEstablishmentRequest as u8
    }
}

pub struct Message<'a> {
    pub version: u8,
    pub kind: MsgType,
    pub seid: Option<u64>,
    pub sequence: u32,
    /// The whole message, with its header.
    pub bytes: &'a [u8],
    /// `None` if the header's length does not fit the datagram.
    ies: Option<&'a [u8]>,
}

impl<'a> Message<'a> {
    /// Takes the first message off a datagram. `None` if there is no room for its header.
    pub fn take(datagram: &mut &'a [u8]) -> Option<Self> {
        let (&[flags, kind, high, low], rest) = datagram.split_first_chunk()?;
        let (seid, rest) = rest.split_at_checked(8 * usize::from(flags & HAS_SEID))?;
        let (&sequence, rest) = rest.split_first_chunk()?;
        let length = usize::from(u16::from_be_bytes([high, low])) + 4;
        let ies = datagram.get(datagram.len() - rest.len()..length);
        let (bytes, rest) = datagram.split_at(ies.map_or(datagram.len(), |_| length));
        // §6.5: only the FO flag announces another message.
        *datagram = if flags & FOLLOW_ON != 0 { rest } else { &[] };
        Some(Self {
            version: flags >> 5,
            kind: kind.into(),
            seid: seid.try_into().ok().map(u64::from_be_bytes),
            sequence: u32::from_be_bytes(sequence) >> 8,
            bytes,
            ies,
        })
    }

    pub fn body(&self) -> Result<Group<'a>> {
        let why = "the header's length does not fit the datagram";
        Group::new((self.ies).ok_or_else(|| Fault::new(Cause::InvalidLength, why))?)
    }
}

/// The bytes of a message with these IEs.
pub fn message(kind: MsgType, seid: Option<u64>, sequence: u32, ies: &[u8]) -> Vec<u8> {
    let flags = (VERSION << 5) | (HAS_SEID * u8::from(seid.is_some()));
    let seid = seid.map(u64::to_be_bytes);
    let seid = seid.as_slice().as_flattened();
    let [high, low] = ((seid.len() + 4 + ies.len()) as u16).to_be_bytes();
    let sequence = (sequence << 8).to_be_bytes();
    [&[flags, kind as u8, high, low], seid, &sequence, ies].concat()
}

/// The seconds since 1900 that time stamps hold. They wrap in 2036 (RFC 5905 §6).
pub fn timestamp(time: pipeline_spec::Time) -> u32 {
    (time.0 / 1_000_000_000 + 2_208_988_800) as u32
}
