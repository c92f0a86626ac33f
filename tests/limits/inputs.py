"""Inputs with any number of one thing. Each gives keyword arguments for `measure.replay`."""

from ipaddress import ip_address

from harness import config, fpc
from harness.fpc import Tunnel
from tests.packets import DL, NODE, PEER, ROUTER, UL


def address(number, first="100.64.0.0"):
    return str(ip_address(first) + number)


def _configured(key, entries):
    return {"settings": config.example() | {key: entries}}


def ports(count):
    return {"settings": {"port": [{"name": f"p{n}" if n else "core"} for n in range(count)]}}


def interfaces(count):
    """With the two ports."""
    tags = ({"vlan": n % 4000 + 1, "outer_vlan": n // 4000 + 1} for n in range(count - 2))
    return _configured(
        "interface", [{"name": f"v{n}", "port": "core"} | own for n, own in enumerate(tags)]
    )


def addresses(count):
    """With the four of the ports."""
    return _configured("loopbacks", [address(n) for n in range(count - 4)])


def static_routes(count):
    routes = [{"prefix": f"{address(n)}/32", "via": ROUTER[4]} for n in range(count)]
    return _configured("route", routes)


def neighbours(count):
    entries = [{"address": address(n), "mac": "02:00:00:00:00:09"} for n in range(count)]
    return _configured("neighbor", entries)


def gateways(count):
    via = [address(n, "198.51.100.2") for n in range(count)]
    return _configured("route", [{"prefix": "0.0.0.0/0", "via": via}])


def _context(number, **members):
    tunnel = Tunnel("gtpu", NODE[4], PEER[4], number + 1)
    return fpc.context(f"ue-{number}", **{"ul": tunnel, "dl": tunnel} | members)


def sessions(count):
    contexts = (_context(n, prefixes=[f"{address(n)}/32"]) for n in range(count))
    return {"request": fpc.create(*contexts)}


def bearers(count):
    children = (
        _context(n, parent_context="ue-0", prefixes=[f"{address(n)}/32"]) for n in range(1, count)
    )
    return {"request": fpc.create(_context(0, prefixes=["100.65.0.0/32"]), *children)}


def prefixes(count):
    own = [f"{address(n)}/32" for n in range(count)]
    return {"request": fpc.create(fpc.context("ue", own, ul=UL, dl=DL))}


def id_bytes(count):
    return {"request": fpc.create(fpc.context("x" * count, ["100.64.0.1/32"], ul=UL, dl=DL))}


def bundled_operations(count):
    bundles = [
        {"op-id": n, "op-type": "create", "contexts": [{"context-id": f"ue-{n}"}]}
        for n in range(count)
    ]
    return {"request": {"ietf-dmm-fpc:configure-bundles": {"bundles": bundles}}}


def nesting(count):
    return {"request": b"[" * count + b"]" * count}


def tenants(count):
    """With `default`."""
    entries = [{"tenant-id": f"t{n}"} for n in range(count - 1)]
    return {"request": {"ietf-dmm-fpc:tenants": {"tenant": entries}}}


def _routing(**members):
    return {"request": {"kedge:routing": fpc.leaves(**members)}}


def instances(count):
    """With `default`."""
    return _routing(instance=[{"name": f"i{n}"} for n in range(count - 1)])


def routes(count):
    """With the two of the configuration."""
    entries = [{"prefix": f"{address(n)}/32", "via": [ROUTER[4]]} for n in range(count - 2)]
    return _routing(instance=[{"name": "default", "route": entries}])


def labels(count):
    entry = {"in-label": 1000, "swap": 16, "push": list(range(17, 16 + count)), "via": PEER[4]}
    return _routing(label=[entry])


def rules(count):
    entries = [
        {
            "name": f"r{n}",
            "order": n,
            "match": {"source-prefix": [f"{address(n)}/32"]},
            "actions": {"set-dscp": n % 64},
        }
        for n in range(count)
    ]
    rib = {"name": "rib", "interface": ["core"], "group": [{"name": "all", "order": 1}]}
    return _routing(
        rule_group=[{"name": "all", "rule": entries}],
        instance=[{"name": "default", "fb-rib": [rib]}],
    )


def _slicing(policies, **phb):
    trees = {
        "phbs": {"phb": [{"id": 1, "guaranteed-rate": "10000"} | phb]},
        "slice-policies": {"slice-policy": policies},
    }
    return {"request": {"ietf-slice-policy:network-slicing": trees}}


def _slice(number, destinations):
    selector = {"index": 1, "ipv4": {"destination-prefix": destinations}}
    return {"name": f"s{number}", "nrp-id": number + 1, "phb": 1} | {
        "slice-selectors": {"slice-selector": [selector]}
    }


def slices(count):
    return _slicing([_slice(n, [f"{address(n)}/32"]) for n in range(count)])


def selectors(count):
    return _slicing([_slice(0, [f"{address(n)}/32" for n in range(count)])])


def classes(count):
    """With `default`."""
    entries = [{"class-id": str(dscp)} for dscp in range(1, count)] + [{"class-id": "default"}]
    return _slicing([_slice(0, ["100.64.0.0/24"])], classes={"class": entries})
