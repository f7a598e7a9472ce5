"""Every form of RQL, on a network."""

import pytest

from atlas.errors import BadQuery
from atlas.rdf.terms import XSD, literal
from tests.languages.stores import NAMESPACE, USING

pytestmark = pytest.mark.asyncio(loop_scope="module")

MACHINES = "m1, m2, m3, m4, m5"
RUNS_ON = "blast m1, cron m3, fold m1, fold m2"

NAMES_AND_CONSTANTS = {
    "select S, N from g:WebService{S}.g:runsOn{M}, {M}g:cores{N} "
    'where N >= 16 and S like "*blast*"': "blast 64",
    "SeLeCt x FROM g:Cluster{x} WHERE x = x": "m1",
    "select cores from {Cluster}cores{cores}, Cluster{Cluster}": "64",
    "select count from {max}cores{count} where max = &m3": "4",
    "select N from {M}g:cores{N} where M=&m1": "64",
    "select N from {M}g:cores{N} where (&atlas://local/m1 = M) or (M=&<m3>)": "4, 64",
    f"select M from &{NAMESPACE}Cluster{{M}}, {{M}}&<{NAMESPACE}cores>{{N}}": "m1",
    "select M, N from Machine{M}.cores{N} where N > 16": "m1 64",
    "select S from {S}slots{N}": "cron",
    'select S from {S}g:name{T} where T = "BLAST search"': "blast",
    'select S from {S}g:name{T} where T = "Faltung"@DE': "fold",
    'select S from {S}g:name{T} where T = "Faltung"': "",
    "select M from {M}g:cores{N} where N = 16": "m2, m4",
    'select M from {M}g:cores{N} where N = "4"^^xsd:byte': "m3",
    "select M from {M}g:load{N} where N = -2.5e3": "m3",
    "select M from {M}g:load{N} where N<-1": "m3",
    "select S from {S}g:open{B} where B = true": "fold",
    "select S from {S}g:open{B} where B": "fold",
    "select S from {S}g:since{D} where D = 2007-04-30": "blast",
    "select S from {S}g:since{D} where D > 2008-02-29": "cron",
    'select M, "big", N > 16 from g:Cluster{M}.g:cores{N} # a comment\n': "m1 big true",
}
DATA_PATHS = {
    "select X from g:Service{X}": "blast, cron, fold",
    "select X from ^g:Service{X}": "cron",
    "select X, Y from {X}g:runsOn{Y}": RUNS_ON,
    "select X, Y from {X}^g:runsOn{Y}": "cron m3, fold m1, fold m2",
    "select X, Y, Z from {X}g:pinnedTo{Y}.g:cores{Z}": "blast m1 64",
    "select X, Y from g:SoapService{X}.g:runsOn{Y}": "blast m1",
    "select X, Z from {X}g:runsOn.g:cores{Z}": "blast 64, cron 4, fold 16, fold 64",
    "select Y from g:runsOn{Y}": "m1, m1, m2, m3",
    "select Y from ^g:runsOn{Y}": "m1, m2, m3",
    "select Y from g:slots{Y}": "20",
    "select Z from g:pinnedTo.g:cores{Z}": "64",
    "select Y from g:SoapService.g:runsOn{Y}": "m1",
    "select X from {X}g:pinnedTo": "blast",
    "select X from g:Nothing{X}": "",
    "select X from {X}g:runsOn{X}": "",
    "select X, Y from {X;g:WebService}g:runsOn{Y;g:Cluster}": "blast m1, fold m1",
    "select X, Y from {X : g:WebService}g:runsOn{Y : Cluster}": "blast m1, fold m1",
    "select X from {X;^g:WebService}g:runsOn{;g:Cluster}": "fold",
    "select @P, Y from {X}@P{Y;Resource} where X = &blast": "pinnedTo m1, type SoapService",
    "select @P from {X}@P{Y} where X = &blast and Y = &m1": "pinnedTo",
    "select X from {X}@P{Y} where @P = g:runsOn": "cron, fold, fold",
    "select X, $C from {X;$C}g:pinnedTo{Y}": "blast SoapService",
    "select $C from $C{X} where X = &blast": "Service, SoapService, WebService",
    "select $C from ^$C{X} where X = &blast": "SoapService",
    "select X from $C{X} where $C = WebService": "blast, fold",
    "select $C, C from $C{C} where C = &m1": "Cluster m1, Machine m1",
    "select M, N from (select X from g:Cluster{X}){M}.g:cores{N}": "m1 64",
    "select X, $C from {X}runsOn{$C}": "blast Cluster, cron Machine, fold Cluster, fold Machine",
    "select X, N from {X}g:runsOn{$C}.cores{N} where $C = Machine": "cron 4, fold 16",
    "select $C, M from {$C;WebService}runsOn{M}": "SoapService m1, WebService m1, WebService m2",
    "select $C, N from Cluster{$C}.cores{N}": "Cluster 64",
    "select $C from {X}rdf:type{$C} where X = &blast": "SoapService",
    "select $C, Y from Class{$C}.rdf:type{Y}": "",
    "select Y, $C from {Y}rdfs:subClassOf{$C} where $C = Machine": "Cluster Machine",
    "select $C, Y from {$C}subClassOf{Y} where Y = Machine": "Cluster Machine",
    "select M, $$T from {M}cores{$$T} where M = &m4 or M = &m5": "m4 short, m5 string",
    "select M from {M}cores{N;xsd:integer}": "m1, m2, m3, m4",
    "select M from {M}cores{N;xsd:integer} where N = 16": "m2, m4",
    "select M from {M}cores{N;Literal} where N = 16": "m2, m4",
    "select M from {M}cores{N;$$T} where N = 16": "m2, m4",
    "select M from {M}cores{N;^xsd:integer}": "m1, m2, m3",
    'select M from {M}cores{N;xsd:string} where N = "many"': "m5",
    "select M from {M}cores{;xsd:string}": "m5",
    "select S from {S}name{T;rdf:langString}": "fold",
    "select S from {S}name{T;rdfs:Literal}": "blast, fold",
    "select D from xsd:date{D}": "2007-04-30, 2009-01-01",
    "select M from {M}cores{N} where N not in xsd:decimal": "m5",
    "select M, count(select X from Machine{X}) from {M}pinnedTo{Machine}": "blast 5",
    "select M from {M}cores{cores}, cores{K} where cores = 16 and K = 4": "m2, m4",
}
SCHEMA = {
    "select $C, $D from {$C}g:runsOn{$D}": (
        "Service Cluster, Service Machine, SoapService Cluster, SoapService Machine, "
        "WebService Cluster, WebService Machine"
    ),
    "select $D from {;g:SoapService}g:pinnedTo{$D}": "Cluster, Machine",
    "select @P from {;g:WebService}@P": "pinnedTo, runsOn, wsdl",
    "select @P from {;g:Service}@P": "pinnedTo, runsOn",
    "select @P from g:Cluster.@P": "cores",
    "select @P, range(@P) from {;g:WebService}@P": "pinnedTo -, runsOn Machine, wsdl -",
    "select distinct @Q from {;g:Service}g:runsOn.@Q": "cores",
    "select X from Resource{X} where X like '*/m*'": MACHINES,
    "select X from Resource{X} where X like '*many*'": "",
    "select X from Class{X}": "Cluster, Machine, Service, SoapService, WebService",
    "select $C from $C": "Cluster, Machine, Service, SoapService, WebService",
    "select $C from g:WebService{$C}": "SoapService, WebService",
    "select X from Property{X} where X like '*grid#*s*'": "cores, runsOn, since, slots, wsdl",
    "g:Service": "blast, cron, fold",
    "^Service": "cron",
    "g:runsOn": RUNS_ON,
    "slots": "cron 20",
    "class": "Cluster, Machine, Service, SoapService, WebService",
    "subClassOf(g:Service)": "SoapService, WebService",
    "subClassOf^(Service)": "WebService",
    "superClassOf(g:SoapService)": "Service, WebService",
    "superclassof^(g:SoapService)": "WebService",
    "subPropertyOf(g:runsOn)": "pinnedTo",
    "subPropertyOf^(g:pinnedTo)": "",
    "superPropertyOf(pinnedTo)": "runsOn",
    "superPropertyOf^(pinnedTo)": "runsOn",
    "domain(g:runsOn)": "Service",
    "range(runsOn)": "Machine",
    "domain(g:pinnedTo)": "",
    "typeOf(&blast)": "SoapService",
    "superClassOf(typeOf(&m1))": "Machine",
    "select X, $C from g:WebService{X}, typeOf(X){$C}": "blast SoapService, fold WebService",
    "select X from g:Machine{X} where typeOf(X) = g:Cluster": "m1",
    "select X from g:Machine{X} where typeOf(X) < g:Machine": "m1",
}
CONDITIONS = {
    "select M from {M}g:cores{N} where N < 16": "m3",
    "select M from {M}g:cores{N} where N <= 16.0": "m2, m3, m4",
    "select M from {M}g:cores{N} where 16 < N": "m1",
    "select M from {M}g:cores{N} where N != 16": "m1, m3",
    "select M from {M}g:cores{N} where not N = 16": "m1, m3, m5",
    "select M from {M}g:cores{N} where not (N > 4 and N < 64)": "m1, m3, m5",
    "select M from {M}g:cores{N} where N > 16 or N like 'MAN*' or N < 5 and M = &m2": "m1, m5",
    "select M from {M}g:cores{N} where M not like '*1' and N > 4": "m2, m4",
    "select M from {M}g:cores{N} where M = &m1 and M = &m2": "",
    "select M from {M}g:cores{N} where M = &m1 or M = &m2 or M = &m1": "m1, m2",
    "select A, B from {A}g:cores{N}, {B}g:cores{K} where N = K and A != B": "m2 m4, m4 m2",
    "select S, N from {S}g:pinnedTo{A}, {B}g:cores{N} where A = B": "blast 64",
    "select M from {M}g:cores{N}, {S}g:slots{K} where N > K": "m1",
    "select $C from $C where $C < g:Service": "SoapService, WebService",
    "select $C from $C where $C <= WebService": "SoapService, WebService",
    "select $C from $C where $C > g:SoapService": "Service, WebService",
    "select $C from $C where not $C <= g:Service": "Cluster, Machine",
    "select X, Y from Class{X}, Class{Y} where X < Y and Y < Service": "SoapService WebService",
    "select $C, $D from {X;$C}g:pinnedTo, $D where $C <= $D": (
        "SoapService Service, SoapService SoapService, SoapService WebService"
    ),
    "select X from {X}rdfs:subClassOf{Y} where X < WebService": "SoapService",
    "select X, @P from {X}@P{Y} where @P <= g:runsOn and Y = &m1": "blast pinnedTo, fold runsOn",
    "g:Cluster < g:Machine": True,
    "Machine <= Cluster": False,
    "pinnedTo < runsOn": True,
}
NESTING = {
    "select M from g:Machine{M} where M in (select Y from {X}g:runsOn{Y})": "m1, m2, m3",
    "select M from g:Machine{M} where M not in (select Y from {X}g:runsOn{Y})": "m4, m5",
    "select M from g:Machine{M} where M in g:Cluster": "m1",
    "select S from g:Service{S} where &m1 in (select Y from {S}g:runsOn{Y})": "blast, fold",
    "select S from g:Service{S}, g:Cluster{M} where seq(S, M) in (select X, Y from {X}^g:runsOn{Y})": "fold",
    "select S from g:Service{S}, g:Cluster{M} where seq(S, M) in g:pinnedTo": "blast",
    "select S from {S}g:slots{K} where 16 in (select N from {M}g:cores{N} where N < K)": "cron",
    "&m1 in g:Machine": True,
    "select S from g:Service{S} where exists N in (select K from {S}g:runsOn.g:cores{K}) such that N < 20": (
        "cron, fold"
    ),
    "select S from g:Service{S} where forall N in (select K from {S}g:runsOn.g:cores{K}) such that N > 10": (
        "blast, fold"
    ),
    "select M from Machine{M} where forall S in (select X from {X}runsOn{M}) such that S = &cron": (
        "m3, m4, m5"
    ),
    "select M from {M}cores{N} where exists K in (select J from cores{J}) such that K > N and K < 64": "m3",
    "forall M in g:Cluster such that exists M in g:Service such that M = &cron": True,
    "select M from {M}g:cores{N} where N = min(select K from {X}g:cores{K})": "m3",
    "select M from {M}g:cores{N} where N = max(select K from {X}g:cores{K} where K > 0)": "m1",
    "select S, N from {S}g:runsOn.g:cores{N} where N = max(select K from {S}g:runsOn.g:cores{K})": (
        "blast 64, cron 4, fold 64"
    ),
    "select M, count(select S from {S}g:runsOn{M}) from g:Machine{M}": "m1 2, m2 1, m3 1, m4 0, m5 0",
    "select M from g:Machine{M} where count(select S from {S}g:runsOn{M}) = 0": "m4, m5",
    "select M, count(select X from {X}cores{K} where K > N) from {M}cores{N}": "m1 0, m2 1, m3 3, m4 1, m5 0",
    "select S, max(select N from {S}g:slots{N}), sum(select N from {S}g:slots{N}) from g:Service{S}": (
        "blast - 0, cron 20 20, fold - 0"
    ),
    "count(select S from {S}g:runsOn{M})": "4",
    "count(g:runsOn)": "4",
    "count(Machine)": "5",
    "sum(select N from g:cores{N} where N > 0)": "100",
    "avg(select N from g:cores{N} where N > 0) = 25": True,
    "avg(select N from g:cores{N} where N > 99)": "-",
    "count(select S from g:Service{S}) > 0": True,
    "count(select S from g:Service{S}) > 3": False,
}
SETS = {
    "(select Y from g:runsOn{Y}) union (select X from g:Cluster{X})": "m1, m2, m3",
    "(select Y from g:runsOn{Y}) intersect (select X from {X}g:cores{N} where N >= 16)": "m1, m2",
    "(select Y from g:runsOn{Y}) minus (select X from {X}g:cores{N} where N = 16)": "m1, m3",
    "(select X, Y from {X}g:pinnedTo{Y}) union (select Y, X from {X}g:pinnedTo{Y})": "blast m1, m1 blast",
    "g:Service minus g:WebService union Cluster": "cron, m1",
    "g:Service minus (g:WebService union Cluster)": "cron",
    "g:runsOn minus g:pinnedTo": "cron m3, fold m1, fold m2",
    "g:Machine minus (select Y from g:runsOn{Y})": "m4, m5",
    "select X from Resource{X} where X in g:Cluster union g:SoapService": "blast, m1",
    "select S, count((select M from {S}runsOn{M}) union Cluster) from Service{S}": "blast 1, cron 2, fold 2",
    "select * from {X}g:pinnedTo.g:cores{N}": "blast 64",
    "select S from {S}g:runsOn{M}": "blast, cron, fold, fold",
    "select distinct S from {S}g:runsOn{M}": "blast, cron, fold",
    "select M, M from g:Cluster{M}": "m1 m1",
}
COMPUTED = {
    "1 + 2 * 3 - -5 / 2": "9.5",
    "select N-1, N -1, 2*N-N from {M}cores{N} where M = &m3": "3 3 4",
    "select M, N + 1 from {M}cores{N} where M = &m5": "m5 -",
    "select M from {M}cores{N} where N = (select K from {X}load{K})[0] / -625": "m3",
    "count(seq(1, 1, 2)) + sum(bag(1, 1, 2))": "7",
    "seq(Cluster, Machine)[1]": "Machine",
    "seq(seq(1, 2), 3)[0][1]": "2",
    "bag(1, 2)[2]": "",
    "bag(1, 2) minus seq(2, 3)": "1",
    "bag(Cluster, subClassOf(WebService))": "Cluster, SoapService",
    "select S from {S}runsOn{M} where seq(S, M) in bag(seq(&fold, &m2), seq(&cron, &m1))": "fold",
    "select seq(S, M) from {S}pinnedTo{M}": "blast m1",
    "(Cluster union WebService)[1]": "fold",
    "select X from {X;$C}cores where X in $C and $C = Cluster": "m1",
    "select P, V from Property{P}, {X}P{V} where P = load": "load -2.5e3",
    "select $C from $C where namespace($C) = namespace(cores) and $C < Machine": "Cluster",
    "select X from namespaces{X} where X = namespace(Cluster)": "",  # which has no local name to show
}
CASES = COMPUTED | NAMES_AND_CONSTANTS | DATA_PATHS | SCHEMA | CONDITIONS | NESTING | SETS


