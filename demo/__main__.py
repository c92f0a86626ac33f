"""Tells the story live if it can, and by replay if not. Fails if a claim does."""

import os
import signal
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from demo import live
from demo.story import Story, say
from harness import KEDGE, Failure
from harness.netns import Namespace


def _obstacle(folder: Path) -> str | None:
    """What stands in the way of live traffic."""
    if os.geteuid() != 0:
        return (
            "Live traffic needs root, to make network namespaces and tap interfaces:\n\n"
            '   sudo --preserve-env env "PATH=$PATH" make demo'
        )
    try:
        with ExitStack() as owner:
            Namespace(owner, folder / "trial").ip("tuntap add trial mode tap")
    except (Failure, OSError) as error:
        return (
            "Live traffic needs network namespaces and /dev/net/tun. A container has them with\n"
            f"--privileged. The trial said: {str(error).strip()}"
        )
    return None


def _tell(story: Story) -> None:
    with ExitStack() as owner:
        folder = Path(owner.enter_context(TemporaryDirectory(prefix="kedge-demo-")))
        # A second Ctrl-C must not cut the cleaning short.
        try:
            if obstacle := _obstacle(folder):
                # scapy is slow to load, and only this way needs it.
                from demo import replayed

                say(f"{obstacle}\n")
                replayed.tell(story, folder)
            else:
                live.tell(story, owner, folder)
        finally:
            signal.signal(signal.SIGINT, signal.SIG_IGN)


def main() -> int:
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    if not os.access(KEDGE, os.X_OK):
        print(f"There is no {KEDGE}. Run `make demo`, which builds it.", file=sys.stderr)
        return 1
    story, start = Story(), time.monotonic()
    try:
        _tell(story)
    except KeyboardInterrupt:
        print("\nInterrupted. All that the demo made is removed.", file=sys.stderr)
        return 130
    except Failure as failure:
        print(f"\nThe demo failed: {failure}", file=sys.stderr)
        return 1
    held = f"{story.claims - story.failures} of {story.claims} claims held"
    say(f"\n{held}, in {time.monotonic() - start:.0f} s. All that the demo made is removed.")
    say("To run a node of your own, start from examples/node.toml and docs/commands.md.")
    return 1 if story.failures else 0


if __name__ == "__main__":
    sys.exit(main())
