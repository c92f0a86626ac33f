//! Cutting an IP packet into fragments, and making a whole one of the first fragment's header.

use pipeline_spec::DropReason;

use super::Writer;
use super::ip::{Fragment, Header};
use super::ipv4::{self, Ipv4};
use super::ipv6::{self, Ipv6};

/// The fragments of one packet. An IPv6 packet must be one that the node made, so that it has no
/// extension headers.
pub struct Cutter<'a> {
    header: &'a [u8],
    data: &'a [u8],
    /// The data in each fragment but the last.
    step: usize,
    /// IPv6 only: the id for the fragment header.
    id: Option<u32>,
}

impl<'a> Cutter<'a> {
    pub fn new<H: Header>(packet: &'a [u8], mtu: usize, id: u32) -> Result<Self, DropReason> {
        let upper = H::view(packet)?.upper(packet)?;
        let (header, data) = packet
            .split_at_checked(upper.offset)
            .ok_or(DropReason::Truncated)?;
        let offset = upper
            .fragment
            .map_or(0, |fragment| usize::from(fragment.offset));
        if offset + data.len() > usize::from(u16::MAX) {
            return Err(DropReason::BadFragment);
        }
        let added = if H::V6 { ipv6::FRAGMENT_LEN } else { 0 };
        match mtu.saturating_sub(header.len() + added) & !7 {
            0 => Err(DropReason::TooBig),
            step => Ok(Self {
                header,
                data,
                step,
                id: H::V6.then_some(id),
            }),
        }
    }

    pub fn count(&self) -> usize {
        self.data.len().div_ceil(self.step)
    }

    fn piece(&self, number: usize) -> &[u8] {
        self.data.chunks(self.step).nth(number).unwrap_or_default()
    }

    pub fn length(&self, number: usize) -> usize {
        self.header.len() + self.id.map_or(0, |_| ipv6::FRAGMENT_LEN) + self.piece(number).len()
    }

    /// `fragment` is [`Self::length`] bytes long.
    pub fn write(&self, number: usize, fragment: &mut [u8]) -> Result<(), DropReason> {
        let (offset, more) = ((number * self.step) as u16, number + 1 < self.count());
        let length = fragment.len();
        let mut out = Writer(fragment);
        out.put_slice(self.header);
        if let Some(id) = self.id {
            out.put([Ipv6::view(self.header)?.next_header, 0]);
            out.put((offset | u16::from(more)).to_be_bytes());
            out.put(id.to_be_bytes());
            out.put_slice(self.piece(number));
            let header = Ipv6::view_mut(fragment)?;
            header.next_header = ipv6::FRAGMENT;
            header.payload_length.set((length - Ipv6::LEN) as u16);
            return Ok(());
        }
        out.put_slice(self.piece(number));
        if number > 0 {
            blank_uncopied_options(&mut fragment[Ipv4::LEN..self.header.len()])?;
        }
        ipv4::edit(fragment, |header| {
            let field = (header.fragment.get() & !ipv4::DONT_FRAGMENT).wrapping_add(offset / 8);
            header
                .fragment
                .set(field | if more { ipv4::MORE_FRAGMENTS } else { 0 });
            header.length.set(length as u16);
        })
    }
}

/// Options without the "copied" flag belong in the first fragment only.
fn blank_uncopied_options(mut options: &mut [u8]) -> Result<(), DropReason> {
    while let Some(length) = ipv4::option_length(options)? {
        let (option, rest) = options.split_at_mut(length);
        if option[0] & 0x80 == 0 {
            option.fill(1);
        }
        options = rest;
    }
    Ok(())
}

/// `packet` is the first fragment, which `first` describes, followed by all of the other data.
pub fn make_whole(packet: &mut Vec<u8>, v6: bool, first: Fragment) -> Result<(), DropReason> {
    if !v6 {
        let length = u16::try_from(packet.len()).map_err(|_| DropReason::BadFragment)?;
        return ipv4::edit(packet, |header| {
            header.length.set(length);
            header.fragment.set(0);
        });
    }
    let at = usize::from(first.data) - ipv6::FRAGMENT_LEN;
    packet[usize::from(first.named_at)] = packet[at];
    packet.drain(at..at + ipv6::FRAGMENT_LEN);
    let length = u16::try_from(packet.len() - Ipv6::LEN).map_err(|_| DropReason::BadFragment)?;
    Ipv6::view_mut(packet)?.payload_length.set(length);
    Ok(())
}
