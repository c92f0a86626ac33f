"""A node's packet counters."""

from dataclasses import dataclass
from typing import Self

from harness import Json


@dataclass(frozen=True)
class Counters:
    """Packets by name. Names whose count is zero are left out."""

    drops: dict[str, int]
    consumed: dict[str, int]
    generated: dict[str, int]

    @classmethod
    def parse(cls, report: Json) -> Self:
        """Reads `counters.json`, or the output of `kedge show --json`."""

        def above_zero(kind: str) -> dict[str, int]:
            return {name: count for name, count in report[kind].items() if count}

        return cls(above_zero("drops"), above_zero("consumed"), above_zero("generated"))

    def unexplained(self, received: int, sent: int) -> int:
        """How many packets came in or were made, and then neither left nor were counted."""
        ended = sent + sum(self.drops.values()) + sum(self.consumed.values())
        return received + sum(self.generated.values()) - ended
