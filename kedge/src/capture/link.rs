//! The kinds of link that captures are taken on.

use pipeline_spec::Mac;

/// The source of frames whose capture does not record one.
const NO_SOURCE: [u8; 6] = [2, 0, 0, 0, 0xff, 0xff];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Ethernet,
    Cooked,
    CookedV2,
    /// IP after this many bytes.
    Ip(usize),
}

impl Link {
    /// Finds the link of a LINKTYPE number. An unknown number is returned as the error.
    pub fn of_type(number: i32) -> Result<Self, i32> {
        // The upper bits say whether frames end in an FCS.
        match number & 0xffff {
            1 => Ok(Self::Ethernet),
            113 => Ok(Self::Cooked),
            276 => Ok(Self::CookedV2),
            // Some systems write their own numbers for raw IP, 12 and 14.
            12 | 14 | 101 | 228 | 229 => Ok(Self::Ip(0)),
            0 | 108 => Ok(Self::Ip(4)),
            other => Err(other),
        }
    }

    /// A packet that ends within its link header gives an empty frame, which the engine counts.
    pub fn to_ethernet(self, packet: &[u8], destination: Mac, frame: &mut Vec<u8>) {
        frame.clear();
        let (source, ether_type, payload) = match self {
            Self::Ethernet => return frame.extend_from_slice(packet),
            Self::Cooked if packet.len() >= 16 => (
                (packet[4..6] == [0, 6]).then(|| &packet[6..12]),
                [packet[14], packet[15]],
                &packet[16..],
            ),
            Self::CookedV2 if packet.len() >= 20 => (
                (packet[11] == 6).then(|| &packet[12..18]),
                [packet[0], packet[1]],
                &packet[20..],
            ),
            Self::Ip(start) if packet.len() > start => {
                let ether_type = if packet[start] >> 4 == 6 {
                    [0x86, 0xdd]
                } else {
                    [0x08, 0x00]
                };
                (None, ether_type, &packet[start..])
            }
            _ => return,
        };
        for part in [
            &destination.0,
            source.unwrap_or(&NO_SOURCE),
            &ether_type,
            payload,
        ] {
            frame.extend_from_slice(part);
        }
    }
}
