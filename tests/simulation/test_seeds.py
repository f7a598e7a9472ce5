import os
import subprocess
import sys

import pytest

from tests.simulation.scenario import run_seed
from tests.support.processes import ROOT
from tests.support.seeds import seeds


@pytest.mark.parametrize("seed", seeds(15, 30))
def test_every_promise_holds_through_faults(seed):
    assert run_seed(seed)["acknowledged"] > 1


def test_a_seed_tells_the_same_story_in_any_process():
    command = [sys.executable, "-m", "tests.simulation.soak", "--first", "3", "--seeds", "2"]
    stories = {
        subprocess.check_output(command, cwd=ROOT, env=os.environ | {"PYTHONHASHSEED": salt}) for salt in "12"
    }
    assert len(stories) == 1
