"""The editor's keys and tabs, and how values are shown."""

from playwright.sync_api import expect

from tests.console.using import button, cells, editor, run


def test_indenting_closing_and_commenting(page):
    page.goto("/#/query")
    box = editor(page)
    box.fill("")
    box.press_sequentially('ASK {\nFILTER("a" != "b")')
    expect(box).to_have_value('ASK {\n  FILTER("a" != "b")\n}')
    box.press("Control+/")
    expect(box).to_have_value('ASK {\n  # FILTER("a" != "b")\n}')
    box.press("Control+/")
    box.press("Shift+Tab")
    expect(box).to_have_value('ASK {\nFILTER("a" != "b")\n}')
    box.press("Control+z")
    expect(box).to_have_value('ASK {\n  FILTER("a" != "b")\n}')
    box.press("Escape")
    box.press("Tab")
    expect(button(page, "Run")).to_be_focused()


def test_a_known_prefix_is_declared_when_it_is_used(page, atlas):
    atlas.publish("<urn:Cat> a <http://www.w3.org/2002/07/owl#Class> .")
    page.goto("/#/query")
    run(page, "SELECT ?c { ?c a owl:Class } # skos:Concept")
    expect(cells(page)).to_have_text(["urn:Cat"])
    assert editor(page).input_value().count("PREFIX") == 1
    run(page, "select X, X from {X;owl:Class}")
    expect(editor(page)).to_have_value(
        "select X, X from {X;owl:Class}\nusing namespace owl=&http://www.w3.org/2002/07/owl#"
    )


def test_tabs_keep_their_texts_and_answers(page):
    page.goto("/#/query")
    run(page, "SELECT (1 AS ?n) {}")
    expect(cells(page)).to_have_text(["1"])
    page.get_by_label("New tab").click()
    run(page, "SELECT (2 AS ?n) {}")
    expect(cells(page)).to_have_text(["2"])
    page.get_by_role("tab", name="Query 1").click()
    expect(cells(page)).to_have_text(["1"])
    page.reload()
    expect(editor(page)).to_have_value("SELECT (1 AS ?n) {}")
    page.get_by_label("Close Query 1").click()
    expect(editor(page)).to_have_value("SELECT (2 AS ?n) {}")


def test_values_look_as_they_are_and_a_long_one_opens(page):
    page.goto("/#/query")
    long = "word " * 200
    run(page, f'SELECT ?v {{ VALUES ?v {{ 1 "1" "1"@en "1"^^xsd:byte "{long}" }} }}')
    expect(cells(page)).to_contain_text(["1", '"1"', '"1"@en', '"1"xsd:byte', "…"])
    assert cells(page).first.inner_text() == "1"
    button(page, "Show all 1,000 characters").click()
    assert long in cells(page).last.inner_text()
