"""`kedge check --host`, on made-up trees of /sys, /proc and /dev."""

import shutil

import pytest

from harness import config
from tests.cli.command import check, kedge, problems

NIC = "0000:3b:00.0"
OTHER = "0000:3b:00.1"
CPU = "sys/devices/system/cpu"
PCI = "sys/bus/pci/devices"
PAGES = "sys/kernel/mm/hugepages/hugepages-2048kB"
# A value that starts with -> is a symbolic link.
TUNED = {
    f"{PAGES}/nr_hugepages": "1024",
    f"{PAGES}/free_hugepages": "1024",
    f"{PAGES}/resv_hugepages": "0",
    "sys/kernel/mm/transparent_hugepage/enabled": "always [madvise] never",
    f"{CPU}/online": "0-7",
    f"{CPU}/isolated": "2-3",
    f"{CPU}/cpu2/topology/thread_siblings_list": "2,6",
    f"{CPU}/cpu2/cpufreq/scaling_governor": "performance",
    "sys/devices/system/node/node0/cpulist": "0-3",
    "sys/devices/system/node/node1/cpulist": "4-7",
    f"{PCI}/{NIC}/numa_node": "0",
    f"{PCI}/{NIC}/driver": "->../drivers/vfio-pci",
    f"{PCI}/{NIC}/iommu_group": "->../iommu_groups/17",
    f"{PCI}/{OTHER}/driver": "->../drivers/pcieport",
    f"sys/kernel/iommu_groups/17/devices/{NIC}": "",
    f"sys/kernel/iommu_groups/17/devices/{OTHER}": "",
    "sys/class/net/eth1/operstate": "up",
    "dev/vfio/17": "",
    "dev/net/tun": "",
    "proc/self/status": "Uid:\t0\t0\t0\t0\nCapEff:\t0000000000001000",
}


@pytest.fixture
def examine(tmp_path):
    def run(changes, has_config=True, **dpdk):
        root = tmp_path / "root"
        shutil.rmtree(root, ignore_errors=True)
        for name, content in (TUNED | changes).items():
            if content is None:
                continue
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            if content.startswith("->"):
                (root / name).symlink_to(content[2:])
            else:
                (root / name).write_text(content + "\n")
                (root / name).chmod(0o600)
        devices = [NIC, "net_tap0,iface=n6", "net_af_packet0,iface=eth1"]
        ports = [{"name": f"p{n}", "device": device} for n, device in enumerate(devices)]
        settings = {"dpdk": {"workers": [2, 3]} | dpdk, "port": ports}
        given = ["--config", config.write(settings, tmp_path / "node.toml")] if has_config else []
        return problems(check("--host", "--root", root, *given))

    return run


def gone(part):
    return {name: None for name in TUNED if part in name}


FAULTS = {
    "no huge pages": (
        {f"{PAGES}/nr_hugepages": "0", f"{PAGES}/free_hugepages": "0"},
        "warning",
        f"echo 256 > /{PAGES}/nr_hugepages",
    ),
    "promised huge pages": ({f"{PAGES}/resv_hugepages": "1000"}, "warning", "echo 1256 >"),
    "no transparent ones": (
        {"sys/kernel/mm/transparent_hugepage/enabled": "always madvise [never]"},
        "warning",
        "echo madvise",
    ),
    "core offline": ({f"{CPU}/online": "0-2"}, "error", "from 0,1,2."),
    "small cpuset": ({"sys/fs/cgroup/cpuset.cpus.effective": "0,2"}, "error", "from 0,2."),
    "no spare core": ({f"{CPU}/online": "2,3"}, "warning", "Leave one core"),
    "siblings": ({f"{CPU}/cpu2/topology/thread_siblings_list": "2-3"}, "warning", "separate"),
    "not isolated": ({f"{CPU}/isolated": ""}, "warning", "isolcpus=2,3"),
    "governor": ({f"{CPU}/cpu2/cpufreq/scaling_governor": "powersave"}, "warning", "performance"),
    "far NIC": ({f"{PCI}/{NIC}/numa_node": "1"}, "warning", "from 4,5,6,7."),
    "no NIC": (gone(f"{PCI}/{NIC}"), "error", "lspci"),
    "kernel driver": ({f"{PCI}/{NIC}/driver": "->i40e"}, "error", f"--bind vfio-pci {NIC}"),
    "no driver": (gone(f"{NIC}/driver"), "error", f"--bind vfio-pci {NIC}"),
    "uio": ({f"{PCI}/{NIC}/driver": "->igb_uio"}, "warning", f"--bind vfio-pci {NIC}"),
    "no IOMMU": (gone("iommu_group"), "error", "iommu=pt"),
    "shared group": ({f"{PCI}/{OTHER}/driver": "->i40e"}, "error", f"--bind vfio-pci {OTHER}"),
    "no group file": (gone("dev/vfio"), "error", "--device /dev/vfio/17"),
    "closed group file": ({"proc/self/status": "Uid:\t64999"}, "warning", "chown"),
    "no tun": (gone("dev/net/tun"), "error", "modprobe tun"),
    "no capability": ({"proc/self/status": "CapEff:\t0000000000002fff"}, "warning", "NET_ADMIN"),
    "no interface": (gone("eth1"), "error", "ip link"),
    "interface down": ({"sys/class/net/eth1/operstate": "down"}, "warning", "set eth1 up"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_found_alone_with_its_fix(examine, fault):
    changes, level, fix = FAULTS[fault]
    [finding] = examine(changes)
    assert finding["level"] == level
    assert fix in finding["fix"]


def test_a_host_that_suits_the_node_has_no_findings(examine):
    assert examine({}) == []
    assert examine({}, has_config=False) == []
    assert examine({f"{PCI}/{NIC}/driver": "->mlx5_core"} | gone("iommu_group")) == []
    assert examine(gone("hugepages"), eal=["--no-huge"]) == []


def test_a_large_pool_needs_more_huge_pages(examine):
    [finding] = examine({}, mbufs=2_000_000)
    assert finding["subject"] == "huge pages"


def test_without_a_configuration_no_device_is_required(examine):
    findings = examine(gone("iommu_group") | gone("tun"), has_config=False)
    assert {own["subject"]: own["level"] for own in findings} == {
        "taps": "warning",
        "IOMMU": "warning",
    }


def test_the_real_host_can_be_examined():
    assert {"huge pages", "cores", "taps", "IOMMU"} <= {own["subject"] for own in check("--host")}


def test_a_root_without_sys_is_refused(tmp_path):
    done = kedge("check", "--host", "--root", tmp_path)
    assert (done.returncode, "is not a folder" in done.stderr) == (1, True)
