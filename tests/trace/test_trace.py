"""`kedge trace` and `kedge replay --explain`."""

import json
import re
import subprocess
import time
from dataclasses import replace

import pytest

from harness import EXAMPLES, KEDGE, fpc, pcap, tshark
from harness.netns import wait_until
from tests.packets import DL, UL, downlink, ethernet, ip, split, through, uplink
from tests.restconf.test_security import kedge, pem, secure  # noqa: F401
from tests.trace.conftest import ODD, ODD_UE, PFCP_UE
from tests.trace.tracing import Trace, refusal, send_at_once, tracing, way

VOICE = """\
  received   114 bytes: 203.0.113.9:20000 > 100.64.0.1:40001 udp
  filter     rule voice of services
  bearer     context ue-1-voice, child of ue-1
  guarantee  within 128 kbit/s
  meter      within 256 kbit/s
  slice      broadband, DSCP 46
  sent       on access to 192.0.2.2 at 02:00:00:00:00:02
  as         150 bytes: 192.0.2.1:2152 > 192.0.2.2:2152 gtp-u teid 2002 \
| 203.0.113.9:20000 > 100.64.0.1:40001 udp
"""


def steps_of(text):
    """Without what differs from run to run."""
    lines = (line for line in text.splitlines(True) if re.match("  (?!handoff)", line))
    return re.sub(r" \(\+.*s\)", "", "".join(lines))


def test_a_way_names_rule_bearer_meters_slice_and_next_hop(upf):
    trace = Trace(upf.home, "--context=ue-1", "--count=1")
    upf.down(downlink(ue=ODD_UE), downlink(port=20000))
    trace.result()
    assert steps_of(trace.process.output()) == VOICE


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        (["--context=ue-1-voice", "--tenant=default"], [101, 138, 141]),
        (["--teid=0x3e9"], [138, 141]),
        (["--host=100.64.1.0/24"], [103]),
        (["--host=100.64.0.1", "--port=53"], [138]),
        (["--protocol=sctp"], [104]),
        (["--on=access", "--dropped"], [141]),
    ],
)
def test_filters_choose_packets(upf, options, wanted):
    """The packets are told apart by their sizes."""
    with tracing(upf.home, *options) as trace:
        other = ip("203.0.113.9", PFCP_UE, proto=132) / bytes(84)
        upf.down(downlink(size=101), downlink(ue=ODD_UE, size=103), other)
        upf.up(uplink(port=53, size=102), uplink(ue="100.64.9.9", size=105), teid=UL.id)
        wait_until(lambda: len(trace.records()) >= len(wanted), "the packets")
        time.sleep(0.1)
    assert sorted(own["received"]["length"] - 14 for own in trace.records()) == wanted


def test_a_pfcp_session_is_followed_by_its_seid(upf):
    trace = Trace(upf.home, f"--seid={upf.seid}", "--json", "--count=1")
    upf.up(uplink(), teid=UL.id)
    upf.up(uplink(ue=PFCP_UE), teid=8)
    [record] = trace.result()
    assert way(record) == [("bearer", f"{upf.seid}/1"), ("slice", ""), ("sent", "core")]
    assert "to 198.51.100.2 at" in record["steps"][-1]["text"]


def test_a_held_packet_is_told_at_once_and_again_when_it_goes_on(upf):
    ue = "100.64.3.1"
    upf.node.apply(
        fpc.create(fpc.context("idle", [f"{ue}/32"], ul=replace(UL, id=9), dl=DL)),
        fpc.delete("idle/dl/tunnel-remote-address"),
    )
    with tracing(upf.home, "--context=idle") as trace:
        upf.down(downlink(ue=ue))
        wait_until(trace.records, "the wait")
        upf.node.apply(fpc.update(fpc.context("idle", dl=DL)))
        wait_until(lambda: len(trace.records()) == 2, "the rest")
        held, sent = trace.records()
        assert way(held) == [("bearer", "idle"), ("waiting", "idle_ue")]
        assert (sent["packet"], sent["outcome"]) == (held["packet"], "sent")

        upf.node.apply(fpc.update(fpc.context("idle", ["100.64.3.2/32"])))
        wait_until(
            lambda: upf.down(downlink(ue="100.64.3.2")) or len(trace.records()) > 2,
            "a new prefix to be followed",
        )


