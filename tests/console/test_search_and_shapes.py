"""The search box, RDF 1.2's terms, OWL and the Shapes page."""

from playwright.sync_api import expect

from tests.console.using import button, cells, run, set_secret

SHAPES = """@prefix sh: <http://www.w3.org/ns/shacl#> .
    <urn:Named> sh:targetClass <urn:Person> ; sh:property [ sh:path <urn:name> ; sh:minCount 1 ] ."""


def test_the_search_box_leads_to_a_resource(atlas, page):
    atlas.publish('<urn:zoo> <urn:name> "Zürich <b>Zoo</b>" . <urn:park> <urn:name> "Park" .')
    page.goto("/")
    box = page.get_by_label("Search the data")
    box.fill("zurich AND (")
    box.press("Enter")
    expect(cells(page).filter(has_text="Zürich <b>Zoo</b>").first).to_be_visible()
    expect(cells(page).filter(has_text="Park")).to_have_count(0)
    cells(page).get_by_role("link").first.click()
    expect(page.locator(".resource-page")).to_contain_text("urn:zoo")


def test_triple_terms_and_directions_are_shown(atlas, page):
    atlas.publish('<urn:ann> <urn:says> <<( <urn:bob> <urn:wrote> "<i>x"@ar--rtl )>> .')
    page.goto("/#/query")
    for form in ("SELECT ?o", "CONSTRUCT"):
        run(page, form + " WHERE { ?s ?p ?o }")
        expect(cells(page).last).to_contain_text('"<i>x"@ar--rtl )>>')
        expect(cells(page)).to_have_count(1 if "?o" in form else 3)


def test_owl_can_be_chosen(atlas, page):
    atlas.publish("<urn:p> <http://www.w3.org/2002/07/owl#inverseOf> <urn:q> . <urn:ann> <urn:p> <urn:bob> .")
    page.goto("/#/query")
    page.get_by_label("Inference").select_option("owl")
    run(page, "SELECT ?o { <urn:bob> <urn:q> ?o }")
    expect(cells(page).last).to_contain_text("ann")


def test_shapes_are_checked_installed_and_removed(atlas, page):
    atlas.publish("<urn:ann> a <urn:Person> .")
    page.goto("/#/shapes")
    button(page, "Settings").click()
    set_secret(page, atlas.nodes[0].network_key)
    page.get_by_label("Shapes, in any RDF format").fill(SHAPES)
    button(page, "Validate").click()
    expect(cells(page).filter(has_text="ann")).to_have_count(1)
    button(page, "Install").click()
    expect(page.get_by_text("the data would break these shapes")).to_be_visible()
    atlas.publish('<urn:ann> <urn:name> "Ann" .')
    button(page, "Install").click()
    expect(button(page, "Remove")).to_be_visible()
    assert atlas.post("/publish", "<urn:bob> a <urn:Person> .").status == 422
    button(page, "Remove").click()
    expect(page.get_by_text("Commits are not checked.")).to_be_visible()
