//! Opening a device and setting it up.

use std::ffi::{CString, c_int};
use std::path::Path;
use std::ptr;

use dpdk_sys as sys;
use parking_lot::Mutex;

use crate::rss::{self, RssOptions, RssPort, RssState};
use crate::tap::{self, KernelSide};
use crate::{DeviceName, Eal, Error, NumaNode, Pool, Port, RxQueue, TxQueue, log};

/// Setting up devices is not thread-safe in DPDK. This also holds the ports that have an owner.
static OPENED: Mutex<Vec<u16>> = Mutex::new(Vec::new());

#[derive(Clone, Copy, Debug)]
pub struct DeviceOptions {
    /// The most queues that are wanted in each direction.
    pub queues: u16,
    /// The length of each ring, which the device may round.
    pub descriptors: u16,
    /// The largest IP packet.
    pub mtu: u16,
    /// The bytes of VLAN tags that may come on top of that.
    pub tag_bytes: u16,
    /// `None` takes the device's own.
    pub mac: Option<[u8; 6]>,
    /// `None` leaves the key and the redirection table to the driver.
    pub rss: Option<RssOptions>,
}

/// A device that is open and not yet started.
pub struct Device {
    id: u16,
    is_tap: bool,
    copies_frames: bool,
    info: sys::rte_eth_dev_info,
}

pub struct Started {
    pub port: Port,
    /// There are as many receive queues as were asked for, or as the device has.
    pub rx: Vec<RxQueue>,
    /// The same holds for the transmit queues, of which there is at least one.
    pub tx: Vec<TxQueue>,
    pub mac: [u8; 6],
    pub finishes_udp_checksums: bool,
    /// This is `None` with one receive queue, or if no RSS settings were given.
    pub rss: Option<RssState>,
    /// The most buffers that the transmit rings keep from the pools.
    pub tx_ring_buffers: u32,
}

fn check(result: c_int, failure: &str, remedy: &str) -> Result<(), Error> {
    if result < 0 {
        return Err(Error::explained(failure, result, remedy));
    }
    log::forget();
    Ok(())
}

fn remedy_for(name: &DeviceName) -> &'static str {
    if name.is_pci() {
        "Bind it with `dpdk-devbind.py --bind vfio-pci`, and install its driver's librte-net package."
    } else if name.is_tap() {
        "net_tap needs /dev/net/tun, CAP_NET_ADMIN, and an iface name of 15 bytes at most that is free."
    } else if Path::new("/sys/class/net").join(name.name()).exists() {
        "To use an interface of the kernel, write net_af_packet0,iface=NAME."
    } else {
        "Check the driver's name and arguments, and that its librte-net package is installed."
    }
}

impl Device {
    pub fn open(_: Eal, name: &DeviceName) -> Result<Self, Error> {
        let c_string = |text: &str| CString::new(text).expect("a device name holds no NUL");
        let failure = format!("cannot open {}", name.name());
        let check = |result| check(result, &failure, remedy_for(name));
        let mut opened = OPENED.lock();
        log::forget();
        // EAL has probed the PCI devices.
        if !name.is_pci() {
            // SAFETY: EAL has started, the lock is held, and DPDK copies the string.
            check(unsafe { sys::rte_dev_probe(c_string(&name.to_string()).as_ptr()) })?;
        }
        let (mut id, mut info) = (0, sys::rte_eth_dev_info::default());
        // SAFETY: The lock is held, and the pointers are valid for the calls.
        unsafe {
            check(sys::kedge_find_port(
                c_string(name.name()).as_ptr(),
                &mut id,
            ))?;
            if opened.contains(&id) {
                return Err(Error(format!("{} is in use by another port", name.name())));
            }
            check(sys::rte_eth_dev_info_get(id, &mut info))?;
        }
        opened.push(id);
        Ok(Self {
            id,
            is_tap: name.is_tap(),
            copies_frames: name.copies_frames(),
            info,
        })
    }

    pub fn numa_node(&self) -> NumaNode {
        // SAFETY: The port is open.
        NumaNode::from_raw(unsafe { sys::rte_eth_dev_socket_id(self.id) })
    }

