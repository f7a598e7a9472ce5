"""A lenient reading stores nothing of a faulty statement, and stores or reports every good one."""

import random
import re

import pyoxigraph as ox
import pytest

from atlas.errors import BadDocument
from atlas.rdf import formats
from atlas.rdf.formats import JSON_LD, N3, N_QUADS, N_TRIPLES, RDF_XML, TRIG, TURTLE
from atlas.rdf.reading import checking, statements
from atlas.rdf.terms import RDF
from tests.support.documents import canonical, read, read_with_report
from tests.w3c.manifests import cases

PREFIX = "@prefix : <http://e/> .\n"


def short(text, format=TURTLE, **options):
    """The statements without their namespace, and the lines of the faults."""
    found, report = read_with_report(text, format, lenient=True, **options)
    lines = [skipped["line"] for skipped in report.skipped]
    return sorted(re.sub("<http://e/(.*?)>", r"\1", " ".join(filter(None, row))) for row in found), lines


@pytest.mark.parametrize("format", [TURTLE, TRIG, N3, None], ids=lambda format: format and format.name)
@pytest.mark.parametrize("between", ["\n", " ", "\r\n"])
@pytest.mark.parametrize(
    "value",
    [
        *('"x"@en_GB', ":AC/DC", "2020-01-05", '"the "big" one"', "12:30", "1,000x", "1.2.3", ":St. Louis"),
        *(":Inc. ; :q :r", ":O'Neil", ":a#b :c", "http://e/ns#o>", "<http://e/o", '"a\\qb"', ":a :b", "{x}"),
        *(':o, "x"^^', "[ :q :r ; :t 5km ]", "( :o 5km )", f'"x"^^<{RDF}langString>', ":o ; :q nowhere:o"),
    ],
)
def test_a_faulty_value_costs_its_statement_and_no_other(value, between, format):
    if (format, value) == (N3, "{x}") or (between == " " and "#" in value):
        value = "5km"  # the first is a formula, and the second makes a comment of the line
    text = PREFIX + between.join([":a :p :b .", f":s :p {value} .", ":c :p :d .", ":e :p :f ."])
    assert short(text, format) == (["a p b", "c p d", "e p f"], [2 if between == " " else 3])


@pytest.mark.parametrize(
    "faulty",
    [
        ':s :p "unended .',
        ":s :p :o",
        ':s :p """text\n:x :y :z .\nends badly"" .',
        ':s :p ""begins badly.\n:x :y :z .\n""" .',
        ":s :p <http://e/o ;\n  :q <http://e/r> ;\n  :t :u .",
        ":s :p :o\n  :q :r ;\n  :t :u .",
    ],
)
def test_a_lost_delimiter_costs_one_statement(faulty):
    found, lines = short(f'{PREFIX}{faulty}\n:a :p """one""" .\n:b :p """two""" .\n')
    assert found == ['a p "one"', 'b p "two"'] and lines


def test_the_second_half_of_a_quad_is_no_triple():
    assert short("<a:s>\n<a:p> <a:o> <a:g> .\n<a:x>\n<a:s> <a:p> <a:o> <a:g> .", N_QUADS) == (
        ["<a:s> <a:p> <a:o> <a:g>"],
        [1, 2, 3],
    )


def test_all_the_lines_of_a_skipped_statement_are_reported():
    _, report = read_with_report(f"{PREFIX}\n:s :p :o ;\n :q 12:30 ;\n :r :t .\n", lenient=True)
    ((line, reason),) = [(each["line"], each["reason"]) for each in report.skipped]
    assert line == 4 and reason.endswith("lines 3 to 5 are skipped")


