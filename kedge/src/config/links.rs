//! The sections that repeat: ports, interfaces, routes and neighbours.

use dpdk::DeviceName;
use ipnet::IpNet;
use kedge_runtime::PortOptions;
use pipeline_spec::{BitRate, Mac, limits};
use serde::Deserialize;
use toml::Spanned;

use super::Problem;
use super::values::{Address, LinkAddress, Name, Number, OneOrMany, Parse, Value};

type Mtu = Number<{ limits::MIN_MTU as u32 }, { limits::MAX_MTU as u32 }>;
type VlanId = Number<1, 4094>;
pub(super) type Named = Spanned<Value<Name>>;
pub(super) type Addresses = Option<Spanned<OneOrMany<LinkAddress>>>;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[port]] section")]
pub struct Port {
    pub(super) name: Named,
    device: Option<Spanned<Value<DeviceName>>>,
    mac: Option<Value<Mac>>,
    pub(super) addresses: Addresses,
    mtu: Option<Mtu>,
    pub(super) speed: Option<Value<BitRate>>,
    pub(super) proxy: Option<OneOrMany<IpNet>>,
    queues: Option<Number<1, { limits::WORKERS as u32 }>>,
    descriptors: Option<Number<64, 32_768>>,
    kernel_tap: Option<Value<TapName>>,
}

#[derive(Debug)]
struct TapName(String);

impl Parse for TapName {
    fn parse(text: &str) -> Result<Self, String> {
        let is_plain = |c: u8| c.is_ascii_alphanumeric() || b"-_".contains(&c);
        match (1..16).contains(&text.len()) && text.bytes().all(is_plain) {
            true => Ok(Self(text.into())),
            false => Err("expected an interface name: 1 to 15 letters, digits, - or _".into()),
        }
    }
}

impl Port {
    /// Every port of a configuration that was loaded to run has one.
    pub fn device(&self) -> Option<&DeviceName> {
        self.device.as_ref().map(|device| &device.get_ref().0)
    }

    /// The interface by which the kernel shares the port.
    pub fn kernel_tap(&self) -> Option<&str> {
        self.kernel_tap.as_ref().map(|name| &*name.0.0)
    }

    pub fn mac(&self) -> Option<Mac> {
        self.mac.map(|mac| mac.0)
    }

    pub fn mtu(&self) -> u16 {
        self.mtu.map_or(1500, Number::get)
    }

    /// Returns `None` for a port without a device, which only a replay allows.
    pub(super) fn options(&self, workers: usize) -> Option<PortOptions> {
        Some(PortOptions {
            device: self.device()?.clone(),
            kernel_tap: self.kernel_tap().map(Into::into),
            mac: self.mac(),
            mtu: self.mtu(),
            queues: self.queues.map_or(workers, Number::get).min(workers) as u16,
            descriptors: self.descriptors.map_or(1024, Number::get),
        })
    }
}

pub(super) fn check_devices(ports: &[Port]) -> Result<(), Problem> {
    for (index, port) in ports.iter().enumerate().take(limits::PORTS) {
        let Some(device) = &port.device else {
            return Err(Problem::at(
                &port.name,
                "missing key `device`, which a port needs to run",
            ));
        };
        let name = device.get_ref();
        // Two taps of one name would be two queues of one interface.
        let iface = name.argument("iface").filter(|_| name.is_tap());
        for earlier in ports[..index].iter().filter_map(Port::device) {
            if earlier.name() == name.name() {
                return Err(Problem::at(
                    device,
                    format!("another port has the device {}", name.name()),
                ));
            }
            if iface.is_some() && earlier.is_tap() && earlier.argument("iface") == iface {
                return Err(Problem::at(device, "another tap has this iface"));
            }
        }
        if iface.is_some_and(|iface| iface.len() > 15) {
            return Err(Problem::at(
                device,
                "the name of a kernel interface has 15 bytes at most",
            ));
        }
    }
    Ok(())
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [[interface]] section")]
pub(super) struct Interface {
    pub name: Named,
    pub port: Named,
    pub vlan: Spanned<VlanId>,
    pub outer_vlan: Option<VlanId>,
    pub outer_tpid: Option<Spanned<u16>>,
    pub addresses: Addresses,
    pub mtu: Option<Spanned<Mtu>>,
    pub proxy: Option<OneOrMany<IpNet>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[route]] section")]
pub(super) struct Route {
    pub prefix: Spanned<Value<IpNet>>,
    pub via: Option<Spanned<OneOrMany<Address>>>,
    pub interface: Option<Named>,
    #[serde(default)]
    pub transit: bool,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[neighbor]] section")]
pub(super) struct Neighbor {
    pub address: Spanned<Value<Address>>,
    pub mac: Value<Mac>,
    pub interface: Option<Named>,
}
