"""A RESTCONF client that works inside a node's namespace."""

import json
import socket
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple

from harness.netns import PATIENCE

JSON = "application/yang-data+json"
GRPC_PORT, PORT = 50051, 8181

DATA = "/restconf/data"
OPERATIONS = "/restconf/operations/"
CONFIGURE = OPERATIONS + "ietf-dmm-fpc:configure"
STREAM = "/restconf/streams/NETCONF"
TENANTS = DATA + "/ietf-dmm-fpc:tenants"
TENANT = TENANTS + "/tenant=default"
MOBILITY = TENANT + "/fpc-mobility"
UE_1 = MOBILITY + "/contexts=ue-1"
ACLS = DATA + "/ietf-access-control-list:acls"


class Reply(NamedTuple):
    status: int
    headers: object
    body: bytes

    @property
    def json(self):
        assert self.headers["Content-Type"] == JSON
        return json.loads(self.body)

    @property
    def value(self):
        """What is under the one top-level member of a success."""
        assert self.status == 200, self.body
        [value] = self.json.values()
        return value

    @property
    def error(self):
        [error] = self.json["ietf-restconf:errors"]["error"]
        return error

    def refuses(self, status, tag, words=""):
        assert (self.status, self.error["error-tag"]) == (status, tag), self.body
        assert words in self.error["error-message"]
        assert len(self.error["error-message"]) <= 1024


class Api:
    def __init__(self, home, port=PORT, tls=None, address="127.0.0.1"):
        self.home, self.port, self.tls, self.address = home, port, tls, address

    def connect(self):
        link = self.home.socket(socket.AF_INET, socket.SOCK_STREAM)
        link.settimeout(PATIENCE)
        link.connect((self.address, self.port))
        return self.tls.wrap_socket(link, server_hostname="localhost") if self.tls else link

    def open(self, method, path, body=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        if isinstance(body, Path):
            body = body.read_bytes()
        elif isinstance(body, dict | list):
            body = json.dumps(body).encode()
        if body is not None:
            headers.setdefault("Content-Type", JSON)
        connection = HTTPConnection(self.address, self.port)
        connection.sock = self.connect()
        given = {name: value for name, value in headers.items() if value is not None}
        connection.request(method, path, body, given)
        return connection, connection.getresponse()

    def __call__(self, method, path, body=None, **headers):
        connection, response = self.open(method, path, body, **headers)
        reply = Reply(response.status, response.headers, response.read())
        connection.close()
        return reply

    def get(self, path, **headers):
        return self("GET", path, **headers)

    def configure(self, request):
        output = self("POST", CONFIGURE, request).value
        assert output["result"] != "err", output
        return output

    def invoke(self, name, members):
        return self("POST", OPERATIONS + name, {name.split(":")[0] + ":input": members})

    def listen(self, query=""):
        """The notifications from now on."""
        connection, response = self.open("GET", STREAM + query, Accept="text/event-stream")
        assert (response.status, response.headers["Content-Type"]) == (200, "text/event-stream")

        def notifications():
            with connection.sock:
                for line in response:
                    if line.startswith(b"data: "):
                        yield json.loads(line[6:])["ietf-restconf:notification"]

        return notifications()
