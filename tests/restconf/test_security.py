"""Where a node listens, TLS, and what a certificate allows."""

import json
import re
import socket
import ssl
import subprocess

import pytest

from harness import EXAMPLES, KEDGE, config, fpc
from harness.node import Node
from tests.restconf.api import ACLS, CONFIGURE, PORT, STREAM, TENANTS, UE_1, Api

SUBJECTS = {
    "node": ("/CN=node", "DNS:localhost,IP:127.0.0.1,IP:::1"),
    "renewed": ("/CN=renewed", "DNS:localhost,IP:127.0.0.1"),
    "admin": ("/O=Operator/CN=admin", None),
    "smf-1": ("/C=FR/O=" + "x" * 60 + "/CN=smf-1", "DNS:admin"),
    "smf-2": ("/O=Guest", "DNS:smf-2"),
    "nameless": ("/O=Guest", None),
    "twice": ("/CN=smf-1/CN=admin", None),
    "revoked": ("/CN=admin", None),
    "stranger": ("/CN=admin", None),
}


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pem")

    def openssl(*words):
        subprocess.run(["openssl", *words], cwd=folder, check=True, capture_output=True)

    def issue(name, subject, *more):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.pem"]
        openssl("req", "-x509", *key, *files, "-subj", subject, *more)

    issue("ca", "/CN=ca")
    issue("other-ca", "/CN=ca")
    for name, (subject, alternatives) in SUBJECTS.items():
        ca = "other-ca" if name == "stranger" else "ca"
        more = ["-CA", f"{ca}.pem", "-CAkey", f"{ca}.key", "-addext", "basicConstraints=CA:FALSE"]
        issue(
            name,
            subject,
            *more,
            *["-addext", f"subjectAltName={alternatives}"] * bool(alternatives),
        )

    (folder / "index").touch()
    (folder / "number").write_text("01\n")
    (folder / "ca.cnf").write_text("[own]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\n")
    authority = ["ca", "-config", "ca.cnf", "-name", "own", "-cert", "ca.pem", "-keyfile", "ca.key"]
    openssl(*authority, "-revoke", "revoked.pem")
    openssl(*authority, "-gencrl", "-crldays", "1", "-out", "crl.pem")
    return folder


def tls(pem, **changes):
    files = {"certificate": "node.pem", "key": "node.key", "client_ca": "ca.pem", "crl": "crl.pem"}
    return {key: str(pem / name) for key, name in (files | changes).items()}


@pytest.fixture
def secure(start, pem):
    control = {"grpc": "[::]:50051", "restconf": f"0.0.0.0:{PORT}", "tls": tls(pem)}
    tenants = [{"name": "guest", "clients": ["smf-2"]}]
    return start(config.example(control=control, operators=["admin"], tenant=tenants))


def https(node, pem, name):
    context = ssl.create_default_context(cafile=pem / "ca.pem")
    if name:
        context.load_cert_chain(pem / f"{name}.pem", pem / f"{name}.key")
    return Api(node.home, tls=context)


def kedge(node, pem, name, *words, ca="ca.pem"):
    """The exit status and the output."""
    files = ["--ca", pem / ca, "--certificate", pem / f"{name}.pem", "--key", pem / f"{name}.key"]
    process = node.home.start(KEDGE, *words, *(files if name else []))
    return process.wait(), process.output()


def refusal(namespace, control):
    node = Node(namespace(), config.example(control=control))
    assert node._process.wait() == 1
    return node._process.output()


