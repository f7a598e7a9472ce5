"""Every form of RUL, on a network, judged by the whole difference that it makes."""

import pytest

from atlas.engine.source import Caller
from atlas.errors import BadInput, BadQuery, Forbidden
from atlas.languages.rul import with_schema_check
from atlas.limits import Budget
from atlas.rdf.terms import XSD, literal
from atlas.server.requests.database import QueryOptions
from atlas.server.requests.datasets import GraphChoice
from tests.languages.stores import GRID, USING
from tests.support.stores import committed

pytestmark = pytest.mark.asyncio(loop_scope="module")

WITHOUT_M1 = "-blast pinnedTo m1, -fold runsOn m1, -m1 cores 64, -m1 type Cluster"
M1_RENAMED = f"+blast pinnedTo m10, +fold runsOn m10, +m10 cores 64, +m10 type Cluster, {WITHOUT_M1}"
CASES = {
    "insert g:Cluster(&m9), g:cores(&m9, 32)": "+m9 cores 32, +m9 type Cluster",
    "INSERT Cluster(&m9), since(&m9, 2010-01-02), rdfs:subClassOf(g:Farm, Cluster)": (
        "+Farm subClassOf Cluster, +m9 since 2010-01-02, +m9 type Cluster"
    ),
    "insert &urn:x/Big(&m9), Class(g:Farm)": "+Farm type Class, +m9 type Big",
    "delete g:cores(&m1, 64)": "-m1 cores 64",
    "delete g:cores(&m1, 63)": "",
    "delete g:runsOn(&blast, &m1), g:pinnedTo(&fold, &m1)": "-blast pinnedTo m1",
    "delete cores(&m1, 64), cores(&m2, 64), cores(&m3, 4), Service(&fold), Service(&m1)": (
        "-fold type WebService, -m1 cores 64, -m3 cores 4"
    ),
    "delete g:Machine(&m1)": "-m1 type Cluster",
    "delete g:Cluster(&m2)": "",
    "delete Resource(&m1)": WITHOUT_M1,
    "delete M from {M}g:cores{N} where N > 32": WITHOUT_M1,
    "delete Resource(g:slots)": "-cron slots 20",
    "replace g:cores(&m1, 64 <- 128)": "+m1 cores 128, -m1 cores 64",
    "modify g:cores(&m1<-&m9,64)": "+m9 cores 64, -m1 cores 64",
    "replace g:cores(&m1 <- &m9, 64<--1)": "+m9 cores -1, -m1 cores 64",
    "replace g:cores(&m1, 128 <- 64)": "",
    "replace g:cores(&m1, 1 <- 2), g:cores(&m2, 16 <- 17)": "+m2 cores 17, -m2 cores 16",
    "replace g:runsOn(&blast, &m1 <- &m2)": "+blast pinnedTo m2, -blast pinnedTo m1",
    "replace g:Cluster(&m1 <- &m10)": M1_RENAMED,
    "replace g:Machine(&m1 <- &m10)": M1_RENAMED,
    "replace Resource(M <- &m10) from g:Cluster{M}": M1_RENAMED,
    "replace g:Service(&m1 <- &m10)": "",
    "replace g:Machine <- g:Cluster(&m2)": "+m2 type Cluster, -m2 type Machine",
    "replace g:Machine <- g:Cluster(&m1)": "",
    "replace g:Machine <- g:Cluster(&cron)": "",
    "replace g:runsOn <- g:pinnedTo(&cron, &m3)": "+cron pinnedTo m3, -cron runsOn m3",
    "insert g:Cluster(M) from {M}g:cores{N} where N > 8": "+m2 type Cluster, +m4 type Cluster",
    "insert g:Cluster(M) from {M}g:load{N} where N<-1 and -3<-1": "+m3 type Cluster",
    "insert g:Cluster(&m9) where count(g:Cluster) > 1": "",
    "insert g:Cluster(N) from {M}g:cores{N}": "",
    "insert $C(&m9) from $C{X} where X = &m1": "+m9 type Cluster, +m9 type Machine",
    "delete @P(S, V) from {S}@P{V} where S=&m3": "-m3 cores 4, -m3 load -2.5e3, -m3 type Machine",
    "delete $C(X) from $C{X} where $C = g:WebService": "-blast type SoapService, -fold type WebService",
    "delete g:Machine(M) from g:Machine{M} where M not in (select Y from g:runsOn{Y})": (
        "-m4 type Machine, -m5 type Machine"
    ),
    "replace g:cores(M, N <- 0) from {M}g:cores{N} where N = 16": (
        "+m2 cores 0, +m4 cores 0, -m2 cores 16, -m4 cores 16"
    ),
    # All bindings are found first, so the two values change places.
    "replace cores(&m1, A <- B), cores(&m3, B <- A) from {X}cores{A}, {Y}cores{B} where X=&m1 and Y=&m3": (
        "+m1 cores 4, +m3 cores 64, -m1 cores 64, -m3 cores 4"
    ),
}


async def difference(store, text, **options):
    before = await store.statements()
    await store.update(text, **options)
    after = await store.statements()
    return ", ".join(
        sorted([*("+" + each for each in after - before), *("-" + each for each in before - after)])
    )


@pytest.mark.parametrize("text", CASES)
async def test_effect(scratch, text):
    assert await difference(scratch, text + USING) == CASES[text]


async def test_the_two_examples_of_the_atlas_paper(scratch):
    namespace = "USING NAMESPACE ns=&http://www.mygrid.co.uk/ontology#"
    service = "<http://www.mygrid.co.uk/ontology#Service>"
    await scratch.add(f"<WSDL-service> a {service}")
    await scratch.update(f"INSERT ns:Service(&www.uoa.gr/MetadataService)\n{namespace}")
    await scratch.update(f"DELETE ns:Service(&WSDL-service)\n{namespace}")
    services = await scratch.query(f"?s : (?s, a, {service})")
    assert services.columns["s"].to_list() == ["<atlas://local/www.uoa.gr/MetadataService>"]


