//! The forms of capture that `replay` reads.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::*;

const REPLAY: &str = "kedge replay --config node.toml --apply attach.json --in core=in --out out";

/// Half a second apart, which every timestamp resolution can express.
fn packets(link_header: &[u8]) -> Vec<(u64, Vec<u8>)> {
    let packet = |mark| [link_header, &downlink(mark)[14..]].concat();
    (0..3)
        .map(|mark| (START + u64::from(mark) * SECOND / 2, packet(mark)))
        .collect()
}

fn ethernet() -> Vec<(u64, Vec<u8>)> {
    packets(&downlink(0)[..14])
}

fn block(kind: u32, words: &[u32], data: &[u8]) -> Vec<u8> {
    let mut body: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    body.extend(data);
    body.resize(body.len().next_multiple_of(4), 0);
    let length = (body.len() as u32 + 12).to_le_bytes();
    [&kind.to_le_bytes()[..], &length, &body, &length].concat()
}

fn pcapng(resolution: u8, ticks_per_second: u64) -> Vec<u8> {
    let mut file = block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1, u32::MAX, u32::MAX], &[]);
    file.extend(block(1, &[1, 0, 0x0001_0009, resolution.into(), 0], &[]));
    for (time, frame) in ethernet() {
        let ticks = time / (SECOND / 2) * (ticks_per_second / 2);
        let length = frame.len() as u32;
        file.extend(block(
            6,
            &[0, (ticks >> 32) as u32, ticks as u32, length, length],
            &frame,
        ));
    }
    file
}

fn gzip(file: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::none());
    encoder.write_all(file).unwrap();
    encoder.finish().unwrap()
}

fn replay(folder: &Folder, capture: &[u8]) -> (Vec<(u64, Vec<u8>)>, String) {
    folder.write("in", capture);
    let output = succeeded(folder.run(REPLAY));
    (folder.frames("out/access.pcap"), errors(&output))
}

#[test]
fn every_form_gives_the_same_output() {
    let folder = Folder::new();
    let plain = pcap(1, &ethernet());
    let (expected, _) = replay(&folder, &plain);
    let times: Vec<_> = expected.iter().map(|(time, _)| time - START).collect();
    assert_eq!(times, [0, SECOND / 2, SECOND]);

    let cooked = [0, 0, 0, 1, 0, 6, 2, 0, 0, 0, 1, 2, 0, 0, 8, 0];
    let cooked_v2 = [8, 0, 0, 0, 0, 0, 0, 1, 0, 1, 0, 6, 2, 0, 0, 0, 1, 2, 0, 0];
    let forms = [
        ("cooked", pcap(113, &packets(&cooked))),
        ("cooked v2", pcap(276, &packets(&cooked_v2))),
        ("raw IP", pcap(101, &packets(&[]))),
        ("pcapng in milliseconds", pcapng(3, 1000)),
        ("pcapng in nanoseconds", pcapng(9, SECOND)),
        ("pcapng in binary fractions", pcapng(0x80 | 20, 1 << 20)),
        ("gzip", gzip(&pcapng(6, 1_000_000))),
        (
            "gzip in two members",
            [gzip(&plain[..10]), gzip(&plain[10..])].concat(),
        ),
    ];
    for (name, capture) in forms {
        let (frames, log) = replay(&folder, &capture);
        assert_eq!(frames, expected, "{name}");
        assert!(!log.contains("WARN"), "{name}: {log}");
    }
}

#[test]
fn a_cut_off_file_gives_the_packets_before_the_cut_and_a_warning() {
    let folder = Folder::new();
    let plain = pcap(1, &ethernet());
    for whole in [gzip(&plain), plain, pcapng(6, 1_000_000)] {
        let (frames, log) = replay(&folder, &whole[..whole.len() - 40]);
        assert_eq!(frames.len(), 2);
        assert!(log.contains("in is cut off after 2 packets"), "{log}");
        assert_eq!(
            folder.json("out/counters.json")["inputs"][0]["cut_off"],
            true
        );
    }
}

#[test]
fn a_file_longer_than_the_buffer_is_read_to_its_end() {
    let folder = Folder::new();
    let (_, log) = replay(&folder, &pcap(1, &vec![(START, vec![0; 9001]); 600]));
    assert!(!log.contains("WARN"), "{log}");
    assert_eq!(
        folder.json("out/counters.json")["ports"]["core"]["received"]["packets"],
        600
    );
}

#[test]
fn a_packet_cut_by_the_snapshot_length_is_counted() {
    let folder = Folder::new();
    let mut capture = pcap(1, &[(START, downlink(0)[..60].to_vec())]);
    capture[36] = downlink(0).len() as u8;
    replay(&folder, &capture);
    let counters = folder.json("out/counters.json");
    assert_eq!(counters["drops"]["truncated"], 1);
    assert_eq!(counters["inputs"][0]["truncated"], 1);
}

#[test]
fn what_cannot_be_read_is_refused_before_anything_is_written() {
    let folder = Folder::new();
    let cases = [
        (Vec::new(), "not a pcap"),
        (b"time,source,destination\n".to_vec(), "not a pcap"),
        (pcap(105, &ethernet()), "link type 105"),
    ];
    for (capture, cause) in cases {
        folder.write("in", capture);
        assert!(failure(&folder.run(REPLAY)).contains(cause), "{cause}");
        assert!(!folder.path("out").exists());
    }
}
