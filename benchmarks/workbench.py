"""How soon the console's Data page is complete, and what an export costs in time and memory."""

import argparse
import hashlib
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from benchmarks import datasets, report
from benchmarks.stores import Atlas
from tests.support.processes import ATLAS

MB = 1 << 20


def openings(url: str, times: int) -> list[float]:
    """The seconds from asking for the page until all its parts are drawn, each in a new profile."""
    seconds = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for _ in range(times):
            page = browser.new_page()
            page.goto(url)
            drawn = "document.querySelector('.drawing') && !document.querySelector('.waiting')"
            seconds.append(page.wait_for_function(f"() => {drawn} && performance.now()").json_value() / 1000)
            page.close()
    return seconds


def fingerprint(file: Path) -> int:
    """A hash of the file's distinct lines, whatever their order."""
    with file.open("rb") as lines:
        return sum({int.from_bytes(hashlib.sha1(line).digest()) for line in lines})


def export(server: Atlas, file: Path) -> tuple[float, int]:
    """The seconds that it takes, and the most by which the node's heap grows."""
    server.peak_heap = 0
    with server.watching_heap():
        time.sleep(0.2)
        before, started = server.peak_heap, time.perf_counter()
        subprocess.run([*ATLAS, "export", "--url", server.url, file], check=True, capture_output=True)
        return time.perf_counter() - started, server.peak_heap - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--universities", type=int, nargs="+", default=[10, 50], choices=[1, 10, 50])
    rows = []
    for size in parser.parse_args().universities:
        with tempfile.TemporaryDirectory() as name, Atlas(Path(name) / "atlas") as server:
            document, saved = datasets.lubm(size, Path(name)), Path(name) / "export.nt"
            server.load(document)
            server.await_idle()
            first, *later = openings(server.url, 6)
            seconds, growth = export(server, saved)
            assert fingerprint(saved) == fingerprint(document), "the export differs from what was published"
            page = f"{first:.2f}", f"{statistics.median(later):.2f}"
            rows.append((f"LUBM({size})", *page, saved.stat().st_size // MB, f"{seconds:.1f}", growth // MB))
    header = ["Data", "Data page, first, s", "Later, s", "Export, MB", "Seconds", "Heap grew by, MB"]
    report.table("The Data page and an export", header, rows)


if __name__ == "__main__":
    main()