async def test_renaming_reaches_every_place_of_a_statement(scratch):
    await scratch.reset("<a> <knows> <a>, <b> . <b> <a> <c>")
    await scratch.update("replace Resource(&a <- &x), Resource(&b <- &a)")
    assert await scratch.statements() == {"x knows x", "x knows a", "a x c"}


async def test_removes_from_any_graph_and_inserts_into_one(scratch):
    await scratch.reset("GRAPH <one> { <m> g:cores 1 } GRAPH <two> { <m> g:cores 1, 2 }")
    report = await scratch.update("replace cores(&m, 1 <- 3)")
    assert (report.removed, report.inserted) == (2, 1)
    await scratch.update("insert cores(&m, 4)", graphs=GraphChoice(only=("<atlas://local/one>",)))
    placed = "SELECT ?g ?n { { ?m ?p ?n } UNION { GRAPH ?g { ?m ?p ?n } } }"
    assert await scratch.ask(placed) == "- 3, one 4, two 2"


async def test_another_owners_statement_stops_the_whole_update(scratch):
    await scratch.update("insert g:slots(&m1, 1)" + USING, owner=7)
    before = await scratch.statements()
    for text in ("delete Resource(&m1)", "replace slots(&m1, 1 <- 2)", "replace Cluster(&m1 <- &m10)"):
        with pytest.raises(Forbidden):
            await scratch.update(text, owner=8)
    assert await scratch.statements() == before
    assert await difference(scratch, "delete slots(&m1, 1)", owner=7) == "-m1 slots 1"


@pytest.mark.parametrize("text", ["delete Cluster", "delete X from Cluster{M}", "insert cores(m9, 1)"])
async def test_a_word_that_is_bound_to_nothing_is_refused(store, text):
    with pytest.raises(BadQuery, match=r"line 1, column \d+: .*(Cluster|X|m9)"):
        await store.update(text)


FITTING = [
    "insert Cluster(&m9), cores(&m9, 32)",
    'insert cores(&m1, "32"), cores(&m2, "8"^^xsd:byte), rdfs:label(&m1, "One")',
    "insert pinnedTo(&cron, &m1)",
    "insert Class(g:Farm), g:Farm(&f), Property(g:size), g:size(&f, 1)",
    "insert rdfs:subClassOf(g:Farm, Machine), g:Farm(&f), cores(&f, 1)",
    "replace cores(M, N <- 1) from {M}cores{N}",
    "replace Cluster(&m1 <- &m10)",
    "delete cores(&m5, 'many')",
    "delete Resource(&m3)",
]
UNFIT = {
    'insert cores(&nobody, "lots")': 'nobody> is not in <.*#Machine>, the domain.*"lots" is not in',
    "insert cores(&m1, 1), cores(&m1, 3.5)": "3.5.* the range of",
    'insert cores(&m1, "x"^^xsd:integer)': "the range of",
    "insert cores(&m1, &m2)": "the range of",
    "insert pinnedTo(&cron, &fold)": "fold> is not in <.*#Machine>, the range of <.*#runsOn>",
    'insert runsOn(&cron, "m1")': "the range of",
    "insert wsdl(&cron, 1)": "WebService>, the domain",
    "insert g:Farm(&f)": "Farm> is not a declared class$",
    "insert g:cores(&f)": "cores> is not a declared class$",
    "insert slots(&cron, 1)": "slots> is not a declared property$",
    "insert @P(&m1, V) from {X}@P{V} where V = true": "open> is not a declared property$",
    "delete g:typo(&m1, 1)": "typo> is not a declared class or property",
    "delete Machine(M) from {M}load{N}": "load> is not a declared",
    "replace runsOn(&cron, &m3 <- &fold)": "the range of",
    "replace Machine <- Service(&m2), cores(&m2, 16 <- 8)": "m2> is not in <.*#Machine>",
}


async def test_check_schema_refuses_what_does_not_fit_and_changes_nothing(scratch):
    async def checked(text):
        options = QueryOptions()
        database = scratch.databases[0]
        update = with_schema_check(await database.prepare_update(text + USING, options, Budget()))
        budget = Budget()
        return await committed(
            database.engine, lambda *_: database.update(update, options, Caller(), budget), budget=budget
        )

    data = GRID + "g:cores rdfs:range xsd:integer ."
    for text in FITTING:
        await scratch.reset(data)
        report = await checked(text)
        assert report.inserted + report.removed, text
    await scratch.reset(data)
    before = await scratch.statements()
    for text, fault in UNFIT.items():
        with pytest.raises(BadInput, match=fault):
            await checked(text)
    assert await scratch.statements() == before
    assert (await scratch.update('insert cores(&nobody, "lots")')).inserted == 1


async def test_parameters_fill_items(scratch):
    values = {"it": "<atlas://local/m1>", "n": literal("5", XSD + "integer")}
    assert await difference(scratch, "insert slots(it, n)", parameters=values) == "+m1 slots 5"
    assert await difference(scratch, "replace cores(it, N <- n) from {it}cores{N}", parameters=values) == (
        "+m1 cores 5, -m1 cores 64"
    )
    assert (
        await difference(scratch, "insert load(S, n) from {S}pinnedTo{it}", parameters=values)
        == "+blast load 5"
    )
    assert await difference(scratch, "delete slots(it, n)", parameters=values) == "-m1 slots 5"
