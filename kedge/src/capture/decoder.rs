//! Turns the records of pcap and pcapng files into timed Ethernet frames.

use anyhow::{Context, bail};
use pcap_parser::traits::PcapNGPacketBlock;
use pcap_parser::{Block, PcapBlockOwned};
use pipeline_spec::Mac;
use serde::Serialize;

use super::link::Link;

const NANOSECONDS: u64 = 1_000_000_000;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Summary {
    /// The packets that were given to the port.
    pub packets: u64,
    /// How many of those packets were not captured whole.
    pub truncated: u64,
    /// The packets that were left out, because kedge cannot read their kind of link.
    pub skipped: u64,
    /// The file ends within a record, or is damaged from there on.
    pub cut_off: bool,
}

#[derive(Default)]
pub struct Decoder {
    destination: Mac,
    interfaces: Vec<Interface>,
    /// The time of the latest frame, in nanoseconds since 1970.
    pub time: u64,
    pub frame: Vec<u8>,
    pub summary: Summary,
}

/// A pcap file has one, and a pcapng section any number.
struct Interface {
    link: Result<Link, i32>,
    ticks_per_second: u64,
    offset_seconds: i64,
}

impl Decoder {
    pub fn new(destination: Mac) -> Self {
        Self {
            destination,
            ..Self::default()
        }
    }

    /// Takes one record of the file, and returns whether it was a frame.
    pub fn take(&mut self, block: PcapBlockOwned) -> anyhow::Result<bool> {
        match block {
            PcapBlockOwned::LegacyHeader(header) => self.interfaces.push(Interface {
                link: Link::of_type(header.network.0),
                ticks_per_second: if header.is_nanosecond_precision() {
                    NANOSECONDS
                } else {
                    1_000_000
                },
                offset_seconds: 0,
            }),
            PcapBlockOwned::Legacy(record) => {
                let ticks = u64::from(record.ts_sec) * self.interfaces[0].ticks_per_second
                    + u64::from(record.ts_usec);
                return self.packet(0, Some(ticks), record.data, record.origlen);
            }
            PcapBlockOwned::NG(Block::SectionHeader(_)) => self.interfaces.clear(),
            PcapBlockOwned::NG(Block::InterfaceDescription(interface)) => {
                if self.interfaces.len() > usize::from(u16::MAX) {
                    bail!("it describes more than 65,536 interfaces");
                }
                self.interfaces.push(Interface {
                    link: Link::of_type(interface.linktype.0),
                    ticks_per_second: ticks_per_second(interface.if_tsresol)
                        .context("its timestamp resolution is invalid")?,
                    offset_seconds: interface.ts_offset(),
                });
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(record)) => {
                let ticks = u64::from(record.ts_high) << 32 | u64::from(record.ts_low);
                return self.packet(
                    record.if_id,
                    Some(ticks),
                    record.packet_data(),
                    record.origlen,
                );
            }
            PcapBlockOwned::NG(Block::SimplePacket(record)) => {
                return self.packet(0, None, record.packet_data(), record.origlen);
            }
            PcapBlockOwned::NG(_) => {}
        }
        Ok(false)
    }

    /// A packet without a time has that of the one before it.
    fn packet(
        &mut self,
        interface: u32,
        ticks: Option<u64>,
        data: &[u8],
        length: u32,
    ) -> anyhow::Result<bool> {
        let interface = self
            .interfaces
            .get(interface as usize)
            .context("a packet names an interface that the file does not describe")?;
        let link = match interface.link {
            Ok(link) => link,
            Err(_) if self.interfaces.iter().any(|other| other.link.is_ok()) => {
                self.summary.skipped += 1;
                return Ok(false);
            }
            Err(kind) => {
                bail!("its link type {kind} is not Ethernet, Linux cooked, loopback or raw IP")
            }
        };
        if let Some(ticks) = ticks {
            let second = i128::from(NANOSECONDS);
            let time = i128::from(ticks) * second / i128::from(interface.ticks_per_second)
                + i128::from(interface.offset_seconds) * second;
            // What a pcap file can hold.
            self.time = time.clamp(0, i128::from(u32::MAX) * second) as u64;
        }
        link.to_ethernet(data, self.destination, &mut self.frame);
        self.summary.packets += 1;
        self.summary.truncated += u64::from(data.len() < length as usize);
        Ok(true)
    }
}

/// pcapng's `if_tsresol`: a power of two if the top bit is set, else of ten.
fn ticks_per_second(resolution: u8) -> Option<u64> {
    let base: u64 = if resolution & 0x80 == 0 { 10 } else { 2 };
    base.checked_pow((resolution & 0x7f).into())
}
