//! The `kedge` binary as users call it: its files, its messages and its exit status.

mod captures;
mod live;
mod replay;

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output};

use etherparse::PacketBuilder;
use serde_json::Value;

const KEDGE: &str = env!("CARGO_BIN_EXE_kedge");
const SECOND: u64 = 1_000_000_000;
/// When the test captures start, in nanoseconds since 1970.
const START: u64 = 1_700_000_000 * SECOND;

/// A scratch folder that starts with a copy of the examples.
struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        for example in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../examples")).unwrap() {
            let example = example.unwrap();
            if example.path().is_file() {
                fs::copy(example.path(), folder.0.path().join(example.file_name())).unwrap();
            }
        }
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&fs::read(self.path(name)).unwrap()).unwrap()
    }

    /// The line is split at spaces, and `kedge` in it stands for the binary.
    fn command(&self, line: &str) -> Command {
        let mut words = line
            .split(' ')
            .map(|word| if word == "kedge" { KEDGE } else { word });
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(self.0.path());
        command
            .env("RUNTIME_DIRECTORY", self.0.path())
            .env_remove("KEDGE_ENDPOINT")
            .env_remove("KEDGE_LOG");
        command
    }

    fn run(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    /// The times and frames of a little-endian pcap file with nanosecond timestamps.
    fn frames(&self, name: &str) -> Vec<(u64, Vec<u8>)> {
        let file = fs::read(self.path(name)).unwrap();
        assert_eq!(file[..4], 0xa1b2_3c4d_u32.to_le_bytes());
        let (mut rest, mut frames) = (&file[24..], Vec::new());
        while !rest.is_empty() {
            let (after, record) = pcap_parser::parse_pcap_frame(rest).unwrap();
            let time = u64::from(record.ts_sec) * SECOND + u64::from(record.ts_usec);
            frames.push((time, record.data.to_vec()));
            rest = after;
        }
        frames
    }
}

fn errors(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into()
}

#[track_caller]
fn succeeded(output: Output) -> Output {
    assert!(output.status.success(), "{}", errors(&output));
    output
}

/// The message of a command that must fail with just one.
#[track_caller]
fn failure(output: &Output) -> String {
    let message = errors(output);
    assert_eq!(
        (output.status.code(), message.lines().count()),
        (Some(1), 1),
        "{message}"
    );
    message
}

/// A frame from the core to the UE of `attach.json`. It ends in `mark`.
fn downlink(mark: u8) -> Vec<u8> {
    let mut frame = Vec::new();
    PacketBuilder::ethernet2([2, 0, 0, 0, 1, 2], [2, 0, 0, 0, 1, 1])
        .ipv4([203, 0, 113, 1], [100, 64, 0, 1], 64)
        .udp(53, 4000)
        .write(&mut frame, &[mark; 100])
        .unwrap();
    frame
}

/// A pcap file with nanosecond timestamps.
fn pcap(link_type: u32, packets: &[(u64, Vec<u8>)]) -> Vec<u8> {
    let mut file = [0xa1b2_3c4d, 0x0004_0002, 0, 0, 65_535, link_type]
        .map(u32::to_le_bytes)
        .concat();
    for (time, packet) in packets {
        let length = packet.len() as u32;
        let header = [
            (time / SECOND) as u32,
            (time % SECOND) as u32,
            length,
            length,
        ];
        file.extend(header.map(u32::to_le_bytes).concat());
        file.extend(packet);
    }
    file
}
