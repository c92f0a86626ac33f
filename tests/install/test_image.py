"""The image, the Compose file, and the live tests within a container."""

import json
import sysconfig

from harness import ROOT
from harness.netns import wait_until
from tests.install.containers import SANDBOX, Container, attempt, run

LIVE_TESTS = [
    "test_reload.py::test_routes_and_neighbours_change_under_traffic_and_no_packet_is_lost",
    "test_network.py::test_full_size_packets_cross_a_1500_byte_tunnel_path[4]",
    "test_network.py::test_a_tcp_download_completes_without_any_icmp[6]",
    "test_requests.py::test_a_link_that_goes_down_drops_by_name_and_recovers",
    "test_kernel_nics.py::test_a_subscriber_is_served_on_veth_pairs[net_af_packet]",
]


def test_it_has_no_rust_and_runs_a_node_with_the_documented_options(owner, image):
    options = [
        "--cap-drop=ALL",
        "--cap-add=NET_ADMIN",
        "--cap-add=SYS_NICE",
        "--device=/dev/net/tun",
    ]
    node = Container(owner, ["docker", "run"], *options, "--health-interval=0.5s", image)

    def state():
        return json.loads(run("docker", "inspect", node.id))[0]["State"]

    wait_until(lambda: state()["Health"]["Status"] != "starting", "the health check")
    assert state()["Health"]["Status"] == "healthy", attempt("docker", "logs", node.id).stderr
    assert not node.can("command -v cargo || command -v rustc || command -v cc")
    run("docker", "stop", "--time=60", node.id)
    assert state()["ExitCode"] == 0


def test_the_compose_file_carries_a_ping_through_the_tunnel(owner, image):
    def compose(*arguments, how=run):
        options = ["--file=docker/compose.yaml", f"--project-name={image}"]
        return how("docker-compose", *options, *arguments, KEDGE_IMAGE=image)

    owner.callback(compose, "down", "--timeout=0")
    owner.callback(lambda: print(compose("logs")))
    compose("up", "--detach")
    ping = ["exec", "-T", "ue", "ping", "-i", "0.2", "-W", "2", "100.64.1.2", "-c"]
    wait_until(lambda: compose(*ping, "1", how=attempt).returncode == 0, "the first reply")
    full_size = compose(*ping, "3", "-s", "1436")
    assert " 3 received" in full_size
    # Two nodes have routed each reply.
    assert full_size.count("ttl=62") == 3


def test_the_live_tests_pass_in_a_container(equipped):
    libraries = sysconfig.get_path("purelib")
    output = run(
        SANDBOX,
        *("--init", "--network=none", "--workdir=/kedge/tests/live"),
        *(f"--volume={ROOT}:/kedge:ro", f"--volume={libraries}:/libraries:ro"),
        *("--env=PYTHONPATH=/libraries", "--env=KEDGE=/usr/bin/kedge", equipped),
        *("python3", "-m", "pytest", "-p", "no:cacheprovider", *LIVE_TESTS),
    )
    print(output)
    assert f"= {len(LIVE_TESTS)} passed in" in output
