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

    def peer(self) -> "Load":
        """testpmd on the same capture."""
        return replace(self, program="testpmd")


@dataclass(frozen=True)
class Case:
    name: str
    load: Load
    base: Load
    base_name: str
    target: float | None = None
    short: bool = False


def _beside_testpmd(name: str, load: Load, target: float | None, short: bool = False) -> Case:
    # Both directions are compared with the downlink's frames, as the peers' figures were.
    return Case(name, load, replace(load, uplink=False).peer(), "testpmd", target, short)


def _cases(uplink: bool) -> list[Case]:
    plain = Load(uplink=uplink)
    large = replace(plain, sessions=65_536, packets=65_536)
    million = replace(plain, sessions=1_000_000, packets=1_000_000)
    cases = [
        _beside_testpmd("1,000 sessions", plain, 0.45, short=True),
        _beside_testpmd("65,536 sessions", large, 0.30, short=True),
        Case("1,000,000 sessions", million, replace(million, sessions=65_536), "65,536", 0.6),
        _beside_testpmd("IMIX", replace(plain, sizes=IMIX), None),
        _beside_testpmd("1400 bytes", replace(plain, sizes=(1400,)), None),
        Case("GRE", replace(plain, tunnel="gre"), plain, "plain", 1.0),
        Case("IP-in-IP", replace(plain, tunnel="ipinip"), plain, "plain", 1.0),
        Case("IPv6", replace(plain, v6=True, sizes=(66,)), plain, "plain", 0.8),
        Case("QFI, filters, MBR", replace(plain, bearers=True), plain, "plain", 0.6),
    ]
    if not uplink:
        cases.append(Case("64 slices of 4 classes", replace(plain, slices=64), plain, "plain", 0.5))
        cases.append(Case("two workers", replace(plain, workers=2), plain, "one worker", 1.8))
        two = replace(plain, workers=2).peer()
        cases.append(Case("two testpmd cores", two, plain.peer(), "one core"))
    return [replace(case, name=f"{case.name}, {'up' if uplink else 'down'}") for case in cases]


CASES = _cases(uplink=False) + _cases(uplink=True)
