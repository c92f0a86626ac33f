use std::time::Duration;

use pipeline_spec::{BitRate, Buffering, Echo, InterfaceId, Settings, UeToUe, VlanTag};

use super::values::Parse;
use super::*;

/// Four lines.
const PORT: &str = "[[port]]\nname = 'n3'\ndevice = 'net_tap0'\naddresses = ['192.0.2.1/24']\n";

fn node(more: &str, purpose: Purpose) -> Node {
    Config::parse(&format!("{PORT}{more}"), purpose)
        .unwrap()
        .node
}

#[test]
fn each_setting_reaches_the_node() {
    let text = "
        [forwarding]
        ue_to_ue = 'Drop'
        clamp_mss = false
        fragment_outer = true
        verify_udp_checksum = true
        neighbor_lifetime = '2m'
        [gtp]
        flow_source_port = true
        echo = { interval = '90s', timeout = '1.5s', attempts = 2 }
        [qos]
        meter_burst = '20ms'
        qci_dscp = { 1 = 46 }
        [buffering]
        packets_per_context = 3
        packets_per_node = 4
        time = '5s'
        [limits]
        sessions = 6
        replies_per_second = 7";
    let expected = Settings {
        max_sessions: 6,
        ue_to_ue: UeToUe::Drop,
        verify_udp_checksum: true,
        qci_dscp: [(1, 46)].into(),
        meter_burst: Some(Duration::from_millis(20)),
        fragment_outer: true,
        clamp_mss: false,
        flow_source_port: true,
        replies_per_second: 7,
        neighbor_lifetime: Duration::from_secs(120),
        echo: Some(Echo {
            interval: Duration::from_secs(90),
            timeout: Duration::from_millis(1500),
            attempts: 2,
        }),
        buffering: Buffering {
            packets_per_session: 3,
            packets_per_node: 4,
            time: Duration::from_secs(5),
        },
    };
    assert_eq!(node(text, Purpose::Replay).settings, expected);
}

#[test]
fn echo_is_on_by_default_only_live() {
    assert_eq!(node("", Purpose::Run).settings.echo, Some(Echo::default()));
    assert_eq!(node("", Purpose::Replay).settings.echo, None);
    assert_eq!(
        node("[gtp.echo]\nenabled = false", Purpose::Run)
            .settings
            .echo,
        None
    );
}

#[test]
fn tags_go_outermost_first_and_routes_to_one_prefix_merge() {
    let text = "
        [[interface]]
        name = 'internet'
        port = 'n3'
        vlan = 10
        outer_vlan = 20
        [[route]]
        prefix = '0.0.0.0/0'
        via = ['192.0.2.2', '192.0.2.3']
        [[route]]
        prefix = '0.0.0.0/0'
        via = '198.51.100.2'
        interface = 'internet'";
    let node = node(text, Purpose::Run);
    let tags = [
        VlanTag {
            tpid: 0x88a8,
            id: 20,
        },
        VlanTag {
            tpid: 0x8100,
            id: 10,
        },
    ];
    assert_eq!(node.interfaces[1].vlans, tags);
    let interfaces: Vec<_> = node.routes[0]
        .gateways
        .iter()
        .map(|gateway| gateway.interface)
        .collect();
    assert_eq!(interfaces, [None, None, Some(InterfaceId(1))]);
}

#[test]
fn rates_are_bits_in_any_usual_spelling() {
    for text in [
        "100000000",
        "100M",
        "100m",
        "0.1 G",
        "100 Mbit/s",
        "100_000kbps",
    ] {
        assert_eq!(BitRate::parse(text), Ok(BitRate(100_000_000)), "{text}");
    }
    for text in ["", "0", "-5M", "100MB", "100 MB/s", "1,5G", "fast", "NaN"] {
        assert!(BitRate::parse(text).is_err(), "{text}");
    }
}

#[test]
fn a_mistake_is_reported_with_its_line_and_cause() {
    let cases = [
        ("mut = 1500", 5, "unknown key `mut`"),
        ("mtu = 70000", 5, "from 576 to 9216"),
        ("mtu =\u{a0}1500", 5, "unusual space"),
        ("mac = 'ff:ff:ff:ff:ff:ff'", 5, "unicast"),
        ("\"\\u001b[2J\" = 1", 5, "unknown key `\\u{1b}[2J`"),
        ("[[port]]\nname = '../x'", 6, "without /"),
        ("[[port]]\nname = 'n6'", 6, "missing key `device`"),
        (
            "[[port]]\nname = 'n6'\ndevice = 'net_tap0'",
            7,
            "another port has the device",
        ),
        (
            "[[port]]\nname = 'n3'\ndevice = 'net_tap1'",
            6,
            "has this name",
        ),
        (
            "[[interface]]\nname = 'a'\nport = 'n6'\nvlan = 1",
            7,
            "no port",
        ),
        (
            "[[interface]]\nname = 'a'\nport = 'n3'\nvlan = 1\nmtu = 9000",
            9,
            "above the port's",
        ),
        ("[route]\nprefix = '::/0'", 5, "[[double]] brackets"),
        (
            "[[route]]\nprefix = '10.0.0.1/8'",
            6,
            "the prefix is 10.0.0.0/8",
        ),
        ("[[route]]\nprefix = '::/0'", 6, "needs `via`"),
        (
            "[[route]]\nprefix = '0.0.0.0/0'\nvia = '10.0.0.1'",
            7,
            "in no subnet",
        ),
        (
            "[[neighbor]]\naddress = '192.0.2.2'",
            5,
            "missing key `mac`",
        ),
        ("[dpdk]\nworkers = [1, 1]", 6, "listed twice"),
        ("[dpdk]\neal = ['-l', '1']", 6, "`workers`"),
        ("[dpdk]\nstall_timeout = '1s'", 6, "2s or more"),
        ("[buffering]\ntime = 30", 6, "with its unit"),
        ("[qos.qci_dscp]\n256 = 1", 6, "QCI from 1 to 255"),
        ("[control]\nmetrics = 'on'", 6, "or \"off\""),
        ("[state]\ndir = ''", 6, "the path of a folder"),
        (
            "[cluster]\nnode = 'a'\ndpn = 'b'\netcd = 'host'",
            8,
            "a URL with a port",
        ),
        (
            "[cluster]\nnode = 'a'\ndpn = 'b'\netcd = 'https://h:1'",
            8,
            "[cluster.tls]",
        ),
    ];
    for (more, line, cause) in cases {
        let message = Config::parse(&format!("{PORT}{more}"), Purpose::Run).unwrap_err();
        assert!(message.starts_with(&format!("line {line} (")), "{message}");
        assert!(message.contains(cause), "{message}");
    }
}
