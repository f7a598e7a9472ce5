"""The Build page, driven by clicking. The first three tests build the figures of the MashQL paper."""

import json

import pytest
from playwright.sync_api import expect

DATA = """
PREFIX a: <http://site1.example/terms#> PREFIX b: <http://site2.example/vocabulary/>
PREFIX : <http://example.org/> PREFIX rdfs: <http://www.w3.org/2000/01/rdf-schema#>
INSERT DATA {
  GRAPH <http://site1.example/first> {
    :a1 a:Title "Web 2.0"; a:Author "Lara T."; a:Year 2008 .
    :a2 a:Title "Old news"; a:Author "Lara T."; a:Year 2006 .
    :a3 a:Title "By another"; a:Author "Tom H."; a:Year 2009 .
  }
  GRAPH <http://site2.example/second> {
    :b1 b:Title "Semantic mashups"; b:Author "Bob and Lara"; b:PubYear 2009 .
    :b2 b:Author "Lara"; b:PubYear 2010 .
  }
  GRAPH <http://site3.example/third> { :c1 a:Title "Elsewhere"; a:Author "Lara"; a:Year 2010 }

  :paper1 a :Article; :title "Island networks"; :year 2008; :author :person1 .
  :paper2 a :Article; :title "Early islands"; :year 2005; :author :person1 .
  :paper3 a :Article; :title "Mainland graphs"; :year 2009; :author :person2 .
  :book1 a :Book; :title "Harbours"; :year 2009; :author :person1; :isbn "1" .
  :person1 a :Person; :address [ :country "Malta"; :city "Valletta" ] .
  :person2 a :Person; :address [ :country "Cyprus" ] .

  :artist7 rdfs:label "Shakera" .
  :song1 :title "Sunrise"; :artist :artist7; :album "Mornings" .
  :song2 :title "<img src=x onerror=alert(1)>"; :artist :artist7 .
  :song3 :title "Reserved"; :artist :artist7; :copyright "2008" .
  :song4 :title "Someone else's"; :artist :artist8 .
}"""


class Builder:
    def __init__(self, page):
        self.page = page

    def control(self, label):
        return self.page.locator(".build-page").get_by_label(label, exact=True)

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).last.click()

    def options(self):
        return self.page.locator(".picker li:visible")

    def choose(self, label, title, typed=None):
        """Click the choice with this full form."""
        self.control(label).click()
        if typed:
            self.control(label).fill(typed)
        self.page.locator(f'.picker li[title$="{title}"]:visible').first.click()

    def restrict(self, *properties, on=None, modality=None):
        self.press(f"Add restriction on {on}" if on else "+ Add restriction")
        for title in properties:
            self.choose("Property", title)
        if modality:
            self.control("Modality").select_option(modality)

    def require(self, condition, value, typed=True):
        self.control("Condition").select_option(label=condition)
        self.choose("Value", value, value if typed else None)

    def hide(self, *names):
        for name in names:
            self.control(f"Show {name} in the results").uncheck()

    def start_from(self, type_name):
        self.page.locator(".subject .sentence").last.click()
        self.control("Subject").select_option("any")
        self.choose("Type", type_name)

    def shows(self, columns, *rows):
        expect(self.page.locator(".answer[aria-busy=false] th")).to_have_text(columns)
        found = self.page.locator(".answer tbody tr")
        expect(found).to_have_count(len(rows))
        assert sorted(tuple(row.locator("td").all_inner_texts()) for row in found.all()) == sorted(rows)

    def reads(self, *sentences):
        expect(self.page.locator(".sentence")).to_have_text(list(sentences))


@pytest.fixture
def build(page, atlas):
    atlas.update(DATA)
    page.goto("/#/build")
    return Builder(page)


def test_figure_1_unites_properties_across_two_sources(build):
    build.choose("Source", "first")
    build.choose("Source", "second")
    build.restrict("#Title", "/Title")
    build.control("Name").fill("ArticleTitle")
    build.restrict("#Author", "/Author")
    build.require("contains", "Lara")
    build.restrict("#Year", "/PubYear")
    build.require("more than", "2007")
    build.press("Done")
    build.hide("Anything", "Author", "Year")
    build.shows(["ArticleTitle"], ('"Web 2.0"',), ('"Semantic mashups"',))
    build.reads(
        "Find Anything that",
        "has site1.example/terms#Title or site2.example/vocabulary/Title ArticleTitle",
        'has site1.example/terms#Author or site2.example/vocabulary/Author Author containing "Lara"',
        "has Year or PubYear Year more than 2007",
    )
    expect(build.control("Query text")).to_contain_text("FROM <http://site2.example/second>")
    expect(build.control("Query text")).to_contain_text("FILTER (?Year > 2007)")


def test_figure_2_follows_a_path(build):
    build.start_from("Article")
    build.press("+ Add restriction")
    listed = ["any property", "author", "title", "rdf:type", "year"]
    expect(build.options().locator("> :first-child")).to_have_text(listed)
    build.choose("Property", "/title")
    build.restrict("/author")
    build.press("Done")
    build.restrict("/address", on="Author")
    build.press("Done")
    build.restrict("/country", on="Address")
    build.require("equals", "Malta", typed=False)
    build.restrict("/year")
    build.require("more than", "2007")
    build.press("Done")
    build.hide("Article", "Author", "Address", "Country", "Year")
    build.shows(["Title"], ('"Island networks"',))
    build.page.reload()
    build.shows(["Title"], ('"Island networks"',))
    build.reads(
        "Find any Article that",
        "has title Title",
        "has author Author that",
        "has address Address that",
        'has country Country equal to "Malta"',
        "has year Year more than 2007",
    )