def test_a_faulty_directive_does_not_leave_the_one_before_in_force():
    text = f"{PREFIX}:a :p :b .\n@prefix : <http://other/ .\n:c :p :d .\n"
    assert short(text) == (["a p b"], [3, 4])
    assert short("@base <http://e/> .\n<a> <p> <b> .\n@base http://f/ .\n<c> <p> <d> .") == (
        ["a p b"],
        [3, 4],
    )
    assert short(text.replace("@prefix : <http://other/ .", "@prefx : <http://other/> .")) == (
        ["a p b"],
        [3, 4],
    )
    assert short('@base <http://e/> .\n<s> <p> "Tea. Base price" 5km .\n<a> <p> <b> .') == (["a p b"], [2])
    assert short("PREFIX : <http://e/>\n:s :p 5km .\n:a :p :b .") == (["a p b"], [2])
    assert short(f"{PREFIX[:-2]}\n:a :p :b .") == (["a p b"], [1])


def test_no_statement_lands_in_the_wrong_graph():
    after = "\n:h { :c :p :d }\n:e :p :f ."
    good = ["c p d h", "e p f"]
    assert short(f"{PREFIX}:g {{ :s :p 5km . :a :p :b }}{after}", TRIG) == (["a p b g", *good], [2])
    assert short(f"{PREFIX}:g {{ :a :p :b . :s :p 5km }}{after}", TRIG) == (["a p b g", *good], [2])
    assert short(f"{PREFIX}:g/1 {{ :a :p :b . :s :p :o . }}{after}", TRIG) == (good, [2])
    assert short(f"{PREFIX}:g {{ :a :p :b .\n:s :p :cut", TRIG) == (["a p b g"], [3])
    for text in (
        ":g :s :p :o . :a :p :b . }" + after,
        ":g { :a :p :b ." + after,
        ":g { :a :p :b .\n:e :p :f .",
    ):
        with pytest.raises(BadDocument, match="no telling which graph"):
            short(PREFIX + text, TRIG)
    assert len({g for *_, g in read(f"{PREFIX}[] {{ :a :p 1 . :s :p 5km . :b :p 2 . }}", lenient=True)}) == 1


def test_braces_in_turtle_cost_a_statement_and_let_no_graph_into_the_default_one():
    for how in ({}, {"guessed": True}):
        assert short(f'{PREFIX}:s {{:p :o .\n:a :p "}}" .', **how) == (['a p "}"'], [2])
    assert short(f"{PREFIX}:g {{ :s :p :o . :t :p :o . }}\n:a :p :b .") == (["a p b"], [2])


def test_a_long_document_is_read_through_a_window(monkeypatch):
    monkeypatch.setattr(statements, "PARSER_BUFFER", 1000)
    monkeypatch.setattr(checking, "RUN_SIZE", 5000)
    lines = [f':s{n} :p """a . \n{n}""" .' if n % 997 else ":s :p 5km .\n" for n in range(1, 20_000)]
    found, faults = short(PREFIX + "\n".join(lines))
    assert faults == list(range(2 * 997, 40_000, 2 * 997)) and len(set(found)) == len(lines) - len(faults)


@pytest.mark.parametrize(
    "entry", cases(*(f"rdf/rdf11/rdf-{each}/manifest.ttl" for each in ("turtle", "trig")))
)
def test_a_valid_document_reads_as_it_does_strictly(entry):
    action = entry.get("mf:action")
    if "Negative" not in entry.kind:
        format = formats.for_file(action.value)
        found, report = read_with_report(action.path, format, base=action.value, lenient=True)
        assert not report.skipped
        assert canonical(found) == canonical(read(action.path, format, base=action.value))


TEXTS = ["plain", "Dr. No. 5", "it's #1", "a; b, c.", "{x} <y>", "é"]
DAMAGE = [*"\"'<>{}[]()\\#@^:;,./ _-\n", '"""', " . ", "5km", ""]


