//! When GTP-U with a control plane goes through the kernel's sockets, and not through a port.

use std::net::IpAddr;

use pipeline_spec::Node;

use super::Path;

/// Whether packets to a control plane's `address` take the kernel's way. PFCP itself does, so the
/// ports take over only for one on their own links, or for another address that they can route.
pub fn carries(node: &Node, pfcp: Path, address: IpAddr) -> bool {
    let mut subnets = node.interfaces.iter().flat_map(|link| &link.addresses);
    let is_routed = || node.routes.iter().any(|own| own.prefix.contains(&address));
    address.is_loopback()
        || !subnets.any(|own| own.contains(&address))
            && (address == pfcp.remote.ip() || !is_routed())
}

/// The node's address at which the data plane has the tunnels that the kernel receives.
pub fn anchor(node: &Node) -> Option<IpAddr> {
    node.addresses().next()
}
