"""The manual's examples, run on the data that their page gives."""

import re
from pathlib import Path

import pyoxigraph
import pytest

from tests.languages.test_rul import difference

pytestmark = pytest.mark.asyncio(loop_scope="module")

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize(("page", "inference"), [("languages.md", "none"), ("inference.md", "rdfs")])
async def test_examples_give_the_answers_shown(scratch, page, inference):
    (_, turtle), *blocks = re.findall(r"^```(\w+)\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.S | re.M)
    statements = pyoxigraph.parse(turtle, pyoxigraph.RdfFormat.TURTLE, base_iri="atlas://local/")
    data = " . ".join(map(str, statements))
    await scratch.reset(data)
    assert blocks
    for language, block in blocks:
        for example in block.strip().split("\n\n"):
            shown = example.split("# → ")[1]
            if language == "rul":
                assert await difference(scratch, example) == shown
                await scratch.reset(data)
            else:
                for lang in (language, None):
                    answer = await scratch.ask(example, lang=lang, inference=inference)
                    assert {True: "true", False: "false"}.get(answer, answer) == shown
