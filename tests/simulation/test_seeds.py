import pytest

from tests.simulation.scenario import run_seed


@pytest.mark.parametrize("seed", range(50))
def test_every_promise_holds_through_faults(seed):
    counts = run_seed(seed)
    assert counts["acknowledged"] and counts["reads"]


def test_a_seed_tells_the_same_story_every_time():
    assert run_seed(3) == run_seed(3)
