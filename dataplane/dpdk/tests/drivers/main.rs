//! The safe layer on real drivers. EAL starts once in a process, so the tests share it.

use std::fs;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use dpdk::*;

type Burst = ArrayVec<Mbuf, 32>;

static EAL: LazyLock<Eal> = LazyLock::new(|| {
    let allowed = rustix::thread::sched_getaffinity(None).unwrap();
    let cores: Vec<_> = (0..1024).filter(|core| allowed.is_set(*core)).collect();
    Eal::start(&EalOptions {
        cores: &cores,
        devices: &[],
        memory: Memory::SmallPages(256 << 20),
        extra_arguments: &["--no-telemetry".into()],
    })
    .unwrap()
});

const OPTIONS: DeviceOptions = DeviceOptions {
    queues: 2,
    descriptors: 256,
    mtu: 1500,
    tag_bytes: 0,
    mac: None,
    rss: None,
};
const BUFFERS: u32 = 1023;

fn pool() -> Pool {
    let shape = PoolShape {
        buffers: BUFFERS,
        frame: 2048,
        cached: true,
    };
    Pool::new(*EAL, shape, NumaNode::ANY).unwrap()
}

fn start(name: &str, options: &DeviceOptions, pool: Pool) -> Result<Started, Error> {
    Device::open(*EAL, &name.parse().unwrap())?.start(options, pool)
}

fn frame(pool: Pool, bytes: &[u8]) -> Mbuf {
    let mut frame = pool.allocate(bytes.len()).unwrap();
    frame.bytes_mut().copy_from_slice(bytes);
    frame
}

fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

mod buffers;
mod memif;
mod pcap;
mod rss;
mod tap;
