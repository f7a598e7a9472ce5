"""The judge itself, on histories whose verdict is plain."""

from contextlib import suppress

import pytest

from tests.support.history import BrokenPromise, History


def play(story):
    """+ inserts and - removes; ? leaves that in doubt and ! refuses it; 1 and 0 are what a read saw."""
    history = History()
    for step in story.split():
        if step in "01":
            with history.reading() as read:
                read.saw(["x"] * int(step))
            continue
        with suppress(TimeoutError), history.writing(["x"], removal=step[0] == "-") as write:
            if "!" in step:
                write.refuse()
            if "?" in step:
                raise TimeoutError
    return history


@pytest.mark.parametrize("story", ["0", "+ 1 - 0 + 1", "+? 0 1", "+ -? 1 0", "+? - 1", "+ -! 1"])
def test_lawful_histories_pass(story):
    assert play(story).check() is None


@pytest.mark.parametrize("story", ["1", "+ 0", "+ - 1", "+! 1", "+ -! 0", "1 +", "+ +? 0", "- + 0"])
def test_unlawful_histories_fail(story):
    with pytest.raises(BrokenPromise):
        play(story).check()


def test_a_write_in_doubt_must_be_under_all_keys_or_none():
    play("+?").check_converged({"by subject": {"x"}, "by object": {"x"}})
    with pytest.raises(BrokenPromise, match="differ"):
        play("+?").check_converged({"by subject": {"x"}, "by object": set()})
