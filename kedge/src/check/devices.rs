//! Whether the ports' devices can be opened: taps, the kernel's interfaces and NICs.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use super::host::Host;
use super::report::{Level, Report};
use crate::config::Config;

const PCI: &str = "sys/bus/pci/devices";
const CAP_NET_ADMIN: u32 = 12;
/// DPDK works beside these kernel drivers, so their devices stay bound to them.
const BIFURCATED: [&str; 3] = ["mlx4_core", "mlx5_core", "mana"];
/// VFIO lets devices with these drivers share a group.
const HARMLESS: [&str; 3] = ["vfio-pci", "pci-stub", "pcieport"];

pub fn examine(host: &Host, config: Option<&Config>, report: &mut Report) {
    let Some(config) = config else {
        taps(host, Level::Warning, report);
        return match host.list("sys/kernel/iommu_groups").len() {
            0 => no_iommu(host, Level::Warning, "IOMMU", report),
            groups => report.ok("IOMMU", format!("it is on, with {groups} groups")),
        };
    };
    let mut has_taps = false;
    for (port, named) in config.ports.iter().zip(&config.node.ports) {
        let Some(device) = port.device() else {
            continue;
        };
        has_taps |= device.is_tap() || port.kernel_tap().is_some();
        let subject = format!("port {}", named.name);
        if device.is_pci() {
            nic(host, &subject, device.name(), report);
        } else if let Some(name) = device.argument("iface").filter(|_| !device.is_tap()) {
            interface(host, &subject, name, report);
        }
    }
    if has_taps {
        taps(host, Level::Error, report);
    }
}

/// The first value on a line of this process's status.
fn status(host: &Host, label: &str) -> Option<String> {
    let status = host.read("proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix(label))?;
    Some(line.split_whitespace().next()?.into())
}

fn taps(host: &Host, level: Level, report: &mut Report) {
    const SUBJECT: &str = "taps";
    let held = status(host, "CapEff:").and_then(|bits| u64::from_str_radix(&bits, 16).ok());
    if !host.path("dev/net/tun").exists() {
        report
            .add(level, SUBJECT, "/dev/net/tun is missing")
            .fix("modprobe tun, or start the container with --device /dev/net/tun");
    } else if held.is_some_and(|bits| bits >> CAP_NET_ADMIN & 1 == 0) {
        // The node may be started by another user than this check.
        report
            .warning(SUBJECT, "this user lacks CAP_NET_ADMIN")
            .fix("Run kedge as root or as its service, or give the container --cap-add NET_ADMIN.");
    } else {
        report.ok(SUBJECT, "/dev/net/tun is there");
    }
}

fn interface(host: &Host, subject: &str, name: &str, report: &mut Report) {
    match host
        .read(&format!("sys/class/net/{name}/operstate"))
        .as_deref()
    {
        None => report
            .error(subject, format!("there is no interface {name}"))
            .fix("Name one of those that `ip link` lists."),
        Some("down") => report
            .warning(subject, format!("the interface {name} is down"))
            .fix(format!("ip link set {name} up")),
        Some(_) => report.ok(subject, format!("the interface {name} is there")),
    }
}

fn nic(host: &Host, subject: &str, address: &str, report: &mut Report) {
    if !host.path(&format!("{PCI}/{address}")).exists() {
        return report
            .error(subject, format!("there is no PCI device {address}"))
            .fix("Name one of those that `lspci -D` lists.");
    }
    let bind = format!("modprobe vfio-pci && dpdk-devbind.py --bind vfio-pci {address}");
    let group = host.link(&format!("{PCI}/{address}/iommu_group"));
    let driver = host.link(&format!("{PCI}/{address}/driver"));
    let bound = format!(
        "{address} is bound to {}",
        driver.as_deref().unwrap_or("no driver")
    );
    match driver.as_deref() {
        Some(own) if BIFURCATED.contains(&own) => return report.ok(subject, bound),
        Some("igb_uio" | "uio_pci_generic") => {
            let text = bound + ", which needs root and huge pages, and leaves memory unprotected";
            return report.warning(subject, text).fix(bind);
        }
        Some("vfio-pci") => report.ok(subject, bound),
        _ => report.error(subject, bound).fix(bind),
    }
    let Some(group) = group else {
        return no_iommu(host, Level::Error, subject, report);
    };
    let members = host.list(&format!("sys/kernel/iommu_groups/{group}/devices"));
    for other in members.iter().filter(|other| *other != address) {
        let driver = host.link(&format!("{PCI}/{other}/driver"));
        if let Some(driver) = driver.filter(|own| !HARMLESS.contains(&&**own)) {
            report
                .error(
                    subject,
                    format!("{other} shares IOMMU group {group}, and {driver} has it"),
                )
                .fix(format!("dpdk-devbind.py --bind vfio-pci {other}"));
        }
    }
    if driver.as_deref() == Some("vfio-pci") {
        group_file(host, subject, &group, report);
    }
}

fn group_file(host: &Host, subject: &str, group: &str, report: &mut Report) {
    let names = [
        format!("dev/vfio/{group}"),
        format!("dev/vfio/noiommu-{group}"),
    ];
    let Some(file) = names.iter().find(|name| host.path(name).exists()) else {
        return report
            .error(subject, format!("/{} is missing", names[0]))
            .fix(format!(
                "Start the container with --device /{} --device /dev/vfio/vfio",
                names[0]
            ));
    };
    // Only one process can have it open, so trying that could get in a node's way.
    let user = status(host, "Uid:").and_then(|id| id.parse::<u32>().ok());
    let is_closed = |file: Metadata| {
        file.mode() & 0o066 == 0 && user.is_some_and(|user| ![0, file.uid()].contains(&user))
    };
    if host.path(file).metadata().is_ok_and(is_closed) {
        report
            .warning(subject, format!("this user may not open /{file}"))
            .fix(format!(
                "Give it to the user that runs the node: chown kedge /{file}"
            ));
    }
}

fn no_iommu(host: &Host, level: Level, subject: &str, report: &mut Report) {
    const UNSAFE_MODE: &str = "sys/module/vfio/parameters/enable_unsafe_noiommu_mode";
    let is_waived = host.read(UNSAFE_MODE).as_deref() == Some("Y");
    let (level, text) = match is_waived {
        true => (
            Level::Warning,
            "the IOMMU is off, so NICs can write to any memory",
        ),
        false => (
            level,
            "the IOMMU is off, and vfio-pci needs it to drive a NIC",
        ),
    };
    report.add(level, subject, text).fix(
        "Turn on VT-d or AMD-Vi in the firmware, and boot with iommu=pt (and intel_iommu=on).",
    );
}