def test_wireshark_reads_the_ways_from_a_pipe(upf):
    capture = upf.home.file(".pcapng")
    script = 'set -o pipefail; "$0" trace --context "$1" --count 2 --write - | cat > "$2"'
    process = upf.home.start("bash", "-c", script, KEDGE, ODD, capture, KEDGE_LOG="info")
    process.wait_for(lambda: "the trace is on" in process.output(), "start")
    began = time.time()
    upf.down(downlink(ue=ODD_UE, size=101), downlink(ue=ODD_UE, ttl=1))
    assert process.wait() == 0
    names = "interface_name", "packet_flags_direction", "len", "comment", "time_epoch"
    rows = tshark.fields(capture, *(f"frame.{name}" for name in names))
    rows.sort(key=lambda row: row[3])
    sent, arrived, dropped = rows
    assert [(port, int(flags, 0), int(length)) for port, flags, length, *_ in rows] == [
        ("access", 2, 151),
        ("core", 1, 115),
        ("core", 1, 114),
    ]
    assert sent[3] == "#1 as sent"
    assert re.search(r'bearer context a"\\+u{1b}\[2J\\+nb.*slice sensors.*sent on', arrived[3])
    assert "dropped ttl_expired: The TTL" in dropped[3]
    assert began - 60 < float(arrived[4]) < time.time() + 60
    assert tshark.faults(capture) == {}


def test_a_flood_is_sampled_and_that_is_told(upf):
    frame = bytes(ethernet("core") / downlink(ue="100.64.9.9"))
    upf.outside.ip("link set core0 txqueuelen 5000")
    with tracing(upf.home, "--host=100.64.9.9") as trace:

        def flood():
            send_at_once(upf, "core", [frame] * 4000)
            time.sleep(0.3)
            return "some are skipped" in trace.process.output()

        wait_until(flood, "the warning")
    assert re.search(r"packets traced, [1-9]\d* skipped", trace.process.output())


def test_what_a_device_refuses_is_told(upf):
    upf.outside.ip("link set core0 mtu 9000")
    with tracing(upf.home, "--teid=5") as trace:
        upf.down(downlink(size=4000))
        wait_until(trace.records, "the loss")
    assert trace.records() == [
        {"outcome": "unseen", "reason": "device_receive_errors", "packets": 1}
    ]


def test_a_node_has_one_trace_and_is_free_when_its_reader_dies(upf):
    first = Trace(upf.home)
    assert "another trace is running" in refusal(upf.home, "trace")
    first.process.kill()
    assert "0 packets traced" in upf.home.run(KEDGE, "trace", "--teid=5", "--seconds=0.1")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--context=nobody"], "context 'nobody' does not exist"),
        (["--context=ue-1", "--tenant=other"], "does not exist in tenant 'other'"),
        (["--seid=1"], "no session has the SEID 1"),
        (["--host=10.0.0.0/33"], "not an address or a prefix"),
        (["--on=n9"], "no port 'n9', only access, core"),
        (["--teid=0x100000000"], "a number of 32 bits"),
        (["--protocol=quic"], "one of icmp"),
        (["--seconds=nan"], "give seconds"),
        (["--write=/dev/full"], "cannot write /dev/full"),
        (["--write=-", "--json"], "cannot share standard output"),
    ],
)
def test_a_bad_choice_is_refused(upf, options, cause):
    assert cause in refusal(upf.home, "trace", *options)


def test_a_tenant_may_neither_trace_nor_watch(secure, pem):  # noqa: F811
    for words in (["trace"], ["top", "--once"]):
        status, output = kedge(secure, pem, "smf-2", *words)
        assert (status, "an operator may" in output) == (1, True), output
    assert kedge(secure, pem, "admin", "trace", "--seconds=0.1")[0] == 0


def replay(folder, packets, *options):
    records = [pcap.Record(n, bytes(ethernet("core") / own)) for n, own in enumerate(packets)]
    files = [EXAMPLES / f"{name}.json" for name in ("slices", "rules", "attach")]
    command = [KEDGE, "replay", "--config", EXAMPLES / "node.toml", "--apply", *files, *options]
    command += [f"--in=core={pcap.write(folder / 'in.pcap', records)}", "--out", folder / "out"]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout


def test_a_replay_prints_the_same(tmp_path):
    assert steps_of(replay(tmp_path, [downlink(port=20000)], "--explain")) == VOICE


def test_a_replay_explains_every_packet_and_sends_what_it_would_without(tmp_path):
    pieces = split(through(UL, uplink(size=200)), 128)
    packets = [*pieces, downlink(size=1500), downlink(server="100.64.0.9"), pieces[0]]

    def results():
        return {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}

    assert replay(tmp_path, packets, "--workers=2") == ""
    plain = results()
    lines = replay(tmp_path, packets, "--workers=2", "--explain=json").splitlines()
    assert results() == plain
    ways = {record["packet"]: way(record) for record in map(json.loads, lines)}
    assert [ways[number][-1] for number in sorted(ways)] == [
        ("sent", "core"),
        ("consumed", "reassembled"),
        ("fragmented", ""),
        ("dropped", "denied"),
        ("dropped", "reassembly_timeout"),
    ]
    assert ways[4][0] == ("filter", "spoofed")