def random_statement(chance, number, format):
    def value():
        text = chance.choice(TEXTS)
        if format is RDF_XML:
            text = text.replace("<", "&lt;")
            return chance.choice([f"<e:p>{text}</e:p>", f'<e:q rdf:resource="http://e/o{number}"/>'])
        if format is JSON_LD:
            return chance.choice(
                [f'"{text}"', f'{{"@value": "{text}", "@language": "en"}}', '{"@id": "e:o"}']
            )
        full = [f'"{text}"', f'"{text}"@en-GB', f'"{text}"^^<http://e/t>', f"<http://e/ns#o{number}>"]
        if format in (N_TRIPLES, N_QUADS):
            return chance.choice(full)
        return chance.choice([*full, ":o.1", "12.50", "true", f'"""{text}\nand more."""'])

    if format is RDF_XML:
        return f'<rdf:Description rdf:about="http://e/s{number}">\n{value()}{value()}\n</rdf:Description>'
    if format is JSON_LD:
        return f'{{"@id": "e:s{number}", "e:p": [{value()},\n{value()}]}},'
    if format in (N_TRIPLES, N_QUADS):
        return f"<http://e/s{number}> <http://e/p> {value()}{' <http://e/g>' * (format is N_QUADS)} ."
    rest = chance.choice(["", f", {value()}", f" ;\n  :q {value()}", f" ; :q {value()} ;\n  :r {value()}"])
    return f":s{number} :p {value()}{rest} ."


def whole(parts, format):
    if format is RDF_XML:
        return "\n".join([f'<rdf:RDF xmlns:rdf="{RDF}" xmlns:e="http://e/">', *parts, "</rdf:RDF>"])
    if format is JSON_LD:
        return "\n".join(['{"@context": {"e": "http://e/"}, "@graph": [', *parts, "{}]}"])
    if format is TRIG:
        parts = [*parts[:2], ":g { " + parts[2], *parts[3:5], parts[5] + "\n}", *parts[6:]]
    return "\n".join([*[PREFIX.strip()] * (format in (TURTLE, TRIG, N3)), *parts]) + "\n"


def is_broken(text, format):
    try:
        list(ox.parse(text, ox.RdfFormat.from_media_type(format.media_type), base_iri="atlas://local/"))
    except SyntaxError:
        return True
    return False


def check_one_break(chance, format):
    parts = [random_statement(chance, number, format) for number in range(8)]
    original = read(whole(parts, format), format)
    victim = chance.randrange(len(parts))
    at = chance.randrange(len(parts[victim]))
    parts[victim] = parts[victim][:at] + chance.choice(DAMAGE) + parts[victim][at + chance.randrange(2) :]
    text = whole(parts, format)
    # Damage may leave a valid statement with another meaning, which no reader can notice.
    before_a_stop = [parts[victim][: found.end()] for found in re.finditer(r"\.|\}", parts[victim])]
    if format in (TURTLE, TRIG, N3):
        for head in [each for each in before_a_stop if each != parts[victim]]:
            if not is_broken(PREFIX + head.replace("}", "."), format):
                return
    if format is not JSON_LD and not is_broken(text, format):
        return
    try:
        found, report = read_with_report(text, format, lenient=True)
    except BadDocument:
        assert format in (RDF_XML, JSON_LD) or (
            format is not TURTLE and re.search('[{}]|"""', parts[victim])
        ), text
        return
    if format is JSON_LD and not report.skipped:
        return
    assert set(found) <= original and report.skipped, text
    reported = set()
    for skipped in report.skipped:
        span = re.search(r"lines (\d+) to (\d+) are skipped", skipped["reason"])
        reported.update(range(int(span[1]), int(span[2]) + 1) if span else [skipped["line"]])
    for subject in {s for s, *_ in original - set(found)} - {f"<http://e/s{victim}>"}:
        start = re.search(rf"[:/]{subject[10:-1]}\b", text).start()
        assert text.count("\n", 0, start) + 1 in reported, text


@pytest.mark.parametrize("format", formats.GRAPH_FORMATS, ids=lambda format: format.name)
def test_one_broken_statement_adds_nothing_and_loses_nothing_in_silence(format):
    for seed in range(250):
        check_one_break(random.Random(seed), format)