def test_only_a_good_certificate_gets_in(secure, pem):
    for name in (None, "stranger", "revoked", "nameless", "twice"):
        with pytest.raises((ssl.SSLError, ConnectionError)):
            https(secure, pem, name)("POST", CONFIGURE, EXAMPLES / "attach.json")
        assert kedge(secure, pem, name, "apply", EXAMPLES / "attach.json")[0] == 1
    with Api(secure.home).connect() as plain:
        plain.sendall(b"GET /restconf HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert not plain.recv(100).startswith(b"HTTP")

    admin = https(secure, pem, "admin")
    assert admin.get(UE_1, Host="any.example").status == 404
    admin.get(UE_1, Origin="https://any.example").refuses(403, "access-denied")
    for endpoint in ("https://localhost:50051", "127.0.0.1:50051", "[::1]:50051"):
        status, output = kedge(secure, pem, "admin", "show", "ports", "--endpoint", endpoint)
        assert (status, "access" in output) == (0, True), output
    status, output = kedge(secure, pem, "admin", "show", "ports", ca="other-ca.pem")
    assert (status, "certificate" in output) == (1, True), output


def test_the_certificate_decides_who_a_client_is(secure, pem):
    admin, own, guest = (https(secure, pem, name) for name in ("admin", "smf-1", "smf-2"))
    assert kedge(secure, pem, "smf-1", "apply", EXAMPLES / "attach.json")[0] == 0
    status, output = kedge(secure, pem, "smf-2", "apply", EXAMPLES / "detach.json")
    assert (status, "cannot act as 'smf-1'" in output) == (1, True), output

    for reply in [
        guest("POST", CONFIGURE, EXAMPLES / "detach.json"),
        guest.invoke("ietf-dmm-fpcagent:configure", {"client-id": "smf-1", "op-type": "create"}),
        guest.get(UE_1),
        guest.get(UE_1 + "x"),
        guest("DELETE", UE_1),
        guest("PUT", ACLS, {"acls": {}}),
        guest("POST", TENANTS + "/tenant=guest", {"kedge:clients": ["smf-1"]}),
        guest.get(STREAM + "?client-id=smf-1"),
        guest.invoke("kedge:get-counters", {}),
        guest.invoke("fpc:register_client", {"client-id": "smf-2", "tenant-id": "default"}),
        own.invoke("kedge:get-counters", {}),
    ]:
        reply.refuses(403, "access-denied")

    [unnamed] = fpc.create(fpc.context("ue-1", ["100.64.9.9/32"])).values()
    del unnamed["client-id"]
    guest.configure({"input": unnamed})
    guests = TENANTS + "/tenant=guest/fpc-mobility/contexts=ue-1"
    assert admin.get(guests).value == guest.get(guests).value != own.get(UE_1).value
    assert [tenant["tenant-id"] for tenant in guest.get(TENANTS).value["tenant"]] == ["guest"]
    listed = json.loads(kedge(secure, pem, "smf-2", "show", "contexts", "--json")[1])
    assert "100.64.9.9" in str(listed)
    assert "100.64.0.1" not in str(listed)
    assert guest("DELETE", guests).status == 204

    admin.configure(EXAMPLES / "detach.json")
    files = ["--cacert", pem / "ca.pem", "--cert", pem / "smf-1.pem", "--key", pem / "smf-1.key"]
    assert "== detach" in secure.home.run(
        EXAMPLES / "restconf.sh", "https://localhost:8181", *files
    )


def test_a_reload_changes_the_certificates_and_closes_only_revoked_connections(start, pem):
    def settings(files):
        return config.example(control={"tls": files})

    node = start(settings({key: path for key, path in tls(pem).items() if key != "crl"}))
    kept, revoked = (https(node, pem, name).connect() for name in ("admin", "revoked"))

    def is_served(link):
        link.sendall(b"HEAD /restconf HTTP/1.1\r\nHost: localhost\r\n\r\n")
        return link.recv(4096).startswith(b"HTTP/1.1 200")

    assert "it is not the key" in node.reload(settings(tls(pem, key="admin.key")))
    assert [is_served(link) for link in (kept, revoked)] == [True, True]

    renewed = tls(pem, certificate="renewed.pem", key="renewed.key")
    assert node.reload(settings(renewed)).startswith("reloaded")
    revoked.settimeout(30)
    assert revoked.recv(1) == b""
    assert is_served(kept)
    with https(node, pem, "admin").connect() as new:
        assert new.getpeercert()["subject"] == ((("commonName", "renewed"),),)
    assert kedge(node, pem, "revoked", "show")[0] == 1


def test_bad_files_stop_the_start_and_are_named(namespace, pem):
    for changes, words in [
        ({"key": "admin.key"}, "admin.key: it is not the key"),
        ({"key": "node.pem"}, "node.pem: it holds no unencrypted private key"),
        ({"client_ca": "absent.pem"}, "absent.pem: No such file"),
        ({"crl": "ca.pem"}, "ca.pem: it holds no revocation list"),
    ]:
        assert words in refusal(namespace, {"tls": tls(pem, **changes)})
    both = {"tls": tls(pem), "allow_unauthenticated_remote_clients": True}
    assert "so remove" in refusal(namespace, both)


@pytest.mark.parametrize("key", ["grpc", "restconf"])
@pytest.mark.parametrize("address", ["0.0.0.0:9000", "[::]:9000", "192.0.2.9:9000"])
def test_beyond_loopback_needs_tls(namespace, key, address):
    output = refusal(namespace, {key: address})
    assert f"`{key}` in [control] is {address}" in output
    assert "allow_unauthenticated_remote_clients" in output


def test_or_plain_words(start):
    control = {"restconf": "0.0.0.0:80", "host_names": ["upf"]}
    node = start(config.example(control=control | {"allow_unauthenticated_remote_clients": True}))
    node.home.ip("address add 10.9.9.9/32 dev lo")
    api = Api(node.home, 80, address="10.9.9.9")
    statuses = [api.get("/restconf", Host=host).status for host in ("10.9.9.9", "UPF", "other")]
    assert statuses == [200, 200, 403]


def test_a_taken_port_moves_the_default_and_stops_a_stated_one(namespace):
    def run(control):
        home = namespace()
        taken = home.socket(socket.AF_INET, socket.SOCK_STREAM)
        taken.bind(("127.0.0.1", PORT))
        taken.listen()
        return Node(home, config.example(control=control))

    node = run({"grpc": "127.0.0.1:50052"})
    node.wait_until_ready()
    [port] = re.findall(r"ready: .* RESTCONF at 127.0.0.1:(\d+)", node._process.output())
    assert Api(node.home, int(port)).get("/restconf").status == 200
    node.stop()

    node = run({"restconf": "off"})
    node.wait_until_ready()
    assert "RESTCONF" not in node._process.output()
    node.stop()

    node = run({"restconf": f"127.0.0.1:{PORT}"})
    assert node._process.wait() == 1
    assert "set another address for `restconf`" in node._process.output()
