"""Runs a node for a long time under mixed and malformed traffic, churn and link flaps."""

import argparse
import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from harness import Failure
from tests.soak.run import Soak


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--seconds", type=float, default=3600)
    parser.add_argument("--rate", type=int, default=2000, help="the most frames per second")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="kedge-soak-"))
    try:
        with ExitStack() as owner:
            soak = Soak(owner, folder, arguments.seed)
            soak.run(arguments.seconds, arguments.rate)
            soak.judge()
    except Failure as failure:
        sys.exit(f"The soak failed: {failure}\nThe node's log is in {folder}.")
    except Exception:
        print(f"The soak failed. The node's log is in {folder}.", file=sys.stderr)
        raise
    shutil.rmtree(folder)
    print("The soak passed.")


if __name__ == "__main__":
    main()
