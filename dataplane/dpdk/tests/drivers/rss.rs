use std::net::{Ipv4Addr, Ipv6Addr};

use pipeline_spec::{RSS_KEY, Rss, Teid, toeplitz};

use super::*;

#[test]
fn the_toeplitz_hash_equals_that_of_dpdk() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let words: Vec<u32> = (0..random.usize(1..10)).map(|_| random.u32(..)).collect();
        let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
        assert_eq!(toeplitz(&bytes), soft_rss(&RSS_KEY, &words), "{words:x?}");
    }
}

/// The null driver keeps a key and a redirection table as a NIC does, though it hashes nothing.
#[test]
fn a_device_is_set_to_give_each_subscriber_to_its_owner() {
    let options = DeviceOptions {
        queues: 4,
        rss: Some(RssOptions {
            key: &RSS_KEY,
            queue_of_hash: |hash, queues| Rss::new(queues.into()).worker_of_hash(hash) as u16,
            is_anchor: true,
        }),
        ..OPTIONS
    };
    let device = start("net_null7", &options, pool()).unwrap();
    let state = device.rss.unwrap();
    assert!(state.is_predictable);
    // It takes no flow rules, so its tunnels must keep the hash of their outer headers.
    assert_eq!(state.gtpu, GtpuHash::OuterHeader);
    assert!(!state.hashes_subscriber_address);

    let (key, table) = device.port.rss_settings().unwrap();
    let queue = |words: &[u32]| usize::from(table[soft_rss(&key, words) as usize % table.len()]);
    let (rss, mut shares) = (Rss::new(4), [0; 4]);
    for number in 0..1024 {
        let v4 = Ipv4Addr::from(0x6440_0000 + number);
        assert_eq!(rss.worker_of_address(v4.into()), queue(&[v4.to_bits()]));
        assert_eq!(rss.worker_of_teid(Teid(number)), queue(&[number]));
        let prefix = Ipv6Addr::from((0x2001_0db8 << 96) | u128::from(number) << 64);
        let by_prefix = queue(&[0x2001_0db8, number]);
        assert_eq!(rss.worker_of_address(prefix.into()), by_prefix);
        shares[rss.worker_of_address(v4.into())] += 1;
    }
    assert_eq!(shares, [256; 4]);
}
