//! Receive side scaling: the key, the redirection table, and the fields that a device hashes.
//!
//! By default a device hashes the outer addresses and ports, which are the same for all of one
//! base station's packets. Where it can, it is set to hash the subscriber's TEID or address instead.

use std::fmt;

use dpdk_sys as sys;

use crate::log;

/// The length of the key where a driver does not state it.
const DEFAULT_KEY_BYTES: usize = 40;
/// DPDK passes a redirection table in groups of this many entries.
const GROUP: usize = 64;

#[derive(Clone, Copy, Debug)]
pub struct RssOptions {
    /// It is cut or repeated to the length that the device takes.
    pub key: &'static [u8],
    /// Gives the queue for the low bits of a hash, out of so many queues.
    pub queue_of_hash: fn(hash: u32, queues: u16) -> u16,
    /// Subscribers are the senders of what arrives in tunnels, and the receivers of what arrives
    /// plain. At an access node it is the reverse.
    pub is_anchor: bool,
}

/// How a device with several receive queues spreads packets over them.
#[derive(Clone, Debug)]
pub struct RssState {
    /// The device has taken the key and the redirection table.
    pub is_predictable: bool,
    pub gtpu: GtpuHash,
    /// Plain TCP and UDP packets are hashed by the subscriber's address alone.
    pub hashes_subscriber_address: bool,
}

/// What a device hashes of a GTP-U packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GtpuHash {
    OuterHeader,
    Teid,
    InnerHeader,
}

impl fmt::Display for GtpuHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OuterHeader => "the outer header at best",
            Self::Teid => "the TEID",
            Self::InnerHeader => "the inner header",
        })
    }
}

/// DPDK's own Toeplitz hash, `rte_softrss`, of words in host order.
///
/// # Panics
///
/// If the key is not at least one word longer than the input.
pub fn soft_rss(key: &[u8], input: &[u32]) -> u32 {
    // The function reads the key as aligned words.
    let words = key.as_chunks().0.iter();
    let key: Vec<u32> = words.map(|word| u32::from_ne_bytes(*word)).collect();
    assert!(key.len() > input.len());
    // SAFETY: It reads the input, and one word more of the key.
    unsafe { sys::kedge_softrss(input.as_ptr(), input.len() as u32, key.as_ptr()) }
}

/// The fields to hash, of those that a device offers.
pub(crate) fn hashed_fields(offered: u64) -> u64 {
    let flow = sys::KEDGE_ETH_RSS_IP | sys::KEDGE_ETH_RSS_UDP | sys::KEDGE_ETH_RSS_TCP;
    offered & (flow | sys::KEDGE_ETH_RSS_GTPU)
}

/// The RSS settings of a started port.
pub(crate) struct RssPort {
    id: u16,
    key_bytes: usize,
    entries: u16,
}

impl RssPort {
    /// # Safety
    ///
    /// The port has started, and nothing else sets it up or closes it while this exists.
    pub unsafe fn new(id: u16, info: &sys::rte_eth_dev_info) -> Self {
        Self {
            id,
            key_bytes: match info.hash_key_size {
                0 => DEFAULT_KEY_BYTES,
                stated => stated.into(),
            },
            entries: info.reta_size,
        }
    }

