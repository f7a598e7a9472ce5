"""Run many seeds: `python -m tests.simulation.soak --seeds 5000`. One seed always tells the same story."""

import gc
import logging
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import click

from tests.simulation.loop import PROCESS
from tests.simulation.scenario import run_seed


def _outcome(seed):
    # Between seeds the collector has only their garbage to look at, and not the imported modules.
    gc.collect()
    gc.freeze()
    try:
        return run_seed(seed)
    except Exception:
        return traceback.format_exc(limit=-5)


def _add_place(record):
    record.place = f"{time.monotonic():8.3f} {PROCESS.get() and PROCESS.get().machine}"
    return True


@click.command(help=__doc__)
@click.option("--seeds", default=5000, show_default=True, help="How many to run.")
@click.option("--first", default=0, show_default=True, help="The first seed.")
@click.option("--jobs", default=1, show_default=True, help="Processes to run them in.")
@click.option("--verbose", is_flag=True, help="Show what the nodes log. Needs --jobs 1.")
def main(seeds, first, jobs, verbose):
    if verbose:
        logging.basicConfig(level=logging.INFO, format="%(place)s %(message)s")
        logging.root.handlers[0].addFilter(_add_place)
    else:
        logging.root.addHandler(logging.NullHandler())
    numbers, totals, failed = range(first, first + seeds), Counter(), []
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        for seed, outcome in zip(numbers, (pool.map if jobs > 1 else map)(_outcome, numbers), strict=True):
            if isinstance(outcome, str):
                failed.append(seed)
                print(f"Seed {seed} failed:\n{outcome}", flush=True)
            else:
                totals += outcome
            if (seed + 1 - first) % 100 == 0:
                print(f"{seed + 1 - first} run, {len(failed)} failed", flush=True)
    print(", ".join(f"{name.replace('_', ' ')} {count:,}" for name, count in sorted(totals.items())))
    print(f"{seeds - len(failed)} of {seeds} seeds passed" + (f"; failed: {failed}" if failed else ""))
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
