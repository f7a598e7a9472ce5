import pytest

from tests.languages.stores import PROLOGUE

pytestmark = pytest.mark.asyncio(loop_scope="module")

CASES = {
    """?s, ?n : (?s, g:runsOn, ?m) AND (?m, g:cores, ?n) AND (?n >= 16)
             OR (?s, g:slots, ?n) AND (?s, g:since, ?t) AND (?s LIKE "*CRO*")""": "cron 20, fold 16, fold 64",
    "?m:(?m,g:cores,?n)∧(?n≥16)∧(?n≤16)∨(?m,a,g:Cluster)": "m1, m2, m4",
    "?m : (?m, g:cores, ?n) and (?n<16) or (?m, g:cores, ?n) and (?n>16)": "m1, m3",
    "?m : (?m, g:cores, ?n) AND (?n = 1.6e1)": "m2, m4",
    "?m : (?m, g:cores, ?n) AND (?n != 16)": "m1, m3",
    "?m : (?m, g:cores, 16)": "m2",
    '?m : (?m, g:cores, "16"^^xsd:short)': "m4",
    "?s : (?s, g:name, 'Faltung'@de) OR (?s, g:open, TRUE)": "fold",
    '?s : (?s, g:name, ?t) AND (?t LIKE "blast*")': "blast",
    '?s : (?s, g:name, ?t) AND (?t LIKE "blast")': "",
    '?s : (?s, g:name, ?t) AND (?t LIKE "BLAST.search")': "",
    '?s : (?s, g:since, ?d) AND (?d < "2008-01-01"^^xsd:date)': "blast",
    "?s, ?n : (?s, g:cores, ?n) AND (?s = <m3>)": "m3 4",
    "?p : (<blast>, ?p, <m1>)": "pinnedTo",
    "?s : (?s, g:runsOn, ?m)": "cron, fold",
    "?s : (?s, rdf:type, g:Service)": "cron",
    "BASE <atlas://local/a/b> ?n : (<../m1>, g:cores, ?n)": "64",
}


@pytest.mark.parametrize("text", CASES)
async def test_answer(store, text):
    for algorithm in ("auto", "qc", "sbv"):
        assert await store.ask(PROLOGUE + text, algorithm=algorithm) == CASES[text]
