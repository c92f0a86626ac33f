"""The package and its unit, under a real systemd."""

from contextlib import ExitStack

import pytest

from harness.netns import wait_until
from tests.install.containers import SANDBOX, Container

EXAMPLES = "/usr/share/kedge/examples"
CONFIG = "/etc/kedge/node.toml"
NET_ADMIN_AND_NET_RAW = f"{1 << 12 | 1 << 13:016x}"

# systemd leaves the kernel's settings alone if they are read-only. It mounts the container's own
# control groups, once Docker's read-only view of them is out of the way.
BOOT = """
mount --bind -o ro /proc/sys /proc/sys
umount --recursive /sys/fs/cgroup
exec /lib/systemd/systemd --unit=basic.target
"""


class Host(Container):
    def unit(self, name):
        return self.sh(f"systemctl show kedge --value --property {name}")

    def forwards(self):
        return " 3 received" in self.sh(f"{EXAMPLES}/ping.sh")


@pytest.fixture(scope="module")
def host(equipped, packages):
    """Installs the package anew, and attaches a subscriber without waiting for the service."""
    options = ["--env=container=docker", "--cgroupns=private", "--tmpfs=/run", "--tmpfs=/tmp"]
    options.append(f"--volume={packages}:/packages:ro")
    with ExitStack() as owner:
        host = Host(owner, [SANDBOX], *options, equipped, "sh", "-ec", BOOT)
        wait_until(lambda: host.can("systemctl is-active basic.target"), "systemd to start")
        host.sh(f"""dpkg --purge kedge
            dpkg --install /packages/*.deb
            kedge apply {EXAMPLES}/attach.json || {{ journalctl --unit kedge; exit 1; }}""")
        yield host
        print(host.sh("journalctl --unit kedge"))
        host.sh("dpkg --remove kedge")
        assert not host.can("ip link show access0")
        assert host.sh("ls /var/lib/kedge")
        host.sh(f"dpkg --purge kedge; test ! -e /var/lib/kedge; test ! -e {CONFIG}")


def test_it_forwards_as_its_own_user_with_two_capabilities(host):
    assert (host.unit("ActiveState"), host.unit("UnitFileState")) == ("active", "enabled")
    assert host.sh("systemd-analyze verify --man=no kedge.service 2>&1") == ""
    lines = host.sh(f"cat /proc/{host.unit('MainPID')}/status").splitlines()
    status = {name: value.split() for name, _, value in (line.partition(":") for line in lines)}
    assert set(status["Uid"]) == {host.sh("id -u kedge")} != {"0"}
    assert status["CapEff"] == status["CapBnd"] == [NET_ADMIN_AND_NET_RAW]
    assert status["NoNewPrivs"] == ["1"]
    mounts = host.sh(f"findmnt --task {host.unit('MainPID')} --noheadings --output OPTIONS /")
    assert mounts.splitlines()[-1].startswith("ro,")
    assert host.forwards()

    shipped = host.sh("dpkg --listfiles kedge").split()
    for name in ("alerts.yml", "dashboard.json", "kedge.1.gz", "install.md", "completions/kedge"):
        assert any(path.endswith(f"/{name}") for path in shipped), name


def test_a_subscriber_and_an_edit_outlive_a_reload_a_crash_and_an_upgrade(host):
    host.sh(f"""printf '[[neighbor]]\naddress = "192.0.2.9"\nmac = "02:00:00:00:00:09"' >>{CONFIG}
        systemctl reload kedge""")
    wait_until(lambda: host.unit("StatusText") == f"reloaded {CONFIG}", "the reload")
    assert "192.0.2.9" in host.sh("kedge show neighbors")

    host.sh(f"kill -KILL {host.unit('MainPID')}")
    wait_until(
        lambda: (host.unit("NRestarts"), host.unit("ActiveState")) == ("1", "active"), "a restart"
    )
    before = host.unit("MainPID")
    host.sh("dpkg --install /packages/*.deb")
    assert host.unit("MainPID") != before
    assert "192.0.2.9" in host.sh("kedge show neighbors")
    assert host.forwards()
