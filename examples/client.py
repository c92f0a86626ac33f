#!/usr/bin/env python3
"""Attaches a subscriber over gRPC, hands it over, monitors it and detaches it.

    pip install grpcio-tools
    kedge run --config examples/node.toml &
    python3 examples/client.py

The messages and the stub are generated when it starts, from control/proto or from the copy that
`kedge examples` puts beside it. To generate them ahead of time instead:

    python3 -m grpc_tools.protoc -I control/proto --python_out=. --grpc_python_out=. \\
        control/proto/kedge/v1/*.proto
"""

import argparse
import itertools
import sys
from pathlib import Path
from typing import Any

import grpc  # type: ignore[import-untyped,unused-ignore]

HERE = Path(__file__).resolve().parent
sys.path += [str(HERE / "proto"), str(HERE.parent / "control" / "proto")]
services = grpc.services("kedge/v1/agent.proto")
monitor, notification, operation, tenant = (
    grpc.protos(f"kedge/v1/{name}.proto")
    for name in ("monitor", "notification", "operation", "tenant")
)

UE, MONITOR = "ue-1", "usage-1"
NODE, FIRST_CELL, SECOND_CELL = "192.0.2.1", "192.0.2.2", "192.0.2.3"
TIMEOUT = 30.0  # seconds


class Refused(Exception):
    pass


def tunnel(remote: str, teid: int) -> dict[str, Any]:
    return {
        "tunnel_local_address": NODE,
        "tunnel_remote_address": remote,
        "mobility_tunnel_parameters": {"tunnel_identifier": teid},
    }


class Client:
    def __init__(self, channel: Any, name: str) -> None:
        self.agent = services.AgentStub(channel)
        self.name = name
        self.op_ids = itertools.count(1)

    def call(self, method: Any, request: Any) -> None:
        # A refusal is a normal reply, not a gRPC status.
        if cause := method(request, timeout=TIMEOUT).error_info:
            raise Refused(cause)

    def configure(self, op_type: str, **body: Any) -> None:
        request = operation.ConfigureRequest(
            client_id=self.name, op_id=next(self.op_ids), op_type=op_type, **body
        )
        self.call(self.agent.Configure, request)

    def attach(self) -> None:
        context = {
            "context_id": UE,
            "delegated_ip_prefixes": ["100.64.0.1/32"],
            "ul": tunnel(FIRST_CELL, 1001),
            "dl": tunnel(FIRST_CELL, 2001),
        }
        self.configure("OP_TYPE_CREATE", contexts=[context])

    def hand_over(self) -> None:
        context = {"context_id": UE, "dl": tunnel(SECOND_CELL, 3001)}
        self.configure("OP_TYPE_UPDATE", contexts=[context])

    def watch(self) -> Any:
        stream = self.agent.Watch(notification.WatchRequest(client_id=self.name))
        # Once the headers have come, no notification can be missed.
        stream.initial_metadata()
        return stream

    def register(self, period: int) -> None:
        request = monitor.RegisterMonitorRequest(
            header={"client_id": self.name},
            monitor={"monitor_id": MONITOR, "target": UE, "period": period},
        )
        self.call(self.agent.RegisterMonitor, request)

    def detach(self) -> None:
        self.configure("OP_TYPE_DELETE", targets=[{"target": UE}])


def show(report: Any) -> None:
    trigger = tenant.EventType.Name(report.event).removeprefix("EVENT_TYPE_").lower()
    counts = {value.name: value.value for value in report.values}
    print(f"{trigger}: {counts['ul/packets']} packets up, {counts['dl/packets']} down", flush=True)


def run(client: Client, period: int, count: int, packets: int) -> None:
    stream = client.watch()
    reports = (each.notify.report for each in stream if each.notify.HasField("report"))

    def follow(downlink_packets: int) -> None:
        for number, report in enumerate(reports, start=1):
            show(report)
            passed = next(value.value for value in report.values if value.name == "dl/packets")
            if number >= count and passed >= downlink_packets:
                return

    client.attach()
    client.register(period)
    print("attached", flush=True)
    follow(packets)
    client.hand_over()
    print("handed over", flush=True)
    follow(2 * packets)
    client.detach()
    # The monitor ends with its context, and reports the final counts.
    show(next(each for each in reports if each.event == tenant.EVENT_TYPE_TARGET_DELETED))
    print("detached", flush=True)
    stream.cancel()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--endpoint", default="127.0.0.1:50051", help="the node's gRPC address")
    parser.add_argument("--client-id", default="example")
    parser.add_argument("--period", type=int, default=500, help="milliseconds between reports")
    parser.add_argument("--reports", type=int, default=2, help="to wait for in each cell")
    parser.add_argument("--packets", type=int, default=0, help="downlink, to wait for in each cell")
    arguments = parser.parse_args()
    with grpc.insecure_channel(arguments.endpoint) as channel:
        client = Client(channel, arguments.client_id)
        try:
            run(client, arguments.period, arguments.reports, arguments.packets)
        except Refused as refusal:
            sys.exit(f"refused: {refusal}")
        except grpc.RpcError as error:
            sys.exit(f"{arguments.endpoint}: {error.details()}")


if __name__ == "__main__":
    main()