    /// A device that refuses any of this still forwards correctly, so a refusal is no error.
    pub fn set_up(&self, options: &RssOptions, queues: u16, hashed: u64) -> RssState {
        let key = options.key.iter().copied().cycle().take(self.key_bytes);
        let key: Vec<u8> = key.collect();
        let table = (0..self.entries).map(|entry| (options.queue_of_hash)(entry.into(), queues));
        let table: Vec<u16> = table.collect();
        let is_predictable = hashed != 0 && {
            self.write(key.clone(), &table, hashed);
            self.read() == Some((key.clone(), table))
        };

        let add_rule = |rule: sys::kedge_rss_rule| {
            let rule = sys::kedge_rss_rule {
                queues,
                key: key.as_ptr(),
                key_length: key.len() as u32,
                ..rule
            };
            // SAFETY: The port has started, and the key outlives the call.
            hashed != 0 && unsafe { sys::kedge_add_rss_rule(self.id, &rule) } == 0
        };
        let hashes_teid = hashed & sys::KEDGE_ETH_RSS_GTPU != 0;
        // There is a rule for each outer family, with and without a PDU session container, and
        // for each inner family.
        let tunnel_rules = (0..8).filter(|_| !hashes_teid).map(|rule| {
            add_rule(sys::kedge_rss_rule {
                in_gtpu: true,
                outer_v6: rule & 4 != 0,
                container: rule & 2 != 0,
                v6: rule & 1 != 0,
                by_source: options.is_anchor,
                ..Default::default()
            })
        });
        let taken: Vec<bool> = tunnel_rules.collect();
        // Were GTP-U left to the rule for UDP, all of it would go to the queue of our own address.
        let covers_tunnels = !taken.contains(&false);
        let plain_rules = (0..4).filter(|_| covers_tunnels).filter(|rule| {
            add_rule(sys::kedge_rss_rule {
                tcp: rule & 2 != 0,
                v6: rule & 1 != 0,
                by_source: !options.is_anchor,
                ..Default::default()
            })
        });
        let hashes_subscriber_address = plain_rules.count() == 4;
        log::forget();
        RssState {
            is_predictable,
            gtpu: match (hashes_teid, taken.contains(&true)) {
                (true, _) => GtpuHash::Teid,
                (_, true) => GtpuHash::InnerHeader,
                _ => GtpuHash::OuterHeader,
            },
            hashes_subscriber_address,
        }
    }

    fn groups(&self) -> Vec<sys::rte_eth_rss_reta_entry64> {
        let group = sys::rte_eth_rss_reta_entry64 {
            mask: u64::MAX,
            reta: [0; GROUP],
        };
        vec![group; usize::from(self.entries).div_ceil(GROUP)]
    }

    fn write(&self, mut key: Vec<u8>, table: &[u16], hashed: u64) {
        let mut groups = self.groups();
        for (group, queues) in groups.iter_mut().zip(table.chunks(GROUP)) {
            group.reta[..queues.len()].copy_from_slice(queues);
        }
        let mut hash = hash_settings(&mut key, hashed);
        // SAFETY: The port has started. The key and the table have the lengths that it stated.
        unsafe {
            sys::rte_eth_dev_rss_hash_update(self.id, &mut hash);
            sys::rte_eth_dev_rss_reta_update(self.id, groups.as_mut_ptr(), self.entries);
        }
    }

    /// Returns the key and the redirection table that the device uses, if it tells them.
    pub fn read(&self) -> Option<(Vec<u8>, Vec<u16>)> {
        // Some drivers write their own length of key, whatever is asked for. It fits a byte.
        let (mut key, mut groups) = (vec![0; u8::MAX.into()], self.groups());
        let mut hash = hash_settings(&mut key, 0);
        hash.rss_key_len = self.key_bytes as u8;
        // SAFETY: The port has started, and there is room for its key and its table.
        let has_told = unsafe {
            sys::rte_eth_dev_rss_hash_conf_get(self.id, &mut hash) == 0
                && sys::rte_eth_dev_rss_reta_query(self.id, groups.as_mut_ptr(), self.entries) == 0
        };
        key.truncate(self.key_bytes);
        let table = groups.iter().flat_map(|group| group.reta);
        has_told.then(|| (key, table.take(self.entries.into()).collect()))
    }
}

#[allow(
    clippy::needless_update,
    reason = "later releases of DPDK have more fields"
)]
fn hash_settings(key: &mut [u8], hashed: u64) -> sys::rte_eth_rss_conf {
    sys::rte_eth_rss_conf {
        rss_key: key.as_mut_ptr(),
        rss_key_len: key.len() as u8,
        rss_hf: hashed,
        ..Default::default()
    }
}
