//! Frames to send, and what etherparse makes of those that come out.

use std::net::{IpAddr, SocketAddr};

use etherparse::{IpNumber, NetSlice, PacketBuilder, SlicedPacket, TransportSlice};

pub const NODE: &str = "192.0.2.1";
pub const RAN: &str = "192.0.2.2";
pub const OTHER_RAN: &str = "192.0.2.3";

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn builder(from: IpAddr, to: IpAddr) -> etherparse::PacketBuilderStep<etherparse::IpHeaders> {
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 64),
        _ => panic!("two families"),
    }
}

pub fn udp_with(from: &str, to: &str, payload: &[u8]) -> Vec<u8> {
    let (from, to): (SocketAddr, SocketAddr) = (from.parse().unwrap(), to.parse().unwrap());
    let mut packet = Vec::new();
    let headers = builder(from.ip(), to.ip()).udp(from.port(), to.port());
    headers.write(&mut packet, payload).unwrap();
    packet
}

pub fn udp(from: &str, to: &str) -> Vec<u8> {
    udp_with(from, to, &[0; 32])
}

pub fn raw(from: &str, to: &str, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let headers = builder(ip(from), ip(to));
    headers
        .write(&mut packet, IpNumber(protocol), payload)
        .unwrap();
    packet
}

pub fn router_solicitation() -> Vec<u8> {
    let (from, to) = (
        "fe80::1".parse::<std::net::Ipv6Addr>(),
        "ff02::2".parse::<std::net::Ipv6Addr>(),
    );
    let mut packet = Vec::new();
    let headers = PacketBuilder::ipv6(from.unwrap().octets(), to.unwrap().octets(), 255);
    headers
        .icmpv6_raw(133, 0, [0; 4])
        .write(&mut packet, &[])
        .unwrap();
    packet
}

/// A G-PDU from `RAN` to `to`, with an uplink PDU session container if it has a QFI.
pub fn g_pdu(to: &str, teid: u32, qfi: Option<u8>, inner: &[u8]) -> Vec<u8> {
    let options = qfi.map_or(vec![], |qfi| vec![0, 0, 0, 0x85, 1, 0x10, qfi, 0]);
    let flags = if qfi.is_some() { 0x34 } else { 0x30 };
    let length = ((options.len() + inner.len()) as u16).to_be_bytes();
    let gtp = [
        &[flags, 255][..],
        &length,
        &teid.to_be_bytes(),
        &options,
        inner,
    ]
    .concat();
    udp_with(&format!("{RAN}:2152"), &format!("{to}:2152"), &gtp)
}

pub fn frame(port: u8, packet: &[u8]) -> Vec<u8> {
    let ether_type = if packet[0] >> 4 == 4 {
        [8, 0]
    } else {
        [0x86, 0xdd]
    };
    [
        &[2, 0, 0, 0, port, 1, 2, 0, 0, 0, port, 2][..],
        &ether_type,
        packet,
    ]
    .concat()
}

/// A frame in one line, such as `gtp 192.0.2.2 2001 | 203.0.113.1:53 > 100.64.0.1:4000`.
pub fn describe(frame: &[u8]) -> String {
    let body = &frame[14..];
    let word = |at: usize| u32::from_be_bytes(body[at..at + 4].try_into().unwrap());
    match u16::from_be_bytes([frame[12], frame[13]]) {
        0x8847 => format!("mpls {} | {}", word(0) >> 12, describe_ip(&body[4..])),
        0x894f => {
            let inner = describe_ip(&body[usize::from(body[1] & 0x3f) * 4..]);
            format!("nsh {}/{} | {inner}", word(4) >> 8, body[7])
        }
        0x0806 => "arp".into(),
        _ => describe_ip(body),
    }
}

fn describe_ip(packet: &[u8]) -> String {
    let sliced = SlicedPacket::from_ip(packet).unwrap();
    let (from, to, dscp, payload): (IpAddr, IpAddr, u8, _) = match sliced.net.as_ref().unwrap() {
        NetSlice::Ipv4(v4) => {
            let h = v4.header();
            (
                h.source_addr().into(),
                h.destination_addr().into(),
                h.dcp().value(),
                v4.payload(),
            )
        }
        NetSlice::Ipv6(v6) => {
            let h = v6.header();
            (
                h.source_addr().into(),
                h.destination_addr().into(),
                h.traffic_class() >> 2,
                v6.payload(),
            )
        }
        NetSlice::Arp(_) => unreachable!(),
    };
    let mark = if dscp == 0 {
        String::new()
    } else {
        format!(" dscp {dscp}")
    };
    match (&sliced.transport, payload.ip_number.0) {
        (Some(TransportSlice::Udp(udp)), _) => match udp.destination_port() {
            2152 => describe_gtp(to, &mark, udp.payload()),
            5437 => format!("udp {to}{mark} | {}", describe_ip(udp.payload())),
            port => {
                let from = SocketAddr::new(from, udp.source_port());
                format!("{from} > {}{mark}", SocketAddr::new(to, port))
            }
        },
        (_, 4 | 41) => format!("ip {to}{mark} | {}", describe_ip(payload.payload)),
        (_, 47) => {
            let gre = payload.payload;
            let (has_key, is_numbered) = (gre[0] & 0x20 != 0, gre[0] & 0x10 != 0);
            let key = u32::from_be_bytes(gre[4..8].try_into().unwrap());
            let key = if has_key {
                format!(" {key}")
            } else {
                String::new()
            };
            let inner = &gre[4 + 4 * (usize::from(has_key) + usize::from(is_numbered))..];
            let numbered = if is_numbered { " numbered" } else { "" };
            format!("gre {to}{key}{numbered}{mark} | {}", describe_ip(inner))
        }
        (_, protocol) => format!("{from} > {to} protocol {protocol}{mark}"),
    }
}

fn describe_gtp(to: IpAddr, mark: &str, gtp: &[u8]) -> String {
    let teid = u32::from_be_bytes(gtp[4..8].try_into().unwrap());
    match gtp[1] {
        255 => {}
        254 => return format!("end-marker {to} {teid}"),
        26 => return "error-indication".into(),
        other => return format!("gtp message {other}"),
    }
    let numbered = if gtp[0] & 2 != 0 { " numbered" } else { "" };
    let (qfi, start) = match gtp[0] & 7 {
        0 => (String::new(), 8),
        4.. => (format!(" qfi {}", gtp[14] & 0x3f), 16),
        _ => (String::new(), 12),
    };
    format!(
        "gtp {to} {teid}{qfi}{numbered}{mark} | {}",
        describe_ip(&gtp[start..])
    )
}
