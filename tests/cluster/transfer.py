"""A TCP download beside a steady stream of datagrams, which shows when the path was down."""

import itertools
import random
import socket
import threading
import time
from contextlib import suppress

from harness.lab import SERVER, UE
from harness.netns import PATIENCE, wait_until

PORT = 5201
STEP, STEP_BYTES, MOST_STEPS = 0.005, 2000, 60_000


class Transfer:
    def __init__(self, client, server):
        listener = server.socket(socket.AF_INET, socket.SOCK_STREAM)
        listener.bind((SERVER[4], PORT))
        listener.listen()
        self._receiver = client.socket(socket.AF_INET, socket.SOCK_STREAM)
        self._receiver.settimeout(PATIENCE)
        self._receiver.connect((SERVER[4], PORT))
        self._sender, _ = listener.accept()
        self._source = server.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._sink = client.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._sink.bind((UE, PORT))
        for own in (self._receiver, self._sender, self._source, self._sink):
            own.setblocking(False)
        self._sent, self._received = bytearray(), bytearray()
        self._arrivals = {"UDP": [], "TCP": []}
        self._is_done = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        noise = random.Random(1)
        for _ in range(MOST_STEPS):
            if self._is_done.wait(STEP):
                return
            data = noise.randbytes(STEP_BYTES)
            with suppress(BlockingIOError):
                self._source.sendto(b"probe", (UE, PORT))
                self._sent += data[: self._sender.send(data)]
            with suppress(BlockingIOError):
                self._received += self._receiver.recv(1 << 20)
                self._arrivals["TCP"].append(time.monotonic())
            with suppress(BlockingIOError):
                while self._sink.recv(100):
                    self._arrivals["UDP"].append(time.monotonic())

    def wait_until_flowing(self):
        """Until bytes arrive that have not been sent yet."""
        goal = len(self._sent) + 50 * STEP_BYTES
        wait_until(lambda: len(self._received) > goal, "the transfer to go on")

    def take_gaps(self):
        """The longest silence of each stream since the last call, in words."""
        gaps = []
        for name, times in self._arrivals.items():
            taken, times[:-1] = times[:], []
            longest = max(after - before for before, after in itertools.pairwise(taken))
            gaps.append(f"{name} {longest * 1000:.0f} ms")
        return ", ".join(gaps)

    def finish(self):
        """Whether every byte has arrived."""
        self._is_done.set()
        self._thread.join()
        self._sender.close()
        self._receiver.settimeout(PATIENCE)
        while data := self._receiver.recv(1 << 20):
            self._received += data
        return self._received == self._sent