def test_figure_3_has_maybe_and_without_and_markup_stays_text(build):
    build.restrict("/title")
    build.control("Name").fill("SongTitle")
    build.restrict("/artist")
    build.control("Condition").select_option("is")
    build.choose("Resource", "artist7", typed="shak")
    build.restrict("/album", modality="maybe")
    build.control("Name").fill("AlbumTitle")
    build.restrict("/copyright", modality="without")
    build.press("Done")
    build.hide("Anything")
    build.shows(
        ["SongTitle", "AlbumTitle"], ('"Sunrise"', '"Mornings"'), ('"<img src=x onerror=alert(1)>"', "")
    )
    expect(build.page.locator(".build-page img")).to_have_count(0)


def test_reverse_properties_ranges_and_a_union_of_queries(build):
    build.start_from("Person")
    build.press("+ Add restriction")
    build.page.keyboard.press("Escape")
    build.control("reverse").check()
    build.choose("Property", "/author")
    build.press("Done")
    build.restrict("/year", on="Thing")
    build.control("Condition").select_option("between")
    build.choose("From", "2006", typed="2006")
    build.choose("To", "2009")
    build.control("not").check()
    build.press("+ Or find something else")
    build.control("Subject").select_option("is")
    build.choose("Resource", "book1", typed="book1")
    build.restrict()
    build.options().filter(has_text="any property").click()
    build.require("one of", "Harbours", typed=False)
    build.shows(
        ["Person", "Thing", "Year", "Resource", "Property", "Value"],
        ("person1", "paper2", "2005", "", "", ""),
        ("", "", "", "book1", "title", '"Harbours"'),
    )


def test_a_query_built_by_keyboard_is_saved_piped_and_opened(build):
    page = build.page
    page.get_by_role("button", name="+ Add restriction").press("Enter")
    page.keyboard.type("isb")
    expect(build.options()).to_have_count(1)
    page.keyboard.press("Enter")
    page.keyboard.press("Escape")
    expect(page.locator(".sentence:focus")).to_have_text("has isbn Isbn")
    build.control("Name to save under").fill("numbered")
    page.keyboard.press("Enter")
    build.press("Pipe from numbered")
    build.shows(["Anything"], ("book1",))
    build.press("Open numbered")
    build.shows(["Anything", "Isbn"], ("book1", '"1"'))
    page.once("dialog", lambda dialog: dialog.accept())
    build.press("Delete numbered")
    expect(page.get_by_text("No saved queries yet")).to_be_visible()


def test_a_late_reply_does_not_replace_a_newer_one(build):
    page, held = build.page, []
    build.start_from("Book")
    build.shows(["Book"], ("book1",))
    page.route("**/query?lang=mashql", lambda route: held.append(route), times=1)
    with page.expect_request("**/query?lang=mashql"):
        build.control("Name").fill("Earlier")
    build.control("Name").fill("Later")
    build.shows(["Later"], ("book1",))
    held[0].continue_()
    page.evaluate("fetch('health').then((response) => response.text())")
    build.shows(["Later"], ("book1",))


def test_an_empty_network_says_what_to_do(page):
    page.goto("/#/build")
    expect(page.get_by_role("link", name="Publish a file")).to_be_visible()


def test_a_pasted_url_is_loaded_refreshed_and_opened_as_a_page(build, site):
    page, url, markup = build.page, site.url + "/open/songs.ttl", "<img src=x onerror=alert(1)> &amp;\r</td>"
    site.documents["/open/songs.ttl"] = '<http://example.org/song> <http://example.org/named> "One" .'
    build.choose("Source", "songs.ttl", url)
    build.shows(["Anything"], ("song",))
    build.restrict("/named")
    build.shows(["Anything", "Named"], ("song", '"One"'))
    site.documents["/open/songs.ttl"] = (
        f"<javascript:alert(1)> <http://example.org/named> {json.dumps(markup)} ."
    )
    build.press(f"Refresh {url}")
    expect(page.locator(".answer td").last).to_contain_text("onerror")

    with page.context.expect_page() as opened:
        page.get_by_role("link", name="Open as a page").click()
    expect(opened.value.locator("th")).to_have_text(["Anything", "Named"])
    assert opened.value.locator("td").all_text_contents() == ["javascript:alert(1)", markup]
    expect(opened.value.locator("td *")).to_have_count(0)
    expect(opened.value.locator("table")).to_have_css("border-collapse", "collapse")

    page.once("dialog", lambda dialog: dialog.accept())
    page.locator(".saved").get_by_role("button", name=f"Remove {url}").click()
    expect(page.get_by_text("Sources from the web")).to_be_hidden()
    build.choose("Source", "closed.ttl", site.url + "/closed.ttl")
    expect(page.locator(".answer")).to_contain_text("--allow-fetch")
