"""What waits behind what on the control side, and what a refusal or a failover costs."""

import json
import os
import signal
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from http.client import HTTPConnection
from ipaddress import IPv4Address
from statistics import median

from harness import KEDGE, Failure, Json, config, fpc
from harness.etcd import Etcd
from harness.http2 import Channel
from harness.netns import PATIENCE, Namespace
from harness.node import Node
from harness.process import peak_growth, thread_held
from perf.files import Files
from perf.smf import UPF, Smf, heartbeat

_BULK = 500_000
_MIB = 1 << 20
_ETH_P_ALL = 3
_CONFIGURE = "/restconf/operations/ietf-dmm-fpc:configure"

# What was measured, its value, the most that it may be, and their unit.
Row = tuple[str, float, float | None, str]


def _ue(number: int) -> IPv4Address:
    return IPv4Address("100.64.0.1") + number


def _subscriber(number: int) -> Json:
    ul, dl = (fpc.Tunnel("gtpu", "192.0.2.1", "192.0.2.2", n + number) for n in (10**6, 1))
    return fpc.context(f"ue-{number}", [f"{_ue(number)}/32"], ul=ul, dl=dl)


def _start(owner: ExitStack, files: Files, etcd: Etcd | None = None, **changes: Json) -> Node:
    home = Namespace(owner, files.new_path())
    if etcd:
        etcd.network.plug(home)
    changes = {"control": {"pfcp": UPF}, "pfcp": {"heartbeat_interval": "600s"}} | changes
    settings = config.example(gtp={"echo": {"enabled": False}}, **changes)
    # Huge pages would round each allocation up to 2 MiB.
    node = Node(home, settings, MIMALLOC_ALLOW_THP="0")
    node.wait_until_ready()
    return node


def _http(node: Node, port: int, path: str, body: bytes | None = None) -> int:
    connection = HTTPConnection("127.0.0.1", port)
    with node.home.socket(socket.AF_INET, socket.SOCK_STREAM) as connection.sock:
        connection.sock.connect(("127.0.0.1", port))
        headers = {"Content-Type": "application/json"} if body else {}
        connection.request("POST" if body else "GET", path, body, headers)
        response = connection.getresponse()
        response.read()
        return response.status


def _milliseconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return 1e3 * (time.perf_counter() - start)


def _tap(node: Node, link: str) -> socket.socket:
    node.home.sysctl(f"ipv6/conf/{link}/disable_ipv6", 1)
    node.home.ip(f"link set {link} up")
    tap = node.home.socket(socket.AF_PACKET, socket.SOCK_RAW)
    tap.bind((link, _ETH_P_ALL))
    tap.settimeout(PATIENCE)
    return tap


def _downlink(ue: IPv4Address) -> bytes:
    source, mac = IPv4Address("198.51.100.2"), config.example()["port"][1]["mac"]
    header = struct.pack("!BBHHHBBH", 0x45, 0, 48, 0, 0, 64, 17, 0) + source.packed + ue.packed
    checksum = -sum(struct.unpack("!10H", header)) % 0xFFFF
    link = bytes.fromhex(mac.replace(":", "") + "020000000099" + "0800")
    udp = struct.pack("!4H", 9, 9, 28, 0) + bytes(20)
    return link + header[:10] + checksum.to_bytes(2, "big") + header[12:] + udp


def _hung_disk(owner: ExitStack, files: Files) -> Iterator[Row]:
    node = _start(owner, files, state={"dir": "state"})
    change = json.dumps(fpc.create(_subscriber(1))).encode()
    link, beats = node.home.socket(socket.AF_INET, socket.SOCK_DGRAM), []
    with ThreadPoolExecutor() as pool, thread_held(node.pid, "kedge-store", asleep=True):
        pool.submit(_http, node, 8181, _CONFIGURE, change)
        reads: list[float] = []
        while _http(node, 9152, "/readyz") == 200 or len(reads) < 100:
            reads.append(_milliseconds(lambda: _http(node, 8181, "/restconf/data")))
            beats.append(_milliseconds(lambda: heartbeat(link)))
            if len(reads) > 2000:
                raise Failure("the node stays ready while its disk hangs")
            time.sleep(0.01)
    yield "longest heartbeat while the disk hangs", max(beats), 50, "ms"
    yield "longest read while the disk hangs", max(reads), 50, "ms"


