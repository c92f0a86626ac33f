//! A port's tap: the node's own traffic that is not the user plane's goes to the kernel, and the
//! kernel's frames leave by the port. The two share the port's MAC and addresses.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use dpdk::RxQueue;
use kedge_engine::{Burst, Packet, Pool, Ports};
use pipeline_spec::{GTPU_PORT, PMIP_UDP_PORT, PortId, Time};

use super::frame::Frame;
use super::queues::Output;

/// Reading an empty tap is a system call, which a busy worker cannot afford on every round.
const POLL: Duration = Duration::from_micros(200);

#[derive(Clone)]
pub struct Tap {
    pub port: PortId,
    /// The number under which workers transmit to the tap. These follow the ports' numbers.
    pub tx_index: PortId,
    pub addresses: Arc<BTreeSet<IpAddr>>,
    /// Frames that found the tap or the port full.
    pub lost: Arc<AtomicU64>,
}

/// What one worker reads of a tap.
pub struct TapReader {
    pub tap: Tap,
    pub queue: RxQueue,
    pub due: Time,
}

#[derive(Debug, PartialEq, Eq)]
enum Recipient {
    Engine,
    Kernel,
    Both,
}

impl Tap {
    /// Sends the kernel's frames to the tap, and leaves the engine's frames in the burst.
    #[inline(never)]
    pub fn divert(&self, burst: &mut Burst<Frame>, output: &mut Output) {
        let mut diverted = Burst::new();
        for frame in burst.take() {
            match recipient(frame.bytes(), &self.addresses).unwrap_or(Recipient::Engine) {
                Recipient::Engine => burst.push(frame),
                Recipient::Kernel => diverted.push(frame),
                Recipient::Both => {
                    match output.allocate(frame.bytes().len()) {
                        Some(mut copy) => {
                            copy.bytes_mut().copy_from_slice(frame.bytes());
                            diverted.push(copy);
                        }
                        None => _ = self.lost.fetch_add(1, Relaxed),
                    }
                    burst.push(frame);
                }
            }
        }
        self.send(self.tx_index, diverted, output);
    }

    fn send(&self, to: PortId, mut frames: Burst<Frame>, output: &mut Output) {
        if !frames.is_empty() {
            output.transmit(to, &mut frames);
            self.lost.fetch_add(frames.len() as u64, Relaxed);
        }
    }
}

impl TapReader {
    /// Sends the kernel's frames out of the port, and returns whether there were any.
    pub fn poll(&mut self, now: Time, output: &mut Output) -> bool {
        if now < self.due {
            return false;
        }
        let mut burst = Burst::new();
        self.queue.receive(&mut burst);
        let has_frames = !burst.is_empty();
        self.due = if has_frames { now } else { now + POLL };
        self.tap.send(self.tap.port, burst, output);
        has_frames
    }
}

fn array<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// Decides who gets a frame. Returns `None` for a frame that is cut short or is neither IP nor
/// ARP, which the engine then accounts for.
fn recipient(frame: &[u8], own: &BTreeSet<IpAddr>) -> Option<Recipient> {
    let mut at = 12;
    while matches!(array(frame, at)?, [0x81, 0x00] | [0x88, 0xa8]) {
        at += 4;
    }
    let ip = frame.get(at + 2..)?;
    let (destination, protocol, is_fragment, upper): (IpAddr, _, _, _) = match array(frame, at)? {
        [0x08, 0x06] => return Some(Recipient::Both),
        [0x08, 0x00] => {
            let is_fragment = u16::from_be_bytes(array(ip, 6)?) & 0x3fff != 0;
            (
                array::<4>(ip, 16)?.into(),
                ip[9],
                is_fragment,
                usize::from(ip[0] & 0xf) * 4,
            )
        }
        [0x86, 0xdd] if *ip.get(6)? == 44 => (array::<16>(ip, 24)?.into(), *ip.get(40)?, true, 48),
        [0x86, 0xdd] => (array::<16>(ip, 24)?.into(), ip[6], false, 40),
        _ => return None,
    };
    let is_of_link =
        frame[0] & 1 != 0 || matches!(destination, IpAddr::V6(to) if to.is_unicast_link_local());
    Some(match protocol {
        17 if !is_fragment
            && [GTPU_PORT, PMIP_UDP_PORT].contains(&u16::from_be_bytes(array(ip, upper + 2)?)) =>
        {
            Recipient::Engine
        }
        _ if !is_of_link && !own.contains(&destination) => Recipient::Engine,
        // Tunnels, and the extension headers that may come before one.
        4 | 41 | 43 | 47 | 60 => Recipient::Engine,
        // Only the first fragment has the ports.
        17 if is_fragment => Recipient::Both,
        1 | 58 if !is_fragment => match (protocol, *ip.get(upper)?) {
            (1, 8) | (58, 128) if !is_of_link => Recipient::Engine,
            // Errors and neighbour discovery.
            (1, 3 | 11) | (58, 1..=4 | 135 | 136) => Recipient::Both,
            _ => Recipient::Kernel,
        },
        _ => Recipient::Kernel,
    })
}
