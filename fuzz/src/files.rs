//! The files that a user hands to kedge: text in any encoding, the configuration, captures, and
//! the subjects of certificates.

use std::io::Cursor;

use kedge::capture::Capture;
use kedge::config::{Config, Purpose};
use kedge_api::Agent;
use kedge_runtime::Simulation;
use pipeline_spec::Mac;

use crate::{damage, node};

const CONFIGURATIONS: [&str; 2] = [node::CONFIGURATION, include_str!("../samples/node.toml")];

/// What is read must be the same once it is saved again as Windows would.
pub fn text(input: &[u8]) -> bool {
    let Ok(text) = kedge_model::text::decode(input) else {
        return false;
    };
    assert!(!text.contains('\r') && !text.starts_with('\u{feff}'));
    // A NUL after the mark would make it that of UTF-32.
    let saved = format!("\u{feff}#{}", text.replace('\n', "\r\n"));
    let saved: Vec<_> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(kedge_model::text::decode(&saved), Ok(format!("#{text}")));
    true
}

/// A refusal is one line of plain text, and what is accepted builds a node.
pub fn configuration(input: &[u8]) -> bool {
    let reword = |file: &&str, input: &[u8]| damage::reworded(file, "[]{}=,\" \n", input);
    let bytes = damage::sample(&CONFIGURATIONS, input, reword);
    match Config::parse(&String::from_utf8_lossy(&bytes), Purpose::Run) {
        Ok(config) => {
            let (_, publisher) = Simulation::new(&config.node, 1).expect("the file was checked");
            let mut agent = Agent::new(config.node, Box::new(publisher));
            config.tenants.apply(&mut agent).is_ok()
        }
        Err(cause) => {
            assert!(!cause.is_empty() && !cause.contains(char::is_control));
            false
        }
    }
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// A pcap and a pcapng file of each link type, with two packets.
fn captures() -> Vec<Vec<u8>> {
    let packet = [0x45; 24];
    let block = |kind: u32, body: &[u8]| {
        let length = 12 + body.len() as u32;
        [&words(&[kind, length]), body, &words(&[length])].concat()
    };
    let both = |link: u32| {
        let record = [&words(&[1, 2, 24, 24]), &packet[..]].concat();
        let pcap = [
            words(&[0xa1b2_c3d4, 0x4_0002, 0, 0, 65535, link]),
            record.repeat(2),
        ];
        // The options are a resolution of nanoseconds, an offset and their end.
        let interface = words(&[link, 65535, 0x1_0009, 9, 0x8_000e, 5, 0, 0]);
        let pcapng = [
            block(0x0a0d_0d0a, &words(&[0x1a2b_3c4d, 1, !0, !0])),
            block(1, &interface),
            block(6, &[&words(&[0, 1, 2, 24, 24]), &packet[..]].concat()),
            block(3, &[&words(&[24]), &packet[..]].concat()),
        ];
        [pcap.concat(), pcapng.concat()]
    };
    [1, 113, 276, 101, 0].into_iter().flat_map(both).collect()
}

/// The reader must come to an end, and count each frame that it gave. Returns how many.
pub fn capture(input: &[u8]) -> u64 {
    let bytes = damage::sample(&captures(), input, |own, input| damage::patched(own, input));
    let Ok(mut capture) = Capture::new("input".into(), Cursor::new(bytes), Mac::default()) else {
        return 0;
    };
    let mut frames = 0;
    while let Ok(Some(time)) = capture.advance() {
        assert!(
            time / 1_000_000_000 <= u32::MAX.into(),
            "pcap cannot hold it"
        );
        frames += 1;
    }
    assert_eq!(capture.summary().packets, frames);
    frames
}

/// `O=lab, CN=smf-1`
const SUBJECT: &[u8] =
    b"\x31\x0c\x30\x0a\x06\x03\x55\x04\x0a\x13\x03lab\x31\x81\x0e\x30\x0c\x06\x03\x55\x04\x03\x0c\x05smf-1";

/// A name that is found must stand behind the type of a common name. True if there is one.
pub fn subject(input: &[u8]) -> bool {
    let bytes = damage::sample(&[SUBJECT], input, |own, input| damage::patched(own, input));
    let names = kedge_api::common_names(&bytes).unwrap_or_default();
    for name in &names {
        let before = &bytes[..name.as_ptr().addr() - bytes.as_ptr().addr()];
        let mut types = before.windows(3).rev().take(5);
        assert!(types.any(|kind| kind == [0x55, 0x04, 0x03]));
    }
    !names.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_text_is_read_in_one_way_or_refused() {
        let wide = "\u{feff}{é\r\n𝄞}".encode_utf16();
        let samples = [
            wide.flat_map(u16::to_be_bytes).collect(),
            b"{\0\0\0\r\0\0\0".to_vec(),
        ];
        let patch = |own: &Vec<u8>, input: &[u8]| damage::patched(own, input);
        let run = |input: &[u8]| text(&damage::sample(&samples, input, patch));
        assert!((500..4900).contains(&damage::accepted(5000, run)));
    }

    #[test]
    fn damaged_configurations_build_a_node_or_are_refused_in_one_line() {
        assert!(configuration(&[0]) && configuration(&[1]));
        assert!((10..700).contains(&damage::accepted(800, configuration)));
    }

    #[test]
    fn damaged_captures_come_to_an_end() {
        for sample in 0..captures().len() as u8 {
            assert_eq!(capture(&[sample]), 2, "{sample}");
        }
        assert!((100..950).contains(&damage::accepted(1000, |input| capture(input) == 2)));
    }

    #[test]
    fn damaged_subjects_give_only_common_names() {
        assert_eq!(kedge_api::common_names(SUBJECT), Some(vec!["smf-1"]));
        assert!((100..4000).contains(&damage::accepted(5000, subject)));
    }
}
