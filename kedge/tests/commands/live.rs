//! `run`, `apply` and `show`, each node in a network namespace of its own.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use super::*;

const RUN: &str = "unshare --net sh isolated kedge run --config node.toml";

/// The example node with other devices, and with `more` at the end of its file.
fn folder(access: &str, core: &str, more: &str) -> Folder {
    let folder = Folder::new();
    let example = fs::read_to_string(folder.path("node.toml")).unwrap();
    let config = example
        .replace("net_tap0,iface=access0", access)
        .replace("net_tap1,iface=core0", core);
    folder.write("node.toml", config + more);
    folder.write("isolated", "ip link set lo up && exec \"$@\"");
    folder
}

struct Node<'a> {
    folder: &'a Folder,
    process: Child,
}

impl<'a> Node<'a> {
    fn start(folder: &'a Folder, arguments: &str) -> Self {
        let log = fs::File::create(folder.path("log")).unwrap();
        let mut command = folder.command(&format!("{RUN}{arguments}"));
        let process = command.stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let (mut node, mut line) = (Self { folder, process }, String::new());
        BufReader::new(node.process.stdout.take().unwrap())
            .read_line(&mut line)
            .unwrap();
        assert!(line.contains("ready"), "{}", node.log());
        node
    }

    fn log(&self) -> String {
        fs::read_to_string(self.folder.path("log")).unwrap()
    }

    fn run(&self, line: &str) -> Output {
        self.folder.run(&format!(
            "nsenter --net --target {} {line}",
            self.process.id()
        ))
    }

    fn print(&self, line: &str) -> String {
        String::from_utf8(succeeded(self.run(line)).stdout).unwrap()
    }

    fn show(&self, subject: &str) -> Value {
        serde_json::from_str(&self.print(&format!("kedge show --json{subject}"))).unwrap()
    }

    fn wait_for(&self, pointer: &str, value: impl Into<Value>) {
        let (deadline, value) = (Instant::now() + Duration::from_secs(30), value.into());
        while self.show("").pointer(pointer) != Some(&value) {
            assert!(Instant::now() < deadline, "{pointer} in {}", self.show(""));
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    fn stop(mut self, signal: &str) {
        succeeded(
            self.folder
                .run(&format!("kill -{signal} {}", self.process.id())),
        );
        assert!(self.process.wait().unwrap().success(), "{}", self.log());
        assert!(self.log().contains("every mbuf is back"), "{}", self.log());
    }
}

impl Drop for Node<'_> {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
fn two_workers_share_devices_that_have_one_queue() {
    let cores = core_affinity::get_core_ids().unwrap();
    let workers = format!("[dpdk]\nworkers = [{}, {}]\n", cores[0].id, cores[1].id);
    let folder = folder("net_pcap0,tx_pcap=out", "net_pcap1,rx_pcap=in", &workers);
    let mut packets: Vec<_> = (0..200).map(|mark| (START, downlink(mark))).collect();
    packets.insert(100, (START, vec![0; 5000]));
    folder.write("in", pcap(1, &packets));
    let node = Node::start(&folder, " --apply attach.json");
    node.wait_for("/drops/oversized", 1);
    let tunnelled = || {
        let frames = folder.frames("out").into_iter().map(|(_, frame)| frame);
        let frames = frames.filter(|frame| frame.len() == downlink(0).len() + 36);
        frames
            .map(|frame| frame[frame.len() - 1])
            .collect::<Vec<_>>()
    };
    let last = [199; 100];
    let deadline = Instant::now() + Duration::from_secs(30);
    while !fs::read(folder.path("out"))
        .unwrap()
        .windows(last.len())
        .any(|bytes| bytes == last)
    {
        assert!(Instant::now() < deadline, "{}", node.show(""));
        std::thread::sleep(Duration::from_millis(20));
    }
    node.stop("TERM");
    assert_eq!(tunnelled(), Vec::from_iter(0..200));
}

#[test]
fn apply_and_show_reach_a_node_on_taps() {
    let folder = folder("net_tap0,iface=access0", "net_tap1,iface=core0", "");
    let attach = fs::read_to_string(folder.path("attach.json")).unwrap();
    folder.write(
        "attach.json",
        attach.replace("ue-1-voice", "voice\\n\\u001b[2J"),
    );
    folder.write("bad.json", "{");
    let node = Node::start(&folder, "");

    let refusal = failure(&node.run("kedge apply attach.json bad.json detach.json"));
    assert!(
        refusal.contains("bad.json was refused") && refusal.contains("detach.json"),
        "{refusal}"
    );
    assert_eq!(
        node.show(" contexts")["contexts"][1]["context-id"],
        "voice\n\x1b[2J"
    );
    let table = node.print("kedge show contexts");
    assert_eq!(table.lines().count(), 3, "{table}");
    assert!(
        table.contains("voice\\n\\u{1b}[2J") && table.contains("50M/100M"),
        "{table}"
    );
    assert!(
        node.print("kedge show neighbors")
            .contains("02:00:00:00:00:03")
    );
    assert!(node.print("kedge show").contains("192.0.2.1/24"));

    succeeded(node.run("ip link set core0 down"));
    node.wait_for("/ports/core/up", false);
    succeeded(node.run("ip link set core0 up"));
    node.wait_for("/ports/core/up", true);
    node.stop("INT");
}

#[test]
fn a_node_that_cannot_start_says_why_in_one_line() {
    let cases = [
        (
            "net_tap0",
            "[dpdk]\nworkers = [1023]",
            "core 1023 is not available",
        ),
        (
            "net_tap0",
            "[dpdk]\neal = ['--no-such-option']",
            "[dpdk] eal",
        ),
        ("net_tap0", "[dpdk]\neal = ['stray']", "[dpdk] eal"),
        (
            "net_pcap0,rx_pcap=in,infinite_rx=1",
            "[dpdk]\nmbufs = 1023",
            "Raise mbufs",
        ),
        ("net_nothing0", "", "port access: cannot open net_nothing0"),
        ("net_pcap0,rx_pcap=absent", "", "absent"),
        ("ffff:ff:1f.7", "", "no PCI device ffff:ff:1f.7"),
    ];
    for (device, more, cause) in cases {
        let folder = folder(device, "net_tap1", more);
        folder.write("in", pcap(1, &vec![(START, downlink(0)); 700]));
        let output = folder.run(&format!("timeout 60 {RUN} --log-level error"));
        assert!(failure(&output).contains(cause), "{}", errors(&output));
        assert_eq!(output.stdout, b"");
    }
}
