//! The arguments and results of `replay`.

use super::*;

const REPLAY: &str = "kedge replay --config node.toml --out out";

#[test]
fn inputs_merge_by_time_and_a_timed_file_falls_between_packets() {
    let folder = Folder::new();
    let at = |second: u8| (START + u64::from(second) * SECOND + 7, downlink(second));
    folder.write("a=1.pcap", pcap(1, &[at(1), at(2)]));
    folder.write("b@2", pcap(1, &[at(0), at(3)]));
    fs::rename(folder.path("attach.json"), folder.path("ue@9")).unwrap();
    fs::rename(folder.path("detach.json"), folder.path("a@b.json")).unwrap();
    succeeded(folder.run(&format!(
        "{REPLAY} --apply a@b.json@3 --apply ue@9 --in core=a=1.pcap --in core=b@2"
    )));

    let frames = folder.frames("out/access.pcap");
    let sent: Vec<_> = frames
        .iter()
        .map(|(time, frame)| (*time, frame[frame.len() - 1]))
        .collect();
    assert_eq!(sent, [0, 1, 2].map(|second| (at(second).0, second)));
    assert_eq!(folder.frames("out/core.pcap"), []);
    assert_eq!(folder.json("out/counters.json")["drops"]["no_context"], 1);
    assert_eq!(folder.json("out/replies.json").as_array().unwrap().len(), 2);
    assert!(folder.json("out/events.json").is_array());
}

#[test]
fn a_refused_request_fails_the_replay_once_it_has_finished() {
    let folder = Folder::new();
    folder.write("in", pcap(1, &[(START, downlink(0))]));
    folder.write("bad.json", "{");
    let output = folder.run(&format!(
        "{REPLAY} --apply bad.json --apply attach.json --in core=in"
    ));
    assert_eq!(output.status.code(), Some(1));
    assert!(errors(&output).contains("bad.json was refused"));
    assert_eq!(folder.frames("out/access.pcap").len(), 1);
    assert_eq!(folder.json("out/replies.json").as_array().unwrap().len(), 2);
}

#[test]
fn an_input_is_never_overwritten() {
    let folder = Folder::new();
    let capture = pcap(1, &[(START, downlink(0))]);
    folder.write("core.pcap", &capture);
    fs::create_dir(folder.path("out")).unwrap();
    fs::hard_link(folder.path("core.pcap"), folder.path("out/access.pcap")).unwrap();
    for out in [".", "new/..", "out"] {
        let output = folder.run(&format!(
            "kedge replay --config node.toml --in core=core.pcap --out {out}"
        ));
        assert!(failure(&output).contains("is an input"), "{out}");
        assert_eq!(fs::read(folder.path("core.pcap")).unwrap(), capture);
    }
}

#[test]
fn a_wrong_name_is_reported_in_one_line() {
    let folder = Folder::new();
    let cases = [
        ("--in n6=node.toml", "has only access, core"),
        ("--in core=absent\n.pcap", "cannot read absent\\n.pcap"),
        ("--apply absent.json", "cannot read absent.json"),
    ];
    for (arguments, cause) in cases {
        let message = failure(&folder.run(&format!("{REPLAY} {arguments}")));
        assert!(message.contains(cause), "{message}");
    }
}