@pytest.mark.parametrize("text", CASES)
async def test_answer(store, text):
    for algorithm in ("auto", "qc", "sbv"):
        assert await store.rql(text, algorithm=algorithm) == CASES[text]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("select * from {X;$C}@P{Y}", ["X", "C", "P", "Y"]),
        ("select $C, C, count(g:Cluster), 1 from $C{C}", ["C", "C_2", "count", "value"]),
        ("g:Cluster", ["subject"]),
        ("g:cores", ["subject", "object"]),
        ("g:Cluster union (select X from g:Service{X})", ["X"]),
    ],
)
async def test_column_names(store, text, columns):
    assert list((await store.query(text + USING)).columns) == columns


async def test_namespaces_come_once_after_the_whole_expression(store):
    text = (
        f"(select X from a:Cluster{{X}}) union b:SoapService using namespace a=&{NAMESPACE}, b=&{NAMESPACE}"
    )
    assert await store.ask(text) == "blast, m1"
    with pytest.raises(BadQuery, match="found 'using'"):
        await store.ask(f"(select X from g:Cluster{{X}} {USING}) union g:Service")


async def test_bindings_are_a_set_however_many_ways_they_hold(scratch):
    await scratch.add("<blast> g:runsOn <m1> ; a g:WebService . GRAPH <other> { <blast> g:runsOn <m1> }")
    assert await scratch.rql("select S, M from g:Service{S}.g:runsOn{M}") == RUNS_ON
    assert await scratch.rql("select $C from $C{X} where X = &blast") == "Service, SoapService, WebService"


