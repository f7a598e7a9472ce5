"""Each scene keeps every promise, and breaks one when a safeguard that it needs is broken on purpose."""

import pytest

from tests.simulation.sabotage import SABOTAGE
from tests.support.history import BrokenPromise

SCENES = {scene.__name__: scene for _, scene in SABOTAGE.values()}


@pytest.mark.parametrize("name", SCENES)
def test_a_scene_keeps_every_promise(name):
    SCENES[name]()


@pytest.mark.parametrize("fault", SABOTAGE)
def test_a_broken_safeguard_is_noticed(fault):
    broken, scene = SABOTAGE[fault]
    with broken(), pytest.raises(BrokenPromise):
        scene()
