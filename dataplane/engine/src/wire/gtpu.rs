//! GTP-U (TS 29.281) and the PDU session container (TS 38.415).

use std::net::IpAddr;

use arrayvec::ArrayVec;
use pipeline_spec::{DropReason, PduContainer, limits};

use super::transport::UDP_LEN;
use super::tunnel::{Encapsulation, Patch, Template};
use super::{Writer, array, be16, be32, ip};

pub const LEN: usize = 8;

pub const ECHO_REQUEST: u8 = 1;
pub const ECHO_RESPONSE: u8 = 2;
pub const ERROR_INDICATION: u8 = 26;
pub const SUPPORTED_EXTENSIONS: u8 = 31;
pub const TUNNEL_STATUS: u8 = 253;
pub const END_MARKER: u8 = 254;
pub const G_PDU: u8 = 255;

/// Version 1, and GTP rather than GTP'.
const VERSION: u8 = 0x30;
const E: u8 = 4;
const S: u8 = 2;
const PN: u8 = 1;

pub const CONTAINER: u8 = 0x85;
/// The extension headers of §5.2.1 that a user-plane node may meet.
const KNOWN: [u8; 10] = [
    0x03, 0x04, 0x20, 0x40, 0x81, 0x82, 0x83, 0x84, CONTAINER, 0xc0,
];

const RECOVERY: u8 = 14;
const TEID_DATA: u8 = 16;
const PEER_ADDRESS: u8 = 133;
const EXTENSION_LIST: u8 = 141;

/// The bytes of extension headers that a relay passes on.
const RELAYED_BYTES: usize = 256;

pub struct Message {
    pub kind: u8,
    pub teid: u32,
    /// From the start of the header: where the payload starts and ends.
    pub payload: usize,
    pub end: usize,
    pub qfi: Option<u8>,
    pub unknown: Unknown,
}

/// Who must understand an extension header that kedge does not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unknown {
    #[default]
    Nobody,
    Endpoint,
    Everyone,
}

/// Reads a G-PDU that fills `bytes` and has at most a sequence number and one short extension
/// header, the PDU session container. [`parse`] gives the same for it, more slowly.
#[inline(always)]
pub fn parse_regular(bytes: &[u8]) -> Option<Message> {
    const PLAIN: u16 = u16::from_ne_bytes([VERSION, G_PDU]);
    let (header, rest) = bytes.split_first_chunk::<LEN>()?;
    let flags = u16::from_ne_bytes([header[0], header[1]]) ^ PLAIN;
    let (payload, qfi) = match (flags.to_ne_bytes(), rest) {
        _ if flags == 0 => (LEN, None),
        ([S, 0], [_, _, _, _, ..]) => (LEN + 4, None),
        ([flags, 0], [_, _, _, CONTAINER, 1, _, qfi, 0, ..]) if flags & !S == E => {
            (LEN + 8, Some(qfi & 63))
        }
        _ => return None,
    };
    (usize::from(be16(header, 2)?) == rest.len()).then_some(Message {
        kind: G_PDU,
        teid: be32(header, 4)?,
        payload,
        end: bytes.len(),
        qfi,
        unknown: Unknown::Nobody,
    })
}

pub fn parse(bytes: &[u8]) -> Result<Message, DropReason> {
    let [flags, kind, high, low, teid @ ..] =
        array::<LEN>(bytes, 0).ok_or(DropReason::Truncated)?;
    if flags & 0xf0 != VERSION {
        return Err(DropReason::BadGtpHeader);
    }
    let end = LEN + usize::from(u16::from_be_bytes([high, low]));
    let bytes = bytes.get(..end).ok_or(DropReason::Truncated)?;
    let teid = u32::from_be_bytes(teid);
    let mut message = Message {
        kind,
        teid,
        payload: LEN,
        end,
        qfi: None,
        unknown: Unknown::Nobody,
    };
    if flags & (E | S | PN) != 0 {
        message.payload = walk(bytes, |kind, content| {
            if kind == CONTAINER {
                message.qfi = content.get(1).map(|byte| byte & 63);
            } else if kind >= 0x80 && !KNOWN.contains(&kind) {
                let who = if kind >= 0xc0 {
                    Unknown::Everyone
                } else {
                    Unknown::Endpoint
                };
                message.unknown = message.unknown.max(who);
            }
        })?;
    }
    Ok(message)
}

