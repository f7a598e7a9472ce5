"""The Query, Resource, Relate, Publish and Network pages, used as a person would."""

import gzip
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlencode

from playwright.sync_api import expect

from atlas.engine import publishing
from tests.console.using import button, cells, choose, editor, run, send_file, set_secret
from tests.support.documents import archive
from tests.support.served import served
from tests.support.waiting import wait_for

DATA = """
@prefix : <http://example.org/> .
@prefix rdfs: <http://www.w3.org/2000/01/rdf-schema#> .
:ann rdfs:label "Ann Lee" ; :knows :bob ; :worksAt :lab .
:bob rdfs:label "Bob Ito" ; :knows :cyd .
:cyd rdfs:label "Cyd Roy" ; :worksAt :lab .
"""
KNOWS = "PREFIX : <http://example.org/> SELECT ?a ?b { ?a :knows ?b } ORDER BY ?a"


def test_the_examples_run_in_every_language(page):
    page.goto("/#/query")
    button(page, "Run").click()
    expect(page.get_by_text("The network has no statements yet")).to_be_visible()
    for example, outcome in [
        ("SPARQL Update", "6 statements inserted"),
        ("(RQL)", "ex:render ex:birch 32"),
        ("(RUL)", "1 statement inserted, 1 removed"),
        ("(TPQL)", "ex:render ex:birch 64"),
        ("Classes by size", "Machine 2"),
    ]:
        choose(page, "Examples", example)
        button(page, "Run").click()
        expect(page.locator(".outcome")).to_contain_text(outcome, use_inner_text=True)
    page.reload()
    choose(page, "History", "replace ex:cores")
    expect(editor(page)).to_have_value(re.compile("^replace"))


def test_an_error_is_marked_in_place(page):
    page.goto("/#/query")
    run(page, 'SELECT * {\n  ?s ?p "🐢" . ?s nope:x ?o }')
    expect(page.get_by_role("alert")).to_contain_text("Line 2, column 18")
    expect(page.locator(".editor mark")).to_have_text("nope:x")
    expect(page.locator(".editor .syntax-keyword")).to_have_text("SELECT")


def test_the_chain_shows_the_nodes_that_worked(page, atlas):
    atlas.publish(DATA)
    text = "PREFIX : <http://example.org/> ?c : (:ann, :knows, ?b) AND (?b, :knows, ?c)"
    steps = atlas.post("/query", text, explain="true", algorithm="sbv").json["steps"]
    page.goto("/#/query?" + urlencode({"text": text, "algorithm": "sbv"}))
    button(page, "Chain").click()
    addresses = dict.fromkeys(work["address"] for step in steps for work in step["work"].values())
    expect(page.locator(".chain .node")).to_contain_text(list(addresses))
    expect(page.locator(".chain .stop text")).to_have_text(["1 row", "1 row"])


def test_a_live_answer_follows_the_data(page, atlas):
    atlas.publish(DATA)
    page.goto("/#/query")
    editor(page).fill("SELECT ?b { ?a <http://example.org/knows> ?b }")
    page.get_by_role("switch", name="Live").check()
    expect(cells(page)).to_have_count(2)
    atlas.clients[1].update(
        "PREFIX : <http://example.org/> DELETE WHERE { ?a :knows ?b } ; INSERT DATA { :cyd :knows :dee }"
    )
    expect(cells(page)).to_have_text(["dee"])
    assert atlas.get("/status").json["subscriptions"] == 1
    page.get_by_role("switch", name="Live").uncheck()
    wait_for(lambda: atlas.get("/status").json["subscriptions"] == 0)


def test_a_link_runs_a_query_but_never_an_update(page, atlas):
    atlas.publish(DATA)
    page.goto("/#/query")
    editor(page).fill(KNOWS)
    button(page, "Copy link").click()
    link = page.url
    page.goto("about:blank")
    page.goto(link)
    expect(cells(page)).to_have_text([":ann", ":bob", ":bob", ":cyd"])
    page.goto("/#/query?" + urlencode({"text": "# tidy\nCLEAR ALL"}))
    expect(editor(page)).to_have_value("# tidy\nCLEAR ALL")
    run(page, "ASK { ?s ?p ?o }")
    expect(page.locator(".verdict")).to_have_text("Yes")


def test_a_late_reply_never_replaces_a_newer_one(page):
    held = []
    page.route("**/query", lambda route: held.append(route), times=1)
    page.goto("/#/query")
    run(page, 'SELECT ("old" AS ?x) {}')
    expect(button(page, "Stop")).to_be_visible()
    with page.expect_event("requestfailed"):
        run(page, 'SELECT ("new" AS ?x) {}')
    expect(cells(page)).to_have_text(['"new"'])


