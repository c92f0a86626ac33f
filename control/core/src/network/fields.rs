//! Fields that rules and ACL entries have in common.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use kedge_model::limits::MATCHES;
use kedge_model::proto::TcpFlag;
use kedge_model::{Error, Result};
use pipeline_spec::{Mac, Masked, Match, Span};

use super::parse_given;

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;

/// The matches that a rule stands for: one for each combination of the values that it lists.
pub struct Alternatives(pub Vec<Match>);

impl Alternatives {
    /// With no `values`, the field is left as it is.
    pub fn vary<T: Copy>(&mut self, values: &[T], set: impl Fn(&mut Match, T)) -> Result<()> {
        if self.0.len().saturating_mul(values.len()) > MATCHES {
            return Err(too_many_matches());
        }
        if !values.is_empty() {
            let pairs =
                (self.0.iter()).flat_map(|one| values.iter().map(move |&value| (one, value)));
            let varied = pairs.map(|(one, value)| {
                let mut one = one.clone();
                set(&mut one, value);
                one
            });
            self.0 = varied.collect();
        }
        Ok(())
    }

    /// An ICMP code without a type stands for that code of every type.
    pub fn vary_icmp(&mut self, kind: Option<u32>, code: Option<u32>) -> Result<()> {
        let kinds = match (kind, code) {
            (None, None) => return Ok(()),
            (None, Some(_)) => 0..=255,
            (Some(kind), _) => kind..=kind,
        };
        let value = |kind: u32, default| (kind * 256 + code.unwrap_or(default)) as u16;
        let spans: Vec<_> = kinds
            .map(|kind| Span::new(value(kind, 0), value(kind, 255)))
            .collect();
        self.vary(&spans, |one, span| one.ip.icmp = Some(span))
    }
}

pub fn too_many_matches() -> Error {
    Error::limit(MATCHES, "combinations of matched values")
}

/// Every address of one IP version.
pub fn any_address(v6: bool) -> Span<IpAddr> {
    if v6 {
        Span::new(
            Ipv6Addr::UNSPECIFIED.into(),
            Ipv6Addr::from(u128::MAX).into(),
        )
    } else {
        Span::new(Ipv4Addr::UNSPECIFIED.into(), Ipv4Addr::BROADCAST.into())
    }
}

/// The mask's leaf is named `leaf` with `-mask`.
pub fn mac(
    value: &Option<String>,
    mask: &Option<String>,
    leaf: &str,
) -> Result<Option<Masked<Mac>>> {
    let mask_leaf = format!("{leaf}-mask");
    match (parse_given(value, leaf)?, parse_given(mask, &mask_leaf)?) {
        (None, Some(_)) => Err(Error::invalid(format_args!("this needs {leaf}")).at(mask_leaf)),
        (value, mask) => Ok(value.map(|value| Masked {
            value,
            mask: mask.unwrap_or(Mac::BROADCAST),
        })),
    }
}

/// As the bits of the TCP header.
pub fn tcp_flags(flags: &[i32]) -> u8 {
    let bit = |flag: &i32| 0x80u8.checked_shr((flag - TcpFlag::Cwr as i32) as u32);
    flags.iter().filter_map(bit).fold(0, |all, bit| all | bit)
}

pub fn ethertype(text: &Option<String>) -> Result<Option<u16>> {
    let Some(text) = text else { return Ok(None) };
    let refuse =
        |cause: &str| Err(Error::invalid(format_args!("'{text}' {cause}")).at("ethertype"));
    let text = text.to_ascii_lowercase();
    let number = match text.strip_prefix("0x") {
        Some(hex) => u16::from_str_radix(hex, 16).ok(),
        None => text.parse().ok(),
    };
    let named = || {
        ETHERTYPES
            .iter()
            .find(|known| known.0 == text)
            .map(|known| known.1)
    };
    match number.or_else(named) {
        None => refuse("is neither a 16-bit number nor a name of ietf-ethertypes"),
        Some(0x8100 | 0x88a8) => refuse("is a VLAN tag, and the type after the tags is matched"),
        Some(0x0806) => refuse("is ARP, which rules do not see"),
        value => Ok(value),
    }
}

/// The names of `ietf-ethertypes` (RFC 8519).
#[rustfmt::skip]
const ETHERTYPES: &[(&str, u16)] = &[
    ("ipv4", 0x0800), ("arp", 0x0806), ("wlan", 0x0842), ("trill", 0x22f3), ("srp", 0x22ea),
    ("decnet", 0x6003), ("rarp", 0x8035), ("appletalk", 0x809b), ("aarp", 0x80f3), ("vlan", 0x8100),
    ("ipx", 0x8137), ("qnx", 0x8204), ("ipv6", 0x86dd), ("efc", 0x8808), ("esp", 0x8809),
    ("cobranet", 0x8819), ("mpls-unicast", 0x8847), ("mpls-multicast", 0x8848),
    ("pppoe-discovery", 0x8863), ("pppoe-session", 0x8864), ("intel-ans", 0x886d),
    ("jumbo-frames", 0x8870), ("homeplug", 0x887b), ("eap", 0x888e), ("profinet", 0x8892),
    ("hyperscsi", 0x889a), ("aoe", 0x88a2), ("ethercat", 0x88a4), ("provider-bridging", 0x88a8),
    ("ethernet-powerlink", 0x88ab), ("goose", 0x88b8), ("gse", 0x88b9), ("sv", 0x88ba),
    ("lldp", 0x88cc), ("sercos", 0x88cd), ("wsmp", 0x88dc), ("homeplug-av-mme", 0x88e1),
    ("mrp", 0x88e3), ("macsec", 0x88e5), ("pbb", 0x88e7), ("cfm", 0x8902), ("fcoe", 0x8906),
    ("fcoe-ip", 0x8914), ("roce", 0x8915), ("tte", 0x891d), ("hsr", 0x892f),
];
