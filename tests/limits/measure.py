"""Runs `kedge replay` under caps on memory and processor time, and tells what it took."""

import json
import os
import subprocess
from typing import NamedTuple

from harness import KEDGE, config, pcap

MIB = 1 << 20
# Processor time, which does not depend on what else the machine does.
SECONDS = 30
ADDRESS_SPACE = 4096 * MIB


class Cost(NamedTuple):
    status: int
    errors: str
    seconds: float
    memory: int  # the peak of resident bytes


def replay(folder, settings=None, request=None, capture=None):
    """Each of the three is a path, the file's bytes or, but for the capture, a dictionary."""

    def saved(content, name):
        if not isinstance(content, bytes):
            return content
        (folder / name).write_bytes(content)
        return folder / name

    settings = settings or config.example()
    if isinstance(settings, dict):
        settings = config.write(settings, folder / "node.toml")
    if isinstance(request, dict):
        request = json.dumps(request).encode()
    capture = saved(capture, "in.pcap") or pcap.write(folder / "in.pcap", [])
    command = [KEDGE, "replay", f"--config={saved(settings, 'node.toml')}", f"--in=core={capture}"]
    command += [f"--out={folder / 'out'}"]
    command += [f"--apply={saved(request, 'request.json')}"] if request else []

    # A child's peak starts from that of the process that forked it, so a small one does that.
    report = folder / "cost"
    caps = ["prlimit", f"--cpu={SECONDS}", f"--as={ADDRESS_SPACE}", "--core=0"]
    timed = ["time", "--quiet", "--format=%U %S %M", f"--output={report}"]
    # Huge pages would round each step up to 2 MiB.
    environment = os.environ | {"MIMALLOC_ALLOW_THP": "0"}
    done = subprocess.run(
        [*timed, *caps, *command], capture_output=True, text=True, env=environment, timeout=600
    )
    user, system, kibibytes = report.read_text().split()
    return Cost(done.returncode, done.stderr, float(user) + float(system), int(kibibytes) << 10)
