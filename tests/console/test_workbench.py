"""The Data page, the editor's help and the answer's table, on real data sets.

Each test runs on schema.org and on LUBM(1), where those are to be had, and on generated data.
"""

import lzma
import re
from dataclasses import dataclass
from urllib.parse import urlencode

import pyoxigraph
import pytest
from playwright.sync_api import expect

from tests.console.using import button, cells, choose, editor, run
from tests.support.served import served


@dataclass
class Known:
    """A class of the data set, a property that its instances have, and one that they lack."""

    namespace: str
    kind: str
    has: str
    lacks: str

    @property
    def prologue(self):
        return f"PREFIX x: <{self.namespace}>\n"


def generated():
    lines = ["@prefix : <http://example.org/shop#> . @base <http://example.org/> ."]
    for number in range(300):
        lines.append(f"<order/{number}> a :Order ; :buyer <buyer/{number % 40}> ; :total {number} .")
        lines.append(f'<buyer/{number % 40}> a :Buyer ; :town "Town {number % 40}" .')
    return "\n".join(lines)


@pytest.fixture(scope="module", params=["generated", "schema.org", "LUBM(1)"])
def data_set(request, browser, tmp_path_factory):
    if request.param == "generated":
        document, known = generated(), Known("http://example.org/shop#", "Order", "buyer", "town")
    elif request.param == "schema.org":
        document = (request.getfixturevalue("public_data") / "schemaorg/schemaorg-30.ttl.gz").read_bytes()
        known = Known("https://schema.org/", "DayOfWeek", "sameAs", "rangeIncludes")
    else:
        document = lzma.decompress(
            (request.getfixturevalue("public_data") / "lubm/lubm-1.nt.xz").read_bytes()
        )
        namespace = "http://swat.cse.lehigh.edu/onto/univ-bench.owl#"
        known = Known(namespace, "FullProfessor", "teacherOf", "takesCourse")
    with served(tmp_path_factory.mktemp("workbench")) as running:
        running.publish(document)
        yield running, known


@pytest.fixture
def atlas(data_set):
    return data_set[0]


@pytest.fixture
def known(data_set):
    return data_set[1]


def completions(page):
    return page.locator(".completions code:visible")


def test_the_first_page_says_what_is_stored(page, atlas):
    judge = pyoxigraph.Store()
    judge.load(atlas.get("/store").body, pyoxigraph.RdfFormat.N_QUADS)
    counting = "SELECT ?it (COUNT(*) AS ?n) {{ {} }} GROUP BY ?it ORDER BY DESC(?n) ?it"
    classes, properties = (list(judge.query(counting.format(each))) for each in ("?s a ?it", "?s ?it ?o"))
    page.goto("/")
    figures = [len(judge), 1, len(classes), len(properties)]
    expect(page.locator(".tile strong")).to_have_text([f"{figure:,}" for figure in figures])
    for title, found in (("Largest classes", classes), ("Largest properties", properties)):
        sizes = page.locator(".card", has_text=title).locator("td.number")
        expect(sizes).to_have_text([f"{int(row['n'].value):,}" for row in found[:15]])
    expect(page.locator(".drawing .vertex").first).to_be_visible()

    page.get_by_text("As a list").click()
    page.locator("details tbody tr").first.get_by_role("link").nth(1).click()
    expect(page.locator(".outcome th")).to_have_text(["from", "to"])
    page.get_by_role("link", name="Data", exact=True).click()
    page.locator(".card", has_text="Largest classes").get_by_role("link").first.click()
    expect(page.locator(".summary")).to_contain_text(f"{min(1000, int(classes[0]['n'].value)):,} rows")

    page.get_by_role("link", name="Data", exact=True).click()
    with page.expect_download() as download:
        choose(page, "Export", "N-Triples")
    assert len(download.value.path().read_text().splitlines()) == len(judge)


def test_completion_offers_what_exists_at_that_point(page, known):
    page.goto("/#/query")
    box = editor(page)
    box.fill(known.prologue)
    box.press_sequentially("sele")
    expect(completions(page)).to_have_text(["SELECT"])
    box.press("Tab")
    box.press_sequentially(" * {\n?thing a x:" + known.kind[:4])
    completions(page).get_by_text(f"x:{known.kind}", exact=True).click()
    box.press_sequentially(" .\n?th")
    expect(completions(page)).to_have_text(["?thing"])
    box.press("Tab")
    box.press_sequentially(" x:")
    expect(completions(page).get_by_text(f"x:{known.has}", exact=True)).to_be_visible()
    assert f"x:{known.lacks}" not in completions(page).all_inner_texts()
    completions(page).get_by_text(f"x:{known.has}", exact=True).click()
    box.press_sequentially(" ")
    box.press("Control+Space")
    expect(page.locator(".completions li").first).to_have_text(re.compile(r"\d$"))  # a count
    box.press("Enter")
    assert box.input_value().startswith(
        f"{known.prologue}SELECT * {{\n  ?thing a x:{known.kind} .\n  ?thing x:"
    )
    box.press("Control+Enter")
    expect(page.locator(".outcome tbody tr").first).to_be_visible()


def test_a_short_name_stands_for_one_iri_on_every_page(page):
    page.goto("/#/query")
    run(page, "SELECT DISTINCT ?s { ?s a [] } ORDER BY STRLEN(STR(?s)) MD5(STR(?s)) LIMIT 300")
    shown = {}
    for first in (1, 101, 201):
        expect(page.locator(".range")).to_contain_text(f"{first} to")
        shown |= page.eval_on_selector_all(
            "td a", "all => Object.fromEntries(all.map(a => [a.innerText, a.title]))"
        )
        if first < 201:
            button(page, "Next").click()
    assert len(shown) == 300
    page.get_by_label("Full IRIs").check()
    assert set(cells(page).all_inner_texts()) <= set(shown.values())


def test_sorting_filtering_and_the_keyboard(page, atlas, known):
    text = known.prologue + "SELECT ?p (COUNT(*) AS ?n) { ?s ?p ?o } GROUP BY ?p"
    counts = sorted(int(count.split('"')[1]) for _, count in atlas.rows(text))
    page.goto("/#/query?" + urlencode({"text": text}))
    numbers = page.locator("td .bare")
    button(page, "n").click()
    expect(numbers).to_have_text(list(map(str, counts)))
    page.keyboard.press("Enter")
    expect(numbers).to_have_text(list(map(str, reversed(counts))))
    page.get_by_label("Filter the rows").fill(f"x:{known.has}")
    expect(page.locator("td a")).to_have_text([f"x:{known.has}"])
    for key in ("Tab", "Tab", "ArrowDown", "ArrowLeft", "Enter"):
        page.keyboard.press(key)
    expect(page.locator(".resource-page")).to_contain_text(known.namespace + known.has)


def test_a_construct_is_drawn(page, known):
    page.goto("/#/query")
    run(page, known.prologue + f"CONSTRUCT {{ ?s a x:{known.kind} }} {{ ?s a x:{known.kind} }} LIMIT 5")
    button(page, "Graph").click()
    expect(page.locator(".drawing .vertex")).to_have_count(6)
    expect(page.locator(".drawing .vertex text", has_text=f"x:{known.kind}")).to_have_count(1)
    boxes = [vertex.bounding_box() for vertex in page.locator(".drawing .vertex rect").all()]
    for at, one in enumerate(boxes):
        for other in boxes[:at]:
            left, right = sorted([one, other], key=lambda box: box["x"])
            assert left["x"] + left["width"] <= right["x"] or abs(one["y"] - other["y"]) >= one["height"]
