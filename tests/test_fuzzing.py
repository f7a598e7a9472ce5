import pytest

from tests.support.fuzzing import TARGETS, fuzz


@pytest.mark.parametrize("target", TARGETS)
async def test_every_text_gets_an_answer_or_a_clear_refusal(target):
    outcomes, crashes = await fuzz(target, range(600))
    assert not crashes, "\n".join(crashes)
    assert min(outcomes["answered"], outcomes["refused"]) > 10, "the fuzzer no longer fits the grammar"