def test_paging_and_downloads(page, atlas):
    atlas.publish("".join(f'<urn:s> <urn:p> "={number:03}" .\n' for number in range(150)))
    page.goto("/#/query")
    run(page, "SELECT ?o { ?s ?p ?o } ORDER BY ?o")
    button(page, "Next").click()
    expect(cells(page)).to_have_text([f'"={number}"' for number in range(100, 150)])
    with page.expect_download() as download:
        choose(page, "Download", "CSV")
    lines = download.value.path().read_text("utf-8-sig").splitlines()
    assert [line.strip('"') for line in lines[1:]] == [f"'={number:03}" for number in range(150)]


def test_data_in_named_graphs_is_explained(page, atlas):
    atlas.publish(DATA, graph="urn:g")
    page.goto("/#/query")
    run(page, KNOWS)
    button(page, "Run on all graphs").click()
    expect(cells(page)).to_have_count(4)


def test_an_iri_opens_its_statements_and_prefixes_can_be_edited(page, atlas):
    atlas.publish(DATA)
    page.goto("/#/query")
    run(page, KNOWS)
    page.get_by_role("link", name="cyd").click()
    expect(cells(page)).to_have_text(["worksAt", "lab", "rdfs:label", '"Cyd Roy"', "bob", "knows"])
    button(page, "Settings").click()
    page.get_by_label("Prefixes").fill("PREFIX ex: <http://example.org/>")
    button(page, "Save").click()
    expect(cells(page).first).to_have_text("ex:worksAt")
    page.go_back()
    expect(cells(page)).to_have_text([":ann", ":bob", ":bob", ":cyd"])
    run(page, "SELECT ?a { ?a ex:worksAt [] } ORDER BY ?a")
    expect(cells(page)).to_have_text(["ex:ann", "ex:cyd"])


def test_stored_text_stays_text(page, atlas):
    script = "<script>window.ran = 1</script><img src=x onerror='window.ran = 1'>"
    atlas.publish(f'<javascript:window.ran=1> <http://www.w3.org/2000/01/rdf-schema#label> "{script}" .')
    page.goto("/#/query")
    for text in ("SELECT * { ?s ?p ?o }", "CONSTRUCT WHERE { ?s ?p ?o }"):
        run(page, text)
        expect(cells(page).last).to_have_text(f'"{script}"')
    cells(page).first.get_by_role("link").click()
    expect(page.get_by_role("heading", name="Its statements")).to_be_visible()
    expect(cells(page).last).to_have_text(f'"{script}"')
    page.goto("/#/relate")
    page.get_by_role("combobox", name="From").fill("script")
    expect(page.get_by_role("listbox").get_by_role("option")).to_contain_text(script)
    assert page.evaluate("window.ran") is None
    assert page.locator("main script, main img, a[href^='javascript']").count() == 0
    assert "script-src 'self';" in atlas.get("/").headers["Content-Security-Policy"]


def test_relate_by_keyboard(page, atlas):
    atlas.publish(DATA)
    page.goto("/#/relate")
    for name, typed, label in (("From", "lee", "Ann Lee"), ("To", "roy", "Cyd Roy")):
        box = page.get_by_role("combobox", name=name, exact=True)
        box.fill(typed)
        expect(page.get_by_role("listbox").get_by_role("option")).to_contain_text([label])
        box.press("ArrowDown")
        box.press("Enter")
        expect(box).to_have_value(label)
    paths = page.locator(".paths li")
    expect(paths).to_have_count(2)
    assert sorted(paths.all_inner_texts()) == [
        "ann knows → bob knows → cyd",
        "ann worksAt → lab ← worksAt cyd",
    ]
    expect(page.locator(".drawing .vertex")).to_have_count(4)
    page.get_by_label("Follow arrows only").check()
    expect(paths).to_have_text(["ann knows → bob knows → cyd"])
    page.get_by_label("At most").select_option("1")
    expect(page.get_by_text("No path")).to_be_visible()


def test_relate_through_the_schema(page, atlas):
    atlas.publish(
        "<urn:Novel> <http://www.w3.org/2000/01/rdf-schema#subClassOf> <urn:Book> ; <urn:near> <urn:x> ."
    )
    page.goto("/#/relate?from=urn:Novel&to=urn:Book")
    expect(page.locator(".state")).to_contain_text("Not followed: rdf:type")
    page.get_by_label("Through").select_option("schema")
    expect(page.locator(".paths li")).to_contain_text(["subClassOf →"])
    page.get_by_label("Through").select_option("instances")
    expect(page.locator(".paths li")).to_have_count(0)
    page.get_by_role("combobox", name="Only along").click()
    page.locator('.picker li[title$="#subClassOf"]').click()
    expect(page.locator(".paths li")).to_have_count(1)
    page.reload()
    expect(page.locator(".paths li")).to_have_count(1)
    expect(page.get_by_label("Through")).to_have_value("instances")
    page.locator(".chip button").click()
    expect(page.get_by_text("No path")).to_be_visible()


