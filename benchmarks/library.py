"""A generated lending library and queries about it: the workload that needs no outside data."""

import random
from datetime import date, timedelta
from pathlib import Path

_BOOKS, _AUTHORS, _READERS, _SUBJECTS, _LOANS = 20_000, 4_000, 5_000, 300, 60_000
_PREFIXES = "PREFIX : <http://example.org/library/> PREFIX xsd: <http://www.w3.org/2001/XMLSchema#>\n"
_SYLLABLES = [consonant + vowel for consonant in "bdfklmnprstv" for vowel in "aeiou"]

_LOOKUPS = {
    "book": "SELECT * { BOOK :title ?title ; :author/:name ?name OPTIONAL { BOOK :sequel/:title ?next } }",
    "loans": """SELECT ?title ?day { ?loan :reader READER ; :day ?day ; :book/:title ?title
        FILTER(?day >= "2021-01-01"^^xsd:date) } ORDER BY DESC(?day) ?title LIMIT 5""",
    "subjects": "SELECT DISTINCT ?label { BOOK :subject/:broader*/:label ?label }",
    "borrowed": "ASK { ?loan :reader READER ; :book BOOK }",
    "unreturned": "SELECT ?loan { ?loan :reader READER FILTER NOT EXISTS { ?loan :returned true } }",
    "pages": "SELECT (SUM(?pages) AS ?all) (COUNT(*) AS ?books) { ?book :author AUTHOR ; :pages ?pages }",
    "either-end": "SELECT ?p ?x { { BOOK ?p ?x } UNION { ?x ?p BOOK } }",
    "card": "CONSTRUCT { ?book :by ?name } { ?book :author AUTHOR . AUTHOR :name ?name }",
}
_REPORTS = {
    "top-authors": """SELECT ?author (COUNT(*) AS ?n) { ?loan :book/:author ?author }
        GROUP BY ?author ORDER BY DESC(?n) ?author LIMIT 10""",
    "loans-a-month": """SELECT ?year ?month (COUNT(*) AS ?n) { ?loan :day ?day }
        GROUP BY (YEAR(?day) AS ?year) (MONTH(?day) AS ?month)""",
    "prices": """SELECT ?subject (AVG(xsd:double(?price)) AS ?mean) (MAX(?pages) AS ?longest)
        { ?book :subject ?subject ; :price ?price ; :pages ?pages } GROUP BY ?subject""",
    "never-lent": "SELECT (COUNT(*) AS ?n) { ?book a :Book MINUS { ?loan :book ?book } }",
    "titles": """SELECT (SUM(STRLEN(STRBEFORE(?title, " "))) AS ?n)
        { ?book :title ?title FILTER(CONTAINS(?title, "ka") && LANG(?title) = "en") }""",
    "subject-tree": "SELECT ?top (COUNT(*) AS ?n) { ?book :subject/:broader+ ?top } GROUP BY ?top",
    "same-town": """SELECT (COUNT(*) AS ?n)
        { ?loan :reader/:town ?a ; :book/:author/:town ?b FILTER(?a = ?b) }""",
    "joined-on-a-loan-day": """SELECT (COUNT(*) AS ?n)
        { ?reader :town :town1 ; :joined ?a . ?loan :day ?b FILTER(?a = ?b) }""",
    "sequels": """SELECT ?kind (COUNT(*) AS ?n) { ?book :pages ?pages OPTIONAL { ?book :sequel ?next }
        BIND(IF(BOUND(?next), "series", IF(?pages > 400, "long", "short")) AS ?kind) } GROUP BY ?kind""",
    "dearest": "SELECT ?book ?price { ?book :price ?price } ORDER BY DESC(?price) ?book LIMIT 20",
    "two-readers": "ASK { ?a :town ?town . ?b :town ?town FILTER(?a != ?b) }",
    "page": "SELECT ?book ?title { ?book a :Book ; :title ?title } LIMIT 100 OFFSET 1000",
}


def lookups(count: int) -> dict[str, list[str]]:
    """Each look-up with `count` different constants."""
    chance = random.Random(1)
    drawn = list(
        zip(*(chance.sample(range(size), count) for size in (_BOOKS, _READERS, _AUTHORS)), strict=True)
    )
    return {
        name: [
            _PREFIXES
            + text.replace("BOOK", f":book{b}")
            .replace("READER", f":reader{r}")
            .replace("AUTHOR", f":author{a}")
            for b, r, a in drawn
        ]
        for name, text in _LOOKUPS.items()
    }


def reports() -> dict[str, str]:
    return {name: _PREFIXES + text for name, text in _REPORTS.items()}


def generate(folder: Path) -> Path:
    """About 450,000 statements, the same each time."""
    chance, lines = random.Random(0), [_PREFIXES]
    number = chance.randrange

    def words(count: int) -> str:
        return " ".join("".join(chance.choices(_SYLLABLES, k=number(2, 5))) for _ in range(count))

    def day() -> str:
        return f'"{date(2020, 1, 1) + timedelta(number(1_500))}"^^xsd:date'

    for at in range(_SUBJECTS):
        lines.append(
            f':subject{at} :label "{words(1)}"' + (f" ; :broader :subject{at // 4} ." if at else " .")
        )
    for at in range(_AUTHORS):
        lines.append(f':author{at} a :Author ; :name "{words(2)}" ; :town :town{number(50)} .')
    for at in range(_READERS):
        lines.append(
            f':reader{at} a :Reader ; :name "{words(2)}" ; :town :town{number(50)} ; :joined {day()} .'
        )
    for at in range(_BOOKS):
        sequel = f"; :sequel :book{number(_BOOKS)}" if chance.random() < 0.2 else ""
        lines.append(
            f':book{at} a :Book ; :title "{words(number(1, 6))}"@{chance.choice(["en", "en", "de"])} ;'
            f" :author :author{number(_AUTHORS)} ; :subject :subject{number(_SUBJECTS)} ;"
            f" :pages {number(40, 900)} ; :price {number(3, 200)}.{number(10)}{number(1, 10)} {sequel} ."
        )
    for at in range(_LOANS):
        book = int(_BOOKS * chance.random() ** 2)  # some books are far more popular than others
        lines.append(
            f":loan{at} a :Loan ; :book :book{book} ; :reader :reader{number(_READERS)} ; :day {day()} ;"
            f" :returned {'true' if chance.random() < 0.9 else 'false'} ."
        )
    path = folder / "library.ttl"
    path.write_text("\n".join(lines))
    return path