async def test_cycles_in_the_hierarchies_end(scratch):
    await scratch.add("g:Service rdfs:subClassOf g:SoapService . g:runsOn rdfs:subPropertyOf g:pinnedTo")
    assert await scratch.rql("g:SoapService") == "blast, cron, fold"
    assert await scratch.rql("g:pinnedTo") == RUNS_ON
    assert await scratch.rql("subClassOf(g:Service)") == "SoapService, WebService"
    assert await scratch.rql("select @P from {;g:Service}@P") == "pinnedTo, runsOn, wsdl"


async def test_a_bare_name_follows_the_data(scratch):
    async def errors(text):
        found = set()
        for _ in scratch.databases:
            with pytest.raises(BadQuery) as caught:
                await scratch.ask(text)
            found.add(str(caught.value))
        (only,) = found
        return only

    text = "select X\nfrom {X}slot{N}"
    assert await errors(text) == (
        "line 2, column 9: no stored property, and no variable here, is named slot; did you mean slots?"
    )
    await scratch.add("<a> <urn:one:slot> 1")
    assert [await scratch.ask(text) for _ in scratch.databases] == ["a"] * 3
    await scratch.add("<b> g:slot 2")
    assert f"any of <{NAMESPACE}slot>, <urn:one:slot>" in await errors(text)
    await scratch.remove("<a> <urn:one:slot> 1")
    assert [await scratch.ask(text) for _ in scratch.databases] == ["b"] * 3