def _behind_bulk(owner: ExitStack, files: Files, is_stored: bool) -> Iterator[Row]:
    node = _start(owner, files, state={"dir": "state"}) if is_stored else _start(owner, files)
    contexts = (_subscriber(1000 + number) for number in range(_BULK))
    [path] = files.requests(("bulk", _BULK), lambda: [json.dumps(fpc.create(*contexts))])
    smf, is_done = Smf(node.home), threading.Event()

    def longest(action: Callable[[], object], pause: float) -> float:
        times = [0.0]
        while not is_done.wait(pause):
            times.append(_milliseconds(action))
        return max(times)

    seid = smf.establish(_ue(1), fars=1)
    link = node.home.socket(socket.AF_INET, socket.SOCK_DGRAM)
    with ThreadPoolExecutor(4) as pool:
        beat = pool.submit(longest, lambda: heartbeat(link), 0.01)
        session = pool.submit(longest, lambda: smf.move(seid), 0.01)
        scrape = pool.submit(longest, lambda: _http(node, 9152, "/metrics"), 0.2)
        probe = pool.submit(longest, lambda: _http(node, 9152, "/readyz"), 0.1)
        try:
            client = node.home.start(KEDGE, "apply", path)
            if client.wait(10 * PATIENCE):
                raise Failure(client.output()[-2000:])
        finally:
            is_done.set()
    behind = f"behind {_BULK:,} contexts, {'with' if is_stored else 'without'} a store"
    yield f"longest heartbeat {behind}", beat.result(), 50, "ms"
    yield f"longest PFCP session request {behind}", session.result(), 250, "ms"
    yield f"longest scrape {behind}", scrape.result(), None, "ms"
    yield f"longest probe {behind}", probe.result(), None, "ms"


def _refusals(owner: ExitStack, files: Files) -> Iterator[Row]:
    node, message = _start(owner, files), bytes([11 << 3 | 2, 0]) * 1_000_000
    channel = Channel(node.home)
    channel.call(message[:2])
    grown = peak_growth(node.pid, lambda: channel.call(message))
    yield "memory to refuse 2 MB of empty contexts", grown / len(message), 20, "times"

    node = _start(owner, files)
    contexts = ({"context-id": f"c{n}", "ul": {"mtu-size": 1}} for n in range(800_000))
    body = json.dumps(fpc.create({"context-id": "first", "colour": "red"}, *contexts)).encode()
    grown = peak_growth(node.pid, lambda: _http(node, 8181, _CONFIGURE, body))
    yield "memory to refuse 40 MB of JSON at its first context", grown / len(body), 5, "times"

    node = _start(owner, files)
    channel = Channel(node.home)

    def never_end() -> None:
        for _ in range(24):
            channel.send(channel.begin(), struct.pack("!BI", 0, 60 * _MIB) + bytes(59 * _MIB))

    grown = peak_growth(node.pid, never_end)
    yield "memory of 24 unfinished gRPC messages of 59 MiB", grown / _MIB, None, "MiB"


def _paging(owner: ExitStack, files: Files, busy_poll: bool) -> Iterator[Row]:
    node = _start(owner, files, dpdk=config.example().get("dpdk", {}) | {"busy_poll": busy_poll})
    smf, core, times = Smf(node.home), _tap(node, "core0"), []
    for number in range(25):
        smf.establish(_ue(number), fars=1, is_idle=True)
        frame = _downlink(_ue(number))
        time.sleep(0.2)
        start = time.perf_counter()
        core.send(frame)
        smf.take_report()
        times.append(1e3 * (time.perf_counter() - start))
    workers = "poll" if busy_poll else "nap"
    yield f"median paging report on an idle node whose workers {workers}", median(times), 2, "ms"


