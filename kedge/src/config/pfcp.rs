//! `[control] pfcp` and the `[pfcp]` section.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use kedge_pfcp::{NodeId, Settings};
use pipeline_spec::Node;
use serde::Deserialize;
use toml::Spanned;

use super::values::{Address, Number, OneOrMany, Parse, Value};
use super::{Control, File, Problem};

/// TS 29.244 §4.2.2.
const PORT: u16 = 8805;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [pfcp] section")]
pub(super) struct Pfcp {
    node_id: Option<Value<NodeId>>,
    peers: Option<OneOrMany<Peer>>,
    tunnel_addresses: Option<Spanned<OneOrMany<Address>>>,
    core_tunnel_addresses: Option<Spanned<OneOrMany<Address>>>,
    kernel_gtpu: Option<bool>,
    heartbeat_interval: Option<Value<Duration>>,
    timeout: Option<Value<Duration>>,
    attempts: Option<Number<1, 255>>,
    network_instances: BTreeMap<String, String>,
    pool: Vec<Pool>,
    slice: Vec<Spanned<Slice>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[pfcp.pool]] section")]
struct Pool {
    prefix: Spanned<Value<IpNet>>,
    dnn: Option<String>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[pfcp.slice]] section")]
struct Slice {
    sst: Option<Number<0, 255>>,
    sd: Option<Differentiator>,
    dnn: Option<String>,
    nrp_id: Number<0, { u32::MAX }>,
}

/// An S-NSSAI's slice differentiator. It must be a string, since 010203 would be read as decimal.
#[derive(Debug, Deserialize)]
#[serde(try_from = "toml::Value")]
struct Differentiator(u32);

impl TryFrom<toml::Value> for Differentiator {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let is_hex = |text: &&str| text.len() == 6 && text.bytes().all(|c| c.is_ascii_hexdigit());
        let digits = value.as_str().filter(is_hex);
        let sd = digits.and_then(|digits| u32::from_str_radix(digits, 16).ok());
        sd.map(Self)
            .ok_or("expected six hex digits in quotes, such as \"010203\"")
    }
}

/// An address, with or without a port.
#[derive(Debug)]
pub(super) struct Listener(SocketAddr);

impl Parse for Listener {
    fn parse(text: &str) -> Result<Self, String> {
        let bare = text.parse().map(|address| SocketAddr::new(address, PORT));
        let address = bare.or_else(|_| <SocketAddr as Parse>::parse(text));
        let expected = "expected an address, such as 127.0.0.7, 192.0.2.1:8805 or [::]:8805";
        address.map(Self).map_err(|_| expected.into())
    }
}

#[derive(Debug)]
struct Peer(IpNet);

impl Parse for Peer {
    fn parse(text: &str) -> Result<Self, String> {
        let single = text.parse::<IpAddr>().map(IpNet::from);
        single.or_else(|_| <IpNet as Parse>::parse(text)).map(Self)
    }
}

impl Parse for NodeId {
    fn parse(text: &str) -> Result<Self, String> {
        let is_label = |label: &str| {
            let is_plain = label
                .bytes()
                .all(|c| c.is_ascii_alphanumeric() || b"-_".contains(&c));
            is_plain && (1..64).contains(&label.len())
        };
        let name = text.strip_suffix('.').unwrap_or(text);
        let is_name =
            name.len() < 254 && name.split('.').all(is_label) && name.contains(char::is_alphabetic);
        match text.parse() {
            Ok(address) => Ok(Self::Address(address)),
            Err(_) if is_name => Ok(Self::Name(name.to_ascii_lowercase())),
            Err(_) => Err("expected an address or a domain name".into()),
        }
    }
}

pub(super) fn addresses(control: &Control) -> Vec<SocketAddr> {
    let listed = control.pfcp.iter().flat_map(|list| &list.get_ref().0);
    listed.map(|own| own.0).collect()
}

pub(super) fn settings(file: &File, node: &Node) -> Result<Settings, Problem> {
    let default = Settings::default();
    let Some(section) = &file.pfcp else {
        return Ok(default);
    };
    if addresses(&file.control).is_empty() {
        return Err(Problem {
            place: None,
            cause: "[pfcp] has no effect without an address for `pfcp` in [control]".into(),
        });
    }
    let time = |given: Option<Value<Duration>>, default| given.map_or(default, |own| own.0);
    Ok(Settings {
        node_id: section.node_id.clone().map(|own| own.0),
        peers: (section.peers.as_ref()).map(|all| all.0.iter().map(|own| own.0).collect()),
        tunnel_addresses: tunnel_addresses(section.tunnel_addresses.as_ref(), node)?,
        core_tunnel_addresses: tunnel_addresses(section.core_tunnel_addresses.as_ref(), node)?,
        kernel_gtpu: section.kernel_gtpu.unwrap_or(default.kernel_gtpu),
        heartbeat_interval: time(section.heartbeat_interval, default.heartbeat_interval),
        timeout: time(section.timeout, default.timeout),
        attempts: section.attempts.map_or(default.attempts, Number::get),
        network_instances: section.network_instances.clone().into_iter().collect(),
        pools: section.pool.iter().map(pool).collect::<Result<_, _>>()?,
        slices: section.slice.iter().map(slice).collect::<Result<_, _>>()?,
    })
}

fn tunnel_addresses(
    given: Option<&Spanned<OneOrMany<Address>>>,
    node: &Node,
) -> Result<Vec<IpAddr>, Problem> {
    let mut all = Vec::<IpAddr>::new();
    let Some(given) = given else {
        return Ok(all);
    };
    for &Address(address) in &given.get_ref().0 {
        if !node.addresses().any(|own| own == address) {
            return Err(Problem::at(
                given,
                format!("{address} is not an address of this node"),
            ));
        }
        if all.iter().any(|own| own.is_ipv4() == address.is_ipv4()) {
            return Err(Problem::at(
                given,
                "expected at most one address of each IP version",
            ));
        }
        all.push(address);
    }
    Ok(all)
}

fn pool(given: &Pool) -> Result<kedge_pfcp::Pool, Problem> {
    let (prefix, dnn) = (given.prefix.get_ref().0, given.dnn.clone());
    match prefix.prefix_len() {
        ..=64 => Ok(kedge_pfcp::Pool { prefix, dnn }),
        _ => Err(Problem::at(
            &given.prefix,
            "each UE gets a /64, so a pool cannot be smaller",
        )),
    }
}

fn slice(given: &Spanned<Slice>) -> Result<kedge_pfcp::SliceMapping, Problem> {
    let Slice {
        sst,
        sd,
        dnn,
        nrp_id,
    } = given.get_ref();
    if sd.is_some() && sst.is_none() {
        return Err(Problem::at(given, "`sd` needs `sst`"));
    }
    Ok(kedge_pfcp::SliceMapping {
        sst: sst.map(Number::get),
        sd: sd.as_ref().map(|own| own.0),
        dnn: dnn.clone(),
        nrp_id: nrp_id.get(),
    })
}
