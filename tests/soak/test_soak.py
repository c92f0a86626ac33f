"""A few seconds of `make soak`."""

from contextlib import ExitStack

from tests.soak.footprint import MIB, Footprint, growth
from tests.soak.run import Soak


def test_a_short_soak_passes(tmp_path):
    with ExitStack() as owner:
        soak = Soak(owner, tmp_path, seed=1)
        soak.run(seconds=0, rate=2000)
        counters = soak.judge()
    assert {"truncated", "bad_gtp_header", "unknown_tunnel", "no_neighbor"} <= set(counters.drops)
    assert {"fragment", "icmp", "gtp_signalling"} <= set(counters.generated)


def test_a_leak_fails_the_soak_and_a_cache_that_fills_does_not():
    def run(memory, descriptors=lambda minute: 30):
        return growth([Footprint(memory(m) * MIB, descriptors(m), 8) for m in range(60)])

    assert run(lambda minute: 100 + min(minute, 20)) == []
    assert run(lambda minute: 100 + minute // 2) == ["memory"]
    assert run(lambda minute: 100, lambda minute: 30 + minute) == ["descriptors"]
