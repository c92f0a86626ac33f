//! What lies between a tunnel's outer IP header and the user's packet.
//!
//! [`TunnelHeader`] writes any such header field by field. The control side uses it to make a
//! [`Template`], and for most packets a worker only patches a copy of that.

use pipeline_spec::{PMIP_UDP_PORT, TunnelFormat};

use super::gtpu::{self, Relayed};
use super::transport::{UDP_LEN, udp_header};
use super::{Writer, array, gre, ip};

/// Calls a function that is generic over [`Encapsulation`] for the type that a [`kind`] names.
macro_rules! by_encapsulation {
    ($kind:expr, |$name:ident| $call:expr) => {
        by_encapsulation!($kind, $name, $call, 0 gtpu::Gtpu, 1 gre::Gre, 2 tunnel::IpInIp, _ tunnel::Udp)
    };
    ($kind:expr, $name:ident, $call:expr, $($number:tt $module:ident::$type:ident),*) => {
        match $kind {
            $($number => {
                type $name = $crate::wire::$module::$type;
                $call
            })*
        }
    };
}
pub(crate) use by_encapsulation;

/// The fields of a header that differ from packet to packet.
#[derive(Clone, Copy, Default)]
pub struct Patch {
    /// The TEID or GRE key.
    pub id: u32,
    /// GTP-U's UDP source port.
    pub source_port: u16,
    /// The EtherType of the user's packet.
    pub ether_type: u16,
    /// The length of the user's packet.
    pub payload: usize,
}

#[derive(Clone, Copy)]
pub struct TunnelHeader<'a> {
    /// Its TEID or key is ignored in favour of the patch's.
    pub format: TunnelFormat,
    /// The GTP-U message type.
    pub message: u8,
    /// Written if the format has sequence numbers.
    pub sequence: u32,
    pub relayed: Option<&'a Relayed>,
}

impl TunnelHeader<'_> {
    /// The header of a user's packet.
    pub fn new(format: TunnelFormat) -> Self {
        Self {
            format,
            message: gtpu::G_PDU,
            sequence: 0,
            relayed: None,
        }
    }

    #[inline]
    fn gtpu_options(&self) -> gtpu::Options<'_> {
        gtpu::Options {
            sequence: self.format.is_sequenced().then_some(self.sequence as u16),
            container: match self.format {
                TunnelFormat::Gtpu { container, .. } => container,
                _ => None,
            },
            relayed: self.relayed,
        }
    }

    #[inline]
    pub fn length(&self) -> usize {
        match self.format {
            TunnelFormat::Gtpu { .. } => UDP_LEN + self.gtpu_options().header_length(),
            TunnelFormat::Gre { key, sequenced } => gre::length(key.is_some(), sequenced),
            TunnelFormat::IpInIp => 0,
            TunnelFormat::Udp { .. } => UDP_LEN,
        }
    }

    /// `header` is [`Self::length`] bytes long.
    #[inline]
    pub fn write(&self, header: &mut [u8], patch: Patch) {
        let mut out = Writer(header);
        match self.format {
            TunnelFormat::Gtpu { port, .. } => {
                let options = self.gtpu_options();
                let length = options.header_length() + patch.payload;
                out.put(udp_header(patch.source_port, port, length));
                options.write(&mut out, self.message, patch.id, patch.payload);
            }
            TunnelFormat::Gre { key, sequenced } => {
                let sequence = sequenced.then_some(self.sequence);
                gre::write(
                    &mut out,
                    patch.ether_type,
                    key.and(Some(patch.id)),
                    sequence,
                );
            }
            TunnelFormat::IpInIp => {}
            TunnelFormat::Udp { port } => out.put(udp_header(PMIP_UDP_PORT, port, patch.payload)),
        }
    }
}

/// A header without a sequence number, written for an empty payload and with zeros for the fields
/// of a [`Patch`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Template {
    /// The first sixteen bytes.
    pub head: [u8; 16],
    /// The last eight bytes.
    pub tail: [u8; 8],
    /// By how much it is longer than the shortest header of its type.
    pub options: u8,
    /// Which [`Encapsulation`] patches it. See [`by_encapsulation`].
    pub kind: u8,
}

impl Template {
    pub fn new(format: TunnelFormat) -> Self {
        let (header, mut bytes) = (TunnelHeader::new(format), [0; 24]);
        let length = header.length();
        header.write(&mut bytes[..length], Patch::default());
        Self {
            head: array(&bytes, 0).unwrap_or_default(),
            tail: array(&bytes, length.saturating_sub(8)).unwrap_or_default(),
            options: (length - by_encapsulation!(kind(format), |T| T::SHORTEST)) as u8,
            kind: kind(format),
        }
    }
}

/// A tunnel type, so that each gets a straight loop of its own.
pub trait Encapsulation {
    /// The outer header's protocol. `None` means that of the user's packet.
    const PROTOCOL: Option<u8>;
    /// The length of the shortest header.
    const SHORTEST: usize;

    /// Fills `header`, which is as long as the template says.
    fn patch(template: &Template, header: &mut [u8], patch: Patch) -> Option<()>;
}

/// The number by which [`by_encapsulation`] knows a format. It is below four.
#[inline]
pub fn kind(format: TunnelFormat) -> u8 {
    match format {
        TunnelFormat::Gtpu { .. } => 0,
        TunnelFormat::Gre { .. } => 1,
        TunnelFormat::IpInIp => 2,
        TunnelFormat::Udp { .. } => 3,
    }
}

/// RFC 2003 and RFC 2473, which have no header of their own.
pub struct IpInIp;

impl Encapsulation for IpInIp {
    const PROTOCOL: Option<u8> = None;
    const SHORTEST: usize = 0;

    #[inline(always)]
    fn patch(_: &Template, _: &mut [u8], _: Patch) -> Option<()> {
        Some(())
    }
}

/// IP in UDP (RFC 5844 §4).
pub struct Udp;

impl Encapsulation for Udp {
    const PROTOCOL: Option<u8> = Some(ip::UDP);
    const SHORTEST: usize = UDP_LEN;

    #[inline(always)]
    fn patch(template: &Template, header: &mut [u8], patch: Patch) -> Option<()> {
        let header = header.first_chunk_mut::<UDP_LEN>()?;
        header.copy_from_slice(&template.head[..UDP_LEN]);
        header[4..6].copy_from_slice(&((UDP_LEN + patch.payload) as u16).to_be_bytes());
        Some(())
    }
}