/// Visits the type and content of each extension header, and returns where they end. The
/// message has the optional fields; the next type in them counts only with E (§5.1).
#[inline(always)]
fn walk(message: &[u8], mut visit: impl FnMut(u8, &[u8])) -> Result<usize, DropReason> {
    let [flags, .., next] = array::<12>(message, 0).ok_or(DropReason::BadGtpHeader)?;
    let (mut at, mut next) = (12, if flags & E != 0 { next } else { 0 });
    for _ in 0..=limits::EXTENSION_HEADERS {
        if next == 0 {
            return Ok(at);
        }
        let length = message.get(at).map_or(0, |&words| usize::from(words) * 4);
        let Some([_, content @ .., following]) = message.get(at..at + length) else {
            return Err(DropReason::BadGtpHeader);
        };
        visit(next, content);
        (at, next) = (at + length, *following);
    }
    Err(DropReason::TooDeep)
}

pub fn sequence(message: &[u8]) -> Option<u16> {
    be16(message, LEN).filter(|_| message[0] & S != 0)
}

/// The optional part of a header that is about to be sent.
#[derive(Default)]
pub struct Options<'a> {
    pub sequence: Option<u16>,
    pub container: Option<PduContainer>,
    pub relayed: Option<&'a Relayed>,
}

impl Options<'_> {
    #[inline(always)]
    fn flags(&self) -> u8 {
        let own =
            (u8::from(self.container.is_some()) * E) | (u8::from(self.sequence.is_some()) * S);
        own | self.relayed.map_or(0, |relayed| relayed.flags)
    }

    #[inline(always)]
    pub fn header_length(&self) -> usize {
        if self.flags() == 0 {
            return LEN;
        }
        let relayed = self.relayed.map_or(0, |relayed| relayed.chain.len());
        LEN + 4 + 4 * usize::from(self.container.is_some()) + relayed
    }

    #[inline(always)]
    pub fn write(&self, out: &mut Writer<'_>, kind: u8, teid: u32, payload: usize) {
        let flags = self.flags();
        let length = (self.header_length() - LEN + payload) as u16;
        let first = u32::from_be_bytes([VERSION | flags, kind, 0, 0]) | u32::from(length);
        out.put((u64::from(first) << 32 | u64::from(teid)).to_be_bytes());
        if flags == 0 {
            return;
        }
        // Each extension header is written with its type in front, and a zero ends the chain.
        let [high, low, n_pdu] = self.relayed.map_or([0; 3], |relayed| relayed.numbers);
        out.put(self.sequence.map_or([high, low], u16::to_be_bytes));
        out.put([n_pdu]);
        if let Some(relayed) = self.relayed {
            out.put_slice(&relayed.chain);
        }
        if let Some(PduContainer { qfi, uplink }) = self.container {
            out.put([CONTAINER, 1, u8::from(uplink) << 4, qfi]);
        }
        out.put([0]);
    }
}

/// A G-PDU with its UDP header.
pub struct Gtpu;

impl Encapsulation for Gtpu {
    const PROTOCOL: Option<u8> = Some(ip::UDP);
    const SHORTEST: usize = UDP_LEN + LEN;