async def test_position_tells_a_class_from_a_property_of_the_same_name(scratch):
    await scratch.add("<a> <urn:one:Cluster> 1 . g:Unused a rdfs:Class")
    assert await scratch.ask("select X from {X}Cluster{Y}") == "a"
    assert await scratch.ask("select X from {X;Cluster}cores") == "m1"
    assert await scratch.ask("Unused") == ""


async def test_a_stored_name_comes_before_a_built_in_class(scratch):
    await scratch.add("g:name rdfs:range rdfs:Literal")
    assert await scratch.ask("Literal") == "Literal"
    await scratch.add("<a> a g:Literal ; g:namespaces 1")
    assert [await scratch.ask(text) for text in ("Literal", "namespaces")] == ["a", "a 1"]


async def test_a_final_semicolon_is_no_part_of_an_iri(store):
    assert await store.ask(f"g:Cluster{USING}; # the end\n") == "m1"
    assert await store.ask("&a;b = &<a;b>;") is True


async def test_a_class_and_a_property_cannot_be_combined(store):
    with pytest.raises(BadQuery, match="column 17: this property is combined with a class"):
        await store.rql("g:Service union g:cores")


async def test_a_parameter_is_a_constant(store):
    least, m1 = literal("20", XSD + "integer"), "<atlas://local/m1>"
    assert await store.rql("select M from {M}cores{N} where N >= least", parameters={"least": least}) == "m1"
    assert await store.rql("select M, N from {M}cores{N}", parameters={"M": m1}) == "m1 64"
    assert await store.rql("select N from {M}cores{N} where M = it", parameters={"it": m1}) == "64"
    both = "(select S from {S}pinnedTo{M}) union (select S from {S}^runsOn{M})"
    assert await store.rql(both, parameters={"M": m1}) == "blast, fold"
    for test, expected in (("M in Cluster", "64"), ("M in (select Y from runsOn{Y})", "64"), ("M = &m2", "")):
        assert (
            await store.rql(f"select N from {{M}}cores{{N}} where {test}", parameters={"M": m1}) == expected
        )
    assert await store.rql("select N from {M}cores{N} where M not in Cluster", parameters={"M": m1}) == ""
    class_ = {"top": f"<{NAMESPACE}WebService>"}
    assert await store.rql("select X from $C{X} where $C = top", parameters=class_) == "blast, fold"
    assert await store.rql("select $C from $C where $C < top", parameters=class_) == "SoapService"
