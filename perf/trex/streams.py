"""Stateless TRex streams for the node and the sessions of `python -m perf.trex.node`.

In TRex's console: `start -f streams.py -p 0 -m 1mpps -t way=up,sessions=1000,size=imix`.
It needs nothing but TRex, so it can be copied to TRex's host.
"""

from __future__ import annotations

import importlib
import struct
from ipaddress import IPv4Address
from typing import Any

# The node is 1 on each link, and TRex is 2.
ACCESS, CORE = IPv4Address("192.0.2.0"), IPv4Address("198.51.100.0")
FIRST_UE, SERVER = IPv4Address("100.64.0.0"), IPv4Address("203.0.113.9")
MOST_SESSIONS = 2**22
# The user's IP packet, and its share. The longest just fits a tunnel.
IMIX = {46: 7, 576: 4, 1446: 1}

_ETHERNET, _IP, _TUNNEL = 14, 20, 36


def node_mac(uplink: bool) -> str:
    return f"02:00:00:00:0{1 - uplink}:01"


def trex_mac(uplink: bool) -> str:
    return f"02:00:00:00:0{1 - uplink}:02"


def _udp(source: IPv4Address, to: IPv4Address, ports: tuple[int, int], payload: bytes) -> bytes:
    """Without a UDP checksum, which the changing addresses would spoil."""
    first = struct.pack("!HHIBB", 0x4500, 28 + len(payload), 0, 64, 17)
    addresses = source.packed + to.packed
    checksum = struct.pack("!H", -int.from_bytes(first + addresses, "big") % 0xFFFF)
    return first + checksum + addresses + struct.pack("!4H", *ports, 8 + len(payload), 0) + payload


def _frame(uplink: bool, size: int) -> bytes:
    link = bytes.fromhex((node_mac(uplink) + trex_mac(uplink)).replace(":", "") + "0800")
    if not uplink:
        return link + _udp(SERVER, FIRST_UE, (443, 5000), bytes(size - 28))
    packet = _udp(FIRST_UE, SERVER, (5000, 443), bytes(size - 28))
    message = struct.pack("!BBHI", 0x30, 255, size, 1) + packet
    return link + _udp(ACCESS + 2, ACCESS + 1, (2152, 2152), message)


def _stream(api: Any, uplink: bool, sessions: int, size: int, share: int) -> Any:
    """Session `n` has the TEID `n + 1`. Both fields come from one variable, so they agree."""
    packet = _ETHERNET + _TUNNEL * uplink
    address = packet + (12 if uplink else 16)
    steps = [
        api.STLVmFlowVar(name="n", min_value=0, max_value=sessions - 1, size=4, op="random"),
        api.STLVmWrFlowVar(fv_name="n", pkt_offset=address, add_val=int(FIRST_UE)),
        api.STLVmFixIpv4(offset=packet),
    ]
    if uplink:
        steps.append(api.STLVmWrFlowVar(fv_name="n", pkt_offset=_ETHERNET + _IP + 12, add_val=1))
    builder = api.STLPktBuilder(pkt_buffer=_frame(uplink, size), vm=api.STLScVmRaw(steps))
    # The flags keep the frame's own MACs.
    macs = {"mac_src_override_by_pkt": True, "mac_dst_override_mode": 1}
    return api.STLStream(packet=builder, mode=api.STLTXCont(pps=share), **macs)


class Profile:
    def get_streams(
        self, way: str = "down", sessions: int | str = 1000, size: int | str = 46, **_: object
    ) -> list[Any]:
        """`size` is the length of the user's IP packet, or `imix`."""
        shares = IMIX if size == "imix" else {int(size): 1}
        if way not in ("up", "down"):
            raise ValueError("way is up or down")
        if not 1 <= int(sessions) <= MOST_SESSIONS:
            raise ValueError(f"sessions is from 1 to {MOST_SESSIONS}")
        if not all(46 <= each <= 1464 for each in shares):
            raise ValueError("size is imix, or from 46 to 1464")
        api = importlib.import_module("trex.stl.api")
        return [_stream(api, way == "up", int(sessions), *each) for each in shares.items()]


def register() -> Profile:
    return Profile()
