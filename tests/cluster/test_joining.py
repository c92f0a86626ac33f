"""TLS, and what stops a node from joining."""

import subprocess
from contextlib import ExitStack

import pytest

from harness import fpc
from harness.etcd import Etcd
from tests.cluster.nodes import LEASE, Cluster, subscriber


def certificates(folder):
    def issue(name, *more):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.pem"]
        command = ["openssl", "req", "-x509", *key, *files, "-subj", f"/CN={name}", *more]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    issue("ca")
    issue("other-ca")
    leaf = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    issue("etcd", *leaf, "-addext", f"subjectAltName=IP:{Etcd.SUBNET}.1")
    issue("node", *leaf)
    return folder


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    """They start together, since a node tries for ten seconds before it gives up."""
    pem = certificates(tmp_path_factory.mktemp("pem"))
    files = {"ca": "ca.pem", "certificate": "node.pem", "key": "node.key"}
    tls = {key: str(pem / name) for key, name in files.items()}
    with ExitStack() as owner:
        etcd = Etcd(owner, tmp_path_factory.mktemp("secure"), size=1, tls=pem)
        cluster = Cluster(owner, tmp_path_factory.mktemp("cluster"), etcd)
        etcd.ctl("put", "/newer/format", "99")

        def launch(name, **changes):
            return cluster.launch(name, **{"tls": tls, "lease": "2s"} | changes)

        started = {
            "suspicious": launch("b", tls=tls | {"ca": str(pem / "other-ca.pem")}),
            "anonymous": launch("c", tls={"ca": tls["ca"]}),
            "member": launch("a", lease=LEASE),
        }
        started["member"].wait_until_ready()
        yield started | {
            "namesake": launch("a"),
            "unlike": launch("b2", dpn="a"),
            "older": launch("c2", prefix="/newer/"),
            "unwatchable": launch("d", liveness="10.0.9.9:7400"),
            "etcd": etcd,
        }
        cluster.stop()


def test_a_node_with_a_certificate_stores_its_changes(nodes):
    before = len(nodes["etcd"].keys("/"))
    nodes["member"].apply(fpc.create(subscriber(1)))
    assert len(nodes["etcd"].keys("/")) > before
    nodes["member"].forwards(1)


def test_a_newer_format_is_left_untouched(nodes):
    assert "format version 99, from a newer release" in nodes["older"].failure()
    assert nodes["etcd"].ctl("get", "--prefix", "/newer/").split() == ["/newer/format", "99"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("unlike", "a standby needs the same"),
        ("suspicious", "UnknownIssuer"),
        ("anonymous", "cannot join the cluster: etcd at https://10.0.0.1:2379"),
        ("unwatchable", "`liveness` in [cluster] is 10.0.9.9:7400"),
        ("namesake", "another node has the name 'a'"),
    ],
)
def test_a_node_that_cannot_join_says_why_and_disturbs_nobody(nodes, name, cause):
    assert cause in nodes[name].failure()
    members = nodes["member"].status()["members"]
    assert [(own["node"], own["active"]) for own in members] == [("a", True)]


def test_clients_hear_of_a_new_dpn_and_not_of_a_standby(cluster):
    first = cluster.start("a1")
    # By the reply to a change, the node has sent its own offer.
    first.apply(fpc.create(subscriber(1)))
    stream = first.api.listen()
    cluster.start("a2")
    cluster.start("b", dpn="b east#1")
    offer = next(stream)["ietf-dmm-fpc:notify"]
    assert offer["node-id"] == "kedge:dpn:b%20east%231"
    assert offer["forwarding-plane-roles"] == ["ietf-dmm-fpc:fpc-anchor-dpn-role"]
    assert offer["mobility-profiles"] == [
        "ietf-dmm-threegpp:threeGPP-mobility",
        "ietf-dmm-fpc-pmip:ietf-pmip",
    ]