    #[inline(always)]
    fn patch(template: &Template, header: &mut [u8], patch: Patch) -> Option<()> {
        let length = (header.len() + patch.payload) as u16;
        // The optional fields go first, since without any their place is the mandatory header's.
        *header.last_chunk_mut()? = template.tail;
        let head = header.first_chunk_mut()?;
        *head = template.head;
        head[..2].copy_from_slice(&patch.source_port.to_be_bytes());
        head[4..6].copy_from_slice(&length.to_be_bytes());
        head[10..12].copy_from_slice(&(length - Self::SHORTEST as u16).to_be_bytes());
        head[12..].copy_from_slice(&patch.id.to_be_bytes());
        Some(())
    }
}

/// What a relay keeps of a received header.
pub struct Relayed {
    flags: u8,
    /// The sequence number and the N-PDU number.
    numbers: [u8; 3],
    chain: ArrayVec<u8, RELAYED_BYTES>,
}

impl Relayed {
    /// `message` has passed [`parse`]. With `new_container`, the received one is left out.
    pub fn of(message: &[u8], new_container: bool) -> Result<Option<Self>, DropReason> {
        let flags = message.first().map_or(0, |flags| flags & (E | S | PN));
        let Some(numbers) = array(message, LEN).filter(|_| flags != 0) else {
            return Ok(None);
        };
        let (mut chain, mut fits) = (ArrayVec::new(), true);
        walk(message, |kind, content| {
            // §5.2.1: an intermediate node discards an unknown header whose type starts with 01.
            let discarded = kind >> 6 == 1 && !KNOWN.contains(&kind);
            if !(discarded || kind == CONTAINER && new_container) {
                fits &= chain
                    .try_extend_from_slice(&[kind, (content.len() / 4 + 1) as u8])
                    .is_ok();
                fits &= chain.try_extend_from_slice(content).is_ok();
            }
        })?;
        let flags = flags & !E | if chain.is_empty() { 0 } else { E };
        fits.then_some(Some(Self {
            flags,
            numbers,
            chain,
        }))
        .ok_or(DropReason::TooDeep)
    }
}

fn signalling(kind: u8, sequence: u16, elements: &[u8]) -> Vec<u8> {
    let options = Options {
        sequence: Some(sequence),
        ..Options::default()
    };
    let mut message = vec![0; options.header_length()];
    options.write(&mut Writer(&mut message), kind, 0, elements.len());
    message.extend(elements);
    message
}

/// The restart counter is always zero in the user plane (§7.2.2).
pub fn echo_response(sequence: u16) -> Vec<u8> {
    signalling(ECHO_RESPONSE, sequence, &[RECOVERY, 0])
}

pub fn supported_extensions() -> Vec<u8> {
    let list = [&[EXTENSION_LIST, KNOWN.len() as u8], &KNOWN[..]].concat();
    signalling(SUPPORTED_EXTENSIONS, 0, &list)
}

/// Says that `teid` is unknown at `address` (§7.3.1).
pub fn error_indication(teid: u32, address: IpAddr) -> Vec<u8> {
    let address = match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let peer = [PEER_ADDRESS, 0, address.len() as u8];
    signalling(
        ERROR_INDICATION,
        0,
        &[&[TEID_DATA][..], &teid.to_be_bytes(), &peer, &address].concat(),
    )
}

/// The TEID and the address in an Error Indication's elements.
pub fn parse_error_indication(mut elements: &[u8]) -> Option<(u32, IpAddr)> {
    let (mut teid, mut address) = (None, None);
    while teid.is_none() || address.is_none() {
        let length = match *elements.first()? {
            RECOVERY => 2,
            TEID_DATA => {
                teid = be32(elements, 1);
                5
            }
            kind @ 128.. => {
                let length = usize::from(be16(elements, 1)?);
                match (kind, length) {
                    (PEER_ADDRESS, 4) => address = array::<4>(elements, 3).map(IpAddr::from),
                    (PEER_ADDRESS, 16) => address = array::<16>(elements, 3).map(IpAddr::from),
                    _ => {}
                }
                3 + length
            }
            _ => return None,
        };
        elements = elements.get(length..)?;
    }
    teid.zip(address)
}
