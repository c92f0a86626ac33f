"""A program on a pseudo-terminal, and the screen that it draws."""

import os
import select
import termios
from contextlib import ExitStack
from pathlib import Path

import pyte

from harness import Failure
from harness.netns import Namespace, wait_until


class Terminal:
    def __init__(
        self, owner: ExitStack, home: Namespace, size: tuple[int, int], *command: str | Path
    ) -> None:
        """`size` is in lines and columns."""
        self._near, self._far = os.openpty()
        owner.callback(os.close, self._near)
        owner.callback(os.close, self._far)
        self.screen = pyte.Screen(size[1], size[0])
        self._stream = pyte.ByteStream(self.screen)
        self.written = b""
        self.resize(*size)
        # A session's leader takes the first terminal that it opens as its own.
        script = 'exec "$@" <>"$0" >&0'
        self.process = home.start("sh", "-c", script, os.ttyname(self._far), *command)

    def resize(self, lines: int, columns: int) -> None:
        self.screen.resize(lines, columns)
        termios.tcsetwinsize(self._near, (lines, columns))

    def type(self, keys: bytes) -> None:
        os.write(self._near, keys)

    def is_raw(self) -> bool:
        return not termios.tcgetattr(self._near)[3] & termios.ICANON

    def text(self) -> str:
        while select.select([self._near], [], [], 0.02)[0]:
            data = os.read(self._near, 1 << 16)
            self.written += data
            self._stream.feed(data)
        return "\n".join(self.screen.display)

    def wait_for(self, *words: str) -> None:
        try:
            wait_until(lambda: all(map(self.text().__contains__, words)), str(words))
        except Failure as failure:
            raise Failure(f"{failure}:\n{self.text()}\n{self.process.output()}") from None
