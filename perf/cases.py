"""What is measured, against what, and with which target. A run cannot change a target."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from pathlib import Path

from harness import KEDGE
from perf.population import TRAITS

# The IP packets of 64, 594 and 1464-byte frames, seven to four to one. The last fits a tunnel.
IMIX = (46,) * 7 + (576,) * 4 + (1446,)
# The programs of a group all hold their packet buffers at once, so a group has few.
_TRAITS_PER_GROUP = 4


class Spread(Enum):
    """How the sessions' packets are divided among the receive queues of several workers."""

    # By `rte_softrss` of the UE's address, or in the uplink of the TEID that kedge has chosen.
    RSS = auto()
    RANDOM = auto()
    # Each worker receives what RSS would have given to the other.
    CROSSED = auto()


@dataclass(frozen=True)
class Load:
    """One program, its sessions and its traffic."""

    program: str = "kedge"
    binary: str = KEDGE
    uplink: bool = False
    sessions: int = 1000
    # The packets in a port's capture. More than `sessions` repeats them, which keeps the source's
    # cost equal to that of a larger load.
    packets: int = 1000
    # With a set of traits, even an empty one, the sessions are an operator's, drawn from `seed`.
    traits: frozenset[str] | None = None
    seed: int = 1
    tunnel: str = "gtpu"
    v6: bool = False
    sizes: tuple[int, ...] = (46,)
    # Adds a QFI and a dedicated bearer with four filters and an MBR to the AMBR that all have.
    bearers: bool = False
    slices: int = 0
    workers: int = 1
    spread: Spread = Spread.RSS
    # The sessions' tunnel ids. Without them, session `n` has `n + 1`.
    teids: tuple[int, ...] = field(default=(), repr=False)
    # The number of handovers a second.
    handovers: int = 0
    # The sessions come over PFCP, shaped like those of Open5GS.
    pfcp: bool = False
    # `kedge trace` follows one subscriber.
    traced: bool = False

    def peer(self) -> "Load":
        """testpmd on the same capture."""
        return replace(self, program="testpmd")

    def buffers(self) -> int:
        """`net_pcap` keeps its captures in packet buffers, so the pool must be larger."""
        if self.traits is not None:
            return 2 * self.packets + 32_767
        return self.packets + 8191 * self.workers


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


_PLAIN = Load()
_LARGE = Load(sessions=65_536, packets=65_536)
_MILLION = Load(sessions=1_000_000, packets=1_000_000)


def _both_ways(case: Case) -> list[Case]:
    # testpmd has the downlink's frames for both, as it had for the figures of other programs.
    base = replace(case.base, uplink=case.base.program == "kedge")
    up = replace(case, name=f"{case.name}, up", load=replace(case.load, uplink=True), base=base)
    return [replace(case, name=f"{case.name}, down"), up]


def _beside_testpmd(name: str, load: Load, target: float | None = None) -> list[Case]:
    return _both_ways(Case(name, name, load, load.peer(), "testpmd", target, target is not None))


def _beside_build(other: Path, group: str, name: str, load: Load, target: float | None) -> Case:
    base = replace(load, binary=str(other))
    return Case(group, f"beside another build, {name}", load, base, other.name, target, short=True)


def _operator(seed: int, other: Path | None) -> list[Case]:
    plain = replace(_LARGE, traits=frozenset(), seed=seed)
    full, base = replace(plain, traits=frozenset(TRAITS)), "operator, plain"
    cases = [
        Case("headline", "operator, all traits", full, plain, base, 0.40, short=True),
        Case("headline", base, plain, plain.peer(), "testpmd", short=True),
    ]
    if other:
        cases.append(_beside_build(other, "headline", "operator, all traits", full, None))
        cases.append(_beside_build(other, "headline", base, plain, 1.0))
    for at, trait in enumerate(TRAITS):
        group, load = (
            f"trait set {at // _TRAITS_PER_GROUP + 1}",
            replace(plain, traits=frozenset([trait])),
        )
        cases.append(Case(group, f"operator, only {trait}", load, plain, base, 0.75))
    return cases


def _plain(load: Load, target: float, other: Path | None, other_target: float | None) -> list[Case]:
    name = f"{load.sessions:,} sessions"
    beside = _both_ways(_beside_build(other, name, name, load, other_target)) if other else []
    return _beside_testpmd(name, load, target) + beside


def _variant(name: str, load: Load, target: float) -> Case:
    return Case("variants", name, load, _PLAIN, "plain", target)


def _two_workers(one: Load) -> list[Case]:
    group, two = f"workers at {one.sessions:,}", replace(one, workers=2)
    size = "" if one == _PLAIN else f", {one.sessions:,}"
    up, scattered = replace(two, uplink=True), replace(two, spread=Spread.RANDOM)
    crossed = replace(two, spread=Spread.CROSSED)
    return [
        Case(group, f"two workers{size}", two, one, "one worker", 1.7),
        Case(
            group, f"two workers, chosen TEIDs{size}", up, replace(up, workers=1), "one worker", 1.7
        ),
        Case(group, f"two workers, spread at random{size}", scattered, one, "one worker", 1.4),
        Case(group, f"two workers, all handed off{size}", crossed, two, "none"),
        Case(group, f"two testpmd cores{size}", two.peer(), one.peer(), "one core"),
    ]


def _traced(load: Load) -> Case:
    name = f"one of {load.sessions:,} traced"
    return Case("trace", name, replace(load, traced=True), load, "untraced", 0.9)


def all_cases(seed: int = 1, other: Path | None = None) -> list[Case]:
    """`other` is another build of kedge, which then runs in the same rounds as the main cases."""
    fewer = replace(_MILLION, sessions=65_536)
    at_scale = Case("", "1,000,000 sessions", _MILLION, fewer, "65,536", 0.6)
    moving, ovs = Load(handovers=50_000), replace(_PLAIN, program="ovs")
    return [
        *_operator(seed, other),
        *_plain(_PLAIN, 0.45, other, None),
        *_plain(_LARGE, 0.30, other, 1.0),
        # Their buffers take too much memory to share a group.
        *(replace(case, group=case.name) for case in _both_ways(at_scale)),
        *_beside_testpmd("IMIX", Load(sizes=IMIX)),
        *_beside_testpmd("1400 bytes", Load(sizes=(1400,))),
        *_both_ways(_variant("GRE", Load(tunnel="gre"), 1.0)),
        *_both_ways(_variant("IP-in-IP", Load(tunnel="ipinip"), 1.0)),
        *_both_ways(_variant("IPv6", Load(v6=True, sizes=(66,)), 0.8)),
        *_both_ways(_variant("QFI, filters, MBR", Load(bearers=True), 0.6)),
        *_both_ways(_variant("PFCP as Open5GS", Load(pfcp=True), 0.8)),
        _variant("64 slices of 4 classes, down", Load(slices=64), 0.5),
        Case("handovers", "50,000 handovers a second", moving, _PLAIN, "plain", 0.9),
        *_two_workers(_PLAIN),
        *_two_workers(_LARGE),
        _traced(_PLAIN),
        _traced(_LARGE),
        Case("ovs", "beside Open vSwitch, 1,000, down", _PLAIN, ovs, "Open vSwitch"),
    ]
