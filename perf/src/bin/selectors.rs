//! The cost of finding a packet's slice among 1,024 selectors, against among two.
//!
//! It fails if a packet gets the wrong slice, or if the many cost over [`TARGET`] times the few.

use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use anyhow::{Error, Result, ensure};
use ipnet::IpNet;
use kedge_engine::classifier::Fields;
use kedge_engine::flow::Flow;
use kedge_engine::selectors::Selectors;
use pipeline_spec::{InterfaceId, Masked, Pattern, Selector, SliceId};

const TARGET: f64 = 2.0;
const PACKETS: usize = 4096;
const ROUNDS: usize = 500;

/// Makes a slice's selector, and a packet that it takes, given a number to vary the packet by.
type Kind = fn(u16, u8) -> Result<(Pattern, Flow)>;

fn ipv4(slice: u16, host: u8) -> Result<(Pattern, Flow)> {
    let address = 100 << 24 | u32::from(slice) << 8 | u32::from(host);
    to_prefix(Ipv4Addr::from(address).into(), 24, address.into())
}

fn ipv6(slice: u16, host: u8) -> Result<(Pattern, Flow)> {
    let address = 0x2001_0db8 << 96 | u128::from(slice) << 80 | u128::from(host);
    to_prefix(Ipv6Addr::from(address).into(), 48, address)
}

fn to_prefix(address: IpAddr, length: u8, destination: u128) -> Result<(Pattern, Flow)> {
    let flow = Flow {
        destination,
        v6: address.is_ipv6(),
        ..Flow::default()
    };
    Ok((Pattern::Destination(IpNet::new(address, length)?), flow))
}

fn flow_label(slice: u16, entropy: u8) -> Result<(Pattern, Flow)> {
    let value = u32::from(slice) << 8;
    let flow = Flow {
        v6: true,
        flow_label: value | u32::from(entropy),
        ..Flow::default()
    };
    Ok((
        Pattern::FlowLabel(Masked {
            value,
            mask: 0xfff00,
        }),
        flow,
    ))
}

fn main() -> Result<()> {
    println!("| selectors | 2, ns | 1,024, ns | ratio |\n|---|--:|--:|--:|");
    let kinds: [(&str, Kind); 3] = [
        ("IPv4 prefixes", ipv4),
        ("IPv6 prefixes", ipv6),
        ("flow labels", flow_label),
    ];
    let mut worst = 0f64;
    for (name, kind) in kinds {
        let (few, many) = (time(kind, 2)?, time(kind, 1024)?);
        println!("| {name} | {few:.1} | {many:.1} | {:.2} |", many / few);
        worst = worst.max(many / few);
    }
    ensure!(
        worst <= TARGET,
        "the ratio {worst:.2} is above the target of {TARGET}"
    );
    Ok(())
}

/// The nanoseconds for a packet, in the best round.
fn time(kind: Kind, count: u16) -> Result<f64> {
    let selector = |slice| {
        Ok(Selector {
            slice: SliceId(slice),
            interfaces: None,
            pattern: kind(slice, 0)?.0,
        })
    };
    let list: Vec<_> = (1..=count).map(selector).collect::<Result<_>>()?;
    let selectors = Selectors::compile(&list).map_err(Error::msg)?;
    let mut random = fastrand::Rng::with_seed(1);
    let mut packets = Vec::new();
    for _ in 0..PACKETS {
        let slice = random.u16(1..=count);
        packets.push((kind(slice, random.u8(..))?.1, SliceId(slice)));
    }
    let mut best = f64::MAX;
    for _ in 0..ROUNDS {
        let start = Instant::now();
        let all_right = black_box(&packets).iter().all(|(flow, slice)| {
            let fields = Fields {
                link: None,
                flow: Some(flow),
            };
            selectors.select(InterfaceId(0), fields) == Some(*slice)
        });
        best = best.min(start.elapsed().as_nanos() as f64 / PACKETS as f64);
        ensure!(all_right, "a packet got the wrong slice");
    }
    Ok(best)
}
