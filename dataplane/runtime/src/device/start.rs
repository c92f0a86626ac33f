//! Starts DPDK and the ports.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use dpdk::{Device, DeviceName, DeviceOptions, Eal, EalOptions, NumaNode, RssOptions, RssState};
use kedge_engine::Resources;
use pipeline_spec::{BitRate, Mac, Node, PortId, RSS_KEY, Role, Rss, Speed};

use super::kernel::Tap;
use super::pools::{self, FreeMemory, Pools};
use super::queues::{self, Queues};
use super::{DpdkOptions, PortOptions};

/// How long NICs may take to negotiate the speed that slices will share.
const NEGOTIATION: Duration = Duration::from_secs(9);

pub struct Devices {
    pub eal: Eal,
    pub pools: Pools,
    pub ports: Vec<dpdk::Port>,
    pub taps: Vec<Tap>,
    /// The queues of each worker.
    pub queues: Vec<Queues>,
    pub resources: Resources,
}

impl Devices {
    /// Fills in the MACs and speeds that `node` leaves to the devices. DPDK's own threads run on
    /// `control_cores`.
    pub fn start(
        node: &mut Node,
        options: &DpdkOptions,
        workers: usize,
        control_cores: &[usize],
    ) -> anyhow::Result<Self> {
        let mut names: Vec<_> = options
            .ports
            .iter()
            .map(|port| port.device.clone())
            .collect();
        let mut shared = Vec::new();
        for (index, port) in options.ports.iter().enumerate() {
            if let Some(name) = &port.kernel_tap {
                let device = format!("net_tap_kernel{index},iface={name}").parse();
                names.push(device.map_err(|cause| anyhow!("kernel_tap {name}: {cause}"))?);
                shared.push((PortId(index as u8), name.to_owned()));
            }
        }
        let shape = pools::shape(node, options, workers);
        let mut extra_arguments = options.eal.clone();
        let no_huge = extra_arguments
            .extract_if(.., |argument| argument == "--no-huge")
            .count()
            > 0;
        let free_memory = FreeMemory {
            huge_pages: (!no_huge).then(dpdk::free_huge_page_bytes),
            ordinary: dpdk::available_bytes().unwrap_or(usize::MAX),
        };
        let eal = Eal::start(&EalOptions {
            cores: control_cores,
            devices: &names,
            memory: pools::memory(shape, &names, free_memory)?,
            extra_arguments: &extra_arguments,
        })?;

        let mut opened = Vec::new();
        for (name, port) in names.iter().zip(&node.ports) {
            opened.push(Device::open(eal, name).with_context(|| format!("port {}", port.name))?);
        }
        let pools = Pools::new(eal, shape, opened.iter().map(Device::numa_node).collect())?;

        let mut queues: Vec<_> = (0..workers).map(|_| Queues::default()).collect();
        let (mut ports, mut udp6_offload, mut in_transmission) = (Vec::new(), Vec::new(), 0);
        for (index, device) in opened.into_iter().enumerate() {
            let id = PortId(index as u8);
            let settings = device_options(node, id, &options.ports[index]);
            let port = &mut node.ports[index];
            let pool = pools.nearest(device.numa_node()).regular;
            let started = device
                .start(&settings, pool)
                .with_context(|| format!("port {}", port.name))?;
            port.mac = Mac(started.mac);
            tracing::info!(
                "port {} is {}: MAC {}, {} receive and {} transmit queues",
                port.name,
                names[index].name(),
                port.mac,
                started.rx.len(),
                started.tx.len(),
            );
            if let Some(rss) = &started.rss {
                log_rss(&port.name, rss);
            }
            udp6_offload.extend(started.finishes_udp_checksums.then_some(id));
            in_transmission +=
                started.tx_ring_buffers + queues::assign(id, started.rx, started.tx, &mut queues);
            ports.push(started.port);
        }
        let mut taps = Vec::new();
        let addresses = Arc::new(BTreeSet::from_iter(node.addresses()));
        for (index, (port, name)) in (ports.len()..).zip(shared) {
            let settings = DeviceOptions {
                queues: 1,
                descriptors: 256,
                mac: None,
                ..device_options(node, port, &options.ports[usize::from(port.0)])
            };
            let pool = pools.nearest(NumaNode::ANY).regular;
            let started =
                Device::open(eal, &names[index]).and_then(|own| own.start(&settings, pool));
            let started = started.with_context(|| format!("kernel_tap {name}"))?;
            let mac = node.ports[usize::from(port.0)].mac;
            ensure!(
                started.port.set_kernel_mac(mac.0),
                "kernel_tap {name} does not take the MAC {mac}"
            );
            let tap = Tap {
                port,
                tx_index: PortId(index as u8),
                addresses: addresses.clone(),
                lost: Arc::default(),
            };
            in_transmission += queues::assign(tap.tx_index, started.rx, started.tx, &mut queues);
            queues.iter_mut().for_each(|own| own.add_tap(tap.clone()));
            taps.push(tap);
        }
        learn_speeds(node, &ports, &names);
        let spare_buffers = pools.spare(workers, in_transmission)?;
        let resources = Resources {
            workers,
            spare_buffers,
            udp6_offload,
            promiscuous: false,
        };
        Ok(Self {
            eal,
            pools,
            ports,
            taps,
            queues,
            resources,
        })
    }
}

fn device_options(node: &Node, id: PortId, port: &PortOptions) -> DeviceOptions {
    let interfaces = node
        .interfaces
        .iter()
        .filter(|interface| interface.port == id);
    let tags = interfaces
        .map(|interface| interface.vlans.len())
        .max()
        .unwrap_or(0);
    DeviceOptions {
        queues: port.queues,
        descriptors: port.descriptors,
        mtu: port.mtu,
        tag_bytes: 4 * tags as u16,
        mac: port.mac.map(|mac| mac.0),
        rss: Some(RssOptions {
            key: &RSS_KEY,
            queue_of_hash: |hash, queues| Rss::new(queues.into()).worker_of_hash(hash) as u16,
            is_anchor: node.role == Role::Anchor,
        }),
    }
}

fn log_rss(port: &str, rss: &RssState) {
    let plain = match rss.hashes_subscriber_address {
        true => "the subscriber's address",
        false => "addresses and ports at best",
    };
    tracing::info!(
        "port {port} spreads GTP-U over its queues by {}, and other packets by {plain}",
        rss.gtpu
    );
    if !rss.is_predictable {
        tracing::info!(
            "port {port} has not taken the RSS key and table, so workers will hand more packets \
             to each other"
        );
    }
}

fn learn_speeds(node: &mut Node, devices: &[dpdk::Port], names: &[DeviceName]) {
    let deadline = Instant::now() + NEGOTIATION;
    for ((port, device), name) in node.ports.iter_mut().zip(devices).zip(names) {
        if port.speed.is_some() {
            continue;
        }
        while name.is_pci() && !device.link().up && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(50));
        }
        let rate = device.link().bits_per_second.map(BitRate);
        port.speed = rate.map(|rate| Speed {
            rate,
            of_link: true,
        });
        if rate.is_none() {
            tracing::warn!(
                "port {} reports no link speed: set its speed to use slices on it",
                port.name
            );
        }
    }
}
