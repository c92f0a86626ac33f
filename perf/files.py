"""The temporary files of a run."""

import itertools
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path

from harness import Json, config, pcap


class Files:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._numbers = itertools.count()
        self._requests: dict[Hashable, list[Path]] = {}

    def new_path(self, suffix: str = "") -> Path:
        return self._folder / f"{next(self._numbers)}{suffix}"

    def new_folder(self) -> Path:
        (folder := self.new_path()).mkdir()
        return folder

    def configuration(self, settings: Json) -> Path:
        return config.write(settings, self.new_path(".toml"))

    def capture(self, frames: Iterable[bytes]) -> Path:
        return pcap.write(self.new_path(".pcap"), (pcap.Record(0, frame) for frame in frames))

    def requests(self, key: Hashable, texts: Callable[[], Iterable[str]]) -> list[Path]:
        """Writes the request files for `key`, unless an earlier load has had the same."""
        if key not in self._requests:
            self._requests[key] = []
            for text in texts():
                (path := self.new_path(".json")).write_text(text)
                self._requests[key].append(path)
        return self._requests[key]
