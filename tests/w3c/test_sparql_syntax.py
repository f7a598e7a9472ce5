import pytest

from atlas.errors import BadQuery
from atlas.languages.sparql import parse_query, parse_update
from tests.w3c.manifests import cases
from tests.w3c.sparql_suites import SUITES

POSITIVE = (
    "PositiveSyntaxTest",
    "PositiveSyntaxTest11",
    "PositiveUpdateSyntaxTest11",
    "PositiveUpdateSyntaxTest",
)
NEGATIVE = (
    "NegativeSyntaxTest",
    "NegativeSyntaxTest11",
    "NegativeUpdateSyntaxTest11",
    "NegativeUpdateSyntaxTest",
)


def parse(entry):
    file = entry.get("mf:action")
    return (parse_update if file.path.suffix == ".ru" else parse_query)(file.text, base=file.value)


@pytest.mark.parametrize("entry", cases(*SUITES, kinds=POSITIVE))
def test_good_syntax_is_accepted(entry):
    assert parse(entry) is not None


@pytest.mark.parametrize("entry", cases(*SUITES, kinds=NEGATIVE))
def test_bad_syntax_is_refused_with_its_place(entry):
    with pytest.raises(BadQuery) as refusal:
        parse(entry)
    assert refusal.value.line and refusal.value.column
