"""FPC requests. A keyword argument is a YANG leaf, with `_` in place of `-`."""

import itertools
import json
from dataclasses import dataclass
from pathlib import Path

from harness import Json

GPP = "ietf-dmm-threegpp:"
PMIP = "ietf-dmm-fpc-pmip:"

# The content of a request file, or the file.
Request = Json | Path

_PMIP_TYPES = {"gre": PMIP + "grev1", "ipinip": PMIP + "ipinip", "udp": "kedge:udp"}
# The agent takes an operation whose id it has just seen for a repeat. The examples use low ids.
_op_ids = itertools.count(1000)


@dataclass(frozen=True)
class Tunnel:
    """One direction of a tunnel, as the node that is configured sees it."""

    kind: str  # gtpu, gre, ipinip or udp
    local: str
    remote: str
    id: int | None = None  # the TEID or GRE key


def leaves(module: str = "", /, **values: object) -> Json:
    return {module + name.replace("_", "-"): value for name, value in values.items()}


def qos(**values: object) -> Json:
    """A 3GPP profile."""
    return {"qos-type": GPP + "threeGPP-qos-profile-parameters"} | leaves(GPP, **values)


def profile(tunnel: Tunnel, parameters: Json | None = None, **members: object) -> Json:
    """The `ul` or `dl` of a context. `parameters` adds to `mobility-tunnel-parameters`."""
    if tunnel.kind == "gtpu":
        own = leaves(GPP, tunnel_type=GPP + "gtpv1", tunnel_identifier=tunnel.id)
    else:
        own = {PMIP + "type": _PMIP_TYPES[tunnel.kind]}
        if tunnel.id is not None:
            own[PMIP + "key"] = tunnel.id
    return leaves(
        tunnel_local_address=tunnel.local,
        tunnel_remote_address=tunnel.remote,
        mobility_tunnel_parameters=own | (parameters or {}),
        **members,
    )


def context(name: str, prefixes: list[str] | None = None, **members: Tunnel | Json | str) -> Json:
    """A `Tunnel` stands for a profile that has nothing else."""
    result = leaves(context_id=name)
    if prefixes:
        result |= leaves(delegated_ip_prefixes=prefixes)
    for key, member in leaves(**members).items():
        result[key] = profile(member) if isinstance(member, Tunnel) else member
    return result


def create(*contexts: Json) -> Json:
    return _configure("create", contexts=list(contexts))


def update(*contexts: Json) -> Json:
    return _configure("update", contexts=list(contexts))


def delete(*targets: str) -> Json:
    return _configure("delete", targets=[{"target": target} for target in targets])


def _configure(op_type: str, **body: object) -> Json:
    operation = leaves(client_id="smf-1", op_id=str(next(_op_ids)), op_type=op_type, **body)
    return {"ietf-dmm-fpc:configure": operation}


def as_file(request: Request, path: Path) -> Path:
    """Writes the request to `path`, unless it is a file already."""
    if isinstance(request, Path):
        return request
    path.write_text(json.dumps(request))
    return path