def _member(etcd: Etcd, node: str, dpn: str, prefix: str) -> Json:
    return {"etcd": etcd.urls, "node": node, "dpn": dpn, "prefix": prefix}


def _failover(owner: ExitStack, files: Files) -> Iterator[Row]:
    etcd, times = Etcd(owner, files.new_folder(), syncs=True), []
    active = _start(owner, files, etcd, cluster=_member(etcd, "n0", "a", "/pair"))
    active.apply(fpc.create(*map(_subscriber, range(10_000))))
    for number in range(1, 6):
        standby = _start(owner, files, etcd, cluster=_member(etcd, f"n{number}", "a", "/pair"))
        core, access = _tap(standby, "core0"), _tap(standby, "access0")
        access.settimeout(0.002)
        time.sleep(0.5)
        start, frame = time.perf_counter(), b""
        os.kill(active.pid, signal.SIGKILL)
        # The standby is offered a packet every 2 ms, until one leaves in its tunnel.
        while frame[36:38] != (2152).to_bytes(2, "big"):
            if time.perf_counter() > start + PATIENCE:
                raise Failure("the standby did not take over")
            core.send(_downlink(_ue(1)))
            with suppress(TimeoutError):
                frame = access.recv(2048)
        times.append(1e3 * (time.perf_counter() - start))
        active = standby
    yield "longest of 5 failovers after a kill, with 10,000 contexts", max(times), 300, "ms"


def _etcd_size(owner: ExitStack, files: Files) -> Iterator[Row]:
    etcd = Etcd(owner, files.new_folder(), size=1)
    nodes = [_start(owner, files, etcd, cluster=_member(etcd, it, it, "/four")) for it in "abcd"]
    for first in range(1000, 76_000, 1000):
        nodes[0].apply(fpc.create(*map(_subscriber, range(first, first + 1000))))
    records = shared = nodes[0].show("cluster")["bytes"]
    for node in nodes:
        # A read waits until the node has what the others have stored.
        _http(node, 8181, "/restconf/data/ietf-dmm-fpc:fpc-agent-info")
        smf = Smf(node.home)
        seid = smf.establish(_ue(1), fars=127)
        own = node.show("cluster")["bytes"] - shared
        records += own
        # Each DPN writes its own record until that comes to twice all the records.
        for _ in range(2 * shared // own):
            smf.move(seid)
    what = f"etcd's database, for four DPNs with {records / _MIB:.0f} MiB of records"
    yield what, etcd.statuses()[0]["dbSize"] / records, 5, "times"


_CASES: dict[str, Callable[[ExitStack, Files], Iterator[Row]]] = {
    "hung disk": _hung_disk,
    "bulk": lambda owner, files: _behind_bulk(owner, files, is_stored=False),
    "bulk, stored": lambda owner, files: _behind_bulk(owner, files, is_stored=True),
    "refusals": _refusals,
    "paging": lambda owner, files: _paging(owner, files, busy_poll=False),
    "paging, polled": lambda owner, files: _paging(owner, files, busy_poll=True),
    "failover": _failover,
    "etcd size": _etcd_size,
}
NAMES = [f"control: {name}" for name in _CASES]


def measure(files: Files, names: list[str]) -> list[Json]:
    lines = []
    for name in names:
        print(f"measuring: {name}", file=sys.stderr)
        with ExitStack() as owner:
            for what, value, most, unit in _CASES[name.removeprefix("control: ")](owner, files):
                verdict = most and f"   (target {most}, {'met' if value <= most else 'missed'})"
                lines.append(f"{what:<72}{value:>8.1f} {unit}{verdict or ''}")
    return [{"program": "control", "output": "\n".join(lines)}]