    /// Received frames go to buffers of `pool`.
    pub fn start(self, options: &DeviceOptions, pool: Pool) -> Result<Started, Error> {
        let lock = OPENED.lock();
        log::forget();
        let rx_queues = options.queues.min(self.info.max_rx_queues);
        let tx_queues = options.queues.min(self.info.max_tx_queues).max(1);
        let settings = self.settings(options, rx_queues)?;
        // SAFETY: The port is ours, and has not started.
        let result =
            unsafe { sys::rte_eth_dev_configure(self.id, rx_queues, tx_queues, &settings) };
        check(
            result,
            "the device refuses its settings",
            "Check the port's mtu and queues.",
        )?;
        // Most drivers have taken the MTU by now, and not all have this call.
        // SAFETY: The port is ours, and is configured.
        unsafe { sys::rte_eth_dev_set_mtu(self.id, settings.rxmode.mtu as u16) };
        log::forget();

        let tx_descriptors = self.set_up_rings(rx_queues, tx_queues, options.descriptors, pool)?;
        // SAFETY: The port is ours, and each of its queues is set up.
        let result = unsafe { sys::rte_eth_dev_start(self.id) };
        check(
            result,
            "the device did not start",
            "Check its arguments, and that a memif client's server is running.",
        )?;
        let mac = self.set_up_addresses(options.mac)?;
        let hashed = settings.rx_adv_conf.rss_conf.rss_hf;
        // SAFETY: The port has started, and the lock is held.
        let rss_port = unsafe { RssPort::new(self.id, &self.info) };
        let rss = options.rss.filter(|_| rx_queues > 1);
        let rss = rss.map(|rss| rss_port.set_up(&rss, rx_queues, hashed));
        drop(lock);

        let port = Port::new(
            self.id,
            self.is_tap.then(|| KernelSide::new(self.info.if_index)),
        );
        Ok(Started {
            rx: (0..rx_queues)
                .map(|queue| RxQueue::new(&port, queue))
                .collect(),
            tx: (0..tx_queues)
                .map(|queue| TxQueue::new(&port, queue))
                .collect(),
            port,
            mac,
            rss,
            finishes_udp_checksums: settings.txmode.offloads != 0,
            tx_ring_buffers: match self.copies_frames {
                true => 0,
                false => u32::from(tx_queues) * u32::from(tx_descriptors),
            },
        })
    }

    fn settings(
        &self,
        options: &DeviceOptions,
        rx_queues: u16,
    ) -> Result<sys::rte_eth_conf, Error> {
        // The Ethernet header and the FCS, where the driver states no MTU of its own.
        let by_frame = self.info.max_rx_pktlen.saturating_sub(18);
        let most = u32::from(self.info.max_mtu).min(by_frame);
        if u32::from(options.mtu) > most {
            return Err(Error(format!(
                "the device's MTU is {most} at most. Lower the port's mtu."
            )));
        }
        let mut settings = sys::rte_eth_conf::default();
        settings.rxmode.mtu = options.mtu.into();
        // A tap's MTU becomes the kernel's, and its offloads are software that we can do without.
        if self.is_tap {
            return Ok(settings);
        }
        settings.rxmode.mtu = most.min(u32::from(options.mtu) + u32::from(options.tag_bytes));
        settings.rxmode.offloads = self.info.rx_offload_capa
            & (sys::KEDGE_ETH_RX_OFFLOAD_IPV4_CKSUM | sys::KEDGE_ETH_RX_OFFLOAD_UDP_CKSUM);
        settings.txmode.offloads = self.info.tx_offload_capa & sys::KEDGE_ETH_TX_OFFLOAD_UDP_CKSUM;
        let hashed = rss::hashed_fields(self.info.flow_type_rss_offloads);
        if rx_queues > 1 && hashed != 0 {
            settings.rxmode.mq_mode = sys::rte_eth_rx_mq_mode_RTE_ETH_MQ_RX_RSS;
            settings.rx_adv_conf.rss_conf.rss_hf = hashed;
        }
        Ok(settings)
    }

