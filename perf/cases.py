"""What is measured, and against what."""

from dataclasses import dataclass, replace

# The IP packets of 64, 594 and 1464-byte frames, seven to four to one. The last fits a tunnel.
IMIX = (46,) * 7 + (576,) * 4 + (1446,)


@dataclass(frozen=True)
class Load:
    """One program, its sessions and its traffic."""

    program: str = "kedge"
    uplink: bool = False
    sessions: int = 1000
    # In the looped capture. More than `sessions` repeats them, and keeps the source's cost equal.
    packets: int = 1000
    tunnel: str = "gtpu"
    v6: bool = False
    sizes: tuple[int, ...] = (46,)
    # A QFI, a dedicated bearer with four filters and an MBR, beside the AMBR that all have.
    bearers: bool = False
    slices: int = 0
    workers: int = 1
    # Each worker receives the sessions of the other.
    crossed: bool = False
    # A second.
    handovers: int = 0
    # The sessions come over PFCP, shaped like those of Open5GS.
    pfcp: bool = False

    def peer(self) -> "Load":
        """testpmd on the same capture."""
        return replace(self, program="testpmd")


@dataclass(frozen=True)
class Case:
    # The loads of a group take turns.
    group: str
    name: str
    load: Load
    base: Load
    base_name: str
    target: float | None = None
    short: bool = False


def _both_ways(case: Case) -> list[Case]:
    # testpmd has the downlink's frames for both, as it had for the figures of other programs.
    base = replace(case.base, uplink=case.base.program == "kedge")
    up = replace(case, name=f"{case.name}, up", load=replace(case.load, uplink=True), base=base)
    return [replace(case, name=f"{case.name}, down"), up]


def _beside_testpmd(name: str, load: Load, target: float | None = None) -> list[Case]:
    return _both_ways(Case(name, name, load, load.peer(), "testpmd", target, target is not None))


def _variant(name: str, load: Load, target: float) -> Case:
    return Case("variants", name, load, _PLAIN, "plain", target)


def _ovs(load: Load) -> Case:
    name = f"beside Open vSwitch, {load.sessions:,}, down"
    return Case(name, name, load, replace(load, program="ovs"), "Open vSwitch")


_PLAIN = Load()
_LARGE = Load(sessions=65_536, packets=65_536)
_MILLION = Load(sessions=1_000_000, packets=1_000_000)
_TWO = Load(workers=2)
_FEWER = replace(_MILLION, sessions=65_536)
_AT_SCALE = Case("", "1,000,000 sessions", _MILLION, _FEWER, "65,536", 0.6)

CASES = [
    *_beside_testpmd("1,000 sessions", _PLAIN, 0.45),
    *_beside_testpmd("65,536 sessions", _LARGE, 0.30),
    # Their buffers take too much memory to share a group.
    *(replace(case, group=case.name) for case in _both_ways(_AT_SCALE)),
    *_beside_testpmd("IMIX", Load(sizes=IMIX)),
    *_beside_testpmd("1400 bytes", Load(sizes=(1400,))),
    *_both_ways(_variant("GRE", Load(tunnel="gre"), 1.0)),
    *_both_ways(_variant("IP-in-IP", Load(tunnel="ipinip"), 1.0)),
    *_both_ways(_variant("IPv6", Load(v6=True, sizes=(66,)), 0.8)),
    *_both_ways(_variant("QFI, filters, MBR", Load(bearers=True), 0.6)),
    *_both_ways(_variant("PFCP as Open5GS", Load(pfcp=True), 0.8)),
    _variant("64 slices of 4 classes, down", Load(slices=64), 0.5),
    Case("handovers", "50,000 handovers a second", Load(handovers=50_000), _PLAIN, "plain", 0.9),
    Case("workers", "two workers", _TWO, _PLAIN, "one worker", 1.8),
    Case("workers", "two testpmd cores", _TWO.peer(), _PLAIN.peer(), "one core"),
    Case("workers", "two workers, all handed off", replace(_TWO, crossed=True), _TWO, "none"),
    _ovs(_PLAIN),
    _ovs(_LARGE),
]
