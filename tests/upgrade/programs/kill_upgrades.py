"""Upgrade copies of a folder, killing each one step later. A step is a sync or a deletion."""

import itertools
import os
import shutil
import sys

import atlas
import atlas.server.process

original, copies = sys.argv[1:]


def die_at(step):
    steps = itertools.count()

    def counted(call):
        return lambda *given, **named: os._exit(9) if next(steps) == step else call(*given, **named)

    for name in ("fsync", "fdatasync", "unlink", "rmdir"):
        setattr(os, name, counted(getattr(os, name)))


for step in itertools.count():
    folder = shutil.copytree(original, f"{copies}/{step}")
    if not (child := os.fork()):
        die_at(step)
        atlas.open(folder)
        os._exit(0)
    if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != 9:
        sys.exit(status)
