//! How a user names a device.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::NumaNode;

/// A PCI address or a virtual device, with the driver's arguments after commas.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeviceName {
    /// The device's name, as DPDK spells it.
    name: String,
    /// The driver's arguments with their leading comma, or else nothing.
    arguments: String,
    is_pci: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "a device is a PCI address such as 0000:3b:00.0, or a virtual device such as net_tap0,iface=n3"
)]
pub struct BadDeviceName;

impl DeviceName {
    /// Returns the name without the driver's arguments.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_pci(&self) -> bool {
        self.is_pci
    }

    pub(crate) fn pci_folder(&self) -> PathBuf {
        Path::new("/sys/bus/pci/devices").join(&self.name)
    }

    /// Returns a PCI device's NUMA node, as the kernel knows it.
    pub fn numa_node(&self) -> Option<NumaNode> {
        let text = std::fs::read_to_string(self.pci_folder().join("numa_node")).ok()?;
        text.trim().parse().ok().map(NumaNode::from_raw)
    }

    /// The value of a driver's argument.
    pub fn argument(&self, key: &str) -> Option<&str> {
        let mut pairs = self
            .arguments
            .split(',')
            .filter_map(|pair| pair.split_once('='));
        pairs.find(|(name, _)| *name == key).map(|(_, value)| value)
    }

    pub fn is_tap(&self) -> bool {
        self.name.starts_with("net_tap")
    }

    /// The driver does not give back the buffers in its rings when it is closed.
    pub fn keeps_buffers(&self) -> bool {
        self.name.starts_with("net_af_xdp")
    }

    /// The driver frees each buffer as it sends it.
    pub(crate) fn copies_frames(&self) -> bool {
        let drivers = ["net_tap", "net_pcap", "net_memif", "net_af_packet"];
        drivers.iter().any(|driver| self.name.starts_with(driver))
            && self.argument("zero-copy") != Some("yes")
    }
}

fn pci_address(text: &str) -> Option<String> {
    let hex = |part| u32::from_str_radix(part, 16).ok();
    let (rest, function) = text.rsplit_once('.')?;
    let (rest, device) = rest.rsplit_once(':')?;
    let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
    let (domain, bus, device, function) = (hex(domain)?, hex(bus)?, hex(device)?, hex(function)?);
    (bus < 256 && device < 32 && function < 8)
        .then(|| format!("{domain:04x}:{bus:02x}:{device:02x}.{function}"))
}

impl FromStr for DeviceName {
    type Err = BadDeviceName;

    fn from_str(text: &str) -> Result<Self, BadDeviceName> {
        let text = text.trim();
        let (name, arguments) = text.split_at(text.find(',').unwrap_or(text.len()));
        let pci = pci_address(name);
        let is_virtual = name.starts_with(|first: char| first.is_ascii_alphabetic())
            && name
                .chars()
                .all(|letter| letter.is_ascii_alphanumeric() || "_-.".contains(letter));
        if !(pci.is_some() || is_virtual) || arguments.contains(char::is_control) {
            return Err(BadDeviceName);
        }
        Ok(Self {
            is_pci: pci.is_some(),
            name: pci.unwrap_or_else(|| name.into()),
            arguments: arguments.into(),
        })
    }
}

impl fmt::Display for DeviceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.name, self.arguments)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_take_the_form_that_dpdk_uses() {
        let pci: DeviceName = "3B:00.1,rx_vec_en=1".parse().unwrap();
        assert!(pci.is_pci());
        assert_eq!(pci.to_string(), "0000:3b:00.1,rx_vec_en=1");

        let tap: DeviceName = "net_tap0,iface=n3".parse().unwrap();
        assert!(tap.is_tap() && !tap.is_pci());
        assert_eq!(
            (tap.name(), tap.argument("iface")),
            ("net_tap0", Some("n3"))
        );

        for bad in [
            "",
            "3b:00",
            "3b:20.0",
            "--help",
            "net_tap0 x",
            "net_tap0,a=\0",
        ] {
            assert_eq!(bad.parse::<DeviceName>(), Err(BadDeviceName), "{bad}");
        }
    }
}