def test_publish_with_a_secret(page, atlas):
    page.goto("/#/publish")
    page.get_by_role("link", name="Set a secret").click()
    set_secret(page, "żółw")
    page.get_by_label("Into graph").fill("urn:people")
    expect(send_file(page, "PEOPLE.TTL.gz", gzip.compress(DATA.encode()))).to_contain_text("7 statements")
    page.get_by_role("link", name="Look at the data").click()
    expect(page.locator(".summary")).to_contain_text("7 rows")

    button(page, "Settings").click()
    set_secret(page, "another")
    run(page, "CLEAR ALL")
    expect(page.get_by_role("alert")).to_contain_text("Not allowed")
    button(page, "Enter a secret").click()
    set_secret(page, "żółw")
    run(page, "CLEAR ALL")
    expect(page.locator(".outcome")).to_contain_text("7 removed")


def test_publish_asks_for_a_secret_where_one_is_needed(page, tmp_path):
    (tmp_path / "publishers").write_text("")
    with served(tmp_path, publishers=tmp_path / "publishers") as closed:
        page.goto(closed.url + "/#/publish")
        expect(send_file(page, "a.ttl", DATA.encode())).to_contain_text("A secret is needed")
        page.goto("about:blank")


def test_publish_reports_faults(page, atlas):
    page.goto("/#/publish")
    job = send_file(page, "dump.nt", b"<urn:s> <urn:p> <urn:o> .\n<urn:s> <urn:p> <not an iri> .\n")
    expect(job).to_contain_text("Nothing was stored")
    expect(job.get_by_role("alert")).to_contain_text("Line 2")
    assert not atlas.ask("ASK { ?s ?p ?o }")
    button(page, "Skip the faults").click()
    expect(job).to_contain_text("1 fault skipped")
    assert atlas.ask("ASK { ?s ?p ?o }")


def test_publish_takes_contexts_along_and_shows_warnings(page, atlas):
    page.goto("/#/publish")
    files = {
        "context.jsonld": b'{"@context": {"p": "urn:p"}}',
        "data.jsonld": b'{"@context": "context.jsonld", "@id": "urn:s", "p": 1, "<b>colour": 2}',
    }
    page.locator("input[type=file]").set_input_files(
        [{"name": name, "mimeType": "application/json", "buffer": content} for name, content in files.items()]
    )
    expect(page.locator(".job")).to_contain_text("1 statement")
    expect(page.locator(".job")).to_contain_text('no JSON-LD context defines: "<b>colour"')
    zipped = archive("zip", {"a.ttl": DATA, "pom.xml": "<project><name>x</name></project>"})
    job = send_file(page, "data.zip", zipped)
    expect(job).to_contain_text("7 statements")
    expect(job).to_contain_text("left out pom.xml")
    expect(send_file(page, "big.ttl", b"version https://git-lfs.github.com/spec/v1")).to_contain_text(
        "Git LFS"
    )


def test_publish_shows_how_much_is_stored(page, atlas, monkeypatch):
    shown = threading.Event()

    class Paused(publishing.Batches):
        def __init__(self, path, options):
            super().__init__(path, options)
            options.progress(0.4)

        def __next__(self):
            shown.wait(30)
            return super().__next__()

    monkeypatch.setattr(publishing, "Batches", Paused)
    page.goto("/#/publish")
    job = send_file(page, "a.ttl", DATA.encode())
    expect(job).to_contain_text("Storing, 40%")
    shown.set()
    expect(job).to_contain_text("7 statements")


def test_a_dropped_file_is_published(page, atlas):
    page.goto("/#/publish")
    dragged = page.evaluate_handle(
        "text => { const data = new DataTransfer(); data.items.add(new File([text], 'a.ttl')); return data }",
        DATA,
    )
    page.locator(".drop").dispatch_event("drop", {"dataTransfer": dragged})
    expect(page.locator(".job")).to_contain_text("7 statements")


