import pytest


def seeds(quick, total):
    """Seeds for a random test, of which all but the first few are left to `make soak`."""
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, total))]