    /// Returns the length of a transmit ring.
    fn set_up_rings(
        &self,
        rx_queues: u16,
        tx_queues: u16,
        descriptors: u16,
        pool: Pool,
    ) -> Result<u16, Error> {
        let check = |result| check(result, "cannot set up a queue", "Raise mbufs in [dpdk].");
        // A tap's ring is in the kernel, and the driver would only set these buffers aside.
        let mut rx_length = if self.is_tap { 64 } else { descriptors };
        let mut tx_length = descriptors;
        let (id, node) = (self.id, self.numa_node().0 as u32);
        // SAFETY: The port is ours and is configured with these queues. Null asks for the
        // driver's defaults. The pool is never freed.
        unsafe {
            check(sys::rte_eth_dev_adjust_nb_rx_tx_desc(
                id,
                &mut rx_length,
                &mut tx_length,
            ))?;
            for queue in 0..rx_queues {
                check(sys::rte_eth_rx_queue_setup(
                    id,
                    queue,
                    rx_length,
                    node,
                    ptr::null(),
                    pool.as_ptr(),
                ))?;
            }
            for queue in 0..tx_queues {
                check(sys::rte_eth_tx_queue_setup(
                    id,
                    queue,
                    tx_length,
                    node,
                    ptr::null(),
                ))?;
            }
        }
        Ok(tx_length)
    }

    /// Has the device pass frames for the port's MAC, which it returns, and for multicast groups.
    fn set_up_addresses(&self, wanted: Option<[u8; 6]>) -> Result<[u8; 6], Error> {
        let mut own = sys::rte_ether_addr::default();
        // SAFETY: The port is ours.
        let result = unsafe { sys::rte_eth_macaddr_get(self.id, &mut own) };
        check(result, "the device has no MAC address", "Check its driver.")?;
        let own = own.addr_bytes;
        let program = |addr_bytes| {
            let mut address = sys::rte_ether_addr { addr_bytes };
            // SAFETY: The port is ours, and DPDK copies the address.
            unsafe { sys::rte_eth_dev_default_mac_addr_set(self.id, &mut address) }
        };
        if self.is_tap {
            // A tap filters nothing, and what is programmed is the kernel's address.
            if wanted == Some(own) {
                let failure = "the kernel's interface has the port's MAC";
                check(
                    program(tap::other_end(own)),
                    failure,
                    "Give the port another mac.",
                )?;
            }
            return Ok(wanted.unwrap_or(tap::other_end(own)));
        }
        let mac = wanted.unwrap_or(own);
        let has_mac = mac == own || program(mac) == 0;
        // SAFETY: The port is ours.
        let has_groups = unsafe { sys::rte_eth_allmulticast_enable(self.id) } == 0;
        if !(has_mac && has_groups) {
            // SAFETY: The port is ours.
            let result = unsafe { sys::rte_eth_promiscuous_enable(self.id) };
            // A driver that has none of these calls has no filter either.
            if !has_mac && result != -libc::ENOTSUP {
                check(
                    result,
                    "the device takes no other MAC address",
                    "Remove the port's mac.",
                )?;
            }
        }
        Ok(mac)
    }
}

/// Reads back a port's RSS key and redirection table.
///
/// # Safety
///
/// The port has started, and stays open during the call.
pub(crate) unsafe fn rss_settings(id: u16) -> Option<(Vec<u8>, Vec<u16>)> {
    let (_lock, mut info) = (OPENED.lock(), sys::rte_eth_dev_info::default());
    // SAFETY: By the caller's promise, and the lock is held.
    unsafe {
        (sys::rte_eth_dev_info_get(id, &mut info) == 0).then(|| RssPort::new(id, &info).read())?
    }
}

/// Stops a port and frees the buffers in its rings.
///
/// # Safety
///
/// The port is open, and nothing uses it or its queues again.
pub(crate) unsafe fn close(id: u16) {
    let mut opened = OPENED.lock();
    // SAFETY: By the caller's promise.
    unsafe {
        sys::rte_eth_dev_stop(id);
        sys::rte_eth_dev_close(id);
    }
    opened.retain(|open| *open != id);
}
