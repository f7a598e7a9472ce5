"""Run many seeds: `python -m tests.simulation.soak --seeds 2000`. One seed always tells the same story."""

import logging
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import click

from tests.simulation.scenario import run_seed


def _outcome(seed):
    try:
        return run_seed(seed)
    except Exception:
        return traceback.format_exc(limit=-4)


@click.command(help=__doc__)
@click.option("--seeds", default=2000, show_default=True, help="How many to run.")
@click.option("--first", default=0, show_default=True, help="The first seed.")
@click.option("--jobs", default=1, show_default=True, help="Processes to run them in.")
@click.option("--verbose", is_flag=True, help="Show what the nodes log. Needs --jobs 1.")
def main(seeds, first, jobs, verbose):
    if verbose:
        logging.basicConfig(level=logging.DEBUG, format="%(message)s")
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
