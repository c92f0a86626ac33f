//! Traced packets as pcapng (draft-ietf-opsawg-pcapng), block by block so that it can be a stream.

use kedge_model::proto::{TracedFrame, TracedPacket};

use super::text;

const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const PACKET: u32 = 6;

const COMMENT: u16 = 1;
const INTERFACE_NAME: u16 = 2;
const RESOLUTION: u16 = 9;
const FLAGS: u16 = 2;
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

/// Gives the bytes to append.
#[derive(Default)]
pub struct Pcapng {
    interfaces: Vec<String>,
}

fn padded(bytes: &[u8]) -> impl Iterator<Item = u8> {
    let padding = std::iter::repeat_n(0, bytes.len().wrapping_neg() % 4);
    bytes.iter().copied().chain(padding)
}

fn block(kind: u32, words: &[u32], data: &[u8], options: &[(u16, &[u8])]) -> Vec<u8> {
    let mut body: Vec<_> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    body.extend(padded(data));
    for (code, value) in options.iter().chain(&[(0, &[][..])]) {
        let length = u16::try_from(value.len()).unwrap_or(u16::MAX);
        body.extend([code.to_le_bytes(), length.to_le_bytes()].as_flattened());
        body.extend(padded(&value[..length.into()]));
    }
    let length = (body.len() as u32 + 12).to_le_bytes();
    [&kind.to_le_bytes()[..], &length, &body, &length].concat()
}

impl Pcapng {
    /// Version 1.0, of unknown length, with an interface for each port.
    pub fn start(&mut self, ports: impl Iterator<Item = String>) -> Vec<u8> {
        self.interfaces = ports.collect();
        let mut bytes = block(SECTION, &[0x1a2b_3c4d, 1, u32::MAX, u32::MAX], &[], &[]);
        for name in &self.interfaces {
            // Ethernet, in nanoseconds.
            let options = [(INTERFACE_NAME, name.as_bytes()), (RESOLUTION, &[9])];
            bytes.extend(block(INTERFACE, &[1, 0], &[], &options));
        }
        bytes
    }

    /// The frame as it arrived, and as it left.
    pub fn packet(&self, packet: &TracedPacket) -> Vec<u8> {
        let sent = format!("#{} as sent", packet.number);
        let arrival = (packet.received.iter()).map(|own| (own, INBOUND, text::way(packet)));
        let frames = arrival.chain(packet.sent.iter().map(|own| (own, OUTBOUND, sent.clone())));
        let blocks = frames.map(|(frame, way, comment)| self.frame(frame, way, &comment));
        blocks.flatten().collect()
    }

    fn frame(&self, frame: &TracedFrame, direction: u32, comment: &str) -> Vec<u8> {
        let interface = self.interfaces.iter().position(|own| *own == frame.port);
        let words = [
            interface.unwrap_or_default() as u32,
            (frame.time >> 32) as u32,
            frame.time as u32,
            frame.start.len() as u32,
            frame.length,
        ];
        let flags = direction.to_le_bytes();
        let options = [(COMMENT, comment.as_bytes()), (FLAGS, &flags)];
        block(PACKET, &words, &frame.start, &options)
    }
}
