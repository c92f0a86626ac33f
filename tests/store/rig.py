"""A node with a store, which can be killed and started again in the same namespace."""

import os
import signal
import subprocess

from harness import KEDGE, config
from harness.netns import Namespace
from tests.live.wire import Wire
from tests.pfcp.smf import UPF
from tests.restconf.api import Api


def kedge(*arguments):
    return subprocess.run([KEDGE, *arguments], capture_output=True, text=True)


class Stored:
    def __init__(self, owner, folder, store=None):
        self.home = Namespace(owner, folder / "node")
        self.home.sysctl("ipv6/conf/default/disable_ipv6", 1)
        self.store = store or folder / "store"
        self.file = self.store / "kedge.redb"
        self.api = Api(self.home)
        self.process = None

    def launch(self, *arguments, **changes):
        state = {"dir": str(self.store), "checkpoint": "100ms"}
        settings = config.example(state=state, control={"pfcp": UPF}) | changes
        settings = {name: value for name, value in settings.items() if value is not None}
        path = config.write(settings, self.home.file(".toml"))
        command = [KEDGE, "run", "--config", path, *arguments]
        self.process = self.home.start(*command, RUNTIME_DIRECTORY=".")
        return self.process

    def start(self, *arguments, **changes):
        process = self.launch(*arguments, **changes)
        process.wait_for(lambda: "kedge is ready" in process.output(), "start")
        return self

    def crash(self):
        os.kill(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def stop(self):
        assert self.process.stop() == 0, self.process.output()

    def restart(self, *arguments, **changes):
        self.crash()
        self.start(*arguments, **changes)

    def run(self, *arguments):
        return self.home.run(KEDGE, *arguments)

    def wires(self):
        return Wire(self, "access0"), Wire(self, "core0")