def test_network(page, atlas):
    page.goto("/#/network")
    expect(page.locator(".tile strong")).to_contain_text(["Healthy", "3 of 3"])
    for member in atlas.get("/status").json["members"]:
        expect(page.locator("tr", has_text=member["address"])).to_contain_text(f"{member['shards']} shards")

    status = atlas.get("/status").json
    status["members"][1] |= {"alive": False, "shards": None, "entries": None}
    status["repair"] |= {"unavailable": 64, "damaged": 2}
    status["members"][0]["damaged"], status["log"]["state"] = 2, "short"
    page.route("**/status", lambda route: route.fulfill(json=status))
    expect(page.locator(".tile strong")).to_contain_text(["Unavailable", "2 of 3"])
    expect(page.locator(".repair")).to_contain_text("64 shards without a majority")
    expect(page.locator(".repair")).to_contain_text("2 shards with a damaged copy")
    expect(page.locator(".members")).to_contain_text("2 damaged")
    expect(page.locator(".commit-log")).to_contain_text(f"version {status['log']['version']} short of a")


def test_no_page_is_wider_than_a_phone(page, atlas):
    atlas.publish(DATA)
    page.set_viewport_size({"width": 360, "height": 700})
    ends = urlencode({"from": "http://example.org/ann", "to": "http://example.org/cyd"})
    for address, ready in [
        ("query?" + urlencode({"text": KNOWS}), "td"),
        ("relate?" + ends, ".drawing"),
        ("data", ".rankings td"),
        ("publish", ".drop"),
        ("network", ".meter"),
    ]:
        page.goto("/#/" + address)
        expect(page.locator(ready + ":visible").first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 360, address


def test_from_no_data_to_pasted_text_to_a_dropped_graph(page, atlas):
    page.goto("/")
    expect(page.locator(".nothing")).to_contain_text(f"atlas publish FILE --url {atlas.url}")
    page.get_by_role("link", name="paste some Turtle").click()
    page.get_by_label("Into graph").fill("urn:people")
    page.get_by_label("Or paste RDF").fill(DATA)
    button(page, "Publish the text").click()
    expect(page.locator(".job")).to_contain_text("7 statements")
    page.get_by_role("link", name="Data", exact=True).click()
    expect(page.locator(".graphs td")).to_contain_text(["urn:people", "7"])
    button(page, "Drop").click()
    button(page, "Keep it").click()
    assert atlas.get("/status").json["statements"] == 7
    button(page, "Drop").click()
    button(page, "Drop it").click()
    expect(page.locator(".nothing")).to_be_visible()


def test_a_drop_says_what_another_publisher_keeps(page, atlas):
    for secret in ("one", "another"):
        atlas.using(secret).publish("<urn:a> <urn:b> 1 .", graph="urn:g")
    page.goto("/#/publish")
    page.get_by_role("link", name="Set a secret").click()
    set_secret(page, "one")
    page.goto("/#/data")
    button(page, "Drop").last.click()
    button(page, "Drop it").click()
    expect(page.locator(".graphs")).to_contain_text("Another publisher also claims 1 statement")


def test_relate_keeps_the_telling_part_of_a_label(page, atlas):
    ends = [f"http://www.Department{number}.University0.edu/UndergraduateStudent123" for number in (1, 2)]
    atlas.publish("".join(f"<{end}> <urn:p> <urn:AVeryLongNameOfAnAssociateProfessor77> ." for end in ends))
    page.goto("/#/relate?" + urlencode({"from": ends[0], "to": ends[1]}))
    expect(page.locator(".vertex.end .qualifier")).to_contain_text(["Department1", "Department2"])
    expect(page.locator(".vertex.end text:not(.qualifier)")).to_have_text(["UndergraduateStudent123"] * 2)
    expect(page.locator(".vertex:not(.end) text")).to_have_text(re.compile("77$"))


def test_the_network_page_says_what_can_be_lost_and_cancels_a_query(page, atlas):
    atlas.publish("".join(f"<urn:s{number}> <urn:p> {number} .\n" for number in range(3000)))
    page.goto("/#/network")
    expect(page.locator(".tile", has_text="Can lose")).to_contain_text("No node")
    expect(page.locator(".members")).to_contain_text("1 copy of each shard")
    expect(page.locator(".tile", has_text="On disk")).to_contain_text("B")
    button(page, "Enter the key").click()
    set_secret(page, atlas.nodes[0].network_key)
    endless = "ASK { ?a ?p ?x . ?b ?p ?y . ?c ?p ?z FILTER(?x + ?y + ?z < 0) }"
    with ThreadPoolExecutor() as pool:
        asked = pool.submit(atlas.post, "/query", endless)
        expect(page.locator(".running")).to_contain_text(endless)
        button(page, "Cancel").click()
        assert "cancelled" in asked.result().json["detail"]
    expect(page.locator(".running")).to_contain_text("Nothing is running")
