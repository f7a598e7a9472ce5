"""Today's Atlas beside the last release, on LUBM(10), with one node and with five."""

import subprocess
import tempfile
from pathlib import Path

from benchmarks import datasets
from benchmarks.speed import compare
from benchmarks.stores import Atlas
from tests.support.processes import ROOT

RELEASE = "2e248f04263d68c50b436401450349eb4db514ab"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        (source := scratch / "release").mkdir()
        archive = subprocess.run(
            ["git", "-C", ROOT, "archive", RELEASE], capture_output=True, check=True
        ).stdout
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        for nodes in (1, 5):
            with (
                Atlas(scratch / "today", nodes) as today,
                Atlas(scratch / "old", nodes, source=source) as old,
            ):
                old.name = "Release"
                title = f"LUBM(10) on {nodes} node{'s' * (nodes > 1)}"
                run = compare(title, datasets.lubm(10, scratch), [today, old], datasets.lubm_queries())
            heavy, light = (1 / run.speed("Release", lookups=each) for each in (False, True))
            print(
                f"\nThe ten queries take {heavy:.2f} times as long as in the release, "
                f"and the four look-ups {light:.2f}."
            )


if __name__ == "__main__":
    main()
