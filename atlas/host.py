"""What a node needs of the machine and the process that it runs in, and the remedy when that is lacking.

It imports nothing heavy, because it has to run before the libraries that would crash or hang.
"""

from __future__ import annotations

import errno
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from atlas.errors import AtlasError, CannotStart
from atlas.limits import GB, format_size

# With less, the libraries can abort as they load or start their threads.
_MIN_ADDRESS_SPACE = 4 * GB

_polars_has_threads = False  # as of the latest fork
_polars_lost_threads = False


def _before_fork() -> None:
    global _polars_has_threads
    if "polars" in sys.modules and not _polars_has_threads:
        try:
            names = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
        except OSError:
            names = []
        _polars_has_threads = not names or any(re.match(r"polars-\d", name) for name in names)


def _in_forked_child() -> None:
    global _polars_lost_threads
    _polars_lost_threads = _polars_has_threads


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_forked_child)


def load_polars(failure: type[AtlasError] = CannotStart) -> None:
    """Import Polars, or raise `failure` where using it would crash or hang this process."""
    if _polars_lost_threads:
        raise failure(
            "this process was forked from one that had used Polars, whose threads do not survive a fork: "
            'start workers with multiprocessing.get_context("spawn")'
        )
    if "polars" in sys.modules:
        return
    with warnings.catch_warnings():
        # Polars warns just before it loads the code that this processor cannot run.
        warnings.filterwarnings("error", "Missing required CPU features", RuntimeWarning)
        try:
            import_module("polars")
        except RuntimeWarning:
            raise failure(
                "this processor lacks AVX2 or other instructions that Polars is built for: "
                "run `pip install 'polars[rtcompat]'` in Atlas's environment"
            ) from None


@contextmanager
def starting_node() -> Iterator[None]:
    """A block for importing and starting a node, which raises `CannotStart` where none can run."""
    try:
        import fcntl  # noqa: F401 - it locks the data folder
        import resource
    except ImportError:
        raise CannotStart(
            "a node needs Linux or another Unix system: run it in WSL or a container, and reach it by its URL"
        ) from None
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    too_little = CannotStart(
        f"a node maps more address space than this process's limit of {format_size(limit)}: lift the limit "
        "(`ulimit -v unlimited`, or LimitAS=infinity in systemd), and bound memory by a cgroup instead"
    )
    limited = limit != resource.RLIM_INFINITY
    if limited and limit < _MIN_ADDRESS_SPACE:
        raise too_little
    load_polars()
    try:
        yield
    except (CannotStart, OSError) as error:
        if limited and os.strerror(errno.ENOMEM) in str(error):
            raise too_little from error
        raise


def usable_processors(root: Path = Path("/")) -> int:
    """How many processors this process can keep busy, given its affinity and its container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *map(math.ceil, _cpu_quotas(root))])


def usable_memory(root: Path = Path("/")) -> int:
    """The bytes of the machine's memory, or of its container's if that is less."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for words in _group_settings(root, "memory", ["memory.max"], ["memory.limit_in_bytes"]):
        with suppress(ValueError):  # no limit is written as "max"
            limits += map(int, words)
    return min(limits)


def _cpu_quotas(root: Path) -> Iterator[float]:
    """The CPU quotas of this process's control groups, each as a number of processors."""
    for words in _group_settings(root, "cpu", ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(ValueError):  # no quota is written as "max", or as -1
            quota, period = map(int, words)
            if quota > 0:
                yield quota / period


def _group_settings(
    root: Path, controller: str, version_2: list[str], version_1: list[str]
) -> Iterator[list[str]]:
    """The words in some files of this process's control group, and of each group above it."""
    try:
        memberships = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        if not controllers:
            mount, files = "sys/fs/cgroup", version_2
        elif controller in controllers.split(","):
            mount, files = f"sys/fs/cgroup/{controller}", version_1
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):
                yield " ".join((root / mount / folder / name).read_text() for name in files).split()
